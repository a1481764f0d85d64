"""A jump process as the kernels see it. Networks, couplings and averaged processes all become one."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..network.calculus import split_constant, step_symbols
from ..network.evaluate import evaluate
from ..network.expression import ONE, TIME_NAME, ZERO, Expr, apply, fold, num, rebuild, substitute, sym, walk
from ..network.model import Model, initial
from ..network.reaction import Trigger
from ..network.signs import needs, vanishes_below
from ..network.timing import Switch, exact_at_instants, switches

CLOCK, UNTIL, INSTANT = "(clock)", "(until)", "(instant)"
TINY = 1e-300


class Jump(NamedTuple):
    name: str
    rate: Expr
    change: tuple[tuple[str, int], ...]
    checked: bool = False  # Whether the rate could be negative.
    moves: tuple[tuple[str, Expr], ...] = ()  # Variables that it sets outright.


def armed(trigger: Trigger) -> str:
    """The variable that holds a trigger's last value."""
    return f"(was {trigger.name})"


@dataclasses.dataclass(frozen=True)
class System:
    """Variables with their starts, in constants, and the jumps and events that change them.

    Rates and triggers read time as `CLOCK`, a moment inside the current piece of time, which ends at `UNTIL`.
    """

    variables: tuple[str, ...]
    starts: tuple[Expr, ...]
    jumps: tuple[Jump, ...]
    guarded: tuple[str, ...] = ()  # Counts that could go negative.
    triggers: tuple[Trigger, ...] = ()
    switches: tuple[Switch, ...] = ()
    ready: Expr = ONE  # Where this is 0, a path waits for the host to fill in tables.

    def expressions(self) -> Iterable[Expr]:
        yield self.ready
        for jump in self.jumps:
            yield from (jump.rate, *(e for _, e in jump.moves))
        for trigger in self.triggers:
            yield from (trigger.condition, trigger.priority or ZERO, *(e for _, e in trigger.assignments))
        for switch in self.switches:
            yield from switch[:2]

    def with_variables(self, starts: Mapping[str, Expr]) -> System:
        new = {name: e for name, e in starts.items() if name not in self.variables}
        return dataclasses.replace(self, variables=(*self.variables, *new), starts=(*self.starts, *new.values()))


def clocked(expression: Expr) -> Expr:
    return substitute(expression, {TIME_NAME: sym(CLOCK)})


def constant_signs(expressions: list[Expr], variables: frozenset[str], constants: Mapping[str, Any]) -> Callable:
    """For `signs.needs`: the least value of each constant node, over all parameter points."""
    moving = variables | {TIME_NAME, CLOCK}
    fixed = [
        node for node in walk(expressions, lambda e: moving.isdisjoint(e.symbols)) if moving.isdisjoint(node.symbols)
    ]
    return dict(zip(fixed, (float(np.min(v)) for v in evaluate(fixed, constants)), strict=True)).get


def _with_fast_powers(rate: Expr, variables: frozenset[str], is_signed: Callable[[Expr], bool]) -> Expr:
    def visit(node: Expr, args: list[Expr]) -> Expr:
        if args and node.op == "pow" and not is_signed(node.args[0]):
            whole = args[1].op == "num" and args[1].value.is_integer() and 0 <= args[1].value <= 16
            return apply("pow" if whole else "fast_pow", *args)
        return rebuild(node, args)

    return fold([rate], visit, lambda node: variables.isdisjoint(node.symbols))[0]


def _lowered(trigger: Trigger, index: int) -> Trigger:
    return trigger._replace(
        name=f"{trigger.name}#{index}",
        condition=clocked(exact_at_instants(trigger.condition)),
        assignments=tuple((name, exact_at_instants(value)) for name, value in trigger.assignments),
        priority=trigger.priority and exact_at_instants(trigger.priority),
    )


def lower(model: Model, constants: Mapping[str, Any], integrands: Iterable[Expr] = ()) -> System:
    """The system of a model. Checks that its form and the signs of its constants make needless are left out."""
    variables, counts = frozenset(model.variables), frozenset(model.species)
    moving = variables | {CLOCK}
    rates = []
    for channel in model.channels:
        constant, rest = split_constant(clocked(channel.propensity), moving)
        rates.append(constant * rest if rest.op != "mul" or constant is ONE else Expr("mul", (constant, *rest.args)))
    sign = constant_signs(rates, moving, constants)
    jumps: list[Jump] = []
    guarded: dict[str, None] = {}
    for channel, change, rate in zip(model.channels, model.changes, rates, strict=True):
        guarded |= {s: None for s, n in change if n < 0 and not vanishes_below(rate, s, -n)}
        checked = needs(rate, counts, sign) is None
        if not checked and not step_symbols([rate]):  # Elsewhere a rounding error could flip a sign or a test.
            rate = _with_fast_powers(rate, moving, lambda base: needs(base, counts, sign) is None)
        jumps.append(Jump(channel.name, rate, change, checked))
    triggers = tuple(_lowered(trigger, i) for i, trigger in enumerate(model.triggers))
    guarded |= {s: None for t in triggers for s, _ in t.assignments if s in counts}
    timed = [c.propensity for c in model.channels] + [t.condition for t in model.triggers] + list(integrands)
    found = (s for e in timed if TIME_NAME in e.symbols for s in switches(e, model.changing, "the model"))
    ends = tuple(dict.fromkeys(Switch(clocked(s.slope), clocked(s.intercept), s.periodic) for s in found))
    starts = {s: sym(initial(s)) for s in model.species} | dict(model.dynamic)
    starts |= {armed(t): num(t.initial_value) for t in triggers}
    if any(TIME_NAME in e.symbols for e in timed):
        starts |= {CLOCK: ZERO, UNTIL: num(TINY), INSTANT: ONE}
    return System(tuple(starts), tuple(starts.values()), tuple(jumps), tuple(guarded), triggers, ends)
