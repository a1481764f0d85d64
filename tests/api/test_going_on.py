"""Paths that go on from earlier ones, with their delays, their schedule and their parameters."""

import pickle

import numpy as np
import pytest
from scipy import stats
from support import agrees, network, same_law

import jaxctmc as jc

pytestmark = pytest.mark.slow


def delayed(delay, count=100):
    reaction = jc.Reaction("A -> B", "k", delay=delay)
    return jc.Network({"A": count, "B": 0}, {"k": 1, "wait": 3}, [reaction])


def test_what_is_under_way_goes_along(tmp_path):
    net = delayed("wait")
    first = jc.simulate(net, [1, 2], 600, seed=1)
    later = jc.simulate(net, [0.9, 2, 50], start=first, seed=1)
    assert (later["B"].sel(time=0.9) == 0).all() and (later["B"].sel(time=50) == 100).all()
    same_law(later["B"].sel(time=2), stats.binom(100, 1 - np.exp(-1)))
    first.save(tmp_path / "first.nc")
    stored = jc.load_result(tmp_path / "first.nc")
    assert jc.simulate(net, [0.9, 2, 50], start=stored, seed=1).counts.equals(later.counts)
    stopped = net.with_values(k=0)
    assert (jc.simulate(stopped, 9, start=first)["B"][:, 0] == 100 - first["A"][:, -1]).all()
    with pytest.raises(jc.ModelError, match="needs what is under way.*not a stored copy"):
        jc.simulate(stopped, 9, start=pickle.loads(pickle.dumps(first)))
    with pytest.raises(jc.ModelError, match="longer than its fixed delay"):
        jc.simulate(net.with_values(wait=1), 9, start=first)
    with pytest.raises(jc.ModelError, match="'A -> B' is still under way"):
        jc.simulate(delayed(None), 9, start=first)


@pytest.mark.release
@pytest.mark.parametrize("count", [100, 900])
def test_so_it_does_with_random_delays_in_a_chain_of_runs(count):
    net, paths = delayed("exponential(1)", count), None
    for seed in range(3):
        paths = jc.simulate(net, 0.5, 300, start=paths, seed=seed)
    same_law(paths["B"].values.ravel(), stats.binom(count, stats.gamma.cdf(1.5, 2)))
    mean = jc.expectation(net, "B", 1, start=paths, paths=2000, seed=1)
    agrees(mean, count * stats.gamma.cdf(2.5, 2), 0.01)
    by_rate = jc.sensitivity(net, "B", 1, "k", start=paths, method="cfd", seed=1)
    agrees(by_rate, count * np.exp(-2.5) / 2, 0.1, bias=0.02)


def test_a_schedule_goes_on_or_begins_again_as_the_user_says():
    events = [
        jc.Event("time >= 2", {"X": "X + 10", "size": 1000}),
        jc.Event("time >= 4", {"X": "X + 100 * size"}, delay=3, name="late"),
        jc.Event("time >= 6.1", {"X": "X + size"}),
        jc.Event("time >= 4.5", {"size": "size + 1"}),
    ]
    net = jc.Network({"X": 0}, {"size": 0}, events=events)
    first = jc.simulate(net, 5, 2)
    with pytest.raises(jc.ModelError, match=r"from time 5\. .*StartAt\(\.\.\., 5\).*\.\.\., 0\)"):
        jc.simulate(net, 3, start=first)
    later = jc.simulate(net, [0, 1.1, 2], start=jc.StartAt(first, 5))
    assert (later["X"] == [10, 1011, 101_111]).all()
    with pytest.raises(jc.ModelError, match="from time 7"):
        jc.expectation(net, "X", 3, start=later)


@pytest.mark.release
def test_inputs_and_smooth_rates_go_on_from_a_law():
    light = jc.Input([0, 1, 3, 4], [2, 8, 0, 5])
    laws = ("0 -> X", "light + 1 + sin(time)"), ("X -> 0", "X")
    net = network({"X": 0}, {"light": 1}, *laws).with_inputs({"light": light})
    whole = jc.expectation(net, "X", [2, 3.5, 5], method="ode").value.values
    first = jc.simulate(net, 2, 20_000, seed=1)
    agrees(jc.expectation(net, "X", [0, 1.5, 3], start=jc.StartAt(first, 2), seed=1), whole, 0.02)


@pytest.mark.release
def test_a_law_from_a_schedule_asks_too_but_a_burn_in_does_not():
    births = jc.models.birth_death().with_values(birth=6, death=1)
    step = births.with_inputs({"birth": jc.Input([0, 1], [6, 12], "step")})
    law = jc.distribution(step, [0.5, 2], method="exact")
    with pytest.raises(jc.ModelError, match="from time 2"):
        jc.expectation(step, "X", 1, start=law.sel(time=2))
    for time in (0.5, 2):
        start = jc.StartAt(law.sel(time=time), time)
        later = jc.distribution(step, 3 - time, start=start, method="exact")
        agrees(
            later.probability_of("X <= 9"), stats.poisson.cdf(9, 12 - 6 * np.exp([-2, -3]).sum()), 1
        )
    burnt_in = jc.distribution(births, 40, method="exact")
    mean = jc.expectation(step, "X", 2, start=burnt_in, method="exact")
    assert float(mean) == pytest.approx(12 - 6 * np.exp(-1))


@pytest.mark.release
def test_a_parameter_that_an_event_has_set_goes_along():
    off = jc.Event("X >= 3", {"k": 0})
    net = network({"X": 0}, {"k": 5}, ("0 -> X", "k"), events=[off])
    assert (jc.simulate(net, 9, start=jc.simulate(net, 0.5, 50, seed=1), seed=1)["X"] == 3).all()
