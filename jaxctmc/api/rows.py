"""What the rows of a table are, where the user does not say: cells, time courses or averages."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.definition.model import Definition
from jaxctmc.errors import ModelError
from jaxctmc.io.tables import Table
from jaxctmc.symbolic.calculus import is_linear
from jaxctmc.symbolic.evaluate import evaluate, is_whole
from jaxctmc.symbolic.measurement import Measurement
from jaxctmc.tasks.observations import AVERAGES, CELLS, PATH

LEAST_CELLS = 10  # At one time, for whole numbers to be taken for cells.
# Standard errors of the correlation between a label's successive rows. Independent rows pass
# these once in 6 tables, in 100 and in 3,000.
SUGGESTIVE_Z, DOUBTFUL_Z, CORRELATED_Z = 1.0, 2.3, 3.4
TELLING_PAIRS = 25  # So many pairs of rows would show the correlation of a time course.


class Links(NamedTuple):
    """Labels that may link rows at several times into time courses."""

    units: np.ndarray  # By row.
    are_certain: bool


def numbered(columns: Sequence[np.ndarray], rows: int) -> np.ndarray:
    """Rows with the same values get one number, in the order of those values."""
    numbers = np.zeros(rows, int)
    for column in columns:  # Ten times as fast as sorting whole rows.
        values, codes = np.unique(column, return_inverse=True)
        numbers = np.unique(numbers * len(values) + codes, return_inverse=True)[1]
    return numbers


def _serial_correlation(
    values: np.ndarray, times: np.ndarray, points: np.ndarray, units: np.ndarray
) -> tuple[float, float]:
    """The z-score of the correlation of a label's successive rows, and the pairs behind it.

    The standard error is that under a permutation of the labels.
    """
    rows = np.flatnonzero(~np.isnan(values))
    rows = rows[np.lexsort([times[rows], units[rows]])]
    is_pair = units[rows[1:]] == units[rows[:-1]]
    before, after = rows[:-1][is_pair], rows[1:][is_pair]
    if not len(before):
        return 0.0, 0.0
    steps = numbered([points[before], times[before], times[after]], len(before))
    sizes = np.bincount(steps)
    a, b = (x - (np.bincount(steps, x) / sizes)[steps] for x in (values[before], values[after]))
    scales = np.sqrt(np.bincount(steps, a * a) * np.bincount(steps, b * b))
    freedom = (sizes - 1) * (scales > 0)
    total = freedom @ (np.bincount(steps, a * b) / np.where(scales > 0, scales, 1))
    return total / np.sqrt(max(freedom.sum(), 1)), freedom.sum()


def links_in(table: Table, points: np.ndarray) -> Links | None:
    """The links, if labels that recur at several times may stand for time courses.

    Replicates are also numbered anew at each time. So unless the header says `path`, the values
    decide, and the header only where they are too few to.
    """
    assert table.units is not None
    units = numbered([points, table.units], len(points))
    if units.max() + 1 == len(units):
        return None
    if table.is_linked:
        return Links(units, True)
    if table.is_summary or numbered([units, table.times], len(units)).max() + 1 < len(units):
        return None
    z, pairs = max(_serial_correlation(x, table.times, points, units) for x in table.values.T)
    if z > (DOUBTFUL_Z if table.names_individuals else CORRELATED_Z):
        return Links(units, True)
    is_open = pairs < TELLING_PAIRS and (z > SUGGESTIVE_Z or table.names_individuals)
    return Links(units, False) if pairs and (is_open or z > DOUBTFUL_Z) else None


def _are_counts(values: np.ndarray, measurement: Measurement, definition: Definition) -> bool:
    """Whether they are whole, or whole multiples of what one molecule adds, as for X / volume."""
    values, formula = values[~np.isnan(values)], measurement.offset
    moving = formula.symbols - definition.constants.keys()
    if len(moving) == 1 and moving <= definition.model.counts and is_linear(formula, moving):
        (ends,) = evaluate([formula], {**definition.constants, min(moving): np.arange(2.0)})
        values = (values - ends[0]) / ((ends[1] - ends[0]) or 1)
    return bool(is_whole(values).all())


def kind_of(
    table: Table,
    measurements: Sequence[Measurement],
    definition: Definition,
    points: np.ndarray,
    links: Links | None,
    by_likelihood: bool,
    has_start: bool,
) -> str:
    """`CELLS`, `PATH` or `AVERAGES`. With uncertain links, a kind whose errors hold either way."""
    later = (table.times > 0) | has_start
    most = np.bincount(numbered([points, table.times], len(points))[later]).max(initial=1)
    if links and not links.are_certain and by_likelihood:
        raise ModelError(
            f"The replicates of {table.source} may be followed through time, or be independent, "
            "and that changes the errors. Give rows='path', or else rows='cells' (--rows)."
        )
    are_courses = most == 1 or bool(links and links.are_certain)
    if by_likelihood:
        return PATH if are_courses else CELLS
    if table.is_summary:
        return CELLS if most >= LEAST_CELLS and table.is_of_counts else AVERAGES
    columns = list(zip(table.values.T, measurements, strict=True))
    if are_courses and all(_are_counts(*column, definition) for column in columns):
        return PATH
    counts = table.values[:, [name in definition.model.counts for name in table.names]]
    return CELLS if most >= LEAST_CELLS and not np.nansum(counts % 1) else AVERAGES
