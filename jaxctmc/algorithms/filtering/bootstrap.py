"""The bootstrap filter over all rows of the data, as one pure function.

A row moves the particles on to its time and weighs them. On a time course they are then resampled.
Cells are independent, so all their rows weigh the same particles, which are never resampled.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxctmc.algorithms.filtering.surface import NO_ROW, Evaluation
from jaxctmc.engine import streams
from jaxctmc.engine.loop import Array
from jaxctmc.engine.population import Population, Setting, follow
from jaxctmc.engine.process import Process
from jaxctmc.engine.streams import U64
from jaxctmc.symbolic.evaluate import evaluate
from jaxctmc.symbolic.expression import TIME_NAME, Expr
from jaxctmc.symbolic.measurement import SEEN

UNMATCHED = 0.1  # Particles that a row without any match counts as having, for a search.
UNREACHED = -1e6  # What each row after the loss of all particles counts for, likewise.
MOST_KINSHIP = 0.95  # So that a row which one family carries adds a finite variance.


class Schedule(NamedTuple):
    """Arrays by row, in the order of the courses and their times. They may be padded."""

    count: Array
    times: Array
    points: Array
    restarts: Array  # Whether a row is the first of its course.
    values: Array  # (row, column), NaN where missing.
    repeats: Array


class Tables(NamedTuple):
    """By point."""

    starts: Array
    coefficients: Array
    constants: Array  # Those that the measurements read.


class Sizes(NamedTuple):
    room: Array  # As long as the particles could be many.
    particles: Array
    max_jumps: Array
    seed: Array


class Weighing(NamedTuple):
    """What is fixed in the compiled function."""

    process: Process
    log_densities: Sequence[Expr]
    constants: Sequence[str]
    resamples: bool


class _Cloud(NamedTuple):
    states: jax.Array  # (particle, variable)
    is_alive: jax.Array
    steps: jax.Array  # The jumps of each in its last move.
    time: jax.Array
    jumps: jax.Array  # In all.
    failed: jax.Array


class _Filtering(NamedTuple):
    row: jax.Array
    cloud: _Cloud
    parents: jax.Array
    unevenness: jax.Array  # Of the last row's weights.
    influence: jax.Array  # Of each particle on the estimate, over the rows of a course of cells.
    least_matches: jax.Array
    found: Evaluation


def _moved(
    process: Process, cloud: _Cloud, setting: Setting, first: Array, time: Array, count: Array
) -> _Cloud:
    population = Population(cloud.states, cloud.time, first)
    rows, jumps, failed = follow(
        process, setting, population, time[None], forgives=True, first_paths=count
    )
    states, steps = rows[:, 0, :-1], rows[:, 0, -1]
    arrived = ~jnp.isnan(steps)
    # One that ran away keeps its place, and takes a survivor's state so as to cost little.
    states = jnp.where(arrived[:, None], states, states[jnp.argmax(arrived)])
    steps = jnp.where(arrived, steps, 0.0)
    return _Cloud(states, cloud.is_alive & arrived, steps, time, cloud.jumps + jumps, failed)


def _log_weights(weighing: Weighing, cloud: _Cloud, constants: Array, seen: Array) -> jax.Array:
    values = dict(zip(weighing.process.system.variables, cloud.states.T, strict=True))
    values |= dict(zip(weighing.constants, constants, strict=True)) | {TIME_NAME: cloud.time}
    total = jnp.where(cloud.is_alive, 0.0, -jnp.inf)
    for density, value in zip(weighing.log_densities, seen, strict=True):
        (own,) = evaluate([density], values | {SEEN: value}, jnp)
        total += jnp.where(jnp.isnan(value), 0.0, own)
    return jnp.where(total < jnp.inf, total, -jnp.inf)


def _systematic(weights: jax.Array, count: Array, uniform: jax.Array) -> jax.Array:
    """The parent of each new particle."""
    cumulative = jnp.cumsum(weights)
    places = jnp.minimum(jnp.arange(len(weights)), count - 1)
    return jnp.searchsorted(cumulative, (places + uniform) / count * cumulative[-1]).astype(
        jnp.int32
    )


def _variance_of_row(state: _Filtering, weights: jax.Array, restarts: Array) -> jax.Array:
    """What the row before adds to the estimate's variance, now that its offspring are weighed.

    It is the chance that two distinct offspring, drawn by weight, have one parent (Chan and Lai,
    2013). Looking only one row ahead, it cannot be misled by a family tree that has collapsed.
    """
    by_parent = jax.ops.segment_sum(weights, state.parents, len(weights))
    kinship = jnp.where(restarts, 0.0, by_parent @ by_parent - weights @ weights)
    return -jnp.log1p(-jnp.clip(jnp.maximum(kinship, state.unevenness), 0, MOST_KINSHIP))


def filtered(weighing: Weighing, schedule: Schedule, tables: Tables, sizes: Sizes) -> Evaluation:
    """Its `weakest` is a place in the schedule. If a path fails, it is -1."""
    room, count = len(sizes.room), sizes.particles
    exists = jnp.arange(room) < count

    def one_row(state: _Filtering) -> _Filtering:
        row, cloud, found = state.row, state.cloud, state.found
        point, time, restarts = schedule.points[row], schedule.times[row], schedule.restarts[row]
        cloud = cloud._replace(
            states=jnp.where(restarts, tables.starts[point], cloud.states),
            is_alive=jnp.where(restarts | weighing.resamples, exists, cloud.is_alive),
            time=jnp.where(restarts, 0.0, cloud.time),
        )
        setting = Setting(sizes.seed, tables.coefficients[point], sizes.max_jumps)
        first = row.astype(U64) * count.astype(U64)
        cloud = lax.cond(
            restarts | (time > cloud.time),
            lambda: _moved(weighing.process, cloud, setting, first, time, count),
            lambda: cloud,
        )
        logs = _log_weights(weighing, cloud, tables.constants[point], schedule.values[row])
        is_matched, repeats = logs.max() > -jnp.inf, schedule.repeats[row]
        sizes_of = jnp.where(is_matched, jnp.exp(logs - logs.max()), cloud.is_alive)
        weights = sizes_of / sizes_of.sum()
        gain = repeats * (logs.max() + jnp.log(sizes_of.sum() / count))
        matches = jnp.where(is_matched, 1 / (weights @ weights), 0.0)
        is_weakest = matches < state.least_matches

        parents, influence = state.parents, state.influence
        if weighing.resamples:
            variance = _variance_of_row(state, weights, restarts)
            uniform = streams.uniform(streams.threefry(~sizes.seed, row.astype(U64)))
            parents = _systematic(weights, count, uniform)
        else:
            variance = jnp.where(restarts, influence @ influence, 0.0)
            influence = jnp.where(restarts, 0.0, influence) + repeats * (weights - exists / count)
        found = Evaluation(
            value=found.value + jnp.where(is_matched, gain, -jnp.inf),
            softened=found.softened
            + jnp.where(is_matched, gain, repeats * jnp.log(UNMATCHED / count)),
            variance=found.variance + variance,
            weakest=jnp.where(is_weakest, row, found.weakest),
            runaways=jnp.where(is_weakest, 1 - cloud.is_alive.sum() / count, found.runaways),
            typical_jumps=jnp.fmax(found.typical_jumps, weights @ cloud.steps),
            jumps=cloud.jumps,
        )
        return _Filtering(
            row=row + 1,
            cloud=cloud._replace(states=cloud.states[parents]) if weighing.resamples else cloud,
            parents=parents,
            unevenness=weights @ weights - 1 / count if weighing.resamples else state.unevenness,
            influence=influence,
            least_matches=jnp.minimum(matches, state.least_matches),
            found=found,
        )

    def goes_on(state: _Filtering) -> jax.Array:
        return (state.row < schedule.count) & state.cloud.is_alive.any() & ~state.cloud.failed

    zero, none = jnp.float64(0), jnp.zeros(room)
    cloud = _Cloud(
        jnp.zeros((room, tables.starts.shape[1])), exists, none, zero, zero, jnp.bool_(False)
    )
    nothing = Evaluation(zero, zero, zero, zero + NO_ROW, zero, zero, zero)
    parents = jnp.arange(room, dtype=jnp.int32)
    start = _Filtering(jnp.int32(0), cloud, parents, zero, none, zero + jnp.inf, nothing)
    end = lax.while_loop(goes_on, one_row, start)

    found, is_whole = end.found, end.cloud.is_alive.any() & ~end.cloud.failed
    last_variance = (
        -jnp.log1p(-jnp.minimum(end.unevenness, MOST_KINSHIP)) + end.influence @ end.influence
    )
    return found._replace(
        weakest=jnp.where(end.cloud.failed, NO_ROW, found.weakest),
        value=jnp.where(is_whole, found.value, -jnp.inf),
        softened=found.softened + UNREACHED * (schedule.count - end.row + ~is_whole),
        variance=found.variance + last_variance,
    )
