"""Draws from the distribution of parameters given data."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxctmc.checks import one_of
from jaxctmc.errors import needs_extra
from jaxctmc.io.files import PathLike
from jaxctmc.results.base import Names
from jaxctmc.results.estimate import check_level
from jaxctmc.results.fit import FromData
from jaxctmc.results.selection import spread_out

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SAMPLES = ("chain", "draw")
MOST_PATH_DRAWS = 200  # That hidden paths share. Each takes a solve.
LEAST_FILTERED_PATHS = 4  # For each draw, since they are resampled from twice as many filters.


def as_arviz(groups: Mapping[str, xr.Dataset]) -> Any:
    arviz = needs_extra("arviz", "bayes")
    numbered = {
        name: own.assign_coords({dim: range(own.sizes[dim]) for dim in SAMPLES})
        for name, own in groups.items()
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**numbered)
    return xr.DataTree.from_dict(numbered)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Posterior(FromData):
    """What `posterior` returns.

    Attributes:
        value: The mean of each parameter.
        stderr: Its standard deviation.
        draws: By chain, draw and parameter.
        ess: How many independent draws those are worth.
        rhat: Near 1 if the chains agree.
        network: The network at the means.

    Example:
        >>> import pandas as pd, jaxctmc as jc
        >>> course = pd.DataFrame({"time": [2, 5, 10], "X": [4, 9, 12]})
        >>> priors = {"birth": "loguniform(0.1, 100)"}
        >>> jc.posterior(jc.models.birth_death(), course, priors, draws=1000, seed=1).draws.shape
        (4, 250, 1)
    """

    @property
    def draws(self) -> xr.DataArray:
        return self.data["draws"]

    @property
    def value(self) -> xr.DataArray:
        return self.draws.mean(SAMPLES).rename("value")

    @property
    def stderr(self) -> xr.DataArray:
        return self.draws.std(SAMPLES, ddof=1).rename("stderr")

    @property
    def ess(self) -> xr.DataArray:
        return self.data["ess"]

    @property
    def rhat(self) -> xr.DataArray:
        return self.data["rhat"]

    def _draws(self, paths: int) -> np.ndarray:
        flat = self.draws.values.reshape(-1, self.draws.sizes["parameter"])
        most = math.ceil(paths / LEAST_FILTERED_PATHS) if self.method == "particle" else paths
        return flat[spread_out(len(flat), min(most, MOST_PATH_DRAWS))]

    def __getitem__(self, name: str) -> xr.DataArray:
        """The draws of one parameter."""
        return self._of_parameter(self.draws, name)

    def interval(self, level: float = 0.95) -> tuple[xr.DataArray, xr.DataArray]:
        """The credible interval, between two quantiles of the draws.

        Args:
            level: The probability that it holds.

        Returns:
            Its lower and its upper end, each by parameter.
        """
        tail = (1 - check_level(level)) / 2
        low, high = self.draws.quantile([tail, 1 - tail], SAMPLES).drop_vars("quantile")
        return low.rename("low"), high.rename("high")

    def to_dataframe(self) -> pd.DataFrame:
        columns = self.value, self.stderr, *self.interval(), self.ess, self.rhat
        return xr.merge(columns).to_dataframe().reset_index()

    def to_arviz(self) -> Any:
        """The draws as ArviZ holds them, with a variable for each parameter."""
        return as_arviz({"posterior": self.draws.to_dataset("parameter")})

    def plot(
        self,
        path: PathLike | None = None,
        *,
        species: Names = None,
        ax: Any = None,
        log: bool | str = False,
        kind: str = "pairs",
    ) -> Figure:
        """Draw the posterior.

        Args:
            path: A file to write it to, such as `.png`, `.svg` or `.pdf`.
            species: The parameters to pair, or the columns of the data to show.
            ax: Matplotlib axes to draw in, with one for each panel.
            log: Whether the parameters, or the data, have logarithmic axes.
            kind: `pairs` of parameters, the `data` over the predictive bands, or `histograms`.

        Returns:
            The Matplotlib figure.
        """
        from jaxctmc.results.plots import canvas, fits

        paint = functools.partial(fits.pairs, draws=self.draws)
        if one_of(kind, "kind of plot", ("pairs", "data", "histograms")) != "pairs":
            return canvas.draw(self._of_data(kind), path, species, ax, log)
        return canvas.draw(paint, path, species, ax, log)
