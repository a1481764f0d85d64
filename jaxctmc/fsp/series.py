"""The Poisson series of uniformisation: its weights, and what is summed with them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxctmc.symbolic.evaluate import Numbers

SPARE_PRODUCTS = 3  # A second derivative needs two more terms than the distribution.
BLOCK_PRODUCTS = 128  # An adjoint keeps so many powers at once.
LEAST_MEAN = 1e-100  # Of the number of products, for a chain that cannot move.

GivesUp = Callable[[np.ndarray], bool] | None  # From the time spent in each state so far.


def poisson_bound(mean: Numbers, depth: float) -> Numbers:
    """A Poisson count passes it with a probability under exp(-depth) (Bernstein's bound)."""
    return mean + depth / 3 + (depth**2 / 9 + 2 * depth * mean) ** 0.5


def products_for(mean: float, depth: float) -> int:
    return math.ceil(poisson_bound(mean, depth)) + 1


class PoissonWeights(NamedTuple):
    """The weight of each power of I + Q/r."""

    at_end: np.ndarray
    over_time: np.ndarray  # In the integral up to the end.
    cut: float  # The probability of more products than these.

    @staticmethod
    def of(rate: float, length: float, tail: float, spare: int = 0) -> PoissonWeights:
        mean = max(rate * length, LEAST_MEAN)
        spare += SPARE_PRODUCTS
        count, mode = products_for(mean, 5 - math.log(tail)) + spare + 1, int(mean)
        # Ratios from the mode lose no digits, as logarithms of large factorials would.
        below = np.cumprod(np.arange(mode, 0, -1) / mean)[::-1]
        masses = np.concatenate([below, [1.0], np.cumprod(mean / np.arange(mode + 1, count))])
        masses /= masses.sum()
        beyond = masses[:0:-1].cumsum()[::-1]
        last = int(np.argmax(beyond <= tail)) + spare
        return PoissonWeights(masses[: last + 1], beyond[: last + 1] * length / mean, beyond[last])

    @property
    def products(self) -> int:
        return len(self.at_end)


class Sums(NamedTuple):
    end: np.ndarray
    integral: np.ndarray  # Over time.
    checkpoints: list  # If kept, every `BLOCK_PRODUCTS`th power, from which an adjoint goes on.
