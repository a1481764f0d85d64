"""`ode` and `lna` against closed forms: mass action, crossings, derivatives and priorities."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import network

import jaxctmc as jc

pytestmark = pytest.mark.filterwarnings("ignore:Counts are too low")
both = pytest.mark.parametrize("method", ["ode", "lna"])
WINDOW = "piecewise(v, A < high && A > low, 0)"


def close(found, exact, rtol=1e-6):
    exact = np.asarray(exact, float)
    np.testing.assert_allclose(found, exact, rtol=rtol, atol=rtol * 1e-3 * np.nanmax(np.abs(exact)))


def mean(net, of, time, method="ode"):
    return jc.expectation(net, of, time, method=method).value.values


def slope(net, of, time, wrt, method="ode"):
    return jc.sensitivity(net, of, time, wrt, method=method).value.values


def decay(law="0", events=(), **parameters):
    """A falls as 1e5 exp(-g t), and Y is made by the law."""
    reactions = ("A -> 0", "g * A"), ("0 -> Y", law)
    return network({"A": 1e5, "Y": 0}, {"g": 0.1, **parameters}, *reactions, events=events)


def counter(trigger, **parameters):
    return decay(events=[jc.Event(trigger, {"Y": "Y + 1"})], **parameters)


# Mass action


@both
@pytest.mark.parametrize(
    "law",
    [
        {"rate": "k"},
        {"propensity": "k * A * (A - 1)"},
        {"propensity": "(A - 1) * 2 * k * A / 2"},
        {"propensity": "k * A^2 - A * k"},
        {"propensity": "k * c^2 * (A / c) * (A / c - 1 / c)"},
        {"propensity": "k * A * max(A - 1, 0)"},
        {"propensity": "piecewise(k * A * (A - 1), A >= 2, 0)"},
        {"propensity": "piecewise(k * A * (A - 1), time < 9, 0)"},
        {"propensity": lambda x, p: p["k"] * x["A"] * (x["A"] - 1)},
    ],
)
def test_mass_action_has_its_macroscopic_limit(law, method):
    net = jc.Network({"A": 10, "B": 0}, {"k": 1, "c": 7}, [jc.Reaction("2 A -> B", **law)])
    close(mean(net, ["A", "B"], 5, method), [10 / 101, 500 / 101])
    close(slope(net, "A", 5, ["k", "A"], method), [-1000 / 101**2, 1 / 101**2])


def test_so_it_has_with_three_reactants_a_catalyst_or_less_than_one_molecule():
    reactions = [jc.Reaction("3 A + E -> E", 0.5), jc.Reaction("2 C -> B", 1)]
    net = jc.Network({"A": 2, "E": 3, "C": 1, "B": 0}, {}, reactions)
    close(mean(net, ["A", "B"], 2), [(1 / 4 + 18) ** -0.5, 0.4])


@pytest.mark.parametrize(
    ("law", "rate"),
    [
        ("A^2", 100),
        ("A * (A - 2)", 80),
        ("A * (A - 1) + 1", 91),
        ("A * (A - 1) / (1 + A / 1e12)", 90),
        ("A * (A - 1) * (A > 5)", 90),
        ("min(A * (A - 1), 1e30)", 90),
    ],
)
def test_any_other_law_stays_as_written(law, rate):
    close(mean(network({"A": 10, "B": 0}, {}, ("2 A -> 2 A + B", law)), "B", 1), rate)


def test_the_linear_noise_of_dimerisation():
    """At rest, 0 -> A at b and 2 A -> 0 at k give A = sqrt(b / 2k), with 3/4 of it as variance."""
    net = jc.Network({"A": 0}, {"b": 50}, [jc.Reaction("0 -> A", "b"), jc.Reaction("2 A -> 0", 1)])
    close(mean(net, ["A", jc.Variance("A")], 9, "lna"), [5, 3.75])
    close(slope(net, ["A", jc.Variance("A")], 9, "b", "lna"), [0.05, 0.0375])


# Crossings


@both
@pytest.mark.parametrize(
    ("trigger", "firings"),
    [
        ("sin(2 * pi * time / 24) > 0.95", 10),
        ("sin(2 * pi * time / 24) > 1 - 1e-12", 10),
        ("sin(2 * pi * time / 24) > 1", 0),
        ("sin(time) + cos(time) > sqrt(2) - 1e-10", 39),
        ("time^2 > 25 && time^2 < 26", 1),
        ("time^2 > 25 && time^2 < 25 + 1e-11", 1),
        ("time * time - 200 * time + 1e4 < 1e-8", 1),
        ("time^2 * exp(-((time - 150) / 1e-5)^2) > 1", 1),
        ("floor(sqrt(time) * 3) == 20", 1),
        ("tan(time / 200) > 1 && tan(time / 200) < 1.000001", 1),
    ],
)
def test_a_trigger_on_time_fires_in_each_window(trigger, firings, method):
    net = jc.Network({"Y": 0}, events=[jc.Event(trigger, {"Y": "Y + 1"})])
    assert mean(net, "Y", 240, method) == firings


@pytest.mark.parametrize(
    "trigger",
    ["A < 50000 && A > 49999.999", "A == 50000", "abs(A - 50000) < 1e-3", "(A - 50000)^2 < 1e-6"],
)
def test_so_does_a_trigger_on_a_count(trigger):
    assert mean(counter(trigger), "Y", 10) == 1


def test_a_conserved_total_does_not_flicker_at_its_threshold():
    events = [jc.Event("A + B >= 100", {"Y": "Y + 1"})]
    reactions = ("A -> B", "0.3 * A"), ("B -> A", "(1 + sin(time)) * B")
    net = network({"A": 70, "B": 30, "Y": 0}, {}, *reactions, events=events)
    assert mean(net, "Y", 30) == 1


@pytest.mark.slow
@both
@pytest.mark.parametrize(
    ("law", "made"),
    [
        ("piecewise(1e4, A < 50000 && A > 49500, 0)", 1e5 * np.log(50000 / 49500)),
        (lambda x, p: jnp.where(abs(x["A"] - 49750) < 250, 1e4, 0), 1e5 * np.log(50000 / 49500)),
        ("1e4 * (floor(A / 1e4) == 4)", 1e5 * np.log(5 / 4)),
        ("1e6 * max(0, 1 - abs(A - 50000))", 200),
        ("1e4 * (time^2 > 25) * (time^2 < 26)", 1e4 * (26**0.5 - 5)),
        ("piecewise(sqrt(A / 50000 - 1), A > 50000, 0)", 20 - 5 * np.pi),
    ],
)
def test_a_rate_acts_in_its_window(law, made, method):
    close(mean(decay(law), "Y", 10, method), made)


@settings(max_examples=6)
@given(st.floats(40_000, 99_000), st.floats(-7, -2))
def test_however_narrow_it_is(low, exponent):
    high = low * (1 + 10**exponent)
    net, duration = decay(WINDOW, v=1e4, low=low, high=high), 10 * np.log(high / low)
    found = mean(net, ["Y", jc.Integral("3 * (A < high) * (A > low)")], 10)
    close(found, [1e4 * duration, 3 * duration], 1e-4)


def test_the_time_spent_in_a_window_adds_to_the_linear_noise():
    """It is a sum of waits of mean 1 / (g A), whose variances add up."""
    net = decay(WINDOW, v=1e4, low=49500, high=50000)
    made, spread = 1e5 * np.log(50000 / 49500), 1e10 * (1 / 49500 - 1 / 50000)
    close(mean(net, jc.Variance("Y"), 10, "lna"), made + spread)
    exact = [(made + 2 * spread) / 1e4, -(made + 2 * spread) / 0.1, -1e5 / 49500 - 1e10 / 49500**2]
    found = slope(net, jc.Variance("Y"), 10, ["v", "g", "low"], "lna")
    np.testing.assert_allclose(found, exact, 1e-5)


def test_a_count_that_sticks_to_a_threshold_is_refused():
    net = network({"X": 0}, {}, ("0 -> X", "1e4 * (X < 5000)"), ("X -> 0", "X"))
    with pytest.raises(jc.SimulationError, match="threshold of 'X < 5000'.*'tau-leap'"):
        mean(net, "X", 5)


# Derivatives


@both
@pytest.mark.parametrize("start", [0, 1000])
@pytest.mark.parametrize("b", [0, 1e-30, 1e-9, 1e9])
def test_a_derivative_is_exact_at_any_size_of_its_parameter(b, start, method):
    net = network({"M": start}, {"b": b}, ("0 -> M", "b + 1000"), ("M -> 0", "M"))
    of = ["M", jc.Variance("M")] if method == "lna" else ["M"]
    close(slope(net, of, 5, "b", method), 1 - np.exp(-5), 1e-7)


@both
def test_by_an_initial_count_that_is_small_beside_the_rest(method):
    net = network({"M": "2 * n", "P": 0}, {"n": 1}, ("0 -> M", "1e12"), ("M -> P", "M"))
    close(slope(net, "M", 5, ["n", "M", "P"], method), np.exp(-5) * np.array([2, 1, 0]))


def test_by_the_parameters_of_draws():
    division = jc.Event("time >= when", {"X": "binomial(X, p)"})
    births = [jc.Reaction("0 -> X", "k", burst="geometric(b)")]
    values = {"m": 8, "k": 3, "b": 4, "p": 0.25, "when": 1}
    net = jc.Network({"X": "poisson(m)"}, values, births, [division])

    def variance(m, k, b, p, when):
        noise = k * b * (1 + 2 * b)
        return p**2 * (m + noise * when) + p * (1 - p) * (m + k * b * when) + noise * (2 - when)

    at = np.array([*values.values()])
    exact = [variance(*(at + 1e-20j * unit)).imag * 1e20 for unit in np.eye(5)]
    close(slope(net, jc.Variance("X"), 2, None, "lna"), exact)


@both
def test_by_thresholds_in_a_rate(method):
    net = decay(WINDOW, v=1e4, low=49500, high=50000)
    duration = 10 * np.log(50000 / 49500)
    found = slope(net, "Y", 10, ["v", "g", "low", "high"], method)
    np.testing.assert_allclose(found, [duration, -1e5 * duration, -1e5 / 49500, 2], 1e-6)
    before_the_end = slope(net, "Y", 7, "A", method)
    close(before_the_end, -1)


@pytest.mark.slow
@both
@pytest.mark.parametrize(
    ("trigger", "when", "lateness"),
    [
        ("time >= p", 2, 1),
        ("time >= 2 + p", 0, 1),
        ("time >= 2 + p", 1e-12, 1),
        ("time * p > 8", 4, -0.5),
        ("time^2 > p", 4, 0.25),
        ("floor(time / p) == 1", 2, 1),
    ],
)
def test_by_the_time_of_a_dose_that_ties_with_another(trigger, when, lateness, method):
    doses = [jc.Event(trigger, {"X": "X + 30"}), jc.Event("time >= 2", {"X": "X + 5"})]
    net = network({"X": 0}, {"p": when}, ("X -> 0", "X"), events=doses)
    left = np.exp(-1)
    close(slope(net, ["X", jc.Integral("X")], 3, "p", method) / lateness, [30 * left, -30 * left])
    if method == "lna":
        close(slope(net, jc.Variance("X"), 3, "p", method) / lateness, 30 * left * (1 - 2 * left))


def test_through_a_delay_and_many_resets():
    """X grows at k, and is halved `wait` after it reaches `level`."""
    halving = jc.Event("X >= level", {"X": "floor(X / 2)"}, delay="wait")
    values = {"k": 1e9, "level": 2e9, "wait": 0}
    net = network({"X": 0}, values, ("0 -> X", "k"), events=[halving])
    close(slope(net, "X", 5.5, None) * [1, 1, 1e-9], [5.5, -2, -2])


def test_by_the_height_of_a_pulse_that_is_absent():
    net = network({"X": 0}, {"a": 0}, ("0 -> X", "1 + a * exp(-((time - 700) / 0.01)^2)"))
    close(slope(net, "X", 1000, "a"), 0.01 * np.pi**0.5)


def test_at_a_count_that_stays_at_zero():
    reactions = ("0 -> X", "b"), ("0 -> Y", "max(X, 0)"), ("0 -> Z", "X^n")
    net = network({"X": 0, "Y": 0, "Z": 0}, {"b": 0, "n": 1}, *reactions)
    close(slope(net, ["Y", "Z"], 2, "b"), [2, 2])


@both
def test_in_a_stiff_network(method):
    reactions = ("A -> B", "k * A"), ("B -> A", "k * B"), ("B -> 0", "g * B")
    net = network({"A": 1e6, "B": 0}, {"k": 1e8, "g": 0.2}, *reactions)
    found = slope(net, "A + B", 10, ["g", "k"], method)
    close(found, [-5e6 * np.exp(-1), 0])


@both
@pytest.mark.parametrize(("change", "later"), [({"Y": "Y + 30"}, 0), ({"v": 5}, -5)])
def test_there_is_none_by_the_time_of_an_event_at_an_output(change, later, method):
    net = decay("v", [jc.Event("time >= p", change)], p=2, v=0)
    with pytest.warns(jc.ResultWarning, match="by 'p' is NaN.*jump or a kink"):
        found = slope(net, "Y", [1, 2, 3], "p", method)
    np.testing.assert_allclose(found, [0, np.nan, later], atol=1e-9)


# Priorities


def racing(*assignments, priorities):
    events = [
        jc.Event("time >= 1", change, priority=priority, name=f"e{i}")
        for i, (change, priority) in enumerate(zip(assignments, priorities, strict=True))
    ]
    return jc.Network(dict.fromkeys(sorted({s for a in assignments for s in a}), 1), events=events)


@both
def test_priorities_that_tie_are_refused_where_the_order_matters(method):
    with pytest.raises(jc.ModelError, match="'e0' and 'e1' have the same priority.*'direct'"):
        mean(racing({"X": "2 * X"}, {"X": "X + 3"}, priorities=[1, "X"]), "X", 2, method)
    assert mean(racing({"X": "2 * X"}, {"X": "X + 3"}, priorities=[1, 2]), "X", 2, method) == 8
    assert mean(racing({"X": "X + 2"}, {"X": "X + 3"}, priorities=[1, 1]), "X", 2, method) == 6
    apart = racing(*({f"X{i}": i} for i in range(30)), priorities=[1] * 30)
    assert mean(apart, "X29", 2, method) == 29


def test_events_without_priorities_run_in_their_order_whichever_was_triggered_first():
    events = [
        jc.Event("time >= 2", {"X": "2 * X"}, delay=1),
        jc.Event("time >= 1", {"X": "X + 3"}, delay=2),
    ]
    assert mean(jc.Network({"X": 1}, events=events), "X", 4) == 5
