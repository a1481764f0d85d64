"""What a block of paths reduces to. Summaries merge, so blocks run anywhere, in fixed memory."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np

from jaxctmc.run.estimates import RawEstimate


class Summary(Protocol):
    """A named tuple of numbers, arrays and other summaries, marked by `stored_as`."""

    def merge(self, other: Self) -> Self:
        """The summary of both sets of paths, as one block of them would give it, up to rounding."""


Kind = TypeVar("Kind", bound=type)
STORED_KINDS: dict[str, type] = {}


def stored_as(name: str) -> Callable[[Kind], Kind]:
    """Register a kind of summary for checkpoints. These store its name and the order of its fields,
    so a change to either needs a new format and a migration.
    """

    def register(kind: Kind) -> Kind:
        STORED_KINDS[name] = kind
        return kind

    return register


@stored_as("Moments")
class Moments(NamedTuple):
    """The count, the mean, and the sums of central powers 2 to 4 (merged as in Pébay, 2008)."""

    n: int
    mean: np.ndarray
    m2: np.ndarray
    m3: np.ndarray
    m4: np.ndarray

    @staticmethod
    def of(samples: np.ndarray) -> Moments:
        """From samples along the first axis."""
        origin = samples[0]  # Measuring from a sample makes a constant come out exact.
        deviation = np.subtract(np.moveaxis(samples, 0, -1), origin[..., None], order="C")
        offset = deviation.mean(-1)
        deviation -= offset[..., None]
        square = deviation * deviation
        m3, m4 = np.einsum("...i,...i", square, deviation), np.einsum("...i,...i", square, square)
        return Moments(len(samples), origin + offset, square.sum(-1), m3, m4)

    def _about(self, centre: np.ndarray) -> np.ndarray:
        """The sums of powers 2 to 4 about another centre."""
        d = self.mean - centre
        m2 = self.m2 + self.n * d**2
        m3 = self.m3 + 3 * d * self.m2 + self.n * d**3
        m4 = self.m4 + 4 * d * self.m3 + 6 * d**2 * self.m2 + self.n * d**4
        return np.stack([m2, m3, m4])

    def merge(self, other: Moments) -> Moments:
        n = self.n + other.n
        mean = self.mean + (other.mean - self.mean) * (other.n / n)
        return Moments(n, mean, *(self._about(mean) + other._about(mean)))

    @property
    def variance(self) -> np.ndarray:
        return self.m2 / np.float64(self.n - 1)

    def estimate(self) -> RawEstimate:
        return RawEstimate(self.mean, self.variance / self.n, np.nan_to_num(self.m2**2 / self.m4))
