"""The model's moments and their Jacobian, from a batch of paths."""

from typing import NamedTuple

import numpy as np

from jaxctmc.algorithms.common.directions import directions
from jaxctmc.algorithms.common.observing import Observing
from jaxctmc.algorithms.common.scores import score_terms
from jaxctmc.algorithms.inference.moments import Moment
from jaxctmc.algorithms.likelihood_ratio.centring import centred_product, centred_ratio
from jaxctmc.algorithms.problem import Problem
from jaxctmc.errors import ModelError, shorten
from jaxctmc.execution.blocks import Job
from jaxctmc.execution.run import Run
from jaxctmc.execution.sampling import Sampling

STREAM = "fit"
STREAM_DIGITS = 9  # Of the parameters in a stream's name: so many that rounding does not reach.
BLOCK_PATHS = 8192  # A block holds arrays of path by moment by parameter.


class Batch(NamedTuple):
    residual: np.ndarray  # The model's moments less the data's.
    jacobian: np.ndarray  # By the logarithms of the parameters.
    per_cell: np.ndarray  # The covariance of one cell's values,
    per_path: np.ndarray  # and of what one path adds to the residual.


class Pair(NamedTuple):
    """Two independent batches at one point, so that products of the two are unbiased."""

    first: Batch
    second: Batch

    @property
    def mean(self) -> Batch:
        return Batch(*((a + b) / 2 for a, b in zip(self.first, self.second, strict=True)))

    def noise_share(self, response: np.ndarray) -> float:
        """What a path adds to the variance of the estimate, over what a cell does, at its largest.

        `response` is that of the parameters to the moments.
        """
        of_path, of_cell = (
            np.diag(response @ covariance @ response.T)
            for covariance in (self.mean.per_path, self.mean.per_cell)
        )
        return float(np.nan_to_num(of_path / of_cell, nan=1).max())

    def jacobian_noise(self, weights: np.ndarray) -> np.ndarray:
        """What Monte Carlo adds to the curvature."""
        gap = (self.first.jacobian - self.second.jacobian) / 2
        return gap.T @ weights @ gap


class Matcher:
    def __init__(self, run: Run, problem: Problem, moments: list[Moment]) -> None:
        self.run = run
        self.problem = problem
        self.moments = moments
        self.paths = 0
        self.target = np.array([moment.samples.mean() for moment in moments])
        self.points = np.array([moment.point for moment in moments])
        self.times = np.array([moment.time for moment in moments])
        self.is_variance = np.array([moment.centre is not None for moment in moments])

    def pair(self, logs: np.ndarray, paths: int) -> Pair:
        return Pair(self._batch(logs, paths), self._batch(logs, paths))

    def _sampling(self, logs: np.ndarray) -> Sampling:
        """Its blocks give the sums of f, w, f w, g and f f', side by side, with a row a moment."""
        problem = self.problem.moved_to(np.exp(logs))
        system, along = directions(problem, problem.system(), blocked=())
        recording = Observing(problem)
        observed = recording.observe(problem.expressions)
        scores = recording.tally(score_terms(system, along))
        slopes = recording.slopes(along)
        times, is_variance, target = self.times, self.is_variance, self.target
        points = self.points
        columns = np.array([moment.column for moment in self.moments])
        centres = np.array([moment.centre or 0.0 for moment in self.moments])
        shape = problem.points, len(problem.times), len(problem.observables), len(along)

        def summarise(rows: np.ndarray) -> np.ndarray:
            x = observed.take(rows)[:, points, times, columns] - centres
            f = np.where(is_variance, x * x, x) - target
            w = scores.take(rows)[:, points, times]
            of_x = slopes.take(rows).reshape(len(rows), *shape)[:, points, times, columns]
            g = of_x * np.where(is_variance, 2 * x, 1)[..., None]
            fw = np.einsum("nm,nmp->mp", f, w)
            return np.column_stack([f.sum(0), w.sum(0), fw, g.sum(0), f.T @ f])

        return problem.sampling(self.stream(logs), recording.plan(system), summarise)

    def stream(self, logs: np.ndarray) -> str:
        """The name of the next batch's random numbers."""
        return f"{STREAM} {self.paths} {logs.round(STREAM_DIGITS).tolist()}"

    def means_of(self, job: Job, logs: np.ndarray, paths: int) -> np.ndarray:
        """Of the sums that a job's blocks give."""
        blocks = self.run.blocks(job._replace(most=min(job.most, BLOCK_PATHS)), 0, paths)
        means = np.asarray(sum(done.result for done in blocks)) / paths
        self.paths += paths
        if not np.isfinite(means).all():
            point = dict(zip(self.problem.wrt, np.exp(logs).tolist(), strict=True))
            raise ModelError(
                f"The model's moments or their gradient are not finite at {shorten(point, 200)}"
            )
        return means

    def _batch(self, logs: np.ndarray, paths: int) -> Batch:
        means = self.means_of(self._sampling(logs).job(self.run), logs, paths)
        f, w, fw, g, ff = np.split(means, np.cumsum([1, len(logs), len(logs), len(logs)]), axis=1)
        gradient = centred_ratio(g, centred_product(fw, f, w) * paths, paths)
        covariance = ff - f * f.T
        return Batch(f[:, 0], gradient * np.exp(logs), per_cell=covariance, per_path=covariance)
