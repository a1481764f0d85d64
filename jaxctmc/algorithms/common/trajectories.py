"""Answer `simulate` with any stepper: whole paths, or their means and standard deviations."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxctmc import limits
from jaxctmc.algorithms.method import Answer, Task
from jaxctmc.algorithms.problem import Problem
from jaxctmc.engine.loop import CPU_LANES
from jaxctmc.engine.process import Plan
from jaxctmc.engine.system import System
from jaxctmc.execution.blocks import Job
from jaxctmc.execution.run import Run
from jaxctmc.execution.sampling import Sample, Sampling
from jaxctmc.execution.settings import MOST_PATHS, Effort
from jaxctmc.execution.stopping import Pace, Status, spend
from jaxctmc.execution.summaries import Moments
from jaxctmc.network.model import KEPT_MODELS
from jaxctmc.symbolic.evaluate import tabulate
from jaxctmc.symbolic.expression import TIME_NAME, sym

STREAM = "paths"


class Drawn(NamedTuple):
    """Blocks, moments or both. Rows are (path, point, time, quantity): species, then rules."""

    blocks: list[np.ndarray] | None = None
    moments: Moments | None = None
    covariance: np.ndarray | None = None  # (point, time, species, species)


def path_bytes(problem: Problem) -> float:
    """Of one path at all points of a sweep."""
    quantities = len(problem.model.variables) + len(problem.model.derived)
    points = problem.points // problem.replicates
    return limits.NUMBER_BYTES * points * len(problem.times) * quantities


def _quantities(problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    """From the model's variables to its species and rules. The host does it, not the kernel."""
    model, times = problem.model, problem.times
    constants = {
        key: value[:: problem.replicates, None] if np.ndim(value) else value
        for key, value in problem.constants.items()
    }
    rules = [model.meanings[name] for name in model.derived]
    variables, species = model.variables, len(model.species)

    def quantities(rows: np.ndarray) -> np.ndarray:
        if not rules:
            return rows[..., :species]
        state = {name: rows[..., i] for i, name in enumerate(variables)}
        derived = tabulate(rules, constants | state | {TIME_NAME: times}, rows.shape[:-1])
        return np.concatenate([rows[..., :species], derived], -1)

    return quantities


@functools.lru_cache(maxsize=KEPT_MODELS)
def _plan(system: System, outputs: tuple[str, ...]) -> Plan:
    return Plan(system, tuple(map(sym, outputs)))


def whole_paths(task: Task) -> Sampling:
    problem, keep = task.problem, task.keep
    system, read_states, quantities = problem.system(), problem.state_reader(), _quantities(problem)
    outputs = problem.model.variables if read_states is None else system.variables

    def summarise(rows: np.ndarray, first: int) -> Moments | np.ndarray:
        shown = quantities(rows if read_states is None else read_states(rows, first))
        return Moments.of(shown) if keep == "moments" else shown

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
            blocks = self._run.blocks(self._job, self.size, size - self.size)
            self._blocks += [done.result for done in blocks]
        self.size = size

    def status(self, effort: Effort) -> Status:
        return Status()

    def drawn(self) -> Drawn:
        return Drawn(moments=self._sample.summary) if self._sample else Drawn(blocks=self._blocks)


def draw_paths(task: Task, run: Run, sampling: Sampling) -> Answer[Drawn]:
    effort = task.effort
    fitting = int(limits.OUTPUT_BYTES / path_bytes(task.problem))
    limit = effort.paths or (MOST_PATHS if task.keep == "moments" else fitting)
    drawing = _Drawing(run, sampling.job(run), task.keep)
    wave = run.workers.count if sampling.plan.walks else CPU_LANES
    spend(drawing, effort, Pace(first=effort.fixed_paths or wave, limit=limit), run.clock)
    return Answer(sampling.plan.stepper.name, drawing.drawn(), drawing.size)
