"""The manual's examples run, its links hold, and the package keeps its shape."""

import ast
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import jaxctmc as jc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
LAYERS = ["network", "models", "methods", "kernels", "estimators", "execution", "results", "api", "cli"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_examples_and_links(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    assert all((page.parent / link).exists() for link in re.findall(r"\]\((?!http)([^)#]+)", text))
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in re.findall(r"(?m)^jaxctmc .*", code):
            assert subprocess.check_output(
                [sys.executable, "-m", *shlex.split(line, comments=True)], env=os.environ | {"JAXCTMC_CACHE": ""}
            )


def test_the_table_of_algorithms_names_what_exists():
    rows = re.findall(
        r"\| `(\S+\.py)` \| `(\w+)` \| `([\w-]+)` \|", (ROOT / "docs/algorithms.md").read_text(encoding="utf-8")
    )
    tests, experiments = (
        "".join(path.read_text(encoding="utf-8") for path in ROOT.glob(f"{folder}/*.py"))
        for folder in ("tests/api", "experiments")
    )
    assert rows and all(
        (ROOT / "jaxctmc" / code).exists() and f"def {test}(" in tests and f'"{part}"' in experiments
        for code, test, part in rows
    )


def test_imports_point_down():
    for path in ROOT.glob("jaxctmc/*/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == 2:
                assert LAYERS.index((node.module or node.names[0].name).split(".")[0]) < LAYERS.index(
                    path.parent.name
                ), path


def test_every_export_loads():
    assert all(getattr(jc, name) for name in jc.__all__) and all(
        getattr(jc.models, name)().species for name in jc.models.__all__
    )
