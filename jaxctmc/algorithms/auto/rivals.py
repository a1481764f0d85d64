"""Simulate, unless a rival is sooner. Rivals are asked again as the job proves long."""

import dataclasses
import math
from collections.abc import Callable

from jaxctmc.algorithms import dispatch, registry
from jaxctmc.algorithms.common.estimation import JUMPS_A_SECOND
from jaxctmc.algorithms.common.steady import is_settled
from jaxctmc.algorithms.method import Answer, Task
from jaxctmc.execution.run import Run

# The jumps that rivals may take before a simulation starts. For a steady state, they are about
# the time that it takes to compile and to settle. At fixed times, they are a short job and a share
# of its compilation, which later calls are spared.
HEAD_START, FIXED_TIME_HEAD_START = 4.8e8, 4e7
WITHOUT_TOLERANCE = JUMPS_A_SECOND  # A solve is worth a second, for it has no noise.


class _Overtaken(Exception):
    """Ends a simulation whose answer a rival has found."""

    def __init__(self, answer: Answer) -> None:
        self.answer = answer


def race(task: Task, run: Run, simulate: Callable[[Task, Run], Answer]) -> Answer:
    if run.began_in_format_1:
        return simulate(task, run)

    def ask_rivals(jumps: float, is_rare: bool = False) -> None:
        asked = [
            (r, phase) for r, phase in rivals if (r.is_solver if is_rare else not r.only_if_rare)
        ]
        for rival, phase in sorted(asked, key=lambda pair: not pair[0].only_if_rare):
            with run.progress.during(phase):
                answer = rival.within(jumps)
            if answer is not None:
                raise _Overtaken(answer)

    def foresee(more: float) -> None:
        ask_rivals(run.jumps + more)
        if_none_is_sooner(more)

    def foresee_rare(more: float) -> None:
        ask_rivals(run.jumps + more, is_rare=True)

    if_none_is_sooner = task.foresee
    task = dataclasses.replace(task, foresee=foresee, foresee_rare=foresee_rare)
    methods = dispatch.candidates(task)
    rivals = [(rival, method.phase) for method in methods if (rival := method.rival(task, run))]
    is_steady = task.question in registry.STEADY
    try:
        at_fixed_times = FIXED_TIME_HEAD_START if task.effort.tolerant else WITHOUT_TOLERANCE
        ask_rivals(HEAD_START if is_steady else at_fixed_times)
        answer = simulate(task, run)
        may_settle = not answer.details.get("unbounded")
        if is_steady and not is_settled(answer) and may_settle and not task.effort.seconds:
            ask_rivals(math.inf)
    except _Overtaken as overtaken:
        return overtaken.answer
    return answer
