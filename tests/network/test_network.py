import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxctmc as jc
from jaxctmc.network.reaction import parse_equation
from jaxctmc.network.structure import conservation_laws, null_lattice

SIDES = st.dictionaries(
    st.sampled_from(["A", "B2", "_c", "é", "E"]), st.integers(1, 12), max_size=4
)


@given(SIDES, SIDES, st.sampled_from(["", " ", " * "]), st.sampled_from(["->", " --> ", " → "]))
def test_equations_read_back(left, right, gap, arrow):
    text = arrow.join(
        " + ".join(f"{n}{gap}{s}" for s, n in side.items()) or "0" for side in (left, right)
    )
    assert tuple(map(dict, parse_equation(text))) == (left, right)


@given(st.text("AB012 .+->*<=∅", max_size=14) | st.text(max_size=8))
def test_any_text_is_an_equation_or_a_model_error(text):
    with contextlib.suppress(jc.ModelError):
        assert all(n > 0 for side in parse_equation(text) for _, n in side)


@given(st.lists(st.lists(st.integers(-3, 3), min_size=3, max_size=3), min_size=1, max_size=6))
def test_null_lattice_is_whole(rows):
    matrix = np.array(rows)
    basis = null_lattice(matrix)
    assert not (basis @ matrix).any() and len(basis) == len(matrix) - np.linalg.matrix_rank(matrix)


def test_conservation_laws():
    assert conservation_laws(jc.models.vilar()._definition.model) == [
        {"DA": 1, "DAp": 1},
        {"DR": 1, "DRp": 1},
    ]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jc.Reaction("A -> 0"), "either rate"),
        (lambda: jc.Reaction("A <-> B", 1), "reversible"),
        (lambda: jc.Reaction("0.5 A -> 0", 1), "fractional"),
        (lambda: jc.Network({"A": 1}, {}, [jc.Reaction("a -> 0", 1)]), "Did you mean 'A'"),
        (lambda: jc.Network({"A": 1}, {}, [jc.Reaction("A -> 0", "A")]), "propensity="),
        (lambda: jc.Network({"A": -1}), "'A'"),
        (lambda: jc.Network({"A": 1}, {"k": float("nan")}), "finite"),
        (lambda: jc.Network({"A": 1}, {"A": 1}), "both"),
        (lambda: jc.models.switch().with_values({"Theta1": 1}), "Did you mean 'theta1'"),
    ],
)
def test_bad_networks(build, message):
    with pytest.raises(jc.ModelError, match=message):
        build()
