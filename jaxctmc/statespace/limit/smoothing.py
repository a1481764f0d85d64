"""A model with real counts, macroscopic rates, and a mean and a *shock* for each draw.

A shock is a constant of value 0. The slope of anything by it is that thing's standard deviation
through the draw, to first order.
"""

import dataclasses
from collections.abc import Callable, Container, Mapping, Set
from typing import NamedTuple

from jaxctmc.network.model import Model, initial
from jaxctmc.statespace.limit.mass_action import macroscopic
from jaxctmc.symbolic.calculus import differentiate
from jaxctmc.symbolic.draws import Draw, with_draws
from jaxctmc.symbolic.evaluate import Numbers, Values, evaluate
from jaxctmc.symbolic.expression import ROUNDINGS, ZERO, Expr, apply, fold, rebuild, sym
from jaxctmc.symbolic.laws import LAWS

SHOCK = "(shock "  # How their names begin.
ROUNDING_SHIFTS = {"floor": -0.5, "round": 0.0, "ceiling": 0.5}


def _unrounded(node: Expr, args: list[Expr]) -> Expr:
    """A rounding of what is drawn moves its mean, and would hide its spread."""
    if node.op in ROUNDING_SHIFTS and any(name.startswith(SHOCK) for name in args[0].symbols):
        return args[0] + ROUNDING_SHIFTS[node.op]
    return args[0] if node.op == "whole" else rebuild(node, args)


def at_large_counts(count: Expr, counts: Set[str]) -> Expr:
    """A formula for a count without its last rounding, or any of other counts, for its slopes."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        is_rounding = node.op in ROUNDINGS and (node is count or bool(node.symbols & counts))
        return args[0] + ROUNDING_SHIFTS.get(node.op, -0.5) if is_rounding else rebuild(node, args)

    return fold([count], visit)[0]


class Smoothed(NamedTuple):
    model: Model  # Its reactions have no delays, and no bursts.
    bursts: dict[int, Expr]  # By reaction.
    shortfalls: dict[int, Expr]  # By reaction: its propensity less its macroscopic rate.
    shocks: tuple[str, ...]
    drawn_starts: frozenset[str]

    @staticmethod
    def of(model: Model) -> "Smoothed":
        shocks: list[str] = []

        def smoothing() -> Callable[[Expr], Expr]:
            """For the formulas of one occasion, which may share a draw."""
            known: dict[str, Expr] = {}

            def shocked(found: Draw) -> Expr:
                if found.label not in known:
                    shocks.append(f"{SHOCK}{len(shocks)})")
                    known[found.label] = sym(shocks[-1])
                law = LAWS[found.law]
                deviation = apply("sqrt", apply("abs", law.variance(*found.arguments)))
                return law.mean(*found.arguments) + deviation * known[found.label]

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
