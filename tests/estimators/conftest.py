import pytest

from jaxctmc.estimators.batch_means import exploration


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(exploration, "LEAST_BUDGET", 1e7)
