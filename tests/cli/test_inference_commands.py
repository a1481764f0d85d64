import numpy as np
import pandas as pd
import pytest

import jaxctmc as jc

COUNTS = pd.DataFrame(np.random.default_rng(0).poisson([2, 6], (40, 2)), columns=["a", "b"])


def test_genes_are_fitted_and_compared(command):
    COUNTS.assign(drug=["no", "yes"] * 20).to_csv("cells.csv", index=False)
    fit = "fit birth_death cells.csv --time stationary --parameters birth --seed 1"
    assert command(fit, "--by gene --pool drug --interval birth/death --out same.nc")[0] == 0
    assert command(fit, "--by gene,drug --out apart.nc")[0] == 0
    same, apart = jc.load_result("same.nc"), jc.load_result("apart.nc")
    np.testing.assert_allclose(same["birth"], 0.1 * COUNTS.mean(), 1e-3)
    assert apart["birth"].shape == (2, 2) and "birth/death" in repr(same)
    status, out, _ = command("compare same.nc apart.nc")
    assert status == 0 and "p_adjusted" in out


def test_the_information_of_a_poisson_count_is_its_mean(command):
    question = "information birth_death --time 5,50 --parameters birth"
    assert command(question, "--out information.nc")[0] == 0
    means = jc.expectation(jc.models.birth_death(), "X", [5, 50], method="exact").value.values
    matrix = jc.load_result("information.nc").matrix.values
    assert matrix.ravel() == pytest.approx(means.ravel(), rel=1e-4)
    assert command(question, "--cells 100 --out design.nc")[0] == 0
    assert jc.load_result("design.nc").cells.values.tolist() == [0, 100]
