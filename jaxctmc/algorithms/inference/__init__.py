"""Fits to data, by matching means and variances."""

from collections.abc import Sequence

import numpy as np

from jaxctmc import limits
from jaxctmc.algorithms.common.approach import Approach
from jaxctmc.algorithms.common.fitted import Fitted, first_logs
from jaxctmc.algorithms.common.maxima import maxima
from jaxctmc.algorithms.common.predictive import Predictive
from jaxctmc.algorithms.common.smoothness import blocked_parameters
from jaxctmc.algorithms.inference.batches import Matcher
from jaxctmc.algorithms.inference.moments import Moment, moments_of
from jaxctmc.algorithms.inference.objective import Distance
from jaxctmc.algorithms.method import Answer, Method, Obstacle, Offer, Task
from jaxctmc.algorithms.observations import AVERAGES, LEAST_COURSES, PATH, Observations
from jaxctmc.algorithms.problem import FEATURES
from jaxctmc.checks import check_size
from jaxctmc.errors import ModelError
from jaxctmc.execution.run import Run
from jaxctmc.execution.settings import Effort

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
