import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats
from support import Z, birth_death_mean, master_equation, network, shared, telegraph

import jaxctmc as jc
from jaxctmc.inference import nuts, posterior
from jaxctmc.inference.populations import plan_of
from jaxctmc.inference.priors import frozen
from jaxctmc.methods import Particle
from jaxctmc.network.network import definition_of
from jaxctmc.ssa.rssa import REJECTION
from jaxctmc.symbolic.evaluate import evaluate
from jaxctmc.symbolic.measurement import SEEN, Measurement
from jaxctmc.system.lowering import lower

BIRTHS = jc.models.birth_death()
COUNTS = np.arange(90)
COURSE = pd.DataFrame({"time": [0, 2, 5, 6, 10], "y": [4.2, 5.1, 12.5, np.nan, 11.0]})


def transitions(span, birth=2.0, death=0.1):
    """(from, to): survivors are binomial, and newcomers Poisson."""
    survivors = stats.binom.pmf(COUNTS, COUNTS[:, None], np.exp(-death * span))
    return survivors @ stats.poisson.pmf(
        COUNTS - COUNTS[:, None], birth_death_mean(birth, death, span)
    )


def by_forward_sums(course, sd=1.5, start=3.0):
    law, total = stats.poisson.pmf(COUNTS, start), 0.0
    for span, y in zip(np.diff(course["time"], prepend=0), course["y"], strict=True):
        law = law @ transitions(span) * (1 if np.isnan(y) else stats.norm.pdf(y, COUNTS, sd))
        law, total = law / law.sum(), total + np.log(law.sum())
    return total


RANDOM_START = BIRTHS.with_reactions(species={"X": "poisson(3)"})
BURSTS = jc.Network({"X": 0}, reactions=[jc.Reaction("0 -> X", rate=1, burst="geometric(3)")])
NOISY = {"y": "normal(X, 1.5)"}


@pytest.mark.parametrize(
    "law",
    [
        *("normal(X, 2)", "lognormal(ln(X), 0.3)", "uniform(0, 3 * X)", "loguniform(0.5, 3 * X)"),
        *("exponential(1 / X)", "gamma(X, 1.5)", "bernoulli(X / 9)", "binomial(X, 0.4)"),
        *("poisson(X)", "geometric(X)", "negbinomial(X, 2.5)"),
    ],
)
def test_densities_and_moments_are_scipys(law):
    measurement = Measurement.of(definition_of(BIRTHS).model.expression(f"1 + 2 * {law}", ""), "")
    values, drawn = {"X": 5.0}, np.array([-1, 0, 1, 2.5, 3, 7, 20])
    peer = frozen(measurement.draw, values)
    expected = peer.logpmf(drawn) if hasattr(peer.dist, "pmf") else peer.logpdf(drawn) - np.log(2)
    found, mean = evaluate(
        [measurement.log_density, measurement.mean], values | {SEEN: 1 + 2 * drawn}
    )
    np.testing.assert_allclose(np.where(np.isnan(found), -np.inf, found), expected, 1e-10)
    assert mean == pytest.approx(1 + 2 * peer.mean())


def test_a_noisy_course_from_a_random_start():
    exact = by_forward_sums(COURSE)
    solved = jc.loglikelihood(RANDOM_START, COURSE, observed=NOISY)
    assert solved.method == "exact" and abs(solved.value - exact) < 1e-6 and solved.stderr < 1e-6
    assert "Read 1 time course at 4 times, with 1 column (y) and 1 condition" in repr(solved)
    found = jc.loglikelihood(
        RANDOM_START, COURSE, observed=NOISY, method="particle", atol=0.02, seed=1
    )
    assert abs(found.value - exact) < Z * found.stderr < 0.05


@pytest.mark.slow
def test_a_filter_by_rejection_from_a_start_that_is_drawn_with_a_parameter():
    net = network({"X": "poisson(n)"}, {"n": 3}, ("0 -> X", "2"), ("X -> 0", "0.1 * X"))
    options = {"observed": NOISY, "method": Particle(sampler="rejection"), "atol": 0.04, "seed": 1}
    found = jc.loglikelihood(net.with_values(n=7), COURSE, **options)
    assert abs(found.value - by_forward_sums(COURSE, start=7.0)) < Z * found.stderr < 0.12


@pytest.mark.slow
def test_the_filter_of_a_large_network_runs_by_rejection(monkeypatch):
    """Beside the birth and death of X stand reactions that the data do not see."""
    monkeypatch.setattr("jaxctmc.inference.populations.REJECTION_MARGIN", 1)
    others = [f"Y{i}" for i in range(150)]
    idle = [(r, rate) for y in others for r, rate in [(f"0 -> {y}", "0.01"), (f"{y} -> 0", y)]]
    births = ("0 -> X", "2"), ("X -> 0", "0.1 * X")
    net = network(dict.fromkeys(["X", *others], 0), {}, *births, *idle)
    model, course = definition_of(net), COURSE[1:]
    assert plan_of(lower(model.model, model.constants), "auto").stepper is REJECTION
    found = jc.loglikelihood(
        net, course, observed=NOISY, t0=0, method="particle", atol=0.05, seed=1
    )
    assert abs(found.value - by_forward_sums(course, start=0.0)) < Z * found.stderr < 0.15


@pytest.mark.slow
@settings(max_examples=8)
@given(st.lists(st.tuples(st.floats(0.1, 8), st.integers(0, 40)), min_size=1, max_size=4))
def test_counts_far_from_the_model_keep_their_digits(rows):
    spans, counts = np.transpose(rows)
    course = pd.DataFrame({"time": np.cumsum(spans), "X": counts})
    steps = zip(spans, [0, *counts], counts, strict=False)
    exact = sum(np.log(transitions(span)[int(a), int(b)]) for span, a, b in steps)
    assert float(jc.loglikelihood(BIRTHS, course, t0=0).value) == pytest.approx(exact, abs=1e-5)


@pytest.mark.release
def test_cells_under_conditions_with_a_hidden_promoter():
    cells = pd.DataFrame(
        {"time": [1, 1, 1, 3, 3, 3], "v": [10, 10, 20, 10, 10, 20], "M": [0, 0, 9, 4, 1, 7]}
    )
    exact = 0.0
    for time, v, count in cells.itertuples(index=False):
        reactions = [
            ((1, 0), lambda on, m: 1 - on),
            ((-1, 0), lambda on, m: 2 * on),
            ((0, 1), lambda on, m, v=v: v * on),
            ((0, -1), lambda on, m: m),
        ]
        exact += np.log(master_equation((2, 70), (0, 0), reactions, time)[:, count].sum())
    net = telegraph(1, 2, 5, 1)
    solved = jc.loglikelihood(net, cells)
    assert (
        abs(solved.value - exact) < 1e-6 and "6 cells" in repr(solved) and "(by v)" in repr(solved)
    )
    found = jc.loglikelihood(net, cells, method=Particle(4000), atol=0.03, seed=1)
    assert abs(found.value - exact) < Z * found.stderr < 0.08


@pytest.mark.slow
@pytest.mark.parametrize("rows", ["path", "cells"])
def test_one_filter_knows_its_own_error(rows):
    options = {"observed": NOISY, "rows": rows, "method": Particle(200)}
    runs = [jc.loglikelihood(RANDOM_START, COURSE, seed=seed, **options) for seed in range(300)]
    values, errors = np.array([[run.value, run.stderr] for run in runs]).T
    assert 0.75 < np.sqrt(np.mean(errors**2)) / values.std() < 1.3
    if rows == "path":
        ratios = np.exp(values - by_forward_sums(COURSE))
        assert abs(ratios.mean() - 1) < Z * stats.sem(ratios) < 0.06


@pytest.mark.slow
def test_a_likelihood_of_zero_names_its_row():
    decay = network({"X": 9}, {}, ("X -> 0", "X"))
    rising = pd.DataFrame({"time": [1, 2], "X": [3, 5]})
    with pytest.warns(jc.ResultWarning, match=r"cannot give .* time 2, where X = 5 \(row 3"):
        assert jc.loglikelihood(decay, rising).value == -np.inf
    with pytest.warns(jc.ResultWarning, match="collapsed at time 2, where X = 5.*none of 100"):
        jc.loglikelihood(decay, rising, method=Particle(100), seed=1)


@pytest.mark.slow
def test_particles_serve_events_and_those_that_explode_are_accounted_for():
    dosed = network(
        {"X": 0}, {}, ("X -> 0", "X"), events=[jc.Event("time >= 1", {"X": "poisson(20)"})]
    )
    course = pd.DataFrame({"time": [0.5, 2], "X": [0, 6]})
    found = jc.loglikelihood(dosed, course, method="particle", atol=0.05, seed=1)
    assert abs(found.value - stats.poisson.logpmf(6, 20 / np.e)) < Z * found.stderr
    branching = network({"X": 1}, {}, ("X -> 2 X", "2 * X"), ("X -> 0", "X"))
    extinct = pd.DataFrame({"time": [100], "X": [0]})
    with pytest.warns(jc.ResultWarning, match="dropped, and could add up to 0.[67]"):
        found = jc.loglikelihood(
            branching, extinct, method="particle", atol=0.03, max_jumps=2000, seed=1
        )
    assert abs(found.value - np.log(0.5)) < Z * 0.03 / 1.96 and 0.3 < found.stderr < 0.4


def plague():
    return network(
        {"S": 1, "I": 1},
        {"b": 0.004, "r": 10.0},
        ("S + I -> 2 I", "b * S * I"),
        ("I -> 0", "r * I"),
    )


@pytest.mark.release
def test_the_plague_in_eyam():
    fit = jc.fit(plague(), shared("data/eyam.csv"), rows="path", seed=1)
    np.testing.assert_allclose(fit.value, [0.0196017, 3.20384], 2e-5)
    assert fit.loglikelihood == pytest.approx(-40.517992, abs=2e-6) and "start as they" in repr(fit)
    priors = {"b": "loguniform(1e-3, 1)", "r": "loguniform(0.1, 100)"}
    found = jc.posterior(plague(), shared("data/eyam.csv"), priors, draws=1000, chains=2, seed=1)
    sd = np.array([0.00180, 0.292])
    assert (abs(found.value - [0.01969, 3.218]) < Z * sd / np.sqrt(found.ess)).all()
    assert (abs(found.stderr / sd - 1) < Z / np.sqrt(2 * found.ess)).all()


@pytest.mark.release
def test_the_likelihood_of_predators_and_prey():
    net = network(
        {"A": "poisson(50)", "B": "poisson(100)"},
        {},
        *(("A -> 2 A", "A"), ("A + B -> 2 B", "0.005 * A * B"), ("B -> 0", "0.6 * B")),
    )
    seen = {"prey": "normal(A, 10)", "predator": "normal(B, 10)"}
    found = jc.loglikelihood(net, shared("data/lv_noise.csv"), observed=seen, seed=1)
    assert abs(found.value + 143.96) < Z * np.hypot(found.stderr, 0.04) and found.stderr < 0.11


def noisy_courses(seed=1):
    frames = [
        jc.simulate(BIRTHS.with_values({"birth": birth, "X": 30}), range(8), 4, seed=seed + birth)
        .to_dataframe()
        .assign(birth=birth)
        for birth in (1, 6)
    ]
    frame = pd.concat(frames)
    return frame.assign(y=np.random.default_rng(seed).normal(frame.pop("X"), 2))


@pytest.mark.release
def test_both_likelihoods_fit_a_rate_a_start_and_a_noise_level_over_conditions(tmp_path):
    starts, seen = {"death": 0.3, "X": 20, "sigma": 1}, {"y": "normal(X, sigma)"}
    exact = jc.fit(BIRTHS, noisy_courses(), starts, observed=seen, seed=1)
    assert exact.method == "exact" and (abs(exact.value - [0.1, 30, 2]) < Z * exact.stderr).all()
    assert (exact.stderr < [0.02, 1, 0.4]).all() and exact.network.species["X"] in (29, 30, 31)
    particle = jc.fit(BIRTHS, noisy_courses(), starts, observed=seen, method="particle", seed=1)
    assert (abs(particle.value - exact.value) < exact.stderr).all()
    np.testing.assert_allclose(particle.stderr, exact.stderr, rtol=0.35)
    assert particle.loglikelihood == pytest.approx(exact.loglikelihood, abs=1.2)
    exact.save(tmp_path / "fit.nc")
    stored = jc.load_result(tmp_path / "fit.nc")
    assert stored.data.identical(exact.data) and "8 time courses" in repr(stored)
    assert len(stored.plot(tmp_path / "fit.png").legends[0].texts) == 2


CELLS = pd.DataFrame({"time": 5.0, "X": np.random.default_rng(1).poisson(8, 60)})


@pytest.mark.slow
def test_a_maximum_with_its_error_and_with_bounds():
    unit = birth_death_mean(1, 0.1, 5)
    fit = jc.fit(BIRTHS, CELLS, "birth", method="exact", seed=1)
    assert fit.value.item() == pytest.approx(CELLS["X"].mean() / unit, rel=1e-5)
    assert fit.stderr.item() == pytest.approx(np.sqrt(CELLS["X"].mean() / 60) / unit, rel=1e-3)
    for method in ("exact", "moments"):
        with pytest.warns(jc.ResultWarning, match="'birth' ended at its bound, 1.9"):
            jc.fit(
                BIRTHS,
                CELLS,
                "birth",
                method=method,
                bounds={"birth": (None, 1.9)},
                starts=2,
                seed=1,
            )


@pytest.mark.release
def test_a_fit_tells_apart_what_is_open_what_is_wrong_and_what_is_stuck():
    with pytest.warns(jc.ResultWarning, match="cannot identify (birth|death)"):
        assert np.isinf(jc.fit(BIRTHS, CELLS, method="exact", seed=1).stderr).all()
    bursty = CELLS.assign(X=4 * np.random.default_rng(1).poisson(2, 60))
    with pytest.warns(jc.ResultWarning, match=r"does not fit the data \(the \w+ of 'X'"):
        jc.fit(BIRTHS, bursty, "birth", method="exact", seed=1)
    with pytest.warns(jc.ResultWarning) as caught:
        jc.fit(
            BIRTHS.with_values({"birth": 0.01}),
            CELLS,
            "birth",
            method="exact",
            seconds=1e-6,
            seed=1,
        )
    assert "is stuck" in str(caught[0].message) and "identify" not in str(caught[-1].message)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["exact", "particle"])
def test_a_posterior_against_quadrature(method, tmp_path):
    """So few data leave it skewed, and pressed against an end of the prior."""
    course, births = pd.DataFrame({"time": [1, 3], "X": [1, 2]}), np.linspace(0.5, 6, 400)
    density = np.array([transitions(1, b)[0, 1] * transitions(2, b)[1, 2] for b in births])
    law = integrate.cumulative_trapezoid(density, births, initial=0)
    found = jc.posterior(
        BIRTHS, course, {"birth": "uniform(0.5, 6)"}, method=method, draws=3000, seed=1
    )
    shares = np.array([0.1, 0.5, 0.9])
    below = (found.draws.values.reshape(-1, 1) < np.interp(shares, law / law[-1], births)).mean(0)
    assert (abs(below - shares) < Z * np.sqrt(shares * (1 - shares) / found.ess.item())).all()
    assert found.ess > 600 and found.to_arviz().posterior["birth"].shape == (4, 750)
    found.save(tmp_path / "posterior.nc")
    stored = jc.load_result(tmp_path / "posterior.nc")
    assert stored.data.identical(found.data) and stored.network.parameters["birth"] == found.value
    assert (
        stored.plot(tmp_path / "a.png").axes and stored.plot(tmp_path / "b.png", kind="data").axes
    )


@pytest.mark.release
def test_chains_resume_and_go_on_whatever_the_threads(tmp_path, monkeypatch):
    def sampled(draws, **execution):
        options = {"draws": draws, "chains": 2, "seed": 1, "execution": jc.Execution(**execution)}
        return jc.posterior(BIRTHS, CELLS, {"birth": "gamma(2, 1)"}, **options).draws.values

    whole = sampled(400, threads=1)
    assert (sampled(200, threads=2, checkpoint=tmp_path / "chains") == whole[:, :100]).all()
    steps, chain = [], nuts.chain
    monkeypatch.setattr(nuts, "chain", lambda *args: steps.append(args[3]) or chain(*args))
    assert (sampled(400, checkpoint=tmp_path / "chains") == whole).all()
    assert sum(steps) == 200  # The new steps, but not the 600 that were kept.


@pytest.mark.slow
def test_chains_weigh_two_peaks_and_warn_if_they_do_not_mix(monkeypatch):
    monkeypatch.setattr(posterior, "FURTHER_STARTS", {False: 8})
    net = network({"X": 0}, {"k": 2.0}, ("0 -> X", "k^2"))
    cells = pd.DataFrame({"time": 1.0, "X": np.random.default_rng(1).poisson(9, 5000)})
    found = jc.posterior(net, cells, {"k": "normal(0.5, 2)"}, draws=1200, seed=1)
    share = special.expit(np.sqrt(cells["X"].mean()) / 4)
    assert abs((found.draws > 0).mean() - share) < Z * 0.5 / np.sqrt(found.ess.item()) < 0.14
    monkeypatch.setattr(posterior, "MOST_THINNING", 1)
    monkeypatch.setattr(posterior._Sampler, "_parts", lambda *_: [])
    with pytest.warns(jc.ResultWarning, match="have not mixed"):
        jc.posterior(net, cells, {"k": "uniform(-5, 5)"}, draws=400, seed=1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.loglikelihood(BIRTHS, CELLS, method=Particle(sampler="leaps")), "sampler"),
        (lambda: jc.loglikelihood(BURSTS, CELLS, method=Particle(sampler="rejection")), "'direct'"),
        (lambda: jc.posterior(BIRTHS, CELLS, {"birth": "poisson(2)"}), "continuous distribution"),
        (lambda: jc.posterior(BIRTHS, CELLS, {"brith": "gamma(2, 1)"}), "Did you mean 'birth'"),
        (lambda: jc.loglikelihood(BIRTHS, CELLS, rows="path"), "several rows at time 5"),
        (lambda: jc.loglikelihood(BIRTHS, CELLS, observed={"z": "X"}), "no values under"),
        (lambda: jc.loglikelihood(BIRTHS, CELLS, observed={"X": "poisson(X)^2"}), "one draw"),
        (lambda: jc.loglikelihood(BIRTHS, CELLS / 2), r"\.5, in row \d+ .* not a whole count"),
        (lambda: jc.fit(BIRTHS, COURSE, observed=NOISY, method="moments"), "'exact' or 'particle'"),
        (lambda: jc.fit(BIRTHS, CELLS.assign(birth=2), "birth"), "cannot be fitted too"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jc.ModelError, match=message):
        call()
