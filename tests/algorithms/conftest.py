import pytest

from jaxctmc.algorithms.batch_means import excursions


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(excursions, "LEAST_BUDGET", 1e7)
