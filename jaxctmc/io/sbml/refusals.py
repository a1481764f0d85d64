"""What is refused in an SBML model: unsupported constructs, and missing or mistyped values."""

import difflib
import math
from collections import Counter
from collections.abc import Iterable, Mapping

from jaxctmc.definition.model import Model, check_reaction_count
from jaxctmc.errors import ModelError, shorten
from jaxctmc.io.sbml.elements import Elements, references_of
from jaxctmc.symbolic.expression import symbols_of
from jaxctmc.symbolic.formula import Sbml


def _refuse_twins(names: Iterable[str], message: str) -> None:
    for name, uses in Counter(names).items():
        if uses > 1:
            raise ModelError(message.replace("{}", shorten(name)) + " Keep one.")


def _refuse_ambiguities(sbml: Sbml) -> None:
    """Of two definitions, libSBML hands over both without a word."""
    reactions = list(sbml.getListOfReactions())
    named = [*sbml.getListOfSpecies(), *sbml.getListOfParameters()]
    named += [*sbml.getListOfCompartments(), *reactions]
    if not all(element.getId() for element in named):
        raise ModelError("A species, parameter or reaction has no id.")
    named += [s for reaction in reactions for s in references_of(reaction) if s.isSetId()]
    _refuse_twins((element.getId() for element in named), "The id '{}' is used twice.")
    functions = (function.getId() for function in sbml.getListOfFunctionDefinitions())
    _refuse_twins(functions, "The function '{}' is defined twice.")
    ruled = (rule.getVariable() for rule in sbml.getListOfRules() if not rule.isAlgebraic())
    _refuse_twins(ruled, "There are two rules for '{}'.")
    assigned = (start.getSymbol() for start in sbml.getListOfInitialAssignments())
    _refuse_twins(assigned, "There are two initial assignments for '{}'.")
    for reaction in reactions:
        local = (parameter.getId() for parameter in reaction.getKineticLaw().getListOfParameters())
        _refuse_twins(local, f"Reaction '{reaction.getId()}' has two local parameters '{{}}'.")
    for event in sbml.getListOfEvents():
        targets = (assignment.getVariable() for assignment in event.getListOfEventAssignments())
        _refuse_twins(targets, f"Event '{event.getId()}' has two assignments to '{{}}'.")
    for species in sbml.getListOfSpecies():
        if species.isSetInitialAmount() and species.isSetInitialConcentration():
            raise ModelError(
                f"The species '{species.getId()}' has both an initial amount and a concentration. "
                "Keep one."
            )


def refuse_unsupported(sbml: Sbml) -> None:
    check_reaction_count(sbml.getNumReactions())
    for reaction in sbml.getListOfReactions():
        if not reaction.isSetKineticLaw() or not reaction.getKineticLaw().isSetMath():
            raise ModelError(f"Reaction '{reaction.getId()}' has no kinetic law.")
    _refuse_ambiguities(sbml)


NEAR = 0.75  # The likeness of two names of four letters of which one is wrong.


def species_without_amounts(elements: Elements) -> list[str]:
    unassigned = (k for k in (*elements.counted, *elements.flowing) if k not in elements.starts)
    found = map(elements.species.__getitem__, unassigned)
    without_amount = (species for species in found if not species.isSetInitialAmount())
    return [s.getId() for s in without_amount if not s.isSetInitialConcentration()]


def _used_symbols(model: Model) -> frozenset[str]:
    formulas = [*model.assigned.values(), *model.dynamic.values(), *model.flows.values()]
    formulas += [channel.propensity for channel in model.channels]
    formulas += [model.meanings[key] for key in model.derived]
    formulas += [formula for trigger in model.triggers for formula in trigger.formulas()]
    return symbols_of(formulas)


def _near_miss(name: str, unused: Iterable[str]) -> str | None:
    """As `mrna`, `mRAN` or `mRNA0` is for `mRNA`."""

    def is_near(other: str) -> bool:
        a, b = name.casefold(), other.casefold()
        is_its_start = b.removeprefix(a) in ("0", "_0", "_init") and b.startswith(a)
        return is_its_start or difflib.SequenceMatcher(None, a, b).ratio() >= NEAR

    return next(filter(is_near, unused), None)


def refuse_missing_values(elements: Elements, model: Model, values: Mapping[str, float]) -> None:
    """Antimony makes a parameter of any name that is given a value, so a typing error is silent."""
    used = _used_symbols(model)
    formulas = (elements.laws | elements.rules | elements.rate_rules | elements.starts).values()
    read = used | symbols_of(formulas) | elements.set_by_events
    valued = [key for key, value in values.items() if not math.isnan(value)]
    unused = [k for k in (*valued, *elements.starts) if k in elements.parameters and k not in read]
    for key in (key for key, value in values.items() if math.isnan(value) and key in used):
        near = _near_miss(key, unused)
        hint = f" Is '{near}', which nothing uses, meant for it?" if near else ""
        raise ModelError(f"The parameter '{key}' has no value.{hint}")
    for key in species_without_amounts(elements):
        if near := _near_miss(key, unused):
            raise ModelError(
                f"The species '{key}' has no initial amount, and nothing uses '{near}'. Correct "
                f"that name, or write {key} = 0."
            )
