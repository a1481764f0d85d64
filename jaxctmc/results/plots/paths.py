"""The drawings of trajectories. Quantiles are used, since bursts and cycles make means mislead."""

from __future__ import annotations

from typing import Protocol

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxctmc.results.jump_tables import has_jumps
from jaxctmc.results.plots.canvas import MOST_CURVES, MOST_PANELS, Canvas, shorts
from jaxctmc.results.plots.curves import (
    ODE_LABEL,
    CurveBands,
    dashed_sample,
    draw_curves,
    lay_over,
    numeric_dims,
)
from jaxctmc.results.plots.estimates import draw_points
from jaxctmc.results.selection import largest

MOST_ALONE = MOST_CURVES  # Up to so many paths are all drawn, and have no bands.
AMONG_BANDS = 3  # The paths that are drawn over the bands, where there are more.
QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
BAND_COLOUR = "#44546a"
PANEL_INCHES = 2.6


class SampledPaths(Protocol):
    """What is drawn of a result: its arrays, and the paths of a species or a rule by name."""

    @property
    def data(self) -> xr.Dataset: ...
    def __getitem__(self, name: str) -> xr.DataArray: ...


def _steps(paths: SampledPaths, values: xr.DataArray, path: int) -> tuple[np.ndarray, np.ndarray]:
    """One path's times and values: at every jump if those were kept, and then at the end."""
    data, times = paths.data, values["time"].values
    own = values.isel(path=path).values
    if not has_jumps(data):
        return times, own
    is_species = "species" in values.coords
    dim, kept = ("species", "jump_counts") if is_species else ("quantity", "jump_derived")
    rows = data["jump_path"].values == path
    at_jumps = data[kept].sel({dim: values[dim].item()}).values[rows]
    return np.append(data["jump_time"].values[rows], times[-1]), np.append(at_jumps, own[-1])


def _one_species(
    axes: Axes, paths: SampledPaths, name: str, colour: str | None, dashed: xr.DataArray | None
) -> None:
    """Without a colour, each path has its own."""
    values = paths[name]
    values = values.squeeze([dim for dim in values.dims if dim not in ("path", "time")])
    count, times = values.sizes["path"], values["time"].values
    has_bands = count > MOST_ALONE
    if has_bands and np.isin(values, (0, 1)).all():  # The quantiles of a switch say nothing.
        axes.plot(times, values.mean("path"), color=colour or BAND_COLOUR, linewidth=2, zorder=3)
        if colour is None:
            axes.set_title("the thick line is the share that is 1", fontsize="small")
    elif has_bands:
        lowest, low, median, high, highest = np.quantile(values.values, QUANTILES, axis=0)
        for edges in ((lowest, highest), (low, high)):
            axes.fill_between(times, *edges, color=colour or BAND_COLOUR, alpha=0.17, linewidth=0)
        axes.plot(times, median, color=colour or BAND_COLOUR, linewidth=2, zorder=3)
    is_smooth = "quantity" in values.coords and not (values.values % 1 == 0).all()
    for path in range(AMONG_BANDS if has_bands else count):
        axes.plot(
            *_steps(paths, values, path),
            drawstyle="default" if is_smooth else "steps-post",
            color=colour or f"C{path}",
            linewidth=0.7 if has_bands else 1,
            alpha=0.75,
        )
    if "row_value" in paths.data and name in paths.data["observable"]:
        seen = paths.data["row_value"].sel(observable=name)
        axes.plot(paths.data["row_time"], seen, "o", color="black", markersize=3, zorder=4)
    if dashed is not None:
        like = values.isel(path=0).drop_vars(["species", "quantity"], errors="ignore")
        lay_over(axes, dashed, like.assign_coords(species=name), colour or "black")


def _what_is_shown(count: int, has_ode: bool) -> str:
    text = f"{count} path{'s' * (count > 1)}"
    if count > MOST_ALONE:
        text = f"Median, central 50% and 90% of {count:,} paths, and {AMONG_BANDS} of them"
    return text + f"; dashed: {ODE_LABEL}" * has_ode


def _quantile_bands(paths: SampledPaths, names: list[str], ode: xr.DataArray | None) -> CurveBands:
    each = [paths[name].reset_coords(drop=True) for name in names]
    values = xr.concat(each, "species").assign_coords(species=names)
    low, median, high = values.quantile(QUANTILES[::2], "path", skipna=False).drop_vars("quantile")
    return CurveBands(median, low, high, ode)


def draw_paths(
    canvas: Canvas, paths: SampledPaths, moments: xr.Dataset, dashed: xr.DataArray | None
) -> None:
    """`moments` are those of the species and rules that may be shown."""
    mean = moments["mean"].transpose("species", ...)
    numeric = numeric_dims(mean)
    if not numeric and not has_jumps(paths.data):
        bands = _quantile_bands(paths, mean["species"].values.tolist(), None)
        return draw_points(canvas, bands, "species", "median (central 90%)")
    shares_a_panel = canvas.most_panels == 1 and len(mean) > 1
    most = MOST_CURVES if shares_a_panel else MOST_PANELS
    names = mean["species"].values[largest(mean.values, most)].tolist()
    left_out = f"The {len(names)} largest of {len(mean)} species" * (len(names) < len(mean))
    if set(numeric) - {"time"}:
        bands = _quantile_bands(paths, names, dashed)
        draw_curves(canvas, bands, "species", "", "median, central 90%")
        return canvas.head(left_out)
    canvas.head(left_out, _what_is_shown(paths.data.sizes["path"], dashed is not None))
    panels = canvas.panels(1 if shares_a_panel else len(names), PANEL_INCHES + (len(names) == 1))
    for i, (name, label) in enumerate(zip(names, shorts(names), strict=True)):
        axes = panels[0 if shares_a_panel else i]
        _one_species(axes, paths, name, f"C{i}" if shares_a_panel else None, dashed)
        axes.set(xlabel="time", ylabel="count" if shares_a_panel else label)
    if shares_a_panel:
        lines = [Line2D([], [], color=f"C{i}") for i in range(len(names))]
        if dashed is not None:
            lines, names = [*lines, dashed_sample()], [*names, ODE_LABEL]
        canvas.legend(panels[0], lines, shorts(names))
    for axes in panels:
        canvas.scale(axes, linear_below=1 if axes.dataLim.ymin <= 0 else None)
    return None


def draw_moments(canvas: Canvas, moments: xr.Dataset, dashed: xr.DataArray | None) -> None:
    """Where there are no paths to show. A band does not take what is never negative below 0."""
    mean, std = moments["mean"], moments["std"]
    low = (mean - std).where((mean < 0).any(), (mean - std).clip(0))
    bands = CurveBands(mean, low, mean + std, dashed)
    label, band = ("mean", "± standard deviation") if std.notnull().any() else (ODE_LABEL, "")
    if numeric_dims(mean):
        draw_curves(canvas, bands, "species", label, band)
    else:
        draw_points(canvas, bands, "species", f"{label} {band}")
