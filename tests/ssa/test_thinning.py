"""Rates that vary smoothly with time, and inputs from tables."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from support import agrees, for_release, network, same_law, same_mean, slopes

import jaxctmc as jc
from jaxctmc.ssa import streams, thinning
from jaxctmc.symbolic.evaluate import evaluate
from jaxctmc.symbolic.expression import TIME_NAME, fold, rebuild, sym
from jaxctmc.symbolic.intervals import WINDOW_END, Interval, bounds_in_window
from jaxctmc.system.lowering import lower

CYCLING = network(
    {"X": 0},
    {"k": 20, "a": 0.8, "w": 2, "g": 1},
    ("0 -> X", "k * (1 + a * sin(w * time))"),
    ("X -> 0", "g * X"),
)
BIRTHS = {  # Each with the times of its features, for the quadrature.
    "5e3 * exp(-((time - 7.3) / 1e-3)^2)": [7.29, 7.3, 7.31],
    "piecewise(100, sin(3 * time) > 0.999, 0)": [
        (np.pi / 2 + side * np.arccos(0.999) + 2 * np.pi * n) / 3
        for n in range(5)
        for side in (-1, 1)
    ],
    "1e-9 + time^n / (5^n + time^n)": [],
    "abs(cos(time))^1.5 * sqrt(10 - time) / (2 + sin(time^2))": [],
    "tan(time / 7)": [],  # It has no bound, so it is integrated.
}


def cycling_mean(k, a, w, g, t=10):
    wave = (g * np.sin(w * t) - w * np.cos(w * t) + w * np.exp(-g * t)) / (g * g + w * w)
    return k * (1 - np.exp(-g * t)) / g + k * a * wave


def formula(text):
    return jc.Network({"X": 0})._definition.model.expression(text, "a test")


def test_a_periodic_birth_rate_gives_its_poisson_law():
    assert cycling_mean(20, 0.8, 2, 1) == pytest.approx(20.30908, abs=1e-5)
    counts = jc.simulate(CYCLING, [0.7, 10], 100_000, seed=1).counts.values[..., 0]
    for column, t in zip(counts.T, (0.7, 10), strict=True):
        same_mean(column, cycling_mean(20, 0.8, 2, 1, t))
        same_law(column, stats.poisson(cycling_mean(20, 0.8, 2, 1, t)))


def test_a_path_does_not_depend_on_the_grid():
    sparse, dense = (jc.simulate(CYCLING, t, 50, seed=2) for t in (10, np.linspace(0, 10, 77)))
    assert np.array_equal(sparse.counts.values[:, -1], dense.counts.values[:, -1])


@pytest.mark.release
@pytest.mark.parametrize("method", [for_release("guided"), "clr"])
def test_gradients_by_the_wave_and_the_rates(method):
    found = jc.sensitivity(CYCLING, "X", 10, method=method, paths=60_000, seed=3)
    agrees(found, slopes(cycling_mean, [20, 0.8, 2, 1]), 0.001 if method == "guided" else 0.02)


@pytest.mark.release
def test_pulses_thresholds_and_steep_laws():
    names = [f"X{i}" for i in range(len(BIRTHS))]
    for chosen in (slice(-1), slice(None)):  # By thinning, and then by integrating.
        laws = list(BIRTHS)[chosen]
        births = [(f"0 -> {name}", law) for name, law in zip(names, laws, strict=False)]
        net = network(dict.fromkeys(names[chosen], 0), {"n": 12}, *births)
        exact = []
        for law in laws:
            rate = formula(law.replace("^n", "^12"))
            value = lambda t, rate=rate: evaluate([rate], {TIME_NAME: t})[0]  # noqa: E731
            exact.append(integrate.quad(value, 0, 10, points=BIRTHS[law] or None, limit=500)[0])
        same_mean(jc.simulate(net, 10, 10_000, seed=4).counts.values[:, 0], exact)


def test_a_rate_that_turns_negative_is_named_but_not_before_it_does():
    net = CYCLING.with_values({"a": 1.2})
    assert jc.simulate(net, 2, 200, seed=1).jumps
    with pytest.raises(jc.SimulationError, match=r"reaction '0 -> X' is -.* at time 2\."):
        jc.simulate(net, 3, 200, seed=1)


@pytest.mark.slow
def test_a_broken_bound_is_an_error(monkeypatch):
    monkeypatch.setattr(thinning, "bounds_in_window", lambda rate: Interval(rate, rate))
    with pytest.raises(jc.SimulationError, match="passed the bound"):
        jc.simulate(network({"Y": 0}, {}, ("0 -> Y", "1 + time")), 5, 10, seed=1)


_FORMULAS = st.recursive(
    st.sampled_from(["time", "(time - 2)", "3", "-0.5"]),
    lambda inner: st.one_of(
        st.builds("{}({})".format, st.sampled_from(["sin", "cos", "abs", "tanh", "sqrt"]), inner),
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*/"), inner),
        st.builds("({})^{}".format, inner, st.sampled_from(["2", "3", "1.5", "(-1)", "(-2)"])),
        st.builds("piecewise({}, {} > {}, {})".format, inner, inner, inner, inner),
        st.builds("max({}, floor({}))".format, inner, inner),
    ),
    max_leaves=6,
)


@given(_FORMULAS, st.floats(0, 5), st.floats(1e-3, 3))
def test_no_value_in_a_window_passes_its_bound(text, start, length):
    rate = formula(text)
    (highest,) = fold(
        [bounds_in_window(rate).high], lambda n, a: sym("end") if n is WINDOW_END else rebuild(n, a)
    )
    (bound,) = evaluate([highest], {TIME_NAME: start, "end": start + length})
    (values,) = evaluate([rate], {TIME_NAME: np.linspace(start, start + length, 101)})
    assert not np.any(np.isfinite(values) & (values > bound + 1e-9 * (1 + abs(bound))))


@pytest.mark.parametrize("quarter_turns", [0, 1])
def test_the_fast_sine(quarter_turns):
    angles = np.random.default_rng(0).normal(size=10_000) * np.logspace(-3, 7, 10_000)
    with jax.enable_x64(True):
        found = np.asarray(streams.sine(jax.numpy.asarray(angles), quarter_turns, "cpu"))
    assert np.abs(found - (np.cos if quarter_turns else np.sin)(angles)).max() < 1e-15


@pytest.mark.release
@pytest.mark.parametrize("between", ["linear", "step"])
def test_a_year_of_daily_values(between):
    days, values = np.arange(1, 366), np.random.default_rng(0).integers(0, 3, 365) / 2
    net = jc.Network(
        {"X": 0},
        {"k": 0.5},
        [jc.Reaction("0 -> X", rate="k * season")],
        [jc.Event("X < 0", {"X": 0}, priority=1)],  # Priorities must not undo the table.
        inputs={"season": jc.Input(days, values, between)},
    )
    inside = np.trapezoid(values, days) if between == "linear" else values[:-1].sum()
    area = values[0] + inside + 35 * values[-1]
    paths = jc.simulate(net, [100.5, 400], 4000, seed=5)
    same_mean(paths.counts.values[:, 1, 0], 0.5 * area)
    halfway = values[99:101].mean() if between == "linear" else values[99]
    assert (paths.derived.sel(quantity="season").values == [halfway, values[-1]]).all()
    assert len(lower(net._definition.model, net._definition.constants).triggers) == 2
    assert len(net.events) == 1 and net.reactions[0].propensity == "k * season"


@pytest.mark.parametrize(
    ("times", "values", "complaint"),
    [
        ([0, 2, 1], [1, 1, 1], "1 follows 2"),
        ([0, 1], [1], "2 times, but 1 values"),
        ([0, 1], [1, np.nan], "finite numbers"),
        (range(10_001), range(10_001), "the limit"),
    ],
)
def test_bad_tables(times, values, complaint):
    with pytest.raises(jc.ModelError, match=complaint):
        jc.Input(times, values)


def test_what_does_not_serve_it_names_what_does():
    with pytest.raises(jc.ModelError, match="whole periods"):
        jc.stationary(CYCLING, "X")
    with pytest.raises(jc.ModelError, match="vary smoothly with time. Use 'direct'"):
        jc.expectation(CYCLING, "X", 1, method="rejection")
    with pytest.raises(jc.ModelError, match="Use 'direct'"):
        jc.simulate(CYCLING, 1, method="next-reaction")
