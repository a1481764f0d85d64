import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxctmc.estimators.likelihood_ratio import score_estimate
from jaxctmc.estimators.sampling.contributions import Contributions, PathSums
from jaxctmc.run.histogram import Histogram, merged
from jaxctmc.run.summaries import Moments

SEEDS, CUTS = st.integers(0, 2**32), st.integers(1, 49)


@given(SEEDS, CUTS, st.sampled_from([0, 3e9]))
def test_moments_merge(seed, cut, offset):
    x = np.random.default_rng(seed).poisson(5, (50, 2)).astype(float)
    whole = Moments.of(x[:cut] + offset).merge(Moments.of(x[cut:] + offset))
    np.testing.assert_allclose(
        whole[2:], [((x - x.mean(0)) ** p).sum(0) for p in (2, 3, 4)], rtol=1e-5, atol=1e-2
    )


@given(SEEDS, CUTS, st.booleans())
def test_path_sums_merge_to_the_sample_covariance(seed, cut, direct):
    f, w, g = np.random.default_rng(seed).normal(3, 1, (3, 50, 1))
    parts = [
        PathSums.of(Contributions(f[s, :, None], g[s, :, None] if direct else None, w[s]))
        for s in (slice(cut), slice(cut, None))
    ]
    whole, g = parts[0].merge(parts[1]), g * direct
    np.testing.assert_allclose(
        score_estimate(whole, "clr").value, g.mean() + np.cov(f.T, w.T)[0, 1], atol=1e-10
    )
    np.testing.assert_allclose(
        score_estimate(whole, "clr").variance, (g + (f - f.mean()) * w).var(ddof=1) / 50
    )
    np.testing.assert_allclose(score_estimate(whole, "lr").value, (g + f * w).mean())
    fitted, centred = (score_estimate(whole, kind).variance for kind in ("lr-cv", "clr"))
    assert fitted <= centred * (1 + 1e-9)
    y = g + (f - f.mean()) * w
    np.testing.assert_allclose(whole.means().covariance, np.cov(f.T, y.T)[0, 1] / 50, atol=1e-12)


@given(SEEDS, CUTS, st.sampled_from([1, 2**40]))
def test_histograms_count_by_trunk(seed, cut, scale):
    ends = np.random.default_rng(seed).integers(0, 3, (50, 4, 2)) * scale
    whole = merged([Histogram.of(ends[:cut], 0), Histogram.of(ends[cut:], cut)])
    per_trunk = (ends[:, :, None] == whole.states).all(-1).sum(1)
    assert (
        (whole.total == per_trunk.sum(0)).all()
        and (whole.squares == (per_trunk**2).sum(0)).all()
        and whole.total.sum() == 200
    )
    assert (per_trunk[whole.cells[:, 0], whole.cells[:, 1]] == whole.cells[:, 2]).all() and len(
        whole.cells
    ) == (per_trunk > 0).sum()
