"""Find the attractors of the rate equations, each of which may be a mode of the stationary
distribution.

They are followed from many widely spread starts, by linearly implicit Euler steps that grow as the
flow slows (pseudo-transient continuation).
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxctmc import limits
from jaxctmc.symbolic.calculus import is_linear
from jaxctmc.symbolic.expression import Expr

MAX_JACOBIAN_SPECIES = 400  # Above this, the Jacobians cost more than a simulation's burn-in.
MIN_STARTS, MAX_STARTS = 16, 96
JACOBIAN_ENTRIES = 2e5  # Over all starts, which sets their number within those bounds.
NEAREST_START, FURTHEST_START = 3, 1e7  # Molecules.
MOVES_PER_REACTION = 4  # On the way to a start.
MAX_ATTRACTORS = 8
ESCAPED_COUNT = 1e20  # A count that no transient reaches.
MAX_RATE, LONGEST_STEP = 1e200, 1e250  # These keep products finite.
DIFFERENCE_STEP, MIN_DIFFERENCE_SCALE = 1e-7, 1e-3  # Of a count, for the Jacobian.

MAX_EULER_STEPS = 400
# The relative change of a count in one step: at first, as the aim, and at the most.
FIRST_CHANGE, AIMED_CHANGE, LARGEST_CHANGE = 0.1, 0.35, 0.9
MIN_EULER_FACTOR, MAX_EULER_FACTOR, REJECTED_FACTOR = 0.5, 3, 0.3  # On a step, for the next.
NEGATIVE_COUNT_TOLERANCE = -1e-6  # As far as rounding may take a count.
# A point is at rest if a step this many times its quickest time scale barely moves it. Balanced
# flows alone would not do, since a fast equilibrium hides a slow drift. Much longer steps would
# break conservation laws by rounding.
RESTING_STEP, RESTING_CHANGE = 1e10, 1e-4


class Kinetics(Protocol):
    """Reactions with autonomous rates, at given parameter values, such as an `fsp.states.Chain`."""

    @property
    def species(self) -> tuple[str, ...]: ...
    @property
    def changes(self) -> np.ndarray: ...  # (reaction, species)
    @property
    def rates(self) -> tuple[Expr, ...]: ...
    def at(self, expressions: Sequence[Expr], states: np.ndarray) -> np.ndarray: ...


class Attractors(NamedTuple):
    """Attracting fixed points, rounded to counts. The chain need not be able to reach them."""

    states: np.ndarray  # (attractor, species)
    escapes: bool = False  # If so, the first is the smallest start that grows without bound.


class Linearised(NamedTuple):
    """The rate equations around some points, which are the first axis."""

    drift: np.ndarray
    flow: np.ndarray  # Gross, through each species.
    jacobian: np.ndarray

    def euler_step(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The changes (I - h J)^-1 h f of a linearly implicit Euler step h at each point, and where
        they are valid. They are not if the step runs against a growing mode.
        """
        identity = np.eye(self.drift.shape[1])
        matrix = identity - steps[:, None, None] * self.jacobian
        is_valid = np.linalg.slogdet(matrix).sign > 0
        matrix[~is_valid] = identity
        return np.linalg.solve(matrix, (steps[:, None] * self.drift)[..., None])[..., 0], is_valid


def _starts(chain: Kinetics, start: np.ndarray) -> np.ndarray:
    """Points of every size that keep the conservation laws, many with some species at 0."""
    count = int(np.clip(JACOBIAN_ENTRIES / len(start) ** 2, MIN_STARTS, MAX_STARTS))
    random = np.random.default_rng(0)  # What is found is the model's, and owes nothing to a seed.
    points = np.tile(start.astype(float), (count, 1))
    sizes = np.geomspace(NEAREST_START, FURTHEST_START, count)
    for _ in range(MOVES_PER_REACTION * len(chain.changes)):
        reactions = random.integers(len(chain.changes), size=count)
        direction = chain.changes[reactions] * random.choice([-1, 1], (count, 1))
        feasible = np.where(direction < 0, points / -np.minimum(direction, -1), np.inf).min(1)
        points += direction * np.minimum(feasible, sizes * random.uniform(size=count) ** 3)[:, None]
    return np.vstack([start, np.maximum(points, 0)])


def _rates(chain: Kinetics, points: np.ndarray) -> np.ndarray:
    """The propensities at real points, clipped, since a rate law may be negative or undefined
    between whole counts or beyond its intended states.
    """
    return np.clip(np.nan_to_num(chain.at(chain.rates, points)), 0, MAX_RATE)


def linearised(chain: Kinetics, points: np.ndarray) -> Linearised:
    rates, steps = _rates(chain, points), DIFFERENCE_STEP * (points + MIN_DIFFERENCE_SCALE)
    nearby = _rates(chain, points[:, None] + steps[:, None] * np.eye(points.shape[1]))
    jacobian = ((nearby - rates[:, None]) / steps[..., None] @ chain.changes).swapaxes(1, 2)
    return Linearised(rates @ chain.changes, rates @ np.abs(chain.changes), jacobian)


def _followed(chain: Kinetics, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Follow the rate equations from each start. Returns the end points, and a mask of those at
    rest.
    """
    points, is_resting = starts.copy(), np.zeros(len(starts), bool)
    turnover = (linearised(chain, points).flow / (points + 1)).max(1)
    steps = FIRST_CHANGE / np.maximum(turnover, 1 / MAX_RATE)
    for _ in range(MAX_EULER_STEPS):
        moving = np.flatnonzero(~is_resting & (points.max(1) < ESCAPED_COUNT))
        if not len(moving):
            break
        x, step = points[moving], steps[moving]
        local = linearised(chain, x)
        change, is_valid = local.euler_step(step)
        size = (np.abs(change) / (x + 1)).max(1)
        is_positive = (x + change >= NEGATIVE_COUNT_TOLERANCE).all(1)
        accepted = is_valid & is_positive & (size < LARGEST_CHANGE)
        points[moving[accepted]] = np.maximum(x + change, 0)[accepted]

        factor = np.clip(AIMED_CHANGE / size, MIN_EULER_FACTOR, MAX_EULER_FACTOR)
        steps[moving] = np.minimum(step * np.where(accepted, factor, REJECTED_FACTOR), LONGEST_STEP)
        own_rates = np.abs(np.diagonal(local.jacobian, axis1=1, axis2=2))
        quickest = (local.flow / (x + 1) + own_rates).max(1)
        is_still = accepted & (size < RESTING_CHANGE) & (step * quickest > RESTING_STEP)
        is_resting[moving] = is_still | ~local.flow.any(1)
    return points, is_resting


def escapes_from(chain: Kinetics, state: np.ndarray) -> bool:
    """Whether the rate equations grow without bound from there."""
    if len(chain.species) > MAX_JACOBIAN_SPECIES:
        return False
    with np.errstate(all="ignore"):
        ends, _ = _followed(chain, state[None].astype(float))
    return bool(ends.max() >= ESCAPED_COUNT)


def attractors(chain: Kinetics, start: np.ndarray) -> Attractors:
    """The attractors in the conservation class of `start`.

    Linear propensities give none: they have one fixed point, to which the mean goes by itself.
    """
    species = frozenset(chain.species)
    if len(species) > MAX_JACOBIAN_SPECIES or all(is_linear(rate, species) for rate in chain.rates):
        return Attractors(np.zeros((0, len(start)), np.int64))
    with np.errstate(all="ignore"):
        starts = _starts(chain, start)
        ends, is_resting = _followed(chain, starts)
    escaping = starts[ends.max(1) >= ESCAPED_COUNT]
    found = list(escaping[np.argsort(escaping.sum(1))[:1]])
    for end in ends[is_resting & (ends.max(1) < limits.COUNT)]:
        if not any((np.abs(end - known) < 1 + np.sqrt(known)).all() for known in found):
            found.append(end)
    states = np.rint(found[:MAX_ATTRACTORS]).astype(np.int64).reshape(-1, len(start))
    return Attractors(states, escapes=len(escaping) > 0)
