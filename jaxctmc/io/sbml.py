"""The meaning of a libSBML model, as a network of counts."""

import dataclasses
import functools
import graphlib
import math
from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from jaxctmc import limits
from jaxctmc.errors import ModelError, unknown
from jaxctmc.io.reversible import split
from jaxctmc.io.sbml_notes import notes_on
from jaxctmc.io.sbml_support import refuse_unsupported
from jaxctmc.network.definition import Definition
from jaxctmc.network.model import Model, initial, varying
from jaxctmc.network.network import Network, network_of
from jaxctmc.network.reaction import Channel, Side, Trigger, stoichiometry
from jaxctmc.symbolic.evaluate import evaluate
from jaxctmc.symbolic.expression import (
    ONE,
    TIME_NAME,
    ZERO,
    Expr,
    apply,
    num,
    substitute,
    sym,
    symbols_of,
)
from jaxctmc.symbolic.formula import Sbml, translate, within_limits


class _Meanings(NamedTuple):
    """What each of the file's ids stands for."""

    start: dict[str, Expr]  # At time 0.
    now: dict[str, Expr]
    unexpanded: dict[str, Expr]  # As `now`, but species that rules set stay symbols.
    dynamic: dict[str, Expr]  # The starts of the parameters that events assign.


class Importer:
    """Formulas are first read over the file's ids. `now` and `start` then give those meanings."""

    def __init__(
        self,
        sbml: Sbml,
        name: str,
        scale: float,
        round_amounts: bool,
        held: list[str],
        antimony: bool,
    ) -> None:
        refuse_unsupported(sbml)
        self.sbml = sbml
        self.name = name
        self.scale = scale
        self.round_amounts = round_amounts
        self.held = held
        self.antimony = antimony
        self.species = {s.getId(): s for s in sbml.getListOfSpecies()}
        self.parameters = {p.getId(): p for p in sbml.getListOfParameters()}
        self.compartments = {c.getId(): c for c in sbml.getListOfCompartments()}
        self.reactions = {r.getId(): r for r in sbml.getListOfReactions()}
        references = [
            s
            for r in self.reactions.values()
            for s in (*r.getListOfReactants(), *r.getListOfProducts())
        ]
        self.references = {s.getId(): s for s in references if s.isSetId()}
        self.ids = {
            **self.species,
            **self.parameters,
            **self.compartments,
            **self.reactions,
            **self.references,
        }
        self.functions = {
            f.getId(): functools.partial(self._call, f) for f in sbml.getListOfFunctionDefinitions()
        }
        self.bodies: dict[str, Expr | None] = {}
        self.values: dict[str, float] = {}
        self.aliases: dict[str, str] = {}
        self.rules = self._formulas({r.getVariable(): r for r in sbml.getListOfRules()}, "the rule")
        self.starts = self._formulas(
            {a.getSymbol(): a for a in sbml.getListOfInitialAssignments()}, "the initial assignment"
        )
        self.targets = {
            a.getVariable() for e in sbml.getListOfEvents() for a in e.getListOfEventAssignments()
        }

    def _formulas(self, elements: Mapping[str, Sbml], kind: str) -> dict[str, Expr]:
        for key in elements.keys() - self.ids.keys():
            raise unknown("name", key, self.ids, f"{kind} for it")
        return {
            key: self._read(e.getMath(), f"{kind} for '{key}'")
            for key, e in elements.items()
            if e.isSetMath()
        }

    def _read(self, tree: Sbml, place: str, local: Mapping[str, Expr] | None = None) -> Expr:
        def resolve(name: str) -> Expr:
            if local and name in local:
                return local[name]
            if name not in self.ids:
                raise unknown("name", name, self.ids, place)
            return sym(name)

        return translate(tree, resolve, self.functions, place)

    def _call(self, definition: Sbml, args: list[Expr]) -> Expr:
        name, count = definition.getId(), definition.getNumArguments()
        place = f"the function definition '{name}'"
        if name not in self.bodies:
            self.bodies[name] = None
            bound = {
                definition.getArgument(i).getName(): sym(f"({name} {i})") for i in range(count)
            }
            if definition.getBody() is not None:
                self.bodies[name] = self._read(definition.getBody(), place, bound)
        body = self.bodies[name]
        if body is None:
            raise ModelError(f"The function definition '{name}' is empty or calls itself.")
        if len(args) != count:
            raise ModelError(
                f"The function '{name}' takes {count} arguments, but is called with {len(args)}."
            )
        return within_limits(
            substitute(body, {f"({name} {i})": a for i, a in enumerate(args)}), place
        )

    def _laws(self) -> dict[str, Expr]:
        """Each kinetic law, with its local parameters under the keys that users set them by."""
        local = {key: r.getKineticLaw().getListOfParameters() for key, r in self.reactions.items()}
        uses = Counter(p.getId() for listed in local.values() for p in listed)
        laws = {}
        for key, reaction in self.reactions.items():
            scope = {}
            for parameter in local[key]:
                own, full = parameter.getId(), f"{key}.{parameter.getId()}"
                self.aliases[full] = own if uses[own] == 1 and own not in self.ids else full
                self.values[self.aliases[full]] = (
                    parameter.getValue() if parameter.isSetValue() else math.nan
                )
                scope[own] = sym(self.aliases[full])
            laws[key] = self._read(reaction.getKineticLaw().getMath(), f"reaction '{key}'", scope)
        return laws

    def _size(self, species: str) -> Expr:
        compartment = self.species[species].getCompartment()
        if compartment not in self.compartments:
            raise unknown("compartment", compartment, self.compartments, f"species '{species}'")
        # Only before Level 3 do the dimensions bear on what a species' symbol means.
        is_point = (
            self.sbml.getLevel() < 3
            and self.compartments[compartment].getSpatialDimensionsAsDouble() == 0
        )
        return ONE if is_point else sym(compartment)

    def _molecules(self, species: str) -> Expr:
        """The count that one unit of a species' symbol stands for."""
        return (
            num(self.scale)
            if self.species[species].getHasOnlySubstanceUnits()
            else self._size(species) * self.scale
        )

    def _write_out(self, definitions: dict[str, Expr], leaves: dict[str, Expr]) -> dict[str, Expr]:
        known = dict(leaves)
        order = graphlib.TopologicalSorter(
            {key: sorted(e.symbols & definitions.keys()) for key, e in definitions.items()}
        )
        try:
            for key in order.static_order():
                known[key] = within_limits(substitute(definitions[key], known), f"'{key}'")
        except graphlib.CycleError as error:
            raise ModelError(
                f"The model's rules go in a circle: {' -> '.join(error.args[1][:8])}."
            ) from None
        return known

    def _stoichiometry(self, reference: Sbml, reaction: str, now: Mapping[str, Expr]) -> Expr:
        if not reference.isSetStoichiometryMath():
            return now[reference.getId()] if reference.isSetId() else num(_stoichiometry(reference))
        if not reference.getStoichiometryMath().isSetMath():
            raise ModelError(
                f"The stoichiometryMath of '{reference.getSpecies()}' in reaction '{reaction}' is "
                "empty."
            )
        return substitute(
            self._read(reference.getStoichiometryMath().getMath(), f"reaction '{reaction}'"), now
        )

    def _side(self, references: Sbml, reaction: str, now: Mapping[str, Expr]) -> Side:
        counts: Counter[str] = Counter()
        for reference in references:
            species, amount = reference.getSpecies(), self._stoichiometry(reference, reaction, now)
            if species not in self.species:
                raise unknown("species", species, self.species, f"reaction '{reaction}'")
            if amount.symbols:
                raise ModelError(
                    f"The stoichiometry of '{species}' in reaction '{reaction}' is variable, "
                    "which is not supported."
                )
            if species not in self.rules:
                counts[species] += stoichiometry(
                    float(evaluate([amount], {})[0]), species, f"'{reaction}'"
                )
            elif not self.species[species].getBoundaryCondition():
                raise ModelError(
                    f"The species '{species}' is set by a rule and also changed by reaction "
                    f"'{reaction}'."
                )
        return tuple((species, n) for species, n in counts.items() if n)

    def _channels(
        self, now: Mapping[str, Expr], unexpanded: Mapping[str, Expr], held: frozenset[str]
    ) -> list[Channel]:
        """The reactions, then the way back of each that splits."""
        forward: list[Channel] = []
        backward: list[Channel] = []
        for key, reaction in self.reactions.items():
            reactants = self._side(reaction.getListOfReactants(), key, now)
            channel = Channel(
                key,
                reactants,
                self._side(reaction.getListOfProducts(), key, now),
                now[key] * self.scale,
            )
            halves = None
            if reaction.getReversible():
                halves = split(channel, held) or self._split_by_rules(channel, now, unexpanded)
            forward.append(halves[0] if halves else channel)
            backward += halves[1:] if halves else []
        if len(forward) + len(backward) > limits.REACTIONS:
            raise ModelError(f"The model has more than {limits.REACTIONS:,} reactions, the limit.")
        return forward + backward

    def _split_by_rules(
        self, channel: Channel, now: Mapping[str, Expr], unexpanded: Mapping[str, Expr]
    ) -> tuple[Channel, Channel] | None:
        """A product that a rule sets tells the way back too, until its rule is written out."""
        products = [
            reference.getSpecies() for reference in self.reactions[channel.name].getListOfProducts()
        ]
        ruled = {key: now[key] for key in self.species if key in self.rules}
        listed = (*channel.products, *((key, 1) for key in products if key in ruled))
        halves = split(
            channel._replace(products=listed, propensity=unexpanded[channel.name] * self.scale)
        )
        if halves is None:
            return None
        forward, backward = (
            half._replace(propensity=substitute(half.propensity, ruled)) for half in halves
        )
        return forward._replace(products=channel.products), backward._replace(
            reactants=channel.products
        )

    def _trigger(self, event: Sbml, index: int, now: Mapping[str, Expr]) -> Trigger:
        name = event.getId() or f"event {index}"

        def read(element: Sbml) -> Expr:
            return substitute(self._read(element.getMath(), f"event '{name}'"), now)

        assignments = []
        changing = {key if key in self.species else varying(key) for key in self.targets}
        for assignment in (a for a in event.getListOfEventAssignments() if a.isSetMath()):
            target = assignment.getVariable()
            if target in self.rules or target not in self.species.keys() | self.parameters.keys():
                raise ModelError(
                    f"Event '{name}' assigns to '{target}'. Only species and parameters without a "
                    "rule can be assigned."
                )
            if target in self.species:
                molecules = substitute(self._molecules(target), now)
                if molecules.symbols & changing and event.getUseValuesFromTriggerTime():
                    # The concentration is saved, and not the volume.
                    molecules = apply("at_execution", molecules)
                count = read(assignment) * molecules
                assignments.append(
                    (
                        target,
                        apply("floor", count + 0.5)
                        if self.round_amounts
                        else apply("whole", count),
                    )
                )
            else:
                assignments.append((varying(target), read(assignment)))
        trigger, has_priority = (
            event.getTrigger(),
            event.isSetPriority() and event.getPriority().isSetMath(),
        )
        priority = read(event.getPriority()) if has_priority else None
        flags = (
            trigger.getInitialValue(),
            trigger.getPersistent(),
            event.getUseValuesFromTriggerTime(),
        )
        return Trigger(name, read(trigger), tuple(assignments), priority, *flags)

    def _meanings(self, laws: dict[str, Expr], fixed: dict[str, Expr]) -> _Meanings:
        counted = [key for key in self.species if key not in self.rules]
        # A count is kept apart from the file's symbol for it, which may be a concentration.
        symbols = {key: sym(f"#{key}") / self._molecules(key) for key in counted}
        at_start = {f"#{key}": sym(initial(key)) for key in counted} | {TIME_NAME: ZERO}
        starts = {key: e for key, e in self.starts.items() if key not in self.species}
        start = self._write_out(fixed | symbols | laws | starts | self.rules, at_start)
        dynamic = {key: start.get(key, sym(key)) for key in self.parameters if key in self.targets}
        leaves = {key: start[key] for key in fixed | starts if key not in self.rules}
        leaves |= {f"#{key}": sym(key) for key in counted} | {
            key: sym(varying(key)) for key in dynamic
        }
        now = self._write_out(symbols | laws | self.rules, leaves)
        other_rules = {key: rule for key, rule in self.rules.items() if key not in self.species}
        unexpanded = (
            now
            if other_rules == self.rules
            else self._write_out(symbols | laws | other_rules, leaves)
        )
        return _Meanings(start, now, unexpanded, dynamic)

    def _in_stoichiometries(self, now: Mapping[str, Expr]) -> list[str]:
        """The parameters on which a stoichiometry depends. Like sizes, they become numbers."""
        read = symbols_of(
            self._stoichiometry(reference, key, now)
            for key, reaction in self.reactions.items()
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
        )
        return [key for key, value in self.values.items() if key in read and not math.isnan(value)]

    def network(self) -> Network:
        for key, parameter in self.parameters.items():
            if key not in self.rules and key not in self.starts:
                self.values[key] = parameter.getValue() if parameter.isSetValue() else math.nan
        laws = self._laws()
        counted = [key for key in self.species if key not in self.rules]
        for key in set(self.held) - set(counted):
            raise unknown("species", key, counted, "constant=")
        fixed = {
            key: num(c.getSize() if c.isSetSize() else 1.0) for key, c in self.compartments.items()
        }
        fixed |= {key: num(_stoichiometry(reference)) for key, reference in self.references.items()}
        start, now, unexpanded, dynamic = self._meanings(laws, fixed)
        if pinned := self._in_stoichiometries(now):
            fixed |= {key: num(self.values.pop(key)) for key in pinned}
            start, now, unexpanded, dynamic = self._meanings(laws, fixed)

        assigned = {key: substitute(self._amount(key), start) for key in counted}
        self._write_out({initial(key): e for key, e in assigned.items()}, {})  # Refuses a circle.
        boundary = frozenset(
            key
            for key in counted
            if self.species[key].getBoundaryCondition() or self.species[key].getConstant()
        )
        events = [
            e
            for e in self.sbml.getListOfEvents()
            if e.isSetTrigger() and e.getTrigger().isSetMath()
        ]
        meanings = {key: sym(key) for key in counted}
        meanings |= {
            key: now.get(key, sym(key))
            for key in (*self.values, *self.parameters, *self.compartments)
        }
        meanings |= {
            key: substitute(sym(key) * self._molecules(key), now)
            for key in self.species
            if key in self.rules
        }
        meanings |= {alias: sym(key) for alias, key in self.aliases.items()}
        model = Model(
            name=self.name,
            species=tuple(counted),
            meanings=meanings,
            channels=tuple(self._channels(now, unexpanded, boundary)),
            triggers=tuple(self._trigger(event, index, now) for index, event in enumerate(events)),
            constant=boundary.union(self.held),
            assigned=assigned,
            dynamic={varying(key): e for key, e in dynamic.items()},
            derived=tuple(key for key in self.rules if key in meanings),
            aliases=self.aliases,
            round_amounts=self.round_amounts,
        )
        model.check()
        return self._with_values(model)

    def _with_values(self, model: Model) -> Network:
        """A parameter without a value is refused if it is used, and dropped if it is not."""
        formulas = [c.propensity for c in model.channels] + [
            *model.assigned.values(),
            *model.dynamic.values(),
        ]
        formulas += [model.meanings[key] for key in model.derived]
        for trigger in model.triggers:
            formulas += [
                trigger.condition,
                *(e for _, e in trigger.assignments),
                *filter(None, [trigger.priority]),
            ]
        missing, used = (
            [key for key, value in self.values.items() if math.isnan(value)],
            symbols_of(formulas),
        )
        for key in (key for key in missing if key in used):
            raise ModelError(f"The parameter '{key}' has no value.")
        values = {key: value for key, value in self.values.items() if key not in missing}
        meanings = {key: e for key, e in model.meanings.items() if e.symbols.isdisjoint(missing)}
        notes = notes_on(self.sbml, Definition(model, tuple(values), values), self.scale)
        model = dataclasses.replace(model, meanings=meanings, notes=notes)
        return network_of(Definition(model, tuple(values), values))

    def _amount(self, key: str) -> Expr:
        species = self.species[key]
        if key in self.starts:
            return self.starts[key] * self._molecules(key)
        if species.isSetInitialAmount():
            return num(species.getInitialAmount() * self.scale)
        if species.isSetInitialConcentration():
            return self._size(key) * (species.getInitialConcentration() * self.scale)
        if self.antimony:
            return ZERO  # As Antimony's simulators read it; a note says so.
        raise ModelError(f"The species '{key}' has no initial amount or concentration.")


def _stoichiometry(reference: Sbml) -> float:
    value = reference.getStoichiometry()
    # libSBML turns Level 2's rational stoichiometryMath into a numerator and a denominator.
    return 1.0 if math.isnan(value) else value / reference.getDenominator()
