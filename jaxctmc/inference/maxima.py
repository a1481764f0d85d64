"""The search for a fit's highest maximum, and for others that the data support as well.

A local search also stops on a plateau, where a rate is so fast or so slow that it no longer shows,
and at the mirror image of a maximum, where two rates have changed places. So more searches start
from the edges of plateaus, from such exchanges and from random points.
"""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from jaxctmc.errors import ModelError, SimulationError
from jaxctmc.inference.cross_entropy import Approach
from jaxctmc.inference.fitted import (
    Maximum,
    Verdict,
    first_logs,
    further_logs,
    is_left_open,
    log_bounds,
    split_information,
)
from jaxctmc.run.run import Run
from jaxctmc.tasks.method import Task
from jaxctmc.tasks.observations import PATH

RIVAL_DROP, APART = 3.0, 3.0  # Another maximum counts if it is so little lower, so many errors off.
FOUND_AGAIN = 1.5  # Standard errors. No other maximum within twice that would be reported.
TIE = 1e-3  # Of two peaks that are so nearly level, the one that was found first is preferred.
ROUGHNESS = 5.0  # By which the height at the end of a rough search may be off.
COSTLY = 10  # Times the jumps of a path at a good point. No search starts from more.
STRIDES = np.array([1, 2, 3, 4.5, 6, 8, 11])  # Along a plateau, on the log scale.
EDGE = 2.0  # A plateau ends where the height has dropped by this.
MOST_EXCHANGES, MOST_EXCHANGED = 3, 28  # Searches from exchanges, and the pairs that are tried.
CHEAP_STARTS, FURTHER_STARTS = 3, 3  # Random ones: if searches are cheap, and after a bad end.
CHEAP_JUMPS = 4e7  # Until searches have taken so many, more are tried though they promise little.
MOST_SEARCHES = 16
# Further searches may take these jumps, or so many times those of the first.
FREE_JUMPS, MORE_JUMPS = 1e9, 4


@dataclasses.dataclass(frozen=True, eq=False)
class Mode:
    """Where a local search ended."""

    point: np.ndarray
    height: float
    precision: np.ndarray  # Minus the Hessian.
    converged: bool
    wobble: np.ndarray | float = 0.0  # The covariance that Monte Carlo adds to the point.
    precision_noise: np.ndarray | float = 0.0

    def is_apart_from(self, other: "Mode", deviations: float) -> bool:
        gap = self.point - other.point
        return min(gap @ self.precision @ gap, gap @ other.precision @ gap) > deviations**2

    @functools.cached_property
    def _split(self) -> tuple[np.ndarray, np.ndarray]:
        return split_information(self.precision, self.precision_noise + 0 * self.precision)

    @property
    def open_directions(self) -> np.ndarray:
        return self._split[0]

    @property
    def log_stderr(self) -> np.ndarray:
        variances = np.diag(self._split[1] + self.wobble)
        return np.where(is_left_open(self.open_directions), np.inf, np.sqrt(variances))


P = TypeVar("P", bound=Mode)


def mode_at(point: np.ndarray, known: Sequence[P]) -> P | None:
    """That at which a search from a point is sure to end, if there is one."""
    for peak in known:
        gap, is_plain = point - peak.point, peak.converged and not len(peak.open_directions)
        if is_plain and gap @ peak.precision @ gap + gap @ gap < FOUND_AGAIN**2:
            return peak
    return None


class Objective(Protocol[P]):
    """What a method maximises, on the scale of a log-likelihood, by the parameters' logarithms."""

    def climb(self, start: np.ndarray, known: list[P]) -> P:
        """A rough local search. It may end at one of the `known` peaks, the highest first."""

    def refined(self, peak: P) -> P:
        """To the precision of a result."""

    def heights(self, points: np.ndarray, near: P | None) -> np.ndarray:
        """Minus infinity where that would cost far more than at a peak."""

    def misfit(self, peak: P) -> str | None:
        """How the data contradict the model there, if they do."""


def exchanged(point: np.ndarray) -> np.ndarray:
    """As rows, with each pair of coordinates swapped."""
    points = []
    for i, j in itertools.islice(itertools.combinations(range(len(point)), 2), MOST_EXCHANGED):
        points.append(other := point.copy())
        other[[i, j]] = point[[j, i]]
    return np.reshape(points, (-1, len(point)))


def _ranked(peaks: list[P], new: P) -> list[P]:
    place = sum(peak.height >= new.height - TIE for peak in peaks)
    return [*peaks[:place], new, *peaks[place:]]


class Maxima(NamedTuple, Generic[P]):
    best: P
    value: np.ndarray
    stderr: np.ndarray
    verdict: Verdict  # With the others.
    searches: int


class _Search(Generic[P]):
    def __init__(self, task: Task, run: Run, objective: Objective[P], approach: Approach) -> None:
        self._task, self._run, self._objective, self._approach = task, run, objective, approach
        self._bounds = log_bounds(task)
        self.found: list[P] = []  # The highest first.
        self.searches, self._first_jump, self._is_spent = 0, 0, False

    @property
    def _is_cheap(self) -> bool:
        return self._run.jumps - self._first_jump < CHEAP_JUMPS

    def _climb(self, start: np.ndarray) -> None:
        self.searches += 1
        peak = self._objective.climb(np.clip(start, *self._bounds), self.found)
        if peak not in self.found:
            self.found = _ranked(self.found, peak)

    def _exchanges(self, peak: P) -> Iterator[np.ndarray]:
        starts = np.clip(exchanged(peak.point), *self._bounds)
        if len(starts):
            heights = self._objective.heights(starts, peak)
            least = -np.inf if self._is_cheap else peak.height - 2 * ROUGHNESS
            yield from (
                starts[i] for i in np.argsort(-heights)[:MOST_EXCHANGES] if heights[i] > least
            )

    def _edges(self, peak: P) -> Iterator[np.ndarray]:
        """Along each direction that is open: a higher point, or else the first that is lower."""
        for direction in (*peak.open_directions, *-peak.open_directions):
            points = np.clip(peak.point + np.outer(STRIDES, direction), *self._bounds)
            rises = self._objective.heights(points, peak) - peak.height
            if rises.max() > EDGE / 2:
                yield points[np.argmax(rises)]
            elif (is_lower := (rises < -EDGE) & (rises > -np.inf)).any():
                yield points[np.argmax(is_lower)]

    def _is_sound(self) -> bool:
        best = self.found[0]
        is_plain = best.converged and not len(best.open_directions)
        return is_plain and not self._objective.misfit(best)

    def _further_starts(self, spare: list[np.ndarray]) -> Iterator[np.ndarray]:
        """Each depends on what the searches before it have found."""
        randoms = further_logs(
            self._task, self._run, CHEAP_STARTS + FURTHER_STARTS, self.found[0].point
        )
        starts = iter([*spare, *randoms])
        wanted, explored = len(spare) + CHEAP_STARTS, None
        while True:
            best = self.found[0]
            if best.height > -np.inf and (not explored or best.height > explored.height + EDGE / 2):
                explored = best
                for start in self._edges(best):
                    yield start
                    if self.found[0].height > best.height + EDGE / 2:
                        break
                else:
                    yield from self._exchanges(best)
                continue
            is_content = not (wanted > 0 and self._is_cheap) and self._is_sound()
            if is_content or (other := next(starts, None)) is None:
                return
            if self._is_cheap:
                wanted -= 1
                yield other
            else:
                yield self._approach.nearer(self._approach.tried(other, 0)).logs

    def _first_starts(self) -> list[np.ndarray]:
        given = self._approach.tried(first_logs(self._task))
        nearer = self._approach.nearer(given)
        if nearer is given:
            return [given.logs]
        starts = np.array([nearer.logs, given.logs])
        if given.distance == np.inf or given.jumps > COSTLY * nearer.jumps:
            return [nearer.logs]
        assert self._task.observations is not None
        if self._task.observations.kind != PATH:
            return list(starts)
        # One course may stay far from the means of its own model, as an oscillator's does.
        return list(starts[np.argsort(-self._objective.heights(starts, None), kind="stable")])

    def explore(self) -> None:
        task, run, count = self._task, self._run, self._task.sought.starts
        first, *spare = self._first_starts()
        self._first_jump = run.jumps
        self._climb(first)
        starts: Iterator[np.ndarray] = itertools.islice(self._further_starts(spare), MOST_SEARCHES)
        last_jump = run.jumps + max(FREE_JUMPS, MORE_JUMPS * run.jumps)
        if count is not None:
            asked = further_logs(task, run, count - 1, first_logs(task))
            starts = itertools.chain(asked, starts)
        while count != 1 and run.seconds <= task.effort.deadline:
            is_asked = count is not None and self.searches < count
            self._is_spent = run.jumps > last_jump and not is_asked
            if self._is_spent or (start := next(starts, None)) is None:
                return
            # From a poor start, the model may run away, or have too many states.
            with contextlib.suppress(ModelError, SimulationError):
                self._climb(start)

    def _is_another(self, peak: P, kept: list[P]) -> bool:
        """Two ends on one ridge are not two maxima."""
        for other in kept:
            is_level = abs(peak.height - other.height) < EDGE / 2
            is_ridge = is_level and len(peak.open_directions) and len(other.open_directions)
            if is_ridge or not peak.is_apart_from(other, APART):
                return False
        return peak.converged

    def _supported(self) -> list[P]:
        kept = [self._objective.refined(self.found[0])]
        for rough in () if self._objective.misfit(kept[0]) else self.found[1:]:
            least = kept[0].height - RIVAL_DROP
            if rough.height > least - ROUGHNESS and self._is_another(rough, kept):
                with contextlib.suppress(ModelError, SimulationError):
                    peak = self._objective.refined(rough)
                    kept = _ranked(kept, peak) if self._is_another(peak, kept) else kept
        return [kept[0], *(p for p in kept[1:] if p.height > kept[0].height - RIVAL_DROP)]

    def _open_directions(self, best: P) -> np.ndarray:
        """A ridge may bend, and further along leave open what its curvature here does not."""
        directions = list(best.open_directions)
        for peak in self.found if directions else ():
            way = peak.point - best.point
            is_level = peak.converged and peak.height > best.height - EDGE
            is_new = (np.abs(way) > APART * best.log_stderr) & ~is_left_open(np.array(directions))
            if is_level and len(peak.open_directions) and is_new.any():
                directions += list(np.eye(len(way))[is_new])
        return np.reshape(directions, (-1, len(best.point)))

    def maxima(self) -> Maxima[P]:
        best, *rest = self._supported()
        others = tuple(
            Maximum(np.exp(p.point), np.exp(p.point) * p.log_stderr, max(best.height - p.height, 0))
            for p in rest
        )
        directions, value = self._open_directions(best), np.exp(best.point)
        stderr = np.where(is_left_open(directions), np.inf, value * best.log_stderr)
        misfit = self._objective.misfit(best)
        # A plateau whose edges were not all searched may lie far below a maximum.
        converged = best.converged and not (self._is_spent and len(directions))
        verdict = Verdict(best.point, directions, bool(converged), misfit, others)
        return Maxima(best, value, stderr, verdict, self.searches)


def maxima(task: Task, run: Run, objective: Objective[P], approach: Approach) -> Maxima[P]:
    search = _Search(task, run, objective, approach)
    search.explore()
    return search.maxima()
