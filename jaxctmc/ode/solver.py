"""Integrate the equations from event to event, with SciPy's LSODA or, for large systems, BDF."""

import warnings
from collections.abc import Callable, Container, Sequence
from typing import NamedTuple

import numpy as np
from scipy import integrate

from jaxctmc.errors import SimulationError, shorten
from jaxctmc.ode.compiled_expressions import CompiledExpressions, jet_product
from jaxctmc.ode.crossings import Crossing, Crossings, Enclosures, PulseDetector
from jaxctmc.ode.equations import Equations, Order
from jaxctmc.ode.event_queue import CompiledEvents
from jaxctmc.ode.instants import Instants, SurfaceNormals
from jaxctmc.ode.vector_field import FieldExpressions, VectorField, finite
from jaxctmc.ssa.events import with_same_instant
from jaxctmc.symbolic.calculus import differentiate
from jaxctmc.symbolic.evaluate import Values
from jaxctmc.symbolic.expression import ONE, Expr
from jaxctmc.symbolic.timing import SAME_INSTANT
from jaxctmc.system import TINY

DENSE_SIZE = 500  # Up to here LSODA, which is far quicker a step but holds its Jacobian whole.
MAX_STALLED_STEPS = 300  # Steps in a row that are too short to move the clock, as at a pole.

# Errors are absolute below this fraction of a molecule, or of the least initial amount if that is
# smaller.
ABSOLUTE_ERROR_AMOUNT = 1e-3
MIN_NONZERO_START = 1e-50  # A lesser one stands for 0.
MIN_STEPS_WITHOUT_BOUNDS = 1000  # At least, where a function of time has no known bounds.
RESTART_STEPS = 20  # What a restart counts for, against the most steps.
ROUND_STEPS = 20_000  # Between two forecasts of whether the most steps will do.
RESCALING_STEPS = 8  # Between two looks at the scales of covariances and derivatives.
SUM_ROUNDING = 1e-15  # Of a sum, relative to the size of its terms.
# A mode that turns so often running, each time within this share of the time so far, never rests.
MAX_CHATTER, CHATTER_SHARE = 40, 1e-8

Curve = Callable[[np.ndarray | float], np.ndarray]


class Tolerances(NamedTuple):
    rtol: float
    atol: np.ndarray  # The solver reads it at each step, so it may grow on the way.
    max_step: float


class SegmentIntegrator:
    """A SciPy solver over a span of time without events.

    Its own clock starts at 0, since its first steps may be far below the resolution of a late time.
    """

    def __init__(
        self,
        field: VectorField,
        begin: float,
        state: np.ndarray,
        end: float,
        tolerances: Tolerances,
    ) -> None:
        self._begin, self.end, self._stalled = begin, end, 0
        is_dense = len(state) <= DENSE_SIZE
        jacobian = field.dense_jacobian if is_dense else field.jacobian
        self._solver = (integrate.LSODA if is_dense else integrate.BDF)(
            lambda t, state: field.derivative(begin + t, state),
            0.0,
            state.copy(),
            end - begin,
            jac=lambda t, state: jacobian(begin + t, state),
            **tolerances._asdict(),
        )

    @property
    def state(self) -> np.ndarray:
        return self._solver.y.copy()

    def step(self) -> float:
        """Take one step, and return the time reached."""
        solver, before = self._solver, self._begin + self._solver.t
        solver.step()
        self._stalled = self._stalled + 1 if solver.t == solver.t_old else 0
        has_failed = solver.status == "failed" or self._stalled > MAX_STALLED_STEPS
        if has_failed or not np.isfinite(solver.y).all():
            raise SimulationError(
                f"The rate equations cannot be solved past time {before:.6g}: they blow up, or a "
                "rate is not finite there."
            )
        return self.end if solver.status == "finished" else self._begin + solver.t

    def curve(self, times: np.ndarray | float) -> np.ndarray:
        """The states within the last step."""
        return self._solver.dense_output()(times - self._begin)


class ODEAccuracy(NamedTuple):
    tolerance: float  # Relative, on one step.
    most_steps: int
    least_amount: float = ABSOLUTE_ERROR_AMOUNT


class ODESolution(NamedTuple):
    """Arrays are (jet, row, time, lane)."""

    inputs: np.ndarray  # The values of `Equations.inputs`.
    corrections: np.ndarray
    sums: np.ndarray
    peaks: np.ndarray  # (moving variable, lane), over all steps.


class InitialMoments(NamedTuple):
    """Where some variables start, in place of the system's own values. Arrays begin with a jet."""

    variables: Sequence[str]  # All are among `Equations.moving`.
    means: np.ndarray
    covariances: np.ndarray  # The rate equations alone do not read them.


class CompiledEquations:
    """All the compiled expressions of some equations. `given` names the constants that no formula
    assigns.
    """

    def __init__(
        self, equations: Equations, integrands: Sequence[Expr], given: Container[str]
    ) -> None:
        self.formulas = FieldExpressions(equations, integrands)
        self.rules, self.normals = CompiledEvents(equations), SurfaceNormals(equations)
        self.enclosures = Enclosures(equations)
        smoothed, system = equations.smoothed, equations.system
        shocks = smoothed.shocks if equations.order > Order.MEANS else ()
        tangents = [smoothed.with_starts({shock: ONE}, given) for shock in shocks]
        starts = [system.starts[i] for i in equations.rows]
        derivatives = [differentiate(start, by) for start in starts for by in tangents]
        self.starts = equations.compile([*system.starts, *derivatives])


class ODESolver:
    """Solves a `CompiledEquations` at some constants. `sizes` are the magnitudes of the parameters
    by which the lanes are differentiated. `initial` is empty, or has an item for each lane.
    """

    def __init__(
        self,
        program: CompiledEquations,
        constants: Values,
        sizes: np.ndarray,
        accuracy: ODEAccuracy,
        initial: Sequence[InitialMoments] = (),
    ) -> None:
        formulas, lanes = program.formulas, len(sizes)
        equations = self._equations = formulas.equations
        self._accuracy = accuracy
        self._field = VectorField(formulas, constants, lanes)
        self._pulses = PulseDetector(equations, formulas.integrands, constants, lanes)
        self._crossings = Crossings(program.enclosures, constants, lanes)
        self._instants = Instants(self._field, program.rules, program.normals, constants)
        self._has_all_bounds = self._pulses.has_all_bounds and program.enclosures.has_all_bounds

        self._t, self._steps, self._round_began = 0.0, 0, 0.0
        self._chatter = np.zeros((len(equations.modes), lanes), int)
        self._turned_at = np.zeros(self._chatter.shape)
        self._flat = np.zeros(lanes * equations.jet * formulas.size)
        self._start(program.starts, constants)
        for lane, moments in enumerate(initial):
            self._start_from(lane, moments)
        self._peaks = self._state[0, formulas.parts.means].copy()
        starts = np.abs(self._peaks[np.abs(self._peaks) > MIN_NONZERO_START])
        self._least = accuracy.tolerance * accuracy.least_amount * starts.min(initial=1)
        self._atol = np.full_like(self._flat, self._least)
        self._field.by_lane(self._atol)[1:] /= np.maximum(sizes, 1)
        self._grid = np.zeros(0)
        self._written: list[tuple[np.ndarray, np.ndarray]] = []
        self._outputs = 0

    @property
    def _state(self) -> np.ndarray:
        return self._field.by_lane(self._flat)

    def _start(self, compiled: CompiledExpressions, constants: Values) -> None:
        equations, field, variables = self._equations, self._field, self._equations.system.variables
        with np.errstate(all="ignore"):
            values = compiled.bound(constants, field.lanes)(field.held, 0.0)
        starts, derivatives = np.split(values, [len(variables)], 1)
        field.held[:, : len(variables)] = starts
        self._state[:, field.parts.means] = starts[:, equations.rows]
        if derivatives.size:
            shape = len(values), field.lanes, len(equations.rows), -1
            derivatives = finite(derivatives).mT.reshape(shape)
            covariances = jet_product(derivatives, derivatives.mT)[..., *equations.upper]
            self._state[:, field.parts.covariances] = covariances.mT

    def _start_from(self, lane: int, moments: InitialMoments) -> None:
        equations, field, state = self._equations, self._field, self._state[..., lane]
        places = np.array([equations.place[name] for name in moments.variables], int)
        field.held[:, equations.rows[places], lane] = moments.means
        state[:, field.parts.means][:, places] = moments.means
        if equations.order > Order.MEANS:
            pairs = equations.unpacking[np.ix_(places, places)]
            state[:, field.parts.covariances][:, pairs] = moments.covariances

    def _rescale(self, step: float) -> None:
        """Raise the absolute tolerances of covariances and sensitivities, which may cancel to 0, to
        the scale of the terms around them.
        """
        field, parts, state = self._field, self._field.parts, self._state
        atol, share = field.by_lane(self._atol), self._accuracy.tolerance * ABSOLUTE_ERROR_AMOUNT
        if self._equations.order > Order.MEANS:
            rows, columns = self._equations.upper
            deviations = np.sqrt(np.abs(state[0, parts.covariances][rows == columns]))
            own = atol[0, parts.covariances]
            own[:] = np.maximum(self._least, share * deviations[rows] * deviations[columns])
        if self._equations.directions:  # A derivative's only scales are its past and rounding.
            gross = field.by_lane(field.gross_derivative(self._t, self._flat))[1]
            noise = SUM_ROUNDING * step * gross
            atol[1] = np.maximum(atol[1], finite(noise + share * np.abs(state[1])))

    def _write(self, curve: Curve, before: float) -> None:
        """Record the outputs whose instants are over before some time."""
        left = self._grid[self._outputs :]
        if len(left) and with_same_instant(left[0]) < before:
            times = left[: np.searchsorted(with_same_instant(left), before)]
            state = self._field.by_lane(curve(times))
            self._written.append((self._field.inputs(state), state))
            self._outputs += len(times)

    def _first_crossing(self, curve: Curve, end: float) -> Crossing | None:
        field, variables = self._field, len(self._equations.system.variables)

        def inputs_at(times: np.ndarray) -> np.ndarray:
            return field.inputs(field.by_lane(curve(times))[:1])[:, :variables]

        if not self._equations.modes:
            return None
        return self._crossings.first(inputs_at, self._t, end, lambda: self._count(RESTART_STEPS))

    def _check_chatter(self, turned: np.ndarray) -> None:
        is_soon = self._t - self._turned_at <= CHATTER_SHARE * (self._t + self._grid[-1])
        self._chatter[turned] = np.where(is_soon, self._chatter + 1, 0)[turned]
        self._turned_at[turned] = self._t
        if self._chatter.max() > MAX_CHATTER:
            mode = self._equations.modes.all[self._chatter.max(1).argmax()]
            raise SimulationError(
                f"From time {self._t:.6g} on, the rate equations keep switching at the threshold "
                f"of '{shorten(repr(mode.written))}'. Make that step smooth, or use 'tau-leap' or "
                "'direct'."
            )

    def _count(self, steps: int) -> None:
        """Count steps, and give up early if the progress of the last `ROUND_STEPS` shows that there
        would be too many.
        """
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

    def _advance(self, end: float) -> np.ndarray:
        """Integrate up to a time, or until some modes switch. Returns those, as (mode, lane)."""
        self._count(RESTART_STEPS)
        none = np.zeros(self._chatter.shape, bool)
        if end - self._t <= SAME_INSTANT * end + TINY:
            self._write(self._still, end)
            self._t = end
            return none
        longest = np.inf if self._has_all_bounds else self._grid[-1] / MIN_STEPS_WITHOUT_BOUNDS
        tolerances = Tolerances(self._accuracy.tolerance, self._atol, longest)
        integrator = SegmentIntegrator(self._field, self._t, self._flat, end, tolerances)
        while self._t < integrator.end:
            self._count(1)
            began, reached = self._t, integrator.step()
            if self._pulses.hide_in(lambda: self._field.inputs(self._state), began, reached):
                halfway = (began + reached) / 2
                integrator = SegmentIntegrator(self._field, began, self._flat, halfway, tolerances)
                continue
            crossing = self._first_crossing(integrator.curve, reached)
            self._t = crossing.time if crossing else reached
            self._write(integrator.curve, self._t)
            self._flat = integrator.curve(self._t) if crossing else integrator.state
            self._peaks = np.maximum(self._peaks, np.abs(self._state[0, self._field.parts.means]))
            if self._steps % RESCALING_STEPS == 0:
                self._rescale(reached - began)
            if crossing:
                self._check_chatter(crossing.turned)
                return crossing.turned
        return none

    def _still(self, times: np.ndarray | float) -> np.ndarray:
        return np.multiply.outer(self._flat, np.ones_like(times))

    def solve(self, grid: np.ndarray) -> ODESolution:
        self._grid, last = grid, grid[-1]
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "lsoda", UserWarning)  # Its status says the same.
            turned = None
            while True:
                horizon = self._instants.settle(self._t, self._flat, turned)
                after_this_instant = np.nextafter(with_same_instant(self._t), np.inf)
                self._write(self._still, min(horizon, after_this_instant))
                if self._outputs == len(grid):
                    break
                turned = self._advance(horizon if horizon <= with_same_instant(last) else last)
        inputs, state = (np.concatenate(part, 2) for part in zip(*self._written, strict=True))
        parts = self._field.parts
        return ODESolution(inputs, state[:, parts.corrections], state[:, parts.sums], self._peaks)
