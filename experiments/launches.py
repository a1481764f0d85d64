"""Compile the kernels for an NVIDIA A100, on any machine, and count what a jump costs there.

It needs the extra `cuda`, and runs nothing. A launch is a fused kernel or a copy. The host waits
for the device wherever it must read a branch, or the condition of a loop of unknown length.
"""

import functools
import os
import re
from typing import NamedTuple

os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")

import jax
import numpy as np
from jax.experimental import topologies

import jaxctmc as jc
from jaxctmc.api.request import Request
from jaxctmc.run.paths import Paths
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort
from jaxctmc.ssa import loop
from jaxctmc.ssa.bursts import GPU_BURST
from jaxctmc.ssa.steppers import process_of
from jaxctmc.tasks import dispatch

from .common import Lab, run_parts, timed

A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 40 * 2**20,
    "memory_bandwidth": 2039 * 10**9,
    "device_memory_size": 80 * 2**30,
}
MODELS = ("lotka_volterra", "gene_dimer", "vilar")
KERNELS = {"plain": ("expectation", "direct"), "score": ("sensitivity", "clr")}


class Cost(NamedTuple):
    launches: int
    waits: int


@functools.cache
def _a100() -> jax.sharding.Sharding:
    facts = " ".join(f"{name}: {value}" for name, value in A100.items())
    description = (
        'platform_name: "CUDA" device_description_str: "A100" dnn_version_info { major: 9 } '
        f"gpu_device_info {{ cuda_compute_capability {{ major: 8 }} {facts} }}"
    )
    found = topologies.get_topology_desc(
        "a100", "cuda", target_config=description, topology="1x1x1"
    )
    return jax.sharding.SingleDeviceSharding(found.devices[0])


def _computations(text: str) -> dict[str, list[str]]:
    """The lines of each, by name."""
    found: dict[str, list[str]] = {}
    for line in text.splitlines():
        if heading := re.match(r"(ENTRY )?%?([\w.-]+) \(.*\{$", line):
            lines = found["entry" if heading[1] else heading[2]] = []
        elif found:
            lines.append(line)
    return found


def _cost(computations: dict[str, list[str]], name: str) -> Cost:
    """Of one pass. A loop of unknown length counts for one turn, and all branches count."""
    launches = waits = 0
    for line in computations[name]:
        if re.search(r" (fusion|copy|custom-call|sort)\(", line):
            launches += 1
        elif re.search(r" (while|conditional|call)\(", line):
            trips = re.search(r'known_trip_count":\{"n":"(\d+)"', line)
            waits += not trips and " call(" not in line
            parts = "body|to_apply" if trips else r"body|condition|to_apply|\w+_computations?"
            for called in re.findall(rf"(?:{parts})=(\{{.*?\}}|\S+)", line):
                for inner in re.findall(r"[\w.-]+", called):
                    cost, turns = _cost(computations, inner), int(trips[1]) if trips else 1
                    launches += turns * cost.launches
                    waits += turns * cost.waits
    return Cost(launches, waits)


def _compiled_text(net: jc.Network, question: str, method: str) -> str:
    request = Request(net, list(net.species)[-1], 1, wrt=None if question == "sensitivity" else ())
    task = request.task(question, method, Effort())
    with Run(None, 1, 1e8) as run:
        (sampling,) = dispatch.method_of(task).build(task, run).samplings
    process = process_of(sampling.plan, "gpu")
    paths = Paths(sampling.plan, sampling.constants, sampling.grid, seed=1)
    block = paths.block(process, 0, 1)
    rows = jax.ShapeDtypeStruct((paths.buffer_rows("gpu"), sampling.plan.columns), np.float64)
    lanes = max(loop.widths(process))
    carry = jax.eval_shape(lambda block, rows: loop.begin(process, block, lanes, rows), block, rows)
    arguments = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=_a100()),
        (carry, block, np.int64(0), np.int64(0)),
    )
    resume = jax.jit(functools.partial(loop.resume, process), donate_argnums=0)
    return resume.lower(*arguments).compile().as_text()


def launches(lab: Lab) -> None:
    """The whole loop around a burst counts, and each step of a burst is a jump in every lane."""
    rows = []
    for model in MODELS:
        for kernel, (question, method) in KERNELS.items():
            with jax.enable_x64(True):
                net = getattr(jc.models, model)()
                seconds, text = timed(functools.partial(_compiled_text, net, question, method))
            cost = _cost(_computations(text), "entry")
            rows.append(
                {
                    "model": model,
                    "kernel": kernel,
                    "launches a jump": cost.launches / GPU_BURST,
                    "jumps a wait": GPU_BURST / cost.waits,
                    "compile s": seconds,
                }
            )
    lab.table("launches", rows)


if __name__ == "__main__":
    run_parts({"launches": launches}, __doc__)
