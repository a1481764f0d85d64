"""The drawings of fits and posteriors."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxctmc.errors import ModelError
from jaxctmc.results.plots.canvas import (
    LOG_AXIS_RATIO,
    MOST_CURVES,
    MOST_PANELS,
    RAISES,
    TITLE_CHARACTERS,
    UNSURE,
    Canvas,
    short,
    shorts,
)
from jaxctmc.results.selection import spread_out

HISTOGRAM_INCHES = 2.2, 3.4  # The height and the width of a panel.
DROP_OF_95 = 1.92
MOST_PAIRED, MOST_DOTS = 8, 2000
MOST_JOINED = 20  # Time courses whose points are joined by lines.
PANEL_INCHES, BINS = 1.9, 30


def _one_condition(axes: Axes, data: xr.Dataset, condition: int, colour: str) -> None:
    lowest, low, median, high, highest = data["band"][condition].transpose("quantile", ...)
    times = data["curve_time"]
    for edges in ((lowest, highest), (low, high)):
        axes.fill_between(times, *edges, color=colour, alpha=0.15, linewidth=0)
    axes.plot(times, median, color=colour)
    rows = data.isel(row=data["row_condition"].values == condition).sortby("row_time")
    units = np.unique(rows["row_unit"])
    is_course = len(units) <= MOST_JOINED and len(units) < rows.sizes["row"]
    ink = colour if data.sizes["condition"] > 1 else "black"
    for unit in units if is_course else ():
        course = rows.isel(row=(rows["row_unit"] == unit) & rows["row_value"].notnull())
        axes.plot(course["row_time"], course["row_value"], linewidth=0.6, color=ink)
    alpha = max(min(1, 100 / max(rows.sizes["row"], 1)), 0.1)
    axes.plot(rows["row_time"], rows["row_value"], "o", color=ink, alpha=alpha, ms=4, mew=0)


def _by_column(canvas: Canvas, data: xr.Dataset) -> Iterator[tuple[Axes, xr.Dataset]]:
    names = canvas.chosen(data, "observable")["observable"].values[:MOST_PANELS]
    for axes, name in zip(canvas.panels(len(names)), names, strict=True):
        yield axes, data.sel(observable=name)
        axes.set(xlabel="time", ylabel=short(name))
        canvas.scale(axes, linear_below=1 if axes.dataLim.ymin <= 0 else None)


def data_over_bands(canvas: Canvas, data: xr.Dataset) -> None:
    conditions = data["condition"].values
    colours = [f"C{i}" for i in range(min(len(conditions), MOST_CURVES))]
    for axes, column in _by_column(canvas, data):
        for condition, colour in enumerate(colours):
            _one_condition(axes, column, condition, colour)
    shows_all = len(colours) == len(conditions)
    left_out = "" if shows_all else f"in {len(colours)} of {len(conditions)} conditions"
    canvas.head("The data, over the model's central 50% and 95%", left_out)
    if len(conditions) > 1:
        lines = [Line2D([], [], color=colour) for colour in colours]
        canvas.legend(axes, lines, shorts(conditions[: len(lines)]), is_shared=True)


def histograms(canvas: Canvas, data: xr.Dataset) -> None:
    data = canvas.chosen(data, "observable")
    places = list(np.ndindex(data.sizes["observable"], data.sizes["snapshot"]))
    shown = [places[i] for i in spread_out(len(places), canvas.most_panels)]
    for axes, (column, snapshot) in zip(
        canvas.panels(len(shown), *HISTOGRAM_INCHES), shown, strict=True
    ):
        own = data.isel(observable=column, snapshot=snapshot)
        edges = own["bin_edges"].dropna("edge").values
        seen, expected = (
            own[name].values[: len(edges) - 1] for name in ("cells_seen", "cells_expected")
        )
        axes.stairs(seen, edges, fill=True, color=UNSURE)
        axes.plot((edges[1:] + edges[:-1]) / 2, expected, color=RAISES)
        time = f"time {own['snapshot_time'].item():g}" * (data.sizes["curve_time"] > 1)
        condition = data["condition"].values[own["snapshot_condition"].item()]
        title = short(", ".join(filter(None, [time, condition])), TITLE_CHARACTERS)
        axes.set(title=title, xlabel=short(own["observable"].item()), ylabel="cells")
        canvas.scale(axes, linear_below=1)
    left_out = f"in {len(shown)} of {len(places)} panels" * (len(shown) < len(places))
    canvas.head("The cells (grey), and what the model expects", left_out)


def profile(canvas: Canvas, drop: xr.DataArray, name: str) -> None:
    (axes,), values = canvas.panels(1), drop["value"].values
    axes.plot(values, drop, marker=".")
    axes.axhline(DROP_OF_95, color="black", linestyle="--", linewidth=0.8)
    axes.set(xlabel=short(name), ylabel="drop in log-likelihood")
    _scaled(axes, "x", values, bool(canvas.log))
    canvas.head("The profile likelihood; the 95% interval is where it lies below the dashes")


def groups(canvas: Canvas, x: xr.DataArray, y: xr.DataArray) -> None:
    """A second dimension, such as a condition, gives the colours."""
    (axes,), count = canvas.panels(1, PANEL_INCHES * 2.4), int((x * y).notnull().sum())
    dim = x.dims[-1] if x.ndim > 1 and x.shape[-1] <= MOST_CURVES else None
    style: dict[str, Any] = {
        "linestyle": "",
        "marker": "o",
        "markersize": 3 if count > 100 else 5,
        "mew": 0,
    }
    parts = [(x[..., i], y[..., i]) for i in range(x.sizes[dim])] if dim else [(x, y)]
    dots = [axes.plot(a.values.ravel(), b.values.ravel(), alpha=0.6, **style)[0] for a, b in parts]
    if x.ndim == 1 and count <= MOST_JOINED:
        for label, *place in zip(x[x.dims[0]].values, x.values, y.values, strict=True):
            axes.annotate(f" {short(label)}", tuple(place), fontsize="small")
    for which, values in zip("xy", (x, y), strict=True):
        axes.set(**{f"{which}label": short(values.name, TITLE_CHARACTERS)})
        if count:
            _scaled(axes, which, values.values[np.isfinite(values.values)], bool(canvas.log))
    if dim:
        canvas.legend(axes, dots, [f"{short(dim)} {name}" for name in shorts(x[dim].values)])
    canvas.head(f"The estimates of {count:,} groups")


def data_over_moments(canvas: Canvas, data: xr.Dataset) -> None:
    canvas.head("The data (black) and the fit: means, with one standard deviation")
    for axes, column in _by_column(canvas, data):
        times, mean, std = column["curve_time"], column["curve"], column["curve_std"]
        axes.fill_between(times, mean - std, mean + std, alpha=0.2, linewidth=0)
        axes.plot(times, mean)
        spread = np.nan_to_num(column["observed_std"])
        axes.errorbar(column["time"], column["observed"], spread, fmt="o", color="black", capsize=3)


def _scaled(axis: Axes, which: str, values: np.ndarray, insists: bool) -> bool:
    is_wide = 0 < LOG_AXIS_RATIO * values.min() < values.max()
    is_log = bool(is_wide or (insists and values.min() > 0))
    axis.set(**{f"{which}scale": "log" if is_log else "linear"})
    ticks = getattr(axis, f"{which}axis")
    ticks.set_major_locator(ticker.LogLocator(numticks=4) if is_wide else ticker.MaxNLocator(3))
    ticks.set_major_formatter("{x:.3g}")
    ticks.set_minor_formatter(ticker.NullFormatter())
    return is_log


def _square(canvas: Canvas, count: int) -> np.ndarray:
    if canvas.given is not None:
        if len(canvas.given) != count**2:
            raise ModelError(
                f"For the pairs of {count} parameters, ax= takes {count} by {count} axes."
            )
        return np.array(canvas.given, object).reshape(count, count)
    inches = PANEL_INCHES * max(count, 2.5)
    canvas.figure.set_size_inches(inches, inches)
    return canvas.figure.subplots(count, count, squeeze=False, sharex="col")


def pairs(canvas: Canvas, draws: xr.DataArray) -> None:
    """Each chain has its own colour, so that chains which disagree stand out."""
    draws = canvas.chosen(draws, "parameter")
    names = shorts(draws["parameter"].values[:MOST_PAIRED], 20)
    values, count = draws.values, len(names)
    grid = _square(canvas, count)
    dots = values[:, :: max(values[..., 0].size // MOST_DOTS, 1)]
    for row, column in itertools.product(range(count), repeat=2):
        axes, own = grid[row, column], values[..., column].ravel()
        if column > row:
            axes.set_axis_off()
            continue
        is_log = _scaled(axes, "x", own, bool(canvas.log))
        if row == column:
            edges = (np.geomspace if is_log else np.linspace)(own.min(), own.max(), BINS + 1)
            axes.hist(own, np.unique(edges) if np.ptp(own) else 1, color="#777777")
            axes.set_yticks([])
            axes.spines["left"].set_visible(False)
        else:
            for chain in dots:
                axes.plot(chain[:, column], chain[:, row], ".", markersize=2, alpha=0.4)
            _scaled(axes, "y", values[..., row], bool(canvas.log))
            axes.tick_params(labelleft=not column)
            axes.set_ylabel("" if column else names[row])
        axes.set_xlabel(names[column] if row == count - 1 else "")
    if draws.sizes["parameter"] > count:
        canvas.head(f"The first {count} of {draws.sizes['parameter']} parameters")
