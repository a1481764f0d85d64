"""Write a network as SBML Level 3 Version 2.

Species are counts in one compartment, and each direction is its own reaction. The MathML is written
here to keep every digit of a number, where libSBML's own writer keeps 15.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping

from jaxctmc.definition.model import Definition, initial, varying
from jaxctmc.definition.reaction import Channel, Side, Trigger
from jaxctmc.errors import ModelError
from jaxctmc.io.sbml.names import MARK, Ids, identifying
from jaxctmc.io.sbml.stages import unfolded
from jaxctmc.symbolic.distributions import DISTRIBUTIONS
from jaxctmc.symbolic.draws import DRAW_STREAM, Draw, draw, draws_in, is_random
from jaxctmc.symbolic.expression import ONE, TIME, TIME_NAME, Expr, apply, fold, rebuild, sym, where

_OPERATORS = {"add": "plus", "mul": "times", "div": "divide", "pow": "power", "sqrt": "root"}
_TIME = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'
_DISTRIB = "http://www.sbml.org/sbml/symbols/distrib"
_MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
# A file defines these by the distributions of SBML.
OWN_DISTRIBUTIONS = ("geometric", "negbinomial", "loguniform")
_OBSTACLES = {
    "call": "a Python function that is more than arithmetic; write it as a formula",
    "at_execution": "a concentration in a volume that events change",
}


def _number(value: float) -> str:
    if math.isnan(value):
        return "<notanumber/>"
    if math.isinf(value):
        return "<infinity/>" if value > 0 else _applied("minus", ["<infinity/>"])
    mantissa, _, exponent = repr(value).partition("e")
    if exponent:  # libSBML would compute an <e-notation>, and miss the last digit.
        return f"<cn>{value:.{max(len(mantissa) - int(exponent), 0)}f}</cn>"
    return f"<cn>{mantissa.removesuffix('.0')}</cn>"


def _applied(operator: str, args: list[str]) -> str:
    return f"<apply><{operator}/>{''.join(args)}</apply>"


def _in_sbml_terms(node: Expr, args: list[Expr]) -> Expr:
    if node.op == "whole":
        return args[0]
    if node.op == "sign":
        return where(apply("gt", args[0], 0), 1, where(apply("lt", args[0], 0), -1, 0))
    return rebuild(node, args)


def _drawn(kind: str, args: list[str]) -> str:
    known = f'<csymbol encoding="text" definitionURL="{_DISTRIB}/{kind}">{kind}</csymbol>'
    function = f"<ci>{MARK}{kind}</ci>" if kind in OWN_DISTRIBUTIONS else known
    return f"<apply>{function}{''.join(args)}</apply>"


def distribution_definition(kind: str) -> str:
    """Of one of `OWN_DISTRIBUTIONS`."""

    def of(kind: str, *args: Expr) -> Expr:
        return draw(kind, args, iter([kind]), kind)

    names = DISTRIBUTIONS[kind].arguments
    first, second = sym(names[0]), sym(names[-1])
    bodies = {
        "geometric": apply("floor", of("exponential", apply("ln", ONE + ONE / first))),
        "negbinomial": of("poisson", of("gamma", second, first / second)),
        "loguniform": apply("exp", of("uniform", apply("ln", first), apply("ln", second))),
    }
    variables = "".join(f"<bvar><ci>{name}</ci></bvar>" for name in names)
    body = _content(bodies[kind], {sym(name): name for name in names}, kind, defines=False)
    return _MATH.format(f"<lambda>{variables}{body}</lambda>")


def mathml(formula: Expr, ids: Mapping[Expr, str], place: str, defines: bool = False) -> str:
    """`ids` names each symbol, and may name larger parts; but not the whole, if it `defines` it."""
    return _MATH.format(_content(formula, ids, place, defines))


def fixed_number(value: float) -> str:
    """As a sum, since Antimony would turn a plain number into a parameter's own value."""
    return _MATH.format(_applied("plus", [_number(value), _number(0.0)]))


def _content(formula: Expr, ids: Mapping[Expr, str], place: str, defines: bool) -> str:
    def is_named(node: Expr) -> bool:
        return node in ids and not (defines and node is plain and node.args)

    def visit(node: Expr, args: list[str]) -> str:
        if node.op in _OBSTACLES:
            raise ModelError(f"Cannot save {place}: it holds {_OBSTACLES[node.op]}.")
        if is_named(node):
            return f"<ci>{ids[node]}</ci>"
        if node is sym(DRAW_STREAM):
            return ""
        if node.op == "draw":
            return _drawn(Draw.of(node).distribution, args)
        if not node.args:
            return _TIME if node is TIME else _number(node.value)
        if node.op == "where":
            condition, then, otherwise = args
            pieces = f"<piece>{then}{condition}</piece><otherwise>{otherwise}</otherwise>"
            return f"<piecewise>{pieces}</piecewise>"
        if node.op == "trunc":
            return _applied("quotient", [*args, _number(1.0)])
        if node.op == "mul" and node.args[0].op == "num" and node.args[0].value == -1:
            return _applied("minus", [_applied("times", args[1:])] if args[2:] else args[1:])
        return _applied(_OPERATORS.get(node.op, node.op), args)

    (plain,) = fold([formula], _in_sbml_terms)
    (text,) = fold([plain], visit, is_named)
    return text


_HEAD = (
    '<?xml version="1.0" encoding="UTF-8"?>\n'
    '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"{}>'
)
_DISTRIB_NAMESPACE = (
    ' xmlns:distrib="http://www.sbml.org/sbml/level3/version1/distrib/version1"'
    ' distrib:required="true"'
)
_TIME_UNIT = "time_unit"  # Antimony knows it by this name.


def _flag(value: bool) -> str:
    return "true" if value else "false"


def _within(tag: str, lines: Iterable[str], attributes: str = "") -> Iterator[str]:
    inner = [f"  {line}" for line in lines]
    if inner or attributes:
        yield from (f"<{tag} {attributes}".rstrip() + ">", *inner, f"</{tag}>")


def _repeated_draws(formulas: Iterable[Expr]) -> list[Expr]:
    """Those that would be written more than once, and so be read back as independent."""

    def visit(node: Expr, args: list[Counter[Expr]]) -> Counter[Expr]:
        return sum(args, Counter([node] * (node.op == "draw")))

    uses: Counter[Expr] = sum(fold(filter(is_random, formulas), visit), Counter())
    return [node for node, times in uses.items() if times > 1]


class Writer:
    """`reserved` words are not used as ids."""

    def __init__(self, definition: Definition, reserved: Collection[str] = ()) -> None:
        self._definition = definition = unfolded(definition)
        self._model = model = definition.model
        functions = (MARK + kind for kind in OWN_DISTRIBUTIONS)
        self._new_id = Ids({*reserved, _TIME_UNIT, *functions}).new
        self._variables = frozenset(model.variables)
        # Parameters that follow others. Sizes are left out, since laws hold them as numbers.
        listed = {*model.species, *definition.parameters, *model.rules, *model.aliases}
        fixed = {
            name: model.dynamic.get(varying(name), meaning)
            for name, meaning in model.meanings.items()
            if name not in listed and meaning.symbols
        }
        moving = self._variables | {TIME_NAME}
        self._fixed = {name: e for name, e in fixed.items() if moving.isdisjoint(e.symbols)}
        names = (*model.species, *definition.parameters, *self._fixed, *model.rules)
        self.ids = {name: self._new_id(name) for name in names}
        self._compartment = self._new_id("cell")

        at_start = {name: name for name in definition.parameters}
        at_start |= {initial(species): species for species in model.species}
        self._at_start = {sym(symbol): self.ids[name] for symbol, name in at_start.items()}
        self._now = {
            model.meanings[name]: self.ids[name]
            for name in names
            if name in model.counts
            or varying(name) in self._variables
            or (name in definition.given and name not in self._fixed)
        }
        rules = {model.meanings[name]: self.ids[name] for name in reversed(model.rules)}
        self._now |= {rule: id_ for rule, id_ in rules.items() if rule.args}
        self._saved_starts: dict[Expr, str] = {}  # Parameters that keep a variable's start.
        self._shared_draws: dict[Expr, str] = {}  # And those that hold a draw for several starts.
        by_start = {start: self.ids[name] for name, start in self._fixed.items()}
        for node in _repeated_draws((self._starts() | self._fixed).values()):
            if node not in by_start:
                by_start[node] = self._shared_draws[node] = self._new_id("drawn value")
            self._at_start[node] = by_start[node]

    def _math(self, formula: Expr, place: str, defines: bool = False) -> str:
        for symbol in map(sym, sorted(formula.symbols - {TIME_NAME, DRAW_STREAM})):
            if symbol not in self._now:
                id_ = self._new_id(f"start_of_{self._at_start[symbol]}")
                self._now[symbol] = self._saved_starts[symbol] = id_
        return mathml(formula, self._now, place, defines)

    def _named(self, name: str) -> str:
        return identifying(self.ids[name], name)

    def _starts(self) -> dict[str, Expr]:
        """The initial counts that follow parameters or other counts."""
        model, given = self._model, self._definition.given
        return {
            name: apply("floor", start + 0.5) if model.round_amounts else start
            for name, start in model.assigned.items()
            if start.symbols and initial(name) not in given
        }

    def _species(self) -> Iterator[str]:
        follows = self._starts()
        for name, count in self._definition.initial_counts.items():
            amount = "" if name in follows else f' initialAmount="{count}"'
            yield (
                f'<species {self._named(name)} compartment="{self._compartment}"{amount} '
                'hasOnlySubstanceUnits="true" constant="false" '
                f'boundaryCondition="{_flag(name in self._model.constant)}"/>'
            )

    def _parameters(self) -> Iterator[str]:
        given = self._definition.given
        for name in (*self._definition.parameters, *self._fixed):
            value = "" if name in self._fixed else f' value="{given[name]!r}"'
            is_constant = varying(name) not in self._variables
            yield f'<parameter {self._named(name)}{value} constant="{_flag(is_constant)}"/>'
        for name in self._model.rules:
            yield f'<parameter {self._named(name)} constant="false"/>'
        for id_ in (self._saved_starts | self._shared_draws).values():
            yield f'<parameter id="{id_}" constant="true"/>'

    def _initial_assignments(self) -> Iterator[str]:
        starts = {self.ids[name]: e for name, e in (self._starts() | self._fixed).items()}
        starts |= {id_: symbol for symbol, id_ in (self._saved_starts | self._shared_draws).items()}
        for id_, start in starts.items():
            defines = self._at_start.get(start) == id_
            math = mathml(start, self._at_start, f"the start of '{id_}'", defines)
            math = fixed_number(start.value) if start.op == "num" else math
            yield from _within("initialAssignment", [math], f'symbol="{id_}"')

    def _rules(self) -> Iterator[str]:
        for name, rule in self._model.rules.items():
            math = self._math(rule, f"the rule for '{name}'", defines=True)
            yield from _within("assignmentRule", [math], f'variable="{self.ids[name]}"')
        for variable, flow in self._model.flows.items():
            id_ = self._now[sym(variable)]
            math = self._math(flow, f"the rate rule for '{id_}'")
            yield from _within("rateRule", [math], f'variable="{id_}"')

    def _constraints(self) -> Iterator[str]:
        for condition in self._model.constraints.values():
            yield from _within("constraint", [self._math(condition, "a constraint")])

    def _functions(self) -> Iterator[str]:
        drawn = {Draw.of(node).distribution for node in draws_in(self._model.random_formulas)}
        for kind in filter(drawn.__contains__, OWN_DISTRIBUTIONS):
            body = distribution_definition(kind)
            yield from _within("functionDefinition", [body], f'id="{MARK}{kind}"')

    def _time_unit(self) -> Iterator[str]:
        if (seconds := self._model.time_unit) is not None:
            unit = f'<unit kind="second" exponent="1" scale="0" multiplier="{seconds!r}"/>'
            units = _within("listOfUnits", [unit])
            yield from _within("unitDefinition", units, f'id="{_TIME_UNIT}"')

    def _side(self, side: Side) -> Iterator[str]:
        for species, n in side:
            reference = f'species="{self.ids[species]}" stoichiometry="{n}" constant="true"'
            yield f"<speciesReference {reference}/>"

    def _reaction(self, channel: Channel) -> Iterator[str]:
        law = self._math(channel.propensity, f"reaction '{channel.name}'")
        listed = dict(channel.reactants + channel.products)
        read = sorted((channel.propensity.symbols & self._model.counts) - listed.keys())
        modifiers = [self.ids[species] for species in read]
        references = [f'<modifierSpeciesReference species="{id_}"/>' for id_ in modifiers]
        parts = [
            *_within("listOfReactants", self._side(channel.reactants)),
            *_within("listOfProducts", self._side(channel.products)),
            *_within("listOfModifiers", references),
            *_within("kineticLaw", [law]),
        ]
        return _within("reaction", parts, f'{self._label(channel.name)} reversible="false"')

    def _label(self, name: str) -> str:
        id_ = self._new_id(name)
        self.ids.setdefault(name, id_)
        return identifying(id_, name)

    def _event(self, trigger: Trigger) -> Iterator[str]:
        place = f"event '{trigger.name}'"
        if _repeated_draws(trigger.formulas()):
            raise ModelError(
                f"Cannot save {place}: SBML cannot use one draw twice there, as for a burst of "
                "two species."
            )
        flags = f'initialValue="{_flag(trigger.initial_value)}" '
        flags += f'persistent="{_flag(trigger.persistent)}"'
        parts = list(_within("trigger", [self._math(trigger.condition, place)], flags))
        if trigger.priority is not None:
            parts += _within("priority", [self._math(trigger.priority, place)])
        if trigger.delay is not None:
            parts += _within("delay", [self._math(trigger.delay, place)])
        assignments: list[str] = []
        for target, value in trigger.assignments:
            variable = f'variable="{self._now[sym(target)]}"'
            assignments += _within("eventAssignment", [self._math(value, place)], variable)
        parts += _within("listOfEventAssignments", assignments)
        timing = f'useValuesFromTriggerTime="{_flag(trigger.values_from_trigger_time)}"'
        return _within("event", parts, f"{self._label(trigger.name)} {timing}")

    def text(self) -> str:
        model = self._model
        # These come first, since they find which starts must be kept.
        rules = list(self._rules())
        constraints = list(self._constraints())
        reactions = [line for channel in model.reactions for line in self._reaction(channel)]
        events = [line for trigger in model.triggers for line in self._event(trigger)]
        compartment = f'id="{self._compartment}" spatialDimensions="3" size="1" constant="true"'
        lists = [
            *_within("listOfFunctionDefinitions", self._functions()),
            *_within("listOfUnitDefinitions", self._time_unit()),
            *_within("listOfCompartments", [f"<compartment {compartment}/>"]),
            *_within("listOfSpecies", self._species()),
            *_within("listOfParameters", self._parameters()),
            *_within("listOfInitialAssignments", self._initial_assignments()),
            *_within("listOfRules", rules),
            *_within("listOfConstraints", constraints),
            *_within("listOfReactions", reactions),
            *_within("listOfEvents", events),
        ]
        name = identifying(self._new_id(f"{model.name}_model"), model.name)
        timed = "" if model.time_unit is None else f' timeUnits="{_TIME_UNIT}"'
        body = _within("model", lists, f'{name} substanceUnits="item" extentUnits="item"{timed}')
        head = _HEAD.format(_DISTRIB_NAMESPACE if model.random_formulas else "")
        return "\n".join([head, *body, "</sbml>\n"])
