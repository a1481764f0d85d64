"""From a user's table to observations, and to a problem with a point for each condition.

`predicted` labels the data and a fitted model's predictive bands for the result.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from jaxctmc.api.data_checks import (
    at_one_time,
    check_counts,
    check_covariates,
    check_first_firings,
    check_start,
    from_origin,
)
from jaxctmc.api.observed import Observed, ObservedModel
from jaxctmc.api.request import Choice, Names, assigned, last_states
from jaxctmc.api.rows import kind_of, links_in, numbered
from jaxctmc.api.starts import STATIONARY, Start, check_unvaried, time_of, with_start
from jaxctmc.checks import one_of, real
from jaxctmc.definition.model import Definition, initial
from jaxctmc.errors import ModelError, shorten, unknown
from jaxctmc.inference.fitted import QUANTILES, PredictiveBands, start_key
from jaxctmc.io.definitions import Interpretation
from jaxctmc.io.tables import Source, Table, read_table
from jaxctmc.network.initial_conditions import from_time, reads_time
from jaxctmc.network.network import Network, definition_of, network_of
from jaxctmc.network.observables import Observable
from jaxctmc.run.settings import Effort
from jaxctmc.symbolic.draws import DRAW_STREAM, Draw
from jaxctmc.symbolic.expression import apply, num, sym, symbols_of
from jaxctmc.symbolic.measurement import Measurement
from jaxctmc.tasks.method import Task
from jaxctmc.tasks.observations import AVERAGES, CELLS, PATH, Observations, Sought
from jaxctmc.tasks.problem import Problem

# A start that is fitted is drawn around its value. With a smaller spread, it would move in steps.
START_SPREAD = 0.5

Bounds = Mapping[str, Sequence[float | None]] | None
MOST_ROWS = 20_000  # That a result keeps, for its plot.


class HowToRead(NamedTuple):
    """The arguments of an entry point that say how to read its data."""

    rows: str
    observed: Observed
    decimal: str | None
    t0: float | None
    by_likelihood: bool  # If so, no row is an average.
    pool: Names = None
    sheet: str | int | None = None
    missing: Names = None
    time: float | str | None = None  # Of all rows.


def checked_network(net: Network, function: str) -> Network:
    if not isinstance(net, Network):
        raise ModelError(f"jc.{function} takes a network itself.")
    return net


def _texts(given: object, argument: str) -> list[str]:
    texts = [] if given is None else [given] if isinstance(given, (str, int, float)) else given
    if isinstance(given, (bool, Mapping)) or not isinstance(texts, Iterable):
        raise ModelError(f"{argument}= takes a list of texts, not {shorten(repr(given))}.")
    return list(map(str, texts))


def reading_options(observed: ObservedModel, how: HowToRead) -> dict[str, Any]:
    """The arguments of the readers of tables."""
    return {
        "decimal": how.decimal,
        "sheet": how.sheet,
        "pool": _texts(how.pool, "pool"),
        "missing": _texts(how.missing, "missing"),
        "time_unit": observed.definition.model.time_unit,
        "needs_times": how.time is None,
        "keeps_gaps": bool(observed.counters),
    }


def _check_columns(observed: ObservedModel, table: Table) -> None:
    for name in (name for name in observed.given if name not in table.names):
        raise ModelError(f"observed= names '{name}', but {table.source} has no values under that.")
    for name in (name for name in observed.columns if name not in table.conditions):
        known = observed.definition.model.meanings.keys() - {*observed.columns}
        raise ModelError(
            f"{unknown('name', name, known, 'observed=')} It may be a name in the model, a column "
            f"of {table.source}, or a parameter that is given a starting value or a prior."
        )


def start_of(net: Network, how: HowToRead, start: Start) -> Start:
    """Cells that are seen at their steady state are seen at the start of a model that is in it."""
    if not isinstance(how.time, str):
        return start
    if how.time != STATIONARY:
        raise ModelError(f"time= takes a number or '{STATIONARY}', not {shorten(repr(how.time))}.")
    if start is not None and not (isinstance(start, str) and start == STATIONARY):
        raise ModelError("At a steady state, a start makes no difference. Leave out start=.")
    if reads_time(definition_of(net).model):
        raise ModelError(
            "The model depends on time, so it has no steady state. For that of the model as it "
            "stands at time 0, give start='stationary' and time=0."
        )
    return STATIONARY


def _courses(table: Table, points: np.ndarray) -> np.ndarray:
    assert table.units is not None
    courses = numbered([points, table.units], len(points))
    if courses.max() + 1 == len(points) and not (table.is_linked or table.names_individuals):
        courses = points  # Such labels only number the rows.
    moments = numbered([courses, table.times], len(points))
    _, rows, repeats = np.unique(moments, return_index=True, return_counts=True)
    for row in rows[repeats > 1]:
        raise ModelError(
            f"{table.source} has several rows at time {table.origin + table.times[row]:g}, so it "
            "is not one time course. Tell the courses apart by a column 'path', or give "
            "rows='cells' (--rows cells)."
        )
    return courses


def _seen_starts(
    table: Table, measurements: Sequence[Measurement], courses: np.ndarray, definition: Definition
) -> dict[str, np.ndarray]:
    """By row: where a course is seen exactly at time 0, it starts from that."""
    starts = {}
    for values, measurement in zip(table.values.T, measurements, strict=True):
        count = measurement.offset
        if measurement.draw or count.op != "sym" or count.value not in definition.model.counts:
            continue
        key, is_first = initial(count.value), (table.times == 0) & ~np.isnan(values)
        by_course = np.full(courses.max() + 1, definition.constants[key])
        by_course[courses[is_first]] = values[is_first]
        is_drawn = count.value in definition.model.random_starts
        if not is_drawn and (by_course != definition.constants[key]).any():
            starts[key] = by_course[courses]
    return starts


def _with_fitted_starts(
    definition: Definition, keys: Sequence[str]
) -> tuple[Definition, list[str]]:
    """A count is whole, so a fitted initial count becomes the centre of a narrow distribution."""
    model, given = definition.model, dict(definition.given)
    starts, renamed = dict(model.assigned), {}
    for species in (species for species in model.species if initial(species) in keys):
        centre = renamed[initial(species)] = start_key(species)
        given.pop(initial(species), None)
        given[centre] = max(definition.constants[initial(species)], 1.0)
        drawn = Draw("normal", centre, sym(DRAW_STREAM), (sym(centre), num(START_SPREAD))).node
        starts[species] = apply("max", apply("floor", drawn + 0.5), 0)
    if renamed:
        model = dataclasses.replace(model, assigned=starts)
        definition = Definition(model, definition.parameters, given)
    return definition, [renamed.get(key, key) for key in keys]


class Data:
    """A table read against a network. `names` are to be estimated; None means all parameters.

    The source may be a `Table` that has been read already. With `shows_all`, a start also gives the
    variables on which the data do not depend.
    """

    def __init__(
        self,
        net: Network,
        source: Source,
        names: Sequence[str] | None,
        how: HowToRead,
        start: Start = None,
        shows_all: bool = False,
    ) -> None:
        start = start_of(net, how, start)
        self.network = net
        if time := time_of(start):
            was = definition_of(net)
            net = network_of(Definition(from_time(was.model, time), was.parameters, was.given))
        self._has_own_start = start is None
        kinds = ("auto", CELLS, PATH, *([] if how.by_likelihood else [AVERAGES]))
        self._rows = one_of(how.rows, "value of rows", kinds)
        self._observed = ObservedModel.of(definition_of(net), how.observed)
        definition, table = self._observed.definition, source
        if not isinstance(table, Table):
            options = reading_options(self._observed, how)
            table = read_table(source, self._observed.vocabulary, **options)
        _check_columns(self._observed, table)
        self.as_read = table
        table = from_origin(at_one_time(table, how.time, _texts(how.pool, "pool")), how.t0)
        starts = set(map(initial, definition.model.species))
        self._by_row = {
            name if name in starts else definition.key_of(name): values
            for name, values in table.conditions.items()
        }
        free = [name for name in definition.parameters if name not in self._by_row]
        self.names = free if names is None else list(names)
        definition, keys = _with_fitted_starts(definition, self._keys(table))
        of_noise = sorted(self._observed.of_noise_alone.intersection(self._by_row))
        self._covariates = {key: self._by_row.pop(key) for key in of_noise}
        self._has_seen_starts = False
        self.notes = list[str](map(Interpretation, table.notes))
        self.observations = self._observations(table, definition, how)
        examples = np.unique(self.observations.points, return_index=True)[1]
        self._conditions = {key: values[examples] for key, values in self._by_row.items()}
        self.problem = self._problem(definition, table, self.observations.measurements, keys)
        if start is None:
            check_start(self.problem, self.observations)
        else:
            replay = functools.partial(last_states, net)
            swept = [
                *self._by_row,
                *(initial(n) for n in self.names if n in definition.model.counts),
            ]
            self.problem, notes = with_start(self.problem, net, start, swept, shows_all, replay)
            check_unvaried(self.problem.given_variables, swept)
            self.notes += notes

    def _keys(self, table: Table) -> list[str]:
        keys = list(map(definition_of(self.network).key_of, self.names))
        for name in (n for n, key in zip(self.names, keys, strict=True) if key in self._by_row):
            raise ModelError(f"'{name}' is a column of {table.source}, so it cannot be fitted too.")
        if len(set(keys)) < len(keys):
            raise ModelError("A parameter is named twice.")
        return keys

    def _observations(self, table: Table, definition: Definition, how: HowToRead) -> Observations:
        model, rows = definition.model, len(table.times)
        measurements = tuple(map(self._observed.measurement, table.names))
        check_covariates(table, measurements, self._covariates, definition.constants)
        points = numbered(list(self._by_row.values()), rows)
        is_strict = how.by_likelihood or how.rows == PATH or any(m.draw for m in measurements)
        kind, links = how.rows, None
        if kind == "auto" and how.time is not None and not table.is_summary:
            kind = CELLS
        if kind == "auto":
            links, has_start = links_in(table, points), not self._has_own_start
            kind = kind_of(table, measurements, definition, points, links, is_strict, has_start)
        self.notes += check_counts(table, measurements, model, kind, is_strict)
        units = np.arange(rows)
        if kind == PATH:
            units = _courses(table, points)
            seen = (
                _seen_starts(table, measurements, units, definition) if self._has_own_start else {}
            )
            self._has_seen_starts, self._by_row = bool(seen), seen | self._by_row
            points = numbered(list(self._by_row.values()), rows)
        elif links and links.units.max() + 1 >= 2 * (points.max() + 1):
            units = links.units
        is_plain = kind != PATH and not (self._by_row or how.observed)
        is_plain &= self._has_own_start
        counters = self._observed.counters
        if counters and kind == AVERAGES:
            raise ModelError("Firings since the row before need rows='path', or else 'cells'.")
        if counters:
            check_first_firings(table, measurements, counters)
        more = is_plain, self._covariates, counters
        return Observations(table, kind, measurements, points, units, *more)

    def _problem(
        self, definition: Definition, table: Table, measurements: Sequence[Measurement], keys: list
    ) -> Problem:
        count = len(next(iter(self._conditions.values()), [0]))
        swept = {k: v if count > 1 else float(v[0]) for k, v in self._conditions.items()}
        model = definition.model.with_counts_given(swept)
        fixed = (s for s in model.assigned if s not in model.random_starts)
        typical = {key: float(np.median(values)) for key, values in self._covariates.items()}
        given = definition.given | swept | typical
        amounts = symbols_of(model.assigned[s] for s in fixed if initial(s) not in given)
        for key in (key for key in keys if key in amounts):
            raise ModelError(
                f"Cannot fit '{key}': it sets an initial amount, which must be whole. Leave it "
                "out, or name the species in its place."
            )
        observables = tuple(map(Observable, table.names, (m.mean for m in measurements)))
        # At time 0 a state that is given says nothing of any parameter.
        is_random = bool(model.random_starts) or not self._has_own_start
        times = np.unique(table.times[(table.times > 0) | is_random])
        if keys and not len(times):
            raise ModelError("The table has no values after time 0.")
        times = times if len(times) else np.zeros(1)
        problem = Problem(model, given, observables, times, tuple(keys), count)
        problem.constants  # noqa: B018  Refuses a start that is not whole.
        return problem

    @property
    def condition_labels(self) -> list[str]:
        return [
            ", ".join(f"{key} = {values[point]:g}" for key, values in self._conditions.items())
            for point in range(self.problem.points)
        ]

    @property
    def understood(self) -> str:
        observations, table = self.observations, self.observations.table

        def counted(count: int, noun: str) -> str:
            return f"{count:,} {noun}{'s' * (count != 1)}"

        noun = {CELLS: "cell", PATH: "time course", AVERAGES: "average"}[observations.kind]
        units = int(np.count_nonzero(np.bincount(observations.units)))
        what = counted(units, "time course" if units < len(table.times) else noun)
        what = f"summaries of {what}" if table.is_summary else what
        columns = f"{counted(len(table.names), 'column')} ({shorten(', '.join(table.names))})"
        conditions = counted(self.problem.points, "condition")
        conditions += f" (by {shorten(', '.join(self._conditions))})" if self._conditions else ""
        start = " Courses start as they are seen at time 0." if self._has_seen_starts else ""
        times = counted(len(np.unique(table.times)), "time")
        if self.problem.settling:
            times = f"{times} after a steady state" if table.times.any() else "a steady state"
        if self._covariates:
            start += f" Each row has its own {shorten(' and '.join(self._covariates))}."
        return f"Read {what} at {times}, with {columns} and {conditions}.{start}"

    def task(self, question: str, method: Choice, effort: Effort, sought: Sought) -> Task:
        more: dict[str, Any] = {"observations": self.observations, "sought": sought}
        task = Task(question, self.problem, effort, self.network, rows=self._rows, **more)
        return assigned(task, method)

    def completed(self, record: dict[str, Any]) -> dict[str, Any]:
        """A result's record, with what was understood of the data."""
        values = self.observations.table.values
        known = {
            "rows": int((~np.isnan(values)).any(1).sum()),
            "checksum": float(checksums(values).sum()),
        }
        details = record["details"] | {"data": self.understood, **known}
        return record | {"details": details, "notes": (*self.notes, *record["notes"])}

    def network_at(self, values: np.ndarray) -> Network:
        counts = definition_of(self.network).model.counts
        both = zip(self.names, values.tolist(), strict=True)
        return self.network.with_values({n: round(v) if n in counts else v for n, v in both})


def checksums(values: np.ndarray) -> np.ndarray:
    """By row. Their sum tells one set of data from another, in whatever order or groups."""
    return np.nansum(np.arcsinh(values), 1)


def checked_bounds(bounds: Bounds, data: Data) -> dict[str, tuple[float, float]]:
    if bounds is not None and not isinstance(bounds, Mapping):
        raise ModelError("bounds= maps parameters to pairs, like {'k': (0.1, 10)}.")
    keys, checked = dict(zip(data.names, data.problem.wrt, strict=True)), {}
    for name, pair in (bounds or {}).items():
        if name not in keys:
            raise ModelError(f"bounds= names '{name}', which is not being fitted.")
        if not isinstance(pair, (tuple, list)) or len(pair) != 2:
            raise ModelError(f"The bounds of '{name}' must be a pair, like (0.1, 10).")
        low, high = 0.0 if pair[0] is None else pair[0], np.inf if pair[1] is None else pair[1]
        low = low if low == -np.inf else real(low, f"The lower bound of '{name}'")
        high = high if high == np.inf else real(high, f"The upper bound of '{name}'")
        if not low < high:
            raise ModelError(f"The bounds of '{name}' must rise. Without a lower one, it is 0.")
        checked[keys[name]] = low, high
    return checked


def predicted(data: Data, bands: PredictiveBands) -> xr.Dataset:
    observations, table = data.observations, data.observations.table
    rows = slice(None, None, math.ceil(len(table.times) / MOST_ROWS))
    arrays: dict[str, tuple] = {
        "band": (("condition", "curve_time", "observable", "quantile"), bands.values),
        "row_time": ("row", table.times[rows]),
        "row_condition": ("row", observations.points[rows]),
        "row_unit": ("row", observations.units[rows]),
        "row_value": (("row", "observable"), table.values[rows]),
    }
    labels = {
        "condition": np.array(data.condition_labels, str),
        "curve_time": bands.times,
        "observable": table.names,
        "quantile": list(QUANTILES),
    }
    if cells := bands.histograms:
        dims = "snapshot", "observable", "bin"
        arrays |= {
            "snapshot_condition": ("snapshot", cells.points),
            "snapshot_time": ("snapshot", cells.times),
            "bin_edges": (("observable", "edge"), cells.edges),
            "cells_seen": (dims, cells.seen),
            "cells_expected": (dims, cells.expected),
        }
    return xr.Dataset(arrays, labels)


def by_the_tables_clock(data: Data, parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """Merge a result's arrays, and shift their times from the model's clock to the table's."""
    merged, origin = (
        xr.merge(parts, join="exact", combine_attrs="no_conflicts"),
        data.observations.table.origin,
    )
    times = (name for name in ("time", "curve_time", "row_time", "snapshot_time") if name in merged)
    return merged.assign({name: merged[name] + origin for name in times})
