"""What fits and posteriors return, their starting points, and warnings on identifiability."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.errors import ModelError
from jaxctmc.results.parameter_space import ParameterSpace
from jaxctmc.run.run import Run
from jaxctmc.ssa.streams import derive
from jaxctmc.tasks.method import Task

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
# A larger standard error, on the log scale, marks a combination as non-identifiable.
UNIDENTIFIED_STDERR = 1.0
NOISE_MARGIN = 2  # So does information below this many times its own Monte Carlo noise.
LEAST_INVOLVED_POWER = 0.15  # A parameter with a larger power in such a combination is part of it.
NEAR_ONE = 0.05  # A power this close to 1 is not printed.
AT_A_BOUND = 1e-3  # On the log scale.
STREAM = "starts"
_START = "(start of "
START_SPREAD = 1.2  # Of further starting points, on the log scale.


class Histograms(NamedTuple):
    """Of the cells at each time under each condition, with what the fitted model expects."""

    points: np.ndarray  # By snapshot,
    times: np.ndarray  # as is this.
    edges: np.ndarray  # (column, edge)
    seen: np.ndarray  # (snapshot, column, bin): numbers of cells,
    expected: np.ndarray  # as are these.


class PredictiveBands(NamedTuple):
    times: np.ndarray
    values: np.ndarray  # (point, time, column, quantile)
    histograms: Histograms | None = None


class Maximum(NamedTuple):
    value: np.ndarray
    stderr: np.ndarray
    drop: float  # Of the log-likelihood from the highest, or half the rise in chi-squared.


class Fitted(NamedTuple):
    """Point estimates and their standard errors, by parameter."""

    value: np.ndarray
    stderr: np.ndarray
    covariance: np.ndarray
    bands: PredictiveBands | None = None
    others: tuple[Maximum, ...] = ()  # Other modes that fit about as well.
    # (side, parameter): the 95% profile intervals, or NaN where the curvature does not mislead.
    profiled: np.ndarray | None = None
    is_open: np.ndarray | None = None  # Likewise: where the data set no end to an interval.


class PosteriorDraws(NamedTuple):
    values: np.ndarray  # (chain, draw, parameter)
    ess: np.ndarray
    rhat: np.ndarray
    bands: PredictiveBands


def start_key(species: str) -> str:
    """The constant around which a species' start is drawn, where that is fitted."""
    return f"{_START}{species})"


def plain_name(key: str) -> str:
    """The user's name for a fitted parameter or initial count."""
    return key.removeprefix(_START).removesuffix(")") if key.startswith(_START) else key


def space_of(task: Task) -> ParameterSpace:
    """A fit's parameter may be negative if its lower bound is."""
    problem = task.problem
    low, high = np.transpose([task.sought.bounds.get(key, (0, np.inf)) for key in problem.wrt])
    units = np.minimum(np.maximum(np.abs(problem.wrt_values[0]), 1), (high - low) / 4)
    return ParameterSpace.within(np.where(low < 0, units, 0), low, high)


def first_logs(task: Task) -> np.ndarray:
    problem, space = task.problem, space_of(task)
    for key, unit in zip(problem.wrt, space.units, strict=True):
        if problem.constants[key] <= 0 and not unit:
            raise ModelError(
                f"Cannot fit '{key}' from the value {problem.constants[key]:g}: start it at a "
                "positive guess, or give bounds= that let it be negative."
            )
    return space.clipped(space.points(problem.wrt_values[0]))


def further_logs(task: Task, run: Run, count: int, centre: np.ndarray) -> np.ndarray:
    """Starting points: between a parameter's bounds if it has both, and else around a centre."""
    random, (_, low, high, _) = np.random.default_rng(derive(run.seed, STREAM)), space_of(task)
    shape = count, len(low)
    around = np.clip(centre + START_SPREAD * random.normal(size=shape), low, high)
    return np.where(
        np.isfinite(high - low), low + (high - low) * random.uniform(size=shape), around
    )


def clip_eigenvalues(precision: np.ndarray, least: float = 0.0) -> np.ndarray:
    """The nearest symmetric matrix that has no eigenvalue below `least`."""
    eigenvalues, axes = np.linalg.eigh(precision)
    return axes * np.maximum(eigenvalues, least)[..., None, :] @ axes.swapaxes(-1, -2)


def split_information(information: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The non-identifiable directions, as rows, and the covariance within the other directions.

    A direction is non-identifiable if its Fisher information is small, or is within its Monte Carlo
    `noise`.
    """
    from scipy import linalg  # It is slow to import.

    eigenvalues, axes = linalg.eigh(information)
    own_noise = np.einsum("ik,ij,jk->k", axes, noise, axes)
    is_weak = eigenvalues < np.maximum(1 / UNIDENTIFIED_STDERR**2, NOISE_MARGIN * own_noise)
    known = axes[:, ~is_weak]
    return axes[:, is_weak].T, known / eigenvalues[~is_weak] @ known.T


def is_unidentified(flat_directions: np.ndarray) -> np.ndarray:
    """By parameter: True if it takes part in a non-identifiable direction."""
    return (np.abs(flat_directions) > LEAST_INVOLVED_POWER).any(0)


def with_errors(covariance: np.ndarray, stderr: np.ndarray) -> np.ndarray:
    """A covariance (..., parameter, parameter) with the same correlations and these errors. An
    infinite error has no correlations.
    """
    ratios = stderr / np.sqrt(np.diagonal(covariance, 0, -2, -1))
    ratios = np.where(np.isfinite(ratios), ratios, np.nan)
    scaled = covariance * ratios[..., None] * ratios[..., None, :]
    return np.where(np.eye(stderr.shape[-1]), stderr[..., None] ** 2, scaled)


def _as_product(direction: np.ndarray, names: Sequence[str]) -> str:
    powers = direction / direction[np.argmax(np.abs(direction))]
    return " * ".join(
        name if abs(power - 1) <= NEAR_ONE else f"{name}^{power:.2g}"
        for name, power in zip(names, powers, strict=True)
        if abs(power) > LEAST_INVOLVED_POWER
    )


class FitDiagnostics(NamedTuple):
    """Convergence, identifiability and goodness of fit at the end of a search."""

    logs: np.ndarray
    flat_directions: np.ndarray
    converged: bool
    misfit: str | None  # How the data contradict the model, if they do.
    others: tuple[Maximum, ...]
    has_profiles: bool = False

    def warnings(self, task: Task) -> Iterator[str]:
        """Far from a good fit all is flat, so only a good one is called non-identifiable."""
        names = list(map(plain_name, task.problem.wrt))
        space = space_of(task)
        is_bound = np.minimum(self.logs - space.low, space.high - self.logs) < AT_A_BOUND
        holds = "its interval is one-sided" if self.has_profiles else "no interval holds"
        for i in np.flatnonzero(is_bound):
            yield f"'{names[i]}' ended at its bound, {space.values(self.logs)[i]:.4g}, so {holds}."
        if not self.converged:
            yield (
                "The search is stuck: it did not end at a maximum. "
                "Start again from .network or from another guess, or give more seconds."
            )
        for other in self.others:
            both = zip(names, other.value, strict=True)
            place = ", ".join(f"{name} = {value:.3g}" for name, value in both)
            yield f"Another maximum fits about as well, at {place}. The errors hold for each alone."
        if self.misfit and self.converged:
            yield (
                f"The model does not fit the data ({self.misfit}), so the errors are too small. "
                "If it should, try other starting values, or more starts."
            )
        elif self.misfit:
            yield f"Where it ended, the model does not fit the data ({self.misfit})."
        for direction in self.flat_directions if self.converged and not self.misfit else ():
            yield (
                f"The data cannot identify {_as_product(direction, names)}: "
                "scaling the parameters by these powers barely changes the fit."
            )
