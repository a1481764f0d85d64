"""The layout for small networks: one vector per variable, and every reaction written out.

Code here sees one path, and is mapped over lanes. It has no gather, scatter or matrix product.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from ..network.expression import Expr
from .scope import Scope, Symbols
from .system import System


class Unrolled:
    def __init__(self, system: System, symbols: Symbols) -> None:
        self.system, self.symbols = system, symbols
        self.changes: list[dict[int, int]] = [{} for _ in system.variables]
        for k, jump in enumerate(system.jumps):
            for name, n in jump.change:
                self.changes[symbols.variable[name]][k] = n

    def over_lanes(self, function: Callable, axes: tuple) -> Callable:
        return jax.vmap(function, axes, -1)

    def pack(self, rows: jax.Array) -> Any:
        return tuple(rows)

    def replace(self, x: Any, values: dict[int, Any]) -> Any:
        return tuple(values.get(i, xi) for i, xi in enumerate(x))

    def evaluate(self, expressions: Sequence[Expr], scope: Scope, like: jax.Array) -> jax.Array:
        rows = [jnp.broadcast_to(scope(e), like.shape) for e in expressions]
        return jnp.stack(rows) if rows else jnp.zeros((0, *like.shape))

    def fire(self, x: Any, chosen: jax.Array) -> Any:
        return tuple(
            xi + _select(changes, chosen) if changes else xi for xi, changes in zip(x, self.changes, strict=True)
        )

    def all_hold(self, expressions: Sequence[Expr], scope: Scope, like: jax.Array) -> Any:
        """Whether none is negative or NaN."""
        holds: Any = True
        for expression in expressions:
            holds = holds & (scope(expression) >= 0)
        return holds

    def choose(self, scope: Scope, pick: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The total rate, and the reaction on which the uniform number `pick` falls."""
        running = list(itertools.accumulate(scope(jump.rate) for jump in self.system.jumps)) or [0.0]
        target = pick * running[-1]
        chosen = jnp.zeros_like(pick)
        for k, reached in enumerate(running[:-1]):
            chosen = jnp.where(reached < target, k + 1.0, chosen)
        return running[-1] + jnp.zeros_like(pick) if len(running) == 1 else jnp.asarray(running[-1]), chosen


def _select(changes: dict[int, int], chosen: jax.Array) -> jax.Array:
    """The change that the chosen reaction makes to one variable."""
    low, high = min(0, *changes.values()), max(0, *changes.values())
    width = (high - low).bit_length()
    if len(changes) > 4 and (max(changes) + 2) * width <= 63:
        # The whole column fits one word, so a shift replaces many selects.
        word = sum(
            (changes.get(k, 0) - low) << (k + 1) * width for k in range(-1, max(changes) + 2) if (k + 2) * width <= 63
        )
        slot = jnp.clip(chosen, -1, max(changes) + 1)
        slot = jnp.where(slot > max(changes), 0, slot + 1).astype(jnp.int64)
        return ((jnp.int64(word) >> slot * width) & (2**width - 1)).astype(jnp.float64) + low
    step = jnp.zeros_like(chosen)
    for k, n in changes.items():
        step = jnp.where(chosen == k, float(n), step)
    return step
