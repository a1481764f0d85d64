"""Compile a function for a device, or take it from the cache."""

import contextlib
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import cachetools
import jax
import numpy as np

from jaxctmc.run import cache
from jaxctmc.run.devices import host_device
from jaxctmc.run.interrupts import heed_stop, interruptibly
from jaxctmc.ssa.layouts import PyTree
from jaxctmc.ssa.process import Plan
from jaxctmc.symbolic.fingerprint import fingerprint

MOST_HOST_KERNELS = 64
Options = dict[str, Any]
CPU_OPTIONS: Options = {"xla_cpu_prefer_vector_width": 512}
# XLA's older emitters compile scalar code in half the time, and it runs as fast.
SCALAR_OPTIONS = {**CPU_OPTIONS, "xla_cpu_use_fusion_emitters": False}


class _Meter:
    """What this process has spent on compiling, which `seconds=` leaves out."""

    def __init__(self) -> None:
        self.kernels = 0
        self._finished_seconds = 0.0
        self._lock = threading.Lock()
        self._at_work = 0
        self._began = 0.0

    @property
    def seconds(self) -> float:
        """The seconds spent compiling, including a compilation that is under way."""
        with self._lock:
            under_way = time.perf_counter() - self._began if self._at_work else 0.0
            return self._finished_seconds + under_way

    @property
    def is_running(self) -> bool:
        return self._at_work > 0

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Time a compilation. Time in which several threads compile counts once."""
        with self._lock:
            if not self._at_work:
                self._began = time.perf_counter()
            self._at_work += 1
        try:
            yield
        finally:
            with self._lock:
                self._at_work -= 1
                if not self._at_work:
                    self._finished_seconds += time.perf_counter() - self._began


meter = _Meter()


def _in_float64(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
    with jax.enable_x64():  # The setting is each thread's own.
        return lowered.compile(options or None)


def _compiled(
    function: Callable, device: jax.Device, args: PyTree, donate: tuple[int, ...], options: Options
) -> jax.stages.Compiled:
    heed_stop()
    with jax.default_device(device):
        lowered = jax.jit(function, donate_argnums=donate).lower(*args)
    options = dict(options) if device.platform == "cpu" else {}
    while True:
        try:
            return interruptibly(lambda: _in_float64(lowered, options))
        except Exception as error:
            # The options are experimental and only add speed, so one that XLA rejects is dropped.
            if not (rejected := [name for name in options if name in str(error)]):
                raise
            del options[rejected[0]]


def _under_new_name(function: Callable) -> Callable:
    """The function under a random name, so that JAX's own cache misses if a user has it on. Code
    loaded from that cannot be stored again.
    """

    def renamed(*args: PyTree) -> PyTree:
        return function(*args)

    renamed.__name__ = f"kernel_{secrets.token_hex(8)}"
    return renamed


def compile_for(
    function: Callable,
    device: jax.Device,
    arguments: Callable[[], PyTree],
    name: str | None,
    donate: tuple[int, ...] = (),
    cpu_options: Options = CPU_OPTIONS,
) -> jax.stages.Compiled:
    """Compile a function for the shapes of some arguments, unless the cache has it.

    `name` is a fingerprint of all that the function and the shapes depend on, besides the package's
    own code. Without one, the cache is not used.
    """
    with meter.running():
        entry = cache.entry(name, device) if name else None
        compiled = entry.load() if entry else None
        if compiled is None:
            unseen = _under_new_name(function) if entry else function
            compiled = _compiled(unseen, device, arguments(), donate, cpu_options)
            meter.kernels += 1
            if entry:
                entry.store(compiled)
    return compiled


@cachetools.cached(
    cachetools.LRUCache(MOST_HOST_KERNELS), key=lambda key, *_: key, condition=threading.Condition()
)
def _host_kernel(
    key: tuple, function: Callable, arguments: PyTree, donate: tuple, options: Options
) -> Callable:
    return compile_for(
        function, host_device(), lambda: arguments, fingerprint(key), donate, options
    )


def on_host(
    function: Callable,
    identity: str,
    *arguments: PyTree,
    donate: tuple = (),
    options: Options = CPU_OPTIONS,
) -> PyTree:
    """Call a pure function on the CPU, compiled once for each identity and each shape."""
    key = identity, tuple(map(np.shape, jax.tree.leaves(arguments)))
    with jax.enable_x64(True), jax.default_device(host_device()):
        return _host_kernel(key, function, arguments, donate, options)(*arguments)


def is_cached(name: str | None, device: jax.Device) -> bool:
    entry = cache.entry(name, device) if name else None
    return entry is not None and entry.exists()


def name_of(plan: Plan, *shapes: object) -> str | None:
    """A kernel's name for `compile_for`, or None if the plan's stepper or recorder is from outside
    the package.
    """
    homes = (type(part).__module__ for part in (plan.recorder, plan.stepper))
    is_ours = all(home.startswith("jaxctmc.") for home in homes)
    return fingerprint(plan.fingerprint, *shapes) if is_ours else None
