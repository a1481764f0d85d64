"""Monte Carlo at fixed times: grow an estimator's sample until the effort is spent.

The estimate and its error are corrected for rare outcomes (`estimators.rare`) at every check of the
tolerance, so that no tolerance is met while one is unaccounted for.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np

from jaxctmc.estimators.horizons import until_passed
from jaxctmc.estimators.rare import SOLVE_WORK, RareOutcomes, Sampled, foreseen_growth
from jaxctmc.estimators.rare.screening import Stepping, surveyed
from jaxctmc.estimators.sampling import (
    LEAST_PATHS,
    PILOT_STREAM,
    Estimation,
    Estimator,
    on_cheaper_stepper,
    split_choice,
)
from jaxctmc.estimators.sampling.outputs import Outputs, freedom_of
from jaxctmc.estimators.sampling.precision import Target, blanked, warnings_about
from jaxctmc.run.checkpoint import Json
from jaxctmc.run.estimates import STOP_EFFECTIVE_SIZE, UNSEEN, Means, RawEstimate
from jaxctmc.run.progress import SAMPLING
from jaxctmc.run.run import Run
from jaxctmc.run.sampling import Sampling
from jaxctmc.run.settings import Effort
from jaxctmc.run.stopping import EFFECTIVE_SIZE_GROWTH, GrowthSchedule, Status, spend
from jaxctmc.ssa.loop import CPU_LANES, NARROW_LANES
from jaxctmc.ssa.process import Plan
from jaxctmc.ssa.rssa import REJECTION
from jaxctmc.tasks.method import Answer, Method, Task
from jaxctmc.tasks.problem import Problem

MOST_DEFAULT_GROWTH, MOST_DEFAULT_WORK = 16, 1e8  # The second is in jumps: about a second.


class OwnSample(Protocol):
    """The growing sample of a method, before rare outcomes are accounted for."""

    @property
    def size(self) -> int:
        """The paths at each point of the sweep."""

    @property
    def work(self) -> float:
        """The work so far, in jumps."""

    @property
    def blocked(self) -> Mapping[str, str]:
        """The parameters by which it cannot differentiate, each with the reason."""

    def grow_to(self, size: int) -> None: ...

    def outputs(self) -> Outputs:
        """The estimates so far, with all of the samplings added into one part."""


class Spent(NamedTuple):
    estimate: RawEstimate
    means: Means | None
    effective_size: np.ndarray  # Of the samples alone, without what the error allows for.
    notes: tuple[str, ...]
    details: dict[str, Json]
    is_forced: bool  # Whether some entry is that of the importance sample.


def _by_replicate(by_point: np.ndarray, replicates: int) -> np.ndarray:
    return by_point.reshape(-1, replicates, *by_point.shape[1:])


def pooled(estimate: RawEstimate, replicates: int) -> RawEstimate:
    """The mean over replicates, each of which has random tables of its own.

    The spread between replicates includes the error of the tables, which the paths of one replicate
    share.
    """
    if replicates == 1:
        return estimate
    parts = np.broadcast_arrays(*estimate)
    value, variance, effective_size = (_by_replicate(part, replicates) for part in parts)
    spread = np.maximum(value.var(1, ddof=1), variance.mean(1))
    return RawEstimate(value.mean(1), spread / replicates, effective_size.sum(1))


def _pooled_means(means: Means, derivatives: np.ndarray, replicates: int) -> Means:
    if replicates == 1:
        return means
    value, derivatives = (_by_replicate(part, replicates) for part in (means.value, derivatives))
    covariance = ((value - value.mean(1, keepdims=True)) * derivatives).sum(1) / (replicates - 1)
    return Means(value.mean(1), value.var(1, ddof=1) / replicates, covariance / replicates)


class _WithRareOutcomes:
    """A method's sample with rare outcomes accounted for, as a `Refinable`.

    The survey for rare reactions waits for the first check, which shows how large the sample will
    be.
    """

    def __init__(
        self, task: Task, run: Run, own: OwnSample, plan: Plan | None, stepping: Stepping
    ) -> None:
        self._task, self._run, self._own = task, run, own
        self._plan, self._stepping = plan, stepping
        self._target = Target.of(task)
        self._rare: RareOutcomes | None = None
        scales = self._target.scales
        if len(scales) > 1:
            scales = np.repeat(scales, task.problem.replicates, 0)
        unjudged = np.full_like(scales[..., : bool(task.order)], np.nan)
        self._scales = np.concatenate([unjudged, scales], -1)

    @property
    def size(self) -> int:
        return self._own.size

    def grow_to(self, size: int) -> None:
        self._own.grow_to(size)

    def _sampled(self) -> Sampled:
        own = self._own
        (estimate,), means, observed = own.outputs()
        estimate = RawEstimate(*np.broadcast_arrays(*estimate))
        if not self._task.order:
            return Sampled(estimate, own.size, own.work, observed)
        means = means or Means.known(estimate.value[..., :1] * np.nan)
        value, variance = means.value[..., :1], means.variance[..., :1]
        of_means = value, variance, np.where(variance > 0, np.inf, 0)
        whole = RawEstimate(*(np.concatenate(p, -1) for p in zip(of_means, estimate, strict=True)))
        covariance = np.broadcast_to(means.covariance, estimate.value.shape)
        covariance = np.concatenate([variance, covariance], -1)
        return Sampled(whole, own.size, own.work, observed, covariance)

    def _asked(self, whole: RawEstimate) -> RawEstimate:
        """The entries that were asked for, pooled, with NaN for those that cannot be estimated."""
        task = self._task
        estimate = RawEstimate(*(part[..., bool(task.order) :] for part in whole))
        return blanked(task, self._own.blocked, pooled(estimate, task.problem.replicates))

    def _judged(self, whole: RawEstimate) -> Status:
        return self._target.status(self._asked(whole), self._task.effort, self._own.work)

    def _final_size(self, sampled: Sampled) -> int:
        effort = self._task.effort
        status = self._judged(sampled.estimate) if effort.tolerant else Status(need=1)
        return int(self.size * foreseen_growth(status, effort.most_paths / self.size))

    def status(self, effort: Effort) -> Status:
        task, sampled = self._task, self._sampled()
        if self._rare is None:
            paths = self._final_size(sampled)
            each = sampled.work / sampled.paths
            survey = surveyed(task.problem, self._run, paths, each, self._plan, self._stepping)
            self._rare = RareOutcomes(task, self._run, survey, paths, self._stepping)
        if not (effort.tolerant or effort.seconds):
            return Status(work=self._own.work)
        estimate = self._rare.left_to_the_method(sampled, self._scales, effort)
        return self._judged(estimate) if effort.tolerant else Status(work=self._own.work)

    def grow_to_effective_size(self) -> None:
        """A variance has heavier tails than a mean, so the default paths may be too few for it."""
        most = MOST_DEFAULT_GROWTH * self.size
        while self.size < most and self._own.work < MOST_DEFAULT_WORK:
            estimate = self._asked(self._sampled().estimate)
            is_thin = self._target.thin(estimate, STOP_EFFECTIVE_SIZE)
            if not (is_thin & (estimate.variance > 0)).any():
                return
            self.grow_to(EFFECTIVE_SIZE_GROWTH * self.size)

    def finished(self, effort: Effort, notes: tuple[str, ...]) -> Spent:
        task, rare, sampled = self._task, self._rare, self._sampled()
        assert rare is not None
        notes += rare.finish(sampled, self._scales, effort, self._judged)
        whole, covariance, is_forced, _ = rare.accounted(sampled)
        estimate = self._asked(whole)
        means = self._own.outputs().means
        if means is not None:
            own, value, variance = sampled.estimate, whole.value[..., :1], whole.variance[..., :1]
            means = Means(
                value=np.where(is_forced[..., :1], value, means.value),
                variance=variance + ~is_forced[..., :1] * (means.variance - own.variance[..., :1]),
                covariance=covariance[..., 1:],
            )
            means = _pooled_means(means, whole.value[..., 1:], task.problem.replicates)
        is_own = ~is_forced & ((sampled.estimate.effective_size != UNSEEN) | (not rare.paths))
        effective_size = np.where(is_own, sampled.estimate.effective_size, whole.effective_size)
        # A derivative that no path moves, beside others that vary, is most likely just 0.
        varies = sampled.estimate.variance > 0
        is_idle = ~varies & varies[..., 1:].any(-1, keepdims=True) & (effective_size != UNSEEN)
        effective_size = np.where(is_idle, np.inf, effective_size)
        effective_size = self._asked(whole._replace(effective_size=effective_size)).effective_size
        of_samples = estimate._replace(effective_size=effective_size)
        is_thin = self._target.thin(of_samples, STOP_EFFECTIVE_SIZE)
        if (is_thin & (estimate.variance > 0)).any():
            task.foresee_rare(SOLVE_WORK)
        notes = tuple(dict.fromkeys(notes))
        return Spent(estimate, means, effective_size, notes, rare.details, bool(is_forced.any()))


def spend_on(
    own: OwnSample,
    task: Task,
    run: Run,
    effort: Effort,
    pace: GrowthSchedule,
    plan: Plan | None,
    stepping: Stepping,
) -> Spent:
    """Grow the sample until the effort is spent. `plan` is its paths' plan, if they share one."""
    refinable = _WithRareOutcomes(task, run, own, plan, stepping)
    notes = spend(refinable, effort, pace, run.clock, task.foresee, run.progress).notes
    if task.has_default_effort and task.problem.statistics:
        with run.progress.during(SAMPLING):
            refinable.grow_to_effective_size()
    return refinable.finished(effort, notes)


EITHER_STEPPER = ("direct", REJECTION.name, "lr", "clr", "lr-cv")
FIRST_PATHS = 512  # The paths of each sampling before the tolerance is first checked.
# The same for steppers that run one path at a time, with no lanes to fill.
FIRST_WALKED_PATHS = 128
# Independent paths predict the sample size well and checks are cheap, so the sample overshoots that
# size only slightly.
NEED_MARGIN, LEAST_GROWTH = 1.05, 1.1
# The pilot that splits the paths takes an eighth of them, within these bounds.
SPLIT_FRACTION, LEAST_SPLIT_PATHS, MOST_SPLIT_PATHS = 8, 256, 1024


class SamplingMethod(Method):
    """A method for `expectation`, `sensitivity` or `hessian` that only has to say what to sample.

    It inherits tolerances, workers, checkpoints, sweeps and the accounting for rare outcomes.
    """

    needs_reference = False  # Whether its mean can hide in a tail, so that `auto` must check it.

    def build(self, task: Task, run: Run) -> Estimator:
        """The estimator. `run` is for pilots."""
        raise NotImplementedError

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
        return outputs._replace(parts=[functools.reduce(RawEstimate.plus, outputs.parts)])


def _shares(
    run: Run, problem: Problem, estimator: Estimator, target: Target, effort: Effort
) -> list[float]:
    def split() -> list[float]:
        wanted = effort.paths // SPLIT_FRACTION if effort.paths else MOST_SPLIT_PATHS
        paths = min(max(wanted, LEAST_SPLIT_PATHS), MOST_SPLIT_PATHS)
        pilot = Estimation(run, problem, estimator, PILOT_STREAM).extend_to(paths)
        return pilot.shares(target.weights(pilot.estimate(), effort))

    if len(estimator.samplings) == 1:
        return [1.0]
    return run.remember(split_choice(estimator.name), split)


def _pace(run: Run, estimator: Estimator, effort: Effort) -> GrowthSchedule:
    samplings = len(estimator.samplings)
    width = max(sampling.points for sampling in estimator.samplings)
    if all(isinstance(s, Sampling) and s.plan.is_single_lane for s in estimator.samplings):
        first = max(LEAST_PATHS, run.workers.count) if effort.seconds else FIRST_WALKED_PATHS
        first = effort.fixed_paths or first
    elif effort.seconds:  # One wave of lanes for each worker, since paths may be very long.
        first = max(NARROW_LANES, CPU_LANES * samplings * run.workers.count // width)
    else:
        first = effort.fixed_paths or FIRST_PATHS * samplings
    grain = CPU_LANES if width == 1 and first >= FIRST_PATHS else 1
    return schedule(first, effort, grain)._replace(aims_at_cap=True)


def schedule(first: int, effort: Effort, grain: int) -> GrowthSchedule:
    """The sizes at which to check a sample of independent paths."""
    pace = GrowthSchedule(first=first, limit=effort.most_paths, grain=grain)
    return pace._replace(margin=NEED_MARGIN, least_growth=LEAST_GROWTH)


def answer_from(task: Task, estimator: Estimator, spent: Spent, paths: int) -> Answer[RawEstimate]:
    target, estimate = Target.of(task), spent.estimate
    details = {"unbiased": estimator.unbiased, **estimator.details, **spent.details}
    if freedom := freedom_of(task.problem, paths):
        details["degrees_of_freedom"] = freedom
    sampled = estimate._replace(effective_size=spent.effective_size)
    # Where the user chose the effort, it helps to hear that the error is only a bound.
    judged = estimate if task.has_default_effort else sampled
    notes = (*spent.notes, *warnings_about(task, estimator, target, judged))
    return Answer(estimator.name, estimate, paths, details, notes, means=spent.means)


def estimate(task: Task, run: Run, estimator: Estimator) -> Answer[RawEstimate]:
    effort, replicates = task.effort, task.problem.replicates
    if replicates > 1 and effort.paths:
        effort = dataclasses.replace(effort, paths=max(2, math.ceil(effort.paths / replicates)))
    sampled = _SampledPaths(task, run, estimator, effort)
    pace = _pace(run, estimator, effort)._replace(shared=task.problem.shared_samples)
    first = estimator.samplings[0]
    plan = first.plan if first.points == task.problem.points else None
    spent = spend_on(sampled, task, run, effort, pace, plan, on_cheaper_stepper)
    if first.plan.stepper == REJECTION:
        spent.details["stepper"] = REJECTION.name
    if len(estimator.samplings) > 1:
        spent.details["split"] = {s.job.name: s.paths for s in sampled.estimation.samples}
    answer = answer_from(task, estimator, spent, sampled.size * replicates)
    return answer._replace(plan=first.plan if estimator.name in EITHER_STEPPER else None)
