"""Symbolic interval arithmetic: bounds on a formula that are formulas themselves.

`upper_bound` bounds a rate law whose arguments lie in intervals, in terms of the intervals' ends.
RSSA uses it.

`bounds_in_window` bounds a formula over a window of time in which nothing else changes, in terms of
`TIME`, at which the window opens, and `WINDOW_END`. Thinning, tau-leaping and the ODE solver use
it. These bounds tighten as the window narrows, and ignore values that are undefined.
"""

import functools
import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

from jaxctmc.symbolic.calculus import factors
from jaxctmc.symbolic.evaluate import is_small_power
from jaxctmc.symbolic.expression import (
    COMPARISONS,
    LOGIC,
    ONE,
    ROUNDINGS,
    TIME,
    TIME_NAME,
    ZERO,
    Expr,
    add,
    apply,
    fold,
    free_of,
    mul,
    num,
    where,
)

WINDOW_END = Expr("window_end", (TIME,))  # Whoever evaluates a bound gives its value.
_INCREASING = (*ROUNDINGS, "sign", "exp", "sinh", "tanh", "arctan", "arcsinh")
_INCREASING_FROM_ZERO = ("sqrt", "ln")


class Interval(NamedTuple):
    low: Expr
    high: Expr


class NoKnownBound(Exception):
    """No bound is known for an operation."""


def _saturations(product: Expr) -> list[tuple[Expr, bool]]:
    """The factors of a product, with each u / (K + u) rewritten as 1 / (1 + K / u). The bound is
    then tight, since u occurs only once.
    """
    parts = factors(product)
    above = [factor for factor, divides in parts if not divides]
    below = []
    for factor in (factor for factor, divides in parts if divides):
        shared = [term for term in factor.args if term in above] if factor.op == "add" else []
        if shared:
            above.remove(shared[0])
            others = list(factor.args)
            others.remove(shared[0])
            factor = ONE + add(*others) / shared[0]
        below.append(factor)
    return [*((factor, False) for factor in above), *((factor, True) for factor in below)]


def _interval(node: Expr, intervals: Mapping[str, Interval]) -> Interval:
    """Bounds on an expression whose parts are all non-negative."""
    if node.symbols.isdisjoint(intervals):
        return Interval(node, node)
    if node.op == "sym":
        return intervals[node.value]
    if node.op in ("mul", "div"):
        parts = [(_interval(f, intervals), divides) for f, divides in _saturations(node)]
        above = [part for part, divides in parts if not divides]
        below = [part for part, divides in parts if divides]
        low = mul(*(part.low for part in above)) / mul(*(part.high for part in below))
        high = mul(*(part.high for part in above)) / mul(*(part.low for part in below))
        return Interval(low, high)
    lows, highs = zip(*(_interval(arg, intervals) for arg in node.args), strict=True)
    if node.op in ("pow", "fast_pow") and lows[1] is highs[1]:  # Its exponent has either sign.
        ends = [apply("pow", base, lows[1]) for base in (lows[0], highs[0])]
        return Interval(apply("min", *ends), apply("max", *ends))
    if node.op in ("add", "min", "max", "sqrt"):
        # The A - 1 of A (A - 1) is negative only where the product is 0.
        return Interval(*(apply("max", apply(node.op, *ends), 0) for ends in (lows, highs)))
    raise NoKnownBound


def upper_bound(rate_law: Expr, intervals: Mapping[str, Interval]) -> Expr | None:
    """An upper bound on a rate law that `signs.needs` has proved non-negative, or None if none is
    known.

    For mass action, Hill and Michaelis-Menten kinetics, it is the value at a corner of the
    intervals.
    """
    try:
        return _interval(rate_law, intervals).high
    except NoKnownBound:
        return None


def _hull(*values: Expr) -> Interval:
    distinct = list(dict.fromkeys(values))
    if len(distinct) == 1:
        return Interval(distinct[0], distinct[0])
    return Interval(apply("fmin", *distinct), apply("fmax", *distinct))


def _product(a: Interval, b: Interval) -> Interval:
    if a.low is a.high:
        factor = a.low
        keeps_order = num(factor.value > 0) if factor.op == "num" else apply("geq", factor, 0)
        return Interval(*(factor * where(keeps_order, *ends) for ends in (b, b[::-1])))
    return _hull(*(x * y for x, y in itertools.product(a, b)))


def _contains_zero(of: Interval) -> Expr:
    return apply("and", apply("lt", of.low, 0), apply("geq", of.high, 0))


def _reciprocal(of: Interval) -> Interval:
    of_low = where(apply("eq", of.low, 0), math.inf, ONE / of.low)  # Even of a zero with a sign.
    has_pole = _contains_zero(of)
    return Interval(where(has_pole, -math.inf, ONE / of.high), where(has_pole, math.inf, of_low))


def _turning_points(of: Interval) -> tuple[Expr, ...]:
    """Where a function that is monotone on each side of 0 has its extremes."""
    return of.low, of.high, apply("min", apply("max", of.low, 0), of.high)


def _power(op: str, base: Interval, exponent: Interval) -> Interval:
    if base.low is base.high:
        return _hull(*(apply(op, base.low, end) for end in exponent))
    if exponent.low is not exponent.high:
        raise NoKnownBound
    low, high = _hull(*(apply(op, point, exponent.low) for point in _turning_points(base)))
    if is_small_power(exponent.low):
        return Interval(low, high)
    has_pole = apply("and", _contains_zero(base), apply("lt", exponent.low, 0))
    return Interval(where(has_pole, -math.inf, low), high)


def _sinusoid(node: Expr, angle: Interval) -> Interval:
    """Bounds on a sine or cosine around its present value, which is computed anyway. They hold
    because its derivative is at most 1 in size.
    """
    reach = angle.high - angle.low
    low, high = node - reach, node + reach
    return Interval(where(apply("lt", low, -1), -1, low), where(apply("gt", high, 1), 1, high))


def _check_truths(nodes: tuple[Expr, ...]) -> None:
    if any(TIME_NAME in n.symbols and n.op not in (*COMPARISONS, *LOGIC) for n in nodes):
        raise NoKnownBound


def _choice(condition: Interval, then: Interval, otherwise: Interval) -> Interval:
    if condition.low is condition.high:
        return Interval(*map(functools.partial(where, condition.low), then, otherwise))
    either = apply("fmin", then.low, otherwise.low), apply("fmax", then.high, otherwise.high)
    ends = zip(then, either, otherwise, strict=True)
    return Interval(*(where(condition.low, a, where(condition.high, ab, b)) for a, ab, b in ends))


def interval_of(node: Expr, args: list[Interval]) -> Interval:
    """Bounds on a node, from those on its arguments. Raises `NoKnownBound` if there is no rule."""
    if not args:
        return Interval(TIME, WINDOW_END) if node is TIME else Interval(node, node)
    op, first = node.op, args[0]
    lows, highs = zip(*args, strict=True)
    if op in _INCREASING or op in ("min", "max"):
        return Interval(apply(op, *lows), apply(op, *highs))
    if op in _INCREASING_FROM_ZERO:
        return Interval(*(apply(op, apply("max", end, ZERO)) for end in first))
    match op:
        case "add":
            return Interval(add(*lows), add(*highs))
        case "mul":
            steady = mul(*(part.low for part in args if part.low is part.high))
            varying = (part for part in args if part.low is not part.high)
            return _product(Interval(steady, steady), functools.reduce(_product, varying))
        case "div" if lows[1] is highs[1]:
            return _product(_hull(ONE / lows[1]), first)
        case "div":
            return _product(first, _reciprocal(args[1]))
        case "pow" | "fast_pow":
            return _power(op, *args)
        case "sin" | "cos":
            return _sinusoid(node, first)
        case "abs" | "cosh":
            return _hull(*(apply(op, point) for point in _turning_points(first)))
        case "gt" | "geq":
            return Interval(apply(op, lows[0], highs[1]), apply(op, highs[0], lows[1]))
        case "lt" | "leq":
            return Interval(apply(op, highs[0], lows[1]), apply(op, lows[0], highs[1]))
        case "and" | "or":
            _check_truths(node.args)
            return Interval(apply(op, *lows), apply(op, *highs))
        case "not":
            _check_truths(node.args)
            return Interval(apply(op, first.high), apply(op, first.low))
        case "where":
            _check_truths(node.args[:1])
            return _choice(*args)
    raise NoKnownBound


def bounds_in_window(formula: Expr) -> Interval | None:
    """Bounds on a formula for times from `TIME` to `WINDOW_END`, or None if none are known."""
    try:
        return fold([formula], interval_of, free_of({TIME_NAME}))[0]
    except NoKnownBound:
        return None
