"""The model's moments and their Jacobian, from batches of paths.

`Matcher` uses the centred likelihood ratio. `GuidedBatches` adds the control variate of the method
`guided`, for when plain batches would have to be large.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from jaxctmc.errors import ModelError, shorten
from jaxctmc.estimators.control_variate.cost import plain_cost
from jaxctmc.estimators.control_variate.fixed_times import is_affordable
from jaxctmc.estimators.control_variate.martingale import Guided
from jaxctmc.estimators.control_variate.path_statistics import PathStatistics, SweepPoint
from jaxctmc.estimators.control_variate.pilot import ControlPilot, FittedControl, supply
from jaxctmc.estimators.control_variate.sampling import predictions
from jaxctmc.estimators.likelihood_ratio import centred_product, centred_ratio
from jaxctmc.estimators.sampling.observables import Observing
from jaxctmc.estimators.sampling.score import directions, score_terms
from jaxctmc.inference.moment_matching.moments import Moment
from jaxctmc.network.observables import Observable
from jaxctmc.results.parameter_space import ParameterSpace
from jaxctmc.run.blocks import Job
from jaxctmc.run.paths import Paths
from jaxctmc.run.run import Run
from jaxctmc.run.sampling import Sampling
from jaxctmc.run.settings import Effort
from jaxctmc.run.workers import Done, Worker
from jaxctmc.ssa.loop import CPU_LANES
from jaxctmc.symbolic.expression import TIME_NAME, add, apply, sym, where
from jaxctmc.tasks.problem import Problem

STREAM = "fit"
STREAM_DIGITS = 9  # Of the parameters in a stream's name: so many that rounding does not reach.
BLOCK_PATHS = 8192  # A block holds arrays of path by moment by parameter.

REFIT_DISTANCE = 0.1  # The control variate is refitted once a log parameter has moved so far.
CONTROL_PIECES = 32
# A linear control variate predicts nothing of a variance, and a nonlinear one needs a larger pilot.
PILOT_SHARE, LEAST_CURVED_PILOT, MOST_CURVED_PILOT = 1 / 8, 512, 4096


class MomentBatch(NamedTuple):
    residual: np.ndarray  # The model's moments less the data's.
    jacobian: np.ndarray  # By the logarithms of the parameters.
    per_cell: np.ndarray  # The covariance of one cell's values,
    per_path: np.ndarray  # and of what one path adds to the residual.


class BatchPair(NamedTuple):
    """Two independent batches at one point, so that products of the two are unbiased."""

    first: MomentBatch
    second: MomentBatch

    @property
    def mean(self) -> MomentBatch:
        return MomentBatch(*((a + b) / 2 for a, b in zip(self.first, self.second, strict=True)))

    def noise_share(self, response: np.ndarray) -> float:
        """The largest ratio of what one path and one cell add to a parameter's variance.

        `response` is the derivative of the parameter estimates by the moments.
        """
        of_path = np.diag(response @ self.mean.per_path @ response.T)
        of_cell = np.diag(response @ self.mean.per_cell @ response.T)
        return float(np.nan_to_num(of_path / of_cell, nan=1).max())

    def jacobian_noise(self, weights: np.ndarray) -> np.ndarray:
        """What Monte Carlo adds to the curvature."""
        gap = (self.first.jacobian - self.second.jacobian) / 2
        return gap.T @ weights @ gap


class Matcher:
    """Estimates the residuals of the moments, and their Jacobian, by plain simulation."""

    def __init__(
        self, run: Run, problem: Problem, moments: list[Moment], space: ParameterSpace
    ) -> None:
        self.run, self.problem, self.moments, self.space = run, problem, moments, space
        self.paths = 0
        self.target = np.array([moment.samples.mean() for moment in moments])
        self.points = np.array([moment.point for moment in moments])
        self.times = np.array([moment.time for moment in moments])
        self.is_variance = np.array([moment.centre is not None for moment in moments])

    def pair(self, logs: np.ndarray, paths: int) -> BatchPair:
        return BatchPair(self._batch(logs, paths), self._batch(logs, paths))

    def _sampling(self, logs: np.ndarray) -> Sampling:
        """The sums of f, w, f w, g and f f', side by side, with a row for each moment.

        f is a path's residual, w its score, and g the direct derivative of f.
        """
        problem = self.problem.moved_to(self.space.values(logs))
        system, along = directions(problem, problem.system(), blocked=())
        recording = Observing(problem)
        observed = recording.observe(problem.expressions)
        scores = recording.tally(score_terms(system, along))
        derivatives = recording.derivatives(along)
        times, is_variance, target = self.times, self.is_variance, self.target
        points = self.points
        columns = np.array([moment.column for moment in self.moments])
        centres = np.array([moment.centre or 0.0 for moment in self.moments])
        shape = problem.points, len(problem.times), len(problem.observables), len(along)

        def summarise(rows: np.ndarray) -> np.ndarray:
            x = observed.take(rows)[:, points, times, columns] - centres
            f = np.where(is_variance, x * x, x) - target
            w = scores.take(rows)[:, points, times]
            of_x = derivatives.take(rows).reshape(len(rows), *shape)[:, points, times, columns]
            g = of_x * np.where(is_variance, 2 * x, 1)[..., None]
            fw = np.einsum("nm,nmp->mp", f, w)
            return np.column_stack([f.sum(0), w.sum(0), fw, g.sum(0), f.T @ f])

        return problem.sampling(self.stream(logs), recording.plan(system), summarise)

    def stream(self, logs: np.ndarray) -> str:
        """The name of the next batch's random numbers."""
        return f"{STREAM} {self.paths} {logs.round(STREAM_DIGITS).tolist()}"

    def means_of(self, job: Job, logs: np.ndarray, paths: int) -> np.ndarray:
        """Run a job, and divide the sums that its blocks return by the number of paths."""
        blocks = self.run.blocks(job._replace(most=min(job.most, BLOCK_PATHS)), 0, paths)
        means = np.asarray(sum(done.result for done in blocks)) / paths
        self.paths += paths
        if not np.isfinite(means).all():
            point = dict(zip(self.problem.wrt, self.space.values(logs).tolist(), strict=True))
            raise ModelError(
                f"The model's moments or their gradient are not finite at {shorten(point, 200)}"
            )
        return means

    def _batch(self, logs: np.ndarray, paths: int) -> MomentBatch:
        means = self.means_of(self._sampling(logs).job(self.run), logs, paths)
        f, w, fw, g, ff = np.split(means, np.cumsum([1, len(logs), len(logs), len(logs)]), axis=1)
        jacobian = centred_ratio(g, centred_product(fw, f, w) * paths, paths)
        jacobian = jacobian * self.space.derivatives(logs)
        covariance = ff - f * f.T
        return MomentBatch(f[:, 0], jacobian, per_cell=covariance, per_path=covariance)


def _with_squares(matcher: Matcher) -> tuple[Problem, np.ndarray]:
    """The problem with an observable for each column's variance, and the target of each moment."""
    problem, given = matcher.problem, dict(matcher.problem.given)
    centres: dict[int, list] = {}
    for moment in matcher.moments:
        if moment.centre is not None:
            name = f"(centre {moment.time} {moment.column})"
            given[name] = moment.centre
            is_then = apply("eq", sym(TIME_NAME), problem.times[moment.time])
            centres.setdefault(moment.column, []).append(where(is_then, sym(name), 0))
    observables, place = list(problem.observables), {}
    for column, by_time in centres.items():
        place[column] = len(observables)
        label, count, *_ = problem.observables[column]
        distance = count - add(*by_time)
        observables.append(Observable(f"variance of {label}", distance * distance))
    targets = [
        m.time * len(observables) + (m.column if m.centre is None else place[m.column])
        for m in matcher.moments
    ]
    squared = dataclasses.replace(problem, given=given, observables=tuple(observables))
    return squared, np.array(targets)


class GuidedBatches:
    """Batches with a control variate, in place of plain ones that would take `needed` paths."""

    def __init__(self, matcher: Matcher, needed: float) -> None:
        self._needed = needed
        self._matcher = matcher
        self._problem, self._targets = _with_squares(matcher)
        self._path_stats = PathStatistics(self._problem)
        nonlinear = int(np.clip(needed * PILOT_SHARE, LEAST_CURVED_PILOT, MOST_CURVED_PILOT))
        pilot = nonlinear if matcher.is_variance.any() else CPU_LANES
        self._settings = Guided(CONTROL_PIECES, pilot)
        self.is_affordable = is_affordable(self._path_stats, CONTROL_PIECES)
        self.path_cost = np.inf  # In plain paths.
        self._design: FittedControl | None = None
        self._fitted_at = np.full(len(matcher.problem.wrt), np.inf)

    def _point(self, logs: np.ndarray) -> SweepPoint:
        space = self._matcher.space
        constants = self._problem.moved_to(space.values(logs)).constants_at()
        factors = self._path_stats.factors(constants)
        return SweepPoint(self._path_stats, 0, constants, factors, space.derivatives(logs))

    def _fit_control_variate(self, logs: np.ndarray) -> None:
        run, point, effort = self._matcher.run, self._point(logs), Effort(math.ceil(self._needed))
        result = ControlPilot(run, point, self._settings, effort, counts_time=True).result()
        self._design, self._fitted_at = result.design, logs
        self.path_cost = result.design.cost / plain_cost(self._path_stats, result.path_jumps)

    def pair(self, logs: np.ndarray, paths: int) -> BatchPair:
        if np.abs(logs - self._fitted_at).max() > REFIT_DISTANCE:
            self._fit_control_variate(logs)
        return BatchPair(self._batch(logs, paths), self._batch(logs, paths))

    def _block(
        self, point: SweepPoint, source: Paths, first: int, count: int, worker: Worker
    ) -> Done:
        """The sums of f, f f', the guided g, g g' and the gradient, with a row a moment."""
        assert self._design is not None
        rows, jumps = source.run(first, count, worker)
        sums, control = [], self._design.control_variate
        for chunk in predictions(self._path_stats, control, source.grid, rows[:, 0]):
            samples = chunk.samples(point)
            f = samples.outcomes[:, self._targets, 0] - self._matcher.target
            g = chunk.means[:, self._targets, 0] - self._matcher.target
            gradient = samples.guided[:, self._targets].sum(0)
            sums.append(np.column_stack([f.sum(0), f.T @ f, g.sum(0), g.T @ g, gradient]))
        return Done(np.sum(sums, 0), jumps)

    def _batch(self, logs: np.ndarray, paths: int) -> MomentBatch:
        assert self._design is not None
        matcher, point = self._matcher, self._point(logs)
        stream = f"guided {matcher.stream(logs)}"
        source = supply(matcher.run, point, self._design.grid, stream)
        block = functools.partial(self._block, point, source)
        job = Job(stream, block, source.most_paths(matcher.run.platform))
        count = len(self._targets)
        means = matcher.means_of(job, logs, paths)
        f, ff, g, gg, gradient = np.split(means, np.cumsum([1, count, 1, count]), axis=1)
        jacobian = gradient * matcher.space.derivatives(logs)
        return MomentBatch(g[:, 0], jacobian, per_cell=ff - f * f.T, per_path=gg - g * g.T)
