"""Fits to data, by matching means and variances.

The distance between the moments of the model and of the data, for the search among maxima.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from jaxctmc import limits
from jaxctmc.checks import check_size
from jaxctmc.errors import ModelError, SimulationError
from jaxctmc.estimators.sampling.score import blocked_parameters
from jaxctmc.inference.cross_entropy import Approach
from jaxctmc.inference.fitted import Fitted, first_logs, log_bounds
from jaxctmc.inference.maxima import COSTLY, Mode, maxima, mode_at
from jaxctmc.inference.moment_matching.batches import Matcher, Pair
from jaxctmc.inference.moment_matching.errors import Uncertainty, uncertainty_of
from jaxctmc.inference.moment_matching.moments import Moment, moments_of
from jaxctmc.inference.moment_matching.search import FIRST_PATHS, LEAST_SCATTER, Optimum, Search
from jaxctmc.inference.predictive import Predictive
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort
from jaxctmc.tasks.method import Answer, Method, Obstacle, Offer, Task
from jaxctmc.tasks.observations import AVERAGES, LEAST_COURSES, PATH, Observations
from jaxctmc.tasks.problem import FEATURES


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class MomentMode(Mode):
    optimum: Optimum
    uncertainty: Uncertainty

    @property
    def open_directions(self) -> np.ndarray:
        return self.uncertainty.open_directions

    @property
    def log_stderr(self) -> np.ndarray:
        return self.uncertainty.log_stderr


class Distance:
    """An `Objective`. Its weights come from the data alone, so that all peaks are judged alike."""

    def __init__(self, task: Task, matcher: Matcher, approach: Approach) -> None:
        assert task.observations is not None
        self._task, self._data = task, task.observations
        self._matcher, self._approach = matcher, approach
        search = self._search()
        self._weights, self._knows_scale = search.first_weights(), search.knows_scale

    def _search(self, is_rough: bool = False) -> Search:
        task, are_cells = self._task, self._data.kind != AVERAGES
        return Search(self._matcher, are_cells, task.effort, log_bounds(task), is_rough)

    def _height(self, pair: Pair) -> float:
        """If the scale of the noise is unknown, that is maximised out."""
        size = float(pair.first.residual @ self._weights @ pair.second.residual)
        if self._knows_scale:
            return -size / 2
        freedom = max(len(self._weights) - pair.first.jacobian.shape[1], 1)
        return -freedom / 2 * math.log(max(size / freedom, LEAST_SCATTER))

    def _peak(self, optimum: Optimum) -> MomentMode:
        found = uncertainty_of(optimum, self._matcher, self._data)
        height = self._height(optimum.pair)
        return MomentMode(
            optimum.logs,
            height,
            found.precision,
            optimum.converged,
            optimum=optimum,
            uncertainty=found,
        )

    def _is_affordable(self, logs: np.ndarray, near: MomentMode) -> bool:
        most = COSTLY * self._approach.tried(near.point).jumps
        return self._approach.tried(logs, most).distance < math.inf

    def climb(self, start: np.ndarray, known: list[MomentMode]) -> MomentMode:
        if known and not self._is_affordable(start, known[0]):
            return known[0]
        optimum = self._search(is_rough=True).run(start, ends=lambda logs: mode_at(logs, known))
        return mode_at(optimum.logs, known) or self._peak(optimum)

    def refined(self, peak: MomentMode) -> MomentMode:
        if peak.optimum.is_precise or self._matcher.run.seconds > self._task.effort.deadline:
            return peak
        return self._peak(self._search().run(peak.point, peak.optimum if peak.converged else None))

    def heights(self, points: np.ndarray, near: MomentMode | None) -> np.ndarray:
        heights = np.full(len(points), -np.inf)
        for i, logs in enumerate(points):
            try:
                if not near or self._is_affordable(logs, near):
                    heights[i] = self._height(self._matcher.pair(logs, FIRST_PATHS))
            except (ModelError, SimulationError):  # The model is not valid there.
                continue
        return heights

    def misfit(self, peak: MomentMode) -> str | None:
        return peak.uncertainty.misfit


SQUARE_ARRAYS = 20  # About how many arrays of moment by moment a fit holds at once.


def _data_of(task: Task) -> Observations:
    assert task.observations is not None
    return task.observations


def _moments(task: Task) -> list[Moment]:
    data = _data_of(task)
    moments = moments_of(data, task.problem.times, variances=data.kind != AVERAGES)
    numbers = len(moments) * max(SQUARE_ARRAYS * len(moments), len(data.units))
    check_size(limits.NUMBER_BYTES * numbers, "The moments of the table", "Group the times.")
    return moments


class MomentMatching(Method):
    serves = FEATURES

    def obstacle(self, task: Task) -> Obstacle | None:
        data = _data_of(task)
        if data.is_noisy:
            return Obstacle("measurements with a law of their own")
        if data.kind == PATH and len(data.courses) < LEAST_COURSES * task.problem.points:
            guessed = ", as these rows seem to be unless you give rows='averages'"
            what = f"fewer than {LEAST_COURSES} time courses for each condition and start"
            return Obstacle(what + guessed * (task.rows == "auto"))
        return None

    def offers(self, task: Task) -> Sequence[Offer]:
        """It stands between an exact likelihood and one by particles, unless paths are given."""
        data, problem = _data_of(task), task.problem
        if (
            self.obstacle(task)
            or task.rows == PATH
            or blocked_parameters(problem, problem.system())
        ):
            return [Offer("moments", rank=0)]
        most = (
            2
            * len(np.unique(np.c_[data.points, data.table.times], axis=0))
            * len(data.measurements)
        )
        if most < len(problem.wrt):  # Only a likelihood sees more than means and variances.
            return [Offer("moments", rank=0)]
        return [Offer("moments", rank=4 if task.effort.paths else 2)]

    def identity(self, task: Task) -> tuple:
        return ()

    def default_effort(self, task: Task) -> Effort:
        return Effort()  # It stops by itself.

    def adjusted(self, task: Task) -> Task:
        problem = task.problem
        for key, why in blocked_parameters(problem, problem.system()).items():
            raise ModelError(
                f"Cannot fit '{problem.name_of(key)}' by moments: {why}. Leave it out of "
                "parameters=."
            )
        first_logs(task)
        return task

    def answer(self, task: Task, run: Run) -> Answer:
        data, problem = _data_of(task), task.problem
        matcher = Matcher(run, problem, _moments(task))
        approach = Approach(task, run)
        objective = Distance(task, matcher, approach)
        best, values, stderr, verdict, searches = maxima(task, run, objective, approach)
        found = best.uncertainty
        bands = None if data.is_plain else Predictive(task, run, values[None]).bands()
        return Answer(
            method="means and variances" if matcher.is_variance.any() else "means",
            content=Fitted(values, stderr, bands, verdict.others),
            paths=matcher.paths,
            details={
                "degrees_of_freedom": found.freedom,
                "misfit": found.chi_squared,
                "converged": verdict.converged,
                "starts": searches,
            },
            notes=tuple(verdict.doubts(task)),
        )


METHOD = MomentMatching()
