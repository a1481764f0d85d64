"""The cross-entropy method (Rubinstein, 1999), and by it a starting point for a fit.

Far from the data, a likelihood underflows or matches no particle, and fast rates make any method
slow. So that search compares only the orders of magnitude of means and standard deviations, on a
few paths of capped length.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from jaxctmc.errors import ModelError
from jaxctmc.inference.fitted import space_of
from jaxctmc.inference.populations import Launch
from jaxctmc.inference.predictive import since_the_row_before, wave
from jaxctmc.results.selection import spread_out
from jaxctmc.run.run import Run
from jaxctmc.ssa.loop import CPU_LANES
from jaxctmc.ssa.streams import derive
from jaxctmc.symbolic.evaluate import evaluate
from jaxctmc.tasks.method import Task
from jaxctmc.tasks.observations import AVERAGES, Observations

STREAM = "approach"
MOST_CONDITIONS, MOST_COMPARED_TIMES = 4, 48  # Conditions and times that are compared.
LEAST_CELLS = 10  # For a standard deviation to be compared.
LINEAR_BELOW = 0.1  # Of a column's mean size. Above it, values are compared by their logarithms.
# Distances are mean squares of such differences. The search stops below the first number, plus the
# sampling noise of the data up to the second.
NEAR_DISTANCE, MOST_NOISE_DISTANCE = 0.02, 0.3
# The search ends if so many generations in a row keep this share of the cost.
STALLED_COST_SHARE, STALLED_GENERATIONS = 0.85, 3
# Penalties on the squared distance from the start, and on the logarithm of the jumps.
DISTANCE_PENALTY, COST_PENALTY = 1e-3, 1e-2
FIRST_SPREAD = 2.5  # Of the log parameters: about a factor of 12.
BASE_SAMPLE_SIZE, SAMPLES_PER_PARAMETER = 16, 8  # Together, the points of one generation.
ELITE_SHARE, LEARNING_RATE = 0.2, 0.6
MOST_GENERATIONS, MOST_SEARCH_JUMPS = 16, 5e8
MOST_START_STATES = 20_000  # Of a steady state at a trial point.
# A path is cut off at a multiple of the jumps at the best point so far, or of the largest count.
LEAST_JUMPS, JUMP_MARGIN, JUMPS_A_COUNT, MOST_PATH_JUMPS = 2**12, 4, 20, 2**20


class SearchDistribution(NamedTuple):
    """The normal distribution from which trial points are drawn."""

    centre: np.ndarray
    covariance: np.ndarray

    @property
    def generation_size(self) -> int:
        return BASE_SAMPLE_SIZE + SAMPLES_PER_PARAMETER * len(self.centre)

    def updated(self, ranked: np.ndarray, elite_share: float, learning_rate: float) -> Self:
        """The next generation's distribution, from this one's points, ranked with the best first.

        The elite set the centre, and the share `learning_rate` of the covariance. That is taken
        about the old centre, so that the distribution stretches in its direction of travel.
        """
        moves = ranked[: int(elite_share * self.generation_size)] - self.centre
        of_elite = moves.T @ moves / len(moves)
        covariance = (1 - learning_rate) * self.covariance + learning_rate * of_elite
        return self._replace(centre=self.centre + moves.mean(0), covariance=covariance)


class _DataMoments(NamedTuple):
    """The data's moments under one condition, as (time, column), and NaN where unobserved."""

    point: int
    times: np.ndarray
    means: np.ndarray
    spreads: np.ndarray
    sizes: np.ndarray  # The rows behind each.


def _target(data: Observations, point: int) -> _DataMoments:
    table, is_own = data.table, data.points == point
    times = np.unique(table.times[is_own])
    if not data.resets.any():  # Firings are counted between all the rows.
        times = times[spread_out(len(times), MOST_COMPARED_TIMES)]
    means, spreads, sizes = [], [], []
    for time in times:
        values = np.ma.masked_invalid(table.values[is_own & (table.times == time)])
        has_spread = (values.count(0) >= LEAST_CELLS) & (data.kind != AVERAGES)
        means.append(values.mean(0).filled(np.nan))
        spreads.append(np.where(has_spread, values.std(0).filled(np.nan), np.nan))
        sizes.append(values.count(0))
    return _DataMoments(point, times, np.array(means), np.array(spreads), np.array(sizes))


class CrossEntropyTrial(NamedTuple):
    logs: np.ndarray
    distance: float  # Infinite if most paths were cut off.
    jumps: float  # Of a path.
    is_near: bool = False  # True if sampling noise explains nearly all of the distance.


class CrossEntropySearch:
    """Minimises the distance to the data's moments, with penalties on cost and on moving far."""

    def __init__(self, task: Task, run: Run) -> None:
        assert task.observations is not None
        self._task, self._run, self._data = task, run, task.observations
        self._space = space_of(task)
        points = spread_out(task.problem.points, MOST_CONDITIONS)
        sizes = np.abs(self._data.table.values)
        self._targets = [_target(self._data, point) for point in points]
        self._units = LINEAR_BELOW * np.where(np.nanmax(sizes, 0) > 0, np.nanmean(sizes, 0), 1)
        self._least_jumps = np.clip(JUMPS_A_COUNT * np.nanmax(sizes), LEAST_JUMPS, MOST_PATH_JUMPS)
        self._random = np.random.default_rng(derive(run.seed, STREAM))
        self._seed = derive(run.seed, f"{STREAM} paths")  # The same at all points.

    def tried(self, logs: np.ndarray, most_jumps: float = MOST_PATH_JUMPS) -> CrossEntropyTrial:
        """Simulate at these log parameters, and measure the distance to the data."""
        run, measurements, before = self._run, self._data.measurements, self._run.jumps
        try:
            launch = Launch.of(
                self._task.problem, self._space.values(logs), limit=MOST_START_STATES
            )
        except ModelError:  # Such as a probability above 1.
            return CrossEntropyTrial(logs, math.inf, 0.0)
        run.jumps += launch.jumps
        most = int(min(max(most_jumps, self._least_jumps), MOST_PATH_JUMPS, run.max_jumps))
        gaps, noise_distances = [], []
        for point, times, *seen, sizes in self._targets:
            values, is_lost = wave(run, launch, point, times, self._seed, most)
            values = since_the_row_before(self._data, point, times, values)
            if (is_whole := ~is_lost[:, -1]).mean() < 1 / 2:
                return CrossEntropyTrial(logs, math.inf, most)
            for column, measurement in enumerate(measurements):
                unit = self._units[column]
                both = evaluate([measurement.mean, measurement.variance], values)
                mean, noise = (np.broadcast_to(x, is_lost.shape)[is_whole] for x in both)
                found = mean.mean(0), np.sqrt(mean.var(0) + noise.mean(0))
                for own, given in zip(found, np.array(seen)[..., column], strict=True):
                    gap = np.arcsinh(own / unit) - np.arcsinh(given / unit)
                    gaps += gap[~np.isnan(given)].tolist()
                    noise_distance = found[1] ** 2 / sizes[:, column] / (unit**2 + found[0] ** 2)
                    noise_distances += noise_distance[~np.isnan(given)].tolist()
        distance = np.nan_to_num(np.mean(np.square(gaps)), nan=math.inf, posinf=math.inf)
        jumps = (run.jumps - before - launch.jumps) / CPU_LANES / len(self._targets)
        is_near = distance < NEAR_DISTANCE + np.fmin(np.mean(noise_distances), MOST_NOISE_DISTANCE)
        return CrossEntropyTrial(logs, float(distance), jumps, bool(is_near))

    def nearer(self, first: CrossEntropyTrial) -> CrossEntropyTrial:
        """The best point that the search finds from `first`, which may be `first` itself."""

        def cost(trial: CrossEntropyTrial) -> float:
            way = ((trial.logs - first.logs) ** 2).sum()
            effort = math.log(trial.jumps + 1)
            return trial.distance + DISTANCE_PENALTY * way + COST_PENALTY * effort

        run = self._run
        proposal = SearchDistribution(first.logs, FIRST_SPREAD**2 * np.eye(len(first.logs)))
        last_jump = run.jumps + MOST_SEARCH_JUMPS
        best, idle = first, 0
        for generation in range(0 if first.is_near else MOST_GENERATIONS):
            trials, before = [], cost(best)
            for logs in self._random.multivariate_normal(*proposal, proposal.generation_size):
                if run.jumps > last_jump or run.seconds > self._task.effort.deadline:
                    return best
                # Short paths are tried first, in case the start's are needlessly long.
                most = min(JUMP_MARGIN * best.jumps, self._least_jumps * 2**generation)
                trials.append(self.tried(self._space.clipped(logs), most))
                best = min(best, trials[-1], key=cost)
            idle = 0 if cost(best) < STALLED_COST_SHARE * before else idle + 1
            if best.is_near or (idle >= STALLED_GENERATIONS and best.distance < math.inf):
                break
            ranked = np.array([trial.logs for trial in sorted([best, *trials], key=cost)])
            proposal = proposal.updated(ranked, ELITE_SHARE, LEARNING_RATE)
        return best
