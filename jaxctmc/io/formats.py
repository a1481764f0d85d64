"""Formats that are not read, each with the way to one that is."""

import re

from jaxctmc.errors import ModelError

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
