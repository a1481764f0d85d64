"""Solve the global balance equations, pi Q = 0, of an irreducible chain with generator Q.

With an exit from one likely state, the *anchor*, pi is in proportion to the time spent in each
state before absorption. A birth-death chain is solved by detailed balance instead, and a large set
in three or more dimensions by preconditioned Krylov iteration. Transitions that leave the set are
left out.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from jaxctmc.errors import SimulationError
from jaxctmc.fsp.absorption import (
    ROUNDING,
    WITHOUT_PIVOTING,
    Absorption,
    by_substitution,
    elimination_of,
    outflow,
)
from jaxctmc.fsp.chain import Chain
from jaxctmc.fsp.generator import Generator
from jaxctmc.fsp.jets import Jets
from jaxctmc.symbolic.evaluate import Numbers

DIRECT_STATES = 8000  # Above this, in three dimensions or more, a factorisation fills in too much.
# A space with so few states per unit of its longest side fills in little.
THIN_CROSS_SECTION = 200
MAX_RESIDUAL = 1e-8  # Rounding in a stiff matrix allows little less.
ANCHOR_TRIES = 4
# An exit from every state, relative to the anchor's, so that no time overflows. What it takes shows
# whether the anchor is too unlikely.
FAINT_EXIT = 1e-200
AGREEMENT_TOLERANCE = 1e-5  # Between the solutions of two iterations.
LIKELY_SHARE = 0.1  # Of the largest probability, for an anchor that is kept.
LU_SHIFT, ILU_SHIFT = 1e-12, 1e-9  # Shares of the diagonal that make a singular matrix regular.
ILU_DROP, ILU_FILL = 1e-2, 4
KRYLOV_RTOL, BICGSTAB_STEPS, GMRES_STEPS, GMRES_RESTARTS = 1e-10, 600, 100, 5

Solver = Callable[[np.ndarray], np.ndarray]


class SolveAccuracy(NamedTuple):
    """The error of a computed distribution."""

    relative: float = ROUNDING  # Of each probability.
    absolute: float = 0.0  # Summed over all states.


class Balance(NamedTuple):
    probability: np.ndarray
    accuracy: SolveAccuracy
    # From the jets of the weights, those of a measure in proportion to the distribution.
    unnormalised: Callable[[Jets, np.ndarray], np.ndarray]


def normalised(jets: Jets, measure: Numbers) -> Numbers:
    """Of jets (entry, state, ...)."""
    return jets.quotient(measure, measure.sum(1, keepdims=True))


def upward_reactions(chain: Chain) -> np.ndarray | None:
    """For a birth-death chain, a mask of the reactions that step like the first; else None."""
    up, down = ((chain.changes == sign * chain.changes[:1]).all(1) for sign in (1, -1))
    return up if len(up) and (up | down).all() and chain.is_plain else None


def _by_detailed_balance(generator: Generator, weights: np.ndarray, up: np.ndarray) -> Balance:
    """Solve pi(n + 1) / pi(n) = birth(n) / death(n + 1), in logarithms, so that no valley between
    two modes is too deep.
    """
    order = np.argsort(generator.states @ generator.chain.changes[0])
    back = np.argsort(order)

    def flows(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rates = weights.reshape(len(weights), len(up), -1)
        return (up @ rates)[:, order[:-1]], (~up @ rates)[:, order[1:]]

    logs = np.append(0, np.log(np.divide(*flows(weights[None]))).cumsum())[back]
    probability = np.exp(logs - logs.max())
    probability /= probability.sum()

    def unnormalised(jets: Jets, weights: np.ndarray) -> np.ndarray:
        rises, falls = (jets.logarithm(part) for part in flows(weights))
        of_logs = np.pad((rises - falls).cumsum(1), [(0, 0), (1, 0)])[:, back]
        of_logs = of_logs - of_logs[:, [np.argmax(probability)]]
        return jets.exponential(of_logs, probability)

    return Balance(probability, SolveAccuracy(ROUNDING * (len(logs) + np.ptp(logs))), unnormalised)


def exits_at(anchors: np.ndarray | int, size: int, scale: Numbers) -> Numbers:
    """(state, ...): the exits for one anchor or a batch. `scale` is the anchor's total rate."""
    is_anchor = np.equal.outer(np.arange(size), anchors)
    return (is_anchor + FAINT_EXIT) * scale


def anchored(generator: Generator, weights: np.ndarray, anchor: int) -> Absorption:
    exits = exits_at(anchor, len(generator), generator.totals(weights)[anchor])
    return Absorption(generator, weights[None], exits[None])


def _direct(generator: Generator, weights: np.ndarray, anchor: int) -> Balance:
    """From a guess at a likely state. A better one spares the slower solver, or an underflow."""
    size = len(generator)
    for _ in range(ANCHOR_TRIES):
        anchor, absorption = _well_anchored(generator, weights, anchor)
        start = np.eye(1, size, anchor)
        (times,) = absorption.occupation(start)
        if times.max() * FAINT_EXIT**0.5 < times[anchor]:
            break
        anchor = int(np.argmax(times))
    else:
        raise SimulationError("The chain has modes whose balance is beyond floating point.")

    def unnormalised(jets: Jets, weights: np.ndarray) -> np.ndarray:
        found = absorption.with_derivatives(jets, weights).occupation(jets.constant(start[0]))
        return found / times.sum()

    return Balance(times / times.sum(), SolveAccuracy(absorption.rounding), unnormalised)


def _well_anchored(
    generator: Generator, weights: np.ndarray, anchor: int
) -> tuple[int, Absorption]:
    """A faint leak from every state shows where the mass is, even where LU has no digits left."""
    absorption = anchored(generator, weights, anchor)
    if absorption.lu is None:
        leaking = outflow(generator, weights, LU_SHIFT * generator.totals(weights))
        times = linalg.splu(leaking, **WITHOUT_PIVOTING).solve(np.eye(1, len(generator), anchor)[0])
        if times.max() * LIKELY_SHARE > abs(times[anchor]):
            anchor = int(np.argmax(times))
            absorption = anchored(generator, weights, anchor)
    return anchor, absorption


def _iterative(matrix: sparse.csc_array) -> tuple[np.ndarray, Solver, SolveAccuracy]:
    """The stationary distribution by Krylov iteration. An incomplete LU preconditioner takes out
    the stiffness.
    """
    size = matrix.shape[0]
    nearby = sparse.csc_array(matrix + sparse.diags_array(ILU_SHIFT * matrix.diagonal()))
    preconditioner = linalg.spilu(
        nearby,
        drop_tol=ILU_DROP,
        fill_factor=ILU_FILL,
        **WITHOUT_PIVOTING | {"permc_spec": "NATURAL"},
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
        raise SimulationError(
            "The balance equations are too ill-conditioned to solve by iteration: "
            "the chain has modes that almost never meet."
        )

    def solve(source: np.ndarray) -> np.ndarray:
        return iterate(preconditioner(source)) if source.any() else source

    return distribution / distribution.sum(), solve, SolveAccuracy(MAX_RESIDUAL, gap)


def _by_iteration(generator: Generator, weights: np.ndarray) -> Balance:
    probability, solve, accuracy = _iterative(outflow(generator, weights, 0.0))

    def unnormalised(jets: Jets, weights: np.ndarray) -> np.ndarray:
        matrices = [None, *(outflow(generator, own, 0.0) for own in weights[1:])]
        given = np.zeros((len(jets), len(generator)))
        return by_substitution(jets, solve, matrices, given, probability)

    return Balance(probability, accuracy, unnormalised)


def balance(generator: Generator, weights: np.ndarray, near: np.ndarray) -> Balance:
    """`near` is a guess at a likely state."""
    states = generator.states
    if len(states) == 1:
        return Balance(np.ones(1), SolveAccuracy(0.0), lambda jets, _: jets.constant(np.ones(1)))
    if (up := upward_reactions(generator.chain)) is not None:
        return _by_detailed_balance(generator, weights, up)
    nearest = int(np.argmin(np.abs(states - near).sum(1)))
    is_small = len(states) <= max(DIRECT_STATES, THIN_CROSS_SECTION * np.ptp(states, 0).max())
    if is_small or np.linalg.matrix_rank(np.cov(states.T)) < 3:
        return _direct(generator, weights, nearest)
    try:
        return _by_iteration(generator, weights)
    except SimulationError:
        elimination_of(generator).check_size(1)
        return _direct(generator, weights, nearest)


def covariance_integral(
    generator: Generator, distribution: np.ndarray, values: np.ndarray
) -> float:
    """The integral over positive lags of a function's autocovariance, by the Poisson equation."""
    centred, (weights,) = values - distribution @ values, generator.weights()
    source = distribution * centred
    if (up := upward_reactions(generator.chain)) is None:
        absorption = anchored(generator, weights, int(np.argmax(distribution)))
        return float(absorption.occupation(source[None])[0] @ centred)
    order = np.argsort(generator.states @ generator.chain.changes[0])
    # The flux between neighbours is summed from the lighter end, where rounding leaves it alone.
    from_below = np.cumsum(source[order])[:-1]
    from_above = -np.cumsum(source[order][::-1])[::-1][1:]
    crossing = np.where(np.cumsum(distribution[order])[:-1] < 0.5, from_below, from_above)
    flow = (distribution * (up @ weights.reshape(len(up), -1)))[order][:-1]
    return float(np.sum(crossing**2 / flow, where=flow > 0))
