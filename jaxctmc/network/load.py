"""Tell SBML from Antimony, and hand either to the importer as a libSBML model."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from . import antimony_text
from .errors import ModelError, warn
from .files import PathLike, decode, read_bytes
from .model import real
from .network import Network
from .sbml import Importer
from .sbml_text import read_document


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
    if (
        isinstance(path, str)
        and re.search("\n|[-=]>|<sbml|[\u2190-\u21ff\u27f6].*;", path)
        and not os.path.exists(path)
    ):
        source, name, text = "the text given", "model", decode(path.encode(errors="replace"), "<text>")
    else:
        text = decode(read_bytes(path), path)
        source, name = f"'{path}'", Path(path).name.split(".")[0]
    is_xml = text.lstrip().startswith("<")
    document = read_document(text if is_xml else antimony_text.to_sbml(text, source), source)
    held = [constant] if isinstance(constant, str) else list(constant)
    try:
        network = Importer(document.getModel(), name, scale, round_amounts, held, not is_xml).network()
    except RecursionError:
        raise ModelError(f"The function definitions of {source} are nested past the limit.") from None
    for note in network._model.notes:
        warn(note)
    return network
