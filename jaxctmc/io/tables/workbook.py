"""The sheets of an xlsx workbook."""

import collections
import functools
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

from jaxctmc import limits
from jaxctmc.errors import ModelError, shorten
from jaxctmc.io.tables.cells import check_size
from jaxctmc.io.tables.sheets import Sheet

MOST_UNPACKED = 4 * limits.FILE_BYTES
CHUNK_BYTES = 2**22
# openpyxl streams only the cells. What else a sheet says of them is picked out of its XML.
_HIDDEN = re.compile(rb"<(?:\w+:)?(row|col) ([^>]*\bhidden=\"(?:1|true)\"[^>]*)>")
_MERGED = re.compile(rb"mergeCell ref=\"(\w+:\w+)\"")
_ROW = re.compile(rb'<row r="(\d+)"')
_FORMULA = re.compile(rb"[<:]f[ >]")


def _check_rows(archive: zipfile.ZipFile, source: str) -> None:
    """Far sooner than openpyxl opens a large workbook."""
    if sum(item.file_size for item in archive.infolist()) > MOST_UNPACKED:
        raise ModelError(f"{source} unpacks to more than the limit of {MOST_UNPACKED >> 20} MiB.")
    for name in (name for name in archive.namelist() if "worksheets/" in name):
        rows, tail = 0, b""
        with archive.open(name) as stream:
            while chunk := stream.read(CHUNK_BYTES):
                rows += (tail + chunk).count(b"</row>")
                tail = chunk[1 - len(b"</row>") :]
        check_size(rows - 1, 0, source)


def _damaged(source: str, error: Exception) -> ModelError:
    return ModelError(f"{source} is not an xlsx workbook, or is damaged ({shorten(error)}).")


def _rows(
    of_values: Any, of_formulas: Any, merged: list[tuple[int, ...]], source: str
) -> Iterator[Sequence[object]]:
    """A cell that is merged downwards is repeated. A formula with no value stays as its text."""
    beginning = collections.defaultdict(list)
    for column, top, _, bottom in merged:
        beginning[top].append((column - 1, bottom))
    formulas = of_formulas.iter_rows(values_only=True) if of_formulas else None
    carried: dict[int, tuple[object, int]] = {}
    try:
        for number, cells in enumerate(of_values.iter_rows(), 1):
            row = ["" if cell.value is None else cell.value for cell in cells]
            row = [str(value) if type(value) is bool else value for value in row]  # True is no 1.
            for j, formula in enumerate(next(formulas) if formulas else ()):
                # A formula that gave an empty text has no value either, but it has that type.
                if formula is not None and cells[j].value is None and cells[j].data_type == "n":
                    row[j] = getattr(formula, "text", formula)
            carried = {j: found for j, found in carried.items() if number <= found[1]}
            carried |= {j: (row[j], end) for j, end in beginning.get(number, ()) if j < len(row)}
            for j, (value, _) in carried.items():
                row += [""] * (j + 1 - len(row))
                row[j] = value
            yield row
    except Exception as error:
        raise _damaged(source, error) from None


def _sheets(data: bytes, source: str) -> Iterator[Sheet]:
    from openpyxl import load_workbook
    from openpyxl.reader.excel import ExcelReader
    from openpyxl.utils import range_boundaries

    reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=True)
    reader.read()
    members = {sheet.name: link.target for sheet, link in reader.parser.find_sheets()}
    with_formulas = functools.cache(lambda: load_workbook(io.BytesIO(data), read_only=True))
    for sheet in reader.wb.worksheets:
        xml = reader.archive.read(members[sheet.title])
        formulas = with_formulas()[sheet.title] if _FORMULA.search(xml) else None
        for each in filter(None, (sheet, formulas)):
            each.reset_dimensions()  # Some writers record a wrong size.
        hidden: dict[bytes, list[int]] = {b"row": [], b"col": []}
        for tag, attributes in _HIDDEN.findall(xml) if b"hidden=" in xml else ():
            ends = [int(n) for n in re.findall(rb'\b(?:r|min|max)="(\d+)"', attributes)]
            hidden[tag] += range(min(ends) - 1, min(max(ends), min(ends) + limits.TABLE_COLUMNS))
        merged = [range_boundaries(cells.decode()) for cells in _MERGED.findall(xml)]
        end = max(xml.rfind(tag) for tag in (b"</v>", b"</is>", b"</f>"))  # Past it are formats.
        last = _ROW.match(xml, max(xml.rfind(b"<row ", 0, end), 0))
        yield Sheet(
            functools.partial(_rows, sheet, formulas, merged, source),
            size=int(last[1]) if last else xml.count(b"row>"),
            title=sheet.title,
            hidden_rows=hidden[b"row"],
            hidden_columns=hidden[b"col"],
        )


def sheets_of_workbook(data: bytes, source: str) -> list[Sheet]:
    try:
        _check_rows(zipfile.ZipFile(io.BytesIO(data)), source)
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # About styles.
            return list(_sheets(data, source))
    except ModelError:
        raise
    except Exception as error:
        raise _damaged(source, error) from None
