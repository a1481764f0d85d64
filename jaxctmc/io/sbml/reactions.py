"""A file's reactions as channels, with each net rate split into its two directions."""

from collections import Counter

from jaxctmc.errors import ModelError, unknown
from jaxctmc.io.reversible import split
from jaxctmc.io.sbml.elements import Elements, listed
from jaxctmc.io.sbml.meanings import Meanings, stoichiometry_of
from jaxctmc.network.reaction import Channel, Side, stoichiometry
from jaxctmc.symbolic.evaluate import evaluate
from jaxctmc.symbolic.expression import substitute
from jaxctmc.symbolic.formula import Sbml


def _side(elements: Elements, meanings: Meanings, references: Sbml, reaction: str) -> Side:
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
            counts[species] += stoichiometry(float(value), species, f"'{reaction}'")
        elif not elements.species[species].getBoundaryCondition():
            raise ModelError(
                f"The species '{species}' is set by a rule and also changed by "
                f"reaction '{reaction}'."
            )
    return tuple((species, n) for species, n in counts.items() if n)


def _split_by_rules(
    elements: Elements, meanings: Meanings, channel: Channel
) -> tuple[Channel, Channel] | None:
    """A product that a rule sets tells the way back too, until its rule is written out."""
    ruled = {key: meanings.now[key] for key in elements.species.keys() - elements.counted}
    made = [s.getSpecies() for s in elements.reactions[channel.name].getListOfProducts()]
    with_ruled = channel._replace(
        products=(*channel.products, *((key, 1) for key in made if key in ruled)),
        propensity=meanings.unexpanded[channel.name] * elements.scale,
    )
    if (halves := split(with_ruled)) is None:
        return None
    forward, backward = (h._replace(propensity=substitute(h.propensity, ruled)) for h in halves)
    counted = channel.products
    return forward._replace(products=counted), backward._replace(reactants=counted)


def channels_of(
    elements: Elements, meanings: Meanings, held: frozenset[str]
) -> tuple[Channel, ...]:
    """The reactions, then the way back of each that splits."""
    forward: list[Channel] = []
    backward: list[Channel] = []
    for key, reaction in elements.reactions.items():
        channel = Channel(
            name=key,
            reactants=_side(elements, meanings, reaction.getListOfReactants(), key),
            products=_side(elements, meanings, reaction.getListOfProducts(), key),
            propensity=meanings.now[key] * elements.scale,
        )
        if reaction.getReversible():
            halves = split(channel, held) or _split_by_rules(elements, meanings, channel)
            if halves:
                channel, way_back = halves
                backward.append(way_back)
        forward.append(channel)
    return (*forward, *backward)
