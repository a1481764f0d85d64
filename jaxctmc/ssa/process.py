"""A system, a stepper and a recorder, composed into a pure `init` and `step` for one path."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import ClassVar, NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp

from jaxctmc.ssa import events
from jaxctmc.ssa.base import (
    BLOCKED,
    CASCADE,
    DUE,
    GOING_ON,
    INVALID,
    WAITING,
    Move,
    Position,
    Proposal,
    Scheme,
    Stepper,
)
from jaxctmc.ssa.direct import DIRECT
from jaxctmc.ssa.layouts import Layout, PyTree, Tabled, Unrolled
from jaxctmc.ssa.queues import Pending, Queue, Store
from jaxctmc.ssa.recorders import Recorder, Tallies
from jaxctmc.ssa.scope import Scope, State, Symbols, select
from jaxctmc.ssa.streams import U64
from jaxctmc.ssa.thinning import Thinning
from jaxctmc.symbolic.expression import ONE, TIME_NAME, Expr, sym
from jaxctmc.symbolic.fingerprint import fingerprint
from jaxctmc.system import UNTIL, System, armed

# The cost of a step that integrates the propensities, over that of a plain one.
PDMP_COST_FACTOR = 8.0
UNROLLED_JUMPS = 150  # Above this, tables compile much sooner and run as fast.


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """All that determines a compiled kernel. An output row holds `outputs`, then the recorder's
    columns.
    """

    system: System
    outputs: tuple[Expr, ...]
    recorder: Recorder = dataclasses.field(default_factory=Tallies)
    stepper: Scheme = DIRECT
    # If not 0, the capacity of each delay queue. A row then ends with all their items.
    slots: int = 0
    is_tabled: bool = False  # Take the layout of large networks, which compiles sooner.

    @property
    def columns(self) -> int:
        copies = cast(CustomScheme, self.stepper).copies if self.has_own_process else 1
        queued = self.slots and self.slots * sum(events.item_widths(self.system))
        return copies * (len(self.outputs) + self.recorder.columns) + queued

    @property
    def has_own_process(self) -> bool:
        """True if the stepper is a `CustomScheme`."""
        return hasattr(self.stepper, "process")

    @property
    def is_single_lane(self) -> bool:
        """True if the plan runs one path at a time, as a `SingleLaneProcess`."""
        return self.has_own_process and cast(CustomScheme, self.stepper).is_single_lane

    @functools.cached_property
    def _integrates(self) -> bool:
        """True if a variable, a trigger or a recorded sum changes continuously between jumps and
        events.
        """
        summed = self.recorder.expressions() if isinstance(self.recorder, Tallies) else ()
        formulas = (*(trigger.condition for trigger in self.system.triggers), *summed)
        return bool(self.system.flows) or any(TIME_NAME in e.symbols for e in formulas)

    @functools.cached_property
    def flows(self) -> bool:
        """True if any propensity, variable, trigger or recorded sum changes continuously between
        jumps.
        """
        return self._integrates or any(TIME_NAME in j.rate.symbols for j in self.system.jumps)

    @functools.cached_property
    def thinning(self) -> Thinning | None:
        """The stepper that replaces the direct method if only propensities vary with time, and they
        have bounds.
        """
        return Thinning.of(self.system) if self.flows and not self._integrates else None

    @property
    def jump_cost(self) -> float:
        """The counted work of one jump, in about nanoseconds."""
        if self.has_own_process:
            return custom_process(self, "cpu").jump_cost()
        reactions = len(self.system.jumps)
        stepper = self.thinning or cast(Stepper, self.stepper)
        cost = stepper.cost(reactions) + self.recorder.cost(reactions)
        return cost * PDMP_COST_FACTOR if self.flows and not self.thinning else cost

    @functools.cached_property
    def fingerprint(self) -> str:
        """Every cache of kernels, here or on a worker, tells plans apart by this."""
        recorder = type(self.recorder).__qualname__, self.recorder
        stepper = type(self.stepper).__qualname__, self.stepper
        layout = self.slots, self.is_tabled
        return fingerprint(self.system.fingerprint, self.outputs, recorder, stepper, layout)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plan) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)


class Path(NamedTuple):
    """The state of one path. `chosen` is the reaction that it is about to apply, or a status from
    `base`.
    """

    x: State
    t: jax.Array
    jumps: jax.Array
    chosen: jax.Array
    stepper: PyTree
    record: PyTree
    last: PyTree  # The reaction that fired last, kept only where a count could go negative.
    pending: tuple[Pending, ...] = ()  # For each of the system's `delayed`.
    # The queues' items. These are large, so the loop hides them from all that would copy them.
    stores: tuple[Store, ...] = ()


class Given(NamedTuple):
    """What a burst of steps reads and does not change."""

    key: PyTree
    stop: PyTree  # No jump is made after this time.
    coefficients: PyTree
    tables: PyTree


class _Outcome(NamedTuple):
    """What becomes of a proposed jump, which each check in turn may overrule."""

    chosen: jax.Array
    wait: jax.Array
    arrival: jax.Array
    is_held: jax.Array  # The path stays at this instant, and its rates may mean nothing.

    def held(self, where: jax.Array, reason: float) -> "_Outcome":
        chosen = jnp.where(where, reason, self.chosen)
        return self._replace(chosen=chosen, is_held=self.is_held | where)


def _with_queues(path: Path, queues: Sequence[Queue]) -> Path:
    chosen = path.chosen
    for queue in queues:
        chosen = jnp.where(queue.pending.fault < 0, queue.pending.fault, chosen)
    pending, stores = tuple(q.pending for q in queues), tuple(q.store for q in queues)
    return path._replace(chosen=chosen, pending=pending, stores=stores)


class Process:
    """A plan as pure functions on paths: `init`, `step`, `settle` (run events) and `read` (an
    output row).

    This class serves any `Stepper`. A method that moves paths in another way subclasses
    `CustomProcess`.
    """

    def __init__(self, plan: Plan, platform: str) -> None:
        system = plan.system
        events.check_size(system)
        self.plan = plan
        self.system = system
        self.platform = platform
        self.stepper: Stepper = plan.thinning or cast(Stepper, plan.stepper)
        recorded = [*plan.outputs, *plan.recorder.expressions()]
        formulas = [*system.expressions(), *recorded, *self._own_formulas()]
        self.symbols = Symbols(system.variables, formulas, platform, has_fast_sines=plan.flows)
        is_large = plan.is_tabled or len(system.jumps) > UNROLLED_JUMPS
        self.tabled = plan.has_own_process or (is_large and self.stepper.serves_tables)
        self.is_large = is_large and self.tabled  # A large system gets fewer lanes.
        self.layout: Layout = (Tabled if self.tabled else Unrolled)(system, self.symbols)
        self.has_events = system.has_events

        self._guarded_counts = list(map(sym, system.guarded))
        self._checked_rates = [jump.rate for jump in system.jumps if jump.checked]
        # Triggers that only time and events can change need no watching between jumps.
        unsteady = system.unsteady | {TIME_NAME}
        self._watched = [t for t in system.triggers if t.condition.symbols & unsteady]
        self._has_pieces = UNTIL in system.variables
        self._may_block = system.ready is not ONE

    def _own_formulas(self) -> Iterable[Expr]:
        """The expressions that the method evaluates besides the system's, the outputs and the
        recorder's.
        """
        return self.stepper.expressions()

    def scope(self, x: State, given: Given, now: jax.Array) -> Scope:
        coefficients, tables = given.coefficients, given.tables
        sums_by_table = self.plan.is_single_lane
        return Scope(self.symbols, x, coefficients, tables, now, sums_by_table, given.key)

    def lanes(self, function: Callable, own_coefficients: bool) -> Callable:
        """Map a function of a path and what it is given over the lanes, which are the last axis."""
        coefficient_axis = -1 if own_coefficients else None
        given_axes = Given(key=0, stop=0, coefficients=coefficient_axis, tables=None)
        return self.layout.over_lanes(function, (-1, given_axes))

    def init(self, x: State, t: jax.Array, key: jax.Array) -> Path:
        """A new path in the state x at time t, with the random stream `key`."""
        chosen = jnp.full_like(t, DUE if self.has_events else WAITING)
        jumps = jnp.zeros_like(key)
        stepper, record = self._initial_states(x, t, key)
        last = chosen if self.system.guarded else ()
        pending = (Pending.empty(t),) * len(self.system.delayed)
        return Path(x, t, jumps, chosen, stepper, record, last, pending)

    def _initial_states(self, x: State, t: jax.Array, key: jax.Array) -> tuple[PyTree, PyTree]:
        """The `stepper` and the `record` of a new path."""
        return self.stepper.init(self.layout, key), self.plan.recorder.init(self.layout, t)

    def fire(self, path: Path, given: Given) -> State:
        """The state after the chosen jump."""
        before = self.scope(path.x, given, path.t)
        x = self.layout.fire(path.x, path.chosen)
        moved: dict[int, jax.Array] = {}
        for k, jump in enumerate(self.system.jumps):
            for name, value in jump.moves:
                i = self.symbols.variable[name]
                moved[i] = jnp.where(path.chosen == k, before(value), moved.get(i, x[i]))
        return self.layout.replace(x, moved)

    def step(self, path: Path, given: Given) -> Path:
        """Apply the jump chosen last time, then choose the next, or pause without using its random
        numbers.

        Splitting a jump across two steps keeps XLA from recomputing all propensities for each
        species.
        """
        stepper, recorder = self.stepper, self.plan.recorder
        x = self.fire(path, given)
        scope = self.scope(x, given, path.t)
        outcome = self._judge(stepper.propose(self.layout, path.stepper, scope), path, given, scope)

        fires = outcome.chosen >= GOING_ON  # A candidate that is thinned out counts as a jump.
        moves = fires
        if self._has_pieces or path.pending:
            moves |= (outcome.chosen == DUE) & ~outcome.is_held
        move = Move(outcome.chosen, dt=jnp.where(moves, outcome.wait, 0.0))
        position = Position(given.key, path.jumps + fires.astype(U64))
        record = recorder.update(self.layout, path.record, scope, move)
        stepped = stepper.advance(self.layout, path.stepper, scope, move, position)
        if self._watched or self._may_block:  # Rates there may be NaN, and NaN * 0 would stick.
            record = select(outcome.is_held, path.record, record)
            if stepper.keeps_rates:
                stepped = select(outcome.is_held, path.stepper, stepped)
        return path._replace(
            x=self._rearmed(x, scope),
            t=jnp.where(moves, outcome.arrival, path.t),
            jumps=position.jumps,
            chosen=outcome.chosen,
            stepper=stepped,
            record=record,
            last=jnp.where(path.chosen >= 0, path.chosen, path.last) if self.system.guarded else (),
        )

    def _judge(self, proposal: Proposal, path: Path, given: Given, scope: Scope) -> _Outcome:
        """Accept a proposed jump, or find why the path must pause. Each reason overrules those
        before it.
        """
        wait = proposal.wait
        arrival = path.t + wait
        chosen = jnp.where(arrival <= given.stop, proposal.reaction, WAITING)
        if path.pending:
            due, action = self._next_delayed(path, scope)
            comes = (due < arrival) & (due <= events.with_same_instant(given.stop))
            chosen = jnp.where(comes, action, jnp.where(due < arrival, WAITING, chosen))
            arrival = jnp.where(comes, jnp.maximum(due, path.t), arrival)
            wait = jnp.where(comes, arrival - path.t, wait)
        if self._has_pieces:
            until = scope(sym(UNTIL))
            piece_ends = ~(arrival < until) & (until <= events.with_same_instant(given.stop))
            chosen = jnp.where(piece_ends, DUE, chosen)
            is_cut = piece_ends if path.pending else chosen == DUE  # XLA then computes it once.
            arrival = jnp.where(is_cut, until, arrival)
            wait = jnp.where(is_cut, until - path.t, wait)

        checks_hold = self.layout.all_hold(self._guarded_counts + self._checked_rates, scope, wait)
        is_invalid = ~(proposal.total_rate < jnp.inf) | ~jnp.asarray(checks_hold)
        outcome = _Outcome(jnp.where(is_invalid, INVALID, chosen), wait, arrival, is_invalid)

        # An event runs before the propensities of the state that triggers it are checked.
        counts_hold = self.layout.all_hold(self._guarded_counts, scope, wait)
        if self._watched:
            risen = (events.has_risen(trigger, scope) for trigger in self._watched)
            outcome = outcome.held(functools.reduce(jnp.logical_or, risen) & counts_hold, DUE)
        if self._may_block:
            outcome = outcome.held(scope(self.system.ready) == 0, BLOCKED)
        return outcome

    def _pause(self, scope: Scope, otherwise: jax.Array, is_due: jax.Array) -> jax.Array:
        """What a path must do before time passes, for a method that proposes no jump beforehand.

        The order is that of `_judge`: an invalid count comes first, then an event that `is_due` or
        is triggered, and then `otherwise`, which is `GOING_ON` if the propensities are valid.
        """
        for trigger in self._watched:
            is_due |= events.has_risen(trigger, scope)
        reason = jnp.where(is_due, DUE, otherwise)
        return jnp.where(self.layout.all_hold(self._guarded_counts, scope, reason), reason, INVALID)

    def _next_delayed(self, path: Path, scope: Scope) -> tuple[jax.Array, jax.Array]:
        """When something delayed is next due, and the path's `chosen` then."""
        due, action = jnp.full_like(path.t, jnp.inf), jnp.full_like(path.t, DUE)
        for delayed, pending in zip(self.system.delayed, path.pending, strict=True):
            own = DUE if delayed.arrival is None else float(delayed.arrival)
            action = jnp.where(pending.due < due, own, action)
            due = jnp.minimum(pending.due, due)
        if self._has_pieces:  # Within one instant, timed events are not left behind.
            due = jnp.where(scope(sym(UNTIL)) <= events.with_same_instant(due), jnp.inf, due)
        return due, action

    def _queues(self, path: Path) -> list[Queue]:
        parts = zip(self.system.delayed, path.pending, path.stores, strict=True)
        return [Queue(p, store, delayed.is_in_order, self.platform) for delayed, p, store in parts]

    def queued(self, path: Path) -> jax.Array:
        """The items of all queues, as (column, lane)."""
        return jnp.concatenate([part for queue in self._queues(path) for part in queue.items()])

    def step_lanes(self, path: Path, given: Given, own_coefficients: bool) -> Path:
        """A `step` in every lane, and what its jump adds to the queues or takes from them."""
        stepped = self.lanes(self.step, own_coefficients)(path._replace(stores=()), given)
        path = stepped._replace(stores=path.stores)
        scope, queues = self.scope(path.x, given, path.t), self._queues(path)
        for i, delayed in enumerate(self.system.delayed):
            if delayed.arrival is not None:
                sends = jnp.zeros_like(path.t, bool)
                for sender in delayed.senders:
                    sends |= path.chosen == sender
                arrives = path.chosen == delayed.arrival
                queues[i] = queues[i].after_jump(sends, arrives, path.t, scope(delayed.delay))
        return _with_queues(path, queues)

    def _rearmed(self, x: State, scope: Scope) -> State:
        """The state with each watched trigger that has turned false armed to fire again."""
        for trigger in self._watched:
            was = jnp.where(scope(trigger.condition) != 0, scope(sym(armed(trigger))), 0.0)
            x = self.layout.replace(x, {self.symbols.variable[armed(trigger)]: was})
        return x

    def read(self, path: Path, given: Given) -> jax.Array:
        """The output row of a path that waits for its stop."""
        scope = self.scope(path.x, given, given.stop)
        recorded = self.plan.recorder.read(self.layout, path.record, scope, given.stop - path.t)
        outputs = self.layout.evaluate(self.plan.outputs, scope, path.t)
        return jnp.concatenate([outputs, recorded])

    def settle(self, path: Path, given: Given, due: jax.Array) -> Path:
        """Run the events of the lanes that are due. It takes all lanes at once, between bursts."""
        # The wait that a piece of time cut short is spent: the lane moves on in its stream.
        position = Position(given.key, path.jumps + due.astype(U64))
        stepper = self.stepper.renew(path.stepper, position)
        return self._after_events(path, given, due)._replace(jumps=position.jumps, stepper=stepper)

    def _after_events(self, path: Path, given: Given, due: jax.Array) -> Path:
        index = self.symbols.variable

        def state_with(values: events.Values) -> State:
            return self.layout.replace(path.x, {index[name]: v for name, v in values.items()})

        def scope_of(values: events.Values) -> Scope:
            return self.scope(state_with(values), given, path.t)

        before = {name: path.x[index[name]] for name in events.assigned_variables(self.system)}
        instant = events.Instant(self.system, scope_of, path.t, given.key, due)
        after, queues, is_endless = instant.settle(before, self._queues(path))
        record, recorder = path.record, self.plan.recorder
        if isinstance(recorder, Tallies) and not self.plan.is_single_lane:
            record = recorder.after_events(self.layout, record, scope_of(before), scope_of(after))
        settled = path._replace(
            x=state_with(after),
            chosen=jnp.where(is_endless, CASCADE, jnp.where(due, WAITING, path.chosen)),
            record=record,
            last=jnp.where(due, DUE, path.last) if self.system.guarded else (),
        )
        return _with_queues(settled, queues)


class CustomProcess(Process):
    """A process that moves its paths without a `Stepper`. Its layout is always `Tabled`."""

    def jump_cost(self) -> float:
        """The counted work of one jump, with its recorder's, in about nanoseconds."""
        raise NotImplementedError


class SingleLaneProcess(CustomProcess):
    """A process whose work differs from jump to jump, as in RSSA. It has one lane, and `burst` in
    place of `step`.
    """

    def burst(self, path: Path, given: Given) -> tuple[Path, jax.Array]:
        """Run to the next pause, or for a few milliseconds. Returns the path and the number of
        steps taken.
        """
        raise NotImplementedError


class CustomScheme(Scheme, Protocol):
    """A scheme that supplies its own process. `is_single_lane` is true if that is a
    `SingleLaneProcess`.
    """

    is_single_lane: ClassVar[bool]

    @property
    def copies(self) -> int:
        """How many copies of the system one path holds. Each has its own output columns."""

    def process(self, plan: Plan, platform: str) -> CustomProcess: ...


@functools.lru_cache(maxsize=256)
def custom_process(plan: Plan, platform: str) -> CustomProcess:
    """The process of a plan whose stepper is a `CustomScheme`."""
    return cast(CustomScheme, plan.stepper).process(plan, platform)
