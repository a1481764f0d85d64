"""The macroscopic form of a model: real counts, macroscopic rates, and no random draws.

Mass action takes its large-count limit (Kurtz, 1972): k A (A - 1) becomes k A^2.

Each draw becomes its mean plus its standard deviation times a *shock*, a constant of value 0. The
derivative of anything by a shock is then its standard deviation through that draw, to first order.
"""

import dataclasses
import math
from collections.abc import Callable, Container, Mapping, Set
from typing import NamedTuple

import numpy as np

from jaxctmc.definition.model import Model, initial
from jaxctmc.definition.reaction import Channel
from jaxctmc.symbolic.calculus import IDENTITY_TEST_POINTS, differentiate
from jaxctmc.symbolic.distributions import DISTRIBUTIONS
from jaxctmc.symbolic.draws import Draw, with_draws
from jaxctmc.symbolic.evaluate import Numbers, Values, evaluate, is_small_power, operate
from jaxctmc.symbolic.expression import (
    MIRRORED,
    ROUNDINGS,
    ZERO,
    Expr,
    apply,
    fold,
    mul,
    num,
    rebuild,
    substitute,
    sym,
)

# The range of the counts tried, since a rate law may saturate only at large ones.
TEST_DECADES = 15
MAX_PRODUCT_DECADES = 200  # Of a product of counts, which must not overflow.
IDENTITY_RTOL = 1e-11  # Relative: what rounding leaves of an identity.

SHOCK_PREFIX = "(shock "  # How their names begin.
ROUNDING_SHIFTS = {"floor": -0.5, "round": 0.0, "ceiling": 0.5}


def _only_asks_for_reactants(test: Expr, orders: Mapping[str, int]) -> bool:
    """Whether it holds wherever there are enough molecules to react, as A > 1 does for 2 A."""
    if test.op == "and":
        return all(_only_asks_for_reactants(part, orders) for part in test.args)
    if test.op not in ("gt", "geq", "lt", "leq"):
        return False
    is_mirrored = test.op in ("lt", "leq")
    op = MIRRORED[test.op] if is_mirrored else test.op
    count, least = test.args[::-1] if is_mirrored else test.args
    if count.op != "sym" or count.value not in orders or least.op != "num":
        return False
    return least.value < orders[count.value] if op == "gt" else least.value <= orders[count.value]


def _is_mass_action(rate_law: Expr, orders: Mapping[str, int]) -> bool:
    """True if a rate law's ratio to the falling factorials is the same at random counts, however it
    is written.

    What reads no reactant gets an arbitrary value. What is not rational in the reactants gives NaN.
    """
    random = np.random.default_rng(0)
    decades = min(TEST_DECADES, MAX_PRODUCT_DECADES / sum(orders.values()))
    sizes = np.logspace(0, decades, IDENTITY_TEST_POINTS)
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
        ratios = fold([rate_law], visit)[0] / factorials
        return bool(np.ptp(ratios) <= IDENTITY_RTOL * np.abs(ratios).min())


def macroscopic(channel: Channel, changing: Set[str]) -> Expr:
    """A channel's rate at large counts. A rate law that is not mass action stays as it is."""
    rate_law = channel.propensity
    read = rate_law.symbols
    orders = {s: n for s, n in channel.reactants if s in changing or (n > 1 and s in read)}
    if max(orders.values(), default=0) < 2 or not (rate_law.symbols & changing) <= orders.keys():
        return rate_law
    if not _is_mass_action(rate_law, orders):
        return rate_law
    with_just_enough = substitute(rate_law, {s: num(n) for s, n in orders.items()})
    constant = with_just_enough / float(math.prod(map(math.factorial, orders.values())))
    return mul(constant, *(apply("pow", sym(s), n) for s, n in orders.items()))


def _unrounded(node: Expr, args: list[Expr]) -> Expr:
    """Replace a rounding of a draw by the shift of its mean, since the rounding would hide its
    spread.
    """
    if node.op in ROUNDING_SHIFTS and any(s.startswith(SHOCK_PREFIX) for s in args[0].symbols):
        return args[0] + ROUNDING_SHIFTS[node.op]
    return args[0] if node.op == "whole" else rebuild(node, args)


def at_large_counts(count: Expr, counts: Set[str]) -> Expr:
    """A formula for a count, smoothed for differentiation: without its outermost rounding, or any
    rounding of other counts.
    """

    def visit(node: Expr, args: list[Expr]) -> Expr:
        is_rounding = node.op in ROUNDINGS and (node is count or bool(node.symbols & counts))
        return args[0] + ROUNDING_SHIFTS.get(node.op, -0.5) if is_rounding else rebuild(node, args)

    return fold([count], visit)[0]


class Smoothed(NamedTuple):
    """A model in macroscopic form, with what the higher orders need from the original."""

    model: Model  # Its reactions have no delays, and no bursts.
    bursts: dict[int, Expr]  # By reaction.
    shortfalls: dict[int, Expr]  # By reaction: its propensity less its macroscopic rate.
    shocks: tuple[str, ...]
    drawn_starts: frozenset[str]

    @staticmethod
    def of(model: Model) -> "Smoothed":
        shocks: list[str] = []

        def smoothing() -> Callable[[Expr], Expr]:
            """A function that replaces the draws in the formulas of one occasion, which may share a
            draw.
            """
            known: dict[str, Expr] = {}

            def shocked(found: Draw) -> Expr:
                if found.label not in known:
                    shocks.append(f"{SHOCK_PREFIX}{len(shocks)})")
                    known[found.label] = sym(shocks[-1])
                family = DISTRIBUTIONS[found.distribution]
                deviation = apply("sqrt", apply("abs", family.variance(*found.arguments)))
                return family.mean(*found.arguments) + deviation * known[found.label]

            return lambda formula: fold(with_draws([formula], shocked), _unrounded)[0]

        at_start = smoothing()
        rates = [(c, macroscopic(c, model.changing)) for c in model.channels]
        shortfalls = {
            k: c.propensity - r for k, (c, r) in enumerate(rates) if r is not c.propensity
        }
        smooth = dataclasses.replace(
            model,
            channels=tuple(c._replace(propensity=r, delay=None, burst=None) for c, r in rates),
            triggers=tuple(trigger.mapped(smoothing()) for trigger in model.triggers),
            assigned={name: at_start(start) for name, start in model.assigned.items()},
            dynamic={name: at_start(start) for name, start in model.dynamic.items()},
        )
        bursts = {k: smoothing()(c.burst) for k, c in enumerate(model.channels) if c.burst}
        return Smoothed(smooth, bursts, shortfalls, tuple(shocks), frozenset(model.random_starts))

    def _assigned(self, given: Container[str]) -> list[tuple[str, Expr]]:
        """The species whose starts follow from other constants, in order, with smooth formulas."""
        model = self.model
        counts = frozenset(map(initial, model.species))
        found = (species for species in model.start_order if initial(species) not in given)
        return [(species, at_large_counts(model.assigned[species], counts)) for species in found]

    def constants(self, given: Values, rounded: Values, shifts: Values) -> dict[str, Numbers]:
        """All constants, with some shifted. A start moves on smoothly from its `rounded` count."""
        plain = {**dict.fromkeys(self.shocks, 0.0), **given}
        moved = {key: value + shifts.get(key, 0.0) for key, value in plain.items()}
        for species, start in self._assigned(given):
            key = initial(species)
            (before,), (after,) = evaluate([start], plain), evaluate([start], moved)
            (mean,) = evaluate([self.model.assigned[species]], plain)
            plain[key] = mean if species in self.drawn_starts else rounded[key]
            moved[key] = plain[key] + (after - before) + shifts.get(key, 0.0)
        return moved

    def with_starts(self, tangents: Mapping[str, Expr], given: Container[str]) -> dict[str, Expr]:
        """The derivatives of some constants, and those of the initial counts that follow."""
        found = dict(tangents)
        for species, start in self._assigned(given):
            key = initial(species)
            found[key] = differentiate(start, found) + found.get(key, ZERO)
        return found
