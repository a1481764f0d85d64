"""Expressions as JAX operations on a path's state, with all that is constant computed beforehand."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp

from ..network.evaluate import inverts_a_power, operate
from ..network.expression import TIME, TIME_NAME, Expr, walk
from . import streams


class Symbols:
    """Where each variable, coefficient and table column stands.

    A coefficient is a largest subexpression without variables. The host computes them, so
    parameters and rules cost the loop nothing, and a change of values recompiles nothing.
    """

    def __init__(self, variables: Sequence[str], expressions: Iterable[Expr], platform: str) -> None:
        self.platform = platform
        self.variable = {name: i for i, name in enumerate(variables)}
        self._moving = frozenset(variables) | {TIME_NAME}
        nodes = list(walk(expressions, self.is_leaf))
        self.coefficient = {e: i for i, e in enumerate(n for n in nodes if n.op != "num" and self.is_constant(n))}
        self.column = {key: i for i, key in enumerate(dict.fromkeys(n.value for n in nodes if n.op == "lookup"))}
        self.opaque = any(node.op == "call" and not self.is_constant(node) for node in nodes)

    def is_constant(self, node: Expr) -> bool:
        return self._moving.isdisjoint(node.symbols)

    def is_leaf(self, node: Expr) -> bool:
        return not node.args or self.is_constant(node)


class Scope:
    """Evaluates expressions at one state, each shared subexpression once."""

    def __init__(self, symbols: Symbols, x: Any, coefficients: Any, tables: Any, now: Any) -> None:
        self.symbols, self.x, self.coefficients, self.tables = symbols, x, coefficients, tables
        self.known: dict[Expr, Any] = {TIME: now}

    def __call__(self, expression: Expr) -> Any:
        for node in walk([expression], lambda e: e in self.known or self.symbols.is_leaf(e)):
            if node not in self.known:
                self.known[node] = self._value(node)
        return self.known[expression]

    def _value(self, node: Expr) -> Any:
        symbols = self.symbols
        if node.op == "num":
            return node.value
        if node in symbols.coefficient:
            return self.coefficients[symbols.coefficient[node]]
        if node.op == "sym":
            return self.x[symbols.variable[node.value]]
        return self.operate(node, [self.known[a] for a in node.args])

    def operate(self, node: Expr, args: list) -> Any:
        if node.op == "lookup":
            row = jnp.asarray(args[0]).astype(jnp.int32)
            return self.tables.at[row, self.symbols.column[node.value]].get(mode="promise_in_bounds")
        if node.op == "fast_pow":
            return streams.power(args[0], args[1], self.symbols.platform)
        if node.op == "fast_ln":
            return streams.log(args[0], self.symbols.platform)
        if node.op == "div" and self.symbols.is_constant(node.args[1]) and not inverts_a_power(node):
            # XLA would multiply by the reciprocal, and floor(49 / 49) would be 0.
            return args[0] / (args[1] + 0.0 * args[0])
        return operate(node, args, jnp)


def total(values: Iterable[Any]) -> Any:
    """A sum that starts from its first term: XLA must keep an added 0.0, for the sake of -0.0."""
    listed = list(values)
    return functools.reduce(jnp.add, (jnp.asarray(v, jnp.float64) for v in listed)) if listed else jnp.float64(0)
