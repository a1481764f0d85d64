"""The likelihood within fixed boxes of states. All segments move together, as one long vector."""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import sparse

from jaxctmc import limits
from jaxctmc.algorithms.common.particles import on_host
from jaxctmc.algorithms.filtering.segments import Ground, Segments
from jaxctmc.algorithms.filtering.surface import NO_ROW, Evaluation
from jaxctmc.algorithms.observations import PATH, Stop
from jaxctmc.network.model import initial
from jaxctmc.statespace.scouting import TooMuchWork
from jaxctmc.statespace.space import TooManyStates
from jaxctmc.symbolic.evaluate import Values, at_points, tabulate
from jaxctmc.symbolic.expression import TIME_NAME, symbols_of

GROWTH = 1.7  # Of a margin.
TAIL_DEVIATIONS = 8  # Of the number of steps in uniformisation.
LEAST_LENGTH = 64  # Of the vector, which is padded to a power of two, or one and a half of one.
ENTRY_JUMPS = 0.2  # An entry of one step costs about so many jumps.
MOST_WEIGHT_BYTES = 4 * limits.FILE_BYTES  # Of the weights of all cells at one time in all states.
IMPOSSIBLE = -1e3  # What a row of probability 0 counts for, in a search.


class _Series(NamedTuple):
    term: jax.Array  # The law after so many steps.
    total: jax.Array


def _propagated(
    law: jax.Array,
    staying: jax.Array,
    flows: jax.Array,
    sources: jax.Array,
    mean: jax.Array,
    steps: jax.Array,
) -> jax.Array:
    """By uniformisation. `flows` (reaction, state) come from `sources`."""

    def one_step(step: jax.Array, series: _Series) -> _Series:
        weight = jnp.exp(step * jnp.log(mean) - mean - lax.lgamma(step + 1.0))
        arriving = (
            f * series.term.at[s].get(mode="promise_in_bounds")
            for f, s in zip(flows, sources, strict=True)
        )
        return _Series(sum(arriving, staying * series.term), series.total + weight * series.term)

    return lax.fori_loop(0, steps, one_step, _Series(law, jnp.zeros_like(law))).total


def _padded_length(length: int) -> int:
    power = max(2 ** math.ceil(math.log2(length)), LEAST_LENGTH)
    return power * 3 // 4 if LEAST_LENGTH < length <= power * 3 // 4 else power


class Limits(NamedTuple):
    states: int
    entries: float  # That one evaluation may work through.


class _Stacked(NamedTuple):
    """The states of all segments."""

    states: np.ndarray
    owners: np.ndarray  # The segment of each.
    firsts: np.ndarray  # The first state of each segment, and then the number of all.
    sources: np.ndarray  # (reaction, state): where a firing comes from; -1 if from outside.

    @staticmethod
    def of(grounds: list[Ground]) -> _Stacked:
        spaces = [ground.space for ground in grounds]
        sizes = [len(space.states) for space in spaces]
        firsts = np.cumsum([0, *sizes])
        owners = np.repeat(np.arange(len(sizes)), sizes)
        targets = np.concatenate([space.targets for space in spaces])
        source, reaction = np.nonzero(targets >= 0)
        sources = np.full(targets.shape[::-1], -1, np.int32)
        sources[reaction, targets[source, reaction] + firsts[owners[source]]] = source
        return _Stacked(np.concatenate([space.states for space in spaces]), owners, firsts, sources)


class _CellWeights(NamedTuple):
    """Of the distinct values of what is measured, for each row of a stop."""

    kinds: np.ndarray  # Of each state.
    matrix: sparse.csr_array
    log_scales: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Boxes:
    """The states that can be reached at some `values`, within margins around the data."""

    segments: Segments
    values: np.ndarray
    margins: np.ndarray
    limits: Limits

    @functools.cached_property
    def _grounds(self) -> list[Ground]:
        grounds, left = [], self.limits.states
        constants = self.segments.problem.moved_to(self.values).constants
        for segment in self.segments.all:
            try:
                grounds.append(self.segments.ground(segment, constants, self.margins, left))
            except TooManyStates:
                raise TooManyStates(f"more than {self.limits.states:,} states") from None
            left -= len(grounds[-1].space.states)
        return grounds

    @functools.cached_property
    def _stacked(self) -> _Stacked:
        return _Stacked.of(self._grounds)

    @functools.cached_property
    def _cell_weights(self) -> dict[int, _CellWeights]:
        """By a stop's first row; kept only if no parameter that varies enters them."""
        return {}

    def _start(self, values: Values) -> np.ndarray:
        segments, (states, owners, _, _) = self.segments, self._stacked
        drawn = np.ones(len(states))
        is_first = np.array([segment.start is None for segment in segments.all])
        for name, counts in zip(segments.species, states.T, strict=True):
            start = segments.starts.get(name)
            drawn *= start.chances(counts, values) if start else counts == values[initial(name)]
        seen = np.array([states[0] if s.start is None else s.start for s in segments.all])
        return np.where(is_first[owners], drawn, (states == seen[owners]).all(1))

    def _moved(
        self, law: np.ndarray, rates: np.ndarray, spans: np.ndarray, most: float
    ) -> tuple[np.ndarray, float]:
        """Each state by its own span of time. Also gives the entries that this took."""
        sources, leaving = self._stacked.sources, rates.sum(0) * spans
        if not (mean := leaving.max()):
            return law, 0.0
        # Data far from the model need more jumps than its rates make likely.
        depth = max(ground.depth for ground in self._grounds)
        steps = math.ceil(mean + TAIL_DEVIATIONS * math.sqrt(mean)) + depth + TAIL_DEVIATIONS
        entries = steps * (1.0 + len(rates)) * len(law)
        if entries > most:
            raise TooMuchWork("too many steps")
        flows = np.where(sources < 0, 0, np.take_along_axis(rates, sources, 1) * spans / mean)
        padding = _padded_length(len(law)) - len(law)
        arrays = law, 1 - leaving / mean, flows, np.maximum(sources, 0)
        wide = [
            np.concatenate([a, np.zeros((*a.shape[:-1], padding), a.dtype)], -1) for a in arrays
        ]
        moved = on_host(_propagated, "uniformisation", *wide, mean, np.int64(steps))
        return moved[: len(law)], entries

    def _weights_of_cells(self, values: Values, own: slice, stop: Stop) -> _CellWeights:
        segments, read = self.segments, symbols_of(self.segments.data.log_densities)
        if (known := self._cell_weights.get(stop.rows[0])) is not None:
            return known
        columns = [i for i, name in enumerate(segments.species) if name in read]
        distinct, kinds = np.unique(self._stacked.states[own, columns], axis=0, return_inverse=True)
        if limits.NUMBER_BYTES * len(distinct) * len(stop.rows) > MOST_WEIGHT_BYTES:
            raise TooManyStates("too many pairs of a cell and a state")
        of_kinds = dict(zip((segments.species[i] for i in columns), distinct.T, strict=True))
        seen = segments.data.table.values[stop.rows, None]
        logs = segments.log_weights(at_points(values, own.start) | of_kinds, seen)
        logs = np.broadcast_to(logs, (len(stop.rows), len(distinct)))
        scales = np.nan_to_num(logs.max(1), neginf=0)
        found = _CellWeights(
            kinds.ravel(), sparse.csr_array(np.exp(logs - scales[:, None])), scales
        )
        if read.isdisjoint(segments.problem.wrt):
            self._cell_weights[stop.rows[0]] = found
        return found

    def _of_cells(self, law: np.ndarray, values: Values, stops: dict[int, Stop]) -> np.ndarray:
        """The log-likelihood of each row of some segments' stops."""
        logs, firsts = [], self._stacked.firsts
        for segment, stop in stops.items():
            own = slice(firsts[segment], firsts[segment + 1])
            kinds, matrix, scales = self._weights_of_cells(values, own, stop)
            logs.append(np.log(matrix @ np.bincount(kinds, law[own])) + scales)
        return np.concatenate(logs)

    def _conditioned(
        self, law: np.ndarray, values: Values, stops: dict[int, Stop]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same for time courses, and the law given those rows."""
        table, (_, owners, firsts, _) = self.segments.data.table, self._stacked
        seen = np.full((len(firsts) - 1, len(table.names)), np.nan)
        seen[list(stops)] = table.values[[stop.rows[0] for stop in stops.values()]]
        logs = np.log(law) + self.segments.log_weights(values, seen[owners])
        scales = np.nan_to_num(np.maximum.reduceat(logs, firsts[:-1]), neginf=0)
        weighed = np.exp(logs - scales[owners])
        sums = np.add.reduceat(weighed, firsts[:-1])
        law = np.where(sums[owners] > 0, weighed / sums[owners], law)
        return (np.log(sums) + scales)[list(stops)], law

    def evaluated(self, at: np.ndarray, most_entries: float = math.inf) -> Evaluation:
        segments, (states, owners, _, _) = self.segments, self._stacked
        chain = segments.chain(segments.problem.moved_to(at).constants)
        points = np.array([segment.point for segment in segments.all])
        values = at_points(chain.constants, points[owners])
        values |= dict(zip(segments.species, states.T, strict=True))
        rates = tabulate(chain.rates, values, (len(states),)).T
        if not ((rates >= 0) & (rates < np.inf)).all():
            return Evaluation(-np.inf, -np.inf)
        law, now = self._start(values), np.array([segment.begin for segment in segments.all])
        by_round, rows, repeats, work = [], [], [], 0.0
        for turn in range(max(len(segment.stops) for segment in segments.all)):
            stops = {i: s.stops[turn] for i, s in enumerate(segments.all) if turn < len(s.stops)}
            before, now = now, now.copy()
            now[list(stops)] = [stop.time for stop in stops.values()]
            left = min(most_entries, self.limits.entries) - work
            law, entries = self._moved(law, rates, (now - before)[owners], left)
            values[TIME_NAME], work = now[owners], work + entries
            if segments.data.kind == PATH:
                logs, law = self._conditioned(law, values, stops)
            else:
                logs = self._of_cells(law, values, stops)
            by_round.append(logs)
            rows += [stop.rows for stop in stops.values()]
            repeats += [stop.repeats for stop in stops.values()]
        logs, counts = np.concatenate(by_round), np.concatenate(repeats)
        is_possible = logs > -np.inf
        return Evaluation(
            value=float(counts @ np.where(is_possible, logs, -np.inf)),
            softened=float(counts @ np.where(is_possible, logs, IMPOSSIBLE)),
            weakest=NO_ROW if is_possible.all() else np.concatenate(rows)[np.argmin(is_possible)],
            jumps=work * ENTRY_JUMPS,
        )

    def wider(self, values: np.ndarray, species: np.ndarray) -> Boxes:
        margins = np.where(species, GROWTH * self.margins, self.margins)
        return Boxes(self.segments, values, margins, self.limits)

    @property
    def is_cramped(self) -> np.ndarray:
        return np.any([ground.is_cramped for ground in self._grounds], 0)

    @property
    def size(self) -> int:
        return len(self._stacked.states)
