"""Pathwise derivatives, alone and in the hybrid with a likelihood ratio (Wolf, 2014, chapter 3)."""

from collections.abc import Sequence

from jaxctmc.algorithms.common.estimation import SamplingMethod
from jaxctmc.algorithms.common.estimator import Estimator
from jaxctmc.algorithms.method import Obstacle, Offer, Task
from jaxctmc.algorithms.pathwise.estimators import (
    Approximation,
    depends_on_time,
    hybrid,
    interruption_in,
    pathwise,
)
from jaxctmc.algorithms.pathwise.floors import find_falls
from jaxctmc.algorithms.pathwise.integrals import Smoothing
from jaxctmc.algorithms.pathwise.settings import Hybrid, Pathwise
from jaxctmc.algorithms.problem import SPREADS, Problem
from jaxctmc.checks import positive
from jaxctmc.execution.run import Run

# Reactions times parameters: a path carries a derivative for each.
MOST_CLOCKS = 2000
AUTO_CLOCKS = 150  # Above this, the kernel takes too long to compile for `auto` to try it.


def _clocks(problem: Problem) -> int:
    return len(problem.model.channels) * len(problem.wrt)


class PathwiseMethod(SamplingMethod):
    settings = {"pathwise": Pathwise, "rpd": Pathwise, "hybrid": Hybrid, "rpd-hybrid": Hybrid}
    serves = (SPREADS,)
    needs_witness = True

    def obstacle(self, task: Task) -> Obstacle | None:
        problem = task.problem
        if _clocks(problem) > MOST_CLOCKS:
            what = f"{_clocks(problem):,} reactions times parameters: the limit is {MOST_CLOCKS:,}"
            return Obstacle(f"{what}. Name fewer parameters in wrt", instead="clr")
        if problem.statistics and task.name.startswith("rpd"):  # Its bias would be magnified.
            return Obstacle(SPREADS, instead="hybrid")
        if isinstance(task.settings, Hybrid):
            return None
        instead = "rpd-hybrid" if task.name == "rpd" else "hybrid"
        if depends_on_time(problem):
            return Obstacle("events, or a model or an observable that depends on time", instead)
        if not task.settings.force and (interruption := interruption_in(problem)):
            return Obstacle(f"a model in which {interruption}", instead)
        return None

    def offers(self, task: Task) -> Sequence[Offer]:
        applies = not task.problem.reduction and _clocks(task.problem) <= AUTO_CLOCKS
        return [Offer("hybrid")] if applies else []

    def build(self, task: Task, run: Run) -> Estimator:
        settings = task.settings
        window = None if settings.window is None else positive(settings.window, "window")
        smoothing = Smoothing(by_window=task.name.startswith("rpd"), window=window)
        approximation = Approximation()
        if isinstance(settings, Hybrid):
            cap = None if settings.cap is None else positive(settings.cap, "cap")
            approximation = Approximation(positive(settings.delta, "delta"), cap)
        falls = find_falls(run, task.problem, approximation)
        if isinstance(settings, Pathwise) and settings.force:
            return pathwise(task.name, task.problem, falls, smoothing)
        return hybrid(task.name, task.problem, falls, smoothing, approximation)

    def contender(self, task: Task, run: Run) -> Estimator:
        """A hybrid that needs no correction goes by the name of what it is."""
        estimator = self.build(task, run)
        return estimator._replace(name="pathwise") if len(estimator.samplings) == 1 else estimator


METHOD = PathwiseMethod()
