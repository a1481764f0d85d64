"""States from which paths start, in place of the model's own."""

from __future__ import annotations

import dataclasses
import functools
from typing import Protocol

import numpy as np

from jaxctmc.engine.streams import U64, path_key
from jaxctmc.execution.workers import Done, Worker

FRACTION_BITS = 53  # Of a float64.


class Starts(Protocol):
    """A supply of states, by the number of the path. It travels to the workers."""

    @property
    def variables(self) -> tuple[str, ...]:
        """Those that it sets. The others start as the system says."""

    @property
    def samples(self) -> int | None:
        """If it is a finite sample whose own error all paths share, its size.

        Path i then starts from sample i modulo that size.
        """

    def identity(self) -> tuple:
        """As a checkpoint knows it, if a user gave it."""

    def draw(self, seed: int, first: int, count: int, worker: Worker) -> Done[np.ndarray]:
        """States (path, variable)."""


def _uniforms(seed: int, first: int, count: int) -> np.ndarray:
    bits = path_key(np.full(count, seed, U64), np.arange(first, first + count, dtype=U64))
    return (bits >> U64(64 - FRACTION_BITS)) / 2.0**FRACTION_BITS


@dataclasses.dataclass(frozen=True, eq=False)
class FromLaw:
    """A known law, whose probabilities may fall short by `lost`."""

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
    """Independent samples of a law. Each is one state, or several that are equally likely."""

    variables: tuple[str, ...]
    states: np.ndarray  # (state, variable)
    members: np.ndarray  # (sample, member): places among the states.

    @property
    def samples(self) -> int | None:
        """A single one shows no error, and is taken as given."""
        return len(self.members) if len(self.members) > 1 else None

    def identity(self) -> tuple:
        return self.variables, self.states, self.members

    def draw(self, seed: int, first: int, count: int, worker: Worker) -> Done[np.ndarray]:
        samples, size = self.members.shape
        member = (_uniforms(seed, first, count) * size).astype(int)
        return Done(self.states[self.members[np.arange(first, first + count) % samples, member]], 0)
