"""The code in the README, the docs, the example scripts and the notebooks runs as printed."""

import importlib.util
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pytest
from nbclient import NotebookClient

import ddmpc

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("examples/*.ipynb"))


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def code_of(page):
    """Blocks marked `python` run in order. Those marked `py` need files or a cluster."""
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))


def run_example(name):
    return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


def test_the_readme_keeps_the_limit():
    names = {}
    exec(code_of(PAGES[0]), names)
    assert names["rollout"].violation_rate <= 0.05
    assert names["rollout"].y_true[-1] == pytest.approx([0.65, 0.7], abs=0.15)


@pytest.mark.filterwarnings("default::ddmpc.DDMPCWarning")
@pytest.mark.parametrize("page", [p for p in PAGES[1:] if code_of(p)], ids=lambda page: page.name)
def test_a_page_runs(page):
    exec(compile(code_of(page), page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.S)
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_a_search_in_the_fields_words_finds_something():
    text = " ".join(" ".join(page.read_text("utf-8").split()) for page in PAGES).lower()
    words = "receding horizon, soft constraint, move suppression, back-off, observer, feedforward"
    words += ", arx, persistency of excitation, conformal"
    assert [word for word in words.split(", ") if word not in text] == []


def test_the_closed_loop_script():
    assert run_example("closed_loop.py")["rollout"].violation_rate <= 0.05
    assert Path("closed_loop.png").is_file() and Path("four_tank.ddmpc").is_file()


def test_the_own_loop_script(capsys):
    assert 68 < run_example("own_loop.py")["oven"].air < 70
    printed = capsys.readouterr().out
    assert printed.count("temperature set aside") == 2
    assert "upper limit on temperature gave way" in printed


@pytest.mark.campaign
def test_the_changing_plant_script():
    with pytest.warns(ddmpc.DDMPCWarning, match="no longer matches"):
        outputs = run_example("changing_plant.py")["outputs"]
    assert 0.8 < sum(outputs[-100:]) / 100 < 1


@pytest.mark.campaign
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_runs_and_is_stored_with_its_figures(path, monkeypatch):
    def figures(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    stored, needs = figures(notebook), notebook.metadata.get("requires", [])
    if missing := [name for name in needs if importlib.util.find_spec(name) is None]:
        assert stored
        pytest.skip(f"The notebook says how to install {missing}, which are no dependencies.")
    assert figures(NotebookClient(notebook, timeout=600).execute()) == stored > 0
