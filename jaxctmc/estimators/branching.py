"""When to branch, and how often: the objective of Anderson and Ehlert, (3.9), and its minimum."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

MOST_BRANCHES = 20_000
LATTICE_POINTS = 4000
_NODES = 96


def skellam(k: jax.Array, rate: jax.Array) -> jax.Array:
    """P(N - N' = k) for independent Poisson counts of mean `rate`, by Fourier inversion.

    The integrand narrows as the rate grows, and the nodes follow it, so this is accurate for any
    rate and smooth in it. Beyond ten standard deviations, where the nodes would alias, it is 0.
    """
    spread = jnp.sqrt(2 * rate + 1e-30)
    reach = jnp.minimum(jnp.pi, 12 / spread)
    angle = reach[..., None] * (jnp.arange(_NODES) + 0.5) / _NODES
    terms = jnp.exp(-4 * rate[..., None] * jnp.sin(angle / 2) ** 2) * jnp.cos(k[..., None] * angle)
    return jnp.where(jnp.abs(k) < 10 * spread + 15, jnp.maximum(terms.mean(-1) * reach / jnp.pi, 0), 0)


def lattice_points(basis: np.ndarray) -> np.ndarray | None:
    """Algorithm 3.1, as wide as is affordable; None if even C = 4 is not."""
    reach = min(int((LATTICE_POINTS ** (1 / max(len(basis), 1)) - 1) / 2), 60)
    if reach < 4:
        return None
    return np.array(list(itertools.product(range(-reach, reach + 1), repeat=len(basis))), int) @ basis


def collision_probability(firings: jax.Array, lattice: np.ndarray) -> jax.Array:
    """Algorithm 3.2: the chance that two branches end alike, from integrated propensities (path, reaction)."""
    distinct, index = np.unique(np.abs(lattice), return_inverse=True)
    table = skellam(jnp.asarray(distinct), firings[..., None])
    return table[:, np.arange(lattice.shape[1]), index.reshape(lattice.shape)].prod(-1).sum(-1).mean()


class Curves(NamedTuple):
    """What the pilot knows, on a rising grid of h that ends at t."""

    h: Any
    jumps: Any  # In the last stretch h.
    collision: Any  # Of two branches of one trunk.
    excess: Any  # That, less the sum of p(x)^2: the variance between trunks.
    overhead: Any  # The work of starting and counting a branch, in jumps.


def objective(m: Any, h: Any, curves: Curves) -> jax.Array:
    """The work of a trunk times the integrated variance that it leaves; (3.9) with its last term kept."""

    def at(values: Any) -> jax.Array:
        return jnp.exp(jnp.interp(jnp.log(h), jnp.log(curves.h), jnp.log(jnp.maximum(values, 1e-300))))

    stretch = at(curves.jumps)
    work = curves.jumps[-1] - stretch + m * (stretch + curves.overhead)
    return work * (jnp.maximum(1 - at(curves.collision), 0) / m + at(curves.excess))


@jax.jit
def minimise(curves: Curves, low: jax.Array, high: jax.Array) -> jax.Array:
    """The (m, h) within a box that has the least objective, by projected Adam from several starts."""
    low, high, steps = jnp.log(low), jnp.log(high), 250
    optimiser = optax.adam(optax.cosine_decay_schedule(0.3, steps))

    def loss(point: jax.Array) -> jax.Array:
        return jnp.log(objective(jnp.exp(point[0]), jnp.exp(point[1]), curves) + 1e-300)

    def descend(fraction: jax.Array) -> jax.Array:
        def step(carry: Any, _: None) -> Any:
            update, state = optimiser.update(jax.grad(loss)(carry[0]), carry[1])
            return (jnp.clip(optax.apply_updates(carry[0], update), low, high), state), None

        start = low + (high - low) * jnp.array([0.4, fraction])
        return jax.lax.scan(step, (start, optimiser.init(start)), length=steps)[0][0]

    ends = jax.vmap(descend)(jnp.linspace(0.05, 0.95, 12))
    return jnp.exp(ends[jnp.argsort(jax.vmap(loss)(ends))[0]])
