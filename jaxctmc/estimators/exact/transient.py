"""Transient FSP: enlarge the projections until the estimated error meets the tolerance.

The error of a mean or a derivative is its difference from a second solve on smaller projections,
plus allowances for lost probability and for rounding.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxctmc import limits
from jaxctmc.checks import check_size
from jaxctmc.estimators.exact.formulas import FSPFormulas, InitialMeasure
from jaxctmc.estimators.exact.propagation import CMESolution, CMESolver, ProjectionSequence
from jaxctmc.estimators.exact.settings import (
    DEFAULT_RTOL,
    MOST_ENLARGEMENTS,
    NEGLIGIBLE_ERROR,
    Exact,
    next_lost_mass,
)
from jaxctmc.estimators.exact.timeline import Timeline
from jaxctmc.estimators.sampling import Estimator
from jaxctmc.estimators.sampling.histograms import Branching, after_time, marginal_of
from jaxctmc.estimators.sampling.precision import Target, blanked, certain_means, lost_entries
from jaxctmc.fsp.balance import ROUNDING
from jaxctmc.fsp.expansion import SET_COST, Budget, TimeStep, TooMuchWork, expand_state_space
from jaxctmc.fsp.size_forecast import size_forecasts
from jaxctmc.fsp.states import TooManyStates
from jaxctmc.fsp.uniformisation import cost_of
from jaxctmc.run.estimates import NORMAL_FREEDOM, Means, RawEstimate
from jaxctmc.run.histogram import SolvedDistribution
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort
from jaxctmc.tasks.method import Answer, Task

# Of what may be lost, for the far tail of a start. Derivatives magnify it.
INITIAL_LOSS_SHARE = 1e-3
# In passes of the distribution: each forward derivative, the adjoint's set-up, and each output's
# adjoint.
DERIVATIVE_PASSES, ADJOINT_PASSES, TARGET_PASSES = 1.4, 2, 3.5
MATRIX_NUMBERS = 8  # For each entry of the step matrix with derivatives, as it is built.


class _PointSolution(NamedTuple):
    """At one point of a sweep."""

    value: np.ndarray  # (time, output, entry)
    error: np.ndarray
    rounding: np.ndarray  # The part of the error that no larger set would take away.
    distributions: list[SolvedDistribution]  # Of a `distribution`, by time.
    lost: float
    most_states: int


class ForecastPolicy(NamedTuple):
    """How far to trust the forecast of the projection's size, which errs on the small side."""

    time_ratio: float
    optimism: float  # How many times it may be over the budget, and a solve still be tried.
    rtol: float = DEFAULT_RTOL  # If no tolerance is given.


class Transient:
    def __init__(self, task: Task, run: Run, formulas: FSPFormulas, policy: ForecastPolicy) -> None:
        self._task, self._run, self._formulas = task, run, formulas
        self._policy = policy
        problem = task.problem
        self._horizon = float(problem.times[-1])
        self._effort = task.effort if task.effort.tolerant else Effort(rtol=policy.rtol)
        forwards = 1 + DERIVATIVE_PASSES * (len(formulas.entries) - 1)
        backwards = ADJOINT_PASSES + TARGET_PASSES * len(problem.times) * len(problem.observables)
        self._adjoint = task.order == 1 and backwards < forwards and not problem.settling
        self._passes = backwards if self._adjoint else forwards
        self._sweeps = 1 if task.question == "distribution" else 2

    def _check_forecast(
        self, timeline: Timeline, initial_measure: InitialMeasure, budget: Budget
    ) -> None:
        """Refuse a solve that is forecast to pass the budget before the rates first change."""
        stretches = timeline.stretches()
        start = initial_measure.likeliest[None]
        for stretch in stretches:
            start = stretch.reset(start) if stretch.reset else start
            if stretch.end > 0:
                break
        horizon = stretch.end if timeline.has_changes else self._horizon
        passes = (1 + self._sweeps * self._passes) * self._task.problem.points
        ratio, optimism, _ = self._policy
        for forecast in size_forecasts(stretch.chain, np.maximum(start[0], 0), horizon, ratio):
            if forecast.states > optimism * budget.states:
                raise TooManyStates(f"more than {budget.states:,} states")
            if forecast.work * passes > optimism * budget.work:
                raise TooMuchWork("too many steps")

    def _charge(self, time_steps: list[TimeStep], budget: Budget) -> None:
        """Charge the budget for the forward and adjoint passes, before they begin."""
        entries = len(time_steps[0].stretch.chain.rates) + 1
        width = self._passes * entries
        if self._adjoint:
            work = sum(
                self._passes * cost_of(g.steps, len(g.projection.states) * entries)
                for g in time_steps
            )
        else:
            work = sum(
                cost_of(time_step.steps, len(time_step.projection.states) * width)
                for time_step in time_steps
            )
            numbers = (
                MATRIX_NUMBERS
                * width
                * max(len(time_step.projection.states) for time_step in time_steps)
            )
            advice = "Name fewer parameters in wrt, or use a method that samples."
            check_size(limits.NUMBER_BYTES * numbers, "The exact solve", advice)
        budget.spend(self._sweeps * (work + SET_COST * len(time_steps)))

    def _solved(
        self, timeline: Timeline, initial_measure: InitialMeasure, lost: float, budget: Budget
    ) -> _PointSolution:
        formulas, problem = self._formulas, self._task.problem
        initial_measure, is_distribution = (
            initial_measure.trimmed(INITIAL_LOSS_SHARE * lost),
            self._sweeps == 1,
        )
        distribution = initial_measure.states, initial_measure.measures[0]
        time_steps = expand_state_space(
            timeline.stretches(), *distribution, self._horizon, formulas.moved, lost, budget
        )
        self._charge(time_steps, budget)
        solutions = [
            CMESolver(
                ProjectionSequence(formulas, initial_measure, time_steps, core),
                budget,
                self._adjoint,
                is_distribution,
            ).solution()
            for core in (False, True)[: self._sweeps]
        ]
        whole, core = solutions[0], solutions[-1]
        rounding = ROUNDING * (1 + sum(time_step.steps for time_step in time_steps))
        scales = self._scales(timeline)
        error = np.abs(whole.values - core.values) + self._unseen(whole, scales)
        noise = rounding * (np.abs(whole.values) + whole.sizes[..., None] / scales)
        value, error, lost = whole.values, error + noise, whole.lost + rounding
        if statistics := problem.statistics:
            error, noise = statistics.bound(value, error), statistics.bound(value, noise)
            value = statistics.of_entries(value)
        distributions = (
            [SolvedDistribution(*whole.distributions[time], lost) for time in problem.times]
            if is_distribution
            else []
        )
        return _PointSolution(
            value,
            error,
            noise,
            distributions,
            lost,
            max(len(time_step.projection.states) for time_step in time_steps),
        )

    def _scales(self, timeline: Timeline) -> np.ndarray:
        """(entry,): what puts each on the log scale."""
        values = [abs(timeline.constants[key]) or 1.0 for key in self._task.problem.wrt]
        return np.array([math.prod(values[i] for i in entry) for entry in self._formulas.entries])

    def _unseen(self, whole: CMESolution, scales: np.ndarray) -> np.ndarray:
        """What the lost probability could add. For a probability, it is a bound.

        A parameter that moves the mean is taken to move the lost probability as its square does.
        """
        is_flat = (whole.ranges == 0) & ~certain_means(self._task.problem).T
        of_means = whole.lost * np.where(is_flat, 1, whole.ranges)
        unseen = 2 * of_means[..., None] / scales * (whole.values != 0)
        unseen[..., 0] = of_means
        unseen[is_flat] = whole.lost  # The observable may vary only beyond the sets.
        return unseen

    @functools.cached_property
    def _target(self) -> Target:
        return Target.of(self._task)

    def _excess(self, found: _PointSolution, point: int) -> float:
        """The largest ratio of an error to what is allowed, of those that could shrink."""
        if self._task.question == "distribution":
            largest = min(distribution.probability.max() for distribution in found.distributions)
            allowed = max(self._effort.atol or 0, (self._effort.rtol or 0) * largest)
            return found.lost / max(allowed, 2 * ROUNDING * found.most_states)
        asked = slice(bool(self._task.order), None)
        parts = found.value, found.error, found.rounding
        value, error, rounding = (part[None, ..., asked] for part in parts)
        scales = self._target.scales
        own_scales = scales[point : point + 1] if len(scales) > 1 else scales
        target = self._target._replace(scales=own_scales)
        allowed = target.allowed(RawEstimate(value, error**2, error), self._effort) / 2
        least = np.maximum(2 * rounding, NEGLIGIBLE_ERROR)
        return float(np.nan_to_num(error / np.maximum(allowed, least)).max())

    def _at(self, point: int, lost: float, budget: Budget) -> tuple[_PointSolution, bool]:
        """Solve at one point of a sweep. Also returns whether the tolerance was met."""
        timeline = Timeline(self._formulas, self._task.problem.constants_at(point), self._run)
        initial_measure = InitialMeasure.of(self._formulas, timeline.start, point)
        if not point:
            self._check_forecast(timeline, initial_measure, budget)
        found = self._solved(timeline, initial_measure, lost, budget)
        for _ in range(MOST_ENLARGEMENTS):
            if (excess := self._excess(found, point)) <= 1:
                break
            lost = next_lost_mass(lost, excess)
            try:
                found = self._solved(timeline, initial_measure, lost, budget)
            except TooManyStates:
                break
        return found, self._excess(found, point) <= 1

    def answer(self, settings: Exact, work: float) -> Answer:
        """Within so much work, in about nanoseconds."""
        task, run = self._task, self._run
        budget = Budget(settings.max_states, work, lambda: run.seconds > task.effort.deadline)
        points = [self._at(i, settings.boundary_mass, budget) for i in range(task.problem.points)]
        found = [at_point for at_point, _ in points]
        details = {
            "states": max(at_point.most_states for at_point in found),
            "boundary_mass": max(at_point.lost for at_point in found),
        }
        notes = []
        if not all(is_precise for _, is_precise in points):
            notes.append(
                "The tolerance was not met on the largest set of states that was tried: the value "
                "may be 0, so give atol=, or it rests on states of very small probability."
            )
        if task.question == "distribution":
            distribution = self._marginals(found[0].distributions)
            return Answer(
                settings.name, distribution, 0, details | Branching()._asdict(), tuple(notes)
            )

        estimate = self._estimate(found)
        estimator = Estimator(settings.name, (), blocked=self._formulas.blocked)
        notes += lost_entries(task, estimator, estimate)
        details |= {"unbiased": True, "degrees_of_freedom": NORMAL_FREEDOM}
        return Answer(settings.name, estimate, 0, details, tuple(notes), means=self._means(found))

    def _marginals(self, distributions: list[SolvedDistribution]) -> SolvedDistribution:
        columns = [self._formulas.species.index(name) for name in self._task.species]
        first, *later = distributions = [
            marginal_of(distribution, columns) for distribution in distributions
        ]
        if not later:
            return first
        states = np.concatenate(
            [
                after_time(distribution.states, place)
                for place, distribution in enumerate(distributions)
            ]
        )
        return SolvedDistribution(
            states,
            np.concatenate([distribution.probability for distribution in distributions]),
            first.lost,
        )

    def _means(self, found: list[_PointSolution]) -> Means | None:
        value = np.array([at_point.value[..., :1] for at_point in found])
        error = np.array([at_point.error[..., :1] for at_point in found])
        return Means.known(value, error) if self._task.order else None

    def _estimate(self, found: list[_PointSolution]) -> RawEstimate:
        asked = slice(bool(self._task.order), None)
        value = np.array([at_point.value[..., asked] for at_point in found])
        error = np.array([at_point.error[..., asked] for at_point in found])
        estimate = RawEstimate(value, error**2, effective_size=np.full(value.shape, np.inf))
        return blanked(self._task, self._formulas.blocked, estimate)
