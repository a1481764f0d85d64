"""The manual's examples run, its links hold, and the package keeps its shape."""

import inspect
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from support import for_release_but

import jaxctmc as jc
from jaxctmc.results.base import Result
from jaxctmc.tasks import registry
from tools import manual

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
IN_CI = ("README", "large-counts", "models")  # The other pages' examples take minutes in all.


def words_of(printed, number=float):
    """With numbers as numbers, and without the counts of work and seconds."""
    words = re.sub(r"(?m): [\d,]+ paths, .*$", "", printed).split()
    return [number(word) if re.fullmatch(r"-?\d[\d.e+-]*", word) else word for word in words]


def roughly(word):
    return pytest.approx(float(word), rel=0.03, abs=1e-6)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert all((page.parent / link).exists() for link in links)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", for_release_but(PAGES, lambda page: page.stem in IN_CI), ids=lambda page: page.stem
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    outputs = {example["code"]: example["output"] for example in manual.EXAMPLE.finditer(text)}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            printed = manual.printed_by(code, names, page.name)
            if page.name in manual.ILLUSTRATED:
                assert words_of(printed) == words_of(outputs[code] or "", roughly)
        for line in re.findall(r"(?m)^jaxctmc .*", code):
            assert subprocess.check_output(
                [sys.executable, "-m", *shlex.split(line, comments=True)]
            )


def test_the_table_of_algorithms_names_what_exists():
    rows = re.findall(
        r"\| `(\S+\.py)` \| `(\w+)` \| `([\w-]+)` \|",
        (ROOT / "docs/algorithms.md").read_text(encoding="utf-8"),
    )
    tests, experiments = (
        "".join(path.read_text(encoding="utf-8") for path in ROOT.glob(f"{folder}/*.py"))
        for folder in ("tests/*", "experiments")
    )
    assert rows and all(
        (ROOT / "jaxctmc" / code).exists()
        and f"def {test}(" in tests
        and f'"{part}"' in experiments
        for code, test, part in rows
    )


def test_the_reference_lists_the_methods_of_the_registry():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    for question in registry.QUESTIONS:
        (cell,) = re.findall(rf"(?m)^\| `{question}\(.*?\|.*?\|(.*?)\|", text)
        assert ["auto", *re.findall("`(.*?)`", cell)] == list(registry.entries_for(question))


@pytest.mark.parametrize("module", [jc, jc.methods, jc.models], ids=lambda module: module.__name__)
def test_public_docstrings_explain_their_arguments_and_have_an_example(module):
    def arguments(function):
        return [name for name in inspect.signature(function).parameters if name != "self"]

    for name in set(module.__all__) - {"methods", "models"}:
        item = getattr(module, name)
        assert ">>> " in item.__doc__, name
        if inspect.isfunction(item):
            assert "Returns:" in item.__doc__, name
        is_built_by_users = not (inspect.isclass(item) and issubclass(item, (Exception, Result)))
        members = inspect.getmembers(item, inspect.isfunction) if inspect.isclass(item) else []
        public = [member for key, member in members if not key.startswith("_")]
        for function in [item] * is_built_by_users + public:
            text = inspect.getdoc(function)
            assert all(f"\n    {argument}: " in text for argument in arguments(function)), function


def test_averaging_is_named_in_few_files_outside_its_folder():
    naming = [
        path
        for path in ROOT.glob("jaxctmc/**/*.py")
        if path.parent.name != "averaging"
        and re.search("(?i)averaged|averaging|fast.?class", path.read_text(encoding="utf-8"))
    ]
    assert 0 < len(naming) <= 5, naming


def test_the_api_page_has_every_export_and_the_settings_of_every_method():
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    listed = ", ".join(re.findall(r" members: \[(.*)\]", page)).split(", ")
    assert sorted([*listed, "methods", "models"]) == sorted(jc.__all__)
    for kind in (getattr(jc.methods, name) for name in jc.methods.__all__):
        assert f"::: {kind.__module__}.{kind.__name__}\n" in page


def test_the_citation_is_of_this_version():
    assert f"\nversion: {jc.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_every_export_loads():
    assert all(getattr(jc, name) for name in jc.__all__) and all(
        getattr(jc.models, name)().species for name in jc.models.__all__
    )
