"""The macroscopic limit of mass action (Kurtz, 1972): k A (A - 1) becomes k A^2."""

import math
from collections.abc import Mapping, Set

import numpy as np

from jaxctmc.network.reaction import Channel
from jaxctmc.symbolic.evaluate import is_small_power, operate
from jaxctmc.symbolic.expression import MIRRORED, ZERO, Expr, apply, fold, mul, num, substitute, sym

TRIALS = 8  # Rational functions that agree at so many random points are the same.
DECADES = 15  # Over which counts are tried, since a law may saturate only at large ones.
MOST_DECADES = 200  # Of a product of counts, which must not overflow.
SAME = 1e-11  # Relative: what rounding leaves of an identity.


def _only_asks_for_reactants(test: Expr, orders: Mapping[str, int]) -> bool:
    """Whether it holds wherever there are enough molecules to react, as A > 1 does for 2 A."""
    if test.op == "and":
        return all(_only_asks_for_reactants(part, orders) for part in test.args)
    if test.op not in ("gt", "geq", "lt", "leq"):
        return False
    is_mirrored = test.op in ("lt", "leq")
    op, (count, least) = (
        (MIRRORED[test.op], test.args[::-1]) if is_mirrored else (test.op, test.args)
    )
    if count.op != "sym" or count.value not in orders or least.op != "num":
        return False
    return least.value < orders[count.value] if op == "gt" else least.value <= orders[count.value]


def _is_mass_action(law: Expr, orders: Mapping[str, int]) -> bool:
    """Whether its ratio to the falling factorials is the same at all counts, however it is written.

    What reads no reactant gets an arbitrary value. What is not rational in them gives NaN.
    """
    random = np.random.default_rng(0)
    decades = min(DECADES, MOST_DECADES / sum(orders.values()))
    sizes = np.logspace(0, decades, TRIALS)
    counts = {s: n + random.permutation(sizes) * random.uniform(1, 2) for s, n in orders.items()}

    def visit(node: Expr, args: list[np.ndarray]) -> np.ndarray | float:
        op = node.op
        if op == "num":
            return np.float64(node.value)
        if op in ("add", "mul", "div") or (op == "pow" and is_small_power(node.args[1])):
            return operate(node, args, np)
        if node.symbols.isdisjoint(orders):
            return np.float64(random.uniform(0.1, 0.9))
        if op == "sym":
            return counts[node.value]
        if op == "where" and (node.args[0].symbols.isdisjoint(orders) or node.args[2] is ZERO):
            return args[0] * args[1] + (1 - args[0]) * args[2]
        if op == "max" and len(args) == 2 and ZERO in node.args:
            kept = args[0] + args[1]
            return np.where(kept > 0, kept, np.nan)
        return 1.0 if _only_asks_for_reactants(node, orders) else np.nan

    with np.errstate(all="ignore"):
        factorials = math.prod(counts[s] - i for s, n in orders.items() for i in range(n))
        ratios = fold([law], visit)[0] / factorials
        return bool(np.ptp(ratios) <= SAME * np.abs(ratios).min())


def macroscopic(channel: Channel, changing: Set[str]) -> Expr:
    """Its rate at large counts. A law that is not mass action stays as it is."""
    law = channel.propensity
    orders = {s: n for s, n in channel.reactants if s in changing or (n > 1 and s in law.symbols)}
    if max(orders.values(), default=0) < 2 or not (law.symbols & changing) <= orders.keys():
        return law
    if not _is_mass_action(law, orders):
        return law
    with_just_enough = substitute(law, {s: num(n) for s, n in orders.items()})
    constant = with_just_enough / float(math.prod(map(math.factorial, orders.values())))
    return mul(constant, *(apply("pow", sym(s), n) for s, n in orders.items()))
