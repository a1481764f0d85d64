"""The figure that a result draws in: its panels, its scales, and where it goes."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib import colors, ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from jaxctmc.errors import ModelError, shorten, unknown
from jaxctmc.io.files import PathLike, atomic

MOST_PANELS, MOST_CURVES, MOST_BARS = 12, 10, 30
RAISES, LOWERS, UNSURE = "#c2452d", "#2b6cb0", "#b5b5b5"
# In inches: the widths of a lone panel, and of one among others.
LONE_WIDTH, PANEL_WIDTH, PANEL_HEIGHT = 7.2, 4.6, 3.2
LONE_MARGIN, SIDE_MARGIN, TOP_MARGIN = 0.6, 1.0, 0.4  # For a heading and a legend.
DOTS_AN_INCH = 130
# The characters that fit along a panel: in a label, in a title, and in a name within a title.
LABEL_CHARACTERS, TITLE_CHARACTERS, NAME_CHARACTERS = 30, 45, 16
ELLIPSIS = "\N{HORIZONTAL ELLIPSIS}"
LIGHTEST = 0.75  # Of a colour map. Beyond it, a line is lost on white.
LOG_AXIS_RATIO = 30  # The ratio of an axis's ends from which it may be logarithmic by itself.
MOST_MINOR_DECADES = 1.5  # A logarithmic axis that spans less gets more labels.
COLOUR_RANGE = 1e-5  # Of the largest value: a wider logarithmic scale would leave the peaks flat.
LOGS = (False, True, "x", "y", "xy")
_STYLE = {
    "text.parse_math": False,  # A name with "$" in it is text.
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "axes.formatter.useoffset": False,
}
Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)


def short(name: object, length: int = LABEL_CHARACTERS) -> str:
    """Long names mostly differ at their ends, so the middle goes."""
    text, head = " ".join(str(name).split()), length // 3
    if len(text) <= length:
        return text
    return f"{text[:head]}{ELLIPSIS}{text[head + 1 - length :]}"


def _shared_start(texts: Sequence[str]) -> list[tuple[str, ...]]:
    return list(itertools.takewhile(lambda own: len(set(own)) == 1, zip(*texts, strict=False)))


def shorts(names: Iterable[object], length: int = LABEL_CHARACTERS) -> list[str]:
    """Those that would come out alike keep the part where they begin to differ."""
    whole = list(map(str, names))
    cut = [short(name, length) for name in whole]
    found = []
    for name, own in zip(whole, cut, strict=True):
        alike = [other for other, its in zip(whole, cut, strict=True) if its == own]
        if len(set(alike)) == 1:
            found.append(own)
            continue
        begins = max(len(_shared_start(alike)) - length // 3, 0)
        found.append(shorten(ELLIPSIS + name[begins:] if begins else name, length))
    return found


def described(labels: dict) -> str:
    """A panel's or a curve's place, as in "P, k = 2"."""
    parts = []
    for name, value in labels.items():
        if isinstance(value, str):
            parts.append(short(value))
        else:
            place = f"{short(name, NAME_CHARACTERS)} = {value:g}"
            parts.append(place if value < np.inf else "steady state")
    return shorten(", ".join(parts), TITLE_CHARACTERS)


def in_order(count: int) -> list:
    """Colours for the values of a sweep or for times, from dark to light."""
    return list(mpl.colormaps["viridis"](np.linspace(0, LIGHTEST, count)))


def power_of_ten(size: float) -> float:
    """Where a scale turns from linear to logarithmic, so that no two labels crowd there."""
    return 10.0 ** math.ceil(math.log10(size))


def plain_ticks(axis: Axis) -> None:
    """Of a logarithmic axis. Matplotlib's own labels are mathematics, which is switched off."""
    low, high = sorted(axis.get_view_interval())
    if low > 0 and math.log10(high / low) < MOST_MINOR_DECADES:
        is_wide = high > 5 * low
        locator = ticker.LogLocator(subs=(1, 2, 5)) if is_wide else ticker.MaxNLocator(4)
        axis.set_major_locator(locator)
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


@dataclasses.dataclass
class Canvas:
    figure: Figure
    species: list[str] | None = None
    given: list[Axes] | None = None  # The user's own axes.
    log: bool | str = False

    @property
    def most_panels(self) -> int:
        """The most panels that a drawing may ask for."""
        return MOST_PANELS if self.given is None else len(self.given)

    def panels(
        self, count: int, height: float = PANEL_HEIGHT, width: float = PANEL_WIDTH
    ) -> list[Axes]:
        if self.given is not None:
            if count > len(self.given):
                raise ModelError(
                    f"This plot has {count} panels, and ax= gives {len(self.given)}. Give a list "
                    "of axes, or pick a part of the result, as with species=."
                )
            return self.given[:count]
        columns = min(count, 2 if count == 4 else 3)
        rows = math.ceil(count / columns)
        if count == 1:
            self.figure.set_size_inches(LONE_WIDTH, height + LONE_MARGIN)
        else:
            self.figure.set_size_inches(width * columns + SIDE_MARGIN, height * rows + TOP_MARGIN)
        return [self.figure.add_subplot(rows, columns, i + 1) for i in range(count)]

    def head(self, *parts: str) -> None:
        """Above all panels, unless the figure is the user's."""
        if self.given is None and any(parts):
            self.figure.suptitle("\n".join(filter(None, parts)), fontsize="medium")

    def legend(
        self, axes: Axes, handles: Sequence[Artist], names: Sequence[str], is_shared: bool = False
    ) -> None:
        """Beside its panel or, if it `is_shared` by all, beside the figure."""
        spaced = [f" {name}" for name in names]  # A leading "_" would hide an entry.
        style: dict[str, Any] = {"frameon": False, "fontsize": "small"}
        if self.given is not None:
            axes.legend(handles, spaced, **style)
        elif is_shared:
            self.figure.legend(handles, spaced, loc="outside right center", **style)
        else:
            axes.legend(handles, spaced, loc="center left", bbox_to_anchor=(1, 0.5), **style)

    def chosen(self, data: Labelled, dim: str, names: Sequence[str] | None = None) -> Labelled:
        """The part that `species` asks for."""
        names = self.species if names is None else names
        if names is None:
            return data
        known = np.atleast_1d(data[dim]).tolist()
        for name in (name for name in names if name not in known):
            raise unknown(dim, name, known, "this result")
        return data.sel({dim: list(names)}) if dim in data.dims else data

    def is_log(self, which: str, of_values: str = "y") -> bool:
        return which == of_values if self.log is True else which in (self.log or "")

    def scale(self, axes: Axes, of_values: str = "y", linear_below: float | None = None) -> None:
        """After drawing. Where values may be 0 or negative, they are linear below some size."""
        for which in filter(functools.partial(self.is_log, of_values=of_values), "xy"):
            set_scale = getattr(axes, f"set_{which}scale")
            if which == of_values and linear_below:
                set_scale("symlog", linthresh=power_of_ten(linear_below))
            else:
                set_scale("log")
            axes.autoscale_view()
            plain_ticks(getattr(axes, f"{which}axis"))

    def heat_map(
        self,
        axes: Axes,
        x: ArrayLike,
        y: ArrayLike,
        cells: np.ndarray,
        names: Sequence,
        label: str,
    ) -> None:
        """`cells` are (x, y). A plain `log` is for the colours."""
        is_log = self.log is True and bool((cells > 0).any())
        norm = None
        if is_log:
            norm = colors.LogNorm(max(COLOUR_RANGE * np.nanmax(cells), cells[cells > 0].min()))
        mesh = axes.pcolormesh(x, y, cells.T, shading="nearest", rasterized=True, norm=norm)
        bar = axes.figure.colorbar(mesh, ax=axes, label=label)
        if is_log:
            plain_ticks(bar.ax.yaxis)
        axes.set(xlabel=short(names[0]), ylabel=short(names[1]))
        self.scale(axes, of_values="colour")


def check_format(path: PathLike) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    if Path(path).suffix.lower()[1:] not in FigureCanvasBase.get_supported_filetypes():
        raise ModelError(
            f"Cannot write the plot '{path}': use an ending such as .png, .svg or .pdf."
        )


def _shown_now(figure: Figure, **_: object) -> None:
    """A notebook asks this of a figure that it shows. It would show it again at the cell's end."""
    if "inline" in mpl.get_backend():
        from matplotlib import pyplot

        pyplot.close(figure)


def _given_axes(ax: Any) -> list[Axes] | None:
    if ax is None:
        return None
    given = list(np.ravel(np.array(ax, object)))
    if not given or not all(isinstance(axes, Axes) for axes in given):
        raise ModelError("ax= takes Matplotlib axes, or a list of them.")
    return given


def _figure(given: list[Axes] | None, path: PathLike | None) -> Figure:
    if given is not None:
        return given[0].figure.figure  # That of a subfigure is the whole.
    if path is not None:
        return Figure(layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained")


def draw(
    paint: Callable[[Canvas], None],
    path: PathLike | None,
    species: str | Sequence[str] | None = None,
    ax: Any = None,
    log: bool | str = False,
) -> Figure:
    if path is not None:
        check_format(path)
    if log not in LOGS:
        raise ModelError(f"log= takes True, 'x', 'y' or 'xy', not {shorten(repr(log))}.")
    names = None if species is None else [species] if isinstance(species, str) else list(species)
    if names == []:
        raise ModelError("species= names nothing to show.")
    given = _given_axes(ax)
    figure = _figure(given, path)  # A notebook's first one changes settings, which must stay.
    with mpl.rc_context(_STYLE):  # type: ignore[arg-type]
        try:
            paint(Canvas(figure, names, given, log if isinstance(log, str) else bool(log)))
        except BaseException:
            if given is None and path is None:
                from matplotlib import pyplot

                pyplot.close(figure)
            raise
        if path is not None:
            with atomic(path) as stream:
                figure.savefig(stream, format=Path(path).suffix[1:], dpi=DOTS_AN_INCH)
    vars(figure)["_repr_mimebundle_"] = functools.partial(_shown_now, figure)
    return figure
