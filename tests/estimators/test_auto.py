import numpy as np
import pytest
from examples import BY_KOFF, LEAKY, RATE
from support import agrees, network

import jaxctmc as jc
from jaxctmc import models, select
from jaxctmc.estimators import control_variate, pathwise
from jaxctmc.estimators.pathwise.floors import Falls

BY_RATES = [0.56804, 11.383, 3388.0, -4.5217, -55.726, 0]


@pytest.mark.release
def test_auto_simulates_a_model_with_events():
    net = network({"X": 0}, {}, ("0 -> X", 1), events=[jc.Event("X >= 4", {"X": 0})])
    agrees(jc.stationary(net, "X", rtol=0.005, seed=1), 1.5, 0.003)


@pytest.mark.slow
def test_the_default_takes_exact_where_it_is_sooner(monkeypatch):
    assert jc.stationary(models.toggle(), "A").method == "exact"
    monkeypatch.setattr(select, "STEADY_BUDGET", 1e6)
    tight, loose = (jc.stationary(models.toggle(), "A", rtol=rtol, seed=1) for rtol in (1e-3, 0.1))
    assert tight.method == "exact" and 0 < tight.jumps < 1e8 and loose.method == "batch-means"
    agrees(loose, tight.value, 0.05)


@pytest.mark.release
@pytest.mark.parametrize("stage", ["pilot", "answer"])
def test_auto_checks_a_pathwise_method_against_its_pilot(stage, monkeypatch):
    """Without its floors the pathwise derivative is wrong, and looks far more precise than any
    other.
    """
    monkeypatch.setattr(
        pathwise, "find_falls", lambda run, problem, approximation: Falls([], [[np.inf]])
    )
    monkeypatch.setattr(select, "SMALL_JOB", 0)
    if stage == "answer":
        monkeypatch.setattr(select._Contest, "choose", lambda self: ("pathwise", ""))
    result = jc.sensitivity(LEAKY, "M", 5, "koff", paths=50_000, seed=1)
    agrees(result, BY_KOFF, 0.02)
    assert f"{stage} of pathwise disagreed" in result.reason


@pytest.mark.slow
def test_auto_picks_by_pilot_and_says_why():
    small = jc.sensitivity(models.gene_dimer(), RATE, 5, paths=1000, seed=1)
    assert small.method == "clr" and "too small" in small.reason
    tight = jc.sensitivity(models.gene_dimer(), RATE, 5, rtol=0.004, seed=1)
    assert tight.method == "guided" and "too small" in tight.reason
    agrees(tight, BY_RATES, 0.003)


@pytest.mark.release
def test_a_long_job_goes_to_the_winner_of_a_contest(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(select, "SMALL_JOB", 0)
        result = jc.sensitivity(models.gene_dimer(), RATE, 5, paths=5000, seed=1)
    assert result.method == "guided" and "clr" in result.reason and "hybrid" in result.reason

    monkeypatch.setattr(control_variate.GuidedMethod, "setup", lambda self, task: np.inf)
    unguided = jc.sensitivity(models.gene_dimer(), RATE, 5, rtol=0.004, seed=1)
    assert unguided.method == "hybrid" and "clr" in unguided.reason
    agrees(unguided, BY_RATES, 0.003)


@pytest.mark.slow
def test_the_reason_gives_the_work_of_each_candidate():
    solved = jc.expectation(models.birth_death(), "X", 5)
    assert solved.reason.startswith("auto chose exact") and "exact under 1.5e+08" in solved.reason
    sampled = jc.expectation(models.gene_dimer(), "D", 5, rtol=0.01, seed=1)
    estimates = dict(part.split(" ", 1) for part in sampled.reason.split("jumps: ")[1].split("; "))
    assert set(estimates) == {"exact", "direct", "guided", "tau-leap"}
    assert estimates["direct"].startswith(f"{sampled.jumps:.2g}") and "over" in estimates["exact"]
