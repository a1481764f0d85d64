"""The table of an input: times, and one value at each."""

import numpy as np

from jaxctmc import limits
from jaxctmc.errors import ModelError
from jaxctmc.io.tables.body import body_of
from jaxctmc.io.tables.cells import check_mark, decimal_mark
from jaxctmc.io.tables.columns import Vocabulary
from jaxctmc.io.tables.header import Header, header_of, header_of_two_columns
from jaxctmc.io.tables.labels import count
from jaxctmc.io.tables.sheets import Sheet
from jaxctmc.io.tables.source import Source, header_in
from jaxctmc.io.tables.table import Table
from jaxctmc.io.tables.times import Times
from jaxctmc.io.tables.units import factor_of, split_unit
from jaxctmc.io.tables.values import Columns

ASK_DECIMAL = "decimal='.' or ',' (--input-decimal)"


def read_series(
    source: Source,
    name: str,
    *,
    decimal: str | None = None,
    sheet: str | int | None = None,
    time_unit: float | None = None,
) -> Table:
    """The times and the column of a name; or just two columns, with any header or none."""
    check_mark(decimal)
    vocabulary = Vocabulary([name])

    def find(sheet: Sheet) -> Header | None:
        header = header_of(sheet, vocabulary)
        return header if header and header.time is not None else header_of_two_columns(sheet)

    header, source, _ = header_in(source, find, sheet, "sheet= (--input-sheet)")
    unclear = ModelError(f"{source} needs just two columns, or one 'time' and one '{name}'.")
    if header is None or header.time is None:
        raise unclear
    if vocabulary.heading(header.texts[header.time])[:3] == (name, "", ""):
        raise ModelError(f"{source} has '{name}' where the times belong. Head the times 'time'.")
    if header.sheet.size - header.end > 2 * limits.INPUT_ROWS:  # Some may be empty.
        raise ModelError(f"{source} has more than {limits.INPUT_ROWS:,} rows, an input's limit.")
    body = body_of(header, vocabulary, source, ())
    columns, down = Columns(header, body, vocabulary, set()), header.time
    others = [j for j in np.flatnonzero(columns.is_filled).tolist() if j != down]
    headings = enumerate(map(vocabulary.heading, columns.texts))
    named = [j for j, heading in headings if heading[:3] == (name, "", "") and j != down]
    numeric = [j for j in others if columns.holds_numbers[j]]
    titled = [j for j in numeric if columns.texts[j]]
    if len(chosen := named or titled or numeric or others) != 1:
        raise unclear
    body.check_shown(header.sheet, chosen)

    cells, (j,) = body.cells, chosen
    time, codes = columns.label(down), cells.codes[body.rows, j]
    times = Times(time, source, lambda i: body.place(body.rows[i], down))
    is_text = bool(header.sheet.separator) or any("," in text for text in times.texts)
    texts = cells.typed(codes) + times.texts * is_text
    mark = decimal or decimal_mark(texts, source, header.sheet.likely_mark, ASK_DECIMAL)
    clock = times.clock(mark if is_text else ".", time_unit)
    values = cells.numbers(codes, mark, lambda i: body.place(body.rows[i], j))
    unit = split_unit(columns.label(j).title or f"({columns.units[j]})")[1]
    values = values * factor_of(unit, clock.unit, f"'{name}' in {source}")

    if not (is_seen := ~np.isnan(values)).any():
        raise ModelError(f"{source} has a header but no values.")
    for row in body.rows[is_seen & ~(clock.times >= 0)][:1]:
        raise ModelError(f"Row {row + 1} of {source} has a missing or negative time.")
    # A time that stands twice is a sudden change, but not if every time does, under two labels.
    for label in (columns.label(k) for k in others if k != j):
        size, moments = len(codes), len(time.levels)
        if count([time, label], size) == len(label.levels) * moments > moments:
            raise ModelError(f"'{label.title}' splits {source} into several series. Keep one.")
    return Table(clock.times[is_seen], [name], values[is_seen, None], time_unit=clock.unit)
