"""Enumerate the reachable states within a box of counts, and the transitions among them.

A `Box` widens where probability gathers against one of its sides.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.definition.model import Model
from jaxctmc.errors import ModelError, SimulationError
from jaxctmc.symbolic.calculus import differentiate
from jaxctmc.symbolic.evaluate import Values, tabulate
from jaxctmc.symbolic.expression import ONE, Expr

RAY_BUDGET = 100_000  # Candidate states in one round of the search.
FIRST_RAY = 64  # Steps. Rays may double from round to round.

UNBOUNDED = 2**60  # As the side of a box.
# The margin of a first box around a count x, whose standard deviation is taken as sqrt(x).
MIN_BOX_MARGIN, MARGIN_DEVIATIONS = 24, 6
MAX_WIDENINGS = 100
# A side moves out by half the width if more than this much mass is against it, else by a fifth.
HEAVY_SIDE_MASS = 1e-4
# A reaction may have so many times more of its firings against the sides than there may be mass.
FIRINGS_SLACK = 1e3


class TooManyStates(ModelError):
    """The state space passes the limit given."""


def keys_of(states: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each state. Among a million, two collide with probability 3e-8."""
    return states.astype(np.uint64) @ _multipliers(states.shape[-1])


@functools.cache
def _multipliers(count: int) -> np.ndarray:
    return np.random.SeedSequence(count).generate_state(count, np.uint64) | np.uint64(1)


@functools.lru_cache(maxsize=4096)
def _derivative(expression: Expr, key: str) -> Expr:
    return differentiate(expression, {key: ONE})


def locate(sorted_keys: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The index of each key, or -1."""
    at = np.minimum(np.searchsorted(sorted_keys, keys), len(sorted_keys) - 1)
    return np.where(sorted_keys[at] == keys, at, -1)


@dataclasses.dataclass(frozen=True)
class Chain:
    """A time-homogeneous Markov chain: reactions on some species, at given parameter values."""

    species: tuple[str, ...]
    names: tuple[str, ...]
    changes: np.ndarray  # (reaction, species)
    rates: tuple[Expr, ...]
    constants: Values

    @staticmethod
    def of(
        model: Model, species: Sequence[str], reactions: Sequence[int], constants: Values
    ) -> Chain:
        steps = [[dict(model.changes[k]).get(name, 0) for name in species] for k in reactions]
        return Chain(
            species=tuple(species),
            names=tuple(model.channels[k].name for k in reactions),
            changes=np.array(steps, np.int64).reshape(len(reactions), len(species)),
            rates=tuple(map(model.rate, reactions)),
            constants=constants,
        )

    @staticmethod
    def on(model: Model, species: Sequence[str], constants: Values) -> Chain:
        """The chain of all the reactions that change these species."""
        changing = [k for k, change in enumerate(model.changes) if dict(change).keys() & species]
        return Chain.of(model, species, changing, constants)

    def describe(self, state: np.ndarray) -> str:
        return ", ".join(f"{name} = {n}" for name, n in zip(self.species, state, strict=True))

    def at(self, expressions: Sequence[Expr], states: np.ndarray) -> np.ndarray:
        """Evaluate expressions at states (..., species), as (..., expression)."""
        values = {**self.constants, **{name: states[..., i] for i, name in enumerate(self.species)}}
        return tabulate(expressions, values, states.shape[:-1])

    def derivatives(self, expressions: Sequence[Expr], key: str, states: np.ndarray) -> np.ndarray:
        return self.at([_derivative(e, key) for e in expressions], states)


class StateSpace(NamedTuple):
    """A truncated state space, sorted by `keys_of`. `targets` is (state, reaction), and -1 for a
    transition that leaves it.
    """

    states: np.ndarray
    rates: np.ndarray  # (state, reaction)
    targets: np.ndarray

    def restricted(self, kept: np.ndarray) -> StateSpace:
        index = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        return StateSpace(self.states[kept], self.rates[kept], index[self.targets[kept]])

    @property
    def cut(self) -> np.ndarray:
        """A mask (state, reaction) of the possible transitions that leave the space."""
        return (self.targets < 0) & (self.rates > 0)


def _along_rays(
    chain: Chain, frontier: np.ndarray, length: int, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The states that repeats of any one reaction reach within the box, up to `length` steps on.

    Those after which a ray goes on come first, and the ends of the rays second.
    """
    passed, ends = [], []
    for rate, change in zip(chain.rates, chain.changes, strict=True):
        ray = frontier[:, None] + np.arange(length + 1)[:, None] * change
        before, after = ray[:, :-1], ray[:, 1:]
        stays_inside = ((after >= low) & (after <= high)).all(-1)
        can_step = (chain.at([rate], before)[..., 0] > 0) & stays_inside
        is_reached = np.logical_and.accumulate(can_step, 1)
        goes_on = np.pad(is_reached[:, 1:], [(0, 0), (0, 1)])
        passed.append(after[goes_on])
        ends.append(after[is_reached & ~goes_on])
    return np.concatenate(passed), np.concatenate(ends)


def check_rates(chain: Chain, states: np.ndarray, rates: np.ndarray) -> None:
    for k, name in enumerate(chain.names):
        overdraws = (rates[:, k] > 0) & (states + chain.changes[k] < 0).any(1)
        is_valid = (rates[:, k] >= 0) & (rates[:, k] < np.inf)
        if (faulty := np.flatnonzero(overdraws | ~is_valid)).size:
            i = faulty[0]
            fault = f"has the propensity {rates[i, k]:g}"
            if overdraws[i]:
                fault = "would make a count negative"
            raise SimulationError(
                f"Reaction '{name}' {fault} in the reachable state {chain.describe(states[i])}."
            )


def reachable(
    chain: Chain, start: np.ndarray, low: np.ndarray, high: np.ndarray, limit: int
) -> StateSpace:
    """All states within a box that can be reached from `start`, or from several.

    Each reaction is followed many steps at once from the ends of the last rays, while those are
    few, and one step from their other states. So a long thin space takes few rounds.
    """
    frontier = np.atleast_2d(start).astype(np.int64)
    found, keys = [frontier], np.sort(keys_of(frontier))
    length, is_end = FIRST_RAY, np.ones(len(frontier), bool)
    while len(frontier) and len(chain.rates):
        rays = max(is_end.sum(), 1) * len(chain.rates)
        length = int(np.clip(RAY_BUDGET // rays, 1, 2 * length))
        passed, ends = _along_rays(chain, frontier[is_end], length, low, high)
        _, beside = _along_rays(chain, frontier[~is_end], 1, low, high)
        candidates = np.concatenate([passed, ends, beside])
        distinct, examples = np.unique(keys_of(candidates), return_index=True)
        is_new = locate(keys, distinct) < 0
        frontier, is_end = candidates[examples[is_new]], examples[is_new] >= len(passed)
        keys = np.sort(np.concatenate([keys, distinct[is_new]]), kind="stable")
        found.append(frontier)
        if len(keys) > limit:
            raise TooManyStates(f"more than {limit:,} states")
    states = np.concatenate(found)
    states = states[np.argsort(keys_of(states))]
    rates = chain.at(chain.rates, states)
    check_rates(chain, states, rates)
    return StateSpace(states, rates, locate(keys, keys[:, None] + keys_of(chain.changes)))


class Box(NamedTuple):
    low: np.ndarray
    high: np.ndarray

    @staticmethod
    def around(states: np.ndarray) -> Box:
        margin = np.maximum(MIN_BOX_MARGIN, MARGIN_DEVIATIONS * np.sqrt(states)).astype(np.int64)
        return Box(np.maximum(states - margin, 0).min(0), (states + margin).max(0))

    @property
    def width(self) -> np.ndarray:
        return self.high - self.low + 1

    def grown(self, down: np.ndarray, up: np.ndarray) -> Box:
        low, high = np.maximum(self.low - down, 0), np.minimum(self.high + up, UNBOUNDED)
        return Box(low.astype(np.int64), high.astype(np.int64))

    def widened(self, chain: Chain, states: np.ndarray, cut: np.ndarray, allowed: float) -> Box:
        """The box with its leaking sides moved out. `cut` (state, reaction) is the mass of each
        transition that leaves it.
        """
        state, reaction = np.nonzero(cut)
        outside = states[state] + chain.changes[reaction]
        sides = np.stack(
            [cut[state, reaction] @ o for o in (outside < self.low, outside > self.high)]
        )
        steps = np.where(sides > HEAVY_SIDE_MASS, self.width // 2 + 1, self.width // 5 + 1)
        return self.grown(*steps * (sides > allowed / sides.size))


def weight_by_firings(space: StateSpace, times: np.ndarray) -> np.ndarray:
    """A weight for each state: its largest share of any reaction's firings, given the time spent
    there.

    Widening a box by these weights makes it hold the states that follow a rare reaction.
    """
    firings = times[:, None] * space.rates
    shares = np.divide(firings, firings.sum(0), out=np.zeros_like(firings), where=firings > 0)
    return shares.max(1, initial=0) / FIRINGS_SLACK
