"""Run one block through its compiled kernel, in *slices* of about a tenth of a second.

Between slices the host checks for Ctrl-C and faults, fills in tables, and moves the last paths to
fewer lanes. None of that changes a path.
"""

import math
import time
from collections.abc import Hashable, Mapping, Sequence
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxctmc.errors import SimulationError
from jaxctmc.run import kernels
from jaxctmc.run.faults import FAILURE, Failure, explain
from jaxctmc.run.interrupts import Cancelled
from jaxctmc.run.kernels import Kernel, KernelShape, idle_seconds, is_compiled, kernel_for
from jaxctmc.run.workers import Done, Worker
from jaxctmc.ssa import loop
from jaxctmc.ssa.events import item_widths
from jaxctmc.ssa.layouts import PyTree
from jaxctmc.ssa.process import Given, Process, process_of
from jaxctmc.ssa.steppers import BLOCKED, INVALID

SLICE_SECONDS = 0.1  # Between two looks at Ctrl-C.
MAX_BUDGET_FACTOR = 4  # The most by which a slice's steps change from one slice to the next.
IDLE_SECONDS = 0.5  # Lost to nearly empty lanes before a narrow kernel is worth compiling.
# A path this long may be a runaway.
CPU_RUNAWAY_PROBE_JUMPS, GPU_RUNAWAY_PROBE_JUMPS = 2**21, 2**17
QUEUED_NUMBERS = 2**24  # In all lanes. Long queues get fewer lanes.


class LookupTables(Protocol):
    """What fills in the `lookup` nodes of a system, row by row as paths come to need them."""

    def table(self, columns: tuple[Hashable, ...]) -> np.ndarray:
        """All rows so far, as (row, column)."""

    def explore(self, states: Mapping[str, np.ndarray]) -> None:
        """Fill in what paths in these states wait for."""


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


class Driver:
    """Runs one block to its end. `rows` is the size of the output buffer."""

    def __init__(
        self,
        process: Process,
        block: loop.Block,
        rows: int,
        worker: Worker,
        tables: LookupTables | None,
        widths: Sequence[int] | None = None,
    ) -> None:
        self._process = process
        self._block = block
        self._widths = widths or _widths(process, block, worker)
        self._lanes = self._widths[0]
        self._rows = rows
        self._worker = worker
        self._tables = tables
        self._probe_at = (
            CPU_RUNAWAY_PROBE_JUMPS if process.platform == "cpu" else GPU_RUNAWAY_PROBE_JUMPS
        )
        self._probed: list[int] = []

    def run(self) -> Done[np.ndarray]:
        """The rows (task * times + output, column)."""
        self._refresh_tables()
        self._lanes = self._lanes_for(int(self._block.tasks))
        kernel = self._kernel()
        carry = kernel.begin()
        left = int(self._block.tasks)
        while True:
            narrower = max((w for w in self._widths if w < self._lanes), default=0)
            is_draining = left <= narrower
            stragglers = 0 if is_draining else narrower
            budget, began = kernel.budget, time.perf_counter()
            carry = kernel.resume(carry, self._block, np.int64(budget), np.int64(stragglers))
            task, chosen = np.array(carry.task), np.array(carry.path.chosen)
            seconds = time.perf_counter() - began
            active = task >= 0

            if (failed := np.flatnonzero(active & (chosen <= INVALID))).size:
                raise self._error(carry, lane=failed[np.argmin(task[failed])])
            if is_draining:
                kernel.idle_seconds += seconds
            unstarted = int(self._block.tasks) - int(carry.started)
            left = unstarted + int(active.sum())
            if not left:
                return self._finished(kernel, carry)
            if self._worker.stopped.is_set():
                raise Cancelled

            if (blocked := active & (chosen == BLOCKED)).any():
                self._explore(np.array(carry.path.x)[:, blocked])
                self._refresh_tables()
            elif left > stragglers:  # The slice ran its whole budget.
                factor = np.clip(SLICE_SECONDS / seconds, 1 / MAX_BUDGET_FACTOR, MAX_BUDGET_FACTOR)
                kernel.budget = int(budget * factor) + 1
            self._probe_runaway(task, np.array(carry.path.jumps))
            if not unstarted and (lanes := self._lanes_for(left)) < self._lanes:
                carry = self._narrowed(carry, kept=np.argsort(-task)[:lanes])
            kernel = self._kernel()

    def _refresh_tables(self) -> None:
        columns = tuple(self._process.symbols.column)
        if columns and self._tables is not None:
            self._block = self._block._replace(tables=self._tables.table(columns))

    def _kernel(self) -> Kernel:
        return kernel_for(self._shape(self._lanes), self._block)

    def _shape(self, lanes: int) -> KernelShape:
        return KernelShape.of(self._process, self._block, lanes, self._rows, self._worker.device)

    def _lanes_for(self, paths: int) -> int:
        """The fewest lanes that hold the paths, among kernels that are compiled or have become
        worth compiling.

        So a model's first kernel is the widest, which serves any number of paths.
        """
        has_idled = idle_seconds(self._shape(self._lanes)) > IDLE_SECONDS
        for lanes in reversed(self._widths):
            if paths <= lanes < self._lanes and (has_idled or is_compiled(self._shape(lanes))):
                return lanes
        return self._lanes

    def _explore(self, states: np.ndarray) -> None:
        assert self._tables is not None
        self._tables.explore(dict(zip(self._process.system.variables, states, strict=True)))

    def _finished(self, kernel: Kernel, carry: loop.Carry) -> Done[np.ndarray]:
        used = int(self._block.tasks) * int(self._block.times)
        if kernel.device.platform == "cpu":
            rows = np.array(np.asarray(carry.rows)[:used])
        else:  # Each length of a slice is compiled, so it takes the next power of two.
            rows = np.array(carry.rows[: 1 << used.bit_length()])[:used]
        kernels.release_buffer(carry.rows, kernel.device)
        return Done(rows, int(carry.jumps))

    def _narrowed(self, carry: loop.Carry, kept: np.ndarray) -> loop.Carry:
        """The carry with only the lanes `kept`. The last few paths step faster in few lanes."""

        def keep(lanes: PyTree) -> PyTree:
            return jax.tree.map(lambda leaf: np.array(leaf)[..., kept], lanes)

        self._lanes = len(kept)
        given = carry.given._replace(key=keep(carry.given.key), stop=keep(carry.given.stop))
        if self._block.has_own_coefficients:
            given = given._replace(coefficients=keep(given.coefficients))
        return carry._replace(
            path=keep(carry.path),
            given=given,
            task=keep(carry.task),
            output=keep(carry.output),
            stuck=keep(carry.stuck),
        )

    def _probe_runaway(self, task: np.ndarray, jumps: np.ndarray) -> None:
        """Run a very long path ahead, alone: a runaway then shows in seconds, and not minutes."""
        jumps = np.where((task >= 0) & ~np.isin(task, self._probed), jumps, 0)
        if self._lanes == 1 or jumps.max() <= self._probe_at:
            return
        host = self._worker.on_host()
        if host.platform != "cpu":
            return
        lead = int(task[np.argmax(jumps)])
        self._probed.append(lead)
        self._probe_at *= 2
        block = self._block
        alone = block._replace(
            first=block.first + np.uint64(lead // int(block.share)),
            tasks=np.int32(1),
            starts=self._own_column(block.starts, lead),
            coefficients=self._own_column(block.coefficients, lead),
            under_way=tuple(table[..., [lead]] for table in block.under_way),
        )
        process = process_of(self._process.plan, host.platform)
        try:
            Driver(process, alone, len(block.grid), host, self._tables, widths=[1]).run()
        except SimulationError as error:
            if FAILURE in vars(error):
                vars(error)[FAILURE] = vars(error)[FAILURE]._replace(task=lead)
            raise

    def _own_column(self, table: np.ndarray, task: int) -> np.ndarray:
        point = task // int(self._block.run) % int(self._block.points)
        return table[:, [min(point, table.shape[1] - 1)]]

    def _error(self, carry: loop.Carry, lane: int) -> Exception:
        path, system = carry.path, self._process.system
        x = np.array(path.x)[:, lane]
        coefficients = self._own_column(self._block.coefficients, int(carry.task[lane]))[:, 0]
        given = Given(None, None, coefficients, jnp.asarray(self._block.tables))
        scope = self._process.scope(x, given, path.t[lane])
        with np.errstate(all="ignore"):
            rates = np.array([float(scope(jump.rate)) for jump in system.jumps])
            derivatives = [float(scope(flow)) for _, flow in system.flows]
        failure = Failure(
            reason=float(path.chosen[lane]),
            time=float(path.t[lane]),
            state=dict(zip(system.variables, x, strict=True)),
            rates=rates,
            last=int(path.last[lane]) if system.guarded else -1,
            derivatives=derivatives,
            queues=[bool(pending.fault[lane]) for pending in path.pending],
            task=int(carry.task[lane]),
            jumps=float(path.jumps[lane]),
        )
        return explain(system, failure, int(self._block.max_jumps))
