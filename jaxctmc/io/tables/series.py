"""The table of an input: times, and one value at each."""

import re

import numpy as np

from jaxctmc.errors import ModelError
from jaxctmc.io.files import PathLike
from jaxctmc.io.tables.cells import decimal_mark, key, number, tidy
from jaxctmc.io.tables.columns import Vocabulary, time_column
from jaxctmc.io.tables.grid import TITLE_ROWS, body_below, filled
from jaxctmc.io.tables.sheets import Row, sheets_of
from jaxctmc.io.tables.table import Table


def _series_in(rows: list[Row], name: str) -> tuple[int, int, int] | None:
    """The row of the header, or -1 if there is none, and the columns of the times and values."""
    headed = [
        (top, time)
        for top, row in enumerate(rows[:TITLE_ROWS])
        if (time := time_column(row, Vocabulary([name]))) is not None and len(filled(row)) > 1
    ]
    for top, time in headed:
        if named := [j for j, cell in enumerate(rows[top]) if key(cell) == key(name) and j != time]:
            return (top, time, named[0]) if len(named) == 1 else None
    for top, time in headed[:1]:
        others = [j for j in filled(rows[top]) if j != time]
        return (top, time, others[0]) if len(others) == 1 else None
    widths = [len(filled(row)) for row in rows]
    if max(widths, default=0) != 2:
        return None
    top = widths.index(2)
    time, value = filled(rows[top])
    has_header = re.match(r"[^\W\d]", tidy(rows[top][time]))
    return top if has_header else -1, time, value


def read_series(path: PathLike, name: str) -> Table:
    """The times and the column of a name; or just two columns, with any header or none."""
    source, sheets, is_workbook = sheets_of(path)
    found = [(sheet, at) for sheet in sheets if (at := _series_in(sheet.rows, name))]
    if not found:
        raise ModelError(f"{source} needs just two columns, or one 'time' and one '{name}'.")
    if len(found) > 1 and is_workbook:
        raise ModelError(f"{source} has several sheets with data. Keep one.")
    (rows, _, likely_mark), (top, *columns) = found[0]
    body = body_below(rows, top, rows[top] if top >= 0 else max(rows, key=len), source)
    mark = decimal_mark((line.cells[j] for line in body for j in columns), source, likely_mark)
    pairs = []
    for line in body:
        time, value = (
            number(line.cells[j], mark, f"row {line.number} of {source}") for j in columns
        )
        if not np.isnan(value):
            if not time >= 0:
                raise ModelError(f"Row {line.number} of {source} has a missing or negative time.")
            pairs.append((time, value))
    if not pairs:
        raise ModelError(f"{source} has a header but no values.")
    times, values = np.transpose(pairs)
    return Table(times, [name], values[:, None])
