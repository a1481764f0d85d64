"""Split a net rate law into its two directions, since one net rate loses the noise."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxctmc.network.reaction import Channel
from jaxctmc.symbolic.calculus import factors, product
from jaxctmc.symbolic.expression import ZERO, Expr, add, mul, substitute


def _is_negative(factor: Expr) -> bool:
    return factor.op == "num" and factor.value < 0


def _unsigned(found: list[tuple[Expr, bool]]) -> list[tuple[Expr, bool]]:
    return [(-factor if _is_negative(factor) else factor, divides) for factor, divides in found]


def _has_minus(found: list[tuple[Expr, bool]]) -> bool:
    return sum(_is_negative(factor) for factor, _ in found) % 2 == 1


def _signed_terms(expression: Expr) -> tuple[list[Expr], list[Expr]]:
    """The added and the subtracted terms of a sum, with a common factor multiplied in."""
    if expression.op == "add":
        parts = [_signed_terms(term) for term in expression.args]
        return [t for part in parts for t in part[0]], [t for part in parts for t in part[1]]
    found = factors(expression)
    if _has_minus(found):
        return [], [product(_unsigned(found))]
    return [expression], []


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
        return mul(self.common, self.gain)

    @property
    def backward(self) -> Expr:
        return mul(self.common, self.loss)


def differences(law: Expr) -> Iterator[Difference]:
    """Each way to write a law as one."""
    flipped = _has_minus(factors(law))
    found = _unsigned(factors(law))
    for i, (factor, divides) in enumerate(found):
        if not divides and factor.op == "add":
            added, subtracted = _signed_terms(factor)[:: -1 if flipped else 1]
            if added and subtracted:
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
