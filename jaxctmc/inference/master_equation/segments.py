"""The data cut into segments, and the order in which the forward algorithm goes through them.

A time course is cut wherever a row fixes the whole state, if nothing depends on time. Each segment
is one block of a chain, so all move together, as one long vector.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxctmc.definition.model import initial
from jaxctmc.fsp.chain import Chain
from jaxctmc.fsp.stepping import Mix, exponentials
from jaxctmc.fsp.subsystem import Subsystem
from jaxctmc.fsp.timeline import Stretch, Timeline
from jaxctmc.symbolic.calculus import is_linear
from jaxctmc.symbolic.evaluate import Values, at_points, evaluate
from jaxctmc.symbolic.expression import TIME_NAME, sym
from jaxctmc.tasks.observations import PATH, Observations, Stop
from jaxctmc.tasks.problem import Problem

FIRST_SUBSTEPS = 16  # Over the whole time, where rates vary. Each cell of the mesh has two or more.


class Segment(NamedTuple):
    """A part of a course that begins at the model's start, or in a state that is fully observed."""

    point: int
    begin: float
    start: np.ndarray | None  # None for the model's own.
    stops: list[Stop]


class Move(NamedTuple):
    """One exponential of the generator."""

    stretch: Stretch
    mix: Mix
    lengths: np.ndarray  # By segment.
    share: float  # Of the time to the next rows.


class Look(NamedTuple):
    """The next rows of some segments."""

    chain: Chain  # Its time may be by segment.
    stops: dict[int, Stop]


@dataclasses.dataclass(frozen=True, eq=False)
class Segments:
    problem: Problem
    data: Observations
    shown: tuple[str, ...] = ()  # Variables to follow, though the data may not depend on them.

    @functools.cached_property
    def subsystem(self) -> Subsystem:
        problem = self.problem
        formulas = [formula for m in self.data.measurements for formula in m.formulas]
        formulas += map(sym, self.shown)
        given = [name for name in problem.given_variables if name not in problem.model.flows]
        return Subsystem(problem.limit_system(problem.constants), formulas, problem.counts, given)

    @functools.cached_property
    def is_plain(self) -> bool:
        """True if, after the start, states are counts that only plain reactions change."""
        model = self.problem.model
        is_steady = not (self.subsystem.is_timed or model.triggers or self.subsystem.levels)
        return is_steady and not self.subsystem.system.has_bursts

    @property
    def is_discretised(self) -> bool:
        """Whether a solve has steps in time, or a grid for a draw, that can be refined."""
        return self.subsystem.system.is_flowing or self.subsystem.has_quadrature

    @property
    def counters(self) -> tuple[str, ...]:
        """The counts that rows reset."""
        return self.data.counters * (self.data.kind == PATH)

    @functools.cached_property
    def _exact_columns(self) -> list[int] | None:
        """The column of each count, if all are observed without noise and are the whole state."""
        seen = [m.offset if m.draw is None else None for m in self.data.measurements]
        counts, subsystem = list(map(sym, self.subsystem.counts)), self.subsystem
        is_whole = set(counts) <= set(seen)
        is_whole &= not (subsystem.levels or subsystem.is_timed or self.counters)
        return list(map(seen.index, counts)) if is_whole else None

    def _cut(self, point: int, stops: list[Stop]) -> Iterator[Segment]:
        segment = Segment(point, 0.0, None, [])
        for stop in stops:
            segment.stops.append(stop)
            state = self.data.table.values[stop.rows[0], self._exact_columns or []]
            if self.data.kind == PATH and len(state) and not np.isnan(state).any():
                yield segment
                segment = Segment(point, stop.time, state.astype(np.int64), [])
        if segment.stops:
            yield segment

    @functools.cached_property
    def all(self) -> list[Segment]:
        return [segment for course in self.data.courses for segment in self._cut(*course)]

    @functools.cached_property
    def points(self) -> np.ndarray:
        return np.array([segment.point for segment in self.all])

    @functools.cached_property
    def moves_states(self) -> bool:
        """True if the states depend on a parameter in `wrt`, or on a constant that follows one."""
        problem = self.problem
        moved = {*problem.wrt, *map(initial, problem.model.assigned)}
        return bool(problem.wrt) and not self.subsystem.structural.isdisjoint(moved)

    def constants(self, values: np.ndarray) -> Values:
        """At these values of the problem's `wrt`. Those that differ by condition are by segment."""
        return at_points(self.problem.moved_to(values).constants, self.points)

    @functools.cached_property
    def _turns(self) -> list[tuple[np.ndarray, dict[int, Stop]]]:
        """The time of each segment at each look, with the stops. Timed models keep one clock."""
        turns: dict[float, dict[int, Stop]] = {}
        for i, segment in enumerate(self.all):
            for turn, stop in enumerate(segment.stops):
                turns.setdefault(stop.time if self.subsystem.is_timed else turn, {})[i] = stop
        now, found = np.array([segment.begin for segment in self.all]), []
        for _, stops in sorted(turns.items()):
            now = now.copy()
            now[list(stops)] = [stop.time for stop in stops.values()]
            found.append((now, stops))
        return found

    def schedule(self, timeline: Timeline, halvings: int) -> Iterator[Move | Look | Stretch]:
        """A `Stretch` is there for its reset, which only the segments that have not ended need."""
        if not self.subsystem.is_timed:
            *resets, output = timeline.stretches(np.zeros(1))
            yield from resets
            before = np.array([segment.begin for segment in self.all])
            for now, stops in self._turns:
                yield Move(output, ((0.0, 1.0),), now - before, 1.0)
                yield Look(output.chain.with_constants({TIME_NAME: (before := now)}), stops)
            return
        times = np.array([next(iter(stops.values())).time for _, stops in self._turns])
        ends, turn = np.array([segment.stops[-1].time for segment in self.all]), 0
        for stretch in timeline.stretches(times):
            if length := stretch.end - stretch.begin:
                count = 2 * math.ceil(length * FIRST_SUBSTEPS / 2 / times[-1]) * 2.0**halvings
                span = times[turn] - (times[turn - 1] if turn else 0)
                for own, mix in exponentials(
                    stretch.begin, length, int(count) * bool(stretch.smooth)
                ):
                    yield Move(stretch, mix, own * (ends >= times[turn]), own / span)
            elif stretch.reset:
                yield stretch
            else:
                yield Look(stretch.chain, self._turns[turn][1])
                turn += 1

    def seen(self, stops: dict[int, Stop]) -> np.ndarray:
        """(segment, column): the first row of each stop, and NaN for the other segments."""
        values = self.data.seen
        seen = np.full((len(self.all), values.shape[1]), np.nan)
        seen[list(stops)] = values[[stop.rows[0] for stop in stops.values()]]
        return seen

    def after(self, look: Look, states: np.ndarray) -> np.ndarray:
        """The states once a look's rows have reset the counts of firings."""
        resets = np.zeros(len(self.all), bool)
        resets[list(look.stops)] = self.data.resets[[stop.rows[0] for stop in look.stops.values()]]
        is_counter = np.isin(look.chain.species, self.counters)
        return np.where(resets[states[:, -1], None] & is_counter, 0, states)

    def implied_counts(self, constants: Values) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """For each column that is linear in one count: its index, and the segment and the count
        that each row implies.
        """
        counts = self.subsystem.counts
        rows = [np.concatenate([stop.rows for stop in segment.stops]) for segment in self.all]
        owners = np.repeat(np.arange(len(rows)), list(map(len, rows)))
        columns = self.data.table.values[np.concatenate(rows)].T
        covariates = self.data.covariates_in(self.data.seen[np.concatenate(rows)])
        moving = frozenset([*counts, *self.subsystem.levels, TIME_NAME])
        for measurement, seen in zip(self.data.measurements, columns, strict=True):
            read = measurement.mean.symbols & moving
            if len(read) == 1 and read <= set(counts) and is_linear(measurement.mean, read):
                (name,), own = read, at_points(constants, owners) | covariates
                zero, one = (evaluate([measurement.mean], {**own, name: n})[0] for n in (0, 1))
                implied = (seen - zero) / (one - zero)
                yield (
                    counts.index(name),
                    owners[np.isfinite(implied)],
                    implied[np.isfinite(implied)],
                )

    def hard_limits(self, chain: Chain) -> np.ndarray:
        """(side, segment, column): a monotone count cannot pass its last observed value."""
        limits = np.multiply.outer([-np.inf, np.inf], np.ones((len(self.all), len(chain.species))))
        last = -1 if self.data.kind == PATH else 0
        for column, (count, _, draw) in enumerate(self.data.measurements if self.is_plain else ()):
            if draw or count.op != "sym" or count.value not in {*chain.species} - {*self.counters}:
                continue
            i, seen = chain.species.index(count.value), self.data.table.values[:, column]
            for side, (extreme, sign) in enumerate([(np.min, -1), (np.max, 1)]):
                if (sign * chain.changes[:, i] >= 0).all():
                    ends = [
                        extreme([extreme(seen[s.rows]) for s in own.stops[last:]])
                        for own in self.all
                    ]
                    limits[side, :, i] = np.where(np.isnan(ends), sign * np.inf, ends)
        return limits
