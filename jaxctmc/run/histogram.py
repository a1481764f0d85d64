"""Sparse histograms of the states in which paths end.

In conditional Monte Carlo, an independent path, or *trunk*, splits into m *branches*, so it may end
in several states. Plain sampling has m = 1.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.run.summaries import stored_as

KEPT_CELLS = 4_000_000  # Pairs of trunk and state kept for the errors of marginals and events.
CODE_BITS = 62  # Of an integer that holds a state and a trunk.
MAX_RAVEL_AXES = 32  # NumPy's limit in `ravel_multi_index`.
STATE_COLUMN = 1  # Among the columns of `Histogram.cells`, which are trunk, state and count.


class Collisions(NamedTuple):
    """Unbiased estimates of the probability that two branches end in the same state."""

    of_one_trunk: float
    of_two_trunks: float


def keys_of(states: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each state. Among a million, two collide with probability 3e-8."""
    return states.astype(np.uint64) @ _multipliers(states.shape[-1])


@functools.cache
def _multipliers(count: int) -> np.ndarray:
    return np.random.SeedSequence(count).generate_state(count, np.uint64) | np.uint64(1)


class SolvedDistribution(NamedTuple):
    """A distribution that was solved for, and not sampled. Its probabilities fall short by at most
    `lost` in all.
    """

    states: np.ndarray
    probability: np.ndarray
    lost: float


@stored_as("Histogram")
class Histogram(NamedTuple):
    """Sums over trunks of M and of M^2, where M is how many branches of one end in a state."""

    trunks: int
    states: np.ndarray
    total: np.ndarray
    squares: np.ndarray
    cells: np.ndarray  # M itself, for the first trunks only.

    @staticmethod
    def of(ends: np.ndarray, first: int | None) -> Histogram:
        """From end states (trunk, branch, species). `first` numbers the trunks; None keeps no cell.

        It takes one sort, of integers that hold both the state and the trunk.
        """
        trunks, m, _ = ends.shape
        trunk_bits = trunks.bit_length()
        coding = _Coding(ends.reshape(trunks * m, -1), trunk_bits)
        pairs = coding.codes.reshape(trunks, m) << trunk_bits | np.arange(trunks)[:, None]
        pairs = np.sort(pairs.ravel())

        cell_starts = np.flatnonzero(_differs_from_last(pairs))
        counts = np.diff(cell_starts, append=len(pairs))
        codes = pairs[cell_starts] >> trunk_bits
        is_new_state = _differs_from_last(codes)
        state_starts = np.flatnonzero(is_new_state)

        cells = np.zeros((0, 3), np.int32)
        if first is not None and first < kept_trunks(m):
            trunk = first + (pairs[cell_starts] & (1 << trunk_bits) - 1)
            cells = np.stack([trunk, np.cumsum(is_new_state) - 1, counts], 1)
            cells = cells[trunk < kept_trunks(m)].astype(np.int32)
        total = np.add.reduceat(counts, state_starts)
        squares = np.add.reduceat(counts * counts, state_starts)
        return Histogram(trunks, coding.states(codes[state_starts]), total, squares, cells)

    def merge(self, other: Histogram) -> Histogram:
        return merged([self, other])

    def stderr(self, m: int) -> np.ndarray:
        """The standard error of each probability. Trunks are the independent samples; the branches
        of one are not.
        """
        n = self.trunks
        with np.errstate(all="ignore"):
            scatter = np.maximum(self.squares - self.total**2 / n, 0)
            return np.sqrt(scatter / np.float64(n * (n - 1))) / m

    def probability(self, m: int) -> np.ndarray:
        return self.total / (self.trunks * m)

    def collisions(self, m: int) -> Collisions:
        n = self.trunks
        within = float(self.squares.sum())
        between = float((self.total.astype(float) ** 2).sum()) - within
        return Collisions((within / (n * m) - 1) / (m - 1), between / (n * (n - 1) * m * m))


class _Coding:
    """A small integer for each state: its place in the bounding box if that fits, else its rank."""

    def __init__(self, states: np.ndarray, spare_bits: int) -> None:
        self._columns = np.ascontiguousarray(states.T, np.int64)
        self._low = self._columns.min(1)
        self._sizes = self._columns.max(1) - self._low + 1
        self._examples = None
        bits = np.log2(self._sizes).sum() + spare_bits
        if bits < CODE_BITS and len(self._sizes) < MAX_RAVEL_AXES:
            places = tuple(self._columns - self._low[:, None])
            self.codes = np.ravel_multi_index(places, self._sizes)
        else:
            keys = keys_of(self._columns.T)
            _, self._examples, self.codes = np.unique(keys, return_index=True, return_inverse=True)

    def states(self, every_code: np.ndarray) -> np.ndarray:
        """Decode the states. `every_code` must hold all the distinct codes, in order."""
        if self._examples is not None:
            return self._columns.T[self._examples]
        return np.stack(np.unravel_index(every_code, self._sizes), 1) + self._low


def _differs_from_last(values: np.ndarray) -> np.ndarray:
    return np.append(True, values[1:] != values[:-1])


def kept_trunks(m: int) -> int:
    return KEPT_CELLS // m


def merged(parts: Sequence[Histogram]) -> Histogram:
    states = np.concatenate([part.states for part in parts])
    _, examples, index = np.unique(keys_of(states), return_index=True, return_inverse=True)
    cells = np.concatenate([part.cells for part in parts])
    first_states = np.cumsum([0, *(len(part.states) for part in parts[:-1])])
    offsets = np.repeat(first_states, [len(part.cells) for part in parts])
    cells[:, STATE_COLUMN] = index[cells[:, STATE_COLUMN] + offsets]
    total = np.bincount(index, np.concatenate([part.total for part in parts]))
    squares = np.bincount(index, np.concatenate([part.squares for part in parts]))
    return Histogram(sum(part.trunks for part in parts), states[examples], total, squares, cells)
