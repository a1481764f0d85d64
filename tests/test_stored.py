"""What release f66aa69 stored opens whole: its results, and its half-finished checkpoints."""

import gzip
import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from released_calls_2 import RESULTS, RIGHT, WRONG, contents, estimates, work
from support import Z

import jaxctmc as jc

SAVED = Path(__file__).parent / "stored" / "results-f66aa69"
CHECKPOINTS = Path(__file__).parent / "stored" / "checkpoints-2"
CONTENTS = json.loads((SAVED / "contents.json").read_text(encoding="utf-8"))
ANSWERS = json.loads((CHECKPOINTS / "answers.json").read_text(encoding="utf-8"))


class WorkRepeated(AssertionError):
    """The answer is right, but the stored work did not count."""


class ReasonMisstated(AssertionError):
    """The file is refused and intact, but the message blames the user's request."""


OTHER_POINTS = WorkRepeated, "The search leaves the stored points after its first step."
OTHER_FILTERS = WorkRepeated, "The stored jobs 'likelihood N' are not read."
FAULTS = {
    "expectation-passage": (jc.ModelError, "FirstPassage without a cap has another digest."),
    "fit": OTHER_POINTS,
    "fit-cells": OTHER_POINTS,
    "fit-particle": OTHER_FILTERS,
    "loglikelihood": OTHER_FILTERS,
    "posterior-particle": OTHER_FILTERS,
    "wrong-passage": (ReasonMisstated, "FirstPassage without a cap has another digest."),
    "wrong-rows": (ReasonMisstated, "Rows that are now read otherwise have another digest."),
}


def case(name):
    """A checkpoint named only after its entry point is `slow`."""
    marks = [pytest.mark.release if "-" in name else pytest.mark.slow]
    if name in FAULTS:
        kind, cause = FAULTS[name]
        marks.append(pytest.mark.xfail(strict=True, raises=kind, reason=cause))
    return pytest.param(name, marks=marks)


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


@pytest.mark.parametrize("name", [case(name) for name in RIGHT])
def test_a_checkpoint_resumes_and_its_work_counts(name, tmp_path):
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
    RIGHT[name](seed=1, execution=jc.Execution(checkpoint=tmp_path / "afresh"))
    afresh = work((tmp_path / "afresh").read_bytes())
    added = work(path.read_bytes()[len(stored) :])
    if added["jumps"] > afresh["jumps"] - kept["jumps"] / 2:
        raise WorkRepeated(f"It kept {kept} and added {added}; a run from nothing takes {afresh}.")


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
        if "version" not in str(refusal).replace(str(path), ""):
            raise ReasonMisstated(refusal) from None
    else:
        assert is_right(*estimates(result)["value 0"]), result
        assert path.read_bytes().startswith(stored)
