"""Where a call runs, and how much effort it gets."""

import dataclasses
import numbers
import os
from collections.abc import Sequence
from typing import Any

from ..network.errors import ModelError
from ..network.model import real


def whole(value: Any, what: str, least: int = 1, most: float = 2**53) -> int:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and least <= value <= most and value == int(value)):
        raise ModelError(f"{what} must be a whole number from {least} to {int(most):,}, not {value!r}.")
    return int(value)


def positive(value: Any, what: str) -> float:
    if real(value, what) <= 0:
        raise ModelError(f"{what} must be positive, not {value!r}.")
    return float(value)


@dataclasses.dataclass(frozen=True)
class Execution:
    """Where a call runs. A seed gives the same answer under any of these settings.

    threads: CPU threads; by default, all the cores that the process may use.
    devices: JAX devices, or how many of the local ones; by default, the accelerators that JAX sees.
    executor: a `distributed.Client` or a `concurrent.futures.Executor` that takes the blocks instead.
    checkpoint: a file for finished blocks, from which the same call resumes.
    progress: whether long work shows a bar; by default, it does on a terminal.
    """

    threads: int | None = None
    devices: Sequence[Any] | int | None = None
    executor: Any = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.threads is not None:
            object.__setattr__(self, "threads", whole(self.threads, "threads", most=4096))
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise ModelError("executor= takes a distributed.Client or a concurrent.futures.Executor.")
        if self.executor is not None and (self.threads or self.devices):
            raise ModelError("An executor brings its own workers: leave out threads= and devices=.")


@dataclasses.dataclass(frozen=True)
class Effort:
    """Work ends at whichever of these comes first."""

    paths: int | None = None
    rtol: float | None = None
    atol: float | None = None
    seconds: float | None = None

    def __post_init__(self) -> None:
        if self.paths is not None:
            object.__setattr__(self, "paths", whole(self.paths, "paths", most=2**40))
        for name in ("rtol", "atol", "seconds"):
            if getattr(self, name) is not None:
                positive(getattr(self, name), name)

    @property
    def tolerant(self) -> bool:
        return self.rtol is not None or self.atol is not None

    def or_default(self, **default: Any) -> "Effort":
        return self if self != Effort() else Effort(**default)
