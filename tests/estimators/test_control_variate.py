import warnings

import numpy as np
import pytest
from examples import BY_KOFF, CASES, DIMERS, LEAKY
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    agrees,
    birth_death_mean,
    covered,
    for_release_but,
    master_equation,
    network,
    reference,
    slopes,
    telegraph,
)

import jaxctmc as jc
from jaxctmc import methods, models
from jaxctmc.estimators.control_variate import pilot
from jaxctmc.run.run import Run

BIRTHS = models.birth_death()


def guided(entry, *args, seed=1, **effort):
    return entry(*args, method="guided", seed=seed, **effort)


def dimer_law(b, c, t=2):
    reactions = [((1,), lambda x: b), ((-2,), lambda x: c * x * (x - 1) / 2)]
    return master_equation((60,), (0,), reactions, t)


def dimer_mean(b, c, power=1):
    return dimer_law(b, c) @ np.arange(60) ** power


def test_means_at_several_times_with_integrals():
    times = np.array([0, 5, 20])
    mean = birth_death_mean(2, 0.1, times)
    integral = 20 * times - mean / 0.1
    result = guided(jc.expectation, BIRTHS, ["X", "X^2", jc.Integral("X")], times, paths=4000)
    for row, exact in enumerate([mean, mean + mean**2, integral]):
        agrees(result.data.isel(observable=row), exact, 0.002)
    assert result.method == "guided" and result.unbiased and not result.notes


def test_a_gradient_is_far_more_precise_than_the_likelihood_ratio():
    result = guided(jc.sensitivity, DIMERS, "X", 2, paths=4000)
    agrees(result, slopes(dimer_mean, np.array([20, 0.1])), 0.005)
    plain = jc.sensitivity(DIMERS, "X", 2, method="clr", paths=4000, seed=1)
    assert (plain.stderr > 6 * result.stderr).all()


@pytest.mark.parametrize("distortion", [-1, 3])
def test_a_wrong_guide_costs_only_variance(distortion, monkeypatch):
    def distorted(self, split):
        control_variate = self._first.control_variate
        wrong = control_variate._replace(
            weights=distortion * control_variate.weights, levels=control_variate.levels[::-1]
        )
        return self._first._replace(control_variate=wrong)

    monkeypatch.setattr(pilot.Stage, "_linear", distorted)
    method = methods.Guided(pieces=8, pilot=128)
    result = jc.sensitivity(DIMERS, "X", 2, method=method, paths=200_000, seed=1)
    agrees(result, slopes(dimer_mean, np.array([20, 0.1])), 0.03)
    assert result.details["pieces"] == 8


@pytest.mark.release
def test_each_point_of_a_sweep_has_its_own_guide():
    deaths = np.array([0.01, 0.1, 3])
    result = guided(jc.expectation, BIRTHS, "X", 5, over={"death": deaths}, paths=2000)
    for i, exact in enumerate(birth_death_mean(2, deaths, 5)):
        agrees(result.data.isel(death=i), exact, 0.002)


@pytest.mark.release
@settings(max_examples=15)
@given(st.floats(2, 50), st.floats(0.1, 20), st.floats(1, 5), st.integers(0, 100))
def test_any_birth_and_death(birth, death, time, start):
    net = BIRTHS.with_values({"birth": birth, "death": death, "X": start})
    exact = slopes(lambda b, d: birth_death_mean(b, d, time, start), np.array([birth, death]))
    agrees(guided(jc.sensitivity, net, "X", time, paths=4000), exact, 0.03)


@given(st.lists(st.floats(0, 1e6), min_size=8, max_size=8), st.integers(1, 60))
def test_any_new_grid_keeps_the_required_nodes(residuals, count):
    required = np.array([0, 0.3, 1])
    grid = pilot.graded(required, 8)
    new = pilot.respaced(grid, required, np.array(residuals), count)
    assert np.isin(required, new).all() and (np.diff(new) > 0).all() and new[-1] == 1
    assert len(new) - 1 <= max(count, 2)


@pytest.mark.slow
def test_a_remainder_of_zero_is_exact_and_does_not_warn():
    arrivals = network({"X": 0}, {"k": 3}, ("0 -> X", "k"))
    mean = guided(jc.expectation, arrivals, "X", 2, rtol=1e-6)
    assert mean.value == pytest.approx(6, rel=1e-9) and mean.paths < 1000 and not mean.notes


def test_a_rate_of_zero_has_no_derivative():
    with pytest.warns(jc.ResultWarning, match="'b' is NaN"):
        result = guided(jc.sensitivity, DIMERS.with_values({"b": 0, "X": 30}), "X", 2, paths=2000)
    assert np.isnan(result.value[0]) and np.isfinite(result.value[1])


@pytest.mark.slow
def test_a_rate_that_never_fires():
    """The guide's guess alone would be far off, with no variance at all."""
    arguments = DIMERS.with_values({"b": 1e-9, "X": 30}), "X^2", 2, "b"
    exact = jc.sensitivity(*arguments, method="exact").value
    agrees(jc.sensitivity(*arguments, method="guided", paths=8000, seed=1), exact, 0.15)


@pytest.mark.parametrize(
    ("method", "complaint"),
    [(methods.Guided(pieces=0), "pieces"), (methods.Guided(pilot=3), "pilot")],
)
def test_bad_settings(method, complaint):
    with pytest.raises(jc.ModelError, match=complaint):
        jc.expectation(BIRTHS, "X", 1, method=method)


def test_threads_and_checkpoints_change_nothing(tmp_path):
    def run(paths, **execution):
        execution = jc.Execution(**execution)
        return guided(jc.sensitivity, DIMERS, "X", 2, paths=paths, execution=execution)

    first = run(6000, threads=1, checkpoint=tmp_path / "run")
    for other in run(6000, threads=2), run(6000, checkpoint=tmp_path / "run"):
        np.testing.assert_allclose(other.value, first.value, rtol=1e-12)
        assert other.jumps == first.jumps


def test_a_slow_machine_ends_the_pilot_early_and_a_resumed_run_keeps_to_that(tmp_path, monkeypatch):
    def run(seconds_a_jump, checkpoint=None):
        monkeypatch.setattr(Run, "seconds", property(lambda run: run.jumps * seconds_a_jump))
        execution = jc.Execution(checkpoint=checkpoint)
        effort = {"paths": 100_000, "seconds": 600}
        return guided(jc.sensitivity, DIMERS, "X", 2, execution=execution, **effort)

    slow = run(1.0, tmp_path / "run")
    assert slow.details["degree"] == 1  # Only later stages fit curved guides.
    assert run(0.0).details["degree"] > 1
    np.testing.assert_allclose(run(0.0, tmp_path / "run").value, slow.value, rtol=1e-12)


@pytest.mark.release
def test_through_events():
    def exact(k, b):
        before = birth_death_mean(b, k, 1)
        return birth_death_mean(b, 2 * k, 1, before + 30)

    dose = jc.Event("time >= 1", {"X": "X + 30", "k": "2 * k"})
    net = network({"X": 0}, {"k": 0.5, "b": 8}, ("X -> 0", "k * X"), ("0 -> X", "b"), events=[dose])
    agrees(guided(jc.sensitivity, net, "X", 2, paths=8000), slopes(exact, np.array([0.5, 8])), 2e-3)


@pytest.mark.release
def test_a_reset_that_the_adjoint_knows_nothing_of():
    reset = jc.Event("X >= 4", {"X": 0})
    net = network({"X": 0}, {"k": 2}, ("0 -> X", "k"), events=[reset])

    def exact(k):
        return master_equation((60,), (0,), [((1,), lambda x: k)], 1) @ (np.arange(60) % 4)

    agrees(guided(jc.sensitivity, net, "X", 1, paths=1e5), slopes(exact, np.array([2.0])), 0.01)


@pytest.mark.release
def test_a_leaky_promoter_and_a_threshold():
    agrees(guided(jc.sensitivity, LEAKY, "M", 5, "koff", paths=50_000), BY_KOFF, 0.003)
    exact = slopes(lambda b, c: dimer_law(b, c)[21:].sum(), np.array([20, 0.1]))
    agrees(guided(jc.sensitivity, DIMERS, "X > 20", 2, paths=1e5), exact, 0.02)


@pytest.mark.release
def test_weights_that_read_the_state_gain_on_a_toggle():
    net, linear = models.hill_toggle(), methods.Guided(pilot=128)
    nonlinear = guided(jc.sensitivity, net, "B", 5, "alpha", paths=80_000)
    straight = jc.sensitivity(net, "B", 5, "alpha", method=linear, paths=80_000, seed=1)
    assert nonlinear.details["degree"] > 1 and nonlinear.stderr < straight.stderr / 2
    agrees(nonlinear, -5.6038, 0.005)


@pytest.mark.release
def test_a_rare_switch_that_no_pilot_sees_is_allowed_for():
    """Each switch adds far more than the guide, which was fitted to none, expects."""
    net = telegraph(2e-3, 0.1, 100, 1, leak=5)

    def exact(kon):
        law = master_equation(
            (2, 220),
            (0, 0),
            [
                ((1, 0), lambda on, m: kon * (1 - on)),
                ((-1, 0), lambda on, m: 0.1 * on),
                ((0, 1), lambda on, m: 5 + 100 * on),
                ((0, -1), lambda on, m: m),
            ],
            2,
        )
        return law.sum(0) @ np.arange(220) ** 2

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.ResultWarning)
        runs = [guided(jc.expectation, net, "M^2", 2, paths=1000, seed=s) for s in range(100)]
    mean = exact(2e-3)
    is_honest = [bool(run.notes) or covered([run], mean) for run in runs]
    assert np.mean(is_honest) > 0.88


@pytest.mark.release
@pytest.mark.parametrize(
    "case", for_release_but(CASES, lambda case: case[0] in ("gene_dimer", "switch")), ids=str
)
def test_the_reference_values(case):
    """With a fifth of the paths that other methods get, but for the toggle, which gains least."""
    (net, of, time, paths), known = CASES[case], reference(*case)
    paths = 2 * paths if case[0] == "hill_toggle" else max(paths // 5, 512)
    agrees(guided(jc.expectation, net, of, time, paths=paths), known["value"], 0.004)
    slope = guided(jc.sensitivity, net, of, time, list(known["gradient"]), paths=paths)
    scale = slope.data["at"].values
    exact = np.array(list(known["gradient"].values()))
    # Over a long time, a piece spans thousands of fast firings, whose score stays noisy.
    precision = 0.3 if case == ("adsorption", "E B(100), eps=0.01") else 0.02
    agrees(slope.data[["value", "stderr"]] * scale, exact * scale, precision)


BURSTY = jc.Network(
    {"X": "poisson(m)"},
    {"k": 4, "b": 3, "g": 1, "m": 20},
    [jc.Reaction("0 -> X", "k", burst="geometric(b)"), jc.Reaction("X -> 0", "g")],
)


def bursty_moments(k, b, g, m, t=1.0):
    """The mean and the variance. Survivors of a geometric burst are geometric again."""
    kept = np.exp(-g * t)
    mean = m * kept + k * b * (1 - kept) / g
    return np.array([mean, mean + k * b**2 * (1 - kept**2) / g])


def by_parameters(function, values):
    steps = 1e-5 * np.eye(len(values))
    return np.array([function(*values + h) - function(*values - h) for h in steps]).T / 2e-5


@pytest.mark.slow
def test_parameters_that_act_on_a_burst_and_on_a_random_start():
    values = np.array(list(BURSTY.parameters.values()), float)
    mean, variance = by_parameters(bursty_moments, values)
    guided, plain = (
        jc.sensitivity(BURSTY, "X", 1, method=name, paths=20_000, seed=1)
        for name in ("guided", "clr")
    )
    agrees(guided, mean, 0.005)
    assert (guided.stderr < plain.stderr / 2).all()
    spread = jc.sensitivity(BURSTY, jc.Variance("X"), 1, method="guided", paths=160_000, seed=1)
    agrees(spread, variance, 0.04)


@pytest.mark.release
def test_means_variances_and_steady_states_with_bursts():
    found = jc.expectation(BURSTY, ["X", jc.Variance("X")], 1, method="guided", seed=1)
    agrees(found, bursty_moments(*BURSTY.parameters.values()), 0.02)
    steady = jc.stationary(BURSTY, "X", ["k", "b", "g"], method="guided", rtol=0.01, seed=1)
    agrees(steady, 12, 0.005)
    agrees(steady.sensitivity, [3, 4, -12], 0.01)
    assert found.details["pieces"] and steady.details["degree"] == 1


@pytest.mark.release
def test_a_burst_whose_mean_has_no_formula_is_left_uncontrolled():
    reactions = [jc.Reaction("0 -> X", "k", burst="min(poisson(b), 1)"), jc.Reaction("X -> 0", 1)]
    net = jc.Network({"X": 0}, {"k": 20, "b": 0.7}, reactions)
    exact = by_parameters(lambda k, b: k * (1 - np.exp(-b)) * (1 - np.exp(-2)), np.array([20, 0.7]))
    agrees(jc.sensitivity(net, "X", 2, method="guided", paths=40_000, seed=1), exact, 0.02)
    agrees(jc.stationary(net, "X", method="guided", seed=1), 20 * (1 - np.exp(-0.7)), 0.01)


@pytest.mark.slow
def test_a_stationary_start_and_one_from_earlier_paths():
    net = jc.models.birth_death()
    steady = jc.sensitivity(net, "X", 3, start="stationary", method="guided", seed=1)
    agrees(steady, [10, -200], 0.02)
    assert steady.details["pieces"]
    earlier = jc.simulate(net, 5, 500, seed=2)
    later = jc.expectation(net, "X", 3, start=earlier, method="guided", paths=5000, seed=1)
    agrees(later, 20 * (1 - np.exp(-0.8)), 0.01)
    assert later.stderr > 0.8 * np.exp(-0.3) * earlier["X"].std() / 500**0.5  # The start's own.


@pytest.mark.release
@pytest.mark.parametrize("of", [jc.Reached("X >= 12"), jc.FirstPassage("X >= 12")])
@pytest.mark.parametrize("entry", [jc.expectation, jc.sensitivity])
def test_passages(entry, of):
    net = jc.models.birth_death()
    found = entry(net, of, 8, method="guided", paths=20_000, seed=1)
    agrees(found, entry(net, of, 8, method="exact").value, 0.03)
    assert found.details["pieces"]
