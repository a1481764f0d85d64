"""Starts from a steady state, from paths and from a law."""

import numpy as np
import pytest
from scipy import stats
from support import Z, agrees, birth_death_mean, for_release_but, network, same_law, telegraph

import jaxctmc as jc

BIRTHS = jc.models.birth_death().with_values(birth=6, death=1)
STEP = BIRTHS.with_inputs({"birth": jc.Input([0, 1], [6, 12], "step")})
TIMES = np.array([0, 1, 2.0])
RESPONSE = np.array([6, 6, 12 - 6 * np.exp(-1)])
BY_DEATH = np.array([-6, -6, -12 + 12 * np.exp(-1)])
# No `exact` serves a burst, so its steady state is sampled. It is negative binomial.
BURSTS = jc.Network(
    {"X": 0},
    {"k": 2, "b": 3, "death": 1},
    [jc.Reaction("0 -> X", "k", burst="geometric(b)"), jc.Reaction("X -> 0", "death")],
)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "exact"])
def test_the_response_to_a_step_from_the_steady_state(method):
    effort = {"start": "stationary", "method": method, "paths": 40_000, "seed": 1}
    mean = jc.expectation(STEP, "X", TIMES, **effort)
    agrees(mean, RESPONSE, 0.002)
    assert mean.details["start"] == "exact"
    # The parameter moves the steady state too.
    agrees(jc.sensitivity(STEP, "X", TIMES, "death", **effort), BY_DEATH, 0.015)


FROM_STARTS = ["cfd", "irn", "crn", "crp", "pathwise", "rpd", "hybrid", "rpd-hybrid", "tau-leap"]


@pytest.mark.slow
@pytest.mark.parametrize("method", for_release_but(FROM_STARTS, "cfd".__eq__))
def test_every_gradient_adds_the_score_of_a_steady_start(method):
    """The start gives all of it at time 0, and 60% at time 5."""
    coarse = jc.methods.Difference(method, step=0.1) if method in ("irn", "crn") else method
    effort = {"start": "stationary", "method": coarse, "paths": 40_000, "seed": 1}
    gradient = jc.sensitivity(jc.models.birth_death(), "X", [0, 5], **effort)
    agrees(gradient["birth"], [10, 10], 0.02)
    agrees(gradient["death"], [-200, -200], 0.02)
    agrees(gradient.relative(), [[1, -1]] * 2, 0.02)


@pytest.mark.release
def test_both_terms_of_the_hybrid_take_the_steady_start():
    effort = {"start": "stationary", "method": "hybrid", "paths": 60_000, "seed": 1}
    gradient = jc.sensitivity(STEP, "X", TIMES, "death", **effort)
    assert len(gradient.details["split"]) == 2
    agrees(gradient, BY_DEATH, 0.03)


@pytest.mark.release
def test_a_difference_of_variances_from_the_steady_state_in_a_sweep():
    effort = {"start": "stationary", "method": "cfd", "paths": 60_000, "seed": 1}
    gradient = jc.sensitivity(
        BIRTHS, jc.Variance("X"), 0.5, "death", over={"birth": [3, 6]}, **effort
    )
    agrees(gradient, [-3, -6], 0.05)


@pytest.mark.release
def test_a_pathwise_derivative_from_a_given_start():
    """The observable reads the parameter, so its value at the start counts too."""
    start, mean = jc.distribution(BIRTHS, 1, method="exact"), birth_death_mean(6, 1, 1)
    effort = {"start": start, "method": "pathwise", "paths": 20_000, "seed": 1}
    gradient = jc.sensitivity(BIRTHS, "birth * X", 1, "birth", **effort)
    agrees(gradient, mean * np.exp(-1) + 2 * mean, 0.01)


@pytest.mark.release
def test_paths_laws_and_sweeps_from_the_steady_state():
    paths = jc.simulate(
        BIRTHS, [0, 0.5], 20_000, start="stationary", over={"birth": [2, 9]}, seed=1
    )
    for birth in (2, 9):
        first, later = paths["X"].sel(birth=birth).T.values
        same_law(first, stats.poisson(birth))
        assert abs(np.corrcoef(first, later)[0, 1] - np.exp(-0.5)) < Z / 20_000**0.5
    for method in ("exact", "conditional"):
        law = jc.distribution(STEP, 2, start="stationary", method=method, seed=1)
        agrees(law.probability_of("X <= 8"), stats.poisson.cdf(8, RESPONSE[-1]), 0.02)


@pytest.mark.release
def test_a_steady_state_that_must_be_sampled():
    paths = jc.simulate(BURSTS, [0, 1], 20_000, start="stationary", seed=1)
    assert paths.details["start"] == "batch-means"
    same_law(paths["X"].sel(time=0), stats.nbinom(2, 1 / 4))
    gradient = jc.sensitivity(BURSTS, "X", 0.5, start="stationary", paths=100_000, seed=1)
    agrees(gradient, [3, 2, -6], 0.03)
    curvature = jc.hessian(BIRTHS, "X", 0.5, start="stationary", paths=400_000, seed=1)
    agrees(curvature, [[0, -1], [-1, 12]], 0.12)
    agrees(curvature.sensitivity.relative(), [1, -1], 0.02)


@pytest.mark.release
def test_a_sampled_steady_start_weighs_a_state_that_is_rarely_entered():
    """The chains see no switch at first, and yet the gene is on for a tenth of the time."""
    gene = telegraph(1e-4, 9e-4, 2, 1).with_reactions(
        add=[jc.Reaction("0 -> M", 0.01, burst="geometric(1)")]
    )
    on = jc.expectation(gene, ["On", "M"], 0, start="stationary", paths=4000, seed=1)
    assert on.details["start"] == "batch-means"
    agrees(on["On"], 0.1, 0.06)


@pytest.mark.release
def test_flows_and_triggers_go_on_from_the_steady_state():
    flowing = telegraph(1, 3, 0, 1).with_reactions(remove=["0 -> M", "M -> 0"])
    flowing = jc.Network(
        flowing.species,
        {**flowing.parameters, "y": 0, "a": 2},
        flowing.reactions,
        rate_rules={"y": "a * On - y"},
    )
    agrees(jc.expectation(flowing, "y", [0, 0.3], start="stationary", seed=1), [0.5, 0.5], 0.01)
    by_a = jc.sensitivity(flowing, "y", 0, "a", start="stationary", seed=1)
    agrees(by_a, 0.25, 0.01)


@pytest.mark.slow
def test_each_path_goes_on_from_its_last_state():
    """Both calls have one seed, and must not share their random numbers."""
    earlier = jc.simulate(BIRTHS, [0.2, 1], 3000, seed=1)
    later = jc.simulate(BIRTHS, [0, 1], start=earlier, seed=1)
    np.testing.assert_array_equal(later["X"].sel(time=0), earlier["X"].sel(time=1))
    same_law(later["X"].sel(time=1), stats.poisson(birth_death_mean(6, 1, 2)))
    # The start is given, so the gradient is that of what follows alone.
    for method in ("clr", "cfd"):
        by_birth = jc.sensitivity(
            BIRTHS, "X", 1, "birth", start=earlier, method=method, paths=60_000, seed=1
        )
        agrees(by_birth, 1 - np.exp(-1), 0.02)


@pytest.mark.release
def test_a_trigger_that_holds_has_already_fired():
    net = network(
        {"X": 0, "N": 0}, {}, ("0 -> X", "5"), events=[jc.Event("X >= 1", {"N": "N + 1"})]
    )
    later = jc.simulate(net, 1, start=jc.simulate(net, 10, 20, seed=1), seed=1)
    assert (later["N"] == 1).all()


@pytest.mark.release
@pytest.mark.parametrize("method", ["paths", "classical", "conditional"])
def test_the_error_of_a_sampled_start_is_part_of_the_answers(method):
    def errors(seed):
        if method == "paths":
            start = jc.simulate(BIRTHS, 2, 150, seed=seed)
        else:
            chosen = jc.methods.Conditional(4, 0.1) if method == "conditional" else method
            start = jc.distribution(BIRTHS, 2, method=chosen, paths=150, seed=seed)
        result = jc.expectation(BIRTHS, "X", 0.1, start=start, paths=6000, seed=seed + 100)
        return (float(result) - birth_death_mean(6, 1, 2.1)) / float(result.stderr)

    z = np.array([errors(seed) for seed in range(50)])  # Without it, they would spread by 6.
    assert abs(z.mean()) < Z / 50**0.5 and abs(np.log(z.std())) < Z / 100**0.5


def test_a_tolerance_that_the_start_cannot_meet_ends_soon():
    start = jc.simulate(BIRTHS, 2, 150, seed=1)
    with pytest.warns(jc.ResultWarning, match="start's own sample is too small"):
        assert jc.expectation(BIRTHS, "X", 0.1, start=start, rtol=1e-3, seed=1).paths < 1e5
    assert jc.expectation(BIRTHS, "X", 9, start=start, rtol=3e-3, seed=1).paths > 5e4


def test_a_law_as_a_start(tmp_path):
    jc.distribution(BIRTHS, 1, method="exact").save(tmp_path / "law.nc")
    law = jc.load_result(tmp_path / "law.nc")
    mean = jc.expectation(BIRTHS, "X", 1, start=law, rtol=1e-6)
    assert mean.method == "exact" and float(mean) == pytest.approx(birth_death_mean(6, 1, 2))
    gene = telegraph(1, 3, 12, 1)
    for time in ("stationary", 2):
        marginal = jc.distribution(gene, time, "M", method="exact")
        with pytest.raises(jc.ModelError, match="says nothing of Off, On"):
            jc.expectation(gene, "M", 1, start=marginal)


def test_blocks_and_checkpoints_change_nothing(tmp_path):
    def mean(start="stationary", **execution):
        running = {"seed": 1, "execution": jc.Execution(**execution)}
        return jc.expectation(BIRTHS, "X", 1, start=start, paths=9000, **running)

    first = float(mean(threads=1))
    for execution in ({"threads": 3, "checkpoint": tmp_path / "a"}, {"checkpoint": tmp_path / "a"}):
        assert float(mean(**execution)) == pytest.approx(first, rel=1e-12)
    with pytest.raises(jc.ModelError, match="another model or request"):
        mean(None, checkpoint=tmp_path / "a")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"start": "steady"}, "takes 'stationary'"),
        (lambda: {"start": {"X": 3}}, "with_values"),
        (lambda: {"start": jc.simulate(BIRTHS, 1, keep="moments")}, "only moments"),
        (lambda: {"start": jc.simulate(jc.models.toggle(), 1)}, "Unknown species 'A'"),
        (lambda: {"start": jc.distribution(BIRTHS, [1, 2], method="exact")}, r"\.sel\(time="),
        (lambda: {"start": jc.simulate(BIRTHS, 1), "over": {"X": [1, 2]}}, "cannot be varied"),
        (lambda: {"start": jc.simulate(BIRTHS, 1), "method": "exact"}, "itself sampled"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(jc.ModelError, match=message):
        jc.expectation(BIRTHS, "X", 1, **arguments())


@pytest.mark.release
def test_a_start_needs_a_steady_state(monkeypatch):
    monkeypatch.setattr("jaxctmc.estimators.batch_means.chains.GROWING_CAP", 1e6)
    monkeypatch.setattr("jaxctmc.estimators.exact.stationary.STATE_JUMPS", 1e5)
    with pytest.raises(jc.ModelError, match="needs one steady state.*still growing"):
        jc.simulate(network({"X": 0}, {}, ("0 -> X", "1")), 1, start="stationary", seconds=5)


@pytest.mark.release
def test_a_steady_start_without_a_score_names_what_works():
    net = jc.Network({"A": "m", "B": 0}, {"m": 20}, [jc.Reaction("A <-> B", (1, 2))])
    common = {"start": "stationary", "paths": 4000, "seed": 1}
    with pytest.raises(jc.ModelError, match="no score. Take the difference.*over="):
        jc.sensitivity(net, "B", 0.3, "m", method="cfd", **common)
    with pytest.warns(jc.ResultWarning, match="NaN.*Take the difference.*over="):
        jc.sensitivity(net, "B", 0.3, "m", method="clr", **common)
    agrees(jc.expectation(net, "B", 0.3, over={"m": [17, 23]}, **common), [17 / 3, 23 / 3], 0.01)
