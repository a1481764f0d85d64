"""What each path contributes to the means and to their derivatives, and the summary of that.

An estimator says what its paths contribute, and `sampling_of` reduces each block to `PathSums`.
Those give the estimate, the means that go with a gradient, and groups for the delete-a-group
jackknife (Busing, Meijer and van der Leeden, 1999), which serves any function of several means and
allows for paths that share their starts.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxctmc.network.statistics import Pair
from jaxctmc.run.estimates import Means, RawEstimate
from jaxctmc.run.sampling import Sampling
from jaxctmc.run.summaries import Moments, stored_as
from jaxctmc.ssa.process import Plan
from jaxctmc.tasks.problem import Problem

# With fewer groups, chance alone would now and then look like a heavy tail. More only use memory.
GROUPS = 128


class Contributions(NamedTuple):
    """Arrays are (path, point, time, observable, entry), and scores have no observable.

    A derivative is the mean of derivatives + values * scores, where None stands for 0.
    """

    values: np.ndarray  # With one entry, unless each derivative has paths of its own.
    derivatives: np.ndarray | None = None
    scores: np.ndarray | None = None
    is_centred: bool = True  # Whether the values that weigh the scores are less their mean.
    # If the derivatives are finite differences, the distance between the two points of each.
    steps: np.ndarray | float = 0.0

    def with_products(self, pairs: list[Pair]) -> Contributions:
        if not pairs:
            return self
        first, second, _ = np.transpose(pairs)
        f, g = self.values[..., first, :], self.values[..., second, :]
        derivatives = self.derivatives
        if derivatives is not None:
            of_products = derivatives[..., first, :] * g + f * derivatives[..., second, :]
            derivatives = np.concatenate([derivatives, of_products], -2)
        values = np.concatenate([self.values, f * g], -2)
        return self._replace(values=values, derivatives=derivatives)


@stored_as("Grouped")
class Grouped(NamedTuple):
    """Sums over the paths of each group, which is the first axis."""

    paths: np.ndarray
    values: np.ndarray
    derivatives: np.ndarray  # With the values times the scores.
    scores: np.ndarray  # 0 unless the values are to be centred.
    steps: np.ndarray | float

    @staticmethod
    def of(parts: Contributions, groups: np.ndarray) -> Grouped:
        """`groups` holds the group of each path."""
        from scipy import sparse  # It is slow to import, and trajectories do without it.

        count = len(groups)
        membership = sparse.csr_array((np.ones(count), (groups, np.arange(count))), (GROUPS, count))

        def summed(by_path: np.ndarray) -> np.ndarray:
            return (membership @ by_path.reshape(count, -1)).reshape(GROUPS, *by_path.shape[1:])

        values = summed(parts.values)
        derivatives = scores = np.zeros_like(values[..., :0])
        if parts.derivatives is not None:
            derivatives, scores = summed(parts.derivatives), np.zeros_like(values[..., :1, :1])
        if parts.scores is not None:
            each = np.moveaxis(parts.values, -2, 0)
            weighed = np.stack([summed(f * parts.scores) for f in each], -2)
            derivatives = weighed if parts.derivatives is None else derivatives + weighed
            scores = summed(parts.scores)[..., None, :] * parts.is_centred
        paths = np.bincount(groups, minlength=GROUPS)
        return Grouped(paths, values, derivatives, scores, parts.steps)

    def merge(self, other: Grouped) -> Grouped:
        paths, values, derivatives, scores = map(np.add, self[:-1], other[:-1])
        return Grouped(paths, values, derivatives, scores, self.steps)


def is_grouped(problem: Problem) -> bool:
    return bool(problem.statistics or problem.shared_samples)


def groups_of(problem: Problem, parts: Contributions, first: int) -> Grouped | None:
    """The sums by group of a block of paths from number `first` on, if the problem needs them."""
    if not is_grouped(problem):
        return None
    cycle = problem.shared_samples or GROUPS  # Paths that share a start share their group.
    return Grouped.of(parts, np.arange(first, first + len(parts.values)) % cycle % GROUPS)


def _summed(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("n...,n...->...", a, b)


def _merged(first: Any, second: Any) -> Any:
    if first is None or second is None:
        return None
    return first.merge(second) if isinstance(first, Moments | Grouped) else first + second


@stored_as("PathSums")
class PathSums(NamedTuple):
    """The summary of `Contributions`. What they do not have is None.

    With d the values less their mean, g the direct derivatives and w the scores, a path adds
    y = g + d w to a derivative. The arrays are sums of products of those.
    """

    values: Moments
    direct: Moments | None = None
    scores: Moments | None = None
    groups: Grouped | None = None
    dy: Any = None
    dw: Any = None
    yy: Any = None
    yw: Any = None
    is_centred: bool = True

    @staticmethod
    def of(parts: Contributions, groups: Grouped | None = None) -> PathSums:
        f, g, w, is_centred, _ = parts
        values = Moments.of(f)
        direct, scores = (None if part is None else Moments.of(part) for part in (g, w))
        sums = PathSums(values, direct, scores, groups, is_centred=is_centred)
        if w is None:
            return sums if g is None else sums._replace(dy=_summed(f - values.mean, g))
        d = f - values.mean
        if g is not None:
            w = w[..., None, :]
            y = g + d * w
            dy, dw, yy, yw = _summed(d, y), _summed(d, w), _summed(y, y), _summed(y, w)
            return sums._replace(dy=dy, dw=dw, yy=yy, yw=yw)
        # Matrix products give these sums without an array by path, observable and parameter.
        d = np.ascontiguousarray(np.moveaxis(d[..., 0], 0, -1))
        w = np.ascontiguousarray(np.moveaxis(w, 0, -2))
        dd, ww = d * d, w * w
        return sums._replace(dy=dd @ w, dw=d @ w, yy=dd @ ww, yw=d @ ww)

    @property
    def sums(self) -> PathSums:
        """Itself. A summary that keeps more about its paths has a field of this name."""
        return self

    @property
    def plain(self) -> Moments:
        """The moments of what a path adds to the estimate, apart from its score."""
        return self.direct or self.values

    @property
    def g(self) -> np.ndarray | float:
        return self.direct.n * self.direct.mean if self.direct else 0.0

    def shifted(self, by: np.ndarray) -> PathSums:
        """The sums after adding `by` to d."""
        dy, w, dw, sums = self.dy, np.zeros(1), 0.0, self
        if scores := self.scores:
            w, dw = (scores.n * scores.mean)[..., None, :], self.dw
            ww = (scores.m2 + scores.n * scores.mean**2)[..., None, :]
            yy = self.yy + 2 * by * self.yw + by**2 * ww
            sums = self._replace(dw=dw + by * w, yy=yy, yw=self.yw + by * ww)
        return sums if dy is None else sums._replace(dy=dy + by * (self.g + 2 * dw + by * w))

    def merge(self, other: PathSums) -> PathSums:
        values = self.values.merge(other.values)
        own, others = (sums.shifted(sums.values.mean - values.mean) for sums in (self, other))
        merged = PathSums(values, *map(_merged, own[1:-1], others[1:-1]))
        return merged._replace(is_centred=self.is_centred)

    def estimate(self) -> RawEstimate:
        """Of contributions without scores. `likelihood_ratio` reads those that have them."""
        return self.plain.estimate()

    def means(self) -> Means | None:
        """The means that go with derivatives."""
        if self.dy is None:
            return None
        values, n = self.values.estimate(), self.values.n
        products = self.dy if self.is_centred else self.dy + values.value * self.dw
        return Means(values.value, values.variance, products / np.float64(n * (n - 1)))


def sampling_of(
    problem: Problem,
    stream: str,
    plan: Plan,
    contributions: Callable[[np.ndarray], Contributions],
    read: Callable[[PathSums], RawEstimate] = PathSums.estimate,
) -> Sampling:
    """The paths of a plan, given what a block's rows contribute."""
    pairs = problem.statistics.path_pairs if problem.statistics else []

    def summarise(rows: np.ndarray, first: int) -> PathSums:
        parts = contributions(rows)
        return PathSums.of(parts, groups_of(problem, parts.with_products(pairs), first))

    return problem.sampling(stream, plan, summarise, read)._replace(numbered=True)


NORMAL_KURTOSIS = 3.0


class Jackknife(NamedTuple):
    """The error and the bias of a smooth function of sums, by leaving out one group at a time."""

    correction: np.ndarray  # To add to the estimate. It removes the bias of order 1 / n.
    deviations: np.ndarray  # (group, ...). Sums of their products are the errors' covariances.
    samples: int
    rounding: np.ndarray | float  # Of the estimate.

    @staticmethod
    def of(
        whole: np.ndarray,
        without_each: np.ndarray,
        sizes: np.ndarray,
        rounding: np.ndarray | float = 0.0,
    ) -> Jackknife:
        """From the estimate, and (group, ...) those without each group of so many samples."""
        samples = int(sizes.sum())
        shares = (sizes / samples).reshape(-1, *(1,) * (without_each.ndim - 1))
        odds = 1 / shares - 1
        gaps = odds * (whole - without_each)
        correction = (shares * gaps).sum(0)
        deviations = (gaps - correction) / np.sqrt(len(sizes) * odds)
        # It magnifies the estimate's rounding by the number of groups.
        is_real = np.isfinite(correction) & (np.abs(correction) > len(sizes) * rounding)
        return Jackknife(np.where(is_real, correction, 0), deviations, samples, rounding)

    @property
    def _scatter(self) -> np.ndarray:
        return (self.deviations**2).sum(0)

    @property
    def variance(self) -> np.ndarray:
        """It is infinite where the estimate exists only thanks to one group."""
        return np.nan_to_num(self._scatter, nan=np.inf, posinf=np.inf) + self.rounding**2

    @property
    def group_effective_size(self) -> np.ndarray:
        """About how many groups carry the variance."""
        return np.nan_to_num(self._scatter**2 / (self.deviations**4).sum(0), posinf=0)

    @property
    def effective_size(self) -> np.ndarray:
        """About how many samples do. The mean of m of them has 1 / m of their excess kurtosis."""
        excess = 1 / self.group_effective_size - NORMAL_KURTOSIS / len(self.deviations)
        return 1 / np.maximum(excess + NORMAL_KURTOSIS / self.samples, 1 / self.samples)
