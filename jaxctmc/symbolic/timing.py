"""Formulas that are piecewise constant in time, and where their pieces end."""

from collections.abc import Set
from typing import NamedTuple

from jaxctmc.errors import ModelError
from jaxctmc.symbolic.expression import (
    COMPARISONS,
    ONE,
    ROUNDINGS,
    TIME,
    TIME_NAME,
    ZERO,
    Expr,
    add,
    apply,
    fold,
    mul,
    rebuild,
    where,
)

# Times that differ by this fraction or less are one instant: 3 * 0.1 and 0.3 are meant alike.
SAME_INSTANT = 2.0**-48

Line = tuple[Expr, Expr] | None  # Slope and intercept in time; None for a curve.


class Switch(NamedTuple):
    """A formula jumps where slope * time + intercept crosses 0 or, if periodic, any integer."""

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


def _timeless(node: Expr) -> bool:
    return TIME_NAME not in node.symbols


def _line(node: Expr, lines: list[Line]) -> tuple[Line, Switch | None]:
    """A node as a line within a piece of time, from its arguments' lines; and its switch if any."""
    if node is TIME:
        return (ONE, ZERO), None
    straight = [line for line in lines if line is not None]
    if len(straight) < len(lines):
        return None, None
    slopes, intercepts = [line[0] for line in straight], [line[1] for line in straight]
    moving = [i for i, slope in enumerate(slopes) if slope is not ZERO]
    if not moving:
        return (ZERO, node), None
    if node.op in (*COMPARISONS, *ROUNDINGS, "sign"):
        slope, intercept = straight[0]
        if node.op in COMPARISONS:
            slope, intercept = slope - slopes[1], intercept - intercepts[1]
        shift = 0.5 if node.op == "round" else 0.0
        return (ZERO, node), Switch(slope, intercept + shift, periodic=node.op in ROUNDINGS)
    if node.op == "add":
        return (add(*slopes), add(*intercepts)), None
    if node.op == "mul" and len(moving) == 1:
        others = [a for i, a in enumerate(node.args) if i != moving[0]]
        return (mul(slopes[moving[0]], *others), mul(intercepts[moving[0]], *others)), None
    if node.op == "div" and moving == [0]:
        return (slopes[0] / node.args[1], intercepts[0] / node.args[1]), None
    if node.op == "where" and 0 not in moving:
        return (where(node.args[0], *slopes[1:]), where(node.args[0], *intercepts[1:])), None
    return None, None


def _offset(switch: Switch, level: Expr) -> Expr:
    """How far the line is above a level: exactly 0 at the crossing, however that was rounded."""
    advance = switch.slope * TIME
    # The terms stand in the order in which the crossing is computed.
    offset = Expr("add", (advance, switch.intercept - level))
    return where(
        apply("leq", apply("abs", offset), apply("abs", advance) * SAME_INSTANT), 0, offset
    )


def _decided_by_crossing(node: Expr, switch: Switch) -> Expr:
    if node.op in COMPARISONS:
        return apply(node.op, _offset(switch, ZERO), 0)
    if node.op == "sign":
        return apply("sign", _offset(switch, ZERO))
    nearest = apply("round", switch.slope * TIME + switch.intercept)
    offset = _offset(switch, nearest)
    floor, ceiling = nearest - apply("lt", offset, 0), nearest + apply("gt", offset, 0)
    if node.op == "trunc":
        return where(apply("lt", floor, 0), ceiling, floor)
    # The switch of `round` is already shifted by a half.
    return ceiling if node.op == "ceiling" else floor


def _analysed(expression: Expr) -> tuple[Expr, Line, list[Switch]]:
    """The expression with each switch decided by its crossing; its line; and its switches."""
    found: list[Switch] = []

    def visit(node: Expr, args: list[tuple[Expr, Line]]) -> tuple[Expr, Line]:
        node = Expr(node.op, tuple(arg for arg, _ in args), node.value) if args else node
        line, switch = _line(node, [line for _, line in args])
        if switch is None:
            return node, line
        found.append(switch)
        decided = _decided_by_crossing(node, switch)
        return decided, (ZERO, decided)

    ((exact, line),) = fold(fold([expression], _as_pieces, _timeless), visit, _timeless)
    return exact, line, found


def exact_at_instants(expression: Expr) -> Expr:
    """The same formula for the instant of a switch, where rounding could fail `49 * time == 1`."""
    exact, _, found = _analysed(expression)
    return exact if found else expression


def switches(expression: Expr, changing: Set[str], place: str) -> list[Switch]:
    """The switches of a formula, inner ones first. Refuses one that varies smoothly with time."""
    _, line, found = _analysed(expression)
    for switch in found:
        if crossed := sorted((switch.slope.symbols | switch.intercept.symbols) & changing):
            raise ModelError(
                f"In {place}, time is compared with '{crossed[0]}', which reactions change. "
                "Compare time with constants, or with values that events set."
            )
    if line is None or line[0] is not ZERO:
        raise ModelError(
            f"The formula of {place} varies smoothly with time, which is not supported. Make it "
            "piecewise constant: piecewise(...) or floor(...) of terms that are linear in time."
        )
    return found
