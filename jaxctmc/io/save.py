"""A network into a file, whose suffix says the format."""

import dataclasses
import gzip
from pathlib import Path

from jaxctmc import limits
from jaxctmc.definition.model import Definition
from jaxctmc.errors import ModelError
from jaxctmc.io import antimony_text
from jaxctmc.io.files import PathLike, atomic, check_path
from jaxctmc.io.sbml.writing import Writer
from jaxctmc.symbolic.expression import sym


def _sbml(definition: Definition) -> str:
    return Writer(definition).text()


def _antimony(definition: Definition) -> str:
    model = definition.model
    if len(model.channels) > limits.ANTIMONY_REACTIONS:
        raise ModelError(
            f"The limit for Antimony is {limits.ANTIMONY_REACTIONS:,} reactions. Save it as .xml."
        )
    names = [*model.meanings, *(item.name for item in model.channels + model.triggers)]
    return antimony_text.from_sbml(Writer(definition, antimony_text.reserved(names)).text())


def _without_twins(definition: Definition) -> Definition:
    """A parameter that shares its name with a group of BioNetGen gets a `_` after it."""
    model, renamed = definition.model, {}
    for name in set(definition.parameters).intersection(model.groups):
        renamed[name] = name + "_"
        while renamed[name] in model.meanings:
            renamed[name] += "_"
    if not renamed:
        return definition
    symbols = {old: sym(new) for old, new in renamed.items()}
    model = model.with_symbols(symbols, symbols)
    meanings = {**model.meanings, **{name: sym(name) for name in renamed.values()}}
    parameters = tuple(renamed.get(name, name) for name in definition.parameters)
    given = {renamed.get(name, name): value for name, value in definition.given.items()}
    return Definition(dataclasses.replace(model, meanings=meanings), parameters, given)


_FORMATS = {".xml": _sbml, ".sbml": _sbml, ".ant": _antimony, ".txt": _antimony}


def save(definition: Definition, path: PathLike) -> None:
    name = check_path(path).name.lower()
    write = _FORMATS.get(Path(name.removesuffix(".gz")).suffix)
    if write is None:
        raise ModelError(f"Cannot tell a format from '{path}'. End it in .xml (SBML) or .ant.")
    if definition.model.fast:
        raise ModelError(
            f"Cannot save reaction '{definition.model.fast[0]}': it is flagged as fast, which SBML "
            "Level 3 Version 2 cannot say."
        )
    data = write(_without_twins(definition)).encode()
    with atomic(path) as stream:
        stream.write(gzip.compress(data, mtime=0) if name.endswith(".gz") else data)
