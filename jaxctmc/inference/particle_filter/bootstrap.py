"""The bootstrap particle filter (Gordon, Salmond and Smith, 1993), as one pure function.

Each row of the data propagates the particles to its time and weights them. On a time course,
systematic resampling follows. Cells are independent, so all their rows weight the same particles,
which are never resampled.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxctmc.inference.likelihood import NO_ROW, Evaluation, FilterTrace
from jaxctmc.ssa import streams
from jaxctmc.ssa.loop import Array
from jaxctmc.ssa.population import Population, Setting, follow
from jaxctmc.ssa.process import Process
from jaxctmc.ssa.streams import U64
from jaxctmc.symbolic.evaluate import Values, evaluate
from jaxctmc.symbolic.expression import TIME_NAME, Expr
from jaxctmc.symbolic.measurement import SEEN

UNMATCHED_PARTICLES = 0.1  # Particles that a row without any match counts as having, for a search.
UNREACHED_ROW_LOG = -1e6  # What each row after the loss of all particles counts for, likewise.
MOST_COALESCENCE = 0.95  # So that a row which one family carries adds a finite variance.


class RowSchedule(NamedTuple):
    """Arrays by row, in the order of the courses and their times. They may be padded."""

    count: Array
    times: Array
    points: Array
    restarts: Array  # Whether a row is the first of its course.
    values: Array  # (row, column), NaN where missing. The covariates come last.
    repeats: Array
    resets: Array  # Whether counts of firings begin again after it.


class ConditionInputs(NamedTuple):
    """The kernel's inputs for each experimental condition."""

    starts: Array  # (condition, possible start, variable)
    shares: Array  # Their cumulative probabilities.
    coefficients: Array
    constants: Array  # Those that the measurements read.


class FilterSizes(NamedTuple):
    padded_slots: Array  # Its length is the padded number of particles.
    particles: Array
    max_jumps: Array
    seed: Array


class ObservationModel(NamedTuple):
    """What is fixed in the compiled function."""

    process: Process
    log_densities: Sequence[Expr]
    moments: Sequence[tuple[Expr, Expr]]  # The mean and the variance of each column, in a state.
    constants: Sequence[str]
    resamples: bool
    covariates: Sequence[str] = ()
    counters: Sequence[str] = ()
    keeps_path: bool = False  # Whether it also draws one path from the smoothing distribution.


class _Particles(NamedTuple):
    states: jax.Array  # (particle, variable)
    is_alive: jax.Array
    steps: jax.Array  # The jumps of each in its last move.
    time: jax.Array
    jumps: jax.Array  # In all.
    failed: jax.Array


class _FilterState(NamedTuple):
    row: jax.Array
    particles: _Particles
    parents: jax.Array
    unevenness: jax.Array  # Of the last row's weights.
    influence: jax.Array  # Of each particle on the estimate, over the rows of a course of cells.
    least_size: jax.Array  # The least effective sample size of any row so far.
    found: Evaluation
    trace: FilterTrace
    history: tuple[jax.Array, jax.Array]  # If a path is kept: each row's states, and their parents.


def _moved(
    process: Process,
    before: _Particles,
    setting: Setting,
    first: Array,
    time: Array,
    count: Array,
) -> _Particles:
    population = Population(before.states, before.time, first)
    rows, jumps, failed = follow(
        process, setting, population, time[None], drops_runaways=True, first_paths=count
    )
    states, steps = rows[:, 0, :-1], rows[:, 0, -1]
    arrived = ~jnp.isnan(steps)
    # One that ran away keeps its place, and takes a survivor's state so as to cost little.
    states = jnp.where(arrived[:, None], states, states[jnp.argmax(arrived)])
    steps = jnp.where(arrived, steps, 0.0)
    is_alive = before.is_alive & arrived
    return _Particles(states, is_alive, steps, time, before.jumps + jumps, failed)


def _values(model: ObservationModel, particles: _Particles, constants: Array, seen: Array) -> dict:
    values = dict(zip(model.process.system.variables, particles.states.T, strict=True))
    values |= zip(model.constants, constants, strict=True)
    values |= zip(model.covariates, seen[len(model.moments) :], strict=True)
    return values | {TIME_NAME: particles.time}


def _residuals(
    model: ObservationModel, particles: _Particles, values: Values, seen: Array
) -> jax.Array:
    def average(of_each: Array) -> jax.Array:
        return jnp.where(particles.is_alive, of_each, 0.0).sum() / particles.is_alive.sum()

    found = []
    for formulas, value in zip(model.moments, seen, strict=False):
        means, noises = evaluate(formulas, values, jnp)
        centre = average(means)
        found.append((value - centre) / jnp.sqrt(average((means - centre) ** 2 + noises)))
    return jnp.stack(found)


def _log_weights(
    model: ObservationModel, particles: _Particles, values: Values, seen: Array
) -> jax.Array:
    total = jnp.where(particles.is_alive, 0.0, -jnp.inf)
    for density, value in zip(model.log_densities, seen, strict=False):
        (own,) = evaluate([density], {**values, SEEN: value}, jnp)
        total += jnp.where(jnp.isnan(value), 0.0, own)
    return jnp.where(total < jnp.inf, total, -jnp.inf)


def _systematic(weights: jax.Array, count: Array, uniform: jax.Array) -> jax.Array:
    """Systematic resampling: the ancestor of each new particle."""
    cumulative = jnp.cumsum(weights)
    places = jnp.minimum(jnp.arange(len(weights)), count - 1)
    marks = (places + uniform) / count * cumulative[-1]
    return jnp.searchsorted(cumulative, marks).astype(jnp.int32)


def _variance_of_row(state: _FilterState, weights: jax.Array, restarts: Array) -> jax.Array:
    """What the row before adds to the estimate's variance, now that its offspring are weighed.

    It is the chance that two distinct offspring, drawn by weight, have one parent (Chan and Lai,
    2013). Looking only one row ahead, it cannot be misled by a family tree that has collapsed.
    """
    by_parent = jax.ops.segment_sum(weights, state.parents, len(weights))
    coalescence = jnp.where(restarts, 0.0, by_parent @ by_parent - weights @ weights)
    return -jnp.log1p(-jnp.clip(jnp.maximum(coalescence, state.unevenness), 0, MOST_COALESCENCE))


class _Weighed(NamedTuple):
    """What one row of the data says of the particles."""

    weights: jax.Array  # They sum to 1. Without any match, the living share them evenly.
    gain: jax.Array  # Of the log-likelihood.
    softened_gain: jax.Array
    effective_size: jax.Array  # The effective sample size.


def _weighed(logs: jax.Array, is_alive: jax.Array, count: Array, repeats: Array) -> _Weighed:
    is_matched = logs.max() > -jnp.inf
    relative = jnp.where(is_matched, jnp.exp(logs - logs.max()), is_alive)
    weights = relative / relative.sum()
    gain = repeats * (logs.max() + jnp.log(relative.sum() / count))
    return _Weighed(
        weights=weights,
        gain=jnp.where(is_matched, gain, -jnp.inf),
        softened_gain=jnp.where(is_matched, gain, repeats * jnp.log(UNMATCHED_PARTICLES / count)),
        effective_size=jnp.where(is_matched, 1 / (weights @ weights), 0.0),
    )


class _BootstrapFilter(NamedTuple):
    weighing: ObservationModel
    schedule: RowSchedule
    tables: ConditionInputs
    sizes: FilterSizes

    @property
    def _exists(self) -> jax.Array:
        return jnp.arange(len(self.sizes.padded_slots)) < self.sizes.particles

    def start(self) -> _FilterState:
        slots, zero = len(self.sizes.padded_slots), jnp.float64(0)
        states = jnp.zeros((slots, self.tables.starts.shape[-1]))
        values = self.schedule.values[:, : len(self.weighing.moments)]
        kept = len(values) * self.weighing.keeps_path
        unreached = jnp.full(len(values), zero - jnp.inf)
        return _FilterState(
            row=jnp.int32(0),
            particles=_Particles(
                states, self._exists, jnp.zeros(slots), zero, zero, jnp.bool_(False)
            ),
            parents=jnp.arange(slots, dtype=jnp.int32),
            unevenness=zero,
            influence=jnp.zeros(slots),
            least_size=zero + jnp.inf,
            found=Evaluation(zero, zero, zero, zero + NO_ROW, zero, zero, zero),
            trace=FilterTrace(
                unreached, unreached, jnp.ones(len(values)), jnp.full(values.shape, zero)
            ),
            history=(jnp.zeros((kept, *states.shape)), jnp.zeros((kept, slots), jnp.int32)),
        )

    def _starts(self, point: jax.Array, row: jax.Array) -> jax.Array:
        starts, slots = self.tables.starts[point], len(self.sizes.padded_slots)
        if len(starts) == 1:
            return starts
        counters = (row.astype(U64) + 1 << U64(32)) + jnp.arange(slots, dtype=U64)
        uniforms = streams.uniform(streams.threefry(~self.sizes.seed, counters))
        return starts[jnp.searchsorted(self.tables.shares[point, :-1], uniforms)]

    def _at_row(self, particles: _Particles, row: jax.Array) -> _Particles:
        schedule, tables, sizes = self.schedule, self.tables, self.sizes
        point, time, restarts = schedule.points[row], schedule.times[row], schedule.restarts[row]
        particles = particles._replace(
            states=lax.cond(
                restarts,
                lambda: jnp.broadcast_to(self._starts(point, row), particles.states.shape),
                lambda: particles.states,
            ),
            is_alive=jnp.where(
                restarts | self.weighing.resamples, self._exists, particles.is_alive
            ),
            time=jnp.where(restarts, 0.0, particles.time),
        )
        setting = Setting(sizes.seed, tables.coefficients[point], sizes.max_jumps)
        first = row.astype(U64) * sizes.particles.astype(U64)
        return lax.cond(
            restarts | (time > particles.time),
            lambda: _moved(self.weighing.process, particles, setting, first, time, sizes.particles),
            lambda: particles,
        )

    def _resampled(self, state: _FilterState, weights: jax.Array) -> _FilterState:
        """Resample after a row of a time course, and update the variance estimate."""
        count, found = self.sizes.particles, state.found
        variance = _variance_of_row(state, weights, self.schedule.restarts[state.row])
        uniform = streams.uniform(streams.threefry(~self.sizes.seed, state.row.astype(U64)))
        parents = _systematic(weights, count, uniform)
        states, history = state.particles.states, state.history
        if self.weighing.keeps_path:
            history = history[0].at[state.row].set(states), history[1].at[state.row].set(parents)
        if counters := self.weighing.counters:
            is_counter = np.isin(self.weighing.process.system.variables, counters)
            states = jnp.where(self.schedule.resets[state.row] & is_counter, 0.0, states)
        return state._replace(
            particles=state.particles._replace(states=states[parents]),
            history=history,
            parents=parents,
            unevenness=weights @ weights - 1 / count,
            found=found._replace(variance=found.variance + variance),
        )

    def _with_influence(self, state: _FilterState, weights: jax.Array) -> _FilterState:
        """Add a row of cells to each particle's influence. A new course banks the variance."""
        restarts, repeats = self.schedule.restarts[state.row], self.schedule.repeats[state.row]
        variance = jnp.where(restarts, state.influence @ state.influence, 0.0)
        even = self._exists / self.sizes.particles
        return state._replace(
            influence=jnp.where(restarts, 0.0, state.influence) + repeats * (weights - even),
            found=state.found._replace(variance=state.found.variance + variance),
        )

    def one_row(self, state: _FilterState) -> _FilterState:
        schedule, count, row, found = self.schedule, self.sizes.particles, state.row, state.found
        particles = self._at_row(state.particles, row)
        constants = self.tables.constants[schedule.points[row]]
        values = _values(self.weighing, particles, constants, schedule.values[row])
        logs = _log_weights(self.weighing, particles, values, schedule.values[row])
        weighed = _weighed(logs, particles.is_alive, count, schedule.repeats[row])
        dropped, residuals = 1 - particles.is_alive.sum() / jnp.float64(count), jnp.zeros(())
        if self.weighing.resamples:
            residuals = _residuals(self.weighing, particles, values, schedule.values[row])
        new = weighed.gain / schedule.repeats[row], logs.max(), dropped, residuals
        rows = (old.at[row].set(own) for old, own in zip(state.trace, new, strict=True))
        trace = FilterTrace(*rows)

        is_weakest = weighed.effective_size < state.least_size
        found = found._replace(
            value=found.value + weighed.gain,
            softened=found.softened + weighed.softened_gain,
            weakest=jnp.where(is_weakest, row, found.weakest),
            runaways=jnp.where(is_weakest, dropped, found.runaways),
            typical_jumps=jnp.fmax(found.typical_jumps, weighed.weights @ particles.steps),
            jumps=particles.jumps,
        )
        least = jnp.minimum(weighed.effective_size, state.least_size)
        state = state._replace(particles=particles, found=found, least_size=least, trace=trace)
        onward = self._resampled if self.weighing.resamples else self._with_influence
        return onward(state, weighed.weights)._replace(row=row + 1)

    def ancestral_path(self, end: _FilterState) -> jax.Array:
        """(row, variable): the line of descent of one of the last particles."""
        uniform = streams.uniform(
            streams.threefry(~self.sizes.seed, self.schedule.count.astype(U64))
        )

        def back(slot: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
            slot = jnp.where(row < self.schedule.count, end.history[1][row, slot], slot)
            return slot, end.history[0][row, slot]

        last = (uniform * self.sizes.particles).astype(jnp.int32)
        return lax.scan(back, last, jnp.arange(len(end.history[0])), reverse=True)[1]

    def goes_on(self, state: _FilterState) -> jax.Array:
        return (state.row < self.schedule.count) & _survives(state.particles)


def _survives(particles: _Particles) -> jax.Array:
    return particles.is_alive.any() & ~particles.failed


def filtered(
    weighing: ObservationModel, schedule: RowSchedule, tables: ConditionInputs, sizes: FilterSizes
) -> tuple[Evaluation, FilterTrace, jax.Array | None]:
    """Run the filter. The result's `weakest` indexes the schedule, or is -1 if a path failed."""
    steps = _BootstrapFilter(weighing, schedule, tables, sizes)
    end = lax.while_loop(steps.goes_on, steps.one_row, steps.start())

    found, is_whole = end.found, _survives(end.particles)
    of_last_row = -jnp.log1p(-jnp.minimum(end.unevenness, MOST_COALESCENCE))
    of_last_cells = end.influence @ end.influence
    found = found._replace(
        weakest=jnp.where(end.particles.failed, NO_ROW, found.weakest),
        value=jnp.where(is_whole, found.value, -jnp.inf),
        softened=found.softened + UNREACHED_ROW_LOG * (schedule.count - end.row + ~is_whole),
        variance=found.variance + (of_last_row + of_last_cells),
    )
    return found, end.trace, steps.ancestral_path(end) if weighing.keeps_path else None
