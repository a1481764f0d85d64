"""Leave-one-out cross-validation of posteriors, by ArviZ's Pareto-smoothed importance sampling.

What is left out is a cell, or a whole time course. Where courses are few, it is one row.
"""

import dataclasses
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from jaxctmc.api.answering import opened
from jaxctmc.errors import ModelError, needs_extra, warn
from jaxctmc.fsp.states import TooManyStates
from jaxctmc.inference.likelihood_methods import NAMED_ENTRIES, first_boxes
from jaxctmc.inference.master_equation import ROUGH_ERROR, precise
from jaxctmc.inference.master_equation.boxes import FSPLimits, by_row
from jaxctmc.results.fit import model_of
from jaxctmc.results.posterior import Posterior, as_arviz
from jaxctmc.results.selection import spread_out
from jaxctmc.tasks import dispatch
from jaxctmc.tasks.method import Task
from jaxctmc.tasks.observations import PATH

MOST_DRAWS, MOST_DRAWS_BY_ROW = 1000, 400
LEAST_COURSES = 10  # To leave whole ones out.
MOST_PARETO_K = 0.7  # Beyond it, the weights' tail is too heavy (Vehtari et al., 2024).


def _row_logs(task: Task, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct rows, their repeats, and their log-likelihoods (draw, row)."""
    boxes = first_boxes(task, FSPLimits(task.settings.max_states, NAMED_ENTRIES))
    for values in (np.median(draws, 0), *draws[np.unique([draws.argmin(0), draws.argmax(0)])]):
        boxes = precise(boxes, values, ROUGH_ERROR)
    rows, repeats, logs = zip(*(by_row(boxes.rounds(values)) for values in draws), strict=True)
    return rows[0], repeats[0], np.array(logs)


def _without_row(task: Task, row: int) -> Task:
    assert task.observations is not None
    values = task.observations.table.values.copy()
    values[row] = np.nan
    table = task.observations.table._replace(values=values)
    return dataclasses.replace(
        task, observations=dataclasses.replace(task.observations, table=table)
    )


def _pointwise(task: Task, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(draw, part): the log-density of each given all others; and how often each occurs. Their
    order follows from the table alone.
    """
    data = task.observations
    assert data is not None
    is_by_row = data.kind == PATH and len(data.courses) < LEAST_COURSES
    draws = draws[spread_out(len(draws), MOST_DRAWS_BY_ROW if is_by_row else MOST_DRAWS)]
    rows, repeats, logs = _row_logs(task, draws)
    if data.kind != PATH:
        order = np.lexsort([rows, *data.table.values[rows].T, data.table.times[rows]])
        return logs[:, order], repeats[order]
    if is_by_row:
        seen = np.flatnonzero(~np.isnan(data.table.values).all(1) & (data.table.times > 0)).tolist()
        others = np.transpose([_row_logs(_without_row(task, row), draws)[2].sum(1) for row in seen])
        return logs.sum(1, keepdims=True) - others, np.ones(len(seen), int)
    firsts = [min(stop.rows[0] for stop in stops) for _, stops in data.courses]
    return logs @ (data.units[rows, None] == data.units[np.sort(firsts)]), np.ones(len(firsts), int)


def _elpds(name: str, posterior: Posterior) -> tuple[np.ndarray, float, float]:
    """Each part's expected log predictive density, the effective parameters, and the worst k."""
    model = model_of(posterior, "Cross-validation")
    call = dataclasses.replace(model.call, method="exact")
    task = call.task(model.read)
    if obstacle := dispatch.obstacle_to(task):
        raise ModelError(
            f"Cross-validation of '{name}' needs the exact likelihood, which does not "
            f"serve {obstacle.what}."
        )
    draws = posterior.draws.values.reshape(-1, len(task.problem.wrt))
    try:
        with opened(task, call.running(posterior.seed)):
            logs, repeats = _pointwise(task, draws)
    except TooManyStates as error:
        raise TooManyStates(
            f"Cross-validation of '{name}' needs the exact likelihood, and so {error}."
        ) from None
    is_fixed = np.ptp(logs, axis=0) < 1e-12  # The tail of constant weights cannot be fitted.
    dims = "chain", "draw", "part"
    groups = {
        "posterior": xr.Dataset({"x": (dims[:2], logs[None, :, 0])}),
        "log_likelihood": xr.Dataset({"rows": (dims, logs[None, :, ~is_fixed])}),
    }
    with warnings.catch_warnings(action="ignore"):
        found = needs_extra("arviz", "bayes").loo(
            as_arviz(groups), pointwise=True, reff=min(float(posterior.ess.min()) / len(logs), 1)
        )
    elpds = logs[0].copy()
    elpds[~is_fixed] = found.loo_i if hasattr(found, "loo_i") else found.elpd_i
    within = np.logaddexp.reduce(logs) - np.log(len(logs))
    return (
        np.repeat(elpds, repeats),
        float(repeats @ (within - elpds)),
        float(np.max(found.pareto_k)),
    )


def by_leave_one_out(posteriors: Mapping[str, Posterior]) -> pd.DataFrame:
    found = {name: _elpds(name, posterior) for name, posterior in posteriors.items()}
    best, rows = max((elpds for elpds, *_ in found.values()), key=np.sum), {}
    for name, (elpds, effective, pareto_k) in found.items():
        if len(elpds) != len(best):
            raise ModelError(
                "These posteriors take the rows for different things. Give them the same rows=."
            )
        if pareto_k > MOST_PARETO_K:
            warn(
                f"Some rows move '{name}' too far to be left out by reweighting, "
                "so its error is given as infinite."
            )
        errors = np.std([elpds, best - elpds], 1) * np.sqrt(len(elpds))
        errors += np.inf if pareto_k > MOST_PARETO_K else 0
        rows[name] = elpds.sum(), errors[0], effective, (best - elpds).sum(), errors[1], pareto_k
    columns = ["elpd_loo", "se", "p_loo", "elpd_diff", "dse", "pareto_k"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("model")
    return (
        table.assign(dse=np.inf) if np.isinf(table["se"][table["elpd_diff"] == 0]).any() else table
    )
