"""The faults in the values of each group, which stop no other."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.api.data import checksums
from jaxctmc.inference.groups.fitting import in_parts
from jaxctmc.io.tables.groups import GroupedTable
from jaxctmc.symbolic.distributions import DISCRETE_DISTRIBUTIONS
from jaxctmc.symbolic.expression import ONE, ZERO
from jaxctmc.symbolic.measurement import Measurement


def is_whole(measurement: Measurement, counts: frozenset[str]) -> bool:
    offset, scale, draw = measurement
    if draw:
        return draw.distribution in DISCRETE_DISTRIBUTIONS and offset is ZERO and scale is ONE
    return offset.op == "sym" and offset.value in counts


class CheckedGroups(NamedTuple):
    """By group."""

    faults: np.ndarray  # Why it cannot be fitted, or else empty.
    rows: np.ndarray
    sums: np.ndarray  # Of a function of each row. They add up over the parts of a group.
    has_gaps: bool  # Whether any row lacks only some values.


def checked(table: GroupedTable, are_whole: Sequence[bool]) -> CheckedGroups:
    count, lines, has_gaps = len(table.sizes), table.rows.lines, False
    faults, rows, sums = np.full(count, "", object), np.zeros(count, int), np.zeros(count)
    for groups in in_parts(table, np.arange(count)):
        (owners, places), values = table.places(groups), table.values(groups)
        is_seen = ~np.isnan(values)
        has_gaps |= bool((is_seen.any(1) != is_seen.all(1)).any())
        rows[groups] = np.bincount(owners, is_seen.any(1), len(groups))
        sums[groups] = np.bincount(owners, checksums(values), len(groups))
        tests = {
            "is not a whole count": (np.floor(values) < values) & are_whole,
            "is negative, so it is no count": (values < 0) & are_whole,
            "is not a number": np.isinf(values),
        }
        for fault, is_faulty in tests.items():
            at = np.argwhere(is_faulty)
            for row, column in at[np.unique(owners[at[:, 0]], return_index=True)[1]]:
                assert lines is not None
                value = (
                    f"{values[row, column]:g}, in"
                    if np.isfinite(values[row, column])
                    else "What is in"
                )
                faults[groups[owners[row]]] = f"{value} row {lines[places[row], 0]}, {fault}."
    faults[rows == 0] = "It has no values."
    return CheckedGroups(faults, rows, sums, has_gaps)
