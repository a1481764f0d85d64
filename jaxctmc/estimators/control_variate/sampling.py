"""Blocks of paths under a control variate, and their summary.

Each point of a sweep has its own weights and grid. A residual may be tiny on every path so far, and
large on one that is still to come. So the error allows for a rare state in which the control
variate fails, and for each reaction that has yet to fire.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.estimators.control_variate.martingale import ControlVariate, PathSamples, Prediction
from jaxctmc.estimators.control_variate.path_statistics import PathStatistics, SweepPoint
from jaxctmc.estimators.control_variate.pilot import STREAM, FittedControl, supply
from jaxctmc.estimators.likelihood_ratio import score_effective_size
from jaxctmc.estimators.sampling.contributions import Contributions, PathSums, groups_of
from jaxctmc.run.blocks import Job
from jaxctmc.run.checkpoint import Storable
from jaxctmc.run.estimates import UNSEEN, RawEstimate
from jaxctmc.run.paths import Paths
from jaxctmc.run.run import Run
from jaxctmc.run.summaries import Moments, stored_as
from jaxctmc.run.workers import Done, Worker
from jaxctmc.ssa.loop import CPU_LANES
from jaxctmc.ssa.process import Plan

ROUNDING = 1e-9  # Of the plain samples' spread: a remainder below it is 0.


@stored_as("GuidedMoments")
class GuidedMoments(NamedTuple):
    """The moments of `PathSamples`, with the sum of its `controls`. Points may come first."""

    guided: Moments
    outcomes: Moments
    scores: Moments
    compensated: Moments
    controls: np.ndarray

    @staticmethod
    def of(samples: PathSamples) -> GuidedMoments:
        *by_path, controls = samples
        guided, outcomes, scores, compensated = map(Moments.of, by_path)
        return GuidedMoments(guided, outcomes, scores, compensated, controls)

    def merge(self, other: GuidedMoments) -> GuidedMoments:
        guided, outcomes, scores, compensated = map(Moments.merge, self[:-1], other[:-1])
        return GuidedMoments(guided, outcomes, scores, compensated, self.controls + other.controls)

    def _untested_terms(self) -> np.ndarray:
        """(..., target, 1): the part of the control that belongs to reactions which never fired."""
        is_unseen = score_effective_size(self.compensated) == UNSEEN
        guesses = np.abs(self.controls) * is_unseen[..., None, :]
        return guesses.sum(-1, keepdims=True) / self.guided.n

    def estimate(self, is_linear: bool, scales: np.ndarray | float) -> RawEstimate:
        """(..., target, entry). `scales` turn entries into derivatives on the log scale."""
        guided, paths = self.guided.estimate(), self.guided.n
        plain_variance = self.outcomes.variance
        plain_size = self.outcomes.estimate().effective_size
        if self.scores.mean.size:
            plain_variance = plain_variance * self.scores.variance
            plain_size = np.minimum(plain_size, score_effective_size(self.scores))
        # As from one path that the control does not explain at all. A linear model has none.
        least = np.nan_to_num(plain_variance) * (ROUNDING if is_linear else 1 / paths) ** 2
        # A tail path that is no larger than that one is allowed for, however few of them are seen.
        allowed_for = (1 + least / guided.variance) ** 2
        size = np.where(guided.variance > least, guided.effective_size * allowed_for, np.inf)
        variance = np.maximum(guided.variance, least) + (self._untested_terms() / scales) ** 2
        return RawEstimate(guided.value, variance, np.minimum(size, plain_size))


@stored_as("GuidedSums")
class GuidedSums(NamedTuple):
    sums: PathSums
    moments: GuidedMoments

    def merge(self, other: GuidedSums) -> GuidedSums:
        return GuidedSums(self.sums.merge(other.sums), self.moments.merge(other.moments))


CHUNK_NUMBERS = 2**18  # Paths are weighed in chunks whose arrays stay in the processor's cache.
LEAST_CHUNK = 8


def predictions(
    path_stats: PathStatistics, control: ControlVariate, grid: np.ndarray, rows: np.ndarray
) -> Iterator[Prediction]:
    """For each chunk of rows (path, node, column)."""
    _, targets, reactions, functions = control.weights.shape
    widest = max(rows.shape[-1], control.basis.size, targets * (reactions if functions > 1 else 1))
    size = max(CHUNK_NUMBERS // (len(grid) * widest), LEAST_CHUNK)
    for chunk in np.array_split(rows, max(len(rows) // size, 1)):
        yield Prediction(control, path_stats.on_grid(chunk, grid))


def _contributions(point: SweepPoint, prediction: Prediction, samples: PathSamples) -> np.ndarray:
    """(path, time, observable, 1 + parameter): what each path adds to the mean and its gradient."""
    problem = point.path_stats.problem
    both = np.concatenate([prediction.means, *[samples.guided] * bool(problem.wrt)], -1)
    return both.reshape(len(both), len(problem.times), len(problem.observables), -1)


def _of_points(summaries: Sequence[Storable]) -> Storable:
    """The arrays of each, stacked."""
    first = summaries[0]
    if isinstance(first, tuple):
        return type(first)(*map(_of_points, zip(*summaries, strict=True)))
    return np.stack(summaries) if np.ndim(first) else first


class _Source(NamedTuple):
    point: SweepPoint
    control_variate: ControlVariate
    paths: Paths


def _block(sources: Sequence[_Source], first: int, count: int, worker: Worker) -> Done:
    problem = sources[0].point.path_stats.problem
    summaries, by_point, jumps = [], [], 0
    for point, control_variate, paths in sources:
        rows, own_jumps = paths.run(first, count, worker)
        moments, by_chunk = [], []
        for chunk in predictions(point.path_stats, control_variate, paths.grid, rows[:, 0]):
            samples = chunk.samples(point)
            moments.append(GuidedMoments.of(samples))
            by_chunk.append(_contributions(point, chunk, samples))
        summaries.append(functools.reduce(GuidedMoments.merge, moments))
        by_point.append(np.concatenate(by_chunk))
        jumps += own_jumps
    means, derivatives = np.split(np.stack(by_point, 1), [1], -1)
    parts = Contributions(means, derivatives if problem.wrt else None)
    sums = PathSums.of(parts, groups_of(problem, parts, first))
    return Done(GuidedSums(sums, _of_points(summaries)), jumps)


@dataclasses.dataclass(frozen=True)
class GuidedSampling:
    """A `Sampler`."""

    path_stats: PathStatistics
    guided_points: Sequence[SweepPoint]
    designs: Sequence[FittedControl]
    jump_cost: float  # With the pieces and the host's part.
    stream: str = STREAM

    @property
    def plan(self) -> Plan:
        return self.path_stats.plan

    @property
    def points(self) -> int:
        return len(self.guided_points)

    def job(self, run: Run, purpose: str = "") -> Job:
        stream = f"{purpose} {self.stream}".strip()
        sources = [
            _Source(point, design.control_variate, supply(run, point, design.grid, stream))
            for point, design in zip(self.guided_points, self.designs, strict=True)
        ]
        most = min(source.paths.most_paths(run.platform) for source in sources)
        most = max(most // self.points, min(most, CPU_LANES))
        return Job(stream, functools.partial(_block, sources), most)

    def read(self, summary: GuidedSums) -> RawEstimate:
        problem = self.path_stats.problem
        scales = np.array([point.scales for point in self.guided_points])[:, None]
        shape = self.points, len(problem.times), len(problem.observables), -1
        estimate = summary.moments.estimate(self.path_stats.is_linear, scales)
        return RawEstimate(*(part.reshape(shape) for part in estimate))
