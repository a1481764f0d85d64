"""`fit` by maximum likelihood."""

import dataclasses
import functools

import numpy as np

from jaxctmc.algorithms.common.fitted import (
    Fitted,
    Verdict,
    first_logs,
    further_logs,
    is_left_open,
    log_bounds,
    plain_name,
    split_information,
)
from jaxctmc.algorithms.common.predictive import Predictive
from jaxctmc.algorithms.filtering import noisy_peaks, peaks
from jaxctmc.algorithms.filtering.estimates import estimated, require_a_chance
from jaxctmc.algorithms.filtering.peaks import Peak
from jaxctmc.algorithms.filtering.surface import Likelihood, Space, Surface
from jaxctmc.algorithms.method import Answer, Task
from jaxctmc.execution.run import Run
from jaxctmc.execution.settings import Effort
from jaxctmc.statespace.space import TooManyStates

FURTHER_STARTS = 4  # If the first search ends badly.
# Another peak counts if it is so little lower, and so many errors off.
RIVAL_DROP, APART = 2.0, 3.0
REPORTED = Effort(atol=0.3)  # The precision of the log-likelihood at the maximum.


def peak_from(surface: Surface, start: np.ndarray, effort: Effort, **precision: float) -> Peak:
    def is_overdue() -> bool:
        return surface.run.seconds > effort.deadline

    if surface.likelihood.is_noisy:
        return noisy_peaks.climb(surface, start, is_overdue, **precision)
    return peaks.climb(surface, start, is_overdue)


def further_peaks(
    surface: Surface, starts: np.ndarray, effort: Effort, **precision: float
) -> list[Peak]:
    """The likelihood stays as it is tuned: a poor peak must not set its cost."""
    found, tuned = [], surface.likelihood
    for start in starts:
        if surface.run.seconds > effort.deadline:
            break
        surface.likelihood = tuned.as_it_is()
        try:
            found.append(peak_from(surface, start, effort, **precision))
        except TooManyStates:  # Far from the data, the states are many.
            pass
        finally:
            surface.likelihood = tuned
    return found


@dataclasses.dataclass
class _Judged:
    task: Task
    run: Run
    peak: Peak

    @functools.cached_property
    def predictive(self) -> Predictive:
        return Predictive(self.task, self.run, np.exp(self.peak.point)[None])

    @functools.cached_property
    def _split(self) -> tuple[np.ndarray, np.ndarray]:
        precision = self.peak.precision
        return split_information(precision, self.peak.precision_noise + 0 * precision)

    @functools.cached_property
    def verdict(self) -> Verdict:
        return Verdict(
            self.peak.point, self._split[0], self.peak.converged, self.predictive.misfit()
        )

    @property
    def log_stderr(self) -> np.ndarray:
        open_directions, covariance = self._split
        return np.where(
            is_left_open(open_directions), np.inf, np.sqrt(np.diag(covariance + self.peak.wobble))
        )


def _rivals(task: Task, best: Peak, found: list[Peak]) -> list[str]:
    for peak in found:
        is_as_good = peak.converged and peak.height > best.height - RIVAL_DROP
        if is_as_good and peak.is_apart_from(best, APART):
            both = zip(task.problem.wrt, np.exp(peak.point), strict=True)
            place = ", ".join(f"{plain_name(key)} = {value:.3g}" for key, value in both)
            return [f"Another maximum fits about as well, at {place}."]
    return []


def maximise(task: Task, run: Run, likelihood: Likelihood) -> Answer[Fitted]:
    assert task.observations is not None
    start, starts = first_logs(task), task.sought.starts
    surface = Surface(run, likelihood, Space(0 * start, *log_bounds(task)))
    found = [peak_from(surface, start, task.effort)]
    judged = _Judged(task, run, found[0])
    is_sound = found[0].height > -np.inf and judged.verdict.is_sound
    more = (0 if is_sound else FURTHER_STARTS) if starts is None else starts - 1
    found += further_peaks(surface, further_logs(task, run, more), task.effort)
    highest = max(found, key=lambda peak: peak.height)
    if highest.height > found[0].height + RIVAL_DROP / 2:
        found[0] = peak_from(surface, highest.point, task.effort)
        judged = _Judged(task, run, found[0])

    best, values = found[0], np.exp(found[0].point)
    require_a_chance(task, surface, best.point)
    height = estimated(task, surface, best.point, REPORTED)
    seen = int((~np.isnan(task.observations.table.values)).sum())
    details = {
        **surface.likelihood.details(),
        "degrees_of_freedom": max(seen - len(values), 1),
        "converged": bool(best.converged),
        "loglikelihood": float(height.content.value),
        "loglikelihood_stderr": float(np.sqrt(height.content.variance)),
        "starts": len(found),
        "unit": "evaluations",
    }
    notes = (*judged.verdict.doubts(task), *_rivals(task, best, found[1:]), *height.notes)
    fitted = Fitted(values, values * judged.log_stderr, judged.predictive.bands())
    return Answer(likelihood.name, fitted, surface.evaluations, details, notes)
