"""Numbered paths of a plan, laid out as blocks for the compiled kernel or the interpreter."""

import dataclasses
import functools
import weakref
from typing import NamedTuple

import numpy as np

from jaxctmc import limits
from jaxctmc.errors import SimulationError
from jaxctmc.run import interpreting
from jaxctmc.run import starts as under_way
from jaxctmc.run.driver import LookupTables
from jaxctmc.run.faults import FAILURE, REPLAY, Failure, QueueFull
from jaxctmc.run.kernels import LoopDriver
from jaxctmc.run.starts import Starts
from jaxctmc.run.workers import Done, Worker, in_pieces
from jaxctmc.ssa import loop
from jaxctmc.ssa.interpreter.program import Program, program_of
from jaxctmc.ssa.population import Population
from jaxctmc.ssa.process import Plan, Process
from jaxctmc.ssa.steppers import process_of
from jaxctmc.ssa.streams import derive
from jaxctmc.symbolic.evaluate import Values, tabulate
from jaxctmc.system.couplings import original_name

# Arrays are padded to sizes that rise in large steps, so that few shapes are ever compiled.
PADDING_STEP = 16
LEAST_TIMES, MIN_PADDED_POINTS = 128, 256
CPU_MEMBERS, GPU_MEMBERS = 2**12, 2**16  # Of a population, in one block.
FEW_PATHS = 2048  # So few would leave a GPU idle, and a CPU finishes before it has compiled.
# An output buffer holds so many paths, unless that makes it too small or too large in numbers.
CPU_PATHS, GPU_PATHS, SINGLE_LANE_PATHS = 1024, 32768, 16
MIN_BUFFER_NUMBERS, MAX_BUFFER_NUMBERS = 2**20, 2**25
FIRST_SLOTS = 2**8  # Of a queue.
STARTS_STREAM = "starts"

# The slots that a plan's queues have come to need.
_slots: weakref.WeakKeyDictionary[Plan, int] = weakref.WeakKeyDictionary()


def _padded_size(size: int, least: int) -> int:
    while least < size:
        least *= PADDING_STEP
    return least


def _padded(table: np.ndarray, least: int) -> np.ndarray:
    """The table padded with zeros along its last axis."""
    used = table.shape[-1]
    padded = np.zeros((*table.shape[:-1], _padded_size(used, least)))
    padded[..., :used] = table
    return padded


def _members(platform: str) -> int:
    return CPU_MEMBERS if platform == "cpu" else GPU_MEMBERS


def _suited(worker: Worker, plan: Plan, paths: int) -> Worker:
    wants_host = plan.is_single_lane or paths <= FEW_PATHS
    return worker.on_host() if worker.platform != "cpu" and wants_host else worker


@dataclasses.dataclass(frozen=True, eq=False)
class Paths:
    """An endless supply of paths of one plan. Each path is run at every one of some points.

    A point is a set of values for the constants, which are numbers, or arrays over the points.
    """

    plan: Plan
    constants: Values
    grid: np.ndarray
    seed: int
    max_jumps: int = 10**8
    points: int = 1
    common: bool = True  # Whether a path has the same random stream at every point.
    tables: LookupTables | None = None
    # Initial states in place of the system's own. Each serves an equal share of the points, in
    # order.
    starts: tuple[Starts, ...] = ()

    def buffer_rows(self, platform: str = "cpu") -> int:
        times = _padded_size(len(self.grid), LEAST_TIMES)
        columns = max(self.plan.columns, 1)
        paths = CPU_PATHS if platform == "cpu" else GPU_PATHS
        wanted = times * (SINGLE_LANE_PATHS if self.plan.is_single_lane else paths)
        affordable = min(max(wanted, MIN_BUFFER_NUMBERS // columns), MAX_BUFFER_NUMBERS // columns)
        return max(affordable, times, len(self.grid) * self.points)

    def most_paths(self, platform: str = "cpu") -> int:
        """How many paths fit one block."""
        return self.buffer_rows(platform) // (len(self.grid) * self.points)

    def most_members(self, platform: str, copies: int = 1) -> int:
        """How many of a population fit one block."""
        return min(_members(platform), max(1, self.most_paths(platform) // copies))

    def block(self, process: Process, first: int, count: int) -> loop.Block:
        starts = self.plan.system.start(self.constants, (self.points,)).T
        coefficients = tabulate(process.symbols.coefficient, self.constants, (self.points,)).T
        least = 1 if self.points == 1 else MIN_PADDED_POINTS
        read = (name for node in process.symbols.coefficient for name in node.symbols)
        is_swept = self.points > 1 and any(np.ndim(self.constants[name]) for name in read)
        share = self.points if self.common else 1
        slots = self.plan.slots or _slots.get(self.plan, FIRST_SLOTS)
        return loop.Block(
            seed=np.uint64(self.seed),
            first=np.uint64(first * self.points // share),
            tasks=np.int32(count * self.points),
            share=np.int32(share),
            run=np.int32(1),
            points=np.int32(self.points),
            starts=_padded(starts, least),
            coefficients=_padded(coefficients, least) if is_swept else coefficients[:, :1].copy(),
            tables=(),
            begin=np.float64(0),
            grid=_padded(self.grid, LEAST_TIMES),
            times=np.int32(len(self.grid)),
            max_jumps=np.uint64(self.max_jumps),
            queue_slots=loop.queue_template(process, slots),
        )

    def started(self, process: Process, first: int, count: int, worker: Worker) -> Done[loop.Block]:
        """As `block`, with initial states drawn from `starts`. Each task is then a point of its
        own.
        """
        block = self.block(process, first, count)
        if not self.starts:
            return Done(block, 0)
        variables, jumps = self.plan.system.variables, 0
        states = np.tile(block.starts[:, None, : self.points], (1, count, 1))
        share, queued = self.points // len(self.starts), []
        for place, starts in enumerate(self.starts):
            drawn = starts.draw(derive(self.seed, STARTS_STREAM, place), first, count, worker)
            jumps += drawn.jumps
            values = dict(zip(starts.variables, drawn.result.T[..., None], strict=True))
            if self._has_queued:  # Earlier paths, which serve all points.
                tasks = {name: np.repeat(value, self.points) for name, value in values.items()}
                queued = under_way.as_tables(self.plan.system, tasks)
            for row, name in enumerate(map(original_name, variables)):
                if name in values:
                    states[row, :, place * share : (place + 1) * share] = values[name]
        least, coefficients = _members(process.platform), block.coefficients
        if block.has_own_coefficients:
            coefficients = _padded(np.tile(coefficients[:, : self.points], count), least)
        by_task = _padded(states.reshape(len(variables), -1), least)
        own = block._replace(points=block.tasks, starts=by_task, coefficients=coefficients)
        return Done(self._with_queued(process, own, queued) if queued else own, jumps)

    @functools.cached_property
    def _has_queued(self) -> bool:
        names = (name for starts in self.starts for name in starts.variables)
        return any(name.startswith(under_way.QUEUE_PREFIX) for name in names)

    def _with_queued(
        self, process: Process, block: loop.Block, tables: list[np.ndarray]
    ) -> loop.Block:
        slots = _padded_size(max(table.shape[1] for table in tables), FIRST_SLOTS)
        widths = ([(0, 0), (0, slots - table.shape[1]), (0, 0)] for table in tables)
        tables = [np.pad(t, w, constant_values=np.inf) for t, w in zip(tables, widths, strict=True)]
        if self.plan.slots and slots > self.plan.slots:
            raise QueueFull("The start has more under way than the plan can show.")
        queue_slots = loop.queue_template(process, max(slots, len(block.queue_slots)))
        under_way = tuple(_padded(table, MIN_PADDED_POINTS) for table in tables)
        return block._replace(under_way=under_way, queue_slots=queue_slots)

    def run(self, first: int, count: int, worker: Worker) -> Done[np.ndarray]:
        """Paths from the system's start, as rows (path, point, time, column)."""
        worker = _suited(worker, self.plan, count * self.points)
        program = self._program(worker)

        def piece(at: int, paths: int) -> Done[np.ndarray]:
            widths = None
            if program:
                try:
                    return interpreting.run(self._interpreted(program), first + at, paths, worker)
                except interpreting.FewLongPaths:
                    widths = [1 if paths <= 2 else loop.NARROW_LANES]
                except SimulationError as error:
                    process = process_of(self.plan, worker.platform)
                    self._add_replay(error, self.block(process, first + at, paths))
                    raise
            process = process_of(self.plan, worker.platform)
            block, jumps_before = self.started(process, first + at, paths, worker)
            rows, jumps = self._drive(process, block, worker, widths)
            return Done(rows, jumps_before + jumps)

        if program:
            most = interpreting.most_paths(program, len(self.grid))
        else:
            most = self.most_paths(worker.platform)
        if self.starts:
            members = MIN_PADDED_POINTS if self._has_queued else _members(worker.platform)
            most = min(most, max(members // self.points, 1))
        rows, jumps = in_pieces(piece, count, most, np.concatenate)
        return Done(rows.reshape(count, self.points, len(self.grid), -1), jumps)

    def of_members(
        self, process: Process, population: Population, at: int, members: int, copies: int
    ) -> loop.Block:
        """The block for `copies` paths from each of `members` members, from member `at` on."""
        return self.block(process, population.first + at * copies, 1)._replace(
            tasks=np.int32(members * copies),
            run=np.int32(copies),
            points=np.int32(members),
            begin=np.float64(population.time),
            starts=_padded(population.states[at : at + members].T, _members(process.platform)),
        )

    def follow(self, population: Population, worker: Worker, copies: int = 1) -> Done[np.ndarray]:
        """`copies` paths from every member, as rows (member, copy, time, column)."""
        count = len(population.states)
        worker = _suited(worker, self.plan, count * copies)
        process = process_of(self.plan, worker.platform)

        def piece(at: int, members: int) -> Done[np.ndarray]:
            block = self.of_members(process, population, at, members, copies)
            return self._drive(process, block, worker)

        most = self.most_members(worker.platform, copies)
        rows, jumps = in_pieces(piece, count, most, np.concatenate)
        return Done(rows.reshape(count, copies, len(self.grid), -1), jumps)

    def _program(self, worker: Worker) -> Program | None:
        """The interpreter's program, if that can serve. The choice does not depend on what has been
        compiled.
        """
        if worker.platform != "cpu" or self.points > 1 or self.starts:
            return None
        program = program_of(self.plan)
        return program if program and interpreting.most_paths(program, len(self.grid)) else None

    def _interpreted(self, program: Program) -> interpreting.InterpretedPaths:
        constants = {  # A sweep of one point has its values in arrays.
            name: value if isinstance(value, float) else np.ravel(value)[0]
            for name, value in self.constants.items()
        }
        return interpreting.InterpretedPaths(
            program, self.plan, constants, self.grid, self.seed, self.max_jumps
        )

    def _drive(
        self, process: Process, block: loop.Block, worker: Worker, widths: list[int] | None = None
    ) -> Done[np.ndarray]:
        rows = max(self.buffer_rows(process.platform), int(block.tasks) * int(block.times))
        while True:
            try:
                return LoopDriver(process, block, rows, worker, self.tables, widths).run()
            except SimulationError as error:
                can_grow = len(block.queue_slots) < limits.UNDER_WAY and not self.plan.slots
                if not (isinstance(error, QueueFull) and can_grow):
                    self._add_replay(error, block)
                    raise
                # The same paths are run again, with longer queues.
                slots = _slots[self.plan] = len(block.queue_slots) * PADDING_STEP
                block = block._replace(queue_slots=loop.queue_template(process, slots))

    def _add_replay(self, error: SimulationError, block: loop.Block) -> None:
        """Attach to an error what is needed to run its path again.

        Nothing is attached if the process reads tables, since its variables mean nothing to a user,
        or if it starts with delayed items.
        """
        failure = vars(error).pop(FAILURE, None)
        if failure is None or self.tables is not None or block.under_way:
            return
        task, point = failure.task, failure.task % self.points
        constants = {k: np.broadcast_to(v, self.points)[point] for k, v in self.constants.items()}
        start = block.starts[:, task // int(block.run) % int(block.points)]
        number = int(block.first) + task // int(block.share)
        vars(error)[REPLAY] = Replay(
            paths=dataclasses.replace(self, constants=constants, points=1, starts=()),
            population=Population(start[None].copy(), float(block.begin), number),
            failure=failure,
        )


class Replay(NamedTuple):
    """What it takes to run a failed path again."""

    paths: Paths
    population: Population
    failure: Failure

    def __reduce__(self) -> tuple:
        """Use cloudpickle: a replay comes back from a worker inside an error, and its plan may hold
        Python functions.
        """
        import cloudpickle

        return _unpickled, (cloudpickle.dumps(tuple(self)),)


def _unpickled(fields: bytes) -> Replay:
    import cloudpickle

    return Replay(*cloudpickle.loads(fields))
