import numpy as np
import pytest
from support import agrees, covered, for_release, network, reference

import jaxctmc as jc
from jaxctmc import methods, models
from jaxctmc.estimators.exact import stationary


@pytest.mark.slow
def test_a_toggle_that_starts_in_one_mode_has_the_mean_of_both():
    net = models.toggle().with_values({"A": 50})
    exact = jc.stationary(net, "A", method="exact").value
    agrees(jc.stationary(net, "A", method="batch-means", rtol=0.03, seed=1), exact, 0.03)


def test_a_solve_that_may_fail_gets_only_a_share_of_the_seconds(monkeypatch):
    solve, limits = stationary.solve, []

    def watched(task, settings):
        limits.append(settings.max_states)
        return solve(task, settings)

    monkeypatch.setattr(stationary, "solve", watched)
    for seconds in (None, 2, 1e-3):
        assert jc.stationary(models.birth_death(), "X", seconds=seconds).method == "exact"
    unhurried, hurried, least = limits
    assert least <= hurried < unhurried / 5


@pytest.mark.release
def test_simulation_meets_the_reference():
    exact = reference("adsorption", "E B(100), eps=0.01")
    for method, paths, precision in (
        ("celr", 40_000, 0.15),
        ("clr", 5000, np.inf),
        ("lr", 2000, np.inf),
        ("elr", 2000, np.inf),
    ):
        result = jc.stationary(
            models.adsorption(), "B", list(exact["gradient"]), method=method, paths=paths, seed=1
        )
        agrees(result, exact["value"], 0.003)
        agrees(result.sensitivity, list(exact["gradient"].values()), precision)
    for method in (
        "batch-means",
        methods.ParRep("parrep", horizon=2e4),
        methods.ParRep(replicas=100, decorrelation=15, horizon=4e4),
    ):
        result = jc.stationary(
            models.metastable_linear(),
            ["A", "A + B", "C"],
            method=method,
            seed=1,
            paths=512 if method == "batch-means" else None,
        )
        agrees(result, [10.001, 20.001, 10], 0.06)
    assert result.details["speedup"] > 50
    agrees(
        jc.stationary(
            models.metastable_cubic(), "S4", method=methods.ParRep(fast=[4, 5], horizon=300), seed=1
        ),
        23.25,
        0.03,
    )


@pytest.mark.release
@pytest.mark.parametrize("start", [20, 2000])
def test_coverage(start):
    """Under 91% of 200 happens to a right interval once in 170 tries."""
    net = models.birth_death().with_values({"X": start})
    means = covered(
        [jc.stationary(net, "X", method="batch-means", rtol=0.005, seed=s) for s in range(200)], 20
    )
    gradients = covered(
        [jc.stationary(net, "X", method="celr", seed=s).sensitivity for s in range(200)],
        np.array([10, -200]),
    )
    print("coverage", start, means, gradients)
    assert means >= 0.91 and gradients.mean() >= 0.91


@pytest.mark.slow
def test_growth_without_bound_is_told_from_growth_to_a_far_steady_state():
    net = network({"X": 10}, {"top": 1e30}, ("X -> 2 X", "X"), ("X -> 0", "X^2 / top * (X > 1)"))
    with pytest.warns(jc.ResultWarning, match="'X' grows without bound"):
        growing = jc.stationary(net, "X", seed=1)
    assert growing.stderr == np.inf and growing.jumps < 1e8
    far = jc.stationary(net.with_values(top=3e3), "X", method="batch-means", seed=1)
    agrees(far, 3e3 - 1, 6e-3)


@pytest.mark.release
def test_an_average_of_brief_and_seldom_visits():
    net = network({"X": 0}, {}, ("0 -> X", "1e-6"), ("X -> 0", "20 * X"))
    found = jc.stationary(net, ["X", jc.Variance("X")], method="batch-means", rtol=0.02, seed=1)
    agrees(found, [5e-8, 5e-8], 0.011)
    assert found.jumps < 1e7


@pytest.mark.release
def test_a_threshold_that_holds_back_fast_growth():
    net = network({"X": 1}, {}, ("0 -> X", "(1 + 25 * X) * (X < 4)"), ("X -> 0", "1e-5 * X"))
    found = jc.stationary(net, "X", method="batch-means", seed=1)
    assert abs(found.value - 4) < 1e-5 and found.jumps < 1e7


@pytest.mark.slow
@pytest.mark.parametrize("promoters", [1, for_release(8)])
def test_a_pairing_of_what_is_hardly_ever_made_does_not_widen_the_box_for_ever(promoters):
    switching = ("0 -> G", f"6 * ({promoters} - G)"), ("G -> 0", "2 * G")
    making = ("0 -> X", f"4 * G / {promoters}"), ("X -> 0", "X / 4"), ("0 -> Y", "5e-7 * X")
    losses = ("Y -> 0", "6 * Y"), ("2 Y -> 0", "0.07 * Y * (Y - 1)")
    net = network({"G": 0, "X": 10, "Y": 10}, {}, *switching, *making, *losses)
    found = jc.stationary(net, "Y", method="exact")
    assert found.details["states"] < 60_000
    agrees(found, 12 * 5e-7 / 6, 1e-2)
