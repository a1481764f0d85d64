"""Checks of the numbers and names that users give. Each raises a `ModelError` that says why."""

import numbers
from collections.abc import Collection
from typing import cast

import numpy as np

from jaxctmc import limits
from jaxctmc.errors import ModelError, shorten, unknown

LARGEST_FLOAT = 1.7e308  # A Python integer can be larger, and would not convert.


def real(value: object, what: str) -> float:
    if hasattr(value, "dtype") and np.ndim(value) == 0:  # type: ignore[arg-type]
        value = np.asarray(value).item()
    if not isinstance(value, numbers.Real) or not abs(cast(float, value)) < LARGEST_FLOAT:
        raise ModelError(f"{what} must be a finite number, not {shorten(repr(value))}.")
    return float(value)


def positive(value: object, what: str) -> float:
    number = real(value, what)
    if number <= 0:
        raise ModelError(f"{what} must be positive, not {value!r}.")
    return number


def whole(value: object, what: str, least: int = 1, most: float = 2**53) -> int:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    number = cast(float, value)
    if not (is_number and least <= number <= most and number == int(number)):
        raise ModelError(
            f"{what} must be a whole number from {least} to {int(most):,}, not {value!r}."
        )
    return int(number)


def one_of(value: str, what: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise unknown(what, value, choices)
    return value


def check_size(size: float, what: str, advice: str) -> None:
    """Refuse an output of so many bytes, if that is past the limit."""
    if size > limits.OUTPUT_BYTES:
        raise ModelError(
            f"{what} would take {size / 1e9:,.1f} GB, "
            f"past the limit of {limits.OUTPUT_BYTES // 2**30} GiB. {advice}"
        )
