"""The `Likelihood` protocol, and its evaluation in batches for optimisers and MCMC.

`log_ceilings` bounds the observation density of each row over all states. Methods use it to bound
what their truncation or their sample has missed.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import ClassVar, NamedTuple, Protocol, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from jaxctmc.inference.trust_region import Local
from jaxctmc.results.parameter_space import ParameterSpace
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
PRIOR_STEP = 1e-6  # Of the differences that give the gradient of a prior.
NO_ROW = -1
# A wider range of the filters' log-likelihoods shrinks only as ln(particles).
HOPELESS_RANGE = 100.0

COUNT_GRID = np.unique(np.r_[0, np.geomspace(1, 1e10, 1200).round()])  # They are 2% apart.
ROWS_AT_ONCE = 1024


class Evaluation(NamedTuple):
    """The log-likelihood with its diagnostics, at one point or at a batch of points."""

    value: Numbers  # The log-likelihood.
    # The same, but finite where only some rows found no match, so that a search can go on.
    softened: Numbers
    variance: Numbers = 0.0
    weakest: Numbers = NO_ROW  # The row that was first impossible, or else the hardest to match.
    runaways: Numbers = 0.0  # The share of particles that were dropped there.
    typical_jumps: Numbers = 0.0  # Between two observations, where they are the most.
    jumps: Numbers = 0.0


class RowScores(NamedTuple):
    logs: np.ndarray  # By distinct row.
    scores: np.ndarray  # (row, parameter)
    repeats: np.ndarray
    jumps: float


class FilterTrace(NamedTuple):
    """What a filter found at each row, in the order of the courses and their times."""

    logs: Numbers  # The logarithm of the mean weight,
    best: Numbers  # and of the largest.
    dropped: Numbers  # The share of particles that ran out of jumps.
    residuals: Numbers  # (row, column): the data less the particles' forecast, in its deviations.


def is_hopeless(filters: Evaluation) -> bool:
    """True if no affordable number of particles would make these filters agree."""
    have_failed = (filters.runaways == 1) | (filters.weakest == NO_ROW)
    finite = filters.value[np.isfinite(filters.value)]
    return bool(have_failed.all() or (len(finite) and np.ptp(finite) > HOPELESS_RANGE))


class Likelihood(Protocol):
    """A log-likelihood that can tune its precision. It is immutable, so it can go to workers."""

    name: ClassVar[str]
    is_noisy: ClassVar[bool]

    def __call__(self, values: np.ndarray, seed: int) -> Evaluation:
        """Evaluate at `values` of the problem's `wrt`. The seed fixes any Monte Carlo noise."""

    def tuned(self, surface: LikelihoodSurface, points: np.ndarray, is_final: bool = True) -> Self:
        """A likelihood that is precise enough at `points`, of which the first is the most central.

        Returns `self` if no change is needed. Unless `is_final`, it need only tell good points from
        bad ones.
        """

    def with_capped_cost(self) -> Self:
        """A copy whose cost further tuning raises no more than it must."""

    def details(self) -> dict:
        """The settings that were chosen, for the result's `details`."""


class DifferentiableLikelihood(Likelihood, Protocol):
    @property
    def compiled(self) -> object:
        """What gives its derivatives, or None if differences do."""

    def scores(self, space: ParameterSpace, point: np.ndarray) -> RowScores | None:
        """None where the point is impossible."""


class LogDensity(NamedTuple):
    """The likelihood, times the prior if there is one."""

    likelihood: Likelihood
    space: ParameterSpace
    identity: str = ""  # Of its space and its prior, for a kernel that holds them.

    def __call__(self, point: np.ndarray, seed: int) -> Evaluation:
        prior = float(self.space.log_prior(point)) if self.space.log_prior else 0.0
        if not prior > -np.inf:
            return Evaluation(-np.inf, -np.inf)
        found = self.likelihood(self.space.values(point), seed)
        return found._replace(value=found.value + prior, softened=found.softened + prior)

    def local(self, point: np.ndarray) -> tuple[Local, float]:
        """With its derivatives, which only the exact likelihood has; and the work."""
        space, size = self.space, len(point)
        if not (rows := cast(DifferentiableLikelihood, self.likelihood).scores(space, point)):
            return Local.impossible(1, size), 0.0
        found = Local.of_rows(rows.logs[None], rows.scores[None], rows.repeats[None])
        if space.log_prior:
            sides = space.clipped(point + np.multiply.outer([1, -1], PRIOR_STEP * np.eye(size)))
            above, below = space.log_prior(sides)
            found.value[0] += space.log_prior(point)
            found.gradient[0] += (above - below) / np.diag(sides[0] - sides[1])
        return found, rows.jumps


def collected(rows: Iterable[tuple[ArrayLike, Numbers]], worker: Worker) -> Done[np.ndarray]:
    """A block's result, from rows that are computed one at a time, each with its jumps."""
    found, jumps = [], 0.0
    for row, own_jumps in rows:
        if worker.stopped.is_set():
            raise Cancelled
        found.append(row)
        jumps += own_jumps
    return Done(np.array(found, float), int(jumps))


def _evaluations(
    density: LogDensity, points: np.ndarray, seed: int, first: int, count: int, worker: Worker
) -> Done[np.ndarray]:
    evaluations = (density(points[i], derive(seed, i)) for i in range(first, first + count))
    return collected(((found, found.jumps) for found in evaluations), worker)


def _locals(
    density: LogDensity, points: np.ndarray, first: int, count: int, worker: Worker
) -> Done[np.ndarray]:
    found = map(density.local, points[first : first + count])
    return collected(
        ((np.concatenate([*map(np.ravel, own)]), jumps) for own, jumps in found), worker
    )


class LikelihoodSurface:
    """A log-density over the parameter space, with the current tuning of its likelihood.

    Each evaluation has its own random numbers, keyed by the number of evaluations before it.
    """

    def __init__(
        self, run: Run, likelihood: Likelihood, space: ParameterSpace, deadline: float
    ) -> None:
        self.run, self.likelihood, self.space = run, likelihood, space
        self.evaluations, self._deadline = 0, deadline

    def is_overdue(self) -> bool:
        return self.run.seconds > self._deadline

    @property
    def density(self) -> LogDensity:
        return LogDensity(self.likelihood, self.space)

    def at(self, points: np.ndarray, likelihood: Likelihood | None = None) -> Evaluation:
        """Evaluate a batch of points, by the current likelihood unless another is given."""
        density = LogDensity(likelihood or self.likelihood, self.space)
        name = f"{STREAM} {self.evaluations}"
        block = functools.partial(_evaluations, density, points, derive(self.run.seed, name))
        self.evaluations += len(points)
        if not density.likelihood.is_noisy:  # It is quick, and the same when a run is resumed.
            return Evaluation(*self.run.here(functools.partial(block, 0, len(points))).T)
        job = Job(name, block, len(points), CPU_LANES, shown=False)
        self.run.progress.show("particle filters", self.evaluations, self.evaluations)
        blocks = self.run.blocks(job, 0, len(points))
        return Evaluation(*np.concatenate([done.result for done in blocks]).T)

    def local(self, points: np.ndarray, *_: np.ndarray) -> Local:
        """The `Evaluate` of a trust-region search. Workers share the compiled evaluations."""
        block, (count, size) = functools.partial(_locals, self.density, points), points.shape
        self.evaluations += count
        self.run.progress.show("evaluations", self.evaluations, self.evaluations)
        if count > 1 and cast(DifferentiableLikelihood, self.likelihood).compiled:
            job = Job("scores", block, most=1, width=CPU_LANES, stored=False, shown=False)
            rows = np.concatenate([done.result for done in self.run.blocks(job, 0, count)])
        else:
            rows = self.run.here(functools.partial(block, 0, count))
        return Local(rows[:, 0], rows[:, 1 : 1 + size], rows[:, 1 + size :].reshape(-1, size, size))

    def tune(self, points: np.ndarray, is_final: bool = True) -> bool:
        """Tune the likelihood at these points. Returns True if it has changed."""
        before = self.likelihood
        self.likelihood = before.tuned(self, np.atleast_2d(points), is_final)
        return self.likelihood is not before


def log_ceilings(problem: Problem, data: Observations, constants: Values) -> np.ndarray:
    """By row, the largest log-density of the observation over all states.

    A probability is at most 1, and normal noise of a fixed size is largest at its mean. Any other
    density is maximised over a grid of counts.
    """
    table, variables = data.table, problem.model.variables
    total, random = np.zeros(len(table.times)), np.random.default_rng(0)
    for column, (_, scale, draw) in enumerate(data.measurements):
        if draw is None or draw.distribution in DISCRETE_DISTRIBUTIONS:
            continue
        density, seen = data.log_densities[column], table.values[:, column]
        grid = {
            name: random.permutation(COUNT_GRID) for name in variables if name in density.symbols
        }
        is_plain = draw.distribution == "normal" and symbols_of(
            [scale, draw.arguments[1]]
        ).isdisjoint(grid)
        for first in range(0, len(seen), ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            values = at_points(constants, data.points[rows, None])
            values |= {TIME_NAME: table.times[rows, None], SEEN: seen[rows, None]}
            values |= data.covariates_in(data.seen[rows, None])
            if is_plain:
                (sd,) = evaluate([scale * draw.arguments[1]], values)
                logs = -np.log(np.abs(sd) * np.sqrt(2 * np.pi))
            else:
                (logs,) = evaluate([density], values | grid)
            highest = np.atleast_2d(np.where(logs < np.inf, logs, -np.inf)).max(1)
            total[rows] += np.where(np.isnan(seen[rows]), 0, highest)
    return total
