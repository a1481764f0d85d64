"""`fit` by maximum likelihood."""

import functools
from collections.abc import Iterable, Sequence
from typing import cast

import numpy as np

from jaxctmc.fsp.states import TooManyStates
from jaxctmc.inference import optimising
from jaxctmc.inference.cross_entropy import CrossEntropySearch
from jaxctmc.inference.fitted import (
    Fitted,
    clip_eigenvalues,
    is_unidentified,
    space_of,
    with_errors,
)
from jaxctmc.inference.histograms import histograms
from jaxctmc.inference.likelihood import Likelihood, LikelihoodSurface
from jaxctmc.inference.master_equation import FSPLikelihood
from jaxctmc.inference.maxima import OTHER_MODE_DROP, SAME_MODE_DISTANCE, FitSearch, Maxima, Mode
from jaxctmc.inference.point_likelihood import KNOWN_ERROR_FREEDOM, estimated, require_possible
from jaxctmc.inference.predictive import Predictive
from jaxctmc.inference.profiles import FAR, LEVEL, Ends, misleads, root_for
from jaxctmc.inference.profiling import FitProfiles, fits_noise
from jaxctmc.results.parameter_space import ParameterSpace
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort
from jaxctmc.tasks.method import Answer, Task

REPORTED_EFFORT = Effort(atol=0.3)  # The precision of the log-likelihood at the maximum.
FILTERS_PER_POINT = 4
RACE_WINNERS, MOST_HIGHER_MAXIMA = 2, 2


class LikelihoodObjective:
    """The log-likelihood as an `Objective`. Each mode keeps the likelihood as tuned there."""

    def __init__(self, task: Task, surface: LikelihoodSurface) -> None:
        self._task, self._surface, self._first = task, surface, surface.likelihood
        self.tuned: dict[Mode, Likelihood] = {}
        self.can_race = not self._first.is_noisy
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

    def raced(self, starts: np.ndarray, near: Mode) -> Iterable[np.ndarray]:
        exact, values = (
            cast(FSPLikelihood, self.tuned[near]),
            self._surface.space.values(near.point),
        )
        self._surface.likelihood = exact.for_a_race(values)
        return optimising.raced(self._surface, starts, RACE_WINNERS)

    def _predictive(self, mode: Mode) -> Predictive:
        return Predictive(
            self._task, self._surface.run, self._surface.space.values(mode.point)[None]
        )

    def misfit(self, mode: Mode) -> str | None:
        return self.predictive(mode).misfit()


def _with_profiles(found: Maxima[Mode], ends: Ends, space: ParameterSpace) -> Maxima[Mode]:
    """Only the profiles tell what the data leave open: a flat top may have steep sides."""
    fitted, best, values = found.fitted, found.best, ends.values[:, 0]
    scales, coordinates = space.derivatives(best.point), space.points(values)
    is_flat = np.isinf(fitted.stderr) & ends.is_open[:, 0].any(0)
    spread = (coordinates[1] - coordinates[0]) / (2 * root_for(LEVEL))
    stderr = np.where(np.isinf(fitted.stderr) & ~is_flat, scales * spread, fitted.stderr)
    covariance = np.linalg.inv(clip_eigenvalues(best.precision, FAR**-2)) * np.outer(scales, scales)
    is_kept = misleads(best.point, fitted.stderr / scales, coordinates)
    fitted = fitted._replace(
        stderr=stderr,
        covariance=with_errors(covariance, stderr),
        profiled=np.where(is_kept, values, np.nan),
        is_open=ends.is_open[:, 0],
    )
    flat = [
        own
        for own in found.diagnostics.flat_directions
        if is_flat[is_unidentified(own[None])].any()
    ]
    diagnostics = found.diagnostics._replace(flat_directions=np.array(flat), has_profiles=True)
    return found._replace(fitted=fitted, diagnostics=diagnostics)


def _searched(
    task: Task, objective: LikelihoodObjective, surface: LikelihoodSurface
) -> Maxima[Mode]:
    """The maxima, with the profiles of the highest. A profile may lead to a higher one still."""
    search = FitSearch(task, surface.run, objective, CrossEntropySearch(task, surface.run))
    search.explore()
    for is_last in [False] * MOST_HIGHER_MAXIMA + [True]:
        found = search.maxima()
        best, surface.likelihood = found.best, objective.tuned[found.best]
        require_possible(task, surface, best.point)
        if not (best.converged and task.sought.profiles) or surface.is_overdue():
            return found
        others = (
            m for m in found.modes if m.converged and m.is_apart_from(best, SAME_MODE_DISTANCE)
        )
        near = [mode for mode in others if mode.log_target > best.log_target - OTHER_MODE_DROP]
        ends = FitProfiles(task, surface, [best, *near]).of_parameters()
        is_higher = ends.highest.local.value[0] > best.log_target + optimising.CONVERGED_GAIN
        if surface.is_overdue():
            return found
        if is_last or surface.likelihood.is_noisy or not is_higher:
            break
        search.search_from(ends.highest.points[0], is_new=True)
    return _with_profiles(found, ends, surface.space)


def maximise(task: Task, run: Run, likelihood: Likelihood) -> Answer[Fitted]:
    assert task.observations is not None
    surface = LikelihoodSurface(run, likelihood, space_of(task), task.effort.deadline)
    objective = LikelihoodObjective(task, surface)
    best, fitted, diagnostics, searches, _ = _searched(task, objective, surface)
    is_given_up = not (best.converged or likelihood.is_noisy or surface.is_overdue())
    if is_given_up and task.is_automatic:  # It has come to where `auto` cannot afford it.
        raise TooManyStates("too many steps")
    tuned, predictive = objective.tuned[best], objective.predictive(best)
    reported = estimated(task, run, tuned, fitted.value, REPORTED_EFFORT)
    seen = int((~np.isnan(task.observations.table.values)).sum())
    details = {
        **tuned.details(),
        "degrees_of_freedom": max(seen - len(best.point), 1)
        if fits_noise(task.observations, task.problem.wrt)
        else KNOWN_ERROR_FREEDOM,
        "converged": diagnostics.converged,
        "loglikelihood": float(reported.content.value),
        "loglikelihood_stderr": float(np.sqrt(reported.content.variance)),
        "starts": searches,
        "unit": "evaluations",
    }
    boxes = tuned.boxes if isinstance(tuned, FSPLikelihood) else None
    cells = histograms(task.observations, predictive, boxes, fitted.value, run.seed)
    fitted = fitted._replace(bands=predictive.bands()._replace(histograms=cells))
    notes = (*diagnostics.warnings(task), *reported.notes)
    return Answer(likelihood.name, fitted, surface.evaluations, details, notes)
