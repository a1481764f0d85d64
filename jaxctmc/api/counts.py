"""Values in a table that cannot be what their column is said to hold."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from jaxctmc.algorithms.observations import AVERAGES
from jaxctmc.errors import ModelError, warn
from jaxctmc.io.tables import Table
from jaxctmc.network.model import Model
from jaxctmc.symbolic.measurement import Measurement

MARKS_OF_MISSING = (-99.0, -999.0, -9999.0, -99999.0)
BACKGROUND = 0.1  # Of a column's largest value. An average may be so far below 0, with a warning.


def _faults(
    table: Table, column: int, is_count: bool, kind: str
) -> Iterator[tuple[np.integer, str]]:
    values = table.values[:, column]
    is_mark = np.isin(values, MARKS_OF_MISSING)
    is_mark &= is_count | (values < 2 * np.nanmin(values[~is_mark], initial=0))
    for row in np.flatnonzero(is_mark):
        how = f"missing=['{values[row]:g}'] (--missing={values[row]:g})"
        yield row, f"looks like a mark for a missing value. Leave such a cell empty, or give {how}."
    if not is_count:
        return
    least = -BACKGROUND * np.nanmax(values) if kind == AVERAGES else 0
    for row in np.flatnonzero(values < min(least, 0)):
        yield row, "is negative, so it is no count. If these are logarithms, give the counts."


def _doubts(table: Table, column: int, kind: str) -> Iterator[tuple[np.integer, str]]:
    """About a column of counts."""
    values, name = table.values[:, column], table.names[column]
    for row in np.flatnonzero(values < 0):
        yield row, "is negative. It is kept, as the noise of an average."
    for row in np.flatnonzero((values % 1 > 0) & (kind != AVERAGES)):
        yield (
            row,
            (
                "is not a whole count. If these are logarithms, give the counts. If they are "
                f"noisy, say how, as in observed={{'{name}': 'normal({name}, sigma)'}}."
            ),
        )


def check_counts(
    table: Table, measurements: Sequence[Measurement], model: Model, kind: str, is_strict: bool
) -> list[str]:
    """Raise for what is surely wrong, and if it `is_strict` for the rest. Gives the warnings."""
    notes = []
    for column, measurement in enumerate(measurements):
        values, seen = table.values[:, column], measurement.offset
        is_count = not measurement.draw and seen.op == "sym" and seen.value in model.counts
        if table.is_summary:  # Its rows are made up, and may well be negative.
            if is_count and np.nanmean(values) < 0:
                raise ModelError(
                    f"The means of '{table.names[column]}' in {table.source} are negative."
                )
            continue
        for row, fault in _faults(table, column, is_count, kind):
            raise ModelError(f"{values[row]:g}, in {table.place(row, column)}, {fault}")
        for row, doubt in itertools.islice(_doubts(table, column, kind), int(is_count)):
            notes.append(f"{values[row]:g}, in {table.place(row, column)}, {doubt}")
            if is_strict:
                raise ModelError(notes[-1])
            warn(notes[-1])
    return notes
