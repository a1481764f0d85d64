"""The data as the inference methods see them, and the settings of a fit or a posterior."""

import dataclasses
import functools
from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxctmc.io.tables import Table
from jaxctmc.symbolic.draws import Draw
from jaxctmc.symbolic.evaluate import Numbers, Values, evaluate
from jaxctmc.symbolic.expression import Expr
from jaxctmc.symbolic.measurement import SEEN, Measurement

CELLS, PATH, AVERAGES = "cells", "path", "averages"
LEAST_COURSES = 3  # For their scatter to give the errors of moments.


class Stop(NamedTuple):
    """The observations of one course at one time."""

    time: float
    rows: np.ndarray  # Of the table; one for each distinct set of values.
    repeats: np.ndarray


class Course(NamedTuple):
    """One path that is followed through time, or else all cells under one condition."""

    point: int
    stops: list[Stop]


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """A table with its observation model. Each experimental condition is a point of the problem."""

    table: Table
    kind: str  # What a row is: `CELLS`, `PATH` or `AVERAGES`.
    measurements: tuple[Measurement, ...]  # By column.
    points: np.ndarray  # The condition of each row.
    units: np.ndarray  # By row. Rows are independent unless they have the same unit.
    is_plain: bool = False  # Whether rows are independent, under one condition, and seen exactly.
    # By row, the values of the constants that only the noise reads, such as a capture efficiency.
    covariates: Mapping[str, np.ndarray] = dataclasses.field(default_factory=dict)
    counters: tuple[str, ...] = ()  # Counts of firings. On a time course, each row resets them.
    is_unseen: np.ndarray | None = None  # Rows that only ask for the state, and reset nothing.

    @property
    def identity(self) -> tuple:
        """For a checkpoint: all beyond the table's numbers and the problem."""
        if self.is_plain:
            return ()
        return self.kind, self.points, self.units, self.log_densities, *self.covariates.values()

    @functools.cached_property
    def seen(self) -> np.ndarray:
        """The table's values, followed by a column for each covariate."""
        return np.column_stack([self.table.values, *self.covariates.values()])

    def covariates_in(self, seen: Numbers) -> dict[str, Numbers]:
        """By name, from some rows (..., column) of `seen`."""
        first = len(self.measurements)
        return {name: seen[..., first + i] for i, name in enumerate(self.covariates)}

    def log_weights(self, values: Values, seen: Numbers, xp: ModuleType = np) -> Numbers:
        """Log observation densities of the states in `values`, for rows (..., column) of `seen`."""
        total: Numbers = 0.0
        values = {**values, **self.covariates_in(xp.nan_to_num(seen, nan=1))}
        for column, density in enumerate(self.log_densities):
            is_missing = xp.isnan(seen[..., column])
            value = xp.where(is_missing, 1, seen[..., column])
            (own,) = evaluate([density], {**values, SEEN: value}, xp)
            total = total + xp.where(is_missing, 0.0, own)
        return xp.where(total < np.inf, total, -np.inf)

    @functools.cached_property
    def resets(self) -> np.ndarray:
        """By row: whether the counts of firings begin again after it."""
        is_counted = self.kind == PATH and bool(self.counters)
        is_seen = np.ones(len(self.points), bool) if self.is_unseen is None else ~self.is_unseen
        return is_seen & is_counted

    @functools.cached_property
    def log_densities(self) -> list[Expr]:
        """The log-density of an observation given the state, by column."""
        return [measurement.log_density for measurement in self.measurements]

    @property
    def is_noisy(self) -> bool:
        return any(measurement.draw for measurement in self.measurements)

    @functools.cached_property
    def courses(self) -> list[Course]:
        table = self.table
        owners = self.units if self.kind == PATH else self.points
        keys = np.column_stack([owners, table.times, np.nan_to_num(self.seen, nan=-np.inf)])
        _, rows, repeats = np.unique(keys, axis=0, return_index=True, return_counts=True)
        begins = np.flatnonzero(np.diff(keys[rows, :2], axis=0).any(1)) + 1
        courses: dict[int, Course] = {}
        for own, counts in zip(np.split(rows, begins), np.split(repeats, begins), strict=True):
            course = courses.setdefault(owners[own[0]], Course(int(self.points[own[0]]), []))
            course.stops.append(Stop(float(table.times[own[0]]), own, counts))
        return list(courses.values())

    @functools.cached_property
    def distinct_rows(self) -> np.ndarray:
        """The indices of the distinct rows, in the order of the courses and their stops."""
        return np.concatenate([stop.rows for course in self.courses for stop in course.stops])

    @functools.cached_property
    def repeats(self) -> np.ndarray:
        """How often each of the `distinct_rows` occurs."""
        return np.concatenate([stop.repeats for course in self.courses for stop in course.stops])

    @functools.cached_property
    def independent_parts(self) -> np.ndarray:
        """Where each course begins among the distinct rows. A cell is a part by itself."""
        if self.kind != PATH:
            return np.arange(len(self.repeats))
        return np.cumsum([0, *(len(course.stops) for course in self.courses[:-1])])

    def describe(self, row: int) -> str:
        """A row in words, for a message."""
        table = self.table
        seen = np.flatnonzero(~np.isnan(table.values[row]))
        values = ", ".join(f"{table.names[j]} = {table.values[row, j]:.6g}" for j in seen)
        assert table.lines is not None
        line, time = table.lines[row, seen[0] if len(seen) else 0], table.origin + table.times[row]
        return f"time {time:g}, where {values} (row {line} of {table.source})"


class Sought(NamedTuple):
    """The settings of a fit or a posterior. Mappings go by the keys in the problem's `wrt`."""

    bounds: Mapping[str, tuple[float, float]] = {}
    starts: int | None = None  # Of the search. By default, more follow if the first ends badly.
    priors: Mapping[str, Draw] = {}
    draws: int = 0
    chains: int = 0
    profiles: bool = True  # Whether a fit checks its intervals against the profiles.
