"""The bootstrap filter over all rows of the data, as one pure function.

A row moves the particles on to its time and weighs them. On a time course they are then resampled.
Cells are independent, so all their rows weigh the same particles, which are never resampled.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxctmc.inference.likelihood import NO_ROW, Evaluation, Trace
from jaxctmc.ssa import streams
from jaxctmc.ssa.loop import Array
from jaxctmc.ssa.population import Population, Setting, follow
from jaxctmc.ssa.process import Process
from jaxctmc.ssa.streams import U64
from jaxctmc.symbolic.evaluate import Values, evaluate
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
    moments: Sequence[tuple[Expr, Expr]]  # The mean and the variance of each column, in a state.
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
    trace: Trace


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


def _values(weighing: Weighing, cloud: _Cloud, constants: Array) -> dict[str, Array]:
    values = dict(zip(weighing.process.system.variables, cloud.states.T, strict=True))
    return values | dict(zip(weighing.constants, constants, strict=True)) | {TIME_NAME: cloud.time}


def _residuals(weighing: Weighing, cloud: _Cloud, values: Values, seen: Array) -> jax.Array:
    def average(of_each: Array) -> jax.Array:
        return jnp.where(cloud.is_alive, of_each, 0.0).sum() / cloud.is_alive.sum()

    found = []
    for formulas, value in zip(weighing.moments, seen, strict=True):
        means, noises = evaluate(formulas, values, jnp)
        centre = average(means)
        found.append((value - centre) / jnp.sqrt(average((means - centre) ** 2 + noises)))
    return jnp.stack(found)


def _log_weights(weighing: Weighing, cloud: _Cloud, values: Values, seen: Array) -> jax.Array:
    total = jnp.where(cloud.is_alive, 0.0, -jnp.inf)
    for density, value in zip(weighing.log_densities, seen, strict=True):
        (own,) = evaluate([density], {**values, SEEN: value}, jnp)
        total += jnp.where(jnp.isnan(value), 0.0, own)
    return jnp.where(total < jnp.inf, total, -jnp.inf)


def _systematic(weights: jax.Array, count: Array, uniform: jax.Array) -> jax.Array:
    """The parent of each new particle."""
    cumulative = jnp.cumsum(weights)
    places = jnp.minimum(jnp.arange(len(weights)), count - 1)
    marks = (places + uniform) / count * cumulative[-1]
    return jnp.searchsorted(cumulative, marks).astype(jnp.int32)


def _variance_of_row(state: _Filtering, weights: jax.Array, restarts: Array) -> jax.Array:
    """What the row before adds to the estimate's variance, now that its offspring are weighed.

    It is the chance that two distinct offspring, drawn by weight, have one parent (Chan and Lai,
    2013). Looking only one row ahead, it cannot be misled by a family tree that has collapsed.
    """
    by_parent = jax.ops.segment_sum(weights, state.parents, len(weights))
    kinship = jnp.where(restarts, 0.0, by_parent @ by_parent - weights @ weights)
    return -jnp.log1p(-jnp.clip(jnp.maximum(kinship, state.unevenness), 0, MOST_KINSHIP))


class _Weighed(NamedTuple):
    """What one row of the data says of the particles."""

    weights: jax.Array  # They sum to 1. Without any match, the living share them evenly.
    gain: jax.Array  # Of the log-likelihood.
    softened_gain: jax.Array
    matches: jax.Array  # The effective number of particles.


def _weighed(logs: jax.Array, is_alive: jax.Array, count: Array, repeats: Array) -> _Weighed:
    is_matched = logs.max() > -jnp.inf
    relative = jnp.where(is_matched, jnp.exp(logs - logs.max()), is_alive)
    weights = relative / relative.sum()
    gain = repeats * (logs.max() + jnp.log(relative.sum() / count))
    return _Weighed(
        weights=weights,
        gain=jnp.where(is_matched, gain, -jnp.inf),
        softened_gain=jnp.where(is_matched, gain, repeats * jnp.log(UNMATCHED / count)),
        matches=jnp.where(is_matched, 1 / (weights @ weights), 0.0),
    )


class _Filter(NamedTuple):
    weighing: Weighing
    schedule: Schedule
    tables: Tables
    sizes: Sizes

    @property
    def _exists(self) -> jax.Array:
        return jnp.arange(len(self.sizes.room)) < self.sizes.particles

    def start(self) -> _Filtering:
        room, zero = len(self.sizes.room), jnp.float64(0)
        states = jnp.zeros((room, self.tables.starts.shape[1]))
        values = self.schedule.values
        unreached = jnp.full(len(values), zero - jnp.inf)
        return _Filtering(
            row=jnp.int32(0),
            cloud=_Cloud(states, self._exists, jnp.zeros(room), zero, zero, jnp.bool_(False)),
            parents=jnp.arange(room, dtype=jnp.int32),
            unevenness=zero,
            influence=jnp.zeros(room),
            least_matches=zero + jnp.inf,
            found=Evaluation(zero, zero, zero, zero + NO_ROW, zero, zero, zero),
            trace=Trace(unreached, unreached, jnp.ones(len(values)), jnp.full(values.shape, zero)),
        )

    def _at_row(self, cloud: _Cloud, row: jax.Array) -> _Cloud:
        schedule, tables, sizes = self.schedule, self.tables, self.sizes
        point, time, restarts = schedule.points[row], schedule.times[row], schedule.restarts[row]
        cloud = cloud._replace(
            states=jnp.where(restarts, tables.starts[point], cloud.states),
            is_alive=jnp.where(restarts | self.weighing.resamples, self._exists, cloud.is_alive),
            time=jnp.where(restarts, 0.0, cloud.time),
        )
        setting = Setting(sizes.seed, tables.coefficients[point], sizes.max_jumps)
        first = row.astype(U64) * sizes.particles.astype(U64)
        return lax.cond(
            restarts | (time > cloud.time),
            lambda: _moved(self.weighing.process, cloud, setting, first, time, sizes.particles),
            lambda: cloud,
        )

    def _resampled(self, state: _Filtering, weights: jax.Array) -> _Filtering:
        """After a row of a time course."""
        count, found = self.sizes.particles, state.found
        variance = _variance_of_row(state, weights, self.schedule.restarts[state.row])
        uniform = streams.uniform(streams.threefry(~self.sizes.seed, state.row.astype(U64)))
        parents = _systematic(weights, count, uniform)
        return state._replace(
            cloud=state.cloud._replace(states=state.cloud.states[parents]),
            parents=parents,
            unevenness=weights @ weights - 1 / count,
            found=found._replace(variance=found.variance + variance),
        )

    def _with_influence(self, state: _Filtering, weights: jax.Array) -> _Filtering:
        """After a row of cells. The variance of a course is added when the next one begins."""
        restarts, repeats = self.schedule.restarts[state.row], self.schedule.repeats[state.row]
        variance = jnp.where(restarts, state.influence @ state.influence, 0.0)
        even = self._exists / self.sizes.particles
        return state._replace(
            influence=jnp.where(restarts, 0.0, state.influence) + repeats * (weights - even),
            found=state.found._replace(variance=state.found.variance + variance),
        )

    def one_row(self, state: _Filtering) -> _Filtering:
        schedule, count, row, found = self.schedule, self.sizes.particles, state.row, state.found
        cloud = self._at_row(state.cloud, row)
        values = _values(self.weighing, cloud, self.tables.constants[schedule.points[row]])
        logs = _log_weights(self.weighing, cloud, values, schedule.values[row])
        weighed = _weighed(logs, cloud.is_alive, count, schedule.repeats[row])
        dropped, residuals = 1 - cloud.is_alive.sum() / jnp.float64(count), jnp.zeros(())
        if self.weighing.resamples:
            residuals = _residuals(self.weighing, cloud, values, schedule.values[row])
        new = weighed.gain / schedule.repeats[row], logs.max(), dropped, residuals
        trace = Trace(*(old.at[row].set(own) for old, own in zip(state.trace, new, strict=True)))

        is_weakest = weighed.matches < state.least_matches
        found = found._replace(
            value=found.value + weighed.gain,
            softened=found.softened + weighed.softened_gain,
            weakest=jnp.where(is_weakest, row, found.weakest),
            runaways=jnp.where(is_weakest, dropped, found.runaways),
            typical_jumps=jnp.fmax(found.typical_jumps, weighed.weights @ cloud.steps),
            jumps=cloud.jumps,
        )
        least_matches = jnp.minimum(weighed.matches, state.least_matches)
        state = state._replace(cloud=cloud, found=found, least_matches=least_matches, trace=trace)
        onward = self._resampled if self.weighing.resamples else self._with_influence
        return onward(state, weighed.weights)._replace(row=row + 1)

    def goes_on(self, state: _Filtering) -> jax.Array:
        return (state.row < self.schedule.count) & _survives(state.cloud)


def _survives(cloud: _Cloud) -> jax.Array:
    return cloud.is_alive.any() & ~cloud.failed


def filtered(
    weighing: Weighing, schedule: Schedule, tables: Tables, sizes: Sizes
) -> tuple[Evaluation, Trace]:
    """Its `weakest` is a place in the schedule. If a path fails, it is -1."""
    steps = _Filter(weighing, schedule, tables, sizes)
    end = lax.while_loop(steps.goes_on, steps.one_row, steps.start())

    found, is_whole = end.found, _survives(end.cloud)
    of_last_row = -jnp.log1p(-jnp.minimum(end.unevenness, MOST_KINSHIP))
    of_last_cells = end.influence @ end.influence
    found = found._replace(
        weakest=jnp.where(end.cloud.failed, NO_ROW, found.weakest),
        value=jnp.where(is_whole, found.value, -jnp.inf),
        softened=found.softened + UNREACHED * (schedule.count - end.row + ~is_whole),
        variance=found.variance + (of_last_row + of_last_cells),
    )
    return found, end.trace
