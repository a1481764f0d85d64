"""The stationary law, laws at several times, and sweeps of laws, steady states and Hessians."""

import numpy as np
import pytest
from scipy import special, stats
from support import Z, agrees, birth_death_mean, network, telegraph

import jaxctmc as jc

BIRTHS = jc.models.birth_death()
GENE = telegraph(0.5, 1.5, 20, 1)


def telegraph_law(counts, kon=0.5, koff=1.5, v=20):
    """Poisson with a mean of v times a beta variable (Peccoud and Ycart, 1995)."""
    rising = special.poch(kon, counts) / special.poch(kon + koff, counts)
    confluent = special.hyp1f1(kon + counts, kon + koff + counts, -v)
    return rising * confluent * float(v) ** counts / special.factorial(counts)


def test_the_stationary_law_is_solved_where_that_is_cheap():
    law = jc.distribution(GENE, "stationary", "M")
    assert law.method == "exact" and "at the steady state" in repr(law)
    np.testing.assert_allclose(law.probability[:45], telegraph_law(np.arange(45)), rtol=1e-8)


@pytest.mark.release
def test_the_stationary_law_by_simulation():
    law = jc.distribution(GENE, "stationary", ["On", "M"], method="batch-means", seed=1)
    counts = law["M"]
    gaps = counts.probability[:25] - telegraph_law(np.arange(25))
    assert (abs(gaps) < Z * counts.stderr[:25]).all() and counts.stderr.max() < 0.003
    agrees(law.probability_of("On == 1"), 0.25, 0.01)


@pytest.mark.release
def test_a_species_that_only_piles_up_is_ignored_unless_asked_for():
    net = network({"X": 0, "Y": 0}, {}, ("0 -> X", "3"), ("X -> Y", "X"))
    law = jc.distribution(net, "stationary", "X")
    assert law.probability_of(0).value == pytest.approx(np.exp(-3))
    with pytest.warns(jc.ResultWarning, match="No steady state"):
        law = jc.distribution(net, "stationary", "Y", method="batch-means", seconds=0.3, seed=1)
    assert np.isinf(law.probability_of("Y > 3").stderr)


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_laws_by_swept_value_and_time(method, tmp_path):
    times, births = np.array([0, 1, 1, 5]), np.array([1, 3])
    laws = jc.distribution(BIRTHS, times, over={"birth": births}, method=method, seed=1)
    means = birth_death_mean(births[:, None], 0.1, times)
    assert laws.probability.dims == ("birth", "time", "state")
    np.testing.assert_allclose(laws.probability.sum("state"), 1)
    agrees(laws.probability_of("X <= 2"), stats.poisson.cdf(2, means), 0.005)
    assert laws.error_bound().shape == (2, 4)

    laws.save(tmp_path / "a.nc")
    back = jc.load_result(tmp_path / "a.nc")
    one = back.sel(birth=3, time=5)
    assert back.data.identical(laws.data) and one.probability.dims == ("state",)
    assert one.probability_of("X > 9") == tuple(
        p.sel(birth=3, time=5) for p in laws.probability_of("X > 9")
    )
    table = laws.to_dataframe()
    assert list(table) == ["birth", "time", "X", "probability", "stderr"]
    assert table.query("time == 0")["X"].tolist() == [0, 0]


def test_a_tolerance_holds_at_each_time():
    laws = jc.distribution(BIRTHS, [0, 30], method="classical", rtol=0.05, seed=1)
    late = laws.sel(time=30)
    assert 1.96 * late.stderr.max() <= 0.05 * late.probability.max()


@pytest.mark.release
def test_a_sweep_of_steady_states(tmp_path):
    over = {"birth": [1, 4], "death": [0.5, 1]}
    exact = np.divide.outer(*over.values())
    solved = jc.stationary(BIRTHS, "X", "death", over=over)
    np.testing.assert_allclose(solved.value, exact)
    np.testing.assert_allclose(solved.relative().value, -1)

    def simulated():
        execution = jc.Execution(checkpoint=tmp_path / "a")
        return jc.stationary(
            BIRTHS, "X", over=over, method="batch-means", seed=1, execution=execution
        )

    first = simulated()
    agrees(first, exact, 0.005)
    assert len(first.details["points"]) == 4 and simulated().data.identical(first.data)


def test_a_warning_names_its_point():
    with pytest.warns(jc.ResultWarning, match="At birth = 0: .* absorbing"):
        jc.stationary(BIRTHS.with_values(X=3), "X", over={"birth": [0, 1]})


@pytest.mark.release
@pytest.mark.parametrize("method", ["lr", "exact", pytest.param("cfd2", marks=pytest.mark.release)])
def test_a_sweep_of_hessians(method):
    net = network({"X": 0}, {"a": 1, "b": 1}, ("0 -> X", "a^2 * b"))
    result = jc.hessian(net, "X", 1, over={"a": [1, 2]}, method=method, paths=200_000, seed=1)
    agrees(result, [[[2, 2], [2, 0]], [[2, 4], [4, 0]]], 0.05)
    table = result.to_dataframe().query("a == 2 and parameter == 'a' and parameter2 == 'b'")
    assert table["log_scale"].item() == pytest.approx(2 * table["value"].item())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"time": "steady"}, "number"),
        ({"time": "stationary", "start": "stationary"}, "leave out start"),
        ({"time": "stationary", "method": "tau-leap"}, "Unknown method"),
        ({"time": [1, 2], "method": "conditional"}, "several times. Use 'classical'"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(jc.ModelError, match=message):
        jc.distribution(BIRTHS, **arguments)
