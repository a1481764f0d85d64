import numpy as np
import pytest
from support import agrees, network, same_mean, shared

import jaxctmc as jc


def ticking(*events, **parameters):
    return network({"X": 0, "Y": 0}, parameters, ("0 -> Y", 1), events=events)


def xs(net, times, **more):
    return jc.simulate(net, times, 200, seed=1, **more).counts.sel(species="X").values


@pytest.mark.slow
def test_the_instant_of_a_trigger():
    net = ticking(
        *(
            jc.Event(f"time {test} 2", {"X": f"X + {n}"})
            for test, n in ((">=", 1), (">", 10), ("==", 100))
        )
    )
    assert (xs(net, [1.999, 2, 2.001]) == [0, 101, 111]).all()


@pytest.mark.release
@pytest.mark.parametrize(
    ("trigger", "firings"),
    [
        ("time > 0 && time % 0.1 == 0", [3, 10, 100]),
        ("time > 0 && floor(time / 0.1) == time / 0.1", [3, 10, 100]),
        ("time > 0 && (time + 1000.3) % 0.7 <= 0", [0, 1, 14]),
        ("49 * time == 1", [1, 1, 1]),
        ("time / 3 + 0.7 != 0.8", [1, 2, 2]),
        ("time >= 3 * 0.1 && time <= 0.3", [1, 1, 1]),
        ("time > 0.3", [0, 1, 1]),
    ],
)
def test_trigger_times_do_not_hang_on_rounding(trigger, firings):
    assert (xs(ticking(jc.Event(trigger, {"X": "X + 1"})), [0.3, 1.05, 10.05]) == firings).all()


@pytest.mark.release
def test_an_assignment_reads_the_instant_of_its_trigger():
    net = ticking(jc.Event("time % 0.1 == 0", {"X": "floor(time / 0.1)"}))
    assert (xs(net, np.arange(60) / 10 + 0.05) == np.arange(60)).all()


def flickering(flickers, **settings):
    """Events of higher priority raise and lower a flag, all in one instant, and count the rises in
    n.
    """
    return ticking(
        jc.Event(
            f"time >= 1 && flag == 0 && n < {flickers}", {"flag": 1, "n": "n + 1"}, priority=3
        ),
        jc.Event("flag == 1", {"flag": 0}, priority=2),
        jc.Event("flag == 1", {"X": "10 * X + n"}, priority=1, **settings),
        flag=0,
        n=0,
    )


@pytest.mark.release
@pytest.mark.parametrize(
    ("settings", "x"),
    [({}, 333), ({"values_from_trigger_time": True}, 3), ({"persistent": False}, 0)],
    ids=str,
)
def test_an_event_runs_once_for_each_triggering(settings, x):
    assert (xs(flickering(3, **settings), 1) == x).all()


@pytest.mark.release
def test_each_triggering_keeps_its_values():
    events = [
        jc.Event("time >= 1 && flag == 0 && n < 3", {"flag": 1, "n": "n + 1"}, priority=4),
        jc.Event("flag == 1", {"flag": 0}, priority=3),
        jc.Event("digit > 0", {"X": "10 * X + digit", "digit": 0}, priority=2),
        jc.Event("flag == 1", {"digit": "n"}, priority=1, values_from_trigger_time=True),
    ]
    assert (xs(ticking(*events, flag=0, n=0, digit=0), 1) == 123).all()
    with pytest.raises(jc.SimulationError, match="triggered more than 8 times"):
        xs(flickering(9, values_from_trigger_time=True), 1)


def test_initial_value_and_periodic_doses():
    net = ticking(
        jc.Event("time >= 0", {"X": "X + 1"}),
        jc.Event("time >= 0", {"X": "X + 1000"}, initial_value=True),
        jc.Event("time >= due", {"X": "X + 10", "due": "time + 0.1"}),
        due=0.1,
    )
    assert (xs(net, [0, 1.05]) == [1, 101]).all()


@pytest.mark.slow
def test_priorities_persistence_and_the_time_of_values():
    net = ticking(
        jc.Event("time >= 1", {"X": "3 * X"}, priority=1),
        jc.Event("time >= 1", {"X": "X + 2"}, priority=3),
        jc.Event("time >= 1 && X == 0", {"X": 99}, priority=2, persistent=False),
        jc.Event("time >= 2", {"X": 50}, priority=2),
        jc.Event("time >= 2", {"X": "X + 1"}, priority=1, values_from_trigger_time=True),
        jc.Event("time >= 3", {"X": 2}, priority=1),
        jc.Event("time >= 3", {"X": 1}, priority=1),
    )
    x = xs(net, [1, 2, 3])
    assert (x[:, :2] == [6, 7]).all()
    same_mean(x[:, 2], 1.5)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["direct", "next-reaction", "rejection"])
def test_state_triggers_fire_each_time(method):
    net = ticking(jc.Event("Y >= 3", {"Y": 0, "X": "X + 1"}))
    counts = jc.simulate(net, [10], 50_000, seed=1, method=method).counts.values[:, 0]
    assert counts[:, 1].max() == 2
    same_mean(counts @ [3, 1], 10)


@pytest.mark.release
@pytest.mark.parametrize("method", ["direct", "next-reaction", "rejection"])
def test_periodic_rates_across_silent_spells(method):
    net = network(
        {"X": 0},
        {},
        ("0 -> X", "piecewise(5, time % 3 < 1, 0) + floor(time / 4) * (abs(time - 5) < 0.5)"),
    )
    sparse, dense = (
        jc.simulate(net, t, 40_000, seed=1, method=method).counts.values[..., 0]
        for t in ([1, 3, 6.5], np.arange(0, 7, 0.5))
    )
    same_mean(sparse, [5, 5, 13.5])
    assert (sparse[:, 0] == sparse[:, 1]).all() and (sparse == dense[:, [2, 6, 13]]).all()


@pytest.mark.release
@pytest.mark.parametrize("method", ["clr", "hybrid"])
def test_gradients_pass_through_assigned_parameters(method):
    events = [jc.Event("time >= when", {"k": "2 * k + extra", "X": "X + dose"})]
    net = network(
        {"X": 0}, {"k": 3, "extra": 1, "when": 1, "dose": 5}, ("0 -> X", "k"), events=events
    )
    with pytest.warns(jc.ResultWarning) as caught:
        result = jc.sensitivity(net, "X", 3, method=method, paths=200_000, seed=1)
    assert ["trigger" in str(caught[0].message), "assigns" in str(caught[1].message)] == [
        True,
        True,
    ]
    assert np.isnan(result.value[2:]).all()
    agrees(result.data.isel(parameter=[0, 1]), [5, 2], 0.02)


@pytest.mark.release
def test_differences_serve_times_and_doses():
    events = [jc.Event("time >= when", {"k": "2 * k + 1", "X": "X + dose"})]
    net = network({"X": 0}, {"k": 3, "when": 1, "dose": 5}, ("0 -> X", "k"), events=events)
    agrees(jc.sensitivity(net, "X", 3, method="cfd", paths=100_000, seed=1), [5, -4, 1], 0.02)


@pytest.mark.slow
def test_events_that_go_wrong():
    with pytest.raises(jc.SimulationError, match="each other off"):
        xs(ticking(jc.Event("X == 0", {"X": 1}), jc.Event("X == 1", {"X": 0})), 1)
    for dose, message in ((0.5, "not whole"), (-1, "negative")):
        with pytest.raises(jc.SimulationError, match=f"'X'.*{message}"):
            xs(ticking(jc.Event("time > 1", {"X": "dose"}), dose=dose), 2)


@pytest.mark.release
def test_irradiation_damages_dna_only_after_it_starts():
    run = jc.simulate(jc.load(shared("models/p53_atm.xml")), [3600, 3660], 128, seed=1)
    damage = run.counts.sel(species="damDNA").values
    assert not damage[:, 0].any() and run.derived.sel(quantity="totp53").min() > 0
    same_mean(damage[:, 1], 0.08 * 25 * (1 - np.exp(-2e-5 * 60)) / 2e-5)
