import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import agrees, rates, shared
from typer.testing import CliRunner

import jaxctmc as jc
from jaxctmc import limits
from jaxctmc.cli.commands import app

NET = """# Created by BioNetGen
begin parameters
    1 k      0.5  # Constant
    2 twice  2*k  # ConstantExpression
    3 n0     1e1
    4 K      4
end parameters
begin species
    1 A(b,s~0)          n0
    2 $B(a)             3
    3 A(b!1,s~0).B(a!1) n0/5
end species
begin functions
    1 gate() if(Bound>1 && time()<1, k, 0)/(K+Total)
end functions
begin reactions
    1 1,2 3 twice #_R1
    2 1,1 3 0.5*k
    3 0 1 gate
    4 3 0 2*gate
end reactions
begin groups
    1 Total 1,2*3
    2 Bound 3
    3 Empty
end groups
"""
RATES = [30, 22.5, 0.5 / 18, 2 / 18]


def rates_at_start(net):
    net._definition.constants["(time)"] = 0.0
    return rates(net)


def with_reaction(line):
    return NET.replace("    4 3 0 2*gate", f"    4 {line}")


def test_what_a_file_means():
    net = jc.load(NET)
    assert dict(net.species) == {"S1": 10, "S2": 3, "S3": 2}
    assert dict(net.parameters) == {"k": 0.5, "n0": 10, "K": 4}
    assert net.groups == ("Total", "Bound", "Empty") and net.patterns["S2"] == "B(a)"
    assert net.reactions[0].equation == "S1 + S2 -> S3 + S2"
    assert rates_at_start(net) == pytest.approx(RATES)
    changed = net.with_values({"k": 1, "n0": 20})
    assert rates_at_start(changed)[0] == 120 and changed.species["S3"] == 4
    with pytest.raises(jc.ModelError, match="follows from: k"):
        net.with_values({"twice": 1})


@pytest.mark.parametrize(
    ("line", "rate"),
    [
        ("1,2 3 Sat k K", 0.5 * 10 / 14 * 3),
        ("1,2 3 2*Sat k K K", 10 / 14 * 3 / 7),
        ("1,2 3 Hill k K 2", 0.5 * 100 / 116 * 3),
        ("1,2 3 MM k K", 0.5 * 3 * (free := (3 + 169**0.5) / 2) / (4 + free)),
        ("1,1 2 Sat k K K", 0.5 * 10 / 14 * 9 / 14),
        ("0 1 if(0.3,1,2)+if(0.6,10,20)+if(-1,100,200)", 212),
        ("0 1 (1/2)*K^(1/2)", 1),
        ("0 1 if(K>0||K>5&&K>7,1,2)", 1),
        ("1,1,1 3 k", 0.5 * 720),
        ("3 0 rint(2.5)+log2(8)+avg(1,3)+sum(_pi,-_pi)+ln(_e)-2^2", 2 * 5),
    ],
)
def test_laws(line, rate):
    assert rates_at_start(jc.load(with_reaction(line)))[3] == pytest.approx(rate)


@pytest.mark.slow
def test_a_species_goes_by_its_pattern():
    complex_ = "A(b!1,s~0).B(a!1)"
    net = jc.load(NET, constant=["A(b,s~0)"]).with_values({complex_: 7, "$B(a)": 1})
    assert net.species[complex_] == 7 and complex_ in net.species and net.species["S2"] == 1
    of = [complex_, f"2 * {complex_} + min(A(b,s~0), 99)", lambda x, p: x["B(a)"]]
    assert jc.expectation(net, of, 0, method="exact").value.values.tolist() == [7, 24, 1]
    with pytest.raises(jc.ModelError, match=r"Did you mean 'A\(b,s~0\)'"):
        net.with_values({"A(b,s~1)": 1})


def test_a_parameter_and_a_group_of_one_name(tmp_path):
    net = jc.load(NET.replace("3 Empty", "3 K 1,2"))
    assert rates_at_start(net) == pytest.approx(RATES) and net.with_values(K=6).parameters["K"] == 6
    assert float(jc.expectation(net, "K", 0, method="exact")) == 13
    net.save(tmp_path / "m.xml")
    assert rates_at_start(jc.load(tmp_path / "m.xml")) == pytest.approx(RATES)


def test_plain_names_give_way():
    assert list(jc.load(NET.replace("n0", "S2")).species) == ["_S1", "_S2", "_S3"]


def test_amounts_are_rounded_or_scaled():
    halves = NET.replace("1e1", "12.5")
    with pytest.raises(jc.ModelError, match=r"A\(b,s~0\) = 12.5.*round_amounts"):
        jc.load(halves)
    with pytest.warns(jc.ResultWarning, match=r"rounded.*A\(b,s~0\) = 1000.5"):
        assert list(jc.load(NET.replace("1e1", "1000.5")).species.values()) == [1001, 3, 200]
    assert jc.load(halves, round_amounts=True).species["S1"] == 13
    scaled = jc.load(NET, molecules_per_unit=100)
    assert scaled.species["S1"] == 1000
    assert rates_at_start(scaled) == pytest.approx([3000, 2497.5, 50 / 18, 200 / 18])


def test_a_volume_that_was_folded_into_the_rates_cannot_be_varied():
    net = jc.load(with_reaction("1,3 0 0.25*k #_R4 unit_conversion=1/K"))
    assert "K" not in net.parameters and rates_at_start(net)[2:] == pytest.approx([0.5 / 18, 2.5])


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("    ", "\t").replace("\n", "  \n\n").encode("utf-16"),
        lambda text: gzip.compress(text.replace("1,2*3", "1,\\\n 2*3").encode()),
        lambda text: (
            f"begin model\n{text}begin observables\nx\nend observables\nend model".encode()
        ),
    ],
)
def test_files_as_they_are_saved(saved, tmp_path):
    (tmp_path / "model.txt").write_bytes(saved(NET))
    assert rates_at_start(jc.load(tmp_path / "model.txt")) == pytest.approx(RATES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NET[: NET.index("    3 0 1")], "cut off: it has no 'end reactions'"),
        (NET[: NET.index("begin reactions")], "no 'begin reactions'"),
        (NET.replace("end species\n", ""), "line 12 .*'end species' should come first"),
        (NET.replace("begin groups\n", ""), "outside any block"),
        (with_reaction("1,9 3 k"), "line 20 .*no species 9"),
        (with_reaction("1 3 kk"), "Unknown name 'kk' in line 20.*Did you mean"),
        (with_reaction("1 3"), "should be like"),
        (with_reaction("1 3 MM k K"), "wrong number"),
        (with_reaction("1 3 2^k^K"), "ambiguous"),
        (with_reaction("1 3 if(0<=(k+1)<K,1,2)"), "write a < b && b < c"),
        (with_reaction("1 3 if(0.3&&1,1,2)"), "a fraction beside"),
        (with_reaction("1 3 __import__('os')"), "Cannot read"),
        (with_reaction("1 3 tfun('a.tfun')"), "tfun"),
        (NET.replace("    4 3 0", "    3 3 0"), "another reaction has that number"),
        (NET.replace("4 K ", "4 k "), "'k' is defined twice"),
        (NET.replace("0.5  #", "twice #"), "in a circle"),
        (NET.replace("0.5  #", "Total #"), "Unknown name 'Total'"),
        (NET.replace("0.5  #", "0,5 #"), "Cannot read the formula '0,5'"),
        (NET.replace("0.5  #", "1e999 #"), "not a finite number"),
        (NET.replace("Bound 3", "Bound 3,4"), "no species 4"),
        (NET.replace("n0/5", "-2"), "initial count of 'S3'"),
    ],
    ids=lambda value: value[:25] * (len(value) < 60),
)
def test_refusals(text, message):
    with pytest.raises(jc.ModelError, match=message):
        jc.load(text)


def test_the_limit_on_reactions(monkeypatch):
    monkeypatch.setattr(limits, "REACTIONS", 3)
    with pytest.raises(jc.ModelError, match="4 reactions; the limit is 3"):
        jc.load(NET)


@given(st.integers(0, len(NET) - 1), st.sampled_from(["", " ", "\n", "(", ",", "0", "*", "é", "$"]))
@pytest.mark.filterwarnings("ignore::jaxctmc.ResultWarning")
def test_a_typing_error_is_refused_or_keeps_the_reactions(place, typed):
    try:
        net = jc.load(NET[:place] + typed + NET[place + 1 :])
    except jc.ModelError:
        return
    assert len(net.reactions) in (3, 4)  # A line may have joined a comment.


def chain(length, groups=""):
    species = "".join(f"{i} A(s~{i}) {i}\n" for i in range(1, length + 1))
    reactions = "".join(f"{i} {i} 0 1\n" for i in range(1, length + 1))
    return (
        f"begin species\n{species}end species\nbegin reactions\n{reactions}end reactions\n{groups}"
    )


def test_results_show_the_groups_or_the_largest_species(tmp_path):
    grouped = jc.load(chain(30, "begin groups\n1 First 1,2,3,4\n2 Last 30\nend groups"))
    paths = jc.simulate(grouped, [0, 1], 50, seed=1)
    assert "First" in repr(paths) and "S30" not in repr(paths)
    assert [axes.get_ylabel() for axes in paths.plot().axes] == ["First", "Last"]
    paths.save(tmp_path / "paths.nc")
    for result in (paths, jc.load_result(tmp_path / "paths.nc")):
        assert result.mean.sel(pattern="A(s~7)", time=0) == 7
    assert {"S30", "Last"} <= set(paths.to_dataframe())
    agrees(jc.expectation(grouped, None, 1, seed=1), np.array([10, 30]) / np.e, 0.005)

    text = repr(jc.simulate(jc.load(chain(30)), 0, 2))
    assert "The 10 largest of 30 species" in text and "S21" in text and "S20" not in text


def test_the_command_line_takes_the_groups(tmp_path):
    (tmp_path / "a.net").write_text(NET)
    arguments = ["expectation", str(tmp_path / "a.net"), "--time", "0", "--method", "exact"]
    printed = CliRunner().invoke(app, [*arguments, "--set", "A(b,s~0)=96"]).output
    assert "Total" in printed and " 100 " in printed


@pytest.mark.release
def test_a_published_network_keeps_its_receptors():
    net = jc.load(shared("networks/egfr_net.net"))
    assert (len(net.species), len(net.reactions), len(net.parameters)) == (356, 3749, 43)
    paths = jc.simulate(net, [0.1, 1], 4, seed=1)
    assert paths.method == "rejection"
    assert (paths.derived.sel(quantity="Efgr_tot") == 180_000).all()
    assert (paths.derived.sel(quantity="Dimers") > 0).all()


def test_comparisons_and_logic_that_are_plain_are_read():
    net = jc.load(with_reaction("3 0 if((k>=1)<1&&k<=K,K!=k,0)*(k&&1)"))
    assert rates_at_start(net)[-1] == 2


@pytest.mark.parametrize("text", [NET.replace("n0/5", "1.2"), "A => ; A; A = 1.2"])
def test_a_rounding_that_was_asked_for_is_noted(text):
    (note,) = jc.load(text, round_amounts=True).notes
    assert "rounded" in note and "= 1.2" in note
