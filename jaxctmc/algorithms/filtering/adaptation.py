"""Learn the chains' two proposals from their steps: a fixed law, and a random walk."""

import math

import numpy as np
from scipy import special

from jaxctmc.algorithms.common.particles import padded
from jaxctmc.algorithms.filtering.chains import Steps, Tuning
from jaxctmc.algorithms.filtering.ridges import Part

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
