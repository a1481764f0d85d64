import threading

import jax
import numpy as np
import pytest
from jax import lax
from support import birth_death_mean, same_mean

import jaxctmc as jc
from jaxctmc.api.request import Request
from jaxctmc.run.devices import host_device
from jaxctmc.run.paths import Paths
from jaxctmc.run.workers import Worker
from jaxctmc.ssa.population import Population, Setting, follow
from jaxctmc.ssa.recording import Recording
from jaxctmc.ssa.steppers import process_of
from jaxctmc.symbolic.evaluate import tabulate

PROBLEM = Request(jc.models.birth_death(), "X", 1).problem
PLAN = Recording.of_states(PROBLEM.system()).plan(PROBLEM.system())
PROCESS = process_of(PLAN, "cpu")
SETTING = Setting(7, tabulate(PROCESS.symbols.coefficient, PROBLEM.constants, ()), max_jumps=1000)
STARTS = np.tile([[0.0], [50.0]], (2000, 1))


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="module")
def scanned():
    @jax.jit
    def run(times, max_jumps):
        def step(population, until):
            setting = SETTING._replace(max_jumps=max_jumps)
            rows, _, failed = follow(PROCESS, setting, population, until[None])
            moved = Population(rows[:, 0], until, population.first + np.uint64(len(rows)))
            return moved, (moved.states, failed)

        return lax.scan(step, Population(STARTS, np.float64(0), np.uint64(0)), times)[1]

    return lambda max_jumps: jax.tree.map(np.asarray, run(np.array([2.0, 4.0, 9.0]), max_jumps))


@pytest.mark.slow
def test_a_scan_of_segments_has_the_distribution_of_one_path(scanned):
    states, failed = scanned(1000)
    assert not failed.any()
    for at, time in zip(states, (2, 4, 9), strict=True):
        same_mean(at[1::2], birth_death_mean(2, 0.1, time, start=50))
        poisson = birth_death_mean(2, 0.1, time)  # A stream used twice would widen it.
        same_mean((at[::2] - poisson) ** 2, poisson)


def test_the_host_gives_the_same_paths(scanned):
    states, _ = scanned(1000)
    second = Population(states[0], time=2.0, first=len(STARTS))
    paths = Paths(PLAN, PROBLEM.constants, np.array([4.0]), seed=7)
    rows = paths.follow(second, Worker(host_device(), threading.Event())).result
    assert (rows[:, 0, 0] == states[1]).all()


def test_a_runaway_is_reported(scanned):
    assert scanned(3)[1][0]
