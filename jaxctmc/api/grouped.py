"""`fit` with `by=`: a fit for each group of rows.

Cells are fitted in one batch. Time courses, and models whose master equation does not serve, are
fitted one group after another.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxctmc.api.answering import Running, opened
from jaxctmc.api.data import checksums, reading_options, start_of
from jaxctmc.api.data_checks import at_one_time, check_covariates, from_origin
from jaxctmc.api.fitted_model import DataCall, formula_of, nesting_details, with_gradient
from jaxctmc.api.observed import ObservedModel
from jaxctmc.api.request import Names, listed
from jaxctmc.api.rows import numbered
from jaxctmc.api.single_fit import single_fit
from jaxctmc.checks import check_size
from jaxctmc.errors import ModelError, ResultWarning, SimulationError, shorten
from jaxctmc.estimators.sampling.score import require_parameters
from jaxctmc.inference.fitted import clip_eigenvalues, first_logs, space_of, with_errors
from jaxctmc.inference.groups.distributions import Design, distributions_in
from jaxctmc.inference.groups.fitting import MOST_ROWS, GroupFits, Groups
from jaxctmc.inference.groups.likelihood import Cells, first_levels
from jaxctmc.inference.master_equation.compiled import MOST_SNAPSHOTS, MOST_STEADY_STARTS
from jaxctmc.inference.master_equation.segments import Segments
from jaxctmc.inference.profiles import FAR
from jaxctmc.io.tables.groups import GroupedTable, read_groups
from jaxctmc.limits import NUMBER_BYTES
from jaxctmc.network.bursts import burst_formulas
from jaxctmc.network.network import definition_of
from jaxctmc.results.fit import MODEL, Fit
from jaxctmc.results.fits import RESERVED, Fits
from jaxctmc.run.progress import SAMPLING
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort
from jaxctmc.symbolic.distributions import DISCRETE_DISTRIBUTIONS
from jaxctmc.symbolic.expression import ONE, ZERO, symbols_of
from jaxctmc.symbolic.fingerprint import fingerprint
from jaxctmc.symbolic.measurement import Measurement
from jaxctmc.tasks import dispatch
from jaxctmc.tasks.method import Task
from jaxctmc.tasks.observations import CELLS

SAMPLED_GROUPS = 4  # Whose rows say whether the table holds cells.
STUCK = "The search is stuck: it did not end at a maximum."
TOO_LARGE = "It needs more states than a batch allows. Fit it alone, by .sel()."
IMPOSSIBLE = "No values were found that give the data a chance."
OUT_OF_TIME = "The seconds ran out before its turn."


def _is_whole(measurement: Measurement, counts: frozenset[str]) -> bool:
    offset, scale, draw = measurement
    if draw:
        return draw.distribution in DISCRETE_DISTRIBUTIONS and offset is ZERO and scale is ONE
    return offset.op == "sym" and offset.value in counts


class Checked(NamedTuple):
    """By group."""

    faults: np.ndarray  # Why it cannot be fitted, or else empty.
    rows: np.ndarray
    sums: np.ndarray  # Of a function of each row. They add up over the parts of a group.
    has_gaps: bool  # Whether any row lacks only some values.


def checked(table: GroupedTable, are_whole: Sequence[bool]) -> Checked:
    count, lines, has_gaps = len(table.sizes), table.rows.lines, False
    faults, rows, sums = np.full(count, "", object), np.zeros(count, int), np.zeros(count)
    cuts = np.flatnonzero(np.diff(table.sizes.cumsum() // MOST_ROWS)) + 1
    for groups in np.split(np.arange(count), cuts):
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
    return Checked(faults, rows, sums, has_gaps)


class Estimates(NamedTuple):
    """By group; NaN where it has none."""

    value: np.ndarray
    stderr: np.ndarray
    covariance: np.ndarray
    loglikelihood: np.ndarray
    faults: np.ndarray

    @staticmethod
    def none(faults: np.ndarray, size: int) -> Estimates:
        shapes = (size,), (size,), (size, size), ()
        return Estimates(
            *(np.full((len(faults), *shape), np.nan) for shape in shapes), faults.copy()
        )  # type: ignore[call-arg]


class GroupedModel:
    """A model and a grouped table. It fits them, and then answers for the result."""

    def __init__(self, call: DataCall, table: GroupedTable) -> None:
        observed, how, rows = (
            ObservedModel.of(definition_of(call.net), call.how.observed),
            call.how,
            table.rows,
        )
        counts = observed.definition.model.counts
        self.table, self._observed = table, observed
        self.checked = checked(
            table, [_is_whole(observed.measurement(n), counts) for n in rows.names]
        )
        self.sound = np.flatnonzero(self.checked.faults == "")
        if not len(self.sound):
            hint = " Give the raw counts, or the layer that holds them." * (
                "count" in self.checked.faults[0]
            )
            raise ModelError(
                f"No group of {rows.source} can be fitted. In the first: {self.checked.faults[0]}{hint}"
            )
        origin = from_origin(at_one_time(rows, how.time, listed(how.pool, ())), how.t0).origin
        self.call = dataclasses.replace(call, how=how._replace(t0=origin / rows.time_scale))
        largest = self.sound[
            np.argsort(-self.checked.rows[self.sound], kind="stable")[:SAMPLED_GROUPS]
        ]
        samples = [self.call_of(group).read() for group in largest]
        kinds = [sample.observations.kind for sample in samples]
        self.kind = next((kind for kind in kinds if kind != CELLS), CELLS)
        self.read = samples[kinds.index(self.kind)]
        require_parameters(self.read.problem)
        self.call = dataclasses.replace(
            self.call, names=self.read.names, how=self.call.how._replace(rows=self.kind)
        )
        self.task = self.call.task(self.read)
        dispatch.check(self.task)
        self.batch: Groups | None = None
        self.found = Estimates.none(self.checked.faults, len(self.read.names))
        self._fits: dict[int, GroupFits] = {}
        self.seed = 0

    def call_of(self, group: int, values: np.ndarray | None = None) -> DataCall:
        call = dataclasses.replace(
            self.call, table=self.table.table(group, bool(self._observed.counters))
        )
        return (
            call if values is None else dataclasses.replace(call, net=self.read.network_at(values))
        )

    def _design(self, seed: int) -> Groups | None:
        """None if the groups cannot share one solver."""
        call, rows, observed = self.call, self.table.rows, self._observed
        if self.kind != CELLS or dispatch.name_of("fit", call.method) not in ("auto", "exact"):
            return None
        covariates = [n for n in sorted(rows.conditions) if n in self.read.observations.covariates]
        settings = [own for name, own in rows.conditions.items() if name not in covariates]
        times = rows.times * (call.how.time is None)
        snapshots = numbered([own for own in (*settings, times) if np.ptp(own)], len(times))
        examples = np.zeros(snapshots.max() + 1, int)
        examples[snapshots] = np.arange(len(snapshots))
        if len(examples) > MOST_SNAPSHOTS:
            return None
        by_row = {name: rows.conditions[name] for name in covariates}
        check_covariates(
            rows, self.read.observations.measurements, by_row, observed.definition.constants
        )
        empty = rows.taken(examples)._replace(
            values=np.full((len(examples), len(rows.names)), np.nan)
        )
        shared = dataclasses.replace(
            call, table=empty._replace(units=np.arange(len(examples))), method="exact"
        )
        task = shared.task(read := shared.read())
        problem, data = read.problem, read.observations
        segments = Segments(problem, data)
        is_served = dispatch.obstacle_to(
            task
        ) is None and segments.subsystem.untraceable.isdisjoint(problem.wrt)
        if (
            not is_served
            or not segments.subsystem.counts
            or (problem.settling and problem.points > MOST_STEADY_STARTS)
        ):
            return None
        is_exact = not (data.is_noisy or self.checked.has_gaps) and symbols_of(
            data.log_densities
        ).isdisjoint(problem.wrt)
        space, starts = space_of(task), [own.identity() for own in problem.starts]
        of_problem = (
            problem.model.fingerprint,
            problem.constants,
            problem.wrt,
            problem.given_variables,
            starts,
        )
        identity = fingerprint(
            of_problem, data.table.times, data.points, data.log_densities, space[:3], is_exact
        )
        design = Design(segments, space, first_logs(task), is_exact, seed, identity)
        batch = Groups(
            design, self.table, snapshots, np.reshape(list(by_row.values()), (-1, len(times))).T
        )
        blank = Cells(
            np.full((1, len(examples), 1, data.seen.shape[1]), np.nan),
            np.ones((1, len(examples), 1)),
        )
        return (
            batch
            if distributions_in(design, tuple(first_levels(design, blank)[0].tolist()))
            else None
        )

    def _in_a_batch(self, run: Run, effort: Effort, starts: int | None) -> int:
        assert self.batch
        groups, fits = self.batch.fitted(run, self.sound, starts, effort.deadline)
        self._batched, self._group_fits, space = groups, fits, self.batch.design.space
        found, is_possible, points = self.found, fits.values[:, 0] > -np.inf, fits.points[:, 0]
        found.faults[self.sound] = OUT_OF_TIME
        faults = np.where(fits.is_too_large, TOO_LARGE, np.where(is_possible, STUCK, IMPOSSIBLE))
        found.faults[groups] = np.where(is_possible & fits.converged, "", faults)
        scales = space.derivatives(points)
        covariance = np.linalg.inv(clip_eigenvalues(fits.precision, FAR**-2))
        deviations = np.sqrt(np.diagonal(covariance, 0, 1, 2))
        stderr = scales * np.where(deviations > FAR / 4, np.inf, deviations)
        covariance = with_errors(covariance * scales[:, None] * scales[..., None], stderr)
        for whole, own in zip(
            found, (space.values(points), stderr, covariance, fits.values[:, 0]), strict=False
        ):
            whole[groups[is_possible]] = own[is_possible]
        return round(fits.evaluations.sum())

    def alone(
        self,
        group: int,
        effort: Effort | None = None,
        starts: int | None = None,
        values: np.ndarray | None = None,
    ) -> Fit:
        call = self.call_of(group, values)
        return single_fit(call, call.read(), effort or Effort(), starts, call.running(self.seed))

    def _in_turn(self, run: Run, effort: Effort, starts: int | None) -> tuple[int, set[str]]:
        def fitted(group: int) -> Any:
            try:
                with warnings.catch_warnings(action="ignore", category=ResultWarning):
                    fit = self.alone(group, dataclasses.replace(effort, seconds=None), starts)
            except (ModelError, SimulationError) as error:
                return [[], shorten(str(error), 300), 0, ""]
            run.jumps += fit.jumps
            numbers = fit.value, fit.stderr, fit.covariance, fit.loglikelihood or np.nan
            fault = "" if fit.details["converged"] else STUCK
            return [[np.asarray(own).tolist() for own in numbers], fault, fit.paths, fit.method]

        self.found.faults[self.sound], work, methods = OUT_OF_TIME, 0, set()
        for turn, group in enumerate(self.sound):
            run.progress.show("groups", turn, len(self.sound))
            if run.seconds > effort.deadline:
                break
            numbers, self.found.faults[group], paths, method = run.remember(
                f"group {group}", functools.partial(fitted, group)
            )
            for whole, own in zip(self.found, numbers, strict=False):
                whole[group] = own
            work, methods = work + paths, methods | {method} - {""}
        return work, methods

    def fit(self, run: Run, effort: Effort, starts: int | None) -> tuple[str, int]:
        """The name of the method, and its evaluations."""
        self.seed = run.seed
        self.batch = None if effort.paths else self._design(run.seed)
        with run.progress.during(SAMPLING):
            if self.batch:
                return "exact", self._in_a_batch(run, effort, starts)
            work, methods = self._in_turn(run, effort, starts)
        if not methods and OUT_OF_TIME not in self.found.faults:
            raise ModelError(
                f"No group could be fitted. In the first: {self.found.faults[self.sound[0]]}"
            )
        return " and ".join(sorted(methods)), work

    def intervals(
        self, of: Sequence[str], level: float, groups: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(side, group, quantity): the ends, and whether each is open."""
        formulas = [
            formula_of(
                self.batch.design.segments.problem if self.batch else self.task.problem, text
            )
            for text in of
        ]
        ends, is_open = (
            np.full((len(groups), 2, len(of)), np.nan),
            np.zeros((len(groups), 2, len(of)), bool),
        )
        own = np.flatnonzero(self.found.faults[groups] == "")
        if self.batch and len(own):
            fits = self._group_fits.taken(np.searchsorted(self._batched, groups[own]))
            with (
                opened(self.task, self.call.running(self.seed)) as run,
                run.progress.during(SAMPLING),
            ):
                ends[own], is_open[own] = self.batch.profiled(
                    run, groups[own], fits, formulas, level
                )
        for i in () if self.batch else own:
            with (
                warnings.catch_warnings(action="ignore", category=ResultWarning),
                contextlib.suppress(SimulationError),
            ):
                fit = self._refitted(int(groups[i]))
                if fit.loglikelihood is not None:
                    ends[i], is_open[i] = vars(fit)[MODEL].intervals(of, level)
                else:
                    ends[i] = np.transpose([fit.interval(level, of=text) for text in of])
        return ends.swapaxes(0, 1), is_open.swapaxes(0, 1)

    def _refitted(self, group: int) -> Fit:
        if group not in self._fits:
            values = self.found.value[group]
            self._fits[group] = self.alone(group, values=None if np.isnan(values).any() else values)
        return self._fits[group]

    def selected(self, group: int) -> Fit:
        if self.checked.faults[group]:
            raise ModelError(f"This group has no fit. {self.checked.faults[group]}")
        return self._refitted(group)

    def with_gradient(self, of: str, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        return with_gradient(self.task, of, values)

    def bursts(self) -> list[str] | None:
        """Formulas for the frequency and the size of bursts, if both are fitted."""
        problem, measurements = self.task.problem, self.read.observations.measurements
        found = burst_formulas(problem.model, symbols_of(m.mean for m in measurements))
        are_fitted = found and all(
            f.symbols & {*problem.wrt} and f.symbols <= {*self.read.names} for f in found
        )
        return list(map(repr, found)) if found and are_fitted else None


def _laid_out(
    labels: pd.DataFrame, arrays: dict[str, tuple[tuple[str, ...], np.ndarray]]
) -> xr.Dataset:
    """Arrays by group, on the grid of all labels. Where no group is, they are NaN or empty."""
    codes, levels = zip(
        *(pd.factorize(labels[n], sort=labels[n].dtype.kind in "iuf") for n in labels), strict=True
    )
    shape, variables = tuple(map(len, levels)), {}
    for name, (dims, values) in arrays.items():
        check_size(
            NUMBER_BYTES * np.prod(shape, dtype=float) * values[:1].size,
            "The fits",
            "Give fewer names in by=.",
        )
        whole = np.full(
            (*shape, *values.shape[1:]),
            {"f": np.nan, "i": 0}.get(values.dtype.kind, ""),
            values.dtype,
        )
        whole[codes] = values
        variables[name] = (*labels, *dims), whole
    coordinates = {name: np.array(own.tolist()) for name, own in zip(labels, levels, strict=True)}
    return xr.Dataset(variables, coordinates)


def grouped_table(call: DataCall, by: Names) -> GroupedTable:
    names = list(map(str, listed(by, ())))
    if not names or len(set(names)) < len(names):
        raise ModelError("by= takes the names of one or more columns, each once.")
    for name in RESERVED.intersection(names):
        raise ModelError(f"by= cannot take '{name}', which the result needs. Rename that column.")
    start_of(call.net, call.how, call.start)
    observed = ObservedModel.of(definition_of(call.net), call.how.observed)
    return read_groups(
        call.table, observed.vocabulary, names, **reading_options(observed, call.how)
    )


def fit_by(call: DataCall, by: Names, effort: Effort, starts: int | None, seed: int | None) -> Fits:
    model = GroupedModel(call, table := grouped_table(call, by))
    numbers = table.rows.times, *table.rows.conditions.values(), model.checked.sums, table.sizes
    identity = fingerprint(*numbers, table.labels.astype(str).to_numpy().tolist(), starts)
    task: Task = dataclasses.replace(model.task, digest_of_groups=identity)
    with opened(task, Running(call.execution, seed, call.max_jumps)) as run:
        method, evaluations = model.fit(run, effort, starts)
        found, names = model.found, model.read.names
        if bad := np.count_nonzero(found.faults != ""):
            first = np.flatnonzero(found.faults != "")[0]
            place = shorten(", ".join(map(str, table.labels.iloc[first])))
            run.note(
                f"{bad:,} of {len(table.sizes):,} groups are marked in .faults. The first is {place}: {found.faults[first]}"
            )
        record = {"seed": run.seed, "jumps": run.jumps, "seconds": run.seconds}
    arrays = {
        "value": (("parameter",), found.value),
        "stderr": (("parameter",), found.stderr),
        "covariance": (("parameter", "parameter2"), found.covariance),
        "loglikelihood": ((), found.loglikelihood),
        "fault": ((), found.faults),
        "rows": ((), model.checked.rows),
        "checksum": ((), model.checked.sums),
        "(group)": ((), np.arange(len(table.sizes)) + 1),
    }
    if bursts := model.bursts():
        sizes = [model.with_gradient(text, found.value)[0] for text in bursts]
        arrays["burst"] = ("side",), np.transpose(sizes)
    data = _laid_out(table.labels, arrays).assign_coords(parameter=names, parameter2=names)
    data["unit"] = "parameter", space_of(model.task).units
    what = f"{model.checked.rows.sum():,} rows in {len(table.sizes):,} groups by {' and '.join(table.labels)}"
    details = {
        "data": f"Read {what}. The largest: {model.read.understood}",
        "unit": "evaluations",
        "by": list(table.labels),
    }
    details |= {"bursts": bursts, **nesting_details(model.task, names)}
    result = Fits(
        data,
        method,
        paths=evaluations,
        details=details,
        notes=(*model.read.notes, *run.notes),
        fitted=call.net,
        **record,
    )
    vars(result)[MODEL] = model
    return result
