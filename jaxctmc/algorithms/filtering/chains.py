"""Metropolis-Hastings chains, by BlackJAX's kernels.

A step proposes from a fixed law near the posterior or, less often, walks from where the chain is.
The first is nearly independent of the past where it fits, and the second gets on where it does
not. With a particle filter, a state keeps its estimate, so the law is still exactly the posterior
(Andrieu, Doucet and Holenstein, 2010).
"""

import functools
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxctmc.algorithms.common.particles import on_host
from jaxctmc.algorithms.filtering.surface import Density
from jaxctmc.engine.loop import CPU_LANES
from jaxctmc.engine.streams import derive
from jaxctmc.errors import needs_extra
from jaxctmc.execution.blocks import Job
from jaxctmc.execution.interrupts import Cancelled
from jaxctmc.execution.run import Run
from jaxctmc.execution.workers import Done, Worker

if TYPE_CHECKING:
    from blackjax.mcmc.random_walk import RWState

STREAM = "chains"
# A component of the fixed law mixes normal ones of these widths and shares, for heavy tails.
WIDTHS, SHARES = np.array([1.1, 2.0, 5.0]), np.array([0.82, 0.15, 0.03])
ALWAYS = 1e300  # A height at which any proposal is taken.


class Tuning(NamedTuple):
    """The first four are by component of the fixed law."""

    shares: np.ndarray
    centres: np.ndarray
    roots: np.ndarray  # Of the covariances, lower triangular.
    # A kernel that calls LAPACK cannot be loaded before JAX has set that up.
    inverse_roots: np.ndarray
    walk: np.ndarray  # The root of a walk's covariance.
    fixed_share: np.ndarray


class Steps(NamedTuple):
    """Arrays are (chain, step)."""

    points: np.ndarray
    heights: np.ndarray
    is_fixed: np.ndarray
    is_accepted: np.ndarray

    def then(self, other: "Steps") -> "Steps":
        return Steps(*(np.concatenate(both, 1) for both in zip(self, other, strict=True)))


def _step(
    key_data: jax.Array, point: jax.Array, height: jax.Array, proposed: jax.Array, tuning: Tuning
) -> tuple:
    """`proposed` is the height at the proposal that this key makes."""
    walks = needs_extra("blackjax", "bayes").mcmc.random_walk
    choosing, moving = jax.random.split(jax.random.wrap_key_data(key_data, impl="threefry2x32"))
    state = walks.RWState(point, height)

    def draw(key: jax.Array) -> jax.Array:
        of_part, of_width, of_place = jax.random.split(key, 3)
        part = jax.random.choice(of_part, len(tuning.shares), p=tuning.shares)
        width = jax.random.choice(of_width, WIDTHS, p=SHARES)
        place = width * jax.random.normal(of_place, point.shape)
        return tuning.centres[part] + tuning.roots[part] @ place

    def log_density(_: object, to: "RWState") -> jax.Array:
        places = (tuning.inverse_roots * (to.position - tuning.centres)[:, None]).sum(2)
        scales = jnp.log(tuning.shares) - jnp.log(jnp.diagonal(tuning.roots, 0, 1, 2)).sum(1)
        squares = (places**2).sum(1, keepdims=True) / (2 * WIDTHS**2)
        return jax.nn.logsumexp(scales[:, None] + np.log(SHARES / WIDTHS ** len(point)) - squares)

    def walk(key: jax.Array, _: jax.Array) -> jax.Array:
        return tuning.walk @ jax.random.normal(key, point.shape)

    is_fixed = jax.random.uniform(choosing) < tuning.fixed_share
    state, info = lax.cond(
        is_fixed,
        lambda: walks.build_irmh()(moving, state, lambda _: proposed, draw, log_density),
        lambda: walks.build_additive_step()(moving, state, lambda _: proposed, walk),
    )
    return state.position, state.logdensity, is_fixed, info.is_accepted


def _block(
    density: Density,
    tuning: Tuning,
    last: Steps,
    count: int,
    seed: int,
    chain: int,
    _chains: int,
    worker: Worker,
) -> Done[np.ndarray]:
    """One chain's steps, as rows of the fields of `Steps`.

    The likelihood runs outside the kernel, so each step is taken twice with one key: once to
    learn the proposal, and once to decide on it.
    """
    version = needs_extra("blackjax", "bayes").__version__
    step = functools.partial(on_host, _step, f"{STREAM} {version}")
    point, height = last.points[chain, -1], last.heights[chain, -1]
    random, rows, jumps = np.random.default_rng(derive(seed, chain)), [], 0.0
    for _ in range(count):
        if worker.stopped.is_set():
            raise Cancelled
        key = random.integers(2**32, size=2, dtype=np.uint32)
        proposal, *_rest = step(key, point, np.float64(0), np.float64(ALWAYS), tuning)
        found = density(proposal, int(random.integers(2**63)))
        point, height, *flags = step(key, point, height, np.float64(found.value), tuning)
        rows.append([*point, height, *flags])
        jumps += found.jumps
    return Done(np.array([rows], float), int(jumps))


def stepped(
    run: Run, density: Density, tuning: Tuning, last: Steps, count: int, turn: int
) -> Steps:
    """So many more steps of each chain. Each `turn` has its own random numbers."""
    name, chains = f"{STREAM} {turn}", len(last.points)
    ends = Steps(*(array[:, -1:] for array in last))
    block = functools.partial(_block, density, tuning, ends, count, derive(run.seed, name))
    job = Job(name, block, most=1, width=CPU_LANES, shown=False)
    rows = np.concatenate([done.result for done in run.blocks(job, 0, chains)])
    parameters = last.points.shape[-1]
    heights, is_fixed, is_accepted = np.moveaxis(rows[..., parameters:], -1, 0)
    return Steps(rows[..., :parameters], heights, is_fixed > 0, is_accepted > 0)
