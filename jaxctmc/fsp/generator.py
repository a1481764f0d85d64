"""The generator of a chain on a finite set of states, as a list of transitions.

The list depends on the set alone. Its weights, the rates of the transitions, are a function of the
constants and of time, in NumPy or in JAX.
"""

from __future__ import annotations

import functools
from typing import NoReturn

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxctmc.errors import SimulationError
from jaxctmc.fsp.chain import Chain, Outcomes
from jaxctmc.fsp.jets import VALUES, Jets
from jaxctmc.fsp.states import Box, StateSet, TooManyStates, is_state, locate
from jaxctmc.run.histogram import keys_of
from jaxctmc.symbolic.evaluate import Numbers, Values, evaluate
from jaxctmc.symbolic.expression import ZERO

RAY_BUDGET = 100_000  # Candidate states in one round of the search.
FIRST_RAY = 64  # Steps. Rays may double from round to round.


class Generator:
    """Transition e leads from state `source[e]` to `target[e]`, which is -1 outside the set.

    A plain chain has one for each reaction and state. Any other has one for each outcome of those.
    """

    def __init__(self, chain: Chain, cells: StateSet, outcomes: Outcomes | None = None) -> None:
        self.chain, self.cells, self.states = chain, cells, cells.states
        self.outcomes = outcomes or (None if chain.is_plain else chain.fired(cells.states))
        if self.outcomes is None:
            self.target = cells.targets(chain.changes).ravel()
            self.source = np.tile(np.arange(len(cells), dtype=np.int32), len(chain.rates))
        else:
            self.target = cells.find(self.outcomes.states)
            self.source = self.outcomes.origins % len(cells)

    def __len__(self) -> int:
        return len(self.states)

    def under(self, chain: Chain) -> Generator:
        """That of the same reactions at other constants."""
        if not chain.is_plain:
            return self if chain is self.chain else Generator(chain, self.cells)
        other = object.__new__(Generator)
        vars(other).update(vars(self), chain=chain)
        return other

    def restricted(self, kept: np.ndarray) -> Generator:
        """On some of its states."""
        cells = StateSet(self.states[kept])
        if self.outcomes is None:
            return Generator(self.chain, cells)
        own = self.outcomes.taken(kept[self.source])
        reaction, state = np.divmod(own.origins, len(self))
        origins = reaction * len(cells) + (kept.cumsum() - 1)[state]
        return Generator(self.chain, cells, own._replace(origins=origins))

    @functools.cached_property
    def firing(self) -> np.ndarray:
        """For each transition, its reaction times the number of states, plus its source."""
        return np.arange(len(self.source)) if self.outcomes is None else self.outcomes.origins

    @functools.cached_property
    def cut(self) -> np.ndarray:
        """The transitions that leave the set."""
        return np.flatnonzero(self.target < 0)

    @functools.cached_property
    def outside(self) -> np.ndarray:
        """Where each of those leads."""
        if self.outcomes is not None:
            return self.outcomes.states[self.cut]
        return (
            self.states[self.source[self.cut]] + self.chain.changes[self.cut // max(len(self), 1)]
        )

    @functools.cached_property
    def invalid(self) -> np.ndarray:
        """The transitions that would make a count negative, or not whole."""
        return self.cut[(self.outside < 0).any(1)]

    def rates(self, jets: Jets = VALUES, constants: Values | None = None) -> Numbers:
        """The propensities (entry, reaction and state). `constants` replace those of the chain."""
        values = self.chain.values(self.states, constants)
        return jets.at(self.chain.rates, values, (len(self),)).reshape(len(jets), -1)

    def weights(
        self, jets: Jets = VALUES, constants: Values | None = None, is_coarse: bool = False
    ) -> Numbers:
        """(entry, transition)"""
        rates = self.rates(jets, constants)
        if self.outcomes is None:
            return rates
        own = {**self.chain.constants, **(constants or {})}
        return jets.product(
            rates[:, self.firing], self.outcomes.probabilities(jets, own, is_coarse)
        )

    def gradient(self, jets: Jets, gains: np.ndarray) -> np.ndarray:
        """(entry,): the sum of `gains` times each derivative of the weights.

        A gain of 0 counts for nothing, even against a derivative that is not finite.
        """
        if self.outcomes is not None:
            return sum_of_products(gains, self.valid(self.weights(jets)).T)
        by_reaction, found = gains.reshape(-1, len(self)), np.zeros(len(jets))
        moved = [
            (e, k, derivative)
            for e, entry in enumerate(jets.entries)
            for k, rate in enumerate(self.chain.rates)
            if entry and (derivative := jets.derivative(rate, entry)) is not ZERO
        ]
        is_invalid = np.isin(np.arange(len(gains)), self.invalid).reshape(by_reaction.shape)
        values = evaluate([formula for *_, formula in moved], self.chain.values(self.states))
        for (e, k, _), value in zip(moved, values, strict=True):
            value = np.where(is_invalid[k] & (value != 0), np.nan, value)
            found[e] += sum_of_products(by_reaction[k], value[:, None])[0]
        return found

    def faulty(self, weights: np.ndarray) -> np.ndarray:
        """Which states have a weight that is negative or not finite, or leads to no valid count."""
        is_faulty = np.zeros(len(self), bool)
        if not 0 <= weights.min(initial=0) <= weights.max(initial=0) < np.inf:
            is_faulty[self.source[~((weights >= 0) & (weights < np.inf))]] = True
        is_faulty[self.source[self.invalid[weights[self.invalid] > 0]]] = True
        return is_faulty

    def valid(self, weights: np.ndarray) -> np.ndarray:
        """Jets of weights in which `faulty` states stand still. A derivative that would open an
        invalid transition is NaN.
        """
        weights[1:, self.invalid] = np.where(weights[1:, self.invalid] == 0, 0, np.nan)
        if (is_faulty := self.faulty(weights[0])).any():
            weights[:, is_faulty[self.source]] = 0
        return weights

    def raise_fault(self, state: int, weights: np.ndarray) -> NoReturn:
        is_bad = ~((weights >= 0) & (weights < np.inf))
        is_bad[self.invalid] |= weights[self.invalid] > 0
        first = np.flatnonzero(is_bad & (self.source == state))[0]
        reaction, chain = self.firing[first] // len(self), self.chain
        fault = f"has the propensity {weights[first]:g}"
        if 0 < weights[first] < np.inf:
            fault = "would make a count negative"
            if not chain.overdraws(self.states[state, None])[reaction]:
                fault = "has a burst, or sets off events, that end in no valid count,"
        where = chain.describe(self.states[state])
        raise SimulationError(
            f"Reaction '{chain.names[reaction]}' {fault} in the reachable state {where}."
        )

    def checked_weights(self) -> np.ndarray:
        """The weights, where every state can be reached, so that any fault is an error."""
        (weights,) = self.weights()
        for state in np.flatnonzero(self.faulty(weights))[:1]:
            self.raise_fault(state, weights)
        return weights

    def totals(self, weights: np.ndarray) -> np.ndarray:
        """The sum of the weights out of each state."""
        if self.outcomes is None:
            return weights.reshape(-1, len(self)).sum(0)
        return np.bincount(self.source, weights, len(self))

    def graph(self, weights: np.ndarray) -> sparse.csr_array:
        """(source, target): the weights within the set, which are not 0."""
        is_used = (self.target >= 0) & (weights != 0)
        ends = self.source[is_used], self.target[is_used]
        return sparse.csr_array((weights[is_used], ends), (len(self),) * 2)

    def can_reach(self, weights: np.ndarray, is_goal: np.ndarray) -> np.ndarray:
        """A mask of the states from which some way leads to a goal."""
        goals = np.flatnonzero(is_goal)
        if not len(goals):
            return is_goal
        steps = csgraph.dijkstra(
            self.graph(weights).T, indices=goals, unweighted=True, min_only=True
        )
        return steps < np.inf


def sum_of_products(measure: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`measure @ values`, which ignores values where the measure is 0."""
    is_finite = np.isfinite(values)
    if is_finite.all():
        return measure @ values
    return np.where((measure != 0) @ ~is_finite, np.nan, measure @ np.where(is_finite, values, 0))


def _along_rays(
    chain: Chain, frontier: np.ndarray, length: int, box: Box
) -> tuple[np.ndarray, np.ndarray]:
    """The states that repeats of any one reaction reach within the box, up to `length` steps on.

    Those after which a ray goes on come first, and the ends of the rays second. A ray has no burst,
    and stops before an event.
    """
    passed, ends = [frontier[:0]], [frontier[:0]]
    for k, (rate, change) in enumerate(zip(chain.rates, chain.changes, strict=True)):
        if chain.moves and chain.moves[k]:
            continue
        ray = frontier[:, None] + np.arange(length + 1)[:, None] * change
        before, after = ray[:, :-1], ray[:, 1:]
        can_step = (chain.at([rate], before)[..., 0] > 0) & box.holds(after)
        if chain.events:
            can_step &= ~chain.events.have_turned(chain.values(after), can_step.shape)
        is_reached = np.logical_and.accumulate(can_step, 1)
        goes_on = np.pad(is_reached[:, 1:], [(0, 0), (0, 1)])
        passed.append(after[goes_on])
        ends.append(after[is_reached & ~goes_on])
    return np.concatenate(passed), np.concatenate(ends)


def _one_step_on(chain: Chain, frontier: np.ndarray, box: Box) -> np.ndarray:
    generator = Generator(chain, StateSet.of(frontier))
    outside = generator.outside
    return outside[
        (generator.weights()[0, generator.cut] > 0) & is_state(outside) & box.holds(outside)
    ]


def reachable(chain: Chain, start: np.ndarray, box: Box, limit: int) -> Generator:
    """The generator on all states within a box that can be reached from `start`, or from several.

    Each reaction is followed many steps at once from the ends of the last rays, while those are
    few, and one step from their other states. So a long thin space takes few rounds.
    """
    frontier = StateSet.of(np.atleast_2d(start).astype(np.int64)).states
    found, keys = [frontier], np.sort(keys_of(frontier))
    length, is_end = FIRST_RAY, np.ones(len(frontier), bool)
    while len(frontier) and len(chain.rates):
        rays = max(is_end.sum(), 1) * len(chain.rates)
        length = int(np.clip(RAY_BUDGET // rays, 1, 2 * length))
        passed, ends = _along_rays(chain, frontier[is_end], length, box)
        if chain.is_plain:
            _, beside = _along_rays(chain, frontier[~is_end], 1, box)
        else:
            beside = _one_step_on(chain, frontier, box)
        candidates = np.concatenate([passed, ends, beside])
        distinct, examples = np.unique(keys_of(candidates), return_index=True)
        is_new = locate(keys, distinct) < 0
        frontier, is_end = candidates[examples[is_new]], examples[is_new] >= len(passed)
        keys = np.sort(np.concatenate([keys, distinct[is_new]]), kind="stable")
        found.append(frontier)
        if len(keys) > limit:
            raise TooManyStates(f"more than {limit:,} states")
    return Generator(chain, StateSet.of(np.concatenate(found)))
