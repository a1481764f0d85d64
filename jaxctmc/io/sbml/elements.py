"""The elements of a libSBML model by their ids, and its formulas as expressions over those ids.

Algebraic rules are solved into assignment rules by elimination.
"""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping

from jaxctmc.errors import ModelError, shorten, unknown
from jaxctmc.io.sbml.level_1 import rate_laws
from jaxctmc.io.sbml.names import MARK
from jaxctmc.io.sbml.tools import Tool
from jaxctmc.io.sbml.units import Scale, conversion_factor
from jaxctmc.symbolic.calculus import differentiate, step_symbols
from jaxctmc.symbolic.distributions import DISTRIBUTIONS
from jaxctmc.symbolic.draws import draw, with_draws
from jaxctmc.symbolic.evaluate import evaluate
from jaxctmc.symbolic.expression import ONE, ZERO, Expr, num, substitute, sym, symbols_of
from jaxctmc.symbolic.formula import RATE_OF, Sbml, translate, within_limits, written_out


def _solutions(equations: list[Expr], unknowns: list[str]) -> Iterator[tuple[Expr, str, Expr]]:
    """Each equation, unknown in which it is linear, and value. The simplest come first."""
    for equation in sorted(equations, key=lambda e: len(e.symbols.intersection(unknowns))):
        smooth = equation.symbols - step_symbols([equation])
        for name in filter(smooth.__contains__, unknowns):
            derivative = differentiate(equation, {name: ONE})
            has_cancelled = not derivative.symbols and evaluate([derivative], {})[0] == 0
            if name not in derivative.symbols and not has_cancelled:
                rest = substitute(equation, {name: ZERO})
                yield equation, name, rest if derivative is -ONE else -rest / derivative


def _unknowns(equations: list[Expr], free: Collection[str], unset: Collection[str]) -> list[str]:
    read = symbols_of(equations)
    unknowns = [name for name in free if name in read]
    if len(unknowns) > len(equations):  # What has no value must be among them.
        needy = [name for name in unknowns if name in unset]
        if len(needy) == len(equations):
            return needy
        raise ModelError(
            f"The algebraic rules could set any of {shorten(', '.join(unknowns))}. Mark as "
            "constant those that they do not."
        )
    if len(unknowns) < len(equations):
        raise ModelError(
            "An algebraic rule has nothing left to set: all that it reads is constant, or is "
            "changed by reactions or other rules."
        )
    return unknowns


def solved(
    equations: list[Expr], known: Mapping[str, Expr], free: Collection[str], unset: Collection[str]
) -> dict[str, Expr]:
    """A rule for each unknown of equations `0 = ...`, in which the `known` formulas may stand.

    Nothing else changes those that are `free`, and the `unset` have no initial value.
    """
    formulas = written_out(known, {})
    left = [substitute(equation, formulas) for equation in equations]
    unknowns = _unknowns(left, free, unset)
    rules = {}
    while left:
        solution = next(_solutions(left, unknowns), None)
        if solution is None:
            raise ModelError(
                f"The algebraic rule 0 = {shorten(repr(left[0]))} is not linear in what it sets "
                f"({shorten(', '.join(unknowns))}). Solve it into an assignment rule."
            )
        equation, name, rules[name] = solution
        left.remove(equation)
        unknowns.remove(name)
        left = [within_limits(substitute(e, {name: rules[name]}), f"'{name}'") for e in left]
    return rules


def listed(elements: Sbml) -> list[Sbml]:
    """Those of a libSBML list, whose own iterator is three times as slow."""
    return [elements.get(i) for i in range(elements.size())]


def _by_id(elements: Iterable[Sbml]) -> dict[str, Sbml]:
    return {element.getId(): element for element in elements}


def _value(parameter: Sbml) -> float:
    return parameter.getValue() if parameter.isSetValue() else math.nan


def references_of(reaction: Sbml) -> list[Sbml]:
    return listed(reaction.getListOfReactants()) + listed(reaction.getListOfProducts())


def rate_of(key: str) -> str:
    """The symbol for an id's rate of change."""
    return f"(rate of {key})"


def _is_rate_of(definition: Sbml) -> bool:
    """Before `rateOf` was in SBML, tools wrote it as a function of that name that gives NaN."""
    body = definition.getBody()
    return definition.getId().startswith("rateOf") and body is not None and body.isNaN()


def _has_value(element: Sbml) -> bool:
    tests = ("isSetValue", "isSetSize", "isSetInitialAmount", "isSetInitialConcentration")
    return any(getattr(element, test)() for test in tests if hasattr(element, test))


class Elements:
    def __init__(self, sbml: Sbml, scale: Scale, tool: Tool, is_antimony: bool) -> None:
        self._is_antimony = is_antimony
        self.sbml = sbml
        self.scale = scale
        self.tool = tool
        self.species = _by_id(sbml.getListOfSpecies())
        self.parameters = _by_id(sbml.getListOfParameters())
        self.compartments = _by_id(sbml.getListOfCompartments())
        self.reactions = _by_id(sbml.getListOfReactions())
        references = (s for reaction in self.reactions.values() for s in references_of(reaction))
        self.references = _by_id(reference for reference in references if reference.isSetId())
        self._ids = self.species | self.parameters | self.compartments
        self._ids |= self.reactions | self.references
        self._functions: dict[str, Callable[[list[Expr]], Expr]] = {RATE_OF: self._rate_of}
        self._functions |= rate_laws() if sbml.getLevel() == 1 else {}
        for name, definition in _by_id(sbml.getListOfFunctionDefinitions()).items():
            call = functools.partial(self._call, definition)
            self._functions[name] = self._rate_of if _is_rate_of(definition) else call
        self.rates_read: dict[str, None] = {}  # The ids in a `rateOf`.
        self._calls = itertools.count()
        self._bodies: dict[str, Expr | None] = {}  # None while one is being read.

        rules = {rule.getVariable(): rule for rule in sbml.getListOfRules() if rule.isAssignment()}
        starts = {start.getSymbol(): start for start in sbml.getListOfInitialAssignments()}
        self.rules = self._formulas(rules, "the rule")
        flows = {rule.getVariable(): rule for rule in sbml.getListOfRules() if rule.isRate()}
        self.rate_rules = self._formulas(flows, "the rate rule")
        self.starts = self._formulas(starts, "the initial assignment")
        assignments = (a for e in sbml.getListOfEvents() for a in e.getListOfEventAssignments())
        self.set_by_events = {assignment.getVariable() for assignment in assignments}
        # The parameters that no formula sets, NaN if they have no value. Laws add their local ones.
        free = (key for key in self.parameters if key not in self.rules and key not in self.starts)
        self.values = {key: _value(self.parameters[key]) for key in free}
        self.aliases: dict[str, str] = {}  # From 'reaction.name' to the key of a local parameter.
        self.laws = self._laws()
        for key, rule in self._algebraic_rules().items():
            self.rules[key] = rule
            self.values.pop(key, None)
            self.starts.pop(key, None)
        self.flowing = [key for key in self.species if key in self.rate_rules]
        ruled = self.rules.keys() | self.rate_rules.keys()
        self.counted = [key for key in self.species if key not in ruled]
        self.boundary = frozenset(
            key
            for key in self.counted
            if self.species[key].getBoundaryCondition() or self.species[key].getConstant()
        )
        self.has_conversions = any(conversion_factor(sbml, s) for s in self.species.values())
        stated = (c.getMath() for c in sbml.getListOfConstraints() if c.isSetMath())
        self.constraints = [self.read(formula, "a constraint") for formula in stated]
        for event in sbml.getListOfEvents():  # Their uses of `rateOf` are needed before they are.
            for part in event.getListOfAllElements():
                if hasattr(part, "isSetMath") and part.isSetMath():
                    self.read(part.getMath(), f"event '{event.getId()}'")

    def read(self, tree: Sbml, place: str, local: Mapping[str, Expr] | None = None) -> Expr:
        def resolve(name: str) -> Expr:
            if local and name in local:
                return local[name]
            if name not in self._ids:
                raise unknown("name", name, self._ids, place)
            return sym(name)

        return translate(tree, resolve, self._functions, place)

    def size(self, species: str) -> Expr:
        """Of its compartment."""
        key = self.species[species].getCompartment()
        if key not in self.compartments:
            raise unknown("compartment", key, self.compartments, f"species '{species}'")
        # Only before Level 3 do the dimensions bear on what a species' symbol means.
        dimensions = self.compartments[key].getSpatialDimensionsAsDouble()
        return ONE if self.sbml.getLevel() < 3 and dimensions == 0 else sym(key)

    def _is_amount(self, species: str) -> bool:
        """Whether its symbol is. GillesPy2 flags concentrations, but its laws are in counts."""
        return self.species[species].getHasOnlySubstanceUnits() or self.tool is Tool.GILLESPY2

    @property
    def dissolving(self) -> list[str]:
        """The compartments that hold a counted species whose symbol is a concentration."""
        dissolved = (key for key in self.counted if not self._is_amount(key))
        return list(dict.fromkeys(self.species[key].getCompartment() for key in dissolved))

    def molecules(self, species: str) -> Expr:
        """The count that one unit of a species' symbol stands for."""
        scale = self.scale.species[species]
        return num(scale) if self._is_amount(species) else self.size(species) * scale

    def first_amount(self, key: str) -> Expr:
        """Of a species, in molecules."""
        species, scale = self.species[key], self.scale.species[key]
        if key in self.starts:
            return self.starts[key] * self.molecules(key)
        if species.isSetInitialAmount():
            return num(species.getInitialAmount() * scale)
        if species.isSetInitialConcentration():
            return self.size(key) * (species.getInitialConcentration() * scale)
        if self._is_antimony:
            return ZERO  # As Antimony's simulators read it; a note says so.
        raise ModelError(f"The species '{key}' has no initial amount or concentration.")

    def _formulas(self, elements: Mapping[str, Sbml], kind: str) -> dict[str, Expr]:
        for key in elements.keys() - self._ids.keys():
            raise unknown("name", key, self._ids, f"{kind} for it")
        stated = ((key, e.getMath()) for key, e in elements.items() if e.isSetMath())
        return {key: self.read(formula, f"{kind} for '{key}'") for key, formula in stated}

    def _algebraic_rules(self) -> dict[str, Expr]:
        rules = [r for r in self.sbml.getListOfRules() if r.isAlgebraic() and r.isSetMath()]
        if not rules:
            return {}
        reacting = {s.getSpecies() for r in self.reactions.values() for s in references_of(r)}
        changed = {key for key, s in self.species.items() if not s.getBoundaryCondition()}
        taken = (changed & reacting) | {*self.rules, *self.rate_rules, *self.set_by_events}
        variables = self.species | self.parameters | self.compartments
        is_level_1 = self.sbml.getLevel() == 1  # It marks nothing as constant.
        movable = (key for key, v in variables.items() if is_level_1 or not v.getConstant())
        free = [key for key in movable if key not in taken]
        unset = [key for key in free if key not in self.starts and not _has_value(variables[key])]
        equations = [self.read(rule.getMath(), "an algebraic rule") for rule in rules]
        if is_level_1:  # A rule is for a species if it can be, and for a size only if it must.
            free = [key for key in free if key in symbols_of(equations)]
            species = [key for key in free if key in self.species and key in changed]
            no_sizes = [key for key in free if key not in self.compartments]
            free = next((few for few in (species, no_sizes) if len(few) == len(rules)), free)
        return solved(equations, self.rules | self.laws, free, unset)

    def _rate_of(self, args: list[Expr]) -> Expr:
        if len(args) != 1 or args[0].op != "sym":
            raise ModelError("The function 'rateOf' takes one name.")
        self.rates_read[args[0].value] = None
        return sym(rate_of(args[0].value))

    def _call(self, definition: Sbml, args: list[Expr]) -> Expr:
        name, count = definition.getId(), definition.getNumArguments()
        place = f"the function definition '{name}'"
        call = next(self._calls)  # Each draws anew.
        if (kind := name.removeprefix(MARK)) != name and kind in DISTRIBUTIONS:
            return draw(kind, args, iter([f"{name} {call}"]), place)
        slots = [f"({name} {i})" for i in range(count)]
        if name not in self._bodies:
            self._bodies[name] = None
            bound = {definition.getArgument(i).getName(): sym(slots[i]) for i in range(count)}
            if definition.getBody() is not None:
                self._bodies[name] = self.read(definition.getBody(), place, bound)
        body = self._bodies[name]
        if body is None:
            raise ModelError(f"The function definition '{name}' is empty or calls itself.")
        if len(args) != count:
            raise ModelError(
                f"The function '{name}' takes {count} arguments, but is called with {len(args)}."
            )
        (body,) = with_draws([body], lambda d: d._replace(label=f"{d.label} {call}").node)
        return within_limits(substitute(body, dict(zip(slots, args, strict=True))), place)

    def _laws(self) -> dict[str, Expr]:
        """Each kinetic law. A local parameter keeps its own name only if that is unique."""
        laws = {key: reaction.getKineticLaw() for key, reaction in self.reactions.items()}
        own = {key: listed(law.getListOfParameters()) for key, law in laws.items()}
        uses = Counter(parameter.getId() for local in own.values() for parameter in local)
        formulas = {}
        for reaction, law in laws.items():
            local = {}
            for parameter in own[reaction]:
                name = parameter.getId()
                qualified = f"{reaction}.{name}"
                key = name if uses[name] == 1 and name not in self._ids else qualified
                self.aliases[qualified] = key
                self.values[key] = _value(parameter)
                local[name] = sym(key)
            formulas[reaction] = self.read(law.getMath(), f"reaction '{reaction}'", local)
        return formulas
