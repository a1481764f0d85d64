"""Initial states for paths, in place of the model's own.

A state may include pending delayed items, as further variables. A queue has one variable for each
slot and each number of an item: first the time that is left, which is infinite in an empty slot,
and then the values that an event has saved. Items are sorted by time.
"""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Mapping
from typing import Protocol

import numpy as np

from jaxctmc.run.workers import Done, Worker
from jaxctmc.ssa.events import item_widths
from jaxctmc.ssa.streams import U64, path_key
from jaxctmc.system import System
from jaxctmc.system.couplings import original_name

FRACTION_BITS = 53  # Of a float64.

QUEUE_PREFIX = "(queued "  # Begins the names of the variables that hold delayed items.


class Starts(Protocol):
    """A supply of states, by the number of the path. It travels to the workers."""

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables that it sets. The others start as the system says."""

    @property
    def samples(self) -> int | None:
        """If it is a finite sample whose own error all paths share, its size.

        Path i then starts from sample i modulo that size.
        """

    def identity(self) -> tuple:
        """The values that identify it in a checkpoint, if a user gave it."""

    def draw(self, seed: int, first: int, count: int, worker: Worker) -> Done[np.ndarray]:
        """The states (path, variable) of `count` paths from number `first` on. Each depends only on
        the seed and its number.
        """


def _uniforms(seed: int, first: int, count: int) -> np.ndarray:
    bits = path_key(np.full(count, seed, U64), np.arange(first, first + count, dtype=U64))
    return (bits >> U64(64 - FRACTION_BITS)) / 2.0**FRACTION_BITS


@dataclasses.dataclass(frozen=True, eq=False)
class FromDistribution:
    """States drawn from a known distribution, whose probabilities may fall short by `lost`."""

    variables: tuple[str, ...]
    states: np.ndarray
    probability: np.ndarray
    lost: float = 0.0
    samples = None

    @functools.cached_property
    def _shares(self) -> np.ndarray:
        running = np.maximum(self.probability, 0).cumsum()
        return running / running[-1]

    def identity(self) -> tuple:
        return self.variables, self.states, self.probability

    def draw(self, seed: int, first: int, count: int, worker: Worker) -> Done[np.ndarray]:
        chosen = np.searchsorted(self._shares, _uniforms(seed, first, count), "right")
        return Done(self.states[chosen], 0)


@dataclasses.dataclass(frozen=True, eq=False)
class FromSample:
    """States from independent samples of a distribution. Each sample is one state, or several that
    are equally likely.
    """

    variables: tuple[str, ...]
    states: np.ndarray  # (state, variable)
    members: np.ndarray  # (sample, member): places among the states.

    @property
    def samples(self) -> int | None:
        """The number of samples. A single one shows no error, so it is taken as given, and this is
        None.
        """
        return len(self.members) if len(self.members) > 1 else None

    @property
    def probability(self) -> np.ndarray:
        """Of each state."""
        return np.bincount(self.members.ravel(), minlength=len(self.states)) / self.members.size

    def identity(self) -> tuple:
        return self.variables, self.states, self.members

    def draw(self, seed: int, first: int, count: int, worker: Worker) -> Done[np.ndarray]:
        samples, size = self.members.shape
        member = (_uniforms(seed, first, count) * size).astype(int)
        return Done(self.states[self.members[np.arange(first, first + count) % samples, member]], 0)


def queue_names(system: System) -> list[str]:
    """A name for each queue in `system.delayed`, which the copies of a coupling share."""
    own = (
        original_name(d.name).rpartition("#")[0]
        if d.arrival is None
        else f"{d.name} {original_name(system.jumps[d.arrival].takes)}"
        for d in system.delayed
    )
    widths = item_widths(system)
    return [f"{QUEUE_PREFIX}{width}) {name}" for name, width in zip(own, widths, strict=True)]


def variable(queue: str, part: int, slot: int) -> str:
    return f"{queue} {part},{slot}"


def queue_of(variable: str) -> str:
    return variable.rpartition(" ")[0]


def as_variables(system: System, columns: np.ndarray, now: float) -> dict[str, np.ndarray]:
    """The pending items as variables, from the last columns (path, column) of a plan that has
    `slots`.
    """
    widths = item_widths(system)
    found: dict[str, np.ndarray] = {}
    items = columns.reshape(len(columns), sum(widths), -1)
    by_queue = np.split(items, np.cumsum(widths)[:-1], 1)
    for queue, own in zip(queue_names(system), by_queue, strict=True):
        used = np.isfinite(own[:, 0]).sum(1).max()
        own = np.take_along_axis(own, np.argsort(own[:, :1], kind="stable")[..., :used], -1)
        own[:, 0] -= now
        found |= {variable(queue, *at): own[:, *at] for at in np.ndindex(own.shape[1:])}
    return found


def as_tables(system: System, values: Mapping[str, np.ndarray]) -> list[np.ndarray]:
    """The inverse of `as_variables`: for each queue, its items (part, slot, path), with an empty
    slot at the end.
    """
    paths, tables = len(next(iter(values.values()))), []
    for queue, width in zip(queue_names(system), item_widths(system), strict=True):
        used = next(slot for slot in itertools.count() if variable(queue, 0, slot) not in values)
        tables.append(np.full((width, used + 1, paths), np.inf))
        for at in np.ndindex(width, used):
            tables[-1][at] = values[variable(queue, *at)]
    return tables
