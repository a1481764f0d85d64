"""When the model starts, by a table's clock, and whether the rows of that time are at its start."""

import math

import numpy as np

from jaxctmc.algorithms.observations import AVERAGES, Observations
from jaxctmc.algorithms.problem import Problem
from jaxctmc.checks import real
from jaxctmc.errors import ModelError
from jaxctmc.io.tables import Table
from jaxctmc.symbolic.evaluate import tabulate
from jaxctmc.symbolic.expression import TIME_NAME, symbols_of

CLEAR = 4  # Standard errors by which averages must miss the start,
SLACK = 0.1  # and this share of their largest value besides.
ROUNDING = 1e-6  # Of the start.


def from_origin(table: Table, t0: float | None) -> Table:
    """Times that begin late may be days of the year or dates, and not times since the start.

    `t0` is in the table's own unit.
    """
    scale = table.time_scale
    first, span = table.times.min() / scale, np.ptp(table.times) / scale
    if t0 is None and 0 < span < first:
        raise ModelError(
            f"The times of {table.source} begin at {first:g}, and span only {span:g}. Say at which "
            f"time the model starts: t0={first:g} (--t0) for the first row, or t0=0."
        )
    origin = 0.0 if t0 is None else real(t0, "t0")
    if scale != 1 and math.isclose(origin, first):  # Converting has rounded them apart.
        origin = table.times.min()
    elif origin > first:
        raise ModelError(
            f"{table.source} has a row at time {first:g}, before t0={origin:g}. Give the time at "
            "which the model starts as t0= (--t0), or delete the earlier rows."
        )
    else:
        origin *= scale
    return table._replace(times=table.times - origin, origin=origin)


def check_start(problem: Problem, data: Observations) -> None:
    """Refuse exact values at time 0 that contradict a start which is not random."""
    table, model = data.table, problem.model
    if table.times.min() > 0:
        return
    system, shape = problem.system(), (problem.points,)
    state = dict(zip(system.variables, system.start(problem.constants, shape).T, strict=True))
    at_start = problem.constants | state | {TIME_NAME: 0.0}
    starts = tabulate(problem.expressions, at_start, shape)
    unknown = {*model.random_starts, *problem.wrt}
    conditions = [trigger.condition for trigger in model.triggers]
    is_drawn = not unknown.isdisjoint(symbols_of(conditions))
    if is_drawn or tabulate(conditions, at_start, shape).any():  # Events may run at time 0.
        unknown.update(name for trigger in model.triggers for name, _ in trigger.assignments)
    for column, measurement in enumerate(data.measurements):
        if measurement.draw or not unknown.isdisjoint(measurement.offset.symbols):
            continue
        values = table.values[:, column]
        is_first = (table.times == 0) & ~np.isnan(values)
        for point in np.unique(data.points[is_first]):
            rows, start = np.flatnonzero(is_first & (data.points == point)), starts[point, column]
            gaps, slack = values[rows] - start, ROUNDING * abs(start)
            gap = np.abs(gaps).max()
            if data.kind == AVERAGES or table.is_summary:
                gap = abs(gaps.mean())
                slack += CLEAR * gaps.std() / np.sqrt(len(rows))
                slack += SLACK * np.nanmax(np.abs(values)) * (data.kind == AVERAGES)
            if gap > slack:
                row = rows[np.argmax(np.abs(gaps))]
                name = min(measurement.offset.symbols & model.counts, default=model.species[0])
                raise ModelError(
                    f"{values[row]:g}, in {table.place(row, column)}, is seen at the start, where "
                    f"the model has {start:g}. Set {name}(0), by a column '{name}(0)' or in the "
                    f"network, or fit it by naming '{name}'. If cells differ, give {name} a random "
                    "start such as 'poisson(m0)'. If the model starts earlier, give t0=."
                )
