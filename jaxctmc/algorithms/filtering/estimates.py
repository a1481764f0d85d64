"""The log-likelihood at one point, with its error, and the reasons for one of minus infinity."""

import contextlib
import functools
import math

import numpy as np

from jaxctmc.algorithms.common.particles import Launch
from jaxctmc.algorithms.filtering.surface import NO_ROW, Evaluation, Surface, is_hopeless
from jaxctmc.algorithms.method import Answer, Task
from jaxctmc.errors import SimulationError
from jaxctmc.execution.faults import Runaway
from jaxctmc.execution.paths import Paths
from jaxctmc.execution.readings import Z95, Reading
from jaxctmc.execution.run import Run
from jaxctmc.execution.settings import Effort
from jaxctmc.execution.stopping import Pace, Status, spend

FIRST_FILTERS = 16
MOST_JUMPS = 1e10  # Of all filters, unless seconds are given.
ROUGH_VARIANCE = 4.0  # Of a filter. Above it, a mean of some filters misses its own upper tail.
ROUGH_SINGLE = 9.0  # That which a single filter can still tell.
AS_IF_NORMAL = 10**6  # Degrees of freedom, for one evaluation that knows its own error.
WITNESSES = 128  # Paths, to see whether the model itself fails.


def _raise_if_paths_fail(task: Task, run: Run, values: np.ndarray) -> None:
    """Paths that the host drives can say what went wrong."""
    launch, problem = Launch.of(task.problem, values), task.problem
    grid, plan = problem.times[-1:], launch.process.plan
    paths = Paths(plan, launch.constants, grid, run.seed, run.max_jumps, problem.points)
    with contextlib.suppress(Runaway):
        run.here(functools.partial(paths.run, 0, WITNESSES))


def _cause(task: Task, surface: Surface, point: np.ndarray, found: Evaluation) -> str:
    """Of a likelihood of 0."""
    assert task.observations is not None
    likelihood, row = surface.likelihood, int(found.weakest)
    if row == NO_ROW:
        _raise_if_paths_fail(task, surface.run, surface.space.values(point))
        return "A rate is negative or not finite, or the rates are too fast for the method."
    where = task.observations.describe(row)
    if not likelihood.is_noisy:
        return f"The model cannot give what is seen at {where}."
    if found.runaways == 1:
        return (
            f"The filter collapsed at {where}: every particle ran away before it. If the model "
            "does not explode, raise max_jumps."
        )
    return (
        f"The filter collapsed at {where}: none of {likelihood.details()['particles']:,} particles "
        "matches it. For exact counts use method='exact'; if they are noisy, say how in observed=."
    )


def _first(found: Evaluation) -> Evaluation:
    return Evaluation(*(np.ravel(field)[0] for field in found))


def require_a_chance(task: Task, surface: Surface, point: np.ndarray) -> None:
    found = surface.at(
        np.repeat(point[None], FIRST_FILTERS if surface.likelihood.is_noisy else 1, 0)
    )
    if not np.isfinite(found.value).any():
        cause = _cause(task, surface, point, _first(found))
        raise SimulationError(f"No values were found that give the data a chance. {cause}")


class _Filters:
    """Independent filters as a `Refinable`. Their likelihoods are unbiased, so their mean is."""

    def __init__(self, surface: Surface, point: np.ndarray) -> None:
        self._surface, self._point = surface, point
        self.found = Evaluation(*np.zeros((len(Evaluation._fields), 0)))

    @property
    def size(self) -> int:
        return np.size(self.found.value)

    def grow_to(self, size: int) -> None:
        more = self._surface.at(np.repeat(self._point[None], size - self.size, 0))
        self.found = Evaluation(*np.hstack([self.found, more]))

    @property
    def spread(self) -> float:
        """The variance of one filter's logarithm, among those that did not collapse."""
        logs = np.asarray(self.found.value)
        logs = logs[np.isfinite(logs)]
        return float(logs.var(ddof=1) if len(logs) > 1 else np.max(self.found.variance))

    def reading(self) -> Reading:
        value = np.logaddexp.reduce(self.found.value) - math.log(self.size)
        variance = np.exp(self.found.value - value).var(ddof=1) if self.size > 1 else self.spread
        return Reading(value, np.where(value > -np.inf, variance / self.size, np.nan), np.zeros(()))

    def status(self, effort: Effort) -> Status:
        work, (value, variance, _) = float(np.sum(self.found.jumps)), self.reading()
        if self.size < FIRST_FILTERS:
            return Status(work=work, is_exhausted=is_hopeless(self.found))
        need = Z95**2 * variance / effort.atol**2 if effort.atol else math.inf
        is_spent = work > MOST_JUMPS and not effort.seconds
        return Status(
            float(need),
            work=work,
            is_exhausted=bool(value == -np.inf or self.spread > ROUGH_SINGLE or is_spent),
        )


def estimated(task: Task, surface: Surface, point: np.ndarray, effort: Effort) -> Answer[Reading]:
    """Without an effort, by one evaluation."""
    assert task.observations is not None
    filters, likelihood = _Filters(surface, point), surface.likelihood
    is_repeated = likelihood.is_noisy and effort != Effort()
    pace = Pace(first=2, grain=2) if is_repeated else Pace(1, limit=1)
    notes = spend(filters, effort if is_repeated else Effort(), pace, surface.run.clock).notes
    reading, found = filters.reading(), filters.found
    if reading.value == -np.inf:
        notes = (_cause(task, surface, point, _first(found)),)
    elif filters.spread > (ROUGH_VARIANCE if is_repeated else ROUGH_SINGLE):
        row = int(np.bincount(np.asarray(found.weakest, int).clip(0)).argmax())
        notes = (
            f"The filter nearly collapses, most of all at {task.observations.describe(row)}. Its "
            "log-likelihood is then too low, by more than its error shows.",
        )
    details = likelihood.details() | {"degrees_of_freedom": filters.size - 1 or AS_IF_NORMAL}
    paths = filters.size * details.get("particles", 0)
    return Answer(likelihood.name, reading, paths, details, notes)
