"""Send a block to a thread, a device or an executor."""

import concurrent.futures as futures
import contextlib
import itertools
import os
import queue
import sys
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..network.errors import ModelError
from .kernel import Flag, Worker, compiling
from .settings import Execution, whole

Task = Callable[[Worker], Any]
_turn = itertools.count()


def local_devices(execution: Execution) -> list:
    """One entry for each block that may run at once."""
    wanted, seen = execution.devices, jax.local_devices()
    if wanted is None:
        devices = seen if seen[0].platform != "cpu" and not execution.threads else jax.local_devices(backend="cpu")[:1]
    elif isinstance(wanted, int):
        devices = seen[: whole(wanted, f"devices (JAX sees {len(seen)})", most=len(seen))]
    else:
        devices = list(wanted) if hasattr(wanted, "__iter__") else [wanted]
        if not devices or not all(isinstance(device, jax.Device) for device in devices):
            raise ModelError("devices= takes a number, or devices from jax.local_devices().")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    count = execution.threads or (cores if wanted is None and devices[0].platform == "cpu" else 0)
    return list(itertools.islice(itertools.cycle(devices), max(count, len(devices))))


class _DaskTaskCancelled:
    """Dask never interrupts a task that has begun, so a block looks at its own state."""

    def __init__(self, worker: Any) -> None:
        self._tasks, self._key = worker.state.tasks, worker.get_current_task()

    def is_set(self) -> bool:
        task = self._tasks.get(self._key)
        return task is not None and task.state == "cancelled"


def _cancellation() -> Flag:
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError, AttributeError):  # This is no thread of a Dask worker.
            return _DaskTaskCancelled(sys.modules["distributed"].get_worker())
    return threading.Event()


def _remote(payload: bytes) -> Any:
    """Runs in a worker, whose compiled kernels outlive the call."""
    import cloudpickle

    devices = jax.local_devices()
    device = devices[next(_turn) % len(devices)] if devices[0].platform != "cpu" else devices[0]
    before = compiling.seconds
    with np.errstate(all="ignore"):
        return cloudpickle.loads(payload)(Worker(device, _cancellation())), compiling.seconds - before


class Workers:
    def __init__(self, execution: Execution) -> None:
        self.stopped = threading.Event()
        self.remote = execution.executor is not None
        devices = local_devices(Execution() if self.remote else execution)
        self.here = Worker(devices[0], self.stopped)
        self.free: queue.SimpleQueue = queue.SimpleQueue()
        executor = execution.executor
        self.client = executor if hasattr(executor, "get_executor") else None
        if executor is None:
            for device in devices:
                self.free.put(device)
            self.count, self.executor = len(devices), futures.ThreadPoolExecutor(len(devices), "jaxctmc")
        elif self.client is not None:
            self.count, self.executor = max(1, sum(executor.nthreads().values())), executor.get_executor(pure=False)
        else:
            self.count, self.executor = getattr(executor, "_max_workers", len(devices)), executor
            if getattr(executor, "_mp_context", None) and executor._mp_context.get_start_method() == "fork":
                raise ModelError(
                    "JAX can hang in a forked process. Use ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
                )

    def submit(self, task: Task) -> futures.Future:
        """The future gives the task's result, and the seconds that another process spent compiling for it."""
        if self.remote:
            import cloudpickle

            return self.executor.submit(_remote, cloudpickle.dumps(task))
        return self.executor.submit(self._local, task)

    def _local(self, task: Task) -> Any:
        device = self.free.get()
        try:
            with np.errstate(all="ignore"):
                return task(Worker(device, self.stopped)), 0.0
        finally:
            self.free.put(device)

    def close(self) -> None:
        self.stopped.set()
        if not self.remote:
            self.executor.shutdown(wait=False, cancel_futures=True)
        elif self.client is not None and self.client.status == "running":
            self.executor.shutdown(wait=False)  # It is this run's own, and cancels its blocks at the scheduler.
