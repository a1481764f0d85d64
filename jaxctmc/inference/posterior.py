"""Posterior sampling: find the modes, adapt the proposals, and run the chains until they mix."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import cast

import numpy as np

from jaxctmc.errors import ModelError, needs_extra
from jaxctmc.inference import nuts
from jaxctmc.inference.fitted import PosteriorDraws, clip_eigenvalues, plain_name
from jaxctmc.inference.histograms import histograms
from jaxctmc.inference.likelihood import Likelihood, LikelihoodSurface
from jaxctmc.inference.master_equation import FSPLikelihood
from jaxctmc.inference.maxima import Mode, Multistart
from jaxctmc.inference.maximum_likelihood import LikelihoodObjective
from jaxctmc.inference.mcmc import (
    Adaptation,
    ChainSteps,
    MixtureComponent,
    Proposals,
    along_ridge,
    metropolis_chain,
    stepped,
)
from jaxctmc.inference.point_likelihood import estimated, require_possible
from jaxctmc.inference.predictive import WAVES, Predictive
from jaxctmc.inference.priors import Prior
from jaxctmc.results.parameter_space import ParameterSpace
from jaxctmc.results.selection import spread_out
from jaxctmc.run.progress import SAMPLING
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort
from jaxctmc.ssa.streams import derive
from jaxctmc.symbolic.evaluate import Numbers
from jaxctmc.symbolic.fingerprint import fingerprint
from jaxctmc.tasks.method import Answer, Task

STREAM = "posterior"
FURTHER_STARTS = {False: 3, True: 1}  # From the priors, by whether the likelihood is noisy.
START_SHARES = (0.1, 0.9)  # They lie between these quantiles.
# The quantiles of a normal distribution at one standard deviation.
LOWER_QUANTILE, UPPER_QUANTILE = 0.16, 0.84
CHECK_EFFORT = Effort(atol=1.0)  # For filters at the mode, to see what they miss.
# Another mode gets chains if it has this share of mass, so many deviations away.
OTHER_MODE_MASS, OTHER_MODE_DISTANCE = 0.01, 4.0
PRIOR_INSET = 1e-9  # A prior's density may be 0 or infinite at its very end.
FAR_DEVIATIONS, FAR_STEP = 4, 2.0  # From a mode, to where its boxes must hold; and at most.
ROUND_STEPS, WARM_ROUNDS = 50, 4  # Of each chain.
FORGOTTEN_ROUNDS = 1  # In which chains are still coming in from their scattered starts.
RETUNE_ROUNDS = 2  # Between two tunings of the likelihood, each of which costs evaluations.
ENOUGH_DRAWS, ENOUGH_SHARE = 400, 0.2  # Effective draws: so many, or that share of the draws.
MOST_RHAT = 1.01  # For R-hat, at 400 effective draws. Its own noise rises as those get fewer.
MOST_THINNING = 8


def log_prior(
    priors: Sequence[Prior], space: ParameterSpace, points: Numbers, xp: ModuleType = np
) -> Numbers:
    """The log-density of the coordinates (..., parameter), up to a constant."""
    values, total = space.values(points, xp), xp.log(space.derivatives(points, xp)).sum(-1)
    return total + sum(prior.log_density(values[..., i], xp) for i, prior in enumerate(priors))


def _space(priors: Sequence[Prior]) -> ParameterSpace:
    is_log = np.array([prior.low >= 0 for prior in priors])
    units = np.where(is_log, 0, [prior.quantile(UPPER_QUANTILE) - prior.median for prior in priors])
    bounded = ParameterSpace.within(units, *np.transpose([(p.low, p.high) for p in priors]))
    density = functools.partial(log_prior, priors, bounded)
    return ParameterSpace(units, bounded.low + PRIOR_INSET, bounded.high - PRIOR_INSET, density)


class _Sampler:
    def __init__(self, task: Task, run: Run, likelihood: Likelihood) -> None:
        self._task, self._run = task, run
        self._priors = [Prior.from_draw(task.sought.priors[key]) for key in task.problem.wrt]
        space = _space(self._priors)
        self.surface = LikelihoodSurface(run, likelihood, space, task.effort.deadline)
        self._random = np.random.default_rng(derive(run.seed, STREAM))
        self._turns = 0
        self.by_nuts = False
        self._ends: list[np.ndarray] = []  # Of the parts of a ridge, the outermost.
        shares = np.outer([LOWER_QUANTILE, UPPER_QUANTILE], np.ones(len(self._priors)))
        below, above = self._from_priors(shares)
        self._prior_precision = np.diag(((above - below) / 2) ** -2.0)

    def _from_priors(self, shares: np.ndarray) -> np.ndarray:
        values = [prior.quantile(own) for prior, own in zip(self._priors, shares.T, strict=True)]
        return self.surface.space.points(np.transpose(values))

    def _covariance(self, mode: Mode) -> np.ndarray:
        """The Laplace covariance, but no wider than the priors, whose ends a curvature misses."""
        return np.linalg.inv(clip_eigenvalues(mode.precision) + self._prior_precision)

    def _modes(self) -> list[Mode]:
        """The modes with appreciable posterior mass, the heaviest first."""
        task, surface, count = self._task, self.surface, len(self._priors)
        given = surface.space.points(task.problem.wrt_values[0])
        low, high = surface.space.low, surface.space.high
        is_inside = (given >= low - PRIOR_INSET) & (given <= high + PRIOR_INSET)
        medians = self._from_priors(np.full(count, 0.5))
        start = np.where(is_inside & np.isfinite(given), given, medians)
        objective = LikelihoodObjective(task, surface)
        search = Multistart(objective, (low, high))
        search.search_from(start)
        further = FURTHER_STARTS[surface.likelihood.is_noisy]
        randoms = self._from_priors(self._random.uniform(*START_SHARES, (further, count)))
        for start in (*randoms, *search.exchanges(search.found[0])):
            if not surface.is_overdue():
                search.search_from(start)

        def log_mass(mode: Mode) -> float:
            return self._part(mode).log_mass

        kept: list[Mode] = []
        for mode in sorted(search.found, key=log_mass, reverse=True):
            matters = not kept or log_mass(mode) > log_mass(kept[0]) + math.log(OTHER_MODE_MASS)
            if matters and all(mode.is_apart_from(other, OTHER_MODE_DISTANCE) for other in kept):
                kept.append(mode)
        surface.likelihood = objective.tuned[kept[0]]
        return kept

    def _part(self, mode: Mode) -> MixtureComponent:
        covariance = self._covariance(mode)
        log_mass = mode.log_target + np.linalg.slogdet(covariance)[1] / 2
        return MixtureComponent(mode.point, covariance, log_mass)

    def _parts(self, modes: list[Mode]) -> list[MixtureComponent]:
        """Mixture components for the proposal: along a ridge, or else at each of several modes."""
        parts = list(map(self._part, modes))
        if ridge := along_ridge(self.surface, parts[0], self._prior_precision, self._random):
            centres = np.array([part.centre for part in ridge])
            self._ends = list(centres[np.unique([centres.argmin(0), centres.argmax(0)])])
            self.surface.tune(np.vstack([modes[0].point, *self._ends]))
            return ridge + [p for p in parts[1:] if not any(own.holds(p.centre) for own in ridge)]
        return parts if len(parts) > 1 else []

    def _at(self, points: np.ndarray) -> ChainSteps:
        log_targets = np.asarray(self.surface.at(points).value)[:, None]
        none = np.zeros(log_targets.shape, bool)
        return ChainSteps(points[:, None], log_targets, none, none, points[:, :0])

    def _scattered(self, modes: list[Mode]) -> ChainSteps:
        """Dispersed starting points, so that agreement between chains shows convergence."""
        own = [modes[chain % len(modes)] for chain in range(self._task.sought.chains)]
        points = [self._random.multivariate_normal(p.point, self._covariance(p)) for p in own]
        first = self._at(self.surface.space.clipped(np.array(points)))
        is_possible = first.log_targets > -np.inf
        if is_possible.all():
            return first
        return self._at(np.where(is_possible, first.points[:, 0], [mode.point for mode in own]))

    def _more(self, last: ChainSteps, tuning: Proposals) -> ChainSteps:
        self._turns += 1
        self.surface.evaluations += ROUND_STEPS * len(last.points)
        density = self.surface.density._replace(
            identity=fingerprint([p.draw.node for p in self._priors])
        )
        chain = nuts.chain if self.by_nuts and self._exact.compiled else metropolis_chain
        return stepped(self._run, chain, density, tuning, last, ROUND_STEPS, self._turns)

    @property
    def _exact(self) -> FSPLikelihood:
        return cast(FSPLikelihood, self.surface.likelihood)

    def _compile(self, modes: list[Mode]) -> None:
        """On boxes that hold wherever the chains may go, since each change compiles again."""
        space, covariance = self.surface.space, self._covariance(modes[0])
        ways = FAR_DEVIATIONS * covariance / np.sqrt(np.diag(covariance))[:, None]
        ways /= np.maximum(np.abs(ways).max(1, keepdims=True) / FAR_STEP, 1)
        outer = space.clipped(modes[0].point + np.vstack([ways, -ways]))
        self.surface.likelihood = dataclasses.replace(self._exact, compiled=None)
        with contextlib.suppress(ModelError):
            self.surface.tune(np.vstack([*(mode.point for mode in modes), *outer, *self._ends]))
        points = np.vstack([modes[0].point, *outer, *self._ends])
        self.surface.likelihood = self._exact.compiled_at(space.values(points))
        self.by_nuts = bool(self._exact.compiled)

    def _retuned(self, steps: ChainSteps) -> ChainSteps:
        """Retune the likelihood where the chains have been. If it changes, evaluate them again."""
        points = steps.points.reshape(-1, steps.points.shape[-1])
        if self.surface.likelihood.is_noisy:  # There, the highest is only the luckiest.
            deviations = (points - points.mean(0)) / (points.std(0) + PRIOR_INSET)
            central = points[np.argmin((deviations**2).sum(1))]
        else:
            central = points[np.argmax(steps.log_targets)]
        outer = points[np.r_[points.argmin(0), points.argmax(0)]]
        has_changed = self.surface.tune(np.vstack([central, outer, *self._ends]))
        return self._at(steps.points[:, -1]) if has_changed else steps

    def warm_up(self) -> tuple[ChainSteps, Proposals]:
        modes = self._modes()
        self.surface.tune(modes[0].point)
        require_possible(self._task, self.surface, modes[0].point)
        if self.surface.likelihood.is_noisy:  # It refuses if particles miss what may matter.
            values = self.surface.space.values(modes[0].point)
            estimated(self._task, self._run, self.surface.likelihood, values, CHECK_EFFORT)
        parts = self._parts(modes)
        if not self.surface.likelihood.is_noisy:
            self._compile(modes)
        adaptation = Adaptation(modes[0].point, self._covariance(modes[0]), parts, self.by_nuts)
        last = self._scattered(modes)
        for turn in range(WARM_ROUNDS):
            self._run.progress.show("rounds of tuning", turn, WARM_ROUNDS)
            last = self._more(last, adaptation.tuning)
            adaptation.learn(last, forgets=turn <= FORGOTTEN_ROUNDS)
            if turn % RETUNE_ROUNDS == RETUNE_ROUNDS - 1:
                last = self._retuned(last)
        return last, adaptation.tuning._replace(adapts=np.array(0.0))

    def extended(
        self, steps: ChainSteps | None, last: ChainSteps, tuning: Proposals, length: int
    ) -> ChainSteps:
        """Extend each chain to about `length` steps, or as far as the seconds allow."""
        rounds = [] if steps is None else [steps]
        done = sum(len(part.log_targets[0]) for part in rounds)
        while done < length and not (rounds and self._run.seconds > self._task.effort.deadline):
            self._run.progress.show("steps of each chain", done, length)
            rounds.append(self._more(rounds[-1] if rounds else last, tuning))
            done += ROUND_STEPS
        return ChainSteps.joined(rounds)


def _diagnostics(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The bulk effective size and the rank-normalised R-hat of each parameter."""
    arviz = needs_extra("arviz", "bayes")
    by_parameter = np.moveaxis(values, -1, 0)
    # One chain is held against itself, in halves.
    half = values.shape[1] // 2
    split = by_parameter if len(values) > 1 else by_parameter[:, 0, : 2 * half].reshape(-1, 2, half)
    ess = [float(arviz.ess(own)) if np.ptp(own) else 1.0 for own in by_parameter]
    return np.array(ess), np.nan_to_num([float(arviz.rhat(own)) for own in split], nan=np.inf)


def _unmixed(task: Task, ess: np.ndarray, rhat: np.ndarray) -> Iterator[str]:
    wanted = min(ENOUGH_DRAWS, ENOUGH_SHARE * task.sought.draws)
    is_poor = (ess < wanted) | (rhat > 1 + (MOST_RHAT - 1) * ENOUGH_DRAWS / wanted)
    if is_poor.any():
        worst = np.argmin(np.where(is_poor, ess, np.inf))
        yield (
            f"The chains have not mixed: '{plain_name(task.problem.wrt[worst])}' has "
            f"{ess[worst]:.0f} effective draws, and an R-hat of {rhat[worst]:.3f}. Ask for more "
            "draws, and look at .plot() for a ridge or a second peak."
        )


def sample(task: Task, run: Run, likelihood: Likelihood) -> Answer[PosteriorDraws]:
    for package in ("blackjax", "arviz"):  # Before the work, not after it.
        needs_extra(package, "bayes")
    sampler = _Sampler(task, run, likelihood)
    last, tuning = sampler.warm_up()
    kept, thinning, steps = math.ceil(task.sought.draws / task.sought.chains), 1, None
    while True:
        with run.progress.during(SAMPLING):
            steps = sampler.extended(steps, last, tuning, kept * thinning)
        stride = max(min(thinning, steps.points.shape[1] // kept), 1)
        values = sampler.surface.space.values(steps.points[:, stride - 1 :: stride][:, :kept])
        ess, rhat = _diagnostics(values)
        notes = tuple(_unmixed(task, ess, rhat))
        if not notes or thinning >= MOST_THINNING or run.seconds > task.effort.deadline:
            break
        thinning *= 2

    flat = values.reshape(-1, values.shape[-1])
    predictive = Predictive(task, run, flat[spread_out(len(flat), WAVES)])
    if misfit := predictive.misfit():
        notes += (f"The model does not fit the data ({misfit}), so the posterior is too narrow.",)
    details = sampler.surface.likelihood.details() | {"acceptance": float(steps.acceptance.mean())}
    details |= {"thinning": stride, "unit": "evaluations"}
    details["sampler"] = "NUTS" if sampler.by_nuts else "Metropolis-Hastings"
    assert task.observations is not None
    cells = histograms(task.observations, predictive, None, flat[0], run.seed)
    drawn = PosteriorDraws(values, ess, rhat, predictive.bands()._replace(histograms=cells))
    return Answer(likelihood.name, drawn, sampler.surface.evaluations, details, notes)
