"""Compiled forms of `ssa.loop`, one for each plan and shape, and a pool of their output buffers.

Buffers are reused from block to block, since mapping fresh memory is costly.
"""

import functools
import threading
from typing import NamedTuple

import jax
import numpy as np

from jaxctmc.run.compiling import CPU_OPTIONS, SCALAR_OPTIONS, compile_for, is_cached, name_of
from jaxctmc.ssa import loop
from jaxctmc.ssa.layouts import PyTree
from jaxctmc.ssa.process import Process

MAX_SPARE_BUFFERS, SPARE_BYTES = 8, 2**28

FIRST_BUDGET = 1024  # Steps in a kernel's first slice, before its speed is known.
MAX_KERNELS = 128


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
    return jax.device_put(np.zeros(shape), device, may_alias=False)


def release_buffer(buffer: jax.Array, device: jax.Device) -> None:
    spare = _Spare(buffer.shape, device, buffer.on_device_size_in_bytes(), buffer)
    with _buffers_lock:
        _spares.append(spare)
        while len(_spares) > MAX_SPARE_BUFFERS or sum(s.size for s in _spares) > SPARE_BYTES:
            _spares.pop(0)


class KernelShape(NamedTuple):
    """All that tells kernels apart."""

    process: Process
    lanes: int
    rows: int  # Of the output buffer.
    device: jax.Device
    block: tuple[tuple[int, ...], ...]  # The shapes of its arrays.

    @staticmethod
    def of(
        process: Process, block: loop.Block, lanes: int, rows: int, device: jax.Device
    ) -> "KernelShape":
        return KernelShape(
            process, lanes, rows, device, tuple(map(np.shape, jax.tree.leaves(block)))
        )

    @property
    def name(self) -> str | None:
        return name_of(self.process.plan, "loop", self.lanes, self.rows, self.block)


class Kernel:
    """A compiled loop. Its `resume` is that of `ssa.loop`, with the process bound."""

    def __init__(self, shape: KernelShape, block: loop.Block) -> None:
        process = shape.process
        self.device = shape.device
        self.budget = FIRST_BUDGET  # Steps in a slice.
        self.idle_seconds = 0.0  # Spent with nearly all lanes empty.
        self._buffer = shape.rows, process.plan.columns

        def arguments() -> PyTree:
            rows = jax.ShapeDtypeStruct(self._buffer, np.float64)
            carry = jax.eval_shape(lambda b, r: loop.begin(process, b, shape.lanes, r), block, rows)
            return carry, block, np.int64(0), np.int64(0)

        resume = functools.partial(loop.resume, process)
        options = SCALAR_OPTIONS if process.plan.is_single_lane else CPU_OPTIONS
        self.resume = compile_for(resume, self.device, arguments, shape.name, (0,), options)
        # The same as `loop.begin` gives, without compiling it.
        (carry, *_), _ = self.resume.args_info
        zeros = jax.tree.map(lambda s: np.zeros(s.shape, s.dtype), carry._replace(rows=None))
        self._empty = zeros._replace(task=zeros.task + loop.EMPTY, pauses=zeros.pauses + 1)

    def begin(self) -> loop.Carry:
        return self._empty._replace(rows=take_buffer(self._buffer, self.device))


_lock = threading.RLock()
_kernels: dict[KernelShape, Kernel] = {}  # The least recently used comes first.


def kernel_for(shape: KernelShape, block: loop.Block) -> Kernel:
    with _lock:
        kernel = _kernels.pop(shape, None) or Kernel(shape, block)
        _kernels[shape] = kernel
        if len(_kernels) > MAX_KERNELS:
            del _kernels[next(iter(_kernels))]
    return kernel


def is_compiled(shape: KernelShape) -> bool:
    """True if the kernel is in memory or in the cache on disk."""
    return shape in _kernels or is_cached(shape.name, shape.device)


def idle_seconds(shape: KernelShape) -> float:
    kernel = _kernels.get(shape)
    return kernel.idle_seconds if kernel else 0.0
