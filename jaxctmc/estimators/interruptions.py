"""Which reactions another can switch off, and the approximate process in which none can (Wolf, 2014, 3.3.2)."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

from ..kernels.system import CLOCK, System, constant_signs
from ..network.calculus import differentiate, split_constant, step_symbols
from ..network.expression import ONE, TIME_NAME, ZERO, Expr, apply, num, substitute, sym, where
from ..network.signs import falling_factorials, needs


def interruptions(system: System, counts: frozenset[str], constants: Mapping[str, Any]) -> dict[int, int]:
    """Each reaction that may be switched off, as far as its form tells, with one that may do it."""
    sign = constant_signs([jump.rate for jump in system.jumps], frozenset(system.variables), constants)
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
        if others := [other for name in sorted(names) for other in threats.get(name, ()) if other != k]:
            found[k] = others[0]
    return found


def frozen(expression: Expr, system: System, counts: frozenset[str]) -> Expr:
    """With time, and all that events set besides counts, held at the start."""
    held = {name: e for name, e in zip(system.variables, system.starts, strict=True) if name not in counts}
    return substitute(expression, held | {TIME_NAME: ZERO, CLOCK: ZERO})


def _at_least(expression: Expr, least: Mapping[str, int]) -> Expr:
    return substitute(expression, {name: apply("max", sym(name), n) for name, n in least.items()})


def is_linear(expression: Expr, counts: frozenset[str]) -> bool:
    read = expression.symbols & counts
    return read.isdisjoint(step_symbols([expression])) and all(
        counts.isdisjoint(differentiate(expression, {s: ONE}).symbols) for s in read
    )


def extended(expression: Expr, counts: frozenset[str]) -> Expr:
    """An observable made finite on all the integers, where the approximate process may go."""
    if is_linear(expression, counts):
        return expression
    return apply("finite", _at_least(expression, dict.fromkeys(expression.symbols & counts, 0)))


def threshold(k: int) -> str:
    """The constant below which the law of a reaction is raised."""
    return f"(threshold {k})"


def approximate(
    system: System,
    counts: frozenset[str],
    constants: Mapping[str, Any],
    delta: float,
    cap: float | None,
    raised: Collection[int],
) -> System:
    """Z of (3.15): no events, a floor under each rate that could be switched off, and a cap on all.

    Floor and cap are multiples of the rate constant, so that Condition 3.20 holds. Under mass
    action the floor is delta times that constant. Another law has no such scale, so its floor
    is delta times its value at the fewest molecules that it can fire with.

    A law in `raised` is twice its threshold wherever it is below that. So Z's rate is never just
    above X's, which would give the coupled pair a rate that is nearly 0.
    """
    jumps = tuple(jump._replace(rate=frozen(jump.rate, system, counts), checked=False) for jump in system.jumps)
    starts = {name: e for name, e in zip(system.variables, system.starts, strict=True) if name in counts}
    plain = System(tuple(starts), tuple(starts.values()), jumps)
    floored = {*interruptions(plain, counts, constants), *raised}
    signed = {name for k in floored for name, n in jumps[k].change if n < 0} | set(system.guarded)
    changed = []
    for k, jump in enumerate(jumps):
        constant, rest = split_constant(jump.rate, counts)
        if system.jumps[k].checked:  # The constant itself may be negative.
            constant, rest = apply("abs", constant), rest * constant / apply("abs", constant)
        law = _at_least(rest, dict.fromkeys(sorted(rest.symbols & signed), 0))
        floor = num(delta if k in floored else 0)
        if k in floored and falling_factorials(rest) is None:
            consumed = dict(jump.change)
            lowest = _at_least(rest, {name: max(1, -consumed.get(name, 0)) for name in sorted(rest.symbols & counts)})
            floor = where(apply("gt", lowest, 0), lowest, 1) * delta
        if k in floored or system.jumps[k].checked:
            law = where(apply("gt", law, 0), law, floor)
        if k in raised:
            law = where(apply("lt", law, sym(threshold(k))), sym(threshold(k)) * 2, law)
        if cap is not None and rest is not ONE:
            law = where(apply("lt", law, cap), law, cap)
        changed.append(jump._replace(rate=constant * law))
    return dataclasses.replace(plain, jumps=tuple(changed))
