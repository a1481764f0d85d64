"""The default steady state: a simulation, unless a rival that needs no paths is sooner."""

import dataclasses
import math

from jaxctmc.algorithms import dispatch
from jaxctmc.algorithms.common.steady import Steady, is_settled
from jaxctmc.algorithms.method import Answer, Task
from jaxctmc.execution.run import Run

HEAD_START = 4.8e8  # Jumps: about the time that a simulation takes to compile and to settle.


class _Overtaken(Exception):
    """Ends a simulation whose answer a rival has found."""

    def __init__(self, answer: Answer[Steady]) -> None:
        self.answer = answer


def _began_as_simulation(run: Run) -> bool:
    """A checkpoint of format 1 with blocks goes on as it began."""
    checkpoint = run.checkpoint
    return checkpoint is not None and any(map(checkpoint.old_blocks, checkpoint.blocks))


def choose_steady(task: Task, run: Run) -> Answer[Steady]:
    leader = dispatch.assign(task, dispatch.best_offer(task).name)
    if _began_as_simulation(run):
        return dispatch.perform(leader, run)
    rivals = [rival for m in dispatch.methods_for(task.question) if (rival := m.rival(task))]

    def race(jumps: float) -> None:
        for rival in rivals:
            if (answer := rival.within(jumps)) is not None:
                raise _Overtaken(answer)

    def foresee(more_jumps: float) -> None:
        race(run.jumps + more_jumps)

    try:
        race(HEAD_START)
        answer = dispatch.perform(dataclasses.replace(leader, foresee=foresee), run)
        if not is_settled(answer) and not task.effort.seconds:
            race(math.inf)
    except _Overtaken as overtaken:
        return overtaken.answer
    return answer
