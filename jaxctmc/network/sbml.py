"""The meaning of a libSBML model, as a network of counts."""

import functools
import graphlib
import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

from . import limits
from .errors import ModelError, unknown
from .evaluate import evaluate
from .expression import ONE, TIME_NAME, ZERO, Expr, apply, num, substitute, sym
from .formula import translate, within_limits
from .model import Model, initial, varying
from .network import Network
from .reaction import Channel, Side, Trigger, stoichiometry
from .reversible import split
from .sbml_support import cautions, refuse_unsupported


class Importer:
    """Formulas are first read over the file's ids; `now` and `start` then give each id's meaning."""

    def __init__(
        self, sbml: Any, name: str, scale: float, round_amounts: bool, held: list[str], antimony: bool
    ) -> None:
        refuse_unsupported(sbml)
        self.sbml, self.name, self.scale, self.round_amounts = sbml, name, scale, round_amounts
        self.held, self.antimony = held, antimony
        self.species = {s.getId(): s for s in sbml.getListOfSpecies()}
        self.parameters = {p.getId(): p for p in sbml.getListOfParameters()}
        self.compartments = {c.getId(): c for c in sbml.getListOfCompartments()}
        self.reactions = {r.getId(): r for r in sbml.getListOfReactions()}
        references = [s for r in self.reactions.values() for s in (*r.getListOfReactants(), *r.getListOfProducts())]
        self.references = {s.getId(): s for s in references if s.isSetId()}
        self.ids = {**self.species, **self.parameters, **self.compartments, **self.reactions, **self.references}
        self.functions = {f.getId(): functools.partial(self._call, f) for f in sbml.getListOfFunctionDefinitions()}
        self.bodies: dict[str, Expr | None] = {}
        self.values: dict[str, float] = {}
        self.aliases: dict[str, str] = {}
        self.rules = self._formulas({r.getVariable(): r for r in sbml.getListOfRules()}, "the rule")
        self.starts = self._formulas(
            {a.getSymbol(): a for a in sbml.getListOfInitialAssignments()}, "the initial assignment"
        )
        self.targets = {a.getVariable() for e in sbml.getListOfEvents() for a in e.getListOfEventAssignments()}

    def _formulas(self, elements: Mapping[str, Any], kind: str) -> dict[str, Expr]:
        for key in elements.keys() - self.ids.keys():
            raise unknown("name", key, self.ids, f"{kind} for it")
        return {key: self._read(e.getMath(), f"{kind} for '{key}'") for key, e in elements.items() if e.isSetMath()}

    def _read(self, tree: Any, place: str, local: Mapping[str, Expr] | None = None) -> Expr:
        def resolve(name: str) -> Expr:
            if local and name in local:
                return local[name]
            if name not in self.ids:
                raise unknown("name", name, self.ids, place)
            return sym(name)

        return translate(tree, resolve, self.functions, place)

    def _call(self, definition: Any, args: list[Expr]) -> Expr:
        name, count = definition.getId(), definition.getNumArguments()
        place = f"the function definition '{name}'"
        if name not in self.bodies:
            self.bodies[name] = None
            bound = {definition.getArgument(i).getName(): sym(f"({name} {i})") for i in range(count)}
            if definition.getBody() is not None:
                self.bodies[name] = self._read(definition.getBody(), place, bound)
        body = self.bodies[name]
        if body is None:
            raise ModelError(f"The function definition '{name}' is empty or calls itself.")
        if len(args) != count:
            raise ModelError(f"The function '{name}' takes {count} arguments, but is called with {len(args)}.")
        return within_limits(substitute(body, {f"({name} {i})": a for i, a in enumerate(args)}), place)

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
                self.values[self.aliases[full]] = parameter.getValue() if parameter.isSetValue() else math.nan
                scope[own] = sym(self.aliases[full])
            laws[key] = self._read(reaction.getKineticLaw().getMath(), f"reaction '{key}'", scope)
        return laws

    def _size(self, species: str) -> Expr:
        compartment = self.species[species].getCompartment()
        if compartment not in self.compartments:
            raise unknown("compartment", compartment, self.compartments, f"species '{species}'")
        return ONE if self.compartments[compartment].getSpatialDimensionsAsDouble() == 0 else sym(compartment)

    def _molecules(self, species: str) -> Expr:
        """The count that one unit of a species' symbol stands for."""
        return num(self.scale) if self.species[species].getHasOnlySubstanceUnits() else self._size(species) * self.scale

    def _write_out(self, definitions: dict[str, Expr], leaves: dict[str, Expr]) -> dict[str, Expr]:
        known = dict(leaves)
        order = graphlib.TopologicalSorter(
            {key: sorted(e.symbols & definitions.keys()) for key, e in definitions.items()}
        )
        try:
            for key in order.static_order():
                known[key] = within_limits(substitute(definitions[key], known), f"'{key}'")
        except graphlib.CycleError as error:
            raise ModelError(f"The model's rules go in a circle: {' -> '.join(error.args[1][:8])}.") from None
        return known

    def _side(self, references: Any, reaction: str, now: Mapping[str, Expr]) -> Side:
        counts: Counter[str] = Counter()
        for reference in references:
            species, amount = reference.getSpecies(), num(_stoichiometry(reference))
            if species not in self.species:
                raise unknown("species", species, self.species, f"reaction '{reaction}'")
            if reference.isSetStoichiometryMath():
                amount = substitute(
                    self._read(reference.getStoichiometryMath().getMath(), f"reaction '{reaction}'"), now
                )
            elif reference.isSetId():
                amount = now[reference.getId()]
            if amount.symbols:
                raise ModelError(
                    f"The stoichiometry of '{species}' in reaction '{reaction}' is variable, which is not supported."
                )
            if species not in self.rules:
                counts[species] += stoichiometry(float(evaluate([amount], {})[0]), species, f"'{reaction}'")
            elif not self.species[species].getBoundaryCondition():
                raise ModelError(f"The species '{species}' is set by a rule and also changed by reaction '{reaction}'.")
        return tuple((species, n) for species, n in counts.items() if n)

    def _trigger(self, event: Any, index: int, now: Mapping[str, Expr]) -> Trigger:
        name = event.getId() or f"event {index}"

        def read(element: Any, factor: Expr = ONE) -> Expr:
            return substitute(self._read(element.getMath(), f"event '{name}'") * factor, now)

        assignments = []
        for assignment in (a for a in event.getListOfEventAssignments() if a.isSetMath()):
            target = assignment.getVariable()
            if target in self.rules or target not in self.species.keys() | self.parameters.keys():
                raise ModelError(
                    f"Event '{name}' assigns to '{target}'. Only species and parameters without a rule can be assigned."
                )
            if target in self.species:
                count = read(assignment, self._molecules(target))
                assignments.append(
                    (target, apply("floor", count + 0.5) if self.round_amounts else apply("whole", count))
                )
            else:
                assignments.append((varying(target), read(assignment)))
        trigger, has_priority = event.getTrigger(), event.isSetPriority() and event.getPriority().isSetMath()
        priority = read(event.getPriority()) if has_priority else None
        flags = trigger.getInitialValue(), trigger.getPersistent(), event.getUseValuesFromTriggerTime()
        return Trigger(name, read(trigger), tuple(assignments), priority, *flags)

    def network(self) -> Network:
        for key, parameter in self.parameters.items():
            if key not in self.rules and key not in self.starts:
                self.values[key] = parameter.getValue() if parameter.isSetValue() else math.nan
        laws = self._laws()
        counted = [key for key in self.species if key not in self.rules]
        for key in set(self.held) - set(counted):
            raise unknown("species", key, counted, "constant=")
        # A count is kept apart from the file's symbol for it, which may be a concentration.
        symbols = {key: sym(f"#{key}") / self._molecules(key) for key in counted}
        fixed = {key: num(c.getSize() if c.isSetSize() else 1.0) for key, c in self.compartments.items()}
        fixed |= {key: num(_stoichiometry(reference)) for key, reference in self.references.items()}
        at_start = {f"#{key}": sym(initial(key)) for key in counted} | {TIME_NAME: ZERO}
        starts = {key: e for key, e in self.starts.items() if key not in self.species}
        start = self._write_out(fixed | symbols | laws | starts | self.rules, at_start)
        dynamic = {key: start.get(key, sym(key)) for key in self.parameters if key in self.targets}
        leaves = {key: start[key] for key in fixed | starts if key not in self.rules}
        leaves |= {f"#{key}": sym(key) for key in counted} | {key: sym(varying(key)) for key in dynamic}
        now = self._write_out(symbols | laws | self.rules, leaves)

        assigned = {key: substitute(self._amount(key), start) for key in counted}
        self._write_out({initial(key): e for key, e in assigned.items()}, {})  # Refuses a circle.
        forward: list[Channel] = []
        backward: list[Channel] = []
        for key, reaction in self.reactions.items():
            sides = (
                self._side(reaction.getListOfReactants(), key, now),
                self._side(reaction.getListOfProducts(), key, now),
            )
            channel = Channel(key, *sides, now[key] * self.scale)
            halves = split(channel) if reaction.getReversible() else None
            forward.append(halves[0] if halves else channel)
            backward += halves[1:] if halves else []
        if len(forward) + len(backward) > limits.REACTIONS:
            raise ModelError(f"The model has more than {limits.REACTIONS:,} reactions, the limit.")
        events = [e for e in self.sbml.getListOfEvents() if e.isSetTrigger() and e.getTrigger().isSetMath()]
        triggers = tuple(self._trigger(event, index, now) for index, event in enumerate(events))

        meanings = {key: sym(key) for key in counted}
        meanings |= {key: now.get(key, sym(key)) for key in (*self.values, *self.parameters, *self.compartments)}
        meanings |= {key: substitute(sym(key) * self._molecules(key), now) for key in self.species if key in self.rules}
        meanings |= {alias: sym(key) for alias, key in self.aliases.items()}
        boundary = [
            key for key in counted if self.species[key].getBoundaryCondition() or self.species[key].getConstant()
        ]
        model = Model(
            self.name, tuple(counted), meanings, (*forward, *backward), triggers, frozenset(boundary + self.held), assigned,
            {varying(key): e for key, e in dynamic.items()}, tuple(key for key in self.rules if key in meanings),
            self.aliases, self.round_amounts,
        )  # fmt: skip
        model.check()
        return cautions(self.sbml, model, self.values)

    def _amount(self, key: str) -> Expr:
        species = self.species[key]
        if key in self.starts:
            return self.starts[key] * self._molecules(key)
        if species.isSetInitialAmount():
            return num(species.getInitialAmount() * self.scale)
        if species.isSetInitialConcentration():
            return self._size(key) * (species.getInitialConcentration() * self.scale)
        if self.antimony:
            return ZERO  # As Antimony's simulators read it; `cautions` says so.
        raise ModelError(f"The species '{key}' has no initial amount or concentration.")


def _stoichiometry(reference: Any) -> float:
    value = reference.getStoichiometry()
    return 1.0 if math.isnan(value) else value
