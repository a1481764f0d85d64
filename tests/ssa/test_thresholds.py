"""Events on counts in tables, against the rate equations' own events and against exact values."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import agrees, for_release, network

import jaxctmc as jc
from jaxctmc import limits
from jaxctmc.api.request import Request

VISITS = 6
TESTS = "X >= {}", "{} < X", "X + W <= {}", "X < {}", "X == {}"


def triggers(net, **request):
    return len(Request(net, "X", 1, **request).problem.system().triggers)


def visiting(seed, tests):
    """Timed events move X. Y tells which events ran, in which order, and what they read."""
    random, events = np.random.default_rng(seed), []
    for test in tests:
        flags = ("initial_value", "persistent", "values_from_trigger_time")
        flags = {flag: bool(random.integers(2)) for flag in flags}
        levels = np.sort(random.integers(0, 12, 6))
        for level in (levels, levels[::-1], random.permutation(levels))[random.integers(3)]:
            assigned = {"Y": f"rem(3 * Y + X + {len(events)}, 1009)"}
            if not any("X" in event.assignments for event in events) and level > 6:
                assigned["X"] = "floor(X / 2)"
            events.append(jc.Event(test.format(level), assigned, **flags))
    events.insert(3, jc.Event("X > 4 && W < 1", {"Y": "Y + 1"}))
    events += [jc.Event(f"time >= {t + 1}", {"X": f"x{t}"}) for t in range(VISITS)]
    values = {f"x{t}": 1 for t in range(VISITS)}
    return network({"X": 5, "Y": 0, "W": 0, "Z": 0}, values, ("0 -> Z", "1"), events=events)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "tests"),
    [(0, TESTS[2::2]), *(for_release(seed, (TESTS * 2)[seed % 5 :][:2]) for seed in range(1, 11))],
)
@settings(max_examples=15)
@given(st.lists(st.integers(0, 13), min_size=VISITS, max_size=VISITS))
def test_tables_run_the_events_that_the_rate_equations_run(seed, tests, visits):
    net = visiting(seed, tests).with_values({f"x{t}": x for t, x in enumerate(visits)})
    assert triggers(net) == len(tests) + 2
    times = np.arange(VISITS + 1) + 0.5
    found = jc.simulate(net, times, 2, seed=1).counts.sel(species=["X", "Y"])
    expected = jc.simulate(net, times, method="ode").counts.sel(species=["X", "Y"])
    assert np.allclose(found, expected.values)


def counted(events, start=0, added=lambda i: 1):
    events = [jc.Event(f"X >= {i}", {"Y": f"Y + c * {added(i)}"}) for i in range(1, events + 1)]
    return network({"X": start, "Y": 0}, {"b": 20, "c": 1}, ("0 -> X", "b"), events=events)


@pytest.mark.slow
def test_over_a_thousand_events_are_one_and_each_runs_once():
    net = counted(1200, start=1100, added=lambda i: i)
    assert triggers(net) == 1
    counts = jc.simulate(net, [0, 2, 10], 20, seed=1).counts
    passed = np.minimum(counts.sel(species="X"), 1200)
    assert (counts.sel(species="Y") == passed * (passed + 1) / 2).all()


@pytest.mark.release
@pytest.mark.parametrize("method", ["clr", "cfd", "hybrid"])
def test_a_gradient_through_a_table(method):
    found = jc.sensitivity(counted(20), "Y", 1, ["b"], method=method, paths=20_000, seed=1)
    agrees(found, stats.poisson.cdf(19, 20), 0.03)


@pytest.mark.release
@pytest.mark.parametrize("method", ["next-reaction", "rejection", "tau-leap"])
def test_other_steppers_read_tables(method):
    counts = jc.simulate(counted(20), [0.5, 1], 50, method=method, seed=1).counts
    assert (counts.sel(species="Y") == np.minimum(counts.sel(species="X"), 20)).all()


@pytest.mark.release
def test_the_error_allows_for_an_event_of_a_table_that_no_path_has_reached():
    net = counted(60, added=lambda i: 1e5 if i == 37 else 0)
    with pytest.warns(jc.ResultWarning, match="Too few samples"):
        found = jc.expectation(net, "Y + X", 1, paths=500, seed=1)
    assert abs(found.value - 20 - 1e5 * stats.poisson.sf(36, 20)) < 2 * found.stderr


def test_thresholds_whose_order_may_change_are_not_tabled():
    events = [jc.Event(f"X >= c{i}", {"X": 0}) for i in range(4)]
    net = network({"X": 0}, {f"c{i}": i + 5 for i in range(4)}, ("0 -> X", "1"), events=events)
    assert triggers(net) == triggers(net, over={"c3": [8, 9]}) == 1
    assert triggers(net, over={"c3": [8, 1]}) == triggers(net, wrt=["c1"]) == 4


def test_too_many_events_outside_tables_are_refused():
    count = limits.COMPILED_EVENTS + 1
    events = [jc.Event(f"X >= {i} && Y < {i}", {"Y": "Y + 1"}) for i in range(count)]
    with pytest.raises(jc.ModelError, match=f"{count} events.*limit"):
        jc.simulate(network({"X": 0, "Y": 0}, {}, ("0 -> X", "1"), events=events), 1, 1)
