import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxctmc.ssa import streams

WORDS = st.integers(0, 2**64 - 1).map(lambda n: np.array([n], np.uint64))


def test_threefry_known_answer():
    zero = np.zeros(1, np.uint64)
    assert streams.threefry(zero, zero)[0] == 0x9D1C5EC6_8BD50731


@given(WORDS, WORDS)
def test_threefry_is_the_cipher_of_jax(key, counter):
    halves = [
        np.array([n[0] >> np.uint64(32), n[0] & np.uint64(2**32 - 1)], np.uint32)
        for n in (key, counter)
    ]
    high, low = map(int, threefry_2x32(*halves))
    assert streams.threefry(key, counter, rounds=20)[0] == high << 32 | low


@pytest.mark.parametrize("lag", ["pick", "next jump", "next path", "next reaction"])
def test_neighbouring_numbers_are_independent(lag):
    path, n = (a.ravel().astype(np.uint64) for a in np.indices((1000, 1000)))
    step = {"pick": 1, "next jump": 2, "next reaction": 2**44}.get(lag, 0)
    first = streams.threefry(streams.path_key(0 * n, 2 * path), 4 * n)
    second = streams.threefry(
        streams.path_key(0 * n, 2 * path + np.uint64(not step)), 4 * n + np.uint64(step)
    )
    for shift in map(np.uint64, (58, 30, 12)):
        cells = (first >> shift & np.uint64(63)) * np.uint64(64) + (second >> shift & np.uint64(63))
        assert stats.chisquare(np.bincount(cells.astype(int), minlength=4096)).pvalue > 1e-5


@pytest.mark.slow
def test_elementary_functions():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 9999), 1 - np.geomspace(1e-16, 0.5, 999)])
    with jax.enable_x64(True):
        np.testing.assert_allclose(streams.log(jnp.asarray(x), "cpu"), np.log(x), rtol=1e-15)
        base, exponent = jnp.array([0, 0, 0, 7, 1e6, np.inf]), jnp.array([2.5, 0, -1, 2.5, -4, 2])
        np.testing.assert_allclose(
            streams.power(base, exponent, "cpu"), [0, 1, np.inf, 7**2.5, 1e-24, np.inf], rtol=1e-13
        )
        ends = streams.uniform(jnp.array([0, 2**64 - 1], jnp.uint64))
        assert 0 < ends[0] < ends[1] < 1
