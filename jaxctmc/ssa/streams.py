"""Counter-based random streams, and elementary functions that XLA vectorises."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

VERSION = 1  # Of the streams: what a seed means. Checkpoints record it.
U32, U64 = np.uint32, np.uint64
Bits: TypeAlias = Any  # Unsigned 64-bit integers, of NumPy or of JAX.
THREEFRY_ROUNDS = 13  # The least that Threefry's authors found to pass BigCrush.
FULL_ROUNDS = 20  # Threefry's own default, where speed does not matter.
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = 0x1BD11BDA
# The first has 24 bits, so that its product with up to 2^28 turns is exact.
_PARTS_OF_PI = (float(np.float32(np.pi)), np.pi - float(np.float32(np.pi)), math.sin(np.pi))
_SINE_DEGREE = 21  # Of Taylor's series, whose next term is 1e-18 at a quarter turn.


class Halves(NamedTuple):
    """A 64-bit word as two of 32 bits."""

    high: Bits
    low: Bits

    @staticmethod
    def of(word: Bits) -> "Halves":
        return Halves((word >> U64(32)).astype(U32), word.astype(U32))

    def joined(self) -> Bits:
        return self.high.astype(U64) << U64(32) | self.low.astype(U64)

    def plus(self, small: Bits) -> "Halves":
        low = self.low + small
        return Halves(self.high + (low < self.low).astype(U32), low)


def threefry_halves(key: Halves, counter: Halves, rounds: int = THREEFRY_ROUNDS) -> Halves:
    """Threefry2x32 (Salmon et al., 2011): 64 random bits for a 64-bit key and counter.

    XLA computes each output of a loop on its own, so two calls here cost half of one call to the
    4x32 form with two outputs. Works on JAX and NumPy arrays alike.
    """
    keys = [key.high, key.low, key.high ^ key.low ^ U32(_PARITY)]
    a, b = counter.high + keys[0], counter.low + keys[1]
    for r in range(rounds):
        a = a + b
        by = _ROTATIONS[r % 8]
        b = (b << U32(by) | b >> U32(32 - by)) ^ a
        if r % 4 == 3:
            s = r // 4 + 1
            a, b = a + keys[s % 3], b + keys[(s + 1) % 3] + U32(s)
    return Halves(a, b)


def threefry(key: Bits, counter: Bits, rounds: int = THREEFRY_ROUNDS) -> Bits:
    return threefry_halves(Halves.of(key), Halves.of(counter), rounds).joined()


def packed(bits: Halves) -> jax.Array:
    """The bits in one array whose elements are pairs, which only `unpacked` may read.

    LLVM fits its vectors to the widest type that a loop loads or stores. A cipher that ends in a
    64-bit word so fills only half of each, and takes twice as long.
    """
    halves = (lax.bitcast_convert_type(half, jnp.float32) for half in (bits.low, bits.high))
    return lax.complex(*halves)


def unpacked(pairs: jax.Array) -> jax.Array:
    return Halves(*(lax.bitcast_convert_type(p, U32) for p in (pairs.imag, pairs.real))).joined()


def path_key(seed: Bits, path: Bits) -> Bits:
    """The key of a path's stream. The cipher is a bijection, so no two paths share one."""
    return threefry(seed, path, FULL_ROUNDS)


def derive(seed: int, *purpose: int | str) -> int:
    """An unrelated 64-bit key for each use of a seed."""
    words = [int.from_bytes(p.encode(), "little") if isinstance(p, str) else p for p in purpose]
    sequence = np.random.SeedSequence([seed % 2**32, seed >> 32, len(words), *words])
    return int(sequence.generate_state(1, U64)[0])


def uniform(bits: jax.Array) -> jax.Array:
    """The top 52 bits as a float64 strictly between 0 and 1."""
    from_one_to_two = lax.bitcast_convert_type(bits >> U64(12) | U64(0x3FF << 52), jnp.float64)
    return from_one_to_two - (1 - 2.0**-53)


def log(x: jax.Array, platform: str) -> jax.Array:
    """The logarithm of a positive normal float64. XLA's own is a scalar call on the CPU."""
    if platform != "cpu":
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, jnp.int64)
    # Scale by a power of two into [1 / sqrt 2, sqrt 2), where ln m = 2 artanh((m - 1) / (m + 1)).
    power = (bits - np.float64(0.5**0.5).view(np.int64)) >> 52
    mantissa = lax.bitcast_convert_type(bits - (power << 52), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    square = ratio * ratio
    series: jax.Array | float = 2 / 19
    for odd in range(17, 0, -2):
        series = series * square + 2 / odd
    return ratio * series + power.astype(jnp.int32).astype(jnp.float64) * np.log(2)


def exponential(bits: jax.Array, platform: str) -> jax.Array:
    """A standard exponential variate."""
    return -log(uniform(bits), platform)


def power(base: jax.Array, exponent: jax.Array, platform: str) -> jax.Array:
    """A power of a base that is not negative, to about 1e-14."""
    if platform != "cpu":
        return jnp.power(base, exponent)
    logarithm = jnp.where(base > 0, log(base, platform), -jnp.inf)
    return jnp.where(
        exponent == 0, 1.0, jnp.exp(exponent * jnp.where(base < jnp.inf, logarithm, base))
    )


def polynomial(coefficients: Sequence[float | jax.Array], x: jax.Array) -> jax.Array:
    """Lowest power first. Terms are paired again and again, so that few wait for each other."""
    terms = list(coefficients)
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms = [low + high * x for low, high in pairs] + terms[len(terms) // 2 * 2 :]
        x = x * x
    return jnp.asarray(terms[0])


def sine(angle: jax.Array, quarter_turns: int, platform: str) -> jax.Array:
    """sin(angle + quarter_turns * pi / 2), for 0 or 1. XLA's own is a scalar call on the CPU."""
    if platform != "cpu":
        return jnp.cos(angle) if quarter_turns else jnp.sin(angle)
    half_turns = jnp.floor(angle * (1 / np.pi) + (0.5 + quarter_turns / 2))
    rest = angle
    for part in _PARTS_OF_PI:
        rest = rest - (half_turns - quarter_turns / 2) * part
    square = rest * rest
    terms = [(-1) ** (odd // 2) / math.factorial(odd) for odd in range(3, _SINE_DEGREE + 1, 2)]
    value = rest + rest * square * polynomial(terms, square)
    value = jnp.where(value > 1, 1.0, jnp.where(value < -1, -1.0, value))
    return jnp.where(half_turns == 2 * jnp.floor(half_turns * 0.5), value, -value)
