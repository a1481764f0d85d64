"""Samplers for the distributions of `symbolic.distributions`, for any number of lanes at once.

Each is a function of a `RandomSource` and the distribution's arguments. Nearby arguments mostly
give nearby values, which keeps coupled paths together.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri

from jaxctmc.ssa import streams
from jaxctmc.ssa.streams import U64
from jaxctmc.symbolic.distributions import DISCRETE_DISTRIBUTIONS, DISTRIBUTIONS

# Counts are found by inversion below this mean, and by Hörmann's methods from it on.
INVERSION_MEAN_LIMIT = 10.0
MAX_INVERSION_STEPS = 100  # Beyond all that a uniform number of 52 bits can reach.
MAX_REJECTION_TRIES = 2**14  # So the bounds of a truncated distribution must hold about 0.2% of it.
COUNTER_WORD_BITS = 20  # The bits above these count the occasions.
KEY_STEP = 0x9E3779B97F4A7C15  # Odd, so that the keys of all parts differ.
STIRLING_SERIES_FROM = 16.0  # From here, four terms of Stirling's series reach 1e-14.
HALF_LN_TWO_PI = math.log(2 * math.pi) / 2


class RandomSource(NamedTuple):
    """The uniform numbers of one draw on one occasion."""

    key: jax.Array
    counter: jax.Array
    platform: str

    @staticmethod
    def of(
        key: jax.Array, serial: int | np.ndarray, occasion: jax.Array, platform: str
    ) -> "RandomSource":
        counter = jnp.asarray(occasion).astype(jnp.int64).astype(U64) << U64(COUNTER_WORD_BITS)
        return RandomSource(
            key + np.multiply(np.asarray(serial + 1, np.uint64), np.uint64(KEY_STEP)),
            counter,
            platform,
        )

    def part(self, number: jax.Array | int) -> "RandomSource":
        """A source that is independent of this one, and of its other parts."""
        key = streams.threefry(self.key, ~jnp.asarray(number).astype(U64))
        return self._replace(key=key)

    def uniform(self, word: jax.Array | int = 0) -> jax.Array:
        counter = self.counter | jnp.asarray(word).astype(U64)
        return streams.uniform(streams.threefry(self.key, counter))

    def exponential(self, word: jax.Array | int = 0) -> jax.Array:
        return -streams.log(self.uniform(word), self.platform)

    def normal(self, word: jax.Array | int = 0) -> jax.Array:
        return ndtri(self.uniform(word))


class _RejectionState(NamedTuple):
    value: jax.Array
    is_wanted: jax.Array
    tries: jax.Array


def _first_accepted(
    attempt: Callable[[jax.Array], tuple[jax.Array, jax.Array]], is_wanted: jax.Array
) -> jax.Array:
    """Rejection sampling. `attempt(i)` gives a value and whether it is accepted. The result is NaN
    where none is.
    """

    def once_more(state: _RejectionState) -> _RejectionState:
        value, is_accepted = attempt(state.tries)
        takes = state.is_wanted & is_accepted
        accepted = jnp.where(takes, value, state.value)
        return _RejectionState(accepted, state.is_wanted & ~takes, state.tries + 1)

    start = _RejectionState(jnp.full(is_wanted.shape, jnp.nan), is_wanted, jnp.int32(0))
    end = lax.while_loop(
        lambda s: s.is_wanted.any() & (s.tries < MAX_REJECTION_TRIES), once_more, start
    )
    return end.value


class _InversionState(NamedTuple):
    k: jax.Array
    mass: jax.Array  # Of that count.
    left: jax.Array  # Of the uniform number, less the masses of the counts below.


def _by_inversion(
    uniform: jax.Array, of_zero: jax.Array, ratio: Callable[[jax.Array], jax.Array]
) -> jax.Array:
    """A count by sequential search. `ratio(k)` is the mass of k + 1 over that of k. A uniform of 0
    gives 0.
    """

    def goes_on(state: _InversionState) -> jax.Array:
        has_next = (state.k < MAX_INVERSION_STEPS) & (ratio(state.k) > 0)
        return (state.left > state.mass) & has_next

    def one_more(state: _InversionState) -> _InversionState:
        k, mass = state.k + 1, state.mass * ratio(state.k)
        following = _InversionState(k, mass, state.left - state.mass)
        return jax.tree.map(functools.partial(jnp.where, goes_on(state)), following, state)

    start = _InversionState(jnp.zeros_like(uniform), of_zero, uniform)
    return lax.while_loop(lambda state: goes_on(state).any(), one_more, start).k


def _stirling_error(k: jax.Array) -> jax.Array:
    """ln k! less (k ln k - k), which stays small however large k is."""
    square = 1 / (k * k)
    series = (1 / 12 - (1 / 360 - (1 / 1260 - square / 1680) * square) * square) / k
    by_series = HALF_LN_TWO_PI + jnp.log(k) / 2 + series
    directly = lax.lgamma(k + 1) - k * jnp.log(jnp.maximum(k, 1)) + k
    return jnp.where(k < STIRLING_SERIES_FROM, directly, by_series)


def _ln_poisson(k: jax.Array, mean: jax.Array) -> jax.Array:
    """The log Poisson mass, without the cancellation of k ln(mean) against ln k! (Loader, 2000)."""
    deviance = jnp.where(k > 0, k * jnp.log1p((k - mean) / mean), 0.0) - (k - mean)
    return -deviance - _stirling_error(k)


def _ln_binomial(k: jax.Array, n: jax.Array, p: jax.Array) -> jax.Array:
    """The log binomial mass, up to a term in n alone."""
    return _ln_poisson(k, n * p) + _ln_poisson(n - k, n * (1 - p))


class _Hat(NamedTuple):
    """The hat function of Hörmann's (1993) transformed rejection."""

    a: jax.Array
    b: jax.Array
    centre: jax.Array
    scale: jax.Array

    def sample(
        self,
        source: RandomSource,
        ln_mass: Callable[[jax.Array], jax.Array],
        most: jax.Array | float,
        is_wanted: jax.Array,
    ) -> jax.Array:
        def attempt(number: jax.Array) -> tuple[jax.Array, jax.Array]:
            u, v = source.uniform(2 * number) - 0.5, source.uniform(2 * number + 1)
            to_edge = 0.5 - jnp.abs(u)
            k = jnp.floor((2 * self.a / to_edge + self.b) * u + self.centre)
            height = v * self.scale / (self.a / to_edge**2 + self.b)
            return k, (k >= 0) & (k <= most) & (jnp.log(height) <= ln_mass(k))

        return _first_accepted(attempt, is_wanted)


def poisson(source: RandomSource, mean: jax.Array) -> jax.Array:
    is_small = mean < INVERSION_MEAN_LIMIT
    uniform = jnp.where(is_small, source.uniform(), 0.0)
    small = _by_inversion(uniform, jnp.exp(-mean), lambda k: mean / (k + 1))
    b = 0.931 + 2.53 * jnp.sqrt(mean)  # These are the paper's constants, for PTRS.
    hat = _Hat(-0.059 + 0.02483 * b, b, mean + 0.43, 1.1239 + 1.1328 / (b - 3.4))
    is_large = mean >= INVERSION_MEAN_LIMIT
    large = hat.sample(source, lambda k: _ln_poisson(k, mean), jnp.inf, is_large)
    return jnp.where(is_small, small, large)


def binomial(source: RandomSource, n: jax.Array, p: jax.Array) -> jax.Array:
    n, is_mirrored = jnp.round(n), p > 0.5
    p = jnp.where(is_mirrored, 1 - p, p)
    is_small = n * p < INVERSION_MEAN_LIMIT
    uniform = jnp.where(is_small, source.uniform(), 0.0)
    at_zero = jnp.exp(n * jnp.log1p(-p))
    small = _by_inversion(uniform, at_zero, lambda k: (n - k) * p / ((k + 1) * (1 - p)))
    spread = jnp.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread  # These are the paper's constants, for BTRS.
    hat = _Hat(-0.0873 + 0.0248 * b + 0.01 * p, b, n * p + 0.5, (2.83 + 5.1 / b) * spread)
    at_mode = _ln_binomial(jnp.floor((n + 1) * p), n, p)
    is_large = n * p >= INVERSION_MEAN_LIMIT
    large = hat.sample(source, lambda k: _ln_binomial(k, n, p) - at_mode, n, is_large)
    count = jnp.where(is_small, small, large)
    return jnp.where(is_mirrored, n - count, count)


def gamma(source: RandomSource, shape: jax.Array, scale: jax.Array) -> jax.Array:
    """By Marsaglia and Tsang (2000). A shape below 1 is raised by 1, and the value scaled back."""
    is_raised = shape < 1
    d = jnp.where(is_raised, shape + 1, shape) - 1 / 3

    def attempt(number: jax.Array) -> tuple[jax.Array, jax.Array]:
        z = source.normal(2 * number + 1)
        step = z / jnp.sqrt(9 * d)
        cube_less_one = step * (3 + step * (3 + step))
        ln_ratio = z * z / 2 + d * (3 * jnp.log1p(step) - cube_less_one)
        return d * (1 + cube_less_one), -source.exponential(2 * number + 2) < ln_ratio

    value = _first_accepted(attempt, shape > 0)
    return scale * jnp.where(is_raised, value * jnp.exp(-source.exponential() / shape), value)


def negbinomial(source: RandomSource, mean: jax.Array, size: jax.Array) -> jax.Array:
    return poisson(source, gamma(source.part(0), size, mean / size))


def normal(source: RandomSource, mean: jax.Array, sd: jax.Array) -> jax.Array:
    return mean + sd * source.normal()


def lognormal(source: RandomSource, mean: jax.Array, sd: jax.Array) -> jax.Array:
    return jnp.exp(normal(source, mean, sd))


def uniform(source: RandomSource, low: jax.Array, high: jax.Array) -> jax.Array:
    return low + (high - low) * source.uniform()


def loguniform(source: RandomSource, low: jax.Array, high: jax.Array) -> jax.Array:
    return jnp.exp(uniform(source, jnp.log(low), jnp.log(high)))


def exponential(source: RandomSource, rate: jax.Array) -> jax.Array:
    return source.exponential() / jnp.abs(rate)


def bernoulli(source: RandomSource, p: jax.Array) -> jax.Array:
    return jnp.where(source.uniform() < p, 1.0, 0.0)


def geometric(source: RandomSource, mean: jax.Array) -> jax.Array:
    return jnp.floor(source.exponential() / jnp.log1p(1 / jnp.abs(mean)))


_CONTINUOUS = (normal, lognormal, uniform, loguniform, exponential, gamma)
_WHOLE = (bernoulli, binomial, poisson, geometric, negbinomial)
SAMPLERS: Mapping[str, Callable[..., jax.Array]] = {f.__name__: f for f in _CONTINUOUS + _WHOLE}


def variate(
    distribution: str,
    source: RandomSource,
    arguments: Sequence[jax.Array],
    bounds: Sequence[jax.Array] = (),
) -> jax.Array:
    """Sample a distribution by name, truncated to `bounds` if given. The result is NaN where the
    arguments are invalid.

    As in SBML, only a count may equal its upper bound.
    """
    like = jnp.zeros(jnp.broadcast_shapes(*map(jnp.shape, (*source[:2], *arguments, *bounds))))
    source = source._replace(counter=jnp.broadcast_to(source.counter, like.shape))
    arguments = [argument + like for argument in arguments]
    is_valid = DISTRIBUTIONS[distribution].is_valid(*arguments) & jnp.isfinite(sum(arguments))
    arguments = [jnp.where(is_valid, argument, jnp.nan) for argument in arguments]
    if not bounds:
        return jnp.where(is_valid, SAMPLERS[distribution](source, *arguments), jnp.nan)
    low, high = bounds

    def attempt(number: jax.Array) -> tuple[jax.Array, jax.Array]:
        value = SAMPLERS[distribution](source.part(number + 1), *arguments)
        is_beyond = (value > high) if distribution in DISCRETE_DISTRIBUTIONS else (value >= high)
        return value, ~((value < low) | is_beyond)

    return _first_accepted(attempt, is_valid & (low <= high))
