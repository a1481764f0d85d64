"""Parameters estimated from data."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from jaxctmc.errors import ModelError, unknown
from jaxctmc.network import storage
from jaxctmc.network.network import Network
from jaxctmc.results.base import Block, Errors, Result
from jaxctmc.results.estimate import check_level

if TYPE_CHECKING:
    from jaxctmc.results.plots.canvas import Canvas


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FromData(Result):
    """A result that holds the network at what it found."""

    fitted: Network | storage.Stored | None = None

    @property
    def network(self) -> Network:
        """The network at the fitted values."""
        if self.fitted is None:
            raise ModelError(
                "This network held a Python function that a file cannot. Use "
                "net.with_values(fit.value.to_series().to_dict())."
            )
        return self.fitted if isinstance(self.fitted, Network) else storage.restore(self.fitted)

    def _of_parameter(self, values: xr.DataArray, name: str) -> xr.DataArray:
        if name not in (known := values["parameter"].values.tolist()):
            raise unknown("fitted parameter", name, known)
        return values.sel(parameter=name)

    def _record(self) -> dict[str, Any]:
        stored = storage.store(self.fitted) if isinstance(self.fitted, Network) else self.fitted
        return super()._record() | {"fitted": stored}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(FromData):
    """What `fit` returns. `data` also holds what its plot shows.

    Attributes:
        value: The estimate of each parameter.
        stderr: Its standard error, which is infinite if the data leave it open.
        loglikelihood: At the estimate, unless moments were matched.
        network: The network at the estimate.
        maxima: A table of the estimate and of each other maximum that the data support as well.
            Its `drop` is that of the log-likelihood, or half the rise in chi-squared.

    Example:
        >>> import pandas as pd, jaxctmc as jc
        >>> means = pd.DataFrame({"time": [2, 5, 10, 20, 40], "X": [5.4, 11.8, 19.0, 25.9, 29.5]})
        >>> fit = jc.fit(jc.models.birth_death(), means, ["birth"], seed=1)
        >>> round(fit.network.parameters["birth"], 1)
        3.0
    """

    @property
    def value(self) -> xr.DataArray:
        return self.data["value"]

    @property
    def stderr(self) -> xr.DataArray:
        return self.data["stderr"]

    @property
    def loglikelihood(self) -> float | None:
        return self.details.get("loglikelihood")

    @property
    def maxima(self) -> pd.DataFrame:
        found = [self.data[["value", "stderr"]].assign(drop=0.0)]
        for i in range(self.data.sizes.get("other", 0)):
            other = self.data.isel(other=i)
            found.append(xr.Dataset({name: other[f"other_{name}"] for name in found[0]}))
        return xr.concat(found, "maximum").to_dataframe(["maximum", "parameter"]).reset_index()

    def _blocks(self) -> list[Block]:
        others = self.maxima.query("maximum > 0") if "other" in self.data.dims else None
        return super()._blocks() + ([] if others is None else ["Other maxima", others])

    def __getitem__(self, name: str) -> xr.DataArray:
        """The estimate of one parameter."""
        return self._of_parameter(self.value, name)

    def _errors_of(self, table: pd.DataFrame) -> Errors:
        """A wide interval is lopsided, so each end has the error of its own logarithm."""
        relative = (table["stderr"] / table["value"]).clip(upper=1)
        errors = {key: relative * table[key] for key in ("value", "low", "high") if key in table}
        return errors | {"stderr": table["stderr"]}

    def _as_numbers(self) -> xr.DataArray:
        return self.value

    def interval(self, level: float = 0.95) -> tuple[xr.DataArray, xr.DataArray]:
        """The confidence interval, which is symmetric on the log scale.

        Args:
            level: The chance that it holds the true value.

        Returns:
            Its lower and its upper end, each by parameter.
        """
        freedom = self.details["degrees_of_freedom"]
        quantile = float(special.stdtrit(freedom, (1 + check_level(level)) / 2))
        half = quantile * self.stderr / self.value
        with np.errstate(over="ignore"):
            low, high = self.value * np.exp(-half), self.value * np.exp(half)
            return low.rename("low"), high.rename("high")

    def to_dataframe(self) -> pd.DataFrame:
        low, high = self.interval()
        columns = {"value": self.value, "stderr": self.stderr, "low": low, "high": high}
        return xr.Dataset(columns).to_dataframe().reset_index()

    def _heading(self) -> str:
        line = "" if self.loglikelihood is None else f"\nLog-likelihood {self.loglikelihood:.8g}"
        error = self.details.get("loglikelihood_stderr")
        return super()._heading() + line + (f" ± {error:.2g}" if error else "")

    def _draw(self, canvas: Canvas) -> None:
        from jaxctmc.results.plots import fits

        draw = fits.data_over_bands if "band" in self.data else fits.data_over_moments
        draw(canvas, self.data)
