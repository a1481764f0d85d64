"""Recognise long sums of counts, such as a rule-based model's groups, to read them from tables."""

from collections.abc import Container
from typing import NamedTuple

from jaxctmc.symbolic.expression import Expr

MIN_LONG_SUM_TERMS = 4  # A shorter sum is as cheap written out.


class LongSum(NamedTuple):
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
