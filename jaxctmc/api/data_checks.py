"""Checks of a table against the model: impossible counts, the time origin and the start."""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from jaxctmc.checks import real
from jaxctmc.definition.model import Model
from jaxctmc.errors import ModelError, warn
from jaxctmc.io.tables import Table
from jaxctmc.io.tables.columns import is_time_header
from jaxctmc.symbolic.distributions import DISTRIBUTIONS
from jaxctmc.symbolic.evaluate import Values, evaluate, tabulate
from jaxctmc.symbolic.expression import TIME_NAME, symbols_of
from jaxctmc.symbolic.measurement import Measurement
from jaxctmc.tasks.observations import AVERAGES, Observations
from jaxctmc.tasks.problem import Problem

MARKS_OF_MISSING = (-99.0, -999.0, -9999.0, -99999.0)
# Of a column's largest value. An average may be so far below 0, with a warning.
BACKGROUND_SHARE = 0.1

START_MISS_ERRORS = 4  # Standard errors by which averages must miss the start,
START_MISS_SHARE = 0.1  # and this share of their largest value besides.
ROUNDING = 1e-6  # Of the start.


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
    least = -BACKGROUND_SHARE * np.nanmax(values) if kind == AVERAGES else 0
    for row in np.flatnonzero(values < min(least, 0)):
        yield row, "is negative, so it is no count. If these are logarithms, give the counts."


def _suspicious_values(table: Table, column: int, kind: str) -> Iterator[tuple[np.integer, str]]:
    """The suspicious values in a column of counts, each with its warning."""
    values, name = table.values[:, column], table.names[column]
    for row in np.flatnonzero(values < 0):
        yield row, "is negative. It is kept, as the noise of an average."
    for row in np.flatnonzero((values % 1 > 0) & (kind != AVERAGES)):
        warning = (
            "is not a whole count. If these are logarithms, give the counts. If they are "
            f"noisy, say how, as in observed={{'{name}': 'normal({name}, sigma)'}}."
        )
        yield row, warning


def check_counts(
    table: Table, measurements: Sequence[Measurement], model: Model, kind: str, is_strict: bool
) -> list[str]:
    """Raise for impossible values, and with `is_strict` for suspicious ones. Returns warnings."""
    notes = []
    for column, measurement in enumerate(measurements):
        values, seen = table.values[:, column], measurement.offset
        is_count = not measurement.draw and seen.op == "sym" and seen.value in model.counts
        if table.is_summary:  # Its rows are made up, and may well be negative.
            if is_count and np.nanmean(values) < 0:
                name = table.names[column]
                raise ModelError(f"The means of '{name}' in {table.source} are negative.")
            continue
        for row, fault in _faults(table, column, is_count, kind):
            raise ModelError(f"{values[row]:g}, in {table.place(row, column)}, {fault}")
        suspicious = _suspicious_values(table, column, kind)
        for row, warning in itertools.islice(suspicious, int(is_count)):
            notes.append(f"{values[row]:g}, in {table.place(row, column)}, {warning}")
            if is_strict:
                raise ModelError(notes[-1])
            warn(notes[-1])
    return notes


def check_covariates(
    table: Table, measurements: Sequence[Measurement], covariates: Values, constants: Values
) -> None:
    """Refuse a row's value that no state makes valid, such as a capture efficiency above 1."""
    for column, (_, _, draw) in enumerate(measurements):
        for name in sorted(symbols_of(draw.arguments) & covariates.keys()) if draw else ():
            assert draw is not None
            family = DISTRIBUTIONS[draw.distribution]
            values = dict.fromkeys(symbols_of(draw.arguments), 1.0) | {**constants, **covariates}
            for row in np.flatnonzero(~family.is_valid(*evaluate(draw.arguments, values)))[:1]:
                raise ModelError(
                    f"With {name} = {covariates[name][row]:g}, the distribution in "
                    f"{table.place(row, column)}, is not valid: {draw.distribution}"
                    f"({', '.join(family.arguments)}) needs {family.requirement}."
                )


def check_first_firings(
    table: Table, measurements: Sequence[Measurement], counters: Collection[str]
) -> None:
    for column, measurement in enumerate(measurements):
        if measurement.mean.symbols.isdisjoint(counters):
            continue
        for row in np.flatnonzero((table.times == 0) & (table.values[:, column] > 0))[:1]:
            raise ModelError(
                f"{table.values[row, column]:g}, in {table.place(row, column)}, counts firings at "
                "the very start. Give the time at which that count began as t0= (--t0)."
            )


def at_one_time(table: Table, time: float | str | None, pool: Collection[str]) -> Table:
    """With `time` for all rows. A steady state is seen at time 0 of a model that starts in it."""
    if time is None:
        return table
    if np.ptp(table.times) and not any(map(is_time_header, pool)):
        raise ModelError(
            f"time={time!r} is for a table without times, and {table.source} has several. Leave it "
            "out, give by=['time'] for a fit at each time, or give pool=['time'] to ignore them."
        )
    moment = 0.0 if isinstance(time, str) else real(time, "time")
    if moment < 0:
        raise ModelError(f"time must be 0 or more, not {moment:g}.")
    return table._replace(times=np.full(len(table.times), moment))


def from_origin(table: Table, t0: float | None) -> Table:
    """Shift the times so that the model starts at 0. `t0` is in the table's own unit.

    Times that begin late may be dates or days of the year, so they need an explicit `t0`.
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
                slack += START_MISS_ERRORS * gaps.std() / np.sqrt(len(rows))
                slack += START_MISS_SHARE * np.nanmax(np.abs(values)) * (data.kind == AVERAGES)
            if gap > slack:
                row = rows[np.argmax(np.abs(gaps))]
                name = min(measurement.offset.symbols & model.counts, default=model.species[0])
                raise ModelError(
                    f"{values[row]:g}, in {table.place(row, column)}, is seen at the start, where "
                    f"the model has {start:g}. Set {name}(0), by a column '{name}(0)' or in the "
                    f"network, or fit it by naming '{name}'. If cells differ, give {name} a random "
                    "start such as 'poisson(m0)'. If the model starts earlier, give t0=."
                )
