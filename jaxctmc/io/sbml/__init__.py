"""The meaning of a libSBML model, as a network of counts."""

import dataclasses
import math

from jaxctmc.errors import ModelError, unknown
from jaxctmc.io.definitions import Reading
from jaxctmc.io.sbml.elements import Elements
from jaxctmc.io.sbml.events import triggers_of
from jaxctmc.io.sbml.meanings import Meanings, flows_of, meanings_of
from jaxctmc.io.sbml.names import with_true_names
from jaxctmc.io.sbml.notes import notes_on
from jaxctmc.io.sbml.reactions import channels_of
from jaxctmc.io.sbml.stages import folded
from jaxctmc.io.sbml.support import refuse_unsupported
from jaxctmc.io.sbml.units import time_unit
from jaxctmc.network.definition import Definition
from jaxctmc.network.model import Model, initial, varying
from jaxctmc.network.validity import check_model
from jaxctmc.symbolic.expression import Expr, substitute, sym, symbols_of
from jaxctmc.symbolic.formula import Sbml
from jaxctmc.symbolic.rules import written_out


def _names_for_users(elements: Elements, meanings: Meanings) -> dict[str, Expr]:
    """In a user's formulas, every species is a count."""
    names = {key: sym(key) for key in elements.counted}
    for key in (*meanings.values, *elements.parameters, *elements.compartments):
        names[key] = meanings.now.get(key, sym(key))
    for key in elements.species:
        if key in elements.rules:
            names[key] = substitute(sym(key) * elements.molecules(key), meanings.now)
    names |= {key: sym(varying(key)) for key in elements.flowing}
    return names | {alias: sym(key) for alias, key in elements.aliases.items()}


def _model(elements: Elements, meanings: Meanings, reading: Reading) -> Model:
    counted = elements.counted
    starts = {key: substitute(elements.first_amount(key), meanings.start) for key in counted}
    written_out({initial(key): start for key, start in starts.items()}, {})  # Refuses a circle.
    boundary = frozenset(
        key
        for key in counted
        if elements.species[key].getBoundaryCondition() or elements.species[key].getConstant()
    )
    names = _names_for_users(elements, meanings)
    shown = (*elements.rules, *elements.rate_rules, *meanings.drawn)
    return Model(
        name=reading.name,
        species=tuple(counted),
        meanings=names,
        channels=channels_of(elements, meanings, boundary),
        triggers=triggers_of(elements, meanings.now, reading.round_amounts),
        constant=boundary.union(reading.held),
        assigned=starts,
        dynamic={varying(key): start for key, start in meanings.dynamic.items()},
        derived=tuple(key for key in dict.fromkeys(shown) if key in names),
        flows=flows_of(elements, meanings),
        aliases=elements.aliases,
        round_amounts=reading.round_amounts,
        time_unit=time_unit(elements.sbml),
    )


def _used_symbols(model: Model) -> frozenset[str]:
    formulas = [*model.assigned.values(), *model.dynamic.values(), *model.flows.values()]
    formulas += [channel.propensity for channel in model.channels]
    formulas += [model.meanings[key] for key in model.derived]
    formulas += [formula for trigger in model.triggers for formula in trigger.formulas()]
    return symbols_of(formulas)


def definition_from(sbml: Sbml, asked: Reading, rounds_unasked: bool) -> Definition:
    refuse_unsupported(sbml)
    reading = asked._replace(round_amounts=asked.round_amounts or rounds_unasked)
    elements = Elements(sbml, reading.molecules_per_unit, reading.is_antimony)
    for key in reading.held:
        if key not in elements.counted:
            raise unknown("species", key, elements.counted, "constant=")
    meanings = meanings_of(elements)
    model = _model(elements, meanings, reading)
    check_model(model)

    # A parameter without a value is refused if it is used, and dropped if it is not.
    missing = {key: value for key, value in meanings.values.items() if math.isnan(value)}
    used = _used_symbols(model)
    for key in missing:
        if key in used:
            raise ModelError(f"The parameter '{key}' has no value.")
    values = {key: value for key, value in meanings.values.items() if key not in missing}
    names = {key: e for key, e in model.meanings.items() if missing.keys().isdisjoint(e.symbols)}
    notes = notes_on(elements, Definition(model, tuple(values), values), asked)
    model = dataclasses.replace(model, meanings=names, notes=notes)
    return folded(with_true_names(Definition(model, tuple(values), values), sbml))
