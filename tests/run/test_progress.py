import re

import pytest

import jaxctmc as jc
from jaxctmc.run import progress
from jaxctmc.run import progress as displays
from jaxctmc.run.settings import Effort


@pytest.fixture
def lines(monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr(displays._Log, "interval", 0.002)

    def shown(entry, *args, **kwargs):
        entry(*args, **kwargs, seed=1, execution=jc.Execution(progress=True))
        printed = capsys.readouterr()
        assert not printed.out
        return printed.err

    return shown


@pytest.mark.release
def test_the_phase_the_precision_and_the_time_left(lines, monkeypatch):
    monkeypatch.setenv("JAXCTMC_CACHE", "")
    reactions = [jc.Reaction("0 -> Shown", "k"), jc.Reaction("2 Shown -> 0", "c")]
    net = jc.Network({"Shown": 0}, {"k": 300, "c": 0.01}, reactions)
    text = lines(jc.sensitivity, net, "Shown", 1, method="guided", rtol=1e-4)
    assert text.index("compiling") < text.index("sampling")
    assert re.search("(?m)^pilot", text)
    assert re.search(
        r"(?m)^sampling: .* paths; ±[\d.]+% reached, ±0.01% asked; about \d+ s left", text
    )


def test_a_sweep_counts_its_points(lines):
    text = lines(jc.stationary, jc.models.toggle(), "A", over={"production": [20, 30]})
    assert "point 2 of 2, solving" in text


def test_the_time_left_counts_down_from_each_look():
    now = [10.0]
    shown = progress.Progress(False, lambda: now[0])
    with shown.during(progress.SAMPLING):
        shown.looked(9, Effort(atol=0.5), seconds_left=200)
        assert shown.line() == "sampling: ±1.5 reached, ±0.5 asked; about 3 min left"
        now[0] += 170
        shown.show("paths", 100, 4000)
        assert shown.line().endswith(
            "100 of 4,000 paths; ±1.5 reached, ±0.5 asked; about 30 s left"
        )
        now[0] += 10  # The paths at hand prove slower than the look foresaw.
        shown.show("paths", 600, 4000)
        assert shown.line().endswith("about 68 s left")


def test_a_terminal_gets_one_line_that_is_then_cleared(capsys, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    terminal = displays._Terminal()
    terminal.show("pilot [bold]")
    terminal.clear()
    printed = capsys.readouterr()
    assert "pilot [bold]" in printed.err and printed.err.endswith("\x1b[2K") and not printed.out
