"""Files that are easy to misread in silence, each with what the SBML specification says of it."""

import math
import re

import antimony
import libsbml
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import agrees, network, rates, same_mean

import jaxctmc as jc


def sbml(text, level=3):
    antimony.clearPreviousLoads()
    assert antimony.loadAntimonyString(text) >= 0
    document = libsbml.readSBMLFromString(antimony.getSBMLString(antimony.getMainModuleName()))
    assert level == 3 or document.setLevelAndVersion(2, 4, False)
    return libsbml.writeSBMLToString(document)


def edited(text, old, new):
    assert old in text
    return text.replace(old, new)


def doubled(text, tag):
    changed = re.sub(rf"(?s)(<{tag}\b[^>]*/>|<{tag}\b.*?</{tag}>)", r"\1\1", text, count=1)
    assert changed != text
    return changed


BASE = "J: A => B; 7 * A; A = 1; B = 0"
SEVEN = '<cn type="integer"> 7 </cn>'
MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'


@pytest.mark.parametrize(
    ("number", "value"),
    [
        ('<cn type="integer">10000000000</cn>', 1e10),
        ('<cn type="integer">1e3</cn>', 1e3),
        ('<cn type="integer" base="16">10</cn>', 16),
        ('<cn type="rational">1<sep/>10000000000</cn>', 1e-10),
        ('<cn type="rational"> 3 <sep/> 4 </cn>', 0.75),
        ('<cn type="e-notation">2.5<sep/>-3</cn>', 2.5e-3),
        ("<cn>\n.5 </cn>", 0.5),
    ],
)
def test_numbers_are_read_whole(number, value):
    assert rates(jc.load(edited(sbml(BASE), SEVEN, number))) == [value]


@pytest.mark.parametrize(
    "number",
    [
        "<cn>abc</cn>",
        "<cn>2,5</cn>",
        "<cn>1 000</cn>",
        "<cn/>",
        "<cn>1e400</cn>",
        '<cn type="integer">2.5</cn>',
        '<cn type="rational">1<sep/>0</cn>',
        '<cn type="e-notation">1<sep/>2.5</cn>',
        "<cn>1<sep/>2</cn>",
    ],
)
def test_bad_numbers_are_refused_with_their_line(number):
    text = edited(sbml(BASE), SEVEN, number)
    with pytest.raises(
        jc.ModelError,
        match=f"line {text[: text.index(number)].count(chr(10)) + 1}: .*not a finite number",
    ):
        jc.load(text)


RICH = sbml("function f(x) x end; J: A => ; f(k) * A; k := 2; A = 2 * n; n = 3; at time > 1: A = 4")
LOCAL = (
    '<listOfLocalParameters><localParameter id="q" value="5"/></listOfLocalParameters></kineticLaw>'
)


@pytest.mark.parametrize(
    "tag",
    [
        "assignmentRule",
        "initialAssignment",
        "localParameter",
        "functionDefinition",
        "eventAssignment",
        "kineticLaw",
        "listOfReactants",
        "trigger",
        "math",
        "parameter",
    ],
)
def test_duplicates_are_refused(tag):
    whole = edited(RICH, "</kineticLaw>", LOCAL)
    assert rates(jc.load(whole)) == [12]
    with pytest.raises(jc.ModelError, match=r"two|twice|more than one"):
        jc.load(doubled(whole, tag))


def with_product(text, replacement):
    return re.sub(r'<speciesReference species="B"[^>]*/>', replacement, text)


def test_stoichiometries():
    def level_2(inside):
        reference = (
            f'<speciesReference species="B"><stoichiometryMath>{inside}</stoichiometryMath>'
            "</speciesReference>"
        )
        return with_product(sbml(BASE + "; n = 4", 2), reference)

    assert (
        jc.load(level_2(MATH.format('<cn type="rational"> 6 <sep/> 2 </cn>'))).reactions[0].equation
        == "A -> 3 B"
    )
    assert jc.load(level_2(MATH.format("<ci>n</ci>"))).reactions[0].equation == "A -> 4 B"
    with pytest.raises(jc.ModelError, match="fractional"):
        jc.load(level_2(MATH.format('<cn type="rational"> 1 <sep/> 2 </cn>')))
    with pytest.raises(jc.ModelError, match="stoichiometryMath of 'B'.*empty"):
        jc.load(level_2(""))
    with pytest.warns(jc.ResultWarning, match="stoichiometry is left out.*'J'"):
        net = jc.load(with_product(sbml(BASE), '<speciesReference species="B" constant="true"/>'))
    assert net.reactions[0].equation == "A -> B"


def test_a_stoichiometry_from_a_constant_fixes_that_constant():
    net = jc.load("J: => size B; k * n; size = 2 * n; n = 3; k = 5; B = 0")
    assert (
        net.reactions[0].equation == "0 -> 6 B"
        and rates(net) == [15]
        and list(net.parameters) == ["k"]
    )
    with pytest.raises(jc.ModelError, match="cannot be set"):
        net.with_values({"n": 4})
    with pytest.raises(jc.ModelError, match="variable"):
        jc.load("J: => size B; 1; size := B + 1; B = 0")


def test_a_compartment_of_no_dimensions_has_its_size_in_level_3():
    text = edited(
        sbml("compartment c = 2; species A in c; A => ; A; A = 1"),
        'spatialDimensions="3"',
        'spatialDimensions="0"',
    )
    net = jc.load(text)
    assert net.species["A"] == 2 and rates(net) == [1]


PACKAGE = 'xmlns:{0}="http://www.sbml.org/sbml/level3/version1/{0}/version1" {0}:required="false" '
LAYOUT = PACKAGE.format("layout")
RENDER = PACKAGE.format("render")
DRAWING = (
    '<layout:listOfLayouts><layout:layout layout:id="A" x="2,5"/>'
    "<globalRenderInformation/></layout:listOfLayouts>"
)


@pytest.mark.parametrize("level", [2, 3])
def test_drawings_and_notes_have_no_bearing(level):
    text = edited(sbml(BASE, level), "<sbml ", "<sbml " + LAYOUT + RENDER)
    assert rates(
        jc.load(edited(text, "</model>", DRAWING + "<notes>a <b>b</b></notes><notes/></model>"))
    ) == [7]


@pytest.mark.parametrize(
    ("text", "halves"),
    [
        ("species $B; B := 5; X -> B; k*X - k*B", [1000, 5]),
        ("species $B; B := 1200 - X; X -> B; v; v := k * (X - B)", [1000, 200]),
        ("X -> ; k * (X - 5)", [1000, 5]),
        ("X -> $B; k * X - 3; B = 1", [1000, 3]),
        ("X -> ; k * X * (X - 1)", [999_000]),
    ],
)
def test_a_law_that_exchanges_with_a_reservoir_is_split(text, halves):
    assert rates(jc.load(text + "; X = 1000; k = 1")) == halves


def test_the_split_law_has_the_noise_of_both_directions():
    net = jc.load("species $B; B := 5; X -> B; k*X - k*B; X = 1000; k = 1")
    agrees(jc.expectation(net, "(X - 5)^2", 30, seed=1), 5, 0.02)


def test_units_that_leave_no_molecules():
    text = "compartment c = 1e-6; species A in c; => A; c * 10; A = 0"
    with pytest.raises(jc.ModelError, match="volume of 1e-06.*molecules_per_unit"):
        jc.load(text)
    with pytest.warns(jc.ResultWarning, match="1e-06 molecules.*molecules_per_unit"):
        assert rates(jc.load(text, molecules_per_unit=1)) == pytest.approx([1e-5])
    assert rates(jc.load(text, molecules_per_unit=1e8)) == pytest.approx([1000])
    with pytest.warns(jc.ResultWarning, match="rounded to 0"):
        jc.load("A => ; A; A = 1e-9", round_amounts=True)
    with pytest.raises(jc.ModelError, match=r"100\.00001, not a whole"):
        jc.load("J: A => ; k*A; A = 100.00001; k = 1")


@given(st.integers(2, 12), st.integers(1, 9))
def test_logarithms_and_roots_of_exact_powers(base, exponent):
    def value(law):
        return rates(network({"X": base**exponent}, {"n": exponent}, ("0 -> X", law)))[0]

    for rounding in ("floor", "ceil"):
        assert value(f"{rounding}(log({base}, X))") == exponent
        assert value(f"{rounding}(root(n, X))") == value(f"{rounding}(root({exponent}, X))") == base
    assert (
        value(f"ceil(log({base}, X + 1))") == exponent + 1
        and value("floor(root(n, X - 1))") == base - 1
    )


def test_logarithms_and_roots_in_the_kernel():
    net = jc.load(
        "=> Y; floor(log10(X)) + floor(root(3, X)) + floor(log10(1000)); X => ; k * X; k = 0; X "
        "= 1000; Y = 0"
    )
    result = jc.expectation(
        net, ["floor(log10(X))", "floor(root(3, X))", "-log10(1 / X) == 3"], 0, seed=1
    )
    assert list(result.value) == [3, 10, 1]
    agrees(jc.expectation(net, "Y", 1, seed=1), 16, 0.005)


@pytest.mark.parametrize(
    "test",
    [
        "(X > 2) == (X > 3)",
        "((X > 2)) == ((X > 3))",
        "gt(X, 2) == gt(X, 3)",
        "(X < 2 && X < 5) < 2",
        "((X > 0) - 5) < -3",
    ],
)
def test_comparisons_of_comparisons(test):
    law = f"piecewise(5, {test}, 1)"
    assert (
        rates(jc.load(f"=> X; {law}; X = 1"))
        == rates(network({"X": 1}, {}, ("0 -> X", law)))
        == [5]
    )
    dosed = jc.load(f"=> Y; 1; Y = 0; species X = 1; at {test}, t0=false: Y = 99")
    assert dosed._definition.model.triggers[0].condition.op != "and"


def test_typeset_antimony():
    net = jc.load(
        '∅ → A; 3 × k  # à la γ\nA ⇌ B; 2·A \N{MINUS SIGN} B\nA = 4; B = 1; k = 2; A is "α"'  # noqa: RUF001
    )
    assert rates(net) == [6, 8, 1]
    with pytest.raises(jc.ModelError, match="Line 2.*greek small letter gamma"):
        jc.load("A = 1\nA => ; \N{GREEK SMALL LETTER GAMMA} * A")
    for text, advice in (
        ("A -> 0; A; A = 1", "leaves a side empty"),
        ("J: A -> 0\nA = 1", "leaves a side empty"),
        ("A <-> B; A => ; 1", "reversible reaction as"),
    ):
        with pytest.raises(jc.ModelError, match=advice):
            jc.load(text)


def test_many_reactions_without_a_parameter():
    net = network({"X": 0}, {}, *((f"0 -> {n % 2 + 1} X", 0.5 + n) for n in range(160)))
    agrees(
        jc.expectation(net, "X", 0.01, seed=1),
        0.01 * sum((n % 2 + 1) * (0.5 + n) for n in range(160)),
        0.005,
    )


@pytest.mark.slow
def test_a_network_is_rebuilt_from_its_fields():
    text = sbml("J: $S => A; k * S; K: A => $W; (A % 7 + k) * A; k = 2; S = 3; A = 0; W = 0")
    net = jc.load(text.replace("</kineticLaw>", LOCAL.replace('"q"', '"k"')))
    again = jc.Network(net.species, net.parameters, net.reactions)
    first, second = (jc.simulate(n, [1, 5], 200, seed=1).counts for n in (net, again))
    assert (
        first.identical(second)
        and (second.sel(species="S") == 3).all()
        and not second.sel(species="W").any()
    )


def test_labels_by_a_mapping():
    result = jc.expectation(jc.models.mrna(), {"M": "2 * P", "area": jc.Integral("1")}, 2, seed=1)
    protein = jc.expectation(jc.models.mrna(), "P", 2, seed=1)
    assert math.isclose(result.value.sel(observable="M"), 2 * protein.value)
    assert math.isclose(result.value.sel(observable="area"), 2)


@pytest.mark.slow
def test_a_concentration_is_set_in_the_volume_of_that_moment():
    net = jc.load(
        "compartment c; c := v; v = 2; species S in c; S = 0; => Y; 1; Y = 0\n"
        "at time >= 1, priority = 2: v = 4\nat time >= 1, priority = 1: S = 2.5 * v"
    )
    counts = jc.simulate(net, [1], 400, seed=1).counts
    assert np.all(counts.sel(species="S") == 20)
    same_mean(counts.sel(species="Y"), 1)


@pytest.mark.parametrize("typed", ["mrna", "mRAN", "mRNA0", "m_RNA"])
def test_a_near_miss_of_a_name_is_refused(typed):
    with pytest.raises(jc.ModelError, match=f"'mRNA' has no initial amount.*'{typed}'"):
        jc.load(f"mRNA => ; k * mRNA; k = 1; {typed} = 100")
    with pytest.raises(jc.ModelError, match=f"'mRNA' has no value. Is '{typed}'"):
        jc.load(f"A => ; mRNA * A; A = 1; {typed} = 100")


def test_a_warning_at_loading_is_saved_with_each_result(tmp_path):
    with pytest.warns(jc.ResultWarning, match="No initial amount is given for X"):
        net = jc.load("=> X; birth; X => ; death * X; birth = 10; death = 1; spare = 2")
    jc.expectation(net.with_values(birth=3), "X", 1, method="exact").save(tmp_path / "mean.nc")
    assert jc.load_result(tmp_path / "mean.nc").notes == net.notes != ()


def test_a_negative_stoichiometry_is_shown_on_the_other_side():
    text = with_product(sbml(BASE), '<speciesReference species="A" stoichiometry="-2"/>')
    assert jc.load(text).reactions[0].equation == "3 A -> 0"
    text = edited(sbml(BASE), 'species="A" stoichiometry="1"', 'species="A" stoichiometry="-1"')
    assert jc.load(text).reactions[0].equation == "0 -> B + A"


def test_a_parameter_that_an_event_sets_is_in_the_paths():
    net = jc.load("=> X; k; X = 0; k = 2; at time >= 1: k = 5")
    paths = jc.simulate(net, [0, 2], method="ode")
    assert paths["k"].values.ravel().tolist() == [2, 5] and "k" in paths.to_dataframe()


def test_a_model_without_species():
    net = jc.load("k = 2; y := k * time")
    assert jc.simulate(net, [0, 3], method="ode")["y"].values.ravel().tolist() == [0, 6]


BIRTHS = "=> X; b; X => ; d * X; X = 0; b = 10; d = 1; "


def test_a_violated_constraint_stops_the_path(tmp_path):
    net = jc.load(BIRTHS + "constraint: X < most; most = 5")
    with pytest.raises(
        jc.SimulationError, match="constraint 'X < most' is violated at time.*X = 5"
    ):
        jc.simulate(net, 5, 2, seed=1)
    with pytest.raises(jc.SimulationError, match="constraint 'X < most' is violated by time 5"):
        jc.expectation(net, "X", [0.1, 5], method="ode")
    with pytest.raises(jc.ModelError, match="constraints"):
        jc.expectation(net, "X", 5, method="exact")
    assert jc.simulate(net.with_values(most=99), 5, 2, seed=1).jumps > 50
    more = net.with_reactions([jc.Reaction("X -> 0", 1, name="more")])
    assert [reaction.name for reaction in more.reactions] == ["_J0", "_J1", "more"]
    for name in ("m.xml", "m.ant"):
        net.save(tmp_path / name)
        assert jc.load(tmp_path / name)._definition.model.channels == net._definition.model.channels


def test_a_constraint_that_counts_cannot_violate_rules_out_no_method():
    net = jc.load(BIRTHS + "constraint: X >= 0")
    agrees(jc.expectation(net, "X", 1, method="exact"), 10 * (1 - np.exp(-1)), 1e-6)


def test_antimony_asks_for_brackets_between_or_and_and():
    with pytest.raises(jc.ModelError, match="Line 2.*brackets"):
        jc.load("X = 1\n=> X; piecewise(5, X > 0 || X > 5 && X > 7, 1)")
    assert rates(jc.load("X = 1; => X; piecewise(5, X > 0 || (X > 5 && X > 7), 1)")) == [5]
    assert rates(jc.load("X = 1; => X; (1/2) * exp(-1/2)")) == pytest.approx([math.exp(-0.5) / 2])


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("# Births\nR1:\n    $pool > X\n    k\n\nX = 0\nk = 1\n", "StochPy"),
        ("Modelname: m\nR1:\n    {2}X = Y\n    k*X\n", "StochPy"),
        ('@model:3.1.1=M "m"\n@compartments\n Cell\n@species\n Cell:X=0 s\n', "SBML-shorthand"),
        ("%agent: A(x)\n%init: 10 A()\n", "Kappa"),
        (
            "<sbml><model><ListOfParameters/><ListOfMoleculeTypes/></model></sbml>",
            "BioNetGen's XML",
        ),
        ("<COPASI><Model/></COPASI>\n", "COPASI file"),
    ],
)
def test_another_format_is_named(text, name):
    with pytest.raises(jc.ModelError, match=name):
        jc.load(text)


def test_a_name_may_be_padded_with_no_break_spaces():
    assert rates(jc.load(edited(sbml(BASE), "<ci> A </ci>", "<ci>\xa0A\xa0</ci>"))) == [7]
