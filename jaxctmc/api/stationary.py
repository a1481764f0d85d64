"""Steady-state averages and their gradients."""

import numpy as np
import xarray as xr

from jaxctmc.api.answering import Running, answered_by_point
from jaxctmc.api.request import Choice, Names, Request, Sweep
from jaxctmc.api.starts import check_one_distribution
from jaxctmc.errors import ModelError
from jaxctmc.estimators.sampling.stationary import Steady
from jaxctmc.network.observables import Of
from jaxctmc.results.estimate import NESTED, Estimate, mean_fields
from jaxctmc.run.estimates import Means
from jaxctmc.run.settings import Effort, Execution
from jaxctmc.symbolic.expression import TIME_NAME
from jaxctmc.tasks import dispatch
from jaxctmc.tasks.problem import Problem, Subject

ANY_TIME = 1.0  # A problem must have one.


def check_steady(problem: Problem) -> None:
    if problem.model.timed or any(TIME_NAME in f.symbols for f in problem.expressions):
        raise ModelError(
            "A model or an observable that depends on time has no steady state. "
            "Use jc.expectation with jc.TimeAverage, over whole periods if it repeats."
        )
    check_one_distribution(problem)


def _dataset(request: Request, points: list[Steady]) -> xr.Dataset:
    value, stderr = np.array([p.value for p in points]), np.array([p.stderr for p in points])
    arrays = {} if request.sweep else dict(points[0].arrays)
    fields = {"value": value, "stderr": stderr}
    for name, entries in fields.items():
        arrays[name] = request.labelled(entries[..., 0], "observable")
    if not request.problem.wrt:
        return xr.Dataset(arrays)
    covariance = np.array([np.broadcast_to(p.covariance, p.value.shape) for p in points])
    means = Means(value[..., :1], stderr[..., :1] ** 2, covariance)
    for name, entries in (fields | mean_fields(means, value.shape)).items():
        arrays[NESTED + name] = request.labelled(entries[..., 1:], "observable", "parameter")
    return xr.Dataset(arrays | {"at": request.parameter_values()})


def stationary(
    net: Subject,
    of: Of,
    wrt: Names = None,
    *,
    method: Choice = "auto",
    paths: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    seconds: float | None = None,
    over: Sweep = None,
    seed: int | None = None,
    execution: Execution | None = None,
) -> Estimate:
    """The long-run average of observables: their mean under the stationary distribution.

    Args:
        net: A network, or a reduced process of one.
        of: A species, a formula, a function `(x, p)`, or an observable such as `Fano`,
            `Autocorrelation` or `Firings`; or a list of these, or a dict of them by label.
        wrt: The parameters for a gradient. By default there is none, unless the method is a
            likelihood ratio, which takes all.
        method: A name, or settings from `jc.methods`. `auto` solves for the stationary
            distribution where that is sooner, and simulates otherwise.
        paths: How many batches to run, over all chains.
        rtol: The half-width of the 95% interval to reach, relative to the value. If no effort is
            given it is 0.01, or 0.05 with a gradient. Correlations alone get an `atol` of 0.01.
        atol: The same, absolute.
        seconds: The time to spend, compilation excluded.
        over: Values to sweep, by the name of a parameter or species. Each adds a dimension.
        seed: It fixes the result. By default a fresh one is drawn, which the result keeps.
        execution: Threads, devices, a cluster or a checkpoint.

    Returns:
        An `Estimate` by observable, with the gradient as `.sensitivity`. Where no steady state is
        found, it warns, and its error is infinite.

    Example:
        >>> import jaxctmc as jc
        >>> round(float(jc.stationary(jc.models.birth_death(), "X").value), 4)
        20.0
    """
    name = dispatch.name_of("stationary", method)
    if wrt is None and name not in dispatch.method_named("stationary", name).implies_gradient:
        wrt = ()
    request = Request(net, of, ANY_TIME, over, wrt, is_steady=True)
    check_steady(request.problem)
    task = request.task("stationary", method, Effort(paths, rtol, atol, seconds))
    answers, record = answered_by_point(task, Running(execution, seed), request.points)
    return Estimate(_dataset(request, [answer.content for answer in answers]), **record)
