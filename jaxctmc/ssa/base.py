"""What all simulation algorithms share: the `Stepper` protocol, and the status codes that a path's
`chosen` may hold in place of a reaction.
"""

from collections.abc import Iterable
from typing import ClassVar, NamedTuple, Protocol

import jax

from jaxctmc.ssa.layouts import Layout, PyTree
from jaxctmc.ssa.scope import Scope
from jaxctmc.symbolic.expression import Expr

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
