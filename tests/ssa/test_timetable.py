"""Timed events in tables against the same events written out, and against exact values."""

from unittest import mock

import numpy as np
import pytest
from support import agrees, for_release, network

import jaxctmc as jc
from jaxctmc.api.request import Request


def dosed(events, **parameters):
    reactions = ("0 -> X", "b"), ("X -> 0", "d * X")
    return network({"X": 0, "Y": 3}, {"b": 4, "d": 0.5} | parameters, *reactions, events=events)


def triggers(net, **request):
    return len(Request(net, "X", 1, **request).problem.system().triggers)


def written_out():
    return mock.patch("jaxctmc.system.lowering.tracks_of", return_value=())


def mixed():
    """Out of order, with ties, several forms and targets, and events that set others off.

    Windows end where other events run: written out, an end is a pause, which moves the stream on.
    """
    times = [3, 1, 2, 4, 5]
    return dosed(
        [
            jc.Event("time >= 2", {"Y": "2 * Y"}),
            *(jc.Event(f"time >= {t}", {"X": f"X + {t} * dose", "Y": "Y + 1"}) for t in times),
            jc.Event("X > 14", {"X": 1, "b": "b / 2"}),
            *(jc.Event(f"{t} * gap <= time", {"Y": "X + Y"} if t % 2 else {"b": t}) for t in times),
            *(jc.Event(f"time > {t}", {"X": f"floor(X / {t} + time)"}) for t in times[:4]),
            *(
                jc.Event(f"time < {min(t + 1, 5)} && time > {t - 0.7}", {"X": "X + 1"})
                for t in times
            ),
            jc.Event("4.5 <= time <= 4", {"X": 100}),
            jc.Event("time >= 0", {"X": 5}),
        ],
        dose=2,
        gap=1,
    )


@pytest.mark.release
@pytest.mark.parametrize(
    "over", [for_release(None), {"dose": [1, 3], "gap": [1, 0.9]}], ids=["one", "swept"]
)
def test_tables_give_the_paths_of_the_events_written_out(over):
    times = [0, 1, 2, 2.5, 3, 5, 6]
    assert triggers(mixed()) <= 9
    tabled = jc.simulate(mixed(), times, 300, seed=1, over=over)
    with written_out():
        assert triggers(mixed()) == 23
        assert jc.simulate(mixed(), times, 300, seed=1, over=over).data.identical(tabled.data)


@pytest.mark.slow
def test_a_thousand_doses_are_one_event_and_each_runs_once():
    doses = [jc.Event(f"time == {(i + 1) / 100}", {"Y": f"Y + {i % 9}"}) for i in range(1000)]
    net = dosed(doses)
    assert triggers(net) == 1
    counts = jc.simulate(net, [0.1, 4.995, 10, 11], 5, seed=1).counts.sel(species="Y")
    given = 3 + np.cumsum(np.arange(1000) % 9)
    assert (counts == given[[9, 498, 999, 999]]).all()


def test_times_whose_order_may_change_are_not_tabled():
    net = dosed(
        [jc.Event(f"time >= t{i}", {"Y": "Y + 1"}) for i in range(4)], t0=1, t1=2, t2=3, t3=4
    )
    assert triggers(net) == triggers(net, over={"t0": [0.5, 1.5]}) == triggers(net, wrt="b") == 1
    assert triggers(net, over={"t0": [1, 2.5]}) == triggers(net, wrt="t0") == 4
    assert triggers(net.with_values({"t0": 2 * (1 + 1e-15)})) == 4


@pytest.mark.release
@pytest.mark.parametrize(
    "method",
    ["clr", *(pytest.param(m, marks=pytest.mark.release) for m in ("cfd", "guided", "exact"))],
)
def test_the_gradient_by_what_a_table_assigns(method):
    net = dosed([jc.Event(f"time >= {i}", {"b": f"{i} * u"}) for i in range(1, 7)], u=2)
    assert triggers(net, wrt="u") == 1
    starts = np.arange(1, 7)
    exact = (starts * (np.exp(-0.5 * (6 - starts)) - np.exp(-0.5 * (7 - starts)))).sum() / 0.5
    agrees(jc.sensitivity(net, "X", 7, "u", method=method, paths=40_000, seed=1), exact, 0.03)


@pytest.mark.release
def test_a_bad_assignment_names_its_table_and_time():
    net = dosed([jc.Event(f"time >= {i}", {"Y": "Y - 1"}, name=f"take{i}") for i in range(1, 7)])
    with pytest.raises(jc.SimulationError, match="'take1 ... take6' set 'Y' to .* -1 at time 4"):
        jc.simulate(net, 10, 2, seed=1)
