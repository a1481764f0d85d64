"""Compiled forms of `ssa.loop`, one for each plan and shape, and the driver that runs them."""

import functools
import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import cachetools
import jax
import jax.numpy as jnp
import numpy as np

from jaxctmc.errors import SimulationError
from jaxctmc.run.compiling import CPU_OPTIONS, SCALAR_OPTIONS, compile_for, is_cached, name_of
from jaxctmc.run.driver import Driver, LookupTables, release_buffer, take_buffer
from jaxctmc.run.faults import FAILURE, Failure
from jaxctmc.run.workers import Done, Worker
from jaxctmc.ssa import loop
from jaxctmc.ssa.base import BLOCKED, INVALID
from jaxctmc.ssa.events import item_widths
from jaxctmc.ssa.layouts import PyTree
from jaxctmc.ssa.process import Given, Process
from jaxctmc.ssa.steppers import process_of

MAX_KERNELS = 128  # In memory.
SLICE_SECONDS = 0.1  # Between two looks at Ctrl-C.
FIRST_BUDGET = 1024  # Steps in a kernel's first slice, before its speed is known.
MAX_BUDGET_FACTOR = 4  # The most by which a slice's steps change from one slice to the next.
IDLE_SECONDS = 0.5  # Lost to nearly empty lanes before a narrow kernel is worth compiling.
QUEUED_NUMBERS = 2**24  # In all lanes. Long queues get fewer lanes.


class KernelShape(NamedTuple):
    """All that tells kernels apart."""

    process: Process
    lanes: int
    rows: int  # Of the output buffer.
    device: jax.Device
    block: tuple[tuple[int, ...], ...]  # The shapes of its arrays.
    # It takes the process, the `settings`, a carry and a block, and perhaps more.
    function: Callable = loop.resume
    settings: tuple = ()

    @property
    def name(self) -> str | None:
        function = self.function.__name__, self.settings
        return name_of(self.process.plan, function, self.lanes, self.rows, self.block)


def shapes_of(block: loop.Block) -> tuple[tuple[int, ...], ...]:
    return tuple(map(np.shape, jax.tree.leaves(block)))


class Kernel:
    """A compiled loop. `resume` is its shape's function, from the carry on."""

    def __init__(self, shape: KernelShape, block: loop.Block, *more: PyTree) -> None:
        process = shape.process
        self.device = shape.device
        self.budget = FIRST_BUDGET  # Steps in a slice.
        self.idle_seconds = 0.0  # Spent with nearly all lanes empty.
        self._buffer = shape.rows, process.plan.columns

        def arguments() -> PyTree:
            rows = jax.ShapeDtypeStruct(self._buffer, np.float64)
            carry = jax.eval_shape(lambda b, r: loop.begin(process, b, shape.lanes, r), block, rows)
            return carry, block, *more

        resume = functools.partial(shape.function, process, *shape.settings)
        options = SCALAR_OPTIONS if process.plan.is_single_lane else CPU_OPTIONS
        self.resume = compile_for(resume, self.device, arguments, shape.name, (0,), options)
        # The same as `loop.begin` gives, without compiling it.
        (carry, *_), _ = self.resume.args_info
        zeros = jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), carry._replace(rows=None))
        self._empty = zeros._replace(task=zeros.task + loop.EMPTY, pauses=zeros.pauses + 1)

    def begin(self) -> loop.Carry:
        return self._empty._replace(rows=take_buffer(self._buffer, self.device))


_lock = threading.RLock()  # Even a read reorders the cache.
_kernels: cachetools.LRUCache[KernelShape, Kernel] = cachetools.LRUCache(MAX_KERNELS)


def kernel_for(shape: KernelShape, *arguments: PyTree) -> Kernel:
    """The kernel of a shape. `arguments` are examples of those that follow the carry."""
    with _lock:
        if shape not in _kernels:
            with jax.enable_x64(True):
                _kernels[shape] = Kernel(shape, *arguments)
        return _kernels[shape]


def _is_compiled(shape: KernelShape) -> bool:
    """True if the kernel is in memory or in the cache on disk."""
    return shape in _kernels or is_cached(shape.name, shape.device)


def _has_idled(shape: KernelShape) -> bool:
    with _lock:
        return shape in _kernels and _kernels[shape].idle_seconds > IDLE_SECONDS


def _widths(process: Process, block: loop.Block, worker: Worker) -> Sequence[int]:
    """The numbers of lanes that a block may use. On a GPU there is one, since kernels compile
    slowly and idle lanes cost little.
    """
    cores = getattr(worker.device, "core_count", math.inf)
    widths = loop.widths(process)
    if process.platform != "cpu":
        widths = (loop.lanes_for(process, int(block.tasks), cores),)
    if not process.system.delayed:
        return widths
    most = max(QUEUED_NUMBERS // (len(block.queue_slots) * sum(item_widths(process.system))), 1)
    return [lanes for lanes in widths if lanes <= most] or [most]


class LoopDriver(Driver[Done[np.ndarray]]):
    """Gives a block's rows (task * times + output, column). `rows` is the size of the buffer.

    Between slices it fills in tables, and moves the last paths to fewer lanes.
    """

    def __init__(
        self,
        process: Process,
        block: loop.Block,
        rows: int,
        worker: Worker,
        tables: LookupTables | None,
        widths: Sequence[int] | None = None,
    ) -> None:
        super().__init__(process.system, int(block.max_jumps), worker)
        self._process = process
        self._block = block
        self._widths = widths or _widths(process, block, worker)
        self._lanes = self._widths[0]
        self._rows = rows
        self._tables = tables
        self._probed: list[int] = []
        self._refresh_tables()
        self._left = int(block.tasks)
        self._lanes = self._lanes_for(self._left)
        self._carry = self._kernel().begin()

    def _paths_left(self) -> int:
        return self._left

    def _slice(self) -> Failure | None:
        kernel = self._kernel()
        narrower = max((w for w in self._widths if w < self._lanes), default=0)
        is_draining = self._left <= narrower
        stragglers = 0 if is_draining else narrower
        budget, began = kernel.budget, time.perf_counter()
        carry = kernel.resume(self._carry, self._block, np.int64(budget), np.int64(stragglers))
        task, chosen = np.array(carry.task), np.array(carry.path.chosen)
        seconds = time.perf_counter() - began
        self._carry, active = carry, task >= 0

        if (failed := np.flatnonzero(active & (chosen <= INVALID))).size:
            return self._failure(lane=failed[np.argmin(task[failed])])
        if is_draining:
            kernel.idle_seconds += seconds
        unstarted = int(self._block.tasks) - int(carry.started)
        self._left = left = unstarted + int(active.sum())

        if (blocked := active & (chosen == BLOCKED)).any():
            self._explore(np.array(carry.path.x)[:, blocked])
        elif left > stragglers:  # The slice ran its whole budget.
            factor = np.clip(SLICE_SECONDS / seconds, 1 / MAX_BUDGET_FACTOR, MAX_BUDGET_FACTOR)
            kernel.budget = int(budget * factor) + 1
        if left and not unstarted and (lanes := self._lanes_for(left)) < self._lanes:
            self._narrow(kept=np.argsort(-task)[:lanes])
        return None

    def _refresh_tables(self) -> None:
        columns = tuple(self._process.symbols.column)
        if columns and self._tables is not None:
            self._block = self._block._replace(tables=self._tables.table(columns))

    def _kernel(self) -> Kernel:
        return kernel_for(self._shape(self._lanes), self._block, np.int64(0), np.int64(0))

    def _shape(self, lanes: int) -> KernelShape:
        device = self._worker.device
        return KernelShape(self._process, lanes, self._rows, device, shapes_of(self._block))

    def _lanes_for(self, paths: int) -> int:
        """The fewest lanes that hold the paths, among kernels that are compiled or have become
        worth compiling.

        So a model's first kernel is the widest, which serves any number of paths.
        """
        has_idled = _has_idled(self._shape(self._lanes))
        for lanes in reversed(self._widths):
            if paths <= lanes < self._lanes and (has_idled or _is_compiled(self._shape(lanes))):
                return lanes
        return self._lanes

    def _explore(self, states: np.ndarray) -> None:
        assert self._tables is not None
        self._tables.explore(dict(zip(self._system.variables, states, strict=True)))
        self._refresh_tables()

    def _result(self) -> Done[np.ndarray]:
        carry, device = self._carry, self._worker.device
        used = int(self._block.tasks) * int(self._block.times)
        if device.platform == "cpu":
            rows = np.array(np.asarray(carry.rows)[:used])
        else:  # Each length of a slice is compiled, so it takes the next power of two.
            rows = np.array(carry.rows[: 1 << used.bit_length()])[:used]
        release_buffer(carry.rows, device)
        return Done(rows, int(carry.jumps))

    def _narrow(self, kept: np.ndarray) -> None:
        """Go on with only the lanes `kept`. The last few paths step faster in few lanes."""

        def keep(lanes: PyTree) -> PyTree:
            return jax.tree.map(lambda leaf: np.array(leaf)[..., kept], lanes)

        carry, self._lanes = self._carry, len(kept)
        given = carry.given._replace(key=keep(carry.given.key), stop=keep(carry.given.stop))
        if self._block.has_own_coefficients:
            given = given._replace(coefficients=keep(given.coefficients))
        self._carry = carry._replace(
            path=keep(carry.path),
            given=given,
            task=keep(carry.task),
            output=keep(carry.output),
            stuck=keep(carry.stuck),
        )

    def _unprobed_jumps(self) -> np.ndarray:
        task = np.array(self._carry.task)
        return np.where((task >= 0) & ~np.isin(task, self._probed), self._carry.path.jumps, 0)

    def _longest(self) -> float:
        can_probe = self._left and self._lanes > 1 and self._worker.on_host().platform == "cpu"
        return self._unprobed_jumps().max() if can_probe else 0

    def _run_ahead(self) -> None:
        lead = int(np.array(self._carry.task)[self._unprobed_jumps().argmax()])
        self._probed.append(lead)
        block, host = self._block, self._worker.on_host()
        alone = block._replace(
            first=block.first + np.uint64(lead // int(block.share)),
            tasks=np.int32(1),
            starts=self._own_column(block.starts, lead),
            coefficients=self._own_column(block.coefficients, lead),
            under_way=tuple(table[..., [lead]] for table in block.under_way),
        )
        process = process_of(self._process.plan, host.platform)
        try:
            LoopDriver(process, alone, len(block.grid), host, self._tables, widths=[1]).run()
        except SimulationError as error:
            if FAILURE in vars(error):
                vars(error)[FAILURE] = vars(error)[FAILURE]._replace(task=lead)
            raise

    def _own_column(self, table: np.ndarray, task: int) -> np.ndarray:
        point = task // int(self._block.run) % int(self._block.points)
        return table[:, [min(point, table.shape[1] - 1)]]

    def _failure(self, lane: int) -> Failure:
        path, task, system = self._carry.path, int(self._carry.task[lane]), self._system
        x = np.array(path.x)[:, lane]
        coefficients = self._own_column(self._block.coefficients, task)[:, 0]
        given = Given(None, None, coefficients, jnp.asarray(self._block.tables))
        scope = self._process.scope(x, given, path.t[lane])
        with np.errstate(all="ignore"):
            rates = np.array([float(scope(jump.rate)) for jump in system.jumps])
            derivatives = [float(scope(flow)) for _, flow in system.flows]
        return Failure(
            reason=float(path.chosen[lane]),
            time=float(path.t[lane]),
            state=dict(zip(system.variables, x, strict=True)),
            rates=rates,
            last=int(path.last[lane]) if system.guarded else -1,
            derivatives=derivatives,
            queues=[bool(pending.fault[lane]) for pending in path.pending],
            task=task,
            jumps=float(path.jumps[lane]),
        )
