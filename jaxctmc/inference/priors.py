"""The model language's distributions in SciPy, for priors, initial counts and observation noise."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxctmc.definition.model import Model
from jaxctmc.errors import ModelError
from jaxctmc.symbolic.distributions import DISCRETE_DISTRIBUTIONS, DISTRIBUTIONS
from jaxctmc.symbolic.draws import Draw, check_arguments
from jaxctmc.symbolic.evaluate import Numbers, Values, evaluate
from jaxctmc.symbolic.expression import sym, symbols_of
from jaxctmc.symbolic.measurement import SEEN

Frozen = Any  # One of `scipy.stats`, with its arguments.
TINY = 1e-300  # SciPy refuses a scale of 0.


def _frozen(distribution: str, a: Numbers, b: Numbers = None) -> Frozen:
    from scipy import stats  # It is slow to import.

    return {
        "normal": lambda: stats.norm(a, b + TINY),
        "lognormal": lambda: stats.lognorm(b + TINY, scale=np.exp(a)),
        "uniform": lambda: stats.uniform(a, b - a + TINY),
        "loguniform": lambda: stats.loguniform(a, b),
        "exponential": lambda: stats.expon(scale=1 / a),
        "gamma": lambda: stats.gamma(a, scale=b + TINY),
        "bernoulli": lambda: stats.bernoulli(a),
        "binomial": lambda: stats.binom(np.round(a).astype(np.int64), b),
        "poisson": lambda: stats.poisson(a),
        "geometric": lambda: stats.nbinom(1, 1 / (1 + a)),
        "negbinomial": lambda: stats.nbinom(b, b / (a + b)),
    }[distribution]()


def frozen(draw: Draw, values: Values) -> Frozen:
    """The SciPy distribution of a draw, without its truncation bounds."""
    return _frozen(draw.distribution, *evaluate(draw.arguments, values))


class Prior(NamedTuple):
    draw: Draw
    distribution: Frozen
    low: float
    high: float

    @staticmethod
    def of(model: Model, name: str, text: str) -> "Prior":
        formula = model.expression(text, f"the prior of '{name}'")
        draw = Draw.of(formula) if formula.op == "draw" else None
        is_plain = not symbols_of(formula.args[1:])
        if draw is None or draw.distribution in DISCRETE_DISTRIBUTIONS or not is_plain:
            raise ModelError(
                f"The prior of '{name}' must be a continuous distribution of plain numbers, like "
                "loguniform(0.1, 10), lognormal(0, 1), gamma(2, 0.5) or uniform(0, 1)."
            )
        check_arguments([formula], {})
        prior = Prior.from_draw(draw)
        if not prior.quantile(0.25) < prior.quantile(0.75):
            raise ModelError(f"The prior of '{name}' has no width.")
        return prior

    @staticmethod
    def from_draw(draw: Draw) -> "Prior":
        distribution = frozen(draw, {})
        support = distribution.support()
        low, high = np.clip(evaluate(draw.bounds, {}) or support, *support)
        return Prior(draw, distribution, float(low), float(high))

    def log_density(self, value: Numbers, xp: ModuleType = np) -> Numbers:
        """Up to a constant."""
        family = DISTRIBUTIONS[self.draw.distribution]
        formula = family.log_density(sym(SEEN), *self.draw.arguments)
        (found,) = evaluate([formula], {SEEN: value}, xp)
        return xp.where((value >= self.low) & (value <= self.high), found, -np.inf)

    def quantile(self, share: Numbers) -> Numbers:
        low, high = self.distribution.cdf([self.low, self.high])
        return self.distribution.ppf(low + share * (high - low))

    @property
    def median(self) -> float:
        return float(self.quantile(0.5))
