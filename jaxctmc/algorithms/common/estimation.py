"""Answer a question about fixed times from an estimator: spend the effort, and report."""

import dataclasses
import functools
import math

import numpy as np

from jaxctmc.algorithms.common.doubts import doubts_about
from jaxctmc.algorithms.common.estimator import (
    LEAST_PATHS,
    PILOT_STREAM,
    Estimation,
    Estimator,
    split_choice,
)
from jaxctmc.algorithms.common.outputs import freedom_of
from jaxctmc.algorithms.common.targets import Target, blanked
from jaxctmc.algorithms.method import Answer, Method, Task
from jaxctmc.algorithms.problem import Problem
from jaxctmc.engine.loop import CPU_LANES, NARROW
from jaxctmc.execution.progress import SAMPLING
from jaxctmc.execution.readings import STOP_SUPPORT, Means, Reading, widened
from jaxctmc.execution.run import Run
from jaxctmc.execution.sampling import Sampling
from jaxctmc.execution.settings import Effort
from jaxctmc.execution.stopping import SUPPORT_GROWTH, Pace, Status, spend

JUMPS_A_SECOND = 1.5e8  # Of a small network. Only to size pilots, and to compare unlike work.
NANOSECONDS = 1e9  # In a second.
FIRST_PATHS = 512  # Of each sampling, before a first look at the tolerance.
FIRST_WALKED_PATHS = 128  # Where each costs its whole time, and no lanes are to be filled.
# Independent paths show their need well, and a look is cheap, so they overshoot it but little.
NEED_MARGIN, LEAST_GROWTH = 1.05, 1.1
MOST_DEFAULT_GROWTH, MOST_DEFAULT_WORK = 16, 1e8  # The second is in jumps: about a second.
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
        return estimate(task, run, self.build(task, run))


def _by_replicate(by_point: np.ndarray, replicates: int) -> np.ndarray:
    return by_point.reshape(-1, replicates, *by_point.shape[1:])


def _pooled(reading: Reading, replicates: int) -> Reading:
    """Each replicate has its own tables, so their spread counts the error that its paths share."""
    if replicates == 1:
        return reading
    value, _, support = (_by_replicate(part, replicates) for part in np.broadcast_arrays(*reading))
    return Reading(value.mean(1), value.var(1, ddof=1) / replicates, support.sum(1))


class _SampledPaths:
    """An estimation as a `Refinable`. Its size is the paths at each point."""

    def __init__(self, task: Task, run: Run, estimator: Estimator, effort: Effort) -> None:
        self.target = Target.of(task)
        self.shares = _shares(run, task.problem, estimator, self.target, effort)
        self.estimation = Estimation(run, task.problem, estimator)
        self._replicates = task.problem.replicates
        self._task = task

    @property
    def size(self) -> int:
        return self.estimation.paths

    def grow_to(self, size: int) -> None:
        self.estimation.extend_to(size, self.shares)

    def reading(self) -> Reading:
        """With NaN for what cannot be estimated."""
        pooled = _pooled(self.estimation.reading(), self._replicates)
        return blanked(self._task, self.estimation.estimator.blocked, pooled)

    def grow_until_supported(self) -> None:
        """A variance has heavier tails than a mean, so the default paths may be too few for it."""
        most = MOST_DEFAULT_GROWTH * self.size
        while self.size < most and self.estimation.work < MOST_DEFAULT_WORK:
            reading = self.reading()
            if not (self.target.thin(reading, STOP_SUPPORT) & (reading.variance > 0)).any():
                return
            self.grow_to(SUPPORT_GROWTH * self.size)

    def means(self) -> Means | None:
        outputs, replicates = self.estimation.outputs(), self._replicates
        if outputs.means is None or replicates == 1:
            return outputs.means
        slopes = functools.reduce(Reading.plus, outputs.parts).value
        value, slopes = (_by_replicate(part, replicates) for part in (outputs.means.value, slopes))
        products = (value - value.mean(1, keepdims=True)) * slopes
        covariance = products.sum(1) / (replicates - 1)
        return Means(value.mean(1), value.var(1, ddof=1) / replicates, covariance / replicates)

    def status(self, effort: Effort) -> Status:
        if not effort.tolerant:
            return Status(work=self.estimation.work)
        return self.target.status(self.reading(), effort, self.estimation.work)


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


def with_rare_outcomes(task: Task, target: Target, reading: Reading, samples: int) -> Reading:
    """A probability that was seen a few times or never gets the error that allows for that."""
    if task.order:
        return reading
    problem = task.problem
    is_probability = np.array(
        [len(own) == 1 and problem.observables[own[0]].is_probability for own in problem.sources]
    )
    is_probability[len(is_probability) - problem.checks :] = False
    allowing = widened(reading.value, np.sqrt(reading.variance), samples) ** 2
    variance = np.where(is_probability[:, None] & ~target.certain, allowing, reading.variance)
    return reading._replace(variance=variance)


def estimate(task: Task, run: Run, estimator: Estimator) -> Answer[Reading]:
    effort, replicates = task.effort, task.problem.replicates
    if replicates > 1 and effort.paths:
        effort = dataclasses.replace(effort, paths=max(2, math.ceil(effort.paths / replicates)))
    sampled = _SampledPaths(task, run, estimator, effort)
    pace = _pace(run, estimator, effort)._replace(shared=task.problem.shared_samples)
    last_look = spend(sampled, effort, pace, run.clock, task.foresee, run.progress)
    if task.has_default_effort and task.problem.statistics:
        with run.progress.during(SAMPLING):
            sampled.grow_until_supported()

    paths = sampled.size * replicates
    reading = with_rare_outcomes(task, sampled.target, sampled.reading(), paths)
    details = {"unbiased": estimator.unbiased, **estimator.details}
    if len(estimator.samplings) > 1:
        details["split"] = {s.job.name: s.paths for s in sampled.estimation.samples}
    if freedom := freedom_of(task.problem, paths):
        details["degrees_of_freedom"] = freedom
    notes = (*last_look.notes, *doubts_about(task, estimator, sampled.target, reading))
    return Answer(estimator.name, reading, paths, details, notes, means=sampled.means())
