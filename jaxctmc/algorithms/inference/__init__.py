"""Fits to data, by matching means and variances."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxctmc import limits
from jaxctmc.algorithms.common.fitted import Fitted, Verdict, first_logs, further_logs, log_bounds
from jaxctmc.algorithms.common.predictive import Predictive
from jaxctmc.algorithms.common.smoothness import blocked_parameters
from jaxctmc.algorithms.inference.batches import Matcher
from jaxctmc.algorithms.inference.errors import uncertainty_of
from jaxctmc.algorithms.inference.moments import Moment, moments_of
from jaxctmc.algorithms.inference.search import Optimum, Search
from jaxctmc.algorithms.method import Answer, Method, Obstacle, Offer, Task
from jaxctmc.algorithms.observations import AVERAGES, LEAST_COURSES, PATH, Observations
from jaxctmc.algorithms.problem import FEATURES
from jaxctmc.checks import check_size
from jaxctmc.errors import ModelError, SimulationError
from jaxctmc.execution.run import Run
from jaxctmc.execution.settings import Effort
from jaxctmc.symbolic.evaluate import tabulate
from jaxctmc.symbolic.expression import TIME_NAME

SQUARE_ARRAYS = 20  # About how many arrays of moment by moment a fit holds at once.
CLEAR = 4  # Standard errors, by which rows at time 0 must miss the start,
START_SLACK = 0.1  # and for averages, this share of their largest value besides.
ROUNDING = 1e-9  # Of the start.


def _data_of(task: Task) -> Observations:
    assert task.observations is not None
    return task.observations


def _moments(task: Task) -> list[Moment]:
    data = _data_of(task)
    moments = moments_of(data, task.problem.times, variances=data.kind != AVERAGES)
    numbers = len(moments) * max(SQUARE_ARRAYS * len(moments), len(data.units))
    check_size(limits.NUMBER_BYTES * numbers, "The moments of the table", "Group the times.")
    return moments


def _doubts_about_the_start(task: Task) -> Iterator[str]:
    """Rows at time 0 are not matched where the start is given, so they are held against it."""
    problem, data = task.problem, _data_of(task)
    if problem.times[0] == 0:
        return
    system, shape = problem.system(), (problem.points,)
    state = dict(zip(system.variables, system.start(problem.constants, shape).T, strict=True))
    starts = tabulate(problem.expressions, problem.constants | state | {TIME_NAME: 0.0}, shape)
    for moment in moments_of(data, np.zeros(1), variances=False):
        seen, start = moment.samples, starts[moment.point, moment.column]
        largest = np.nanmax(np.abs(data.table.values[:, moment.column]))
        by_chance = CLEAR * seen.std() / np.sqrt(len(seen))
        slack = START_SLACK * largest if data.kind == AVERAGES else 0.0
        if abs(seen.mean() - start) > by_chance + slack + ROUNDING * abs(start):
            name = data.table.names[moment.column]
            yield (
                f"At time 0, '{name}' has the mean {seen.mean():.4g}, but the model starts at "
                f"{start:.4g}, which throws the fit off. Set the start, or name the species among "
                "the parameters, or give it a law such as poisson(m0) and fit m0."
            )
            return


def _best_optimum(task: Task, run: Run, matcher: Matcher) -> Optimum:
    def search() -> Search:
        return Search(matcher, _data_of(task).kind != AVERAGES, task.effort, log_bounds(task))

    found = [search().run(first_logs(task))]
    for start in further_logs(task, run, (task.sought.starts or 1) - 1):
        try:
            found.append(search().run(start))
        except SimulationError:  # From a poor start, the model may run away.
            continue
    weights = search().first_weights()  # The same for all.
    return min(found, key=lambda o: o.pair.first.residual @ weights @ o.pair.second.residual)


class MomentMatching(Method):
    serves = FEATURES

    def obstacle(self, task: Task) -> Obstacle | None:
        data = _data_of(task)
        if data.is_noisy:
            return Obstacle("measurements with a law of their own")
        if data.kind == PATH and len(data.courses) < LEAST_COURSES:
            return Obstacle(f"fewer than {LEAST_COURSES} time courses")
        return None

    def offers(self, task: Task) -> Sequence[Offer]:
        data = _data_of(task)
        return [Offer("moments", rank=0 if data.is_noisy or data.kind == PATH else 2)]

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
        optimum = _best_optimum(task, run, matcher)
        found = uncertainty_of(optimum, matcher, data)
        verdict = Verdict(optimum.logs, found.open_directions, optimum.converged, found.misfit)
        values = np.exp(optimum.logs)
        bands = None if data.is_plain else Predictive(task, run, values[None]).bands()
        return Answer(
            method="means and variances" if matcher.is_variance.any() else "means",
            content=Fitted(values, values * found.log_stderr, bands),
            paths=matcher.paths,
            details={
                "degrees_of_freedom": found.freedom,
                "misfit": found.chi_squared,
                "converged": optimum.converged,
            },
            notes=(*_doubts_about_the_start(task), *verdict.doubts(task)),
        )


METHOD = MomentMatching()
