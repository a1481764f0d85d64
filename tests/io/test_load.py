import gzip

import antimony
import numpy as np
import pandas as pd
import pytest
from support import SHARED, agrees, for_release, rates, shared

import jaxctmc as jc
from jaxctmc.network.network import definition_of
from jaxctmc.symbolic.fingerprint import fingerprint


def sbml(text):
    assert antimony.loadAntimonyString(text) >= 0
    return antimony.getSBMLString(antimony.getMainModuleName())


TEXT = 'J: A => B; k * A; A = 7; B = 0; k = 2; A is "protéine"\n'
XML = sbml(TEXT)
SAVED = {
    "a.xml": XML.encode(),
    "bom.SBML": XML.encode("utf-8-sig"),
    "utf 16 é.xml": XML.encode("utf-16"),
    "be.txt": XML.encode("utf-16-be"),
    "latin.xml": XML.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
    "blank.xml": ("\r\n\r\n " + XML.replace("\n", "\r\n")).encode(),
    "packed.XML.GZ": gzip.compress(XML.encode()),
    "b.ant": TEXT.encode(),
    "b16.ANT": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "windows.txt": TEXT.encode("cp1252"),
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_saved(name, tmp_path):
    (tmp_path / name).write_bytes(SAVED[name])
    net = jc.load(tmp_path / name)
    assert dict(net.species) == {"A": 7, "B": 0} and rates(net) == [14]


BROKEN = {
    "empty": b" \n",
    "cut off": XML.encode()[:400],
    "gzip": gzip.compress(XML.encode())[:100],
    "not SBML": b"<html></html>",
    "neither SBML nor": b"time,A\n1,2 3 (\n",
    "not a text": b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" * 9,
    "entity": b'<!DOCTYPE a [<!ENTITY b "c">]><sbml/>',
    "nested": b"<sbml>" + b"<a>" * 2000,
    "limit of 256": gzip.compress(b" " * 2**20, 1) * 257,
    "'multi'": XML.replace(
        "<sbml ",
        '<sbml xmlns:m="http://www.sbml.org/sbml/level3/version1/multi/version1" '
        'm:required="true" ',
    ).encode(),
    "fractional": XML.replace('stoichiometry="1"', 'stoichiometry="1.5"').encode(),
    "conversionFactor": XML.replace("<model ", '<model conversionFactor="q" ').encode(),
    "not valid SBML": XML.replace('value="2"', 'value="2,5"').encode(),
}


@pytest.mark.parametrize("message", BROKEN)
def test_broken_files_get_one_line(message, tmp_path):
    (tmp_path / "m.xml").write_bytes(BROKEN[message])
    with pytest.raises(jc.ModelError, match=message) as caught:
        jc.load(tmp_path / "m.xml")
    assert "\n" not in str(caught.value)


def test_a_mistyped_file_gets_the_nearest(tmp_path):
    (tmp_path / "model.xml").write_text(XML)
    with pytest.raises(jc.ModelError, match="Did you mean 'model.xml'"):
        jc.load(tmp_path / "modle.xml")


DOUBLING = "function f0(x) x + 1 end\n" + "".join(
    f"function f{i + 1}(x) f{i}(x) * f{i}(x + 1) end\n" for i in range(20)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A => ; A; A = 1; k = 1; k' = 1; at k == 2: A = 2", "would hold for no time"),
        ("A => ; k * A; A = 1; k = 1; var k; 0 = k * k - A", "algebraic"),
        ("A => ; k * A; A = 1; k = 1; at uniform(0, 1) > k: k = 2", "draw in the trigger"),
        ("A => ; delay(A, 1); A = 1", "delay"),
        ("A => ; k * A; A = 1; k := 1 + normal(0, 1)", "draw in the rule"),
        ("A => ; k * A; A = 1", "'k' has no value"),
        ("A => ; log(A); A = 1", "ambiguous"),
        ("A => in; A; A = 1", "'in'"),
        ("A => ; A; A = 2.5", "'A'.*round_amounts"),
        ("A => ; A; A = 1e-9", "molecules_per_unit"),
        ('import "other.ant"\nA => ; A; A = 1', "import"),
        (DOUBLING + "A => ; f20(A); A = 1", "expands"),
    ],
    ids=range(12),
)
def test_refusals_by_name(text, message):
    with pytest.raises(jc.ModelError, match=message):
        jc.load(text)


def test_amounts_and_concentrations():
    net = jc.load(
        "compartment V = 100; species A in V; substanceOnly species B in V; A => B; V * k * A * "
        "B; A = 0.25; B = 24.999999999999996; k = 2"
    )
    assert dict(net.species) == {"A": 25, "B": 25} and rates(net) == pytest.approx([2 * 25 * 25])
    scaled = jc.load(
        "A + B => ; k * A * B; A = 1e-9; B = 2.04e-9; k = 1e9",
        molecules_per_unit=1e10,
        round_amounts=True,
    )
    assert dict(scaled.species) == {"A": 10, "B": 20} and rates(scaled) == pytest.approx([20])


def test_rules_functions_and_initial_assignments():
    net = jc.load(
        "function mm(s, K) s / (K + s) end; A => ; v * mm(A, 1/2); v := 2 * w; w = total / 4; "
        "total = A; A = 2 * n; n = 3"
    )
    assert dict(net.parameters) == {"n": 3} and rates(net) == pytest.approx([3 * 6 / 6.5])
    assert (
        rates(net.with_values({"n": 1}))
        == pytest.approx([2 / 2.5])
        == rates(net.with_values({"A": 2}))
    )
    with pytest.raises(jc.ModelError, match="rules"):
        net.with_values({"v": 1})


def test_local_parameters_shadow_globals(tmp_path):
    local = (
        '<listOfLocalParameters><localParameter id="k" value="5"/></listOfLocalParameters>'
        "</kineticLaw>"
    )
    (tmp_path / "m.xml").write_text(XML.replace("</kineticLaw>", local))
    net = jc.load(tmp_path / "m.xml")
    assert dict(net.parameters) == {"k": 2, "J.k": 5} and rates(net.with_values({"k": 9})) == [35]


@pytest.mark.parametrize(
    ("law", "halves"),
    [
        ("kf * A - kr * B", [12, 10]),
        ("2 * (kf * A - kr * B) / (1 + A)", [4.8, 4]),
        ("-(kr * B - kf * A)", [12, 10]),
        ("kf * A * (A - 1) / 2", [18]),
        ("kf * A * (B - 1)", [48]),
        ("kf * A", [12]),
    ],
)
def test_reversible_laws(law, halves):
    net = jc.load(f"J: A -> B; {law}; A = 4; B = 5; kf = 3; kr = 2")
    assert (
        rates(net) == pytest.approx(halves)
        and [r.name for r in net.reactions] == ["J", "J.reverse"][: len(halves)]
    )


@pytest.mark.slow
def test_derivatives_follow_rules():
    net = jc.load("A => ; k * A; k := ln(2) / half; half = 2; A = 100; twice := 2 * A")
    agrees(
        jc.sensitivity(net, "twice", 2, "half", paths=100_000, seed=1), 100 * np.log(2) / 2, 0.01
    )
    run = jc.simulate(net, [0, 1], 30, seed=1)
    assert (run.derived.sel(quantity="twice") == 2 * run.counts.sel(species="A")).all()


CASES = sorted(path.parent for path in SHARED.glob("dsmts/*/*results.csv")) or [None]


def distinct_networks(folder):
    """A case comes in two levels of SBML. Where they read alike, a seed gives the same paths."""
    networks = {}
    for path in sorted(folder.glob("*.xml")):
        definition = definition_of(net := jc.load(path))
        networks[fingerprint(definition.model.fingerprint, definition.constants)] = net
    return list(networks.values())


def check_moments(run, exact):
    for name in (column[:-5] for column in exact if column.endswith("-mean")):
        x, n = run[name].values, run.paths
        mean, sd = exact[f"{name}-mean"].values, exact[f"{name}-sd"].values
        assert (x[:, sd == 0] == mean[sd == 0]).all()
        x, mean, sd = x[:, sd > 0], mean[sd > 0], sd[sd > 0]
        assert (np.abs(x.mean(0) - mean) <= 4.5 * sd / n**0.5).all()
        squares = (x - x.mean(0)) ** 2
        assert (np.abs(x.var(0, ddof=1) - sd**2) <= 5 * squares.std(0) / n**0.5).all()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", for_release("rejection")])
@pytest.mark.parametrize("folder", CASES, ids=lambda folder: folder and folder.name)
def test_dsmts(folder, method):
    shared("dsmts")
    exact, networks = pd.read_csv(next(folder.glob("*results.csv"))), distinct_networks(folder)
    for net in networks if method == "auto" else networks[-1:]:
        check_moments(jc.simulate(net, exact["time"], 10_000, method=method, seed=1), exact)


def test_published_models():
    vilar = jc.load(shared("models/vilar.xml"))
    assert {"Reaction2.deltaA", "Reaction3.deltaA", "gammaC"} <= set(vilar.parameters)
    assert vilar.with_values({"Reaction1.gammaC": 3}).parameters["gammaC"] == 3
    assert "k_tl" not in jc.load(shared("models/repressilator.xml")).parameters
    sizes = {"autoregulation": 8, "p53_atm": 20, "hsp90": 23, "proteasome": 94, "uchl1": 316}
    assert {name: len(jc.load(shared(f"models/{name}.xml")).reactions) for name in sizes} == sizes


def test_a_placeholder_is_named_and_can_be_held():
    with pytest.warns(jc.ResultWarning, match="'ES'"):
        net = jc.load(shared("models/schlogl.xml"))
    with pytest.raises(jc.SimulationError, match="--constant ES"):
        jc.simulate(net, 10, seed=1)
    held = jc.simulate(jc.load(shared("models/schlogl.xml"), constant=["ES"]), 10, seed=1)
    assert (held.counts.sel(species="ES") == 1).all() and held.counts.sel(species="X").std() > 0
