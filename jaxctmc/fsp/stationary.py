"""The stationary distribution of the CME, on a box that is cut where the mass is negligible.

A birth-death chain, whose reactions all step up or down one line, is solved by detailed balance.
Any other goes to `balance`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxctmc.errors import ModelError, SimulationError
from jaxctmc.fsp.balance import (
    ROUNDING,
    SolveAccuracy,
    deviation,
    factorised,
    outflow,
    stationary_distribution,
)
from jaxctmc.fsp.states import (
    MAX_WIDENINGS,
    Box,
    Chain,
    StateSpace,
    TooManyStates,
    keys_of,
    locate,
    reachable,
    weight_by_firings,
)
from jaxctmc.ode.fixed_points import attractors

# A box that holds the mass is widened once more, by a factor within these, to fill most of so many
# states: a second mode may hide beyond a deep valley.
CHEAP_STATES, CHEAP_SHARE = 30_000, 0.8
MIN_FINAL_WIDENING, MAX_FINAL_WIDENING = 1.3, 16
MAX_CLOSED_SETS = 50
# A tail that has died away within a box goes on for about this fraction of the box's width.
TAIL_WIDTH_FRACTION = 0.1


class StationarySolution(NamedTuple):
    probability: np.ndarray
    derivative: Callable[[str], np.ndarray]  # Of the probabilities, by a constant.
    accuracy: SolveAccuracy


def upward_reactions(chain: Chain) -> np.ndarray | None:
    """For a birth-death chain, a mask of the reactions that step like the first; else None."""
    up, down = ((chain.changes == sign * chain.changes[:1]).all(1) for sign in (1, -1))
    return up if len(up) and (up | down).all() else None


def solve_birth_death_sorted(
    chain: Chain, states: np.ndarray, up: np.ndarray
) -> StationarySolution:
    """Solve pi(n + 1) / pi(n) = birth(n) / death(n + 1), for neighbouring states in ascending
    order.

    It works in logarithms, so no valley between two modes is too deep.
    """
    rates = chain.at(chain.rates, states)
    rises, falls = (rates @ up)[:-1], (rates @ ~up)[1:]
    logs = np.append(0, np.cumsum(np.log(rises / falls)))
    distribution = np.exp(logs - logs.max())
    distribution /= distribution.sum()

    def derivative(key: str) -> np.ndarray:
        derivatives = chain.derivatives(chain.rates, key, states)
        if ((rates == 0) & (derivatives != 0)).any():
            return distribution * np.nan
        of_logs = np.append(
            0, np.cumsum((derivatives @ up)[:-1] / rises - (derivatives @ ~up)[1:] / falls)
        )
        return distribution * (of_logs - distribution @ of_logs)

    return StationarySolution(
        distribution, derivative, SolveAccuracy(ROUNDING * (len(distribution) + np.ptp(logs)))
    )


def solve_birth_death(chain: Chain, states: np.ndarray, up: np.ndarray) -> StationarySolution:
    """As `solve_birth_death_sorted`, for the states in any order."""
    order = np.argsort(states @ chain.changes[0])
    back = np.argsort(order)
    distribution, derivative, accuracy = solve_birth_death_sorted(chain, states[order], up)
    return StationarySolution(distribution[back], lambda key: derivative(key)[back], accuracy)


def birth_death_states(
    chain: Chain, start: np.ndarray, up: np.ndarray, limit: int
) -> np.ndarray | None:
    """All states of a closed reversible pair, which need no search. None if they do not all
    connect, or are too many.
    """
    step = chain.changes[0]
    if not step.min() < 0 < step.max():
        return None
    first = -(start[step > 0] // step[step > 0]).min()
    last = (start[step < 0] // -step[step < 0]).min()
    if last - first >= limit:
        return None
    states = start + np.arange(first, last + 1)[:, None] * step
    rates = chain.at(chain.rates, states)
    rises, falls = rates @ up, rates @ ~up
    are_valid = ((rates >= 0) & (rates < np.inf)).all()
    is_closed = not rises[-1] and not falls[0]
    return states if are_valid and is_closed and rises[:-1].all() and falls[1:].all() else None


def birth_death_covariance_integral(
    chain: Chain, states: np.ndarray, distribution: np.ndarray, source: np.ndarray, up: np.ndarray
) -> float:
    """`covariance_integral` for a birth-death chain. `source` is the distribution times the centred
    function.
    """
    order = np.argsort(states @ chain.changes[0])
    # The flux between neighbours is summed from the lighter end, where rounding leaves it alone.
    from_below = np.cumsum(source[order])[:-1]
    from_above = -np.cumsum(source[order][::-1])[::-1][1:]
    crossing = np.where(np.cumsum(distribution[order])[:-1] < 0.5, from_below, from_above)
    flow = (distribution * (chain.at(chain.rates, states) @ up))[order][:-1]
    return float(np.sum(crossing**2 / flow, where=flow > 0))


class NoUniqueDistribution(ModelError):
    """The chain can end in more than one closed set of states."""


class Equilibrium(NamedTuple):
    """A stationary distribution on a truncation, with what is known of its error."""

    states: np.ndarray
    probability: np.ndarray
    derivative: Callable[[str], np.ndarray]  # Of the probabilities, by a constant.
    accuracy: SolveAccuracy
    reach: np.ndarray | None  # The sorted keys of all states that lead here; None if they were cut.
    boundary_mass: float = 0.0
    tails: np.ndarray | float = 0.0  # By state: the mass cut off behind it, over its own.
    beyond: np.ndarray | None = None  # Where the rate equations show a mode that was not weighed.

    @property
    def likeliest(self) -> np.ndarray:
        return self.states[np.argmax(self.probability)]

    def error(self, measure: np.ndarray, deviations: np.ndarray) -> np.ndarray:
        """The error of the sums of centred functions `deviations` (state, function) under
        `measure`, which is the distribution or a derivative of it.

        A function that is flat within the box is not assumed to be flat beyond it.
        """
        sizes, strays = np.abs(measure), np.abs(np.nan_to_num(deviations, posinf=0, neginf=0))
        lost = (sizes * (self.tails + self.accuracy.absolute)).sum()
        ranges = np.where(np.ptp(strays, axis=0) > 0, strays.max(0), 1)
        return lost * ranges + self.accuracy.relative * (sizes @ strays)


class _Boxed(NamedTuple):
    distribution: Equilibrium | None  # If it is unique within the box.
    states: np.ndarray
    cut: np.ndarray  # (state, reaction): the weight against the sides.


def _solved(chain: Chain, core: StateSpace, near: np.ndarray) -> StationarySolution:
    if (up := upward_reactions(chain)) is not None:
        return solve_birth_death(chain, core.states, up)
    dimension = np.linalg.matrix_rank(chain.changes) if len(chain.changes) else 0
    distribution, derivative, accuracy = stationary_distribution(core, dimension, near)
    return StationarySolution(
        distribution,
        lambda key: derivative(chain.derivatives(chain.rates, key, core.states)),
        accuracy,
    )


def closed_sets(chain: Chain, space: StateSpace) -> list[np.ndarray]:
    """Masks of the closed communicating classes of the truncated chain. Raises
    `NoUniqueDistribution` if two are closed without the truncation.
    """
    source, reaction = np.nonzero((space.targets >= 0) & (space.rates > 0))
    target, size = space.targets[source, reaction], len(space.states)
    graph = sparse.csr_array((np.ones(len(source)), (source, target)), (size, size))
    count, label = csgraph.connected_components(graph, connection="strong")
    closed = np.setdiff1d(np.arange(count), label[source][label[source] != label[target]])
    final = np.setdiff1d(closed, label[space.cut.any(1)])
    if len(final) > 1:
        one, other = (chain.describe(space.states[label == c][0]) for c in final[:2])
        raise NoUniqueDistribution(
            f"it can end in {len(final)} different places, such as ({one}) and ({other})"
        )
    cut_ones_first = closed[np.argsort(np.isin(closed, final), kind="stable")]
    return [label == c for c in cut_ones_first[:MAX_CLOSED_SETS]]


def _escape(space: StateSpace, closed: np.ndarray, start: np.ndarray) -> np.ndarray:
    """By state and reaction, the probability to leave the box there before the closed set is
    reached.
    """
    leaks = np.where(space.cut & ~closed[:, None], space.rates, 0)
    origin = (space.states == start).all(1) & ~closed
    if not (leaks.any() and origin.any()):
        return 0 * leaks
    matrix = sparse.csc_array(outflow(space, space.rates) + sparse.diags_array(leaks.sum(1)))
    solve = factorised(sparse.csc_array(matrix[~closed][:, ~closed]))
    time = np.zeros(len(closed))  # Spent in each state.
    time[~closed] = solve(origin[~closed].astype(float))
    return leaks * np.abs(time)[:, None]


def _in_box(chain: Chain, start: np.ndarray, box: Box, limit: int, near: np.ndarray) -> _Boxed:
    space = reachable(chain, start, box.low, box.high, limit)
    sets, distribution = closed_sets(chain, space), None
    if len(sets) > 1:
        mass = space.cut * np.any(sets, 0)[:, None] * 1.0
    else:
        core = space.restricted(sets[0])
        solution = _solved(chain, core, near)
        mass = _escape(space, sets[0], start)
        is_edge, escaped = core.cut.any(1), mass.max(1, initial=0).sum()
        distribution = Equilibrium(
            core.states,
            *solution,
            reach=None if space.cut.any() else keys_of(space.states),
            boundary_mass=float(escaped + solution.probability @ is_edge),
            tails=is_edge * (1 + TAIL_WIDTH_FRACTION * np.ptp(core.states, axis=0).max()) + escaped,
        )
        # An iteration leaves noise everywhere, which no wider box would be rid of.
        clear = solution.probability * (solution.probability > solution.accuracy.absolute)
        weights = np.maximum(clear, weight_by_firings(core, clear))
        mass[sets[0]] = core.cut * weights[:, None]
    return _Boxed(distribution, space.states, mass)


def _final_widening(chain: Chain, box: Box, states: int) -> Box | None:
    """The widest box that is cheap to solve, in which to look for a further mode; None if it is
    hardly wider.
    """
    dimension = np.linalg.matrix_rank(chain.changes)
    factor = min(MAX_FINAL_WIDENING, (CHEAP_SHARE * CHEAP_STATES / states) ** (1 / dimension))
    if factor < MIN_FINAL_WIDENING:
        return None
    each_way = box.width * (factor - 1) // np.where(box.low > 0, 2, 1)
    return box.grown(each_way, each_way)


def _adds_only_noise(wider: Equilibrium, box: Box, boundary_mass: float) -> bool:
    """True if the wider solve was iterative, and found no mass outside the smaller box, whose solve
    may be more exact.
    """
    is_outside = ((wider.states < box.low) | (wider.states > box.high)).any(1)
    noise = wider.accuracy.absolute
    return bool(noise) and wider.probability @ is_outside <= max(boundary_mass, noise)


def _widened(
    chain: Chain, start: np.ndarray, box: Box, limit: int, boundary_mass: float
) -> tuple[Equilibrium, Box]:
    """Widen a box on each side where mass gathers, until almost none does."""
    near = start
    enough: tuple[Equilibrium, Box] | None = None  # Kept during the one further look.
    for _ in range(MAX_WIDENINGS):
        try:
            boxed = _in_box(chain, start, box, min(limit, CHEAP_STATES) if enough else limit, near)
        except TooManyStates:
            if enough:
                return enough
            raise
        distribution = boxed.distribution
        if distribution is not None:
            near = distribution.likeliest
        if distribution is None or boxed.cut.max(1, initial=0).sum() > boundary_mass:
            enough, box = None, box.widened(chain, boxed.states, boxed.cut, boundary_mass)
            continue
        if enough and _adds_only_noise(distribution, enough[1], boundary_mass):
            return enough
        if enough or distribution.reach is not None:
            return distribution, box
        enough, wider = (distribution, box), _final_widening(chain, box, len(distribution.states))
        if wider is None:
            return enough
        box = wider
    raise TooManyStates("no bound on its counts")


def equilibrium(chain: Chain, start: np.ndarray, limit: int, boundary_mass: float) -> Equilibrium:
    """The stationary distribution in a box around `start` that also holds each attractor of the
    rate equations.
    """
    up = upward_reactions(chain)
    if up is not None and (line := birth_death_states(chain, start, up, limit)) is not None:
        return Equilibrium(line, *solve_birth_death_sorted(chain, line, up), np.sort(keys_of(line)))
    distribution, box = _widened(chain, start, Box.around(start[None]), limit, boundary_mass)
    if distribution.reach is not None:
        return distribution
    found = attractors(chain, start)
    outside = found.states[((found.states < box.low) | (found.states > box.high)).any(1)]
    if not len(outside):
        return distribution
    box = Box.around(np.vstack([start, distribution.likeliest, found.states]))
    try:
        wider, _ = _widened(chain, start, box, limit, boundary_mass)
    except (TooManyStates, SimulationError):
        return distribution._replace(beyond=outside[0])
    reaches_escape = wider.reach is None and (wider.states.max(0) >= found.states[0]).all()
    return (
        distribution._replace(beyond=found.states[0]) if found.escapes and reaches_escape else wider
    )


def covariance_integral(
    chain: Chain, states: np.ndarray, distribution: np.ndarray, values: np.ndarray
) -> float:
    """The integral over positive lags of a function's autocovariance, by the Poisson equation."""
    centred = values - distribution @ values
    source = distribution * centred
    if (up := upward_reactions(chain)) is not None:
        return birth_death_covariance_integral(chain, states, distribution, source, up)
    order = np.argsort(keys_of(states))
    keys = keys_of(states[order])
    targets = locate(keys, keys[:, None] + keys_of(chain.changes))
    space = StateSpace(states[order], chain.at(chain.rates, states[order]), targets)
    return float(
        deviation(space, source[order], int(np.argmax(distribution[order]))) @ centred[order]
    )
