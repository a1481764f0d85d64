"""The rejection-based SSA, or RSSA (Thanh, Priami and Zunino, 2014).

Each count has a *fluctuation interval*, and each propensity an upper bound that holds inside the
intervals. A *trial* picks a reaction in proportion to the bounds, and accepts it with the
probability of its propensity over its bound. Bounds are recomputed only when a count leaves its
interval, so the cost of a jump hardly grows with the network.

This module wraps the method as a process of one lane for `ssa.loop`, and estimates its cost. The
trials themselves are in `trials`.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxctmc.ssa import bursts, events
from jaxctmc.ssa.base import DUE, GOING_ON, INVALID, WAITING
from jaxctmc.ssa.layouts import PyTree
from jaxctmc.ssa.loop import NO_STOP
from jaxctmc.ssa.process import Given, Path, Plan, SingleLaneProcess
from jaxctmc.ssa.recorders import Tallies
from jaxctmc.ssa.rssa import bounds, trials
from jaxctmc.ssa.rssa.tables import RSSATables, trigger_sentinel
from jaxctmc.ssa.rssa.tree import NO_RATE
from jaxctmc.ssa.scope import State
from jaxctmc.ssa.streams import U32, U64
from jaxctmc.symbolic.expression import ONE, ZERO, Expr, sym
from jaxctmc.system import UNTIL

# Fits to timings, in nanoseconds.
TRIAL_COST, LEVEL_COST = 70.0, 15.0  # For the trials of a jump, and for each level of the tree.
LEAF_COST, NODE_COST, RATE_LAW_COST, PAIR_COST = 6.0, 8.0, 25.0, 12.0  # To update one of each.
# The fraction of a count's changes that leave its interval. More do near 0.
INTERVAL_EXIT_FRACTION = 0.1
OPAQUE_COST_FACTOR = 50.0  # A Python function keeps the loop from being one native call.


@dataclasses.dataclass(frozen=True)
class Rejection:
    """RSSA as a `CustomScheme`. Trial n of a path uses the words 2n and 2n + 1 of its stream."""

    name: str = "rejection"
    is_single_lane: ClassVar[bool] = True
    copies: ClassVar[int] = 1

    def serves(self, plan: Plan) -> bool:
        """Jumps must add fixed state-change vectors. Events may draw, as a random start does."""
        system = plan.system
        is_plain = system.ready is ONE and not (system.has_bursts or system.delayed)
        return is_plain and isinstance(plan.recorder, Tallies) and not plan.flows

    def process(self, plan: Plan, platform: str) -> SingleLaneProcess:
        return RSSAProcess(plan, platform)


REJECTION = Rejection()


def cost_of_jump(tables: RSSATables, is_opaque: bool) -> float:
    """The counted work of one jump, in about nanoseconds, if all reactions fired equally often."""
    dependants = (
        (LEAF_COST, tables.leaves),
        (NODE_COST, tables.nodes),
        (RATE_LAW_COST, tables.rate_laws.readers),
    )
    of_interval = sum(cost * lists.lengths for cost, lists in dependants)
    of_change = of_interval * np.where(tables.is_exact, 1, INTERVAL_EXIT_FRACTION)
    of_change += PAIR_COST * tables.integrals.updates_per_change
    changes = tables.changes
    of_all_jumps = of_change[changes.targets][changes.steps != 0].sum()
    reactions = max(np.count_nonzero(tables.tree.rates != NO_RATE), 1)
    cost = TRIAL_COST + LEVEL_COST * len(tables.tree.sizes) + of_all_jumps / reactions
    return float(cost * OPAQUE_COST_FACTOR if is_opaque else cost)


class _RSSAState(NamedTuple):
    memory: jax.Array  # (number, lane)
    is_current: jax.Array  # If not, the memory is made anew from the path's variables.
    trials: jax.Array
    row: jax.Array  # `row` and `times` are as in `trials.TrialState`.
    times: jax.Array


class RSSAProcess(SingleLaneProcess):
    """RSSA for one path. The path's `record` holds its sums up to its last event, and its memory
    those since.
    """

    def __init__(self, plan: Plan, platform: str) -> None:
        self._tables = RSSATables(plan)
        super().__init__(plan, platform)

    def _own_formulas(self) -> Iterable[Expr]:
        return self._tables.expressions()

    def jump_cost(self) -> float:
        return cost_of_jump(self._tables, self.symbols.opaque)

    def _initial_states(self, x: State, t: jax.Array, key: jax.Array) -> tuple[PyTree, PyTree]:
        state = _RSSAState(
            memory=jnp.zeros((sum(self._tables.sizes), *t.shape)),
            is_current=jnp.zeros(t.shape, bool),
            trials=jnp.zeros_like(key),
            row=jnp.full(t.shape, self._tables.changes.empty, jnp.int32),
            times=jnp.zeros_like(t),
        )
        return state, jnp.zeros((self.plan.recorder.columns, *t.shape))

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
        """Run the events of the one lane. The loop calls this only if that lane is due."""
        state = path.stepper._replace(is_current=~due, trials=path.stepper.trials + due)
        record = self._sums(path, given, path.t)
        settled = self._after_events(path, given, due)
        before, after = (self.scope(x, given, path.t) for x in (path.x, settled.x))
        for column, term in cast(Tallies, self.plan.recorder).terms:
            if term.level is not ZERO:
                gain = after(term.level) - before(term.level)
                record = record.at[column].add(gain * after(term.weight))
        return settled._replace(stepper=state, record=record)

    def _current_memory(self, path: Path, given: Given) -> jax.Array:
        def initial_memory(_: jax.Array) -> jax.Array:
            of = self._evaluator(path, given)
            return bounds.initial_memory(self._tables, path.x[:, 0], path.t[0], of)

        state = path.stepper
        return lax.cond(state.is_current[0], lambda same: same, initial_memory, state.memory[:, 0])

    def _run_trials(self, path: Path, given: Given, stop: jax.Array) -> tuple[Path, jax.Array]:
        """The path after some trials, and why they ended."""
        state = path.stepper
        tile, trial = jnp.divmod(state.trials[0], U64(trials.TILE_TRIALS))
        tried = trials.TrialState(
            memory=self._current_memory(path, given),
            time=path.t[0],
            trial=trial.astype(U32),
            jumps=path.jumps[0],
            row=state.row[0],
            times=state.times[0],
            status=jnp.int32(trials.RUNNING),
        )
        try_until = jax.jit(functools.partial(trials.try_until, self._tables))
        tried, tile = bursts.natively(self, try_until(tried, given.key[0], tile, stop[0]))
        state = _RSSAState(
            memory=tried.memory[:, None],
            is_current=jnp.ones(1, bool),
            trials=(tile * U64(trials.TILE_TRIALS) + tried.trial)[None],
            row=tried.row[None],
            times=tried.times[None],
        )
        x = state.memory[: len(path.x)]
        path = path._replace(x=x, t=tried.time[None], jumps=tried.jumps[None], stepper=state)
        return path, tried.status

    def _chosen_after(self, path: Path, given: Given, status: jax.Array) -> jax.Array:
        """Translate the status with which the trials ended into a value of `Path.chosen`."""
        chosen = jnp.where(status == trials.ARRIVED, WAITING, GOING_ON)
        chosen = jnp.where(status <= trials.BAD_RATE, INVALID, chosen)
        scope = self.scope(path.x, given, path.t)
        # An event runs before the propensities of its state are checked.
        for trigger in self._tables.watched:
            has_turned = (status == trials.BAD_RATE) & (scope(trigger_sentinel(trigger)) < 0)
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
        after, status = self._run_trials(path, given, jnp.where(may_go, stop, NO_STOP))

        chosen = jnp.where(may_go, self._chosen_after(after, given, status), INVALID)
        has_ended_piece = piece_ends & (chosen == WAITING)
        after = after._replace(
            t=jnp.where(has_ended_piece, stop, after.t),
            chosen=jnp.where(has_ended_piece, DUE, chosen),
        )
        if self.system.guarded:
            reaction = jnp.asarray(self._tables.changes.reactions, float)[after.stepper.row]
            after = after._replace(last=jnp.where(may_go, reaction, path.last))
        return after, (after.stepper.trials - path.stepper.trials)[0].astype(jnp.int64)
