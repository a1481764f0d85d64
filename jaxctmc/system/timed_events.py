"""Merge many timed events into a few that read their times and their numbers from tables.

A *track* is a list of events in order of time, no two at one instant. It becomes one event, with a
variable that counts those that have run. So a dosing table costs no more code than one dose, and a
path looks at only its next event.
"""

import functools
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence, Set
from typing import NamedTuple

import numpy as np

from jaxctmc.definition.model import KEPT_MODELS, Model
from jaxctmc.definition.reaction import Trigger
from jaxctmc.symbolic.draws import is_random
from jaxctmc.symbolic.evaluate import Values, evaluate, inverts_a_power
from jaxctmc.symbolic.expression import (
    MIRRORED,
    ONE,
    TIME,
    Expr,
    apply,
    fold,
    free_of,
    moving_symbols,
    num,
    sym,
    where,
)
from jaxctmc.system import Thresholds

MIN_TABLE_EVENTS = 4  # Fewer events than this compile sooner one by one.
DISTINCT_TIME_RATIO = 1 + 1e-12  # The least ratio of two times that are surely not one instant.
OPENING_OPS, CLOSING_OPS = ("geq", "gt", "eq"), ("leq", "lt")  # In `time op moment`.

Track = tuple[int, ...]  # Indices into `Model.triggers`.
Entry = Callable[[Sequence[Expr | float]], Expr]  # From a table to the entry of the event at hand.


class _TimedEvent(NamedTuple):
    """An event whose trigger is `time op moment`, perhaps only until an `end`."""

    op: str
    moment: Expr
    end: Expr | None = None


class EventTable(NamedTuple):
    triggers: list[Trigger]
    turns: list[Expr]  # Of events at one instant, the one with the lowest runs first.
    starts: dict[str, Expr]  # Of the new variables.
    thresholds: list[Thresholds]


def tabulable_events(model: Model) -> dict[int, Trigger]:
    """The events that a table could hold, by index: those without a delay or a draw.

    Ties of priority are broken by random numbers keyed by the events' indices, so in a model with
    priorities only the events of inputs qualify.
    """
    has_priorities = any(trigger.priority is not None for trigger in model.triggers)

    def qualifies(trigger: Trigger) -> bool:
        is_plain = trigger.delay is None and not any(map(is_random, trigger.formulas()))
        return model.serves_input(trigger) or (is_plain and not has_priorities)

    return {i: trigger for i, trigger in enumerate(model.triggers) if qualifies(trigger)}


def _compared(test: Expr) -> _TimedEvent | None:
    if test.op not in (*OPENING_OPS, *CLOSING_OPS) or TIME not in test.args:
        return None
    left, right = test.args
    return _TimedEvent(test.op, right) if left is TIME else _TimedEvent(MIRRORED[test.op], left)


def _timed(condition: Expr) -> _TimedEvent | None:
    tests = [a for a in condition.args if a is not ONE] if condition.op == "and" else [condition]
    compared = [timed for timed in map(_compared, tests) if timed]
    openings = [timed for timed in compared if timed.op in OPENING_OPS]
    ends = [timed.moment for timed in compared if timed.op in CLOSING_OPS]
    if len(compared) < len(tests) or len(openings) != 1 or len(ends) > 1:
        return None
    return openings[0]._replace(end=ends[0] if ends else None)


def _read(event: _TimedEvent) -> frozenset[str]:
    return event.moment.symbols | (event.end or event.moment).symbols


@functools.lru_cache(maxsize=KEPT_MODELS)
def _timed_events(model: Model) -> dict[int, _TimedEvent]:
    """The timed events that could go into a track, by index."""
    moving = moving_symbols(model.variables)
    found = ((i, _timed(trigger.condition)) for i, trigger in tabulable_events(model).items())
    return {i: event for i, event in found if event and moving.isdisjoint(_read(event))}


def _values(moments: Mapping[int, Expr], constants: Values) -> dict[int, np.ndarray]:
    return dict(zip(moments, map(np.ravel, evaluate(moments.values(), constants)), strict=True))


def _in_order(moments: Mapping[int, np.ndarray]) -> list[Track]:
    """Partition events into lists in which each is clearly later than the one before, at every
    parameter point.
    """
    tracks: list[list[int]] = []
    for i in sorted(moments, key=lambda i: moments[i][0]):
        fitting = (t for t in tracks if (moments[i] > DISTINCT_TIME_RATIO * moments[t[-1]]).all())
        if track := next(fitting, None):
            track.append(i)
        else:
            tracks.append([i])
    return list(map(tuple, tracks))


def tracks_of(model: Model, constants: Values, varied: Set[str]) -> tuple[Track, ...]:
    """The model's tracks. Their order holds at every point of `constants`, and for any values of
    the `varied` ones.
    """
    timed = {i: e for i, e in _timed_events(model).items() if varied.isdisjoint(_read(e))}
    if len(timed) < MIN_TABLE_EVENTS:
        return ()
    moments = _values({i: event.moment for i, event in timed.items()}, constants)
    ends = _values({i: event.end for i, event in timed.items() if event.end}, constants)
    families: dict[tuple[str, bool], dict[int, np.ndarray]] = {}
    for i, moment in moments.items():
        is_open = i not in ends or (ends[i] > DISTINCT_TIME_RATIO * moment).all()
        if is_open and moment.min() > 0 and ends.get(i, moment).max() < math.inf:
            family = timed[i].op, model.triggers[i].values_from_trigger_time
            families.setdefault(family, {})[i] = moment
    found = (track for family in families.values() for track in _in_order(family))
    return tuple(track for track in found if len(track) >= MIN_TABLE_EVENTS)


def _entry(counter: Expr, values: Sequence[Expr | float]) -> Expr:
    return apply("entry", counter, *values)


def _shapes(formulas: Sequence[Expr], moving: Set[str]) -> list[Hashable]:
    """A key for each formula's shape. Formulas of one shape differ only in constants that a table
    can hold.
    """
    is_constant = free_of(moving)

    def shape_of(node: Expr, arguments: list[Hashable]) -> Hashable:
        if is_constant(node):
            return "constant"
        # How a power is computed depends on the form of its constants.
        is_kept = not arguments or node.op == "pow" or inverts_a_power(node)
        return node if is_kept else (node.op, node.value, *arguments)

    return fold(formulas, shape_of, is_constant)


def _as_one(formulas: Sequence[Expr], entry: Entry, moving: Set[str]) -> Expr:
    """Merge formulas of one shape into one, which looks up the constants of the current event."""
    first = formulas[0]
    if all(formula is first for formula in formulas):
        return first
    if moving.isdisjoint(first.symbols):
        return entry(formulas)
    by_argument = zip(*(formula.args for formula in formulas), strict=True)
    return Expr(first.op, tuple(_as_one(a, entry, moving) for a in by_argument), first.value)


def _assignment(name: str, events: Sequence[Trigger], entry: Entry, moving: Set[str]) -> Expr:
    """The value that the current event gives a variable, which is unchanged if the event does not
    assign it.
    """
    untouched = apply("at_execution", sym(name))
    formulas = [dict(event.assignments).get(name, untouched) for event in events]
    shapes = _shapes(formulas, moving)
    kinds = {shape: kind for kind, shape in enumerate(dict.fromkeys(shapes))}
    kind_now = entry([kinds[shape] for shape in shapes])
    value = None
    for shape, kind in kinds.items():
        example = formulas[shapes.index(shape)]
        alike = [f if own == shape else example for f, own in zip(formulas, shapes, strict=True)]
        of_kind = _as_one(alike, entry, moving)
        value = of_kind if value is None else where(apply("eq", kind_now, kind), of_kind, value)
    assert value is not None
    return value


def merged_assignments(
    model: Model, events: Sequence[Trigger], entry: Entry
) -> tuple[tuple[str, Expr], ...]:
    targets = dict.fromkeys(name for event in events for name, _ in event.assignments)
    moving = moving_symbols(model.variables)
    return tuple((name, _assignment(name, events, entry, moving)) for name in targets)


def _merged(model: Model, track: Track, counter: Expr) -> Trigger:
    events = [model.triggers[i] for i in track]
    timed = [_timed_events(model)[i] for i in track]
    moments = [event.moment for event in timed]
    assignments = merged_assignments(model, events, functools.partial(_entry, counter))
    return Trigger(
        name=f"{events[0].name} ... {events[-1].name}",
        condition=apply(timed[0].op, TIME, _entry(counter, [*moments, num(math.inf)])),
        assignments=(*assignments, (counter.value, counter + 1)),
        persistent=False,  # Nothing but its own turn makes it false, so it needs no queue.
        values_from_trigger_time=events[0].values_from_trigger_time,
    )


def timetable(model: Model, tracks: Sequence[Track], left_out: Iterable[int]) -> EventTable:
    """The model's events, with each track merged into one, and without those `left_out`."""
    tabled = {i for track in tracks for i in track}.union(left_out)
    others = [i for i in range(len(model.triggers)) if i not in tabled]
    table = EventTable([model.triggers[i] for i in others], list(map(num, others)), {}, [])
    for number, track in enumerate(tracks):
        counter = sym(f"(events run {number})")
        table.triggers.append(_merged(model, track, counter))
        table.turns.append(_entry(counter, track))
        table.starts[counter.value] = num(0)
    return table
