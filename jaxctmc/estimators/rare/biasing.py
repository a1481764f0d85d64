"""The change of measure for importance sampling, and the likelihood ratio that undoes it.

A rare reaction gains a constant rate wherever it can fire, however small its own. That is the
balanced failure biasing of reliability theory (Shahabuddin, 1994). A reaction that only another
rare one enables is raised in its turn, so chains of them are seen too. No weight exceeds the
exponential of the integral of what the rates gain. On a large network, a rate of mass action gains
a multiple of itself instead, so that the rejection method keeps its cheap bounds and integrals.

`RareExcursions` measures how far a rare event takes an observable, however briefly. If the effect
soon fades, few paths are caught in it at an output time, even among those with the event. The ratio
of the time integrals of two high powers shows each path's maximum.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.estimators.rare.screening import (
    PROBABILITY_ARGUMENT,
    TRIAL_DISTRIBUTIONS,
    Survey,
    chance_of,
    reactants_at_hand,
)
from jaxctmc.estimators.sampling.scored_paths import Scored
from jaxctmc.run.starts import FromDistribution, Starts
from jaxctmc.ssa.process import Plan
from jaxctmc.ssa.recorders import Tallies, Term
from jaxctmc.ssa.recording import Columns, Recording
from jaxctmc.symbolic.calculus import factors, split_constant
from jaxctmc.symbolic.distributions import DISTRIBUTIONS
from jaxctmc.symbolic.draws import Draw, draws_in, with_draws
from jaxctmc.symbolic.expression import ONE, TIME_NAME, ZERO, Expr, apply, mul, sym, where
from jaxctmc.system import Jump, System
from jaxctmc.tasks.problem import Problem

# Variables that a biased start brings along.
START_WEIGHT, START_FORCED = "(log weight of the start)", "(rare start)"
TAIL_SHARE = 0.5  # Of a start's variance, from which its rare states are biased; and of the paths.

EXCURSION_POWER = 4
USUAL_QUANTILE = 0.9  # The quantile of the survey's paths that counts as no excursion.


def limit_of(channel: int) -> str:
    """The name of the constant below which a channel's rate or probability is raised."""
    return f"(rare below {channel})"


def gain_of(channel: int) -> str:
    """The name of the constant that is added to a channel's rate or probability."""
    return f"(raised by {channel})"


class _ChannelSums(NamedTuple):
    """What one channel adds to each recorded sum."""

    log_weight: Term
    forced: Term  # Its hits while it is raised.
    exposure: Term  # The time, or the trials, in which it is rare.
    expected: Term  # Its hits to expect without the bias.


class BiasedPlan(NamedTuple):
    plan: Plan
    log_weight: Columns  # Two columns to be summed: along the path, and of its start.
    forced: Columns
    exposures: Columns  # By channel.
    expected: Columns


def _is_positive(value: Expr) -> Expr:
    return apply("gt", value, 0)


def _can_fire(jump: Jump) -> Expr:
    """A rate that touches 0 as time goes on is no obstacle: a path that fires there weighs 0."""
    if TIME_NAME not in jump.rate.symbols:
        return _is_positive(jump.rate)
    steady = (f for f, divides in factors(jump.rate) if TIME_NAME not in f.symbols and not divides)
    return apply("and", apply("neq", mul(*steady), 0), *reactants_at_hand(jump))


def _raised(jump: Jump, k: int) -> tuple[Jump, _ChannelSums]:
    rate = jump.rate
    is_rare = apply("and", _can_fire(jump), apply("lt", rate, sym(limit_of(k))))
    gain = is_rare * sym(gain_of(k))
    is_raised = _is_positive(gain)
    log_ratio = where(_is_positive(rate), apply("fast_ln", rate / (rate + gain)), -np.inf)
    sums = _ChannelSums(
        log_weight=Term(flow=gain, reaction=k, jump=where(is_raised, log_ratio, 0)),
        forced=Term(flow=ZERO, reaction=k, jump=is_raised),
        exposure=Term(is_rare),
        expected=Term(rate),
    )
    return jump._replace(rate=rate + gain), sums


def _multiplied(jump: Jump, k: int, moving: frozenset[str]) -> tuple[Jump, _ChannelSums]:
    constant, rate_law = split_constant(jump.rate, moving)
    gain = sym(gain_of(k))
    is_raised = _is_positive(gain)
    log_ratio = where(is_raised, apply("ln", constant / (constant + gain)), 0)
    sums = _ChannelSums(
        log_weight=Term(flow=gain * rate_law, reaction=k, jump=log_ratio),
        forced=Term(flow=ZERO, reaction=k, jump=is_raised),
        exposure=Term(rate_law),
        expected=Term(jump.rate),
    )
    return jump._replace(rate=(constant + gain) * rate_law), sums


def _shift(draw: Draw, channel: int) -> tuple[Expr, Expr]:
    """Whether a count above 0 is rare, and whether one below the number of trials is."""
    chance, limit = chance_of(draw), sym(limit_of(channel))

    def is_rare(value: Expr) -> Expr:
        return apply("and", _is_positive(value), apply("lt", value, limit))

    has_trials = draw.distribution in TRIAL_DISTRIBUTIONS
    return is_rare(chance), is_rare(ONE - chance) if has_trials else ZERO


def _biased_draw(draw: Draw, channel: int) -> Draw:
    up, down = _shift(draw, channel)
    arguments = list(draw.arguments)
    if draw.distribution == "negbinomial":  # A tiny size grows too, so a hit is as large as before.
        mean, size = arguments
        times = where(up, sym(gain_of(channel)) / chance_of(draw), 0) + 1
        size = apply("min", size * times, apply("max", size, 1))
        return draw._replace(arguments=(mean * times, size))
    arguments[PROBABILITY_ARGUMENT[draw.distribution]] += (up - down) * sym(gain_of(channel))
    return draw._replace(arguments=tuple(arguments))


def _of_one_draw(draw: Draw, channel: int) -> list[Expr]:
    """What it adds to each of the `_ChannelSums`."""
    density, value = DISTRIBUTIONS[draw.distribution].log_density, draw.node
    up, down = _shift(draw, channel)
    trials = draw.arguments[0] if draw.distribution == "binomial" else ONE
    chance = chance_of(draw)
    ratio = density(value, *draw.arguments) - density(value, *_biased_draw(draw, channel).arguments)
    is_raised = _is_positive((up + down) * sym(gain_of(channel)))
    is_hit = where(down, apply("lt", value, trials), _is_positive(value))
    exposure = (up + down) * trials
    expected = exposure * where(down, ONE - chance, chance)
    return [where(is_raised, ratio, 0), is_raised * is_hit, exposure, expected]


def _with_sums_of(system: System, draw: Draw, channel: int) -> tuple[System, _ChannelSums]:
    """The sums for one draw. In an event they are kept in variables, which the recorder reads."""
    parts = _of_one_draw(draw, channel)
    for k, jump in enumerate(system.jumps):
        if draw.node in draws_in(jump.when_fired()):
            return system, _ChannelSums(*(Term(flow=ZERO, reaction=k, jump=part) for part in parts))
    names = [f"({field} of draw {draw.label})" for field in _ChannelSums._fields]
    added = [(n, apply("at_execution", sym(n)) + p) for n, p in zip(names, parts, strict=True)]
    triggers = tuple(
        t._replace(assignments=(*t.assignments, *added))
        if draw.node in draws_in(t.formulas())
        else t
        for t in system.triggers
    )
    system = dataclasses.replace(
        system.with_variables(dict.fromkeys(names, ZERO)), triggers=triggers
    )
    return system, _ChannelSums(*(Term(flow=ZERO, level=sym(name)) for name in names))


def _with_biased_draws(plan: Plan, channels: dict[str, int]) -> Plan:
    """Bias the draws. A score keeps the original distribution, and reads the biased value."""

    def biased(formula: Expr) -> Expr:
        def replaced(draw: Draw) -> Expr:
            return (
                _biased_draw(draw, channels[draw.label]) if draw.label in channels else draw
            ).node

        return with_draws([formula], replaced)[0]

    system, recorder = plan.system, plan.recorder
    assert isinstance(recorder, Tallies)
    jumps = (j._replace(moves=tuple((n, biased(e)) for n, e in j.moves)) for j in system.jumps)
    triggers = tuple(trigger.mapped(biased) for trigger in system.triggers)
    terms = tuple((at, term._replace(jump=biased(term.jump))) for at, term in recorder.terms)
    system = dataclasses.replace(system, jumps=tuple(jumps), triggers=triggers)
    return dataclasses.replace(plan, system=system, recorder=Tallies(recorder.columns, terms))


def biased(
    scored: Scored, channels: Sequence[int], draws: Sequence[Expr], multiplied: Container[int]
) -> BiasedPlan:
    """The biased plan. Scores stay those of the original system, so they need only the weight."""
    system, recording, _ = scored
    jumps, sums, of_draws = list(system.jumps), [], {}
    for channel in channels:
        if channel in multiplied:
            jumps[channel], own = _multiplied(jumps[channel], channel, system.moving)
        elif channel < len(jumps):
            jumps[channel], own = _raised(jumps[channel], channel)
        else:
            draw = Draw.of(draws[channel - len(jumps)])
            system, own = _with_sums_of(system, draw, channel)
            of_draws[draw.label] = channel
        sums.append(own)
    system = dataclasses.replace(system, jumps=tuple(jumps))
    system = system.with_variables({START_WEIGHT: ZERO, START_FORCED: ZERO})

    def with_start(terms: list[Term], variable: str) -> Columns:
        along, of_start = recording.tally([terms]), recording.instants([sym(variable)])
        return along._replace(indices=np.append(along.indices, of_start.indices))

    log_weight = with_start([own.log_weight for own in sums], START_WEIGHT)
    forced = with_start([own.forced for own in sums], START_FORCED)
    exposures = recording.sums([own.exposure] for own in sums)
    expected = recording.sums([own.expected] for own in sums)
    plan = _with_biased_draws(recording.plan(system), of_draws)
    return BiasedPlan(plan, log_weight, forced, exposures, expected)


def biased_start(starts: Starts, mattering: frozenset[str], rarity: float) -> Starts:
    """If the rare states of a start hold most of a count's variance, start half the paths there."""
    if not isinstance(starts, FromDistribution):
        return starts
    distribution = np.maximum(starts.probability, 0) / np.maximum(starts.probability, 0).sum()
    states = starts.states[:, [name in mattering for name in starts.variables]]
    squares = distribution[:, None] * (states - distribution @ states) ** 2
    shares = np.nan_to_num(squares / squares.sum(0))
    order = np.argsort(distribution)
    is_rare = np.zeros(len(distribution), bool)
    is_rare[order] = distribution[order].cumsum() < rarity
    if not (is_rare @ shares > TAIL_SHARE).any():
        return starts
    tail = is_rare * shares.sum(1)
    raised = (1 - TAIL_SHARE) * distribution + TAIL_SHARE * tail / tail.sum()
    return FromDistribution(
        variables=(*starts.variables, START_WEIGHT, START_FORCED),
        states=np.column_stack([starts.states, np.log(distribution / raised), is_rare]),
        probability=raised,
    )


def record_powers(problem: Problem, recording: Recording) -> Columns:
    """Record two time integrals of powers of each instantaneous observable that only jumps move."""
    flowing = {TIME_NAME, *problem.model.flows}
    products = {pair.product for pair in problem.statistics.pairs} if problem.statistics else ()
    watched = [
        f if o.start is None and i not in products and flowing.isdisjoint(f.symbols) else ZERO
        for i, (o, f) in enumerate(zip(problem.observables, problem.expressions, strict=True))
    ]
    return recording.integrals(
        mul(*[f] * n) for n in (EXCURSION_POWER, 2 * EXCURSION_POWER) for f in watched
    )


class RareExcursions(NamedTuple):
    sizes: np.ndarray  # (point, 1, observable): the highest peak, above what is usual.
    weight: np.ndarray  # (point, 1, 1, 1): the importance weight of a path with that peak.

    @staticmethod
    def of(survey: Survey, powers: np.ndarray, weights: np.ndarray) -> RareExcursions:
        """From some paths' `powers` (path, point, column) and `weights` (path, point, 1)."""
        lower, higher = np.split(powers, 2, -1)
        peaks = np.nan_to_num((higher / lower) ** (1 / EXCURSION_POWER), posinf=0)
        if survey.problem.tables is None:
            seen = np.nan_to_num(np.abs(survey.at(survey.problem.expressions)))
            usual = np.quantile(seen, USUAL_QUANTILE, 0).max(1)
        else:
            usual = peaks.min(0)
        excess = np.maximum(peaks - usual, 0) * (weights > 0)
        weight = np.nan_to_num((weights * excess**2).max(0) / excess.max(0) ** 2).max(-1)
        return RareExcursions(excess.max(0)[:, None], weight[:, None, None, None])
