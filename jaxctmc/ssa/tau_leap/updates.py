"""Apply a leap's firings to the counts, so that none falls below 0. Arrays are (row, lane).

Sums and maxima over groups of rows use gathers alone (`Groups`), since a native call can hold no
scatter, and the code must not grow with the network.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxctmc.ssa.layouts import take
from jaxctmc.system import System

ROWS_PER_PASS = 6  # A pass costs every group this many rows, however small the group is.
NO_ROW = -1

RATIONING_MARGIN = 1 + 1e-15  # So that a rounded quotient never lets one firing too many through.


def _passes(groups: Sequence[Sequence[int]]) -> list[np.ndarray]:
    """Tables (slot, piece) of the rows to combine. The pieces of one are the rows of the next."""
    pieces: list[Sequence[int]] = []
    following = []
    for group in groups:
        own = [group[at : at + ROWS_PER_PASS] for at in range(0, max(len(group), 1), ROWS_PER_PASS)]
        following.append(range(len(pieces), len(pieces) + len(own)))
        pieces += own
    table = np.full((max(1, *map(len, pieces)), len(pieces)), NO_ROW, np.int32)
    for column, piece in enumerate(pieces):
        table[: len(piece), column] = piece
    return [table] if len(pieces) == len(groups) else [table, *_passes(following)]


class Groups:
    """Sums and maxima over fixed groups of rows. Row i belongs to the group `owners[i]`, and an
    empty group gives 0.
    """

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
        """The maximum of each group. The rows must not be negative."""
        return self._combined(lambda a, b: jnp.where(a > b, a, b), rows)


class StateUpdate:
    def __init__(self, system: System, platform: str) -> None:
        self._platform = platform
        place = {name: i for i, name in enumerate(system.variables)}
        changes = enumerate(jump.change for jump in system.jumps)
        entries = [(place[name], k, step) for k, change in changes for name, step in change]
        self._variables, self._reactions, steps = np.array(entries, np.int32).reshape(-1, 3).T
        self._steps = steps.astype(float)[:, None]
        self._by_variable = Groups(self._variables.tolist(), len(place))
        self._by_reaction = Groups(self._reactions.tolist(), len(system.jumps))
        self.is_changed = np.isin(np.arange(len(place)), self._variables)[:, None]

    def moved(self, x: jax.Array, firings: jax.Array) -> jax.Array:
        return x + self._by_variable.sums(self._steps * take(firings, self._reactions))

    def _rationed(self, x: jax.Array, firings: jax.Array) -> jax.Array:
        """The firings, scaled down in proportion where together they would overdraw a count."""
        losses = np.maximum(-self._steps, 0)
        wanted = self._by_variable.sums(losses * take(firings, self._reactions))
        excess = jnp.where(wanted > x, wanted / x * RATIONING_MARGIN, 0.0)
        worst = self._by_reaction.maxima(jnp.where(losses > 0, take(excess, self._variables), 0.0))
        return jnp.floor(firings / jnp.maximum(worst, 1))

    def applied(self, x: jax.Array, firings: jax.Array) -> jax.Array:
        """The state after a leap. Firings that would overdraw a count are scaled down.

        The usual remedy, to draw the leap again, would change a path's distribution when it is one
        of a pair.
        """
        moved = self.moved(x, firings)
        is_overdrawn = ((moved < 0) & (x >= 0) & self.is_changed).any(0)

        def mended() -> jax.Array:
            return jnp.where(is_overdrawn, self.moved(x, self._rationed(x, firings)), moved)

        if self._platform != "cpu":  # A branch would make the host wait.
            return mended()
        return lax.cond(is_overdrawn.any(), mended, lambda: moved)
