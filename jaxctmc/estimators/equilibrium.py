"""The exact stationary law of a chain, on a state space that is cut where the mass is negligible."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..network.errors import ModelError, SimulationError
from .balance import deviation, factorised, outflow, stationary_law
from .rate_equations import attractors
from .state_space import Chain, Space, TooManyStates, keys_of, locate, reachable

CHEAP_STATES = 30_000
_FAR = 2**60


class NoUniqueLaw(ModelError):
    """The chain can end in more than one closed set of states."""


class Equilibrium(NamedTuple):
    states: np.ndarray
    probability: np.ndarray
    slope: Callable[[str], np.ndarray]  # Of the probabilities, by a constant.
    reach: np.ndarray | None  # The sorted keys of all states that lead here; None if the space was cut.
    boundary_mass: float = 0.0
    beyond: np.ndarray | None = None  # A state outside, where the rate equations show a mode that could not be weighed.


def _upward(chain: Chain) -> np.ndarray | None:
    """If all reactions step up or down one line, those that step up."""
    up, down = ((chain.changes == sign * chain.changes[:1]).all(1) for sign in (1, -1))
    return up if len(up) and (up | down).all() else None


def _ladder(chain: Chain, states: np.ndarray, up: np.ndarray) -> tuple[np.ndarray, Callable[[str], np.ndarray]]:
    """The law on a line, and its derivatives, by detailed balance: exact however deep its valleys."""
    rates = chain.at(chain.rates, states)
    rises, falls = (rates @ up)[:-1], (rates @ ~up)[1:]
    logs = np.append(0, np.cumsum(np.log(rises / falls)))
    law = np.exp(logs - logs.max())
    law /= law.sum()

    def slope(key: str) -> np.ndarray:
        slopes = chain.slopes(chain.rates, key, states)
        logs = np.append(0, np.cumsum((slopes @ up)[:-1] / rises - (slopes @ ~up)[1:] / falls))
        return law * (np.nan if ((rates == 0) & (slopes != 0)).any() else logs - law @ logs)

    return law, slope


def _whole_line(chain: Chain, start: np.ndarray, limit: int) -> Equilibrium | None:
    """The common case of one reversible pair, which needs no search."""
    up = _upward(chain)
    if up is None or not (step := chain.changes[0]).min() < 0 < step.max():
        return None
    first, last = -(start[step > 0] // step[step > 0]).min(), (start[step < 0] // -step[step < 0]).min()
    if last - first >= limit:
        return None
    states = start + np.arange(first, last + 1)[:, None] * step
    rates = chain.at(chain.rates, states)
    rises, falls = rates @ up, rates @ ~up
    if not (((rates >= 0) & (rates < np.inf)).all() and rises[:-1].all() and falls[1:].all()) or rises[-1] or falls[0]:
        return None
    return Equilibrium(states, *_ladder(chain, states, up), np.sort(keys_of(states)))


def _solved(chain: Chain, core: Space, near: np.ndarray) -> tuple[np.ndarray, Callable[[str], np.ndarray]]:
    if (up := _upward(chain)) is not None:
        order = np.argsort(core.states @ chain.changes[0])
        law, on_line = _ladder(chain, core.states[order], up)
        return law[np.argsort(order)], lambda key: on_line(key)[np.argsort(order)]
    law, slope = stationary_law(core, np.linalg.matrix_rank(chain.changes) if len(chain.changes) else 0, near)
    return law, lambda key: slope(chain.slopes(chain.rates, key, core.states))


def closed_sets(chain: Chain, space: Space) -> list[np.ndarray]:
    """A mask for some of the sets of states that the chain cannot leave. Two that are not cut are refused."""
    source, reaction = np.nonzero((space.targets >= 0) & (space.rates > 0))
    target, size = space.targets[source, reaction], len(space.states)
    count, label = csgraph.connected_components(
        sparse.csr_array((np.ones(len(source)), (source, target)), (size, size)), connection="strong"
    )
    closed = np.setdiff1d(np.arange(count), label[source][label[source] != label[target]])
    final = np.setdiff1d(closed, label[space.cut.any(1)])
    if len(final) > 1:
        ends = (
            ", ".join(f"{s} = {n}" for s, n in zip(chain.species, space.states[label == c][0], strict=True))
            for c in final[:2]
        )
        raise NoUniqueLaw(f"it can end in {len(final)} different places, such as ({') and ('.join(ends)})")
    return [label == c for c in closed[np.argsort(np.isin(closed, final), kind="stable")][:50]]


def _escape(space: Space, closed: np.ndarray, start: np.ndarray) -> np.ndarray:
    """For each state and reaction, the probability of leaving the box there before the closed set is reached."""
    leaks = np.where(space.cut & ~closed[:, None], space.rates, 0)
    origin = (space.states == start).all(1) & ~closed
    if leaks.any() and origin.any():
        matrix = sparse.csc_array(outflow(space, space.rates) + sparse.diags_array(leaks.sum(1)))
        time = np.zeros(len(closed))
        time[~closed] = factorised(sparse.csc_array(matrix[~closed][:, ~closed]))(origin[~closed].astype(float))
        return leaks * np.abs(time)[:, None]
    return 0 * leaks


def _in_box(
    chain: Chain, start: np.ndarray, low: np.ndarray, high: np.ndarray, limit: int, near: np.ndarray
) -> tuple[Equilibrium | None, np.ndarray]:
    """The law within a box, if it is unique there, and the mass against each side, as (low or high, species)."""
    space = reachable(chain, start, low, high, limit)
    sets, found = closed_sets(chain, space), None
    if len(sets) > 1:
        mass = space.cut * np.any(sets, 0)[:, None] * 1.0
    else:
        core = space.restricted(sets[0])
        law, slope = _solved(chain, core, near)
        mass = _escape(space, sets[0], start)
        mass[sets[0]] = core.cut * law[:, None]
        reach = None if space.cut.any() else keys_of(space.states)
        found = Equilibrium(core.states, law, slope, reach, float(mass.max(1, initial=0).sum()))
    state, reaction = np.nonzero(mass)
    beyond = space.states[state] + chain.changes[reaction]
    return found, np.stack([mass[state, reaction] @ (beyond < low), mass[state, reaction] @ (beyond > high)])


def _box_around(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    margin = np.maximum(24, 6 * np.sqrt(states)).astype(np.int64)
    return np.maximum(states - margin, 0).min(0), (states + margin).max(0)


def _widened(
    chain: Chain, start: np.ndarray, low: np.ndarray, high: np.ndarray, limit: int, boundary_mass: float
) -> tuple[Equilibrium, np.ndarray, np.ndarray]:
    """Widen a box on each side where mass gathers, until almost none does. Also gives the last box."""
    near = start
    confirmed: tuple[Equilibrium, np.ndarray, np.ndarray] | None = None
    for _ in range(100):
        try:
            found, sides = _in_box(chain, start, low, high, min(limit, CHEAP_STATES) if confirmed else limit, near)
        except TooManyStates:
            if confirmed:
                return confirmed
            raise
        width = high - low + 1
        if found is not None:
            near = found.states[np.argmax(found.probability)]
        if found is None or found.boundary_mass > boundary_mass:
            confirmed, grow = (
                None,
                (sides > boundary_mass / sides.size) * np.where(sides > 1e-4, width // 2 + 1, width // 5 + 1),
            )
        elif confirmed or found.reach is not None:
            return found, low, high
        else:  # A second mode may hide beyond a deep valley, so look much further where that is cheap.
            rank = np.linalg.matrix_rank(chain.changes)
            factor = min(16, (0.8 * CHEAP_STATES / len(found.states)) ** (1 / rank))
            if factor < 1.3:
                return found, low, high
            confirmed, grow = (found, low, high), np.stack([width, width]) * (factor - 1) // np.where(low > 0, 2, 1)
        low, high = np.maximum(low - grow[0], 0).astype(np.int64), np.minimum(high + grow[1], _FAR).astype(np.int64)
    raise TooManyStates("no bound on its counts")


def equilibrium(chain: Chain, start: np.ndarray, limit: int, boundary_mass: float) -> Equilibrium:
    """The law in a box around `start` that also holds every place to which the rate equations lead."""
    if line := _whole_line(chain, start, limit):
        return line
    found, low, high = _widened(chain, start, *_box_around(start[None]), limit, boundary_mass)
    if found.reach is not None:
        return found
    places, escapes = attractors(chain, start)
    outside = places[((places < low) | (places > high)).any(1)]
    if not len(outside):
        return found
    box = _box_around(np.vstack([start, found.states[np.argmax(found.probability)], places]))
    try:
        wider = _widened(chain, start, *box, limit, boundary_mass)[0]
    except (TooManyStates, SimulationError):
        return found._replace(beyond=outside[0])
    can_escape = escapes and wider.reach is None and (wider.states.max(0) >= places[0]).all()
    return found._replace(beyond=places[0]) if can_escape else wider


def covariance_integral(chain: Chain, states: np.ndarray, law: np.ndarray, values: np.ndarray) -> float:
    """The integral over positive lags of the autocovariance of a function of the state, from the Poisson equation."""
    source = law * (values - law @ values)
    rates = chain.at(chain.rates, states)
    if (up := _upward(chain)) is not None:
        order = np.argsort(states @ chain.changes[0])
        # What must cross each rung is summed from the lighter end, where rounding leaves it alone.
        below, above = np.cumsum(source[order])[:-1], -np.cumsum(source[order][::-1])[::-1][1:]
        crossing = np.where(np.cumsum(law[order])[:-1] < 0.5, below, above)
        flow = (law * (rates @ up))[order][:-1]
        return float(np.sum(crossing**2 / flow, where=flow > 0))
    order = np.argsort(keys := keys_of(states))
    space = Space(states[order], rates[order], locate(keys[order], keys[order, None] + keys_of(chain.changes)))
    return float(deviation(space, source[order], int(np.argmax(law[order]))) @ (values - law @ values)[order])
