"""What a fit or a posterior keeps of its call, so that it can be asked more: profiles and paths.

A saved result holds the same, as far as a file can.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import json
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from jaxctmc.api.answering import Running, opened
from jaxctmc.api.data import Bounds, Data, HowToRead, checked_bounds
from jaxctmc.api.hidden_paths import states_given_data
from jaxctmc.api.request import Choice, Times, listed
from jaxctmc.api.starts import Start
from jaxctmc.errors import ModelError
from jaxctmc.inference.fitted import space_of, start_key
from jaxctmc.inference.likelihood_methods import surface_at
from jaxctmc.inference.profiles import Quantity
from jaxctmc.inference.profiling import FitProfiles, modes_at
from jaxctmc.io.tables import Source, Table
from jaxctmc.network.network import Network
from jaxctmc.results.fit import MODEL, FromData
from jaxctmc.results.trajectories import Trajectories
from jaxctmc.run.settings import Effort, Execution
from jaxctmc.symbolic.draws import draws_in
from jaxctmc.symbolic.expression import Expr, substitute, sym
from jaxctmc.symbolic.fingerprint import fingerprint
from jaxctmc.tasks.method import Task
from jaxctmc.tasks.observations import Sought
from jaxctmc.tasks.problem import Problem

CALL = "call"  # The attribute of a result's arrays that holds the call, as JSON.
TABLE_FIELDS = "names", "source", "is_linked", "names_individuals", "time_scale", "is_summary"
WithModel = TypeVar("WithModel", bound=FromData)


def formula_of(problem: Problem, text: str) -> Expr:
    """A user's formula of the fitted parameters. A species stands for its fitted start."""
    model = problem.model
    if not isinstance(text, str):
        raise ModelError("of= takes a parameter or a formula of parameters, like 'v / koff'.")
    starts = {
        name: sym(start_key(name)) for name in model.species if start_key(name) in problem.wrt
    }
    formula = substitute(model.expression(model.aliases.get(text, text), "of="), starts)
    fixed = {key for key, value in problem.constants.items() if not np.ptp(value)}
    for name in sorted(formula.symbols - fixed):
        raise ModelError(f"'{text}' reads '{name}', which has no single value in this fit.")
    if formula.symbols.isdisjoint(problem.wrt) or draws_in([formula]):
        raise ModelError(f"'{text}' is no formula of the fitted parameters.")
    return formula


@dataclasses.dataclass(frozen=True, eq=False)
class DataCall:
    """The arguments that say what the likelihood is. `bounds` go by the user's names."""

    net: Network
    table: Source
    names: Sequence[str] | None
    how: HowToRead
    start: Start
    method: Choice
    bounds: Bounds
    max_jumps: float
    execution: Execution | None

    def read(self, shows_all: bool = False) -> Data:
        return Data(self.net, self.table, self.names, self.how, self.start, shows_all)

    def task(self, read: Data, effort: Effort | None = None, **more: Any) -> Task:
        sought = Sought(checked_bounds(self.bounds, read), **more)
        return read.task("fit", self.method, effort or Effort(), sought)

    def as_answered(self, read: Data, method: str) -> DataCall:
        """With what `auto` has settled."""
        name = method if method in ("exact", "particle") else "moments"
        chosen = name if isinstance(self.method, str) else self.method
        return dataclasses.replace(
            self, how=self.how._replace(rows=read.observations.kind), method=chosen
        )

    def running(self, seed: int | None) -> Running:
        """A checkpoint belongs to the first call alone."""
        execution = self.execution and dataclasses.replace(self.execution, checkpoint=None)
        return Running(execution, seed, self.max_jumps)

    def stored(self) -> xr.Dataset:
        """Empty if a file cannot hold the call."""
        how, table, texts = self.how, self.table, (self.how.observed or {}).values()
        if not (all(isinstance(t, str) for t in texts) and isinstance(self.start, str | None)):
            return xr.Dataset()
        call = {
            "observed": {str(name): text for name, text in (how.observed or {}).items()},
            "rows": how.rows,
            "t0": how.t0,
            "time": how.time,
            "pool": listed(how.pool, ()),
            "start": self.start,
            "bounds": {name: list(pair) for name, pair in (self.bounds or {}).items()},
            "max_jumps": self.max_jumps,
            "conditions": list(table.conditions),
            "table": {field: getattr(table, field) for field in TABLE_FIELDS},
        }
        columns = table.times, table.units, table.lines, table.values, *table.conditions.values()
        numbers = np.column_stack(columns)  # type: ignore[arg-type]
        attributes = {CALL: json.dumps(call, default=float)}
        return xr.Dataset({"table": (("table_row", "table_column"), numbers)}, attrs=attributes)

    @staticmethod
    def restored(result: FromData) -> DataCall:
        call, numbers = json.loads(result.data.attrs[CALL]), result.data["table"].values
        ends = np.cumsum([1, 1, *[len(call["table"]["names"])] * 2])
        times, units, lines, values, conditions = np.split(numbers, ends, axis=1)
        table = Table(
            times=times[:, 0],
            values=values,
            lines=lines.astype(int),
            units=units[:, 0].astype(int),
            conditions=dict(zip(call["conditions"], conditions.T, strict=True)),
            **call["table"],
        )
        how = HowToRead(
            call["rows"], call["observed"], None, call["t0"], False, call["pool"], time=call["time"]
        )
        method = result.method if result.method in ("exact", "particle") else "moments"
        names = result.data["parameter"].values.tolist()
        more = call["start"], method, call["bounds"], call["max_jumps"], None
        return DataCall(result.network, table, names, how, *more)


class FittedModel:
    """It answers for a result; see `results.fit.Answers`."""

    def __init__(self, call: DataCall | None, result: FromData) -> None:
        self._call, self._result = call, result

    @functools.cached_property
    def call(self) -> DataCall:
        return self._call or DataCall.restored(self._result)

    @functools.cached_property
    def read(self) -> Data:
        return self.call.read()

    @functools.cached_property
    def task(self) -> Task:
        return self.call.task(self.read)

    @contextlib.contextmanager
    def _profiles(self) -> Iterator[FitProfiles]:
        data = self._result.data
        values = np.vstack([data["value"], *data.get("other_value", ())])
        with opened(self.task, self.call.running(self._result.seed)) as run:
            surface = surface_at(self.task, run, space_of(self.task), values[0])
            yield FitProfiles(
                self.task, surface, modes_at(surface, values, data["covariance"].values)
            )

    def intervals(self, of: Sequence[str], level: float) -> tuple[np.ndarray, np.ndarray]:
        formulas = [formula_of(self.task.problem, text) for text in of]
        with self._profiles() as profiles:
            ends = profiles.ends(formulas, level)
        return ends.values[:, 0], ends.is_open[:, 0]

    def profile(self, of: str) -> tuple[np.ndarray, np.ndarray]:
        formula = formula_of(self.task.problem, of)
        with self._profiles() as profiles:
            return profiles.curve(formula)

    def with_gradient(self, of: str, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
        return with_gradient(self.task, of, values)

    def states(
        self, values: np.ndarray, times: Times | None, paths: int, seed: int | None
    ) -> Trajectories:
        call = self.call
        if call.method == "moments":
            call = dataclasses.replace(call, method="exact")
        read = call.read(shows_all=True)
        return states_given_data(read, call.task(read), values, times, paths, call.running(seed))


def nesting_details(task: Task, names: Sequence[str]) -> dict[str, Any]:
    """What shows whether one fit's model is another's with some parameters fixed."""
    problem, data, bounds = task.problem, task.observations, task.sought.bounds
    assert data is not None
    starts = problem.settling is None, [own.identity() for own in problem.starts], data.table.origin
    structure = fingerprint(
        problem.model.fingerprint,
        data.log_densities,
        data.kind,
        starts,
        list(data.table.conditions),
    )
    pairs = zip(names, problem.wrt, strict=True)
    return {
        "structure": structure,
        "bounds": {name: list(bounds[key]) for name, key in pairs if key in bounds},
    }


def with_gradient(task: Task, of: str, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """A formula at values (fit, parameter), its gradient by them, and whether it is positive."""
    problem, space = task.problem, space_of(task)
    quantity = Quantity(formula_of(problem, of), problem.wrt, problem.constants_at(), space)
    value, gradient = quantity.at(points := space.points(values))
    return value, gradient / space.derivatives(points), quantity.is_positive


def with_model(result: WithModel, call: DataCall | None = None) -> WithModel:
    """Without a call, the result must have been loaded."""
    if call or CALL in result.data.attrs:
        vars(result)[MODEL] = FittedModel(call, result)
    return result
