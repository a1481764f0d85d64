"""The Fisher information of snapshots, and designs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from support import network

import jaxctmc as jc
from jaxctmc.results.information import optimal_shares

BIRTHS = jc.models.birth_death()


def test_the_telegraph_gene_and_its_design(tmp_path):
    info = jc.information(jc.models.telegraph(), [0.25, 0.5, 1, 2, 4, 8], observed={"M": "M"})
    rows = [[0.36640, -0.04363, 0.08041, -0.02697], [-0.02697, 0.07390, -0.33876, 0.11719]]
    np.testing.assert_allclose(info.matrix.sel(time=1)[[0, 3]], rows, atol=1e-5)
    assert np.linalg.slogdet(info.matrix.mean("time"))[1] == pytest.approx(-5.9989, abs=1e-4)
    info.save(tmp_path / "info.nc")
    design = jc.load_result(tmp_path / "info.nc").design(cells=1000)
    assert design.cells.values.tolist() == [0, 0, 0, 488, 0, 512]
    assert design.log_determinant == pytest.approx(-4.8465, abs=1e-4)
    covariance = np.linalg.inv(np.tensordot(design.cells, info.matrix, 1))
    np.testing.assert_allclose(design.stderr, np.sqrt(np.diag(covariance)) * [0.5, 1.5, 40, 1])
    assert "488" in repr(design) and info.plot().axes and design.plot().axes


def test_losses_thin_a_poisson_count_under_each_condition():
    seen, deaths = {"y": "binomial(X, 0.3)"}, np.array([0.1, 0.5])
    info = jc.information(BIRTHS, "stationary", "birth", observed=seen, over={"death": deaths})
    np.testing.assert_allclose(info.matrix.values.ravel(), 0.3 * 2 / deaths, 1e-5)


def test_normal_noise_beside_an_exact_count_against_quadrature():
    net = network({"X": 0, "Y": 0}, {"k": 3.0}, ("0 -> X", "k"), ("0 -> Y", "2 * k"))
    info = jc.information(net, 1, {"k": 3, "sd": 0.4}, observed={"x": "normal(X, sd)", "Y": "Y"})
    y, counts = np.linspace(-4, 26, 6001)[:, None], np.arange(30)
    joint = stats.poisson.pmf(counts, 3) * stats.norm.pdf(y, counts, 0.4)
    slopes = np.array([joint @ (counts - 3), (joint * (((y - counts) / 0.4) ** 2 - 1)).sum(1)])
    exact = integrate.trapezoid(slopes[:, None] * slopes / joint.sum(1), y[:, 0])
    np.testing.assert_allclose(info.matrix[0], exact + np.diag([6, 0]), atol=2e-4)


def test_a_smooth_rate_from_a_steady_state():
    net = network({"X": 0}, {"k": 2.0}, ("0 -> X", "k * (1 + sin(time))"), ("X -> 0", "X"))
    mean = 2 * (1 + (np.sin(3) - np.cos(3) + np.exp(-3)) / 2)
    assert jc.information(net, 3, start="stationary").matrix.item() == pytest.approx(mean, rel=1e-4)


@settings(max_examples=20)
@given(st.integers(0, 2**32), st.integers(1, 4), st.sampled_from("DA"))
def test_a_design_meets_the_equivalence_theorem(seed, size, criterion):
    scores = np.random.default_rng(seed).normal(size=(12, size))
    matrices = scores[:, None] * scores[..., None]
    covariance = np.linalg.inv(np.tensordot(optimal_shares(matrices, criterion), matrices, 1))
    weight, most = (
        (covariance, size) if criterion == "D" else (covariance @ covariance, np.trace(covariance))
    )
    assert np.tensordot(matrices, weight, 2).max() < most * (1 + 1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.information(BIRTHS, "stationary").design(9), "tell apart birth, death"),
        (lambda: jc.information(BIRTHS, 1, {"c": 2}, observed={"y": "c * X"}), "gives 'c' exactly"),
        (lambda: jc.information(BIRTHS, 1, observed={"y": "normal(X, X / 9)"}), "width above 0"),
        (lambda: jc.information(BIRTHS.with_values(death=0), 1), "has no logarithm"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(jc.ModelError, match=message):
        call()
