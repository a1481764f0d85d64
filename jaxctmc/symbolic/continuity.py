"""Which comparisons and roundings can make a formula jump as a constant moves."""

from collections.abc import Iterable, Sequence

import numpy as np

from jaxctmc.symbolic.calculus import differentiate, step_symbols
from jaxctmc.symbolic.evaluate import ELEMENTARY, Values, evaluate
from jaxctmc.symbolic.expression import LOGIC, ONE, STEPS, Expr, apply, fold, rebuild, sym, walk

NUDGE = 1e-9  # Of a constant, or absolute at 0.
SAME = 1e-6  # Relative: values that differ by less, across a nudge, do not jump.
ROUNDING = 1e-13  # Relative, between two branches that meet.
TRIALS = 8  # Analytic functions that agree at so many random points are the same.
_ORDERS = ("lt", "leq", "gt", "geq")
_ANALYTIC = {"num", "sym", "add", "mul", "div", "pow", "fast_pow", "ln", "where", *ELEMENTARY}
_ANALYTIC -= {"abs", *STEPS}
_FLAT = sym("(flat)")  # A number in its place could cancel a product that holds other steps.


def _is_flat(test: Expr, constants: Values, moved: Sequence[str]) -> bool:
    """Whether a step of constants alone is away from its threshold."""
    if not test.symbols <= constants.keys():
        return False
    (value,) = evaluate([test], constants)
    for key in test.symbols.intersection(moved):
        size = NUDGE * np.where(constants[key] == 0, 1, constants[key])
        for side in (size, -size):
            (nudged,) = evaluate([test], {**constants, key: constants[key] + side})
            if not np.allclose(nudged, value, SAME * (test.op == "call"), 0):
                return False
    return True


def _branches_meet(choice: Expr) -> bool:
    """Whether a choice is continuous at its threshold, as a leaky rectifier is."""
    test, *branches = choice.args
    if test.op not in _ORDERS:
        return False
    gap = test.args[0] - test.args[1]

    def is_tame(node: Expr) -> bool:
        """Another threshold of the same quantity hides nothing from random points."""
        has_numbers = node.op in _ORDERS and test.args[1].op == node.args[1].op == "num"
        return node.op in _ANALYTIC or (has_numbers and node.args[0] is test.args[0])

    if not all(map(is_tame, walk([gap, *branches]))):
        return False
    random = np.random.default_rng(0)
    values = {name: random.uniform(0.5, 2, TRIALS) for name in sorted(choice.symbols)}
    for name in gap.symbols:
        slope = differentiate(gap, {name: ONE})
        if name in slope.symbols:
            return False
        (distance,) = evaluate([gap / slope], values)
        first, second = evaluate(branches, values | {name: values[name] - distance})
        size = sum(np.abs(branch) for branch in evaluate(branches, values))
        if not (np.abs(first - second) <= ROUNDING * size).all():
            return False
    return True


def jump_symbols(
    formulas: Iterable[Expr], constants: Values, moved: Sequence[str]
) -> frozenset[str]:
    """As `step_symbols`, but for the steps that a small move of some constants leaves harmless."""

    def without_harmless(node: Expr, args: list[Expr]) -> Expr:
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
    return step_symbols(fold(formulas, without_harmless))
