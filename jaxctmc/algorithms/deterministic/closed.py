"""Where all rates are linear, the equations of means and covariances are closed, and so exact."""

import dataclasses

import numpy as np

from jaxctmc.algorithms.common.smoothness import blocked_parameters
from jaxctmc.algorithms.method import Answer, Rival, Task
from jaxctmc.algorithms.problem import Problem
from jaxctmc.errors import SimulationError
from jaxctmc.execution.readings import NORMAL_FREEDOM, Means, Reading
from jaxctmc.symbolic.calculus import is_linear
from jaxctmc.symbolic.draws import Draw, draws_in
from jaxctmc.symbolic.expression import Expr, symbols_of

COUNT_LAWS = ("poisson", "bernoulli", "binomial", "geometric", "negbinomial")
TOLERANCES = 1e-8, 1e-10  # The gap between their answers bounds the error of the second.
LEAST_AMOUNT, MOST_STEPS = 1e-24, 50_000  # Far less than a molecule may grow to carry the answer.
REASON = "auto chose {}: samples would show too little, and for linear rates it is exact."


def _is_plain_count(formula: Expr, variables: frozenset[str]) -> bool:
    """Whether it is fixed, or one draw of a count that reads no variable."""
    draws = draws_in([formula])
    is_plain = not draws or (draws == [formula] and Draw.of(formula).law in COUNT_LAWS)
    return is_plain and formula.symbols.isdisjoint(variables)


def is_closed(problem: Problem) -> bool:
    model, counts, statistics = problem.model, problem.counts, problem.statistics
    products = {pair.product for pair in statistics.pairs} if statistics else set()
    observed = [f for i, f in enumerate(problem.expressions) if i not in products]
    assigned = [pair for trigger in model.triggers for pair in trigger.assignments]
    linear = [*(c.propensity for c in model.channels), *observed]
    linear += [value for name, value in assigned if name in counts]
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


def _solved(task: Task, tolerance: float) -> np.ndarray:
    """The mean, and then any derivatives."""
    from jaxctmc.algorithms.deterministic import answers, gradients
    from jaxctmc.statespace.limit.solver import Accuracy

    problem, accuracy = task.problem, Accuracy(tolerance, MOST_STEPS, LEAST_AMOUNT)
    has_noise = bool(problem.statistics)
    value = answers.means(problem, has_noise, accuracy)
    if not task.order:
        return value
    slopes, _ = gradients.gradients(problem, has_noise, value[..., 0], accuracy)
    return np.concatenate([value, slopes], -1)


@dataclasses.dataclass
class ClosedMoments(Rival):
    task: Task  # As `ode` or `lna` would take it.
    has_tried: bool = False

    is_solver = only_if_rare = True

    def within(self, jumps: float) -> Answer | None:
        from jaxctmc.algorithms.deterministic.validity import obstacle_to_noise

        task, has_tried, self.has_tried = self.task, self.has_tried, True
        if has_tried or not is_closed(task.problem):
            return None
        if task.problem.statistics and obstacle_to_noise(task.problem):
            return None
        try:
            rough, value = (_solved(task, tolerance) for tolerance in TOLERANCES)
        except SimulationError:
            return None
        if not np.isfinite(error := np.abs(value - rough) + TOLERANCES[0] * np.abs(value)).all():
            return None
        asked = np.s_[..., task.order :]
        reading = Reading(value[asked], error[asked] ** 2, np.full_like(value[asked], np.inf))
        details = {"unbiased": True, "degrees_of_freedom": NORMAL_FREEDOM}
        means = Means.known(value[..., :1], error[..., :1]) if task.order else None
        return Answer(
            task.name, reading, 0, {**details, "reason": REASON.format(task.name)}, means=means
        )
