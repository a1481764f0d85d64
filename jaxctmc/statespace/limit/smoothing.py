"""A model with real numbers for its counts, and with a mean and a *shock* for each draw.

A shock is a constant of value 0. The slope of anything by it is that thing's standard deviation
through the draw, to first order.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import NamedTuple

from jaxctmc.network.model import Model, initial
from jaxctmc.symbolic.draws import Draw, with_draws
from jaxctmc.symbolic.evaluate import Numbers, Values, evaluate
from jaxctmc.symbolic.expression import Expr, apply, fold, rebuild, sym
from jaxctmc.symbolic.laws import LAWS

SHOCK = "(shock "  # How their names begin.
ROUNDING_SHIFTS = {"floor": -0.5, "round": 0.0, "ceiling": 0.5}


def _unrounded(node: Expr, args: list[Expr]) -> Expr:
    """A rounding of what is drawn moves its mean, and would hide its spread."""
    if node.op in ROUNDING_SHIFTS and any(name.startswith(SHOCK) for name in args[0].symbols):
        return args[0] + ROUNDING_SHIFTS[node.op]
    return args[0] if node.op == "whole" else rebuild(node, args)


class Smoothed(NamedTuple):
    model: Model  # Its reactions have no delays, and no bursts.
    bursts: dict[int, Expr]  # By reaction.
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
        smooth = dataclasses.replace(
            model,
            channels=tuple(c._replace(delay=None, burst=None) for c in model.channels),
            triggers=tuple(trigger.mapped(smoothing()) for trigger in model.triggers),
            assigned={name: at_start(start) for name, start in model.assigned.items()},
            dynamic={name: at_start(start) for name, start in model.dynamic.items()},
        )
        bursts = {k: smoothing()(c.burst) for k, c in enumerate(model.channels) if c.burst}
        return Smoothed(smooth, bursts, tuple(shocks), frozenset(model.random_starts))

    def constants(self, given: Values, rounded: Values, shifts: Values) -> dict[str, Numbers]:
        """All constants, with some shifted. A start moves on smoothly from its `rounded` count."""
        model = self.model
        plain = {**dict.fromkeys(self.shocks, 0.0), **given}
        moved = {key: value + shifts.get(key, 0.0) for key, value in plain.items()}
        for species in itertools.filterfalse(lambda s: initial(s) in given, model.start_order):
            key, start = initial(species), [model.assigned[species]]
            (before,), (after,) = evaluate(start, plain), evaluate(start, moved)
            plain[key] = before if species in self.drawn_starts else rounded[key]
            moved[key] = plain[key] + (after - before) + shifts.get(key, 0.0)
        return moved
