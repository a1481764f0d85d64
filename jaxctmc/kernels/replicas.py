"""Parallel replica dynamics (Wang, Plecháč and Aristoff, Algorithms 1 and 2), with replicas as lanes.

Each stage is a race: some lanes step until the first leaves the metastable set, or until a
threshold. The process's outputs label the sets, and its recorder holds the integrals, the first being time.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from .process import INVALID, WAITING, Given, Path, Process
from .streams import U64, threefry, uniform

DECORRELATION, DEPHASING, PARALLEL = range(3)
PARALLEL_STRETCH = 16  # Thresholds in one race of the parallel stage.
VISITS = 4096


class Replicas(NamedTuple):
    path: Path
    label: jax.Array  # Of the current set.
    stage: jax.Array
    age: jax.Array  # Within the stage.
    sums: jax.Array  # The integrals along the accelerated path.
    steps: jax.Array  # Synchronous steps, by stage.
    jumps: jax.Array  # Of the accelerated path.
    visit: jax.Array  # The time and the jumps of the current visit.
    log: jax.Array  # Finished visits: label, time, jumps.
    logged: jax.Array


class Race(NamedTuple):
    path: Path
    left: jax.Array  # The lanes that left the set.
    sums: jax.Array
    jumps: jax.Array
    length: jax.Array  # In the units of the thresholds.
    steps: jax.Array


def _where(mask: Any, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), new, old)


class ParRep:
    def __init__(self, process: Process, embedded: bool, fleming_viot: bool) -> None:
        self.process, self.embedded, self.fleming_viot = process, embedded, fleming_viot

    def labels(self, path: Path, given: Given) -> jax.Array:
        process = self.process
        return process.layout.evaluate(process.plan.outputs, process.scope(path.x, given, path.t), path.t)

    def _jump(self, path: Path, given: Given, label: jax.Array) -> tuple[Path, jax.Array]:
        """One whole jump of each lane that makes one by its stop, and whether it left the set."""
        path = self.process.lanes(self.process.step, False)(path, given)
        fired = path.chosen >= 0
        x = self.process.lanes(self.process.fire, False)(path, given)
        path = path._replace(x=x, chosen=jnp.where(fired, WAITING, path.chosen))
        return path, fired & (self.labels(path, given) != label[:, None]).any(0)

    def _restart(self, path: Path, given: Given) -> Path:
        """Zero the clock and the sums. Waits that were drawn and not used are dropped."""
        jumps = path.jumps + U64(1)
        record, sampler = jax.tree.map(jnp.zeros_like, path.record), self.process.sampler.renew((), given.key, jumps)
        return path._replace(t=jnp.zeros_like(path.t), jumps=jumps, record=record, sampler=sampler)

    def _sums(self, path: Path, given: Given, dt: jax.Array) -> jax.Array:
        process = self.process
        return process.plan.recorder.read(process.layout, path.record, process.scope(path.x, given, path.t), dt)

    def _race_steps(self, path: Path, given: Given, label: jax.Array, active: jax.Array, length: jax.Array) -> Race:
        """In lock step. Of the last step, only the lanes up to the first that left count, as in (14)."""

        def step(state: Any, given: Any) -> Any:
            moved, left = self._jump(state[0], *given[:2])
            return moved, state[0].record, left, state[3] + 1

        start = path, path.record, jnp.zeros_like(active), jnp.float64(0)
        given = given._replace(stop=jnp.where(active, jnp.finfo(jnp.float64).max, -1.0))
        (end, before, left, steps), _ = self.process.repeat(
            step, lambda s, g: ~s[2].any() & (s[3] < g[2]), start, (given, label, length)
        )
        counted = jnp.cumsum(left) - left == 0
        sums = self._sums(end._replace(record=_where(counted, end.record, before)), given, jnp.zeros_like(end.t))
        return Race(
            end, left, sums.sum(1), (end.jumps - path.jumps).sum() - (active & ~counted).sum().astype(U64), steps, steps
        )

    def _race_time(self, path: Path, given: Given, label: jax.Array, active: jax.Array, length: jax.Array) -> Race:
        """To the first exit time. Lanes overshoot it before it is known, so they replay their streams up to it."""

        def step(state: Any, given: Any) -> Any:
            path, left, end, _, steps = state
            moved, leaves = self._jump(path, given[0]._replace(stop=jnp.where(given[2] & ~left, end, -1.0)), given[1])
            return (
                moved,
                left | leaves,
                jnp.minimum(end, jnp.where(leaves, moved.t, end).min()),
                (moved.jumps != path.jumps).any(),
                steps + 1,
            )

        def attempt(state: Any) -> Any:
            start = path, jnp.zeros_like(active), state[2], jnp.bool_(True), state[4]
            done, _ = self.process.repeat(step, lambda s, g: s[3], start, (given, label, active))
            return *done[:3], (done[0].t > done[2]).any(), done[4]

        end, left, length, _, steps = lax.while_loop(
            lambda s: s[3], attempt, (path, active, length, jnp.bool_(True), jnp.float64(0))
        )
        sums = self._sums(end, given, jnp.where(active, length - end.t, 0.0))
        return Race(end, left, sums.sum(1), (end.jumps - path.jumps).sum(), length, steps)

    def _reject(self, path: Path, given: Given, label: jax.Array, length: jax.Array) -> tuple[Path, jax.Array]:
        """Each lane starts over until it has stayed in the set for the threshold."""

        def step(state: Any, given: Any) -> Any:
            path, age, _, steps = state
            given, label, length, anchor = given
            stop = jnp.where(age < length, jnp.finfo(jnp.float64).max, -1.0) if self.embedded else length + 0 * age
            moved, left = self._jump(path, given._replace(stop=stop), label)
            moved = moved._replace(x=_where(left, anchor, moved.x), t=jnp.where(left, 0.0, moved.t))
            age = jnp.where(left, 0.0, age + 1)
            return moved, age, (age < length).any() if self.embedded else (moved.jumps != path.jumps).any(), steps + 1

        start = path, jnp.zeros_like(path.t), jnp.bool_(True), jnp.float64(0)
        (path, _, going, steps), _ = self.process.repeat(
            step, lambda s, g: s[2] & (s[3] < 1e4), start, (given, label, length, path.x)
        )
        return path, jnp.where(going, -steps, steps)

    def advance(
        self, state: Replicas, given: Given, thresholds: jax.Array, budget: jax.Array, horizon: jax.Array
    ) -> Replicas:
        """Run races for about `budget` synchronous steps, or until the path's time passes `horizon`."""
        lane = jnp.arange(len(given.key))

        def one_race(s: Replicas) -> Replicas:
            path, serial, dephasing = self._restart(s.path, given), s.stage == DECORRELATION, s.stage == DEPHASING
            length = jnp.where(
                s.stage == PARALLEL, PARALLEL_STRETCH * thresholds[0], thresholds[jnp.minimum(s.stage, 1)] - s.age
            )
            race = (self._race_steps if self.embedded else self._race_time)(
                path, given, s.label, ~serial | (lane == 0), length
            )
            anyone, first = race.left.any(), jnp.where(race.left, lane, len(lane) - 1).min()
            # Fleming-Viot: a lane that left takes the state of one that stayed. If none did, the stage starts over.
            stayed = jnp.cumsum(~race.left)
            lot = uniform(threefry(~given.key, race.path.jumps)) * stayed[-1]
            donor = jnp.where(race.left, jnp.minimum((stayed <= lot[:, None]).sum(1), len(lane) - 1), lane)
            exits, over = anyone & ~dephasing, race.length >= length
            source = jnp.where(dephasing, donor, jnp.where(exits, first, jnp.where(serial, 0, lane)))
            extinct = dephasing & (stayed[-1] == 0)
            path = race.path._replace(x=_where(extinct, path.x, jax.tree.map(lambda x: x[..., source], race.path.x)))
            stage = jnp.where(exits | extinct, DECORRELATION, jnp.minimum(s.stage + over, PARALLEL))
            steps = s.steps.at[s.stage].add(race.steps)
            if not self.fleming_viot:
                anchor = path.x
                path, spent = lax.cond(
                    stage == DEPHASING, lambda p: self._reject(self._restart(p, given), given, s.label, thresholds[1]),
                    lambda p: (p, jnp.float64(0)), path,
                )  # fmt: skip
                path = path._replace(x=_where(spent < 0, anchor, path.x))  # The set is not metastable: go on serially.
                stage = jnp.where(stage == DEPHASING, jnp.where(spent < 0, DECORRELATION, PARALLEL), stage)
                steps = steps.at[DEPHASING].add(jnp.abs(spent))
            sums, jumps = (
                jnp.where(dephasing, 0.0, race.sums),
                jnp.where(dephasing, 0.0, race.jumps.astype(jnp.float64)),
            )
            visit = s.visit + jnp.stack([sums[0], jumps])
            return Replicas(
                path, self.labels(path, given)[:, 0], stage, jnp.where((stage == s.stage) & ~exits & ~over, s.age + race.length, 0.0),
                s.sums + sums, steps, s.jumps + jumps, jnp.where(exits, 0.0, visit),
                s.log.at[s.logged].set(jnp.concatenate([s.label, visit])), s.logged + exits,
            )  # fmt: skip

        def go_on(s: Replicas) -> jax.Array:
            return (
                (s.steps.sum() < budget) & (s.sums[0] < horizon) & (s.logged < VISITS) & (s.path.chosen > INVALID).all()
            )

        return lax.while_loop(go_on, one_race, state)

    def begin(self, starts: jax.Array, given: Given) -> Replicas:
        t = jnp.zeros(len(given.key))
        path = self.process.init(self.process.layout.pack(starts[:, None] + t), t, given.key)
        label, zero = self.labels(path, given)[:, 0], jnp.float64(0)
        sums, log = jnp.zeros(self.process.plan.recorder.columns), jnp.zeros((VISITS, len(label) + 2))
        return Replicas(
            path, label, jnp.int64(DECORRELATION), zero, sums, jnp.zeros(3), zero, jnp.zeros(2), log, jnp.int64(0)
        )
