"""Split a net rate law into its two directions, since one net rate loses the noise."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from jaxctmc.network.reaction import Channel
from jaxctmc.symbolic.calculus import factors, product
from jaxctmc.symbolic.expression import ZERO, Expr, add, mul, substitute, walk, where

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


class Difference(NamedTuple):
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


def differences(law: Expr) -> Iterator[Difference]:
    """Each way to write a law as one."""
    flipped = _is_negated(factors(law))
    found = _unsigned(factors(law))
    for i, (factor, divides) in enumerate(found):
        if not divides and factor.op == "add":
            added, subtracted = _signed_terms(factor)[:: -1 if flipped else 1]
            if added and subtracted and not _is_ramp(added, subtracted):
                common = product(found[:i] + found[i + 1 :])
                yield Difference(common, -factor if flipped else factor, added, subtracted)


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
