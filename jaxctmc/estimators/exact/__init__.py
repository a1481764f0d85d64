"""`exact`: the chemical master equation (CME) by finite state projection (FSP).

See Munsky and Khammash (2006). `transient` solves at fixed times, `passage_time` for mean first
passage times, and `stationary` for the steady state.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from jaxctmc.checks import positive, whole
from jaxctmc.errors import ModelError, SimulationError
from jaxctmc.estimators.exact import stationary
from jaxctmc.estimators.exact.formulas import FSPFormulas
from jaxctmc.estimators.exact.passage_time import EndlessPassage, mean_passage
from jaxctmc.estimators.exact.settings import Exact
from jaxctmc.estimators.exact.transient import ForecastPolicy, Transient
from jaxctmc.fsp.states import TooManyStates, TooMuchWork
from jaxctmc.run.progress import SOLVING
from jaxctmc.run.run import Run
from jaxctmc.run.starts import FromDistribution
from jaxctmc.tasks.cost import JUMPS_A_SECOND, NANOSECONDS
from jaxctmc.tasks.method import Answer, Declined, Method, Obstacle, Task
from jaxctmc.tasks.problem import (
    DRAWS,
    FLOWS,
    MOVING_STARTS,
    PASSAGES,
    PATH_PRODUCTS,
    SPREADS,
    STARTS,
)
from jaxctmc.tasks.registry import STEADY

# Unless `seconds` allows more. It grows with a larger `max_states`, as their square.
MOST_SECONDS = 300
WHEN_NAMED = ForecastPolicy(time_ratio=1.05, optimism=10)
# `auto` has only milliseconds, and its alternative, sampling, is far less precise than this.
UNDER_AUTO = ForecastPolicy(time_ratio=3, optimism=0.25, rtol=1e-4)
MOST_AUTO_SPECIES = 64  # More seldom fit, and the size forecast's work grows as their cube.
# An error above both, relative and absolute, is no better than paths'.
MOST_RELATIVE_ERROR, MOST_ABSOLUTE_ERROR = 1e-2, 1e-6
FEW_STATES = "the states are few enough for it to be sooner than paths"
ALTERNATIVE_METHODS = {
    "expectation": "'guided' or 'direct'",
    "sensitivity": "'guided' or 'clr'",
    "hessian": "'lr' or 'cfd2'",
    "distribution": "'conditional' or 'classical'",
}


def _formulas(task: Task) -> FSPFormulas:
    return FSPFormulas(task.problem, task.order, task.species)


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
        return mean_passage(task, formulas, limited)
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


def _attempt(task: Task, run: Run, formulas: FSPFormulas, jumps: float) -> Answer:
    """At fixed times, for `auto`."""
    if formulas.blocked or len(formulas.subsystem.counts) > MOST_AUTO_SPECIES:
        raise Declined("unknown, with so many species or a parameter that is not smooth")
    seconds = min(jumps / JUMPS_A_SECOND, task.effort.deadline / 2)
    retry_at = 2 * jumps if seconds < task.effort.deadline / 2 else None
    try:
        answer = _within(task, run, formulas, UNDER_AUTO, seconds * NANOSECONDS)
    except EndlessPassage:
        raise
    except TooMuchWork:
        raise Declined(f"over {jumps:.2g}", retry_at) from None
    except (ModelError, SimulationError):  # More work would not help.
        raise Declined("unknown, since the solve failed") from None
    # Paths may still tell something, as of what is infinite only rarely.
    if answer.notes or _is_lost_in_rounding(task, answer):
        raise Declined(f"over {jumps:.2g} to be precise", retry_at)
    return answer.because(FEW_STATES)


class FSPMethod(Method):
    settings = {"exact": Exact}
    serves = (FLOWS, DRAWS, SPREADS, PATH_PRODUCTS, PASSAGES, STARTS, MOVING_STARTS)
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
        if PATH_PRODUCTS in problem.features and task.question not in STEADY:
            return Obstacle(PATH_PRODUCTS)
        if not all(isinstance(starts, FromDistribution) for starts in problem.starts):
            return Obstacle("a start that was itself sampled")
        if not (problem.model.triggers or problem.model_features or problem.model.timed):
            return None
        subsystem = FSPFormulas(problem, 0, task.species).subsystem
        if task.question in STEADY or np.isinf(problem.times[-1]):
            if subsystem.has_quadrature:
                return Obstacle("a continuous draw, without a fixed time")
            if task.question not in STEADY and subsystem.is_timed:
                return Obstacle("a passage without a cap, in a model that depends on time")
        return Obstacle(subsystem.obstacle) if subsystem.obstacle else None

    def at_all_points(self, task: Task, run: Run) -> dict[int, Answer]:
        return stationary.solve_together(task) if task.question in STEADY else {}

    def attempts(self, task: Task, run: Run) -> Callable[[float], Answer]:
        if task.question in STEADY:
            return lambda jumps: stationary.attempt(task, run, jumps).because(FEW_STATES)
        return functools.partial(_attempt, task, run, _formulas(task))

    def answer(self, task: Task, run: Run) -> Answer:
        if task.question in STEADY:
            return stationary.solve(task, task.settings)
        advice = (
            "Use 'auto' with paths=."
            if task.problem.features
            else f"Use {ALTERNATIVE_METHODS[task.question]}."
        )
        more_states = max(task.settings.max_states / Exact().max_states, 1)
        seconds = max(MOST_SECONDS * more_states**2, task.effort.seconds or 0)
        try:
            return _within(task, run, _formulas(task), WHEN_NAMED, seconds * NANOSECONDS)
        except TooMuchWork as error:
            raise TooManyStates(
                f"The method 'exact' needs {error} here, over {seconds:,.0f} s of counted work. "
                f"{advice} To wait longer, give seconds=."
            ) from None
        except TooManyStates as error:
            raise TooManyStates(
                f"The method 'exact' needs {error} here, past its limit (max_states). {advice}"
            ) from None


METHOD = FSPMethod()
