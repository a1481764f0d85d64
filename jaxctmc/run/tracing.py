"""Record every jump of some paths, and replay the path that led to a fault.

This runs `ssa.loop` with bursts of one step, so the paths are exactly those of an ordinary run.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxctmc.limits import MAX_JUMPS
from jaxctmc.run.compiling import compile_for, name_of
from jaxctmc.run.paths import Paths, Replay
from jaxctmc.run.workers import Worker
from jaxctmc.ssa import loop
from jaxctmc.ssa.loop import Array
from jaxctmc.ssa.process import Process, process_of
from jaxctmc.ssa.steppers import DUE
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
    process: Process, recorded: tuple[int, ...], steps: int, carry: loop.Carry, block: loop.Block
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

    return lax.scan(one_step, carry, length=steps)


class Jumps(NamedTuple):
    """The jumps of some paths, sorted by task and then by time. Each task's first entry is its
    start.
    """

    task: np.ndarray
    time: np.ndarray
    cause: np.ndarray  # As in `run.tracing.TracedSteps`.
    state: np.ndarray  # (jump, variable)

    @staticmethod
    def joined(parts: Sequence[Jumps]) -> Jumps:
        whole = Jumps(*map(np.concatenate, zip(*parts, strict=True)))
        order = np.argsort(whole.task, kind="stable")
        return Jumps(*(column[order] for column in whole))


_kernels: dict[tuple, jax.stages.Compiled] = {}  # The last one: a loop asks for the same again.


def _kernel(
    process: Process,
    recorded: tuple[int, ...],
    carry: loop.Carry,
    block: loop.Block,
    worker: Worker,
) -> jax.stages.Compiled:
    shapes = tuple(map(np.shape, jax.tree.leaves(block)))
    key = process, recorded, shapes, worker.device
    if key not in _kernels:
        steps = int(
            np.clip(
                CALL_NUMBERS // (TRACE_LANES * (len(recorded) + 1)),
                MIN_TRACE_STEPS,
                MAX_TRACE_STEPS,
            )
        )
        function = functools.partial(trace, process, recorded, steps)
        name = name_of(process.plan, "trace", recorded, shapes)
        _kernels.clear()
        _kernels[key] = compile_for(function, worker.device, lambda: (carry, block), name)
    return _kernels[key]


def traced(process: Process, block: loop.Block, variables: Sequence[str], worker: Worker) -> Jumps:
    """The jumps of a block, up to its last time or to the first fault."""
    recorded = tuple(map(process.system.variables.index, variables))
    parts = []
    with jax.enable_x64(True):
        no_rows = jnp.zeros((1, process.plan.columns))
        shapes = jax.eval_shape(lambda b: loop.begin(process, b, TRACE_LANES, no_rows), block)
        carry = jax.tree.map(lambda like: np.zeros(like.shape, like.dtype), shapes)
        carry = carry._replace(task=carry.task + loop.EMPTY)
        kernel = _kernel(process, recorded, carry, block, worker)
        while True:
            carry, steps = kernel(carry, block)
            task, time, cause, state = map(np.asarray, steps)
            is_kept = cause != NO_CAUSE
            state = state.swapaxes(1, 2)
            parts.append(Jumps(task[is_kept], time[is_kept], cause[is_kept], state[is_kept]))
            carry = jax.tree.map(np.asarray, carry)
            is_over = carry.started == block.tasks and (carry.task < 0).all()
            if is_over or loop.failed(carry).any():
                return Jumps.joined(parts)


def jumps_of(paths: Paths, count: int, variables: Sequence[str], worker: Worker) -> Jumps:
    """The jumps of the first `count` paths, which must have been run without a fault. A task is
    (path, point).
    """
    worker = worker.on_host()
    process, parts = process_of(paths.plan, worker.platform), []
    paths = dataclasses.replace(paths, grid=paths.grid[-1:])
    most = paths.most_members(worker.platform, paths.points)
    for first in range(0, count, most):
        block, _ = paths.started(process, first, min(most, count - first), worker)
        found = traced(process, block, variables, worker)
        parts.append(found._replace(task=found.task + first * paths.points))
    return Jumps.joined(parts)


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
        jumps = traced(process, block, variables, worker)
        start = jumps.state[jumps.cause == START]
        times = np.array([population.time, failure.time])
        return Replayed(variables, times, np.vstack([start, last]), jumps)
    grid = np.linspace(population.time, failure.time, REPLAY_TIMES, endpoint=False)
    if plan.has_own_process and not plan.is_single_lane:  # Leaps end at the output times.
        grid = paths.grid[paths.grid < failure.time]
    rows = np.empty((0, len(variables)))
    if len(grid) and failure.time > population.time:
        followed = dataclasses.replace(paths, grid=grid, max_jumps=MAX_JUMPS).follow(
            population, worker
        )
        rows = followed.result[0, 0, :, : len(variables)]
    times = np.append(grid[: len(rows)], failure.time)
    return Replayed(variables, times, np.vstack([rows, last]), None)
