"""The seam for whatever is measured along a path."""

from collections.abc import Iterable
from typing import Protocol

import jax

from jaxctmc.engine.layouts import Layout, PyTree
from jaxctmc.engine.scope import Scope
from jaxctmc.engine.steppers import Move
from jaxctmc.symbolic.expression import Expr


class Recorder(Protocol):
    """A fold over one path. It is a frozen dataclass, and part of its kernel's key.

    All methods are pure JAX, and keep what they need in a state of their own. A path that waits
    takes moves of no time and no reaction, which must leave that state as it is.
    """

    @property
    def columns(self) -> int:
        """How many numbers `read` gives."""

    def expressions(self) -> Iterable[Expr]:
        """All that it evaluates besides the system's own formulas."""

    def cost(self, reactions: int) -> float:
        """The counted work that it adds to one jump, in about nanoseconds."""

    def init(self, layout: Layout, like: jax.Array) -> PyTree:
        """The state of a new path."""

    def update(self, layout: Layout, state: PyTree, scope: Scope, move: Move) -> PyTree:
        """The state after the path has held the values in `scope` for a move."""

    def read(self, layout: Layout, state: PyTree, scope: Scope, dt: jax.Array) -> jax.Array:
        """The columns after a further `dt` without a jump."""
