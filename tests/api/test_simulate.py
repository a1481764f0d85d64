import jax
import numpy as np
import pytest
from scipy import stats
from support import agrees, birth_death_mean, master_equation, network, same_mean

import jaxctmc as jc
from jaxctmc.run import blocks, compiling

METHODS = ["direct", "next-reaction", "rejection"]


@pytest.mark.parametrize("method", METHODS)
def test_joint_law_against_the_master_equation(method):
    net = network(
        {"A": 4, "B": 0},
        {},
        ("0 -> A", "3 / (1 + B^1.5)"),
        ("2 A -> B", "0.2 * A * (A - 1)"),
        ("B -> 0", "B"),
    )
    reactions = [
        ((1, 0), lambda a, b: 3 / (1 + b**1.5)),
        ((-2, 1), lambda a, b: 0.2 * a * (a - 1)),
        ((0, -1), lambda a, b: b),
    ]
    expected = 300_000 * master_equation((25, 25), (4, 0), reactions, 2).ravel()
    counts = jc.simulate(net, [2], 300_000, method=method, seed=1).counts.values[:, 0]
    seen, common = np.bincount(counts @ [25, 1], minlength=625), expected > 10
    assert (
        stats.chisquare(*(np.append(x[common], x[~common].sum()) for x in (seen, expected))).pvalue
        > 1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_seed_fixes_each_path(method, monkeypatch):
    def counts(times, paths, **execution):
        return jc.simulate(
            jc.models.gene_dimer(),
            times,
            paths,
            method=method,
            seed=7,
            execution=jc.Execution(**execution),
        ).counts

    base = counts([0.5, 1], 3000, threads=1)
    assert base.dims == ("path", "time", "species") and base.dtype == np.int64
    assert (counts(np.linspace(0, 1, 41), 3000, threads=2).sel(time=[0.5, 1]) == base).all()
    assert (counts([0.5, 1], 5).values == base.values[:5]).all()
    monkeypatch.setattr(
        blocks.Scheduler, "_cuts", lambda self, job, first, end: [*range(first, end, 77), end]
    )
    assert (counts([0.5, 1], 3000, threads=3) == base).all()


def test_seeds_and_paths_differ():
    a, b = (jc.simulate(jc.models.gene_dimer(), [0.5, 1], 100) for _ in range(2))
    assert a.seed != b.seed and (a.counts != b.counts).any() and (a.counts[0] != a.counts[1]).any()
    assert (
        jc.simulate(jc.models.gene_dimer(), [0.5, 1], 100, seed=a.seed).counts == a.counts
    ).all()


def test_values_times_and_seeds_recompile_nothing():
    jc.simulate(jc.models.gene_dimer(), [0.5, 1], 100)
    before = compiling.meter.kernels
    jc.simulate(
        jc.models.gene_dimer(2).with_values({"M": 5, "theta3": 0}), range(30), 999, seed=2**64 - 1
    )
    assert compiling.meter.kernels == before and not jax.config.jax_enable_x64


def test_moments_are_those_of_the_paths():
    whole, light = (
        jc.simulate(jc.models.gene_dimer(), [0, 1], 5000, keep=keep, seed=1)
        for keep in ("paths", "moments")
    )
    np.testing.assert_allclose([light.mean, light.std], [whole.mean, whole.std], rtol=1e-12)
    with pytest.raises(AttributeError, match="moments"):
        _ = light.counts


@pytest.mark.release
def test_sweeps_add_dimensions():
    over = {"birth": [1, 2, 4], "X": [0, 30]}
    exact = birth_death_mean(np.array([[1], [2], [4]]), 0.1, 5, np.array([0, 30]))
    agrees(jc.expectation(jc.models.birth_death(), "X", 5, over=over, seed=1), exact, 0.005)
    counts = jc.simulate(jc.models.birth_death(), [5], 4000, over=over, seed=1).counts
    assert counts.dims == ("birth", "X", "path", "time", "species")
    same_mean(np.moveaxis(counts.values[..., 0, 0], -1, 0), exact)
    for method in ("clr", "cfd", "pathwise"):
        result = jc.sensitivity(
            jc.models.birth_death(), "X", 5, "birth", over=over, method=method, paths=40_000, seed=1
        )
        agrees(result, np.full((3, 2), 10 * (1 - np.exp(-0.5))), 0.03)
    with pytest.raises(jc.ModelError, match="dimension"):
        jc.simulate(network({"A": 1}, {"path": 1}, ("A -> 0", "path * A")), 1, over={"path": [1]})


def test_efforts():
    net = jc.models.birth_death()
    result = jc.expectation(
        net,
        ["X", jc.TimeAverage("X", start=1), jc.Integral(lambda x, p: x["X"] * p["death"])],
        [2, 5],
        method="direct",
        rtol=0.005,
        seed=1,
    )
    area = lambda t: 20 * t - birth_death_mean(2, 0.1, t) / 0.1  # noqa: E731
    t = np.array([2, 5])
    agrees(
        result, [birth_death_mean(2, 0.1, t), (area(t) - area(1)) / (t - 1), 0.1 * area(t)], 0.003
    )
    assert (1.96 * result.stderr <= 0.005 * result.value).all() and result.value.dims == (
        "observable",
        "time",
    )
    timed = jc.expectation(net, "X", 5, method="direct", seconds=0.3, seed=1)
    assert float(timed.value) == pytest.approx(
        float(jc.expectation(net, "X", 5, paths=timed.paths, seed=1).value), rel=1e-12
    )


def test_a_true_zero_ends_at_the_cap(monkeypatch):
    monkeypatch.setattr("jaxctmc.run.stopping.ZERO_CAP", 1e6)
    with pytest.warns(jc.ResultWarning, match="cap.*atol"):
        jc.expectation(
            network({"A": 0, "B": 0}, {}, ("0 -> A", 1), ("0 -> B", 1)),
            "A - B",
            1,
            method="direct",
            rtol=0.01,
            seed=1,
        )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [2, 1]}, "sorted"),
        ({"times": -1}, "negative"),
        ({"times": []}, "at least one"),
        ({"times": "soon"}, "number"),
        ({"times": range(10**10)}, "limit"),
        ({"times": range(1000), "paths": 10**7}, "GB.*moments"),
        ({"paths": 0}, "paths"),
        ({"method": "dirct"}, "Did you mean 'direct'"),
        ({"seed": -1}, "seed"),
        ({"seconds": 0}, "seconds"),
    ],
)
def test_bad_requests(arguments, message):
    with pytest.raises(jc.ModelError, match=message):
        jc.simulate(jc.models.birth_death(), **{"times": 1} | arguments)
