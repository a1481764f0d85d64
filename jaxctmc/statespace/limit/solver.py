"""Integrate the equations from event to event."""

import copy
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxctmc.engine.events import with_same_instant
from jaxctmc.engine.system import TINY
from jaxctmc.errors import SimulationError
from jaxctmc.statespace.limit.agenda import Agenda, Rules
from jaxctmc.statespace.limit.equations import Order
from jaxctmc.statespace.limit.field import Field, Formulas
from jaxctmc.statespace.limit.leg import Leg, Tolerances
from jaxctmc.statespace.limit.pulses import Pulses
from jaxctmc.symbolic.evaluate import Values, at_points
from jaxctmc.symbolic.expression import TIME_NAME
from jaxctmc.symbolic.timing import SAME_INSTANT

LEAST_AMOUNT = 1e-3  # Of a molecule, or of the least start: below it, errors are absolute.
LOOKS = 4  # At the triggers, in each step.
BLIND_STEPS = 1000  # At least, where a function of time has no known bounds.
RESTART_STEPS = 20  # What a restart counts for, against the most steps.
ROUND_STEPS = 20_000  # Between two forecasts of whether the most steps will do.
SHOCK = 1e-3  # In standard deviations, for the slopes of starts and events.

Curve = Callable[[np.ndarray | float], np.ndarray]


class Accuracy(NamedTuple):
    tolerance: float  # Relative, on one step.
    most_steps: int


class Solution(NamedTuple):
    """Arrays are (row, time, lane)."""

    inputs: np.ndarray  # For tapes.
    corrections: np.ndarray
    sums: np.ndarray
    peaks: np.ndarray  # (moving variable, lane), over all steps.


ConstantsOf = Callable[[Values], Values]  # From shifts of the shocks, to the constants by lane.


class Solver:
    def __init__(
        self, formulas: Formulas, constants_of: ConstantsOf, lanes: int, accuracy: Accuracy
    ) -> None:
        equations = self._equations = formulas.equations
        system, constants = equations.system, constants_of({})
        self._constants_of, self._accuracy = constants_of, accuracy
        self._field = Field(formulas, constants, lanes)
        self._pulses = Pulses(equations, formulas.integrands, constants, lanes)
        self._variables = len(system.variables)
        self._rules = Rules(system)
        self._conditions = self._rules.conditions.bound(constants, lanes)
        lanes_with_events = range(lanes if system.has_events else 0)
        self._agendas = [Agenda(self._rules, at_points(constants, i)) for i in lanes_with_events]
        unsteady = system.unsteady | {TIME_NAME}
        self._watches = any(trigger.condition.symbols & unsteady for trigger in system.triggers)

        self._t, self._steps, self._round_began = 0.0, 0, 0.0
        self._flat = np.zeros(lanes * formulas.size)
        self._state[formulas.parts.means] = self._peaks = self._field.held[equations.rows]
        if equations.order > Order.MEANS:
            self._spread_starts()
        starts = np.abs(self._peaks[self._peaks != 0])
        self._least = accuracy.tolerance * LEAST_AMOUNT * starts.min(initial=1)
        self._grid = np.zeros(0)
        self._written: list[tuple[np.ndarray, np.ndarray]] = []
        self._outputs = 0

    @property
    def _state(self) -> np.ndarray:
        return self._field.by_lane(self._flat)

    def _spread_starts(self) -> None:
        equations, lanes = self._equations, self._field.lanes
        for shock in equations.smoothed.shocks:
            high, low = (
                equations.system.start(self._constants_of({shock: size}), (lanes,)).T
                for size in (SHOCK, -SHOCK)
            )
            slope = (high - low)[equations.rows] / (2 * SHOCK)
            left, right = equations.upper
            self._state[self._field.parts.covariances] += slope[left] * slope[right]

    def _spread_through(self, agenda: Agenda, before: np.ndarray, lane: int) -> None:
        """Map a lane's covariances through the events of this instant, by differences."""
        equations, parts, state = self._equations, self._field.parts, self._state[:, lane]
        rows = equations.rows

        def after(shift: np.ndarray | float, agenda: Agenda) -> np.ndarray:
            x = before.copy()
            x[rows, 0] += shift
            copy.copy(agenda).settle(x, self._t)
            return x[rows, 0]

        def shocked(shock: str, size: float) -> np.ndarray:
            constants = at_points(self._constants_of({shock: size}), lane)
            return after(0.0, Agenda(self._rules, constants))

        covariances = state[parts.covariances][equations.unpacking]
        # A step of one deviation sees past a rounding, as in floor(X / 2).
        steps = np.sqrt(np.abs(np.diagonal(covariances))) + SHOCK * np.abs(before[rows, 0]) + SHOCK
        slopes = [(after(s, agenda) - after(-s, agenda)) / (2 * s.sum()) for s in np.diag(steps)]
        jacobian = np.transpose(slopes)
        covariances = jacobian @ covariances @ jacobian.T
        for shock in equations.smoothed.shocks:
            slope = (shocked(shock, SHOCK) - shocked(shock, -SHOCK)) / (2 * SHOCK)
            covariances += np.outer(slope, slope)
        state[parts.covariances] = covariances[equations.upper]
        if equations.order == Order.CORRECTIONS:
            state[parts.corrections] = jacobian @ state[parts.corrections]

    def _settle(self) -> float:
        """Run what is due, and give the time at which more will be."""
        field, rows = self._field, self._equations.rows
        field.held[rows] = self._state[field.parts.means]
        horizon = np.inf
        for lane, agenda in enumerate(self._agendas):
            x = field.held[: self._variables, lane : lane + 1]
            before, as_it_was = x.copy(), copy.copy(agenda)
            ran = agenda.settle(x, self._t)
            targets = {row for event in ran for row in self._rules.targets[event]}
            if self._equations.order > Order.MEANS and not targets.isdisjoint(rows):
                self._spread_through(as_it_was, before, lane)
            horizon = min(horizon, agenda.next_time(x))
        self._state[field.parts.means] = field.held[rows]
        return horizon

    def _write(self, curve: Curve, before: float) -> None:
        """The outputs whose instants are over before some time."""
        left = self._grid[self._outputs :]
        if len(left) and with_same_instant(left[0]) < before:
            times = left[: np.searchsorted(with_same_instant(left), before)]
            state = self._field.by_lane(curve(times))
            self._written.append((self._field.inputs(state), state))
            self._outputs += len(times)

    def _first_crossing(self, curve: Curve, begin: float, end: float) -> float | None:
        """The earliest float at which a trigger has turned."""
        was = self._field.held[self._rules.armed][:, None] != 0

        def bracket(low: float, high: float) -> tuple[float, float] | None:
            times = np.linspace(low, high, LOOKS + 1)
            inputs = self._field.inputs(self._field.by_lane(curve(times[1:])))
            holds = self._conditions(inputs[: self._variables], times[1:, None]) != 0
            turned = np.flatnonzero((holds != was).any((0, 2)))
            return (times[turned[0]], times[turned[0] + 1]) if len(turned) else None

        found = bracket(begin, end) if self._watches else None
        while found and (narrower := bracket(*found)) and narrower != found:
            found = narrower
            if found[1] - found[0] < np.spacing(end - begin):
                break
        return found and found[1]

    def _count(self, steps: int) -> None:
        """A round of steps that gains little time shows early that there would be too many."""
        most = self._accuracy.most_steps
        rounds, self._steps = self._steps // ROUND_STEPS, self._steps + steps
        if self._steps <= most and self._steps // ROUND_STEPS == rounds:
            return
        gained, self._round_began = self._t - self._round_began, self._t
        if self._steps > most or gained / ROUND_STEPS * most < self._grid[-1]:
            raise SimulationError(
                f"The rate equations would need over {most:,} steps, from time {self._t:.6g} on. "
                "They blow up, or keep switching at a threshold, or the time is very long."
            )

    def _advance(self, end: float) -> None:
        """Up to a time, or to where a trigger turns."""
        self._count(RESTART_STEPS)
        if end - self._t <= SAME_INSTANT * end + TINY:
            self._write(self._still, end)
            self._t = end
            return
        longest = np.inf if self._pulses.has_all_bounds else self._grid[-1] / BLIND_STEPS
        tolerances = Tolerances(self._accuracy.tolerance, self._least, longest)
        leg = Leg(self._field, self._t, self._flat, end, tolerances)
        while self._t < leg.end:
            self._count(1)
            reached = leg.step()
            if self._pulses.hide_in(lambda: self._field.inputs(self._state), self._t, reached):
                leg = Leg(self._field, self._t, self._flat, (self._t + reached) / 2, tolerances)
                continue
            crossing = self._first_crossing(leg.curve, self._t, reached)
            self._t = crossing or reached
            self._write(leg.curve, self._t)
            self._flat = leg.curve(crossing) if crossing else leg.state
            self._peaks = np.maximum(self._peaks, np.abs(self._state[self._field.parts.means]))
            if crossing:
                return

    def _still(self, times: np.ndarray | float) -> np.ndarray:
        return np.multiply.outer(self._flat, np.ones_like(times))

    def solve(self, grid: np.ndarray) -> Solution:
        self._grid, last = grid, grid[-1]
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "lsoda", UserWarning)  # Its status says the same.
            while True:
                horizon = self._settle()
                after_this_instant = np.nextafter(with_same_instant(self._t), np.inf)
                self._write(self._still, min(horizon, after_this_instant))
                if self._outputs == len(grid):
                    break
                self._advance(horizon if horizon <= with_same_instant(last) else last)
        inputs, state = (np.concatenate(part, 1) for part in zip(*self._written, strict=True))
        parts = self._field.parts
        return Solution(inputs, state[parts.corrections], state[parts.sums], self._peaks)
