"""The interpreter's loop, as one native call.

Every lane jumps at every step. A lane whose jump passes an output time is written out at once, so
no lane waits. Sets of lanes are bit masks, so that scalar code can visit the few lanes that need
it. The random words of several steps are drawn together, as a *tile*.
"""

import functools
import operator
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxctmc.ssa import streams
from jaxctmc.ssa.bursts import as_one_native_call
from jaxctmc.ssa.interpreter import (
    JOB_OFFSETS,
    NO_LANE,
    NO_TASK,
    RECORD_SIZE,
    JobHeader,
    KernelReport,
    PathRecord,
    parts_of,
)
from jaxctmc.ssa.interpreter.machine import CumulativeRates, Machine
from jaxctmc.ssa.interpreter.program import (
    CHUNKS,
    MAX_VARIABLES,
    RATES_PER_CHUNK,
    REGISTERS,
    ProgramTables,
)
from jaxctmc.ssa.loop import Array
from jaxctmc.ssa.native import count, get, put
from jaxctmc.ssa.streams import U32, U64, Halves

Mask: TypeAlias = tuple[jax.Array, ...]  # Words, in which the highest bit is the first lane.
MASK_BITS = 64
LONGEST_SUM = 32  # XLA cuts a longer one into windows, which it does not vectorise.

TILE_JUMPS = 128  # Jumps that are drawn at once, so that narrow kernels draw with full vectors too.
# Rows of `_InterpreterLanes.streams`: each a high half, with the low one below it.
KEY, COUNTER = 0, 2


def mask_of(flags: Array) -> Mask:
    bits = U64(1) << (MASK_BITS - 1 - np.arange(len(flags)) % MASK_BITS).astype(U64)
    parts = jnp.where(flags, bits, U64(0)).reshape(-1, min(LONGEST_SUM, len(flags))).sum(1)
    each = MASK_BITS // LONGEST_SUM
    words = (parts[at : at + each] for at in range(0, len(parts), each))
    return tuple(functools.reduce(operator.or_, word) for word in words)


def any_set(mask: Mask) -> jax.Array:
    return functools.reduce(operator.or_, mask) != 0


def first_lane(mask: Mask) -> jax.Array:
    lane = lax.clz(mask[-1])
    for word in reversed(mask[:-1]):
        lane = jnp.where(word != 0, lax.clz(word), lane + U64(MASK_BITS))
    return lane.astype(U32)


def flipped(mask: Mask, lane: jax.Array, where: Array) -> Mask:
    """With the lane's bit changed, if `where` holds."""
    bit = jnp.where(where, U64(1 << MASK_BITS - 1), U64(0))
    # A shift past either end of the word gives 0.
    return tuple(word ^ bit >> lane.astype(U64) - U64(MASK_BITS * i) for i, word in enumerate(mask))


class _InterpreterLanes(NamedTuple):
    registers: jax.Array
    task: jax.Array
    output: jax.Array
    stop: jax.Array  # The next output time. It is infinite once the path has ended.
    time: jax.Array
    chosen: jax.Array
    streams: jax.Array  # The counter is that of step 0, so it needs no update.


class _Written(NamedTuple):
    rows: jax.Array
    ended: Mask  # The lanes that want a new path.
    jumps: jax.Array
    failed: jax.Array


class _Tile(NamedTuple):
    waits: jax.Array  # (step, lane): standard exponentials.
    picks: jax.Array
    end: jax.Array  # The step after its last.


class _InnerState(NamedTuple):
    """The state of the innermost loop. It is small, since XLA stores a pointer to each part at
    every iteration.
    """

    step: jax.Array
    registers: jax.Array
    time: jax.Array
    chosen: jax.Array
    last: jax.Array  # What `chosen` was a step ago.
    sums: CumulativeRates
    due: Mask  # The lanes whose jump passes an output time, or whose rates are invalid.


class _TileState(NamedTuple):
    step: jax.Array
    lanes: _InterpreterLanes
    written: _Written
    last: jax.Array
    sums: CumulativeRates


class _Writing(NamedTuple):
    due: Mask
    output: jax.Array
    stop: jax.Array
    written: _Written


class _Filling(NamedTuple):
    empty: Mask
    lanes: _InterpreterLanes
    taken: jax.Array
    busy: jax.Array


class _Running(NamedTuple):
    stepping: _TileState
    words: jax.Array  # Carried from the tile before, so that they have a loop of their own.
    taken: jax.Array
    busy: jax.Array
    idle_steps: jax.Array


def _halves(streams: jax.Array, row: int, *lane: jax.Array) -> Halves:
    return Halves(get(streams, row, *lane), get(streams, row + 1, *lane))


def _jumps(streams: jax.Array, step: jax.Array, *lane: jax.Array) -> jax.Array:
    """The number of jumps that each lane has made before this step."""
    return _halves(streams, COUNTER, *lane).plus(step + step).joined() >> U64(1)


class _InterpreterKernel:
    def __init__(self, lanes: int, tables: ProgramTables, numbers: jax.Array) -> None:
        self.width = lanes
        self.steps = TILE_JUMPS // lanes  # Of a tile.
        self.tables = tables
        self.numbers = numbers  # Its long parts are read in place: a slice would be a copy.
        job = parts_of(numbers)
        self.header = JobHeader(*job.header.astype(jnp.int64))
        self.machine = Machine(tables, job.coefficients.reshape(CHUNKS, RATES_PER_CHUNK))

    def _output_time(self, output: jax.Array) -> jax.Array:
        return get(self.numbers, JOB_OFFSETS.grid + output.astype(U32))

    def _words(self, lanes: _InterpreterLanes, step: jax.Array) -> jax.Array:
        """The random words of the next tile, as (wait or pick, step, lane)."""
        ahead = np.arange(2 * self.steps, dtype=U32).reshape(-1, 2).T[..., None]
        counter = _halves(lanes.streams, COUNTER).plus(step + step + ahead)
        return streams.packed(streams.threefry_halves(_halves(lanes.streams, KEY), counter))

    def _written_out(self, state: _TileState, due: Mask) -> _TileState:
        """Write the rows that come before the jumps that the last step chose."""
        lanes = state.lanes
        columns, times = self.tables.sizes.columns, self.header.times.astype(U32)

        def write_one(writing: _Writing) -> _Writing:
            lane, written = first_lane(writing.due), writing.written
            # All else reads the array as it is after the write, or XLA would copy it.
            outputs = put(writing.output, get(writing.output, lane) + 1, lane)
            following = get(outputs, lane)
            at = (get(lanes.task, lane).astype(U32) * times + following - 1) * columns

            def write_column(i: jax.Array, rows: jax.Array) -> jax.Array:
                return put(rows, get(lanes.registers, get(self.tables.columns, i), lane), at + i)

            stop = self._output_time(following)
            jumps = _jumps(lanes.streams, state.step - 1, lane).astype(jnp.int64)
            fails = ~(get(state.sums.total, lane) < jnp.inf) | (jumps > self.header.max_jumps)
            ends = stop == jnp.inf
            is_served = fails | ~(get(lanes.time, lane) > stop)
            written = _Written(
                rows=count(0, columns, write_column, written.rows),
                ended=flipped(written.ended, lane, ends & ~fails),
                jumps=written.jumps + jnp.where(ends, jumps, 0),
                failed=jnp.where(fails & (written.failed == NO_LANE), lane, written.failed),
            )
            due = flipped(writing.due, lane, is_served)
            return _Writing(due, outputs, put(writing.stop, stop, lane), written)

        start = _Writing(due, lanes.output, lanes.stop, state.written)
        end = lax.while_loop(lambda writing: any_set(writing.due), write_one, start)
        lanes = lanes._replace(output=end.output, stop=end.stop)
        return state._replace(lanes=lanes, written=end.written)

    def _stepped(
        self, walk: _InnerState, stop: jax.Array, wait: jax.Array, pick: jax.Array
    ) -> _InnerState:
        registers = self.machine.fired(walk.registers, walk.chosen)
        sums = self.machine.summed(registers, walk.sums.before)
        is_valid = sums.total < jnp.inf
        # abs() keeps a total of -0.0 from sending the path back in time.
        time = walk.time + jnp.where(is_valid, wait / jnp.abs(sums.total), 0.0)
        return _InnerState(
            step=walk.step + 1,
            registers=registers,
            time=time,
            chosen=self.machine.chosen(registers, sums, pick),
            last=walk.chosen,
            sums=sums,
            due=mask_of((time > stop) | (~is_valid & (stop < jnp.inf))),
        )

    def _to_next_output(self, state: _TileState, tile: _Tile) -> _TileState:
        """Step until a lane passes an output time or the tile ends, and write such lanes out."""
        lanes = state.lanes

        def one_step(walk: _InnerState) -> _InnerState:
            i = walk.step % self.steps
            return self._stepped(walk, lanes.stop, get(tile.waits, i), get(tile.picks, i))

        def go_on(walk: _InnerState) -> jax.Array:
            return (walk.step < tile.end) & ~any_set(walk.due)

        none = mask_of(np.zeros(self.width, bool))
        walk = _InnerState(
            state.step, lanes.registers, lanes.time, lanes.chosen, state.last, state.sums, none
        )
        walk = one_step(walk) if self.steps == 1 else lax.while_loop(go_on, one_step, walk)
        lanes = lanes._replace(registers=walk.registers, time=walk.time, chosen=walk.chosen)
        state = _TileState(walk.step, lanes, state.written, walk.last, walk.sums)
        return self._written_out(state, walk.due)

    def _refilled(self, state: _TileState, taken: jax.Array, busy: jax.Array) -> _Running:
        """Give each lane whose path has ended a paused path, or else a new one."""
        header = self.header
        seed = Halves(header.seed_high.astype(U32), header.seed_low.astype(U32))

        def fill_one(filling: _Filling) -> _Filling:
            lane, lanes = first_lane(filling.empty), filling.lanes
            is_paused = filling.taken < header.paused
            record = JOB_OFFSETS.records + RECORD_SIZE * jnp.where(is_paused, filling.taken + 1, 0)
            fields = len(PathRecord._fields)
            place = PathRecord(*(get(self.numbers, record + i) for i in range(fields)))
            new_task = header.started + filling.taken - header.paused
            task = jnp.where(is_paused, place.task.astype(jnp.int64), new_task)
            exists = task < header.tasks

            def load_variable(i: jax.Array, registers: jax.Array) -> jax.Array:
                return put(registers, get(self.numbers, record + fields + i), i, lane)

            stream = Halves.of((header.first + task).astype(U64))
            key = streams.threefry_halves(seed, stream, streams.FULL_ROUNDS)
            counter = Halves.of(2 * (place.jumps.astype(jnp.int64) - state.step).astype(U64))
            table = lanes.streams
            for row, half in enumerate([*key, *counter]):
                table = put(table, half, row, lane)
            stop = jnp.where(exists, self._output_time(place.output), jnp.inf)
            lanes = _InterpreterLanes(
                registers=count(0, self.tables.sizes.variables, load_variable, lanes.registers),
                task=put(lanes.task, jnp.where(exists, task, NO_TASK), lane),
                output=put(lanes.output, place.output, lane),
                stop=put(lanes.stop, stop, lane),
                time=put(lanes.time, place.time, lane),
                chosen=put(lanes.chosen, place.chosen, lane),
                streams=table,
            )
            empty = flipped(filling.empty, lane, True)
            return _Filling(empty, lanes, filling.taken + exists, filling.busy - ~exists)

        start = _Filling(state.written.ended, state.lanes, taken, busy)
        end = lax.while_loop(lambda filling: any_set(filling.empty), fill_one, start)
        state = state._replace(lanes=end.lanes, written=state.written._replace(ended=end.empty))
        words = self._words(end.lanes, state.step)
        return _Running(state, words, end.taken, end.busy, jnp.uint32(0))

    def _one_tile(self, running: _Running) -> _Running:
        words = streams.unpacked(running.words)
        state = running.stepping
        waits, picks = streams.exponential(words[0], "cpu"), streams.uniform(words[1])
        tile = _Tile(waits, picks, end=state.step + self.steps)

        def go_on(state: _TileState) -> jax.Array:
            return (state.step < tile.end) & (state.written.failed == NO_LANE)

        if self.steps == 1:
            state = self._to_next_output(state, tile)
        else:
            state = lax.while_loop(go_on, lambda state: self._to_next_output(state, tile), state)
        after = self._refilled(state, running.taken, running.busy)
        idle = jnp.where(after.busy <= self.header.stragglers, U32(self.steps), U32(0))
        return after._replace(idle_steps=running.idle_steps + idle)

    def _begun(self, rows: jax.Array) -> _Running:
        """The initial state, with every lane at the end of a path. The first tile does nothing but
        fill them.
        """

        def load_constant(i: jax.Array, registers: jax.Array) -> jax.Array:
            return put(registers, get(self.numbers, JOB_OFFSETS.inputs + i), i)

        width = self.width
        registers = count(0, self.tables.sizes.inputs, load_constant, jnp.zeros((REGISTERS, width)))
        lanes = _InterpreterLanes(
            registers=registers,
            task=jnp.zeros(width, jnp.int32),
            output=jnp.zeros(width, U32),
            stop=jnp.full(width, np.inf, jnp.float64),
            time=jnp.zeros(width),
            chosen=jnp.zeros(width, U64),
            streams=jnp.zeros((4, width), U32),
        )
        written = _Written(rows, mask_of(np.ones(width, bool)), jnp.int64(0), jnp.int64(NO_LANE))
        sums = CumulativeRates(jnp.zeros((CHUNKS, width)), jnp.zeros(width))
        state = _TileState(jnp.uint32(0), lanes, written, lanes.chosen, sums)
        words = jnp.zeros((2, self.steps, width), jnp.complex64)
        return _Running(state, words, jnp.int64(0), jnp.int64(width), jnp.uint32(0))

    def run(self, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        header = self.header

        def go_on(running: _Running) -> jax.Array:
            state = running.stepping
            has_time = (state.step < header.budget) & (running.idle_steps <= header.patience)
            return has_time & (running.busy > 0) & (state.written.failed == NO_LANE)

        end = lax.while_loop(go_on, self._one_tile, self._begun(rows))
        state, lanes, written = end.stepping, end.stepping.lanes, end.stepping.written
        report = KernelReport(
            taken=end.taken,
            jumps=written.jumps,
            idle_steps=end.idle_steps,
            failed=written.failed,
            last=get(state.last, written.failed),
        )
        jumps = _jumps(lanes.streams, state.step)
        place = PathRecord(lanes.task, lanes.output, lanes.time, jumps, lanes.chosen)
        parts = (*report, *place, lanes.registers[:MAX_VARIABLES])
        return jnp.concatenate([jnp.ravel(p).astype(jnp.float64) for p in parts]), written.rows


def interpret(
    lanes: int, tables: ProgramTables, job: jax.Array, rows: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Work on a job for its budget, writing to `rows` (task, output, column), which are flat.

    Gives a `KernelReport` followed by the lanes' records as (field, lane), and the rows.
    """

    @jax.jit
    def whole_loop(
        tables: ProgramTables, job: jax.Array, rows: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        return _InterpreterKernel(lanes, tables, job).run(rows)

    return as_one_native_call(whole_loop(tables, job, rows))
