"""Where the rate equations lead from far and wide. Each such place may be a stationary mode."""

from typing import NamedTuple

import numpy as np

from jaxctmc import limits
from jaxctmc.fsp.states import Chain
from jaxctmc.symbolic.calculus import is_linear

MOST_SPECIES = 400  # Above this, the Jacobians cost more than a simulation's burn-in.
LEAST_STARTS, MOST_STARTS = 16, 96
JACOBIAN_ENTRIES = 2e5  # Over all starts, which sets their number within those bounds.
NEAREST_START, FURTHEST_START = 3, 1e7  # Molecules.
MOVES_A_REACTION = 4  # On the way to a start.
MOST_ATTRACTORS = 8
ESCAPED = 1e20  # A count that no transient reaches.
FASTEST, LONGEST_STEP = 1e200, 1e250  # These keep products finite.
DIFFERENCE_STEP, LEAST_SCALE = 1e-7, 1e-3  # Of a count, for the Jacobian.

MOST_STEPS = 400
# Of a count in one step, as a fraction: at first, as the aim, and at the most.
FIRST_CHANGE, AIMED_CHANGE, LARGEST_CHANGE = 0.1, 0.35, 0.9
LEAST_FACTOR, MOST_FACTOR, REJECTED_FACTOR = 0.5, 3, 0.3  # On a step, for the next.
BELOW_ZERO = -1e-6  # As far as rounding may take a count.
# A point is at rest if a step this many times its quickest time scale barely moves it. Balanced
# flows alone would not do, since a fast equilibrium hides a slow drift. Much longer steps would
# break conservation laws by rounding.
RESTING_STEP, RESTING_CHANGE = 1e10, 1e-4


class Attractors(NamedTuple):
    """None of these need be reachable by whole reactions."""

    states: np.ndarray  # (attractor, species)
    escapes: bool = False  # If so, the first is the smallest start that grows without bound.


class Linearised(NamedTuple):
    drift: np.ndarray
    flow: np.ndarray  # Gross, through each species.
    jacobian: np.ndarray


def _starts(chain: Chain, start: np.ndarray) -> np.ndarray:
    """Points of every size that keep the conservation laws, many with some species at 0."""
    count = int(np.clip(JACOBIAN_ENTRIES / len(start) ** 2, LEAST_STARTS, MOST_STARTS))
    random = np.random.default_rng(0)  # What is found is the model's, and owes nothing to a seed.
    points = np.tile(start.astype(float), (count, 1))
    sizes = np.geomspace(NEAREST_START, FURTHEST_START, count)
    for _ in range(MOVES_A_REACTION * len(chain.changes)):
        reactions = random.integers(len(chain.changes), size=count)
        direction = chain.changes[reactions] * random.choice([-1, 1], (count, 1))
        room = np.where(direction < 0, points / -np.minimum(direction, -1), np.inf).min(1)
        points += direction * np.minimum(room, sizes * random.uniform(size=count) ** 3)[:, None]
    return np.vstack([start, np.maximum(points, 0)])


def _rates(chain: Chain, points: np.ndarray) -> np.ndarray:
    """A law may be negative or undefined between whole counts, or beyond its intended states."""
    return np.clip(np.nan_to_num(chain.at(chain.rates, points)), 0, FASTEST)


def linearised(chain: Chain, points: np.ndarray) -> Linearised:
    rates, steps = _rates(chain, points), DIFFERENCE_STEP * (points + LEAST_SCALE)
    nearby = _rates(chain, points[:, None] + steps[:, None] * np.eye(points.shape[1]))
    jacobian = ((nearby - rates[:, None]) / steps[..., None] @ chain.changes).swapaxes(1, 2)
    return Linearised(rates @ chain.changes, rates @ np.abs(chain.changes), jacobian)


def _followed(chain: Chain, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ends of implicit Euler steps that grow as the flow slows, and which are at rest."""
    points, is_resting = starts.copy(), np.zeros(len(starts), bool)
    turnover = (linearised(chain, points).flow / (points + 1)).max(1)
    steps = FIRST_CHANGE / np.maximum(turnover, 1 / FASTEST)
    identity = np.eye(starts.shape[1])
    for _ in range(MOST_STEPS):
        moving = np.flatnonzero(~is_resting & (points.max(1) < ESCAPED))
        if not len(moving):
            break
        x, step = points[moving], steps[moving]
        local = linearised(chain, x)
        matrix = identity - step[:, None, None] * local.jacobian
        is_regular = np.linalg.slogdet(matrix).sign > 0  # Or it would run against a growing mode.
        matrix[~is_regular] = identity
        change = np.linalg.solve(matrix, (step[:, None] * local.drift)[..., None])[..., 0]
        size = (np.abs(change) / (x + 1)).max(1)
        accepted = is_regular & (size < LARGEST_CHANGE) & (x + change >= BELOW_ZERO).all(1)
        points[moving[accepted]] = np.maximum(x + change, 0)[accepted]

        factor = np.clip(AIMED_CHANGE / size, LEAST_FACTOR, MOST_FACTOR)
        steps[moving] = np.minimum(step * np.where(accepted, factor, REJECTED_FACTOR), LONGEST_STEP)
        own_rates = np.abs(np.diagonal(local.jacobian, axis1=1, axis2=2))
        quickest = (local.flow / (x + 1) + own_rates).max(1)
        is_still = accepted & (size < RESTING_CHANGE) & (step * quickest > RESTING_STEP)
        is_resting[moving] = is_still | ~local.flow.any(1)
    return points, is_resting


def escapes_from(chain: Chain, state: np.ndarray) -> bool:
    """Whether the rate equations grow without bound from there."""
    if len(chain.species) > MOST_SPECIES:
        return False
    with np.errstate(all="ignore"):
        ends, _ = _followed(chain, state[None].astype(float))
    return bool(ends.max() >= ESCAPED)


def attractors(chain: Chain, start: np.ndarray) -> Attractors:
    """Linear rates give none: they have one point of rest, to which the mean goes by itself."""
    species = frozenset(chain.species)
    if len(species) > MOST_SPECIES or all(is_linear(rate, species) for rate in chain.rates):
        return Attractors(np.zeros((0, len(start)), np.int64))
    with np.errstate(all="ignore"):
        starts = _starts(chain, start)
        ends, is_resting = _followed(chain, starts)
    escaping = starts[ends.max(1) >= ESCAPED]
    found = list(escaping[np.argsort(escaping.sum(1))[:1]])
    for end in ends[is_resting & (ends.max(1) < limits.COUNT)]:
        if not any((np.abs(end - known) < 1 + np.sqrt(known)).all() for known in found):
            found.append(end)
    states = np.rint(found[:MOST_ATTRACTORS]).astype(np.int64).reshape(-1, len(start))
    return Attractors(states, escapes=len(escaping) > 0)
