"""A process: a system, a way to sample it and what to record, as a pure `init` and `step` for one path."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..network.expression import ONE, Expr, sym
from ..network.fingerprint import fingerprint
from . import events
from .samplers import SAMPLERS
from .scope import Scope, Symbols
from .streams import U64
from .system import CLOCK, UNTIL, System, armed
from .tabled import Tabled
from .tallies import Tallies
from .unrolled import Unrolled

# A path's `chosen` is the reaction that it is about to apply, or why it has paused.
WAITING, DUE, BLOCKED, INVALID, CASCADE, STALLED, RUNAWAY = -1.0, -2.0, -3.0, -4.0, -5.0, -6.0, -7.0
UNROLLED_JUMPS = 150  # Above this, tables compile much sooner and run as fast.


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """All that fixes a compiled kernel. Each output row holds `outputs`, then the recorder's columns."""

    system: System
    outputs: tuple[Expr, ...]
    recorder: Any = dataclasses.field(default_factory=Tallies)
    sampler: str = "direct"

    @property
    def columns(self) -> int:
        return len(self.outputs) + self.recorder.columns

    @functools.cached_property
    def fingerprint(self) -> str:
        """Every cache of kernels, here or on a worker, tells plans apart by this."""
        return fingerprint(self.system, self.outputs, self.recorder, self.sampler)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plan) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)


class Path(NamedTuple):
    x: Any
    t: jax.Array
    jumps: jax.Array
    chosen: jax.Array
    sampler: Any
    record: Any
    last: Any  # The reaction that fired last, kept only where a count could go negative.


class Given(NamedTuple):
    """What a burst reads and does not change."""

    key: Any
    stop: Any
    coefficients: Any
    tables: Any


class Process:
    def __init__(self, plan: Plan, platform: str) -> None:
        system = self.system = plan.system
        self.plan, self.platform = plan, platform
        formulas = [*system.expressions(), *plan.outputs, *plan.recorder.expressions()]
        self.symbols = Symbols(system.variables, formulas, platform)
        self.tabled = len(system.jumps) > UNROLLED_JUMPS and plan.sampler == "direct"
        self.layout = (Tabled if self.tabled else Unrolled)(system, self.symbols)
        self.sampler = SAMPLERS[plan.sampler](self.layout)
        self.checks = [*map(sym, system.guarded), *(jump.rate for jump in system.jumps if jump.checked)]
        # Triggers that only time and events can change need no watching between jumps.
        changing = {name for jump in system.jumps for name, _ in (*jump.change, *jump.moves)}
        self.watched = [t for t in system.triggers if t.condition.symbols & changing]

    def scope(self, x: Any, given: Given, now: jax.Array) -> Scope:
        return Scope(self.symbols, x, given.coefficients, given.tables, now)

    def init(self, x: Any, t: jax.Array, key: jax.Array) -> Path:
        chosen = jnp.full_like(t, DUE if self.has_events else WAITING)
        record = self.plan.recorder.init(self.layout, t)
        return Path(
            x, t, jnp.zeros_like(key), chosen, self.sampler.init(key), record, chosen if self.system.guarded else ()
        )

    @property
    def has_events(self) -> bool:
        return bool(self.system.triggers) or CLOCK in self.system.variables

    def fire(self, path: Path, given: Given) -> Any:
        """The state after the chosen jump."""
        before = self.scope(path.x, given, path.t)
        moved: dict[int, jax.Array] = {}
        for k, jump in enumerate(self.system.jumps):
            for name, value in jump.moves:
                i = self.symbols.variable[name]
                moved[i] = jnp.where(path.chosen == k, before(value), moved.get(i, path.x[i]))
        return self.layout.replace(self.layout.fire(path.x, path.chosen), moved)

    def step(self, path: Path, given: Given) -> Path:
        """Apply the jump chosen last time, then choose the next, or pause with the random numbers unspent.

        Splitting a jump across two steps keeps XLA from recomputing all rates for each species.
        """
        x = self.fire(path, given)
        scope = self.scope(x, given, path.t)
        wait, reaction, rate = self.sampler.propose(path.sampler, scope)
        arrival = path.t + wait
        chosen = jnp.where(arrival <= given.stop, reaction, WAITING)
        if UNTIL in self.symbols.variable:
            until = scope(sym(UNTIL))
            chosen = jnp.where(~(arrival < until) & (until <= events.with_same_instant(given.stop)), DUE, chosen)
            arrival, wait = jnp.where(chosen == DUE, until, arrival), jnp.where(chosen == DUE, until - path.t, wait)
        stays = ~(rate < jnp.inf) | ~jnp.asarray(self.layout.all_hold(self.checks, scope, wait))
        chosen = jnp.where(stays, INVALID, chosen)
        counts_hold = self.layout.all_hold(self.checks[: len(self.system.guarded)], scope, wait)
        for trigger in self.watched:  # An event comes before the rates of the state that sets it off.
            holds, was = scope(trigger.condition) != 0, scope(sym(armed(trigger)))
            rises = holds & (was == 0) & counts_hold
            chosen, stays = jnp.where(rises, DUE, chosen), stays | rises
            x = self.layout.replace(x, {self.symbols.variable[armed(trigger)]: jnp.where(holds, was, 0.0)})
        if self.system.ready is not ONE:
            blocked = scope(self.system.ready) == 0
            chosen, stays = jnp.where(blocked, BLOCKED, chosen), stays | blocked
        moves = (chosen >= 0) | ((chosen == DUE) & ~stays) if UNTIL in self.symbols.variable else chosen >= 0
        dt = jnp.where(moves, wait, 0.0)
        jumps = path.jumps + (chosen >= 0).astype(U64)
        record = self.plan.recorder.update(self.layout, path.record, scope, chosen, dt)
        sampler = self.sampler.advance(path.sampler, scope, given.key, jumps, chosen, dt)
        if self.watched or self.system.ready is not ONE:  # Rates there may be NaN, and NaN * 0 would stick.
            record = jax.tree.map(lambda new, old: jnp.where(stays, old, new), record, path.record)
            if self.plan.sampler != "direct":
                sampler = jax.tree.map(lambda new, old: jnp.where(stays, old, new), sampler, path.sampler)
        last = jnp.where(path.chosen >= 0, path.chosen, path.last) if self.system.guarded else ()
        return Path(x, jnp.where(moves, arrival, path.t), jumps, chosen, sampler, record, last)

    def lanes(self, function: Callable, own_coefficients: bool) -> Callable:
        """Map a function of a path and what it is given over the lanes, which are the last axis."""
        return self.layout.over_lanes(function, (-1, Given(0, 0, 0 if own_coefficients else None, None)))

    def read(self, path: Path, given: Given) -> jax.Array:
        """The output row of a path that waits for its stop."""
        scope = self.scope(path.x, given, given.stop)
        recorded = self.plan.recorder.read(self.layout, path.record, scope, given.stop - path.t)
        return jnp.concatenate([self.layout.evaluate(self.plan.outputs, scope, path.t), recorded])

    def settle(self, path: Path, given: Given, due: jax.Array) -> Path:
        """Run the events of the lanes that are due. It takes all lanes at once, between bursts."""
        index = self.symbols.variable

        def put(values: events.Values) -> Any:
            return self.layout.replace(path.x, {index[name]: value for name, value in values.items()})

        values = {name: path.x[index[name]] for name in events.assigned_variables(self.system)}
        values, endless = events.settle(
            self.system, values, lambda v: self.scope(put(v), given, path.t), path.t, given.key, due
        )
        # The wait that a piece of time cut short is spent: the lane moves on in its stream.
        jumps = path.jumps + due.astype(U64)
        chosen = jnp.where(endless, CASCADE, jnp.where(due, WAITING, path.chosen))
        last = jnp.where(due, DUE, path.last) if self.system.guarded else ()
        return Path(
            put(values), path.t, jumps, chosen, self.sampler.renew(path.sampler, given.key, jumps), path.record, last
        )

    def repeat(self, step: Callable, go_on: Callable, state: Any, given: Any) -> Any:
        """`state = step(state, given)` while `go_on(state, given)`, as one native function where that pays."""

        @jax.jit
        def burst(state: Any, given: Any) -> Any:
            return lax.while_loop(lambda c: go_on(*c), lambda c: (step(*c), c[1]), (state, given))

        done = burst(state, given)
        if self.platform == "cpu" and jax.__version_info__ < (0, 11) and not self.symbols.opaque:
            return _as_one_native_call(done)
        return done


def _as_one_native_call(results: Any) -> Any:
    """JAX 0.10 otherwise dispatches each fused loop of each step on its own.

    The tagged call aborts the process if an operand is unused, so every operand goes through it and out.
    """
    try:
        from jax.experimental.xla_metadata import set_xla_metadata

        return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    except (ImportError, AttributeError, TypeError):  # The tag is experimental. Without it the loop is only slower.
        return results


@functools.lru_cache(maxsize=256)
def process_of(plan: Plan, platform: str) -> Process:
    return Process(plan, platform)
