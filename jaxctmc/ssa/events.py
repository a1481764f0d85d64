"""Execute events by SBML's rules. At one instant, a piece of time may end and events may trigger
each other in a *cascade*.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxctmc import limits
from jaxctmc.definition.reaction import Trigger
from jaxctmc.errors import ModelError
from jaxctmc.ssa.queues import Queue
from jaxctmc.ssa.scope import Scope, once, select
from jaxctmc.ssa.streams import U64, threefry, uniform
from jaxctmc.symbolic.evaluate import Numbers
from jaxctmc.symbolic.expression import Expr, fold, sym, walk
from jaxctmc.symbolic.timing import SAME_INSTANT
from jaxctmc.system import CLOCK, INSTANT, TINY, UNTIL, System, Thresholds, armed, occasions

MAX_CASCADE = 1000  # Events at one instant.
MAX_WAITING = 8  # Executions of one event that wait at one instant, each with its own values.
# The low bits of a tie-break's counter. The round of the cascade is above them.
EVENT_INDEX_BITS = 20
Values = dict[str, jax.Array]
Lookup = Callable[[jax.Array], jax.Array]  # From indices into a table to its entries.


def _count_below(level: Lookup, size: int, value: jax.Array, or_equal: bool) -> jax.Array:
    """How many of the ascending thresholds lie below a value, by binary search."""

    def halved(turn: jax.Array, count: jax.Array) -> jax.Array:
        more = count + (2 ** (size.bit_length() - 1) >> turn)
        is_below = level(more - 1) <= value if or_equal else level(more - 1) < value
        return jnp.where((more <= size) & is_below, more, count)

    return lax.fori_loop(0, size.bit_length(), halved, jnp.zeros_like(value))


def _located(thresholds: Thresholds, level: Lookup, value: jax.Array) -> Values:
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
        before: Values,
        after: Values,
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
        ranges = self._replace(end=jnp.where(turns < jnp.inf, self.end, 0))
        return NextEvent(ranges, chosen, places, turns)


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


class _PendingExecutions(NamedTuple):
    """The executions of one event that are still to come at this instant, oldest first."""

    executions: jax.Array
    saved: list[jax.Array]  # For each of its `saved_parts`, (place in the queue, lane).


class _Cascade(NamedTuple):
    values: Values
    waiting: list[_PendingExecutions | Queue | PendingRanges]
    fired: jax.Array  # The lanes in which the last round ran an event.
    overflowed: jax.Array
    rounds: jax.Array


def with_same_instant(t: Numbers) -> Numbers:
    """The latest time that still counts as the instant t. An output at t waits for all events until
    then.
    """
    return t * (1 + SAME_INSTANT / 4)


def has_risen(trigger: Trigger, scope: Scope) -> jax.Array:
    """True where the trigger holds, and did not when it was last checked."""
    return (scope(trigger.condition) != 0) & (scope(sym(armed(trigger))) == 0)


def check_size(system: System) -> None:
    if (count := len(system.triggers)) > limits.COMPILED_EVENTS:
        raise ModelError(
            f"This run would compile {count:,} events one by one, and the limit is "
            f"{limits.COMPILED_EVENTS}. Events go into a table if they have no delay, priority or "
            "draw, and compare time, or one sum or product of counts, with a constant."
        )


def assigned_variables(system: System) -> list[str]:
    names = [name for t in system.triggers for name in (armed(t), *dict(t.assignments))]
    names += [name for table in system.thresholds for name in table.variables]
    if_present = (*map(occasions, system.triggers), CLOCK, UNTIL, INSTANT)
    present = frozenset(system.variables)
    return list(dict.fromkeys(names + [name for name in if_present if name in present]))


def item_widths(system: System) -> list[int]:
    """For each queue in `system.delayed`, how many numbers an item holds."""
    saved = {t.name: len(saved_parts(t)) for t in system.triggers if t.delay is not None}
    return [1 + (saved[d.name] if d.arrival is None else 0) for d in system.delayed]


def _next_piece(
    system: System, values: Values, scope_of: Callable[[Values], Scope], t: jax.Array
) -> Values:
    """Find where the piece of time that starts at t ends, and put the clock inside it.

    Each crossing is computed from a formula's coefficients and not from t, so it is the same
    float every time, and "later than t" is an exact test.
    """
    until = jnp.full_like(t, jnp.inf)

    def inside() -> jax.Array:
        return t + jnp.minimum(until - t, 1 + t) / 2

    for switch in system.switches:
        scope = scope_of(values | {CLOCK: inside()})
        slope, intercept = scope(switch.slope) + 0.0 * t, scope(switch.intercept)
        levels: list[jax.Array | float] = [0.0]
        if switch.periodic:  # The whole numbers around the line's value now, on both sides.
            levels = [jnp.floor(slope * t + intercept) + i for i in (-1, 0, 1, 2)]
        for level in levels:
            crossing = (level - intercept) / slope
            until = jnp.where((crossing > t) & (crossing < until), crossing, until)
    return values | {CLOCK: inside(), UNTIL: until}


def saved_parts(trigger: Trigger) -> list[Expr]:
    """The subexpressions that are evaluated at trigger time: each assignment, less the parts marked
    `at_execution`.
    """
    if not trigger.values_from_trigger_time:
        return []
    nodes = walk((value for _, value in trigger.assignments), _is_evaluated_whole)
    return [n for n in nodes if _is_evaluated_whole(n) and n.op not in ("at_execution", "num")]


def _is_evaluated_whole(node: Expr) -> bool:
    is_mixed = any(inner.op == "at_execution" for inner in walk([node]))
    return node.op == "at_execution" or not is_mixed


def _is_set_by_events(system: System, formula: Expr) -> bool:
    return any(name in formula.symbols for t in system.triggers for name, _ in t.assignments)


def _queue_length(system: System, trigger: Trigger) -> int:
    """An event can be triggered again while it waits only if events set what its trigger reads."""
    is_set = _is_set_by_events(system, trigger.condition)
    return MAX_WAITING if trigger.persistent and is_set else 1


def _enqueued(
    trigger: Trigger, waiting: _PendingExecutions, rises: jax.Array, holds: jax.Array, scope: Scope
) -> _PendingExecutions:
    earlier = waiting.executions
    executions = earlier if trigger.persistent else jnp.where(holds, earlier, 0)
    saved = [
        jnp.where(rises & (jnp.arange(len(queue))[:, None] == executions), scope(part), queue)
        for part, queue in zip(saved_parts(trigger), waiting.saved, strict=True)
    ]
    return _PendingExecutions(executions + rises, saved)


def _dequeued(
    waiting: _PendingExecutions | Queue | NextEvent, runs: jax.Array
) -> _PendingExecutions | Queue | PendingRanges:
    if isinstance(waiting, Queue):
        return waiting.popped(runs)
    if isinstance(waiting, NextEvent):
        return waiting.after(runs)
    saved = [jnp.where(runs, jnp.roll(q, -1, 0), q) if len(q) > 1 else q for q in waiting.saved]
    return _PendingExecutions(waiting.executions - runs, saved)


def _assigned(trigger: Trigger, waiting: _PendingExecutions, scope: Scope) -> Values:
    """What the oldest waiting execution assigns."""
    queues = zip(saved_parts(trigger), waiting.saved, strict=True)
    saved = {part: queue[0] for part, queue in queues}
    if not trigger.values_from_trigger_time:
        scope.draw_together(value for _, value in trigger.assignments)

    def value(node: Expr, args: list[jax.Array]) -> jax.Array:
        if args:
            return scope.operate(node, args)
        return saved[node] if node in saved else scope(node)

    return {name: fold([e], value, _is_evaluated_whole)[0] for name, e in trigger.assignments}


class CascadeResult(NamedTuple):
    values: Values
    queues: list[Queue]
    is_endless: jax.Array  # The lanes in which the cascade did not end.


class Instant(NamedTuple):
    """The events of time t, which `settle` runs to completion in the lanes that are `due`.

    Time alternates between open pieces and the instants between them. So `time >= 5` fires before
    an output at 5, `time > 5` just after it, and `time == 5` is not missed.
    """

    system: System
    scope_of: Callable[[Values], Scope]
    t: jax.Array
    key: jax.Array
    due: jax.Array

    def settle(self, values: Values, queues: list[Queue]) -> CascadeResult:
        system, t, due = self.system, self.t, self.due
        if UNTIL in values:
            end = t * (1 + SAME_INSTANT / 2) + TINY
            turned = values | {CLOCK: t, UNTIL: end, INSTANT: 1 - values[INSTANT]}
            values = self._retimed(select(due & (t >= values[UNTIL]), turned, values), due)
        if not system.triggers:
            return CascadeResult(values, queues, jnp.zeros_like(due))

        tables = {table.trigger: table for table in system.thresholds}

        def empty(i: int, trigger: Trigger) -> _PendingExecutions | PendingRanges:
            if i in tables:
                slots = MAX_WAITING if _is_set_by_events(system, tables[i].quantity) else 1
                return PendingRanges.empty(slots, len(saved_parts(trigger)), t.shape)
            queue = jnp.zeros((_queue_length(system, trigger), *t.shape))
            saved = [queue] * len(saved_parts(trigger))
            return _PendingExecutions(jnp.zeros(t.shape, jnp.int32), saved)

        places = {d.name: i for i, d in enumerate(system.delayed) if d.arrival is None}
        waiting = [
            queues[places[trigger.name]] if trigger.name in places else empty(i, trigger)
            for i, trigger in enumerate(system.triggers)
        ]
        limit = MAX_CASCADE + len(system.triggers) + sum(table.size for table in tables.values())
        end_of_cascade = lax.while_loop(
            lambda cascade: cascade.fired.any() & (cascade.rounds < limit),
            self._after_one_event,
            _Cascade(values, waiting, due, jnp.zeros_like(due), jnp.int32(0)),
        )
        values, waiting, fired, overflowed, _ = end_of_cascade
        queues = list(queues)
        for trigger, queue in zip(system.triggers, waiting, strict=True):
            if isinstance(queue, Queue):
                queues[places[trigger.name]] = queue.refreshed()
        return CascadeResult(values, queues, fired | overflowed)

    def _retimed(self, values: Values, lanes: jax.Array) -> Values:
        if UNTIL not in values:
            return values
        in_next_piece = _next_piece(self.system, values, self.scope_of, self.t)
        return select(lanes & (values[INSTANT] == 0), in_next_piece, values)

    def _postponed(
        self, trigger: Trigger, queue: Queue, rises: jax.Array, holds: jax.Array, scope: Scope
    ) -> Queue:
        assert trigger.delay is not None
        if not trigger.persistent:  # A trigger that rises has been false since it last rose.
            queue = queue.cleared(self.due & (rises | ~holds))
        saved = tuple(map(scope, saved_parts(trigger)))
        return queue.pushed(rises, self.t, scope(trigger.delay), saved)

    def _next_in_table(
        self,
        table: Thresholds,
        ranges: PendingRanges,
        values: Values,
        scope: Scope,
        rounds: jax.Array,
    ) -> tuple[NextEvent, jax.Array]:
        """The next event of a threshold table, and the lanes that overflow. It updates the table's
        variables in `values`.
        """
        trigger, before = self.system.triggers[table.trigger], dict(values)
        found = _located(table, functools.partial(scope.entry, table.levels), scope(table.quantity))
        has_moved = self.due & (scope(trigger.condition) != 0)
        values.update(select(has_moved, found, {name: values[name] for name in found}))
        if not trigger.persistent:
            ranges = ranges.within(values[table.first], values[table.end])
        saved = list(map(scope, saved_parts(trigger)))
        ranges, overflows = ranges.with_triggered(table, before, values, rounds, saved)
        turn = functools.partial(scope.entry, self.system.turns[table.trigger])
        next_event = ranges.next(table.direction, turn)
        values[table.member] = next_event.of_chosen(next_event.places)
        return next_event, overflows

    def _ready(self, waiting: _PendingExecutions | Queue | NextEvent) -> _PendingExecutions:
        """The executions that may run now. For a delayed event, that is the first one, if it is
        due.
        """
        if isinstance(waiting, NextEvent):
            saved = [waiting.of_chosen(part)[None] for part in waiting.ranges.saved]
            return _PendingExecutions(waiting.chosen.any(0).astype(jnp.int32), saved)
        if not isinstance(waiting, Queue):
            return waiting
        time, *saved = waiting.first
        has_come = self.due & (waiting.pending.size > 0) & (time <= with_same_instant(self.t))
        return _PendingExecutions(has_come.astype(jnp.int32), [part[None] for part in saved])

    def _next_event(
        self, ready: list[_PendingExecutions], scope: Scope, rounds: jax.Array
    ) -> jax.Array:
        """The index of the waiting event of highest priority, or -1. Ties go at random."""
        system, t = self.system, self.t
        first = jnp.full_like(t, -1)
        best = jnp.full_like(t, -jnp.inf)
        best_tie_break = jnp.zeros_like(t)
        for i, trigger in enumerate(system.triggers):
            priority, tie_break = -jnp.inf, jnp.zeros_like(t)
            if system.turns:
                priority = -scope(system.turns[i])
            if trigger.priority is not None:
                turn = rounds.astype(U64) << U64(EVENT_INDEX_BITS) | U64(i)
                counter = lax.bitcast_convert_type(t, U64) ^ turn
                priority, tie_break = scope(trigger.priority), uniform(threefry(~self.key, counter))
            is_ahead = (
                (first < 0)
                | (priority > best)
                | ((priority == best) & (tie_break > best_tie_break))
            )
            wins = (ready[i].executions > 0) & is_ahead
            first = jnp.where(wins, i, first)
            best = jnp.where(wins, priority, best)
            best_tie_break = jnp.where(wins, tie_break, best_tie_break)
        return once(first)

    def _after_one_event(self, cascade: _Cascade) -> _Cascade:
        triggers, due = self.system.triggers, self.due
        scope = self.scope_of(cascade.values)
        values = dict(cascade.values)
        overflowed = cascade.overflowed
        tables = {table.trigger: table for table in self.system.thresholds}
        waiting: list[_PendingExecutions | Queue | NextEvent] = []
        for i, (trigger, before) in enumerate(zip(triggers, cascade.waiting, strict=True)):
            if isinstance(before, PendingRanges):
                found = self._next_in_table(tables[i], before, values, scope, cascade.rounds)
                waiting.append(found[0])
                overflowed |= found[1]
                continue
            scope.draw_together(saved_parts(trigger))
            holds = jnp.asarray(scope(trigger.condition)) != 0
            rises = due & has_risen(trigger, scope)
            was = values[armed(trigger)]
            values[armed(trigger)] = jnp.where(due, jnp.where(holds, 1.0, 0.0), was)
            if occasions(trigger) in values:
                values[occasions(trigger)] += rises
            if isinstance(before, Queue):
                waiting.append(self._postponed(trigger, before, rises, holds, scope))
                continue
            waiting.append(after := _enqueued(trigger, before, rises, holds, scope))
            if before.saved:
                overflowed |= after.executions > len(before.saved[0])

        if tables:  # Their turns and assignments are those of the members just found.
            members = {table.member: values[table.member] for table in tables.values()}
            scope = self.scope_of(cascade.values | members)
        ready, left = list(map(self._ready, waiting)), []
        first = self._next_event(ready, scope, cascade.rounds)
        for i, (trigger, own) in enumerate(zip(triggers, waiting, strict=True)):
            runs = first == i
            for name, value in _assigned(trigger, ready[i], scope).items():
                values[name] = jnp.where(runs, value, values[name])
            if occasions(trigger) in values:
                values[occasions(trigger)] += runs
            left.append(_dequeued(own, runs))
        fired = first >= 0
        return _Cascade(self._retimed(values, fired), left, fired, overflowed, cascade.rounds + 1)
