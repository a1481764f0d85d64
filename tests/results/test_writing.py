"""No output replaces an input, and a save that fails loses nothing."""

import os
import subprocess
import sys

import pytest

import jaxctmc as jc
from jaxctmc.io.files import atomic

pytestmark = pytest.mark.skipif(os.name != "posix", reason="They use signals, forks and limits.")
ENDING = "import os, signal; os.kill(os.getpid(), signal.SIGKILL)"


def python(script, *arguments):
    words = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, timeout=300)


def test_a_likelihood_is_not_saved_over_its_data(tmp_path):
    (data := tmp_path / "cells.csv").write_text(text := "time,X\n1,1\n1,2\n1,0\n")
    (link := tmp_path / "link.csv").symlink_to(data)
    found = jc.loglikelihood(jc.models.birth_death(), data, method="exact")
    with pytest.raises(jc.ModelError, match="would replace .*cells.csv', which is its data"):
        found.save(link)
    assert data.read_text() == text


@pytest.mark.slow
def test_a_full_disk_leaves_the_old_file_and_the_result(tmp_path):
    script = """
import resource, sys, numpy as np, jaxctmc as jc
result = jc.simulate(jc.models.birth_death(), np.arange(2000), method="ode")
resource.setrlimit(resource.RLIMIT_FSIZE, (4096, resource.RLIM_INFINITY))
for name in sys.argv[1:]:
    try:
        result.save(name)
    except OSError as error:
        print(error)
resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
result.save(sys.argv[1].replace("old", "new"))
"""
    files = [tmp_path / "old.nc", tmp_path / "old.csv"]
    for file in files:
        file.write_text("old")
    done = python(script, *files)
    assert done.returncode == 0 and done.stdout.count("Cannot write") == 2, done.stderr
    assert [file.read_text() for file in files] == ["old", "old"]
    assert len(jc.load_result(tmp_path / "new.nc").data["time"]) == 2000
    assert len(list(tmp_path.iterdir())) == 3


def test_the_next_save_removes_what_a_killed_one_left_but_not_one_at_work(tmp_path):
    opening = "import sys; from jaxctmc.io.files import atomic\nwith atomic(sys.argv[1]): "
    python(opening + ENDING, file := tmp_path / "a.csv")
    (abandoned,) = tmp_path.iterdir()
    with atomic(file) as slower:
        with atomic(file) as quicker:
            quicker.write(b"first")
        slower.write(b"last")
    assert abandoned != file and list(tmp_path.iterdir()) == [file]
    assert file.read_text() == "last"
