"""Find a model's text: in a file, in a COMBINE archive, or given outright.

A format that is not read is refused with the way to convert it to one that is.
"""

import dataclasses
import functools
import io
import os
import posixpath
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from urllib.parse import unquote
from xml.etree import ElementTree
from xml.parsers import expat

from jaxctmc import limits
from jaxctmc.errors import ModelError, shorten, unknown
from jaxctmc.io.files import PathLike, decode, read_bytes

# A line break, an arrow or a tag shows that a string is a model, and not the name of a file.
_MODEL_TEXT = re.compile("\n|[-=]>|[:'] ?=|=.*;|<sbml|[\u2190-\u21ff\u27f6].*;")
_XML = re.compile(rb"[\s\0\xef\xbb\xbf\xfe\xff]*+<")  # After any byte-order mark.
_ZIP_MARK = b"PK"
_URI = re.compile(r"(?!file:)[a-z][a-z+.-]+:", re.IGNORECASE)
_MANIFEST = "manifest.xml"
_MODEL_SUFFIXES = (".xml", ".sbml", ".ant", ".net", ".bngl")  # In an archive without a manifest.
_ZIP_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, ValueError, NotImplementedError, OSError)


@dataclasses.dataclass(frozen=True)
class Source:
    data: bytes
    label: str  # For messages.
    name: str
    beside: Callable[[str], "Source"]  # Opens a file that it names by a relative path.
    # In an archive: its SED-ML files, and whether the user named this model.
    experiments: Callable[[], list["Source"]] = list
    is_named: bool = False

    @property
    def is_xml(self) -> bool:
        return _XML.match(self.data) is not None

    @functools.cached_property
    def text(self) -> str:
        return decode(self.data, self.label.strip("'"))


def parse_xml(source: Source) -> ElementTree.Element:
    """Of a small file that goes with a model."""

    def refuse_entity(*_: object) -> None:
        raise ModelError(f"{source.label} declares an XML entity; entities are not read.")

    builder, parser = ElementTree.TreeBuilder(), expat.ParserCreate()
    parser.StartElementHandler = lambda tag, given: builder.start(tag.split(":")[-1], given)
    parser.EndElementHandler = lambda tag: builder.end(tag.split(":")[-1])
    parser.EntityDeclHandler = refuse_entity
    try:
        parser.Parse(source.data.lstrip(), True)
    except (expat.ExpatError, LookupError) as error:
        raise ModelError(f"{source.label} is a damaged {source.name}: {error}.") from None
    return builder.close()


def _inside(location: str, label: str) -> str:
    """A relative path in its plain form. It may not lead out of its folder."""
    path = posixpath.normpath(location.replace("\\", "/"))
    if path.split("/")[0] in ("", "..") or ":" in path.split("/")[0]:
        raise ModelError(
            f"{label} names '{shorten(location)}', which is outside it or its folder. Only "
            "relative paths within are read."
        )
    return path


class _Archive:
    """A zip file in memory. Nothing is unpacked to disk."""

    def __init__(self, data: bytes, path: PathLike) -> None:
        self._path = path
        self._label = f"The archive '{path}'"
        try:
            self._zip = zipfile.ZipFile(io.BytesIO(data))
        except _ZIP_FAULTS:
            raise self._damaged() from None
        if len(self._zip.infolist()) > limits.ARCHIVE_FILES:
            raise ModelError(f"{self._label} holds over {limits.ARCHIVE_FILES:,} files, the limit.")
        files = (info for info in self._zip.infolist() if not info.is_dir())
        self._members = {self._member(info.filename): info for info in files}

    def _member(self, location: str) -> str:
        """A path from the root of the archive, which some tools begin with a slash."""
        return _inside(location.lstrip("/\\"), self._label)

    def _damaged(self) -> ModelError:
        return ModelError(f"{self._label} is cut off or damaged.")

    def _bytes(self, member: str) -> bytes:
        if member not in self._members:
            raise unknown("file", member, self._members, f"the archive '{self._path}'")
        info = self._members[member]
        is_encrypted = info.flag_bits & 1
        # Python unpacks the other kinds whole, whatever size they claim.
        if is_encrypted or info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ModelError(f"{self._label} is encrypted, or packed unusually. Unpack it first.")
        if info.file_size > limits.MODEL_BYTES:
            raise ModelError(
                f"{self._label} holds '{shorten(member)}', which is larger than the limit of "
                f"{limits.MODEL_BYTES // 2**20} MiB."
            )
        try:
            with self._zip.open(info) as stream:
                return stream.read(limits.MODEL_BYTES)
        except _ZIP_FAULTS:
            raise self._damaged() from None

    def source(self, location: str) -> Source:
        member = self._member(location)
        folder = posixpath.dirname(member)
        return Source(
            data=self._bytes(member),
            label=f"'{self._path}/{member}'",
            name=PurePosixPath(member).name.split(".")[0],
            beside=lambda other: self.source(posixpath.join(folder, other)),
            experiments=self._experiments,
        )

    def _listed(self, kind: str) -> dict[str, bool]:
        """The files of a format in the manifest, and whether each is a master.

        A URN or a URL there names something outside the archive, which is never fetched.
        """
        if _MANIFEST not in self._members:
            return {}
        listed: dict[str, bool] = {}
        for content in parse_xml(self.source(_MANIFEST)).iterfind("content"):
            location = content.get("location", "")
            if kind in content.get("format", "").lower() and not _URI.match(location):
                member = self._member(location.removeprefix("file:"))
                member = member if member in self._members else unquote(member)
                listed[member] = listed.get(member) or content.get("master") in ("true", "1")
        return listed

    def _listed_models(self) -> list[str]:
        """Only the masters, if any of them is one."""
        models = self._listed("sbml")
        return [member for member, is_master in models.items() if is_master] or list(models)

    def _experiments(self) -> list[Source]:
        listed = {**self._listed("sed-ml"), **self._listed("sedml")}
        visible = (m for m in self._members if not PurePosixPath(m).name.startswith("."))
        found = [m for m in visible if m in listed or m.lower().endswith(".sedml")]
        return list(map(self.source, [m for m in found if listed.get(m)] or found))

    def _likely_models(self) -> list[str]:
        paths = map(PurePosixPath, self._members)
        visible = (p for p in paths if not p.name.startswith(".") and p.name != _MANIFEST)
        experiments = self._listed("sed-ml")
        models = (str(path) for path in visible if path.suffix.lower() in _MODEL_SUFFIXES)
        return [member for member in models if member not in experiments]

    def model(self) -> Source:
        models = self._listed_models() or self._likely_models()
        if not models:
            raise ModelError(f"{self._label} holds no model.")
        if len(models) > 1:
            raise ModelError(
                f"{self._label} holds several models: {shorten(', '.join(models), 200)}. "
                f"Name one, as in '{self._path}/{shorten(models[0])}'."
            )
        return self.source(models[0])


def _given(text: str) -> Source:
    def refuse(other: str) -> Source:
        raise ModelError(f"The text given needs '{shorten(other)}'. Load it from its file.")

    return Source(text.encode(errors="replace"), "the text given", "model", refuse)


def _file(path: PathLike) -> Source:
    data, file = read_bytes(path, limits.MODEL_BYTES), Path(path)
    if data.startswith(_ZIP_MARK) and data[len(_ZIP_MARK) :][:1] < b"\t":
        return _Archive(data, path).model()
    return Source(
        data=data,
        label=f"'{path}'",
        name=file.name.split(".")[0],
        beside=lambda other: _file(file.parent / _inside(other, f"'{path}'")),
    )


def source_of(path: PathLike) -> Source:
    """`path` may be a model's text, or lead into an archive, as `study.omex/model.xml` does."""
    if not isinstance(path, (str, os.PathLike)) or os.path.exists(path):
        return _file(path)
    if isinstance(path, str) and _MODEL_TEXT.search(path):
        return _given(path)
    for outer in Path(path).parents:
        if os.path.isfile(os.path.expanduser(outer)):
            archive = _Archive(read_bytes(outer, limits.MODEL_BYTES), outer)
            member = archive.source(Path(path).relative_to(outer).as_posix())
            return dataclasses.replace(member, is_named=True)
    return _file(path)


_AS_SBML = "Export it from there as SBML."
_BY_ELEMENT = {
    "COPASI": ("a COPASI file (.cps)", _AS_SBML),
    "sedML": ("a SED-ML experiment", "Load its model, or the archive that holds both."),
    **dict.fromkeys(
        ("ListOfMoleculeTypes", "ListOfReactionRules", "ListOfParameters", "ListOfObservables"),
        ("BioNetGen's XML", "Load the .bngl file that it was made from, or its .net file."),
    ),
    "Model": ("a StochKit model (StochML)", "Export it as SBML, as GillesPy2 can."),
    "vcml": ("a Virtual Cell model", _AS_SBML),
}
_BY_LINE = {
    r"@(model:|compartments\b|species\b|reactions\b|rr?=)": (
        "SBML-shorthand",
        "Convert it to SBML with mod2sbml.",
    ),
    # A reaction is its name on one line and its equation on the next.
    r"(Modelname|Output_In_Conc|FIX):|\w+(@\w+)?:\s++[\w{}.+$ \t]++[>=][\w{}.+$ \t]++\n": (
        "a StochPy or PySCeS model (.psc)",
        "Convert it to SBML with PySCeS.",
    ),
    r"%(agent|init|obs|var):": ("a Kappa model", "Export its network with KaDE."),
}


def _refusal(source: str, kind: str, advice: str) -> ModelError:
    return ModelError(f"{source} is {kind}, which is not read. {advice}")


def refuse_other_xml(element: str, source: str) -> None:
    """By the name of an element at or near the root."""
    if element in _BY_ELEMENT:
        raise _refusal(source, *_BY_ELEMENT[element])


def refuse_other_text(text: str, source: str) -> None:
    """For a text that is not valid Antimony."""
    for line, described in _BY_LINE.items():
        if re.search(rf"(?m)^[ \t]*+(?:{line})", text):
            raise _refusal(source, *described)
