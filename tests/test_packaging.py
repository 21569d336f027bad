"""The three folders install as one package, which works wherever a user runs it."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ddmpc

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = {"ddmpc": "ddmpc", "controllers": "ddmpc/controllers", "envs": "ddmpc/envs"}
FILES = ("pyproject.toml", "setup.py", "README.md", "LICENSE")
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
    for folder in (*FOLDERS, ".editable"):
        caches = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / folder, copy / folder, symlinks=True, ignore=caches)
    for name in FILES:
        shutil.copy(ROOT / name, copy)
    (copy / "tests").mkdir()
    return copy


@pytest.fixture(scope="module")
def site(checkout, tmp_path_factory):
    """The folder that a wheel was installed in."""
    folder = tmp_path_factory.mktemp("wheel")
    run(*PIP, "wheel", *OFFLINE, str(checkout), cwd=folder)
    run(*PIP, "install", *OFFLINE, "--target", "site", *folder.glob("*.whl"), cwd=folder)
    return folder / "site"


@pytest.mark.campaign
def test_a_wheel_holds_every_source_file_once(site):
    expected = {
        site / inside / Path(place, name).relative_to(ROOT / folder)
        for folder, inside in FOLDERS.items()
        for place, _, names in os.walk(ROOT / folder)
        for name in names
    }
    shipped = {file for file in (site / "ddmpc").rglob("*") if file.is_file()}
    assert {file.suffix for file in shipped ^ expected} <= {".pyc"}, shipped ^ expected
    assert {path.name.partition("-")[0] for path in site.iterdir()} == {"ddmpc", "bin"}


@pytest.mark.campaign
def test_a_wheel_works_beside_a_users_envs_and_in_the_checkout(site, checkout, tmp_path):
    project = tmp_path / "project"
    for name in ("envs", "controllers"):
        (project / name).mkdir(parents=True)
        (project / name / "__init__.py").write_text("OWN = True")
    own = "import envs, controllers; assert envs.OWN and controllers.OWN"
    for place, script, home in ((project, JOB + own, site), (checkout, JOB, checkout)):
        files = run(sys.executable, "-c", script, cwd=place, path=site)
        assert len(files) == 3 and all(Path(file).is_relative_to(home) for file in files)


@pytest.mark.campaign
def test_a_wheel_exports_its_c_files(site, tmp_path):
    daqp = tmp_path / "daqp"  # a stand-in, so that nothing is downloaded
    for name in ("src/api.c", "include/api.h"):
        (daqp / name).parent.mkdir(parents=True)
        (daqp / name).write_text("daqp_set_soft_weights")
    script = JOB + "ddmpc.controllers.StochasticMPC(predictor, 1, 0.1).export_c('c', daqp='daqp')"
    run(sys.executable, "-c", script, cwd=tmp_path, path=site)
    for source in (ROOT / "controllers" / "export" / "c").iterdir():
        if source.name != "binding.c":  # each is a file of the export, or a part of its ddmpc.c
            copy = tmp_path / "c" / source.name
            copy = copy if copy.exists() else copy.with_name("ddmpc.c")
            assert source.read_bytes() in copy.read_bytes(), source.name


@pytest.mark.campaign
def test_the_demo_runs_from_a_wheel(site, tmp_path):
    assert run(site / "bin" / "ddmpc", "demo", cwd=tmp_path, path=site)[-1] == "Saved demo.png"
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.campaign
def test_the_dryer_example_runs_from_a_wheel(site, measured_logs, tmp_path):
    script = shutil.copy(ROOT / "examples" / "dryer.py", tmp_path)
    lines = run(sys.executable, script, measured_logs / "dryer.dat", cwd=tmp_path, path=site)
    assert sum(line.startswith("target") for line in lines) == 3


@pytest.mark.campaign
def test_an_editable_install_is_plain_folders_that_an_editor_can_follow(checkout, tmp_path):
    run(*PIP, "install", *OFFLINE, "--target", tmp_path, "--editable", checkout, cwd=tmp_path)
    (paths,) = tmp_path.glob("*.pth")
    folder = Path(paths.read_text().strip())
    for source, inside in FOLDERS.items():
        assert (folder / inside / "__init__.py").samefile(checkout / source / "__init__.py")
    assert [path.name for path in folder.iterdir() if path.name.isidentifier()] == ["ddmpc"]


def test_a_checkout_has_no_stray_subpackages(checkout):
    names = [f"ddmpc.{name}" for name in ("controllers", "envs", "tests", "ddmpc")]
    script = f"import importlib.util as u; print(*filter(u.find_spec, {names}), sep='\\n')"
    assert run(sys.executable, "-c", script, cwd=checkout) == names[:2]


def test_the_citation_names_this_version():
    assert f"\nversion: {ddmpc.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
@pytest.mark.campaign
def test_it_installs_from_a_git_url(checkout, tmp_path):
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.com")
    run("git", "init", cwd=checkout)
    run("git", "add", *FOLDERS, *FILES, cwd=checkout)
    run("git", *identity, "commit", "--no-gpg-sign", "-m", "Add all", cwd=checkout)
    site = tmp_path / "site"
    run(*PIP, "install", *OFFLINE, "--target", site, f"git+{checkout.as_uri()}", cwd=tmp_path)
    files = run(sys.executable, "-c", JOB, cwd=tmp_path, path=site)
    assert len(files) == 3 and all(Path(file).is_relative_to(site) for file in files)


def test_importing_loads_no_heavy_package():
    script = "import sys, ddmpc, ddmpc.controllers, ddmpc.envs; print(*sys.modules, sep='\\n')"
    loaded = set(run(sys.executable, "-c", script, cwd=ROOT))
    heavy = {"cvxpy", "matplotlib", "pandas", "rich", "joblib"}
    heavy |= {"scipy.optimize", "scipy.signal", "scipy.stats"}
    assert "numpy" in loaded and not loaded & heavy
