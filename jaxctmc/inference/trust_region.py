"""Many local searches at once, by a trust-region method within bounds.

The model of the curvature is the covariance of the rows' scores (Berndt, Hall, Hall and Hausman,
1974), with a secant correction wherever that predicts better (Dennis, Gay and Welsch, 1981).
Arrays begin with the search.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

FIRST_RADIUS, MOST_RADIUS, LEAST_RADIUS = 1.0, 2.5, 1e-8
POOR_RATIO, GOOD_RATIO = 0.25, 0.7  # Of the gain to the predicted one.
# Added to the curvature when the gain is judged, which would otherwise never fall on a plateau.
FLAT_CURVATURE = 1e-2
LONG_STEP, PLATEAU_GAIN = 0.3, 2e-5  # A search ends once only so long a step gains so little.
LEAST_DAMPING = 1e-4  # So that rounding moves no search along a ridge.
DAMPING_STEPS = 5  # Newton's, to find the step of a given length.
DEVIATIONS, MOST_DIFFERENCE = 0.1, 0.02  # The step of the differences that give the curvature.


class Local(NamedTuple):
    """A log-density near some points."""

    value: np.ndarray
    gradient: np.ndarray
    information: np.ndarray

    @staticmethod
    def of_rows(logs: np.ndarray, scores: np.ndarray, repeats: np.ndarray) -> "Local":
        """From the log-likelihoods (..., row) of rows, their scores (..., row, parameter), and how
        often each occurs.
        """
        weighted = scores * repeats[..., None]
        gradient, cells = weighted.sum(-2), repeats.sum(-1)[..., None, None]
        of_mean = gradient[..., None] * gradient[..., None, :] / cells
        return Local(
            (logs * repeats).sum(-1), gradient, weighted.swapaxes(-1, -2) @ scores - of_mean
        )

    @staticmethod
    def impossible(count: int, parameters: int) -> "Local":
        zeros = np.zeros((count, parameters, parameters))
        return Local(np.full(count, -np.inf), zeros[:, 0].copy(), zeros)

    def taken(self, index: np.ndarray) -> "Local":
        return Local(*(part[index] for part in self))

    def put(self, index: np.ndarray, other: "Local") -> None:
        for part, new in zip(self, other, strict=True):
            part[index] = new

    def plus(self, other: "Local", factor: float = 1.0) -> "Local":
        return Local(*(a + factor * b for a, b in zip(self, other, strict=True)))

    @property
    def is_finite(self) -> np.ndarray:
        return np.isfinite(self.value + self.information.sum((-1, -2)))


# From a point for each of some searches, their indices, and floors. A value that is below its floor
# need not be precise.
Evaluate = Callable[[np.ndarray, np.ndarray, np.ndarray], Local]


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", matrices, vectors)


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ni,ni->n", a, b)


def _step(
    gradient: np.ndarray, curvature: np.ndarray, is_free: np.ndarray, radius: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The best step within the radius; and the gain and the length of one without that limit."""
    eigenvalues, axes = np.linalg.eigh(curvature * is_free[:, None] * is_free[..., None])
    eigenvalues, along = np.abs(eigenvalues), _times(axes.swapaxes(1, 2), gradient * is_free)
    free = along / (eigenvalues + FLAT_CURVATURE)
    damping = (np.abs(along) / radius[:, None] - eigenvalues).max(1, initial=LEAST_DAMPING)
    for _ in range(DAMPING_STEPS):  # Moré and Sorensen (1983).
        step = along / (damped := eigenvalues + damping[:, None])
        squared = _dot(step, step)
        change = (np.sqrt(squared) / radius - 1) * squared / (_dot(step, step / damped) + 1e-300)
        damping += np.maximum(change, 0)
    return _times(axes, step) * is_free, _dot(along, free) / 2, np.sqrt(_dot(step, step))


class Searches:
    """Searches from some points, whose fields are kept up to date as they climb."""

    def __init__(
        self,
        evaluate: Evaluate,
        points: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        local: Local | None = None,
        correction: np.ndarray | None = None,
    ) -> None:
        """The bounds may differ between searches. `local` and `correction` go on from others."""
        count = len(points)
        self._evaluate, self.points = evaluate, np.clip(points, low, high)
        self._low, self._high = (np.broadcast_to(side, points.shape) for side in (low, high))
        self.local = local or evaluate(self.points, np.arange(count), np.full(count, -np.inf))
        self.local.value[~self.local.is_finite] = -np.inf
        self.correction = (
            np.zeros_like(self.local.information) if correction is None else correction
        )
        self.is_active, self.converged = self.local.is_finite, np.zeros(count, bool)
        self.gain = np.full(count, np.inf)  # What a full step would add to the value.
        self._radius, self._is_corrected = np.full(count, FIRST_RADIUS), np.ones(count, bool)

    def _proposed(self, own: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """The searches that have not ended, and the next point of each."""
        points, low, high, radius = (
            a[own] for a in (self.points, self._low, self._high, self._radius)
        )
        _, gradient, curvature = self.local.taken(own)
        curvature += self.correction[own] * self._is_corrected[own, None, None]

        def is_barred(way: np.ndarray) -> np.ndarray:
            return ((points <= low) & (way < 0)) | ((points >= high) & (way > 0))

        is_free = ~is_barred(gradient)
        step, self.gain[own], length = _step(gradient, curvature, is_free, radius)
        is_level = (length > LONG_STEP) & (self.gain[own] < PLATEAU_GAIN)
        while len(again := np.flatnonzero(is_barred(step).any(1))):
            is_free &= ~is_barred(step)
            step[again] = _step(gradient[again], curvature[again], is_free[again], radius[again])[0]
        room = np.where(step > 0, high - points, low - points) / step
        share = np.where(step != 0, room, np.inf).min(1, initial=1, keepdims=True)
        ends = np.where(room <= share, np.where(step > 0, high, low), points + share * step)
        self.converged[own] = (self.gain[own] < tolerance) | is_level
        goes_on = self.is_active[own] = ~self.converged[own] & (radius > LEAST_RADIUS)
        return own[goes_on], np.where(step != 0, ends, points)[goes_on]

    def _learn(self, own: np.ndarray, step: np.ndarray, old: Local, new: Local) -> None:
        """A symmetric update of rank one, after shrinking a correction that was too large."""
        correction = self.correction[own]
        unexplained = (
            old.gradient - new.gradient - _times(old.information + new.information, step) / 2
        )
        sizing = np.abs(_dot(step, unexplained) / _dot(step, _times(correction, step)))
        correction *= np.fmin(sizing, 1)[:, None, None]
        left = unexplained - _times(correction, step)
        along, size = _dot(left, step), np.sqrt(_dot(left, left) * _dot(step, step))
        weight = np.where(np.abs(along) > 0.01 * size, 1 / along, 0)
        self.correction[own] = correction + weight[:, None, None] * left[:, None] * left[..., None]

    def _try(self, own: np.ndarray, ends: np.ndarray) -> None:
        old, step = self.local.taken(own), ends - self.points[own]
        new = self._evaluate(ends, own, old.value)
        gain = np.where(new.is_finite, new.value - old.value, -np.inf)
        plain = _dot(step, old.gradient - _times(old.information, step) / 2)
        corrected = plain - _dot(step, _times(self.correction[own], step)) / 2
        ratio = gain / np.abs(np.where(self._is_corrected[own], corrected, plain))
        self._is_corrected[own] = ~(np.abs(gain - plain) < np.abs(gain - corrected))
        length, radius = np.sqrt(_dot(step, step)), self._radius[own]
        radius = np.where(ratio > GOOD_RATIO, np.clip(2 * length, radius, MOST_RADIUS), radius)
        self._radius[own] = np.where(ratio > POOR_RATIO, radius, length / np.where(gain > 0, 2, 4))
        is_near = ratio > -4
        self._learn(own[is_near], step[is_near], old.taken(is_near), new.taken(is_near))
        self.points[own[gain > 0]] = ends[gain > 0]
        self.local.put(own[gain > 0], new.taken(gain > 0))

    @np.errstate(all="ignore")
    def climb(
        self, steps: int, tolerance: float, ends: Callable[[], object] = lambda: False
    ) -> "Searches":
        """So many more steps, until a full one would gain under the tolerance, or `ends()`."""
        for turn in range(steps + 1):
            own, points = self._proposed(np.flatnonzero(self.is_active), tolerance)
            if turn == steps or not len(own) or ends():
                break
            self._try(own, points)
        return self


def observed_information(
    evaluate: Evaluate, points: np.ndarray, local: Local, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Minus the Hessian at each point, by differences of the gradient."""
    count, size = points.shape
    steps = np.fmin(DEVIATIONS / np.sqrt(np.diagonal(local.information, 0, 1, 2)), MOST_DIFFERENCE)
    moves = np.array([1, -1])[:, None, None, None] * np.eye(size)[:, None] * steps
    sides = np.clip(points + moves, low, high)  # (side, moved parameter, search, parameter)
    searches = np.tile(np.arange(count), 2 * size)
    found = evaluate(sides.reshape(-1, size), searches, np.full(len(searches), -np.inf))
    is_finite = found.is_finite.reshape(2, size, count, 1)
    above, below = np.where(is_finite, found.gradient.reshape(sides.shape), local.gradient)
    widths = -np.diff(np.where(is_finite, sides, points), axis=0)[0].sum(-1, keepdims=True)
    rows = np.nan_to_num((below - above) / widths).swapaxes(0, 1)
    return (rows + rows.swapaxes(1, 2)) / 2
