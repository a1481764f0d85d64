"""Proofs that a propensity is non-negative, or vanishes, given that counts are whole and at least
0.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Set

from jaxctmc.symbolic.calculus import factors
from jaxctmc.symbolic.expression import (
    COMPARISONS,
    ZERO,
    Expr,
    apply,
    fold,
    num,
    substitute,
    sym,
    walk,
    where,
)

Needs = frozenset[str] | None
MAX_COUNTS_TRIED = 8  # For a larger stoichiometry, the kernel checks counts as it runs.


def falling_factorials(expression: Expr) -> Counter[str] | None:
    """The order in each species if this is a product like A (A - 1) B; else None."""
    offsets: dict[str, list[float]] = {}
    for factor, divides in factors(expression):
        shifted = factor.op == "add" and [a.op for a in factor.args] == ["sym", "num"]
        if factor.op == "num" and factor.value > 0:
            continue
        if divides or not (shifted or factor.op == "sym"):
            return None
        name = factor.args[0].value if shifted else factor.value
        offset = -factor.args[1].value if shifted else 0.0
        offsets.setdefault(name, []).append(offset)
    if any(sorted(found) != list(range(len(found))) for found in offsets.values()):
        return None
    return Counter({name: len(found) for name, found in offsets.items()})


def needs(expression: Expr, counts: Set[str], sign_of: Callable[[Expr], float | None]) -> Needs:
    """Prove the expression never negative, and return the species that it needs to be positive.

    Only a fall in one of those can take it to zero. None means that nothing is proved.
    `sign_of` gives the sign of a constant node's least value, and None for other nodes.
    """

    def is_constant(node: Expr) -> bool:
        return sign_of(node) is not None

    def visit(node: Expr, args: list[Needs]) -> Needs:
        least = sign_of(node)
        if least is not None:  # A constant 0 stands as a need that no reaction changes.
            return frozenset() if least > 0 else frozenset([""]) if least == 0 else None
        if node.op == "sym":
            return node.symbols if node.value in counts else None
        if node.op == "exp":
            return frozenset()
        if node.op == "mul":
            unproved = [a for a, found in zip(node.args, args, strict=True) if found is None]
            counted = [a for a in node.args if a.op == "sym" and a.value in counts]
            if unproved:  # Perhaps the A - 1 of A (A - 1).
                whole = Expr("mul", (*dict.fromkeys(counted), *unproved))
                if not (whole.symbols <= counts and falling_factorials(whole)):
                    return None
            return frozenset().union(*(found for found in args if found is not None))
        proved = [found for found in args if found is not None]
        if node.op in ("pow", "fast_pow"):
            return args[0] if args[0] == frozenset() or args[1] == frozenset() else None
        if len(proved) < len(args) or node.op in COMPARISONS:
            return None
        if node.op in ("add", "max"):
            return frozenset().union(*proved) if all(proved) else frozenset()
        if node.op in ("min", "sqrt"):
            return frozenset().union(*proved)
        return proved[0] if node.op == "div" and proved[1] <= {""} else None

    return fold([expression], visit, is_constant)[0]


def vanishes_below(expression: Expr, species: str, count: int) -> bool:
    """Whether the expression is identically 0 while there are fewer than `count` molecules."""
    if count == 1 and expression.op == "mul" and sym(species) in expression.args:
        return True  # As the next lines would find, but far sooner.
    too_few = (substitute(expression, {species: num(n)}) for n in range(count))
    return count <= MAX_COUNTS_TRIED and all(value is ZERO for value in too_few)


def _is_switched_off(expression: Expr, species: str) -> bool:
    """True if the expression is 0 when the species' count is 0, wherever it is defined."""
    if expression.op == "add":
        return all(_is_switched_off(term, species) for term in expression.args)
    above = (factor for factor, divides in factors(expression) if not divides)
    bases = (factor.args[0] if factor.op == "pow" else factor for factor in above)
    return any(vanishes_below(base, species, 1) for base in bases)


def without_zero_over_zero(
    rate: Expr, reactants: Iterable[str], may_vanish: Callable[[Expr], bool]
) -> Expr:
    """Make a rate law like A / (A + B) give 0 when a reactant is absent, where it could be 0 / 0.

    Only rate laws that otherwise vanish without that reactant are changed.
    """
    divisors = [node.args[1] for node in walk([rate]) if node.op == "div"]
    if not any(map(may_vanish, divisors)):
        return rate
    for species in reactants:
        if _is_switched_off(rate, species):
            rate = where(apply("gt", sym(species), 0), rate, 0)
    return rate
