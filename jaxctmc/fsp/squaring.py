"""The exponential of a small generator by scaling and squaring, where uniformisation is too long.

Its cost grows as the logarithm of the rates. It subtracts nothing, so that tiny probabilities keep
their digits, and each square is rescaled to be stochastic, so that rounding does not double too.
"""

import math

import numpy as np

from jaxctmc.fsp.generator import Generator

FIRST_MEAN, FIRST_PRODUCTS = 1 / 8, 24  # Of the series for the first, short time.
LEAST_SQUARINGS = 12  # So that a way of many jumps needs no more than those in any short time.
MULTIPLICATION_COST = 0.1  # In about nanoseconds, within a product of matrices.


def _squarings(mean: float) -> int:
    return max(math.ceil(math.log2(max(mean, 1) / FIRST_MEAN)), LEAST_SQUARINGS)


def squaring_cost(sizes: np.ndarray, mean: float) -> float:
    """For blocks of these sizes, whose largest total weight is `mean`."""
    return (
        MULTIPLICATION_COST
        * (FIRST_PRODUCTS + _squarings(mean))
        * len(sizes)
        * (sizes.max() + 10.0) ** 3
    )


def squared(
    generator: Generator,
    weights: np.ndarray,
    firsts: np.ndarray,
    sinks: np.ndarray,
    start: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """A distribution after a unit of time, and what has reached each sink from each block.

    The blocks begin at the states `firsts`. `sinks` numbers the outside for each cut transition.
    """
    sizes, source = np.diff(firsts), generator.source
    block = np.repeat(np.arange(len(sizes)), sizes)
    place, size = np.arange(len(block)) - firsts[block], sizes.max()
    width, target = size + sinks.max(initial=0) + 1, place[generator.target]
    target[generator.cut] = size + sinks
    rate = max(generator.totals(weights).max(), 1)
    step = np.zeros((len(sizes), width, width))
    np.add.at(step, (block[source], place[source], target), weights / rate)
    step += np.maximum(1 - step.sum(2, keepdims=True), 0) * np.eye(width)
    squarings, power = _squarings(rate), np.eye(width)
    for n in range(FIRST_PRODUCTS, 0, -1):
        power = np.eye(width) + rate / 2**squarings / n * step @ power
    for _ in range(squarings):
        power /= power.sum(2, keepdims=True)
        power = power @ power
    spread = np.zeros((len(sizes), 1, width))
    spread[block, 0, place] = start
    end = (spread @ power)[:, 0]
    return end[block, place], end[:, size:]
