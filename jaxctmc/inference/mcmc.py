"""Metropolis-Hastings chains, by BlackJAX's kernels.

A step proposes from a fixed law near the posterior or, less often, walks from where the chain is.
The first is nearly independent of the past where it fits, and the second gets on where it does
not. With a particle filter, a state keeps its estimate, so the law is still exactly the posterior
(Andrieu, Doucet and Holenstein, 2010).

Learn the chains' two proposals from their steps: a fixed law, and a random walk.

Follow a ridge of a posterior, and cover it with normal laws from which chains can propose.

Where the data fix only a combination of parameters, the posterior is long, thin and often bent, and
neither a random walk nor one normal law gets along it. The ridge is traced by numerical
continuation: a step along it, and then a quadratic fit across it.
"""

import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import linalg, special

from jaxctmc.errors import ModelError, needs_extra
from jaxctmc.fsp.states import TooManyStates
from jaxctmc.inference.likelihood import Density, Surface
from jaxctmc.inference.optimising import POINTS_A_TERM, quadratic_through
from jaxctmc.inference.populations import on_host, padded
from jaxctmc.run.blocks import Job
from jaxctmc.run.interrupts import Cancelled
from jaxctmc.run.run import Run
from jaxctmc.run.workers import Done, Worker
from jaxctmc.ssa.loop import CPU_LANES
from jaxctmc.ssa.streams import derive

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


LONG, THIN = 0.5, 10  # The least standard deviation along a ridge, and over that across it.
LEAST_STEP, MOST_STEP, STEP_GROWTH = 0.02, 0.5, 1.5
MOST_STEPS = 100  # In each direction.
ASTRAY = 2.0  # Standard deviations. A step that ends further from the crest is halved.
NEAR = 4.0  # Standard deviations, within which a part holds a point.
FADED = 7.0  # The drop in log mass at which a ridge ends.
OVERLAP = 0.6  # The standard deviation of a part along the ridge, in its own length.
LEAST_POINTS = 24


class Part(NamedTuple):
    """A normal law that stands for some of the posterior."""

    centre: np.ndarray
    covariance: np.ndarray
    log_mass: float

    def holds(self, point: np.ndarray) -> bool:
        gap = point - self.centre
        return bool(gap @ np.linalg.solve(self.covariance, gap) < NEAR**2)


def _across(
    surface: Surface,
    guess: Part,
    tangent: np.ndarray,
    prior_precision: np.ndarray,
    random: np.random.Generator,
) -> Part | None:
    """The section through a point, if the crest is near. Its mass is for a unit of length."""
    basis, count = linalg.null_space(tangent[None]), len(tangent) - 1
    root = basis @ np.linalg.cholesky(basis.T @ guess.covariance @ basis)
    size = max(POINTS_A_TERM * (count + 1) * (count + 2) // 2, LEAST_POINTS)
    places = 1.5 * random.normal(size=(size, count))
    heights = np.asarray(surface.at(guess.centre + places @ root.T).value)
    if (fit := quadratic_through(places, heights, degree=2)) is None:
        return None
    strengths, axes = np.linalg.eigh(fit.precision)
    precision = axes * np.maximum(strengths, 1 / 4) @ axes.T + root.T @ prior_precision @ root
    shift = np.linalg.solve(precision, fit.derivative)
    if np.abs(shift).max() > ASTRAY:
        return None
    covariance = root @ np.linalg.inv(precision) @ root.T
    width = np.linalg.slogdet(basis.T @ covariance @ basis).logabsdet / 2
    return Part(
        guess.centre + root @ shift, covariance, fit.height + fit.derivative @ shift / 2 + width
    )


def _followed(
    surface: Surface,
    last: Part,
    tangent: np.ndarray,
    prior_precision: np.ndarray,
    random: np.random.Generator,
) -> Iterator[Part]:
    step, highest = MOST_STEP / 2, -np.inf
    for _ in range(MOST_STEPS):
        guess, found = last._replace(centre=last.centre + step * tangent), None
        if (surface.space.clipped(guess.centre) == guess.centre).all():
            try:
                surface.tune(guess.centre, is_final=False)
            except TooManyStates:
                raise ModelError(
                    "The data fix only a combination of the parameters, and along that ridge the "
                    "priors allow values too costly to compute. Narrow the priors, or fix one."
                ) from None
            found = _across(surface, guess, tangent, prior_precision, random)
        if found is None:
            step /= 2
        else:
            way = found.centre - last.centre
            length = np.linalg.norm(way)
            covariance = found.covariance + OVERLAP**2 * np.outer(way, way)
            log_mass = found.log_mass + np.log(length / np.sqrt(2 * np.pi))
            yield Part(last.centre + way / 2, covariance, log_mass)
            last, tangent, highest = found, way / length, max(highest, found.log_mass)
            step = min(STEP_GROWTH * step, MOST_STEP)
        if (
            step < LEAST_STEP
            or (found and found.log_mass < highest - FADED)
            or surface.is_overdue()
        ):
            return


def along_ridge(
    surface: Surface, peak: Part, prior_precision: np.ndarray, random: np.random.Generator
) -> list[Part]:
    """The parts of the ridge through a peak; none if it is on no ridge."""
    variances, axes = np.linalg.eigh(peak.covariance)
    if len(variances) < 2 or variances[-1] < max(LONG**2, THIN**2 * variances[0]):
        return []
    tangents = axes[:, -1], -axes[:, -1]
    return [part for t in tangents for part in _followed(surface, peak, t, prior_precision, random)]


PEAK_WEIGHT = 10  # For each parameter: the accepted steps that the peak's own shape counts for.
BEST_STRIDE = 2.38  # Over the root of the parameters, on a normal law (Roberts and others, 1997).
WALK_ACCEPTANCE = 0.25  # What that stride gives.
LOW_SHARE, HIGH_SHARE = 0.25, 0.85  # Of the steps that the fixed law proposes.
LEARNED_SHARE = 0.15  # Of the fixed law, where peaks or a ridge give it other components.
LEAST_COMPONENTS = 8
POOR_ACCEPTANCE = 0.08  # Below it, that law fits too poorly for the high share.


def _covariance(points: np.ndarray) -> np.ndarray:
    return np.atleast_2d(np.cov(points.reshape(-1, points.shape[-1]).T))


class Adaptation:
    """It starts from a peak's place and covariance, which the steps come to outweigh.

    The `parts` of a posterior that one normal law would not cover stay as they are.
    """

    def __init__(self, peak: np.ndarray, covariance: np.ndarray, parts: list[Part]) -> None:
        self._parts = parts
        self._peak, self._peak_covariance = peak, covariance
        self._centre = peak
        self._overall = covariance  # For the fixed law, which must span all peaks.
        self._within_chains = covariance  # For the walk, which stays on one.
        self._stride = BEST_STRIDE / math.sqrt(len(peak))
        self._fixed_share = (LOW_SHARE + HIGH_SHARE) / 2
        self._past: Steps | None = None

    @property
    def tuning(self) -> Tuning:
        centres, covariances, masses = zip(
            Part(self._centre, self._overall, 0.0), *self._parts, strict=True
        )
        shares = np.ones(1)
        if self._parts:
            shares = np.r_[LEARNED_SHARE, (1 - LEARNED_SHARE) * special.softmax(masses[1:])]
        roots = padded(np.linalg.cholesky(covariances), LEAST_COMPONENTS)
        return Tuning(
            shares=np.pad(shares, (0, len(roots) - len(shares))),
            centres=padded(np.array(centres), LEAST_COMPONENTS),
            roots=roots,
            inverse_roots=np.linalg.inv(roots),
            walk=np.linalg.cholesky(self._stride**2 * self._within_chains),
            fixed_share=np.array(self._fixed_share),
        )

    def learn(self, steps: Steps, forgets: bool) -> None:
        """If it `forgets`, earlier steps no longer shape the proposals."""
        self._past = steps if forgets or self._past is None else self._past.then(steps)
        self._learn_shapes(self._past)

        walked = steps.is_accepted[~steps.is_fixed]
        surplus = walked.sum() - WALK_ACCEPTANCE * walked.size
        self._stride *= math.exp(surplus / (walked.size + 1))

        fixed = steps.is_accepted[steps.is_fixed]
        fits = fixed.sum() > POOR_ACCEPTANCE * fixed.size
        self._fixed_share = HIGH_SHARE if fits else LOW_SHARE

    def _learn_shapes(self, past: Steps) -> None:
        accepted = max(past.is_accepted.sum(), 1)
        weight = 1 / (1 + PEAK_WEIGHT * len(self._peak) / accepted)

        def blended(of_steps: np.ndarray, of_peak: np.ndarray) -> np.ndarray:
            return weight * of_steps + (1 - weight) * of_peak

        about_own_means = past.points - past.points.mean(1, keepdims=True)
        self._centre = blended(past.points.mean((0, 1)), self._peak)
        self._overall = blended(_covariance(past.points), self._peak_covariance)
        self._within_chains = blended(_covariance(about_own_means), self._peak_covariance)
