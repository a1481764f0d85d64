"""By how much a filter's log-likelihood may be too low, for paths that it dropped or never met.

Filters that all miss the same rare paths agree with each other, so their spread cannot show this.
"""

from typing import NamedTuple

import numpy as np

from jaxctmc.algorithms.filtering.surface import Trace
from jaxctmc.algorithms.observations import PATH, Observations
from jaxctmc.symbolic.laws import WHOLE_LAWS

RULE_OF_THREE = 3  # What none of n paths did has a probability under 3 / n, with 95% confidence.
WINDOW_GROWTH = 1.3
BEYOND = 0.5  # A row lies beyond all particles if the best stays so far below a perfect match.
LEAST_STEADY_ROWS, LEAST_VARIANCE = 8, 0.05  # For residuals to be too steady.


class Shortfall(NamedTuple):
    """Of the log-likelihood."""

    dropped: float  # For particles that ran out of jumps.
    unseen: float  # For paths that no particle took.
    odds: float  # Theirs against the paths that were seen. It falls as 1 / particles.
    row: int  # That which was matched worst.


def _likelihood_ratios(z: np.ndarray, length: int, may_be_steady: np.ndarray) -> np.ndarray:
    """By window: what residuals (row, column) gain if their mean or their variance is set free."""
    parts = np.nan_to_num([z * 0 + 1, z, z * z])
    sums = np.concatenate([0 * parts[:, :1], parts.cumsum(1)], 1)
    n, first, second = sums[:, length:] - sums[:, :-length]
    mean, square = first / np.maximum(n, 1), second / np.maximum(n, 1)
    least = np.where(may_be_steady & (n >= LEAST_STEADY_ROWS), LEAST_VARIANCE, 1)
    variance = np.maximum(square - mean**2, least)
    return (n / 2 * (square - (square - mean**2) / variance - np.log(variance))).sum(1)


def _plausible_gain(gains: np.ndarray, z: np.ndarray, may_be_steady: np.ndarray) -> float:
    """What other paths could gain along a course, if no row can give more than its `gains`.

    Only chance gives all of those. A path that took another turn would show in the residuals of
    some stretch of rows, as in the generalised likelihood ratio test for a change.
    """
    reach = np.sqrt(2 * gains)[:, None]  # A skewed law has large residuals that are not so rare.
    z, totals = np.clip(z, -reach, reach), np.r_[0, gains.cumsum()]
    count = int(np.log(len(gains)) / np.log(WINDOW_GROWTH)) + 2
    best = gains.max()
    for length in np.unique(np.geomspace(1, len(gains), count).round().astype(int)):
        ratios = _likelihood_ratios(z, length, may_be_steady)
        best = max(best, np.minimum(ratios, totals[length:] - totals[:-length]).max())
    return best


def _by_part(data: Observations, gains: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """From what each row could gain to what each cell or course could."""
    if data.kind != PATH:
        return gains
    laws = [m.draw and m.draw.law for m in data.measurements]
    # A count may stay constant by itself, which says nothing of the other columns.
    may_be_steady = np.array([len(laws) == 1 or law not in (None, *WHOLE_LAWS) for law in laws])
    ends = data.independent_parts[1:]
    by_course = zip(np.split(gains, ends), np.split(residuals, ends), strict=True)
    return np.array([_plausible_gain(*own, may_be_steady) for own in by_course])


def shortfall(
    data: Observations, trace: Trace, ceilings: np.ndarray, particles: int, has_rare_jumps: bool
) -> Shortfall:
    """`trace` is pooled over filters with so many particles in all. `ceilings` are by table row.

    Without rare jumps, resampling follows the data as long as some particles match them.
    """
    ceilings = np.maximum(ceilings[data.distinct_rows], trace.best)
    gains, gaps = np.maximum(ceilings - trace.logs, 0), ceilings - trace.best
    parts, log_rarest = data.independent_parts, np.log(RULE_OF_THREE / particles)
    repeats, row = data.repeats[parts], int(data.distinct_rows[np.argmax(gains)])
    dropped = 0.0
    if trace.dropped.any():  # A row that few particles could not match may yet be likely.
        gain = _by_part(data, np.minimum(gains, max(-log_rarest, 0)), trace.residuals)
        dropped = repeats @ np.logaddexp(0, gain + np.log(np.add.reduceat(trace.dropped, parts)))
    if not np.isfinite(gains).all():
        return Shortfall(dropped, np.inf, np.inf, row)
    gains = gains if has_rare_jumps else np.where(gaps > BEYOND, gains, gaps)
    odds = _by_part(data, gains, trace.residuals) + log_rarest
    return Shortfall(dropped, repeats @ np.logaddexp(0, odds), repeats @ np.exp(odds), row)
