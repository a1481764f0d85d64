"""Priority queues of delayed reactions and events, one for each lane.

All functions here see every lane at once. An *item* is the time at which it is due, followed by any
values saved for then. A *store* has an array (slot, lane) for each of these numbers.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

from jaxctmc.ssa.base import BAD_DELAY, FULL
from jaxctmc.ssa.scope import select

Item: TypeAlias = tuple[jax.Array, ...]
Store: TypeAlias = tuple[jax.Array, ...]

SCANNED_SLOTS = 2**8  # Up to here, a pass over all items is quicker than the moves of a heap.
SCAN_UNROLL = 8  # Slots per iteration of that pass, whose loop would otherwise dominate its cost.


class Pending(NamedTuple):
    """All that a step reads of a queue."""

    due: jax.Array  # The time of its first item; infinite if it has none.
    size: jax.Array
    head: jax.Array  # The slot of the first item.
    fault: jax.Array  # A reason to fail, or 0.

    @staticmethod
    def empty(like: jax.Array) -> "Pending":
        zero = jnp.zeros(like.shape, jnp.int32)
        return Pending(jnp.full_like(like, jnp.inf), zero, zero, jnp.zeros_like(like))


def loaded(
    pending: Pending, store: Store, items: jax.Array, lanes: jax.Array
) -> tuple[Pending, Store]:
    """Fill the empty queues of some lanes with items (part, slot, lane). These must be sorted,
    which suits every kind of queue.
    """
    size, slots = jnp.isfinite(items[0]).sum(0, dtype=jnp.int32), items.shape[1]
    pairs = zip(store, items, strict=True)
    store = tuple(old.at[:slots].set(jnp.where(lanes, new, old[:slots])) for old, new in pairs)
    return select(lanes, pending._replace(due=items[0, 0], size=size), pending), store


def _read(store: Store, slot: jax.Array) -> Item:
    lane = jnp.arange(len(slot), dtype=jnp.int32)
    return tuple(array.at[slot, lane].get(mode="promise_in_bounds") for array in store)


def _written(store: Store, slot: jax.Array, item: Sequence[jax.Array], platform: str) -> Store:
    if platform != "cpu":
        at = slot, jnp.arange(len(slot), dtype=jnp.int32)
        pairs = zip(store, item, strict=True)
        return tuple(array.at[at].set(value, mode="promise_in_bounds") for array, value in pairs)

    def in_one_lane(lane: jax.Array, store: Store) -> Store:  # A native call can hold no scatter.
        corner = lax.dynamic_index_in_dim(slot, lane, keepdims=False).astype(jnp.uint32), lane
        values = (lax.dynamic_slice(value, (lane,), (1,))[None] for value in item)
        return tuple(map(lax.dynamic_update_slice, store, values, [corner] * len(store)))

    return lax.fori_loop(jnp.uint32(0), jnp.uint32(len(slot)), in_one_lane, store)


class _Sifting(NamedTuple):
    """A hole moves through a heap, until the item fits there."""

    store: Store
    hole: jax.Array
    item: Item
    goes_on: jax.Array


def _exchanged(state: _Sifting, other: jax.Array, found: Item, platform: str) -> _Sifting:
    """In lanes that still sift, move the hole to the slot `other`. In the rest, put the item in the
    hole.
    """
    store = _written(state.store, state.hole, select(state.goes_on, found, state.item), platform)
    return state._replace(store=store, hole=jnp.where(state.goes_on, other, state.hole))


def _sifted_up(start: _Sifting, platform: str) -> Store:
    def one_level(state: _Sifting) -> _Sifting:
        parent = jnp.maximum(state.hole - 1, 0) >> 1
        found = _read(state.store, parent)
        goes_on = state.goes_on & (state.hole > 0) & (state.item[0] < found[0])
        return _exchanged(state._replace(goes_on=goes_on), parent, found, platform)

    return lax.while_loop(lambda state: state.goes_on.any(), one_level, start).store


def _sifted_down(start: _Sifting, size: jax.Array, platform: str) -> Store:
    def one_level(state: _Sifting) -> _Sifting:
        times = state.store[:1]
        left, right = (jnp.minimum(2 * state.hole + side, len(times[0]) - 1) for side in (1, 2))
        is_right_sooner = _read(times, right)[0] < _read(times, left)[0]
        child = jnp.where((right < size) & is_right_sooner, right, left)
        found = _read(state.store, child)
        goes_on = state.goes_on & (child < size) & (found[0] < state.item[0])
        return _exchanged(state._replace(goes_on=goes_on), child, found, platform)

    return lax.while_loop(lambda state: state.goes_on.any(), one_level, start).store


def _earliest_slot(times: jax.Array, size: jax.Array) -> jax.Array:
    """The slot of the earliest time. A slot's number replaces the last bits of its time, so one
    minimum finds it.
    """
    slot_bits, filled = len(times) - 1, size.astype(jnp.int64)
    turn = min(SCAN_UNROLL, len(times))

    def one_turn(number: jax.Array, least: jax.Array) -> jax.Array:
        for offset in range(turn):
            slot = number * turn + offset
            time = lax.dynamic_index_in_dim(times, slot.astype(jnp.uint32), keepdims=False)
            # The bits of numbers that are not negative have the same order as the numbers.
            marked = lax.bitcast_convert_type(time, jnp.int64) & ~slot_bits | slot
            least = jnp.where(slot < filled, jnp.minimum(marked, least), least)
        return least

    turns = (filled.max() + turn - 1) // turn
    least = lax.fori_loop(0, turns, one_turn, jnp.full_like(filled, jnp.iinfo(jnp.int64).max))
    return (least & slot_bits).astype(jnp.int32)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Queue:
    """A ring if items fall due in the order in which they come, and otherwise a binary heap.

    A reaction's queue of few slots is kept in no order instead, and scanned after each jump.

    One slot is always free, and lanes that have nothing to write, write there. The number of slots
    is a power of two.
    """

    pending: Pending
    store: Store
    is_in_order: bool = dataclasses.field(metadata={"static": True})
    platform: str = dataclasses.field(metadata={"static": True})

    def _with(self, store: Store | None = None, **pending: jax.Array) -> "Queue":
        changed = self.pending._replace(**pending)
        return Queue(changed, store or self.store, self.is_in_order, self.platform)

    @property
    def _last_slot(self) -> int:
        return len(self.store[0]) - 1

    @property
    def first(self) -> Item:
        return _read(self.store, self.pending.head)

    def items(self) -> Store:
        """The store, with infinite times in its empty slots."""
        slots = jnp.arange(len(self.store[0]))[:, None]
        places = (slots - self.pending.head) & self._last_slot if self.is_in_order else slots
        return jnp.where(places < self.pending.size, self.store[0], jnp.inf), *self.store[1:]

    def cleared(self, lanes: jax.Array) -> "Queue":
        return self._with(size=jnp.where(lanes, 0, self.pending.size))

    def _fault(self, lanes: jax.Array, delay: jax.Array) -> jax.Array:
        """The fault code of each lane, after those in `lanes` have tried to add an item."""
        fault = jnp.where(lanes & (self.pending.size == self._last_slot), FULL, self.pending.fault)
        return jnp.where(lanes & ~(jnp.asarray(delay) >= 0), BAD_DELAY, fault)

    def pushed(
        self, lanes: jax.Array, now: jax.Array, delay: jax.Array, values: Item = ()
    ) -> "Queue":
        pending, fault = self.pending, self._fault(lanes, delay)
        lanes &= fault == 0
        item = tuple(jnp.broadcast_to(part, now.shape) for part in (now + delay, *values))
        if self.is_in_order:
            slot = (pending.head + pending.size) & self._last_slot
            store = _written(self.store, slot, item, self.platform)
        else:
            store = _sifted_up(_Sifting(self.store, pending.size, item, lanes), self.platform)
        return self._with(store, size=pending.size + lanes, fault=fault)

    def popped(self, lanes: jax.Array) -> "Queue":
        size = self.pending.size - lanes
        if self.is_in_order:
            return self._with(size=size, head=(self.pending.head + lanes) & self._last_slot)
        last, hole = _read(self.store, size), jnp.where(lanes, 0, size)
        sifted = _sifted_down(_Sifting(self.store, hole, last, lanes), size, self.platform)
        return self._with(sifted, size=size)

    def after_jump(
        self, sends: jax.Array, arrives: jax.Array, now: jax.Array, delay: jax.Array
    ) -> "Queue":
        """Update a reaction's queue, whose items are only times. No lane both `sends` and `arrives`
        in one jump.
        """
        if self.is_in_order or len(self.store[0]) > SCANNED_SLOTS:
            return self.pushed(sends, now, delay).popped(arrives).refreshed()
        pending = self.pending
        fault = self._fault(sends, delay)
        size = pending.size + (sends & (fault == 0)) - arrives
        (last,) = _read(self.store, size)
        slot = jnp.where(arrives, pending.head, pending.size)
        store = _written(self.store, slot, [jnp.where(arrives, last, now + delay)], self.platform)
        head = _earliest_slot(store[0], size)
        return self._with(store, size=size, head=head, fault=fault).refreshed()

    def refreshed(self) -> "Queue":
        """The queue with `pending.due` brought up to date."""
        return self._with(due=jnp.where(self.pending.size > 0, self.first[0], jnp.inf))
