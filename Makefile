PYTHON ?= python3

.PHONY: demo test lint docs floors peers cortex-m4 clean

demo: .venv-demo/ready
	.venv-demo/bin/python -m ddmpc demo

# The README's test command, and then the long campaigns that it leaves out.
test: .venv/ready
	.venv/bin/python -m pytest -n auto -q
	.venv/bin/python -m pytest -n auto -q -m campaign

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/lint-imports --no-logo
	.venv/bin/mypy -p ddmpc

# The manual, in build/site/index.html. A warning is an error.
docs: .venv/ready
	rm -rf build/site build/doctrees build/jupyter_execute
	.venv/bin/sphinx-build -W -q -c docs -d build/doctrees . build/site

# The tests, with the oldest version of each dependency that pyproject.toml allows.
floors:
	$(PYTHON) -m venv .venv-floors
	$(PYTHON) .ci/floors.py > .venv-floors/floors.txt
	.venv-floors/bin/python -m pip install -q -r .venv-floors/floors.txt -e ".[test]"
	.venv-floors/bin/python -m pytest -n auto -q

# The other packages pin versions of their own, so they get an environment of their own.
# They are fastest with these versions of casadi and cvxpy.
peers:
	$(PYTHON) -m venv .venv-peers
	.venv-peers/bin/python -m pip install -q -e . deepctools direct-data-driven-mpc do-mpc \
		casadi==3.8.2 cvxpy==1.7.5
	.venv-peers/bin/python benchmarks/peers

# The four-tank controller's replay test on an emulated Cortex-M4, with its flash and RAM.
# Elsewhere than on Debian or Ubuntu, install the equivalents of these packages first.
M4_PACKAGES = gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm
APT = $(if $(filter 0,$(shell id -u)),,sudo) apt-get

cortex-m4: .venv-demo/ready
	command -v qemu-system-arm && arm-none-eabi-gcc -print-file-name=rdimon.specs | grep / || \
		{ $(APT) update -q && $(APT) install -q -y --no-install-recommends $(M4_PACKAGES); }
	.venv-demo/bin/python benchmarks/cortex_m4.py build/cortex-m4

clean:
	rm -rf .venv .venv-* build dist *.egg-info

.venv-demo/ready: pyproject.toml setup.py
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python -m pip install -q -e .
	touch $@

.venv/ready: pyproject.toml setup.py
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install -q -e ".[dev]"
	touch $@
