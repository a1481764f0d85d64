import numpy as np
import pytest
from scipy import stats
from support import (
    agrees,
    covered,
    for_release,
    master_equation,
    network,
    same_mean,
    slopes,
    telegraph,
)

import jaxctmc as jc
from jaxctmc import models

SOLVERS = ["exact", pytest.param("batch-means", marks=pytest.mark.release)]
ADSORPTION = {
    "alpha1": 12.244,
    "alpha2": -8.163,
    "beta1": 10.204,
    "beta2": -17.342,
    "beta3": -17.342,
}


def converted(k1, k2, k3, t=0.5):
    return 100 * (1 - np.exp(-t * k3 * k1 / (k1 + k2)))


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["exact", for_release("batch-means")])
def test_the_limits_of_both_examples(solver):
    slow = jc.averaged(models.isomerisation(1e-5), [0, 1], solver=solver)
    agrees(jc.expectation(slow, "C", 0.5, paths=50_000, seed=1), 32.968, 0.002)
    agrees(
        jc.sensitivity(slow, "C", 0.5, ["k1", "k2", "k3"], paths=50_000, seed=1),
        slopes(converted, np.array([1, 1.5, 2])),
        0.02,
    )
    slow = jc.averaged(models.adsorption(1e-5), solver=solver)
    result = jc.sensitivity(slow, "B", 1.3, list(ADSORPTION), paths=50_000, seed=1)
    agrees(result, list(ADSORPTION.values()), 0.025)
    assert (
        result.approximate
        and result.details["fast"] == ["Site -> A", "A -> Site"]
        and result.details["separation"] > 1e4
    )


@pytest.mark.release
def test_steady_state_differences_and_ergodic_ratios():
    slow = jc.averaged(models.adsorption(1e-4), [0, 1])
    result = jc.stationary(slow, "B", list(ADSORPTION), rtol=0.02, seed=1)
    agrees(result, 36.364, 0.001)
    agrees(result.sensitivity, [13.884, -9.2562, 11.57, -16.529, -16.529], 0.03)
    for method in ("cfd", "crp"):
        agrees(
            jc.sensitivity(
                slow, "B", 1.3, ["alpha1", "beta2"], method=method, paths=20_000, seed=1
            ),
            [12.244, -17.342],
            0.03,
        )
    with pytest.raises(jc.ModelError, match="'hybrid' does not apply"):
        jc.sensitivity(slow, "B", 1, method="hybrid")
    slow, exact = (
        jc.averaged(models.isomerisation(1e-5), [0, 1]),
        lambda k1: converted(k1, 1.5, 2, np.linspace(0, 0.5, 2001)).mean(),
    )
    agrees(
        jc.sensitivity(slow, jc.TimeAverage("C"), 0.5, ["k1"], method="celr", seed=1),
        slopes(exact, np.ones(1)),
        0.03,
    )


@pytest.mark.release
def test_trajectories_draw_fast_species():
    slow = jc.averaged(models.isomerisation(1e-5), [0, 1])
    counts = jc.simulate(slow, [0, 0.5], 20_000, seed=1).counts.values
    assert (counts.sum(-1) == 100).all() and (
        counts[:50, 1] == jc.simulate(slow, [0.5], 50, seed=1).counts.values[:, 0]
    ).all()
    same_mean((counts[:, 0, 1] - 40) ** 2, 24)


@pytest.mark.release
@pytest.mark.parametrize("solver", SOLVERS)
def test_enzyme_kinetics_with_few_molecules(solver):
    def exact(on, cat):
        def rate(left):
            """The mean complex under detailed balance, with 3 enzymes."""
            bound = np.arange(4)[:, None]
            weights = np.cumprod(
                np.where(
                    bound,
                    on * (4 - bound) * np.maximum(left - bound + 1, 0) / (2 * np.maximum(bound, 1)),
                    1,
                ),
                0,
            )
            return cat * (bound * weights).sum(0) / weights.sum(0)

        return 8 - master_equation((9,), (8,), [((-1,), rate)], 3) @ np.arange(9)

    reactions = (
        ("E + S -> ES", "1e5 * on * E * S"),
        ("ES -> E + S", "2e5 * ES"),
        ("ES -> E + P", "cat * ES"),
    )
    slow = jc.averaged(
        network({"E": 3, "S": 8, "ES": 0, "P": 0}, {"on": 1, "cat": 1}, *reactions),
        [0, 1],
        solver=solver,
    )
    agrees(jc.expectation(slow, "P", 3, paths=100_000, seed=1), exact(1, 1), 0.003)
    agrees(jc.sensitivity(slow, "P", 3, paths=100_000, seed=1), slopes(exact, np.ones(2)), 0.02)
    assert jc.simulate(slow, [1, 30], seed=1).counts.min() == 0


@pytest.mark.release
def test_fast_dimerisation():
    def monomers(total):
        d = np.arange(11)[:, None]
        free = np.maximum(total - 2 * d, -1)
        weights = np.cumprod(
            np.where(d, 0.1 * (free + 2) * (free + 1) * (free >= 0) / np.maximum(d, 1), 1), 0
        )
        return (free * weights).sum(0) / weights.sum(0)

    law = master_equation((21,), (20,), [((-1,), monomers)], 1)
    net = network(
        {"P": 20, "D": 0},
        {},
        ("2 P -> D", "1e4 * P * (P - 1)"),
        ("D -> 2 P", "1e5 * D"),
        ("P -> 0", "P"),
    )
    agrees(
        jc.expectation(jc.averaged(net, [0, 1]), "P", 1, paths=100_000, seed=1),
        law @ monomers(np.arange(21.0)),
        0.001,
    )


@pytest.mark.release
@pytest.mark.parametrize("solver", SOLVERS)
def test_unbounded_independent_classes_drive_a_nonlinear_reaction(solver):
    fast = ("0 -> X", "1e5 * b"), ("X -> 0", "1e5 * X"), ("0 -> Y", "2e5"), ("Y -> 0", "1e5 * Y")
    slow = jc.averaged(
        network({"X": 0, "Y": 0, "Z": 0}, {"b": 3}, *fast, ("0 -> Z", "X^2 * Y")),
        range(4),
        solver=solver,
    )
    result = jc.expectation(slow, "Z", 1, paths=50_000, seed=1)
    agrees(result, (3 + 9) * 2, 0.01)
    agrees(jc.sensitivity(slow, "Z", 1, paths=50_000, seed=1), [7 * 2], 0.03)
    assert result.details["classes"] == 2


@pytest.mark.release
def test_classes_that_conservation_laws_do_not_tell_apart():
    """Fast pairs keep the parity of X. A slow birth flips it, so the chance of odd is known."""
    net = network({"X": 0}, {}, ("0 -> 2 X", 1e5), ("2 X -> 0", "1e4 * X * (X - 1)"), ("0 -> X", 1))
    agrees(
        jc.expectation(jc.averaged(net, [0, 1]), "rem(X, 2)", 0.4, paths=50_000, seed=1),
        (1 - np.exp(-0.8)) / 2,
        0.01,
    )


@pytest.mark.release
def test_a_slow_reaction_that_leads_to_several_classes():
    """A and B mix only while C is 0, so making C freezes a binomial split."""
    net = network(
        {"A": 3, "B": 0, "C": 0},
        {"k": 1},
        ("A -> B", "1e5 * k * A * (1 - C)"),
        ("B -> A", "1e5 * B * (1 - C)"),
        ("0 -> C", "1 - C"),
    )
    result = jc.sensitivity(jc.averaged(net, [0, 1]), "C * (B == 2)", 1, paths=100_000, seed=1)
    agrees(
        result,
        slopes(lambda k: stats.binom.pmf(2, 3, k / (1 + k)) * (1 - np.exp(-1)), np.ones(1)),
        0.03,
    )


def test_the_error_falls_with_eps():
    limit = converted(1, 1.5, 2)
    gaps = [
        jc.expectation(models.isomerisation(eps), "C", 0.5, atol=eps, seed=1).value - limit
        for eps in (0.1, 0.025)
    ]
    assert gaps[0] / gaps[1] == pytest.approx(4, rel=0.25)


@pytest.mark.release
def test_poor_and_impossible_splits():
    with pytest.warns(jc.ResultWarning, match="separation is poor"):
        jc.expectation(jc.averaged(models.isomerisation(0.2), [0, 1]), "C", 0.5, seed=1)
    later = network(
        {"A": 9, "B": 0, "C": 0},
        {},
        ("A -> B", "500 * A"),
        ("B -> A", "500 * B"),
        ("0 -> C", 100),
        ("B -> A", "B * C"),
    )
    with pytest.warns(jc.ResultWarning, match="poor: near time 10"):
        jc.expectation(jc.averaged(later, [0, 1]), "C", 10, paths=500, seed=1)
    for fast, message in (
        ([], "no fast"),
        ([0, 1, 2], "no slow"),
        ([7], "no reaction 7"),
        ("auto", "no fast"),
    ):
        with pytest.raises(jc.ModelError, match=message):
            jc.expectation(jc.averaged(models.isomerisation(1), fast), "C", 1)
    with pytest.raises(jc.ModelError, match="no unique equilibrium"):
        jc.expectation(jc.averaged(models.switch(), [0, 1]), "C", 1)


@pytest.mark.release
def test_the_noise_of_a_fast_promoter_is_judged():
    """Bursts add 2 v koff / (kon + koff)^2 to the variance of a Poisson count of transcripts."""
    with pytest.warns(
        jc.ResultWarning, match="separation is poor.*variance of the firings of '0 -> M'"
    ):
        result = jc.expectation(
            jc.averaged(telegraph(10, 100, 1000, 0.5), [0, 1]), "M", 4, paths=500, seed=1
        )
    assert 1 / result.details["separation"] == pytest.approx(2 * 1000 * 100 / 110**2)
    with pytest.warns(jc.ResultWarning, match="separation is poor"):
        jc.expectation(
            jc.averaged(telegraph(1e4, 1e5, 1, 0.5), [0, 1]),
            "M",
            0.1,
            over={"v": [100, 1e4]},
            seed=1,
        )


@pytest.mark.release
def test_a_slow_mode_within_a_fast_class_is_judged():
    """Three states, of which the two that differ in their rate of production meet only through the
    rare middle one.
    """
    fast = ("A -> B", "A"), ("B -> A", "1e6 * B"), ("B -> C", "1e6 * B"), ("C -> B", "C")
    net = network({"A": 1, "B": 0, "C": 0, "M": 0}, {}, *fast, ("0 -> M", "10 * C"))
    with pytest.warns(jc.ResultWarning, match="separation is poor"):
        result = jc.expectation(jc.averaged(net, range(4)), "M", 1, paths=500, seed=1)
    assert 1 / result.details["separation"] == pytest.approx(2 * 10 * 0.5 / 1, rel=1e-4)


@pytest.mark.release
@pytest.mark.filterwarnings("ignore:Too few samples")
def test_metastable_cubic_and_the_shared_error_of_simulated_classes():
    agrees(
        jc.stationary(jc.averaged(models.metastable_cubic(), [4, 5]), "S4", rtol=0.003, seed=1),
        23.25,
        0.002,
    )
    slow = jc.averaged(
        models.isomerisation(1e-5).with_values({"A": 3}), [0, 1], solver="batch-means"
    )
    results = [jc.expectation(slow, "C", 0.5, paths=1e6, seed=seed) for seed in range(100)]
    # A right interval falls below once in 2,000 tries.
    assert covered(results, 0.03 * converted(1, 1.5, 2)) >= 0.87
    # So the shared error is what was tested.
    assert np.mean([r.stderr for r in results]) > 1.5 * (0.66 / 1e6) ** 0.5


def sites(count, trapping=(1e6, 1e14), slow=(("A -> V + P", 1),)):
    fast = [(equation, 1e6) for equation in ("V -> A", "A -> V", "V -> B", "B -> V")]
    fast += zip(("A -> I", "I -> A"), trapping, strict=True)
    reactions = [jc.Reaction(equation, rate) for equation, rate in (*fast, *slow)]
    return jc.Network({"V": count, "A": 0, "B": 0, "I": 0, "P": 0}, {}, reactions)


@pytest.mark.slow
def test_a_simulated_class_settles_on_each_of_its_time_scales():
    agrees(jc.expectation(jc.averaged(sites(500), range(6)), "P", 1, seed=1), 500 / 3, 0.01)


@pytest.mark.release
def test_a_class_that_simulation_cannot_settle_is_refused():
    for net, message in (
        (sites(500, (1e14, 1e14)), "too stiff.*out of fast="),
        (sites(500, slow=[("I -> V + P", 1e8)]), "depends on 'I'.*solver='exact'"),
    ):
        with pytest.raises(jc.SimulationError, match=message):
            jc.expectation(jc.averaged(net, range(6), solver="batch-means"), "P", 1, seed=1)


@pytest.mark.slow
def test_reactions_with_a_rate_of_zero():
    net = sites(6, (0, 1e6), [("A -> V + P", 1), ("B -> P", 0)])
    net = net.with_reactions(add=[jc.Reaction("V -> 0", propensity="0 * 1")])
    agrees(jc.expectation(jc.averaged(net, range(6)), "P", 1, seed=1), 2, 0.02)
