"""What fits and posteriors return, their starting points, and warnings on identifiability."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.errors import ModelError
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


class PredictiveBands(NamedTuple):
    times: np.ndarray
    values: np.ndarray  # (point, time, column, quantile)


class Maximum(NamedTuple):
    value: np.ndarray
    stderr: np.ndarray
    drop: float  # Of the log-likelihood from the highest, or half the rise in chi-squared.


class Fitted(NamedTuple):
    """Point estimates and their standard errors, by parameter."""

    value: np.ndarray
    stderr: np.ndarray
    bands: PredictiveBands | None = None
    others: tuple[Maximum, ...] = ()  # Other modes that fit about as well.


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


def log_bounds(task: Task) -> np.ndarray:
    """The lower and upper bounds of the log parameters, as (side, parameter)."""
    with np.errstate(divide="ignore"):
        return np.log([task.sought.bounds.get(key, (0, np.inf)) for key in task.problem.wrt]).T


def first_logs(task: Task) -> np.ndarray:
    problem, (low, high) = task.problem, log_bounds(task)
    for key in (key for key in problem.wrt if problem.constants[key] <= 0):
        raise ModelError(
            f"Cannot fit '{key}' from the value {problem.constants[key]:g}: "
            "start it at a positive guess."
        )
    return np.clip(np.log(problem.wrt_values[0]), low, high)


def further_logs(task: Task, run: Run, count: int, centre: np.ndarray) -> np.ndarray:
    """Starting points: between a parameter's bounds if it has both, and else around a centre."""
    random, (low, high) = np.random.default_rng(derive(run.seed, STREAM)), log_bounds(task)
    shape = count, len(low)
    around = np.clip(centre + START_SPREAD * random.normal(size=shape), low, high)
    return np.where(
        np.isfinite(high - low), low + (high - low) * random.uniform(size=shape), around
    )


def clip_eigenvalues(precision: np.ndarray, least: float = 0.0) -> np.ndarray:
    """The nearest symmetric matrix that has no eigenvalue below `least`."""
    eigenvalues, axes = np.linalg.eigh(precision)
    return axes * np.maximum(eigenvalues, least) @ axes.T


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

    def warnings(self, task: Task) -> Iterator[str]:
        """Far from a good fit all is flat, so only a good one is called non-identifiable."""
        names = list(map(plain_name, task.problem.wrt))
        for name, log, bounds in zip(names, self.logs, log_bounds(task).T, strict=True):
            if np.abs(log - bounds).min() < AT_A_BOUND:
                yield f"'{name}' ended at its bound, {np.exp(log):.4g}, so no interval holds."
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
