"""Steady states that a run from the start does not show: other modes, rare bursts, and short windows."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import agrees, covered, network, telegraph

import jaxctmc as jc
from jaxctmc import methods, models
from jaxctmc.api import excursions, steady_choice


def feedback(basal=2, gain=1000, half=250):
    return network({"X": 0}, {}, ("0 -> X", f"{basal} + {gain} * X^4 / ({half}^4 + X^4)"), ("X -> 0", "X"))


def mean_with_feedback(basal, gain, half):
    x = np.arange(3.0 * gain + 100)
    logs = np.append(0, np.cumsum(np.log((basal + gain * x**4 / (half**4 + x**4))[:-1] / x[1:])))
    return np.average(x, weights=np.exp(logs - logs.max()))


PROMOTER = network(
    {"Off": 1, "On": 0, "X": 0},
    {},
    ("Off -> On", "1e5 * Off * (X / 60)^4"),
    ("On -> Off", "1e5 * On"),
    ("0 -> X", "2 + 280 * On"),
    ("X -> 0", "X"),
)
SLOW_PROTEIN = network(
    {"A": 1, "B": 0, "Y": 0},
    {},
    ("A -> B", "0.002 * A * Y"),
    ("B -> A", "0.2 * B"),
    ("0 -> Y", "20 * A"),
    ("Y -> 0", "0.4 * Y"),
)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(excursions, "LEAST_BUDGET", 1e7)


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_exact_follows_the_drift_beyond_its_box(method):
    assert float(jc.stationary(feedback(), "X", method=method).value) == pytest.approx(998.04, abs=0.005)


@settings(max_examples=15)
@given(st.floats(0.5, 5), st.integers(300, 20_000), st.floats(0.15, 0.5))
def test_either_mode_may_hold_the_mass(basal, gain, fraction):
    found = jc.stationary(feedback(basal, gain, gain * fraction), "X")
    assert float(found.value) == pytest.approx(mean_with_feedback(basal, gain, gain * fraction), rel=1e-6)


@pytest.mark.parametrize(
    ("net", "place"),
    [
        (feedback(2, 4e6, 1e6), r"X = 39\d{5}"),
        (network({"X": 0}, {}, ("0 -> X", "10 + 1e-4 * X^2"), ("X -> 0", "X")), r"X = \d{5}"),
    ],
    ids=["too far", "explosion"],
)
def test_exact_warns_of_what_it_cannot_weigh(net, place):
    with pytest.warns(jc.ResultWarning, match=f"another mode.*{place}"):
        assert np.isinf(jc.stationary(net, "X").stderr)


def test_a_mode_that_cannot_be_reached_does_not_count():
    net = network({"X": 0}, {}, ("0 -> X", "piecewise(3, X < 40, 0, X < 50, 500)"), ("X -> 0", "X"))
    assert float(jc.stationary(net, "X").value) == pytest.approx(3)
    agrees(jc.stationary(net, "X", method="batch-means", seed=1), 3, 0.006)


@pytest.mark.parametrize(
    ("net", "method"),
    [
        (feedback(), "batch-means"),
        pytest.param(jc.averaged(PROMOTER, [0, 1]), "auto", marks=pytest.mark.slow),
        pytest.param(PROMOTER, "auto", marks=pytest.mark.slow),
    ],
    ids=["chains", "averaged", "two species"],
)
def test_chains_start_at_the_other_mode_too(net, method, impatient):
    with pytest.warns(jc.ResultWarning, match=r"X = (9\d\d|1\d\d\d|2\d\d) stay there.*other modes"):
        assert np.isinf(jc.stationary(net, "X", method=method, seed=1).stderr)


@pytest.mark.slow
def test_parrep_looks_for_other_modes(impatient):
    switching = ("A -> B", "1e-3 * A"), ("B -> A", "1e-3 * B")
    net = network({"A": 1, "B": 0, "X": 0}, {}, *switching, *((r.equation, r.propensity) for r in feedback().reactions))
    with pytest.warns(jc.ResultWarning, match="other modes"):
        assert np.isinf(jc.stationary(net, "X + A", method=methods.ParRep(sets="A"), rtol=0.05, seed=1).stderr)


def test_a_rare_burst_is_waited_for():
    """A run that stopped on what it saw would see none, and answer 10."""
    agrees(jc.stationary(telegraph(1e-4, 1, 1e4, 1, leak=10), "M", method="batch-means", rtol=0.02, seed=1), 11, 0.011)


def test_a_rare_reaction_with_no_way_back_warns(impatient):
    net = network({"A": 1, "X": 0}, {}, ("A -> 0", "1e-12 * A"), ("0 -> X", "5 * A + 1"), ("X -> 0", "X"))
    with pytest.warns(jc.ResultWarning, match="rare reaction 'A -> 0'"):
        assert np.isinf(jc.stationary(net, "X", method="batch-means", seed=1).stderr)


def test_the_default_takes_exact_where_it_is_sooner(monkeypatch):
    assert jc.stationary(models.toggle(), "A").method == "exact"
    monkeypatch.setattr(steady_choice, "FIRST_STATES", 100)
    tight, loose = (jc.stationary(models.toggle(), "A", rtol=rtol, seed=1) for rtol in (1e-3, 0.1))
    assert tight.method == "exact" and 0 < tight.jumps < 1e8 and loose.method == "batch-means"
    agrees(loose, tight.value, 0.05)


BURSTY_GRADIENT = np.array([10, -10, 0.5, -10])


def test_the_window_of_a_gradient_grows_until_its_bias_is_negligible():
    result = jc.stationary(telegraph(0.5, 0.5, 20, 1), "M", method="celr", rtol=0.02, seed=1)
    agrees(result.sensitivity, BURSTY_GRADIENT, 0.011)
    assert result.details["window_bias"] <= 0.5


def test_the_bias_of_a_given_window_is_measured_and_counted():
    """For birth and death, batches of length L leave out the fraction (exp(-dL) - exp(-2dL)) / dL."""
    with pytest.warns(jc.ResultWarning, match="too short"):
        method = methods.BatchMeans("celr", batch=10)
        slope = jc.stationary(models.birth_death(), "X", "birth", method=method, paths=300_000, seed=1).sensitivity
    bias = 10 * (np.exp(-1) - np.exp(-2))
    assert float(slope.value) == pytest.approx(10 - bias, rel=0.02) and float(slope.stderr) == pytest.approx(
        bias, rel=0.05
    )


@pytest.mark.slow
def test_coverage_of_a_bursty_gradient():
    """Under 89% of 200 happens to an interval that covers 94% once in 400 tries. It was 42%."""
    results = [jc.stationary(telegraph(0.5, 0.5, 20, 1), "M", method="celr", rtol=0.1, seed=s) for s in range(200)]
    assert covered([r.sensitivity for r in results], BURSTY_GRADIENT).min() >= 0.89 and not any(
        r.notes for r in results
    )


@pytest.mark.slow
def test_parrep_lengthens_its_thresholds():
    result = jc.stationary(SLOW_PROTEIN, "Y", method=methods.ParRep(sets="A"), rtol=0.02, seed=1)
    agrees(result, 34.90, 0.011)
    assert result.method == "embedded-parrep" and min(result.details["thresholds"]) > 100  # Y relaxes in 100 steps.


def test_parrep_counts_the_bias_of_given_thresholds():
    with pytest.warns(jc.ResultWarning, match=r"too short.*decorrelation=\d{3}"):
        result = jc.stationary(SLOW_PROTEIN, "Y", method=methods.ParRep(sets="A", decorrelation=30), rtol=0.03, seed=1)
    assert 5 < abs(result.value - 34.90) < 2 * result.stderr < 30


def test_parrep_warns_early_of_sets_that_are_not_metastable():
    with pytest.warns(jc.ResultWarning, match="not metastable"):
        result = jc.stationary(models.adsorption(), "B", method="embedded-parrep", seed=1)
    agrees(result, 36.364, 0.006)
    assert result.method == "batch-means" and result.details["steps"] < 20_000
