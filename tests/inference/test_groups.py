"""A fit for each group: against the Poisson-beta law, and against the same groups fitted alone."""

import pickle
import types

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse, special, stats
from support import Z, birth_death_mean, network, shared

import jaxctmc as jc
from experiments import genes
from jaxctmc.api.data import HowToRead
from jaxctmc.api.fit_by import grouped_table
from jaxctmc.api.fitted_model import DataCall
from jaxctmc.inference.groups import fitting

BIRTHS, GENE = jc.models.birth_death(), jc.models.telegraph()
RANDOM = np.random.default_rng(1)
POISSON = pd.DataFrame(RANDOM.poisson([0.5, 3, 9], (60, 3)), columns=["a", "b", "c"])
BURSTY = genes.counts_of(np.array([[0.5, 4, 12], [2, 3, 8], [0.1, 0.3, 6], [8, 300, 60]]), 1)


def births(counts, by="gene", **more):
    return jc.fit(BIRTHS, counts, "birth", time="stationary", by=by, seed=1, **more)


def read(source, by="gene", observed=None, **more):
    how = HowToRead("auto", observed, None, None, True, time="stationary")._replace(**more)
    table = grouped_table(DataCall(BIRTHS, source, None, how, None, "auto", None, 1e6, None), by)
    groups = map(tuple, table.labels.to_numpy().tolist())
    return {key: table.table(i).values[:, 0].tolist() for i, key in enumerate(groups)}


def poisson_interval(counts):
    """Of the mean, where the log-likelihood has fallen by 1.92."""
    total, mean = counts.sum(), counts.mean()

    def excess(x):
        return total * np.log(mean / x) - len(counts) * (mean - x) - stats.chi2.ppf(0.95, 1) / 2

    return optimize.brentq(excess, 1e-9, mean), optimize.brentq(excess, mean, 9 * mean)


def test_poisson_genes_have_their_means_errors_and_profile_intervals(tmp_path):
    fits = births(POISSON)
    np.testing.assert_allclose(fits["birth"], 0.1 * POISSON.mean(), 1e-3)
    np.testing.assert_allclose(fits.stderr[:, 0], 0.1 * np.sqrt(POISSON.mean() / 60), 2e-3)
    exact = stats.poisson.logpmf(POISSON, POISSON.mean()).sum(0)
    np.testing.assert_allclose(fits.loglikelihood, exact, atol=1e-3)
    np.testing.assert_allclose(fits.bic, np.log(60) - 2 * exact, atol=2e-3)
    ends = np.transpose([poisson_interval(POISSON[gene]) for gene in POISSON])
    np.testing.assert_allclose(fits.interval(of="birth / death"), ends, 2e-3)
    with_mean = fits.with_formulas(["birth / death"])
    with_mean.save(tmp_path / "fits.nc")
    for stored in (jc.load_result(tmp_path / "fits.nc"), pickle.loads(pickle.dumps(with_mean))):
        pd.testing.assert_frame_equal(stored.to_dataframe(), with_mean.to_dataframe())
        np.testing.assert_allclose(stored.interval(of="birth / death"), ends, 2e-3)
        assert "birth / death" in repr(stored) and stored.plot().axes
    with pytest.raises(jc.ModelError, match="needs the data"):
        stored.interval(0.5)


@pytest.mark.slow
def test_bursty_genes_reach_the_maxima_and_the_profiles_of_the_poisson_beta_law():
    fits = genes.fitted(BURSTY)
    assert fits.value.dims == ("gene", "parameter") and not fits.faults.values.any()
    low, high = fits.interval(of="kon")
    for i, gene in enumerate(BURSTY):
        cells, top = np.unique(BURSTY[gene], return_counts=True), float(fits.loglikelihood[i])
        assert genes.by_series(np.log(fits.value.values[i]), *cells) == pytest.approx(top, abs=1e-3)
        best = max(genes.by_series(x, *cells) for x in genes.by_scipy(BURSTY[gene].to_numpy()))
        assert top > best - 0.003
        for kon in (low.values[i], high.values[i]) if i < 3 else ():
            profile = optimize.minimize(
                lambda x, kon=kon, cells=cells: -genes.poisson_beta(np.r_[np.log(kon), x], *cells),
                np.log(fits.value.values[i, 1:]),
                bounds=genes.LOG_BOUNDS[1:],
            )
            assert top + profile.fun == pytest.approx(1.92, abs=0.03)
    table = fits.to_dataframe().set_index(["gene", "parameter"])
    assert table.loc[("g3", "koff"), "open"] in ("above", "both")
    assert (table.loc["g2", "open"] == "").all()
    assert fits.plot().axes[0].get_ylabel().startswith("burst size")
    alone = fits.sel(gene="g2")
    assert alone.loglikelihood == pytest.approx(float(fits.loglikelihood[2]), abs=1e-3)
    np.testing.assert_allclose(alone.stderr, fits.stderr[2], 0.02)


@pytest.mark.slow
def test_each_cell_has_its_own_capture_in_a_batch_and_alone():
    capture = RANDOM.uniform(0.05, 0.6, 150)
    counts = RANDOM.poisson(np.outer(capture, [4, 25]))
    cells, seen = pd.DataFrame({"a": counts[:, 0], "b": counts[:, 1]}), "binomial(X, capture)"
    fits = births(cells.assign(capture=capture), observed={"umi": seen})
    means = counts.sum(0) / capture.sum()
    exact = stats.poisson.logpmf(counts, np.outer(capture, means)).sum(0)
    np.testing.assert_allclose(fits["birth"], 0.1 * means, 1e-3)
    np.testing.assert_allclose(fits.loglikelihood, exact, atol=2e-3)
    alone = fits.sel(gene="b")
    assert alone.loglikelihood == pytest.approx(exact[1], abs=1e-5)
    assert "1 condition. Each row has its own capture" in repr(alone)
    with pytest.raises(jc.ModelError, match="capture = 1.2"):
        births(cells.assign(capture=np.append(capture[1:], 1.2)), observed={"umi": seen})


@pytest.mark.slow
def test_profiles_end_at_a_wall_behind_a_plateau():
    """Poisson counts leave the switch free, until its rates meet their bounds."""
    counts = np.random.default_rng(4).poisson(9, 200)
    fits, cells = (
        genes.fitted(pd.DataFrame({"a": counts, "b": counts})),
        np.unique(counts, return_counts=True),
    )
    size = float(fits.interval(of="transcription / koff")[0][0])
    at_bounds = genes.by_series(np.log([1e3, 1e3, 1e3 * size]), *cells)
    assert float(fits.loglikelihood[0]) - at_bounds == pytest.approx(1.92, abs=0.1)


@pytest.mark.slow
def test_a_box_holds_a_second_mode_far_beyond_the_data():
    births_at, n = "a + 150 * X^4 / (40^4 + X^4)", np.arange(600.0)
    net = network({"X": 0}, {"a": 1.0}, ("0 -> X", births_at), ("X -> 0", "X"))
    counts = np.random.default_rng(0).poisson(1, 50)

    def exact(a):
        logs = np.append(0, np.log((a + 150 * n**4 / (40**4 + n**4)) / (n + 1)).cumsum())
        return (logs - special.logsumexp(logs))[counts].sum()

    fits = jc.fit(
        net,
        pd.DataFrame({"g": counts}),
        "a",
        by="gene",
        time="stationary",
        observed={"u": "X"},
        seed=1,
    )
    best = optimize.minimize_scalar(lambda a: -exact(a), bounds=(0.01, 1))
    assert fits.value.item() == pytest.approx(best.x, rel=0.01)
    assert fits.loglikelihood.item() == pytest.approx(-best.fun, abs=0.01)


def test_groups_are_compared_whatever_their_order():
    drug = np.repeat(["no", "yes"], 30)
    same = births(POISSON.assign(drug=drug), pool=["drug"])
    apart = (
        births(POISSON[[*genes]].assign(drug=drug), ["gene", "drug"]) for genes in ("abc", "cab")
    )
    one, other = (jc.compare({"same": same, "apart": own}) for own in apart)
    pd.testing.assert_frame_equal(one, other, atol=1e-3)


@pytest.mark.release
def test_a_level_of_noise_is_fitted_for_each_group():
    values = RANDOM.normal(RANDOM.poisson(6, (300, 2)), [1, 3])
    cells, seen = pd.DataFrame(values, columns=["a", "b"]), {"y": "normal(X, sigma)"}
    how = {"time": "stationary", "observed": seen, "seed": 1}
    fits = jc.fit(BIRTHS, cells, {"birth": 1, "sigma": 2}, by="gene", **how)
    alone = jc.fit(BIRTHS, cells[["b"]].set_axis(["y"], axis=1), {"birth": 1, "sigma": 2}, **how)
    np.testing.assert_allclose(fits.value[1], alone.value, 2e-3)
    assert (abs(fits["sigma"] - [1, 3]) < Z * fits.stderr[:, 1]).all()


def test_a_bad_gene_is_marked_and_stops_no_other():
    cells = POISSON.assign(half=0.5, negative=-1, empty=np.nan, huge=10**9, zeros=0)
    cells["text"] = ["ND", *POISSON["a"][1:]]
    with pytest.warns(jc.ResultWarning, match="5 of 9 groups are marked.*half: 0.5, in row 2"):
        fits = births(cells)
    faults = fits.faults.to_series()
    reasons = {"negative": "negative", "empty": "no values", "huge": "states", "text": "a number"}
    assert all(reason in faults[gene] for gene, reason in reasons.items())
    assert fits["birth"].isnull().values.tolist() == (faults != "").tolist()
    np.testing.assert_allclose(fits["birth"][:3], 0.1 * POISSON.mean(), 1e-3)
    low, high = (end.sel(gene="zeros").item() for end in fits.interval())
    assert low == 0 and high == pytest.approx(0.1 * 1.92 / 60, rel=0.02)
    with pytest.raises(jc.ModelError, match="No group.*raw counts"):
        births(POISSON + 0.25)


@pytest.mark.slow
def test_snapshots_in_time_under_a_smooth_rate_are_fitted_in_a_batch():
    net = network({"X": 0}, {"k": 1.0}, ("0 -> X", "k * (1 + sin(time))"), ("X -> 0", "X"))
    times = np.repeat([1.0, 4.0], 40)
    unit = 1 - np.exp(-times) + (np.sin(times) - np.cos(times) + np.exp(-times)) / 2
    counts = RANDOM.poisson(np.outer(unit, [3, 20]))
    cells = pd.DataFrame({"time": times, "a": counts[:, 0], "b": counts[:, 1]})
    fits = jc.fit(net, cells, by="gene", seed=1)
    rates = counts.sum(0) / unit.sum()
    np.testing.assert_allclose(fits["k"], rates, 1e-3)
    exact = stats.poisson.logpmf(counts, np.outer(unit, rates)).sum(0)
    np.testing.assert_allclose(fits.loglikelihood, exact, atol=2e-3)


@pytest.mark.release
def test_bursts_of_any_size_give_the_negative_binomial():
    making = jc.Reaction("0 -> X", rate="k", burst="geometric(b)")
    net = jc.Network({"X": 0}, {"k": 1, "b": 2}, [making, jc.Reaction("X -> 0", rate=1)])
    counts = RANDOM.negative_binomial([2, 0.7], 1 / (1 + np.array([1.5, 15])), (300, 2))
    fits = jc.fit(net, pd.DataFrame(counts, columns=["a", "b."]), time="stationary", by="gene")
    for own, top in zip(counts.T, fits.loglikelihood.values, strict=True):
        best = optimize.minimize_scalar(
            lambda k, own=own: -stats.nbinom.logpmf(own, k, k / (k + own.mean())).sum(),
            bounds=(0.1, 9),
        )
        assert top == pytest.approx(-best.fun, abs=3e-3)


@pytest.mark.release
def test_three_promoter_states_by_the_same_call_and_against_two():
    steps = [("A -> B", "k1 * A"), ("B -> A", "k2 * B"), ("B -> C", "k3 * B"), ("C -> B", "k4 * C")]
    rates = {"k1": 0.05, "k2": 0.05, "k3": 0.05, "k4": 0.05, "low": 12, "high": 45}
    making = ("0 -> M", "low * B + high * C"), ("M -> 0", "M")
    three = network({"A": 1, "B": 0, "C": 0, "M": 0}, rates, *steps, *making)
    drawn = jc.simulate(three, 0, 600, start="stationary", seed=1)["M"].values[:, 0]
    two_states = genes.counts_of(np.array([[0.5, 2, 20]]), 1, 600)["g0"]
    cells = pd.DataFrame({"three": drawn, "two": two_states})
    large = genes.fitted(
        cells, net=three, parameters=None, bounds=dict.fromkeys(rates, (1e-3, 300))
    )
    truth = jc.loglikelihood(three, cells[["three"]].set_axis(["M"], axis=1), time="stationary")
    assert 0 < large.loglikelihood[0] - float(truth) < stats.chi2.isf(1e-5, 6) / 2
    table = jc.compare({"two": genes.fitted(cells), "three": large}, replicates=39).loc["three"]
    assert table["p_value"]["three"] == 1 / 40 and table["p_value"]["two"] > 0.03


@pytest.mark.slow
def test_time_courses_are_fitted_one_after_another():
    paths = [jc.simulate(BIRTHS.with_values(birth=b), range(9), 1, seed=b) for b in (1, 5)]
    frames = [own.to_dataframe()[["time", "X"]] for own in paths]
    table = pd.concat(frames, keys=["low", "high"], names=["dish"]).reset_index(0)
    fits = jc.fit(BIRTHS, table, "birth", by="dish", seed=1)
    alone = jc.fit(BIRTHS, frames[1], "birth", seed=1)
    assert fits["birth"].sel(dish="high") == pytest.approx(float(alone), rel=1e-4)
    assert fits.interval()[1][1] == pytest.approx(alone.interval(of="birth")[1].item(), rel=1e-3)


def test_a_checkpoint_keeps_finished_blocks_whatever_the_threads(tmp_path, monkeypatch):
    monkeypatch.setattr(fitting, "MOST_GROUPS", 1)
    first = births(POISSON, execution=jc.Execution(threads=2, checkpoint=tmp_path / "genes"))
    assert first.value.equals(births(POISSON, execution=jc.Execution(threads=1)).value)
    monkeypatch.setattr(fitting, "_fitted", None)
    again = births(POISSON, execution=jc.Execution(checkpoint=tmp_path / "genes"))
    assert again.value.equals(first.value)
    with pytest.raises(jc.ModelError, match="checkpoint"):
        births(
            POISSON.assign(a=POISSON["a"] + 1),
            execution=jc.Execution(checkpoint=tmp_path / "genes"),
        )


def like_anndata(cells, obs, **layers):
    fields = {"X": sparse.csr_matrix(cells), "var_names": cells.columns, "shape": cells.shape}
    return types.SimpleNamespace(**fields, layers=layers, obs=obs, isbacked=False)


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.integers(2, 9), st.sampled_from(",;\t"))
def test_every_layout_gives_the_same_groups(tmp_path_factory, seed, cells, separator):
    random, path = np.random.default_rng(seed), tmp_path_factory.mktemp("genes") / "counts.csv"
    names = ["T", "X1", "NAMPT", *(f"g{i}" for i in range(7))]
    wide = pd.DataFrame(random.poisson(3, (2 * cells, 10)), columns=names)
    notes = pd.DataFrame({"drug": random.permutation(["no", "yes"] * cells)})
    table = pd.concat([wide, notes], axis=1)
    expected = {(g, d): rows[g].tolist() for d, rows in table.groupby("drug") for g in names}
    long = table.melt("drug", var_name="gene", value_name="X")
    sources = [
        table,
        table.set_axis([f"cell{i}" for i in table.index]),
        long,
        like_anndata(wide, notes),
    ]
    sources.append(like_anndata(0 * wide, notes, X=sparse.csc_matrix(wide)))
    for source in sources:
        assert read(source, ["gene", "drug"]) == expected
        if isinstance(source, pd.DataFrame):
            source.to_csv(path, sep=separator, index=source.index.dtype.kind != "i")
            assert read(path, ["gene", "drug"]) == expected


def test_genes_in_rows_and_histograms():
    cells = pd.DataFrame(RANDOM.poisson(3, (3, 12)), index=pd.Index(list("abc"), name="gene"))
    assert read(cells.add_prefix("c")) == {(g,): row.tolist() for g, row in cells.iterrows()}
    assert read(cells.add_prefix("c").assign(Length=900)) == read(
        cells.add_prefix("cell_").rename_axis(None)
    )
    assert list(read(cells.rename(index={"b": "a"}))) == [("a",), ("a (2)",), ("c",)]
    assert list(read(POISSON.set_axis(["T", "h", "c"], axis=1))) == [("T",), ("h",), ("c",)]
    histogram = pd.DataFrame({"gene": list("aabb"), "X": [0, 1, 0, 4], "cells": [2, 1, 1, 3]})
    assert read(histogram) == {("a",): [0, 0, 1], ("b",): [0, 4, 4, 4]}


@pytest.mark.release
def test_a_real_anndata_and_its_file(tmp_path):
    anndata = pytest.importorskip("anndata")
    index = pd.Index([f"c{i}" for i in POISSON.index], dtype=object)
    obs, var = pd.DataFrame(index=index), pd.DataFrame(index=POISSON.columns.astype(object))
    data = anndata.AnnData(
        np.log1p(POISSON.values), obs, var, layers={"umi": sparse.csr_matrix(POISSON)}
    )
    data.write_h5ad(tmp_path / "cells.h5ad")
    for source in (data, tmp_path / "cells.h5ad"):
        assert read(source, observed={"umi": "X"}) == read(POISSON)
    with pytest.raises(jc.ModelError, match="the layer that holds them"):
        births(data)


LONG = POISSON.melt(var_name="gene", value_name="X")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: births(LONG, "gen"), "Did you mean 'gene'"),
        (lambda: births(POISSON, ["gene", "drug"]), "Unknown column 'drug'"),
        (lambda: births(POISSON.assign(drug=["no", "yes"] * 30)), "by= or pool="),
        (lambda: births(LONG.assign(drug=["no", "yes"] * 90)), "by= or pool="),
        (lambda: births(POISSON.assign(time=[1, 2] * 30)), r"by=\['time'\]"),
        (lambda: births(LONG.assign(time=[1, 2] * 90)), r"by=\['time'\]"),
        (lambda: births(LONG.assign(gene=[None, *LONG["gene"][1:]])), "Row 2 .* under 'gene'"),
        (lambda: births(LONG.rename(columns={"gene": "value"}), "value"), "cannot take 'value'"),
        (lambda: births(POISSON.T.add_prefix("c")), "may be cells or genes"),
        (
            lambda: births(
                LONG[:60].assign(gene=["a", "b"] * 30, cell=np.arange(60) // 2).query("X > 0")
            ),
            "zeros",
        ),
        (lambda: births(POISSON.assign(Death=1)), "a gene or the condition 'death'"),
        (lambda: jc.fit(BIRTHS, LONG, by="gene"), "time='stationary'"),
        (lambda: jc.fit(BIRTHS, like_anndata(POISSON, None)), "by='gene'"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jc.ModelError, match=message):
        call()


def test_each_time_is_a_group_of_its_own():
    cells = POISSON[["c"]].set_axis(["X"], axis=1).assign(time=[2.0, 30.0] * 30)
    fits = jc.fit(BIRTHS, cells, "birth", by="time", seed=1)
    expected = cells.groupby("time")["X"].mean() / birth_death_mean(1, 0.1, np.array([2, 30]))
    np.testing.assert_allclose(fits["birth"], expected, 1e-3)


@pytest.mark.release
def test_the_genes_after_dexamethasone():
    path = shared("cases/dex_scrnaseq.csv")
    fits, table = genes.fitted(path, ["gene", "time"]), pd.read_csv(path)
    assert fits.loglikelihood.shape == (151, 6) and not fits.faults.values.any()
    for gene in ("DUSP1", "FKBP5", "PNMT"):
        column = table.query("time == 2")[gene].to_numpy()
        cells = np.unique(column, return_counts=True)
        best = max(genes.by_series(x, *cells) for x in genes.by_scipy(column, ((1, 3), (0.1, 1))))
        assert best - 0.01 < fits.loglikelihood.sel(gene=gene, time=2) < best + 0.5
