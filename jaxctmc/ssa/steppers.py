"""The `Stepper` protocol, and two exact SSAs: the direct method and the modified next reaction
method.

The status codes that a path's `chosen` may hold, in place of a reaction, are defined here too.
"""

import dataclasses
from collections.abc import Iterable
from typing import ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxctmc.ssa.layouts import Layout, PyTree
from jaxctmc.ssa.scope import Scope, total
from jaxctmc.ssa.streams import (
    U32,
    U64,
    Halves,
    exponential,
    packed,
    threefry,
    threefry_halves,
    uniform,
    unpacked,
)
from jaxctmc.symbolic.expression import Expr
from jaxctmc.system import TINY

# A path's `chosen` is the reaction that it is about to apply, or one of these status codes.
GOING_ON = -0.5  # The path has not paused, though it has no jump to make yet.
WAITING = -1.0  # Its next jump comes after its stop.
DUE = -2.0  # An event must run, or a piece of time has ended.
BLOCKED = -3.0  # The host must fill in a table.
INVALID = -4.0  # A rate or a count is negative, or not finite. From here down, the path has failed.
CASCADE = -5.0  # Events set each other off without end.
STALLED = -6.0  # Jumps no longer move its clock.
RUNAWAY = -7.0  # It has made more jumps than it may.
FULL = -8.0  # A delay queue is full.
BAD_DELAY = -9.0  # A delay is negative, or NaN.
BROKEN_BOUND = -10.0  # The rates have passed the bound that was derived for them.
TOO_MANY = -11.0  # A count is too large for a float64 to hold it exactly.


class Proposal(NamedTuple):
    """A stepper's next jump: the time until it, its reaction, and the total propensity."""

    wait: jax.Array
    reaction: jax.Array
    total_rate: jax.Array


class Move(NamedTuple):
    """What became of a proposal."""

    chosen: jax.Array  # The reaction; negative if the path paused before it.
    dt: jax.Array  # The time that passed.


class Position(NamedTuple):
    """Where a path stands in its random stream."""

    key: jax.Array
    jumps: jax.Array


class Scheme(Protocol):
    """A simulation algorithm: a `Stepper` or a `process.CustomScheme`.

    It is a frozen dataclass, and part of its kernel's key.
    """

    @property
    def name(self) -> str:
        """The algorithm's name, which is part of a plan's fingerprint."""

    def __hash__(self) -> int: ...


class Stepper(Scheme, Protocol):
    """A scheme whose lanes all take the same steps.

    A step is `propose` and then `advance`. Between them the process cuts the wait short at an
    output time or an event, so a proposal that was not taken must come out the same next time.
    All methods are pure JAX, and keep what they need in a state of their own.
    """

    serves_tables: ClassVar[bool]  # Whether it needs no code for each reaction.
    keeps_rates: ClassVar[bool]  # Whether rates enter its state, where a NaN would stick.

    def expressions(self) -> Iterable[Expr]:
        """The expressions that the stepper evaluates besides the system's own."""

    def cost(self, reactions: int) -> float:
        """The counted work of one jump, in about nanoseconds."""

    def init(self, layout: Layout, key: jax.Array) -> PyTree:
        """The stepper's state for a new path with the random stream `key`."""

    def propose(self, layout: Layout, state: PyTree, scope: Scope) -> Proposal:
        """The next jump from the state in `scope`. It must use no random numbers beyond those in
        `state`.
        """

    def advance(
        self, layout: Layout, state: PyTree, scope: Scope, move: Move, position: Position
    ) -> PyTree:
        """The stepper's state after `move`, which may be a pause. `position` already counts a jump
        that was made.
        """

    def renew(self, state: PyTree, position: Position) -> PyTree:
        """The stepper's state after an event, which has moved the path on to `position` in its
        stream.
        """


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
    """The direct method (Gillespie, 1977).

    With a0 the total propensity, the wait is exponential with rate a0, and reaction k is chosen
    with probability a_k / a0. Jump n of a path uses the words 2n and 2n + 1 of its stream.
    """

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
    return Words(
        packed(threefry_halves(key, counter)), packed(threefry_halves(key, following)), counter
    )


FIRING_BITS = 44  # Of a reaction's counter. The bits above them hold the reaction's number.
FIRED = -1.0  # Stands for a reaction's internal time left, until its next exponential is drawn.


class ReactionClocks(NamedTuple):
    left: tuple[jax.Array, ...]  # Each reaction's internal time to its next firing.
    counters: tuple[jax.Array, ...]
    # For the reaction that fired last. Used a step late, so XLA computes them once.
    next_bits: jax.Array


@dataclasses.dataclass(frozen=True)
class NextReaction:
    """The modified next reaction method (Anderson, 2007).

    Each reaction is a unit-rate Poisson process in its own internal time, the integral of its
    propensity. It has its own random stream, indexed by its number of firings.
    """

    name: str = "next-reaction"
    serves_tables: ClassVar[bool] = False
    keeps_rates: ClassVar[bool] = True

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
        for k, (rate, left) in enumerate(
            zip(rates, _internal_times_left(layout, state), strict=True)
        ):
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


DIRECT, NEXT_REACTION = Direct(), NextReaction()
STEPPERS: dict[str, Stepper] = {DIRECT.name: DIRECT, NEXT_REACTION.name: NEXT_REACTION}
