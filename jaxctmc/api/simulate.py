"""Trajectories."""

import numpy as np
import xarray as xr

from jaxctmc.algorithms.common.trajectories import Drawn, path_bytes
from jaxctmc.algorithms.problem import Subject
from jaxctmc.api.request import Choice, Request, Running, Sweep, Times, answered
from jaxctmc.checks import check_size, one_of
from jaxctmc.execution.settings import Effort, Execution
from jaxctmc.results.trajectories import Trajectories

MOMENT_PATHS = 8  # The sums behind means and standard deviations take the room of so many paths.


def _dataset(request: Request, drawn: Drawn, paths: int) -> xr.Dataset:
    model = request.problem.model
    species, rules = slice(len(model.species)), slice(len(model.species), None)
    labels: dict[str, list[str] | np.ndarray] = {
        "time": request.problem.times,
        "species": list(model.species),
        "quantity": np.array(model.derived, str),
    }
    if drawn.moments is not None:
        mean, std = drawn.moments.mean, np.sqrt(drawn.moments.m2 / max(paths - 1, 1))
        of_species = {"mean": mean[..., species], "std": std[..., species]}
        of_rules = {"derived_mean": mean[..., rules], "derived_std": std[..., rules]}
        dims = ["time"]
    else:
        blocks = drawn.blocks or []
        counts = np.concatenate([b[..., species] for b in blocks], dtype=np.int64, casting="unsafe")
        of_species = {"counts": counts.swapaxes(0, 1)}
        of_rules = {"derived": np.concatenate([b[..., rules] for b in blocks]).swapaxes(0, 1)}
        dims = ["path", "time"]
        labels["path"] = np.arange(paths)
    arrays = {n: request.labelled(a, *dims, "species", **labels) for n, a in of_species.items()}
    arrays |= {n: request.labelled(a, *dims, "quantity", **labels) for n, a in of_rules.items()}
    return xr.Dataset(arrays)


def simulate(
    net: Subject,
    times: Times,
    paths: int | None = None,
    *,
    method: Choice = "auto",
    keep: str = "paths",
    seconds: float | None = None,
    over: Sweep = None,
    seed: int | None = None,
    max_jumps: float = 1e8,
    execution: Execution | None = None,
) -> Trajectories:
    """Exact paths from time 0.

    Args:
        net: A network, or a reduced process of one.
        times: A time, or a sorted list of times, at which to record the paths.
        paths: How many to run; 1,000 unless `seconds` is given.
        method: A name, or settings from `jc.methods`. `auto` is Gillespie's `direct`.
        keep: `paths`, or `moments` for only the means and standard deviations, in memory that does
            not grow with the paths.
        seconds: The time to spend, compilation excluded.
        over: Values to sweep, by the name of a parameter or species. Each adds a dimension.
        seed: It fixes the result. By default a fresh one is drawn, which the result keeps.
        max_jumps: A path that makes more is taken for a runaway, and raises an error.
        execution: Threads, devices, a cluster or a checkpoint.

    Returns:
        `Trajectories`, with the counts by path, time and species.

    Example:
        >>> import jaxctmc as jc
        >>> jc.simulate(jc.models.birth_death(), [0, 10], paths=100, seed=1).counts.shape
        (100, 2, 1)
    """
    one_of(keep, "value of keep", ("paths", "moments"))
    request = Request(net, 0, times, over)
    task = request.task("simulate", method, Effort(paths, seconds=seconds), keep=keep)
    held = (task.effort.paths or 1) if keep == "paths" else MOMENT_PATHS
    check_size(
        held * path_bytes(request.problem),
        "The trajectories",
        "Use keep='moments' (--moments) for means and standard deviations, "
        "or ask for fewer paths or times.",
    )
    answer, record = answered(task, Running(execution, seed, max_jumps))
    return Trajectories(_dataset(request, answer.content, answer.paths), **record)
