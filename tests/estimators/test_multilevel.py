import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import (
    Z,
    agrees,
    birth_death_mean,
    master_equation,
    network,
    same_law,
    same_mean,
    slopes,
)

import jaxctmc as jc
from jaxctmc.estimators import multilevel
from jaxctmc.methods import TauLeap
from jaxctmc.run import blocks
from jaxctmc.ssa.tau_leap.updates import Groups


def birth_death(birth, start=0):
    return jc.models.birth_death().with_values({"birth": birth, "death": 1.0, "X": start})


def within_errors(estimate, exact, stderr):
    """`agrees` allows a share of the value, which at large counts is many errors."""
    assert (estimate.stderr <= stderr).all()
    assert (abs(estimate.value - exact) <= Z * estimate.stderr).all(), (estimate, exact)


@pytest.mark.slow
def test_levels_remove_a_bias_of_many_errors():
    exact = birth_death_mean(1e8, 1, 1)
    mean = jc.expectation(birth_death(1e8), "X", 1, method="tau-leap", atol=400, seed=1)
    within_errors(mean, exact, 205)
    assert not mean.unbiased and abs(mean.bias) < 40 and "biased" in repr(mean)
    sizes = [level["size"] for level in mean.details["levels"]]
    assert sizes == [0.1 / 2**level for level in range(len(sizes))] and len(sizes) > 4


@pytest.mark.release
def test_a_fixed_step_is_eulers_and_reports_its_bias(tmp_path):
    def by_euler(step):
        return 1e6 + 1e6 * (1 - step) ** (2 / step)

    mean = jc.expectation(birth_death(1e6, 2e6), "X", 2, method=TauLeap(step=1 / 16), seed=1)
    within_errors(mean, by_euler(1 / 16), 15)
    shown = 2 * (by_euler(1 / 16) - by_euler(1 / 32))
    assert abs(mean.bias - shown) < Z * mean.bias_stderr < 0.01 * abs(shown)
    assert mean.bias == pytest.approx(by_euler(1 / 16) - birth_death_mean(1e6, 1, 2, 2e6), rel=0.02)
    mean.save(tmp_path / "mean.nc")
    stored = jc.load_result(tmp_path / "mean.nc")
    assert not stored.unbiased and stored.bias == mean.bias and "bias" in stored.to_dataframe()


@pytest.mark.slow
def test_where_leaps_save_nothing_the_only_level_is_exact():
    mean = jc.expectation(birth_death(3), "X", 2, method="tau-leap", seed=1)
    agrees(mean, birth_death_mean(3, 1, 2), 0.01)
    assert mean.unbiased and mean.bias is None and len(mean.details["levels"]) == 1


BINDING = network(
    {"A": 1, "B": 1, "C": 1, "D": 1},
    {"on": 1.0, "off": 1.0, "pair": 1.0},
    ("A + B -> C", "on * A * B"),
    ("C -> A + B", "off * C"),
    ("2 A -> D", "pair * A * (A - 1)"),
    ("D -> 2 A", "off * D"),
)


def _conserves(counts, laws, start):
    return (counts >= 0).all() and (counts @ laws.T == laws @ start).all()


@pytest.mark.release
@settings(max_examples=30)
@given(
    st.lists(st.integers(0, 3000) | st.integers(0, 30), min_size=4, max_size=4),
    st.lists(st.floats(-4, 1.5), min_size=3, max_size=3),
    st.floats(0.01, 5),
)
def test_no_step_makes_a_count_negative_or_breaks_a_conservation_law(start, exponents, step):
    values = dict(zip("ABCD", start, strict=True))
    values |= dict(zip(BINDING.parameters, 10.0 ** np.array(exponents), strict=True))
    paths = jc.simulate(BINDING.with_values(values), [0.02, 0.1], 16, method=TauLeap(step), seed=1)
    assert _conserves(paths.counts.values, np.array([[1, 0, 1, 2], [0, 1, 1, 0]]), start)


MASSES = {"A": 1, "B": 1, "C": 2, "D": 3}
EXCHANGES = ["A <-> B", "2 A <-> C", "A + B <-> C", "B + C <-> D", "3 B <-> D", "A + D <-> 2 C"]
ORDERS = np.array([[1, 1], [2, 1], [2, 1], [2, 1], [3, 1], [2, 2]])  # Forth and back.


@pytest.mark.release
@settings(max_examples=6)
@given(st.integers(0, 1000))
def test_nor_does_a_tolerance_on_a_random_network(seed):
    """Three of the exchanges run. The others have rates of 0, so that all share their kernels."""
    random = np.random.default_rng(seed)
    runs = random.permutation(len(EXCHANGES)) < 3
    rates = runs[:, None] * random.lognormal(size=ORDERS.shape) / 1e3 ** (ORDERS - 1)
    names = [(f"forth{k}", f"back{k}") for k in range(len(EXCHANGES))]
    start = random.choice([0, 5, 3000], len(MASSES))
    net = jc.Network(
        dict(zip(MASSES, start, strict=True)),
        dict(zip(np.ravel(names).tolist(), rates.ravel(), strict=True)),
        list(map(jc.Reaction, EXCHANGES, names)),
    )
    paths = jc.simulate(net, [0.1, 1], 64, method=TauLeap(tolerance=0.25), seed=1)
    assert _conserves(paths.counts.values, np.array([list(MASSES.values())]), start)


@given(st.lists(st.integers(0, 3), max_size=60))
@settings(max_examples=5)
def test_groups_of_any_size_are_summed(owners):
    rows = np.arange(2.0 * len(owners)).reshape(-1, 2)
    expected = [rows[np.equal(owners, group)].sum(0) for group in range(4)]
    np.testing.assert_array_equal(Groups(owners, 4).sums(jnp.array(rows)), expected)


@pytest.mark.release
def test_a_large_count_at_rest_keeps_its_variance():
    """The usual rule lets leaps outlast the relaxation there."""
    paths = jc.simulate(birth_death(1e8, 1e8), 12, 40_000, method="tau-leap", seed=1)
    same_law(paths.counts.values.ravel(), stats.norm(1e8, 1e4))
    assert paths.approximate and paths.details["bias"] < 0.05 and "Halved leaps" in repr(paths)


@pytest.mark.release
def test_paths_shorten_their_leaps_until_the_bias_is_small():
    paths = jc.simulate(birth_death(1e10), 1, 2000, method="tau-leap", seed=1)
    same_mean(paths.counts.values, birth_death_mean(1e10, 1, 1))
    coarse = jc.simulate(birth_death(1e10), 1, 2000, method=TauLeap(tolerance=0.03), seed=1)
    gap = float(abs(coarse.mean - birth_death_mean(1e10, 1, 1)).item() / coarse.std.item())
    assert gap > 5 and coarse.details["bias"] == pytest.approx(gap, rel=0.2)


@pytest.mark.release
def test_a_law_by_leaps():
    law = jc.distribution(birth_death(5000), 2, method="tau-leap", paths=20_000, seed=1)
    exact = stats.poisson(birth_death_mean(5000, 1, 2)).sf(4380)
    agrees(law.probability_of("X > 4380"), exact, 0.02)
    assert law.method == "tau-leap" and law.approximate


def _dimer_law(k, c, time=2.0):
    reactions = [((1,), lambda x: k), ((-2,), lambda x: c * x * (x - 1))]
    return master_equation((1200,), (0,), reactions, time)


DIMERS = network(
    {"X": 0}, {"k": 1000.0, "c": 1e-3}, ("0 -> X", "k"), ("2 X -> 0", "c * X * (X - 1)")
)


@pytest.mark.release
def test_an_exact_last_level_leaves_no_bias_in_means_or_gradients():
    counts, law = np.arange(1200), _dimer_law(1000, 1e-3, 1)
    rough = TauLeap(tolerance=0.25)
    mean = jc.expectation(DIMERS, ["X", "X > 650"], 1, method=rough, paths=200_000, seed=1)
    within_errors(mean, [law @ counts, law[651:].sum()], [0.1, 0.003])
    assert mean.unbiased and [level["kind"] for level in mean.details["levels"]][-1] == "exact"
    gradient = jc.sensitivity(DIMERS, "X", 1, method="tau-leap", rtol=0.02, seed=1)
    exact = slopes(lambda k, c: _dimer_law(k, c, 1) @ counts, np.array([1000, 1e-3]))
    within_errors(gradient, exact, 0.04 * np.abs(exact))
    assert gradient.unbiased and len(gradient.details["levels"]) > 2


@pytest.mark.release
def test_an_epidemic_dies_out_as_often_as_it_should():
    net = network({"S": 1e6, "I": 2, "R": 0}, {}, ("S + I -> 2 I", "2e-6 * S * I"), ("I -> R", "I"))
    died = jc.expectation(net, "R < 1000", 40, method="tau-leap", atol=0.015, seed=1)
    agrees(died, 1 / 4, 0.04)


@pytest.mark.release
def test_a_rate_that_falls_to_zero_at_a_limit_is_not_leaped_past_it():
    net = network({"X": 0}, {"N": 1e6}, ("0 -> X", "N - X"))
    paths = jc.simulate(net, 12, 4000, method="tau-leap", seed=1)
    same_law(1e6 - paths.counts.values.ravel(), stats.binom(10**6, np.exp(-12)))


@pytest.mark.release
def test_events_are_met_at_their_times_and_thresholds():
    events = [
        jc.Event("X >= 100000", {"met": "time", "at": "X"}),
        jc.Event("time >= 1", {"X": "binomial(X, 0.5)"}),
    ]
    values = {"met": 0.0, "at": 0.0}
    net = network({"X": "poisson(5000)"}, values, ("0 -> X", "1e6"), events=events)
    of = ["at", "met", "X", jc.Integral("X")]
    with pytest.warns(jc.ResultWarning, match="interval of 'at'"):  # It is alike on all paths.
        mean = jc.expectation(net, of, [1, 2], method="tau-leap", paths=4000, max_jumps=1e6, seed=1)
    exact = [[1e5, 1e5], [0.095, 0.095], [502_500, 1_502_500], [505_000, 1_507_500]]
    assert (abs(mean.value - exact) <= Z * mean.stderr).all() and (mean.stderr[0] == 0).all()
    assert (mean.stderr / mean.value < 1e-4).all()


@pytest.mark.release
def test_smooth_rates_and_a_brief_pulse():
    law = "k * (1 + 0.8 * sin(2 * time)) + pulse * exp(-((time - 7) / 0.001)^2)"
    net = network({"X": 0}, {"k": 2e4, "pulse": 0.0}, ("0 -> X", law), ("X -> 0", "X"))
    over = {"pulse": [0, 1e7]}
    mean = jc.expectation(net, "X", 10, method="tau-leap", atol=6, over=over, seed=1)
    within_errors(mean, 20309.08 + np.array([0, 1e4 * np.pi**0.5 * np.exp(-3)]), 3.1)
    assert not mean.unbiased


@pytest.mark.release
def test_threads_and_a_checkpoint_change_nothing(tmp_path):
    def mean(**execution):
        options = {"method": "tau-leap", "atol": 100, "seed": 1}
        return jc.expectation(
            birth_death(1e7), "X", 1, execution=jc.Execution(**execution), **options
        )

    first = mean(threads=1, checkpoint=tmp_path / "leaps")
    for other in (mean(threads=2), mean(checkpoint=tmp_path / "leaps")):
        assert (other.value, other.bias, other.details) == (first.value, first.bias, first.details)


@pytest.mark.release
def test_auto_leaps_with_bias_only_if_allowed(monkeypatch):
    large = birth_death(1e7)
    mean = jc.expectation(large, "X", 1, allow_bias=True, atol=200, seed=1)
    within_errors(mean, birth_death_mean(1e7, 1, 1), 105)
    paths = jc.simulate(large, 1, allow_bias=True, seed=1)
    assert mean.method == paths.method == "tau-leap" and not mean.unbiased
    assert jc.expectation(birth_death(3), "X", 1, allow_bias=True, seed=1).method == "direct"

    monkeypatch.setattr(multilevel, "LEAST_JOB", 1e8)
    dividing = jc.Event("time >= 1", {"X": "binomial(X, 0.5)"})
    net = network({"X": 0}, {}, ("0 -> X", "1e5"), events=[dividing])  # No guide serves draws.
    mean = jc.expectation(net, "X", 2, atol=3, seed=1)
    within_errors(mean, 150_000, 1.6)
    assert mean.method == "tau-leap" and mean.unbiased and "exact last level" in mean.reason


@pytest.mark.parametrize("options", [{"max_jumps": 1e12}, {"paths": 1e7}], ids=["at once", "soon"])
def test_a_run_of_hours_says_so(options, monkeypatch):
    monkeypatch.setattr(blocks, "SLOW_SECONDS", 0.0)
    net = birth_death(1e10 if "max_jumps" in options else 1e7)
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(jc.ResultWarning, match=r"about [\d,.]+ hours.*'tau-leap'.*'ode' and 'lna'"),
    ):
        jc.expectation(net, "X", 1, **options)


@pytest.mark.release
def test_endless_growth_is_an_error():
    with pytest.raises(jc.SimulationError, match="grows without bound"):
        jc.simulate(network({"X": 100}, {}, ("X -> 2 X", "X")), 100, method="tau-leap")


@pytest.mark.parametrize(
    ("more", "method", "message"),
    [
        ({"rate_rules": {"k": "k"}}, "tau-leap", "rate rules. Use 'direct'"),
        ({"events": [jc.Event("sin(time) > X", {"X": 0})]}, "tau-leap", "varies smoothly"),
        ({"events": [jc.Event("X > 1", {"X": 0}, delay=1)]}, "tau-leap", "delays"),
        ({}, TauLeap(step=0), "step"),
        ({}, TauLeap(tolerance=0.5), "at most 0.25"),
        ({}, TauLeap(0.1, 0.1), "not both"),
    ],
)
def test_refusals(more, method, message):
    with pytest.raises(jc.ModelError, match=message):
        jc.simulate(network({"X": 0}, {"k": 1.0}, ("0 -> X", "k"), **more), 1, method=method)
