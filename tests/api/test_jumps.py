"""Every jump of a path, and the path that an error carries."""

import pickle

import numpy as np
import pytest
from scipy import stats
from support import network, same_law, telegraph

import jaxctmc as jc

GENE = telegraph(1, 1, 10, 1)
TIMES = [0, 0.7, 1.5, 4]
RELEASE = pytest.mark.release
EVENTFUL = jc.Network(
    {"X": "poisson(3)"},
    {"k": 4},
    [
        jc.Reaction("0 -> X", "k", delay=0.5, name="make"),
        jc.Reaction("X -> 0", propensity="X * (1 + sin(time))", name="decay"),
    ],
    [jc.Event("time >= 1", {"X": "X + 100"})],
)
FLOWING = jc.Network(
    {"X": 0}, {"V": 1}, [jc.Reaction("0 -> X", propensity="V")], rate_rules={"V": "V / 2"}
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("net", "more"),
    [
        (GENE, {}),
        (EVENTFUL, {}),
        pytest.param(GENE, {"method": "next-reaction"}, marks=RELEASE),
        pytest.param(GENE, {"start": "stationary"}, marks=RELEASE),
        pytest.param(FLOWING, {}, marks=RELEASE),
    ],
    ids=["plain", "eventful", "next reaction", "steady start", "flowing"],
)
def test_the_jumps_are_those_of_the_seeds_own_paths(net, more):
    paths = jc.simulate(net, TIMES, 40, seed=1, **more)
    kept = jc.simulate(net, TIMES, 40, keep="jumps", seed=1, **more)
    assert kept.counts.identical(paths.counts)
    table, species = kept.to_dataframe(), list(net.species)
    assert list(table)[: 3 + len(species)] == ["path", "time", "reaction", *species]
    for path, rows in table.groupby("path"):
        assert rows["time"].is_monotonic_increasing and rows["reaction"].iloc[0] == "(start)"
        latest = np.searchsorted(rows["time"], TIMES, "right") - 1
        np.testing.assert_array_equal(rows[species].iloc[latest], paths.counts[path])


@pytest.mark.slow
def test_each_row_names_what_changed_it():
    table = jc.simulate(EVENTFUL, 4, 40, keep="jumps", seed=1).to_dataframe()
    changes = table.groupby("path")["X"].diff().groupby(table["reaction"]).unique()
    expected = {"make": [0], "make (arrives)": [1], "decay": [-1], "(event)": [100]}
    assert {name: changes[name].tolist() for name in expected} == expected


@pytest.mark.release
def test_waiting_times_a_sweep_and_a_file(tmp_path):
    net = network({"X": 0}, {"k": 1}, ("0 -> X", "k"))
    kept = jc.simulate(net, 1000, keep="jumps", over={"k": [5, 20]}, seed=1)
    kept.save(tmp_path / "a.nc")
    table = jc.load_result(tmp_path / "a.nc").to_dataframe()
    assert table.equals(kept.to_dataframe()) and len(table) == kept.jumps + 2
    for k, rows in table.groupby("k"):
        same_law(np.diff(rows["time"]), stats.expon(scale=1 / k))


@pytest.mark.parametrize("paths", [1, 1000])
def test_too_many_jumps_are_refused(paths, monkeypatch):
    monkeypatch.setattr("jaxctmc.limits.KEPT_NUMBERS", 60_000)
    with pytest.raises(jc.ModelError, match="more than 10,000 jumps, the limit"):
        jc.simulate(GENE, 2000 / paths, paths, keep="jumps")


@pytest.mark.parametrize(
    "arguments", [{"method": "tau-leap"}, {"method": "rejection"}, {"seconds": 1}]
)
def test_refusals(arguments):
    with pytest.raises(jc.ModelError, match="keep='jumps'"):
        jc.simulate(GENE, 1, keep="jumps", **arguments)


def failure_of(call):
    with pytest.raises(jc.SimulationError) as caught:
        call()
    return caught.value


OVERDRAWN = network({"X": 5}, {"k": 1}, ("0 -> X", "1.5"), ("X -> 0", "k"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "call",
    [
        lambda: jc.simulate(OVERDRAWN, 50, seed=1),
        lambda: jc.expectation(OVERDRAWN, jc.Integral("X"), 50, over={"k": [0, 1]}, seed=1),
        pytest.param(
            lambda: jc.stationary(OVERDRAWN.with_values(k=2), "X", paths=999), marks=RELEASE
        ),
    ],
    ids=["interpreted", "swept", "chains"],
)
def test_an_error_carries_the_path_up_to_its_fault(call):
    error = pickle.loads(pickle.dumps(failure_of(call)))
    table = error.path.to_dataframe()
    *earlier, last = table["X"]
    assert last == -1 and min(earlier) >= 0 and set(np.abs(np.diff(table["X"]))) == {1}
    assert f"at time {table['time'].iloc[-1]:.6g}" in str(error) and error.path is error.path


@pytest.mark.release
def test_a_runaway_is_shown_on_a_grid(tmp_path):
    growth = jc.models.linear_growth()
    error = failure_of(lambda: jc.simulate(growth, 99, 20, max_jumps=3e6, seed=1))
    counts = error.path["X"].values.ravel()
    assert len(counts) == 1001 and (np.diff(counts) >= 0).all() and counts[-1] > 3e6
    assert counts[-2] > 0.95 * counts[-1]
    assert error.path.plot(tmp_path / "a.png", log=True).axes[0].get_yscale() == "log"


def test_an_error_that_no_path_caused_has_none():
    assert failure_of(lambda: jc.expectation(OVERDRAWN, "X", 50, method="exact")).path is None
