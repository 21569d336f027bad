"""The fit, the check and the review all give one kind of finding."""

import copy
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import ddmpc
from benchmarks.diagnosis import KINDS, draw
from ddmpc.controllers import StochasticMPC
from ddmpc.errors import Finding

ROOT = Path(__file__).resolve().parents[2]


def lag_log(noise_std=0.02):
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, 120).repeat(5)
    return u, lfilter([0, 0.2], [1, -0.8], u) + noise_std * rng.normal(size=len(u))


def test_a_finding_is_its_text_and_survives_a_copy():
    finding = Finding(
        "noise.level", "warning", "Loud.", "Shield it.", {"share": 0.5}, rows=((1, 2),)
    )
    for same in (finding, copy.deepcopy(finding), pickle.loads(pickle.dumps(finding))):
        assert same == same.message == "Loud. Shield it." and vars(same) == vars(finding)
    assert finding.topic == "noise" and finding.replace_fields(remedy="") == "Loud."


def test_the_fits_warning_and_the_check_give_the_same_damage_in_numbers():
    u, y = lag_log()
    y[[100, 300]] = -9999
    with pytest.warns(ddmpc.DDMPCWarning) as caught:
        ddmpc.MinMSEPredictor(ddmpc.Trajectory(u, y))
    (warned,) = (each.message.args[0] for each in caught)
    (found,) = (f for f in ddmpc.diagnose(ddmpc.Trajectory(u, y)).findings if f.rows)
    assert (warned.code, warned.numbers) == ("damage.left_out", {"readings": 2, "rows": 0})
    assert (found.code, found.numbers["value"]) == ("values.placeholder", -9999)
    assert warned.rows == found.rows == ((100, 101), (300, 301))


def test_the_review_gives_its_figures_as_numbers():
    predictor = ddmpc.MinMSEPredictor(ddmpc.Trajectory(*lag_log(noise_std=0.3)))
    review = StochasticMPC(predictor, y_bounds=(None, 0.5)).review()
    (finding,) = (f for f in review.findings if f.code == "limit.margin")
    assert finding.numbers["margin"] == review.margins["upper", "y0"]
    assert "sensor" in finding.remedy


@pytest.mark.campaign
@pytest.mark.parametrize("kind", KINDS)
def test_whatever_is_not_ok_has_a_remedy(kind):
    findings = ddmpc.diagnose(draw(kind, 0).log).findings
    assert findings and all(bool(f.remedy) == (f.status != "ok") for f in findings)


def test_the_manual_has_every_code():
    manual = " ".join(page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))
    sources = [*ROOT.glob("ddmpc/*/**/*.py"), *ROOT.glob("controllers/health/*.py")]
    text = " ".join(path.read_text("utf-8") for path in sources)
    codes = set(re.findall(r'(?:Finding|all_damage)\(\s*"(\w+\.\w+)"', text))
    assert len(codes) > 30 and [code for code in codes if f"`{code}`" not in manual] == []
