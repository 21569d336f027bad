import re

import matplotlib.image

from ddmpc.cli import main


def test_the_demo_makes_its_point(tmp_path, capsys):
    picture = tmp_path / "new" / "demo.png"
    assert main(["demo", "--output", str(picture)]) == 0
    plain, tightened = map(int, re.findall(r"(\d+)% of steps", capsys.readouterr().out))
    assert tightened <= 5 < plain  # the level of the chance constraint, in percent
    assert matplotlib.image.imread(picture).std() > 0.05


def test_bad_input_is_one_line_and_status_2(capsys):
    assert main(["demo", "--seed", "-1"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("ddmpc demo: error: --seed")


def test_no_command_lists_the_commands(capsys):
    assert main([]) == 0
    printed = capsys.readouterr().out
    assert all(name in printed for name in ("demo", "check", "compare", "reproduce"))
