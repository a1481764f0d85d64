"""The likelihood ratio, or score function, estimator (Glynn, 1990; Plyasunov and Arkin, 2007).

One set of paths gives the derivatives by every parameter: d E f = E[g + f w], where g is the direct
derivative of the observable f, and w is the score, the derivative of the path's log-likelihood. A
score has mean 0, so f may be centred (`clr`), or its multiple of w fitted as a control variate
(`lr-cv`). Either takes out most of the variance.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxctmc import limits
from jaxctmc.checks import check_size
from jaxctmc.estimators.fixed_times import SamplingMethod
from jaxctmc.estimators.sampling import Estimator, on_cheaper_stepper
from jaxctmc.estimators.sampling.contributions import Contributions, of_contributions
from jaxctmc.estimators.sampling.differentiable import Mean, Point, TracedEstimator, TracedPaths
from jaxctmc.estimators.sampling.observables import Observing
from jaxctmc.estimators.sampling.score import blocked_parameters, directions, score_terms
from jaxctmc.estimators.sampling.scored_paths import for_gradient, for_hessian
from jaxctmc.run.estimates import FEW_HITS, UNSEEN, RawEstimate
from jaxctmc.run.run import Run
from jaxctmc.run.sampling import Sampling
from jaxctmc.run.summaries import Moments, stored_as
from jaxctmc.symbolic.evaluate import Numbers
from jaxctmc.symbolic.expression import Expr
from jaxctmc.system import System
from jaxctmc.tasks.method import Obstacle, Task
from jaxctmc.tasks.problem import EVERYTHING, Problem


def centred_product(mean_fw: Numbers, mean_f: Numbers, mean_w: Numbers) -> Numbers:
    """The mean of (f - mean f) w, from plain means."""
    return mean_fw - mean_f * mean_w


def centred_ratio(mean_g: Numbers, centred_sum: Numbers, samples: Numbers) -> Numbers:
    """The derivative, from the sum of (f - mean f) w. Centring spends one degree of freedom."""
    return mean_g + centred_sum / (samples - 1)


OFF_CENTRE = 6  # Standard errors. A score whose mean is further from 0 has missed a rare reaction.
# A large draw makes both an observable and its score large. If both have a kurtosis above the
# first number, their product rests on fewer samples than either, by up to the second.
HEAVY_TAILED, MOST_COMPOUNDING = 9.0, 4.0
CLEARLY_LESS = 0.8  # A variance that falls less short of its floor is left as it was measured.


def score_effective_size(scores: Moments) -> np.ndarray:
    """The effective sample size of each score. It is infinite for a score that is always 0."""
    estimate = scores.estimate()
    effective_size = np.where(scores.m2 > 0, estimate.effective_size, np.inf)
    return np.where(estimate.value**2 > OFF_CENTRE**2 * estimate.variance, UNSEEN, effective_size)


class _Sums(NamedTuple):
    y: np.ndarray
    yy: np.ndarray
    yw: np.ndarray


@stored_as("ScoreMoments")
class ScoreMoments(NamedTuple):
    """For observables f with direct derivatives g, and scores w.

    With y = g + (f - mean f) w, it holds the sums of g, y, y y and y w, each of the shape
    (..., observable, parameter).
    """

    f: Moments
    w: Moments
    g: np.ndarray
    y: np.ndarray
    yy: np.ndarray
    yw: np.ndarray

    @staticmethod
    def of(f: np.ndarray, w: np.ndarray, g: np.ndarray | None) -> ScoreMoments:
        """From f (path, ..., observable), w (path, ..., parameter), and g with both, or None."""
        of_f, of_w = Moments.of(f), Moments.of(w)
        centred = f - of_f.mean
        if g is not None:
            y = g + centred[..., None] * w[..., None, :]
            yw = y * w[..., None, :]
            return ScoreMoments(of_f, of_w, g.sum(0), y.sum(0), (y * y).sum(0), yw.sum(0))
        # Without g, matrix products give the sums, and no array has both observable and parameter.
        left = np.ascontiguousarray(np.moveaxis(centred, 0, -1))
        right = np.ascontiguousarray(np.moveaxis(w, 0, -2))
        y, squares = left @ right, right * right
        return ScoreMoments(
            of_f, of_w, np.zeros_like(y), y, (left * left) @ squares, left @ squares
        )

    def _shifted(self, by: np.ndarray) -> _Sums:
        """The sums after adding `by` times w to y."""
        w = (self.w.n * self.w.mean)[..., None, :]
        ww = (self.w.m2 + self.w.n * self.w.mean**2)[..., None, :]
        return _Sums(
            y=self.y + by * w,
            yy=self.yy + 2 * by * self.yw + by**2 * ww,
            yw=self.yw + by * ww,
        )

    def merge(self, other: ScoreMoments) -> ScoreMoments:
        f = self.f.merge(other.f)
        own = self._shifted((self.f.mean - f.mean)[..., None])
        others = other._shifted((other.f.mean - f.mean)[..., None])
        sums = np.stack(own) + np.stack(others)
        return ScoreMoments(f, self.w.merge(other.w), self.g + other.g, *sums)

    def estimate(self, kind: str = "clr") -> RawEstimate:
        """`lr` is the mean of g + f w, `clr` centres f, and `lr-cv` fits what it takes from f."""
        n = self.f.n
        sums = self._shifted(self._shift_of(kind))
        if kind == "lr":
            value = sums.y / n
        else:
            value = centred_ratio(self.g / n, sums.y - self.g, np.float64(n))
        variance = np.maximum(sums.yy - sums.y * sums.y / n, 0) / np.float64(n * (n - 1))
        return RawEstimate(value, variance, self._effective_size())

    def floored(self, estimate: RawEstimate) -> RawEstimate:
        least, variance = self._least_variance(), estimate.variance
        return estimate._replace(
            variance=np.where(variance < CLEARLY_LESS * least, least, variance)
        )

    def _least_variance(self) -> np.ndarray:
        """A floor under the variance: what it would be if the observable and score were
        independent.

        It applies where few paths would be in the tails of both. Those paths carry the product, so
        a sample that lacks them has both a wrong mean and too small a variance.
        """
        f, w, n = self.f.estimate(), self.w.estimate(), self.f.n
        in_both_tails = f.effective_size[..., None] * w.effective_size[..., None, :] / n
        is_thin = in_both_tails < min(FEW_HITS, n / HEAVY_TAILED**2)
        return np.where(
            is_thin, np.nan_to_num(f.variance[..., None] * w.variance[..., None, :] * n), 0
        )

    def estimate_of_draws(self, kind: str) -> RawEstimate:
        """As `estimate`, with a smaller effective size where large draws give heavy tails."""
        estimate = self.estimate(kind)
        of_f, of_w = (
            self.f.estimate().effective_size[..., None],
            self.w.estimate().effective_size[..., None, :],
        )
        lesser_kurtosis = self.f.n / np.maximum(np.maximum(of_f, of_w), 1)
        compounding = np.clip(lesser_kurtosis / HEAVY_TAILED, 1, MOST_COMPOUNDING)
        effective_size = estimate.effective_size
        return estimate._replace(
            effective_size=np.where(
                effective_size > 0, effective_size / compounding, effective_size
            )
        )

    def _shift_of(self, kind: str) -> np.ndarray:
        if kind == "lr":
            return self.f.mean[..., None]
        if kind == "lr-cv":
            covariance = self.yw - self.y * self.w.mean[..., None, :]
            return -np.nan_to_num(covariance / self.w.m2[..., None, :])
        return np.zeros(1)

    def _effective_size(self) -> np.ndarray:
        """The smaller of the observable's and the score's effective sample sizes."""
        return np.minimum(
            self.f.estimate().effective_size[..., None], score_effective_size(self.w)[..., None, :]
        )


def differentiable_estimator(
    problem: Problem, paths: int, max_jumps: int, with_gradient: bool
) -> TracedEstimator:
    """The plain mean and the centred likelihood ratio, as a JAX function."""
    system, recording = problem.system(), Observing(problem)
    values = recording.observe(problem.expressions)
    if with_gradient:
        system, along = directions(problem, system, blocked_parameters(problem, system))
        derivatives = recording.derivatives(along)
        scores = recording.tally(score_terms(system, along))
    plan = recording.plan(system)
    size = limits.NUMBER_BYTES * paths * len(problem.grid) * plan.columns
    check_size(size, "The paths", "Ask for fewer paths or times.")
    source = TracedPaths(problem, plan, max_jumps)

    def estimate(point: Point, key: jax.Array) -> Mean:
        rows = source.rows(point, key, problem.grid, paths)
        f = values.take(rows)
        mean = f.mean(0)
        if not with_gradient:
            return Mean(mean.T, None)
        direct = derivatives.take(rows).mean(0).reshape(*mean.shape, -1).swapaxes(0, 1)
        centred_sum = jnp.einsum("nto,ntp->otp", f - mean, scores.take(rows))
        return Mean(mean.T, centred_ratio(direct, centred_sum, paths))

    return estimate


GRADIENT_STREAM, HESSIAN_STREAM = "score", "score2"


def _summary(parts: Contributions) -> ScoreMoments:
    assert parts.scores is not None
    return ScoreMoments.of(parts.values[..., 0], parts.scores, parts.derivatives)


def score_sampling(
    problem: Problem, system: System, expressions: list[Expr], kind: str, blocked: Collection[str]
) -> Sampling:
    """The gradient of the means of some expressions on any system, by `lr`, `clr` or `lr-cv`."""
    system, recording, centred = for_gradient(problem, system, expressions, blocked)

    def contributions(rows: np.ndarray) -> Contributions:
        return centred(rows)._replace(is_centred=kind != "lr")

    estimate = ScoreMoments.estimate_of_draws if problem.model.has_draws else ScoreMoments.estimate
    is_own = expressions == problem.expressions  # And no difference between coupled copies.

    def read(summary: ScoreMoments) -> RawEstimate:
        found = estimate(summary, kind)
        return summary.floored(found) if is_own else found

    sampling = problem.sampling(GRADIENT_STREAM, recording.plan_with_states(system), _summary, read)
    return of_contributions(problem, sampling, contributions)


def gradient(problem: Problem, kind: str) -> Estimator:
    system = problem.system()
    blocked = blocked_parameters(problem, system)
    sampling = score_sampling(problem, system, problem.expressions, kind, blocked)
    return Estimator(kind, (on_cheaper_stepper(sampling),), blocked=blocked)


def hessian(problem: Problem) -> Estimator:
    system = problem.system()
    blocked = blocked_parameters(problem, system, order=2)
    system, recording, contributions = for_hessian(problem, system, blocked)
    plan = recording.plan_with_states(system)
    sampling = on_cheaper_stepper(
        problem.sampling(HESSIAN_STREAM, plan, _summary, ScoreMoments.estimate)
    )
    return Estimator("lr", (of_contributions(problem, sampling, contributions),), blocked=blocked)


class LikelihoodRatio(SamplingMethod):
    serves_reductions = True
    serves = EVERYTHING

    def obstacle(self, task: Task) -> Obstacle | None:
        if task.order == 2 and task.problem.reduction:  # Its tables hold first derivatives only.
            return Obstacle(task.problem.reduction, instead="cfd2")
        return None

    def build(self, task: Task, run: Run) -> Estimator:
        return gradient(task.problem, task.name) if task.order == 1 else hessian(task.problem)


METHOD = LikelihoodRatio()
