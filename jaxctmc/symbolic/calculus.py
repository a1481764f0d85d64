"""Symbolic derivatives, the discontinuities that they would miss, and the factoring of rates.

Derivatives stay sparse: a propensity that ignores a parameter has the derivative `ZERO`, which
costs nothing. `step_symbols` and `jump_symbols` find the comparisons and roundings that can make a
formula jump as a constant moves.
"""

import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence, Set
from typing import NamedTuple

import numpy as np

from jaxctmc.symbolic.evaluate import ELEMENTARY, Values, evaluate
from jaxctmc.symbolic.expression import (
    LOGIC,
    ONE,
    ORDERINGS,
    STEPS,
    ZERO,
    Expr,
    add,
    apply,
    fold,
    free_of,
    mul,
    num,
    rebuild,
    sym,
    symbols_of,
    walk,
    where,
)

_DERIVATIVES: dict[str, Callable[[Expr, Expr], Expr]] = {  # f'(x), given x and f(x).
    "exp": lambda x, f: f,
    "ln": lambda x, f: ONE / x,
    "fast_ln": lambda x, f: ONE / x,
    "sqrt": lambda x, f: num(0.5) / f,
    "abs": lambda x, f: apply("sign", x),
    "sin": lambda x, f: apply("cos", x),
    "cos": lambda x, f: -apply("sin", x),
    "tan": lambda x, f: f * f + 1,
    "sinh": lambda x, f: apply("cosh", x),
    "cosh": lambda x, f: apply("sinh", x),
    "tanh": lambda x, f: ONE - f * f,
    "arcsin": lambda x, f: ONE / apply("sqrt", ONE - x * x),
    "arccos": lambda x, f: -ONE / apply("sqrt", ONE - x * x),
    "arctan": lambda x, f: ONE / (x * x + 1),
    "arcsinh": lambda x, f: ONE / apply("sqrt", x * x + 1),
    "arccosh": lambda x, f: ONE / apply("sqrt", x * x - 1),
    "lgamma": lambda x, f: apply("digamma", x),
    "digamma": lambda x, f: apply("trigamma", x),
    "arctanh": lambda x, f: ONE / (ONE - x * x),
}

PERTURBATION = 1e-9  # Relative to a constant's value, or absolute if that is 0.
CONTINUITY_RTOL = 1e-6  # Values that a perturbation changes by less than this do not jump.
BRANCH_RTOL = 1e-13  # Relative, between two branches that meet.
IDENTITY_TEST_POINTS = 8  # Analytic functions that agree at so many random points are the same.
_ANALYTIC = {"num", "sym", "add", "mul", "div", "pow", "fast_pow", "ln", "where", *ELEMENTARY}
_ANALYTIC -= {"abs", *STEPS}
MIN_LONG_SUM_TERMS = 4  # A shorter sum is as cheap written out.

_FLAT = sym("(flat)")  # A number in its place could cancel a product that holds other steps.


def _chain(derivative: Expr, inner: Expr) -> Expr:
    """The chain rule, `derivative * inner`. It is 0 where `inner` is, even if `derivative` is
    infinite.
    """
    if inner.op == "num":
        return derivative * inner
    return where(apply("neq", inner, 0), derivative * inner, 0)


def _vanishes_with_its_condition(choice: Expr) -> bool:
    """Whether it is as `_chain` makes it. Its branches then meet, and 0 is not its derivative."""
    condition, product, otherwise = choice.args
    if not (otherwise is ZERO and condition.op == "neq" and condition.args[1] is ZERO):
        return False
    return {part for part in factors(condition.args[0]) if part[0].op != "num"} <= {
        *factors(product)
    }


def _rule(node: Expr, d: list[Expr]) -> Expr:
    op, args = node.op, node.args
    if op in _DERIVATIVES:
        return _chain(_DERIVATIVES[op](args[0], node), d[0])
    match op:
        case "add":
            return add(*d)
        case "mul":
            terms = (mul(*args[:i], di, *args[i + 1 :]) for i, di in enumerate(d) if di is not ZERO)
            return add(*terms)
        case "div":
            return (d[0] - node * d[1]) / args[1]
        case "pow" | "fast_pow":
            base, exponent = args
            # 0^n does not change with n, though its logarithm is infinite.
            log = where(apply("neq", base, 0), apply("ln" if op == "pow" else "fast_ln", base), 0)
            return _chain(exponent * apply(op, base, exponent - 1), d[0]) + node * log * d[1]
        case "where" if _vanishes_with_its_condition(node):
            return where(args[0], d[1], apply("finite", d[1]))
        case "where":
            return where(args[0], d[1], d[2])
        case "entry":
            return apply(op, args[0], *d[1:])
        case "finite" | "at_execution":
            return apply(op, d[0])
        case "min" | "max":
            # Arguments that tie with unequal derivatives make a kink, where the result is NaN.
            derivative = d[0]
            for a, da in zip(args[1:], d[1:], strict=True):
                derivative = where(apply("eq", a, node), da, derivative)
            kinks = [
                apply("and", apply("eq", a, node), apply("neq", da, derivative))
                for a, da in zip(args, d, strict=True)
            ]
            return where(apply("or", *kinks), math.nan, derivative)
        case "call" | "lookup":
            moving = ((i, di) for i, di in enumerate(d) if di is not ZERO)
            partials = (Expr(op, args, node.value.partial(i)) * di for i, di in moving)
            return add(*partials)
    # Steps and logic are flat between their jumps, which `step_symbols` finds. A random draw is
    # differentiated through its score instead.
    return ZERO


def differentiate(expression: Expr, tangents: Mapping[str, Expr]) -> Expr:
    """The derivative along a direction, given as the derivatives of the symbols that move."""

    def visit(node: Expr, d: list[Expr]) -> Expr:
        if node.op == "sym":
            return tangents.get(node.value, ZERO)
        return ZERO if all(di is ZERO for di in d) else _rule(node, d)

    return fold([expression], visit, free_of(tangents.keys()))[0]


def step_symbols(expressions: list[Expr]) -> frozenset[str]:
    """The symbols in a comparison or a rounding, where a derivative would miss a jump."""
    inside: list[Expr] = []
    for node in walk(expressions):
        if node.op in (*STEPS, *LOGIC):
            inside.append(node)
        elif node.op == "where":
            inside.append(node.args[0])
        elif node.op == "call":
            inside.extend(node.args[i] for i in node.value.stepped)
    return symbols_of(inside)


def is_linear(expression: Expr, counts: frozenset[str]) -> bool:
    """True if the expression is an affine function of the symbols `counts`."""
    if expression.op == "add":  # A long sum would be differentiated whole by each of its counts.
        return all(is_linear(term, counts) for term in expression.args)
    read = expression.symbols & counts
    if not read.isdisjoint(step_symbols([expression])):
        return False
    return all(counts.isdisjoint(differentiate(expression, {s: ONE}).symbols) for s in read)


def factors(expression: Expr) -> list[tuple[Expr, bool]]:
    """The factors of a product or quotient, each with whether it divides."""
    found, stack = [], [(expression, False)]
    while stack:
        node, divides = stack.pop()
        if node.op == "mul":
            stack.extend((a, divides) for a in reversed(node.args))
        elif node.op == "div":
            stack += [(node.args[1], not divides), (node.args[0], divides)]
        else:
            found.append((node, divides))
    return found


def product(parts: list[tuple[Expr, bool]]) -> Expr:
    numerator = mul(*[factor for factor, divides in parts if not divides])
    below = [factor for factor, divides in parts if divides]
    return numerator / mul(*below) if below else numerator


def split_constant(expression: Expr, variables: Set[str]) -> tuple[Expr, Expr]:
    """Write a rate as its rate constant times a function of the state."""
    parts = factors(expression)
    constant = [part for part in parts if variables.isdisjoint(part[0].symbols)]
    return product(constant), product([part for part in parts if part not in constant])


class Monomial(NamedTuple):
    """An expression as a constant times two factors: the form in which tables hold a rate."""

    constant: Expr
    left: Expr
    right: Expr

    @staticmethod
    def of(expression: Expr, is_constant: Callable[[Expr], bool]) -> "Monomial":
        """It makes no new constant, since the host computes only those that the expression has."""
        if is_constant(expression):
            return Monomial(expression, ONE, ONE)
        parts = list(expression.args if expression.op == "mul" else [expression])
        constant = parts.pop(0) if is_constant(parts[0]) else ONE
        cut = max(len(parts) - 1, 1) if all(map(is_constant, parts[1:])) else 1
        return Monomial(constant, _verbatim_product(parts[:cut]), _verbatim_product(parts[cut:]))


def _verbatim_product(parts: list[Expr]) -> Expr:
    return Expr("mul", tuple(parts)) if len(parts) > 1 else parts[0] if parts else ONE


class LongSum(NamedTuple):
    """A long sum of counts, such as a rule-based model's group, which is read from a table."""

    weights: tuple[tuple[str, int], ...]  # Each name with its weight, which is positive.
    others: tuple[Expr, ...]  # The terms that are not of that form.


def _weighted(term: Expr) -> tuple[Expr, float]:
    if term.op == "mul" and len(term.args) == 2 and term.args[0].op == "num":
        return term.args[1], term.args[0].value
    return term, 1.0


def long_sum(node: Expr, names: Container[str]) -> LongSum | None:
    """Split a sum into positive whole multiples of `names` and other terms. None if the multiples
    are few.
    """
    if node.op != "add" or len(node.args) < MIN_LONG_SUM_TERMS:
        return None
    weights, others = [], []
    for term in node.args:
        symbol, weight = _weighted(term)
        if symbol.op == "sym" and symbol.value in names and weight > 0 and weight.is_integer():
            weights.append((symbol.value, int(weight)))
        else:
            others.append(term)
    return LongSum(tuple(weights), tuple(others)) if len(weights) >= MIN_LONG_SUM_TERMS else None


def _is_flat(test: Expr, constants: Values, moved: Sequence[str]) -> bool:
    """True if a step function reads only constants, and perturbing those in `moved` leaves it as it
    is.
    """
    if not test.symbols <= constants.keys():
        return False
    (value,) = evaluate([test], constants)
    for key in test.symbols.intersection(moved):
        size = PERTURBATION * np.where(constants[key] == 0, 1, constants[key])
        for side in (size, -size):
            (perturbed,) = evaluate([test], {**constants, key: constants[key] + side})
            if not np.allclose(perturbed, value, CONTINUITY_RTOL * (test.op == "call"), 0):
                return False
    return True


def _branches_meet(choice: Expr) -> bool:
    """True if a `where` is continuous at its threshold, as a leaky rectifier is.

    The two branches are compared at random points on the threshold.
    """
    test, *branches = choice.args
    if test.op not in ORDERINGS:
        return False
    gap = test.args[0] - test.args[1]

    def is_testable(node: Expr) -> bool:
        """True for analytic nodes, and for other thresholds of the same quantity, which hide
        nothing from random points.
        """
        has_numbers = node.op in ORDERINGS and test.args[1].op == node.args[1].op == "num"
        return node.op in _ANALYTIC or (has_numbers and node.args[0] is test.args[0])

    if not all(map(is_testable, walk([gap, *branches]))):
        return False
    random = np.random.default_rng(0)
    values = {name: random.uniform(0.5, 2, IDENTITY_TEST_POINTS) for name in sorted(choice.symbols)}
    for name in gap.symbols:
        derivative = differentiate(gap, {name: ONE})
        if name in derivative.symbols:
            return False
        (distance,) = evaluate([gap / derivative], values)
        first, second = evaluate(branches, values | {name: values[name] - distance})
        size = sum(np.abs(branch) for branch in evaluate(branches, values))
        if not (np.abs(first - second) <= BRANCH_RTOL * size).all():
            return False
    return True


def jump_symbols(
    formulas: Iterable[Expr], constants: Values, moved: Sequence[str]
) -> frozenset[str]:
    """The symbols of `step_symbols`, less those whose steps cause no jump when the constants in
    `moved` change a little.
    """

    def without_inactive_steps(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "where":
            test = node.args[0]
            is_flat = _is_flat(apply("neq", test, 0), constants, moved)
            if is_flat or (not test.symbols.isdisjoint(moved) and _branches_meet(node)):
                return args[1] + args[2] + _FLAT
        elif node.op in (*STEPS, *LOGIC, "call") and _is_flat(node, constants, moved):
            return _FLAT
        return rebuild(node, args)

    formulas = list(formulas)
    stepped = step_symbols(formulas)
    if stepped.isdisjoint(moved):
        return stepped
    return step_symbols(fold(formulas, without_inactive_steps))
