"""Multilevel Monte Carlo (MLMC) over tau-leaping (Giles, 2008; Anderson and Higham, 2012).

E f(X_L) = E f(X_0) + the sum over levels l of E[f(X_l) - f(X_(l-1))], each term from coupled pairs.
Each level halves the tolerance of the leaps, until the bias is well inside the interval, or until
an exact last level is affordable and removes it. The estimator's size is the number of paths of its
first level.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.estimators import fixed_times
from jaxctmc.estimators.multilevel.levels import (
    EXACT,
    LevelMoments,
    LevelSamplings,
    LevelSize,
    leaping,
)
from jaxctmc.estimators.sampling import Estimator
from jaxctmc.estimators.sampling.contributions import NORMAL_KURTOSIS
from jaxctmc.estimators.sampling.outputs import Outputs, outputs_of
from jaxctmc.estimators.sampling.precision import Target, blanked
from jaxctmc.run.estimates import STOP_EFFECTIVE_SIZE, UNSEEN, Z95, RawEstimate
from jaxctmc.run.run import Run
from jaxctmc.run.sampling import Sample, Sampling
from jaxctmc.ssa.direct import DIRECT
from jaxctmc.ssa.loop import CPU_LANES
from jaxctmc.ssa.tau_leap import Kind
from jaxctmc.tasks.cost import NANOSECONDS
from jaxctmc.tasks.method import Answer, Task
from jaxctmc.tasks.problem import FLOWS

MOST_LEVELS = 14
LEAST_PATHS = CPU_LANES  # Of a level.
LEAST_SHARE = 0.05  # Of the first level's work, for any other: a quiet one may hide rare events.
LAST_LEVEL_WEIGHT = 8  # On its variance, since its mean must also show the bias.
# Of the interval's half-width, for what the last level adds. The bias that is left is a third of
# that, or as much where errors fall only as the tolerance does.
BIAS_SHARE = 0.2
CLEAR_MEAN_ERRORS = 2.0  # Standard errors, beyond which a level's mean counts against that share.
# Of the mean and of the variance, from one level to the next, as forecasts assume.
LEVEL_DECAY = 4.0

FREE_WORK = 2 * NANOSECONDS  # An exact level may take this, or as much as all others together.
EXTRA_LEVEL_WORK_SHARE = 0.8  # Of the forecast work, for one more level before the exact one.
MAX_JUMPS_MARGIN = 2.0  # Of `max_jumps` over the mean firings, for an exact level to be tried.


class LevelCost(NamedTuple):
    """The variance and the cost of one path of a level."""

    variance: float
    cost: float  # In about nanoseconds.


class Level:
    def __init__(self, levels: LevelSamplings, run: Run, *sizes: LevelSize) -> None:
        self.size = sizes[0]
        sampling = levels.sampling(*sizes)
        self.sample = Sample(run, sampling.job(run))
        self._jump_cost = sampling.jump_cost

    @property
    def cost(self) -> float:
        return self.sample.work / self.sample.paths * self._jump_cost

    @property
    def firings(self) -> np.ndarray:
        """The mean firings of a path, at each point."""
        return self.moments.firings.mean

    @property
    def moments(self) -> LevelMoments:
        return self.sample.summary


def _allotted(prices: Sequence[LevelCost], size: float) -> list[float]:
    """The paths of each level, in proportion to sqrt(variance / cost), for `size` on the first."""
    first, tiny = prices[0], np.finfo(float).tiny
    paths = []
    for price in prices:
        best = math.sqrt(price.variance / (first.variance + tiny) * first.cost / price.cost)
        share = max(best, LEAST_SHARE * first.cost / price.cost)
        paths.append(min(max(size * share, LEAST_PATHS), size))
    return paths


def _work(prices: Sequence[LevelCost], size: float) -> float:
    return sum(n * price.cost for n, price in zip(_allotted(prices, size), prices, strict=True))


class MultilevelEstimator:
    """MLMC as an `OwnSample`. With `insists`, its last level is exact whatever that costs."""

    def __init__(self, task: Task, run: Run, first: LevelSize, insists: bool = False) -> None:
        self._task, self._run, self._insists = task, run, insists
        self._target = Target.of(task)
        self._samplings = LevelSamplings(task.problem, run)
        self._least = int(min(LEAST_PATHS, task.effort.most_paths))
        self._levels: list[Level] = []
        self._add(first)
        self._firings = self._levels[0].firings
        self._direct_cost = DIRECT.cost(len(task.problem.model.channels)) * self._firings.sum()
        self._exact_cost = self._samplings.step_cost(EXACT, first) * self._firings.sum()
        self.gains = first.kind == Kind.FIXED or self._levels[0].cost < self._direct_cost

    def _add(self, size: LevelSize) -> None:
        level = Level(self._samplings, self._run, size, *(last.size for last in self._levels[-1:]))
        self._extend(level, self._least)
        self._levels.append(level)

    def _begin(self) -> None:
        """Where leaps save nothing, exact paths are the only level."""
        if len(self._levels) > 1 or self.is_exact:
            return
        if self.gains:
            return self._add(self._levels[0].size.halved)
        self._levels = []
        self._add(EXACT)

    @property
    def size(self) -> int:
        return self._levels[0].sample.paths

    @property
    def is_exact(self) -> bool:
        return self._levels[-1].size == EXACT

    @property
    def _is_fixed(self) -> bool:
        return self._levels[0].size.kind == Kind.FIXED

    @property
    def may_be_exact(self) -> bool:
        has_room = MAX_JUMPS_MARGIN * self._firings.max() < self._run.max_jumps
        return has_room and FLOWS not in self._task.problem.features

    def _extend(self, level: Level, paths: int) -> None:
        level.sample.extend_to(paths)
        vars(self).pop("_outputs", None)

    def _outputs_of(self, levels: Sequence[Level]) -> Outputs:
        summaries = [level.sample.summary for level in levels]
        return outputs_of(self._task.problem, summaries, [LevelMoments.estimate] * len(summaries))

    @functools.cached_property
    def _outputs(self) -> Outputs:
        """The levels' outputs, cached until a level grows, since each decision reads them often."""
        return self._outputs_of(self._levels)

    def _squared_gap(self, first: RawEstimate) -> np.ndarray:
        """The squared deviation of the paths that carry the first level's variance: m4 / m2."""
        if self._task.problem.statistics:
            kurtosis = np.maximum(self.size / np.maximum(first.effective_size, 1), NORMAL_KURTOSIS)
            return np.nan_to_num(kurtosis * first.variance * self.size)
        moments = self._levels[0].moments.sums.plain
        return np.nan_to_num(moments.m4 / moments.m2)

    def _parts(self) -> list[RawEstimate]:
        """The estimate of each level, with a floor on its variance.

        Coupled pairs may separate too rarely to be seen. So a level whose variance few pairs carry
        counts one more, whose copies differ as independent paths do.
        """
        first, *others = self._outputs.parts
        squared_gap = self._squared_gap(first)
        parts = [first]
        for level, part in zip(self._levels[1:], others, strict=True):
            is_thin = (part.effective_size < STOP_EFFECTIVE_SIZE) & (part.effective_size != UNSEEN)
            variance = part.variance + is_thin * squared_gap / level.sample.paths**2
            effective_size = np.where(is_thin, np.inf, part.effective_size)
            parts.append(RawEstimate(part.value, variance, effective_size))
        return parts

    def estimate(self) -> RawEstimate:
        """The sum over levels, or the first alone for a fixed step; NaN where it is not known."""
        parts = self._parts()
        total = parts[0] if self._is_fixed else functools.reduce(RawEstimate.plus, parts)
        return blanked(self._task, self._samplings.blocked, total)

    def bias(self) -> RawEstimate | None:
        """The estimate less the truth, as the last level shows it."""
        if self.is_exact:
            return None
        last, halving = self._outputs.parts[-1], 2 ** self._levels[-1].size.order
        factor = (halving if self._is_fixed else 1) / (1 - halving) + 0 * self.estimate().value
        return RawEstimate(factor * last.value, factor**2 * last.variance, last.effective_size)

    def _prices(self) -> list[LevelCost]:
        weights = self._target.weights(self.estimate(), self._task.effort)
        return [
            LevelCost(float(np.nansum(part.variance * weights)) * level.sample.paths, level.cost)
            for level, part in zip(self._levels, self._parts(), strict=True)
        ]

    def _is_too_biased(self) -> bool:
        estimate = self.estimate()
        asked = self._target.allowed(estimate, self._task.effort)
        allowed = BIAS_SHARE * np.maximum(asked, Z95 * np.sqrt(estimate.variance))
        # The level before the last has a say too, since a mean can pass through 0 by chance.
        for part, fall in zip(self._outputs.parts[:0:-1], (1, LEVEL_DECAY), strict=False):
            at_least = np.abs(part.value) - CLEAR_MEAN_ERRORS * np.sqrt(part.variance)
            if (at_least > fall * allowed).any():
                return True
        return False

    def _final_size(self) -> float:
        effort = self._task.effort
        need = self._target.need(self.estimate(), effort) if effort.tolerant else math.inf
        affordable = effort.deadline * NANOSECONDS / self._levels[0].cost
        return max(min(self.size * need, effort.most_paths, affordable), self.size)

    def _work_if_exact(self, further_levels: int) -> float:
        prices = self._prices()
        for _ in range(further_levels):
            prices.append(LevelCost(prices[-1].variance / LEVEL_DECAY, 2 * prices[-1].cost))
        cost = self._exact_cost + prices[-1].cost
        return _work([*prices, LevelCost(prices[-1].variance, cost)], self._final_size())

    def least_work_if_exact(self) -> float:
        """A forecast for the whole job, in about nanoseconds."""
        self._begin()
        return min(map(self._work_if_exact, range(MOST_LEVELS - len(self._levels) + 1)))

    def _next_size(self) -> LevelSize | None:
        if self.is_exact or self._is_fixed:
            return None
        last, is_too_biased = self._levels[-1], self._is_too_biased()
        finer = last.size.halved if len(self._levels) < MOST_LEVELS else None
        if self.may_be_exact:
            biased, unbiased = _work(self._prices(), self._final_size()), self._work_if_exact(0)
            spare = min(max(FREE_WORK, biased), self._task.effort.deadline * NANOSECONDS / 2)
            saves_little = is_too_biased and 2 * last.cost > self._exact_cost
            if self._insists or saves_little or self.least_work_if_exact() < biased + spare:
                is_worth_it = self._work_if_exact(1) < EXTRA_LEVEL_WORK_SHARE * unbiased
                return finer if finer and is_worth_it else EXACT
        return finer if is_too_biased else None

    def grow_to(self, size: int) -> None:
        self._begin()
        while True:
            prices = self._prices()
            if len(prices) > 1 and not self.is_exact and not self._is_fixed:
                prices[-1] = LevelCost(LAST_LEVEL_WEIGHT * prices[-1].variance, prices[-1].cost)
            for level, paths in zip(self._levels, _allotted(prices, size), strict=True):
                self._extend(level, min(math.ceil(paths / LEAST_PATHS) * LEAST_PATHS, size))
            if (following := self._next_size()) is None:
                return
            self._add(following)

    @property
    def work(self) -> float:
        return sum(level.sample.work for level in self._levels)

    @property
    def blocked(self) -> Mapping[str, str]:
        return self._samplings.blocked

    def outputs(self) -> Outputs:
        outputs = self._outputs_of(self._levels[:1]) if self._is_fixed else self._outputs
        return outputs._replace(parts=[self.estimate()])

    def answer(self) -> Answer[RawEstimate]:
        task, effort = self._task, self._task.effort
        first = effort.fixed_paths or (LEAST_PATHS if effort.seconds else fixed_times.FIRST_PATHS)
        pace = fixed_times.schedule(first, effort, LEAST_PATHS)
        pace = pace._replace(shared=task.problem.shared_samples)
        committed = dataclasses.replace(task, foresee=lambda jumps: None)  # No method takes over.
        spent = fixed_times.spend_on(self, committed, self._run, effort, pace, None, self._stepping)
        if not (self.is_exact or self._is_fixed) and self._is_too_biased():
            note = f"After {MOST_LEVELS} levels, the bias is not well inside the interval."
            spent = spent._replace(notes=(*spent.notes, note))
        levels = [
            {"kind": level.size.kind.value, "size": level.size.value, "paths": level.sample.paths}
            for level in self._levels
        ]
        is_unbiased = self.is_exact and (len(levels) == 1 or not spent.is_forced)
        estimator = Estimator(task.name, (), is_unbiased, self.blocked, {"levels": levels})
        return fixed_times.answer_from(task, estimator, spent, self.size)._replace(bias=self.bias())

    def _stepping(self, sampling: Sampling) -> Sampling:
        """Run the importance sample for rare events with the finest leaps."""
        sizes = [level.size for level in self._levels if level.size != EXACT]
        return leaping(sampling, sizes[-1] if sizes else EXACT)
