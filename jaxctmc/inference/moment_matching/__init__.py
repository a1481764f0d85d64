"""Fits by the method of simulated moments (McFadden, 1989), on means and variances.

The objective is r' W r, where r is the model's moments less the data's, and W is a weight matrix.
"""

import dataclasses
import math

import numpy as np

from jaxctmc import limits
from jaxctmc.checks import check_size
from jaxctmc.errors import ModelError, SimulationError
from jaxctmc.estimators.sampling.score import blocked_parameters
from jaxctmc.inference.cross_entropy import CrossEntropySearch
from jaxctmc.inference.fitted import first_logs, space_of
from jaxctmc.inference.maxima import MOST_JUMPS_RATIO, FitSearch, Mode, mode_at
from jaxctmc.inference.moment_matching.batches import BatchPair, Matcher
from jaxctmc.inference.moment_matching.errors import Uncertainty, uncertainty_of
from jaxctmc.inference.moment_matching.moments import Moment, moments_of
from jaxctmc.inference.moment_matching.search import (
    FIRST_PATHS,
    LEAST_SCATTER,
    GaussNewtonSearch,
    Optimum,
)
from jaxctmc.inference.predictive import Predictive
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort
from jaxctmc.tasks.method import Answer, Method, Obstacle, Task
from jaxctmc.tasks.observations import AVERAGES, LEAST_COURSES, PATH, Observations
from jaxctmc.tasks.problem import FEATURES

SQUARE_ARRAYS = 20  # About how many arrays of moment by moment a fit holds at once.


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class MomentMode(Mode):
    optimum: Optimum
    uncertainty: Uncertainty

    @property
    def flat_directions(self) -> np.ndarray:
        return self.uncertainty.flat_directions

    @property
    def covariance(self) -> np.ndarray:
        return self.uncertainty.covariance


class MomentDistance:
    """The moment distance as an `Objective`. Its weights come from the data alone, so that modes
    can be compared.
    """

    can_race = False

    def __init__(self, task: Task, matcher: Matcher, approach: CrossEntropySearch) -> None:
        assert task.observations is not None
        self._task, self._data = task, task.observations
        self._matcher, self._approach = matcher, approach
        search = self._search()
        self._weights, self._knows_scale = search.first_weights(), search.knows_scale

    def _search(self, is_rough: bool = False) -> GaussNewtonSearch:
        task, are_cells = self._task, self._data.kind != AVERAGES
        return GaussNewtonSearch(
            self._matcher, are_cells, task.effort, np.array(self._matcher.space[1:3]), is_rough
        )

    def _log_target(self, pair: BatchPair) -> float:
        """The residuals' Gaussian log-likelihood, with an unknown noise scale profiled out."""
        size = float(pair.first.residual @ self._weights @ pair.second.residual)
        if self._knows_scale:
            return -size / 2
        freedom = max(len(self._weights) - pair.first.jacobian.shape[1], 1)
        return -freedom / 2 * math.log(max(size / freedom, LEAST_SCATTER))

    def _mode(self, optimum: Optimum) -> MomentMode:
        found = uncertainty_of(optimum, self._matcher, self._data)
        fields = optimum.logs, self._log_target(optimum.pair), found.precision, optimum.converged
        return MomentMode(*fields, optimum=optimum, uncertainty=found)

    def _is_affordable(self, logs: np.ndarray, near: MomentMode) -> bool:
        most = MOST_JUMPS_RATIO * self._approach.tried(near.point).jumps
        return self._approach.tried(logs, most).distance < math.inf

    def local_search(self, start: np.ndarray, known: list[MomentMode]) -> MomentMode:
        if known and not self._is_affordable(start, known[0]):
            return known[0]
        optimum = self._search(is_rough=True).run(start, ends=lambda logs: mode_at(logs, known))
        return mode_at(optimum.logs, known) or self._mode(optimum)

    def refined(self, mode: MomentMode) -> MomentMode:
        if mode.optimum.is_precise or self._matcher.run.seconds > self._task.effort.deadline:
            return mode
        return self._mode(self._search().run(mode.point, mode.optimum if mode.converged else None))

    def log_targets(self, points: np.ndarray, near: MomentMode | None) -> np.ndarray:
        log_targets = np.full(len(points), -np.inf)
        for i, logs in enumerate(points):
            try:
                if not near or self._is_affordable(logs, near):
                    log_targets[i] = self._log_target(self._matcher.pair(logs, FIRST_PATHS))
            except (ModelError, SimulationError):  # The model is not valid there.
                continue
        return log_targets

    def raced(self, starts: np.ndarray, near: MomentMode) -> list[np.ndarray]:
        return []

    def misfit(self, mode: MomentMode) -> str | None:
        return mode.uncertainty.misfit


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
        if data.resets.any():
            return Obstacle("firings since the row before")
        if data.kind == PATH and len(data.courses) < LEAST_COURSES * task.problem.points:
            guessed = ", as these rows seem to be unless you give rows='averages'"
            what = f"fewer than {LEAST_COURSES} time courses for each condition and start"
            return Obstacle(what + guessed * (task.rows == "auto"))
        return None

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
        matcher = Matcher(run, problem, _moments(task), space_of(task))
        approach = CrossEntropySearch(task, run)
        objective = MomentDistance(task, matcher, approach)
        search = FitSearch(task, run, objective, approach)
        search.explore()
        best, fitted, diagnostics, searches, _ = search.maxima()
        found = best.uncertainty
        bands = None if data.is_plain else Predictive(task, run, fitted.value[None]).bands()
        name = "means and variances" if matcher.is_variance.any() else "means"
        fitted = fitted._replace(bands=bands)
        details: dict = {"degrees_of_freedom": found.freedom, "misfit": found.chi_squared}
        details |= {"converged": diagnostics.converged, "starts": searches}
        return Answer(name, fitted, matcher.paths, details, tuple(diagnostics.warnings(task)))


METHOD = MomentMatching()
