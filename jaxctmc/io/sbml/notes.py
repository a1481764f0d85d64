"""What a user should know about a file that was read: what was assumed, or may not be meant."""

import collections
from collections.abc import Iterable, Iterator, Mapping

from jaxctmc.definition.model import Definition
from jaxctmc.errors import shorten
from jaxctmc.io.definitions import Interpretation, quoted
from jaxctmc.io.sbml.elements import Elements, references_of
from jaxctmc.io.sbml.meanings import FEW_MOLECULES
from jaxctmc.io.sbml.refusals import species_without_amounts
from jaxctmc.io.sbml.tools import Tool
from jaxctmc.io.sbml.units import units_of_amounts
from jaxctmc.symbolic.evaluate import evaluate
from jaxctmc.symbolic.formula import Sbml


def _by_compartment(species: Iterable[Sbml]) -> Mapping[str, list[Sbml]]:
    inside = collections.defaultdict(list)
    for one in species:
        inside[one.getCompartment()].append(one)
    return inside


def _assumptions(elements: Elements) -> Iterator[str]:
    sbml = elements.sbml
    starts = {assignment.getSymbol() for assignment in sbml.getListOfInitialAssignments()}
    ruled = set(elements.rules)
    if unset := species_without_amounts(elements):
        yield f"No initial amount is given for {shorten(', '.join(unset))}; taken as 0."
    contents = _by_compartment(elements.species.values())
    for key, compartment in elements.compartments.items():
        dissolved = not all(s.getHasOnlySubstanceUnits() for s in contents[key])
        sized = compartment.isSetSize() or key in starts or key in ruled
        if dissolved and not sized and compartment.getSpatialDimensionsAsDouble() != 0:
            yield f"The compartment '{key}' has no size; taken as 1."
    incomplete = [
        key
        for key, reaction in elements.reactions.items()
        for reference in references_of(reaction)
        if sbml.getLevel() > 2
        and not reference.isSetStoichiometry()
        and reference.getId() not in starts | ruled
    ]
    if incomplete:
        reactions = quoted(list(dict.fromkeys(incomplete)))
        yield f"A stoichiometry is left out in the reaction {reactions}; taken as 1."
    if twice := sorted(starts & ruled):
        yield (
            f"Both a rule and an initial assignment set {quoted(twice)}; "
            "the rule holds from the start."
        )
    if elements.tool is Tool.GILLESPY2:
        yield Interpretation(
            "The file has the form that GillesPy2 exports, so its amounts were read as molecules, "
            "and each law as one propensity in counts."
        )


def _declared_unit(elements: Elements) -> str | None:
    for name, unit in units_of_amounts(elements.sbml).items():
        if unit.is_stated and unit.molecules not in (None, 1):
            return (
                f"The model declares its amounts in a unit ('{shorten(name)}') of "
                f"{unit.molecules:.3g} molecules, but they were read as molecules. Give "
                'molecules_per_unit="declared" (--molecules-per-unit) to convert them, or 1 to '
                "keep them."
            )
    return None


def _units(elements: Elements, definition: Definition) -> Iterator[str]:
    model, constants, counts = definition.model, definition.constants, definition.initial_counts
    advice = (
        "Amounts are read as molecules; if they are moles or the like, "
        "give molecules_per_unit= (--molecules-per-unit)."
    )
    amounts = evaluate(model.typical_counts.values(), constants)
    if any(amounts) and not any(counts.values()):
        yield f"Every initial amount was rounded to 0. {advice}"
        return
    dissolving = set(elements.dissolving)
    contents = _by_compartment(map(elements.species.__getitem__, counts))
    for key in elements.compartments:
        inside = contents[key]
        has_fixed_size = inside and model.meanings[key].symbols <= constants.keys()
        if not has_fixed_size or any(counts[s.getId()] for s in inside):
            continue
        scale = elements.scale.species[inside[0].getId()]
        molecules = scale * float(evaluate([model.meanings[key]], constants)[0])
        if molecules < FEW_MOLECULES and key in dissolving:
            yield (
                f"In the compartment '{key}', a concentration of 1 is {molecules:.3g} molecules, "
                f"so its reactions may never fire. Check the units. {advice}"
            )


def _laws(definition: Definition) -> Iterator[str]:
    model = definition.model
    unguarded: dict[str, str] = {}
    for channel, change in zip(model.channels, model.changes, strict=True):
        ignored = (s for s, n in change if n < 0 and s not in channel.propensity.symbols)
        unguarded |= dict.fromkeys(ignored, channel.name)
    for species, name in unguarded.items():
        yield (
            f"Reaction '{name}' consumes '{species}', but its rate ignores '{species}', which can "
            f"so go negative. If it is a placeholder, hold it with constant=['{species}'] "
            f"(--constant {species})."
        )


def notes_on(elements: Elements, definition: Definition, is_assumed: bool) -> Iterator[str]:
    """If it `is_assumed`, nobody has said that the amounts are molecules."""
    yield from _assumptions(elements)
    yield from _units(elements, definition)
    if is_assumed and not elements.tool.writes_propensities and (note := _declared_unit(elements)):
        yield note
    yield from _laws(definition)
    if fast := definition.model.fast:
        yield Interpretation(
            f'The reaction {quoted(fast)} is flagged fast="true", so it is always at equilibrium.'
        )
