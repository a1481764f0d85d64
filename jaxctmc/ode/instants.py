"""Carry the means, their covariances and their sensitivities across an event or a switch of modes.

If the instant moves by dt with a parameter, a sensitivity jumps by (f- - f+) dt, where f- and f+
are the time derivatives before and after it (Galan, Feehery and Barton, 1999). Here dt is called
the *lag*. A crossing also moves with the fluctuations, so the covariances pass through the matrix
of that jump, the saltation matrix.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxctmc.ode.compiled_expressions import CompiledExpressions, jet_product
from jaxctmc.ode.equations import Equations, Order
from jaxctmc.ode.event_queue import CompiledEvents, EventQueue
from jaxctmc.ode.vector_field import VectorField, finite
from jaxctmc.symbolic.calculus import differentiate
from jaxctmc.symbolic.evaluate import Values, at_points
from jaxctmc.symbolic.expression import ONE, TIME_NAME, ZERO

SAME_SURFACE_RTOL = 1e-7  # Two crossings whose times have derivatives this close are one.


class SurfaceNormals:
    """The derivatives of the modes' arguments: by time, and by each variable that they read."""

    def __init__(self, equations: Equations) -> None:
        arguments = [mode.argument for mode in equations.modes.all]
        self.columns = sorted({i for argument in arguments for i in equations.gradient(argument)})
        names = [TIME_NAME, *(equations.moving[i] for i in self.columns)]
        derivatives = [
            differentiate(argument, {name: ONE}) if name in argument.symbols else ZERO
            for argument in arguments
            for name in names
        ]
        self.compiled: CompiledExpressions = equations.compile([*arguments, *derivatives])


class _CrossingDerivatives(NamedTuple):
    """How the time of each mode's crossing moves."""

    by_parameter: np.ndarray  # (derivative, mode), with one derivative or none.
    by_state: np.ndarray  # (jet, mode, moving variable)


class Instants:
    """Applies events and switches in place, to the solver's flat state and `VectorField.held`."""

    def __init__(
        self, field: VectorField, rules: CompiledEvents, normals: SurfaceNormals, constants: Values
    ) -> None:
        self._field, self._rules, self._equations = field, rules, rules.equations
        self._columns = normals.columns
        self._normals = normals.compiled.bound(constants, field.lanes)
        self._variables = len(rules.system.variables)
        lanes = range(field.lanes if rules.system.has_events or rules.equations.modes else 0)
        self._event_queues = [EventQueue(rules, at_points(constants, lane)) for lane in lanes]
        self._t, self._flat = 0.0, np.zeros(0)

    @property
    def _state(self) -> np.ndarray:
        return self._field.by_lane(self._flat)

    def _derivative(self) -> np.ndarray:
        return self._field.by_lane(self._field.derivative(self._t, self._flat))

    def _variables_of(self, lane: int) -> np.ndarray:
        """A view of one lane's variables in `VectorField.held`, brought up to date."""
        x = self._field.held[:, : self._variables, lane : lane + 1]
        x[:, self._equations.rows, 0] = self._state[:, self._field.parts.means, lane]
        return x

    @contextlib.contextmanager
    def _moving_by(self, lags: np.ndarray) -> Iterator[None]:
        """A context in which sensitivities are those at the moving instant, whose time has the
        derivatives `lags` by lane.
        """
        if not lags.any():
            yield
            return
        tangent, lag = self._state[1], self._field.held[1, self._equations.lag_row]
        at_fixed_time, before = tangent.copy(), self._derivative()[0]
        tangent[:], lag[:] = tangent + before * lags[0], lags[0]
        at_instant = tangent.copy()
        yield
        lag[:] = 0
        after = self._derivative()[0]
        # The first form loses no digits where the lag is long and the time derivative is
        # continuous.
        unassigned = at_fixed_time + (before - after) * lags[0]
        tangent[:] = np.where(tangent == at_instant, unassigned, tangent - after * lags[0])

    def _propagate_covariances(self, lane: int, derivatives: np.ndarray) -> None:
        """Pass the covariances through a map with these derivatives, as (jet, moving variable, the
        same and then shocks).
        """
        equations, parts, state = self._equations, self._field.parts, self._state[..., lane]
        jacobian, shocks = np.split(derivatives, [len(equations.rows)], -1)
        covariances = state[:, parts.covariances][:, equations.unpacking]
        covariances = jet_product(jet_product(jacobian, covariances), jacobian.mT)
        covariances += jet_product(shocks, shocks.mT)
        state[:, parts.covariances] = covariances[:, *equations.upper]
        if equations.order == Order.CORRECTIONS:
            corrections = state[:, parts.corrections, None]
            state[:, parts.corrections] = jet_product(jacobian, corrections)[..., 0]

    def _timing(self, lane: int) -> _CrossingDerivatives:
        """The derivatives of the crossing times. An argument u with the time derivative u' crosses
        later by -du / u'.
        """
        count, jet = len(self._equations.modes), self._equations.jet
        values = self._normals(self._field.inputs(self._state), self._t)[..., lane]
        derivatives = finite(values[:, count:]).reshape(jet, count, -1)
        gradient = np.zeros((jet, count, len(self._equations.rows)))
        gradient[..., self._columns] = derivatives[..., 1:]
        drift = self._derivative()[:, self._field.parts.means, lane, None]
        speed = derivatives[..., :1] + jet_product(gradient, drift)
        by_state = -gradient / speed[0]
        by_state[1:] -= by_state[0] * speed[1:] / speed[0]
        return _CrossingDerivatives(finite(-values[1:, :count] / speed[0, :, 0]), finite(by_state))

    def _cross(self, lane: int, turned: np.ndarray) -> np.ndarray:
        """Switch a lane's modes, one surface at a time. Returns the lag of the first."""
        equations, event_queue = self._equations, self._event_queues[lane]
        means = self._field.parts.means
        left, found = np.flatnonzero(turned), []
        while len(left):
            timing = self._timing(lane)
            derivatives = np.hstack([timing.by_parameter.T, timing.by_state[0]])[left]
            is_alike = np.isclose(derivatives, derivatives[0], SAME_SURFACE_RTOL, 0).all(1)
            lags = np.zeros((equations.jet - 1, self._field.lanes))
            lags[:, lane] = timing.by_parameter[:, left[0]]
            with self._moving_by(lags):
                before = self._derivative()[:, means, lane, None]
                delay = (self._timing(lane) if lags.any() else timing).by_state[:, left[:1]]
                x = self._variables_of(lane)
                decided = event_queue.arguments(x, self._t)
                decided[left[is_alike]] = np.nan
                event_queue.relock(x, self._t, decided)
                if equations.order > Order.MEANS:
                    change = before - self._derivative()[:, means, lane, None]
                    saltation = jet_product(change, delay)
                    saltation[0] += np.eye(len(equations.rows))
                    self._propagate_covariances(lane, saltation)
            found.append(lags[:, lane])
            left = left[~is_alike]
        return found[0]

    def _run_events(self, lane: int, modes: np.ndarray, turned: np.ndarray | None) -> None:
        equations, event_queue = self._equations, self._event_queues[lane]
        x = self._variables_of(lane)
        jet, rows = equations.jet, equations.rows
        x[0, equations.mode_rows, 0] = modes
        before = np.zeros((jet * (1 + self._rules.has_noise), self._variables, event_queue.columns))
        before[:jet] = x
        before[jet : jet + 1, rows] = np.eye(len(rows), event_queue.columns)
        after = event_queue.settle(before, self._t, turned)
        x[:] = after[:jet, :, :1]
        self._state[:, self._field.parts.means, lane] = x[:, rows, 0]
        if not np.array_equal(after[jet:, rows], before[jet:, rows]):
            self._propagate_covariances(lane, finite(after[jet:, rows]))

    def settle(self, t: float, flat: np.ndarray, turned: np.ndarray | None) -> float:
        """Switch the modes `turned` (mode, lane), and run the events that are due. Returns the next
        time at which any will be.

        At the start, `turned` is None.
        """
        self._t, self._flat = t, flat
        equations, held = self._equations, self._field.held
        modes = held[0, equations.mode_rows]
        lags, busy = np.zeros((equations.jet - 1, self._field.lanes)), []
        for lane, event_queue in enumerate(self._event_queues):
            lag = event_queue.lag(held[..., lane : lane + 1], t)
            if turned is not None and turned[:, lane].any():
                is_plain = equations.jet == 1 and equations.order == Order.MEANS
                of_crossing = lags[:, lane] if is_plain else self._cross(lane, turned[:, lane])
                if lag is None or turned[: equations.trigger_modes, lane].any():
                    lag = of_crossing
            if lag is not None:
                lags[:, lane] = lag
            if lag is not None or turned is None:
                busy.append(lane)
        with self._moving_by(lags):
            for lane in busy:
                self._run_events(lane, modes[:, lane], None if turned is None else turned[:, lane])
        times = (a.next_time(held[..., i : i + 1]) for i, a in enumerate(self._event_queues))
        return min(times, default=np.inf)
