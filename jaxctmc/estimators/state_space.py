"""Enumerate the states that reactions can reach, and the transitions among them."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..network.calculus import differentiate
from ..network.errors import ModelError, SimulationError
from ..network.evaluate import tabulate
from ..network.expression import ONE, Expr
from ..network.model import Model

_RAY_BUDGET = 100_000  # Candidate states in one round of the search.


class TooManyStates(ModelError):
    """The state space passes the limit given."""


def keys_of(states: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each state. Among a million states, two collide with probability 3e-8."""
    return states.astype(np.uint64) @ _multipliers(states.shape[-1])


@functools.cache
def _multipliers(count: int) -> np.ndarray:
    return np.random.SeedSequence(count).generate_state(count, np.uint64) | np.uint64(1)


@functools.lru_cache(maxsize=4096)
def _slope(expression: Expr, key: str) -> Expr:
    return differentiate(expression, {key: ONE})


def locate(sorted_keys: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The index of each key, or -1."""
    at = np.minimum(np.searchsorted(sorted_keys, keys), len(sorted_keys) - 1)
    return np.where(sorted_keys[at] == keys, at, -1)


@dataclasses.dataclass(frozen=True)
class Chain:
    """Reactions on some species, at one set of values."""

    species: tuple[str, ...]
    names: tuple[str, ...]
    changes: np.ndarray  # (reaction, species)
    rates: tuple[Expr, ...]
    constants: Mapping[str, Any]

    @staticmethod
    def of(model: Model, species: Sequence[str], reactions: Sequence[int], constants: Mapping[str, Any]) -> "Chain":
        changes = np.array([[dict(model.changes[k]).get(s, 0) for s in species] for k in reactions], np.int64).reshape(
            -1, len(species)
        )
        channels = [model.channels[k] for k in reactions]
        return Chain(
            tuple(species), tuple(c.name for c in channels), changes, tuple(c.propensity for c in channels), constants
        )

    def at(self, expressions: Sequence[Expr], states: np.ndarray) -> np.ndarray:
        values = {**self.constants, **{name: states[..., i] for i, name in enumerate(self.species)}}
        return tabulate(expressions, values, states.shape[:-1])

    def slopes(self, expressions: Sequence[Expr], key: str, states: np.ndarray) -> np.ndarray:
        return self.at([_slope(e, key) for e in expressions], states)


class Space(NamedTuple):
    """States in the order of their keys. A target is -1 where the box cuts a transition."""

    states: np.ndarray
    rates: np.ndarray  # (state, reaction)
    targets: np.ndarray

    def restricted(self, kept: np.ndarray) -> "Space":
        index = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        return Space(self.states[kept], self.rates[kept], index[self.targets[kept]])

    @property
    def cut(self) -> np.ndarray:
        return (self.targets < 0) & (self.rates > 0)


def reachable(chain: Chain, start: np.ndarray, low: np.ndarray, high: np.ndarray, limit: int) -> Space:
    """All states within a box that can be reached from `start`.

    While the frontier is small, each reaction is followed many steps at once, so that a long
    thin space takes few rounds.
    """
    frontier = start[None].astype(np.int64)
    found, keys = [frontier], keys_of(frontier)
    length = 64
    while len(frontier) and len(chain.rates):
        length = int(np.clip(_RAY_BUDGET // (len(frontier) * len(chain.rates)), 1, 2 * length))
        reached = []
        for rate, change in zip(chain.rates, chain.changes, strict=True):
            ray = frontier[:, None] + np.arange(length + 1)[:, None] * change
            steps = (chain.at([rate], ray[:, :-1])[..., 0] > 0) & ((ray[:, 1:] >= low) & (ray[:, 1:] <= high)).all(-1)
            reached.append(ray[:, 1:][np.logical_and.accumulate(steps, 1)])
        candidates = np.concatenate(reached)
        new, first = np.unique(keys_of(candidates), return_index=True)
        unseen = locate(keys, new) < 0
        frontier, keys = candidates[first[unseen]], np.sort(np.concatenate([keys, new[unseen]]), kind="stable")
        found.append(frontier)
        if len(keys) > limit:
            raise TooManyStates(f"more than {limit:,} states")
    states = np.concatenate(found)
    states = states[np.argsort(keys_of(states))]
    rates = chain.at(chain.rates, states)
    for k, name in enumerate(chain.names):
        empties = (rates[:, k] > 0) & (states + chain.changes[k] < 0).any(1)
        for i in np.flatnonzero(empties | ~((rates[:, k] >= 0) & (rates[:, k] < np.inf)))[:1]:
            state = ", ".join(f"{s} = {n}" for s, n in zip(chain.species, states[i], strict=True))
            fault = "would make a count negative" if empties[i] else f"has the propensity {rates[i, k]:g}"
            raise SimulationError(f"Reaction '{name}' {fault} in the reachable state {state}.")
    return Space(states, rates, locate(keys, keys[:, None] + keys_of(chain.changes)))
