"""A value with its standard error: a mean, a gradient, a Hessian or a stationary average."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from jaxctmc.errors import ModelError, unknown, warn
from jaxctmc.results.base import Block, Errors, Result

if TYPE_CHECKING:
    from jaxctmc.results.plots.canvas import Canvas
    from jaxctmc.run.estimates import Means

NESTED = "sensitivity_"  # The prefix of a gradient that comes with a Hessian or a stationary value.
DIMENSIONS = ("observable", "lag", "time", "parameter", "parameter2")  # After those of a sweep.
CLEAR_OF_ZERO = 4  # Standard errors. Nothing is relative to a mean that is nearer to 0.


def check_level(level: float) -> float:
    if not 0 < level < 1:
        raise ModelError(f"level must be between 0 and 1, like 0.95, not {level!r}.")
    return level


def mean_fields(means: Means, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """What a gradient of this shape keeps for `relative`."""
    value, variance, covariance = (np.broadcast_to(part, shape) for part in means)
    return {"mean": value, "mean_stderr": np.sqrt(variance), "mean_covariance": covariance}


class Estimate(Result):
    """What `expectation`, `sensitivity`, `hessian` and `stationary` return.

    Attributes:
        value: By swept value, observable, time and parameter, less what was a single item.
        stderr: Its standard error.

    Example:
        >>> import jaxctmc as jc
        >>> mean = jc.expectation(jc.models.birth_death(), ["X", "X^2"], [5, 50], seed=1)
        >>> round(float(mean.value.sel(observable="X", time=50)))
        20
    """

    @property
    def value(self) -> xr.DataArray:
        return self.data["value"]

    @property
    def stderr(self) -> xr.DataArray:
        return self.data["stderr"]

    @property
    def unbiased(self) -> bool:
        """Whether the method has no error but that of sampling."""
        return bool(self.details.get("unbiased", True))

    @property
    def bias(self) -> xr.DataArray | None:
        """The value less the truth, where the method measures that. `bias_stderr` is its error."""
        return self.data.get("bias")

    @property
    def bias_stderr(self) -> xr.DataArray | None:
        return self.data.get("bias_stderr")

    @property
    def sensitivity(self) -> Estimate | None:
        """The gradient from the same run, for a Hessian, and for a stationary value with `wrt`."""
        if NESTED + "value" not in self.data:
            return None
        nested = (str(name) for name in self.data.data_vars if str(name).startswith(NESTED))
        names = {name: name.removeprefix(NESTED) for name in nested}
        data = self.data[list(names)].rename(names)
        data = data.assign(at=self.data["at"]).drop_vars("parameter2", errors="ignore")
        return dataclasses.replace(self, data=data)

    @property
    def visits(self) -> pd.DataFrame | None:
        """ParRep's coarse dynamics, if kept: the sets visited, in order, with the time in each."""
        if "visit_time" not in self.data:
            return None
        table = pd.DataFrame(self.data["visit_set"].values, columns=self.data["label"].values)
        times = self.data["visit_time"].values
        table.insert(len(table.columns), "time", times, allow_duplicates=True)
        return table

    def interval(self, level: float = 0.95) -> tuple[xr.DataArray, xr.DataArray]:
        """The confidence interval, by Student's t.

        Args:
            level: The chance that it holds the true value.

        Returns:
            Its lower and its upper end, each in the shape of `value`.

        Example:
            >>> import jaxctmc as jc
            >>> mean = jc.expectation(jc.models.birth_death(), "X", 99, paths=1000, seed=1)
            >>> low, high = mean.interval(0.999)
            >>> bool(low < 20 < high)
            True
        """
        freedom = self.details.get("degrees_of_freedom", max(self.paths - 1, 1))
        half = self.stderr * float(special.stdtrit(freedom, (1 + check_level(level)) / 2))
        return (self.value - half).rename("low"), (self.value + half).rename("high")

    def relative(self) -> Estimate:
        """The gradient as d ln value / d ln parameter: the percent change for one percent more.

        Returns:
            Another `Estimate`, whose errors count that of the value too.

        Example:
            >>> import jaxctmc as jc
            >>> slope = jc.sensitivity(jc.models.birth_death(), jc.CV("X"), 50, "birth", rtol=0.01)
            >>> round(float(slope.relative()), 2)
            -0.5
        """
        if self._is_relative:
            return self
        if "parameter2" in self.value.coords:
            raise ModelError("A Hessian has no relative form. Use .sensitivity.relative().")
        if (gradient := self.sensitivity) is not None:
            return gradient.relative()
        if not self._is_derivative:
            raise ModelError(
                "Only a gradient is relative: use jc.sensitivity, or give wrt (--wrt)."
            )
        if "mean" not in self.data:
            raise ModelError(
                "This gradient was stored without the value itself. Ask for it again, and without "
                "its checkpoint if it had one."
            )
        return self._over_its_mean()

    def _over_its_mean(self) -> Estimate:
        data, notes = self.data, self.notes
        mean, error = data["mean"], data["mean_stderr"]
        scale = 1 / mean.where(mean != 0) * data["at"]
        ratio = self.value / mean.where(mean != 0)
        most = self.stderr * error
        covariance = data["mean_covariance"].clip(-most, most)
        variance = self.stderr**2 + (ratio * error) ** 2 - 2 * ratio * covariance
        stderr = variance.clip(0) ** 0.5 * abs(scale)
        if (is_unsure := (abs(mean) < CLEAR_OF_ZERO * error) & (mean != 0)).any():
            stderr = stderr.where(~is_unsure, np.inf)
            notes += ("A value may be 0, so the change relative to it has an infinite error.",)
            warn(notes[-1])
        arrays = {"value": self.value * scale, "stderr": stderr, "at": data["at"]}
        if "bias" in data:
            arrays["bias"] = data["bias"] * scale
            arrays["bias_stderr"] = data["bias_stderr"] * abs(scale)
        details = self.details | {"relative": True}
        return dataclasses.replace(self, data=xr.Dataset(arrays), details=details, notes=notes)

    @property
    def _is_relative(self) -> bool:
        return bool(self.details.get("relative"))

    @property
    def _is_derivative(self) -> bool:
        """A steady value shares the label of its gradient's only parameter."""
        has_gradient = NESTED + "value" in self.data
        return ("parameter2" if has_gradient else "parameter") in self.value.coords

    def _log_scale(self) -> xr.DataArray:
        """What turns a derivative into one by the logarithms of the parameters."""
        at = self.data["at"]
        if "parameter2" not in self.value.coords:
            return xr.ones_like(at) if self._is_relative else at
        return at * (at.rename(parameter="parameter2") if "parameter" in at.dims else at)

    def to_dataframe(self) -> pd.DataFrame:
        low, high = self.interval()
        columns = {"value": self.value, "stderr": self.stderr, "low": low, "high": high}
        columns |= {name: self.data[name] for name in ("bias", "bias_stderr") if name in self.data}
        if self._is_derivative and not self._is_relative:
            columns["log_scale"] = self.value * self._log_scale()
        data = xr.Dataset(columns)
        if not self._is_derivative:
            data = data.drop_vars("parameter", errors="ignore")
        order = [*self.value.dims, *(c for c in data.coords if c not in self.value.dims)]
        order.sort(key=lambda d: DIMENSIONS.index(d) if d in DIMENSIONS else -1)
        data = data.expand_dims([d for d in order if d not in data.dims])
        return data.to_dataframe(dim_order=order).reset_index()

    def _table(self) -> pd.DataFrame:
        table = self.to_dataframe()
        absent = [] if self._is_sampled else ["stderr", "low", "high"]
        if not self._is_derivative:
            return table.drop(columns=absent)
        groups = list(table.columns[: list(table.columns).index("parameter")])
        place = table.groupby(groups, sort=False).ngroup()
        size = table["value" if self._is_relative else "log_scale"].abs()
        table = table.iloc[np.lexsort((-np.nan_to_num(size, nan=-1), place))]
        includes_zero = np.where((table["low"] <= 0) & (table["high"] >= 0), "includes 0", "")
        remark = np.where(table["value"].isna(), "not estimated", includes_zero)
        return table.assign(interval=remark) if self._is_sampled else table.drop(columns=absent)

    def _heading(self) -> str:
        scale = "\nValues are d ln value / d ln parameter." if self._is_relative else ""
        return super()._heading() + ("" if self.unbiased else ", biased") + scale

    def _blocks(self) -> list[Block]:
        if (gradient := self.sensitivity) is None:
            return super()._blocks()
        return [*super()._blocks(), "Gradient:", gradient._table()]  # noqa: SLF001

    def _errors_of(self, table: pd.DataFrame) -> Errors:
        errors = dict(super()._errors_of(table))
        if errors and "log_scale" in table:
            errors["log_scale"] = (table["stderr"] * table["log_scale"] / table["value"]).abs()
        if "bias_stderr" in table:
            errors |= dict.fromkeys(("bias", "bias_stderr"), table["bias_stderr"])
        return errors

    def _as_numbers(self) -> xr.DataArray:
        return self.value

    def __getitem__(self, name: str) -> Estimate:
        """That of one observable; or of a gradient, the derivative by one parameter."""
        value = self.value
        is_gradient = self._is_derivative and "parameter2" not in value.coords
        kinds = ["observable", "parameter"] if is_gradient else ["observable"]
        known: list[str] = []
        for kind in kinds:
            if name in (labels := np.atleast_1d(value[kind]).tolist()):
                chosen = self.data.sel({kind: name}) if kind in value.dims else self.data
                return dataclasses.replace(self, data=chosen)
            known += labels
        raise unknown(" or ".join(kinds), name, known)

    def _draw(self, canvas: Canvas) -> None:
        from jaxctmc.results.plots import estimates

        if not self._is_derivative and (gradient := self.sensitivity) is not None:
            return gradient._draw(canvas)  # noqa: SLF001
        value = canvas.chosen(self.value, "observable")
        half = canvas.chosen(self.interval()[1] - self.value, "observable")
        remark = "95% interval" if self._is_sampled else "approximate"
        if not self._is_derivative:
            return estimates.draw_values(canvas, value, half, remark)
        value, half = value * self._log_scale(), half * abs(self._log_scale())
        if "parameter2" in value.coords:
            return estimates.draw_matrices(canvas, value, half)
        label = f"d {'ln value' if self._is_relative else 'value'} / d ln parameter"
        return estimates.draw_gradients(canvas, value, half, label, remark)
