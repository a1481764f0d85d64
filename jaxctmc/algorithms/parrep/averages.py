"""Time averages along one path. Its batches differ in length, and neighbours may be correlated."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.algorithms.common.mixing import ROUNDING
from jaxctmc.engine.tallies import Tallies
from jaxctmc.network.statistics import Statistics
from jaxctmc.symbolic.expression import ONE, Expr

BATCHES = 28
BURN_IN = 8  # One piece in so many is left out, at the start.
MOST_CORRELATION = 0.99


class PathAverages(NamedTuple):
    value: np.ndarray
    stderr: np.ndarray
    spread: np.ndarray  # The standard deviation along the path.
    effective: float  # Batches, allowing for their correlation.

    def of(self, quantities: slice) -> "PathAverages":
        picked = self.value[quantities], self.stderr[quantities], self.spread[quantities]
        return PathAverages(*picked, self.effective)


def integrals_for(quantities: Sequence[Expr]) -> Tallies:
    """What a piece must hold: time, the integrals, and those of the squares."""
    return Tallies.of_integrals([ONE, *quantities, *(f * f for f in quantities)])


def path_averages(
    pieces: Sequence[np.ndarray], statistics: Statistics | None = None
) -> PathAverages:
    """The `statistics` of the first quantities come before all of those."""
    kept = np.array(pieces[len(pieces) // BURN_IN :])
    batches = np.array([part.sum(0) for part in np.array_split(kept, min(BATCHES, len(kept)))])
    count, times = len(batches), batches[:, :1]
    sums, squares = np.split(batches[:, 1:], 2, axis=1)

    value = sums.sum(0) / times.sum()
    residuals = sums - value * times
    residuals *= np.abs(residuals).max(0) > ROUNDING * np.abs(sums).max(0)
    variance = np.maximum(squares.sum(0) / times.sum() - value**2, 0)
    if statistics:
        found = statistics.of_entries(np.column_stack([value, residuals.T]))
        # Its spread along the path is taken to stand to its batches' as those of its means do.
        ratios = np.nan_to_num(variance / (residuals**2).sum(0))
        ratios = np.array([ratios[list(item.reads)].max() for item in statistics.items])
        value = np.concatenate([found[:, 0], value])
        variance = np.concatenate([ratios * (found[:, 1:] ** 2).sum(1), variance])
        residuals = np.hstack([found[:, 1:].T, residuals])
    scatter = (residuals**2).sum(0)
    measured = np.nan_to_num((residuals[1:] * residuals[:-1]).sum(0) / scatter)
    # The measured correlation is low by 1 / count; as much again is a margin.
    correlation = np.clip(measured + 2 / count, 0, MOST_CORRELATION)
    effective = count * (1 - correlation) / (1 + correlation)
    return PathAverages(
        value=value,
        stderr=np.sqrt(scatter / (count - 1) / effective) / times.mean(),
        spread=np.sqrt(variance) * (scatter > 0),
        effective=float(effective.min()),
    )
