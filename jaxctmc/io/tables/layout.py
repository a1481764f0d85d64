"""What each column holds, in the light of the others and of its own cells."""

import collections
from collections.abc import Iterator

from jaxctmc.errors import ModelError, unknown
from jaxctmc.io.tables.cells import is_missing, is_numeric, key, tidy
from jaxctmc.io.tables.columns import (
    FREQUENCY_WORDS,
    VALUE_WORDS,
    Column,
    Role,
    Vocabulary,
    column_of,
    numbered,
)
from jaxctmc.io.tables.grid import Grid

SPREADS = ("sd", "sem", "variance")
NAMED_SHARE = 0.5  # Of a column's cells that must be known names, for it to be the long form's key.
OTHER = Column(Role.OTHER)


class Layout:
    def __init__(self, grid: Grid, vocabulary: Vocabulary, source: str) -> None:
        self._grid, self._vocabulary, self._source = grid, vocabulary, source
        self.columns = [
            Column(Role.TIME) if j == grid.time else column_of(cell, vocabulary, source)
            for j, cell in enumerate(grid.header)
        ]
        self._find_replicates()
        self._find_statistics()
        if not any(column.name for column in self._with_role(Role.VALUE).values()):
            self._find_unnamed_values()
        self._find_frequencies()
        self._check_repeats()
        others = self.places(Role.OTHER)
        self.splitting = {j: groups for j in others if (groups := self._splits_rows(j))}
        # The columns that tell apart the rows of one time.
        self.labelling = self.places(Role.ID) or [j for j in others if self._labels_rows(j)][:1]

    def _with_role(self, role: Role) -> dict[int, Column]:
        return {j: column for j, column in enumerate(self.columns) if column.role == role}

    def places(self, role: Role) -> list[int]:
        return list(self._with_role(role))

    def _cells(self, j: int) -> list[object]:
        return [cell for cell in self._grid.column(j) if not is_missing(cell)]

    def _holds_numbers(self, j: int) -> bool:
        cells = self._cells(j)
        return 2 * sum(map(is_numeric, cells)) > len(cells)

    def _find_replicates(self) -> None:
        header, columns = self._grid.header, self.columns
        present = collections.Counter(c.name for c in self._with_role(Role.VALUE).values())
        run_on: dict[str | None, dict[int, int]] = collections.defaultdict(dict)
        for j, column in enumerate(columns):
            before = columns[j - 1] if j else OTHER
            if not header[j] and before.role == Role.VALUE and self._holds_numbers(j):
                columns[j] = before._replace(serial=None)
            elif column.serial is not None and present[column.name] < 2:
                columns[j] = OTHER  # By itself, X_2 may be another species.
            elif column == OTHER and (parts := numbered(header[j])):
                run_on[self._vocabulary.name_in(parts[0], self._source)][j] = parts[1]
        for name, serials in run_on.items():
            if name and not present[name] and len(serials) > 1:  # P2 beside P is a dimer.
                for j, serial in serials.items():
                    columns[j] = Column(Role.VALUE, name, serial=serial)

    @property
    def is_summary(self) -> bool:
        return any(c.statistic in SPREADS for c in self._with_role(Role.VALUE).values())

    def _find_statistics(self) -> None:
        """A bare sd belongs to the name on its left, and a single bare n to all."""
        for j, cell in enumerate(self._grid.header):
            if key(cell) == "n" and self.columns[j].role == Role.CONDITION and self.is_summary:
                self.columns[j] = Column(Role.VALUE, None, "n")
        values = self._with_role(Role.VALUE)
        sizes = [j for j, column in values.items() if column.statistic == "n"]
        name = None
        for j, column in values.items():
            if column.statistic == "n" and not self.is_summary:
                self.columns[j] = OTHER
            elif column.name is None and sizes != [j]:
                self.columns[j] = column._replace(name=name)
            name = column.name or name

    def _names_known(self, j: int) -> bool:
        cells = collections.Counter(map(tidy, self._cells(j)))
        known = sum(count for cell, count in cells.items() if self._vocabulary.spellings(cell))
        is_so_called = key(self._grid.header[j]) in ("species", "variable", "observable", "name")
        return known > (0 if is_so_called else NAMED_SHARE * cells.total())

    def _sole_name(self) -> str:
        mentioned = {name for word in self._grid.title for name in self._vocabulary.spellings(word)}
        if len(mentioned) == 1:
            return mentioned.pop()
        if self._vocabulary.sole is None:
            example = next(iter(self._vocabulary.measured), "X")
            raise ModelError(
                f"{self._source} does not say what it measures. Name the species in the header or "
                f"in a column 'species', or give observed={{'{example}': '{example}'}}."
            )
        return self._vocabulary.sole

    def _find_unnamed_values(self) -> None:
        """The long form, or a table of one species that does not name it."""
        header = self._grid.header
        names = [j for j in self.places(Role.OTHER) if self._names_known(j)][:1]
        others = [j for j in self.places(Role.OTHER) if j not in names and self._holds_numbers(j)]
        serials = {j: parts for j in others if (parts := numbered(header[j]))}
        worded = [j for j in others if key(header[j]) in VALUE_WORDS]
        if not any(c.statistic == "mean" for c in self._with_role(Role.VALUE).values()):
            if worded or (names and len(others) == 1):
                self.columns[(worded or others)[0]] = Column(Role.VALUE)
            elif len(serials) > 1:
                for j in serials:
                    self.columns[j] = Column(Role.VALUE)
            else:
                strange = [cell for j, cell in enumerate(header) if cell and j != self._grid.time]
                where = f"the header of {self._source}"
                raise unknown("species", "".join(strange[:1]), self._vocabulary.measured, where)
        if names:
            self.columns[names[0]] = Column(Role.NAMES)
            return
        for j, column in self._with_role(Role.VALUE).items():
            self.columns[j] = column._replace(name=self._sole_name())

    def _groups(self, *roles: Role) -> int:
        """Of the rows that are alike in some kinds of column."""
        columns = (map(tidy, self._grid.column(j)) for role in roles for j in self.places(role))
        return len(set(zip(*columns, strict=True)))

    def _find_frequencies(self) -> None:
        """A histogram has several rows at a time, each with other values."""
        labels, header = (Role.TIME, Role.CONDITION, Role.NAMES, Role.ID), self._grid.header
        named = [j for j in self.places(Role.OTHER) if key(header[j]) in FREQUENCY_WORDS]
        if named and not self.is_summary and self._holds_numbers(named[0]):
            rows = len(self._grid.body)
            if self._groups(*labels) < rows == self._groups(*labels, Role.VALUE):
                self.columns[named[0]] = Column(Role.FREQUENCY)

    def _check_repeats(self) -> None:
        header = self._grid.header
        spelled: dict[Column, int] = {}
        for j, column in enumerate(self.columns):
            is_plain = column.role in (Role.VALUE, Role.CONDITION) and column.serial is None
            is_time = j != self._grid.time and key(header[j]) == key(header[self._grid.time])
            first = spelled.setdefault(column, j) if is_plain and header[j] else j
            may_repeat = column.role == Role.VALUE and not self.is_summary
            is_alike = header[first] == header[j] or not self._vocabulary.spellings(header[j])
            if is_time or (first != j and not (may_repeat and is_alike)):
                raise ModelError(
                    f"{self._source} has two columns for '{header[j]}'. Keep one, or give "
                    "replicates the same header."
                )

    def _splits_rows(self, j: int) -> int:
        """Into how many groups, if it has few levels that each span several times."""
        times = map(tidy, self._grid.column(self._grid.time))
        pairs = list(zip(times, map(tidy, self._grid.column(j)), strict=True))
        levels, distinct_times = {level for _, level in pairs if level}, {t for t, _ in pairs}
        varies_within_a_time = len(set(pairs)) > len(distinct_times)
        is_label = not self._holds_numbers(j) or len(levels) ** 2 <= len(pairs)
        has_few = 1 < len(levels) <= len(pairs) / 2
        return len(levels) if has_few and varies_within_a_time and is_label else 0

    def _labels_rows(self, j: int) -> bool:
        """Whether each of its levels has one row at each time, and most recur."""
        kept = [
            j,
            *(i for role in (Role.TIME, Role.CONDITION, Role.NAMES) for i in self.places(role)),
        ]
        rows = list(zip(*(map(tidy, self._grid.column(i)) for i in kept), strict=True))
        levels, moments = {row[0] for row in rows}, {row[1:] for row in rows}
        is_grid = len(levels) * len(moments) <= 2 * len(rows)
        return is_grid and len(set(rows)) == len(rows) > max(len(moments), len(levels))

    def doubts(self) -> Iterator[str]:
        for j in self.places(Role.OTHER):
            name = self._grid.header[j]
            if not self._cells(j) or (not name and j <= self._grid.time + 1):
                continue  # Such a blank header stands over the labels of rows.
            known = [*self._vocabulary.measured, *self._vocabulary.conditions]
            hint = unknown("species or parameter", name or f"column {j + 1}", known, self._source)
            if groups := self.splitting.get(j):
                yield (
                    f"The column '{name}' splits the rows into {groups} groups, which are pooled. "
                    "To make it a condition, name it after a parameter, or like A(0) after a "
                    f"species' start. {hint}"
                )
            else:
                yield f"A column is left out. {hint}"
