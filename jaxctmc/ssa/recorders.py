"""Recorders: what is accumulated along a path.

`Recorder` is the protocol. `Tallies` implements it for path functionals that are sums: time
integrals, counts of firings and likelihood ratio scores.
"""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxctmc.ssa.base import Move
from jaxctmc.ssa.layouts import Layout, PyTree, Tabled, take
from jaxctmc.ssa.scope import Scope, total
from jaxctmc.symbolic.expression import ONE, ZERO, Expr

NO_REACTION_TERM = -99  # Neither a reaction nor a reason to pause.
TERM_COST = 0.6  # A fit to timings.


class Recorder(Protocol):
    """A fold over one path. It is a frozen dataclass, and part of its kernel's key.

    All methods are pure JAX, and keep what they need in a state of their own. A path that waits
    takes moves of no time and no reaction, which must leave that state as it is.
    """

    @property
    def columns(self) -> int:
        """How many numbers `read` gives."""

    def expressions(self) -> Iterable[Expr]:
        """All expressions that the recorder evaluates besides the system's own."""

    def cost(self, reactions: int) -> float:
        """The counted work that it adds to one jump, in about nanoseconds."""

    def init(self, layout: Layout, like: jax.Array) -> PyTree:
        """The state of a new path."""

    def update(self, layout: Layout, state: PyTree, scope: Scope, move: Move) -> PyTree:
        """The state after the path has stayed at `scope` for `move.dt`, and then chosen
        `move.chosen`.
        """

    def read(self, layout: Layout, state: PyTree, scope: Scope, dt: jax.Array) -> jax.Array:
        """The columns after a further `dt` without a jump."""


class Term(NamedTuple):
    """One term of a path functional.

    It is `weight` times the sum of three things: the time integral of `flow`, the value of `jump`
    at each firing of `reaction`, and the changes that events make to `level`.
    """

    flow: Expr
    reaction: int = NO_REACTION_TERM
    jump: Expr = ZERO
    weight: Expr = ONE  # A constant.
    level: Expr = ZERO

    @property
    def unweighted(self) -> "Term":
        return self._replace(weight=ONE)


class LeapInterval(NamedTuple):
    """One tau-leap: a span of time in which reactions fire many times, at frozen propensities."""

    first: Scope
    last: Scope
    length: jax.Array
    firings: jax.Array  # (reaction, lane)
    speeds: jax.Array  # (reaction, lane): the frozen propensities over those in `first`.


@dataclasses.dataclass(frozen=True)
class Tallies:
    """A `Recorder` whose columns are sums of terms."""

    columns: int = 0
    terms: tuple[tuple[int, Term], ...] = ()  # Each with the column that it adds to.

    @staticmethod
    def of_integrals(flows: Iterable[Expr]) -> "Tallies":
        terms = tuple(enumerate(map(Term, flows)))
        return Tallies(len(terms), terms)

    def expressions(self) -> Iterable[Expr]:
        return (e for _, t in self.terms for e in (t.flow, t.jump, t.weight, t.level))

    def integrands(self) -> Iterable[Expr]:
        return (term.flow for _, term in self.terms)

    def cost(self, reactions: int) -> float:
        return TERM_COST * len(self.terms)

    def init(self, layout: Layout, like: jax.Array) -> PyTree:
        if isinstance(layout, Tabled):
            return jnp.zeros((len(self._distinct()), *like.shape))
        return (jnp.zeros_like(like),) * self.columns

    def update(self, layout: Layout, state: PyTree, scope: Scope, move: Move) -> PyTree:
        if not self.terms:
            return state
        if isinstance(layout, Tabled):
            return self._update_table(layout, state, scope, move)
        parts = [[so_far] for so_far in state]
        for column, term in self.terms:
            part = scope(term.flow) * move.dt
            if term.jump is not ZERO:
                part = jnp.where(move.chosen == term.reaction, part + scope(term.jump), part)
            parts[column].append(part * scope(term.weight))
        return tuple(map(total, parts))

    def after_leap(self, layout: Layout, rows: jax.Array, interval: LeapInterval) -> jax.Array:
        """Add one leap to the sums. The layout must be `Tabled`.

        A reaction's terms are frozen over the leap, as its propensity is. Other integrals follow
        the trapezoid rule.
        """
        if not self.terms:
            return rows
        terms, length = self._distinct(), interval.length
        reactions = np.array([term.reaction for term in terms], np.int32)
        is_integral, reactions = reactions[:, None] == NO_REACTION_TERM, np.maximum(reactions, 0)
        flows = layout.evaluate([term.flow for term in terms], interval.first, length)
        integrands = [term.flow if term.reaction == NO_REACTION_TERM else ZERO for term in terms]
        at_the_end = layout.evaluate(integrands, interval.last, length)
        held = flows * take(interval.speeds, reactions)
        firings = jnp.where(is_integral, 0.0, take(interval.firings, reactions))
        sizes = layout.evaluate([term.jump for term in terms], interval.first, length)
        gains = jnp.where(is_integral, (flows + at_the_end) / 2, held) * length
        return rows + gains + jnp.where(firings > 0, firings * sizes, 0.0)

    def after_events(self, layout: Layout, state: PyTree, before: Scope, after: Scope) -> PyTree:
        def gain(term: Term) -> jax.Array:
            return after(term.level) - before(term.level)

        if isinstance(layout, Tabled):
            for row, term in enumerate(self._distinct()):
                state = state if term.level is ZERO else state.at[row].add(gain(term))
            return state
        sums = list(state)
        for column, term in self.terms:
            if term.level is not ZERO:
                sums[column] += gain(term) * after(term.weight)
        return tuple(sums)

    def read(self, layout: Layout, state: PyTree, scope: Scope, dt: jax.Array) -> jax.Array:
        state = self.update(layout, state, scope, Move(chosen=jnp.full_like(dt, -1), dt=dt))
        if isinstance(layout, Tabled):
            return self._read_table(layout, state, scope, dt)
        return jnp.stack(state) if state else jnp.zeros((0, *dt.shape))

    def _distinct(self) -> list[Term]:
        """The distinct terms without their weights. With `Tabled`, each has one row, which
        parameters share.
        """
        return list(dict.fromkeys(term.unweighted for _, term in self.terms))

    def _update_table(self, layout: Layout, rows: jax.Array, scope: Scope, move: Move) -> jax.Array:
        terms = self._distinct()
        jumps = [term.jump for term in terms]
        sizes = 1.0 if set(jumps) == {ONE} else layout.evaluate(jumps, scope, move.dt)
        fired = move.chosen == np.array([term.reaction for term in terms], float)[:, None]
        flows = layout.evaluate([term.flow for term in terms], scope, move.dt)
        return rows + flows * move.dt + jnp.where(fired, sizes, 0.0)

    def _read_table(
        self, layout: Layout, rows: jax.Array, scope: Scope, like: jax.Array
    ) -> jax.Array:
        sums = jnp.zeros((self.columns, *like.shape))
        if not self.terms:
            return sums
        row_of = {term: row for row, term in enumerate(self._distinct())}
        unweighted = rows[np.array([row_of[term.unweighted] for _, term in self.terms])]
        weights = layout.evaluate([term.weight for _, term in self.terms], scope, like)
        return sums.at[np.array([column for column, _ in self.terms])].add(unweighted * weights)
