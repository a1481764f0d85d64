"""Gaussian elimination that subtracts nothing (Grassmann, Taksar and Heyman, 1985).

Removing a state from a chain reroutes its transitions, and the pivot is the sum of the rates out of
it. So every number keeps its relative accuracy, however seldom two modes meet. States are removed
in the order of a nested dissection (George, 1973), in dense *fronts*, of which all at one depth go
together. The plan depends on the transitions alone, and the rest runs on jets, for a batch of
weights. Its arrays are (entry, row, column, front, batch).
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxctmc import limits
from jaxctmc.fsp.generator import Generator
from jaxctmc.fsp.jets import Jets
from jaxctmc.fsp.states import TooManyStates

LEAF_STATES = 6
BLAS_PRODUCTS = 200  # For a product of matrices with more multiplications, a call of BLAS pays.
FRONT_COPIES = 6  # Of the largest fronts, in memory at once.


class _Level(NamedTuple):
    """The fronts at one depth. A front holds its own states, then its boundary, then the exit.

    The index one past the last state pads both lists.
    """

    own: np.ndarray  # (place, front)
    boundary: np.ndarray  # (place, front): the states of shallower fronts that its subtree touches.
    transitions: np.ndarray
    places: np.ndarray  # Of those, in the fronts.
    children: np.ndarray  # (side, place, front): the same state in a child's boundary, or past it.


def _ranks(groups: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The place of each item among those of its group, and the sizes of the groups."""
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups, minlength=count)
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - (sizes.cumsum() - sizes)[groups[order]]
    return ranks, sizes


def _dissected(states: np.ndarray, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The front of each state, in a binary tree whose root is 1 and whose children are 2k, 2k + 1.

    Each part is halved along the column that needs the smallest separator.
    """
    fronts, is_left = np.ones(len(states), np.intp), np.ones(len(states), bool)
    orders = [np.argsort(column, kind="stable") for column in states.T if np.ptp(column)]
    for depth in range(max(math.ceil(math.log2(len(states) / LEAF_STATES)), 0)):
        count, least = 2 ** (depth + 1), np.full(2 ** (depth + 1), np.inf)
        is_inside = is_left[source] & is_left[target]
        source, target = source[is_inside], target[is_inside]
        best = np.zeros((2, len(states)), bool)  # Whether in the upper half, and in the separator.
        for order in orders:
            order, is_upper = order[is_left[order]], np.zeros(len(states), bool)
            ranks, sizes = _ranks(fronts[order], count)
            is_upper[order] = 2 * ranks >= sizes[fronts[order]]
            crosses = is_upper[source] != is_upper[target]
            is_end = np.zeros(len(states), bool)
            is_end[source[crosses]] = is_end[target[crosses]] = True
            for separator in (is_end & is_upper, is_end & ~is_upper):
                size = np.bincount(fronts[separator], minlength=count)
                is_better, least = (size < least)[fronts], np.minimum(size, least)
                best = np.where(is_better, [is_upper, separator], best)
        is_left &= ~best[1]
        fronts = np.where(is_left, 2 * fronts + best[0], fronts)
        if not is_left.any():
            break
    return fronts


def _table(
    ranks: np.ndarray, fronts: np.ndarray, items: np.ndarray, count: int, pad: int
) -> np.ndarray:
    table = np.full((ranks.max(initial=0) + 1, count), pad)
    table[ranks, fronts] = items
    return table


def _planned(generator: Generator) -> list[_Level]:
    """From the deepest level up."""
    size = len(generator)
    inner = np.flatnonzero((generator.target >= 0) & (generator.target != generator.source))
    source, target = generator.source[inner], generator.target[inner]
    nodes = _dissected(generator.states, source, target)
    depths = np.frexp(nodes)[1] - 1
    fronts = nodes - 2**depths
    is_source_deeper = depths[source] >= depths[target]
    deeper, other = np.where(is_source_deeper, [source, target], [target, source])
    levels: list = []
    below = np.zeros((3, 0), np.intp)  # The front, state and place of each boundary.
    for depth in range(depths.max(), -1, -1):
        count, own, met = 2**depth, np.flatnonzero(depths == depth), depths[deeper] == depth
        own_places = np.zeros(size, np.intp)
        own_places[own] = _ranks(fronts[own], count)[0]
        own_table = _table(own_places[own], fronts[own], own, count, size)
        front, state = (
            np.append(fronts[deeper[met]], below[0] // 2),
            np.append(other[met], below[1]),
        )
        keys = np.unique((front * size + state)[depths[state] < depth])
        ranks = _ranks(keys // size, count)[0]
        boundary = _table(ranks, keys // size, keys % size, count, size)
        width = len(own_table) + len(boundary)

        def place(front: np.ndarray, state: np.ndarray) -> np.ndarray:
            beyond = np.append(ranks, 0)[np.searchsorted(keys, front * size + state)]  # noqa: B023
            return np.where(depths[state] == depth, own_places[state], len(own_table) + beyond)  # noqa: B023

        front = fronts[deeper[met]]
        places = (
            place(front, source[met]) * (width + 1) + place(front, target[met])
        ) * count + front
        past = len(levels[-1].boundary) if levels else 0
        children = np.full((2, width + 1, count), past + 1)
        children[below[0] % 2, place(below[0] // 2, below[1]), below[0] // 2] = below[2]
        children[:, -1] = past
        levels.append(_Level(own_table, boundary, inner[met], places, children))
        below = np.array([keys // size, keys % size, ranks])
    return levels


def _matrix_product(jets: Jets, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    def times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        if a.shape[0] > 1 and a.shape[0] * a.shape[1] * b.shape[1] > BLAS_PRODUCTS:
            a, b = (np.ascontiguousarray(np.moveaxis(m, (0, 1), (2, 3))) for m in (a, b))
            return np.moveaxis(a @ b, (2, 3), (0, 1))
        return np.einsum("ik...,kj...->ij...", a, b)

    return jets.product(a, b, times)


def _occupation_matrix(jets: Jets, rates: np.ndarray, leaving: np.ndarray) -> np.ndarray:
    """The mean time in each state of a front from each other, before any is left at `leaving`."""
    half = rates.shape[1] // 2
    if not half:
        return jets.quotient(jets.constant(np.ones_like(leaving[0])), leaving)
    times, first, last = functools.partial(_matrix_product, jets), slice(half), slice(half, None)
    onwards, back = rates[:, first, last], rates[:, last, first]
    among_first = _occupation_matrix(
        jets, rates[:, first, first], leaving[:, first] + onwards.sum(2, keepdims=True)
    )
    hitting, visiting = times(among_first, onwards), times(back, among_first)
    among_last = _occupation_matrix(
        jets,
        rates[:, last, last] + times(back, hitting),
        leaving[:, last] + times(visiting, leaving[:, first]),
    )
    returning = times(among_last, visiting)
    upper = among_first + times(hitting, returning), times(hitting, among_last)
    return np.concatenate([np.concatenate(upper, 2), np.concatenate([returning, among_last], 2)], 1)


class _Factor(NamedTuple):
    level: _Level
    occupation: np.ndarray  # (own, own)
    hitting: np.ndarray  # (own, boundary): the probability to go there next.
    visiting: np.ndarray  # (boundary, own): the time spent here, for each unit of time there.


class Elimination:
    """The plan for one generator."""

    def __init__(self, generator: Generator) -> None:
        self.size, self._levels = len(generator), _planned(generator)
        sizes = [(len(v.own), len(v.boundary), v.own.shape[1]) for v in self._levels]
        kept = sum(own * (own + 2 * boundary) * count for own, boundary, count in sizes)
        # The numbers in memory, for one entry of one set of weights.
        self.numbers = kept + FRONT_COPIES * max((o + b + 1) ** 2 * count for o, b, count in sizes)

    def check_size(self, copies: int) -> None:
        if limits.NUMBER_BYTES * self.numbers * copies > limits.OUTPUT_BYTES:
            raise TooManyStates(f"too much memory to eliminate {self.size:,} states")

    def factorised(self, jets: Jets, weights: np.ndarray, exits: np.ndarray) -> Factors:
        """From inner weights (entry, transition, batch), and exits (entry, state, batch)."""
        batch, factors = exits.shape[-1], []
        self.check_size(len(jets) * batch)
        exits = np.concatenate([exits, jets.constant(np.ones((1, batch)))], 1)
        times, update = functools.partial(_matrix_product, jets), None
        for level in self._levels:
            own, (width, count) = len(level.own), level.children.shape[1:]
            front = jets.summed(
                weights[:, level.transitions], level.places, (width - 1) * width * count
            )
            front = front.reshape(len(jets), width - 1, width, count, batch)
            if update is not None:
                update = np.pad(update, [(0, 0), (0, 2), (0, 1), (0, 0), (0, 0)])
                for side, place in enumerate(level.children):
                    front = front + update[:, place[:-1, None], place, 2 * np.arange(count) + side]
            exit_ = front[:, :own, -1:] + exits[:, level.own][:, :, None]
            onwards = np.concatenate([front[:, :own, own:-1], exit_], 2)
            occupation = _occupation_matrix(
                jets, front[:, :own, :own], onwards.sum(2, keepdims=True)
            )
            hitting, back = times(occupation, onwards), front[:, own:, :own]
            update = front[:, own:, own:] + times(back, hitting)
            factors.append(_Factor(level, occupation, hitting[:, :, :-1], times(back, occupation)))
        return Factors(jets, factors, self.size)


class Factors(NamedTuple):
    jets: Jets
    factors: list[_Factor]
    size: int

    def solved(self, given: np.ndarray) -> np.ndarray:
        """From a measure (entry, state, batch) at the start, the time that it spends in each."""
        jets, size = self.jets, self.size + 1
        given = np.pad(given, [(0, 0), (0, 1), (0, 0)])

        def through(vector: np.ndarray, places: np.ndarray, matrix: np.ndarray) -> np.ndarray:
            product = _matrix_product(jets, vector[:, places][:, None], matrix)
            return product.reshape(len(jets), -1, vector.shape[-1])

        for level, _, hitting, _ in self.factors:
            given = given + jets.summed(
                through(given, level.own, hitting), level.boundary.ravel(), size
            )
        found = np.zeros_like(given)
        for level, occupation, _, visiting in reversed(self.factors):
            own = through(given, level.own, occupation) + through(found, level.boundary, visiting)
            found[:, level.own.ravel()] = own
        return found[:, :-1]

    def transposed(self) -> Factors:
        """Its `solved` takes a reward in each state, and gives what is still to come from each."""
        swapped = (
            _Factor(f.level, *(m.swapaxes(1, 2) for m in (f.occupation, f.visiting, f.hitting)))
            for f in self.factors
        )
        return self._replace(factors=list(swapped))
