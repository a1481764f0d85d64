"""A table whose rows fall into groups that are fitted apart, such as genes.

It is long, with a column that names the group; or wide, with a column or a row for each gene. What
is known of a wide table's cells goes through the reader of any other table.
"""

import dataclasses
import functools
import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxctmc import limits
from jaxctmc.errors import ModelError, shorten, unknown
from jaxctmc.io.tables import read_table
from jaxctmc.io.tables.cells import check_mark, squashed
from jaxctmc.io.tables.columns import Vocabulary, is_time_header
from jaxctmc.io.tables.grids import FileGrid, FrameGrid, Grid, as_anndata
from jaxctmc.io.tables.header import Source
from jaxctmc.io.tables.labels import INDIVIDUAL, LINKING, listed
from jaxctmc.io.tables.table import Table

GROUP = "grouped_by"  # The condition that carries the groups through the reader.
_IDENTIFIER = re.compile(rf"{INDIVIDUAL.pattern}|{LINKING.pattern}|barcodes?|index|unnamed:\d+|")
_CELL_NAME = re.compile(r".*[ACGT]{10}.*|(?i:cell)\W*_?\d+")
_ANNOTATIONS = ("start", "end", "length", "width")  # Of genes, as featureCounts writes them.
FEW_COLUMNS = 8  # With no more, a table that has the measured column is long.


class GroupedTable(NamedTuple):
    """A group is some of the rows, in one column of each matrix."""

    labels: pd.DataFrame  # A row for each group, and a column for each name in `by`.
    rows: Table  # All but the values.
    matrices: Sequence[Any]  # For each of its names, an array or a sparse array (row, gene).
    genes: np.ndarray  # By group,
    firsts: np.ndarray  # as is the place of its first row in `order`,
    sizes: np.ndarray  # and the number of its rows.
    order: np.ndarray

    @staticmethod
    def of(labels: pd.DataFrame, table: Table, owners: np.ndarray) -> "GroupedTable":
        """From a long table, and the group of each row."""
        sizes, matrices = (
            np.bincount(owners, minlength=len(labels)),
            list(table.values.T[..., None]),
        )
        order = np.argsort(owners, kind="stable")
        return GroupedTable(
            labels, table, matrices, 0 * sizes, sizes.cumsum() - sizes, sizes, order
        )

    def places(self, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the rows of some groups: the index of the group among them, and that of the row."""
        sizes = self.sizes[groups]
        owners = np.repeat(np.arange(len(groups)), sizes)
        shifts = self.firsts[groups] - (sizes.cumsum() - sizes)
        return owners, self.order[np.arange(len(owners)) + shifts[owners]]

    def values(self, groups: np.ndarray) -> np.ndarray:
        """(row, name) of the rows that `places` gives."""
        (owners, rows), columns = self.places(groups), []
        genes, at = np.unique(self.genes[groups], return_inverse=True)
        for matrix in self.matrices:
            if sparse.issparse(matrix):
                columns.append(matrix[:, genes].toarray()[rows, at[owners]])
            else:
                columns.append(matrix[rows, genes[at[owners]]])
        return np.column_stack(columns).astype(float)

    def table(self, group: int, keeps_gaps: bool = False) -> Table:
        values, own = (
            self.values(np.array([group])),
            self.rows.taken(self.places(np.array([group]))[1]),
        )
        return own._replace(values=values).taken(
            np.flatnonzero(~np.isnan(values).all(1) | keeps_gaps)
        )


def _levels(
    column: pd.Series, title: str, lines: np.ndarray, source: str
) -> tuple[np.ndarray, np.ndarray]:
    """Numbers are sorted, and texts stay in the order in which they come."""
    is_number = column.dtype.kind in "iuf"
    codes, levels = pd.factorize(column, sort=is_number)
    for row in np.flatnonzero(codes < 0)[:1]:
        raise ModelError(f"Row {lines[row]} of {source} has no value under '{title}'.")
    if not is_number:
        return codes, np.array(list(map(str, levels)), object)
    numbers = np.asarray(levels, float)
    return codes, numbers if (numbers % 1).any() else numbers.astype(np.int64)


def _subsets(grid: Grid, by: dict[str, int]) -> tuple[pd.DataFrame, np.ndarray]:
    """The distinct labels under some columns, and the index of each row's."""
    found = {name: _levels(grid.column(j), name, grid.lines, grid.source) for name, j in by.items()}
    owners = np.zeros(len(grid.lines), np.int64)
    for codes, levels in found.values():
        owners = pd.factorize(owners * len(levels) + codes, sort=True)[0]
    examples = np.zeros(owners.max(initial=0) + 1, int)
    examples[owners] = np.arange(len(owners))
    labels = {name: levels[codes[examples]] for name, (codes, levels) in found.items()}
    return pd.DataFrame(labels, range(len(examples))), owners


class _Reader:
    def __init__(
        self, grid: Grid, by: Sequence[str], vocabulary: Vocabulary, options: dict
    ) -> None:
        self.grid, self._by, self._vocabulary, self._options = grid, by, vocabulary, options
        spelled = {squashed(title): j for j, title in reversed(list(enumerate(grid.titles)))}
        exact = {title: j for j, title in reversed(list(enumerate(grid.titles)))}
        is_small = len(grid.titles) <= FEW_COLUMNS
        self.by = {
            name: exact.get(name, spelled.get(squashed(name), -1))
            for name in by
            if name in exact or (squashed(name) in spelled and (is_small or name.islower()))
        }
        # A gene may be called T, or TIMELESS.
        timed = (
            j
            for j, t in enumerate(grid.titles)
            if is_time_header(t)
            and (len(t) > 2 or (is_small and (t == "t" or options["needs_times"])))
        )
        self.time = next(timed, None)
        self.pooled = [exact[title] for title in options["pool"] if title in exact]
        self.conditions = [
            j for j, title in enumerate(grid.titles) if title in vocabulary.conditions
        ]
        self.identifiers = [
            j for j, t in enumerate(grid.titles) if _IDENTIFIER.fullmatch(squashed(t))
        ]
        self.measured = [j for j, title in enumerate(grid.titles) if title in vocabulary.measured]

    @property
    def described(self) -> set[int]:
        """The columns that describe the rows."""
        times = [] if self.time is None else [self.time]
        return {*self.by.values(), *self.pooled, *self.conditions, *self.identifiers, *times}

    def _through_the_reader(
        self, columns: Collection[int], owners: np.ndarray, more: dict
    ) -> tuple[Table, np.ndarray]:
        """With the group of each of its rows."""
        grid, options = self.grid, self._options.copy()
        options.update(sheet=None, decimal=None)
        kept = {*self.conditions, *[self.time] * options["needs_times"]}
        columns = [j for j in columns if j in kept or j not in self.by.values()]
        parts = [grid.column(j).rename(grid.titles[j]) for j in sorted(columns)]
        frame = pd.concat([*parts, pd.DataFrame({GROUP: owners, **more})], axis=1)
        conditions = (*self._vocabulary.conditions, GROUP)
        vocabulary = dataclasses.replace(self._vocabulary, conditions=conditions)
        try:
            table = read_table(frame, vocabulary, **options)
        except ModelError as error:
            text = (
                str(error).replace("the DataFrame", grid.source).replace("pool=[", "by= or pool=[")
            )
            raise ModelError(text) from None
        own = {name: values for name, values in table.conditions.items() if name != GROUP}
        return table._replace(conditions=own, source=grid.source), table.conditions[GROUP].astype(
            int
        )

    def _is_plain(self) -> bool:
        """True if each title is a name that needs no interpreting."""
        grid, needs_times = self.grid, self._options["needs_times"]
        numeric = [*self.measured, *self.conditions, *([] if self.time is None else [self.time])]
        has_times = self.time is not None and squashed(grid.titles[self.time]) in ("t", "time")
        return (
            len(self.described.union(self.measured)) == len(grid.titles) == len(set(grid.titles))
            and bool(self.measured and grid.is_numeric[numeric].all())
            and (has_times or (self.time is None and not needs_times))
        )

    def _plain(self) -> Table:
        grid, is_timed = (
            self.grid,
            self.time not in (None, *[*self.by.values()] * (not self._options["needs_times"])),
        )
        settings = [*self.conditions, *([self.time] if self.time is not None and is_timed else [])]
        numbers = grid.numbers(settings)
        for row, j in np.argwhere(~np.isfinite(numbers))[:1]:
            raise ModelError(
                f"Row {grid.lines[row]} of {grid.source} has no number "
                f"under '{grid.titles[settings[j]]}'."
            )
        named = [j for j in self.identifiers if j not in (*self.pooled, *self.by.values())]
        keys = [squashed(grid.titles[j]) for j in named if is_timed]
        named = [
            j
            for j, key in zip(named, keys, strict=False)
            if INDIVIDUAL.fullmatch(key) or LINKING.fullmatch(key)
        ]
        values, size = grid.numbers(self.measured), len(grid.lines)
        return Table(
            times=numbers[:, -1] if is_timed else np.zeros(size),
            names=[grid.titles[j] for j in self.measured],
            values=values,
            lines=np.broadcast_to(grid.lines[:, None], values.shape),
            source=grid.source,
            conditions={grid.titles[j]: numbers[:, i] for i, j in enumerate(self.conditions)},
            units=_subsets(grid, {grid.titles[j]: j for j in named})[1]
            if named
            else np.arange(size),
            is_linked=any(map(LINKING.fullmatch, keys)),
            names_individuals=any(map(INDIVIDUAL.fullmatch, keys)),
            time_unit=self._options["time_unit"],
        )

    def _check_zeros(self, groups: int) -> None:
        """The triplets of a sparse matrix leave out the cells in which a gene was not seen."""
        grid = self.grid
        named = [j for j in self.identifiers if grid.titles[j] and j not in self.by.values()]
        if len(named) != 1 or len(self.measured) != 1 or self.time is not None:
            return
        counts, cells = grid.numbers(self.measured), grid.column(named[0]).nunique()
        is_sparse = counts.min() == 1 and (counts == 1).sum() > (counts == 2).sum()
        if is_sparse and cells < len(counts) < groups * cells:
            raise ModelError(
                f"{grid.source} has no count of 0, and not every '{grid.titles[named[0]]}' has a "
                "row in every group. Add the rows of the zeros, or else drop that column."
            )

    def long(self) -> GroupedTable:
        labels, owners = _subsets(self.grid, self.by)
        self._check_zeros(len(labels))
        if self._is_plain():
            return GroupedTable.of(labels, self._plain(), owners)
        return GroupedTable.of(
            labels, *self._through_the_reader(range(len(self.grid.titles)), owners, {})
        )

    def wide(
        self, genes: Sequence[str], matrices: dict[str, Any], columns: Collection[int]
    ) -> GroupedTable:
        """`columns` are those that describe the cells."""
        (dimension,) = (name for name in self._by if name not in self.by)
        subsets, owners = _subsets(self.grid, self.by)
        zeros = dict.fromkeys(matrices, 0 * owners)
        table, owners = self._through_the_reader(columns, owners, zeros)
        assert table.lines is not None
        if len(rows := table.lines[:, 0] - 2) != len(self.grid.lines):
            raise ModelError(f"The rows of {table.source} are not one cell each.")
        cells, notes = GroupedTable.of(subsets, table, owners), table.notes
        names = pd.Series(genes, dtype=object)
        if (turns := names.groupby(names).cumcount()).any():
            notes += (f"Numbered names that recur: {listed(names[turns > 0])}.",)
            names = names.where(turns == 0, names + " (" + (turns + 1).astype(str) + ")")
        gene, subset = np.divmod(np.arange(len(genes) * len(subsets)), len(subsets))
        labels = (
            subsets.iloc[subset]
            .assign(**{dimension: names.to_numpy()[gene]})
            .reset_index(drop=True)
        )
        lines = np.broadcast_to(self.grid.lines[:, None], table.values.shape)
        in_order = table.taken(np.argsort(rows))._replace(notes=notes, lines=lines)
        parts = gene, cells.firsts[subset], cells.sizes[subset], rows[cells.order]
        return GroupedTable(
            labels[list(self._by)], in_order, [matrices[n] for n in table.names], *parts
        )

    def sole(self) -> str:
        if not (name := self._vocabulary.sole or self._vocabulary.transcript):
            raise ModelError(
                f"Say what the counts of {self.grid.source} measure, "
                f"as in observed={{'counts': 'M'}}."
            )
        return name


def _of_anndata(
    data: Any, source: str, by: Sequence[str], vocabulary: Vocabulary, options: dict
) -> GroupedTable:
    """A name in `observed` is a layer, or else X."""
    reader = _Reader(
        FrameGrid(data.obs.reset_index(drop=True), source, options["missing"]),
        by,
        vocabulary,
        options,
    )
    _check_one_absent(by, reader)
    names = list(vocabulary.given) or [name for name in vocabulary.measured if name in data.layers]
    names = names or [reader.sole()]
    if len(others := [name for name in names if name not in data.layers]) > (data.X is not None):
        raise unknown("layer", others[-1], map(str, data.layers), source)
    found = {name: data.layers.get(name, data.X) for name in names}
    matrices = {
        n: sparse.csc_array(m) if sparse.issparse(m) else np.asarray(m) for n, m in found.items()
    }
    columns = reader.described - {*reader.identifiers}
    grouped = reader.wide(list(map(str, data.var_names)), matrices, columns)
    notes = [f"Took X for '{name}', which is no layer." for name in others]
    if left := [t for j, t in enumerate(reader.grid.titles) if j not in columns]:
        notes.append(f"Left out of obs, and so pooled: {listed(left)}.")
    return grouped._replace(rows=grouped.rows._replace(notes=(*grouped.rows.notes, *notes)))


def _check_one_absent(by: Sequence[str], reader: _Reader) -> None:
    absent = [name for name in by if name not in reader.by]
    if len(absent) > 1:
        raise unknown(
            "column", absent[1], reader.grid.titles[:1000], f"by=, for {reader.grid.source}"
        )
    if not absent:
        raise ModelError(
            f"by= needs a name for the genes of {reader.grid.source}, as in by='gene'."
        )


def _genes_in_rows(reader: _Reader, j: int, by: Sequence[str], make: Any) -> GroupedTable:
    grid = reader.grid
    numeric = [k for k in np.flatnonzero(grid.is_numeric).tolist() if k not in (j, *reader.pooled)]
    columns = [k for k in numeric if squashed(grid.titles[k]) not in _ANNOTATIONS]
    cells = make(FrameGrid(pd.DataFrame(index=range(len(columns))), grid.source))
    codes, levels = _levels(grid.column(j), by[0], grid.lines, grid.source)
    found = cells.wide(list(map(str, levels[codes])), {reader.sole(): grid.numbers(columns).T}, ())
    if not (left := [grid.titles[k] for k in sorted({*numeric} - {*columns})]):
        return found
    notes = (*found.rows.notes, f"Left out, as they are no cells: {listed(left)}.")
    return found._replace(rows=found.rows._replace(notes=notes))


def _name_cells(names: Sequence[object]) -> bool:
    return 2 * sum(bool(_CELL_NAME.fullmatch(str(name))) for name in names) > len(names)


def _has_genes_in_rows(reader: _Reader, by: Sequence[str], counts: Sequence[int]) -> bool:
    """`counts` are the columns of numbers that describe no row."""
    grid = reader.grid
    if len(by) > 1 or reader.time is not None or reader.measured or len(counts) < 2:
        return False
    if _name_cells([grid.titles[j] for j in counts]):
        return True
    if reader.by:
        is_distinct = 2 * grid.column(reader.by[by[0]]).nunique() > len(grid.lines)
        return is_distinct and len(counts) > FEW_COLUMNS
    is_untitled = reader.described == {0} and not grid.titles[0] and not grid.is_numeric[0]
    if is_untitled and not _name_cells(grid.column(0).tolist()):
        raise ModelError(
            f"The rows of {grid.source} may be cells or genes. Give its first column, or its "
            f"index, the title 'cell' or '{by[0]}'."
        )
    return False


def read_groups(
    source: Source, vocabulary: Vocabulary, by: Sequence[str], **options: Any
) -> GroupedTable:
    """The options are those of `read_table`."""
    check_mark(options["decimal"])
    name = f"'{source}'" if not hasattr(source, "shape") else f"the {type(source).__name__}"
    if (data := as_anndata(source)) is not None:
        return _of_anndata(data, name, by, vocabulary, options)
    if isinstance(source, pd.DataFrame):
        grid: Grid = FrameGrid(source, "the DataFrame", options["missing"])
    else:
        grid = FileGrid(source, options["sheet"], options["decimal"], options["missing"])
    if not len(grid.lines):
        raise ModelError(f"{grid.source} has a header but no values.")
    if len(grid.lines) * len(grid.titles) > limits.GROUPED_ENTRIES:
        raise ModelError(
            f"{grid.source} is past the limit of {limits.GROUPED_ENTRIES:,} rows times columns."
        )
    make = functools.partial(_Reader, by=by, vocabulary=vocabulary, options=options)
    reader = make(grid)
    genes = [j for j in np.flatnonzero(grid.is_numeric).tolist() if j not in reader.described]
    if _has_genes_in_rows(reader, by, genes):
        return _genes_in_rows(reader, reader.by.get(by[0], 0), by, make)
    if len(reader.by) == len(by):
        return reader.long()
    if not genes or (reader.measured and len(grid.titles) <= FEW_COLUMNS):
        absent = next(name for name in by if name not in reader.by)
        raise unknown("column", absent, grid.titles, f"by=, for {shorten(grid.source)}")
    _check_one_absent(by, reader)
    conditions = {name.casefold(): name for name in vocabulary.conditions if len(name) > 2}
    for title in (grid.titles[j] for j in genes if grid.titles[j].casefold() in conditions):
        raise ModelError(
            f"'{title}' in {grid.source} may be a gene or the condition "
            f"'{conditions[title.casefold()]}'. Rename it."
        )
    others = (
        {*range(len(grid.titles))}
        - {*genes}
        - {j for j in reader.identifiers if not grid.titles[j]}
    )
    return reader.wide(
        [grid.titles[j] for j in genes], {reader.sole(): grid.numbers(genes)}, others
    )
