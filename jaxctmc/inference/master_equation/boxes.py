"""The forward algorithm for the likelihood, on a fixed finite state projection (FSP).

Each segment of the data has its own box of states. All segments are propagated together, as one
long vector.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from jaxctmc import limits
from jaxctmc.definition.model import initial
from jaxctmc.fsp.expansion import TooMuchWork
from jaxctmc.fsp.states import TooManyStates
from jaxctmc.inference.likelihood import NO_ROW, Evaluation
from jaxctmc.inference.master_equation.propagation import PoissonSeries, Uniformised
from jaxctmc.inference.master_equation.states import SegmentProjection, Segments
from jaxctmc.symbolic.evaluate import Values, at_points, tabulate
from jaxctmc.symbolic.expression import TIME_NAME, symbols_of
from jaxctmc.tasks.observations import PATH, Stop

MARGIN_GROWTH = 1.7  # The factor by which a box's margin grows in one step.
FIRST_TAIL = 25.0  # Of the series, as in `PoissonSeries`.
LEAST_PLAIN_LOG = -600.0  # A row with a smaller log-likelihood is computed again, in logarithms.
ROUND_JUMPS = 2e4  # What the host does for one span of time costs about so many jumps.
ENTRY_JUMPS = 0.2  # An entry of one step costs about so many jumps.
MOST_WEIGHT_BYTES = 4 * limits.FILE_BYTES  # Of the weights of all cells at one time in all states.
SHARED_CACHES = ("_projections", "_stacked", "_cell_weights", "_wider")
IMPOSSIBLE_ROW_LOG = -1e6  # What a row of probability 0 counts for, in a search.


class FSPLimits(NamedTuple):
    states: int
    entries: float  # That one evaluation may work through.


class _Stacked(NamedTuple):
    """The states of all segments."""

    states: np.ndarray
    owners: np.ndarray  # The segment of each.
    firsts: np.ndarray  # The first state of each segment, and then the number of all.
    sources: np.ndarray  # (reaction, state): where a firing comes from; -1 if from outside.

    @staticmethod
    def of(projections: list[SegmentProjection]) -> _Stacked:
        spaces = [projection.space for projection in projections]
        sizes = [len(space.states) for space in spaces]
        firsts = np.cumsum([0, *sizes])
        owners = np.repeat(np.arange(len(sizes)), sizes)
        targets = np.concatenate([space.targets for space in spaces])
        source, reaction = np.nonzero(targets >= 0)
        sources = np.full(targets.shape[::-1], -1, np.int32)
        sources[reaction, targets[source, reaction] + firsts[owners[source]]] = source
        return _Stacked(np.concatenate([space.states for space in spaces]), owners, firsts, sources)


class _CellWeights(NamedTuple):
    """The observation weights of a stop's rows, for each distinct set of measured counts."""

    kinds: np.ndarray  # The group of each state.
    matrix: sparse.csr_array
    log_scales: np.ndarray


class Round(NamedTuple):
    """The likelihood of the next observation time of each segment. Four fields are by row."""

    rows: np.ndarray
    repeats: np.ndarray
    owners: np.ndarray  # Its segment.
    logs: np.ndarray
    entries: float
    # (segment, cause): the log probability that was lost on the way, at the edge of each species
    # and last by the series. On a time course it is that given the rows before.
    lost: np.ndarray | None


def _log_sums(logs: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Log-sum-exp along the first axis, within each segment."""
    scales = np.nan_to_num(np.maximum.reduceat(logs, firsts[:-1]), neginf=0)
    scaled = np.exp(logs - np.repeat(scales, np.diff(firsts), 0))
    return np.log(np.add.reduceat(scaled, firsts[:-1])) + scales


@dataclasses.dataclass(frozen=True, eq=False)
class Boxes:
    """The states that can be reached at some `values`, within margins around the data."""

    segments: Segments
    values: np.ndarray
    margins: np.ndarray
    limits: FSPLimits
    tail: float = FIRST_TAIL

    @functools.cached_property
    def _projections(self) -> list[SegmentProjection]:
        projections, left = [], self.limits.states
        constants = self.segments.problem.moved_to(self.values).constants
        for segment in self.segments.all:
            try:
                projections.append(self.segments.projection(segment, constants, self.margins, left))
            except TooManyStates:
                raise TooManyStates(f"more than {self.limits.states:,} states") from None
            left -= len(projections[-1].space.states)
        return projections

    @functools.cached_property
    def _stacked(self) -> _Stacked:
        return _Stacked.of(self._projections)

    @functools.cached_property
    def _cell_weights(self) -> dict[int, _CellWeights]:
        """Cached observation weights by a stop's first row, if no fitted parameter enters them."""
        return {}

    @functools.cached_property
    def _wider(self) -> dict[bytes, Boxes]:
        """Cached wider boxes, by their margins."""
        return {}

    def _start(self, values: Values) -> np.ndarray:
        segments, (states, owners, _, _) = self.segments, self._stacked
        drawn = np.zeros(len(states))
        is_first = np.array([segment.start is None for segment in segments.all])
        for name, counts in zip(segments.species, states.T, strict=True):
            if start := segments.starts.get(name):
                drawn += start.log_probabilities(counts, values)
            else:
                drawn += np.log(1.0 * (counts == values[initial(name)]))
        seen = np.array([states[0] if s.start is None else s.start for s in segments.all])
        return np.where(is_first[owners], drawn, np.log(1.0 * (states == seen[owners]).all(1)))

    def _lost_at_start(self, values: Values) -> np.ndarray:
        segments, firsts = self.segments, self._stacked.firsts
        lost = np.full((len(segments.all), len(segments.species) + 1), -np.inf)
        boxes, values = (
            np.array([g.open_box for g in self._projections]),
            at_points(values, firsts[:-1]),
        )
        for name, start in segments.starts.items():
            i = segments.species.index(name)
            lost[:, i] = start.log_outside(boxes[:, 0, i], boxes[:, 1, i], values)
        lost[[segment.start is not None for segment in segments.all]] = -np.inf
        return lost

    def _lost_within(self, span: Uniformised, distribution: np.ndarray) -> np.ndarray:
        exits, firings = (
            np.concatenate([g.exits for g in self._projections]),
            span.log_firings(distribution),
        )
        by_state = np.logaddexp.reduce(np.where(exits, firings.T[..., None], -np.inf), 1)
        lost = _log_sums(by_state, self._stacked.firsts)
        return np.column_stack([lost, np.full(len(lost), span.log_remainder)])

    def _log_weights_of_cells(
        self, values: Values, own: slice, stop: Stop
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each state's group by its measured counts, and the log weights (row, group)."""
        segments, read = self.segments, symbols_of(self.segments.data.log_densities)
        columns = [i for i, name in enumerate(segments.species) if name in read]
        distinct, kinds = np.unique(self._stacked.states[own, columns], axis=0, return_inverse=True)
        if limits.NUMBER_BYTES * len(distinct) * len(stop.rows) > MOST_WEIGHT_BYTES:
            raise TooManyStates("too many pairs of a cell and a state")
        of_kinds = dict(zip((segments.species[i] for i in columns), distinct.T, strict=True))
        seen = segments.data.table.values[stop.rows, None]
        logs = segments.log_weights(at_points(values, own.start) | of_kinds, seen)
        return kinds.ravel(), np.broadcast_to(logs, (len(stop.rows), len(distinct)))

    def _weights_of_cells(self, values: Values, own: slice, stop: Stop) -> _CellWeights:
        if (known := self._cell_weights.get(stop.rows[0])) is not None:
            return known
        kinds, logs = self._log_weights_of_cells(values, own, stop)
        scales = np.nan_to_num(logs.max(1), neginf=0)
        found = _CellWeights(kinds, sparse.csr_array(np.exp(logs - scales[:, None])), scales)
        if symbols_of(self.segments.data.log_densities).isdisjoint(self.segments.problem.wrt):
            self._cell_weights[stop.rows[0]] = found
        return found

    def _of_cells(
        self, distribution: np.ndarray, values: Values, stops: dict[int, Stop], in_logs: bool
    ) -> np.ndarray:
        """The log-likelihood of each row of some segments' stops."""
        logs, firsts = [], self._stacked.firsts
        for segment, stop in stops.items():
            own = slice(firsts[segment], firsts[segment + 1])
            if in_logs:
                kinds, weights = self._log_weights_of_cells(values, own, stop)
                by_kind = np.full(weights.shape[1], -np.inf)
                np.logaddexp.at(by_kind, kinds, distribution[own])
                logs.append(special.logsumexp(weights + by_kind, 1))
            else:
                kinds, matrix, scales = self._weights_of_cells(values, own, stop)
                logs.append(np.log(matrix @ np.bincount(kinds, np.exp(distribution[own]))) + scales)
        return np.concatenate(logs)

    def _conditioned(
        self, distribution: np.ndarray, values: Values, stops: dict[int, Stop]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood of each time course's next row, and the filtering distribution."""
        table, (_, owners, firsts, _) = self.segments.data.table, self._stacked
        seen = np.full((len(firsts) - 1, len(table.names)), np.nan)
        seen[list(stops)] = table.values[[stop.rows[0] for stop in stops.values()]]
        logs = distribution + self.segments.log_weights(values, seen[owners])
        sums = _log_sums(logs, firsts)
        return sums[list(stops)], np.where(
            sums[owners] > -np.inf, logs - sums[owners], distribution
        )

    def _rounds(self, at: np.ndarray, most: float, in_logs: bool, accounts: bool) -> list[Round]:
        segments, (states, owners, _, sources) = self.segments, self._stacked
        chain = segments.chain(segments.problem.moved_to(at).constants)
        points = np.array([segment.point for segment in segments.all])
        values = at_points(chain.constants, points[owners])
        values |= dict(zip(segments.species, states.T, strict=True))
        rates = tabulate(chain.rates, values, (len(states),)).T
        if not ((rates >= 0) & (rates < np.inf)).all():
            return []
        distribution, now = (
            self._start(values),
            np.array([segment.begin for segment in segments.all]),
        )
        series = PoissonSeries(
            self.tail, max(projection.depth for projection in self._projections), in_logs
        )
        rounds: list[Round] = []
        for turn in range(max(len(segment.stops) for segment in segments.all)):
            stops = {i: s.stops[turn] for i, s in enumerate(segments.all) if turn < len(s.stops)}
            before, now = now, now.copy()
            now[list(stops)] = [stop.time for stop in stops.values()]
            span, lost = Uniformised(rates * (now - before)[owners], sources, series), None
            if (most := most - span.entries) < 0:
                raise TooMuchWork("too many steps")
            if accounts:
                lost = self._lost_within(span, distribution)
                lost = lost if turn else np.logaddexp(lost, self._lost_at_start(values))
            distribution, values[TIME_NAME] = span.moved(distribution), now[owners]
            if segments.data.kind == PATH:
                logs, distribution = self._conditioned(distribution, values, stops)
            else:
                logs = self._of_cells(distribution, values, stops, in_logs)
            by_stop = [(s.rows, s.repeats, np.full(len(s.rows), i)) for i, s in stops.items()]
            rows, repeats, of_rows = map(np.concatenate, zip(*by_stop, strict=True))
            rounds.append(Round(rows, repeats, of_rows, logs, span.entries, lost))
        return rounds

    def rounds(self, at: np.ndarray, most: float = math.inf, accounts: bool = False) -> list[Round]:
        """Run the forward algorithm at the parameter values `at`, within `most` entries of work.

        The list is empty if a rate is invalid. With `accounts`, each round records the probability
        lost.
        """
        most = min(most, self.limits.entries)
        if self.tail < -LEAST_PLAIN_LOG:
            plain = self._rounds(at, most, False, accounts)
            if all(own.logs.min() > LEAST_PLAIN_LOG for own in plain) or self.lacks_states(
                at, plain
            ):
                return plain
        return self._rounds(at, most, True, accounts)

    def lacks_states(self, at: np.ndarray, rounds: list[Round]) -> bool:
        """True if no state of the boxes can give the first row that had probability 0."""
        segments = self.segments
        for turn, own in enumerate(rounds):
            for i in np.flatnonzero(own.logs == -np.inf)[:1]:
                segment, projection = segments.all[own.owners[i]], self._projections[own.owners[i]]
                given = at_points(segments.problem.moved_to(at).constants, segment.point)
                constants, states = segments.chain(given).constants, projection.space.states
                return not segments.matches(
                    segment.stops[turn], own.rows[i], constants, states
                ).any()
        return False

    def evaluated(self, at: np.ndarray, most_entries: float = math.inf) -> Evaluation:
        return summed(self.rounds(at, most_entries))

    def wider(self, values: np.ndarray, growths: np.ndarray) -> Boxes:
        """Boxes whose margins have grown by so many steps for each species."""
        margins = self.margins * MARGIN_GROWTH**growths
        new = dataclasses.replace(self, values=values, margins=margins)
        known = self._wider.setdefault(margins.tobytes(), new) if growths.any() else self
        return known.solved_with(self.limits, self.tail)

    def solved_with(self, limits: FSPLimits, tail: float) -> Boxes:
        """A copy with other limits and tail. It shares the states, which take long to enumerate."""
        if (limits, tail) == (self.limits, self.tail):
            return self
        other = dataclasses.replace(self, limits=limits, tail=tail)
        vars(other).update({name: getattr(self, name) for name in SHARED_CACHES})
        return other

    @property
    def may_cut_paths(self) -> np.ndarray:
        """By species: whether a box may cut off a way to the data."""
        is_drawn = [name in self.segments.starts for name in self.segments.species]
        return np.concatenate([g.exits for g in self._projections]).any((0, 1)) | np.array(is_drawn)

    @property
    def size(self) -> int:
        return len(self._stacked.states)


def summed(rounds: list[Round]) -> Evaluation:
    """Add the rounds up into one log-likelihood."""
    if not rounds:
        return Evaluation(-np.inf, -np.inf)
    rows, repeats, _, logs = map(np.concatenate, zip(*(own[:4] for own in rounds), strict=True))
    is_possible = logs > -np.inf
    return Evaluation(
        value=float(repeats @ np.where(is_possible, logs, -np.inf)),
        softened=float(repeats @ np.where(is_possible, logs, IMPOSSIBLE_ROW_LOG)),
        weakest=NO_ROW if is_possible.all() else rows[np.argmin(is_possible)],
        jumps=sum(own.entries * ENTRY_JUMPS + ROUND_JUMPS for own in rounds),
    )
