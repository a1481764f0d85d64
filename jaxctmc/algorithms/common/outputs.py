"""A problem's outputs, from the summaries of independent samplings whose means add up."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.algorithms.common.contributions import GROUPS, Grouped, is_grouped
from jaxctmc.algorithms.common.jackknife import Jackknife
from jaxctmc.algorithms.problem import Problem
from jaxctmc.execution.checkpoint import Storable
from jaxctmc.execution.readings import UNSEEN, Means, Reading
from jaxctmc.execution.summaries import Accompanied, own_part
from jaxctmc.network.statistics import Sloped

ROUNDING = 8 * np.finfo(float).eps  # Of a mean of products, from which a covariance is left over.
Reader = Callable[[Storable], Reading]


class Outputs(NamedTuple):
    parts: list[Reading]  # What each sampling adds to those before it, with its own error.
    means: Means | None  # If the outputs are derivatives.
    observed: np.ndarray | None = None  # The means behind statistics, with those of products.


def freedom_of(problem: Problem, paths: int) -> int | None:
    """The degrees of freedom of the errors, where they are fewer than the paths would give."""
    if problem.replicates > 1:
        return problem.replicates - 1
    if is_grouped(problem):
        return max(min(GROUPS, paths, problem.shared_samples or paths) - 1, 1)
    return None


def _means_from(paths: np.ndarray, sums: Sequence[np.ndarray]) -> Sloped:
    values, slopes, scores = (part / paths for part in sums)
    return Sloped(values, slopes - values * scores)


class _Sample:
    """The means of one sampling: of all its groups, and without each."""

    def __init__(self, grouped: Grouped) -> None:
        is_filled = grouped.paths > 0
        self.sizes = grouped.paths[is_filled]
        sums = [part[is_filled] for part in (grouped.values, grouped.slopes, grouped.scores)]
        self.whole = _means_from(self.sizes.sum(), [part.sum(0) for part in sums])
        others = (self.sizes.sum() - self.sizes).reshape(-1, *(1,) * self.whole.value.ndim)
        self.without_each = _means_from(others, [part.sum(0) - part for part in sums])


def _sum(parts: Sequence[Sloped]) -> Sloped:
    return Sloped(*(np.sum(np.broadcast_arrays(*own), 0) for own in zip(*parts, strict=True)))


def _applied(problem: Problem, means: Sloped, steps: np.ndarray | float) -> Sloped:
    """A finite difference of a statistic is that of its values at the two points."""
    statistics = problem.statistics
    if statistics is None:
        return means
    if not np.any(steps):
        return statistics.of(means)
    sides = (means.value + side * steps * means.slopes for side in (0.5, -0.5))
    high, low = (statistics.of(Sloped(at, means.slopes)).value for at in sides)
    return Sloped((high + low) / 2, (high - low) / steps)


def _rounding(problem: Problem, means: Sloped, steps: np.ndarray | float) -> Sloped:
    """How far it may move each output."""
    factors = np.ones((means.value.shape[-2], 1))
    for pair in problem.statistics.pairs if problem.statistics else ():
        factors[pair.product] = 1 + ROUNDING
    moved = _applied(problem, Sloped(means.value * factors, means.slopes * factors), steps)
    gaps = (a - b for a, b in zip(moved, _applied(problem, means, steps), strict=True))
    return Sloped(*(np.nan_to_num(np.abs(gap)) for gap in gaps))


def of_sources(problem: Problem, by_observable: np.ndarray, reduce: Callable) -> np.ndarray:
    """From (..., observable, entry) to (..., output, entry)."""
    return np.stack([reduce(by_observable[..., own, :], -2) for own in problem.sources], -2)


def _reading(problem: Problem, value: np.ndarray, spread: Jackknife, own: Reading) -> Reading:
    """The method's `own` reading knows what does not vary at all, and what has yet to be seen."""
    own = Reading(*np.broadcast_arrays(*own))
    counts = (own.variance > 0) | (own.support == UNSEEN)
    varies = of_sources(problem, own.variance > 0, np.any)
    least = of_sources(problem, np.where(counts, own.support, np.inf), np.min)
    of_constants = of_sources(problem, own.support, np.min)
    return Reading(
        value + np.where(varies, spread.correction, 0),
        np.where(varies, spread.variance, of_sources(problem, own.variance, np.max)),
        np.where(varies, np.minimum(spread.support, least), of_constants),
    )


def _from_groups(problem: Problem, groups: list[Grouped], owns: list[Reading]) -> Outputs:
    samples, steps = list(map(_Sample, groups)), groups[0].steps
    wholes = [sample.whole for sample in samples]
    total = _applied(problem, _sum(wholes), steps)
    rounding = _rounding(problem, _sum(wholes), steps)
    before = Sloped(np.zeros(1), np.zeros(1))
    parts, means = [], []
    for i, (sample, own) in enumerate(zip(samples, owns, strict=True)):
        so_far = total
        if i + 1 < len(samples):  # A statistic need not exist until all parts are in.
            so_far = _applied(problem, _sum(wholes[: i + 1]), steps)
            so_far = Sloped(*(np.nan_to_num(part, posinf=0, neginf=0) for part in so_far))
        others = [*wholes[:i], *wholes[i + 1 :]]
        without_each = _applied(problem, _sum([sample.without_each, *others]), steps)
        of_value = Jackknife.of(total.value, without_each.value, sample.sizes, rounding.value)
        value = so_far.value - before.value
        if problem.wrt:
            of_slopes = Jackknife.of(
                total.slopes, without_each.slopes, sample.sizes, rounding.slopes
            )
            parts.append(_reading(problem, so_far.slopes - before.slopes, of_slopes, own))
            covariance = (of_value.deviations * of_slopes.deviations).sum(0)
            means.append(Means(value + of_value.correction, of_value.variance, covariance))
        else:
            parts.append(_reading(problem, value, of_value, own))
        before = so_far
    own_means = functools.reduce(Means.plus, means) if means else None
    return Outputs(parts, own_means, _sum(wholes).value)


def outputs_of(
    problem: Problem, summaries: Sequence[Storable], readers: Sequence[Reader]
) -> Outputs:
    owns = [read(own_part(summary)) for read, summary in zip(readers, summaries, strict=True)]
    if not all(isinstance(summary, Accompanied) for summary in summaries):
        return Outputs(owns, None)
    besides = [summary.beside for summary in summaries]
    if is_grouped(problem):
        return _from_groups(problem, besides, owns)
    return Outputs(owns, functools.reduce(Means.plus, (joint.means() for joint in besides)))
