"""Tables of measurements as people save them: CSV, TSV, xlsx or a DataFrame, long or wide."""

from collections.abc import Sequence

from jaxctmc.errors import ModelError
from jaxctmc.io.tables.columns import Vocabulary
from jaxctmc.io.tables.grid import grid_of
from jaxctmc.io.tables.series import read_series
from jaxctmc.io.tables.sheets import Source, sheets_of
from jaxctmc.io.tables.table import Table, table_of

__all__ = ["Source", "Table", "read_series", "read_table"]


def read_table(
    source: Source,
    measured: Sequence[str],
    decimal: str | None = None,
    conditions: Sequence[str] = (),
    sole: str | None = None,
) -> Table:
    """`sole` is what a table measures if it does not say."""
    if decimal not in (None, ".", ","):
        raise ModelError(f"decimal must be '.' or ',', not {decimal!r}.")
    sheets, vocabulary = sheets_of(source), Vocabulary(measured, conditions, sole)
    return table_of(grid_of(sheets, vocabulary), vocabulary, sheets.name, decimal)
