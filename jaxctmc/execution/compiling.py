"""Compile the loop for a device, and keep the kernels."""

import functools
import threading
import time
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np

from jaxctmc.engine import loop
from jaxctmc.engine.layouts import PyTree
from jaxctmc.engine.process import Process

CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512}
FIRST_BUDGET = 1024  # Steps in a kernel's first slice, before its speed is known.
MOST_KERNELS = 128
MOST_SPARES, SPARE_BYTES = 8, 2**28  # Of output buffers kept for the next block.

_lock = threading.RLock()


class _Meter:
    """What this process has spent on compiling, which `seconds=` leaves out."""

    seconds = 0.0
    kernels = 0


meter = _Meter()


def compile_for(
    function: Callable, device: jax.Device, *args: PyTree, donate: tuple[int, ...] = ()
) -> Callable:
    """Compile a function for arguments of these shapes."""

    def compiled_with(options: dict[str, int] | None) -> Callable:
        with jax.default_device(device):
            jitted = jax.jit(function, donate_argnums=donate, compiler_options=options)
            return jitted.lower(*args).compile()

    started = time.perf_counter()
    try:
        compiled = compiled_with(CPU_OPTIONS if device.platform == "cpu" else None)
    except Exception as error:
        if not any(word in str(error) for word in ("option", *CPU_OPTIONS)):
            raise
        compiled = compiled_with(None)  # The options are experimental, and only add speed.
    meter.seconds += time.perf_counter() - started
    meter.kernels += 1
    return compiled


class _Spare(NamedTuple):
    """An output buffer that is free. Mapping one afresh is costly."""

    shape: jax.ShapeDtypeStruct
    device: jax.Device
    rows: jax.Array


_spares: list[_Spare] = []


class Kernel:
    """One compiled shape of the loop. `resume` is that of `engine.loop`, less the process."""

    def __init__(
        self, process: Process, block: loop.Block, lanes: int, rows: int, device: jax.Device
    ) -> None:
        self.device = device
        self.budget = FIRST_BUDGET  # Steps in a slice.
        self.idle_seconds = 0.0  # Spent with nearly all lanes empty.
        self._shape = jax.ShapeDtypeStruct((rows, process.plan.columns), np.float64)

        def begin(block: loop.Block, rows: jax.Array) -> loop.Carry:
            return loop.begin(process, block, lanes, rows)

        carry = jax.eval_shape(begin, block, self._shape)
        # The same as `loop.begin` gives, without compiling it.
        zeros = jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), carry._replace(rows=None))
        self._empty = zeros._replace(task=zeros.task + loop.EMPTY, pauses=zeros.pauses + 1)
        resume = functools.partial(loop.resume, process)
        steps = np.int64(0)
        self.resume = compile_for(resume, device, carry, block, steps, steps, donate=(0,))

    def begin(self) -> loop.Carry:
        with _lock:
            for i, spare in enumerate(_spares):
                if spare.shape == self._shape and spare.device == self.device:
                    return self._empty._replace(rows=_spares.pop(i).rows)
        rows = jax.device_put(np.zeros(self._shape.shape), self.device, may_alias=False)
        return self._empty._replace(rows=rows)

    def release(self, rows: jax.Array) -> None:
        with _lock:
            _spares.append(_Spare(self._shape, self.device, rows))
            while len(_spares) > MOST_SPARES or sum(s.rows.nbytes for s in _spares) > SPARE_BYTES:
                _spares.pop(0)


_kernels: dict[Hashable, Kernel] = {}  # The least recently used comes first.


def kernel_for(
    process: Process, block: loop.Block, lanes: int, rows: int, device: jax.Device
) -> Kernel:
    shapes = tuple(np.shape(leaf) for leaf in jax.tree.leaves(block))
    key = process, lanes, rows, device, shapes
    with _lock:
        kernel = _kernels.pop(key, None) or Kernel(process, block, lanes, rows, device)
        _kernels[key] = kernel
        if len(_kernels) > MOST_KERNELS:
            del _kernels[next(iter(_kernels))]
    return kernel
