"""Batch means along one ParRep path, and the `Refinable` that extends the path.

The batches differ in length, and the error allows for correlation between neighbours.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.checks import positive
from jaxctmc.estimators.parrep.path import ReplicaPath
from jaxctmc.estimators.sampling.stationary import ROUNDING, Steady, steady_need
from jaxctmc.network.statistics import Statistics
from jaxctmc.run.estimates import student_quantile
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort
from jaxctmc.run.stopping import EFFECTIVE_SIZE_GROWTH, Status
from jaxctmc.ssa.recorders import Tallies
from jaxctmc.symbolic.expression import ONE, Expr
from jaxctmc.tasks.method import Task

BATCHES = 28
BURN_IN = 8  # One piece in so many is left out, at the start.
MOST_CORRELATION = 0.99

STEP_CAP = 3e7  # Synchronous steps, unless seconds or a horizon are given.
LOOK_EVERY = 64  # Pieces.
LEAST_PIECES, OVERRUN_SECONDS = 4, 1  # Any answer needs so many, so they may take a little longer.
STOP_EFFECTIVE, STOP_EXITS = 14, 100  # The independent batches and the exits needed to stop.


class PathAverages(NamedTuple):
    value: np.ndarray
    stderr: np.ndarray
    spread: np.ndarray  # The standard deviation along the path.
    effective: float  # Batches, allowing for their correlation.

    def of(self, quantities: slice) -> "PathAverages":
        picked = self.value[quantities], self.stderr[quantities], self.spread[quantities]
        return PathAverages(*picked, self.effective)


def integrals_for(quantities: Sequence[Expr]) -> Tallies:
    """What a piece must hold: time, the integrals, and those of the squares."""
    return Tallies.of_integrals([ONE, *quantities, *(f * f for f in quantities)])


def path_averages(
    pieces: Sequence[np.ndarray], statistics: Statistics | None = None
) -> PathAverages:
    """Time averages with their errors. Any `statistics` come first, and then the quantities."""
    kept = np.array(pieces[len(pieces) // BURN_IN :])
    batches = np.array([part.sum(0) for part in np.array_split(kept, min(BATCHES, len(kept)))])
    count, times = len(batches), batches[:, :1]
    sums, squares = np.split(batches[:, 1:], 2, axis=1)

    value = sums.sum(0) / times.sum()
    residuals = sums - value * times
    residuals *= np.abs(residuals).max(0) > ROUNDING * np.abs(sums).max(0)
    variance = np.maximum(squares.sum(0) / times.sum() - value**2, 0)
    if statistics:
        found = statistics.of_entries(np.column_stack([value, residuals.T]))
        # A statistic's spread along the path is scaled from its batches', as its means' are.
        ratios = np.nan_to_num(variance / (residuals**2).sum(0))
        ratios = np.array([ratios[list(item.reads)].max() for item in statistics.items])
        value = np.concatenate([found[:, 0], value])
        variance = np.concatenate([ratios * (found[:, 1:] ** 2).sum(1), variance])
        residuals = np.hstack([found[:, 1:].T, residuals])
    scatter = (residuals**2).sum(0)
    measured = np.nan_to_num((residuals[1:] * residuals[:-1]).sum(0) / scatter)
    # The measured correlation is low by 1 / count; as much again is a margin.
    correlation = np.clip(measured + 2 / count, 0, MOST_CORRELATION)
    effective = count * (1 - correlation) / (1 + correlation)
    stderr = np.sqrt(scatter / (count - 1) / effective) / times.mean()
    return PathAverages(value, stderr, np.sqrt(variance) * (scatter > 0), float(effective.min()))


class Attempt:
    """One path with fixed thresholds, as a `Refinable` whose size counts precision checks."""

    def __init__(self, task: Task, run: Run, path: ReplicaPath) -> None:
        horizon = task.settings.horizon
        self.path = path
        self.size = 0
        self.visits: list[np.ndarray] = []
        self._task, self._run = task, run
        self._horizon = math.inf if horizon is None else positive(horizon, "horizon")
        first = len(task.problem.labels) if task.problem.statistics else 0
        self._places = slice(first, first + len(task.problem.observables))

    @property
    def observed(self) -> PathAverages:
        """The problem's outputs."""
        return self._averages.of(slice(len(self._task.problem.labels)))

    @property
    def means(self) -> np.ndarray:
        """The time averages of the problem's observables."""
        return self._averages.value[self._places]

    @property
    def species(self) -> PathAverages:
        """The time averages of the species that affect the observables."""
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
            need = max(need, EFFECTIVE_SIZE_GROWTH)
        has_its_exits = has_batches and exits >= effort.most_paths
        return Status(need, is_exhausted=self._is_spent() or has_its_exits)
