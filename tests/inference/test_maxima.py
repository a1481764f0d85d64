"""A fit ends at a maximum from any start, and reports the others."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import Z, birth_death_mean, for_release, network, telegraph

import jaxctmc as jc
from experiments import far_starts

BIRTHS = jc.models.birth_death()


@pytest.mark.parametrize("start", [5, for_release(0.3), for_release(3000)])
@pytest.mark.parametrize("size", [1, for_release(10)])
def test_averages_from_a_far_start(start, size):
    means = pd.DataFrame({"time": [1, 3, 8], "X": size * np.array([23.51, 46.76, 61.2])})
    net = BIRTHS.with_values(birth=size * start, death=0.5)
    fit = jc.fit(net, means, "birth", paths=2048, seed=1)
    assert fit.details["converged"] and float(fit) == pytest.approx(30.5 * size, rel=0.01)


def test_steps_do_not_stop_because_the_fit_is_bad(monkeypatch):
    monkeypatch.setattr("jaxctmc.inference.cross_entropy.MOST_GENERATIONS", 0)
    means = pd.DataFrame({"time": [1, 3, 8], "X": [23.51, 46.76, 61.2]})
    net = BIRTHS.with_values(birth=0.3, death=0.5)
    assert float(jc.fit(net, means, "birth", paths=2048, starts=1, seed=1)) == pytest.approx(
        30.5, 0.01
    )


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("birth-death", "exact"),
        pytest.param("birth-death", "moments", marks=pytest.mark.slow),
        for_release("birth-death", "particle"),
        *(for_release("telegraph", method) for method in far_starts.METHODS),
    ],
)
def test_random_starts_reach_the_same_maximum(name, method):
    assert far_starts.outcome(name, method, far_starts.fitted(name, method, seed=7)) == "same"


@pytest.mark.parametrize(
    "method", [pytest.param("auto", marks=pytest.mark.slow), for_release("moments")]
)
def test_both_orders_of_two_steps_are_reported(method, tmp_path):
    net = network(
        {"A": 20, "B": 0, "C": 0}, {"a": 0.5, "b": 1}, ("A -> B", "a * A"), ("B -> C", "b * B")
    )
    times = np.repeat([0.5, 1, 2, 4, 8], 60)
    done = 1 - (1.5 * np.exp(-0.3 * times) - 0.3 * np.exp(-1.5 * times)) / 1.2
    cells = pd.DataFrame({"time": times, "C": np.random.default_rng(1).binomial(20, done)})
    with pytest.warns(jc.ResultWarning, match="Another maximum"):
        jc.fit(net, cells, method=method, seed=1).save(tmp_path / "fit.nc")
    fit = jc.load_result(tmp_path / "fit.nc")
    values, errors = (fit.maxima[column].to_numpy().reshape(2, 2) for column in ("value", "stderr"))
    order = np.argsort(values[:, 0])
    assert (abs(values[order] - [[0.3, 1.5], [1.5, 0.3]]) < Z * errors[order]).all()
    assert (errors < 0.2 * values).all() and "Other maxima" in repr(fit)


@pytest.mark.release
def test_steady_cells_are_fitted_by_their_whole_distribution():
    random = np.random.default_rng(1)
    cells = pd.DataFrame({"time": 20, "M": random.poisson(40 * random.beta(0.5, 1.5, 2000))})
    fit = jc.fit(telegraph(1, 1, 20, 1), cells, ["kon", "koff", "v"], seed=1)
    assert fit.method == "exact" and (fit.stderr < 0.12 * fit.value).all()
    assert (abs(fit.value - [0.5, 1.5, 40]) < Z * fit.stderr).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", for_release("moments")])
def test_a_misfit_names_the_variance(method):
    counts = np.random.default_rng(0).negative_binomial(10 / 9, 0.1, 500)
    cells, net = pd.DataFrame({"time": 10, "X": counts}), BIRTHS.with_values(death=1)
    with pytest.warns(jc.ResultWarning, match="does not fit .*the variances? of 'X'"):
        jc.fit(net, cells, "birth", method=method, starts=1, seed=1)


@pytest.mark.slow
def test_chains_follow_a_ridge():
    counts = np.random.default_rng(0).poisson(10, 200)
    priors = {"birth": "loguniform(0.1, 100)", "death": "loguniform(0.01, 5)"}
    cells = pd.DataFrame({"time": 20, "X": counts})
    found = jc.posterior(BIRTHS, cells, priors, draws=2000, seed=1)
    births, deaths = np.geomspace(0.1, 100, 3000)[:, None], np.geomspace(0.01, 5, 400)
    means = birth_death_mean(births, deaths, 20)
    law = stats.poisson.pmf(counts.sum(), 200 * means).sum(0).cumsum()
    shares = np.array([0.1, 0.5, 0.9])
    drawn = found.draws.sel(parameter="death").values.reshape(-1, 1)
    below = (drawn < np.interp(shares, law / law[-1], deaths)).mean(0)
    assert (abs(below - shares) < Z * np.sqrt(shares * (1 - shares) / found.ess.min().item())).all()
    assert (found.ess > 400).all() and (found.rhat < 1.01).all()
