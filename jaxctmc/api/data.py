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

from jaxctmc.api.data_checks import check_counts, check_start, from_origin
from jaxctmc.api.request import Choice, Names, assigned, last_states
from jaxctmc.api.rows import kind_of, links_in, numbered
from jaxctmc.api.starts import Start, time_of, with_start
from jaxctmc.checks import one_of
from jaxctmc.definition.model import Definition, Model, initial
from jaxctmc.definition.reaction import Formula
from jaxctmc.errors import ModelError, shorten
from jaxctmc.inference.fitted import QUANTILES, PredictiveBands, start_key
from jaxctmc.io.definitions import Interpretation
from jaxctmc.io.tables import Source, Table, Vocabulary, read_table
from jaxctmc.network.initial_conditions import from_time
from jaxctmc.network.network import Network, definition_of, network_of
from jaxctmc.network.observables import Observable
from jaxctmc.run.settings import Effort
from jaxctmc.symbolic.distributions import DISCRETE_DISTRIBUTIONS
from jaxctmc.symbolic.draws import DRAW_STREAM, Draw
from jaxctmc.symbolic.expression import ONE, apply, num, sym, symbols_of
from jaxctmc.symbolic.measurement import Measurement
from jaxctmc.tasks.method import Task
from jaxctmc.tasks.observations import AVERAGES, CELLS, PATH, Observations, Sought
from jaxctmc.tasks.problem import Problem

Observed = Mapping[str, Formula] | None
# A start that is fitted is drawn around its value. With a smaller spread, it would move in steps.
START_SPREAD = 0.5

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


def checked_network(net: Network, function: str) -> Network:
    if not isinstance(net, Network):
        raise ModelError(f"jc.{function} takes a network itself.")
    return net


def with_parameters(net: Network, values: Mapping[str, float], observed: Observed) -> Network:
    """Add the parameters that only the observation model has, such as a level of noise."""
    model = definition_of(net).model
    texts = " ".join(formula for formula in (observed or {}).values() if isinstance(formula, str))
    is_new = [n for n in values if n not in {*model.meanings, *model.aliases} and str(n) in texts]
    return net.with_reactions(parameters={name: values[name] for name in is_new}) if is_new else net


def _texts(given: object, argument: str) -> list[str]:
    texts = [] if given is None else [given] if isinstance(given, (str, int, float)) else given
    if isinstance(given, (bool, Mapping)) or not isinstance(texts, Iterable):
        raise ModelError(f"{argument}= takes a list of texts, not {shorten(repr(given))}.")
    return list(map(str, texts))


def _measurement(model: Model, name: str, distribution: Formula) -> Measurement:
    place = f"the column '{name}'"
    return Measurement.of(model.expression(distribution, place), place)


def _is_rescaled(measurement: Measurement) -> bool:
    """True if a measurement is neither a count nor a count with noise."""
    if measurement.draw and measurement.draw.distribution in DISCRETE_DISTRIBUTIONS:
        return measurement.scale is not ONE
    return measurement.mean.op != "sym"


def _vocabulary(definition: Definition, observed: Observed) -> Vocabulary:
    if observed is not None and not isinstance(observed, Mapping):
        raise ModelError("observed= maps columns to their laws, like {'prey': 'normal(A, 10)'}.")
    model = definition.model
    given = {str(name): _measurement(model, name, text) for name, text in (observed or {}).items()}
    alone = list(given) or sorted(model.changing)
    return Vocabulary(
        measured=(*given, *model.species, *model.derived),
        conditions=(*definition.parameters, *model.aliases, *map(initial, model.species)),
        sole=alone[0] if len(alone) == 1 else None,
        observed=given.keys() - model.meanings.keys(),
        rescaled={name for name, measurement in given.items() if _is_rescaled(measurement)},
        explained=symbols_of(m.mean for m in given.values()) & model.counts - given.keys(),
    )


def _read(definition: Definition, data: Source, how: HowToRead) -> Table:
    table = read_table(
        data,
        _vocabulary(definition, how.observed),
        decimal=how.decimal,
        sheet=how.sheet,
        pool=_texts(how.pool, "pool"),
        missing=_texts(how.missing, "missing"),
        time_unit=definition.model.time_unit,
    )
    for name in (name for name in map(str, how.observed or ()) if name not in table.names):
        raise ModelError(f"observed= names '{name}', but {table.source} has no values under that.")
    return from_origin(table, how.t0)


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


def _measurements(table: Table, model: Model, observed: Observed) -> tuple[Measurement, ...]:
    distributions = {str(name): distribution for name, distribution in (observed or {}).items()}
    return tuple(_measurement(model, name, distributions.get(name, name)) for name in table.names)


class Data:
    """A table read against a network. `names` are to be estimated; None means all parameters."""

    def __init__(
        self,
        net: Network,
        source: Source,
        names: Sequence[str] | None,
        how: HowToRead,
        start: Start = None,
    ) -> None:
        if time := time_of(start):
            was = definition_of(net)
            net = network_of(Definition(from_time(was.model, time), was.parameters, was.given))
        self._has_own_start = start is None
        kinds = ("auto", CELLS, PATH, *([] if how.by_likelihood else [AVERAGES]))
        self._rows = one_of(how.rows, "value of rows", kinds)
        self.network, definition = net, definition_of(net)
        table = _read(definition, source, how)
        starts = set(map(initial, definition.model.species))
        self._by_row = {
            name if name in starts else definition.key_of(name): values
            for name, values in table.conditions.items()
        }
        free = [name for name in definition.parameters if name not in self._by_row]
        self.names = free if names is None else list(names)
        definition, keys = _with_fitted_starts(definition, self._keys(table))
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
            self.problem, notes = with_start(
                self.problem, net, start, [*self._by_row], False, replay
            )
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
        measurements = _measurements(table, model, how.observed)
        points = numbered(list(self._by_row.values()), rows)
        is_strict = how.by_likelihood or how.rows == PATH or any(m.draw for m in measurements)
        kind, links = how.rows, None
        if kind == "auto":
            links = links_in(table, points)
            kind = kind_of(table, measurements, definition, points, links, is_strict)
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
        return Observations(table, kind, measurements, points, units, is_plain)

    def _problem(
        self, definition: Definition, table: Table, measurements: Sequence[Measurement], keys: list
    ) -> Problem:
        count = len(next(iter(self._conditions.values()), [0]))
        swept = {k: v if count > 1 else float(v[0]) for k, v in self._conditions.items()}
        model = definition.model.with_counts_given(swept)
        fixed = (s for s in model.assigned if s not in model.random_starts)
        given = definition.given | swept
        amounts = symbols_of(model.assigned[s] for s in fixed if initial(s) not in given)
        for key in (key for key in keys if key in amounts):
            raise ModelError(
                f"Cannot fit '{key}': it sets an initial amount, which must be whole. Leave it "
                "out, or name the species in its place."
            )
        observables = tuple(map(Observable, table.names, (m.mean for m in measurements)))
        # At time 0 a state that is given says nothing of any parameter.
        times = np.unique(table.times[(table.times > 0) | bool(model.random_starts)])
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
        return f"Read {what} at {times}, with {columns} and {conditions}.{start}"

    def task(self, question: str, method: Choice, effort: Effort, sought: Sought) -> Task:
        more: dict[str, Any] = {"observations": self.observations, "sought": sought}
        task = Task(question, self.problem, effort, self.network, rows=self._rows, **more)
        return assigned(task, method)

    def completed(self, record: dict[str, Any]) -> dict[str, Any]:
        """A result's record, with what was understood of the data."""
        details = record["details"] | {"data": self.understood}
        return record | {"details": details, "notes": (*self.notes, *record["notes"])}

    def network_at(self, values: np.ndarray) -> Network:
        counts = definition_of(self.network).model.counts
        both = zip(self.names, values.tolist(), strict=True)
        return self.network.with_values({n: round(v) if n in counts else v for n, v in both})


def predicted(data: Data, bands: PredictiveBands) -> xr.Dataset:
    observations, table = data.observations, data.observations.table
    rows = slice(None, None, math.ceil(len(table.times) / MOST_ROWS))
    arrays = {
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
    return xr.Dataset(arrays, labels)


def by_the_tables_clock(data: Data, parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """Merge a result's arrays, and shift their times from the model's clock to the table's."""
    merged, origin = xr.merge(parts, join="exact"), data.observations.table.origin
    times = (name for name in ("time", "curve_time", "row_time") if name in merged)
    return merged.assign({name: merged[name] + origin for name in times})
