"""Trajectories."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from ..estimators.moments import Moments
from ..estimators.problem import Problem, Sampling
from ..execution.run import Sample
from ..execution.settings import Effort, Execution
from ..kernels.process import Plan
from ..network.errors import unknown
from ..network.evaluate import tabulate
from ..network.expression import TIME_NAME, sym
from ..network.network import Network
from ..results import Trajectories
from .averaging import Averaged
from .request import Request, Sweep, Times, check_size, pick_method

SAMPLERS = dict.fromkeys(("auto", "direct", "next-reaction"))


def _derived(problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    """Evaluate the rules on rows of variables. The host does it, so they cost the kernel nothing."""
    model, grid = problem.model, problem.times
    constants = {key: value[:, None] if np.ndim(value) else value for key, value in problem.constants.items()}
    rules, names = [model.meanings[name] for name in model.derived], model.variables

    def evaluate(rows: np.ndarray) -> np.ndarray:
        state = {name: rows[..., i] for i, name in enumerate(names)}
        return tabulate(rules, constants | state | {TIME_NAME: grid}, rows.shape[:-1])

    return evaluate


def simulate(
    net: Network | Averaged,
    times: Times,
    paths: int | None = None,
    *,
    method: str = "auto",
    keep: str = "paths",
    seconds: float | None = None,
    over: Sweep = None,
    seed: int | None = None,
    max_jumps: float = 1e8,
    execution: Execution | None = None,
) -> Trajectories:
    """Exact paths from time 0, recorded at `times`; 1,000 of them unless `paths` or `seconds` says otherwise.

    `method` is `direct` (Gillespie's, the default) or `next-reaction`. With `keep="moments"`
    only means and standard deviations are kept, in memory that does not grow with the paths.

    >>> import jaxctmc as jc
    >>> jc.simulate(jc.models.birth_death(), [0, 10], paths=100, seed=1).counts.shape
    (100, 2, 1)
    """
    sampler = pick_method(method, SAMPLERS).replace("auto", "direct")
    if keep not in ("paths", "moments"):
        raise unknown("value of keep", keep, ("paths", "moments"))
    effort, request = Effort(paths, seconds=seconds).or_default(paths=1000), Request(net, 0, times, over)
    model, grid = request.problem.model, request.problem.times
    path_bytes = 8.0 * request.points * len(grid) * (len(model.variables) + len(model.derived))
    advice = "Use keep='moments' (--moments) for means and standard deviations, or ask for fewer paths or times."
    check_size(path_bytes * (effort.paths or 1) if keep == "paths" else 8 * path_bytes, "The trajectories", advice)
    with request.run(execution, seed, max_jumps, "simulate", sampler, keep) as run:
        problem = request.prepare(run)
        system, derived, species, classes = problem.system(), _derived(problem), len(model.species), problem.classes
        plan = Plan(system, tuple(map(sym, model.variables if classes is None else system.variables)), sampler=sampler)
        points, replicates, rules = request.points, problem.points // request.points, bool(model.derived)

        def summarise(rows: np.ndarray, first: int) -> Any:
            if classes is not None:
                rows = classes.draw(rows, grid, first)
            rows = np.concatenate([rows[..., :species], derived(rows)], -1) if rules else rows[..., :species]
            if replicates > 1:  # Replicate tables of an averaged process: a path takes each in turn.
                turn = (first + np.arange(len(rows))) % replicates
                rows = rows.reshape(len(rows), points, -1, *rows.shape[2:])[np.arange(len(rows)), :, turn]
            return Moments.of(rows) if keep == "moments" else rows

        sampling = Sampling(
            "paths", plan, problem.constants, grid, summarise, Moments.reading, problem.points, common=False
        )
        job = run.job(sampling, classes, paths=effort.paths, numbered=True)
        job = job._replace(least_blocks=1) if keep == "paths" else job
        most = effort.paths or (2**40 if keep == "moments" else int(2**32 / path_bytes))
        sample, blocks, count = Sample(run, job), [], 0
        while count < most and (not count or run.seconds < 0.97 * (effort.seconds or np.inf)):
            growth = np.inf if effort.seconds is None else min(8, 1 + 0.7 * (effort.seconds / run.seconds - 1))
            target = most if effort.seconds is None else min(most, count + max(128, int(count * (growth - 1))))
            if keep == "moments":
                sample.extend_to(target)
            else:
                blocks += [rows for rows, _ in run.blocks(job, count, target - count)]
            count = target

        labels = {"time": grid, "species": list(model.species), "quantity": np.array(model.derived, str)}
        if keep == "moments":
            mean, spread = sample.summary.mean, np.sqrt(sample.summary.m2 / max(count - 1, 1))
            arrays = {"mean": mean[..., :species], "std": spread[..., :species]}
            arrays |= {"derived_mean": mean[..., species:], "derived_std": spread[..., species:]}
        else:
            counts = np.concatenate([rows[..., :species] for rows in blocks], dtype=np.int64, casting="unsafe")
            arrays = {
                "counts": counts.swapaxes(0, 1),
                "derived": np.concatenate([r[..., species:] for r in blocks]).swapaxes(0, 1),
            }
            labels["path"] = np.arange(count)
        dims = ("path", "time") if keep == "paths" else ("time",)
        data = {
            name: request.labelled(array, *dims, "quantity" if name.startswith("derived") else "species", **labels)
            for name, array in arrays.items()
        }
        return Trajectories(xr.Dataset(data), **request.record(run, sampler, count))
