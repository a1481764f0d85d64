"""Tell the formats apart, and hand the text to its reader. Antimony is read as SBML."""

import dataclasses
from collections.abc import Iterable
from typing import Literal

from jaxctmc.checks import positive
from jaxctmc.definition.model import Definition
from jaxctmc.errors import ModelError, warn
from jaxctmc.io import antimony_text, bionetgen, sbml
from jaxctmc.io.bionetgen.syntax import is_bionetgen
from jaxctmc.io.definitions import DECLARED, Interpretation, ReadModel
from jaxctmc.io.files import PathLike
from jaxctmc.io.sbml.composition import flatten
from jaxctmc.io.sbml.sedml import apply_changes
from jaxctmc.io.sbml.text import read_document
from jaxctmc.io.sbml.tools import named_in, tool_of
from jaxctmc.io.sources import Source, source_of
from jaxctmc.network.network import Network, network_of


class _Unchosen(float):
    """The default unit, told apart from a 1 that the user chose."""


UNCHOSEN = _Unchosen(1)


def _from_sbml(source: Source, reading: ReadModel) -> Definition:
    if reading.is_antimony:
        xml = antimony_text.to_sbml(source.text, source.label)
        document = read_document(dataclasses.replace(source, data=xml.encode())).sbml
        writer = named_in(source.text.lstrip().partition("\n")[0])
    else:
        document, writer = read_document(source)
    notes = apply_changes(document.getModel(), source)
    flatten(document, source)
    model = document.getModel()
    try:
        return sbml.definition_from(model, tool_of(model, writer), reading, notes)
    except RecursionError:
        raise ModelError(f"The functions of {source.label} are nested past the limit.") from None


def load(
    path: PathLike,
    *,
    molecules_per_unit: float | Literal["declared"] = UNCHOSEN,
    round_amounts: bool = False,
    constant: Iterable[str] = (),
    split_differences: bool | None = None,
) -> Network:
    """Read SBML, Antimony, BioNetGen's `.net` or `.bngl`, or a COMBINE archive, by its content.

    Args:
        path: A file, which may be gzipped; or the text of a model. Of several models in an
            archive, name one as `study.omex/model.xml`.
        molecules_per_unit: It turns the file's amounts into counts, and scales the laws to match.
            `"declared"` takes it from the file's own units, and rounds. By default, amounts are
            molecules or as declared, whichever alone gives plausible counts.
        round_amounts: Whether to round amounts that are still not whole. Those of a BioNetGen
            model always are, if that moves none by over 1%.
        constant: Species that reactions are to leave unchanged.
        split_differences: Whether the law of a one-way reaction, such as `k * (N - A)`, is the net
            rate of two directions. By default it is split where that is plain, as in `k - g * A`.

    Returns:
        The `Network`, whose `.notes` say how the file was read. What cannot be run exactly is
        refused with a `ModelError`.

    Example:
        >>> import jaxctmc as jc
        >>> net = jc.load("A => B; k * A; A = 0.5; B = 0; k = 2", molecules_per_unit=100)
        >>> dict(net.species)
        {'A': 50, 'B': 0}
    """
    scale = None if molecules_per_unit is UNCHOSEN else molecules_per_unit
    if scale is not None and not (isinstance(scale, str) and scale == DECLARED):
        scale = positive(scale, f"molecules_per_unit, if not '{DECLARED}',")
    if split_differences not in (None, True, False):
        raise ModelError(f"split_differences is True, False or None, not {split_differences!r}.")
    source = source_of(path)
    reading = ReadModel(
        name=source.name,
        molecules_per_unit=scale,
        round_amounts=round_amounts,
        held=[constant] if isinstance(constant, str) else list(constant),
        split_differences=None if split_differences is None else bool(split_differences),
        is_antimony=not source.is_xml,
    )
    if source.is_xml or not is_bionetgen(source.text):
        definition = _from_sbml(source, reading)
    else:
        notes = apply_changes(None, source)
        definition = bionetgen.definition_from(source.text, source.label, reading, notes)
    for note in definition.model.notes:
        if not isinstance(note, Interpretation):
            warn(note)
    return network_of(definition)
