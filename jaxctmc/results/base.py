"""What every result has: labelled data, a record of the run, a table, a plot and a file.

Tables print in a terminal or a notebook with each number rounded to its error.
"""

from __future__ import annotations

import dataclasses
import html
import io
import json
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, ClassVar, TypeAlias, TypeVar, cast

from jaxctmc.errors import ModelError
from jaxctmc.io.files import PathLike, atomic, check_apart

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from matplotlib.figure import Figure

    from jaxctmc.results.plots.canvas import Canvas

PRINTED_ROWS, PRINTED_COLUMNS = 40, 14
ERROR_DIGITS = 2  # With one, rounding could move a number by half of its error.
PLAIN_DIGITS = 5  # Of a number whose error is not known, or is 0.
MOST_DIGITS = 10  # Past these, a solver's own rounding shows.
MOST_DECIMALS, LARGEST_PLAIN = 6, 1e10  # Past either, a number gets an exponent.
# Jupyter would typeset what stands between two dollar signs, and a user's names may hold them.
NO_MATHS = "tex2jax_ignore mathjax_ignore"

Block: TypeAlias = "str | pd.DataFrame"  # Of what a result shows.
Errors: TypeAlias = "Mapping[str, pd.Series]"  # By the column whose errors they are.
ErrorsOf: TypeAlias = "Callable[[pd.DataFrame], Errors]"

FORMAT = 1
INPUTS = "_inputs"  # The files that a result was made from. No file or pickle keeps them.
WITH_STDERR = ("value", "probability", "stderr", "low", "high")  # The columns that it describes.


def _plain(value: float) -> str:
    return "NaN" if math.isnan(value) else f"{value:.{PLAIN_DIGITS}g}"


def _exponent(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def to_its_error(value: float, error: float) -> str:
    """The value rounded to two digits of its error, as 12.35 for an error of 0.27."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return _plain(value)
    decimals = ERROR_DIGITS - 1 - _exponent(error)
    if value and decimals > MOST_DIGITS - 1 - _exponent(value):
        return f"{value:.{MOST_DIGITS}g}"
    rounded = round(value, decimals) + 0.0  # The sum drops the sign of -0.
    is_small = decimals > MOST_DECIMALS and abs(rounded) < 10.0**-ERROR_DIGITS
    if not (is_small or abs(rounded) >= LARGEST_PLAIN):
        return f"{rounded:.{max(decimals, 0)}f}"
    return f"{rounded:.{_exponent(rounded) + decimals}e}" if rounded else "0"


def _rounded(table: pd.DataFrame, errors_of: ErrorsOf, rows: int) -> pd.DataFrame:
    """Of a long table only the ends are printed, so its middle is dropped first."""
    if len(table) > 2 * rows:
        table = table.iloc[[*range(rows), *range(-rows, 0)]]
    errors = {name: own for name, own in errors_of(table).items() if name in table}
    texts = {name: list(map(to_its_error, table[name], own)) for name, own in errors.items()}
    return table.assign(**texts)


def _layout(rows: int) -> dict[str, Any]:
    return {"index": False, "max_rows": rows, "max_cols": PRINTED_COLUMNS, "float_format": _plain}


def as_text(blocks: Iterable[Block], errors_of: ErrorsOf, rows: int) -> str:
    def shown(block: Block) -> str:
        if isinstance(block, str):
            return block
        return _rounded(block, errors_of, rows).to_string(**_layout(rows))

    return "\n".join(map(shown, blocks))


def as_html(blocks: Iterable[Block], errors_of: ErrorsOf) -> str:
    def shown(block: Block) -> str:
        if isinstance(block, str):
            return "<p>" + html.escape(block).replace("\n", "<br>") + "</p>"
        table = _rounded(block, errors_of, PRINTED_ROWS)
        return table.to_html(**_layout(PRINTED_ROWS), border=0, escape=True)

    return f'<div class="{NO_MATHS}">{"".join(map(shown, blocks))}</div>'


Names = str | Sequence[str] | None
Made = TypeVar("Made", bound="Result")


def check_suffix(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in (".nc", ".csv"):
        raise ModelError(f"Cannot save to '{path}': the name must end in .nc or .csv.")
    return suffix


def _as_text(cell: object) -> object:
    """A spreadsheet would run a cell that starts like a formula."""
    return "'" + cell if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell


def write_csv(table: pd.DataFrame, stream: BinaryIO) -> None:
    table = table.rename(columns=_as_text)
    for column in table.select_dtypes(exclude=["number", "bool"]):
        table[column] = table[column].map(_as_text)
    table.to_csv(stream, index=False, encoding="utf-8")


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """What every entry point returns a kind of.

    Attributes:
        data: The labelled arrays.
        method: The name of the method that ran.
        seed: With it, the same call gives the same result.
        paths: The independent samples behind it.
        jumps: All the work, pilots included.
        seconds: The time taken, compilation excluded.
        details: What the method chose and measured.
        notes: Its warnings.
    """

    data: xr.Dataset
    method: str
    seed: int
    paths: int
    jumps: int
    seconds: float
    details: dict[str, Any] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()
    kinds: ClassVar[dict[str, type[Result]]] = {}

    def __init_subclass__(cls) -> None:
        Result.kinds[cls.__name__] = cls

    @property
    def reason(self) -> str | None:
        """Why `auto` chose its method, with its estimate of each candidate's work."""
        return self.details.get("reason")

    @property
    def approximate(self) -> bool:
        """Whether this comes from a simpler process than the network itself."""
        return "fast" in self.details or bool(self.details.get("approximate"))

    @property
    def _is_sampled(self) -> bool:
        return not self.details.get("deterministic")

    def to_dataframe(self) -> pd.DataFrame:
        """The result as a long table, with one column for each dimension."""
        raise NotImplementedError

    def _table(self) -> pd.DataFrame:
        return self.to_dataframe()

    def _draw(self, canvas: Canvas) -> None:
        raise NotImplementedError

    def plot(
        self,
        path: PathLike | None = None,
        *,
        species: Names = None,
        ax: Any = None,
        log: bool | str = False,
    ) -> Figure:
        """Draw the result.

        Args:
            path: A file to write it to, such as `.png`, `.svg` or `.pdf`.
            species: The species or observables to show. By default it is all, or the largest.
            ax: Matplotlib axes to draw in, or a list with one for each panel.
            log: True for a logarithmic axis of values, or colour scale; or `"x"`, `"y"` or `"xy"`.

        Returns:
            The Matplotlib figure.

        Example:
            >>> import jaxctmc as jc
            >>> figure = jc.expectation(jc.models.birth_death(), "X", [1, 2, 5], seed=1).plot()
            >>> figure.axes[0].get_xlabel()
            'time'
        """
        from jaxctmc.results.plots.canvas import draw

        return draw(self._draw, path, species, ax, log)

    def _record(self) -> dict[str, Any]:
        names = (field.name for field in dataclasses.fields(self) if field.name != "data")
        return {"kind": type(self).__name__} | {name: getattr(self, name) for name in names}

    def save(self, path: PathLike) -> None:
        """Write the result. The file appears complete, or not at all.

        Args:
            path: A `.nc` file, which `jc.load_result` reads back whole, or a `.csv` file.
        """
        suffix = check_suffix(path)
        check_apart(path, "Saving the result", vars(self).get(INPUTS, {}))
        with atomic(path) as stream:
            if suffix == ".nc":
                marks = {"jaxctmc_format": FORMAT, "jaxctmc": json.dumps(self._record())}
                content = io.BytesIO()  # HDF5 ends the process if one of its own writes fails.
                self.data.assign_attrs(marks).to_netcdf(content, engine="h5netcdf")
                stream.write(content.getbuffer())
                return
            write_csv(self.to_dataframe(), stream)

    def _heading(self) -> str:
        kind = type(self).__name__ + (" (approximate)" if self.approximate else "")
        if not self._is_sampled:
            return f"{kind} by {self.method}: {self.seconds:.3g} s"
        unit = self.details.get("unit", "paths")
        work = f"{self.paths:,} {unit}, {self.jumps:,} jumps, {self.seconds:.3g} s"
        heading = f"{kind} by {self.method}: {work}, seed {self.seed}"
        if "data" in self.details:
            heading += f"\n{self.details['data']}"
        if "bias" in self.details:
            bias = f"{self.details['bias']:.2g} ± {self.details['bias_stderr']:.1g}"
            heading += f"\nHalved leaps show the means to be off by up to {bias}"
            heading += " standard deviations."
        return heading

    def _blocks(self) -> list[Block]:
        """The texts and tables that a terminal or a notebook shows before the notes."""
        return [self._heading(), self._table()]

    def _errors_of(self, table: pd.DataFrame) -> Errors:
        """The errors that set the printed digits of a table, by column."""
        return dict.fromkeys(WITH_STDERR, table["stderr"]) if "stderr" in table else {}

    def __repr__(self) -> str:
        return "\n".join([text_of(self, PRINTED_ROWS), *self.notes])

    def _repr_html_(self) -> str:
        return as_html([*self._blocks(), *self.notes], self._errors_of)

    def __getitem__(self, name: str) -> Any:
        """The part that belongs to a name."""
        raise NotImplementedError

    __iter__ = None  # Python would otherwise ask for [0], [1] and so on.

    def _as_numbers(self) -> xr.DataArray | None:
        """What `float` takes, if it has one entry."""
        return None

    def __float__(self) -> float:
        values, kind = self._as_numbers(), type(self).__name__
        if values is None:
            raise TypeError(f"A result of the kind {kind} is not one number.")
        if values.size != 1:
            spans = " and ".join(str(d) for d, size in values.sizes.items() if size > 1)
            raise TypeError(
                f"This {kind} holds {values.size:,} numbers, by {spans}. Pick one, as with "
                "result[name] or result.value.sel(...)."
            )
        return float(values.item())

    def __getstate__(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)
        return {field.name: getattr(self, field.name) for field in fields}


def labelled_on_demand(label: Callable[[], xr.Dataset]) -> xr.Dataset:
    """For a result's `data`. Labelling takes longer than a small job, so it waits until asked."""
    return cast("xr.Dataset", label)


def _get_data(result: Result) -> xr.Dataset:
    if callable(data := vars(result)["data"]):
        data = vars(result)["data"] = data()
    return data


def _set_data(result: Result, data: xr.Dataset) -> None:
    vars(result)["data"] = data


# After the class is made, since a dataclass would take the property for a default.
Result.data = property(_get_data, _set_data)  # type: ignore[assignment, misc]


# These two are functions, so that results show their users nothing that may change.


def made_from(result: Made, data: object) -> Made:
    """If the data are a file, the result will not be saved over it."""
    if isinstance(data, (str, os.PathLike)):
        vars(result)[INPUTS] = {"its data": os.path.abspath(os.path.expanduser(data))}
    return result


def text_of(result: Result, rows: int) -> str:
    """The result as it prints, without its notes."""
    return as_text(result._blocks(), result._errors_of, rows)  # noqa: SLF001


def record_of(result: Result) -> dict[str, Any]:
    """All of the result but its arrays, as JSON."""
    return result._record()  # noqa: SLF001
