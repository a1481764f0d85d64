"""Paths, means and gradients from the solved equations."""

import dataclasses

import numpy as np

from jaxctmc.algorithms.common.limit import Lanes, Limit, Solved
from jaxctmc.algorithms.common.trajectories import Drawn
from jaxctmc.algorithms.problem import Problem
from jaxctmc.execution.summaries import Moments
from jaxctmc.network.observables import Observable
from jaxctmc.network.statistics import Statistics
from jaxctmc.statespace.limit.equations import Equations, Order
from jaxctmc.statespace.limit.solver import Accuracy
from jaxctmc.symbolic.expression import Expr, sym

ACCURACY = Accuracy(tolerance=1e-9, most_steps=2_000_000)
STEP = 1e-5  # Of a parameter, for centred differences. They then err by about 1e-8.
# A constant of 0 has no scale, so its step shrinks until the slope stands still.
STEPS_FROM_ZERO, SETTLED = 10.0 ** -np.arange(2, 25, 2), 1e-4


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


class _Observed:
    """A problem's outputs, as (lane, time, output)."""

    def __init__(self, problem: Problem, has_noise: bool) -> None:
        if problem.statistics:
            problem = _with_covariances(problem, problem.statistics)
        self._problem, self._has_noise = problem, has_noise
        self._integrated = [o for o in problem.observables if o.start is not None]
        self._limit = Limit(
            problem,
            Order.COVARIANCES if has_noise else Order.MEANS,
            lambda equations: [self._formula(equations, o) for o in self._integrated],
        )
        equations = self._limit.equations
        self._tape = equations.tape([self._formula(equations, o) for o in problem.observables])

    def _formula(self, equations: Equations, observable: Observable) -> Expr:
        formula = observable.expression
        if observable.partner is not None:
            return equations.covariance(formula, observable.partner)
        return formula + equations.curvature(formula) if self._has_noise else formula

    def _read(self, solved: Solved) -> np.ndarray:
        problem, solution = self._problem, solved.solution
        ends = np.searchsorted(problem.grid, problem.times)
        tape = self._tape.bound(solved.constants, solved.lanes)
        values = tape(solution.inputs[:, ends], problem.times[:, None])
        places = [i for i, o in enumerate(problem.observables) if o.start is not None]
        for place, observable, sums in zip(places, self._integrated, solution.sums, strict=False):
            before = (
                sums[np.searchsorted(problem.grid, observable.start)] if observable.start else 0
            )
            spans = (problem.times - observable.start)[:, None] if observable.per_time else 1
            values[place] = (sums[ends] - before) / spans
        if problem.statistics:
            return problem.statistics.of_entries(values.T[..., None])[..., 0]
        return values.T

    def __call__(self, lanes: Lanes) -> np.ndarray:
        solved = self._limit.solve(lanes, self._problem.grid, ACCURACY)
        return np.concatenate(list(map(self._read, solved)))

    def differences(self, steps: np.ndarray, is_centred: bool) -> np.ndarray:
        """By each constant that has a step in (point, parameter), in that order."""
        points, entries = np.nonzero(steps)
        sizes = steps[points, entries]
        sides = np.array([0.5, -0.5] if is_centred else [1.0, 0.0])
        shifts = {
            key: np.outer(np.where(entries == entry, sizes, 0), sides).ravel()
            for entry, key in enumerate(self._problem.wrt)
        }
        values = self(Lanes(np.repeat(points, len(sides)), shifts))
        return (values[::2] - values[1::2]) / sizes[:, None, None]


def means(problem: Problem, has_noise: bool) -> np.ndarray:
    """As a reading's value."""
    return _Observed(problem, has_noise)(Lanes(np.arange(problem.points)))[..., None]


def _slope_at_zero(observed: _Observed, place: np.ndarray) -> np.ndarray:
    """NaN where it never stands still."""
    slope = observed.differences(place * STEPS_FROM_ZERO[0], is_centred=False)[0]
    found = np.full_like(slope, np.nan)
    for step in STEPS_FROM_ZERO[1:]:
        before, slope = slope, observed.differences(place * step, is_centred=False)[0]
        # A step that is lost in rounding gives 0, which proves nothing unless all steps do.
        is_lost = (slope == 0) & (step < STEPS_FROM_ZERO[1])
        stands = (np.abs(slope - before) <= SETTLED * np.abs(slope)) & ~is_lost
        found = np.where(np.isnan(found) & stands, slope, found)
        if not np.isnan(found).any():
            break
    return found


def gradients(problem: Problem, has_noise: bool) -> np.ndarray:
    """By differences, which also serve the times of events and initial counts."""
    observed = _Observed(problem, has_noise)
    values = problem.wrt_values
    slopes = np.zeros((*values.shape, len(problem.times), len(problem.labels)))
    if values.any():
        slopes[values != 0] = observed.differences(STEP * np.abs(values), is_centred=True)
    for point, entry in np.argwhere(values == 0):
        place = np.zeros(values.shape)
        place[point, entry] = 1
        slopes[point, entry] = _slope_at_zero(observed, place)
    return np.moveaxis(slopes, 1, -1)


def trajectories(problem: Problem, has_noise: bool) -> Drawn:
    model = problem.model
    shown = [*map(sym, model.species), *(model.meanings[name] for name in model.derived)]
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
