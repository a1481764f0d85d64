"""Answer a question about fixed times from an estimator: spend the effort, and report."""

import dataclasses
import functools
import math

from jaxctmc.algorithms.common.doubts import doubts_about
from jaxctmc.algorithms.common.estimator import (
    LEAST_PATHS,
    PILOT_STREAM,
    Estimation,
    Estimator,
    split_choice,
)
from jaxctmc.algorithms.common.horizons import until_passed
from jaxctmc.algorithms.common.outputs import Outputs, freedom_of
from jaxctmc.algorithms.common.rare.fixed_times import Spent, spend_on
from jaxctmc.algorithms.common.stepping import soonest
from jaxctmc.algorithms.common.targets import Target
from jaxctmc.algorithms.method import Answer, Method, Task
from jaxctmc.algorithms.problem import Problem
from jaxctmc.engine.loop import CPU_LANES, NARROW
from jaxctmc.execution.readings import Reading
from jaxctmc.execution.run import Run
from jaxctmc.execution.sampling import Sampling
from jaxctmc.execution.settings import Effort
from jaxctmc.execution.stopping import Pace

JUMPS_A_SECOND = 1.5e8  # Of a small network. Only to size pilots, and to compare unlike work.
NANOSECONDS = 1e9  # In a second.
FIRST_PATHS = 512  # Of each sampling, before a first look at the tolerance.
FIRST_WALKED_PATHS = 128  # Where each costs its whole time, and no lanes are to be filled.
# Independent paths show their need well, and a look is cheap, so they overshoot it but little.
NEED_MARGIN, LEAST_GROWTH = 1.05, 1.1
# The pilot that splits the paths takes an eighth of them, within these bounds.
SPLIT_FRACTION, LEAST_SPLIT_PATHS, MOST_SPLIT_PATHS = 8, 256, 1024


class SamplingMethod(Method):
    """A method for `expectation`, `sensitivity` or `hessian` that only has to say what to sample.

    Tolerances, workers, checkpoints, sweeps and the warnings about rare events come with it.
    """

    needs_witness = False  # Whether its mean can hide in a tail, so that `auto` must check it.

    def build(self, task: Task, run: Run) -> Estimator:
        """The estimator. `run` is for pilots."""
        raise NotImplementedError

    def contender(self, task: Task, run: Run) -> Estimator:
        """The estimator as `auto` tries it. If it wins, the method of its name is run."""
        return self.build(task, run)

    def answer(self, task: Task, run: Run) -> Answer:
        return until_passed(lambda own, run: estimate(own, run, self.build(own, run)), task, run)


class _SampledPaths:
    """An estimation as an `OwnSample`."""

    def __init__(self, task: Task, run: Run, estimator: Estimator, effort: Effort) -> None:
        self._shares = _shares(run, task.problem, estimator, Target.of(task), effort)
        self.estimation = Estimation(run, task.problem, estimator)
        self.blocked = estimator.blocked

    @property
    def size(self) -> int:
        return self.estimation.paths

    @property
    def work(self) -> float:
        return self.estimation.work

    def grow_to(self, size: int) -> None:
        self.estimation.extend_to(size, self._shares)

    def outputs(self) -> Outputs:
        outputs = self.estimation.outputs()
        return outputs._replace(parts=[functools.reduce(Reading.plus, outputs.parts)])


def _shares(
    run: Run, problem: Problem, estimator: Estimator, target: Target, effort: Effort
) -> list[float]:
    def split() -> list[float]:
        wanted = effort.paths // SPLIT_FRACTION if effort.paths else MOST_SPLIT_PATHS
        paths = min(max(wanted, LEAST_SPLIT_PATHS), MOST_SPLIT_PATHS)
        pilot = Estimation(run, problem, estimator, PILOT_STREAM).extend_to(paths)
        return pilot.shares(target.weights(pilot.reading(), effort))

    if len(estimator.samplings) == 1:
        return [1.0]
    return run.remember(split_choice(estimator.name), split)


def _pace(run: Run, estimator: Estimator, effort: Effort) -> Pace:
    samplings = len(estimator.samplings)
    width = max(sampling.points for sampling in estimator.samplings)
    if all(isinstance(s, Sampling) and s.plan.walks for s in estimator.samplings):
        first = max(LEAST_PATHS, run.workers.count) if effort.seconds else FIRST_WALKED_PATHS
        first = effort.fixed_paths or first
    elif effort.seconds:  # One wave of lanes for each worker, since paths may be very long.
        first = max(NARROW, CPU_LANES * samplings * run.workers.count // width)
    else:
        first = effort.fixed_paths or FIRST_PATHS * samplings
    return Pace(
        first=first,
        limit=effort.most_paths,
        margin=NEED_MARGIN,
        least_growth=LEAST_GROWTH,
        grain=CPU_LANES if width == 1 and first >= FIRST_PATHS else 1,
        aims_at_cap=True,
    )


def answer_from(task: Task, estimator: Estimator, spent: Spent, paths: int) -> Answer[Reading]:
    target, reading = Target.of(task), spent.reading
    details = {"unbiased": estimator.unbiased, **estimator.details, **spent.details}
    if freedom := freedom_of(task.problem, paths):
        details["degrees_of_freedom"] = freedom
    sampled = reading._replace(support=spent.support)
    # Where the user chose the effort, it helps to hear that the error is only a bound.
    doubts = doubts_about(task, estimator, target, reading if task.has_default_effort else sampled)
    return Answer(
        method=estimator.name,
        content=reading,
        paths=paths,
        details=details,
        notes=(*spent.notes, *doubts),
        means=spent.means,
    )


def estimate(task: Task, run: Run, estimator: Estimator) -> Answer[Reading]:
    effort, replicates = task.effort, task.problem.replicates
    if replicates > 1 and effort.paths:
        effort = dataclasses.replace(effort, paths=max(2, math.ceil(effort.paths / replicates)))
    sampled = _SampledPaths(task, run, estimator, effort)
    pace = _pace(run, estimator, effort)._replace(shared=task.problem.shared_samples)
    first = estimator.samplings[0]
    plan = first.plan if first.points == task.problem.points else None
    spent = spend_on(sampled, task, run, effort, pace, plan, functools.partial(soonest, run=run))
    if len(estimator.samplings) > 1:
        spent.details["split"] = {s.job.name: s.paths for s in sampled.estimation.samples}
    return answer_from(task, estimator, spent, sampled.size * replicates)
