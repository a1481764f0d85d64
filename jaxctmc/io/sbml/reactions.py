"""A file's reactions as channels, with each net rate split into its two directions."""

import math
from collections import Counter
from collections.abc import Iterator

from jaxctmc.definition.model import Model, varying
from jaxctmc.definition.reaction import Channel, stoichiometry
from jaxctmc.errors import ModelError, shorten, unknown
from jaxctmc.io.definitions import Interpretation, quoted
from jaxctmc.io.reversible import Context, Meaning, Ways, by_cases, halves, split
from jaxctmc.io.sbml.elements import Elements, listed
from jaxctmc.io.sbml.meanings import Meanings, stoichiometry_of
from jaxctmc.io.sbml.tools import Tool, with_falling_factorials
from jaxctmc.symbolic.evaluate import Values, evaluate, is_whole
from jaxctmc.symbolic.expression import substitute, sym
from jaxctmc.symbolic.formula import Sbml

PLENTY = 10  # Molecules: enough of a species for any reaction.
_NOTES = {
    "reversible": "The reversible reaction {names} was split into its two directions.",
    "net": (
        "The law of the reaction {names} was read as a net rate, and split into its two "
        "directions. Give split_differences=False (--no-split-differences) to run it as written."
    ),
    "either": (
        "The law of the reaction {names} is a difference of amounts, and runs as one propensity. "
        "If it is a net rate, give split_differences=True (--split-differences)."
    ),
    "unsplit": (
        "The law of the reaction {names} is a difference, and runs as written. If it is a net "
        "rate, that loses the noise of its two directions: write each as a reaction."
    ),
    "falling": (
        "{tool} wrote this file, so the reaction {names} runs as {tool} simulates it: a reactant "
        "that is taken twice counts as A (A - 1), and not as A^2."
    ),
}


def _whole(value: float) -> float:
    """A product of a stoichiometry and conversion factors may miss a whole number by rounding."""
    return round(value) if math.isfinite(value) and is_whole(value) else value


def _side(elements: Elements, meanings: Meanings, references: Sbml, reaction: str) -> Counter[str]:
    counts: Counter[str] = Counter()
    for reference in listed(references):
        species = reference.getSpecies()
        amount = stoichiometry_of(elements, meanings.now, reference, reaction)
        if species not in elements.species:
            raise unknown("species", species, elements.species, f"reaction '{reaction}'")
        if amount.symbols:
            raise ModelError(
                f"The stoichiometry of '{species}' in reaction '{reaction}' is variable, "
                "which is not supported."
            )
        if species not in elements.rules and species not in elements.rate_rules:
            (value,) = evaluate([amount], {})
            counts[species] += stoichiometry(_whole(float(value)), species, f"'{reaction}'")
        elif not elements.species[species].getBoundaryCondition():
            raise ModelError(
                f"The species '{species}' is set by a rule and also changed by "
                f"reaction '{reaction}'."
            )
    return counts


def _split_by_rules(
    elements: Elements, meanings: Meanings, channel: Channel
) -> tuple[Channel, Channel] | None:
    """A product that a rule sets tells the way back too, until its rule is written out."""
    ruled = {key: meanings.now[key] for key in elements.species.keys() - elements.counted}
    made = [s.getSpecies() for s in elements.reactions[channel.name].getListOfProducts()]
    with_ruled = channel._replace(
        products=(*channel.products, *((key, 1) for key in made if key in ruled)),
        propensity=meanings.unexpanded[channel.name] * elements.scale.extent,
    )
    if (halves := split(with_ruled)) is None:
        return None
    forward, backward = (h._replace(propensity=substitute(h.propensity, ruled)) for h in halves)
    counted = channel.products
    return forward._replace(products=counted), backward._replace(reactants=counted)


def _channel(elements: Elements, meanings: Meanings, key: str) -> Channel:
    """A species with a negative stoichiometry goes to the other side."""
    reaction = elements.reactions[key]
    left = _side(elements, meanings, reaction.getListOfReactants(), key)
    right = _side(elements, meanings, reaction.getListOfProducts(), key)
    sides = (tuple((+own + -other).items()) for own, other in ((left, right), (right, left)))
    return Channel(key, next(sides), next(sides), meanings.now[key] * elements.scale.extent)


def _context(
    elements: Elements, meanings: Meanings, model: Model, channels: list[Channel], start: Values
) -> Context:
    species = frozenset([*model.species, *map(varying, elements.flowing)])
    defined = (*elements.rules, *elements.starts)
    return Context(
        channels=channels,
        species=species,
        held=model.constant,
        amounts={*map(sym, species), *(meanings.now[key] for key in elements.species)},
        named={meanings.now[key] for key in defined if key in meanings.now},
        start=start,
        typical={**start, **{key: abs(start[key]) + PLENTY for key in species}},
    )


def _ask(channel: Channel) -> ModelError:
    return ModelError(
        f"The law of reaction '{channel.name}', {shorten(repr(channel.propensity))}, is a "
        "difference that can be read in two ways, with different noise. Give "
        "split_differences=False (--no-split-differences) if it is one propensity, such as that of "
        "free sites, or True (--split-differences) if it is the net rate of two directions."
    )


class SbmlReactions:
    """`start` gives every symbol its value at time 0."""

    def __init__(
        self,
        elements: Elements,
        meanings: Meanings,
        model: Model,
        start: Values,
        asked: bool | None,
    ) -> None:
        self._elements, self._meanings, self._asked = elements, meanings, asked
        self._noted: dict[str, list[str]] = {kind: [] for kind in _NOTES}
        written = [_channel(elements, meanings, key) for key in elements.reactions]
        both_ways = [self._both_ways(channel) for channel in written]
        ways = [way for pair in both_ways for way in pair]
        self._context = _context(elements, meanings, model, ways, start)
        pairs = [pair if len(pair) > 1 else self._one_way(pair[0]) for pair in both_ways]
        ordered = [pair[0] for pair in pairs] + [pair[1] for pair in pairs if len(pair) > 1]
        # The reactions, then the way back of each that splits.
        self.channels = tuple(map(self._as_simulated, ordered))

    def _is_reversible(self, channel: Channel) -> bool:
        is_flagged = self._elements.reactions[channel.name].getReversible()
        return is_flagged and self._elements.tool is not Tool.GILLESPY2  # That flags them all.

    def _both_ways(self, channel: Channel) -> Ways:
        if not self._is_reversible(channel):
            return (channel,)
        boundary = self._elements.boundary
        pair = split(channel, boundary) or _split_by_rules(self._elements, self._meanings, channel)
        ways = pair or by_cases(channel, lambda case: split(case, boundary) or (case,))
        self._noted["reversible"] += [channel.name] * (len(ways) > 1)
        return ways

    def _one_way(self, channel: Channel) -> Ways:
        ways = self._as_meant(channel, may_ask=True)
        return ways if len(ways) > 1 else by_cases(channel, self._as_meant)

    def _as_meant(self, channel: Channel, may_ask: bool = False) -> Ways:
        elements = self._elements
        if self._asked is False or (self._asked is None and elements.tool.writes_propensities):
            return (channel,)
        meaning, law = self._context.meaning(channel)
        if law is None:
            return (channel,)
        if meaning is Meaning.NET_RATE or (meaning is Meaning.EITHER and self._asked):
            self._noted["net"].append(channel.name)
            return halves(channel, law)
        # COPASI runs one propensity. So do rate equations mean it, that leave out a conserved form.
        is_settled = elements.tool is not Tool.OTHER or elements.scale.extent != 1 or not may_ask
        if meaning is Meaning.EITHER and not is_settled and not self._is_reversible(channel):
            raise _ask(channel)
        self._noted["either" if meaning is Meaning.EITHER else "unsplit"].append(channel.name)
        return (channel,)

    def _as_simulated(self, channel: Channel) -> Channel:
        if self._elements.has_conversions:  # Its steps are then no longer its order.
            return channel
        simulated = with_falling_factorials(channel, self._elements.tool, self._context.typical)
        self._noted["falling"] += [channel.name] * (simulated != channel)
        return simulated

    def notes(self) -> Iterator[str]:
        for kind, names in self._noted.items():
            once = quoted(list(dict.fromkeys(names)))
            note = _NOTES[kind].format(names=once, tool=self._elements.tool.value)
            if names:
                yield note if kind in ("either", "unsplit") else Interpretation(note)
