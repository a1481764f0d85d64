"""Estimate parameters from a table of counts, by matching moments."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr
from scipy import special

from ..estimators import matching
from ..estimators.scores import blocked_parameters
from ..execution.settings import Effort, Execution
from ..network.errors import ModelError
from ..network.network import Network
from ..network.tables import Table, read_table
from ..results import Fit
from .choice import require_parameters
from .fit_search import Matcher, descend
from .request import Names, Request, check_size
from .simulate import simulate


def _combination(direction: np.ndarray, names: Sequence[str]) -> str:
    direction = direction / direction[np.argmax(np.abs(direction))]
    return " * ".join(
        name + (f"^{power:.2g}" if abs(power - 1) > 0.05 else "")
        for name, power in zip(names, direction, strict=True)
        if abs(power) > 0.15
    )


def _observed(table: Table, times: np.ndarray) -> dict[str, Any]:
    groups = [np.ma.masked_invalid(table.values[table.times == t]) for t in times]
    return {
        name: (("time", "observable"), np.array([getattr(g, kind)(0).filled(np.nan) for g in groups]))
        for name, kind in (("observed", "mean"), ("observed_std", "std"))
    }


def fit(
    net: Network,
    data: Any,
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
    """Estimate positive `parameters`, by default all, starting from the network's values.

    `data` is a CSV, TSV or xlsx file, or a DataFrame, with a column `time` and one for each
    observed species. `rows` are independent `cells`, whose variances are matched too, or
    `averages`; `auto` takes replicated whole numbers for cells. `decimal` settles an ambiguous
    decimal mark. The fit stops by itself; `paths` caps a batch, and `seconds` the whole.
    """
    if rows not in ("auto", "cells", "averages") or not isinstance(net, Network):
        raise ModelError("jc.fit takes a network itself, and rows= is 'auto', 'cells' or 'averages'.")
    table, effort = (
        read_table(data, (*net._model.species, *net._model.derived), decimal),
        Effort(paths, seconds=seconds),
    )
    times = np.unique(table.times[table.times > 0])  # At time 0 the state is given.
    if not len(times):
        raise ModelError("The table has no values after time 0.")
    request = Request(net, table.names, times, wrt=parameters)
    problem, names = request.problem, request.labels["parameter"]
    require_parameters(problem)
    for key, why in blocked_parameters(problem, problem.system()).items():
        raise ModelError(f"Cannot fit '{request.name_of(key)}': {why}. Leave it out of parameters=.")
    for key in (key for key in problem.wrt if problem.constants[key] <= 0):
        raise ModelError(f"Cannot fit '{key}' from the value {problem.constants[key]:g}: start it at a positive guess.")
    counted = table.values[:, [name in net.species for name in table.names]]
    replicated = max(np.sum(table.times == t) for t in times) >= matching.LEAST_REPLICATES
    cells = rows == "cells" or (rows == "auto" and replicated and not np.nansum(counted % 1))
    moments = matching.moments_of(table, times, cells)
    check_size(
        8.0 * len(moments) * max(20 * len(moments), len(table.times)), "The moments of the table", "Group the times."
    )
    with (
        request.run(execution, seed, max_jumps, "fit", table.times.tolist(), table.values.tolist(), rows) as run,
        jax.enable_x64(True),
    ):
        matcher = Matcher(run, problem, moments)
        logs, a, b, weights, batch, converged = descend(
            matcher, np.log([problem.constants[key] for key in problem.wrt]), cells, effort
        )
        jacobian, gap, residual = (a.jacobian + b.jacobian) / 2, (a.jacobian - b.jacobian) / 2, (a.value + b.value) / 2
        per_cell, freedom = (a.per_cell + b.per_cell) / 2, len(moments) - len(logs)
        misfit = float(
            (residual - jacobian @ np.linalg.lstsq(jacobian.T @ weights @ jacobian, jacobian.T @ weights @ residual)[0])
            @ weights
            @ residual
        )
        # Averages are of an unknown number of cells, so the scatter about the fit must set their scale.
        scale = 1.0 if cells or freedom < 1 else max(misfit / freedom, 1e-12)
        same_time = matcher.times[:, None] == matcher.times
        covariance = scale * np.linalg.inv(weights) + per_cell * (same_time if cells else 1) / (2 * batch)
        noise = gap.T @ weights @ gap / scale
        weak, inverse = matching.open_combinations(jacobian.T @ weights @ jacobian / scale - noise, noise)
        pull = inverse @ jacobian.T @ weights / scale
        spread = np.sqrt(np.diag(pull @ covariance @ pull.T))
        spread[(np.abs(weak) > 0.15).any(0)] = np.inf
        for direction in weak:
            request.note(
                f"The data cannot identify {_combination(direction, names)}: scaling the parameters by these powers barely changes the fit."
            )
        if not converged:
            request.note(
                "The fit had not converged when its budget ran out. Start again from .network, or give more seconds."
            )
        if cells and freedom > 0 and special.chdtrc(freedom, misfit / 1.5) < 1e-3:
            request.note(
                f"The model does not fit the data (chi-squared {misfit:.0f} on {freedom} degrees of freedom), so the errors are too small."
            )
        fitted = net.with_values(dict(zip(names, np.exp(logs).tolist(), strict=True)))
        curve = simulate(
            fitted, np.linspace(0, times[-1], 61), 1024, keep="moments", seed=run.seed, max_jumps=max_jumps
        )
        run.jumps += curve.jumps
        details = {
            "degrees_of_freedom": len(table.times) if cells else max(freedom, 1),
            "misfit": misfit,
            "converged": bool(converged),
        }
        record = request.record(
            run, "means and variances" if matcher.squared.any() else "means", matcher.paths, **details
        )
    shown = curve._moments().sel(species=table.names)
    arrays = {"value": ("parameter", np.exp(logs)), "stderr": ("parameter", np.exp(logs) * spread)} | _observed(
        table, times
    )
    arrays |= {
        name: (("curve_time", "observable"), shown[kind].values)
        for name, kind in (("curve", "mean"), ("curve_std", "std"))
    }
    coords = {"parameter": names, "time": times, "observable": table.names, "curve_time": shown["time"].values}
    return Fit(xr.Dataset(arrays, coords), **record, fitted=fitted)
