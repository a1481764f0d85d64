"""A problem's outputs, from the summaries of independent samplings whose means add up."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.estimators.sampling.contributions import GROUPS, Grouped, Jackknife, is_grouped
from jaxctmc.network.statistics import WithDerivatives
from jaxctmc.run.checkpoint import Storable
from jaxctmc.run.estimates import UNSEEN, Means, RawEstimate
from jaxctmc.symbolic.evaluate import Numbers
from jaxctmc.tasks.problem import Problem

ROUNDING = 8 * np.finfo(float).eps  # Of a mean of products, from which a covariance is left over.
Reader = Callable[[Storable], RawEstimate]


class Outputs(NamedTuple):
    parts: list[RawEstimate]  # What each sampling adds to those before it, with its own error.
    means: Means | None  # If the outputs are derivatives.
    observed: np.ndarray | None = None  # The means behind statistics, with those of products.


def freedom_of(problem: Problem, paths: int) -> int | None:
    """The degrees of freedom of the errors, where they are fewer than the paths would give."""
    if problem.replicates > 1:
        return problem.replicates - 1
    if is_grouped(problem):
        return max(min(GROUPS, paths, problem.shared_samples or paths) - 1, 1)
    return None


def _means_from(paths: np.ndarray, sums: Sequence[np.ndarray]) -> WithDerivatives:
    values, derivatives, scores = (part / paths for part in sums)
    return WithDerivatives(values, derivatives - values * scores)


class _Sample:
    """The means of one sampling: of all its groups, and without each."""

    def __init__(self, grouped: Grouped) -> None:
        is_filled = grouped.paths > 0
        self.sizes = grouped.paths[is_filled]
        sums = [part[is_filled] for part in (grouped.values, grouped.derivatives, grouped.scores)]
        self.whole = _means_from(self.sizes.sum(), [part.sum(0) for part in sums])
        others = (self.sizes.sum() - self.sizes).reshape(-1, *(1,) * self.whole.value.ndim)
        self.without_each = _means_from(others, [part.sum(0) - part for part in sums])


def _sum(parts: Sequence[WithDerivatives]) -> WithDerivatives:
    fields = zip(*parts, strict=True)
    return WithDerivatives(*(np.sum(np.broadcast_arrays(*field), 0) for field in fields))


def _applied(problem: Problem, means: WithDerivatives, steps: Numbers) -> WithDerivatives:
    """A finite difference of a statistic is that of its values at the two points."""
    statistics = problem.statistics
    if statistics is None:
        return means
    if not np.any(steps):
        return statistics.of(means)
    sides = (means.value + side * steps * means.derivatives for side in (0.5, -0.5))
    high, low = (statistics.of(WithDerivatives(at, means.derivatives)).value for at in sides)
    return WithDerivatives((high + low) / 2, (high - low) / steps)


def _rounding(problem: Problem, means: WithDerivatives, steps: Numbers) -> WithDerivatives:
    """How far it may move each output."""
    factors = np.ones((means.value.shape[-2], 1))
    for pair in problem.statistics.pairs if problem.statistics else ():
        factors[pair.product] = 1 + ROUNDING
    rounded = WithDerivatives(means.value * factors, means.derivatives * factors)
    moved = _applied(problem, rounded, steps)
    gaps = (a - b for a, b in zip(moved, _applied(problem, means, steps), strict=True))
    return WithDerivatives(*(np.nan_to_num(np.abs(gap)) for gap in gaps))


def of_sources(problem: Problem, by_observable: np.ndarray, reduce: Callable) -> np.ndarray:
    """From (..., observable, entry) to (..., output, entry)."""
    return np.stack([reduce(by_observable[..., own, :], -2) for own in problem.sources], -2)


def _estimate(
    problem: Problem, value: np.ndarray, error: Jackknife, own: RawEstimate
) -> RawEstimate:
    """The method's `own` reading knows what does not vary at all, and what has yet to be seen."""
    own = RawEstimate(*np.broadcast_arrays(*own))
    counts = (own.variance > 0) | (own.effective_size == UNSEEN)
    varies = of_sources(problem, own.variance > 0, np.any)
    least = of_sources(problem, np.where(counts, own.effective_size, np.inf), np.min)
    of_constants = of_sources(problem, own.effective_size, np.min)
    return RawEstimate(
        value + np.where(varies, error.correction, 0),
        np.where(varies, error.variance, of_sources(problem, own.variance, np.max)),
        np.where(varies, np.minimum(error.effective_size, least), of_constants),
    )


def _with_covariances(parts: list[RawEstimate], spreads: list[Jackknife]) -> list[RawEstimate]:
    """Samplings that share a sample of starts err together, so their variances are scaled to add up
    to that of their sum. Each fills the groups in order.
    """
    total = np.zeros_like(max((spread.deviations for spread in spreads), key=len))
    for spread in spreads:
        total[: len(spread.deviations)] += spread.deviations
    ratio = (total**2).sum(0) / sum(spread.variance for spread in spreads)
    factor = np.where(ratio > 1, ratio, 1)
    return [part._replace(variance=part.variance * factor) for part in parts]


def _from_groups(problem: Problem, groups: list[Grouped], owns: list[RawEstimate]) -> Outputs:
    samples, steps = list(map(_Sample, groups)), groups[0].steps
    wholes = [sample.whole for sample in samples]
    total = _applied(problem, _sum(wholes), steps)
    rounding = _rounding(problem, _sum(wholes), steps)
    before = WithDerivatives(np.zeros(1), np.zeros(1))
    parts, means, spreads = [], [], []
    for i, (sample, own) in enumerate(zip(samples, owns, strict=True)):
        so_far = total
        if i + 1 < len(samples):  # A statistic need not exist until all parts are in.
            so_far = _applied(problem, _sum(wholes[: i + 1]), steps)
            so_far = WithDerivatives(*(np.nan_to_num(part, posinf=0, neginf=0) for part in so_far))
        others = [*wholes[:i], *wholes[i + 1 :]]
        without = _applied(problem, _sum([sample.without_each, *others]), steps)
        of_value = Jackknife.of(total.value, without.value, sample.sizes, rounding.value)
        value = so_far.value - before.value
        if problem.wrt:
            of_gradient = Jackknife.of(
                total.derivatives, without.derivatives, sample.sizes, rounding.derivatives
            )
            added = so_far.derivatives - before.derivatives
            parts.append(_estimate(problem, added, of_gradient, own))
            covariance = (of_value.deviations * of_gradient.deviations).sum(0)
            means.append(Means(value + of_value.correction, of_value.variance, covariance))
        else:
            parts.append(_estimate(problem, value, of_value, own))
        spreads.append(of_gradient if problem.wrt else of_value)
        before = so_far
    if problem.shared_samples and len(parts) > 1:
        parts = _with_covariances(parts, spreads)
    own_means = functools.reduce(Means.plus, means) if means else None
    return Outputs(parts, own_means, _sum(wholes).value)


def outputs_of(
    problem: Problem, summaries: Sequence[Storable], readers: Sequence[Reader]
) -> Outputs:
    owns = [read(summary) for read, summary in zip(readers, summaries, strict=True)]
    if is_grouped(problem):
        return _from_groups(problem, [summary.sums.groups for summary in summaries], owns)
    means = [summary.sums.means() for summary in summaries]
    return Outputs(owns, functools.reduce(Means.plus, means) if all(means) else None)
