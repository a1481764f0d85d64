"""The pilot, which fits a control variate, and chooses its degree and its grid of times.

It works in stages. The first is one wave of lanes, and fits the linear control variate. While the
work that is left would repay it, a larger stage follows on a better grid, and also tries
polynomials of higher degree.
"""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from jaxctmc.estimators.control_variate import cost
from jaxctmc.estimators.control_variate.adjoint import (
    Adjoint,
    linear_control_variate,
    polynomial_control_variate,
)
from jaxctmc.estimators.control_variate.martingale import (
    Basis,
    ControlVariate,
    Guided,
    PathSamples,
    Prediction,
    independent_species,
)
from jaxctmc.estimators.control_variate.path_statistics import GridPaths, PathStatistics, SweepPoint
from jaxctmc.estimators.sampling import PILOT_STREAM, Forecast
from jaxctmc.run.blocks import Job
from jaxctmc.run.paths import LEAST_TIMES, Paths
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort
from jaxctmc.ssa.loop import CPU_LANES
from jaxctmc.ssa.streams import derive
from jaxctmc.tasks.cost import JUMPS_A_SECOND, NANOSECONDS

GRADING = 5.0  # In a first grid, the logarithm of the longest piece over the shortest.
# A piece's residual variance grows about as the cube of its length, so the total is least where
# each piece has the same share of the cube roots.
RESIDUAL_POWER = 3
# This share of the nodes is placed as the old ones were, since the residuals are noisy.
EVEN_SHARE = 0.15


def graded(required: np.ndarray, pieces: int) -> np.ndarray:
    """Pieces that shorten towards each required node, where a firing's weight changes fastest."""
    stretches = max(len(required) - 1, 1)
    each = max(pieces // stretches, 1)
    from_end = np.expm1(GRADING * np.arange(1, each) / each) / np.expm1(GRADING)
    inner = required[1:, None] - np.diff(required)[:, None] * from_end
    return np.union1d(required, inner)


def with_first_halved(grid: np.ndarray, times: int) -> np.ndarray:
    return np.union1d(grid, grid[1:2, None] / 2 ** np.arange(1, times + 1))


def _places(
    grid: np.ndarray, required: np.ndarray, residuals: np.ndarray, pieces: int
) -> np.ndarray:
    """The free nodes of a better grid, as fractional indices into the old one."""
    shares = np.nan_to_num(residuals, posinf=0) ** (1 / RESIDUAL_POWER)
    shares = shares + (EVEN_SHARE * shares.mean() or 1)
    passed = np.append(0, shares.cumsum())
    bounds = passed[np.searchsorted(grid, required)]
    free = max(pieces - (len(required) - 1), 0)
    counts = np.diff(np.rint(free * bounds / bounds[-1])).astype(int)
    inner = [np.linspace(bounds[i], bounds[i + 1], counts[i] + 2) for i in np.flatnonzero(counts)]
    marks = np.concatenate([[], *(with_ends[1:-1] for with_ends in inner)])
    return np.interp(marks, passed, np.arange(len(grid)))


def respaced(
    grid: np.ndarray, required: np.ndarray, residuals: np.ndarray, pieces: int
) -> np.ndarray:
    """A new grid, given the residual variance on each piece of an old one."""
    inner = np.interp(_places(grid, required, residuals, pieces), np.arange(len(grid)), grid)
    # Rounding differs between processors, and must not reach the nodes that a seed gives.
    return np.union1d(required, np.minimum(inner.astype(np.float32), required[-1]))


def thinned_grid(
    grid: np.ndarray, required: np.ndarray, residuals: np.ndarray, pieces: int
) -> np.ndarray:
    """The indices of the old nodes that are nearest to those of such a grid."""
    inner = np.rint(_places(grid, required, residuals, pieces)).astype(int)
    return np.union1d(np.searchsorted(grid, required), inner)


MOST_NUMBERS = 2**23  # In any array of a stage.
JACOBIAN_PATHS = 128  # More would not improve a mean Jacobian.
LEAST_NONLINEAR_PATHS = 256
HELD_OUT = 4  # One path in so many is held out, to judge a polynomial control variate.
PATHS_A_FUNCTION = 12  # The paths needed to fit each function of a polynomial basis.
MOST_DEGREE, MOST_FUNCTIONS = 4, 130
DEGREES_TRIED = 2  # The highest that the paths can bear.


class FittedControl(NamedTuple):
    """A control variate on its grid, with the variance and the work that the pilot measured."""

    grid: np.ndarray
    control_variate: ControlVariate
    spread: np.ndarray  # (target, entry)
    residuals: np.ndarray  # (piece, target): the variance that it leaves.
    cost: float  # Of one path.


class _Folds(NamedTuple):
    fitted: GridPaths
    judging: GridPaths
    adjoint: Adjoint


class Stage:
    """One stage of a pilot: the control variates that its paths give, on its own or coarser grids.

    `rows` are (path, node, column), and `jumps` are those of one path.
    """

    def __init__(
        self, point: SweepPoint, grid: np.ndarray, rows: np.ndarray, jumps: float, effort: Effort
    ) -> None:
        stats = self._stats = point.path_stats
        self._point = point
        self._grid = grid
        self.paths, self.jumps = len(rows), jumps
        self._nonlinear: tuple[int, ...] = ()
        self._degrees = self._affordable_degrees(len(rows))
        # Linear weights have too few free numbers to fit the noise, so no paths are held out.
        self._fitted = self._judging = rows
        if self._degrees:
            self._judging, self._fitted = np.split(rows, [len(rows) // HELD_OUT])

        fitted, judging = self._on_grid(slice(None))
        adjoint = Adjoint.of(point, self._fitted[:JACOBIAN_PATHS], fitted)
        self._whole = _Folds(fitted, judging, adjoint)
        linear = linear_control_variate(stats, fitted, adjoint)
        self._first, samples = self._judged(linear, judging)
        self.precision = cost.Precision.of(effort, point, samples, judging.derivatives, jumps)

    def _affordable_degrees(self, paths: int) -> list[int]:
        stats = self._stats
        if stats.is_linear or paths < LEAST_NONLINEAR_PATHS:
            return []
        self._nonlinear = independent_species(stats.changes)
        weights = len(self._grid) * stats.targets * len(stats.rates)
        by_paths = (paths - paths // HELD_OUT) / PATHS_A_FUNCTION
        most = min(MOST_FUNCTIONS, by_paths, MOST_NUMBERS / (len(self._grid) * paths) * HELD_OUT)
        if weights * max(most, paths / HELD_OUT) > MOST_NUMBERS:
            return []
        size_of = functools.partial(Basis.size_of, len(stats.species), len(self._nonlinear))
        return [d for d in range(2, MOST_DEGREE + 1) if size_of(d) <= most][-DEGREES_TRIED:]

    def _on_grid(self, kept: np.ndarray | slice) -> tuple[GridPaths, GridPaths]:
        """Those to fit to, and those to judge by."""
        fitted = self._stats.on_grid(self._fitted[:, kept], self._grid[kept])
        if self._judging is self._fitted:
            return fitted, fitted
        return fitted, self._stats.on_grid(self._judging[:, kept], self._grid[kept])

    def _judged(
        self, control: ControlVariate, on_grid: GridPaths
    ) -> tuple[FittedControl, PathSamples]:
        prediction = Prediction(control, on_grid)
        samples = prediction.samples(self._point)
        path_cost = cost.guided_cost(self._stats, self.jumps, control)
        spread = cost.inflated_variance(samples.guided)
        residuals = prediction.unexplained[1:].var(-1)
        return FittedControl(on_grid.grid, control, spread, residuals, path_cost), samples

    def _best_for_each_target(self, richer: FittedControl, simpler: FittedControl) -> FittedControl:
        needs, simpler_needs = map(self.precision.by_target, (richer.spread, simpler.spread))
        is_worse = ~(needs < simpler_needs)
        return richer._replace(
            control_variate=richer.control_variate.mixed(simpler.control_variate, is_worse),
            spread=np.where(is_worse[:, None], simpler.spread, richer.spread),
            residuals=np.where(is_worse, simpler.residuals, richer.residuals),
        )

    def _linear(self, split: _Folds) -> FittedControl:
        """The linear control variate, set to 0 for the targets that it does not help."""
        design = self._first
        if split is not self._whole:
            control_variate = linear_control_variate(self._stats, split.fitted, split.adjoint)
            design, _ = self._judged(control_variate, split.judging)
        needs, plain_needs = map(self.precision.by_target, (design.spread, self.precision.plain))
        _, levels, weights = design.control_variate
        is_finite = np.isfinite(levels).all() & np.isfinite(weights).all()
        if is_finite and (needs <= plain_needs).all():
            return design
        zero, _ = self._judged(ControlVariate.zero(split.fitted), split.judging)
        # The control variate 0 has all its residual in the last piece, which says nothing of where
        # pieces belong.
        return self._best_for_each_target(design, zero)._replace(residuals=design.residuals)

    def _designs(self, split: _Folds, degrees: list[int]) -> list[FittedControl]:
        linear = self._linear(split)
        designs = [linear]
        for degree in degrees:
            control = polynomial_control_variate(self._stats, split.fitted, self._nonlinear, degree)
            nonlinear, _ = self._judged(control, split.judging)
            designs.append(self._best_for_each_target(nonlinear, linear))
        return designs

    def designs(self) -> list[FittedControl]:
        """One of each form, on the stage's own grid."""
        return self._designs(self._whole, self._degrees)

    def residuals_of(self, design: FittedControl) -> np.ndarray:
        """By piece, over all targets. Each weighs as much as the paths that it needs."""
        residuals = np.nan_to_num(design.residuals, posinf=0)
        shares = np.nan_to_num(residuals / residuals.sum(0))
        return shares @ np.nan_to_num(self.precision.by_target(design.spread), posinf=0)

    def could_save(self, design: FittedControl) -> float:
        """The most work that half the pieces could save."""
        stats, count = self._stats, len(design.grid) - 1
        if count // 2 < len(stats.required) - 1:
            return 0.0
        own, halved = (cost.least_cost(stats, self.jumps, n) for n in (count, count // 2))
        paths = self.precision.expected(design.spread, design.cost)
        return paths * design.cost * (1 - halved / own)

    def thinned(self, design: FittedControl, count: int) -> list[FittedControl]:
        """Like a design on the stage's own grid, but with about so many pieces."""
        kept = thinned_grid(self._grid, self._stats.required, self.residuals_of(design), count)
        split = _Folds(*self._on_grid(kept), self._whole.adjoint.thinned(self._grid, kept))
        degree = design.control_variate.basis.degree
        return self._designs(split, [degree] if degree > 1 else [])


STREAM = "guided"
# In a checkpoint, so that a resumed run fits the same weights.
TIME_CHOICE = "time for a guided stage"
FIRST_PIECES = 64
# A nonlinear outcome may be decided at once, as in a toggle. So of the first grid, one piece in so
# many comes from halving the first again and again.
HALVED_SHARE, MOST_HALVINGS = 8, 4
NONLINEAR_PIECES = 24  # At least, in a later stage, so that weights read a recent state.
MOST_PIECES = LEAST_TIMES - 1  # With more, the kernel would be compiled again.
STAGE_PATHS = (CPU_LANES, 512, 2048, 8192)
STAGE_SHARE = 0.25  # Of the work that is left, the most that a further stage may take.
FITTING_COST = 1.5  # A path of a stage costs so many of the run, for all the fits that read it,
STAGE_COST = 3e7  # and a stage so much besides.
LEAST_SAVING = 2e7  # For a trial with fewer pieces: a small job has only a small, noisy pilot.
# The first stage lacks the rare states in which a nonlinear model defeats the weights. So on that
# stage's evidence alone, a control variate must gain this much.
LEAST_FIRST_GAIN = 2.5


class PilotResult(NamedTuple):
    design: FittedControl
    helps: bool  # Whether it has less variance for its work than the plain estimator.
    path_jumps: float
    guided: Forecast
    plain: Forecast  # Without a control variate.


class StageChoice(NamedTuple):
    """Among the designs of a stage."""

    best: FittedControl
    finest: FittedControl  # The best on the stage's own grid.
    tried: list[FittedControl]


def _forecast(precision: cost.Precision, spread: np.ndarray, path_cost: float) -> Forecast:
    paths = precision.expected(spread, path_cost)
    return Forecast(paths * path_cost / NANOSECONDS * JUMPS_A_SECOND, paths)


def first_grid(stats: PathStatistics, count: int | None = None) -> np.ndarray:
    affordable = MOST_NUMBERS // (CPU_LANES * stats.plan.columns)
    count = count or min(FIRST_PIECES, affordable)
    halvings = 0 if stats.is_linear else min(count // HALVED_SHARE, MOST_HALVINGS)
    return with_first_halved(graded(stats.required, count - halvings), halvings)


def supply(run: Run, point: SweepPoint, grid: np.ndarray, stream: str) -> Paths:
    seed = derive(run.seed, f"{stream} {point.place}")
    plan, starts = point.path_stats.plan, point.path_stats.problem.at_point(point.place).starts
    return Paths(plan, point.constants, grid, seed, run.max_jumps, starts=starts)


def price(precision: cost.Precision, design: FittedControl) -> float:
    return precision.needed(design.spread) * design.cost


def cheapest(stage: Stage, may_thin: bool) -> StageChoice:
    """The best of a stage's control variates. The number of pieces halves while that pays."""
    price_of = functools.partial(price, stage.precision)
    tried = stage.designs()
    best = finest = min(tried, key=price_of)
    while may_thin and stage.could_save(best) > LEAST_SAVING:
        coarser = stage.thinned(finest, (len(best.grid) - 1) // 2)
        tried += coarser
        coarse = min(coarser, key=price_of)
        if not price_of(coarse) < price_of(best):
            break
        best = coarse
    return StageChoice(best, finest, tried)


class ControlPilot:
    """If `counts_time` is false, the user has fixed the paths, so only the variance matters."""

    def __init__(
        self, run: Run, point: SweepPoint, settings: Guided, effort: Effort, counts_time: bool
    ) -> None:
        self._run, self._point, self._stats = run, point, point.path_stats
        self._settings, self._effort, self._counts_time = settings, effort, counts_time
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

    def _next_grid(self, stage: Stage, choice: StageChoice, paths: int) -> np.ndarray | None:
        """The grid of a further stage, or None if none is worth its cost."""
        stats, settings = self._stats, self._settings
        affordable = MOST_NUMBERS // (paths * max(stats.plan.columns, stats.targets))
        best, finest = choice.best, choice.finest
        least = 1 if stats.is_linear else NONLINEAR_PIECES
        count = settings.pieces or min(max(2 * (len(best.grid) - 1), least), MOST_PIECES)
        if settings.pilot is None:
            if max(len(stats.required), (count + 1) // 2, settings.pieces or 0) > affordable:
                return None
            count = min(count, affordable)
            path_cost = FITTING_COST * cost.least_cost(stats, stage.jumps, count)
            as_paths = (STAGE_COST + paths * path_cost) / best.cost if self._counts_time else paths
            if as_paths > STAGE_SHARE * stage.precision.expected(best.spread, best.cost):
                return None
        return respaced(finest.grid, stats.required, stage.residuals_of(finest), count)

    def _has_time(self, paths: int, needed: float, left: float) -> bool:
        """Whether the deadline leaves time for a further stage, which counted work cannot tell."""
        if not self._effort.seconds or self._settings.pilot is not None:
            return True
        choice = f"{TIME_CHOICE} {self._point.place} {paths}"
        return self._run.remember(choice, lambda: needed < STAGE_SHARE * left)

    def _last_stage(self) -> tuple[Stage, StageChoice]:
        first_paths, *later = self._stage_paths()
        began = stage_began = self._run.seconds
        stage = self._stage(first_grid(self._stats, self._settings.pieces), first_paths)
        choice = cheapest(stage, self._may_thin)
        for paths in later:
            if (grid := self._next_grid(stage, choice, paths)) is None:
                break
            now = self._run.seconds
            needed = (now - stage_began) * paths / stage.paths
            if not self._has_time(paths, needed, left=stage.precision.seconds - (now - began)):
                break
            stage_began = now
            stage = self._stage(grid, paths)
            choice = cheapest(stage, self._may_thin)
        return stage, choice

    def result(self) -> PilotResult:
        stage, choice = self._last_stage()
        best = choice.best
        precision, plain_cost = stage.precision, cost.plain_cost(self._stats, stage.jumps)
        is_charged = self._may_thin and self._counts_time  # Not for what the user has asked for.
        efficiencies = [
            precision.by_target(design.spread).max() * (design.cost if is_charged else plain_cost)
            for design in choice.tried
        ]
        is_flattered = stage.paths <= CPU_LANES and not self._stats.is_linear
        least_gain = LEAST_FIRST_GAIN if is_flattered and is_charged else 1
        plain_efficiency = precision.by_target(precision.plain).max() * plain_cost
        helps = least_gain * min(efficiencies) < plain_efficiency
        guided = _forecast(precision, best.spread, best.cost)
        plain = _forecast(precision, precision.plain, plain_cost)
        return PilotResult(best, helps, stage.jumps, guided, plain)
