"""Covariances under a stationary law, at one time or across a lag."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from jaxctmc.algorithms.problem import Problem
from jaxctmc.network.statistics import Pair
from jaxctmc.statespace.equilibrium import Equilibrium
from jaxctmc.statespace.scouting import TooMuchWork
from jaxctmc.statespace.space import Chain
from jaxctmc.statespace.uniformisation import StateSet, Weights, cost_of, propagated, transitions
from jaxctmc.symbolic.expression import Expr

TAIL = 1e-16  # The probability of the steps that are left out.
LEAST_RATE = 1e-100  # For a chain that cannot move.


def _step(chain: Chain, states: np.ndarray, wrt: Sequence[str]) -> tuple[sparse.csr_array, float]:
    """That of a measure followed by its derivatives, with no way out of the box; and its rate."""
    targets = StateSet(states).targets(chain.changes)
    rates = chain.at(chain.rates, states) * (targets >= 0)
    rate = max(float(rates.sum(1).max()), LEAST_RATE)
    own = transitions(targets, rates / rate, 1).T
    blocks: list[list] = [[None] * (1 + len(wrt)) for _ in range(1 + len(wrt))]
    for entry in range(1 + len(wrt)):
        blocks[entry][entry] = own
    for entry, key in enumerate(wrt, 1):
        slopes = chain.slopes(chain.rates, key, states) * (targets >= 0)
        blocks[entry][0] = transitions(targets, slopes / rate).T
    return sparse.block_array(blocks, format="csr"), rate


def _times(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The product rule, on (1 + parameter, state)."""
    return np.vstack([first[0] * second[0], first[1:] * second[0] + first[0] * second[1:]])


def covariances(
    problem: Problem, chain: Chain, law: Equilibrium, pairs: Sequence[Pair], most_work: float
) -> np.ndarray:
    """(pair, 1 + parameter), within so much work, in about nanoseconds."""
    observables, wrt = problem.observables, problem.wrt
    weights = np.array([law.probability, *map(law.slope, wrt)])

    def centred(f: Expr) -> np.ndarray:
        slopes = (chain.slopes([f], key, law.states) for key in wrt)
        values = chain.at([f], law.states)
        return np.hstack([values - law.probability @ values, *slopes]).T

    by_earlier: dict[int, list[tuple[float, int, int]]] = {}
    for place, pair in enumerate(pairs):
        earlier, later = sorted((pair.first, pair.second), key=lambda i: observables[i].lag)
        lag = observables[later].lag - observables[earlier].lag
        by_earlier.setdefault(earlier, []).append((lag, later, place))
    if span := sum(max(own)[0] for own in by_earlier.values()):
        step, rate = _step(chain, law.states, wrt)
        if cost_of(rate * span, step.nnz) > most_work:
            raise TooMuchWork("too many steps for these lags")

    products = np.empty((len(pairs), 1 + len(wrt)))
    for earlier, own in by_earlier.items():
        measure, now = _times(weights, centred(observables[earlier].expression)), 0.0
        for lag, later, place in sorted(own):
            if lag > now:
                moved, _ = propagated(step, measure.ravel(), Weights.of(rate, lag - now, TAIL))
                measure, now = moved.reshape(measure.shape), lag
            products[place] = _times(measure, centred(observables[later].expression)).sum(1)
    return products
