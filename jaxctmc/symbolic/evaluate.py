"""Numerical evaluation of expressions, with NumPy or with JAX."""

import functools
import importlib
import operator
from collections.abc import Callable, Iterable, Mapping
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from jaxctmc.symbolic.expression import COMPARISONS, ONE, Expr, fold

TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
INVERSES = ("arcsin", "arccos", "arctan", "arcsinh", "arccosh", "arctanh")
ELEMENTARY = ("exp", "sqrt", "abs", "sign", "floor", "trunc", "round", *TRIGONOMETRIC, *INVERSES)
_NUMPY_NAMES = {"ln": "log", "ceiling": "ceil", "fast_ln": "log", "fast_pow": "power"}
_SCIPY_NAMES = {"digamma": "digamma", "lgamma": "gammaln"}
_REDUCTIONS = {"min": "minimum", "max": "maximum", "fmin": "fmin", "fmax": "fmax"}
_COMPARISON_OPERATORS: dict[str, Callable] = {
    "lt": operator.lt,
    "leq": operator.le,
    "gt": operator.gt,
    "geq": operator.ge,
    "eq": operator.eq,
    "neq": operator.ne,
}
WHOLE_TOLERANCE = 1e-9  # 24.999999999999996 molecules are 25.
# `WHOLE_TOLERANCE` is relative up to this count. Beyond it, only rounding error is added.
WHOLE_RANGE, WHOLE_ROUNDING_RTOL = 1e3, 1e-15
INVERSE_TOLERANCE = 2e-15  # The relative error of a logarithm to a base, or of a root.
MAX_SMALL_POWER = 16
FACTORIAL_OVERFLOW = 171  # 171! overflows a float64.

Numbers: TypeAlias = Any  # A number, or an array of NumPy or of JAX.
Values: TypeAlias = Mapping[str, Numbers]  # By symbol.


def is_whole(value: Numbers, xp: ModuleType = np) -> Numbers:
    size = xp.abs(value)
    allowed = WHOLE_TOLERANCE * xp.minimum(size, WHOLE_RANGE) + WHOLE_ROUNDING_RTOL * size
    return xp.abs(value - xp.round(value)) <= allowed


def is_small_power(exponent: Expr) -> bool:
    """True if the exponent is a small whole number, so the power is best taken by multiplying."""
    is_whole_number = exponent.op == "num" and exponent.value.is_integer()
    return is_whole_number and 0 <= exponent.value <= MAX_SMALL_POWER


def inverts_a_power(node: Expr) -> bool:
    """Whether this is a logarithm to a base or a root, which must be whole for an exact power."""
    if node.op == "div":
        return node.args[0].op == node.args[1].op == "ln"
    return node.op == "pow" and node.args[1].op == "div" and node.args[1].args[0] is ONE


def operate(node: Expr, args: list, xp: ModuleType) -> Numbers:
    """The value of one inner node, given those of its arguments."""
    op = node.op
    if inverts_a_power(node):
        value = xp.divide(*args) if op == "div" else xp.power(*args)
        nearest = xp.round(value)
        is_near = xp.abs(value - nearest) <= INVERSE_TOLERANCE * xp.abs(nearest)
        return xp.where(is_near, nearest, value)
    if op in ("add", "mul"):
        return functools.reduce(operator.add if op == "add" else operator.mul, args)
    if op in ELEMENTARY or op in _NUMPY_NAMES:
        return getattr(xp, _NUMPY_NAMES.get(op, op))(*args)
    if op in _REDUCTIONS:
        return functools.reduce(getattr(xp, _REDUCTIONS[op]), args)
    if op in COMPARISONS:
        return xp.where(_COMPARISON_OPERATORS[op](*args), 1.0, 0.0)
    if op in ("and", "or", "xor"):
        holds = functools.reduce(getattr(xp, "logical_" + op), [a != 0 for a in args])
        return xp.where(holds, 1.0, 0.0)
    match op:
        case "div":
            return xp.divide(*args)
        case "pow":
            exponent = node.args[1]
            if is_small_power(exponent):
                return args[0] ** int(exponent.value)
            return xp.power(*args)
        case "not":
            return xp.where(args[0] == 0, 1.0, 0.0)
        case "where":
            return xp.where(args[0] != 0, args[1], args[2])
        case "whole":
            return xp.where(is_whole(args[0], xp), xp.round(args[0]), np.nan)
        case "entry":  # The first argument is an index into the others.
            place, *entries = xp.broadcast_arrays(*args)
            at = xp.clip(place, 0, len(entries) - 1).astype(int)
            return xp.take_along_axis(xp.stack(entries), at[None], 0)[0]
        case "at_execution":
            return args[0]
        case "finite":
            return xp.where(xp.isfinite(args[0]), args[0], 0.0)
        case "factorial":
            factorials = np.cumprod(np.maximum(np.arange(FACTORIAL_OVERFLOW, dtype=float), 1))
            table = xp.asarray(np.append(factorials, np.inf))
            value = table[xp.clip(xp.nan_to_num(args[0]), 0, FACTORIAL_OVERFLOW).astype(int)]
            return xp.where((args[0] >= 0) & (args[0] == xp.floor(args[0])), value, np.nan)
        case "digamma" | "lgamma":
            special = "scipy.special" if xp is np else "jax.scipy.special"
            return getattr(importlib.import_module(special), _SCIPY_NAMES[op])(args[0])
        case "trigamma":
            special = "scipy.special" if xp is np else "jax.scipy.special"
            return importlib.import_module(special).polygamma(1, args[0])
        case "call":
            return node.value.evaluate(args, xp)
    raise NotImplementedError(op)


def at_points(values: Values, index: Any) -> dict[str, Numbers]:
    """The values at some points of a sweep. Arrays are indexed; plain numbers are kept."""
    return {name: value[index] if np.ndim(value) else value for name, value in values.items()}


def evaluate(expressions: Iterable[Expr], values: Values, xp: ModuleType = np) -> list:
    """Evaluate with symbols bound to numbers or arrays. NaN and infinity pass in silence."""

    def visit(node: Expr, args: list) -> Numbers:
        if node.op in ("num", "sym"):
            number = node.value if node.op == "num" else values[node.value]
            return xp.asarray(number, dtype=np.float64)
        return operate(node, args, xp)

    expressions = list(expressions)
    if all(node.op in ("num", "sym") for node in expressions):  # As most constants are.
        return [visit(node, []) for node in expressions]
    with np.errstate(all="ignore"):
        return fold(expressions, visit)


def tabulate(
    expressions: Iterable[Expr], values: Values, shape: tuple[int, ...], xp: ModuleType = np
) -> Numbers:
    """Evaluate into one array of `shape + (expressions,)`."""
    evaluated = evaluate(expressions, values, xp)
    if not shape and xp is np:
        return np.array(evaluated, np.float64)
    columns = [xp.broadcast_to(column, shape) for column in evaluated]
    return xp.stack(columns, -1) if columns else xp.zeros((*shape, 0))
