"""The three folders install as one package, which works wherever a user runs it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = {"ddmpc": "ddmpc", "controllers": "ddmpc/controllers", "envs": "ddmpc/envs"}
PIP = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check")
OFFLINE = ("--no-deps", "--no-build-isolation", "--no-index", "--no-cache-dir")
JOB = """
import gymnasium as gym, ddmpc, ddmpc.controllers
env = gym.make("ddmpc.envs:G1-v0")
predictor = ddmpc.MinMSEPredictor(ddmpc.collect(env, 300, 0), 6, 8)
ddmpc.simulate(env, ddmpc.controllers.StochasticMPC(predictor, 1, 0.1), 1, 5, 1)
print(ddmpc.__file__, ddmpc.controllers.__file__, ddmpc.envs.__file__, sep="\\n")
"""


def run(*command, cwd, path=""):
    environment = os.environ | {"PYTHONPATH": str(path)}
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    copy = tmp_path_factory.mktemp("checkout")
    for folder in FOLDERS:
        caches = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / folder, copy / folder, symlinks=True, ignore=caches)
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    return copy


def test_a_wheel_works_beside_a_users_envs_and_in_the_checkout(checkout, tmp_path):
    site, project = tmp_path / "site", tmp_path / "project"
    run(*PIP, "wheel", *OFFLINE, str(checkout), cwd=tmp_path)
    run(*PIP, "install", *OFFLINE, "--target", site, *tmp_path.glob("*.whl"), cwd=tmp_path)
    expected = {
        site / inside / file.relative_to(ROOT / folder)
        for folder, inside in FOLDERS.items()
        for file in (ROOT / folder).rglob("*.py")
    }
    assert set(site.rglob("*.py")) == expected and (site / "ddmpc" / "py.typed").exists()

    for name in ("envs", "controllers"):
        (project / name).mkdir(parents=True)
        (project / name / "__init__.py").write_text("OWN = True")
    own = "import envs, controllers; assert envs.OWN and controllers.OWN"
    for place, script, home in ((project, JOB + own, site), (checkout, JOB, checkout)):
        files = run(sys.executable, "-c", script, cwd=place, path=site)
        assert len(files) == 3 and all(Path(file).is_relative_to(home) for file in files)


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_it_installs_from_a_git_url(checkout, tmp_path):
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.com")
    run("git", "init", cwd=checkout)
    run("git", "add", *FOLDERS, "pyproject.toml", "README.md", "LICENSE", cwd=checkout)
    run("git", *identity, "commit", "--no-gpg-sign", "-m", "Add all", cwd=checkout)
    site = tmp_path / "site"
    run(*PIP, "install", *OFFLINE, "--target", site, f"git+{checkout.as_uri()}", cwd=tmp_path)
    files = run(sys.executable, "-c", JOB, cwd=tmp_path, path=site)
    assert len(files) == 3 and all(Path(file).is_relative_to(site) for file in files)


def test_importing_loads_no_heavy_package():
    script = "import sys, ddmpc, ddmpc.controllers, ddmpc.envs; print(*sys.modules, sep='\\n')"
    loaded = set(run(sys.executable, "-c", script, cwd=ROOT))
    assert loaded & {"numpy", "cvxpy", "matplotlib", "pandas", "rich", "joblib"} == {"numpy"}
