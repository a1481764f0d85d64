"""The parts of the master equation's solver, and its likelihood as a pure function."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import network, pure_likelihood, shared, slopes, telegraph

import jaxctmc as jc
from jaxctmc.fsp.chain import Chain
from jaxctmc.fsp.elimination import Elimination
from jaxctmc.fsp.generator import Generator
from jaxctmc.fsp.jets import VALUES
from jaxctmc.fsp.states import StateSet
from jaxctmc.symbolic.expression import ONE


def random_generator(seed, columns, size):
    random = np.random.default_rng(seed)
    cells = StateSet.of(random.integers(0, round(size ** (1 / columns)) + 1, (size, columns)))
    changes = random.integers(-2, 3, (5, columns))
    return random, Generator(
        Chain(tuple("ABC"[:columns]), ("",) * 5, changes, (ONE,) * 5, {}), cells
    )


@given(st.integers(0, 999), st.integers(1, 3), st.integers(1, 200))
def test_a_set_finds_its_own_states_and_no_others(seed, columns, size):
    _, generator = random_generator(seed, columns, size)
    places = {tuple(state): i for i, state in enumerate(generator.states)}
    after = (generator.states + generator.chain.changes[:, None]).reshape(-1, columns)
    expected = [places.get(tuple(state), -1) for state in after]
    assert generator.target.tolist() == generator.cells.find(after).tolist() == expected


@settings(max_examples=20)
@given(st.integers(0, 999), st.integers(1, 3), st.integers(1, 30))
def test_elimination_keeps_every_digit_of_rates_40_orders_apart(seed, columns, size):
    random, generator = random_generator(seed, columns, size)
    size = len(generator)
    weights, exits = (
        10 ** random.uniform(-20, 20, len(generator.source)),
        10 ** random.uniform(-30, -10, size),
    )
    rows = [[Fraction(0)] * size + [Fraction(int(i == 0))] for i in range(size)]
    for i in range(size):
        rows[i][i] += Fraction(exits[i])
    for source, target, weight in zip(generator.source, generator.target, weights, strict=True):
        if target >= 0:
            rows[source][source] += Fraction(weight)
            rows[target][source] -= Fraction(weight)
    for i in range(size):
        pivot = [entry / rows[i][i] for entry in rows[i]]
        rows = [
            pivot if j == i else [a - row[i] * b for a, b in zip(row, pivot, strict=True)]
            for j, row in enumerate(rows)
        ]
    factors = Elimination(generator).factorised(
        VALUES, weights[None, :, None], exits[None, :, None]
    )
    found = factors.solved(np.eye(1, size)[..., None])
    np.testing.assert_allclose(found.ravel(), [float(row[-1]) for row in rows], rtol=1e-12)


@pytest.mark.slow
def test_a_pure_likelihood_under_jit_vmap_and_two_derivatives():
    division = jc.Event("time >= 1", {"X": "binomial(X, p)"})
    net = network(
        {"X": 0},
        {"k": 5, "p": 0.4},
        ("0 -> X", "k * (1 + time)"),
        ("X -> 0", "X"),
        events=[division],
    )
    cells = pd.DataFrame({"time": [0, 0, 2, 2], "X": [3, 7, 8, 12]})

    def exact(values, xp=jnp):
        k, p = values
        means = k * xp.array([1, 1, *[((1 + np.exp(-1)) * p - 1) * np.exp(-1) + 2] * 2])
        return jax.scipy.stats.poisson.logpmf(cells["X"].to_numpy(), means).sum()

    function = pure_likelihood(net, cells, ["k", "p"], "stationary", "cells", headroom=1.5)
    with jax.enable_x64():
        points = jnp.array([[5, 0.4], [6, 0.3], [60, 0.4]])
        values, lost = jax.jit(jax.vmap(function))(points)
        np.testing.assert_allclose(values[:2], jax.vmap(exact)(points[:2]), atol=2e-3)
        assert lost[0] < 1e-4 and lost[2] > 0.5
        hessian = jax.jit(jax.hessian(lambda at: function(at)[0]))(points[0])
        np.testing.assert_allclose(hessian, jax.hessian(exact)(points[0]), rtol=1e-2)


@pytest.mark.slow
def test_a_pure_likelihood_of_a_noisy_course_has_the_gradient_of_the_host():
    net, names = telegraph(0.5, 1, 12, 1).with_values(), ["kon", "v"]
    course = pd.DataFrame({"time": [1, 2, 4, 4.5], "y": [1.2, 6.1, np.nan, 3.3]})
    noise = {"y": "normal(M, 2)"}
    function = pure_likelihood(net, course, names, observed=noise)

    def on_the_host(kon, v):
        return float(jc.loglikelihood(net.with_values(kon=kon, v=v), course, observed=noise))

    with jax.enable_x64():
        value, gradient = jax.jit(jax.value_and_grad(lambda at: function(at)[0]))(
            jnp.array([0.5, 12])
        )
    assert value == pytest.approx(on_the_host(0.5, 12), abs=1e-3)
    np.testing.assert_allclose(gradient, slopes(on_the_host, np.array([0.5, 12])), atol=3e-3)


def test_a_pure_likelihood_refuses_a_parameter_that_only_the_host_can_follow():
    net = network({"X": 0}, {"s": 1, "a": 2}, ("0 -> X", "s"), rate_rules={"s": "a - s"})
    with pytest.raises(jc.ModelError, match="rate rule"):
        pure_likelihood(net, pd.DataFrame({"time": [1], "X": [2]}), ["a"])


@pytest.mark.slow
def test_a_gene_under_a_stimulus():
    cells = pd.read_csv(shared("cases/dusp1_smfish.csv"))[["time", "RNA_nuc"]]
    rates = {
        "koff": 0.136,
        "kon": 0.00246,
        "kr": 2.93,
        "gr": 0.00555,
        "a1": 60,
        "r1": 0.04,
        "r2": 0.0356,
    }
    opening = "Off -> On", "kon * Off * (1 + a1 * exp(-r1 * time) * (1 - exp(-r2 * time)))"
    others = ("On -> Off", "koff * On"), ("On -> On + rna", "kr * On"), ("rna -> 0", "gr * rna")
    net = network({"Off": 2, "On": 0, "rna": 0}, rates, opening, *others)
    found = jc.loglikelihood(net, cells, observed={"RNA_nuc": "rna"}, start="stationary")
    assert found.value == pytest.approx(-44922.736, abs=0.002) and found.stderr < 0.005
