"""RSSA's loop over the trials of one path, as one native call."""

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
from jaxctmc.ssa.rssa.tables import RSSATables
from jaxctmc.ssa.rssa.tree import FAN
from jaxctmc.ssa.scope import once
from jaxctmc.ssa.streams import U32, U64, Halves

TILE_TRIALS = 128  # Trials whose random numbers are drawn at once, with full vectors.
MAX_TILES_PER_CALL = 128  # In a call: a few milliseconds.
# If a rejected propensity is this many times below its bound, an interval is shrunk to a point. So
# trials cannot go on without jumps, as they would once a fast reaction has used up its last
# molecule.
LOOSE_RATE_RATIO = 8.0
LOOSE_FACTOR_RATIO = 2.0  # One of its three factors is then this far below its own bound.

# Why trials end. A status from 0 up is the quantity that has left its interval.
RUNNING, LOOSE_BOUND, ARRIVED, BAD_RATE, BAD_COUNT = -1, -2, -3, -4, -5


class TrialState(NamedTuple):
    """The loop's state. It has few parts, since XLA stores a pointer to each at every trial."""

    memory: jax.Array
    time: jax.Array
    trial: jax.Array  # Its index in the tile.
    jumps: jax.Array
    row: jax.Array  # The next row of changes; after `LOOSE_BOUND`, the rejected leaf.
    times: jax.Array  # 1 if that row is still to be applied, and otherwise 0.
    status: jax.Array


class _TrialVariates(NamedTuple):
    waits: jax.Array  # Standard exponentials.
    picks: jax.Array


class _TileLoopState(NamedTuple):
    state: TrialState
    tile: jax.Array
    words: jax.Array  # Carried from the tile before, so that they have a loop of their own.


class _Candidate(NamedTuple):
    leaf: jax.Array
    mark: jax.Array  # Uniform between 0 and its bound.
    bound: jax.Array


def _has_next_trial(state: TrialState) -> jax.Array:
    return (state.status == RUNNING) & (state.trial < TILE_TRIALS)


class _TrialKernel:
    def __init__(self, tables: RSSATables, stop: jax.Array, origin: jax.Array) -> None:
        self.tables = tables
        self.at = tables.at
        self.stop = stop
        self.origin = origin

    def _changed(self, state: TrialState) -> jax.Array:
        tables, at = self.tables, self.at
        memory = tables.integrals.fired(at, state.memory, state.row, state.times)
        targets = get(tables.changes.targets, state.row)
        steps = get(tables.changes.steps, state.row)
        for target, step in zip(targets, steps, strict=True):
            # If nothing fires, the constant 1 stands in, since no integral of a pair reads it as Q.
            changed = jnp.where(state.times > 0, target, tables.quantities.one)
            memory = tables.integrals.closed(at, memory, changed, state.time - self.origin)
            memory = increased(memory, at.value + target, step * state.times)
        return memory

    def _outside(self, memory: jax.Array, row: jax.Array) -> jax.Array:
        """A quantity of the row that has left its interval, or `RUNNING`."""
        at, status = self.at, jnp.int32(RUNNING)
        for target in get(self.tables.changes.targets, row):
            value, low, high = (get(memory, part + target) for part in (at.value, at.low, at.high))
            status = jnp.where((value < low) | (value > high), target, status)
        return status

    def _candidate(self, memory: jax.Array, mark: jax.Array, root: jax.Array) -> _Candidate:
        """Descend the tree to the leaf on which `mark`, uniform between 0 and the total bound,
        falls.
        """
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
        factors = self._factors(memory, leaf)
        return functools.reduce(jnp.multiply, factors, get(memory, self.at.constant + leaf))

    def _one_trial(self, state: TrialState, tile: _TrialVariates) -> TrialState:
        """Apply the changes that were chosen last. Then, if all counts are within their intervals,
        try a reaction.
        """
        changes = self.tables.changes
        memory = self._changed(state)
        status = self._outside(memory, state.row)
        following = get(changes.following, state.row)
        is_ready = (status == RUNNING) & (following == changes.empty)

        # A zero that XLA cannot see: a read at a fixed place would make it copy the memory.
        root = jnp.minimum(state.row, 0).astype(U32)
        total = get(memory, self.at.bound + self.tables.tree.total + root)
        arrival = state.time + get(tile.waits, state.trial) / total
        candidate = self._candidate(memory, get(tile.picks, state.trial) * total, root)
        rate = self._rate(memory, candidate.leaf)

        tries = is_ready & (arrival <= self.stop)
        fires = tries & (candidate.mark < rate) & (rate < bounds.INVALID_BOUND)
        is_tight = (LOOSE_RATE_RATIO * rate >= candidate.bound) & (rate < bounds.INVALID_BOUND)
        is_fair = fires | is_tight
        goes_on = (status == RUNNING) & ~is_ready
        if_ready = jnp.where(tries, jnp.where(is_fair, RUNNING, LOOSE_BOUND), ARRIVED)
        # A rejected leaf must not stay as the row, or its continuation rows would be applied.
        is_kept = fires | (tries & ~is_fair)
        row_if_ready = jnp.where(is_kept, candidate.leaf.astype(jnp.int32), changes.empty)
        return TrialState(
            memory=memory,
            time=jnp.where(tries, arrival, state.time),
            trial=state.trial + tries,
            jumps=state.jumps + fires,
            row=jnp.where(is_ready, row_if_ready, jnp.where(goes_on, following, state.row)),
            times=jnp.where(fires | goes_on, 1.0, 0.0),
            status=jnp.where(is_ready, if_ready, status).astype(jnp.int32),
        )

    def _loose_quantity(self, state: TrialState) -> jax.Array:
        """After `LOOSE_BOUND`, the quantity whose interval is to shrink; or `BAD_RATE` if the
        propensity is invalid.
        """
        tables, memory, leaf = self.tables, state.memory, state.row
        loose = jnp.int32(tables.quantities.one)
        values = self._factors(memory, leaf)
        of_leaf = get(tables.factors, leaf), get(tables.offsets, leaf), values
        for factor, offset, value in zip(*of_leaf, strict=True):
            high = get(memory, self.at.high + factor) - offset
            loose = jnp.where((value >= 0) & (LOOSE_FACTOR_RATIO * value < high), factor, loose)
        inputs = tables.rate_laws.inputs
        first, end = get(inputs.starts, loose), get(inputs.starts, loose + 1)
        in_turn = get(inputs.items, first + state.trial % (end - first))
        rate = self._rate(memory, leaf)
        is_off = functools.reduce(jnp.logical_or, (value == 0 for value in values))
        is_valid = is_off | ((rate >= 0) & (rate < bounds.INVALID_BOUND))
        return jnp.where(is_valid, in_turn.astype(jnp.int32), BAD_RATE)

    def _until_interval_update(self, state: TrialState, tile: _TrialVariates) -> TrialState:
        """Run trials until one needs a new interval, and then update that interval."""
        one_trial = functools.partial(self._one_trial, tile=tile)
        state = lax.while_loop(_has_next_trial, one_trial, state)
        is_loose = state.status == LOOSE_BOUND
        # As a select, XLA would repeat its reads after the writes below, and so copy the memory.
        status = lax.cond(is_loose, self._loose_quantity, lambda state: state.status, state)
        quantity = jnp.where(status >= 0, status, self.tables.quantities.one)
        value = once(get(state.memory, self.at.value + quantity))
        is_tight = is_loose | (status < 0) | get(self.tables.is_exact, quantity)
        ends = bounds.fluctuation_interval(value, is_tight)
        elapsed = state.time - self.origin
        memory = bounds.with_new_interval(self.tables, state.memory, quantity, ends, elapsed)
        status = jnp.where(value < 0, BAD_COUNT, jnp.minimum(status, RUNNING))
        row = jnp.where(is_loose, self.tables.changes.empty, state.row)
        return state._replace(memory=memory, row=row, status=status.astype(jnp.int32))

    def run(
        self, state: TrialState, key: jax.Array, tile: jax.Array
    ) -> tuple[TrialState, jax.Array]:
        def words_of(tile: jax.Array) -> jax.Array:
            """The random words of a tile, as (wait or pick, trial)."""
            first = Halves.of(tile * U64(2 * TILE_TRIALS))
            ahead = np.arange(2 * TILE_TRIALS, dtype=U32).reshape(-1, 2).T
            counter = first._replace(low=first.low + ahead)
            return streams.packed(streams.threefry_halves(Halves.of(key), counter))

        def one_tile(tiling: _TileLoopState) -> _TileLoopState:
            waits, picks = streams.unpacked(tiling.words)
            numbers = _TrialVariates(streams.exponential(waits, "cpu"), streams.uniform(picks))
            some_trials = functools.partial(self._until_interval_update, tile=numbers)
            state = lax.while_loop(_has_next_trial, some_trials, tiling.state)
            tile = tiling.tile + (state.trial == TILE_TRIALS)
            state = state._replace(trial=state.trial % TILE_TRIALS)
            return _TileLoopState(state, tile, words_of(tile))

        def go_on(tiling: _TileLoopState) -> jax.Array:
            return (tiling.state.status == RUNNING) & (tiling.tile < tile + MAX_TILES_PER_CALL)

        end = lax.while_loop(go_on, one_tile, _TileLoopState(state, tile, words_of(tile)))
        return end.state, end.tile


def try_until(
    tables: RSSATables, state: TrialState, key: jax.Array, tile: jax.Array, stop: jax.Array
) -> tuple[TrialState, jax.Array]:
    """Run trials up to the time `stop`, from a tile of the stream `key`. Also returns the tile in
    which they ended.
    """
    origin = state.memory[tables.at.origin] if tables.sizes.origin else jnp.float64(0)
    return _TrialKernel(tables, stop, origin).run(state, key, tile)
