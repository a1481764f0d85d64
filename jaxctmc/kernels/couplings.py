"""Couplings, each as one more system: the split coupling of a pair, and the double coupling of four."""

from collections.abc import Callable, Sequence

from ..network.calculus import split_constant
from ..network.expression import ONE, TIME_NAME, Expr, apply, mul, substitute, sym, where
from ..network.timing import Switch
from .system import CLOCK, INSTANT, UNTIL, Jump, System

_SHARED = (TIME_NAME, CLOCK, UNTIL, INSTANT)
Part = tuple[tuple[int, ...], Expr]  # The copies that jump together, and their rate.


def copy_name(name: str, copy: int) -> str:
    if name.startswith("(was "):  # Follows its trigger's name.
        return f"{name[:-1]}@{copy})"
    return name if name in _SHARED else f"{name}@{copy}"


def renaming(system: System, copy: int, own_constants: bool) -> Callable[[Expr], Expr]:
    """Give a copy its own variables and, if asked, its own constants."""
    variables = frozenset(system.variables)

    def rename(e: Expr) -> Expr:
        return substitute(
            e, {s: sym(copy_name(s, copy)) for s in (e.symbols if own_constants else e.symbols & variables)}
        )

    return rename


def _split(a: Expr, b: Expr) -> tuple[Expr, Expr, Expr]:
    """The rates of the first alone, both, and the second alone. A NaN in either shows in one of them."""
    return where(apply("leq", a, b), 0, a - b), where(apply("lt", b, a), b, a), where(apply("leq", b, a), 0, b - a)


def _pair(rates: Sequence[Expr]) -> list[Part]:
    return list(zip(((0,), (0, 1), (1,)), _split(*rates), strict=True))


def _quartet(rates: Sequence[Expr]) -> list[Part]:
    """Wolf (2014), (4.6): split each pair, then split like parts of the two pairs."""
    parts: list[Part] = []
    for (upper, a), (lower, b) in zip(_pair(rates[:2]), _pair(rates[2:]), strict=True):
        lower = tuple(copy + 2 for copy in lower)
        parts += zip((upper, upper + lower, lower), _split(a, b), strict=True)
    return parts


def couple(systems: Sequence[System], own_constants: bool) -> System:
    """Two or four systems with the same reactions, jumping together as often as they can."""
    renames = [renaming(system, copy, own_constants) for copy, system in enumerate(systems)]
    starts: dict[str, Expr] = {}
    guarded, triggers, switches = [], [], []
    for copy, (system, rename) in enumerate(zip(systems, renames, strict=True)):
        starts |= {copy_name(name, copy): rename(e) for name, e in zip(system.variables, system.starts, strict=True)}
        guarded += [copy_name(name, copy) for name in system.guarded]
        switches += [Switch(rename(s.slope), rename(s.intercept), s.periodic) for s in system.switches]
        triggers += [
            t._replace(
                name=copy_name(t.name, copy), condition=rename(t.condition), priority=t.priority and rename(t.priority),
                assignments=tuple((copy_name(name, copy), rename(e)) for name, e in t.assignments),
            )
            for t in system.triggers
        ]  # fmt: skip
    jumps = []
    for same in zip(*(system.jumps for system in systems), strict=True):
        rates = [rename(jump.rate) for rename, jump in zip(renames, same, strict=True)]
        constants, rests = zip(*(split_constant(rate, starts.keys()) for rate in rates), strict=True)
        # A rate constant in common stays outside the minimum, which keeps its score simple.
        common = constants[0] if len(set(constants)) == 1 and not any(jump.checked for jump in same) else ONE
        for copies, rate in (_pair if len(same) == 2 else _quartet)(rates if common is ONE else rests):
            change = tuple((copy_name(name, c), n) for c in copies for name, n in same[c].change)
            moves = tuple((copy_name(name, c), renames[c](e)) for c in copies for name, e in same[c].moves)
            checked = len(copies) == len(same) and any(jump.checked for jump in same)
            if rate.op != "num" or rate.value:
                jumps.append(Jump(same[0].name, common * rate, change, checked, moves))
    ready = mul(*(rename(system.ready) for rename, system in zip(renames, systems, strict=True)))
    return System(
        tuple(starts), tuple(starts.values()), tuple(jumps), tuple(guarded), tuple(triggers), tuple(switches), ready
    )
