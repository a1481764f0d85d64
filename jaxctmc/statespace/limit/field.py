"""The equations as a solver sees them: one flat state for all lanes, its slope and its Jacobian."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from jaxctmc.statespace.limit.equations import Equations, Order, slices_of
from jaxctmc.symbolic.evaluate import Values
from jaxctmc.symbolic.expression import ZERO, Expr


def _finite(values: np.ndarray) -> np.ndarray:
    """A slope may be infinite at a count of 0, where nothing fluctuates."""
    return np.where(np.isfinite(values), values, 0.0)


class Formulas:
    """What serves any constants."""

    def __init__(self, equations: Equations, integrands: Sequence[Expr]) -> None:
        self.equations = equations
        self.integrands = list(map(equations.within_pieces, integrands))
        if not equations.moving and not integrands:  # A solver needs something to solve.
            self.integrands = [ZERO]
        self.parts = equations.parts(len(self.integrands))
        self.size = self.parts.sums.stop  # Of one lane's state.
        rates = [flux.rate for flux in equations.fluxes]
        groups = [rates, self.integrands, *equations.noise_formulas()]
        self.places = slices_of(list(map(len, groups)))
        self.tape = equations.tape(list(itertools.chain(*groups)))
        self.slope_tape = equations.tape([slope for _, _, slope in equations.slopes])
        self.slope_places = np.array([entry[:2] for entry in equations.slopes], int).reshape(-1, 2)


class Field:
    """`held` has the values of all `Equations.inputs`, of which only events change some."""

    def __init__(self, formulas: Formulas, constants: Values, lanes: int) -> None:
        self._formulas, self._equations = formulas, formulas.equations
        self.parts, self.lanes = formulas.parts, lanes
        self._tape = formulas.tape.bound(constants, lanes)
        self._slope_tape = formulas.slope_tape.bound(constants, lanes)
        system = self._equations.system
        self.held = np.zeros((len(self._equations.inputs), lanes))
        self.held[: len(system.variables)] = system.start(constants, (lanes,)).T

    def by_lane(self, flat: np.ndarray) -> np.ndarray:
        """A view as (row, lane), or as (row, time, lane) of a state at several times."""
        lanes_first = flat.reshape(self.lanes, -1, *flat.shape[1:])
        return lanes_first.T if flat.ndim == 1 else lanes_first.transpose(1, 2, 0)

    def inputs(self, state: np.ndarray) -> np.ndarray:
        """For tapes, from a state by lane."""
        inputs = np.empty((len(self.held), *state.shape[1:]))
        inputs[:] = self.held if state.ndim == 2 else self.held[:, None]
        inputs[self._equations.rows] = state[self.parts.means]
        inputs[len(self._equations.system.variables) :] = state[self.parts.covariances]
        return inputs

    def slope(self, t: float, flat: np.ndarray) -> np.ndarray:
        equations, parts = self._equations, self.parts
        state = self.by_lane(flat)
        values = self._tape(self.inputs(state), t)
        rates, integrands, slopes, noises, curvatures = (values[at] for at in self._formulas.places)
        slope = np.empty_like(state)
        slope[parts.means] = equations.changes @ rates
        slope[parts.sums] = integrands
        if equations.order > Order.MEANS:
            n = len(equations.moving)
            jacobian = (equations.to_jacobian @ _finite(slopes)).T.reshape(self.lanes, n, n)
            half = jacobian @ state[parts.covariances].T[:, equations.unpacking]
            spreading = (half + half.swapaxes(1, 2))[:, *equations.upper].T
            slope[parts.covariances] = spreading + equations.to_diffusion @ noises
        if equations.order == Order.CORRECTIONS:
            carried = np.einsum("lij,jl->il", jacobian, state[parts.corrections])
            slope[parts.corrections] = carried + equations.changes @ _finite(curvatures)
        return slope.T.ravel()

    def _of_covariances(self, jacobian: sparse.csr_array) -> sparse.csr_array:
        n, (rows, columns) = jacobian.shape[0], self._equations.upper
        unpacking = (np.ones(n * n), (np.arange(n * n), self._equations.unpacking.ravel()))
        whole = sparse.csr_array(sparse.kronsum(jacobian, jacobian))
        return whole[rows * n + columns] @ sparse.csr_array(unpacking)

    def jacobian(self, t: float, flat: np.ndarray) -> sparse.csc_array:
        """Only its diagonal blocks: no part acts back on one before it, so Newton needs no more."""
        equations, sums = self._equations, len(self._formulas.integrands)
        slopes = _finite(self._slope_tape(self.inputs(self.by_lane(flat)), t))
        places, shape = tuple(self._formulas.slope_places.T), equations.changes.shape[::-1]
        blocks = []
        for of_lane in slopes.T:
            jacobian = equations.changes @ sparse.csr_array((of_lane, places), shape)
            blocks.append(jacobian)
            if equations.order > Order.MEANS:
                blocks.append(self._of_covariances(jacobian))
            if equations.order == Order.CORRECTIONS:
                blocks.append(jacobian)
            blocks.append(sparse.csr_array((sums, sums)))
        return sparse.csc_array(sparse.block_diag(blocks))
