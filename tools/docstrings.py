"""For the site: the library's docstrings, in the form that its reader expects."""

import re
from typing import Any

import griffe


class Examples(griffe.Extension):
    """Only the plural heading has its lines set as code."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)


class WithoutPreface(griffe.Extension):
    """The package's own docstring would open each section of the API page."""

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        pkg.docstring = None
