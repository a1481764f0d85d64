"""The layout for large networks: the state is one array, and reactions are rows of tables.

The compiled code does not grow with the network. Lanes are the last axis throughout, written
out by hand, since `vmap` would move them to the front and turn each row into a gather.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..network.evaluate import inverts_a_power
from ..network.expression import ONE, Expr, fold, mul, sym
from .scope import Scope, Symbols, total
from .system import System


def _take(rows: jax.Array, *index: Any) -> jax.Array:
    return rows.at[index].get(mode="promise_in_bounds")


def _once(value: jax.Array) -> jax.Array:
    """XLA recomputes cheap operations inside each consumer, and even for each element of a gather, but never a division."""
    return value / (1 + 0 * jnp.nan_to_num(value))


class Tabled:
    def __init__(self, system: System, symbols: Symbols) -> None:
        self.system, self.symbols = system, symbols
        # One more row, of no change, serves the lanes that do not fire.
        slots = max(1, *(len(jump.change) for jump in system.jumps))
        self.targets = np.zeros((slots, len(system.jumps) + 1), np.int32)
        self.steps = np.zeros(self.targets.shape)
        for k, jump in enumerate(system.jumps):
            for slot, (name, n) in enumerate(jump.change):
                self.targets[slot, k], self.steps[slot, k] = symbols.variable[name], n

    def over_lanes(self, function: Callable, axes: tuple) -> Callable:
        return function

    def pack(self, rows: jax.Array) -> Any:
        return rows

    def replace(self, x: Any, values: dict[int, Any]) -> Any:
        for i, value in values.items():
            x = lax.dynamic_update_slice(x, jnp.broadcast_to(value, x.shape[1:])[None], (i, 0))
        return x

    def fire(self, x: Any, chosen: jax.Array) -> Any:
        k = jnp.where(chosen >= 0, chosen, len(self.system.jumps)).astype(jnp.int32)
        rows, steps = _take(jnp.asarray(self.targets), slice(None), k), _take(jnp.asarray(self.steps), slice(None), k)
        if (
            self.symbols.platform == "cpu"
        ):  # Dense selects are vectorised, and JAX 0.10 aborts on a scatter in a native burst.
            row = np.arange(len(x), dtype=float)[:, None]
            return x + total(jnp.where(row == r, s, 0.0) for r, s in zip(_once(rows * 1.0), _once(steps), strict=True))
        return x.at[rows, jnp.arange(len(k), dtype=jnp.int32)].add(steps, mode="promise_in_bounds")

    def all_hold(self, expressions: Sequence[Expr], scope: Scope, like: jax.Array) -> Any:
        return (self.evaluate(expressions, scope, like) >= 0).all(0) if expressions else True

    def _by_shape(
        self, expressions: Sequence[Expr], scope: Scope, like: jax.Array
    ) -> tuple[list[jax.Array], dict[Expr, int]]:
        """Evaluate expressions that differ only in their leaves together; also give each one's row."""
        symbols = self.symbols

        def shape_of(node: Expr, args: list) -> Any:
            if symbols.is_leaf(node):
                return (
                    "constant" if symbols.is_constant(node) else "variable" if node.value in symbols.variable else node
                )
            exponent = node.args[1] if node.op == "pow" and node.args[1].op == "num" else None
            return node.op, node.value, exponent, inverts_a_power(node), *args

        def together(nodes: Sequence[Expr]) -> Any:
            first = nodes[0]
            if all(node is first for node in nodes):
                return scope(first)
            if symbols.is_constant(first):
                return self._constants(nodes, scope)
            if first.op == "sym":
                return _take(scope.x, np.array([symbols.variable[node.value] for node in nodes]))
            return scope.operate(first, [together(args) for args in zip(*(node.args for node in nodes), strict=True)])

        groups: dict[Any, list[Expr]] = {}
        for expression, shape in zip(expressions, fold(expressions, shape_of, symbols.is_leaf), strict=True):
            groups.setdefault(shape, []).append(expression)
        blocks = [jnp.broadcast_to(together(group), (len(group), *like.shape)) for group in groups.values()]
        return blocks, {e: row for row, e in enumerate(itertools.chain(*groups.values()))}

    def _constants(self, nodes: Sequence[Expr], scope: Scope) -> jax.Array:
        """A column of constants, or a row for each where lanes have their own."""
        numbers = np.array([[node.value if node.op == "num" else 0.0] for node in nodes])
        slots = np.array([self.symbols.coefficient.get(node, -1) for node in nodes])
        if slots.max() < 0:
            return jnp.asarray(numbers)
        known = scope.coefficients.reshape(len(scope.coefficients), -1)
        return jnp.where(slots[:, None] < 0, numbers, known[np.maximum(slots, 0)])

    def _monomials(
        self, expressions: Sequence[Expr], scope: Scope, like: jax.Array
    ) -> tuple[jax.Array, jax.Array, np.ndarray]:
        """Write each expression as a constant times two rows: of the state, or of other factors put below it."""
        constants, pairs = [], []
        for expression in expressions:
            parts = list(expression.args if expression.op == "mul" else [expression])
            constants.append(parts.pop(0) if self.symbols.is_constant(parts[0]) else ONE)
            pairs.append(
                (parts[0] if parts else ONE, Expr("mul", tuple(parts[1:])) if len(parts) > 2 else mul(*parts[1:]))
            )
        row = {sym(name): i for name, i in self.symbols.variable.items()}
        others = [e for e in dict.fromkeys(itertools.chain(*pairs)) if e not in row]
        blocks, below = self._by_shape(others, scope, like)
        index = np.array([[row[e] if e in row else len(row) + below[e] for e in pair] for pair in pairs], np.int32)
        rows = jnp.zeros((len(row) + len(below), *like.shape))
        for block, at in zip([scope.x, *blocks], itertools.accumulate(map(len, [[], scope.x, *blocks])), strict=False):
            rows = lax.dynamic_update_slice(rows, block, (at, 0))  # A fused concatenation branches on each element.
        return self._constants(constants, scope), rows, index

    def evaluate(self, expressions: Sequence[Expr], scope: Scope, like: jax.Array) -> jax.Array:
        if not expressions:
            return jnp.zeros((0, *like.shape))
        constants, rows, index = self._monomials(expressions, scope, like)
        return constants * _take(rows, index[:, 0]) * _take(rows, index[:, 1])

    def choose(self, scope: Scope, pick: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Find the group of reactions by dense sums across lanes, then the member lane by lane."""
        rates = [jump.rate for jump in self.system.jumps]
        size = math.ceil(math.sqrt(len(rates)) / 1.5)
        groups = math.ceil(len(rates) / size)
        constants, rows, index = self._monomials([*rates, *[mul(0)] * (groups * size - len(rates))], scope, pick)
        sums = total(
            constants[s::size] * _take(rows, index[s::size, 0]) * _take(rows, index[s::size, 1]) for s in range(size)
        )
        running = list(itertools.accumulate(sums[g] for g in range(groups)))
        target = pick * running[-1]
        group, passed = jnp.zeros_like(pick), jnp.zeros_like(pick)
        for g, reached in enumerate(running[:-1]):
            group, passed = jnp.where(reached < target, g + 1.0, group), jnp.where(reached < target, reached, passed)
        group, passed = _once(group), _once(passed)
        lane = jnp.arange(len(pick), dtype=jnp.int32)
        members = (group * size).astype(jnp.int32) + jnp.arange(size, dtype=jnp.int32)[:, None]
        inside = _take(constants, members, lane if constants.shape[1] > 1 else 0)
        for side in index.T:
            inside = inside * _take(rows, _take(jnp.asarray(side), members), lane)
        member, inside = jnp.zeros_like(pick), _once(inside)
        for s in range(size):  # Asking for a positive rate keeps rounding from picking a reaction that cannot fire.
            member = jnp.where((passed < target) & (inside[s] > 0), float(s), member)
            passed = passed + inside[s]
        return running[-1], group * size + member
