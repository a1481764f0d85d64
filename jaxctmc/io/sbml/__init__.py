"""The meaning of a libSBML model, as a network of counts."""

import dataclasses
import math
from typing import NamedTuple

from jaxctmc.definition.model import Definition, Model, initial, varying
from jaxctmc.definition.validity import check_model
from jaxctmc.errors import ModelError, unknown
from jaxctmc.io.definitions import (
    DECLARED,
    Interpretation,
    ReadModel,
    on_asked_rounding,
    rounded_amounts,
)
from jaxctmc.io.sbml.elements import Elements
from jaxctmc.io.sbml.events import checks_of, triggers_of
from jaxctmc.io.sbml.meanings import Meanings, declared_if_plausible, flows_of, meanings_of
from jaxctmc.io.sbml.names import with_true_names
from jaxctmc.io.sbml.notes import notes_on
from jaxctmc.io.sbml.reactions import SbmlReactions
from jaxctmc.io.sbml.refusals import refuse_missing_values, refuse_unsupported
from jaxctmc.io.sbml.stages import folded
from jaxctmc.io.sbml.tools import Tool
from jaxctmc.io.sbml.units import Scale, declared_scale, given_scale, time_unit
from jaxctmc.symbolic.draws import DRAW_STREAM, refuse_draws, typical
from jaxctmc.symbolic.evaluate import Values, evaluate
from jaxctmc.symbolic.expression import TIME_NAME, Expr, substitute, sym
from jaxctmc.symbolic.formula import Sbml, written_out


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


class _Quantities(NamedTuple):
    """A model at one scale, as yet without reactions and events."""

    elements: Elements
    meanings: Meanings
    model: Model
    start: Values  # Of every symbol, with no amount rounded.


def _start(model: Model, values: Values) -> Values:
    start = {**values, TIME_NAME: 0.0, DRAW_STREAM: 0.0}
    for key in model.start_order:
        (start[initial(key)],) = evaluate([typical(model.typical_counts[key])], start)
    start |= {key: start[initial(key)] for key in model.species}
    dynamic = evaluate(map(typical, model.dynamic.values()), start)
    return start | dict(zip(model.dynamic, dynamic, strict=True))


def _quantities(sbml: Sbml, scale: Scale, tool: Tool, reading: ReadModel) -> _Quantities:
    elements = Elements(sbml, scale, tool, reading.is_antimony)
    counted = elements.counted
    for key in reading.held:
        if key not in counted:
            raise unknown("species", key, counted, "constant=")
    meanings = meanings_of(elements)
    starts = {key: substitute(elements.first_amount(key), meanings.start) for key in counted}
    written_out({initial(key): start for key, start in starts.items()}, {})  # Refuses a circle.
    names = _names_for_users(elements, meanings)
    shown = (*elements.rules, *elements.rate_rules, *meanings.drawn)
    model = Model(
        name=reading.name,
        species=tuple(counted),
        meanings=names,
        constant=elements.boundary.union(reading.held),
        assigned=starts,
        dynamic={varying(key): start for key, start in meanings.dynamic.items()},
        derived=tuple(key for key in dict.fromkeys(shown) if key in names),
        flows=flows_of(elements, meanings),
        aliases=elements.aliases,
        time_unit=time_unit(sbml),
        fast=tuple(key for key, r in elements.reactions.items() if r.isSetFast() and r.getFast()),
    )
    for key in (*model.derived, *elements.reactions):  # Before any is evaluated.
        place = f"the rule for '{key}'" if key in names else f"the rate of '{key}'"
        refuse_draws(names.get(key) or meanings.now[key], place)
    return _Quantities(elements, meanings, model, _start(model, meanings.values))


def _scaled(sbml: Sbml, tool: Tool, reading: ReadModel) -> tuple[_Quantities, bool]:
    """With whether the scale is the one that the file declares."""
    asked = reading.molecules_per_unit
    if asked == DECLARED:
        return _quantities(sbml, declared_scale(sbml), tool, reading), True
    found = _quantities(sbml, given_scale(sbml, float(asked or 1)), tool, reading)
    if asked is None:
        elements, meanings, _, start = found
        if declared := declared_if_plausible(elements, meanings, start, reading.round_amounts):
            return _quantities(sbml, declared, tool, reading), True
    return found, False


def _on_conversion(definition: Definition, elements: Elements, reading: ReadModel) -> list[str]:
    """The notes on amounts that were converted from the file's own unit."""
    notes: list[str] = []
    moved = "" if reading.round_amounts else rounded_amounts(definition)
    if reading.molecules_per_unit is None:
        if moved and elements.tool is not Tool.COPASI:  # That one rounds them itself.
            raise ModelError(
                f"In the unit that the model declares, its initial amounts are not whole: {moved}. "
                "Give round_amounts=True (--round-amounts) to round them, or molecules_per_unit= "
                "(--molecules-per-unit)."
            )
        note = (
            "Amounts were converted to molecules from the unit that the file declares, of "
            f"{max(elements.scale.species.values()):.4g} molecules: as molecules they are not "
            "plausible."
        )
        notes.append(Interpretation(note))
    return notes + [f"Initial amounts were rounded to whole molecules: {moved}."] * bool(moved)


def definition_from(sbml: Sbml, tool: Tool, reading: ReadModel, earlier: list[str]) -> Definition:
    """The `earlier` notes come first."""
    refuse_unsupported(sbml)
    (elements, meanings, model, start), is_declared = _scaled(sbml, tool, reading)
    # Moles never come to whole molecules.
    is_converted = is_declared and any(size != 1 for size in elements.scale.species.values())
    rounds = reading.round_amounts or is_converted
    reactions = SbmlReactions(elements, meanings, model, start, reading.split_differences)
    channels = (*reactions.channels, *checks_of(elements, meanings))
    triggers = triggers_of(elements, meanings.now, rounds)
    model = dataclasses.replace(model, channels=channels, triggers=triggers, round_amounts=rounds)
    check_model(model)
    refuse_missing_values(elements, model, meanings.values)

    # A parameter that has no value and no use is dropped.
    values = {key: value for key, value in meanings.values.items() if not math.isnan(value)}
    missing = meanings.values.keys() - values.keys()
    names = {key: e for key, e in model.meanings.items() if missing.isdisjoint(e.symbols)}
    definition = Definition(model, tuple(values), values)
    notes = earlier + (_on_conversion(definition, elements, reading) if is_converted else [])
    is_assumed = reading.molecules_per_unit is None and not is_declared
    notes += [*notes_on(elements, definition, is_assumed), *reactions.notes()]
    notes += on_asked_rounding(definition) if reading.round_amounts else []
    reverses = (c.name for c in model.channels if c.name.removesuffix(".reverse") in model.fast)
    model = dataclasses.replace(model, meanings=names, notes=tuple(notes), fast=tuple(reverses))
    return folded(with_true_names(Definition(model, tuple(values), values), sbml))
