"""A model before time 0, and one whose paths go on from states that it did not choose."""

import dataclasses
import functools
import math
from collections.abc import Collection
from decimal import Decimal

from jaxctmc.network.model import Model, varying
from jaxctmc.network.reaction import Trigger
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
EXACT_SHARES = 2**20  # A time that is a whole number of such parts of 1 was not rounded.


def _is_timed(trigger: Trigger) -> bool:
    return TIME_NAME in trigger.condition.symbols


def held(model: Model) -> Model:
    """As it stands at time 0, before any timed event. Its steady state is where paths begin."""
    triggers = tuple(trigger for trigger in model.triggers if not _is_timed(trigger))
    untimed = dataclasses.replace(model, triggers=triggers)
    fixed = {
        name: start
        for name, start in model.dynamic.items()
        if name not in untimed.moved_otherwise and name not in model.random_starts
    }
    dynamic = {name: start for name, start in model.dynamic.items() if name not in fixed}
    timeless = dataclasses.replace(untimed, dynamic=dynamic)
    return timeless.with_symbols({**fixed, TIME_NAME: ZERO}, {})


def reads_time(model: Model) -> bool:
    formulas = (formula for trigger in model.triggers for formula in trigger.formulas())
    return model.timed or TIME_NAME in symbols_of(formulas)


def input_variables(model: Model) -> set[str]:
    return {varying(f"{name}.{part}") for name in model.inputs for part in INPUT_PARTS}


def hidden_variables(model: Model) -> list[str]:
    """Those that neither a result shows nor the table of an input gives."""
    known = input_variables(model) | set(map(varying, model.derived))
    return [name for name in model.dynamic if name not in known]


def _less(moment: Expr, time: float) -> Expr:
    """In decimals, so that 100.3 less 100.1 is the instant 0.2."""
    if moment.op != "num" or not math.isfinite(moment.value):
        return moment - time
    return num(float(Decimal(repr(moment.value)) - Decimal(repr(time))))


def _later(formula: Expr, time: float) -> Expr:
    """With time counted from then. A plain comparison with time stays one."""
    # A time like 0.3 is rounded, and must not fall short of a crossing that has had its instant.
    is_exact = (time * EXACT_SHARES).is_integer()
    now = TIME + time * (1 + SAME_INSTANT / 4 * (not is_exact))

    def is_plain(node: Expr) -> bool:
        sides = (side is TIME or TIME_NAME not in side.symbols for side in node.args)
        return node.op in COMPARISONS and TIME in node.args and all(sides)

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if is_plain(node):
            return rebuild(node, [a if a is TIME else _less(a, time) for a in node.args])
        return now if node is TIME else rebuild(node, args)

    return fold([formula], visit, is_plain)[0]


def _is_over(trigger: Trigger) -> bool:
    """Whether it can no longer fire, and has nothing under way."""
    test = trigger.condition
    is_plain = test.op == "geq" and test.args[0] is TIME and test.args[1].op == "num"
    return is_plain and test.args[1].value <= 0 and trigger.delay is None


def from_time(model: Model, time: float) -> Model:
    """Its time 0 is this time of the model's, and the timed events up to then have run.

    Inputs stand at their values of then. What other events have set must come from the start.
    """
    later = functools.partial(_later, time=time)
    dynamic, triggers = dict(model.dynamic), []
    for trigger in (trigger.mapped(later) for trigger in model.triggers):
        if not _is_over(trigger):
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
    """The starts of some variables will be overwritten, so they are neither drawn nor varied.

    A trigger on the state that already holds has fired before time 0.
    """
    assigned = {
        species: model.typical_counts[species] if species in variables else start
        for species, start in model.assigned.items()
    }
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
