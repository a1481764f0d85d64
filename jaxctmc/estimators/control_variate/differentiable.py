"""The control variate estimator inside a JAX function.

Shapes are fixed before the values are known, so the grid is too, and the control variate is linear.
Paths run in chunks. The first chunk is the pilot: it fits the control variate, and decides for each
target whether to use it.
"""

import dataclasses
import math
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxctmc.estimators.control_variate.adjoint import Adjoint, linear_control_variate
from jaxctmc.estimators.control_variate.fixed_times import FEW_REACTIONS, is_affordable
from jaxctmc.estimators.control_variate.martingale import Basis, ControlVariate, Prediction
from jaxctmc.estimators.control_variate.path_statistics import GridPaths, PathStatistics, SweepPoint
from jaxctmc.estimators.control_variate.pilot import first_grid
from jaxctmc.estimators.sampling import differentiable
from jaxctmc.ssa.loop import CPU_LANES
from jaxctmc.tasks.problem import Problem

Traced: TypeAlias = Any  # A JAX array, where the shared code is annotated with NumPy's.

PIECES = 32
CHUNK_PATHS = 512
FEW_SPECIES = 16  # The Jacobian is compiled for each.


class _FittedArrays(NamedTuple):
    """The arrays of a control variate, and the centre for the plain likelihood ratio."""

    centres: Traced
    spreads: Traced
    levels: Traced
    weights: Traced
    outcomes: Traced


class _ChunkSums(NamedTuple):
    """Arrays are of the plain samples and the guided ones, as (2, target, 1 + parameter)."""

    fitted: _FittedArrays
    sums: jax.Array
    variances: jax.Array  # In the pilot.


def pays(problem: Problem, paths: int) -> bool:
    """Whether a control variate is likely to repay its pilot and its compilation."""
    if problem.model.has_draws or paths < CPU_LANES or len(problem.model.channels) > FEW_REACTIONS:
        return False
    path_stats = PathStatistics(problem)
    return len(path_stats.species) <= FEW_SPECIES and is_affordable(path_stats, PIECES)


def _fitted(point: SweepPoint, rows: Traced, on_grid: GridPaths) -> _FittedArrays:
    adjoint = Adjoint.of(point, rows, on_grid)
    basis, levels, weights = linear_control_variate(point.path_stats, on_grid, adjoint)
    return _FittedArrays(basis.centres, basis.spreads, levels, weights, on_grid.outcomes.mean(-1))


def _samples(point: SweepPoint, fitted: _FittedArrays, on_grid: GridPaths) -> jax.Array:
    """(2, path, target, 1 + parameter): plain, then guided."""
    control = ControlVariate(Basis(fitted.centres, fitted.spreads), fitted.levels, fitted.weights)
    prediction = Prediction(control, on_grid)
    samples = prediction.samples(point)
    if not point.path_stats.problem.wrt:
        return jnp.stack([samples.outcomes, samples.guided])
    ratios = (samples.outcomes - fitted.outcomes[:, None]) * samples.scores
    ratios = ratios if on_grid.derivatives is None else ratios + on_grid.derivatives
    plain = jnp.concatenate([samples.outcomes, ratios], -1)
    return jnp.stack([plain, jnp.concatenate([prediction.means, samples.guided], -1)])


def differentiable_estimator(
    problem: Problem, paths: int, max_jumps: int, with_gradient: bool
) -> differentiable.TracedEstimator:
    path_stats = PathStatistics(problem if with_gradient else dataclasses.replace(problem, wrt=()))
    source = differentiable.TracedPaths(problem, path_stats.plan, max_jumps)
    grid = first_grid(path_stats, PIECES)
    chunks = math.ceil(paths / CHUNK_PATHS)
    size = math.ceil(paths / chunks)

    def estimate(values: differentiable.Point, key: jax.Array) -> differentiable.Mean:
        point = SweepPoint.traced(path_stats, source.constants(values)[0])

        def fit(rows: Traced) -> _FittedArrays:
            return _fitted(point, rows, path_stats.on_grid(rows, grid))

        def add_chunk(chunk: jax.Array, tally: _ChunkSums) -> _ChunkSums:
            rows: Traced = source.rows(values, key, grid, size, chunk * size)
            is_pilot = chunk == 0
            fitted = jax.lax.cond(is_pilot, fit, lambda _: tally.fitted, rows)
            samples = _samples(point, fitted, path_stats.on_grid(rows, grid))
            counts = ~is_pilot & ((chunk - 1) * size + jnp.arange(size) < paths)
            sums = tally.sums + jnp.where(counts[:, None, None], samples, 0).sum(1)
            return _ChunkSums(fitted, sums, jnp.where(is_pilot, samples.var(1), tally.variances))

        like_rows = jax.ShapeDtypeStruct((size, len(grid), path_stats.plan.columns), jnp.float64)
        unfitted = jax.tree.map(jnp.zeros_like, jax.eval_shape(fit, like_rows))
        zeros = jnp.zeros((2, path_stats.targets, 1 + len(path_stats.problem.wrt)))
        tally = jax.lax.fori_loop(0, chunks + 1, add_chunk, _ChunkSums(unfitted, zeros, zeros))

        (plain, guided), (plain_variance, variance) = tally.sums / paths, tally.variances
        means = jnp.where(variance < plain_variance, guided, plain)
        means = means.reshape(len(problem.times), len(problem.observables), -1).swapaxes(0, 1)
        return differentiable.Mean(means[..., 0], means[..., 1:] if with_gradient else None)

    return estimate
