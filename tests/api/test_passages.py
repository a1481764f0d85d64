"""Reached and FirstPassage, against the closed forms of a birth and death chain."""

import numpy as np
import pytest
from scipy import linalg, stats
from support import agrees, network, slopes

import jaxctmc as jc

BIRTHS, TOP = jc.models.birth_death().with_values(birth=4, death=1), 8
AT = np.array([4.0, 1.0])
FULL = f"X >= {TOP}"


def reached(birth, death, time=3):
    counts = np.arange(TOP)
    generator = np.diag(np.full(TOP - 1, birth), 1) + np.diag(death * counts[1:], -1)
    return 1 - linalg.expm((generator - np.diag(birth + death * counts)) * time)[0].sum()


def passage_time(birth, death):
    """The step from n to n + 1 takes P(X <= n) / (birth P(X = n)), under the stationary law."""
    law = stats.poisson(birth / death)
    return (law.cdf(np.arange(TOP)) / (birth * law.pmf(np.arange(TOP)))).sum()


@pytest.mark.parametrize("method", ["direct", "exact"])
def test_passage_is_seen_between_the_output_times(method):
    ever = jc.expectation(BIRTHS, jc.Reached(FULL), [0, 3], method=method, paths=40_000, seed=1)
    agrees(ever, [0, reached(*AT)], 0.02)
    assert reached(*AT) > 4 * stats.poisson.sf(TOP - 1, 4 * (1 - np.exp(-3)))
    wait = jc.expectation(BIRTHS, jc.FirstPassage(FULL), 1, method=method, seed=1)
    agrees(wait, passage_time(*AT), 0.01)
    assert wait.jumps < 1e6  # Paths end at their passage.


@pytest.mark.slow
@pytest.mark.parametrize("method", ["clr", "exact", pytest.param("cfd", marks=pytest.mark.release)])
def test_gradients(method):
    effort = {"method": method, "paths": 200_000, "seed": 1}
    agrees(jc.sensitivity(BIRTHS, jc.Reached(FULL), 3, **effort), slopes(reached, AT), 0.03)
    wait = jc.sensitivity(BIRTHS, jc.FirstPassage(FULL), np.inf, **effort)
    agrees(wait, slopes(passage_time, AT), 0.03)


@pytest.mark.slow
def test_beside_other_observables_paths_go_on():
    of = [jc.Reached(FULL), "X", jc.Reached(lambda x, p: x["X"] >= TOP)]
    result = jc.expectation(BIRTHS, of, 3, paths=40_000, seed=1)
    agrees(result[f"Reached({FULL})"], reached(*AT), 0.02)
    agrees(result["X"], 4 * (1 - np.exp(-3)), 0.005)
    assert result.value[2] == result.value[0]


@pytest.mark.release
def test_two_passages_with_their_gradients_and_spread():
    first = jc.FirstPassage("X >= 1")
    of = [jc.FirstPassage(FULL), first, jc.CV(first)]
    result = jc.expectation(BIRTHS, of, np.inf, paths=40_000, seed=1)
    for label, exact in zip(
        result.value["observable"].values, (passage_time(*AT), 0.25, 1), strict=True
    ):
        agrees(result[label], exact, 0.01)
    assert result.jumps < 4e6
    gradient = jc.sensitivity(BIRTHS, of[:2], 1e6, paths=100_000, seed=1)
    agrees(gradient[f"FirstPassage({FULL})"], slopes(passage_time, AT), 0.03)


@pytest.mark.release
def test_a_state_that_an_event_leaves_at_once_counts():
    net = network({"X": 0}, {}, ("0 -> X", "2"), events=[jc.Event("X >= 5", {"X": 0})])
    agrees(jc.expectation(net, jc.FirstPassage("X >= 5"), 1e3, seed=1), 2.5, 0.01)


@pytest.mark.release
def test_conditions_on_time_flows_and_delayed_counts():
    growing = jc.Network({"X": 0}, {"V": 1}, [jc.Reaction("0 -> X", 1)], rate_rules={"V": "V"})
    either = jc.expectation(growing, jc.FirstPassage("V >= 2 || X >= 1"), 1e3, seed=1)
    agrees(either, 0.5, 0.01)
    delayed = jc.Network({"X": 0}, {}, [jc.Reaction("0 -> X", 2, delay=3)])
    agrees(jc.expectation(delayed, jc.FirstPassage("X >= 1"), 1e3, seed=1), 3.5, 0.01)
    in_window = jc.Reached("X == 0 && time > 1 && time < 2")
    births = network({"X": 0}, {}, ("0 -> X", "1"))
    agrees(jc.expectation(births, in_window, 5, seed=1), np.exp(-1), 0.02)


@pytest.mark.parametrize("paths", [None, 40_000])
def test_a_cap_cuts_the_wait_and_the_time_does_not(paths):
    first = "X >= 1"
    of = {"cut": jc.FirstPassage(first, cap=0.25), "count": "X", "whole": jc.FirstPassage(first)}
    result = jc.expectation(BIRTHS, of, [0.1, 3], paths=paths, seed=1)
    exact = [[(1 - np.exp(-1)) / 4] * 2, 4 * (1 - np.exp([-0.1, -3])), [0.25] * 2]
    for label, own in zip(of, exact, strict=True):
        agrees(result[label], own, 0.01)
    assert (result.method == "exact") == (paths is None) and not result.notes


def test_a_long_wait_with_its_derivatives_by_a_solve():
    law = stats.poisson(10)
    steps = law.cdf(np.arange(36)) / (10 * law.pmf(np.arange(36)))
    waits = jc.expectation(
        BIRTHS.with_values(birth=10), jc.FirstPassage("X >= 36"), 100, over={"X": [0, 35]}
    )
    agrees(waits, [steps.sum(), steps[-1]], 1e-4)
    second = jc.hessian(BIRTHS, jc.FirstPassage(FULL), np.inf)
    agrees(second, slopes(lambda *at: slopes(passage_time, np.array(at)), AT), 1e-6, bias=1e-4)


@pytest.mark.parametrize("paths", [None, 40_000])
def test_paths_that_never_pass_are_refused(paths):
    growth = network({"X": 3}, {}, ("X -> 2 X", "10 * X"), ("X -> 0", "X"))
    with pytest.raises(jc.SimulationError, match=r"pass.*Reached.*cap="):
        jc.expectation(growth, jc.FirstPassage("X >= 20"), 100, paths=paths, seed=1)


@pytest.mark.slow
def test_a_rare_trap_carries_the_wait():
    trap = network(
        {"A": 1, "T": 0, "B": 0},
        {},
        ("A -> B", "A"),
        ("A -> T", "1e-7 * A"),
        ("T -> B", "1e-8 * T"),
    )
    for paths in (None, 16_000):
        agrees(
            jc.expectation(trap, jc.FirstPassage("B >= 1"), np.inf, paths=paths, seed=1), 11, 0.05
        )


def test_a_start_that_has_passed():
    waits = jc.sensitivity(BIRTHS, jc.FirstPassage(FULL), np.inf, over={"X": [0, TOP]})
    agrees(waits, [slopes(passage_time, AT), [0, 0]], 1e-6)


def extinction_time(births):
    """From one molecule, each of which dies at the rate 1. `births` are the rates at 1, 2, ..."""
    counts = np.arange(1, len(births) + 2)
    return (np.append(1, np.cumprod(births / counts[:-1])) / counts).sum()


def test_a_plateau_that_hardly_a_path_reaches_is_not_left_out():
    """Both waits are over 1e13 jumps from the plateau, where LU has no digit left."""
    n, losses = np.arange(1.0, 801), [("W -> 0", "W"), ("X -> 0", "X")]
    mutants = ("W -> X", "1e-13 * W"), ("X -> 2 X", "2 * X * max(0, 1 - X / 145)")
    wait = jc.FirstPassage("W + X == 0")
    found = jc.expectation(network({"W": 5, "X": 0}, {}, *losses, *mutants), wait, np.inf)
    of_a_mutant = extinction_time(2 * n * np.maximum(0, 1 - n / 145))
    agrees(found, (1 / n[:5]).sum() + 5e-13 * of_a_mutant, 1e-6)

    escape = network(
        {"X": 1}, {"b": 3}, losses[1], ("X -> 2 X", "b * X^2 / (X + 80) * (1 - X / 800)")
    )
    found = jc.sensitivity(escape, jc.FirstPassage("X == 0"), np.inf)
    exact = slopes(lambda b: np.log(extinction_time(b * n**2 / (n + 80) * (1 - n / 800))), [3.0])
    agrees(found.relative(), 3 * exact, 1e-6, bias=1e-6)

    remote = network(
        {"X": 1}, {}, losses[1], ("X -> 2 X", "3 * X^3 / (X^2 + 80^2) * (1 - X / 800)")
    )
    exact = extinction_time(3 * n**3 / (n**2 + 80**2) * (1 - n / 800))
    agrees(jc.expectation(remote, jc.FirstPassage("X == 0"), np.inf), exact, 1e-6)
    assert exact > 1e3


def test_a_passage_out_of_reach_is_refused_soon():
    with pytest.raises(jc.SimulationError, match=r"do not pass.*Reached.*cap="):
        jc.expectation(
            BIRTHS, jc.FirstPassage("X >= 100"), np.inf, paths=100, max_jumps=1e5, seed=1
        )


@pytest.mark.slow
def test_a_parameter_of_the_condition_has_no_silent_derivative():
    net = network({"X": 0}, {"k": 1, "top": 2.5}, ("0 -> X", "k"))
    with pytest.warns(jc.ResultWarning, match="by 'top' is NaN"):
        result = jc.sensitivity(net, jc.Reached("X >= top"), 2, seed=1)
    assert np.isnan(float(result["top"])) and float(result["k"]) > 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.stationary(BIRTHS, jc.Reached(FULL)), "start='stationary'"),
        (lambda: jc.expectation(BIRTHS, [jc.FirstPassage(FULL), "X"], np.inf), "finite time"),
        (lambda: jc.expectation(BIRTHS, jc.Covariance(jc.FirstPassage(FULL), "X"), 1), "same cap"),
        (lambda: jc.expectation(BIRTHS, jc.FirstPassage(FULL, cap=-1), 1), "cap"),
        (lambda: jc.expectation(BIRTHS, jc.Reached(FULL), 1, method="tau-leap"), "every jump"),
        (
            lambda: jc.expectation(jc.averaged(jc.models.isomerisation()), jc.Reached("C > 1"), 1),
            "network itself",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jc.ModelError, match=message):
        call()
