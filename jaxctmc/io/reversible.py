"""Split a net rate law into a propensity for each direction.

Models written as rate equations often put birth and death into one rate law, as in `k - g * A`. Run
as one propensity, that has the right mean but not the noise. In a one-way reaction, such a
difference may be either a net rate or a single propensity.
"""

import enum
from collections.abc import Callable, Iterable, Iterator, Sequence, Set
from typing import NamedTuple

from jaxctmc.definition.reaction import Channel, consumed_and_made
from jaxctmc.symbolic.calculus import differentiate, factors, product
from jaxctmc.symbolic.evaluate import Values, evaluate
from jaxctmc.symbolic.expression import (
    ONE,
    TIME_NAME,
    ZERO,
    Expr,
    add,
    mul,
    substitute,
    walk,
    where,
)

MOST_CASES = 8  # Levels of `piecewise` that are searched for a difference.
Ways = tuple[Channel, ...]  # A reaction, and its way back if it has one.


def has_minus(formula: Expr) -> bool:
    return any(map(_is_negative, walk([formula])))


def _is_negative(factor: Expr) -> bool:
    return factor.op == "num" and factor.value < 0


def _unsigned(found: list[tuple[Expr, bool]]) -> list[tuple[Expr, bool]]:
    return [(-factor if _is_negative(factor) else factor, divides) for factor, divides in found]


def _is_negated(found: list[tuple[Expr, bool]]) -> bool:
    return sum(_is_negative(factor) for factor, _ in found) % 2 == 1


def _signed_terms(expression: Expr) -> tuple[list[Expr], list[Expr]]:
    """The added and the subtracted terms of a sum, with a common factor multiplied in."""
    if expression.op == "add":
        parts = [_signed_terms(term) for term in expression.args]
        return [t for part in parts for t in part[0]], [t for part in parts for t in part[1]]
    found = factors(expression)
    if _is_negated(found):
        return [], [product(_unsigned(found))]
    return [expression], []


def _cancelled(common: Expr, term: Expr) -> Expr:
    """Their product. In `A * (1 - B / (A * K))`, the way back goes on where A is 0."""
    outer, inner = factors(common), []
    for factor, divides in factors(term):
        if divides and factor.symbols and (factor, False) in outer:
            outer.remove((factor, False))
        else:
            inner.append((factor, divides))
    return mul(common, term) if inner == factors(term) else product(outer + inner)


def _times(common: Expr, terms: list[Expr]) -> Expr:
    products = [_cancelled(common, term) for term in terms]
    is_plain = products == [mul(common, term) for term in terms]
    return mul(common, add(*terms)) if is_plain else add(*products)


def _is_ramp(added: list[Expr], subtracted: list[Expr]) -> bool:
    """`x + abs(x)` and `x + sqrt(x^2 + c)` are written so as never to be negative."""
    lost = add(*subtracted).symbols
    return any(
        (factor.op in ("abs", "sqrt") or (factor.op == "pow" and factor.args[1].value == 0.5))
        and not divides
        and lost <= factor.symbols
        and has_minus(factor)
        for term in added
        for factor, divides in factors(term)
    )


class RateDifference(NamedTuple):
    """A law as a common factor times a bracket, whose terms are added or subtracted."""

    common: Expr
    bracket: Expr
    added: list[Expr]
    subtracted: list[Expr]

    @property
    def gain(self) -> Expr:
        return add(*self.added)

    @property
    def loss(self) -> Expr:
        return add(*self.subtracted)

    @property
    def forward(self) -> Expr:
        return _times(self.common, self.added)

    @property
    def backward(self) -> Expr:
        return _times(self.common, self.subtracted)


def differences(law: Expr) -> Iterator[RateDifference]:
    """Each way to write a law as one."""
    flipped = _is_negated(factors(law))
    found = _unsigned(factors(law))
    for i, (factor, divides) in enumerate(found):
        if not divides and factor.op == "add":
            added, subtracted = _signed_terms(factor)[:: -1 if flipped else 1]
            if added and subtracted and not _is_ramp(added, subtracted):
                common = product(found[:i] + found[i + 1 :])
                yield RateDifference(common, -factor if flipped else factor, added, subtracted)


def vanishes_without(expression: Expr, names: Iterable[str]) -> bool:
    return substitute(expression, dict.fromkeys(names, ZERO)) is ZERO


def split(channel: Channel, held: frozenset[str] = frozenset()) -> tuple[Channel, Channel] | None:
    """Both halves, if the law is a difference whose subtracted term is the way back.

    That term vanishes without the products. Where a reaction makes only species that are `held`, so
    that it exchanges with a reservoir, it is a flow that does not depend on the reactants.
    """
    consumed = dict(channel.reactants)
    made = {species for species, n in channel.products if n > consumed.get(species, 0)}
    for law in differences(channel.propensity):
        forward, backward = law.forward, law.backward
        # The term itself must vanish: in k * P * (P - 1) only the common factor would.
        needs_products = vanishes_without(law.loss, made)
        from_reservoir = (
            made <= held
            and backward.symbols.isdisjoint(consumed)
            and vanishes_without(forward, consumed)
        )
        if needs_products or from_reservoir:
            name = f"{channel.name}.reverse"
            reverse = Channel(name, channel.products, channel.reactants, backward)
            return channel._replace(propensity=forward), reverse
    return None


def by_cases(channel: Channel, ways_of: Callable[[Channel], Ways], depth: int = 0) -> Ways:
    """The ways of a law that has its differences within a `piecewise`.

    A condition on what the reaction changes, as in `piecewise(A - B, A > B, 0)`, keeps a propensity
    from going negative, so such a law stays whole.
    """
    found = factors(channel.propensity)
    switches = [
        i
        for i, (factor, divides) in enumerate(found)
        if factor.op == "where" and not divides and any(map(has_minus, factor.args[1:]))
    ]
    if len(switches) != 1 or depth == MOST_CASES:
        return (channel,)
    condition, *cases = found.pop(switches[0])[0].args
    if not condition.symbols.isdisjoint(dict(channel.change())):
        return (channel,)
    ways = []
    for case in cases:
        part = channel._replace(propensity=mul(product(found), case))
        pair = ways_of(part)
        ways.append(pair if len(pair) > 1 else by_cases(part, ways_of, depth + 1))
    if len(longest := max(ways, key=len)) == 1:
        return (channel,)
    laws = [(pair[0].propensity, pair[1].propensity if len(pair) > 1 else ZERO) for pair in ways]
    return tuple(
        way._replace(propensity=where(condition, then, otherwise))
        for way, then, otherwise in zip(longest, *laws, strict=True)
    )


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

    def _is_falling_factorial(self, channel: Channel, law: RateDifference) -> bool:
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
        derivatives = [differentiate(bracket, {species: ONE}) for species in read]
        first, *weights = map(float, evaluate([bracket, *derivatives], self.start))
        weight = dict(zip(read, weights, strict=True))
        fall = -ROUNDING * max(map(abs, weights))
        return first < fall or any(
            sum(n * weight.get(species, 0) for species, n in other.change(self.held)) < fall
            and not has_minus(other.propensity)
            for other in self.channels
            if other.name != channel.name
        )

    def _can_go_back(self, channel: Channel, law: RateDifference) -> bool:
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

    def _of_amounts(self, channel: Channel, law: RateDifference) -> Meaning:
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

    def _meaning(self, channel: Channel, law: RateDifference) -> Meaning:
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

    def meaning(self, channel: Channel) -> tuple[Meaning, RateDifference | None]:
        """With the difference that it would be split at."""
        laws = differences(channel.propensity) if channel.change(self.held) else ()
        found = {self._meaning(channel, law): law for law in laws}
        order = Meaning.NET_RATE, Meaning.EITHER, Meaning.UNSPLIT
        return next(((m, found[m]) for m in order if m in found), (Meaning.PROPENSITY, None))


def halves(channel: Channel, law: RateDifference) -> tuple[Channel, Channel]:
    consumed, made = consumed_and_made(channel.change())
    returned = tuple((species, -n) for species, n in consumed)
    reverse = Channel(f"{channel.name}.reverse", made, returned, law.backward)
    return channel._replace(propensity=law.forward), reverse
