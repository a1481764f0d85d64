"""Transient FSP: enlarge the projections until the estimated error meets the tolerance.

The error of a mean or a derivative is its difference from a second, coarser solve, plus allowances
for lost probability and for rounding.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from jaxctmc import limits
from jaxctmc.checks import check_size
from jaxctmc.estimators.exact.formulas import FSPFormulas, InitialMeasure
from jaxctmc.estimators.exact.propagation import CMESolution, CMESolver
from jaxctmc.estimators.exact.settings import (
    DEFAULT_RTOL,
    MOST_ENLARGEMENTS,
    NEGLIGIBLE_ERROR,
    Exact,
    next_lost_mass,
)
from jaxctmc.estimators.sampling import Estimator
from jaxctmc.estimators.sampling.histograms import Branching, after_time, marginal_of
from jaxctmc.estimators.sampling.precision import Target, blanked, certain_means, lost_entries
from jaxctmc.fsp.absorption import ROUNDING
from jaxctmc.fsp.expansion import (
    CORE_LOSS_RATIO,
    SET_COST,
    TimeStep,
    Tolerances,
    expand_state_space,
)
from jaxctmc.fsp.jets import VALUES
from jaxctmc.fsp.series import BLOCK_PRODUCTS
from jaxctmc.fsp.size_forecast import size_forecasts
from jaxctmc.fsp.states import Budget, TooManyStates, TooMuchWork
from jaxctmc.fsp.timeline import Timeline
from jaxctmc.fsp.uniformisation import COMPILED_SHARE, ENTRY_COST
from jaxctmc.run.estimates import NORMAL_FREEDOM, Means, RawEstimate
from jaxctmc.run.histogram import SolvedDistribution
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort
from jaxctmc.tasks.method import Answer, Task

# Of what may be lost, for the far tail of a start. Derivatives magnify it.
INITIAL_LOSS_SHARE = 1e-3
# In passes of the distribution: each forward derivative, the adjoint's set-up, and each output's
# adjoint.
DERIVATIVE_PASSES, ADJOINT_PASSES, TARGET_PASSES = 1.0, 1, 5
MATRIX_NUMBERS = 8  # For each entry of the step matrix with derivatives, as it is built.
# The error of stepping through time, as a share of the relative tolerance, and at most.
TIME_ERROR_SHARE, MOST_TIME_ERROR = 0.25, 1e-4
# On the gap between two solves. The errors of long steps vary in sign, and may cancel in either.
STEP_ERROR_MARGIN = 4
ERROR_CUT_A_HALVING, MOST_HALVINGS = 16, 4  # By methods of order 4; and in one enlargement.
# A solve of more work, in about nanoseconds, has no coarser twin if truncation is its only error.
# A parameter is then taken to move the lost probability as this power of it, and otherwise as its
# square.
UNCHECKED_WORK, UNCHECKED_ELASTICITY = 2e9, 50


class _PointSolution(NamedTuple):
    """At one point of a sweep."""

    value: np.ndarray  # (time, output, entry)
    error: np.ndarray
    rounding: np.ndarray  # The part of the error that no larger set would take away.
    distributions: list[SolvedDistribution]  # Of a `distribution`, by time.
    lost: float
    most_states: int
    least_lost: float  # By rounding.
    of_steps: Any  # The part of `error`, or of `lost`, that is due to substeps or a quadrature.


class ForecastPolicy(NamedTuple):
    """How far to trust the forecast of the projection's size, which errs on the small side."""

    time_ratio: float
    optimism: float  # How many times it may be over the budget, and a solve still be tried.
    rtol: float = DEFAULT_RTOL  # If no tolerance is given.


def _total_variation(whole: CMESolution, coarse: CMESolution) -> float:
    """The largest over the times."""
    pairs = zip(whole.distributions, coarse.distributions, strict=True)
    gaps = (
        np.abs(own - VALUES.summed(other[None], cells.find(its.states), len(cells))).sum()
        for (cells, own), (its, other) in pairs
    )
    return float(max(gaps, default=0))


class Transient:
    def __init__(self, task: Task, run: Run, formulas: FSPFormulas, policy: ForecastPolicy) -> None:
        self._task, self._run, self._formulas = task, run, formulas
        self._policy = policy
        problem = task.problem
        self._horizon = float(problem.times[-1])
        self._effort = task.effort if task.effort.tolerant else Effort(rtol=policy.rtol)
        self._forwards = 1 + DERIVATIVE_PASSES * (len(formulas.jets) - 1)
        backwards = ADJOINT_PASSES + TARGET_PASSES * len(problem.times) * len(problem.observables)
        self._backwards = backwards if task.order == 1 else math.inf
        self._is_distribution = task.question == "distribution"

    def _check_forecast(self, timeline: Timeline, start: InitialMeasure, budget: Budget) -> None:
        """Refuse a solve that is forecast to pass the budget before the rates first change."""
        state = start.likeliest
        for stretch in timeline.stretches(np.array([self._horizon])):
            if stretch.reset:
                outcomes = stretch.reset(state[None])
                chances = outcomes.probabilities(VALUES, stretch.chain.constants)
                state = np.maximum(outcomes.states[np.argmax(chances)], 0)
            if stretch.end > 0:
                break
        if stretch.chain.events:  # They may keep the counts far below the rate equations'.
            return
        chain = stretch.chain.with_constants(stretch.smooth(0.0) if stretch.smooth else {})
        passes = (1 + min(self._forwards, self._backwards)) * self._task.problem.points
        ratio, optimism, _ = self._policy
        for forecast in size_forecasts(chain.drift(state), state, stretch.end, ratio):
            if forecast.states > optimism * budget.states:
                raise TooManyStates(f"more than {budget.states:,} states")
            if forecast.work * passes > optimism * budget.work:
                raise TooMuchWork("too many steps")

    def _passes(self, time_steps: list[TimeStep]) -> tuple[bool, float]:
        """Whether to take the adjoint, and the work of one solve."""
        work = sum(step.work for step in time_steps)
        plain = sum(step.work / (COMPILED_SHARE if step.is_compiled else 1) for step in time_steps)
        forwards = self._forwards * (plain if self._task.order else work)
        # Its checkpoints have a number for each state in each block of products.
        entries = 1 + len(time_steps[0].stretch.chain.rates)
        kept = limits.NUMBER_BYTES * plain / ENTRY_COST / entries / BLOCK_PRODUCTS
        has_substeps = any(step.scheme.substeps for step in time_steps)
        if self._backwards * work < forwards and kept < limits.OUTPUT_BYTES and not has_substeps:
            return True, self._backwards * work
        states = max(len(step.projection.states) for step in time_steps)
        numbers = MATRIX_NUMBERS * self._forwards * entries * states
        advice = "Name fewer parameters in wrt, or use a method that samples."
        check_size(limits.NUMBER_BYTES * numbers, "The exact solve", advice)
        return False, forwards

    def _solved(self, point: int, lost: float, refinement: int, budget: Budget) -> _PointSolution:
        formulas, problem = self._formulas, self._task.problem
        timeline = formulas.timeline(point, lost, refinement)
        start = formulas.initial_measure(timeline, point).trimmed(INITIAL_LOSS_SHARE * lost)
        in_time = min(TIME_ERROR_SHARE * (self._effort.rtol or self._policy.rtol), MOST_TIME_ERROR)
        time_steps = expand_state_space(
            timeline.stretches(problem.grid),
            start.cells,
            start.measures[0],
            self._horizon,
            formulas.moved,
            Tolerances(lost, in_time),
            budget,
        )
        time_steps = [
            step._replace(
                scheme=step.scheme.refined(refinement),
                work=step.work * 2 ** (refinement * bool(step.scheme.substeps)),
            )
            for step in time_steps
        ]
        adjoint, work = self._passes(time_steps)
        is_discretised = formulas.subsystem.has_quadrature or any(
            s.scheme.substeps for s in time_steps
        )
        is_small = work < UNCHECKED_WORK or (
            self._task.order and not problem.wrt_values[point].all()
        )
        is_checked = is_discretised or (is_small and not self._is_distribution)
        budget.spend((1 + is_checked) * (work + SET_COST * len(time_steps)))
        solutions = [
            CMESolver(formulas, start, time_steps, budget, adjoint, is_coarse).solution()
            for is_coarse in (False, True)[: 1 + is_checked]
        ]
        whole, coarse = solutions[0], solutions[-1]
        rounding, scales = whole.rounding + ROUNDING, self._scales(timeline)
        elasticity = 2 if is_checked else UNCHECKED_ELASTICITY
        orders = np.array(list(map(len, formulas.jets.entries)))
        change, unseen = (
            np.abs(whole.values - coarse.values),
            self._unseen(whole, elasticity**orders / scales),
        )
        of_steps = np.maximum(change - CORE_LOSS_RATIO * unseen, 0)
        more = (STEP_ERROR_MARGIN - 1) * is_discretised * of_steps
        error, of_steps = change + more + unseen, of_steps + more
        noise = rounding * (np.abs(whole.values) + whole.sizes[..., None] / scales)
        value, error, lost = whole.values, error + noise, whole.lost + rounding
        if statistics := problem.statistics:
            error, noise = statistics.bound(value, error), statistics.bound(value, noise)
            of_steps = statistics.bound(value, of_steps)
            value = statistics.of_entries(value)
        variation = _total_variation(whole, coarse)
        lost, of_steps = (
            lost + variation,
            max(variation - CORE_LOSS_RATIO * lost, 0) if self._is_distribution else of_steps,
        )
        columns = [timeline.chain.species.index(name) for name in self._task.species]
        distributions = [
            marginal_of(SolvedDistribution(cells.states, own, lost), columns)
            for cells, own in whole.distributions
        ]
        states = max(len(step.projection.states) for step in time_steps)
        least = 2 * max(rounding, ROUNDING * states)
        return _PointSolution(
            value, error, noise, distributions, lost, states, least, of_steps * is_discretised
        )

    def _scales(self, timeline: Timeline) -> np.ndarray:
        """(entry,): what puts each on the log scale."""
        values = [abs(timeline.constants[key]) or 1.0 for key in self._task.problem.wrt]
        return np.array([math.prod(values[i] for i in e) for e in self._formulas.jets.entries])

    def _unseen(self, whole: CMESolution, factors: np.ndarray) -> np.ndarray:
        """What the lost probability could add. For a probability, it is a bound.

        `factors` lead from what it adds to a mean to what it adds to each derivative.
        """
        is_flat = (whole.ranges == 0) & ~certain_means(self._task.problem).T
        of_means = whole.lost * np.where(is_flat, 1, whole.ranges)
        unseen = of_means[..., None] * factors * (whole.values != 0)
        unseen[..., 0] = of_means
        unseen[is_flat] = whole.lost  # The observable may vary only beyond the sets.
        return unseen

    @functools.cached_property
    def _target(self) -> Target:
        return Target.of(self._task)

    def _excess(self, found: _PointSolution, point: int) -> float:
        """The largest ratio of an error to what is allowed, of those that could shrink."""
        if self._is_distribution:
            largest = min(distribution.probability.max() for distribution in found.distributions)
            allowed = max(self._effort.atol or 0, (self._effort.rtol or 0) * largest)
            return found.lost / max(allowed, found.least_lost)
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
        if not point:
            timeline = self._formulas.timeline(point, lost)
            self._check_forecast(timeline, self._formulas.initial_measure(timeline, point), budget)
        found, refinement = self._solved(point, lost, 0, budget), 0
        for _ in range(MOST_ENLARGEMENTS):
            if (excess := self._excess(found, point)) <= 1:
                break
            lost = next_lost_mass(lost, excess)
            of_steps = self._excess(
                found._replace(error=found.of_steps + 0 * found.error, lost=np.max(found.of_steps)),
                point,
            )
            refinement += int(
                np.clip(
                    np.ceil(np.log(2 * of_steps) / math.log(ERROR_CUT_A_HALVING)), 0, MOST_HALVINGS
                )
            )
            try:
                found = self._solved(point, lost, refinement, budget)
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
                "The tolerance was not met on the largest set of states and the finest steps that "
                "were tried. If the value may be 0, give atol=."
            )
        if self._is_distribution:
            distribution = _by_time(found[0].distributions)
            return Answer(
                settings.name, distribution, 0, details | Branching()._asdict(), tuple(notes)
            )

        estimate = self._estimate(found)
        estimator = Estimator(settings.name, (), blocked=self._formulas.blocked)
        notes += lost_entries(task, estimator, estimate)
        details |= {"unbiased": True, "degrees_of_freedom": NORMAL_FREEDOM}
        return Answer(settings.name, estimate, 0, details, tuple(notes), means=self._means(found))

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


def _by_time(distributions: list[SolvedDistribution]) -> SolvedDistribution:
    """At several times, a state begins with the place of its time."""
    if len(distributions) == 1:
        return distributions[0]
    states = [after_time(own.states, place) for place, own in enumerate(distributions)]
    probability = np.concatenate([own.probability for own in distributions])
    return SolvedDistribution(np.concatenate(states), probability, distributions[0].lost)
