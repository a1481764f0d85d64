import numpy as np
import pytest
from examples import CASES, check_gradient
from support import agrees, birth_death_mean, covered, for_release_but, network, reference, slopes

import jaxctmc as jc
from jaxctmc import methods, models

QUICK = [
    pytest.param(case, marks=[] if case[0] in ("birth_death", "switch") else [pytest.mark.release])
    for case in CASES
    if case[0] in ("birth_death", "switch", "mrna") or case[1] in ("E D(5)", "E B(5)")
]


@pytest.mark.parametrize("case", QUICK, ids=" ".join)
def test_means_and_centred_gradients(case):
    net, of, t, _ = CASES[case]
    agrees(jc.expectation(net, of, t, paths=20_000, seed=1), reference(*case)["value"], 0.015)
    check_gradient(case, "clr")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Too few samples")
@pytest.mark.parametrize(
    "case", for_release_but(CASES, lambda case: case[0] == "switch"), ids=" ".join
)
def test_every_unbiased_method(case):
    for method in ("lr", "clr", "lr-cv", "hybrid"):
        check_gradient(case, method)


@pytest.mark.release
@pytest.mark.parametrize(
    "method", ["lr", "lr-cv", "irn", "crn", "crp", "cfd", "pathwise", "rpd", "hybrid", "rpd-hybrid"]
)
def test_all_kinds_of_observable(method):
    def exact(birth, death):
        t = np.array([2.0, 4.0])
        mean, area = (
            birth_death_mean(birth, death, t),
            lambda s: (birth * s - birth_death_mean(birth, death, s)) / death,
        )
        return np.array(
            [mean + mean**2, death * mean + birth, area(t) - area(1), death * area(t) / t]
        )

    of = ["X^2", "death * X + birth", jc.Integral("X", start=1), jc.TimeAverage("death * X")]
    chosen = (
        methods.Difference(method, step=0.1) if method in ("irn", "crn", "crp", "cfd") else method
    )
    result = jc.sensitivity(
        models.birth_death().with_values({"death": 0.5}),
        of,
        [2, 4],
        method=chosen,
        paths=1e6 if method == "irn" else 4e5,
        seed=1,
    )
    for i, row in enumerate(np.moveaxis(slopes(exact, np.array([2, 0.5])), 0, -1)):
        agrees(result.data.isel(observable=i), row, 0.02, bias=0.003 * (not result.unbiased))
    assert result.unbiased == (method in ("lr", "lr-cv", "pathwise", "hybrid"))


@pytest.mark.release
@pytest.mark.parametrize("step", [0.4, 0.2])
def test_biased_methods_have_their_stated_order(step):
    """For pure birth the exact mean is exp(theta t), so each bias is known: of order step, step^2
    and step^2.
    """
    net, e = models.linear_growth(), np.exp
    expected = {
        methods.Difference(step=step, centred=False): (e(2 + 2 * step) - e(2)) / step,
        methods.Difference(step=2 * step): (e(2 + 2 * step) - e(2 - 2 * step)) / (2 * step),
        methods.Pathwise("rpd", window=2 * step): (
            (1 + 2 * step) * e(2 + 2 * step) - (1 - 2 * step) * e(2 - 2 * step)
        )
        / (4 * step),
    }
    for method, value in expected.items():
        result = jc.sensitivity(net, "X", 2, "theta", method=method, paths=1e6, seed=1)
        agrees(result, value, 0.002)
        assert abs(value - 2 * e(2)) > 9 * result.stderr


def test_rare_events_warn():
    with pytest.warns(jc.ResultWarning, match="Too few samples"):
        never = jc.expectation(models.birth_death(), "X > 45", 50, paths=3000, seed=1)
    assert never.value == 0 and float(never.interval()[1]) == pytest.approx(
        -np.log(0.025) / 3000, rel=1e-3
    )
    with pytest.warns(jc.ResultWarning, match="Too few samples"):
        jc.expectation(models.birth_death(), "X > 35", 50, paths=3000, seed=1)
    net = network({"X": 0}, {"k": 1, "rare": 1e-7}, ("0 -> X", "k"), ("0 -> X", "rare"))
    agrees(jc.sensitivity(net, "X", 1, "rare", paths=10_000, seed=1), 1, 0.05)


@pytest.mark.release
@pytest.mark.filterwarnings("ignore:Too few samples")
@pytest.mark.parametrize("effort", [{"paths": 4000}, {"rtol": 0.05, "paths": 1e7}], ids=str)
@pytest.mark.parametrize("method", ["clr", "hybrid", "auto", "auto with a pilot"])
def test_coverage(method, effort, monkeypatch):
    """92 to 98% is 2.75 standard deviations for one entry, so the three entries are pooled.

    A limit on the paths keeps `auto` from solving.
    """
    if method == "auto with a pilot":
        monkeypatch.setattr("jaxctmc.select.SMALL_JOB", 0)
    results = [
        jc.sensitivity(models.switch(), "C", 2, method=method.split()[0], seed=seed, **effort)
        for seed in range(400)
    ]
    rates = covered(results, np.array([-2.6081, 2.6053, 2.3068]))
    print("coverage", method, effort, rates)
    assert 0.92 <= rates.mean() <= 0.98


@pytest.mark.slow
def test_a_repeated_time_beside_a_late_integral():
    """The grid then has as many times as the request, but not the same ones."""
    observed = ["X", jc.Integral("X", start=0.5)]
    slopes = jc.sensitivity(models.birth_death(), observed, [5, 5], "birth", method="clr", seed=1)
    agrees(slopes.data.isel(observable=0), [birth_death_mean(1, 0.1, 5)] * 2, 0.03)
