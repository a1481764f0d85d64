"""The distance between the moments of the model and of the data, for the search among maxima."""

import dataclasses
import math

import numpy as np

from jaxctmc.algorithms.common.approach import Approach
from jaxctmc.algorithms.common.fitted import log_bounds
from jaxctmc.algorithms.common.maxima import COSTLY, Peak, peak_at
from jaxctmc.algorithms.inference.batches import Matcher, Pair
from jaxctmc.algorithms.inference.errors import Uncertainty, uncertainty_of
from jaxctmc.algorithms.inference.search import FIRST_PATHS, LEAST_SCATTER, Optimum, Search
from jaxctmc.algorithms.method import Task
from jaxctmc.algorithms.observations import AVERAGES
from jaxctmc.errors import ModelError, SimulationError


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class MomentPeak(Peak):
    optimum: Optimum
    uncertainty: Uncertainty

    @property
    def open_directions(self) -> np.ndarray:
        return self.uncertainty.open_directions

    @property
    def log_stderr(self) -> np.ndarray:
        return self.uncertainty.log_stderr


class Distance:
    """An `Objective`. Its weights come from the data alone, so that all peaks are judged alike."""

    def __init__(self, task: Task, matcher: Matcher, approach: Approach) -> None:
        assert task.observations is not None
        self._task, self._data = task, task.observations
        self._matcher, self._approach = matcher, approach
        search = self._search()
        self._weights, self._knows_scale = search.first_weights(), search.knows_scale

    def _search(self, is_rough: bool = False) -> Search:
        task, are_cells = self._task, self._data.kind != AVERAGES
        return Search(self._matcher, are_cells, task.effort, log_bounds(task), is_rough)

    def _height(self, pair: Pair) -> float:
        """If the scale of the noise is unknown, that is maximised out."""
        size = float(pair.first.residual @ self._weights @ pair.second.residual)
        if self._knows_scale:
            return -size / 2
        freedom = max(len(self._weights) - pair.first.jacobian.shape[1], 1)
        return -freedom / 2 * math.log(max(size / freedom, LEAST_SCATTER))

    def _peak(self, optimum: Optimum) -> MomentPeak:
        found = uncertainty_of(optimum, self._matcher, self._data)
        height = self._height(optimum.pair)
        return MomentPeak(
            optimum.logs,
            height,
            found.precision,
            optimum.converged,
            optimum=optimum,
            uncertainty=found,
        )

    def _is_affordable(self, logs: np.ndarray, near: MomentPeak) -> bool:
        most = COSTLY * self._approach.tried(near.point).jumps
        return self._approach.tried(logs, most).distance < math.inf

    def climb(self, start: np.ndarray, known: list[MomentPeak]) -> MomentPeak:
        if known and not self._is_affordable(start, known[0]):
            return known[0]
        optimum = self._search(is_rough=True).run(start, ends=lambda logs: peak_at(logs, known))
        return peak_at(optimum.logs, known) or self._peak(optimum)

    def refined(self, peak: MomentPeak) -> MomentPeak:
        if peak.optimum.is_precise or self._matcher.run.seconds > self._task.effort.deadline:
            return peak
        return self._peak(self._search().run(peak.point, peak.optimum if peak.converged else None))

    def heights(self, points: np.ndarray, near: MomentPeak | None) -> np.ndarray:
        heights = np.full(len(points), -np.inf)
        for i, logs in enumerate(points):
            try:
                if not near or self._is_affordable(logs, near):
                    heights[i] = self._height(self._matcher.pair(logs, FIRST_PATHS))
            except (ModelError, SimulationError):  # The model is not valid there.
                continue
        return heights

    def misfit(self, peak: MomentPeak) -> str | None:
        return peak.uncertainty.misfit
