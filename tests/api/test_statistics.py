"""Variances and their kin, with their gradients, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import Z, agrees, for_release, network, slopes, telegraph

import jaxctmc as jc
from jaxctmc.estimators.sampling.contributions import Contributions, Jackknife, PathSums

RATES = {"kon": 1.0, "koff": 3.0, "v": 12.0, "g": 1.0}
GENE, LATE = telegraph(*RATES.values()), 12
BIRTHS = jc.models.birth_death()
SPREADS = [
    jc.Variance("M"),
    jc.Fano("M"),
    jc.CV("M"),
    jc.Covariance("On", "M"),
    jc.Correlation("On", "M"),
]


def spreads(kon, koff, v, g):
    """Of the telegraph gene at its steady state (Peccoud and Ycart, 1995)."""
    on = kon / (kon + koff)
    mean, covariance = v * on / g, v * on * (1 - on) / (kon + koff + g)
    variance = mean + v * covariance / g
    correlation = covariance / np.sqrt(variance * on * (1 - on))
    return np.array([variance, variance / mean, variance**0.5 / mean, covariance, correlation])


AT = np.array(list(RATES.values()))
EXACT, GRADIENT = spreads(*AT), slopes(spreads, AT).T
RELATIVE = GRADIENT * AT / EXACT[:, None]


def each_agrees(result, exact, precision):
    for label, own in zip(result.value["observable"].values, exact, strict=True):
        agrees(result[label], own, precision)


@pytest.mark.parametrize("method", ["direct", "exact", "lna"])
def test_spreads_at_a_time(method):
    result = jc.expectation(GENE, SPREADS, LATE, method=method, paths=100_000, seed=1)
    if method == "direct":
        each_agrees(result, EXACT, 0.012)
    else:
        np.testing.assert_allclose(result.value, EXACT, rtol=1e-4)


@pytest.mark.parametrize(
    "method",
    ["clr", "exact", "lna", pytest.param("lr", marks=pytest.mark.release)],
)
def test_gradients_at_a_time(method):
    paths = 300_000 if method == "clr" else 1_000_000
    result = jc.sensitivity(GENE, SPREADS[:3], LATE, method=method, paths=paths, seed=1)
    if method in ("exact", "lna"):
        np.testing.assert_allclose(result.value, GRADIENT[:3], atol=1e-2)
        np.testing.assert_allclose(result.relative().value, RELATIVE[:3], atol=1e-3)
    else:
        each_agrees(result.relative(), RELATIVE[:3], 0.05 if method == "clr" else 0.2)


@pytest.mark.release
def test_gradients_by_the_hybrid():
    def variance(birth, death):
        return birth / death * (1 - np.exp(-5 * death))

    gradient = jc.sensitivity(BIRTHS, jc.Variance("X"), 5, method="hybrid", paths=200_000, seed=1)
    at = np.array([2, 0.1])
    agrees(gradient.relative(), slopes(variance, at) * at / variance(*at), 0.03)


@pytest.mark.release
def test_a_difference_is_that_of_the_statistic_even_where_counts_are_large():
    """Mixing the moments of its two points would be off by the square of the mean's change."""
    net = BIRTHS.with_values(birth=1000, X=10_000)
    method = jc.methods.Difference("cfd", 0.2)
    result = jc.sensitivity(net, jc.Variance("X"), 1, "birth", method=method, paths=16_000, seed=1)
    agrees(result, (1 - np.exp(-0.1)) / 0.1, 0.06)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "celr"])
def test_the_steady_state(method):
    result = jc.stationary(GENE, SPREADS, list(RATES), method=method, rtol=0.04, seed=1)
    each_agrees(result, EXACT, 0.02)
    each_agrees(result.sensitivity, GRADIENT, 0.1)
    each_agrees(result.relative(), RELATIVE, 0.03)


@pytest.mark.release
def test_by_parrep():
    slow_gene = telegraph(0.05, 0.05, 100, 5)
    method = jc.methods.ParRep(sets="On", replicas=16)
    result = jc.stationary(slow_gene, jc.Fano("M"), method=method, rtol=0.08, seed=1)
    agrees(result, spreads(0.05, 0.05, 100, 5)[1], 0.05)


@pytest.mark.release
def test_by_leaps():
    abundant = BIRTHS.with_values(birth=1e7, death=1)
    agrees(jc.expectation(abundant, jc.Fano("X"), 3, method="tau-leap", rtol=0.03, seed=1), 1, 0.02)


@pytest.mark.release
def test_on_an_averaged_process():
    process = jc.averaged(jc.models.isomerisation(eps=1e-6), fast=[0, 1])
    chance = 0.4 * np.exp(-0.8 * 0.5)  # That a molecule is a B. Most of its variance is fast.
    result = jc.expectation(process, jc.Variance("B"), 0.5, seed=1)
    agrees(result, 100 * chance * (1 - chance), 0.01)


@pytest.mark.release
@pytest.mark.parametrize("method", ["exact", "batch-means"])
def test_autocorrelation_at_the_steady_state(method):
    lags, net = np.array([0.5, 2]), BIRTHS.with_values(birth=5, death=1)
    memory = jc.Autocorrelation("X", lags)
    result = jc.stationary(net, memory, "death", method=method, paths=60_000, seed=1)
    assert result.value.dims == ("lag",) and list(result.to_dataframe())[:2] == [
        "observable",
        "lag",
    ]
    agrees(result, np.exp(-lags), 0.01)
    agrees(result.sensitivity, -lags * np.exp(-lags), 0.15)


def test_autocorrelation_at_a_time_and_among_other_observables():
    def mean(t):
        return 20 * (1 - np.exp(-0.1 * t))

    result = jc.expectation(BIRTHS, ["X", jc.Autocorrelation("X", [4])], [3, 7], seed=1)
    times = np.array([3, 7])
    exact = np.exp(-0.4) * np.sqrt(mean(times) / mean(times + 4))
    agrees(result["Autocorrelation(X, lag=4)"], exact, 0.02)
    agrees(result["X"], mean(times), 0.01)


@pytest.mark.release
def test_the_spread_of_what_a_path_does():
    """Births are a Poisson process, whose integral has the variance k t^3 / 3."""
    net = network({"X": 0}, {"k": 3}, ("0 -> X", "k"))
    of = [jc.Variance(jc.Integral("k * X")), jc.Fano(jc.Firings(0)), jc.Firings("0 -> X")]
    each_agrees(jc.expectation(net, of, 2, paths=40_000, seed=1), [27 * 8 / 3, 1, 6], 0.01)
    gradient = jc.sensitivity(net, of[:1], 2, "k", paths=100_000, seed=1)
    agrees(gradient, [3 * 9 * 8 / 3], 0.02)


def test_firings():
    deaths = jc.Firings("X -> 0")
    agrees(jc.expectation(BIRTHS, deaths, 50, seed=1), 100 - 20 * (1 - np.exp(-5)), 0.002)
    flux = jc.stationary(BIRTHS, deaths, "birth")
    assert float(flux) == pytest.approx(2) and float(flux.sensitivity) == pytest.approx(1)
    assert "parameter" not in flux.to_dataframe()


@pytest.mark.parametrize(("count", "precision"), [(1e6, 0.02), (1e8, 10), (1e12, 1e9)])
def test_the_error_shows_the_digits_that_a_large_mean_takes(count, precision):
    net = BIRTHS.with_values(birth=0, death=10 / count, X=count)
    agrees(jc.expectation(net, jc.Variance("X"), 1, seed=1), 10, precision)
    refilled = network({"X": count, "Y": 0}, {}, ("X -> Y", "10 * (X > 0)"), ("Y -> X", "Y"))
    assert float(jc.stationary(refilled, jc.Variance("X"))) == pytest.approx(10)


@pytest.mark.slow
def test_a_variance_that_rests_on_a_few_paths_warns():
    """The mean is well supported, and so is the mean square."""
    net = network({"X": 10_000}, {}, ("0 -> X", "100"), ("0 -> 200 X", "3e-4"))
    jc.expectation(net, ["X", "X^2"], 1, seed=1)
    with pytest.warns(jc.ResultWarning, match="Too few samples .* 'Variance"):
        jc.expectation(net, jc.Variance("X"), 1, paths=10_000, seed=1)
    by_default = jc.expectation(net, jc.Variance("X"), 1, seed=1)  # It runs more paths.
    agrees(by_default, 100 + 3e-4 * 200**2, 0.03)


@pytest.mark.slow
def test_what_is_not_defined():
    at_start = jc.expectation(BIRTHS, [jc.Variance("X"), jc.Fano("X")], [0, 1], seed=1)
    np.testing.assert_array_equal(at_start.value.sel(time=0), [0, np.nan])
    with pytest.warns(jc.ResultWarning, match="divides by a mean or a variance of 0"):
        jc.expectation(BIRTHS.with_values(birth=0), jc.Fano("X"), 1, seed=1)
    with pytest.warns(jc.ResultWarning, match="may be 0"):
        relative = jc.sensitivity(BIRTHS, "X - 7.869", 5, method="clr", seed=1).relative()
    assert np.isinf(relative.stderr).all()


def test_a_tolerance_is_that_of_the_statistic_and_threads_change_nothing(tmp_path):
    def fano(**execution):
        running = {"seed": 1, "execution": jc.Execution(**execution)}
        return jc.expectation(GENE, jc.Fano("M"), LATE, method="direct", rtol=0.02, **running)

    result = fano(threads=1)
    assert 0.012 < (result.interval()[1] / result.value - 1) < 0.0203
    for other in (fano(threads=3, checkpoint=tmp_path / "a"), fano(checkpoint=tmp_path / "a")):
        np.testing.assert_allclose(other.data.to_array(), result.data.to_array(), rtol=1e-9)
    with pytest.raises(jc.ModelError, match="another model or request"):
        jc.expectation(GENE, jc.CV("M"), LATE, execution=jc.Execution(checkpoint=tmp_path / "a"))


@pytest.mark.release
@pytest.mark.parametrize("method", ["clr", "cfd", for_release("guided"), for_release("hybrid")])
def test_the_error_of_a_relative_gradient_is_its_spread(method):
    """The errors of a mean and of its gradient go together, and mostly cancel."""
    of = "X >= 13" if method in ("clr", "cfd") else "X"
    net = BIRTHS.with_reactions([jc.Reaction("2 X -> 0", 0.01)]) if method == "guided" else BIRTHS
    results = [
        jc.sensitivity(
            net,
            of,
            5,
            "birth",
            method=method,
            paths=4000 * (1 + 9 * (method == "cfd")),
            seed=seed,
        ).relative()
        for seed in range(60)
    ]
    spread = np.std([float(result) for result in results], ddof=1)
    stderr = np.mean([float(result.stderr) for result in results])
    assert abs(np.log(spread / stderr)) < Z / np.sqrt(2 * 59)


@pytest.mark.slow
def test_a_relative_gradient_is_saved(tmp_path):
    gradient = jc.sensitivity(
        BIRTHS, ["X", "X^2"], [1, 5], over={"birth": [1, 2]}, paths=2000, seed=1
    )
    agrees(gradient.relative()["X"]["birth"], np.ones((2, 2)), 0.05)
    gradient.save(tmp_path / "a.nc")
    gradient.relative().save(tmp_path / "b.nc")
    again = jc.load_result(tmp_path / "b.nc")
    assert jc.load_result(tmp_path / "a.nc").relative().data.identical(again.data)
    assert again.relative() is again and "d ln value" in repr(again)


@settings(max_examples=30)
@given(st.integers(0, 2**32), st.integers(6, 60), st.integers(2, 5))
def test_the_jackknife_of_a_mean_is_its_standard_error(seed, count, cut):
    samples = np.random.default_rng(seed).exponential(size=count)
    without_each = (samples.sum() - samples) / (count - 1)
    found = Jackknife.of(samples.mean(), without_each, np.ones(count))
    assert found.variance == pytest.approx(samples.var(ddof=1) / count)
    assert found.correction == pytest.approx(0, abs=1e-12)
    # It removes the bias of a variance exactly.
    variances = np.array([np.delete(samples, i).var() for i in range(count)])
    found = Jackknife.of(samples.var(), variances, np.ones(count))
    assert samples.var() + found.correction == pytest.approx(samples.var(ddof=1))

    f, g, w = np.random.default_rng(seed).normal(3, 1, (3, count, 1, 1, 1, 1))
    whole, *parts = (
        PathSums.of(Contributions(f[own], g[own], w[own][..., 0]))
        for own in (slice(None), slice(cut), slice(cut, None))
    )
    y = (g + (f - f.mean()) * w).ravel()
    for joint in (whole, PathSums.merge(*parts)):
        assert joint.means().covariance.item() == pytest.approx(np.cov(f.ravel(), y)[0, 1] / count)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.expectation(GENE, jc.Fano("m"), 1), "Did you mean 'M'"),
        (lambda: jc.expectation(GENE, jc.Fano(jc.CV("M")), 1), "in place of CV"),
        (lambda: jc.expectation(GENE, jc.Firings("On -> off"), 1), "Did you mean 'On -> Off'"),
        (lambda: jc.expectation(GENE, jc.Autocorrelation("M", [-1]), 1), "negative"),
        (lambda: jc.expectation(GENE, jc.Fano("M"), 1, method="ode"), "Use 'direct'"),
        (lambda: jc.sensitivity(GENE, jc.Fano("M"), 1, method="rpd"), "Use 'hybrid'"),
        (lambda: jc.hessian(GENE, jc.Fano("M"), 1), "jc.sensitivity"),
        (lambda: jc.differentiable(GENE, jc.Fano("M"), 1), "jc.sensitivity"),
        (lambda: jc.stationary(GENE, jc.Fano(jc.Firings(0))), "span of time"),
        (lambda: jc.stationary(GENE, "M").relative(), "give wrt"),
        (lambda: jc.hessian(BIRTHS, "X", 1, method="exact").relative(), r"sensitivity.relative"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jc.ModelError, match=message):
        call()
