import concurrent.futures
import dataclasses
import os
import pickle
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxctmc as jc
from jaxctmc.run import cache
from jaxctmc.run.compiling import compile_for, meter, name_of
from jaxctmc.run.devices import host_device
from jaxctmc.ssa.process import Plan
from jaxctmc.ssa.recorders import Tallies
from jaxctmc.system import System

posix_only = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs owners and modes")


@pytest.fixture
def kernels(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCTMC_CACHE", str(tmp_path))
    return tmp_path / "kernels"


def scaled(factor, name=None):
    """The value at 1 of a function that goes through the cache, and whether it was compiled."""
    before, one = meter.kernels, np.float32(1)
    function = compile_for(lambda x: x * factor, host_device(), lambda: (one,), name or f"{factor}")
    return float(function(one)), meter.kernels > before


def test_a_hit_neither_traces_nor_compiles(kernels):
    assert scaled(2) == (2, True)
    assert compile_for(None, host_device(), None, "2")(np.float32(4)) == 8
    assert scaled(3) == (3, True) and scaled(2) == (2, False)


def test_it_can_be_switched_off(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXCTMC_CACHE", "")
    monkeypatch.chdir(tmp_path)
    assert scaled(2) == scaled(2) == (2, True) and not os.listdir()


def test_a_folder_that_cannot_be_made_costs_only_time(kernels, monkeypatch):
    kernels.write_text("a file")
    assert scaled(2) == scaled(2) == (2, True) and kernels.read_text() == "a file"


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: content[: len(content) // 2],
        lambda content: content[:-99] + bytes([content[-99] ^ 1]) + content[-98:],
    ],
    ids=["empty", "cut", "one bit"],
)
def test_a_damaged_entry_is_rebuilt(kernels, damage):
    scaled(2)
    (path,) = kernels.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert scaled(2) == (2, True) and scaled(2) == (2, False)


def test_one_entry_does_not_pass_for_another(kernels):
    scaled(2)
    cache.entry("2", host_device()).path.rename(cache.entry("3", host_device()).path)
    assert scaled(3) == (3, True)


def test_an_entry_that_jax_cannot_load_is_rebuilt(kernels):
    entry, content = cache.entry("2", host_device()), pickle.dumps((b"foreign", None, None))
    entry.path.write_bytes(entry._digest(content) + content)
    entry.path.chmod(0o600)
    assert scaled(2) == (2, True) and scaled(2) == (2, False)


@pytest.mark.parametrize(
    ("target", "other"),
    [
        ("jaxctmc.run.cache._processor", lambda: ["another"]),
        ("jaxctmc.run.cache._source", lambda: "edited"),
        ("jaxlib.__version__", "0"),
    ],
)
def test_code_for_other_surroundings_is_not_used(kernels, monkeypatch, target, other):
    monkeypatch.setattr(cache, "_surroundings", cache._surroundings.__wrapped__)
    scaled(2)
    monkeypatch.setattr(target, other)
    assert scaled(2) == (2, True)


@posix_only
def test_what_others_can_write_is_not_read(kernels):
    scaled(2)
    (path,) = kernels.iterdir()
    assert not (kernels.stat().st_mode | path.stat().st_mode) & 0o077
    path.chmod(0o666)
    assert scaled(2) == (2, True) and scaled(2) == (2, False)
    kernels.chmod(0o777)
    with pytest.warns(UserWarning, match="others can write"):
        assert scaled(2) == (2, True)


@posix_only
def test_the_folder_of_another_user_is_not_read(kernels, monkeypatch):
    scaled(2)
    monkeypatch.setattr(os, "getuid", lambda: kernels.stat().st_uid + 1)
    with pytest.warns(UserWarning, match="others can write"):
        assert scaled(2) == (2, True)


def test_the_least_recently_used_go_first(kernels, monkeypatch):
    for factor in (2, 3):
        scaled(factor)
        os.utime(cache.entry(f"{factor}", host_device()).path, (factor, factor))
    (kernels / "notes.txt").write_text("not ours")
    monkeypatch.setattr(cache, "MOST_BYTES", 1.2 * sum(p.stat().st_size for p in kernels.iterdir()))
    scaled(2)
    scaled(4)
    kept = [cache.entry(f"{factor}", host_device()).exists() for factor in (2, 3, 4)]
    assert kept == [True, False, True] and (kernels / "notes.txt").exists()


def test_a_callback_into_this_process_is_not_kept(kernels):
    def function(x):
        return jax.pure_callback(lambda x: 2 * x, x, x)

    assert compile_for(function, host_device(), lambda: (np.float32(1),), "f")(np.float32(2)) == 4
    assert not list(kernels.iterdir())


def test_a_recorder_from_outside_the_package_is_not_kept():
    @dataclasses.dataclass(frozen=True)
    class Mine(Tallies):
        pass

    system = System((), (), ())
    assert name_of(Plan(system, ())) and not name_of(Plan(system, (), Mine()))


def test_jax_s_own_cache_leaves_no_broken_entry(kernels):
    """What JAX loads from there serialises without its native code."""
    assert jax.config.jax_compilation_cache_dir
    before = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    try:
        scaled(5, "first"), scaled(5, "second")
    finally:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", before)
    assert scaled(5, "second") == (5, False)


SCRIPT = """
import sys, jax.monitoring
compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: compiled.append(event.endswith("backend_compile_duration")))
import jaxctmc as jc
try:
    {}
except SystemExit as stop:
    assert not stop.code
assert not jax.config.jax_compilation_cache_dir and not jax.config.jax_enable_x64
print(sum(compiled))
"""


def compilations(code, folder):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    environment["JAXCTMC_CACHE"] = str(folder)
    words = [sys.executable, "-c", SCRIPT.format(code)]
    return int(subprocess.check_output(words, env=environment, text=True).split()[-1])


@pytest.mark.release
def test_after_any_model_a_new_one_compiles_nothing_whatever_its_paths(tmp_path):
    first = "jc.simulate(jc.models.birth_death(), 5, 300)"
    with concurrent.futures.ThreadPoolExecutor(3) as pool:  # They race for the same entry.
        assert max(pool.map(compilations, [first] * 3, [tmp_path] * 3)) == 1
    second = (
        # A job that runs long is forecast with SciPy, and a busy machine makes any job run long.
        "import jaxctmc.run.blocks as blocks; blocks.SLOW_SECONDS = float('inf'); "
        "net = jc.models.hill_toggle(); "
        "[jc.simulate(net, [5 * i / n for i in range(n)], n) for n in (2, 10, 3000)]; "
        "assert not {'xarray', 'pandas', 'scipy'} & set(sys.modules)"
    )
    assert compilations(second, tmp_path) == 0


@pytest.mark.slow
def test_a_second_run_with_other_values_compiles_nothing(tmp_path):
    script = (
        "net = jc.models.birth_death().with_values(dict(birth={0}, X={0})); "
        "jc.sensitivity(net, 'X', range(1, {0}), method='clr', paths={1}); "
        "jc.distribution(net, {0}, method='conditional', paths=2000); "
        "sys.argv = 'jaxctmc sensitivity switch --of C --time {0} --method hybrid'.split(); "
        "import jaxctmc.cli; jaxctmc.cli.main()"
    )
    assert compilations(script.format(2, 20), tmp_path) > 0
    assert compilations(script.format(5, 5000), tmp_path) == 0


def test_a_result_whose_labels_wait_can_be_pickled():
    times = np.array([1.0, 2.0])
    paths = jc.simulate(jc.models.birth_death(), times, 3, seed=1)
    times[:] = 0
    copied = pickle.loads(pickle.dumps(paths))
    assert copied.data.identical(paths.data) and list(copied.counts.time) == [1, 2]
