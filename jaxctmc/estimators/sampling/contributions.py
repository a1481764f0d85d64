"""What each path adds to the means and to their derivatives, and two summaries of that.

They stand beside a method's own summary. `Joint` gives the means that go with a gradient. `Grouped`
gives any function of several means, and allows for paths that share their starts.

The error and the bias of any smooth function of sums, by leaving out one group at a time.

Groups may differ in size (Busing, Meijer and van der Leeden, 1999).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxctmc.network.statistics import Pair
from jaxctmc.run.checkpoint import Storable
from jaxctmc.run.estimates import Means
from jaxctmc.run.sampling import Sampling
from jaxctmc.run.summaries import Accompanied, Moments, stored_as
from jaxctmc.tasks.problem import Problem

# With fewer, chance alone would now and then look like a heavy tail. More take only room.
GROUPS = 128


class Contributions(NamedTuple):
    """Arrays are (path, point, time, observable, entry), and scores have no observable.

    A derivative is the mean of slopes + values * scores, where None stands for 0.
    """

    values: np.ndarray  # With one entry, unless each derivative has paths of its own.
    derivatives: np.ndarray | None = None
    scores: np.ndarray | None = None
    is_centred: bool = True  # Whether the values that weigh the scores are less their mean.
    # If the slopes are finite differences, the distance between the two points of each.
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
        return self._replace(
            values=np.concatenate([self.values, f * g], -2), derivatives=derivatives
        )


def _weighed(weights: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The sums over paths of their products, with no array of paths, observables and entries."""
    return np.moveaxis(weights[..., 0], 0, -1) @ np.moveaxis(scores, 0, -2)


@stored_as("Joint")
class Joint(NamedTuple):
    """With d the values less their mean, g the slopes and w the scores, some sums of products."""

    values: Moments
    g: np.ndarray
    dg: np.ndarray
    w: np.ndarray
    dw: np.ndarray
    ddw: np.ndarray
    is_centred: bool

    @staticmethod
    def of(parts: Contributions) -> Joint:
        values = Moments.of(parts.values)
        d, nothing = parts.values - values.mean, np.zeros_like(values.mean)
        g = dg = w = dw = ddw = nothing
        if parts.derivatives is not None:
            g, dg = parts.derivatives.sum(0), np.einsum("n...,n...->...", d, parts.derivatives)
        if parts.scores is not None:
            w = parts.scores.sum(0)[..., None, :]
            dw, ddw = _weighed(d, parts.scores), _weighed(d * d, parts.scores)
        return Joint(values, g, dg, w, dw, ddw, parts.is_centred)

    def _about(self, centre: np.ndarray) -> list[np.ndarray]:
        by = self.values.mean - centre
        ddw = self.ddw + 2 * by * self.dw + by**2 * self.w
        return [self.g, self.dg + by * self.g, self.w, self.dw + by * self.w, ddw]

    def merge(self, other: Joint) -> Joint:
        values = self.values.merge(other.values)
        g, dg, w, dw, ddw = map(np.add, self._about(values.mean), other._about(values.mean))
        return Joint(values, g, dg, w, dw, ddw, self.is_centred)

    def means(self) -> Means:
        values, n = self.values.estimate(), self.values.n
        products = self.dg + self.ddw + (0 if self.is_centred else values.value * self.dw)
        return Means(values.value, values.variance, products / np.float64(n * (n - 1)))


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
        """`groups` has that of each path."""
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
        return Grouped(
            np.bincount(groups, minlength=GROUPS), values, derivatives, scores, parts.steps
        )

    def merge(self, other: Grouped) -> Grouped:
        return Grouped(
            self.paths + other.paths,
            self.values + other.values,
            self.derivatives + other.derivatives,
            self.scores + other.scores,
            self.steps,
        )


def is_grouped(problem: Problem) -> bool:
    return bool(problem.statistics or problem.shared_samples)


def beside(problem: Problem, parts: Contributions, first: int) -> Storable:
    """What stands beside a method's summary, for a block of paths from `first` on."""
    if not is_grouped(problem):
        return Joint.of(parts)
    cycle = problem.shared_samples or GROUPS  # Paths that share a start share their group.
    return Grouped.of(parts, np.arange(first, first + len(parts.values)) % cycle % GROUPS)


def _summariser(problem: Problem) -> Callable[[Contributions, int], Storable]:
    pairs = problem.statistics.path_pairs if problem.statistics else []
    return lambda parts, first: beside(problem, parts.with_products(pairs), first)


def accompanied(
    problem: Problem, sampling: Sampling, contributions: Callable[[np.ndarray], Contributions]
) -> Sampling:
    """The sampling, with what the problem needs beside its summary, if it needs anything."""
    if not (problem.wrt or is_grouped(problem)):
        return sampling
    own, other = sampling.summarise, _summariser(problem)

    def summarise(rows: np.ndarray, first: int) -> Storable:
        return Accompanied(own(rows), other(contributions(rows), first))

    return sampling._replace(summarise=summarise, numbered=True)


def of_contributions(
    problem: Problem, sampling: Sampling, contributions: Callable[[np.ndarray], Contributions]
) -> Sampling:
    """As `accompanied`, for derivatives whose own `summarise` takes the contributions too."""
    own, other = sampling.summarise, _summariser(problem)

    def summarise(rows: np.ndarray, first: int) -> Storable:
        parts = contributions(rows)
        return Accompanied(own(parts), other(parts, first))

    return sampling._replace(summarise=summarise, numbered=True)


NORMAL_KURTOSIS = 3.0


class Jackknife(NamedTuple):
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
