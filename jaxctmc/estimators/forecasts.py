"""Forecast the jumps of exact paths from the rate equations, and warn before a long wait."""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxctmc.errors import FOR_LARGE_COUNTS, SimulationError, warn
from jaxctmc.estimators.fixed_times import FIRST_PATHS
from jaxctmc.run.run import Run
from jaxctmc.ssa.direct import DIRECT
from jaxctmc.symbolic.expression import add, apply
from jaxctmc.tasks.cost import MOST_PILOTED_REACTIONS, NANOSECONDS
from jaxctmc.tasks.method import DEFAULT_PATHS, Task
from jaxctmc.tasks.problem import Problem

ROUGH_TOLERANCE, MOST_STEPS, MOST_POINTS = 1e-3, 5000, 8  # So that a forecast takes under a second.
LEAST_COUNT, LEAST_JUMPS = 500, 2e4  # Of one path. With fewer, a leap holds only a few jumps.
HOUR = 3600.0
TIMED_SECONDS = 1.0  # After so long, the run's own speed is a better guide than counted work.


class PathForecast(NamedTuple):
    jumps: float  # Of one path, as a mean over the sweep.
    largest_count: float


@functools.lru_cache(maxsize=4)
def forecast_of(problem: Problem) -> PathForecast | None:
    """The forecast for a problem, or None if the rate equations have no quick solution."""
    # Only a long job needs these, and SciPy's solvers are slow to import.
    from jaxctmc.ode.equations import Order
    from jaxctmc.ode.solver import ODEAccuracy
    from jaxctmc.tasks.macroscopic import Limit, sampled_points

    is_large = len(problem.model.channels) > MOST_PILOTED_REACTIONS
    if is_large or problem.reduction or not math.isfinite(problem.times[-1]):
        return None
    if problem.has_passages:  # Paths end at a passage that the rate equations may never make.
        return None
    limit = Limit(
        problem, Order.MEANS, lambda e: [add(*(apply("abs", j.rate) for j in e.system.jumps))]
    )
    lanes, accuracy = sampled_points(problem, MOST_POINTS), ODEAccuracy(ROUGH_TOLERANCE, MOST_STEPS)
    try:
        solutions = [solved.solution for solved in limit.solve(lanes, problem.times[-1:], accuracy)]
    except (SimulationError, ArithmeticError, ValueError):  # Paths may still do well.
        return None
    is_count = [name in problem.counts for name in limit.equations.moving]
    jumps = np.concatenate([solution.sums[0, 0, 0] for solution in solutions]).mean()
    largest = max(solution.peaks[is_count].max(initial=0) for solution in solutions)
    return PathForecast(float(jumps), float(largest))


def has_large_counts(problem: Problem) -> bool:
    """Whether leaps could skip most jumps."""
    found = forecast_of(problem)
    return bool(found and found.largest_count >= LEAST_COUNT and found.jumps >= LEAST_JUMPS)


def exact_jumps(task: Task, max_jumps: float = math.inf) -> float:
    """A lower estimate of the jumps that exact paths would take for a task; 0 if unknown."""
    effort, forecast = task.effort, forecast_of(task.problem)
    paths = FIRST_PATHS if effort.tolerant or effort.seconds else effort.paths or DEFAULT_PATHS
    return min(forecast.jumps, max_jumps) * paths * task.problem.points if forecast else 0.0


class _Timing(NamedTuple):
    seconds: float
    jumps: int


class LongRunWarning:
    """Warns once if exact paths will take hours. It changes nothing, so it may read the clock."""

    def __init__(self, task: Task, run: Run) -> None:
        self._task, self._run = task, run
        self._has_warned = bool(task.effort.seconds)
        self._first_look: _Timing | None = None  # At which some work had been done.

    def _seconds_a_jump(self) -> float:
        """The run's speed over all its time is only a bound: most of that may have been setup."""
        run, first = self._run, self._first_look
        now = _Timing(run.seconds, run.jumps + run.path_work)
        if first and now.jumps > first.jumps and now.seconds > first.seconds + TIMED_SECONDS:
            likely = (now.seconds - first.seconds) / (now.jumps - first.jumps)
        else:
            cost = DIRECT.cost(len(self._task.problem.model.channels))
            likely = cost / NANOSECONDS / run.workers.count
        if not now.jumps:
            return likely
        self._first_look = first or now
        return min(likely, now.seconds / now.jumps)

    def foresee(self, jumps: float | None) -> None:
        """Warn if this many more jumps would take hours. With None, they are forecast."""
        if self._has_warned:
            return
        jumps = exact_jumps(self._task, self._run.max_jumps) if jumps is None else jumps
        if (seconds := jumps * self._seconds_a_jump()) > HOUR:
            self._has_warned = True
            warn(
                f"This will take about {seconds / HOUR:,.1f} hours: exact paths need some "
                f"{jumps:.1e} jumps here. {FOR_LARGE_COUNTS}"
            )
