import numpy as np
import pytest
from scipy import stats
from support import Z, agrees, for_release, master_equation, network, shared

import jaxctmc as jc
from jaxctmc import methods, models
from jaxctmc.estimators.conditional import collision_probability, lattice_points, skellam

BIRTH = models.linear_growth().with_values({"X": 10})
BIRTH_DEATH = models.birth_death().with_values({"X": 100, "birth": 50, "death": 1})
BIRTH_DEATH_LAW = np.convolve(
    stats.binom.pmf(np.arange(101), 100, np.exp(-2)),
    stats.poisson.pmf(np.arange(200), 50 * (1 - np.exp(-2))),
)


def dense(result, shape, field="probability"):
    array = np.zeros(shape)
    array[tuple(result.states.values.T)] = getattr(result, field)
    return array


def check(result, exact):
    common = exact > 0.02 * exact.max()
    estimate, stderr = dense(result, exact.shape), dense(result, exact.shape, "stderr")
    assert float(result.probability.sum()) == pytest.approx(1, abs=1e-12)
    assert (np.abs(estimate - exact) <= (Z + 0.5) * stderr)[
        common
    ].all() and stderr.max() < 0.03 * exact.max()
    assert ((estimate - exact) ** 2).sum() < result.error_bound(1 - 1e-5)


@pytest.mark.release
@pytest.mark.parametrize(
    "method",
    [
        "classical",
        "auto",
        methods.Conditional(m=7, h=0.3),
        methods.Conditional(m=20),
        methods.Conditional(h=2),
    ],
    ids=str,
)
def test_one_species(method):
    check(
        jc.distribution(BIRTH, 2, method=method, paths=100_000, seed=1),
        stats.nbinom.pmf(np.arange(500) - 10, 10, np.exp(-2)),
    )
    check(jc.distribution(BIRTH_DEATH, 2, method=method, paths=50_000, seed=1), BIRTH_DEATH_LAW)


@pytest.mark.slow
def test_joint_law_marginals_and_events():
    net = network(
        {"A": 0, "B": 0}, {}, ("0 -> A", "20 / (1 + B)"), ("A -> B", "A"), ("B -> 0", "B")
    )
    exact = master_equation(
        (30, 30),
        (0, 0),
        [((1, 0), lambda a, b: 20 / (1 + b)), ((-1, 1), lambda a, b: a), ((0, -1), lambda a, b: b)],
        8,
    )
    law = jc.distribution(net, 8, paths=40_000, seed=1)
    assert (
        law.method == "conditional"
        and law.m > 1
        and 0 < law.h < 8
        and law.gain > 1.2
        and law.states.dtype == np.int64
    )
    check(law, exact)
    check(law.marginal("B"), exact.sum(0))
    check(jc.distribution(net, 8, "B", method="conditional", rtol=0.02, seed=1), exact.sum(0))
    for event, value in (
        ("A > B", np.tril(exact, -1).sum()),
        ((3, 4), exact[3, 4]),
        ({"A": 2}, exact[2].sum()),
        (lambda x: x["B"] < 2, exact[:, :2].sum()),
    ):
        found = law.probability_of(event)
        assert abs(found.value - value) < Z * found.stderr < 0.1 * value


@pytest.mark.release
@pytest.mark.parametrize("method", ["classical", "conditional"])
def test_the_error_of_a_rare_event_allows_for_it(method):
    law = jc.distribution(
        network({"X": 0}, {}, ("0 -> X", 10)), 1, method=method, paths=2000, seed=1
    )
    for least in range(20, 32):
        found, complement = law.probability_of(f"X >= {least}"), law.probability_of(f"X < {least}")
        assert abs(found.value - stats.poisson.sf(least - 1, 10)) < 3 * found.stderr < 0.01
        assert complement.stderr == pytest.approx(found.stderr, rel=1e-4)
    assert law.probability_of(99) == pytest.approx((0, -np.log(0.025) / 2000 / 1.96), rel=1e-4)


@pytest.mark.release
def test_events_across_the_branch_point():
    events = [
        jc.Event("time >= 1", {"X": "X + 10", "k": 8}),
        jc.Event("time >= 1.8", {"X": "X + 20"}),
    ]
    law = jc.distribution(
        network({"X": 0}, {"k": 4}, ("0 -> X", "k"), events=events),
        2,
        method=methods.Conditional(5, 0.5),
        paths=30_000,
        seed=1,
    )
    check(law, stats.poisson.pmf(np.arange(90) - 30, 12))


@pytest.mark.release
def test_a_concentrated_law_promises_no_gain():
    law = jc.distribution(network({"X": 3}, {}, ("X -> 0", "X")), 6, seed=1)
    assert law.method == "classical" and law.gain == 1


@pytest.mark.parametrize("rate", [0.0, 1e-9, 0.3, 40.0, 1e6, 9e7, 2e8, 1e10])
def test_skellam_has_the_right_moments_at_any_rate(rate):
    step = 1 + int(rate**0.5 / 50)  # A wide law is smooth, so a coarse sum will do.
    k = step * np.arange(-1500, 1501)
    law = step * skellam(k, np.array(rate))
    moments = [law.sum(), law @ k**2.0, law @ k**4.0]
    np.testing.assert_allclose(moments, [1, 2 * rate, 2 * rate + 12 * rate**2], rtol=1e-7)


def test_the_collision_probability_of_birth_and_death():
    """Two branches end alike if their births less their deaths agree."""
    births, deaths, counts = 3.0, 0.7, np.arange(60)
    net = np.convolve(stats.poisson.pmf(counts, births), stats.poisson.pmf(counts, deaths)[::-1])
    lattice = lattice_points(np.array([[1, 1]]))
    assert collision_probability(np.array([[births, deaths]]), lattice) == pytest.approx(net @ net)


@pytest.mark.release
def test_the_bound_holds_as_often_as_it_says():
    results = (
        jc.distribution(BIRTH_DEATH, 2, method=methods.Conditional(12, 0.1), paths=1000, seed=seed)
        for seed in range(300)
    )
    held = np.mean(
        [((dense(r, 300) - BIRTH_DEATH_LAW) ** 2).sum() <= r.error_bound() for r in results]
    )
    print("bound held", held)
    assert 0.92 <= held <= 0.99


@pytest.mark.release
@pytest.mark.parametrize(
    ("name", "t", "species"),
    [
        for_release("vilar", 20, None),
        ("vilar", 20, "R"),
        for_release("repressilator", 100, ["PX", "PY"]),
    ],
)
def test_published_models_need_no_tuning(name, t, species):
    net = jc.load(shared(f"models/{name}.xml"))
    law, mean = (
        jc.distribution(net, t, species, paths=1000, seed=1),
        jc.simulate(net, t, 1000, seed=2).counts.isel(time=0),
    )
    plain = mean.sel(species=law.species).values
    assert (
        law.gain > 2
        and (
            np.abs(law.probability.values @ law.states.values - plain.mean(0))
            <= Z * plain.std(0) * (2 / 1000) ** 0.5 + 1e-9
        ).all()
    )


def bursts_from_a_random_start(b):
    """The distribution of X at time 1.5, from its generating function."""
    z = np.exp(2j * np.pi * np.arange(256) / 256)
    left = np.exp(-1.5)
    of_bursts = ((1 + b * left * (1 - z)) / (1 + b * (1 - z))) ** 2
    return np.fft.fft(of_bursts * np.exp(5 * b * left * (z - 1))).real / len(z)


@pytest.mark.slow
@pytest.mark.parametrize("h", [0.5, for_release(1.5), for_release(None)])
def test_branches_draw_their_own_bursts_and_keep_the_start(h):
    reactions = [jc.Reaction("0 -> X", 2, burst="geometric(b)"), jc.Reaction("X -> 0", 1)]
    net = jc.Network({"X": "poisson(5 * b)"}, {"b": 1}, reactions).with_values(b=2)
    exact = bursts_from_a_random_start(2)
    result = jc.distribution(net, 1.5, method=methods.Conditional(50, h), paths=4000, seed=1)
    for count in (1, 3, 6, 12):
        agrees(result.probability_of(f"X <= {count}"), exact[: count + 1].sum(), 0.06)
    if h == 1.5:  # Branches that shared their bursts would be no better than their trunks.
        assert result.probability_of("X <= 6").stderr < 0.5 * 0.5 / 4000**0.5


@pytest.mark.release
@pytest.mark.parametrize("more", [{}, {"rate_rules": {"s": "cos(time)"}}])
def test_the_pilot_follows_rates_that_flow(more):
    level = "s" if more else "1 + sin(time)"
    net = network({"X": 0}, {"s": 1}, ("0 -> X", f"50 * ({level})"), ("X -> 0", "X"), **more)
    mean = 50 * (1 + (np.sin(4) - np.cos(4)) / 2 - np.exp(-4) / 2)
    result = jc.distribution(net, 4, paths=2000, seed=1)
    assert result.method == "conditional" and result.m > 1
    for count in (40, 47, 54):
        agrees(result.probability_of(f"X <= {count}"), stats.poisson.cdf(count, mean), 0.04)
