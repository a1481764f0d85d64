"""Summaries of a block of paths that merge, so that blocks can run anywhere in fixed memory."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

SUPPORT = 10  # Fewer effective samples than this cannot support an interval.
UNSEEN = -1.0  # The support of an entry that rests on a reaction which has yet to fire, whatever its variance.
FEW_HITS = 25  # From here on, a count of rare outcomes is close enough to normal.


def widened(probability: Any, stderr: Any, samples: int) -> np.ndarray:
    """The error of a probability, raised where it or its complement rests on few hits.

    The 95% interval then reaches the exact upper bound on a Poisson mean, which is 3.7 for no hit at all.
    """
    rare = np.clip(np.minimum(probability, 1 - probability), 0, None)
    with np.errstate(all="ignore"):
        seen = (rare * samples > 1e-9) & (stderr > 0)
        hits = np.where(seen, (rare / stderr) ** 2, 0)  # The branches of one trunk count as less than one each.
        weight = np.where(seen, rare / hits, 1 / samples)
    allowance = weight * (special.gammaincinv(hits + 1, 0.975) - hits) / special.ndtri(0.975)
    return np.where(hits < FEW_HITS, np.maximum(allowance, stderr), stderr)


class Reading(NamedTuple):
    """An estimate with the variance of its error.

    `support` is about how many samples carry that variance: a handful cannot support an interval.
    """

    value: np.ndarray
    variance: np.ndarray
    support: np.ndarray

    def plus(self, other: Reading) -> Reading:
        """The sum of two independent estimates."""
        variance = self.variance + other.variance
        fourth = sum(r.variance**2 / np.maximum(r.support, 1) for r in (self, other))
        is_unseen = (self.support == UNSEEN) | (other.support == UNSEEN)
        return Reading(
            self.value + other.value, variance, np.where(is_unseen, UNSEEN, np.nan_to_num(variance**2 / fourth))
        )


class Moments(NamedTuple):
    """The count, the mean, and the sums of central powers 2 to 4 (merged as in Pébay, 2008)."""

    n: int
    mean: np.ndarray
    m2: np.ndarray
    m3: np.ndarray
    m4: np.ndarray

    @staticmethod
    def of(samples: np.ndarray) -> Moments:
        deviation = np.subtract(np.moveaxis(samples, 0, -1), samples[0][..., None], order="C")  # Exact for a constant.
        offset = deviation.mean(-1)
        deviation -= offset[..., None]
        square = deviation * deviation
        third, fourth = np.einsum("...i,...i", square, deviation), np.einsum("...i,...i", square, square)
        return Moments(len(samples), samples[0] + offset, square.sum(-1), third, fourth)

    def merge(self, other: Moments) -> Moments:
        n = self.n + other.n
        mean = self.mean + (other.mean - self.mean) * (other.n / n)
        sums: Any = 0
        for part in (self, other):
            d = part.mean - mean
            m3 = part.m3 + 3 * d * part.m2 + part.n * d**3
            sums = sums + np.stack(
                [part.m2 + part.n * d**2, m3, part.m4 + 4 * d * part.m3 + 6 * d**2 * part.m2 + part.n * d**4]
            )
        return Moments(n, mean, *sums)

    @property
    def variance(self) -> np.ndarray:
        return self.m2 / np.float64(self.n - 1)

    def reading(self) -> Reading:
        return Reading(self.mean, self.variance / self.n, np.nan_to_num(self.m2**2 / self.m4))


class ScoreMoments(NamedTuple):
    """Sums for the likelihood ratio of observables f with scores w, and direct derivatives g.

    With y = g + (f - mean f) w, they are those of g, y, y y and y w, each (..., observable, parameter).
    """

    f: Moments
    w: Moments
    g: np.ndarray
    y: np.ndarray
    yy: np.ndarray
    yw: np.ndarray

    @staticmethod
    def of(f: np.ndarray, w: np.ndarray, g: np.ndarray | None) -> ScoreMoments:
        """From f (path, ..., observable), w (path, ..., parameter) and g (path, ..., observable, parameter)."""
        of_f, of_w = Moments.of(f), Moments.of(w)
        if g is not None:
            y = g + (f - of_f.mean)[..., None] * w[..., None, :]
            return ScoreMoments(of_f, of_w, g.sum(0), y.sum(0), (y * y).sum(0), (y * w[..., None, :]).sum(0))
        left, right = (
            np.ascontiguousarray(np.moveaxis(f - of_f.mean, 0, -1)),
            np.ascontiguousarray(np.moveaxis(w, 0, -2)),
        )
        y, square = left @ right, right * right
        return ScoreMoments(of_f, of_w, np.zeros_like(y), y, (left * left) @ square, left @ square)

    def _shifted(self, by: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sums of y, y y and y w after adding `by` times w to y."""
        w, ww = (s[..., None, :] for s in (self.w.n * self.w.mean, self.w.m2 + self.w.n * self.w.mean**2))
        return self.y + by * w, self.yy + 2 * by * self.yw + by**2 * ww, self.yw + by * ww

    def merge(self, other: ScoreMoments) -> ScoreMoments:
        f = self.f.merge(other.f)
        sums = [np.stack(part._shifted((part.f.mean - f.mean)[..., None])) for part in (self, other)]
        return ScoreMoments(f, self.w.merge(other.w), self.g + other.g, *(sums[0] + sums[1]))

    def reading(self, kind: str = "clr") -> Reading:
        """`lr` is the mean of g + f w, `clr` centres f, and `lr-cv` fits the multiple of w to subtract."""
        n, w = self.f.n, self.w
        by = self.f.mean[..., None] if kind == "lr" else np.zeros(1)
        if kind == "lr-cv":
            by = -np.nan_to_num((self.yw - self.y * w.mean[..., None, :]) / w.m2[..., None, :])
        y, yy, _ = self._shifted(by)
        value = y / n if kind == "lr" else self.g / n + (y - self.g) / np.float64(n - 1)
        variance = np.maximum(yy - y * y / n, 0) / np.float64(n * (n - 1))
        # A score has mean 0. If its sample does not, a rare reaction has yet to fire.
        of_w = w.reading()
        seen = np.where(w.mean**2 > 36 * of_w.variance, UNSEEN, np.where(w.m2 > 0, of_w.support, np.inf))
        return Reading(value, variance, np.minimum(self.f.reading().support[..., None], seen[..., None, :]))
