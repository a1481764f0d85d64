"""`exact` with smooth rates, events, draws and stiffness, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, special, stats
from support import birth_death_mean, network, slopes, telegraph

import jaxctmc as jc
from jaxctmc.fsp import expansion

DECAY = "X -> 0", "X"


def solved(entry, *args, **more):
    return entry(*args, method="exact", **more)


def matches(result, exact, precision=1e-6):
    """Differences give the exact derivatives to about 1e-8."""
    value, stderr, size = result.value.values, result.stderr.values, np.abs(exact).max()
    assert stderr.max() <= precision * size, stderr
    assert (np.abs(value - exact) <= 2 * stderr + 1e-8 * size).all(), (value, stderr, exact)


def test_a_smooth_rate_with_its_integral_gradient_and_hessian():
    net = network({"X": 0}, {"k": 3, "w": 2}, ("0 -> X", "k * (1 + sin(w * time))"), DECAY)

    def mean(k, w, t=4):
        return k * (
            1 - np.exp(-t) + (np.sin(w * t) - w * np.cos(w * t) + w * np.exp(-t)) / (1 + w**2)
        )

    def both(k, w):
        return np.array([mean(k, w), k * (4 + (1 - np.cos(4 * w)) / w)])

    at, of = np.array([3.0, 2]), ["X", jc.Firings("0 -> X")]
    matches(solved(jc.expectation, net, of, 4), both(*at))
    matches(solved(jc.sensitivity, net, of, 4), slopes(both, at).T)
    by_both = solved(jc.hessian, net, "X", 4)
    assert by_both.value[0, 1] == pytest.approx(slopes(mean, at)[1] / 3, rel=1e-6)


@pytest.mark.parametrize("width", [1e-1, 1e-4])
def test_no_pulse_is_stepped_over(width):
    pulse = f"1 + 5 / {width} * exp(-((time - 7.3) / {width})^2)"
    matches(
        solved(jc.expectation, network({"X": 0}, {}, ("0 -> X", pulse)), "X", 20),
        20 + 5 * np.pi**0.5,
    )


def test_a_rate_rule_an_input_and_a_smooth_comparison():
    reactions = ("0 -> X", "s"), ("0 -> Y", "light"), ("0 -> Z", "sin(time) > 0.5")
    more = {"rate_rules": {"s": "a - s"}, "inputs": {"light": jc.Input([0, 1, 2], [0, 4, 0])}}
    net = network(dict.fromkeys("XYZ", 0), {"s": 0, "a": 2}, *reactions, **more)
    for name, exact in zip("XYZ", [2 * (2 + np.exp(-3)), 4, 2 * np.pi / 3], strict=True):
        matches(solved(jc.expectation, net, name, 3), exact)
    matches(solved(jc.sensitivity, net, "X", 3, "a"), 2 + np.exp(-3))


def test_a_rate_rule_at_rest():
    net = network({"X": 0}, {"s": 1, "a": 3}, ("0 -> X", "s^2"), DECAY, rate_rules={"s": "a - s"})
    matches(solved(jc.stationary, net, "X", "a").sensitivity, 6)
    frozen = network({"X": 0}, {"s": 1}, ("0 -> X", "s"), rate_rules={"s": "-s"})
    with pytest.raises(jc.SimulationError, match="one does at 0"):
        solved(jc.stationary, frozen, "X")


def test_periodic_binomial_division_keeps_a_count_poisson():
    division = jc.Event("time - floor(time) == 0 && time > 0", {"X": "binomial(X, p)"})
    net = network(
        {"X": "poisson(m)"}, {"k": 6, "p": 0.4, "m": 9}, ("0 -> X", "k"), events=[division]
    )

    def mean(k, p, m):
        return ((m + k) * p + k) * p

    found = solved(jc.distribution, net, 2)
    exact = stats.poisson.pmf(found.states.values[:, 0], mean(6, 0.4, 9))
    assert np.abs(found.probability - exact).sum() <= found.details["boundary_mass"] < 1e-8
    matches(solved(jc.sensitivity, net, jc.Variance("X"), 2), slopes(mean, np.array([6, 0.4, 9])))


def test_an_event_on_counts_that_sets_a_parameter():
    """The rate is a until the third birth, and b after it."""
    net = network(
        {"X": 0},
        {"k": 0, "a": 2, "b": 7},
        ("0 -> X", "k"),
        events=[jc.Event("time >= 0", {"k": "a"}), jc.Event("X >= 3", {"k": "b"})],
    )

    def mean(a, b):
        return (
            2 * b
            + (a - b) * integrate.quad(lambda t: stats.poisson.cdf(2, a * t), 0, 2, epsabs=1e-14)[0]
        )

    matches(solved(jc.expectation, net, "X", 2), mean(2, 7))
    matches(solved(jc.sensitivity, net, "X", 2, ["a", "b"]), slopes(mean, np.array([2.0, 7])))


def test_a_reset_at_a_threshold_has_a_uniform_steady_state_and_a_passage():
    net = network(
        {"X": 0, "N": 0},
        {"k": 2},
        ("0 -> X", "k"),
        events=[jc.Event("X >= 5", {"X": 0, "N": "N + 1"})],
    )
    matches(solved(jc.stationary, net, ["X", jc.Variance("X")]), [2, 2])
    matches(solved(jc.sensitivity, net, jc.FirstPassage("N >= 3"), np.inf), -15 / 4)


def test_priorities_that_tie_go_at_random():
    events = [
        jc.Event("time >= 1", {"X": f"{value}"}, priority=1, values_from_trigger_time=False)
        for value in ("X + 3", "2 * X")
    ]
    matches(
        solved(jc.expectation, network({"X": 1}, {}, ("0 -> X", 0), events=events), "X", 2),
        (8 + 5) / 2,
    )


def test_bursts_at_a_time_and_at_the_steady_state():
    net = jc.Network(
        {"X": 0},
        {"k": 2, "b": 5},
        [jc.Reaction("0 -> X", "k", burst="geometric(b)"), jc.Reaction("X -> 0", 1)],
    )
    matches(solved(jc.sensitivity, net, "X", 1), (1 - np.exp(-1)) * np.array([5, 2]))
    found = solved(jc.distribution, net, "stationary")
    np.testing.assert_allclose(
        found.probability, stats.nbinom.pmf(found.states.values[:, 0], 2, 1 / 6), atol=1e-9
    )
    matches(solved(jc.hessian, net, "X^2", 1, start="stationary"), [[50, 51], [51, 12]])


def test_the_hessian_by_the_size_of_a_negative_binomial():
    net = network({"X": "negbinomial(4, r)"}, {"r": 2}, DECAY)
    matches(solved(jc.hessian, net, "X^2", 0), 2 * 16 / 2**3)


def test_a_hessian_where_a_first_derivative_vanishes():
    """The derivative of a Poisson probability by its mean is 0 at that mean."""
    matches(solved(jc.hessian, network({"X": "poisson(d)"}, {"d": 4}, DECAY), "X^2", 0), 2)
    net = network({"X": 0}, {"k": 2}, ("0 -> X", "exp(-(k - 2)^2)"))
    matches(solved(jc.hessian, net, "X", 1), -2)


def test_a_narrow_range_of_a_drawn_parameter_is_left_to_the_samplers():
    for rate in (
        "exp(-((u - 0.45) / 0.01)^2)",
        "1 / (1 + 1e4 * (u - 0.45) * (u - 0.45))",
        "max(0, u - 0.99)",
    ):
        with pytest.raises(jc.ModelError, match="narrow range"):
            solved(
                jc.expectation, network({"X": 0}, {"u": "uniform(0, 1)"}, ("0 -> X", rate)), "X", 1
            )
    hill = network({"X": 0}, {"u": "lognormal(0, 0.5)"}, ("0 -> X", "u^2 / (1 + u^2)"))
    matches(solved(jc.expectation, hill, "X", 1), 0.5)


def test_a_burst_of_nothing():
    net = jc.Network(
        {"X": 0}, {}, [jc.Reaction("0 -> X", 1, burst="geometric(0)"), jc.Reaction("X -> 0", 1)]
    )
    assert solved(jc.stationary, net, "X").value == 0


def test_a_rare_value_of_a_draw_that_carries_the_mean():
    net = jc.Network({"X": 0}, {}, [jc.Reaction("0 -> X", 1, burst="1000000 * bernoulli(1e-12)")])
    matches(solved(jc.expectation, net, "X", 1), 1e-6)


@pytest.mark.parametrize(
    ("draw", "mean"),
    [
        ("lognormal(a, b)", lambda a, b: np.exp(a + b**2 / 2)),
        ("gamma(a, b)", lambda a, b: a * b),
        ("uniform(b, 2 * a)", lambda a, b: a + b / 2),
        ("a * exponential(1 / b)", lambda a, b: a * b),
    ],
)
def test_a_parameter_that_is_drawn_for_each_cell(draw, mean):
    net = network({"X": 0}, {"a": 0.8, "b": 0.4, "k": draw}, ("0 -> X", "k"), DECAY)
    found = solved(jc.sensitivity, net, "X", 1, ["a", "b"])
    matches(found, slopes(mean, np.array([0.8, 0.4])) * (1 - np.exp(-1)))


def test_a_continuous_draw_that_is_rounded():
    net = network({"X": "floor(exponential(r))"}, {"r": 0.3}, DECAY)
    matches(solved(jc.sensitivity, net, "X", 1), -np.exp(0.3 - 1) / np.expm1(0.3) ** 2)


def test_a_species_that_nothing_observed_depends_on_is_left_out():
    division = jc.Event("time >= 1", {"X": "binomial(X, 0.5)", "P": "binomial(P, 0.5)"})
    net = network({"X": 0, "P": 0}, {}, ("0 -> X", 4), ("0 -> P", "1e6 * X"), events=[division])
    found = solved(jc.expectation, net, "X", 2)
    assert found.value == pytest.approx(6) and found.details["states"] < 50


def scales(fast, middle, last="k"):
    pairs = ("A -> B", fast), ("B -> A", fast), ("B -> C", middle), ("C -> B", middle)
    reactions = [jc.Reaction(*pair) for pair in pairs] + [
        jc.Reaction("C -> D", propensity=f"{last} * C")
    ]
    return jc.Network({"A": 4, "B": 0, "C": 0, "D": 0}, {"k": 1}, reactions)


def test_the_work_does_not_grow_with_stiffness(monkeypatch):
    spent, spend = [], expansion.Budget.spend
    monkeypatch.setattr(
        expansion.Budget, "spend", lambda self, work: spent.append(work) or spend(self, work)
    )
    totals = []
    for fast in (1e11, 1e17):
        found = solved(jc.sensitivity, scales(fast, fast / 10), "D", 1)
        matches(found, 4 / 3 * np.exp(-1 / 3))
        totals.append(sum(spent) - sum(totals))
    assert totals[1] < 2 * totals[0] < 4e9


def test_stiffness_with_a_smooth_rate_and_at_a_lag():
    found = solved(jc.expectation, scales(1e12, 1e10, "2 * time"), ["C", "D"], 1)
    matches(found, 4 * np.array([np.exp(-1 / 3) / 3, 1 - np.exp(-1 / 3)]))
    lagged = solved(jc.stationary, telegraph(1e11, 1e11, 6, 1), jc.Autocorrelation("M", 0.5))
    matches(lagged, np.exp(-0.5))


@pytest.mark.slow
def test_compiled_products_give_what_scipy_does(monkeypatch):
    net, of = (
        jc.models.gene_dimer().with_values({"theta1": 20}),
        ["D", jc.Integral("theta3 * P", 0.1)],
    )
    monkeypatch.setattr("jaxctmc.estimators.exact.transient.TARGET_PASSES", 0)
    plain = solved(jc.sensitivity, net, of, 0.5)
    monkeypatch.setattr(expansion, "COMPILED_WORK", 0)
    compiled = solved(jc.sensitivity, net, of, 0.5)
    np.testing.assert_allclose(compiled.value, plain.value, rtol=1e-7, atol=1e-9)
    assert (compiled.value != plain.value).any()


def test_a_sweep_of_steady_states_is_one_batch():
    over = {"kon": [0.2, 1, 5, 0], "v": [1, 10, 150]}
    net = telegraph(1, 2, 10, 1)
    found = jc.distribution(net, "stationary", "M", over={"kon": over["kon"][:3], "v": over["v"]})
    assert "one batch" in found.reason
    counts = found.states.values[:, 0]
    for kon, v in [(0.2, 1), (1, 10), (5, 150)]:
        nodes, weights = special.roots_jacobi(120, 1, kon - 1)
        exact = stats.poisson.pmf(counts[:, None], v * (1 + nodes) / 2) @ weights / weights.sum()
        np.testing.assert_allclose(found.probability.sel(kon=kon, v=v), exact, atol=1e-8)
    means, kon = jc.stationary(net, "M", "v", over=over), np.c_[over["kon"]]
    matches(means, over["v"] * kon / (kon + 2))
    matches(means.sensitivity, kon / (kon + 2) + np.zeros(3))


def test_likelihoods_with_events_bursts_smooth_rates_and_starts():
    division = jc.Event("time >= 1", {"X": "binomial(X, 0.5)"})
    net = network({"X": "poisson(4)"}, {}, ("0 -> X", "6 * time"), events=[division])
    cells = pd.DataFrame({"time": [0, 1, 1, 2, 2], "X": [3, 2, 5, 11, 60]})
    exact = stats.poisson.logpmf(cells["X"], [4, 3.5, 3.5, 12.5, 12.5]).sum()
    matches(solved(jc.loglikelihood, net, cells, rows="cells"), exact)

    bursty = jc.Network(
        {"X": 0}, {}, [jc.Reaction("0 -> X", 2, burst="geometric(5)"), jc.Reaction("X -> 0", 1)]
    )
    found = solved(jc.loglikelihood, bursty, cells, rows="cells", start="stationary")
    matches(found, stats.nbinom.logpmf(cells["X"], 2, 1 / 6).sum())

    drawn = network({"X": 0}, {"k": "gamma(3, 2)"}, ("0 -> X", "k"))
    found = solved(jc.loglikelihood, drawn, pd.DataFrame({"time": [1, 2], "X": [4, 13]}))
    matches(found, stats.nbinom.logpmf(13, 3, 1 / 5) + stats.binom.logpmf(4, 13, 0.5))


def test_a_stiff_likelihood_keeps_the_digits_of_an_unlikely_row():
    cells = pd.DataFrame({"time": 1, "M": [2, 3, 40]})
    found = solved(jc.loglikelihood, telegraph(1e12, 1e12, 6, 1), cells, rows="cells")
    matches(found, stats.poisson.logpmf(cells["M"], birth_death_mean(3, 1, 1)).sum())
    pair = network(
        {"A": 20, "B": 0}, {}, ("A -> B", "1e4 * A"), ("B -> A", "1e4 * B"), ("B -> 0", "1e-6 * B")
    )
    course, total = pd.DataFrame({"time": [5e5, 2e6], "N": [16, 7]}), {"N": "A + B"}
    exact = stats.binom.logpmf([16, 7], [20, 16], np.exp([-0.25, -0.75])).sum()
    matches(solved(jc.loglikelihood, pair, course, observed=total), exact)


@pytest.mark.parametrize(
    ("more", "why"),
    [
        ({"rate_rules": {"s": "X - s"}}, "rate rules that counts"),
        ({"events": [jc.Event("X > 3", {"s": "time"})]}, "reads time"),
        ({"events": [jc.Event("sin(time) > 0.5", {"s": 2})]}, "varies smoothly"),
        (
            {"events": [jc.Event("time > 1", {"s": "piecewise(1, normal(0, 1)^2 > 1, 2)"})]},
            "continuous draw",
        ),
    ],
)
def test_what_it_does_not_serve_names_what_does(more, why):
    net = network({"X": 0}, {"s": 1}, ("0 -> X", "s"), **more)
    with pytest.raises(jc.ModelError, match=f"{why}.*Use 'direct'"):
        solved(jc.expectation, net, "X", 2)


def test_an_event_that_gives_no_count_is_an_error():
    net = network({"X": 0}, {}, ("0 -> X", 1), events=[jc.Event("X >= 2", {"X": "X - 3"})])
    with pytest.raises(jc.SimulationError, match="no valid count.*X = 1"):
        solved(jc.expectation, net, "X", 2)


def test_both_implicit_methods_have_their_orders():
    from jaxctmc.fsp.stepping import CONSTANT_SDIRK, VARYING_SDIRK

    for (diagonal, lower, weights), order in [(CONSTANT_SDIRK, 7), (VARYING_SDIRK, 4)]:
        matrix = np.array([[*row, diagonal, *[0] * (len(lower) - len(row) - 1)] for row in lower])
        terms = [np.sum(weights @ np.linalg.matrix_power(matrix, n)) for n in range(order)]
        np.testing.assert_allclose(terms, 1 / special.factorial(np.arange(order) + 1), rtol=1e-9)
        assert weights @ linalg.solve(matrix, np.ones(len(lower))) == pytest.approx(1)
