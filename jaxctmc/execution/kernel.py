"""Compile the loop for a device, and run one block of paths through it."""

import dataclasses
import functools
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..kernels import loop
from ..kernels.process import BLOCKED, Given, Plan, Process, process_of
from ..network.evaluate import tabulate
from .faults import explain

NARROW = 16  # Lanes for a handful of paths, and for the last few of a block.
IDLE_SECONDS = 0.5  # Lost to nearly empty lanes before a narrow kernel is worth compiling.
SCOUT_JUMPS = 2**21
SLICE_SECONDS = 0.1  # Between two looks at Ctrl-C.
_compile_lock = threading.RLock()


class Cancelled(Exception):
    """The run that this block belongs to has stopped."""


class _Meter:
    """Seconds that this process has spent compiling kernels, which `seconds=` leaves out."""

    seconds = 0.0
    kernels = 0


compiling = _Meter()


def compile_for(function: Callable, device: Any, *args: Any, donate: tuple[int, ...] = ()) -> Callable:
    options = {"xla_cpu_prefer_vector_width": 512} if device.platform == "cpu" else None
    started = time.perf_counter()
    with jax.default_device(device):
        compiled = jax.jit(function, donate_argnums=donate, compiler_options=options).lower(*args).compile()
    compiling.seconds += time.perf_counter() - started
    compiling.kernels += 1
    return compiled


def _bucket(size: int, least: int) -> int:
    """Sizes rise in large steps, so that few shapes are ever compiled."""
    while least < size:
        least *= 16
    return least


def _padded(table: np.ndarray, size: int) -> np.ndarray:
    padded = np.zeros((table.shape[0], size))
    padded[:, : table.shape[1]] = table
    return padded


def lanes_for(process: Process, tasks: float) -> int:
    if process.platform != "cpu":
        return 2048 if process.tabled else 16384
    return 1 if tasks <= 2 and not process.tabled else NARROW if tasks <= 2 * NARROW else 64 if process.tabled else 128


@dataclasses.dataclass(frozen=True, eq=False)
class Paths:
    """An endless supply of paths of one plan. Each path is run at every one of some points.

    A point is a set of values for the constants, which are numbers, or arrays with one entry a point.
    """

    plan: Plan
    constants: Mapping[str, Any]
    grid: np.ndarray
    seed: int
    max_jumps: int = 10**8
    points: int = 1
    common: bool = True  # Whether a path has the same random stream at every point.
    tasks: float = np.inf  # In the whole run, if that is known.
    classes: Any = None  # The solver that fills an averaged process's tables.

    def capacity(self, platform: str = "cpu") -> tuple[int, int]:
        """The padded length of the grid, and the rows of the output buffer."""
        times, columns = _bucket(len(self.grid), 128), max(self.plan.columns, 1)
        wave = 1024 if platform == "cpu" else 32768
        return times, max(
            times, min(max(times * wave, 2**20 // columns), 2**25 // columns), len(self.grid) * self.points
        )

    def most_paths(self, platform: str = "cpu") -> int:
        """How many fit one block."""
        return self.capacity(platform)[1] // (len(self.grid) * self.points)

    def tables(self, process: Process) -> tuple[np.ndarray, np.ndarray]:
        starts = tabulate(self.plan.system.starts, self.constants, (self.points,)).T
        return starts, tabulate(process.symbols.coefficient, self.constants, (self.points,)).T

    def block(self, process: Process, first: int, count: int) -> loop.Block:
        starts, coefficients = self.tables(process)
        size = 1 if self.points == 1 else _bucket(self.points, 256)
        varies = self.points > 1 and any(
            np.ndim(self.constants[s]) for e in process.symbols.coefficient for s in e.symbols
        )
        share = self.points if self.common else 1
        return loop.Block(
            np.uint64(self.seed), np.uint64(first * self.points // share), np.int32(count * self.points), np.int32(share),
            np.int32(1), np.int32(self.points), _padded(starts, size), _padded(coefficients, size) if varies else coefficients[:, :1].copy(),
            (), np.float64(0), _padded(self.grid[None], self.capacity()[0])[0], np.int32(len(self.grid)), np.uint64(self.max_jumps),
        )  # fmt: skip

    def run(self, first: int, count: int, worker: "Worker") -> tuple[np.ndarray, int]:
        """Rows of shape (path, point, time, column), and the jumps made."""
        process = process_of(self.plan, worker.device.platform)
        rows, jumps = self.run_block(self.block(process, first, count), worker)
        return rows.reshape(count, self.points, len(self.grid), -1), jumps

    def resume_from(
        self, states: np.ndarray, begin: float, first: int, each: int, worker: "Worker"
    ) -> tuple[np.ndarray, int]:
        """Run `each` paths from every given state, of shape (state, variable). Rows are (state, path, time, column)."""
        process = process_of(self.plan, worker.device.platform)
        block = self.block(process, first, 1)._replace(
            tasks=np.int32(len(states) * each), run=np.int32(each), points=np.int32(len(states)), begin=np.float64(begin),
            starts=_padded(states.T, _bucket(len(states), 4096)),
        )  # fmt: skip
        rows, jumps = self.run_block(block, worker)
        return rows.reshape(len(states), each, len(self.grid), -1), jumps

    def run_block(self, block: loop.Block, worker: "Worker") -> tuple[np.ndarray, int]:
        process = process_of(self.plan, worker.device.platform)
        lanes = lanes_for(process, self.tasks)
        with jax.enable_x64(True):  # It is thread-local, so every worker enters it.
            return _drive(process, block, lanes, self.capacity(process.platform)[1], worker, self.classes)


class Worker(NamedTuple):
    device: Any
    stopped: threading.Event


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


def _drive(
    process: Process, block: loop.Block, lanes: int, rows: int, worker: Worker, classes: Any
) -> tuple[np.ndarray, int]:
    def with_tables(block: loop.Block) -> tuple[loop.Block, _Kernel]:
        block = block._replace(tables=classes.table(tuple(process.symbols.column))) if process.symbols.column else block
        return block, _kernel(process, block, lanes, rows, worker.device)

    block, kernel = with_tables(block)
    carry, scout_at, scouted = kernel.begin(), SCOUT_JUMPS, set()
    stragglers = NARROW if lanes > 2 * NARROW else 0
    while True:
        started, budget = time.perf_counter(), kernel.budget
        carry = kernel.resume(carry, block, np.int64(budget), np.int64(stragglers))
        task, chosen = np.array(carry.task), np.array(carry.path.chosen)
        if (failed := np.flatnonzero((task >= 0) & (chosen < BLOCKED))).size:
            raise _error(process, block, carry, failed[np.argmin(task[failed])])
        left = (task >= 0).sum() + block.tasks - int(carry.started)
        kernel.idle += (time.perf_counter() - started) * (not stragglers and lanes > 2 * NARROW)
        if not left:
            break
        if worker.stopped.is_set():
            raise Cancelled
        if (blocked := (task >= 0) & (chosen == BLOCKED)).any():
            classes.explore(dict(zip(process.system.variables, np.array(carry.path.x)[:, blocked], strict=True)))
            block, kernel = with_tables(block)
            continue
        if (
            lanes > 2 * NARROW
            and left <= NARROW
            and left == (task >= 0).sum()
            and (stragglers or kernel.idle > IDLE_SECONDS)
        ):
            stragglers = 0
            if kernel.idle > IDLE_SECONDS:  # Uneven paths leave a few long ones, which step faster in few lanes.
                carry, lanes = _narrowed(carry, np.argsort(-task)[:NARROW], block.coefficients.shape[1] > 1), NARROW
                block, kernel = with_tables(block)
            continue
        kernel.budget = int(budget * np.clip(SLICE_SECONDS / (time.perf_counter() - started), 0.25, 4)) + 1
        jumps = np.where((task >= 0) & ~np.isin(task, list(scouted)), np.array(carry.path.jumps), 0)
        if lanes > 1 and jumps.max() > (scout_at if process.platform == "cpu" else scout_at // 16):
            # A runaway would take minutes to reach max_jumps among the lanes, and seconds alone.
            lead = int(task[np.argmax(jumps)])
            scout_at, scouted = 2 * scout_at, scouted | {lead}
            _scout(process, block, lead, worker, classes)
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
    _drive(process, alone, 1, len(block.grid), worker, classes)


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
