"""Parameters from a table of data."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from jaxctmc.api.answering import Running, answered
from jaxctmc.api.data import (
    Data,
    HowToRead,
    Observed,
    by_the_tables_clock,
    checked_network,
    predicted,
    with_parameters,
)
from jaxctmc.api.request import Choice, Names, listed
from jaxctmc.api.simulate import simulate
from jaxctmc.checks import real, whole
from jaxctmc.errors import ModelError
from jaxctmc.estimators.sampling.score import require_parameters
from jaxctmc.io.tables import Source, Table
from jaxctmc.network.network import Network
from jaxctmc.results.base import made_from
from jaxctmc.results.fit import Fit
from jaxctmc.results.trajectories import Trajectories, moments_of
from jaxctmc.run.settings import Effort, Execution
from jaxctmc.tasks import dispatch
from jaxctmc.tasks.observations import Sought

CURVE_TIMES, CURVE_PATHS = 61, 1024  # For the picture of the fitted model.
MOST_STARTS = 1000
Bounds = Mapping[str, tuple[float | None, float | None]] | None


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


def _checked_bounds(bounds: Bounds, data: Data) -> dict[str, tuple[float, float]]:
    if bounds is not None and not isinstance(bounds, Mapping):
        raise ModelError("bounds= maps parameters to pairs, like {'k': (0.1, 10)}.")
    keys, checked = dict(zip(data.names, data.problem.wrt, strict=True)), {}
    for name, pair in (bounds or {}).items():
        if name not in keys:
            raise ModelError(f"bounds= names '{name}', which is not being fitted.")
        if not isinstance(pair, (tuple, list)) or len(pair) != 2:
            raise ModelError(f"The bounds of '{name}' must be a pair, like (0.1, 10).")
        low = 0.0 if pair[0] is None else real(pair[0], f"The lower bound of '{name}'")
        high = (
            np.inf if pair[1] in (None, np.inf) else real(pair[1], f"The upper bound of '{name}'")
        )
        if not 0 <= low < high:
            raise ModelError(f"The bounds of '{name}' must rise, from 0 or above.")
        checked[keys[name]] = low, high
    return checked


def fit(
    net: Network,
    data: Source,
    parameters: Names | Mapping[str, float] = None,
    *,
    rows: str = "auto",
    observed: Observed = None,
    method: Choice = "auto",
    bounds: Bounds = None,
    starts: int | None = None,
    t0: float | None = None,
    pool: Names = None,
    sheet: str | int | None = None,
    missing: Names = None,
    decimal: str | None = None,
    paths: int | None = None,
    seconds: float | None = None,
    seed: int | None = None,
    max_jumps: float = 1e8,
    execution: Execution | None = None,
) -> Fit:
    """Estimate positive parameters, by maximum likelihood or by matching means and variances.

    Args:
        net: A network, whose values are the starting point.
        data: A CSV, TSV or xlsx file, or a DataFrame, with times and measurements. A column named
            after a parameter, or like `A(0)`, gives each row's condition.
        parameters: The names of those to fit, or of species for their starts; by default all
            parameters. A mapping also gives starting values, and may add a level of noise.
        rows: Independent `cells`; a `path` through time, or several that a column tells apart; or
            `averages`. `auto` takes whole numbers for a path, or if many are replicated for cells.
        observed: The distribution of some columns given the state, like
            `{"prey": "normal(A, sigma)"}`. Any other column is a species or a rule, seen exactly.
        method: `moments`, or a likelihood: `exact` or `particle`. `auto` takes `exact` for all but
            averages, where it is affordable and `paths` is not given.
        bounds: The least and the largest value of some parameters, like `{"k": (0.1, None)}`.
        starts: The least number of searches; 1 allows no more. By default, it chooses.
        t0: The time of the table at which the model starts. By default it is 0, unless the first
            row comes later than the rows span: then it must be given.
        pool: Columns that may be ignored, though they group the rows or resemble a model's name.
        sheet: That of a workbook, by its name or by its place from 0.
        missing: Further marks of a missing value, such as `ND`.
        decimal: The decimal mark, where the table leaves it open.
        paths: The most in one batch of `moments`. The fit stops by itself.
        seconds: The most time to spend, compilation excluded.
        seed: It fixes the result. By default a fresh one is drawn, which the result keeps.
        max_jumps: A path that makes more is taken for a runaway.
        execution: Threads, devices, a cluster or a checkpoint.

    Returns:
        A `Fit` by parameter, with the fitted network as `.network`.

    Example:
        >>> import pandas as pd, jaxctmc as jc
        >>> means = pd.DataFrame({"time": [2, 5, 10, 20, 40], "X": [5.4, 11.8, 19.0, 25.9, 29.5]})
        >>> round(float(jc.fit(jc.models.birth_death(), means, ["birth"], seed=1).value[0]), 1)
        3.0
    """
    net = checked_network(net, "fit")
    if isinstance(parameters, Mapping):
        net = with_parameters(net, parameters, observed).with_values(parameters)
    by_likelihood = dispatch.name_of("fit", method) not in ("auto", "moments")
    names = None if parameters is None else listed(parameters, ())  # type: ignore[arg-type]
    how = HowToRead(rows, observed, decimal, t0, by_likelihood, pool, sheet, missing)
    read = Data(net, data, names, how)
    require_parameters(read.problem)
    count = None if starts is None else whole(starts, "starts", most=MOST_STARTS)
    sought = Sought(_checked_bounds(bounds, read), count)
    task = read.task("fit", method, Effort(paths, seconds=seconds), sought)
    answer, record = answered(task, Running(execution, seed, max_jumps))

    fitted, table = answer.content, read.observations.table
    network = read.network_at(fitted.value)
    arrays: dict[str, tuple] = {
        "value": ("parameter", fitted.value),
        "stderr": ("parameter", fitted.stderr),
    }
    if fitted.others:
        values, errors, drops = map(np.array, zip(*fitted.others, strict=True))
        dims = "other", "parameter"
        arrays |= {"other_value": (dims, values), "other_stderr": (dims, errors)}
        arrays["other_drop"] = "other", drops
    parts = [xr.Dataset(arrays, {"parameter": read.names})]
    if fitted.bands is not None:
        parts.append(predicted(read, fitted.bands))
    else:
        grid = np.linspace(0, read.problem.times[-1], CURVE_TIMES)
        running = {"seed": record["seed"], "max_jumps": max_jumps}
        curve = simulate(network, grid, CURVE_PATHS, method="direct", keep="moments", **running)
        record["jumps"] += curve.jumps
        record["seconds"] += curve.seconds
        parts += [_observed(table, read.problem.times), _curves(curve, table.names)]
    result = Fit(by_the_tables_clock(read, parts), **read.completed(record), fitted=network)
    return made_from(result, data)
