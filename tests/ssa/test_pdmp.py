"""Rate rules: what flows between jumps, and the rates and triggers that read it."""

import warnings

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from support import agrees, network, same_law, same_mean, shared, slopes

import jaxctmc as jc

TELEGRAPH = network(
    {"On": 0},
    {"up": 1.5, "down": 2.0, "g": 0.8, "y": 0.0},
    ("0 -> On", "up * (1 - On)"),
    ("On -> 0", "down * On"),
    rate_rules={"y": "g * (On - y)"},
)
DIVIDING = jc.Network(
    {"P": 0},
    {"k": 3.0, "T": 4.0, "V": 1.0},
    [jc.Reaction("0 -> P", rate="k")],
    [jc.Event("V >= 2", {"V": "V / 2", "P": "binomial(P, 0.5)"})],
    rate_rules={"V": "ln(2) / T * V"},
)


def beta_second_moment(up, down, g):
    return stats.beta(up / g, down / g).moment(2)


@pytest.mark.release
def test_a_telegraph_drives_a_flow_to_its_beta_law():
    sparse, dense = (jc.simulate(TELEGRAPH, t, 20_000, seed=1) for t in (25, [0.3, 7, 25]))
    same_law(sparse.derived.values[:, 0, 0], stats.beta(1.5 / 0.8, 2 / 0.8))
    assert np.array_equal(sparse.derived.values[:, -1], dense.derived.values[:, -1])


@pytest.mark.release
def test_the_gradient_of_the_beta_law():
    wrt, exact = ["up", "down", "g"], slopes(beta_second_moment, [1.5, 2.0, 0.8])
    agrees(jc.sensitivity(TELEGRAPH, "y^2", 15, wrt, paths=100_000, seed=2), exact, 0.02)
    steady = jc.stationary(TELEGRAPH, "y^2", wrt, rtol=0.03, seed=3)
    agrees(steady, beta_second_moment(1.5, 2.0, 0.8), 0.01)
    agrees(steady.sensitivity, exact, 0.02)


@pytest.mark.release
def test_growth_and_division_settle_to_a_poisson_law():
    ages = np.array([0.001, 1, 3.999])
    paths = jc.simulate(DIVIDING, 80 + ages, 20_000, seed=4)
    assert paths.derived.values[:, :, 0] == pytest.approx(
        np.tile(2 ** (ages / 4), (20_000, 1)), 1e-5
    )
    for counts, age in zip(paths.counts.values[..., 0].T, ages, strict=True):
        same_mean(counts, 3 * (4 + age))
        same_law(counts, stats.poisson(3 * (4 + age)))


@pytest.mark.release
def test_the_gradient_of_a_dividing_cell():
    with pytest.warns(jc.ResultWarning, match="by 'T' is NaN: .*trigger.*cfd"):
        found = jc.sensitivity(DIVIDING, "P", 42, ["k", "T"], paths=20_000, seed=5)
    assert abs(found.value[0] - 6) < 4.5 * found.stderr[0] < 0.6 and np.isnan(found.value[1])
    coupled = jc.sensitivity(DIVIDING, "P", 42, "T", method="cfd", paths=20_000, seed=6)
    agrees(coupled, 3 * (1 - 2.0**-10 - 10), 0.01)  # The mean is k (T (1 - 2^-n) + t - n T).


@pytest.mark.slow
def test_a_brief_crossing_is_not_stepped_over():
    net = jc.Network(
        {"Peaks": 0},
        {"x": 0.0, "v": 1.0, "when": 0.0},
        events=[jc.Event("x > 0.9999", {"Peaks": "Peaks + 1", "when": "time"})],
        rate_rules={"x": "v", "v": "-x"},
    )
    found = jc.expectation(net, ["Peaks", "when", jc.Integral("x^2")], 20, paths=2).value.values
    assert found == pytest.approx([3, 4 * np.pi + np.arcsin(0.9999), 10 - np.sin(40) / 4], 1e-4)


@pytest.mark.release
def test_counts_are_kept_and_rates_follow_a_growing_volume():
    net = jc.load(
        "compartment V = 2; V' = mu * V; mu = 0.5; species A in V, B in V, $C in V; A = 10; B = 0;"
        "C = 3; C' = -C; made: => B; V * k; k = 4; lost: A => ; V * A * A0 / V; A0 = 0.3"
    )
    paths = jc.simulate(net, 2, 20_000, seed=7)
    made = 4 * 2 * (np.e - 1) / 0.5
    same_mean(paths.counts.values[:, 0], [20 * np.exp(-0.3 * (1 - 1 / np.e)), made])
    molecules = 2 * np.e * 3 * np.exp(-2)
    assert paths.derived_mean.sel(quantity="C").item() == pytest.approx(molecules, 1e-5)


@pytest.mark.release
def test_events_on_volumes_and_concentrations():
    """The values are libroadrunner's. A concentration is set in the volume before the event."""
    net = jc.load(
        "compartment V = 2; species A in V, B in V, C in V; A = 10; B = 3; C = 4; C' = 0.1 * C;"
        "V' = 0.2; E: at time > 1: V = V / 2, B = 6; F: at 0.5 after time > 2: C = 1, V = V * 3;"
        "G: at time > 3: A = 4; y := rateOf(A) + rateOf(C) + rateOf(V)",
        molecules_per_unit=10,
        round_amounts=True,
    )
    found = jc.expectation(net, ["A", "B", "C", "V", "y"], 3.9, paths=2).value.values
    assert found == pytest.approx([160, 132, 17.26, 4.18, 0.058146], 1e-4)


@pytest.mark.parametrize("number", [6, 7, 47, 112, 117, 127, 195, 295, 860, 963])
def test_published_models_with_rules_and_delays_are_read(number, tmp_path):
    with warnings.catch_warnings(action="ignore", category=jc.ResultWarning):
        file = shared(f"refused/BIOMD{number:010d}.xml")
        net = jc.load(file, molecules_per_unit=1000, round_amounts=True)
        net.save(tmp_path / "m.xml")
        back = jc.load(tmp_path / "m.xml")
    assert back.events == net.events and back.species == net.species
    assert back._definition.model.flows == net._definition.model.flows


@pytest.mark.release
def test_a_model_without_counts(tmp_path):
    net = jc.load(shared("refused/BIOMD0000000127.xml"))
    paths = jc.simulate(net, [0, 40], 2, seed=1)
    paths.plot(tmp_path / "v.png")
    assert "v" in repr(paths) and list(paths.to_dataframe())[:2] == ["path", "time"]


@pytest.mark.slow
def test_flows_that_cannot_go_on():
    def flowing(rule):
        return jc.Network({"X": 0}, {"y": 1.0}, rate_rules={"y": rule})

    with pytest.raises(jc.SimulationError, match="of 'y' is nan at time 1,.*overflow"):
        jc.simulate(flowing("y^2"), 2, 1)
    with pytest.raises(jc.ModelError, match="would hold for no time"):
        jc.Network({"X": 0}, {"y": 1}, events=[jc.Event("y == 2", {"X": 1})], rate_rules={"y": 1})
    with pytest.raises(jc.ModelError, match="A rule sets 'X'"):
        network({"X": 0}, {}, ("0 -> X", 1), rate_rules={"X": 1})


KICKED = jc.Network(
    {"X": 0},
    {"a": 1.0, "b": 1.0, "c": 1.0, "y": 0.0, "z": 0.0, "u": 0.0},
    events=[jc.Event("time >= 8", {"u": 2}), jc.Event("time >= 9", {"u": 1})],
    rate_rules={"y": "u - a * y + b * z", "z": "c * (y / (1 + y^2) - z)"},
)


@pytest.mark.slow
@settings(max_examples=25)
@given(*[st.sampled_from([0, 0.1, 0.5, 1, 2, 10])] * 3)
@example(1, 0, 1)  # A step of 1 would pass for exact.
def test_flows_against_scipy_at_round_numbers(a, b, c):
    def slope(t, state, u):
        y, z = state
        return u - a * y + b * z, c * (y / (1 + y * y) - z)

    state = [0, 0]
    for u in (2, 1):
        state = integrate.solve_ivp(slope, (0, 1), state, args=(u,), rtol=1e-11, atol=1e-13).y[
            :, -1
        ]
    found = jc.simulate(KICKED.with_values({"a": a, "b": b, "c": c}), 10, 1, seed=1)
    assert found.derived.sel(quantity=["y", "z"]).values.ravel() == pytest.approx(state, 2e-6)


@pytest.mark.release
def test_a_flow_that_leaves_a_threshold_and_one_that_stops_at_it():
    net = jc.Network(
        {"Bounces": 0, "X": 0},
        {"h": 1.0, "u": 0.0, "dose": 1.0},
        [jc.Reaction("0 -> X", "dose")],
        [jc.Event("h < 0", {"u": "-0.8 * u", "Bounces": "Bounces + 1"})],
        rate_rules={"h": "u", "u": -9.8, "dose": "piecewise(-1, dose > 0, 0)"},
    )
    paths = jc.simulate(net, 3.5, 2000, seed=1)
    landings = np.sqrt(2 / 9.8) * (1 + 8 * (1 - 0.8 ** np.arange(20)))
    assert (paths.counts.values[:, 0, 0] == (landings < 3.5).sum()).all()
    assert not paths.derived.sel(quantity="dose").any()
    same_mean(paths.counts.values[:, 0, 1], 0.5)


@pytest.mark.release
def test_steady_states_of_flows_that_rest_or_cycle():
    births = ("0 -> X", "y"), ("X -> 0", "X")
    resting = network({"X": 0}, {"y": 0}, *births, rate_rules={"y": "(2 - y) / 30"})
    agrees(jc.stationary(resting, "X", seed=1), 2, 0.01)
    with pytest.warns(jc.ResultWarning, match="keeps cycling.*whole periods"):
        assert np.isinf(jc.stationary(DIVIDING, "P", seed=1).stderr)
