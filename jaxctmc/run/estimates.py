"""Estimates with their variances and effective sample sizes, and intervals for rare outcomes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

UPPER_LEVEL = 0.975  # Of a 95% interval.
Z95 = 1.959963984540054  # The normal quantile at that level.
NORMAL_FREEDOM = 10**9  # For an error that is no sample's spread: Student's t does not apply.
LEAST_EFFECTIVE_SIZE = 10  # Fewer effective samples than this cannot support an interval.
STOP_EFFECTIVE_SIZE = 25  # Stopping on fewer effective samples than this would favour lucky runs.
UNSEEN = -1.0  # The effective size of an entry that depends on a reaction which has yet to fire.
FEW_HITS = 25  # From here on, a count of rare outcomes is close enough to normal.
NO_HIT = 1e-9  # Fewer hits than this are rounding.


class RawEstimate(NamedTuple):
    """An estimate with the variance of its error.

    `effective_size` is about how many samples carry that variance. A handful is too few for a
    confidence interval.
    """

    value: np.ndarray
    variance: np.ndarray
    effective_size: np.ndarray

    def plus(self, other: RawEstimate) -> RawEstimate:
        """The sum of two independent estimates."""
        variance = self.variance + other.variance
        fourth = sum(one.variance**2 / np.maximum(one.effective_size, 1) for one in (self, other))
        is_unseen = (self.effective_size == UNSEEN) | (other.effective_size == UNSEEN)
        effective_size = np.where(is_unseen, UNSEEN, np.nan_to_num(variance**2 / fourth))
        return RawEstimate(self.value + other.value, variance, effective_size)


class Means(NamedTuple):
    """The means whose derivatives were estimated. Each array broadcasts to the shape of the
    derivatives.
    """

    value: np.ndarray
    variance: np.ndarray  # The variance of a mean's error.
    covariance: np.ndarray  # The covariance of that error with each derivative's error.

    def plus(self, other: Means) -> Means:
        return Means(*(own + others for own, others in zip(self, other, strict=True)))

    @staticmethod
    def known(value: np.ndarray, error: np.ndarray | float = 0.0) -> Means:
        return Means(value, error**2 + 0 * value, np.zeros_like(value))


def student_quantile(freedom: float) -> float:
    """The half-width of a 95% interval, in standard errors."""
    from scipy import special  # It is slow to import, and trajectories do without it.

    return float(special.stdtrit(freedom, UPPER_LEVEL))


def missed_hits(hits: np.ndarray) -> np.ndarray:
    """How far the upper 95% bound on a Poisson mean lies above a count."""
    from scipy import special

    return special.gammaincinv(hits + 1, UPPER_LEVEL) - hits


def widened(probability: ArrayLike, stderr: ArrayLike, samples: int) -> np.ndarray:
    """The standard error of a probability, raised where it or its complement rests on few hits.

    The 95% interval then reaches the exact upper bound on a Poisson mean: 3.7 for no hit at all.
    """
    from scipy import special

    probability, stderr = np.asarray(probability), np.asarray(stderr)
    rare = np.clip(np.minimum(probability, 1 - probability), 0, None)
    with np.errstate(all="ignore"):
        is_seen = (rare * samples > NO_HIT) & (stderr > 0)
        # Correlated samples, as in conditional Monte Carlo, count as less than one hit each.
        hits = np.where(is_seen, (rare / stderr) ** 2, 0)
        weight = np.where(is_seen, rare / hits, 1 / samples)
    allowance = weight * missed_hits(hits) / special.ndtri(UPPER_LEVEL)
    return np.where(hits < FEW_HITS, np.maximum(allowance, stderr), stderr)
