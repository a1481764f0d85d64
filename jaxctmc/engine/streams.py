"""Counter-based random streams, and elementary functions that XLA vectorises."""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

VERSION = 1  # Of the streams: what a seed means. Checkpoints record it.
U32, U64 = np.uint32, np.uint64
Bits: TypeAlias = Any  # Unsigned 64-bit integers, of NumPy or of JAX.
FULL_ROUNDS = 20  # Threefry's own default, where speed does not matter.
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = 0x1BD11BDA


def threefry(key: Bits, counter: Bits, rounds: int = 13) -> Bits:
    """Threefry2x32 (Salmon et al., 2011): 64 random bits for a 64-bit key and counter.

    13 rounds is the least that its authors found to pass BigCrush. XLA computes each output of a
    loop on its own, so two calls here cost half of one call to the 4x32 form with two outputs.
    Works on JAX and NumPy arrays alike.
    """
    keys = [(key >> U64(32)).astype(U32), key.astype(U32)]
    keys.append(keys[0] ^ keys[1] ^ U32(_PARITY))
    a, b = (counter >> U64(32)).astype(U32) + keys[0], counter.astype(U32) + keys[1]
    for r in range(rounds):
        a = a + b
        by = _ROTATIONS[r % 8]
        b = (b << U32(by) | b >> U32(32 - by)) ^ a
        if r % 4 == 3:
            s = r // 4 + 1
            a, b = a + keys[s % 3], b + keys[(s + 1) % 3] + U32(s)
    return a.astype(U64) << U64(32) | b.astype(U64)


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
