"""Inputs on which other simulators have gone wrong.

Those about files are with the readers' tests.
"""

import re
import time
import tracemalloc

import numpy as np
import pytest
from support import agrees, master_equation, network, same_mean, slopes

import jaxctmc as jc
from jaxctmc.estimators.forecasts import LongRunWarning
from jaxctmc.run.blocks import Scheduler
from jaxctmc.run.compiling import meter
from jaxctmc.run.progress import Clock
from jaxctmc.tasks import dispatch


@pytest.mark.parametrize(("order", "rate"), [(2, 2), (3, 6)])
def test_mass_action_has_no_factorial(order, rate):
    net = jc.Network({"A": order}, {}, [jc.Reaction(f"{order} A -> 0", rate=1)])
    agrees(
        jc.expectation(net, f"A == {order}", 0.2, paths=100_000, seed=1), np.exp(-rate * 0.2), 0.01
    )


@pytest.mark.parametrize("method", ["direct", "next-reaction", "rejection"])
def test_counts_never_go_negative(method):
    with pytest.raises(jc.SimulationError, match=r"'2 A -> 0'.*A \* \(A - 1\)"):
        jc.simulate(network({"A": 1}, {"k": 1}, ("2 A -> 0", "k * A^2")), 9, method=method, seed=1)


def test_a_constant_law_runs_while_its_reactant_lasts():
    net = network({"A": 100}, {"k": 1}, ("A -> 0", "k"))
    agrees(jc.expectation(net, "A", 5, seed=1), 95, 0.001)
    with pytest.raises(jc.SimulationError, match="'A -> 0' made the count of 'A' negative"):
        jc.expectation(net.with_values({"A": 0}), "A", 5, seed=1)


@pytest.mark.parametrize(
    ("law", "shown"), [("2.5 - A", "-0.5"), ("sqrt(2.5 - A)", "nan"), ("1 / (3 - A)", "inf")]
)
def test_bad_propensities(law, shown):
    with pytest.raises(jc.SimulationError, match=f"'0 -> A' is {shown} at time .*A = 3"):
        jc.simulate(network({"A": 0}, {}, ("0 -> A", law), ("A -> 0", "0.01 * A")), 100, seed=1)


@pytest.mark.slow
def test_a_rate_follows_species_that_are_not_its_reactants():
    net = network({"A": 10, "B": 0}, {}, ("0 -> B", "A"), ("A -> 0", "A"))
    agrees(
        jc.expectation(net, "B", 1, method="next-reaction", paths=50_000, seed=1),
        10 * (1 - np.exp(-1)),
        0.005,
    )


def test_large_counts_are_exact():
    net = jc.Network(
        {"A": 100_000, "B": 3_000_000_001, "C": 0}, {}, [jc.Reaction("A + B -> C", 1e-13)]
    )
    a, b, c = jc.simulate(net, [1], 4000, seed=1).counts.values[:, 0].T
    assert (a + c == 100_000).all() and (b + c == 3_000_000_001).all()
    same_mean(c, 1e5 * (1 - np.exp(-3e-4)))


def test_awkward_names_and_exact_division():
    names = ["lambda", "S", "gamma", "E", "I", "in", "pi", "time", "inf", "Pi"]
    net = network(
        {"X": 49},
        dict.fromkeys([*names, "unused"], 1) | {"n": 49},
        ("0 -> X", " * ".join(names) + " * min(floor(X / n), 1)"),
    )
    agrees(jc.expectation(net, "X - 49", 2, seed=1), 2, 0.01)


@pytest.mark.release
@pytest.mark.parametrize("method", ["clr", "lr-cv", "pathwise", "cfd"])
@pytest.mark.filterwarnings("ignore:Too few samples")
def test_extinction_gives_no_nan(method):
    result = jc.sensitivity(
        network({"A": 0}, {"k": 1}, ("A -> 0", "k * A")),
        "A",
        5,
        over={"A": [0, 3]},
        method=method,
        paths=20_000,
        seed=1,
    )
    agrees(result, [[0], [-15 * np.exp(-5)]], 0.3)


def test_forms_of_times():
    net = jc.models.birth_death()
    base = jc.simulate(net, [0.0, 1.0, 2.0, 3.0], 50, seed=1).counts.values
    for times, picks in (
        ([1, 3], [1, 3]),
        (range(4), range(4)),
        (3, [3]),
        (np.array([2, 2, 3]), [2, 2, 3]),
    ):
        assert (jc.simulate(net, times, 50, seed=1).counts.values == base[:, picks]).all()


@pytest.mark.slow
def test_an_output_holds_the_state_before_a_later_jump():
    net = network({"A": 1}, {}, ("A -> 0", "piecewise(1e9 * A, time > 1, 0)"))
    assert (jc.simulate(net, [1, 1.000001], seed=1).counts.values[..., 0] == [1, 0]).all()


@pytest.mark.release
@pytest.mark.parametrize(
    ("equation", "times"),
    [
        pytest.param("A -> 2 A", np.linspace(0, 1000, 50), marks=pytest.mark.release),
        ("2 A -> 3 A", 1000),
    ],
)
def test_runaways_name_max_jumps(equation, times):
    with pytest.raises(jc.SimulationError, match="max_jumps"):
        jc.simulate(jc.Network({"A": 2}, {}, [jc.Reaction(equation, 1)]), times, seed=1)


@pytest.mark.slow
def test_a_stalled_clock():
    with pytest.raises(jc.SimulationError, match="stalled"):
        jc.simulate(
            network({"A": 0}, {}, ("0 -> A", "piecewise(1e12, time >= 1e6, 0)")), 1e6 + 1e-6, seed=1
        )


@pytest.mark.slow
def test_memory_does_not_follow_the_paths():
    def peak(paths):
        tracemalloc.start()
        jc.simulate(
            jc.models.birth_death(),
            [1],
            paths,
            keep="moments",
            seed=1,
            execution=jc.Execution(threads=1),
        )
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    peak(100)
    assert peak(10**7)[0] < 1.5 * peak(3 * 10**6)[0]


@pytest.mark.release
@pytest.mark.parametrize("method", ["clr", "hybrid"])
@pytest.mark.parametrize("law", ["leak", "leak + A"])
def test_a_rate_of_zero(method, law):
    net = network({"A": 0, "B": 0}, {"leak": 0, "k": 2}, ("0 -> B", law), ("0 -> A", "k"))
    with pytest.warns(jc.ResultWarning, match="'leak' is NaN: a rate"):
        result = jc.sensitivity(net, "A + B", 1, method=method, paths=50_000, seed=1)
    assert np.isnan(result.value[0])
    agrees(result.data.isel(parameter=1), 1 + 0.5 * ("A" in law), 0.02)


@pytest.mark.release
def test_differences_serve_zero_rates_and_initial_counts():
    net = jc.load("=> A; leak; A => ; A; A = 2 * n; n = 5; leak = 0")
    result = jc.sensitivity(net, "A", 1, ["leak", "n", "A"], allow_bias=True, paths=200_000, seed=1)
    agrees(result, [1 - np.exp(-1), 2 * np.exp(-1), np.exp(-1)], 0.03)
    assert result.method == "cfd" and not result.unbiased
    with pytest.warns(jc.ResultWarning, match="'n' is NaN: it sets an initial amount"):
        assert np.isnan(jc.sensitivity(net, "A", 1, "n", seed=1).value)


@pytest.mark.slow
def test_a_hill_exponent_from_zero():
    def exact(n):
        return master_equation((30,), (0,), [((1,), lambda a: 5 / (1 + a**n))], 2) @ np.arange(30)

    net = network({"A": 0}, {"n": 1.5}, ("0 -> A", "5 / (1 + A^n)"))
    agrees(jc.sensitivity(net, "A", 2, paths=200_000, seed=1), slopes(exact, np.array([1.5])), 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["k * (A < gate)", "k * floor(5 * gate)", "k * ceil(A / gate + 1)"])
def test_steps_get_nan_through_rules(law):
    with pytest.warns(jc.ResultWarning, match="'c' is NaN.*comparison or a rounding"):
        result = jc.sensitivity(
            jc.load(f"=> A; {law}; gate := 2 * c; c = 1.2; k = 1; A = 0"),
            "A",
            1,
            ["c", "k"],
            seed=1,
        )
    assert np.isnan(result.value[0]) and result.value[1] > 0


@pytest.mark.parametrize("taken", [1, 2])
def test_a_constant_law_is_offered_a_guard_that_works(taken):
    def run(law):
        net = jc.Network({"A": 5}, {"k": 9}, [jc.Reaction(f"{taken} A -> 0", propensity=law)])
        return jc.simulate(net, 9, 8, seed=1)

    with pytest.raises(jc.SimulationError, match=r"guard.*Multiplying") as failure:
        run("k")
    guard = re.search(r"piecewise\(.*?\)", str(failure.value))[0]
    assert (run(guard.replace("law", "k"))["A"] == 5 % taken).all()


@pytest.mark.parametrize(
    ("question", "spelling", "name"),
    [
        ("simulate", "gillespie", "direct"),
        ("expectation", "SSA", "direct"),
        ("distribution", "ssa", "classical"),
        ("stationary", "Gillespie", "batch-means"),
        ("simulate", "tau-leaping", "tau-leap"),
        ("sensitivity", "Tau leaping", "tau-leap"),
        ("simulate", "next_reaction", "next-reaction"),
    ],
)
def test_methods_by_the_names_of_other_tools(question, spelling, name):
    assert dispatch.name_of(question, spelling) == name


def test_a_synonym_runs_its_method_or_is_refused():
    net = jc.models.birth_death()
    assert jc.simulate(net, 1, 8, method="ssa", seed=1).method == "direct"
    with pytest.raises(jc.ModelError, match="Unknown method 'gillespie'"):
        jc.sensitivity(net, "X", 1, method="gillespie")


def test_values_as_keywords():
    net = jc.models.birth_death()
    changed = net.with_values(values={"birth": 1, "death": 2}, birth=3, X=4)
    assert (dict(changed.parameters), changed.species["X"]) == ({"birth": 3, "death": 2}, 4)
    for mistake in (3, 0, "birth", [1, 2]):
        with pytest.raises(jc.ModelError, match=r"with_values\(k=1\)"):
            net.with_values(mistake)


@pytest.fixture
def slow_to_start(monkeypatch):
    """As on a busy machine, ten minutes pass before the first jump."""
    monkeypatch.setattr(Clock, "__call__", lambda self, own=Clock.__call__: 600 + own(self))
    always_due = property(lambda self: 0, lambda self, seconds: None)
    monkeypatch.setattr(Scheduler, "_slow_from", always_due, raising=False)


def test_a_slow_start_is_not_taken_for_hours_of_jumps(slow_to_start):
    net = jc.models.birth_death()
    mean = 20 * (1 - np.exp(-5))
    paths = jc.simulate(net, 50, 20_000, seed=1)  # A warning would raise.
    same_mean(paths["X"].values[:, 0], mean)


def test_only_real_jumps_are_forecast(slow_to_start, monkeypatch):
    """Starting a path by `rejection` costs as much as thousands, which is no part of its speed."""
    forecasts = []
    monkeypatch.setattr(LongRunWarning, "foresee", lambda self, jumps: forecasts.append(jumps or 0))
    paths = jc.simulate(jc.models.birth_death(), 5, 2000, method="rejection", seed=1)
    assert max(forecasts) == pytest.approx(paths.jumps, rel=0.3)


def test_paths_that_end_at_a_passage_are_not_forecast_to_the_horizon(slow_to_start):
    """The rate equations settle at 20, and so never get there."""
    passage = jc.FirstPassage("X >= 22")
    wait = jc.expectation(jc.models.birth_death(), passage, 1e12, max_jumps=1e12, seed=1)
    assert 0 < wait.value < 100  # A warning would raise.


def test_the_clock_stands_still_during_a_compilation():
    with meter.running():
        clock = Clock()
        time.sleep(0.5)
        assert clock() < 0.25


def test_a_runaway_that_max_jumps_will_stop_is_not_forecast(slow_to_start):
    with pytest.raises(jc.SimulationError, match="max_jumps"):
        jc.simulate(network({"A": 9}, {}, ("A -> 2 A", "A")), 50, 20_000, max_jumps=1e5, seed=1)
