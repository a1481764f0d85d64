"""BioNetGen's rules, through its network generator."""

import importlib.util
import shutil
import subprocess

import pytest
from support import rates

import jaxctmc as jc
from jaxctmc import limits

generates = pytest.mark.skipif(
    not (importlib.util.find_spec("bionetgen") and shutil.which("perl")),
    reason="needs the package bionetgen, and Perl",
)
RULES = """begin model
begin parameters
    on  0.01  # By pair, µ.
    off 2*on
    n   100
end parameters
begin molecule types
    R(d,s~0~P)
end molecule types
begin seed species
    R(d,s~0) n
end seed species
begin observables
    Molecules Bound R(d!+)
end observables
begin reaction rules
    R(d,s~0) + R(d,s~0) <-> R(d!1,s~0).R(d!1,s~0)\\
        on, off
    R(d,s~0) -> R(d,s~P) 3
end reaction rules
end model
"""
CHAINS = """begin seed species
    A(l,r) 10
end seed species
begin reaction rules
    A(r) + A(l,r) -> A(r!1).A(l!1,r) 1
end reaction rules
"""


@generates
def test_rules_give_their_network():
    net = jc.load(RULES + 'generate_network({overwrite=>1})\nsimulate({method=>"ssa",t_end=>1})')
    assert list(net.patterns.values()) == ["R(d,s~0)", "R(d!1,s~0).R(d!1,s~0)", "R(d,s~P)"]
    assert rates(net) == pytest.approx([0.005 * 100 * 99, 300, 0])
    assert net.groups == ("Bound",) and not net.notes


@generates
def test_changes_before_the_first_simulation_are_made_and_later_ones_are_named():
    actions = (
        'begin actions\ngenerate_network();\nsetParameter("on", 1)\n'
        'setConcentration("R(s~P,d)", "n/2")\naddConcentration("R(d,s~0)", 1)\n'
        'simulate_ode({t_end=>1})\nsetParameter("on", 7)\nend actions\n'
    )
    with pytest.warns(jc.ResultWarning, match='Later actions are not run: setParameter."on", 7'):
        net = jc.load(RULES + actions)
    assert net.parameters["on"] == 1 and list(net.species.values()) == [101, 0, 50]


@generates
def test_the_bounds_of_the_file_hold():
    for bound in ("max_agg=>4", "max_stoich=>{'A'=>4}, TextReaction=>1"):
        assert len(jc.load(CHAINS + f"generate_network({{{bound}}})").species) == 4
    with pytest.warns(jc.ResultWarning, match="still growing at max_iter = 2"):
        assert len(jc.load(CHAINS + "generate_network({max_iter=>2})").species) == 3


@generates
@pytest.mark.parametrize(("limit", "value"), [("GENERATOR_SECONDS", 0.3), ("REACTIONS", 5)])
def test_an_endless_network_is_stopped(limit, value, monkeypatch):
    started, start = [], subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: started.append(start(*a, **k)) or started[0]
    )
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(jc.ModelError, match=f"passed the limit of {value}.*max_stoich"):
        jc.load(CHAINS)
    assert started[0].poll() is not None


@generates
def test_a_fault_is_named_with_its_line():
    with pytest.raises(jc.ModelError, match="BioNetGen cannot.*at line 11"):
        jc.load(RULES.replace("R(d,s~0) n", "R(d,s~Q) n"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (RULES + "print 1;", "neither in a block nor an action"),
        (RULES + "generate_network({max_iter=>print(1)})", "its options must be like"),
        (RULES + "generate_network({max_stoich=>{A=>'1+1'}})", "must be a number"),
        (RULES + "setOption('NumberPerQuantityUnit', '1+1')", "no value of"),
        (RULES + "setParameter('on', 2*3)", "numbers or quoted text"),
        (RULES + "setParameter('of', 1)", "no parameter 'of'"),
        (RULES + "readFile({file=>'other.bngl'})", "readFile may change the model"),
        (RULES.replace("2*on", "`on`"), "line 4.*no place in a block"),
        (RULES.replace(") 3", ") 3 TotalRate"), "TotalRate"),
        (RULES.replace("observables", "observable"), "no block 'observable'"),
    ],
    ids=range(10),
)
def test_what_is_not_plain_never_reaches_perl(text, message, monkeypatch):
    monkeypatch.delattr(subprocess, "Popen")
    with pytest.raises(jc.ModelError, match=message):
        jc.load(text)


@generates
def test_what_is_missing_is_named(monkeypatch):
    monkeypatch.setenv("PATH", "")
    with pytest.raises(jc.ModelError, match="needs Perl"):
        jc.load(RULES)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(jc.ModelError, match=r"jaxctmc\[bionetgen\]"):
        jc.load(RULES)
