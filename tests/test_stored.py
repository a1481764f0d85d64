"""What earlier releases stored opens whole: their results and their half-finished checkpoints."""

import gzip
import json
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import released_calls
from released_calls_2 import (
    COUNTED,
    RESULTS,
    RIGHT,
    WRONG,
    births,
    contents,
    estimates,
    pure_births,
    records,
    work,
)
from support import Z, for_release_but

import jaxctmc as jc
from jaxctmc.run import blocks

SAVED = Path(__file__).parent / "stored" / "results-f66aa69"
CHECKPOINTS = Path(__file__).parent / "stored" / "checkpoints-2"
CONTENTS = json.loads((SAVED / "contents.json").read_text(encoding="utf-8"))
ANSWERS = json.loads((CHECKPOINTS / "answers.json").read_text(encoding="utf-8"))
FORMAT_1 = Path(__file__).parent / "stored" / "checkpoints-1"
FORMAT_1_ANSWERS = json.loads((FORMAT_1 / "answers.json").read_text(encoding="utf-8"))

# A search now leaves the stored points after its first step, so only the first batches count.
FIRST_STEP_ONLY = ("fit", "fit-cells")
# The filters that chose the number of particles count. The others lack what the error now needs.
TUNING_ONLY = ("loglikelihood",)
# Filters were stored without their parameters, so they cannot stand for those of another search.
FILTERS_AGAIN = ("fit-particle", "posterior-particle")
REASONS = {"wrong-passage": "cut passage times off at time 100", "wrong-rows": "rows for averages"}


def case(name):
    """A checkpoint named only after its entry point is `slow`."""
    return pytest.param(name, marks=pytest.mark.release if "-" in name else pytest.mark.slow)


@pytest.fixture
def reused(monkeypatch):
    """The blocks that are taken from a checkpoint."""
    found, take = [], blocks._from_checkpoint

    def spy(first, stored):
        found.append(stored)
        return take(first, stored)

    monkeypatch.setattr(blocks, "_from_checkpoint", spy)
    return found


def copied(name, folder):
    (folder / name).write_bytes(checkpoint(name))
    return jc.Execution(checkpoint=folder / name)


def checkpoint(name):
    """Its bytes. A large one is kept compressed."""
    if (CHECKPOINTS / name).exists():
        return (CHECKPOINTS / name).read_bytes()
    return gzip.decompress((CHECKPOINTS / f"{name}.gz").read_bytes())


def holds(now, released, where):
    """A later version may add entries, but neither drop nor change one."""
    if isinstance(released, dict):
        for key, part in released.items():
            assert key in now, (*where, key)
            holds(now[key], part, (*where, key))
    elif isinstance(released, list):
        assert len(now) == len(released), where
        for item, part in zip(now, released, strict=True):
            holds(item, part, where)
    elif isinstance(released, float):
        assert now == pytest.approx(released, rel=1e-9, abs=1e-14, nan_ok=True), where
    else:
        assert now == released, where


def test_every_stored_file_has_its_call():
    assert {path.stem for path in SAVED.glob("*.nc")} == set(CONTENTS) == set(RESULTS)
    names = {path.stem for path in CHECKPOINTS.iterdir()} - {"answers"}
    assert names == set(ANSWERS) == {*RIGHT, *WRONG}


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_opens_whole_and_saves_again(name, tmp_path):
    result = jc.load_result(SAVED / f"{name}.nc")
    result.save(tmp_path / "again.nc")
    again = jc.load_result(tmp_path / "again.nc")
    assert again.data.identical(result.data) and repr(again) == repr(result)
    for opened in (result, again):
        found, released = contents(opened), dict(CONTENTS[name])
        assert set(released.pop("coords")) <= set(found["coords"])
        holds(found, released, (name,))
        if name == "fit-python":
            with pytest.raises(jc.ModelError, match="Python function"):
                _ = opened.network
        elif isinstance(opened, jc.Fit | jc.Posterior):
            for parameter, value in opened.value.to_series().items():
                assert opened.network.parameters[parameter] == pytest.approx(value)


@pytest.mark.slow
def test_results_open_in_a_process_that_has_made_none():
    script = "import sys, jaxctmc as jc\nfor path in sys.argv[1:]: jc.load_result(path)"
    subprocess.run([sys.executable, "-c", script, *SAVED.glob("*.nc")], check=True)


@pytest.mark.parametrize("name", [case(name) for name in RIGHT])
def test_a_checkpoint_resumes_and_its_work_counts(name, tmp_path, reused):
    path, stored, released = tmp_path / name, checkpoint(name), ANSWERS[name]
    path.write_bytes(stored)
    result = RIGHT[name](execution=jc.Execution(checkpoint=path))
    assert result.seed == 1 and path.read_bytes().startswith(stored)

    # The rest of the work may use other random numbers, so only the errors bind the answers.
    found = estimates(result)
    for label, (value, error) in released["estimates"].items():
        now, its_error = found[label]
        assert abs(now - value) <= Z * np.hypot(error, its_error) + 1e-9, label
        assert error == 0 or its_error <= 3 * error, label

    kept = work(stored)
    assert kept == released["kept"]
    if not kept["blocks"] or not result.jumps:  # It holds only choices, or `auto` now solves.
        return
    if name in FILTERS_AGAIN:
        return
    assert reused
    if name not in (*FIRST_STEP_ONLY, *TUNING_ONLY):
        notes = (note for _, note in records(stored) if "job" in note)
        needed = sum(note["jumps"] for note in notes if not note["job"].startswith("pilot"))
        assert sum(block.jumps for block in reused) >= needed / 2


@pytest.mark.parametrize("name", [case(name) for name in WRONG])
def test_a_checkpoint_with_wrong_numbers_is_refused_or_put_right(name, tmp_path):
    path, stored = tmp_path / name, checkpoint(name)
    path.write_bytes(stored)
    call, right, right_error = WRONG[name]

    def is_right(value, error):
        close = abs(value - right) <= Z * error + 0.01 * right
        return close and (right_error is None or error == pytest.approx(right_error, rel=0.2))

    assert not is_right(*ANSWERS[name]["estimates"]["value 0"])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jc.ResultWarning)
            result = call(execution=jc.Execution(checkpoint=path))
    except jc.ModelError as refusal:
        assert path.read_bytes() == stored and "left untouched" in str(refusal)
        # The request is the same, so the reason must be the version that wrote the file.
        assert "version" in str(refusal).replace(str(path), "") and REASONS[name] in str(refusal)
    else:
        assert is_right(*estimates(result)["value 0"]), result
        assert path.read_bytes().startswith(stored)


@pytest.mark.release
def test_rows_that_are_averages_resume_once_they_are_said_to_be(tmp_path):
    """The search now begins at another point, so it needs none of the stored batches."""
    stored = copied("wrong-rows", tmp_path)
    fit = jc.fit(pure_births(), COUNTED, rows="averages", paths=4096, execution=stored)
    value, error = ANSWERS["wrong-rows"]["estimates"]["value 0"]
    assert fit.seed == 1 and abs(fit.value.item() - value) <= Z * error


@pytest.mark.release
def test_passage_times_resume_under_their_cap(tmp_path, reused):
    passage, stored = jc.FirstPassage("X >= 5", cap=100), copied("expectation-passage", tmp_path)
    mean = jc.expectation(births(10, 1), passage, 100, paths=9000, execution=stored)
    value, error = ANSWERS["expectation-passage"]["estimates"]["value 0"]
    assert reused and abs(mean.value.item() - value) <= Z * error


def halves(result, numbers):
    """The values and the errors among the `released_calls.numbers` of such a result."""
    if isinstance(result, jc.Trajectories):
        mean, std, _ = np.split(np.array(numbers), [result.mean.size, 2 * result.mean.size])
        return mean, std / result.paths**0.5
    own, of_gradient = np.split(np.array(numbers), [2 * result.value.size])
    return np.hstack([own.reshape(2, -1), of_gradient.reshape(2, -1)])


@pytest.mark.parametrize(
    "name", for_release_but(released_calls.RIGHT, ("simulate", "sensitivity-pathwise").__contains__)
)
def test_a_checkpoint_of_format_1_resumes_and_its_work_counts(name, tmp_path, reused):
    path, stored, released = tmp_path / name, (FORMAT_1 / name).read_bytes(), FORMAT_1_ANSWERS[name]
    path.write_bytes(stored)
    result = released_calls.RIGHT[name](execution=jc.Execution(checkpoint=path))
    assert result.seed == 1 and path.read_bytes().startswith(stored)
    assert reused or not result.jumps  # Or else `auto` now solves.

    found = released_calls.numbers(result)
    if isinstance(result, jc.Distribution):  # Which states are seen depends on the sample.
        mode, then = (np.reshape(n, (2, -1)).max(1) for n in (found, released["numbers"]))
        assert abs(mode[0] - then[0]) <= Z * np.hypot(mode[1], then[1])
    else:
        (now, error), (then, its_error) = halves(result, found), halves(result, released["numbers"])
        assert (np.abs(now - then) <= Z * np.hypot(error, its_error) + 1e-9).all()
        assert (error <= 3 * its_error)[its_error > 0].all()

    # The file now holds two formats.
    again = released_calls.RIGHT[name](execution=jc.Execution(checkpoint=path))
    np.testing.assert_allclose(released_calls.numbers(again), found, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "call", "reason"),
    [
        ("wrong-hybrid", released_calls.WRONG["wrong-hybrid"], "'0 -> M' falls nearly to 0"),
        (
            "wrong-trigger",
            lambda **k: released_calls.WRONG["wrong-trigger"](paths=10_000, **k),
            "missed or mistimed an event",
        ),
        ("wrong-labels", released_calls.WRONG["wrong-labels"], "misread"),
        (
            "simulate",
            lambda **k: jc.simulate(released_calls.ruled("3 * A"), [1], 2200, **k),
            "a rule has been edited",
        ),
    ],
    ids=["hybrid", "trigger", "labels", "rule"],
)
def test_a_checkpoint_of_format_1_with_wrong_numbers_is_refused(name, call, reason, tmp_path):
    path, stored = tmp_path / name, (FORMAT_1 / name).read_bytes()
    path.write_bytes(stored)
    with pytest.raises(jc.ModelError, match=f"{reason}.*left untouched"):
        call(execution=jc.Execution(checkpoint=path))
    assert path.read_bytes() == stored


def test_a_checkpoint_of_rejected_reactions_that_changed_counts_is_refused(tmp_path):
    """Release f66aa69 answered 28.64 ± 0.08 for 31.61."""
    stored = (CHECKPOINTS.parent / "checkpoint-2-rejection").read_bytes()
    (path := tmp_path / "blocks").write_bytes(stored)
    species = {"A": 50} | dict.fromkeys("BCDEF", 0)
    net = jc.Network(species, {}, [jc.Reaction("A -> B + C + D + E + F", 1)])
    with pytest.raises(jc.ModelError, match="more than four.*left untouched"):
        jc.expectation(net, "B", 1, method="rejection", execution=jc.Execution(checkpoint=path))
    assert path.read_bytes() == stored
