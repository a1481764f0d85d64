"""What the steady-state methods hand back, and the exact one."""

from typing import Any, NamedTuple

import numpy as np

from .. import methods
from ..estimators.equilibrium import NoUniqueLaw, equilibrium
from ..estimators.mixing import relevant
from ..estimators.problem import Problem
from ..estimators.state_space import Chain, TooManyStates
from ..execution.settings import Effort, positive, whole
from ..execution.stopping import Z95
from ..network.errors import ModelError, shorten
from ..network.model import initial


class Steady(NamedTuple):
    """Values and errors are (observable, 1 + parameter): the average, then its gradient."""

    value: np.ndarray
    stderr: np.ndarray
    paths: int
    details: dict[str, Any]
    notes: tuple[str, ...] = ()
    arrays: Any = None
    method: str | None = None  # If another took over from the one that was asked for.


def shortfall(problem: Problem, value: np.ndarray, stderr: np.ndarray, effort: Effort, quantile: float = Z95) -> float:
    """How many times more work the tolerance needs, for the average and for its gradient."""
    scales = np.append(1.0, problem.scales()[0] if problem.wrt else [])
    size = np.nan_to_num(np.abs(value) * scales)
    size[:, 1:] = size[:, 1:].max(1, keepdims=True, initial=0)
    allowed = np.maximum(effort.atol or 0, (effort.rtol or 0) * size / scales)
    return float(np.nan_to_num((quantile * stderr / allowed) ** 2, posinf=1e30).max())


def _state(names: list[str], counts: np.ndarray) -> str:
    return shorten(", ".join(f"{name} = {count}" for name, count in zip(names, counts, strict=True)))


def solve_exactly(problem: Problem, method: methods.Exact) -> Steady:
    model = problem.model
    if model.triggers or problem.classes is not None:
        raise ModelError(
            "The method 'exact' does not apply to events or to an averaged process. Use 'batch-means' or 'celr'."
        )
    limit, system = whole(method.max_states, "max_states"), problem.system()
    names = relevant(system, problem.expressions) or [model.species[0]]
    chain = Chain.of(
        model,
        names,
        [k for k, change in enumerate(model.changes) if any(s in names for s, _ in change)],
        problem.constants,
    )
    start = np.array([problem.constants[initial(name)] for name in names], np.int64)
    try:
        law = equilibrium(chain, start, limit, positive(method.boundary_mass, "boundary_mass"))
    except NoUniqueLaw as error:
        raise NoUniqueLaw(
            f"The network has no single steady state: {error}. Ask for a fixed time with jc.expectation."
        ) from None
    except TooManyStates as error:
        raise TooManyStates(
            f"The method 'exact' needs {error} here, past its limit (max_states): the space is too large, "
            "or the process grows without bound. Use 'batch-means' or 'celr'."
        ) from None
    values = chain.at(problem.expressions, law.states)
    columns = [law.probability @ values]
    for key in problem.wrt:
        columns.append(
            law.slope(key) @ (values - columns[0])
            + law.probability @ chain.slopes(problem.expressions, key, law.states)
        )
    notes = []
    if len(law.states) == 1 and (law.states[0] != start).any():
        state = _state(names, law.states[0])
        notes.append(
            f"The steady state is the absorbing state {state}. Reaching it may take longer than any time of interest."
        )
    value, details = np.stack(columns, 1), {"states": len(law.states), "boundary_mass": law.boundary_mass}
    if law.beyond is None:
        return Steady(value, np.zeros_like(value), 0, details, tuple(notes))
    notes.append(
        f"The rate equations show another mode, or growth without bound, near {_state(names, law.beyond)}, too far away to "
        "be weighed. The value is that of the mode around the start, so its error is given as infinite."
    )
    return Steady(value, np.full_like(value, np.inf), 0, details | {"settled": False}, tuple(notes))
