"""Importance sampling for rare reactions and draws: the pilot that tunes it, and its estimates.

Arrays are (point, time, output, entry). The first entry is the mean, and others are derivatives.

Derivatives are likelihood ratios with state-dependent baselines. The score over a time interval has
mean 0 whatever came before, so any prediction from the state at the interval's start may be
subtracted from the outcome that it multiplies. After a rare firing that sets off a long growth,
that removes nearly all the variance.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from jaxctmc.estimators.rare.biasing import RareExcursions, biased, gain_of, limit_of, record_powers
from jaxctmc.estimators.rare.screening import (
    NEVER_RARE,
    SMALL_NETWORK,
    RareChannels,
    Stepping,
    Survey,
    affordable,
    mean_without_largest,
    pilot,
)
from jaxctmc.estimators.sampling.contributions import Contributions, PathSums, groups_of
from jaxctmc.estimators.sampling.outputs import Outputs, of_sources, outputs_of
from jaxctmc.estimators.sampling.precision import pairs
from jaxctmc.estimators.sampling.score import blocked_parameters
from jaxctmc.estimators.sampling.scored_paths import for_gradient, for_hessian, for_means
from jaxctmc.network.observables import Observable
from jaxctmc.run.estimates import RawEstimate
from jaxctmc.run.run import Run
from jaxctmc.run.sampling import Sample, Sampling
from jaxctmc.run.summaries import Moments, stored_as
from jaxctmc.ssa.direct import DIRECT
from jaxctmc.ssa.rssa import REJECTION
from jaxctmc.symbolic.expression import sym
from jaxctmc.tasks.cost import by_rejection
from jaxctmc.tasks.problem import Problem

COLLINEAR = 1e-10  # Directions with less of the variance than this are conservation laws.

STREAM = "forced"
# The hits that the bias adds to a path: on average over all channels, and at most for one.
ALL_HITS, OWN_HITS = 1.5, 1.0
LARGEST_WEIGHT = float(np.exp(ALL_HITS))
MOST_ADDED_PROBABILITY = 0.5  # That a draw gains.
FEW_EXPOSED = 16  # With so many paths on which a channel is rare, it may be so twice as long.
FIRES_ANYWAY = 0.3  # A reaction with so many firings on the paths that enable it needs no bias.
PILOT_PATHS, FIRST_PATHS, LEAST_AT_A_POINT = 64, 128, 8
MOST_ROUNDS, CONVERGED_GAIN_RATIO = 4, 3.0  # The pilot ends once no gain moves by this factor.
# With more channels, an unrolled kernel would take minutes to compile, so one from tables runs.
UNROLLED_CHANNELS = 14
# Baselines are fitted on so many stretches of time, if they have few enough coefficients.
BASELINE_INTERVALS, MOST_SPECIES, MOST_TARGETS = 16, 7, 64


def _features(counts: np.ndarray) -> np.ndarray:
    return np.concatenate([np.ones_like(counts[..., :1]), counts], -1)[:, :, :-1]


class Baselines(NamedTuple):
    """Predictions of the outcomes, linear in the counts at each node of a grid but the last."""

    coefficients: np.ndarray  # (point, node, feature, time, observable)

    @staticmethod
    def fitted(
        counts: np.ndarray, outcomes: np.ndarray, weights: np.ndarray, ends: np.ndarray
    ) -> Baselines:
        """Weighted least squares of the outcomes on the counts.

        `counts` are (path, point, node, species), and `outcomes` (path, point, time, observable).
        `weights` (path, point) multiply the samples, and `ends` has the node of each time.
        """
        design = np.moveaxis(_features(counts) * weights[..., None, None], 0, -2)
        scales = np.sqrt((design**2).sum(-2))
        scales[scales == 0] = 1
        inverse = np.linalg.pinv(design / scales[..., None, :], COLLINEAR**0.5) / scales[..., None]
        targets = np.nan_to_num(outcomes * weights[..., None, None], posinf=0, neginf=0)
        coefficients = np.einsum("pifn,npto->pifto", inverse, targets)
        is_before = np.arange(coefficients.shape[1])[:, None] < ends
        return Baselines(coefficients * is_before[:, None, :, None])

    def control(self, counts: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The control variate (path, point, time, observable, parameter), which has mean 0."""
        predicted = np.einsum("npif,pifto->npito", _features(counts), self.coefficients)
        return np.einsum("npito,npiw->nptow", predicted, np.diff(scores, axis=2))


@stored_as("Weighted")
class Weighted(NamedTuple):
    """The summary of importance-weighted samples y, and of the part from paths with a rare hit."""

    whole: PathSums
    common: PathSums  # The same without that part.
    rare: Moments
    sizes: np.ndarray  # The sums of weight times |y|, and times y squared, over that part.
    hits: np.ndarray  # (point, channel): about how many the bias has caused.
    scores: np.ndarray  # The sums of weight times score over that part, with 0 for the mean.

    def merge(self, other: Weighted) -> Weighted:
        whole, common = self.whole.merge(other.whole), self.common.merge(other.common)
        return Weighted(
            whole,
            common,
            self.rare.merge(other.rare),
            self.sizes + other.sizes,
            self.hits + other.hits,
            self.scores + other.scores,
        )


class _WeightedPaths(NamedTuple):
    """A block's rows, as read. Each array begins with (path, point)."""

    parts: Contributions  # With the products that statistics need.
    weights: np.ndarray  # By time, and so with two more axes of length 1,
    is_forced: np.ndarray  # as is this.
    exposures: np.ndarray  # By channel,
    expected: np.ndarray  # as is this.
    powers: np.ndarray  # For `RareExcursions`.
    counts: np.ndarray  # By node and species, for baselines,
    scores: np.ndarray | None  # and by node and parameter.


class ChangeOfMeasure(NamedTuple):
    """The tuned change of measure. The first four fields are (point, channel)."""

    limits: np.ndarray
    gains: np.ndarray
    expected: np.ndarray  # The hits of one path without it.
    enabled: np.ndarray  # The most of them on a pilot path, given the rare hits that it had.
    centres: np.ndarray | float = 0.0  # About the means where nothing rare happens.
    baselines: Baselines | None = None
    excursions: RareExcursions | None = None


class _BiasedProblem:
    """The biased plan of a problem, and the meaning of its rows."""

    def __init__(self, problem: Problem, order: int, survey: Survey, found: RareChannels) -> None:
        self.problem, self.order = problem, order
        is_small = len(survey.system.jumps) <= SMALL_NETWORK
        has_rate = [not jump.takes for jump in survey.system.jumps] + [True] * len(found.draws)
        is_biased = np.array(has_rate if is_small else (found.limits > 0).any(0))
        is_biased[list(found.multiplied)] = True
        self.channels = np.flatnonzero(is_biased)
        # Exposures are in these units, so that all are about times.
        self._sizes = np.array([found.multiplied.get(k, 1.0) for k in self.channels.tolist()])
        self.is_draw = self.channels >= len(survey.system.jumps)

        species = sorted(survey.mattering & problem.model.changing & {*survey.system.variables})
        targets = problem.points * len(problem.times) * len(problem.observables)
        is_plain = not problem.statistics and not any(o.lag for o in problem.observables)
        is_cheap = len(species) <= MOST_SPECIES and targets <= MOST_TARGETS
        self.has_baselines = order == 1 and is_plain and is_cheap and survey.horizon > 0
        nodes = np.union1d(problem.times, np.linspace(0, problem.times[-1], BASELINE_INTERVALS + 1))
        self.fine = dataclasses.replace(problem, times=nodes) if self.has_baselines else problem
        self.ends = np.searchsorted(self.fine.times, problem.times)

        system = problem.system()
        self.blocked = blocked_parameters(problem, system, max(order, 1))
        if order == 2:
            scored = for_hessian(self.fine, system, self.blocked)
        elif order:
            scored = for_gradient(self.fine, system, problem.expressions, self.blocked)
        else:
            scored = for_means(self.fine, system)
        self._contributions = scored.contributions
        shown = [Observable(name, sym(name)) for name in species if self.has_baselines]
        self._counts = scored.recording.observe([o.expression for o in shown], shown)
        self._powers = record_powers(problem, scored.recording)
        self.biased = biased(scored, self.channels.tolist(), found.draws, found.multiplied)
        self._plan = self.biased.plan
        if found.limits.shape[1] > UNROLLED_CHANNELS:
            may_reject = REJECTION.serves(self._plan) and problem.tables is None
            tabled = dataclasses.replace(self._plan, is_tabled=True)
            self._plan = by_rejection(self._plan) if may_reject else tabled

    def paths(self, rows: np.ndarray) -> _WeightedPaths:
        ends, biased, statistics = self.ends, self.biased, self.problem.statistics
        at_nodes = self._contributions(rows)
        derivatives, scores = (p if p is None else p[:, :, ends] for p in at_nodes[1:3])
        parts = Contributions(at_nodes.values[:, :, ends], derivatives, scores)
        log_weight, forced = (
            columns.take(rows)[:, :, ends].sum(-1)[..., None, None]
            for columns in (biased.log_weight, biased.forced)
        )
        return _WeightedPaths(
            parts=parts.with_products(statistics.path_pairs if statistics else []),
            weights=np.exp(log_weight),
            is_forced=forced > 0,
            exposures=biased.exposures.take(rows[:, :, -1]) / self._sizes,
            expected=biased.expected.take(rows[:, :, -1]),
            powers=self._powers.take(rows[:, :, -1]),
            counts=self._counts.take(rows),
            scores=at_nodes.scores,
        )

    def summary(self, bias: ChangeOfMeasure, rows: np.ndarray, first: int) -> Weighted:
        paths = self.paths(rows)
        parts, weights = paths.parts, paths.weights
        samples = deviations = parts.values - bias.centres
        scores = np.zeros_like(weights)
        if parts.scores is not None:
            scores = np.concatenate([scores, parts.scores[..., None, :]], -1)
            derivatives = deviations * parts.scores[..., None, :]
            derivatives = (
                derivatives if parts.derivatives is None else derivatives + parts.derivatives
            )
            samples = np.concatenate([deviations, derivatives], -1)
        whole = np.where(weights > 0, weights * samples, 0)
        rare = np.where(paths.is_forced, whole, 0)
        common = whole - rare
        if bias.baselines is not None and paths.scores is not None:
            control = bias.baselines.control(paths.counts, paths.scores)
            whole[..., 1:] -= np.where(weights > 0, weights * control, 0)

        def summarised(weighted: np.ndarray) -> PathSums:
            weighted[..., :1] += bias.centres
            of_paths = Contributions(weighted[..., :1], weighted[..., 1:] if self.order else None)
            return PathSums.of(of_paths, groups_of(self.problem, of_paths, first))

        sizes = np.abs(rare), np.where(rare != 0, rare * samples, 0)
        hits = bias.gains * paths.exposures.sum(0)
        scores = np.where(paths.is_forced & (weights > 0), weights * scores, 0).sum(0)
        return Weighted(
            summarised(whole), summarised(common), Moments.of(rare), np.sum(sizes, 1), hits, scores
        )

    def sampling(self, stream: str, bias: ChangeOfMeasure) -> Sampling:
        constants = dict(self.problem.constants)
        for name_of, table in ((limit_of, bias.limits), (gain_of, bias.gains / self._sizes)):
            by_channel = table.T if self.problem.points > 1 else table[0]
            constants |= dict(zip(map(name_of, self.channels.tolist()), by_channel, strict=True))
        sampling = self.fine.sampling(stream, self._plan, functools.partial(self.summary, bias))
        return sampling._replace(constants=constants, numbered=True)


def _gains(
    reader: _BiasedProblem, is_on: np.ndarray, exposures: np.ndarray, horizon: float
) -> np.ndarray:
    """Added rates that give no path much over one hit from a channel, by the pilot's `exposures`.

    A few paths tell little of the longest exposure, and too large a gain gives heavy tails.
    """
    longest = exposures.max(0) * (1 + FEW_EXPOSED / (exposures > 0).sum(0))
    whole = np.where(reader.is_draw, 1.0, horizon)
    most = np.where(reader.is_draw, np.inf, np.maximum(whole, exposures.max(0)))
    longest = np.where(longest > 0, np.minimum(longest, most), whole)
    each = is_on * np.nan_to_num(OWN_HITS / longest, posinf=0)
    hits = (each * exposures.mean(0)).sum(1, keepdims=True)
    gains = each * np.minimum(ALL_HITS / hits, 1)
    return np.where(reader.is_draw, np.minimum(gains, MOST_ADDED_PROBABILITY), gains)


def _joined(blocks: list[_WeightedPaths]) -> _WeightedPaths:
    def joined(arrays: tuple) -> Any:
        return None if arrays[0] is None else np.concatenate(arrays)

    parts, *others = zip(*blocks, strict=True)
    return _WeightedPaths(
        Contributions(np.concatenate([p.values for p in parts])), *map(joined, others)
    )


def _with_controls(
    reader: _BiasedProblem, bias: ChangeOfMeasure, paths: _WeightedPaths
) -> ChangeOfMeasure:
    """Add the centres and baselines. They come from the pilot, so they cannot bias the sample."""
    is_common = ~paths.is_forced | paths.is_forced.all(0)
    values = np.nan_to_num(paths.parts.values, posinf=0, neginf=0)
    origin = np.take_along_axis(values, np.argmax(is_common, 0)[None], 0)[0]
    centres = origin + ((values - origin) * is_common).sum(0) / is_common.sum(0)
    if not reader.has_baselines:
        return bias._replace(centres=centres)
    outcomes, weights = (values - centres)[..., 0], paths.weights[:, :, -1, 0, 0]
    baselines = Baselines.fitted(paths.counts, outcomes, weights, reader.ends)
    return bias._replace(centres=centres, baselines=baselines)


def _tuned(
    reader: _BiasedProblem,
    run: Run,
    survey: Survey,
    found: RareChannels,
    step: Stepping,
    count: int,
) -> ChangeOfMeasure:
    """Tune the bias in pilot rounds. Each may enable channels that the one before did not reach."""
    limits, leaks = found.limits[:, reader.channels], found.leaks[:, reader.channels]
    is_on = limits > 0
    is_enabled = np.pad((survey.rates > 0).any((0, 2)), [(0, 0), (0, len(found.draws))], "maximum")
    whole = np.where(reader.is_draw, 1.0, survey.horizon)
    gains = _gains(reader, is_on, (is_enabled[:, reader.channels] * whole)[None], survey.horizon)
    exposures = np.zeros((0, *gains.shape))
    for round_ in range(MOST_ROUNDS):
        sampling = reader.sampling(
            f"pilot {STREAM} {round_}", ChangeOfMeasure(limits, gains, 0 * gains, 0 * gains)
        )
        sampling = step(sampling._replace(summarise=reader.paths, numbered=False))
        paths = _joined(pilot(run, sampling, count))
        weights = paths.weights[:, :, -1, 0]
        weighted, exposed = weights * paths.expected, weights * (paths.exposures > 0)
        # By weight: a rate that a rare hit raises may still be a leak on the paths without one.
        fires_anyway = 2 * (exposed * (paths.expected > FIRES_ANYWAY)).sum(0) > exposed.sum(0)
        is_often = mean_without_largest(weighted) > found.rarity
        is_common = fires_anyway | is_often & ~found.is_brief[:, reader.channels]
        is_on &= leaks | ~is_common
        exposures = np.concatenate([exposures, paths.exposures])
        before, gains = gains, _gains(reader, is_on, exposures, survey.horizon)
        is_steady = np.maximum(gains, before) <= CONVERGED_GAIN_RATIO * np.minimum(gains, before)
        if is_steady[is_on].all():
            break
    is_on &= (exposures > 0).any(0) | leaks
    limits = np.where(is_on, limits, NEVER_RARE)
    bias = ChangeOfMeasure(limits, gains * is_on, weighted.mean(0), paths.expected.max(0))
    bias = bias._replace(excursions=RareExcursions.of(survey, paths.powers, weights))
    return _with_controls(reader, bias, paths)


class ImportanceEstimate(NamedTuple):
    estimate: RawEstimate
    covariance: np.ndarray  # Of each entry's error with that of the mean.
    observed: np.ndarray | None  # The means behind statistics.
    missed: RawEstimate  # What a sample without a rare hit leaves out.
    chance: np.ndarray  # About that of a path which adds to that.
    usual_variance: np.ndarray  # Of one path without a rare hit,
    rare_variance: np.ndarray  # and what such hits add to that of a plain path.


def _with_means(outputs: Outputs) -> RawEstimate:
    (estimate,), means = outputs.parts, outputs.means
    if means is None:
        return estimate
    of_means = means.value, means.variance, estimate.effective_size[..., :1]
    full = (np.broadcast_to(part, estimate.value.shape) for part in estimate)
    return RawEstimate(*(np.concatenate(both, -1) for both in zip(of_means, full, strict=True)))


class ImportanceSample:
    """The importance sample of a problem whose starts are already biased.

    It may take the work of `budget` plain paths.
    """

    def __init__(
        self,
        problem: Problem,
        order: int,
        run: Run,
        survey: Survey,
        found: RareChannels,
        stepping: Stepping,
        budget: float,
    ) -> None:
        self._problem = problem
        reader = _BiasedProblem(problem, order, survey, found)
        self.channels = reader.channels
        unbiased = ChangeOfMeasure(*np.zeros((4, problem.points, len(self.channels))))
        # The cost of one biased jump, over that of a plain one.
        self.cost = max(
            reader.sampling(STREAM, unbiased).jump_cost / DIRECT.cost(len(survey.system.jumps)), 1
        )

        def paid_for(wanted: int, least: int) -> int:
            each = self.cost * survey.path_work / problem.points
            in_all = affordable(wanted, budget * problem.points / self.cost / 2, each)
            return max(in_all // problem.points, least)

        self.first_paths = paid_for(FIRST_PATHS, 2 * LEAST_AT_A_POINT)
        count = paid_for(PILOT_PATHS, LEAST_AT_A_POINT)
        self.bias = _tuned(reader, run, survey, found, stepping, count)
        sampling = stepping(
            reader.sampling(f"{STREAM} below 1/{round(1 / found.rarity)}", self.bias)
        )
        self.sample = Sample(run, sampling.job(run))
        wrt = problem.wrt
        entries = [(), *([key] for key in wrt)]
        entries += [(wrt[i], wrt[j]) for i, j in pairs(len(wrt))] if order == 2 else []
        self._is_blocked = np.array([not reader.blocked.keys().isdisjoint(e) for e in entries])

    def _about_the_mean(self, missed: RawEstimate, whole: RawEstimate) -> RawEstimate:
        """Recentre the rare paths' part on the estimated mean, as their scores do not average 0."""
        scores = self.sample.summary.scores / self.sample.paths
        value = missed.value - (whole.value[..., :1] - self.bias.centres) * scores
        variance = missed.variance + whole.variance[..., :1] * scores**2
        return missed._replace(value=value, variance=variance)

    def findings(self) -> ImportanceEstimate:
        problem, summary = self._problem, self.sample.summary
        outputs, without = (outputs_of(problem, [s], [PathSums.estimate]) for s in summary[:2])
        whole, common = _with_means(outputs), _with_means(without)
        missed = summary.rare.estimate()
        if problem.statistics:
            gap = np.where(np.isnan(common.value), whole.value, whole.value - common.value)
            missed = RawEstimate(gap, np.nan_to_num(np.abs(whole.variance - common.variance)), gap)
        else:
            missed = self._about_the_mean(missed, whole)
        covariance = whole.variance[..., :1]
        if outputs.means is not None:
            covariance = np.concatenate([covariance, outputs.means.covariance], -1)
        unknown = np.where(self._is_blocked, np.nan, 0)
        sizes, squares = summary.sizes / self.sample.paths
        chance = of_sources(problem, np.nan_to_num(sizes**2 / squares, nan=1), np.min)
        of_statistics = (missed.value**2 + missed.variance) / chance
        return ImportanceEstimate(
            estimate=whole._replace(value=whole.value + unknown),
            covariance=covariance,
            observed=outputs.observed,
            missed=missed._replace(value=missed.value + unknown),
            chance=chance,
            usual_variance=np.nan_to_num(common.variance) * self.sample.paths,
            rare_variance=np.nan_to_num(of_statistics if problem.statistics else squares),
        )
