"""Paths from the smoothing distribution, by forward filtering and backward sampling.

Within a move, the uniformised chain is itself sampled backwards (Hobolth and Stone, 2009), so all
paths share one forward pass.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from jaxctmc.fsp.chain import Outcomes
from jaxctmc.fsp.generator import Generator
from jaxctmc.fsp.series import PoissonWeights
from jaxctmc.fsp.states import TooMuchWork
from jaxctmc.inference.master_equation.boxes import LEAST_PLAIN_LOG, Boxes, ForwardPass
from jaxctmc.inference.master_equation.segments import Look, Move
from jaxctmc.symbolic.evaluate import Values

MOST_PIECE_MEAN, MOST_KEPT_NUMBERS = 200, 2e7  # The products of a piece, and its terms in all.
MOST_PRODUCTS = 2e5

# From the states (path, segment) after a step, as indices into the projection, to those before it.
Back = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def _chosen(weights: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """An index along the last axis, in proportion to the weights."""
    sums = weights.cumsum(-1)
    return (sums < random.random((*sums.shape[:-1], 1)) * sums[..., -1:]).sum(-1)


def _within(
    logs: np.ndarray, bins: np.ndarray, wanted: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """For each of the `wanted` bins, one of its items, in proportion to exp(logs)."""
    items = np.flatnonzero((logs > -np.inf) & (bins >= 0))
    items = items[np.argsort(bins[items], kind="stable")]
    distinct, firsts, places = np.unique(bins[items], return_index=True, return_inverse=True)
    shares = np.exp(logs[items] - np.logaddexp.reduceat(logs[items], firsts)[places])
    place = np.searchsorted(distinct, wanted)
    found = np.searchsorted(shares.cumsum(), place + random.random(wanted.shape))
    return items[np.clip(found, firsts[place], np.append(firsts[1:], len(items))[place] - 1)]


class _Bridge:
    """A move, cut into pieces whose terms fit in memory."""

    def __init__(
        self,
        generator: Generator,
        weights: np.ndarray,
        start: np.ndarray,
        tail: float,
        depth: float,
    ) -> None:
        totals, size = generator.totals(weights), len(generator)
        rate = max(totals.max(), 1e-100)
        staying = sparse.diags_array(1 - totals / rate)
        self._matrix = sparse.csr_array(generator.graph(weights).T / rate + staying)
        pieces = math.ceil(rate / np.clip(MOST_KEPT_NUMBERS / size / 2, 10, MOST_PIECE_MEAN))
        spare = max(math.ceil((depth - rate) / pieces), 0)
        self._masses = PoissonWeights.of(rate, 1 / pieces, math.exp(-tail), spare).at_end
        self.products = pieces * len(self._masses)
        if self.products > MOST_PRODUCTS or pieces * size > MOST_KEPT_NUMBERS:
            raise TooMuchWork("too many steps")
        self._starts = [start]
        for _ in range(pieces - 1):
            self._starts.append(self._masses @ self._terms(self._starts[-1]))

    def _terms(self, start: np.ndarray) -> np.ndarray:
        terms = [start]
        for _ in self._masses[1:]:
            terms.append(self._matrix @ terms[-1])
        return np.array(terms)

    def __call__(self, states: np.ndarray, random: np.random.Generator) -> np.ndarray:
        matrix, shape, states = self._matrix, states.shape, states.flatten()
        slots = np.arange(np.diff(matrix.indptr).max())
        for start in reversed(self._starts):
            terms = self._terms(start)
            steps = _chosen(terms[:, states].T * self._masses, random)
            for step in range(steps.max(), 0, -1):
                own = np.flatnonzero(steps >= step)
                first, last = (
                    matrix.indptr[states[own], None],
                    matrix.indptr[states[own] + 1, None] - 1,
                )
                entries = np.minimum(first + slots, last)
                sources = matrix.indices[entries]
                weights = terms[step - 1][sources] * matrix.data[entries] * (first + slots <= last)
                states[own] = sources[np.arange(len(own)), _chosen(weights, random)]
        return states.reshape(shape)


class _RecordingPass(ForwardPass):
    def __init__(self, boxes: Boxes) -> None:
        super().__init__(boxes, np.inf, False, False, False)
        self.record: list[Back | Look] = []
        self._products = 0

    def _transfer(self, outcomes: Outcomes, logs: np.ndarray) -> None:
        places = self._projection.generator.cells.find(outcomes.states)
        self.record.append(lambda at, random: outcomes.origins[_within(logs, places, at, random)])
        super()._transfer(outcomes, logs)

    def _move(self, move: Move) -> None:
        weights, depth = self._weights(move), self._projection.depth * move.share
        bridge = _Bridge(self._generator, weights, self.measure(), self._boxes.tail, depth)
        self._products += bridge.products
        if self._products > MOST_PRODUCTS:
            raise TooMuchWork("too many steps")
        self.record.append(bridge)
        super()._move(move)

    def _conditioned(self, look: Look) -> np.ndarray:
        self.record.append(look)
        if (logs := super()._conditioned(look)).min() < LEAST_PLAIN_LOG:
            raise TooMuchWork("logarithms, for a row that is so unlikely,")
        return logs


def smoothed_paths(
    boxes: Boxes, values: np.ndarray, paths: int, random: np.random.Generator
) -> dict[int, Values]:
    """By row of a time course's table: the values of all symbols, by path."""
    boxes = boxes.at(values)
    forward, projection, found = _RecordingPass(boxes), boxes.projection, {}
    forward.rounds(values)
    segments = np.tile(np.arange(len(boxes.segments.all)), (paths, 1))
    states = _within(np.log(forward.measure()), projection.owners, segments, random)
    for step in reversed(forward.record):
        if not isinstance(step, Look):
            states = step(states, random)
            continue
        for segment, stop in step.stops.items():
            found[int(stop.rows[0])] = step.chain.values(projection.states[states[:, segment]])
        if len(found) == len(boxes.segments.data.points):
            break
    return found
