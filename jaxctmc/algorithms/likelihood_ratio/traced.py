"""The plain mean and the centred likelihood ratio, inside a JAX function."""

import jax
import jax.numpy as jnp

from jaxctmc import limits
from jaxctmc.algorithms.common.directions import directions
from jaxctmc.algorithms.common.observing import Observing
from jaxctmc.algorithms.common.scores import score_terms
from jaxctmc.algorithms.common.smoothness import blocked_parameters
from jaxctmc.algorithms.common.traced import Mean, Point, TracedEstimator, TracedPaths
from jaxctmc.algorithms.likelihood_ratio.centring import centred_ratio
from jaxctmc.algorithms.problem import Problem
from jaxctmc.checks import check_size


def estimator(problem: Problem, paths: int, max_jumps: int, with_gradient: bool) -> TracedEstimator:
    system, recording = problem.system(), Observing(problem)
    values = recording.observe(problem.expressions)
    if with_gradient:
        system, along = directions(problem, system, blocked_parameters(problem, system))
        slopes = recording.slopes(along)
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
        direct = slopes.take(rows).mean(0).reshape(*mean.shape, -1).swapaxes(0, 1)
        centred_sum = jnp.einsum("nto,ntp->otp", f - mean, scores.take(rows))
        return Mean(mean.T, centred_ratio(direct, centred_sum, paths))

    return estimate
