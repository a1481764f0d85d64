"""Many expressions at once, in code whose size does not depend on how many there are.

Each is written as a constant times two rows of one table. The table holds the state and, below
it, every other factor. Factors of one shape, such as all Hill terms, are computed together.
"""

import itertools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike

from jaxctmc.ssa.scope import Scope, Symbols
from jaxctmc.symbolic.calculus import Monomial
from jaxctmc.symbolic.evaluate import inverts_a_power
from jaxctmc.symbolic.expression import Expr, fold, sym


def take(table: jax.Array, *index: ArrayLike | slice) -> jax.Array:
    """Index without a check of the bounds."""
    return table.at[index].get(mode="promise_in_bounds")


class Monomials(NamedTuple):
    """Expression i is `constants[i] * table[left[i]] * table[right[i]]`."""

    constants: jax.Array  # (expression, 1), or (expression, lane) where lanes have their own.
    table: jax.Array  # (row, lane)
    left: np.ndarray
    right: np.ndarray

    def values(self, which: slice = slice(None)) -> jax.Array:
        """The values (expression, lane) of a slice of the expressions."""
        with_left = self.constants[which] * take(self.table, self.left[which])
        return with_left * take(self.table, self.right[which])

    def values_by_lane(self, which: jax.Array) -> jax.Array:
        """Each lane's own choice of expressions, with `which` as (place, lane)."""
        lane = jnp.arange(which.shape[1], dtype=jnp.int32)
        values = take(self.constants, which, lane if self.constants.shape[1] > 1 else 0)
        for rows in (self.left, self.right):
            values = values * take(self.table, take(jnp.asarray(rows), which), lane)
        return values


def _by_shape(expressions: Sequence[Expr], symbols: Symbols) -> list[list[Expr]]:
    """Groups of expressions that differ only in their leaves."""

    def shape_of(node: Expr, arguments: list[Hashable]) -> Hashable:
        if symbols.is_constant(node):
            return "constant"
        if symbols.is_leaf(node):
            return "variable" if node.value in symbols.variable else node
        has_fixed_exponent = node.op == "pow" and node.args[1].op == "num"
        exponent = node.args[1] if has_fixed_exponent else None
        return node.op, node.value, exponent, inverts_a_power(node), *arguments

    groups: dict[Hashable, list[Expr]] = {}
    shapes = fold(expressions, shape_of, symbols.is_leaf)
    for expression, shape in zip(expressions, shapes, strict=True):
        groups.setdefault(shape, []).append(expression)
    return list(groups.values())


def _constants(nodes: Sequence[Expr], scope: Scope) -> jax.Array:
    numbers = np.array([[node.value if node.op == "num" else 0.0] for node in nodes])
    slots = np.array(
        [-1 if node.op == "num" else scope.symbols.coefficient[node] for node in nodes]
    )
    if slots.max() < 0:
        return jnp.asarray(numbers)
    coefficients = scope.coefficients.reshape(len(scope.coefficients), -1)
    return jnp.where(slots[:, None] < 0, numbers, coefficients[np.maximum(slots, 0)])


def _together(nodes: Sequence[Expr], scope: Scope) -> jax.Array:
    """The values of expressions of one shape, by one operation for each node of that shape."""
    first = nodes[0]
    if all(node is first for node in nodes):
        return scope(first)
    if scope.symbols.is_constant(first):
        return _constants(nodes, scope)
    if first.op == "sym":
        return take(scope.x, np.array([scope.symbols.variable[node.value] for node in nodes]))
    by_argument = zip(*(node.args for node in nodes), strict=True)
    return scope.operate(first, [_together(arguments, scope) for arguments in by_argument])


def _stacked(blocks: Sequence[jax.Array], like: jax.Array) -> jax.Array:
    """Concatenate blocks of rows. XLA's own concatenation, once fused, would branch on each
    element.
    """
    table = jnp.zeros((sum(map(len, blocks)), *like.shape))
    at = 0
    for block in blocks:
        table = lax.dynamic_update_slice(table, block, (at, 0))
        at += len(block)
    return table


def monomials(expressions: Sequence[Expr], scope: Scope, like: jax.Array) -> Monomials:
    symbols = scope.symbols
    factored = [Monomial.of(expression, symbols.is_constant) for expression in expressions]
    variables = dict.fromkeys(map(sym, symbols.variable))
    factors = dict.fromkeys(factor for f in factored for factor in (f.left, f.right))
    groups = _by_shape([factor for factor in factors if factor not in variables], symbols)
    blocks = [
        jnp.broadcast_to(_together(group, scope), (len(group), *like.shape)) for group in groups
    ]
    table = _stacked([scope.x, *blocks], like)
    row_of = {factor: row for row, factor in enumerate(itertools.chain(variables, *groups))}
    return Monomials(
        constants=_constants([f.constant for f in factored], scope),
        table=table,
        left=np.array([row_of[f.left] for f in factored], np.int32),
        right=np.array([row_of[f.right] for f in factored], np.int32),
    )
