"""Multistart search for a fit's global maximum, and for other modes that fit about as well.

A local search can also stop on a plateau, where a rate is too fast or too slow to affect the data,
or at the mirror image of a maximum, where two rates have changed places. So further searches start
from the edges of plateaus, from such exchanges and from random points.
"""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from jaxctmc.errors import ModelError, SimulationError
from jaxctmc.inference.cross_entropy import CrossEntropySearch
from jaxctmc.inference.fitted import (
    FitDiagnostics,
    Fitted,
    Maximum,
    first_logs,
    further_logs,
    is_unidentified,
    space_of,
    split_information,
    with_errors,
)
from jaxctmc.run.run import Run
from jaxctmc.ssa.streams import derive
from jaxctmc.tasks.method import Task
from jaxctmc.tasks.observations import PATH

# Another mode is reported if it is at most so much lower, and so many standard errors away.
OTHER_MODE_DROP, OTHER_MODE_DISTANCE = 3.0, 3.0
SAME_MODE_DISTANCE = 1.5  # Standard errors. No other maximum within twice that would be reported.
# Of two modes this close in log-likelihood, the first found is preferred.
TIED_LOG_LIKELIHOOD = 1e-3
ROUGH_SEARCH_ERROR = 5.0  # The possible error of the log-likelihood after a rough search.
MOST_JUMPS_RATIO = 10  # Times the jumps of a path at a good point. No search starts from more.
COSTLY_JUMPS_RATIO = 3
PLATEAU_STEPS = np.array([1, 2, 3, 4.5, 6, 8, 11])  # Along a plateau, on the log scale.
PLATEAU_DROP = 2.0  # A plateau ends where the log-likelihood has dropped by this.
MOST_EXCHANGES, MOST_EXCHANGED = 3, 28  # Searches from exchanges, and the pairs that are tried.
EXCHANGE_DROP = 2 * ROUGH_SEARCH_ERROR  # An exchange that loses more promises little.
CHEAP_STARTS, FURTHER_STARTS = 3, 3  # Random ones: if searches are cheap, and after a bad end.
CHEAP_JUMPS = 4e7  # Until searches have taken so many, more are tried though they promise little.
MOST_SEARCHES = 16
MANY_PARAMETERS, RACERS, MOST_RACERS, MOST_RACES = 4, 4, 48, 3  # The second is for each parameter.
RACE_STREAM, RACE_SPREAD = "race", 1.5  # Of the starts, on the log scale.
# Further searches may take these jumps, or so many times those of the first.
FREE_JUMPS, MORE_JUMPS = 1e9, 4


@dataclasses.dataclass(frozen=True, eq=False)
class Mode:
    """A local maximum of the log-likelihood or log-posterior, with the curvature there."""

    point: np.ndarray
    log_target: float
    precision: np.ndarray  # Minus the Hessian.
    converged: bool
    mc_covariance: np.ndarray | float = 0.0  # The covariance that Monte Carlo adds to the point.
    precision_noise: np.ndarray | float = 0.0

    def is_apart_from(self, other: "Mode", deviations: float) -> bool:
        gap = self.point - other.point
        return min(gap @ self.precision @ gap, gap @ other.precision @ gap) > deviations**2

    @functools.cached_property
    def _split(self) -> tuple[np.ndarray, np.ndarray]:
        return split_information(self.precision, self.precision_noise + 0 * self.precision)

    @property
    def flat_directions(self) -> np.ndarray:
        return self._split[0]

    @property
    def covariance(self) -> np.ndarray:
        """Within the directions that are not flat."""
        return self._split[1] + self.mc_covariance

    @property
    def log_stderr(self) -> np.ndarray:
        variances = np.diag(self.covariance)
        return np.where(is_unidentified(self.flat_directions), np.inf, np.sqrt(variances))


P = TypeVar("P", bound=Mode)


def mode_at(point: np.ndarray, known: Sequence[P]) -> P | None:
    """The known mode at which a local search from `point` is sure to end, if there is one."""
    for mode in known:
        gap, is_plain = point - mode.point, mode.converged and not len(mode.flat_directions)
        if is_plain and gap @ mode.precision @ gap + gap @ gap < SAME_MODE_DISTANCE**2:
            return mode
    return None


class Objective(Protocol[P]):
    """What a fit maximises: a function of the log parameters, on the scale of a log-likelihood."""

    can_race: bool

    def local_search(self, start: np.ndarray, known: list[P]) -> P:
        """A rough local search from `start`. It may return one of the `known` modes, best first."""

    def refined(self, mode: P) -> P:
        """The same mode, located precisely enough to be reported."""

    def log_targets(self, points: np.ndarray, near: P | None) -> np.ndarray:
        """The objective at each point; minus infinity if far costlier than at the mode `near`."""

    def raced(self, starts: np.ndarray, near: P) -> Iterable[np.ndarray]:
        """The best ends of short searches from all the starts at once, if it `can_race`."""

    def misfit(self, mode: P) -> str | None:
        """How the data contradict the model at this mode, or None if they do not."""


def _exchanged(point: np.ndarray) -> np.ndarray:
    """Copies of the point, as rows, each with one pair of coordinates swapped."""
    points = []
    for i, j in itertools.islice(itertools.combinations(range(len(point)), 2), MOST_EXCHANGED):
        points.append(other := point.copy())
        other[[i, j]] = point[[j, i]]
    return np.reshape(points, (-1, len(point)))


def _ranked(modes: list[P], new: P) -> list[P]:
    place = sum(mode.log_target >= new.log_target - TIED_LOG_LIKELIHOOD for mode in modes)
    return [*modes[:place], new, *modes[place:]]


class Maxima(NamedTuple, Generic[P]):
    best: P
    fitted: Fitted
    diagnostics: FitDiagnostics  # With the others.
    searches: int
    modes: list[P]  # All that were found, the highest first.


class Multistart(Generic[P]):
    """Local searches within some bounds, and the modes that they have found, the highest first."""

    def __init__(self, objective: Objective[P], bounds: Iterable[np.ndarray]) -> None:
        self._objective, self._bounds = objective, tuple(bounds)
        self.found: list[P] = []
        self.searches = 0

    def search_from(self, start: np.ndarray, is_new: bool = False) -> None:
        """Only the first search may fail. From a poor start, the model may run away, or have too
        many states. A start that `is_new` is known to lie above all the modes.
        """
        self.searches += 1
        with contextlib.suppress(*(ModelError, SimulationError) if self.found else ()):
            known = [] if is_new else self.found
            mode = self._objective.local_search(np.clip(start, *self._bounds), known)
            if mode not in self.found:
                self.found = _ranked(self.found, mode)

    def exchanges(self, mode: P, most_drop: float = EXCHANGE_DROP) -> list[np.ndarray]:
        """The best starts that swap two coordinates of a mode, if they are not far below it."""
        starts = np.clip(_exchanged(mode.point), *self._bounds)
        if not len(starts):
            return []
        log_targets = self._objective.log_targets(starts, mode)
        highest = np.argsort(-log_targets)[:MOST_EXCHANGES]
        return [starts[i] for i in highest if log_targets[i] > mode.log_target - most_drop]


class FitSearch(Multistart[P]):
    """A fit's choice of starts, and of the modes that it reports."""

    def __init__(
        self, task: Task, run: Run, objective: Objective[P], approach: CrossEntropySearch
    ) -> None:
        self._space = space_of(task)
        super().__init__(objective, (self._space.low, self._space.high))
        self._task, self._run, self._approach = task, run, approach
        self._first_jump, self._is_spent = 0, False
        self._races = objective.can_race and len(task.problem.wrt) >= MANY_PARAMETERS

    @property
    def _is_cheap(self) -> bool:
        return self._run.jumps - self._first_jump < CHEAP_JUMPS

    def _edges(self, mode: P) -> Iterator[np.ndarray]:
        """Starts along each flat direction: a higher point, or else the first that is lower."""
        for direction in (*mode.flat_directions, *-mode.flat_directions):
            points = np.clip(mode.point + np.outer(PLATEAU_STEPS, direction), *self._bounds)
            rises = self._objective.log_targets(points, mode) - mode.log_target
            if rises.max() > PLATEAU_DROP / 2:
                yield points[np.argmax(rises)]
            elif (is_lower := (rises < -PLATEAU_DROP) & (rises > -np.inf)).any():
                yield points[np.argmax(is_lower)]

    def _is_sound(self) -> bool:
        best = self.found[0]
        is_plain = best.converged and not len(best.flat_directions)
        return is_plain and not self._objective.misfit(best)

    def _further_starts(self, spare: list[np.ndarray]) -> Iterator[np.ndarray]:
        """Starting points, each chosen from what the searches before it have found."""
        randoms = further_logs(
            self._task, self._run, CHEAP_STARTS + FURTHER_STARTS, self.found[0].point
        )
        starts = iter([] if self._races else [*spare, *randoms])  # They have run in the race.
        wanted, explored = len(spare) + CHEAP_STARTS, None
        while True:
            best = self.found[0]
            if best.log_target > -np.inf and (
                not explored or best.log_target > explored.log_target + PLATEAU_DROP / 2
            ):
                explored = best
                for start in self._edges(best):
                    yield start
                    if self.found[0].log_target > best.log_target + PLATEAU_DROP / 2:
                        break
                else:
                    yield from self.exchanges(best, np.inf if self._is_cheap else EXCHANGE_DROP)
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
        if given.distance == np.inf or given.jumps > MOST_JUMPS_RATIO * nearer.jumps:
            return [nearer.logs]
        if self._races and nearer.jumps > COSTLY_JUMPS_RATIO * given.jumps:
            return [given.logs, nearer.logs]  # The first search sets what the others may cost.
        assert self._task.observations is not None
        if self._task.observations.kind != PATH:
            return list(starts)
        # One course may stay far from the means of its own model, as an oscillator's does.
        return list(starts[np.argsort(-self._objective.log_targets(starts, None), kind="stable")])

    def _race(self, spare: list[np.ndarray]) -> None:
        """Many parameters make many maxima. Races go on while they find higher ones."""
        task, run, size = self._task, self._run, len(self.found[0].point)
        random = np.random.default_rng(derive(run.seed, RACE_STREAM))
        for _ in range(MOST_RACES):
            best = self.found[0]
            centres = np.resize(
                [best.point, first_logs(task), *spare], (min(RACERS * size, MOST_RACERS), size)
            )
            starts = self._space.clipped(centres + RACE_SPREAD * random.normal(size=centres.shape))
            anywhere = further_logs(task, run, CHEAP_STARTS + FURTHER_STARTS, best.point)
            for start in self._objective.raced(np.vstack([starts, *spare, anywhere]), best):
                self.search_from(start)
            if not self.found[0].log_target > best.log_target + PLATEAU_DROP / 2:
                return

    def explore(self) -> None:
        task, run, count = self._task, self._run, self._task.sought.starts
        first, *spare = self._first_starts()
        self._first_jump = run.jumps
        self.search_from(first)
        if count != 1 and self._races:
            self._race(spare)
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
            self.search_from(start)

    def _is_another(self, mode: P, kept: list[P]) -> bool:
        """True for a converged mode apart from all `kept`. Two ends on one ridge are one mode."""
        for other in kept:
            is_level = abs(mode.log_target - other.log_target) < PLATEAU_DROP / 2
            is_ridge = is_level and len(mode.flat_directions) and len(other.flat_directions)
            if is_ridge or not mode.is_apart_from(other, OTHER_MODE_DISTANCE):
                return False
        return mode.converged

    def _supported(self) -> list[P]:
        kept = [self._objective.refined(self.found[0])]
        for rough in () if self._objective.misfit(kept[0]) else self.found[1:]:
            least = kept[0].log_target - OTHER_MODE_DROP
            if rough.log_target > least - ROUGH_SEARCH_ERROR and self._is_another(rough, kept):
                with contextlib.suppress(ModelError, SimulationError):
                    mode = self._objective.refined(rough)
                    kept = _ranked(kept, mode) if self._is_another(mode, kept) else kept
        return [
            kept[0],
            *(p for p in kept[1:] if p.log_target > kept[0].log_target - OTHER_MODE_DROP),
        ]

    def _flat_directions(self, best: P) -> np.ndarray:
        """The non-identifiable directions. A bent ridge may show more than the curvature does."""
        directions = list(best.flat_directions)
        for mode in self.found if directions else ():
            way = mode.point - best.point
            is_level = mode.converged and mode.log_target > best.log_target - PLATEAU_DROP
            is_new = (np.abs(way) > OTHER_MODE_DISTANCE * best.log_stderr) & ~is_unidentified(
                np.array(directions)
            )
            if is_level and len(mode.flat_directions) and is_new.any():
                directions += list(np.eye(len(way))[is_new])
        return np.reshape(directions, (-1, len(best.point)))

    def maxima(self) -> Maxima[P]:
        (best, *rest), space = self._supported(), self._space
        others = tuple(
            Maximum(
                space.values(p.point),
                space.derivatives(p.point) * p.log_stderr,
                max(best.log_target - p.log_target, 0),
            )
            for p in rest
        )
        directions, scales = self._flat_directions(best), space.derivatives(best.point)
        stderr = np.where(is_unidentified(directions), np.inf, scales * best.log_stderr)
        covariance = with_errors(best.covariance * np.outer(scales, scales), stderr)
        fitted = Fitted(space.values(best.point), stderr, covariance, others=others)
        misfit = self._objective.misfit(best)
        # A plateau whose edges were not all searched may lie far below a maximum.
        converged = best.converged and not (self._is_spent and len(directions))
        diagnostics = FitDiagnostics(best.point, directions, bool(converged), misfit, others)
        return Maxima(best, fitted, diagnostics, self.searches, self.found)
