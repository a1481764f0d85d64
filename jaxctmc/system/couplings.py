"""The split coupling (Anderson, 2012) of two or four copies of a system, as one larger `System`.

A reaction with propensities a and b in two copies becomes three jumps: both copies fire at the rate
min(a, b), and each fires alone at the rest of its own. Four copies give second differences.
"""

import re
from collections.abc import Callable, Iterator, Sequence, Set
from typing import NamedTuple

from jaxctmc.definition.reaction import Trigger
from jaxctmc.symbolic.calculus import split_constant
from jaxctmc.symbolic.expression import (
    ONE,
    TIME_NAME,
    ZERO,
    Expr,
    apply,
    moving_symbols,
    mul,
    substitute,
    sym,
    where,
)
from jaxctmc.symbolic.timing import Switch
from jaxctmc.system import CLOCK, FIRINGS, INSTANT, OCCASIONS, UNTIL, Jump, System, Thresholds

_SHARED = (TIME_NAME, CLOCK, UNTIL, INSTANT, FIRINGS)
Renaming = Callable[[Expr], Expr]


class _SplitRate(NamedTuple):
    copies: tuple[int, ...]  # Those that jump together.
    rate: Expr


def copy_name(name: str, copy: int) -> str:
    if name in _SHARED:
        return name
    follows_a_trigger = name.startswith(("(was ", OCCASIONS))
    return f"{name[:-1]}@{copy})" if follows_a_trigger else f"{name}@{copy}"


def original_name(name: str) -> str:
    """The inverse of `copy_name`."""
    return re.sub(r"@\d+(\)?)$", r"\1", name)


def renaming(system: System, copy: int, own_constants: bool) -> Renaming:
    """Give a copy its own variables and, if asked, its own constants."""
    variables = frozenset(system.variables)

    def rename(expression: Expr) -> Expr:
        own = expression.symbols if own_constants else expression.symbols & variables
        return substitute(expression, {name: sym(copy_name(name, copy)) for name in own})

    return rename


def _split(first: _SplitRate, second: _SplitRate) -> list[_SplitRate]:
    """Split two rates into the first alone, both together, and the second alone. A NaN in either
    shows in one of the three.
    """
    a, b = first.rate, second.rate
    return [
        _SplitRate(first.copies, where(apply("leq", a, b), 0, a - b)),
        _SplitRate(first.copies + second.copies, where(apply("lt", b, a), b, a)),
        _SplitRate(second.copies, where(apply("leq", b, a), 0, b - a)),
    ]


def _parts(rates: Sequence[Expr]) -> list[_SplitRate]:
    """The split rates of two or four copies. For four, each pair is split, and then like parts of
    the two pairs (Wolf, 2014, (4.6)).
    """
    alone = [_SplitRate((copy,), rate) for copy, rate in enumerate(rates)]
    if len(alone) == 2:
        return _split(*alone)
    like_parts = zip(_split(*alone[:2]), _split(*alone[2:]), strict=True)
    return [part for upper, lower in like_parts for part in _split(upper, lower)]


def _coupled_jumps(
    same: Sequence[Jump], renames: Sequence[Renaming], variables: Set[str]
) -> Iterator[Jump]:
    """The jumps that stand for one reaction of all copies."""
    rates = [rename(jump.rate) for rename, jump in zip(renames, same, strict=True)]
    factored = (split_constant(rate, variables) for rate in rates)
    constants, state_factors = zip(*factored, strict=True)
    is_checked = any(jump.checked for jump in same)
    # A rate constant in common stays outside the minimum, which keeps its score simple.
    common = constants[0] if len(set(constants)) == 1 and not is_checked else ONE
    all_parts = _parts(rates if common is ONE else state_factors)
    parts = [part for part in all_parts if part.rate is not ZERO]
    if same[0].takes:  # Each copy has its own queue.
        parts = [_SplitRate((copy,), ZERO) for copy in range(len(same))]
    for part in parts:
        change = [(copy_name(name, c), n) for c in part.copies for name, n in same[c].change]
        by_copy = ((c, name, value) for c in part.copies for name, value in same[c].moves)
        moves = [(copy_name(name, c), renames[c](value)) for c, name, value in by_copy]
        checked = is_checked and len(part.copies) == len(same)
        sends = [(copy_name(q, c), renames[c](e)) for c in part.copies for q, e in same[c].sends]
        takes = same[0].takes and copy_name(same[0].takes, part.copies[0])
        rate = common * part.rate
        yield Jump(same[0].name, rate, tuple(change), checked, tuple(moves), tuple(sends), takes)


def _copied_trigger(trigger: Trigger, copy: int, rename: Renaming) -> Trigger:
    renamed = trigger.mapped(rename)
    assignments = tuple((copy_name(name, copy), value) for name, value in renamed.assignments)
    return renamed._replace(name=copy_name(trigger.name, copy), assignments=assignments)


def _copied_table(table: Thresholds, copy: int, rename: Renaming, earlier: int) -> Thresholds:
    """A copy's own threshold table. `earlier` counts the triggers before those of the copy."""
    names = (copy_name(name, copy) for name in table.variables)
    quantity, levels = rename(table.quantity), rename(table.levels)
    return Thresholds(earlier + table.trigger, quantity, table.op, levels, table.direction, *names)


def couple(systems: Sequence[System], own_constants: bool) -> System:
    """Two or four systems with the same reactions, jumping together as often as they can."""
    renames = [renaming(system, copy, own_constants) for copy, system in enumerate(systems)]
    starts: dict[str, Expr] = {}
    guarded, turns, switches, ready, flows = [], [], [], [], []
    triggers: list[Trigger] = []
    thresholds: list[Thresholds] = []
    for copy, (system, rename) in enumerate(zip(systems, renames, strict=True)):
        for name, start in zip(system.variables, system.starts, strict=True):
            starts[copy_name(name, copy)] = rename(start)
        guarded += [copy_name(name, copy) for name in system.guarded]
        thresholds += [_copied_table(t, copy, rename, len(triggers)) for t in system.thresholds]
        triggers += [_copied_trigger(trigger, copy, rename) for trigger in system.triggers]
        turns += list(map(rename, system.turns))
        for slope, intercept, periodic in system.switches:
            switches.append(Switch(rename(slope), rename(intercept), periodic))
        flows += [(copy_name(name, copy), rename(flow)) for name, flow in system.flows]
        ready.append(rename(system.ready))
    jumps: list[Jump] = []
    for same in zip(*(system.jumps for system in systems), strict=True):
        jumps += _coupled_jumps(same, renames, moving_symbols(starts))
    return System(
        variables=tuple(starts),
        starts=tuple(starts.values()),
        jumps=tuple(jumps),
        guarded=tuple(guarded),
        triggers=tuple(triggers),
        turns=tuple(turns),
        thresholds=tuple(thresholds),
        switches=tuple(switches),
        ready=mul(*ready),
        flows=tuple(flows),
    )
