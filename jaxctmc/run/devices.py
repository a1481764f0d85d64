"""The devices and the cores that this process may use."""

import contextlib
import functools
import itertools
import math
import os
from pathlib import Path

import jax

from jaxctmc.checks import whole
from jaxctmc.errors import ModelError
from jaxctmc.run.settings import Execution

CGROUP = Path("/sys/fs/cgroup")
# In versions 2 and 1: the files that hold a container's CPU time and the period that it is for.
QUOTA_FILES = (("cpu.max",), ("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"))


@functools.cache
def _first_user() -> int:
    """The process that first asked for devices. A forked child inherits the answer."""
    return os.getpid()


def host_device() -> jax.Device:
    """The CPU, unless `JAX_PLATFORMS` leaves it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


@functools.cache
def _quota(cgroup: Path) -> float:
    """A container's CPU quota, in cores. It sees all of its host's, but more threads than this only
    take turns.
    """
    for names in QUOTA_FILES:
        with contextlib.suppress(OSError, ValueError):  # No limit is written "max".
            time, period = map(int, " ".join((cgroup / name).read_text() for name in names).split())
            if time > 0 and period > 0:
                return math.ceil(time / period)
    return math.inf


def _cores() -> int:
    has_affinity = hasattr(os, "sched_getaffinity")
    seen = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return int(min(seen, _quota(CGROUP)))


def _chosen_devices(execution: Execution) -> list[jax.Device]:
    wanted, seen = execution.devices, jax.local_devices()
    if wanted is None:
        return seen if seen[0].platform != "cpu" and not execution.threads else [host_device()]
    if isinstance(wanted, int):
        return seen[: whole(wanted, f"devices (JAX sees {len(seen)})", most=len(seen))]
    devices = list(wanted) if hasattr(wanted, "__iter__") else [wanted]
    if not devices or not all(isinstance(device, jax.Device) for device in devices):
        raise ModelError("devices= takes a number, or devices from jax.local_devices().")
    return devices


def local_devices(execution: Execution) -> list[jax.Device]:
    """One entry for each block that may run at once."""
    if _first_user() != os.getpid():
        raise ModelError(
            "This process was forked from one that had used JAX, and would hang. Start workers "
            "with multiprocessing.get_context('spawn')."
        )
    devices = _chosen_devices(execution)
    takes_all_cores = execution.devices is None and devices[0].platform == "cpu"
    threads = execution.threads or (_cores() if takes_all_cores else 0)
    return list(itertools.islice(itertools.cycle(devices), max(threads, len(devices))))
