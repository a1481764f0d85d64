"""Warnings for counts too low for the rate equations, by the system-size expansion.

On a linear network, the means are exact at any count.
"""

import itertools
import math
from collections.abc import Iterator, Set

import numpy as np

from jaxctmc.definition.model import unvaried
from jaxctmc.errors import SimulationError
from jaxctmc.estimators.deterministic.moments import initial_moments, known_starts
from jaxctmc.estimators.sampling.stationary import relevant
from jaxctmc.ode.equations import Order, moving_variables
from jaxctmc.ode.macroscopic import Smoothed
from jaxctmc.ode.solver import ODEAccuracy, ODESolution
from jaxctmc.symbolic.calculus import is_linear, step_symbols
from jaxctmc.symbolic.draws import DRAW_STREAM
from jaxctmc.symbolic.expression import dependants, sym, symbols_of
from jaxctmc.tasks.macroscopic import Limit, sampled_points
from jaxctmc.tasks.method import Obstacle, Task
from jaxctmc.tasks.problem import DELAYS, Problem

MOST_NOISY = 150  # Variables. The covariances' equations are half their square.
MOST_CORRECTED = 28  # With more, the check would take far longer than the answer.
ROUGH_ACCURACY, MOST_POINTS = ODEAccuracy(tolerance=1e-4, most_steps=200_000), 8
LARGE_SHIFT = 0.05  # Of a mean, by the next term of the expansion.
LEAST_SCALE = 0.1  # Of a count's peak: what it does far below that is no reason to warn.
LOW_COUNT = 100  # At its peak. Where no shift can be computed, this is too low.
ADVICE = "Compare with paths, by 'tau-leap' or 'direct'."


def _noisy_variables(problem: Problem) -> frozenset[str]:
    """The variables that depend on any random jump, start or draw."""
    model = problem.model
    causes = [*model.flows.items(), *(pair for t in model.triggers for pair in t.assignments)]
    found = {*model.changing, *model.random_starts, DRAW_STREAM}
    for start in known_starts(problem):
        is_spread = ~np.isclose(start.states, start.states[0]).all(0)
        found.update(itertools.compress(start.variables, is_spread))
    return dependants(found, causes) - {DRAW_STREAM}


def obstacle_to_noise(problem: Problem) -> Obstacle | None:
    model = problem.model
    if model.has_delays:
        return Obstacle(DELAYS)
    if len(moving_variables(Smoothed.of(model))) > MOST_NOISY:
        return Obstacle(f"more than {MOST_NOISY} species that change")
    timing = symbols_of(trigger.condition for trigger in model.triggers)
    if timing & _noisy_variables(problem):
        return Obstacle("events whose times depend on chance")
    return None


def _shifted_means(names: list[str], watched: set[str], solution: ODESolution, limit: Limit) -> str:
    means = np.abs(solution.inputs[0, limit.equations.rows])
    scales = np.maximum(means, LEAST_SCALE * solution.peaks[:, None])
    shifts = np.where(scales > 0, np.abs(solution.corrections[0]) / scales, 0).max((1, 2))
    shift, name = max(((s, n) for s, n in zip(shifts, names, strict=True) if n in watched))
    if shift <= LARGE_SHIFT:
        return ""
    size = f"about {shift:.0%}" if shift < 1 else "more than its size"
    return f"noise would move the mean of '{unvaried(name)}' by {size}"


def _low_counts(names: list[str], suspects: set[str], solution: ODESolution) -> str:
    peaks = np.where(solution.peaks > 0, solution.peaks, np.inf).min(1)
    of_suspects = ((p, name) for p, name in zip(peaks, names, strict=True) if name in suspects)
    peak, name = min(of_suspects, default=(np.inf, ""))
    if peak >= LOW_COUNT:
        return ""
    above = math.floor(peak) + 1
    return f"'{name}' stays below {above}, and acts through a nonlinear law or a threshold"


def _why(problem: Problem, corrected: set[str], suspects: Set[str]) -> str | None:
    """Why counts are too low: a suspect is scarce, or noise moves a corrected mean.

    It is empty if neither holds, and None if the equations fail.
    """
    order = Order.CORRECTIONS if corrected else Order.MEANS
    initial = list(initial_moments(problem, has_noise=bool(corrected)))
    limit = Limit(problem, order, lambda _: (), initial=initial)
    moving, why, lanes = limit.equations.moving, "", sampled_points(problem, MOST_POINTS)
    try:
        for solution, _ in limit.solve(lanes, problem.grid, ROUGH_ACCURACY):
            why = why or _low_counts(moving, set(problem.model.changing & suspects), solution)
            if corrected:
                why = why or _shifted_means(moving, corrected, solution, limit)
    except SimulationError:
        return None
    return why


def warnings_about(task: Task) -> Iterator[str]:
    problem, model = task.problem, task.problem.model
    moving = moving_variables(Smoothed.of(model))
    asked = map(sym, model.variables) if task.question == "simulate" else problem.expressions
    watched = set(relevant(problem.system(), asked)).intersection(moving)
    changes = zip(model.channels, model.changes, strict=True)
    formulas = [c.propensity for c, change in changes if not watched.isdisjoint(dict(change))]
    formulas += [flow for name, flow in model.flows.items() if name in watched]
    formulas += [t.condition for t in model.triggers if not watched.isdisjoint(dict(t.assignments))]
    noisy = _noisy_variables(problem)
    nonlinear = [formula for formula in formulas if not is_linear(formula, noisy)]
    if not nonlinear:
        return
    is_corrected = len(moving) <= MOST_CORRECTED and not obstacle_to_noise(problem)
    stepped = step_symbols(nonlinear)
    why = _why(problem, watched, stepped) if is_corrected else None
    # The expansion fails at any count at a threshold where a rate law has an infinite derivative.
    if not is_corrected or (why is None and stepped):
        why = _why(problem, set(), symbols_of(nonlinear))
    if why != "":
        why = why or "its fluctuations grow without bound"
        yield f"Counts are too low for '{task.name}': {why}. {ADVICE}"
