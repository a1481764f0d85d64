"""Add absorption or indicator variables to a model, so that first passage is detected at every
jump.
"""

import dataclasses
from collections.abc import Sequence

from jaxctmc.definition.model import Model
from jaxctmc.definition.reaction import Trigger
from jaxctmc.symbolic.expression import (
    COMPARISONS,
    LOGIC,
    ONE,
    TIME_NAME,
    ZERO,
    Expr,
    apply,
    sym,
    where,
)

# Begins the names of indicator variables, and of the events that set them.
MARK_PREFIX = "(reached "


def is_mark(trigger: Trigger) -> bool:
    return trigger.name.startswith(MARK_PREFIX)


def _truth(condition: Expr) -> Expr:
    return condition if condition.op in (*COMPARISONS, *LOGIC) else apply("neq", condition, 0)


def _stopped(model: Model, is_over: Expr) -> Model:
    """The model with the states where `is_over` holds made absorbing, for counts and rate rules."""
    goes_on = apply("not", is_over)

    def held(trigger: Trigger) -> Trigger:
        assignments = tuple(
            (name, where(is_over, sym(name), value) if name in model.counts else value)
            for name, value in trigger.assignments
        )
        return trigger._replace(assignments=assignments)

    return dataclasses.replace(
        model,
        channels=tuple(c._replace(propensity=c.propensity * goes_on) for c in model.channels),
        triggers=tuple(map(held, model.triggers)),
        flows={name: flow * goes_on for name, flow in model.flows.items()},
    )


def _with_marks(model: Model, conditions: Sequence[Expr]) -> tuple[Model, list[Expr]]:
    """Add an indicator variable (a *mark*) for each condition, which an event sets when it first
    holds.
    """
    names = [f"{MARK_PREFIX}{i})" for i in range(len(conditions))]
    marks = [apply("gt", sym(name), 0) for name in names]
    markers = (
        # The trigger stays true, so it pauses a path only once.
        Trigger(name, apply("or", mark, condition), ((name, ONE),))
        for name, mark, condition in zip(names, marks, conditions, strict=True)
    )
    dynamic = {**model.dynamic, **dict.fromkeys(names, ZERO)}
    return dataclasses.replace(model, triggers=(*model.triggers, *markers), dynamic=dynamic), marks


def watching(model: Model, conditions: Sequence[Expr], may_stop: bool) -> tuple[Model, list[Expr]]:
    """The modified model, and for each condition a formula that is true once it has held.

    If `may_stop`, a path is absorbed once all conditions have held. A path that is absorbed at its
    only condition stays where that holds, so it needs no mark and no event.
    """
    truths = list(map(_truth, conditions))
    only_jumps = not (model.triggers or model.flows or model.has_delays)
    if may_stop and only_jumps and len(truths) == 1 and TIME_NAME not in truths[0].symbols:
        return _stopped(model, truths[0]), truths
    marked, marks = _with_marks(model, truths)
    return _stopped(marked, apply("and", ONE, *marks)) if may_stop else marked, marks
