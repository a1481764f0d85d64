"""The simulation loop: it drives any `Process` over a block of paths, and can be paused and
resumed.

Lanes take a burst of steps. Then those that wait at an output time are written out, events run, and
lanes that are done take new paths, called *tasks*. None of that touches a path's random numbers, so
a path does not depend on the grid, the block or the length of the bursts.
"""

import functools
import math
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxctmc.ssa.base import BLOCKED, DUE, INVALID, RUNAWAY, STALLED, WAITING
from jaxctmc.ssa.bursts import GPU_BURST, fixed_burst, repeat
from jaxctmc.ssa.events import item_widths
from jaxctmc.ssa.layouts import PyTree
from jaxctmc.ssa.process import Given, Path, Process, SingleLaneProcess
from jaxctmc.ssa.queues import loaded
from jaxctmc.ssa.scope import select
from jaxctmc.ssa.streams import U64, path_key

Array: TypeAlias = Any  # NumPy's on the host, and JAX's once traced.

SHORTEST_BURST, LONGEST_BURST = 2, 256  # A jump takes two steps, and longer bursts gain nothing.
PAUSE_COST = 6.0  # The work between two bursts, in steps.
STALL_JUMPS = 20_000  # A clock has stalled when this many jumps in a row...
STALL_RESOLUTION = 2.0**-46  # ...advance it by under 64 units in the last place each.
EMPTY = -1  # The task of a lane that has none.
NO_STOP = -1.0  # A stop before any time, which holds a lane still.

# Lanes that were measured to be fastest.
NARROW_LANES = 16  # For a handful of paths, and for the last few of a block.
CPU_LANES, CPU_TABLED_LANES = 128, 64
# These are estimates. With more lanes, XLA splits the steps of a score into more launches.
GPU_WIDTHS, GPU_TABLED_WIDTHS = (2**16, 2**14, 2**11), (2**14, 2**11)
THREADS_PER_GPU_CORE = 2048  # The most that a GPU's core holds at once.


def queue_template(process: Process, slots: int) -> PyTree:
    """A value for `Block.queue_slots`: an array whose length is the delay queues' capacity."""
    return np.zeros(slots, np.int8) if process.system.delayed else ()


def widths(process: Process) -> tuple[int, ...]:
    """The numbers of lanes that the process's kernels may have, from the most to the fewest."""
    if process.plan.is_single_lane:
        return (1,)
    if process.platform != "cpu":
        return GPU_TABLED_WIDTHS if process.is_large else GPU_WIDTHS
    return (CPU_TABLED_LANES, NARROW_LANES) if process.is_large else (CPU_LANES, NARROW_LANES, 1)


def lanes_for(process: Process, tasks: float, cores: float = math.inf) -> int:
    """The fewest lanes that run all tasks in two waves, among the widths that a GPU's cores can
    hold.
    """
    *wider, fewest = widths(process)
    possible = [*(lanes for lanes in wider if lanes <= cores * THREADS_PER_GPU_CORE), fewest]
    return min((lanes for lanes in possible if tasks <= 2 * lanes), default=possible[0])


class Block(NamedTuple):
    """The inputs of a block of paths.

    Task i uses the random stream `first + i // share`, and the parameter point `i // run % points`.
    """

    seed: Array
    first: Array
    tasks: Array
    share: Array
    run: Array
    points: Array
    starts: Array  # (variable, point)
    coefficients: Array  # (coefficient, point); with one column, all lanes share it.
    tables: PyTree
    begin: Array  # The time at which paths start.
    grid: Array  # It may be padded, so that its length is no part of the compiled shape.
    times: Array  # How many of the grid count.
    max_jumps: Array
    queue_slots: PyTree = ()  # If anything is delayed, an array as long as a queue.
    # If true, a runaway path is abandoned, and its remaining rows stay as they are. Each row then
    # ends with the path's count of jumps.
    drops_runaways: bool = ()  # type: ignore[assignment]  # By default it is no leaf of the tree.
    # If paths start with delayed items pending: for each queue, its items (part, slot, point).
    under_way: tuple[Array, ...] = ()

    @property
    def has_own_coefficients(self) -> bool:
        return self.coefficients.shape[1] > 1


class Carry(NamedTuple):
    """The loop's state, which the host keeps between calls of `resume`."""

    path: Path
    given: Given
    task: Array  # Of each lane.
    output: Array  # The index of each lane's next output time.
    stuck: Array  # Each lane's jumps in a row that barely moved the clock.
    started: Array  # Tasks, in all.
    jumps: Array
    pauses: Array
    rows: Array  # (task * times + output, column)


class _Lanes(NamedTuple):
    """What a refill changes."""

    path: Path
    given: Given
    task: jax.Array
    started: jax.Array


class _BurstState(NamedTuple):
    path: Path
    steps: jax.Array


class _BurstInputs(NamedTuple):
    given: Given
    length: jax.Array


class _ResumeState(NamedTuple):
    """The state of one call of `resume`."""

    carry: Carry
    steps: jax.Array
    needs_host: jax.Array


def _quotient(a: jax.Array, b: jax.Array) -> jax.Array:
    """Integer division through floats, which XLA vectorises."""
    return jnp.floor((a + 0.5) / b).astype(jnp.int32)


def _fresh(process: Process, block: Block, task: jax.Array) -> tuple[Path, Given]:
    """Each lane at the start of its task."""
    task = jnp.maximum(task, 0)
    key = path_key(block.seed, block.first + _quotient(task, block.share).astype(U64))
    turn = _quotient(task, block.run)
    point = turn - _quotient(turn, block.points) * block.points

    def of_lanes(table: jax.Array) -> jax.Array:
        if table.shape[1] == 1:
            return jnp.broadcast_to(table, (len(table), len(task)))
        return table[:, point]

    layout = process.layout
    is_own = block.has_own_coefficients
    coefficients = of_lanes(block.coefficients) if is_own else block.coefficients[:, 0]
    t = jnp.full(task.shape, block.begin)
    path = process.init(layout.pack(of_lanes(block.starts)), t, key)
    return path, Given(key, stop=t, coefficients=layout.pack_coefficients(coefficients), tables=())


def begin(process: Process, block: Block, lanes: int, rows: jax.Array) -> Carry:
    """A carry with every lane empty."""
    task = jnp.full(lanes, EMPTY, jnp.int32)
    shapes = jax.eval_shape(lambda: _fresh(process, block, task))
    path, given = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
    shape, widths = (len(block.queue_slots), lanes), item_widths(process.system)
    stores = tuple(tuple(jnp.zeros(shape) for _ in range(width)) for width in widths)
    return Carry(
        path=path._replace(stores=stores),
        given=given,
        task=task,
        output=jnp.zeros_like(task),
        stuck=jnp.zeros(lanes),
        started=jnp.int32(0),
        jumps=jnp.float64(0),
        pauses=jnp.float64(1),
        rows=rows,
    )


def failed(carry: Carry) -> jax.Array:
    return (carry.task >= 0) & (carry.path.chosen <= INVALID)


def _with_under_way(block: Block, path: Path, task: jax.Array, is_new: jax.Array) -> Path:
    """Load the delayed items of the lanes that took a new task. Each task is its own point."""

    def load(path: Path) -> Path:
        items = (table[..., jnp.maximum(task, 0)] for table in block.under_way)
        queues = zip(path.pending, path.stores, items, strict=True)
        pending, stores = zip(*(loaded(*queue, is_new) for queue in queues), strict=True)
        return path._replace(pending=pending, stores=stores)

    return lax.cond(is_new.any(), load, lambda same: same, path)


def _refilled(process: Process, block: Block, carry: Carry) -> _Lanes:
    """Hand the next tasks to the empty lanes, in order."""

    def refill(lanes: _Lanes) -> _Lanes:
        is_empty = lanes.task < 0
        offered = lanes.started + jnp.cumsum(is_empty, dtype=jnp.int32) - 1
        takes = is_empty & (offered < block.tasks)
        task = jnp.where(takes, offered, lanes.task)
        path, given = _fresh(process, block, task)
        return _Lanes(
            path=select(takes, path, lanes.path),
            # An empty lane may get any coefficients, and a busy one gets its own again.
            given=given._replace(key=jnp.where(takes, given.key, lanes.given.key)),
            task=task,
            started=lanes.started + takes.sum(dtype=jnp.int32),
        )

    lanes = _Lanes(carry.path._replace(stores=()), carry.given, carry.task, carry.started)
    if process.platform != "cpu":
        lanes = refill(lanes)  # A branch would make the host wait.
    else:
        is_wanted = (carry.task < 0).any() & (carry.started < block.tasks)
        lanes = lax.cond(is_wanted, refill, lambda same: same, lanes)
    path = lanes.path._replace(stores=carry.path.stores)
    if block.under_way:
        path = _with_under_way(block, path, lanes.task, lanes.task != carry.task)
    return lanes._replace(path=path)


def _settled(process: Process, path: Path, given: Given, active: jax.Array) -> Path:
    if not process.has_events:
        return path
    due = active & (path.chosen == DUE)
    return lax.cond(due.any(), lambda p: process.settle(p, given, due), lambda same: same, path)


def _burst_length(process: Process, carry: Carry) -> jax.Array:
    """The number of steps that balances a burst's fixed cost against the half burst that a lane
    idles at each pause.
    """
    if process.platform != "cpu":
        return jnp.int32(GPU_BURST)
    best = jnp.sqrt(2 * PAUSE_COST * carry.jumps / carry.pauses)
    return jnp.clip(best, SHORTEST_BURST, LONGEST_BURST).astype(jnp.int32)


def _stepped(process: Process, block: Block, path: Path, burst: _BurstInputs) -> tuple[Path, Given]:
    step = functools.partial(process.step_lanes, own_coefficients=block.has_own_coefficients)
    if process.platform != "cpu":
        return fixed_burst(process, lambda path: step(path, burst.given), path), burst.given

    def one_step(state: _BurstState, burst: _BurstInputs) -> _BurstState:
        return _BurstState(step(state.path, burst.given), state.steps + 1)

    def go_on(state: _BurstState, burst: _BurstInputs) -> jax.Array:
        return state.steps < burst.length

    end, burst = repeat(process, one_step, go_on, _BurstState(path, jnp.int32(0)), burst)
    return end.path, burst.given


def _stuck_jumps(stuck: jax.Array, before: Path, after: Path, fired: jax.Array) -> jax.Array:
    barely_moved = after.t - before.t < fired * after.t * STALL_RESOLUTION
    return jnp.where(barely_moved, stuck + fired, jnp.where(fired > 0, 0.0, stuck))


class BurstStart(NamedTuple):
    """The lanes before a burst."""

    lanes: _Lanes  # After refilling.
    path: Path  # After refilling, and with the events that were due run.
    given: Given


def shared_coefficients(process: Process, block: Block) -> PyTree:
    pack = process.layout.pack_coefficients
    return () if block.has_own_coefficients else pack(block.coefficients[:, 0])


def before_burst(process: Process, block: Block, shared: PyTree, carry: Carry) -> BurstStart:
    lanes = _refilled(process, block, carry)
    active = lanes.task >= 0
    given = Given(
        key=lanes.given.key,
        stop=jnp.where(active, block.grid[carry.output], NO_STOP),
        coefficients=lanes.given.coefficients if block.has_own_coefficients else shared,
        tables=block.tables,
    )
    return BurstStart(lanes, _settled(process, lanes.path, given, active), given)


def after_burst(
    process: Process, block: Block, carry: Carry, ready: BurstStart, path: Path
) -> Carry:
    """Write out the lanes that wait, and free those that are done."""
    lanes, before, given = ready
    active = lanes.task >= 0
    had_failed = active & (before.chosen <= INVALID)
    arrived = active & (path.chosen == WAITING) & ~had_failed
    nowhere = len(carry.rows)
    row = jnp.where(arrived, lanes.task * block.times + carry.output, nowhere)
    read = process.lanes(process.read, block.has_own_coefficients)
    columns = read(path._replace(stores=()), given)
    if process.plan.slots:
        columns = jnp.vstack([columns, process.queued(path)])
    if block.drops_runaways:
        columns = jnp.vstack([columns, path.jumps])
    rows = carry.rows.at[row].set(columns.T, mode="drop")

    fired = (path.jumps - before.jumps).astype(jnp.int32)
    stuck = _stuck_jumps(carry.stuck, before, path, fired)
    chosen = jnp.where(path.jumps > block.max_jumps, RUNAWAY, path.chosen)
    chosen = jnp.where(stuck > STALL_JUMPS, STALLED, chosen)
    chosen = jnp.where(had_failed, before.chosen, chosen)
    done = arrived & (carry.output == block.times - 1) & (chosen == WAITING)
    if block.drops_runaways:
        done |= active & ((chosen == RUNAWAY) | (chosen == STALLED))
    return Carry(
        path=path._replace(chosen=chosen),
        given=given._replace(tables=()),
        task=jnp.where(done, EMPTY, lanes.task),
        output=jnp.where(done, 0, carry.output + arrived),
        stuck=jnp.where(done, 0.0, stuck),
        started=lanes.started,
        jumps=carry.jumps + fired.sum(),
        pauses=carry.pauses + (active & (chosen <= WAITING)).sum(),
        rows=rows,
    )


def _one_burst(process: Process, block: Block, shared: PyTree, state: _ResumeState) -> _ResumeState:
    ready = before_burst(process, block, shared, state.carry)
    if isinstance(process, SingleLaneProcess):
        path, length = process.burst(ready.path, ready.given)
    else:
        length = _burst_length(process, state.carry)
        path, given = _stepped(process, block, ready.path, _BurstInputs(ready.given, length))
        ready = ready._replace(given=given)
    carry = after_burst(process, block, state.carry, ready, path)
    needs_host = failed(carry).any()
    if process.symbols.column:
        blocked = ((ready.lanes.task >= 0) & (carry.path.chosen == BLOCKED)).sum()
        needs_host |= 2 * blocked > (carry.task >= 0).sum()
    return _ResumeState(carry, state.steps + length + int(PAUSE_COST), needs_host)


def resume(
    process: Process, carry: Carry, block: Block, budget: Array, stragglers: Array = 0
) -> Carry:
    """Continue the block for about `budget` steps.

    It returns sooner if only `stragglers` paths are left, a path fails, or most lanes need the
    host.
    """
    shared = shared_coefficients(process, block)

    def go_on(state: _ResumeState) -> jax.Array:
        carry = state.carry
        is_busy = ((carry.task >= 0).sum() > stragglers) | (carry.started < block.tasks)
        return is_busy & (state.steps < budget) & ~state.needs_host

    start = _ResumeState(carry, steps=jnp.int64(0), needs_host=jnp.bool_(False))
    end = lax.while_loop(go_on, lambda state: _one_burst(process, block, shared, state), start)
    return end.carry
