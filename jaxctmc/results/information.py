"""The Fisher information of snapshots, and the design that makes the most of it."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from jaxctmc.checks import one_of, whole
from jaxctmc.errors import ModelError
from jaxctmc.results.base import Block, Result

if TYPE_CHECKING:
    from jaxctmc.results.plots.canvas import Canvas

SINGULAR = 1e-9  # The least eigenvalue of the information, scaled to a unit diagonal.
NO_INFORMATION = 1e-14
MULTIPLICATIVE_STEPS, MOST_POLISHED = 1000, 100
POWERS = {"D": 1.0, "A": 0.5}  # Of the multiplicative algorithm, for each criterion.


def _loss(matrices: np.ndarray, shares: np.ndarray, criterion: str) -> tuple[float, np.ndarray]:
    """The logarithm of the criterion, and its gradient by the shares."""
    covariance = np.linalg.inv(total := np.tensordot(shares + 1e-12, matrices, 1))
    if criterion == "D":
        return -np.linalg.slogdet(total)[1], -np.tensordot(matrices, covariance, 2)
    trace = np.trace(covariance)
    return np.log(trace), -np.tensordot(matrices, covariance @ covariance, 2) / trace


def optimal_shares(matrices: np.ndarray, criterion: str) -> np.ndarray:
    """By the multiplicative algorithm (Silvey, Titterington and Torsney, 1978), and then SLSQP on
    the candidates that it has kept. The problem is convex.
    """
    from scipy import optimize  # It is slow to import.

    shares = np.full(len(matrices), 1 / len(matrices))
    for _ in range(MULTIPLICATIVE_STEPS):
        shares *= np.maximum(-_loss(matrices, shares, criterion)[1], 0) ** POWERS[criterion]
        shares /= shares.sum()
    kept = np.argsort(-shares)[:MOST_POLISHED]
    found = optimize.minimize(
        lambda own: _loss(matrices[kept], own, criterion),
        shares[kept] / shares[kept].sum(),
        jac=True,
        method="SLSQP",
        bounds=optimize.Bounds(0, 1),
        constraints=optimize.LinearConstraint(np.ones(len(kept)), 1, 1),
        options={"ftol": 1e-12, "maxiter": 300},
    )
    polished = np.bincount(kept, np.maximum(found.x, 0) / np.maximum(found.x, 0).sum(), len(shares))
    return min(polished, shares, key=lambda own: _loss(matrices, own, criterion)[0])


def _whole_cells(shares: np.ndarray, cells: int) -> np.ndarray:
    """By the largest remainders."""
    counts = np.floor(shares * cells).astype(int)
    counts[np.argsort(counts - shares * cells, kind="stable")[: cells - counts.sum()]] += 1
    return counts


def _errors(total: np.ndarray) -> np.ndarray:
    """Of the logarithms. One that takes part in a direction without information is infinite."""
    scales = np.sqrt(np.maximum(np.diag(total), NO_INFORMATION))
    eigenvalues, axes = np.linalg.eigh(total / np.outer(scales, scales))
    is_open = (np.abs(axes[:, eigenvalues < SINGULAR]) > 1e-3).any(1) | (
        np.diag(total) < NO_INFORMATION
    )
    return np.where(
        is_open, np.inf, np.sqrt(axes**2 @ (1 / np.maximum(eigenvalues, SINGULAR))) / scales
    )


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Design(Result):
    """What `Information.design` returns.

    Attributes:
        cells: How many to measure at each time, and under each condition.
        stderr: The standard error to expect of each parameter.
        relative_stderr: The same over its value, which is that of its logarithm.
        log_determinant: Of the information of one cell, on average.

    Example:
        >>> import jaxctmc as jc
        >>> jc.information(jc.models.birth_death(), [5, 20, 50]).design(cells=100).cells.values
        array([50,  0, 50])
    """

    @property
    def cells(self) -> xr.DataArray:
        return self.data["cells"]

    @property
    def stderr(self) -> xr.DataArray:
        return self.data["stderr"]

    @property
    def relative_stderr(self) -> xr.DataArray:
        return self.data["relative_stderr"]

    @property
    def log_determinant(self) -> float:
        return self.details["log_determinant"]

    def to_dataframe(self) -> pd.DataFrame:
        return self.cells.to_dataframe().reset_index()

    def _errors_of(self, table: pd.DataFrame) -> dict:
        return {}

    def _blocks(self) -> list[Block]:
        heading = (
            f"The {self.details['criterion']}-optimal design of {int(self.cells.sum()):,} cells"
        )
        errors = self.data[["value", "stderr", "relative_stderr", "if_spread_evenly"]]
        return [
            heading,
            self.to_dataframe().query("cells > 0"),
            "The errors to expect",
            errors.to_dataframe().reset_index(),
        ]

    def _draw(self, canvas: Canvas) -> None:
        from jaxctmc.results.plots import designs

        designs.cells(canvas, self.cells)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Information(Result):
    """What `information` returns.

    Attributes:
        matrix: The Fisher information of one cell, by the logarithms of the parameters. Its
            dimensions are any conditions, `time`, `parameter` and `parameter2`.

    Example:
        >>> import jaxctmc as jc
        >>> jc.information(jc.models.birth_death(), [5, 50]).matrix.shape
        (2, 2, 2)
    """

    @property
    def matrix(self) -> xr.DataArray:
        return self.data["matrix"]

    def design(self, cells: int, criterion: str = "D") -> Design:
        """Share a number of cells among the times and conditions, so as to learn the most.

        Args:
            cells: How many can be measured in all.
            criterion: `D` for the smallest volume of the confidence region, or `A` for the smallest
                sum of squared relative errors.

        Returns:
            A `Design`.
        """
        count, names = whole(cells, "cells"), self.data["parameter"].values
        matrices = self.matrix.values.reshape(-1, len(names), len(names))
        if np.isinf(even := _errors(count * matrices.mean(0))).any():
            raise ModelError(
                f"No design can tell apart {', '.join(names[np.isinf(even)])}. Leave one out of "
                "parameters=, or add times, conditions or species to observe."
            )
        counts = _whole_cells(
            optimal_shares(matrices, one_of(criterion, "criterion", POWERS)), count
        )
        errors, values = _errors(total := np.tensordot(counts, matrices, 1)), self.data["value"]
        places = self.matrix.isel(parameter=0, parameter2=0, drop=True)
        arrays = {
            "cells": places.copy(data=counts.reshape(places.shape)),
            "value": values,
            "stderr": abs(values) * errors,
            "relative_stderr": values.copy(data=errors),
            "if_spread_evenly": values.copy(data=even),
        }
        details = {
            "criterion": criterion,
            "log_determinant": float(np.linalg.slogdet(total / count)[1]),
        }
        return Design(
            xr.Dataset(arrays), self.method, 0, 0, 0, 0.0, details | {"deterministic": True}
        )

    def to_dataframe(self) -> pd.DataFrame:
        return self.matrix.rename("information").to_dataframe().reset_index()

    def _table(self) -> pd.DataFrame:
        index = self.matrix.isel(parameter2=0, drop=True).to_series().index.to_frame(index=False)
        rows = self.matrix.values.reshape(len(index), -1)
        return pd.concat([index, pd.DataFrame(rows, columns=self.data["parameter"].values)], axis=1)

    def _errors_of(self, table: pd.DataFrame) -> dict:
        return {}

    def _draw(self, canvas: Canvas) -> None:
        from jaxctmc.results.plots import designs

        designs.information(canvas, self.matrix)
