import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import rates

import jaxctmc as jc
from jaxctmc.definition.reaction import parse_equation
from jaxctmc.network.stoichiometry import conservation_laws, null_lattice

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


def test_both_ways():
    net = jc.Network(
        {"A": 3, "B": 5},
        {"k": 2},
        [jc.Reaction("2 A <-> B", ("k", 0.1), name="J"), jc.Reaction("0 ⇌ A", propensity=[1, "A"])],
    )
    assert [r.name for r in net.reactions] == ["J", "J.reverse", "0 ⇌ A", "0 ⇌ A.reverse"]
    assert [r.equation for r in net.reactions] == ["2 A -> B", "B -> 2 A", "0 -> A", "A -> 0"]
    assert rates(net) == [12, 0.5, 1, 3]
    with pytest.raises(jc.ModelError, match="one way"):
        jc.Reaction("A -> B", (1, 2))


def test_reactions_and_events_build_the_same_network():
    dose = jc.Event("time >= 1 && A < 9", {"A": "A + 3", "k": "2 * k"}, "k", True, name="dose")
    net = jc.Network({"A": 3}, {"k": 2}, [jc.Reaction("A -> 0", "k")], [dose])
    copy = jc.Network(net.species, net.parameters, net.reactions, net.events)
    assert net.events[0].assignments == {"A": "A + 3", "k": "2 * k"}
    assert net.reactions[0].propensity == "k * A"
    assert copy.events == jc.Network(copy.species, copy.parameters, (), copy.events).events
    assert (copy.events[0].priority, copy.events[0].initial_value) == ("k", True)


def test_editing_keeps_rules_and_events():
    net = jc.load("J: A => ; v * A; K: => A; 1; v := 2 * k; k = 1; A = 3 * k; at time > 1: A = 0")
    added = [jc.Reaction("A -> B", propensity="v * c * A", name="J")]
    edited = net.with_reactions(added, "J", species={"B": 4}, parameters={"c": 5, "k": 2})
    assert [r.name for r in edited.reactions] == ["K", "J"] and edited.events == net.events
    assert dict(edited.species) == {"A": 6, "B": 4} and rates(edited) == [1, 120]
    assert rates(net) == [6, 1]
    for change, message in [
        ({"add": added, "remove": "J", "parameters": {"c": 1}}, "Unknown species 'B'"),
        ({"add": jc.Reaction("0 -> A", 1, name="K")}, "Two reactions"),
        ({"remove": ["j"]}, "Did you mean 'J'"),
        ({"species": {"k": 1}}, "another kind"),
        ({"parameters": {"v": 1}}, "fixed by"),
    ]:
        with pytest.raises(jc.ModelError, match=message):
            net.with_reactions(**change)
