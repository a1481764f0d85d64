"""Observation models: a column of data is a function of the state, exact or with noise."""

from typing import NamedTuple

from jaxctmc.errors import ModelError
from jaxctmc.symbolic.calculus import differentiate, is_linear
from jaxctmc.symbolic.distributions import DISCRETE_DISTRIBUTIONS, DISTRIBUTIONS, LOG_ZERO
from jaxctmc.symbolic.draws import Draw, draws_in, with_draws
from jaxctmc.symbolic.evaluate import WHOLE_TOLERANCE
from jaxctmc.symbolic.expression import ONE, ZERO, Expr, apply, substitute, sym, where

SEEN = "(seen)"  # Stands for the observed value in a log density.
_NOISE = "(noise)"


def _is_near(value: Expr, other: Expr) -> Expr:
    slack = (apply("abs", other) + 1) * WHOLE_TOLERANCE
    return apply("leq", apply("abs", value - other), slack)


class Measurement(NamedTuple):
    """An observation of the form `offset + scale * draw`. Without a draw, it is exact."""

    offset: Expr
    scale: Expr = ZERO
    draw: Draw | None = None

    @staticmethod
    def of(formula: Expr, place: str) -> "Measurement":
        if not (draws := draws_in([formula])):
            return Measurement(formula)
        (shell,) = with_draws([formula], lambda _: sym(_NOISE))
        if len(draws) > 1 or Draw.of(draws[0]).bounds or not is_linear(shell, frozenset([_NOISE])):
            raise ModelError(
                f"The distribution of {place} must be one draw without bounds, as in "
                "normal(A, sigma), or be linear in one, as in 2 * poisson(A) + 5."
            )
        offset, scale = substitute(shell, {_NOISE: ZERO}), differentiate(shell, {_NOISE: ONE})
        return Measurement(offset, scale, Draw.of(draws[0]))

    @property
    def mean(self) -> Expr:
        if self.draw is None:
            return self.offset
        drawn = DISTRIBUTIONS[self.draw.distribution].mean(*self.draw.arguments)
        return self.offset + self.scale * drawn

    @property
    def variance(self) -> Expr:
        """The variance of the noise, given the state."""
        if self.draw is None:
            return ZERO
        drawn = DISTRIBUTIONS[self.draw.distribution].variance(*self.draw.arguments)
        return self.scale * self.scale * drawn

    @property
    def formulas(self) -> list[Expr]:
        return [self.offset, self.scale, *(self.draw.arguments if self.draw else ())]

    @property
    def log_density(self) -> Expr:
        """The log density of the observed value `SEEN`. It may be NaN where that value is
        impossible.
        """
        if self.draw is None:
            return where(_is_near(self.offset, sym(SEEN)), 0, LOG_ZERO)
        distribution = DISTRIBUTIONS[self.draw.distribution]
        drawn = (sym(SEEN) - self.offset) / self.scale
        if self.draw.distribution in DISCRETE_DISTRIBUTIONS:
            count = apply("round", drawn)
            is_count = apply("and", _is_near(drawn, count), apply("geq", count, 0))
            return where(is_count, distribution.log_density(count, *self.draw.arguments), LOG_ZERO)
        log_jacobian = apply("ln", apply("abs", self.scale))
        return distribution.log_density(drawn, *self.draw.arguments) - log_jacobian
