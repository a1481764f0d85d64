"""The law of a model's start, for the exact likelihood. Each species must be drawn by itself."""

from typing import NamedTuple

import numpy as np

from jaxctmc.algorithms.common.scipy_laws import frozen
from jaxctmc.network.model import Model
from jaxctmc.symbolic.draws import Draw, draws_in
from jaxctmc.symbolic.evaluate import Values
from jaxctmc.symbolic.expression import ZERO, Expr
from jaxctmc.symbolic.laws import WHOLE_LAWS

REACH = 4  # Standard deviations, for a first box.


class Start(NamedTuple):
    """A law of counts, or any other that is rounded and kept from falling below 0."""

    draw: Draw

    @staticmethod
    def of(formula: Expr) -> "Start | None":
        draws = draws_in([formula])
        if len(draws) != 1 or Draw.of(draws[0]).bounds:
            return None
        draw, is_rounded = Draw.of(draws[0]), False
        while formula is not draw.node:
            is_rounding = formula.op == "floor" and formula.args[0].op == "add"
            if is_rounding and formula.args[0].args[1:] == (ZERO + 0.5,):
                formula, is_rounded = formula.args[0].args[0], True
            elif formula.op == "whole" or (formula.op == "max" and ZERO in formula.args[:2]):
                formula = formula.args[formula.args[0] is ZERO]
            else:
                return None
        return Start(draw) if is_rounded or draw.law in WHOLE_LAWS else None

    def range(self, constants: Values) -> tuple[float, float]:
        law = frozen(self.draw, constants)
        return law.mean() - REACH * law.std(), law.mean() + REACH * law.std()

    def log_chances(self, counts: np.ndarray, constants: Values) -> np.ndarray:
        law = frozen(self.draw, constants)
        if self.draw.law in WHOLE_LAWS:
            return law.logpmf(counts)
        below, above = np.where(counts > 0, counts - 0.5, -np.inf), counts + 0.5
        # Each tail keeps its digits on its own side.
        is_low = law.cdf(above) < 0.5
        outer = np.where(is_low, law.logcdf(above), law.logsf(below))
        inner = np.where(is_low, law.logcdf(below), law.logsf(above))
        return np.where(outer > inner, outer + np.log(-np.expm1(inner - outer)), -np.inf)

    def log_outside(self, low: np.ndarray, high: np.ndarray, constants: Values) -> np.ndarray:
        """Of the chance of a count below the one or above the other."""
        law = frozen(self.draw, constants)
        gap = 1 if self.draw.law in WHOLE_LAWS else 0.5
        return np.logaddexp(
            np.where(low > 0, law.logcdf(low - gap), -np.inf), law.logsf(high + 1 - gap)
        )


def starts_of(model: Model) -> dict[str, Start] | None:
    """By species; None if they are not of this kind."""
    starts = {name: Start.of(formula) for name, formula in model.random_starts.items()}
    draws = draws_in(model.random_starts.values())
    is_apart = len(draws) == len(starts) and starts.keys() <= model.counts
    return {n: s for n, s in starts.items() if s} if is_apart and all(starts.values()) else None
