"""Exact time integrals and scores along an RSSA path, updated lazily; and the layout of RSSA's
memory.

An integrand is a constant times two quantities, P and Q. The integral of P alone is brought up to
date when P changes. That of P Q is brought up to date when Q changes, by Q times the growth of the
integral of P since its last update, whose value then is the *mark*. A hub (see `tree`) is always P,
so a change of it costs one update.

The *memory* is one array with all that a trial can change, since XLA updates only that in place.
"""

import collections
import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxctmc.ssa.bursts import as_own_call
from jaxctmc.ssa.loop import Array
from jaxctmc.ssa.native import get, put, put_span, span
from jaxctmc.ssa.recorders import NO_REACTION_TERM, Tallies
from jaxctmc.ssa.rssa.quantities import Factor, QuantityIndex
from jaxctmc.ssa.rssa.tree import RaggedLists, Tree
from jaxctmc.symbolic.expression import ZERO, Expr

# Q is the later of the two, since a generated network lists its busiest species first, unless
# that one has so many times more partners.
HUB_RATIO = 2


class MemorySections(NamedTuple):
    """The sections of the memory; or their sizes, or their offsets."""

    # By quantity.
    value: Array
    low: Array
    high: Array  # For a rate law, its bound.
    # By slot of the tree.
    constant: Array  # Of each leaf's rate.
    bound: Array
    before: Array  # The sum of the bounds before it in its node.
    # For `Integrals`.
    origin: Array
    integrals: Array  # Each followed by its mark.
    firings: Array
    gain: Array

    def starts(self) -> "MemorySections":
        return MemorySections(*itertools.accumulate(self[:-1], initial=0))

    def of(self, memory: jax.Array) -> "MemorySections":
        """Split the memory into sections. `self` must hold their sizes."""
        places = zip(self.starts(), self, strict=True)
        return MemorySections(*(memory[start : start + size] for start, size in places))


def rewritten(memory: jax.Array, place: Array, new_of: Callable[[jax.Array], Array]) -> jax.Array:
    """The memory with `new_of(memory)` written from index `place` on.

    XLA may fuse a write into a later read, which then needs the old memory, and so a copy of it
    all. A call of its own prevents that.
    """
    write = jax.jit(lambda memory: put_span(memory, new_of(memory), place))
    return as_own_call(write(memory))


def increased(memory: jax.Array, place: Array, step: Array) -> jax.Array:
    return rewritten(memory, place, lambda memory: span(memory, place, 1) + step)


class _ColumnTerm(NamedTuple):
    """A column gains `weight` times `constant` times an entry of one of the sections."""

    column: int
    weight: Expr
    constant: Expr
    entry: int


def _times(value: jax.Array, growth: jax.Array) -> jax.Array:
    """`value * growth`, and 0 if the growth is: a state that lasts no time adds nothing, even a
    NaN.
    """
    return jnp.where(growth == 0, 0.0, value * growth)


class Integrals:
    """The terms of a `Tallies` recorder, for RSSA. The first integrals are those of the quantities
    themselves.
    """

    def __init__(self, tallies: Tallies, quantities: QuantityIndex, tree: Tree) -> None:
        self.columns = tallies.columns
        self.is_empty = not tallies.terms
        self._quantities = quantities
        factored = functools.cache(quantities.factored)
        leaves = {k: leaf for leaf, k in enumerate(tree.rates.tolist())}

        self._firings: list[_ColumnTerm] = []
        self._gains: list[_ColumnTerm] = []
        gains: dict[tuple[int, int], int] = {}  # By the leaf that fires, and the quantity it adds.
        for column, term in tallies.terms:
            if term.reaction == NO_REACTION_TERM or term.jump is ZERO:
                continue
            jump, leaf = factored(term.jump, 1), leaves[term.reaction]
            if jump.factors:
                entry = gains.setdefault((leaf, jump.factors[0].quantity), len(gains))
                self._gains.append(_ColumnTerm(column, term.weight, jump.constant, entry))
            else:
                self._firings.append(_ColumnTerm(column, term.weight, jump.constant, leaf))
        self._gain_leaves, self._gained = np.array(list(gains), np.int32).reshape(-1, 2).T

        flows = [factored(term.flow, 2) for _, term in tallies.terms]
        entries = self._entries(dict.fromkeys(flow.factors for flow in flows))
        self._flows = [
            _ColumnTerm(column, term.weight, flow.constant, entries[flow.factors])
            for (column, term), flow in zip(tallies.terms, flows, strict=True)
        ]

    def _entries(self, products: Iterable[tuple[Factor, ...]]) -> dict[tuple[Factor, ...], int]:
        """Number the integrals, and choose the P and the Q of each pair."""
        size, one = len(self._quantities), self._quantities.one
        entries = {p: p[0].quantity if p else one for p in products if len(p) < 2}
        pairs = [product for product in products if len(product) == 2]
        partners = collections.Counter(factor.quantity for pair in pairs for factor in pair)

        def p_and_q(pair: tuple[Factor, ...]) -> tuple[Factor, Factor]:
            early, late = sorted(pair)
            is_hub = partners[late.quantity] > HUB_RATIO * partners[early.quantity]
            return (late, early) if is_hub else (early, late)

        ordered = np.array(list(map(p_and_q, pairs)), np.int32).reshape(-1, 2, 2)
        self._p, self._q, self._offsets = ordered[:, 0, 0], ordered[:, 1, 0], ordered[:, 1, 1]
        self._pairs = RaggedLists.of(self._q, np.arange(len(pairs)), size)
        return entries | {pair: size + i for i, pair in enumerate(pairs)}

    def sizes(self, rows: int) -> dict[str, int]:
        """The sizes of its sections of the memory, for a change table with this many rows."""
        integrals = len(self._quantities) + len(self._p)
        sizes = {"origin": 1, "integrals": 2 * integrals, "gain": len(self._gained)}
        self._rows = rows
        sizes["firings"] = rows if self._firings else 0
        return dict.fromkeys(sizes, 0) if self.is_empty else sizes

    @property
    def updates_per_change(self) -> np.ndarray | int:
        """How many integrals each quantity brings up to date when it changes."""
        return 0 if self.is_empty else 1 + self._pairs.lengths

    def expressions(self) -> Iterable[Expr]:
        parts = (*self._flows, *self._firings, *self._gains)
        return dict.fromkeys(e for part in parts for e in (part.weight, part.constant))

    def fired(
        self, at: MemorySections, memory: jax.Array, row: jax.Array, times: jax.Array
    ) -> jax.Array:
        """Count a firing, before its row of changes is applied. `times` is 1, or 0 if nothing
        fires.
        """

        def gain(entry: jax.Array, memory: jax.Array) -> jax.Array:
            value = get(memory, at.value + get(self._gained, entry))
            return put(memory, get(memory, at.gain + entry) + _times(value, times), at.gain + entry)

        if self._firings:
            memory = increased(memory, at.firings + row, times)
        entries = RaggedLists.of(self._gain_leaves, np.arange(len(self._gained)), self._rows)
        return entries.each(row, gain, memory)

    def closed(
        self, at: MemorySections, memory: jax.Array, quantity: jax.Array, elapsed: jax.Array
    ) -> jax.Array:
        """Update the integrals that read a quantity, just before it changes at `elapsed` since the
        origin.
        """
        if self.is_empty:
            return memory

        def place(entry: jax.Array) -> jax.Array:
            return at.integrals + 2 * entry

        def grown(memory: jax.Array, entry: Array, value: jax.Array, to: jax.Array) -> jax.Array:
            integral, mark = get(memory, place(entry)), get(memory, place(entry) + 1)
            return integral + _times(value, to - mark)

        def own(memory: jax.Array, quantity: jax.Array) -> jax.Array:
            return grown(memory, quantity, get(memory, at.value + quantity), elapsed)

        def close_pair(pair: jax.Array, memory: jax.Array) -> jax.Array:
            entry = len(self._quantities) + pair

            def of_pair(memory: jax.Array) -> jax.Array:
                of_p = own(memory, get(self._p, pair))
                q = get(memory, at.value + quantity) - get(self._offsets, pair)
                return jnp.stack([grown(memory, entry, q, of_p), of_p])

            return rewritten(memory, place(entry), of_pair)

        def of_quantity(memory: jax.Array) -> jax.Array:
            return jnp.stack([own(memory, quantity), elapsed])

        memory = rewritten(memory, place(quantity), of_quantity)
        return self._pairs.each(quantity, close_pair, memory)

    def read(
        self,
        memory: MemorySections,
        time: jax.Array,
        compute: Callable[[Sequence[Expr]], jax.Array],
    ) -> jax.Array:
        """The columns, from the origin up to a time until which nothing changes."""
        columns = jnp.zeros(self.columns)
        if self.is_empty:
            return columns
        size = len(self._quantities)
        elapsed = time - memory.origin[0]
        so_far, marks = memory.integrals.reshape(-1, 2).T
        own = so_far[:size] + _times(memory.value, elapsed - marks[:size])
        growth = _times(memory.value[self._q] - self._offsets, own[self._p] - marks[size:])
        integrals = jnp.concatenate([own, so_far[size:] + growth])

        formulas = list(self.expressions())
        values, place = compute(formulas), {formula: i for i, formula in enumerate(formulas)}
        kinds = (
            (self._flows, integrals),
            (self._firings, memory.firings),
            (self._gains, memory.gain),
        )
        for parts, entries in kinds:
            if parts:
                rows = [(p.column, place[p.weight], place[p.constant], p.entry) for p in parts]
                column, weight, constant, entry = np.array(rows, np.int32).T
                unweighted = _times(values[constant], entries[entry])
                columns = columns.at[column].add(values[weight] * unweighted)
        return columns
