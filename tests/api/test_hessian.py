import numpy as np
import pytest
from support import agrees, birth_death_mean, for_release_but, network, reference, slopes

import jaxctmc as jc
from jaxctmc import methods, models


@pytest.mark.parametrize(
    "method",
    [
        "lr",
        pytest.param("cfd2", marks=pytest.mark.slow),
        *(
            pytest.param(name, marks=pytest.mark.release)
            for name in ("irn", "crn", "crp", "cfd2 by next reaction")
        ),
    ],
)
def test_whole_hessians(method):
    def exact(birth, death):
        mean = birth_death_mean(birth, death, 3)
        return np.array([death * mean**2 + death * mean, (3 * birth - mean) / death])

    values = np.array([2, 0.5])
    sampler = "next-reaction" if "next" in method else "direct"
    chosen = (
        method
        if method == "lr"
        else methods.Difference(method.split()[0], step=0.15, sampler=sampler)
    )
    net = models.birth_death().with_values({"death": 0.5})
    result = jc.hessian(
        net,
        ["death * X^2", jc.Integral("X")],
        3,
        method=chosen,
        paths=2e6 if method in ("irn", "crn") else 6e5,
        seed=1,
    )
    second = np.moveaxis(slopes(lambda *v: slopes(exact, np.array(v)), values), -1, 0)
    agrees(result, second, 0.15 if method == "irn" else 0.05, bias=0.01 * (method != "lr"))
    agrees(result.sensitivity, slopes(exact, values).T, 0.01, bias=0.01 * (method != "lr"))
    assert (result.value == result.value.values.swapaxes(1, 2)).all() and result.unbiased == (
        method == "lr"
    )


@pytest.mark.release
def test_second_derivatives_across_an_assigned_parameter():
    net = network(
        {"X": 0}, {"k": 1.5}, ("0 -> X", "k"), events=[jc.Event("time >= 1", {"k": "k^2"})]
    )
    agrees(jc.hessian(net, "X", 2, "k", paths=1e6, seed=1), 2, 0.02)


CASES = {
    ("linear_growth", "E X(5), theta=0.5"): (
        models.linear_growth().with_values({"theta": 0.5}),
        "X",
        5,
        4e5,
    ),
    ("mrna", "E P(30)"): (models.mrna(), "P", 30, 2e4),
    ("quadratic_decay", "E X"): (models.quadratic_decay(), "X", 0.001, 2e4),
    ("hill_toggle", "E B(5)"): (models.hill_toggle(), "B", 5, 2e5),
    ("hill_toggle", "E time average"): (models.hill_toggle(), jc.TimeAverage("A"), 30, 6e4),
}


@pytest.mark.release
@pytest.mark.filterwarnings("ignore:Too few samples")
@pytest.mark.parametrize(
    "case", for_release_but(CASES, lambda case: case[0] != "hill_toggle"), ids=" ".join
)
def test_reference_hessians(case):
    net, of, t, paths = CASES[case]
    exact = reference(*case)["hessian"]
    names = list(dict.fromkeys(",".join(exact).split(",")))
    for method, precision in (("lr", np.inf), (methods.Difference("cfd2", step=0.04), 0.08)):
        result = jc.hessian(net, of, t, names, method=method, paths=paths, seed=1)
        for pair, value in exact.items():
            entry = result.data.sel(
                dict(zip(("parameter", "parameter2"), pair.split(","), strict=True))
            )
            agrees(entry, value, precision, bias=0.01 * (method != "lr"))
