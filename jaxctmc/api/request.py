"""Check a request, and turn it into a problem with labelled dimensions."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..estimators.problem import Problem
from ..execution.run import Run
from ..execution.settings import Execution
from ..network import limits
from ..network.errors import ModelError, shorten, unknown, warn
from ..network.model import initial, real
from ..network.network import Network
from ..network.observables import observables
from .averaging import Averaged
from .identity import identify

Times = float | Sequence[float] | np.ndarray
Names = str | Sequence[str] | None
Sweep = Mapping[str, Iterable[float]] | None
_RESERVED = (
    "path", "time", "species", "quantity", "observable", "parameter", "parameter2", "value", "stderr", "low", "high",
    "log_scale", "interval", "at", "counts", "derived", "mean", "std", "derived_mean", "derived_std",
)  # fmt: skip


def check_times(times: Any) -> np.ndarray:
    if (
        hasattr(times, "__len__")
        and np.ndim(times[:1] if isinstance(times, range) else times)
        and len(times) > limits.OUTPUT_TIMES
    ):
        raise ModelError(f"{len(times):,} output times are past the limit of {limits.OUTPUT_TIMES:,}.")
    try:
        values = np.atleast_1d(np.asarray(list(times) if hasattr(times, "__next__") else times, float))
    except (TypeError, ValueError):
        raise ModelError(f"Times must be a number or a list of numbers, not {shorten(repr(times))}.") from None
    if values.ndim > 1 or not len(values) or not np.isfinite(values).all():
        raise ModelError("Times must be a finite number, or a flat list of at least one.")
    if values.min() < 0:
        raise ModelError(f"Times must not be negative, but one is {values.min():g}. A run starts at 0.")
    if (np.diff(values) < 0).any():
        raise ModelError("Times must be sorted, from early to late.")
    return values


def check_size(size: float, what: str, advice: str) -> None:
    if size > limits.OUTPUT_BYTES:
        raise ModelError(
            f"{what} would take {size / 1e9:,.1f} GB, past the limit of {limits.OUTPUT_BYTES // 2**30} GiB. {advice}"
        )


def pick_method(method: Any, choices: Mapping[str, Any]) -> Any:
    """A method's settings, from its name or its object. A choice of None has no settings, and stays a name."""
    name = method if isinstance(method, str) else getattr(method, "name", None)
    if not isinstance(name, str) or name not in choices:
        raise unknown("method", name or method, choices)
    kind = choices[name]
    if isinstance(method, str):
        return name if kind is None else kind() if kind().name == name else kind(name)
    if kind is None or not isinstance(method, kind):
        raise ModelError(f"jc.methods.{type(method).__name__} does not hold the settings of the method '{name}' here.")
    return method


class Request:
    def __init__(self, net: Network | Averaged, of: Any, times: Any, over: Sweep = None, wrt: Any = ()) -> None:
        self.averaged = net if isinstance(net, Averaged) else None
        self.network = net.network if isinstance(net, Averaged) else net
        if not isinstance(self.network, Network):
            raise ModelError(
                f"Expected a network, not a {type(net).__name__}. Use jc.load, jc.Network or jc.models.NAME()."
            )
        model, self.notes = self.network._model, list[str]()
        found, single = observables(model, of)
        moments = check_times(times)
        for o in found:
            if o.start is not None and (moments[0] < o.start or (o.averaged and moments[0] == o.start)):
                raise ModelError(
                    f"{o.label} starts at {o.start:g}, so its time must be later than that, not {moments[0]:g}."
                )
        names = list(self.network.parameters) if wrt is None else [wrt] if isinstance(wrt, str) else list(wrt)
        keys = tuple(self.network._key(name) for name in names)
        if len(set(keys)) < len(keys):
            raise ModelError("wrt names a parameter twice.")
        self.sweep = self._sweep(over)
        grids = np.meshgrid(*self.sweep.values(), indexing="ij")
        given = self.network._given | {
            self.network._key(name): g.ravel() for name, g in zip(self.sweep, grids, strict=True)
        }
        self.points = math.prod(map(len, self.sweep.values()))
        check_size(
            200.0 * self.points * len(found) * len(moments) * max(len(keys), 1),
            "The estimate",
            "Ask for fewer times or points.",
        )
        self.problem = Problem(model, given, found, moments, keys, self.points)
        self.problem.constants  # noqa: B018  Refuses a swept count that is not whole.
        self.labels: dict[str, Any] = {
            "observable": [o.label for o in found],
            "time": moments,
            "parameter": names,
            "parameter2": names,
        }
        self.single = {"observable": single, "time": np.ndim(times) == 0 and len(moments) == 1}
        self.single |= dict.fromkeys(("parameter", "parameter2"), isinstance(wrt, str))

    def _sweep(self, over: Sweep) -> dict[str, np.ndarray]:
        if over is not None and not isinstance(over, Mapping):
            raise ModelError("over= maps names to lists of values, like {'k': [1, 2, 4]}.")
        sweep = {}
        for name, values in (over or {}).items():
            self.network._key(name)
            if name in _RESERVED:
                raise ModelError(
                    f"Cannot sweep '{name}': results have a dimension or a column of that name. Rename it in the model."
                )
            sweep[name] = np.array(
                [real(v, f"A value of '{name}' in over=") for v in (values if np.iterable(values) else [values])]
            )
            if not len(sweep[name]):
                raise ModelError(f"over= gives no values for '{name}'.")
        if math.prod(map(len, sweep.values())) > limits.SWEEP_POINTS:
            raise ModelError(f"The sweep has more than {limits.SWEEP_POINTS:,} points, the limit.")
        return sweep

    def run(
        self,
        execution: Execution | None,
        seed: int | None,
        max_jumps: float,
        *settings: object,
        old_settings: Sequence[object] | None = None,
    ) -> Run:
        averaging = (self.averaged.fast, self.averaged.solver, self.averaged.rtol) if self.averaged else None
        return Run(execution, seed, max_jumps, lambda: identify(self.problem, averaging, settings, old_settings))

    def prepare(self, run: Run) -> Problem:
        """The problem to sample. For an averaged process, this settles the split and the solver."""
        if self.averaged is not None:
            self.problem = self.averaged.prepare(self.problem, run)
        return self.problem

    def note(self, message: str) -> None:
        self.notes.append(message)
        warn(message)

    def record(self, run: Run, method: str, paths: int, **details: Any) -> dict[str, Any]:
        """The fields that every result has."""
        if self.problem.classes is not None:
            run.jumps += self.problem.classes.jumps
            details |= self.problem.classes.report(self.note) | {"unbiased": False}
        fields = {"method": method, "seed": run.seed, "paths": paths, "jumps": run.jumps, "seconds": run.seconds}
        return fields | {"details": details, "notes": tuple(self.notes)}

    def labelled(self, values: np.ndarray, *dims: str, **labels: Any) -> xr.DataArray:
        """Label an array (point, *dims), unfolding the sweep and dropping what was given as a single item."""
        values = values.reshape(*map(len, self.sweep.values()), *values.shape[1:])
        coords = self.sweep | {d: (self.labels | labels)[d] for d in dims}
        array = xr.DataArray(values, coords, list(coords))
        return array.isel({d: 0 for d in dims if self.single.get(d) and d not in labels})

    def parameter_values(self) -> xr.DataArray:
        constants = self.network._model.constants(self.problem.given)
        values = np.array([np.broadcast_to(constants[key], self.problem.points) for key in self.problem.wrt]).T
        return self.labelled(values[:: self.problem.points // self.points], "parameter")

    def name_of(self, key: str) -> str:
        return next((s for s in self.network.species if initial(s) == key), key)
