"""Estimate parameters from a table of counts, by matching moments."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
import xarray as xr
from scipy import special

from ..estimators import matching
from ..estimators.likelihood_ratio import directions
from ..estimators.moments import Moments
from ..estimators.problem import Problem, Sampling
from ..estimators.recording import Recording
from ..estimators.scores import blocked_parameters, score_terms
from ..execution.run import Run
from ..execution.settings import Effort, Execution
from ..network.calculus import differentiate
from ..network.errors import ModelError, shorten
from ..network.network import Network
from ..network.tables import Table, read_table
from ..results import Fit
from .choice import require_parameters
from .request import Names, Request, check_size
from .simulate import simulate

FIRST_PATHS, MOST_PATHS, MOST_STEPS = 1024, 2**18, 150
TRUST = 0.5  # The longest step, in log parameters.


class Batch(NamedTuple):
    """The model's moments from one batch of paths, their Jacobian by log parameters, and one cell's covariance."""

    value: np.ndarray
    jacobian: np.ndarray
    per_cell: np.ndarray


class _Matcher:
    def __init__(self, run: Run, problem: Problem, moments: list[matching.Moment]) -> None:
        self.run, self.problem, self.moments, self.paths = run, problem, moments, 0
        self.target = np.array([m.samples.mean() for m in moments])
        self.times, self.columns = np.array([m.time for m in moments]), np.array([m.column for m in moments])
        self.squared = np.array([m.centre is not None for m in moments])
        self.centres = np.array([m.centre or 0.0 for m in moments])

    def batch(self, logs: np.ndarray, paths: int) -> Batch:
        problem = dataclasses.replace(
            self.problem, given={**self.problem.given, **dict(zip(self.problem.wrt, np.exp(logs), strict=True))}
        )
        system, along = directions(problem, problem.system(), {})
        recording, fs = Recording(problem), problem.expressions
        values, scores = recording.observe(fs), recording.tally(score_terms(system, along))
        slopes = recording.observe(
            [differentiate(f, d) for f in fs for d in along], [o for o in problem.observables for _ in along]
        )
        times, columns, squared, centres, target = self.times, self.columns, self.squared, self.centres, self.target

        def summarise(rows: np.ndarray) -> np.ndarray:
            rows = rows[:, 0]
            x = values.take(rows)[:, times, columns] - centres
            direct = (
                slopes.take(rows).reshape(len(rows), -1, len(fs), len(along))[:, times, columns]
                * np.where(squared, 2 * x, 1)[..., None]
            )
            f, w = np.where(squared, x * x, x) - target, scores.take(rows)[:, times]
            return np.column_stack([f.sum(0), w.sum(0), np.einsum("nm,nmp->mp", f, w), direct.sum(0), f.T @ f])

        name = f"fit {self.paths} {logs.round(9).tolist()}"
        job = self.run.job(
            Sampling(name, recording.plan(system), problem.constants, problem.grid, summarise, Moments.reading)
        )
        means = sum(part for part, _ in self.run.blocks(job._replace(most=min(job.most, 8192)), 0, paths)) / paths
        self.paths += paths
        f, w, fw, direct, ff = np.split(means, np.cumsum([1, *[len(logs)] * 3]), axis=1)
        jacobian = (direct + (fw - f * w) * paths / (paths - 1)) * np.exp(logs)
        if not np.isfinite(means).all():
            raise ModelError(
                "The model's moments or their gradient are not finite at "
                + shorten(dict(zip(problem.wrt, np.exp(logs).tolist(), strict=True)), 200)
            )
        return Batch(f[:, 0], jacobian, ff - f * f.T)


def _preconditioned() -> optax.GradientTransformationExtraArgs:
    """Gauss-Newton, damped until the step is within the trust radius."""

    def update(gradient: Any, state: Any, params: Any = None, *, curvature: np.ndarray) -> tuple[Any, Any]:
        strength, axes = np.linalg.eigh(curvature)
        for damping in np.geomspace(1, 1e14, 60):
            step = axes @ (axes.T @ gradient / (np.maximum(strength, 0) + damping))
            if np.abs(step).max() <= TRUST:
                break
        return step, state

    return optax.GradientTransformationExtraArgs(optax.init_empty_state, update)  # type: ignore[arg-type]


def _descend(
    matcher: _Matcher, logs: np.ndarray, cells: bool, effort: Effort
) -> tuple[np.ndarray, Batch, Batch, np.ndarray, int, bool]:
    """Each step takes two independent batches, so the gradient of the squared mean is unbiased."""
    moments, observed = matcher.moments, matching.observed_covariance(matcher.moments)
    sizes = np.array([len(m.rows) for m in moments])
    optimiser = optax.chain(_preconditioned(), optax.scale(-1.0))
    state, paths, most = optimiser.init(logs), min(FIRST_PATHS, effort.paths or FIRST_PATHS), effort.paths or MOST_PATHS
    # Far from the fit the model's spread means little, so the data's own sets the first weights.
    replicated = sizes >= matching.LEAST_REPLICATES
    variance = (
        np.where(replicated, np.diag(observed), 0) + np.where(replicated, 1e-2, np.abs(matcher.target) + 1) / sizes
    )
    weights, near, calm = np.diag(1 / variance), False, 0
    for _ in range(MOST_STEPS):
        a, b = matcher.batch(logs, paths), matcher.batch(logs, paths)
        mean, per_cell = (a.jacobian + b.jacobian) / 2, (a.per_cell + b.per_cell) / 2
        gradient = (a.jacobian.T @ weights @ b.value + b.jacobian.T @ weights @ a.value) / 2
        curvature = mean.T @ weights @ mean
        step, state = optimiser.update(gradient, state, logs, curvature=curvature)
        step, gap = np.asarray(step), (a.jacobian - b.jacobian) / 2
        scale = 1.0 if cells else max(a.value @ weights @ b.value / max(len(moments) - len(logs), 1), 0.01)
        distance = step @ curvature @ step / (len(logs) * scale)  # In squared standard errors.
        noise = np.einsum("ij,ji", np.linalg.inv(curvature + np.eye(len(logs))), gap.T @ weights @ gap)
        wobble = sizes.mean() / (2 * paths * scale)  # What Monte Carlo adds to the variance of the estimate.
        logs = logs + step
        if distance < 1 + 6 * wobble or np.abs(step).max() < 0.02:
            precise = (wobble < 0.02 and noise < 0.02) or paths >= most
            calm = calm + 1 if near and precise else 0
            if calm == 2:
                return logs, a, b, weights, paths, True
            if near and not precise:
                paths = min(4 * paths, most)
            near = True
            if cells or not replicated.all():
                weights = matching.weights(matching.sampling_covariance(moments, per_cell) + np.diag(1 / sizes**2.0))
        elif near and noise > 0.3:
            paths = min(2 * paths, most)
        if matcher.run.seconds > (effort.seconds or np.inf) or (
            matcher.run.jumps > 5e9 and not (effort.seconds or effort.paths)
        ):
            break
    return logs, a, b, weights, paths, near and distance < 2 + 6 * wobble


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
        matcher = _Matcher(run, problem, moments)
        logs, a, b, weights, batch, converged = _descend(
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
