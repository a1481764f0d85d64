"""Parameters estimated from data."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from jaxctmc.checks import one_of, whole
from jaxctmc.errors import ModelError, shorten, unknown
from jaxctmc.io.files import PathLike
from jaxctmc.network import storage
from jaxctmc.network.network import Network
from jaxctmc.results.base import INPUTS, Block, Errors, Names, Result
from jaxctmc.results.estimate import check_level
from jaxctmc.results.parameter_space import ParameterSpace
from jaxctmc.results.profile import Profile

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxctmc.results.trajectories import Trajectories

MODEL = "_model"  # What answers a result's further questions. No pickle keeps it.
PRINTED_LEVEL = 0.95
DEFAULT_PATHS, FILTERED_PATHS = 1000, 200  # Of `states`; and where each path takes two filters.
OPEN_SIDES = np.array(["", "below", "above", "both"])


class Answers(Protocol):
    """The model and the data behind a result."""

    def intervals(self, of: Sequence[str], level: float) -> tuple[np.ndarray, np.ndarray]:
        """The ends (side, ..., quantity) of profile intervals, and whether each is open."""

    def profile(self, of: str) -> tuple[np.ndarray, np.ndarray]:
        """Values of a quantity, and the drop of its profile at each."""

    def with_gradient(self, of: str, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        """A formula at values (fit, parameter), its gradients, and whether it is positive."""

    def states(self, values: np.ndarray, times: Any, paths: int, seed: int | None) -> Trajectories:
        """Paths given the data, shared evenly among values (draw, parameter)."""


def model_of(result: Result, what: str) -> Any:
    """Its `Answers`, which `what` needs."""
    if MODEL not in vars(result):
        raise ModelError(
            f"{what} needs the data, which this stored result does not hold. Make the call again, "
            "starting from its values."
        )
    return vars(result)[MODEL]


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

    def _draws(self, paths: int) -> np.ndarray:
        """The values (draw, parameter) that so many paths share."""
        return self.data["value"].values[None]

    def states(
        self, times: Any = None, paths: int | None = None, *, seed: int | None = None
    ) -> Trajectories:
        """The hidden paths of a time course, drawn from their distribution given all its rows.

        A fit holds the parameters at its estimate, and a posterior also draws them. Each noisy
        column is drawn too, as it would be seen again. Several courses add the dimension `course`.

        Args:
            times: By the table's clock; by default, those of its rows.
            paths: How many; by default 1,000, or 200 under `particle`.
            seed: It fixes the result. By default, it is this result's own.

        Returns:
            `Trajectories`.
        """
        usual = FILTERED_PATHS if self.method == "particle" else DEFAULT_PATHS
        count, seed = (
            whole(usual if paths is None else paths, "paths"),
            self.seed if seed is None else seed,
        )
        values = self._draws(count)
        return model_of(self, "A hidden path").states(values, times, count, seed)

    def forecast(
        self, times: Any, paths: int | None = None, *, seed: int | None = None
    ) -> Trajectories:
        """The hidden paths, run on past the last row. For independent cells, those of new cells.

        Args:
            times: By the table's clock. After the last row, firings count from the time before.
            paths: How many; by default 1,000, or 200 under `particle`.
            seed: It fixes the result. By default, it is this result's own.

        Returns:
            `Trajectories`.
        """
        return self.states(times, paths, seed=seed)

    def _of_data(self, kind: str) -> Callable:
        """The drawing of the data beside the model."""
        from jaxctmc.results.plots import fits

        if kind == "histograms" and "cells_seen" not in self.data:
            raise ModelError("Histograms need ten or more cells at a time. Use kind='data'.")
        if kind == "histograms" or (
            "cells_seen" in self.data and self.data.sizes["curve_time"] == 1
        ):
            return functools.partial(fits.histograms, data=self.data)
        draw = fits.data_over_bands if "band" in self.data else fits.data_over_moments
        return functools.partial(draw, data=self.data)

    def _record(self) -> dict[str, Any]:
        stored = storage.store(self.fitted) if isinstance(self.fitted, Network) else self.fitted
        return super()._record() | {"fitted": stored}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(FromData):
    """What `fit` returns. `data` also holds what its plot shows.

    Attributes:
        value: The estimate of each parameter.
        stderr: Its standard error, which is infinite if the data leave it open.
        covariance: Of the estimates, by `parameter` and `parameter2`.
        loglikelihood: At the estimate, unless moments were matched.
        aic: Akaike's information criterion; `bic` is Schwarz's, which counts the rows.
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
    def covariance(self) -> xr.DataArray | None:
        return self.data.get("covariance")

    @property
    def loglikelihood(self) -> Any:
        return self.details.get("loglikelihood")

    @property
    def _rows(self) -> Any:
        return self.details.get("rows")

    def _criterion(self, penalty: Any) -> Any:
        if self.loglikelihood is None:
            return None
        return penalty * self.data.sizes["parameter"] - 2 * self.loglikelihood

    @property
    def aic(self) -> Any:
        return self._criterion(2)

    @property
    def bic(self) -> Any:
        return None if self._rows is None else self._criterion(np.log(self._rows))

    @property
    def maxima(self) -> pd.DataFrame:
        found = [self.data[["value", "stderr"]].assign(drop=0.0)]
        for i in range(self.data.sizes.get("other", 0)):
            other = self.data.isel(other=i)
            found.append(xr.Dataset({name: other[f"other_{name}"] for name in found[0]}))
        return xr.concat(found, "maximum").to_dataframe(["maximum", "parameter"]).reset_index()

    def _blocks(self) -> list[Block]:
        others = self.maxima.query("maximum > 0") if "other" in self.data.dims else None
        blocks = super()._blocks()
        if "profiled" in self.data and (own := self.data["profiled"][0].notnull().values).any():
            names = shorten(", ".join(self.data["parameter"].values[own]))
            blocks.append(f"Intervals from the profile likelihood: {names}.")
        return blocks + ([] if others is None else ["Other maxima", others])

    def __getitem__(self, name: str) -> xr.DataArray:
        """The estimate of one parameter."""
        return self._of_parameter(self.value, name)

    def _errors_of(self, table: pd.DataFrame) -> Errors:
        """A wide interval is lopsided, so each end has the error of its own logarithm."""
        relative = (table["stderr"] / table["value"].abs()).clip(upper=1).fillna(0.1)
        errors = {
            key: relative * table[key].abs() for key in ("value", "low", "high") if key in table
        }
        return errors | {"stderr": table["stderr"]}

    def _as_numbers(self) -> xr.DataArray:
        return self.value

    def _symmetric(self, value: Any, stderr: Any, units: Any, level: float) -> np.ndarray:
        """The ends (side, ...) of intervals that are symmetric in the coordinates."""
        quantile = special.stdtrit(self.details["degrees_of_freedom"], (1 + level) / 2)
        space = ParameterSpace.within(np.asarray(units))
        with np.errstate(all="ignore"):
            point = space.points(np.asarray(value))
            half = quantile * np.asarray(stderr) / space.derivatives(point)
            return space.values(np.array([point - half, point + half]))

    def _ends(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """(side, parameter): the ends of the intervals, and whether each is open."""
        ends = self._symmetric(self.value, self.stderr, self.data.get("unit", 0), level)
        if "profiled" not in self.data:
            return ends, np.zeros(ends.shape, bool)
        profiled, is_open = self.data["profiled"].values.copy(), self.data["is_open"].values > 0
        if level != PRINTED_LEVEL and (own := ~np.isnan(profiled[0])).any():
            model, names = model_of(self, "A profile interval"), self.data["parameter"].values[own]
            profiled[:, own], is_open[:, own] = model.intervals(names.tolist(), level)
        return np.where(np.isnan(profiled), ends, profiled), is_open

    def _ends_of(self, of: str, level: float) -> tuple[np.ndarray, np.ndarray]:
        model = model_of(self, "The interval of a formula")
        if self.loglikelihood is not None:
            ends, is_open = model.intervals([of], level)
            return ends[..., 0], is_open[..., 0]
        (value,), (gradient,), is_positive = model.with_gradient(of, self.value.values[None])
        own = np.flatnonzero(gradient)
        variance = gradient[own] @ self.data["covariance"].values[np.ix_(own, own)] @ gradient[own]
        stderr = np.sqrt(np.nan_to_num(variance, nan=np.inf, posinf=np.inf))
        plain = value + np.log(self._symmetric(1, 1, 0, level)) * stderr
        return self._symmetric(value, stderr, 0, level) if is_positive else plain, np.zeros(2, bool)

    def _known_ends(self, of: str, level: float) -> np.ndarray | None:
        """Those of a profile interval that it holds already."""
        for dim, name in (("formula", "formula_ends"), ("parameter", "ends")):
            if (
                level == PRINTED_LEVEL
                and name in self.data
                and of in self.data[dim].values.tolist()
            ):
                return self.data[name].sel({dim: of}).values
        return None

    def interval(
        self, level: float = 0.95, *, of: str | None = None
    ) -> tuple[xr.DataArray, xr.DataArray]:
        """The confidence interval of each parameter, or of one quantity.

        A parameter's is symmetric on the log scale, unless its profile likelihood shows that to
        mislead; then it is the profile interval. A side that the data leave open ends at the bound,
        or else at 0 or infinity.

        Args:
            level: The chance that it holds the true value.
            of: A parameter or a formula, like `"v / koff"`, for its profile interval. A fit of
                moments has no likelihood, and takes the delta method.

        Returns:
            Its lower and its upper end.
        """
        if isinstance(level, str):
            raise ModelError(f"The first argument is the level. Give of={level!r}.")
        if of is None:
            ends, like = self._ends(check_level(level))[0], self.value
        else:
            like, known = self.value.isel(parameter=0, drop=True), self._known_ends(of, level)
            ends = self._ends_of(of, check_level(level))[0] if known is None else known
        return like.copy(data=ends[0]).rename("low"), like.copy(data=ends[1]).rename("high")

    def with_formulas(self, formulas: Sequence[str]) -> Self:
        """A copy whose tables and files also have the values and 95% intervals of some formulas.

        Args:
            formulas: Of the parameters, like `["v / koff"]`.

        Returns:
            The copy.
        """
        names = [formulas] if isinstance(formulas, str) else list(formulas)
        model, flat = (
            model_of(self, "A formula"),
            self.value.values.reshape(-1, self.data.sizes["parameter"]),
        )
        dims, shape = (*self.value.dims[:-1], "formula"), self.value.shape[:-1]
        values = np.stack([model.with_gradient(of, flat)[0].reshape(shape) for of in names], -1)
        ends, is_open = (
            np.stack(own, -1)
            for own in zip(*(self._ends_of(of, PRINTED_LEVEL) for of in names), strict=True)
        )
        arrays = {
            "formula_value": (dims, values),
            "formula_ends": (("side", *dims), ends),
            "formula_is_open": (("side", *dims), is_open.astype(np.int8)),
        }
        data = (
            self.data.drop_dims("formula", errors="ignore")
            .assign(arrays)
            .assign_coords(formula=names)
        )
        vars(copy := dataclasses.replace(self, data=data)).update(
            {k: v for k, v in vars(self).items() if k in (MODEL, INPUTS)}
        )
        return copy

    def _columns(self, at: Any, ends: np.ndarray, is_open: np.ndarray) -> dict[str, np.ndarray]:
        """Of its table, at an index into the groups: for the parameters, and then any formulas."""
        names, value, stderr = (
            self.data["parameter"].values,
            self.value.values[at],
            self.stderr.values[at],
        )
        if "formula" in self.data.dims:
            names, more = (
                np.append(names, self.data["formula"]),
                self.data["formula_value"].values[at],
            )
            value, stderr = np.append(value, more, -1), np.append(stderr, np.nan * more, -1)
            of_formulas = (
                self.data[name].values[:, *at] for name in ("formula_ends", "formula_is_open")
            )
            ends, is_open = (
                np.append(a, b, -1) for a, b in zip((ends, is_open), of_formulas, strict=True)
            )
        arrays = np.broadcast_to(names, value.shape), value, stderr, *ends, open_sides(is_open)
        titles = "parameter", "value", "stderr", "low", "high", "open"
        return {title: array.ravel() for title, array in zip(titles, arrays, strict=True)}

    def profile(self, of: str) -> Profile:
        """The profile likelihood: the greatest log-likelihood at each value of a quantity.

        Args:
            of: A parameter or a formula, like `"v / koff"`.

        Returns:
            A `Profile`, out to the ends of its 99.5% interval.
        """
        if self.loglikelihood is None:
            raise ModelError("Moments have no likelihood to profile. Fit by 'exact' or 'particle'.")
        values, drops = model_of(self, "A profile").profile(of)
        _, kept = np.unique(values, return_index=True)
        data = xr.Dataset({"drop": ("value", drops[kept])}, {"value": values[kept]})
        return Profile(data.dropna("value"), self.method, self.seed, 0, 0, 0.0, {"of": of})

    def to_dataframe(self) -> pd.DataFrame:
        """With a column `open` if the data leave a side of any interval open."""
        table = pd.DataFrame(self._columns((), *self._ends(PRINTED_LEVEL)))
        return table if (table["open"] != "").any() else table.drop(columns="open")

    def _heading(self) -> str:
        line = "" if self.loglikelihood is None else f"\nLog-likelihood {self.loglikelihood:.8g}"
        error = self.details.get("loglikelihood_stderr")
        return super()._heading() + line + (f" ± {error:.2g}" if error else "")

    def plot(
        self,
        path: PathLike | None = None,
        *,
        species: Names = None,
        ax: Any = None,
        log: bool | str = False,
        kind: str = "auto",
    ) -> Figure:
        """Draw the data beside the fitted model.

        Args:
            path: A file to write it to, such as `.png`, `.svg` or `.pdf`.
            species: The columns of the data to show.
            ax: Matplotlib axes to draw in, or a list with one for each panel.
            log: True for a logarithmic axis of values; or `"x"`, `"y"` or `"xy"`.
            kind: `histograms` of the cells, with a panel for each time; or the `data` over time.
                `auto` takes histograms for many cells, unless `ax` is given.

        Returns:
            The Matplotlib figure.
        """
        from jaxctmc.results.plots import canvas

        if one_of(kind, "kind of plot", ("auto", "histograms", "data")) == "auto":
            kind = "histograms" if "cells_seen" in self.data and ax is None else "data"
        return canvas.draw(self._of_data(kind), path, species, ax, log)


def open_sides(is_open: np.ndarray) -> np.ndarray:
    """In words, from an array (side, ...)."""
    return OPEN_SIDES[is_open[0] + 2 * is_open[1].astype(int)]
