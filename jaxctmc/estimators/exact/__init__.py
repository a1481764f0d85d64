"""`exact`: the chemical master equation (CME) by finite state projection (FSP).

See Munsky and Khammash (2006). `transient` solves at fixed times, `passage_time` for mean first
passage times, and `stationary` for the steady state.
"""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from jaxctmc.checks import positive, whole
from jaxctmc.errors import ModelError, SimulationError
from jaxctmc.estimators.exact import stationary
from jaxctmc.estimators.exact.formulas import FSPFormulas
from jaxctmc.estimators.exact.passage_time import EndlessPassage, mean_passage
from jaxctmc.estimators.exact.settings import Exact
from jaxctmc.estimators.exact.timeline import obstacle_in_events
from jaxctmc.estimators.exact.transient import ForecastPolicy, Transient
from jaxctmc.estimators.fixed_times import JUMPS_A_SECOND, NANOSECONDS
from jaxctmc.fsp.expansion import TooMuchWork
from jaxctmc.fsp.states import TooManyStates
from jaxctmc.run.progress import SOLVING
from jaxctmc.run.run import Run
from jaxctmc.run.starts import FromDistribution
from jaxctmc.tasks.method import Answer, Candidate, Method, Obstacle, Offer, Task
from jaxctmc.tasks.problem import MOVING_STARTS, PASSAGES, PATH_PRODUCTS, SPREADS, STARTS
from jaxctmc.tasks.registry import STEADY

MOST_WORK = 2000 * NANOSECONDS
WHEN_NAMED = ForecastPolicy(time_ratio=1.05, optimism=10)
# `auto` has only milliseconds, and its alternative, sampling, is far less precise than this.
UNDER_AUTO = ForecastPolicy(time_ratio=3, optimism=0.25, rtol=1e-4)
EVENT_JUMPS = 2e8  # The work of compiling the kernel that runs the events.
MOST_AUTO_SPECIES = 64  # More seldom fit, and the size forecast's work grows as their cube.
# An error above both, relative and absolute, is no better than paths'.
MOST_RELATIVE_ERROR, MOST_ABSOLUTE_ERROR = 1e-2, 1e-6
ALTERNATIVE_METHODS = {
    "expectation": "'guided' or 'direct'",
    "sensitivity": "'guided' or 'clr'",
    "hessian": "'lr' or 'cfd2'",
    "distribution": "'conditional' or 'classical'",
}


def _within(
    task: Task, run: Run, formulas: FSPFormulas, policy: ForecastPolicy, work: float
) -> Answer:
    """Solve at fixed times, or up to a passage, within `work` (in about nanoseconds)."""
    settings = task.settings or Exact()
    if np.isfinite(task.problem.times[-1]):
        return Transient(task, run, formulas, policy).answer(settings, work)
    states = work / NANOSECONDS * JUMPS_A_SECOND / stationary.STATE_JUMPS / task.problem.points
    limited = Exact(max(int(min(states, settings.max_states)), 1), settings.boundary_mass)
    try:
        return mean_passage(task, run, formulas, limited)
    except TooManyStates:
        if limited.max_states < settings.max_states:
            raise TooMuchWork("too many states") from None
        raise


def _is_lost_in_rounding(task: Task, answer: Answer) -> bool:
    """True if rounding swamps a variance, which is a difference of large numbers."""
    if not task.problem.statistics or task.order:
        return False
    value, variance, _ = answer.content
    return bool(
        (
            np.sqrt(variance) > np.maximum(MOST_RELATIVE_ERROR * np.abs(value), MOST_ABSOLUTE_ERROR)
        ).any()
    )


class _GrowingWork(Candidate):
    """At fixed times. It tries again once it may take twice the work."""

    is_solver = True

    def __init__(self, task: Task, run: Run) -> None:
        self._task, self._run = task, run
        self._tried = 0.0

    @functools.cached_property
    def _formulas(self) -> FSPFormulas:
        return FSPFormulas(self._task)

    def within(self, jumps: float) -> Answer | None:
        jumps -= EVENT_JUMPS * (self._formulas.system.has_events and self._task.effort.tolerant)
        work = min(jumps / JUMPS_A_SECOND, self._task.effort.deadline / 2) * NANOSECONDS
        is_large = len(self._formulas.species) > MOST_AUTO_SPECIES
        if work <= 2 * self._tried or self._formulas.blocked or is_large:
            return None
        self._tried = work
        try:
            answer = _within(self._task, self._run, self._formulas, UNDER_AUTO, work)
        except EndlessPassage:
            raise
        except TooMuchWork:
            return None
        except (ModelError, SimulationError):  # More work would not help.
            self._tried = np.inf
            return None
        # Paths may still tell something, as of what is infinite only rarely.
        if answer.notes or _is_lost_in_rounding(self._task, answer):
            return None
        reason = "auto chose exact: the states are few enough for it to be sooner than paths."
        return answer._replace(details={**answer.details, "reason": reason})


class FSPMethod(Method):
    settings = {"exact": Exact}
    serves = (SPREADS, PATH_PRODUCTS, PASSAGES, STARTS, MOVING_STARTS)
    phase = SOLVING

    def adjusted(self, task: Task) -> Task:
        if task.question in STEADY:
            return task
        states = whole(task.settings.max_states, "max_states")
        if (lost := positive(task.settings.boundary_mass, "boundary_mass")) >= 1:
            raise ModelError(
                f"boundary_mass is a probability, so it must be below 1, not {lost:g}."
            )
        return dataclasses.replace(task, settings=Exact(states, lost))

    def obstacle(self, task: Task) -> Obstacle | None:
        problem = task.problem
        if problem.model.constraints:
            return Obstacle("constraints, which are checked along paths")
        if not problem.model.species:
            return Obstacle("a model without species")
        if task.question in STEADY:
            if task.start_order > 1:
                return Obstacle(f"second {MOVING_STARTS}", instead="lr")
            return Obstacle("events") if problem.model.triggers else None
        if PATH_PRODUCTS in problem.features:
            return Obstacle(PATH_PRODUCTS)
        if not all(isinstance(starts, FromDistribution) for starts in problem.starts):
            return Obstacle("a start that was itself sampled")
        if problem.has_passages and problem.model.triggers:
            return Obstacle("a passage, unless it is all that is asked and there are no events")
        return obstacle_in_events(problem)

    def offers(self, task: Task) -> Sequence[Offer]:
        return [Offer("exact")] if task.question in STEADY else ()

    def rival(self, task: Task, run: Run) -> Candidate | None:
        if task.problem.reduction or self.obstacle(task):
            return None
        if task.question in STEADY:
            is_last_resort = task.question == "stationary" and task.asks_for_samples
            return stationary.GrowingLimit(task, run, is_last_resort)
        return None if task.asks_for_samples else _GrowingWork(task, run)

    def answer(self, task: Task, run: Run) -> Answer:
        if task.question in STEADY:
            return stationary.solve(task, task.settings)
        advice = (
            "Use 'auto'." if task.problem.features else f"Use {ALTERNATIVE_METHODS[task.question]}."
        )
        try:
            return _within(task, run, FSPFormulas(task), WHEN_NAMED, MOST_WORK)
        except TooMuchWork as error:
            raise TooManyStates(
                f"The method 'exact' needs {error} here: its work is the states, times the "
                f"largest total rate, times the time. {advice}"
            ) from None
        except TooManyStates as error:
            raise TooManyStates(
                f"The method 'exact' needs {error} here, past its limit (max_states). {advice}"
            ) from None


METHOD = FSPMethod()
