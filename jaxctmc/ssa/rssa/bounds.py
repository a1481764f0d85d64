"""Brackets and the bounds that follow from them: all at once, or for one quantity."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxctmc.ssa.loop import Array
from jaxctmc.ssa.native import get, put, put_span, span
from jaxctmc.ssa.rssa.integrals import Sections
from jaxctmc.ssa.rssa.quantities import Shape, argument
from jaxctmc.ssa.rssa.tables import Tables
from jaxctmc.ssa.rssa.tree import FAN
from jaxctmc.symbolic.evaluate import evaluate
from jaxctmc.symbolic.expression import Expr

# The bound of what is negative or not finite. The next trial then looks at the rate itself.
HUGE = 1e60
ROUNDING_MARGIN = 1 + 1e-12  # On a law's bound.
# Half a bracket is a molecule, a share of their noise and a share of their number.
LEAST_WIDTH, NOISE_WIDTH, RELATIVE_WIDTH = 1.0, 0.7, 0.03


def _safe(bound: jax.Array) -> jax.Array:
    return jnp.where((bound >= 0) & (bound < HUGE), bound, HUGE)


def _leaf_bound(constant: jax.Array, highs: Sequence[jax.Array], offsets: Array) -> jax.Array:
    bound = _safe(constant)
    for high, offset in zip(highs, offsets, strict=True):
        bound = bound * jnp.maximum(high - offset, 0)
    return bound


def _before(children: jax.Array) -> jax.Array:
    """The sums of the earlier slots in each node, along the last axis."""
    earlier = (jnp.where(np.arange(FAN) > j, children[..., j, None], 0.0) for j in range(FAN - 1))
    return functools.reduce(jnp.add, earlier)


def _law_values(tables: Tables, values: jax.Array) -> jax.Array:
    laws = tables.laws
    for shape, number in tables.quantities.shapes.items():
        members = np.flatnonzero(laws.shapes == number)
        arguments = {
            argument(place).value: values[laws.arguments[laws.starts[members] + place]]
            for place in range(shape.arguments)
        }
        values = values.at[members].set(evaluate([shape.formula], arguments, jnp)[0])
    return values


def _values(tables: Tables, x: jax.Array, of: Callable[[Sequence[Expr]], jax.Array]) -> jax.Array:
    quantities = tables.quantities
    values = jnp.zeros(len(quantities)).at[: len(x)].set(x)
    values = values.at[np.array(list(quantities.constants))].set(
        of([*quantities.constants.values()])
    )
    terms = [
        (number, quantities.variables[name], weight)
        for number, total in quantities.sums.items()
        for name, weight in total.weights
    ]
    if terms:
        sums, variables, weights = np.transpose(terms)
        values = values.at[sums].add(x[variables] * weights)
    return _law_values(tables, values)


def afresh(
    tables: Tables, x: jax.Array, time: jax.Array, of: Callable[[Sequence[Expr]], jax.Array]
) -> jax.Array:
    """The memory of a state, where `of` evaluates formulas. No bracket has a width yet."""
    tree = tables.tree
    values = _values(tables, x, of)
    highs = _safe(values)
    place = {constant: i for i, constant in enumerate(dict.fromkeys(tables.constants))}
    constants = of(list(place))[np.array([place[c] for c in tables.constants], np.int32)]
    level = _leaf_bound(constants, [highs[f] for f in tables.leaf_factors.T], tables.offsets.T)
    bounds, before = [], []
    for start, size in zip(tree.starts, tree.sizes, strict=True):
        bounds.append(jnp.pad(level, (0, size - len(level))))
        nodes = bounds[-1].reshape(-1, FAN)
        before.append(_before(nodes))
        multipliers = highs[tree.multipliers[start // FAN :][: len(nodes)]]
        level = (before[-1][:, -1] + nodes[:, -1]) * multipliers
    memory = Sections(*map(jnp.zeros, tables.sizes))._replace(
        value=values,
        low=values,
        high=highs,
        constant=constants,
        bound=jnp.concatenate([*bounds, level]),
        before=jnp.concatenate(before).ravel(),
        origin=jnp.full(tables.sizes.origin, time),
    )
    return jnp.concatenate(memory)


def _by_shape(
    tables: Tables, formula_of: Callable[[Shape], Expr | None], memory: jax.Array, law: jax.Array
) -> jax.Array:
    """A formula of a quantity's shape; where there is none, its value in memory."""
    at, laws = tables.at, tables.laws

    def stored(memory: jax.Array, law: jax.Array) -> jax.Array:
        return get(memory, at.value + law)

    def computed(formula: Expr, shape: Shape, memory: jax.Array, law: jax.Array) -> jax.Array:
        first = get(laws.starts, law)
        values = {
            name: get(memory, getattr(at, end) + get(laws.arguments, first + place))
            for place in range(shape.arguments)
            for end in ("value", "low", "high")
            if (name := argument(place, end).value) in formula.symbols
        }
        return evaluate([formula], values, jnp)[0].astype(jnp.float64)

    branches: list[Callable] = [stored]
    chosen = np.zeros(len(laws.shapes), np.int32)
    for shape, number in tables.quantities.shapes.items():
        if formula := formula_of(shape):
            chosen[laws.shapes == number] = len(branches)
            branches.append(functools.partial(computed, formula, shape))
    return lax.switch(get(chosen, law), branches, memory, law)


def value_now(tables: Tables, memory: jax.Array, quantity: jax.Array) -> jax.Array:
    """Of any quantity. A law that has a bound is computed only here."""
    return _by_shape(tables, lambda shape: shape.bound and shape.formula, memory, quantity)


def bracket(value: jax.Array, is_tight: jax.Array) -> tuple[jax.Array, jax.Array]:
    width = jnp.floor(LEAST_WIDTH + NOISE_WIDTH * jnp.sqrt(value) + RELATIVE_WIDTH * value)
    width = jnp.where((value > 0) & ~is_tight, width, 0)
    return jnp.maximum(value - width, 0), jnp.maximum(value + width, 0)


def renewed(
    tables: Tables,
    memory: jax.Array,
    quantity: jax.Array,
    ends: tuple[jax.Array, jax.Array],
    elapsed: jax.Array,
) -> jax.Array:
    """With a new bracket around a count or a sum, and all that follows from it."""
    at, tree = tables.at, tables.tree

    def renew_law(law: jax.Array, memory: jax.Array) -> jax.Array:
        memory = tables.integrals.closed(at, memory, law, elapsed)
        value = _by_shape(tables, lambda shape: shape.bound or shape.formula, memory, law)
        memory = put(memory, value, at.value + law)
        return put(memory, _safe(value * ROUNDING_MARGIN), at.high + law)

    def renew_leaf(leaf: jax.Array, memory: jax.Array) -> jax.Array:
        highs = [get(memory, at.high + factor) for factor in get(tables.leaf_factors, leaf)]
        bound = _leaf_bound(get(memory, at.constant + leaf), highs, get(tables.offsets, leaf))
        return put(memory, bound, at.bound + leaf)

    def renew_node(node: jax.Array, memory: jax.Array) -> jax.Array:
        first, last = FAN * node, FAN * node + FAN - 1
        memory = put_span(memory, _before(span(memory, at.bound + first, FAN)), at.before + first)
        total = get(memory, at.before + last) + get(memory, at.bound + last)
        if tree.hub_height:
            total *= get(memory, at.high + get(tree.multipliers, node))
        return put(memory, total, at.bound + get(tree.parents, node))

    memory = put(memory, ends[0], at.low + quantity)
    memory = put(memory, ends[1], at.high + quantity)
    memory = tables.laws.readers.each(quantity, renew_law, memory)
    memory = tables.leaves.each(quantity, renew_leaf, memory)
    return tables.nodes.each(quantity, renew_node, memory)
