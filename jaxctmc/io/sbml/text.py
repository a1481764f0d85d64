"""From the bytes of SBML to a libSBML document, through one safe pass of our own.

That pass bounds the nesting, checks what libSBML would misread in silence, and leaves out what
has no bearing on the dynamics, so that no complaint about a drawing or a note refuses a file.
"""

import dataclasses
import functools
import math
import re
from typing import NamedTuple
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

from jaxctmc import limits
from jaxctmc.errors import ModelError, shorten
from jaxctmc.io.sbml.tools import COPASI_ANNOTATION, Tool, named_in
from jaxctmc.io.sources import Source, refuse_other_xml
from jaxctmc.symbolic.formula import Sbml

_CORE = "http://www.sbml.org/sbml/"
# Namespaces.
_WITHOUT_BEARING = re.compile(r"/(layout|render|groups|fbc)/version|projects\.eml\.org/bcb/sbml")
_READ = re.compile(r"/(comp|distrib)/version")
_COMMENTARY = ["listOfUncertainties", "notes", "annotation", "message"]
_COMMENTARY += ["listOfLayouts", "listOfGlobalRenderInformation"]
_SINGLE = re.compile(
    r"listOf\w+|model|math|kineticLaw|stoichiometryMath|trigger|delay|priority|otherwise|degree|logbase"
)
_DECIMAL = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
# Other tools put these two in annotations, though they bear on the dynamics.
_DRAW_ANNOTATION = "http://sbml.org/annotations/distribution"
_DELAY_KIND = re.compile(r"type\s*=\s*(?!none)\w", re.IGNORECASE)
_LARGEST_INTEGER = 2**31 - 1  # Of libSBML.
_GENERAL_CODES = 10300  # libSBML's codes below it are for XML, the schema and MathML.
_HARMLESS = (1015, 10101)  # libSBML's codes for a missing attribute, and for the encoding.


class _Name(NamedTuple):
    space: str
    local: str
    written: str

    @staticmethod
    @functools.lru_cache(maxsize=1024)  # A file has few names, each many times.
    def of(reported: str) -> "_Name":
        """Expat reports the namespace, the name and the prefix, as far as there are any."""
        fields = [*reported.split(" "), ""][:3] if " " in reported else ("", reported, "")
        space, local, prefix = fields
        return _Name(space, local, f"{prefix}:{local}" if prefix else local)


_FORMULA = _Name.of("formula")  # Level 1 writes formulas as text, in this attribute.


@dataclasses.dataclass
class _Element:
    name: _Name
    kept: bool
    attributes: dict[str, str]
    children: set[str] = dataclasses.field(default_factory=set)


def _number(kind: str, parts: list[str], base: str) -> float:
    """The value of a `<cn>`, whose parts stand between `<sep/>`. It raises if there is none."""
    if base != "10" and kind == "integer":
        return float(int(parts[0], int(base))) if len(parts) == 1 else math.nan
    if base != "10" or not all(re.fullmatch(_DECIMAL, part) for part in parts):
        raise ValueError
    if kind == "rational":
        numerator, denominator = map(int, parts)
        return numerator / denominator
    if kind == "e-notation":
        mantissa, exponent = parts
        return float(mantissa) * 10.0 ** int(exponent)
    (text,) = parts
    if kind == "integer" and not float(text).is_integer():
        raise ValueError
    return float(text)


class _Malformed(ModelError):
    pass


class Document(NamedTuple):
    sbml: Sbml
    writer: Tool | None


class _Cleaner:
    """Writes the document again, with each element on the line where it stood."""

    def __init__(self, source: str, encoding: str | None = None) -> None:
        self.source = source
        self.pieces: list[str] = []
        self.line = 1
        self.open: list[_Element] = []
        self.declared: dict[str, str] = {}  # The namespaces of the element that comes next.
        self.required: list[str] = []  # Namespaces.
        self.number: list[str] | None = None  # The parts of the `<cn>` that is open.
        self.signed: Tool | None = None  # By a comment above the model.
        self.has_copasi_annotation = False
        self.parser = expat.ParserCreate(encoding, namespace_separator=" ")
        self.parser.namespace_prefixes = True
        self.parser.buffer_text = True
        self.parser.StartNamespaceDeclHandler = self.declare
        self.parser.StartElementHandler = self.enter
        self.parser.EndElementHandler = self.leave
        self.parser.CharacterDataHandler = self.text
        self.parser.CommentHandler = self.comment
        self.parser.EntityDeclHandler = self.refuse_entity

    def cleaned(self, xml: bytes | str) -> tuple[str, Tool | None]:
        """With the tool that it names as its writer."""
        try:
            self.parser.Parse(xml, True)
        except ModelError:
            raise
        except (expat.ExpatError, LookupError, ValueError) as error:  # The last two: an encoding.
            raise _Malformed(
                f"{self.source} is cut off or is not well-formed XML: {error}."
            ) from None
        for space in self.required:
            self.refuse_package(space)
        annotated = Tool.COPASI if self.has_copasi_annotation else None
        return "".join(self.pieces), self.signed or annotated

    def comment(self, text: str) -> None:
        if len(self.open) < 2 and self.signed in (None, Tool.OTHER):
            self.signed = named_in(text) or self.signed

    def invalid(self, why: str) -> ModelError:
        line = self.parser.CurrentLineNumber
        return ModelError(f"{self.source} is not valid SBML, at line {line}: {why}.")

    def refuse_entity(self, name: str, *rest: object) -> None:
        raise ModelError(
            f"{self.source} declares the XML entity '{shorten(name)}'; entities are not read."
        )

    def refuse_package(self, space: str) -> None:
        package = space.split("/")[-2] if space.startswith(_CORE) else space
        raise ModelError(
            f"{self.source} requires the SBML package '{shorten(package)}', which is not supported."
        )

    def declare(self, prefix: str | None, space: str | None) -> None:
        if not _WITHOUT_BEARING.search(space or ""):
            self.declared[f"xmlns:{prefix}" if prefix else "xmlns"] = space or ""

    def enter(self, tag: str, given: dict[str, str]) -> None:
        name = _Name.of(tag)
        parsed = {_Name.of(key): value for key, value in given.items()}
        attributes = {k: v for k, v in parsed.items() if not _WITHOUT_BEARING.search(k.space)}
        kept = self.check(name, attributes)
        as_written = {key.written: value for key, value in attributes.items()}
        element = _Element(name, kept, self.declared | as_written)
        self.declared = {}
        self.open.append(element)
        if kept and name.local == "cn":
            self.number = [""]
        elif kept and self.number is not None:
            self.number.append("" if name.local == "sep" else f"<{name.local}>")
        elif kept:
            self.write_start(element)

    def check(self, name: _Name, attributes: dict[_Name, str]) -> bool:
        """Refuse an element that cannot be read, and tell whether it is kept."""
        if len(self.open) >= limits.XML_NESTING:
            raise ModelError(
                f"{self.source} is nested more than {limits.XML_NESTING} levels deep, the limit."
            )
        if len(self.open) < 3:
            refuse_other_xml(name.local, self.source)
        self.has_copasi_annotation |= name.space == COPASI_ANNOTATION
        if not self.open:
            if name.local != "sbml":
                raise ModelError(
                    f"{self.source} is XML but not SBML: its root is <{shorten(name.local)}>."
                )
            self.required = [
                k.space
                for k, v in attributes.items()
                if k.local == "required" and v in ("true", "1") and not _READ.search(k.space)
            ]
            return True
        parent = self.open[-1]
        if name.space == _DRAW_ANNOTATION:
            raise ModelError(
                f"At line {self.parser.CurrentLineNumber} of {self.source}, an annotation makes a "
                "function a random draw, which is not read. Write it with SBML's distrib package."
            )
        if not parent.kept or name.local in _COMMENTARY or _WITHOUT_BEARING.search(name.space):
            return False
        formula = attributes.get(_FORMULA, "")
        if len(re.findall(r"[-+*/^(]", formula)) > limits.XML_NESTING:
            raise self.invalid("a formula is past the limits on length and nesting")
        if name.local in parent.children and _SINGLE.fullmatch(name.local):
            raise self.invalid(
                f"a <{shorten(parent.name.local)}> holds more than one <{shorten(name.local)}>"
            )
        parent.children.add(name.local)
        return True

    def text(self, characters: str) -> None:
        if self.number is not None:
            self.number[-1] += characters
        elif self.open[-1].kept:
            # Pasted text pads a name with these, which libSBML would take for a part of it.
            self.pieces.append(escape(characters).replace("\N{NO-BREAK SPACE}", " "))
            self.line += characters.count("\n")
        elif self.open[-1].name.local == "DelayType" and _DELAY_KIND.search(characters):
            raise ModelError(
                f"At line {self.parser.CurrentLineNumber} of {self.source}, an annotation of "
                "bioscrape gives a reaction a delay, which is not read."
            )

    def leave(self, tag: str) -> None:
        element = self.open.pop()
        if not element.kept or (self.number is not None and element.name.local != "cn"):
            return
        if self.number is not None:
            self.write_number(element, [part.strip() for part in self.number])
            self.number = None
        self.pieces.append(f"</{element.name.written}>")

    def write_start(self, element: _Element) -> None:
        behind = max(self.parser.CurrentLineNumber - self.line, 0)
        self.line += behind
        attributes = "".join(f" {k}={quoteattr(v)}" for k, v in element.attributes.items())
        self.pieces.append("\n" * behind + f"<{element.name.written}{attributes}>")

    def write_number(self, element: _Element, parts: list[str]) -> None:
        """libSBML cuts an integer to 32 bits, ignores a base, and stops reading at a comma."""
        kind, base = element.attributes.pop("type", "real"), element.attributes.pop("base", "10")
        try:
            value = _number(kind, parts, base)
        except (ArithmeticError, ValueError):
            value = math.nan
        if not math.isfinite(value):
            raise self.invalid(
                f"'{shorten(' <sep/> '.join(parts), 40)}' is not a finite number of the type "
                f"{shorten(kind)}"
            )
        are_small = (abs(float(part)) <= _LARGEST_INTEGER for part in parts)
        if kind in ("e-notation", "rational") and all(are_small):
            element.attributes["type"] = kind
        else:
            parts = [repr(value)]
        self.write_start(element)
        self.pieces.append(f"<{element.name.written.removesuffix('cn')}sep/>".join(parts))


def _loses_meaning(error: Sbml) -> bool:
    """A missing attribute leaves the meaning plain. A bad value, formula or duplicate does not."""
    if not error.isError():
        return error.isFatal()
    is_general = error.getErrorId() < _GENERAL_CODES and error.getErrorId() not in _HARMLESS
    is_mathematics = "MathML" in error.getCategoryAsString()
    is_duplicate = re.search(r"[Oo]nly (contain )?one|[Dd]uplicate", error.getShortMessage())
    return bool(is_general or is_mathematics or is_duplicate or "must be a" in error.getMessage())


def _check_formulas(model: Sbml, source: str) -> None:
    """Those of Level 1, which are text."""
    laws = (reaction.getKineticLaw() for reaction in model.getListOfReactions())
    for element in (*model.getListOfRules(), *filter(None, laws)):
        if element.getMath() is None:  # libSBML would drop it without a word.
            raise ModelError(
                f"Cannot read the formula '{shorten(element.getFormula())}' of {source}."
            )


def _cleaned(source: Source) -> tuple[str, Tool | None]:
    """Editors change a file's encoding, or add a line above, and leave its declaration as it is."""
    try:
        encoding = "UTF-16" if 0 in source.data[:4] else None
        return _Cleaner(source.label, encoding).cleaned(source.data)
    except _Malformed:
        text = re.sub(r"\A\s*<\?xml\s[^>]*\?>", lambda old: "\n" * old[0].count("\n"), source.text)
        return _Cleaner(source.label).cleaned(text)


def read_document(file: Source) -> Document:
    import libsbml

    (text, writer), source = _cleaned(file), file.label
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
    for error in filter(_loses_meaning, map(document.getError, range(document.getNumErrors()))):
        raise ModelError(
            f"{source} is not valid SBML, at line {error.getLine()}: "
            f"{shorten(error.getMessage(), 300)}"
        )
    if document.getModel() is None:
        raise ModelError(f"{source} holds no model.")
    if document.getLevel() == 1:
        _check_formulas(document.getModel(), source)
    return Document(document, writer)
