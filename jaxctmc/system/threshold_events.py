"""Merge many events that compare one quantity with thresholds into one event that reads tables.

With the thresholds in ascending order, the triggers that hold are a range of indices. So a path
watches only the two thresholds around the quantity. When it passes one, a binary search finds the
new range, and the newly triggered events wait together, to run one by one in the model's order.
This module builds the tables, and `ssa.events` searches them.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence, Set
from typing import NamedTuple

import numpy as np

from jaxctmc import limits
from jaxctmc.definition.model import KEPT_MODELS, Model
from jaxctmc.definition.reaction import Trigger
from jaxctmc.errors import ModelError
from jaxctmc.symbolic.evaluate import Values, evaluate
from jaxctmc.symbolic.expression import (
    MIRRORED,
    TIME_NAME,
    Expr,
    apply,
    fold,
    free_of,
    moving_symbols,
    num,
    rebuild,
    sym,
    walk,
    where,
)
from jaxctmc.system import IN_TABLE, Thresholds, timed_events

NEGATED_OPS = {"leq": "geq", "lt": "gt"}  # With both sides negated.
NAN_FREE_OPS = ("sym", "add", "mul")  # A quantity that is NaN would lie between no two thresholds.


class _ThresholdTest(NamedTuple):
    quantity: Expr
    op: str  # "geq", "gt" or "eq"
    threshold: Expr


def _compared(
    test: Expr, model: Model, is_constant: Callable[[Expr], bool]
) -> _ThresholdTest | None:
    if test.op not in ("geq", "gt", "eq", *NEGATED_OPS):
        return None
    op, (quantity, threshold) = test.op, test.args
    if is_constant(quantity):
        op, quantity, threshold = MIRRORED[op], threshold, quantity
    only_jumps = quantity.symbols.isdisjoint([TIME_NAME, *model.flows])
    is_plain = all(is_constant(n) or n.op in NAN_FREE_OPS for n in walk([quantity], is_constant))
    if is_constant(quantity) or not (is_constant(threshold) and only_jumps and is_plain):
        return None
    if op in NEGATED_OPS:
        return _ThresholdTest(-quantity, NEGATED_OPS[op], -threshold)
    return _ThresholdTest(quantity, op, threshold)


@functools.lru_cache(maxsize=KEPT_MODELS)
def _comparisons(model: Model) -> dict[int, _ThresholdTest]:
    """The threshold events that could go into a table, by index."""
    is_constant = free_of(moving_symbols(model.variables))
    events = timed_events.tabulable_events(model)
    found = {i: _compared(event.condition, model, is_constant) for i, event in events.items()}
    return {i: compared for i, compared in found.items() if compared}


def families_of(model: Model, constants: Values, varied: Set[str]) -> tuple[tuple[int, ...], ...]:
    """For each table, the indices of its events, in an order whose thresholds ascend at every
    parameter point.
    """
    fixed = {i: c for i, c in _comparisons(model).items() if varied.isdisjoint(c.threshold.symbols)}
    if len(fixed) > limits.THRESHOLD_EVENTS:
        raise ModelError(
            f"The model has {len(fixed):,} events on counts, and the limit is "
            f"{limits.THRESHOLD_EVENTS:,}."
        )
    if len(fixed) < timed_events.MIN_TABLE_EVENTS:
        return ()
    found = map(np.ravel, evaluate([c.threshold for c in fixed.values()], constants))
    values = {i: own for i, own in zip(fixed, found, strict=True) if np.isfinite(own).all()}
    alike: dict[tuple, list[int]] = {}
    for i in sorted(values, key=lambda i: values[i][0]):
        family = alike.setdefault((*fixed[i][:2], *model.triggers[i].flags), [])
        if not family or (values[i] >= values[family[-1]]).all():
            family.append(i)
    least = timed_events.MIN_TABLE_EVENTS
    return tuple(tuple(family) for family in alike.values() if len(family) >= least)


def _has_passed_one(op: str, quantity: Expr, below: Expr, above: Expr) -> Expr:
    down = apply("lt" if op == "geq" else "leq", quantity, below)
    up = apply("gt" if op == "gt" else "geq", quantity, above)
    if op == "eq":  # On a threshold, both are that one.
        is_on_one = apply("eq", below, above)
        return where(is_on_one, apply("neq", quantity, below), apply("or", down, up))
    return apply("or", down, up)


def add_family(table: timed_events.EventTable, model: Model, family: Sequence[int]) -> None:
    """Append to `table` one trigger that stands for the events with the indices `family`."""
    events = [model.triggers[i] for i in family]
    comparisons = _comparisons(model)
    quantity, op, _ = comparisons[family[0]]
    parts = "member", "below", "above", "first", "end"
    names = [f"{IN_TABLE}{part} {len(table.thresholds)})" for part in parts]
    member, below, above, _, _ = map(sym, names)
    # Nothing lies between the first bounds, so the range is found at the start.
    starts = 0, math.inf, -math.inf, 0, len(family) * events[0].initial_value
    table.starts.update(zip(names, map(num, starts), strict=True))

    def of_member(entries: Sequence[Expr | float]) -> Expr:
        return apply("at_execution", apply("entry", member, *entries))

    steps = {(a < b) - (a > b) for a, b in itertools.pairwise(family)}
    levels = apply("entry", member, *(comparisons[i].threshold for i in family))
    direction = steps.pop() if len(steps) == 1 else 0
    thresholds = Thresholds(len(table.triggers), quantity, op, levels, direction, *names)
    table.thresholds.append(thresholds)
    table.turns.append(apply("entry", member, *family))
    trigger = events[0]._replace(
        name=f"{events[0].name} ... {events[-1].name}",
        condition=_has_passed_one(op, quantity, below, above),
        initial_value=False,
        assignments=timed_events.merged_assignments(model, events, of_member),
    )
    table.triggers.append(trigger)


def member_of(thresholds: Thresholds, merged: Trigger, place: int) -> Trigger:
    """The event at one index of a threshold table, as an ordinary trigger."""
    condition = apply(thresholds.op, thresholds.quantity, thresholds.levels.args[1 + place])
    own = merged._replace(name=f"{merged.name} [{place}]", condition=condition)

    def read(node: Expr, args: list[Expr]) -> Expr:
        return args[1 + place] if node.op == "entry" else rebuild(node, args)

    return own.mapped(lambda formula: fold([formula], read)[0])
