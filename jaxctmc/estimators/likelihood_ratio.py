"""The likelihood ratio, or score function, estimator (Glynn, 1990; Plyasunov and Arkin, 2007).

One set of paths gives the derivatives by every parameter: d E f = E[g + f w], where g is the direct
derivative of the observable f, and w is the score, the derivative of the path's log-likelihood. A
score has mean 0, so f may be centred (`clr`), or its multiple of w fitted as a control variate
(`lr-cv`). Either takes out most of the variance.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxctmc import limits
from jaxctmc.checks import check_size
from jaxctmc.estimators.fixed_times import SamplingMethod
from jaxctmc.estimators.sampling import Estimator, on_cheaper_stepper
from jaxctmc.estimators.sampling.contributions import Contributions, PathSums, sampling_of
from jaxctmc.estimators.sampling.differentiable import Mean, Point, TracedEstimator, TracedPaths
from jaxctmc.estimators.sampling.observables import Observing
from jaxctmc.estimators.sampling.score import blocked_parameters, directions, score_terms
from jaxctmc.estimators.sampling.scored_paths import for_gradient, for_hessian
from jaxctmc.run.estimates import FEW_HITS, UNSEEN, RawEstimate
from jaxctmc.run.run import Run
from jaxctmc.run.sampling import Sampling
from jaxctmc.run.summaries import Moments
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


def _factors(sums: PathSums) -> tuple[Moments, Moments]:
    """The moments of the observables and of the scores, which broadcast against each other."""
    n, *arrays = cast(Moments, sums.scores)
    return sums.values, Moments(n, *(np.expand_dims(array, -2) for array in arrays))


def score_estimate(sums: PathSums, kind: str = "clr", has_draws: bool = False) -> RawEstimate:
    """`lr` is the mean of g + f w, `clr` centres f, and `lr-cv` fits what it takes from f.

    The effective size is the observable's or the score's, whichever is smaller, and less again
    where large draws give heavy tails.
    """
    (f, w), n = _factors(sums), np.float64(sums.values.n)
    if kind == "lr":
        sums = sums.shifted(f.mean)
    elif kind == "lr-cv":
        covariance = sums.yw - (sums.g + sums.dw) * w.mean
        sums = sums.shifted(-np.nan_to_num(covariance / w.m2))
    y = sums.g + sums.dw
    value = y / n if kind == "lr" else centred_ratio(sums.g / n, sums.dw, n)
    variance = np.maximum(sums.yy - y * y / n, 0) / (n * (n - 1))
    of_f = f.estimate().effective_size
    size = np.minimum(of_f, score_effective_size(w))
    if has_draws:
        lesser_kurtosis = n / np.maximum(np.maximum(of_f, w.estimate().effective_size), 1)
        compounding = np.clip(lesser_kurtosis / HEAVY_TAILED, 1, MOST_COMPOUNDING)
        size = np.where(size > 0, size / compounding, size)
    return RawEstimate(value, variance, size)


def floored(sums: PathSums, estimate: RawEstimate) -> RawEstimate:
    """With a floor under the variance: what it would be if observable and score were independent.

    It applies where few paths would be in the tails of both. Those paths carry the product, so a
    sample that lacks them has both a wrong mean and too small a variance.
    """
    (f, w), n = map(Moments.estimate, _factors(sums)), sums.values.n
    is_thin = f.effective_size * w.effective_size / n < min(FEW_HITS, n / HEAVY_TAILED**2)
    least, variance = np.nan_to_num(f.variance * w.variance * n), estimate.variance
    is_raised = is_thin & (variance < CLEARLY_LESS * least)
    return estimate._replace(variance=np.where(is_raised, least, variance))


def plus_start_score(problem: Problem, sums: PathSums, own: RawEstimate) -> RawEstimate:
    """From an estimator's `own` derivative at fixed starts to that from the steady state.

    That adds the covariance of the observable with the score of the start.
    """
    if sums.scores is None:
        return own
    whole = floored(sums, score_estimate(sums, has_draws=problem.model.has_draws))
    counts = (own.variance > 0) | (own.effective_size == UNSEEN)
    of_both = np.minimum(whole.effective_size, np.where(counts, own.effective_size, np.inf))
    start_moves = _factors(sums)[1].m2 > 0
    return whole._replace(effective_size=np.where(start_moves, of_both, own.effective_size))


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


def score_sampling(
    problem: Problem, system: System, expressions: list[Expr], kind: str, blocked: Collection[str]
) -> Sampling:
    """The gradient of the means of some expressions on any system, by `lr`, `clr` or `lr-cv`."""
    system, recording, centred = for_gradient(problem, system, expressions, blocked)

    def contributions(rows: np.ndarray) -> Contributions:
        return centred(rows)._replace(is_centred=kind != "lr")

    is_own = expressions == problem.expressions  # And no difference between coupled copies.

    def read(sums: PathSums) -> RawEstimate:
        found = score_estimate(sums, kind, problem.model.has_draws)
        return floored(sums, found) if is_own else found

    plan = recording.plan_with_states(system)
    return sampling_of(problem, GRADIENT_STREAM, plan, contributions, read)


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
    sampling = sampling_of(problem, HESSIAN_STREAM, plan, contributions, score_estimate)
    return Estimator("lr", (on_cheaper_stepper(sampling),), blocked=blocked)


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
