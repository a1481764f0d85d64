import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import birth_death_mean, for_release, network, same_mean

import jaxctmc as jc
from jaxctmc import models


@pytest.mark.slow
def test_grad_is_unbiased_under_jit_and_vmap():
    f = jc.differentiable(models.hill_toggle(), "B", 5, paths=4096)
    start = {"b": 50.0, "beta": 2.5, "a": 16.0, "alpha": 1.0}
    value, gradient = jax.jit(jax.vmap(jax.value_and_grad(f), (None, 0)))(
        start, jax.random.split(jax.random.key(0), 50)
    )
    assert value.dtype == jnp.float32 and not jax.config.jax_enable_x64
    samples = np.stack([value, *(gradient[name] for name in start)], 1)
    same_mean(samples, [3.0667, -0.11596, 1.9038, 0.60888, -5.6038])
    assert (samples.std(0) / 50**0.5 < 0.03 * np.abs(samples.mean(0))).all()


@pytest.mark.release
def test_jacobians_second_derivatives_and_failures():
    f, key = (
        jc.differentiable(
            models.birth_death(), ["X", jc.TimeAverage("birth")], [5, 10], paths=20_000
        ),
        jax.random.PRNGKey(1),
    )
    for jacobian in (jax.jacobian, jax.jacfwd):
        np.testing.assert_allclose(
            jacobian(f)({"birth": 2.0}, key)["birth"],
            [birth_death_mean(1, 0.1, np.array([5, 10])), [1, 1]],
            rtol=0.06,
        )
    with pytest.raises(jc.ModelError, match="jc.hessian"):
        jax.hessian(f)({"birth": 2.0}, key)
    assert np.isnan(f({"birth": -2.0}, key)).all()
    drained = jc.differentiable(network({"A": 1}, {"k": 1}, ("A -> 0", "k")), "A", 9, paths=64)
    assert np.isnan(jax.tree.leaves(jax.value_and_grad(drained)({"k": 1.0}, key))).all()


@pytest.mark.release
def test_the_guide_follows_the_values_and_takes_most_of_the_variance():
    def gradients(method):
        f = jc.differentiable(models.birth_death(), "X", 5, paths=1500, method=method)
        both = jax.jit(jax.vmap(jax.value_and_grad(f), (None, 0)))
        value, gradient = both(
            {"birth": 30.0, "death": 1.0}, jax.random.split(jax.random.key(0), 60)
        )
        return np.stack([value, gradient["birth"], gradient["death"]], 1).astype(float)

    guided, mean = gradients("auto"), birth_death_mean(30, 1, 5)
    same_mean(guided, [mean, mean / 30, 150 * np.exp(-5) - mean])
    assert (10 * guided.std(0) < gradients("clr").std(0)).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["clr", for_release("auto")])
def test_a_start_stays_as_it_is_at_all_values(method):
    net, left = models.birth_death(), np.exp(-0.2 * 3)
    is_solved = {"method": "exact"} if method == "clr" else {"paths": 50, "seed": 1}
    start = (jc.distribution if method == "clr" else jc.simulate)(net, 10, **is_solved)
    x = birth_death_mean(2, 0.1, 10) if method == "clr" else start["X"].mean().item()
    f = jc.differentiable(net, "X", 3, paths=2048, start=start, method=method)
    keys = jax.random.split(jax.random.key(0), 40)
    point = {"birth": 3.0, "death": 0.2}
    value, gradient = jax.vmap(jax.value_and_grad(f), (None, 0))(point, keys)
    samples = np.stack([value, gradient["birth"], gradient["death"]], 1)
    by_death = -75 * (1 - left) + 3 * (15 - x) * left
    same_mean(samples, [15 + (x - 15) * left, 5 * (1 - left), by_death])
    assert (samples.std(0) / 40**0.5 < 0.01 * np.abs(samples.mean(0))).all()
    with pytest.raises(jc.ModelError, match="cannot be varied"):
        f({"X": 3.0}, keys[0])


def test_a_steady_start_is_refused():
    with pytest.raises(jc.ModelError, match="steady start.*Use jc.sensitivity"):
        jc.differentiable(models.birth_death(), "X", 1, start="stationary")
