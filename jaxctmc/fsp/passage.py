"""Mean first-passage times, as the time spent in each state before the goal absorbs the chain."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxctmc.errors import SimulationError
from jaxctmc.fsp.absorption import Absorption, leaks_of
from jaxctmc.fsp.chain import Chain
from jaxctmc.fsp.generator import Generator, reachable
from jaxctmc.fsp.jets import VALUES, Jets
from jaxctmc.fsp.states import MAX_WIDENINGS, Box, TooManyStates, is_state
from jaxctmc.fsp.stationary import FIRINGS_SLACK
from jaxctmc.ode.fixed_points import attractors

LONGEST_WAIT = 1e100  # In jumps. The square of a longer one, in a derivative, could overflow.
PLATEAU_LOSS = 0.1  # The most probability to leave the box, from an attractor.
# Beyond these states, a factorisation fills in too much.
LOW_DIMENSION, MAX_HIGH_DIMENSION_STATES = 2, 60_000


class TooSlow(SimulationError):
    """From some state, absorption takes more jumps than floating point can count."""


class Passage(NamedTuple):
    """A solved passage. `generator` is on the states from which the goal is still to be reached."""

    generator: Generator
    absorption: Absorption | None  # If there are any such states.
    longest: float  # The mean time to absorption, from the worst state.
    lost: float  # The probability to leave the box first.
    never: float  # The probability to end where the goal is out of reach.

    def times(self, jets: Jets, starts: np.ndarray, measures: np.ndarray) -> np.ndarray:
        """The jets of the time in each state; NaN if one would enable a rate that is 0."""
        generator = self.generator
        start = jets.summed(measures, generator.cells.find(starts), len(generator))
        if self.absorption is None:
            return start
        weights = generator.weights(jets)
        weights[(generator.rates()[:, generator.firing] == 0) & (weights != 0)] = np.nan
        exits = leaks_of(generator, jets, weights)
        return self.absorption.with_derivatives(jets, weights, exits).occupation(start)


def _absorbing(generator: Generator, weights: np.ndarray) -> tuple[Absorption | None, float]:
    """Where leaving the set absorbs; with the longest mean time to that."""
    if not len(generator):
        return None, 0.0
    absorption = Absorption(generator, weights, leaks_of(generator, VALUES, weights))
    times = absorption.time_left()
    if not (times * generator.totals(weights[0])).max() < LONGEST_WAIT:
        raise TooSlow(f"more than {LONGEST_WAIT:.0e} jumps")
    return absorption, float(times.max())


def passage(
    chain: Chain,
    starts: np.ndarray,
    distribution: np.ndarray,
    is_goal: Callable[[np.ndarray], np.ndarray],
    limit: int,
    allowed: float,
) -> Passage:
    """From a distribution on `starts`, widening a box until it loses no more than `allowed`."""
    likeliest = starts[np.argmax(distribution)]
    drift = chain.drift(likeliest)
    if len(drift.changes) and np.linalg.matrix_rank(drift.changes) > LOW_DIMENSION:
        limit = min(limit, MAX_HIGH_DIMENSION_STATES)
    found = attractors(drift, likeliest)  # A path that strays to one may stay long.
    modes = found.states[int(found.escapes) :]
    box = Box.around(np.vstack([starts, modes := modes[~is_goal(modes)]]))
    for _ in range(MAX_WIDENINGS):
        whole = reachable(chain, starts, box, limit)
        weights, has_passed = whole.checked_weights(), is_goal(whole.states)
        start = VALUES.summed(distribution[None], whole.cells.find(starts), len(whole))[0]
        is_edge = (
            np.bincount(
                whole.source[whole.cut], weights[whole.cut] * is_state(whole.outside), len(whole)
            )
            > 0
        )
        is_stuck = ~whole.can_reach(weights, has_passed | is_edge)
        is_open = ~has_passed & ~is_stuck
        generator = whole.restricted(is_open)
        absorption, longest = _absorbing(generator, weights := generator.weights())
        ends, outside = whole.cells.find(generator.outside), generator.outside
        is_lost = ends < 0
        if not chain.is_plain:  # A burst may well overshoot the box, and its goal.
            is_lost[is_state(outside)] &= ~is_goal(outside[is_state(outside)])
        at_modes = VALUES.summed(np.ones((1, len(modes))), whole.cells.find(modes), len(whole))[0]
        times, from_modes = (
            np.abs(absorption.occupation(1.0 * own[None, is_open])[0]) if absorption else own[:0]
            for own in (start, at_modes)
        )
        firings = times[generator.source] * weights[0]
        leaving = firings[generator.cut]
        never = leaving @ np.append(is_stuck, False)[ends] + start[is_stuck].sum()
        # What follows a rare reaction must be held as surely as what follows a common one, and a
        # path that is lost may be one that waits longest.
        fired = np.bincount(generator.firing // max(len(generator), 1), firings)
        rarest = min(FIRINGS_SLACK * fired.min(initial=1, where=fired > 0), 1)
        masses = leaving * max(1 / rarest, longest / (times.sum() or np.inf) / FIRINGS_SLACK)
        # The longest wait shows only if the box holds a path on each plateau until it leaves.
        masses += (
            allowed / PLATEAU_LOSS * (from_modes[generator.source] * weights[0])[generator.cut]
        )
        masses *= is_lost & is_state(outside)
        if masses.sum() <= allowed or never > allowed:
            return Passage(generator, absorption, longest, float(leaving @ is_lost), never)
        box = box.widened(outside, masses, allowed)
    raise TooManyStates("no bound on its counts")
