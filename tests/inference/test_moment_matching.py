import numpy as np
import pandas as pd
import pytest
from support import Z, birth_death_mean, for_release, network

import jaxctmc as jc
from jaxctmc import models
from jaxctmc.inference.moment_matching import batches, search

TIMES = [2, 5, 10, 20, 40]


def cells(net, times, seed, count=200):
    """A snapshot: each cell is seen once."""
    counts = jc.simulate(net, times, count * len(times), seed=seed).counts.values
    rows = np.concatenate([counts[i * count : (i + 1) * count, i] for i in range(len(times))])
    return pd.DataFrame(rows, columns=list(net.species)).assign(time=np.repeat(times, count))


GENE = network(
    {"M": 0, "P": 0},
    {"k": 2, "g": 0.5, "v": 3},
    ("0 -> M", "k"),
    ("M -> 0", "g * M"),
    ("M -> M + P", "v * M"),
    ("P -> 0", "P"),
)


def test_fit_recovers_birth_and_death(tmp_path):
    cells(models.birth_death(), TIMES, 1).to_csv(tmp_path / "cells.csv", sep=";", index=False)
    fit = jc.fit(
        models.birth_death().with_values({"birth": 6, "death": 0.033}),
        tmp_path / "cells.csv",
        method="moments",
        seed=1,
    )
    assert (np.abs(fit.value - [2, 0.1]) < Z * fit.stderr).all() and (
        fit.stderr < 0.04 * fit.value
    ).all()
    fit.save(tmp_path / "fit.nc")
    back = jc.load_result(tmp_path / "fit.nc")
    assert back.data.identical(fit.data) and back.network.reactions == fit.network.reactions
    assert (
        list(back.network.parameters.values()) == list(fit.value.values)
        and len(fit.plot(tmp_path / "fit.png").axes) == 1
    )


@pytest.mark.slow
def test_fit_to_averages_and_what_they_cannot_identify():
    times = np.arange(2, 42, 4)
    noise = np.random.default_rng(1).normal(size=10) * np.sqrt(
        birth_death_mean(2, 0.1, times) / 100
    )
    data = pd.DataFrame({"time": times, "X": birth_death_mean(2, 0.1, times) + noise})
    net = network(
        {"X": 0}, {"a": 2, "b": 2, "death": 0.2}, ("0 -> X", "a * b"), ("X -> 0", "death * X")
    )
    with pytest.warns(jc.ResultWarning, match=r"cannot identify (a \* b\^-1|a\^-1 \* b)"):
        fit = jc.fit(net, data, paths=16384, seed=1)
    assert np.isinf(fit.stderr[:2]).all() and abs(fit.value[2] - 0.1) < Z * fit.stderr[2] < 0.04


@pytest.mark.slow
def test_fit_says_when_the_model_is_wrong():
    data = cells(models.birth_death(), TIMES, 1)
    with pytest.warns(jc.ResultWarning, match="does not fit"):
        jc.fit(models.birth_death(), data.assign(X=3 * data["X"]), paths=4096, starts=1, seed=1)
    with pytest.raises(jc.ModelError, match="positive guess"):
        jc.fit(models.birth_death().with_values({"birth": 0}), data)


@pytest.mark.release
@pytest.mark.parametrize(
    ("net", "times"),
    [(models.birth_death(), TIMES), for_release(GENE, [1, 2, 4, 6, 10])],
    ids=["birth_death", "gene"],
)
def test_stated_errors_are_of_the_right_size(net, times):
    truth, scores, seconds = np.array(list(net.parameters.values())), [], []
    start = net.with_values(
        dict(zip(net.parameters, truth * 3.0 ** (-1) ** np.arange(len(truth)), strict=True))
    )
    for seed in range(40):
        data = cells(net, times, seed).astype(float)
        data.iloc[::7, 0] = np.nan
        fit = jc.fit(start, data, method="moments", starts=1, seed=1000 + seed)
        scores.append(((fit.value - truth) / fit.stderr).values)
        seconds.append(fit.seconds)
    spread = np.sqrt(np.mean(np.square(scores), 0))
    print("root mean square z", spread, "seconds", max(seconds))
    assert ((spread > 0.6) & (spread < 1.45)).all()  # Four standard deviations for 40 repeats.


@pytest.mark.release
def test_guided_batches_give_the_same_fit_from_fewer_paths(monkeypatch):
    net, times = models.birth_death(), [5, 30]
    counts = jc.simulate(net, times, 4000, seed=1).to_dataframe()
    cells = counts[counts["path"] % 2 == counts.index % 2][["time", "X"]]
    fits = []
    for jumps in (np.inf, 0):
        monkeypatch.setattr(search, "setup_jumps", lambda problem, jumps=jumps: jumps)
        monkeypatch.setattr(batches, "plain_cost", lambda *_: 1e4)  # As if paths were long.
        fits.append(
            jc.fit(net.with_values({"birth": 3}), cells, method="moments", starts=1, seed=1)
        )
    plain, guided = fits
    assert (abs(guided.value - plain.value) < 0.6 * plain.stderr).all()
    np.testing.assert_allclose(guided.stderr, plain.stderr, rtol=0.1)
    assert guided.paths < plain.paths / 5


@pytest.mark.slow
def test_every_layout_gives_the_fit_of_the_clean_table():
    clean = cells(models.birth_death(), [2, 10], 1, 30)
    numbered = clean.assign(replicate=clean.groupby("time").cumcount())
    wide = numbered.pivot(index="time", columns="replicate", values="X")
    layouts = [
        numbered.melt(["time", "replicate"], var_name="species"),
        wide.add_prefix("X_"),
        wide.add_prefix("cell "),
        wide.T,
        clean.value_counts().rename("cells").reset_index(),
        clean.groupby("time")["X"].agg(["mean", "std", "size"]).rename(columns={"size": "n"}),
    ]
    fits = [
        jc.fit(models.birth_death(), table, paths=2048, starts=1, seed=1)
        for table in (clean, *layouts)
    ]
    assert "Read 60 cells at 2 times, with 1 column (X) and 1 condition." in repr(fits[0])
    for fit in fits[1:-1]:
        np.testing.assert_allclose([fit.value, fit.stderr], [fits[0].value, fits[0].stderr], 1e-6)
    assert (abs(fits[-1].value - fits[0].value) < 0.5 * fits[0].stderr).all()


@pytest.mark.release
def test_conditions_and_a_fitted_start():
    net = models.birth_death().with_values({"X": 8})
    frames = [cells(net.with_values({"birth": b}), [0, 2, 10], b).assign(birth=b) for b in (1, 5)]
    with pytest.raises(jc.ModelError, match=r"^8, in row 2 .* the model has 0. Set X\(0\)"):
        jc.fit(models.birth_death(), pd.concat(frames), paths=2048, seed=1)
    later = pd.concat(frames).query("time > 0")
    fit = jc.fit(models.birth_death(), later, {"death": 0.3, "X": 4}, method="moments", seed=1)
    assert (abs(fit.value - [0.1, 8]) < Z * fit.stderr).all() and (fit.stderr < [0.005, 0.2]).all()


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([3, -999, 9], "-999, in row 3 .* missing value"),
        ([-1.2, 0.3, 1.1], "-1.2, in row 2 .* logarithms"),
    ],
)
def test_values_that_are_no_counts_are_named(values, message):
    with pytest.raises(jc.ModelError, match=message):
        jc.fit(models.birth_death(), pd.DataFrame({"time": [1, 2, 3], "X": values}))


@pytest.mark.parametrize(
    "values", [[5.2, 15.1, 20.3, 12.2, 6.1, 2.4], [2.5, 9, 16, 19, 17, 12, 7, 4, 2, 1]]
)
def test_averages_that_rise_and_fall_do_not_fit(values):
    data = pd.DataFrame({"time": np.arange(1, len(values) + 1), "X": values})
    with pytest.warns(jc.ResultWarning) as caught:
        jc.fit(models.birth_death(), data, starts=1, paths=1024, seed=1)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "does not fit" in messages and "identify" not in messages
