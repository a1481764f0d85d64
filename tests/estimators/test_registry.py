"""A method is its own files and one line: copies of the package gain one, and lose others."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxctmc as jc
from jaxctmc.run import cache
from jaxctmc.tasks import registry

ROOT = Path(__file__).parents[2]


@pytest.fixture
def package(tmp_path):
    return Path(shutil.copytree(ROOT / "jaxctmc", tmp_path / "jaxctmc"))


def run_beside(package, script):
    """In a process that imports the copy."""
    folders = os.pathsep.join([str(package.parent), str(ROOT / "tests")])
    environment = os.environ | {"PYTHONPATH": folders}
    script = f"import jaxctmc as jc\nassert jc.__path__ == [{str(package)!r}]\n{script}"
    subprocess.run([sys.executable, "-c", script], cwd=package.parent, env=environment, check=True)


USES_ANTITHETIC = """
import functools, json, pathlib
import numpy as np
from support import agrees, birth_death_mean
from typer.testing import CliRunner
from jaxctmc.cli.commands import app
from jaxctmc.run.paths import Paths

net = jc.models.birth_death()
mean = functools.partial(jc.expectation, net, "X", 5, method="antithetic", seed=1)

result = mean(rtol=0.002)
agrees(result, birth_death_mean(2, 0.1, 5), 0.0011)
assert result.method == "antithetic" and result.paths > 2000
plain = jc.expectation(net, "X", 5, paths=2 * result.paths, seed=1)
assert result.stderr < 0.9 * plain.stderr, result.stderr / plain.stderr

for threads in (1, 3):
    again = mean(rtol=0.002, execution=jc.Execution(threads=threads))
    np.testing.assert_allclose(again.value, result.value, rtol=1e-12)

swept = mean(over={"birth": [1, 2, 4]})
agrees(swept, birth_death_mean(np.array([1, 2, 4]), 0.1, 5), 0.002)
swept.save("swept.nc")
assert jc.load_result("swept.nc").data.identical(swept.data)
swept.plot("swept.png")
assert pathlib.Path("swept.png").stat().st_size > 1000

command = "expectation birth_death --of X --time 5 --method antithetic --rtol 0.002 --seed 1 --json"
printed = json.loads(CliRunner().invoke(app, command.split()).stdout)
assert printed["method"] == "antithetic" and printed["paths"] == result.paths
assert "antithetic" in CliRunner().invoke(app, ["expectation", "--help"]).stdout

stored = mean(execution=jc.Execution(checkpoint="blocks"))
Paths.run = None  # Nothing may be simulated again.
assert mean(execution=jc.Execution(checkpoint="blocks")).data.identical(stored.data)
"""


@pytest.mark.slow
def test_the_walk_through_adds_a_whole_method(package):
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    (code,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    (line,) = re.findall(r"```diff\n\+(.*)\n```", page)
    assert code.count("\n") < 100
    (package / "estimators/antithetic.py").write_text(code, encoding="utf-8")
    listing = package / "tasks/registry.py"
    text = listing.read_text(encoding="utf-8")
    listing.write_text(text.replace("REGISTRY = (\n", f"REGISTRY = (\n{line}\n"), encoding="utf-8")
    run_beside(package, USES_ANTITHETIC)


USES_THE_REST = """
from support import agrees, birth_death_mean
from jaxctmc.tasks import registry

for entry in registry.REGISTRY:
    assert entry.load().METHOD and all(getattr(jc.methods, name) for name in entry.settings)

net, named = jc.models.birth_death(), "select" in lost
method = "clr" if named else "auto"
paths = None if "likelihood_ratio" in lost else 2000  # Every sampler of gradients is built on it.
slope = jc.sensitivity(net, "X", 5, "birth", method=method, allow_bias=True, paths=paths, seed=1)
agrees(slope, birth_death_mean(1, 0.1, 5), 0.1)
agrees(jc.stationary(net, "X", method="exact" if named else "auto", seed=1), 20, 0.01)
"""
# The methods that import each, and so must leave the registry with it.
BUILT_ON = {
    "likelihood_ratio": {
        "pathwise",
        "finite_difference",
        "moment_matching",
        "batch_means",
        "parrep",
        "averaging",
        "control_variate",
        "multilevel",
    },
    "batch_means": {"parrep", "averaging", "control_variate", "moment_matching"},
    "control_variate": {"moment_matching"},
    "exact": {"likelihood_methods"},
}


@pytest.mark.release
@pytest.mark.parametrize("deleted", [entry.module for entry in registry.REGISTRY])
def test_deleting_a_method_leaves_the_others(deleted, package):
    home = package / deleted.replace(".", "/")
    shutil.rmtree(home) if home.is_dir() else home.with_suffix(".py").unlink()
    listing = package / "tasks/registry.py"
    lost, text = {home.name, *BUILT_ON.get(home.name, ())}, listing.read_text("utf-8")
    for name in lost:
        line = rf'(?ms)^    entry\(\s*"(\w+\.)?{name}".*?\),\n(?=    entry|\))'
        text, lines = re.subn(line, "", text)
        assert lines == 1, name
    listing.write_text(text, encoding="utf-8")
    # What is left compiles to the same kernels, so the copies may share them.
    sharing = f"from jaxctmc.run import cache; cache._source = lambda: {cache._source()!r}"
    run_beside(package, f"{sharing}\nlost = {lost}\n{USES_THE_REST}")


def test_a_refusal_names_the_methods_that_apply():
    net = jc.Network({"X": 0}, {}, [jc.Reaction("0 -> X", 1)], [jc.Event("X > 3", {"X": 0})])
    with pytest.raises(jc.ModelError, match="parrep' does not .* Use 'guided', 'exact', 'batch"):
        jc.stationary(net, "X", method=jc.methods.ParRep(sets="X > 1"))
