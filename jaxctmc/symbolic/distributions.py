"""The distributions that a formula may draw from, with their moments, densities and scores.

All of these are symbolic. The samplers are in `ssa/variates.py`.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from jaxctmc.symbolic.evaluate import Numbers
from jaxctmc.symbolic.expression import ONE, ZERO, Expr, apply, where

LOG_ZERO = -math.inf  # The log density outside the support.
COUNT_TOLERANCE = 1e-6  # A count that has been through a concentration is whole to within this.


class DistributionFamily(NamedTuple):
    """A parametric family. Each function takes the family's arguments, in order."""

    arguments: tuple[str, ...]
    requirement: str  # What the arguments must satisfy, in words for an error message.
    is_valid: Callable[..., Numbers]  # The same requirement, as a test of arrays.
    mean: Callable[..., Expr]
    variance: Callable[..., Expr]
    log_density: Callable[..., Expr]  # Takes a value first. A count must be whole and at least 0.
    # Takes a value first, and gives d ln p by each argument, or None if that moves the support.
    scores: Callable[..., tuple[Expr | None, ...]]


def _ln(x: Expr) -> Expr:
    return apply("ln", x)


def _exp(x: Expr) -> Expr:
    return apply("exp", x)


def _ln_gamma(x: Expr) -> Expr:
    return apply("lgamma", x)


def _xlogy(factor: Expr, x: Expr) -> Expr:
    return where(apply("eq", factor, 0), 0, factor * _ln(x))


def _within(x: Expr, low: Expr, high: Expr, density: Expr) -> Expr:
    return where(apply("and", apply("geq", x, low), apply("leq", x, high)), density, LOG_ZERO)


def _normal_density(x: Expr, mean: Expr, sd: Expr) -> Expr:
    z = (x - mean) / sd
    return -(z * z / 2 + _ln(sd * math.sqrt(2 * math.pi)))


def _gamma_density(x: Expr, shape: Expr, scale: Expr) -> Expr:
    density = _xlogy(shape - 1, x / scale) - x / scale - _ln_gamma(shape) - _ln(scale)
    return _within(x, ZERO, x, density)


def _binomial_density(k: Expr, n: Expr, p: Expr) -> Expr:
    ways = _ln_gamma(n + 1) - _ln_gamma(k + 1) - _ln_gamma(n - k + 1)
    density = ways + _xlogy(k, p) + _xlogy(n - k, ONE - p)
    return _within(p, ZERO, ONE, _within(k, ZERO, n, density))


def _negbinomial_density(k: Expr, mean: Expr, size: Expr) -> Expr:
    ways = _ln_gamma(k + size) - _ln_gamma(size) - _ln_gamma(k + 1)
    return ways + _xlogy(k, mean / (mean + size)) + size * _ln(size / (mean + size))


def _loguniform_mean(low: Expr, high: Expr) -> Expr:
    return where(apply("lt", low, high), (high - low) / _ln(high / low), low)


def _loguniform_variance(low: Expr, high: Expr) -> Expr:
    mean = _loguniform_mean(low, high)
    return mean * ((low + high) / 2 - mean)


def _normal_scores(x: Expr, mean: Expr, sd: Expr) -> tuple[Expr, Expr]:
    z = (x - mean) / sd
    return z / sd, (z * z - 1) / sd


def _binomial_score(k: Expr, n: Expr, p: Expr) -> Expr:
    return k / p - (n - k) / (ONE - p)


def _gamma_scores(x: Expr, shape: Expr, scale: Expr) -> tuple[Expr, Expr]:
    return _ln(x / scale) - apply("digamma", shape), (x / scale - shape) / scale


def _negbinomial_scores(k: Expr, mean: Expr, size: Expr) -> tuple[Expr, Expr]:
    share = (k + size) / (mean + size)
    digammas = apply("digamma", k + size) - apply("digamma", size)
    return k / mean - share, digammas + _ln(size / (mean + size)) + 1 - share


def _is_count(n: Numbers) -> Numbers:
    return (n >= 0) & (abs(n - n.round()) <= COUNT_TOLERANCE)


def _is_probability(p: Numbers) -> Numbers:
    return (p >= 0) & (p <= 1)


DISTRIBUTIONS: Mapping[str, DistributionFamily] = {
    "normal": DistributionFamily(
        arguments=("mean", "sd"),
        requirement="sd >= 0",
        is_valid=lambda mean, sd: sd >= 0,
        mean=lambda mean, sd: mean,
        variance=lambda mean, sd: sd * sd,
        log_density=_normal_density,
        scores=_normal_scores,
    ),
    "lognormal": DistributionFamily(
        arguments=("mean", "sd"),
        requirement="sd >= 0",
        is_valid=lambda mean, sd: sd >= 0,
        mean=lambda mean, sd: _exp(mean + sd * sd / 2),
        variance=lambda mean, sd: _exp(mean * 2 + sd * sd) * (_exp(sd * sd) - 1),
        log_density=lambda x, mean, sd: _normal_density(_ln(x), mean, sd) - _ln(x),
        scores=lambda x, mean, sd: _normal_scores(_ln(x), mean, sd),
    ),
    "uniform": DistributionFamily(
        arguments=("low", "high"),
        requirement="low <= high",
        is_valid=lambda low, high: low <= high,
        mean=lambda low, high: (low + high) / 2,
        variance=lambda low, high: (high - low) * (high - low) / 12,
        log_density=lambda x, low, high: _within(x, low, high, -_ln(high - low)),
        scores=lambda *_: (None, None),
    ),
    "loguniform": DistributionFamily(
        arguments=("low", "high"),
        requirement="0 < low <= high",
        is_valid=lambda low, high: (low > 0) & (low <= high),
        mean=_loguniform_mean,
        variance=_loguniform_variance,
        log_density=lambda x, low, high: _within(x, low, high, -_ln(x * _ln(high / low))),
        scores=lambda *_: (None, None),
    ),
    "exponential": DistributionFamily(
        arguments=("rate",),
        requirement="rate >= 0",
        is_valid=lambda rate: rate >= 0,
        mean=lambda rate: ONE / rate,
        variance=lambda rate: ONE / (rate * rate),
        log_density=lambda x, rate: _within(x, ZERO, x, _ln(rate) - rate * x),
        scores=lambda x, rate: (ONE / rate - x,),
    ),
    "gamma": DistributionFamily(
        arguments=("shape", "scale"),
        requirement="shape > 0 and scale >= 0",
        is_valid=lambda shape, scale: (shape > 0) & (scale >= 0),
        mean=lambda shape, scale: shape * scale,
        variance=lambda shape, scale: shape * scale * scale,
        log_density=_gamma_density,
        scores=_gamma_scores,
    ),
    "bernoulli": DistributionFamily(
        arguments=("p",),
        requirement="p from 0 to 1",
        is_valid=_is_probability,
        mean=lambda p: p,
        variance=lambda p: p * (ONE - p),
        log_density=lambda k, p: _binomial_density(k, ONE, p),
        scores=lambda k, p: (_binomial_score(k, ONE, p),),
    ),
    "binomial": DistributionFamily(
        arguments=("n", "p"),
        requirement="a whole n >= 0, and p from 0 to 1",
        is_valid=lambda n, p: _is_count(n) & _is_probability(p),
        mean=lambda n, p: n * p,
        variance=lambda n, p: n * p * (ONE - p),
        log_density=_binomial_density,
        scores=lambda k, n, p: (None, _binomial_score(k, n, p)),
    ),
    "poisson": DistributionFamily(
        arguments=("mean",),
        requirement="mean >= 0",
        is_valid=lambda mean: mean >= 0,
        mean=lambda mean: mean,
        variance=lambda mean: mean,
        log_density=lambda k, mean: _xlogy(k, mean) - mean - _ln_gamma(k + 1),
        scores=lambda k, mean: (k / mean - 1,),
    ),
    "geometric": DistributionFamily(
        arguments=("mean",),
        requirement="mean >= 0",
        is_valid=lambda mean: mean >= 0,
        mean=lambda mean: mean,
        variance=lambda mean: mean * (mean + 1),
        log_density=lambda k, mean: _negbinomial_density(k, mean, ONE),
        scores=lambda k, mean: (k / mean - (k + 1) / (mean + 1),),
    ),
    "negbinomial": DistributionFamily(
        arguments=("mean", "size"),
        requirement="mean >= 0 and size > 0",
        is_valid=lambda mean, size: (mean >= 0) & (size > 0),
        mean=lambda mean, size: mean,
        variance=lambda mean, size: mean + mean * mean / size,
        log_density=_negbinomial_density,
        scores=_negbinomial_scores,
    ),
}
NEVER_TRUNCATED = ("loguniform", "bernoulli", "geometric", "negbinomial")
DISCRETE_DISTRIBUTIONS = ("bernoulli", "binomial", "poisson", "geometric", "negbinomial")
