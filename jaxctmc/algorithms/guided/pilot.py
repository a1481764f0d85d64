"""The pilot, which fits a guide at one point of a sweep, and chooses its pieces and its form.

It works in stages. The first is one wave of lanes, and fits the linear guide. While the work that
is left would repay it, a larger stage follows on a better grid, and tries curved guides too.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxctmc.algorithms.common.estimation import JUMPS_A_SECOND, NANOSECONDS
from jaxctmc.algorithms.common.estimator import PILOT_STREAM, Forecast
from jaxctmc.algorithms.guided import pieces, pricing
from jaxctmc.algorithms.guided.ledger import Ledger, Point
from jaxctmc.algorithms.guided.settings import Guided
from jaxctmc.algorithms.guided.stage import MOST_NUMBERS, Design, Stage
from jaxctmc.engine.loop import CPU_LANES
from jaxctmc.engine.streams import derive
from jaxctmc.execution.blocks import Job
from jaxctmc.execution.paths import LEAST_TIMES, Paths
from jaxctmc.execution.run import Run
from jaxctmc.execution.settings import Effort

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


def _forecast(demand: pricing.Demand, spread: np.ndarray, path_cost: float) -> Forecast:
    paths = demand.expected(spread, path_cost)
    return Forecast(paths * path_cost / NANOSECONDS * JUMPS_A_SECOND, paths)


def first_grid(ledger: Ledger, count: int | None = None) -> np.ndarray:
    affordable = MOST_NUMBERS // (CPU_LANES * ledger.plan.columns)
    count = count or min(FIRST_PIECES, affordable)
    halvings = 0 if ledger.is_linear else min(count // HALVED_SHARE, MOST_HALVINGS)
    return pieces.with_first_halved(pieces.graded(ledger.required, count - halvings), halvings)


def supply(run: Run, point: Point, grid: np.ndarray, stream: str) -> Paths:
    seed = derive(run.seed, f"{stream} {point.place}")
    return Paths(point.ledger.plan, point.constants, grid, seed, run.max_jumps)


def price(demand: pricing.Demand, design: Design) -> float:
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
            path_cost = FITTING_COST * pricing.least_cost(ledger, stage.jumps, count)
            as_paths = (STAGE_COST + paths * path_cost) / best.cost if self._thrifty else paths
            if as_paths > STAGE_SHARE * stage.demand.expected(best.spread, best.cost):
                return None
        return pieces.respaced(finest.grid, ledger.required, stage.misses_of(finest), count)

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
        demand, plain_cost = stage.demand, pricing.plain_cost(self._ledger, stage.jumps)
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
