"""A BioNetGen network (a `.net` file, or one made from rules) as a model in counts."""

import collections
import dataclasses
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import NamedTuple

from jaxctmc import limits
from jaxctmc.definition.model import Definition, Model, check_reaction_count
from jaxctmc.definition.reaction import Channel
from jaxctmc.definition.validity import check_model
from jaxctmc.errors import ModelError, shorten, unknown
from jaxctmc.io.bionetgen.rules import network_from_rules
from jaxctmc.io.bionetgen.syntax import Blocks, Line, read_blocks, read_formula
from jaxctmc.io.definitions import (
    Interpretation,
    ReadModel,
    on_asked_rounding,
    quoted,
    rounded_amounts,
)
from jaxctmc.symbolic.evaluate import WHOLE_TOLERANCE, evaluate
from jaxctmc.symbolic.expression import (
    TIME_NAME,
    Expr,
    add,
    apply,
    mul,
    num,
    substitute,
    sym,
    symbols_of,
    where,
)
from jaxctmc.symbolic.formula import NAME, within_limits, written_out

_REACTION = re.compile(r"(\d+) (\d+(?:, ?\d+)*) (\d+(?:, ?\d+)*) (.+)", re.ASCII)
_TYPED_LAW = re.compile(r"(?:(\S+)\*)?(Ele|Sat|MM|Hill) (\w.*)")
NOTHING = "0"  # In place of a species' index, unless a species has it.


def _saturating(constants: list[Expr], amounts: list[Expr], totals: list[Expr]) -> Expr | None:
    top, *halves = constants
    if len(halves) > len(amounts):
        return None
    if not halves:
        return top
    substrates = zip(halves, amounts, totals, strict=False)
    saturations = (x / (half + total) for half, x, total in substrates)
    return mul(top, *saturations, *amounts[len(halves) :])


def _hill(constants: list[Expr], amounts: list[Expr], totals: list[Expr]) -> Expr | None:
    if len(constants) != 3 or not amounts:
        return None
    top, half, exponent = constants
    power = apply("pow", amounts[0], exponent)
    return mul(top, power / (apply("pow", half, exponent) + power), *amounts[1:])


def _michaelis_menten(
    constants: list[Expr], amounts: list[Expr], totals: list[Expr]
) -> Expr | None:
    """With the free substrate, as the total quasi-steady state gives it."""
    if len(constants) != 2 or len(totals) < 2:
        return None
    (turnover, half), substrate, enzyme = constants, totals[0], add(*totals[1:])
    # The bound enzyme is the lesser root of a quadratic, in the form that cancels nothing.
    gap, total = substrate - enzyme, substrate + enzyme + half
    root = apply("sqrt", gap * gap + half * (total + substrate + enzyme))
    return mul(2, turnover, substrate, enzyme, where(total, num(1) / (total + root), 0))


def _elementary(constants: list[Expr], amounts: list[Expr], totals: list[Expr]) -> Expr | None:
    return mul(*constants, *amounts) if len(constants) == 1 else None


# Each takes its constants, what each reactant has left to offer, and all that there is of each.
_LAWS = {"Ele": _elementary, "Sat": _saturating, "Hill": _hill, "MM": _michaelis_menten}


class NetReactions:
    """`read` gives a formula's meaning, and `scale` is the molecules in a unit of amount."""

    def __init__(
        self, species: Mapping[str, str], read: Callable[[str, Line], Expr], scale: float
    ) -> None:
        self._species = species  # By index.
        self._read = read
        self._scale = scale

    def _side(self, indices: str, line: Line) -> list[str]:
        listed = indices.replace(" ", "").split(",")
        for index in listed:
            if index not in self._species and index != NOTHING:
                raise line.error(f"there is no species {index}")
        return [self._species[index] for index in listed if index in self._species]

    def _amounts(self, reactants: list[str], line: Line) -> list[Expr]:
        """A species that reacts again has one molecule fewer to offer."""
        if len(reactants) > limits.MASS_ACTION_ORDER:
            raise line.error(f"its order is past the limit of {limits.MASS_ACTION_ORDER}")
        earlier = (reactants[:i].count(species) for i, species in enumerate(reactants))
        counts = [sym(s) - n if n else sym(s) for s, n in zip(reactants, earlier, strict=True)]
        return counts if self._scale == 1 else [count / self._scale for count in counts]

    def _propensity(self, rate: str, reactants: list[str], line: Line) -> Expr:
        amounts = self._amounts(reactants, line)
        typed = _TYPED_LAW.fullmatch(rate)
        if not typed:
            return mul(self._scale, self._read(rate, line), *amounts)
        symmetry, kind, constants = typed.groups("1")
        totals = [sym(species) / self._scale for species in reactants]
        law = _LAWS[kind]([self._read(text, line) for text in constants.split()], amounts, totals)
        if law is None:
            raise line.error(f"the law {kind} has the wrong number of constants or of reactants")
        return mul(self._scale, self._read(symmetry, line), law)

    def channel(self, line: Line) -> Channel:
        index, left, right, rate = line.fields(_REACTION, "1 1,2 3 k")
        reactants, products = self._side(left, line), self._side(right, line)
        sides = (tuple(collections.Counter(side).items()) for side in (reactants, products))
        consumed, made = sides
        return Channel(f"R{index}", consumed, made, self._propensity(rate, reactants, line))


_DEFINITION = re.compile(r"(?:\d+ )?([^\W\d]\w*)(?: ?\( ?\))?(?: ?= ?| )(.+)")
_SPECIES = re.compile(r"([0-9]+) (\S+) (.+)")
_GROUP = re.compile(r"(?:\d+ )?([^\W\d]\w*)(?: (.+))?")
_MEMBER = re.compile(r"(?:(\d+\.?\d*)\*)?(\d+)", re.ASCII)
_FIXED = re.compile(r"^(@\w+::?)?\$")
_CONVERSION = "unit_conversion="


class _Species(NamedTuple):
    name: str
    pattern: str
    is_fixed: bool
    amount: str
    line: Line


class _Named(NamedTuple):
    text: str
    line: Line


def _named(blocks: Blocks) -> dict[str, dict[str, _Named]]:
    """Parameters, functions and groups, of which only a parameter and a group may share a name."""
    forms = {
        "parameters": (_DEFINITION, "1 k 0.5"),
        "functions": (_DEFINITION, "1 f() k*Total"),
        "groups": (_GROUP, "1 Total 1,2*3"),
    }
    named: dict[str, dict[str, _Named]] = {title: {} for title in forms}
    for title, form in forms.items():
        for line in blocks.get(title, ()):
            name, text = line.fields(*form)
            rivals = ("functions", "groups") if title == "groups" else named
            if any(name in named[rival] for rival in rivals):
                raise line.error(f"'{name}' is defined twice")
            named[title][name] = _Named(text, line)
    return named


def _species(lines: list[Line], taken: Collection[str]) -> dict[str, _Species]:
    """By index. Species 7 is S7, as in BioNetGen's own SBML, or _S7 if such names are taken."""
    rows = [line.fields(_SPECIES, "1 A(b) 100") for line in lines]
    prefix = "S"
    while any(prefix + index in taken for index, _, _ in rows):
        prefix = "_" + prefix
    species, patterns = {}, set()
    for line, (index, marked, amount) in zip(lines, rows, strict=True):
        pattern = _FIXED.sub(r"\1", marked)
        if index in species or pattern in patterns:
            raise line.error("that species is listed twice")
        patterns.add(pattern)
        species[index] = _Species(prefix + index, pattern, pattern != marked, amount, line)
    return species


def _group(group: _Named, species: Mapping[str, str]) -> Expr:
    terms = []
    for member in filter(None, group.text.replace(" ", "").split(",")):
        found = _MEMBER.fullmatch(member)
        if not found or found[2] not in species:
            raise group.line.error(f"there is no species {shorten(member)}")
        count = sym(species[found[2]])
        terms.append(count * float(found[1]) if found[1] else count)
    return add(*terms)


def _converting(reactions: list[Line]) -> set[str]:
    """The names behind volumes. BioNetGen wrote their values into the rates, so they are fixed."""
    conversions = {line.comment.partition(_CONVERSION)[2] for line in reactions}
    return {name for text in conversions for name in NAME.findall(text)}


def _with_sources(names: set[str], formulas: Mapping[str, Expr]) -> set[str]:
    found: set[str] = set()
    while names := {name for name in names - found if name in formulas}:
        found |= names
        names = {source for name in names for source in formulas[name].symbols}
    return found


def _channels(reactions: NetReactions, lines: list[Line]) -> Iterator[Channel]:
    names = set()
    for line in lines:
        channel = reactions.channel(line)
        if channel.name in names:
            raise line.error("another reaction has that number")
        names.add(channel.name)
        yield channel


def _rounding_notes(definition: Definition) -> list[str]:
    if moved := rounded_amounts(definition):
        raise ModelError(
            f"The initial amounts are not whole numbers of molecules: {moved}. Give "
            "molecules_per_unit= (--molecules-per-unit) if they are concentrations, or "
            "round_amounts=True (--round-amounts) to round them."
        )
    moved = rounded_amounts(definition, WHOLE_TOLERANCE)
    return [f"Initial amounts were rounded to whole molecules: {moved}."] * bool(moved)


class _Formulas:
    """Reads each distinct text once, since thousands of reactions share a few rates."""

    def __init__(self, meanings: Mapping[str, Expr]) -> None:
        self._meanings = meanings
        self._known: dict[str, Expr] = {}

    def __call__(self, text: str, line: Line) -> Expr:
        if text not in self._known:
            formula = substitute(read_formula(text, self._meanings, line), self._meanings)
            self._known[text] = within_limits(formula, line.place)
        return self._known[text]


def _parameters(named: Mapping[str, _Named], reactions: list[Line]) -> tuple[dict, dict]:
    """The values of those that can be set, and the meanings of all."""
    formulas = {name: read_formula(text, named, line) for name, (text, line) in named.items()}
    for name, formula in formulas.items():
        if TIME_NAME in formula.symbols:
            raise named[name].line.error("a parameter cannot read the time; make it a function")
    fixed = _with_sources(_converting(reactions), formulas)
    free = [name for name, e in formulas.items() if not e.symbols and name not in fixed]
    values = dict(zip(free, map(float, evaluate(map(formulas.__getitem__, free), {})), strict=True))
    for name, value in values.items():
        if not abs(value) < float("inf"):
            raise named[name].line.error("its value is not a finite number")
    derived = {name: e for name, e in formulas.items() if name not in values}
    return values, written_out(derived, {name: sym(name) for name in values})


def definition_from(text: str, source: str, reading: ReadModel, earlier: list[str]) -> Definition:
    """The `earlier` notes come first."""
    if isinstance(reading.molecules_per_unit, str):
        raise ModelError("A BioNetGen network declares no units. Give molecules_per_unit a number.")
    blocks, actions = read_blocks(text, source)
    notes = list(earlier)
    if "reactions" not in blocks:
        blocks, on_rules = network_from_rules(blocks, actions, source)
        notes += on_rules
    check_reaction_count(len(blocks["reactions"]))
    named, scale = _named(blocks), reading.molecules_per_unit or 1.0
    names = {name for table in named.values() for name in table}
    species = _species(blocks["species"], names)
    plain = {index: s.name for index, s in species.items()}

    values, constants = _parameters(named["parameters"], blocks["reactions"])
    groups = {name: _group(group, plain) for name, group in named["groups"].items()}
    functions = {key: read_formula(f.text, names, f.line) for key, f in named["functions"].items()}
    # In a formula, a parameter hides a group of its name.
    in_units = written_out(functions, {name: e / scale for name, e in groups.items()} | constants)
    read_amount = _Formulas(constants)
    reactions = NetReactions(plain, _Formulas(in_units), scale)
    model = Model(
        name=reading.name,
        species=tuple(plain.values()),
        meanings={name: sym(name) for name in plain.values()} | in_units | groups,
        channels=tuple(_channels(reactions, blocks["reactions"])),
        constant=frozenset(s.name for s in species.values() if s.is_fixed),
        assigned={s.name: read_amount(s.amount, s.line) * scale for s in species.values()},
        derived=tuple(groups),
        round_amounts=True,
        patterns={s.name: s.pattern for s in species.values()},
        groups=tuple(groups),
    )
    if TIME_NAME in symbols_of(model.assigned.values()):
        raise ModelError(f"An initial amount in {source} reads the time.")
    held = [model.plain_name(name) for name in reading.held]
    for name in held:
        if name not in model.patterns:
            raise unknown("species", name, [*model.species, *model.patterns.values()], "constant=")
    if twins := [name for name in groups if name in constants]:
        note = f"{quoted(twins)} is a parameter in the file's formulas, and a group in yours."
        notes.append(Interpretation(note))
    on_rounding = on_asked_rounding if reading.round_amounts else _rounding_notes
    notes += on_rounding(Definition(model, tuple(values), values))
    model = dataclasses.replace(model, constant=model.constant.union(held), notes=tuple(notes))
    check_model(model)
    return Definition(model, tuple(values), values)
