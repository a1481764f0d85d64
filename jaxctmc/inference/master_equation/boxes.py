"""The forward algorithm for the likelihood, on a fixed finite state projection (FSP).

Its steps subtract nothing, and a course is rescaled at each row, so every row keeps its digits.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Iterator
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from jaxctmc import limits
from jaxctmc.fsp.chain import Outcomes
from jaxctmc.fsp.draws import Resolution
from jaxctmc.fsp.jets import VALUES
from jaxctmc.fsp.series import PoissonWeights, products_for
from jaxctmc.fsp.squaring import squared, squaring_cost
from jaxctmc.fsp.states import TooManyStates, TooMuchWork
from jaxctmc.fsp.stepping import mixed, nonnegative
from jaxctmc.fsp.timeline import Stretch
from jaxctmc.fsp.uniformisation import Uniformised
from jaxctmc.inference.likelihood import NO_ROW, Evaluation
from jaxctmc.inference.master_equation.projection import Projection
from jaxctmc.inference.master_equation.segments import Look, Move, Segments
from jaxctmc.symbolic.evaluate import Numbers, Values, at_points
from jaxctmc.symbolic.expression import symbols_of
from jaxctmc.tasks.observations import PATH, Stop

MARGIN_GROWTH = 1.7  # The factor by which a box's margin grows in one step.
FIRST_TAIL = 25.0  # What is cut off a series or a draw has a probability under exp(-tail).
LEAST_PLAIN_LOG = -600.0  # A row with a smaller log-likelihood is computed again, in logarithms.
UNDERFLOW = -680.0  # The log probability that underflow can lose in plain numbers.
HOPELESS_MARGIN = 1000  # Data impossible within this margin are taken to be impossible.
LOG_COST = 12  # Of an entry in logarithms, in plain ones.
COMPILED_ENTRIES = 3e8  # One step of more work is compiled, as are all those of a search.
STIFF_WORK_RATIO = 10
MOVE_JUMPS = 2e4  # What the host does for one span of time costs about so many jumps.
ENTRY_JUMPS = 0.2  # An entry of one step costs about so many jumps.
MOST_WEIGHT_BYTES = 4 * limits.FILE_BYTES  # Of the weights of all cells at one time in all states.
SHARED_CACHES = ("projection", "_cell_weights", "_wider")
IMPOSSIBLE_ROW_LOG = -1e6  # What a row of probability 0 counts for, in a search.


class FSPLimits(NamedTuple):
    states: int
    entries: float  # That one evaluation may work through.


class _CellWeights(NamedTuple):
    """The observation weights of a stop's rows, for each distinct set of measured counts."""

    states: slice
    kinds: np.ndarray  # The group of each state.
    matrix: sparse.csr_array
    log_scales: np.ndarray


class Round(NamedTuple):
    """The likelihood of the next rows of some segments. Four fields are by row."""

    rows: np.ndarray
    repeats: np.ndarray
    owners: np.ndarray  # Its segment.
    logs: np.ndarray
    jumps: float
    # (segment, cause): the log probability that was lost on the way, as `Projection.causes` has
    # them. On a time course it is that given the rows before.
    lost: np.ndarray


class Snapshot(NamedTuple):
    """The distribution of what the measurements read."""

    stop: Stop
    values: Values  # Of all symbols, in each kind of state.
    probability: np.ndarray


def _log_sums(logs: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """Log-sum-exp within each segment."""
    scales = np.nan_to_num(np.maximum.reduceat(logs, firsts[:-1]), neginf=0)
    scaled = np.exp(logs - np.repeat(scales, np.diff(firsts), 0))
    return np.log(np.add.reduceat(scaled, firsts[:-1])) + scales


def log_weights_of_cells(
    projection: Projection,
    look: Look,
    segment: int,
    values: Values | None = None,
    xp: ModuleType = np,
) -> tuple[slice, np.ndarray, Numbers]:
    """A segment's states, the group of each by what is measured, and log weights (row, group)."""
    segments, stop = projection.segments, look.stops[segment]
    own, kinds, examples = projection.kinds(look, segment)
    if limits.NUMBER_BYTES * len(examples) * len(stop.rows) > MOST_WEIGHT_BYTES:
        raise TooManyStates("too many pairs of a cell and a state")
    seen = segments.data.seen[stop.rows, None]
    logs = segments.data.log_weights(look.chain.values(examples, values), seen, xp)
    return own, kinds, xp.broadcast_to(logs, (len(stop.rows), len(examples)))


class _InvalidRate(Exception):
    pass


class ForwardPass:
    """One run of the forward algorithm. With `accounts`, it records the probability lost."""

    def __init__(
        self, boxes: Boxes, most: float, in_logs: bool, accounts: bool, is_coarse: bool
    ) -> None:
        self._boxes, self._projection, self._left = boxes, boxes.projection, most
        self._in_logs, self._accounts, self._is_coarse = in_logs, accounts, is_coarse
        projection = boxes.projection
        self._jumps = float(sum(start.jumps for start in projection.given))
        self._generator, self._states = projection.generator, projection.origins
        self._logs = np.log(projection.probability)
        self._known: dict[tuple, np.ndarray] = {}  # The last weights.
        self.saved = 0.0  # The entries that squarings have spared it.
        self.is_drained = False  # Whether a stiff box has lost most of its probability.
        self._lost = np.full((len(projection.lost), projection.states.shape[1]), -np.inf)
        self._lost[:, -1] = np.log(projection.lost)

    def _lose(self, owners: np.ndarray, outside: np.ndarray, logs: np.ndarray) -> None:
        place, cause = np.nonzero(self._projection.causes(outside))
        np.logaddexp.at(self._lost, (owners[place], cause), logs[place])

    def _transfer(self, outcomes: Outcomes, logs: np.ndarray) -> None:
        """To the projection, from its own states or from the origins."""
        projection, places = (
            self._projection,
            self._projection.generator.cells.find(outcomes.states),
        )
        if (logs[(outcomes.states < 0).any(1)] > -np.inf).any():
            raise _InvalidRate
        if self._accounts:
            self._lose(
                self._states[outcomes.origins[places < 0], -1],
                outcomes.states[places < 0],
                logs[places < 0],
            )
        found = np.full(len(projection.states) + 1, -np.inf)
        np.logaddexp.at(found, places, logs)
        self._states, self._logs = projection.states, found[:-1]

    def _reset(self, stretch: Stretch) -> None:
        outcomes, constants = self._projection.reset(stretch, self._states), stretch.chain.constants
        if outcomes.has_quadrature:
            logs = np.log(outcomes.probabilities(VALUES, constants, self._is_coarse)[0])
        else:
            logs = outcomes.log_probabilities(constants)
        self._transfer(outcomes, self._logs[outcomes.origins] + logs)

    def _weights(self, move: Move) -> np.ndarray:
        stretch = move.stretch
        generator = self._generator = self._generator.under(stretch.chain)

        def at(time: float) -> np.ndarray:
            key = stretch.smooth, stretch.chain, time * bool(stretch.smooth)
            if key not in self._known:
                values = stretch.smooth and stretch.smooth(time)
                (weights,) = generator.weights(VALUES, values, self._is_coarse)
                if generator.faulty(weights).any():
                    raise _InvalidRate
                self._known = dict([*self._known.items()][-1:]) | {key: weights}
            return self._known[key]

        return (
            nonnegative(mixed(move.mix, at), [at(time) for time, _ in move.mix])
            * move.lengths[self._projection.owners[generator.source]]
        )

    def _spend(self, entries: float) -> None:
        self._left, self._jumps = (
            self._left - entries,
            self._jumps + entries * ENTRY_JUMPS + MOVE_JUMPS,
        )
        if self._left < 0:
            raise TooMuchWork("too many steps")

    def _move(self, move: Move) -> None:
        weights, projection, tail = self._weights(move), self._projection, self._boxes.tail
        generator, source = self._generator, self._generator.source[self._generator.cut]
        if not (mean := generator.totals(weights).max(initial=0)):
            return
        # Data far from the model need more jumps than its rates make likely.
        spare = max(math.ceil(projection.depth * move.share - mean), 0)
        entries = (
            (products_for(mean, tail) + spare)
            * (len(weights) + len(generator))
            * LOG_COST**self._in_logs
        )
        if (
            not self._in_logs
            and (cost := squaring_cost(np.diff(projection.firsts), mean)) < entries
        ):
            self._spend(cost)
            self.saved += entries - cost
            self._square(weights)
            return
        self._spend(entries)
        step = Uniformised(
            generator,
            weights[None],
            mean,
            may_compile=self._boxes.is_repeated or entries > COMPILED_ENTRIES,
        )
        if self._in_logs:
            end, integral, _ = step.summed_in_logs(
                self._logs, 1.0, products_for(mean, tail) + spare
            )
        else:
            sums = step.summed(
                np.exp(self._logs)[None], PoissonWeights.of(mean, 1.0, math.exp(-tail), spare)
            )
            end, integral = np.log(sums.end[0]), np.log(sums.integral[0])
        self._logs = end
        if self._accounts:
            self._lose(
                projection.owners[source],
                generator.outside,
                integral[source] + np.log(weights[generator.cut]),
            )
            self._lost[:, -1] = np.logaddexp(
                self._lost[:, -1], np.where(move.lengths > 0, -tail, -np.inf)
            )

    def _square(self, weights: np.ndarray) -> None:
        """Each set of causes is a sink."""
        projection, generator = self._projection, self._generator
        kinds, sinks = np.unique(projection.causes(generator.outside), axis=0, return_inverse=True)
        end, lost = squared(
            generator, weights, projection.firsts, sinks.ravel(), np.exp(self._logs)
        )
        by_sides = lost[:, : len(kinds)] @ kinds[:, :-1].any(1)
        self._logs, self.is_drained = np.log(end), self.is_drained or by_sides.max() > 1 / 2
        self._lost = np.logaddexp(self._lost, np.log(lost[:, : len(kinds)] @ kinds))
        self._lost[:, -1] = np.logaddexp(self._lost[:, -1], UNDERFLOW)

    def measure(self) -> np.ndarray:
        """Of the projection's states, as it now stands."""
        return np.exp(self._logs)

    def _of_cells(self, look: Look, segment: int) -> np.ndarray:
        """The log-likelihood of each row of a segment's stop."""
        if self._in_logs:
            own, kinds, weights = log_weights_of_cells(self._projection, look, segment)
            by_kind = np.full(weights.shape[1], -np.inf)
            np.logaddexp.at(by_kind, kinds, self._logs[own])
            return special.logsumexp(weights + by_kind, 1)
        own, kinds, matrix, scales = self._boxes.weights_of_cells(look, segment)
        return np.log(matrix @ np.bincount(kinds, np.exp(self._logs[own]))) + scales

    def _conditioned(self, look: Look) -> np.ndarray:
        """The log-likelihood of each time course's next row. The filter's distribution is kept."""
        segments, owners = self._boxes.segments, self._projection.owners
        logs = self._logs + segments.data.log_weights(
            look.chain.values(self._states), segments.seen(look.stops)[owners]
        )
        sums = _log_sums(logs, self._projection.firsts)
        is_seen = np.isin(np.arange(len(sums)), list(look.stops)) & (sums > -np.inf)
        self._logs = np.where(is_seen[owners], logs - sums[owners], self._logs)
        return sums[list(look.stops)]

    def _look(self, look: Look) -> Round:
        if self._boxes.segments.data.kind == PATH:
            logs = self._conditioned(look)
        else:
            logs = np.concatenate([self._of_cells(look, segment) for segment in look.stops])
        by_stop = [(s.rows, s.repeats, np.full(len(s.rows), i)) for i, s in look.stops.items()]
        rows, repeats, owners = map(np.concatenate, zip(*by_stop, strict=True))
        found = Round(rows, repeats, owners, logs, self._jumps, self._lost)
        self._lost, self._jumps = np.full_like(self._lost, -np.inf), 0.0
        if self._boxes.segments.counters:
            after = self._boxes.segments.after(look, self._states)
            self._transfer(Outcomes(np.arange(len(after)), after), self._logs)
        return found

    def steps(self, values: np.ndarray) -> Iterator[tuple[Move | Look | Stretch, Round | None]]:
        """Take each step when it is asked for. A look gives a round."""
        boxes, timeline = self._boxes, self._projection.timeline(values)
        for step in boxes.segments.schedule(timeline, boxes.refinement - self._is_coarse):
            if isinstance(step, Stretch):
                self._reset(step)
            elif self._states is not self._projection.states:
                self._transfer(Outcomes(np.arange(len(self._states)), self._states), self._logs)
            if isinstance(step, Move):
                self._move(step)
            yield step, self._look(step) if isinstance(step, Look) else None

    def rounds(self, values: np.ndarray) -> list[Round]:
        """The list is empty if a rate or a count is invalid."""
        try:
            return [found for _, found in self.steps(values) if found]
        except _InvalidRate:
            return []


@dataclasses.dataclass(frozen=True, eq=False)
class Boxes:
    """A `Projection` at some `values`, and how finely to solve on it."""

    segments: Segments
    values: np.ndarray
    margins: np.ndarray
    limits: FSPLimits
    is_repeated: bool = False  # Whether there will be many evaluations, which repay compiling.
    tail: float = FIRST_TAIL
    refinement: int = 0
    tops: Values | None = None  # As for `Projection`.

    @functools.cached_property
    def projection(self) -> Projection:
        resolution = Resolution(
            max(self.tail, FIRST_TAIL * self.margins.max(initial=1) ** 0.5), self.refinement
        )
        return Projection(
            self.segments, self.values, self.margins, resolution, self.limits.states, self.tops
        )

    @functools.cached_property
    def _cell_weights(self) -> dict[int, tuple[list, _CellWeights]]:
        """By a stop's first row, with the constants that they were computed at."""
        return {}

    @functools.cached_property
    def _wider(self) -> dict[bytes, Boxes]:
        """Cached wider boxes, by their margins."""
        return {}

    def weights_of_cells(self, look: Look, segment: int) -> _CellWeights:
        read = sorted(symbols_of(self.segments.data.log_densities) & look.chain.constants.keys())
        constants = list(
            at_points({name: look.chain.constants[name] for name in read}, segment).values()
        )
        key = look.stops[segment].rows[0]
        if key not in self._cell_weights or self._cell_weights[key][0] != constants:
            own, kinds, logs = log_weights_of_cells(self.projection, look, segment)
            scales = np.nan_to_num(logs.max(1), neginf=0)
            matrix = sparse.csr_array(np.exp(logs - scales[:, None]))
            self._cell_weights[key] = constants, _CellWeights(own, kinds, matrix, scales)
        return self._cell_weights[key][1]

    def at(self, values: np.ndarray) -> Boxes:
        """With the states found again, if they depend on what has moved."""
        problem = self.segments.problem
        if not (problem.settling or self.segments.moves_states) or (values == self.values).all():
            return self
        return dataclasses.replace(self, values=values)

    def rounds(
        self,
        at: np.ndarray,
        most: float = math.inf,
        accounts: bool = False,
        is_coarse: bool = False,
    ) -> list[Round]:
        """Run the forward algorithm at the parameter values `at`, within `most` entries of work."""
        boxes, most = self.at(at), min(most, self.limits.entries)
        if self.tail < -LEAST_PLAIN_LOG:
            first = ForwardPass(boxes, most, False, accounts, is_coarse)
            plain = first.rounds(at)
            # Wider boxes are sooner than so many steps in logarithms.
            if first.is_drained and self.margins.max() < HOPELESS_MARGIN:
                return plain
            if all(own.logs.min() > LEAST_PLAIN_LOG for own in plain) or boxes.lacks_states(
                at, plain
            ):
                return plain
        return ForwardPass(boxes, most, True, accounts, is_coarse).rounds(at)

    def is_stiff(self, at: np.ndarray) -> bool:
        """True if an evaluation would take far longer without squarings."""
        forward = ForwardPass(self.at(at), math.inf, False, False, False)
        work = sum(own.jumps for own in forward.rounds(at))
        return forward.saved * ENTRY_JUMPS > STIFF_WORK_RATIO * work

    def snapshots(self, at: np.ndarray) -> Iterator[Snapshot]:
        """Of cells, at each stop."""
        boxes = self.at(at)
        forward = ForwardPass(boxes, self.limits.entries, False, False, False)
        for look in (step for step, _ in forward.steps(at) if isinstance(step, Look)):
            for segment, stop in look.stops.items():
                own, kinds, examples = boxes.projection.kinds(look, segment)
                probability = np.bincount(kinds, forward.measure()[own])
                yield Snapshot(stop, look.chain.values(examples), probability)

    def lacks_states(self, at: np.ndarray, rounds: list[Round]) -> bool:
        """True if no state of the boxes can give the first row that had probability 0."""
        projection, values = self.at(at).projection, self.segments.data.seen
        looks = (
            s for s in self.segments.schedule(projection.timeline(at), -1) if isinstance(s, Look)
        )
        for own, look in zip(rounds, looks, strict=False):
            for i in np.flatnonzero(own.logs == -np.inf)[:1]:
                seen = np.tile(values[own.rows[i]], (len(self.segments.all), 1))
                states = projection.states[projection.owners == own.owners[i]]
                return not projection.matches(look.chain, seen, states).any()
        return False

    def evaluated(self, at: np.ndarray, most_entries: float = math.inf) -> Evaluation:
        return summed(self.rounds(at, most_entries))

    def wider(self, values: np.ndarray, growths: np.ndarray) -> Boxes:
        """Boxes whose margins have grown by so many steps for each column."""
        margins = self.margins * MARGIN_GROWTH**growths
        new = dataclasses.replace(self, values=values, margins=margins)
        known = self._wider.setdefault(margins.tobytes(), new) if growths.any() else self
        return known.solved_with(self.limits, self.tail, self.refinement)

    def is_like(self, other: Boxes) -> bool:
        are_as_fine = (self.tail, self.refinement) == (other.tail, other.refinement)
        return are_as_fine and np.array_equal(self.margins, other.margins)

    def solved_with(self, limits: FSPLimits, tail: float, refinement: int | None = None) -> Boxes:
        """A copy with other settings. It shares the states, which take long to list, if it can."""
        refinement = self.refinement if refinement is None else refinement
        other = dataclasses.replace(self, limits=limits, tail=tail, refinement=refinement)
        is_drawn = self.segments.problem.settling or self.segments.problem.system().has_draws
        if (tail, refinement) == (self.tail, self.refinement) or not is_drawn:
            vars(other).update({name: getattr(self, name) for name in SHARED_CACHES})
        return (
            self
            if (limits, tail, refinement) == (self.limits, self.tail, self.refinement)
            else other
        )


def by_row(rounds: list[Round]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of all the rounds, how often each occurs, and their log-likelihoods."""
    rows, repeats, _, logs = map(np.concatenate, zip(*(own[:4] for own in rounds), strict=True))
    return rows, repeats, logs


def summed(rounds: list[Round]) -> Evaluation:
    """Add the rounds up into one log-likelihood."""
    if not rounds:
        return Evaluation(-np.inf, -np.inf)
    rows, repeats, logs = by_row(rounds)
    is_possible = logs > -np.inf
    return Evaluation(
        value=float(repeats @ np.where(is_possible, logs, -np.inf)),
        softened=float(repeats @ np.where(is_possible, logs, IMPOSSIBLE_ROW_LOG)),
        weakest=NO_ROW if is_possible.all() else rows[np.argmin(is_possible)],
        jumps=sum(own.jumps for own in rounds),
    )
