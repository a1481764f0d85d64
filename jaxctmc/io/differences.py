"""The law of a one-way reaction that is a difference: a net rate, or one propensity.

Models written as rate equations often put birth and death into one law, as in `k - g * A`. Run as
one propensity, that has the right mean but not the noise.
"""

import enum
from collections.abc import Sequence, Set
from typing import NamedTuple

from jaxctmc.io.reversible import Difference, differences, has_minus, vanishes_without
from jaxctmc.network.reaction import Channel, consumed_and_made
from jaxctmc.symbolic.calculus import differentiate, factors
from jaxctmc.symbolic.evaluate import Values, evaluate
from jaxctmc.symbolic.expression import ONE, TIME_NAME, Expr

ROUNDING = 1e-9  # Of a sum of terms that cancel, as a share of the largest.


class Meaning(enum.Enum):
    PROPENSITY = enum.auto()
    NET_RATE = enum.auto()
    EITHER = enum.auto()  # As `k * (N - A)`: free sites, or the difference of k N and k A.
    UNSPLIT = enum.auto()  # It looks like a net rate, but its halves are no reactions.


class Context(NamedTuple):
    """What a law's meaning depends on, besides its own reaction."""

    channels: Sequence[Channel]
    species: Set[str]  # The symbols of counts, and of species that flow.
    held: frozenset[str]
    amounts: Set[Expr]  # What the file's symbols for species stand for.
    named: Set[Expr]  # What its rules and initial assignments define.
    start: Values
    typical: Values  # A state in which no count is 0.

    def _reads_species(self, formula: Expr) -> bool:
        return not self.species.isdisjoint(formula.symbols)

    def _is_mass_action(self, term: Expr) -> bool:
        """Whether it is a product of species and of constants, or a sum of such."""
        if not self._reads_species(term):
            return TIME_NAME not in term.symbols
        if term.op == "div":
            return self._is_mass_action(term.args[0]) and not self._reads_species(term.args[1])
        if term.op == "pow":
            return self._is_mass_action(term.args[0]) and term.args[1].op == "num"
        if term.op == "add" and has_minus(term):
            return False
        return term.op in ("sym", "add", "mul") and all(map(self._is_mass_action, term.args))

    def _is_amount(self, term: Expr) -> bool:
        """Whether it is a species, a multiple of one or a sum of such, with no rate constant."""
        if term.op == "add":
            return all(map(self._is_amount, filter(self._reads_species, term.args)))
        if term.op == "mul" and len(term.args) == 2 and term.args[0].op == "num":
            return term.args[0].value >= 1 and term.args[1] in self.amounts
        return term in self.amounts

    def _is_falling_factorial(self, channel: Channel, law: Difference) -> bool:
        read = law.bracket.symbols & self.species
        if len(read) != 1 or not read <= law.gain.symbols:
            return False
        (species,) = read
        is_paired = dict(channel.reactants).get(species, 0) > 1
        if is_paired and dict(channel.change()).get(species, 0) < 0:
            return species in law.backward.symbols
        is_offset = species in law.common.symbols and species not in law.loss.symbols
        return is_offset and (is_paired or not law.loss.symbols)

    def _can_turn_negative(self, channel: Channel, bracket: Expr) -> bool:
        """Whether it starts below 0, or another reaction may take it there."""
        read = sorted(bracket.symbols & self.species)
        slopes = [differentiate(bracket, {species: ONE}) for species in read]
        first, *weights = map(float, evaluate([bracket, *slopes], self.start))
        weight = dict(zip(read, weights, strict=True))
        fall = -ROUNDING * max(map(abs, weights))
        return first < fall or any(
            sum(n * weight.get(species, 0) for species, n in other.change(self.held)) < fall
            and not has_minus(other.propensity)
            for other in self.channels
            if other.name != channel.name
        )

    def _can_go_back(self, channel: Channel, law: Difference) -> bool:
        """Whether the subtracted terms are mass action of the reverse reaction."""
        made = [s for s, n in channel.change(self.held) if n > 0]
        others = (factor for factor, _ in factors(law.common) if self._reads_species(factor))
        if not self._is_mass_action(law.loss) or any(map(has_minus, others)):
            return False
        needing = law.backward if self._is_mass_action(law.gain) else law.loss
        if needing is law.loss and not made:
            return False
        halves = evaluate([law.forward, law.backward], self.typical)
        return all(vanishes_without(needing, [s]) for s in made) and all(h >= 0 for h in halves)

    def _of_amounts(self, channel: Channel, law: Difference) -> Meaning:
        """Of a difference of amounts, such as a total less its part."""
        if law.bracket in self.named or not self._can_go_back(channel, law):
            return Meaning.PROPENSITY
        consumed, made = map(dict, consumed_and_made(channel.change(self.held)))
        if not (law.gain.symbols.isdisjoint(consumed) or law.loss.symbols.isdisjoint(made)):
            return Meaning.NET_RATE
        if not self._is_mass_action(law.common) or law.bracket.symbols.isdisjoint(consumed | made):
            return Meaning.PROPENSITY
        if self._can_turn_negative(channel, law.bracket):
            return Meaning.NET_RATE
        is_literal = any(term.op == "num" for term in (*law.added, *law.subtracted))
        return Meaning.PROPENSITY if is_literal else Meaning.EITHER

    def _meaning(self, channel: Channel, law: Difference) -> Meaning:
        if self._is_falling_factorial(channel, law):
            return Meaning.PROPENSITY
        of_species = list(filter(self._reads_species, (*law.added, *law.subtracted)))
        if of_species and all(map(self._is_amount, of_species)):
            return self._of_amounts(channel, law)
        made = [species for species, n in channel.change(self.held) if n > 0]
        is_fraction = law.gain is ONE and law.loss.symbols.isdisjoint(made)
        if is_fraction or (not of_species and (law.loss is ONE or law.bracket in self.named)):
            return Meaning.PROPENSITY
        if self._can_go_back(channel, law):
            return Meaning.NET_RATE
        has_rate_constant = bool(law.loss.symbols - self.species)
        return Meaning.UNSPLIT if has_rate_constant else Meaning.PROPENSITY

    def meaning(self, channel: Channel) -> tuple[Meaning, Difference | None]:
        """With the difference that it would be split at."""
        laws = differences(channel.propensity) if channel.change(self.held) else ()
        found = {self._meaning(channel, law): law for law in laws}
        order = Meaning.NET_RATE, Meaning.EITHER, Meaning.UNSPLIT
        return next(((m, found[m]) for m in order if m in found), (Meaning.PROPENSITY, None))


def halves(channel: Channel, law: Difference) -> tuple[Channel, Channel]:
    consumed, made = consumed_and_made(channel.change())
    returned = tuple((species, -n) for species, n in consumed)
    reverse = Channel(f"{channel.name}.reverse", made, returned, law.backward)
    return channel._replace(propensity=law.forward), reverse
