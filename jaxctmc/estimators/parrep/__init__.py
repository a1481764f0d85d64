"""Steady states by parallel replica dynamics, ParRep (Wang, Plecháč and Aristoff).

A run follows one accelerated path, checks that its sets are metastable, and starts over with longer
thresholds if they bias the averages.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxctmc.checks import one_of, positive, whole
from jaxctmc.errors import ModelError
from jaxctmc.estimators.batch_means.exploration import Explorer, Settled, Unsettled
from jaxctmc.estimators.batch_means.simulation import NEGLIGIBLE_BIAS
from jaxctmc.estimators.parrep.averages import STEP_CAP, Attempt, integrals_for
from jaxctmc.estimators.parrep.dephasing import Relaxation, measure_relaxation, sets_of
from jaxctmc.estimators.parrep.path import ReplicaPath
from jaxctmc.estimators.parrep.sets import ParRep, conserved_labels, given_labels
from jaxctmc.estimators.parrep.stages import DECORRELATION, DEPHASING, STAGES, TIME
from jaxctmc.estimators.sampling.stationary import Steady, mean_rates, relevant
from jaxctmc.run.checkpoint import Json
from jaxctmc.run.estimates import Z95
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort
from jaxctmc.run.stopping import GrowthSchedule, Look, looks
from jaxctmc.ssa.process import Plan
from jaxctmc.ssa.streams import derive
from jaxctmc.symbolic.expression import sym
from jaxctmc.tasks import dispatch
from jaxctmc.tasks.method import Answer, Method, Obstacle, Task
from jaxctmc.tasks.problem import DRAWS, SPREADS

STREAM, RESTART_STREAM = "replicas", " again"
RELAXATION_STREAM = "relaxation"
MOST_REPLICAS = 2**14
DEFAULT_STEPS = 30  # Of both thresholds.
LEAST_RATE = 1e-9  # For a default threshold in time, where nothing fires.
LEAST_EXITS, LEAST_EFFECTIVE = 30, 4  # The exits and independent batches that give an error at all.
SHORTEST_VISIT = 128  # Jumps. A shorter visit ends before each default replica has made one.
LEAST_SPEEDUP = 2  # Below this, a long run is left to independent chains.
LONG_RUN = STEP_CAP / 3
MOST_LENGTHENINGS = 4
# Thresholds rise by a factor until their bias is a third of what is negligible, to spare a restart.
LENGTHENING, BIAS_MARGIN = 1.25, 3
ONE_LOOK_AT_A_TIME = GrowthSchedule(first=1, most_growth=1)


class _NotMetastable(Exception):
    """Raised when the sets are not metastable, so that batch means takes over."""


class _ThresholdBias(NamedTuple):
    """The bias from finite decorrelation and dephasing thresholds."""

    size: np.ndarray  # By observable.
    adequate: np.ndarray | None = None  # If it is not negligible, the thresholds that make it so.


def _first_thresholds(settings: ParRep, rates: Callable[[], np.ndarray]) -> np.ndarray:
    """The decorrelation and dephasing thresholds. One that is left out equals the other."""
    decorrelation, dephasing = settings.decorrelation, settings.dephasing
    given = [decorrelation or dephasing, dephasing or decorrelation]
    if settings.name == "embedded-parrep":
        steps = [DEFAULT_STEPS if n is None else whole(n, "A threshold in steps") for n in given]
        return np.array(steps, float)

    def as_time(threshold: float | None) -> float:
        if threshold is None:
            return DEFAULT_STEPS / max(rates().sum(), LEAST_RATE)
        return positive(threshold, "A threshold")

    return np.array(list(map(as_time, given)))


class _Dynamics:
    def __init__(self, task: Task, run: Run) -> None:
        settings, problem = task.settings, task.problem
        one_of(settings.resampling, "resampling", ("fleming-viot", "rejection"))
        self._task, self._run = task, run
        self._replicas = whole(settings.replicas, "replicas", 1, MOST_REPLICAS)
        self._embedded = settings.name == "embedded-parrep"
        self._attempts = 0
        self._has_warned = False

        rates = functools.cache(lambda: mean_rates(run, problem))
        self._labels = given_labels(task) or conserved_labels(task, rates)
        system = problem.system()
        quantities = [*problem.expressions, *map(sym, relevant(system, problem.expressions))]
        self._plan = Plan(system, tuple(self._labels.values()), integrals_for(quantities))
        self._begin(_first_thresholds(settings, rates))

    def _begin(self, thresholds: np.ndarray) -> None:
        task, run = self._task, self._run
        seed = derive(run.seed, STREAM + RESTART_STREAM * self._attempts)
        path = ReplicaPath(run, self._plan, task.problem.constants, seed, task.settings, thresholds)
        self._attempt = Attempt(task, run, path)
        self._attempts += 1
        self._relaxation: Relaxation | None = None

    def follow(self) -> Answer[Steady]:
        """Go on until the effort is spent, starting over if the thresholds prove too short."""
        while True:
            bias = None
            run, effort = self._run, self._task.effort
            for look in looks(self._attempt, effort, ONE_LOOK_AT_A_TIME, run.clock, run.progress):
                has_exits = self._attempt.path.exits >= LEAST_EXITS
                if has_exits and not look.end:
                    self._check_metastability(look)
                if has_exits and (look.end or bias is None):  # Early on, and at the end.
                    bias = self._threshold_bias(is_last=look.end is not None)
                    if bias.adequate is not None and self._may_start_over():
                        self._begin(bias.adequate)
                        break
                if look.end:
                    return self._answer(look, bias)

    def _may_start_over(self) -> bool:
        settings = self._task.settings
        are_free = settings.decorrelation is None and settings.dephasing is None
        has_time = self._run.seconds < self._task.effort.deadline / 2
        return are_free and has_time and self._attempts <= MOST_LENGTHENINGS

    def _check_metastability(self, look: Look) -> None:
        path, settings = self._attempt.path, self._task.settings
        visit = path.jumps / path.exits
        # Visits alone would not tell: a path may cross a deep set's edge many times on its way out.
        is_brief = visit < min(self._replicas, SHORTEST_VISIT) and path.speedup < 2 * LEAST_SPEEDUP
        is_long = self._task.effort.tolerant and look.status.need * path.steps.sum() > LONG_RUN
        if self._has_warned or not (is_brief or (is_long and path.speedup < LEAST_SPEEDUP)):
            return
        self._has_warned = True
        needs_the_path = settings.keep_visits or settings.horizon is not None
        if needs_the_path:
            consequence = "Plain simulation would be far sooner."
        else:
            consequence = "Independent chains (batch-means) take over."
        self._run.note(  # At once, since the run may be long.
            f"The sets are not metastable: a visit lasts {visit:.0f} jumps, and {self._replicas} "
            f"replicas give a speed-up of {path.speedup:.2g}. {consequence}"
        )
        if not needs_the_path:
            raise _NotMetastable

    def _negligible_bias(self, is_last: bool) -> float:
        """In standard deviations of an observable, by the error that the run will end with."""
        observed, effort = self._attempt.observed, self._task.effort
        stderr = observed.stderr
        if effort.tolerant and not is_last:
            allowed = np.maximum(effort.atol or 0, (effort.rtol or 0) * np.abs(observed.value))
            stderr = np.minimum(stderr, allowed / Z95)
        relative = np.nan_to_num(stderr / observed.spread, nan=np.inf, posinf=np.inf)
        return NEGLIGIBLE_BIAS * relative.min()

    def _measured_relaxation(self, is_last: bool) -> Relaxation:
        """It is measured once for each attempt, unless that leaves out what the path has met."""
        problem, labels, known = self._task.problem, list(self._labels.values()), self._relaxation
        entries = np.array(self._attempt.path.entries)
        if known is None or not known.covers(sets_of(problem, labels, entries)):
            stream = f"{RELAXATION_STREAM} {self._attempts} {is_last}"
            known = measure_relaxation(self._run, stream, problem, labels, entries, self._embedded)
        self._relaxation = known
        return known

    def _threshold_bias(self, is_last: bool) -> _ThresholdBias:
        path, relaxation = self._attempt.path, self._measured_relaxation(is_last)
        bias = relaxation.bias(path.thresholds, self._replicas)
        size, negligible = bias * self._attempt.observed.spread, self._negligible_bias(is_last)
        if not bias > negligible > 0:
            return _ThresholdBias(size)
        adequate = path.thresholds
        while relaxation.bias(adequate, self._replicas) > negligible / BIAS_MARGIN:
            adequate = np.ceil(LENGTHENING * adequate) if self._embedded else LENGTHENING * adequate
        return _ThresholdBias(size, adequate)

    def details(self) -> dict[str, Json]:
        path = self._attempt.path
        return {
            "speedup": path.speedup,
            "steps": int(path.steps.sum()),
            "exits": path.exits,
            "stages": dict(zip(STAGES, (path.steps / path.steps.sum()).tolist(), strict=True)),
            "simulated_time": float(np.sum(path.pieces, 0)[TIME]),
            "thresholds": path.thresholds.tolist(),
        }

    def _least_error(self) -> np.ndarray:
        """What the modes that the path may never have seen could add."""
        path, observed, species = self._attempt.path, self._attempt.observed, self._attempt.species
        has_enough = observed.effective >= LEAST_EFFECTIVE and path.exits >= LEAST_EXITS
        if path.is_absorbed or not has_enough:
            raise Unsettled("the path drifts, is absorbed, or left too few sets")
        means = self._attempt.means
        settled = Settled(species.value, species.stderr, species.spread, means)
        explorer = Explorer(self._task, self._run, settled, window=path.time / path.exits)
        return explorer.explore().least_error(path.time, self._task.problem, means)

    def _errors(self, look: Look, bias: _ThresholdBias | None) -> tuple[np.ndarray, list[str]]:
        """With the warnings about them."""
        stderr = self._attempt.observed.stderr
        try:
            stderr = np.maximum(stderr, self._least_error())
        except Unsettled as why:
            note = f"No steady state was found: {why}. Its error is given as infinite."
            return stderr + np.inf, [note]
        assert bias is not None  # There were exits enough to measure it.
        notes = list(look.notes)
        if bias.adequate is not None and (bias.size > stderr).any():
            notes.append(
                "The thresholds are too short for these sets, so the error includes a bound on "
                f"their bias. Use decorrelation={bias.adequate[DECORRELATION]:.3g} and "
                f"dephasing={bias.adequate[DEPHASING]:.3g}."
            )
        matters = bias.size > NEGLIGIBLE_BIAS * stderr
        return np.where(matters, np.hypot(stderr, bias.size), stderr), notes

    def _visits(self) -> dict[str, xr.DataArray]:
        if not self._task.settings.keep_visits:
            return {}
        log = np.concatenate(self._attempt.visits)
        labels, (times, jumps) = log[:, : len(self._labels)], log[:, len(self._labels) :].T
        return {
            "visit_set": xr.DataArray(labels, {"label": list(self._labels)}, ("visit", "label")),
            "visit_time": xr.DataArray(times, dims="visit"),
            "visit_jumps": xr.DataArray(jumps, dims="visit"),
        }

    def _answer(self, look: Look, bias: _ThresholdBias | None) -> Answer[Steady]:
        stderr, notes = self._errors(look, bias)
        steady = Steady(self._attempt.observed.value[:, None], stderr[:, None], self._visits())
        details = {"degrees_of_freedom": self._attempt.freedom, **self.details(), "unbiased": False}
        return Answer(self._task.name, steady, self._replicas, details, tuple(notes))


class ParRepMethod(Method):
    settings = {"parrep": ParRep, "embedded-parrep": ParRep}
    serves = (DRAWS, SPREADS)

    def obstacle(self, task: Task) -> Obstacle | None:
        if task.problem.wrt:
            return Obstacle("gradients")
        if task.problem.model.random_starts:
            return Obstacle("random starts, since it follows a single path")
        return Obstacle("events") if task.problem.model.triggers else None

    def adjusted(self, task: Task) -> Task:
        if task.settings.sets is not None and task.settings.fast is not None:
            raise ModelError("Give the metastable sets either by sets= or by fast=, not both.")
        return task

    def identity(self, task: Task) -> tuple:
        """The sets may be functions, which go by their formulas."""
        fast = task.settings.fast
        listed = None if fast is None else np.ravel(np.array(fast, object)).tolist()
        return (dataclasses.replace(task.settings, sets=given_labels(task), fast=listed),)

    def default_effort(self, task: Task) -> Effort:
        return Effort() if task.settings.horizon else super().default_effort(task)

    def answer(self, task: Task, run: Run) -> Answer:
        dynamics = _Dynamics(task, run)
        try:
            return dynamics.follow()
        except _NotMetastable:
            answer = dispatch.perform(dispatch.assign(task, "batch-means"), run)
            return answer._replace(details={**dynamics.details(), **answer.details})


METHOD = ParRepMethod()
