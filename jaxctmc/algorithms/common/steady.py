"""What the methods for steady states hand back, and how their precision is judged."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxctmc.algorithms.common.smoothness import ZERO_RATE, blocked_parameters
from jaxctmc.algorithms.method import Answer
from jaxctmc.algorithms.problem import Problem
from jaxctmc.execution.readings import Z95
from jaxctmc.execution.settings import Effort
from jaxctmc.execution.stopping import CLEAR_OF_ZERO, Status, need_of

if TYPE_CHECKING:
    import xarray as xr

UNSETTLED = {"settled": False}  # Among the details of an answer that found no steady state.
UNBOUNDED = UNSETTLED | {"unbounded": True}  # If no solve would find one either.


class Steady(NamedTuple):
    """Values and errors are (output, 1 + parameter): the average, then its gradient."""

    value: np.ndarray
    stderr: np.ndarray
    arrays: Mapping[str, "xr.DataArray"] = {}  # More for the result to hold.
    covariance: np.ndarray | float = 0.0  # Of each entry's error with that of the average.


def outputs_from(problem: Problem, means: np.ndarray) -> np.ndarray:
    """From (..., observable, 1 + parameter)."""
    return problem.statistics.of_entries(means) if problem.statistics else means


def moved_outputs(problem: Problem, means: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """What some changes (observable, change) of the means do to the outputs."""
    return problem.statistics.moved_by(means, changes) if problem.statistics else changes


def is_settled(answer: Answer[Steady]) -> bool:
    return answer.details.get("settled", True)


def entry_scales(problem: Problem) -> np.ndarray:
    """What puts the average and each derivative on one scale."""
    return np.append(1.0, problem.scales()[0] if problem.wrt else [])


def steady_need(problem: Problem, steady: Steady, effort: Effort, quantile: float) -> float:
    """How many times more work the tolerance needs. For a gradient, it is of the largest entry."""
    if not effort.tolerant:
        return np.inf
    scales = entry_scales(problem)
    size = np.nan_to_num(np.abs(steady.value) * scales)
    size[:, 1:] = size[:, 1:].max(1, keepdims=True, initial=0)
    allowed = np.maximum(effort.atol or 0, (effort.rtol or 0) * size / scales)
    return need_of(quantile * steady.stderr, allowed)


def steady_status(
    problem: Problem, steady: Steady, effort: Effort, quantile: float = Z95
) -> Status:
    is_clear = np.nan_to_num(np.abs(steady.value) / steady.stderr, nan=np.inf) > CLEAR_OF_ZERO
    has_clear_gradient = not problem.wrt or is_clear[:, 1:].any(1).all()
    return Status(
        need=steady_need(problem, steady, effort, quantile),
        looks_like_zero=not (is_clear[:, 0].all() and has_clear_gradient),
    )


def without_unknown_slopes(problem: Problem, answer: Answer[Steady]) -> Answer[Steady]:
    """Blank the derivatives that no method within a path can give, and say why."""
    blocked = blocked_parameters(problem, problem.system())
    value, stderr = answer.content.value.copy(), answer.content.stderr.copy()
    has_average = np.isfinite(stderr[:, 0]).all()
    notes = list(answer.notes)
    for entry, key in enumerate(problem.wrt, 1):
        if key in blocked or (has_average and np.isnan(value[:, entry]).any()):
            value[:, entry] = stderr[:, entry] = np.nan
            why = blocked.get(key, ZERO_RATE)
            notes.append(f"The derivative by '{problem.name_of(key)}' is NaN: {why}.")
    content = answer.content._replace(value=value, stderr=stderr)
    return answer._replace(content=content, notes=tuple(notes))
