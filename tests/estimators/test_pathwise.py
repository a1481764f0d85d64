import numpy as np
import pytest
from examples import BY_KOFF, LEAKY, check_gradient
from support import agrees, master_equation, network, slopes

import jaxctmc as jc
from jaxctmc import methods, models


def gene(law, koff=1.0):
    switching = ("Off -> On", "Off"), ("On -> Off", "koff * On")
    return network(
        {"Off": 0, "On": 1, "M": 0, "Pol": 10**6},
        {"koff": koff},
        *switching,
        ("0 -> M", law),
        ("M -> 0", "M"),
    )


def mean_of_gene(koff, t=3):
    """For transcription at 20 while the promoter is on, as it is at the start."""
    rate, on = 1 + koff, 1 / (1 + koff)
    return 20 * (on * (1 - np.exp(-t)) + (1 - on) * (np.exp(-t) - np.exp(-rate * t)) / koff)


@pytest.mark.release
@pytest.mark.parametrize("method", ["hybrid", "pathwise"])
def test_a_leaky_promoter(method):
    result = jc.sensitivity(LEAKY, "M", 5, "koff", method=method, paths=200_000, seed=1)
    agrees(result, BY_KOFF, 0.015)
    assert result.method == method and result.unbiased and result.details["floored"] == ["0 -> M"]


@pytest.mark.release
@pytest.mark.parametrize(
    ("law", "koff"),
    [
        (
            "2e-5 * On * Pol",
            1.0,
        ),  # Mass action, whose floor of one molecule is a millionth of its usual size.
        ("20 / (1 + (100 * Off)^4)", 1.0),
        ("20 * exp(-1000 * Off)", 1.0),  # It underflows to 0.
        ("1e-6 + 20 * On", 1e-3),  # The pilot never sees it off.
    ],
)
def test_other_ways_to_be_nearly_off(law, koff):
    result = jc.sensitivity(
        gene(law, koff), "M", 3, method="hybrid", paths=3e6 if koff < 1 else 2e5, seed=1
    )
    agrees(result, slopes(mean_of_gene, np.array([koff])), 0.04)


@pytest.mark.release
def test_a_fall_in_many_small_steps():
    """A repressor builds up far sooner than the repressed reaction fires, halving its rate with
    each molecule.
    """

    def exact(k):
        reactions = [
            ((1, 0), lambda r, m: np.where(r == 0, k, 1000.0 * (r < 25))),
            ((0, 1), lambda r, m: 3 / 2**r),
        ]
        return master_equation((26, 30), (0, 0), reactions, 2).sum(0) @ np.arange(30)

    net = network(
        {"R": 0, "M": 0},
        {"k": 1},
        ("0 -> R", "piecewise(k, R == 0, 1000 * (R < 25))"),
        ("0 -> M", "3 / 2^R"),
    )
    agrees(
        jc.sensitivity(net, "M", 2, method="hybrid", paths=400_000, seed=1),
        slopes(exact, np.ones(1)),
        0.02,
    )


@pytest.mark.release
def test_each_point_of_a_sweep_has_its_own_floor():
    sizes = np.array([2, 20, 200])
    result = jc.sensitivity(
        LEAKY, "M", 5, "koff", method="hybrid", over={"v": sizes}, paths=100_000, seed=1
    )
    agrees(result.data[["value", "stderr"]] / sizes, np.full(3, BY_KOFF / 20), 0.04)


@pytest.mark.release
def test_forcing_gives_the_wrong_number_and_says_so():
    result = jc.sensitivity(LEAKY, "M", 5, "koff", method=methods.Pathwise(force=True), seed=1)
    assert not result.unbiased and abs(result.value - BY_KOFF) > 20 * result.stderr


@pytest.mark.release
@pytest.mark.parametrize("law", ["rare", "rare + B"])
def test_a_reaction_too_rare_to_fire_warns(law):
    reactions = ("0 -> A", law), ("A -> 0", "A"), ("0 -> B", "k")
    net = network({"A": 0, "B": 0}, {"k": 1, "rare": 1e-7}, *reactions)
    with pytest.warns(jc.ResultWarning, match="Too few samples.*'rare'"):
        jc.sensitivity(net, "A + B", 1, method="pathwise", seed=1)


@pytest.mark.release
@pytest.mark.parametrize(
    ("net", "of", "t"), [(models.gene_dimer(2), "D", 30), (models.mrna(), "P", 30)]
)
def test_ordinary_models_get_no_floor(net, of, t):
    for seed in range(5):
        result = jc.sensitivity(
            net, of, t, next(iter(net.parameters)), method="hybrid", paths=4000, seed=seed
        )
        assert "floored" not in result.details


@pytest.mark.release
def test_hybrid_where_another_reaction_switches_off_a_hill_law():
    def exact(v, half, n, d):
        reactions = [
            ((1, 0), lambda s, p: 1.0),
            ((-1, 1), lambda s, p: v * s**n / (half**n + s**n)),
            ((-1, 0), lambda s, p: d * s),
        ]
        return master_equation((22, 30), (3, 0), reactions, 3).sum(0) @ np.sqrt(np.arange(30))

    values = {"v": 3, "K": 2, "n": 1.5, "d": 0.7}
    net = network(
        {"S": 3, "P": 0},
        values,
        ("0 -> S", 1),
        ("S -> P", "v * S^n / (K^n + S^n)"),
        ("S -> 0", "d * S"),
    )
    for method in ("hybrid", methods.Hybrid(delta=0.5, cap=0.6)):
        agrees(
            jc.sensitivity(net, "sqrt(P)", 3, method=method, paths=500_000, seed=1),
            slopes(exact, np.array([*values.values()])),
            0.015,
        )


@pytest.mark.release
def test_pathwise_is_refused_on_the_switch_and_wrong_if_forced():
    with pytest.raises(jc.ModelError, match="may switch off.*'hybrid'"):
        jc.sensitivity(models.switch(), "C", 10, method="pathwise")
    forced = jc.sensitivity(
        models.switch(), "C", 10, "theta1", method=methods.Pathwise(force=True), paths=1e6, seed=1
    )
    assert abs(forced.value + 6.3945) > 20 * forced.stderr and not forced.unbiased
    check_gradient(("switch", "E C(10)"), "hybrid")
