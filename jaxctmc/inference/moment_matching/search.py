"""Levenberg-Marquardt steps on simulated moments, in log parameters, with growing batches."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxctmc.estimators.control_variate.fixed_times import setup_jumps
from jaxctmc.inference.fitted import clip_eigenvalues
from jaxctmc.inference.moment_matching.batches import BatchPair, GuidedBatches, Matcher
from jaxctmc.inference.moment_matching.moments import (
    LEAST_REPLICATES,
    observed_covariance,
    sampling_covariance,
    weights_for,
)
from jaxctmc.run.settings import Effort

FIRST_PATHS, ROUGH_PATHS, MOST_PATHS = 1024, 4096, 2**18  # In a batch.
MOST_STEPS, MOST_JUMPS = 150, 5e9  # The jumps only if no effort is given.
# After the second, noise may be why the search has not converged.
ROUGH_STEPS, NOISY_AFTER_STEPS = 40, 20
TRUST_RADIUS = 0.5  # The longest step.
DAMPINGS = np.geomspace(1, 1e14, 60)  # Tried in turn, until a step is within that.
SHORT_STEP = 0.02  # A step this short has converged, whatever the errors.
SMALL_OFFSET = 0.1
NOISE_STEP_VARIANCES = 6  # Noise alone makes steps of about so many times its variance.
# The share of the variance, and of the curvature, that Monte Carlo may add.
PRECISE_NOISE_SHARE = 0.02
MOST_NOISE_SHARE = 0.3  # Above this share of the curvature, steps go astray.
BATCH_GROWTH = 4  # Of a batch that is not precise. It halves the noise.
BATCH_MARGIN = 1.5  # On the size that a guided batch seems to need.
CONVERGED_STEPS = 2  # Precise, converged steps in a row that end the search.
LEAST_VARIANCE = 1e-2  # Of one replicate, for the first weights.
LEAST_SCATTER = 0.01  # Of averages about the fit, against that of single cells.


class Optimum(NamedTuple):
    logs: np.ndarray
    pair: BatchPair  # From just before the last step.
    weights: np.ndarray
    paths: int  # In a batch.
    converged: bool
    is_precise: bool = False  # Whether more paths would change nothing.


class _GaussNewtonStep(NamedTuple):
    change: np.ndarray
    # The next three are of the whole step, which no trust region has cut short.
    length: float
    distance: float  # In squared standard errors, which a bad fit does not widen.
    offset: float  # The same, but by the scatter that would remain (Bates and Watts, 1981).
    noise: float  # What Monte Carlo adds to the curvature, as a share of it,
    mc_variance: float  # and to the variance of the estimate.

    @property
    def shortfall(self) -> float:
        """How many times more paths it takes to be precise."""
        return max(self.mc_variance, self.noise) / PRECISE_NOISE_SHARE

    @property
    def has_converged(self) -> bool:
        is_nothing_to_gain = self.length < TRUST_RADIUS and self.offset < SMALL_OFFSET
        is_within_errors = self.distance < 1 + NOISE_STEP_VARIANCES * self.mc_variance
        return is_within_errors or is_nothing_to_gain or self.length < SHORT_STEP


def _damped_step(gradient: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    curvature, identity = clip_eigenvalues(curvature), np.eye(len(gradient))
    for damping in DAMPINGS:
        step = np.linalg.solve(curvature + damping * identity, gradient)
        if np.abs(step).max() <= TRUST_RADIUS:
            break
    return -step


class GaussNewtonSearch:
    def __init__(
        self, matcher: Matcher, are_cells: bool, effort: Effort, bounds: np.ndarray, is_rough: bool
    ) -> None:
        self._low, self._high = bounds  # Of the logarithms.
        self._matcher, self._are_cells, self._effort = matcher, are_cells, effort
        self._most_paths = effort.paths or MOST_PATHS
        self._is_rough = is_rough and self._most_paths > ROUGH_PATHS
        if self._is_rough:
            self._most_paths = ROUGH_PATHS
        self._sizes = np.array([len(moment.rows) for moment in matcher.moments])
        self._is_replicated = self._sizes >= LEAST_REPLICATES
        self._source: Matcher | GuidedBatches = matcher
        # Control variates serve only one point, and not time 0.
        problem = matcher.problem
        self._has_tried_control = self._is_rough or problem.points > 1 or not problem.times[0]
        self._jumps_before = matcher.run.jumps
        self._path_noises: list[float] = []

    @property
    def knows_scale(self) -> bool:
        """Whether the first weights are those of the data's errors, and not only in proportion."""
        return self._are_cells or bool(self._is_replicated.all())

    def first_weights(self) -> np.ndarray:
        """Far from the fit the model's spread means little, so the data's own sets them."""
        matcher, is_replicated = self._matcher, self._is_replicated
        observed = np.where(is_replicated, np.diag(observed_covariance(matcher.moments)), 0)
        poisson = np.abs(matcher.target) + 1
        least = np.where(is_replicated, LEAST_VARIANCE, poisson) / self._sizes
        return np.diag(1 / (observed + least))

    def _model_weights(self, pair: BatchPair) -> np.ndarray:
        covariance = sampling_covariance(self._matcher.moments, pair.mean.per_cell)
        one_molecule = np.diag(1 / self._sizes**2.0)  # In one cell: no moment is known better.
        return weights_for(covariance + one_molecule)

    def _step(
        self, pair: BatchPair, weights: np.ndarray, paths: int, logs: np.ndarray
    ) -> _GaussNewtonStep:
        (a, b), jacobian = pair, pair.mean.jacobian
        moments, parameters = jacobian.shape
        gradient = (a.jacobian.T @ weights @ b.residual + b.jacobian.T @ weights @ a.residual) / 2
        curvature = jacobian.T @ weights @ jacobian
        is_free = np.where(gradient > 0, logs > self._low, logs < self._high)
        scatter, freedom = 1.0, max(moments - parameters, 1)
        misfit = a.residual @ weights @ b.residual
        if not self._are_cells:
            scatter = max(misfit / freedom, LEAST_SCATTER)
        scale = min(scatter, 1)  # No average is taken to scatter more than one cell.
        derivative = gradient * is_free / scale
        scaled_curvature = curvature * np.outer(is_free, is_free) / scale
        whole = np.linalg.solve(scaled_curvature + DAMPINGS[0] * np.eye(parameters), derivative)
        gain = derivative @ whole
        inverse = np.linalg.inv(curvature + np.eye(parameters))
        share = pair.noise_share(inverse @ jacobian.T @ weights)
        return _GaussNewtonStep(
            change=_damped_step(derivative, scaled_curvature),
            length=np.abs(whole).max(),
            distance=gain / parameters,
            offset=gain / parameters / max((misfit / scale - gain) / freedom, 1),
            noise=np.einsum("ij,ji", inverse, pair.jacobian_noise(weights)),
            mc_variance=share * self._sizes.mean() / (2 * paths * scatter),
        )

    def _smoothed(self, step: _GaussNewtonStep, paths: int) -> _GaussNewtonStep:
        """Average the noise over steps, so that batch sizes do not chase one pair's estimate."""
        if self._source is self._matcher:
            return step
        self._path_noises.append(step.noise * paths)
        return step._replace(noise=float(np.mean(self._path_noises)) / paths)

    def _is_spent(self) -> bool:
        run, effort = self._matcher.run, self._effort
        has_own_limit = effort.seconds or effort.paths
        is_capped = not has_own_limit and run.jumps - self._jumps_before > MOST_JUMPS
        return is_capped or run.seconds > effort.deadline

    def _guided_paths(self, logs: np.ndarray, weights: np.ndarray, needed: float) -> int | None:
        """The batch size if the search switches to control variates, and otherwise None.

        They are tried once, when plain batches of the paths `needed` would cost more than their
        set-up.
        """
        matcher, run = self._matcher, self._matcher.run
        to_come = 2 * (CONVERGED_STEPS + 1) * needed * run.jumps / matcher.paths
        if self._has_tried_control or to_come < setup_jumps(matcher.problem):
            return None
        self._has_tried_control = True
        guided = GuidedBatches(matcher, needed)
        if not guided.is_affordable:
            return None
        trial = self._step(guided.pair(logs, FIRST_PATHS), weights, FIRST_PATHS, logs)
        paths = FIRST_PATHS * max(BATCH_MARGIN * trial.shortfall, 1)
        if not paths * guided.path_cost < needed:
            return None
        self._source = guided
        self._path_noises.append(trial.noise * FIRST_PATHS)
        return math.ceil(paths)

    def _grown(
        self, paths: int, growth: int, step: _GaussNewtonStep, logs: np.ndarray, weights: np.ndarray
    ) -> int:
        """The size of the next batches. The search may switch to control variates instead."""
        if self._source is not self._matcher:
            wanted = math.ceil(paths * min(growth, BATCH_MARGIN * step.shortfall))
            return min(wanted, self._most_paths)
        growths = math.ceil(math.log(step.shortfall, BATCH_GROWTH))
        needed = min(paths * BATCH_GROWTH**growths, self._most_paths)
        return self._guided_paths(logs, weights, needed) or min(growth * paths, self._most_paths)

    def run(
        self,
        logs: np.ndarray,
        rough: Optimum | None = None,
        ends: Callable[[np.ndarray], object] = lambda _: False,
    ) -> Optimum:
        """Search from `logs`, or go on from a converged `rough` search. Stop once `ends(logs)`."""
        paths, weights = min(FIRST_PATHS, self._most_paths), self.first_weights()
        is_near, converged_steps = False, 0
        if rough:
            paths, weights, is_near = rough.paths, rough.weights, True
        for turn in range(ROUGH_STEPS if self._is_rough else MOST_STEPS):
            pair = self._source.pair(logs, paths)
            step = self._smoothed(self._step(pair, weights, paths, logs), paths)
            logs = np.clip(logs + step.change, self._low, self._high)
            growth = 1
            if step.has_converged:
                is_precise = step.shortfall < 1 or paths >= self._most_paths
                converged_steps = converged_steps + 1 if is_near and is_precise else 0
                if converged_steps == CONVERGED_STEPS:
                    is_final = step.shortfall < 1 or not self._is_rough
                    return Optimum(logs, pair, weights, paths, True, is_final)
                if is_near and not is_precise:
                    growth = BATCH_GROWTH
                is_near = True
                if self._are_cells or not self._is_replicated.all():
                    weights = self._model_weights(pair)
            elif (is_near or turn >= NOISY_AFTER_STEPS) and step.noise > MOST_NOISE_SHARE:
                growth = 2
            if growth > 1:
                paths = self._grown(paths, growth, step, logs, weights)
            if self._is_spent() or ends(logs):
                break
        is_close = is_near and step.distance < 2 + NOISE_STEP_VARIANCES * step.mc_variance
        return Optimum(logs, pair, weights, paths, converged=bool(is_close))
