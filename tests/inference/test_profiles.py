"""Fits from a steady state, their profile intervals, and their comparison."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from support import Z, network, shared

import jaxctmc as jc
from experiments import genes, inference, master_equation
from jaxctmc.inference import master_equation as exact_likelihood
from jaxctmc.inference.trust_region import Local, Searches

BIRTHS = jc.models.birth_death()
FEW = pd.DataFrame({"X": [0, 1, 0, 0, 2, 0]})
STEADY = {"time": "stationary", "seed": 1}


def ends_for(total, cells, level=0.95):
    """The profile interval of a Poisson mean."""

    def excess(x):
        drop = total * np.log(total / cells / x) - total + cells * x
        return drop - stats.chi2.ppf(level, 1) / 2

    return [optimize.brentq(excess, *span) for span in ((1e-9, total / cells), (total / cells, 99))]


@given(st.integers(0, 2**32), st.integers(1, 5))
def test_searches_find_the_maximum_of_a_quadratic_within_bounds(seed, size):
    random = np.random.default_rng(seed)
    root, centre = random.normal(size=(size + 1, size)) * 9, 2 * random.normal(size=size)

    def evaluate(points, *_):
        pull = (centre - points) @ root.T
        return Local(-(pull**2).sum(1) / 2, pull @ root, np.zeros((len(points), size, size)))

    best = -optimize.lsq_linear(root, root @ centre, (-1, 1), tol=1e-12).cost
    found = Searches(evaluate, random.uniform(-1, 1, (3, size)), -1, 1).climb(200, 1e-9)
    assert found.converged.all() and np.abs(found.local.value - best).max() < 1e-3


def test_few_counts_get_a_lopsided_interval_before_and_after_saving(tmp_path):
    fit = jc.fit(BIRTHS, FEW, "birth", **STEADY)
    assert "at a steady state" in repr(fit) and "from the profile likelihood: birth" in repr(fit)
    fit.save(tmp_path / "fit.nc")
    for own in (fit, jc.load_result(tmp_path / "fit.nc")):
        np.testing.assert_allclose(np.ravel(own.interval()) * 10, ends_for(3, 6), 3e-3)
        np.testing.assert_allclose(own.interval(0.8, of="birth / death"), ends_for(3, 6, 0.8), 3e-3)
    np.testing.assert_allclose(
        fit.interval(of="0.1 - birth"), 0.1 - np.ravel(fit.interval())[::-1], atol=3e-4
    )
    drop = fit.profile("birth / death").drop
    np.testing.assert_allclose(
        drop, 3 * np.log(0.5 / drop["value"]) - 3 + 6 * drop["value"], atol=1e-3
    )
    assert drop[0] > 3.5 < drop[-1] and fit.profile("birth").plot().axes
    assert fit.covariance.item() == pytest.approx(0.01 * 0.5 / 6, rel=1e-3)
    assert (fit.aic, fit.bic) == pytest.approx(np.array([2, np.log(6)]) - 2 * fit.loglikelihood)


@pytest.mark.slow
def test_a_ratio_is_known_though_its_rates_are_not():
    with pytest.warns(jc.ResultWarning, match="cannot identify"):
        fit = jc.fit(BIRTHS, FEW, **STEADY)
    assert (fit.to_dataframe()[["low", "high", "open"]] == [0, np.inf, "both"]).all(axis=None)
    np.testing.assert_allclose(fit.interval(of="birth / death"), ends_for(3, 6), 5e-3)


@pytest.mark.slow
def test_a_rate_that_is_too_fast_to_show_has_one_side():
    """Cells at the steady mean at time 1 only show that the gene is no slower than something."""
    net = network({"X": 0}, {"g": 1.0}, ("0 -> X", "5 * g"), ("X -> 0", "g * X"))
    cells = pd.DataFrame({"time": 1, "X": [5, 6, 4, 5, 7, 3, 5, 6, 5, 4] * 2})
    with pytest.warns(jc.ResultWarning, match="cannot identify g"):
        fit = jc.fit(net, cells, seed=1)
    low = -np.log1p(-ends_for(100, 20)[0] / 5)
    assert np.ravel(fit.interval()) == pytest.approx([low, np.inf], rel=5e-3)
    with pytest.warns(jc.ResultWarning, match="bound, 4, so its interval is one-sided"):
        table = jc.fit(net, cells, bounds={"g": (None, 4)}, seed=1).to_dataframe()
    assert table["high"][0] == pytest.approx(4) and table["open"][0] == "above"


@pytest.mark.slow
def test_filters_give_a_profile_interval_that_is_no_narrower():
    fit = jc.fit(BIRTHS, FEW, "birth", method="particle", **STEADY)
    (low, high), exact = fit.interval(of="birth / death"), ends_for(3, 6)
    assert 0.7 < low / exact[0] < 1.03 and 0.98 < high / exact[1] < 1.2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "moments"])
def test_a_parameter_may_be_negative_where_its_bounds_say_so(method):
    net = network({"X": 0}, {"a": 0.0}, ("0 -> X", "5 * exp(a)"))
    cells = pd.DataFrame({"time": 1, "X": np.random.default_rng(1).poisson(1.5, 300)})
    fit = jc.fit(net, cells, bounds={"a": (-np.inf, None)}, method=method, seed=1)
    truth, error = np.log(cells["X"].mean() / 5), cells["X"].sum() ** -0.5
    assert abs(float(fit) - truth) < (1e-5 if method == "exact" else error)
    assert np.ptp(fit.interval()) == pytest.approx(2 * 1.96 * error, rel=0.15)
    assert np.ptp(fit.interval(of="2 * a")) == pytest.approx(4 * 1.96 * error, rel=0.15)
    with pytest.raises(jc.ModelError, match="let it be negative"):
        jc.fit(net, cells, method=method)


STEP = network({"X": 0}, {"k": 1.0}, ("0 -> X", "k * (1 + 3 * (time > 0))"), ("X -> 0", "X"))


def after_a_step():
    times = np.repeat([0, 0.5, 2], 40)
    unit = 4 - 3 * np.exp(-times)
    cells = pd.DataFrame({"time": times, "X": np.random.default_rng(1).poisson(3 * unit)})
    return cells, unit, cells["X"].sum() / unit.sum()


@pytest.mark.slow
@pytest.mark.parametrize("is_compiled", [False, True])
def test_cells_from_a_steady_state_by_differences_and_by_exact_scores(is_compiled, monkeypatch):
    monkeypatch.setattr(exact_likelihood, "LEAST_COMPILED_JUMPS", 0 if is_compiled else np.inf)
    cells, unit, rate = after_a_step()
    fit = jc.fit(STEP, cells, start="stationary", seed=1)
    assert float(fit) == pytest.approx(rate, rel=1e-5)
    assert fit.stderr.item() == pytest.approx(np.sqrt(rate / unit.sum()), rel=1e-3)
    edges, expected = fit.data["bin_edges"][0].dropna("edge"), fit.data["cells_expected"][2, 0]
    exact = 40 * np.diff(stats.poisson.cdf(edges, rate * unit[-1]))
    np.testing.assert_allclose(expected[: len(exact)], exact, atol=0.2)
    assert [axes.get_title() for axes in fit.plot().axes] == ["time 0", "time 0.5", "time 2"]


@pytest.mark.slow
def test_filters_and_chains_start_from_a_steady_state():
    cells, unit, rate = after_a_step()
    net, exact = STEP.with_values(k=rate), stats.poisson.logpmf(cells["X"], rate * unit).sum()
    found = jc.loglikelihood(net, cells, start="stationary", method="particle", atol=0.1, seed=1)
    assert abs(found.value - exact) < Z * found.stderr < 0.4
    draws = jc.posterior(net, cells, {"k": "gamma(2, 1)"}, start="stationary", draws=1200, seed=1)
    law = stats.gamma(2 + cells["X"].sum(), scale=1 / (1 + unit.sum()))
    assert draws.details["sampler"] == "NUTS" and draws.plot(kind="histograms").axes
    assert abs(draws.value - law.mean()) < Z * law.std() / np.sqrt(draws.ess)
    assert abs(draws.stderr / law.std() - 1) < Z / np.sqrt(draws.ess)


@pytest.mark.parametrize(
    "text",
    [
        "X\n0\n2\n1\n",
        "cell,X\nc1,0\nc2,2\nc3,1\n",
        "Spots\n\nX;n2\n0;a\n2;a\n1;a",
        '"X"\n"1" 0\n"2" 2\n"3" 1\n',
    ],
)
def test_a_table_without_times(text, tmp_path):
    (path := tmp_path / "cells.txt").write_text(text)
    found = jc.loglikelihood(BIRTHS.with_values(birth=0.1), path, time="stationary")
    assert float(found) == pytest.approx(stats.poisson.logpmf([0, 2, 1], 1).sum())
    later = stats.poisson.logpmf([0, 2, 1], 20 * -np.expm1(-0.1)).sum()
    assert float(jc.loglikelihood(BIRTHS, path, time=1)) == pytest.approx(later)


DRUG = pd.DataFrame(
    {
        "X": np.random.default_rng(2).poisson(np.repeat([3, 3.8], 50)),
        "drug": np.repeat(["no", "yes"], 50),
    }
)


def ratio_statistic(counts, means, null):
    return 2 * (stats.poisson.logpmf(counts, means) - stats.poisson.logpmf(counts, null)).sum()


@pytest.mark.slow
def test_a_test_between_conditions_by_chi_squared_and_by_bootstrap():
    same = jc.fit(BIRTHS, DRUG, "birth", pool=["drug"], **STEADY)
    fits = {"apart": jc.fit(BIRTHS, DRUG, "birth", by="drug", **STEADY), "same": same}
    statistic = ratio_statistic(
        DRUG["X"], DRUG.groupby("drug")["X"].transform("mean"), DRUG["X"].mean()
    )
    row, chance = jc.compare(fits).loc["apart"], stats.chi2.sf(statistic, 1)
    assert (row["statistic"], row["p_value"]) == pytest.approx((statistic, chance), rel=2e-3)
    assert (row["parameters"], row["against"], row["test"]) == (2, "same", "chi-squared")
    row = jc.compare(fits, replicates=2000).loc["apart"]
    assert "bootstrap" in row["test"] and abs(np.log(row["p_value"] / chance)) < Z / np.sqrt(10)
    with pytest.raises(jc.ModelError, match="not of the same data"):
        jc.compare(fits | {"same": jc.fit(BIRTHS, DRUG[["X"]][1:], "birth", **STEADY)})


@pytest.mark.release
def test_the_bootstrap_has_its_size_on_a_boundary():
    """Poisson cells are a telegraph gene that never switches, where chi-squared does not hold."""
    cells = pd.DataFrame(np.random.default_rng(1).poisson(3, (100, 150))).add_prefix("g")
    steady = jc.fit(BIRTHS, cells, "birth", by="gene", observed={"M": "X"}, **STEADY)
    table = jc.compare({"steady": steady, "bursty": genes.fitted(cells)}, replicates=39).loc[
        "bursty"
    ]
    assert table["test"].str.startswith("bootstrap").all() and table["p_adjusted"].min() > 0.05
    assert stats.binomtest(int((table["p_value"] <= 0.2).sum()), 150, 0.2).pvalue > 1e-4


@pytest.mark.release
def test_leave_one_out_of_cells_and_of_rows_against_exact_values():
    def exact(counts, shape):
        others = shape + counts.sum() - counts
        return stats.nbinom.logpmf(counts, others, len(counts) / (len(counts) + 1)).sum()

    net, counts = network({"X": 0}, {"k": 3.0}, ("0 -> X", "k")), DRUG["X"][:30].to_numpy()
    cells = pd.DataFrame({"time": 1, "X": counts})
    found = {a: jc.posterior(net, cells, {"k": f"gamma({a}, 1)"}, seed=1) for a in (2, 40)}
    table = jc.compare(found)
    np.testing.assert_allclose(table["elpd_loo"], [exact(counts, a) for a in found], atol=0.35)
    assert table["elpd_diff"][2] == 0 and 0.5 < table["p_loo"][2] < 1.5
    course = pd.DataFrame({"time": np.arange(1, 9), "X": counts[:8].cumsum()})
    found = {a: jc.posterior(net, course, {"k": f"gamma({a}, 1)"}, seed=1) for a in (2, 3)}
    inner = stats.binom.logpmf(counts[:7], counts[:7] + counts[1:8], 0.5).sum()
    last = stats.nbinom.logpmf(counts[7], 2 + counts[:7].sum(), 8 / 9)
    assert jc.compare(found)["elpd_loo"][2] == pytest.approx(inner + last, abs=0.1)


@pytest.mark.release
def test_nuts_follows_a_ridge_to_the_ends_of_the_priors():
    cells = pd.DataFrame({"time": 1000.0, "X": np.random.default_rng(1).poisson(20, 100)})
    priors = {"birth": "loguniform(0.01, 1000)", "death": "loguniform(0.05, 5)"}
    found = jc.posterior(BIRTHS, cells, priors, seed=1)
    shares, marks = (
        np.log(found["death"].values.ravel() / 0.05) / np.log(100),
        np.array([0.1, 0.5, 0.9]),
    )
    errors = np.sqrt(marks * (1 - marks) / found.ess.min().item())
    assert found.details["sampler"] == "NUTS" and found.ess.min() > 400
    assert (abs((shares[:, None] < marks).mean(0) - marks) < Z * errors).all()


@pytest.mark.release
def test_nuts_mixes_twenty_parameters():
    rates = {f"k{i}": 3.0 for i in range(20)}
    law = " + ".join(f"k{i} * (dish == {i})" for i in range(20))
    net = network({"X": 0}, rates | {"dish": 0}, ("0 -> X", law))
    counts = np.random.default_rng(1).poisson(np.linspace(0.3, 5, 20), (3, 20))
    cells = pd.DataFrame({"time": 1, "dish": np.tile(range(20), 3), "X": counts.ravel()})
    found = jc.posterior(net, cells, dict.fromkeys(rates, "gamma(1, 2)"), draws=2000, seed=1)
    laws = stats.gamma(1 + counts.sum(0), scale=1 / 3.5)
    assert (abs(found.value - laws.mean()) < Z * laws.std() / np.sqrt(found.ess)).all()
    assert found.ess.min() > 400 and np.abs(found.stderr / laws.std() - 1).max() < 0.25


@pytest.mark.release
@pytest.mark.filterwarnings("ignore::jaxctmc.ResultWarning")
def test_dusp1_from_the_starting_values_of_its_authors():
    net = master_equation.dusp1().with_values(master_equation.DUSP1_STARTS)
    bounds, seen = dict.fromkeys(net.parameters, (1e-4, 100)), {"RNA_nuc": "rna"}
    cells = shared("cases/dusp1_smfish.csv")
    fit = jc.fit(net, cells, start="stationary", observed=seen, bounds=bounds, seed=1)
    assert fit.loglikelihood > -44_930 and len(fit.plot().axes) == 12


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.fit(STEP, FEW, time="stationary"), "depends on time"),
        (lambda: jc.fit(BIRTHS, FEW, time="steady"), "a number or 'stationary'"),
        (lambda: jc.fit(BIRTHS, FEW.assign(time=[1, 2] * 3), **STEADY), r"pool=\['time'\]"),
        (lambda: jc.fit(BIRTHS, FEW, "X", **STEADY), "gives the count of 'X'"),
        (lambda: jc.fit(BIRTHS, FEW, observed={"X": "binomial(X, p)"}, **STEADY), "a column of"),
        (lambda: jc.fit(BIRTHS, FEW, "birth", **STEADY).interval(of="death"), "no formula of"),
        (lambda: jc.fit(BIRTHS, FEW, "birth", **STEADY).interval(of="birth * X"), "reads 'X'"),
        (lambda: jc.fit(BIRTHS, FEW, "birth", **STEADY).states(), "rows are independent"),
        (lambda: jc.compare({"one": None}), "two or more"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jc.ModelError, match=message):
        call()


@pytest.mark.release
def test_a_chain_may_start_at_a_bound_of_its_prior():
    ranks = next(inference._ranks("exact", 1))
    assert ((ranks > 0.01) & (ranks < 0.99)).all()


@pytest.mark.release
def test_a_profile_is_left_open_where_filters_cannot_tell():
    cells, how = inference._noisy_courses(inference.BIRTHS, 3), {"observed": inference.NOISY}
    net = inference.BIRTHS
    net = net.with_values(birth=2 * net.parameters["birth"], death=net.parameters["death"] / 2)
    exact, found = (
        jc.fit(net, cells, method=method, seed=3, **how).interval()
        for method in ("exact", "particle")
    )
    assert found[0][1] == exact[0][1] == 0
    np.testing.assert_allclose(found[1], exact[1], 0.25)
