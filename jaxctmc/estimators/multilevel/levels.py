"""The settings of `tau-leap`, and the sampling of each MLMC level.

A level samples paths with one size of leap, or coupled pairs with a finer and a coarser size.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxctmc.estimators.likelihood_ratio import score_effective_size
from jaxctmc.estimators.sampling import PILOT_STREAM
from jaxctmc.estimators.sampling.contributions import Contributions, PathSums, groups_of
from jaxctmc.estimators.sampling.score import blocked_parameters
from jaxctmc.estimators.sampling.scored_paths import for_gradient, for_means
from jaxctmc.run.checkpoint import Storable
from jaxctmc.run.estimates import RawEstimate
from jaxctmc.run.run import Run
from jaxctmc.run.sampling import Sample, Sampling
from jaxctmc.run.summaries import Moments, stored_as
from jaxctmc.ssa.loop import CPU_LANES
from jaxctmc.ssa.recorders import Term
from jaxctmc.ssa.tau_leap import Kind, Leaps, size_name
from jaxctmc.symbolic.expression import ONE, ZERO
from jaxctmc.tasks.problem import Problem

STREAM = "leaps"
CENTRING_PATHS = CPU_LANES  # One wave. It adds so small a share to a gradient's variance.


class LevelSize(NamedTuple):
    """How long one copy's leaps are: by a fixed step, by a tolerance, or exact."""

    kind: Kind
    value: float = 0.0  # A tolerance or a step.

    @property
    def halved(self) -> LevelSize:
        return self._replace(value=self.value / 2)

    @property
    def order(self) -> int:
        """The bias is in proportion to the value to this power."""
        return 1 if self.kind == Kind.FIXED else 2


EXACT = LevelSize(Kind.EXACT)


def leaping(sampling: Sampling, *sizes: LevelSize) -> Sampling:
    """The same sampling with a copy for each size, and streams of its own."""
    labels = " ".join(f"{size.kind} {size.value!r}" for size in sizes)
    sampling = sampling._replace(stream=f"{sampling.stream} {labels}")
    if sizes == (EXACT,):
        return sampling
    stepper = Leaps(tuple(size.kind.value for size in sizes))
    values = {size_name(copy): size.value for copy, size in enumerate(sizes)}
    plan = dataclasses.replace(sampling.plan, stepper=stepper)
    return sampling._replace(plan=plan, constants={**sampling.constants, **values})


@stored_as("LevelMoments")
class LevelMoments(NamedTuple):
    """Samples are (point, time, observable, entry)."""

    sums: PathSums  # Of the finer copy less the coarser, or of the only one.
    finer: Moments
    firings: Moments  # Of the finer copy, at each point.
    scores: Moments  # Of the finer copy, as (point, time, entry). For a mean they are 0.

    def merge(self, other: LevelMoments) -> LevelMoments:
        guards = map(Moments.merge, self[1:], other[1:])
        return LevelMoments(self.sums.merge(other.sums), *guards)

    def estimate(self) -> RawEstimate:
        estimate = self.sums.estimate()
        of_scores = score_effective_size(self.scores)[..., None, :]
        return estimate._replace(effective_size=np.minimum(estimate.effective_size, of_scores))


def _by_copy(function: Callable, copies: int) -> Callable:
    """From a function of rows (copy, path, point, time, column) to one of a block's rows."""

    def of_block(rows: np.ndarray, first: int) -> Storable:
        return function(np.moveaxis(rows.reshape(*rows.shape[:-1], copies, -1), -2, 0), first)

    return of_block


def _gain(by_copy: np.ndarray) -> np.ndarray:
    finer, *coarser = by_copy
    return finer - sum(coarser)


class LevelSamplings:
    """Builds the levels for a problem's means or, with `wrt`, for likelihood-ratio gradients."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self._problem, self._run = problem, run
        system = problem.system()
        self.blocked = blocked_parameters(problem, system)
        if problem.wrt:
            scored = for_gradient(problem, system, problem.expressions, self.blocked)
        else:
            scored = for_means(problem, system)
        system, recording, self._contributions = scored
        each_firing = [Term(ZERO, reaction, ONE) for reaction in range(len(system.jumps))]
        self._firings = recording.tally([each_firing])
        self._plan = recording.plan(system)

    def _sampling(self, sizes: tuple[LevelSize, ...], summarise: Callable) -> Sampling:
        of_rows = _by_copy(summarise, len(sizes))
        sampling = self._problem.sampling(STREAM, self._plan, of_rows, LevelMoments.estimate)
        return leaping(sampling._replace(numbered=True), *sizes)

    def step_cost(self, *sizes: LevelSize) -> float:
        return self._sampling(sizes, Moments.of).jump_cost

    def _centres(self, sizes: tuple[LevelSize, ...]) -> np.ndarray:
        """Each copy's means, from paths of their own, which so cannot bias a gradient."""
        contributions = self._contributions

        def summarise(rows: np.ndarray, first: int) -> Moments:
            return Moments.of(contributions(rows).values[..., 0].swapaxes(0, 1))

        sampling = self._sampling(sizes, summarise)
        pilot = Sample(self._run, sampling.job(self._run, PILOT_STREAM))
        return pilot.extend_to(CENTRING_PATHS).summary.mean[:, None]

    def sampling(self, *sizes: LevelSize) -> Sampling:
        """The sampling of one level, from its one size or from its finer and its coarser."""
        problem, contributions, firings = self._problem, self._contributions, self._firings
        centres = self._centres(sizes)[..., None] if problem.wrt else 0.0

        def summarise(rows: np.ndarray, first: int) -> LevelMoments:
            values, direct, scores, *_ = contributions(rows)
            if scores is None:
                samples, scores = values, np.zeros_like(values[..., 0, :])
                parts = Contributions(_gain(values))
            else:
                samples = (values - centres) * scores[..., None, :]
                samples = samples if direct is None else samples + direct
                parts = Contributions(_gain(values), _gain(samples))
            sums = PathSums.of(parts, groups_of(problem, parts, first))
            fired = firings.take(rows)[0, :, :, -1, 0]
            return LevelMoments(sums, *map(Moments.of, (samples[0], fired, scores[0])))

        return self._sampling(sizes, summarise)


@dataclasses.dataclass(frozen=True)
class TauLeap:
    """Many firings at a time (Cao, Gillespie and Petzold, 2006), with the bias measured.

    Means and gradients add up coupled levels of ever shorter leaps (Anderson and Higham, 2012).

    Args:
        step: A fixed length for the leaps. There is then one level, and the result is biased.
        tolerance: The share by which a rate may change in one leap. For means and gradients it is
            that of the first level, by default 0.1. For paths and distributions it is by default
            0.03, or less if that is needed to bring the bias within a thirtieth of a standard
            deviation.

    Example:
        >>> import jaxctmc as jc
        >>> net = jc.models.birth_death().with_values({"birth": 1e6})
        >>> mean = jc.expectation(net, "X", 10, method=jc.methods.TauLeap(step=0.1), seed=1)
        >>> mean.unbiased, round(float(mean.bias), -3)
        (False, 19000.0)
    """

    step: float | None = None
    tolerance: float | None = None
    name: str = dataclasses.field(default="tau-leap", init=False)
