"""Formulas that are piecewise constant in time, and where their pieces end."""

from collections.abc import Set
from typing import NamedTuple

from .errors import ModelError
from .expression import COMPARISONS, ONE, ROUNDINGS, TIME, TIME_NAME, ZERO, Expr, add, apply, fold, mul, rebuild, where

Line = tuple[Expr, Expr] | None  # Slope and intercept in time; None for a curve.


class Switch(NamedTuple):
    """A formula jumps where slope * time + intercept crosses zero or, if periodic, any whole number."""

    slope: Expr
    intercept: Expr
    periodic: bool


def _as_pieces(node: Expr, args: list[Expr]) -> Expr:
    if args and node.op == "abs":
        return where(apply("lt", args[0], 0), -args[0], args[0])
    if args and node.op in ("min", "max"):
        best = args[0]
        for other in args[1:]:
            best = where(apply("lt" if node.op == "min" else "gt", other, best), other, best)
        return best
    return rebuild(node, args)


def switches(expression: Expr, changing: Set[str], place: str) -> list[Switch]:
    """The switches of a formula, inner ones first. Refuses one that varies smoothly with time."""
    found: list[Switch] = []

    def timeless(node: Expr) -> bool:
        return TIME_NAME not in node.symbols

    def visit(node: Expr, lines: list[Line]) -> Line:
        if node is TIME:
            return ONE, ZERO
        straight = [line for line in lines if line is not None]
        if len(straight) < len(lines):
            return None
        slopes, intercepts = [line[0] for line in straight], [line[1] for line in straight]
        moving = [i for i, slope in enumerate(slopes) if slope is not ZERO]
        if not moving:
            return ZERO, node
        if node.op in (*COMPARISONS, *ROUNDINGS, "sign"):
            slope, intercept = straight[0]
            if node.op in COMPARISONS:
                slope, intercept = slope - slopes[1], intercept - intercepts[1]
            if crossed := sorted((slope.symbols | intercept.symbols) & changing):
                raise ModelError(
                    f"In {place}, time is compared with '{crossed[0]}', which reactions change. "
                    "Compare time with constants, or with values that events set."
                )
            found.append(Switch(slope, intercept + 0.5 * (node.op == "round"), node.op in ROUNDINGS))
            return ZERO, node
        if node.op == "add":
            return add(*slopes), add(*intercepts)
        if node.op == "mul" and len(moving) == 1:
            others = [a for i, a in enumerate(node.args) if i != moving[0]]
            return mul(slopes[moving[0]], *others), mul(intercepts[moving[0]], *others)
        if node.op == "div" and moving == [0]:
            return slopes[0] / node.args[1], intercepts[0] / node.args[1]
        if node.op == "where" and 0 not in moving:
            return where(node.args[0], *slopes[1:]), where(node.args[0], *intercepts[1:])
        return None

    (line,) = fold(fold([expression], _as_pieces, timeless), visit, timeless)
    if line is None or line[0] is not ZERO:
        raise ModelError(
            f"The formula of {place} varies smoothly with time, which is not supported. Make it piecewise "
            "constant: piecewise(...) or floor(...) of terms that are linear in time."
        )
    return found
