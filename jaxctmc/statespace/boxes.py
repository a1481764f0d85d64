"""Boxes of counts, and how they widen where probability gathers against a side."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxctmc.statespace.space import Chain, Space

UNBOUNDED = 2**60  # As the side of a box.
LEAST_MARGIN, MARGIN_SPREADS = 24, 6  # Of a first box around a count, whose spread is its root.
MOST_WIDENINGS = 100
# A side moves out by half the width if more than this much mass is against it, else by a fifth.
HEAVY_SIDE = 1e-4
# A reaction may have so many times more of its firings against the sides than there may be mass.
FIRINGS_SLACK = 1e3


class Box(NamedTuple):
    low: np.ndarray
    high: np.ndarray

    @staticmethod
    def around(states: np.ndarray) -> Box:
        margin = np.maximum(LEAST_MARGIN, MARGIN_SPREADS * np.sqrt(states)).astype(np.int64)
        return Box(np.maximum(states - margin, 0).min(0), (states + margin).max(0))

    @property
    def width(self) -> np.ndarray:
        return self.high - self.low + 1

    def grown(self, down: np.ndarray, up: np.ndarray) -> Box:
        low, high = np.maximum(self.low - down, 0), np.minimum(self.high + up, UNBOUNDED)
        return Box(low.astype(np.int64), high.astype(np.int64))

    def widened(self, chain: Chain, states: np.ndarray, cut: np.ndarray, allowed: float) -> Box:
        """`cut` (state, reaction) is the mass of each transition that leaves it."""
        state, reaction = np.nonzero(cut)
        outside = states[state] + chain.changes[reaction]
        sides = np.stack(
            [cut[state, reaction] @ o for o in (outside < self.low, outside > self.high)]
        )
        steps = np.where(sides > HEAVY_SIDE, self.width // 2 + 1, self.width // 5 + 1)
        return self.grown(*steps * (sides > allowed / sides.size))


def weight_by_firings(space: Space, times: np.ndarray) -> np.ndarray:
    """Of each state, from the time spent there. By it, a box holds what follows a rare reaction."""
    firings = times[:, None] * space.rates
    shares = np.divide(firings, firings.sum(0), out=np.zeros_like(firings), where=firings > 0)
    return shares.max(1, initial=0) / FIRINGS_SLACK
