"""Gradients by the forward sensitivity equations, with one lane for each point and parameter.

A step or an event can give the solution a kink or a jump, as when a dose falls at an output time.
So there the equations are solved just to each side of the parameter, and the two must agree.
"""

import numpy as np

from jaxctmc.algorithms.common.limit import Lanes
from jaxctmc.algorithms.common.smoothness import influence
from jaxctmc.algorithms.deterministic.answers import ACCURACY, Observed
from jaxctmc.algorithms.problem import Problem
from jaxctmc.statespace.limit.equations import Equations
from jaxctmc.statespace.limit.solver import Accuracy
from jaxctmc.symbolic.calculus import step_symbols
from jaxctmc.symbolic.expression import TIME_NAME, symbols_of, walk

ASIDE = 1e-10  # Of a parameter: enough to part simultaneous events, and below the solver's error.
ABOVE_ZERO = np.array([1e-100, 1e-150])  # A parameter of 0 has its derivative from above.
SAME = 1e-4  # Of an output's largest value or slope: sides that differ by less are alike.
NOISE = 1e-9  # In molecules, or of that largest value.


def _is_smooth(problem: Problem, equations: Equations) -> bool:
    system = equations.system
    formulas = [*system.expressions(), *problem.model.assigned.values(), *system.starts]
    formulas += [*problem.expressions, *equations.smoothed.bursts.values()]
    has_kinks = any(node.op in ("abs", "min", "max") for node in walk(formulas))
    return not (system.has_events or has_kinks or step_symbols(formulas))


def _sets_times(problem: Problem, equations: Equations) -> np.ndarray:
    """For each parameter, whether it reaches a comparison with time, or a delay."""
    system = equations.system
    formulas = [part for switch in system.switches for part in (switch.slope, switch.intercept)]
    formulas += [trigger.delay for trigger in system.triggers if trigger.delay]
    formulas += [m.argument for m in equations.modes.all if TIME_NAME in m.argument.symbols]
    timing = symbols_of(formulas)
    return np.array([bool(timing & influence(system, key, problem.counts)) for key in problem.wrt])


def _shifts(problem: Problem, equations: Equations) -> np.ndarray:
    """(point, parameter, side)"""
    values = problem.wrt_values[..., None]
    if values.all() and _is_smooth(problem, equations):
        return np.zeros_like(values)
    later = ASIDE * problem.times[-1] * np.array([1, 2])
    from_zero = np.where(_sets_times(problem, equations)[:, None], later, ABOVE_ZERO)
    return np.where(values == 0, from_zero, ASIDE * values * np.array([1, -1]))


def gradients(
    problem: Problem, has_noise: bool, means: np.ndarray, accuracy: Accuracy = ACCURACY
) -> tuple[np.ndarray, list[str]]:
    """As (point, time, output, parameter), with a note for each parameter by which one is NaN."""
    observed = Observed(problem, has_noise, differentiates=True)
    shifts = _shifts(problem, observed.equations)
    points, by, _ = np.indices(shifts.shape).reshape(3, -1)
    found = observed(Lanes(points, by, shifts.ravel()), accuracy)
    # (side, point, time, output, parameter)
    values, slopes = found.reshape(*shifts.shape, *found.shape[1:]).transpose(5, 2, 0, 3, 4, 1)
    parameters = problem.wrt_values[:, None, None]
    size = np.fmax.reduce(np.abs(means), 1, keepdims=True)[..., None]
    steepest = np.fmax.reduce(np.abs(slopes), (0, 2))[:, None]

    # Sides that are solved together differ only by the shift; the means were solved apart.
    other = np.where(parameters == 0, means[..., None], values[-1])
    share = np.where(parameters == 0, SAME, SAME**2)
    moved = 10 * steepest * np.abs(shifts).max(-1)[:, None, None]
    has_jump = np.abs(values[0] - other) > share * size + moved + NOISE
    unseen = NOISE * (size + NOISE) / np.where(parameters == 0, 1, np.abs(parameters))
    has_kink = np.abs(slopes[0] - slopes[-1]) > SAME * steepest + unseen
    is_undefined = has_jump | has_kink
    notes = [
        f"The derivative by '{problem.name_of(key)}' is NaN: the solution has a jump or a kink at "
        "this value, as when an event that it moves falls at an output time."
        for key, lacks in zip(problem.wrt, is_undefined.any((0, 1, 2)), strict=True)
        if lacks
    ]
    return np.where(is_undefined, np.nan, slopes.mean(0)), notes
