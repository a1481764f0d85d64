"""Tables of measurements as people save them: CSV, TSV, xlsx or a DataFrame, long or wide.

`sheets` and `header` find the table, `body` accounts for its rows, `values` and `layout` for the
values and their names, and `roles` for every other label. `table` then gathers the observations.

`read_table` reads measurements, and accounts for every cell. `read_series` reads an input: times,
and one value at each.
"""

from collections.abc import Collection, Sequence
from typing import cast

import numpy as np

from jaxctmc import limits
from jaxctmc.errors import ModelError, unknown
from jaxctmc.io.tables.body import Body, body_of
from jaxctmc.io.tables.cells import check_mark, decimal_mark, not_a_number, numbers_in
from jaxctmc.io.tables.columns import Vocabulary
from jaxctmc.io.tables.header import Header, Source, header_in, header_of, header_of_two_columns
from jaxctmc.io.tables.labels import MANY, ROWS, Label, Times, count, listed, turns
from jaxctmc.io.tables.layout import TableLayout
from jaxctmc.io.tables.roles import Roles
from jaxctmc.io.tables.sheets import Sheet
from jaxctmc.io.tables.table import Numbers, Table, table_of
from jaxctmc.io.tables.timeless import with_times
from jaxctmc.io.tables.units import SECONDS, factor_of, is_measure, split_unit
from jaxctmc.io.tables.values import SheetColumns, Values, values_of

ASK_DECIMAL = "decimal='.' or ',' (--decimal)"
SUMMARY_PLACES = 4  # At the end of the replicates, that are compared with their mean and sum.
LEAST_REPLICATES = 3  # For their mean not to be matched by chance.
LEAST_TOTAL = 30  # Likewise for their sums.
ROUNDING = 0.051  # Of a mean, as it is printed.


def _with_units_of_time(values: Values) -> Values:
    """A column may give the unit of each time."""
    time = values.time
    for label in values.labels:
        is_unit = label.key in ("unit", "units", "timeunit", "timeunits")
        if is_unit and label.axis == time.axis and {*label.levels} <= {*SECONDS}:
            pairs = zip(time.codes.tolist(), label.codes.tolist(), strict=True)
            texts = [time.levels[i] and f"{time.levels[i]} {label.levels[j]}" for i, j in pairs]
            others = [each for each in values.labels if each is not label]
            return values._replace(time=Label.of(time.title, time.axis, texts), labels=others)
    return values


def _blocks(header: Header, body: Body, times: np.ndarray | None) -> Label:
    """By row, the heading of its block. `times` are by row, unless they run across."""
    title = [" ".join(filter(None, row)).lstrip("# ") for row in header.above if any(row)]
    headings, starts = [*title[-1:]] or ["block 1"], [0]
    for row, heading, is_sure in body.breaks:
        if not (start := int(np.searchsorted(body.rows, row))):
            headings[0] = heading or headings[0]
            continue
        heading = "" if heading in title else heading
        if times is not None and not (is_sure and heading):
            before, is_lone = times[start - 1], heading and headings == ["block 1"]
            if not before > times[start] and (before < times[-1] or is_lone):
                continue  # The times run on, past a page break or a lone comment.
        starts.append(start)
        headings.append(heading or f"block {len(starts)}")
    codes = np.searchsorted(starts, np.arange(len(body.rows)), side="right") - 1
    return Label("block", ROWS, headings, codes)


def _check_no_summary_among(values: np.ndarray, layout: TableLayout, source: str) -> None:
    """Whatever it is called, a last replicate that is the mean or the sum of the others is none."""
    name, time = layout.name, layout.time
    is_last = np.expand_dims(name.codes == name.codes[-1], 1 - name.axis)
    at = np.nonzero(~np.isnan(values) & is_last)
    found, axis, moments = values[at], 1 - time.axis, at[time.axis]
    if len(found) <= LEAST_REPLICATES * layout.size(time.axis):  # They are not side by side.
        axis, moments = time.axis, time.codes[moments]
    later = turns(moments[::-1])[::-1]
    for back in range(min(SUMMARY_PLACES, later.max(initial=0) + 1 - LEAST_REPLICATES)):
        is_before, last = later > back, np.flatnonzero(later == back)
        own, before = found[last], found * is_before
        sizes, sums = (np.bincount(moments, each)[moments[last]] for each in (is_before, before))
        is_mean = (np.abs(own - sums / np.maximum(sizes, 1)) <= ROUNDING).all()
        is_mean = is_mean and (own % 1).any() and not (before % 1).any()
        is_sum = (own == sums).all() and np.count_nonzero(own) > 1 and own.sum() >= LEAST_TOTAL
        is_total = len(found) > MANY and found[-1] == found[:-1].sum() >= LEAST_TOTAL
        if is_mean or is_sum or is_total:
            kind, place = "mean" if is_mean else "sum", layout.describe(axis, at[axis][last[-1]])
            raise ModelError(
                f"{place.capitalize()} of {source} holds the {kind} of the replicates before it. "
                f"Label it '{kind}', or delete it."
            )


def _numbers_of(label: Label, mark: str, layout: TableLayout, source: str) -> np.ndarray:
    """By its level."""
    found = numbers_in(label.levels, mark)
    for level in np.flatnonzero(~np.isfinite(found)).tolist():
        if text := label.levels[level]:
            place = layout.describe(label.axis, (label.codes == level).argmax())
            raise not_a_number(text, f"{place} of {source}, under '{label.title}',")
    return found


def read_table(
    source: Source,
    vocabulary: Vocabulary,
    *,
    decimal: str | None = None,
    sheet: str | int | None = None,
    pool: Collection[str] = (),
    missing: Collection[str] = (),
    time_unit: float | None = None,
    needs_times: bool = True,
    keeps_gaps: bool = False,
) -> Table:
    """`time_unit` is the model's, in seconds. With `keeps_gaps`, a row without values is a row
    too. The other options are those of `jc.fit`.
    """
    check_mark(decimal)

    def find(sheet: Sheet) -> Header | None:
        return header_of(sheet if needs_times else with_times(sheet, vocabulary), vocabulary)

    header, name, notes = header_in(source, find, sheet, "sheet= (--sheet)")
    if header is None and not needs_times:
        raise ModelError(f"{name} has no header with rows of numbers below it.")
    if header is None:
        raise ModelError(
            f"{name} has no header with a column 'time' beside the species. For cells at a steady "
            "state, give time='stationary' (--time stationary)."
        )
    body, pooled = body_of(header, vocabulary, name, missing), set(pool)
    values = _with_units_of_time(values_of(header, body, vocabulary, pooled))
    body.check_shown(header.sheet, values.columns)
    cells, is_down = body.cells, header.time is not None

    def place_of_time(i: int) -> str:
        at = (body.rows[i], header.time) if is_down else (header.top, values.columns[i])
        return body.place(*at)

    times = Times(values.time, name, place_of_time)
    settings = [label for label in values.labels if vocabulary.condition_in(label.title)[0]]
    texts = cells.typed(cells.codes[body.rows][:, values.columns])
    others = [*times.texts, *(text for label in settings for text in label.levels)]
    # In a workbook, times and conditions are stored as numbers, and so were spelled here.
    is_text = bool(header.sheet.separator)
    texts += others if is_text else [text for text in others if "," in text]
    mark = decimal or decimal_mark(texts, name, header.sheet.likely_mark, ASK_DECIMAL)
    own_mark = mark if is_text or any("," in text for text in others) else "."
    clock = times.clock(own_mark, time_unit)

    # From here on, times that are spelled differently are one.
    distinct, codes = np.unique(clock.times, return_inverse=True)
    time = Label("time", values.time.axis, cast(Sequence[str], range(len(distinct))), codes)
    blocks = [_blocks(header, body, clock.times if is_down else None)] if body.breaks else []
    values = values._replace(time=time, labels=values.labels + blocks)
    layout = TableLayout(header, body, values, vocabulary, pooled)
    titles = [label.title for label in values.labels + layout.labels] + header.texts
    for title in sorted(pooled - layout.used_of_pool - {*titles}):
        raise unknown("column", title, filter(None, dict.fromkeys(titles)), f"pool=, for {name}")
    rows, columns = layout.places
    codes = cells.codes[np.ix_(rows, columns)]
    found = cells.numbers(codes, mark, lambda i, j: body.place(rows[i], columns[j]), True)
    roles = Roles(layout, found, vocabulary, pooled, name)
    if not (layout.is_summary or roles.frequency):
        _check_no_summary_among(found, layout, name)

    conditions, kept = {}, []
    for condition, label in roles.conditions.items():
        unit, what = vocabulary.condition_in(label.title)[1], f"'{condition}' in {name}"
        if condition.endswith("(0)") and is_measure(unit):
            raise ModelError(f"{what} is in '{unit}', but a start is a count. Give counts.")
        factor = factor_of(unit, clock.unit, what)
        conditions[condition] = factor * _numbers_of(label, own_mark, layout, name)
        kept += [f"{label.title} times {factor:g}" if factor != 1 else label.title] * bool(unit)
    notes += [f"Took conditions to be in the model's units: {listed(kept)}."] * bool(kept)
    frequencies = _numbers_of(roles.frequency, own_mark, layout, name) if roles.frequency else None
    levels = distinct[np.array(layout.time.levels, int)]
    numbers = Numbers(found, conditions, frequencies)
    table = table_of(layout, roles, numbers, levels, name, keeps_gaps)
    notes += [*body.notes, *values.notes, *clock.notes, *layout.notes, *roles.notes]
    return table._replace(notes=tuple(notes), time_unit=clock.unit, time_scale=clock.scale)


ASK_INPUT_DECIMAL = "decimal='.' or ',' (--input-decimal)"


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
    columns, down = SheetColumns(header, body, vocabulary, set()), header.time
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
    mark = decimal or decimal_mark(texts, source, header.sheet.likely_mark, ASK_INPUT_DECIMAL)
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


__all__ = ["Source", "Table", "Vocabulary", "read_series", "read_table"]
