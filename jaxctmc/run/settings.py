"""Where a call runs, and how much effort it gets."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

from jaxctmc.checks import positive, whole
from jaxctmc.errors import ModelError

MAX_THREADS = 4096
MOST_PATHS = 2**40


@dataclasses.dataclass(frozen=True)
class Execution:
    """Where a call runs. A seed gives the same answer under any of these settings.

    Args:
        threads: CPU threads; by default, all the cores that the process may use.
        devices: JAX devices, or how many of the local ones; by default, JAX's accelerators.
        executor: A `distributed.Client` or a `concurrent.futures.Executor` to take the blocks.
        checkpoint: A file for finished blocks, from which the same call resumes.
        progress: Whether long work shows a line with its phase, its precision and the time left. By
            default, it does in a terminal and in a notebook.

    Example:
        >>> import jaxctmc as jc
        >>> net = jc.models.birth_death()
        >>> one = jc.expectation(net, "X", 5, seed=1, execution=jc.Execution(threads=1))
        >>> two = jc.expectation(net, "X", 5, seed=1, execution=jc.Execution(threads=2))
        >>> bool(one.value == two.value)
        True
    """

    threads: int | None = None
    devices: Sequence[Any] | int | None = None
    executor: Any = None
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        if self.threads is not None:
            object.__setattr__(self, "threads", whole(self.threads, "threads", most=MAX_THREADS))
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise ModelError(
                "executor= takes a distributed.Client or a concurrent.futures.Executor."
            )
        if self.executor is not None and (self.threads or self.devices):
            raise ModelError("An executor brings its own workers: leave out threads= and devices=.")


@dataclasses.dataclass(frozen=True)
class Effort:
    """The limits on a call's work, which ends at whichever of them is reached first."""

    paths: int | None = None
    rtol: float | None = None
    atol: float | None = None
    seconds: float | None = None

    def __post_init__(self) -> None:
        if self.paths is not None:
            object.__setattr__(self, "paths", whole(self.paths, "paths", most=MOST_PATHS))
        for name in ("rtol", "atol", "seconds"):
            if getattr(self, name) is not None:
                positive(getattr(self, name), name)

    @property
    def tolerant(self) -> bool:
        return self.rtol is not None or self.atol is not None

    @property
    def fixed_paths(self) -> int | None:
        """The paths, if nothing else can end the work sooner."""
        return None if self.tolerant or self.seconds else self.paths

    @property
    def deadline(self) -> float:
        return self.seconds or float("inf")

    @property
    def most_paths(self) -> float:
        return self.paths or float("inf")
