"""The moments of a table that a fit matches, and their weights."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxctmc.tasks.observations import Observations

LEAST_REPLICATES = 10  # Fewer give no usable variance.
# Weights are shrunk towards their diagonal, so that conserved sums do not get infinite ones.
COVARIANCE_SHARE, DIAGONAL_SHARE = 0.98, 0.02


class Moment(NamedTuple):
    """The mean over `rows` of one column at one time, or of its squared distance from `centre`."""

    point: int
    time: int
    column: int
    centre: float | None
    rows: np.ndarray
    samples: np.ndarray


def moments_of(data: Observations, times: np.ndarray, variances: bool) -> list[Moment]:
    table, found = data.table, []
    for point, (t, time) in itertools.product(np.unique(data.points), enumerate(times)):
        is_then = (data.points == point) & (table.times == time)
        for column, values in enumerate(table.values.T):
            rows = np.flatnonzero(is_then & ~np.isnan(values))
            if not len(rows):
                continue
            x = values[rows]
            found.append(Moment(point, t, column, None, rows, x))
            # With two values only, the variance says no more than the mean.
            if variances and len(rows) >= LEAST_REPLICATES and len(np.unique(x)) > 2:
                found.append(Moment(point, t, column, float(x.mean()), rows, (x - x.mean()) ** 2))
    return found


def sampling_covariance(moments: list[Moment], per_cell: np.ndarray) -> np.ndarray:
    """The moments' covariance, from that of one cell's values. Only shared rows correlate."""
    covariance = np.zeros_like(per_cell)
    for i, a in enumerate(moments):
        for j, b in enumerate(moments):
            if (a.point, a.time) == (b.point, b.time):
                shared = len(np.intersect1d(a.rows, b.rows, assume_unique=True))
                covariance[i, j] = per_cell[i, j] * shared / (len(a.rows) * len(b.rows))
    return covariance


def observed_covariance(moments: list[Moment], units: np.ndarray | None = None) -> np.ndarray:
    """The moments' empirical covariance. Rows in the same one of the `units` may be correlated."""
    units = np.arange(max(moment.rows.max() for moment in moments) + 1) if units is None else units
    deviations = np.zeros((len(moments), units.max() + 1))
    for row, moment in zip(deviations, moments, strict=True):
        n = len(moment.rows)
        scaled = (moment.samples - moment.samples.mean()) / np.sqrt(n * max(n - 1, 1))
        np.add.at(row, units[moment.rows], scaled)
    return deviations @ deviations.T


def weights_for(covariance: np.ndarray) -> np.ndarray:
    return linalg.inv(COVARIANCE_SHARE * covariance + DIAGONAL_SHARE * np.diag(np.diag(covariance)))
