"""The drawings behind `.plot()`."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from jaxctmc.errors import ModelError, shorten
from jaxctmc.io.files import PathLike, atomic
from jaxctmc.results.base import largest

MOST_PANELS, MOST_CURVES, MOST_BARS = 12, 10, 30
RAISES, LOWERS, UNSURE = "#c2452d", "#2b6cb0", "#b5b5b5"
DARKENING = 0.55  # So that a dashed curve shows on the one that it follows.
_STYLE = {
    "text.parse_math": False,
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def check_format(path: PathLike) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    if Path(path).suffix.lower()[1:] not in FigureCanvasBase.get_supported_filetypes():
        raise ModelError(
            f"Cannot write the plot '{path}': use an ending such as .png, .svg or .pdf."
        )


def draw(paint: Callable[[Figure], None], path: PathLike | None) -> Figure:
    # Under this style, a name with "$" in it is text, and not mathematics.
    with mpl.rc_context(_STYLE):  # type: ignore[arg-type]
        if path is None:
            from matplotlib import pyplot

            figure = pyplot.figure(layout="constrained")
        else:
            check_format(path)
            figure = Figure(layout="constrained")
        paint(figure)
        if path is not None:
            with atomic(path) as scratch:
                figure.savefig(scratch, dpi=130)
    return figure


def grid_of_axes(figure: Figure, count: int, height: float = 3.8) -> list:
    columns = min(count, 3 if count > 4 else 2)
    rows = math.ceil(count / columns)
    figure.set_size_inches(7.2 if count == 1 else 5.0 * columns, height * rows)
    return [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def _panels(
    figure: Figure, value: xr.DataArray, half: xr.DataArray, inside: Sequence, height: float = 3.8
) -> Iterator[tuple]:
    """One set of axes for each combination of the dimensions that are not `inside`."""
    outside = [d for d in value.dims if d not in inside]
    total = math.prod(value.sizes[d] for d in outside)
    picks = list(itertools.islice(np.ndindex(*(value.sizes[d] for d in outside)), MOST_PANELS))
    if total > len(picks):
        figure.suptitle(f"The first {len(picks)} of {total} panels")
    for axes, pick in zip(grid_of_axes(figure, len(picks), height), picks, strict=True):
        part, error = (a.isel(dict(zip(outside, pick, strict=True))) for a in (value, half))
        fixed = {
            name: c.item() for name, c in part.coords.items() if not c.ndim and name not in inside
        }
        axes.set_title(
            ", ".join(
                shorten(v, 50) if isinstance(v, str) else f"{name} = {v:g}"
                for name, v in fixed.items()
            )
        )
        yield (
            axes,
            *(
                a.expand_dims([d for d in inside if d not in a.dims]).transpose(*inside)
                for a in (part, error)
            ),
        )


def _bars(widths: np.ndarray) -> np.ndarray | None:
    return None if np.isnan(widths).all() else np.nan_to_num(widths, posinf=0)


def heat_map(
    axes: Axes, x: ArrayLike, y: ArrayLike, values: np.ndarray, names: Sequence, label: str
) -> None:
    mesh = axes.pcolormesh(x, y, values.T, shading="nearest", rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label=label)
    axes.set(xlabel=shorten(names[0]), ylabel=shorten(names[1]))


def _lay_over(axes: Axes, dashed: xr.DataArray, part: xr.DataArray, lines: list[Line2D]) -> Line2D:
    """Beside each of the `lines`, which show `part`. Gives a sample for the legend."""
    series, along = part.dims
    fixed = {dim: part[dim].item() for dim in dashed.dims if dim not in part.dims}
    curves = dashed.sel(fixed, method="nearest").sel({series: part[series]}).sortby(along)
    for curve, line in zip(curves.transpose(series, along), lines, strict=True):
        darker = np.multiply(colors.to_rgb(line.get_color()), DARKENING)
        axes.plot(curve[along], curve, "--", color=darker)
    return Line2D([], [], linestyle="--", color="black")


def curves(
    figure: Figure,
    value: xr.DataArray,
    half: xr.DataArray,
    series: str,
    label: str,
    dashed: xr.DataArray | None = None,
) -> None:
    """Curves with bands, against time or a swept value; heat maps for two swept values.

    `dashed` has the rate equations' own curves, at any times.
    """
    numeric = [d for d in value.dims if value[d].dtype.kind in "fiu" and value.sizes[d] > 1]
    swept = [d for d in numeric if d != "time"]
    if len(swept) > 1:
        for axes, part, _ in _panels(figure, value.sortby(swept), half, swept[:2]):
            heat_map(
                axes, part[swept[0]], part[swept[1]], part.values, swept, label.partition(",")[0]
            )
        return
    if not numeric:
        for axes, part, error in _panels(figure, value, half, [series]):
            shown = largest(part.values, MOST_BARS)
            names = [shorten(name, 40) for name in part[series].values[shown]]
            axes.errorbar(
                part.values[shown],
                range(len(names)),
                xerr=_bars(error.values[shown]),
                fmt="o",
                capsize=3,
            )
            axes.set(
                yticks=range(len(names)),
                yticklabels=names,
                xlabel=label,
                ylabel=f"{len(shown)} largest of {len(part)}" if len(shown) < len(part) else "",
                ylim=(len(names) - 0.5, -0.5),
            )
        return
    along = max(numeric, key=lambda d: value.sizes[d])
    for axes, part, error in _panels(
        figure, value.sortby(along), half.sortby(along), [series, along]
    ):
        order = largest(part.values, MOST_CURVES)
        lines = [axes.plot(part[along], part[i])[0] for i in order]
        for i, line in zip(order, lines, strict=True):
            axes.fill_between(
                part[along],
                part[i] - error[i],
                part[i] + error[i],
                color=line.get_color(),
                alpha=0.2,
                linewidth=0,
            )
        title = f"{len(order)} largest of {len(part)}" if len(order) < len(part) else None
        # Without the space, a leading "_" would hide an entry.
        names = [" " + shorten(name, 30) for name in part[series].values[order]]
        if dashed is not None:
            lines.append(_lay_over(axes, dashed, part.isel({series: order}), lines))
            names.append(" rate equations")
        axes.legend(
            lines, names, frameon=False, title=title, loc="center left", bbox_to_anchor=(1, 0.5)
        )
        axes.set(xlabel=str(along), ylabel=label)


def ranked_bars(figure: Figure, value: xr.DataArray, half: xr.DataArray, label: str) -> None:
    height = 1.5 + 0.26 * min(value.sizes.get("parameter", 1), MOST_BARS)
    for axes, part, error in _panels(figure, value, half, ["parameter"], height):
        order = np.argsort(-np.nan_to_num(np.abs(part.values), nan=-1), kind="stable")[:MOST_BARS]
        size, width = part.values[order], error.values[order]
        colours = np.where(np.abs(size) <= width, UNSURE, np.where(size > 0, RAISES, LOWERS))
        axes.barh(
            range(len(order)),
            np.nan_to_num(size),
            xerr=_bars(width),
            color=colours,
            capsize=2,
            error_kw={"lw": 1},
        )
        names = [
            shorten(name, 40) + " (not estimated)" * bool(np.isnan(s))
            for name, s in zip(part["parameter"].values[order], size, strict=True)
        ]
        axes.set(yticks=range(len(order)), yticklabels=names, ylim=(len(order) - 0.4, -0.6))
        has_bars = not np.isnan(width).all()
        axes.set_xlabel(label + "\n(grey: the interval includes 0)" * has_bars)
        axes.axvline(0, color="black", linewidth=0.8)


def matrices(figure: Figure, value: xr.DataArray, half: xr.DataArray) -> None:
    for axes, part, error in _panels(figure, value, half, ["parameter", "parameter2"], 5.2):
        limit = np.nan_to_num(np.abs(part.values)).max() or 1
        image = axes.imshow(part.values, cmap="RdBu_r", vmin=-limit, vmax=limit)
        figure.colorbar(image, ax=axes, label="second derivative times both parameters")
        names = [shorten(name, 24) for name in part["parameter"].values]
        axes.set_xticks(range(len(names)), names, rotation=45, ha="right")
        axes.set_yticks(range(len(names)), names)
        for (i, j), entry in np.ndenumerate(part.values) if len(names) <= 8 else ():
            colour = "white" if abs(entry) > 0.6 * limit else "black"
            axes.text(
                j,
                i,
                f"{entry:.3g}\n± {error.values[i, j]:.2g}",
                ha="center",
                va="center",
                color=colour,
                fontsize=8,
            )
