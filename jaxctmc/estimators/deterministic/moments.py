"""Trajectories, means and gradients from the rate equations or the linear noise approximation.

Gradients use the forward sensitivity equations, with one lane for each point and parameter. A step
or an event can give the solution a kink or a jump, as when a dose falls at an output time. The
equations are then solved just to each side of the parameter's value, and the two must agree.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxctmc.definition.reaction import violation
from jaxctmc.estimators.sampling.score import (
    ZERO_RATE,
    blocked_parameters,
    derivative_variable,
    influence,
    start_score,
)
from jaxctmc.estimators.sampling.trajectories import Drawn
from jaxctmc.network.observables import Observable
from jaxctmc.network.statistics import Statistics
from jaxctmc.ode.equations import Equations, Order
from jaxctmc.ode.solver import InitialMoments, ODEAccuracy
from jaxctmc.run.starts import FromDistribution, FromSample
from jaxctmc.run.summaries import Moments
from jaxctmc.symbolic.calculus import step_symbols
from jaxctmc.symbolic.expression import TIME_NAME, Expr, apply, sym, symbols_of, walk
from jaxctmc.tasks.macroscopic import Lanes, Limit, Solved
from jaxctmc.tasks.problem import Problem

ACCURACY = ODEAccuracy(tolerance=1e-9, most_steps=2_000_000)

# Of a parameter: enough to part simultaneous events, and below the solver's error.
SIDE_OFFSET = 1e-10
ABOVE_ZERO = np.array([1e-100, 1e-150])  # A parameter of 0 has its derivative from above.
# Of an output's largest value or derivative: sides that differ by less are alike.
SIDE_TOLERANCE = 1e-4
SOLVER_NOISE = 1e-9  # In molecules, or of that largest value.


def known_starts(problem: Problem) -> list[FromDistribution | FromSample]:
    """Those of its starts whose states are listed."""
    return [s for s in problem.starts if isinstance(s, FromDistribution | FromSample)]


def initial_moments(problem: Problem, has_noise: bool) -> Iterator[InitialMoments]:
    """The mean and covariance of each start, and their derivatives by each parameter.

    A steady start carries its score W, and the derivatives x' of what flows and events set. Then
    d E f(x) = E[(W - E W) f(x) + f'(x) x'].
    """
    for start in known_starts(problem):
        columns = dict(zip(start.variables, np.nan_to_num(start.states.T), strict=True))
        variables = [name for name in problem.model.variables if name in columns]
        weights = np.maximum(start.probability, 0)
        weights, zeros = weights / weights.sum(), np.zeros(len(weights))
        states = np.array([columns[name] for name in variables])
        mean = states @ weights
        centred = states - mean[:, None]
        noisy = slice(None if has_noise else 0)
        weighted = centred[noisy] * weights
        means, covariances = [mean], [weighted @ centred[noisy].T]
        for key in problem.wrt:
            score = columns.get(start_score(key), zeros)
            score = score - score @ weights
            carriers = (derivative_variable(name, key) for name in variables)
            tangents = np.array([columns.get(name, zeros) for name in carriers])
            means.append((centred * score + tangents) @ weights)
            half = weighted @ (centred * score / 2 + tangents)[noisy].T
            covariances.append(half + half.T)
        yield InitialMoments(variables, np.array(means), np.array(covariances))


def _without_start_score(problem: Problem) -> dict[str, str]:
    """The parameters by which a steady start has no known derivative, each with the reason."""
    if (settling := problem.settling) is None:
        return {}
    scores = {start_score(key): key for key in problem.wrt}
    unknown = {
        scores[name]: ZERO_RATE
        for start in known_starts(problem)
        for name, column in zip(start.variables, start.states.T, strict=True)
        if name in scores and np.isnan(column).any()
    }
    return unknown | blocked_parameters(settling, settling.system())


def _with_covariances(problem: Problem, statistics: Statistics) -> Problem:
    known = problem.observables
    covariances = [
        Observable("", known[pair.first].expression, partner=known[pair.second].expression)
        for pair in statistics.pairs
    ]
    observables, centred = (*known, *covariances), statistics.by_covariances()
    return dataclasses.replace(problem, observables=observables, statistics=centred)


class MacroscopicOutputs:
    """A problem's outputs, as (lane, time, output, jet)."""

    def __init__(self, problem: Problem, has_noise: bool, differentiates: bool = False) -> None:
        if problem.statistics:
            problem = _with_covariances(problem, problem.statistics)
        self._problem, self._has_noise = problem, has_noise
        self._integrated = [o for o in problem.observables if o.start is not None]
        self._limit = Limit(
            problem,
            Order.COVARIANCES if has_noise else Order.MEANS,
            lambda equations: [self._formula(equations, o) for o in self._integrated],
            differentiates,
            list(initial_moments(problem, has_noise)),
        )
        self.equations = equations = self._limit.equations
        formulas = [self._formula(equations, o) for o in problem.observables]
        self._compiled = equations.compile(formulas)

    def _formula(self, equations: Equations, observable: Observable) -> Expr:
        formula = observable.expression
        if observable.start is not None:
            formula = equations.locked[formula]
        if observable.partner is not None:
            return equations.covariance(formula, observable.partner)
        return formula + equations.curvature(formula) if self._has_noise else formula

    def _read(self, solved: Solved) -> np.ndarray:
        problem, solution = self._problem, solved.solution
        ends = np.searchsorted(problem.grid, problem.times)
        outputs = self._compiled.bound(solved.constants, solved.lanes)
        values = outputs(solution.inputs[:, :, ends], problem.times[:, None])
        places = [i for i, o in enumerate(problem.observables) if o.start is not None]
        for i, (place, observable) in enumerate(zip(places, self._integrated, strict=True)):
            sums, start = solution.sums[:, i], observable.start
            before = sums[:, [np.searchsorted(problem.grid, start)]] if start else 0
            spans = (problem.times - start)[:, None] if observable.per_time else 1
            values[:, place] = (sums[:, ends] - before) / spans
        return problem.statistics.of_entries(values.T) if problem.statistics else values.T

    def __call__(self, lanes: Lanes, accuracy: ODEAccuracy) -> np.ndarray:
        solved = self._limit.solve(lanes, self._problem.grid, accuracy)
        with np.errstate(all="ignore"):
            return np.concatenate(list(map(self._read, solved)))


def means(problem: Problem, has_noise: bool, accuracy: ODEAccuracy = ACCURACY) -> np.ndarray:
    """The outputs, as (point, time, output, 1). `has_noise` selects the LNA."""
    return MacroscopicOutputs(problem, has_noise)(Lanes(np.arange(problem.points)), accuracy)


def check_constraints(problem: Problem) -> None:
    """Raise if the solution spends any time outside one of the model's constraints."""
    constraints = problem.model.constraints
    if not constraints:
        return
    outside = tuple(Observable("", apply("not", holds), 0.0) for holds in constraints.values())
    spent = means(dataclasses.replace(problem, observables=outside, statistics=None), False)
    for _, time, k in np.argwhere(spent[..., 0] > 0):
        raise violation(list(constraints)[k], f"by time {problem.times[time]:.6g}")


def trajectories(problem: Problem, has_noise: bool) -> Drawn:
    model = problem.model
    shown = [*map(sym, model.species), *(model.meanings[name] for name in model.quantities)]
    observables = [Observable("", formula) for formula in shown]
    upper = np.triu_indices(len(model.species))
    if has_noise:
        observables += [Observable("", formula, partner=formula) for formula in shown]
        observables += [Observable("", shown[i], partner=shown[j]) for i, j in np.transpose(upper)]
    values = means(dataclasses.replace(problem, observables=tuple(observables)), has_noise)[..., 0]
    mean, variance, triangle = np.split(values, [len(shown), 2 * len(shown)], -1)
    unknown = np.full_like(mean, np.nan)
    if not has_noise:
        return Drawn([mean[None]], Moments(0, mean, unknown, unknown, unknown))
    covariance = np.zeros((*mean.shape[:2], len(model.species), len(model.species)))
    covariance[..., *upper] = covariance[..., *upper[::-1]] = triangle
    moments = Moments(0, mean, np.maximum(variance, 0), unknown, unknown)
    return Drawn(moments=moments, covariance=covariance)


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
    """The offsets from each parameter's value at which to solve, as (point, parameter, side)."""
    values = problem.wrt_values[..., None]
    if values.all() and _is_smooth(problem, equations):
        return np.zeros_like(values)
    later = SIDE_OFFSET * problem.times[-1] * np.array([1, 2])
    from_zero = np.where(_sets_times(problem, equations)[:, None], later, ABOVE_ZERO)
    return np.where(values == 0, from_zero, SIDE_OFFSET * values * np.array([1, -1]))


def gradients(
    problem: Problem, has_noise: bool, means: np.ndarray, accuracy: ODEAccuracy = ACCURACY
) -> tuple[np.ndarray, list[str]]:
    """As (point, time, output, parameter), with a note for each parameter by which one is NaN."""
    observed = MacroscopicOutputs(problem, has_noise, differentiates=True)
    shifts = _shifts(problem, observed.equations)
    points, by, _ = np.indices(shifts.shape).reshape(3, -1)
    found = observed(Lanes(points, by, shifts.ravel()), accuracy)
    # (side, point, time, output, parameter)
    values, derivatives = found.reshape(*shifts.shape, *found.shape[1:]).transpose(5, 2, 0, 3, 4, 1)
    parameters = problem.wrt_values[:, None, None]
    size = np.fmax.reduce(np.abs(means), 1, keepdims=True)[..., None]
    steepest = np.fmax.reduce(np.abs(derivatives), (0, 2))[:, None]

    # Sides that are solved together differ only by the shift; the means were solved apart.
    other = np.where(parameters == 0, means[..., None], values[-1])
    share = np.where(parameters == 0, SIDE_TOLERANCE, SIDE_TOLERANCE**2)
    moved = 10 * steepest * np.abs(shifts).max(-1)[:, None, None]
    has_jump = np.abs(values[0] - other) > share * size + moved + SOLVER_NOISE
    unseen = SOLVER_NOISE * (size + SOLVER_NOISE) / np.where(parameters == 0, 1, np.abs(parameters))
    has_kink = np.abs(derivatives[0] - derivatives[-1]) > SIDE_TOLERANCE * steepest + unseen
    is_undefined = has_jump | has_kink
    notes = [
        f"The derivative by '{problem.name_of(key)}' is NaN: the solution has a jump or a kink at "
        "this value, as when an event that it moves falls at an output time."
        for key, lacks in zip(problem.wrt, is_undefined.any((0, 1, 2)), strict=True)
        if lacks
    ]
    for key, why in _without_start_score(problem).items():
        is_undefined[..., problem.wrt.index(key)] = True
        name = problem.name_of(key)
        notes.append(f"The derivative of the steady start by '{name}' is NaN: {why}.")
    return np.where(is_undefined, np.nan, derivatives.mean(0)), notes
