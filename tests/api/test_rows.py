"""What the rows of a table are taken for, and when the model starts."""

import numpy as np
import pandas as pd
import pytest
from support import Z, network

import jaxctmc as jc
from jaxctmc.api.data import Data, HowToRead

BIRTHS = network({"X": 0}, {"k": 5}, ("0 -> X", "k"))


def courses(count, times, label="path", are_linked=True, seed=1):
    random, at = np.random.default_rng(seed), np.arange(1, times + 1)
    linked, apart = (
        random.poisson(5, (count, times)).cumsum(1),
        random.poisson(5 * at, (count, times)),
    )
    columns = {label: np.repeat(np.arange(count), times), "time": np.tile(at, count)}
    return pd.DataFrame(columns | {"X": (linked if are_linked else apart).ravel()})


def understood(table, observed=None, by_likelihood=False):
    return Data(
        BIRTHS, table, None, HowToRead("auto", observed, None, None, by_likelihood)
    ).understood


@pytest.mark.parametrize(("count", "times", "label"), [(1, 30, "path"), (5, 8, "mouse")])
def test_courses_of_counts_have_the_errors_of_their_likelihood(count, times, label):
    table = courses(count, times, label).drop(columns="path", errors="ignore")
    fit, total = jc.fit(BIRTHS, table, seed=1), table.query("time == @times")["X"].sum()
    assert float(fit) == pytest.approx(total / (count * times), rel=1e-5)
    assert fit.stderr.item() == pytest.approx(np.sqrt(total) / (count * times), rel=1e-3)


@pytest.mark.parametrize("label", ["mouse", "cell_id", "replicate", "Patient ID", "fly"])
def test_labels_link_rows_whose_values_are_correlated(label):
    assert "20 time courses" in understood(courses(20, 20, label))
    assert "400 cells" in understood(courses(20, 20, label, are_linked=False))


def test_other_spellings_of_courses():
    wide = courses(20, 20).pivot(index="time", columns="path", values="X").add_prefix("X_")
    assert "20 time courses" in understood(wide)
    one = courses(1, 30).drop(columns="path")
    assert "1 time course" in understood(one.assign(index=range(30)))
    assert "1 time course" in understood(one.assign(c=one.pop("X") / 8), {"c": "X / 8"})


def test_links_in_doubt_are_allowed_for_or_asked_about():
    table = courses(3, 4, "mouse")
    assert "3 time courses" in understood(table)
    with pytest.raises(jc.ModelError, match="may be followed through time.*rows='path'"):
        understood(table, by_likelihood=True)


@pytest.mark.slow
def test_averages_of_one_culture_drift_together():
    fits = []
    for seed in range(8):
        means = courses(4, 30, seed=seed).groupby("time")["X"].mean()
        fits.append(jc.fit(BIRTHS, means.reset_index(), starts=1, seed=seed))
    errors, exact = np.array([fit.stderr.item() for fit in fits]), np.sqrt(5 / 120)
    assert abs(errors.mean() / exact - 1) < Z / np.sqrt(2 * 29 * 8)


def test_a_late_table_needs_its_origin():
    table = courses(1, 5).drop(columns="path")
    late = table.assign(time=table["time"] + 2000)
    with pytest.raises(jc.ModelError, match="begin at 2001, and span only 4.*t0="):
        jc.loglikelihood(BIRTHS, late)
    with pytest.raises(jc.ModelError, match="at time 2001, before t0=2002"):
        jc.loglikelihood(BIRTHS, late, t0=2002)
    assert float(jc.loglikelihood(BIRTHS, late, t0=2000)) == float(jc.loglikelihood(BIRTHS, table))
    fit = jc.fit(BIRTHS, late, t0=2000, seed=1)
    assert float(fit) == pytest.approx(table["X"].max() / 5, rel=1e-5)
    assert fit.data["row_time"].min() == 2001 and fit.data["curve_time"].min() == 2000


@pytest.mark.parametrize("ask", [jc.loglikelihood, jc.fit])
def test_cells_that_contradict_the_start_are_refused(ask):
    cells = pd.DataFrame({"time": np.repeat([0, 1], 10), "X": np.arange(30, 50)})
    with pytest.raises(jc.ModelError, match=r"the model has 0. Set X\(0\).*random start"):
        ask(BIRTHS, cells)
