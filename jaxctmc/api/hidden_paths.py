"""A fitted model's states given its data: smoothed up to the last row, and then simulated."""

import numpy as np
import xarray as xr

from jaxctmc.api.answering import Running, opened
from jaxctmc.api.data import Data
from jaxctmc.api.request import Times, checked_times
from jaxctmc.api.simulate import simulate
from jaxctmc.api.starts import CLOCK_AT_START, StartAt, marks, with_rerun
from jaxctmc.checks import check_size
from jaxctmc.definition.model import Definition
from jaxctmc.errors import ModelError
from jaxctmc.inference.predictive import with_noise
from jaxctmc.inference.smoothing import Paths, course_alone, hidden_paths
from jaxctmc.limits import NUMBER_BYTES
from jaxctmc.network.initial_conditions import hidden_variables
from jaxctmc.network.network import network_of
from jaxctmc.results.trajectories import Trajectories
from jaxctmc.run.run import Run
from jaxctmc.ssa.streams import derive
from jaxctmc.symbolic.evaluate import Values, tabulate
from jaxctmc.symbolic.expression import TIME_NAME
from jaxctmc.tasks.method import Task
from jaxctmc.tasks.observations import PATH
from jaxctmc.tasks.problem import Problem


def _continued(
    problem: Problem, last: Values, now: float, times: np.ndarray, run: Run, running: Running
) -> Paths:
    """Simulate on from the variables at some time, by path. It gives counts, and rules by name."""
    model, count = problem.model, len(next(iter(last.values())))
    rules = tabulate(
        (model.meanings[n] for n in model.quantities),
        {**problem.constants, **last, TIME_NAME: now},
        (count,),
    )
    counts = np.column_stack([last[name] for name in model.species])
    data = _labelled(counts[:, None], rules[:, None], np.zeros(1), model.species, model.quantities)
    start = Trajectories(data, "direct", 0, count, 0, 0.0, marks(model, now))
    net = network_of(Definition(model, (), {k: float(v) for k, v in problem.given.items()}))
    seed = derive(run.seed, "forecast", run.jumps)
    from_there = StartAt(with_rerun(start, lambda *_: dict(last)), now)
    found = simulate(
        net,
        times - now,
        count,
        start=from_there,
        seed=seed,
        max_jumps=running.max_jumps,
        execution=running.execution,
    )
    run.jumps += found.jumps + 1
    return {name: found[name].values for name in (*model.species, *model.quantities)}


def _labelled(
    counts: np.ndarray, derived: np.ndarray, times: np.ndarray, *names: object
) -> xr.Dataset:
    """Arrays may begin with the course."""
    dims = ("course", "path", "time")[-(counts.ndim - 1) :]
    arrays = {"counts": ((*dims, "species"), counts), "derived": ((*dims, "quantity"), derived)}
    labels = {dim: np.arange(size) for dim, size in zip(dims, counts.shape, strict=False)}
    species, quantities = (np.array(own, str) for own in names)
    return xr.Dataset(arrays, labels | {"time": times, "species": species, "quantity": quantities})


class _Course:
    """A time course; or else a condition of cells, which say nothing of another cell's path."""

    def __init__(self, task: Task, rows: np.ndarray, point: int, times: np.ndarray) -> None:
        assert task.observations is not None
        self._data, self._rows, self._times = task.observations, rows, times
        self._end = self._data.table.times[rows].max(initial=0)
        self._past, self._future = times[times <= self._end], times[times > self._end]
        self.task = course_alone(task, rows, point, np.append(self._past, self._end))

    def completed(self, hidden: Paths, values: np.ndarray, run: Run, running: Running) -> Paths:
        """At the times that are asked for: the counts, the rules and what would be seen."""
        data, problem = self._data, self.task.problem.moved_to(values)
        model, shape = problem.model, next(iter(hidden.values())).shape
        given = {**problem.constants, **hidden, TIME_NAME: problem.times}
        rules = tabulate((model.meanings[name] for name in model.quantities), given, shape)
        shown = hidden | dict(zip(model.quantities, np.moveaxis(rules, -1, 0), strict=True))
        places = np.searchsorted(problem.times, self._past)
        found = {name: shown[name][:, places] for name in (*model.species, *model.quantities)}
        if len(self._future):
            last = {name: own[:, -1] * (name not in data.counters) for name, own in hidden.items()}
            later = _continued(problem, last, self._end, self._future, run, running)
            later |= {name: np.diff(later[name], prepend=0) for name in data.counters}
            found = {name: np.hstack([own, later[name]]) for name, own in found.items()}
        variables = {
            name: found[name.removesuffix("(t)")]
            for name in hidden
            if name.removesuffix("(t)") in found
        }
        given = {**problem.constants, **variables, TIME_NAME: self._times}
        pairs = zip(data.table.names, data.measurements, strict=True)
        columns = {n: m for n, m in pairs if n not in found and m.mean.symbols <= given.keys()}
        random = np.random.default_rng(derive(run.seed, "noise", run.jumps))
        for name, measurement in columns.items():
            found[name] = with_noise([measurement], given, (shape[0], len(self._times)), random)[
                ..., 0
            ]
        return found


def _courses(task: Task, times: np.ndarray) -> list[_Course]:
    data = task.observations
    assert data is not None
    if data.kind != PATH:
        return [
            _Course(task, np.zeros(0, int), point, times) for point in range(task.problem.points)
        ]
    by_course = [
        (np.array([stop.rows[0] for stop in stops]), point) for point, stops in data.courses
    ]
    by_course.sort(key=lambda course: course[0].min())
    return [_Course(task, rows, point, times) for rows, point in by_course]


def _rows_seen(read: Data, names: list[str]) -> xr.Dataset:
    """For the plot. A column lies over the quantity of its name, or else over the one it sees."""
    table = read.observations.table
    kept = [j for j, name in enumerate(table.names) if name in names]
    arrays = {
        "row_time": ("row", table.times + table.origin),
        "row_value": (("row", "observable"), table.values[:, kept]),
    }
    return xr.Dataset(arrays, {"observable": np.array(table.names, str)[kept]})


def states_given_data(
    read: Data, task: Task, values: np.ndarray, times: Times | None, paths: int, running: Running
) -> Trajectories:
    """The paths are shared evenly among the rows of `values`. Times are the table's."""
    data, model = read.observations, task.problem.model
    if times is None and data.kind != PATH:
        raise ModelError(
            "Only a time course has a hidden path, and these rows are independent. For the paths "
            "of new cells, use .forecast(times)."
        )
    origin = data.table.origin
    asked = np.unique(data.table.times if times is None else checked_times(times) - origin)
    if asked[0] < 0:
        raise ModelError(f"The model starts at time {origin:g}, so it has no state before that.")
    courses, counts = _courses(task, asked), np.bincount(np.arange(paths) % len(values))
    numbers = len(courses) * paths * (len(asked) + len(data.points) / len(courses))
    check_size(NUMBER_BYTES * numbers * len(model.variables), "The paths", "Ask for fewer.")
    found, methods = [], set()
    with opened(task, running) as run:
        for i, course in enumerate(courses):
            with run.part(f"course {i}"):
                method, hidden = hidden_paths(course.task, run, values[: len(counts)], counts)
                parts = [
                    course.completed(*both, run, running)
                    for both in zip(hidden, values, strict=False)
                ]
            methods.add(method)
            found.append({name: np.vstack([part[name] for part in parts]) for name in parts[0]})
    species = [name for name in model.species if name not in data.counters]
    others = [name for name in found[0] if name not in species]
    table = np.array([[own[name] for name in (*species, *others)] for own in found]).transpose(
        0, 2, 3, 1
    )
    table = table if len(courses) > 1 else table[0]
    whole, derived = table[..., : len(species)].astype(np.int64), table[..., len(species) :]
    arrays = _labelled(whole, derived, asked + origin, species, others)
    if len(courses) == 1 and data.kind == PATH:
        arrays = arrays.merge(_rows_seen(read, [*species, *others]))
    details = marks(model, None) if hidden_variables(model) or model.timed else {}
    details |= {CLOCK_AT_START: -origin} if CLOCK_AT_START in details else {}
    name = " and ".join(sorted(methods))
    return Trajectories(
        arrays, name, run.seed, paths, run.jumps, run.seconds, details, tuple(run.notes)
    )
