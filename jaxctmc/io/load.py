"""Tell SBML from Antimony, and hand either to the importer as a libSBML model."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from jaxctmc.checks import real
from jaxctmc.errors import ModelError, warn
from jaxctmc.io import antimony_text
from jaxctmc.io.files import PathLike, decode, read_bytes
from jaxctmc.io.sbml import Importer
from jaxctmc.io.sbml_text import read_document
from jaxctmc.network.network import Network, definition_of


def load(
    path: PathLike,
    *,
    molecules_per_unit: float = 1.0,
    round_amounts: bool = False,
    constant: Iterable[str] = (),
) -> Network:
    """Read SBML (Level 2 or 3) or Antimony, told apart by content.

    Args:
        path: A file, which may be gzipped; or the text of a model.
        molecules_per_unit: It turns the file's amounts into counts, and scales the laws to match.
        round_amounts: Whether to round amounts that are still not whole.
        constant: Species that reactions are to leave unchanged.

    Returns:
        The `Network`. What cannot be run exactly is refused with a `ModelError`.

    Example:
        >>> import jaxctmc as jc
        >>> net = jc.load("A => B; k * A; A = 0.5; B = 0; k = 2", molecules_per_unit=100)
        >>> dict(net.species)
        {'A': 50, 'B': 0}
    """
    scale = real(molecules_per_unit, "molecules_per_unit")
    if scale <= 0:
        raise ModelError(f"molecules_per_unit must be positive, not {scale:g}.")
    if (
        isinstance(path, str)
        and re.search("\n|[-=]>|<sbml|[\u2190-\u21ff\u27f6].*;", path)
        and not os.path.exists(path)
    ):
        source, name, text = (
            "the text given",
            "model",
            decode(path.encode(errors="replace"), "<text>"),
        )
    else:
        text = decode(read_bytes(path), path)
        source, name = f"'{path}'", Path(path).name.split(".")[0]
    is_xml = text.lstrip().startswith("<")
    document = read_document(text if is_xml else antimony_text.to_sbml(text, source), source)
    held = [constant] if isinstance(constant, str) else list(constant)
    try:
        network = Importer(
            document.getModel(), name, scale, round_amounts, held, not is_xml
        ).network()
    except RecursionError:
        raise ModelError(
            f"The function definitions of {source} are nested past the limit."
        ) from None
    for note in definition_of(network).model.notes:
        warn(note)
    return network
