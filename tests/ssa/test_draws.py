"""Random starts, bursts and random assignments."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats
from support import agrees, same_law, same_mean, slopes

import jaxctmc as jc
from jaxctmc.ssa.variates import RandomSource, variate

BURSTS = jc.Network(
    {"P": 0},
    {"k": 2.0, "b": 4.0, "g": 1.0},
    [jc.Reaction("0 -> P", rate="k", burst="geometric(b)"), jc.Reaction("P -> 0", rate="g")],
)
CELLS = jc.Network(
    {"M": "poisson(m0)", "Rest": "50 - M", "Seen": 0},
    {"m0": 5.0, "mu": -0.5, "top": 2.0, "g": "lognormal(mu, 0.4)", "u": "uniform(0, top)"},
    [jc.Reaction("M -> Rest", rate="g")],
    [jc.Event("M == 5", {"Seen": "Seen + (time == 0)"})],  # The mean start must not set it off.
)
DISTRIBUTIONS = {
    "normal": [((1, 2), stats.norm(1, 2))],
    "lognormal": [((1, 0.5), stats.lognorm(0.5, scale=np.e))],
    "uniform": [((-1, 3), stats.uniform(-1, 4))],
    "loguniform": [((1e-3, 5), stats.loguniform(1e-3, 5))],
    "exponential": [((4,), stats.expon(scale=0.25))],
    "gamma": [((a, 2), stats.gamma(a, scale=2)) for a in (0.05, 1, 7.5, 1e9)],
    "bernoulli": [((0.3,), stats.bernoulli(0.3))],
    "geometric": [((m,), stats.geom(1 / (1 + m), -1)) for m in (1e-3, 4, 1e6)],
    "poisson": [((m,), stats.poisson(m)) for m in (1e-3, 3, 9.99, 10, 33, 1e4, 1e12)],
    "binomial": [
        ((n, p), stats.binom(n, p))
        for n, p in ((1, 0.5), (19, 0.5), (20, 0.5), (300, 0.9), (1e9, 1e-9), (1e12, 0.3))
    ],
    "negbinomial": [((m, r), stats.nbinom(r, r / (r + m))) for m, r in ((8, 2), (300, 0.3))],
}


def drawn(law, arguments, count=100_000):
    """(case, sample)"""
    with jax.enable_x64(True):
        keys = jnp.arange(count, dtype=jnp.uint64)
        sample = jax.jit(
            lambda *numbers: variate(law, RandomSource.of(keys, 0, 3.0, "cpu"), numbers)
        )
        return np.array([sample(*map(jnp.float64, case)) for case in arguments])


@pytest.mark.release
@pytest.mark.parametrize("law", DISTRIBUTIONS)
def test_each_law(law):
    arguments, exact = zip(*DISTRIBUTIONS[law], strict=True)
    *valid, invalid = drawn(law, [*arguments, [-1.0 - i for i in range(len(arguments[0]))]])
    for samples, expected in zip(valid, exact, strict=True):
        same_law(samples, expected)
        same_mean(samples, expected.mean())
    assert np.isnan(invalid).all()


@pytest.mark.slow
def test_certain_outcomes():
    cases = [(0, 0.3), (7, 0), (7, 1), (1e6, 1), (2.5, 0.5)]
    np.testing.assert_equal(drawn("binomial", cases, 9).max(1), [0, 0, 7, 1e6, np.nan])
    assert not drawn("geometric", [(0,)], 9).any()


def test_geometric_bursts_settle_to_a_negative_binomial():
    counts = jc.simulate(BURSTS, 15, 100_000, seed=1).counts.values[:, 0, 0]
    same_mean(counts, 8)
    same_law(counts, stats.nbinom(2, 1 / 5))


@pytest.mark.slow
def test_the_gradient_by_a_burst_size():
    def square(k, b, g):
        return stats.nbinom(k / g, 1 / (1 + b)).moment(2)

    exact = slopes(square, [2.0, 4.0, 1.0])
    agrees(jc.sensitivity(BURSTS, "P^2", 12, paths=600_000, seed=2), exact, 0.015)


@pytest.mark.release
def test_a_gradient_from_a_few_large_bursts_warns():
    rare = BURSTS.with_values({"k": 0.05, "b": 20})
    with pytest.warns(jc.ResultWarning, match="Too few samples"):
        found = [jc.sensitivity(rare, "P", 8, paths=1000, seed=seed) for seed in range(60)]
    # Nine in ten do. By the tails of the observable and the score alone, three in ten would.
    assert sum(any("'b'" in note or "more" in note for note in f.notes) for f in found) > 40


@pytest.mark.release
def test_bursts_at_steady_state_and_by_differences():
    steady = jc.stationary(BURSTS, "P", ["k", "b", "g"], rtol=0.02, seed=3)
    agrees(steady, 8, 0.005)
    agrees(steady.sensitivity, [4, 2, -8], 0.015)
    agrees(jc.sensitivity(BURSTS, "P", 12, method="cfd", paths=200_000, seed=4), [4, 2, -8], 0.01)


@pytest.mark.release
def test_a_rare_huge_burst_is_not_left_out_of_a_steady_state():
    net = BURSTS.with_reactions(add=[jc.Reaction("0 -> P", rate=2e-6, burst="geometric(2e5)")])
    found = jc.stationary(net, "P", paths=5000, seed=5)
    assert found.value < 8.2 and abs(found.value - 8.4) < 2 * found.stderr


@pytest.mark.slow
def test_random_starts_and_parameters():
    paths = jc.simulate(CELLS, [0, 1], 50_000, seed=6)
    (m, rest, seen), (g, u) = paths.counts.values[:, 0].T, paths.derived.values[:, 0].T
    same_law(m, stats.poisson(5))
    same_law(g, stats.lognorm(0.4, scale=np.exp(-0.5)))
    assert (m + rest == 50).all() and np.array_equal(seen, m == 5)
    assert np.abs(np.corrcoef([m, g, u]) - np.eye(3)).max() < 0.02
    same_mean(paths.counts.values[:, 1, 0] - m * np.exp(-g), 0)
    assert CELLS.species["M"] == 5 and list(CELLS.parameters) == ["m0", "mu", "top"]


@pytest.mark.release
def test_gradients_by_the_laws_of_starts():
    def mean(m0, mu, top):
        return m0 * stats.lognorm(0.4, scale=np.exp(mu)).expect(lambda g: np.exp(-g)) * top / 2

    found = jc.sensitivity(CELLS, "M * u", 1, paths=200_000, seed=7)
    agrees(found, slopes(mean, [5.0, -0.5, 2.0]), 0.015)
    with pytest.raises(jc.ModelError, match="start of 'M' is drawn"):
        jc.sensitivity(CELLS, "M", 1, "M")
    with pytest.raises(jc.ModelError, match="each settles somewhere else"):
        jc.stationary(CELLS, "M")


@pytest.mark.release
def test_a_count_that_is_given_is_no_longer_drawn():
    fixed = jc.simulate(CELLS.with_values({"M": 7}), 0, 20, seed=1).counts.values
    assert (fixed[:, 0, :2] == [7, 43]).all()
    assert set(CELLS.with_values({"M": 7})._definition.model.random_starts) == {"g(t)", "u(t)"}


@pytest.mark.release
def test_the_score_of_every_law():
    draws = {
        "normal(a, b)": lambda a, b: a * a + b * b,
        "gamma(a, b)": lambda a, b: a * (a + 1) * b * b,
        "exponential(a)": lambda a, b: 2 / a**2,
        "loguniform(b, a)": lambda a, b: (a * a - b * b) / (2 * np.log(a / b)),
        "bernoulli(b)": lambda a, b: b,
        "binomial(3, b)": lambda a, b: 3 * b * (1 - b) + 9 * b * b,
        "negbinomial(b, a)": lambda a, b: b + b * b / a + b * b,
    }
    values = {
        f"{name}{i}": v for i in range(len(draws)) for name, v in {"a": 1.5, "b": 0.6}.items()
    }
    assigned = {f"y{i}": re.sub(r"\b[ab]\b", rf"\g<0>{i}", text) for i, text in enumerate(draws)}
    event = jc.Event("time >= 1", assigned, values_from_trigger_time=True, delay=0.5)
    net = jc.Network({"X": 0}, values | dict.fromkeys(assigned, 0), events=[event])
    squares = [f"{name}^2" for name in assigned]
    found = jc.sensitivity(net, squares, 2, list(values), method="clr", paths=200_000, seed=8)
    exact = linalg.block_diag(*(slopes(square, [1.5, 0.6]) for square in draws.values()))
    agrees(found, exact, 0.015)


@pytest.mark.release
def test_the_laws_of_sbml_with_their_bounds():
    laws = {
        "normal(0, 1, 0.5, 2)": stats.truncnorm(0.5, 2),
        "laplace(1, 2)": stats.laplace(1, 2),
        "cauchy(1, 2)": stats.cauchy(1, 2),
        "chisquare(3)": stats.chi2(3),
        "rayleigh(2)": stats.rayleigh(scale=2),
        "twice(1) - twice(1)": stats.norm(0, 8**0.5),
    }
    starts = "".join(f"p{i} = {law}\n" for i, law in enumerate(laws))
    text = f"function twice(s)\n 2 * normal(0, s)\nend\n{starts}species X = poisson(3, 2, 3)"
    paths = jc.simulate(jc.load(text), 0, 30_000, seed=9)
    for i, law in enumerate(laws.values()):
        same_law(paths.derived.sel(quantity=f"p{i}").values, law)
    same_law(paths.counts.values - 2, stats.bernoulli(0.5))


@pytest.mark.parametrize(
    ("build", "complaint"),
    [
        (lambda: jc.Network({"X": "poisson(-1)"}), r"poisson\(mean\) needs mean >= 0"),
        (lambda: jc.Network({"X": "poisson(1, 2)"}), "one or three arguments"),
        (lambda: jc.Network({"X": "geometric(1, 2)"}), r"as geometric\(mean\)"),
        (lambda: jc.Network({"X": "Y", "Y": "X"}), "in a circle"),
        (lambda: BURSTS.with_values({"b": -1}), "geometric"),
        (lambda: jc.expectation(BURSTS, "normal(P, 1)", 1), "draw in the observable"),
        (lambda: BURSTS.with_reactions([jc.Reaction("0 -> P", "gamma(1, 1)")]), "draw in the rate"),
        (lambda: jc.load("species X = 0; y := normal(0, 1)"), "draw in the rule for 'y'"),
        (lambda: jc.averaged(BURSTS), "draws"),
    ],
)
def test_misplaced_and_invalid_draws(build, complaint):
    with pytest.raises(jc.ModelError, match=complaint):
        build()


@pytest.mark.release
def test_draws_that_are_no_counts():
    with pytest.raises(jc.SimulationError, match="start of 'X' was drawn as a number that is not"):
        jc.simulate(jc.Network({"X": "normal(9, 1)"}), 1, 2)
    burst = jc.Reaction("0 -> X", "gamma", burst="gamma(gamma, 1)")
    with pytest.raises(jc.SimulationError, match="burst of reaction '0 -> X' was not a count"):
        jc.simulate(jc.Network({"X": 0}, {"gamma": 9}, [burst]), 1, 2)


@pytest.mark.release
def test_draws_of_one_family_share_a_sampler_and_stay_independent():
    means = [0.5, 3, 20, 400]
    species = {f"X{i}": f"poisson(gamma(2, {mean / 2}))" for i, mean in enumerate(means)}
    halving = jc.Event("time >= 1", {name: f"binomial({name}, 0.5)" for name in species})
    net = jc.Network(species, {}, [jc.Reaction("X0 -> X1", 0)], events=[halving])
    counts = jc.simulate(net, [0, 2], 4000, seed=1).counts.transpose("path", "time", "species")
    same_mean(counts, np.outer([1, 0.5], means))
    assert np.abs(np.corrcoef(counts[:, 0].T) - np.eye(4)).max() < 0.08
