"""Files that COPASI and GillesPy2 wrote, each with the process that the tool itself simulates.

`experiments.exports` made them, and compares with the tools' own paths.
"""

import re
from pathlib import Path

import numpy as np
import pytest
from support import agrees, rates

import jaxctmc as jc

EXPORTS = Path(__file__).parent / "exports"
NANOMOLAR = 0.602214076  # Molecules, in a femtolitre.


@pytest.mark.parametrize(
    ("name", "start", "propensities"),
    [
        ("copasi_dimer", 2, [5 * 4]),
        ("copasi_trimer", 7, [0.02 * 5 * 4 * 3]),
        ("copasi_reversible", 10, [0.2 * 5 * 4, 1.5 * 5]),
        ("copasi_saturating", 6, [4 * 4 / 8]),
        ("copasi_nanomolar", 0, [100 * NANOMOLAR, 5]),
        ("copasi_nanomolar_dimer", 12, [0.05 * 5 * 4 / NANOMOLAR, 5]),
        ("copasi_molar", 30, [2 * 5, 5]),
        ("gillespy2_dimer", 2, [5 * 4]),
        ("gillespy2_reversible", 10, [0.2 * 5 * 4, 1.5 * 5]),
        ("gillespy2_sites", 0, [2 * (10 - 5), 5]),
    ],
)
def test_the_propensities_at_five_molecules(name, start, propensities):
    net = jc.load(EXPORTS / f"{name}.xml")
    assert next(iter(net.species.values())) == start and net.notes
    assert rates(net.with_values(dict.fromkeys(net.species, 5))) == pytest.approx(propensities)


@pytest.mark.parametrize(
    ("name", "of", "time", "mean"),
    [
        ("copasi_dimer", "A", 0.5, 2 / np.e),
        ("copasi_nanomolar", "M", 10, 100 * NANOMOLAR * (1 - np.exp(-10))),
    ],
)
def test_exact_means(name, of, time, mean):
    agrees(jc.expectation(jc.load(EXPORTS / f"{name}.xml"), of, time, method="exact"), mean, 1e-6)


@pytest.mark.filterwarnings("ignore:Counts are too low")
def test_the_rate_equations_are_those_of_the_file():
    net = jc.load(EXPORTS / "copasi_dimer.xml")
    assert float(jc.expectation(net.with_values(A=1000), "A", 0.5, method="ode")) == pytest.approx(
        1000 / 1001, 1e-6
    )


@pytest.mark.parametrize(
    ("comment", "is_annotated", "rate"),
    [
        ("", True, 2),
        ("<!-- Created by BioNetGen 2.9.3  -->", False, 2),
        ("<!-- Created by libAntimony -->", True, 4),
        ("<!-- Checked against COPASI -->", False, 4),
    ],
)
def test_only_the_files_of_those_tools_are_corrected(comment, is_annotated, rate):
    text = re.sub("<!--.*?-->", comment, (EXPORTS / "copasi_dimer.xml").read_text())
    net = jc.load(text if is_annotated else text.replace("www.copasi.org", "example.org"))
    assert rates(net) == [rate] and bool(net.notes) == (rate == 2)


@pytest.mark.parametrize(
    "law", ["k * A * (A - 1)", "k * (A^2 - A)", "k * A * A", "k * V * (A / V)^2 * V"]
)
def test_a_law_is_corrected_once(law):
    text = f"// Created by COPASI\n2 A => ; {law}; A = 5; k = 1; V = 3"
    assert rates(jc.load(text)) == pytest.approx([20])
