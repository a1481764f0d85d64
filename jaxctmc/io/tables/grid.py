"""Find the header and the body of a table in a sheet, with time running down one column."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from jaxctmc.errors import ModelError
from jaxctmc.io.tables.cells import TIME_UNIT, is_missing, is_numeric, is_time, key, tidy
from jaxctmc.io.tables.columns import Vocabulary, numbered, time_column
from jaxctmc.io.tables.sheets import Row, Sheet, Sheets

TITLE_ROWS = 50
LEAST_TIMES_ACROSS = 2


class Line(NamedTuple):
    number: int  # In the file.
    cells: Row


class Grid(NamedTuple):
    header: list[str]
    time: int  # Its column.
    body: list[Line]
    title: list[str]  # The words above it, and the sheet's name.
    likely_mark: str | None
    is_melted: bool = False  # Whether each line is one value of a row that had times across it.

    def column(self, j: int) -> Iterator[object]:
        return (line.cells[j] for line in self.body)


def filled(row: Row) -> list[int]:
    return [j for j, cell in enumerate(row) if tidy(cell)]


def _headers(row: Row) -> list[str]:
    """Pandas gives a name to a header that has none."""
    return ["" if re.match(r"Unnamed: \d", tidy(cell)) else tidy(cell) for cell in row]


def body_below(rows: list[Row], top: int, header: Row, source: str) -> list[Line]:
    """Empty rows, comments and repeats of the header hold no data."""
    body, repeated = [], list(map(tidy, rows[top])) if top >= 0 else None
    for number, row in enumerate(rows[top + 1 :], top + 2):
        cells = list(map(tidy, row))
        if not any(cells) or cells[0].startswith("# ") or cells == repeated:
            continue
        if any(cells[len(header) :]):
            raise ModelError(
                f"Row {number} of {source} has more values than the header has names. With "
                "decimal commas, separate by ';'."
            )
        body.append(Line(number, [*row, *[None] * (len(header) - len(row))]))
    return body


def _stacked(upper: Row, lower: Row, time: int) -> list[str]:
    """A header of two rows. A merged cell of the upper one stands over several of the lower."""
    header, above = [], ""
    for j, (high, low) in enumerate(itertools.zip_longest(_headers(upper), _headers(lower))):
        above = "" if j == time else high or (above if low else "")
        header.append(high or low if j == time else f"{above} {low or ''}".strip())
    return header


def _with_time_down(sheet: Sheet, top: int, time: int, vocabulary: Vocabulary, source: str) -> Grid:
    rows, header = sheet.rows, _headers(sheet.rows[top])
    below = rows[top + 1] if top + 1 < len(rows) else ()
    under_time = tidy(below[time]) if time < len(below) else ""
    is_text = filled(below) and not any(is_numeric(c) or (is_missing(c) and tidy(c)) for c in below)
    last = top
    if is_text and not under_time:
        header, last = _stacked(header, below, time), top + 1
    elif is_text and re.fullmatch(rf"(?i)[(\[]?({TIME_UNIT})[)\]]?", under_time):
        last = top + 1  # A row of units.
    elif top and not any(map(vocabulary.is_mentioned_in, header)):
        over = [cell for j, cell in enumerate(rows[top - 1]) if j > time and tidy(cell)]
        if over and all(map(vocabulary.spellings, over)):
            header = _stacked([None] * (time + 1) + list(rows[top - 1][time + 1 :]), header, time)
    return Grid(header, time, body_below(rows, last, header, source), [], sheet.likely_mark)


def _times_across(sheet: Sheet, top: int, vocabulary: Vocabulary) -> list[int]:
    """The columns whose headers are times, if the table is laid out so."""
    header = _headers(sheet.rows[top])
    times = [j for j, cell in enumerate(header) if is_time(cell) and not vocabulary.spellings(cell)]
    labels = [j for j in filled(header) if j not in times]
    if len(times) < LEAST_TIMES_ACROSS or any(j > times[0] for j in labels):
        return []
    if (time := time_column(header, vocabulary)) is None:
        return times
    under = [row[time] for row in sheet.rows[top + 1 :] if time < len(row) and tidy(row[time])]
    return [] if under and all(map(is_time, under)) else times


def _with_time_across(sheet: Sheet, top: int, times: list[int], source: str) -> Grid:
    """One line for each value, with the labels of its row."""
    header = _headers(sheet.rows[top])
    lines = body_below(sheet.rows, top, header, source)
    labels = ["" if key(cell).startswith("time") else cell for cell in header[: times[0]]]
    body = [
        Line(line.number, [header[j], *line.cells[: times[0]], line.cells[j]])
        for line in lines
        for j in times
    ]
    return Grid(["time", *labels, "value"], 0, body, [], sheet.likely_mark, is_melted=True)


def _check_numbered_columns(grid: Grid, source: str) -> None:
    others = [cell for j, cell in enumerate(grid.header) if j != grid.time and cell]
    serials = [numbered(cell) for cell in others]
    if len(others) > 1 and all(map(is_numeric, others)) and serials[0] != ("", 1):
        raise ModelError(
            f"The numbers across the header of {source} may be times, cells or a histogram's "
            "counts. Name the columns, as in 'cell 1', or give the long form: time, species, value."
        )


def _mentions_a_name(sheet: Sheet, top: int, vocabulary: Vocabulary) -> bool:
    """In the header, just above it, or in the first lines of the long form."""
    rows = sheet.rows
    around = itertools.chain.from_iterable(rows[max(top - 1, 0) : top + 3])
    return any(map(vocabulary.is_mentioned_in, rows[top])) or (
        any(map(is_numeric, itertools.chain.from_iterable(rows[top + 1 : top + 3])))
        and any(map(vocabulary.spellings, around))
    )


class _Candidate(NamedTuple):
    sheet: Sheet
    top: int
    times_across: list[int]
    is_named: bool


def _candidate(sheet: Sheet, vocabulary: Vocabulary) -> _Candidate | None:
    found: list[_Candidate] = []
    for top, row in enumerate(sheet.rows[:TITLE_ROWS]):
        if len(row) < 2:
            continue
        has_time = time_column(row, vocabulary) is not None and len(filled(row)) > 1
        is_past_text = any(
            any(map(is_numeric, above)) for above in sheet.rows[max(top - 1, 0) : top]
        )
        across = _times_across(sheet, top, vocabulary) if has_time or not is_past_text else []
        if has_time or (across and not found):
            found.append(_Candidate(sheet, top, across, _mentions_a_name(sheet, top, vocabulary)))
            if has_time and any(map(vocabulary.is_mentioned_in, row)):
                return found[-1]
    return max(found, key=lambda c: _rank(c, vocabulary), default=None)


def _rank(found: _Candidate, vocabulary: Vocabulary) -> tuple:
    row = found.sheet.rows[found.top]
    is_said = time_column(row, vocabulary) is not None
    says_times = is_said or not all(is_numeric(row[j]) for j in found.times_across)
    return found.is_named, says_times, len(filled(row))


def _is_plausible(found: _Candidate, vocabulary: Vocabulary) -> bool:
    """A row of bare numbers is a header only if it, or the row below, begins with a label."""
    is_named, says_times, _ = _rank(found, vocabulary)
    if says_times:
        return True
    first, below = found.times_across[0], found.sheet.rows[found.top : found.top + 2]
    has_labels = any(tidy(c) and not is_numeric(c) for row in below for c in row[:first])
    return has_labels and (is_named or vocabulary.sole is not None)


def grid_of(sheets: Sheets, vocabulary: Vocabulary) -> Grid:
    source = sheets.name
    candidates = (_candidate(sheet, vocabulary) for sheet in sheets.candidates)
    headed = [found for found in candidates if found and _is_plausible(found, vocabulary)]
    if not headed:
        raise ModelError(f"{source} has no header with a column 'time' beside the species.")
    named = [c for c in headed if c.is_named or vocabulary.spellings(c.sheet.title)]
    if sheets.is_workbook and len(named or headed) > 1:
        raise ModelError(f"{source} has several sheets with data. Keep one, or pass a DataFrame.")
    # Of a text's separators, a space parts the most, so it is the last to be believed.
    sheet, top, across, _ = (named or headed)[0]
    if across:
        grid = _with_time_across(sheet, top, across, source)
    else:
        time = time_column(sheet.rows[top], vocabulary)
        assert time is not None
        grid = _with_time_down(sheet, top, time, vocabulary, source)
        _check_numbered_columns(grid, source)
    above = " ".join(tidy(cell) for row in sheet.rows[:top] for cell in row)
    return grid._replace(title=[sheet.title, *re.split(r"[\s,;:()]+", above)])
