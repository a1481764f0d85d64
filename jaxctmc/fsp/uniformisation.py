"""Solve the CME on a finite set of states by uniformisation (Jensen, 1953).

With r at least every state's total propensity, exp(tQ) is the mean of (I + Q/r)^N over a Poisson N
of mean rt. No term is negative, so tiny probabilities keep their digits, and the truncation error
is known.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.linalg import blas

from jaxctmc.fsp.states import keys_of, locate

SPARE_STEPS = 3  # A second derivative needs two more terms than the distribution.
STEPS_PER_CHECK = 16  # Products between two calls of `gives_up`, each of which costs a pass.
BLAS_CHUNK = 10_000  # OpenBLAS gives longer vectors to threads, which costs more than it saves.
# Fits to timings, in about nanoseconds: of a step, and of each entry of its matrix.
STEP_COST, ENTRY_COST = 1.0e4, 1.5


class StateSet:
    """Distinct states (state, species). Those that a step joins are close in memory."""

    def __init__(self, states: np.ndarray) -> None:
        self.states = states

    @staticmethod
    def of(states: np.ndarray) -> StateSet:
        """From states in any order, with repeats."""
        distinct = states[np.unique(keys_of(states), return_index=True)[1]]
        return StateSet(distinct[np.lexsort(distinct.T)])

    def __len__(self) -> int:
        return len(self.states)

    @functools.cached_property
    def _by_key(self) -> tuple[np.ndarray, np.ndarray]:
        """The sorted keys, and the place of each, followed by -1."""
        keys = keys_of(self.states)
        order = np.argsort(keys)
        return keys[order], np.append(order, -1)

    def find(self, states: np.ndarray) -> np.ndarray:
        """The index of each state, or -1."""
        keys, places = self._by_key
        return places[locate(keys, keys_of(states))]

    def targets(self, changes: np.ndarray) -> np.ndarray:
        """(state, reaction): where each leads, or -1."""
        keys, places = self._by_key
        targets = np.empty((len(self), len(changes)), np.int32)
        targets[places[:-1]] = places[locate(keys, keys + keys_of(changes)[:, None])].T
        return targets


def carried(values: np.ndarray, places: np.ndarray, size: int) -> np.ndarray:
    """Measures (..., state) moved to their places in another set. Those at -1 are lost."""
    rows = values.reshape(-1, len(places))
    moved = [np.bincount(places + 1, row, size + 1)[1:] for row in rows]
    return np.reshape(moved, (*values.shape[:-1], size))


def transitions(targets: np.ndarray, flows: np.ndarray, staying: float = 0.0) -> sparse.csr_array:
    """`staying` times the identity, plus the generator of some flows (state, reaction)."""
    size, reactions = targets.shape
    own = np.arange(size, dtype=np.int32)[:, None]
    columns = np.hstack([own, np.where(targets < 0, own, targets)])
    entries = np.hstack([staying - flows.sum(1, keepdims=True), np.where(targets < 0, 0, flows)])
    starts = np.arange(size + 1, dtype=np.int32) * (reactions + 1)
    matrix = sparse.csr_array((entries.ravel(), columns.ravel(), starts), (size, size))
    matrix.eliminate_zeros()
    return matrix


class Weights(NamedTuple):
    """The Poisson weight of each power of the uniformised matrix I + Q/r."""

    at_end: np.ndarray
    over_time: np.ndarray  # In the integral up to the end.
    cut: float  # The probability of more steps than these.

    @staticmethod
    def of(rate: float, length: float, tail: float) -> Weights:
        mean, depth = rate * length, -math.log(tail)
        steps = np.arange(int(mean + math.sqrt(2 * depth * mean) + depth) + SPARE_STEPS + 2)
        beyond = special.pdtrc(steps, mean)
        last = int(np.argmax(beyond <= tail)) + SPARE_STEPS
        # Ratios from the mode lose no digits, as logarithms of large factorials would.
        mode = min(int(mean), last)
        below = np.cumprod(np.arange(mode, 0, -1) / mean)[::-1]
        above = np.cumprod(mean / np.arange(mode + 1, last + 1))
        at_end = np.concatenate([below, [1.0], above])
        cut = float(beyond[last])
        return Weights(at_end * (1 - cut) / at_end.sum(), beyond[: last + 1] / rate, cut)

    @property
    def steps(self) -> int:
        return len(self.at_end)


def add_multiple(total: np.ndarray, factor: float, vector: np.ndarray) -> None:
    """`total += factor * vector`, in place and in one pass."""
    for first in range(0, len(total), BLAS_CHUNK):
        part = slice(first, first + BLAS_CHUNK)
        blas.daxpy(vector[part], total[part], a=factor)


def powers(step: sparse.sparray, start: np.ndarray, count: int) -> Iterator[np.ndarray]:
    yield start
    for _ in range(count - 1):
        start = step @ start
        yield start


def propagated(
    step: sparse.sparray,
    start: np.ndarray,
    weights: Weights,
    gives_up: Callable[[np.ndarray], bool] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The vector at the end, and its integral over time. It stops early if `gives_up(integral so
    far)` is true.
    """
    end, integral = np.zeros_like(start), np.zeros_like(start)
    terms = zip(powers(step, start, weights.steps), weights.at_end, weights.over_time, strict=True)
    for count, (vector, at_end, over_time) in enumerate(terms, 1):
        add_multiple(end, at_end, vector)
        add_multiple(integral, over_time, vector)
        if gives_up and count % STEPS_PER_CHECK == 0 and gives_up(integral):
            break
    return end, integral


def cost_of(steps: float, entries: float) -> float:
    """The cost of some products with a matrix of so many entries, in about nanoseconds."""
    return steps * (STEP_COST + ENTRY_COST * entries)
