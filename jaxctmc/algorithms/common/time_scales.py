"""A short look at how often each reaction fires, to tell the fast from the slow."""

import math

import numpy as np

from jaxctmc.algorithms.problem import Problem
from jaxctmc.engine.recording import Recording
from jaxctmc.engine.system import TINY
from jaxctmc.errors import ModelError
from jaxctmc.execution.chains import Chains
from jaxctmc.execution.run import Run

STREAM = "pilot"
PATHS, PATH_JUMPS = 32, 20_000
FIRST_JUMPS = 16  # In the first window. Each later one is as long as all before.
MOST_WINDOWS = 60  # Enough to span any range of rates, where the process has stopped.
LEAST_GAP = 10


def mean_rates(run: Run, problem: Problem, horizon: float = math.inf) -> np.ndarray:
    """The mean propensity of each reaction, over the horizon or as much as a pilot can afford."""
    system, constants = problem.system(), problem.constants_at()
    recording = Recording.of_states(system)
    firings = recording.integrals(jump.rate for jump in system.jumps)
    chains = Chains(
        run, STREAM, recording.plan(system), constants, system.start(constants, (PATHS,))
    )
    rate = system.rates_at(system.start(constants), constants).sum()
    window = FIRST_JUMPS / rate if 0 < rate < np.inf else 1.0
    fired = np.zeros(len(system.jumps))
    while fired.sum() < PATH_JUMPS and chains.time < horizon and chains.segments < MOST_WINDOWS:
        rows = chains.advance(min(window, horizon - chains.time), max_jumps=run.max_jumps)
        fired += np.ascontiguousarray(firings.take(rows[:, -1])).mean(0)
        window = chains.time
    return fired / max(chains.time, TINY)


def fast_reactions(rates: np.ndarray) -> list[int]:
    """Those above the widest gap between mean propensities."""
    ranked = np.sort(rates[rates > 0])[::-1]
    gaps = ranked[:-1] / ranked[1:]
    if not len(gaps) or gaps.max() < LEAST_GAP:
        raise ModelError(
            "A pilot found no fast reactions: no gap between mean propensities reaches a factor "
            f"of {LEAST_GAP}. Name the fast reactions, or use the network as it is."
        )
    return np.flatnonzero(rates >= ranked[np.argmax(gaps)]).tolist()
