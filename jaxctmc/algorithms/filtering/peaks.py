"""The highest point of a likelihood or a posterior, and the curvature there."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import optimize

from jaxctmc.algorithms.common.maxima import Peak, peak_at
from jaxctmc.algorithms.filtering.surface import Surface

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

    def depth_and_slope(point: np.ndarray) -> tuple[float, np.ndarray]:
        steps = np.where(point + DIFFERENCE > space.high, -DIFFERENCE, DIFFERENCE)
        here, *beside = _heights(surface, point + np.vstack([0 * steps, np.diag(steps)]))
        return -here, (here - np.array(beside)) / steps

    def look(point: np.ndarray) -> None:
        if ends(point):
            raise StopIteration

    bounds = optimize.Bounds(low, high)
    return optimize.minimize(
        depth_and_slope, start, jac=True, bounds=bounds, callback=look, options=SEARCH
    ).x


def _may_rise(
    surface: Surface, point: np.ndarray, slope: np.ndarray, precision: np.ndarray
) -> float:
    """By a step of Newton's, of at most about 1, in the coordinates that no bound holds."""
    space = surface.space
    is_free = ~(((point <= space.low) & (slope < 0)) | ((point >= space.high) & (slope > 0)))
    strengths, axes = np.linalg.eigh(precision[np.ix_(is_free, is_free)])
    return float(((axes.T @ slope[is_free]) ** 2 / (np.abs(strengths) + 1)).sum() / 2)


def climb(surface: Surface, point: np.ndarray, known: Sequence[Peak] = ()) -> Peak:
    """On a likelihood without noise."""
    surface.tune(point, is_final=False)
    for _ in range(MOST_MOVES):
        before, point = (
            point,
            _within_reach(surface, point, lambda at: surface.is_overdue() or peak_at(at, known)),
        )
        if peak := peak_at(point, known):
            return peak
        has_arrived = np.abs(point - before).max() < REACH * (1 - 1e-9)
        if surface.is_overdue() or (not surface.tune(point, is_final=has_arrived) and has_arrived):
            break
    slope, precision = _derivatives(surface, point)
    height = float(surface.at(point[None]).value[0])
    converged = height > -np.inf and _may_rise(surface, point, slope, precision) < AT_REST
    return Peak(point, height, precision, converged)
