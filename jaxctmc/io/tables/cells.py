"""The text and the numbers in a table's cells."""

import datetime
import functools
import math
import numbers
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxctmc.errors import ModelError, shorten

_MISSING = {
    *("", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "nd", "<na>"),
    *("-", "\N{EN DASH}", "\N{EM DASH}", "?", "."),
}
_GROUPED = r"[1-9]\d{0,2}(?:%s\d{3})+"
_NUMERIC = r"[-+]?[\d.,]*\d[\d.,]*(?:[eE][-+]?\d+)?"
TIME_UNIT = r"ms|s|secs?|seconds?|m|mins?|minutes?|h|hrs?|hours?|d|days?|weeks?|months?|years?"
_TIME = re.compile(rf"(?i)(?:(?:time|t)[ _=]*)?({_NUMERIC})[ _]?({TIME_UNIT})?")
_SPACING = re.compile(r"[\s_]+")
_UNIT_IN_BRACKETS = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?")
KEPT_TEXTS = 4096  # A cell is looked at several times, and many are alike.
CELL_CHARACTERS = 40  # In a message.


class Unsaved(NamedTuple):
    """A workbook's formula whose value was never computed."""

    address: str

    def __str__(self) -> str:
        return f"={self.address}"


@functools.lru_cache(maxsize=KEPT_TEXTS)
def _tidied(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).replace("\u200b", "").split())


def tidy(cell: object) -> str:
    return "" if cell is None else _tidied(str(cell))


def squashed(cell: object) -> str:
    """Without its case and its spacing."""
    return _SPACING.sub("", tidy(cell).lstrip("#'")).casefold()


@functools.lru_cache(maxsize=KEPT_TEXTS)
def _key_of(text: str) -> str:
    return squashed(_UNIT_IN_BRACKETS.sub("", text))


def key(cell: object) -> str:
    """A header, squashed and without a unit in brackets."""
    return _key_of(tidy(cell))


def is_missing(cell: object) -> bool:
    return tidy(cell).lstrip("'").casefold() in _MISSING


def is_numeric(cell: object) -> bool:
    text = tidy(cell).replace("\N{MINUS SIGN}", "-").lstrip("'")
    return bool(re.fullmatch(_NUMERIC, re.sub(r"(?<=\d)[' \u2019](?=\d{3})", "", text)))


def is_time(cell: object) -> bool:
    """As 2, 2.5 h or t=2."""
    return bool(_TIME.fullmatch(tidy(cell)))


def without_units(times: list[object], source: str) -> list[object]:
    found = [_TIME.fullmatch(tidy(cell)) if isinstance(cell, str) else None for cell in times]
    units = {
        match[2].casefold()[:2].rstrip("aeiors") or "s" for match in found if match and match[2]
    }
    if len(units) > 1:
        raise ModelError(f"The times of {source} are in several units. Give them in the model's.")
    return [match[1] if match else cell for cell, match in zip(times, found, strict=True)]


def decimal_mark(cells: Iterable[object], source: str, likely: str | None = None) -> str:
    """Tell 1,5 from 1,500 by the whole table. Without a `likely` mark, refuse to guess."""
    marks, doubtful = set(), []
    for text in (tidy(cell) for cell in cells if isinstance(cell, str)):
        if not re.fullmatch(_NUMERIC, text) or not re.search("[.,]", text):
            continue
        last = re.findall("[.,]", text)[-1]
        if text.count(last) > 1:
            marks.add("." if last == "," else ",")
        elif re.fullmatch(_GROUPED % re.escape(last), text):
            doubtful.append(text)
        else:
            marks.add(last)
    if len(marks) > 1:
        raise ModelError(f"{source} mixes decimal points and decimal commas. Use one of them.")
    if not marks and doubtful and not likely:
        raise ModelError(
            f"In {source}, '{doubtful[0]}' may hold a decimal mark or a thousands separator. Give "
            "decimal='.' or ',' (--decimal)."
        )
    return marks.pop() if marks else likely or "."


def number(cell: object, mark: str, place: str) -> float:
    """NaN if it is missing."""
    if isinstance(cell, str) and mark == "." and _PLAIN.fullmatch(cell):  # Nearly every cell.
        return float(cell)
    if isinstance(cell, Unsaved):
        raise ModelError(
            f"The cell {cell.address}, in {place}, is a formula with no stored value. Open the "
            "workbook in a spreadsheet program, and save it again."
        )
    is_clock = isinstance(cell, (datetime.timedelta, datetime.date, datetime.time, np.timedelta64))
    if is_clock and not is_missing(cell):
        raise ModelError(
            f"'{shorten(cell, CELL_CHARACTERS)}' in {place} is a duration or a date, but the "
            "model's unit of time is not known. Give plain numbers in that unit, as by "
            "frame['time'] / pandas.Timedelta(hours=1)."
        )
    if isinstance(cell, numbers.Real) and not isinstance(cell, bool) and not is_clock:
        if not math.isinf(cell):
            return float(cell)
    elif is_missing(cell):
        return math.nan
    text = tidy(cell).replace("\N{MINUS SIGN}", "-").lstrip("'")
    whole, point, rest = text.partition(mark)
    if re.fullmatch(_GROUPED % "[.,' \N{RIGHT SINGLE QUOTATION MARK}]", whole):
        whole = re.sub(r"\D", "", whole)
    plain = whole + "." * bool(point) + rest
    if not _PLAIN.fullmatch(plain):
        raise ModelError(
            f"'{shorten(text, CELL_CHARACTERS)}' in {place} is not a number. Leave a missing value "
            "empty."
        )
    return float(plain)
