"""Local maximisation of a log-likelihood or log-posterior, with the curvature at the mode.

`maximise_smooth` runs a trust-region search. `maximise_noisy` serves a Monte Carlo
likelihood: it begins by the cross-entropy method and, once the sampled log-likelihoods differ
little, fits quadratic response surfaces to ever more points around the mode.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.inference.cross_entropy import SearchDistribution
from jaxctmc.inference.fitted import clip_eigenvalues
from jaxctmc.inference.likelihood import LikelihoodSurface
from jaxctmc.inference.maxima import Mode, mode_at
from jaxctmc.inference.trust_region import Searches, observed_information
from jaxctmc.ssa.streams import derive

# The likelihood is tuned again once a search has moved so far, or taken so many steps.
RETUNING_DISTANCE, STEPS_A_MOVE, MOST_MOVES = 1.5, 25, 20
SAME_TUNING = 0.02  # So short a move needs no new check of the precision.
PRECISE_GAIN, CONVERGED_GAIN = 1e-9, 0.01  # What one more step may gain: if it can be had; at most.
STEPS_A_HEAT = 8  # Of a race.

STREAM = "search"
LEAST_SPREAD, FIRST_SPREAD, MOST_SPREAD = 1e-8, 0.4, 1.5  # Standard deviations of the trial points.
ELITE_SHARE, LEARNING_RATE = 0.25, 0.5  # Of the cross-entropy method.
MOST_GENERATIONS, MOST_FITS = 60, 16
# For each parameter: how far a generation's median may lie below its best, at the end.
NEAR_MODE_DROP = 4.0
POINTS_A_TERM, LEAST_POINTS = 6, 48  # In each round of fits.
DESIGN_SPREAD = 1.1  # The spread of those points, in the mode's standard deviations.
# Of a step in the design's deviations, and of its variances.
TRUST_RADIUS, MOST_RESHAPING = 1.5, 4.0
FAR_BELOW = 12.0  # A point so far below the best says little of a quadratic at the top.
FAR_OUT = 2.0  # Nor does one at so many times the usual distance from the centre.
# In a row, with a short step and no reshaping, for the search to have converged.
CONVERGED_ROUNDS = 2
MOST_CUBIC = 6  # Parameters. With more, cubic terms are too many.
# Shares of the variance that Monte Carlo may add.
PRECISE_NOISE_SHARE, ROUGH_NOISE_SHARE = 0.03, 0.3


def maximise_smooth(
    surface: LikelihoodSurface, point: np.ndarray, known: Sequence[Mode] = ()
) -> Mode:
    """A local maximum of a likelihood without noise, or the `known` mode that the search nears."""
    _, low, high, _ = surface.space
    surface.tune(point, is_final=False)
    search, origin = Searches(surface.local, point[None], low, high), point
    checked = np.full(len(point), np.inf)  # Where the likelihood was last made precise.

    def pauses() -> bool:
        has_moved = np.abs(search.points[0] - origin).max() > RETUNING_DISTANCE
        return has_moved or surface.is_overdue() or mode_at(search.points[0], known) is not None

    for _ in range(MOST_MOVES):
        origin = search.climb(STEPS_A_MOVE, PRECISE_GAIN, pauses).points[0].copy()
        if mode := mode_at(origin, known):
            return mode
        has_ended = not search.is_active[0]
        if surface.is_overdue() or (has_ended and np.abs(origin - checked).max() < SAME_TUNING):
            break
        checked = origin if has_ended else checked
        if surface.tune(origin, is_final=has_ended):
            search = Searches(surface.local, origin[None], low, high, correction=search.correction)
        elif has_ended:
            break
    (precision,) = observed_information(surface.local, search.points, search.local, low, high)
    log_target = float(surface.at(search.points).value[0])
    converged = log_target > -np.inf and _newton_gain(surface, search, precision) < CONVERGED_GAIN
    return Mode(search.points[0], log_target, precision, converged)


def _newton_gain(surface: LikelihoodSurface, search: Searches, precision: np.ndarray) -> float:
    """What a Newton step of length at most about 1 would gain, in the coordinates off bounds."""
    space, (point,), (gradient,) = surface.space, search.points, search.local.gradient
    is_free = ~(((point <= space.low) & (gradient < 0)) | ((point >= space.high) & (gradient > 0)))
    eigenvalues, axes = np.linalg.eigh(precision[np.ix_(is_free, is_free)])
    return float(((axes.T @ gradient[is_free]) ** 2 / (np.abs(eigenvalues) + 1)).sum() / 2)


def raced(surface: LikelihoodSurface, starts: np.ndarray, kept: int) -> np.ndarray:
    """The points of the few best of many searches, by successive halving (Karnin et al., 2013)."""
    searches = Searches(surface.local, starts, surface.space.low, surface.space.high)
    left = np.arange(len(starts))
    while len(left) > kept and not surface.is_overdue():
        searches.climb(STEPS_A_HEAT, CONVERGED_GAIN, surface.is_overdue)
        left = left[np.argsort(-searches.local.value[left], kind="stable")]
        left, out = np.split(left, [max(len(left) // 2, kept)])
        searches.is_active[out] = False
    return searches.points[left[searches.local.value[left] > -np.inf]]


def _root(proposal: SearchDistribution) -> np.ndarray:
    variances, axes = np.linalg.eigh(proposal.covariance)
    return axes * np.sqrt(np.clip(variances, LEAST_SPREAD**2, MOST_SPREAD**2))


def _trial_points(
    surface: LikelihoodSurface, proposal: SearchDistribution, count: int
) -> np.ndarray:
    """So many, in antithetic pairs."""
    random = np.random.default_rng(derive(surface.run.seed, STREAM, surface.evaluations))
    half = random.normal(size=(count // 2, len(proposal.centre))) @ _root(proposal).T
    return surface.space.clipped(proposal.centre + np.vstack([half, -half]))


def _near_mode(
    surface: LikelihoodSurface, start: np.ndarray, known: Sequence[Mode]
) -> SearchDistribution:
    """The cross-entropy method's distribution, once its points' log-likelihoods differ little."""
    count = len(start)
    proposal = SearchDistribution(start, FIRST_SPREAD**2 * np.eye(count))
    for _ in range(MOST_GENERATIONS):
        points = _trial_points(surface, proposal, proposal.generation_size)
        log_targets = surface.at(points).softened
        ranked = points[np.argsort(-log_targets)]
        proposal = proposal.updated(ranked, ELITE_SHARE, LEARNING_RATE)
        is_near = not log_targets.max() - np.median(log_targets) > NEAR_MODE_DROP * count
        if is_near or surface.is_overdue() or mode_at(proposal.centre, known):
            break
        surface.tune(ranked[0], is_final=False)
    return proposal


class Quadratic(NamedTuple):
    """A quadratic response surface, in the whitened coordinates of the trial points."""

    log_target: float
    derivative: np.ndarray
    precision: np.ndarray
    derivative_noise: np.ndarray  # Its covariance.
    precision_noise: float  # The standard error of a diagonal entry.


def _monomials(count: int, degree: int) -> list[tuple[int, ...]]:
    """Each as the coordinates that it multiplies, the lowest degrees first."""
    by_degree = (
        itertools.combinations_with_replacement(range(count), d) for d in range(degree + 1)
    )
    return list(itertools.chain.from_iterable(by_degree))


def quadratic_through(places: np.ndarray, log_targets: np.ndarray, degree: int) -> Quadratic | None:
    """A least-squares fit, or None if too few points are usable.

    Cubic terms are fitted only so that skewness does not pull the mode towards the longer tail.
    """
    count = places.shape[1]
    is_high = log_targets > log_targets.max() - FAR_BELOW - count
    is_near = (places**2).sum(1) < FAR_OUT**2 * (count + 2)
    is_used = is_high & is_near
    places, log_targets = places[is_used], log_targets[is_used]
    monomials = _monomials(count, degree)
    if len(places) < 2 * len(monomials):
        return None
    terms = np.column_stack([places[:, list(monomial)].prod(1) for monomial in monomials])
    inverse = np.linalg.pinv(terms.T @ terms)
    weights = inverse @ terms.T @ log_targets
    noise = inverse * ((log_targets - terms @ weights) ** 2).sum() / (len(places) - len(monomials))
    i, j = np.triu_indices(count)
    linear, quadratic = slice(1, 1 + count), slice(1 + count, 1 + count + len(i))
    upper = np.zeros((count, count))
    upper[i, j] = weights[quadratic]
    of_squares = 2 * np.diagonal(noise)[quadratic][i == j].mean() ** 0.5
    precision = -(upper + upper.T)
    return Quadratic(weights[0], weights[linear], precision, noise[linear, linear], of_squares)


def maximise_noisy(
    surface: LikelihoodSurface, start: np.ndarray | Mode, precise: float, known: Sequence[Mode] = ()
) -> Mode:
    """A local maximum of a noisy likelihood, from a point or from a roughly known mode.

    `precise` is the share of the parameters' variance that Monte Carlo may add.
    """
    if isinstance(start, Mode):
        precision = clip_eigenvalues(start.precision) + np.eye(len(start.point)) / MOST_SPREAD**2
        proposal = SearchDistribution(start.point, DESIGN_SPREAD**2 * np.linalg.inv(precision))
    else:
        surface.tune(start, is_final=False)
        proposal = _near_mode(surface, start, known)
    count = len(proposal.centre)
    if again := mode_at(proposal.centre, known):
        return again
    surface.tune(proposal.centre)
    degree = 3 if count <= MOST_CUBIC and precise <= PRECISE_NOISE_SHARE else 2
    batch = max(POINTS_A_TERM * len(_monomials(count, degree)), LEAST_POINTS)
    points, log_targets = np.zeros((0, count)), np.zeros(0)
    root, stable_rounds = _root(proposal), 0
    mode = Mode(proposal.centre, -np.inf, np.linalg.inv(root @ root.T), False)
    for _ in range(MOST_FITS):
        if again := mode_at(proposal.centre, known):
            return again
        new, root = _trial_points(surface, proposal, batch), _root(proposal)
        points, log_targets = np.vstack([points, new]), np.r_[log_targets, surface.at(new).softened]
        back = np.linalg.inv(root)
        fit = quadratic_through((points - proposal.centre) @ back.T, log_targets, degree)
        if fit is None:
            highest = points[np.argmax(log_targets)]
            proposal = SearchDistribution(highest, proposal.covariance / MOST_RESHAPING)
            continue
        # A unit precision in the coordinates themselves keeps a flat direction from running off.
        response = np.linalg.inv(clip_eigenvalues(fit.precision) + root.T @ root / MOST_SPREAD**2)
        step = response @ fit.derivative
        centre = surface.space.clipped(
            proposal.centre + root @ step / max(np.linalg.norm(step) / TRUST_RADIUS, 1)
        )
        step = back @ (centre - proposal.centre)
        variances, axes = np.linalg.eigh(DESIGN_SPREAD**2 * response)
        kept = np.clip(variances, 1 / MOST_RESHAPING, MOST_RESHAPING)
        mc_covariance = response @ fit.derivative_noise @ response
        is_stable = step @ step < count / 4 and (kept == variances).all()
        stable_rounds = stable_rounds + 1 if is_stable else 0
        mode = Mode(
            point=centre,
            log_target=float(
                fit.log_target + fit.derivative @ step - step @ fit.precision @ step / 2
            ),
            precision=back.T @ fit.precision @ back,
            converged=stable_rounds >= CONVERGED_ROUNDS,
            mc_covariance=root @ mc_covariance @ root.T,
            precision_noise=fit.precision_noise * back.T @ back,
        )
        proposal = SearchDistribution(centre, root @ (axes * kept @ axes.T) @ root.T)
        is_precise = (np.diag(mc_covariance) / np.diag(response)).max() < precise
        sharpest = max(np.linalg.eigvalsh(fit.precision).max(), 1 / DESIGN_SPREAD**2)
        is_precise &= fit.precision_noise**2 < precise * sharpest**2
        if surface.is_overdue() or (mode.converged and is_precise):
            break
    return mode
