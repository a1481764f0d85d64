"""Which columns hold values, and the labels that the header and the other columns give them."""

import collections
import re
from typing import NamedTuple

import numpy as np

from jaxctmc.errors import ModelError, unknown
from jaxctmc.io.tables.body import Body
from jaxctmc.io.tables.cells import advice, is_numeric, squashed
from jaxctmc.io.tables.columns import SPREADS, Vocabulary, is_time_header, statistic_in
from jaxctmc.io.tables.header import Header, cell, filled, is_comment
from jaxctmc.io.tables.labels import COLUMNS, FREQUENCY, ROWS, SETTING, Label, listed, stem_of
from jaxctmc.io.tables.units import SECONDS, is_measure, is_scale, says_counts, split_unit, time_in

SEARCHED_LEVELS = 1000  # Of a column with no telling title, for a name of the model's.
_NAMES = re.compile(r"species|variable|observable|name|gene|target|protein|molecule")
_NUMBERED = re.compile(r"[a-zA-Z_ #=]*[\d.,]+")  # As rep 1, which is no unit.
_WORDS = re.compile(r"(?i)(?!inf|nan)[a-z _()]{3,}")
_VALUES = re.compile(r"values?|measurement|amount|molecules|copies|copynumber|abundance|(counts?)")


def names_values(label: Label, vocabulary: Vocabulary) -> bool:
    """Whether it says what was measured, as the key of the long form does."""
    levels = label.levels if _NAMES.fullmatch(label.key) else label.levels[:SEARCHED_LEVELS]
    headings = [vocabulary.heading(level) for level in levels if not is_numeric(level)]
    if label.is_titled_as_id and not _NAMES.fullmatch(label.key):  # The wells A1, B1 name no A.
        return bool(headings) and all(heading.name for heading in headings)
    return any(heading.name for heading in headings)


def is_titled_as_names(label: Label) -> bool:
    return bool(_NAMES.fullmatch(label.key)) and not label.is_titled_as_id


class Values(NamedTuple):
    columns: list[int]
    time: Label
    labels: list[Label]  # The rows of the header come first.
    units: list[str]  # By column of the sheet, from a row of units.
    notes: list[str]


def _spread(row: list[str], width: int, time: int | None) -> list[str]:
    """A merged cell stands over the columns to its right."""
    texts, last = [], ""
    for j in range(width):
        last = "" if j == time else cell(row, j) or last
        texts.append(last)
    return texts


class SheetColumns:
    """Those of the sheet, with their headers."""

    def __init__(self, header: Header, body: Body, vocabulary: Vocabulary, pool: set[str]) -> None:
        self._header, self._body, self._vocabulary = header, body, vocabulary
        codes = body.cells.codes[body.rows]
        self.width = max(codes.shape[1], len(header.texts))
        self.texts = vocabulary.with_sizes([cell(header.texts, j) for j in range(self.width)])
        self.is_filled = (~body.cells.is_missing[codes]).sum(0)
        self.holds_numbers = 2 * body.cells.is_number[codes].sum(0) > self.is_filled
        self.units, self.notes = [""] * self.width, list[str]()
        self.rows: list[tuple[str, list[str]]] = []  # The header's others, with their titles.
        for k, row in enumerate(header.below):
            self._add_row(header.top + 2 + k, row, is_lower=True)
        for k, row in reversed(list(enumerate(header.above))):
            self._add_row(k + 1, row, is_lower=False)
        self._pool = pool
        pooled = {text for text in self.texts if text and text in pool and not header.across}
        self._free = [j for j, t in enumerate(self.texts) if j != header.time and t not in pooled]

    def _add_row(self, number: int, row: list[str], is_lower: bool) -> None:
        header, corner = self._header, self._header.time or 0
        title, texts = cell(row, corner).rstrip(":= "), [cell(row, j) for j in range(self.width)]
        is_condition = title in self._vocabulary.conditions or (
            bool(self._vocabulary.condition_in(title)[0]) and len(title) > 1
        )
        if is_lower and not is_condition:
            units = [text.strip("()[]") for text in texts]
            is_known = all(says_counts(unit) or is_measure(unit) for unit in units)
            is_known &= not any(_NUMBERED.fullmatch(text) and not is_scale(text) for text in units)
            if is_known or units[corner].lower() in SECONDS or title[:1] in ("(", "["):
                self.units = units
                return
        if not is_lower:
            found = SETTING.fullmatch("".join(row)) if len(filled(row)) == 1 else None
            if found and found[1] in self._vocabulary.conditions and found[1] not in self.texts:
                self.rows.append((found[1], [found[2]] * self.width))
                self.notes.append(f"Took the heading '{found[0]}' for a condition.")
            if found or not set(filled(row)) - {corner}:
                return
            # Apart from the header, or short of its width, a row with a text of its own is a title.
            is_joined = all(map(any, header.above[number - 1 :])) and not is_comment(row[0])
            if title and not is_condition and not (is_joined and len(row) >= len(header.texts)):
                return
            texts = _spread(row, self.width, header.time)
        self.rows.append((title or f"row {number}", self._vocabulary.with_sizes(texts)))

    def label(self, j: int) -> Label:
        cells = self._body.cells
        first_cell = (row[j] for _, row in self.rows[:1] if self._header.below)
        title = self.texts[j] or next(first_cell, "")
        if self.units[j] and title:
            title = f"{title} ({self.units[j]})"
        codes = cells.codes[self._body.rows, j]
        return Label(title, ROWS, cells.texts, np.where(cells.is_missing[codes], 0, codes))

    def _unmerge(self, may_span: list[bool]) -> None:
        """An empty header over numbers continues the one before it."""
        merged = []
        for j in range(1, self.width):
            has_lower = any(cell(row, j) for row in self._header.below)
            if not self.texts[j] and may_span[j - 1] and (self.holds_numbers[j] or has_lower):
                self.texts[j], may_span[j] = self.texts[j - 1], True
                self.units[j] = self.units[j] or self.units[j - 1]
                merged += [] if has_lower else [f"{j + 1} ({self.texts[j]})"]
        if merged:
            self.notes.append(f"Took columns with no header for replicates: {listed(merged)}.")

    def across(self) -> list[int]:
        is_time = [False] * self.width
        for j in self._header.across:
            is_time[j] = True
        self._unmerge(is_time)
        first = self._header.across[0]
        for j in (j for j in self._free if not is_time[j] and self._is_plain(j)):
            text = self.texts[j]
            is_faulty = 0 < j == first - 1 and not _WORDS.fullmatch(text)
            if (j > first or is_faulty) and not statistic_in(text) and text not in self._pool:
                raise ModelError(
                    f"'{text}' in {self._body.place(self._header.top, j)} is no time, but has "
                    "values below it. Write the time, or name the column in pool= (--pool)."
                )
        return [j for j in range(self.width) if is_time[j]]

    def _is_plain(self, j: int) -> bool:
        """Whether it holds numbers that are neither a condition nor an identifier."""
        text = self.texts[j]
        is_id = Label.of(text, ROWS, [""]).is_titled_as_id and not statistic_in(text)
        is_taken = is_id or is_time_header(text) or self._vocabulary.condition_in(text)[0]
        return bool(self.holds_numbers[j] and not is_taken)

    def _named(self) -> list[int]:
        heading, free = self._vocabulary.heading, set(self._free)
        headings = [heading(text) for text in self.texts]
        has_lower = bool(self._header.below)
        is_bare = [bool(h.name and not h.suffix and not h.statistic) for h in headings]
        self._unmerge([j in free and (has_lower or bare) for j, bare in enumerate(is_bare)])
        headings = [heading(text) for text in self.texts]
        is_whole = [
            bool(h.name and not h.suffix) or not self.is_filled[j] for j, h in enumerate(headings)
        ]
        with_names = (j for j in self._free if headings[j].name)
        named = [j for j in with_names if is_whole[j] or self.holds_numbers[j]]
        for _, row in self.rows:
            named = named or [j for j in self._free if heading(row[j]).name and self._is_plain(j)]
        return named

    def _unnamed(self) -> list[int]:
        """Those of the long form, or of one species that the header does not name."""
        plain = [j for j in self._free if self._is_plain(j) and self.texts[j]]
        bare = {j: split_unit(self.texts[j])[0] for j in plain}
        ends = {j: stem_of(bare[j]) for j in plain if bare[j][-1:].isdigit()}
        sharing = collections.Counter(ends.values())
        if numbered := [j for j in ends if sharing[ends[j]] > 1 and not statistic_in(bare[j])]:
            return numbered
        worded = {j: found for j in plain if (found := _VALUES.fullmatch(squashed(bare[j])))}
        if worded:  # Beside a value, a count is that of a histogram.
            first = min(worded, key=lambda j: bool(worded[j][1]))
            return [j for j in worded if self.texts[j] == self.texts[first]]
        if means := [j for j in plain if statistic_in(self.texts[j]) == "mean"]:
            return means
        words = (self.label(j) for j in self._free if not self.holds_numbers[j])
        others = [j for j in plain if not statistic_in(self.texts[j])]
        if others and any(names_values(label, self._vocabulary) for label in words):
            return others
        if not self.holds_numbers[self._free].any():
            raise ModelError(f"{self._body.source} has no column of numbers beside the times.")
        strange = [self.texts[j] for j in (*plain, *self._free) if self.texts[j]] or [""]
        error = unknown("species", strange[0], self._vocabulary.measured, self._body.source)
        near, known = self._vocabulary.nearly(strange[0]), self._vocabulary.measured
        example = near if near in known else next(iter(known), "X")
        raise ModelError(
            f"{str(error).rstrip('.')}{'.' * (str(error)[-1] != '?')} To say what a column "
            f"measures, give observed={{{strange[0]!r}: {example!r}}} (--observed)."
        )

    def down(self) -> list[int]:
        values = set(self._named() or self._unnamed())
        kinds = {j: statistic_in(self.texts[j]) for j in self._free if self.holds_numbers[j]}
        own = (self._vocabulary.heading(self.texts[j]).statistic for j in values)
        is_summary = not set(SPREADS).isdisjoint([*own, *kinds.values()])
        is_ours = True  # A bare statistic is of the measurement to its left.
        for j in self._free:
            text = self.texts[j]
            if kinds.get(j) == "n":
                values |= {j} if is_summary else set()
            elif kinds.get(j) and not self._vocabulary.condition_in(text)[0]:
                values |= {j} if is_ours else set()
            elif j in values or (text and self._is_plain(j)):
                is_ours = j in values
        return sorted(values)


def _check_numbered_header(label: Label, time: Label, source: str, notes: list[str]) -> None:
    """Under `time`, 1, 2, 4, the first column may hold the times, or just number the rows."""

    def is_serial(levels: list[str], first: int) -> bool:
        return levels == [str(first + i) for i in range(len(levels))]

    if len(label.levels) > 1 and all(map(time_in, label.levels)):
        if is_serial(label.levels, 1) and not (is_serial(time.levels, 1) and time.is_unique):
            notes.append("Took the numbers across the header for those of replicates.")
            return
        raise ModelError(
            f"The numbers across the header of {source} may be times, cells or a histogram's "
            f"counts. If they are times, head the first column 'cell' in place of '{time.title}'. "
            f"If they are cells, head them like 'cell 1', or give {advice('pool', label.title)}."
        )


def _check_bare_header(header: Header, body: Body, source: str) -> None:
    """Only columns of several lengths show that a first row of bare numbers is no row of data."""
    texts = [text for text in header.texts if text]
    if len(texts) > len(header.across) or header.across[0] or not all(map(is_numeric, texts)):
        return
    is_filled = ~body.cells.is_missing[body.cells.codes[body.rows][:, header.across]]
    is_ragged = not is_filled.all() and not (is_filled[1:] & ~is_filled[:-1]).any()
    try:
        is_rising = min(np.diff([float(text.replace(",", ".")) for text in texts])) > 0
    except ValueError:
        is_rising = False
    if not (is_ragged and is_rising):
        raise ModelError(
            f"{source} has no header with a column 'time'. If its first row holds the times, "
            f"write them like 't={texts[0]}'. For cells at a steady state, give "
            "time='stationary' (--time stationary)."
        )


def values_of(header: Header, body: Body, vocabulary: Vocabulary, pool: set[str]) -> Values:
    found, source = SheetColumns(header, body, vocabulary, pool), body.source
    columns = found.across() if header.time is None else found.down()
    own = Label.of("header", COLUMNS, [found.texts[j] for j in columns])
    labels = [Label.of(title, COLUMNS, [row[j] for j in columns]) for title, row in found.rows]
    others = set(np.flatnonzero(found.is_filled).tolist())
    others |= {j for j, text in enumerate(found.texts) if text in vocabulary.conditions}
    others |= {j for j, text in enumerate(found.texts) if FREQUENCY.fullmatch(squashed(text))}
    others -= {*columns, header.time}
    by_row = [found.label(j) for j in sorted(others)]
    if header.time is None:
        _check_bare_header(header, body, source)
        corner = next((label for label in by_row if is_time_header(label.title)), None)
        time = own.renamed(own.levels, corner.title if corner else "time")
        by_row = [each.renamed(each.levels, "") if each is corner else each for each in by_row]
    else:
        time = found.label(header.time)
        if own.title not in pool:
            _check_numbered_header(own, time, source, found.notes)
        labels.insert(0, own)
        bare = squashed(split_unit(time.title)[0])
        for label in (label for label in by_row if label.title not in pool):
            other = squashed(split_unit(label.title)[0])
            are_parts = len(other) > 1 and {bare, other} <= {*SECONDS} and len(label.levels) > 1
            if other == bare or (are_parts and label.title not in vocabulary.conditions):
                raise ModelError(
                    f"{source} has two columns for '{time.title}': the other is '{label.title}'. "
                    "Keep one, and put tables that stand side by side one below the other."
                )
    for j, label in zip(sorted(others), by_row, strict=True):
        label.title = label.title or f"column {j + 1}"
    return Values(columns, time, labels + by_row, found.units, found.notes)
