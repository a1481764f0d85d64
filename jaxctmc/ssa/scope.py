"""Evaluate expressions on a path's state with JAX. Constant parts are computed in advance."""

import copy
import functools
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxctmc.ssa import streams
from jaxctmc.symbolic.calculus import LongSum, long_sum
from jaxctmc.symbolic.draws import Draw, draws_in
from jaxctmc.symbolic.evaluate import inverts_a_power, operate
from jaxctmc.symbolic.expression import TIME, Expr, free_of, moving_symbols, walk

LEAST_TOGETHER = 4  # Fewer draws of one family keep a sampler each.

State: TypeAlias = Any  # Values by index, in the layout's own form.
Value: TypeAlias = Any  # An array, or a plain number where the expression is one.


class Symbols:
    """Where each variable, coefficient and table column stands.

    A coefficient is a largest subexpression without variables. The host computes them, so
    parameters and rules cost the loop nothing, and a change of values recompiles nothing.
    """

    def __init__(
        self,
        variables: Sequence[str],
        expressions: Iterable[Expr],
        platform: str,
        has_fast_sines: bool = False,
    ) -> None:
        self.platform = platform
        self.has_fast_sines = has_fast_sines  # Their last digit may differ from XLA's.
        self.variable = {name: i for i, name in enumerate(variables)}
        self.is_constant = free_of(moving_symbols(variables))
        nodes = list(walk(expressions, lambda node: node.op == "entry" or self.is_leaf(node)))
        scalars = [node for node in nodes if node.op != "num" and self.is_constant(node)]
        entries = [entry for node in nodes if node.op == "entry" for entry in node.args[1:]]
        self.coefficient = {node: i for i, node in enumerate(dict.fromkeys(scalars + entries))}
        self.scalars = len(scalars)  # The coefficients after these are only read from tables.
        self.has_entries = bool(entries)
        columns = dict.fromkeys(node.value for node in nodes if node.op == "lookup")
        self.column = {column: i for i, column in enumerate(columns)}
        # Whether the loop calls a Python function that did not become a formula.
        self.opaque = any(node.op == "call" and not self.is_constant(node) for node in nodes)

    def is_leaf(self, node: Expr) -> bool:
        return not node.args or self.is_constant(node)


class Scope:
    """Evaluates expressions at one state, each shared subexpression once.

    With `sums_by_table`, a long sum compiles as quickly as a short one. It needs a state that is
    one array, and XLA cannot do it inside a native call.
    """

    def __init__(
        self,
        symbols: Symbols,
        x: State,
        coefficients: State,
        tables: jax.Array,
        now: jax.Array,
        sums_by_table: bool = False,
        key: jax.Array | None = None,
    ) -> None:
        self._key = key  # Of the path's stream, for draws.
        self._sums_by_table = sums_by_table
        self.symbols = symbols
        self.x = x
        self.coefficients = coefficients
        self.tables = tables
        self.known: dict[Expr, Value] = {TIME: now}

    def at(self, now: jax.Array) -> "Scope":
        """The same state at another time."""
        later = copy.copy(self)
        later.known = {TIME: now}
        return later

    def __call__(self, expression: Expr) -> Value:
        for node in walk([expression], self._needs_no_arguments):
            if node not in self.known:
                self.known[node] = self._value(node)
        return self.known[expression]

    def _needs_no_arguments(self, node: Expr) -> bool:
        is_leaf = node in self.known or node.op == "entry" or self.symbols.is_leaf(node)
        return is_leaf or self._long_sum(node) is not None

    def _long_sum(self, node: Expr) -> LongSum | None:
        return long_sum(node, self.symbols.variable) if self._sums_by_table else None

    def _summed(self, found: LongSum) -> jax.Array:
        names, weights = zip(*found.weights, strict=True)
        rows = np.array([self.symbols.variable[name] for name in names], np.int32)
        counts = jnp.asarray(self.x).at[rows].get(mode="promise_in_bounds")
        return total([(counts.T * np.array(weights, float)).sum(-1), *map(self, found.others)])

    def entry(self, node: Expr, place: jax.Array) -> jax.Array:
        """The entry at index `place` of a table node. Only events read tables, and they see all
        lanes at once.
        """
        rows = jnp.asarray(np.array([self.symbols.coefficient[e] for e in node.args[1:]], np.int32))
        row = rows.at[jnp.maximum(place, 0).astype(jnp.int32)].get(mode="clip")
        coefficients = self.coefficients
        table = coefficients[-1] if isinstance(coefficients, tuple) else coefficients
        lane = (jnp.arange(len(row)),) if table.ndim > 1 else ()
        return table.at[row, *lane].get(mode="promise_in_bounds")

    def _value(self, node: Expr) -> Value:
        symbols = self.symbols
        if node.op == "num":
            return node.value
        if node in symbols.coefficient:
            return self.coefficients[symbols.coefficient[node]]
        if node.op == "entry":
            return self.entry(node, self(node.args[0]))
        if node.op == "sym":
            return self.x[symbols.variable[node.value]]
        if found := self._long_sum(node):
            return self._summed(found)
        return self.operate(node, [self.known[a] for a in node.args])

    def draw_together(self, formulas: Iterable[Expr]) -> None:
        """Sample the draws of each family as one array, so that its sampler is compiled once. Each
        draw keeps its own random numbers.
        """
        families: dict[tuple[int, str, int], list[Expr]] = {}
        for node in draws_in(formulas):
            inner = [part.op for part in walk(node.args)]
            if node not in self.known and "at_execution" not in inner:
                family = inner.count("draw"), Draw.of(node).distribution, len(node.args)
                families.setdefault(family, []).append(node)
        for nodes in map(families.__getitem__, sorted(families)):
            if len(nodes) < LEAST_TOGETHER:
                continue
            rows = [[self(argument) for argument in node.args] for node in nodes]
            shapes = (np.shape(a) for row in rows for a in (self._key, *row) if a is not None)
            lanes = jnp.broadcast_shapes(*shapes)
            args = [
                jnp.stack([jnp.broadcast_to(jnp.asarray(a, float), lanes) for a in column])
                for column in zip(*rows, strict=True)
            ]
            serials = np.array([int(Draw.of(node).label) for node in nodes])
            drawn = self._drawn(Draw.of(nodes[0]), args, serials.reshape(-1, *[1] * len(lanes)))
            self.known.update(zip(nodes, drawn, strict=True))

    def _drawn(self, draw: Draw, args: list[Value], serial: int | np.ndarray) -> jax.Array:
        from jaxctmc.ssa.variates import RandomSource, variate  # Most models do without it.

        assert self._key is not None
        occasion, *numbers = args
        source = RandomSource.of(self._key, serial, occasion, self.symbols.platform)
        count = len(draw.arguments)
        return once(variate(draw.distribution, source, numbers[:count], numbers[count:]))

    def operate(self, node: Expr, args: list[Value]) -> Value:
        if node.op == "draw":
            return self._drawn(draw := Draw.of(node), args, int(draw.label))
        if node.op in ("sin", "cos") and self.symbols.has_fast_sines:
            return finite_once(streams.sine(args[0], int(node.op == "cos"), self.symbols.platform))
        if node.op == "lookup":
            row = jnp.asarray(args[0]).astype(jnp.int32)
            entry = self.tables.at[row, self.symbols.column[node.value]]
            return entry.get(mode="promise_in_bounds")
        if node.op == "fast_pow":
            return streams.power(args[0], args[1], self.symbols.platform)
        if node.op == "fast_ln":
            return streams.log(args[0], self.symbols.platform)
        is_by_constant = node.op == "div" and self.symbols.is_constant(node.args[1])
        if is_by_constant and not inverts_a_power(node):
            # XLA would multiply by the reciprocal, and floor(49 / 49) would be 0.
            return args[0] / (args[1] + 0.0 * args[0])
        return operate(node, args, jnp)


def select(mask: jax.Array, chosen: State, otherwise: State) -> State:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), chosen, otherwise)


def once(value: jax.Array) -> jax.Array:
    """The same value, which XLA must compute only once.

    It recomputes cheap operations inside each consumer, and even for each element of a gather,
    but never a division.
    """
    return value / (1 + 0 * jnp.nan_to_num(value))


def finite_once(value: jax.Array) -> jax.Array:
    """As `once` but cheaper, and NaN for an infinite value."""
    return value / (1 + 0 * value)


def total(values: Iterable[Value]) -> jax.Array:
    """A sum that starts from its first term: XLA must keep an added 0.0, for the sake of -0.0."""
    terms = list(values)
    if not terms:
        return jnp.float64(0)
    return functools.reduce(jnp.add, (jnp.asarray(term, jnp.float64) for term in terms))
