"""Steady states by time averages on independent chains (Hashemi et al., 2016, III A and IV).

Chains are independent, so their spread is an honest error whatever the correlation within
one. What remains to be shown is that they have forgotten their start.
"""

import dataclasses

from jaxctmc.estimators.batch_means import stationary_starts
from jaxctmc.estimators.batch_means.batches import RATIOS, BatchMeans
from jaxctmc.estimators.batch_means.simulation import simulate_steady
from jaxctmc.estimators.sampling.score import require_parameters
from jaxctmc.run.run import Run
from jaxctmc.ssa.rssa import REJECTION
from jaxctmc.tasks import dispatch
from jaxctmc.tasks.method import Answer, Method, Obstacle, Task
from jaxctmc.tasks.problem import DRAWS, FLOWS, PATH_PRODUCTS, SPREADS


class BatchMeansMethod(Method):
    settings = dict.fromkeys(("batch-means", REJECTION.name, *RATIOS), BatchMeans)
    serves_reductions = True
    serves = (FLOWS, DRAWS, SPREADS, PATH_PRODUCTS)
    implies_gradient = tuple(RATIOS)

    def obstacle(self, task: Task) -> Obstacle | None:
        if task.name != REJECTION.name:
            return None
        what = task.problem.reduction or task.problem.unserved(REJECTION.serves)
        return Obstacle(what, instead="batch-means") if what else None

    def adjusted(self, task: Task) -> Task:
        if task.name in RATIOS:
            require_parameters(task.problem)
        elif task.problem.wrt and task.question == "stationary" and task.name != REJECTION.name:
            return dispatch.assign(task, dataclasses.replace(task.settings, name="celr"))
        return task

    def answer(self, task: Task, run: Run) -> Answer:
        if task.question == "start":
            return stationary_starts.steady_starts(task, run)
        if task.question == "stationary_law":
            return stationary_starts.steady_distribution(task, run)
        if PATH_PRODUCTS in task.problem.features:
            return stationary_starts.steady_over_lags(task, run)
        return simulate_steady(task, run)


METHOD = BatchMeansMethod()
