"""Chains whose reactions all step up or down one line. Detailed balance solves them exactly."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxctmc.statespace.balance import ROUNDING, Accuracy
from jaxctmc.statespace.space import Chain


class Solution(NamedTuple):
    probability: np.ndarray
    slope: Callable[[str], np.ndarray]  # Of the probabilities, by a constant.
    accuracy: Accuracy


def upward_reactions(chain: Chain) -> np.ndarray | None:
    """A mask of those that step as the first does; None if the chain is on no line."""
    up, down = ((chain.changes == sign * chain.changes[:1]).all(1) for sign in (1, -1))
    return up if len(up) and (up | down).all() else None


def solve_in_order(chain: Chain, states: np.ndarray, up: np.ndarray) -> Solution:
    """For neighbouring states, from the lowest on. In logarithms, no valley is too deep."""
    rates = chain.at(chain.rates, states)
    rises, falls = (rates @ up)[:-1], (rates @ ~up)[1:]
    logs = np.append(0, np.cumsum(np.log(rises / falls)))
    law = np.exp(logs - logs.max())
    law /= law.sum()

    def slope(key: str) -> np.ndarray:
        slopes = chain.slopes(chain.rates, key, states)
        if ((rates == 0) & (slopes != 0)).any():
            return law * np.nan
        of_logs = np.append(0, np.cumsum((slopes @ up)[:-1] / rises - (slopes @ ~up)[1:] / falls))
        return law * (of_logs - law @ of_logs)

    return Solution(law, slope, Accuracy(ROUNDING * (len(law) + np.ptp(logs))))


def solve_line(chain: Chain, states: np.ndarray, up: np.ndarray) -> Solution:
    """For the same states in any order."""
    order = np.argsort(states @ chain.changes[0])
    back = np.argsort(order)
    law, slope, accuracy = solve_in_order(chain, states[order], up)
    return Solution(law[back], lambda key: slope(key)[back], accuracy)


def whole_line(chain: Chain, start: np.ndarray, up: np.ndarray, limit: int) -> np.ndarray | None:
    """The states of one reversible pair, which need no search, if they all connect."""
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


def line_covariance_integral(
    chain: Chain, states: np.ndarray, law: np.ndarray, source: np.ndarray, up: np.ndarray
) -> float:
    """As `equilibrium.covariance_integral`, with `source` the law times the centred function."""
    order = np.argsort(states @ chain.changes[0])
    # What must cross each rung is summed from the lighter end, where rounding leaves it alone.
    from_below = np.cumsum(source[order])[:-1]
    from_above = -np.cumsum(source[order][::-1])[::-1][1:]
    crossing = np.where(np.cumsum(law[order])[:-1] < 0.5, from_below, from_above)
    flow = (law * (chain.at(chain.rates, states) @ up))[order][:-1]
    return float(np.sum(crossing**2 / flow, where=flow > 0))
