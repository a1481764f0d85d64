"""The changes that the SED-ML of an archive makes to its model."""

import contextlib
import math
import re
from collections.abc import Iterator
from typing import NamedTuple
from urllib.parse import unquote
from xml.etree.ElementTree import Element

from jaxctmc.errors import ModelError, shorten
from jaxctmc.io.definitions import Interpretation
from jaxctmc.io.sources import Source, parse_xml
from jaxctmc.symbolic.formula import Sbml

_STEP = re.compile(r"(\w+)\[\s*@(?:\w+:)?id\s*=\s*['\"]([^'\"]+)['\"]\s*\]")
_ATTRIBUTE = re.compile(r"/@(?:\w+:)?(\w+)\s*$")
_SETTERS = {
    "value": "setValue",
    "size": "setSize",
    "initialAmount": "setInitialAmount",
    "initialConcentration": "setInitialConcentration",
}


class _Change(NamedTuple):
    kind: str
    target: str  # An XPath.
    value: str

    @property
    def ids(self) -> list[str]:
        return [id_ for _, id_ in _STEP.findall(self.target)]

    def __str__(self) -> str:
        name = ".".join(self.ids) or self.target
        is_plain = self.kind == "changeAttribute"
        return f"{name} = {self.value}" if is_plain else f"{self.kind} of {name}"


Changes = tuple[_Change, ...]


def _changes_in(element: Element) -> Changes:
    changes = (c for c in element.iterfind("listOfChanges/*") if "target" in c.attrib)
    return tuple(_Change(c.tag, c.get("target", ""), c.get("newValue", "")) for c in changes)


def _is_model(location: str, experiment: Source, model: Source) -> bool:
    """A URN, or a file that the archive lacks, stands for the model that it has."""
    with contextlib.suppress(ModelError):
        return experiment.beside(unquote(location)).label == model.label
    return True


def _variants(experiment: Source, model: Source) -> Iterator[Changes]:
    """The changes under which the experiment runs the model."""
    try:
        root = parse_xml(experiment)
    except ModelError:
        yield (_Change("the damaged text", experiment.label, ""),)
        return
    listed = {entry.get("id", ""): entry for entry in root.iterfind("listOfModels/model")}
    run = {task.get("modelReference") for task in root.iterfind("listOfTasks/task")}
    for key in [key for key in listed if key in run] or listed:
        changes: Changes = ()
        unseen = dict(listed)
        while (entry := unseen.pop(key, None)) is not None:  # One may be a change of another.
            changes, key = _changes_in(entry) + changes, entry.get("source", "").removeprefix("#")
        if _is_model(key, experiment, model):
            yield changes
            for scan in filter(None, map(_changes_in, root.iterfind("listOfTasks/repeatedTask"))):
                yield changes + scan


def _element(sbml: Sbml, change: _Change) -> Sbml:
    """None if the change is not of one number."""
    *outer, key = change.ids or [""]
    reactions = filter(None, map(sbml.getReaction, outer))
    if law := next((reaction.getKineticLaw() for reaction in reactions), None):
        return law.getParameter(key)
    return sbml.getParameter(key) or sbml.getSpecies(key) or sbml.getCompartment(key)


def _setting(sbml: Sbml, change: _Change) -> tuple[object, str, float] | None:
    """The element, its method and the number; None for any other kind of change."""
    if sbml is None or any(map(sbml.getInitialAssignment, change.ids[-1:])):
        return None
    attribute, element = _ATTRIBUTE.search(change.target), _element(sbml, change)
    setter = _SETTERS.get(attribute[1], "") if attribute else "setValue"
    with contextlib.suppress(ValueError):
        if hasattr(element, setter) and math.isfinite(value := float(change.value)):
            return element, setter, value
    return None


def apply_changes(sbml: Sbml, model: Source) -> list[str]:
    """In place. It gives the notes. `sbml` is None for a model in another format."""
    each = (v for experiment in model.experiments() for v in _variants(experiment, model))
    variants = list(dict.fromkeys(each))
    changes = list(dict.fromkeys(change for variant in variants for change in variant))
    if not changes:
        return []
    listed = shorten(", ".join(map(str, changes)), 200)
    settings = [_setting(sbml, change) for change in variants[0]]
    if len(variants) == 1 and all(settings):
        for element, setter, value in filter(None, settings):
            getattr(element, setter)(value)
        note = f"The archive's SED-ML changes the model, as was done here: {listed}."
        return [Interpretation(note)]
    is_several = len(variants) > 1
    why = "runs the model in several ways" if is_several else "makes a change that cannot be read"
    if model.is_named:
        return [f"The model is as its file has it, though the archive's SED-ML {why}: {listed}."]
    raise ModelError(
        f"The archive's SED-ML {why}: {listed}. Load {model.label} for the model without those "
        "changes, and set the values that you want."
    )
