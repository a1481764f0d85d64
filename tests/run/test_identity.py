"""What makes two requests, or two kernels, the same."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import released_calls
from hypothesis import given
from hypothesis import strategies as st
from support import agrees, network

import jaxctmc as jc
from jaxctmc.symbolic.fingerprint import fingerprint

TESTS = Path(__file__).parents[1]

nests = st.recursive(
    st.none() | st.text(max_size=2) | st.integers(-3, 3),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=6,
)


@pytest.mark.slow
@given(nests, nests)
def test_fingerprints_differ_as_their_parts_do(first, second):
    assert (fingerprint(first) == fingerprint(second)) == (first == second)


def test_what_has_no_fingerprint_is_not_skipped():
    with pytest.raises(TypeError, match="function"):
        fingerprint([lambda: 1])


@pytest.mark.slow
def test_a_fingerprint_is_the_same_in_every_process():
    script = (
        "from released_calls import DOSED, tabulated\n"
        "for net in tabulated(), DOSED: print(net._definition.model.fingerprint)"
    )
    environment = os.environ | {"PYTHONHASHSEED": "5", "PYTHONPATH": str(TESTS)}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert printed.split() == [
        released_calls.tabulated()._definition.model.fingerprint,
        released_calls.DOSED._definition.model.fingerprint,
    ]


def births(table, nested):
    def lookup(count):
        return jnp.asarray(table)[jnp.minimum(count, 0).astype(int)]

    inner = jax.jit(lookup) if nested else lookup
    return network({"X": 0}, {}, ("0 -> X", lambda x, p: inner(x["X"])))


@pytest.mark.release
@pytest.mark.parametrize("nested", [False, True])
def test_a_python_rate_keeps_the_values_that_it_was_built_with(nested):
    table = np.array([3.0, 1.0])
    first = births(table, nested)
    table[0] = 30
    second = births(table, nested)
    table[0] = 300
    for net, rate in ((first, 3), (second, 30)):
        agrees(jc.expectation(net, "X", 1, seed=1), rate, 0.01)
        arrived = pickle.loads(
            cloudpickle.dumps(net._definition.model.channels[0].propensity.value.function)
        )
        with jax.enable_x64(True):
            assert arrived(0.0) == rate
    assert first._definition.model.fingerprint != second._definition.model.fingerprint
    assert (
        first._definition.model.fingerprint
        == births(np.array([3.0, 1.0]), nested)._definition.model.fingerprint
    )


def test_a_custom_derivative_is_part_of_the_identity():
    def with_slope(slope):
        rate = jax.custom_jvp(lambda k: k)
        rate.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
        return network(
            {"X": 0}, {"k": 1}, ("0 -> X", lambda x, p: rate(p["k"]))
        )._definition.model.fingerprint

    assert with_slope(1.0) == with_slope(1.0) != with_slope(2.0)


def dosed(**settings):
    return network({"X": 0}, {}, ("0 -> X", 1), events=[jc.Event("X > 1", {"X": 0}, **settings)])


@pytest.mark.release
@pytest.mark.parametrize(
    ("before", "after"),
    [
        (released_calls.ruled("A"), released_calls.ruled("3 * A")),
        (dosed(), dosed(priority=1)),
        (births(np.array([3.0]), True), births(np.array([4.0]), True)),
        (jc.load("=> A; 1; A = 2 * n; n = 1"), jc.load("=> A; 1; A = n + 1; n = 1")),
    ],
    ids=["rule", "event", "closure", "initial assignment"],
)
def test_an_edited_model_is_refused(before, after, tmp_path):
    where = jc.Execution(checkpoint=tmp_path / "c")
    jc.simulate(before, 1, 100, seed=1, execution=where)
    with pytest.raises(jc.ModelError, match="another model"):
        jc.simulate(after, 1, 100, seed=1, execution=where)
