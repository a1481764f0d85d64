"""What the probability that left the boxes could have added to a likelihood.

It is the bound of the finite state projection for data (Fox, Neuert and Munsky, 2016): at most, all
that was lost gives each later row its largest weight.
"""

from typing import NamedTuple

import numpy as np

from jaxctmc.algorithms.filtering.boxes import Boxes, Round, summed
from jaxctmc.algorithms.filtering.ceilings import log_ceilings
from jaxctmc.algorithms.filtering.surface import Evaluation
from jaxctmc.algorithms.observations import PATH

# No path matches every row of a long course perfectly. So of what the rows could gain in all, only
# this much is counted, besides what any one could gain beyond the second.
LOOKAHEAD, ORDINARY_GAIN = 30.0, 5.0


class Truncation(NamedTuple):
    found: Evaluation  # Within the boxes. It is too low by at most the `bound`.
    bound: float
    log_odds: np.ndarray  # Of the lost against the kept, by cause as in `Round.lost`.
    log_lost: np.ndarray  # The most that was lost at once, likewise.
    gain: float  # The most that was allowed for.


def _odds_of_cells(rounds: list[Round], gains: list[np.ndarray]) -> np.ndarray:
    """(row, cause)"""
    lost = np.logaddexp.accumulate(np.array([own.lost for own in rounds]))
    parts = zip(lost, rounds, gains, strict=True)
    return np.concatenate([so_far[own.owners] + gain[:, None] for so_far, own, gain in parts])


def _gains_to_come(rounds: list[Round], gains: list[np.ndarray]) -> np.ndarray:
    """(round, segment)"""
    table = np.zeros((len(rounds), len(rounds[0].rows)))
    for row, own, gain in zip(table, rounds, gains, strict=True):
        row[own.owners] = gain
    whole, beyond = (t[::-1].cumsum(0)[::-1] for t in (table, np.maximum(table - ORDINARY_GAIN, 0)))
    return np.minimum(whole, LOOKAHEAD + beyond)


def truncation(boxes: Boxes, values: np.ndarray) -> Truncation:
    """For data that have a chance within the boxes."""
    problem, data = boxes.segments.problem, boxes.segments.data
    ceilings = log_ceilings(problem, data, problem.moved_to(values).constants)
    rounds = boxes.rounds(values, accounts=True)
    gains = [np.maximum(ceilings[own.rows] - own.logs, 0) for own in rounds]
    lost = np.array([own.lost for own in rounds])
    if data.kind == PATH:
        to_come = _gains_to_come(rounds, gains)
        odds, gain = np.logaddexp.reduce(lost + to_come[..., None]), to_come.max()
        repeats = np.ones(len(odds))
    else:
        odds, gain = _odds_of_cells(rounds, gains), max(map(np.max, gains))
        repeats = np.concatenate([own.repeats for own in rounds])
    return Truncation(
        found=summed(rounds),
        bound=float(repeats @ np.logaddexp(0, np.logaddexp.reduce(odds, 1))),
        log_odds=np.logaddexp.reduce(odds + np.log(repeats)[:, None]),
        log_lost=lost.max((0, 1)),
        gain=float(gain),
    )
