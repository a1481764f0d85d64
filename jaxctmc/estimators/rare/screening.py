"""Screening for rare reactions and draws, from a survey: a few paths seen at many times.

The survey only proposes candidates. The importance sampler's pilot decides which are biased.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxctmc.estimators.sampling.observables import counting_events
from jaxctmc.estimators.sampling.stationary import relevant
from jaxctmc.run.run import Run
from jaxctmc.run.sampling import Sampling
from jaxctmc.ssa.process import Plan
from jaxctmc.ssa.recording import Recording
from jaxctmc.symbolic.calculus import split_constant
from jaxctmc.symbolic.draws import Draw, draws_in, typical
from jaxctmc.symbolic.evaluate import Values, at_points, evaluate, tabulate
from jaxctmc.symbolic.expression import TIME_NAME, Expr, apply, sym, where
from jaxctmc.symbolic.signs import falling_factorials, vanishes_below
from jaxctmc.system import Jump, System
from jaxctmc.tasks.problem import Problem

STREAM = "survey"
# One path for so many of the sample's, within these bounds over all points of a sweep.
PATHS_PER_SURVEY_PATH, LEAST_PATHS, MOST_PATHS = 32, 64, 256
LEAST_AT_A_POINT = 4
# Work of so many jumps goes unnoticed. Beyond it, a least number of paths may fall to a share.
SLIGHT_WORK, LEAST_SHARE = 2e6, 1 / 4
MOST_TIMES, LEAST_TIMES, MOST_NUMBERS = 48, 4, 2**22
# Of the horizon. Half of the times are spread from here, on a logarithmic scale.
EARLIEST_TIME_SHARE = 1e-8

Stepping = Callable[[Sampling], Sampling]  # From a sampling by the direct method to the one to run.

# What a sample expects to see fewer times than this is rare, unless a tenth of all paths see it.
RARE_HITS, MOST_RARE = 50, 0.1
# A rate is low where it is below the first share of its usual size. It leaks if it is also seen
# below the second. One that only passes through such values must stay for the third share of time.
LOW_RATE_SHARE, LEAK_RATE_SHARE, LEAK_TIME = 1e-2, 1e-3, 0.03
# A limit that no rate is below. One of 0 would be a threshold for a flow to seek.
NEVER_RARE = -1.0
# Up to so many reactions, all are biased, some by 0, so that one kernel serves any values and seed.
SMALL_NETWORK = 400
# By distribution, the index of the argument that raises P(count > 0).
PROBABILITY_ARGUMENT = {
    "bernoulli": 0,
    "binomial": 1,
    "poisson": 0,
    "geometric": 0,
    "negbinomial": 0,
}
TRIAL_DISTRIBUTIONS = ("bernoulli", "binomial")
LEAST_SCALE = 1e-6  # Below it, ln(1 + x) is x, and would be lost to rounding.


def pilot(run: Run, sampling: Sampling, paths: int, stored: bool = False) -> list:
    """Run a few paths, and return the summary of each block."""
    job = sampling.job(run)._replace(least_blocks=1, stored=stored, shown=False)
    return [done.result for done in run.blocks(job, 0, paths)]


def affordable(wanted: int, paths: float, path_work: float) -> int:
    """Of some paths that are wanted, as many as a budget of `paths` or a slight work pays for."""
    return int(np.clip(max(paths, SLIGHT_WORK / max(path_work, 1)), LEAST_SHARE * wanted, wanted))


def mean_without_largest(by_path: np.ndarray) -> np.ndarray:
    """One path that happened on a rare state must not make a rate look common."""
    return (by_path.sum(0) - by_path.max(0)) / max(len(by_path) - 1, 1)


class Survey(NamedTuple):
    """The states and propensities of a few paths on a fine grid of times."""

    problem: Problem
    system: System
    values: Values  # Of all symbols. They broadcast to (path, point, time).
    spans: np.ndarray  # The stretch before each time, for which it stands.
    rates: np.ndarray  # (path, point, time, jump)
    mattering: frozenset[str]  # The variables on which the observables depend.
    path_work: float  # In jumps, for one path at every point.
    is_steady: bool = False  # If so, the method averages over all times.

    @staticmethod
    def of_chains(problem: Problem, states: np.ndarray) -> Survey:
        """From steady states (chain, time, variable), of which the system's come first."""
        system = problem.system()
        count = MOST_NUMBERS // max(len(system.jumps), 1)
        states = states[: max(count // MOST_TIMES, LEAST_PATHS), -MOST_TIMES:]
        values = {name: states[:, None, :, i] for i, name in enumerate(system.variables)}
        values |= at_points(problem.constants, np.s_[:, None])
        shape = len(states), 1, states.shape[1]
        rates = np.nan_to_num(tabulate([j.rate for j in system.jumps], values, shape), posinf=0)
        spans = np.full(shape[-1], problem.times[-1] / shape[-1])
        work = float(rates.sum(-1).mean() * problem.times[-1])
        return Survey(
            problem, system, values, spans, rates, _mattering(problem, system), work, True
        )

    def at(self, formulas: Iterable[Expr]) -> np.ndarray:
        """Evaluate formulas in the survey's states, as (path, point, time, formula)."""
        return tabulate(formulas, self.values, self.rates.shape[:-1])

    def integral(self, values: np.ndarray) -> np.ndarray:
        """Over time, from (path, point, time, quantity)."""
        return np.einsum("nptq,t->npq", values, self.spans)

    @property
    def horizon(self) -> float:
        return float(self.spans.sum())

    def matters(self, changed: Iterable[str]) -> bool:
        return not self.mattering.isdisjoint(changed)


def _times(horizon: float, count: int) -> np.ndarray:
    even = np.linspace(0, horizon, count // 2 + 1)
    return np.union1d(even, horizon * np.geomspace(EARLIEST_TIME_SHARE, 1, count // 2))


def _shows(plan: Plan, system: System) -> bool:
    """Whether its paths are the system's, and its rows hold their states."""
    shown = frozenset(plan.outputs)
    return plan.system.jumps == system.jumps and shown.issuperset(map(sym, system.variables))


@functools.lru_cache(maxsize=4)
def _plan_of_states(system: System, with_rates: bool) -> Plan:
    recording = Recording.of_states(system)
    recording.instants(jump.rate for jump in system.jumps if with_rates)
    return recording.plan(system)


def surveyed(
    problem: Problem,
    run: Run,
    paths: int,
    path_work: float,
    own: Plan | None,
    stepping: Stepping,
    stored: bool = True,
) -> Survey:
    """Survey for a sample of `paths` paths. Its `own` plan is reused if it can be, to save
    compiling.
    """
    system = counting_events(problem.system(), problem.counts)
    reads_tables = problem.tables is not None  # Only a kernel can then compute the rates.
    least = affordable(LEAST_PATHS, 0, path_work / problem.points)
    in_all = np.clip(paths * problem.points // PATHS_PER_SURVEY_PATH, least, MOST_PATHS)
    count = int(min(max(in_all // problem.points, LEAST_AT_A_POINT), max(paths, 2)))
    width = count * problem.points * max(len(system.variables), len(system.jumps), 1)
    times = _times(problem.grid[-1], int(np.clip(MOST_NUMBERS // width, LEAST_TIMES, MOST_TIMES)))

    sampling = problem.sampling(
        f"{STREAM} at {len(times)} times", _plan_of_states(system, reads_tables), np.asarray
    )
    if own is not None and not reads_tables and _shows(own, system):
        sampling = sampling._replace(plan=own)
    else:
        sampling = stepping(sampling)
    formulas = [jump.rate for jump in system.jumps]
    column = {output: i for i, output in enumerate(sampling.plan.outputs)}
    kept = [column[f] for f in (*map(sym, system.variables), *(formulas if reads_tables else ()))]
    sampling = sampling._replace(
        grid=times, summarise=functools.partial(np.take, indices=kept, axis=-1)
    )
    rows = np.concatenate(pilot(run, sampling, count, stored=stored and not reads_tables))

    values = {**at_points(problem.constants, np.s_[:, None]), TIME_NAME: times}
    values |= {name: rows[..., i] for i, name in enumerate(system.variables)}
    if reads_tables:
        rates = rows[..., len(system.variables) :]
    else:
        rates = tabulate(formulas, values, rows.shape[:-1])
    rates, spans = np.nan_to_num(rates, posinf=0), np.diff(times, prepend=0)
    if len(times) > 1:  # The start stands for the wait until a first jump.
        spans[0] = min(spans[1], 1 / rates[:, :, 0].sum(-1).mean())
        spans[1] -= spans[0]
    return Survey(
        problem=problem,
        system=system,
        values=values,
        spans=spans,
        rates=rates,
        mattering=_mattering(problem, system),
        path_work=path_work,
    )


def _mattering(problem: Problem, system: System) -> frozenset[str]:
    counted = [system.jumps[o.reaction].rate for o in problem.observables if o.reaction is not None]
    return frozenset(relevant(system, [*problem.expressions, *counted]))


class RareChannels(NamedTuple):
    """Arrays are (point, channel). The channels are all jumps, and then the `draws`."""

    limits: np.ndarray  # A channel is rare while its rate or chance is above 0 and below this.
    leaks: np.ndarray  # Those that are rare in some states only.
    is_brief: np.ndarray  # Those that may fire often enough, but whose effect is seldom seen.
    draws: tuple[Expr, ...]
    rarity: float  # The expected hits of one path, below which a channel is rare.
    multiplied: dict[int, float]  # The `mass_action_sizes`.


def changed_by(jump: Jump) -> list[str]:
    return [name for name, _ in (*jump.change, *jump.moves)]


def reactants_at_hand(jump: Jump) -> list[Expr]:
    """The conditions under which a jump makes no count negative."""
    return [apply("geq", sym(name), -n) for name, n in jump.change if n < 0]


def live_jumps(survey: Survey) -> np.ndarray:
    """A mask of the jumps whose reactants can be produced, and whose rate constant is not 0."""
    system, problem = survey.system, survey.problem
    is_live = np.logical_or(
        (survey.rates > 0).any((0, 1, 2)), [bool(j.takes) for j in system.jumps]
    )
    if is_live.all() or problem.tables is not None:
        return np.ones_like(is_live)
    given = (name for starts in problem.starts for name in starts.variables)
    absent = {name for name in problem.counts if not np.any(survey.values[name])}
    absent -= {*given, *(name for t in system.triggers for name, _ in t.assignments)}
    silent = np.flatnonzero(~is_live)
    constants = (split_constant(system.jumps[k].rate, system.moving)[0] for k in silent)
    needs = {
        k: {s for s in absent & system.jumps[k].rate.symbols if _needs(system.jumps[k], s)}
        for k, constant in zip(silent, evaluate(constants, problem.constants), strict=True)
        if np.any(constant)
    }
    found = list(np.flatnonzero(is_live))
    while found:
        absent.difference_update(*(changed_by(system.jumps[k]) for k in found))
        found = [k for k, lacking in needs.items() if not is_live[k] and absent.isdisjoint(lacking)]
        is_live[found] = True
    return is_live


def _needs(jump: Jump, species: str) -> bool:
    return vanishes_below(jump.rate, species, 1)


def _matters(survey: Survey, k: int) -> bool:
    jump = survey.system.jumps[k]
    is_counted = any(o.reaction == k for o in survey.problem.observables)
    return not jump.takes and (is_counted or bool(jump.sends) or survey.matters(changed_by(jump)))


def _without_each_count(survey: Survey, rate: Expr) -> Iterator[np.ndarray]:
    """The rate (path, point, time) if a species that it reads were absent, or all were."""
    read = sorted(rate.symbols & survey.problem.counts)
    for absent in [*([name] for name in read), *[read] * (len(read) > 1)]:
        values = {**survey.values, **dict.fromkeys(absent, 0.0)}
        yield tabulate([rate], values, survey.rates.shape[:-1])[..., 0]


def mass_action_sizes(survey: Survey) -> dict[int, float]:
    """On a large network, for each jump by mass action: the largest product of its reactants'
    counts that the survey suggests. On a small one, it is empty.
    """
    system, sizes = survey.system, {}
    largest = functools.cache(lambda name: max(float(np.max(survey.values[name])), 1))
    for k, jump in enumerate(system.jumps if len(system.jumps) > SMALL_NETWORK else ()):
        orders = falling_factorials(split_constant(jump.rate, system.moving)[1])
        if orders is not None and orders.keys() <= survey.problem.counts and not jump.takes:
            sizes[k] = math.prod(largest(name) ** order for name, order in orders.items())
    return sizes


def _leak_limits(survey: Survey, rarity: float, asked: np.ndarray) -> np.ndarray:
    """(point, jump): so low that the firings below it are rare. It is 0 where there is no leak."""
    rates, horizon, system = survey.rates, survey.horizon, survey.system
    usual = survey.integral(rates**2).sum(0) / survey.integral(rates).sum(0)

    def time_below(limits: np.ndarray) -> np.ndarray:
        return survey.integral((rates > 0) & (rates < limits[:, None])).mean(0)

    limits = np.fmin(
        rarity / np.maximum(time_below(LOW_RATE_SHARE * usual), LOW_RATE_SHARE * horizon),
        LOW_RATE_SHARE * usual,
    )
    lowest = np.minimum(limits, LEAK_RATE_SHARE * usual)
    shares = time_below(lowest) / horizon
    leaks = shares > LEAK_TIME
    for k in np.flatnonzero(asked if survey.problem.tables is None else ()):
        rate = system.jumps[k].rate
        rate_law = split_constant(rate, system.moving)[1]
        if falling_factorials(rate_law) is not None:
            continue
        if TIME_NAME not in rate.symbols:
            leaks[:, k] |= shares[:, k] > 0
        for without in _without_each_count(survey, rate):
            is_low = (without > 0) & (without < lowest[:, k, None])
            leaks[:, k] |= is_low.mean((0, 2)) > LEAK_TIME
    return np.where(leaks, limits, 0)


def _has_brief_effect(survey: Survey, rarity: float) -> np.ndarray:
    """(point, jump): whether it fires seldom and late, and changes a count that hardly moves.

    A promoter that is on for a moment in every few paths is as seldom on at an output time.
    """
    problem, jumps = survey.problem, survey.system.jumps
    is_late = survey.spans.cumsum() > survey.horizon / 2
    is_brief = np.zeros((problem.points, len(jumps)), bool)
    if survey.is_steady or all(o.start is not None for o in problem.observables):
        return is_brief
    is_still = {}
    for name in survey.mattering & problem.counts & {*survey.system.variables}:
        counts = survey.values[name][:, :, is_late]
        is_still[name] = (counts != np.median(counts, (0, 2), keepdims=True)).mean((0, 2)) < rarity
    for k, jump in enumerate(jumps):
        is_brief[:, k] = np.any([is_still[s] for s in changed_by(jump) if s in is_still], 0)
    is_seldom = survey.integral(survey.rates).mean(0) < RARE_HITS
    return is_brief & is_seldom & (np.median(survey.rates[:, :, is_late].max(2), 0) > 0)


def draws_that_matter(survey: Survey) -> list[Expr]:
    """The draws in those bursts and assignments that affect the observables."""
    system = survey.system
    assigned = [pair for jump in system.jumps for pair in jump.moves]
    assigned += [pair for trigger in system.triggers for pair in trigger.assignments]
    return draws_in(value for name, value in assigned if survey.matters([name]))


def can_be_forced(draw: Draw) -> bool:
    return draw.distribution in PROBABILITY_ARGUMENT and not draw.bounds


def chance_of(draw: Draw) -> Expr:
    """About P(count > 0), for one trial, while that is small."""
    if draw.distribution != "negbinomial":
        return draw.arguments[PROBABILITY_ARGUMENT[draw.distribution]]
    mean, size = draw.arguments  # A tiny size makes a count rare and huge, whatever the mean.
    scale = mean / size
    return where(apply("lt", scale, LEAST_SCALE), mean, size * apply("ln", scale + 1))


def _is_rare_draw(survey: Survey, draw: Draw, rarity: float) -> np.ndarray:
    chance = survey.at([typical(chance_of(draw))])[..., 0]
    chance = np.minimum(chance, 1 - chance) if draw.distribution in TRIAL_DISTRIBUTIONS else chance
    return ((chance > 0) & (chance < rarity)).mean((0, 2)) > LEAK_TIME


def candidates(survey: Survey, paths: int, is_live: np.ndarray) -> RareChannels:
    """The channels that may be rare in a sample of so many paths."""
    rarity = min(RARE_HITS / paths, MOST_RARE)
    jumps = range(len(survey.system.jumps))
    can_matter = is_live & np.array(
        [survey.horizon > 0 and _matters(survey, k) for k in jumps], bool
    )
    is_rare = can_matter & (mean_without_largest(survey.integral(survey.rates)) < rarity)
    is_brief = can_matter & _has_brief_effect(survey, rarity)
    is_rare |= is_brief
    leaks = _leak_limits(survey, rarity, can_matter & ~is_rare.all(0)) * (can_matter & ~is_rare)
    sizes = mass_action_sizes(survey)
    leaks[:, list(sizes)] = 0  # A multiple of such a rate cannot single out its low states.
    of_jumps = np.where(is_rare, np.inf, np.where(leaks > 0, leaks, NEVER_RARE))
    draws = [node for node in draws_that_matter(survey) if can_be_forced(Draw.of(node))]
    of_draws = [
        np.where(_is_rare_draw(survey, Draw.of(d), rarity), rarity, NEVER_RARE) for d in draws
    ]
    limits = np.column_stack([of_jumps, *of_draws])
    leaks, is_brief = (np.pad(mask, [(0, 0), (0, len(draws))]) for mask in (leaks > 0, is_brief))
    return RareChannels(limits, leaks, is_brief, tuple(draws), rarity, sizes)
