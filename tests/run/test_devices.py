"""What is done for a GPU, with its kernels and sizes run on the CPU."""

import threading
from unittest import mock

import jax
import numpy as np
import pytest
from support import network

import jaxctmc as jc
from jaxctmc.api.request import Request
from jaxctmc.cli import gpu_check
from jaxctmc.estimators.monte_carlo import means
from jaxctmc.run import devices, driver, paths, workers
from jaxctmc.run.kernels import kernel_for
from jaxctmc.run.paths import Paths
from jaxctmc.ssa import bursts, loop
from jaxctmc.ssa.population import Population
from jaxctmc.ssa.steppers import process_of


class Gpu(workers.Worker):
    platform = "gpu"

    def on_host(self):
        return CPU


CPU = workers.Worker(devices.host_device(), threading.Event())


@pytest.fixture
def kernels(monkeypatch):
    """Runs take this device for a GPU. Gives the platform and the lanes of each kernel used."""
    used = set()

    def spy(shape, *arguments):
        used.add((shape.process.platform, shape.lanes))
        return kernel_for(shape, *arguments)

    monkeypatch.setenv("JAXCTMC_CACHE", "")
    monkeypatch.setattr(workers, "Worker", Gpu)
    monkeypatch.setattr("jaxctmc.run.kernels.kernel_for", spy)
    monkeypatch.setattr(bursts, "FUSED_STEPS", {np.inf: 2})  # A CPU compiles more slowly.
    return used


def supply(times):
    sampling = means(Request(jc.models.birth_death(), "X", times).problem)
    return Paths(sampling.plan, sampling.constants, sampling.grid, seed=1)


@pytest.mark.slow
def test_a_gpu_s_kernel_draws_the_cpu_s_paths_and_few_paths_stay_on_the_cpu(kernels):
    net = jc.models.birth_death()
    few = jc.simulate(net, [1, 300], 10, seed=1)
    assert not kernels
    many = jc.simulate(net, [1, 300], 4000, seed=1, execution=jc.Execution(devices=1))
    assert ("gpu", 2048) in kernels or ("gpu", 16384) in kernels
    assert (many.counts[:10] == few.counts).all()
    with mock.patch.object(paths, "FEW_PATHS", np.inf):
        on_cpu = jc.simulate(net, [1, 300], 4000, seed=1)
    assert many.jumps == on_cpu.jumps and many.data.identical(on_cpu.data)


def test_lanes_fit_the_job_and_the_device():
    process = process_of(supply(1).plan, "gpu")
    assert [loop.lanes_for(process, n) for n in (10, 10**4, 10**6)] == [2**11, 2**14, 2**16]
    assert [loop.lanes_for(process, 10**6, cores) for cores in (108, 20, 1)] == [
        2**16,
        2**14,
        2**11,
    ]


@pytest.mark.slow
def test_a_cpu_worker_takes_a_block_that_was_cut_for_a_gpu():
    source = supply(np.linspace(0, 1, 1000))
    count = source.most_paths() // 2 * 2 + 100
    assert count < source.most_paths("gpu") and source.most_members("gpu") > 4096
    whole = source.run(7, count, CPU).result
    assert (whole[-150:] == source.run(7 + count - 150, 150, CPU).result).all()
    followed = source.follow(Population(np.zeros((count // 2, 1)), first=7), CPU, copies=2).result
    assert (followed.reshape(whole.shape) == whole).all()


@pytest.mark.release
def test_distributions_and_chains_get_blocks_for_the_device(kernels, monkeypatch):
    def follow(source, population, *args, real=Paths.follow, **more):
        if len(population.states) > paths.CPU_MEMBERS:
            raise InterruptedError  # It is larger than a CPU's, and there is no need to run it.
        return real(source, population, *args, **more)

    monkeypatch.setattr(Paths, "follow", follow)
    net, how = jc.models.birth_death(), {"seed": 1, "execution": jc.Execution(devices=1)}
    with pytest.raises(InterruptedError):
        jc.distribution(net, 5, method=jc.methods.Conditional(m=2, h=1.0), paths=40_000, **how)
    with pytest.raises(InterruptedError):
        jc.stationary(net, "X", method=jc.methods.BatchMeans(chains=30_000), **how)


@pytest.mark.release
def test_a_runaway_on_a_gpu_is_scouted_on_the_cpu(kernels, monkeypatch):
    monkeypatch.setattr(paths, "FEW_PATHS", 0)
    monkeypatch.setattr(driver, "GPU_RUNAWAY_PROBE_JUMPS", 1000)
    with pytest.raises(jc.SimulationError, match="max_jumps"):
        jc.simulate(network({"X": 1}, {}, ("X -> 2 X", "X")), 100, 50, seed=1, max_jumps=1e7)
    assert kernels == {("gpu", 2048), ("cpu", 1)}


def test_without_a_cpu_backend_the_host_is_the_first_device(monkeypatch):
    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return ["the GPU"]

    monkeypatch.setattr(jax, "local_devices", local_devices)
    assert devices.host_device() == "the GPU"


@pytest.mark.parametrize(
    ("files", "cores"),
    [
        ({"cpu.max": "150000 100000\n"}, 2),
        ({"cpu.max": "5000 100000\n"}, 1),
        ({"cpu.max": "max 100000\n"}, 64),
        ({"cpu/cpu.cfs_quota_us": "300000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 3),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
        ({"cpu.max": ""}, 64),
        ({}, 64),
    ],
)
def test_threads_keep_to_a_container_s_quota(tmp_path, monkeypatch, files, cores):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(devices, "CGROUP", tmp_path)
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    assert len(devices.local_devices(jc.Execution())) == cores
    assert len(devices.local_devices(jc.Execution(threads=5))) == 5


def test_the_check_needs_a_gpu():
    with pytest.raises(jc.ModelError, match="no GPU"):
        gpu_check.check(10_000)


@pytest.mark.release
def test_the_check_tells_a_device_that_differs(monkeypatch, capsys):
    monkeypatch.setattr(gpu_check, "_gpu", devices.host_device)
    assert gpu_check.check(8192) and capsys.readouterr().out.count("agrees") == 2
    seeds = iter(range(6))
    jobs = [
        job._replace(run=lambda seed, run=job.run, **how: run(seed=next(seeds), **how))
        for job in gpu_check._jobs()
    ]
    monkeypatch.setattr(gpu_check, "_jobs", lambda: jobs)
    assert not gpu_check.check(8192) and capsys.readouterr().out.count("DIFFERS") == 2
