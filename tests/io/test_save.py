"""A saved network loads back the same, and is valid SBML."""

import json
import warnings

import libsbml
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats
from support import network, rates, same_law, shared

import jaxctmc as jc
from jaxctmc.network import storage
from jaxctmc.symbolic.draws import draws_in
from jaxctmc.symbolic.evaluate import evaluate

BOTH = pytest.mark.parametrize("suffix", ["xml", "ant"])
AWKWARD = jc.Network(
    {"in": 4, "ξ": 3, "cell": 2, "jaxctmc_x": 1},
    {"J.k": 0.1 + 0.2, "gamma": 1e-7 / 3, "time": 2e22, "pi": 2, "k": 1.5},
    [
        jc.Reaction("in <-> ξ", rate=("J.k", "gamma"), name='</sbml> "&%41\n'),
        jc.Reaction("2 cell -> 0", rate="k"),
        jc.Reaction("2 cell -> 0", propensity="pi * (cell % 3) * max(ξ, 2) / sqrt(time)"),
        jc.Reaction("0 -> cell", propensity="piecewise(1e-300, in > 2 && !(ξ == 1), -k)", name="k"),
    ],
    [
        jc.Event("in < 2", {"k": "2 * k", "ξ": "ξ + 1"}, 2, True, False, True, "dose (1)"),
        jc.Event("ξ > 4", {"in": 9}, priority="cell"),
    ],
    name="1 odd <name>",
)


def again(net, path):
    net.save(path)
    if path.suffix == ".xml":
        document = libsbml.readSBML(str(path))
        document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
        document.checkConsistency()
        errors = map(document.getError, range(document.getNumErrors()))
        assert not [error.getMessage() for error in errors if error.isError()]
    return jc.load(path)


def check_same(net, back, exactly):
    assert list(back.species.items()) == list(net.species.items())
    assert dict(back.parameters) == pytest.approx(dict(net.parameters), rel=1e-14, abs=0)
    assert [(r.name, r.equation) for r in back.reactions] == [
        (r.name, r.equation) for r in net.reactions
    ]
    assert [e.name for e in back.events] == [e.name for e in net.events]
    if exactly:
        assert list(back.parameters.items()) == list(net.parameters.items())
        assert back.reactions == net.reactions and back.events == net.events


@BOTH
def test_awkward_names_and_numbers(suffix, tmp_path):
    back = again(AWKWARD, tmp_path / f"m.{suffix}")
    check_same(AWKWARD, back, exactly=suffix == "xml")
    assert [(e.initial_value, e.persistent, e.values_from_trigger_time) for e in back.events] == [
        (True, False, True),
        (False, True, False),
    ]
    assert back.events[0].assignments == AWKWARD.events[0].assignments


@pytest.mark.release
@BOTH
@pytest.mark.parametrize(
    "name",
    [
        "vilar",
        "repressilator",
        "autoregulation",
        "p53_atm",
        "hsp90",
        "proteasome",
        "uchl1",
        "schlogl",
    ],
)
def test_published_models(name, suffix, tmp_path):
    net = jc.load(shared(f"models/{name}.xml"), constant=["ES"] * (name == "schlogl"))
    back = again(net, tmp_path / f"m.{suffix}")
    check_same(net, back, exactly=suffix == "xml")
    counts = dict(zip(net.species, np.random.default_rng(0).integers(1, 50, 999), strict=False))
    assert rates(back.with_values(counts)) == pytest.approx(rates(net.with_values(counts)), 1e-13)


@BOTH
def test_rules_starts_and_held_species_keep_following(suffix, tmp_path):
    net = jc.load(
        "compartment V = 4; species A in V, $B in V; J: A + B => ; V * v * A * B; A = n / 2; "
        "B = 2; n = 3; v := w + k; w = A * k; k = 2; total := V * (A + B); E: at A < 1: k = 5"
    )
    back = again(net, tmp_path / f"m.{suffix}.gz")
    check_same(net, back, exactly=suffix == "xml")
    for changed in ({"n": 5}, {"A": 40}, {"k": 7}):
        ours, theirs = (n.with_values(changed) for n in (net, back))
        assert dict(ours.species) == dict(theirs.species)
        assert rates(theirs) == pytest.approx(rates(ours))
    assert back._definition.model.derived == net._definition.model.derived
    assert again(net.with_values({"A": 40}), tmp_path / f"n.{suffix}").species["A"] == 40


def test_a_seed_gives_the_same_paths(tmp_path):
    net = jc.models.vilar()
    ours, theirs = (jc.simulate(n, 1, 3, seed=1) for n in (net, again(net, tmp_path / "m.xml")))
    assert ours.jumps > 100 and ours.counts.equals(theirs.counts)


@given(st.floats(1e-300, 1e300), st.text(st.characters(codec="utf-8"), max_size=8))
def test_any_number_and_name(tmp_path_factory, value, name):
    net = jc.Network({"A": 1}, {"k": value}, [jc.Reaction("A -> 0", value, name=name or "J")])
    check_same(net, again(net, tmp_path_factory.getbasetemp() / "any.xml"), exactly=True)


def test_what_cannot_be_saved_leaves_the_file(tmp_path):
    import jax.numpy as jnp

    (path := tmp_path / "m.xml").write_text("kept")
    opaque = network({"A": 1}, {}, ("A -> 0", lambda x, p: jnp.interp(x["A"], *np.eye(2)[::-1])))
    with pytest.raises(jc.ModelError, match="reaction 'A -> 0'.*Python function"):
        opaque.save(path)
    with pytest.raises(jc.ModelError, match=r"End it in \.xml"):
        AWKWARD.save(tmp_path / "m.csv")
    assert path.read_text() == "kept" and list(tmp_path.iterdir()) == [path]


EVERYTHING = jc.Network(
    {"M": "poisson(m0)", "N": "M + negbinomial(3, 2)", "P": 0},
    {"m0": 5.0, "k": 2.0, "tau": 1.5, "V": 1.0, "g": "loguniform(1, 2)", "h": "2 * g"},
    [
        jc.Reaction("0 -> M", propensity="k * light * (1 + sin(time))"),
        jc.Reaction("M + N -> M + 2 P", rate="h", delay="tau * N", burst="poisson(2)"),
        jc.Reaction("P -> 2 P", rate=0.1, delay="gamma(2, tau)"),
        jc.Reaction("M -> P", rate="g", burst="geometric(M)"),
    ],
    [jc.Event("V >= 2", {"V": "V / 2", "P": "binomial(P, 0.5)"}, delay=0.25)],
    rate_rules={"V": "V / 3"},
    inputs={"light": jc.Input([0, 2, 4], [0, 1, 0])},
)


@BOTH
def test_flows_delays_draws_and_inputs(suffix, tmp_path):
    back = again(EVERYTHING, tmp_path / f"m.{suffix}")
    check_same(EVERYTHING, back, exactly=suffix == "xml")
    assert [(bool(r.delay), bool(r.burst)) for r in back.reactions] == [
        (bool(r.delay), bool(r.burst)) for r in EVERYTHING.reactions
    ]
    ours, theirs = (net._definition.model for net in (EVERYTHING, back))
    assert theirs.inputs == ("light",) and theirs.flows == ours.flows
    if suffix == "xml":  # Antimony writes our own three laws out in those of SBML.
        assert repr(theirs.random_starts) == repr(ours.random_starts)
    assert len(draws_in(theirs.random_starts.values())) == (3 if suffix == "xml" else 4)


def test_a_stored_network_keeps_them_too():
    restored = storage.restore(json.loads(json.dumps(storage.store(EVERYTHING))))
    assert restored._definition.model.fingerprint == EVERYTHING._definition.model.fingerprint


def test_an_edited_burst_is_read_as_its_events(tmp_path):
    net = jc.Network({"P": 0}, reactions=[jc.Reaction("0 -> P", 1, burst=3)])
    net.save(path := tmp_path / "m.xml")
    assert not jc.load(path).events
    assert len(jc.load(path.read_text().replace("<gt/>", "<lt/>")).events) == 2
    both = jc.Reaction("0 -> P + Q", 1, burst="poisson(3)")
    with pytest.raises(jc.ModelError, match="one draw twice"):
        net.with_reactions([both], species={"Q": 0}).save(path)


@pytest.mark.release
def test_the_laws_that_sbml_lacks_mean_the_same_to_other_tools(tmp_path):
    laws = {
        "geometric(3)": stats.geom(0.25, -1),
        "negbinomial(6, 2)": stats.nbinom(2, 0.25),
        "loguniform(0.1, 5)": stats.loguniform(0.1, 5),
    }
    net = jc.Network({"X": 0}, {f"p{i}": law for i, law in enumerate(laws)})
    net.save(path := tmp_path / "m.xml")
    foreign = jc.load(path.read_text().replace("jaxctmc_", "other_"))
    drawn = jc.simulate(foreign, 0, 20_000, seed=1).derived.values[:, 0].T
    for samples, law in zip(drawn, laws.values(), strict=True):
        same_law(samples, law)


@BOTH
@pytest.mark.parametrize(
    ("unit", "seconds"),
    [("", None), ("unit time_unit = 60 second", 60), ("unit time_unit = second", 1)],
)
def test_the_unit_of_time_is_kept(unit, seconds, suffix, tmp_path):
    net = jc.load(f"A => ; A; A = 1; {unit}")
    stored = json.loads(json.dumps(storage.store(net)))
    for copy in (net, again(net, tmp_path / f"m.{suffix}"), storage.restore(stored)):
        assert copy._definition.model.time_unit == seconds
    del stored["plain"]["time_unit"]
    assert storage.restore(stored)._definition.model.time_unit is None


def _calls(inner):
    def written(forms, count):
        return st.builds(str.format, st.sampled_from(forms.split(";")), *[inner] * count)

    return st.one_of(
        written(
            "-({});!({});abs({});exp({});ln({});sqrt({});floor({});ceil({});sin({});arctan({});"
            "log10({});factorial({});sec({});root(3, {})",
            1,
        ),
        *(
            written(";".join(f"({{}}) {operator} ({{}})" for operator in operators.split()), 2)
            for operators in ("+ - * /", "^", "% < <= > >= == != && ||")
        ),
        written(
            "min({}, {});max({}, {});xor({}, {});quotient({}, {});implies({}, {});log({}, {})", 2
        ),
        written("piecewise({}, {}, {})", 3),
    )


# Their sums and products need no more than the 15 digits that Antimony keeps.
LEAVES = ["k", "q", "A", "B", "time", "0", "1", "2", "-2", "3", "0.5", "-1", "-0.25", "12"]
FORMULAS = st.recursive(st.sampled_from(LEAVES), _calls, max_leaves=8)


@BOTH
@settings(max_examples=max(settings().max_examples // 3, 1))  # Each has several formulas.
@given(st.lists(FORMULAS, min_size=4, max_size=8))
@example(["(k^2)^3", "(-2)^2", "(-k)^2", "k^(q^2)", "(k^2)^3", "exp(-1/2)"])
def test_random_expressions(suffix, tmp_path_factory, formulas):
    trigger, assigned, *laws = formulas
    reactions = [jc.Reaction("0 -> A", propensity=law) for law in laws]
    # No network may have a trigger like A == time.
    event = jc.Event(f"({trigger.replace('time', 'k')}) > 0.25", {"q": assigned})
    net = jc.Network({"A": 3, "B": 0}, {"k": 2, "q": 0.75}, reactions, [event])
    net.save(path := tmp_path_factory.getbasetemp() / f"random.{suffix}")
    state = {"A": 3.0, "B": 0.0, "k": 2.0, "q(t)": 0.75, "(time)": 1.5}

    def values(network):
        model = network._definition.model
        found = [c.propensity for c in model.channels] + model.triggers[0].formulas()
        return np.array(evaluate(found, state), float)

    with warnings.catch_warnings(action="ignore", category=jc.ResultWarning):
        back = jc.load(path)
    np.testing.assert_allclose(values(back), values(net), 1e-9 if suffix == "ant" else 1e-14)
