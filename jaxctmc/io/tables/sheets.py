"""A file or a DataFrame as rows of cells."""

import csv
import io
import zipfile
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

from jaxctmc import limits
from jaxctmc.errors import ModelError, shorten
from jaxctmc.io.files import PathLike, decode, read_bytes
from jaxctmc.io.tables.cells import Unsaved, is_missing, key

Source: TypeAlias = Any  # The path of a file, or a DataFrame.
Row: TypeAlias = Sequence[object]
SEPARATORS = "\t;,| "
MOST_UNPACKED = 4 * limits.FILE_BYTES


class Sheet(NamedTuple):
    rows: list[Row]
    title: str = ""  # Its name in a workbook.
    likely_mark: str | None = None  # The decimal mark, if the way it was saved tells.


class Sheets(NamedTuple):
    """Each sheet of a workbook, or a text as each separator would part it."""

    name: str  # For messages.
    candidates: list[Sheet]
    is_workbook: bool = False


def _workbook(data: bytes, path: PathLike) -> list[Sheet]:
    import openpyxl

    if sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist()) > MOST_UNPACKED:
        raise ModelError(
            f"'{path}' unpacks to more than the limit of {MOST_UNPACKED // 2**20} MiB."
        )
    sheets = []
    books = (
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=as_values).worksheets
        for as_values in (True, False)
    )
    for of_values, of_formulas in zip(*books, strict=True):
        of_values.reset_dimensions()  # Some writers record a wrong size.
        of_formulas.reset_dimensions()
        rows: list[Row] = []
        for values, formulas in zip(of_values.iter_rows(), of_formulas.iter_rows(), strict=True):
            # A formula that gave an empty text has no value either, but it has that type.
            is_unsaved = [
                formula.data_type == "f" and cell.value is None and cell.data_type == "n"
                for cell, formula in zip(values, formulas, strict=True)
            ]
            both = zip(values, formulas, is_unsaved, strict=True)
            rows.append([Unsaved(f.coordinate) if lacks else c.value for c, f, lacks in both])
        sheets.append(Sheet(rows, of_values.title))
    return sheets


def _of_text(text: str, path: PathLike) -> list[Sheet]:
    # Between commas, a number with a comma needs quotes. Without any, a point is the decimal mark.
    marks = {",": None if '"' in text else "."}
    try:
        return [
            Sheet(
                list(csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)),
                likely_mark=marks.get(separator),
            )
            for separator in SEPARATORS
        ]
    except csv.Error as error:
        raise ModelError(f"Cannot read '{path}' as a table: {error}.") from None


def _of_frame(frame: Any) -> Sheet:
    columns = {key(column) for column in frame.columns}
    levels = [name for name in frame.index.names if name is not None and key(name) not in columns]
    if levels:
        frame = frame.reset_index(levels)
    elif frame.index.inferred_type == "string":  # Its labels may name species.
        frame = frame.reset_index(names="", allow_duplicates=True)
    header = [
        " ".join(str(part) for part in column if not is_missing(part))
        if isinstance(column, tuple)
        else column
        for column in frame.columns
    ]
    return Sheet([header, *frame.itertuples(index=False, name=None)])


def sheets_of(source: Source) -> Sheets:
    if hasattr(source, "itertuples"):
        return Sheets("the DataFrame", [_of_frame(source)])
    data, name = read_bytes(source), f"'{source}'"
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ModelError(f"{name} is in the old .xls format. Save it as .xlsx or CSV.")
    if not data.startswith(b"PK"):
        return Sheets(name, _of_text(decode(data, source), source))
    try:
        return Sheets(name, _workbook(data, source), is_workbook=True)
    except ModelError:
        raise
    except Exception as error:
        raise ModelError(
            f"{name} is not an xlsx workbook, or is damaged ({shorten(error)})."
        ) from None
