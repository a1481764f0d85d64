"""Threads, memory, sweeps, couplings, large problems and the cost of a block on a cluster."""

import functools
import os
import subprocess
import sys
import time

import numpy as np

import jaxctmc as jc
from jaxctmc import models

from .common import DEFINE_PEAK, Lab, interleaved, run_parts

_PREAMBLE = "import os, sys, time, numpy as np, jaxctmc as jc\nos.environ['JAXCTMC_CACHE'] = ''\n"
_REPORT = f"{DEFINE_PEAK}print(time.perf_counter() - began, peak())"


def synthetic(reactions: int) -> jc.Network:
    """A random network that conserves molecules: conversions, and exchanges between pairs."""
    random, count = np.random.default_rng(1), reactions // 3
    sides = [
        [" + ".join(f"S{i}" for i in random.choice(count, 1 + k % 2, replace=False)) for _ in "lr"]
        for k in range(reactions)
    ]
    rates = {f"k{k}": random.uniform(0.5, 2) / 20 ** (k % 2) for k in range(reactions)}
    return jc.Network(
        {f"S{i}": 20 for i in range(count)},
        rates,
        [jc.Reaction(" -> ".join(s), k) for s, k in zip(sides, rates, strict=True)],
    )


def cold_runs(lab: Lab) -> None:
    """Each in a new process, with its compilation."""
    million, size = lab.size(1e5, 1e6), lab.size(300, 3000)
    mean = lab.size(40, 240)
    short = "jc.expectation(jc.models.birth_death(), 'X', 8, paths={})"
    large = f"from experiments.scale import synthetic; net = synthetic({size}); "
    scripts = {
        f"{million:.0e} short paths": short.format(million),
        f"{10 * million:.0e} short paths": short.format(10 * million),
        f"{size} reactions": large + "jc.simulate(net, np.linspace(0, 0.1, 11), 128)",
        f"{size} reactions, full gradient": large + "jc.sensitivity(net, 'S0', 0.1, paths=128)",
        "exact, two species, with gradient": (
            "net = jc.load('=> A; b; A => B; d * A; B => ; e * B; A = 0; B = 0; "
            f"b = {mean}; d = 1; e = 1')\n"
            "law = jc.stationary(net, 'B', ['b', 'd', 'e'], method='exact')\n"
            "print(law.details['states'], 'states', file=sys.stderr)"
        ),
        "averaged adsorption, 1,000 molecules": (
            "net = jc.models.adsorption(1e-5).with_values({'A': 300, 'B': 600, 'Site': 100})\n"
            "jc.sensitivity(jc.averaged(net, [0, 1]), 'B', 1.3)"
        ),
        f"error bound, {million / 10:.0e} trunks": (
            f"jc.distribution(jc.models.lotka_volterra(), 4, paths={million / 10}).error_bound()"
        ),
    }
    rows = []
    for name, script in scripts.items():
        code = f"{_PREAMBLE}began = time.perf_counter()\n{script}{_REPORT}"
        seconds, peak = subprocess.check_output(
            [sys.executable, "-W", "ignore", "-c", code], text=True
        ).split()
        rows.append({"job": name, "seconds": float(seconds), "peak GB": float(peak)})
    lab.table("scale_cold", rows)


def threads(lab: Lab) -> None:
    """Two threads against two processes, each on a core of its own."""
    paths, cores = lab.size(8192, 65536), sorted(os.sched_getaffinity(0))
    call = "jc.simulate(jc.models.gene_dimer(), np.linspace(0, 5, 21), {}, seed=1)"
    serve = _PREAMBLE + "os.sched_setaffinity(0, {})\nfor line in sys.stdin: {}; print(flush=True)"
    servers = [
        subprocess.Popen(
            [sys.executable, "-c", serve.format(own, call.format(count))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
        )
        for own, count in (
            ({cores[0]}, paths // 2),
            ({cores[-1]}, paths // 2),
            ({cores[0], cores[-1]}, paths),
        )
    ]

    def ask(group: list[subprocess.Popen]) -> None:
        for server in group:
            server.stdin.write(b"\n")
        for server in group:
            server.stdout.readline()

    results = interleaved(
        {
            "processes": functools.partial(ask, servers[:2]),
            "threads": functools.partial(ask, servers[2:]),
        }
    )
    for server in servers:
        server.communicate()
    lab.table(
        "scale_threads",
        [{"two threads over two processes": results["processes"][0] / results["threads"][0]}],
    )


def kernels(lab: Lab) -> None:
    net, points, paths = models.gene_dimer(), lab.size(100, 1000), lab.size(2048, 16384)
    jobs = {
        "direct": lambda: jc.expectation(net, "D", 5, paths=paths, seed=1),
        "next reaction": lambda: jc.expectation(
            net, "D", 5, paths=paths, method="next-reaction", seed=1
        ),
        **{
            m: functools.partial(jc.sensitivity, net, "D", 5, method=m, paths=paths // n, seed=1)
            for m, n in (("clr", 1), ("cfd", 8), ("hybrid", 2))
        },
        "one point": lambda: jc.expectation(net, "D", 5, paths=100 * points, seed=1),
        "sweep": lambda: jc.expectation(
            net, "D", 5, paths=100, over={"theta1": np.linspace(150, 250, points)}, seed=1
        ),
    }
    speeds = {
        name: result.jumps / seconds for name, (seconds, result) in interleaved(jobs, 3).items()
    }
    lab.table(
        "scale_kernels",
        [
            {"kernel": name, "M jumps/s": s / 1e6, "of direct": s / speeds["direct"]}
            for name, s in speeds.items()
        ],
    )


def cluster(lab: Lab) -> None:
    """Blocks that do almost no work, through one Dask worker and through one thread."""
    try:
        import distributed
    except ImportError:
        return print("The cluster's overhead needs the extra `dask`.")
    from jaxctmc.api.request import Request
    from jaxctmc.estimators.likelihood_ratio import gradient
    from jaxctmc.run.run import Run

    request, blocks = Request(models.gene_dimer(), "D", 1e-3, wrt=None), lab.size(50, 500)

    def send(where: jc.Execution) -> float:
        with Run(where, 1, 1e8) as run:
            (sampling,) = gradient(request.problem, "clr").samplings
            job, began = sampling.job(run)._replace(most=128), time.process_time()
            list(run.blocks(job, 0, 128 * blocks))
            return time.process_time() - began

    with distributed.Client(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as client:
        results = interleaved(
            {
                "dask": lambda: send(jc.Execution(executor=client)),
                "thread": lambda: send(jc.Execution(threads=1)),
            },
            3,
        )
    rows = [
        {
            "route": name,
            "ms a block": 1e3 * s / blocks,
            "of that, client and scheduler CPU": 1e3 * cpu / blocks,
        }
        for name, (s, cpu) in results.items()
    ]
    lab.table("scale_cluster", rows)


PARTS = {
    "scale-cold": cold_runs,
    "scale-threads": threads,
    "scale-kernels": kernels,
    "scale-cluster": cluster,
}
if __name__ == "__main__":
    run_parts(PARTS, __doc__)
