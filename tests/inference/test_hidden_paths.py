"""Hidden paths, forecasts and counts of firings, against forward-backward sums over states."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from support import Z, network

import jaxctmc as jc

SIZE = 40
BIRTHS = jc.models.birth_death().with_values(birth=1.5, death=0.3)
COURSE = pd.DataFrame({"time": [1, 3, 4, 7], "y": [2.5, 9.0, 3.1, 4.0]})
TIMES, METHODS = (
    np.array([1, 2, 3, 4, 7, 9]),
    ["exact", pytest.param("particle", marks=pytest.mark.slow)],
)


def smoothed(generator, start, weights):
    """(time, state), from the weights of the states at each of the `TIMES`."""
    steps = [linalg.expm(generator * span) for span in np.diff(TIMES, prepend=0)]
    forward, backward = [start], [np.ones(len(start))]
    for step, own in zip(steps, weights, strict=True):
        forward.append(forward[-1] @ step * own)
    for step, own in zip(steps[:0:-1], weights[:0:-1], strict=True):
        backward.append(step @ (own * backward[-1]))
    joint = np.array(forward[1:]) * backward[::-1]
    return joint / joint.sum(1, keepdims=True)


def agrees(paths, laws, values):
    """In the mean and in the mean square, at each time."""
    for power in (1, 2):
        exact = laws @ values**power
        error = np.sqrt((laws @ values ** (2 * power) - exact**2).clip(0) / len(paths))
        assert (abs((paths**power).mean(0) - exact) <= Z * error + 1e-9).all()


def birth_death(birth):
    generator = np.diag(np.full(SIZE - 1, birth), 1) + np.diag(0.3 * np.arange(1, SIZE), -1)
    return generator - np.diag(generator.sum(1))


@pytest.mark.parametrize("method", METHODS)
def test_paths_between_and_after_noisy_rows(method):
    fit = jc.fit(BIRTHS, COURSE, "birth", observed={"y": "normal(X, 1)"}, method=method, seed=1)
    seen, counts = dict(COURSE.values), np.arange(SIZE)
    weights = [stats.norm.pdf(seen[t], counts) if t in seen else 1 for t in TIMES]
    paths = fit.forecast(TIMES, 4000 if method == "exact" else 1000)
    assert paths.method == method and len(paths.plot(species="y").axes) == 1
    agrees(paths["X"].values, smoothed(birth_death(float(fit)), np.eye(SIZE)[0], weights), counts)
    assert abs((paths["y"] - paths["X"]).std() - 1) < 0.05
    assert fit.states()["X"].equals(fit.states()["X"]) and fit.states().counts.shape[1:] == (4, 1)


@pytest.mark.slow
def test_an_unseen_species_between_exact_counts_of_two_courses_with_a_late_clock():
    net = network(
        {"G": 0, "X": 0},
        {"k": 2.0},
        ("0 -> G", "0.3 * (1 - G)"),
        ("G -> 0", "0.4 * G"),
        ("0 -> X", "0.1 + k * G"),
        ("X -> 0", "0.3 * X"),
    )
    rows = pd.DataFrame(
        {"path": [5, 5, 5, 2, 2], "time": [101, 103, 107, 103, 104], "X": [0, 4, 2, 0, 3]}
    )
    fit = jc.fit(net, rows, t0=100, seed=1)
    switch = np.kron([[-0.3, 0.3], [0.4, -0.4]], np.eye(SIZE))
    generator = switch + linalg.block_diag(birth_death(0.1), birth_death(0.1 + float(fit)))
    paths, (gene, counts) = fit.states(100 + TIMES, 3000), np.divmod(np.arange(2 * SIZE), SIZE)
    for course, label in enumerate((5, 2)):
        seen = dict(rows.query(f"path == {label}")[["time", "X"]].values)
        weights = [counts == seen[100 + t] if 100 + t in seen else 1 for t in TIMES]
        laws = smoothed(generator, np.eye(2 * SIZE)[0], weights)
        agrees(paths["G"].values[course], laws, gene)
        agrees(paths["X"].values[course], laws, counts)


@pytest.mark.slow
def test_a_forecast_goes_on_with_the_schedule_and_with_what_events_have_set():
    events = [jc.Event("X >= 3", {"k": "3 * b"}), jc.Event("time >= 6", {"k": "0"})]
    net = network({"X": 0}, {"b": 1.0, "k": 1.0}, ("0 -> X", "k"), events=events)
    fit = jc.fit(net, pd.DataFrame({"time": [2, 4], "X": [3, 9]}), "b", seed=1)
    added = fit.forecast([5, 10], 2000)["X"].values - 9
    exact = 3 * float(fit) * np.array([1, 2])
    assert (abs(added.mean(0) - exact) < Z * np.sqrt(exact / 2000)).all()


DECAY = jc.Network({"X": 30}, {"g": 0.2}, [jc.Reaction("X -> 0", rate="g", name="loss")])
REPORTS = pd.DataFrame({"time": [1, 2, 3, 5], "cases": [3, np.nan, 1, 4]})
REPORTED = {"cases": "binomial(Firings(loss), 0.5)"}


def chances(rate):
    """That a molecule is reported in each row that was seen."""
    return np.delete(-np.diff(np.exp(-rate * np.array([0, 1, 2, 3, 5]))), 1) / 2


def by_multinomial(rate):
    return stats.multinomial.logpmf([3, 1, 4, 22], 30, [*chances(rate), 1 - chances(rate).sum()])


@pytest.mark.parametrize("method", METHODS)
def test_firings_count_from_the_row_before_though_its_value_is_missing(method):
    found = jc.loglikelihood(DECAY, REPORTS, observed=REPORTED, method=method, atol=0.02, seed=1)
    assert abs(found.value - by_multinomial(0.2)) < Z * found.stderr + 1e-7 < 0.06


@pytest.mark.slow
def test_the_pure_likelihood_resets_the_firings_too():
    import jax
    from support import pure_likelihood

    function = pure_likelihood(DECAY, REPORTS, ["g"], observed=REPORTED, headroom=2)
    with jax.enable_x64():
        assert function(np.array([0.19]))[0] == pytest.approx(by_multinomial(0.19), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "particle"])
def test_a_forecast_of_firings(method):
    fit = jc.fit(DECAY, REPORTS, observed=REPORTED, method=method, seed=1)
    paths, rate = fit.forecast([2, 5, 7, 8], 1000), float(fit)
    # Each of the 22 molecules that were not reported decays in a span with its own chance.
    spans = np.exp(-rate * np.array([[1, 2], [3, 5], [5, 7], [7, 8]])) @ [1, -1] * [1, 0.5, 1, 1]
    each = spans / (1 - chances(rate).sum())
    found = paths["Firings(loss)"].values.mean(0) - [0, 4, 0, 0]
    assert (abs(found - 22 * each) < Z * np.sqrt(22 * each * (1 - each) / 1000)).all()
    assert abs(paths["cases"][:, 2].mean() / (11 * each[2]) - 1) < 0.1


@pytest.mark.release
def test_a_posterior_forecast_has_the_spread_of_the_parameter_too():
    net = network({"X": 0}, {"k": 3.0}, ("0 -> X", "k"))
    found = jc.posterior(
        net, pd.DataFrame({"time": [1, 2], "X": [2, 5]}), {"k": "gamma(2, 1)"}, seed=1
    )
    added, law = found.forecast([12], 2000)["X"].values - 5, stats.nbinom(7, 3 / 13)
    assert abs(added.mean() - law.mean()) < Z * law.std() / np.sqrt(200)
    assert abs(added.std() / law.std() - 1) < 0.2


@pytest.mark.slow
def test_a_filter_takes_more_particles_for_an_outlier_and_for_exact_counts():
    for observed, column in (({"y": "normal(X, 0.5)"}, "y"), (None, "X")):
        rows = pd.DataFrame({"time": [2, 4, 6], column: [2, 12, 7]})
        exact = jc.loglikelihood(BIRTHS, rows, observed=observed)
        found = jc.loglikelihood(BIRTHS, rows, observed=observed, method="particle", seed=1)
        assert found.details["particles"] > 2000
        assert abs(found.value - exact.value) < Z * found.stderr < 1.5


def test_firings_at_the_very_start_ask_for_an_earlier_one():
    with pytest.raises(jc.ModelError, match="counts firings at the very start"):
        jc.loglikelihood(DECAY, REPORTS, observed=REPORTED, t0=1)
    with pytest.raises(jc.ModelError, match="Did you mean 'loss'"):
        jc.loglikelihood(DECAY, REPORTS, observed={"cases": jc.Firings("los")})
