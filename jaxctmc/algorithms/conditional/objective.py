"""When to branch, and how often: the objective of Anderson and Ehlert, (3.9), and its minimum."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxctmc.engine.system import TINY
from jaxctmc.symbolic.evaluate import Numbers

# The lattice is summed over a cube of so many points at most. The paper's own reach is C = 4.
LATTICE_POINTS, LEAST_REACH, MOST_REACH = 4000, 4, 60
NODES = 96  # Of the Fourier integral,
NODE_WIDTHS = 12  # which span so many widths of its integrand.
ALIASING_SPREADS, ALIASING_MARGIN = 10, 15  # Further from 0, those nodes would alias.
# Adam in the logarithms, from starts at several h and a middling m, as fractions of the box.
STEPS, LEARNING_RATE = 250, 0.3
START_M, STARTS_H = 0.4, (0.05, 0.95, 12)


def skellam(k: jax.Array, rate: jax.Array) -> jax.Array:
    """P(N - N' = k) for independent Poisson counts of mean `rate`, by Fourier inversion.

    The integrand narrows as the rate grows, and the nodes follow it, so this is accurate for any
    rate and smooth in it.
    """
    spread = jnp.sqrt(2 * rate + 1e-30)  # The root of 0 has no derivative.
    reach = jnp.minimum(jnp.pi, NODE_WIDTHS / spread)
    angle = reach[..., None] * (jnp.arange(NODES) + 0.5) / NODES
    terms = jnp.exp(-4 * rate[..., None] * jnp.sin(angle / 2) ** 2) * jnp.cos(k[..., None] * angle)
    is_near = jnp.abs(k) < ALIASING_SPREADS * spread + ALIASING_MARGIN
    return jnp.where(is_near, jnp.maximum(terms.mean(-1) * reach / jnp.pi, 0), 0)


def lattice_points(basis: np.ndarray) -> np.ndarray | None:
    """Algorithm 3.1, as wide as is affordable; None if even the paper's reach is not."""
    side = LATTICE_POINTS ** (1 / max(len(basis), 1))
    reach = min(int((side - 1) / 2), MOST_REACH)
    if reach < LEAST_REACH:
        return None
    cube = itertools.product(range(-reach, reach + 1), repeat=len(basis))
    return np.array(list(cube), int) @ basis


def collision_probability(firings: jax.Array, lattice: np.ndarray) -> jax.Array:
    """Algorithm 3.2: that two branches end alike, from integrated propensities (path, reaction)."""
    distinct, index = np.unique(np.abs(lattice), return_inverse=True)
    table = skellam(jnp.asarray(distinct), firings[..., None])
    of_reactions = table[:, np.arange(lattice.shape[1]), index.reshape(lattice.shape)]
    return of_reactions.prod(-1).sum(-1).mean()


class Curves(NamedTuple):
    """What the pilot knows, on a rising grid of h that ends at t."""

    h: Numbers
    jumps: Numbers  # In the last stretch h.
    collision: Numbers  # Of two branches of one trunk.
    excess: Numbers  # That, less the sum of p(x)^2: the variance between trunks.
    overhead: Numbers  # The work of starting and counting a branch, in jumps.


def objective(m: Numbers, h: Numbers, curves: Curves) -> jax.Array:
    """A trunk's work times the integrated variance it leaves: (3.9), with its last term kept."""

    def at_h(values: Numbers) -> jax.Array:
        logs = jnp.log(jnp.maximum(values, TINY))
        return jnp.exp(jnp.interp(jnp.log(h), jnp.log(curves.h), logs))

    stretch = at_h(curves.jumps)
    work = curves.jumps[-1] - stretch + m * (stretch + curves.overhead)
    variance = jnp.maximum(1 - at_h(curves.collision), 0) / m + at_h(curves.excess)
    return work * variance


class _Descent(NamedTuple):
    point: jax.Array  # The logarithms of m and h.
    optimiser: optax.OptState


@jax.jit
def minimise(curves: Curves, low: jax.Array, high: jax.Array) -> jax.Array:
    """The (m, h) within a box that has the least objective, by projected Adam."""
    low, high = jnp.log(low), jnp.log(high)
    adam = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, STEPS))

    def loss(point: jax.Array) -> jax.Array:
        return jnp.log(objective(jnp.exp(point[0]), jnp.exp(point[1]), curves) + TINY)

    def step(state: _Descent, _: None) -> tuple[_Descent, None]:
        update, optimiser = adam.update(jax.grad(loss)(state.point), state.optimiser)
        point = jnp.clip(optax.apply_updates(state.point, update), low, high)
        return _Descent(point, optimiser), None

    def descend(start_h: jax.Array) -> jax.Array:
        start = low + (high - low) * jnp.array([START_M, start_h])
        end, _ = jax.lax.scan(step, _Descent(start, adam.init(start)), length=STEPS)
        return end.point

    ends = jax.vmap(descend)(jnp.linspace(*STARTS_H))
    return jnp.exp(ends[jnp.argsort(jax.vmap(loss)(ends))[0]])
