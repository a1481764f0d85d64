"""What hardly ever happens, where it carries the answer. The exact values are closed forms."""

import warnings

import numpy as np
import pytest
from released_calls_2 import ring
from scipy import stats
from support import agrees, for_release, master_equation, network, slopes, telegraph

import jaxctmc as jc
from jaxctmc.estimators.likelihood_ratio import floored, score_estimate
from jaxctmc.estimators.sampling.contributions import Contributions, PathSums
from jaxctmc.run.paths import Paths

MUTATING = network(
    {"S": 1000, "R": 0},
    {"u": 1e-8, "r": 1.5},
    ("S -> 0", "0.3 * S"),
    ("S -> R", "u * S"),
    ("R -> 2 R", "r * R"),
)
INDUCED = network(
    {"Off": 1, "On": 0, "P": 0},
    {"k": 1e-5, "v": 2000},
    ("Off -> On", "k * Off"),
    ("0 -> P", "10 + v * On"),
    ("P -> 0", "P"),
)
TWO_HITS = network(
    {"A": 1, "B": 0, "C": 0, "P": 0},
    {},
    ("A -> B", "1e-4 * A"),
    ("B -> C", "1e-4 * B"),
    ("0 -> P", "300 * C"),
    ("P -> 0", "P"),
)
INVADING = network(
    {"X": 3}, {"b": 1e-6}, ("0 -> X", "(b + X * (1 - X / 200)) * (X < 200)"), ("X -> 0", "0.2 * X")
)
DIMMED = network(
    {"M": 0},
    {"b": 1e-6},
    ("0 -> M", "b + 20 * light"),
    ("M -> 0", "M"),
    inputs={"light": jc.Input([0, 2], [1, 0], between="step")},
)
BURSTY = jc.Network(
    {"Off": 1, "On": 0, "M": 0},
    {"l": 1e-6},
    [
        jc.Reaction("Off -> On", 1),
        jc.Reaction("On -> Off", 1),
        jc.Reaction("0 -> M", propensity="l + 5 * On", burst="geometric(4)"),
        jc.Reaction("M -> 0", 1),
    ],
)


def cells(u, r, time=10):
    alive = np.exp(-(0.3 + u) * time)
    return 1000 * (alive + u * (np.exp(r * time) - alive) / (r + 0.3 + u))


def induced(k, v, time=5):
    """The mean and the Fano factor: P is Poisson, given the time of the induction."""
    at = np.linspace(0, time, 20_001)
    density, extra = k * np.exp(-k * at), v * (1 - np.exp(at - time))
    first, second = (np.trapezoid(density * extra**n, at) for n in (1, 2))
    mean = 10 * (1 - np.exp(-time)) + first
    return mean, 1 + (second - first**2) / mean


def invaded(b):
    reactions = [([1], lambda x: (b + x * (1 - x / 200)) * (x < 200)), ([-1], lambda x: 0.2 * x)]
    return master_equation((201,), (3,), reactions, 8) @ np.arange(201)


BY_INVASION = (invaded(2e-6) - invaded(0)) / 2e-6
CASES = {
    "mutation": (jc.expectation, MUTATING, "S + R", 10, {}, cells(1e-8, 1.5)),
    "growth": (jc.sensitivity, MUTATING, "S + R", 10, {"wrt": "r"}, slopes(cells, [1e-8, 1.5])[1]),
    "induction": (jc.expectation, INDUCED, jc.Fano("P"), 5, {}, induced(1e-5, 2000)[1]),
    "two hits": (jc.expectation, TWO_HITS, "P", 5, {}, 2.5472e-5),
    "invasion": (jc.sensitivity, INVADING, "X", 8, {"wrt": "b"}, BY_INVASION),
    "leak": (jc.sensitivity, DIMMED, jc.Variance("M"), 6, {"wrt": "b"}, 1 - np.exp(-6)),
}


@pytest.mark.parametrize("case", CASES)
def test_the_default_solves_them(case):
    entry, net, of, time, more, exact = CASES[case]
    result = entry(net, of, time, **more, seed=1)
    agrees(result, exact, 1e-4)
    assert not result.paths and not result.notes and not result.approximate


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "paths", "precision"),
    [
        ("induction", 10_000, 0.02),
        ("two hits", 10_000, 0.03),
        ("invasion", 250_000, 0.05),
        for_release("leak", 40_000, 0.12),
        for_release("mutation", 10_000, 0.15),
    ],
)
def test_paths_weigh_them(case, paths, precision):
    entry, net, of, time, more, exact = CASES[case]
    result = entry(net, of, time, **more, paths=paths, seed=1)
    agrees(result, exact, precision)
    assert result.details["rare"]


@pytest.mark.slow
def test_a_large_network_multiplies_its_rare_rates():
    """Two rare steps in turn, of which the first has a thousand molecules to choose from."""
    idle = [(f"Z{i} -> Z{i + 1}", f"Z{i}") for i in range(410)]
    steps = ("A -> B", "1e-7 * A"), ("B + E -> C + E", "2e-6 * B * E"), ("0 -> P", "300 * C")
    species = {"A": 1000, "E": 50} | dict.fromkeys(
        ["B", "C", "P", *(f"Z{i}" for i in range(411))], 0
    )
    net = network(species, {}, *steps, ("P -> 0", "P"), *idle)
    agrees(jc.expectation(net, "P", 5, paths=10_000, seed=1), CASES["two hits"][-1], 0.04)


@pytest.mark.slow
def test_no_tolerance_is_met_before_they_are_weighed():
    net, exact = INDUCED.with_values(k=2e-4), induced(2e-4, 2000)[0]
    for seed in range(6):
        agrees(jc.expectation(net, "P", 5, method="direct", rtol=0.05, seed=seed), exact, 0.026)


@pytest.mark.slow
def test_a_rare_step_from_a_state_that_lasts_a_moment():
    steps = {
        "Off -> A": 0.1,
        "A -> Off": 1e4,
        "A -> B": 1,
        "B -> Off": 1,
        "B -> On": 1,
        "On -> Off": 0.1,
    }
    reactions = [jc.Reaction(equation, rate) for equation, rate in (steps | {"P -> 0": 1}).items()]
    reactions.append(jc.Reaction("0 -> P", propensity="5 + 3000 * On"))
    net = jc.Network({"Off": 1, "A": 0, "B": 0, "On": 0, "P": 0}, {}, reactions)
    for seed in range(3):
        agrees(jc.expectation(net, jc.Variance("P"), 5, paths=20_000, seed=seed), 112.47, 0.2)


@pytest.mark.slow
def test_what_has_no_effect_costs_under_a_tenth():
    harmless = INDUCED.with_values(v=1)
    with_it, without = (
        jc.expectation(net, "P", 5, paths=100_000, seed=1)
        for net in (harmless, harmless.with_values(k=0))
    )
    agrees(with_it, induced(1e-5, 1)[0], 0.002)
    assert with_it.details["rare"] and "rare" not in without.details
    assert with_it.jumps < 1.1 * without.jumps and with_it.stderr < 1.05 * without.stderr


@pytest.mark.release
def test_a_sweep_from_never_to_often():
    rates = [0, 1e-9, 1e-5, 1e-3, 0.1]
    result = jc.expectation(INDUCED, "P", 5, over={"k": rates}, paths=4000, seed=1)
    for k in rates:
        agrees(result.data.sel(k=k), induced(k, 2000)[0], 0.04)


@pytest.mark.slow
def test_a_rare_draw_and_a_rare_start():
    jackpot = jc.Reaction("0 -> X", 2, burst="1 + 1e7 * bernoulli(1e-7)")
    agrees(
        jc.expectation(jc.Network({"X": 0}, {}, [jackpot]), "X", 3, paths=8000, seed=1), 12, 0.02
    )
    seeded = network({"G": "bernoulli(1e-6)", "X": 0}, {}, ("0 -> X", "1e-3 + 1000 * G"))
    agrees(jc.expectation(seeded, "X", 1, paths=8000, seed=1), 2e-3, 0.25)


@pytest.mark.slow
def test_an_event_that_no_path_meets_is_in_the_error():
    flood = [jc.Event("X >= 28", {"Y": "Y + 1e6"})]
    net = network({"X": 0, "Y": 0}, {}, ("0 -> X", "10"), ("0 -> Y", "1"), events=flood)
    result = jc.expectation(net, "Y", 1, paths=2000, seed=1)
    exact = 1 + 1e6 * 2.2535e-6  # The chance that a Poisson count of mean 10 reaches 28.
    assert abs(result.value - 1) < 0.1 and abs(result.value - exact) < 2 * result.stderr


def test_samples_that_show_too_little_turn_to_a_solve():
    net = jc.models.birth_death().with_values(birth=1, death=0.025, X=40)
    agrees(jc.expectation(net, jc.Reached("X >= 80"), 100, seed=1), 2.985961e-7, 1e-4)
    with pytest.warns(jc.ResultWarning, match="Too few samples"):
        sampled = jc.expectation(net, jc.Reached("X >= 80"), 100, paths=1000, seed=1)
    assert sampled.value == 0 and sampled.stderr > 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("kon", [for_release(1e-6), 1e-4, 1e-3])
def test_an_effect_that_soon_fades_is_in_the_error(kon):
    net, mean = telegraph(kon, 5, 2e4, 5, leak=1), (1 + 2e4 * kon / (5 + kon)) / 5
    for seed in range(3):
        agrees(jc.expectation(net, "M", 400, paths=1000, seed=seed), mean, 25)


@pytest.mark.release
def test_a_rare_reaction_at_a_steady_state():
    net, mean = telegraph(1e-7, 0.5, 2000, 1, leak=1), 2000 * 1e-7 / 0.5
    result = jc.stationary(net, ["On", jc.Fano("M")], method="batch-means", rtol=0.2, seed=1)
    agrees(result["On"], 2e-7, 0.11)
    agrees(result["Fano(M)"], 1 + mean * 2000 / 1.5 / (1 + mean), 0.11)


@pytest.mark.slow
@pytest.mark.parametrize("rtol", [0.2, for_release(0.05)])
def test_a_leak_at_a_steady_state(rtol):
    result = jc.stationary(BURSTY, "M", wrt="l", rtol=rtol, seed=1)
    agrees(result.sensitivity, 4, 0.55 * rtol)
    agrees(result, 10, 0.02)


@pytest.mark.parametrize("kon", [1e-11, 1e-30])
def test_a_steady_box_holds_what_follows_a_rare_reaction(kon):
    result = jc.stationary(telegraph(kon, 0.1, 1000, 1), [jc.Fano("M"), "M"], wrt="kon")
    agrees(result["Fano(M)"], 1 + 1000 / 1.1, 1e-6)
    agrees(result.sensitivity["M"], 10_000, 1e-6)


def test_the_error_of_a_steady_solve_covers_what_is_cut_off():
    net = jc.models.birth_death()
    for top in (30, 150, 600):
        result = jc.stationary(net, f"X >= {top}")
        exact = stats.poisson.sf(top - 1, 20)
        assert abs(result.value - exact) <= result.stderr + 1e-9 * exact
        assert result.stderr < max(1e-6 * exact, 1e-60)
    agrees(jc.stationary(net.with_values(birth=0.5), "exp(2 * X)"), np.exp(5 * np.expm1(2)), 1e-5)
    loose = jc.stationary(net, "X", method=jc.methods.Exact(max_states=50, boundary_mass=0.01))
    assert 1e-9 < abs(loose.value - 20) < loose.stderr < 0.1


@pytest.mark.release
@pytest.mark.parametrize(("method", "seeds"), [("clr", 40), ("lr", 3)])
def test_a_gradient_by_a_rare_loss_whatever_the_pilot_takes_for_the_mean(method, seeds):
    """With `clr`, the noise of the pilot's mean can hide the effect on a few seeds."""
    net = network({"X": 0}, {"d": 1e-7}, ("0 -> X", "64 / (4 + X^2)"), ("X -> 0", "d * X"))

    def mean(d):
        reactions = [([1], lambda x: 64 / (4 + x**2)), ([-1], lambda x: d * x)]
        return master_equation((40,), (0,), reactions, 5) @ np.arange(40)

    for seed in range(seeds):
        found = jc.sensitivity(net, "X", 5, "d", method=method, paths=10_000, seed=seed)
        agrees(found, (mean(1e-6) - mean(0)) / 1e-6, 0.25)


@pytest.mark.release
def test_a_leak_beside_a_rate_that_a_rare_hit_raises():
    net = network({"H": 0, "X": 0}, {}, ("0 -> H", "4e-6 * (1 - H)"), ("0 -> X", "5e-4 + 9 * H"))
    for seed in range(12):
        found = jc.expectation(net, "X", 1, paths=10_000, seed=seed)
        agrees(found, 5e-4 + 1.8e-5, 0.1)


@pytest.mark.release
def test_a_passage_that_all_paths_make_may_still_be_missed_beside_an_event_and_a_rare_loss():
    reactions = ("0 -> Y", "12"), ("Y -> 0", "1e-3 * Y")
    net = network({"Y": 0, "Z": 0}, {}, *reactions, events=[jc.Event("time >= 0.5", {"Z": 1})])
    with pytest.warns(jc.ResultWarning, match="Too few samples"):
        found = jc.expectation(net, jc.Reached("Y >= 2"), 1, paths=2000, seed=1)
    assert 1 - stats.poisson.sf(1, 12) < found.stderr < 2e-3


def test_a_sample_without_a_path_in_the_tails_of_both_factors_has_no_narrow_error():
    """Each is 1 on a twentieth of the paths, so five of these would be expected to have both."""
    f, w = np.zeros((2, 2000, 1))
    f[:100], w[100:200] = 1, 1
    summary = PathSums.of(Contributions(f[..., None], None, w - w.mean()))
    found = floored(summary, score_estimate(summary))
    assert found.variance == pytest.approx(f.var() * w.var() / 2000, 1e-2)


def self_activating(start, **values):
    births = ("0 -> X", "leak + k * X^2 / (K^2 + X^2)")
    return network({"X": start}, values, births, ("X -> 0", "g * X"))


@pytest.mark.slow
def test_a_passage_time_allows_for_a_trap_that_no_path_fell_into():
    """One path in 100,000 loses all its molecules, and then waits 300,000 units for a leak."""
    net, passage = self_activating(10, k=111, K=4, leak=3e-6, g=3.4), jc.FirstPassage("X >= 14")
    exact = float(jc.expectation(net, passage, np.inf, method="exact"))
    found = jc.expectation(net, passage, np.inf, paths=2000, seed=1)
    assert found.value < exact / 20 and found.stderr / 10 < exact - found.value < found.stderr
    quick = net.with_values(leak=1)  # Without the wait, the error is the sample's own.
    agrees(jc.expectation(quick, passage, np.inf, paths=2000, seed=1), 0.0645, 0.02)


@pytest.mark.release
def test_reactions_that_do_not_matter_end_no_wait_in_a_trap():
    births = ("0 -> X", "3e-6 + 111 * X^2 / (16 + X^2)")
    beside = ("0 -> Y", "50"), ("Y -> 0", "Y")
    net = network({"X": 10, "Y": 50}, {}, births, ("X -> 0", "3.4 * X"), *beside)
    exact = float(jc.expectation(net, passage := jc.FirstPassage("X >= 14"), np.inf))
    found = jc.expectation(net, passage, np.inf, paths=2000, seed=1)
    assert found.value < exact / 20 and found.stderr / 50 < exact - found.value < found.stderr


@pytest.mark.release
def test_a_passage_time_allows_for_a_start_that_no_path_drew():
    """One start in 160,000 is empty, and waits 4 million units for a leak."""
    net = self_activating("poisson(12)", k=51, K=4, leak=2.5e-7, g=0.2)
    passage = jc.FirstPassage("X >= 43")
    exact = float(jc.expectation(net, passage, np.inf, method="exact"))
    found = jc.expectation(net, passage, np.inf, paths=2000, seed=1)
    assert found.value < exact / 20 and found.stderr / 50 < exact - found.value < 3 * found.stderr


def derivative_is_covered(net, of, seeds):
    exact = float(jc.sensitivity(net, of, 5, method="exact"))
    for seed in range(seeds):
        with warnings.catch_warnings(action="ignore"):
            found = jc.sensitivity(net, of, 5, paths=2000, seed=seed)
        assert abs(found.value - exact) < 4 * found.stderr


@pytest.mark.release
def test_a_derivative_by_a_rare_reaction_that_only_a_rare_burst_enables():
    reactions = [
        jc.Reaction("0 -> Y", propensity="8e-5", burst="geometric(0.5)"),
        jc.Reaction("Y -> 0", 26),
        jc.Reaction("2 Y -> 0", propensity="k * Y * (Y - 1)"),
    ]
    net = jc.Network({"Y": 0}, {"k": 2e-4}, reactions)
    derivative_is_covered(net, "Y", seeds=20)


@pytest.mark.release
def test_a_derivative_by_a_rare_reaction_that_needs_two_rare_births_at_once():
    losses = ("X -> 0", "10 * X"), ("2 X -> 0", "k * X * (X - 1)")
    net = network({"X": 1}, {"k": 0.4}, ("0 -> X", "4e-5"), *losses)
    derivative_is_covered(net, "X", seeds=40)


@pytest.mark.release
def test_a_steady_derivative_by_firings_that_no_chain_shows():
    """k acts only if a second molecule is made before the first is lost."""
    net = self_activating(0, k=2.4e-7, K=23, leak=7.5e-6, g=0.5)
    exact = float(jc.stationary(net, "X", "k", method="exact").sensitivity)
    with warnings.catch_warnings(action="ignore"):
        found = jc.stationary(net, "X", "k", method="celr", paths=2048, seed=1).sensitivity
    assert abs(found.value - exact) < 3 * found.stderr


@pytest.mark.release
def test_a_rare_birth_that_soon_fades_beside_a_random_start():
    births = ("0 -> X", "k * 144 / (144 + X^2)")
    net = network({"X": "poisson(m)"}, {"k": 4.5e-6, "m": 0.64}, births, ("X -> 0", "46 * X"))
    for seed in range(4):
        with warnings.catch_warnings(action="ignore"):
            found = jc.sensitivity(net, "X", 5, "k", seed=seed)
        assert abs(found.value - 1 / 46) < 4 * found.stderr < 0.1


@pytest.mark.release
def test_the_biased_kernel_of_a_larger_network_serves_every_seed(monkeypatch):
    plans, run = set(), Paths.run
    monkeypatch.setattr(Paths, "run", lambda self, *args: plans.add(self.plan) or run(self, *args))
    found = jc.expectation(ring(), "S1", 1, paths=9000, seed=1)
    kernels = len(plans)
    again = jc.expectation(ring(), "S1", 1, paths=9000, seed=2)
    assert found.details["rare"] != again.details["rare"] and len(plans) == kernels
    agrees(again, 10 * np.exp(-1.1), 0.01)


def bursts_of(size, **values):
    reactions = [jc.Reaction("0 -> P", 2, burst=size), jc.Reaction("P -> P + Q", 1)]
    return jc.Network({"P": 0, "Q": 0}, values, reactions)


@pytest.mark.release
@pytest.mark.parametrize(("mean", "size"), [(0.05, 1e-5), (1e-9, 1e-8), (1e-9, 3)])
def test_a_negative_binomial_is_rare_by_its_mean_or_by_its_size(mean, size):
    reaction = jc.Reaction("0 -> P", 2, burst="n * negbinomial(m, s)")
    lot = round(0.05 / mean) * 100
    net = jc.Network({"P": 0}, {"n": lot, "m": mean, "s": size}, [reaction])
    agrees(jc.expectation(net, "P", 1, paths=20_000, seed=1), 10, 0.1)


@pytest.mark.release
@pytest.mark.filterwarnings("ignore:Too few samples")
@pytest.mark.parametrize(
    ("size", "mean", "square"),
    [("poisson(gamma(1e-7, 5e7))", 5, 2.5e8), ("floor(exp(normal(-18, 6)))", 0.99, np.exp(36))],
)
def test_the_error_covers_a_tail_that_no_path_shows(size, mean, square):
    asked = ["P", "Q", jc.Variance("P")]
    result = jc.expectation(bursts_of(size), asked, 1, paths=4000, seed=1)
    exact = np.array([2 * mean, mean, 2 * square])
    assert (abs(result.value - exact) < 2 * result.stderr).all()
    assert (result.stderr < 20 * exact).all()
