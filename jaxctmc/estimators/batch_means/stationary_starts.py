"""Independent draws from the stationary distribution, each after its own burn-in.

They serve as starts, to estimate the distribution itself, and for correlations over time.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.estimators.batch_means.batches import BatchMeans
from jaxctmc.estimators.batch_means.chains import Ensemble
from jaxctmc.estimators.batch_means.exploration import MIXING_TIMES, Unsettled, stepped
from jaxctmc.estimators.sampling.histograms import Branching, count_states, species_columns
from jaxctmc.estimators.sampling.precision import pairs
from jaxctmc.estimators.sampling.score import (
    blocked_parameters,
    directions,
    is_derivative_variable,
    score_terms,
    second_score_terms,
    start_score,
)
from jaxctmc.estimators.sampling.stationary import Steady, relevant
from jaxctmc.limits import MAX_JUMPS
from jaxctmc.network.observables import Observable
from jaxctmc.run.blocks import Job
from jaxctmc.run.histogram import Histogram, SolvedDistribution
from jaxctmc.run.paths import Paths
from jaxctmc.run.run import Run
from jaxctmc.run.starts import FromSample, Starts
from jaxctmc.run.workers import Done, Worker
from jaxctmc.ssa.process import Plan
from jaxctmc.ssa.recording import Columns, Recording
from jaxctmc.ssa.rssa import REJECTION
from jaxctmc.ssa.streams import derive
from jaxctmc.symbolic.expression import sym
from jaxctmc.tasks import dispatch
from jaxctmc.tasks.method import DEFAULT_PATHS, Answer, Task

STREAM = "settled"
SNAPSHOTS = 16  # Of each path, for a distribution. They are a mixing time apart.


class _SettledChains(NamedTuple):
    chains: Starts
    burn_in: float

    def paths(self, task: Task, plan: Plan, grid: np.ndarray, seed: int = 0) -> Paths:
        plan = stepped(task, plan)
        return Paths(plan, task.problem.constants, grid, seed, MAX_JUMPS, starts=(self.chains,))


def _ensemble(task: Task, run: Run) -> Ensemble:
    problem = dataclasses.replace(task.problem, wrt=(), statistics=None)
    settings = dataclasses.replace(task.settings, name=BatchMeans().name)
    return Ensemble(dataclasses.replace(task, problem=problem, settings=settings), run)


def _settle(ensemble: Ensemble) -> _SettledChains:
    ensemble.settle()
    excursions = ensemble.explore()
    ensemble.probe()
    burn_in = excursions.time_to_forget(ensemble.mixing_time)
    task = ensemble.task
    rate = ensemble.last(ensemble.columns.rate).mean()
    task.foresee(rate * burn_in * (task.effort.paths or DEFAULT_PATHS))
    members = np.arange(ensemble.count)[:, None]
    chains = FromSample(task.problem.system().variables, ensemble.chains.states, members)
    return _SettledChains(chains, burn_in)


@dataclasses.dataclass(frozen=True, eq=False)
class AfterBurnIn:
    """`Starts` that run a burn-in from the settled chains before each path."""

    variables: tuple[str, ...]
    paths: Paths
    columns: Columns
    samples = None

    def identity(self) -> tuple:
        return self.variables, self.paths.grid

    def draw(self, seed: int, first: int, count: int, worker: Worker) -> Done[np.ndarray]:
        rows, jumps = dataclasses.replace(self.paths, seed=seed).run(first, count, worker)
        return Done(self.columns.take(rows[:, 0, 0]), jumps)


def _after_burn_in(task: Task, settled: _SettledChains) -> AfterBurnIn:
    """With the scores, and the derivatives of the variables, that the task's order needs."""
    problem, order, own = task.problem, task.start_order, task.problem.system()
    system, along = directions(problem, own, blocked_parameters(problem, own, order), order)
    settling = [v for v in relevant(own, problem.expressions) if v in problem.model.variables]
    derivatives = list(filter(is_derivative_variable, system.variables))
    scores = dict(zip(map(start_score, problem.wrt), score_terms(system, along), strict=True))
    for i, j in pairs(len(along)) if order == 2 else ():
        name = start_score(problem.wrt[i], problem.wrt[j])
        scores[name] = second_score_terms(system, along[i], along[j])
    recording = Recording()
    states = recording.instants(map(sym, settling + derivatives))
    sums = recording.sums(scores.values())
    paths = settled.paths(task, recording.plan(system), np.array([settled.burn_in]))
    columns = Columns(np.concatenate([states.indices, sums.indices]))
    return AfterBurnIn((*settling, *derivatives, *scores), paths, columns)


def steady_starts(task: Task, run: Run) -> Answer[Starts | None]:
    try:
        settled = _settle(_ensemble(task, run))
    except Unsettled as why:
        return Answer(task.name, None, 0, why.details, (f"No steady state was found: {why}.",))
    return Answer(task.name, _after_burn_in(task, settled), 0, {"burn_in": settled.burn_in})


def _snapshots(
    paths: Paths, columns: Sequence[int], first: int, count: int, worker: Worker
) -> Done[Histogram]:
    rows, jumps = paths.run(first, count, worker)
    return Done(Histogram.of(rows[:, 0][..., columns], first), jumps)


def steady_distribution(task: Task, run: Run) -> Answer:
    """The stationary histogram. A path's snapshots are correlated, so its error treats them as one
    cluster.
    """
    ensemble, columns = _ensemble(task, run), species_columns(task)
    try:
        settled = _settle(ensemble)
    except Unsettled as why:
        seen = Histogram.of(ensemble.chains.states[:, None, columns], None)
        note = (
            f"No steady state was found: {why}. "
            "The law is that of a transient, so its error is given as infinite."
        )
        distribution = SolvedDistribution(seen.states, seen.probability(1), np.inf)
        details = Branching()._asdict() | why.details
        return Answer(task.name, distribution, ensemble.count, details, (note,))
    grid = settled.burn_in * (1 + np.arange(SNAPSHOTS) / MIXING_TIMES)
    plan = Recording.of_states(system := task.problem.system()).plan(system)
    paths = settled.paths(task, plan, grid, derive(run.seed, STREAM))
    job = Job(STREAM, functools.partial(_snapshots, paths, columns), paths.most_paths(run.platform))
    details = Branching(SNAPSHOTS)._asdict() | {"burn_in": settled.burn_in}
    return count_states(task.name, task, run, job, details)._replace(plan=paths.plan)


def steady_over_lags(task: Task, run: Run) -> Answer[Steady]:
    """Stationary quantities that read two times, from paths that start at the steady state."""
    problem = task.problem
    now = tuple(Observable(o.label, o.expression) for o in problem.observables)
    settling = dataclasses.replace(problem, observables=now, statistics=None)
    found = steady_starts(dataclasses.replace(task, problem=settling), run)
    if found.content is None:
        unknown = np.full((len(problem.labels), 1 + len(problem.wrt)), np.nan)
        steady = Steady(unknown, np.full_like(unknown, np.inf))
        return Answer(task.name, steady, 0, found.details, found.notes)
    starts = found.content
    started = dataclasses.replace(problem, times=np.zeros(1), starts=(starts,), settling=settling)
    started = started.without_own_starts(starts.variables)
    stepper = REJECTION.name if task.name == REJECTION.name else "direct"
    question, name = ("sensitivity", "clr") if problem.wrt else ("expectation", stepper)
    at_zero = dispatch.assign(dataclasses.replace(task, question=question, problem=started), name)
    answer = dispatch.perform(at_zero, run)
    value, variance, _ = (part[0, 0] for part in answer.content)
    covariance = np.zeros_like(value)
    if means := answer.means:
        value = np.hstack([means.value[0, 0], value])
        variance = np.hstack([means.variance[0, 0], variance])
        covariance = np.hstack([means.variance[0, 0], means.covariance[0, 0]])
    steady = Steady(value, np.sqrt(variance), covariance=covariance)
    details = {**found.details, **answer.details}
    return Answer(task.name, steady, answer.paths, details, answer.notes)
