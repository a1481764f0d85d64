"""What every estimator is given, and the form in which it answers."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..kernels.process import Plan
from ..kernels.system import System, lower
from ..network.expression import Expr
from ..network.model import Model
from ..network.observables import Observable
from .moments import Reading


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A model with values, observables and times. `given` holds numbers, or arrays with one entry a point."""

    model: Model
    given: Mapping[str, Any]
    observables: tuple[Observable, ...]
    times: np.ndarray
    wrt: tuple[str, ...] = ()
    points: int = 1
    classes: Any = None  # Set for an averaged process.

    def complete(self, given: Mapping[str, Any]) -> dict[str, Any]:
        constants = self.model.constants(given)
        return constants if self.classes is None else constants | self.classes.starts(constants)

    @functools.cached_property
    def constants(self) -> dict[str, Any]:
        return self.complete(self.given)

    def system(self, constants: Mapping[str, Any] | None = None) -> System:
        if self.classes is not None:
            self.constants  # noqa: B018  The first classes, which these find, fix the form of the system.
            return self.classes.system()
        integrands = [o.expression for o in self.observables if o.start is not None]
        return lower(self.model, self.constants if constants is None else constants, integrands)

    @functools.cached_property
    def expressions(self) -> list[Expr]:
        """The observables in the system's variables."""
        return [o.expression if self.classes is None else self.classes.average(o.expression) for o in self.observables]

    @functools.cached_property
    def grid(self) -> np.ndarray:
        return np.unique([*self.times, *(o.start for o in self.observables if o.start)])

    def scales(self) -> np.ndarray:
        """(point, parameter): what turns a derivative into one on the log scale; 1 at a value of 0."""
        values = np.abs([np.broadcast_to(self.constants[key], self.points) for key in self.wrt]).T
        return np.where(values > 0, values, 1.0)


class Sampling(NamedTuple):
    """One kind of path, how a block of them is summarised, and how the summary is read.

    `summarise` takes rows (path, point, time, column). Readings are (point, time, observable, entry).
    """

    name: str
    plan: Plan
    constants: Mapping[str, Any]
    grid: np.ndarray
    summarise: Callable[..., Any]
    read: Callable[[Any], Reading]
    points: int = 1
    common: bool = True

    @property
    def jump_cost(self) -> float:
        """Counted work for one jump, in about nanoseconds: a fit to the sizes of the kernels."""
        jumps, recorder = len(self.plan.system.jumps), self.plan.recorder
        cost = 6 + 0.6 * jumps if self.plan.sampler == "direct" else 8 + 2.5 * jumps
        if hasattr(recorder, "terms"):
            return cost + 0.6 * len(recorder.terms)
        return cost + len(recorder.rate_slopes) * (1.5 + 0.6 * (jumps + len(recorder.integrands)))


class Estimator(NamedTuple):
    """The sum of the readings of independent samplings."""

    name: str
    samplings: tuple[Sampling, ...]
    unbiased: bool = True
    blocked: Mapping[str, str] = {}
    details: Mapping[str, Any] = {}  # For the result.
