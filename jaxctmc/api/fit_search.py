"""The search behind a fit: noisy moments and Jacobians from batches of paths, and steps by optax."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
import optax

from ..estimators import matching
from ..estimators.likelihood_ratio import directions
from ..estimators.moments import Moments
from ..estimators.problem import Problem, Sampling
from ..estimators.recording import Recording
from ..estimators.scores import score_terms
from ..execution.run import Run
from ..execution.settings import Effort
from ..network.errors import ModelError, shorten

FIRST_PATHS, MOST_PATHS, MOST_STEPS = 1024, 2**18, 150
TRUST = 0.5  # The longest step, in log parameters.


class Batch(NamedTuple):
    """The model's moments from one batch of paths, their Jacobian by log parameters, and one cell's covariance."""

    value: np.ndarray
    jacobian: np.ndarray
    per_cell: np.ndarray


class Matcher:
    def __init__(self, run: Run, problem: Problem, moments: list[matching.Moment]) -> None:
        self.run, self.problem, self.moments, self.paths = run, problem, moments, 0
        self.target = np.array([m.samples.mean() for m in moments])
        self.times, self.columns = np.array([m.time for m in moments]), np.array([m.column for m in moments])
        self.squared = np.array([m.centre is not None for m in moments])
        self.centres = np.array([m.centre or 0.0 for m in moments])

    def batch(self, logs: np.ndarray, paths: int) -> Batch:
        problem = dataclasses.replace(
            self.problem, given={**self.problem.given, **dict(zip(self.problem.wrt, np.exp(logs), strict=True))}
        )
        system, along = directions(problem, problem.system(), {})
        recording, fs = Recording(problem), problem.expressions
        values, scores = recording.observe(fs), recording.tally(score_terms(system, along))
        slopes = recording.slopes(along)
        times, columns, squared, centres, target = self.times, self.columns, self.squared, self.centres, self.target

        def summarise(rows: np.ndarray) -> np.ndarray:
            rows = rows[:, 0]
            x = values.take(rows)[:, times, columns] - centres
            direct = (
                slopes.take(rows).reshape(len(rows), -1, len(fs), len(along))[:, times, columns]
                * np.where(squared, 2 * x, 1)[..., None]
            )
            f, w = np.where(squared, x * x, x) - target, scores.take(rows)[:, times]
            return np.column_stack([f.sum(0), w.sum(0), np.einsum("nm,nmp->mp", f, w), direct.sum(0), f.T @ f])

        name = f"fit {self.paths} {logs.round(9).tolist()}"
        job = self.run.job(
            Sampling(name, recording.plan(system), problem.constants, problem.grid, summarise, Moments.reading)
        )
        means = sum(part for part, _ in self.run.blocks(job._replace(most=min(job.most, 8192)), 0, paths)) / paths
        self.paths += paths
        f, w, fw, direct, ff = np.split(means, np.cumsum([1, *[len(logs)] * 3]), axis=1)
        jacobian = (direct + (fw - f * w) * paths / (paths - 1)) * np.exp(logs)
        if not np.isfinite(means).all():
            raise ModelError(
                "The model's moments or their gradient are not finite at "
                + shorten(dict(zip(problem.wrt, np.exp(logs).tolist(), strict=True)), 200)
            )
        return Batch(f[:, 0], jacobian, ff - f * f.T)


def _preconditioned() -> optax.GradientTransformationExtraArgs:
    """Gauss-Newton, damped until the step is within the trust radius."""

    def update(gradient: Any, state: Any, params: Any = None, *, curvature: np.ndarray) -> tuple[Any, Any]:
        strength, axes = np.linalg.eigh(curvature)
        for damping in np.geomspace(1, 1e14, 60):
            step = axes @ (axes.T @ gradient / (np.maximum(strength, 0) + damping))
            if np.abs(step).max() <= TRUST:
                break
        return step, state

    return optax.GradientTransformationExtraArgs(optax.init_empty_state, update)  # type: ignore[arg-type]


def descend(
    matcher: Matcher, logs: np.ndarray, cells: bool, effort: Effort
) -> tuple[np.ndarray, Batch, Batch, np.ndarray, int, bool]:
    """Each step takes two independent batches, so the gradient of the squared mean is unbiased."""
    moments, observed = matcher.moments, matching.observed_covariance(matcher.moments)
    sizes = np.array([len(m.rows) for m in moments])
    optimiser = optax.chain(_preconditioned(), optax.scale(-1.0))
    state, paths, most = optimiser.init(logs), min(FIRST_PATHS, effort.paths or FIRST_PATHS), effort.paths or MOST_PATHS
    # Far from the fit the model's spread means little, so the data's own sets the first weights.
    replicated = sizes >= matching.LEAST_REPLICATES
    variance = (
        np.where(replicated, np.diag(observed), 0) + np.where(replicated, 1e-2, np.abs(matcher.target) + 1) / sizes
    )
    weights, near, calm = np.diag(1 / variance), False, 0
    for _ in range(MOST_STEPS):
        a, b = matcher.batch(logs, paths), matcher.batch(logs, paths)
        mean, per_cell = (a.jacobian + b.jacobian) / 2, (a.per_cell + b.per_cell) / 2
        gradient = (a.jacobian.T @ weights @ b.value + b.jacobian.T @ weights @ a.value) / 2
        curvature = mean.T @ weights @ mean
        step, state = optimiser.update(gradient, state, logs, curvature=curvature)
        step, gap = np.asarray(step), (a.jacobian - b.jacobian) / 2
        scale = 1.0 if cells else max(a.value @ weights @ b.value / max(len(moments) - len(logs), 1), 0.01)
        distance = step @ curvature @ step / (len(logs) * scale)  # In squared standard errors.
        noise = np.einsum("ij,ji", np.linalg.inv(curvature + np.eye(len(logs))), gap.T @ weights @ gap)
        wobble = sizes.mean() / (2 * paths * scale)  # What Monte Carlo adds to the variance of the estimate.
        logs = logs + step
        if distance < 1 + 6 * wobble or np.abs(step).max() < 0.02:
            precise = (wobble < 0.02 and noise < 0.02) or paths >= most
            calm = calm + 1 if near and precise else 0
            if calm == 2:
                return logs, a, b, weights, paths, True
            if near and not precise:
                paths = min(4 * paths, most)
            near = True
            if cells or not replicated.all():
                weights = matching.weights(matching.sampling_covariance(moments, per_cell) + np.diag(1 / sizes**2.0))
        elif near and noise > 0.3:
            paths = min(2 * paths, most)
        if matcher.run.seconds > (effort.seconds or np.inf) or (
            matcher.run.jumps > 5e9 and not (effort.seconds or effort.paths)
        ):
            break
    return logs, a, b, weights, paths, near and distance < 2 + 6 * wobble
