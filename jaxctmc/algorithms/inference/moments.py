"""The moments of a table that a fit matches, and their weights."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jaxctmc.io.tables import Table

LEAST_REPLICATES = 10  # Fewer give no usable variance.
# Weights are shrunk towards their diagonal, so that conserved sums do not get infinite ones.
KEPT, SHRUNK = 0.98, 0.02


class Moment(NamedTuple):
    """The mean over `rows` of one column at one time, or of its squared distance from `centre`."""

    time: int
    column: int
    centre: float | None
    rows: np.ndarray
    samples: np.ndarray


def moments_of(table: Table, times: np.ndarray, variances: bool) -> list[Moment]:
    found = []
    for t, time in enumerate(times):
        for column, values in enumerate(table.values.T):
            rows = np.flatnonzero((table.times == time) & ~np.isnan(values))
            if not len(rows):
                continue
            x = values[rows]
            found.append(Moment(t, column, None, rows, x))
            # With two values only, the variance says no more than the mean.
            if variances and len(rows) >= LEAST_REPLICATES and len(np.unique(x)) > 2:
                found.append(Moment(t, column, float(x.mean()), rows, (x - x.mean()) ** 2))
    return found


def sampling_covariance(moments: list[Moment], per_cell: np.ndarray) -> np.ndarray:
    """Of the moments, given that of one cell's values. Cells are independent: shared rows count."""
    covariance = np.zeros_like(per_cell)
    for i, a in enumerate(moments):
        for j, b in enumerate(moments):
            if a.time == b.time:
                shared = len(np.intersect1d(a.rows, b.rows, assume_unique=True))
                covariance[i, j] = per_cell[i, j] * shared / (len(a.rows) * len(b.rows))
    return covariance


def observed_covariance(moments: list[Moment]) -> np.ndarray:
    """The same, as the data themselves show it."""
    deviations = np.zeros((len(moments), max(moment.rows.max() for moment in moments) + 1))
    for row, moment in zip(deviations, moments, strict=True):
        n = len(moment.rows)
        row[moment.rows] = (moment.samples - moment.samples.mean()) / np.sqrt(n * max(n - 1, 1))
    return deviations @ deviations.T


def weights_for(covariance: np.ndarray) -> np.ndarray:
    return linalg.inv(KEPT * covariance + SHRUNK * np.diag(np.diag(covariance)))
