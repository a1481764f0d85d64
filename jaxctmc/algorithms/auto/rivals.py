"""Simulate, unless a rival is sooner. Rivals are asked again as the job proves long."""

import dataclasses
import math
from collections.abc import Callable

from jaxctmc.algorithms import dispatch, registry
from jaxctmc.algorithms.common.steady import is_settled
from jaxctmc.algorithms.method import Answer, Task
from jaxctmc.execution.run import Run

# The jumps that rivals may take before a simulation starts. For a steady state, they are about
# the time that it takes to compile and to settle. At fixed times, they are a short job and a share
# of its compilation, which later calls are spared.
HEAD_START, FIXED_TIME_HEAD_START = 4.8e8, 4e7


class _Overtaken(Exception):
    """Ends a simulation whose answer a rival has found."""

    def __init__(self, answer: Answer) -> None:
        self.answer = answer


def race(task: Task, run: Run, simulate: Callable[[Task, Run], Answer]) -> Answer:
    if run.began_in_format_1:
        return simulate(task, run)

    def ask_rivals(jumps: float) -> None:
        for rival, phase in rivals:
            with run.progress.during(phase):
                answer = rival.within(jumps)
            if answer is not None:
                raise _Overtaken(answer)

    def foresee(more: float) -> None:
        ask_rivals(run.jumps + more)
        if_none_is_sooner(more)

    if_none_is_sooner, task = task.foresee, dataclasses.replace(task, foresee=foresee)
    methods = dispatch.candidates(task)
    rivals = [(rival, method.phase) for method in methods if (rival := method.rival(task, run))]
    is_steady = task.question in registry.STEADY
    try:
        ask_rivals(HEAD_START if is_steady else FIXED_TIME_HEAD_START)
        answer = simulate(task, run)
        if is_steady and not is_settled(answer) and not task.effort.seconds:
            ask_rivals(math.inf)
    except _Overtaken as overtaken:
        return overtaken.answer
    return answer
