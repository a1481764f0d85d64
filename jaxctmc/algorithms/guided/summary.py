"""The summary of a block of guided paths, and the guards on its interval.

A remainder may be tiny on every path so far, and large on one that is still to come. So the error
allows for a rare state in which the guide fails, and for each reaction that has yet to fire.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxctmc.algorithms.guided.guide import Samples
from jaxctmc.algorithms.likelihood_ratio.summary import score_support
from jaxctmc.execution.readings import UNSEEN, Reading
from jaxctmc.execution.summaries import Moments, stored_as

ROUNDING = 1e-9  # Of the plain samples' spread: a remainder below it is 0.


@stored_as("GuidedMoments")
class GuidedMoments(NamedTuple):
    """The moments of `Samples`, with the sum of its `controls`. Points may come first."""

    guided: Moments
    outcomes: Moments
    scores: Moments
    surprises: Moments
    controls: np.ndarray

    @staticmethod
    def of(samples: Samples) -> GuidedMoments:
        *by_path, controls = samples
        guided, outcomes, scores, surprises = map(Moments.of, by_path)
        return GuidedMoments(guided, outcomes, scores, surprises, controls)

    def merge(self, other: GuidedMoments) -> GuidedMoments:
        return GuidedMoments(
            self.guided.merge(other.guided),
            self.outcomes.merge(other.outcomes),
            self.scores.merge(other.scores),
            self.surprises.merge(other.surprises),
            self.controls + other.controls,
        )

    def _guesses(self) -> np.ndarray:
        """(..., target, 1): what the guide adds for reactions that no path has put to the test."""
        is_unseen = score_support(self.surprises) == UNSEEN
        guesses = np.abs(self.controls) * is_unseen[..., None, :]
        return guesses.sum(-1, keepdims=True) / self.guided.n

    def reading(self, is_linear: bool, scales: np.ndarray | float) -> Reading:
        """(..., target, entry). `scales` turn entries into derivatives on the log scale."""
        guided, paths = self.guided.reading(), self.guided.n
        plain_variance = self.outcomes.variance
        plain_support = self.outcomes.reading().support
        if self.scores.mean.size:
            plain_variance = plain_variance * self.scores.variance
            plain_support = np.minimum(plain_support, score_support(self.scores))
        # As from one path that the guide does not explain at all. A linear model has none.
        least = np.nan_to_num(plain_variance) * (ROUNDING if is_linear else 1 / paths) ** 2
        # A tail path that is no larger than that one is allowed for, however few of them are seen.
        allowed_for = (1 + least / guided.variance) ** 2
        support = np.where(guided.variance > least, guided.support * allowed_for, np.inf)
        variance = np.maximum(guided.variance, least) + (self._guesses() / scales) ** 2
        return Reading(guided.value, variance, np.minimum(support, plain_support))
