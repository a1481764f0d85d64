"""Archives, submodels, Level 1, units, and the rarer parts of SBML."""

import io
import zipfile

import antimony
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import agrees, network, rates
from typer.testing import CliRunner

import jaxctmc as jc
from jaxctmc import limits
from jaxctmc.cli.commands import app


def sbml(text, composed=False):
    antimony.clearPreviousLoads()
    assert antimony.loadAntimonyString(text) >= 0, antimony.getLastError()
    write = antimony.getCompSBMLString if composed else antimony.getSBMLString
    return write(antimony.getMainModuleName())


def edited(text, old, new):
    assert old in text
    return text.replace(old, new, 1)


DECAY = sbml("J: A => B; k * A; A = 7; B = 0; k = 2")
OTHER = edited(DECAY, 'value="2"', 'value="3"')


def manifest(*contents):
    entries = "".join(
        f'<content location="{location}" master="{master}" '
        f'format="http://identifiers.org/combine.specifications/{kind}"/>'
        for location, kind, master in contents
    )
    space = "http://identifiers.org/combine.specifications/omex-manifest"
    return f'<?xml version="1.0"?>\n<omexManifest xmlns="{space}">{entries}</omexManifest>'


def zipped(files, compression=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(data := io.BytesIO(), "w", compression) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


@pytest.mark.parametrize(
    "files",
    [
        {
            "manifest.xml": manifest(
                ("./a b.xml", "sbml.level-3", "false"), ("s", "sed-ml", "true")
            ),
            "a b.xml": DECAY.encode("utf-16"),
        },
        {
            "manifest.xml": manifest(("o.xml", "sbml", "false"), ("/m/a%20b.xml", "sbml", "true")),
            "m/a b.xml": DECAY,
            "o.xml": OTHER,
        },
        {"manifest.xml": manifest(("/model.xml", "sbml", "true")), "/model.xml": DECAY},
        {
            "manifest.xml": manifest(
                ("urn:miriam:biomodels.db:BIOMD1", "sbml", "true"), ("m.xml", "sbml", "false")
            ),
            "m.xml": DECAY,
        },
        {"manifest.xml": manifest(("https://example.org/m", "sbml", "true")), "m.xml": DECAY},
        {"study/m.SBML": DECAY, "study/manifest.xml": "", "__MACOSX/study/._m.SBML": b"\0"},
    ],
)
def test_archives(files, tmp_path):
    (tmp_path / "s.omex").write_bytes(zipped(files))
    assert rates(jc.load(tmp_path / "s.omex")) == [14]


def test_one_of_several_models_is_named(tmp_path):
    (path := tmp_path / "s.omex").write_bytes(zipped({"a.xml": DECAY, "m/b.xml": OTHER}))
    with pytest.raises(jc.ModelError, match=r"several models: a.xml, m/b.xml.*s.omex/a.xml"):
        jc.load(path)
    assert rates(jc.load(f"{path}/m/b.xml")) == [21]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (zipped({"../m.xml": DECAY}), "outside"),
        (zipped({"manifest.xml": manifest(("../m.xml", "sbml", "true"))}), "outside"),
        (zipped({"manifest.xml": manifest(("n.xml", "sbml", "1")), "m.xml": "a"}), "mean 'm.xml'"),
        (zipped({"manifest.xml": "<a>"}), "damaged manifest"),
        (zipped({"manifest.xml": '<!DOCTYPE a [<!ENTITY b "c">]><a/>'}), "entity"),
        (zipped({"notes.pdf": "a"}), "holds no model"),
        (zipped({"m.xml": DECAY})[:-30], "cut off"),
        (zipped({"m.xml": DECAY}, zipfile.ZIP_BZIP2), "Unpack it"),
        (zipped({"m.xml": " " * 2**21}), "limit of 1 MiB"),
        (zipped(dict.fromkeys(map(str, range(11)), "")), "over 10 files"),
    ],
    ids=range(10),
)
def test_bad_archives(data, message, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MODEL_BYTES", 2**20)
    monkeypatch.setattr(limits, "ARCHIVE_FILES", 10)
    (tmp_path / "s.omex").write_bytes(data)
    with pytest.raises(jc.ModelError, match=message):
        jc.load(tmp_path / "s.omex")


@given(st.integers(0, 10_000), st.integers(0, 255))
def test_a_damaged_archive_is_read_right_or_refused(tmp_path_factory, place, byte):
    data = bytearray(zipped({"m.xml": DECAY}))
    data[place % len(data)] = byte
    (path := tmp_path_factory.getbasetemp() / "damaged.omex").write_bytes(data)
    try:
        net = jc.load(path)
    except jc.ModelError:
        return
    assert rates(net) == [14]


COMPOSED = sbml(
    "model part(S, k); J: S => ; k * S; S = 1; k = 1; end; "
    "model *whole(); A = 7; r = 2; one: part(A, r); two: part(); end",
    composed=True,
)


def with_external(source):
    start, end = (COMPOSED.index(f"<{slash}comp:listOfModelDefinitions>") for slash in ("", "/"))
    return (
        f"{COMPOSED[:start]}<comp:listOfExternalModelDefinitions><comp:externalModelDefinition "
        f'comp:id="part" comp:source="{source}" comp:modelRef="part"/>'
        f"</comp:listOfExternalModelDefinitions>{COMPOSED[end:].partition('>')[2]}"
    )


def test_submodels_are_flattened(tmp_path):
    files = {"main.xml": with_external("lib/parts.xml"), "lib/parts.xml": COMPOSED}
    (tmp_path / "lib").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text, encoding="utf-16")
    (tmp_path / "s.omex").write_bytes(zipped(files))
    for source in (COMPOSED, tmp_path / "main.xml", tmp_path / "s.omex/main.xml"):
        net = jc.load(source)
        assert dict(net.species) == {"A": 7, "two__S": 1} and rates(net) == [14, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (with_external("../parts.xml"), "outside"),
        (with_external("urn:miriam:biomodels.db:BIOMD0000000001"), "outside"),
        (with_external("lost.xml"), "does not exist"),
        (with_external("m.xml"), "circle"),
        (edited(COMPOSED, 'modelRef="part"', 'modelRef="prat"'), "Did you mean 'part'"),
        (edited(COMPOSED, 'portRef="k"', 'portRef="q"'), "Cannot flatten"),
    ],
    ids=range(6),
)
def test_bad_submodels(text, message, tmp_path):
    (tmp_path / "m.xml").write_text(text)
    with pytest.raises(jc.ModelError, match=message):
        jc.load(tmp_path / "m.xml")


def test_submodels_that_multiply_are_refused_before_they_do():
    def level(n):
        parts = (f'<comp:submodel comp:id="s{i}" comp:modelRef="m{n + 1}"/>' for i in range(10))
        return f"<comp:listOfSubmodels>{''.join(parts)}</comp:listOfSubmodels>" if n < 9 else ""

    inner = (
        f'<comp:modelDefinition id="m{n}">{level(n)}</comp:modelDefinition>' for n in range(10)
    )
    text = (
        f"{COMPOSED[: COMPOSED.index('<model ')]}<model>{level(0)}</model>"
        f"<comp:listOfModelDefinitions>{''.join(inner)}</comp:listOfModelDefinitions></sbml>"
    )
    with pytest.raises(jc.ModelError, match="elements, the limit"):
        jc.load(text)


LEVEL_1 = """<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="1"><model name="m">
<listOfCompartments><compartment name="V" volume="2"/></listOfCompartments>
<listOfSpecies><specie name="A" compartment="V" initialAmount="8"/></listOfSpecies>
<listOfParameters><parameter name="k" value="3"/><parameter name="r" value="0"/></listOfParameters>
<listOfRules><parameterRule name="r" formula="sqr(k) * log(exp(1))"/></listOfRules>
<listOfReactions><reaction name="J" reversible="false">
<listOfReactants><specieReference specie="A" stoichiometry="4" denominator="2"/></listOfReactants>
<kineticLaw formula="c * r * pow(A, 2)">
<listOfParameters><parameter name="c" value="0.5"/></listOfParameters></kineticLaw>
</reaction></listOfReactions></model></sbml>"""


def test_level_1():
    net = jc.load(LEVEL_1)
    assert net.reactions[0].equation == "2 A -> 0" and dict(net.parameters) == {"k": 3, "c": 0.5}
    assert rates(net) == pytest.approx([0.5 * 9 * 16])
    with pytest.raises(jc.ModelError, match="formula"):
        jc.load(edited(LEVEL_1, "sqr(k)", "k k"))
    with pytest.raises(jc.ModelError, match="nesting"):
        jc.load(edited(LEVEL_1, "sqr(k)", "-" * 100_000 + "k"))


NANOMOLES = sbml(
    "unit substance = 1e-9 mole; compartment V = 1e-12; species A in V; "
    "A => ; V * k * A * A; A = 5; k = 2"
)


def test_declared_units(tmp_path):
    net, per_unit = jc.load(NANOMOLES, molecules_per_unit="declared"), 602.214076
    assert net.species["A"] == 3011 and rates(net) == pytest.approx([2 * 3011**2 / per_unit])
    in_whole_units = edited(NANOMOLES, 'size="1e-12"', 'size="1"')
    with pytest.warns(jc.ResultWarning, match='6.02e.14 molecules.*molecules_per_unit="declared"'):
        jc.load(in_whole_units)
    assert jc.load(in_whole_units, molecules_per_unit=1).species["A"] == 5
    with pytest.warns(jc.ResultWarning, match="rounded.*A = 3.31"):
        jc.load(edited(NANOMOLES, "1e-12", "1.1e-15"), molecules_per_unit="declared")
    (tmp_path / "m.xml").write_text(NANOMOLES)
    shown = CliRunner().invoke(app, ["show", f"{tmp_path}/m.xml", "--molecules-per-unit=declared"])
    assert "3011" in shown.output


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DECAY, "declares no unit"),
        (edited(NANOMOLES, 'kind="mole"', 'kind="gram"'), "counts no molecules"),
        (
            edited(DECAY, 'id="A"', 'id="A" substanceUnits="item"').replace(
                "<model ", '<model substanceUnits="mole" '
            ),
            "different units",
        ),
    ],
    ids=range(3),
)
def test_units_that_say_too_little(text, message):
    with pytest.raises(jc.ModelError, match=message):
        jc.load(text, molecules_per_unit="declared")


@pytest.mark.filterwarnings("ignore:The law of")
def test_algebraic_rules():
    head = "A => ; k * A; A = 4; total = 10; "
    assert rates(jc.load(head + "var k; 0 = total - A * k - k")) == [8]
    coupled = jc.load(head + "var k, q; s := k + q; 0 = s - total; 0 = k - q - A")
    assert rates(coupled) == [28] and rates(coupled.with_values({"total": 0})) == [8]
    assert rates(jc.load(head + "var k, q; q = 3; 0 = k - q")) == [12]
    with pytest.raises(jc.ModelError, match="could set any of k, q"):
        jc.load(head + "var k, q; q = 3; k = 1; 0 = k - q")


def test_a_conversion_factor_scales_the_steps():
    converted = edited(DECAY, 'id="B"', 'id="B" conversionFactor="k"')
    net = jc.load(converted)
    assert net.reactions[0].equation == "A -> 2 B" and rates(net) == [14] and not net.parameters
    with pytest.raises(jc.ModelError, match="fractional"):
        jc.load(edited(converted, 'value="2"', 'value="2.5"'))


def test_rate_of_is_the_mean_change():
    net = jc.load(
        "compartment V = 2; species A in V, B in V; A => 3 B; k * A; B => ; B; A = 4; B = 1; "
        "k = 5; => C; rateOf(B) + rateOf(k); C = 0; at rateOf(A) > -1: k = 1"
    )
    assert rates(net) == [20, 1, (60 - 1) / 2] and "rate of" not in net.events[0].trigger


def test_a_fast_reaction_runs_only_at_equilibrium():
    text = sbml("J: A -> B; k * A - k * B; B => ; B; A = 100; B = 0; k = 0.01")
    level_3_1 = text.replace("version2", "version1").replace('version="2"', 'version="1"')
    net = jc.load(edited(level_3_1, 'reversible="true"', 'reversible="true" fast="true"'))
    with pytest.raises(jc.ModelError, match="'J' is flagged fast=\"true\".*jc.averaged"):
        jc.expectation(net, "A", 0.1)
    assert jc.averaged(net).fast == (0, 2)
    alone = net.with_reactions(remove=1)
    with pytest.raises(jc.ModelError, match="flagged.*jc.stationary"):
        jc.expectation(alone, "A", 0.1)
    agrees(jc.stationary(alone, "A", method="exact"), 50, 1e-6)


@pytest.mark.parametrize(
    ("annotation", "message"),
    [
        (
            "<BioscrapeAnnotation><DelayType> type=fixed delay=k</DelayType></BioscrapeAnnotation>",
            "delay",
        ),
        ('<distribution xmlns="http://sbml.org/annotations/distribution"/>', "draw"),
    ],
)
def test_an_annotation_that_bears_on_the_dynamics_is_not_ignored(annotation, message):
    before = "<listOfReactants>"
    with pytest.raises(jc.ModelError, match=message):
        jc.load(edited(DECAY, before, f"<annotation>{annotation}</annotation>{before}"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "method"),
    [
        ("k * A / (A + B)", "direct"),
        ("k * A^n / (A^n + B^n)", "exact"),
        ("k * A / (B + A)", "rejection"),
    ],
)
def test_zero_over_zero_without_the_reactant_is_zero(law, method):
    net = network({"A": 1, "B": 0}, {"k": 2, "n": 1.5}, ("A -> 0", law))
    agrees(jc.expectation(net, "A", 1, method=method, seed=1), np.exp(-2), 0.03)


def sedml(*changes, more=""):
    base = '<model id="base" source="m.xml"/>'
    changed = (
        f'<model id="m" source="#base"><listOfChanges>{"".join(changes)}</listOfChanges></model>'
    )
    tasks = f'<listOfTasks><task id="t" modelReference="m"/>{more}</listOfTasks>'
    models = f"<listOfModels>{base}{changed}</listOfModels>"
    return f'<sedML xmlns="http://sed-ml.org/">{models}{tasks}</sedML>'


def change(target, value, kind="changeAttribute"):
    return f'<{kind} target="/sbml:sbml/sbml:model/{target}" newValue="{value}"/>'


K = "sbml:listOfParameters/sbml:parameter[@id='k']/@value"
SCAN = change(K, "", "setValue")


def test_the_changes_of_sed_ml_are_made(tmp_path):
    amount = change("sbml:listOfSpecies/sbml:species[@id='A']/@initialAmount", 3)
    files = {"m.xml": DECAY, "s.sedml": sedml(change(K, 50), amount)}
    (path := tmp_path / "s.omex").write_bytes(zipped(files))
    net = jc.load(path)
    assert rates(net) == [150] and "k = 50, A = 3" in net.notes[0]


@pytest.mark.parametrize(
    "experiment",
    [
        sedml(change(K, 50, "removeXML").replace(' newValue="50"', "")),
        sedml(change(K, 50), more='<task id="u" modelReference="base"/>'),
        sedml(more=f"<repeatedTask><listOfChanges>{SCAN}</listOfChanges></repeatedTask>"),
    ],
    ids=["removed", "two ways", "scanned"],
)
def test_other_changes_of_sed_ml_are_named(experiment, tmp_path):
    (path := tmp_path / "s.omex").write_bytes(zipped({"m.xml": DECAY, "s.sedml": experiment}))
    with pytest.raises(jc.ModelError, match=r"SED-ML.*\bk\b.*s.omex/m.xml"):
        jc.load(path)
    with pytest.warns(jc.ResultWarning, match="as its file has it"):
        assert rates(jc.load(path / "m.xml")) == [14]


@pytest.mark.parametrize(
    ("law", "rate"),
    [("massi(A, A, k)", 48), ("uui(A, k, 2)", 2), ("hilli(A, k, 2, 2)", 2.4), ("r * A", 36)],
)
def test_the_named_laws_of_level_1(law, rate):
    assert rates(jc.load(edited(LEVEL_1, "c * r * pow(A, 2)", law))) == pytest.approx([rate])


def test_an_algebraic_rule_of_level_1():
    rule = '<parameterRule name="r" formula="sqr(k) * log(exp(1))"/>'
    net = jc.load(
        edited(LEVEL_1, rule, '<algebraicRule formula="r - 3 * k"/>').replace(' value="0"', "")
    )
    assert rates(net) == pytest.approx([0.5 * 9 * 16])


def in_units(amount, unit="1e-9 mole", volume=1e-15):
    return sbml(
        f"unit substance = {unit}; compartment V = {volume}; species M in V; => M; V * 100; "
        f"M => ; V * M; M = {amount}"
    )


def test_the_one_plausible_reading_of_the_units_is_taken():
    converted = jc.load(in_units(0))
    assert rates(converted) == pytest.approx([60.2214076, 0]) and "converted" in converted.notes[0]
    assert jc.load(in_units(100)).species["M"] == 60
    with pytest.warns(jc.ResultWarning, match="read as molecules"):
        assert jc.load(in_units(100, volume=1)).species["M"] == 100


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (in_units(5, "1e-21 mole", 1), "plausible as molecules too"),
        (in_units(0, volume=1e-27), "no unit that gives plausible counts"),
        (in_units(0.5, volume=1), "not a whole number"),
        (in_units(1), "not whole: M = 0.6"),
    ],
    ids=["both", "neither, empty", "neither", "rounded far"],
)
def test_units_are_asked_for_where_no_one_reading_is_plausible(text, message):
    with pytest.raises(jc.ModelError, match=f"{message}.*molecules_per_unit"):
        jc.load(text)


@pytest.mark.parametrize("scale", ["declared", 602.214076])
@pytest.mark.parametrize(("extent", "factor"), [("1e-18", 1000), ("1e-24", 0.001)])
def test_a_conversion_factor_between_units_moves_one_molecule(extent, factor, scale):
    text = sbml(
        f"unit substance = 1e-21 mole; unit extent = {extent} mole; substanceOnly species X; "
        f"=> X; 2 / f; X => ; X / f; X = 1; f = {factor}"
    )
    net = jc.load(
        edited(text, "<model ", '<model conversionFactor="f" '),
        molecules_per_unit=scale,
        round_amounts=True,
    )
    assert [reaction.equation for reaction in net.reactions] == ["0 -> X", "X -> 0"]
    assert rates(net) == pytest.approx([2 * 602.214076, 602])
