"""Merge many events that compare one quantity with thresholds into one event that reads tables.

With the thresholds in ascending order, the triggers that hold are a range of indices. So a path
watches only the two thresholds around the quantity. When it passes one, a binary search finds the
new range, and the newly triggered events wait together, to run one by one in the model's order.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence, Set
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxctmc import limits
from jaxctmc.errors import ModelError
from jaxctmc.network.model import KEPT_MODELS, Model
from jaxctmc.network.reaction import Trigger
from jaxctmc.symbolic.draws import is_random
from jaxctmc.symbolic.evaluate import Values, evaluate
from jaxctmc.symbolic.expression import (
    MIRRORED,
    TIME_NAME,
    Expr,
    apply,
    fold,
    num,
    rebuild,
    sym,
    walk,
    where,
)
from jaxctmc.system import IN_TABLE, Thresholds
from jaxctmc.system.timed_events import (
    MIN_TABLE_EVENTS,
    EventTable,
    merged_assignments,
    moving_symbols,
)

NEGATED_OPS = {"leq": "geq", "lt": "gt"}  # With both sides negated.
NAN_FREE_OPS = ("sym", "add", "mul")  # A quantity that is NaN would lie between no two thresholds.

Lookup = Callable[[jax.Array], jax.Array]  # From indices into a table to its entries.


class _ThresholdTest(NamedTuple):
    quantity: Expr
    op: str  # "geq", "gt" or "eq"
    threshold: Expr


def _compared(test: Expr, model: Model, moving: Set[str]) -> _ThresholdTest | None:
    def is_constant(node: Expr) -> bool:
        return moving.isdisjoint(node.symbols)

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
    """The events that could go into a table, by index.

    Ties of priority are broken by random numbers keyed by the events' indices, so a model with
    priorities keeps all its events as they are.
    """
    if any(trigger.priority is not None for trigger in model.triggers):
        return {}
    moving = moving_symbols(model)
    found = {
        i: _compared(trigger.condition, model, moving)
        for i, trigger in enumerate(model.triggers)
        if trigger.delay is None and not any(map(is_random, trigger.formulas()))
    }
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
    if len(fixed) < MIN_TABLE_EVENTS:
        return ()
    found = map(np.ravel, evaluate([c.threshold for c in fixed.values()], constants))
    values = {i: own for i, own in zip(fixed, found, strict=True) if np.isfinite(own).all()}
    alike: dict[tuple, list[int]] = {}
    for i in sorted(values, key=lambda i: values[i][0]):
        event = model.triggers[i]
        flags = event.initial_value, event.persistent, event.values_from_trigger_time
        family = alike.setdefault((*fixed[i][:2], *flags), [])
        if not family or (values[i] >= values[family[-1]]).all():
            family.append(i)
    return tuple(tuple(family) for family in alike.values() if len(family) >= MIN_TABLE_EVENTS)


def _has_passed_one(op: str, quantity: Expr, below: Expr, above: Expr) -> Expr:
    down = apply("lt" if op == "geq" else "leq", quantity, below)
    up = apply("gt" if op == "gt" else "geq", quantity, above)
    if op == "eq":  # On a threshold, both are that one.
        is_on_one = apply("eq", below, above)
        return where(is_on_one, apply("neq", quantity, below), apply("or", down, up))
    return apply("or", down, up)


def add_family(table: EventTable, model: Model, family: Sequence[int]) -> None:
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
    table.thresholds.append(
        Thresholds(len(table.triggers), quantity, op, levels, direction, *names)
    )
    table.turns.append(apply("entry", member, *family))
    table.triggers.append(
        events[0]._replace(
            name=f"{events[0].name} ... {events[-1].name}",
            condition=_has_passed_one(op, quantity, below, above),
            initial_value=False,
            assignments=merged_assignments(model, events, of_member),
        )
    )


def member_of(thresholds: Thresholds, merged: Trigger, place: int) -> Trigger:
    """The event at one index of a threshold table, as an ordinary trigger."""
    condition = apply(thresholds.op, thresholds.quantity, thresholds.levels.args[1 + place])
    own = merged._replace(name=f"{merged.name} [{place}]", condition=condition)

    def read(node: Expr, args: list[Expr]) -> Expr:
        return args[1 + place] if node.op == "entry" else rebuild(node, args)

    return own.mapped(lambda formula: fold([formula], read)[0])


def _count_below(level: Lookup, size: int, value: jax.Array, or_equal: bool) -> jax.Array:
    """How many of the ascending thresholds lie below a value, by binary search."""

    def halved(turn: jax.Array, count: jax.Array) -> jax.Array:
        more = count + (2 ** (size.bit_length() - 1) >> turn)
        is_below = level(more - 1) <= value if or_equal else level(more - 1) < value
        return jnp.where((more <= size) & is_below, more, count)

    return lax.fori_loop(0, size.bit_length(), halved, jnp.zeros_like(value))


def located(thresholds: Thresholds, level: Lookup, value: jax.Array) -> dict[str, jax.Array]:
    """The table's variables at a value of its quantity."""
    size, op = thresholds.size, thresholds.op
    end = _count_below(level, size, value, or_equal=op != "gt")
    first = _count_below(level, size, value, or_equal=False) if op == "eq" else 0 * end
    below = jnp.where(end > 0, level(end - 1), -jnp.inf)
    above = jnp.where(end < size, level(end), jnp.inf)
    if op == "eq":
        above = jnp.where(first < end, below, above)
    names = thresholds.below, thresholds.above, thresholds.first, thresholds.end
    return dict(zip(names, (below, above, first, end), strict=True))


class PendingRanges(NamedTuple):
    """The events of a table that wait to run at one instant, as ranges of indices. Each array is
    (range, lane).
    """

    first: jax.Array
    end: jax.Array
    last_turn: jax.Array  # The turn of the last event of the range that has run.
    round: jax.Array  # The round of the cascade in which the range was triggered.
    saved: list[jax.Array]  # The values that were computed then.

    @staticmethod
    def empty(slots: int, parts: int, lanes: tuple[int, ...]) -> "PendingRanges":
        zeros = jnp.zeros((slots, *lanes))
        return PendingRanges(zeros, zeros, zeros, zeros, [zeros] * parts)

    def with_triggered(
        self,
        thresholds: Thresholds,
        before: Mapping[str, jax.Array],
        after: Mapping[str, jax.Array],
        round_: jax.Array,
        saved: Sequence[jax.Array],
    ) -> tuple["PendingRanges", jax.Array]:
        """Add the events whose triggers hold `after` and did not `before`. Also returns the lanes
        that had no free slot.
        """
        first, end = after[thresholds.first], after[thresholds.end]
        goes_up = before[thresholds.first] <= first
        first = jnp.where(goes_up, jnp.maximum(first, before[thresholds.end]), first)
        end = jnp.where(goes_up, end, jnp.minimum(end, before[thresholds.first]))
        is_free = self.first >= self.end
        takes = (first < end) & is_free & (jnp.cumsum(is_free, 0) == 1)
        risen = PendingRanges(first, end, jnp.array(-jnp.inf), round_, list(saved))
        joined = jax.tree.map(lambda new, old: jnp.where(takes, new, old), risen, self)
        return joined, (first < end) & ~is_free.any(0)

    def within(self, first: jax.Array, end: jax.Array) -> "PendingRanges":
        return self._replace(first=jnp.maximum(self.first, first), end=jnp.minimum(self.end, end))

    def _earliest(self, direction: int, turn: Lookup) -> tuple[jax.Array, jax.Array]:
        """For each range, the index of its next event and that event's turn, which is infinite if
        none is left.
        """
        turns = jax.vmap(turn)
        if direction:
            place = self.first if direction > 0 else self.end - 1
            return place, jnp.where(self.first < self.end, turns(place), jnp.inf)

        def compared(offset: jax.Array, best: tuple[jax.Array, jax.Array]) -> tuple:
            own = turns(place := self.first + offset)
            wins = (place < self.end) & (own > self.last_turn) & (own < best[1])
            return jnp.where(wins, place, best[0]), jnp.where(wins, own, best[1])

        widest = (self.end - self.first).max().astype(jnp.int32)
        return lax.fori_loop(0, widest, compared, (self.first, jnp.full_like(self.first, jnp.inf)))

    def next(self, direction: int, turn: Lookup) -> "NextEvent":
        """The event that is to run next. One that waits in two ranges runs first from the older."""
        places, turns = self._earliest(direction, turn)
        rounds = jnp.where((turns == turns.min(0)) & (turns < jnp.inf), self.round, jnp.inf)
        chosen = (rounds == rounds.min(0)) & (rounds < jnp.inf)
        return NextEvent(
            self._replace(end=jnp.where(turns < jnp.inf, self.end, 0)), chosen, places, turns
        )


class NextEvent(NamedTuple):
    """The event of a table that would run next. Each array is (range, lane)."""

    ranges: PendingRanges
    chosen: jax.Array  # True for one range of a lane at most.
    places: jax.Array
    turns: jax.Array

    def of_chosen(self, by_range: jax.Array) -> jax.Array:
        return jnp.where(self.chosen, by_range, 0).sum(0)

    def after(self, runs: jax.Array) -> PendingRanges:
        ranges, ran = self.ranges, self.chosen & runs
        return ranges._replace(
            first=ranges.first + (ran & (self.places == ranges.first)),
            end=ranges.end - (ran & (self.places == ranges.end - 1)),
            last_turn=jnp.where(ran, self.turns, ranges.last_turn),
        )
