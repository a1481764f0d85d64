"""How long a fast class must be simulated, which its paths alone cannot tell.

After its quickest reactions have settled, a chain looks at rest until the next ones begin to act.
"""

import numpy as np
from scipy import linalg

from jaxctmc.statespace.space import Chain

ENOUGH = 3  # Molecules, for any usual reaction.
NEUTRAL = 1e-13  # Of the quickest rate of relaxation. A slower one is lost in rounding.


def _rates(chain: Chain, states: np.ndarray) -> np.ndarray:
    return np.fmax(np.nan_to_num(chain.at(chain.rates, states), posinf=0), 0)


def can_fire(chain: Chain, states: np.ndarray) -> np.ndarray:
    """For each reaction: in these states, or once others have made its reactants."""
    found = _rates(chain, states).max(0) > 0
    for _ in chain.rates:
        is_made = (chain.changes[found] > 0).any(0)
        more = _rates(chain, np.maximum(states, ENOUGH * is_made)).any(0) & ~found
        if not more.any():
            break
        found |= more
    return found


def slowest_time(chain: Chain, states: np.ndarray) -> float:
    """The longest relaxation time of the drift, linearised over states (sample, species).

    A direction that does not relax counts with the time that it takes to move by one jump.
    """
    changes = chain.changes * can_fire(chain, states)[:, None]
    if not changes.any():
        return 0.0
    rates = _rates(chain, states)
    units = np.eye(states.shape[1], dtype=states.dtype)
    slopes = np.array([(_rates(chain, states + unit) - rates).mean(0) for unit in units])
    basis = linalg.orth(changes.T)
    values, left = linalg.eig(basis.T @ slopes @ changes @ basis)
    steps = np.abs(changes @ basis @ left) ** 2
    moving = rates.mean(0) @ steps / steps.max(0)
    paces = np.where(-values.real > NEUTRAL * np.abs(values).max(), -values.real, moving)
    return float(1 / paces[paces > 0].min(initial=np.inf))
