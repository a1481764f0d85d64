"""The summary of a block of paths with scores."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxctmc.algorithms.likelihood_ratio.centring import centred_ratio
from jaxctmc.execution.readings import FEW_HITS, UNSEEN, Reading
from jaxctmc.execution.summaries import Moments, stored_as

OFF_CENTRE = 6  # Standard errors. A score whose mean is further from 0 has missed a rare reaction.
# A large draw makes both an observable and its score large. If both have a kurtosis above the
# first number, their product rests on fewer samples than either, by up to the second.
HEAVY_TAILED, MOST_COMPOUNDING = 9.0, 4.0
CLEARLY_LESS = 0.8  # A variance that falls less short of its floor is left as it was measured.


def score_support(scores: Moments) -> np.ndarray:
    """How many samples stand behind each score. One that is always 0 needs none."""
    reading = scores.reading()
    support = np.where(scores.m2 > 0, reading.support, np.inf)
    return np.where(reading.value**2 > OFF_CENTRE**2 * reading.variance, UNSEEN, support)


class _Sums(NamedTuple):
    y: np.ndarray
    yy: np.ndarray
    yw: np.ndarray


@stored_as("ScoreMoments")
class ScoreMoments(NamedTuple):
    """For observables f with direct derivatives g, and scores w.

    With y = g + (f - mean f) w, it holds the sums of g, y, y y and y w, each of the shape
    (..., observable, parameter).
    """

    f: Moments
    w: Moments
    g: np.ndarray
    y: np.ndarray
    yy: np.ndarray
    yw: np.ndarray

    @staticmethod
    def of(f: np.ndarray, w: np.ndarray, g: np.ndarray | None) -> ScoreMoments:
        """From f (path, ..., observable), w (path, ..., parameter), and g with both, or None."""
        of_f, of_w = Moments.of(f), Moments.of(w)
        centred = f - of_f.mean
        if g is not None:
            y = g + centred[..., None] * w[..., None, :]
            yw = y * w[..., None, :]
            return ScoreMoments(of_f, of_w, g.sum(0), y.sum(0), (y * y).sum(0), yw.sum(0))
        # Without g, matrix products give the sums, and no array has both observable and parameter.
        left = np.ascontiguousarray(np.moveaxis(centred, 0, -1))
        right = np.ascontiguousarray(np.moveaxis(w, 0, -2))
        y, squares = left @ right, right * right
        return ScoreMoments(
            of_f, of_w, np.zeros_like(y), y, (left * left) @ squares, left @ squares
        )

    def _shifted(self, by: np.ndarray) -> _Sums:
        """The sums after adding `by` times w to y."""
        w = (self.w.n * self.w.mean)[..., None, :]
        ww = (self.w.m2 + self.w.n * self.w.mean**2)[..., None, :]
        return _Sums(
            y=self.y + by * w,
            yy=self.yy + 2 * by * self.yw + by**2 * ww,
            yw=self.yw + by * ww,
        )

    def merge(self, other: ScoreMoments) -> ScoreMoments:
        f = self.f.merge(other.f)
        own = self._shifted((self.f.mean - f.mean)[..., None])
        others = other._shifted((other.f.mean - f.mean)[..., None])
        sums = np.stack(own) + np.stack(others)
        return ScoreMoments(f, self.w.merge(other.w), self.g + other.g, *sums)

    def reading(self, kind: str = "clr") -> Reading:
        """`lr` is the mean of g + f w, `clr` centres f, and `lr-cv` fits what it takes from f."""
        n = self.f.n
        sums = self._shifted(self._shift_of(kind))
        if kind == "lr":
            value = sums.y / n
        else:
            value = centred_ratio(self.g / n, sums.y - self.g, np.float64(n))
        variance = np.maximum(sums.yy - sums.y * sums.y / n, 0) / np.float64(n * (n - 1))
        return Reading(value, variance, self._support())

    def floored(self, reading: Reading) -> Reading:
        least, variance = self._least_variance(), reading.variance
        return reading._replace(variance=np.where(variance < CLEARLY_LESS * least, least, variance))

    def _least_variance(self) -> np.ndarray:
        """That of independent factors, where few paths would have both in their tails.

        Those paths carry the product, so a sample that lacks them is both off and narrow.
        """
        f, w, n = self.f.reading(), self.w.reading(), self.f.n
        in_both_tails = f.support[..., None] * w.support[..., None, :] / n
        is_thin = in_both_tails < min(FEW_HITS, n / HEAVY_TAILED**2)
        return np.where(
            is_thin, np.nan_to_num(f.variance[..., None] * w.variance[..., None, :] * n), 0
        )

    def reading_of_draws(self, kind: str) -> Reading:
        """For scores that hold those of draws."""
        reading = self.reading(kind)
        of_f, of_w = self.f.reading().support[..., None], self.w.reading().support[..., None, :]
        lesser_kurtosis = self.f.n / np.maximum(np.maximum(of_f, of_w), 1)
        compounding = np.clip(lesser_kurtosis / HEAVY_TAILED, 1, MOST_COMPOUNDING)
        support = reading.support
        return reading._replace(support=np.where(support > 0, support / compounding, support))

    def _shift_of(self, kind: str) -> np.ndarray:
        if kind == "lr":
            return self.f.mean[..., None]
        if kind == "lr-cv":
            covariance = self.yw - self.y * self.w.mean[..., None, :]
            return -np.nan_to_num(covariance / self.w.m2[..., None, :])
        return np.zeros(1)

    def _support(self) -> np.ndarray:
        """That of the observable or of the score, whichever is less."""
        return np.minimum(self.f.reading().support[..., None], score_support(self.w)[..., None, :])
