"""A model with a grouped table: the fit of each group, and its intervals.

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

from jaxctmc.api.answering import opened
from jaxctmc.api.data_checks import at_one_time, check_covariates, from_origin
from jaxctmc.api.fitted_model import DataCall, formula_of, with_gradient
from jaxctmc.api.group_checks import checked, is_whole
from jaxctmc.api.observed import ObservedModel
from jaxctmc.api.request import listed
from jaxctmc.api.rows import numbered
from jaxctmc.api.single_fit import single_fit
from jaxctmc.errors import ModelError, ResultWarning, SimulationError, shorten
from jaxctmc.estimators.sampling.score import require_parameters
from jaxctmc.inference.fitted import clip_eigenvalues, first_logs, space_of, with_errors
from jaxctmc.inference.groups.distributions import Design, distributions_in
from jaxctmc.inference.groups.fitting import Groups
from jaxctmc.inference.groups.likelihood import Cells, first_levels
from jaxctmc.inference.master_equation.compiled import MOST_SNAPSHOTS, MOST_STEADY_STARTS
from jaxctmc.inference.master_equation.segments import Segments
from jaxctmc.inference.profiles import FAR
from jaxctmc.io.tables.groups import GroupedTable
from jaxctmc.network.bursts import burst_formulas
from jaxctmc.network.network import definition_of
from jaxctmc.results.fit import MODEL, Fit
from jaxctmc.run.progress import SAMPLING
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort
from jaxctmc.symbolic.expression import symbols_of
from jaxctmc.symbolic.fingerprint import fingerprint
from jaxctmc.tasks import dispatch
from jaxctmc.tasks.observations import CELLS

SAMPLED_GROUPS = 4  # Whose rows say whether the table holds cells.
STUCK = "The search is stuck: it did not end at a maximum."
TOO_LARGE = "It needs more states than a batch allows. Fit it alone, by .sel()."
IMPOSSIBLE = "No values were found that give the data a chance."
OUT_OF_TIME = "The seconds ran out before its turn."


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
            table, [is_whole(observed.measurement(n), counts) for n in rows.names]
        )
        self.sound = np.flatnonzero(self.checked.faults == "")
        if not len(self.sound):
            hint = " Give the raw counts, or the layer that holds them." * (
                "count" in self.checked.faults[0]
            )
            raise ModelError(
                f"No group of {rows.source} can be fitted. "
                f"In the first: {self.checked.faults[0]}{hint}"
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
        self._fits: dict[int, Fit] = {}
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

        self.found.faults[self.sound], work, methods = OUT_OF_TIME, 0, set[str]()
        for turn, group in enumerate(self.sound.tolist()):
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
