"""A jump process as the kernels see it. Networks and couplings all become one."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Set
from typing import NamedTuple

import numpy as np

from jaxctmc.network.reaction import Trigger
from jaxctmc.symbolic.evaluate import Values, tabulate
from jaxctmc.symbolic.expression import ONE, TIME_NAME, Expr, add, sym
from jaxctmc.symbolic.fingerprint import fingerprint
from jaxctmc.symbolic.timing import Switch, read_from

# Variables of a system that depends on time. Time is cut into pieces, parted by instants.
CLOCK = "(clock)"  # A moment inside the current piece, which rates and triggers read as time.
UNTIL = "(until)"  # The end of that piece.
INSTANT = "(instant)"  # 1 while the piece is an instant.
# Variables of a system with draws.
OCCASIONS = "(occasions "  # How the names of the counters of its draws begin.
FIRINGS = f"{OCCASIONS}of jumps)"
FRESH = "(fresh)"  # 1 until the starts have been drawn.
IN_TABLE = "(in table: "  # How the names of the variables of `Thresholds` begin.
TINY = 1e-300  # Positive, and below any time or rate of interest.


class Jump(NamedTuple):
    name: str
    rate: Expr
    change: tuple[tuple[str, int], ...]
    checked: bool = False  # Whether the rate could be negative.
    moves: tuple[tuple[str, Expr], ...] = ()  # Variables that it sets outright.
    sends: tuple[tuple[str, Expr], ...] = ()  # The queues that it adds to, each with the delay.
    takes: str = ""  # If it has one, it fires when that queue's first item is due, and at no rate.

    def when_fired(self) -> list[Expr]:
        """The formulas that are evaluated only then."""
        return [formula for _, formula in (*self.moves, *self.sends)]


class Delayed(NamedTuple):
    """A reaction's products, or an event's executions, that wait in a queue."""

    name: str
    delay: Expr
    is_in_order: bool  # Whether they fall due in the order in which they come.
    senders: tuple[int, ...] = ()  # Of a reaction, the jumps that add to the queue,
    arrival: int | None = None  # and the one that takes from it.


class Thresholds(NamedTuple):
    """The table behind a trigger that stands for many of the form `quantity op threshold`."""

    trigger: int  # Its place among the system's.
    quantity: Expr
    op: str
    levels: Expr  # The `member`'s entry among the thresholds, which ascend.
    direction: int  # 1 if the events stand in the model in that order, -1 if reversed, or else 0.
    # Its variables: the place of the event that is to run,
    member: str
    below: str  # the thresholds around the quantity,
    above: str
    first: str  # and the range of the places whose triggers hold.
    end: str

    @property
    def size(self) -> int:
        return len(self.levels.args) - 1

    @property
    def variables(self) -> tuple[str, ...]:
        return self.member, self.below, self.above, self.first, self.end


def is_shown(variable: str) -> bool:
    """Whether it is the model's own, and no part of the machinery."""
    return not variable.startswith("(")


def armed(trigger: Trigger) -> str:
    """The variable that holds a trigger's last value."""
    return f"(was {trigger.name})"


def occasions(trigger: Trigger) -> str:
    """If it has draws, the variable that counts the times when it was triggered or ran."""
    return f"{OCCASIONS}{trigger.name})"


@dataclasses.dataclass(frozen=True)
class System:
    """Variables with their starts, in constants, and the jumps and events that change them."""

    variables: tuple[str, ...]
    starts: tuple[Expr, ...]
    jumps: tuple[Jump, ...]
    guarded: tuple[str, ...] = ()  # Counts that could go negative.
    triggers: tuple[Trigger, ...] = ()
    # If given, the order in which events without priorities run. By default, it is theirs here.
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
        """Those that matter at every moment, and not only when a path jumps or an event runs."""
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
        def is_fixed(delay: Expr) -> bool:
            return self.moving.isdisjoint(delay.symbols)

        found = [Delayed(t.name, t.delay, is_fixed(t.delay)) for t in self.triggers if t.delay]
        sent = [(k, *send) for k, jump in enumerate(self.jumps) for send in jump.sends]
        for arrival, jump in enumerate(self.jumps):
            if jump.takes:
                delays = {k: delay for k, queue, delay in sent if queue == jump.takes}
                delay = next(iter(delays.values()), ONE)
                found.append(Delayed(jump.name, delay, is_fixed(delay), tuple(delays), arrival))
        return tuple(found)

    @property
    def only_steps(self) -> bool:
        """Whether each jump only adds fixed numbers at once, and nothing is drawn or delayed."""
        has_draws = any(name.startswith(OCCASIONS) for name in self.variables)
        has_moves = any(jump.moves for jump in self.jumps)
        return self.ready is ONE and not (has_draws or has_moves or self.delayed)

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
        """All symbols that are no constants."""
        return frozenset(self.variables) | {TIME_NAME}

    @property
    def total_rate(self) -> Expr:
        return add(*(jump.rate for jump in self.jumps))

    def with_variables(self, starts: Mapping[str, Expr]) -> System:
        new = {name: e for name, e in starts.items() if name not in self.variables}
        return dataclasses.replace(
            self, variables=(*self.variables, *new), starts=(*self.starts, *new.values())
        )


def clocked(expression: Expr, unsteady: Set[str]) -> Expr:
    """Time itself is left only where the formula varies smoothly with it."""
    return read_from(sym(CLOCK), expression, unsteady)
