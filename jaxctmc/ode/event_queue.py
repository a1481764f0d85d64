"""One lane's events and pieces of time, by the rules of `ssa.events` but without JAX.

A state `x` here is (jet, variable, column). Under the linear noise approximation, the jet's last
direction is that of a fluctuation: of one variable or one shock in each column.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxctmc.definition.reaction import Trigger
from jaxctmc.errors import ModelError, SimulationError
from jaxctmc.ode.compiled_expressions import CompiledExpressions, Direction
from jaxctmc.ode.equations import Equations, Order
from jaxctmc.ode.macroscopic import at_large_counts
from jaxctmc.ssa.events import MAX_CASCADE, saved_parts, with_same_instant
from jaxctmc.symbolic.evaluate import Values
from jaxctmc.symbolic.expression import ZERO, Expr, fold, num, rebuild, sym, symbols_of
from jaxctmc.symbolic.timing import SAME_INSTANT
from jaxctmc.system import CLOCK, INSTANT, TINY, UNTIL, System, armed

# States that are tried, to show that the order of tied events does not matter.
MAX_EVENT_ORDERS = 2000
SAME_STATE_RTOL = 1e-12  # Relative.


class _Execution(NamedTuple):
    due: float
    event: int
    lag: np.ndarray  # The derivative of its time, if the jet has one by a parameter.
    saved: np.ndarray  # What was computed at the trigger.


@dataclasses.dataclass
class _CascadeState:
    x: np.ndarray
    waiting: list[_Execution]
    arguments: np.ndarray  # At which the modes were last decided.
    rounds: int = 0

    def copy(self) -> "_CascadeState":
        return dataclasses.replace(self, x=self.x.copy(), waiting=list(self.waiting))

    def numbers(self) -> np.ndarray:
        """All the numbers on which the rest of the cascade depends."""
        waiting = sorted(self.waiting, key=lambda execution: execution.event)
        parts = (np.r_[e.due, e.event, e.saved[0, :, 0]] for e in waiting)
        return np.concatenate([self.x[0, :, 0], *parts])


def _are_alike(first: _CascadeState, second: _CascadeState) -> bool:
    a, b = first.numbers(), second.numbers()
    return a.shape == b.shape and np.allclose(a, b, SAME_STATE_RTOL, 0, equal_nan=True)


def _rank(system: System, event: int) -> Expr:
    if (priority := system.triggers[event].priority) is not None:
        return priority
    return -system.turns[event] if system.turns else num(-math.inf)


def _assigning(
    trigger: Trigger, equations: Equations, along: list[Direction]
) -> CompiledExpressions:
    """An event's assignments, compiled to read the variables and then the parts saved at its
    trigger.
    """
    names = {part: f"(saved {i})" for i, part in enumerate(saved_parts(trigger))}

    def visit(node: Expr, args: list[Expr]) -> Expr:
        return sym(names[node]) if node in names else rebuild(node, args)

    def is_whole(node: Expr) -> bool:
        return node in names or node.op == "at_execution"

    formulas = fold([value for _, value in trigger.assignments], visit, is_whole)
    counts = equations.smoothed.model.counts
    smooth = [
        at_large_counts(formula, counts) if name in counts else formula
        for (name, _), formula in zip(trigger.assignments, formulas, strict=True)
    ]
    inputs = [*equations.system.variables, *names.values()]
    return CompiledExpressions(formulas, inputs, along, smooth)


def _saving(trigger: Trigger, equations: Equations, along: list[Direction]) -> CompiledExpressions:
    """What an event evaluates at its trigger, compiled: the delay, and then the saved parts."""
    counts = equations.smoothed.model.counts
    assigned = {value for name, value in trigger.assignments if name in counts}
    formulas = [trigger.delay or ZERO, *saved_parts(trigger)]
    smooth = [at_large_counts(part, counts) if part in assigned else part for part in formulas]
    return CompiledExpressions(formulas, equations.system.variables, along, smooth)


def _independent(equations: Equations) -> Iterator[bool]:
    """For each event, whether it sets nothing that another uses, and uses nothing that one sets."""
    triggers, modes = equations.system.triggers, equations.modes.all[: equations.trigger_modes]
    sets = [{name for name, _ in trigger.assignments} for trigger in triggers]
    uses = [own | symbols_of(t.formulas()) for own, t in zip(sets, triggers, strict=True)]
    for used in uses:
        for mode in reversed(modes):
            used |= mode.argument.symbols if mode.variable in used else set()
    for i in range(len(triggers)):
        others = (j for j in range(len(triggers)) if j != i)
        yield all(sets[i].isdisjoint(uses[j]) and sets[j].isdisjoint(uses[i]) for j in others)


class CompiledEvents:
    """A system's triggers, priorities, assignments and switches, as compiled expressions."""

    def __init__(self, equations: Equations) -> None:
        self.equations, self.system = equations, equations.system
        triggers, variables = self.system.triggers, self.system.variables
        self.place = {name: i for i, name in enumerate(variables)}
        self.noise = Direction("noise", frozenset(equations.smoothed.shocks))
        self.has_noise = equations.order > Order.MEANS and bool(triggers)
        directions = [*equations.directions, *[self.noise] * self.has_noise]
        self.armed = [self.place[armed(trigger)] for trigger in triggers]
        self.targets = [[self.place[name] for name, _ in t.assignments] for t in triggers]
        compiled = functools.partial(CompiledExpressions, variables=variables)
        self.arguments = compiled([mode.argument for mode in equations.modes.all])
        self.conditions = compiled([trigger.condition for trigger in triggers])
        self.ranks = compiled([_rank(self.system, event) for event in range(len(triggers))])
        self.at_trigger = [_saving(trigger, equations, directions) for trigger in triggers]
        self.at_execution = [_assigning(trigger, equations, directions) for trigger in triggers]
        lines = ([switch.slope, switch.intercept] for switch in self.system.switches)
        self.lines = [compiled(line, directions=equations.directions) for line in lines]

    @functools.cached_property
    def is_independent(self) -> list[bool]:
        return list(_independent(self.equations))


class EventQueue:
    def __init__(self, rules: CompiledEvents, constants: Values) -> None:
        self._rules, self._equations = rules, rules.equations
        self._waiting: list[_Execution] = []
        self._by_parameter = slice(1, self._equations.jet)
        moving, shocks = len(self._equations.rows), self._equations.smoothed.shocks
        self.columns = max(moving + len(shocks), 1) if rules.has_noise else 1
        units = np.eye(self.columns)[moving:]
        constants = {**constants, **dict(zip(map(rules.noise.of, shocks), units, strict=False))}
        self._at_trigger = [each.bound(constants, self.columns) for each in rules.at_trigger]
        self._at_execution = [each.bound(constants, self.columns) for each in rules.at_execution]
        self._arguments = rules.arguments.bound(constants, 1)
        self._conditions = rules.conditions.bound(constants, 1)
        self._ranks = rules.ranks.bound(constants, 1)
        self._lines = [line.bound(constants, 1) for line in rules.lines]

    def next_time(self, x: np.ndarray) -> float:
        """The next time at which a piece of time ends, or a delayed event is due."""
        place = self._rules.place
        until = float(x[0, place[UNTIL], 0]) if UNTIL in place else math.inf
        due = min((execution.due for execution in self._waiting), default=math.inf)
        return until if until <= with_same_instant(due) else due

    def lag(self, x: np.ndarray, t: float) -> np.ndarray | None:
        """The derivative of the time of what is due, if anything is."""
        place = self._rules.place
        if UNTIL in place and t >= x[0, place[UNTIL], 0]:
            return x[self._by_parameter, place[UNTIL], 0]
        return next((e.lag for e in self._waiting if e.due <= with_same_instant(t)), None)

    def arguments(self, x: np.ndarray, t: float) -> np.ndarray:
        """The values of the modes' arguments."""
        return self._arguments(x[..., :1], t)[0, :, 0]

    def relock(self, x: np.ndarray, t: float, decided: np.ndarray) -> np.ndarray:
        """Update in `x` each mode whose argument differs from `decided`, and return the new
        arguments.
        """
        rows, modes = self._equations.mode_rows, self._equations.modes
        for _ in rows:  # One may read another.
            arguments, held = self.arguments(x, t), x[0, rows, 0]
            values = np.where(arguments != decided, modes.values(arguments), held)
            decided = arguments
            if np.array_equal(values, held, equal_nan=True):
                break
            x[0, rows] = values[:, None]
        return decided

    def _retime(self, x: np.ndarray, t: float) -> None:
        place = self._rules.place
        if UNTIL not in place or x[0, place[INSTANT], 0]:
            return
        until, lag = math.inf, np.zeros(1)
        for switch, line in zip(self._rules.system.switches, self._lines, strict=True):
            x[0, place[CLOCK]] = t + min(until - t, 1 + t) / 2
            slopes, intercepts = line(x[..., :1], t)[..., 0].T
            slope, intercept = slopes[0], intercepts[0]
            levels = np.floor(slope * t + intercept) + np.arange(-1, 3) if switch.periodic else 0.0
            crossings = np.ravel((levels - intercept) / slope)
            if (first := crossings[crossings > t].min(initial=until)) < until:
                until, lag = first, -(slopes[1:] * first + intercepts[1:]) / slope
        x[0, place[CLOCK]], x[0, place[UNTIL]] = t + min(until - t, 1 + t) / 2, until
        x[self._by_parameter, place[UNTIL]] = lag[:, None]

    def _watch(self, cascade: _CascadeState, t: float) -> None:
        rules, triggers, x = self._rules, self._rules.system.triggers, cascade.x
        holds = self._conditions(x[..., :1], t)[0, :, 0] != 0
        risen = np.flatnonzero(holds & (x[0, rules.armed, 0] == 0))
        x[0, rules.armed] = holds[:, None]
        cascade.waiting = [
            e for e in cascade.waiting if holds[e.event] or triggers[e.event].persistent
        ]
        for event in risen.tolist():
            values = self._at_trigger[event](x, t)
            if not (delay := values[0, 0, 0]) >= 0:
                raise SimulationError(
                    f"The delay of an event is {delay:g} at time {t:.6g}. "
                    "Bound it with max(0, ...)."
                )
            lag = (x[:, self._equations.lag_row] + values[:, 0])[self._by_parameter, 0]
            cascade.waiting.append(_Execution(t + delay, event, lag, values[:, 1:]))

    def _candidates(self, cascade: _CascadeState, t: float) -> list[int]:
        """The indices, among the waiting executions, of those that a stochastic path might run
        next.
        """
        rules, waiting = self._rules, cascade.waiting
        ready: dict[int, int] = {}  # By event, its oldest execution.
        for i, execution in enumerate(waiting):
            if execution.due <= with_same_instant(t):
                ready.setdefault(execution.event, i)
        if len(ready) < 2:
            return list(ready.values())
        events = np.array(sorted(ready))
        ranks = self._ranks(cascade.x[..., :1], t)[0, events, 0]
        first = events[~(ranks < ranks.max())].tolist()
        tied_at_random = [e for e in first if rules.system.triggers[e].priority is not None]
        harmless = [event for event in tied_at_random if rules.is_independent[event]]
        return [ready[event] for event in harmless[:1] or tied_at_random or first[:1]]

    def _run(self, cascade: _CascadeState, place: int, t: float) -> _CascadeState:
        execution, x = cascade.waiting.pop(place), cascade.x
        inputs = np.concatenate([x, execution.saved], 1)
        x[:, self._rules.targets[execution.event]] = self._at_execution[execution.event](inputs, t)
        cascade.rounds += 1
        if cascade.rounds >= MAX_CASCADE + len(self._rules.system.triggers):
            raise SimulationError(
                f"Events set each other off more than {MAX_CASCADE} times at time {t:.6g}."
            )
        return cascade

    def _at_rest(self, start: _CascadeState, t: float) -> _CascadeState:
        """Run a cascade to its end. A stochastic path breaks ties of priority at random, so every
        order must end in the same state.
        """
        unfinished, ends = [start], []
        seen: set[tuple[int, bytes]] = set()
        tied: list[int] = []
        while unfinished and len(seen) < MAX_EVENT_ORDERS:
            cascade = unfinished.pop()
            self._retime(cascade.x, t)
            cascade.arguments = self.relock(cascade.x, t, cascade.arguments)
            self._watch(cascade, t)
            places = self._candidates(cascade, t)
            if len(places) > 1:
                tied = tied or [cascade.waiting[place].event for place in places]
                if (key := (cascade.rounds, cascade.numbers().tobytes())) not in seen:
                    seen.add(key)
                    unfinished += [self._run(cascade.copy(), place, t) for place in places]
            elif places:
                unfinished.append(self._run(cascade, places[0], t))
            else:
                ends.append(cascade)
        if unfinished or not all(_are_alike(ends[0], end) for end in ends[1:]):
            names = (self._rules.system.triggers[e].name.rpartition("#")[0] for e in tied[:2])
            raise ModelError(
                "The events '{}' and '{}' ".format(*names)
                + f"have the same priority at time {t:.6g}, so chance decides their order, which "
                "the rate equations cannot follow. Give them different priorities, or use 'direct'."
            )
        return ends[0]

    def settle(self, x: np.ndarray, t: float, turned: np.ndarray | None) -> np.ndarray:
        """The state after all events at time t. `turned` marks the modes that switch then, and is
        None at the start.
        """
        place, rows = self._rules.place, self._equations.mode_rows
        arguments = np.full(len(rows), np.nan) if turned is None else self.arguments(x, t)
        cascade = _CascadeState(x.copy(), self._waiting, arguments)
        if UNTIL in place and t >= x[0, place[UNTIL], 0]:
            end, is_instant = t * (1 + SAME_INSTANT / 2) + TINY, 1 - x[0, place[INSTANT], 0]
            cascade.x[0, [place[CLOCK], place[UNTIL], place[INSTANT]]] = [[t], [end], [is_instant]]
        if turned is not None and turned.any():
            # The sides of a comparison are equal before they part, so `X == 5` is not missed.
            meeting = turned & self._equations.modes.compares
            at_zero = self._equations.modes.values(np.zeros(len(rows)))
            cascade.x[0, rows[meeting]] = at_zero[meeting, None]
            cascade.arguments = np.where(turned & ~meeting, np.nan, arguments)
            cascade = self._at_rest(cascade, t)
            cascade.arguments = np.where(meeting, np.nan, cascade.arguments)
        cascade = self._at_rest(cascade, t)
        self._waiting = cascade.waiting
        return cascade.x
