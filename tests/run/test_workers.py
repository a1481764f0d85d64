import concurrent.futures
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time

import distributed
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import agrees, for_release, network

import jaxctmc as jc
from jaxctmc.run import compiling
from jaxctmc.run.devices import host_device
from jaxctmc.run.interpreting import Interpreters

# Background jobs inherit a handler that is deaf to it.
HEED_CTRL_C = "import signal; signal.signal(2, signal.default_int_handler); "
ON_DEVICES = """
import json, jaxctmc as jc
from jaxctmc.run.interpreting import interpreters_on
where = jc.Execution(devices=4)
counts = jc.simulate(jc.models.gene_dimer(), [1], 3000, seed=1, execution=where).counts.values
slopes = jc.sensitivity(jc.models.gene_dimer(), "D", 1, rtol=0.1, seed=1, execution=where)
slopes = slopes.value.values
print(json.dumps([counts.tolist(), slopes.tolist(), interpreters_on.cache_info().currsize]))
"""


def answers(**settings):
    where = jc.Execution(**settings)
    counts = jc.simulate(jc.models.gene_dimer(), [1], 3000, seed=1, execution=where).counts.values
    return counts, jc.sensitivity(
        jc.models.gene_dimer(), "D", 1, rtol=0.1, seed=1, execution=where
    ).value.values


def assert_same(found):
    counts, slopes = answers(threads=1)
    assert (found[0] == counts).all()
    np.testing.assert_allclose(found[1], slopes, rtol=1e-10)


@pytest.mark.release
def test_threads_and_devices():
    assert_same(answers(threads=2))
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=4"}
    found = json.loads(
        subprocess.run(
            [sys.executable, "-c", ON_DEVICES], env=environment, capture_output=True, check=True
        ).stdout
    )
    assert_same(found)
    assert found[2] == 4


@pytest.mark.release
def test_many_workers_get_blocks_longer_than_the_buffer(monkeypatch):
    def mean():
        return float(jc.expectation(jc.models.birth_death(), "X", 1, paths=5e6, seed=1).value)

    plain = mean()
    monkeypatch.setattr("jaxctmc.run.blocks.WORKERS_A_CLIENT", 1)
    monkeypatch.setattr(
        "jaxctmc.run.workers.local_devices", lambda execution: jax.local_devices() * 2
    )
    assert mean() == pytest.approx(plain, rel=1e-12)


@pytest.mark.slow
def test_a_process_pool():
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same(answers(executor=pool))


@pytest.mark.release
def test_dask_with_a_python_propensity_and_a_killed_worker():
    net = network(
        {"X": 0},
        {"k": 9},
        (
            "0 -> X",
            lambda x, p: p["k"] * jnp.interp(x["X"], jnp.array([0.0, 99]), jnp.array([9.0, 1])),
        ),
        ("X -> 0", "X"),
    )
    slow = jc.averaged(jc.models.isomerisation(1e-5), [0, 1])
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        where = jc.Execution(executor=client)
        assert_same(answers(executor=client))
        for call in (
            lambda **k: jc.expectation(net, "X", 3, **k),
            lambda **k: jc.sensitivity(slow, "C", 0.5, "k1", **k),
        ):
            assert float(call(seed=1, execution=where).value) == pytest.approx(
                float(call(seed=1).value), rel=1e-10
            )
        victim = next(iter(client.run(os.getpid).values()))
        killer = threading.Timer(1, os.kill, (victim, signal.SIGKILL))
        killer.start()
        survived = jc.simulate(
            jc.models.gene_dimer(), [5], 300_000, keep="moments", seed=1, execution=where
        )
        assert (
            killer.finished.is_set()
            and victim not in client.run(os.getpid, on_error="ignore").values()
        )
    np.testing.assert_allclose(
        survived.mean,
        jc.simulate(jc.models.gene_dimer(), [5], 300_000, keep="moments", seed=1).mean,
        rtol=1e-12,
    )


@pytest.fixture(scope="module")
def one_worker():
    settings = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        yield client


def running_on(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executing_count).values())


@pytest.mark.release
def test_a_worker_tells_nested_constants_apart(one_worker):
    def births(rate):
        table = np.array([rate, 0.0])
        lookup = jax.jit(lambda count: jnp.asarray(table)[jnp.minimum(count, 0).astype(int)])
        return network({"X": 0}, {}, ("0 -> X", lambda x, p: lookup(x["X"])))

    for rate in (3.0, 30.0):
        agrees(
            jc.expectation(
                births(rate), "X", 1, seed=1, execution=jc.Execution(executor=one_worker)
            ),
            rate,
            0.01,
        )


@pytest.mark.release
@pytest.mark.parametrize(
    ("error", "message"),
    [(KeyboardInterrupt, None), (jc.SimulationError, "cancelled from outside")],
)
def test_cancelled_blocks_free_the_cluster(error, message, one_worker, monkeypatch):
    """A block would take days, so the worker answers afterwards only if it dropped the one that it
    had begun.
    """

    def interfere(*progress):
        if running_on(one_worker) and error is KeyboardInterrupt:
            raise KeyboardInterrupt
        if running_on(one_worker):
            one_worker.cancel(
                [distributed.Future(key, one_worker) for key in list(one_worker.futures)]
            )

    monkeypatch.setattr("jaxctmc.run.progress.Progress.show", interfere)
    with pytest.warns(jc.ResultWarning, match="hours"), pytest.raises(error, match=message):
        jc.simulate(
            jc.models.birth_death(),
            1e11,
            2000,
            max_jumps=1e13,
            execution=jc.Execution(executor=one_worker),
        )
    assert one_worker.submit(abs, -1, pure=False).result(timeout=120) == 1


@pytest.mark.release
def test_a_jax_without_the_experimental_tag_or_option(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.xla_metadata", None)
    monkeypatch.setattr("jaxctmc.run.compiling.CPU_OPTIONS", {"xla_cpu_no_such_thing": 1})
    monkeypatch.setattr("jaxctmc.run.interpreting.interpreters_on", Interpreters)
    monkeypatch.setenv("JAXCTMC_CACHE", "")
    net = network({"Untagged": 0}, {}, ("0 -> Untagged", 3))
    agrees(jc.expectation(net, "Untagged", 1, seed=1), 3, 0.01)
    agrees(jc.expectation(net, jc.Integral("Untagged"), 1, seed=1), 1.5, 0.01)


@pytest.mark.slow
def test_ctrl_c_stops_the_workers():
    script = (
        "import jaxctmc as jc; n = jc.models.vilar(); jc.simulate(n, 1); print(flush=True); "
        "jc.simulate(n, 20_000, 512)"
    )
    with subprocess.Popen(
        [sys.executable, "-c", HEED_CTRL_C + script], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as child:
        child.stdout.readline()
        time.sleep(0.3)
        child.send_signal(signal.SIGINT)
        assert b"KeyboardInterrupt\nNothing was kept" in child.communicate(timeout=60)[1]


@pytest.mark.slow
@pytest.mark.parametrize("paths", [100, for_release(20_000)])
def test_ctrl_c_does_not_wait_for_the_compiler(paths, tmp_path):
    script = f"""
import threading, jax, jaxctmc as jc
log = open({str(tmp_path / "log")!r}, "w"); log.write("kept")
jax.stages.Lowered.compile = lambda *_: (print(flush=True), threading.Event().wait())
jc.simulate(jc.models.vilar(), 1, {paths})
"""
    words, uncached = [sys.executable, "-c", HEED_CTRL_C + script], {"JAXCTMC_CACHE": ""}
    with subprocess.Popen(words, stdout=subprocess.PIPE, env=os.environ | uncached) as child:
        child.stdout.readline()
        child.send_signal(signal.SIGINT)
        assert child.wait(timeout=60) == 130
    assert (tmp_path / "log").read_text() == "kept"


def test_a_forked_child_is_told_to_spawn(monkeypatch):
    jc.simulate(jc.models.birth_death(), 1, method="ode")
    monkeypatch.setattr(os, "getpid", os.getppid)
    with pytest.raises(jc.ModelError, match="spawn"):
        jc.simulate(jc.models.birth_death(), 1)


def test_an_option_that_xla_rejects_takes_no_other_with_it(monkeypatch):
    given, compile_with = [], jax.stages.Lowered.compile

    def recorded(lowered, options):
        given.append(dict(options))
        return compile_with(lowered, options)

    monkeypatch.setattr(jax.stages.Lowered, "compile", recorded)
    options = {"xla_cpu_no_such_thing": 1, **compiling.CPU_OPTIONS}
    doubled = compiling.compile_for(
        lambda x: 2 * x, host_device(), lambda: (1.0,), None, (), options
    )
    assert doubled(2.0) == 4 and given == [options, compiling.CPU_OPTIONS]
