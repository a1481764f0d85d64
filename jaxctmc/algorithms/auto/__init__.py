"""`auto`: the choice among what the other methods offer. It knows none of them by name."""

import dataclasses
import functools

from jaxctmc.algorithms import dispatch, registry
from jaxctmc.algorithms.auto.gradients import choose_gradient
from jaxctmc.algorithms.auto.rivals import race
from jaxctmc.algorithms.common.horizons import until_passed
from jaxctmc.algorithms.method import Answer, Method, Task
from jaxctmc.algorithms.problem import EVERYTHING
from jaxctmc.execution.run import Run

ALWAYS_RACED = ("sensitivity", *registry.STEADY)
OFTEN_RACED = ("expectation", "hessian", "distribution")  # Unless only `paths` is given.


def _leader(task: Task) -> Task:
    free = dataclasses.replace(task, is_automatic=True)
    return dispatch.assign(free, dispatch.best_offer(task).name)


def _by_leader(task: Task, run: Run) -> Answer:
    return dispatch.perform(_leader(task), run)


class Auto(Method):
    serves_reductions = True
    serves = EVERYTHING

    def adjusted(self, task: Task) -> Task:
        dispatch.methods_for(task.question)  # A checkpoint may hold the summaries of any.
        is_open_ended = task.effort.tolerant or task.effort.seconds or not task.effort.paths
        if task.question in ALWAYS_RACED or (is_open_ended and task.question in OFTEN_RACED):
            return task
        return _leader(task)

    def identity(self, task: Task) -> tuple:
        if task.question in ALWAYS_RACED:
            return super().identity(task)
        leader = _leader(task)  # So that one checkpoint serves any effort.
        return dispatch.method_of(leader).identity(leader)

    def answer(self, task: Task, run: Run) -> Answer:
        by_contest = functools.partial(until_passed, choose_gradient)
        return race(task, run, by_contest if task.question == "sensitivity" else _by_leader)


METHOD = Auto()
