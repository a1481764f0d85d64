import numpy as np
import pytest
from examples import DIMERS, feedback
from support import agrees, network, telegraph

import jaxctmc as jc
from jaxctmc import models
from jaxctmc.estimators.control_variate import stationary


def guided(net, of, wrt=None, **effort):
    return jc.stationary(net, of, wrt, method="guided", seed=1, **effort)


@pytest.mark.slow
def test_a_linear_mean_is_exact_and_its_gradient_precise():
    result = guided(telegraph(0.1, 1, 50, 1), "M", ["kon", "v"], paths=4096)
    agrees(result, 50 / 11, 1e-7)
    agrees(result.sensitivity, [50 / 1.21, 1 / 11], 0.003)
    assert (result.method, result.details["degree"], result.notes) == ("guided", 1, ())


@pytest.mark.release
def test_a_curved_guide_gains_on_dimers():
    exact = jc.stationary(DIMERS, "X", "b", method="exact")
    result = guided(DIMERS, "X", "b", paths=4096)
    agrees(result, exact.value, 2e-4)  # Plain batch means have 3e-3,
    agrees(result.sensitivity, exact.sensitivity.value, 0.005)  # and 0.04.
    assert result.details["degree"] > 1


@pytest.mark.release
def test_a_wrong_guide_costs_only_variance(monkeypatch):
    def wrong(self):
        (control_variate,) = self._of_degree(1)
        return [control_variate._replace(weights=-2 * control_variate.weights)]

    monkeypatch.setattr(stationary.PoissonEquation, "guides", wrong)
    exact = jc.stationary(DIMERS, "X", "b", method="exact")
    result = guided(DIMERS, "X", "b", paths=200_000)
    agrees(result, exact.value, 0.002)
    agrees(result.sensitivity, exact.sensitivity.value, 0.05)


@pytest.mark.release
def test_a_rare_burst_that_the_pilot_never_sees_is_in_the_error():
    result = guided(telegraph(1e-6, 1, 1e4, 1, leak=5), "M", paths=1024)
    agrees(result, 5.01, 0.2)
    assert result.stderr > 0.005


@pytest.mark.release
def test_a_second_mode_is_not_hidden():
    with pytest.warns(jc.ResultWarning, match="other modes"):
        assert np.isinf(guided(feedback(), "X").stderr)


@pytest.mark.release
def test_events_leave_it_plain():
    net = network({"X": 0}, {}, ("0 -> X", 1), events=[jc.Event("X >= 4", {"X": 0})])
    result = guided(net, "X", rtol=0.005)
    agrees(result, 1.5, 0.003)
    assert result.details["degree"] == 0


@pytest.mark.release
def test_the_default_changes_over_once_plain_chains_prove_long(monkeypatch, tmp_path):
    monkeypatch.setattr("jaxctmc.estimators.exact.stationary.STATE_JUMPS", 1e30)
    monkeypatch.setattr(stationary, "setup_jumps", lambda problem: 1e6)
    stored = jc.Execution(checkpoint=tmp_path / "run")
    first, again = (
        jc.stationary(models.birth_death(), "X^2", rtol=3e-4, seed=1, execution=stored)
        for _ in range(2)
    )
    agrees(first, 420, 2e-4)
    assert first.method == "guided" and first.jumps < 1e7 and first.data.identical(again.data)
