"""Fluctuation intervals and the propensity bounds that follow: built from a state, or updated for
one quantity.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxctmc.ssa.loop import Array
from jaxctmc.ssa.native import get, put, put_span, span
from jaxctmc.ssa.rssa.integrals import MemorySections
from jaxctmc.ssa.rssa.quantities import RateLawShape, argument
from jaxctmc.ssa.rssa.tables import RSSATables
from jaxctmc.ssa.rssa.tree import FAN
from jaxctmc.symbolic.evaluate import evaluate
from jaxctmc.symbolic.expression import Expr

# The bound of what is negative or not finite. The next trial then looks at the rate itself.
INVALID_BOUND = 1e60
RATE_LAW_BOUND_MARGIN = 1 + 1e-12  # Covers rounding in a rate law's bound.
# The half-width of an interval around x is floor(1 + 0.7 sqrt(x) + 0.03 x).
MIN_HALF_WIDTH, NOISE_HALF_WIDTH, RELATIVE_HALF_WIDTH = 1.0, 0.7, 0.03


def _safe(bound: jax.Array) -> jax.Array:
    return jnp.where((bound >= 0) & (bound < INVALID_BOUND), bound, INVALID_BOUND)


def _leaf_bound(constant: jax.Array, highs: Sequence[jax.Array], offsets: Array) -> jax.Array:
    bound = _safe(constant)
    for high, offset in zip(highs, offsets, strict=True):
        bound = bound * jnp.maximum(high - offset, 0)
    return bound


def _before(children: jax.Array) -> jax.Array:
    """The sums of the earlier slots in each node, along the last axis."""
    earlier = (jnp.where(np.arange(FAN) > j, children[..., j, None], 0.0) for j in range(FAN - 1))
    return functools.reduce(jnp.add, earlier)


def _rate_law_values(tables: RSSATables, values: jax.Array) -> jax.Array:
    rate_laws = tables.rate_laws
    for shape, number in tables.quantities.shapes.items():
        members = np.flatnonzero(rate_laws.shapes == number)
        arguments = {
            argument(place).value: values[rate_laws.arguments[rate_laws.starts[members] + place]]
            for place in range(shape.arguments)
        }
        values = values.at[members].set(evaluate([shape.formula], arguments, jnp)[0])
    return values


def _values(
    tables: RSSATables, x: jax.Array, of: Callable[[Sequence[Expr]], jax.Array]
) -> jax.Array:
    quantities = tables.quantities
    values = jnp.zeros(len(quantities)).at[: len(x)].set(x)
    constant_places = np.array(list(quantities.constants))
    values = values.at[constant_places].set(of([*quantities.constants.values()]))
    terms = [
        (number, quantities.variables[name], weight)
        for number, total in quantities.sums.items()
        for name, weight in total.weights
    ]
    if terms:
        sums, variables, weights = np.transpose(terms)
        values = values.at[sums].add(x[variables] * weights)
    return _rate_law_values(tables, values)


def initial_memory(
    tables: RSSATables, x: jax.Array, time: jax.Array, of: Callable[[Sequence[Expr]], jax.Array]
) -> jax.Array:
    """The memory array for a state, with intervals of width 0. `of` evaluates formulas in that
    state.
    """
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
    memory = MemorySections(*map(jnp.zeros, tables.sizes))._replace(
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
    tables: RSSATables,
    formula_of: Callable[[RateLawShape], Expr | None],
    memory: jax.Array,
    rate_law: jax.Array,
) -> jax.Array:
    """Evaluate the formula that `formula_of` picks from a quantity's shape, or read its stored
    value if there is none.
    """
    at, rate_laws = tables.at, tables.rate_laws

    def stored(memory: jax.Array, rate_law: jax.Array) -> jax.Array:
        return get(memory, at.value + rate_law)

    def computed(
        formula: Expr, shape: RateLawShape, memory: jax.Array, rate_law: jax.Array
    ) -> jax.Array:
        first = get(rate_laws.starts, rate_law)
        values = {
            name: get(memory, getattr(at, end) + get(rate_laws.arguments, first + place))
            for place in range(shape.arguments)
            for end in ("value", "low", "high")
            if (name := argument(place, end).value) in formula.symbols
        }
        return evaluate([formula], values, jnp)[0].astype(jnp.float64)

    branches: list[Callable] = [stored]
    chosen = np.zeros(len(rate_laws.shapes), np.int32)
    for shape, number in tables.quantities.shapes.items():
        if formula := formula_of(shape):
            chosen[rate_laws.shapes == number] = len(branches)
            branches.append(functools.partial(computed, formula, shape))
    return lax.switch(get(chosen, rate_law), branches, memory, rate_law)


def value_now(tables: RSSATables, memory: jax.Array, quantity: jax.Array) -> jax.Array:
    """The current value of any quantity. A rate law that has a bound is evaluated only here."""
    return _by_shape(tables, lambda shape: shape.bound and shape.formula, memory, quantity)


def fluctuation_interval(value: jax.Array, is_tight: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A new interval around a value. It has width 0 at a value of 0, or if `is_tight`."""
    half_width = MIN_HALF_WIDTH + NOISE_HALF_WIDTH * jnp.sqrt(value) + RELATIVE_HALF_WIDTH * value
    width = jnp.floor(half_width)
    width = jnp.where((value > 0) & ~is_tight, width, 0)
    return jnp.maximum(value - width, 0), jnp.maximum(value + width, 0)


def with_new_interval(
    tables: RSSATables,
    memory: jax.Array,
    quantity: jax.Array,
    ends: tuple[jax.Array, jax.Array],
    elapsed: jax.Array,
) -> jax.Array:
    """The memory with a new interval around a count or a sum, and all the bounds that depend on it
    updated.
    """
    at, tree = tables.at, tables.tree

    def update_rate_law(rate_law: jax.Array, memory: jax.Array) -> jax.Array:
        memory = tables.integrals.closed(at, memory, rate_law, elapsed)
        value = _by_shape(tables, lambda shape: shape.bound or shape.formula, memory, rate_law)
        memory = put(memory, value, at.value + rate_law)
        return put(memory, _safe(value * RATE_LAW_BOUND_MARGIN), at.high + rate_law)

    def update_leaf(leaf: jax.Array, memory: jax.Array) -> jax.Array:
        highs = [get(memory, at.high + factor) for factor in get(tables.leaf_factors, leaf)]
        bound = _leaf_bound(get(memory, at.constant + leaf), highs, get(tables.offsets, leaf))
        return put(memory, bound, at.bound + leaf)

    def update_node(node: jax.Array, memory: jax.Array) -> jax.Array:
        first, last = FAN * node, FAN * node + FAN - 1
        memory = put_span(memory, _before(span(memory, at.bound + first, FAN)), at.before + first)
        total = get(memory, at.before + last) + get(memory, at.bound + last)
        if tree.hub_height:
            total *= get(memory, at.high + get(tree.multipliers, node))
        return put(memory, total, at.bound + get(tree.parents, node))

    memory = put(memory, ends[0], at.low + quantity)
    memory = put(memory, ends[1], at.high + quantity)
    memory = tables.rate_laws.readers.each(quantity, update_rate_law, memory)
    memory = tables.leaves.each(quantity, update_leaf, memory)
    return tables.nodes.each(quantity, update_node, memory)
