"""Occupation times before absorption, and so mean first-passage times, by a sparse solve.

With Q the generator on the transient states and p the initial distribution, they solve -Q^T y = p.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxctmc.errors import SimulationError
from jaxctmc.fsp.balance import ROUNDING, Solver, can_reach, factorised, outflow
from jaxctmc.fsp.states import (
    FIRINGS_SLACK,
    MAX_WIDENINGS,
    Box,
    Chain,
    StateSpace,
    TooManyStates,
    reachable,
)
from jaxctmc.fsp.uniformisation import StateSet, carried
from jaxctmc.ode.fixed_points import attractors

# Over more, rounding would absorb a fair share of what the goal does.
MAX_JUMPS_TO_ABSORPTION = 1e13
# Beyond these states, a factorisation fills in too much.
LOW_DIMENSION, MAX_HIGH_DIMENSION_STATES = 2, 60_000


class TooSlow(SimulationError):
    """From some state, absorption takes more jumps than rounding allows."""


class Absorption(NamedTuple):
    """A solved absorption problem. `space` holds the states from which the chain can still reach
    its goal.
    """

    space: StateSpace
    solve: Solver  # From a measure at the start to the time that it spends in each state.
    longest: float  # The mean time to absorption, from the worst state.
    rounding: float  # Relative.
    lost: float  # The probability to leave the box first.
    never: float  # The probability to end where the goal is out of reach.


def _solver(space: StateSpace) -> tuple[Solver, float, float]:
    """A solver, the longest mean time to absorption, and the relative rounding error. Leaving the
    space absorbs.
    """
    if not len(space.states):
        return np.copy, 0.0, 0.0
    exits = sparse.diags_array((space.rates * space.cut).sum(1))
    matrix = sparse.csc_array(outflow(space, space.rates) + exits)
    try:
        solve = factorised(matrix)
        jumps = solve(matrix.diagonal(), trans="T")
    except RuntimeError:  # Singular to rounding.
        jumps = np.array([np.inf])
    if not 0 < jumps.min() <= jumps.max() < MAX_JUMPS_TO_ABSORPTION:
        raise TooSlow(f"more than {MAX_JUMPS_TO_ABSORPTION:.0e} jumps")
    return solve, float(solve(np.ones(len(jumps)), trans="T").max()), ROUNDING * jumps.max()


def absorption(
    chain: Chain,
    starts: np.ndarray,
    distribution: np.ndarray,
    is_goal: Callable[[np.ndarray], np.ndarray],
    limit: int,
    allowed: float,
) -> Absorption:
    """Solve for absorption from a distribution on `starts`, widening a box until it loses no more
    than `allowed`.
    """
    if len(chain.changes) and np.linalg.matrix_rank(chain.changes) > LOW_DIMENSION:
        limit = min(limit, MAX_HIGH_DIMENSION_STATES)
    # A path that strays to one may stay long.
    found = attractors(chain, starts[np.argmax(distribution)])
    modes = found.states[int(found.escapes) :]
    box = Box.around(np.vstack([starts, modes[~is_goal(modes)]]))
    for _ in range(MAX_WIDENINGS):
        whole = reachable(chain, starts, box.low, box.high, limit)
        start = carried(distribution, StateSet(whole.states).find(starts), len(whole.states))
        has_passed = is_goal(whole.states)
        is_stuck = ~can_reach(whole, has_passed | whole.cut.any(1))
        is_open = ~has_passed & ~is_stuck
        space = whole.restricted(is_open)
        solve, longest, rounding = _solver(space)
        times = np.abs(solve(start[is_open]))
        firings, is_cut = times[:, None] * space.rates, whole.cut[is_open]
        # What follows a rare reaction must be held as surely as what follows a common one.
        fired = firings.sum(0)
        weights = is_cut * firings / min(FIRINGS_SLACK * fired.min(initial=1, where=fired > 0), 1)
        never = firings[np.append(is_stuck, False)[whole.targets[is_open]]].sum()
        never += start[is_stuck].sum()
        if weights.sum() <= allowed or never > allowed:
            return Absorption(space, solve, longest, rounding, firings[is_cut].sum(), never)
        box = box.widened(chain, space.states, weights, allowed)
    raise TooManyStates("no bound on its counts")
