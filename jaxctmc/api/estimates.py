"""Means, gradients and Hessians at fixed times."""

from typing import Any

import numpy as np
import xarray as xr

from .. import methods
from ..estimators import recording
from ..estimators.interruptions import is_linear
from ..estimators.likelihood_ratio import pairs
from ..estimators.moments import SUPPORT, UNSEEN, Reading, widened
from ..estimators.problem import Estimator, Problem
from ..estimators.scores import ZERO_RATE
from ..execution.run import Run
from ..execution.settings import Effort, Execution
from ..execution.stopping import Estimation, Target, spend
from ..network.calculus import differentiate
from ..network.errors import ModelError, shorten
from ..network.evaluate import evaluate
from ..network.expression import COMPARISONS, ONE, add
from ..network.network import Network
from ..network.observables import Observable, Of
from ..results import Estimate
from ..results.estimate import NESTED
from .averaging import Averaged, pool_replicates
from .choice import GRADIENTS, HESSIANS, Auto, build, require_parameters
from .request import Names, Request, Sweep, Times, pick_method
from .simulate import SAMPLERS

DEFAULT_PATHS = 10_000


def _is_certain(problem: Problem, o: Observable) -> bool:
    """Whether no reaction can change an observable."""
    model, f = problem.model, o.expression
    if f.symbols.isdisjoint(model.changing):
        return not model.triggers or f.symbols.isdisjoint(model.variables)
    if model.triggers or not is_linear(f, frozenset(model.species)):
        return False
    steps = [add(*(differentiate(f, {s: ONE}) * n for s, n in change if s in f.symbols)) for change in model.changes]
    return all(
        step.symbols <= problem.constants.keys() and not np.any(evaluate([step], problem.constants)[0])
        for step in steps
    )


def _target(request: Request, order: int) -> Target:
    problem = request.problem
    scales = problem.scales()[:: problem.points // request.points] if order else np.ones((1, 1))
    if order == 2:
        i, j = np.transpose(pairs(len(problem.wrt)))
        scales = np.hstack([scales * np.nan, scales[:, i] * scales[:, j]])
    certain = np.array([(problem.times == (o.start or 0)) | _is_certain(problem, o) for o in problem.observables]).T
    return Target(scales[:, None, None], certain[None, :, :, None])


def _entries(problem: Problem, order: int) -> list[tuple[str, ...]]:
    """The parameters of each entry of a reading: those of the gradient, then those of the Hessian."""
    second = [(problem.wrt[i], problem.wrt[j]) for i, j in pairs(len(problem.wrt))] if order == 2 else []
    return [*((key,) for key in problem.wrt), *second]


def _is_probability(o: Observable) -> bool:
    return o.start is None and o.expression.op in (*COMPARISONS, "and", "or", "xor", "not")


def _sample(request: Request, run: Run, estimator: Estimator, effort: Effort, order: int) -> tuple[Reading, Estimation]:
    """Spend the effort, and blank what cannot be estimated."""
    problem, target, entries = request.problem, _target(request, order), _entries(request.problem, order)
    blank = np.array([np.nan if any(key in estimator.blocked for key in entry) else 1.0 for entry in entries] or [1.0])
    replicates = problem.points // request.points

    def view(reading: Reading) -> Reading:
        value, variance, support = pool_replicates(reading, replicates)
        value = np.where(np.isfinite(value), value * blank, np.nan)
        return Reading(value, variance + 0 * value, support)

    if replicates > 1:
        effort = Effort(
            effort.paths and max(2, -(-effort.paths // replicates)), effort.rtol, effort.atol, effort.seconds
        )
    reading, estimation = spend(run, estimator, effort, target, problem.classes, view)
    chances = np.array([_is_probability(o) and not order for o in problem.observables])[:, None] & ~target.certain
    allowing = widened(reading.value, np.sqrt(reading.variance), estimation.paths * replicates) ** 2
    return reading._replace(variance=np.where(chances, allowing, reading.variance)), estimation


def _report(request: Request, run: Run, reading: Reading, estimation: Estimation, order: int) -> dict[str, Any]:
    """Say what should be doubted, and give the fields of the result."""
    problem, target, entries = request.problem, _target(request, order), _entries(request.problem, order)
    estimator, replicates = estimation.estimator, problem.points // request.points
    lost = np.isnan(reading.value)
    for j, key in enumerate(problem.wrt):
        if lost[..., j].any():
            why = estimator.blocked.get(key, ZERO_RATE + "; or the observable is not finite")
            advice = " Finite differences (method='cfd') can serve it." if estimator.unbiased else ""
            request.note(f"The derivative by '{request.name_of(key)}' is NaN: {why}.{advice}")
    for o in np.flatnonzero(lost.any((0, 1, 3))) if not order else ():
        request.note(
            f"The observable '{shorten(problem.observables[o].label)}' is not finite on some path, so its mean is NaN."
        )
    thin = target.thin(reading, SUPPORT) & (
        (reading.variance > 0) | (reading.value == 0) | (order == 0) | (reading.support == UNSEEN)
    )
    if thin.any():
        _, t, o, j = np.argwhere(thin)[0]
        where = f"'{shorten(problem.observables[o].label, 40)}' at time {problem.times[t]:g}"
        where += f" by '{request.name_of(entries[j][0])}'" if order else ""
        request.note(
            f"Too few samples support the interval of {where}{f' (and {thin.sum() - 1} more)' * bool(thin.sum() > 1)}: "
            "it rests on a rare event or a heavy tail, seen a handful of times or never. Run more paths."
        )
    details: dict[str, Any] = {"unbiased": estimator.unbiased, **estimator.details}
    if len(estimation.samples) > 1:
        details["split"] = {sample.job.name: sample.n for sample in estimation.samples}
    if replicates > 1:
        details["degrees_of_freedom"] = replicates - 1
    return request.record(run, estimator.name, estimation.paths * replicates, **details)


def _arrays(request: Request, reading: Reading, entries: Any, *dims: str, prefix: str = "") -> dict[str, xr.DataArray]:
    fields = {"value": reading.value, "stderr": np.sqrt(reading.variance)}
    return {
        prefix + name: request.labelled(a.swapaxes(1, 2)[..., entries], "observable", "time", *dims)
        for name, a in fields.items()
    }


def expectation(
    net: Network | Averaged,
    of: Of,
    time: Times,
    *,
    method: str = "auto",
    paths: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    seconds: float | None = None,
    over: Sweep = None,
    seed: int | None = None,
    max_jumps: float = 1e8,
    execution: Execution | None = None,
) -> Estimate:
    """The mean of observables at given times, with its standard error; from 10,000 paths by default.

    >>> import jaxctmc as jc
    >>> mean = jc.expectation(jc.models.birth_death(), "X", 50, atol=0.1, seed=1)
    >>> round(float(mean.value))
    20
    """
    sampler = pick_method(method, SAMPLERS).replace("auto", "direct")
    effort, request = Effort(paths, rtol, atol, seconds).or_default(paths=DEFAULT_PATHS), Request(net, of, time, over)
    with request.run(execution, seed, max_jumps, "expectation", sampler) as run:
        reading, estimation = _sample(request, run, recording.mean(request.prepare(run), sampler), effort, 0)
        record = _report(request, run, reading, estimation, 0)
    return Estimate(xr.Dataset(_arrays(request, reading, 0)), **record)


def sensitivity(
    net: Network | Averaged,
    of: Of,
    time: Times,
    wrt: Names = None,
    *,
    method: Any = "auto",
    allow_bias: bool = False,
    paths: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    seconds: float | None = None,
    over: Sweep = None,
    seed: int | None = None,
    max_jumps: float = 1e8,
    execution: Execution | None = None,
) -> Estimate:
    """The gradient of the mean of observables by the parameters `wrt`, by default all.

    `auto` takes the unbiased method with the least variance for its work; `allow_bias` lets it
    consider `cfd` too. `rtol` is relative to the largest entry on the log-parameter scale.

    >>> import jaxctmc as jc
    >>> slope = jc.sensitivity(jc.models.birth_death(), "X", 50, wrt="birth", rtol=0.02, seed=1)
    >>> round(float(slope.value))
    10
    """
    ergodic = {"elr": "lr", "celr": "clr"} if isinstance(net, Averaged) else {}
    method = pick_method(method, GRADIENTS | dict.fromkeys(ergodic))
    effort, request = (
        Effort(paths, rtol, atol, seconds).or_default(paths=DEFAULT_PATHS),
        Request(net, of, time, over, wrt),
    )
    require_parameters(request.problem)
    if method in ergodic:
        if not all(o.averaged for o in request.problem.observables):
            raise ModelError(
                f"'{method}' differentiates an average over time. Ask for jc.TimeAverage(...), or use jc.stationary."
            )
        method = ergodic[method]
    with request.run(execution, seed, max_jumps, "sensitivity", method, allow_bias) as run:
        problem, auto, reason = request.prepare(run), None, None
        if method == "auto":
            auto = Auto(run, problem, effort, _target(request, 1), allow_bias)
            name, reason = auto.choose()
            method = pick_method(name, GRADIENTS)
        reading, estimation = _sample(request, run, build(run, problem, method), effort, 1)
        if auto is not None and auto.refutes(name, reading):
            reason = f"auto chose clr, since the answer of {name} disagreed with the pilot of clr."
            reading, estimation = _sample(request, run, build(run, problem, "clr"), effort, 1)
        record = _report(request, run, reading, estimation, 1)
    record["details"] |= {"reason": reason} if reason else {}
    return Estimate(
        xr.Dataset(_arrays(request, reading, slice(None), "parameter") | {"at": request.parameter_values()}), **record
    )


def hessian(
    net: Network | Averaged,
    of: Of,
    time: Times,
    wrt: Names = None,
    *,
    method: Any = "auto",
    allow_bias: bool = False,
    paths: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    seconds: float | None = None,
    seed: int | None = None,
    max_jumps: float = 1e8,
    execution: Execution | None = None,
) -> Estimate:
    """Second derivatives of the mean of observables. The same paths give the gradient, as `.sensitivity`.

    `auto` is the unbiased `lr`, or under `allow_bias` the far more precise `cfd2` (Wolf, 2014, chapter 4).

    >>> import jaxctmc as jc
    >>> jc.hessian(jc.models.birth_death(), "X", 5, paths=2000, seed=1).value.dims
    ('parameter', 'parameter2')
    """
    method = pick_method(method, HESSIANS)
    if method == "auto":
        method = methods.Difference("cfd2") if allow_bias else "lr"
    effort, request = (
        Effort(paths, rtol, atol, seconds).or_default(paths=DEFAULT_PATHS),
        Request(net, of, time, None, wrt),
    )
    require_parameters(request.problem)
    count = len(request.problem.wrt)
    if count > 40:
        raise ModelError(f"A Hessian in {count} parameters is past the limit of 40. Name those that matter in wrt.")
    with request.run(execution, seed, max_jumps, "hessian", method) as run:
        reading, estimation = _sample(request, run, build(run, request.prepare(run), method, order=2), effort, 2)
        record = _report(request, run, reading, estimation, 2)
    place = np.zeros((count, count), int)
    for entry, (i, j) in enumerate(pairs(count)):
        place[i, j] = place[j, i] = count + entry
    second = _arrays(request, reading, place, "parameter", "parameter2")
    first = _arrays(request, reading, slice(count), "parameter", prefix=NESTED)
    return Estimate(xr.Dataset(second | first | {"at": request.parameter_values()}), **record)
