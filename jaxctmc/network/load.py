"""Tell SBML from Antimony, and hand either to the importer as a libSBML model."""

import os
import re
import threading
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from xml.parsers import expat

from . import limits
from .errors import ModelError, shorten, warn
from .files import PathLike, decode, read_bytes
from .model import real
from .network import Network
from .sbml import Importer

_CORE = "http://www.sbml.org/sbml/"
_MEANINGLESS_PACKAGES = ("layout", "render", "groups", "fbc")
_antimony_lock = threading.Lock()  # The library keeps one global registry.


def load(
    path: PathLike, *, molecules_per_unit: float = 1.0, round_amounts: bool = False, constant: Iterable[str] = ()
) -> Network:
    """Read SBML (Level 2 or 3) or Antimony, told apart by content. `path` may be Antimony text itself.

    `molecules_per_unit` converts the file's amounts to counts, and scales the kinetic laws to
    match. `round_amounts` rounds amounts that are still not whole. Reactions leave the species
    in `constant` unchanged. What cannot be run exactly is refused with a `ModelError`.
    """
    scale = real(molecules_per_unit, "molecules_per_unit")
    if scale <= 0:
        raise ModelError(f"molecules_per_unit must be positive, not {scale:g}.")
    if isinstance(path, str) and re.search(r"\n|[-=]>|<sbml", path) and not os.path.exists(path):
        source, name, text = "the text given", "model", decode(path.encode(errors="replace"), "<text>")
    else:
        text = decode(read_bytes(path), path)
        source, name = f"'{path}'", Path(path).name.split(".")[0]
    is_xml = text.lstrip().startswith("<")
    document = _read_sbml(text if is_xml else _antimony_to_sbml(text, source), source)
    held = [constant] if isinstance(constant, str) else list(constant)
    try:
        network = Importer(document.getModel(), name, scale, round_amounts, held, not is_xml).network()
    except RecursionError:
        raise ModelError(f"The function definitions of {source} are nested past the limit.") from None
    for note in network._model.notes:
        warn(note)
    return network


def _check_xml(text: str, source: str) -> None:
    """One safe pass before libSBML: well-formed, SBML, of bounded depth, and in no package that matters."""
    depth = 0
    root: dict[str, str] = {}

    def enter(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        space, _, local = tag.rpartition(" ")
        if depth == 0:
            if local != "sbml":
                raise ModelError(f"{source} is XML but not SBML: its root is <{shorten(local)}>.")
            root.update(attributes)
        elif root.get(f"{space} required") in ("true", "1"):  # A declaration alone, never used, changes nothing.
            _refuse_package(space, source)
        for key in attributes if depth else ():
            if root.get(f"{key.rpartition(' ')[0]} required") in ("true", "1"):
                _refuse_package(key.rpartition(" ")[0], source)
        depth += 1
        if depth > limits.XML_NESTING:
            raise ModelError(f"{source} is nested more than {limits.XML_NESTING} levels deep, the limit.")

    def leave(tag: str) -> None:
        nonlocal depth
        depth -= 1

    def entity(name: str, *rest: Any) -> None:
        raise ModelError(f"{source} declares the XML entity '{shorten(name)}'; entities are not read.")

    parser = expat.ParserCreate(namespace_separator=" ")
    parser.StartElementHandler, parser.EndElementHandler, parser.EntityDeclHandler = enter, leave, entity
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise ModelError(f"{source} is cut off or is not well-formed XML: {error}.") from None
    for key, value in root.items():
        if key.endswith(" required") and value in ("true", "1") and "/comp/" not in key:
            _refuse_package(key.partition(" ")[0], source)


def _refuse_package(namespace: str, source: str) -> None:
    package = namespace.split("/")[-2] if namespace.startswith(_CORE) else namespace
    if package not in _MEANINGLESS_PACKAGES:
        hint = " Flatten the model first, as libSBML or COPASI can." if package == "comp" else ""
        raise ModelError(f"{source} requires the SBML package '{shorten(package)}', which is not supported.{hint}")


def _read_sbml(text: str, source: str) -> Any:
    import libsbml

    # The declaration goes, since the text is decoded; its lines stay, so that line numbers hold.
    body = re.sub(r"\A\s*<\?xml\s[^>]*\?>", lambda found: "\n" * found[0].count("\n"), text)
    _check_xml(body, source)
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + body)
    if document.getLevel() == 1:
        raise ModelError(f"{source} is SBML Level 1. Convert it to Level 2 or 3.")
    for error in map(document.getError, range(document.getNumErrors())):
        # Missing attributes and notes leave the meaning plain. Bad values, elements and math lose some of it.
        lossy = error.getErrorId() < 10300 and error.getErrorId() not in (1015, 10101)
        if error.isFatal() or (error.isError() and (lossy or "must be a" in error.getMessage())):
            raise ModelError(
                f"{source} is not valid SBML, at line {error.getLine()}: {shorten(error.getMessage(), 300)}"
            )
    if document.getModel() is None:
        raise ModelError(f"{source} holds no model.")
    return document


def _antimony_to_sbml(text: str, source: str) -> str:
    import antimony

    text = text.replace("\N{NO-BREAK SPACE}", " ") + "\n"
    code = re.sub(r'(?s)/\*.*?\*/|```.*?```|(?://|#)[^\n]*|"[^"\n]*"', lambda found: "\n" * found[0].count("\n"), text)
    if re.search(r"(?m)(^|;)\s*import\b", code):
        raise ModelError(f"{source} uses Antimony's 'import', which is not supported. Put the model in one file.")
    if re.search(r"\blog\s*\((?:[^(),]|\([^()]*\))*\)", code):
        raise ModelError(f"A bare 'log' in {source} is ambiguous; write ln(x), log10(x) or log(base, x).")
    for statement in re.split(r"[;\n]", code):
        if len(statement) > limits.FORMULA_CHARACTERS or len(re.findall(r"[-+*/^(]", statement)) > limits.XML_NESTING:
            raise ModelError(f"A formula in {source} is past the limits on length and nesting.")
    with _antimony_lock:
        antimony.clearPreviousLoads()
        if antimony.loadAntimonyString(text) < 0:
            why = antimony.getLastError()
            line = re.search(r"line (\d+)", why)
            lines = text.split("\n")
            quoted = (
                f" Line {line[1]} is: {shorten(lines[int(line[1]) - 1])}" if line and int(line[1]) <= len(lines) else ""
            )
            reserved = " Rename any species or parameter that is a reserved word of Antimony, such as 'in' or 'time'."
            raise ModelError(
                f"{source} is neither SBML nor valid Antimony: {shorten(why, 240)}.{quoted}{reserved * ('unexpected' in why)}"
            )
        return antimony.getSBMLString(antimony.getMainModuleName())
