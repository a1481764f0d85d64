"""Steady-state averages and their gradients."""

import dataclasses
from typing import Any

import numpy as np
import xarray as xr

from .. import methods
from ..estimators.scores import ZERO_RATE, blocked_parameters
from ..execution.settings import Effort, Execution
from ..network.errors import ModelError
from ..network.expression import TIME_NAME
from ..network.network import Network
from ..network.observables import Of
from ..results import Estimate
from ..results.estimate import NESTED
from .averaging import Averaged
from .batch_means import simulate_steady
from .choice import require_parameters
from .parrep import given_labels, run_parrep
from .request import Names, Request, pick_method
from .steady import solve_exactly
from .steady_choice import choose_steady

RATIOS = ("lr", "clr", "elr", "celr")
STATIONARY: dict[str, Any] = {
    "auto": None,
    "exact": methods.Exact,
    **dict.fromkeys(("batch-means", *RATIOS), methods.BatchMeans),
    **dict.fromkeys(("parrep", "embedded-parrep"), methods.ParRep),
}


def stationary(
    net: Network | Averaged,
    of: Of,
    wrt: Names = None,
    *,
    method: Any = "auto",
    paths: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    seconds: float | None = None,
    seed: int | None = None,
    execution: Execution | None = None,
) -> Estimate:
    """The long-run average of observables and, with `wrt`, its gradient as `.sensitivity`.

    `auto` solves for the stationary law where that is cheap, and simulates otherwise. The default
    effort is `rtol=0.01`, or 0.05 with a gradient; `paths` counts batches. Where no steady
    state is found, the result warns and its error is infinite.

    >>> import jaxctmc as jc
    >>> round(float(jc.stationary(jc.models.birth_death(), "X").value), 4)
    20.0
    """
    method = pick_method(method, STATIONARY)
    name = getattr(method, "name", method)
    request = Request(net, of, 1.0, wrt=() if wrt is None and name not in RATIOS else wrt)
    problem, effort = request.problem, Effort(paths, rtol, atol, seconds)
    if name in RATIOS:
        require_parameters(problem)
    if not getattr(method, "horizon", None):
        effort = effort.or_default(rtol=0.05 if problem.wrt else 0.01)
    if any(o.start is not None for o in problem.observables):
        raise ModelError(
            "A steady state is already an average over time: give the observable itself, without Integral or TimeAverage."
        )
    if problem.model.timed or any(TIME_NAME in o.expression.symbols for o in problem.observables):
        raise ModelError(
            "A model or an observable that depends on time has no steady state. Use jc.expectation with jc.TimeAverage."
        )
    if name == "batch-means" and problem.wrt:
        method = methods.BatchMeans("celr", method.chains, method.batch)
    settings = method
    if isinstance(method, methods.ParRep):  # Its sets may be functions, which go by their formulas.
        fast = None if method.fast is None else np.ravel(np.array(method.fast, object)).tolist()
        settings = dataclasses.replace(method, sets=given_labels(request.network, method), fast=fast)
    with request.run(execution, seed, 1e8, "stationary", settings, old_settings=("stationary", repr(method))) as run:
        if request.averaged is not None:
            problem = request.problem = request.averaged.prepare(problem, run, horizon=np.inf)
        blocked = blocked_parameters(problem, problem.system())
        if method == "auto":
            steady = choose_steady(run, problem, blocked, effort)
        elif isinstance(method, methods.Exact):
            steady = solve_exactly(problem, method)
        elif isinstance(method, methods.ParRep):
            steady = run_parrep(run, request.network, problem, method, effort, request.note)
        else:
            steady = simulate_steady(run, problem, method, blocked, effort)
        for note in steady.notes:
            request.note(note)
        for j, key in enumerate(problem.wrt, 1):
            if key in blocked or (np.isnan(steady.value[:, j]).any() and np.isfinite(steady.stderr[:, 0]).all()):
                steady.value[:, j] = steady.stderr[:, j] = np.nan
                request.note(f"The derivative by '{request.name_of(key)}' is NaN: {blocked.get(key, ZERO_RATE)}.")
        record = request.record(run, steady.method or method.name, steady.paths, **steady.details)
    data = dict(steady.arrays or {})
    for field in ("value", "stderr"):
        array = getattr(steady, field)[None]
        data[field] = request.labelled(array[..., 0], "observable")
        if problem.wrt:
            data |= {
                NESTED + field: request.labelled(array[..., 1:], "observable", "parameter"),
                "at": request.parameter_values(),
            }
    return Estimate(xr.Dataset(data), **record)
