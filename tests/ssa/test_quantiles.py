import functools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import Z, same_law, same_mean

from jaxctmc.ssa import quantiles, streams

MEANS = [1e-6, 1e-3, 0.3, 1, 7.5, 15.99, 16, 16.5, 40, 1e3, 1e6 + 0.5, 1e9, 1e12]
DRAWS = 2**20


@functools.cache
def _sampler(platform):
    return jax.jit(functools.partial(quantiles.poisson_by_rows, platform=platform))


@jax.enable_x64(True)
def _poisson(uniforms, means, platform="cpu"):
    return np.array(_sampler(platform)(*np.broadcast_arrays(uniforms, np.array(means, float))))


@jax.enable_x64(True)
def _uniforms(key):
    counters = jax.numpy.arange(DRAWS, dtype=np.uint64)
    return np.array(streams.uniform(streams.threefry(np.uint64(key), counters)))


@pytest.mark.slow
@pytest.mark.parametrize("mean", MEANS)
def test_counts_from_a_stream_fit_the_law(mean):
    counts = _poisson(_uniforms(MEANS.index(mean))[None], mean)[0]
    law = stats.poisson(mean)
    if mean > 1e6:  # SciPy's own distribution function is slow there, and the skew is negligible.
        same_law((counts - mean) / mean**0.5, stats.norm())
    else:
        same_law(counts, law)
    assert abs(counts.mean() - mean) <= Z * (mean / DRAWS) ** 0.5 + 4 / DRAWS
    if mean > 0.1:
        same_mean((counts - mean) ** 2, mean)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_each_count_begins_where_the_distribution_function_says(platform):
    """Far finer than a sample can tell: the steps stand within 1e-7 of their places."""
    means = np.array([m for m in MEANS if m < 1e7])[:, None]
    counts = np.maximum(np.floor(means + np.sqrt(means) * np.linspace(-5, 5, 64)), 0)
    counts = np.where(means < 1, np.arange(64) % 4, counts)
    edges = stats.poisson.cdf(counts, means)
    below, above = (np.clip(edges + d, 1e-12, 1 - 1e-12) for d in (-1e-7, 1e-7))
    assert (_poisson(below, means, platform) <= counts).all()
    is_inside = edges + 1e-7 < 1 - 1e-12
    assert (_poisson(above, means, platform) > counts)[is_inside].all()


@jax.enable_x64(True)
def test_the_normal_quantile_is_right_into_the_tails():
    lower = np.geomspace(2.0**-53, 0.5, 500)
    found = jax.jit(lambda u: quantiles.normal(u, "cpu"))(np.r_[lower, 1 - lower])
    np.testing.assert_allclose(found, stats.norm.ppf(np.r_[lower, 1 - lower]), atol=1e-11)


@settings(max_examples=50)
@given(st.floats(-7, 12), st.floats(1.001, 2))
def test_a_count_is_whole_and_rises_with_its_number_and_its_mean(exponent, factor):
    uniforms = np.r_[2.0**-53, np.linspace(1e-6, 1 - 1e-6, 62), 1 - 2.0**-53]
    counts = _poisson(uniforms, np.array([[0], [1], [factor]]) * 10**exponent)
    assert (counts == np.floor(counts)).all() and not counts[0].any() and (counts >= 0).all()
    assert (np.diff(counts[:, 1:-1], axis=0) >= 0).all() and (np.diff(counts[:, 1:-1]) >= 0).all()
