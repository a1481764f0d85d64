"""The one loop: it drives any process over a block of paths, and can be paused and resumed.

Lanes take a burst of steps. Then those that wait at an output time are written out, events
run, and lanes that are done take new paths. None of that touches a path's random numbers, so
a path does not depend on the grid, the block or the length of the bursts.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .process import BLOCKED, DUE, INVALID, RUNAWAY, STALLED, WAITING, Given, Path, Process
from .streams import U64, path_key

LONGEST_BURST = 256
PAUSE_COST = 6.0  # The work between two bursts, in steps.
STALL_JUMPS = 20_000  # A clock has stalled when this many jumps in a row...
STALL_RESOLUTION = 2.0**-46  # ...advance it by under 64 units in the last place each.


class Block(NamedTuple):
    """Task i follows stream `first + i // share` from the point `i // run % points` of the two tables."""

    seed: Any
    first: Any
    tasks: Any
    share: Any
    run: Any
    points: Any
    starts: Any  # (variable, point)
    coefficients: Any  # (coefficient, point); with one column, all lanes share it.
    tables: Any
    begin: Any  # The time at which paths start.
    grid: Any  # Padded, so that its length is no part of the compiled shape.
    times: Any
    max_jumps: Any


class Carry(NamedTuple):
    path: Path
    given: Given
    task: jax.Array  # -1 in an empty lane.
    output: jax.Array  # The index of each lane's next output time.
    stuck: jax.Array  # Jumps in a row that barely moved the clock.
    started: jax.Array  # Tasks.
    jumps: jax.Array
    pauses: jax.Array
    rows: jax.Array  # (task * times + output, column)


def _quotient(a: jax.Array, b: jax.Array) -> jax.Array:
    """Integer division through floats, which XLA vectorises."""
    return jnp.floor((a + 0.5) / b).astype(jnp.int32)


def _fresh(process: Process, block: Block, task: jax.Array) -> tuple[Path, Given]:
    task = jnp.maximum(task, 0)
    key = path_key(block.seed, block.first + _quotient(task, block.share).astype(U64))
    point = _quotient(task, block.run)
    point = point - _quotient(point, block.points) * block.points

    def of_lanes(table: jax.Array) -> jax.Array:
        return jnp.broadcast_to(table, (len(table), len(task))) if table.shape[1] == 1 else table[:, point]

    own = block.coefficients.shape[1] > 1
    coefficients = process.layout.pack(of_lanes(block.coefficients) if own else block.coefficients[:, 0])
    t = jnp.full(task.shape, block.begin)
    return process.init(process.layout.pack(of_lanes(block.starts)), t, key), Given(key, t, coefficients, ())


def begin(process: Process, block: Block, lanes: int, rows: jax.Array) -> Carry:
    """A carry with every lane empty."""
    task = jnp.full(lanes, -1, jnp.int32)
    path, given = jax.tree.map(
        lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(lambda: _fresh(process, block, task))
    )
    count = jnp.float64(0)
    return Carry(path, given, task, jnp.zeros_like(task), jnp.zeros(lanes), jnp.int32(0), count, count + 1, rows)


def failed(carry: Carry) -> jax.Array:
    return (carry.task >= 0) & (carry.path.chosen <= INVALID)


def resume(process: Process, carry: Carry, block: Block, budget: Any, stragglers: Any = 0) -> Carry:
    """Go on for about `budget` steps, or until only `stragglers` paths are left, a path fails or lanes need the host."""
    own = block.coefficients.shape[1] > 1
    shared = () if own else process.layout.pack(block.coefficients[:, 0])
    step, read = process.lanes(process.step, own), process.lanes(process.read, own)

    def refill(path: Path, given: Given, task: jax.Array, started: jax.Array) -> tuple:
        offered = started + jnp.cumsum(task < 0, dtype=jnp.int32) - 1
        takes = (task < 0) & (offered < block.tasks)
        task = jnp.where(takes, offered, task)
        new_path, new = _fresh(process, block, task)
        path, key = jax.tree.map(lambda a, b: jnp.where(takes, a, b), (new_path, new.key), (path, given.key))
        # An empty lane may get any coefficients, and a busy one gets its own again.
        return path, new._replace(key=key), task, started + takes.sum(dtype=jnp.int32)

    def one_burst(state: tuple[Carry, Any, Any]) -> tuple[Carry, Any, Any]:
        carry, steps, _ = state
        wanted = (carry.task < 0).any() & (carry.started < block.tasks)
        path, held, task, started = lax.cond(
            wanted, refill, lambda *same: same, carry.path, carry.given, carry.task, carry.started
        )
        active = task >= 0
        stop = jnp.where(active, block.grid[carry.output], -1.0)
        given = Given(held.key, stop, held.coefficients if own else shared, block.tables)
        if process.has_events:
            due = active & (path.chosen == DUE)
            path = lax.cond(due.any(), lambda path: process.settle(path, given, due), lambda path: path, path)
        endless = active & (path.chosen <= INVALID)

        # A burst wastes half its length at each pause, and has a fixed cost: balance the two.
        length = jnp.clip(jnp.sqrt(2 * PAUSE_COST * carry.jumps / carry.pauses), 2, LONGEST_BURST).astype(jnp.int32)
        before = path
        (path, _), (given, _) = process.repeat(
            lambda s, g: (step(s[0], g[0]), s[1] + 1), lambda s, g: s[1] < g[1], (path, jnp.int32(0)), (given, length)
        )

        arrived = active & (path.chosen == WAITING) & ~endless
        row = jnp.where(arrived, task * block.times + carry.output, len(carry.rows))
        rows = carry.rows.at[row].set(read(path, given).T, mode="drop")
        done = arrived & (carry.output == block.times - 1)

        fired = (path.jumps - before.jumps).astype(jnp.int32)
        slow = path.t - before.t < fired * path.t * STALL_RESOLUTION
        stuck = jnp.where(slow, carry.stuck + fired, jnp.where(fired > 0, 0.0, carry.stuck))
        chosen = jnp.where(stuck > STALL_JUMPS, STALLED, jnp.where(path.jumps > block.max_jumps, RUNAWAY, path.chosen))
        chosen = jnp.where(endless, before.chosen, chosen)
        done &= chosen == WAITING
        carry = Carry(
            path._replace(chosen=chosen), given._replace(tables=()), jnp.where(done, -1, task),
            jnp.where(done, 0, carry.output + arrived), jnp.where(done, 0.0, stuck), started,
            carry.jumps + fired.sum(), carry.pauses + (active & (chosen < 0)).sum(), rows,
        )  # fmt: skip
        halted = failed(carry).any()
        if process.symbols.column:
            halted |= 2 * (active & (chosen == BLOCKED)).sum() > (carry.task >= 0).sum()
        return carry, steps + length + int(PAUSE_COST), halted

    def go_on(state: tuple[Carry, Any, Any]) -> jax.Array:
        busy = ((state[0].task >= 0).sum() > stragglers) | (state[0].started < block.tasks)
        return busy & (state[1] < budget) & ~state[2]

    return lax.while_loop(go_on, one_burst, (carry, jnp.int64(0), jnp.bool_(False)))[0]
