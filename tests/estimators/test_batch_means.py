import numpy as np
import pytest
from examples import feedback
from support import agrees, covered, network, telegraph

import jaxctmc as jc
from jaxctmc import methods, models

PROMOTER = network(
    {"Off": 1, "On": 0, "X": 0},
    {},
    ("Off -> On", "1e5 * Off * (X / 60)^4"),
    ("On -> Off", "1e5 * On"),
    ("0 -> X", "2 + 280 * On"),
    ("X -> 0", "X"),
)
BURSTY_GRADIENT = np.array([10, -10, 0.5, -10])


@pytest.mark.parametrize(
    ("method", "rtol"), [("lr", 0.1), ("elr", 0.1), ("clr", 0.03), ("celr", 0.01)]
)
def test_likelihood_ratios(method, rtol):
    result = jc.stationary(
        models.birth_death().with_values({"X": 500}),
        ["X", "birth * X"],
        method=method,
        rtol=rtol,
        seed=1,
    )
    agrees(result, [20, 40], 0.005)
    agrees(
        result.sensitivity.data[["value", "stderr"]] * [2, 0.1],
        [[20, -20], [80, -40]],
        0.51 * rtol * 1.1,
    )


@pytest.mark.release
@pytest.mark.parametrize(
    ("net", "message"),
    [
        (network({"A": 0}, {}, ("0 -> A", 1)), "without bound"),
        (network({"A": 1}, {}, ("A -> 2 A", "A")), "without bound"),
        (network({"A": 0, "B": 9}, {}, ("B -> A", "B"), ("B -> 0", "B")), "absorbing"),
        (
            network(
                {"A": 200, "B": 0},
                {},
                ("0 -> A", "200 / (1 + B^2)"),
                ("0 -> B", "200 / (1 + A^2)"),
                ("A -> 0", "A"),
                ("B -> 0", "B"),
            ),
            "modes",
        ),
    ],
    ids=["linear growth", "explosion", "absorption", "two modes"],
)
def test_no_narrow_interval_around_a_transient(net, message, monkeypatch):
    monkeypatch.setattr("jaxctmc.estimators.batch_means.chains.SETTLING_CAP", 5e7)
    monkeypatch.setattr("jaxctmc.estimators.batch_means.chains.GROWING_CAP", 2e7)
    with pytest.warns(jc.ResultWarning, match=f"No steady state.*{message}"):
        assert np.isinf(jc.stationary(net, "A", method="batch-means", seed=1).stderr)


@pytest.mark.release
def test_variance_against_the_horizon():
    def variance(name, batch):
        result = jc.stationary(
            models.birth_death(),
            "X",
            "birth",
            method=methods.BatchMeans(name, batch=batch),
            paths=1024,
            seed=1,
        )
        return float(result.sensitivity.stderr) ** 2

    assert variance("celr", 4000) < 2 * variance("celr", 40) and variance(
        "lr", 4000
    ) > 30 * variance("lr", 40)


@pytest.mark.release
@pytest.mark.parametrize(
    ("net", "method"),
    [
        (feedback(), "batch-means"),
        pytest.param(jc.averaged(PROMOTER, [0, 1]), "auto", marks=pytest.mark.release),
        pytest.param(PROMOTER, "auto", marks=pytest.mark.release),
    ],
    ids=["chains", "averaged", "two species"],
)
def test_chains_start_at_the_other_mode_too(net, method, impatient):
    with pytest.warns(jc.ResultWarning, match=r"X = (9\d\d|1\d\d\d|2\d\d) stay there.*other modes"):
        assert np.isinf(jc.stationary(net, "X", method=method, seed=1).stderr)


@pytest.mark.release
def test_a_rare_burst_is_waited_for():
    """A run that stopped on what it saw would see none, and answer 10."""
    agrees(
        jc.stationary(
            telegraph(1e-4, 1, 1e4, 1, leak=10), "M", method="batch-means", rtol=0.02, seed=1
        ),
        11,
        0.011,
    )


@pytest.mark.slow
def test_a_rare_reaction_with_no_way_back_warns(impatient):
    net = network(
        {"A": 1, "X": 0}, {}, ("A -> 0", "1e-12 * A"), ("0 -> X", "5 * A + 1"), ("X -> 0", "X")
    )
    with pytest.warns(jc.ResultWarning, match="rare reaction 'A -> 0'"):
        assert np.isinf(jc.stationary(net, "X", method="batch-means", seed=1).stderr)


@pytest.mark.release
def test_the_window_of_a_gradient_grows_until_its_bias_is_negligible():
    result = jc.stationary(telegraph(0.5, 0.5, 20, 1), "M", method="celr", rtol=0.02, seed=1)
    agrees(result.sensitivity, BURSTY_GRADIENT, 0.011)
    assert result.details["window_bias"] <= 0.5


def test_the_bias_of_a_given_window_is_measured_and_counted():
    """For birth and death, batches of length L miss the share (exp(-dL) - exp(-2dL)) / dL."""
    with pytest.warns(jc.ResultWarning, match="too short"):
        method = methods.BatchMeans("celr", batch=10)
        slope = jc.stationary(
            models.birth_death(), "X", "birth", method=method, paths=300_000, seed=1
        ).sensitivity
    bias = 10 * (np.exp(-1) - np.exp(-2))
    assert float(slope.value) == pytest.approx(10 - bias, rel=0.02) and float(
        slope.stderr
    ) == pytest.approx(bias, rel=0.05)


@pytest.mark.release
def test_coverage_of_a_bursty_gradient():
    """Under 89% of 200 happens to an interval that covers 94% once in 400 tries. It was 42%."""
    results = [
        jc.stationary(telegraph(0.5, 0.5, 20, 1), "M", method="celr", rtol=0.1, seed=s)
        for s in range(200)
    ]
    assert covered([r.sensitivity for r in results], BURSTY_GRADIENT).min() >= 0.89 and not any(
        r.notes for r in results
    )


@pytest.mark.parametrize(
    ("start", "made"), [("bernoulli(1e-30)", "A"), ("poisson(20)", "A"), ("poisson(1e-3)", "2 A")]
)
def test_a_drawn_total_or_remainder_that_is_conserved_is_refused(start, made):
    source = "B" if made == "A" else "0"
    net = jc.Network({"A": start, "B": 0}, {}, [jc.Reaction(f"{source} <-> {made}", (1, 2))])
    with pytest.raises(jc.ModelError, match="draws 'A'.*late time"):
        jc.stationary(net, "A")
    with pytest.raises(jc.ModelError, match="draws 'A'.*late time"):
        jc.expectation(net, "A", 1, start="stationary")


@pytest.mark.release
def test_a_rare_start_must_be_forgotten(impatient):
    net = network(
        {"X": "bernoulli(1e-4)"},
        {},
        ("X -> 2 X", "10 * X"),
        ("2 X -> X", "X * (X - 1)"),
    )
    with pytest.warns(jc.ResultWarning, match="possible start X = 1"):
        assert np.isinf(jc.stationary(net, "X", method="batch-means", seed=1).stderr)
    # Only one path in 30 from the rare start leaves a trace.
    seldom = network({"X": "bernoulli(1e-4)", "Y": 0}, {}, ("X -> 0", "30 * X"), ("X -> Y", "X"))
    with pytest.warns(jc.ResultWarning, match="possible start X = 1"):
        assert np.isinf(jc.stationary(seldom, "Y", method="batch-means", seed=1).stderr)


@pytest.mark.release
def test_a_random_start_that_is_forgotten_is_served():
    net = network({"X": "poisson(3)"}, {}, ("0 -> X", 5), ("X -> 0", "X"))
    agrees(jc.stationary(net, "X", method="batch-means", seed=1), 5, 0.01)
    shared = jc.Network(
        {"A": "binomial(20, 0.3)", "B": "20 - A"}, {}, [jc.Reaction("A <-> B", (1, 2))]
    )
    agrees(jc.stationary(shared, "B", method="batch-means", seed=1), 20 / 3, 0.01)


@pytest.mark.slow
def test_a_fixed_point_that_an_event_bars_is_not_walked_to():
    """The rate equations settle at 1e8, but X is reset at 5, so it is uniform on 0 to 4."""
    reactions = [jc.Reaction("0 -> X", rate=10), jc.Reaction("X -> 0", rate=1e-7)]
    net = jc.Network({"X": 0}, {}, reactions, events=[jc.Event("X >= 5", {"X": "0"})])
    found = jc.stationary(net, "X", method="batch-means", seed=1)
    assert abs(float(found) - 2) < 5 * float(found.stderr) < 0.2
    assert found.jumps < 2e7
