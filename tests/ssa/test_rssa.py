import concurrent.futures
import re

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import (
    agrees,
    birth_death_mean,
    for_release,
    master_equation,
    network,
    same_mean,
    slopes,
)

import jaxctmc as jc
from jaxctmc.run import kernels
from jaxctmc.run.paths import Paths
from jaxctmc.ssa.rssa.tree import FAN, NO_RATE, Tree
from jaxctmc.symbolic.evaluate import evaluate
from jaxctmc.symbolic.expression import sym
from jaxctmc.symbolic.intervals import Interval, upper_bound

IDLE = 420  # Reactions that never fire. With them, a small network counts as a large one.


def padded(species, parameters, *reactions, **more):
    idle = [(f"Z{i} -> Z{(i + 1) % IDLE}", f"Z{i}") for i in range(IDLE)]
    species = species | {f"Z{i}": 0 for i in range(IDLE)}
    return network(species, parameters, *reactions, *idle, **more)


def memory_copies():
    """Those inside the loop over trials, in the kernel that was compiled last."""
    shape, kernel = list(kernels._kernels.items())[-1]
    size = sum(shape.process._tables.sizes)
    return re.findall(rf"f64\[{size}\]\S* copy\(.*try_until", kernel.resume.as_text())


DISTRIBUTIONS = [
    "k * A^n / (K^n + A^n)",
    "k / (1 + (A / K)^n)",
    "k * A * B / (K + A)",
    "k * A / (K + A + B)",
    "k * A * (A - 1) * sqrt(B) / (1 + B)",
    "min(A, K) * max(B, k)",
]


@given(
    st.sampled_from(DISTRIBUTIONS),
    st.lists(st.lists(st.integers(0, 40), min_size=3, max_size=3), min_size=2, max_size=2),
    st.tuples(*[st.floats(0.1, 9)] * 3),
)
def test_a_bound_holds_in_its_brackets(law, counts, constants):
    net = network({"A": 0, "B": 0}, {"k": 1, "K": 1, "n": 1}, ("0 -> A", law))
    formula = net._definition.model.channels[0].propensity
    values = dict(zip("kKn", constants, strict=True))
    for name, three in zip("AB", counts, strict=True):
        values |= dict(zip([f"low {name}", name, f"high {name}"], sorted(three), strict=True))
    brackets = {name: Interval(sym(f"low {name}"), sym(f"high {name}")) for name in "AB"}
    rate, bound = evaluate([formula, upper_bound(formula, brackets)], values)
    assert rate <= bound * (1 + 1e-12) < np.inf


@given(st.integers(1, 700), st.integers(2, 60), st.floats(0, 1), st.integers(0, 99))
def test_the_tree_holds_each_rate_once_with_all_its_factors(rates, one, share_of_hub, seed):
    random = np.random.default_rng(seed)
    factors = random.integers(one + 1, size=(rates, 2))
    factors[random.random(rates) < share_of_hub, 0] = 0
    tree = Tree(factors, np.zeros_like(factors), one)
    assert sorted(tree.rates[tree.rates != NO_RATE]) == list(range(rates))
    for leaf in random.choice(np.flatnonzero(tree.rates != NO_RATE), 5):
        met, slot = [*tree.leaf_factors[tree.rates[leaf]]], leaf
        while slot != tree.total:
            met.append(tree.multipliers[slot // FAN])
            slot = tree.parents[slot // FAN]
        assert sorted(q for q in met if q != one) == sorted(
            q for q in factors[tree.rates[leaf]] if q != one
        )


@pytest.mark.slow
def test_laws_integrals_and_scores_against_the_master_equation():
    def exact(k, half, n, q):
        reactions = [
            ((1, 0), lambda a, b: k * half**n / (half**n + b**n)),
            ((-2, 1), lambda a, b: q * a * (a - 1)),
            ((-1, -1), lambda a, b: 0.05 * a * b),
            ((0, -1), lambda a, b: b * (1 + np.sin(a) * q)),
        ]
        nodes, weights = np.polynomial.legendre.leggauss(12)
        a, b = np.indices((30, 30))
        at_end, *laws = (master_equation((30, 30), (4, 0), reactions, t) for t in [2, *nodes + 1])
        return np.array([(at_end * b).sum(), weights @ [(law * a * b).sum() for law in laws]])

    values = {"k": 6.0, "K": 2.0, "n": 1.5, "q": 0.3}
    net = padded(
        {"A": 4, "B": 0},
        values,
        ("0 -> A", "k * K^n / (K^n + B^n)"),
        ("2 A -> B", "q * A * (A - 1)"),
        ("A + B -> 0", "0.05 * A * B"),
        ("B -> 0", "B * (1 + sin(A) * q)"),
    )
    point = np.array(list(values.values()))
    gradient = jc.sensitivity(net, ["B", jc.Integral("A * B")], 2, paths=60_000, seed=1)
    assert (gradient.method, gradient.details["stepper"]) == ("clr", "rejection")
    assert "nanoseconds: direct " in gradient.reason and "; rejection " in gradient.reason
    agrees(gradient, slopes(exact, point).T, 0.03)
    if jax.__version_info__ < (0, 11):
        assert not memory_copies()  # One would make every jump cost the whole network.


@pytest.mark.slow
def test_a_hub_a_group_and_a_long_reaction():
    """Each X is made at a rate in the hub H or in the sum of the G, and counts its integral."""
    group = " + ".join(f"{1 + i % 2} * G{i}" for i in range(6))
    net = network(
        {"H": 3, **{f"G{i}": 0 for i in range(6)}, **{f"X{i}": 0 for i in range(500)}},
        {"a": 0.1, "b": 0.2},
        ("0 -> H", "a * b * 100"),
        ("H -> 0", "H"),
        ("0 -> " + " + ".join(f"G{i}" for i in range(6)), "1"),
        *((f"0 -> X{i}", f"a * {1 + i % 3} * H") for i in range(450)),
        *((f"0 -> X{i}", f"b * ({group})") for i in range(450, 500)),
    )
    paths = jc.simulate(net, [2], 3000, seed=1)
    assert paths.method == "rejection"
    counts = paths.counts.values[:, 0]
    assert (counts[:, 1:7] == counts[:, [1]]).all()
    of_hub = 0.1 * (1 + np.arange(450) % 3) * (4 + 1 - np.exp(-2))
    same_mean(counts[:, 7:], [*of_hub, *[0.2 * 9 * 2] * 50])
    same_mean(counts[:, 7:457].sum(1), of_hub.sum())


@pytest.mark.slow
def test_a_rejected_reaction_makes_none_of_its_many_changes():
    """As A runs out, its bound is loose, so trials are rejected in both ways."""
    products = [f"P{i}" for i in range(9)]
    net = network({"A": 50} | dict.fromkeys(products, 0), {}, (f"A -> {' + '.join(products)}", "A"))
    counts = jc.simulate(net, [1, 6], 2000, method="rejection", seed=1).counts.values
    assert (counts[..., :1] + counts[..., 1:] == 50).all()
    same_mean(counts[..., 0], 50 * np.exp([-1, -6]))


@pytest.mark.release
def test_a_fast_reaction_that_runs_out_and_a_rare_one():
    net = network(
        {"A": 50, "B": 0, "R": 0}, {}, ("A -> B", "1e12 * A"), ("0 -> R", "1e-4 * B / (1 + A)")
    )
    agrees(jc.expectation(net, "R", 10, method="rejection", paths=40_000, seed=1), 0.05, 0.03)


@pytest.mark.release
@pytest.mark.parametrize(
    ("law", "shown"), [("2.5 - A", "-0.5"), ("sqrt(2.5 - A)", "nan"), ("1 / (3 - A)", "inf")]
)
def test_bad_rates_are_named(law, shown):
    net = network({"A": 0}, {}, ("0 -> A", law), ("A -> 0", "0.01 * A"))
    with pytest.raises(jc.SimulationError, match=f"'0 -> A' is {shown} at time .*A = 3"):
        jc.simulate(net, 100, method="rejection", seed=1)


@pytest.mark.release
def test_runaways_and_bad_assignments_are_named():
    growth = network({"A": 2}, {"n": 0}, ("A -> 2 A", "A"), events=[jc.Event("A > 9", {"A": "n"})])
    with pytest.raises(jc.SimulationError, match="set 'A' to the negative count -1"):
        jc.simulate(growth.with_values({"n": -1}), 50, method="rejection", seed=1)
    with pytest.raises(jc.SimulationError, match="max_jumps"):
        jc.simulate(growth.with_values({"n": 10}), 50, method="rejection", max_jumps=1e5, seed=1)


@pytest.mark.release
def test_a_trigger_reads_a_group():
    names = [f"G{i}" for i in range(40)]
    reset = jc.Event(" + ".join(names) + " >= 5", {"X": "X + 1", "G0": "G0 - 5"})
    net = network({"X": 0, **dict.fromkeys(names, 0)}, {}, ("0 -> G0", 2), events=[reset])
    counts = jc.simulate(net, 10, 20_000, method="rejection", seed=1).counts.values[:, 0]
    assert counts[:, 1].max() == 4
    same_mean(counts[:, :2] @ [5, 1], 20)


@pytest.mark.release
def test_scores_pass_through_events_and_sweeps():
    net = padded(
        {"X": 0},
        {"k": 2.0, "g": 0.5},
        ("0 -> X", "k"),
        ("X -> 0", "g * X"),
        events=[jc.Event("time >= 1", {"k": "3 * k", "X": "X + 5"})],
    )

    def exact(k, g):
        return birth_death_mean(3 * k, g, 1, 5 + birth_death_mean(k, g, 1))

    gradient = jc.sensitivity(net, "X", 2, over={"g": [0.5, 1]}, paths=40_000, seed=1)
    assert gradient.details["stepper"] == "rejection"
    agrees(gradient, [slopes(exact, np.array([2, g])) for g in (0.5, 1)], 0.02)


@pytest.mark.release
@settings(max_examples=5)
@given(
    st.lists(
        st.tuples(
            st.lists(st.sampled_from("ABC"), min_size=1, max_size=3),
            st.lists(st.sampled_from("ABC"), max_size=1),
            st.sampled_from(["1", "3 * B^2 / (4 + B^2)", "(C < 4)", "1 / (1 + A + C)"]),
        ),
        min_size=3,
        max_size=7,
    )
)
def test_random_networks_agree_with_their_master_equation(reactions):
    def law(reactants, factor):
        falling = [f"({s} - {reactants[:i].count(s)})" for i, s in enumerate(reactants)]
        return " * ".join([f"{0.2 ** len(reactants)}", factor, *falling])

    listed = [
        (f"{' + '.join(left)} -> {' + '.join(right)}", law(left, factor))
        for left, right, factor in reactions
    ]
    net = network(dict.fromkeys("ABC", 7), {}, *listed, *((f"0 -> {s}", 1) for s in "ABC"))
    of = ["A", "B", "C", "A * C", jc.TimeAverage("B * B")]
    exact = jc.expectation(net, of, 2, method="exact").value
    agrees(jc.expectation(net, of, 2, method="rejection", paths=40_000, seed=1), exact, 0.005)


def births(*more):
    return padded({"X": 0}, {"k": 2.0}, ("0 -> X", "k"), *more)


@pytest.mark.release
def test_auto_counts_the_work():
    assert jc.simulate(jc.models.gene_dimer(), 1, 2).method == "direct"
    assert jc.simulate(births(), 1, 2).method == "rejection"
    assert jc.simulate(births(), 1, 2, method="direct").method == "direct"


@pytest.mark.release
def test_auto_leaves_rejection_where_every_jump_changes_every_rate():
    laws = [(f"0 -> X{i} + H", f"2 + sin(H + {i})") for i in range(200)]
    net = network({"H": 0, **{f"X{i}": 0 for i in range(200)}}, {}, *laws)
    assert jc.simulate(net, 0.01, 2).method == "direct"


@pytest.mark.release
def test_a_checkpoint_resumes_by_rejection(tmp_path):
    def moments(paths, **where):
        execution = jc.Execution(**where)
        return jc.simulate(births(), 1, paths, keep="moments", seed=1, execution=execution)

    moments(256, checkpoint=tmp_path / "new")
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        resumed = moments(512, checkpoint=tmp_path / "new", executor=pool)
    assert resumed.method == "rejection"
    np.testing.assert_allclose(resumed.mean, moments(512).mean, rtol=1e-12)


def test_an_averaged_process_is_refused():
    slow = jc.averaged(jc.models.adsorption(), [0, 1])
    with pytest.raises(jc.ModelError, match="'rejection' does not apply.*Use 'direct'"):
        jc.simulate(slow, 1, method="rejection")


def births_and_deaths(start=0):
    return padded({"X": start}, {"k": 50.0, "s": 30.0}, ("0 -> X", "k"), ("X -> 0", "X"))


def steppers_during(monkeypatch):
    """The names of those that run from now on."""
    seen, drive = set(), Paths._drive

    def watched(paths, *arguments):
        seen.add(paths.plan.stepper.name)
        return drive(paths, *arguments)

    monkeypatch.setattr(Paths, "_drive", watched)
    return seen


@pytest.mark.slow
def test_scores_and_integrals_from_a_random_start(monkeypatch):
    seen, left = steppers_during(monkeypatch), np.exp(-0.5)
    net, of = births_and_deaths("poisson(s)"), ["X", jc.Integral("X")]
    found = jc.sensitivity(net, of, 0.5, ["k", "s"], method="clr", paths=6000, seed=1)
    agrees(found, [[1 - left, left], [left - 0.5, 1 - left]], 0.04)
    assert seen == {"rejection"}


@pytest.mark.release
@pytest.mark.parametrize("method", ["rejection", "conditional"])
def test_distributions(method, monkeypatch):
    seen = steppers_during(monkeypatch)
    found = jc.distribution(births_and_deaths(), 20, "X", method=method, paths=2000, seed=1)
    assert found.method == method and seen == {"rejection"}
    assert found.details.get("pilot_jumps", 0) < found.jumps / 2
    for count in (45, 50, 57):
        agrees(found.probability_of(f"X <= {count}"), stats.poisson.cdf(count, 50), 0.04)


@pytest.mark.release
def test_a_small_job_has_no_pilot_for_its_branches():
    found = jc.distribution(births_and_deaths(), 20, "X", paths=100, seed=1)
    assert found.method == "rejection" and found.jumps < 1.1 * 100 * 2000


@pytest.mark.slow
@pytest.mark.parametrize("method", ["rejection", for_release("celr"), for_release("auto")])
def test_steady_states(method, monkeypatch):
    monkeypatch.setattr("jaxctmc.estimators.batch_means.chains.Ensemble.probe", lambda _: None)
    seen = steppers_during(monkeypatch)
    found = jc.stationary(births_and_deaths(), "X", "k", method=method, paths=4096, seed=1)
    agrees(found, 50, 0.002)
    agrees(found.sensitivity, 1, 0.05)
    assert seen == {"rejection"}
