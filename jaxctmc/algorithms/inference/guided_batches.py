"""A fit's batches by the guided estimator, for when plain ones would have to be large."""

from __future__ import annotations

import dataclasses
import functools
import math

import numpy as np

from jaxctmc.algorithms.guided.fixed_times import is_affordable
from jaxctmc.algorithms.guided.ledger import Ledger, Point
from jaxctmc.algorithms.guided.pilot import Pilot, supply
from jaxctmc.algorithms.guided.pricing import plain_cost
from jaxctmc.algorithms.guided.sampling import predictions
from jaxctmc.algorithms.guided.settings import Guided
from jaxctmc.algorithms.guided.stage import Design
from jaxctmc.algorithms.inference.batches import Batch, Matcher, Pair
from jaxctmc.algorithms.problem import Problem
from jaxctmc.engine.loop import CPU_LANES
from jaxctmc.execution.blocks import Job
from jaxctmc.execution.paths import Paths
from jaxctmc.execution.settings import Effort
from jaxctmc.execution.workers import Done, Worker
from jaxctmc.network.observables import Observable
from jaxctmc.symbolic.expression import TIME_NAME, add, apply, sym, where

STALE = 0.1  # Once a parameter's logarithm has moved so far, the guide is fitted again.
PIECES = 32
# A linear guide predicts nothing of a variance, and a curved one needs a larger pilot.
PILOT_SHARE, LEAST_CURVED_PILOT, MOST_CURVED_PILOT = 1 / 8, 512, 4096


def _with_squares(matcher: Matcher) -> tuple[Problem, np.ndarray]:
    """The problem with an observable for each column's variance, and the target of each moment."""
    problem, given = matcher.problem, dict(matcher.problem.given)
    centres: dict[int, list] = {}
    for moment in matcher.moments:
        if moment.centre is not None:
            name = f"(centre {moment.time} {moment.column})"
            given[name] = moment.centre
            is_then = apply("eq", sym(TIME_NAME), problem.times[moment.time])
            centres.setdefault(moment.column, []).append(where(is_then, sym(name), 0))
    observables, place = list(problem.observables), {}
    for column, by_time in centres.items():
        place[column] = len(observables)
        label, count, *_ = problem.observables[column]
        distance = count - add(*by_time)
        observables.append(Observable(f"variance of {label}", distance * distance))
    targets = [
        m.time * len(observables) + (m.column if m.centre is None else place[m.column])
        for m in matcher.moments
    ]
    squared = dataclasses.replace(problem, given=given, observables=tuple(observables))
    return squared, np.array(targets)


class GuidedBatches:
    """It stands in for a `Matcher` whose batches would need so many paths."""

    def __init__(self, matcher: Matcher, needed: float) -> None:
        self._needed = needed
        self._matcher = matcher
        self._problem, self._targets = _with_squares(matcher)
        self._ledger = Ledger(self._problem)
        curved = int(np.clip(needed * PILOT_SHARE, LEAST_CURVED_PILOT, MOST_CURVED_PILOT))
        self._settings = Guided(PIECES, curved if matcher.is_variance.any() else CPU_LANES)
        self.is_affordable = is_affordable(self._ledger, PIECES)
        self.path_cost = np.inf  # In plain paths.
        self._design: Design | None = None
        self._fitted_at = np.full(len(matcher.problem.wrt), np.inf)

    def _point(self, logs: np.ndarray) -> Point:
        constants = self._problem.moved_to(np.exp(logs)).constants_at()
        return Point(self._ledger, 0, constants, self._ledger.factors(constants), np.exp(logs))

    def _fit_guide(self, logs: np.ndarray) -> None:
        effort = Effort(math.ceil(self._needed))
        pilot = Pilot(self._matcher.run, self._point(logs), self._settings, effort, thrifty=True)
        verdict = pilot.verdict()
        self._design, self._fitted_at = verdict.design, logs
        self.path_cost = verdict.design.cost / plain_cost(self._ledger, verdict.path_jumps)

    def pair(self, logs: np.ndarray, paths: int) -> Pair:
        if np.abs(logs - self._fitted_at).max() > STALE:
            self._fit_guide(logs)
        return Pair(self._batch(logs, paths), self._batch(logs, paths))

    def _block(self, point: Point, source: Paths, first: int, count: int, worker: Worker) -> Done:
        """The sums of f, f f', the guided g, g g' and the gradient, with a row a moment."""
        assert self._design is not None
        rows, jumps = source.run(first, count, worker)
        sums = []
        for chunk in predictions(self._ledger, self._design.guide, source.grid, rows[:, 0]):
            samples = chunk.samples(point)
            f, g = (
                values[:, self._targets, 0] - self._matcher.target
                for values in (samples.outcomes, chunk.means)
            )
            gradient = samples.guided[:, self._targets].sum(0)
            sums.append(np.column_stack([f.sum(0), f.T @ f, g.sum(0), g.T @ g, gradient]))
        return Done(np.sum(sums, 0), jumps)

    def _batch(self, logs: np.ndarray, paths: int) -> Batch:
        assert self._design is not None
        matcher, point = self._matcher, self._point(logs)
        stream = f"guided {matcher.stream(logs)}"
        source = supply(matcher.run, point, self._design.grid, stream)
        block = functools.partial(self._block, point, source)
        job = Job(stream, block, source.most_paths(matcher.run.platform))
        count = len(self._targets)
        means = matcher.means_of(job, logs, paths)
        f, ff, g, gg, gradient = np.split(means, np.cumsum([1, count, 1, count]), axis=1)
        return Batch(g[:, 0], gradient * np.exp(logs), per_cell=ff - f * f.T, per_path=gg - g * g.T)
