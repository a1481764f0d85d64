"""What a leap must not change by much: the counts that matter, and the gaps to thresholds.

Cao, Gillespie and Petzold (2006) bound the change of each count by its share of a tolerance. That
misses a rate like k (N - X) near N, and a trigger. So their gaps are bounded as counts are.
"""

from collections.abc import Iterable, Iterator, Set
from typing import NamedTuple

from jaxctmc.engine.system import System
from jaxctmc.symbolic.calculus import differentiate
from jaxctmc.symbolic.expression import (
    COMPARISONS,
    ONE,
    STEPS,
    ZERO,
    Expr,
    add,
    apply,
    fold,
    num,
    sym,
    symbols_of,
    walk,
)

NEARLY_OUT = 10.0  # A reaction that so many firings would bring to a margin's end is never leaped.


class Margin(NamedTuple):
    size: Expr
    order: Expr  # The most by which a rate's relative change can exceed this one's.
    relaxes: bool  # Whether rates follow it smoothly, and so may pull it back.
    effects: tuple[tuple[int, Expr], ...]  # Each reaction that changes it, and by how much.


def _largest(values: Iterable[Expr]) -> Expr:
    distinct = list(dict.fromkeys(values))
    number = num(max((v.value for v in distinct if v.op == "num"), default=0))
    others = [v for v in distinct if v.op != "num"]
    return apply("max", number, *others) if others else number


def _size(value: Expr) -> Expr:
    return num(abs(value.value)) if value.op == "num" else apply("abs", value)


def _order(node: Expr, orders: list[Expr]) -> Expr:
    if node.op in ("mul", "div"):
        return add(*orders)
    if node.op in ("pow", "fast_pow"):
        of_exponent = _size(node.args[1] * apply("ln", node.args[0])) * orders[1]
        return _size(node.args[1]) * orders[0] + of_exponent
    if node.op in ("exp", "sinh", "cosh"):
        return _size(node.args[0]) * orders[0]
    return ZERO if node.op in COMPARISONS else _largest(orders)


def _orders(formulas: list[Expr], counts: Set[str]) -> list[Expr]:
    """Of mass action, the order of the reaction; of any other law, a bound that plays its part."""

    def visit(node: Expr, orders: list[Expr]) -> Expr:
        if counts.isdisjoint(node.symbols):
            return ZERO
        return _order(node, orders) if orders else ONE

    return fold(formulas, visit, lambda node: counts.isdisjoint(node.symbols))


def _is_negative(term: Expr) -> bool:
    factor = term.args[0] if term.op == "mul" else term
    return factor.op == "num" and factor.value < 0


def _is_a_count_nearly(gap: Expr) -> bool:
    """As in X - 1, or in X >= 2. The count itself is then margin enough."""
    terms = gap.args if gap.op == "add" else (gap,)
    others = [t for t in terms if not (t.op == "num" and abs(t.value) < NEARLY_OUT)]
    return len(others) == 1 and (others[0].op == "sym" or (-others[0]).op == "sym")


def _gaps(rates: list[Expr], triggers: list[Expr], counts: Set[str]) -> Iterator[tuple[Expr, bool]]:
    def is_steady(node: Expr) -> bool:
        return counts.isdisjoint(node.symbols)

    for node in walk(rates, lambda node: is_steady(node) or node.op in STEPS):
        if node.op == "add" and not is_steady(node) and any(map(_is_negative, node.args)):
            yield node, True
    for node in walk([*rates, *triggers], is_steady):
        if node.op in COMPARISONS and not is_steady(node):
            yield node.args[0] - node.args[1], False


def margins_of(system: System, integrands: list[Expr]) -> list[Margin]:
    changes: dict[str, dict[int, int]] = {}
    for k, jump in enumerate(system.jumps):
        for name, step in jump.change:
            changes.setdefault(name, {})[k] = step
    counts = frozenset(changes)
    rates = [jump.rate for jump in system.jumps]
    triggers = [trigger.condition for trigger in system.triggers]

    def effects_on(formula: Expr) -> tuple[tuple[int, Expr], ...]:
        parts: dict[int, list[Expr]] = {}
        for name in sorted(formula.symbols & counts):
            slope = differentiate(formula, {name: ONE})
            for k, step in changes[name].items():
                parts.setdefault(k, []).append(slope * step)
        return tuple((k, add(*terms)) for k, terms in parts.items() if add(*terms) is not ZERO)

    orders: dict[str, list[Expr]] = {name: [ONE] for name in symbols_of(triggers) & counts}
    orders |= {name: [ONE] for name, steps in changes.items() if min(steps.values()) < 0}
    formulas = [*rates, *integrands]
    for formula, order in zip(formulas, _orders(formulas, counts), strict=True):
        for name in formula.symbols & counts:
            orders.setdefault(name, [ONE]).append(order)
    found = [
        Margin(sym(name), _largest(orders[name]), True, effects_on(sym(name)))
        for name in changes
        if name in orders
    ]
    for gap, relaxes in dict.fromkeys(_gaps(rates, triggers, counts)):
        if not _is_a_count_nearly(gap):
            found.append(Margin(gap, ONE, relaxes, effects_on(gap)))
    return [margin for margin in found if margin.effects]
