"""The counted work of an answer with and without a control variate."""

import math
from typing import NamedTuple

import numpy as np

from jaxctmc.estimators.control_variate.martingale import ControlVariate, PathSamples
from jaxctmc.estimators.control_variate.path_statistics import PathStatistics, SweepPoint
from jaxctmc.estimators.fixed_times import FIRST_PATHS
from jaxctmc.run.blocks import PATH_JUMPS
from jaxctmc.run.estimates import Z95
from jaxctmc.run.settings import Effort
from jaxctmc.run.stopping import WORK_CAP
from jaxctmc.ssa.direct import DIRECT
from jaxctmc.ssa.loop import PAUSE_COST
from jaxctmc.ssa.recorders import TERM_COST
from jaxctmc.tasks.cost import JUMPS_A_SECOND, NANOSECONDS

# Fits to timings, in about nanoseconds for one path and piece.
PIECE_STEPS = 3.0  # Besides the wait for the end of a burst.
COLUMN_COST = 4.0  # To write a number out, and read it by piece.
NUMBER_COST = 2.0  # Of each number that the host computes,
PRODUCT_COST = 0.15  # and of each term in its matrix products.
HEAVY_TAIL_EFFECTIVE_SIZE = 4  # A variance that so few of the pilot's paths carry counts double.


def plain_cost(stats: PathStatistics, jumps: float) -> float:
    """The work of one path without a control variate, whose lane holds only the scores."""
    plan = stats.plan
    jump_cost = DIRECT.cost(len(plan.system.jumps)) + TERM_COST * len(stats.derivative_counts)
    return jump_cost * (jumps + PATH_JUMPS + _pause_steps(len(stats.problem.grid), jumps))


def _pause_steps(pieces: int, jumps: float) -> float:
    return math.sqrt(2 * PAUSE_COST * jumps * pieces) + PIECE_STEPS * pieces


def least_cost(stats: PathStatistics, jumps: float, pieces: int) -> float:
    """The work of one path under weights that do not depend on the state."""
    in_kernel = stats.plan.jump_cost * (jumps + PATH_JUMPS + _pause_steps(pieces, jumps))
    terms = len(stats.rates) + len(stats.species) + 2 * len(stats.derivative_counts)
    of_a_target = 4 * NUMBER_COST + PRODUCT_COST * terms
    return in_kernel + pieces * (COLUMN_COST * stats.plan.columns + stats.targets * of_a_target)


def guided_cost(stats: PathStatistics, jumps: float, control_variate: ControlVariate) -> float:
    """The work of one path under this control variate."""
    pieces, targets, reactions, functions = control_variate.weights.shape
    cost = least_cost(stats, jumps, pieces)
    if functions == 1:
        return cost
    of_weights = targets * reactions * (NUMBER_COST + PRODUCT_COST * functions)
    return cost + pieces * (NUMBER_COST * functions + of_weights)


def inflated_variance(samples: np.ndarray) -> np.ndarray:
    """The variance of one sample, raised where few of them carry it. NaN counts as infinite."""
    squares = (samples - samples.mean(0)) ** 2
    total = squares.sum(0)
    effective_size = np.maximum(np.nan_to_num(total**2 / (squares**2).sum(0)), 1)
    spread = total / (len(samples) - 1) * (1 + HEAVY_TAIL_EFFECTIVE_SIZE / effective_size)
    return np.where(np.isnan(spread), np.inf, spread)


def _plain_samples(samples: PathSamples, derivatives: np.ndarray | None) -> np.ndarray:
    """The samples of the plain mean, or of the centred likelihood ratio."""
    if not samples.scores.size:
        return samples.outcomes
    through_rates = (samples.outcomes - samples.outcomes.mean(0)) * samples.scores
    return through_rates if derivatives is None else through_rates + derivatives


class Precision(NamedTuple):
    """The precision that a request asks of one point. Arrays are (target, entry)."""

    allowed: np.ndarray  # The variance of the answer; infinite for an entry that does not count.
    plain: np.ndarray  # The variance of one sample without a control variate.
    paths: float | None  # If the request fixes the work and not the precision: about so many.
    most_paths: float
    seconds: float  # This point's share of the deadline.
    is_linear: bool

    @staticmethod
    def of(
        effort: Effort,
        point: SweepPoint,
        samples: PathSamples,
        derivatives: np.ndarray | None,
        jumps: float,
    ) -> "Precision":
        """From a pilot's samples, its direct derivatives, and the jumps of one path."""
        unguided, scales = _plain_samples(samples, derivatives), point.scales
        plain, spread = inflated_variance(unguided), inflated_variance(samples.guided)
        value = np.where(spread < plain, samples.guided.mean(0), unguided.mean(0))
        sizes = np.sqrt(value**2 + np.minimum(spread, plain) / len(unguided)) * scales
        largest = np.where(np.isfinite(sizes), sizes, 0).max(-1, keepdims=True) / scales
        points = point.path_stats.problem.points
        most_jumps = min(effort.deadline * JUMPS_A_SECOND, WORK_CAP) / points
        most = min(effort.most_paths, most_jumps / (jumps + PATH_JUMPS))
        if effort.tolerant:
            half_width = np.maximum(effort.atol or 0, (effort.rtol or 0) * largest)
        else:
            half_width = largest
        counts = np.isfinite(plain) & (plain > 0) & (half_width > 0)
        allowed = np.where(counts, (half_width / Z95) ** 2, np.inf)
        paths, seconds = None if effort.tolerant else most, effort.deadline / points
        return Precision(allowed, plain, paths, most, seconds, point.path_stats.is_linear)

    def by_target(self, spread: np.ndarray) -> np.ndarray:
        """The paths that each target needs."""
        return np.where(np.isfinite(self.allowed), spread / self.allowed, 0).max(-1)

    def needed(self, spread: np.ndarray) -> float:
        """The paths that this variance needs, allowing for the error floors of `GuidedMoments`."""
        paths = self.by_target(spread).max()
        guarded = 0.0 if self.is_linear else self.by_target(self.plain).max()
        if self.paths is not None:
            return max(paths, guarded / self.paths)
        return max(paths, math.sqrt(guarded), FIRST_PATHS)

    def expected(self, spread: np.ndarray, path_cost: float) -> float:
        """The paths that the run will take."""
        wanted = self.paths or self.needed(spread)
        return min(wanted, self.most_paths, self.seconds * NANOSECONDS / path_cost)
