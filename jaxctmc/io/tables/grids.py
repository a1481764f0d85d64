"""A table under one row of titles, column by column: from a file, a DataFrame or an AnnData."""

import os
from collections.abc import Collection, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from jaxctmc import limits
from jaxctmc.errors import ModelError, needs_extra, shorten
from jaxctmc.io.files import check_path
from jaxctmc.io.tables.body import cells_of
from jaxctmc.io.tables.cells import Cells, decimal_mark, is_numeric, numbers_in, tidy
from jaxctmc.io.tables.header import Header, Source, filled, header_in, is_comment
from jaxctmc.io.tables.sheets import Sheet

NOT_A_NUMBER = np.inf  # Stands for text among numbers, since NaN stands for a missing value.


class Grid(Protocol):
    source: str  # For messages.
    titles: list[str]
    lines: np.ndarray  # Where each row stands in the file.
    is_numeric: np.ndarray  # By column: whether most of what it holds is numbers.

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """(row, column)"""

    def column(self, j: int) -> pd.Series:
        """As it stands."""


class FrameGrid:
    def __init__(self, frame: pd.DataFrame, source: str, missing: Collection[str] = ()) -> None:
        is_labelled = any(frame.index.names) or frame.index.inferred_type == "string"
        if is_labelled and not frame.columns.isin(frame.index.names).any():
            frame = frame.reset_index(
                names=[name or "" for name in frame.index.names], allow_duplicates=True
            )
        if frame.columns.nlevels > 1:
            raise ModelError("by= needs a DataFrame with one row of titles.")
        self._frame, self.source, self._missing = frame, source, list(missing)
        self.titles, self.lines = list(map(tidy, frame.columns)), np.arange(len(frame)) + 2
        self._is_plain = np.array([kind.kind in "iuf" for kind in frame.dtypes], bool)
        self.is_numeric = self._is_plain.copy()
        for j in np.flatnonzero(~self._is_plain).tolist():
            sample = self._parsed(self.column(j).dropna().iloc[: limits.INPUT_ROWS])
            self.is_numeric[j] = 2 * np.isfinite(sample).sum() > (~np.isnan(sample)).sum()

    def _parsed(self, column: pd.Series) -> np.ndarray:
        codes, levels = pd.factorize(column)
        cells = Cells(
            [[str(v) if isinstance(v, (bool, np.bool_)) else v for v in levels] + [""]],
            self.source,
            self._missing,
        )
        return _numbers(cells, ".")[cells.codes[0]][codes]

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        is_plain, marks = self._is_plain[columns], numbers_in(self._missing, ".")
        found = self._frame.iloc[:, np.compress(is_plain, columns)].to_numpy(float, na_value=np.nan)
        found = np.where(np.isin(found, marks), np.nan, found) if len(marks) else found
        if is_plain.all():
            return found
        whole = np.zeros((len(found), len(columns)))
        whole[:, is_plain] = found
        for i in np.flatnonzero(~is_plain).tolist():
            whole[:, i] = self._parsed(self.column(columns[i]))
        return whole

    def column(self, j: int) -> pd.Series:
        return self._frame.iloc[:, j].reset_index(drop=True)


def _numbers(cells: Cells, mark: str) -> np.ndarray:
    """By code."""
    found = np.where(cells.is_missing, np.nan, NOT_A_NUMBER)
    codes = np.flatnonzero(cells.is_number)
    found[codes] = np.nan_to_num(cells.read(codes, mark), nan=NOT_A_NUMBER, posinf=np.inf)
    return found


def _titles_in(sheet: Sheet) -> Header | None:
    """The first of the widest rows, if rows with numbers follow it."""
    rows = list(sheet.head())
    widths = [len(filled(row)) * (not row or not is_comment(row[0])) for row in rows]
    top = next((i for i, width in enumerate(widths) if width >= max(max(widths) - 1, 2)), None)
    later = [] if top is None else [row for row in rows[top + 1 :] if any(map(is_numeric, row))]
    if top is None or not later:
        return None
    has_names = len(later[0]) == len(rows[top]) + 1 and bool(later[0][-1])  # As R writes them.
    return Header(sheet, top, [""] * has_names + rows[top], None, [], rows[:top], [], True, True)


class FileGrid:
    def __init__(
        self, path: Source, sheet: object, decimal: str | None, missing: Collection[str]
    ) -> None:
        header, self.source, _ = header_in(
            path, _titles_in, sheet, "sheet= (--sheet)", limits.GROUPED_BYTES
        )
        if header is None:
            raise ModelError(f"{self.source} has no row of titles with rows of numbers below it.")
        self._cells = cells = cells_of(header, self.source, missing)
        codes = cells.codes[header.end :]
        is_remark = np.array([text.startswith("#") and is_comment(text) for text in cells.texts])
        rows = np.flatnonzero(codes.any(1) & ~is_remark[codes[:, 0]])
        width = len(header.texts)
        for row in rows[codes[rows, width:].any(1)][:1]:
            raise ModelError(
                f"Row {header.end + row + 1} of {self.source} has more values than titles."
            )
        self._codes = (codes if len(rows) == len(codes) else codes[rows])[:, :width]
        self.titles, self.lines = header.texts, rows + header.end + 1
        if header.sheet.hidden_rows or header.sheet.hidden_columns:
            raise ModelError(
                f"{self.source} has hidden rows or columns. Unhide them, or delete them."
            )
        numbers = cells.is_number[self._codes].sum(0)
        self.is_numeric = 2 * numbers >= (~cells.is_missing)[self._codes].sum(0)
        typed = cells.typed(np.flatnonzero(cells.is_number))
        mark = decimal or decimal_mark(
            typed, self.source, header.sheet.likely_mark, "decimal= (--decimal)"
        )
        self._numbers = _numbers(cells, mark)

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        return self._numbers[self._codes[:, columns]]

    def column(self, j: int) -> pd.Series:
        codes, used = pd.factorize(self._codes[:, j])
        if (self._numbers[used] != NOT_A_NUMBER).all():
            return pd.Series(self._numbers[used][codes])
        merged, texts = pd.factorize(
            np.array([self._cells.texts[code] or None for code in used], object)
        )
        return pd.Series(pd.Categorical.from_codes(merged[codes], texts))


def as_anndata(source: Source) -> Any:
    """None if it is neither an `AnnData` nor the path of one."""
    if isinstance(source, (str, os.PathLike)) and os.fspath(source).lower().endswith(".h5ad"):
        try:
            return needs_extra("anndata", "anndata").read_h5ad(check_path(source))
        except (OSError, KeyError, TypeError, ValueError) as error:
            raise ModelError(
                f"Cannot read '{source}' as an AnnData: {shorten(error, 200)}"
            ) from None
    is_anndata = not isinstance(source, pd.DataFrame) and hasattr(source, "var_names")
    return (source.to_memory() if source.isbacked else source) if is_anndata else None
