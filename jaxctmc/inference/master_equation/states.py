"""The finite state projection on which the exact likelihood is computed.

A time course is cut into *segments* wherever a row fixes the whole state. Each segment has a box
around its own data, and keeps only the states on a path from its start to its last row or to an
exit from the box. Random initial counts must be independent of each other.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxctmc.definition.model import Model, initial
from jaxctmc.estimators.sampling.stationary import relevant
from jaxctmc.fsp.balance import can_reach
from jaxctmc.fsp.states import Chain, StateSpace, TooManyStates, reachable
from jaxctmc.inference.priors import frozen
from jaxctmc.symbolic.calculus import is_linear
from jaxctmc.symbolic.distributions import DISCRETE_DISTRIBUTIONS
from jaxctmc.symbolic.draws import Draw, draws_in
from jaxctmc.symbolic.evaluate import Numbers, Values, at_points, evaluate
from jaxctmc.symbolic.expression import TIME_NAME, ZERO, Expr, sym, symbols_of
from jaxctmc.symbolic.measurement import SEEN
from jaxctmc.tasks.observations import PATH, Observations, Stop
from jaxctmc.tasks.problem import Problem

FIRST_BOX_DEVIATIONS = 4  # Standard deviations, for a first box.

LEAST_MARGIN = 4.0  # Molecules, besides the root of the largest count.


class InitialDistribution(NamedTuple):
    """The distribution of one initial count: discrete, or rounded and kept from falling below 0."""

    draw: Draw

    @staticmethod
    def of(formula: Expr) -> "InitialDistribution | None":
        draws = draws_in([formula])
        if len(draws) != 1 or Draw.of(draws[0]).bounds:
            return None
        draw, is_rounded = Draw.of(draws[0]), False
        while formula is not draw.node:
            is_rounding = formula.op == "floor" and formula.args[0].op == "add"
            if is_rounding and formula.args[0].args[1:] == (ZERO + 0.5,):
                formula, is_rounded = formula.args[0].args[0], True
            elif formula.op == "whole" or (formula.op == "max" and ZERO in formula.args[:2]):
                formula = formula.args[formula.args[0] is ZERO]
            else:
                return None
        return (
            InitialDistribution(draw)
            if is_rounded or draw.distribution in DISCRETE_DISTRIBUTIONS
            else None
        )

    def range(self, constants: Values) -> tuple[float, float]:
        distribution = frozen(self.draw, constants)
        return (
            distribution.mean() - FIRST_BOX_DEVIATIONS * distribution.std(),
            distribution.mean() + FIRST_BOX_DEVIATIONS * distribution.std(),
        )

    def log_probabilities(self, counts: np.ndarray, constants: Values) -> np.ndarray:
        distribution = frozen(self.draw, constants)
        if self.draw.distribution in DISCRETE_DISTRIBUTIONS:
            return distribution.logpmf(counts)
        below, above = np.where(counts > 0, counts - 0.5, -np.inf), counts + 0.5
        # Each tail keeps its digits on its own side.
        is_low = distribution.cdf(above) < 0.5
        outer = np.where(is_low, distribution.logcdf(above), distribution.logsf(below))
        inner = np.where(is_low, distribution.logcdf(below), distribution.logsf(above))
        return np.where(outer > inner, outer + np.log(-np.expm1(inner - outer)), -np.inf)

    def log_outside(self, low: np.ndarray, high: np.ndarray, constants: Values) -> np.ndarray:
        """The log probability of a count below `low` or above `high`."""
        distribution = frozen(self.draw, constants)
        gap = 1 if self.draw.distribution in DISCRETE_DISTRIBUTIONS else 0.5
        return np.logaddexp(
            np.where(low > 0, distribution.logcdf(low - gap), -np.inf),
            distribution.logsf(high + 1 - gap),
        )


def starts_of(model: Model) -> dict[str, InitialDistribution] | None:
    """The distribution of each random initial count; None unless all are simple and independent."""
    starts = {
        name: InitialDistribution.of(formula) for name, formula in model.random_starts.items()
    }
    draws = draws_in(model.random_starts.values())
    is_apart = len(draws) == len(starts) and starts.keys() <= model.counts
    return {n: s for n, s in starts.items() if s} if is_apart and all(starts.values()) else None


class Segment(NamedTuple):
    """A part of a course that begins at the model's start, or in a state that is fully observed."""

    point: int
    begin: float
    start: np.ndarray | None  # None for the model's own.
    stops: list[Stop]


class SegmentProjection(NamedTuple):
    """The projection of one segment."""

    space: StateSpace
    # (state, reaction, species): where a path leaves the box, and might still give the data.
    exits: np.ndarray
    open_box: np.ndarray  # (side, species). It has no end where the data cannot be given beyond.
    depth: int  # The jumps that it takes to cross the box.


@dataclasses.dataclass(frozen=True, eq=False)
class Segments:
    """The data cut into segments, with the means to build each one's projection."""

    problem: Problem
    data: Observations

    @functools.cached_property
    def starts(self) -> dict[str, InitialDistribution]:
        drawn = starts_of(self.problem.model) or {}
        return {name: start for name, start in drawn.items() if name in self.species}

    @functools.cached_property
    def species(self) -> list[str]:
        """The species that affect the measurements and can differ between paths."""
        model = self.problem.model
        formulas = (formula for m in self.data.measurements for formula in m.formulas)
        varies = model.changing.union(model.random_starts)
        found = [name for name in relevant(self.problem.system(), formulas) if name in varies]
        return found or [model.species[0]]

    @functools.cached_property
    def _reactions(self) -> Chain:
        return Chain.on(self.problem.model, self.species, {})

    def chain(self, constants: Values) -> Chain:
        others = {name: constants[initial(name)] for name in self.problem.model.species}
        return dataclasses.replace(self._reactions, constants={**constants, **others})

    @functools.cached_property
    def _exact_columns(self) -> list[int] | None:
        """The column of each species, if all are observed without noise."""
        seen = [m.offset if m.draw is None else None for m in self.data.measurements]
        counts = list(map(sym, self.species))
        return list(map(seen.index, counts)) if set(counts) <= set(seen) else None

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

    def log_weights(self, values: Values, seen: np.ndarray) -> Numbers:
        """Log observation densities of the states in `values`, for rows `seen` (..., column)."""
        total: Numbers = 0.0
        for column, density in enumerate(self.data.log_densities):
            (own,) = evaluate([density], {**values, SEEN: seen[..., column]})
            total = total + np.where(np.isnan(seen[..., column]), 0.0, own)
        return np.where(total < np.inf, total, -np.inf)

    def _implied_counts(
        self, segment: Segment, constants: Values
    ) -> Iterator[tuple[int, np.ndarray]]:
        """For each column that is linear in one species: its index, and the counts implied."""
        rows = np.concatenate([stop.rows for stop in segment.stops])
        moving = frozenset([*self.species, TIME_NAME])
        columns = self.data.table.values[rows].T
        for measurement, seen in zip(self.data.measurements, columns, strict=True):
            read = measurement.mean.symbols & moving
            if len(read) == 1 and read <= set(self.species) and is_linear(measurement.mean, read):
                (name,) = read
                (ends,) = evaluate([measurement.mean], {**constants, name: np.arange(2.0)})
                counts = (seen - ends[0]) / (ends[1] - ends[0])
                yield self.species.index(name), counts[np.isfinite(counts)]

    def _box(self, segment: Segment, chain: Chain, margins: np.ndarray) -> np.ndarray:
        counts = [[chain.constants[initial(name)]] for name in self.species]
        if segment.start is not None:
            counts = [[count] for count in segment.start]
        for name, start in self.starts.items() if segment.start is None else ():
            counts[self.species.index(name)] += start.range(chain.constants)
        for place, implied in self._implied_counts(segment, chain.constants):
            counts[place] += implied.tolist()
        low, high = np.maximum([list(map(end, counts)) for end in (min, max)], 0)
        margin = margins * (LEAST_MARGIN + np.sqrt(high))
        return np.array([np.maximum(np.floor(low - margin), 0), np.ceil(high + margin)], np.int64)

    def _limits(self, segment: Segment) -> np.ndarray:
        """Hard limits (side, species): a monotone count cannot pass its last observed value."""
        is_course, changes = self.data.kind == PATH, self._reactions.changes
        rows = np.concatenate([stop.rows for stop in segment.stops[-1 if is_course else 0 :]])
        limits = np.outer([-np.inf, np.inf], np.ones(len(self.species)))
        for measurement, seen in zip(
            self.data.measurements, self.data.table.values[rows].T, strict=True
        ):
            count = measurement.offset
            if measurement.draw or count.op != "sym" or np.isnan(seen).any():
                continue
            for i in (i for i, name in enumerate(self.species) if name == count.value):
                limits[0, i] = seen.min() if (changes[:, i] <= 0).all() else -np.inf
                limits[1, i] = seen.max() if (changes[:, i] >= 0).all() else np.inf
        return limits

    def _origins(self, segment: Segment, chain: Chain, box: np.ndarray, most: int) -> np.ndarray:
        if segment.start is not None:
            return segment.start[None]
        ranges = [
            range(low, high + 1) if name in self.starts else [int(chain.constants[initial(name)])]
            for name, (low, high) in zip(self.species, box.T, strict=True)
        ]
        if np.prod(list(map(len, ranges)), dtype=float) > most:
            raise TooManyStates(f"more than {most:,} states")
        return np.stack(np.meshgrid(*ranges), -1).reshape(-1, len(ranges))

    def matches(self, stop: Stop, row: int, constants: Values, states: np.ndarray) -> np.ndarray:
        """Which states can give a row."""
        values = {**constants, **dict(zip(self.species, states.T, strict=True))}
        logs = self.log_weights(values | {TIME_NAME: stop.time}, self.data.table.values[row])
        return np.broadcast_to(logs, len(states)) > -np.inf

    def _leads_on(
        self, segment: Segment, chain: Chain, space: StateSpace, is_exit: np.ndarray
    ) -> np.ndarray:
        """A mask of the states that can reach an exit or match the last row.

        All states are kept for independent cells, and where the matching states depend on the
        fitted parameters.
        """
        size, last = len(space.states), segment.stops[-1]
        is_fixed = symbols_of(self.data.log_densities).isdisjoint(self.problem.wrt)
        if self.data.kind != PATH or not is_fixed:
            return np.ones(size, bool)
        is_end = self.matches(last, last.rows[0], chain.constants, space.states) | is_exit
        return can_reach(space, is_end) if is_end.any() else np.arange(size) == 0

    def projection(
        self, segment: Segment, constants: Values, margins: np.ndarray, most: int
    ) -> SegmentProjection:
        chain, limits = self.chain(at_points(constants, segment.point)), self._limits(segment)
        box = np.clip(self._box(segment, chain, margins), *limits).astype(np.int64)
        space = reachable(chain, self._origins(segment, chain, box, most), box[0], box[1], most)
        beyond = space.states[:, None] + chain.changes
        may_return = space.cut & ((beyond >= limits[0]) & (beyond <= limits[1])).all(-1)
        exits = may_return[..., None] & ((beyond < box[0]) | (beyond > box[1]))
        kept = self._leads_on(segment, chain, space, exits.any((1, 2)))
        open_box = np.where(box == limits, np.array([[0], [np.inf]]), box)
        space = space.restricted(kept)
        return SegmentProjection(
            space, exits[kept], open_box, int(np.ptp(space.states, axis=0).sum())
        )
