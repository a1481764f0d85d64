import numpy as np
import pytest
from support import agrees, birth_death_mean, covered, master_equation, network, reference, slopes

import jaxctmc as jc
from jaxctmc import methods, models

RATE = jc.Integral("theta3 * P * (P - 1)")
CASES = {  # Model, quantity: network, observable, time, paths.
    ("birth_death", "E X(50)"): (models.birth_death(), "X", 50, 1e5),
    ("linear_growth", "E X(5)"): (models.linear_growth(), "X", 5, 1e5),
    ("linear_growth", "E X(5), theta=0.5"): (models.linear_growth().with_values({"theta": 0.5}), "X", 5, 1e5),
    **{("switch", f"E C({t})"): (models.switch(), "C", t, 3e5) for t in (0.5, 2, 10)},
    ("gene_dimer", "E D(5)"): (models.gene_dimer(), "D", 5, 4e4),
    ("gene_dimer", "E integral of theta3*P*(P-1) over [0,5]"): (models.gene_dimer(), RATE, 5, 2e4),
    ("gene_dimer", "E D(30)"): (models.gene_dimer(2), "D", 30, 4e4),
    ("gene_dimer", "E integral of theta3*P*(P-1) over [0,30]"): (models.gene_dimer(2), RATE, 30, 4e4),
    ("mrna", "E P(30)"): (models.mrna(), "P", 30, 2e5),
    ("quadratic_decay", "E X"): (models.quadratic_decay(), "X", 0.001, 3e4),
    ("hill_toggle", "E B(5)"): (models.hill_toggle(), "B", 5, 1e5),
    ("hill_toggle", "E time average"): (models.hill_toggle(), jc.TimeAverage("A"), 30, 3e4),
    ("adsorption", "E B(1.3), eps=0.01"): (models.adsorption(), "B", 1.3, 2e4),
    ("adsorption", "E B(100), eps=0.01"): (models.adsorption(), "B", 100, 512),
    **{
        ("isomerisation", f"E C(0.5), eps={e}"): (models.isomerisation(e), "C", 0.5, n)
        for e, n in ((0.001, 5e3), (0.01, 2e4), (0.1, 5e4))
    },
}
QUICK = [case for case in CASES if case[0] in ("birth_death", "switch", "mrna") or case[1] in ("E D(5)", "E B(5)")]


def check(case, method):
    net, of, t, paths = CASES[case]
    exact = reference(*case)
    result = jc.sensitivity(net, of, t, list(exact["gradient"]), method=method, paths=paths, seed=1)
    scale = result.data["at"].values
    # Stiff scores are noisy, and pathwise samples of the toggle are heavy-tailed.
    noisy = (
        case[0] in ("adsorption", "isomerisation") or (method, case[0]) == ("hybrid", "hill_toggle") or method == "lr"
    )
    agrees(
        result.data[["value", "stderr"]] * scale,
        np.array(list(exact["gradient"].values())) * scale,
        np.inf if noisy else 0.04,
    )
    assert result.unbiased


@pytest.mark.parametrize("case", QUICK, ids=" ".join)
def test_means_and_centred_gradients(case):
    net, of, t, _ = CASES[case]
    agrees(jc.expectation(net, of, t, paths=20_000, seed=1), reference(*case)["value"], 0.015)
    check(case, "clr")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Too few samples")
@pytest.mark.parametrize("case", CASES, ids=" ".join)
def test_every_unbiased_method(case):
    for method in ("lr", "clr", "lr-cv", "hybrid"):
        check(case, method)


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
        return np.array([mean + mean**2, death * mean + birth, area(t) - area(1), death * area(t) / t])

    of = ["X^2", "death * X + birth", jc.Integral("X", start=1), jc.TimeAverage("death * X")]
    chosen = methods.Difference(method, step=0.1) if method in ("irn", "crn", "crp", "cfd") else method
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


def test_hybrid_where_another_reaction_switches_off_a_hill_law():
    def exact(v, half, n, d):
        reactions = [
            ((1, 0), lambda s, p: 1.0),
            ((-1, 1), lambda s, p: v * s**n / (half**n + s**n)),
            ((-1, 0), lambda s, p: d * s),
        ]
        return master_equation((22, 30), (3, 0), reactions, 3).sum(0) @ np.sqrt(np.arange(30))

    values = {"v": 3, "K": 2, "n": 1.5, "d": 0.7}
    net = network({"S": 3, "P": 0}, values, ("0 -> S", 1), ("S -> P", "v * S^n / (K^n + S^n)"), ("S -> 0", "d * S"))
    for method in ("hybrid", methods.Hybrid(delta=0.5, cap=0.6)):
        agrees(
            jc.sensitivity(net, "sqrt(P)", 3, method=method, paths=500_000, seed=1),
            slopes(exact, np.array([*values.values()])),
            0.015,
        )


def test_pathwise_is_refused_on_the_switch_and_wrong_if_forced():
    with pytest.raises(jc.ModelError, match="may switch off.*'hybrid'"):
        jc.sensitivity(models.switch(), "C", 10, method="pathwise")
    forced = jc.sensitivity(models.switch(), "C", 10, "theta1", method=methods.Pathwise(force=True), paths=1e6, seed=1)
    assert abs(forced.value + 6.3945) > 20 * forced.stderr and not forced.unbiased
    check(("switch", "E C(10)"), "hybrid")


@pytest.mark.parametrize("step", [0.4, 0.2])
def test_biased_methods_have_their_stated_order(step):
    """For pure birth the exact mean is exp(theta t), so each bias is known: of order step, step^2 and step^2."""
    net, e = models.linear_growth(), np.exp
    expected = {
        methods.Difference(step=step, centred=False): (e(2 + 2 * step) - e(2)) / step,
        methods.Difference(step=2 * step): (e(2 + 2 * step) - e(2 - 2 * step)) / (2 * step),
        methods.Pathwise("rpd", window=2 * step): ((1 + 2 * step) * e(2 + 2 * step) - (1 - 2 * step) * e(2 - 2 * step))
        / (4 * step),
    }
    for method, value in expected.items():
        result = jc.sensitivity(net, "X", 2, "theta", method=method, paths=1e6, seed=1)
        agrees(result, value, 0.002)
        assert abs(value - 2 * e(2)) > 9 * result.stderr


def test_auto_picks_by_pilot_and_says_why():
    small = jc.sensitivity(models.gene_dimer(), RATE, 5, paths=1000, seed=1)
    assert small.method == "clr" and "too small" in small.reason
    tight = jc.sensitivity(models.gene_dimer(), RATE, 5, rtol=0.004, seed=1)
    assert tight.method == "hybrid" and "clr" in tight.reason
    agrees(tight, [0.56804, 11.383, 3388.0, -4.5217, -55.726, 0], 0.003)


def test_rare_events_warn():
    with pytest.warns(jc.ResultWarning, match="Too few samples"):
        never = jc.expectation(models.birth_death(), "X > 45", 50, paths=3000, seed=1)
    assert never.value == 0 and float(never.interval()[1]) == pytest.approx(-np.log(0.025) / 3000, rel=1e-3)
    with pytest.warns(jc.ResultWarning, match="Too few samples"):
        jc.expectation(models.birth_death(), "X > 35", 50, paths=3000, seed=1)
    with pytest.warns(jc.ResultWarning, match="Too few samples.*'rare'"):
        jc.sensitivity(network({"X": 0}, {"k": 1, "rare": 1e-7}, ("0 -> X", "k"), ("0 -> X", "rare")), "X", 1, seed=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Too few samples")
@pytest.mark.parametrize("effort", [{"paths": 4000}, {"rtol": 0.05}], ids=str)
@pytest.mark.parametrize("method", ["clr", "hybrid", "auto", "auto with a pilot"])
def test_coverage(method, effort, monkeypatch):
    """92 to 98% is 2.75 standard deviations for one entry, so the three entries are pooled."""
    if method == "auto with a pilot":
        monkeypatch.setattr("jaxctmc.api.choice.SMALL_JOB", 0)
    results = [
        jc.sensitivity(models.switch(), "C", 2, method=method.split()[0], seed=seed, **effort) for seed in range(400)
    ]
    rates = covered(results, np.array([-2.6081, 2.6053, 2.3068]))
    print("coverage", method, effort, rates)
    assert 0.92 <= rates.mean() <= 0.98
