"""A small, fixed part of the search for wrong answers."""

import numpy as np
import pytest
from support import for_release, master_equation

from experiments import differential
from experiments.differential.networks import structure
from experiments.differential.oracle import Oracle


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "kinds"),
    [
        (7, ("mean", "gradient", "likelihood")),
        for_release(7, ("passage", "steady variance")),
        for_release(11, ("variance",)),
    ],
)
def test_no_answer_is_wrong(seed, kinds):
    rows = differential.answers(seed, 3, kinds)
    assert {row["kind"] for row in rows} == set(kinds)
    assert not [row for row in rows if row["wrong"]]
    assert np.median([row["relative"] for row in rows]) < 0.1


@pytest.mark.slow
def test_the_oracle_agrees_with_a_matrix_exponential():
    net = structure(np.random.default_rng(7))
    values = dict.fromkeys(net.kinds, 0.7)
    chain = Oracle(net, values, 5.0)
    reactions = [
        (
            [r.change.get(s, 0) for s in net.starts],
            lambda *x, r=r: r.rate.at(dict(zip(net.starts, x, strict=True)), values),
        )
        for r in net.reactions
    ]
    for law, time in ((chain.advanced(chain.start(), 0), 5), (chain.steady(), 200)):
        exact = master_equation(chain.shape, list(net.starts.values()), reactions, time)
        assert np.abs(law - exact.ravel()).max() < 1e-9
