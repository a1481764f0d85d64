"""What a user should know about a file that was read: what was assumed, and what may not be meant."""

from collections.abc import Iterator
from typing import Any

from .errors import shorten
from .evaluate import evaluate
from .network import Network
from .reversible import is_net_rate

FEW_MOLECULES = 0.01  # In one unit of concentration. Below this, a file is plainly not written in molecules.


def _listed(names: list[str]) -> str:
    return shorten(", ".join(f"'{name}'" for name in names))


def _assumptions(sbml: Any, network: Network) -> Iterator[str]:
    starts = {assignment.getSymbol() for assignment in sbml.getListOfInitialAssignments()}
    ruled = {rule.getVariable() for rule in sbml.getListOfRules()}
    unset = [
        species.getId()
        for species in map(sbml.getSpecies, network.species)
        if not (species.getId() in starts or species.isSetInitialAmount() or species.isSetInitialConcentration())
    ]
    if unset:
        yield f"No initial amount is given for {shorten(', '.join(unset))}; taken as 0."
    for compartment in sbml.getListOfCompartments():
        key = compartment.getId()
        dissolved = any(s.getCompartment() == key and not s.getHasOnlySubstanceUnits() for s in sbml.getListOfSpecies())
        sized = compartment.isSetSize() or key in starts or key in ruled
        if dissolved and not sized and compartment.getSpatialDimensionsAsDouble() != 0:
            yield f"The compartment '{key}' has no size; taken as 1."
    incomplete = [
        reaction.getId()
        for reaction in sbml.getListOfReactions()
        for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
        if sbml.getLevel() > 2 and not reference.isSetStoichiometry() and reference.getId() not in starts | ruled
    ]
    if incomplete:
        yield f"A stoichiometry is left out in the reaction {_listed(list(dict.fromkeys(incomplete)))}; taken as 1."
    if twice := sorted(starts & ruled):
        yield f"Both a rule and an initial assignment set {_listed(twice)}; the rule holds from the start."
    if sbml.getNumConstraints():
        yield "The model's constraints are not checked during simulation."


def _units(sbml: Any, network: Network, scale: float) -> Iterator[str]:
    model, constants = network._model, network._constants
    advice = (
        "Amounts are read as molecules; if they are moles or the like, give molecules_per_unit= (--molecules-per-unit)."
    )
    amounts = evaluate(model.assigned.values(), constants)
    if any(amounts) and not any(network.species.values()):
        yield f"Every initial amount was rounded to 0. {advice}"
        return
    for compartment in sbml.getListOfCompartments():
        key = compartment.getId()
        inside = [s for s in map(sbml.getSpecies, network.species) if s.getCompartment() == key]
        if not model.meanings[key].symbols <= constants.keys() or any(network.species[s.getId()] for s in inside):
            continue
        molecules = scale * float(evaluate([model.meanings[key]], constants)[0])
        if molecules < FEW_MOLECULES and not all(s.getHasOnlySubstanceUnits() for s in inside):
            yield (
                f"In the compartment '{key}', a concentration of 1 is {molecules:.3g} molecules, so its reactions may "
                f"never fire. Check the units. {advice}"
            )


def _laws(network: Network) -> Iterator[str]:
    model = network._model
    unguarded: dict[str, str] = {}
    for channel, change in zip(model.channels, model.changes, strict=True):
        unguarded |= {s: channel.name for s, n in change if n < 0 and s not in channel.propensity.symbols}
    for species, name in unguarded.items():
        yield (
            f"Reaction '{name}' consumes '{species}', but its rate ignores '{species}', which can so go negative. "
            f"If it is a placeholder, hold it with constant=['{species}'] (--constant {species})."
        )
    if net := [c.name for c in model.channels if is_net_rate(c.propensity, frozenset(model.species))]:
        yield (
            f"The law of the reaction {_listed(net)} is a difference, and runs as written. If it is a net rate, "
            "that loses the noise of its two directions: write each as a reaction."
        )


def notes_on(sbml: Any, network: Network, scale: float) -> tuple[str, ...]:
    return (*_assumptions(sbml, network), *_units(sbml, network, scale), *_laws(network))
