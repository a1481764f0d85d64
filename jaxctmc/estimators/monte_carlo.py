"""Plain Monte Carlo on exact SSA paths: trajectories, means and histograms."""

import dataclasses

from jaxctmc.estimators.fixed_times import SamplingMethod
from jaxctmc.estimators.sampling import Estimator, on_cheaper_stepper
from jaxctmc.estimators.sampling.contributions import sampling_of
from jaxctmc.estimators.sampling.histograms import Branching, count_unbranched, trunks
from jaxctmc.estimators.sampling.scored_paths import for_means
from jaxctmc.estimators.sampling.trajectories import draw_paths, whole_paths
from jaxctmc.run.run import Run
from jaxctmc.run.sampling import Sampling
from jaxctmc.ssa.direct import DIRECT
from jaxctmc.ssa.next_reaction import NEXT_REACTION
from jaxctmc.ssa.rssa import REJECTION
from jaxctmc.tasks.cost import by_rejection
from jaxctmc.tasks.method import Answer, Obstacle, Task
from jaxctmc.tasks.problem import EVERY_JUMP, EVERYTHING, Problem

STREAM = "mean"


def means(problem: Problem) -> Sampling:
    system, recording, contributions = for_means(problem, problem.system())
    return sampling_of(problem, STREAM, recording.plan_with_states(system), contributions)


def _stepped(sampling: Sampling, task: Task) -> Sampling:
    """By the task's method, in place of the direct one."""
    if task.name == REJECTION.name:
        return sampling._replace(plan=by_rejection(sampling.plan))
    if task.name == NEXT_REACTION.name:
        return sampling._replace(plan=dataclasses.replace(sampling.plan, stepper=NEXT_REACTION))
    return on_cheaper_stepper(sampling) if task.is_automatic and task.keep != "jumps" else sampling


class Plain(SamplingMethod):
    serves_reductions = True
    serves = EVERYTHING

    def obstacle(self, task: Task) -> Obstacle | None:
        problem = task.problem
        if task.name == NEXT_REACTION.name and (what := problem.unserved(NEXT_REACTION.serves)):
            return Obstacle(what, instead=DIRECT.name)
        if task.name != REJECTION.name:
            return None
        instead = "classical" if task.question == "distribution" else DIRECT.name
        if problem.reduction or task.keep == "jumps":
            return Obstacle(problem.reduction or EVERY_JUMP, instead)
        what = problem.unserved(REJECTION.serves)
        return Obstacle(what, instead) if what else None

    def identity(self, task: Task) -> tuple:
        if task.question == "distribution":
            return Branching().m, Branching().h
        return (task.name,)

    def build(self, task: Task, run: Run) -> Estimator:
        sampling = _stepped(means(task.problem), task)
        return Estimator(sampling.plan.stepper.name, (sampling,))

    def answer(self, task: Task, run: Run) -> Answer:
        if task.question == "simulate":
            sampling = _stepped(whole_paths(task), task)
            plan = None if task.keep == "jumps" else sampling.plan
            return draw_paths(task, run, sampling)._replace(plan=plan)
        if task.question == "distribution":
            return count_unbranched(task, run, _stepped(trunks(task), task))
        return super().answer(task, run)


METHOD = Plain()
