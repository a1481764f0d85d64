import numpy as np
import pytest
from examples import feedback
from hypothesis import given, settings
from hypothesis import strategies as st
from support import agrees, for_release, network, reference

import jaxctmc as jc
from jaxctmc import methods, models


def mean_with_feedback(basal, gain, half):
    x = np.arange(3.0 * gain + 100)
    logs = np.append(0, np.cumsum(np.log((basal + gain * x**4 / (half**4 + x**4))[:-1] / x[1:])))
    return np.average(x, weights=np.exp(logs - logs.max()))


def test_exact_with_truncation_and_a_sink():
    net = network(
        {"X": 0, "waste": 0}, {"b": 30, "d": 0.1}, ("0 -> X", "b"), ("X -> waste", "d * X")
    )
    result = jc.stationary(net, ["X", "d * X^2"], ["b", "d"])
    assert (
        result.method == "exact"
        and (result.stderr < 1e-9 * result.value).all()
        and result.details["boundary_mass"] < 1e-9
    )
    np.testing.assert_allclose(result.value, [300, 9030], rtol=1e-7)
    np.testing.assert_allclose(result.sensitivity.value, [[10, -3000], [601, -90_000]], rtol=1e-6)


def test_exact_finds_a_mode_beyond_a_deep_valley():
    up, down = (
        lambda x: np.where(x < 70, 1.0, 150.0),
        lambda x: np.minimum(x, 2.5) + np.maximum(x - 70, 0) / 2,
    )
    logs = np.append(0, np.cumsum(np.log(up(np.arange(999)) / down(np.arange(1, 1000)))))
    net = network(
        {"X": 0},
        {},
        ("0 -> X", "piecewise(1, X < 70, 150)"),
        ("X -> 0", "min(X, 2.5) + max(X - 70, 0) / 2"),
    )
    assert float(jc.stationary(net, "X").value) == pytest.approx(
        np.average(np.arange(1000), weights=np.exp(logs - logs.max())), rel=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("net", "message"),
    [
        (models.switch(), "no single steady state"),
        (network({"C": 1}, {}, ("C -> 2 C", "2 * C"), ("C -> 0", "C")), "without bound"),
    ],
)
def test_exact_refuses(net, message):
    with pytest.raises(jc.ModelError, match=message):
        jc.stationary(net, "C", method=methods.Exact(max_states=20_000))


def test_modes_that_meet_once_in_1e15_jumps_keep_their_weights():
    """The toggle is symmetric, and starts in one mode. So a and b mirror each other."""
    makes = ("0 -> A", "a / (1 + B^4)"), ("0 -> B", "b / (1 + A^4)")
    net = network({"A": 70, "B": 0}, {"a": 70, "b": 70}, *makes, ("A -> 0", "A"), ("B -> 0", "B"))
    found = jc.stationary(net, "A > B", ["a", "b"], method="exact")
    agrees(found, 0.5, 1e-9)
    near = jc.stationary(net, "A > B", over={"a": [69.9999, 70.0001]}).value.values
    agrees(found.sensitivity, np.diff(near) / 2e-4 * [1, -1], 1e-6, bias=1e-6)
    assert jc.expectation(net, jc.FirstPassage("B > A"), np.inf).value * 140 > 1e15


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "of", "quantity"),
    [
        ("adsorption", "B", "E B(100), eps=0.01"),
        ("metastable_linear", "A", "stationary E A"),
        ("metastable_linear", "A + B", "stationary E (A+B)"),
        for_release("metastable_linear", "C", "stationary E C"),
        ("metastable_cubic", "S4", "stationary E S4"),
    ],
)
def test_exact_to_four_figures(name, of, quantity):
    exact = reference(name, quantity)
    result = jc.stationary(
        getattr(models, name)(), of, list(exact.get("gradient", ())), method="exact"
    )
    assert float(result.value) == pytest.approx(exact["value"], rel=1e-4)
    if "gradient" in exact:
        assert result.sensitivity.value.values == pytest.approx(
            list(exact["gradient"].values()), rel=1e-4, abs=1e-4
        )


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_exact_follows_the_drift_beyond_its_box(method):
    assert float(jc.stationary(feedback(), "X", method=method).value) == pytest.approx(
        998.04, abs=0.005
    )


@pytest.mark.release
@settings(max_examples=15)
@given(st.floats(0.5, 5), st.integers(300, 20_000), st.floats(0.15, 0.5))
def test_either_mode_may_hold_the_mass(basal, gain, fraction):
    found = jc.stationary(feedback(basal, gain, gain * fraction), "X")
    assert float(found.value) == pytest.approx(
        mean_with_feedback(basal, gain, gain * fraction), rel=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("net", "place"),
    [
        pytest.param(feedback(2, 4e6, 1e6), r"X = 39\d{5}", marks=pytest.mark.release),
        (network({"X": 0}, {}, ("0 -> X", "10 + 1e-4 * X^2"), ("X -> 0", "X")), r"X = \d{5}"),
    ],
    ids=["too far", "explosion"],
)
def test_exact_warns_of_what_it_cannot_weigh(net, place):
    with pytest.warns(jc.ResultWarning, match=f"another mode.*{place}"):
        assert np.isinf(jc.stationary(net, "X").stderr)


@pytest.mark.release
def test_a_mode_that_cannot_be_reached_does_not_count():
    net = network({"X": 0}, {}, ("0 -> X", "piecewise(3, X < 40, 0, X < 50, 500)"), ("X -> 0", "X"))
    assert float(jc.stationary(net, "X").value) == pytest.approx(3)
    agrees(jc.stationary(net, "X", method="batch-means", seed=1), 3, 0.006)
