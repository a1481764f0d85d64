"""Means, gradients and Hessians at fixed times."""

from collections.abc import Callable
from operator import methodcaller

import numpy as np
import xarray as xr

from jaxctmc import limits
from jaxctmc.api.answering import Record, Running, answered_in_parts
from jaxctmc.api.passages import joined, parts_of
from jaxctmc.api.request import Choice, Names, Request, Sweep, Times
from jaxctmc.api.starts import Start
from jaxctmc.errors import ModelError
from jaxctmc.estimators.sampling.precision import pairs
from jaxctmc.estimators.sampling.score import require_parameters
from jaxctmc.network.observables import Of
from jaxctmc.results.estimate import NESTED, Estimate, mean_fields
from jaxctmc.run.estimates import RawEstimate
from jaxctmc.run.settings import Effort, Execution
from jaxctmc.tasks.method import Answer, Task
from jaxctmc.tasks.problem import SPREADS, Subject

Entries = int | slice | np.ndarray


def _arrays(
    request: Request, answer: Answer[RawEstimate], entries: Entries, *dims: str
) -> dict[str, xr.DataArray]:
    estimate = answer.content
    fields = {"value": estimate.value, "stderr": np.sqrt(estimate.variance)}
    if bias := answer.bias:
        fields |= {"bias": bias.value, "bias_stderr": np.sqrt(bias.variance)}
    if answer.means and len(dims) == 1:
        fields |= mean_fields(answer.means, estimate.value.shape)
    arrays = {}
    for name, field in fields.items():
        asked = field[:, :, : request.outputs].swapaxes(1, 2)[..., entries]
        arrays[name] = request.labelled(asked, "observable", "time", *dims)
    return arrays


def _answered(
    request: Request, start: Start, running: Running, task_of: Callable[[Request], Task]
) -> tuple[Answer[RawEstimate], Record]:
    times = request.problem.times
    parts = parts_of(request.asked, request.problem.labels, times)
    is_whole = len(parts) == 1 and np.array_equal(parts[0].times, times)
    requests = [request] if is_whole else [request.about(part.items, part.times) for part in parts]
    for each in requests:
        each.start_from(start)
    answers, record = answered_in_parts(list(map(task_of, requests)), running._replace(times=times))
    return answers[0] if is_whole else joined(parts, answers, len(times)), record


def expectation(
    net: Subject,
    of: Of,
    time: Times,
    *,
    method: Choice = "auto",
    allow_bias: bool = False,
    paths: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    seconds: float | None = None,
    over: Sweep = None,
    start: Start = None,
    seed: int | None = None,
    max_jumps: float = 1e8,
    execution: Execution | None = None,
) -> Estimate:
    """The mean of observables at given times, E f(X(t)), with its standard error.

    Args:
        net: A network, or a reduced process of one.
        of: A species, a formula, a function `(x, p)`, or an observable such as `Integral`, `Fano`
            or `Reached`; or a list of these, or a dict of them by label. None stands for the groups
            of a `.net` file.
        time: A time, or a sorted list of times.
        method: A name, or settings from `jc.methods`. `auto` takes `exact` where that is
            quick, or where samples show too little. Otherwise it starts Gillespie's `direct`, and
            under a tolerance turns to `guided` or an unbiased `tau-leap` where they are sooner.
        allow_bias: Whether `auto` may take `tau-leap` without an exact last level.
        paths: How many to run; `auto` then samples. If no effort is given, a sampler takes 10,000.
            Work ends at the first limit met.
        rtol: The half-width of the 95% interval to reach, relative to the value.
        atol: The same, absolute.
        seconds: The time to spend, compilation excluded.
        over: Values to sweep, by the name of a parameter or species. Each adds a dimension.
        start: Where paths are at time 0: `"stationary"`, a `Distribution`, or the last states of
            `Trajectories`. By default, at the model's initial counts.
        seed: It fixes the result. By default a fresh one is drawn, which the result keeps.
        max_jumps: A path that makes more is taken for a runaway, and raises an error.
        execution: Threads, devices, a cluster or a checkpoint.

    Returns:
        An `Estimate` by observable and time.

    Example:
        >>> import jaxctmc as jc
        >>> mean = jc.expectation(jc.models.birth_death(), "X", 50, atol=0.1, seed=1)
        >>> round(float(mean.value))
        20
    """
    request = Request(net, of, time, over)
    effort, running = Effort(paths, rtol, atol, seconds), Running(execution, seed, max_jumps)
    task_of = methodcaller("task", "expectation", method, effort, allow_bias=allow_bias)
    answer, record = _answered(request, start, running, task_of)
    return Estimate(xr.Dataset(_arrays(request, answer, 0)), **record)


def sensitivity(
    net: Subject,
    of: Of,
    time: Times,
    wrt: Names = None,
    *,
    method: Choice = "auto",
    allow_bias: bool = False,
    paths: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    seconds: float | None = None,
    over: Sweep = None,
    start: Start = None,
    seed: int | None = None,
    max_jumps: float = 1e8,
    execution: Execution | None = None,
) -> Estimate:
    """The gradient of the mean of observables, d E f(X(t)) / d theta (Wolf, 2014, chapters 2, 3).

    Args:
        net: A network, or a reduced process of one.
        of: A species, a formula, a function `(x, p)`, or an observable such as `Integral`, `Fano`
            or `Reached`; or a list of these, or a dict of them by label. None stands for the groups
            of a `.net` file.
        time: A time, or a sorted list of times.
        wrt: The names of parameters, or of species for their initial counts; by default all
            parameters.
        method: A name, or settings from `jc.methods`. `auto` takes `exact` where that is
            quick, and otherwise the unbiased method that is soonest by counted work.
        allow_bias: Whether `auto` may also take finite differences, or `tau-leap` without an
            exact last level.
        paths: How many to run; `auto` then samples. If no effort is given, a sampler takes 10,000.
            Work ends at the first limit met.
        rtol: The half-width of the 95% interval to reach, relative to the largest entry by the
            logarithms of the parameters.
        atol: The same, absolute.
        seconds: The time to spend, compilation excluded.
        over: Values to sweep, by the name of a parameter or species. Each adds a dimension.
        start: Where paths are at time 0: `"stationary"`, a `Distribution`, or the last states of
            `Trajectories`. By default, at the model's initial counts.
        seed: It fixes the result. By default a fresh one is drawn, which the result keeps.
        max_jumps: A path that makes more is taken for a runaway, and raises an error.
        execution: Threads, devices, a cluster or a checkpoint.

    Returns:
        An `Estimate` by observable, time and parameter. `.relative()` puts it on the log scale,
        and `.reason` says why `auto` chose as it did.

    Example:
        >>> import jaxctmc as jc
        >>> slope = jc.sensitivity(jc.models.birth_death(), "X", 50, wrt="birth", rtol=0.02, seed=1)
        >>> round(float(slope.value))
        10
    """
    request = Request(net, of, time, over, wrt)
    require_parameters(request.problem)
    effort, running = Effort(paths, rtol, atol, seconds), Running(execution, seed, max_jumps)
    task_of = methodcaller("task", "sensitivity", method, effort, allow_bias=allow_bias)
    answer, record = _answered(request, start, running, task_of)
    arrays = _arrays(request, answer, slice(None), "parameter")
    return Estimate(xr.Dataset(arrays | {"at": request.parameter_values()}), **record)


def hessian(
    net: Subject,
    of: Of,
    time: Times,
    wrt: Names = None,
    *,
    method: Choice = "auto",
    allow_bias: bool = False,
    paths: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    seconds: float | None = None,
    over: Sweep = None,
    start: Start = None,
    seed: int | None = None,
    max_jumps: float = 1e8,
    execution: Execution | None = None,
) -> Estimate:
    """The second derivatives of the mean of observables (Wolf, 2014, chapter 4).

    Args:
        net: A network, or a reduced process of one.
        of: A species, a formula, a function `(x, p)`, an `Integral` or a `TimeAverage`; or a list
            of these, or a dict of them by label. None stands for the groups of a `.net` file.
        time: A time, or a sorted list of times.
        wrt: The names of parameters, or of species for their initial counts; by default all
            parameters.
        method: A name, or settings from `jc.methods`. `auto` takes `exact` where that is
            quick, and otherwise the unbiased `lr`.
        allow_bias: Whether `auto` takes `cfd2` in place of `lr`. It is far more precise.
        paths: How many to run; `auto` then samples. If no effort is given, a sampler takes 10,000.
            Work ends at the first limit met.
        rtol: The half-width of the 95% interval to reach, relative to the largest entry by the
            logarithms of the parameters.
        atol: The same, absolute.
        seconds: The time to spend, compilation excluded.
        over: Values to sweep, by the name of a parameter or species. Each adds a dimension.
        start: Where paths are at time 0: `"stationary"`, a `Distribution`, or the last states of
            `Trajectories`. By default, at the model's initial counts.
        seed: It fixes the result. By default a fresh one is drawn, which the result keeps.
        max_jumps: A path that makes more is taken for a runaway, and raises an error.
        execution: Threads, devices, a cluster or a checkpoint.

    Returns:
        An `Estimate` by observable, time and two parameters. `.sensitivity` is the gradient from
        the same paths.

    Example:
        >>> import jaxctmc as jc
        >>> jc.hessian(jc.models.birth_death(), "X", 5, paths=2000, seed=1).value.dims
        ('parameter', 'parameter2')
    """
    request = Request(net, of, time, over, wrt)
    if request.problem.statistics:
        raise ModelError(f"jc.hessian does not apply to {SPREADS}. Use jc.sensitivity.")
    require_parameters(request.problem)
    count = len(request.problem.wrt)
    if count > limits.HESSIAN_PARAMETERS:
        raise ModelError(
            f"A Hessian in {count} parameters is past the limit of {limits.HESSIAN_PARAMETERS}. "
            "Name those that matter in wrt."
        )
    effort, running = Effort(paths, rtol, atol, seconds), Running(execution, seed, max_jumps)
    task_of = methodcaller("task", "hessian", method, effort, allow_bias=allow_bias)
    answer, record = _answered(request, start, running, task_of)

    places = np.zeros((count, count), int)  # Of each second derivative in the estimate.
    for entry, (i, j) in enumerate(pairs(count), start=count):
        places[i, j] = places[j, i] = entry
    arrays = _arrays(request, answer, places, "parameter", "parameter2")
    gradient = _arrays(request, answer, slice(count), "parameter")
    arrays |= {NESTED + name: array for name, array in gradient.items()}
    return Estimate(xr.Dataset(arrays | {"at": request.parameter_values()}), **record)
