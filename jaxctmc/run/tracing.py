"""Record every jump of some paths, and replay the path that led to a fault.

This runs `ssa.loop` with bursts of one step, so the paths are exactly those of an ordinary run.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxctmc.limits import MAX_JUMPS
from jaxctmc.run.driver import Driver
from jaxctmc.run.kernels import KernelShape, kernel_for, shapes_of
from jaxctmc.run.paths import Paths, Replay
from jaxctmc.run.workers import Done, Worker, in_pieces
from jaxctmc.ssa import loop
from jaxctmc.ssa.base import DUE
from jaxctmc.ssa.loop import Array
from jaxctmc.ssa.process import Process
from jaxctmc.ssa.steppers import process_of
from jaxctmc.symbolic.expression import sym
from jaxctmc.system import is_model_variable

# What leads to a state, if no jump does.
START, EVENT, NO_CAUSE = -1, -2, -3

TRACE_LANES = loop.NARROW_LANES
# One call of the kernel records about this many numbers, within these bounds on its steps.
CALL_NUMBERS, MIN_TRACE_STEPS, MAX_TRACE_STEPS = 2**21, 16, 4096
MAX_REPLAYED_JUMPS = 200_000  # A longer path to a fault is shown on a grid.
REPLAY_TIMES = 1000  # The size of that grid.


class TracedSteps(NamedTuple):
    """What each step did. Arrays are (step, lane)."""

    task: Array
    time: Array
    cause: Array  # The index of a jump in the system, or `START`, `EVENT` or `NO_CAUSE`.
    state: Array  # (step, variable, lane)


def trace(
    process: Process, recorded: tuple[int, ...], carry: loop.Carry, block: loop.Block
) -> tuple[loop.Carry, TracedSteps]:
    """Take some steps, and record the variables with the indices `recorded`. An event counts only
    if it changes one of them.
    """
    shared, is_own = loop.shared_coefficients(process, block), block.has_own_coefficients
    rows = jnp.array(recorded, int)

    def one_step(carry: loop.Carry, _: None) -> tuple[loop.Carry, TracedSteps]:
        ready = loop.before_burst(process, block, shared, carry)
        waiting, task = ready.lanes.path, ready.lanes.task
        fired = process.lanes(process.fire, is_own)(ready.path._replace(stores=()), ready.given)
        state = jnp.asarray(fired)[rows]
        has_changed = (state != jnp.asarray(waiting.x)[rows]).any(0)
        cause = jnp.where((waiting.chosen == DUE) & has_changed, EVENT, NO_CAUSE)
        cause = jnp.where(waiting.chosen >= 0, waiting.chosen, cause)
        cause = jnp.where(task < 0, NO_CAUSE, jnp.where(carry.task < 0, START, cause))
        path = process.step_lanes(ready.path, ready.given, is_own)
        step = TracedSteps(task, ready.path.t, cause.astype(jnp.int32), state)
        return loop.after_burst(process, block, carry, ready, path), step

    steps = CALL_NUMBERS // (TRACE_LANES * (len(recorded) + 1))
    return lax.scan(one_step, carry, length=int(np.clip(steps, MIN_TRACE_STEPS, MAX_TRACE_STEPS)))


class Jumps(NamedTuple):
    """The jumps of some paths, sorted by task and then by time. Each task's first entry is its
    start.
    """

    task: np.ndarray
    time: np.ndarray
    cause: np.ndarray  # As in `TracedSteps`.
    state: np.ndarray  # (jump, variable)

    @staticmethod
    def joined(parts: Sequence[Jumps]) -> Jumps:
        whole = Jumps(*map(np.concatenate, zip(*parts, strict=True)))
        order = np.argsort(whole.task, kind="stable")
        return Jumps(*(column[order] for column in whole))


class _TraceDriver(Driver[Jumps]):
    """Gives the jumps of a block, up to its last time or to the first fault."""

    def __init__(
        self, process: Process, block: loop.Block, variables: Sequence[str], worker: Worker
    ) -> None:
        super().__init__(process.system, int(block.max_jumps), worker)
        recorded = tuple(map(process.system.variables.index, variables))
        shapes = shapes_of(block)
        shape = KernelShape(process, TRACE_LANES, 1, worker.device, shapes, trace, (recorded,))
        self._kernel = kernel_for(shape, block)
        self._block = block
        self._carry = self._kernel.begin()
        self._parts: list[Jumps] = []

    def _paths_left(self) -> int:
        carry = jax.tree.map(np.asarray, self._carry)
        if loop.failed(carry).any():
            return 0
        return self._block.tasks - carry.started + (carry.task >= 0).sum()

    def _slice(self) -> None:
        self._carry, steps = self._kernel.resume(self._carry, self._block)
        task, time, cause, state = map(np.asarray, steps)
        is_kept = cause != NO_CAUSE
        state = state.swapaxes(1, 2)
        self._parts.append(Jumps(task[is_kept], time[is_kept], cause[is_kept], state[is_kept]))

    def _result(self) -> Jumps:
        return Jumps.joined(self._parts)


def jumps_of(paths: Paths, count: int, variables: Sequence[str], worker: Worker) -> Jumps:
    """The jumps of the first `count` paths, which must have been run without a fault. A task is
    (path, point).
    """
    worker = worker.on_host()
    process = process_of(paths.plan, worker.platform)
    paths = dataclasses.replace(paths, grid=paths.grid[-1:])

    def piece(first: int, members: int) -> Done[Jumps]:
        block, jumps = paths.started(process, first, members, worker)
        found = _TraceDriver(process, block, variables, worker).run()
        return Done(found._replace(task=found.task + first * paths.points), jumps)

    most = paths.most_members(worker.platform, paths.points)
    return in_pieces(piece, count, most, Jumps.joined).result


class Replayed(NamedTuple):
    variables: list[str]
    times: np.ndarray
    states: np.ndarray  # (time, variable). The last is that of the fault.
    jumps: Jumps | None


def replayed(replay: Replay, worker: Worker) -> Replayed:
    plan, failure, population = replay.paths.plan, replay.failure, replay.population
    variables = list(filter(is_model_variable, plan.system.variables))
    plan = dataclasses.replace(plan, outputs=tuple(map(sym, variables)))
    paths = dataclasses.replace(replay.paths, plan=plan)
    last = np.array([[failure.state[name] for name in variables]])
    if failure.jumps <= MAX_REPLAYED_JUMPS and not plan.has_own_process:
        process = process_of(plan, worker.platform)
        block = paths.of_members(process, population, 0, 1, 1)
        jumps = _TraceDriver(process, block, variables, worker).run()
        start = jumps.state[jumps.cause == START]
        times = np.array([population.time, failure.time])
        return Replayed(variables, times, np.vstack([start, last]), jumps)
    grid = np.linspace(population.time, failure.time, REPLAY_TIMES, endpoint=False)
    if plan.has_own_process and not plan.is_single_lane:  # Leaps end at the output times.
        grid = paths.grid[paths.grid < failure.time]
    rows = np.empty((0, len(variables)))
    if len(grid) and failure.time > population.time:
        unlimited = dataclasses.replace(paths, grid=grid, max_jumps=MAX_JUMPS)
        followed = unlimited.follow(population, worker)
        rows = followed.result[0, 0, :, : len(variables)]
    times = np.append(grid[: len(rows)], failure.time)
    return Replayed(variables, times, np.vstack([rows, last]), None)
