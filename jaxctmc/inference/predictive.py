"""Predictive checks: data simulated from a fitted model, for plots and for goodness of fit."""

import functools
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxctmc.errors import SimulationError
from jaxctmc.inference.fitted import QUANTILES, PredictiveBands
from jaxctmc.inference.populations import Launch, on_host, padded
from jaxctmc.inference.priors import frozen
from jaxctmc.run.paths import LEAST_TIMES
from jaxctmc.run.run import Run
from jaxctmc.ssa.loop import CPU_LANES
from jaxctmc.ssa.population import Population, Setting, follow
from jaxctmc.ssa.process import Process
from jaxctmc.ssa.streams import derive
from jaxctmc.symbolic.evaluate import Values, at_points, evaluate
from jaxctmc.symbolic.expression import TIME_NAME
from jaxctmc.symbolic.measurement import Measurement
from jaxctmc.tasks.method import Task
from jaxctmc.tasks.observations import PATH, Observations

STREAM = "predictive"
CURVE_TIMES = 61
WAVES = 16  # Of lanes, over all conditions; each has at least two.
MOST_TIMES = 1000  # Of the data. Beyond them, a share of the times is tested.
# A wave is run again with more jumps while most of its paths run out of them.
FIRST_JUMPS, MORE_JUMPS, MOST_JUMPS = 2**16, 8, 2**22
REPLICATES = 200
POOL_A_CELL = 8  # Paths for each cell that is tested, so that their own noise counts for little.
MISFIT_Z_SCORE = 5.0  # Standard deviations of a statistic's cube root, which is nearly normal.
LEAST_STEADY_ROWS = 20  # For a course to be too steady. With fewer, the fit itself makes it so.
LEAST_SPREAD = 0.1  # Of a column that hardly varies in the model, in its units or of its size.


def _wave(process: Process, setting: Setting, starts: jax.Array, grid: jax.Array) -> tuple:
    followed = follow(process, setting, Population(starts), grid, drops_runaways=True)
    return followed.rows[..., :-1], jnp.asarray(followed.jumps)


class Wave(NamedTuple):
    """One batch of paths, as many as there are lanes."""

    values: Values  # Of all symbols. They broadcast to (path, time).
    is_lost: np.ndarray  # Where a path has run out of jumps, and its values mean nothing.


def wave(run: Run, launch: Launch, point: int, times: np.ndarray, seed: int, most: int) -> Wave:
    """Simulate one batch of paths, each of at most `most` jumps."""
    process, start = (
        launch.process,
        launch.drawn(point, np.random.default_rng(seed).random(CPU_LANES)),
    )
    setting = Setting(np.uint64(seed), launch.coefficients[point], np.uint64(most), np.True_)
    kernel, identity = functools.partial(_wave, process), f"{STREAM} {process.plan.fingerprint}"
    states, jumps = on_host(kernel, identity, setting, start, padded(times, LEAST_TIMES))
    run.jumps += int(jumps)
    is_lost = np.isnan(states[:, : len(times), 0])
    states = np.where(is_lost[..., None], start[:, None], states[:, : len(times)])
    variables = dict(zip(process.system.variables, np.moveaxis(states, -1, 0), strict=True))
    return Wave(at_points(launch.constants, point) | variables | {TIME_NAME: times}, is_lost)


def since_the_row_before(
    data: Observations, point: int, times: np.ndarray, values: Values
) -> Values:
    """With the counts of firings (path, time) since a condition's last row before each time.

    Those rows' times must be among the `times`.
    """
    rows = np.unique(data.table.times[(data.points == point) & data.resets])
    before = np.searchsorted(rows, times) - 1
    places = np.searchsorted(times, rows)[np.maximum(before, 0)] if len(rows) else before
    counted = {name: values[name] for name in data.counters}
    return {**values, **{n: own - own[:, places] * (before >= 0) for n, own in counted.items()}}


def with_noise(
    measurements: Sequence[Measurement], values: Values, shape: tuple, random: np.random.Generator
) -> np.ndarray:
    """What is seen of some states, with a last axis for the columns."""
    columns = []
    for offset, scale, draw in measurements:
        seen, factor = evaluate([offset, scale], values)
        drawn = frozen(draw, values).rvs(shape, random_state=random) if draw else np.zeros(shape)
        columns.append(seen + factor * drawn)
    return np.stack(columns, -1)


def replicated(task: Task, run: Run, values: np.ndarray, count: int) -> np.ndarray:
    """(replicate, row, column): new data like the task's, with a path for each cell or course."""
    data, launch = task.observations, Launch.of(task.problem, values)
    assert data is not None
    random, found = (
        np.random.default_rng(derive(run.seed, STREAM)),
        np.zeros((count, *data.table.values.shape)),
    )
    for point in range(task.problem.points):
        rows = np.flatnonzero(data.points == point)
        times, moments = np.unique(data.table.times[rows], return_inverse=True)
        units = np.unique(data.units[rows] if data.kind == PATH else rows, return_inverse=True)[1]
        paths = np.arange(count)[:, None] * (units.max() + 1) + units
        seeds = random.integers(2**63, size=paths.max() // CPU_LANES + 1).tolist()
        waves = [wave(run, launch, point, times, seed, run.max_jumps) for seed in seeds]
        if any(own.is_lost.any() for own in waves):
            raise SimulationError(
                "A path of the fitted model runs away. If it should not, raise max_jumps."
            )
        by_time = {
            name: np.concatenate([own.values[name] for own in waves])
            for name in launch.process.system.variables
        }
        states = {name: own[paths, moments] for name, own in by_time.items()}
        order = np.lexsort([moments, units])
        follows = np.flatnonzero(np.diff(units[order]) == 0)
        for name in data.counters:
            states[name][:, order[follows + 1]] -= states[name][:, order[follows]]
        given = {
            **waves[0].values,
            **states,
            TIME_NAME: times[moments],
            **data.covariates_in(data.seen[rows]),
        }
        found[:, rows] = with_noise(data.measurements, given, paths.shape, random)
    return np.where(np.isnan(data.table.values), np.nan, found)


class Predictive:
    """Simulated data sets. Batches cycle over the rows of `values`, each a set of parameters."""

    def __init__(self, task: Task, run: Run, values: np.ndarray) -> None:
        assert task.observations is not None
        self._problem, self._data, self._run = task.problem, task.observations, run
        self._random = np.random.default_rng(derive(run.seed, STREAM))
        times = np.unique(self._data.table.times)
        self._curve_times = np.unique(np.linspace(0, times[-1], CURVE_TIMES))
        if self._data.resets.any():  # Between two rows, a count of firings is only a part of one.
            self._curve_times = times
        self._grid = np.union1d(self._curve_times, times[:: len(times) // MOST_TIMES + 1])
        self._jumps = min(FIRST_JUMPS, run.max_jumps)
        waves = max(WAVES // self._problem.points, 2)
        distinct = [Launch.of(self._problem, own) for own in values[:waves]]
        launches = [distinct[i % len(distinct)] for i in range(waves)]
        self._pools = [  # (path, time, column), NaN after a path has run away.
            np.concatenate([self._measured(launch, point) for launch in launches])
            for point in range(self._problem.points)
        ]

    def _wave(self, launch: Launch, point: int) -> Wave:
        seed, most = int(self._random.integers(2**63)), min(MOST_JUMPS, self._run.max_jumps)
        while True:
            found = wave(self._run, launch, point, self._grid, seed, self._jumps)
            if found.is_lost[:, -1].mean() < 1 / 2 or self._jumps >= most:
                return found
            self._jumps = min(self._jumps * MORE_JUMPS, most)

    def _measured(self, launch: Launch, point: int) -> np.ndarray:
        data, (values, is_lost) = self._data, self._wave(launch, point)
        values = {**since_the_row_before(data, point, self._grid, values)}
        if data.covariates:  # Each path has those of a row at the nearest later time.
            rows = np.flatnonzero(data.points == point)
            rows = rows[np.argsort(data.table.times[rows], kind="stable")]
            times = data.table.times[rows]
            nearest = times[np.minimum(np.searchsorted(times, self._grid), len(rows) - 1)]
            first, end = np.searchsorted(times, nearest), np.searchsorted(times, nearest, "right")
            chosen = rows[self._random.integers(first, end, size=is_lost.shape)]
            values |= data.covariates_in(data.seen[chosen])
        seen = with_noise(data.measurements, values, is_lost.shape, self._random)
        return np.where(is_lost[..., None], np.nan, seen)

    def at(self, point: int, time: float) -> np.ndarray:
        """(path, column): what is seen at the last time of the grid up to this one."""
        return self._pools[point][:, np.searchsorted(self._grid, time, "right") - 1]

    def bands(self) -> PredictiveBands:
        at = np.searchsorted(self._grid, self._curve_times)
        with warnings.catch_warnings(action="ignore"):  # All paths may have run away.
            values = [np.nanquantile(pool[:, at], QUANTILES, 0) for pool in self._pools]
        return PredictiveBands(self._curve_times, np.moveaxis(np.array(values), 1, -1))

    def _standardised(self, pool: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """The data, and below them replicates from the pool (path, value), in its deviations."""
        pool = pool[~np.isnan(pool).any(1)]
        if len(pool) < CPU_LANES / 2:
            return np.zeros((1 + REPLICATES, *seen.shape))
        spread = np.maximum(pool.std(0), LEAST_SPREAD * np.minimum(np.abs(pool.mean(0)), 1) + 1e-9)
        replicates = pool[self._random.integers(len(pool), size=(REPLICATES, len(seen)))]
        return (np.concatenate([seen[None], replicates]) - pool.mean(0)) / spread

    def _statistics(self, column: int) -> Iterator[tuple[str, np.ndarray, bool]]:
        """Terms of the test statistics: what each tests, its values, and if it is two-sided."""
        values = self._data.table.values[:, column]
        for point, all_stops in self._data.courses:
            on_grid = (stop for stop in all_stops if stop.time in self._grid)
            stops = [stop for stop in on_grid if not np.isnan(values[stop.rows]).all()]
            places = np.searchsorted(self._grid, [stop.time for stop in stops])
            pool = self._pools[point][:, places, column]
            if self._data.kind == PATH and stops:
                seen = np.array([[values[stop.rows[0]] for stop in stops]])
                yield "values", (self._standardised(pool, seen) ** 2).sum((1, 2)), False
                steps = self._standardised(np.diff(pool), np.diff(seen))
                yield "changes", (steps**2).sum((1, 2)), len(stops) >= LEAST_STEADY_ROWS
                continue
            for at, stop in enumerate(stops):
                cells = self._random.permutation(np.repeat(values[stop.rows], stop.repeats))
                cells = cells[~np.isnan(cells)][: len(pool) // POOL_A_CELL]
                z = self._standardised(pool[:, [at]], cells[:, None])[..., 0]
                # Cells that vary more than the model's have a mean that varies more too.
                yield "means", len(cells) * z.mean(1) ** 2 / np.maximum(z.var(1), 1), False
                if len(cells) > 1:
                    yield "variances", len(cells) * (z.var(1, ddof=1) - 1) ** 2, False

    def misfit(self) -> str | None:
        """The statistic by which the data differ most from all replicates, or None if they fit."""
        data, found = self._data, []
        are_alike = len({tuple(stop.time for stop in stops) for _, stops in data.courses}) == 1
        for column, name in enumerate(data.table.names):
            if not (are_alike or data.measurements[column].mean.symbols.isdisjoint(data.counters)):
                continue  # The simulated firings are counted between the rows of all courses.
            sums: dict[str, np.ndarray] = {}
            may_be_small = set()
            for what, part, is_two_sided in self._statistics(column):
                sums[what] = sums.get(what, 0) + part
                if is_two_sided:
                    may_be_small.add(what)
            for what, total in sums.items():
                own, *replicates = np.cbrt(total)
                z = (own - np.mean(replicates)) / np.std(replicates)
                is_large = z > MISFIT_Z_SCORE and own > max(replicates)
                if is_large or (what in may_be_small and z < -MISFIT_Z_SCORE):
                    found.append((abs(z), f"the {what} of '{name}'"))
        return f"{max(found)[1]} are unlike those of {REPLICATES} simulations" if found else None
