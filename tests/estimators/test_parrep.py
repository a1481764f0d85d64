import numpy as np
import pytest
from examples import feedback
from scipy import linalg, stats
from support import agrees, network, same_mean

import jaxctmc as jc
from jaxctmc import methods, models

SLOW_PROTEIN = network(
    {"A": 1, "B": 0, "Y": 0},
    {},
    ("A -> B", "0.002 * A * Y"),
    ("B -> A", "0.2 * B"),
    ("0 -> Y", "20 * A"),
    ("Y -> 0", "0.4 * Y"),
)
PARREPS = [
    ("embedded-parrep", "fleming-viot"),
    pytest.param("embedded-parrep", "rejection", marks=pytest.mark.release),
    pytest.param("parrep", "fleming-viot", marks=pytest.mark.release),
    pytest.param("parrep", "rejection", marks=pytest.mark.release),
]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "resampling"), PARREPS)
def test_parrep_exit_laws(name, resampling):
    """In the set N = 0, A + B = 6 mix fast.

    B leaves to N = 1 and A to N = 2; both lead back to A = 6.
    """
    reactions = [
        ("A -> B", "3 * A * (N == 0)"),
        ("B -> A", "2 * B * (N == 0)"),
        ("0 -> N", "0.03 * B * (N == 0)"),
        ("0 -> 2 N", "0.01 * A^2 * (N == 0)"),
    ]
    reactions += [
        ("B -> A", "1e5 * B * (N > 0)"),
        ("N -> 0", "50 * (N == 1) * (B == 0)"),
        ("2 N -> 0", "50 * (N == 2) * (B == 0)"),
    ]
    b = np.arange(7.0)
    leaving = np.stack([0.03 * b, 0.01 * (6 - b) ** 2], 1)
    inside = np.diag(3 * (6 - b[:-1]), 1) + np.diag(2 * b[1:], -1)
    generator = inside - np.diag(inside.sum(1) + leaving.sum(1))
    occupation = np.linalg.inv(-generator)[0]
    method = methods.ParRep(
        name,
        "N",
        replicas=8,
        decorrelation=1 if name == "parrep" else 15,
        resampling=resampling,
        horizon=25_000,
        keep_visits=True,
    )
    result = jc.stationary(
        network({"A": 6, "B": 0, "N": 0}, {}, *reactions), "A", method=method, seed=1
    )
    label, time = result.visits["N"].values, result.visits["time"].values
    rates, modes = linalg.eig(generator)
    weights = modes[0] * np.linalg.solve(modes, np.ones(7))
    assert (
        stats.kstest(
            time[label == 0], lambda t: 1 - (np.exp(np.outer(t, rates)) @ weights).real
        ).pvalue
        > 1e-5
    )
    same_mean(label[label > 0] == 1, occupation @ leaving[:, 0])
    agrees(result, (occupation @ (6 - b) + 6 / 50) / (occupation.sum() + 1 / 50), 0.005)
    assert result.details["speedup"] > 1 and sum(
        result.details["stages"].values()
    ) == pytest.approx(1)


@pytest.mark.release
def test_parrep_with_a_function_for_its_sets_warns_of_absorption():
    method = methods.ParRep(sets=lambda x, p: (x["A"] + x["B"], x["C"]))
    with pytest.warns(jc.ResultWarning, match="No steady state"):
        assert np.isinf(
            jc.stationary(models.isomerisation(0.001), "C", method=method, seed=1).stderr
        )


@pytest.mark.release
def test_parrep_looks_for_other_modes(impatient):
    switching = ("A -> B", "1e-3 * A"), ("B -> A", "1e-3 * B")
    net = network(
        {"A": 1, "B": 0, "X": 0},
        {},
        *switching,
        *((r.equation, r.propensity) for r in feedback().reactions),
    )
    with pytest.warns(jc.ResultWarning, match="other modes"):
        assert np.isinf(
            jc.stationary(net, "X + A", method=methods.ParRep(sets="A"), rtol=0.05, seed=1).stderr
        )


@pytest.mark.release
def test_parrep_lengthens_its_thresholds():
    result = jc.stationary(SLOW_PROTEIN, "Y", method=methods.ParRep(sets="A"), rtol=0.02, seed=1)
    agrees(result, 34.90, 0.011)
    assert result.method == "embedded-parrep"
    assert min(result.details["thresholds"]) > 100  # Y relaxes in 100 steps.


@pytest.mark.release
def test_parrep_counts_the_bias_of_given_thresholds():
    with pytest.warns(jc.ResultWarning, match=r"too short.*decorrelation=\d{3}"):
        result = jc.stationary(
            SLOW_PROTEIN, "Y", method=methods.ParRep(sets="A", decorrelation=30), rtol=0.03, seed=1
        )
    assert 5 < abs(result.value - 34.90) < 2 * result.stderr < 30


@pytest.mark.release
def test_parrep_warns_early_of_sets_that_are_not_metastable():
    with pytest.warns(jc.ResultWarning, match="not metastable"):
        result = jc.stationary(models.adsorption(), "B", method="embedded-parrep", seed=1)
    agrees(result, 36.364, 0.006)
    assert result.method == "batch-means" and result.details["steps"] < 20_000


@pytest.mark.slow
@pytest.mark.parametrize(("name", "resampling"), PARREPS)
def test_bursts(name, resampling):
    reactions = [
        jc.Reaction("Off <-> On", (0.005, 0.005)),
        jc.Reaction("0 -> X", propensity="1 + On", burst="geometric(b)"),
        jc.Reaction("X -> 0", 1),
    ]
    net = jc.Network({"Off": 1, "On": 0, "X": 0}, {"b": 1}, reactions).with_values(b=3)
    method = methods.ParRep(name, sets="On", replicas=16, resampling=resampling)
    result = jc.stationary(net, ["X", jc.Variance("X")], method=method, rtol=0.02, seed=1)
    assert result.method == name
    agrees(result, [4.5, 4.5 * (1 + 3) + 1.5**2 / 1.01], 0.012)
