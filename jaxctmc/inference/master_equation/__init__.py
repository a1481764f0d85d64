"""The likelihood from the chemical master equation (CME), by finite state projection (FSP).

The projection is a set of boxes, which grow until the truncation error is negligible. Its bound is
that of Fox, Neuert and Munsky (2016): at most, all the probability that left the boxes gives each
later row its largest possible weight.
"""

from __future__ import annotations

import dataclasses
import math
from typing import ClassVar, NamedTuple

import numpy as np

from jaxctmc.errors import ModelError
from jaxctmc.fsp.pure import squaring_products
from jaxctmc.fsp.states import TooManyStates
from jaxctmc.inference.likelihood import (
    NO_ROW,
    Evaluation,
    LikelihoodSurface,
    RowScores,
    log_ceilings,
)
from jaxctmc.inference.master_equation.boxes import (
    ENTRY_JUMPS,
    FIRST_TAIL,
    HOPELESS_MARGIN,
    IMPOSSIBLE_ROW_LOG,
    Boxes,
    Round,
    by_row,
    summed,
)
from jaxctmc.inference.master_equation.compiled import (
    TRACED_ENTRY_SHARE,
    CompiledLikelihood,
    can_compile,
)
from jaxctmc.results.parameter_space import ParameterSpace
from jaxctmc.tasks.observations import PATH

# No path matches every row of a long course perfectly. So of what the rows could gain in all, only
# this much is counted, besides what any one could gain beyond the second.
MOST_ORDINARY_GAIN, ORDINARY_GAIN = 30.0, 5.0

FINAL_ERROR, ROUGH_ERROR = 1e-7, 1e-3  # Errors of the log-likelihood: at a result, and around it.
# That a compiled likelihood may have: while a search is under way, and far from the maximum.
SEARCH_ERROR, OUTER_ERROR = 1.0, 0.02
DIFFERENCE = 1e-6  # The step in a coordinate, for the scores.
LEAST_COMPILED_JUMPS = 1.5e7  # Of one gradient by differences. Fifty take as long as compiling.
DISCRETISATION_RTOL, MOST_REFINEMENTS = 1e-7, 8  # Between two spacings, relative to the value.
ROUNDING = 1e-10  # Of the log-likelihood: for each row, and relative to it.
TOLERABLE_ERROR = 0.02  # An error that is accepted if wider boxes cannot be afforded.
FURTHER_WORK_RATIO = 10  # Replaces the next factor in a search that may find nothing new.
# Times the work where it was tuned. A point that needs more counts as impossible.
MOST_WORK_RATIO = 100
FREE_ENTRIES = 3e6  # So little work is never too much.
CHECK_ENTRIES = 3e9  # A bound is seldom needed, so it may take so many whatever the limit.
MOSTLY_LOST = math.log(0.3)  # A box that loses more grows by two steps.


class Truncation(NamedTuple):
    """The log-likelihood within some boxes, with a bound on its truncation error."""

    found: Evaluation  # Within the boxes. It is too low by at most the `bound`.
    bound: float
    log_odds: np.ndarray  # Of the lost against the kept, by cause as in `Round.lost`.
    log_lost: np.ndarray  # The most that was lost at once, likewise.
    gain: float  # The most that was allowed for.


def _odds_of_cells(rounds: list[Round], gains: list[np.ndarray]) -> np.ndarray:
    """The log odds of the lost probability against the kept, as (row, cause)."""
    lost = np.logaddexp.accumulate(np.array([own.lost for own in rounds]))
    parts = zip(lost, rounds, gains, strict=True)
    return np.concatenate([so_far[own.owners] + gain[:, None] for so_far, own, gain in parts])


def _gains_to_come(rounds: list[Round], gains: list[np.ndarray]) -> np.ndarray:
    """The log-likelihood that lost probability could gain on later rows, as (round, segment)."""
    table = np.zeros((len(rounds), len(rounds[0].lost)))
    for row, own, gain in zip(table, rounds, gains, strict=True):
        row[own.owners] = gain
    whole, beyond = (t[::-1].cumsum(0)[::-1] for t in (table, np.maximum(table - ORDINARY_GAIN, 0)))
    return np.minimum(whole, MOST_ORDINARY_GAIN + beyond)


def truncation(boxes: Boxes, values: np.ndarray) -> Truncation:
    """Bound the truncation error. The data must have a positive probability within the boxes."""
    problem, data = boxes.segments.problem, boxes.segments.data
    ceilings = log_ceilings(problem, data, problem.moved_to(values).constants)
    rounds = boxes.rounds(values, accounts=True)
    gains = [np.maximum(ceilings[own.rows] - own.logs, 0) for own in rounds]
    lost = np.array([own.lost for own in rounds])
    if data.kind == PATH:
        to_come = _gains_to_come(rounds, gains)
        odds, gain = np.logaddexp.reduce(lost + to_come[..., None]), to_come.max()
        repeats = np.ones(len(odds))
    else:
        odds, gain = _odds_of_cells(rounds, gains), max(map(np.max, gains))
        repeats = np.concatenate([own.repeats for own in rounds])
    return Truncation(
        found=summed(rounds),
        bound=float(repeats @ np.logaddexp(0, np.logaddexp.reduce(odds, 1))),
        log_odds=np.logaddexp.reduce(odds + np.log(repeats)[:, None]),
        log_lost=lost.max((0, 1)),
        gain=float(gain),
    )


def _possible(boxes: Boxes, values: np.ndarray) -> tuple[Boxes, Evaluation]:
    """Boxes wide enough for the data to have a positive probability, if there are any."""
    first = boxes
    while (found := summed(rounds := boxes.rounds(values))).value == -np.inf:
        is_first = True
        while is_first or boxes.lacks_states(values, rounds):  # That takes no solving.
            is_hopeless = found.weakest == NO_ROW or boxes.margins.max() > HOPELESS_MARGIN
            if is_hopeless or not boxes.projection.may_cut_paths.any():
                return first, found
            boxes, is_first = boxes.wider(values, boxes.projection.may_cut_paths), False
    return boxes, found


def _bounded(boxes: Boxes, values: np.ndarray, tolerance: float) -> list[tuple[Boxes, Truncation]]:
    """Ever wider boxes, until the error bound meets the tolerance. The data must be possible."""
    own = boxes.limits
    lenient = own._replace(entries=max(own.entries, CHECK_ENTRIES))
    tried, goal = [(boxes, found := truncation(boxes, values))], math.log(tolerance)
    while found.bound > tolerance:
        # A bound that is not met has a cause with at least this share.
        is_cause = found.log_odds > goal - math.log(len(found.log_odds))
        growths = is_cause[:-1] * (1 + (found.log_lost[:-1] > MOSTLY_LOST))
        # While most is lost, the rows seem less likely than they are, and the series too short.
        is_short = is_cause[-1] and not (growths > 1).any()
        tail = max(found.gain + FIRST_TAIL, boxes.tail + FIRST_TAIL) if is_short else boxes.tail
        try:
            boxes = boxes.wider(values, growths).solved_with(lenient, tail)
            tried.append((boxes, found := truncation(boxes, values)))
        except TooManyStates:
            if found.bound > TOLERABLE_ERROR:
                raise
            break
    return tried


def _refined(boxes: Boxes, values: np.ndarray, tolerance: float) -> tuple[Boxes, float]:
    """Halve the substeps and the spacing of quadratures until that changes little; and how much."""
    if not boxes.segments.is_discretised:
        return boxes, 0.0
    coarse = summed(boxes.rounds(values, is_coarse=True)).value
    while True:
        fine = boxes.evaluated(values).value
        if not (gap := abs(fine - coarse)) > max(tolerance, DISCRETISATION_RTOL * abs(fine)):
            return boxes, np.nan_to_num(gap)
        if boxes.refinement == MOST_REFINEMENTS:
            if gap > TOLERABLE_ERROR:
                raise TooManyStates("too fine a grid of times, or of the values of a draw,")
            return boxes, gap
        boxes, coarse = boxes.solved_with(boxes.limits, boxes.tail, boxes.refinement + 1), fine


def precise(boxes: Boxes, values: np.ndarray, tolerance: float) -> Boxes:
    """The narrowest boxes whose log-likelihood is within the tolerance of the widest's."""
    boxes, found = _possible(boxes, values)
    if found.value == -np.inf:
        return boxes
    tried = _bounded(boxes, values, tolerance)
    least = tried[-1][1].found.value - tolerance
    enough = next(own for own, checked in tried if checked.found.value >= least)
    shorter = enough.solved_with(enough.limits, boxes.tail)
    is_as_good = shorter is enough or shorter.evaluated(values).value >= least
    enough = (shorter if is_as_good else enough).solved_with(
        boxes.limits, boxes.tail if is_as_good else enough.tail
    )
    refined, _ = _refined(enough, values, tolerance)
    # The finer of the two that agree was only the check.
    return refined.solved_with(
        boxes.limits, enough.tail, max(refined.refinement - 1, enough.refinement)
    )


@dataclasses.dataclass(frozen=True, eq=False)
class FSPLikelihood:
    """The FSP `Likelihood`."""

    boxes: Boxes
    most_entries: float = math.inf
    compiled: CompiledLikelihood | None = None  # On boxes of its own, which agree with these.
    is_strict: bool = False  # Whether a point that the compiled one cannot solve is impossible.
    rough: CompiledLikelihood | None = None  # The one before it, which is quicker.
    name: ClassVar[str] = "exact"
    is_noisy: ClassVar[bool] = False

    def __call__(self, values: np.ndarray, seed: int = 0) -> Evaluation:
        try:
            return self.boxes.evaluated(values, self.most_entries)
        except ModelError:  # A probability above 1, or rates far faster than any that fit.
            return Evaluation(-np.inf, -np.inf)

    def row_logs(self, values: np.ndarray) -> RowScores | None:
        """By the host, without any scores. None if the values are not valid, or too costly."""
        try:
            rounds = self.boxes.rounds(values, self.most_entries)
        except ModelError:
            return None
        if not rounds:
            return None
        _, repeats, logs = by_row(rounds)
        logs = np.where(logs > -np.inf, logs, IMPOSSIBLE_ROW_LOG)
        return RowScores(logs, np.zeros((len(logs), 0)), repeats, sum(r.jumps for r in rounds))

    def scores(self, space: ParameterSpace, point: np.ndarray) -> RowScores | None:
        """By the coordinates: exact if it is compiled, and else by differences."""
        values = space.values(point)
        if self.compiled:
            most = self.most_entries * FURTHER_WORK_RATIO / MOST_WORK_RATIO
            most = min(most, self.boxes.limits.entries / 2)  # The host must afford it too.
            found = self.compiled.scores(values, space.derivatives(point), most)
            if found or self.is_strict:
                return found
        if not (here := self.row_logs(values)):
            return None
        steps = np.where(point + DIFFERENCE > space.high, -DIFFERENCE, DIFFERENCE)
        moved = space.values(point + np.diag(steps))
        scores = np.column_stack([(self.row_logs(own) or here).logs - here.logs for own in moved])
        return here._replace(scores=scores / steps, jumps=here.jumps * (1 + len(point)))

    def _compiled_for(
        self, boxes: Boxes, values: np.ndarray, found: Evaluation, tolerance: float
    ) -> CompiledLikelihood | None:
        """The one that it has, while that agrees with the host; or a new one, if that repays."""
        if self.compiled:
            own = self.compiled.scores(values, np.ones(len(values)), self.most_entries)
            gap = abs(own.repeats @ own.logs - found.value) if own else 0
            if gap < tolerance or self.is_strict:
                return self.compiled
        is_repaid = self.compiled or (
            boxes.is_repeated and found.jumps * len(values) > LEAST_COMPILED_JUMPS
        )
        boxes = boxes.at(values)
        return CompiledLikelihood(boxes) if is_repaid and can_compile(boxes) else None

    def tuned(
        self, surface: LikelihoodSurface, points: np.ndarray, is_final: bool = True
    ) -> FSPLikelihood:
        """Narrow boxes only favour what stays near the data, so a search can begin in them."""
        central, *others = surface.space.values(points)
        boxes, found = _possible(self.boxes, central)
        if is_final:
            boxes = precise(boxes, central, FINAL_ERROR)
            for values in others:
                boxes = precise(boxes, values, ROUGH_ERROR)
            found = found if boxes is self.boxes else boxes.evaluated(central)
        work = max(found.jumps, *(boxes.evaluated(values).jumps for values in others), 0)
        most = MOST_WORK_RATIO * max(work / ENTRY_JUMPS, FREE_ENTRIES)
        is_near = most / 2 < self.most_entries < math.inf
        compiled = self._compiled_for(
            boxes, central, found, ROUGH_ERROR if is_final else SEARCH_ERROR
        )
        for values in others if compiled is self.compiled and compiled else ():
            compiled = self._compiled_for(boxes, values, boxes.evaluated(values), OUTER_ERROR)
            if compiled is not self.compiled:
                break
        if boxes.is_like(self.boxes) and is_near and compiled is self.compiled:
            return self
        rough = self.rough if compiled is self.compiled else self.compiled
        return FSPLikelihood(boxes, most, compiled, self.is_strict, rough)

    def is_near(self, values: np.ndarray) -> bool:
        """A quick check: whether wider boxes and shorter steps hardly change the value."""
        boxes = self.boxes.wider(values, np.ones(len(self.boxes.margins)))
        boxes = boxes.solved_with(boxes.limits, boxes.tail, boxes.refinement + 1)
        own = self.compiled and self.compiled.scores(
            values, np.ones(len(values)), self.most_entries
        )
        value = own.repeats @ own.logs if own else self(values).value
        return bool(abs(boxes.evaluated(values).value - value) < OUTER_ERROR)

    def with_error(self, values: np.ndarray) -> tuple[FSPLikelihood, Evaluation]:
        """Widen the boxes to bound the truncation error. The variance holds its square."""
        boxes, found = _possible(self.boxes, values)
        if found.value == -np.inf:
            return FSPLikelihood(boxes), found
        boxes, last = _bounded(boxes, values, FINAL_ERROR)[-1]
        refined, gap = _refined(boxes, values, FINAL_ERROR)
        boxes, last = (
            (boxes, last) if refined is boxes else _bounded(refined, values, FINAL_ERROR)[-1]
        )
        error = (
            last.bound + gap + ROUNDING * (abs(last.found.value) + len(boxes.segments.data.points))
        )
        return FSPLikelihood(boxes), last.found._replace(variance=error**2)

    def with_capped_cost(self) -> FSPLikelihood:
        most = self.most_entries * FURTHER_WORK_RATIO / MOST_WORK_RATIO
        limits = self.boxes.limits._replace(entries=min(self.boxes.limits.entries, most))
        boxes = self.boxes.solved_with(limits, self.boxes.tail)
        return dataclasses.replace(self, boxes=boxes, is_strict=True)

    @property
    def gradient_jumps(self) -> float:
        """About the work of a compiled gradient, where it was tuned."""
        entries = self.most_entries / MOST_WORK_RATIO
        return TRACED_ENTRY_SHARE * ENTRY_JUMPS * entries * (1 + len(self.boxes.values))

    def compiled_at(self, values: np.ndarray) -> FSPLikelihood:
        """Compiled for some rows of values, the first the most central, if it can be. It is not if
        the host owes its speed at any of them to squarings that only it can take.
        """
        boxes = self.boxes.at(values[0])
        is_squared = squaring_products(boxes.projection.generator) < np.inf
        is_stiff = not is_squared and any(map(boxes.is_stiff, values))
        compiled = CompiledLikelihood(boxes) if can_compile(boxes) and not is_stiff else None
        return dataclasses.replace(self, compiled=compiled)

    def for_a_race(self, values: np.ndarray) -> FSPLikelihood:
        """A copy at a capped cost, which is only roughly right near these values."""
        capped, rough = self.with_capped_cost(), self.rough
        own = rough and rough.scores(values, np.ones(len(values)), self.most_entries)
        is_near = own and abs(own.repeats @ own.logs - self(values).value) < SEARCH_ERROR
        return dataclasses.replace(capped, compiled=rough) if is_near else capped

    def details(self) -> dict:
        return {"states": len(self.boxes.projection.states)}
