"""The batch-means estimator, for any statistic of a chain."""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxctmc.execution.settings import Effort
from jaxctmc.execution.stopping import Status

SEGMENT_BATCHES = 120  # In one call of the kernel: they fit its smallest padded grid.


class Spread(NamedTuple):
    value: np.ndarray
    stderr: np.ndarray
    support: np.ndarray  # About how many groups carry the variance.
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
            support=np.nan_to_num((deviation**2).sum(0) ** 2 / (deviation**4).sum(0)),
            covariance=(deviation[..., :1] * deviation).mean(0) / (self.groups - 1),
        )
