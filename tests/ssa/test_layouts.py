import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import agrees, network, same_mean

import jaxctmc as jc
from jaxctmc.api.request import Request
from jaxctmc.estimators.monte_carlo import means
from jaxctmc.estimators.parrep.stages import ParRepStages, StageLimits
from jaxctmc.network.stoichiometry import conservation_laws
from jaxctmc.run.paths import Paths
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort
from jaxctmc.ssa import loop
from jaxctmc.ssa.process import Given
from jaxctmc.ssa.steppers import process_of
from jaxctmc.tasks import dispatch


def many(count, events=()):
    """Independent species, born by mass action or a Hill law of a constant H, that die linearly."""
    species = {f"X{i}": 0 for i in range(count)} | {"H": 2}
    births = [
        (f"0 -> X{i}", f"b * {1 + i % 3}" + " * 5 * H^n / (K^n + 4 * H^n)" * (i % 2))
        for i in range(count)
    ]
    return network(
        species,
        {"b": 1, "d": 0.5, "n": 2, "K": 2},
        *births,
        *((f"X{i} -> 0", f"d * X{i}") for i in range(count)),
        events=events,
    )


@pytest.mark.slow
def test_tables_give_the_exact_means_events_and_gradient():
    net, decay = many(100, [jc.Event("time >= 1", {"X0": "X0 + 10"})]), np.exp(-1)
    exact = (1 + np.arange(100) % 3) * 2 * (1 - decay) + 10 * np.exp(-0.5) * (np.arange(100) == 0)
    same_mean(jc.simulate(net, [2], 4000, method="direct", seed=1).counts.values[:, 0, :100], exact)
    total = " + ".join(f"X{i}" for i in range(1, 100))
    size, hill = exact[1:].sum(), exact[1::2].sum()
    agrees(
        jc.sensitivity(net, total, 2, ["b", "K"], method="clr", paths=10_000, seed=1),
        [size, -hill / 5],
        0.03,
    )


@pytest.mark.release
def test_tables_report_faults_and_sweep():
    net = many(100)
    agrees(
        jc.expectation(net, "X0", 2, over={"b": [1, 3]}, paths=2000, seed=1),
        np.array([2, 6]) * (1 - np.exp(-1)),
        0.02,
    )
    with pytest.raises(jc.SimulationError, match="X0"):
        jc.simulate(net.with_values({"b": -1}), 1, seed=1)


@pytest.mark.release
@settings(max_examples=4)
@given(
    st.lists(
        st.tuples(*[st.lists(st.sampled_from("ABCD"), min_size=1, max_size=2)] * 2),
        min_size=1,
        max_size=9,
    ),
    st.sampled_from(["direct", "next-reaction"]),
)
def test_random_networks_keep_their_conservation_laws(sides, method):
    net = jc.Network(
        dict.fromkeys("ABCD", 5),
        {},
        [jc.Reaction(" -> ".join(map(" + ".join, pair)), 0.02) for pair in sides],
    )
    counts = jc.simulate(net, [0, 0.1, 0.5], 64, method=method, seed=1).counts
    assert counts.min() >= 0
    for law in conservation_laws(net._definition.model):
        assert (
            sum(n * counts.sel(species=s) for s, n in law.items()) == 5 * sum(law.values())
        ).all()


EVENTFUL = jc.Network(
    {"X": "negbinomial(20, 3)"},
    {"k": "lognormal(1, 0.2)"},
    [
        jc.Reaction("0 -> X", "k * (1 + sin(time))", delay="uniform(0, 1)", burst="geometric(4)"),
        jc.Reaction("X -> 0", 0.2),
    ],
    [jc.Event("X > 30", {"X": "binomial(X, 0.5)"}, delay=0.1)],
)


def plans():
    gene = Request(jc.models.hill_toggle(), "B", 1, wrt=None)
    timed = Request(many(100, [jc.Event("time > 1", {"X0": 1})]), "X0", 2, wrt="b")
    switch = Request(jc.models.switch(), "C", 1, wrt=None)
    averaged = Request(jc.averaged(jc.models.adsorption(), [0, 1]), "B", 1, wrt=None)
    eventful = Request(EVENTFUL, "X", 1)
    samplings = []
    with Run(None, 1, 1e8) as run:
        averaged.problem = averaged.reduction.prepare(averaged.problem, run, horizon=1)
        for request, question, name in [
            (gene, "expectation", "direct"),
            (gene, "expectation", "next-reaction"),
            (timed, "sensitivity", "clr"),
            (gene, "hessian", "lr"),
            (gene, "hessian", "cfd2"),
            (gene, "sensitivity", "cfd"),
            (switch, "sensitivity", "hybrid"),
            (averaged, "sensitivity", "clr"),
            (eventful, "expectation", "direct"),
            (Request(EVENTFUL, jc.Integral("X * time"), 1), "expectation", "direct"),
        ]:
            task = request.task(question, name, Effort())
            samplings += dispatch.method_of(task).build(task, run).samplings
    return samplings


@pytest.mark.release
def test_every_kernel_lowers_for_cuda():
    def check(function, *args):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()
        assert "while" in text and "xla_cpu" not in text and "callback" not in text

    with jax.enable_x64(True):
        for sampling in plans():
            process = process_of(sampling.plan, "cuda")
            block = Paths(
                sampling.plan, sampling.constants, sampling.grid, 1, points=sampling.points
            ).block(process, 0, 8)
            block = block._replace(tables=np.zeros((16, len(process.symbols.column))))

            def whole(leaves, process=process):
                block = loop.Block(*leaves)
                carry = loop.begin(
                    process,
                    block,
                    loop.lanes_for(process, 1e6),
                    jax.numpy.zeros((64, process.plan.columns)),
                )
                return loop.resume(process, carry, block, 100).rows

            check(whole, tuple(block))
        process = process_of(
            means(Request(jc.models.switch(), ["A", jc.Integral(1)], 1).problem).plan,
            "cuda",
        )
        for embedded in (True, False):

            def replicas(keys, values, embedded=embedded):
                kernel, given = (
                    ParRepStages(process, embedded, embedded),
                    Given(keys, 0.0 * keys, tuple(values), ()),
                )
                return kernel.advance(
                    kernel.begin(values, given), given, StageLimits(values[:2], 9.0, 9.0)
                ).sums

            check(replicas, np.arange(8, dtype=np.uint64), np.ones(3))


@pytest.mark.release
def test_tables_read_products_of_constants():
    net = network(
        {"Y": 0, **{f"X{i}": 0 for i in range(160)}},
        {"a": 2, "b": 3},
        *((f"0 -> X{i}", "a * b / 60") for i in range(159)),
        ("0 -> X159", "a * b"),
        ("0 -> Y", "0.1 * X159"),
    )
    of = ["X159", "X159 * a * b", "a * b", jc.Integral("Y * a * b")]
    exact = [6, 36, 6, 0.6]
    agrees(jc.expectation(net, of, 1, method="direct", paths=4000, seed=1), exact, 0.01)
