"""What a request asks about: functions of the state, and their integrals over time."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .errors import ModelError
from .expression import Expr
from .model import Model, real
from .reaction import Formula
from .timing import switches


@dataclasses.dataclass(frozen=True)
class Integral:
    """The integral of `f` along a path, from `start` to the time of the request."""

    f: Formula
    start: float = 0.0


@dataclasses.dataclass(frozen=True)
class TimeAverage:
    """The integral of `f` from `start` to the time of the request, divided by that span."""

    f: Formula
    start: float = 0.0


Of = (
    Formula
    | Integral
    | TimeAverage
    | Sequence[Formula | Integral | TimeAverage]
    | Mapping[str, Formula | Integral | TimeAverage]
)


class Observable(NamedTuple):
    label: str
    expression: Expr
    start: float | None = None  # None for the value at an instant.
    averaged: bool = False


def observables(model: Model, of: Any) -> tuple[tuple[Observable, ...], bool]:
    """Parse a request's observables, and tell whether a single one was given. The keys of a mapping are labels."""
    single = isinstance(of, str) or not hasattr(of, "__iter__")
    found: list[Observable] = []
    items = of.items() if isinstance(of, Mapping) else ((None, item) for item in ([of] if single else of))
    for name, item in items:
        functional = isinstance(item, (Integral, TimeAverage))
        f = item.f if functional else item
        label = str(f) if not callable(f) else getattr(f, "__name__", "function").strip("<>")
        expression = model.expression(f, f"the observable '{label[:60]}'")
        observable = Observable(label, expression)
        if functional:
            start = real(item.start, "The start of an integral")
            if start < 0:
                raise ModelError(f"The start of an integral must not be negative, but is {start:g}.")
            switches(expression, model.changing, f"the integrand '{label[:60]}'")
            label = f"{type(item).__name__}({label}{f', start={start:g}' if start else ''})"
            observable = Observable(label, expression, start, isinstance(item, TimeAverage))
        if name is not None:
            label = str(name)
            observable = observable._replace(label=label)
        if any(other.label == label for other in found):
            observable = observable._replace(label=f"{label} [{len(found)}]")
        found.append(observable)
    if not found:
        raise ModelError("Give at least one observable: a species, a formula or a function (x, p).")
    return tuple(found), single
