"""Models of SBML's `comp` package, flattened by libSBML.

It is handed only checked copies of the other files that a model names, and only a model whose
flat size is within the limits.
"""

import tempfile
from pathlib import Path
from urllib.parse import unquote

from jaxctmc import limits
from jaxctmc.errors import ModelError, shorten, unknown
from jaxctmc.io.sbml.text import read_document
from jaxctmc.io.sources import Source
from jaxctmc.symbolic.formula import Sbml


def _submodels(model: Sbml) -> list[Sbml]:
    plugin = model.getPlugin("comp")
    return list(plugin.getListOfSubmodels()) if plugin else []


class _File:
    """A document, and the files that its external models are in."""

    def __init__(self, source: Source, document: Sbml, opened: dict[str, "_File"]) -> None:
        self.source = source
        self.document = document
        self._opened = opened  # All files so far, by label.
        opened[source.label] = self
        plugin = document.getPlugin("comp")
        own = [document.getModel(), *(plugin.getListOfModelDefinitions() if plugin else ())]
        self._models = {model.getId(): model for model in own}
        externals = plugin.getListOfExternalModelDefinitions() if plugin else ()
        self._externals = {external.getId(): external for external in externals}
        self._files: dict[str, _File] = {}  # Of the externals that are used.
        self._sizes: dict[str, int] = {}

    def _file_of(self, external: Sbml) -> "_File":
        if external.getId() not in self._files:
            source = self.source.beside(unquote(external.getSource().removeprefix("file:")))
            self._files[external.getId()] = self._opened.get(source.label) or _File(
                source, read_document(source).sbml, self._opened
            )
        return self._files[external.getId()]

    def size(self, name: str | None = None, depth: int = 0) -> int:
        """The elements of a model, with those of all its submodels. By default, the main one."""
        name = name or self.document.getModel().getId()
        if depth > limits.SUBMODEL_NESTING:
            raise ModelError(
                f"The submodels of {self.source.label} go in a circle, or are nested more than "
                f"{limits.SUBMODEL_NESTING} levels deep."
            )
        if name in self._externals:
            external = self._externals[name]
            return self._file_of(external).size(external.getModelRef(), depth + 1)
        if name not in self._models:
            raise unknown("submodel", name, [*self._models, *self._externals], self.source.label)
        if name not in self._sizes:
            model = self._models[name]
            inner = (self.size(part.getModelRef(), depth + 1) for part in _submodels(model))
            self._sizes[name] = 1 + model.getListOfAllElements().getSize() + sum(inner)
        return self._sizes[name]

    def point_to(self, copies: dict[str, Path]) -> None:
        for name, external in self._externals.items():
            if name in self._files:
                external.setSource(copies[self._files[name].source.label].as_posix())
                external.unsetMd5()
            else:
                self.document.getPlugin("comp").removeExternalModelDefinition(name)


def flatten(document: Sbml, source: Source) -> None:
    """In place. A model without submodels stays as it is."""
    import libsbml

    if not _submodels(document.getModel()):
        return
    files: dict[str, _File] = {}
    if _File(source, document, files).size() > limits.FLATTENED_ELEMENTS:
        raise ModelError(
            f"With its submodels, {source.label} has more than {limits.FLATTENED_ELEMENTS:,} "
            "elements, the limit."
        )
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)  # It would refuse faults without bearing.
    document.getErrorLog().clearLog()
    with tempfile.TemporaryDirectory() as folder:
        copies = {label: Path(folder) / f"{i}.xml" for i, label in enumerate(files)}
        for label, file in files.items():
            file.point_to(copies)
            libsbml.writeSBMLToFile(file.document, str(copies[label]))
        status = document.convert(options)
    errors = [e for e in map(document.getError, range(document.getNumErrors())) if e.isError()]
    if status != libsbml.LIBSBML_OPERATION_SUCCESS or errors:
        why = errors[-1].getMessage().strip().split("\n")[-1] if errors else "libSBML cannot"
        raise ModelError(f"Cannot flatten the submodels of {source.label}: {shorten(why, 300)}")
