"""Delayed reactions, and SBML's rules for delayed events."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import agrees, same_law, same_mean

import jaxctmc as jc
from jaxctmc import limits
from jaxctmc.ssa.queues import Pending, Queue


def delayed_birth(delay, k=6.0):
    return jc.Network({"X": 0}, {"k": k, "tau": 1.5}, [jc.Reaction("0 -> X", "k", delay=delay)])


FIXED = delayed_birth("tau")


def test_a_delayed_birth_is_poisson():
    counts = jc.simulate(FIXED, [1.5, 1.6, 5], 50_000, seed=1).counts.values[..., 0]
    assert not counts[:, 0].any()
    same_mean(counts[:, 1:], [0.6, 21])
    same_law(counts[:, 2], stats.poisson(21))
    assert np.array_equal(jc.simulate(FIXED, 5, 99, seed=1).counts.values[:, 0, 0], counts[:99, 2])


@pytest.mark.release
def test_its_gradient_is_never_partial_in_silence():
    with pytest.warns(jc.ResultWarning, match="by 'tau' is NaN: it sets the length of a delay"):
        found = jc.sensitivity(FIXED, "X", 5, paths=40_000, seed=2)
    assert abs(found.value[0] - 3.5) < 4.5 * found.stderr[0] < 0.2 and np.isnan(found.value[1])
    agrees(jc.sensitivity(FIXED, "X", 5, paths=100_000, allow_bias=True, seed=3), [3.5, -6], 0.01)


@pytest.mark.slow
def test_random_delays_overtake_each_other_and_have_a_score():
    def arrived(tau):  # By time 3, from the integral of the delay's distribution function.
        return 3 * stats.gamma(2, scale=tau).cdf(3) - 2 * tau * stats.gamma(3, scale=tau).cdf(3)

    net = delayed_birth("gamma(2, tau)")
    same_law(jc.simulate(net, 3, 30_000, seed=4).counts.values, stats.poisson(6 * arrived(1.5)))
    by_tau = 6 * (arrived(1.5001) - arrived(1.4999)) / 2e-4
    agrees(jc.sensitivity(net, "X", 3, paths=60_000, seed=5), [arrived(1.5), by_tau], 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["direct", "next-reaction"])
def test_what_is_consumed_leaves_at_once_and_a_catalyst_stays(method):
    convert = jc.Reaction("A + E -> E + B", rate=0.5, delay=2, burst=3)
    net = jc.Network({"A": 10, "E": 2, "B": 0}, reactions=[convert])
    counts = jc.simulate(net, [0.5, 2.5], 10_000, method=method, seed=6).counts.values
    same_mean(counts[:, 0, 0], 10 * np.exp(-0.5))
    assert (counts[..., 1] == 2).all() and not counts[:, 0, 2].any()
    assert np.array_equal(counts[:, 1, 2], 3 * (10 - counts[:, 0, 0]))


@pytest.mark.release
@pytest.mark.parametrize("rule", [{}, {"k": 0}])
def test_delays_beside_smooth_rates_flows_and_timed_events(rule):
    birth = jc.Reaction("0 -> X", propensity="k * (1 + sin(time))", delay=1.5)
    halving = jc.Event("time >= 3", {"k": "k / 2"})
    net = jc.Network({"X": 0}, {"k": 4}, [birth], [halving], rate_rules=rule)
    made = 4 * (3 + 1 - np.cos(3)) + 2 * (1.5 + np.cos(3) - np.cos(4.5))
    same_law(jc.simulate(net, 6, 50_000, seed=7).counts.values, stats.poisson(made))


@pytest.mark.release
def test_a_full_queue_grows_and_at_the_limit_raises(monkeypatch):
    busy = FIXED.with_values({"k": 1000})
    same_mean(jc.simulate(busy, 2, 300, seed=8).counts.values[:, 0, 0], 500)
    monkeypatch.setattr(limits, "UNDER_WAY", 2**12)
    with pytest.raises(jc.SimulationError, match="reaction '0 -> X' has more than 4,095 firings"):
        jc.simulate(FIXED.with_values({"k": 10_000}), 2, 2, seed=8)


def test_bad_delays():
    with pytest.raises(jc.SimulationError, match="delay of reaction '0 -> X' came out negative"):
        jc.simulate(FIXED.with_values({"tau": -1}), 1, 10)
    with pytest.raises(jc.ModelError, match="makes nothing"):
        jc.Network({"X": 1}, reactions=[jc.Reaction("X -> 0", 1, delay=1)])
    with pytest.raises(jc.ModelError, match="write each way"):
        jc.Reaction("X <-> 0", (1, 1), delay=1)
    with pytest.raises(jc.ModelError, match="does not apply to delays.*TimeAverage"):
        jc.stationary(FIXED, "X")
    with pytest.raises(jc.ModelError, match="does not apply to delays. Use 'classical'"):
        jc.distribution(FIXED, 1, method="conditional")


_after_jump = jax.jit(Queue.after_jump)


@jax.jit
def _pushed_and_popped(queue, delays, pops):
    queue = queue.pushed(delays >= 0, jnp.zeros(2), delays, (delays + 1,)).refreshed()
    return queue.popped(pops & (queue.pending.size > 0)), queue.pending.due, queue.first[1]


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@settings(max_examples=30)
@given(st.lists(st.tuples(*[st.integers(-5, 20)] * 2, *[st.booleans()] * 2), max_size=15))
def test_a_heap_gives_each_lane_its_earliest(platform, operations):
    store = (jnp.zeros((16, 2)),) * 2
    queue, lists = Queue(Pending.empty(jnp.zeros(2)), store, False, platform), ([], [])
    for operation in operations:
        delays, pops = np.array(operation[:2], float), np.array(operation[2:])
        queue, due, saved = _pushed_and_popped(queue, delays, pops)
        for lane, waiting in enumerate(lists):
            waiting += [delays[lane]] * int(delays[lane] >= 0)
            assert due[lane] == min(waiting, default=np.inf)
            if waiting and pops[lane]:
                assert saved[lane] == min(waiting) + 1
                waiting.remove(min(waiting))


@pytest.mark.slow
@pytest.mark.parametrize("slots", [16, 512], ids=["scanned", "heap"])
@settings(max_examples=30)
@given(st.lists(st.tuples(*[st.integers(-10, 20)] * 2), max_size=15))
@jax.enable_x64(True)
def test_a_reactions_queue_is_due_at_its_earliest(slots, operations):
    queue, lists = (
        Queue(Pending.empty(jnp.zeros(2)), (jnp.zeros((slots, 2)),), False, "cpu"),
        ([], []),
    )
    for delays in map(np.array, operations):
        arrives = (delays < 0) & (queue.pending.size > 0)
        queue = _after_jump(queue, delays >= 0, arrives, jnp.zeros(2), delays / 7)
        for lane, waiting in enumerate(lists):
            if delays[lane] >= 0:
                waiting.append(delays[lane] / 7)
            elif waiting:
                waiting.remove(min(waiting))
            assert queue.pending.due[lane] == min(waiting, default=np.inf)


@pytest.mark.release
def test_the_rules_of_sbml_for_delayed_events():
    def counting(name, trigger, **more):
        return jc.Event(trigger, {name: f"{name} + 1"}, **more)

    pulses = "time - floor(time) < 0.5"  # It rises at 0, 1, 2, ...
    events = [
        jc.Event("time >= 2", {"S": 7, "wait": 9}),
        jc.Event("time >= 1", {"Saved": "S"}, delay=2, values_from_trigger_time=True),
        jc.Event("time >= 1", {"Late": "S"}, delay=2),
        counting("Waited", "time >= 1", delay="wait"),  # The delay is fixed at the trigger.
        counting("Kept", pulses, delay=2.25),
        counting("Dropped", pulses, delay=1.25, persistent=False),  # Though true again by then.
        counting("InTime", pulses, delay=0.25, persistent=False),
        counting("NotAtZero", "time < 1", delay=1, initial_value=True),
        counting("Chained", "Late > 0", delay=1),
        jc.Event(
            pulses,
            {"Last": "time"},
            delay="3.5 - 1.1 * min(time, 3)",
            values_from_trigger_time=True,
        ),
        jc.Event("time >= 0.1", {"Order": "10 * Order + 1"}, priority=1, delay=0.2),
        jc.Event("time >= 0.3", {"Order": "10 * Order + 2"}, priority=2),
        jc.Event("time >= 0.2", {"Order": "10 * Order + 3"}, priority=3, delay=0.1),
    ]
    expected = {  # At the times 2.9, 3, 3.45 and 4.
        "Saved": [0, 1, 1, 1],
        "Late": [0, 7, 7, 7],
        "Waited": [0, 1, 1, 1],
        "Kept": [1, 1, 2, 2],
        "Dropped": [0, 0, 0, 0],
        "InTime": [3, 3, 4, 4],
        "NotAtZero": [0, 0, 0, 0],
        "Chained": [0, 0, 0, 1],
        "Last": [0, 0, 1, 0],  # Those of the times 3, 2, 1 and 0 run in this order.
        "Order": [321] * 4,
    }
    net = jc.Network(dict.fromkeys(expected, 0) | {"S": 1}, {"wait": 2}, events=events)
    counts = jc.simulate(net, [2.9, 3, 3.45, 4], 1, seed=1).counts[0]
    assert {name: counts.sel(species=name).values.tolist() for name in expected} == expected


@pytest.mark.slow
def test_a_dose_two_hours_after_a_count_crosses():
    net = jc.load(
        "J: => X; 3; K: Y => ; Y; X = 0; Y = 1; Dose = 0; Calm = 0; species Dose, Calm;"
        "E: at 2 after X >= 4: Dose = 1; F: at 1 after Y >= 1, t0=false, persistent=false: Calm = 1"
    )
    found = jc.expectation(net, ["Dose", "Calm"], 3.5, paths=40_000, seed=9)
    agrees(found, [stats.gamma(4, scale=1 / 3).cdf(1.5), np.exp(-1)], 0.01)
