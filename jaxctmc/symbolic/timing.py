"""Find the times at which a formula is discontinuous in time.

A comparison or rounding of a linear function of time is a `Switch`, whose times can be solved for
in advance. Switches cut time into *pieces*.

The argument `unsteady` names the variables that change within a piece, by jumps or by rate rules. A
comparison of time with one of those is no switch, since its time cannot be computed in advance.
"""

from collections.abc import Set
from typing import NamedTuple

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
    substitute,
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


def as_pieces(node: Expr, args: list[Expr]) -> Expr:
    """A visitor for `fold` that rewrites abs, min and max as `where` with a comparison."""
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


def _line(node: Expr, lines: list[Line], unsteady: Set[str]) -> tuple[Line, Switch | None]:
    """A node as a linear function of time within a piece, given its arguments as such; and the
    node's switch, if it is one.
    """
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
        if not unsteady.isdisjoint(node.symbols):
            return None, None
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
    is_rounding = apply("leq", apply("abs", offset), apply("abs", advance) * SAME_INSTANT)
    return where(is_rounding, 0, offset)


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


def _analysed(expression: Expr, unsteady: Set[str]) -> tuple[Expr, Line, list[Switch]]:
    """The expression with each switch decided by its crossing time, the expression as a `Line`, and
    its switches.
    """
    found: list[Switch] = []

    def visit(node: Expr, args: list[tuple[Expr, Line]]) -> tuple[Expr, Line]:
        node = Expr(node.op, tuple(arg for arg, _ in args), node.value) if args else node
        line, switch = _line(node, [line for _, line in args], unsteady)
        if switch is None:
            return node, line
        found.append(switch)
        decided = _decided_by_crossing(node, switch)
        return decided, (ZERO, decided)

    ((exact, line),) = fold(fold([expression], as_pieces, _timeless), visit, _timeless)
    return exact, line, found


def exact_at_instants(expression: Expr, unsteady: Set[str] = frozenset()) -> Expr:
    """The formula rewritten to be exact at the time of a switch, where rounding could make `49 *
    time == 1` false.
    """
    exact, _, found = _analysed(expression, unsteady)
    return exact if found else expression


def switches(expression: Expr, unsteady: Set[str]) -> list[Switch]:
    """The switches of a formula, inner ones first."""
    return _analysed(expression, unsteady)[2]


def _is_flat(line: Line) -> bool:
    return line is not None and line[0] is ZERO


def read_from(clock: Expr, expression: Expr, unsteady: Set[str]) -> Expr:
    """The expression with `clock` in place of time, in those parts that are constant within a
    piece.
    """
    if _timeless(expression):
        return expression

    def visit(node: Expr, args: list[tuple[Expr, Line]]) -> tuple[Expr, Line]:
        line, _ = _line(node, [line for _, line in args], unsteady)
        if _is_flat(line):
            return substitute(node, {TIME_NAME: clock}), line
        return rebuild(node, [arg for arg, _ in args]), line

    ((mixed, line),) = fold(fold([expression], as_pieces, _timeless), visit, _timeless)
    return substitute(expression, {TIME_NAME: clock}) if _is_flat(line) else mixed


def varies_smoothly(expression: Expr, unsteady: Set[str]) -> bool:
    """True if the expression changes with time inside a piece."""
    return not _timeless(expression) and not _is_flat(_analysed(expression, unsteady)[1])
