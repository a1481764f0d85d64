"""`ode` and `lna`: the reaction rate equations, and the linear noise approximation (van Kampen).

Where all propensities are linear, the equations of the means and covariances are closed, and so
exact. `auto` then takes them where samples would show too little.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from jaxctmc.errors import SimulationError
from jaxctmc.estimators.sampling.score import blocked_parameters
from jaxctmc.estimators.sampling.trajectories import Drawn
from jaxctmc.run.estimates import NORMAL_FREEDOM, Means, RawEstimate
from jaxctmc.run.progress import SOLVING
from jaxctmc.run.run import Run
from jaxctmc.run.starts import FromDistribution, FromSample, Starts
from jaxctmc.ssa.streams import derive
from jaxctmc.symbolic.calculus import is_linear
from jaxctmc.symbolic.draws import Draw, draws_in
from jaxctmc.symbolic.expression import Expr, symbols_of
from jaxctmc.tasks.method import DEFAULT_PATHS, Answer, Declined, Method, Obstacle, Task
from jaxctmc.tasks.problem import (
    DELAYS,
    FEATURES,
    MOVING_STARTS,
    PENDING_STARTS,
    SPREADS,
    STARTS,
    Problem,
)

STREAM = "initial moments"
COUNT_DISTRIBUTIONS = ("poisson", "bernoulli", "binomial", "geometric", "negbinomial")
TOLERANCES = 1e-8, 1e-10  # The gap between their answers bounds the error of the second.
LEAST_AMOUNT, MOST_STEPS = 1e-24, 50_000  # Far less than a molecule may grow to carry the answer.


def _is_plain_count(formula: Expr, variables: frozenset[str]) -> bool:
    """Whether it is fixed, or one draw of a count that reads no variable."""
    draws = draws_in([formula])
    is_count = draws == [formula] and Draw.of(formula).distribution in COUNT_DISTRIBUTIONS
    return (is_count or not draws) and formula.symbols.isdisjoint(variables)


def is_closed(problem: Problem) -> bool:
    """True if the moment equations of the problem are closed, and so exact."""
    model, counts, statistics = problem.model, problem.counts, problem.statistics
    products = {pair.product for pair in statistics.pairs} if statistics else set()
    observed = [f for i, f in enumerate(problem.expressions) if i not in products]
    assigned = [pair for trigger in model.triggers for pair in trigger.assignments]
    linear = [*(c.propensity for c in model.channels), *observed]
    # The check that a count is whole has no derivative, so it would make any formula look linear.
    linear += [e.args[0] if e.op == "whole" else e for name, e in assigned if name in counts]
    free = [*model.flows.values(), *model.dynamic.values(), *(t.condition for t in model.triggers)]
    free += [value for name, value in assigned if name not in counts]
    drawn = [*model.assigned.values(), *(c.burst for c in model.channels if c.burst)]
    return (
        not (model.has_delays or any(trigger.priority for trigger in model.triggers))
        and not draws_in([*linear, *free])
        and counts.isdisjoint(symbols_of(free))
        and all(_is_plain_count(formula, frozenset(model.variables)) for formula in drawn)
        and all(is_linear(formula, counts) for formula in linear)
        and not blocked_parameters(problem, problem.system())
    )


def _solved(task: Task, tolerance: float, starts: Sequence[Starts]) -> np.ndarray:
    """The mean, and then any derivatives."""
    from jaxctmc.estimators.deterministic import moments
    from jaxctmc.ode.solver import ODEAccuracy

    problem = dataclasses.replace(task.problem, starts=tuple(starts))
    accuracy = ODEAccuracy(tolerance, MOST_STEPS, LEAST_AMOUNT)
    has_noise = bool(problem.statistics)
    value = moments.means(problem, has_noise, accuracy)
    if not task.order:
        return value
    derivatives, _ = moments.gradients(problem, has_noise, value[..., 0], accuracy)
    return np.concatenate([value, derivatives], -1)


def _with_lost_probability(start: FromDistribution) -> FromDistribution:
    """With what its projection lost put just beyond all its states, to show the error from that."""
    states = np.vstack([start.states, start.states.max(0) + 1])
    return FromDistribution(start.variables, states, np.append(start.probability, start.lost))


def _closed_moments(task: Task) -> Answer:
    starts = [start for start in task.problem.starts if isinstance(start, FromDistribution)]
    if len(starts) < len(task.problem.starts):
        raise Declined("of no use, since the start was itself sampled")
    if not is_closed(task.problem):
        raise Declined("of no use, since the moment equations are not closed")
    try:
        rough = _solved(task, TOLERANCES[0], list(map(_with_lost_probability, starts)))
        value = _solved(task, TOLERANCES[1], starts)
    except SimulationError:
        raise Declined("unknown, since its equations failed") from None
    if not np.isfinite(error := np.abs(value - rough) + TOLERANCES[0] * np.abs(value)).all():
        raise Declined("unknown, since its solution is not finite")
    asked = np.s_[..., task.order :]
    estimate = RawEstimate(value[asked], error[asked] ** 2, np.full_like(value[asked], np.inf))
    details = {"unbiased": True, "degrees_of_freedom": NORMAL_FREEDOM}
    means = Means.known(value[..., :1], error[..., :1]) if task.order else None
    answer = Answer(task.name, estimate, 0, details, means=means)
    return answer.because("samples would show too little, and for linear rates it is exact")


def _listed(start: Starts, count: int, run: Run) -> Starts:
    """The start itself if it lists its states, or else a sample of so many."""
    if isinstance(start, FromDistribution | FromSample):
        return start
    run.note(f"The equations start from the moments of {count:,} sampled states, with their noise.")
    states = run.here(functools.partial(start.draw, derive(run.seed, STREAM), 0, count))
    return FromSample(start.variables, states, np.arange(count)[:, None])


class Deterministic(Method):
    """Its solvers are imported late: they load slowly, and `auto` seldom needs them."""

    serves = (*FEATURES, SPREADS, STARTS, MOVING_STARTS)
    follows_every_jump = False
    phase = SOLVING

    def obstacle(self, task: Task) -> Obstacle | None:
        from jaxctmc.estimators.deterministic.validity import obstacle_to_noise

        problem, model = task.problem, task.problem.model
        if any(channel.delay for channel in model.channels):
            return Obstacle(DELAYS)
        if problem.starts_under_way:
            return Obstacle(PENDING_STARTS)
        if any(Draw.of(node).bounds for node in draws_in(model.random_formulas)):
            return Obstacle("draws from a truncated law")
        for observable in problem.observables:
            if observable.is_probability and observable.expression.symbols & model.changing:
                return Obstacle("a probability")
        if task.name == "lna":
            return obstacle_to_noise(problem)
        return Obstacle(SPREADS) if SPREADS in problem.features else None

    def attempts(self, task: Task, run: Run) -> Callable[[float], Answer]:
        return lambda jumps: _closed_moments(task)

    def answer(self, task: Task, run: Run) -> Answer:
        from jaxctmc.estimators.deterministic import moments, validity

        count = max(task.effort.paths or 0, DEFAULT_PATHS)
        starts = tuple(_listed(start, count, run) for start in task.problem.starts)
        problem, has_noise = dataclasses.replace(task.problem, starts=starts), task.name == "lna"
        content: Drawn | RawEstimate
        notes: list[str] = []
        means = None
        moments.check_constraints(problem)
        if task.question == "simulate":
            content = moments.trajectories(problem, has_noise)
        else:
            value = moments.means(problem, has_noise)
            if task.order:
                means = Means.known(value, np.nan)
                value, notes = moments.gradients(problem, has_noise, value[..., 0])
            content = RawEstimate(value, np.full_like(value, np.nan), np.zeros_like(value))
        details = {"approximate": True, "unbiased": False, "deterministic": True}
        notes += validity.warnings_about(dataclasses.replace(task, problem=problem))
        return Answer(task.name, content, 0, details, tuple(notes), means=means)


METHOD = Deterministic()
