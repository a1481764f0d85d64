"""First and second finite differences, on independent, common or coupled paths (Wolf, 2014, 2.1 and 4.2)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..kernels.couplings import copy_name, couple, renaming
from ..network.calculus import differentiate, split_constant
from ..network.errors import ModelError
from ..network.evaluate import evaluate
from ..network.expression import ONE, TIME_NAME, add, walk
from ..network.model import initial
from .likelihood_ratio import pairs
from .moments import Moments
from .problem import Estimator, Problem, Sampling
from .recording import Recording


def _molecule(problem: Problem, key: str) -> np.ndarray | None:
    """If a constant sets a count, the change in it that makes one molecule."""
    model = problem.model
    if key in map(initial, model.species):
        return np.ones(1)
    counts = [e for s, e in model.assigned.items() if initial(s) not in problem.given]
    counts += [
        n.args[0]
        for t in model.triggers
        for name, e in t.assignments
        if name in model.species
        for n in walk([e])
        if n.op == "whole"
    ]
    slopes = [differentiate(e, {key: ONE}) for e in counts if key in e.symbols]
    state = dict.fromkeys((*model.variables, TIME_NAME), 1.0)
    sizes = np.abs([np.broadcast_to(v, problem.points) for v in evaluate(slopes, problem.constants | state)])
    return 1 / np.where(sizes > 0, sizes, np.inf).min(0) if sizes.any(0).all() and slopes else None


def _stencil(
    problem: Problem, key: str, step: float, relative: bool, centred: bool, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """The lower and upper shift of one constant at each point; one-sided where a rate would turn negative."""
    model = problem.model
    value = np.broadcast_to(problem.constants[key], problem.points)
    width = step * (np.where(value != 0, np.abs(value), 1.0) if relative else np.ones(problem.points))
    unit = _molecule(problem, key)
    whole, half = (
        (width, width / 2) if unit is None else (unit * np.maximum(np.rint(w / unit), 1) for w in (width, width / 2))
    )
    moving = {*model.variables, TIME_NAME}
    rates = [split_constant(c.propensity, moving)[0] for c in model.channels if key in c.propensity.symbols]

    def allowed(shift: np.ndarray) -> np.ndarray:
        moved = value + order * shift
        fine = (moved >= 0) | (value < 0)
        for before, after in zip(
            evaluate(rates, problem.constants), evaluate(rates, problem.constants | {key: moved}), strict=True
        ):
            fine &= (before < 0) | ((after >= 0) & (after < np.inf))
        return fine

    both, upward = centred & allowed(half) & allowed(-half), allowed(whole)
    if not np.all(both | upward | allowed(-whole)):
        raise ModelError(f"A step of {step:g} in '{key}' makes a rate negative on either side. Give a smaller step.")
    return np.where(both, -half, np.where(upward, 0, -whole)), np.where(both, half, np.where(upward, whole, 0))


def _shifted(problem: Problem, shifts: np.ndarray) -> dict[str, Any]:
    """The constants under shifts (point, entry, parameter), with point and entry flattened."""
    entries = shifts.shape[1]

    def spread(value: Any) -> Any:
        return np.repeat(value, entries) if np.ndim(value) else value

    given = {key: spread(value) for key, value in problem.given.items()}
    # An initial assignment still follows its parameters while its own species is shifted.
    species = [key for key in problem.wrt if key in map(initial, problem.model.species)]
    for keys in ([key for key in problem.wrt if key not in species], species):
        base = problem.model.constants(given)
        given |= {key: base[key] + shifts[..., problem.wrt.index(key)].ravel() for key in keys}
    return problem.complete(given)


def differences(
    problem: Problem, name: str, step: float, relative: bool, centred: bool, order: int = 1, sampler: str = "direct"
) -> Estimator:
    """Each entry has its own corners: two for a gradient, four for a Hessian, which also give the gradient."""
    count = len(problem.wrt)
    low, high = np.transpose([_stencil(problem, key, step, relative, centred, order) for key in problem.wrt], (1, 2, 0))
    entries: Sequence[tuple[int, ...]] = [(i,) for i in range(count)] if order == 1 else pairs(count)
    corners = [(1,), (0,)] if order == 1 else [(1, 1), (1, 0), (0, 1), (0, 0)]
    shifts = np.zeros((len(corners), problem.points, len(entries), count))
    for c, corner in enumerate(corners):
        for e, entry in enumerate(entries):
            for side, i in zip(corner, entry, strict=True):
                shifts[c, :, e, i] += (high if side else low)[:, i]
    widths = np.stack([(high - low)[:, list(entry)].prod(1) for entry in entries], 1)[:, None, None]
    weights = np.array([[1, -1]] if order == 1 else [[1, -1, -1, 1], [0.5, 0, 0, -0.5]])

    every = _shifted(problem, np.moveaxis(shifts, 0, 2).reshape(problem.points, -1, count))
    system, recording = problem.system(every), Recording(problem)
    constants: Mapping[str, Any] = every
    coupled = name in ("cfd", "cfd2")
    if coupled:
        constants = {
            copy_name(key, c): v[c :: len(corners)] if np.ndim(v) else v
            for c in range(len(corners))
            for key, v in every.items()
        }
        renames = [renaming(system, c, own_constants=True) for c in range(len(corners))]
        combined = [
            recording.observe(
                [add(*(rename(f) * w for rename, w in zip(renames, row, strict=True))) for f in problem.expressions]
            )
            for row in weights
        ]
        system = couple([system] * len(corners), own_constants=True)
    else:
        values = recording.observe(problem.expressions)
    diagonal = [entries.index((i,) * order) for i in range(count)]
    points, spans = problem.points, (high - low)[:, None, None]

    def summarise(rows: np.ndarray) -> Moments:
        rows = rows.reshape(len(rows), points, len(entries), -1, *rows.shape[2:])
        if coupled:
            sums = [columns.take(rows[:, :, :, 0]) for columns in combined]
        else:
            sums = list(np.einsum("wc,ngecto->wngeto", weights, values.take(rows)))
        sums = [np.moveaxis(s, 2, -1) for s in sums]
        return Moments.of(
            sums[0] / widths if order == 1 else np.concatenate([sums[1][..., diagonal] / spans, sums[0] / widths], -1)
        )

    plan = recording.plan(system, "next-reaction" if name == "crp" else sampler)
    width = points * len(entries) * (1 if coupled else len(corners))
    sampling = Sampling(
        name, plan, constants, problem.grid, summarise, Moments.reading, width, common=name in ("crn", "crp")
    )
    return Estimator(name, (sampling,), unbiased=False)
