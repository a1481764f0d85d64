"""One fit, from its checked arguments to its labelled result."""

import numpy as np
import pandas as pd
import xarray as xr

from jaxctmc.api.answering import Running, answered
from jaxctmc.api.data import (
    Data,
    by_the_tables_clock,
    predicted,
)
from jaxctmc.api.fitted_model import DataCall, nesting_details, with_model
from jaxctmc.api.simulate import simulate
from jaxctmc.estimators.sampling.score import require_parameters
from jaxctmc.inference.fitted import Fitted, space_of
from jaxctmc.io.tables import Table
from jaxctmc.results.fit import Fit
from jaxctmc.results.trajectories import Trajectories, moments_of
from jaxctmc.run.settings import Effort

CURVE_TIMES, CURVE_PATHS = 61, 1024  # For the picture of the fitted model.


def _observed(table: Table, times: np.ndarray) -> xr.Dataset:
    groups = pd.DataFrame(table.values).groupby(table.times)
    dims = "time", "observable"
    arrays = {
        "observed": (dims, groups.mean().reindex(times).to_numpy()),
        "observed_std": (dims, groups.std(ddof=0).reindex(times).to_numpy()),
    }
    return xr.Dataset(arrays, {"time": times, "observable": table.names})


def _curves(paths: Trajectories, names: list[str]) -> xr.Dataset:
    shown = moments_of(paths).sel(species=names)
    dims = "curve_time", "observable"
    arrays = {"curve": (dims, shown["mean"].values), "curve_std": (dims, shown["std"].values)}
    return xr.Dataset(arrays, {"curve_time": shown["time"].values, "observable": names})


def _estimates(fitted: Fitted, names: list[str], units: np.ndarray) -> xr.Dataset:
    arrays: dict[str, tuple] = {
        "value": ("parameter", fitted.value),
        "stderr": ("parameter", fitted.stderr),
        "covariance": (("parameter", "parameter2"), fitted.covariance),
        "unit": ("parameter", units),
    }
    if fitted.profiled is not None and fitted.is_open is not None:
        arrays["profiled"] = ("side", "parameter"), fitted.profiled
        arrays["is_open"] = ("side", "parameter"), fitted.is_open.astype(np.int8)
    if fitted.others:
        values, errors, drops = map(np.array, zip(*fitted.others, strict=True))
        dims = "other", "parameter"
        arrays |= {"other_value": (dims, values), "other_stderr": (dims, errors)}
        arrays["other_drop"] = "other", drops
    return xr.Dataset(arrays, {"parameter": names, "parameter2": names})


def single_fit(
    call: DataCall, read: Data, effort: Effort, starts: int | None, running: Running
) -> Fit:
    require_parameters(read.problem)
    task = call.task(read, effort, starts=starts)
    answer, record = answered(task, running)
    record["details"] |= nesting_details(task, read.names)
    fitted, table = answer.content, read.observations.table
    network, call = read.network_at(fitted.value), call.as_answered(read, answer.method)
    parts = [_estimates(fitted, read.names, space_of(task).units), call.stored()]
    if fitted.bands is not None:
        parts.append(predicted(read, fitted.bands))
    else:
        grid = np.linspace(0, read.problem.times[-1], CURVE_TIMES)
        same = {"seed": record["seed"], "max_jumps": running.max_jumps}
        curve = simulate(network, grid, CURVE_PATHS, method="direct", keep="moments", **same)
        record["jumps"] += curve.jumps
        record["seconds"] += curve.seconds
        parts += [_observed(table, read.problem.times), _curves(curve, table.names)]
    result = Fit(by_the_tables_clock(read, parts), **read.completed(record), fitted=network)
    return with_model(result, call)
