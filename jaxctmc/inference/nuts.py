"""BlackJAX's No-U-Turn sampler (Hoffman and Gelman, 2014) on the compiled exact likelihood.

Independence proposals are mixed in, as in `mcmc`, since they alone cross from one mode to another.
A whole round of one chain is one compiled call.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxctmc.errors import needs_extra
from jaxctmc.inference.likelihood import LogDensity
from jaxctmc.inference.master_equation import FSPLikelihood
from jaxctmc.inference.master_equation.boxes import LEAST_PLAIN_LOG
from jaxctmc.inference.mcmc import ChainSteps, Proposals, independence_step
from jaxctmc.inference.populations import on_host
from jaxctmc.run.workers import Done, Worker
from jaxctmc.ssa.streams import derive
from jaxctmc.symbolic.evaluate import Numbers

MOST_DOUBLINGS = 8
TARGET_ACCEPTANCE, ADAPTATION_GAIN, ADAPTATION_STEPS = 0.8, 1.0, 8  # The gain halves in so many.
LEAST_OWN_SHARE = 0.3  # Of a coordinate's deviation that the others do not explain.
INSET = 1e-9  # Of a width, for a chain that starts at a bound, whose position would be infinite.


class SoftBounds(NamedTuple):
    """Within its `widths` of a bound, a coordinate is stretched to infinity, by a logarithm.

    On a thin ridge that would make a sharp bend, so there the width is 0, and a trajectory just
    ends at the bound.
    """

    low: Numbers
    high: Numbers
    widths: Numbers

    @staticmethod
    def of(low: np.ndarray, high: np.ndarray, covariance: np.ndarray) -> "SoftBounds":
        variances = np.diag(covariance)
        is_alone = np.diag(np.linalg.inv(covariance)) * variances < LEAST_OWN_SHARE**-2
        return SoftBounds(low, high, is_alone * np.minimum(np.sqrt(variances), (high - low) / 2))

    def _beyond(self, position: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The nearest place that is not stretched, and how many widths lie beyond that."""
        is_soft = self.widths > 0
        edge = jnp.where(
            is_soft, jnp.clip(position, self.low + self.widths, self.high - self.widths), position
        )
        return edge, (position - edge) / jnp.where(is_soft, self.widths, 1)

    def point(self, position: jax.Array) -> tuple[jax.Array, jax.Array]:
        """With the logarithm of the Jacobian."""
        edge, beyond = self._beyond(position)
        return edge - self.widths * jnp.sign(beyond) * jnp.expm1(-jnp.abs(beyond)), -jnp.abs(
            beyond
        ).sum()

    def position(self, point: jax.Array) -> jax.Array:
        edge, beyond = self._beyond(point)
        return edge - self.widths * jnp.sign(beyond) * jnp.log1p(-jnp.abs(beyond))


def _log_density(density: LogDensity, most: jax.Array, bounds: SoftBounds) -> Callable:
    """Of a position. It counts the products of the likelihood too."""
    compiled, space = cast(FSPLikelihood, density.likelihood).compiled, density.space
    log_prior = space.log_prior
    assert compiled and log_prior

    def plain(position: jax.Array) -> jax.Array:
        point, log_jacobian = bounds.point(position)
        is_inside = ((point >= space.low) & (point <= space.high)).all()
        logs, (_, products) = compiled.pure.rows(space.values(point, jnp), most * is_inside)
        total = compiled.pure.repeats @ logs + log_prior(point, jnp) + log_jacobian
        is_solved = is_inside & (products < np.inf) & (logs.min() > LEAST_PLAIN_LOG)
        return jnp.where(is_solved & jnp.isfinite(total), total, -jnp.inf)

    def with_gradient(position: jax.Array) -> tuple[jax.Array, jax.Array]:
        along = functools.partial(jax.jvp, plain, (position,))
        value, gradient = jax.vmap(lambda way: along((way,)), out_axes=(None, 0))(
            jnp.eye(len(position))
        )
        return value, jnp.nan_to_num(gradient)

    # The series take as many terms as the rates need, so JAX can differentiate them only forwards.
    function = jax.custom_vjp(plain)
    function.defvjp(with_gradient, lambda gradient, cotangent: (gradient * cotangent,))
    return function


def _round(
    density: LogDensity,
    bits: jax.Array,
    point: jax.Array,
    tuning: Proposals,
    bounds: SoftBounds,
    most: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """A row for each step after the first, which only evaluates the start; and the gradients."""
    blackjax, log_density = needs_extra("blackjax", "bayes"), _log_density(density, most, bounds)
    kernel, state_of = blackjax.nuts.build_kernel(), blackjax.mcmc.hmc.HMCState

    def independent(
        key: jax.Array, state: tuple, step_size: jax.Array, is_first: jax.Array
    ) -> tuple:
        at, log_jacobian = bounds.point(state[0])

        def evaluated(proposal: jax.Array) -> tuple:
            position = bounds.position(proposal)
            is_inside = jnp.isfinite(position).all()
            position = jnp.where(is_first | ~is_inside, state[0], position)
            new = blackjax.nuts.init(position, log_density)
            return jnp.where(is_inside, new.logdensity - bounds.point(position)[1], -np.inf), new

        is_accepted, new = independence_step(key, at, state[1] - log_jacobian, evaluated, tuning)
        kept = jax.tree.map(lambda a, b: jnp.where(is_accepted | is_first, a, b), new, state)
        return kept, 1.0 * is_accepted, 1

    def hamiltonian(
        key: jax.Array, state: tuple, step_size: jax.Array, is_first: jax.Array
    ) -> tuple:
        state, info = kernel(key, state, log_density, step_size, tuning.covariance, MOST_DOUBLINGS)
        return state, info.acceptance_rate, info.num_integration_steps.astype(int)

    def step(carry: tuple, inputs: tuple) -> tuple:
        (state, log_size, turns), (own_bits, is_first) = carry, inputs
        choosing, moving = jax.random.split(jax.random.wrap_key_data(own_bits, impl="threefry2x32"))
        is_independence = is_first | (jax.random.uniform(choosing) < tuning.independence_share)
        state, acceptance, gradients = lax.cond(
            is_independence, independent, hamiltonian, moving, state, jnp.exp(log_size), is_first
        )
        gain = tuning.adapts * ~is_independence * ADAPTATION_GAIN / (1 + turns / ADAPTATION_STEPS)
        log_size += gain * (jnp.nan_to_num(acceptance) - TARGET_ACCEPTANCE)
        at, log_jacobian = bounds.point(state.position)
        row = jnp.append(
            at, jnp.array([state.logdensity - log_jacobian, is_independence, acceptance, log_size])
        )
        return (state, log_size, turns + ~is_independence), (row, gradients)

    first = state_of(bounds.position(point), jnp.zeros(()), 0 * point), jnp.log(tuning.step_size), 0
    steps: tuple = lax.scan(step, first, (bits, jnp.arange(len(bits)) == 0))[1]
    rows, gradients = steps
    return rows[1:], gradients.sum()


def chain(
    density: LogDensity,
    tuning: Proposals,
    last: ChainSteps,
    count: int,
    seed: int,
    index: int,
    worker: Worker,
) -> Done[np.ndarray]:
    """One chain's steps, as rows of the fields of `ChainSteps`."""
    likelihood, space = cast(FSPLikelihood, density.likelihood), density.space
    compiled, version = likelihood.compiled, needs_extra("blackjax", "bayes").__version__
    assert compiled
    bits = np.random.default_rng(derive(seed, index)).integers(
        2**32, size=(count + 1, 2), dtype=np.uint32
    )
    bounds = SoftBounds.of(space.low, space.high, tuning.covariance)
    most = np.float64(likelihood.most_entries / compiled.product_entries)
    identity = f"NUTS {version} {compiled.identity} {density.identity}"
    inset = INSET * bounds.widths
    point = np.clip(last.points[index, -1], space.low + inset, space.high - inset)
    kernel = functools.partial(_round, density)
    rows, gradients = on_host(kernel, identity, bits, point, tuning, bounds, most)
    return Done(rows, int(gradients * likelihood.gradient_jumps))
