"""The rejection method's loop over the trials of one path, as one native call."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxctmc.ssa import streams
from jaxctmc.ssa.native import get, span
from jaxctmc.ssa.rssa import bounds
from jaxctmc.ssa.rssa.integrals import increased
from jaxctmc.ssa.rssa.tables import Tables
from jaxctmc.ssa.rssa.tree import FAN
from jaxctmc.ssa.scope import once
from jaxctmc.ssa.streams import U32, U64, Halves

TILE = 128  # Trials whose random numbers are drawn at once, with full vectors.
MOST_TILES = 128  # In a call: a few milliseconds.
# A rejected rate this far below its bound has a bracket closed up. So trials cannot go on without
# jumps, as they would once a fast reaction has used up its last molecule.
POOR = 8.0
LOOSE = 2.0  # Then one of its three factors is this far below its own bound.

# Why trials end. From 0 up, it is the quantity that has left its bracket.
RUNNING, DOUBTFUL, ARRIVED, BAD_RATE, BAD_COUNT = -1, -2, -3, -4, -5


class Walk(NamedTuple):
    """XLA stores a pointer to each part at every trial, so there are few."""

    memory: jax.Array
    time: jax.Array
    trial: jax.Array  # Its place in the tile.
    jumps: jax.Array
    row: jax.Array  # Of the changes that come next; after a doubtful trial, its leaf.
    times: jax.Array  # 1 if they are still to be made, and otherwise 0.
    status: jax.Array


class _Tile(NamedTuple):
    waits: jax.Array  # Standard exponentials.
    picks: jax.Array


class _Tiling(NamedTuple):
    walk: Walk
    tile: jax.Array
    words: jax.Array  # Carried from the tile before, so that they have a loop of their own.


class _Candidate(NamedTuple):
    leaf: jax.Array
    mark: jax.Array  # Uniform between 0 and its bound.
    bound: jax.Array


class _Kernel:
    def __init__(self, tables: Tables, stop: jax.Array, origin: jax.Array) -> None:
        self.tables = tables
        self.at = tables.at
        self.stop = stop
        self.origin = origin

    def _changed(self, walk: Walk) -> jax.Array:
        tables, at = self.tables, self.at
        memory = tables.integrals.fired(at, walk.memory, walk.row, walk.times)
        targets, steps = get(tables.changes.targets, walk.row), get(tables.changes.steps, walk.row)
        for target, step in zip(targets, steps, strict=True):
            changed = jnp.where(walk.times > 0, target, tables.quantities.one)  # It has no pairs.
            memory = tables.integrals.closed(at, memory, changed, walk.time - self.origin)
            memory = increased(memory, at.value + target, step * walk.times)
        return memory

    def _outside(self, memory: jax.Array, row: jax.Array) -> jax.Array:
        """A quantity of the row that has left its bracket, or `RUNNING`."""
        at, status = self.at, jnp.int32(RUNNING)
        for target in get(self.tables.changes.targets, row):
            value, low, high = (get(memory, part + target) for part in (at.value, at.low, at.high))
            status = jnp.where((value < low) | (value > high), target, status)
        return status

    def _candidate(self, memory: jax.Array, mark: jax.Array, root: jax.Array) -> _Candidate:
        at, tree = self.at, self.tables.tree
        place, multiplier = root, jnp.float64(1)
        for height, start in reversed(list(enumerate(tree.starts))):
            if height + 1 == tree.hub_height:
                hub = get(tree.multipliers, start // FAN + place)
                multiplier = get(memory, at.high + hub)
                mark = mark / multiplier
            before = span(memory, at.before + start + FAN * place, FAN)
            place = FAN * place + sum((before[j] <= mark).astype(U32) for j in range(1, FAN))
            mark = mark - get(memory, at.before + start + place)
        leaf = jnp.minimum(place, len(tree.rates) - 1)  # Rounding could lead past the last.
        return _Candidate(leaf, mark * multiplier, get(memory, at.bound + leaf) * multiplier)

    def _factors(self, memory: jax.Array, leaf: jax.Array) -> list[jax.Array]:
        first, *others = get(self.tables.factors, leaf)
        values = [bounds.value_now(self.tables, memory, first)]
        values += [get(memory, self.at.value + other) for other in others]
        offsets = get(self.tables.offsets, leaf)
        return [value - offset for value, offset in zip(values, offsets, strict=True)]

    def _rate(self, memory: jax.Array, leaf: jax.Array) -> jax.Array:
        return functools.reduce(
            jnp.multiply, self._factors(memory, leaf), get(memory, self.at.constant + leaf)
        )

    def _one_trial(self, walk: Walk, tile: _Tile) -> Walk:
        """Make the changes that were chosen last. Then, if all brackets hold, try a reaction."""
        changes = self.tables.changes
        memory = self._changed(walk)
        status = self._outside(memory, walk.row)
        following = get(changes.following, walk.row)
        is_ready = (status == RUNNING) & (following == changes.empty)

        # A zero that XLA cannot see: a read at a fixed place would make it copy the memory.
        root = jnp.minimum(walk.row, 0).astype(U32)
        total = get(memory, self.at.bound + self.tables.tree.total + root)
        arrival = walk.time + get(tile.waits, walk.trial) / total
        candidate = self._candidate(memory, get(tile.picks, walk.trial) * total, root)
        rate = self._rate(memory, candidate.leaf)

        tries = is_ready & (arrival <= self.stop)
        fires = tries & (candidate.mark < rate) & (rate < bounds.HUGE)
        is_fair = fires | ((POOR * rate >= candidate.bound) & (rate < bounds.HUGE))
        goes_on = (status == RUNNING) & ~is_ready
        if_ready = jnp.where(tries, jnp.where(is_fair, RUNNING, DOUBTFUL), ARRIVED)
        row_if_ready = jnp.where(tries, candidate.leaf.astype(jnp.int32), changes.empty)
        return Walk(
            memory=memory,
            time=jnp.where(tries, arrival, walk.time),
            trial=walk.trial + tries,
            jumps=walk.jumps + fires,
            row=jnp.where(is_ready, row_if_ready, jnp.where(goes_on, following, walk.row)),
            times=jnp.where(fires | goes_on, 1.0, 0.0),
            status=jnp.where(is_ready, if_ready, status).astype(jnp.int32),
        )

    def _blamed(self, walk: Walk) -> jax.Array:
        """The count whose bracket made a doubtful trial's bound loose; `BAD_RATE` if none did."""
        tables, memory, leaf = self.tables, walk.memory, walk.row
        blamed = jnp.int32(tables.quantities.one)
        values = self._factors(memory, leaf)
        of_leaf = get(tables.factors, leaf), get(tables.offsets, leaf), values
        for factor, offset, value in zip(*of_leaf, strict=True):
            high = get(memory, self.at.high + factor) - offset
            blamed = jnp.where((value >= 0) & (LOOSE * value < high), factor, blamed)
        inputs = tables.laws.inputs
        first, end = get(inputs.starts, blamed), get(inputs.starts, blamed + 1)
        in_turn = get(inputs.items, first + walk.trial % (end - first))
        rate = self._rate(memory, leaf)
        is_off = functools.reduce(jnp.logical_or, (value == 0 for value in values))
        is_valid = is_off | ((rate >= 0) & (rate < bounds.HUGE))
        return jnp.where(is_valid, in_turn.astype(jnp.int32), BAD_RATE)

    def _one_stretch(self, walk: Walk, tile: _Tile) -> Walk:
        """Trials until one needs a new bracket, and then that bracket."""

        def go_on(walk: Walk) -> jax.Array:
            return (walk.status == RUNNING) & (walk.trial < TILE)

        walk = lax.while_loop(go_on, lambda walk: self._one_trial(walk, tile), walk)
        is_doubtful = walk.status == DOUBTFUL
        # As a select, XLA would repeat its reads after the writes below, and so copy the memory.
        status = lax.cond(is_doubtful, self._blamed, lambda walk: walk.status, walk)
        quantity = jnp.where(status >= 0, status, self.tables.quantities.one)
        value = once(get(walk.memory, self.at.value + quantity))
        is_tight = is_doubtful | (status < 0) | get(self.tables.is_exact, quantity)
        ends = bounds.bracket(value, is_tight)
        memory = bounds.renewed(self.tables, walk.memory, quantity, ends, walk.time - self.origin)
        status = jnp.where(value < 0, BAD_COUNT, jnp.minimum(status, RUNNING))
        return walk._replace(memory=memory, status=status.astype(jnp.int32))

    def run(self, walk: Walk, key: jax.Array, tile: jax.Array) -> tuple[Walk, jax.Array]:
        def words_of(tile: jax.Array) -> jax.Array:
            """(wait or pick, trial)"""
            first = Halves.of(tile * U64(2 * TILE))
            ahead = np.arange(2 * TILE, dtype=U32).reshape(-1, 2).T
            counter = first._replace(low=first.low + ahead)
            return streams.packed(streams.threefry_halves(Halves.of(key), counter))

        def one_tile(tiling: _Tiling) -> _Tiling:
            waits, picks = streams.unpacked(tiling.words)
            numbers = _Tile(streams.exponential(waits, "cpu"), streams.uniform(picks))
            walk = lax.while_loop(
                lambda walk: (walk.status == RUNNING) & (walk.trial < TILE),
                lambda walk: self._one_stretch(walk, numbers),
                tiling.walk,
            )
            tile = tiling.tile + (walk.trial == TILE)
            return _Tiling(walk._replace(trial=walk.trial % TILE), tile, words_of(tile))

        def go_on(tiling: _Tiling) -> jax.Array:
            return (tiling.walk.status == RUNNING) & (tiling.tile < tile + MOST_TILES)

        end = lax.while_loop(go_on, one_tile, _Tiling(walk, tile, words_of(tile)))
        return end.walk, end.tile


def try_until(
    tables: Tables, walk: Walk, key: jax.Array, tile: jax.Array, stop: jax.Array
) -> tuple[Walk, jax.Array]:
    """Trials from a place in a tile of the stream `key`. Gives the tile in which they ended."""
    origin = walk.memory[tables.at.origin] if tables.sizes.origin else jnp.float64(0)
    return _Kernel(tables, stop, origin).run(walk, key, tile)
