"""The pilot, which fits a guide at one point of a sweep, and chooses its pieces and its form.

It works in stages. The first is one wave of lanes, and fits the linear guide. While the work that
is left would repay it, a larger stage follows on a better grid, and tries curved guides too.

One stage of a pilot: the guides that its paths give, on their own grid and on coarser ones.

Grids that cut the time into pieces. Each holds some required nodes.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from jaxctmc.estimators.control_variate import cost
from jaxctmc.estimators.control_variate import cost as pricing
from jaxctmc.estimators.control_variate.adjoint import Adjoint, curved_guide, linear_guide
from jaxctmc.estimators.control_variate.martingale import (
    Basis,
    Guide,
    Guided,
    Prediction,
    Samples,
    independent_species,
)
from jaxctmc.estimators.control_variate.path_statistics import PathStatistics, Point, Walks
from jaxctmc.estimators.fixed_times import JUMPS_A_SECOND, NANOSECONDS
from jaxctmc.estimators.sampling import PILOT_STREAM, Forecast
from jaxctmc.run.blocks import Job
from jaxctmc.run.paths import LEAST_TIMES, Paths
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort
from jaxctmc.ssa.loop import CPU_LANES
from jaxctmc.ssa.streams import derive

GRADING = 5.0  # In a first grid, the logarithm of the longest piece over the shortest.
# What a piece misses grows about as the cube of its length, so the least is missed in all where
# each piece has the same share of the cube roots.
MISS_POWER = 3
EVEN_SHARE = 0.15  # Of the nodes are placed as the old ones were, since the misses are noisy.


def graded(required: np.ndarray, pieces: int) -> np.ndarray:
    """Pieces that shorten towards each required node, where a firing's weight changes fastest."""
    stretches = max(len(required) - 1, 1)
    each = max(pieces // stretches, 1)
    from_end = np.expm1(GRADING * np.arange(1, each) / each) / np.expm1(GRADING)
    inner = required[1:, None] - np.diff(required)[:, None] * from_end
    return np.union1d(required, inner)


def with_first_halved(grid: np.ndarray, times: int) -> np.ndarray:
    return np.union1d(grid, grid[1:2, None] / 2 ** np.arange(1, times + 1))


def _places(grid: np.ndarray, required: np.ndarray, misses: np.ndarray, pieces: int) -> np.ndarray:
    """The free nodes of a better grid, as fractional indices into the old one."""
    shares = np.nan_to_num(misses, posinf=0) ** (1 / MISS_POWER)
    shares = shares + (EVEN_SHARE * shares.mean() or 1)
    passed = np.append(0, shares.cumsum())
    bounds = passed[np.searchsorted(grid, required)]
    free = max(pieces - (len(required) - 1), 0)
    counts = np.diff(np.rint(free * bounds / bounds[-1])).astype(int)
    marks = [
        np.linspace(bounds[i], bounds[i + 1], counts[i] + 2)[1:-1] for i in np.flatnonzero(counts)
    ]
    return np.interp(np.concatenate([[], *marks]), passed, np.arange(len(grid)))


def respaced(grid: np.ndarray, required: np.ndarray, misses: np.ndarray, pieces: int) -> np.ndarray:
    """A new grid, given the variance that a guide missed on each piece of an old one."""
    inner = np.interp(_places(grid, required, misses, pieces), np.arange(len(grid)), grid)
    # Rounding differs between processors, and must not reach the nodes that a seed gives.
    return np.union1d(required, np.minimum(inner.astype(np.float32), required[-1]))


def thinned_grid(
    grid: np.ndarray, required: np.ndarray, misses: np.ndarray, pieces: int
) -> np.ndarray:
    """The indices of the old nodes that are nearest to those of such a grid."""
    inner = np.rint(_places(grid, required, misses, pieces)).astype(int)
    return np.union1d(np.searchsorted(grid, required), inner)


MOST_NUMBERS = 2**23  # In any array of a stage.
JACOBIAN_PATHS = 128  # More would not improve a mean Jacobian.
LEAST_CURVED_PATHS = 256
HELD_OUT = 4  # One path in so many judges a curved guide, which is not fitted to it.
PATHS_A_FUNCTION = 12  # Of a curved guide's basis.
MOST_DEGREE, MOST_FUNCTIONS = 4, 130
DEGREES_TRIED = 2  # The highest that the paths can bear.


class Design(NamedTuple):
    """A guide on its grid, with what the pilot says of it."""

    grid: np.ndarray
    guide: Guide
    spread: np.ndarray  # (target, entry)
    misses: np.ndarray  # (piece, target): the variance that it leaves.
    cost: float  # Of one path.


class _Split(NamedTuple):
    fitted: Walks
    judging: Walks
    adjoint: Adjoint


class Stage:
    """`rows` are (path, node, column), and `jumps` those of one path."""

    def __init__(
        self, point: Point, grid: np.ndarray, rows: np.ndarray, jumps: float, effort: Effort
    ) -> None:
        ledger = self._ledger = point.ledger
        self._point = point
        self._grid = grid
        self.paths, self.jumps = len(rows), jumps
        self._curved: tuple[int, ...] = ()
        self._degrees = self._affordable_degrees(len(rows))
        # A linear guide has too few free numbers to fit the noise, so it needs no paths held out.
        self._fitted = self._judging = rows
        if self._degrees:
            self._judging, self._fitted = np.split(rows, [len(rows) // HELD_OUT])

        fitted, judging = self._walks(slice(None))
        adjoint = Adjoint.of(point, self._fitted[:JACOBIAN_PATHS], fitted)
        self._whole = _Split(fitted, judging, adjoint)
        self._first, samples = self._judged(linear_guide(ledger, fitted, adjoint), judging)
        self.demand = pricing.Demand.of(effort, point, samples, judging.derivatives, jumps)

    def _affordable_degrees(self, paths: int) -> list[int]:
        ledger = self._ledger
        if ledger.is_linear or paths < LEAST_CURVED_PATHS:
            return []
        self._curved = independent_species(ledger.changes)
        weights = len(self._grid) * ledger.targets * len(ledger.rates)
        most = min(
            MOST_FUNCTIONS,
            (paths - paths // HELD_OUT) / PATHS_A_FUNCTION,
            MOST_NUMBERS / (len(self._grid) * paths) * HELD_OUT,
        )
        if weights * max(most, paths / HELD_OUT) > MOST_NUMBERS:
            return []
        sizes = {
            degree: Basis.size_of(len(ledger.species), len(self._curved), degree)
            for degree in range(2, MOST_DEGREE + 1)
        }
        return [degree for degree, size in sizes.items() if size <= most][-DEGREES_TRIED:]

    def _walks(self, kept: np.ndarray | slice) -> tuple[Walks, Walks]:
        """Those to fit to, and those to judge by."""
        fitted = self._ledger.walks(self._fitted[:, kept], self._grid[kept])
        if self._judging is self._fitted:
            return fitted, fitted
        return fitted, self._ledger.walks(self._judging[:, kept], self._grid[kept])

    def _judged(self, guide: Guide, walks: Walks) -> tuple[Design, Samples]:
        prediction = Prediction(guide, walks)
        samples = prediction.samples(self._point)
        cost = pricing.guided_cost(self._ledger, self.jumps, guide)
        spread, misses = pricing.spread_of(samples.guided), prediction.unexplained.var(-1)
        return Design(walks.grid, guide, spread, misses, cost), samples

    def _best_for_each_target(self, richer: Design, simpler: Design) -> Design:
        is_worse = ~(self.demand.by_target(richer.spread) < self.demand.by_target(simpler.spread))
        return richer._replace(
            guide=richer.guide.mixed(simpler.guide, is_worse),
            spread=np.where(is_worse[:, None], simpler.spread, richer.spread),
            misses=np.where(is_worse, simpler.misses, richer.misses),
        )

    def _linear(self, split: _Split) -> Design:
        """Blind for the targets that it does not help."""
        design = self._first
        if split is not self._whole:
            guide = linear_guide(self._ledger, split.fitted, split.adjoint)
            design, _ = self._judged(guide, split.judging)
        needs, plain_needs = map(self.demand.by_target, (design.spread, self.demand.plain))
        is_finite = np.isfinite(design.guide.levels).all() & np.isfinite(design.guide.weights).all()
        if is_finite and (needs <= plain_needs).all():
            return design
        blind, _ = self._judged(Guide.blind(split.fitted), split.judging)
        # A blind guide misses all in its last piece, which tells nothing of where pieces belong.
        return self._best_for_each_target(design, blind)._replace(misses=design.misses)

    def _designs(self, split: _Split, degrees: list[int]) -> list[Design]:
        linear = self._linear(split)
        designs = [linear]
        for degree in degrees:
            guide = curved_guide(self._ledger, split.fitted, self._curved, degree)
            curved, _ = self._judged(guide, split.judging)
            designs.append(self._best_for_each_target(curved, linear))
        return designs

    def designs(self) -> list[Design]:
        """One of each form, on the stage's own grid."""
        return self._designs(self._whole, self._degrees)

    def misses_of(self, design: Design) -> np.ndarray:
        """By piece, over all targets. Each weighs as much as the paths that it needs."""
        misses = np.nan_to_num(design.misses, posinf=0)
        shares = np.nan_to_num(misses / misses.sum(0))
        return shares @ np.nan_to_num(self.demand.by_target(design.spread), posinf=0)

    def could_save(self, design: Design) -> float:
        """The most work that half the pieces could save."""
        ledger, count = self._ledger, len(design.grid) - 1
        if count // 2 < len(ledger.required) - 1:
            return 0.0
        own, halved = (pricing.least_cost(ledger, self.jumps, n) for n in (count, count // 2))
        paths = self.demand.expected(design.spread, design.cost)
        return paths * design.cost * (1 - halved / own)

    def thinned(self, design: Design, count: int) -> list[Design]:
        """Like a design on the stage's own grid, but with about so many pieces."""
        kept = thinned_grid(self._grid, self._ledger.required, self.misses_of(design), count)
        split = _Split(*self._walks(kept), self._whole.adjoint.thinned(self._grid, kept))
        degree = design.guide.basis.degree
        return self._designs(split, [degree] if degree > 1 else [])


STREAM = "guided"
# In a checkpoint, so that a resumed run fits the same guide.
TIME_CHOICE = "time for a guided stage"
FIRST_PIECES = 64
# A nonlinear outcome may be decided at once, as in a toggle. So of the first grid, one piece in so
# many comes from halving the first again and again.
HALVED_SHARE, MOST_HALVINGS = 8, 4
CURVED_PIECES = 24  # At least, for a later stage: weights that read the state need it to be fresh.
MOST_PIECES = LEAST_TIMES - 1  # With more, the kernel would be compiled again.
STAGE_PATHS = (CPU_LANES, 512, 2048, 8192)
STAGE_SHARE = 0.25  # Of the work that is left, the most that a further stage may take.
FITTING_COST = 1.5  # A path of a stage costs so many of the run, for all the fits that read it,
STAGE_COST = 3e7  # and a stage so much besides.
LEAST_SAVING = 2e7  # For a trial with fewer pieces: a small job has only a small, noisy pilot.
# The first stage misses the rare states in which a nonlinear model defeats its guide. So on that
# stage's word alone, a guide must gain this much.
LEAST_FIRST_GAIN = 2.5


class Verdict(NamedTuple):
    design: Design
    helps: bool  # Whether a guide has less variance for its work than the plain estimator.
    path_jumps: float
    guided: Forecast
    plain: Forecast  # Without a guide.


class Choice(NamedTuple):
    """Among the designs of a stage."""

    best: Design
    finest: Design  # The best on the stage's own grid.
    tried: list[Design]


def _forecast(demand: cost.Demand, spread: np.ndarray, path_cost: float) -> Forecast:
    paths = demand.expected(spread, path_cost)
    return Forecast(paths * path_cost / NANOSECONDS * JUMPS_A_SECOND, paths)


def first_grid(ledger: PathStatistics, count: int | None = None) -> np.ndarray:
    affordable = MOST_NUMBERS // (CPU_LANES * ledger.plan.columns)
    count = count or min(FIRST_PIECES, affordable)
    halvings = 0 if ledger.is_linear else min(count // HALVED_SHARE, MOST_HALVINGS)
    return with_first_halved(graded(ledger.required, count - halvings), halvings)


def supply(run: Run, point: Point, grid: np.ndarray, stream: str) -> Paths:
    seed = derive(run.seed, f"{stream} {point.place}")
    return Paths(point.ledger.plan, point.constants, grid, seed, run.max_jumps)


def price(demand: cost.Demand, design: Design) -> float:
    return demand.needed(design.spread) * design.cost


def cheapest(stage: Stage, may_thin: bool) -> Choice:
    """The pieces halve while that pays."""
    price_of = functools.partial(price, stage.demand)
    tried = stage.designs()
    best = finest = min(tried, key=price_of)
    while may_thin and stage.could_save(best) > LEAST_SAVING:
        coarser = stage.thinned(finest, (len(best.grid) - 1) // 2)
        tried += coarser
        rival = min(coarser, key=price_of)
        if not price_of(rival) < price_of(best):
            break
        best = rival
    return Choice(best, finest, tried)


class Pilot:
    """Unless it is `thrifty`, the paths are what the user counts, and not the time."""

    def __init__(
        self, run: Run, point: Point, settings: Guided, effort: Effort, thrifty: bool
    ) -> None:
        self._thrifty = thrifty
        self._run = run
        self._point = point
        self._ledger = point.ledger
        self._settings = settings
        self._effort = effort
        self._may_thin = settings.pieces is None

    def _stage(self, grid: np.ndarray, paths: int) -> Stage:
        stream = f"{PILOT_STREAM} {STREAM} {paths}"
        source = supply(self._run, self._point, grid, stream)
        most = source.most_paths(self._run.platform)
        job = Job(stream, source.run, most, least_blocks=1, stored=False)
        blocks = list(self._run.blocks(job, 0, paths))
        rows = np.concatenate([block.result[:, 0] for block in blocks])
        jumps = sum(block.jumps for block in blocks) / paths
        return Stage(self._point, grid, rows, jumps, self._effort)

    def _stage_paths(self) -> list[int]:
        if (paths := self._settings.pilot) is None:
            return list(STAGE_PATHS)
        return sorted({min(paths, CPU_LANES), paths})

    def _next_grid(self, stage: Stage, choice: Choice, paths: int) -> np.ndarray | None:
        """That of a further stage, if one is worth its cost."""
        ledger, settings = self._ledger, self._settings
        affordable = MOST_NUMBERS // (paths * max(ledger.plan.columns, ledger.targets))
        best, finest = choice.best, choice.finest
        least = 1 if ledger.is_linear else CURVED_PIECES
        count = settings.pieces or min(max(2 * (len(best.grid) - 1), least), MOST_PIECES)
        if settings.pilot is None:
            if max(len(ledger.required), (count + 1) // 2, settings.pieces or 0) > affordable:
                return None
            count = min(count, affordable)
            path_cost = FITTING_COST * cost.least_cost(ledger, stage.jumps, count)
            as_paths = (STAGE_COST + paths * path_cost) / best.cost if self._thrifty else paths
            if as_paths > STAGE_SHARE * stage.demand.expected(best.spread, best.cost):
                return None
        return respaced(finest.grid, ledger.required, stage.misses_of(finest), count)

    def _has_time(self, paths: int, needed: float, left: float) -> bool:
        """For a further stage, in seconds. Counted work knows nothing of a slow machine."""
        if not self._effort.seconds or self._settings.pilot is not None:
            return True
        choice = f"{TIME_CHOICE} {self._point.place} {paths}"
        return self._run.remember(choice, lambda: needed < STAGE_SHARE * left)

    def _last_stage(self) -> tuple[Stage, Choice]:
        first_paths, *later = self._stage_paths()
        began = stage_began = self._run.seconds
        stage = self._stage(first_grid(self._ledger, self._settings.pieces), first_paths)
        choice = cheapest(stage, self._may_thin)
        for paths in later:
            if (grid := self._next_grid(stage, choice, paths)) is None:
                break
            now = self._run.seconds
            needed = (now - stage_began) * paths / stage.paths
            if not self._has_time(paths, needed, left=stage.demand.seconds - (now - began)):
                break
            stage_began = now
            stage = self._stage(grid, paths)
            choice = cheapest(stage, self._may_thin)
        return stage, choice

    def verdict(self) -> Verdict:
        stage, choice = self._last_stage()
        best = choice.best
        demand, plain_cost = stage.demand, cost.plain_cost(self._ledger, stage.jumps)
        is_charged = self._may_thin and self._thrifty  # Not for what the user has asked for.
        efficiencies = [
            demand.by_target(design.spread).max() * (design.cost if is_charged else plain_cost)
            for design in choice.tried
        ]
        is_flattered = stage.paths <= CPU_LANES and not self._ledger.is_linear
        least_gain = LEAST_FIRST_GAIN if is_flattered and is_charged else 1
        plain_efficiency = demand.by_target(demand.plain).max() * plain_cost
        return Verdict(
            design=best,
            helps=least_gain * min(efficiencies) < plain_efficiency,
            path_jumps=stage.jumps,
            guided=_forecast(demand, best.spread, best.cost),
            plain=_forecast(demand, demand.plain, plain_cost),
        )
