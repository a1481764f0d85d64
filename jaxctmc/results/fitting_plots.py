"""The drawings of fits and posteriors."""

import itertools

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxctmc.errors import shorten
from jaxctmc.results.plots import MOST_CURVES, MOST_PANELS, grid_of_axes

MOST_PAIRED, MOST_DOTS = 8, 2000
MOST_JOINED = 20  # Time courses whose points are joined by lines.
WIDE = 30  # The ratio of a parameter's ends from which its axis is logarithmic.
PANEL_INCHES, BINS = 1.9, 30


def _one_condition(axes: Axes, data: xr.Dataset, condition: int, colour: str) -> None:
    lowest, low, median, high, highest = data["band"][condition].transpose("quantile", ...)
    times = data["curve_time"]
    for edges in ((lowest, highest), (low, high)):
        axes.fill_between(times, *edges, color=colour, alpha=0.15, linewidth=0)
    label = shorten(data["condition"].values[condition], 40) or "median"
    axes.plot(times, median, color=colour, label=f" {label}")
    rows = data.isel(row=data["row_condition"].values == condition).sortby("row_time")
    units = np.unique(rows["row_unit"])
    is_course = len(units) <= MOST_JOINED and len(units) < rows.sizes["row"]
    ink = colour if data.sizes["condition"] > 1 else "black"
    for unit in units if is_course else ():
        course = rows.isel(row=(rows["row_unit"] == unit) & rows["row_value"].notnull())
        axes.plot(course["row_time"], course["row_value"], linewidth=0.6, color=ink)
    alpha = max(min(1, 100 / max(rows.sizes["row"], 1)), 0.1)
    axes.plot(rows["row_time"], rows["row_value"], "o", color=ink, alpha=alpha, ms=4, mew=0)


def data_over_bands(figure: Figure, data: xr.Dataset) -> None:
    names, conditions = data["observable"].values[:MOST_PANELS], data.sizes["condition"]
    for axes, name in zip(grid_of_axes(figure, len(names)), names, strict=True):
        for condition in range(min(conditions, MOST_CURVES)):
            _one_condition(axes, data.sel(observable=name), condition, f"C{condition}")
        axes.set(xlabel="time", ylabel=shorten(name, 40))
    title = "The data, over the model's central 50% and 95%"
    shown = f", in {MOST_CURVES} of {conditions} conditions" if conditions > MOST_CURVES else ""
    figure.suptitle(title + shown, fontsize="medium")
    if conditions > 1:
        handles, labels = axes.get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)


def _scaled(axis: Axes, which: str, values: np.ndarray) -> bool:
    is_log = bool(values.min() > 0 and values.max() > WIDE * values.min())
    axis.set(**{f"{which}scale": "log" if is_log else "linear"})
    ticks = getattr(axis, f"{which}axis")
    ticks.set_major_locator(ticker.LogLocator(numticks=4) if is_log else ticker.MaxNLocator(3))
    ticks.set_major_formatter("{x:.3g}")
    ticks.set_minor_formatter(ticker.NullFormatter())
    return is_log


def pairs(figure: Figure, draws: xr.DataArray) -> None:
    """Each chain has its own colour, so that chains which disagree stand out."""
    names = [shorten(name, 20) for name in draws["parameter"].values[:MOST_PAIRED]]
    values, count = draws.values, len(names)
    inches = PANEL_INCHES * max(count, 2.5)
    figure.set_size_inches(inches, inches)
    grid = figure.subplots(count, count, squeeze=False, sharex="col")
    dots = values[:, :: max(values[..., 0].size // MOST_DOTS, 1)]
    for row, column in itertools.product(range(count), repeat=2):
        axes, own = grid[row, column], values[..., column].ravel()
        if column > row:
            axes.set_axis_off()
            continue
        is_log = _scaled(axes, "x", own)
        if row == column:
            edges = (np.geomspace if is_log else np.linspace)(own.min(), own.max(), BINS + 1)
            axes.hist(own, np.unique(edges) if np.ptp(own) else 1, color="#777777")
            axes.set_yticks([])
            axes.spines["left"].set_visible(False)
        else:
            for chain in dots:
                axes.plot(chain[:, column], chain[:, row], ".", markersize=2, alpha=0.4)
            _scaled(axes, "y", values[..., row])
            axes.tick_params(labelleft=not column)
            axes.set_ylabel("" if column else names[row])
        axes.set_xlabel(names[column] if row == count - 1 else "")
    if draws.sizes["parameter"] > count:
        figure.suptitle(f"The first {count} of {draws.sizes['parameter']} parameters")
