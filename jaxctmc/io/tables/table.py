"""One form for every layout: a row for each cell or replicate at each time."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxctmc.errors import ModelError
from jaxctmc.io.tables.cells import check_size
from jaxctmc.io.tables.labels import (
    COLUMNS,
    INDIVIDUAL,
    LINKING,
    ROWS,
    Label,
    combined,
    in_order,
    turns,
)
from jaxctmc.io.tables.layout import TableLayout
from jaxctmc.io.tables.roles import Roles

ASSUMED_REPLICATES = 30  # Behind a standard error that comes without their number.
WHOLE_SLACK = 1e-4


class Table(NamedTuple):
    times: np.ndarray
    names: list[str]
    values: np.ndarray  # (row, name), NaN where missing.
    lines: np.ndarray | None = None  # Likewise: where each stands in the file.
    source: str = "the table"
    conditions: Mapping[str, np.ndarray] = {}  # By a parameter or a start, as A(0).
    units: np.ndarray | None = None  # Rows with one number have the same ID, or replicate's column.
    is_linked: bool = False  # Whether the header says that those are one time course,
    names_individuals: bool = False  # or that they are of one cell or animal.
    origin: float = 0.0  # The time at which `times` are 0.
    # If the file has only means and spreads, the rows are made up to have those.
    is_summary: bool = False
    is_of_counts: bool = False  # Whether such a summary is one that whole numbers can give.
    notes: tuple[str, ...] = ()
    time_unit: float | None = None  # In seconds, if it is known.
    time_scale: float = 1.0  # What the file's times were multiplied by, to be in that unit.

    def taken(self, rows: np.ndarray) -> "Table":
        """Some of its rows."""
        return self._replace(
            times=self.times[rows],
            values=self.values[rows],
            lines=None if self.lines is None else self.lines[rows],
            conditions={name: values[rows] for name, values in self.conditions.items()},
            units=None if self.units is None else self.units[rows],
        )

    @staticmethod
    def joined(tables: Sequence["Table"]) -> "Table":
        """The rows of tables that were read alike, and whose units stay apart."""

        def joined(part: Callable[[Any], np.ndarray]) -> np.ndarray:
            return np.concatenate(list(map(part, tables)))

        turns = np.repeat(np.arange(len(tables)), [len(table.times) for table in tables])
        return tables[0]._replace(
            times=joined(lambda table: table.times),
            values=joined(lambda table: table.values),
            lines=joined(lambda table: table.lines),
            units=joined(lambda table: table.units) * len(tables) + turns,
            conditions={
                n: np.concatenate([t.conditions[n] for t in tables]) for n in tables[0].conditions
            },
        )

    def place(self, row: int | np.integer, column: int) -> str:
        assert self.lines is not None
        return f"row {self.lines[row, column]} of {self.source}, under '{self.names[column]}'"


class Numbers(NamedTuple):
    """Of a layout: its values, and what each level of a label stands for."""

    values: np.ndarray
    conditions: dict[str, np.ndarray]
    frequencies: np.ndarray | None


def _slots(layout: TableLayout, roles: Roles, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Along an axis: which places are of one cell at one time, and which of one replicate."""
    size = layout.size(axis)

    def codes(*labels: Label) -> list[np.ndarray]:
        return [label.codes for label in labels if label.axis == axis]

    # A number for each row would part the species of one cell.
    ids = [
        label
        for label in (*roles.identifiers, *roles.pooled)
        if not label.is_unique or label.axis == COLUMNS or INDIVIDUAL.fullmatch(label.key)
    ]
    alike = combined(codes(layout.time, *roles.conditions.values(), *ids), size)
    turn = turns(combined([alike, *codes(layout.name, layout.statistics[axis])], size))
    # The k-th value of each species under the same labels is of one cell.
    slots = np.arange(size) if roles.frequency and axis == ROWS else combined([alike, turn], size)
    own = codes(*roles.identifiers, *roles.pooled)
    return slots, combined(own, size) if layout.time.axis == axis else slots


def _made_up(found: dict[str, np.ndarray], table: Table) -> tuple[np.ndarray, np.ndarray, bool]:
    """For a summary: the row that each made-up row is of, its values, and if they can be counts."""
    mean = found["mean"]
    sd, sem, variance, n = (found.get(k, mean * np.nan) for k in ("sd", "sem", "variance", "n"))
    n = np.where(np.isnan(n) & ~np.isnan(sem), ASSUMED_REPLICATES, n)
    with np.errstate(invalid="ignore"):
        sd = np.where(np.isnan(sd), sem * np.sqrt(n), sd)
        sd = np.where(n == 1, 0, np.where(np.isnan(sd), np.sqrt(variance), sd))
    faults = {
        "has no column n beside its spread. Add one, or give sem.": np.isnan(n),
        "has an n that is not a whole number from 1 on.": (n % 1 != 0) | (n < 1),
        "has a spread that is missing or negative.": ~(sd >= 0),
    }
    for fault, is_faulty in faults.items():
        for row, column in np.argwhere(is_faulty & ~np.isnan(mean))[:1]:
            raise ModelError(f"The mean in {table.place(row, column)}, {fault}")
    n = np.where(np.isnan(mean), 0, n)
    check_size(n.max(1).sum(), len(table.names), table.source)
    sums = np.nan_to_num([n * mean, (n - 1) * sd**2 + n * mean**2])
    rows = np.repeat(np.arange(len(n)), n.max(1).astype(int))
    turn, n = turns(rows)[:, None], n[rows]
    even = (turn - (n - 1) / 2) / np.sqrt(np.maximum(n, 1) * (n + 1) / 12)
    values = np.where(turn < n, mean[rows] + sd[rows] * even, np.nan)
    return rows, values, bool((np.abs(sums - sums.round()) < WHOLE_SLACK).all())


def _repeated(frequencies: np.ndarray, label: Label, table: Table) -> np.ndarray:
    assert table.lines is not None
    for row in np.flatnonzero(~(frequencies >= 0) | (frequencies % 1 != 0))[:1]:
        raise ModelError(
            f"'{label.title}' in row {table.lines[row].max()} of {table.source} is not a whole "
            "number. A histogram needs the numbers of cells, not their shares."
        )
    check_size(frequencies.sum(), len(table.names), table.source)
    return np.repeat(np.arange(len(frequencies)), frequencies.astype(int))


def table_of(
    layout: TableLayout,
    roles: Roles,
    numbers: Numbers,
    times: np.ndarray,
    source: str,
    keeps_gaps: bool,
) -> Table:
    """`times` are those of the levels of the layout's label."""
    at = np.nonzero(~np.isnan(numbers.values) | keeps_gaps)
    (slots, units), (across, units_across) = (_slots(layout, roles, a) for a in (ROWS, COLUMNS))
    keys = slots[at[ROWS]] * (across.max() + 1) + across[at[COLUMNS]]
    _, first, rows = np.unique(keys, return_index=True, return_inverse=True)
    check_size(len(first), len(layout.name.levels), source)

    def of_cells(label: Label, chosen: np.ndarray | slice = slice(None)) -> np.ndarray:
        return label.codes[at[label.axis][chosen]]

    shape, names = (len(first), len(layout.name.levels)), of_cells(layout.name)
    kinds = max(layout.statistics, key=lambda label: label.levels != [""])
    found = np.full((len(kinds.levels), *shape), np.nan)
    found[of_cells(kinds), rows, names] = numbers.values[at]
    by_kind = {kind or "mean": each for kind, each in zip(kinds.levels, found, strict=True)}
    lines = np.zeros(shape, int)
    lines[rows[::-1], names[::-1]] = layout.places[ROWS][at[ROWS][::-1]] + 1
    values = by_kind.get("mean", found[0] * np.nan)
    table = Table(times[of_cells(layout.time, first)], layout.name.levels, values, lines, source)

    kept, is_of_counts = np.flatnonzero(~np.isnan(values).all(1) | keeps_gaps), False
    if layout.is_summary and len(kept):
        kept, values, is_of_counts = _made_up(by_kind, table)
    else:
        if roles.frequency and numbers.frequencies is not None:
            frequencies = numbers.frequencies[of_cells(roles.frequency, first)]
            kept = _repeated(frequencies, roles.frequency, table)
        values = values[kept]
    if not len(kept):
        raise ModelError(f"{source} has a header but no values.")

    first, lines, is_seen = first[kept], lines[kept], ~np.isnan(values).all(0)
    conditions = {n: numbers.conditions[n][of_cells(c, first)] for n, c in roles.conditions.items()}
    lacking = {f"value for the condition '{name}'": each for name, each in conditions.items()}
    for what, each in {"time": table.times[kept], **lacking}.items():
        for row in np.flatnonzero(np.isnan(each))[:1]:
            raise ModelError(f"Row {lines[row].max()} of {source} has no {what}.")
    by_row, by_column = units[at[ROWS][first]], units_across[at[COLUMNS][first]]
    replicates = by_row * (units_across.max() + 1) + by_column
    return table._replace(
        times=table.times[kept],
        names=[name for name, has_values in zip(table.names, is_seen, strict=True) if has_values],
        values=values[:, is_seen],
        lines=lines[:, is_seen],
        conditions=conditions,
        units=in_order(replicates)[0],
        is_linked=any(LINKING.fullmatch(label.key) for label in roles.identifiers),
        names_individuals=any(INDIVIDUAL.fullmatch(label.key) for label in roles.identifiers),
        is_summary=layout.is_summary,
        is_of_counts=is_of_counts,
    )
