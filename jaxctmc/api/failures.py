"""The path that a `SimulationError` carries."""

import numpy as np

from jaxctmc.execution.paths import Replay
from jaxctmc.execution.run import Run
from jaxctmc.execution.tracing import replayed
from jaxctmc.network.model import unvaried
from jaxctmc.results.jump_tables import jump_arrays
from jaxctmc.results.trajectories import Trajectories


def _plain(variable: str) -> str:
    """The copies of a coupling keep their marks, as in `X@0`."""
    name, at, copy = variable.partition("@")
    return unvaried(name) + at + copy


def failed_path(replay: Replay, seed: int) -> Trajectories:
    import xarray as xr

    plan = replay.paths.plan
    with Run(None, seed, replay.paths.max_jumps) as run:
        variables, times, states, jumps = replayed(replay, run.workers.here.on_host())
    is_rule = np.array([_plain(name) != name for name in variables], bool)
    order, species = np.argsort(is_rule, kind="stable"), int((~is_rule).sum())
    names = np.array([_plain(variables[i]) for i in order], str)
    states = states[None, :, order]
    arrays = {
        "counts": (["path", "time", "species"], states[..., :species]),
        "derived": (["path", "time", "quantity"], states[..., species:]),
    }
    labels = {"path": [0], "time": times, "species": names[:species], "quantity": names[species:]}
    data = xr.Dataset(arrays, labels)
    if jumps is not None:
        jumps = jumps._replace(state=jumps.state[:, order])
        data = data.merge(jump_arrays(jumps, plan.system, species, 1))
    count = int(replay.failure.jumps)
    return Trajectories(data, plan.stepper.name, seed, 1, count, run.seconds, {"failed": True})
