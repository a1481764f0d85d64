import contextlib
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from support import rates

import jaxctmc as jc
from jaxctmc.symbolic.calculus import differentiate, step_symbols
from jaxctmc.symbolic.evaluate import evaluate
from jaxctmc.symbolic.expression import ONE, dependants, sym
from jaxctmc.symbolic.signs import needs

VALUES = {"A": 3.0, "B": 0.0, "k": 0.7, "Pi": 2.5, "in": -1.25}
MODEL = jc.Network({"A": 3, "B": 0}, {"k": 0.7, "Pi": 2.5, "in": -1.25})._definition.model
FORMS = {
    "({} + {})": np.add,
    "({} - {})": np.subtract,
    "({} * {})": np.multiply,
    "({} / {})": np.divide,
    "(-{})": np.negative,
    "({})**2": np.square,
    "abs({})^{}": lambda a, b: np.abs(a) ** b,
    "exp({})": np.exp,
    "ln({})": np.log,
    "log10({})": np.log10,
    "log(2, {})": np.log2,
    "sqrt({})": np.sqrt,
    "root(3, {})": np.cbrt,
    "tanh({})": np.tanh,
    "sec({})": lambda a: 1 / np.cos(a),
    "min({}, {})": np.minimum,
    "max({}, {})": np.maximum,
    "floor({} + 0.0123)": lambda a: np.floor(a + 0.0123),
    "({} + 0.0123 < {})": lambda a, b: 1.0 * (a + 0.0123 < b),
    "({} > 0.11 && {} > 0.11 && {} > 0.11)": lambda *a: 1.0 * all(x > 0.11 for x in a),
    "({} > 0.11 || !({} > 0.11))": lambda a, b: 1.0 * (a > 0.11 or not b > 0.11),
    "piecewise({}, {} > 0.11, {}, A > 1, 9)": lambda a, test, b: a if test > 0.11 else b,
    "rem({} + 0.0123, 2)": lambda a: np.fmod(a + 0.0123, 2),
}


def grow(children, forms=FORMS):
    def build(form, parts):
        parts = parts[: form.count("{}")]
        with np.errstate(all="ignore"):
            value = np.float64(forms[form](*(v for _, v in parts)))
        return form.format(*(text for text, _ in parts)), value

    trees = st.builds(
        build, st.sampled_from(list(forms)), st.lists(children, min_size=3, max_size=3)
    )
    return trees.filter(lambda tree: abs(tree[1]) < 1e4 and not 0 < abs(tree[1]) < 1e-6)


LEAVES = st.sampled_from(
    [(name, np.float64(v)) for name, v in {**VALUES, "1": 1, "2": 2, "2.5e-1": 0.25}.items()]
)
TREES = st.recursive(LEAVES, grow, max_leaves=12)


def value(text, **changes):
    return evaluate([MODEL.expression(text, "a test")], VALUES | changes)[0]


@given(TREES)
def test_translation_agrees_with_numpy(tree):
    assert value(tree[0]) == pytest.approx(tree[1], rel=1e-7, abs=1e-7)


@given(TREES)
def test_printed_formula_reads_back(tree):
    expression = MODEL.expression(tree[0], "a test")
    assume("trunc" not in repr(expression))
    assert value(repr(expression)) == pytest.approx(tree[1], rel=1e-7, abs=1e-7)
    assert pickle.loads(pickle.dumps(expression)) is expression


@given(TREES)
def test_derivative_agrees_with_differences(tree):
    expression = MODEL.expression(tree[0], "a test")
    assume("k" not in step_symbols([expression]))
    slope = evaluate([differentiate(expression, {"k": ONE})], VALUES)[0]
    up, down = (value(tree[0], k=0.7 + h) - value(tree[0]) for h in (1e-7, -1e-7))
    assume(np.isfinite(slope) and abs(up + down) < 1e-11)
    assert slope == pytest.approx((up - down) / 2e-7, rel=1e-4, abs=1e-4)


@given(TREES, st.integers(0, 3), st.integers(0, 3))
def test_what_is_proved_of_a_sign_holds(tree, a, b):
    expression, counts = MODEL.expression(tree[0], "a test"), {"A", "B"}
    needed = needs(
        expression,
        counts,
        lambda e: None if e.symbols & counts else float(evaluate([e], VALUES)[0]),
    )
    if needed is not None:
        assert not value(tree[0], A=a, B=b) < 0


@given(st.text("AB k12+-*/^()<>=&|!,.%e'\"\\é\0_", max_size=20) | st.text(max_size=10))
def test_any_text_is_a_formula_or_a_model_error(text):
    with contextlib.suppress(jc.ModelError):
        assert np.ndim(value(text)) == 0 or MODEL.expression(text, "a test").symbols


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("log(A)", "ambiguous"),
        ("2 A", "syntax"),
        ("kk * A", "Did you mean 'k'"),
        ("f(A)", "Unknown function"),
        ("delay(A, 1)", "delay"),
        ("(" * 300 + "A" + ")" * 300, "nested"),
        ("A+" * 20_000 + "A", "longer"),
        ("__import__('os')", "Cannot read"),
        ("sin(A, A)", "argument"),
    ],
)
def test_bad_formulas(text, message):
    with pytest.raises(jc.ModelError, match=message):
        value(text)


def test_a_long_sum_is_not_deep():
    assert value(" + ".join(["A"] * 3000)) == 9000


def test_functions_become_formulas_or_calls():
    plain = MODEL.expression(
        lambda x, p: jnp.where(x["A"] > 1, p["k"] * x["A"] ** 2, 0.0), "a test"
    )
    opaque = MODEL.expression(
        lambda x, p: jnp.interp(x["A"], jnp.array([0.0, 6]), jnp.array([0.0, 1])) * p["k"] ** 2,
        "a test",
    )
    assert (plain.op, opaque.op) == ("where", "call")
    assert evaluate([plain, opaque, differentiate(opaque, {"k": ONE})], VALUES) == pytest.approx(
        [6.3, 0.245, 0.7]
    )
    assert "k" not in step_symbols([plain, opaque])
    with pytest.raises(jc.ModelError, match="jnp.where"):
        MODEL.expression(lambda x, p: 1 if x["A"] > 0 else 0, "a test")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("(1/2) * 4", 2),
        ("8^(2/3)", 4),
        ("ln(exp(-1/2))", -0.5),
        ("( - 1 / 4 ) + max(1/2, 0) + (+3/4)", 1),
        ("1 || 0 && 0", 1),
        ("0 && 0 || 1", 1),
        ("(1 || 0) && 0", 0),
        ("piecewise(3, 0 || 1 && (1 || 1 && 0) || 0 && 0, 4) + (1 || 1 && 0)", 4),
    ],
)
def test_fractions_in_brackets_and_the_order_of_logic(text, value):
    net = jc.Network({"X": 0}, reactions=[jc.Reaction("0 -> X", propensity=text)])
    assert rates(net) == pytest.approx([value])


@pytest.mark.parametrize("law", ["cauchy", "laplace"])
def test_a_draw_with_only_its_scale_is_centred_on_zero(law):
    short, long = (jc.Network({"X": 0}, {"p": f"{law}({a})"}) for a in ("2", "0, 2"))
    assert short._definition.model.dynamic == long._definition.model.dynamic


def test_dependants_follow_chains_and_end_in_cycles():
    a, b, c, e = map(sym, "abce")
    formulas = [("c", b + e), ("b", e), ("b", a * c), ("d", e)]
    assert dependants(["a"], iter(formulas)) == {"a", "b", "c"}
