"""Tables of measurements as people save them: CSV, TSV, xlsx or a DataFrame, long or wide.

`source` and `header` find the table, `body` accounts for its rows, `values` and `layout` for the
values and their names, and `roles` for every other label. `table` then gathers the observations.
"""

from jaxctmc.io.tables.columns import Vocabulary
from jaxctmc.io.tables.reader import read_table
from jaxctmc.io.tables.series import read_series
from jaxctmc.io.tables.source import Source
from jaxctmc.io.tables.table import Table

__all__ = ["Source", "Table", "Vocabulary", "read_series", "read_table"]
