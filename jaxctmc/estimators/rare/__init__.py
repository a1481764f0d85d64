"""Rare events around any sampler: screening, importance sampling and error floors.

A mutation, an induction, a leak or a rare draw can dominate a mean, yet never occur in a method's
own sample. So a few survey paths screen for rare reactions and draws (`screening`). One importance
sample, which biases all of them at once (`biasing`, `importance`), measures what the method has
missed. Each entry of the answer is then the more precise of two: the method's own estimate, with
what it may have missed counted as error, and the importance sample's.

A *hit* is an occurrence of a rare reaction or draw. *Forced* refers to the importance sample.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxctmc.errors import SimulationError, shorten
from jaxctmc.estimators.rare import conditions
from jaxctmc.estimators.rare.biasing import RareExcursions, biased_start
from jaxctmc.estimators.rare.error_floors import UNSEEN_PATHS, ErrorFloors, is_thin, of_few_hits
from jaxctmc.estimators.rare.heavy_tails import Tail, heavy_tails
from jaxctmc.estimators.rare.importance import LARGEST_WEIGHT, ImportanceEstimate, ImportanceSample
from jaxctmc.estimators.rare.screening import Stepping, Survey, candidates, live_jumps
from jaxctmc.estimators.rare.traps import traps_of
from jaxctmc.estimators.sampling.precision import pairs
from jaxctmc.run.checkpoint import Json
from jaxctmc.run.estimates import FEW_HITS, UNSEEN, RawEstimate
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort
from jaxctmc.run.stopping import GrowthSchedule, Status, spend
from jaxctmc.tasks.method import Task

# Of the method's work, for the importance sample, unless that finds an effect.
IMPORTANCE_WORK_SHARE = 0.05
# Of the method's own variance. What it may have missed is an effect from there.
SIGNIFICANT_VARIANCE_SHARE = 0.25
# Standard errors between the two samples, from which the method's is in doubt.
DISAGREEMENT_ERRORS = 3.5
COMMON_WEIGHT = 0.5  # An excursion of more weight is seen as well by the method's own paths.
IMPORTANCE_GROWTH, LEAST_GROWTH = 4, 1.5
# A method's sample that varies so many times more than the importance sample foretells has seen
# something else. A rare hit is no excuse if it was to be expected fewer times than the second.
EXCESS_VARIANCE_RATIO, UNLIKELY_HITS = 25, 0.002
MOST_FORESEEN = 64  # Times a first look's work. It cannot predict a larger need.
# Under a fixed number of paths, an effect is pursued for so many jumps, or times the method's work.
MOST_IMPORTANCE_JUMPS, MOST_WORK_RATIO = 1e9, 10
# In jumps: to compile and tune the importance sample, and what a solve may take in place of samples
# that show too little. They are about three seconds, and half a minute.
SETUP_WORK, SOLVE_WORK = 4.5e8, 4.5e9
# Bounds on |d ln p / d ln parameter| for an unseen outcome: the second times the root of a path's
# jumps, for one that many reactions must conspire in, and at least the first.
LEAST_ELASTICITY, ELASTICITY_A_ROOT = 4.0, 1.0


class Sampled(NamedTuple):
    """A method's own sample. Its estimate has the mean first, and then any derivatives."""

    estimate: RawEstimate
    paths: float  # At each point.
    work: float  # In jumps.
    observed: np.ndarray | None = None  # The means behind its statistics.
    covariance: np.ndarray | float = 0.0  # Of each entry's error with that of the mean.
    groups: int | None = None  # What the effective size counts, if not paths.
    states_a_path: float = 1.0  # The independent states that a time average sees in one's time.


class Accounted(NamedTuple):
    """The combined estimate, whose variance allows for rare events."""

    estimate: RawEstimate  # Its effective size counts the tail that the error allows for.
    covariance: np.ndarray
    is_forced: np.ndarray  # True where the entry comes from the importance sample.
    allowance: np.ndarray  # Of the method's own variance, for what it may have missed.


Judge = Callable[[RawEstimate], Status]  # Compares an estimate with the tolerance.


def foreseen_growth(first_look: Status, most: float) -> float:
    """The factor by which a method's sample is expected to grow after its first look.

    It is a power of 2, so that chance seldom changes what counts as rare.
    """
    growth = 1 if first_look.is_thin else np.clip(first_look.need, 1, MOST_FORESEEN)
    return float(min(2 ** np.floor(np.log2(growth)), max(most, 1)))


def _with_variance(own: RawEstimate, variance: np.ndarray) -> RawEstimate:
    """The estimate with a wider variance. Its effective sample size grows to match, since a tail
    that the error allows for needs no samples.
    """
    allowed_for = np.nan_to_num(variance / own.variance, nan=1, posinf=np.inf) ** 2
    effective_size = np.where(
        allowed_for > 1, np.maximum(own.effective_size, 1) * allowed_for, own.effective_size
    )
    return RawEstimate(own.value, variance, effective_size)


def _with_channels(by_jump: np.ndarray, channels: np.ndarray, by_channel: np.ndarray) -> np.ndarray:
    """A copy of (point, jump), with the values of those `channels` that are jumps."""
    merged, is_jump = by_jump.copy(), channels < by_jump.shape[1]
    merged[:, channels[is_jump]] = by_channel[:, is_jump]
    return merged


class RareOutcomes:
    """Accounts for rare events beside a sample of about `paths` paths of the survey's problem."""

    def __init__(
        self, task: Task, run: Run, survey: Survey, paths: int, stepping: Stepping
    ) -> None:
        problem, order = survey.problem, max(task.order, bool(survey.problem.wrt))
        self._problem, self._order, self._run = problem, order, run
        self._survey, self._foresee, self._stepping = survey, task.foresee_rare, stepping
        is_live = live_jumps(survey)
        self._unseen = ErrorFloors(survey, is_live, conditions.effects(survey, run, stepping))
        self._traps = traps_of(survey) if problem.has_passages else None
        self._found = found = candidates(survey, paths, is_live)
        self._forced: ImportanceSample | None = None
        self._excursions: RareExcursions | None = None
        self.failure: str | None = None  # Why what is rare could not be weighed.
        starts = tuple(biased_start(s, survey.mattering, found.rarity) for s in problem.starts)
        has_rare_start = any(a is not b for a, b in zip(starts, problem.starts, strict=True))
        if not (has_rare_start or (found.limits > 0).any()):
            return
        self._foresee(SETUP_WORK)
        started = dataclasses.replace(problem, starts=starts) if has_rare_start else problem
        try:
            forced = ImportanceSample(
                started, order, run, survey, found, stepping, IMPORTANCE_WORK_SHARE * paths
            )
        except SimulationError as error:
            self._fail(error)
            return
        peaks = forced.bias.excursions
        assert peaks is not None
        if survey.is_steady:  # A time average sees all of a common excursion, however brief.
            is_rare = peaks.weight[..., 0] <= COMMON_WEIGHT
            peaks = peaks._replace(sizes=peaks.sizes * is_rare)
        self._excursions = peaks
        if has_rare_start or forced.bias.gains.any():
            self._forced = forced
            self.grow_to(min(forced.first_paths, max(paths, 2)))

    def _fail(self, error: SimulationError) -> None:
        self._forced = None
        self.failure = (
            "A rare reaction or draw may carry the answer, but a path on which one was made to "
            f"happen failed, so the error is given as infinite. {shorten(str(error), 300)}"
        )

    def grow_to(self, paths: float) -> None:
        assert self._forced is not None
        if paths > self._forced.sample.paths:
            vars(self).pop("_findings", None)
            try:
                self._forced.sample.extend_to(math.ceil(paths))
            except SimulationError as error:
                self._fail(error)

    @functools.cached_property
    def _findings(self) -> ImportanceEstimate:
        """The importance sample's estimate, with errors that allow for what it too has missed."""
        assert self._forced is not None
        found, paths = self._forced.findings(), self._forced.sample.paths
        estimate, mass = found.estimate, UNSEEN_PATHS * LARGEST_WEIGHT / paths
        unseen = self._unseen.error(mass * self._chance_to_change, found.observed, steps=True)
        unseen = np.maximum(unseen, self._unseen.error(mass, found.observed, steps=False))
        thin = is_thin(estimate, paths)
        variance = np.where(thin, of_few_hits(estimate), estimate.variance)
        hits = self._parameter_hits if self._order else 1
        variance = variance + (unseen * self._elasticities_where(thin, hits, 1)) ** 2
        variance = variance + self._in_excursions(1, found.observed)
        variance = np.maximum(variance, self._in_traps(paths, found.observed))
        variance = variance + self._in_tails(paths, found.observed)
        is_blind = (estimate.variance == 0) & (estimate.value == 0)
        return found._replace(
            estimate=_with_variance(estimate, np.where(is_blind, np.inf, variance))
        )

    def _in_excursions(self, share: float, observed: np.ndarray | None) -> np.ndarray | float:
        """The variance that allows for paths caught in an excursion; one path weighs `share`."""
        if self._excursions is None:
            return 0.0
        sizes, weight = self._excursions
        mass = UNSEEN_PATHS * (np.minimum(weight / self.paths, share) if self._forced else share)
        error = self._unseen.error_at(sizes, mass, observed)
        chance = np.fmin(weight[..., 0, 0], self._chance_to_enable)
        return np.nan_to_num((error * self._elasticities(1, chance)) ** 2)

    @functools.cached_property
    def _chance_to_enable(self) -> np.ndarray | float:
        """(point, parameter): of a path on which other rare outcomes let it act."""
        if self._forced is None or not self._order:
            return 1.0
        enabled = _with_channels(self._expected, self._forced.channels, self._forced.bias.enabled)
        return self._unseen.hits(self._expected, {}) / self._unseen.hits(enabled, {})

    @functools.cached_property
    def _expected(self) -> np.ndarray:
        """(point, jump): the firings of a path, by the pilot where it knows."""
        expected = self._survey.integral(self._survey.rates).mean(0)
        if self._forced is None:
            return expected
        return _with_channels(expected, self._forced.channels, self._forced.bias.expected)

    @property
    def _chance_to_change(self) -> np.ndarray:
        """(point, 1, output, 1): a bound on the probability that a jump changes the output."""
        chances = np.where(self._expected > 0, np.minimum(self._expected, 1), 1)
        return (chances[:, None] * self._unseen.changing()).max(-1, initial=0)[:, None, :, None]

    @functools.cached_property
    def _parameter_hits(self) -> np.ndarray:
        """(point, parameter): how many hits of a path each accounts for."""
        if self._forced is None:
            return self._unseen.hits(self._expected, {})
        draws = self._forced.channels - len(self._survey.system.jumps)
        of_draws = zip(draws, self._forced.bias.expected.T, strict=True)
        rare = {self._found.draws[i]: hits for i, hits in of_draws if i >= 0 and hits.all()}
        return self._unseen.hits(self._expected, rare)

    def _elasticities(self, hits: np.ndarray | float, chance: np.ndarray | float = 1) -> np.ndarray:
        """(point, 1, output, entry): factors from the error of a mean to that of each derivative.

        The error is that of paths with probability `chance`, of which a parameter can cause no more
        than its own hits.
        """
        problem = self._problem
        if not self._order:
            return np.ones(1)
        bound = np.maximum(LEAST_ELASTICITY, ELASTICITY_A_ROOT * np.sqrt(hits))
        bound = bound * np.minimum(self._parameter_hits / chance, 1)
        first = (bound / problem.scales())[:, None, None] * self._unseen.acts
        i, j = (
            np.reshape(pairs(len(problem.wrt)) if self._order == 2 else [], (-1, 2)).astype(int).T
        )
        return np.concatenate(
            [np.ones_like(first[..., :1]), first, first[..., i] * first[..., j]], -1
        )

    def _elasticities_where(
        self, thin: np.ndarray, hits: np.ndarray | float, chance: float
    ) -> np.ndarray:
        """Where little is seen, any rare hit may enable a parameter as much as it ever was."""
        assert self._forced is not None
        any_hit = (self._forced.bias.expected * (self._forced.bias.gains > 0)).sum(1, keepdims=True)
        at_most = self._elasticities(hits, chance * np.fmin(self._chance_to_enable / any_hit, 1))
        return np.where(thin, at_most, self._elasticities(hits, chance))

    def _in_traps(self, paths: float, observed: np.ndarray | None) -> np.ndarray | float:
        """The variance that the few paths which fall into a trap add to the mean of so many."""
        if (traps := self._traps) is None:
            return 0.0
        mass = traps.probability / np.sqrt(np.maximum(paths * traps.probability, 1))
        error = self._unseen.error_at(traps.delays, mass[:, None, None, None], observed)
        jumps = max(self._survey.path_work / self._problem.points, 1)
        return np.nan_to_num((error * self._elasticities(jumps)) ** 2, posinf=np.inf)

    @functools.cached_property
    def _tails(self) -> list[Tail] | None:
        """None if a path with a large draw failed."""
        try:
            return list(heavy_tails(self._survey, self._run, self._stepping, self._expected))
        except SimulationError:
            return None

    def _in_tails(self, paths: float, observed: np.ndarray | None) -> np.ndarray | float:
        """The variance for those parts of heavy tails that so many paths show seldom or never."""
        if self._tails is None:
            return np.inf
        variance = 0.0
        for tail in self._tails:
            hits = paths * tail.masses
            masses = tail.masses / np.sqrt(np.maximum(hits, 1)) * (hits < FEW_HITS)
            for mass, sizes in zip(masses, tail.sizes, strict=True):
                error = self._unseen.error_at(sizes, mass[:, None, None, None], observed)
                variance = variance + np.nan_to_num((error * self._elasticities(1)) ** 2)
        return variance

    def _own_variance(self, own: Sampled) -> np.ndarray:
        # A score whose mean is off 0 lacks firings that add at least as much as the rest shows.
        is_one_sided = own.estimate.effective_size == UNSEEN
        of_scores = np.nan_to_num(own.estimate.value**2) * is_one_sided
        least = np.maximum(of_scores, self._in_traps(own.paths, own.observed))
        in_tails = self._in_tails(own.paths, own.observed)
        return np.maximum(self._with_unseen_paths(own), least) + in_tails

    def _with_unseen_paths(self, own: Sampled) -> np.ndarray:
        estimate = own.estimate
        has_statistics = bool(self._problem.statistics) and not self._survey.is_steady
        is_exact = (
            (estimate.variance == 0) & (estimate.value != 0) & (estimate.effective_size != UNSEEN)
        )
        is_exact[..., 0] = False  # A derivative can be one number on every path.
        thin = is_thin(estimate, own.groups or own.paths) & ~is_exact
        if not (thin.any() or has_statistics or np.any(self._unseen.effects)):
            return estimate.variance
        mass = UNSEEN_PATHS / (own.paths * own.states_a_path)
        jumps = self._survey.path_work / self._problem.points
        of_steps, of_effects = (self._unseen.error(mass, own.observed, s) for s in (True, False))
        unseen = np.where(thin | has_statistics, of_steps, of_effects)
        factors = np.where(
            thin & (estimate.variance > 0), self._elasticities(max(jumps, 1)), self._elasticities(1)
        )
        unseen = (unseen * factors) ** 2
        return np.where(
            thin,
            np.maximum(of_few_hits(estimate), estimate.variance + unseen),
            estimate.variance + unseen,
        )

    def _allowance(self, own: Sampled) -> np.ndarray:
        """The variance added for missed rare paths. It fades as the sample shows them itself."""
        missed, hits = self._findings.missed, own.paths * self._findings.chance
        squares = (missed.value**2 + missed.variance) / np.maximum(hits, 1) * (hits < FEW_HITS)
        # No score serves some parameters, and their derivatives may still be had by differences.
        unknown = squares[..., :1] * self._elasticities(1) ** 2
        squares = np.nan_to_num(np.where(np.isnan(squares), unknown, squares), posinf=np.inf)
        forced = self._findings.estimate
        gaps = (forced.value - own.estimate.value) ** 2
        disagree = gaps > DISAGREEMENT_ERRORS**2 * (
            forced.variance + own.estimate.variance + squares
        )
        # A hit whose effect soon fades may have left no trace on any of the forced paths either.
        mass = UNSEEN_PATHS * LARGEST_WEIGHT * self._found.rarity / self.paths
        thin = is_thin(missed, self.paths)
        unseen = self._unseen.error(mass, own.observed, steps=True)
        unseen = (unseen * self._elasticities_where(thin, 1, self._found.rarity)) ** 2
        squares = np.where(disagree, gaps, squares) + np.nan_to_num(unseen)
        return squares + self._in_excursions(1 / own.paths, own.observed)

    def _forced_beside(self, own: Sampled) -> RawEstimate:
        """The importance sample's estimate, allowing for what only the method has seen."""
        found = self._findings
        variance = np.where(own.estimate.effective_size == UNSEEN, 0, own.estimate.variance)
        hits = own.paths * found.chance  # Where under 1 are expected, one adds all the more.
        of_hits = np.where(hits > UNLIKELY_HITS, found.rare_variance / np.minimum(hits, 1), 0)
        foretold = (found.usual_variance + of_hits) / own.paths
        unseen = (
            np.where(variance > EXCESS_VARIANCE_RATIO * foretold, variance, 0)
            * own.paths
            / self.paths
        )
        return _with_variance(
            found.estimate, found.estimate.variance + UNSEEN_PATHS * LARGEST_WEIGHT * unseen
        )

    def accounted(self, own: Sampled) -> Accounted:
        variance = self._own_variance(own)
        nothing = np.zeros_like(variance)
        if self._forced is None:
            unseen = np.inf if self.failure else self._in_excursions(1 / own.paths, own.observed)
            estimate = _with_variance(own.estimate, variance + unseen)
            return Accounted(estimate, own.covariance + nothing, nothing > 0, nothing)
        forced, allowance = self._findings, self._allowance(own)
        forced = forced._replace(estimate=self._forced_beside(own))
        effective_size = np.where(
            own.estimate.effective_size == UNSEEN, np.inf, own.estimate.effective_size
        )
        estimate = _with_variance(
            own.estimate._replace(effective_size=effective_size), variance + allowance
        )
        is_better = forced.estimate.variance < np.nan_to_num(
            estimate.variance, nan=np.inf, posinf=np.inf
        )
        if checks := self._problem.checks:  # One path that has not passed refutes the horizon.
            is_cut = forced.missed.value[..., -checks:, :1] < 0
            is_better[..., -checks:, :1] = is_cut & (own.estimate.value[..., -checks:, :1] == 1)
        takes = is_better & np.isfinite(forced.estimate.value)
        covariance = np.where(takes, forced.covariance, own.covariance) * (takes == takes[..., :1])
        both = zip(forced.estimate, estimate, strict=True)
        return Accounted(
            RawEstimate(*(np.where(takes, *p) for p in both)), covariance, takes, allowance
        )

    def _has_effect(self, own: Sampled, scales: np.ndarray) -> bool:
        """True if rare events matter to any entry that is asked for.

        `scales` put the entries on one scale, and are NaN for those that are not asked for.
        """
        assert self._forced is not None
        variance = np.where(own.estimate.effective_size == UNSEEN, 0, self._own_variance(own))
        estimate, _, is_forced, allowance = self.accounted(own)
        # A chance hit on one of the method's paths must not excuse a vague importance sample.
        usual = np.minimum(variance, self._findings.usual_variance / own.paths)
        noise = np.nan_to_num(np.where(is_forced, usual, variance) * scales**2)
        noise = noise.max(-1, keepdims=True)
        if self._excursions and (self._excursions.weight > COMMON_WEIGHT).all():
            allowance = allowance - self._in_excursions(1 / own.paths, own.observed)
        reducible = np.where(is_forced, estimate.variance, allowance)
        if (reducible * scales**2 > SIGNIFICANT_VARIANCE_SHARE * noise).any():
            return True
        # A leak from a state that few paths visit still carries the derivative by its own rate.
        jumps, wrt = self._survey.system.jumps, self._problem.wrt
        leaks = self._found.leaks[:, self._forced.channels]
        is_moved = [
            k < len(jumps) and not jumps[k].rate.symbols.isdisjoint(wrt)
            for k in self._forced.channels
        ]
        return bool((leaks & is_moved & (self._forced.sample.summary.hits < FEW_HITS)).any())

    def keep_up(self, own: Sampled, share: float = IMPORTANCE_WORK_SHARE) -> None:
        """Give the importance sample its share of the method's work."""
        if self._forced is not None:
            self.grow_to(min(share * own.work / self.work * self.paths, own.paths))

    def left_to_the_method(self, own: Sampled, scales: np.ndarray, effort: Effort) -> RawEstimate:
        """The estimate by which to decide whether the method may stop.

        Entries that the importance sample will give count as already precise.
        """
        self.keep_up(own)
        if self._forced is not None and self._has_effect(own, scales):
            self.keep_up(own, share=1)
        found = self.accounted(own)
        is_left = found.is_forced | np.isinf(found.estimate.variance) & bool(self.failure)
        value, variance, effective_size = found.estimate
        return RawEstimate(
            value, np.where(is_left, 0, variance), np.where(is_left, np.inf, effective_size)
        )

    def finish(
        self, own: Sampled, scales: np.ndarray, effort: Effort, judge: Judge
    ) -> tuple[str, ...]:
        """After the method ends, grow the importance sample if it matters. Returns warnings."""
        self.keep_up(own)
        most = max(MOST_IMPORTANCE_JUMPS, MOST_WORK_RATIO * own.work)
        while self._forced and not effort.seconds and self._has_effect(own, scales):
            self._foresee(0 if effort.tolerant else SOLVE_WORK)
            paths = min(IMPORTANCE_GROWTH * self.paths, own.paths, most / self.work * self.paths)
            if paths < LEAST_GROWTH * self.paths:
                break
            self.grow_to(paths)
        notes = self._pursued(own, effort, judge) if self._forced and effort.tolerant else ()
        if self.failure:
            self._foresee(SOLVE_WORK)
        return (self.failure,) if self.failure else notes

    def _pursued(self, own: Sampled, effort: Effort, judge: Judge) -> tuple[str, ...]:
        pace = GrowthSchedule(first=self.paths, limit=effort.most_paths, aims_at_cap=True)
        run, pursuit = self._run, _ImportanceRefinement(self, own, judge)

        def foresee(jumps: float) -> None:
            self._foresee(jumps)
            if run.scheduler.when_slow:
                run.scheduler.when_slow(jumps)

        return spend(pursuit, effort, pace, run.clock, foresee, run.progress).notes

    @property
    def paths(self) -> int:
        """The size of the importance sample."""
        return self._forced.sample.paths if self._forced else 0

    @property
    def work(self) -> float:
        """In plain jumps."""
        return self._forced.cost * self._forced.sample.work if self._forced else 0.0

    @property
    def details(self) -> dict[str, Json]:
        if self._forced is None:
            return {}
        jumps, is_on = self._survey.system.jumps, self._forced.bias.gains.any(0)
        names = [
            jumps[k].name if k < len(jumps) else "a draw" for k in self._forced.channels[is_on]
        ]
        return {"rare": list(dict.fromkeys(names)) or ["the start"], "forced_paths": self.paths}


class _ImportanceRefinement(NamedTuple):
    """The importance sample as a `Refinable`, beside a method's own sample that has ended."""

    rare: RareOutcomes
    own: Sampled
    judge: Judge

    @property
    def size(self) -> int:
        return self.rare.paths

    def grow_to(self, size: int) -> None:
        self.rare.grow_to(size)

    def status(self, effort: Effort) -> Status:
        if self.rare.failure:
            return Status(need=0)
        found = self.rare.accounted(self.own)
        value, variance, effective_size = found.estimate
        is_open = found.is_forced | (found.allowance > SIGNIFICANT_VARIANCE_SHARE * variance)
        left = RawEstimate(
            value, np.where(is_open, variance, 0), np.where(is_open, effective_size, np.inf)
        )
        return self.judge(left)._replace(work=self.rare.work)
