"""One lane's events and pieces of time, by the rules of `engine.events` but without JAX.

A path breaks a tie of priorities by lot. Here, the event that was triggered first runs first.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxctmc.engine.events import MAX_CASCADE, saved_parts, with_same_instant
from jaxctmc.engine.system import CLOCK, INSTANT, TINY, UNTIL, System, armed
from jaxctmc.errors import SimulationError
from jaxctmc.network.reaction import Trigger
from jaxctmc.statespace.limit.tape import BoundTape, Tape
from jaxctmc.symbolic.evaluate import Values
from jaxctmc.symbolic.expression import ZERO, Expr, fold, num, rebuild, sym
from jaxctmc.symbolic.timing import SAME_INSTANT


class _Execution(NamedTuple):
    due: float
    event: int
    saved: np.ndarray  # What was computed at the trigger.


def _rank(system: System, event: int) -> Expr:
    if (priority := system.triggers[event].priority) is not None:
        return priority
    return -system.turns[event] if system.turns else num(-math.inf)


def _assigning(trigger: Trigger, variables: tuple[str, ...]) -> Tape:
    """It reads the saved parts after the variables."""
    names = {part: f"(saved {i})" for i, part in enumerate(saved_parts(trigger))}

    def visit(node: Expr, args: list[Expr]) -> Expr:
        return sym(names[node]) if node in names else rebuild(node, args)

    def is_whole(node: Expr) -> bool:
        return node in names or node.op == "at_execution"

    formulas = fold([value for _, value in trigger.assignments], visit, is_whole)
    return Tape(formulas, [*variables, *names.values()])


class Rules:
    """A system's events as tapes."""

    def __init__(self, system: System) -> None:
        self.system = system
        self.place = {name: i for i, name in enumerate(system.variables)}
        triggers, variables = system.triggers, system.variables
        self.armed = [self.place[armed(trigger)] for trigger in triggers]
        self.targets = [[self.place[name] for name, _ in t.assignments] for t in triggers]
        self.conditions = Tape([trigger.condition for trigger in triggers], variables)
        self.ranks = Tape([_rank(system, event) for event in range(len(triggers))], variables)
        self.at_trigger = [Tape([t.delay or ZERO, *saved_parts(t)], variables) for t in triggers]
        self.at_execution = [_assigning(trigger, variables) for trigger in triggers]
        self.lines = [Tape([s.slope, s.intercept], variables) for s in system.switches]


class Agenda:
    """A state `x` here is (variable, 1)."""

    def __init__(self, rules: Rules, constants: Values) -> None:
        self._rules = rules
        self._waiting: list[_Execution] = []

        def bound(tape: Tape) -> BoundTape:
            return tape.bound(constants, 1)

        self._conditions, self._ranks = bound(rules.conditions), bound(rules.ranks)
        self._at_trigger = list(map(bound, rules.at_trigger))
        self._at_execution = list(map(bound, rules.at_execution))
        self._lines = list(map(bound, rules.lines))

    def __copy__(self) -> "Agenda":
        twin = object.__new__(Agenda)
        vars(twin).update(vars(self), _waiting=list(self._waiting))
        return twin

    def next_time(self, x: np.ndarray) -> float:
        """At which a piece of time ends, or a delayed event is due."""
        place = self._rules.place
        until = float(x[place[UNTIL], 0]) if UNTIL in place else math.inf
        due = min((execution.due for execution in self._waiting), default=math.inf)
        return until if until <= with_same_instant(due) else due

    def _retime(self, x: np.ndarray, t: float) -> None:
        place = self._rules.place
        if UNTIL not in place or x[place[INSTANT], 0]:
            return
        until = math.inf
        for switch, line in zip(self._rules.system.switches, self._lines, strict=True):
            x[place[CLOCK]] = t + min(until - t, 1 + t) / 2
            slope, intercept = line(x, t)[:, 0]
            levels = np.floor(slope * t + intercept) + np.arange(-1, 3) if switch.periodic else 0.0
            crossings = np.ravel((levels - intercept) / slope)
            until = crossings[crossings > t].min(initial=until)
        x[place[CLOCK]], x[place[UNTIL]] = t + min(until - t, 1 + t) / 2, until

    def _watch(self, x: np.ndarray, t: float) -> None:
        rules, triggers = self._rules, self._rules.system.triggers
        holds = self._conditions(x, t)[:, 0] != 0
        risen = np.flatnonzero(holds & (x[rules.armed, 0] == 0))
        x[rules.armed, 0] = holds
        self._waiting = [e for e in self._waiting if holds[e.event] or triggers[e.event].persistent]
        for event in risen.tolist():
            values = self._at_trigger[event](x, t)
            if not values[0, 0] >= 0:
                raise SimulationError(
                    f"The delay of an event is {values[0, 0]:g} at time {t:.6g}. "
                    "Bound it with max(0, ...)."
                )
            self._waiting.append(_Execution(t + values[0, 0], event, values[1:]))

    def settle(self, x: np.ndarray, t: float) -> set[int]:
        """Bring the state to rest at an instant, in place. Gives the events that ran."""
        rules, place = self._rules, self._rules.place
        if UNTIL in place and t >= x[place[UNTIL], 0]:
            x[place[CLOCK]], x[place[UNTIL]] = t, t * (1 + SAME_INSTANT / 2) + TINY
            x[place[INSTANT]] = 1 - x[place[INSTANT]]
        ran: set[int] = set()
        for _ in range(MAX_CASCADE + len(rules.system.triggers)):
            self._retime(x, t)
            self._watch(x, t)
            ready = [i for i, e in enumerate(self._waiting) if e.due <= with_same_instant(t)]
            if not ready:
                return ran
            ranks = self._ranks(x, t)[[self._waiting[i].event for i in ready], 0]
            _, event, saved = self._waiting.pop(ready[np.argmax(ranks)])
            x[rules.targets[event]] = self._at_execution[event](np.vstack([x, saved]), t)
            ran.add(event)
        raise SimulationError(
            f"Events set each other off more than {MAX_CASCADE} times at time {t:.6g}."
        )
