"""A result by name, as a number and in a notebook. Exact methods give the values to expect."""

import functools
import html.parser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import network

import jaxctmc as jc

STORED = Path(__file__).parents[1] / "stored"
BIRTHS = jc.models.birth_death().with_values(birth=6, death=0.5, X=0)
MEAN = 12 * (1 - np.exp(-1))  # At time 2.
solved = functools.partial(jc.expectation, BIRTHS, method="exact")


def test_an_estimate_by_observable():
    both = solved(["X", "X^2"], 2)
    assert float(both["X"]) == pytest.approx(MEAN, 1e-5)
    assert float(both["X^2"]) == pytest.approx(MEAN + MEAN**2, 1e-5)
    assert float(both["X"]["X"]) == float(both["X"]) and len(both["X"].to_dataframe()) == 1
    with pytest.raises(TypeError, match="2 numbers, by observable"):
        float(both)
    with pytest.raises(jc.ModelError, match="Did you mean 'X'"):
        both["x"]
    with pytest.raises(TypeError, match="not iterable"):
        list(both)


def test_a_gradient_by_parameter():
    by_birth = jc.sensitivity(BIRTHS, ["X", "2 * X"], 2, method="exact")["birth"]
    assert float(by_birth["X"]) == pytest.approx(MEAN / 6, 1e-4)
    assert by_birth.to_dataframe()["log_scale"].tolist() == pytest.approx([MEAN, 2 * MEAN], 1e-4)


def test_a_parameter_picks_nothing_that_is_not_a_gradient():
    steady = jc.stationary(BIRTHS, ["X", "X^2"], ["birth", "death"], method="exact")
    assert float(steady["X"].sensitivity["birth"]) == pytest.approx(2, 1e-4)
    hessian = jc.load_result(STORED / "hessian-1.nc")
    for result in (steady, hessian):
        with pytest.raises(jc.ModelError, match="Unknown observable"):
            result[result.data["parameter"].values[0]]


def test_paths_by_species_or_rule():
    net = jc.load("A => B; A; A = 9; B = 0; twice := 2 * B")
    paths = jc.simulate(net, [1, 2], 64, seed=1)
    assert paths["B"].dims == ("path", "time") and paths["B"].any()
    assert (paths["A"] + paths["B"] == 9).all() and (paths["twice"] == 2 * paths["B"]).all()
    moments = jc.simulate(net, [1, 2], 64, seed=1, keep="moments")
    assert moments["twice"].values == pytest.approx(paths["twice"].mean("path").values)
    with pytest.raises(jc.ModelError, match="Did you mean 'twice'"):
        paths["twic"]
    with pytest.raises(TypeError, match="not one number"):
        float(paths)


def test_a_law_by_species():
    net = network({"A": 1, "B": 0}, {}, ("A -> B", "A"))
    law = jc.distribution(net, 1, method="exact")["A"]
    assert list(law.species) == ["A"] and law.probability_of(1).value == pytest.approx(np.exp(-1))


def test_a_fit_by_parameter():
    fit = jc.load_result(STORED / "fit-1.nc")
    for name, value in fit.value.to_series().items():
        assert float(fit[name]) == value == fit.network.parameters[name]
    with pytest.raises(jc.ModelError, match="Unknown fitted parameter"):
        fit["nothing"]


class _Page(html.parser.HTMLParser):
    def __init__(self, result):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(result._repr_html_())

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)

    def handle_data(self, text):
        self.texts.append(text)


@pytest.mark.parametrize(("name", "tables"), [("fit", 1), ("hessian", 2), ("law", 1), ("paths", 1)])
def test_a_notebook_shows_what_a_terminal_does(name, tables):
    result = jc.load_result(STORED / f"{name}-1.nc")
    page = _Page(result)
    assert page.tags.count("table") == tables
    words = pd.Series(" ".join(page.texts).split())
    assert set(words[words != "..."]) == set(repr(result).split()) - {"..."}


def test_a_label_stays_text_in_a_notebook():
    label = "<script>$a$ & b</script>"
    page = _Page(solved({label: "X"}, 2))
    assert label in page.texts and "script" not in page.tags
