"""Split a net rate law into its two directions, since one net rate loses the noise."""

from .calculus import factors, product
from .expression import ZERO, Expr, add, mul, substitute
from .reaction import Channel


def _signed_terms(expression: Expr) -> tuple[list[Expr], list[Expr]]:
    """The added and the subtracted terms of a sum, with a common factor multiplied in."""
    if expression.op == "add":
        parts = [_signed_terms(term) for term in expression.args]
        return [t for part in parts for t in part[0]], [t for part in parts for t in part[1]]
    found = factors(expression)
    if sum(f.op == "num" and f.value < 0 for f, _ in found) % 2:
        return [], [product([(-f if f.op == "num" and f.value < 0 else f, divides) for f, divides in found])]
    return [expression], []


def split(channel: Channel) -> tuple[Channel, Channel] | None:
    """Both halves, if the law is a difference whose subtracted term vanishes without the products."""
    consumed = dict(channel.reactants)
    without_products = {species: ZERO for species, n in channel.products if n > consumed.get(species, 0)}
    found = factors(channel.propensity)
    flipped = sum(f.op == "num" and f.value < 0 for f, _ in found) % 2
    found = [(-f if f.op == "num" and f.value < 0 else f, divides) for f, divides in found]
    for i, (factor, divides) in enumerate(found):
        if divides or factor.op != "add" or not without_products:
            continue
        added, subtracted = _signed_terms(factor)[:: -1 if flipped else 1]
        common = product(found[:i] + found[i + 1 :])
        forward, backward = mul(common, add(*added)), mul(common, add(*subtracted))
        # The term itself must vanish: in k * P * (P - 1) only the common factor would.
        if added and subtracted and substitute(add(*subtracted), without_products) is ZERO:
            reverse = Channel(f"{channel.name}.reverse", channel.products, channel.reactants, backward)
            return channel._replace(propensity=forward), reverse
    return None
