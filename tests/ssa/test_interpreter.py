"""The interpreter against a network's own kernel, which must draw the very same paths."""

import contextlib
import functools
from unittest import mock

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import network, same_mean

import jaxctmc as jc
from jaxctmc.run import interpreting
from jaxctmc.run import interpreting as interpreters
from jaxctmc.run.devices import host_device
from jaxctmc.run.paths import Paths
from jaxctmc.ssa import interpreter
from jaxctmc.ssa.interpreter import program

DISTRIBUTIONS = [
    "k * A * (A - 1) * B",
    "k * 9 * A^n / (3^n + A^n)",
    "k * exp(-A / 7) + ln(1 + B)",
    "sqrt(A) + abs(B - 4)",
    "min(A, B, 3) + max(A - 5, 0)",
    "piecewise(2, A > 3 && B <= 6, 1, A == 1 || !(B >= 2), 0.5)",
    "floor(A / 3) + (A != B) + (A < 2)",
    "A^5 / (1 + A^5) + (B - 3)^2 / 9",
    "(1 + abs(A - B))^(-n) + 2^(k - A)",
    "k",
]


@contextlib.contextmanager
def own_kernels():
    with mock.patch.object(Paths, "_program", return_value=None):
        yield


@contextlib.contextmanager
def interpreter_only():
    with mock.patch.object(Paths, "_drive", side_effect=AssertionError("not interpreted")):
        yield


def assert_same_paths(net, times, paths, seed=1):
    with interpreter_only():
        ours = jc.simulate(net, times, paths, seed=seed)
    with own_kernels():
        theirs = jc.simulate(net, times, paths, seed=seed)
    assert ours.jumps == theirs.jumps and ours.data.identical(theirs.data)
    return ours


@pytest.fixture
def every_width(monkeypatch):
    """So that no wider kernel stands in."""
    monkeypatch.setattr(interpreters, "COMPILE_WORK", 0)


@pytest.fixture
def widths_used(monkeypatch):
    """As in a first process ever, though the kernels come from this one's."""
    used, compiled = [], interpreters.interpreters_on(host_device())

    class Fresh(interpreters.Interpreters):
        def kernel(self, lanes, tables):
            used.append(lanes)
            return super().kernel(lanes, tables)

        def _compiled(self, lanes, tables):
            return compiled.kernel(lanes, tables)

    monkeypatch.setattr(interpreters, "is_cached", lambda name, device: False)
    monkeypatch.setattr(interpreting, "interpreters_on", functools.cache(Fresh))
    return used


@pytest.mark.parametrize("paths", [1, 6, 100, 700])
def test_every_width_draws_the_same_paths(paths, every_width):
    times = [0, 0, 1e-9, 0.25, 0.25, 0.5, 1]
    assert assert_same_paths(jc.models.gene_dimer(), times, paths, seed=2**64 - 1).jumps > paths


@pytest.mark.parametrize(("paths", "best"), [(1, 1), (10, 32)])
def test_the_widest_kernel_stands_in_until_many_jobs_have_missed_another(paths, best, widths_used):
    runs = [jc.simulate(jc.models.gene_dimer(), 5, paths, seed=1) for _ in range(150)]
    assert widths_used[:10] == [128] * 10 and best in widths_used[-3:]
    assert runs[0].data.identical(runs[-1].data)


def test_a_long_job_soon_turns_to_its_own_width(widths_used):
    jc.simulate(jc.models.birth_death(), 2e5, 1, seed=1)
    slices = interpreters.COMPILE_WORK / interpreting.SLICE_WORK
    assert widths_used[0] == 128 and widths_used.count(128) <= slices + 1 and widths_used[-1] == 1


@pytest.mark.slow
def test_every_operation():
    species = {"A": 4, "B": 4} | {f"C{i}": 0 for i in range(len(DISTRIBUTIONS))}
    walks = [(f"0 -> {s}", 4) for s in "AB"] + [(f"{s} -> 0", s) for s in "AB"]
    counters = [(f"0 -> C{i}", law) for i, law in enumerate(DISTRIBUTIONS)]
    net = network(species, {"k": 0.1, "n": 2.5}, *walks, *counters)
    assert (assert_same_paths(net, [3, 6], 200).mean > 0).all()


@pytest.mark.slow
def test_steps_of_any_size_and_far_apart():
    steps = [1, 7, 8, 9, 1000] * 8
    births = [(f"0 -> {n} {'AB'[i % 3 == 0]}", 1) for i, n in enumerate(steps)]
    deaths = [(f"{n} A -> 0", 1) for n in (1, 7, 8, 9, 1000)]
    assert_same_paths(network({"A": 10**6, "B": 0}, {}, *births, *deaths), [1, 2], 50)


@pytest.mark.release
@settings(max_examples=12)
@given(
    st.lists(
        st.tuples(*[st.lists(st.sampled_from("ABCD"), min_size=1, max_size=3)] * 2),
        max_size=20,
    ),
    st.integers(1, 300),
    st.integers(0, 2**64 - 1),
)
def test_random_networks(sides, paths, seed):
    balanced = [(left, right[: len(left)]) for left, right in sides]
    reactions = [jc.Reaction(" -> ".join(map(" + ".join, pair)), 0.05) for pair in balanced]
    assert_same_paths(jc.Network(dict.fromkeys("ABCD", 6), {}, reactions), [0.1, 2], paths, seed)


def test_paths_do_not_depend_on_slices_or_hand_overs(monkeypatch):
    critical = network({"X": 1}, {}, ("X -> 2 X", "X"), ("X -> 0", "X"))
    whole = jc.simulate(critical, range(40), 1500, seed=1)
    for name in ("CALL_WORK", "LOAD_WORK", "COMPILE_WORK"):
        monkeypatch.setattr(interpreters, name, 2e4)
    monkeypatch.setattr(interpreting, "SLICE_WORK", 2e4)
    monkeypatch.setattr("jaxctmc.run.driver.CPU_RUNAWAY_PROBE_JUMPS", 64)
    cut = jc.simulate(critical, range(40), 1500, seed=1)
    assert cut.jumps == whole.jumps and cut.data.identical(whole.data)
    same_mean(whole.counts[:, -1, 0] == 0, 39 / 40)


@pytest.mark.slow
@pytest.mark.parametrize("paths", [1, 7])
def test_a_few_long_paths_go_to_a_kernel_of_their_own(monkeypatch, paths):
    net = jc.models.birth_death()
    with interpreter_only():
        interpreted = jc.simulate(net, [1e4], paths, seed=1)
    monkeypatch.setattr(interpreting, "SLICE_WORK", 1e5)
    monkeypatch.setattr(interpreting, "LONG_WORK", 1e6)
    with mock.patch.object(Paths, "_drive", autospec=True, side_effect=Paths._drive) as drive:
        handed_over = jc.simulate(net, [1e4], paths, seed=1)
    assert drive.called and handed_over.jumps == interpreted.jumps
    assert handed_over.data.identical(interpreted.data)


@pytest.mark.release
def test_a_block_longer_than_the_buffer_and_a_grid_past_the_limit():
    net = jc.models.birth_death()
    longest, too_long = (np.linspace(0, 5, n) for n in (interpreter.TIMES - 1, interpreter.TIMES))
    paths = 2 * interpreter.NUMBERS // interpreter.TIMES + 50
    with interpreter_only():
        dense = jc.simulate(net, longest, paths, seed=1).counts[:, -1]
    assert (dense == jc.simulate(net, [5], paths, seed=1).counts[:, -1]).all()
    assert (dense[:3] == jc.simulate(net, too_long, 3, seed=1).counts[:, -1]).all()


@pytest.mark.slow
def test_observables_are_computed_on_the_host():
    of = ["M / 3 + P * time", "M > theta1 / 40", "1"]
    with interpreter_only():
        ours = jc.expectation(jc.models.gene_dimer(), of, [0.2, 0.4], paths=500, seed=1)
    with own_kernels():
        theirs = jc.expectation(jc.models.gene_dimer(), of, [0.2, 0.4], paths=500, seed=1)
    np.testing.assert_allclose(ours.value, theirs.value, rtol=1e-13)


@pytest.mark.slow
def test_what_it_lacks_goes_to_a_kernel_of_its_own():
    net = network({"X": 0}, {}, ("0 -> X", "2 + 0.001 * sin(X)"))
    with interpreter_only(), pytest.raises(AssertionError, match="not interpreted"):
        jc.simulate(net, 1, seed=1)
    same_mean(jc.simulate(net, [1], seed=1).counts, 2)


@pytest.mark.parametrize("paths", [1, 20, 300])
@pytest.mark.parametrize(
    ("reactions", "message"),
    [
        ([("0 -> Y", 1), ("X -> 0", 1)], "'X -> 0' made the count of 'X' negative"),
        ([("0 -> X", "3.5 - X")], r"is -0.5 at time [\d.]+, in the state X = 4\."),
        ([("X -> 0", "X"), ("0 -> Y", "1 / X")], "is inf at time"),
        ([("X -> 2 X", "X")], "passed max_jumps = 100,000"),
    ],
)
def test_faults_are_explained(paths, reactions, message, every_width):
    net = network({"X": 2, "Y": 0}, {}, *reactions)
    with interpreter_only(), pytest.raises(jc.SimulationError, match=message):
        jc.simulate(net, [1, 100], paths, seed=1, max_jumps=1e5)


def test_max_jumps_is_exact(every_width):
    net = network({"X": 500}, {}, ("X -> 0", "X"))
    assert jc.simulate(net, 100, 3, max_jumps=500).jumps == 1500
    with pytest.raises(jc.SimulationError, match="max_jumps"):
        jc.simulate(net, 100, 3, max_jumps=499)


@pytest.mark.parametrize("lanes", interpreter.WIDTHS)
def test_no_loop_copies_a_large_buffer(lanes):
    """XLA updates a buffer in place only if it can order all reads before the write."""
    with mock.patch.object(interpreting, "run", wraps=interpreting.run) as spy:
        jc.simulate(jc.models.birth_death(), 1, 1)
    tables = spy.call_args[0][0].program.tables
    with jax.enable_x64(True):
        kernel = interpreters.interpreters_on(host_device()).kernel(lanes, tables)
    copies = [line for line in kernel.as_text().splitlines() if " copy(" in line]
    large = (f"f64[{size}" for size in (program.REGISTERS, program.CHUNKS, interpreter.NUMBERS))
    assert copies and not [line for start in large for line in copies if f"= {start}" in line]
