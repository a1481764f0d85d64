"""A stretch without events, by one of SciPy's stiff solvers."""

from typing import NamedTuple

import numpy as np
from scipy import integrate

from jaxctmc.errors import SimulationError
from jaxctmc.statespace.limit.field import Field

DENSE_SIZE = 500  # Up to here LSODA, which is far quicker a step but holds its Jacobian whole.
MOST_STALLED = 300  # Steps in a row that are too short to move the clock, as at a pole.


class Tolerances(NamedTuple):
    rtol: float
    atol: np.ndarray  # The solver reads it at each step, so it may grow during a leg.
    max_step: float


class Leg:
    """The solver's own clock starts at 0, since its first steps may be far below a late time's
    resolution.
    """

    def __init__(
        self, field: Field, begin: float, state: np.ndarray, end: float, tolerances: Tolerances
    ) -> None:
        self._begin, self.end, self._stalled = begin, end, 0
        is_dense = len(state) <= DENSE_SIZE
        jacobian = field.dense_jacobian if is_dense else field.jacobian
        self._solver = (integrate.LSODA if is_dense else integrate.BDF)(
            lambda t, state: field.slope(begin + t, state),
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
        """Gives the time reached."""
        solver, before = self._solver, self._begin + self._solver.t
        solver.step()
        self._stalled = self._stalled + 1 if solver.t == solver.t_old else 0
        has_failed = solver.status == "failed" or self._stalled > MOST_STALLED
        if has_failed or not np.isfinite(solver.y).all():
            raise SimulationError(
                f"The rate equations cannot be solved past time {before:.6g}: they blow up, or a "
                "rate is not finite there."
            )
        return self.end if solver.status == "finished" else self._begin + solver.t

    def curve(self, times: np.ndarray | float) -> np.ndarray:
        """The states within the last step."""
        return self._solver.dense_output()(times - self._begin)
