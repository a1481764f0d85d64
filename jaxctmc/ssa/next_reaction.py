"""The modified next reaction method (Anderson, 2007).

Each reaction is a unit-rate Poisson process in its own internal time, the integral of its
propensity.
"""

import dataclasses
from collections.abc import Iterable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxctmc.ssa.base import Move, Position, Proposal
from jaxctmc.ssa.layouts import Layout
from jaxctmc.ssa.process import Plan
from jaxctmc.ssa.scope import Scope, total
from jaxctmc.ssa.streams import (
    U64,
    exponential,
    threefry,
)
from jaxctmc.symbolic.expression import Expr
from jaxctmc.system import TINY

FIRING_BITS = 44  # Of a reaction's counter. The bits above them hold the reaction's number.
FIRED = -1.0  # Stands for a reaction's internal time left, until its next exponential is drawn.


class ReactionClocks(NamedTuple):
    left: tuple[jax.Array, ...]  # Each reaction's internal time to its next firing.
    counters: tuple[jax.Array, ...]
    # For the reaction that fired last. Used a step late, so XLA computes them once.
    next_bits: jax.Array


@dataclasses.dataclass(frozen=True)
class NextReaction:
    """Each reaction has its own random stream, indexed by its number of firings."""

    name: str = "next-reaction"
    serves_tables: ClassVar[bool] = False
    keeps_rates: ClassVar[bool] = True

    def serves(self, plan: Plan) -> bool:
        """Its internal times advance at rates that are constant between jumps."""
        return not plan.flows

    def expressions(self) -> Iterable[Expr]:
        return ()

    def cost(self, reactions: int) -> float:
        return 8 + 2.5 * reactions  # A fit to timings.

    def init(self, layout: Layout, key: jax.Array) -> ReactionClocks:
        counters = np.arange(len(layout.system.jumps), dtype=U64) << U64(FIRING_BITS)
        bits = threefry(key, jnp.asarray(counters).reshape(-1, *[1] * key.ndim))
        return ReactionClocks(
            left=tuple(exponential(bits, layout.symbols.platform)),
            counters=tuple(jnp.full_like(key, counter) for counter in counters),
            next_bits=jnp.zeros_like(key),
        )

    def propose(self, layout: Layout, state: ReactionClocks, scope: Scope) -> Proposal:
        rates = [jump.rate for jump in layout.system.jumps]
        wait = jnp.full(state.next_bits.shape, jnp.inf)
        reaction = jnp.zeros(state.next_bits.shape)
        times_left = _internal_times_left(layout, state)
        for k, (rate, left) in enumerate(zip(rates, times_left, strict=True)):
            own_wait = left / jnp.abs(scope(rate) + 0.0 * left)
            is_sooner = own_wait < wait
            wait = jnp.where(is_sooner, own_wait, wait)
            reaction = jnp.where(is_sooner, float(k), reaction)
        return Proposal(wait, reaction, total(map(scope, rates)))

    def advance(
        self, layout: Layout, state: ReactionClocks, scope: Scope, move: Move, position: Position
    ) -> ReactionClocks:
        lefts, counters = [], []
        drawn = jnp.zeros_like(position.key)
        for k, left in enumerate(_internal_times_left(layout, state)):
            fires = move.chosen == k
            rest = left - scope(layout.system.jumps[k].rate) * move.dt
            lefts.append(jnp.where(fires, FIRED, jnp.where(rest > TINY, rest, TINY)))
            counters.append(state.counters[k] + fires.astype(U64))
            drawn = jnp.where(fires, counters[k], drawn)
        return ReactionClocks(tuple(lefts), tuple(counters), threefry(position.key, drawn))

    def renew(self, state: ReactionClocks, position: Position) -> ReactionClocks:
        return state


def _internal_times_left(layout: Layout, state: ReactionClocks) -> list[jax.Array]:
    """Each reaction's internal time to its next firing, with a new exponential for the one that
    fired last.
    """
    next_bits = exponential(state.next_bits, layout.symbols.platform)
    return [jnp.where(left < 0, next_bits, left) for left in state.left]


NEXT_REACTION = NextReaction()
