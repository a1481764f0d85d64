"""The rejection method (Thanh, Priami and Zunino, 2014): a jump's cost hardly grows with a network.

Each count has a bracket, and each rate a bound that holds inside the brackets. A *trial* picks a
reaction by the bounds, and fires it with the probability of its rate over its bound. Only when a
count leaves its bracket are the bounds that read it computed again.

The rejection method as a process of one lane, which the one loop drives like any other.

The counted work of one jump of the rejection method, from its tables.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxctmc.ssa import bursts, events
from jaxctmc.ssa.loop import NO_STOP
from jaxctmc.ssa.process import Given, Path, Plan, Walking
from jaxctmc.ssa.recorders import Tallies
from jaxctmc.ssa.rssa import bounds, trials
from jaxctmc.ssa.rssa.tables import Tables, alarm
from jaxctmc.ssa.rssa.tree import NO_RATE
from jaxctmc.ssa.scope import State
from jaxctmc.ssa.steppers import DUE, GOING_ON, INVALID, WAITING
from jaxctmc.ssa.streams import U32, U64
from jaxctmc.symbolic.expression import Expr, sym
from jaxctmc.system import UNTIL


@dataclasses.dataclass(frozen=True)
class Rejection:
    """A `Driving` scheme. Trial n of a path uses the words 2n and 2n + 1 of its stream."""

    name: str = "rejection"
    walks: ClassVar[bool] = True
    copies: ClassVar[int] = 1

    def serves(self, plan: Plan) -> bool:
        return plan.system.only_steps and isinstance(plan.recorder, Tallies) and not plan.flows

    def process(self, plan: Plan, platform: str) -> Walking:

        return Rejecting(plan, platform)


REJECTION = Rejection()


# Fits to timings, in nanoseconds.
TRIAL, LEVEL = 70.0, 15.0  # For the trials of a jump, and for each level of the tree.
LEAF, NODE, LAW, PAIR = 6.0, 8.0, 25.0, 12.0  # To renew one.
BROKEN = 0.1  # Of the changes of a count, those that leave its bracket. More do near 0.
OPAQUE = 50.0  # A Python function keeps the loop from being one native call.


def cost_of_jump(tables: Tables, is_opaque: bool) -> float:
    """As if all reactions fired equally often."""
    renewals = (LEAF, tables.leaves), (NODE, tables.nodes), (LAW, tables.laws.readers)
    of_bracket = sum(cost * lists.lengths for cost, lists in renewals)
    of_change = of_bracket * np.where(tables.is_exact, 1, BROKEN)
    of_change += PAIR * tables.integrals.closings
    changes = tables.changes
    of_all_jumps = of_change[changes.targets][changes.steps != 0].sum()
    reactions = max(np.count_nonzero(tables.tree.rates != NO_RATE), 1)
    cost = TRIAL + LEVEL * len(tables.tree.sizes) + of_all_jumps / reactions
    return float(cost * OPAQUE if is_opaque else cost)


class _State(NamedTuple):
    memory: jax.Array  # (number, lane)
    is_current: jax.Array  # If not, the memory is made anew from the path's variables.
    trials: jax.Array
    row: jax.Array  # These two are those of `trials.Walk`.
    times: jax.Array


class Rejecting(Walking):
    """A path's `record` holds its sums up to its last event, and its memory those since."""

    def __init__(self, plan: Plan, platform: str) -> None:
        self._tables = Tables(plan)
        super().__init__(plan, platform)

    def _own_formulas(self) -> Iterable[Expr]:
        return self._tables.expressions()

    def jump_cost(self) -> float:
        return cost_of_jump(self._tables, self.symbols.opaque)

    def init(self, x: State, t: jax.Array, key: jax.Array) -> Path:
        chosen = jnp.full_like(t, DUE if self.has_events else WAITING)
        state = _State(
            memory=jnp.zeros((sum(self._tables.sizes), *t.shape)),
            is_current=jnp.zeros(t.shape, bool),
            trials=jnp.zeros_like(key),
            row=jnp.full(t.shape, self._tables.changes.empty, jnp.int32),
            times=jnp.zeros_like(t),
        )
        record = jnp.zeros((self.plan.recorder.columns, *t.shape))
        last = chosen if self.system.guarded else ()
        return Path(x, t, jnp.zeros_like(key), chosen, state, record, last)

    def _evaluator(self, path: Path, given: Given) -> Callable[[Sequence[Expr]], jax.Array]:
        scope = self.scope(path.x, given, path.t)
        return lambda formulas: self.layout.evaluate(formulas, scope, path.t)[:, 0]

    def _sums(self, path: Path, given: Given, time: jax.Array) -> jax.Array:
        memory = self._tables.sizes.of(path.stepper.memory[:, 0])
        since = self._tables.integrals.read(memory, time[0], self._evaluator(path, given))
        return path.record + jnp.where(path.stepper.is_current, since[:, None], 0.0)

    def read(self, path: Path, given: Given) -> jax.Array:
        scope = self.scope(path.x, given, given.stop)
        outputs = self.layout.evaluate(self.plan.outputs, scope, path.t)
        return jnp.concatenate([outputs, self._sums(path, given, given.stop)])

    def settle(self, path: Path, given: Given, due: jax.Array) -> Path:
        """It is called only if the one lane is due."""
        state = path.stepper._replace(is_current=~due, trials=path.stepper.trials + due)
        record = self._sums(path, given, path.t)
        return self._after_events(path, given, due)._replace(stepper=state, record=record)

    def _current_memory(self, path: Path, given: Given) -> jax.Array:
        def afresh(_: jax.Array) -> jax.Array:
            of = self._evaluator(path, given)
            return bounds.afresh(self._tables, path.x[:, 0], path.t[0], of)

        state = path.stepper
        return lax.cond(state.is_current[0], lambda same: same, afresh, state.memory[:, 0])

    def _walked(self, path: Path, given: Given, stop: jax.Array) -> tuple[Path, jax.Array]:
        """The path after some trials, and why they ended."""
        state = path.stepper
        tile, trial = jnp.divmod(state.trials[0], U64(trials.TILE))
        walk = trials.Walk(
            memory=self._current_memory(path, given),
            time=path.t[0],
            trial=trial.astype(U32),
            jumps=path.jumps[0],
            row=state.row[0],
            times=state.times[0],
            status=jnp.int32(trials.RUNNING),
        )
        try_until = jax.jit(functools.partial(trials.try_until, self._tables))
        walk, tile = bursts.natively(self, try_until(walk, given.key[0], tile, stop[0]))
        state = _State(
            memory=walk.memory[:, None],
            is_current=jnp.ones(1, bool),
            trials=(tile * U64(trials.TILE) + walk.trial)[None],
            row=walk.row[None],
            times=walk.times[None],
        )
        x = state.memory[: len(path.x)]
        return path._replace(
            x=x, t=walk.time[None], jumps=walk.jumps[None], stepper=state
        ), walk.status

    def _pause(self, path: Path, given: Given, status: jax.Array) -> jax.Array:
        """As a path's `chosen`."""
        chosen = jnp.where(status == trials.ARRIVED, WAITING, GOING_ON)
        chosen = jnp.where(status <= trials.BAD_RATE, INVALID, chosen)
        scope = self.scope(path.x, given, path.t)
        for trigger in self._tables.watched:  # An event comes before the rates of its state.
            has_turned = (status == trials.BAD_RATE) & (scope(alarm(trigger)) < 0)
            chosen = jnp.where(has_turned, DUE, chosen)
        return jnp.broadcast_to(chosen, path.t.shape)

    def burst(self, path: Path, given: Given) -> tuple[Path, jax.Array]:
        scope = self.scope(path.x, given, path.t)
        stop, piece_ends = given.stop, jnp.zeros(1, bool)
        if self._has_pieces:
            until = scope(sym(UNTIL))
            piece_ends = until <= events.with_same_instant(given.stop)
            stop = jnp.where(piece_ends, until, stop)
        counts_hold = self.layout.all_hold(self._guarded_counts, scope, path.t)  # After an event.
        may_go = (path.chosen > INVALID) & counts_hold
        after, status = self._walked(path, given, jnp.where(may_go, stop, NO_STOP))

        chosen = jnp.where(may_go, self._pause(after, given, status), INVALID)
        has_ended_piece = piece_ends & (chosen == WAITING)
        after = after._replace(
            t=jnp.where(has_ended_piece, stop, after.t),
            chosen=jnp.where(has_ended_piece, DUE, chosen),
        )
        if self.system.guarded:
            reaction = jnp.asarray(self._tables.changes.reactions, float)[after.stepper.row]
            after = after._replace(last=jnp.where(may_go, reaction, path.last))
        return after, (after.stepper.trials - path.stepper.trials)[0].astype(jnp.int64)
