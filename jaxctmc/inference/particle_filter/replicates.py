"""Independent particle filters at one point, pooled into one log-likelihood with its error.

Filters that all miss the same rare paths agree with each other, so their spread cannot show that
error. `shortfall` bounds what dropped particles and unsampled paths could add.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxctmc.errors import SimulationError
from jaxctmc.estimators.rare.screening import candidates, live_jumps, surveyed
from jaxctmc.inference.likelihood import (
    Evaluation,
    FilterTrace,
    collected,
    is_hopeless,
    log_ceilings,
)
from jaxctmc.inference.particle_filter import ParticleLikelihood
from jaxctmc.run.blocks import Job
from jaxctmc.run.estimates import Z95, RawEstimate
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort
from jaxctmc.run.stopping import Status
from jaxctmc.run.workers import Done, Worker
from jaxctmc.ssa.loop import CPU_LANES
from jaxctmc.ssa.streams import derive
from jaxctmc.symbolic.distributions import DISCRETE_DISTRIBUTIONS
from jaxctmc.tasks.observations import PATH, Observations

RULE_OF_THREE = 3  # What none of n paths did has a probability under 3 / n, with 95% confidence.
WINDOW_GROWTH = 1.3
# A row lies beyond all particles if the best stays so far below a perfect match.
UNMATCHED_GAP = 0.5
LEAST_STEADY_ROWS, LEAST_VARIANCE = 8, 0.05  # For residuals to be too steady.

STREAM = "repeated filters"
FIRST_FILTERS = 16
MOST_JUMPS = 1e10  # Of all filters, unless seconds are given.
UNSEEN_JUMPS = 3e8  # Of all filters, for the sake of paths that none has met.
ROUGH_VARIANCE = 4.0  # Of a filter. Above it, a mean of some filters misses its own upper tail.
ROUGH_SINGLE = 9.0  # The largest variance that a single filter can estimate.


class Shortfall(NamedTuple):
    """By how much the log-likelihood may be too low."""

    dropped: float  # For particles that ran out of jumps.
    unseen: float  # For paths that no particle took.
    odds: float  # Of unsampled paths against sampled ones. They fall as 1 / particles.
    row: int  # The row that was matched worst.


def _likelihood_ratios(z: np.ndarray, length: int, may_be_steady: np.ndarray) -> np.ndarray:
    """By window: what residuals (row, column) gain if their mean or their variance is set free."""
    parts = np.nan_to_num([z * 0 + 1, z, z * z])
    sums = np.concatenate([0 * parts[:, :1], parts.cumsum(1)], 1)
    n, first, second = sums[:, length:] - sums[:, :-length]
    mean, square = first / np.maximum(n, 1), second / np.maximum(n, 1)
    least = np.where(may_be_steady & (n >= LEAST_STEADY_ROWS), LEAST_VARIANCE, 1)
    variance = np.maximum(square - mean**2, least)
    return (n / 2 * (square - (square - mean**2) / variance - np.log(variance))).sum(1)


def _plausible_gain(gains: np.ndarray, z: np.ndarray, may_be_steady: np.ndarray) -> float:
    """The log-likelihood that unsampled paths could gain along a course, given each row's most.

    Only chance would attain all the `gains`. A path that took another turn would show in the
    residuals of some window of rows, as in the generalised likelihood ratio test for a change
    point.
    """
    # Large residuals are less rare under a skewed distribution.
    reach = np.sqrt(2 * gains)[:, None]
    z, totals = np.clip(z, -reach, reach), np.r_[0, gains.cumsum()]
    count = int(np.log(len(gains)) / np.log(WINDOW_GROWTH)) + 2
    best = gains.max()
    for length in np.unique(np.geomspace(1, len(gains), count).round().astype(int)):
        ratios = _likelihood_ratios(z, length, may_be_steady)
        best = max(best, np.minimum(ratios, totals[length:] - totals[:-length]).max())
    return best


def _by_part(data: Observations, gains: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """From what each row could gain to what each cell or course could."""
    if data.kind != PATH:
        return gains
    distributions = [m.draw and m.draw.distribution for m in data.measurements]
    # A count may stay constant by itself, which says nothing of the other columns.
    is_continuous = np.array([d not in (None, *DISCRETE_DISTRIBUTIONS) for d in distributions])
    may_be_steady = is_continuous | (len(distributions) == 1)
    ends = data.independent_parts[1:]
    by_course = zip(np.split(gains, ends), np.split(residuals, ends), strict=True)
    return np.array([_plausible_gain(*own, may_be_steady) for own in by_course])


def shortfall(
    data: Observations,
    trace: FilterTrace,
    ceilings: np.ndarray,
    particles: int,
    has_rare_jumps: bool,
) -> Shortfall:
    """`trace` is pooled over filters with so many particles in all. `ceilings` are by table row.

    Without rare jumps, resampling follows the data as long as some particles match them.
    """
    ceilings = np.maximum(ceilings[data.distinct_rows], trace.best)
    gains, gaps = np.maximum(ceilings - trace.logs, 0), ceilings - trace.best
    parts, log_rarest = data.independent_parts, np.log(RULE_OF_THREE / particles)
    repeats, row = data.repeats[parts], int(data.distinct_rows[np.argmax(gains)])
    dropped = 0.0
    if trace.dropped.any():  # A row that few particles could not match may yet be likely.
        gain = _by_part(data, np.minimum(gains, max(-log_rarest, 0)), trace.residuals)
        dropped = repeats @ np.logaddexp(0, gain + np.log(np.add.reduceat(trace.dropped, parts)))
    if not np.isfinite(gains).all():
        return Shortfall(dropped, np.inf, np.inf, row)
    gains = gains if has_rare_jumps else np.where(gaps > UNMATCHED_GAP, gains, gaps)
    odds = _by_part(data, gains, trace.residuals) + log_rarest
    return Shortfall(dropped, repeats @ np.logaddexp(0, odds), repeats @ np.exp(odds), row)


def _filters(
    likelihood: ParticleLikelihood,
    values: np.ndarray,
    seed: int,
    first: int,
    count: int,
    worker: Worker,
) -> Done[np.ndarray]:
    """A row for each filter, with its evaluation and then its trace."""
    filters = (likelihood.traced(values, derive(seed, i)) for i in range(first, first + count))
    rows = ((np.concatenate([own, *map(np.ravel, trace)]), own.jumps) for own, trace in filters)
    return collected(rows, worker)


def _log_mean(logs: np.ndarray) -> np.ndarray:
    return np.logaddexp.reduce(logs) - math.log(len(logs))


class ReplicateFilters:
    """Repeated filters, as a `Refinable`. Each cell's or course's likelihood is averaged over them,
    which keeps it unbiased.
    """

    def __init__(self, run: Run, likelihood: ParticleLikelihood, values: np.ndarray) -> None:
        self._run, self._data, self._particles = run, likelihood.data, likelihood.particles
        self._problem = likelihood.problem.moved_to(values)
        self._ceilings = log_ceilings(self._problem, self._data, self._problem.constants)
        name = f"{STREAM} {likelihood.particles} {values.tolist()}"
        block = functools.partial(_filters, likelihood, values, derive(run.seed, name))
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
        self._trace = FilterTrace(_log_mean(logs), best.max(0), dropped.mean(0), means)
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
        rare = np.flatnonzero((limits > 0).any(0))
        return [names[k] if k < len(names) else "a draw" for k in rare]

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
        """By how much the estimate may be too high, since unsampled paths may match nothing."""
        return RULE_OF_THREE * self._data.repeats.sum() / self.particles

    def estimate(self) -> RawEstimate:
        if self.value == -np.inf:
            return RawEstimate(np.array(-np.inf), np.array(np.inf), np.zeros(()))
        # The logarithm of an unbiased estimate is low by half its variance.
        rough = self._spreads[self._spreads > ROUGH_VARIANCE].sum()
        variance = self.noise + (max(self.noise, rough) / 2) ** 2
        allowance = max(self.shortfall.unseen + self.shortfall.dropped, self._surplus) / Z95
        variance = max(variance, allowance**2)
        return RawEstimate(np.array(self.value), np.array(variance), np.zeros(()))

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
