"""Parameters from a table of counts."""

import numpy as np
import xarray as xr

from jaxctmc.algorithms.common.smoothness import require_parameters
from jaxctmc.api.request import Names, Request, Running, answered
from jaxctmc.api.simulate import simulate
from jaxctmc.errors import ModelError
from jaxctmc.execution.settings import Effort, Execution
from jaxctmc.io.tables import Source, Table, read_table
from jaxctmc.network.network import Network, definition_of
from jaxctmc.results.fit import Fit
from jaxctmc.results.trajectories import Trajectories, moments_of

CURVE_TIMES, CURVE_PATHS = 61, 1024  # For the picture of the fitted model.


def _observed(table: Table, times: np.ndarray) -> xr.Dataset:
    groups = [np.ma.masked_invalid(table.values[table.times == time]) for time in times]
    dims = "time", "observable"
    arrays = {
        "observed": (dims, np.array([group.mean(0).filled(np.nan) for group in groups])),
        "observed_std": (dims, np.array([group.std(0).filled(np.nan) for group in groups])),
    }
    return xr.Dataset(arrays, {"time": times, "observable": table.names})


def _curves(paths: Trajectories, names: list[str]) -> xr.Dataset:
    shown = moments_of(paths).sel(species=names)
    dims = "curve_time", "observable"
    arrays = {"curve": (dims, shown["mean"].values), "curve_std": (dims, shown["std"].values)}
    return xr.Dataset(arrays, {"curve_time": shown["time"].values, "observable": names})


def fit(
    net: Network,
    data: Source,
    parameters: Names = None,
    *,
    rows: str = "auto",
    decimal: str | None = None,
    paths: int | None = None,
    seconds: float | None = None,
    seed: int | None = None,
    max_jumps: float = 1e8,
    execution: Execution | None = None,
) -> Fit:
    """Estimate positive parameters by weighted least squares on means and variances.

    Args:
        net: A network, whose values are the starting point.
        data: A CSV, TSV or xlsx file, or a DataFrame, with a column `time` and one for each
            observed species.
        parameters: The names of those to fit; by default all.
        rows: Independent `cells`, whose variances are matched too, or `averages`. `auto` takes
            replicated whole numbers for cells.
        decimal: The decimal mark, where the table leaves it open.
        paths: The most in one batch. The fit stops by itself.
        seconds: The most time to spend, compilation excluded.
        seed: It fixes the result. By default a fresh one is drawn, which the result keeps.
        max_jumps: A path that makes more is taken for a runaway, and raises an error.
        execution: Threads, devices, a cluster or a checkpoint.

    Returns:
        A `Fit` by parameter, with the fitted network as `.network`.

    Example:
        >>> import pandas as pd, jaxctmc as jc
        >>> means = pd.DataFrame({"time": [2, 5, 10, 20, 40], "X": [5.4, 11.8, 19.0, 25.9, 29.5]})
        >>> round(float(jc.fit(jc.models.birth_death(), means, ["birth"], seed=1).value[0]), 1)
        3.0
    """
    if rows not in ("auto", "cells", "averages") or not isinstance(net, Network):
        raise ModelError(
            "jc.fit takes a network itself, and rows= is 'auto', 'cells' or 'averages'."
        )
    model = definition_of(net).model
    table = read_table(data, (*model.species, *model.derived), decimal)
    times = np.unique(table.times[table.times > 0])  # At time 0 the state is given.
    if not len(times):
        raise ModelError("The table has no values after time 0.")
    request = Request(net, table.names, times, wrt=parameters)
    require_parameters(request.problem)
    task = request.task("fit", "moments", Effort(paths, seconds=seconds), table=table, rows=rows)
    answer, record = answered(task, Running(execution, seed, max_jumps))

    names, fitted = request.labels["parameter"], answer.content
    network = net.with_values(dict(zip(names, fitted.value.tolist(), strict=True)))
    grid = np.linspace(0, times[-1], CURVE_TIMES)
    curve = simulate(
        network,
        grid,
        CURVE_PATHS,
        method="direct",
        keep="moments",
        seed=record["seed"],
        max_jumps=max_jumps,
    )
    record["jumps"] += curve.jumps
    record["seconds"] += curve.seconds
    arrays = {"value": ("parameter", fitted.value), "stderr": ("parameter", fitted.stderr)}
    parts = (
        xr.Dataset(arrays, {"parameter": names}),
        _observed(table, times),
        _curves(curve, table.names),
    )
    return Fit(xr.merge(parts, join="exact"), **record, fitted=network)
