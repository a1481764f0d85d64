"""Account for each row below a header: data, a summary of them, a heading or free text."""

import collections
import csv
import re
from collections.abc import Collection, Sequence
from string import ascii_uppercase
from typing import NamedTuple

import numpy as np

from jaxctmc.errors import ModelError, shorten
from jaxctmc.io.tables.cells import EMPTY, Cells, check_size, is_numeric, squashed
from jaxctmc.io.tables.columns import Vocabulary, is_time_header, statistic_in
from jaxctmc.io.tables.header import Header, filled, is_comment
from jaxctmc.io.tables.labels import listed, stem_of
from jaxctmc.io.tables.sheets import Sheet
from jaxctmc.io.tables.units import time_in


class Break(NamedTuple):
    """Between stacked blocks."""

    row: int  # Of the sheet.
    heading: str
    is_sure: bool  # A comment or a repeated header may just as well interrupt one block.


class Body(NamedTuple):
    cells: Cells
    rows: np.ndarray  # Those of the sheet that hold data.
    breaks: list[Break]
    notes: list[str]
    source: str  # For messages.

    def place(self, row: int, column: int) -> str:
        letters, rest = "", column + 1
        while rest:
            rest, letter = divmod(rest - 1, len(ascii_uppercase))
            letters = ascii_uppercase[letter] + letters
        return f"row {row + 1} of {self.source} (cell {letters}{row + 1})"

    def check_shown(self, sheet: Sheet, columns: Sequence[int]) -> None:
        """Values may have been hidden to exclude them, or only to see the others."""
        for noun, used, hidden in (
            ("rows", self.rows, sheet.hidden_rows),
            ("columns", np.array(columns), sheet.hidden_columns),
        ):
            if hidden and len(found := np.intersect1d(used, hidden)):
                raise ModelError(
                    f"{self.source} has values in hidden {noun}: {listed(map(str, found + 1))}. "
                    f"Unhide the {noun} to use them, or delete them."
                )


def _check_size(header: Header, vocabulary: Vocabulary, source: str) -> None:
    """From the header alone, so that a table past its limit is never parsed."""
    headings = ((vocabulary.heading(text), text) for text in header.texts if text)
    kinds = collections.Counter(h[:2] if h.name else stem_of(text) for h, text in headings)
    side_by_side = len(header.across) or max(kinds.values(), default=1)
    rows = header.sheet.size - header.end
    check_size(rows * side_by_side, 0, source)
    check_size(rows, len(header.texts), source)


def _check_quotes(cells: Cells, separator: str, source: str) -> None:
    """A note may run over several lines, but they do not look like rows of numbers."""
    for code, text in cells.multiline.items() if separator else ():
        lines = [line.split(separator) for line in text.split("\n")[1:]]
        if any(len(line) > 1 and any(is_numeric(t.strip(' "')) for t in line) for line in lines):
            row = (cells.codes == code).any(1).argmax() + 1
            raise ModelError(f'Row {row} of {source} opens a quote (") and does not close it.')


def cells_of(header: Header, source: str, missing: Collection[str]) -> Cells:
    try:
        cells = Cells(header.sheet.rows(), source, missing)
    except csv.Error as error:
        raise ModelError(f'Cannot read {source}: {error}. Is a quote (") left open?') from None
    except TypeError:
        raise ModelError(f"{source} has a cell that is neither text nor a number.") from None
    _check_quotes(cells, header.sheet.separator, source)
    return cells


def _check_widths(header: Header, cells: Cells, rows: np.ndarray, source: str) -> None:
    separator = header.sheet.separator
    width = max(map(len, [header.texts, *header.below]))
    for row in rows[cells.codes[rows, width:].any(1)][:1] if separator else ():
        raise ModelError(
            f"Row {row + 1} of {source} has more values than the header has names. Name every "
            "column, one of row names too."
            + " With decimal commas, separate by ';'."
            * (separator == ",")
        )
    for row in rows[cells.widths[rows] < width][:1] if separator == " " else ():
        raise ModelError(
            f"Row {row + 1} of {source} has {cells.widths[row]} values under {width} names, and "
            "spaces do not show which is missing. Separate by commas or tabs, or write NA."
        )


def _texts_among_rows(header: Header, cells: Cells, vocabulary: Vocabulary) -> np.ndarray:
    """By row below the header: whether it is no row of data, not even a faulty one."""
    codes, texts = cells.codes[header.end :], cells.texts
    if header.time is not None:
        first = codes[:, header.time]
        is_word = np.zeros(len(texts), bool)
        for code in cells.used(first[~cells.is_number[first] & ~cells.is_missing[first]]).tolist():
            is_word[code] = not (time_in(texts[code]) or re.match(r"=|\d(?![.)] )", texts[code]))
        has_none = ~cells.is_number[codes].any(1)
        return is_word[first] | ((first == EMPTY) & has_none)
    is_text = ~np.asarray(cells.is_number[codes[:, header.across]].any(1))
    if header.across[0] == 0:
        return is_text & np.array([" " in text for text in texts])[codes[:, 0]]
    stems = {stem_of(texts[code]) for code in cells.used(codes[~is_text, 0]).tolist()}
    for i in np.flatnonzero(is_text).tolist():
        label, has_more = texts[codes[i, 0]], codes[i, 1:].any()
        is_text[i] = not (stem_of(label) in stems or (has_more and vocabulary.heading(label).name))
    return is_text


def _repeats_of_header(header: Header, cells: Cells, source: str) -> np.ndarray:
    """By row below the header."""
    codes, own = cells.codes[header.end :], cells.codes[max(header.top, 0)]
    if header.top < 0 or (cells.is_number[own] | (own == EMPTY)).all():
        return np.zeros(len(codes), bool)
    is_repeat, corner = (codes == own).all(1), header.time or 0
    is_header, names = np.zeros(len(cells.texts), bool), set(own.tolist()) - {EMPTY}
    for code in cells.used(codes[~cells.is_number[codes[:, corner]], corner]).tolist():
        is_header[code] = is_time_header(cells.texts[code]) or code in names
    for i in np.flatnonzero(is_header[codes[:, corner]] & ~is_repeat).tolist():
        spelled = [[squashed(cells.texts[code]) for code in row] for row in (codes[i], own)]
        lower = [[*map(squashed, row), *[""] * (len(own) - len(row))] for row in header.below]
        is_repeat[i] = spelled[0] == spelled[1]
        if not is_repeat[i] and spelled[0] not in lower and len(filled(spelled[0])) > 1:
            raise ModelError(
                f"Row {header.end + i + 1} of {source} begins another table, with another header. "
                "Put the rows under one header, or give each table a file."
            )
    return is_repeat


def body_of(header: Header, vocabulary: Vocabulary, source: str, missing: Collection[str]) -> Body:
    _check_size(header, vocabulary, source)
    cells = cells_of(header, source, missing)
    codes = cells.codes[header.end :]
    is_remark = np.zeros(len(cells.texts), bool)
    firsts = cells.used(codes[~cells.is_number[codes[:, 0]], 0])
    is_remark[firsts] = [is_comment(cells.texts[code]) for code in firsts.tolist()]
    is_remark, is_repeat = is_remark[codes[:, 0]], _repeats_of_header(header, cells, source)
    is_filled = codes.any(1)
    is_other = is_filled & (is_remark | is_repeat | _texts_among_rows(header, cells, vocabulary))
    rows = np.flatnonzero(is_filled & ~is_other) + header.end

    # The rows between two rows of data make one break.
    others = np.flatnonzero(is_other)
    before = np.searchsorted(rows, others + header.end)
    has_header = set(before[is_repeat[others]].tolist())
    lower = {" ".join(filter(None, row)) for row in header.below}
    breaks: dict[int, Break] = {}
    left_out, faulty = collections.defaultdict(list), []
    for i, gap in zip(others.tolist(), before.tolist(), strict=True):
        words = [cells.texts[code] for code in codes[i].tolist() if code]
        text, row = " ".join(words), header.end + i
        if is_repeat[i] or text in lower:
            text = ""
        elif not is_remark[i] and statistic_in(words[0]):
            example = f"{row + 1} ({shorten(words[0], 20)})"
            left_out["Left out rows which summarise others"].append(example)
            continue
        elif not is_remark[i] and gap not in has_header and cells.is_number[codes[i]].any():
            faulty.append(row)  # Its time will be named as the fault.
            continue
        else:
            example = f"{row + 1} ({shorten(text, 20)})"
            left_out["Took rows for headings or free text"].append(example)
        if gap < len(rows):
            _, heading, is_sure = breaks.get(gap, (row, "", False))
            heading = shorten(f"{heading} {text.lstrip('# ')}")
            breaks[gap] = Break(row, heading, is_sure or bool(text and not is_remark[i]))
    rows = np.sort(np.r_[rows, faulty]).astype(int)
    if not len(rows):
        raise ModelError(f"{source} has a header but no values.")
    _check_widths(header, cells, rows, source)
    above = [i for i, row in enumerate(header.above) if any(row)]
    for i in (i for i in above if all(map(is_numeric, filter(None, header.above[i])))):
        if i == above[0] and (header.time or 0) in filled(header.above[i])[:-1]:
            raise ModelError(f"Row {i + 1} of {source} holds numbers, but is above the header.")
        if (header.time or 0) in filled(header.above[i]):
            left_out["Left out rows of numbers above the header"].append(str(i + 1))
    notes = [f"{why}: {listed(found)}." for why, found in left_out.items()]
    if header.has_row_names:
        notes.append("Took the first column for row names, as the header has one name too few.")
    return Body(cells, rows, list(breaks.values()), notes, source)
