"""Sparse solves of the global balance equations, pi Q = 0, of an irreducible chain with generator
Q.

The direct solver makes Q regular by adding an outflow from one state, the *anchor*. Large spaces in
three or more dimensions use preconditioned Krylov iteration instead.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jaxctmc.errors import SimulationError
from jaxctmc.fsp.states import StateSpace

DIRECT_STATES = 8000  # Above this, in three dimensions or more, a factorisation fills in too much.
# A space with so few states per unit of its longest side fills in little.
THIN_CROSS_SECTION = 200
MAX_RESIDUAL = 1e-8  # Rounding in a stiff matrix allows little less.
# Mean jumps to leave by the anchor. Beyond this, rounding leaks as much.
MAX_JUMPS_TO_ANCHOR = 1e12
ANCHOR_TRIES = 6
MIN_ANCHOR_PROBABILITY = 1e-4  # Relative to the probability of the likeliest state.
# Between the anchor's outflow and the source, or between the solutions of two iterations.
AGREEMENT_TOLERANCE = 1e-5
LU_SHIFT, ILU_SHIFT = 1e-12, 1e-9  # Shares of the diagonal that make a singular matrix regular.
ILU_DROP, ILU_FILL = 1e-2, 4
KRYLOV_RTOL, BICGSTAB_STEPS, GMRES_STEPS, GMRES_RESTARTS = 1e-10, 600, 100, 5
_ILL_CONDITIONED = (
    "The balance equations are too ill-conditioned to solve: "
    "the chain has modes that almost never meet."
)
_PIVOTING = {
    "permc_spec": "MMD_AT_PLUS_A",
    "diag_pivot_thresh": 0.0,
    "options": {"SymmetricMode": True},
}
Solver = Callable[[np.ndarray], np.ndarray]
ROUNDING = float(np.finfo(float).eps)


class SolveAccuracy(NamedTuple):
    """The error of a computed distribution."""

    relative: float = ROUNDING  # Of each probability.
    absolute: float = 0.0  # Summed over all states.


def outflow(space: StateSpace, rates: np.ndarray) -> sparse.csc_array:
    """-Q^T for propensities (state, reaction), without the transitions that leave the space."""
    source, reaction = np.nonzero((space.targets >= 0) & (rates != 0))
    size, flow = len(space.states), rates[source, reaction]
    rows = np.concatenate([space.targets[source, reaction], source])
    columns = np.concatenate([source, source])
    return sparse.csc_array((np.concatenate([-flow, flow]), (rows, columns)), (size, size))


def can_reach(space: StateSpace, is_goal: np.ndarray) -> np.ndarray:
    """A mask of the states from which some way leads to a goal."""
    source, reaction = np.nonzero((space.targets >= 0) & (space.rates > 0))
    size, goals = len(is_goal), np.flatnonzero(is_goal)
    ends = np.append(space.targets[source, reaction], np.full(len(goals), size))
    back = sparse.csr_array((np.ones(len(ends)), (ends, np.append(source, goals))), (size + 1,) * 2)
    found = csgraph.breadth_first_order(back, size, return_predecessors=False)
    return np.isin(np.arange(size), found)


def factorised(matrix: sparse.csc_array) -> Callable[..., np.ndarray]:
    """A solver by sparse LU. These matrices are diagonally dominant, so they need no pivoting, and
    stay sparse.
    """
    return linalg.splu(matrix, **_PIVOTING).solve


def deviation(space: StateSpace, source: np.ndarray, anchor: int) -> np.ndarray:
    """Solve -Q^T y = source, for a measure of total mass 0.

    y is the time integral of that measure as it relaxes, up to a multiple of the stationary
    distribution.
    """
    matrix = outflow(space, space.rates)
    return factorised(_drained(matrix, anchor))(source)


def _drained(matrix: sparse.csc_array, anchor: int) -> sparse.csc_array:
    return matrix + sparse.csc_array(([matrix[anchor, anchor]], ([anchor], [anchor])), matrix.shape)


def _direct(matrix: sparse.csc_array, anchor: int) -> tuple[np.ndarray, Solver, SolveAccuracy]:
    """The stationary distribution by sparse LU, with the solver and its accuracy.

    The anchor must be a likely state, so a first solve is used to find one.
    """
    size, diagonal = matrix.shape[0], matrix.diagonal()
    for _ in range(ANCHOR_TRIES):
        try:
            solve = factorised(_drained(matrix, anchor))
        except RuntimeError:  # Singular to rounding. A faint leak still shows where the mass is.
            solve = factorised(sparse.csc_array(matrix + sparse.diags_array(LU_SHIFT * diagonal)))
            anchor = int(np.argmax(np.abs(solve(np.eye(1, size, anchor)[0]))))
            continue
        distribution = solve(np.eye(1, size, anchor)[0])
        is_likely = distribution[anchor] > MIN_ANCHOR_PROBABILITY * np.abs(distribution).max()
        if is_likely and abs(distribution[anchor] * diagonal[anchor] - 1) < AGREEMENT_TOLERANCE:
            jumps = solve(diagonal, trans="T")
            if not 0 < jumps.min() <= jumps.max() < MAX_JUMPS_TO_ANCHOR:
                break
            return (
                np.maximum(distribution, 0) / distribution.sum(),
                solve,
                SolveAccuracy(ROUNDING * jumps.max()),
            )
        anchor = int(np.argmax(np.nan_to_num(np.abs(distribution))))
    raise SimulationError(_ILL_CONDITIONED)


def _iterative(matrix: sparse.csc_array) -> tuple[np.ndarray, Solver, SolveAccuracy]:
    """The stationary distribution by Krylov iteration. An incomplete LU preconditioner takes out
    the stiffness.
    """
    size = matrix.shape[0]
    nearby = sparse.csc_array(matrix + sparse.diags_array(ILU_SHIFT * matrix.diagonal()))
    preconditioner = linalg.spilu(
        nearby, drop_tol=ILU_DROP, fill_factor=ILU_FILL, **_PIVOTING | {"permc_spec": "NATURAL"}
    ).solve
    level = np.full(size, 1 / size)
    operator = linalg.LinearOperator(
        (size, size), lambda x: preconditioner(matrix @ x) + level * x.sum()
    )

    def iterate(target: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """BiCGSTAB is quick but can break down, so it restarts from its best. GMRES comes last."""
        best, least = guess, np.inf
        quick = functools.partial(linalg.bicgstab, maxiter=BICGSTAB_STEPS)
        sure = functools.partial(linalg.gmres, restart=GMRES_STEPS, maxiter=GMRES_RESTARTS)
        for solver in (quick, quick, quick, sure):
            solution = solver(operator, target, best, rtol=KRYLOV_RTOL)[0]
            residual = np.linalg.norm(operator @ solution - target) / np.linalg.norm(target)
            if residual < least:
                best, least = solution, float(residual)
            if best is not None and least < MAX_RESIDUAL:
                return best
        raise SimulationError(
            f"The iterative solve on {size:,} states did not converge. Simulate instead."
        )

    distribution = np.maximum(iterate(level), 0)
    # Modes that almost never meet keep the weights that the iteration starts with.
    gap = float(np.abs(iterate(level, level * np.linspace(0, 2, size)) - distribution).sum())
    if gap > AGREEMENT_TOLERANCE:
        raise SimulationError(_ILL_CONDITIONED)

    def solve(source: np.ndarray) -> np.ndarray:
        return iterate(preconditioner(source)) if source.any() else source

    return distribution / distribution.sum(), solve, SolveAccuracy(MAX_RESIDUAL, gap)


def stationary_distribution(
    space: StateSpace, dimension: int, near: np.ndarray
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray], SolveAccuracy]:
    """The stationary distribution, its derivative and its accuracy. `near` is a guess at a likely
    state.

    The derivative is a function of the propensities' derivatives (Hashemi et al., Lemma 3.2).
    """
    solve: Solver
    if len(space.states) == 1:
        distribution, solve, accuracy = np.ones(1), np.zeros_like, SolveAccuracy(0.0)
    elif dimension < 3 or len(space.states) <= max(
        DIRECT_STATES, THIN_CROSS_SECTION * np.ptp(space.states, 0).max()
    ):
        nearest = int(np.argmin(np.abs(space.states - near).sum(1)))
        distribution, solve, accuracy = _direct(outflow(space, space.rates), nearest)
    else:
        order = np.lexsort(space.states.T)  # An incomplete factorisation wants neighbours close.
        back = np.argsort(order)
        matrix = sparse.csc_array(outflow(space, space.rates)[order][:, order])
        ordered, solve_ordered, accuracy = _iterative(matrix)
        distribution, solve = ordered[back], lambda source: solve_ordered(source[order])[back]

    def derivative(rate_derivatives: np.ndarray) -> np.ndarray:
        if (
            not np.isfinite(rate_derivatives).all()
            or ((space.rates == 0) & (rate_derivatives != 0)).any()
        ):
            return distribution * np.nan
        change = solve(-(outflow(space, rate_derivatives) @ distribution))
        return change - distribution * change.sum()

    return distribution, derivative, accuracy
