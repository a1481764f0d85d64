"""Find the sheet that holds a table, and the table's header among its first rows."""

import itertools
import os
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

from jaxctmc import limits
from jaxctmc.errors import ModelError, unknown
from jaxctmc.io.files import decode, read_bytes
from jaxctmc.io.tables.cells import is_numeric, numbers_in
from jaxctmc.io.tables.columns import Vocabulary, is_time_header
from jaxctmc.io.tables.labels import listed, stem_of
from jaxctmc.io.tables.sheets import (
    HEAD_ROWS,
    TITLE_ROWS,
    Sheet,
    sheet_of_frame,
    sheets_of_text,
    sheets_of_workbook,
)
from jaxctmc.io.tables.units import SECONDS, time_in

LEAST_TIMES_ACROSS = 2
LEAST_ROW_NAMES = 4  # For 1, 2, 3 not to be times by chance.
LOWER_ROWS = 3  # Of a header, below the one that names the time.


class Header(NamedTuple):
    sheet: Sheet
    top: int  # The row that names the time, or holds the times. It is -1 if the data begin at once.
    texts: list[str]
    time: int | None  # The column of the times,
    across: list[int]  # or else those whose headers are times.
    above: list[list[str]]
    below: list[list[str]]  # Those rows that still belong to it.
    has_data: bool
    is_named: bool
    has_row_names: bool = False  # In a first column, which the header leaves out.

    @property
    def end(self) -> int:
        return self.top + 1 + len(self.below)


def filled(row: Sequence[str]) -> list[int]:
    return [j for j, text in enumerate(row) if text]


def cell(row: Sequence[str], j: int) -> str:
    return row[j] if j < len(row) else ""


def is_comment(text: str) -> bool:
    """A spreadsheet's errors begin alike, and so do the numbers of cells."""
    return text.startswith("#") and not re.fullmatch(r"#(?:[A-Z/0]+[!?]|N/A|#{3,}|\d+)", text)


def _as_header(row: list[str], width: int) -> list[str]:
    """Without a comment's mark, and without pandas' names for empty and repeated headers."""
    if row and is_comment(row[0]) and (len(row) == 1 or row[0].endswith(",")):
        text = " ".join(row).lstrip("# ")
        if len(words := re.split(" ?, ?" if "," in text else " ", text)) == width:
            return words  # NumPy's header is written as given, whatever the separator.
    row = row[1:] if row[:1] == ["#"] and len(row) == width + 1 else row
    row = [text if j else text.lstrip("#% ") or text for j, text in enumerate(row)]
    names = {text for text in row if not time_in(text)}
    row = [first if (first := re.sub(r"\.\d+$", "", text)) in names else text for text in row]
    return ["" if text.startswith("Unnamed: ") else text for text in row]


def _times_across(texts: list[str], vocabulary: Vocabulary) -> list[int]:
    times = [j for j, text in enumerate(texts) if time_in(text) and text not in vocabulary.measured]
    if len(times) < LEAST_TIMES_ACROSS:
        return []
    return times if len(filled(texts[times[0] : times[-1] + 1])) == len(times) else []


def _is_lower_row(row: list[str], corner: int, vocabulary: Vocabulary) -> bool:
    """As one of units, or of replicates. `corner` is the column of the times or of the labels."""
    under, numbers = cell(row, corner), [text for text in row if is_numeric(text)]
    if not any(row) or is_comment(row[0]) or time_in(under) or under[:1].isdigit():
        return False
    if numbers and under not in vocabulary.conditions:
        return not under and numbers[:2] == ["1", "2"] and len(numbers) == len(filled(row))
    return filled(row) != [0] or under.strip("()[]").lower() in SECONDS


def _lower_rows(rows: list[list[str]], corner: int, vocabulary: Vocabulary) -> list[list[str]]:
    candidates = rows[:LOWER_ROWS]
    lower = itertools.takewhile(lambda row: _is_lower_row(row, corner, vocabulary), candidates)
    return [_as_header(row, 0) for row in lower]


def _may_be_times(texts: list[str], across: list[int], before: list[str], after: list[str]) -> bool:
    """Bare numbers are more often data than a header. They need a label, or must stand alone."""
    if not all(is_numeric(texts[j]) for j in across):
        return True
    if after and is_time_header(texts[0]):
        return True
    if not after or sum(map(is_numeric, before)) >= LEAST_TIMES_ACROSS:
        return False
    if texts[0][-1:].isdigit() and stem_of(texts[0]) == stem_of(after[0]) != "":
        return False  # As cell1 above cell2.
    labels = (cell(row, j) for row in (texts, after) for j in {*range(len(texts))} - {*across})
    has_words = any(text and not is_numeric(text) for text in labels)
    return across == filled(texts) == [*range(len(across))] or has_words


def _has_row_names(sheet: Sheet, row: list[str], later: list[list[str]], time: int | None) -> bool:
    """R's write.table gives them no header. Unless it quotes them, a last name may be missing."""
    names = [each[0] for each in later]
    if {*map(len, later)} != {len(row) + 1} or len({*names} - {""}) < len(names):
        return False
    if not any(each[-1] for each in later):  # Some instruments end each row with a separator.
        return False
    if sheet.is_quoted or time is None or is_comment(row[0]) or not sheet.separator:
        return sheet.is_quoted
    if time == 0 and not any(map(time_in, names)):
        return all(time_in(each[1]) for each in later)
    is_serial = names == [str(i + 1) for i in range(len(names))]
    times = numbers_in([*dict.fromkeys(each[time + 1] for each in later)], ".")
    may_be = is_serial and len(names) >= LEAST_ROW_NAMES and sheet.separator != ","
    return may_be and bool((times[1:] > times[:-1]).all())


def _header_at(
    sheet: Sheet, rows: list[list[str]], top: int, vocabulary: Vocabulary
) -> Header | None:
    later = [row for row in rows[top + 1 :] if any(row) and not is_comment(row[0])]
    texts = _as_header(rows[top], len(later[0]) if later else 0)
    if has_names := _has_row_names(sheet, rows[top], later, vocabulary.time_column(texts)):
        texts = ["", *texts]
    time, across = vocabulary.time_column(texts), _times_across(texts, vocabulary)
    if time is None and not across:
        return None
    below = _lower_rows(rows[top + 1 :], time or 0, vocabulary)
    if time is None or (across and not any(time_in(cell(row, time)) for row in later)):
        below = [row for row in below if not any(map(is_numeric, row))]
        if not _may_be_times(texts, across, rows[top - 1] if top else [], [*later, []][0]):
            return None
        time = None
    elif across and all(time_in(texts[j]).seconds for j in across):  # type: ignore[union-attr]
        time, below = None, []
    data = [row for row in later[len(below) :] if len(filled(row)) > 1][:2]
    comments = itertools.takewhile(lambda row: row and is_comment(row[0]), rows[top + 1 :])
    lower = (_as_header(row, len(texts)) for row in comments if is_comment(rows[top][0]))
    for row in (*below, *data[:1], *(row for row in lower if len(row) > 1)):
        if (j := vocabulary.time_column(row)) is not None and row[j].lower() not in SECONDS:
            return None  # This was a title.
    if time is None:
        has_data = any(is_numeric(cell(row, j)) for row in data for j in across)
        words = [*itertools.chain(*data, *below)]
    elif len(filled(texts)) + len(below) > 1 or (top and len(filled(rows[top - 1])) and data):
        has_data, across = any(time_in(cell(row, time)) for row in data), []
        words = [*texts, *itertools.chain(*below, *data, *rows[max(top - 1, 0) : top])]
    else:
        return None
    is_named = any(not is_numeric(text) and vocabulary.heading(text).name for text in words)
    return Header(sheet, top, texts, time, across, rows[:top], below, has_data, is_named, has_names)


def rank(header: Header) -> tuple[bool, ...]:
    is_bare = header.time is None and all(is_numeric(header.texts[j]) for j in header.across)
    return header.has_data, header.is_named, not is_bare


def header_of(sheet: Sheet, vocabulary: Vocabulary) -> Header | None:
    """The first row that names a time, or holds times, and has data below it."""
    head, rows, found = sheet.head(), list[list[str]](), list[Header]()
    numeric = 0
    for top in range(TITLE_ROWS):
        rows += itertools.islice(head, top + HEAD_ROWS - TITLE_ROWS - len(rows))
        if top >= len(rows):
            break
        if header := _header_at(sheet, rows, top, vocabulary):
            found.append(header)
            if all(rank(header)):
                break
        numeric = numeric + 1 if 2 * sum(map(is_numeric, rows[top])) > len(rows[top]) else 0
        if numeric > LOWER_ROWS and any(header.has_data for header in found):
            break
    return max(found, key=rank, default=None)


def header_of_two_columns(sheet: Sheet) -> Header | None:
    """Times and values, under any header or none."""
    rows = list(sheet.head())
    for top, row in enumerate(rows):
        if len(used := filled(row)) == 2 and time_in(row[used[0]]) and is_numeric(row[used[1]]):
            last = max((i for i in range(top) if any(rows[i])), default=-1)
            texts = _as_header(rows[last], len(row)) if last >= 0 else []
            if filled(texts) != used:
                texts, last = [""] * len(row), top - 1
            if any(map(is_numeric, texts)):
                return None
            return Header(sheet, last, texts, used[0], [], [], [], has_data=True, is_named=False)
    return None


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
    both = zip(sheets, headers, strict=True)
    with_data = [(s, h) for s, h in both if (h and h.has_data) or _holds_numbers(s)]
    if len(with_data) > 1:
        names = listed(f"'{sheet.title}'" for sheet, _ in with_data)
        raise ModelError(f"{name} has several sheets with data: {names}. Choose one with {how}.")
    header = with_data[0][1] if with_data else next(filter(None, headers), None)
    others = [f"'{s.title}'" for s in sheets if header and s is not header.sheet and s.size]
    return Found(header, name, [f"Left out sheets with no data: {listed(others)}."] * bool(others))


def header_in(
    source: Source,
    find: Callable[[Sheet], Header | None],
    sheet: object,
    how: str,
    most: int = limits.FILE_BYTES,
) -> Found:
    """`how` says how the user chooses a sheet. A file may have `most` bytes."""
    if hasattr(source, "itertuples"):
        name, sheets = "the DataFrame", [sheet_of_frame(source)]
    elif not isinstance(source, (str, os.PathLike)):
        raise ModelError(
            f"Expected the path of a file or a DataFrame, not a {type(source).__name__}."
            + " An AnnData goes with by='gene'." * hasattr(source, "var_names")
        )
    else:
        data, name = read_bytes(source, most), f"'{source}'"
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
