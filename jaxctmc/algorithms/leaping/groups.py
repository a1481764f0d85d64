"""Sums and maxima over fixed groups of an array's rows, by gathers alone.

A native call can hold no scatter, and the code must not grow with the network.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxctmc.engine.layouts.monomials import take

FAN = 6  # Rows that one pass combines. Each pass costs every group so many, be it ever so small.
NO_ROW = -1


def _passes(groups: Sequence[Sequence[int]]) -> list[np.ndarray]:
    """Tables (slot, piece) of the rows to combine. The pieces of one are the rows of the next."""
    pieces: list[Sequence[int]] = []
    following = []
    for group in groups:
        own = [group[at : at + FAN] for at in range(0, max(len(group), 1), FAN)]
        following.append(range(len(pieces), len(pieces) + len(own)))
        pieces += own
    table = np.full((max(1, *map(len, pieces)), len(pieces)), NO_ROW, np.int32)
    for column, piece in enumerate(pieces):
        table[: len(piece), column] = piece
    return [table] if len(pieces) == len(groups) else [table, *_passes(following)]


class Groups:
    """Rows are entries, each of which belongs to one group. An empty group gives 0."""

    def __init__(self, owners: Sequence[int], count: int) -> None:
        groups: list[list[int]] = [[] for _ in range(count)]
        for entry, owner in enumerate(owners):
            groups[owner].append(entry)
        self._count = count
        self._passes = _passes(groups) if len(owners) else None

    @staticmethod
    def of_all(rows: int) -> "Groups":
        return Groups([0] * rows, 1)

    def _combined(self, combine: Callable, rows: jax.Array) -> jax.Array:
        if self._passes is None:
            return jnp.zeros((self._count, rows.shape[-1]))
        for table in self._passes:
            parts = [
                jnp.where(slot[:, None] == NO_ROW, 0.0, take(rows, np.maximum(slot, 0)))
                for slot in table
            ]
            rows = functools.reduce(combine, parts)
        return rows

    def sums(self, rows: jax.Array) -> jax.Array:
        return self._combined(jnp.add, rows)

    def maxima(self, rows: jax.Array) -> jax.Array:
        """Of numbers that are not negative."""
        return self._combined(lambda a, b: jnp.where(a > b, a, b), rows)
