"""The public observables, and `Observable`, the internal form to which they all reduce."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxctmc.definition.reaction import Formula
from jaxctmc.symbolic.expression import COMPARISONS, LOGIC, Expr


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
class Reached:
    """An observable: the probability that a condition has held at some moment, up to each time.

    It is watched at every jump, and not only at the times that are asked for.

    Args:
        condition: A formula, like `"P >= 100"`, or a function `(x, p)`.

    Example:
        >>> import jaxctmc as jc
        >>> ever = jc.expectation(jc.models.birth_death(), jc.Reached("X >= 1"), 1, seed=1)
        >>> round(float(ever), 1)
        0.9
    """

    condition: Formula


@dataclasses.dataclass(frozen=True)
class FirstPassage:
    """An observable: the first time at which a condition holds.

    Paths run on until they pass, whatever time is asked for, which may be `np.inf`. If some never
    do, the call is refused.

    Args:
        condition: A formula, like `"P >= 100"`, or a function `(x, p)`.
        cap: If given, a path that has not passed by this time counts as this time.

    Example:
        >>> import jaxctmc as jc
        >>> wait = jc.expectation(jc.models.birth_death(), jc.FirstPassage("X >= 1"), float("inf"))
        >>> round(float(wait), 1)
        0.5
    """

    condition: Formula
    cap: float | None = None


@dataclasses.dataclass(frozen=True)
class Firings:
    """An observable: how often a reaction has fired. At a steady state, it is per unit of time.

    Args:
        reaction: Its name, which by default is its equation; or its index.

    Example:
        >>> import jaxctmc as jc
        >>> round(float(jc.expectation(jc.models.birth_death(), jc.Firings("X -> 0"), 50, seed=1)))
        80
    """

    reaction: str | int


Quantity = Formula | Integral | TimeAverage | Reached | FirstPassage | Firings  # Of one path.


@dataclasses.dataclass(frozen=True)
class Variance:
    """An observable: the variance between paths.

    Args:
        f: A species, a formula or a function `(x, p)`; or an `Integral`, `TimeAverage`, `Reached`,
            `FirstPassage` or `Firings`.

    Example:
        >>> import jaxctmc as jc
        >>> round(float(jc.stationary(jc.models.birth_death(), jc.Variance("X"))), 4)
        20.0
    """

    f: Quantity


@dataclasses.dataclass(frozen=True)
class Fano:
    """An observable: the variance over the mean, which is 1 for a Poisson count.

    Args:
        f: As for `Variance`.

    Example:
        >>> import jaxctmc as jc
        >>> round(float(jc.expectation(jc.models.birth_death(), jc.Fano("X"), 5, seed=1)), 1)
        1.0
    """

    f: Quantity


@dataclasses.dataclass(frozen=True)
class CV:
    """An observable: the coefficient of variation, which is the standard deviation over the mean.

    Args:
        f: As for `Variance`.

    Example:
        >>> import jaxctmc as jc
        >>> round(float(jc.stationary(jc.models.birth_death(), jc.CV("X"))), 4)
        0.2236
    """

    f: Quantity


@dataclasses.dataclass(frozen=True)
class Covariance:
    """An observable: the covariance of two quantities between paths.

    Args:
        f: As for `Variance`.
        g: Another.

    Example:
        >>> import jaxctmc as jc
        >>> round(float(jc.stationary(jc.models.birth_death(), jc.Covariance("X", "2 * X"))), 4)
        40.0
    """

    f: Quantity
    g: Quantity


@dataclasses.dataclass(frozen=True)
class Correlation:
    """An observable: the covariance of two quantities, over both their standard deviations.

    Args:
        f: As for `Variance`.
        g: Another.

    Example:
        >>> import jaxctmc as jc
        >>> round(float(jc.stationary(jc.models.birth_death(), jc.Correlation("X", "-X"))), 4)
        -1.0
    """

    f: Quantity
    g: Quantity


@dataclasses.dataclass(frozen=True)
class Autocorrelation:
    """An observable: the correlation of a quantity with itself, a lag later.

    Where it is all that is asked, the result has a dimension `lag`.

    Args:
        f: A species, a formula or a function `(x, p)`.
        lags: A span of time, or a list of them.

    Example:
        >>> import jaxctmc as jc
        >>> memory = jc.stationary(jc.models.birth_death(), jc.Autocorrelation("X", lags=[0, 10]))
        >>> memory.value.round(4).values.tolist()
        [1.0, 0.3679]
    """

    f: Formula
    lags: float | Sequence[float]


Item = Quantity | Variance | Fano | CV | Covariance | Correlation | Autocorrelation
Of = Item | Sequence[Item] | Mapping[str, Item] | None


class Observable(NamedTuple):
    """A number that each path has at each time. Methods estimate its mean."""

    label: str
    expression: Expr
    start: float | None = None  # When an integral starts; None for the value at an instant.
    per_time: bool = False  # Whether the integral is divided by its span.
    partner: Expr | None = None  # If given, the covariance with it is sought, and not the mean.
    lag: float = 0.0  # The value is taken this long after each output time.
    reaction: int | None = None  # If given, its firings are counted, and the expression is 0.

    @property
    def is_probability(self) -> bool:
        is_mean = self.start is None and self.partner is None
        return is_mean and self.expression.op in (*COMPARISONS, *LOGIC)
