"""The equations as a solver sees them: one flat state for all lanes, its time derivative and
Jacobian.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import TypeAlias

import numpy as np
from scipy import linalg, sparse

from jaxctmc.ode.compiled_expressions import CompiledExpressions, jet_product
from jaxctmc.ode.equations import Equations, Order, slices_of
from jaxctmc.symbolic.evaluate import Values
from jaxctmc.symbolic.expression import ZERO, Expr

Product = Callable[[sparse.csr_array, np.ndarray], np.ndarray]
Matrix: TypeAlias = np.ndarray | sparse.sparray


def finite(values: np.ndarray) -> np.ndarray:
    """Replace what is not finite by 0. A derivative may be infinite at a count of 0, where nothing
    fluctuates.
    """
    return np.where(np.isfinite(values), values, 0.0)


def _times(matrix: sparse.csr_array, jet: np.ndarray) -> np.ndarray:
    return np.array([matrix @ part for part in jet])


def _flat(state: np.ndarray) -> np.ndarray:
    return state.transpose(2, 0, 1).ravel()


class FieldExpressions:
    """The compiled expressions of a vector field, for any values of the constants."""

    def __init__(self, equations: Equations, integrands: Sequence[Expr]) -> None:
        self.equations = equations
        self.integrands = list(integrands)
        if not equations.moving and not integrands:  # A solver needs something to solve.
            self.integrands = [ZERO]
        self.parts = equations.parts(len(self.integrands))
        self.size = self.parts.sums.stop  # Of one lane's state, without its derivatives.
        rates = [flux.rate for flux in equations.fluxes]
        groups = [rates, self.integrands, *equations.noise_formulas()]
        self.places = slices_of(list(map(len, groups)))
        self.compiled = equations.compile(list(itertools.chain(*groups)))
        partials = [derivative for _, _, derivative in equations.derivatives]
        self.compiled_derivatives = CompiledExpressions(partials, equations.inputs)
        arguments = [mode.argument for mode in equations.modes.all]
        self.arguments = CompiledExpressions(arguments, equations.inputs)
        positions = [entry[:2] for entry in equations.derivatives]
        self.derivative_places = np.array(positions, int).reshape(-1, 2)


class VectorField:
    """The right-hand side at given constants. `held` has the values of all `Equations.inputs`, some
    of which only events change.
    """

    def __init__(self, formulas: FieldExpressions, constants: Values, lanes: int) -> None:
        self._formulas, self._equations = formulas, formulas.equations
        self.parts, self.lanes = formulas.parts, lanes
        self._compiled = formulas.compiled.bound(constants, lanes)
        self._compiled_derivatives = formulas.compiled_derivatives.bound(constants, lanes)
        self._arguments = formulas.arguments.bound(constants, lanes)
        self.held = np.zeros((self._equations.jet, len(self._equations.inputs), lanes))

    def by_lane(self, flat: np.ndarray) -> np.ndarray:
        """A view as (jet, row, lane), or as (jet, row, time, lane) of a state at several times."""
        lanes_first = flat.reshape(self.lanes, len(self.held), -1, *flat.shape[1:])
        return lanes_first.transpose(*range(1, lanes_first.ndim), 0)

    def inputs(self, state: np.ndarray) -> np.ndarray:
        """The values of `Equations.inputs`, from a state as `by_lane` gives it."""
        held = self.held[: len(state)]
        inputs = np.empty((*held.shape[:2], *state.shape[2:]))
        inputs[:] = held if state.ndim == 3 else held[:, :, None]
        inputs[:, self._equations.rows] = state[:, self.parts.means]
        inputs[:, len(self._equations.system.variables) :] = state[:, self.parts.covariances]
        return inputs

    def _terms(self, t: float, state: np.ndarray) -> np.ndarray:
        equations, inputs = self._equations, self.inputs(state)
        values = self._compiled(inputs, t)
        # A step may reach past a crossing, to where the held branch is not defined.
        for _ in equations.mode_rows:
            if np.isfinite(values[0, : self._formulas.places[1].stop]).all():
                break
            inputs[0, equations.mode_rows] = equations.modes.values(self._arguments(inputs, t)[0])
            values = self._compiled(inputs, t)
        if len(values) > 1:
            values[1] = finite(values[1])
        return values

    def _assembled(self, terms: np.ndarray, state: np.ndarray, times: Product) -> np.ndarray:
        equations, parts = self._equations, self.parts
        places = self._formulas.places
        rates, integrands, derivatives, noises, curvatures = (terms[:, at] for at in places)
        derivative = np.empty_like(state)
        derivative[:, parts.means] = times(equations.changes, rates)
        derivative[:, parts.sums] = integrands
        if equations.order > Order.MEANS:
            n = len(equations.moving)
            entries = times(equations.to_jacobian, finite(derivatives))
            jacobian = entries.mT.reshape(len(state), self.lanes, n, n)
            half = jet_product(jacobian, state[:, parts.covariances].mT[..., equations.unpacking])
            spreading = (half + half.mT)[..., *equations.upper].mT
            derivative[:, parts.covariances] = spreading + times(equations.to_diffusion, noises)
        if equations.order == Order.CORRECTIONS:
            carried = jet_product(jacobian, state[:, parts.corrections].mT[..., None])[..., 0].mT
            driven = times(equations.changes, finite(curvatures))
            derivative[:, parts.corrections] = carried + driven
        return derivative

    def derivative(self, t: float, flat: np.ndarray) -> np.ndarray:
        state = self.by_lane(flat)
        return _flat(self._assembled(self._terms(t, state), state, _times))

    def gross_derivative(self, t: float, flat: np.ndarray) -> np.ndarray:
        """The time derivative as if its terms did not cancel, which is the scale of its rounding
        errors.
        """
        state = self.by_lane(flat)
        terms = np.abs(self._terms(t, state))
        return _flat(self._assembled(terms, np.abs(state), lambda a, b: _times(abs(a), b)))

    def _of_covariances(self, jacobian: Matrix) -> Matrix:
        """The matrix of C -> J C + C J^T on the upper triangle."""
        (rows, columns), places = self._equations.upper, self._equations.unpacking
        entries = sparse.coo_array(jacobian)
        # J[i, k] C[k, j] stands in the pair (i, j), and twice if that is on the diagonal.
        values = entries.data[:, None] * (1 + (entries.row[:, None] == np.arange(len(places))))
        at = places[entries.row].ravel(), places[entries.col].ravel()
        found = sparse.coo_array((values.ravel(), at), (len(rows), len(columns)))
        return found if sparse.issparse(jacobian) else found.toarray()

    def _blocks(self, of_means: Iterable[Matrix]) -> list[Matrix]:
        """The Jacobian's diagonal blocks. No part acts back on one before it, so Newton's method
        needs no more.
        """
        equations, sums = self._equations, len(self._formulas.integrands)
        blocks = []
        for jacobian in of_means:
            own = [jacobian]
            if equations.order > Order.MEANS:
                own.append(self._of_covariances(jacobian))
            if equations.order == Order.CORRECTIONS:
                own.append(jacobian)
            blocks += [*own, np.zeros((sums, sums))] * equations.jet
        return blocks

    def _derivatives(self, t: float, flat: np.ndarray) -> np.ndarray:
        return finite(self._compiled_derivatives(self.inputs(self.by_lane(flat)), t)[0])

    def jacobian(self, t: float, flat: np.ndarray) -> sparse.csc_array:
        changes, places = self._equations.changes, tuple(self._formulas.derivative_places.T)
        of_means = (
            changes @ sparse.csr_array((derivatives, places), changes.shape[::-1])
            for derivatives in self._derivatives(t, flat).T
        )
        return sparse.csc_array(sparse.block_diag(self._blocks(of_means)))

    def dense_jacobian(self, t: float, flat: np.ndarray) -> np.ndarray:
        """For few equations, where sparse matrices cost far more to build than they save."""
        n = len(self._equations.moving)
        entries = self._equations.to_jacobian @ self._derivatives(t, flat)
        return linalg.block_diag(*self._blocks(entries.T.reshape(self.lanes, n, n)))
