"""A likelihood as searches and chains see it: a function of coordinates, taken in batches.

The largest weight that any state could give a row, for bounds on what a method has missed.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from jaxctmc.run.blocks import Job
from jaxctmc.run.interrupts import Cancelled
from jaxctmc.run.run import Run
from jaxctmc.run.workers import Done, Worker
from jaxctmc.ssa.loop import CPU_LANES
from jaxctmc.ssa.streams import derive
from jaxctmc.symbolic.distributions import DISCRETE_DISTRIBUTIONS
from jaxctmc.symbolic.evaluate import Numbers, Values, at_points, evaluate
from jaxctmc.symbolic.expression import TIME_NAME, symbols_of
from jaxctmc.symbolic.measurement import SEEN
from jaxctmc.tasks.observations import Observations
from jaxctmc.tasks.problem import Problem

STREAM = "filters"
NO_ROW = -1
HOPELESS_RANGE = 100.0  # Of log-likelihoods. So far out, it shrinks only as ln(particles).


class Evaluation(NamedTuple):
    """Of one point, or of a batch."""

    value: Numbers  # The log-likelihood.
    # The same, but finite where only some rows found no match, so that a search can go on.
    softened: Numbers
    variance: Numbers = 0.0
    weakest: Numbers = NO_ROW  # The row that was first impossible, or else the hardest to match.
    runaways: Numbers = 0.0  # The share of particles that were dropped there.
    typical_jumps: Numbers = 0.0  # Between two observations, where they are the most.
    jumps: Numbers = 0.0


class Trace(NamedTuple):
    """What a filter found at each row, in the order of the courses and their times."""

    logs: Numbers  # Of the mean weight,
    best: Numbers  # and of the largest.
    dropped: Numbers  # The share of particles that ran out of jumps.
    residuals: Numbers  # (row, column): the data less the particles' forecast, in its deviations.


def is_hopeless(filters: Evaluation) -> bool:
    """Whether no affordable number of particles would make them agree."""
    have_failed = (filters.runaways == 1) | (filters.weakest == NO_ROW)
    finite = filters.value[np.isfinite(filters.value)]
    return bool(have_failed.all() or (len(finite) and np.ptp(finite) > HOPELESS_RANGE))


class Likelihood(Protocol):
    """It never changes, so it can travel to workers."""

    name: ClassVar[str]
    is_noisy: ClassVar[bool]

    def __call__(self, values: np.ndarray, seed: int) -> Evaluation:
        """At some values of what the problem varies."""

    def tuned(self, surface: Surface, points: np.ndarray, is_final: bool = True) -> Self:
        """One that is precise enough at some points, the most central first; itself if it is.

        Unless it `is_final`, it need only tell good points from bad ones.
        """

    def as_it_is(self) -> Self:
        """One that tuning makes no more costly than it must."""

    def details(self) -> dict:
        """For the result."""


class Space(NamedTuple):
    """The coordinates: a parameter's logarithm if it is positive, else its value over a unit."""

    units: np.ndarray  # 0 for a logarithm.
    low: np.ndarray
    high: np.ndarray
    log_prior: Callable[[np.ndarray], float] | None = None

    def values(self, points: np.ndarray) -> np.ndarray:
        return np.where(self.units == 0, np.exp(points), points * self.units)

    def points(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.units == 0, np.log(values), values / self.units)

    def clipped(self, points: np.ndarray) -> np.ndarray:
        return np.clip(points, self.low, self.high)


class Density(NamedTuple):
    """The likelihood, times the prior if there is one."""

    likelihood: Likelihood
    space: Space

    def __call__(self, point: np.ndarray, seed: int) -> Evaluation:
        prior = self.space.log_prior(point) if self.space.log_prior else 0.0
        if not prior > -np.inf:
            return Evaluation(-np.inf, -np.inf)
        found = self.likelihood(self.space.values(point), seed)
        return found._replace(value=found.value + prior, softened=found.softened + prior)


def _block(
    density: Density, points: np.ndarray, seed: int, first: int, count: int, worker: Worker
) -> Done[np.ndarray]:
    found = []
    for i in range(first, first + count):
        if worker.stopped.is_set():
            raise Cancelled
        found.append(density(points[i], derive(seed, i)))
    return Done(np.array(found, float), int(sum(evaluation.jumps for evaluation in found)))


class Surface:
    """Every evaluation has random numbers of its own, by its place in the order of all."""

    def __init__(self, run: Run, likelihood: Likelihood, space: Space, deadline: float) -> None:
        self.run, self.likelihood, self.space = run, likelihood, space
        self.evaluations, self._deadline = 0, deadline

    def is_overdue(self) -> bool:
        return self.run.seconds > self._deadline

    @property
    def density(self) -> Density:
        return Density(self.likelihood, self.space)

    def at(self, points: np.ndarray, likelihood: Likelihood | None = None) -> Evaluation:
        """A batch, by its own likelihood or by one that is on trial."""
        density = Density(likelihood or self.likelihood, self.space)
        name = f"{STREAM} {self.evaluations}"
        block = functools.partial(_block, density, points, derive(self.run.seed, name))
        self.evaluations += len(points)
        if not density.likelihood.is_noisy:  # It is quick, and the same when a run is resumed.
            return Evaluation(*self.run.here(functools.partial(block, 0, len(points))).T)
        job = Job(name, block, len(points), CPU_LANES, shown=False)
        self.run.progress.show("particle filters", self.evaluations, self.evaluations)
        blocks = self.run.blocks(job, 0, len(points))
        return Evaluation(*np.concatenate([done.result for done in blocks]).T)

    def tune(self, points: np.ndarray, is_final: bool = True) -> bool:
        """Gives whether the likelihood has changed."""
        before = self.likelihood
        self.likelihood = before.tuned(self, np.atleast_2d(points), is_final)
        return self.likelihood is not before


COUNTS = np.unique(np.r_[0, np.geomspace(1, 1e10, 1200).round()])  # They are 2% apart.
ROWS_AT_ONCE = 1024


def log_ceilings(problem: Problem, data: Observations, constants: Values) -> np.ndarray:
    """By row. A probability is at most 1, and normal noise of a fixed size peaks at its mean.

    Any other density is maximised over a grid of counts.
    """
    table, variables = data.table, problem.model.variables
    total, random = np.zeros(len(table.times)), np.random.default_rng(0)
    for column, (_, scale, draw) in enumerate(data.measurements):
        if draw is None or draw.distribution in DISCRETE_DISTRIBUTIONS:
            continue
        density, seen = data.log_densities[column], table.values[:, column]
        grid = {name: random.permutation(COUNTS) for name in variables if name in density.symbols}
        is_plain = draw.distribution == "normal" and symbols_of(
            [scale, draw.arguments[1]]
        ).isdisjoint(grid)
        for first in range(0, len(seen), ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            values = at_points(constants, data.points[rows, None])
            values |= {TIME_NAME: table.times[rows, None], SEEN: seen[rows, None]}
            if is_plain:
                (sd,) = evaluate([scale * draw.arguments[1]], values)
                logs = -np.log(np.abs(sd) * np.sqrt(2 * np.pi))
            else:
                (logs,) = evaluate([density], values | grid)
            highest = np.atleast_2d(np.where(logs < np.inf, logs, -np.inf)).max(1)
            total[rows] += np.where(np.isnan(seen[rows]), 0, highest)
    return total
