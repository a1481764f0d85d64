"""`auto`: the choice among what the other methods offer. It knows none of them by name."""

from collections.abc import Callable

from jaxctmc.algorithms import dispatch
from jaxctmc.algorithms.auto.gradients import choose_gradient
from jaxctmc.algorithms.auto.steady import choose_steady
from jaxctmc.algorithms.method import Answer, Method, Task
from jaxctmc.execution.run import Run

_CHOSEN_IN_THE_RUN: dict[str, Callable[[Task, Run], Answer]] = {
    "sensitivity": choose_gradient,
    "stationary": choose_steady,
}


class Auto(Method):
    serves_reductions = True

    def adjusted(self, task: Task) -> Task:
        if task.question in _CHOSEN_IN_THE_RUN:
            dispatch.methods_for(task.question)  # A checkpoint may hold the summaries of any.
            return task
        return dispatch.assign(task, dispatch.best_offer(task).name)

    def answer(self, task: Task, run: Run) -> Answer:
        return _CHOSEN_IN_THE_RUN[task.question](task, run)


METHOD = Auto()
