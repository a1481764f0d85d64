"""`fit` by maximum likelihood."""

import functools
from collections.abc import Sequence

import numpy as np

from jaxctmc.fsp.states import TooManyStates
from jaxctmc.inference import optimising
from jaxctmc.inference.cross_entropy import CrossEntropySearch
from jaxctmc.inference.fitted import Fitted, log_bounds
from jaxctmc.inference.likelihood import Likelihood, LikelihoodSurface, ParameterSpace
from jaxctmc.inference.maxima import Mode, maxima
from jaxctmc.inference.point_likelihood import estimated, require_possible
from jaxctmc.inference.predictive import Predictive
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort
from jaxctmc.tasks.method import Answer, Task

REPORTED_EFFORT = Effort(atol=0.3)  # The precision of the log-likelihood at the maximum.
FILTERS_PER_POINT = 4


class LikelihoodObjective:
    """The log-likelihood as an `Objective`. Each mode keeps the likelihood as tuned there."""

    def __init__(self, task: Task, surface: LikelihoodSurface) -> None:
        self._task, self._surface, self._first = task, surface, surface.likelihood
        self.tuned: dict[Mode, Likelihood] = {}
        self.predictive = functools.cache(self._predictive)

    def _kept(self, mode: Mode) -> Mode:
        self.tuned.setdefault(mode, self._surface.likelihood)
        return mode

    def _from(self, start: np.ndarray, known: Sequence[Mode]) -> Mode:
        if self._first.is_noisy:
            return optimising.maximise_noisy(
                self._surface, start, optimising.ROUGH_NOISE_SHARE, known
            )
        return optimising.maximise_smooth(self._surface, start, known)

    def local_search(self, start: np.ndarray, known: Sequence[Mode]) -> Mode:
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
        # A poor mode must not set the cost.
        surface.likelihood = self.tuned[known[0]].with_capped_cost()
        mode = self._from(start, known)
        if mode.log_target > known[0].log_target + 1:
            surface.likelihood = self.tuned[known[0]]
            mode = self._from(mode.point, ())
        return self._kept(mode)

    def refined(self, mode: Mode) -> Mode:
        if not self._first.is_noisy or self._surface.is_overdue():
            return mode
        self._surface.likelihood = self.tuned[mode]
        precise = optimising.PRECISE_NOISE_SHARE
        return self._kept(optimising.maximise_noisy(self._surface, mode, precise))

    def log_targets(self, points: np.ndarray, near: Mode | None) -> np.ndarray:
        surface, repeats = self._surface, FILTERS_PER_POINT if self._first.is_noisy else 1
        likelihood = self.tuned[near].with_capped_cost() if near else self._first
        found = surface.at(np.repeat(points, repeats, 0), likelihood)
        return np.reshape(found.softened, (-1, repeats)).mean(1)

    def _predictive(self, mode: Mode) -> Predictive:
        return Predictive(self._task, self._surface.run, np.exp(mode.point)[None])

    def misfit(self, mode: Mode) -> str | None:
        return self.predictive(mode).misfit()


def maximise(task: Task, run: Run, likelihood: Likelihood) -> Answer[Fitted]:
    assert task.observations is not None
    low, high = log_bounds(task)
    surface = LikelihoodSurface(
        run, likelihood, ParameterSpace(np.zeros(len(low)), low, high), task.effort.deadline
    )
    objective = LikelihoodObjective(task, surface)
    best, value, stderr, diagnostics, searches = maxima(
        task, run, objective, CrossEntropySearch(task, run)
    )
    surface.likelihood = objective.tuned[best]
    require_possible(task, surface, best.point)
    is_given_up = not (best.converged or likelihood.is_noisy or surface.is_overdue())
    if is_given_up and task.is_automatic:  # It has come to where `auto` cannot afford it.
        raise TooManyStates("too many steps")
    reported = estimated(task, run, surface.likelihood, value, REPORTED_EFFORT)
    seen = int((~np.isnan(task.observations.table.values)).sum())
    details = {
        **surface.likelihood.details(),
        "degrees_of_freedom": max(seen - len(low), 1),
        "converged": diagnostics.converged,
        "loglikelihood": float(reported.content.value),
        "loglikelihood_stderr": float(np.sqrt(reported.content.variance)),
        "starts": searches,
        "unit": "evaluations",
    }
    fitted = Fitted(value, stderr, objective.predictive(best).bands(), diagnostics.others)
    notes = (*diagnostics.warnings(task), *reported.notes)
    return Answer(likelihood.name, fitted, surface.evaluations, details, notes)
