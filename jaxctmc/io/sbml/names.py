"""Names that are no SBML ids, such as `R1.k` or `A -> 0`, through a file and back.

Such an element gets an id that begins with `MARK`, and its true name stands in its `name`.
"""

import dataclasses
import itertools
import re
from collections.abc import Collection, Iterable, Mapping
from urllib.parse import quote, unquote

from jaxctmc.definition.model import Definition, initial, varying
from jaxctmc.errors import ModelError
from jaxctmc.symbolic.expression import Expr, sym
from jaxctmc.symbolic.formula import Sbml

MARK = "jaxctmc_"
READABLE = 40  # Characters of a name that its id repeats.
_ID = re.compile(r"[A-Za-z_]\w*", re.ASCII)


class Ids:
    """Hands out the ids of one file. `reserved` are the words that its format keeps."""

    def __init__(self, reserved: Collection[str]) -> None:
        self._taken = set(reserved)
        self._numbers = itertools.count(2)

    def new(self, name: str) -> str:
        chosen = name
        if not _ID.fullmatch(name) or name.startswith(MARK) or name in self._taken:
            words = re.findall(r"\w+", re.sub("[-=]>", " to ", name), re.ASCII)
            chosen = stem = MARK + "_".join(words)[:READABLE]
            while chosen in self._taken:
                chosen = f"{stem}_{next(self._numbers)}"
        self._taken.add(chosen)
        return chosen


def identifying(id_: str, name: str) -> str:
    """An element's attributes. The name is percent-encoded, so that it stays text in Antimony."""
    return f'id="{id_}"' if id_ == name else f'id="{id_}" name="{quote(name, safe=" +")}"'


def true_name(element: Sbml) -> str:
    is_marked = element.getId().startswith(MARK) and element.isSetName()
    return unquote(element.getName()) if is_marked else element.getId()


def _true_names(elements: Iterable[Sbml]) -> dict[str, str]:
    marked = (element for element in elements if element.getId().startswith(MARK))
    return {element.getId(): true_name(element) for element in marked}


def with_true_names(definition: Definition, sbml: Sbml) -> Definition:
    names = _true_names([*sbml.getListOfSpecies(), *sbml.getListOfParameters()])
    labels = _true_names([*sbml.getListOfReactions(), *sbml.getListOfEvents()])
    if not names and not labels:
        return definition
    for name in names.values():
        if not all(map(str.isidentifier, name.split("."))):
            raise ModelError(f"The name {name!r} must be letters, digits and '_'.")
    keys = {form(old): form(new) for old, new in names.items() for form in (str, initial, varying)}
    symbols = {old: sym(new) for old, new in keys.items()}

    def key(name: str) -> str:
        return keys.get(name, name)

    def table(formulas: Mapping[str, Expr]) -> dict[str, Expr]:
        return {key(name): formula for name, formula in formulas.items()}

    model = definition.model.with_symbols(symbols, symbols)
    channels = tuple(
        channel._replace(
            name=labels.get(channel.name, channel.name),
            reactants=tuple((key(species), n) for species, n in channel.reactants),
            products=tuple((key(species), n) for species, n in channel.products),
        )
        for channel in model.channels
    )
    triggers = tuple(
        trigger._replace(
            name=labels.get(trigger.name, trigger.name),
            assignments=tuple(table(dict(trigger.assignments)).items()),
        )
        for trigger in model.triggers
    )
    renamed = dataclasses.replace(
        model,
        species=tuple(map(key, model.species)),
        meanings=table(model.meanings),
        channels=channels,
        triggers=triggers,
        constant=frozenset(map(key, model.constant)),
        assigned=table(model.assigned),
        dynamic=table(model.dynamic),
        flows=table(model.flows),
        derived=tuple(map(key, model.derived)),
    )
    if len(renamed.meanings) < len(model.meanings):
        raise ModelError(f"Two elements have one name, and the id of one begins with '{MARK}'.")
    given = {key(name): value for name, value in definition.given.items()}
    return Definition(renamed, tuple(map(key, definition.parameters)), given)
