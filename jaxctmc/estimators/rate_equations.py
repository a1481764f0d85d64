"""Where the rate equations lead from far and wide. Each such place may be a mode of the steady state."""

from typing import NamedTuple

import numpy as np

from .interruptions import is_linear
from .state_space import Chain

MOST_SPECIES = 400  # Above this, the Jacobians cost more than a simulation's burn-in.
FURTHEST_START = 1e7  # Molecules.
MOST_STEPS = 400
MOST_ATTRACTORS = 8
ESCAPED = 1e20  # A count that no transient reaches.
_LONGEST_STEP = 1e250
# A point is at rest if a step this many times its quickest time scale barely moves it. Balanced flows alone would
# not do, since a fast equilibrium hides a slow drift. Much longer steps would break conservation laws by rounding.
_RESTING_STEP, _RESTING_CHANGE = 1e10, 1e-4
_AIMED_CHANGE, _LARGEST_CHANGE = 0.35, 0.9  # Of a count in one step, as a fraction.


class Attractors(NamedTuple):
    """None of these need be reachable by whole reactions."""

    states: np.ndarray  # (attractor, species)
    escapes: bool = False  # If so, the first is no point of rest, but the smallest start that grows without bound.


def _starts(chain: Chain, start: np.ndarray) -> np.ndarray:
    """Points of every size that keep the conservation laws, many of them with some species at 0."""
    count = int(np.clip(2e5 / len(start) ** 2, 16, 96))
    random = np.random.default_rng(0)  # What is found is a property of the model, and owes nothing to a run's seed.
    points, sizes = np.tile(start.astype(float), (count, 1)), np.geomspace(3, FURTHEST_START, count)
    for _ in range(4 * len(chain.changes)):
        direction = chain.changes[random.integers(len(chain.changes), size=count)] * random.choice([-1, 1], (count, 1))
        room = np.where(direction < 0, points / -np.minimum(direction, -1), np.inf).min(1)
        points += direction * np.minimum(room, sizes * random.uniform(size=count) ** 3)[:, None]
    return np.vstack([start, np.maximum(points, 0)])


def _rates(chain: Chain, points: np.ndarray) -> np.ndarray:
    """A law may be negative or undefined between whole counts, or beyond the states that it was written for."""
    return np.clip(np.nan_to_num(chain.at(chain.rates, points)), 0, 1e200)


def _linearised(chain: Chain, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The drift, the gross flow through each species, and the Jacobian."""
    rates, steps = _rates(chain, points), 1e-7 * (points + 1e-3)
    nearby = _rates(chain, points[:, None] + steps[:, None] * np.eye(points.shape[1]))
    jacobian = ((nearby - rates[:, None]) / steps[..., None] @ chain.changes).swapaxes(1, 2)
    return rates @ chain.changes, rates @ np.abs(chain.changes), jacobian


def _followed(chain: Chain, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ends of implicit Euler steps that grow as the flow slows, and which of them are at rest."""
    points, resting = starts.copy(), np.zeros(len(starts), bool)
    steps = 0.1 / np.maximum((_linearised(chain, points)[1] / (points + 1)).max(1), 1e-200)
    for _ in range(MOST_STEPS):
        moving = np.flatnonzero(~resting & (points.max(1) < ESCAPED))
        if not len(moving):
            break
        x, step = points[moving], steps[moving]
        drift, flow, jacobian = _linearised(chain, x)
        matrix = np.eye(x.shape[1]) - step[:, None, None] * jacobian
        regular = np.linalg.slogdet(matrix)[0] > 0  # Otherwise the step would run against a growing mode.
        matrix[~regular] = np.eye(x.shape[1])
        change = np.linalg.solve(matrix, (step[:, None] * drift)[..., None])[..., 0]
        size = (np.abs(change) / (x + 1)).max(1)
        accepted = regular & (size < _LARGEST_CHANGE) & (x + change >= -1e-6).all(1)
        points[moving[accepted]] = np.maximum(x + change, 0)[accepted]
        steps[moving] = np.minimum(step * np.where(accepted, np.clip(_AIMED_CHANGE / size, 0.5, 3), 0.3), _LONGEST_STEP)
        quickest = (flow / (x + 1) + np.abs(np.diagonal(jacobian, axis1=1, axis2=2))).max(1)
        is_still = accepted & (size < _RESTING_CHANGE) & (step * quickest > _RESTING_STEP)
        resting[moving] = is_still | ~flow.any(1)
    return points, resting


def attractors(chain: Chain, start: np.ndarray) -> Attractors:
    """Linear rates give none: they have one point of rest, to which the mean goes by itself."""
    species = frozenset(chain.species)
    if len(species) > MOST_SPECIES or all(is_linear(rate, species) for rate in chain.rates):
        return Attractors(np.zeros((0, len(start)), np.int64))
    with np.errstate(all="ignore"):
        starts = _starts(chain, start)
        ends, resting = _followed(chain, starts)
    escaping = starts[ends.max(1) >= ESCAPED]
    found = list(escaping[np.argsort(escaping.sum(1))[:1]])
    for end in ends[resting & (ends.max(1) < 2.0**52)]:
        if not any((np.abs(end - known) < 1 + np.sqrt(known)).all() for known in found):
            found.append(end)
    return Attractors(np.rint(found[:MOST_ATTRACTORS]).astype(np.int64).reshape(-1, len(start)), len(escaping) > 0)
