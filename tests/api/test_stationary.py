import numpy as np
import pytest
from scipy import linalg, stats
from support import agrees, covered, network, reference, same_mean

import jaxctmc as jc
from jaxctmc import methods, models

PARREPS = [(name, way) for name in ("parrep", "embedded-parrep") for way in ("rejection", "fleming-viot")]


def test_exact_with_truncation_and_a_sink():
    net = network({"X": 0, "waste": 0}, {"b": 30, "d": 0.1}, ("0 -> X", "b"), ("X -> waste", "d * X"))
    result = jc.stationary(net, ["X", "d * X^2"], ["b", "d"])
    assert result.method == "exact" and not result.stderr.any() and result.details["boundary_mass"] < 1e-9
    np.testing.assert_allclose(result.value, [300, 9030], rtol=1e-7)
    np.testing.assert_allclose(result.sensitivity.value, [[10, -3000], [601, -90_000]], rtol=1e-6)


def test_exact_finds_a_mode_beyond_a_deep_valley():
    up, down = lambda x: np.where(x < 70, 1.0, 150.0), lambda x: np.minimum(x, 2.5) + np.maximum(x - 70, 0) / 2
    logs = np.append(0, np.cumsum(np.log(up(np.arange(999)) / down(np.arange(1, 1000)))))
    net = network({"X": 0}, {}, ("0 -> X", "piecewise(1, X < 70, 150)"), ("X -> 0", "min(X, 2.5) + max(X - 70, 0) / 2"))
    assert float(jc.stationary(net, "X").value) == pytest.approx(
        np.average(np.arange(1000), weights=np.exp(logs - logs.max())), rel=1e-5
    )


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


def test_exact_does_not_guess_between_modes_that_never_meet():
    laws = ("0 -> A", "40 / (1 + B^4)"), ("0 -> B", "41 / (1 + A^4)"), ("A -> 0", "A"), ("B -> 0", "B")
    with pytest.raises(jc.SimulationError, match="modes"):
        jc.stationary(network({"A": 40, "B": 0}, {}, *laws), "A", method="exact")


@pytest.mark.parametrize(
    ("name", "of", "quantity"),
    [
        ("adsorption", "B", "E B(100), eps=0.01"),
        pytest.param("metastable_linear", "A", "stationary E A", marks=pytest.mark.slow),
        pytest.param("metastable_linear", "A + B", "stationary E (A+B)", marks=pytest.mark.slow),
        pytest.param("metastable_linear", "C", "stationary E C", marks=pytest.mark.slow),
        ("metastable_cubic", "S4", "stationary E S4"),
    ],
)
def test_exact_to_four_figures(name, of, quantity):
    exact = reference(name, quantity)
    result = jc.stationary(getattr(models, name)(), of, list(exact.get("gradient", ())), method="exact")
    assert float(result.value) == pytest.approx(exact["value"], rel=1e-4)
    if "gradient" in exact:
        assert result.sensitivity.value.values == pytest.approx(list(exact["gradient"].values()), rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(("method", "rtol"), [("lr", 0.1), ("elr", 0.1), ("clr", 0.03), ("celr", 0.01)])
def test_likelihood_ratios(method, rtol):
    result = jc.stationary(
        models.birth_death().with_values({"X": 500}), ["X", "birth * X"], method=method, rtol=rtol, seed=1
    )
    agrees(result, [20, 40], 0.005)
    agrees(result.sensitivity.data[["value", "stderr"]] * [2, 0.1], [[20, -20], [80, -40]], 0.51 * rtol * 1.1)


def test_auto_simulates_a_model_with_events():
    net = network({"X": 0}, {}, ("0 -> X", 1), events=[jc.Event("X >= 4", {"X": 0})])
    agrees(jc.stationary(net, "X", rtol=0.005, seed=1), 1.5, 0.003)


@pytest.mark.parametrize(
    ("net", "message"),
    [
        (network({"A": 0}, {}, ("0 -> A", 1)), "growing"),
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
    monkeypatch.setattr("jaxctmc.api.batch_means.SETTLING_CAP", 5e7)
    monkeypatch.setattr("jaxctmc.api.batch_means.GROWING_CAP", 2e7)
    with pytest.warns(jc.ResultWarning, match=f"No steady state.*{message}"):
        assert np.isinf(jc.stationary(net, "A", method="batch-means", seed=1).stderr)


@pytest.mark.filterwarnings("ignore::jaxctmc.ResultWarning")
def test_toggle_on_a_short_budget_is_right_or_warns():
    net = models.toggle().with_values({"A": 50})
    result = jc.stationary(net, "A", method="batch-means", seconds=0.1, seed=1)
    assert result.notes or abs(result.value - jc.stationary(net, "A", method="exact").value) < 4.5 * result.stderr


def test_variance_against_the_horizon():
    def variance(name, batch):
        result = jc.stationary(
            models.birth_death(), "X", "birth", method=methods.BatchMeans(name, batch=batch), paths=1024, seed=1
        )
        return float(result.sensitivity.stderr) ** 2

    assert variance("celr", 4000) < 2 * variance("celr", 40) and variance("lr", 4000) > 30 * variance("lr", 40)


@pytest.mark.parametrize(("name", "resampling"), PARREPS)
def test_parrep_exit_laws(name, resampling):
    """In the set N = 0, A + B = 6 mix fast. B leaves to N = 1 and A to N = 2; both lead back to A = 6."""
    reactions = [
        ("A -> B", "3 * A * (N == 0)"),
        ("B -> A", "2 * B * (N == 0)"),
        ("0 -> N", "0.03 * B * (N == 0)"),
        ("0 -> 2 N", "0.01 * A^2 * (N == 0)"),
    ]
    reactions += [
        ("B -> A", "1e5 * B * (N > 0)"),
        ("N -> 0", "50 * (N == 1) * (B == 0)"),
        ("2 N -> 0", "50 * (N == 2) * (B == 0)"),
    ]
    b = np.arange(7.0)
    leaving = np.stack([0.03 * b, 0.01 * (6 - b) ** 2], 1)
    inside = np.diag(3 * (6 - b[:-1]), 1) + np.diag(2 * b[1:], -1)
    generator = inside - np.diag(inside.sum(1) + leaving.sum(1))
    occupation = np.linalg.inv(-generator)[0]
    method = methods.ParRep(
        name,
        "N",
        replicas=8,
        decorrelation=1 if name == "parrep" else 15,
        resampling=resampling,
        horizon=25_000,
        keep_visits=True,
    )
    result = jc.stationary(network({"A": 6, "B": 0, "N": 0}, {}, *reactions), "A", method=method, seed=1)
    label, time = result.visits["N"].values, result.visits["time"].values
    rates, modes = linalg.eig(generator)
    weights = modes[0] * np.linalg.solve(modes, np.ones(7))
    assert stats.kstest(time[label == 0], lambda t: 1 - (np.exp(np.outer(t, rates)) @ weights).real).pvalue > 1e-5
    same_mean(label[label > 0] == 1, occupation @ leaving[:, 0])
    agrees(result, (occupation @ (6 - b) + 6 / 50) / (occupation.sum() + 1 / 50), 0.005)
    assert result.details["speedup"] > 1 and sum(result.details["stages"].values()) == pytest.approx(1)


def test_parrep_with_a_function_for_its_sets_warns_of_absorption():
    method = methods.ParRep(sets=lambda x, p: (x["A"] + x["B"], x["C"]))
    with pytest.warns(jc.ResultWarning, match="No steady state"):
        assert np.isinf(jc.stationary(models.isomerisation(0.001), "C", method=method, seed=1).stderr)


@pytest.mark.slow
def test_simulation_meets_the_reference():
    exact = reference("adsorption", "E B(100), eps=0.01")
    for method, paths, precision in (
        ("celr", 40_000, 0.15),
        ("clr", 5000, np.inf),
        ("lr", 2000, np.inf),
        ("elr", 2000, np.inf),
    ):
        result = jc.stationary(models.adsorption(), "B", list(exact["gradient"]), method=method, paths=paths, seed=1)
        agrees(result, exact["value"], 0.003)
        agrees(result.sensitivity, list(exact["gradient"].values()), precision)
    for method in (
        "batch-means",
        methods.ParRep("parrep", horizon=2e4),
        methods.ParRep(replicas=100, decorrelation=15, horizon=4e4),
    ):
        result = jc.stationary(
            models.metastable_linear(),
            ["A", "A + B", "C"],
            method=method,
            seed=1,
            paths=512 if method == "batch-means" else None,
        )
        agrees(result, [10.001, 20.001, 10], 0.06)
    assert result.details["speedup"] > 50
    agrees(
        jc.stationary(models.metastable_cubic(), "S4", method=methods.ParRep(fast=[4, 5], horizon=300), seed=1),
        23.25,
        0.03,
    )


@pytest.mark.slow
@pytest.mark.parametrize("start", [20, 2000])
def test_coverage(start):
    """Under 91% of 200 happens to a right interval once in 170 tries."""
    net = models.birth_death().with_values({"X": start})
    means = covered([jc.stationary(net, "X", method="batch-means", rtol=0.005, seed=s) for s in range(200)], 20)
    gradients = covered(
        [jc.stationary(net, "X", method="celr", seed=s).sensitivity for s in range(200)], np.array([10, -200])
    )
    print("coverage", start, means, gradients)
    assert means >= 0.91 and gradients.mean() >= 0.91
