"""Check a request, and label the arrays that come back for it."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxctmc import limits
from jaxctmc.api.answering import DEFAULT_MAX_JUMPS, Running, answered
from jaxctmc.api.starts import Start, State, time_of, with_start
from jaxctmc.checks import check_size, real
from jaxctmc.definition.model import Definition, initial
from jaxctmc.errors import ModelError, shorten
from jaxctmc.network.initial_conditions import from_time
from jaxctmc.network.network import Network, definition_of, network_of
from jaxctmc.network.observables import Observable, Of
from jaxctmc.network.quantities import parse_observables, whole_state
from jaxctmc.results.base import Names
from jaxctmc.run.settings import Effort
from jaxctmc.tasks import dispatch
from jaxctmc.tasks.method import Settings, Task
from jaxctmc.tasks.problem import PASSAGES, PATH_PRODUCTS, Problem, Reduction, Subject

if TYPE_CHECKING:
    import xarray as xr

Times = float | Sequence[float] | np.ndarray
Sweep = Mapping[str, Iterable[float]] | None
Choice = str | Settings  # A method's name, or its settings.

WHOLE_STATE: Any = object()  # In place of the observables, for paths and distributions.
ENTRY_BYTES = 200.0  # Of one estimate, with the sums behind it and its row in a table.
GROUPED_BYTES = 8000.0  # Of one whose sums are kept by group, with the copies that its error takes.
_RESERVED = """
    path time species quantity observable parameter parameter2 value stderr low high log_scale
    interval at counts derived mean std derived_mean derived_std
""".split()  # noqa: SIM905


def checked_times(times: Times, may_be_endless: bool = False) -> np.ndarray:
    given: Any = list(times) if isinstance(times, Iterator) else times
    count = len(given) if isinstance(given, Sequence) else getattr(given, "size", 1)
    if count > limits.OUTPUT_TIMES:  # Asked first, since a long range would take long to convert.
        raise ModelError(f"{count:,} output times are past the limit of {limits.OUTPUT_TIMES:,}.")
    try:
        values = np.array(given, float, ndmin=1)
    except (TypeError, ValueError):
        raise ModelError(
            f"Times must be a number or a list of numbers, not {shorten(repr(times))}."
        ) from None
    is_valid = np.isfinite(values) | (may_be_endless & (values == np.inf))
    if values.ndim > 1 or not len(values) or not is_valid.all():
        raise ModelError("Times must be a finite number, or a flat list of at least one.")
    if values.min() < 0:
        raise ModelError(
            f"Times must not be negative, but one is {values.min():g}. A run starts at 0."
        )
    if (values[1:] < values[:-1]).any():
        raise ModelError("Times must be sorted, from early to late.")
    return values


def listed(names: Names, default: Iterable[str]) -> list[str]:
    if names is None:
        return list(default)
    return [names] if isinstance(names, str) else list(names)


def _check_start(observable: Observable, first_time: float) -> None:
    start = observable.start
    if start is not None and (first_time < start or (observable.per_time and first_time == start)):
        raise ModelError(
            f"{observable.label} starts at {start:g}, so its time must be later than that, "
            f"not {first_time:g}."
        )


def _cannot_sweep(name: str) -> ModelError:
    return ModelError(
        f"Cannot sweep '{name}': results have a dimension or a column of that name. "
        "Rename it in the model."
    )


def checked_sweep(definition: Definition, over: Sweep) -> dict[str, np.ndarray]:
    if over is not None and not isinstance(over, Mapping):
        raise ModelError("over= maps names to lists of values, like {'k': [1, 2, 4]}.")
    sweep = {}
    for name, given in (over or {}).items():
        definition.key_of(name)
        if name in _RESERVED:
            raise _cannot_sweep(name)
        values = given if np.iterable(given) else [given]
        sweep[name] = np.array([real(value, f"A value of '{name}' in over=") for value in values])
        if not len(sweep[name]):
            raise ModelError(f"over= gives no values for '{name}'.")
    if math.prod(map(len, sweep.values())) > limits.SWEEP_POINTS:
        raise ModelError(f"The sweep has more than {limits.SWEEP_POINTS:,} points, the limit.")
    return sweep


def _by_point(definition: Definition, sweep: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each swept constant's value at every point."""
    if not sweep:
        return {}
    grids = zip(sweep, np.meshgrid(*sweep.values(), indexing="ij"), strict=True)
    return {definition.key_of(name): grid.ravel() for name, grid in grids}


def assigned(task: Task, method: Choice) -> Task:
    """The task with its method, and with that method's default effort if none was given."""
    task = dispatch.assign(task, method)
    if task.effort != Effort():
        return task
    effort = dispatch.method_of(task).default_effort(task)
    return dataclasses.replace(task, effort=effort, has_default_effort=True)


class Request:
    """An entry point's checked arguments, as a `Problem` with labels. `wrt=None` means all."""

    def __init__(
        self,
        net: Subject,
        of: Of,
        times: Times,
        over: Sweep = None,
        wrt: Names = (),
        is_steady: bool = False,
    ) -> None:
        self.reduction: Reduction | None = None
        if isinstance(net, Network):
            self.network = net
        elif isinstance(net, Reduction):
            self.reduction, self.network = net, net.network
        else:
            raise ModelError(
                f"Expected a network, not a {type(net).__name__}. "
                "Use jc.load, jc.Network or jc.models.NAME()."
            )
        definition = definition_of(self.network)
        model = definition.model
        self.asked = (
            whole_state(model) if of is WHOLE_STATE else parse_observables(model, of, is_steady)
        )
        self._of, found = of, self.asked.observables
        moments = checked_times(times, may_be_endless=bool(self.asked.timed_conditions))
        for observable in found:
            _check_start(observable, moments[0])
        names = listed(wrt, default=definition.parameters)
        keys = tuple(map(definition.key_of, names))
        if len(set(keys)) < len(keys):
            raise ModelError("wrt names a parameter twice.")

        self.sweep = checked_sweep(definition, over)
        points = math.prod(map(len, self.sweep.values()))
        entries = points * len(found) * len(moments) * max(len(keys), 1)
        size = GROUPED_BYTES if self.asked.statistics else ENTRY_BYTES
        check_size(size * entries, "The estimate", "Ask for fewer times or points.")
        swept = _by_point(definition, self.sweep)
        self._swept = list(swept)
        model = self.asked.model.with_counts_given(swept)
        for species in (s for s in model.random_starts if initial(s) in keys):
            raise ModelError(
                f"The start of '{species}' is drawn, so it has no value to differentiate by. Name "
                "a parameter of its law."
            )
        self.problem = Problem(
            model,
            definition.given | swept,
            found,
            moments,
            keys,
            points,
            self.asked.statistics,
            self.asked.has_passages,
            checks=len(self.asked.timed_conditions),
        )
        self.problem.constants  # noqa: B018  Refuses a swept count that is not whole.

        self.labels: dict[str, Sequence | np.ndarray] = {
            "observable": self.problem.labels[: self.outputs],
            "time": moments,
            "parameter": names,
            "parameter2": names,
        }
        # The dimensions that were given as a single item, and which results so leave out.
        self.is_single = {
            "observable": self.asked.is_single and len(self.labels["observable"]) == 1,
            "time": np.ndim(times) == 0 and len(moments) == 1,
            "parameter": isinstance(wrt, str),
            "parameter2": isinstance(wrt, str),
        }

        self.notes: list[str] = []
        if self.asked.by_lag:
            self.reserve("lag")
            self.labels["observable"], lags = self.asked.by_lag
            self.labels["lag"] = np.atleast_1d(lags)
            self.is_single |= {"observable": self.asked.is_single, "lag": not np.ndim(lags)}
        for feature in (PASSAGES, PATH_PRODUCTS):
            if self.reduction and feature in self.problem.features:
                raise ModelError(f"For {feature}, give the network itself.")

    @property
    def outputs(self) -> int:
        """How many outputs were asked for. The problem's own checks come after them."""
        return len(self.problem.labels) - self.problem.checks

    @property
    def points(self) -> list[str]:
        """The points of the sweep, in words."""
        values = itertools.product(*self.sweep.values()) if self.sweep else ()
        return [
            ", ".join(f"{name} = {value:g}" for name, value in zip(self.sweep, point, strict=True))
            for point in values
        ]

    def about(self, of: Of, times: Times) -> Request:
        """The same request about other observables and times."""
        wrt = cast(Sequence[str], self.labels["parameter"])
        return Request(self.reduction or self.network, of, times, self.sweep, wrt)

    def reserve(self, *names: str) -> None:
        """Refuse a sweep of a name that this result needs for itself."""
        for name in filter(self.sweep.__contains__, names):
            raise _cannot_sweep(name)

    def start_from(self, start: Start, shows_all: bool = False) -> None:
        """Apply `start=`. With `shows_all`, every variable matters, observed or not."""
        if start is None:
            return
        if self.reduction:
            raise ModelError(f"start= does not apply to {self.reduction.description}.")
        if time := time_of(start):
            self._count_time_from(time)
        replay = functools.partial(last_states, self.network)
        found = with_start(self.problem, self.network, start, self._swept, shows_all, replay)
        self.problem, self.notes = found

    def _count_time_from(self, time: float) -> None:
        was, before = definition_of(self.network), self.problem
        self.network = network_of(Definition(from_time(was.model, time), was.parameters, was.given))
        later = self.about(self._of, before.times)
        self.problem = later.problem
        if (
            before.observables is not self.asked.observables
        ):  # A distribution's observables are its species, and stay so.
            self.problem = dataclasses.replace(self.problem, observables=before.observables)
        self.asked = later.asked

    def refuse_reduction(self, function: str, instead: str) -> None:
        if self.reduction is not None:
            what = self.reduction.description
            raise ModelError(f"jc.{function} does not apply to {what}. Use jc.{instead}.")

    def task(self, question: str, method: Choice, effort: Effort, **more: Any) -> Task:
        """The task, with its method assigned. `more` are further fields of it."""
        more["notes"] = tuple(self.notes)
        task = Task(question, self.problem, effort, self.network, self.reduction, **more)
        return assigned(task, method)

    def labelled(
        self, values: np.ndarray, *dims: str, **labels: Sequence | np.ndarray
    ) -> xr.DataArray:
        """Label an array (point, *dims). It unfolds the sweep, and drops what was a single item."""
        import xarray as xr

        if self.asked.by_lag and dims[0] == "observable":
            dims = ("observable", "lag", *dims[1:])
            values = values.reshape(len(values), -1, len(self.labels["lag"]), *values.shape[2:])
        values = self._unfolded(values)
        coords = self.sweep | {dim: (self.labels | labels)[dim] for dim in dims}
        single = [dim for dim in dims if self.is_single.get(dim) and dim not in labels]
        return xr.DataArray(values, coords, list(coords)).isel(dict.fromkeys(single, 0))

    def _unfolded(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(*map(len, self.sweep.values()), *values.shape[1:])

    def dataset(
        self, arrays: Mapping[str, tuple[Sequence[str], np.ndarray]], labels: Mapping[str, Any]
    ) -> xr.Dataset:
        """Label several arrays (point, *dims), each given with its dims. It drops none."""
        import xarray as xr

        # Without `fastpath`, xarray imports Dask to see whether these are its arrays.
        variable = functools.partial(xr.Variable, fastpath=True)
        variables = {
            name: variable([*self.sweep, *dims], self._unfolded(values))
            for name, (dims, values) in arrays.items()
        }
        coords = {dim: variable(dim, np.array(at)) for dim, at in {**self.sweep, **labels}.items()}
        return xr.Dataset(variables, coords)

    def parameter_values(self) -> xr.DataArray:
        return self.labelled(self.problem.wrt_values, "parameter")


def last_states(
    net: Subject,
    times: Times,
    paths: int,
    method: Choice,
    seed: int,
    start: Start = None,
    max_jumps: float = DEFAULT_MAX_JUMPS,
) -> State:
    """The complete final states of the paths of `jc.simulate`, hidden variables included."""
    request = Request(net, WHOLE_STATE, times)
    request.start_from(start, shows_all=True)
    task = request.task("simulate", method, Effort(paths), keep="state")
    return answered(task, Running(None, seed, max_jumps))[0].content.state or {}
