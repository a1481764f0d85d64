"""One accelerated path with fixed thresholds, as something that the stopping loop can grow."""

import math

import numpy as np

from jaxctmc.algorithms.common.steady import Steady, steady_need
from jaxctmc.algorithms.method import Task
from jaxctmc.algorithms.parrep.averages import PathAverages, path_averages
from jaxctmc.algorithms.parrep.path import ReplicaPath
from jaxctmc.checks import positive
from jaxctmc.execution.readings import student_quantile
from jaxctmc.execution.run import Run
from jaxctmc.execution.settings import Effort
from jaxctmc.execution.stopping import SUPPORT_GROWTH, Status

STEP_CAP = 3e7  # Synchronous steps, unless seconds or a horizon are given.
LOOK_EVERY = 64  # Pieces.
LEAST_PIECES, OVERRUN_SECONDS = 4, 1  # Any answer needs so many, so they may take a little longer.
STOP_EFFECTIVE, STOP_EXITS = 14, 100  # The independent batches and the exits needed to stop.


class Attempt:
    """A `Refinable` whose size is its looks."""

    def __init__(self, task: Task, run: Run, path: ReplicaPath) -> None:
        horizon = task.settings.horizon
        self.path = path
        self.size = 0
        self.visits: list[np.ndarray] = []
        self._task = task
        self._run = run
        self._horizon = math.inf if horizon is None else positive(horizon, "horizon")
        first = len(task.problem.labels) if task.problem.statistics else 0
        self._places = slice(first, first + len(task.problem.observables))

    @property
    def observed(self) -> PathAverages:
        """The problem's outputs."""
        return self._averages.of(slice(len(self._task.problem.labels)))

    @property
    def means(self) -> np.ndarray:
        """Of its observables."""
        return self._averages.value[self._places]

    @property
    def species(self) -> PathAverages:
        """Those that matter to the observables."""
        return self._averages.of(slice(self._places.stop, None))

    @property
    def freedom(self) -> float:
        return max(self._averages.effective - 1, 1)

    def _is_spent(self) -> bool:
        path, effort = self.path, self._task.effort
        has_own_end = effort.seconds or self._horizon < math.inf
        is_capped = not has_own_end and path.steps.sum() > STEP_CAP
        is_late = path.time >= self._horizon or self._run.seconds >= effort.deadline
        return is_late or is_capped or path.is_absorbed

    def grow_to(self, size: int) -> None:
        path = self.path
        while self.size < size:
            overrun = OVERRUN_SECONDS if len(path.pieces) < LEAST_PIECES else 0
            visits = path.add_piece(self._horizon, self._task.effort.deadline + overrun)
            if self._task.settings.keep_visits:
                self.visits += visits
            self._run.progress.show("steps", path.steps.sum(), path.steps.sum())
            if self._is_spent() or len(path.pieces) % LOOK_EVERY == 0:
                self.size += 1
        self._averages = path_averages(path.pieces, self._task.problem.statistics)

    def status(self, effort: Effort) -> Status:
        observed, exits = self.observed, self.path.exits
        steady = Steady(observed.value[:, None], observed.stderr[:, None])
        need = steady_need(self._task.problem, steady, effort, student_quantile(self.freedom))
        has_batches = observed.effective > STOP_EFFECTIVE
        if not has_batches or exits < STOP_EXITS:
            need = max(need, SUPPORT_GROWTH)
        has_its_exits = has_batches and exits >= effort.most_paths
        return Status(need, is_exhausted=self._is_spent() or has_its_exits)
