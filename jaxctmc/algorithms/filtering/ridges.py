"""Follow a ridge of a posterior, and cover it with normal laws from which chains can propose.

Where the data fix only a combination of parameters, the posterior is long, thin and often bent, and
neither a random walk nor one normal law gets along it. The ridge is traced by numerical
continuation: a step along it, and then a quadratic fit across it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxctmc.algorithms.filtering.noisy_peaks import POINTS_A_TERM, quadratic_through
from jaxctmc.algorithms.filtering.surface import Surface
from jaxctmc.errors import ModelError
from jaxctmc.statespace.space import TooManyStates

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
    shift = np.linalg.solve(precision, fit.slope)
    if np.abs(shift).max() > ASTRAY:
        return None
    covariance = root @ np.linalg.inv(precision) @ root.T
    width = np.linalg.slogdet(basis.T @ covariance @ basis).logabsdet / 2
    return Part(guess.centre + root @ shift, covariance, fit.height + fit.slope @ shift / 2 + width)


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
