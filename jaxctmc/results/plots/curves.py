"""Values with bands against time, a lag or a swept value, with a second of those laid over."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jaxctmc.results.plots.canvas import (
    LOG_AXIS_RATIO,
    MOST_CURVES,
    MOST_PANELS,
    PANEL_HEIGHT,
    PANEL_WIDTH,
    Canvas,
    described,
    in_order,
    plain_ticks,
    short,
    shorts,
)
from jaxctmc.results.selection import largest, spread_out

SHARED_PANEL_RATIO = 8  # Series share a panel while the largest is less than so many times another.
MOST_MARKED = 15  # A curve of more points has no markers.
DARKENING = 0.55  # So that a dashed curve shows on the one that it follows.
LEGEND_INCHES = 1.5
ODE_LABEL = "rate equations"


class CurveBands(NamedTuple):
    """Curves, each with a band. `dashed` has the rate equations' own, at any times."""

    middle: xr.DataArray
    low: xr.DataArray
    high: xr.DataArray
    dashed: xr.DataArray | None = None

    def mapped(self, function: Callable[[xr.DataArray], xr.DataArray]) -> CurveBands:
        middle, low, high = map(function, (self.middle, self.low, self.high))
        return CurveBands(middle, low, high, self.dashed)

    def isel(self, places: dict) -> CurveBands:
        return self.mapped(lambda part: part.isel(places))


def numeric_dims(value: xr.DataArray) -> list:
    return [d for d in value.dims if value[d].dtype.kind in "fiu" and value.sizes[d] > 1]


def fixed_labels(value: xr.DataArray, besides: Sequence = ()) -> dict:
    return {n: c.item() for n, c in value.coords.items() if c.size == 1 and n not in besides}


def each_panel(canvas: Canvas, value: xr.DataArray, inside: Sequence) -> list[dict]:
    """The places of each combination of the dimensions that are not `inside`."""
    outside = [d for d in value.dims if d not in inside]
    picks = itertools.islice(np.ndindex(*(value.sizes[d] for d in outside)), MOST_PANELS)
    if (total := math.prod(value.sizes[d] for d in outside)) > MOST_PANELS:
        canvas.head(f"The first {MOST_PANELS} of {total} panels")
    return [dict(zip(outside, pick, strict=True)) for pick in picks]


def lay_over(axes: Axes, dashed: xr.DataArray, like: xr.DataArray, colour: object) -> None:
    """The rate equations for the one curve that is `like`."""
    (along,) = like.dims
    fixed = {dim: like[dim].item() for dim in dashed.dims if dim != along}
    names = {dim: value for dim, value in fixed.items() if isinstance(value, str)}
    numbers = {dim: value for dim, value in fixed.items() if dim not in names}
    curve = dashed.sel(names).sel(numbers, method="nearest").sortby(along)
    darker = np.multiply(colors.to_rgb(colour), DARKENING)  # type: ignore[arg-type]
    axes.plot(curve[along], curve, "--", color=darker)


def dashed_sample() -> Line2D:
    return Line2D([], [], linestyle="--", color="black")


def _one_curve(axes: Axes, curve: CurveBands, colour: object) -> Line2D:
    (along,) = curve.middle.dims
    x, order = curve.middle[along].values, np.argsort(curve.middle[along].values, kind="stable")
    parts = x, curve.middle, curve.low, curve.high
    x, middle, low, high = (np.asarray(part)[order] for part in parts)
    marker = "o" if len(x) <= MOST_MARKED else ""
    (line,) = axes.plot(x, middle, color=colour, marker=marker, markersize=3.5)
    is_bounded = np.isfinite(low + high)
    axes.fill_between(x, low, high, where=is_bounded, color=colour, alpha=0.2, linewidth=0)
    if curve.dashed is not None:
        lay_over(axes, curve.dashed, curve.middle, colour)
    return line


def _is_geometric(x: np.ndarray) -> bool:
    """Whether a sweep's values are spaced more evenly by their ratios than by their differences."""
    x = np.unique(x)
    if len(x) < 3 or x[0] <= 0 or x[-1] < LOG_AXIS_RATIO * x[0]:
        return False
    ratios, differences = np.diff(np.log(x)), np.diff(x)
    return bool(ratios.max() / ratios.min() < differences.max() / differences.min())


def _finish(canvas: Canvas, axes: Axes, part: xr.DataArray, along: str, label: str) -> None:
    axes.set(xlabel=short(along), ylabel=label)
    if along != "time" and _is_geometric(part[along].values):
        axes.set_xscale("log")
        plain_ticks(axes.xaxis)
    sizes = np.abs(part.values[np.isfinite(part.values) & (part.values != 0)])
    is_signed = bool((part.values < 0).any())
    canvas.scale(axes, linear_below=float(np.quantile(sizes, 0.1)) if is_signed else None)


def _by_size(value: xr.DataArray, series: str, most_panels: int) -> list[np.ndarray]:
    """The places of the series in each panel, from the largest on."""
    sizes = np.nan_to_num(np.abs(value.transpose(series, ...).values), posinf=0)
    sizes = sizes.reshape(len(sizes), -1).max(1)
    groups: list[list[int]] = []
    for place in np.argsort(-sizes, kind="stable"):
        is_apart = not groups or 0 < SHARED_PANEL_RATIO * sizes[place] <= sizes[groups[-1][0]]
        if (is_apart or len(groups[-1]) == MOST_CURVES) and len(groups) < most_panels:
            groups.append([])
        groups[-1].append(place)
    return [np.sort(group[:MOST_CURVES]) for group in groups]


class _Panel(NamedTuple):
    bands: CurveBands  # (curve, along)
    colours: Sequence
    names: list[str]


def _of_series(
    canvas: Canvas, bands: CurveBands, series: str, along: str, share: bool
) -> Iterator[_Panel]:
    """A curve for each. Unless they `share` a scale, those of different sizes get panels."""
    places = each_panel(canvas, bands.middle, [series, along])
    most_panels = 1 if share else max(canvas.most_panels // len(places), 1)
    groups = _by_size(bands.middle, series, most_panels)
    if (shown := sum(map(len, groups))) < bands.middle.sizes[series]:
        canvas.head(f"The {shown} largest of {bands.middle.sizes[series]} {series.rstrip('s')}s")
    for place, group in itertools.product(places, groups):
        own = bands.isel(place | {series: group})
        colours = [f"C{i}" for i in range(len(group))]
        yield _Panel(own, colours, shorts(own.middle[series].values))


def _of_overlays(
    canvas: Canvas, bands: CurveBands, series: str, along: str, over: str
) -> Iterator[_Panel]:
    """A panel for each series, with a curve for each value of another dimension."""
    count = bands.middle.sizes[series]
    kept = largest(bands.middle.transpose(series, ...).values, MOST_PANELS)
    values = np.argsort(bands.middle[over].values, kind="stable")
    bands = bands.isel({series: kept, over: values[spread_out(len(values), MOST_CURVES)]})
    places = each_panel(canvas, bands.middle, [over, along])
    if len(kept) < count:
        canvas.head(f"The {len(kept)} largest of {count} {series.rstrip('s')}s")
    names = [described({over: value}) for value in bands.middle[over].values]
    for place in places:
        yield _Panel(bands.isel(place), in_order(len(names)), names)


def _heat_maps(canvas: Canvas, value: xr.DataArray, swept: list, label: str) -> None:
    value = value.sortby(swept)
    value = value.isel(time=-1) if value.sizes.get("time", 0) > MOST_PANELS else value
    places = each_panel(canvas, value, swept)
    for axes, place in zip(canvas.panels(len(places)), places, strict=True):
        part = value.isel(place).transpose(*swept)
        canvas.heat_map(axes, part[swept[0]], part[swept[1]], part.values, swept, label)
        axes.set_title(described(fixed_labels(part)))


def draw_curves(
    canvas: Canvas, bands: CurveBands, series: str, label: str, band: str, share: bool = False
) -> None:
    """At least one dimension is numeric. Without a `label`, a lone series names its axis."""
    if series not in bands.middle.dims:
        bands = bands.mapped(lambda part: part.expand_dims(series))
    value = bands.middle
    numeric = sorted(numeric_dims(value), key=lambda d: (value.sizes[d], d == "time"))
    swept = [d for d in numeric if d not in ("time", "lag")]
    if len(swept) > 1 and value.sizes[swept[-2]] > MOST_CURVES // 2:
        return _heat_maps(canvas, value, swept[-2:], label)
    along, over = numeric[-1], numeric[-2] if len(numeric) > 1 else None
    if over is None:
        panels = list(_of_series(canvas, bands, series, along, share))
    else:
        panels = list(_of_overlays(canvas, bands, series, along, over))
    has_own_legends = over is None and any(len(panel.names) > 1 for panel in panels)
    width = PANEL_WIDTH + LEGEND_INCHES * has_own_legends
    for axes, panel in zip(canvas.panels(len(panels), PANEL_HEIGHT, width), panels, strict=True):
        middle, dim, colours = panel.bands.middle, over or series, panel.colours
        lines = [_one_curve(axes, panel.bands.isel({dim: i}), c) for i, c in enumerate(colours)]
        names = panel.names
        if bands.dashed is not None:
            lines, names = [*lines, dashed_sample()], [*names, ODE_LABEL]
        if len(lines) > 1 and (over is None or panel is panels[0]):
            canvas.legend(axes, lines, names, is_shared=over is not None)
        fixed = fixed_labels(middle)
        name = label or (short(fixed.pop(series)) if series in fixed else "value")
        axes.set_title(described(fixed))
        _finish(canvas, axes, middle, along, f"{name}\n({band})" if band else name)
    return None
