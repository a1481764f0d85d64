"""From a file or a DataFrame to the one sheet that holds the table, and its header."""

import itertools
import os
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from jaxctmc.errors import ModelError, unknown
from jaxctmc.io.files import decode, read_bytes
from jaxctmc.io.tables.cells import is_numeric
from jaxctmc.io.tables.header import Header, rank
from jaxctmc.io.tables.labels import listed
from jaxctmc.io.tables.sheets import Sheet, sheet_of_frame, sheets_of_text
from jaxctmc.io.tables.workbook import sheets_of_workbook

Source: TypeAlias = Any  # The path of a file, or a DataFrame.


class Found(NamedTuple):
    header: Header | None
    source: str  # For messages.
    notes: list[str]


def _holds_numbers(sheet: Sheet) -> bool:
    """Whether it has rows of several numbers, unlike a sheet of settings or remarks."""
    rows = (row for row in sheet.head() if sum(map(is_numeric, row)) > 1)
    return len(list(itertools.islice(rows, 2))) > 1


def _in_workbook(
    sheets: list[Sheet], find: Callable[[Sheet], Header | None], name: str, chosen: object, how: str
) -> Found:
    titles = [sheet.title for sheet in sheets]
    if chosen is not None:
        is_place = type(chosen) is int and 0 <= chosen < len(titles)
        title = titles[chosen] if is_place else chosen  # type: ignore[call-overload]
        if title not in titles:
            raise unknown("sheet", chosen, titles, name)
        return Found(find(sheets[titles.index(title)]), f"the sheet '{title}' of {name}", [])
    headers = list(map(find, sheets))
    with_data = [
        (sheet, header)
        for sheet, header in zip(sheets, headers, strict=True)
        if (header and header.has_data) or _holds_numbers(sheet)
    ]
    if len(with_data) > 1:
        names = listed(f"'{sheet.title}'" for sheet, _ in with_data)
        raise ModelError(f"{name} has several sheets with data: {names}. Choose one with {how}.")
    header = with_data[0][1] if with_data else next(filter(None, headers), None)
    others = [f"'{s.title}'" for s in sheets if header and s is not header.sheet and s.size]
    return Found(header, name, [f"Left out sheets with no data: {listed(others)}."] * bool(others))


def header_in(
    source: Source, find: Callable[[Sheet], Header | None], sheet: object, how: str
) -> Found:
    """`how` says how the user chooses a sheet."""
    if hasattr(source, "itertuples"):
        name, sheets = "the DataFrame", [sheet_of_frame(source)]
    elif not isinstance(source, (str, os.PathLike)):
        raise ModelError(
            f"Expected the path of a file or a DataFrame, not a {type(source).__name__}."
        )
    else:
        data, name = read_bytes(source), f"'{source}'"
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ModelError(f"{name} is in the old .xls format. Save it as .xlsx or CSV.")
        if data.startswith(b"PK\x03\x04"):
            return _in_workbook(sheets_of_workbook(data, name), find, name, sheet, how)
        sheets = sheets_of_text(decode(data, source))
    if sheet is not None:
        raise ModelError(f"{name} is no workbook, so it has no sheet {sheet!r}.")
    headers = []
    for header in filter(None, map(find, sheets)):
        # Spaces part a CSV's `Time of day` too, but leave no data below it.
        if header.has_data or header.sheet.separator != " " or len(sheets) == 1:
            headers.append(header)
        if header.has_data:
            break
    return Found(max(headers, key=rank, default=None), name, [])
