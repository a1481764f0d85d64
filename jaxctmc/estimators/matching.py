"""The moments of a table that a fit matches, their weights, and the errors that follow."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..network.tables import Table

LEAST_REPLICATES = 10  # Fewer give no usable variance.
UNIDENTIFIED = 1.0  # A standard error above this, on the log scale, leaves a combination open.


class Moment(NamedTuple):
    """The average over `rows` of one column at one time or, about a `centre`, of its squared deviation."""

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
            if len(rows):
                x = values[rows]
                found.append(Moment(t, column, None, rows, x))
                if variances and len(rows) >= LEAST_REPLICATES and len(np.unique(x)) > 2:
                    found.append(Moment(t, column, float(x.mean()), rows, (x - x.mean()) ** 2))
    return found


def sampling_covariance(moments: list[Moment], per_cell: np.ndarray) -> np.ndarray:
    """Of the moments, given that of one cell's values. Rows are independent cells, so only shared rows count."""
    covariance = np.zeros_like(per_cell)
    for i, a in enumerate(moments):
        for j, b in enumerate(moments):
            if a.time == b.time:
                covariance[i, j] = (
                    per_cell[i, j]
                    * len(np.intersect1d(a.rows, b.rows, assume_unique=True))
                    / (len(a.rows) * len(b.rows))
                )
    return covariance


def observed_covariance(moments: list[Moment]) -> np.ndarray:
    """The same, as the data themselves show it."""
    deviations = np.zeros((len(moments), max(m.rows.max() for m in moments) + 1))
    for row, m in zip(deviations, moments, strict=True):
        row[m.rows] = (m.samples - m.samples.mean()) / np.sqrt(len(m.rows) * max(len(m.rows) - 1, 1))
    return deviations @ deviations.T


def weights(covariance: np.ndarray) -> np.ndarray:
    """The inverse, shrunk a little towards its diagonal so that conserved sums do not get infinite weight."""
    return linalg.inv(0.98 * covariance + 0.02 * np.diag(np.diag(covariance)))


def open_combinations(information: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The directions in log parameters that the data leave open, as rows, and the covariance within the others.

    `information` is built from two independent Jacobians, so that their `noise` does not pass for it.
    """
    strength, axes = linalg.eigh(information)
    weak = strength < np.maximum(1 / UNIDENTIFIED**2, 2 * np.einsum("ik,ij,jk->k", axes, noise, axes))
    return axes[:, weak].T, axes[:, ~weak] / strength[~weak] @ axes[:, ~weak].T
