"""When to branch, and how often: the objective of Anderson and Ehlert, (3.9), and its minimum."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import special

from jaxctmc.engine.system import TINY
from jaxctmc.symbolic.evaluate import Numbers

# The lattice is summed over a cube of so many points at most. The paper's own reach is C = 4.
LATTICE_POINTS, LEAST_REACH, MOST_REACH = 4000, 4, 60
REACH_SPREADS, REACH_MARGIN = 10, 15  # Further from 0, a Skellam law is below rounding.
NORMAL_RATE = 1e8  # From here on it is normal to nine digits, and SciPy's Bessel function ends.
# Adam in the logarithms, from starts at several h and a middling m, as fractions of the box.
STEPS, LEARNING_RATE = 250, 0.3
START_M, STARTS_H = 0.4, (0.05, 0.95, 12)


def skellam(k: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """P(N - N' = k) for independent Poisson counts of mean `rate`."""
    variance = 2 * np.maximum(rate, NORMAL_RATE)
    normal = np.exp(-(k**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    return np.where(rate < NORMAL_RATE, special.ive(k, 2 * np.minimum(rate, NORMAL_RATE)), normal)


def lattice_points(basis: np.ndarray) -> np.ndarray | None:
    """Algorithm 3.1, as wide as is affordable; None if even the paper's reach is not."""
    side = LATTICE_POINTS ** (1 / max(len(basis), 1))
    reach = min(int((side - 1) / 2), MOST_REACH)
    if reach < LEAST_REACH:
        return None
    cube = itertools.product(range(-reach, reach + 1), repeat=len(basis))
    return np.array(list(cube), int) @ basis


def collision_probability(firings: np.ndarray, lattice: np.ndarray) -> float:
    """Algorithm 3.2: that two branches end alike, from integrated propensities (path, reaction)."""
    reach = REACH_SPREADS * np.sqrt(2 * firings.max(0)) + REACH_MARGIN
    within_reach = np.abs(lattice[(np.abs(lattice) < reach).all(1)])
    of_points = np.ones((len(firings), len(within_reach)))
    for steps, rates in zip(within_reach.T, firings.T, strict=True):
        distinct, index = np.unique(steps, return_inverse=True)
        of_points *= skellam(distinct, rates[:, None])[:, index]
    return float(of_points.sum(1).mean())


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
