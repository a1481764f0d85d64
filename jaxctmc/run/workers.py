"""Send a block to a thread, a device or an executor."""

import concurrent.futures as futures
import contextlib
import itertools
import queue
import sys
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from jaxctmc.errors import ModelError
from jaxctmc.run.compiling import meter
from jaxctmc.run.devices import host_device, local_devices
from jaxctmc.run.interrupts import Flag, this_thread
from jaxctmc.run.settings import Execution

if TYPE_CHECKING:
    import distributed

Result = TypeVar("Result")


class Worker(NamedTuple):
    """Where a block runs, and how it hears that it should stop."""

    device: jax.Device
    stopped: Flag

    @property
    def platform(self) -> str:
        return self.device.platform

    def on_host(self) -> "Worker":
        """The worker on the CPU, for work that would leave a GPU idle. If JAX has no CPU, it stays
        on the GPU.
        """
        return Worker(host_device(), self.stopped)


class Done(NamedTuple, Generic[Result]):
    result: Result
    jumps: int


def in_pieces(
    piece: Callable[[int, int], Done[Result]],
    count: int,
    most: int,
    join: Callable[[list[Result]], Result],
) -> Done[Result]:
    """Run `count` paths as `piece(first, paths)`, at most `most` at a time, and join the results. A
    block may have been sized for another kind of device.
    """
    if count <= most:
        return piece(0, count)
    pieces = [piece(at, min(most, count - at)) for at in range(0, count, most)]
    return Done(join([p.result for p in pieces]), sum(p.jumps for p in pieces))


class Returned(NamedTuple):
    done: Done
    compile_seconds: float = 0.0  # Spent compiling in another process.


Work = Callable[[Worker], Done]
_turn = itertools.count()  # Takes a remote worker's devices in turn.


class _DaskTaskCancelled:
    """Dask never interrupts a task that has begun, so a block looks at its own state."""

    def __init__(self, worker: "distributed.Worker") -> None:
        self._tasks = worker.state.tasks
        self._key = worker.get_current_task()

    def is_set(self) -> bool:
        task = self._tasks.get(self._key)
        return task is not None and task.state == "cancelled"


def _cancellation() -> Flag:
    if "distributed" in sys.modules:
        with contextlib.suppress(ValueError, AttributeError):  # This is no thread of a Dask worker.
            return _DaskTaskCancelled(sys.modules["distributed"].get_worker())
    return threading.Event()


def _remote(payload: bytes) -> Returned:
    """Runs in a worker, whose compiled kernels outlive the call."""
    import cloudpickle

    devices = jax.local_devices()
    device = devices[next(_turn) % len(devices)] if devices[0].platform != "cpu" else devices[0]
    compiled_before = meter.seconds
    with np.errstate(all="ignore"):
        done = cloudpickle.loads(payload)(Worker(device, _cancellation()))
    return Returned(done, meter.seconds - compiled_before)


def _refuse_forks(executor: futures.Executor) -> None:
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise ModelError(
            "JAX can hang in a forked process. "
            "Use ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )


class Workers:
    """`count` blocks can run at once. `here` is for work in the calling thread."""

    def __init__(self, execution: Execution) -> None:
        executor = execution.executor
        self.is_remote = executor is not None
        self._client = executor if hasattr(executor, "get_executor") else None
        self._stopped = threading.Event()
        self._free_devices: queue.SimpleQueue[jax.Device] = queue.SimpleQueue()
        devices = local_devices(Execution() if self.is_remote else execution)
        self.here = Worker(devices[0], self._stopped)
        self._threads: futures.ThreadPoolExecutor | None = None  # A small job does without them.
        if executor is None:
            for device in devices:
                self._free_devices.put(device)
            self.count = len(devices)
        elif self._client is not None:
            self.count = max(1, sum(self._client.nthreads().values()))
            self._executor = self._client.get_executor(pure=False)
        else:
            _refuse_forks(executor)
            self.count = getattr(executor, "_max_workers", len(devices))
            self._executor = executor

    def submit(self, work: Work) -> futures.Future[Returned]:
        if self.is_remote:
            import cloudpickle

            return self._executor.submit(_remote, cloudpickle.dumps(work))
        if self._threads is None:
            self._threads = futures.ThreadPoolExecutor(self.count, "jaxctmc")
        return self._threads.submit(self._local, work)

    def _local(self, work: Work) -> Returned:
        device = self._free_devices.get()
        this_thread.stopped = self._stopped
        try:
            with np.errstate(all="ignore"):
                return Returned(work(Worker(device, self._stopped)))
        finally:
            self._free_devices.put(device)

    def close(self) -> None:
        self._stopped.set()
        if self._threads is not None:
            self._threads.shutdown(wait=False, cancel_futures=True)
        elif self._client is not None and self._client.status == "running":
            # This executor is the run's own, and cancels its blocks at the scheduler.
            self._executor.shutdown(wait=False)
