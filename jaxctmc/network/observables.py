"""What a request asks about: functions of the state, and their integrals over time."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

from jaxctmc.checks import real
from jaxctmc.errors import ModelError
from jaxctmc.network.model import Model
from jaxctmc.network.reaction import Formula
from jaxctmc.symbolic.draws import refuse_draws
from jaxctmc.symbolic.expression import COMPARISONS, LOGIC, Expr

QUOTED_CHARACTERS = 60  # Of a label in a message.


@dataclasses.dataclass(frozen=True)
class Integral:
    """An observable: the integral of f(X(s)) ds along a path, up to the time of the request.

    Args:
        f: A species, a formula or a function `(x, p)`.
        start: The time from which it runs.

    Example:
        >>> import jaxctmc as jc
        >>> deaths = jc.Integral("death * X")
        >>> round(float(jc.expectation(jc.models.birth_death(), deaths, 50, seed=1).value))
        80
    """

    f: Formula
    start: float = 0.0


@dataclasses.dataclass(frozen=True)
class TimeAverage:
    """An observable: the integral of f(X(s)) ds up to the time of the request, over its span.

    Args:
        f: A species, a formula or a function `(x, p)`.
        start: The time from which it runs.

    Example:
        >>> import jaxctmc as jc
        >>> late = jc.TimeAverage("X", start=50)
        >>> round(float(jc.expectation(jc.models.birth_death(), late, 100, seed=1).value))
        20
    """

    f: Formula
    start: float = 0.0


@dataclasses.dataclass(frozen=True)
class Variance:
    """An observable: the variance of f(X(t)).

    Args:
        f: A species, a formula or a function `(x, p)`.

    Example:
        >>> import jaxctmc as jc
        >>> spread = jc.expectation(jc.models.birth_death(), jc.Variance("X"), 200, method="lna")
        >>> round(float(spread.value))
        20
    """

    f: Formula


@dataclasses.dataclass(frozen=True)
class Covariance:
    """An observable: the covariance of f(X(t)) and g(X(t)).

    Args:
        f: A species, a formula or a function `(x, p)`.
        g: Another.

    Example:
        >>> import jaxctmc as jc
        >>> both = jc.Covariance("X", "2 * X")
        >>> round(float(jc.expectation(jc.models.birth_death(), both, 200, method="lna").value))
        40
    """

    f: Formula
    g: Formula


Item = Formula | Integral | TimeAverage | Variance | Covariance
Of = Item | Sequence[Item] | Mapping[str, Item] | None


class Observable(NamedTuple):
    label: str
    expression: Expr
    start: float | None = None  # Of an integral; None for the value at an instant.
    per_time: bool = False  # Whether the integral is divided by its span.
    partner: Expr | None = None  # If given, the covariance with it is sought, and not the mean.

    @property
    def is_probability(self) -> bool:
        is_mean = self.start is None and self.partner is None
        return is_mean and self.expression.op in (*COMPARISONS, *LOGIC)


def _spread(model: Model, item: Variance | Covariance) -> Observable:
    formulas = [item.f, item.g] if isinstance(item, Covariance) else [item.f]
    parts = [_observable(model, formula) for formula in formulas]
    if any(part.start is not None or part.partner is not None for part in parts):
        raise ModelError(f"{type(item).__name__} takes species, formulas or functions (x, p).")
    label = f"{type(item).__name__}({', '.join(part.label for part in parts)})"
    return Observable(label, parts[0].expression, partner=parts[-1].expression)


def _observable(model: Model, item: Item) -> Observable:
    if isinstance(item, (Variance, Covariance)):
        return _spread(model, item)
    f = item.f if isinstance(item, (Integral, TimeAverage)) else item
    label = getattr(f, "__name__", "function").strip("<>") if callable(f) else str(f)
    quoted = f"'{label[:QUOTED_CHARACTERS]}'"
    expression = model.expression(f, f"the observable {quoted}")
    refuse_draws(expression, f"the observable {quoted}")
    if not isinstance(item, (Integral, TimeAverage)):
        return Observable(label, expression)
    start = real(item.start, "The start of an integral")
    if start < 0:
        raise ModelError(f"The start of an integral must not be negative, but is {start:g}.")
    arguments = f"{label}, start={start:g}" if start else label
    label = f"{type(item).__name__}({arguments})"
    return Observable(label, expression, start, per_time=isinstance(item, TimeAverage))


def observables(model: Model, of: Of) -> tuple[tuple[Observable, ...], bool]:
    """Parse a request's observables, and tell whether a single one was given."""
    of = model.groups if of is None else of
    is_single = isinstance(of, str) or not hasattr(of, "__iter__")
    if isinstance(of, Mapping):
        parsed = [_observable(model, item)._replace(label=str(key)) for key, item in of.items()]
    else:
        items = cast(Sequence[Item], [of] if is_single else of)
        parsed = [_observable(model, item) for item in items]
    if not parsed:
        raise ModelError(
            "Give at least one observable (--of): a species, a formula or a function (x, p)."
        )
    found: dict[str, Observable] = {}
    for i, observable in enumerate(parsed):
        while observable.label in found:
            observable = observable._replace(label=f"{observable.label} [{i}]")
        found[observable.label] = observable
    return tuple(found.values()), is_single
