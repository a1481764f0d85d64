"""The three stages of ParRep (Wang, Plecháč and Aristoff, Algorithms 1 and 2).

In decorrelation, one replica runs until it has stayed in one set for a threshold. In dephasing, all
replicas sample the set's quasi-stationary distribution, by Fleming-Viot or by rejection, and
nothing is counted. In the parallel stage, they run until the first leaves the set.

Each replica is a lane, and each stage is a series of *races*: the lanes step until one leaves the
set or a threshold is reached. The process's outputs label the sets. Its recorder holds the
integrals, the first being time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxctmc.ssa.base import INVALID, WAITING, Position
from jaxctmc.ssa.bursts import repeat
from jaxctmc.ssa.layouts import PyTree
from jaxctmc.ssa.loop import NO_STOP
from jaxctmc.ssa.process import Given, Path, Process
from jaxctmc.ssa.scope import State, select
from jaxctmc.ssa.streams import U64, threefry, uniform
from jaxctmc.system import FIRINGS

FOREVER = float(jnp.finfo(jnp.float64).max)  # As a stop. An infinite one would admit rates of 0.
MOST_REJECTION_STEPS = 1e4  # If replicas still start over after these, the set is not metastable.

STAGES = ("decorrelation", "dephasing", "parallel")
DECORRELATION, DEPHASING, PARALLEL = range(len(STAGES))
PARALLEL_STRETCH = 16  # Thresholds in one race of the parallel stage.
VISITS = 4096  # In the log, before the host must empty it.
TIME = 0  # Its place among the integrals.


class Race(NamedTuple):
    path: Path
    left: jax.Array  # The lanes that left the set.
    sums: jax.Array  # The integrals, over all lanes, up to the exit.
    jumps: jax.Array
    length: jax.Array  # In the units of the thresholds.
    steps: jax.Array  # Synchronous ones.


class Dephased(NamedTuple):
    path: Path
    succeeded: jax.Array
    steps: jax.Array


class _Jumped(NamedTuple):
    path: Path
    left: jax.Array


class _RaceSetting(NamedTuple):
    """What stays fixed in a race."""

    given: Given
    label: jax.Array  # Of the set.
    length: PyTree = ()
    active: PyTree = ()  # The lanes that run.
    anchor: State = ()  # Where a lane starts over.


class _LockStep(NamedTuple):
    path: Path
    record_before: PyTree  # As it was before the last step.
    left: jax.Array
    steps: jax.Array


class _Timed(NamedTuple):
    path: Path
    left: jax.Array
    end: jax.Array  # The earliest exit so far, or the threshold.
    goes_on: jax.Array
    steps: jax.Array


class _Rejecting(NamedTuple):
    path: Path
    age: jax.Array  # Each lane's steps since it last started over.
    goes_on: jax.Array
    steps: jax.Array


class Racing:
    """Runs races. With `embedded`, lengths are in steps of the embedded chain, else in time."""

    def __init__(self, process: Process, embedded: bool) -> None:
        self.process = process
        self.embedded = embedded

    def labels(self, path: Path, given: Given) -> jax.Array:
        """The labels of each lane's set, as (label, lane)."""
        process = self.process
        scope = process.scope(path.x, given, path.t)
        return process.layout.evaluate(process.plan.outputs, scope, path.t)

    def restarted(self, path: Path, given: Given) -> Path:
        """With the clock and the sums at zero. Waits that were drawn and not used are dropped."""
        position = Position(given.key, path.jumps + U64(1))
        return path._replace(
            t=jnp.zeros_like(path.t),
            jumps=position.jumps,
            record=jax.tree.map(jnp.zeros_like, path.record),
            stepper=self.process.stepper.renew(path.stepper, position),
        )

    def race(
        self, path: Path, given: Given, label: jax.Array, active: jax.Array, length: jax.Array
    ) -> Race:
        run = self._in_lock_step if self.embedded else self._to_first_exit_time
        return run(path, given, label, active, length)

    def _jump(self, path: Path, given: Given, label: jax.Array) -> _Jumped:
        """One whole jump of each lane that makes one by its stop."""
        process = self.process
        path = process.lanes(process.step, own_coefficients=False)(path, given)
        fired = path.chosen >= 0
        if (counter := process.symbols.variable.get(FIRINGS)) is not None:
            # States are copied and reset, so only a lane's own jumps index its bursts just once.
            occasions = {counter: path.jumps.astype(jnp.float64)}
            path = path._replace(x=process.layout.replace(path.x, occasions))
        x = process.lanes(process.fire, own_coefficients=False)(path, given)
        path = path._replace(x=x, chosen=jnp.where(fired, WAITING, path.chosen))
        is_outside = (self.labels(path, given) != label[:, None]).any(0)
        return _Jumped(path, left=fired & is_outside)

    def _sums(self, path: Path, given: Given, dt: jax.Array) -> jax.Array:
        process = self.process
        scope = process.scope(path.x, given, path.t)
        return process.plan.recorder.read(process.layout, path.record, scope, dt).sum(1)

    def _in_lock_step(
        self, path: Path, given: Given, label: jax.Array, active: jax.Array, length: jax.Array
    ) -> Race:
        """Of the last step, only the lanes up to the first that left count, as in (14)."""

        def step(state: _LockStep, course: _RaceSetting) -> _LockStep:
            jumped = self._jump(state.path, course.given, course.label)
            return _LockStep(jumped.path, state.path.record, jumped.left, state.steps + 1)

        def go_on(state: _LockStep, course: _RaceSetting) -> jax.Array:
            return ~state.left.any() & (state.steps < course.length)

        given = given._replace(stop=jnp.where(active, FOREVER, NO_STOP))
        start = _LockStep(path, path.record, left=jnp.zeros_like(active), steps=jnp.float64(0))
        end, _ = repeat(self.process, step, go_on, start, _RaceSetting(given, label, length))

        counts = jnp.cumsum(end.left) - end.left == 0  # No lane before it left.
        counted = end.path._replace(record=select(counts, end.path.record, end.record_before))
        sums = self._sums(counted, given, jnp.zeros_like(counted.t))
        jumps = (end.path.jumps - path.jumps).sum() - (active & ~counts).sum().astype(U64)
        return Race(end.path, end.left, sums, jumps, length=end.steps, steps=end.steps)

    def _to_first_exit_time(
        self, path: Path, given: Given, label: jax.Array, active: jax.Array, length: jax.Array
    ) -> Race:
        """Lanes overshoot the first exit time before it is known, so they replay up to it."""

        def step(state: _Timed, course: _RaceSetting) -> _Timed:
            stop = jnp.where(course.active & ~state.left, state.end, NO_STOP)
            jumped = self._jump(state.path, course.given._replace(stop=stop), course.label)
            exit_times = jnp.where(jumped.left, jumped.path.t, state.end)
            return _Timed(
                path=jumped.path,
                left=state.left | jumped.left,
                end=jnp.minimum(state.end, exit_times.min()),
                goes_on=(jumped.path.jumps != state.path.jumps).any(),
                steps=state.steps + 1,
            )

        def attempt(last: _Timed) -> _Timed:
            start = last._replace(path=path, left=jnp.zeros_like(active), goes_on=jnp.bool_(True))
            course = _RaceSetting(given, label, active=active)
            done, _ = repeat(self.process, step, lambda state, _: state.goes_on, start, course)
            return done._replace(goes_on=(done.path.t > done.end).any())

        first = _Timed(path, active, end=length, goes_on=jnp.bool_(True), steps=jnp.float64(0))
        last = lax.while_loop(lambda state: state.goes_on, attempt, first)
        sums = self._sums(last.path, given, jnp.where(active, last.end - last.path.t, 0.0))
        jumps = (last.path.jumps - path.jumps).sum()
        return Race(last.path, last.left, sums, jumps, length=last.end, steps=last.steps)

    def dephased_by_rejection(
        self, path: Path, given: Given, label: jax.Array, length: jax.Array
    ) -> Dephased:
        """Each lane starts over until it has stayed in the set for the threshold."""

        def step(state: _Rejecting, course: _RaceSetting) -> _Rejecting:
            if self.embedded:
                stop = jnp.where(state.age < course.length, FOREVER, NO_STOP)
            else:
                stop = course.length + 0 * state.age
            jumped = self._jump(state.path, course.given._replace(stop=stop), course.label)
            moved = jumped.path._replace(
                x=select(jumped.left, course.anchor, jumped.path.x),
                t=jnp.where(jumped.left, 0.0, jumped.path.t),
            )
            age = jnp.where(jumped.left, 0.0, state.age + 1)
            is_short = age < course.length if self.embedded else moved.jumps != state.path.jumps
            return _Rejecting(moved, age, is_short.any(), state.steps + 1)

        def go_on(state: _Rejecting, course: _RaceSetting) -> jax.Array:
            return state.goes_on & (state.steps < MOST_REJECTION_STEPS)

        start = _Rejecting(path, jnp.zeros_like(path.t), jnp.bool_(True), steps=jnp.float64(0))
        course = _RaceSetting(given, label, length, anchor=path.x)
        end, _ = repeat(self.process, step, go_on, start, course)
        return Dephased(end.path, succeeded=~end.goes_on, steps=end.steps)


class Visit(NamedTuple):
    time: jax.Array
    jumps: jax.Array


class Replicas(NamedTuple):
    path: Path
    label: jax.Array  # Of the current set.
    stage: jax.Array
    age: jax.Array  # Within the stage.
    sums: jax.Array  # The integrals along the accelerated path.
    steps: jax.Array  # Synchronous steps, by stage.
    jumps: jax.Array  # Of the accelerated path.
    visit: Visit  # The current one, so far.
    log: jax.Array  # A row for each finished visit: its label, time and jumps.
    logged: jax.Array


class StageLimits(NamedTuple):
    thresholds: jax.Array  # Of decorrelation and of dephasing.
    steps: jax.Array  # After which to return to the host,
    time: jax.Array  # or this much of the accelerated path.


class ParRepStages:
    def __init__(self, process: Process, embedded: bool, fleming_viot: bool) -> None:
        self._process = process
        self._racing = Racing(process, embedded)
        self._fleming_viot = fleming_viot

    def begin(self, start: jax.Array, given: Given) -> Replicas:
        process, zero = self._process, jnp.float64(0)
        t = jnp.zeros(len(given.key))
        path = process.init(process.layout.pack(start[:, None] + t), t, given.key)
        label = self._racing.labels(path, given)[:, 0]
        return Replicas(
            path=path,
            label=label,
            stage=jnp.int64(DECORRELATION),
            age=zero,
            sums=jnp.zeros(process.plan.recorder.columns),
            steps=jnp.zeros(len(STAGES)),
            jumps=zero,
            visit=Visit(zero, zero),
            log=jnp.zeros((VISITS, len(label) + len(Visit._fields))),
            logged=jnp.int64(0),
        )

    def advance(self, state: Replicas, given: Given, limits: StageLimits) -> Replicas:
        """Run races until a limit is passed, the log is full, or a lane fails."""

        def go_on(state: Replicas) -> jax.Array:
            is_within = (state.steps.sum() < limits.steps) & (state.sums[TIME] < limits.time)
            return is_within & (state.logged < VISITS) & (state.path.chosen > INVALID).all()

        return lax.while_loop(go_on, lambda s: self._one_race(s, given, limits.thresholds), state)

    def _one_race(self, state: Replicas, given: Given, thresholds: jax.Array) -> Replicas:
        is_serial = state.stage == DECORRELATION
        is_dephasing = state.stage == DEPHASING
        lane = jnp.arange(len(given.key))
        rest_of_stage = thresholds[jnp.minimum(state.stage, DEPHASING)] - state.age
        stretch = PARALLEL_STRETCH * thresholds[DECORRELATION]
        length = jnp.where(state.stage == PARALLEL, stretch, rest_of_stage)
        start = self._racing.restarted(state.path, given)
        race = self._racing.race(start, given, state.label, ~is_serial | (lane == 0), length)

        # Which lane's state each lane goes on from.
        exits = race.left.any() & ~is_dephasing
        first_to_leave = jnp.where(race.left, lane, len(lane) - 1).min()
        source = jnp.where(exits, first_to_leave, jnp.where(is_serial, 0, lane))
        source = jnp.where(is_dephasing, _donors(race, given), source)
        x = jax.tree.map(lambda of_lanes: of_lanes[..., source], race.path.x)
        all_left = is_dephasing & race.left.all()  # With no donor, the stages start over.
        path = race.path._replace(x=select(all_left, start.x, x))

        is_over = race.length >= length
        stage = jnp.minimum(state.stage + is_over, PARALLEL)
        stage = jnp.where(exits | all_left, DECORRELATION, stage)
        steps = state.steps.at[state.stage].add(race.steps)
        if not self._fleming_viot:
            dephased = self._rejected(path, given, state.label, thresholds[DEPHASING], stage)
            path = dephased.path
            after = jnp.where(dephased.succeeded, PARALLEL, DECORRELATION)
            stage = jnp.where(stage == DEPHASING, after, stage)
            steps = steps.at[DEPHASING].add(dephased.steps)

        sums = jnp.where(is_dephasing, 0.0, race.sums)
        jumps = jnp.where(is_dephasing, 0.0, race.jumps.astype(jnp.float64))
        visit = Visit(state.visit.time + sums[TIME], state.visit.jumps + jumps)
        stays_in_stage = (stage == state.stage) & ~exits & ~is_over
        return Replicas(
            path=path,
            label=self._racing.labels(path, given)[:, 0],
            stage=stage,
            age=jnp.where(stays_in_stage, state.age + race.length, 0.0),
            sums=state.sums + sums,
            steps=steps,
            jumps=state.jumps + jumps,
            visit=select(exits, Visit(jnp.float64(0), jnp.float64(0)), visit),
            log=state.log.at[state.logged].set(jnp.concatenate([state.label, jnp.stack(visit)])),
            logged=state.logged + exits,
        )

    def _rejected(
        self, path: Path, given: Given, label: jax.Array, length: jax.Array, stage: jax.Array
    ) -> Dephased:
        """The whole of dephasing at once, if it is due. If it fails, the lanes are as they were."""

        def dephase(path: Path) -> Dephased:
            start = self._racing.restarted(path, given)
            return self._racing.dephased_by_rejection(start, given, label, length)

        def skip(path: Path) -> Dephased:
            return Dephased(path, succeeded=jnp.bool_(True), steps=jnp.float64(0))

        dephased = lax.cond(stage == DEPHASING, dephase, skip, path)
        x = select(dephased.succeeded, dephased.path.x, path.x)
        return dephased._replace(path=dephased.path._replace(x=x))


def _donors(race: Race, given: Given) -> jax.Array:
    """Fleming-Viot: a lane that left takes the state of one that stayed, drawn at random."""
    lane = jnp.arange(len(given.key))
    stayed_so_far = jnp.cumsum(~race.left)
    lot = uniform(threefry(~given.key, race.path.jumps)) * stayed_so_far[-1]
    drawn = jnp.minimum((stayed_so_far <= lot[:, None]).sum(1), len(lane) - 1)
    return jnp.where(race.left, drawn, lane)
