PYTHON ?= python3

.PHONY: demo test lint peers clean

demo: .venv-demo/ready
	.venv-demo/bin/python -m ddmpc demo

test: .venv/ready
	.venv/bin/python -m pytest -n auto -q

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/lint-imports --no-logo
	.venv/bin/mypy -p ddmpc

# The other packages pin versions of their own, so they get an environment of their own.
# They are fastest with these versions of casadi and cvxpy.
peers:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install -q -e . deepctools direct-data-driven-mpc do-mpc \
		casadi==3.8.2 cvxpy==1.7.5
	.venv-peers/bin/python benchmarks/peers

clean:
	rm -rf .venv .venv-demo .venv-peers build dist *.egg-info

.venv-demo/ready: pyproject.toml setup.py
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python -m pip install -q -e .
	touch $@

.venv/ready: pyproject.toml setup.py
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install -q -e ".[dev]"
	touch $@
