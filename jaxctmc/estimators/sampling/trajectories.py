"""Answer `simulate` with any stepper: whole paths, or their means and standard deviations."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxctmc import limits
from jaxctmc.definition.model import KEPT_MODELS, Model
from jaxctmc.errors import ModelError
from jaxctmc.run.blocks import Job
from jaxctmc.run.faults import REPLAY, QueueFull, Runaway
from jaxctmc.run.paths import FIRST_SLOTS, PADDING_STEP
from jaxctmc.run.run import Run
from jaxctmc.run.sampling import Sample, Sampling
from jaxctmc.run.settings import MOST_PATHS, Effort
from jaxctmc.run.starts import as_variables
from jaxctmc.run.stopping import GrowthSchedule, Status, spend
from jaxctmc.run.summaries import Moments
from jaxctmc.run.tracing import Jumps, jumps_of
from jaxctmc.ssa.base import RUNAWAY
from jaxctmc.ssa.loop import CPU_LANES
from jaxctmc.ssa.process import Plan
from jaxctmc.symbolic.evaluate import Values, at_points, tabulate
from jaxctmc.symbolic.expression import TIME_NAME, sym
from jaxctmc.system import System
from jaxctmc.tasks.method import Answer, Task
from jaxctmc.tasks.problem import Problem

STREAM = "paths"
JUMP_FIELDS = 3  # Its path, its time and its reaction.
BATCH_GROWTH = 3  # Of the paths, between two looks at whether their jumps fit.


class Drawn(NamedTuple):
    """Blocks, moments or both. Rows are (path, point, time, quantity): species, then rules."""

    blocks: list[np.ndarray] | None = None
    moments: Moments | None = None
    covariance: np.ndarray | None = None  # (point, time, species, species)
    jumps: Jumps | None = None  # Their states are quantities too.
    state: dict[str, np.ndarray] | None = None  # At the last time, with what is under way.


def path_bytes(problem: Problem) -> float:
    """Of one path at all points of a sweep."""
    quantities = len(problem.model.variables) + len(problem.model.quantities)
    points = problem.points // problem.replicates
    return limits.NUMBER_BYTES * points * len(problem.times) * quantities


def _with_rules(model: Model, rows: np.ndarray, constants: Values, times: np.ndarray) -> np.ndarray:
    """From the model's variables to its species and rules. The host does it, not the kernel."""
    counts = rows[..., : len(model.species)]
    if not model.quantities:
        return counts
    state = {name: rows[..., i] for i, name in enumerate(model.variables)}
    rules = [model.meanings[name] for name in model.quantities]
    derived = tabulate(rules, {**constants, **state, TIME_NAME: times}, rows.shape[:-1])
    return np.concatenate([counts, derived], -1)


def _quantities(problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    constants = at_points(problem.constants, np.s_[:: problem.replicates, None])
    return functools.partial(_with_rules, problem.model, constants=constants, times=problem.times)


@functools.lru_cache(maxsize=KEPT_MODELS)
def _plan(system: System, outputs: tuple[str, ...]) -> Plan:
    return Plan(system, tuple(map(sym, outputs)))


def whole_paths(task: Task) -> Sampling:
    problem, keep = task.problem, task.keep
    system, read_states, quantities = problem.system(), problem.state_reader(), _quantities(problem)
    outputs = problem.model.variables if read_states is None else system.variables

    def summarise(rows: np.ndarray, first: int) -> Moments | np.ndarray:
        values = quantities(rows if read_states is None else read_states(rows, first))
        return Moments.of(values) if keep == "moments" else values

    sampling = problem.sampling(STREAM, _plan(system, outputs), summarise)
    return sampling._replace(grid=problem.times, numbered=True)


class _Drawing:
    """Paths as a `Refinable` that has no tolerance to meet."""

    def __init__(self, run: Run, job: Job, keep: str) -> None:
        self.size = 0
        self._run = run
        self._job = job._replace(least_blocks=1)  # Whole paths do not merge, so any cuts will do.
        self._sample = Sample(run, job) if keep == "moments" else None
        self._blocks: list[np.ndarray] = []

    def grow_to(self, size: int) -> None:
        if self._sample is not None:
            self._sample.extend_to(size)
        else:
            self._add_paths(size - self.size)
        self.size = size

    def _add_paths(self, count: int) -> None:
        """Into one array as they come, so that no path is held twice."""
        filled = 0
        for rows, _ in self._run.blocks(self._job, self.size, count):
            if not filled:
                self._blocks.append(np.empty((count, *rows.shape[1:])))
            self._blocks[-1][filled : filled + len(rows)] = rows
            filled += len(rows)

    def status(self, effort: Effort) -> Status:
        return Status()

    def drawn(self) -> Drawn:
        return Drawn(moments=self._sample.summary) if self._sample else Drawn(blocks=self._blocks)


def _too_many_jumps(most: int) -> ModelError:
    return ModelError(
        f"These paths make more than {most:,} jumps, the limit for keep='jumps' (--jumps) with so "
        "many species. Ask for fewer paths or an earlier time, or for a fine grid of times."
    )


def _draw_jumps(task: Task, run: Run, sampling: Sampling) -> Answer[Drawn]:
    """The paths first run at full speed, which finds their faults and whether they are too long."""
    problem, model, count = task.problem, task.problem.model, task.effort.paths or 1
    most = limits.KEPT_NUMBERS // (len(model.variables) + len(model.quantities) + JUMP_FIELDS)
    supply = sampling.supply(run)
    bounded = dataclasses.replace(supply, max_jumps=min(most, supply.max_jumps))
    blocks, done = [], 0
    while done < count:
        paths = min(BATCH_GROWTH * done + 1, count - done)
        try:
            rows = run.here(functools.partial(bounded.run, done, paths))
        except Runaway as error:
            if most < supply.max_jumps and vars(error)[REPLAY].failure.reason == RUNAWAY:
                raise _too_many_jumps(most) from None
            raise
        blocks.append(sampling.summarise(rows, done))
        done += paths
        if run.jumps > most:
            raise _too_many_jumps(most)
    jumps = jumps_of(supply, count, model.variables, run.workers.here)
    constants = at_points(problem.constants, jumps.task % problem.points)
    jumps = jumps._replace(state=_with_rules(model, jumps.state, constants, jumps.time))
    return Answer(sampling.plan.stepper.name, Drawn(blocks, jumps=jumps), count)


def _draw_last_state(task: Task, run: Run, sampling: Sampling) -> Answer[Drawn]:
    """A path with delays does not depend on the grid, so it is shown at the last time alone."""
    variables, count, plan = task.problem.model.variables, task.effort.paths or 1, sampling.plan
    supply, slots = sampling.supply(run), FIRST_SLOTS * bool(plan.system.delayed)
    while True:
        grid = supply.grid[-1 if slots else 0 :]
        paths = dataclasses.replace(supply, plan=dataclasses.replace(plan, slots=slots), grid=grid)
        try:
            rows = run.here(functools.partial(paths.run, 0, count))[:, 0, -1]
            break
        except QueueFull:
            if slots >= limits.UNDER_WAY:
                raise
            slots *= PADDING_STEP
    state = dict(zip(variables, rows.T, strict=False))
    if slots:
        state |= as_variables(plan.system, rows[:, len(variables) :], supply.grid[-1])
    return Answer(plan.stepper.name, Drawn(state=state), count)


def draw_paths(task: Task, run: Run, sampling: Sampling) -> Answer[Drawn]:
    if task.keep == "state":
        return _draw_last_state(task, run, sampling)
    if task.keep == "jumps":
        return _draw_jumps(task, run, sampling)
    effort = task.effort
    fitting = int(limits.OUTPUT_BYTES / path_bytes(task.problem))
    limit = effort.paths or (MOST_PATHS if task.keep == "moments" else fitting)
    drawing = _Drawing(run, sampling.job(run), task.keep)
    wave = run.workers.count if sampling.plan.is_single_lane else CPU_LANES
    pace = GrowthSchedule(first=effort.fixed_paths or wave, limit=limit)
    spend(drawing, effort, pace, run.clock, progress=run.progress)
    return Answer(sampling.plan.stepper.name, drawing.drawn(), drawing.size)
