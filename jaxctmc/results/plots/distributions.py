"""The drawings of distributions."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from jaxctmc.results.plots.canvas import (
    LOWERS,
    MOST_CURVES,
    MOST_PANELS,
    Canvas,
    described,
    in_order,
    shorts,
)
from jaxctmc.results.plots.curves import fixed_labels
from jaxctmc.results.probabilities import ProbabilityTable
from jaxctmc.results.selection import largest, spread_out
from jaxctmc.run.estimates import Z95

LEAST_BINS, MOST_BINS = 10, 150  # Between these, they grow as the root of the samples.
# The mass that is left out at either end. An FSP solution reaches far beyond what shows.
TAIL, LOG_TAIL = 1e-4, 1e-9
LEAST_LOG_SHARE = 1e-9  # Of the largest probability, on a logarithmic scale.
LABEL = "probability of a count"


def _edges(canvas: Canvas, tables: Sequence[ProbabilityTable], column: int) -> np.ndarray:
    """Bins of a whole number of counts each, which cover all but the far tails of the tables."""
    tail, ends = LOG_TAIL if canvas.log else TAIL, []
    for table in tables:
        counts = table.states[:, column]
        shares, weights = [tail, 1 - tail], table.probability
        ends += np.quantile(counts, shares, weights=weights, method="inverted_cdf").tolist()
    span = max(ends) - min(ends)
    samples = min(table.trunks * table.m or np.inf for table in tables)
    width = span // int(min(MOST_BINS, LEAST_BINS + np.sqrt(samples))) + 1
    return min(ends) - 0.5 + width * np.arange(span // width + 2)


def _binned(
    table: ProbabilityTable, column: int, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The probability of a count in each bin, and the half-width of its interval."""
    places = np.digitize(table.states[:, column], edges)  # The first and the last are outside.
    bins, width = table.grouped(places, np.arange(len(edges) + 1)[:, None]), edges[1] - edges[0]
    half = Z95 * np.nan_to_num(bins.stderr, posinf=0) * (table.lost is None)
    return bins.probability[1:-1] / width, half[1:-1] / width


def _centres(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2


def _histogram(
    axes: Axes,
    table: ProbabilityTable,
    column: int,
    edges: np.ndarray,
    colour: object,
    is_alone: bool,
) -> Artist:
    height, half = _binned(table, column, edges)
    if is_alone:
        axes.stairs(height, edges, fill=True, color=colour, alpha=0.45)
    if half.any():
        bottom = np.maximum(height - half, height / 10)  # So that a logarithmic scale can show it.
        axes.stairs(height + half, edges, baseline=bottom, fill=True, color=colour, alpha=0.35)
    return axes.stairs(height, edges, color=colour)


def _finish(canvas: Canvas, axes: Axes, name: str, is_sampled: bool) -> None:
    axes.set(xlabel=name, ylabel=LABEL + "\n(95% interval)" * is_sampled)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True, min_n_ticks=1))
    canvas.scale(axes)
    if canvas.is_log("y"):
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, LEAST_LOG_SHARE * high), min(high, 4 * axes.dataLim.ymax))


def _joint(canvas: Canvas, table: ProbabilityTable, species: Sequence[str], title: str) -> None:
    across, up = (_edges(canvas, [table], column) for column in range(2))
    mass = np.histogramdd(table.states, (across, up), weights=table.probability)[0]
    mass = np.where(mass > LEAST_LOG_SHARE * mass.max(), mass, np.nan)
    (axes,) = canvas.panels(1, 5)
    density = mass / np.outer(np.diff(across), np.diff(up))
    label = "probability of a state"
    canvas.heat_map(axes, _centres(across), _centres(up), density, species, label)
    for axis in (axes.xaxis, axes.yaxis) if not isinstance(canvas.log, str) else ():
        axis.set_major_locator(ticker.MaxNLocator(7, integer=True, min_n_ticks=1))
    axes.set_title(title)


def _in_one_panel(
    canvas: Canvas, table: ProbabilityTable, names: dict[int, str], title: str
) -> None:
    (axes,) = canvas.panels(1)
    curves = [
        _histogram(axes, table, column, _edges(canvas, [table], column), f"C{i}", is_alone=False)
        for i, column in enumerate(names)
    ]
    canvas.legend(axes, curves, list(names.values()))
    _finish(canvas, axes, "count", table.lost is None)
    axes.set_title(title)


def _against(
    canvas: Canvas,
    axes: Axes,
    tables: Sequence[ProbabilityTable],
    along: xr.DataArray,
    column: int,
    name: str,
) -> None:
    """A heat map against time or a swept value, for distributions too many to overlay."""
    edges, order = _edges(canvas, tables, column), np.argsort(along.values, kind="stable")
    heights = np.array([_binned(tables[i], column, edges)[0] for i in order])
    heights = np.where(heights > LEAST_LOG_SHARE, heights, np.nan) if canvas.log else heights
    canvas.heat_map(axes, along.values[order], _centres(edges), heights, [along.name, name], LABEL)
    if not canvas.log:  # A fixed start would leave the later distributions no colour.
        axes.collections[-1].set_clim(0, np.median(np.nanmax(heights, 1)) * 1.5)


def draw_distributions(
    canvas: Canvas, tables: list[ProbabilityTable], places: xr.DataArray, species: Sequence[str]
) -> None:
    title = described(fixed_labels(places))
    if len(tables) == 1 and len(species) == 2:
        return _joint(canvas, tables[0], species, title)
    shares_a_panel = len(tables) == canvas.most_panels == 1 and len(species) > 1
    means = np.transpose([table.probability @ table.states for table in tables])
    columns = largest(means, MOST_CURVES if shares_a_panel else MOST_PANELS)
    names = dict(zip(columns.tolist(), shorts(species[i] for i in columns), strict=True))
    if shares_a_panel:
        return _in_one_panel(canvas, tables[0], names, title)
    left_out = f"The {len(names)} largest of {len(species)} species" * (len(names) < len(species))
    canvas.head(left_out, title)
    varied = [dim for dim in places.dims if places.sizes[dim] > 1]
    shown = spread_out(len(tables), MOST_CURVES)
    colours = in_order(len(shown)) if len(shown) > 1 else [LOWERS]
    panels = canvas.panels(len(names))
    for axes, (column, name) in zip(panels, names.items(), strict=True):
        if len(varied) == 1 and len(tables) > MOST_CURVES:
            _against(canvas, axes, tables, places[varied[0]], column, name)
            continue
        edges = _edges(canvas, tables, column)
        curves = [
            _histogram(axes, tables[i], column, edges, colour, is_alone=len(shown) == 1)
            for i, colour in zip(shown, colours, strict=True)
        ]
        _finish(canvas, axes, name, any(table.lost is None for table in tables))
        if varied and axes is panels[0]:
            labels = {dim: places[dim].broadcast_like(places).values.ravel() for dim in varied}
            texts = [described({dim: own[i] for dim, own in labels.items()}) for i in shown]
            canvas.legend(axes, curves, texts, is_shared=True)
    return None
