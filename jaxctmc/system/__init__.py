"""`System`: the jump process that the simulation kernels run.

`lowering` makes one from a model, and `couplings` makes one from several coupled copies. Names of
internal variables begin with a bracket, so they cannot clash with a model's.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Set
from typing import NamedTuple

import numpy as np

from jaxctmc.definition.reaction import Trigger
from jaxctmc.symbolic.evaluate import Values, tabulate
from jaxctmc.symbolic.expression import ONE, TIME_NAME, Expr, add, free_of, moving_symbols, sym
from jaxctmc.symbolic.fingerprint import fingerprint
from jaxctmc.symbolic.timing import Switch, read_from

# Variables of a time-dependent system. Time alternates between open *pieces*, in which no
# comparison with time changes, and the instants between them.
CLOCK = "(clock)"  # A moment inside the current piece, which rates and triggers read as time.
UNTIL = "(until)"  # The end of that piece.
INSTANT = "(instant)"  # 1 while the piece is an instant.
# Variables of a system with draws.
OCCASIONS = "(occasions "  # Begins the names of the counters that index random draws.
FIRINGS = f"{OCCASIONS}of jumps)"
FRESH = "(fresh)"  # 1 until random initial values have been drawn.
IN_TABLE = "(in table: "  # Begins the names of the variables of `Thresholds`.
TINY = 1e-300  # Positive, and below any time or rate of interest.


class Jump(NamedTuple):
    """One reaction channel: a propensity `rate` and a state change."""

    name: str
    rate: Expr
    change: tuple[tuple[str, int], ...]
    checked: bool = False  # Whether the rate could be negative.
    moves: tuple[tuple[str, Expr], ...] = ()  # Variables that it assigns, as a burst does.
    sends: tuple[tuple[str, Expr], ...] = ()  # The queues that it adds to, each with the delay.
    # If set, the jump has no propensity, and fires when that queue's first item is due.
    takes: str = ""

    def when_fired(self) -> list[Expr]:
        """The formulas that are evaluated only when the jump fires."""
        return [formula for _, formula in (*self.moves, *self.sends)]


class Delayed(NamedTuple):
    """A queue of delayed items: a reaction's products, or an event's executions."""

    name: str
    delay: Expr
    is_in_order: bool  # Whether items fall due in the order in which they were added.
    senders: tuple[int, ...] = ()  # For a reaction, the jumps that add to the queue.
    arrival: int | None = None  # For a reaction, the jump that takes from the queue.


class Thresholds(NamedTuple):
    """The table behind a trigger that stands for many of the form `quantity op threshold`."""

    trigger: int  # Its index in `System.triggers`.
    quantity: Expr
    op: str
    levels: Expr  # The entry at `member` of the thresholds, which ascend.
    direction: int  # 1 if the events stand in the model in that order, -1 if reversed, or else 0.
    # The rest are names of variables. `member` is the index of the event that is to run.
    member: str
    below: str  # `below` and `above` are the thresholds around the quantity.
    above: str
    first: str  # The triggers from index `first` up to `end` hold.
    end: str

    @property
    def size(self) -> int:
        return len(self.levels.args) - 1

    @property
    def variables(self) -> tuple[str, ...]:
        return self.member, self.below, self.above, self.first, self.end


def is_model_variable(variable: str) -> bool:
    """True if the variable is the model's own, and not an internal one."""
    return not variable.startswith("(")


def armed(trigger: Trigger) -> str:
    """The variable that holds a trigger's last value."""
    return f"(was {trigger.name})"


def occasions(trigger: Trigger) -> str:
    """The variable that indexes an event's draws. It counts each triggering and each execution."""
    return f"{OCCASIONS}{trigger.name})"


@dataclasses.dataclass(frozen=True)
class System:
    """Variables with their initial values, as formulas in constants, and the jumps, events and rate
    rules that change them.
    """

    variables: tuple[str, ...]
    starts: tuple[Expr, ...]
    jumps: tuple[Jump, ...]
    guarded: tuple[str, ...] = ()  # Counts that could go negative.
    triggers: tuple[Trigger, ...] = ()
    # If given, the order in which events without priorities run. By default, that of `triggers`.
    turns: tuple[Expr, ...] = ()
    thresholds: tuple[Thresholds, ...] = ()
    switches: tuple[Switch, ...] = ()
    ready: Expr = ONE  # Where this is 0, a path waits for the host to fill in tables.
    flows: tuple[tuple[str, Expr], ...] = ()  # Variables with their rates of change.

    @functools.cached_property
    def fingerprint(self) -> str:
        return fingerprint(self)

    def expressions(self) -> Iterable[Expr]:
        yield self.ready
        for jump in self.jumps:
            yield from (jump.rate, *jump.when_fired())
        for trigger in self.triggers:
            yield from trigger.formulas()
        yield from self.turns
        yield from (table.levels for table in self.thresholds)
        for switch in self.switches:
            yield from (switch.slope, switch.intercept)
        yield from dict(self.flows).values()

    def continuous_formulas(self) -> Iterable[Expr]:
        """The formulas that matter at every moment, and not only when a path jumps or an event
        runs.
        """
        yield from (jump.rate for jump in self.jumps)
        yield from (trigger.condition for trigger in self.triggers)
        yield from dict(self.flows).values()

    @functools.cached_property
    def unsteady(self) -> frozenset[str]:
        """The variables that change without an event."""
        jumping = (name for jump in self.jumps for name, _ in (*jump.change, *jump.moves))
        return frozenset(jumping).union(dict(self.flows))

    @functools.cached_property
    def delayed(self) -> tuple[Delayed, ...]:
        is_fixed = free_of(self.moving)
        found = [Delayed(t.name, t.delay, is_fixed(t.delay)) for t in self.triggers if t.delay]
        sent = [(k, *send) for k, jump in enumerate(self.jumps) for send in jump.sends]
        for arrival, jump in enumerate(self.jumps):
            if jump.takes:
                delays = {k: delay for k, queue, delay in sent if queue == jump.takes}
                delay = next(iter(delays.values()), ONE)
                found.append(Delayed(jump.name, delay, is_fixed(delay), tuple(delays), arrival))
        return tuple(found)

    @functools.cached_property
    def is_flowing(self) -> bool:
        """True if any variable, propensity or trigger changes continuously between jumps."""
        return bool(self.flows) or any(TIME_NAME in e.symbols for e in self.continuous_formulas())

    @functools.cached_property
    def has_bursts(self) -> bool:
        """True if any jump assigns variables, besides adding its fixed state-change vector."""
        return any(jump.moves for jump in self.jumps)

    @functools.cached_property
    def has_draws(self) -> bool:
        """True if a start, an event or a delay is drawn, or any jump is a burst."""
        return self.has_bursts or any(name.startswith(OCCASIONS) for name in self.variables)

    @property
    def only_steps(self) -> bool:
        """True if every jump adds a fixed state-change vector at once, and nothing is drawn,
        delayed or looked up.
        """
        return self.ready is ONE and not (self.has_draws or self.delayed)

    def start(self, constants: Values, shape: tuple[int, ...] = ()) -> np.ndarray:
        """The initial state, as an array of `shape + (variable,)`."""
        return tabulate(self.starts, constants, shape)

    def rates_at(self, states: np.ndarray, constants: Values) -> np.ndarray:
        """From states (..., variable) to rates (..., jump), on the host."""
        values = {name: states[..., i] for i, name in enumerate(self.variables)}
        rates = [jump.rate for jump in self.jumps]
        return tabulate(rates, {**constants, **values}, states.shape[:-1])

    @property
    def has_events(self) -> bool:
        """Whether paths pause for triggers, or at the ends of pieces of time."""
        return bool(self.triggers) or CLOCK in self.variables

    @property
    def moving(self) -> frozenset[str]:
        """All symbols that are not constants: the variables and time."""
        return moving_symbols(self.variables)

    @property
    def total_rate(self) -> Expr:
        return add(*(jump.rate for jump in self.jumps))

    def with_variables(self, starts: Mapping[str, Expr]) -> System:
        new = {name: e for name, e in starts.items() if name not in self.variables}
        names, formulas = (*self.variables, *new), (*self.starts, *new.values())
        return dataclasses.replace(self, variables=names, starts=formulas)


def clocked(expression: Expr, unsteady: Set[str]) -> Expr:
    """The expression with `CLOCK` in place of time, except in parts that vary continuously."""
    return read_from(sym(CLOCK), expression, unsteady)
