"""The direct method (Gillespie, 1977).

With a0 the total propensity, the wait is exponential with rate a0, and reaction k is chosen with
probability a_k / a0.
"""

import dataclasses
from collections.abc import Iterable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxctmc.ssa.base import Move, Position, Proposal
from jaxctmc.ssa.layouts import Layout
from jaxctmc.ssa.scope import Scope
from jaxctmc.ssa.streams import (
    U32,
    Halves,
    exponential,
    packed,
    threefry_halves,
    uniform,
    unpacked,
)
from jaxctmc.symbolic.expression import Expr


class Words(NamedTuple):
    """The random bits of one jump. They are carried over from the step before, so that XLA computes
    them once.
    """

    wait: jax.Array  # Both are `streams.packed`.
    pick: jax.Array
    counter: Halves  # Of `wait`. Since it is carried, the cipher's loop loads only 32-bit words.

    def with_bits(self, wait: jax.Array, pick: jax.Array) -> "Words":
        return self._replace(wait=packed(Halves.of(wait)), pick=packed(Halves.of(pick)))

    def bits(self) -> tuple[jax.Array, jax.Array]:
        return unpacked(self.wait), unpacked(self.pick)


@dataclasses.dataclass(frozen=True)
class Direct:
    """Jump n of a path uses the words 2n and 2n + 1 of its stream."""

    name: str = "direct"
    serves_tables: ClassVar[bool] = True
    keeps_rates: ClassVar[bool] = False

    def expressions(self) -> Iterable[Expr]:
        return ()

    def cost(self, reactions: int) -> float:
        return 6 + 0.6 * reactions  # A fit to timings.

    def init(self, layout: Layout, key: jax.Array) -> Words:
        return _words_at(Position(key, jnp.zeros_like(key)))

    def propose(self, layout: Layout, state: Words, scope: Scope) -> Proposal:
        wait_bits, pick_bits = state.bits()
        choice = layout.choose(scope, uniform(pick_bits))
        # abs() keeps a total of -0.0 from sending the path back in time.
        wait = exponential(wait_bits, layout.symbols.platform)
        return Proposal(wait / jnp.abs(choice.total_rate), choice.reaction, choice.total_rate)

    def advance(
        self, layout: Layout, state: Words, scope: Scope, move: Move, position: Position
    ) -> Words:
        return _words(Halves.of(position.key), advanced(state.counter, move.chosen >= 0, 2))

    def renew(self, state: Words, position: Position) -> Words:
        return _words_at(position)


def advanced(counter: Halves, lanes: jax.Array, words: int) -> Halves:
    """A stream's counter after some lanes have spent so many words, a power of two."""
    # Were this plain integer arithmetic, XLA would repeat it inside the cipher's loops, whose
    # vectors the 64-bit numbers behind `lanes` would then halve.
    spent = jnp.sqrt(jnp.where(lanes, np.float32(words**2), np.float32(0)))
    return counter.plus(spent.astype(jnp.int32).astype(U32))


def _words_at(position: Position) -> Words:
    return _words(Halves.of(position.key), Halves.of(position.jumps + position.jumps))


def _words(key: Halves, counter: Halves) -> Words:
    following = counter._replace(low=counter.low | U32(1))
    first, second = packed(threefry_halves(key, counter)), packed(threefry_halves(key, following))
    return Words(first, second, counter)


DIRECT = Direct()
