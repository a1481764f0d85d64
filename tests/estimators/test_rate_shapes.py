"""Gradients through rates that touch 0, and through continuous functions with comparisons."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate
from support import agrees, for_release, network

import jaxctmc as jc
from jaxctmc.api.request import Request
from jaxctmc.estimators.sampling.score import blocked_parameters


def births(law, **parameters):
    return network({"X": 0}, parameters, ("0 -> X", law), ("X -> 0", "X"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "slope"),
    [
        ("15 * (1 + cos(w * time))", lambda t: -15 * t * np.sin(1.3 * t)),
        for_release("15 - 15 * sin(w * time)", lambda t: -15 * t * np.cos(1.3 * t)),
        for_release("9 * (1 - exp(-w * time))", lambda t: 9 * t * np.exp(-1.3 * t)),
    ],
)
def test_a_rate_that_touches_zero(law, slope):
    found = jc.sensitivity(births(law, w=1.3), "X", 4, "w", paths=8000, seed=1)
    agrees(found, integrate.quad(lambda t: slope(t) * np.exp(t - 4), 0, 4)[0], 0.1)
    assert found.jumps < 1000 * found.paths


@pytest.mark.parametrize(
    ("function", "slope"), [(jax.nn.softplus, 1 / (1 + np.exp(-1))), for_release(jax.nn.elu, 1)]
)
def test_a_rate_through_an_activation(function, slope):
    net = births(lambda x, p: function(p["a"]), a=1)
    found = jc.sensitivity(net, "X", 1, "a", paths=40_000, seed=1)
    agrees(found, slope * (1 - np.exp(-1)), 0.02)


def is_blocked(law, a=1):
    problem = Request(births(law, a=a), "X", 1, None, "a").problem
    return bool(blocked_parameters(problem, problem.system()))


@pytest.mark.parametrize(
    "name",
    ["softplus", "elu", "selu", "leaky_relu", "hard_tanh", "log_sigmoid", "mish", "sparse_plus"],
)
def test_activations_are_continuous_in_scalars_and_in_layers(name):
    function, weights = getattr(jax.nn, name), np.array([0.5, -1.0, 2.0])
    assert not is_blocked(lambda x, p: 9 + function(p["a"] * x["X"]))
    assert not is_blocked(lambda x, p: 9 + function(p["a"] * weights * x["X"] - 1).sum())


@pytest.mark.parametrize(
    ("law", "jumps"),
    [
        ("piecewise(a, a > 0.5, 7)", False),
        ("piecewise(a, a > 1, 7)", True),
        ("a * floor(a + 0.5)", False),
        ("floor(a)", True),
        ("(a > 3) * 2 + (X > a)", True),
        ("piecewise(X - a, X > a, 0)", False),
        ("piecewise(X, X > a, 0)", True),
        ("piecewise(X, a * X > 0, 0)", True),
        ("piecewise(X > 1000, X > a, 0)", True),
        (lambda x, p: jax.jit(lambda u: jnp.where(u > 0, jnp.exp2(u), 0))(x["X"] - p["a"]), True),
        (lambda x, p: jnp.where(p["a"] > 1, jnp.expm1(p["a"]), 0), True),
        (lambda x, p: jnp.where(p["a"] > 0, jnp.expm1(p["a"]), 7), False),
    ],
)
def test_only_a_comparison_that_can_make_a_jump_blocks_a_score(law, jumps):
    assert is_blocked(law) == jumps
