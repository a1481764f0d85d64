"""`ode` and `lna`: the rate equations, and the linear noise approximation around them."""

import dataclasses

import numpy as np

from jaxctmc.algorithms.common.trajectories import Drawn
from jaxctmc.algorithms.deterministic.closed import ClosedMoments
from jaxctmc.algorithms.method import Answer, Method, Obstacle, Rival, Task
from jaxctmc.algorithms.problem import DELAYS, FEATURES, SPREADS
from jaxctmc.execution.progress import SOLVING
from jaxctmc.execution.readings import Means, Reading
from jaxctmc.execution.run import Run
from jaxctmc.symbolic.draws import Draw, draws_in


class Deterministic(Method):
    """Its solvers are slow to import, and `auto` asks every method for its offers."""

    serves = (*FEATURES, SPREADS)
    follows_every_jump = False
    phase = SOLVING

    def obstacle(self, task: Task) -> Obstacle | None:
        from jaxctmc.algorithms.deterministic.validity import obstacle_to_noise

        problem, model = task.problem, task.problem.model
        if any(channel.delay for channel in model.channels):
            return Obstacle(DELAYS)
        if any(Draw.of(node).bounds for node in draws_in(model.random_formulas)):
            return Obstacle("draws from a truncated law")
        for observable in problem.observables:
            if observable.is_probability and observable.expression.symbols & model.changing:
                return Obstacle("a probability")
        if task.name == "lna":
            return obstacle_to_noise(problem)
        return Obstacle(SPREADS) if SPREADS in problem.features else None

    def rival(self, task: Task, run: Run) -> Rival | None:
        own = dataclasses.replace(task, name="lna" if task.problem.statistics else "ode")
        is_served = task.question in ("expectation", "sensitivity") and not task.problem.reduction
        return ClosedMoments(own) if is_served and not task.asks_for_samples else None

    def answer(self, task: Task, run: Run) -> Answer:
        from jaxctmc.algorithms.deterministic import answers, gradients, validity

        problem, has_noise = task.problem, task.name == "lna"
        content: Drawn | Reading
        notes: list[str] = []
        means = None
        answers.check_constraints(problem)
        if task.question == "simulate":
            content = answers.trajectories(problem, has_noise)
        else:
            value = answers.means(problem, has_noise)
            if task.order:
                means = Means.known(value, np.nan)
                value, notes = gradients.gradients(problem, has_noise, value[..., 0])
            content = Reading(value, np.full_like(value, np.nan), np.zeros_like(value))
        details = {"approximate": True, "unbiased": False, "deterministic": True}
        notes += validity.doubts_about(task)
        return Answer(task.name, content, 0, details, tuple(notes), means=means)


METHOD = Deterministic()
