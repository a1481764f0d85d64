"""Likelihood ratios: derivatives by every parameter from one set of paths."""

from collections.abc import Sequence

from jaxctmc.algorithms.common.estimation import SamplingMethod
from jaxctmc.algorithms.common.estimator import Estimator
from jaxctmc.algorithms.common.stepping import is_large, on_soonest
from jaxctmc.algorithms.likelihood_ratio.estimators import gradient, hessian
from jaxctmc.algorithms.method import Obstacle, Offer, Task
from jaxctmc.algorithms.problem import EVERYTHING
from jaxctmc.execution.run import Run

FITTED_HANDICAP = 1.15  # `lr-cv` is tuned to the very pilot that judges it.


class LikelihoodRatio(SamplingMethod):
    serves_reductions = True
    serves = EVERYTHING

    def obstacle(self, task: Task) -> Obstacle | None:
        if task.order == 2 and task.problem.reduction:  # Its tables hold first derivatives only.
            return Obstacle(task.problem.reduction, instead="cfd2")
        return None

    def offers(self, task: Task) -> Sequence[Offer]:
        if task.order == 2:
            return [Offer("lr", rank=1)]
        if task.problem.reduction:
            return [Offer("clr", rank=1, reason=f"as it does for {task.problem.reduction}")]
        if is_large(task.problem):
            return [Offer("clr", rank=1, reason="as it does for a large network")]
        return [Offer("clr", rank=1), Offer("lr-cv", handicap=FITTED_HANDICAP)]

    def build(self, task: Task, run: Run) -> Estimator:
        estimator = gradient(task.problem, task.name) if task.order == 1 else hessian(task.problem)
        return on_soonest(estimator, task.problem, run)


METHOD = LikelihoodRatio()
