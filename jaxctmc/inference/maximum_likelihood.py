"""`fit` by maximum likelihood."""

import functools
from collections.abc import Sequence

import numpy as np

from jaxctmc.fsp.states import TooManyStates
from jaxctmc.inference import optimising
from jaxctmc.inference.cross_entropy import Approach
from jaxctmc.inference.fitted import Fitted, log_bounds
from jaxctmc.inference.likelihood import Likelihood, Space, Surface
from jaxctmc.inference.maxima import Mode, maxima
from jaxctmc.inference.point_likelihood import estimated, require_possible
from jaxctmc.inference.predictive import Predictive
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort
from jaxctmc.tasks.method import Answer, Task

REPORTED = Effort(atol=0.3)  # The precision of the log-likelihood at the maximum.
FILTERS_A_HEIGHT = 4


class Heights:
    """An `Objective`. Each peak keeps the likelihood as it was tuned there."""

    def __init__(self, task: Task, surface: Surface) -> None:
        self._task, self._surface, self._first = task, surface, surface.likelihood
        self.tuned: dict[Mode, Likelihood] = {}
        self.predictive = functools.cache(self._predictive)

    def _kept(self, peak: Mode) -> Mode:
        self.tuned.setdefault(peak, self._surface.likelihood)
        return peak

    def _from(self, start: np.ndarray, known: Sequence[Mode]) -> Mode:
        if self._first.is_noisy:
            return optimising.maximise_noisy(self._surface, start, optimising.ROUGH, known)
        return optimising.maximise_smooth(self._surface, start, known)

    def climb(self, start: np.ndarray, known: Sequence[Mode]) -> Mode:
        surface, data = self._surface, self._task.observations
        assert data is not None
        if not known:
            surface.likelihood = self._first
            if not (
                self._first.is_noisy or data.is_noisy
            ):  # No values will then make them possible.
                surface.tune(start, is_final=False)
                require_possible(self._task, surface, start)
            return self._kept(self._from(start, known))
        surface.likelihood = self.tuned[known[0]].as_it_is()  # A poor peak must not set the cost.
        peak = self._from(start, known)
        if peak.height > known[0].height + 1:
            surface.likelihood = self.tuned[known[0]]
            peak = self._from(peak.point, ())
        return self._kept(peak)

    def refined(self, peak: Mode) -> Mode:
        if not self._first.is_noisy or self._surface.is_overdue():
            return peak
        self._surface.likelihood = self.tuned[peak]
        precise = optimising.PRECISE
        return self._kept(optimising.maximise_noisy(self._surface, peak, precise))

    def heights(self, points: np.ndarray, near: Mode | None) -> np.ndarray:
        surface, repeats = self._surface, FILTERS_A_HEIGHT if self._first.is_noisy else 1
        likelihood = self.tuned[near].as_it_is() if near else self._first
        found = surface.at(np.repeat(points, repeats, 0), likelihood)
        return np.reshape(found.softened, (-1, repeats)).mean(1)

    def _predictive(self, peak: Mode) -> Predictive:
        return Predictive(self._task, self._surface.run, np.exp(peak.point)[None])

    def misfit(self, peak: Mode) -> str | None:
        return self.predictive(peak).misfit()


def maximise(task: Task, run: Run, likelihood: Likelihood) -> Answer[Fitted]:
    assert task.observations is not None
    low, high = log_bounds(task)
    surface = Surface(run, likelihood, Space(np.zeros(len(low)), low, high), task.effort.deadline)
    objective = Heights(task, surface)
    best, value, stderr, verdict, searches = maxima(task, run, objective, Approach(task, run))
    surface.likelihood = objective.tuned[best]
    require_possible(task, surface, best.point)
    is_given_up = not (best.converged or likelihood.is_noisy or surface.is_overdue())
    if is_given_up and task.is_automatic:  # It has come to where `auto` cannot afford it.
        raise TooManyStates("too many steps")
    height = estimated(task, run, surface.likelihood, value, REPORTED)
    seen = int((~np.isnan(task.observations.table.values)).sum())
    details = {
        **surface.likelihood.details(),
        "degrees_of_freedom": max(seen - len(low), 1),
        "converged": verdict.converged,
        "loglikelihood": float(height.content.value),
        "loglikelihood_stderr": float(np.sqrt(height.content.variance)),
        "starts": searches,
        "unit": "evaluations",
    }
    fitted = Fitted(value, stderr, objective.predictive(best).bands(), verdict.others)
    notes = (*verdict.doubts(task), *height.notes)
    return Answer(likelihood.name, fitted, surface.evaluations, details, notes)
