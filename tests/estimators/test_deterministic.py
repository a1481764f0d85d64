import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg
from support import (
    agrees,
    birth_death_mean,
    for_release_but,
    master_equation,
    network,
    shared,
    slopes,
    telegraph,
)

import jaxctmc as jc
from jaxctmc.api.request import Request
from jaxctmc.estimators.deterministic import is_closed
from jaxctmc.ode import solver
from jaxctmc.run.compiling import meter

BIRTH_DEATH = jc.models.birth_death()


def close(found, exact, rtol=1e-6):
    exact = np.asarray(exact, float)
    np.testing.assert_allclose(found, exact, rtol=rtol, atol=rtol * 1e-2 * np.abs(exact).max())


def test_the_rate_equations_compile_nothing_and_show_no_error_bar(tmp_path):
    compiled, times = meter.seconds, np.array([0, 1, 1, 30])
    paths = jc.simulate(BIRTH_DEATH, times, method="ode")
    close(paths.mean[:, 0], birth_death_mean(2, 0.1, times))
    assert paths.approximate and paths.std.isnull().all() and "std" not in repr(paths)
    of = ["X^2", jc.Integral("X"), jc.TimeAverage("X", start=1)]
    mean = jc.expectation(BIRTH_DEATH, of, 5, method="ode")
    integral = 20 * np.array([1, 5]) - 10 * birth_death_mean(2, 0.1, np.array([1, 5]))
    close(mean.value, [birth_death_mean(2, 0.1, 5) ** 2, integral[1], np.diff(integral)[0] / 4])
    assert mean.approximate and not mean.unbiased and mean.stderr.isnull().all()
    assert "stderr" not in repr(mean) and meter.seconds == compiled
    paths.save(tmp_path / "paths.nc")
    assert jc.load_result(tmp_path / "paths.nc").data.identical(paths.data)


def test_the_linear_noise_is_exact_on_a_telegraph_gene():
    reactions = [
        ((1, 0), lambda on, m: 0.5 * (1 - on)),
        ((-1, 0), lambda on, m: 2 * on),
        ((0, 1), lambda on, m: 20 * on),
        ((0, -1), lambda on, m: m),
    ]
    law = master_equation((2, 80), (0, 0), reactions, 3)
    states = np.indices(law.shape).reshape(2, -1)
    found = jc.simulate(telegraph(0.5, 2, 20, 1), 3, method="lna")
    close(found.mean[0, 1:], states @ law.ravel())
    close(found.covariance[0, 1:, 1:], np.cov(states, aweights=law.ravel(), ddof=0))
    close(found.std[0] ** 2, np.diagonal(found.covariance[0]))
    square = jc.expectation(telegraph(0.5, 2, 20, 1), "M * On", 3, method="lna")
    close(square.value, states.prod(0) @ law.ravel())


@settings(max_examples=5)
@given(st.integers(0, 1000), st.booleans())
def test_and_on_any_network_of_conversions(seed, is_sparse):
    """Each molecule walks by itself, so the counts are sums of multinomials."""
    random = np.random.default_rng(seed)
    rates = 10 ** random.uniform(-2, 3, (3, 3)) * (1 - np.eye(3))
    start = random.integers(0, 50, 3)
    reactions = [
        jc.Reaction(f"X{i} -> X{j}", rate) for (i, j), rate in np.ndenumerate(rates) if rate
    ]
    net = jc.Network({f"X{i}": n for i, n in enumerate(start)}, {}, reactions)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(solver, "DENSE_SIZE", 0 if is_sparse else solver.DENSE_SIZE)
        found = jc.simulate(net, 0.5, method="lna")
    moves = linalg.expm(0.5 * (rates - np.diag(rates.sum(1))))
    close(found.mean[0], start @ moves, 1e-5)
    close(found.covariance[0], np.diag(start @ moves) - (moves.T * start) @ moves, 1e-5)


def test_and_with_bursts_random_starts_and_division():
    births = [jc.Reaction("0 -> X", 3, burst="geometric(4)"), jc.Reaction("X -> 0", 1)]
    bursty = jc.simulate(jc.Network({"X": 0}, {}, births), 40, method="lna")
    close([bursty.mean.item(), bursty.std.item() ** 2], [12, 12 * 5])
    halving = jc.Event("time >= 1", {"X": "binomial(X, 0.25)"})
    net = network({"X": "poisson(8)"}, {}, ("0 -> X", "4"), events=[halving])
    thinned = jc.simulate(net, [0, 1, 2], method="lna")
    close(thinned.mean[:, 0], [8, 3, 7])
    close(thinned.std[:, 0] ** 2, [8, 3, 7])


def test_a_rounded_draw_keeps_its_spread_and_a_growing_cell_divides_on_time():
    rounded = jc.Network({"X": "floor(normal(100, 10))", "Y": "2 * X"})
    close(jc.simulate(rounded, 1, method="lna").covariance[0], [[100, 200], [200, 400]])
    halving = jc.Event("V >= 2", {"V": "V / 2", "X": "binomial(X, 0.5)"})
    cell = network({"X": 0}, {"V": 1.0}, ("0 -> X", "8"), events=[halving], rate_rules={"V": "1"})
    found = jc.simulate(cell, 1.5, method="lna")
    close([found.mean.item(), found.std.item() ** 2], [8, 8])


def test_gradients_of_means_and_variances_by_rates_starts_and_a_rate_of_zero():
    net = network({"X": 1e8}, {"k": 0.0, "g": 0.5}, ("0 -> X", "k * 1e8"), ("X -> 0", "g * X"))
    of = ["X", jc.Variance("X"), jc.Covariance("X", "2 * X")]
    found = jc.sensitivity(net, of, 2, ["k", "g", "X"], method="lna", over={"g": [0.5, 1]})
    for g in (0.5, 1):
        p = np.exp(-2 * g)
        of_mean = [1e8 * (1 - p) / g, -2e8 * p, p]
        of_variance = np.array([of_mean[0], -2e8 * p * (1 - 2 * p), p * (1 - p)])
        np.testing.assert_allclose(
            found.value.sel(g=g), [of_mean, of_variance, 2 * of_variance], 1e-4
        )


def test_events_inputs_and_the_gradient_by_a_threshold():
    events = [jc.Event("X >= level", {"X": 0, "met": "time"}, delay="wait")]
    net = jc.Network(
        {"X": 0},
        {"level": 2e5, "wait": 0.25, "met": 0.0},
        [jc.Reaction("0 -> X", propensity="1e5 * light")],
        events,
        inputs={"light": jc.Input(range(9), range(9))},
    )
    close(jc.expectation(net, ["met", "X"], 3, method="ode").value, [2.25, 5e4 * (9 - 2.25**2)])
    slope = jc.sensitivity(net, "met", 3, ["level", "wait"], method="ode")
    np.testing.assert_allclose(slope.value, [1 / 2e5, 1], 1e-5)
    with pytest.raises(jc.ModelError, match="'lna' does not apply to delays"):
        jc.simulate(net, 3, method="lna")


@pytest.mark.slow
def test_events_run_as_on_a_path():
    pulses = "time - floor(time) < 0.5"
    events = [
        jc.Event("time >= 2", {"S": 7}),
        jc.Event("time >= 1", {"Saved": "S"}, delay=2, values_from_trigger_time=True),
        jc.Event("time > 1", {"Late": "S + 1"}, delay=2),
        jc.Event(pulses, {"Kept": "Kept + 1"}, delay=2.25),
        jc.Event(pulses, {"Dropped": "Dropped + 1"}, delay=1.25, persistent=False),
        jc.Event("S == 7", {"Order": "Order * 2"}, priority=1),
        jc.Event("S == 7", {"Order": "Order + 3"}, priority=2),
    ]
    net = jc.Network(
        dict.fromkeys(["S", "Saved", "Late", "Kept", "Dropped", "Order"], 1), events=events
    )
    times = np.arange(0, 5.1, 0.25)
    solved = jc.simulate(net, times, method="ode")
    np.testing.assert_array_equal(solved.counts, jc.simulate(net, times, 1).counts)


def test_a_brief_pulse_is_not_stepped_over():
    net = network({"X": 0}, {}, ("0 -> X", "1 + 1e6 * exp(-((time - 700) / 0.01)^2)"))
    close(jc.expectation(net, "X", 1000, method="ode").value, 1000 + 1e4 * np.pi**0.5)


def _epidemic(infected):
    species = {"S": 1e6, "I": infected, "R": 0}
    return network(species, {}, ("S + I -> 2 I", "2e-6 * S * I"), ("I -> R", "I"))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ode", "lna"])
def test_low_counts_warn_only_where_they_matter(method):
    with pytest.warns(jc.ResultWarning, match="Counts are too low.*move the mean"):
        jc.expectation(_epidemic(2), "R", 12, method=method)
    for net in (_epidemic(1000), jc.models.dimerization(), telegraph(0.1, 0.1, 2, 1)):
        assert not jc.simulate(net, [1, 10, 40], method=method).notes


def test_so_does_a_threshold_on_a_low_count():
    net = network({"X": 0}, {}, ("0 -> X", "1"), events=[jc.Event("X >= 5", {"X": 0})])
    with pytest.warns(jc.ResultWarning, match="'X' stays below 6"):
        jc.simulate(net, 7, method="ode")
    with pytest.raises(jc.ModelError, match="events whose times depend on chance"):
        jc.simulate(net, 7, method="lna")


def test_refusals_and_failures():
    with pytest.raises(jc.ModelError, match="a probability. Use 'direct'"):
        jc.expectation(BIRTH_DEATH, "X > 5", 1, method="lna")
    with pytest.raises(jc.ModelError, match="variances, covariances or .* Use .*'lna'"):
        jc.expectation(BIRTH_DEATH, jc.Variance("X"), 1, method="ode")
    with pytest.raises(jc.SimulationError, match="blow up"):
        jc.simulate(network({"X": 10}, {}, ("2 X -> 3 X", "X^2")), 1, method="ode")


@pytest.mark.slow
def test_a_plot_lays_the_rate_equations_over_paths(tmp_path):
    paths = jc.simulate(BIRTH_DEATH, range(20), over={"birth": [1, 5]}, seed=1)
    (axes,) = paths.plot(tmp_path / "a.png", ode=True).axes
    for dashed, birth in zip(axes.lines[1::2], (1, 5), strict=True):
        times, curve = dashed.get_data()
        close(curve, birth_death_mean(birth, 0.1, np.asarray(times)))
    with pytest.raises(jc.ModelError, match="Give the solution itself"):
        pickle.loads(pickle.dumps(paths)).plot(tmp_path / "b.png", ode=True)


# From `experiments.dynamics.by_roadrunner`, with libroadrunner 2.12.
PEER = json.loads(Path(__file__).with_name("libroadrunner.json").read_text())
SLOWEST = ("vilar", "p53_atm", "007", "117", "195")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("file", for_release_but(PEER, lambda f: not f[:-4].endswith(SLOWEST)))
def test_published_models_agree_with_libroadrunner(file):
    peer = PEER[file]
    paths = jc.simulate(jc.load(shared(file), **peer["options"]), peer["times"], method="ode")
    gaps = paths.to_dataframe()[list(peer["values"])].to_numpy().T - [*peer["values"].values()]
    assert (np.abs(gaps).max(1) <= 1e-4 * np.array(peer["peaks"]) + 1e-9).all()


def test_a_steady_start_and_its_derivatives_are_exact_on_a_linear_network():
    """A telegraph gene stays at its steady state, whose moments are known."""

    def moments(kon, koff, v, g):
        mean = v / g * kon / (kon + koff)
        return np.array([mean, mean * (1 + v * koff / (kon + koff) / (kon + koff + g))])

    values = np.array([0.5, 1.0, 6.0, 1.0])
    net, of, how = telegraph(*values), ["M", jc.Variance("M")], {"start": "stationary"}
    close(jc.expectation(net, of, 0.3, method="lna", **how).value, moments(*values), 1e-5)
    close(jc.sensitivity(net, of, 0.3, method="lna", **how).value, slopes(moments, values).T, 1e-5)
    close(
        jc.sensitivity(net, "M", 0.3, method="ode", **how).value,
        slopes(moments, values)[:, 0],
        1e-5,
    )
    with pytest.warns(jc.ResultWarning, match="steady start by 'Off' is NaN"):
        assert np.isnan(jc.sensitivity(net, "M", 0.3, "Off", method="ode", **how).value)
    swept = jc.expectation(net, "M", 0.3, method="ode", over={"v": [3, 6]}, **how)
    close(swept.value, [1, 2], 1e-5)


@pytest.mark.slow
def test_earlier_paths_give_the_first_means_and_covariances():
    """Only the start makes E random."""
    earlier = network({"E": 0, "X": 0}, {}, ("0 -> E + X", "5"), ("X -> 0", "X"))
    start = jc.simulate(earlier, 1, paths=30, seed=1)
    e, x = start.counts.values[:, 0].T
    net = network({"E": 0, "X": 0}, {"k": 2}, ("0 -> X", "k * E"), ("X -> 0", "X"))
    left = np.exp(-1)
    means = 2 * e * (1 - left) + x * left
    variance = means.var() + means.mean() - x.mean() * left**2
    found = jc.simulate(net, 1, method="lna", start=start)
    close(found.mean.values[0], [e.mean(), means.mean()])
    close(found.std.values[0] ** 2, [e.var(), variance])
    close(jc.sensitivity(net, "X", 1, "k", method="ode", start=start).value, e.mean() * (1 - left))


@pytest.mark.release
def test_a_sampled_steady_start_carries_the_derivatives_of_its_flows():
    reactions = ("0 -> X", "c * s"), ("X -> 0", "X")
    net = network({"X": 0}, {"c": 2, "s": 0, "a": 3}, *reactions, rate_rules={"s": "a - s"})
    with pytest.warns(jc.ResultWarning, match="10,000 sampled states"):
        found = jc.sensitivity(net, "X", 1, ["c", "a"], method="ode", start="stationary", seed=1)
    # The score of a burn-in leaves a standard error of about 1.5% of each.
    np.testing.assert_allclose(found.value, [3, 2], rtol=0.07)


@pytest.mark.release
def test_auto_takes_the_closed_moments_only_from_an_exact_start(monkeypatch):
    monkeypatch.setattr(
        "jaxctmc.select._solvers", lambda task, **_: ["ode"] * bool(task.problem.starts)
    )
    exact = jc.distribution(BIRTH_DEATH, 5, method="exact")
    found = jc.expectation(BIRTH_DEATH, "X", 5, start=exact)
    assert found.method == "ode"
    agrees(found, birth_death_mean(2, 0.1, 10), 1e-6)
    sampled = jc.simulate(BIRTH_DEATH, 5, seed=1)
    assert jc.expectation(BIRTH_DEATH, "X", 5, start=sampled, seed=1).method == "direct"


@pytest.mark.parametrize(("formula", "closes"), [("2 * X + 1", True), ("X * X", False)])
def test_the_moments_close_only_under_linear_assignments(formula, closes):
    events = [jc.Event("time >= 1", {"Y": formula})]
    net = jc.Network({"X": 0, "Y": 0}, {}, [jc.Reaction("0 -> X", 2)], events)
    assert is_closed(Request(net, "Y", 2).problem) == closes
