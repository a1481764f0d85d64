"""Independent particle filters at one point, pooled into an estimate with all its errors."""

import functools
import math

import numpy as np

from jaxctmc.algorithms.common.rare.screening import candidates, live_jumps
from jaxctmc.algorithms.common.rare.survey import surveyed
from jaxctmc.algorithms.filtering.ceilings import log_ceilings
from jaxctmc.algorithms.filtering.particle import Filter
from jaxctmc.algorithms.filtering.surface import Evaluation, Trace, is_hopeless
from jaxctmc.algorithms.filtering.unseen import RULE_OF_THREE, Shortfall, shortfall
from jaxctmc.algorithms.observations import PATH
from jaxctmc.engine.loop import CPU_LANES
from jaxctmc.engine.streams import derive
from jaxctmc.errors import SimulationError
from jaxctmc.execution.blocks import Job
from jaxctmc.execution.interrupts import Cancelled
from jaxctmc.execution.readings import Z95, Reading
from jaxctmc.execution.run import Run
from jaxctmc.execution.settings import Effort
from jaxctmc.execution.stopping import Status
from jaxctmc.execution.workers import Done, Worker

STREAM = "repeated filters"
FIRST_FILTERS = 16
MOST_JUMPS = 1e10  # Of all filters, unless seconds are given.
UNSEEN_JUMPS = 3e8  # Of all filters, for the sake of paths that none has met.
ROUGH_VARIANCE = 4.0  # Of a filter. Above it, a mean of some filters misses its own upper tail.
ROUGH_SINGLE = 9.0  # That which a single filter can still tell.


def _block(
    likelihood: Filter, values: np.ndarray, seed: int, first: int, count: int, worker: Worker
) -> Done[np.ndarray]:
    """A row for each filter, with its evaluation and then its trace."""
    rows, jumps = [], 0.0
    for i in range(first, first + count):
        if worker.stopped.is_set():
            raise Cancelled
        found, trace = likelihood.traced(values, derive(seed, i))
        rows.append(np.concatenate([found, *map(np.ravel, trace)]))
        jumps += found.jumps
    return Done(np.array(rows), int(jumps))


def _log_mean(logs: np.ndarray) -> np.ndarray:
    return np.logaddexp.reduce(logs) - math.log(len(logs))


class Filters:
    """A `Refinable`. A filter's likelihood of each cell or course is unbiased, so their mean is."""

    def __init__(self, run: Run, likelihood: Filter, values: np.ndarray) -> None:
        self._run, self._data, self._particles = run, likelihood.data, likelihood.particles
        self._problem = likelihood.problem.moved_to(values)
        self._ceilings = log_ceilings(self._problem, self._data, self._problem.constants)
        name = f"{STREAM} {likelihood.particles} {values.tolist()}"
        block = functools.partial(_block, likelihood, values, derive(run.seed, name))
        self._job = Job(name, block, CPU_LANES, CPU_LANES, shown=False)
        self._rows: list[np.ndarray] = []
        self.size = 0

    def grow_to(self, size: int) -> None:
        if size == self.size:
            return
        blocks = self._run.blocks(self._job, self.size, size - self.size)
        self._rows += [done.result for done in blocks]
        self.size, fields = size, len(Evaluation._fields)
        ends = fields + len(self._data.repeats) * np.arange(4)
        found, logs, best, dropped, residuals = np.split(np.concatenate(self._rows), ends, 1)
        self.found = Evaluation(*found.T)
        self._logs = np.add.reduceat(logs, self._data.independent_parts, 1)  # (filter, part)
        means = np.ma.masked_where(np.isnan(residuals), np.nan_to_num(residuals).clip(-1e9, 1e9))
        means = means.mean(0).filled(np.nan).reshape(logs.shape[1], -1)
        self._trace = Trace(_log_mean(logs), best.max(0), dropped.mean(0), means)
        vars(self).pop("shortfall", None)

    @property
    def particles(self) -> int:
        return self.size * self._particles

    @property
    def _spreads(self) -> np.ndarray:
        """By course: the variance of one filter's logarithm, among those that did not collapse."""
        if self.size == 1:
            return self.found.variance
        spreads = np.ma.masked_invalid(self._logs).var(0, ddof=1).filled(ROUGH_VARIANCE)
        return spreads * (self._data.kind == PATH)  # Cells pool as if in one filter.

    @property
    def is_rough(self) -> bool:
        return bool(self._spreads.max() > (ROUGH_VARIANCE if self.size > 1 else ROUGH_SINGLE))

    @property
    def value(self) -> float:
        return float(self._data.repeats[self._data.independent_parts] @ _log_mean(self._logs))

    @property
    def noise(self) -> float:
        """The variance that the particles themselves show."""
        if self.size == 1:
            return float(self.found.variance[0])
        ratios = np.exp(self._logs - _log_mean(self._logs))
        influences = ratios @ self._data.repeats[self._data.independent_parts]
        return float(influences.var(ddof=1) / self.size)

    @functools.cached_property
    def rare_jumps(self) -> list[str]:
        """The reactions and draws that these particles would hardly ever show."""
        each = float(np.mean(self.found.jumps)) / self._particles
        try:
            survey = surveyed(self._problem, self._run, CPU_LANES, each, None, lambda own: own)
        except SimulationError:  # A path ran away, so nothing can be ruled out.
            return ["a reaction"]
        limits = candidates(survey, self.particles, live_jumps(survey)).limits
        names = [f"'{jump.name}'" for jump in survey.system.jumps]
        return [
            names[k] if k < len(names) else "a draw" for k in np.flatnonzero((limits > 0).any(0))
        ]

    def _shortfall(self, has_rare_jumps: bool) -> Shortfall:
        return shortfall(self._data, self._trace, self._ceilings, self.particles, has_rare_jumps)

    @property
    def dropped(self) -> float:
        return self._shortfall(True).dropped

    @functools.cached_property
    def shortfall(self) -> Shortfall:
        """A survey for rare jumps is run only where they would matter."""
        found = self._shortfall(True)
        if not found.unseen**2 > Z95**2 * self.noise or self.rare_jumps:
            return found
        return self._shortfall(False)

    @property
    def _surplus(self) -> float:
        """Paths that no particle took may also match nothing at all."""
        return RULE_OF_THREE * self._data.repeats.sum() / self.particles

    def reading(self) -> Reading:
        if self.value == -np.inf:
            return Reading(np.array(-np.inf), np.array(np.inf), np.zeros(()))
        # The logarithm of an unbiased estimate is low by half its variance.
        rough = self._spreads[self._spreads > ROUGH_VARIANCE].sum()
        variance = self.noise + (max(self.noise, rough) / 2) ** 2
        allowance = max(self.shortfall.unseen + self.shortfall.dropped, self._surplus) / Z95
        return Reading(np.array(self.value), np.array(max(variance, allowance**2)), np.zeros(()))

    def status(self, effort: Effort) -> Status:
        work = float(np.sum(self.found.jumps))
        if self.size < FIRST_FILTERS:
            return Status(work=work, is_exhausted=is_hopeless(self.found))
        if self.value == -np.inf:
            return Status(work=work, is_exhausted=True)
        need = math.inf
        if effort.atol:
            need = Z95**2 * self.noise / effort.atol**2
            unseen = max(self.shortfall.odds, self._surplus) / effort.atol
            need = max(need, unseen) if unseen * work < UNSEEN_JUMPS else need
        is_spent = work > MOST_JUMPS and not effort.seconds
        return Status(need, work=work, is_exhausted=is_spent or self._spreads.max() > ROUGH_SINGLE)
