"""Which reactions another can switch off, and the process in which none can (Wolf, 3.3.2)."""

import dataclasses
from collections.abc import Collection, Mapping

from jaxctmc.symbolic.calculus import is_linear, split_constant
from jaxctmc.symbolic.evaluate import Values
from jaxctmc.symbolic.expression import (
    ONE,
    TIME_NAME,
    ZERO,
    Expr,
    apply,
    num,
    substitute,
    sym,
    where,
)
from jaxctmc.symbolic.signs import falling_factorials, needs
from jaxctmc.system import CLOCK, Jump, System
from jaxctmc.system.lowering import constant_signs


def interruptions(system: System, counts: frozenset[str], constants: Values) -> dict[int, int]:
    """Each reaction that may be switched off, as far as its form tells, with one that may do so."""
    rates = [jump.rate for jump in system.jumps]
    sign = constant_signs(rates, frozenset(system.variables), constants)
    lowers: dict[str, list[int]] = {}
    changes: dict[str, list[int]] = {}
    for k, jump in enumerate(system.jumps):
        for name, n in jump.change:
            changes.setdefault(name, []).append(k)
            if n < 0:
                lowers.setdefault(name, []).append(k)
    found = {}
    for k, jump in enumerate(system.jumps):
        needed = needs(jump.rate, counts, sign)
        threats, names = (changes, jump.rate.symbols) if needed is None else (lowers, needed)
        suspects = (other for name in sorted(names) for other in threats.get(name, ()))
        if others := [other for other in suspects if other != k]:
            found[k] = others[0]
    return found


def frozen(expression: Expr, system: System, counts: frozenset[str]) -> Expr:
    """With time, and all that events set besides counts, held at the start."""
    starts = zip(system.variables, system.starts, strict=True)
    held = {name: start for name, start in starts if name not in counts}
    return substitute(expression, held | {TIME_NAME: ZERO, CLOCK: ZERO})


def _at_least(expression: Expr, least: Mapping[str, int]) -> Expr:
    return substitute(expression, {name: apply("max", sym(name), n) for name, n in least.items()})


def extended(expression: Expr, counts: frozenset[str]) -> Expr:
    """An observable made finite on all the integers, where the approximate process may go."""
    if is_linear(expression, counts):
        return expression
    return apply("finite", _at_least(expression, dict.fromkeys(expression.symbols & counts, 0)))


def threshold(k: int) -> str:
    """The name of the constant below which a reaction's rate law is raised."""
    return f"(threshold {k})"


def approximate(
    system: System,
    counts: frozenset[str],
    constants: Values,
    delta: float,
    cap: float | None,
    raised: Collection[int],
) -> System:
    """Z of (3.15): no events, a floor under each rate that could be switched off, and a cap on all.

    Floor and cap are multiples of the rate constant, so that Condition 3.20 holds. Under mass
    action the floor is delta times that constant. Another rate law has no such scale, so its
    floor is delta times its value at the fewest molecules that it can fire with.

    A rate law in `raised` is twice its threshold wherever it is below that. So Z's rate is never
    just above X's, which would give the coupled pair a rate that is nearly 0.
    """
    jumps = tuple(
        jump._replace(rate=frozen(jump.rate, system, counts), checked=False)
        for jump in system.jumps
    )
    starts = {n: e for n, e in zip(system.variables, system.starts, strict=True) if n in counts}
    eventless = System(tuple(starts), tuple(starts.values()), jumps)
    floored = {*interruptions(eventless, counts, constants), *raised}
    consumed = {name for k in floored for name, n in jumps[k].change if n < 0}
    may_go_negative = consumed | set(system.guarded)
    changed = []
    for k, jump in enumerate(jumps):
        constant, rate_law = split_constant(jump.rate, counts)
        is_signed = system.jumps[k].checked
        if is_signed:  # The constant itself may be negative.
            size = apply("abs", constant)
            constant, rate_law = size, rate_law * constant / size
        kept = _at_least(rate_law, dict.fromkeys(sorted(rate_law.symbols & may_go_negative), 0))
        if k in floored or is_signed:
            floor = _floor(rate_law, jump, counts, delta) if k in floored else ZERO
            kept = where(apply("gt", kept, 0), kept, floor)
        if k in raised:
            kept = where(apply("lt", kept, sym(threshold(k))), sym(threshold(k)) * 2, kept)
        if cap is not None and rate_law is not ONE:
            kept = where(apply("lt", kept, cap), kept, cap)
        changed.append(jump._replace(rate=constant * kept))
    return dataclasses.replace(eventless, jumps=tuple(changed))


def _floor(rate_law: Expr, jump: Jump, counts: frozenset[str], delta: float) -> Expr:
    if falling_factorials(rate_law) is not None:
        return num(delta)
    change = dict(jump.change)
    fewest = {name: max(1, -change.get(name, 0)) for name in sorted(rate_law.symbols & counts)}
    lowest = _at_least(rate_law, fewest)
    return where(apply("gt", lowest, 0), lowest, 1) * delta
