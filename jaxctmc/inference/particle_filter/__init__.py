"""The particle filter's likelihood, its settings, and the choice of the number of particles."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from typing import ClassVar

import numpy as np

from jaxctmc.checks import one_of
from jaxctmc.errors import ModelError
from jaxctmc.inference.likelihood import (
    NO_ROW,
    Evaluation,
    FilterTrace,
    LikelihoodSurface,
    is_hopeless,
)
from jaxctmc.inference.particle_filter.bootstrap import (
    ConditionInputs,
    FilterSizes,
    ObservationModel,
    RowSchedule,
    filtered,
)
from jaxctmc.inference.populations import SAMPLERS, Launch, on_host, padded, plan_of
from jaxctmc.ssa.loop import CPU_LANES
from jaxctmc.symbolic.evaluate import tabulate
from jaxctmc.symbolic.expression import TIME_NAME, Expr, sym, symbols_of
from jaxctmc.symbolic.fingerprint import fingerprint
from jaxctmc.symbolic.measurement import SEEN
from jaxctmc.tasks.observations import PATH, Observations
from jaxctmc.tasks.problem import Problem

# Sizes rise in steps, so few are compiled.
LEAST_PADDED_PARTICLES, LEAST_ROWS, LEAST_POINTS = 512, 64, 1
MOST_PARTICLES = 2**18
MOST_WORK = 3e8  # Of one filter that chooses its own particles, in jumps.
ROW_JUMPS = 10  # Weighing and resampling a particle cost about so many.
CALL_JUMPS = 2e4  # And what the host does for a filter.
TRIAL_FILTERS = 16  # Filters, to judge a number of particles.
# For the estimate's variance, at which a chain does best (Doucet et al., 2015).
TARGET_VARIANCE = 1.0
TOLERATED_EXCESS, MOST_PARTICLE_GROWTH = 1.4, 8
# A particle with so many times the jumps of those that match the data is dropped.
JUMP_MARGIN, LEAST_JUMPS = 30, 2**9


@dataclasses.dataclass(frozen=True, eq=False)
class ParticleLikelihood:
    """The bootstrap filter as a `Likelihood`."""

    problem: Problem
    data: Observations
    particles: int
    chooses_particles: bool
    max_jumps: int  # Between two observations.
    most_jumps: int  # That the user allows.
    goal: float = TARGET_VARIANCE
    sampler: str = "auto"
    name: ClassVar[str] = "particle"
    is_noisy: ClassVar[bool] = True

    def __post_init__(self) -> None:
        """Refuse a sampler here, since in an evaluation that would read as a likelihood of 0."""
        plan_of(self.problem.system(), one_of(self.sampler, "sampler", SAMPLERS))

    @functools.cached_property
    def _schedule(self) -> RowSchedule:
        table, rows, courses = self.data.table, self.data.distinct_rows, self.data.courses
        repeats = self.data.repeats
        restarts = np.isin(rows, [course.stops[0].rows[0] for course in courses])
        by_row = table.times[rows], self.data.points[rows], restarts, self.data.seen[rows]
        more = repeats, self.data.resets[rows]
        return RowSchedule(
            np.int32(len(rows)), *(padded(array, LEAST_ROWS) for array in (*by_row, *more))
        )

    @functools.cached_property
    def _moments(self) -> list[tuple[Expr, Expr]]:
        return [(m.mean, m.variance) for m in self.data.measurements]

    def _filtered(self, launch: Launch, seed: int, keeps_path: bool = False) -> tuple:
        system, densities = launch.process.system, self.data.log_densities
        read = symbols_of([*densities, *itertools.chain(*self._moments)])
        names = sorted(read - {*system.variables, TIME_NAME, SEEN, *self.data.covariates})
        resamples = self.data.kind == PATH
        more = resamples, list(self.data.covariates), self.data.counters, keeps_path
        weighing = ObservationModel(launch.process, densities, self._moments, names, *more)
        constants = tabulate(map(sym, names), launch.constants, (self.problem.points,))
        starts, shares = (padded(own.swapaxes(0, 1), 1).swapaxes(0, 1) for own in launch[2:4])
        by_point = starts, shares, launch.coefficients, constants
        tables = ConditionInputs(*(padded(array, LEAST_POINTS) for array in by_point))
        slots = padded(np.zeros(self.particles, np.int8), LEAST_PADDED_PARTICLES)
        numbers = np.int32(self.particles), np.uint64(self.max_jumps), np.uint64(seed)
        identity = fingerprint(self.name, launch.process.plan.fingerprint, weighing[1:])
        kernel = functools.partial(filtered, weighing)
        return on_host(kernel, identity, self._schedule, tables, FilterSizes(slots, *numbers))

    def traced(self, values: np.ndarray, seed: int) -> tuple[Evaluation, FilterTrace]:
        launch = Launch.of(self.problem, values, self.sampler)
        numbers, trace, _ = self._filtered(launch, seed)
        found, rows = Evaluation(*map(float, numbers)), self.data.distinct_rows
        work = found.jumps + ROW_JUMPS * self.particles * len(rows) + CALL_JUMPS + launch.jumps
        weakest = NO_ROW if found.weakest == NO_ROW else rows[int(found.weakest)]
        unpadded = FilterTrace(*(by_row[: len(rows)] for by_row in trace))
        return found._replace(weakest=weakest, jumps=work), unpadded

    def with_path(self, launch: Launch, seed: int) -> tuple[Evaluation, np.ndarray]:
        """Of one time course: a filter's estimate, and a path (row, variable) that it drew."""
        numbers, _, path = self._filtered(launch, seed, keeps_path=True)
        return Evaluation(*map(float, numbers)), path[: len(self.data.distinct_rows)]

    def __call__(self, values: np.ndarray, seed: int) -> Evaluation:
        try:
            return self.traced(values, seed)[0]
        except ModelError:  # Such as a probability above 1.
            return Evaluation(-np.inf, -np.inf)

    def _with_jumps_for(self, trials: Evaluation) -> ParticleLikelihood:
        typical = float(np.max(trials.typical_jumps))
        wanted = min(max(JUMP_MARGIN * typical, LEAST_JUMPS), self.most_jumps)
        is_near = wanted / 2 <= self.max_jumps <= 2 * wanted
        return self if is_near or not typical else dataclasses.replace(self, max_jumps=int(wanted))

    def tuned(
        self, surface: LikelihoodSurface, points: np.ndarray, is_final: bool = True
    ) -> ParticleLikelihood:
        # Long paths may match better than those that the limit so far has let through.
        glance = surface.at(np.vstack([points[:1], points]), self.unlimited if is_final else self)
        # Only a search has met better points than those at which particles run away.
        tuned = self._with_jumps_for(glance) if self.problem.wrt else self
        at_first_point = Evaluation(*np.array(glance)[:, :2])
        if not (is_final and self.chooses_particles) or is_hopeless(at_first_point):
            return tuned
        while not surface.is_overdue():
            trials = surface.at(np.repeat(points[:1], TRIAL_FILTERS, 0), tuned)
            is_finite = np.isfinite(trials.value).all()
            excess = np.var(trials.value, ddof=1) / self.goal if is_finite else math.inf
            headroom = min(MOST_PARTICLES / tuned.particles, MOST_WORK / np.mean(trials.jumps))
            if min(excess, headroom) <= TOLERATED_EXCESS or is_hopeless(trials):
                return tuned
            growth = min(excess, MOST_PARTICLE_GROWTH, headroom)
            waves = math.ceil(tuned.particles * growth / CPU_LANES)
            tuned = dataclasses.replace(tuned, particles=waves * CPU_LANES)
        return tuned

    @property
    def unlimited(self) -> ParticleLikelihood:
        """A copy that drops a particle only at the user's own limit on jumps."""
        return dataclasses.replace(self, max_jumps=self.most_jumps)

    def with_capped_cost(self) -> ParticleLikelihood:
        return dataclasses.replace(self, chooses_particles=False, most_jumps=self.max_jumps)

    def details(self) -> dict:
        return {"particles": self.particles}


@dataclasses.dataclass(frozen=True)
class Particle:
    """The bootstrap filter (Gordon, Salmond and Smith, 1993): move, weigh and resample paths.

    Its estimate of a time course's likelihood is unbiased. That of the logarithm is low, by about
    half its variance.

    Args:
        particles: How many; by default, as many as bring that variance to about 1.
        sampler: How they move: `direct` or `rejection`. `auto` takes the one with the cheaper jump.

    Example:
        >>> import pandas as pd, jaxctmc as jc
        >>> course = pd.DataFrame({"time": [2, 5, 10], "X": [4, 9, 12]})
        >>> method = jc.methods.Particle(particles=4000)
        >>> found = jc.loglikelihood(jc.models.birth_death(), course, method=method, seed=1)
        >>> round(float(found.value))
        -6
    """

    particles: int | None = None
    sampler: str = "auto"
    name: str = dataclasses.field(default="particle", init=False)
