"""`guided`: martingale control variates (Henderson and Glynn, 2002).

Each reaction's count of firings less the integral of its propensity is a martingale. A pilot fits
the weighted sum of these that best predicts the observable, and that is subtracted from each path.
"""

import dataclasses
from collections.abc import Sequence

from jaxctmc.checks import whole
from jaxctmc.estimators.control_variate import fixed_times, stationary
from jaxctmc.estimators.control_variate.martingale import Guided
from jaxctmc.estimators.control_variate.path_statistics import path_statistics_of
from jaxctmc.estimators.fixed_times import SamplingMethod
from jaxctmc.estimators.sampling import Estimator
from jaxctmc.estimators.sampling.stepper_choice import is_large
from jaxctmc.run.run import Run
from jaxctmc.tasks.method import Answer, Candidate, Obstacle, Offer, Task
from jaxctmc.tasks.problem import FLOWS

LEAST_PILOT, MOST_PILOT, MOST_PIECES = 16, 2**20, 2**16


class GuidedMethod(SamplingMethod):
    settings = {"guided": Guided}
    serves = (FLOWS,)

    def obstacle(self, task: Task) -> Obstacle | None:
        is_steady = task.question == "stationary"
        return Obstacle(FLOWS) if is_steady and FLOWS in task.problem.features else None

    def adjusted(self, task: Task) -> Task:
        pieces, pilot = task.settings.pieces, task.settings.pilot
        pieces = None if pieces is None else whole(pieces, "pieces", most=MOST_PIECES)
        pilot = None if pilot is None else whole(pilot, "pilot", LEAST_PILOT, MOST_PILOT)
        return dataclasses.replace(task, settings=Guided(pieces, pilot))

    def identity(self, task: Task) -> tuple:
        return task.name, task.settings.pieces, task.settings.pilot

    def offers(self, task: Task) -> Sequence[Offer]:
        problem = task.problem
        if task.question != "sensitivity" or problem.reduction or is_large(problem):
            return ()
        if problem.points > 1 or len(problem.model.channels) > fixed_times.FEW_REACTIONS:
            return [Offer("guided", forecasts_from=fixed_times.setup_jumps(task.problem))]
        is_affordable = fixed_times.is_affordable(path_statistics_of(problem))
        return [Offer("guided", forecasts_from=0)] if is_affordable else ()

    def rival(self, task: Task, run: Run) -> Candidate | None:
        if task.problem.reduction or is_large(task.problem) or self.obstacle(task):
            return None
        if task.question == "stationary" and (task.effort.tolerant or task.effort.seconds):
            return stationary.GuidedSteady(task, run)
        return fixed_times.GuidedMean(task, run) if task.question == "expectation" else None

    def answer(self, task: Task, run: Run) -> Answer:
        if task.question == "stationary":
            return stationary.guided_steady(task, run)
        return super().answer(task, run)

    def contender(self, task: Task, run: Run) -> Estimator:
        return fixed_times.piloted(task, run)

    def build(self, task: Task, run: Run) -> Estimator:
        estimator = fixed_times.piloted(task, run, is_named=True)
        return estimator._replace(name=task.name, details={"pieces": 0, **estimator.details})


METHOD = GuidedMethod()
