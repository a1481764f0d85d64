"""Transform a model so that paths can begin at a steady state, a later time or a given state."""

import dataclasses
import functools
import math
from collections.abc import Collection
from decimal import Decimal

from jaxctmc.definition.model import Model, varying
from jaxctmc.definition.reaction import Trigger
from jaxctmc.symbolic.draws import is_random, typical
from jaxctmc.symbolic.evaluate import Values, evaluate
from jaxctmc.symbolic.expression import (
    COMPARISONS,
    TIME,
    TIME_NAME,
    ZERO,
    Expr,
    fold,
    num,
    rebuild,
    symbols_of,
)
from jaxctmc.symbolic.timing import SAME_INSTANT

INPUT_PARTS = ("level", "slope", "since")
EXACT_TIME_DENOMINATOR = 2**20  # A time that is a multiple of 1 over this was not rounded.


def _is_timed(trigger: Trigger) -> bool:
    return TIME_NAME in trigger.condition.symbols


def held(model: Model) -> Model:
    """The model frozen at time 0, before any timed event. Paths that start at a steady state start
    at this model's.
    """
    triggers = tuple(trigger for trigger in model.triggers if not _is_timed(trigger))
    untimed = dataclasses.replace(model, triggers=triggers)
    changing = untimed.moved_otherwise.union(model.random_starts)
    fixed = {name: start for name, start in model.dynamic.items() if name not in changing}
    dynamic = {name: start for name, start in model.dynamic.items() if name not in fixed}
    timeless = dataclasses.replace(untimed, dynamic=dynamic)
    return timeless.with_symbols({**fixed, TIME_NAME: ZERO}, {})


def reads_time(model: Model) -> bool:
    formulas = (formula for trigger in model.triggers for formula in trigger.formulas())
    return model.timed or TIME_NAME in symbols_of(formulas)


def input_variables(model: Model) -> set[str]:
    return {varying(f"{name}.{part}") for name in model.inputs for part in INPUT_PARTS}


def hidden_variables(model: Model) -> list[str]:
    """The variables, besides species, that neither appear in results nor follow from an input's
    table.
    """
    known = input_variables(model) | set(map(varying, model.derived))
    return [name for name in model.dynamic if name not in known]


def _decimal_difference(moment: Expr, time: float) -> Expr:
    """`moment - time` in decimal arithmetic, so that 100.3 - 100.1 is exactly the float 0.2."""
    if moment.op != "num" or not math.isfinite(moment.value):
        return moment - time
    return num(float(Decimal(repr(moment.value)) - Decimal(repr(time))))


def _time_shifted(formula: Expr, time: float) -> Expr:
    """The formula with its origin of time moved to `time`. A plain comparison with time stays
    plain.
    """
    # A time like 0.3 is rounded, and must not fall short of a crossing that has had its instant.
    is_exact = (time * EXACT_TIME_DENOMINATOR).is_integer()
    now = TIME + time * (1 + SAME_INSTANT / 4 * (not is_exact))

    def is_plain(node: Expr) -> bool:
        sides = (side is TIME or TIME_NAME not in side.symbols for side in node.args)
        return node.op in COMPARISONS and TIME in node.args and all(sides)

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if is_plain(node):
            sides = [a if a is TIME else _decimal_difference(a, time) for a in node.args]
            return rebuild(node, sides)
        return now if node is TIME else rebuild(node, args)

    return fold([formula], visit, is_plain)[0]


def _has_expired(trigger: Trigger) -> bool:
    """True if a timed event can no longer fire, and can have no delayed execution pending."""
    test = trigger.condition
    is_plain = test.op == "geq" and test.args[0] is TIME and test.args[1].op == "num"
    return is_plain and test.args[1].value <= 0 and trigger.delay is None


def from_time(model: Model, time: float) -> Model:
    """The model with its origin of time moved to `time`, and without the timed events up to then.

    Inputs take their values at that time. What other events have set must come from the initial
    state.
    """
    later = functools.partial(_time_shifted, time=time)
    dynamic, triggers = dict(model.dynamic), []
    for trigger in (trigger.mapped(later) for trigger in model.triggers):
        if not _has_expired(trigger):
            triggers.append(trigger._replace(initial_value=True))
        elif model.serves_input(trigger):
            dynamic |= dict(trigger.assignments)
    return dataclasses.replace(
        model,
        meanings={name: later(meaning) for name, meaning in model.meanings.items()},
        channels=tuple(channel.mapped(later) for channel in model.channels),
        triggers=tuple(triggers),
        dynamic=dynamic,
        flows={name: later(flow) for name, flow in model.flows.items()},
    )


def continued(model: Model, variables: Collection[str], constants: Values) -> Model:
    """The model for paths whose initial `variables` will be overwritten, so that their own initial
    values are neither drawn nor differentiated.

    A trigger on the state that already holds is taken to have fired before time 0.
    """
    typical_counts = {s: count for s, count in model.typical_counts.items() if s in variables}
    assigned = {**model.assigned, **typical_counts}
    dynamic = dict(model.dynamic)
    for name in filter(dynamic.__contains__, variables):
        start = typical(dynamic[name]) if is_random(dynamic[name]) else dynamic[name]
        dynamic[name] = num(float(evaluate([start], constants)[0]))
    known = {*variables, *constants}
    triggers = tuple(
        t._replace(initial_value=True) if t.condition.symbols <= known else t
        for t in model.triggers
    )
    return dataclasses.replace(model, assigned=assigned, dynamic=dynamic, triggers=triggers)
