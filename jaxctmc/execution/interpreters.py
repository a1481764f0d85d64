"""The interpreter's compiled kernels, one for each width.

The widest serves any number of paths, so the first call ever waits for that one alone. A narrower
one is compiled once its lack has cost enough. All widths draw the same paths.
"""

import collections
import functools
import threading

import jax
import numpy as np

from jaxctmc.engine.interpreter.job import JOB_SIZE, NUMBERS, WIDTHS
from jaxctmc.engine.interpreter.program import Tables
from jaxctmc.engine.layouts import PyTree
from jaxctmc.execution.compiling import compile_for, is_cached

# The work with idle lanes that is worth a further call, and loading a kernel, in about nanoseconds.
CALL_WORK, LOAD_WORK = 3e5, 2e7
# And that is worth compiling one. That takes five times as long, but the kernel is kept for good.
COMPILE_WORK = 2e8


class Interpreters:
    """Those of one device."""

    def __init__(self, device: jax.Device) -> None:
        self._device = device
        self._lock = threading.Lock()
        self._kernels: dict[int, jax.stages.Compiled] = {}
        # By width: the work done on a wider kernel, for want of that one.
        self._lost: dict[int, float] = collections.defaultdict(float)

    def kernel(self, lanes: int, tables: Tables) -> jax.stages.Compiled:
        with self._lock:
            if lanes not in self._kernels:
                self._kernels[lanes] = self._compiled(lanes, tables)
            return self._kernels[lanes]

    def _compiled(self, lanes: int, tables: Tables) -> jax.stages.Compiled:
        from jaxctmc.engine.interpreter.kernel import interpret

        def arguments() -> PyTree:
            job, rows = (jax.ShapeDtypeStruct((size,), np.float64) for size in (JOB_SIZE, NUMBERS))
            return tables, job, rows

        function = functools.partial(interpret, lanes)
        return compile_for(function, self._device, arguments, _name(lanes), donate=(2,))

    def _is_ready(self, lanes: int) -> bool:
        is_at_hand = lanes in self._kernels or is_cached(_name(lanes), self._device)
        return is_at_hand or self._lost[lanes] >= COMPILE_WORK

    def width_for(self, best: int) -> int:
        """That one, or else the narrowest that can stand in for it."""
        candidates = (lanes for lanes in sorted(WIDTHS) if lanes >= best)
        return next(filter(self._is_ready, candidates), max(WIDTHS))

    def work_to_switch(self, lanes: int) -> float:
        """How much to do on a wider kernel, before turning to this one."""
        if lanes in self._kernels:
            return CALL_WORK
        if is_cached(_name(lanes), self._device):
            return LOAD_WORK
        return max(COMPILE_WORK - self._lost[lanes], CALL_WORK)

    def note_loss(self, lanes: int, work: float) -> None:
        """A wider kernel has done this much work in place of that one."""
        self._lost[lanes] += work


def _name(lanes: int) -> str:
    return f"interpreter {lanes}"


interpreters_on = functools.cache(Interpreters)
