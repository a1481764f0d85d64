"""The text and the numbers in a table's cells. Each distinct cell is looked at once."""

import array
import collections
import contextlib
import datetime
import itertools
import math
import re
import shlex
import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from numbers import Real
from typing import Any

import numpy as np

from jaxctmc import limits
from jaxctmc.errors import ModelError, shorten

EMPTY = 0  # The code of an empty cell.
BATCH_ROWS = 200  # Few enough to stay in the cache.
CELL_CHARACTERS = 40  # In a message.
NUMERIC = r"[-+]?[.,]*\d[\d.,]*(?:[eE][-+]?\d+)?"
_MISSING = {
    *("", "na", "n/a", "n.a.", "#n/a", "nan", "nat", "null", "none", "<na>"),
    *("-", "--", "\N{EN DASH}", "\N{EM DASH}", "?", "."),
}
_NUMERIC = re.compile(NUMERIC, re.ASCII)
_GROUPED = r"[-+]?[1-9]\d{0,2}(?:%s\d{3})+"
_SPACED = re.compile(_GROUPED % "[ '\N{RIGHT SINGLE QUOTATION MARK}]" + r"(?:[.,]\d*)?")
_TIDY = re.compile(r"[-+.,\w]*", re.ASCII)
_SPACING = re.compile(r"[\s_]+")
_NOT_DETECTED = re.compile(r"(?i)n[./]? ?d\.?|b\.?d\.?l?\.?|<.*|not det.*|undet.*")
_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}(?:[ T].*)?")


def tidy(cell: object) -> str:
    """A cell as text, with plain spaces and digits."""
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(abs(cell).total_seconds(), 60)
        clock = f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".removesuffix(".000000")
        return "-" * (cell.total_seconds() < 0) + clock
    if isinstance(cell, float):
        return str(cell).removesuffix(".0")
    text = "" if cell is None else str(cell)
    if not text.isascii():
        # Superscripts would run into their base.
        text = re.sub(r"(?<=\d)(?=[²³¹⁰⁴-⁹⁻])", "^", text)
        text = unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-")
        text = re.sub("[\u200b\ufeff]", "", text)
    text = " ".join(text.split()).removeprefix("'")
    return re.sub(r"[^-\d.,]", "", text) if _SPACED.fullmatch(text) else text


def _untidy(cells: list[Any]) -> Iterator[int]:
    """The places of those that may need tidying. In a large file, few do."""
    for begin in range(0, len(cells), BATCH_ROWS):
        batch = cells[begin : begin + BATCH_ROWS]
        if {*map(type, batch)} != {str} or not _TIDY.fullmatch("".join(batch)):
            yield from range(begin, begin + len(batch))


def squashed(text: str) -> str:
    """Without its case and its spacing."""
    return _SPACING.sub("", text).casefold()


def is_numeric(text: str) -> bool:
    return bool(_NUMERIC.fullmatch(text))


def are_numeric(texts: Sequence[str]) -> np.ndarray:
    found = np.ones(len(texts), bool)
    for begin in range(0, len(texts), BATCH_ROWS):
        batch = texts[begin : begin + BATCH_ROWS]
        # Lines of nothing but digits and marks are checked at once, five times as fast.
        digits = "\n".join(["", *batch, ""]).encode(errors="replace").translate(None, b".,")
        if b"\n\n" in digits or len(digits.translate(None, b"0123456789")) > len(batch) + 1:
            found[begin : begin + BATCH_ROWS] = [*map(bool, map(_NUMERIC.fullmatch, batch))]
    return found


def is_date(text: str) -> bool:
    return bool(_DATE.fullmatch(text))


def check_size(rows: float, columns: int, source: str) -> None:
    if rows > limits.TABLE_ROWS:
        raise ModelError(
            f"{source} has more than {limits.TABLE_ROWS:,} rows, the limit. Replicates side by "
            "side, and the cells behind a histogram or a summary, count as rows."
        )
    if columns > limits.TABLE_COLUMNS or rows * columns > limits.TABLE_ENTRIES:
        raise ModelError(
            f"{source} is past the limit of {limits.TABLE_COLUMNS:,} columns, or of "
            f"{limits.TABLE_ENTRIES:,} rows times columns."
        )


class Cells:
    """A sheet as a matrix of `codes`, which index the other arrays."""

    def __init__(
        self, rows: Iterable[Sequence[object]], source: str, missing: Collection[str] = ()
    ) -> None:
        index: dict[object, int] = collections.defaultdict(itertools.count().__next__)
        flat, widths = array.array("i"), array.array("i")
        assert index[""] == EMPTY
        rows = iter(rows)
        while batch := list(itertools.islice(rows, BATCH_ROWS)):
            widths.extend(map(len, batch))
            flat.extend(map(index.__getitem__, itertools.chain.from_iterable(batch)))
        self.widths, width = np.asarray(widths), max(widths, default=0)
        check_size(min(len(widths), limits.TABLE_ROWS), width, source)

        self.texts: list[Any] = list(index)
        del index
        self.multiline: dict[int, str] = {}
        # A workbook's numbers have no decimal mark to doubt.
        self._stored = np.full(len(self.texts), math.nan)
        for code in _untidy(self.texts):
            cell, self.texts[code] = self.texts[code], tidy(self.texts[code])
            if isinstance(cell, str) and "\n" in cell:
                self.multiline[code] = cell
            elif isinstance(cell, (float, int, Real)):
                self._stored[code] = cell
        marks = _MISSING | {tidy(mark).lower() for mark in missing}
        self.is_number, self.is_missing = are_numeric(self.texts), np.zeros(len(self.texts), bool)
        may_be = ~self.is_number | any(map(is_numeric, marks))
        words = map(str.lower, itertools.compress(self.texts, may_be.tolist()))
        self.is_missing[may_be] = np.fromiter(map(marks.__contains__, words), bool)
        self.is_number &= ~self.is_missing
        merged = np.arange(len(self.texts), dtype=np.int32)
        merged[[code for code in np.flatnonzero(self.is_missing) if not self.texts[code]]] = EMPTY
        self.codes = np.zeros((len(widths), width), np.int32)
        self.codes[np.arange(width) < self.widths[:, None]] = merged[flat]

    def used(self, codes: np.ndarray) -> np.ndarray:
        """The distinct ones."""
        is_used = np.zeros(len(self.texts), bool)
        is_used[codes] = True
        return np.flatnonzero(is_used)

    def typed(self, codes: np.ndarray) -> list[str]:
        """The distinct texts that are not stored as numbers."""
        used = self.used(codes)
        return [self.texts[i] for i in used[np.isnan(self._stored[used])].tolist()]

    def read(self, codes: np.ndarray, mark: str) -> np.ndarray:
        """The numbers of some distinct codes, or NaN."""
        found = self._stored[codes]
        is_typed = np.isnan(found) & self.is_number[codes]
        found[is_typed] = numbers_in([self.texts[i] for i in codes[is_typed].tolist()], mark)
        return found

    def numbers(
        self, codes: np.ndarray, mark: str, place: Callable[..., str], may_be_missing: bool = False
    ) -> np.ndarray:
        """NaN where they are missing. `place` describes an index of `codes`."""
        used, found = self.used(codes), np.full(len(self.texts), math.nan)
        used = used[~self.is_missing[used]]
        found[used] = self.read(used, mark)
        if len(faulty := used[~np.isfinite(found[used])]):
            at = np.unravel_index(np.isin(codes, faulty).argmax(), codes.shape)
            raise not_a_number(self.texts[codes[at]], place(*at), may_be_missing)
        return found[codes]


def check_mark(decimal: str | None) -> None:
    if decimal not in (None, ".", ","):
        raise ModelError(f"decimal must be '.' or ',', not {decimal!r}.")


def decimal_mark(texts: Iterable[str], source: str, likely: str | None, argument: str) -> str:
    """Tell 1,5 from 1,500 by the whole table. Without a `likely` mark, refuse to guess."""
    lines = "\n".join(texts)
    marks = {}
    for mark, other in (".,", ",."):
        once = rf"(?!{_GROUPED % f'[{mark}]'}$)[-+]?[\d{other}]*[{mark}]\d+(?:[eE][-+]?\d+)?"
        twice = rf"{_GROUPED % f'[{other}]'}[{other}]\d{{3}}"
        # A literal is found far sooner than a whole line.
        needs = {once: f"[{mark}]", twice: f"[{other}]...[{other}]"}
        forms = [form for form, needed in needs.items() if re.search(needed, lines)]
        if forms and (found := re.search(rf"(?m)^(?:{'|'.join(forms)})$", lines)):
            marks[mark] = found[0]
    if len(marks) > 1:
        raise ModelError(
            f"{source} mixes decimal points and decimal commas, as in '{marks['.']}' and "
            f"'{marks[',']}'. Use one of them."
        )
    if not marks and not likely and (found := re.search(rf"(?m)^{_GROUPED % '[.,]'}$", lines)):
        raise ModelError(
            f"In {source}, '{found[0]}' may hold a decimal mark or a thousands separator. Give "
            f"{argument}."
        )
    return next(iter(marks), likely or ".")


def _number(text: str, mark: str) -> float:
    """NaN if it is none."""
    other = "," if mark == "." else "."
    if other in text:
        whole, point, rest = text.partition(mark)
        if not re.fullmatch(_GROUPED % f"[{other}]", whole) or other in rest:
            return math.nan
        text = whole.replace(other, "") + point + rest
    try:
        return float(text.replace(mark, "."))
    except ValueError:
        return math.nan


def numbers_in(texts: Sequence[str], mark: str) -> np.ndarray:
    with contextlib.suppress(ValueError):  # At once, if all are spelled as Python spells them.
        if mark == "." and "_" not in "".join(texts):
            return np.fromiter(map(float, texts), float)
    return np.array([_number(text, mark) for text in texts])


def advice(argument: str, value: str) -> str:
    """An argument that takes a list, as Python and as the command line spell it."""
    return f"{argument}=[{value!r}] (--{argument} {shlex.quote(value)})"


def not_a_number(text: str, place: str, may_be_missing: bool = False) -> ModelError:
    shown = shorten(text, CELL_CHARACTERS)
    if text.startswith("="):
        fault = "is a formula with no stored value. Save the file again from a spreadsheet program."
    elif is_date(text):
        fault = "is a date. Give numbers, such as the days since the start."
    else:
        is_open = _NOT_DETECTED.fullmatch(text)
        fault = "may mean 0, or no measurement." if is_open else "is not a number."
        fault += " Write the number, or leave a missing value empty"
        fault += f", or give {advice('missing', shown)}." if may_be_missing else "."
    return ModelError(f"'{shown}' in {place} {fault}")
