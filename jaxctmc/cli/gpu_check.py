"""Whether a GPU gives the CPU's answers, and how fast."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxctmc as jc
from jaxctmc.checks import whole
from jaxctmc.errors import ModelError
from jaxctmc.results.base import Result
from jaxctmc.run.devices import host_device
from jaxctmc.run.paths import FEW_PATHS

# The devices round a logarithm differently, which sends a path another way once in billions.
LEAST_SAME_PATHS = 0.999
MOST_GAP = 0.1  # Between two estimates from the same paths, in standard errors.
LEAST_PATHS = 4 * FEW_PATHS  # With fewer, most would run on the CPU.


class _Job(NamedTuple):
    label: str
    run: Callable[..., Any]  # It takes `paths`, `seed` and `execution`.
    agree: Callable[[Any, Any], bool]


def _same_paths(one: jc.Trajectories, other: jc.Trajectories) -> bool:
    return bool((one.counts.values == other.counts.values).all((1, 2)).mean() >= LEAST_SAME_PATHS)


def _same_estimate(one: jc.Estimate, other: jc.Estimate) -> bool:
    return bool(np.all(np.abs(one.value - other.value) <= MOST_GAP * one.stderr))


def _jobs() -> list[_Job]:
    gene = jc.models.gene_dimer()
    paths = functools.partial(jc.simulate, gene, [1, 5])
    gradient = functools.partial(jc.sensitivity, gene, "D", 5, method="clr")
    return [_Job("paths", paths, _same_paths), _Job("gradient", gradient, _same_estimate)]


def _gpu() -> jax.Device:
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        raise ModelError('JAX sees no GPU. Add the extra [cuda]: pip install "jaxctmc[cuda]"')
    if host_device().platform != "cpu":
        raise ModelError("JAX sees no CPU to compare with. Add cpu to JAX_PLATFORMS.")
    return device


def _timed(job: _Job, paths: int, execution: jc.Execution) -> tuple[float, Result]:
    began = time.perf_counter()
    result = job.run(paths=paths, seed=1, execution=execution)
    return time.perf_counter() - began, result


def check(paths: int) -> bool:
    """Print a line for each job, and tell whether all agree."""
    whole(paths, "--paths", least=LEAST_PATHS)
    gpu = _gpu()
    on_gpu, on_cpu = jc.Execution(devices=[gpu]), jc.Execution(devices=[host_device()])
    print(f"{gpu.device_kind} against one thread of the CPU: gene_dimer, {paths:,} paths")
    all_agree = True
    for job in _jobs():
        cold, _ = _timed(job, paths, on_gpu)
        warm, found = _timed(job, paths, on_gpu)
        _, expected = _timed(job, paths, on_cpu)
        agrees = job.agree(found, expected)
        all_agree &= agrees
        print(
            f"{job.label}: {'agrees' if agrees else 'DIFFERS'}; "
            f"{found.jumps / warm / 1e6:,.0f} M jumps/s, {expected.seconds / warm:.1f} times the "
            f"CPU's; {warm:.2f} s, and {cold:.1f} s at first"
        )
    return all_agree
