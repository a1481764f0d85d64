"""The highest point of a likelihood or a posterior, and the curvature there.

The peak of a likelihood that is only known with noise.

A cloud of points first follows its own best (the cross-entropy method). Once heights within it
differ little, quadratics are fitted to ever more points around the peak.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from jaxctmc.inference.likelihood import Surface
from jaxctmc.inference.maxima import Mode, mode_at
from jaxctmc.ssa.streams import derive

REACH, MOST_MOVES = 1.5, 12  # A search stays within this of where it began, and then begins anew.
DIFFERENCE = 1e-7
FIRST_STEP, LEAST_STEP, MOST_DROP = 0.02, 1e-7, 0.05  # For the curvature.
AT_REST = 0.01  # What one more step of Newton's may gain.
SEARCH = {"ftol": 1e-12, "maxfun": 200}  # Of one move: to about the heights' rounding.
LOWEST = -1e12  # In place of minus infinity.


def _heights(surface: Surface, points: np.ndarray) -> np.ndarray:
    return np.maximum(surface.at(points).softened, LOWEST)


def _derivatives(surface: Surface, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The gradient and minus the Hessian, by differences over which the height drops little."""
    space, count = surface.space, len(point)
    steps = np.minimum(FIRST_STEP, (space.high - space.low) / 4)
    while True:
        centre = np.clip(point, space.low + steps, space.high - steps)
        axes = np.diag(steps)
        middle, *sides = _heights(surface, centre + np.vstack([0 * steps, axes, -axes]))
        above, below = np.split(np.array(sides), 2)
        is_long = (2 * middle - above - below > 2 * MOST_DROP) & (steps > LEAST_STEP)
        if not is_long.any():
            break
        steps = np.where(is_long, steps / 4, steps)
    precision = np.diag((2 * middle - above - below) / steps**2)
    for i, j in itertools.combinations(range(count), 2):
        both = _heights(surface, centre + np.outer([1, -1], axes[i] + axes[j])).sum()
        across = above[i] + below[i] + above[j] + below[j] - both - 2 * middle
        precision[i, j] = precision[j, i] = across / (2 * steps[i] * steps[j])
    return (above - below) / (2 * steps) - precision @ (point - centre), precision


def _within_reach(
    surface: Surface, start: np.ndarray, ends: Callable[[np.ndarray], object]
) -> np.ndarray:
    """By L-BFGS-B, unless it `ends` sooner."""
    space = surface.space
    low, high = space.clipped(start - REACH), space.clipped(start + REACH)

    def depth_and_derivative(point: np.ndarray) -> tuple[float, np.ndarray]:
        steps = np.where(point + DIFFERENCE > space.high, -DIFFERENCE, DIFFERENCE)
        here, *beside = _heights(surface, point + np.vstack([0 * steps, np.diag(steps)]))
        return -here, (here - np.array(beside)) / steps

    def look(point: np.ndarray) -> None:
        if ends(point):
            raise StopIteration

    bounds = optimize.Bounds(low, high)
    return optimize.minimize(
        depth_and_derivative, start, jac=True, bounds=bounds, callback=look, options=SEARCH
    ).x


def _may_rise(
    surface: Surface, point: np.ndarray, derivative: np.ndarray, precision: np.ndarray
) -> float:
    """By a step of Newton's, of at most about 1, in the coordinates that no bound holds."""
    space = surface.space
    is_free = ~(
        ((point <= space.low) & (derivative < 0)) | ((point >= space.high) & (derivative > 0))
    )
    strengths, axes = np.linalg.eigh(precision[np.ix_(is_free, is_free)])
    return float(((axes.T @ derivative[is_free]) ** 2 / (np.abs(strengths) + 1)).sum() / 2)


def maximise_smooth(surface: Surface, point: np.ndarray, known: Sequence[Mode] = ()) -> Mode:
    """On a likelihood without noise."""
    surface.tune(point, is_final=False)
    for _ in range(MOST_MOVES):
        before, point = (
            point,
            _within_reach(surface, point, lambda at: surface.is_overdue() or mode_at(at, known)),
        )
        if peak := mode_at(point, known):
            return peak
        has_arrived = np.abs(point - before).max() < REACH * (1 - 1e-9)
        if surface.is_overdue() or (not surface.tune(point, is_final=has_arrived) and has_arrived):
            break
    derivative, precision = _derivatives(surface, point)
    height = float(surface.at(point[None]).value[0])
    converged = height > -np.inf and _may_rise(surface, point, derivative, precision) < AT_REST
    return Mode(point, height, precision, converged)


STREAM = "search"
NARROWEST, FIRST_SPREAD, WIDEST = 1e-8, 0.4, 1.5  # Standard deviations of a cloud.
LEAST_CLOUD, CLOUD_A_PARAMETER, BEST_SHARE = 16, 8, 0.25
LEARNING = 0.5  # The share of a cloud's covariance that its best points set.
MOST_CLOUDS, MOST_FITS = 60, 16
NEAR = 4.0  # For each parameter: how far the middle of a cloud may lie below its best, at the end.
POINTS_A_TERM, LEAST_POINTS = 6, 48  # In each round of fits.
DESIGN = 1.1  # The spread of those points, in the peak's own standard deviations.
TRUST, MOST_RESHAPING = 1.5, 4.0  # Of a step in the design's deviations, and of its variances.
FAR_BELOW = 12.0  # The best. A point so low says little of a quadratic at the top.
FAR_OUT = 2.0  # Nor does one at so many times the usual distance from the centre.
CALM_ROUNDS = 2  # In a row, with a short step and no reshaping, for the search to have converged.
MOST_CUBIC = 6  # Parameters. With more, cubic terms are too many.
PRECISE, ROUGH = 0.03, 0.3  # Shares of the variance that Monte Carlo may add.


class _Cloud(NamedTuple):
    centre: np.ndarray
    covariance: np.ndarray

    def points(self, surface: Surface, count: int) -> np.ndarray:
        random = np.random.default_rng(derive(surface.run.seed, STREAM, surface.evaluations))
        half = random.normal(size=(count // 2, len(self.centre))) @ self.root.T
        return surface.space.clipped(self.centre + np.vstack([half, -half]))

    @property
    def root(self) -> np.ndarray:
        variances, axes = np.linalg.eigh(self.covariance)
        return axes * np.sqrt(np.clip(variances, NARROWEST**2, WIDEST**2))


def _approach(surface: Surface, start: np.ndarray, known: Sequence[Mode]) -> _Cloud:
    count = len(start)
    cloud = _Cloud(start, FIRST_SPREAD**2 * np.eye(count))
    for _ in range(MOST_CLOUDS):
        points = cloud.points(surface, LEAST_CLOUD + CLOUD_A_PARAMETER * count)
        heights = surface.at(points).softened
        best = points[np.argsort(-heights)[: int(BEST_SHARE * len(points))]]
        # About the old centre, so that the cloud stretches along the way that it is going.
        moves = best - cloud.centre
        covariance = (1 - LEARNING) * cloud.covariance + LEARNING * moves.T @ moves / len(best)
        cloud = _Cloud(best.mean(0), covariance)
        is_near = not heights.max() - np.median(heights) > NEAR * count
        if is_near or surface.is_overdue() or mode_at(cloud.centre, known):
            break
        surface.tune(best[0], is_final=False)
    return cloud


class Quadratic(NamedTuple):
    """In the coordinates in which a cloud is round."""

    height: float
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


def quadratic_through(places: np.ndarray, heights: np.ndarray, degree: int) -> Quadratic | None:
    """Cubic terms are fitted only so that a skew does not pull the peak towards the longer tail."""
    count = places.shape[1]
    is_high = heights > heights.max() - FAR_BELOW - count
    is_near = (places**2).sum(1) < FAR_OUT**2 * (count + 2)
    is_used = is_high & is_near
    places, heights, monomials = places[is_used], heights[is_used], _monomials(count, degree)
    if len(places) < 2 * len(monomials):
        return None
    terms = np.column_stack([places[:, list(monomial)].prod(1) for monomial in monomials])
    inverse = np.linalg.pinv(terms.T @ terms)
    weights = inverse @ terms.T @ heights
    noise = inverse * ((heights - terms @ weights) ** 2).sum() / (len(places) - len(monomials))
    i, j = np.triu_indices(count)
    linear, quadratic = slice(1, 1 + count), slice(1 + count, 1 + count + len(i))
    upper = np.zeros((count, count))
    upper[i, j] = weights[quadratic]
    of_squares = 2 * np.diagonal(noise)[quadratic][i == j].mean() ** 0.5
    precision = -(upper + upper.T)
    return Quadratic(weights[0], weights[linear], precision, noise[linear, linear], of_squares)


def _around(peak: Mode) -> _Cloud:
    strengths, axes = np.linalg.eigh(peak.precision)
    return _Cloud(peak.point, DESIGN**2 * axes / (np.maximum(strengths, 0) + WIDEST**-2) @ axes.T)


def maximise_noisy(
    surface: Surface, start: np.ndarray | Mode, precise: float, known: Sequence[Mode] = ()
) -> Mode:
    """From a point, or from a peak that is known roughly."""
    if isinstance(start, Mode):
        cloud = _around(start)
    else:
        surface.tune(start, is_final=False)
        cloud = _approach(surface, start, known)
    count = len(cloud.centre)
    if again := mode_at(cloud.centre, known):
        return again
    surface.tune(cloud.centre)
    degree = 3 if count <= MOST_CUBIC and precise <= PRECISE else 2
    batch = max(POINTS_A_TERM * len(_monomials(count, degree)), LEAST_POINTS)
    points, heights = np.zeros((0, count)), np.zeros(0)
    peak, calm = Mode(cloud.centre, -np.inf, np.linalg.inv(cloud.root @ cloud.root.T), False), 0
    for _ in range(MOST_FITS):
        if again := mode_at(cloud.centre, known):
            return again
        new, root = cloud.points(surface, batch), cloud.root
        points, heights = np.vstack([points, new]), np.r_[heights, surface.at(new).softened]
        back = np.linalg.inv(root)
        if (fit := quadratic_through((points - cloud.centre) @ back.T, heights, degree)) is None:
            cloud = _Cloud(points[np.argmax(heights)], cloud.covariance / MOST_RESHAPING)
            continue
        strengths, axes = np.linalg.eigh(fit.precision)
        # A unit precision in the coordinates themselves keeps a flat direction from running off.
        response = np.linalg.inv(
            axes * np.maximum(strengths, 0) @ axes.T + root.T @ root / WIDEST**2
        )
        step = response @ fit.derivative
        centre = surface.space.clipped(
            cloud.centre + root @ step / max(np.linalg.norm(step) / TRUST, 1)
        )
        step = back @ (centre - cloud.centre)
        variances, axes = np.linalg.eigh(DESIGN**2 * response)
        kept = np.clip(variances, 1 / MOST_RESHAPING, MOST_RESHAPING)
        wobble = response @ fit.derivative_noise @ response
        is_calm = step @ step < count / 4 and (kept == variances).all()
        calm = calm + 1 if is_calm else 0
        peak = Mode(
            point=centre,
            height=float(fit.height + fit.derivative @ step - step @ fit.precision @ step / 2),
            precision=back.T @ fit.precision @ back,
            converged=calm >= CALM_ROUNDS,
            wobble=root @ wobble @ root.T,
            precision_noise=fit.precision_noise * back.T @ back,
        )
        cloud = _Cloud(centre, root @ (axes * kept @ axes.T) @ root.T)
        is_precise = (np.diag(wobble) / np.diag(response)).max() < precise
        is_precise &= fit.precision_noise**2 < precise * max(strengths.max(), 1 / DESIGN**2) ** 2
        if surface.is_overdue() or (peak.converged and is_precise):
            break
    return peak
