"""`guided`: martingale control variates (Henderson and Glynn, 2002).

Each reaction's count of firings less the integral of its propensity is a martingale. A pilot fits
the weighted sum of these that best predicts the observable, and that is subtracted from each path.
"""

import dataclasses
import math
from collections.abc import Callable

from jaxctmc.checks import whole
from jaxctmc.estimators.control_variate import fixed_times, stationary
from jaxctmc.estimators.control_variate.martingale import Guided
from jaxctmc.estimators.control_variate.path_statistics import path_statistics_of
from jaxctmc.estimators.fixed_times import SamplingMethod
from jaxctmc.estimators.sampling import Estimator
from jaxctmc.run.run import Run
from jaxctmc.tasks.method import Answer, Obstacle, Task
from jaxctmc.tasks.method import Declined as Declined
from jaxctmc.tasks.problem import DRAWS, FLOWS, MOVING_STARTS, PASSAGES, SPREADS, STARTS

LEAST_PILOT, MOST_PILOT, MOST_PIECES = 16, 2**20, 2**16


class GuidedMethod(SamplingMethod):
    settings = {"guided": Guided}
    serves = (FLOWS, DRAWS, SPREADS, PASSAGES, STARTS, MOVING_STARTS)

    def obstacle(self, task: Task) -> Obstacle | None:
        unserved = (FLOWS, SPREADS) if task.question == "stationary" else ()
        return next((Obstacle(what) for what in unserved if what in task.problem.features), None)

    def adjusted(self, task: Task) -> Task:
        pieces, pilot = task.settings.pieces, task.settings.pilot
        pieces = None if pieces is None else whole(pieces, "pieces", most=MOST_PIECES)
        pilot = None if pilot is None else whole(pilot, "pilot", LEAST_PILOT, MOST_PILOT)
        return dataclasses.replace(task, settings=Guided(pieces, pilot))

    def identity(self, task: Task) -> tuple:
        return task.name, task.settings.pieces, task.settings.pilot

    def setup(self, task: Task) -> float:
        problem = task.problem
        is_small = problem.points == 1 and len(problem.model.channels) <= fixed_times.FEW_REACTIONS
        is_forecast = not (problem.statistics or problem.has_passages)
        if task.question == "sensitivity" and is_small and is_forecast:  # Any other compiles too.
            return 0 if fixed_times.is_affordable(path_statistics_of(problem)) else math.inf
        return fixed_times.setup_jumps(problem)

    def attempts(self, task: Task, run: Run) -> Callable[[float], Answer]:
        attempt = stationary.attempt if task.question == "stationary" else fixed_times.attempt
        return lambda jumps: attempt(task, run, jumps).because("the job repays a control variate")

    def answer(self, task: Task, run: Run) -> Answer:
        if task.question == "stationary":
            return stationary.guided_steady(task, run)
        return super().answer(task, run)

    def build(self, task: Task, run: Run) -> Estimator:
        estimator = fixed_times.piloted(task, run)
        if task.is_automatic:
            return estimator
        return estimator._replace(name=task.name, details={"pieces": 0, **estimator.details})


METHOD = GuidedMethod()
