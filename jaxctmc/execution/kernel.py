"""Compile the loop for a device, and drive one block through it."""

import functools
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from ..kernels import loop
from ..kernels.process import BLOCKED, Given, Process
from .faults import explain

NARROW = 16  # Lanes for a handful of paths, and for the last few of a block.
IDLE_SECONDS = 0.5  # Lost to nearly empty lanes before a narrow kernel is worth compiling.
SCOUT_JUMPS = 2**21
SLICE_SECONDS = 0.1  # Between two looks at Ctrl-C.
CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}
_compile_lock = threading.RLock()


class Cancelled(Exception):
    """The run that this block belongs to has stopped."""


class _Meter:
    """Seconds that this process has spent compiling kernels, which `seconds=` leaves out."""

    seconds = 0.0
    kernels = 0


compiling = _Meter()


def compile_for(function: Callable, device: Any, *args: Any, donate: tuple[int, ...] = ()) -> Callable:
    def compiled_with(**settings: Any) -> Callable:
        with jax.default_device(device):
            return jax.jit(function, donate_argnums=donate, **settings).lower(*args).compile()

    started = time.perf_counter()
    try:
        compiled = compiled_with(compiler_options=CPU_OPTIONS) if device.platform == "cpu" else compiled_with()
    except Exception as error:  # The options are experimental. Without them the kernel is only slower.
        if not any(word in str(error) for word in ("option", *CPU_OPTIONS)):
            raise
        compiled = compiled_with()
    compiling.seconds += time.perf_counter() - started
    compiling.kernels += 1
    return compiled


def lanes_for(process: Process, tasks: float) -> int:
    if process.platform != "cpu":
        return 2048 if process.tabled else 16384
    return 1 if tasks <= 2 and not process.tabled else NARROW if tasks <= 2 * NARROW else 64 if process.tabled else 128


class Flag(Protocol):
    def is_set(self) -> bool: ...


class Worker(NamedTuple):
    device: Any
    stopped: Flag


class _Kernel:
    """One compiled shape of the loop, with spare output buffers, which are costly to map afresh."""

    def __init__(self, process: Process, block: loop.Block, lanes: int, rows: int, device: Any) -> None:
        self.shape = jax.ShapeDtypeStruct((rows, process.plan.columns), np.float64)
        carry = jax.eval_shape(lambda block, rows: loop.begin(process, block, lanes, rows), block, self.shape)
        self.empty = jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), carry._replace(rows=None))
        self.empty = self.empty._replace(task=self.empty.task - 1, pauses=self.empty.pauses + 1)
        self.resume = compile_for(
            functools.partial(loop.resume, process), device, carry, block, np.int64(0), np.int64(0), donate=(0,)
        )
        self.device, self.budget, self.idle = device, 1024, 0.0

    def begin(self) -> loop.Carry:
        with _compile_lock:
            spare = next((i for i, (key, _) in enumerate(_spares) if key == (self.shape, self.device)), None)
            rows = None if spare is None else _spares.pop(spare)[1]
        rows = jax.device_put(np.zeros(self.shape.shape), self.device, may_alias=False) if rows is None else rows
        return self.empty._replace(rows=rows)

    def release(self, rows: jax.Array) -> None:
        with _compile_lock:
            _spares[:] = [*_spares[-7:], ((self.shape, self.device), rows)]
            while sum(spare.nbytes for _, spare in _spares) > 2**28:
                _spares.pop(0)


_spares: list[tuple[Any, jax.Array]] = []
_kernels: dict[Any, _Kernel] = {}


def _kernel(process: Process, block: loop.Block, lanes: int, rows: int, device: Any) -> _Kernel:
    key = (process, lanes, rows, device, tuple(np.shape(leaf) for leaf in jax.tree.leaves(block)))
    with _compile_lock:
        _kernels[key] = kernel = _kernels.pop(key, None) or _Kernel(process, block, lanes, rows, device)
        if len(_kernels) > 128:
            del _kernels[next(iter(_kernels))]
    return kernel


def drive(
    process: Process, block: loop.Block, lanes: int, rows: int, worker: Worker, classes: Any
) -> tuple[np.ndarray, int]:
    """Resume the loop slice by slice. What is done between slices changes no path."""

    def refreshed(block: loop.Block) -> tuple[loop.Block, _Kernel]:
        if process.symbols.column:
            block = block._replace(tables=classes.table(tuple(process.symbols.column)))
        return block, _kernel(process, block, lanes, rows, worker.device)

    block, kernel = refreshed(block)
    carry, draining, scouted = kernel.begin(), False, set[int]()
    scout_at = SCOUT_JUMPS if process.platform == "cpu" else SCOUT_JUMPS // 16
    while True:
        wide, started, budget = lanes > 2 * NARROW, time.perf_counter(), kernel.budget
        carry = kernel.resume(carry, block, np.int64(budget), np.int64(NARROW * (wide and not draining)))
        task, chosen = np.array(carry.task), np.array(carry.path.chosen)
        active, seconds = task >= 0, time.perf_counter() - started
        if (failed := np.flatnonzero(active & (chosen < BLOCKED))).size:
            raise _error(process, block, carry, failed[np.argmin(task[failed])])
        kernel.idle += seconds * draining
        was_draining, draining = draining, int(carry.started) == block.tasks and active.sum() <= NARROW
        if draining and not active.any():
            break
        if worker.stopped.is_set():
            raise Cancelled
        if (blocked := active & (chosen == BLOCKED)).any():
            classes.explore(dict(zip(process.system.variables, np.array(carry.path.x)[:, blocked], strict=True)))
            block, kernel = refreshed(block)
        elif draining == was_draining:  # The slice ran its whole budget.
            kernel.budget = int(budget * np.clip(SLICE_SECONDS / seconds, 0.25, 4)) + 1
        jumps = np.where(active & ~np.isin(task, list(scouted)), np.array(carry.path.jumps), 0)
        if lanes > 1 and jumps.max() > scout_at:
            # A runaway would take minutes to reach max_jumps among the lanes, and seconds alone.
            lead = int(task[np.argmax(jumps)])
            scout_at, scouted = 2 * scout_at, scouted | {lead}
            _scout(process, block, lead, worker, classes)
        if draining and wide and kernel.idle > IDLE_SECONDS:  # The last few of uneven paths step faster in few lanes.
            lanes = NARROW
            carry = _narrowed(carry, np.argsort(-task)[:lanes], block.coefficients.shape[1] > 1)
            block, kernel = refreshed(block)
    used = int(block.tasks) * int(block.times)
    result = np.array(np.asarray(carry.rows)[:used] if process.platform == "cpu" else carry.rows[:used])
    kernel.release(carry.rows)
    return result, int(carry.jumps)


def _narrowed(carry: loop.Carry, kept: np.ndarray, own_coefficients: bool) -> loop.Carry:
    def keep(lanes: Any) -> Any:
        return jax.tree.map(lambda a: np.array(a)[..., kept], lanes)

    given = (
        keep(carry.given)
        if own_coefficients
        else carry.given._replace(key=keep(carry.given.key), stop=keep(carry.given.stop))
    )
    return carry._replace(
        path=keep(carry.path), given=given, task=keep(carry.task), output=keep(carry.output), stuck=keep(carry.stuck)
    )


def _scout(process: Process, block: loop.Block, task: int, worker: Worker, classes: Any) -> None:
    point = task // int(block.run) % int(block.points)
    starts, coefficients = (table[:, [min(point, table.shape[1] - 1)]] for table in (block.starts, block.coefficients))
    alone = block._replace(
        first=block.first + np.uint64(task // int(block.share)),
        tasks=np.int32(1),
        starts=starts,
        coefficients=coefficients,
    )
    drive(process, alone, 1, len(block.grid), worker, classes)


def _error(process: Process, block: loop.Block, carry: loop.Carry, lane: int) -> Exception:
    path, system = carry.path, process.system
    x = np.array(path.x)[:, lane]
    coefficients = np.array(carry.given.coefficients)
    given = Given(
        None, None, coefficients[:, lane] if coefficients.ndim > 1 else coefficients, jnp.asarray(block.tables)
    )
    scope = process.scope(x, given, path.t[lane])
    with np.errstate(all="ignore"):
        rates = np.array([float(scope(jump.rate)) for jump in system.jumps])
    last = float(path.last[lane]) if system.guarded else -1
    state = dict(zip(system.variables, x, strict=True))
    return explain(system, float(path.chosen[lane]), float(path.t[lane]), state, rates, last, int(block.max_jumps))
