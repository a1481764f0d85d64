"""Two-time-scale averaging, or the slow-scale SSA (Hashemi et al., 2016).

`jc.averaged` is a `Reduction`: other methods run on its process as on a network. The methods here
are the paper's ergodic likelihood ratios, which are the plain ones applied to a time average.
"""

from jaxctmc.errors import ModelError
from jaxctmc.estimators.averaging.process import Averaged
from jaxctmc.run.run import Run
from jaxctmc.tasks import dispatch
from jaxctmc.tasks.method import Answer, Method, Task

PLAIN_RATIOS = {"elr": "lr", "celr": "clr"}


class ErgodicRatios(Method):
    serves_reductions = True

    def adjusted(self, task: Task) -> Task:
        plain = PLAIN_RATIOS[task.name]
        if not isinstance(task.reduction, Averaged):
            raise ModelError(
                f"The method '{task.name}' is for an averaged process or a steady state. "
                f"Use '{plain}', or jc.stationary."
            )
        if not all(observable.per_time for observable in task.problem.observables):
            raise ModelError(
                f"'{task.name}' differentiates an average over time. "
                "Ask for jc.TimeAverage(...), or use jc.stationary."
            )
        return dispatch.assign(task, plain)

    def answer(self, task: Task, run: Run) -> Answer:
        return dispatch.perform(self.adjusted(task), run)


METHOD = ErgodicRatios()
