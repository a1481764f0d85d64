"""The batch-means estimator for any statistic of a chain, and its settings."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxctmc.run.settings import Effort
from jaxctmc.run.stopping import Status

SEGMENT_BATCHES = 120  # In one call of the kernel: they fit its smallest padded grid.


class Spread(NamedTuple):
    value: np.ndarray
    stderr: np.ndarray
    effective_size: np.ndarray  # About how many groups carry the variance.
    covariance: np.ndarray  # Of each entry's error with that of the first, along the last axis.


class Batches(abc.ABC):
    """A `Refinable` whose size is the batches of each chain.

    `advance(length, count)` gives the rows (chain, batch, column) of so many more. Chain i belongs
    to group i % `groups`, and the groups are independent, so their spread gives the error.
    """

    def __init__(
        self, advance: Callable[[float, int], np.ndarray], length: float, groups: int
    ) -> None:
        self.size = 0
        self.length = length
        self.groups = groups
        self._advance = advance

    @abc.abstractmethod
    def add(self, rows: np.ndarray) -> None:
        """Take in more batches. Sums in the rows run from the first of these."""

    @abc.abstractmethod
    def by_chain(self) -> np.ndarray:
        """The statistic over all batches so far, as (chain, ...)."""

    @abc.abstractmethod
    def status(self, effort: Effort) -> Status: ...

    def grow_to(self, size: int) -> None:
        while self.size < size:
            count = min(size - self.size, SEGMENT_BATCHES)
            self.add(self._advance(self.length, count))
            self.size += count

    def by_group(self) -> np.ndarray:
        by_chain = self.by_chain()
        return by_chain.reshape(-1, self.groups, *by_chain.shape[1:]).mean(0)

    def spread(self) -> Spread:
        by_group = self.by_group()
        value = by_group.mean(0)
        deviation = by_group - value
        return Spread(
            value=value,
            stderr=by_group.std(0, ddof=1) / math.sqrt(self.groups),
            effective_size=np.nan_to_num((deviation**2).sum(0) ** 2 / (deviation**4).sum(0)),
            covariance=(deviation[..., :1] * deviation).mean(0) / (self.groups - 1),
        )


class Ratio(NamedTuple):
    is_ergodic: bool  # Whether the score weighs a batch's average, and not its last value.
    is_centred: bool


RATIOS = {
    "lr": Ratio(is_ergodic=False, is_centred=False),
    "clr": Ratio(is_ergodic=False, is_centred=True),
    "elr": Ratio(is_ergodic=True, is_centred=False),
    "celr": Ratio(is_ergodic=True, is_centred=True),
}


def ratio_of(name: str) -> Ratio:
    """That of a method. One that names none takes `celr`."""
    return RATIOS.get(name, RATIOS["celr"])


@dataclasses.dataclass(frozen=True)
class BatchMeans:
    """A steady state by time averages over batches of independent chains (Hashemi et al., 2016).

    A gradient is the mean of f W, where W is the score over a batch and the one before it.

    Args:
        name: `batch-means`, or for a gradient `lr`, `clr`, `elr` or `celr`. With `c`, f is centred;
            with `e`, it is its mean over the batch. `batch-means` with `wrt` is `celr`.
            `rejection` is `batch-means` with chains that run by the rejection method.
        chains: How many run side by side.
        batch: The length of a batch in time; by default it follows the mixing time.

    Example:
        >>> import jaxctmc as jc
        >>> method = jc.methods.BatchMeans(chains=64)
        >>> round(float(jc.stationary(jc.models.birth_death(), "X", method=method, seed=1).value))
        20
    """

    name: str = "batch-means"
    chains: int = 256
    batch: float | None = None
