"""Finite sets of states, and the boxes of counts that bound them."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxctmc.errors import ModelError
from jaxctmc.run.histogram import keys_of

UNBOUNDED = 2**60  # As the side of a box.
# In every column of what is no state: the result of an invalid count, and of a draw's far tail.
INVALID, BEYOND = -1, UNBOUNDED + 1
# The margin of a first box around a count x, whose standard deviation is taken as sqrt(x).
MIN_BOX_MARGIN, MARGIN_DEVIATIONS = 24, 6
MAX_WIDENINGS = 100
# A side moves out by half the width if more than this much mass is against it, else by a fifth.
HEAVY_SIDE_MASS = 1e-4
LEAST_FILL = 0.25  # The share of a lattice's places that must hold a state, for it to be used.


class TooManyStates(ModelError):
    """The state space passes the limit given."""


class TooMuchWork(TooManyStates):
    """The solve passes the work or the time that it was given."""


@dataclasses.dataclass
class Budget:
    states: int
    work: float  # What is left, in about nanoseconds.
    is_overdue: Callable[[], bool] = lambda: False

    def spend(self, work: float) -> None:
        self.work -= work
        if self.work < 0:
            raise TooMuchWork("too many steps")
        if self.is_overdue():
            raise TooMuchWork("more than the seconds given")


def locate(sorted_keys: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The index of each key, or -1."""
    if not len(sorted_keys):
        return np.full(keys.shape, -1)
    at = np.minimum(np.searchsorted(sorted_keys, keys), len(sorted_keys) - 1)
    return np.where(sorted_keys[at] == keys, at, -1)


def is_state(states: np.ndarray) -> np.ndarray:
    """A mask of the rows that are neither `INVALID` nor `BEYOND`."""
    return (states >= 0).all(-1) & (states[..., 0] < BEYOND)


def is_among_least(amounts: np.ndarray, total: float) -> np.ndarray:
    """A mask of the smallest amounts that add up to no more than a total."""
    ordered = np.sort(np.append(amounts[amounts <= total], np.inf))
    count = int(np.searchsorted(ordered.cumsum(), total, "right"))
    return (amounts <= total) & (amounts < min(ordered[count], amounts.max(initial=0)))


class Lattice(NamedTuple):
    """A numbering of states that is linear in the counts, so that each reaction is one shift."""

    strides: np.ndarray
    origin: int
    places: np.ndarray  # Of each state. They ascend.
    size: int


class StateSet:
    """Distinct states (state, column), sorted by their last column first.

    So the states that a reaction joins are close in memory.
    """

    def __init__(self, states: np.ndarray) -> None:
        self.states = states

    @staticmethod
    def of(states: np.ndarray) -> StateSet:
        """From states in any order, with repeats."""
        ordered = states[np.lexsort(states.T)]
        is_first = np.ones(len(ordered), bool)
        is_first[1:] = np.diff(keys_of(ordered)) != 0
        return StateSet(ordered[is_first])

    def __len__(self) -> int:
        return len(self.states)

    @functools.cached_property
    def keys(self) -> np.ndarray:
        return keys_of(self.states)

    @functools.cached_property
    def lattice(self) -> Lattice | None:
        """Each column gets the least stride that keeps the order. None if it is too empty."""
        if not len(self):
            return None
        columns, places = self.states.T, np.zeros(len(self))
        strides, steps = np.zeros(len(columns), np.int64), np.diff(columns)
        last_to_differ = len(columns) - 1 - np.argmax(steps[::-1] != 0, 0)
        for i, column in enumerate(columns):
            at = np.flatnonzero(last_to_differ == i)
            strides[i] = np.ceil(((places[at] - places[at + 1] + 1) / steps[i, at]).max(initial=0))
            places += float(strides[i]) * (column - column[0])
            if np.ptp(places) > UNBOUNDED**0.5:
                return None
        size, origin = int(places[-1]) + 1, int(self.states[0] @ strides)
        lattice = Lattice(strides, origin, places.astype(np.intp), size)
        return lattice if len(self) >= LEAST_FILL * size else None

    @functools.cached_property
    def _index(self) -> np.ndarray:
        """The state at each place of the lattice, or else in the order of the keys."""
        if self.lattice is None:
            return np.argsort(self.keys)
        index = np.zeros(self.lattice.size, np.int32)
        index[self.lattice.places] = np.arange(len(self))
        return index

    def _found(self, keys: np.ndarray, places: np.ndarray | None) -> np.ndarray:
        if places is None:
            return np.append(self._index, -1)[locate(self.keys[self._index], keys)]
        candidates = self._index.take(places, mode="clip")
        return np.where(self.keys.take(candidates) == keys, candidates, -1)

    def find(self, states: np.ndarray) -> np.ndarray:
        """The index of each state, or -1."""
        lattice = self.lattice
        return self._found(keys_of(states), lattice and states @ lattice.strides - lattice.origin)

    def targets(self, changes: np.ndarray) -> np.ndarray:
        """(reaction, state): where each leads, or -1."""
        lattice = self.lattice
        places = lattice and lattice.places + (changes @ lattice.strides)[:, None]
        return self._found(self.keys + keys_of(changes)[:, None], places)


class Box(NamedTuple):
    """The least and the largest value of each column. For a chain of several blocks, either may
    have a row for each block.
    """

    low: np.ndarray
    high: np.ndarray

    @staticmethod
    def around(states: np.ndarray) -> Box:
        margin = np.maximum(MIN_BOX_MARGIN, MARGIN_DEVIATIONS * np.sqrt(states)).astype(np.int64)
        return Box(np.maximum(states - margin, 0).min(0), (states + margin).max(0))

    @property
    def width(self) -> np.ndarray:
        return self.high - self.low + 1

    def passed(self, states: np.ndarray) -> np.ndarray:
        """(side, ..., column): where some states lie below the box, and where above it."""
        low, high = self
        if low.ndim > 1:
            low, high = (side.take(states[..., -1], 0, mode="clip") for side in self)
        return np.array([states < low, states > high])

    def holds(self, states: np.ndarray) -> np.ndarray:
        return np.asarray(~self.passed(states).any((0, -1)))

    def grown(self, down: np.ndarray, up: np.ndarray) -> Box:
        low, high = np.maximum(self.low - down, 0), np.minimum(self.high + up, UNBOUNDED)
        return Box(low.astype(np.int64), high.astype(np.int64))

    def widened(self, outside: np.ndarray, masses: np.ndarray, allowed: float) -> Box:
        """The box with the sides moved out through which mass goes to the states `outside`."""
        sides = (masses * is_state(outside)) @ self.passed(outside)
        steps = np.where(sides > HEAVY_SIDE_MASS, self.width // 2 + 1, self.width // 5 + 1)
        return self.grown(*steps * (sides > allowed / sides.size))
