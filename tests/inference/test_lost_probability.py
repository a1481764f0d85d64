"""Likelihoods account for what their boxes, their numbers and their particles lose."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import Z, birth_death_mean, for_release, network

import jaxctmc as jc
from jaxctmc.methods import Particle

BIRTHS = jc.models.birth_death()
MEAN = birth_death_mean(2, 0.1, 5)
COUNTS = np.arange(2000)


def solved(net, exact, observed=None, **columns):
    found = jc.loglikelihood(net, pd.DataFrame(columns), observed=observed)
    assert found.method == "exact" and found.stderr < 1e-6
    assert abs(found.value - exact) < Z * found.stderr + 1e-8


@pytest.mark.parametrize("on", [0.5, for_release(1e-30)])
def test_a_measurement_that_saturates_sees_what_leaves_the_box(on):
    net = network({"G": "bernoulli(p)", "Y": 0}, {"p": on}, ("0 -> Y", "100 * G"), ("Y -> 0", "Y"))
    y, sd = np.array([0.1, 1.0, 0.9, -0.1]), 0.2 if on == 0.5 else 0.05
    law = (1 - on) * (COUNTS == 0) + on * stats.poisson.pmf(COUNTS, 100 * (1 - np.exp(-10)))
    exact = np.log(stats.norm.pdf(y[:, None], COUNTS / (10 + COUNTS), sd) @ law).sum()
    solved(net, exact, {"y": f"normal(Y / (10 + Y), {sd})"}, time=10, y=y)


@pytest.mark.slow
def test_an_outbreak_leaves_the_box_and_comes_back():
    net = network({"S": 40, "I": 1}, {}, ("S + I -> 2 I", "0.1 * S * I"), ("I -> 0", "I"))
    solved(net, 0.0, time=[40], I=[0])


def test_data_whose_probability_underflows():
    births = network({"X": 0}, {"k": 20}, ("0 -> X", "k"))
    solved(births, stats.poisson.logpmf(400, 20), time=[1], X=[400])
    solved(births, stats.poisson.logpmf([400, 21], 20).sum(), time=1, X=[400, 21])
    solved(births.with_values(k=2000), stats.poisson.logpmf(3, 2000), time=[1], X=[3])
    crowded = network({"X": 0}, {}, ("0 -> X", "2000"), ("X -> 0", "X"))
    solved(crowded, stats.poisson.logpmf(3, 2000 * (1 - 1 / np.e)), time=[1], X=[3])
    drawn = network({"X": "poisson(5)"}, {}, ("X -> 0", "X"))
    solved(drawn, stats.poisson.logpmf(300, 5 / np.e), time=[1], X=[300])


@pytest.mark.slow
def test_a_noisy_value_far_beyond_the_model():
    logs = stats.poisson.logpmf(COUNTS, MEAN) + stats.norm.logpdf(400, COUNTS, 2)
    solved(BIRTHS, special.logsumexp(logs), {"y": "normal(X, 2)"}, time=[5], y=[400.0])


def test_boxes_that_cannot_hold_what_may_matter_are_refused():
    cells = pd.DataFrame({"time": 5, "X": [3, 5]})
    with pytest.raises(jc.ModelError, match="more than 100 states"):
        jc.loglikelihood(BIRTHS.with_values(birth=40), cells, method=jc.methods.Exact(100))


@pytest.mark.slow
def test_a_switch_too_rare_for_any_particle():
    reactions = ("Off -> On", "k * Off"), ("0 -> M", "2 + 30 * On"), ("M -> 0", "M")
    net, times = network({"Off": 1, "On": 0, "M": 0}, {"k": 1e-6}, *reactions), np.arange(1, 11)
    off = np.random.default_rng(0).normal(2, 8, 10)
    on = off + 30 * (1 - np.exp(-np.maximum(times - 3, 0)))

    def by(method, y, k=1e-6):
        course, seen = pd.DataFrame({"time": times, "y": y}), {"y": "normal(M, 8)"}
        return jc.loglikelihood(net.with_values(k=k), course, observed=seen, method=method, seed=1)

    with pytest.raises(jc.SimulationError, match="may come from 'Off -> On', which is too rare"):
        by("particle", on)
    once = by(Particle(500), on)
    assert 10 < by("exact", on).value - once.value < 1.96 * once.stderr + 3
    for y, k in ((off, 1e-6), (on, 0.02)):
        found = by("particle", y, k)
        assert abs(found.value - by("exact", y, k).value) < Z * found.stderr < 0.5


@pytest.mark.slow
def test_particles_that_are_dropped_may_be_those_that_match():
    net = network({"Off": 1, "On": 0, "P": 0}, {}, ("Off -> On", "Off"), ("0 -> P", "4000 * On"))
    seen = {"observed": {"y": "normal(P / 1000, 1)"}, "method": "particle", "seed": 1}
    row = pd.DataFrame({"time": [1], "y": [3.0]})
    with pytest.raises(jc.SimulationError, match="1,000 jumps .* dropped.* Raise max_jumps"):
        jc.loglikelihood(net, row, max_jumps=1000, **seen)
    found = jc.loglikelihood(net, row, **seen)
    assert abs(found.value + 1.85) < Z * found.stderr < 0.3


def test_filters_that_agree_or_collapse_claim_no_precision():
    still = pd.DataFrame({"time": [1, 2], "X": [0, 0]})
    found = jc.loglikelihood(BIRTHS.with_values(birth=1e-5), still, method="particle", seed=1)
    assert abs(found.value + 2e-5) < found.stderr < 0.01
    with pytest.warns(jc.ResultWarning, match="collapsed"):
        found = jc.loglikelihood(BIRTHS, still.assign(X=[90, 80]), method=Particle(100), seed=1)
    assert found.value == -np.inf and found.stderr == np.inf
