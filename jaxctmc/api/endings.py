"""The whole state in which earlier paths ended, of which their result shows only a part.

Parameters that events have set, and what is under way, are found by running the paths again. So a
result that never becomes a start pays nothing for them.
"""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxctmc.algorithms.problem import Problem
from jaxctmc.errors import ModelError, ResultWarning, SimulationError, shorten
from jaxctmc.execution.under_way import PREFIX, queue_names, queue_of, variable
from jaxctmc.network.beginnings import hidden_variables, reads_time
from jaxctmc.network.model import Model
from jaxctmc.network.network import Network
from jaxctmc.results.trajectories import Trajectories
from jaxctmc.symbolic.evaluate import evaluate

# Among a result's details: the model's time at its time 0, and what its state lacks.
CLOCK_AT_START, HIDDEN = "start_time", "hidden"
UNDER_WAY = "what is under way"
RERUN = "_rerun"
ROUNDING = 1e-9  # Relative.

State = dict[str, np.ndarray]  # By variable, over the paths.


def marks(model: Model, time: float | None) -> dict[str, Any]:
    """The details by which a later call knows what a result leaves open."""
    hidden = [*hidden_variables(model), *[UNDER_WAY] * model.has_delays]
    clock = {CLOCK_AT_START: time or 0.0} if time or reads_time(model) else {}
    return clock | ({HIDDEN: hidden} if hidden else {})


def with_rerun(paths: Trajectories, rerun: Callable[[int, str], State]) -> Trajectories:
    """It takes the number of paths and the method. No file or pickle keeps it."""
    vars(paths)[RERUN] = rerun
    return paths


def whole_state(paths: Trajectories, shown: Mapping[str, np.ndarray], net: Network) -> State:
    """Stored paths can be run again only by the network at hand, which must then be theirs."""
    from jaxctmc.api.simulate import last_states  # It builds on this module.

    def by_this_network(count: int, method: str) -> State:
        return last_states(net, paths.data["time"].values, count, method, seed=paths.seed)

    try:
        with warnings.catch_warnings(action="ignore", category=ResultWarning):
            found = vars(paths).get(RERUN, by_this_network)(paths.paths, paths.method)
    except (ModelError, SimulationError):
        found = {}
    if not all(
        name in found and np.allclose(found[name], shown[name], ROUNDING, 0) for name in shown
    ):
        hidden = shorten(", ".join(paths.details[HIDDEN]).replace("(t)", ""))
        raise ModelError(
            f"start= needs {hidden}, which these paths do not hold, and this model does not give "
            "them again. Pass the result of jc.simulate itself, by 'direct', not a stored copy."
        )
    return found


def check_queues(state: State, problem: Problem) -> None:
    """Refuse what is under way and has no place in the problem's system."""

    system = problem.system()
    queues = dict(zip(queue_names(system), system.delayed, strict=True))
    for queue in {queue_of(name) for name in state if name.startswith(PREFIX)}:
        name = queue.partition(") ")[2].partition(" (under way")[0]
        if queue not in queues:
            raise ModelError(
                f"In start=, '{name}' is still under way, and this model does not have that delay "
                "in the same place. Keep it, with a rate of 0 if it is to stop."
            )
        left = np.array([state[n] for n in state if n.startswith(variable(queue, 0, 0)[:-1])])
        if queues[queue].is_in_order:
            (delay,) = evaluate([queues[queue].delay], problem.constants)
            if left[np.isfinite(left)].max() > np.min(delay) * (1 + ROUNDING):
                raise ModelError(
                    f"In start=, '{name}' is under way for longer than its fixed delay now is. "
                    "Run one model instead, in which an event shortens that delay."
                )
