"""A short look at how often each reaction fires, to tell the fast from the slow."""

import math

import numpy as np

from ..estimators.problem import Problem
from ..execution.chains import Chains
from ..execution.run import Run
from ..kernels.process import Plan
from ..kernels.tallies import Tallies, Term
from ..network.errors import ModelError
from ..network.evaluate import evaluate, tabulate
from ..network.expression import sym

PILOT_JUMPS = 20_000  # A path.
LEAST_GAP = 10


def mean_rates(run: Run, problem: Problem, horizon: float = math.inf) -> np.ndarray:
    """The mean propensity of each reaction, over the horizon or as much of it as a pilot can afford."""
    system, constants = problem.system(), {key: np.ravel(value)[0] for key, value in problem.constants.items()}
    count, start = len(system.jumps), tabulate(system.starts, constants, ())
    plan = Plan(
        system,
        tuple(map(sym, system.variables)),
        Tallies(count, tuple(Term(k, j.rate) for k, j in enumerate(system.jumps))),
    )
    chains = Chains(run, plan, constants, np.tile(start, (32, 1)), name="pilot")
    rate = np.sum(
        evaluate([jump.rate for jump in system.jumps], constants | dict(zip(system.variables, start, strict=True)))
    )
    window, fired = 16 / rate if 0 < rate < np.inf else 1.0, np.zeros(count)
    while fired.sum() < PILOT_JUMPS and chains.time < horizon and chains.segments < 60:
        fired += chains.advance(min(window, horizon - chains.time), 1, run.max_jumps)[:, 0, -count:].mean(0)
        window = chains.time
    return fired / max(chains.time, 1e-300)


def fast_reactions(rates: np.ndarray) -> list[int]:
    """Those above the widest gap between mean propensities."""
    ranked = np.sort(rates[rates > 0])[::-1]
    gaps = ranked[:-1] / ranked[1:]
    if not len(gaps) or gaps.max() < LEAST_GAP:
        raise ModelError(
            f"A pilot found no fast reactions: no gap between mean propensities reaches a factor of {LEAST_GAP}. "
            "Name the fast reactions, or use the network as it is."
        )
    return np.flatnonzero(rates >= ranked[np.argmax(gaps)]).tolist()
