"""The recorder of sums along a path: integrals, scores and second-order scores."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..network.expression import ONE, ZERO, Expr
from .scope import Scope, total
from .tabled import Tabled


class Term(NamedTuple):
    """Adds to a column: weight * (`jump` at each firing of `reaction`, plus the integral of `flow`)."""

    column: int
    flow: Expr
    reaction: int = -9
    jump: Expr = ZERO
    weight: Expr = ONE  # A constant.


@dataclasses.dataclass(frozen=True)
class Tallies:
    """A recorder is `init`, `update` over a holding time that ends in jump `chosen`, and `read`."""

    columns: int = 0
    terms: tuple[Term, ...] = ()

    def expressions(self) -> Iterable[Expr]:
        return (e for term in self.terms for e in (term.flow, term.jump, term.weight))

    def _sums(self) -> list[tuple[Expr, int, Expr]]:
        """The distinct sums. Parameters that share a rate constant share its sum."""
        return list(dict.fromkeys(term[1:4] for term in self.terms))

    def init(self, layout: Any, like: jax.Array) -> Any:
        if isinstance(layout, Tabled):
            return jnp.zeros((len(self._sums()), *like.shape))
        return (jnp.zeros_like(like),) * self.columns

    def update(self, layout: Any, state: Any, scope: Scope, chosen: jax.Array, dt: jax.Array) -> Any:
        if not self.terms:
            return state
        if isinstance(layout, Tabled):
            flows, reactions, jumps = zip(*self._sums(), strict=True)
            size = 1.0 if set(jumps) == {ONE} else layout.evaluate(jumps, scope, dt)
            fired = chosen == np.array(reactions, float)[:, None]
            return state + layout.evaluate(flows, scope, dt) * dt + jnp.where(fired, size, 0.0)
        parts: list[list] = [[sum_] for sum_ in state]
        for term in self.terms:
            part = scope(term.flow) * dt
            if term.jump is not ZERO:
                part = jnp.where(chosen == term.reaction, part + scope(term.jump), part)
            parts[term.column].append(part * scope(term.weight))
        return tuple(map(total, parts))

    def read(self, layout: Any, state: Any, scope: Scope, dt: jax.Array) -> jax.Array:
        """The columns after a further `dt` without a jump."""
        state = self.update(layout, state, scope, jnp.full_like(dt, -1), dt)
        if not isinstance(layout, Tabled):
            return jnp.stack(state) if state else jnp.zeros((0, *dt.shape))
        columns = jnp.zeros((self.columns, *dt.shape))
        if not self.terms:
            return columns
        row = {key: i for i, key in enumerate(self._sums())}
        weighted = state[np.array([row[t[1:4]] for t in self.terms])] * layout.evaluate(
            [t.weight for t in self.terms], scope, dt
        )
        return columns.at[np.array([term.column for term in self.terms])].add(weighted)
