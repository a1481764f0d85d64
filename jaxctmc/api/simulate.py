"""Trajectories."""

import functools
import warnings
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxctmc.api.answering import Running, answered
from jaxctmc.api.request import WHOLE_STATE, Choice, Request, Sweep, Times, last_states
from jaxctmc.api.starts import HIDDEN, Start, State, marks, time_of, with_rerun
from jaxctmc.checks import check_size, one_of
from jaxctmc.definition.model import Model
from jaxctmc.errors import ModelError, ResultWarning
from jaxctmc.estimators.sampling.trajectories import Drawn, path_bytes
from jaxctmc.network.network import Network
from jaxctmc.results.base import labelled_on_demand
from jaxctmc.results.jump_tables import JUMP_NAMES, jump_arrays
from jaxctmc.results.trajectories import Trajectories, in_parts, with_patterns, with_rate_equations
from jaxctmc.run.settings import Effort, Execution
from jaxctmc.tasks.problem import Problem, Subject

if TYPE_CHECKING:
    import xarray as xr

MOMENT_PATHS = 8  # The sums behind means and standard deviations take the memory of so many paths.
ODE_PLOT_TIMES = 501  # For a smooth line in a plot.


def _split(blocks: list[np.ndarray], species: int, are_whole: bool) -> tuple[np.ndarray, ...]:
    """The counts and the rules. Whole counts take the place of their floats, to spare a copy."""
    rows = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
    if not are_whole:
        return rows[..., :species], rows[..., species:]
    rows = np.require(rows, requirements="W")
    counts = rows.view(np.int64)[..., :species]
    for part in in_parts(rows):
        counts[part] = rows[part, ..., :species].astype(np.int64)
    return counts, rows[..., species:]


def _arrays(model: Model, drawn: Drawn, paths: int) -> dict[str, tuple[list[str], np.ndarray]]:
    species, rules = slice(len(model.species)), slice(len(model.species), None)
    arrays = {}
    if drawn.blocks is not None:
        # What was solved for has real counts.
        counts, derived = _split(drawn.blocks, len(model.species), are_whole=paths > 0)
        arrays["counts"] = ["path", "time", "species"], counts.swapaxes(0, 1)
        arrays["derived"] = ["path", "time", "quantity"], derived.swapaxes(0, 1)
    if drawn.moments is not None:
        mean, std = drawn.moments.mean, np.sqrt(drawn.moments.m2 / max(paths - 1, 1))
        arrays["mean"] = ["time", "species"], mean[..., species]
        arrays["std"] = ["time", "species"], std[..., species]
        arrays["derived_mean"] = ["time", "quantity"], mean[..., rules]
        arrays["derived_std"] = ["time", "quantity"], std[..., rules]
    if drawn.covariance is not None:
        arrays["covariance"] = ["time", "species", "species2"], drawn.covariance
    return arrays


def _labels(problem: Problem, drawn: Drawn, paths: int) -> dict[str, ArrayLike]:
    species = list(problem.model.species)
    columns = (drawn.moments.mean if drawn.moments else (drawn.blocks or [])[0]).shape[-1]
    return {
        **({} if drawn.blocks is None else {"path": np.arange(max(paths, 1))}),
        "time": problem.times,
        "species": species,
        "quantity": np.array(problem.model.quantities[: columns - len(species)], str),
        **({} if drawn.covariance is None else {"species2": species}),
    }


def _rate_equations(net: Network, horizon: float, over: Sweep) -> Trajectories:
    """The solution to plot over paths. It does not warn of low counts, which the paths show."""
    with warnings.catch_warnings(action="ignore", category=ResultWarning):
        return simulate(net, np.linspace(0, horizon, ODE_PLOT_TIMES), method="ode", over=over)


def simulate(
    net: Subject,
    times: Times,
    paths: int | None = None,
    *,
    method: Choice = "auto",
    allow_bias: bool = False,
    keep: str = "paths",
    seconds: float | None = None,
    over: Sweep = None,
    start: Start = None,
    seed: int | None = None,
    max_jumps: float = 1e8,
    execution: Execution | None = None,
) -> Trajectories:
    """Paths from time 0; by default, exact ones.

    Args:
        net: A network, or a reduced process of one.
        times: A time, or a sorted list of times, at which to record the paths.
        paths: How many to run; 1,000 unless `seconds` is given. With `keep="jumps"` it is 1, and
            from a sampled `start` it is one for each sample.
        method: A name, or settings from `jc.methods`. `auto` is Gillespie's `direct`, or
            `rejection` where a network is large enough for that to be sooner. For large counts
            there are `tau-leap`, the rate equations (`ode`) and their linear noise (`lna`).
        allow_bias: Whether `auto` may also take `tau-leap`, where counts are large.
        keep: `paths`; `moments` for only the means and standard deviations, in memory that does
            not grow with the paths; or `jumps` for every jump too, as `.to_dataframe()`.
        seconds: The time to spend, compilation excluded.
        over: Values to sweep, by the name of a parameter or species. Each adds a dimension.
        start: Where paths are at time 0: `"stationary"`, a `Distribution`, or the last states of
            `Trajectories`; or a `StartAt`. By default, at the model's initial counts.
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
    one_of(keep, "value of keep", ("paths", "moments", "jumps"))
    request = Request(net, WHOLE_STATE, times, over)
    if keep == "jumps":
        request.reserve(*JUMP_NAMES)
        if seconds is not None or request.reduction:
            raise ModelError("keep='jumps' takes a number of paths of the network itself.")
    request.start_from(start, shows_all=True)
    effort = Effort(paths, seconds=seconds)
    task = request.task("simulate", method, effort, keep=keep, allow_bias=allow_bias)
    held = (task.effort.paths or 1) if keep != "moments" else MOMENT_PATHS
    advice = "Use keep='moments' (--moments) for means and standard deviations, "
    advice += "or ask for fewer paths or times."
    check_size(held * path_bytes(request.problem), "The trajectories", advice)
    answer, record = answered(task, Running(execution, seed, max_jumps))
    problem = request.problem
    arrays = _arrays(problem.model, answer.content, answer.paths)

    def labelled() -> "xr.Dataset":
        labels = _labels(problem, answer.content, answer.paths)
        data = with_patterns(request.dataset(arrays, labels), problem.model.patterns)
        if (jumps := answer.content.jumps) is None:
            return data
        species = len(problem.model.species)
        return data.merge(jump_arrays(jumps, problem.system(), species, problem.points))

    @functools.cache  # Or each run in a chain would repeat all before it.
    def rerun(count: int, name: str) -> State:
        own = name if isinstance(method, str) else method
        return last_states(net, problem.times, count, own, record["seed"], start, max_jumps)

    record["details"] |= marks(problem.model, time_of(start))
    result = Trajectories(labelled_on_demand(labelled), **record)
    if HIDDEN in result.details:
        with_rerun(result, rerun)
    if start is not None:
        return result
    solve = functools.partial(_rate_equations, request.network, problem.times[-1], request.sweep)
    return with_rate_equations(result, solve)
