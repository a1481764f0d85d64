import errno
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import jaxctmc as jc
from jaxctmc.run.paths import Paths

STORED = Path(__file__).parents[1] / "stored"


def gradient(path, paths=6000, seed=1, net=None):
    return jc.sensitivity(
        net or jc.models.switch(),
        "C",
        2,
        method="clr",
        paths=paths,
        seed=seed,
        execution=jc.Execution(checkpoint=path),
    )


@pytest.fixture
def simulated(monkeypatch):
    """The sizes of the blocks that are run. Those of the survey, with its many times, are 0."""
    counts, run = [], Paths.run

    def counted(paths, first, count, worker):
        counts.append(count * (len(paths.grid) == 1))
        return run(paths, first, count, worker)

    monkeypatch.setattr(Paths, "run", counted)
    return counts


def test_resuming_adds_only_new_paths(tmp_path, simulated):
    first = gradient(tmp_path / "c", seed=None)
    again = gradient(tmp_path / "c", seed=None)
    assert (
        again.data.identical(first.data)
        and (again.seed, again.jumps) == (first.seed, first.jumps)
        and sum(simulated) == 6000
    )
    more = gradient(tmp_path / "c", 10_000, seed=None)
    assert sum(simulated) == 10_000
    np.testing.assert_allclose(more.value, gradient(None, 10_000, first.seed).value, rtol=1e-11)


@pytest.mark.release
@pytest.mark.parametrize(
    "call",
    [
        lambda **k: jc.simulate(jc.models.switch(), [1, 2], 500, **k),
        lambda **k: jc.sensitivity(jc.models.switch(), "C", 2, method="hybrid", rtol=0.05, **k),
        lambda **k: jc.distribution(jc.models.birth_death(), 50, paths=500, **k),
        lambda **k: jc.stationary(jc.models.birth_death(), "X", method="batch-means", **k),
    ],
    ids=["simulate", "hybrid", "distribution", "stationary"],
)
def test_every_kind_of_block_resumes(call, tmp_path, monkeypatch):
    first = call(seed=1, execution=jc.Execution(checkpoint=tmp_path / "c"))
    monkeypatch.setattr(Paths, "_drive", None)
    assert call(seed=1, execution=jc.Execution(checkpoint=tmp_path / "c")).data.identical(
        first.data
    )


def test_other_requests_and_other_files_are_left_untouched(tmp_path):
    gradient(tmp_path / "c")
    (tmp_path / "notes").write_text("mine")
    before = (tmp_path / "c").read_bytes()
    for name, change, message in (
        ("c", {"seed": 2}, "seed 1"),
        ("c", {"net": jc.models.switch().with_values({"A": 9})}, "another model"),
        ("notes", {}, "not a jaxctmc"),
    ):
        with pytest.raises(jc.ModelError, match=message):
            gradient(tmp_path / name, **change)
    assert (tmp_path / "c").read_bytes() == before and (tmp_path / "notes").read_text() == "mine"


def test_a_second_run_on_one_file_is_refused(tmp_path, monkeypatch):
    run, refusals = Paths.run, []

    def intrude(*arguments):
        with pytest.raises(jc.ModelError, match="in use by another run") as caught:
            gradient(tmp_path / "c")
        refusals.append(caught)
        return run(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Paths, "run", intrude)
        first = gradient(tmp_path / "c")
    assert refusals and gradient(tmp_path / "c").data.identical(first.data)


def test_a_newer_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("jaxctmc.run.checkpoint.FORMAT", 99)
        gradient(tmp_path / "c")
    with pytest.raises(jc.ModelError, match="newer version"):
        gradient(tmp_path / "c")


def test_damage_costs_only_the_blocks_that_it_touches(tmp_path, simulated):
    whole = gradient(tmp_path / "c")
    data = bytearray((tmp_path / "c").read_bytes())
    data[30] ^= 255
    (tmp_path / "c").write_bytes(data[:-100])
    simulated.clear()
    with pytest.warns(jc.ResultWarning, match="damaged"):
        assert gradient(tmp_path / "c").data.identical(whole.data)
    assert len(simulated) == 1


def test_a_full_disk(tmp_path, monkeypatch, simulated):
    gradient(tmp_path / "c")
    with monkeypatch.context() as patch:
        patch.setattr(
            os,
            "fsync",
            lambda _: (_ for _ in ()).throw(OSError(errno.ENOSPC, "No space left on device")),
        )
        with pytest.raises(OSError, match="No space left.*blocks in it are safe"):
            gradient(tmp_path / "c", 9000)
    simulated.clear()
    gradient(tmp_path / "c")
    assert not simulated


@pytest.mark.parametrize("name", ["checkpoint-1", "checkpoint-2"])
def test_each_format_still_resumes(name, tmp_path, simulated):
    resumed = gradient(shutil.copy(STORED / name, tmp_path))
    assert not any(simulated)
    np.testing.assert_allclose(resumed.value, gradient(None).value, rtol=1e-10)


@pytest.mark.release
@pytest.mark.filterwarnings("ignore:The checkpoint")
def test_twenty_kills(tmp_path):
    command = [
        sys.executable,
        "-m",
        "jaxctmc",
        "expectation",
        "gene_dimer",
        "--of",
        "D",
        "--time",
        "5",
        "--paths",
        "1e6",
        "--seed",
        "1",
        "--checkpoint",
    ]
    path, random = tmp_path / "c", np.random.default_rng(1)
    for _ in range(20):
        size = path.stat().st_size if path.exists() else 0
        with subprocess.Popen(
            [*command, path],
            env=os.environ | {"JAXCTMC_CACHE": str(tmp_path / "cache")},
            stderr=subprocess.DEVNULL,
        ) as child:
            while child.poll() is None and not (path.exists() and path.stat().st_size > size):
                time.sleep(0.01)
            time.sleep(random.uniform(0, 0.1))
            child.kill()
    results = [
        jc.expectation(
            jc.models.gene_dimer(), "D", 5, paths=1e6, seed=1, execution=jc.Execution(checkpoint=p)
        )
        for p in (path, None)
    ]
    assert results[0].data.identical(results[1].data)


@pytest.mark.slow
@pytest.mark.parametrize("keep", ["paths", "moments"])
def test_paths_go_on_without_the_parameters_that_their_release_did_not_show(keep, tmp_path):
    """Each file holds the first 20 paths of this call."""
    events = [jc.Event("X >= 3", {"k": "k / 2"})]
    net = jc.Network({"X": 0}, {"k": 5}, [jc.Reaction("0 -> X", "k")], events=events)
    stored = jc.Execution(checkpoint=shutil.copy(STORED / f"checkpoint-2-{keep}", tmp_path))
    resumed = jc.simulate(net, [1, 2], 50, keep=keep, execution=stored)
    afresh = jc.simulate(net, [1, 2], 50, keep=keep, seed=1)
    np.testing.assert_allclose(resumed.mean, afresh.mean)
    assert not resumed.derived_mean.size and afresh.derived_mean.size == 2
