"""A text file, a DataFrame or the sheets of an xlsx workbook as rows of cells."""

import collections
import contextlib
import csv
import functools
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxctmc import limits
from jaxctmc.errors import ModelError, shorten
from jaxctmc.io.tables.cells import check_size, squashed, tidy
from jaxctmc.io.tables.columns import is_time_header

SEPARATORS = "\t;,| "  # A space parts the most, so it is the last to be believed.
TITLE_ROWS = 50
HEAD_ROWS = TITLE_ROWS + 10  # Enough to hold the header and some data.
PIECE_CHARACTERS = 2**16
FRAME_ROWS = 10_000  # That are turned into Python's objects at once.
# Between spaces, a unit belongs to the name before it, and brackets or quotes hold together.
_WORD = re.compile(
    r'"([^"]*)"|((?:[^\s(\[]|\([^)]*\)|\[[^]]*\])+(?:\s+(?:\([^)]*\)|\[[^]]*\]|/ \S+))*|\S+)'
)


class Sheet(NamedTuple):
    rows: Callable[[], Iterator[Sequence[object]]]
    size: int  # Its rows, which are counted before any is parsed.
    title: str = ""  # Its name in a workbook.
    separator: str = ""  # Of a text.
    likely_mark: str | None = None  # The decimal mark, if the way it was saved tells.
    is_quoted: bool = False  # Whether its header and the start of its next row are, as by R.
    hidden_rows: Sequence[int] = ()
    hidden_columns: Sequence[int] = ()

    def head(self) -> Iterator[list[str]]:
        with contextlib.suppress(csv.Error):  # It comes again if this sheet is the one read.
            for row in itertools.islice(self.rows(), HEAD_ROWS):
                check_size(0, len(row), "The table")
                yield list(map(tidy, row))


def _words(line: str) -> list[str]:
    if not re.search(r'["(\[/]', line):
        return line.split()
    return [quoted or bare for quoted, bare in _WORD.findall(line)]


def _pieces(text: str) -> Iterator[str]:
    """Of whole lines, so that a header is found without splitting the rest."""
    begin = 0
    while begin < len(text):
        end = text.find("\n", begin + PIECE_CHARACTERS) + 1 or len(text)
        yield text[begin:end]
        begin = end


def _parted(text: str, separator: str) -> Iterator[list[str]]:
    lines = itertools.chain.from_iterable(map(io.StringIO, _pieces(text)))
    if separator == " ":
        # NumPy and BioNetGen put a # before the header.
        return (_words(re.sub(r"^\s*#\s+", "#", line) if "#" in line else line) for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def sheets_of_text(text: str) -> list[Sheet]:
    """The text as each separator would part it."""
    # A comma between commas needs quotes. Without such a number, a point is the decimal mark.
    has_quoted = '"' in text and re.search(r'"-?[\d.]+[.,]\d[\d.,]*"', text)
    marks = {",": None if has_quoted else "."}
    size = text.rstrip("\n" + SEPARATORS).count("\n") + 1  # Spreadsheets save empty rows.
    is_quoted = bool(re.match(r'".*"\n"', text))
    return [
        Sheet(functools.partial(_parted, text, each), size, "", each, marks.get(each), is_quoted)
        for each in SEPARATORS
        if each in text or each == " "
    ]


def _header_of(frame: Any, labels: list[str]) -> list[list[object]]:
    """A row for each level of its columns. A level's name says what its numbers are."""
    rows: list[list[object]] = []
    for k, name in enumerate(frame.columns.names):
        texts = list(map(tidy, frame.columns.get_level_values(k)))
        if name is not None and not is_time_header(tidy(name)):
            texts = [f"{name} = {t}" if re.fullmatch(r"[-\d.]+", t) else t for t in texts]
        corner = [label if not k else "" for label in labels]
        if name is not None and is_time_header(tidy(name)) and corner == [""]:
            corner = [tidy(name)]
        rows.append([*corner, *texts])
    return rows


def sheet_of_frame(frame: Any) -> Sheet:
    import pandas as pd

    columns = {squashed(tidy(column)) for column in frame.columns}
    names = list(map(tidy, frame.index.names))
    levels = [k for k, name in enumerate(names) if name and squashed(name) not in columns]
    if not any(names) and frame.index.inferred_type == "string":  # Its labels may name species.
        levels = [0]
    header = _header_of(frame, [names[k] for k in levels])

    def rows() -> Iterator[Sequence[object]]:
        yield from header
        for begin in range(0, len(frame), FRAME_ROWS):
            part = frame.iloc[begin : begin + FRAME_ROWS]
            labels = [part.index.get_level_values(k).to_numpy(object) for k in levels]
            cells = np.column_stack([*labels, part.astype(object).to_numpy()])
            cells = np.where(pd.isna(cells), "", cells)
            if bool in set(map(type, cells.flat)):  # Python takes True for the count 1.
                cells = np.frompyfunc(lambda c: str(c) if type(c) is bool else c, 1, 1)(cells)
            yield from cells.tolist()

    return Sheet(rows, len(header) + len(frame))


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
