"""What the methods of inference hand back, and what all fits say of their own doubts."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.errors import ModelError
from jaxctmc.run.run import Run
from jaxctmc.ssa.streams import derive
from jaxctmc.tasks.method import Task

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
UNIDENTIFIED = 1.0  # A standard error above this, on the log scale, leaves a combination open.
NOISE_MARGIN = 2  # So does information below this many times its own Monte Carlo noise.
INVOLVED = 0.15  # A parameter with a larger power in such a combination is part of it.
NEAR_ONE = 0.05  # A power this close to 1 is not printed.
AT_A_BOUND = 1e-3  # On the log scale.
STREAM = "starts"
_START = "(start of "
START_SPREAD = 1.2  # Of further starting points, on the log scale.


class Bands(NamedTuple):
    times: np.ndarray
    values: np.ndarray  # (point, time, column, quantile)


class Maximum(NamedTuple):
    value: np.ndarray
    stderr: np.ndarray
    drop: float  # Of the log-likelihood from the highest, or half the rise in chi-squared.


class Fitted(NamedTuple):
    """By parameter."""

    value: np.ndarray
    stderr: np.ndarray
    bands: Bands | None = None
    others: tuple[Maximum, ...] = ()  # Those that the data support about as well.


class PosteriorDraws(NamedTuple):
    values: np.ndarray  # (chain, draw, parameter)
    ess: np.ndarray
    rhat: np.ndarray
    bands: Bands


def start_key(species: str) -> str:
    """The constant around which a species' start is drawn, where that is fitted."""
    return f"{_START}{species})"


def plain_name(key: str) -> str:
    """What the user calls something that is fitted."""
    return key.removeprefix(_START).removesuffix(")") if key.startswith(_START) else key


def log_bounds(task: Task) -> np.ndarray:
    """(side, parameter)"""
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


def split_information(information: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The directions that the data leave open, as rows, and the covariance within the others."""
    from scipy import linalg  # It is slow to import.

    strengths, axes = linalg.eigh(information)
    own_noise = np.einsum("ik,ij,jk->k", axes, noise, axes)
    is_weak = strengths < np.maximum(1 / UNIDENTIFIED**2, NOISE_MARGIN * own_noise)
    known = axes[:, ~is_weak]
    return axes[:, is_weak].T, known / strengths[~is_weak] @ known.T


def is_left_open(open_directions: np.ndarray) -> np.ndarray:
    """By parameter."""
    return (np.abs(open_directions) > INVOLVED).any(0)


def _as_product(direction: np.ndarray, names: Sequence[str]) -> str:
    powers = direction / direction[np.argmax(np.abs(direction))]
    return " * ".join(
        name if abs(power - 1) <= NEAR_ONE else f"{name}^{power:.2g}"
        for name, power in zip(names, powers, strict=True)
        if abs(power) > INVOLVED
    )


class Verdict(NamedTuple):
    """On where a search ended."""

    logs: np.ndarray
    open_directions: np.ndarray
    converged: bool
    misfit: str | None  # How the data contradict the model, if they do.
    others: tuple[Maximum, ...]

    def doubts(self, task: Task) -> Iterator[str]:
        """Far from a good fit all is flat, so only one that has arrived can leave anything open."""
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
        for direction in self.open_directions if self.converged and not self.misfit else ():
            yield (
                f"The data cannot identify {_as_product(direction, names)}: "
                "scaling the parameters by these powers barely changes the fit."
            )
