"""Metropolis-Hastings with BlackJAX's kernels, and the adaptation of its proposals.

A step is an independence proposal from a normal mixture near the posterior, or a random-walk
proposal. The first mixes quickly where the mixture fits, and the second makes progress where it
does not. With a particle filter, a state keeps its likelihood estimate, so the chain still targets
the exact posterior (particle marginal Metropolis-Hastings: Andrieu, Doucet and Holenstein, 2010).

Where the data fix only a combination of parameters, the posterior is a long, thin and often bent
ridge, which neither a random walk nor one normal distribution covers. `along_ridge` traces it by
numerical continuation (a step along it, then a quadratic fit across it) and returns mixture
components.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import linalg, special

from jaxctmc.errors import ModelError, needs_extra
from jaxctmc.fsp.states import TooManyStates
from jaxctmc.inference.fitted import clip_eigenvalues
from jaxctmc.inference.likelihood import LikelihoodSurface, LogDensity, collected
from jaxctmc.inference.optimising import POINTS_A_TERM, quadratic_through
from jaxctmc.inference.populations import on_host, padded
from jaxctmc.run.blocks import Job
from jaxctmc.run.run import Run
from jaxctmc.run.workers import Done, Worker
from jaxctmc.ssa.layouts import PyTree
from jaxctmc.ssa.loop import CPU_LANES
from jaxctmc.ssa.streams import derive

if TYPE_CHECKING:
    from blackjax.mcmc.random_walk import RWState

STREAM = "chains"
# A component of the independence proposal is a scale mixture of normals, for heavy tails.
MIXTURE_SCALES, MIXTURE_WEIGHTS = np.array([1.1, 2.0, 5.0]), np.array([0.82, 0.15, 0.03])
ALWAYS_ACCEPTED = 1e300  # A log-density at which any proposal is accepted.

# The least standard deviation along a ridge, and over that across it.
LEAST_RIDGE_LENGTH, LEAST_RIDGE_ASPECT = 0.5, 10
LEAST_STEP, MOST_STEP, STEP_GROWTH = 0.02, 0.5, 1.5
MOST_RIDGE_STEPS = 100  # In each direction.
MOST_CREST_DISTANCE = 2.0  # Standard deviations. A step that ends further from the crest is halved.
COMPONENT_RADIUS = 4.0  # Standard deviations, within which a component holds a point.
RIDGE_END_DROP = 7.0  # The drop in log mass at which a ridge ends.
COMPONENT_OVERLAP = 0.6  # The standard deviation of a component along the ridge, in its length.
LEAST_POINTS = 24

MODE_WEIGHT = 10  # For each parameter: the accepted steps that the mode's curvature counts for.
# The optimal random-walk scale, over the root of the dimension (Roberts, Gelman and Gilks, 1997).
OPTIMAL_WALK_SCALE = 2.38
WALK_ACCEPTANCE = 0.25  # The acceptance rate at that scale.
LOW_SHARE, HIGH_SHARE = 0.25, 0.85  # The share of independence proposals.
LEARNED_SHARE = 0.15  # The adapted component's weight, where modes or a ridge give others.
LEAST_COMPONENTS = 8
FIRST_STEP_SIZE = 0.5
ACCEPTANCE_BESIDE_NUTS, SHARES_BESIDE_NUTS = 0.3, (0.15, HIGH_SHARE)  # Below it, and above.
POOR_ACCEPTANCE = 0.08  # Below it, independence proposals get the low share.


class Proposals(NamedTuple):
    """Both proposals. The first four fields are by component of the independence proposal."""

    shares: np.ndarray
    centres: np.ndarray
    roots: np.ndarray  # Of the covariances, lower triangular.
    # A kernel that calls LAPACK cannot be loaded before JAX has set that up.
    inverse_roots: np.ndarray
    walk: np.ndarray  # The root of a walk's covariance.
    independence_share: np.ndarray
    covariance: np.ndarray  # For NUTS, as are these two: its inverse mass matrix,
    step_size: np.ndarray
    adapts: np.ndarray  # and whether that moves as it goes.


class ChainSteps(NamedTuple):
    """The states of the chains. Arrays are (chain, step)."""

    points: np.ndarray
    log_targets: np.ndarray
    is_independence: np.ndarray
    acceptance: np.ndarray
    log_step_size: np.ndarray  # The last of NUTS, with a last axis that is empty for other chains.

    @staticmethod
    def joined(rounds: Sequence["ChainSteps"]) -> "ChainSteps":
        *fields, sizes = zip(*rounds, strict=True)
        return ChainSteps(*(np.concatenate(parts, 1) for parts in fields), sizes[-1])  # type: ignore[call-arg]


def independence_step(
    key: jax.Array, point: jax.Array, log_target: jax.Array, evaluated: Callable, tuning: Proposals
) -> tuple[jax.Array, PyTree]:
    """Whether to accept a draw from the mixture. `evaluated` gives its log-density, and what else
    is returned.
    """
    walks = needs_extra("blackjax", "bayes").mcmc.random_walk
    of_part, of_width, of_place, accepting = jax.random.split(key, 4)
    part = jax.random.choice(of_part, len(tuning.shares), p=tuning.shares)
    width = jax.random.choice(of_width, MIXTURE_SCALES, p=MIXTURE_WEIGHTS)
    place = width * jax.random.normal(of_place, point.shape)
    proposal = tuning.centres[part] + tuning.roots[part] @ place

    def log_density(_: object, to: "RWState") -> jax.Array:
        places = (tuning.inverse_roots * (to.position - tuning.centres)[:, None]).sum(2)
        scales = jnp.log(tuning.shares) - jnp.log(jnp.diagonal(tuning.roots, 0, 1, 2)).sum(1)
        squares = (places**2).sum(1, keepdims=True) / (2 * MIXTURE_SCALES**2)
        logs = scales[:, None] + np.log(MIXTURE_WEIGHTS / MIXTURE_SCALES ** len(point)) - squares
        return jax.nn.logsumexp(logs)

    (proposed, more), state = evaluated(proposal), walks.RWState(point, log_target)
    _, info = walks.build_irmh()(
        accepting, state, lambda _: proposed, lambda _: proposal, log_density
    )
    return info.is_accepted, more


def _step(
    bits: jax.Array,
    point: jax.Array,
    log_target: jax.Array,
    proposed: jax.Array,
    tuning: Proposals,
) -> tuple:
    """One Metropolis-Hastings step. `proposed` is the log-density at this key's proposal."""
    walks = needs_extra("blackjax", "bayes").mcmc.random_walk
    choosing, moving = jax.random.split(jax.random.wrap_key_data(bits, impl="threefry2x32"))

    def walk(key: jax.Array, _: jax.Array) -> jax.Array:
        return tuning.walk @ jax.random.normal(key, point.shape)

    def walked() -> tuple[jax.Array, jax.Array]:
        state = walks.RWState(point, log_target)
        state, info = walks.build_additive_step()(moving, state, lambda _: proposed, walk)
        return info.is_accepted, state.position

    is_independence = jax.random.uniform(choosing) < tuning.independence_share
    is_accepted, proposal = lax.cond(
        is_independence,
        lambda: independence_step(moving, point, log_target, lambda at: (proposed, at), tuning),
        walked,
    )
    new = jnp.where(is_accepted, proposal, point), jnp.where(is_accepted, proposed, log_target)
    return *new, is_independence, is_accepted


def metropolis_chain(
    density: LogDensity,
    tuning: Proposals,
    last: ChainSteps,
    count: int,
    seed: int,
    chain: int,
    worker: Worker,
) -> Done[np.ndarray]:
    """One chain's steps, as rows of the fields of `ChainSteps`.

    The likelihood runs outside the kernel, so each step is taken twice with one key: once to
    learn the proposal, and once to decide on it.
    """
    version = needs_extra("blackjax", "bayes").__version__
    step = functools.partial(on_host, _step, f"{STREAM} {version}")
    random = np.random.default_rng(derive(seed, chain))

    def rows(point: np.ndarray, log_target: np.ndarray) -> Iterator[tuple[list, float]]:
        for _ in range(count):
            key = random.integers(2**32, size=2, dtype=np.uint32)
            proposal, *_rest = step(key, point, np.float64(0), np.float64(ALWAYS_ACCEPTED), tuning)
            found = density(proposal, int(random.integers(2**63)))
            proposed = np.float64(found.value)
            point, log_target, *flags = step(key, point, log_target, proposed, tuning)
            yield [*point, log_target, *flags], found.jumps

    return collected(rows(last.points[chain, -1], last.log_targets[chain, -1]), worker)


def _block(chain: Callable, density: LogDensity, *arguments: Any) -> Done[np.ndarray]:
    """A checkpoint holds a parameter that may be negative as its value over its unit."""
    (*arguments, _, worker), is_signed = arguments, np.flatnonzero(density.space.units)  # type: ignore[assignment]
    rows, jumps = chain(density, *arguments, worker)
    rows = rows.copy()
    rows[:, is_signed] = np.sinh(rows[:, is_signed])
    return Done(rows[None], jumps)


def stepped(
    run: Run,
    chain: Callable,
    density: LogDensity,
    tuning: Proposals,
    last: ChainSteps,
    count: int,
    turn: int,
) -> ChainSteps:
    """So many more steps of each chain. Each `turn` has its own random numbers."""
    name, chains = f"{STREAM} {turn}", len(last.points)
    ends = ChainSteps(*(array[:, -1:] for array in last))
    block = functools.partial(_block, chain, density, tuning, ends, count, derive(run.seed, name))
    job = Job(name, block, most=1, width=CPU_LANES, shown=False)
    size, blocks = last.points.shape[-1], [done.result for done in run.blocks(job, 0, chains)]
    rows = np.concatenate([own[..., : size + 3] for own in blocks])
    sizes = np.concatenate(
        [own[..., size + 3 : min(b.shape[-1] for b in blocks)] for own in blocks]
    )
    points = np.where(density.space.units, np.arcsinh(rows[..., :size]), rows[..., :size])
    log_targets, is_independence, acceptance = np.moveaxis(rows[..., size:], -1, 0)
    return ChainSteps(points, log_targets, is_independence > 0, acceptance, sizes[:, -1:])


class MixtureComponent(NamedTuple):
    """A normal component of the independence proposal, with the posterior mass that it covers."""

    centre: np.ndarray
    covariance: np.ndarray
    log_mass: float

    def holds(self, point: np.ndarray) -> bool:
        gap = point - self.centre
        return bool(gap @ np.linalg.solve(self.covariance, gap) < COMPONENT_RADIUS**2)


def _across(
    surface: LikelihoodSurface,
    guess: MixtureComponent,
    tangent: np.ndarray,
    of_prior: np.ndarray,
    random: np.random.Generator,
) -> MixtureComponent | None:
    """The ridge's cross-section at a point, with its mass per length; None if off the crest."""
    basis, count = linalg.null_space(tangent[None]), len(tangent) - 1
    root = basis @ np.linalg.cholesky(basis.T @ guess.covariance @ basis)
    size = max(POINTS_A_TERM * (count + 1) * (count + 2) // 2, LEAST_POINTS)
    places = 1.5 * random.normal(size=(size, count))
    log_targets = np.asarray(surface.at(guess.centre + places @ root.T).value)
    if (fit := quadratic_through(places, log_targets, degree=2)) is None:
        return None
    precision = clip_eigenvalues(fit.precision, 1 / 4) + root.T @ of_prior @ root
    shift = np.linalg.solve(precision, fit.derivative)
    if np.abs(shift).max() > MOST_CREST_DISTANCE:
        return None
    covariance = root @ np.linalg.inv(precision) @ root.T
    width = np.linalg.slogdet(basis.T @ covariance @ basis).logabsdet / 2
    log_mass = fit.log_target + fit.derivative @ shift / 2 + width
    return MixtureComponent(guess.centre + root @ shift, covariance, log_mass)


def _followed(
    surface: LikelihoodSurface,
    last: MixtureComponent,
    tangent: np.ndarray,
    of_prior: np.ndarray,
    random: np.random.Generator,
) -> Iterator[MixtureComponent]:
    step, highest = MOST_STEP / 2, -np.inf
    for _ in range(MOST_RIDGE_STEPS):
        guess, found = last._replace(centre=last.centre + step * tangent), None
        if (surface.space.clipped(guess.centre) == guess.centre).all():
            try:
                surface.tune(guess.centre, is_final=False)
            except TooManyStates:
                raise ModelError(
                    "The data fix only a combination of the parameters, and along that ridge the "
                    "priors allow values too costly to compute. Narrow the priors, or fix one."
                ) from None
            found = _across(surface, guess, tangent, of_prior, random)
        if found is None:
            step /= 2
        else:
            way = found.centre - last.centre
            length = np.linalg.norm(way)
            covariance = found.covariance + COMPONENT_OVERLAP**2 * np.outer(way, way)
            log_mass = found.log_mass + np.log(length / np.sqrt(2 * np.pi))
            yield MixtureComponent(last.centre + way / 2, covariance, log_mass)
            last, tangent, highest = found, way / length, max(highest, found.log_mass)
            step = min(STEP_GROWTH * step, MOST_STEP)
        has_ended = found and found.log_mass < highest - RIDGE_END_DROP
        if step < LEAST_STEP or has_ended or surface.is_overdue():
            return


def along_ridge(
    surface: LikelihoodSurface,
    mode: MixtureComponent,
    prior_precision: np.ndarray,
    random: np.random.Generator,
) -> list[MixtureComponent]:
    """Mixture components along the ridge through a mode; none if it is on no ridge."""
    variances, axes = np.linalg.eigh(mode.covariance)
    least = max(LEAST_RIDGE_LENGTH**2, LEAST_RIDGE_ASPECT**2 * variances[0])
    if len(variances) < 2 or variances[-1] < least:
        return []
    tangents = axes[:, -1], -axes[:, -1]
    return [part for t in tangents for part in _followed(surface, mode, t, prior_precision, random)]


def _covariance(points: np.ndarray) -> np.ndarray:
    return np.atleast_2d(np.cov(points.reshape(-1, points.shape[-1]).T))


class Adaptation:
    """Adapts both proposals during warm-up.

    It starts from a mode's position and covariance, which the chains' history comes to outweigh.
    The components `parts`, which cover a ridge or several modes, stay as they are.
    """

    def __init__(
        self, mode: np.ndarray, covariance: np.ndarray, parts: list[MixtureComponent], by_nuts: bool
    ) -> None:
        self._parts, self._by_nuts, self._step_size = parts, by_nuts, FIRST_STEP_SIZE
        self._mode, self._mode_covariance = mode, covariance
        self._centre = mode
        self._overall = covariance  # For the independence proposal, over all modes.
        self._within_chains = covariance  # For the random walk, which stays in one mode.
        self._stride = OPTIMAL_WALK_SCALE / math.sqrt(len(mode))
        self._independence_share = (LOW_SHARE + HIGH_SHARE) / 2
        self._past: ChainSteps | None = None

    @property
    def tuning(self) -> Proposals:
        learned = MixtureComponent(self._centre, self._overall, 0.0)
        centres, covariances, masses = zip(learned, *self._parts, strict=True)
        shares = np.ones(1)
        if self._parts:
            shares = np.r_[LEARNED_SHARE, (1 - LEARNED_SHARE) * special.softmax(masses[1:])]
        roots = padded(np.linalg.cholesky(covariances), LEAST_COMPONENTS)
        return Proposals(
            shares=np.pad(shares, (0, len(roots) - len(shares))),
            centres=padded(np.array(centres), LEAST_COMPONENTS),
            roots=roots,
            inverse_roots=np.linalg.inv(roots),
            walk=np.linalg.cholesky(self._stride**2 * self._within_chains),
            independence_share=np.array(self._independence_share),
            covariance=self._within_chains,
            step_size=np.array(self._step_size),
            adapts=np.array(1.0),
        )

    def learn(self, steps: ChainSteps, forgets: bool) -> None:
        """Update the proposals. With `forgets`, earlier steps no longer shape them."""
        self._past = (
            steps if forgets or self._past is None else ChainSteps.joined([self._past, steps])
        )
        self._learn_shapes(self._past)

        walked = steps.acceptance[~steps.is_independence]
        surplus = walked.sum() - WALK_ACCEPTANCE * walked.size
        self._stride *= math.exp(surplus / (walked.size + 1))

        fixed = steps.acceptance[steps.is_independence]
        if self._by_nuts:
            fits = fixed.sum() > ACCEPTANCE_BESIDE_NUTS * fixed.size
            self._independence_share = SHARES_BESIDE_NUTS[int(fits)]
        else:
            fits = fixed.sum() > POOR_ACCEPTANCE * fixed.size
            self._independence_share = HIGH_SHARE if fits else LOW_SHARE
        if steps.log_step_size.size:
            self._step_size = math.exp(steps.log_step_size.mean())

    def _learn_shapes(self, past: ChainSteps) -> None:
        accepted = max(past.acceptance.sum(), 1)
        weight = 1 / (1 + MODE_WEIGHT * len(self._mode) / accepted)

        def blended(of_steps: np.ndarray, of_mode: np.ndarray) -> np.ndarray:
            return weight * of_steps + (1 - weight) * of_mode

        about_own_means = past.points - past.points.mean(1, keepdims=True)
        self._centre = blended(past.points.mean((0, 1)), self._mode)
        self._overall = blended(_covariance(past.points), self._mode_covariance)
        self._within_chains = blended(_covariance(about_own_means), self._mode_covariance)
