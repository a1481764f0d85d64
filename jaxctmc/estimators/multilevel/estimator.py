"""The multilevel estimate (Anderson and Higham, 2012): how many levels, and how many paths on each.

Its size is the paths of the first level. Each further level halves the tolerance, until the bias
is well inside the interval, or until an exact last level is affordable and removes it.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.estimators.fixed_times import (
    FIRST_PATHS,
    LEAST_GROWTH,
    NANOSECONDS,
    NEED_MARGIN,
    answer_from,
    spend_on,
)
from jaxctmc.estimators.multilevel.levels import EXACT, LevelMoments, Levels, Size, leaping
from jaxctmc.estimators.sampling import Estimator
from jaxctmc.estimators.sampling.contributions import NORMAL_KURTOSIS
from jaxctmc.estimators.sampling.outputs import Outputs, outputs_of
from jaxctmc.estimators.sampling.precision import Target, blanked
from jaxctmc.run.estimates import STOP_EFFECTIVE_SIZE, UNSEEN, Z95, RawEstimate
from jaxctmc.run.run import Run
from jaxctmc.run.sampling import Sample, Sampling
from jaxctmc.run.stopping import Pace
from jaxctmc.run.summaries import own_part
from jaxctmc.ssa.loop import CPU_LANES
from jaxctmc.ssa.steppers import DIRECT
from jaxctmc.ssa.tau_leap import Kind
from jaxctmc.tasks.method import Answer, Task
from jaxctmc.tasks.problem import FLOWS

MOST_LEVELS = 14
LEAST_PATHS = CPU_LANES  # Of a level.
LEAST_SHARE = 0.05  # Of the first level's work, for any other: a quiet one may hide rare events.
LAST_LEVEL_WEIGHT = 8  # On its variance, since its mean must also show the bias.
# Of the interval's half-width, for what the last level adds. The bias that is left is a third of
# that, or as much where errors fall only as the tolerance does.
BIAS_SHARE = 0.2
CLEAR = 2.0  # Standard errors, beyond which a level's mean counts against that share.
FALL = 4.0  # Of the mean and of the variance, from one level to the next, as forecasts assume.

FREE_WORK = 2 * NANOSECONDS  # An exact level may take this, or as much as all others together.
WORTH_A_LEVEL = 0.8  # Of the forecast work, for one more level before the exact one.
ROOM_FOR_JUMPS = 2.0  # Of `max_jumps` over the mean firings, for an exact level to be tried.


class Price(NamedTuple):
    """Of one path of a level."""

    variance: float
    cost: float  # In about nanoseconds.


class Level:
    def __init__(self, levels: Levels, run: Run, *sizes: Size) -> None:
        self.size = sizes[0]
        sampling = levels.sampling(*sizes)
        self.sample = Sample(run, sampling.job(run))
        self._jump_cost = sampling.jump_cost

    @property
    def cost(self) -> float:
        return self.sample.work / self.sample.paths * self._jump_cost

    @property
    def firings(self) -> np.ndarray:
        """Of a path, at each point."""
        return self.moments.firings.mean

    @property
    def moments(self) -> LevelMoments:
        return own_part(self.sample.summary)


def _allotted(prices: Sequence[Price], size: float) -> list[float]:
    """The paths of each level that give the least variance for their work."""
    first, tiny = prices[0], np.finfo(float).tiny
    paths = []
    for price in prices:
        best = math.sqrt(price.variance / (first.variance + tiny) * first.cost / price.cost)
        share = max(best, LEAST_SHARE * first.cost / price.cost)
        paths.append(min(max(size * share, LEAST_PATHS), size))
    return paths


def _work(prices: Sequence[Price], size: float) -> float:
    return sum(n * price.cost for n, price in zip(_allotted(prices, size), prices, strict=True))


class MultilevelEstimator:
    """An `OwnSample`. If it `insists`, its last level is exact whatever that costs."""

    def __init__(self, task: Task, run: Run, first: Size, insists: bool = False) -> None:
        self._task, self._run, self._insists = task, run, insists
        self._target = Target.of(task)
        self._levels = Levels(task.problem, run)
        self._least = int(min(LEAST_PATHS, task.effort.most_paths))
        self._rungs: list[Level] = []
        self._add(first)
        self._firings = self._rungs[0].firings
        self._direct_cost = DIRECT.cost(len(task.problem.model.channels)) * self._firings.sum()
        self._exact_cost = self._levels.step_cost(EXACT, first) * self._firings.sum()
        self.gains = first.kind == Kind.FIXED or self._rungs[0].cost < self._direct_cost

    def _add(self, size: Size) -> None:
        rung = Level(self._levels, self._run, size, *(last.size for last in self._rungs[-1:]))
        self._extend(rung, self._least)
        self._rungs.append(rung)

    def _begin(self) -> None:
        """Where leaps save nothing, exact paths are the only level."""
        if len(self._rungs) > 1 or self.is_exact:
            return
        if self.gains:
            return self._add(self._rungs[0].size.halved)
        self._rungs = []
        self._add(EXACT)

    @property
    def size(self) -> int:
        return self._rungs[0].sample.paths

    @property
    def is_exact(self) -> bool:
        return self._rungs[-1].size == EXACT

    @property
    def _is_fixed(self) -> bool:
        return self._rungs[0].size.kind == Kind.FIXED

    @property
    def may_be_exact(self) -> bool:
        has_room = ROOM_FOR_JUMPS * self._firings.max() < self._run.max_jumps
        return has_room and FLOWS not in self._task.problem.features

    def _extend(self, rung: Level, paths: int) -> None:
        rung.sample.extend_to(paths)
        vars(self).pop("_outputs", None)

    def _outputs_of(self, rungs: Sequence[Level]) -> Outputs:
        summaries = [rung.sample.summary for rung in rungs]
        return outputs_of(self._task.problem, summaries, [LevelMoments.estimate] * len(summaries))

    @functools.cached_property
    def _outputs(self) -> Outputs:
        """Each decision reads them many times, so they are kept until a level grows."""
        return self._outputs_of(self._rungs)

    def _squared_gap(self, first: RawEstimate) -> np.ndarray:
        """That of the paths which carry the first level's variance: m4 / m2."""
        if self._task.problem.statistics:
            kurtosis = np.maximum(self.size / np.maximum(first.effective_size, 1), NORMAL_KURTOSIS)
            return np.nan_to_num(kurtosis * first.variance * self.size)
        moments = self._rungs[0].moments.gain
        return np.nan_to_num(moments.m4 / moments.m2)

    def _parts(self) -> list[RawEstimate]:
        """Pairs may part ways too rarely to be seen. So a level whose variance few pairs carry
        counts one more, whose copies differ as independent paths do.
        """
        first, *others = self._outputs.parts
        squared_gap = self._squared_gap(first)
        parts = [first]
        for rung, part in zip(self._rungs[1:], others, strict=True):
            is_thin = (part.effective_size < STOP_EFFECTIVE_SIZE) & (part.effective_size != UNSEEN)
            variance = part.variance + is_thin * squared_gap / rung.sample.paths**2
            parts.append(
                RawEstimate(part.value, variance, np.where(is_thin, np.inf, part.effective_size))
            )
        return parts

    def estimate(self) -> RawEstimate:
        """With NaN for what cannot be estimated."""
        parts = self._parts()
        total = parts[0] if self._is_fixed else functools.reduce(RawEstimate.plus, parts)
        return blanked(self._task, self._levels.blocked, total)

    def bias(self) -> RawEstimate | None:
        """The estimate less the truth, as the last level shows it."""
        if self.is_exact:
            return None
        last, halving = self._outputs.parts[-1], 2 ** self._rungs[-1].size.order
        factor = (halving if self._is_fixed else 1) / (1 - halving) + 0 * self.estimate().value
        return RawEstimate(factor * last.value, factor**2 * last.variance, last.effective_size)

    def _prices(self) -> list[Price]:
        weights = self._target.weights(self.estimate(), self._task.effort)
        return [
            Price(float(np.nansum(part.variance * weights)) * rung.sample.paths, rung.cost)
            for rung, part in zip(self._rungs, self._parts(), strict=True)
        ]

    def _is_too_biased(self) -> bool:
        estimate = self.estimate()
        asked = self._target.allowed(estimate, self._task.effort)
        allowed = BIAS_SHARE * np.maximum(asked, Z95 * np.sqrt(estimate.variance))
        # The level before the last has a say too, since a mean can pass through 0 by chance.
        for part, fall in zip(self._outputs.parts[:0:-1], (1, FALL), strict=False):
            if (np.abs(part.value) - CLEAR * np.sqrt(part.variance) > fall * allowed).any():
                return True
        return False

    def _final_size(self) -> float:
        effort = self._task.effort
        need = self._target.need(self.estimate(), effort) if effort.tolerant else math.inf
        affordable = effort.deadline * NANOSECONDS / self._rungs[0].cost
        return max(min(self.size * need, effort.most_paths, affordable), self.size)

    def _work_if_exact(self, further_levels: int) -> float:
        prices = self._prices()
        for _ in range(further_levels):
            prices.append(Price(prices[-1].variance / FALL, 2 * prices[-1].cost))
        cost = self._exact_cost + prices[-1].cost
        return _work([*prices, Price(prices[-1].variance, cost)], self._final_size())

    def least_work_if_exact(self) -> float:
        """A forecast for the whole job, in about nanoseconds."""
        self._begin()
        return min(map(self._work_if_exact, range(MOST_LEVELS - len(self._rungs) + 1)))

    def _next_size(self) -> Size | None:
        if self.is_exact or self._is_fixed:
            return None
        last, is_too_biased = self._rungs[-1], self._is_too_biased()
        finer = last.size.halved if len(self._rungs) < MOST_LEVELS else None
        if self.may_be_exact:
            biased, unbiased = _work(self._prices(), self._final_size()), self._work_if_exact(0)
            spare = min(max(FREE_WORK, biased), self._task.effort.deadline * NANOSECONDS / 2)
            saves_little = is_too_biased and 2 * last.cost > self._exact_cost
            if self._insists or saves_little or self.least_work_if_exact() < biased + spare:
                is_worth_it = self._work_if_exact(1) < WORTH_A_LEVEL * unbiased
                return finer if finer and is_worth_it else EXACT
        return finer if is_too_biased else None

    def grow_to(self, size: int) -> None:
        self._begin()
        while True:
            prices = self._prices()
            if len(prices) > 1 and not self.is_exact and not self._is_fixed:
                prices[-1] = Price(LAST_LEVEL_WEIGHT * prices[-1].variance, prices[-1].cost)
            for rung, paths in zip(self._rungs, _allotted(prices, size), strict=True):
                self._extend(rung, min(math.ceil(paths / LEAST_PATHS) * LEAST_PATHS, size))
            if (following := self._next_size()) is None:
                return
            self._add(following)

    @property
    def work(self) -> float:
        return sum(rung.sample.work for rung in self._rungs)

    @property
    def blocked(self) -> Mapping[str, str]:
        return self._levels.blocked

    def outputs(self) -> Outputs:
        outputs = self._outputs_of(self._rungs[:1]) if self._is_fixed else self._outputs
        return outputs._replace(parts=[self.estimate()])

    def answer(self) -> Answer[RawEstimate]:
        task, effort = self._task, self._task.effort
        first = effort.fixed_paths or (LEAST_PATHS if effort.seconds else FIRST_PATHS)
        pace = Pace(
            first=first,
            limit=effort.most_paths,
            margin=NEED_MARGIN,
            least_growth=LEAST_GROWTH,
            grain=LEAST_PATHS,
            shared=task.problem.shared_samples,
        )
        unrivalled = dataclasses.replace(task, foresee=lambda jumps: None)
        spent = spend_on(self, unrivalled, self._run, effort, pace, None, self._stepping)
        if not (self.is_exact or self._is_fixed) and self._is_too_biased():
            note = f"After {MOST_LEVELS} levels, the bias is not well inside the interval."
            spent = spent._replace(notes=(*spent.notes, note))
        levels = [
            {"kind": rung.size.kind.value, "size": rung.size.value, "paths": rung.sample.paths}
            for rung in self._rungs
        ]
        is_unbiased = self.is_exact and (len(levels) == 1 or not spent.is_forced)
        estimator = Estimator(task.name, (), is_unbiased, self.blocked, {"levels": levels})
        return answer_from(task, estimator, spent, self.size)._replace(bias=self.bias())

    def _stepping(self, sampling: Sampling) -> Sampling:
        """What is rare is weighed on the finest leaps."""
        sizes = [rung.size for rung in self._rungs if rung.size != EXACT]
        return leaping(sampling, sizes[-1] if sizes else EXACT)
