"""Normal and Poisson variates by inversion, in operations that XLA vectorises.

Each count takes one uniform number, and rises with it and with the mean. So counts of nearby means
that share their number are as close together as two Poisson counts can be.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxctmc.ssa import native, streams
from jaxctmc.ssa.scope import finite_once
from jaxctmc.ssa.streams import polynomial

# The normal quantile over 2u - 1 is a polynomial in (DEPTH_SHIFT - ln 4u(1 - u))^(-1/2), to 1e-12.
NORMAL_DEGREE, DEPTH_SHIFT = 28, 6.0
MAX_DEPTH = 35.4  # The largest -ln 4u(1 - u) for a uniform number of 52 bits.

# Below this mean, masses are summed. From it on, the series misplaces under 1e-7 of the
# probability.
SUMMED_MEAN = 16.0
# The first number of terms mostly suffices, and only 1e-15 of the probability lies beyond the
# second.
FIRST_MASSES, SUMMED_MASSES = 20, 58
# With s the normal quantile over the root of the mean m, row i holds the coefficients of
# m^(1 - i) s^j in the count, before it is rounded down. This is the Cornish-Fisher series for the
# cumulants m - B_n / n, with B_n the Bernoulli numbers; Giles (2016) has its first terms.
_CORNISH_FISHER_ROWS = (
    "1 1 0.166666666667 -0.0138888888889 0.0037037037037 -0.00133101851852 0.000558495002939"
    " -0.0002580513301 0.000127376053302 -6.59805096182e-5 3.54587748278e-5 -1.96169759744e-5"
    " 1.11105031849e-5",
    "0.333333333333 -0.0277777777778 0.00864197530864 -0.00352366255144 0.00165343915344"
    " -0.000846004596969 0.00045877152873 -0.00025927886408 0.000151099110109 -9.01555305712e-5"
    " 5.48033359025e-5",
    "-0.0197530864198 0.0172582304527 -0.0127106603958 0.00900855229495 -0.00632503755961"
    " 0.00443418210727 -0.00311059425645 0.00218450532225 -0.00153577186067",
    "-0.000627082108564 0.00187027102794 -0.00285097364658 0.00331203415278 -0.00333881117978"
    " 0.00309375108506 -0.00271477074589",
    "0.00157002779774 -0.00427061876237 0.00711957112806 -0.00944099659413 0.0109601679784",
    "0.000181827484305 -0.000943390196918 0.00248662664664",
    "-0.000672357057657",
)
CORNISH_FISHER_SERIES = tuple(tuple(map(float, row.split())) for row in _CORNISH_FISHER_ROWS)


@functools.cache
def _normal_fit() -> np.polynomial.Polynomial:
    from scipy import special  # It is slow to import, and exact paths do without it.

    def quotient(closeness: np.ndarray) -> np.ndarray:
        depth = closeness**-2 - DEPTH_SHIFT
        centred = np.sqrt(-np.expm1(-depth))
        return -special.ndtri(np.exp(-depth) / (2 + 2 * centred)) / centred

    domain = (DEPTH_SHIFT + MAX_DEPTH) ** -0.5, DEPTH_SHIFT**-0.5
    fit = np.polynomial.Chebyshev.interpolate(quotient, NORMAL_DEGREE, domain)
    return np.polynomial.Polynomial(np.polynomial.chebyshev.cheb2poly(fit.coef), domain)


def normal(uniform: jax.Array, platform: str) -> jax.Array:
    """The standard normal quantile."""
    fit = _normal_fit()
    offset, scale = map(float, fit.mapparms())
    depth = -streams.log(4 * uniform * (1 - uniform), platform)
    place = offset + scale / jnp.sqrt(DEPTH_SHIFT + depth)
    return (2 * uniform - 1) * polynomial(fit.coef.astype(float).tolist(), place)


def _by_sums(uniform: jax.Array, mean: jax.Array, masses: int = SUMMED_MASSES) -> jax.Array:
    level = finite_once(uniform * jnp.exp(jnp.minimum(mean, SUMMED_MEAN)))
    count, power, partial_sum = jnp.zeros_like(mean), jnp.ones_like(mean), jnp.ones_like(mean)
    for k in range(1, masses + 1):
        count = jnp.where(level > partial_sum, count + 1, count)
        power = power * mean
        partial_sum = partial_sum + power * (1 / math.factorial(k))
    return count


def _by_series(uniform: jax.Array, mean: jax.Array, platform: str) -> jax.Array:
    inverse_root = 1 / jnp.sqrt(mean)
    s = finite_once(normal(uniform, platform)) * inverse_root
    first, *others = CORNISH_FISHER_SERIES
    # The mean is added last, so that a large one costs the rest no digits.
    beyond_the_mean = mean * s * polynomial(first[1:], s)
    corrections = polynomial([polynomial(row, s) for row in others], inverse_root**2)
    whole = jnp.floor(mean)
    return jnp.maximum(whole + jnp.floor(mean - whole + beyond_the_mean + corrections), 0)


def poisson(uniform: jax.Array, mean: jax.Array, platform: str) -> jax.Array:
    """The Poisson quantile, for finite means that are not negative. The two arrays broadcast."""
    large = _by_series(uniform, mean, platform)
    return jnp.where(mean < SUMMED_MEAN, _by_sums(uniform, mean), large)


def poisson_by_rows(uniforms: jax.Array, means: jax.Array, platform: str) -> jax.Array:
    """As `poisson`, but quicker where the means in each row of the first axis are alike, and often
    all small.
    """
    if platform != "cpu":  # A branch would make the host wait.
        return poisson(uniforms, means, platform)

    def one_row(row: jax.Array, counts: jax.Array) -> jax.Array:
        uniform, mean = native.get(uniforms, row), native.get(means, row)
        is_large = mean >= SUMMED_MEAN
        large = lax.cond(
            is_large.any(),
            lambda: jnp.where(is_large, _by_series(uniform, mean, platform), 0.0),
            lambda: jnp.zeros_like(mean),
        )

        def with_small() -> jax.Array:
            small = jnp.where(mean < SUMMED_MEAN, _by_sums(uniform, mean, FIRST_MASSES), 0.0)
            return large + lax.cond(
                (small == FIRST_MASSES).any(),
                lambda: jnp.where(mean < SUMMED_MEAN, _by_sums(uniform, mean), 0.0),
                lambda: small,
            )

        both = lax.cond(((mean > 0) & ~is_large).any(), with_small, lambda: large)
        return native.put(counts, both, row)

    return native.count(0, len(means), one_row, jnp.zeros_like(means))
