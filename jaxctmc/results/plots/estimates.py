"""The drawings of values, gradients and Hessians."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib import colors
from matplotlib.axes import Axes

from jaxctmc.results.plots import curves
from jaxctmc.results.plots.canvas import (
    LOG_AXIS_RATIO,
    LOWERS,
    MOST_BARS,
    RAISES,
    UNSURE,
    Canvas,
    described,
    plain_ticks,
    power_of_ten,
    shorts,
)
from jaxctmc.results.selection import largest

MOST_BAR_TIMES = 4  # With more, a gradient is drawn as curves.
ROW_INCHES, MARGIN_INCHES = 0.26, 1.3  # Of a panel that lists names.
LIST_WIDTH = 5.4  # Of that panel, in inches too.
MOST_WRITTEN = 8  # Parameters of a Hessian whose entries are written out.
MATRIX_INCHES = 4.6
DARK = 0.3  # From the middle of the colour map. Beyond it, entries are written in white.
LOG_RANGE = 1e-3  # A logarithmic scale of signed values is linear below this share of the largest.


def _panels(
    canvas: Canvas,
    value: xr.DataArray,
    sides: Sequence[xr.DataArray],
    inside: Sequence[str],
    height: float,
) -> Iterator[tuple[Axes, xr.DataArray, np.ndarray]]:
    """Each with its values and their intervals' sides, by the dimensions `inside`."""
    absent = [dim for dim in inside if dim not in value.dims]
    value, *sides = (part.expand_dims(absent).transpose(..., *inside) for part in (value, *sides))
    places = curves.each_panel(canvas, value, inside)
    for axes, place in zip(canvas.panels(len(places), height, LIST_WIDTH), places, strict=True):
        axes.set_title(described(curves.fixed_labels(value.isel(place), besides=inside)))
        yield axes, value.isel(place), np.array([side.isel(place) for side in sides])


def _list_height(value: xr.DataArray, dim: str) -> float:
    return MARGIN_INCHES + ROW_INCHES * min(value.sizes.get(dim, 1), MOST_BARS)


def _error_bars(widths: np.ndarray) -> np.ndarray | None:
    return None if np.isnan(widths).all() else np.nan_to_num(widths, posinf=0)


def _name_rows(axes: Axes, names: Sequence[str], total: int) -> None:
    axes.set(yticks=range(len(names)), yticklabels=names, ylim=(len(names) - 0.4, -0.6))
    axes.set_ylabel(f"the {len(names)} largest of {total}" if len(names) < total else "")
    axes.locator_params(axis="x", nbins=6)


def draw_points(canvas: Canvas, bands: curves.CurveBands, series: str, label: str) -> None:
    """Values that have nothing to be drawn against. If they differ widely, by their logarithms."""
    value = bands.middle
    height = _list_height(value, series)
    sides = [value - bands.low, bands.high - value]
    for axes, part, widths in _panels(canvas, value, sides, [series], height):
        shown = largest(part.values, MOST_BARS)
        sizes, bars = part.values[shown], _error_bars(widths[:, shown])
        axes.errorbar(sizes, range(len(shown)), xerr=bars, fmt="o", capsize=3)
        _name_rows(axes, shorts(part[series].values[shown]), len(part))
        axes.set_xlabel(label)
        if 0 < LOG_AXIS_RATIO * sizes.min() < sizes.max():
            axes.set_xscale("log")
            plain_ticks(axes.xaxis)
        canvas.scale(axes, "x")


def draw_values(canvas: Canvas, value: xr.DataArray, half: xr.DataArray, remark: str) -> None:
    bands = curves.CurveBands(value, value - half, value + half)
    if curves.numeric_dims(value):
        curves.draw_curves(canvas, bands, "observable", "", remark)
    else:
        draw_points(canvas, bands, "observable", f"value ({remark})")


def _ranked_bars(
    canvas: Canvas, value: xr.DataArray, half: xr.DataArray, label: str, remark: str
) -> None:
    height = _list_height(value, "parameter")
    for axes, part, (widths,) in _panels(canvas, value, [half], ["parameter"], height):
        order = np.argsort(-np.nan_to_num(np.abs(part.values), nan=-1), kind="stable")[:MOST_BARS]
        size, width = part.values[order], widths[order]
        colours = np.where(np.abs(size) <= width, UNSURE, np.where(size > 0, RAISES, LOWERS))
        bars: dict = {"xerr": _error_bars(width), "capsize": 2, "error_kw": {"lw": 1}}
        axes.barh(range(len(order)), np.nan_to_num(size), color=colours, **bars)
        names = shorts(part["parameter"].values[order])
        for row in np.flatnonzero(np.isnan(size)):
            names[row] += " (not estimated)"
        _name_rows(axes, names, len(part))
        grey = "; grey if it includes 0" * bool((colours == UNSURE).any())
        axes.set_xlabel(f"{label}\n({remark}{grey})")
        axes.axvline(0, color="black", linewidth=0.8)
        canvas.scale(axes, "x", linear_below=LOG_RANGE * np.nan_to_num(np.abs(size)).max() or 1)


def draw_gradients(
    canvas: Canvas, value: xr.DataArray, half: xr.DataArray, label: str, remark: str
) -> None:
    numeric = curves.numeric_dims(value)
    if numeric and (numeric != ["time"] or value.sizes["time"] > MOST_BAR_TIMES):
        bands = curves.CurveBands(value, value - half, value + half)
        curves.draw_curves(canvas, bands, "parameter", label, remark, share=True)
    else:
        _ranked_bars(canvas, value, half, label, remark)


def _write_entries(axes: Axes, values: np.ndarray, widths: np.ndarray, is_dark: np.ndarray) -> None:
    size = "small" if len(values) <= MOST_WRITTEN // 2 else "xx-small"
    for (i, j), entry in np.ndenumerate(values):
        colour = "white" if is_dark[i, j] else "black"
        text = f"{entry:.3g}\n±{widths[i, j]:.2g}"
        axes.text(j, i, text, ha="center", va="center", color=colour, fontsize=size)


def draw_matrices(canvas: Canvas, value: xr.DataArray, half: xr.DataArray) -> None:
    """Entries whose intervals include 0 are grey, and do not set the scale."""
    height = max(MATRIX_INCHES, MARGIN_INCHES + 0.7 * ROW_INCHES * value.sizes.get("parameter", 1))
    inside = ["parameter", "parameter2"]
    for axes, part, (widths,) in _panels(canvas, value, [half], inside, height):
        clear = np.ma.masked_where(~(np.abs(part.values) > widths), part.values)
        limit = np.abs(clear.filled(0)).max() or 1
        norm = colors.Normalize(-limit, limit)
        if canvas.log:
            norm = colors.SymLogNorm(power_of_ten(LOG_RANGE * limit), vmin=-limit, vmax=limit)
        palette = mpl.colormaps["RdBu_r"].with_extremes(bad=UNSURE)
        image = axes.imshow(clear, cmap=palette, norm=norm, aspect="auto")
        label = "second derivative times both parameters\n(grey: its 95% interval includes 0)"
        axes.figure.colorbar(image, ax=axes, label=label, format="{x:g}")
        names = shorts(part["parameter"].values, 24)
        size = "medium" if len(names) <= 2 * MOST_WRITTEN else "x-small"
        axes.set_xticks(range(len(names)), names, rotation=90 * (len(names) > 3), fontsize=size)
        axes.set_yticks(range(len(names)), names, fontsize=size)
        if len(names) <= MOST_WRITTEN:
            is_dark = np.abs(np.ma.filled(norm(clear), 0.5) - 0.5) > DARK
            _write_entries(axes, part.values, widths, is_dark)
