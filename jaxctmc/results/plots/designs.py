"""The drawings of the information of snapshots, and of a design."""

import numpy as np
import xarray as xr

from jaxctmc.results.plots.canvas import MOST_BARS, MOST_CURVES, Canvas, described, shorts
from jaxctmc.results.selection import largest


def information(canvas: Canvas, matrix: xr.DataArray) -> None:
    """The diagonal against time, with a panel for each condition."""
    matrix = canvas.chosen(matrix, "parameter")
    names, conditions = matrix["parameter"].values[:MOST_CURVES], matrix.dims[:-3]
    places = list(np.ndindex(matrix.shape[:-3]))[: canvas.most_panels]
    times = np.nan_to_num(matrix["time"].values, posinf=0)
    for axes, place in zip(canvas.panels(len(places)), places, strict=True):
        own = matrix[place]
        lines = [axes.plot(times, own.sel(parameter=n, parameter2=n), marker="o")[0] for n in names]
        title = described({dim: own[dim].item() for dim in conditions})
        axes.set(xlabel="time", ylabel="information of a cell", title=title)
        canvas.scale(axes)
    canvas.legend(axes, lines, shorts(names), is_shared=True)
    canvas.head("On the logarithm of each parameter, if the others were known")


def cells(canvas: Canvas, counts: xr.DataArray) -> None:
    (axes,), series = canvas.panels(1), counts.to_series()
    series = series.iloc[largest(series.to_numpy(), MOST_BARS)]
    labels = [described(dict(row)) for _, row in series.index.to_frame().iterrows()]
    axes.barh(range(len(series)), series, tick_label=labels)
    axes.invert_yaxis()
    axes.set(xlabel="cells")
