"""Spend an effort on a method's sample at fixed times, with what is rare accounted for."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np

from jaxctmc.algorithms.common.outputs import Outputs
from jaxctmc.algorithms.common.rare import SOLVE_WORK, RareOutcomes, Sampled, foreseen_growth
from jaxctmc.algorithms.common.rare.survey import Stepping, surveyed
from jaxctmc.algorithms.common.targets import Target, blanked
from jaxctmc.algorithms.method import Task
from jaxctmc.engine.process import Plan
from jaxctmc.execution.checkpoint import Json
from jaxctmc.execution.progress import SAMPLING
from jaxctmc.execution.readings import STOP_SUPPORT, UNSEEN, Means, Reading
from jaxctmc.execution.run import Run
from jaxctmc.execution.settings import Effort
from jaxctmc.execution.stopping import SUPPORT_GROWTH, Pace, Status, spend

MOST_DEFAULT_GROWTH, MOST_DEFAULT_WORK = 16, 1e8  # The second is in jumps: about a second.


class OwnSample(Protocol):
    """A method's paths. Its size is those at each point."""

    @property
    def size(self) -> int: ...

    @property
    def work(self) -> float:
        """In jumps."""

    @property
    def blocked(self) -> Mapping[str, str]:
        """The parameters that it cannot serve."""

    def grow_to(self, size: int) -> None: ...

    def outputs(self) -> Outputs:
        """In one part."""


class Spent(NamedTuple):
    reading: Reading
    means: Means | None
    support: np.ndarray  # Of the samples alone, without what the error allows for.
    notes: tuple[str, ...]
    details: dict[str, Json]
    is_forced: bool  # Whether some entry is that of the importance sample.


def _by_replicate(by_point: np.ndarray, replicates: int) -> np.ndarray:
    return by_point.reshape(-1, replicates, *by_point.shape[1:])


def pooled(reading: Reading, replicates: int) -> Reading:
    """Each replicate has its own tables, so their spread counts the error that its paths share."""
    if replicates == 1:
        return reading
    value, variance, support = (_by_replicate(p, replicates) for p in np.broadcast_arrays(*reading))
    spread = np.maximum(value.var(1, ddof=1), variance.mean(1))
    return Reading(value.mean(1), spread / replicates, support.sum(1))


def _pooled_means(means: Means, slopes: np.ndarray, replicates: int) -> Means:
    if replicates == 1:
        return means
    value, slopes = (_by_replicate(part, replicates) for part in (means.value, slopes))
    covariance = ((value - value.mean(1, keepdims=True)) * slopes).sum(1) / (replicates - 1)
    return Means(value.mean(1), value.var(1, ddof=1) / replicates, covariance / replicates)


class _Accounting:
    """A `Refinable`. The survey waits for the first look, which shows how large the sample gets."""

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
        (reading,), means, observed = own.outputs()
        reading = Reading(*np.broadcast_arrays(*reading))
        if not self._task.order:
            return Sampled(reading, own.size, own.work, observed)
        means = means or Means.known(reading.value[..., :1] * np.nan)
        value, variance = means.value[..., :1], means.variance[..., :1]
        of_means = value, variance, np.where(variance > 0, np.inf, 0)
        whole = Reading(*(np.concatenate(p, -1) for p in zip(of_means, reading, strict=True)))
        covariance = np.broadcast_to(means.covariance, reading.value.shape)
        return Sampled(
            whole, own.size, own.work, observed, np.concatenate([variance, covariance], -1)
        )

    def _asked(self, whole: Reading) -> Reading:
        """With NaN for what cannot be estimated."""
        task = self._task
        reading = Reading(*(part[..., bool(task.order) :] for part in whole))
        return blanked(task, self._own.blocked, pooled(reading, task.problem.replicates))

    def _judged(self, whole: Reading) -> Status:
        return self._target.status(self._asked(whole), self._task.effort, self._own.work)

    def _final_size(self, sampled: Sampled) -> int:
        effort = self._task.effort
        status = self._judged(sampled.reading) if effort.tolerant else Status(need=1)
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
        reading = self._rare.left_to_the_method(sampled, self._scales, effort)
        return self._judged(reading) if effort.tolerant else Status(work=self._own.work)

    def grow_until_supported(self) -> None:
        """A variance has heavier tails than a mean, so the default paths may be too few for it."""
        most = MOST_DEFAULT_GROWTH * self.size
        while self.size < most and self._own.work < MOST_DEFAULT_WORK:
            reading = self._asked(self._sampled().reading)
            if not (self._target.thin(reading, STOP_SUPPORT) & (reading.variance > 0)).any():
                return
            self.grow_to(SUPPORT_GROWTH * self.size)

    def finished(self, effort: Effort, notes: tuple[str, ...]) -> Spent:
        task, rare, sampled = self._task, self._rare, self._sampled()
        assert rare is not None
        notes += rare.finish(sampled, self._scales, effort, self._judged)
        whole, covariance, is_forced, _ = rare.accounted(sampled)
        reading = self._asked(whole)
        means = self._own.outputs().means
        if means is not None:
            own, value, variance = sampled.reading, whole.value[..., :1], whole.variance[..., :1]
            means = Means(
                value=np.where(is_forced[..., :1], value, means.value),
                variance=variance + ~is_forced[..., :1] * (means.variance - own.variance[..., :1]),
                covariance=covariance[..., 1:],
            )
            means = _pooled_means(means, whole.value[..., 1:], task.problem.replicates)
        is_own = ~is_forced & ((sampled.reading.support != UNSEEN) | (not rare.paths))
        support = np.where(is_own, sampled.reading.support, whole.support)
        # A derivative that no path moves, beside others that vary, is most likely just 0.
        varies = sampled.reading.variance > 0
        is_idle = ~varies & varies[..., 1:].any(-1, keepdims=True) & (support != UNSEEN)
        support = np.where(is_idle, np.inf, support)
        support = self._asked(whole._replace(support=support)).support
        is_thin = self._target.thin(reading._replace(support=support), STOP_SUPPORT)
        if (is_thin & (reading.variance > 0)).any():
            task.foresee_rare(SOLVE_WORK)
        notes = tuple(dict.fromkeys(notes))
        return Spent(reading, means, support, notes, rare.details, bool(is_forced.any()))


def spend_on(
    own: OwnSample,
    task: Task,
    run: Run,
    effort: Effort,
    pace: Pace,
    plan: Plan | None,
    stepping: Stepping,
) -> Spent:
    """`plan` is that of its paths, if they have but one."""
    accounting = _Accounting(task, run, own, plan, stepping)
    notes = spend(accounting, effort, pace, run.clock, task.foresee, run.progress).notes
    if task.has_default_effort and task.problem.statistics:
        with run.progress.during(SAMPLING):
            accounting.grow_until_supported()
    return accounting.finished(effort, notes)
