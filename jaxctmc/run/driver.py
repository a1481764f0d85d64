"""The host's side of a simulation: run a block of paths through a kernel, in *slices* of about a
tenth of a second.

Between slices `Driver` heeds Ctrl-C, explains faults and probes for runaways. None of that changes
a path. Each kind of kernel has a subclass: in `kernels`, `interpreting` and `tracing`.

Output buffers are reused from block to block, since mapping fresh memory is costly.
"""

import abc
import threading
from collections.abc import Hashable, Mapping
from typing import Generic, NamedTuple, Protocol

import jax
import numpy as np

from jaxctmc.run.faults import Failure, explain
from jaxctmc.run.interrupts import Cancelled
from jaxctmc.run.workers import Result, Worker
from jaxctmc.system import System

# A path this long may be a runaway.
CPU_RUNAWAY_PROBE_JUMPS, GPU_RUNAWAY_PROBE_JUMPS = 2**21, 2**17
MAX_SPARE_BUFFERS, SPARE_BYTES = 8, 2**28


class LookupTables(Protocol):
    """What fills in the `lookup` nodes of a system, row by row as paths come to need them."""

    def table(self, columns: tuple[Hashable, ...]) -> np.ndarray:
        """All rows so far, as (row, column)."""

    def explore(self, states: Mapping[str, np.ndarray]) -> None:
        """Fill in what paths in these states wait for."""


class Driver(abc.ABC, Generic[Result]):
    """Runs one block to its end."""

    def __init__(self, system: System, max_jumps: int, worker: Worker) -> None:
        self._system = system
        self._max_jumps = max_jumps
        self._worker = worker
        is_cpu = worker.platform == "cpu"
        self._probe_at = CPU_RUNAWAY_PROBE_JUMPS if is_cpu else GPU_RUNAWAY_PROBE_JUMPS

    def run(self) -> Result:
        with jax.enable_x64(True):  # It is thread-local, so every worker enters it.
            while self._paths_left():
                self._checked_slice()
                if self._longest() > self._probe_at:
                    self._probe_at *= 2
                    self._run_ahead()
            return self._result()

    def _checked_slice(self) -> None:
        if self._worker.stopped.is_set():
            raise Cancelled
        if failure := self._slice():
            raise explain(self._system, failure, self._max_jumps)

    @abc.abstractmethod
    def _paths_left(self) -> int:
        """How many paths are under way or still to start."""

    @abc.abstractmethod
    def _slice(self) -> Failure | None:
        """Call the kernel once. If a path fails, return how."""

    @abc.abstractmethod
    def _result(self) -> Result:
        """The block's output, once no path is left."""

    def _longest(self) -> float:
        """The jumps of the longest path that `_run_ahead` could take, or 0 if there is none."""
        return 0

    def _run_ahead(self) -> None:
        """Run that path to its end, alone: a runaway then shows in seconds, and not minutes."""
        raise NotImplementedError


class _Spare(NamedTuple):
    shape: tuple[int, ...]
    device: jax.Device
    size: int  # In bytes.
    buffer: jax.Array


_buffers_lock = threading.Lock()
_spares: list[_Spare] = []


def take_buffer(shape: tuple[int, ...], device: jax.Device) -> jax.Array:
    """An array of floats with any content, which a kernel may consume."""
    with _buffers_lock:
        for i, spare in enumerate(_spares):
            if spare.shape == shape and spare.device == device:
                return _spares.pop(i).buffer
    with jax.enable_x64(True):
        return jax.device_put(np.zeros(shape), device, may_alias=False)


def release_buffer(buffer: jax.Array, device: jax.Device) -> None:
    spare = _Spare(buffer.shape, device, buffer.on_device_size_in_bytes(), buffer)
    with _buffers_lock:
        _spares.append(spare)
        while len(_spares) > MAX_SPARE_BUFFERS or sum(s.size for s in _spares) > SPARE_BYTES:
            _spares.pop(0)
