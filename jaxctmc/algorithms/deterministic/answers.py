"""Paths and means from the solved equations."""

import dataclasses

import numpy as np

from jaxctmc.algorithms.common.limit import Lanes, Limit, Solved
from jaxctmc.algorithms.common.trajectories import Drawn
from jaxctmc.algorithms.problem import Problem
from jaxctmc.execution.summaries import Moments
from jaxctmc.network.observables import Observable
from jaxctmc.network.reaction import violation
from jaxctmc.network.statistics import Statistics
from jaxctmc.statespace.limit.equations import Equations, Order
from jaxctmc.statespace.limit.solver import Accuracy
from jaxctmc.symbolic.expression import Expr, apply, sym

ACCURACY = Accuracy(tolerance=1e-9, most_steps=2_000_000)


def _with_covariances(problem: Problem, statistics: Statistics) -> Problem:
    known = problem.observables
    covariances = [
        Observable("", known[pair.first].expression, partner=known[pair.second].expression)
        for pair in statistics.pairs
    ]
    observables = (*known, *covariances)
    return dataclasses.replace(
        problem, observables=observables, statistics=statistics.by_covariances()
    )


class Observed:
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
        )
        self.equations = equations = self._limit.equations
        self._tape = equations.tape([self._formula(equations, o) for o in problem.observables])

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
        tape = self._tape.bound(solved.constants, solved.lanes)
        values = tape(solution.inputs[:, :, ends], problem.times[:, None])
        places = [i for i, o in enumerate(problem.observables) if o.start is not None]
        for i, (place, observable) in enumerate(zip(places, self._integrated, strict=True)):
            sums, start = solution.sums[:, i], observable.start
            before = sums[:, [np.searchsorted(problem.grid, start)]] if start else 0
            spans = (problem.times - start)[:, None] if observable.per_time else 1
            values[:, place] = (sums[:, ends] - before) / spans
        return problem.statistics.of_entries(values.T) if problem.statistics else values.T

    def __call__(self, lanes: Lanes, accuracy: Accuracy) -> np.ndarray:
        solved = self._limit.solve(lanes, self._problem.grid, accuracy)
        with np.errstate(all="ignore"):
            return np.concatenate(list(map(self._read, solved)))


def means(problem: Problem, has_noise: bool, accuracy: Accuracy = ACCURACY) -> np.ndarray:
    """As a reading's value."""
    return Observed(problem, has_noise)(Lanes(np.arange(problem.points)), accuracy)


def check_constraints(problem: Problem) -> None:
    """The solution must spend no time outside any of them."""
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
