"""The profiles of one fit, by the exact likelihood or by particle filters."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar, cast

import numpy as np
from scipy import special

from jaxctmc.errors import ModelError, SimulationError
from jaxctmc.inference import optimising
from jaxctmc.inference.fitted import clip_eigenvalues
from jaxctmc.inference.likelihood import LikelihoodSurface
from jaxctmc.inference.master_equation import FSPLikelihood
from jaxctmc.inference.maxima import Mode
from jaxctmc.inference.point_likelihood import estimated
from jaxctmc.inference.profiles import (
    LEVEL,
    MOST_RESTARTED,
    RESTARTS,
    Crest,
    Ends,
    Maxima,
    Maximiser,
    Penalty,
    Profiles,
    Quantity,
    SmoothMaximiser,
    root_for,
)
from jaxctmc.inference.trust_region import Local, observed_information
from jaxctmc.run.settings import Effort
from jaxctmc.symbolic.distributions import DISCRETE_DISTRIBUTIONS
from jaxctmc.symbolic.expression import Expr, sym, symbols_of
from jaxctmc.tasks.method import Task
from jaxctmc.tasks.observations import Observations

FILTERS_EFFORT = Effort(atol=0.2)  # For the log-likelihood at each point of a noisy profile.
ALLOWED_ERRORS = 1.5  # Of a noisy drop, which is taken to be smaller by so many.
NOISY_ROOT_TOLERANCE, NOISY_MISLEADING_ROOT = 0.25, 0.35
MOST_RETUNINGS = 3
CURVE_LEVEL, CURVE_STEPS, NOISY_CURVE_STEPS = 0.995, 12, 4
Result = TypeVar("Result")


class _NoisyMaximiser(NamedTuple):
    """Its log-likelihoods are raised by their Monte Carlo error, which widens the intervals."""

    task: Task
    surface: LikelihoodSurface
    top_variance: float
    root_tolerance: float = NOISY_ROOT_TOLERANCE
    has_slopes: bool = False

    def __call__(
        self, start: Crest, penalty: Penalty, fits: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> tuple[Crest, np.ndarray]:
        surface, space, likelihood = self.surface, self.surface.space, self.surface.likelihood
        found, converged = start.taken(np.arange(len(fits))), np.zeros(len(fits), bool)
        for i, point in enumerate(start.points):
            own = np.array([i])

            def log_penalty(points: np.ndarray, own: np.ndarray = own) -> float:
                return float(penalty.at(points[None], own).value[0])

            (_, (pull,), (stiffness,)) = penalty.at(point[None], own)
            precision = clip_eigenvalues(start.local.information[i], 1) + stiffness
            guess = np.clip(point + np.linalg.solve(precision, pull), low[i], high[i])
            surface.space = space._replace(low=low[i], high=high[i], log_prior=log_penalty)
            try:
                first, share = Mode(guess, -np.inf, precision, False), optimising.ROUGH_NOISE_SHARE
                mode = optimising.maximise_noisy(surface, first, share)
                value, variance = _filtered(self.task, surface, mode.point)
            finally:
                surface.space, surface.likelihood = space, likelihood
            if converged_here := bool(np.isfinite(value + variance)):
                # A maximum that was missed by a little lies higher, by about this.
                missed = np.trace(np.atleast_2d(mode.precision * mode.mc_covariance)) / 2
                error = ALLOWED_ERRORS * np.sqrt(variance + self.top_variance)
                found.points[i], found.local.value[i] = (
                    mode.point,
                    value + error + np.clip(missed, 0, 1),
                )
            converged[i] = converged_here
        return found, converged


def _filtered(task: Task, surface: LikelihoodSurface, point: np.ndarray) -> tuple[float, float]:
    """The log-likelihood, and its variance. Where filters cannot tell, a profile is left open."""
    values = surface.space.values(point)
    with surface.run.part(f"profile {surface.evaluations}"):
        surface.evaluations += 1
        try:
            found = estimated(task, surface.run, surface.likelihood, values, FILTERS_EFFORT).content
        except SimulationError:
            return np.nan, np.nan
    return float(found.value), float(found.variance)


def modes_at(surface: LikelihoodSurface, values: np.ndarray, covariance: np.ndarray) -> list[Mode]:
    """The maxima at some rows of values. Filters take their curvature from the covariance."""
    space = surface.space
    points = space.clipped(space.points(values))
    if surface.likelihood.is_noisy:
        scales = space.derivatives(points[0])
        precision = np.linalg.pinv(np.nan_to_num(covariance / np.outer(scales, scales), posinf=0))
        precisions = np.array([precision] * len(points))
    else:
        precisions = observed_information(surface.local, points, surface.local(points), *space[1:3])
    return [Mode(point, np.nan, own, True) for point, own in zip(points, precisions, strict=True)]


def fits_noise(data: Observations, wrt: Sequence[str]) -> bool:
    """Whether the level of some continuous noise is fitted."""
    noisy = (
        m for m in data.measurements if m.draw and m.draw.distribution not in DISCRETE_DISTRIBUTIONS
    )
    return not symbols_of(m.variance for m in noisy).isdisjoint(wrt)


class FitProfiles:
    """`modes` are maxima on the surface, the highest first. Its likelihood is tuned at that."""

    def __init__(self, task: Task, surface: LikelihoodSurface, modes: Sequence[Mode]) -> None:
        self._task, self._surface, self._modes = task, surface, modes

    def _restarts(self) -> list[Crest]:
        """The middle of the bounds, and half-way from there to the maximum."""
        space, best = self._surface.space, self._modes[0].point
        if len(best) > MOST_RESTARTED:
            return []
        middle = np.where(np.isfinite(space.high - space.low), (space.low + space.high) / 2, best)
        points = np.linspace(middle, best, RESTARTS, endpoint=False)[
            : RESTARTS * any(middle != best)
        ]
        found = ((point, self._surface.local(point)) for point in points[:, None])
        return [Crest(point, local, np.zeros_like(local.information)) for point, local in found]

    def _profiles(self, formulas: Sequence[Expr]) -> Profiles:
        surface, problem = self._surface, self._task.problem
        points = np.array([mode.point for mode in self._modes])
        precisions = np.array([mode.precision for mode in self._modes])
        maximiser: Maximiser
        if surface.likelihood.is_noisy:
            values, variances = np.transpose([_filtered(self._task, surface, p) for p in points])
            local = Local(values, np.zeros_like(points), precisions)
            maximiser = _NoisyMaximiser(self._task, surface, variances[0])
        else:
            local, maximiser = surface.local(points), SmoothMaximiser(surface.local)
        crest, others = (
            Crest(points, local, precisions - local.information),
            np.arange(1, len(points)),
        )
        restarts = self._restarts() if maximiser.has_slopes else []
        maxima = Maxima(crest.taken(np.zeros(1, int)), crest.taken(others), 0 * others, restarts)
        quantities = [
            Quantity(f, problem.wrt, problem.constants_at(), surface.space) for f in formulas
        ]
        return Profiles(maximiser, maxima, quantities)

    def _precisely(self, work: Callable[[], tuple[Result, np.ndarray]]) -> Result:
        """Repeat some work until the likelihood is precise at the points that it also gives."""
        for _ in range(MOST_RETUNINGS):
            result, points = work()
            if self._surface.likelihood.is_noisy or not self._is_retuned(points):
                break
        return result

    def _is_retuned(self, points: np.ndarray) -> bool:
        """Boxes that are too narrow would make the profile fall too soon."""
        try:
            exact, space = cast(FSPLikelihood, self._surface.likelihood), self._surface.space
            far = [point for point in points if not exact.is_near(space.values(point))]
            return bool(far) and self._surface.tune(np.vstack([self._modes[0].point, *far]))
        except ModelError:  # They are too costly there.
            return False

    def _widened(self, level: float) -> float:
        """A fitted level of noise follows the residuals, so few rows need Student's interval."""
        data, wrt = self._task.observations, self._task.problem.wrt
        assert data is not None
        if not fits_noise(data, wrt):
            return level
        seen = np.count_nonzero(~np.isnan(data.table.values))
        freedom = max(seen - len(wrt) + 1, 1)
        root = np.sqrt(seen * np.log1p(special.stdtrit(freedom, (1 + level) / 2) ** 2 / freedom))
        return float(2 * special.ndtr(root) - 1)

    def ends(
        self, formulas: Sequence[Expr], level: float, is_asked: np.ndarray | bool = True
    ) -> Ends:
        def work() -> tuple[Ends, np.ndarray]:
            found = self._profiles(formulas).ends(self._widened(level), is_asked)
            return found, found.outermost

        return self._precisely(work)

    def curve(self, formula: Expr) -> tuple[np.ndarray, np.ndarray]:
        """Values of a quantity, in order, and the drop of its profile at each."""
        ends, profiles = self.ends([formula], CURVE_LEVEL), self._profiles([formula])
        count = NOISY_CURVE_STEPS if self._surface.likelihood.is_noisy else CURVE_STEPS
        values, drops = (own[..., 0, 0] for own in profiles.curves(ends.values, count))
        return np.r_[values[::-1, 0], profiles.estimates[0], values[:, 1]], np.r_[
            drops[::-1, 0], 0, drops[:, 1]
        ]

    def _noisy_doubts(self) -> np.ndarray:
        """By parameter: whether filters at the ends of its symmetric interval contradict it."""
        best, root = self._modes[0], root_for(LEVEL)
        is_doubtful = np.isinf(best.log_stderr) | (len(self._modes) > 1)
        top, _ = _filtered(self._task, self._surface, best.point)
        for i in np.flatnonzero(~is_doubtful):
            for point in best.point + np.outer(
                [-root, root], best.covariance[i] / best.log_stderr[i]
            ):
                is_doubtful[i] |= (self._surface.space.clipped(point) != point).any()
                if not is_doubtful[i]:
                    drop = top - _filtered(self._task, self._surface, point)[0]
                    is_doubtful[i] = (
                        not abs(np.sqrt(2 * max(drop, 0)) - root) < NOISY_MISLEADING_ROOT
                    )
        return is_doubtful

    def of_parameters(self) -> Ends:
        """The printed intervals. Filters find only those in which the curvature is in doubt."""
        is_asked = self._noisy_doubts() if self._surface.likelihood.is_noisy else True
        return self.ends(list(map(sym, self._task.problem.wrt)), LEVEL, is_asked)
