"""Run paths through `ssa.interpreter`, slice by slice, in as few lanes as they fill.

There is one compiled kernel for each width, and all widths draw the same paths. The widest serves
any number of paths, so the first call ever waits for that one alone. A narrower one is compiled
once its lack has cost enough.
"""

import collections
import functools
import math
import threading
from typing import NamedTuple

import jax
import numpy as np

from jaxctmc.run.compiling import compile_for, is_cached
from jaxctmc.run.driver import Driver, release_buffer, take_buffer
from jaxctmc.run.faults import Failure
from jaxctmc.run.workers import Done, Worker
from jaxctmc.ssa import loop
from jaxctmc.ssa.base import INVALID, RUNAWAY, STALLED
from jaxctmc.ssa.interpreter import (
    JOB_SIZE,
    NO_LANE,
    NO_REACTION,
    NO_TASK,
    NUMBERS,
    RECORD_SIZE,
    TIMES,
    WIDTHS,
    JobHeader,
    KernelReport,
    PathRecord,
    parts_of,
)
from jaxctmc.ssa.interpreter.program import Program, ProgramTables
from jaxctmc.ssa.layouts import PyTree
from jaxctmc.ssa.process import UNROLLED_JUMPS, Plan
from jaxctmc.symbolic.evaluate import Values, tabulate
from jaxctmc.symbolic.expression import TIME_NAME, sym

# How much work with idle lanes, in about nanoseconds, justifies a further call, and loading a
# kernel.
CALL_WORK, LOAD_WORK = 3e5, 2e7
# How much justifies compiling one. That takes five times as long, but the kernel is cached.
COMPILE_WORK = 2e8

# By width: with no more paths than this, the next narrower kernel finishes sooner.
STRAGGLERS = dict(zip(WIDTHS, (100, 5, 0), strict=True))
NARROWER = dict(zip(WIDTHS, (*WIDTHS[1:], WIDTHS[-1]), strict=True))
SLICE_WORK = 5e7  # Between two looks at Ctrl-C, in about nanoseconds.
MIN_EFFECTIVE_LANES = 6  # A step of one lane costs as much as this many of a full kernel.
# A plan's own narrow kernels are up to twice as fast, which repays compiling for this much work.
LONG_WORK = 1e10
FORECAST_SHARE = 0.05  # The share of that work that is done before the rest is forecast.
ALIGNMENT = 64  # In bytes. JAX reads an array that is so aligned without copying it.
RECORD_FIELDS = len(PathRecord._fields)


class Interpreters:
    """The interpreter's kernels on one device, by width."""

    def __init__(self, device: jax.Device) -> None:
        self._device = device
        self._lock = threading.Lock()
        self._kernels: dict[int, jax.stages.Compiled] = {}
        # By width: the work done on a wider kernel, for want of that one.
        self._lost: dict[int, float] = collections.defaultdict(float)

    def kernel(self, lanes: int, tables: ProgramTables) -> jax.stages.Compiled:
        with self._lock:
            if lanes not in self._kernels:
                self._kernels[lanes] = self._compiled(lanes, tables)
            return self._kernels[lanes]

    def _compiled(self, lanes: int, tables: ProgramTables) -> jax.stages.Compiled:
        from jaxctmc.ssa.interpreter.kernel import interpret

        def arguments() -> PyTree:
            job, rows = (jax.ShapeDtypeStruct((size,), np.float64) for size in (JOB_SIZE, NUMBERS))
            return tables, job, rows

        function = functools.partial(interpret, lanes)
        return compile_for(function, self._device, arguments, _name(lanes), donate=(2,))

    def _is_ready(self, lanes: int) -> bool:
        is_at_hand = lanes in self._kernels or is_cached(_name(lanes), self._device)
        return is_at_hand or self._lost[lanes] >= COMPILE_WORK

    def width_for(self, best: int) -> int:
        """The width `best` if its kernel is ready, or else the narrowest wider one that is, or the
        widest.
        """
        candidates = (lanes for lanes in sorted(WIDTHS) if lanes >= best)
        return next(filter(self._is_ready, candidates), max(WIDTHS))

    def work_to_switch(self, lanes: int) -> float:
        """How much to do on a wider kernel, before turning to this one."""
        if lanes in self._kernels:
            return CALL_WORK
        if is_cached(_name(lanes), self._device):
            return LOAD_WORK
        return max(COMPILE_WORK - self._lost[lanes], CALL_WORK)

    def note_loss(self, lanes: int, work: float) -> None:
        """Record that a wider kernel has done this much work for want of one with these lanes."""
        self._lost[lanes] += work


def _name(lanes: int) -> str:
    return f"interpreter {lanes}"


interpreters_on = functools.cache(Interpreters)


_local = threading.local()


@functools.lru_cache(maxsize=256)
def _tables_on(program: Program, device: jax.Device) -> ProgramTables:
    with jax.enable_x64(True):
        return jax.device_put(program.tables, device)


def _job_numbers() -> np.ndarray:
    """This thread's array for jobs."""
    if not hasattr(_local, "numbers"):
        storage = np.zeros(JOB_SIZE + ALIGNMENT)
        skipped = -storage.ctypes.data % ALIGNMENT // storage.itemsize
        _local.numbers = storage[skipped : skipped + JOB_SIZE]
    return _local.numbers


def _places(records: np.ndarray) -> PathRecord:
    return PathRecord(*records.T[:RECORD_FIELDS])


def _best_width(paths: int) -> int:
    return next(width for width in WIDTHS if paths > STRAGGLERS[width])


def most_paths(program: Program, times: int) -> int:
    """How many paths fit the output buffer; 0 if the grid is too long."""
    return NUMBERS // max(times * len(program.written), 1) if times < TIMES else 0


class FewLongPaths(Exception):
    """The paths are so few and so long that the plan's own compiled kernel would finish sooner."""


class InterpretedPaths(NamedTuple):
    """Numbered paths of a plan, and the program that stands for it."""

    program: Program
    plan: Plan
    constants: Values
    grid: np.ndarray
    seed: int
    max_jumps: int


def run(supply: InterpretedPaths, first: int, count: int, worker: Worker) -> Done[np.ndarray]:
    """Rows (path, time, column). The kernel writes variables, and the host does the rest."""
    states, jumps = _InterpreterDriver(supply, first, count, worker).run()
    written, outputs = supply.program.written, supply.plan.outputs
    if outputs == tuple(map(sym, written)):
        return Done(states, jumps)
    variables = {name: states[..., i] for i, name in enumerate(written)}
    values = {**supply.constants, **variables, TIME_NAME: supply.grid}
    return Done(tabulate(outputs, values, states.shape[:-1]), jumps)


class _InterpreterDriver(Driver[Done[np.ndarray]]):
    """Gives a block's states (path, time, variable). Between slices, unfinished paths are on the
    host as records, which a kernel of any width can resume.
    """

    def __init__(self, supply: InterpretedPaths, first: int, tasks: int, worker: Worker) -> None:
        super().__init__(supply.plan.system, supply.max_jumps, worker)
        program = supply.program
        self._supply = supply
        self._first = first
        self._tasks = tasks
        self._interpreters = interpreters_on(worker.device)
        self._tables = _tables_on(program, worker.device)
        self._buffer = take_buffer((NUMBERS,), worker.device)
        self._fields = RECORD_FIELDS + len(supply.plan.system.variables)
        self._paused = np.empty((0, self._fields))  # (path, field)
        self._started = 0
        self._jumps = 0
        self._stuck: dict[float, float] = {}  # By task: jumps in a row that barely moved the clock.

        self._numbers = _job_numbers()
        self._job = job = parts_of(self._numbers)
        values = tabulate(program.inputs + program.coefficients, supply.constants, ())
        inputs = len(program.inputs)
        job.inputs[:inputs] = values[:inputs]
        job.coefficients[: len(program.coefficients)] = values[inputs:]
        job.grid[: len(supply.grid)] = supply.grid
        job.grid[len(supply.grid)] = np.inf
        no_path = PathRecord(NO_TASK, output=0, time=0, jumps=0, chosen=NO_REACTION)
        job.records[0, :RECORD_FIELDS] = no_path
        job.records[0, RECORD_FIELDS : self._fields] = values[: self._fields - RECORD_FIELDS]

    def _paths_left(self) -> int:
        return len(self._paused) + self._tasks - self._started

    def _result(self) -> Done[np.ndarray]:
        shape = self._tasks, len(self._supply.grid), len(self._supply.program.written)
        rows = np.asarray(self._buffer)[: math.prod(shape)].reshape(shape).copy()
        release_buffer(self._buffer, self._worker.device)
        return Done(rows, self._jumps)

    def _step_work(self, lanes: int) -> float:
        return self._supply.program.jump_cost * max(lanes, MIN_EFFECTIVE_LANES)

    def _are_few_and_long(self, lanes: int) -> bool:
        supply = self._supply
        is_unrolled = len(supply.plan.system.jumps) <= UNROLLED_JUMPS
        if self._tasks > loop.NARROW_LANES or not len(self._paused) or not is_unrolled:
            return False
        places, long_path = _places(self._paused), LONG_WORK / self._step_work(lanes)
        at_the_end = np.minimum(places.jumps * supply.grid[-1] / places.time, supply.max_jumps)
        return bool(((places.jumps > FORECAST_SHARE * long_path) & (at_the_end > long_path)).any())

    def _longest(self) -> float:
        return _places(self._paused).jumps.max(initial=0)

    def _run_ahead(self) -> None:
        lead = np.argmax(_places(self._paused).jumps)
        others, tasks = np.delete(self._paused, lead, 0), self._tasks
        self._paused, self._tasks = self._paused[[lead]], self._started
        while self._paths_left():
            self._checked_slice()
        self._paused, self._tasks = others, tasks

    def _slice(self) -> Failure | None:
        """Go on with paused paths, and then start tasks, in the width that suits them or a wider
        one that stands in for it.
        """
        supply, interpreters, paused = self._supply, self._interpreters, self._paused
        best = _best_width(self._paths_left())
        lanes = interpreters.width_for(best)
        kernel = interpreters.kernel(lanes, self._tables)
        narrower = min(best, NARROWER[lanes])
        step_work = self._step_work(lanes)
        self._job.records[1 : 1 + len(paused), : self._fields] = paused
        self._job.header[:] = JobHeader(
            seed_high=supply.seed >> 32,
            seed_low=supply.seed % 2**32,
            first=self._first,
            tasks=self._tasks,
            started=self._started,
            paused=len(paused),
            times=len(supply.grid),
            max_jumps=supply.max_jumps,
            budget=min(SLICE_WORK / step_work, supply.max_jumps + 2 * max(WIDTHS)),
            stragglers=STRAGGLERS[lanes],
            patience=interpreters.work_to_switch(narrower) / step_work,
        )
        returned, self._buffer = kernel(self._tables, self._numbers, self._buffer)
        numbers = np.asarray(returned)
        report = KernelReport(*map(int, numbers[: len(KernelReport._fields)].tolist()))
        records = numbers[len(KernelReport._fields) :].reshape(RECORD_SIZE, lanes)[: self._fields].T
        if report.failed != NO_LANE:
            return self._failure(records[report.failed], INVALID, report.last)
        interpreters.note_loss(narrower, report.idle_steps * step_work)
        self._jumps += report.jumps
        self._started += max(report.taken - len(paused), 0)
        running = records[_places(records).task != NO_TASK]
        self._paused = np.concatenate([running, paused[report.taken :]])
        if failure := self._runaway(running, before=paused):
            return failure
        if self._are_few_and_long(best):
            raise FewLongPaths
        return None

    def _runaway(self, running: np.ndarray, before: np.ndarray) -> Failure | None:
        """The failure of a path that has made too many jumps, or whose clock has stalled."""
        records = map(PathRecord._make, before[:, :RECORD_FIELDS].tolist())
        earlier = {place.task: place for place in records}
        for record in running:
            now = PathRecord._make(record[:RECORD_FIELDS].tolist())
            then = earlier.get(now.task) or now._replace(time=0, jumps=0)
            fired = now.jumps - then.jumps
            if now.time - then.time < fired * now.time * loop.STALL_RESOLUTION:
                self._stuck[now.task] = self._stuck.get(now.task, 0) + fired
            elif fired:
                self._stuck.pop(now.task, None)
            if self._stuck.get(now.task, 0) > loop.STALL_JUMPS:
                return self._failure(record, STALLED)
            if now.jumps > self._supply.max_jumps:
                return self._failure(record, RUNAWAY)
        return None

    def _failure(self, record: np.ndarray, reason: float, last: int = NO_REACTION) -> Failure:
        supply, place, state = self._supply, _places(record), record[RECORD_FIELDS:]
        return Failure(
            reason=RUNAWAY if reason == INVALID and place.jumps > supply.max_jumps else reason,
            time=float(place.time),
            state=dict(zip(self._system.variables, state, strict=True)),
            rates=self._system.rates_at(state, supply.constants),
            last=-1 if last == NO_REACTION else last,
            task=int(place.task),
            jumps=float(place.jumps),
        )
