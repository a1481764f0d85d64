"""The guided estimator inside a JAX function.

Shapes are fixed before the values are known, so the grid is too, and the guide is linear. Paths go
in chunks. The first is the pilot: it fits the guide, and decides for each target whether to use it.
"""

import dataclasses
import math
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxctmc.estimators.control_variate.adjoint import Adjoint, linear_guide
from jaxctmc.estimators.control_variate.fixed_times import FEW_REACTIONS, is_affordable
from jaxctmc.estimators.control_variate.martingale import Basis, Guide, Prediction
from jaxctmc.estimators.control_variate.path_statistics import PathStatistics, Point, Walks
from jaxctmc.estimators.control_variate.pilot import first_grid
from jaxctmc.estimators.sampling import differentiable
from jaxctmc.ssa.loop import CPU_LANES
from jaxctmc.tasks.problem import Problem

Traced: TypeAlias = Any  # An array of JAX's, where the guide's code names one of NumPy's.

PIECES = 32
CHUNK_PATHS = 512
FEW_SPECIES = 16  # The Jacobian is compiled for each.


class _Fitted(NamedTuple):
    """The arrays of a guide, and the centre for the plain likelihood ratio."""

    centres: Traced
    spreads: Traced
    levels: Traced
    weights: Traced
    outcomes: Traced


class _Tally(NamedTuple):
    """Arrays are of the plain samples and the guided ones, as (2, target, 1 + parameter)."""

    fitted: _Fitted
    sums: jax.Array
    variances: jax.Array  # In the pilot.


def pays(problem: Problem, paths: int) -> bool:
    """Whether the guide is likely to repay its pilot and its compilation."""
    if paths < CPU_LANES or len(problem.model.channels) > FEW_REACTIONS:
        return False
    ledger = PathStatistics(problem)
    return len(ledger.species) <= FEW_SPECIES and is_affordable(ledger, PIECES)


def _fitted(point: Point, rows: Traced, walks: Walks) -> _Fitted:
    basis, levels, weights = linear_guide(point.ledger, walks, Adjoint.of(point, rows, walks))
    return _Fitted(basis.centres, basis.spreads, levels, weights, walks.outcomes.mean(-1))


def _samples(point: Point, fitted: _Fitted, walks: Walks) -> jax.Array:
    """(2, path, target, 1 + parameter): plain, then guided."""
    guide = Guide(Basis(fitted.centres, fitted.spreads), fitted.levels, fitted.weights)
    prediction = Prediction(guide, walks)
    samples = prediction.samples(point)
    if not point.ledger.problem.wrt:
        return jnp.stack([samples.outcomes, samples.guided])
    ratios = (samples.outcomes - fitted.outcomes[:, None]) * samples.scores
    ratios = ratios if walks.derivatives is None else ratios + walks.derivatives
    plain = jnp.concatenate([samples.outcomes, ratios], -1)
    return jnp.stack([plain, jnp.concatenate([prediction.means, samples.guided], -1)])


def differentiable_estimator(
    problem: Problem, paths: int, max_jumps: int, with_gradient: bool
) -> differentiable.TracedEstimator:
    ledger = PathStatistics(problem if with_gradient else dataclasses.replace(problem, wrt=()))
    source, grid = (
        differentiable.TracedPaths(problem, ledger.plan, max_jumps),
        first_grid(ledger, PIECES),
    )
    chunks = math.ceil(paths / CHUNK_PATHS)
    size = math.ceil(paths / chunks)

    def estimate(values: differentiable.Point, key: jax.Array) -> differentiable.Mean:
        point = Point.traced(ledger, source.constants(values)[0])

        def fit(rows: Traced) -> _Fitted:
            return _fitted(point, rows, ledger.walks(rows, grid))

        def add_chunk(chunk: jax.Array, tally: _Tally) -> _Tally:
            rows: Traced = source.rows(values, key, grid, size, chunk * size)
            is_pilot = chunk == 0
            fitted = jax.lax.cond(is_pilot, fit, lambda _: tally.fitted, rows)
            samples = _samples(point, fitted, ledger.walks(rows, grid))
            counts = ~is_pilot & ((chunk - 1) * size + jnp.arange(size) < paths)
            sums = tally.sums + jnp.where(counts[:, None, None], samples, 0).sum(1)
            return _Tally(fitted, sums, jnp.where(is_pilot, samples.var(1), tally.variances))

        like_rows = jax.ShapeDtypeStruct((size, len(grid), ledger.plan.columns), jnp.float64)
        unfitted = jax.tree.map(jnp.zeros_like, jax.eval_shape(fit, like_rows))
        zeros = jnp.zeros((2, ledger.targets, 1 + len(ledger.problem.wrt)))
        tally = jax.lax.fori_loop(0, chunks + 1, add_chunk, _Tally(unfitted, zeros, zeros))

        (plain, guided), (plain_variance, variance) = tally.sums / paths, tally.variances
        means = jnp.where(variance < plain_variance, guided, plain)
        means = means.reshape(len(problem.times), len(problem.observables), -1).swapaxes(0, 1)
        return differentiable.Mean(means[..., 0], means[..., 1:] if with_gradient else None)

    return estimate
