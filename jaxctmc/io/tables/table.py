"""One form for every layout: a row for each cell or replicate at each time."""

import collections
import itertools
import math
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import numpy as np

from jaxctmc import limits
from jaxctmc.errors import ModelError, unknown, warn
from jaxctmc.io.tables.cells import decimal_mark, key, number, tidy, without_units
from jaxctmc.io.tables.columns import INDIVIDUAL, LINKING, Role, Vocabulary
from jaxctmc.io.tables.grid import Grid, Line
from jaxctmc.io.tables.layout import Layout

ASSUMED_REPLICATES = 30  # Behind a standard error that comes without their number.
WHOLE_SLACK = 1e-4
MOST_STRANGERS = 10  # Unknown names of the long form that each get a warning.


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
    origin: float = 0.0  # The file's own time at which `times` are 0.
    # If the file has only means and spreads, the rows are made up to have those.
    is_summary: bool = False
    is_of_counts: bool = False  # Whether such a summary is one that whole numbers can give.
    notes: tuple[str, ...] = ()

    def place(self, row: int | np.integer, column: int) -> str:
        assert self.lines is not None
        return f"row {self.lines[row, column]} of {self.source}, under '{self.names[column]}'"


class _Key(NamedTuple):
    """Of a row of the table."""

    time: float
    conditions: tuple[float, ...]
    unit: Hashable
    group: Hashable  # What else keeps it apart from others.


class _Entry(NamedTuple):
    line: int
    statistics: dict[str, float]


def _made_up(entry: _Entry, name: str, source: str) -> np.ndarray:
    """Values with the mean and the spread of a summary."""
    found = {kind: value for kind, value in entry.statistics.items() if not math.isnan(value)}
    where = f"'{name}' in row {entry.line} of {source}"
    n = found.get("n", ASSUMED_REPLICATES if "sem" in found else math.nan)
    if math.isnan(n):
        raise ModelError(f"{where} has no column n beside its spread. Add one, or give sem.")
    if not (n.is_integer() and 1 <= n <= limits.TABLE_ROWS):
        raise ModelError(f"The n of {where} is {n:g}, not a whole number from 1 on.")
    if n == 1:
        return np.array([found["mean"]])
    spread = found.get("sd", found.get("sem", math.nan) * math.sqrt(n))
    if math.isnan(spread) and found.get("variance", -1) >= 0:
        spread = math.sqrt(found["variance"])
    if not spread >= 0:
        raise ModelError(f"The spread of {where} is missing or negative.")
    even = np.linspace(-1, 1, int(n))
    return found["mean"] + spread * even / even.std(ddof=1)


class _Reader:
    def __init__(
        self, grid: Grid, layout: Layout, vocabulary: Vocabulary, source: str, decimal: str | None
    ) -> None:
        self._grid, self._layout, self._vocabulary, self._source = grid, layout, vocabulary, source
        self._times = without_units(list(grid.column(grid.time)), source)
        self.places = {role: layout.places(role) for role in Role}
        read = [j for role in (Role.VALUE, Role.CONDITION) for j in self.places[role]]
        cells = [*self._times, *(cell for j in read for cell in grid.column(j))]
        self._mark = decimal or decimal_mark(cells, source, grid.likely_mark)
        self._replicates = self._replicate_numbers()
        self.rows: dict[_Key, dict[str, _Entry]] = collections.defaultdict(dict)
        self.repeats: dict[_Key, float] = {}
        self.strangers: dict[str, None] = {}
        self._seen: collections.Counter[Hashable] = collections.Counter()

    def _replicate_numbers(self) -> dict[int, int]:
        """Columns of one number are of one cell. It is their header's, or else their turn."""
        counted: collections.Counter[Hashable] = collections.Counter()
        columns = {j: self._layout.columns[j] for j in self.places[Role.VALUE]}
        is_numbered = all(column.serial is not None for column in columns.values())
        is_numbered &= len(set(columns.values())) == len(columns)
        numbers = {}
        for j, column in columns.items():
            counted[column.name, column.statistic] += 1
            numbers[j] = (
                (column.serial or 0) if is_numbered else counted[column.name, column.statistic]
            )
        return numbers

    def _numbers_in(self, line: Line) -> Callable[[object], float]:
        place = f"row {line.number} of {self._source}"
        return lambda cell: number(cell, self._mark, place)

    def _entries(self, line: Line, long_name: str | None) -> dict[tuple[str, int], _Entry]:
        read, shared = self._numbers_in(line), {}
        entries: dict[tuple[str, int], _Entry] = {}
        for j, replicate in self._replicates.items():
            column = self._layout.columns[j]
            if (name := column.name or long_name) is None:
                shared[column.statistic] = read(line.cells[j])
                continue
            entry = entries.setdefault((name, replicate), _Entry(line.number, {}))
            entry.statistics[column.statistic] = read(line.cells[j])
        return {
            at: entry._replace(statistics=shared | entry.statistics)
            for at, entry in entries.items()
            if not math.isnan(entry.statistics.get("mean", math.nan))
        }

    def _checked(self, line: Line, time: object) -> tuple[float, tuple[float, ...]]:
        read, where = self._numbers_in(line), f"Row {line.number} of {self._source}"
        if not read(time) >= 0:
            raise ModelError(f"{where} has a missing or negative time.")
        conditions = {j: read(line.cells[j]) for j in self.places[Role.CONDITION]}
        for j in (j for j, value in conditions.items() if math.isnan(value)):
            raise ModelError(f"{where} has no value for the condition '{self._grid.header[j]}'.")
        return read(time), tuple(conditions.values())

    def _frequency(self, line: Line) -> float:
        (j,) = self.places[Role.FREQUENCY]
        frequency = self._numbers_in(line)(line.cells[j])
        if not (frequency >= 0 and frequency.is_integer()):
            raise ModelError(
                f"'{self._grid.header[j]}' in row {line.number} of {self._source} is not a whole "
                "number. A histogram needs the numbers of cells, not their shares."
            )
        return frequency

    def _read(self, line: Line, time: object) -> None:
        long_name, is_melted = None, self._grid.is_melted
        for j in self.places[Role.NAMES]:
            if (long_name := self._vocabulary.name_in(line.cells[j], self._source)) is None:
                self.strangers[tidy(line.cells[j])] = None
                return
        entries = self._entries(line, long_name)
        if not entries and not (tidy(time) and (long_name or is_melted)):
            return
        at = self._checked(line, time)
        labels = tuple(tidy(line.cells[j]) for j in self._layout.labelling)
        group: Hashable = line.number
        turn = 0
        if (long_name or is_melted) and not self.places[Role.FREQUENCY]:
            # The k-th value of each species under the same labels is of one cell.
            group = tuple(tidy(line.cells[j]) for j in self._layout.splitting)
            turn = self._seen[at, labels, group, long_name]
            self._seen[at, labels, group, long_name] += 1
            group = group, turn
        for (name, replicate), entry in entries.items():
            row = _Key(*at, (labels, replicate, turn * is_melted), group)
            self.rows[row][name] = entry
            if self.places[Role.FREQUENCY]:
                self.repeats[row] = self._frequency(line)

    def read(self) -> None:
        for line, time in zip(self._grid.body, self._times, strict=True):
            self._read(line, time)


def _is_of_counts(values: np.ndarray) -> bool:
    sums = np.array([values.sum(), (values**2).sum()])
    return bool((np.abs(sums - sums.round()) < WHOLE_SLACK).all())


class _Rows(NamedTuple):
    keys: list[_Key]
    values: list[list[float]]
    lines: list[list[int]]
    is_of_counts: bool


def _rows(reader: _Reader, names: list[str], is_summary: bool, source: str) -> _Rows:
    rows, is_of_counts = _Rows([], [], [], False), is_summary
    for row, entries in reader.rows.items():
        if is_summary:
            made = {name: _made_up(entry, name, source) for name, entry in entries.items()}
            is_of_counts &= all(map(_is_of_counts, made.values()))
            by_name: list = [made.get(name, ()) for name in names]
        else:
            by_name = [[entries[n].statistics["mean"]] if n in entries else () for n in names]
        block = list(map(list, itertools.zip_longest(*by_name, fillvalue=np.nan)))
        rows.values.extend(block)
        rows.keys.extend([row] * len(block))
        rows.lines.extend([[entries[n].line if n in entries else 0 for n in names]] * len(block))
        if len(rows.keys) > limits.TABLE_ROWS:
            break
    return rows._replace(is_of_counts=is_of_counts)


def _strangers(reader: _Reader, vocabulary: Vocabulary, source: str) -> list[str]:
    hints = (unknown("species", name, vocabulary.measured, source) for name in reader.strangers)
    return [f"Rows are left out. {hint}" for hint in itertools.islice(hints, MOST_STRANGERS)]


def table_of(grid: Grid, vocabulary: Vocabulary, source: str, decimal: str | None) -> Table:
    if not grid.body:
        raise ModelError(f"{source} has a header but no values.")
    layout = Layout(grid, vocabulary, source)
    reader = _Reader(grid, layout, vocabulary, source, decimal)
    reader.read()
    present = dict.fromkeys(name for row in reader.rows.values() for name in row)
    headed = (column.name for column in layout.columns if column.role == Role.VALUE)
    names = [name for name in dict.fromkeys([*headed, *present]) if name and name in present]
    keys, values, lines, is_of_counts = _rows(reader, names, layout.is_summary, source)
    repeats = np.array([reader.repeats.get(row, 1) for row in keys])
    if repeats.sum() > limits.TABLE_ROWS:
        raise ModelError(f"{source} stands for over {limits.TABLE_ROWS:,} cells, the limit.")
    if not repeats.sum():
        raise ModelError(f"{source} has a header but no values.")

    notes = (*layout.doubts(), *_strangers(reader, vocabulary, source))
    for note in notes:
        warn(note)
    kept = np.repeat(np.arange(len(keys)), repeats.astype(int))
    numbers: dict[Hashable, int] = {}
    units = np.array([numbers.setdefault(row.unit, len(numbers)) for row in keys])
    by_condition = np.array([row.conditions for row in keys])[kept].T
    conditions = [str(layout.columns[j].name) for j in reader.places[Role.CONDITION]]
    labels = [key(grid.header[j]) for j in layout.labelling]
    return Table(
        times=np.array([row.time for row in keys])[kept],
        names=names,
        values=np.array(values)[kept],
        lines=np.array(lines)[kept],
        source=source,
        conditions=dict(zip(conditions, by_condition, strict=True)),
        units=units[kept],
        is_linked=not LINKING.isdisjoint(labels),
        names_individuals=any(map(INDIVIDUAL.fullmatch, labels)),
        is_summary=layout.is_summary,
        is_of_counts=is_of_counts,
        notes=notes,
    )
