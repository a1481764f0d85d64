"""`exact` at fixed times."""

import numpy as np
import pytest
from examples import BY_KOFF, CASES, DIMERS, LEAKY
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import birth_death_mean, master_equation, network, reference, slopes, telegraph

import jaxctmc as jc
from jaxctmc import methods, models

BIRTHS = models.birth_death()
TOO_LARGE = {  # Their states times steps take minutes.
    ("gene_dimer", "E D(5)"),
    ("gene_dimer", "E D(30)"),
    ("mrna", "E P(30)"),
    ("adsorption", "E B(100), eps=0.01"),
    ("isomerisation", "E C(0.5), eps=0.001"),
}


def solved(entry, *args, **more):
    return entry(*args, method="exact", **more)


def matches(result, exact, rtol=1e-6):
    """To the tolerance, and within the interval that it states, but for the rounding of `exact`."""
    value, size = np.asarray(result.value), np.abs(exact).max()
    np.testing.assert_allclose(value, exact, rtol=0, atol=rtol * size)
    assert (np.abs(value - exact) <= 2 * np.asarray(result.stderr) + 2e-9 * size).all()


def test_means_at_several_times_with_integrals():
    times = np.array([0, 5, 20])
    mean = birth_death_mean(2, 0.1, times)
    result = solved(jc.expectation, BIRTHS, ["X", "X^2", jc.Integral("X")], times)
    for row, exact in enumerate([mean, mean + mean**2, 20 * times - mean / 0.1]):
        matches(result.data.isel(observable=row), exact)
    assert (result.method, result.paths, result.jumps) == ("exact", 0, 0) and not result.notes
    assert 0 < result.details["boundary_mass"] <= 1e-9


def test_a_time_average_with_a_start_and_its_direct_derivative():
    def exact(b, d):
        integral = (3 * b - birth_death_mean(b, d, 5) + birth_death_mean(b, d, 2)) / d
        return d * integral / 3

    result = solved(jc.sensitivity, BIRTHS, jc.TimeAverage("death * X", 2), 5)
    matches(result, slopes(exact, np.array([2, 0.1])))


def test_the_hessian_of_linear_growth_has_its_closed_form():
    net = models.linear_growth().with_values({"theta": 0.5})
    result = solved(jc.hessian, net, "X", 5)
    matches(result, 25 * np.exp(2.5))
    matches(result.sensitivity, 5 * np.exp(2.5))


def test_mixed_second_derivatives():
    b, d, t = 2, 0.1, 5
    left = np.exp(-d * t)
    by_both = t * left / d - (1 - left) / d**2
    twice = b * (-(t**2) * left / d - 2 * by_both / d)
    matches(solved(jc.hessian, BIRTHS, "X", t), [[0, by_both], [by_both, twice]])


def test_the_adjoint_gives_what_the_forward_derivatives_do():
    """One target by many parameters goes backwards, and many targets go forwards."""
    net, of = models.gene_dimer().with_values({"theta1": 20}), ["D", jc.Integral("theta3 * P", 0.1)]
    forwards = solved(jc.sensitivity, net, of, [0.2, 0.5])
    for row, one in enumerate(of):
        matches(solved(jc.sensitivity, net, one, 0.5), forwards.value.values[row, 1])


@settings(max_examples=25)
@given(st.floats(0, 50), st.floats(0.01, 20), st.floats(0, 5), st.integers(0, 100), st.data())
def test_the_bound_on_a_law_is_never_broken(birth, death, time, start, data):
    lost = data.draw(st.sampled_from([0.3, 1e-2, 1e-5, 1e-9]))
    net = BIRTHS.with_values({"birth": birth, "death": death, "X": start})
    law = jc.distribution(net, time, method=methods.Exact(boundary_mass=lost), atol=1)
    counts = np.arange(start + 500)
    born = stats.poisson.pmf(counts, birth * -np.expm1(-death * time) / death)
    exact = np.convolve(born, stats.binom.pmf(counts, start, np.exp(-death * time)))
    exact[law.states.values[:, 0]] -= law.probability.values
    assert np.abs(exact).sum() <= law.details["boundary_mass"] + 1e-12
    assert law.details["boundary_mass"] <= lost


def test_a_joint_law_with_its_marginals_events_and_file(tmp_path):
    reactions = [
        ((1, 0), lambda on, m: 0.1 * (1 - on)),
        ((-1, 0), lambda on, m: on),
        ((0, 1), lambda on, m: 50 * on),
        ((0, -1), lambda on, m: m),
    ]
    exact = master_equation((2, 140), (0, 0), reactions, 3)
    solved(jc.distribution, telegraph(0.1, 1, 50, 1), 3, ["On", "M"]).save(tmp_path / "law.nc")
    law = jc.load_result(tmp_path / "law.nc")
    np.testing.assert_allclose(law.probability, exact[tuple(law.states.values.T)], atol=1e-9)
    np.testing.assert_allclose(law.marginal("On").probability, exact.sum(1), atol=1e-9)
    high = law.probability_of("M > 30")
    assert 0 <= exact[:, 31:].sum() - high.value <= high.stderr <= 1e-9
    assert "exact" in str(law) and law.marginal("M").plot().axes


def test_a_sweep():
    deaths = np.array([0.01, 0.1, 3])
    result = solved(jc.expectation, BIRTHS, "X", 5, over={"death": deaths})
    matches(result, birth_death_mean(2, deaths, 5))


@pytest.mark.parametrize("count", [50, 90])
def test_a_rare_outcome_keeps_its_digits(count):
    result = solved(jc.expectation, BIRTHS, f"X >= {count}", 5)
    matches(result, stats.poisson.sf(count - 1, birth_death_mean(2, 0.1, 5)))


@pytest.mark.parametrize("rate", [0, 1e-14])
def test_a_rate_that_is_zero_or_nearly_has_its_derivative(rate):
    net = telegraph(rate, 1, 50, 1)
    by_kon = 50 * (1 - 4 * np.exp(-3))  # The integral of 50 t exp(-t).
    matches(solved(jc.sensitivity, net, "M", 3, "kon"), by_kon)
    assert solved(jc.expectation, net, "M", 3).value == pytest.approx(
        rate * by_kon, rel=1e-6, abs=0
    )


def test_a_leaky_promoter():
    assert solved(jc.sensitivity, LEAKY, "M", 5, "koff").value == pytest.approx(BY_KOFF, rel=2e-4)


def test_a_rare_burst_that_carries_the_mean():
    net = network({"X": 0}, {"k": 1e-12}, ("0 -> 1000000 X", "k"), ("0 -> X", 1e-6))
    matches(solved(jc.expectation, net, "X", 1), 2e-6)


def test_extinction():
    net = network({"X": 2}, {"b": 1, "d": 2}, ("X -> 2 X", "b * X"), ("X -> 0", "d * X"))

    def gone(b, d):
        growth = np.exp((b - d) * 4)
        return (d * (growth - 1) / (b * growth - d)) ** 2

    matches(solved(jc.sensitivity, net, "X == 0", 4), slopes(gone, np.array([1.0, 2])))


@pytest.mark.slow
def test_through_timed_events():
    def exact(k, b):
        dosed = birth_death_mean(b, k, 1) + 30
        return np.array([dosed, birth_death_mean(b, 2 * k, 1, dosed)])

    dose = jc.Event("time >= 1", {"X": "X + 30", "k": "2 * k"})
    net = network({"X": 0}, {"k": 0.5, "b": 8}, ("X -> 0", "k * X"), ("0 -> X", "b"), events=[dose])
    matches(solved(jc.expectation, net, "X", [1, 2]), exact(0.5, 8))
    matches(solved(jc.sensitivity, net, "X", [1, 2]), slopes(exact, np.array([0.5, 8])).T)


@pytest.mark.slow
def test_a_rate_that_is_switched_in_time():
    net = network({"X": 0}, {"b": 8}, ("0 -> X", "piecewise(b, time > 1, 0)"), ("X -> 0", "X"))
    matches(solved(jc.expectation, net, "X", [1, 3]), [0, birth_death_mean(8, 1, 2)])


def test_it_refuses_too_many_states_and_names_a_method():
    with pytest.raises(jc.ModelError, match=r"500,000 states.*'guided' or 'clr'"):
        solved(jc.sensitivity, models.vilar(), "R", 10)
    with pytest.raises(jc.ModelError, match=r"30 states.*'conditional'"):
        jc.distribution(BIRTHS, 50, method=methods.Exact(max_states=30))


def test_a_law_that_would_go_negative_is_an_error():
    with pytest.raises((jc.ModelError, jc.SimulationError), match="X"):
        solved(jc.expectation, network({"X": 3}, {}, ("X -> 0", 1)), "X", 5)


@pytest.mark.slow
@pytest.mark.parametrize("entry", [jc.expectation, jc.sensitivity, jc.hessian])
def test_the_default_solves_for_a_precision_and_not_for_paths(entry):
    precise = entry(DIMERS, "X", 2, rtol=1e-4, seed=1)
    assert precise.method == "exact" and "auto chose exact" in precise.reason
    assert entry(DIMERS, "X", 2, paths=1e6, rtol=0.5, seed=1).paths > 0


@pytest.mark.slow
@pytest.mark.parametrize("case", sorted(set(CASES) - TOO_LARGE), ids=str)
def test_the_reference_values(case):
    (net, of, time, _), known = CASES[case], reference(*case)
    five_digits = {"rel": 1e-4, "abs": 1e-7}
    mean = solved(jc.expectation, net, of, time, rtol=1e-5)
    assert mean.value == pytest.approx(known["value"], **five_digits)
    gradient = solved(jc.sensitivity, net, of, time, list(known["gradient"]), rtol=1e-5)
    assert gradient.value.values == pytest.approx(list(known["gradient"].values()), **five_digits)
    for pair, exact in known.get("hessian", {}).items():
        first, second = pair.split(",")
        hessian = solved(jc.hessian, net, of, time, list({first: 0, second: 0}), rtol=1e-5)
        assert hessian.value.values[0, -1] == pytest.approx(exact, **five_digits)


def test_the_error_of_a_derivative_allows_for_the_lost_probability():
    """A second molecule has a probability of 3e-12, but carries 1e-5 of this derivative."""
    on, off, k, g = 0.04, 450, 1.3e-3, 3.5e-4
    switching = ("0 -> G", f"{on} * (1 - G)"), ("G -> 0", f"{off} * G")
    net = network(
        {"G": 0, "X": 0}, {"k": k}, *switching, ("0 -> X", "k * G"), ("X -> 0", f"{g} * X")
    )
    exact = on / (on + off) * (-np.expm1(-5 * g) / g - np.exp(-5 * g) / (on + off - g))
    found = jc.sensitivity(net, "X", 5, "k")
    assert abs(found.value - exact) < 2 * found.stderr < 1e-4 * exact
