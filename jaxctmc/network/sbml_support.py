"""What in an SBML model is refused, and what is read with a warning."""

import dataclasses
import math
from collections import Counter
from typing import Any

from . import limits
from .errors import ModelError, shorten
from .expression import symbols_of
from .model import Model
from .network import Network


def refuse_unsupported(sbml: Any) -> None:
    if sbml.getNumReactions() > limits.REACTIONS:
        raise ModelError(f"The model has {sbml.getNumReactions():,} reactions; the limit is {limits.REACTIONS:,}.")
    named = (
        *sbml.getListOfSpecies(),
        *sbml.getListOfParameters(),
        *sbml.getListOfCompartments(),
        *sbml.getListOfReactions(),
    )
    for key, uses in Counter(element.getId() for element in named).items():
        if uses > 1 or not key:
            raise ModelError(f"The id '{key}' is used twice." if key else "A species, parameter or reaction has no id.")
    for rule in sbml.getListOfRules():
        if rule.isAlgebraic():
            raise ModelError(
                "The model has an algebraic rule, which is not supported. Solve it into an assignment rule."
            )
        if rule.isRate():
            raise ModelError(
                f"The rate rule for '{rule.getVariable()}' is not supported. Write the change as reactions."
            )
    for event in sbml.getListOfEvents():
        if event.isSetDelay() and event.getDelay().isSetMath():
            raise ModelError(
                f"Event '{event.getId()}' has a delay, which is not supported. Move the delay into its trigger."
            )
    if sbml.isSetConversionFactor() or any(s.isSetConversionFactor() for s in sbml.getListOfSpecies()):
        raise ModelError("The model has a conversionFactor, which is not supported. Put it into the stoichiometry.")
    for reaction in sbml.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise ModelError(
                f"Reaction '{reaction.getId()}' is flagged fast=\"true\", which is not supported. "
                "Remove the flag; jc.averaged (--fast) treats fast reactions."
            )
        if not reaction.isSetKineticLaw() or not reaction.getKineticLaw().isSetMath():
            raise ModelError(f"Reaction '{reaction.getId()}' has no kinetic law.")


def cautions(sbml: Any, model: Model, values: dict[str, float]) -> Network:
    """Finish the network: refuse values that are missing, and note what a user should know."""
    formulas = [c.propensity for c in model.channels] + [*model.assigned.values(), *model.dynamic.values()]
    formulas += [model.meanings[key] for key in model.derived]
    for trigger in model.triggers:
        formulas += [trigger.condition, *(e for _, e in trigger.assignments), *filter(None, [trigger.priority])]
    used = symbols_of(formulas)
    for key, value in values.items():
        if math.isnan(value) and key in used:
            raise ModelError(f"The parameter '{key}' has no value.")
    notes = []
    starts = {a.getSymbol() for a in sbml.getListOfInitialAssignments()}
    unset = [
        key for key in model.species
        if key not in starts and not (sbml.getSpecies(key).isSetInitialAmount() or sbml.getSpecies(key).isSetInitialConcentration())
    ]  # fmt: skip
    if unset:
        notes.append(f"No initial amount is given for {shorten(', '.join(unset))}; taken as 0.")
    sized = starts | {rule.getVariable() for rule in sbml.getListOfRules()}
    for compartment in sbml.getListOfCompartments():
        key = compartment.getId()
        dissolved = any(s.getCompartment() == key and not s.getHasOnlySubstanceUnits() for s in sbml.getListOfSpecies())
        if (
            dissolved
            and not compartment.isSetSize()
            and key not in sized
            and compartment.getSpatialDimensionsAsDouble() != 0
        ):
            notes.append(f"The compartment '{key}' has no size; taken as 1.")
    if sbml.getNumConstraints():
        notes.append("The model's constraints are not checked during simulation.")
    unguarded: dict[str, str] = {}
    for channel, change in zip(model.channels, model.changes, strict=True):
        unguarded |= {s: channel.name for s, n in change if n < 0 and s not in channel.propensity.symbols}
    notes += [
        f"Reaction '{name}' consumes '{s}', but its rate ignores '{s}', which can so go negative. "
        f"If it is a placeholder, hold it with constant=['{s}'] (--constant {s})."
        for s, name in unguarded.items()
    ]
    missing = {key for key, value in values.items() if math.isnan(value)}
    values = {key: value for key, value in values.items() if key not in missing}
    meanings = {key: e for key, e in model.meanings.items() if e.symbols.isdisjoint(missing)}
    return Network._of(dataclasses.replace(model, meanings=meanings, notes=tuple(notes)), tuple(values), values)
