"""Adaptive state space expansion for the finite state projection (Munsky and Khammash, 2006).

Time is cut into *time steps*. In each, the set of states expands where probability leaks out until
little does, and then drops the states that the probability has left behind. Consecutive time steps
that use the same set share one *projection*.

A time step is solved by uniformisation. Its field `steps` counts the matrix-vector products of
that.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxctmc.errors import SimulationError
from jaxctmc.fsp.states import Chain, TooManyStates, check_rates
from jaxctmc.fsp.uniformisation import StateSet, Weights, carried, cost_of, propagated, transitions
from jaxctmc.symbolic.expression import Expr

# Shares of the probability that a time step may lose: by leaks, by trimming its projection, by
# truncating the Poisson series (which a derivative magnifies), and by dropping states.
LEAK_SHARE, TRIM_SHARE, TAIL_SHARE, DROP_SHARE = 0.4, 0.4, 1e-3, 0.01
ABORT_LEAK_RATIO = 1.0  # An attempt ends once it has leaked this many times what the step may lose.
CORE_LOSS_RATIO = 300  # A projection's core may lose this many times more.
MIN_DROP_FRACTION = 0.2  # To drop a smaller part of a set is not worth a new projection.
EXPANSION_FRACTION, MIN_NEW_STATES = 0.4, 300  # New states: a share of the set, and so many more.
# The mean number of matrix-vector products in a time step. A short time step wastes products, and a
# long one states.
FIRST_PRODUCTS, MIN_PRODUCTS, MAX_PRODUCTS = 64, 16, 4096
MAX_STORED_NUMBERS = 2.5e7  # Products times states, all of which an adjoint keeps.
# The next time step is longer after at most `EASY_TRIES` attempts, and shorter after every
# `HARD_TRIES`.
EASY_TRIES, HARD_TRIES = 2, 4
# The expansion raises each positive propensity so that the reactions have at least this probability
# to fire, shared among them, since a few rare firings in a row may carry a mean. It also raises a
# propensity of 0 that a parameter moves, since a derivative sees that too.
MIN_FIRING_PROBABILITY = 1e-2
# Fits to timings, in about nanoseconds: to set up a set, and each of its transitions.
SET_COST, TRANSITION_COST = 6e5, 100


class TooMuchWork(TooManyStates):
    """The solve passes the work or the time that it was given."""


@dataclasses.dataclass
class Budget:
    states: int
    work: float  # What is left, in about nanoseconds.
    is_overdue: Callable[[], bool] = lambda: False

    def spend(self, work: float) -> None:
        self.work -= work
        if self.work < 0:
            raise TooMuchWork("too many steps")
        if self.is_overdue():
            raise TooMuchWork("more than the seconds given")


class TimeSegment(NamedTuple):
    """A span of time in which the generator stays the same. An instant has length 0."""

    begin: float
    end: float
    chain: Chain
    reset: Callable[[np.ndarray], np.ndarray] | None = None  # What events at `begin` do to states.


@dataclasses.dataclass(eq=False)
class ProjectionSet:
    """A set of states, and a smaller core of it. The difference between their answers estimates the
    error.
    """

    states: np.ndarray
    is_core: np.ndarray = dataclasses.field(init=False)  # Set after its last time step.


class TimeStep(NamedTuple):
    """One time step of the FSP, with the projection on which to solve it."""

    stretch: TimeSegment
    length: float
    is_first: bool  # Whether it is the first of its `stretch`.
    projection: ProjectionSet
    tail: float  # The Poisson tail that uniformisation may cut off.
    steps: int  # The matrix-vector products that the expansion used.


def valid_rates(chain: Chain, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The propensities (state, reaction), and a mask of the faulty states, in which they are set to
    0.

    A state is faulty if a propensity is negative or not finite, or a firing would make a count
    negative.
    """
    rates = chain.at(chain.rates, states)
    is_valid = (rates >= 0) & (rates < np.inf) & ~(overdraws(chain, states) & (rates > 0))
    is_faulty = ~is_valid.all(1)
    rates[is_faulty] = 0
    return rates, is_faulty


def overdraws(chain: Chain, states: np.ndarray) -> np.ndarray:
    """(state, reaction): whether a firing would make a count negative."""
    found = np.zeros((len(states), len(chain.changes)), bool)
    for k, species in np.argwhere(chain.changes < 0):
        found[:, k] |= states[:, species] < -chain.changes[k, species]
    return found


def is_among_least(amounts: np.ndarray, total: float) -> np.ndarray:
    """A mask of the smallest amounts that add up to no more than a total."""
    ordered = np.sort(amounts)
    count = int(np.searchsorted(ordered.cumsum(), total, "right"))
    return amounts < ordered[min(count, len(ordered) - 1)]


class _Generator:
    """A chain's generator on a set of states, in uniformised form, with the rates at which it
    leaks.
    """

    def __init__(
        self, state_set: StateSet, chain: Chain, rates: np.ndarray, faulty: np.ndarray
    ) -> None:
        self.state_set, self.chain, self.is_faulty = state_set, chain, faulty
        targets = state_set.targets(chain.changes)
        self.total_rates = rates.sum(1)
        self.leak_rates = np.where(targets < 0, rates, 0)
        self.rate = max(float(self.total_rates.max()), np.finfo(float).tiny)
        self._targets, self._probabilities = targets, rates / self.rate

    @functools.cached_property
    def step(self) -> sparse.csr_array:
        return transitions(self._targets, self._probabilities, 1).T.tocsr()

    def crossed(
        self, distribution: np.ndarray, weights: Weights, most_leaked: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The distribution at the end of a time step, and the time spent in each state. It stops
        once too much has leaked.
        """
        total = self.leak_rates.sum(1)
        return propagated(
            self.step, distribution, weights, lambda occupation: occupation @ total > most_leaked
        )


class _Expansion:
    def __init__(
        self,
        states: np.ndarray,
        distribution: np.ndarray,
        horizon: float,
        moved: Sequence[Expr],
        lost: float,
        budget: Budget,
    ) -> None:
        self.time_steps: list[TimeStep] = []
        self._horizon, self._moved, self._lost, self._budget = horizon, moved, lost, budget
        self._state_set = StateSet(states)
        self._distribution = distribution
        self._generator: _Generator | None = None
        self._steps = FIRST_PRODUCTS
        # The projection of the present set, once a time step has used it.
        self._projection: ProjectionSet | None = None
        self._visits = np.zeros(1)  # The expected visits to each of its states.
        self._allowed = 0.0  # The probability that its time steps may lose.

    def _rates(self, chain: Chain, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rates, is_faulty = valid_rates(chain, states)
        probabilities = MIN_FIRING_PROBABILITY * (rates > 0)
        if self._moved:
            is_moved = (chain.at(self._moved, states) != 0) & ~overdraws(chain, states)
            probabilities[is_moved & ~is_faulty[:, None]] = MIN_FIRING_PROBABILITY
        return np.maximum(rates, probabilities / (len(chain.rates) * self._horizon)), is_faulty

    def _generator_for(self, chain: Chain) -> _Generator:
        state_set, generator = self._state_set, self._generator
        if (
            generator is None
            or generator.state_set is not state_set
            or generator.chain is not chain
        ):
            self._budget.spend(SET_COST + TRANSITION_COST * len(state_set) * len(chain.rates))
            generator = self._generator = _Generator(
                state_set, chain, *self._rates(chain, state_set.states)
            )
        return generator

    def close_projection(self) -> None:
        if (projection := self._projection) is not None:
            is_kept = ~is_among_least(self._visits, TRIM_SHARE * self._allowed)
            is_core = ~is_among_least(self._visits, CORE_LOSS_RATIO * self._allowed)
            projection.states, projection.is_core = projection.states[is_kept], is_core[is_kept]
            self._projection = None

    def _move(self, state_set: StateSet, images: np.ndarray) -> None:
        """Move the distribution to another set, in which the present states become `images`."""
        if len(state_set) > self._budget.states:
            raise TooManyStates(f"more than {self._budget.states:,} states")
        self.close_projection()
        self._distribution = carried(self._distribution, state_set.find(images), len(state_set))
        self._state_set = state_set

    def _grow(self, chain: Chain, leaks: np.ndarray, allowed: float) -> None:
        """Expand the set along each transition that leaks much, for as many firings as the growth
        allows.
        """
        states = self._state_set.states
        source, reaction = np.nonzero(leaks)
        matters = ~is_among_least(leaks[source, reaction], allowed * DROP_SHARE)
        source, reaction = source[matters], reaction[matters]
        space_left = self._budget.states - len(states)
        wanted = min(EXPANSION_FRACTION * len(states) + MIN_NEW_STATES, space_left / 2)
        firings = np.arange(1, max(int(wanted / len(source)), 1) + 1)
        rays = states[source, None] + firings[:, None] * chain.changes[reaction, None]
        goes_on = np.ones(rays.shape[:2], bool)
        if len(firings) > 1:
            before = rays[:, :-1].reshape(-1, states.shape[1])
            rates = self._rates(chain, before)[0].reshape(len(source), len(firings) - 1, -1)
            goes_on[:, 1:] = rates[np.arange(len(source)), :, reaction] > 0
        reached = rays[np.logical_and.accumulate(goes_on, 1)]
        self._move(StateSet.of(np.concatenate([states, reached])), states)

    def _drop_states(self, allowed: float) -> None:
        """Drop the least likely states. A state at the edge is left again and again, so it counts
        once for each product.
        """
        is_dropped = is_among_least(self._distribution, DROP_SHARE * allowed / self._steps)
        if is_dropped.mean() > MIN_DROP_FRACTION:
            self._move(StateSet(self._state_set.states[~is_dropped]), self._state_set.states)

    def _visited(self, visits: np.ndarray, allowed: float) -> ProjectionSet:
        if self._projection is None:
            self._projection = ProjectionSet(self._state_set.states)
            self._visits, self._allowed = np.zeros_like(visits), 0.0
        self._visits += visits
        self._allowed += allowed
        return self._projection

    def _take_time_step(self, stretch: TimeSegment, left: float, is_first: bool) -> float:
        """Advance by one time step of at most `left`, and return its length."""
        tries = 0
        while True:
            generator = self._generator_for(stretch.chain)
            steps = max(min(self._steps, MAX_STORED_NUMBERS / len(self._state_set)), MIN_PRODUCTS)
            length = left / max(math.ceil(left * generator.rate / steps), 1)
            allowed = self._lost * length / self._horizon
            leaks = self._distribution[:, None] * generator.leak_rates * length
            if leaks.sum() <= LEAK_SHARE * allowed:  # Or there is no need to try.
                weights = Weights.of(generator.rate, length, TAIL_SHARE * allowed)
                self._budget.spend(cost_of(weights.steps, generator.step.nnz))
                end, occupation = generator.crossed(
                    self._distribution, weights, ABORT_LEAK_RATIO * allowed
                )
                leaks = occupation[:, None] * generator.leak_rates
                tries += 1
                if leaks.sum() <= LEAK_SHARE * allowed:
                    break
                if tries % HARD_TRIES == 0:
                    self._steps = max(self._steps // 2, MIN_PRODUCTS)
            self._grow(stretch.chain, leaks, allowed)

        if end[generator.is_faulty].sum() > allowed:
            worst = self._state_set.states[np.argmax(end * generator.is_faulty)][None]
            check_rates(stretch.chain, worst, stretch.chain.at(stretch.chain.rates, worst))
        projection = self._visited(end + occupation * generator.total_rates, allowed)
        self.time_steps.append(
            TimeStep(stretch, length, is_first, projection, TAIL_SHARE * allowed, weights.steps)
        )
        self._distribution = end
        if tries <= EASY_TRIES and length < left:
            self._steps = min(2 * self._steps, MAX_PRODUCTS)
        self._drop_states(allowed)
        return length

    def _reset(self, stretch: TimeSegment, reset: Callable[[np.ndarray], np.ndarray]) -> None:
        images = reset(self._state_set.states)
        is_faulty = (images < 0).any(1)
        if self._distribution[is_faulty].sum() > DROP_SHARE * self._lost:
            worst = self._state_set.states[np.argmax(self._distribution * is_faulty)]
            raise SimulationError(
                f"At time {stretch.begin:g}, an event gives a count that is negative or not whole, "
                f"from the reachable state {stretch.chain.describe(worst)}."
            )
        if (images != self._state_set.states).any():
            self._move(StateSet.of(images[~is_faulty]), images)

    def cross(self, stretch: TimeSegment) -> None:
        if stretch.reset:
            self._reset(stretch, stretch.reset)
        left = stretch.end - stretch.begin
        if not left:
            self.time_steps.append(
                TimeStep(stretch, 0.0, True, self._visited(self._distribution, 0.0), 0.0, 0)
            )
        is_first = True
        while left > 0:
            left -= self._take_time_step(stretch, left, is_first)
            is_first = False


def expand_state_space(
    stretches: Iterable[TimeSegment],
    states: np.ndarray,
    distribution: np.ndarray,
    horizon: float,
    moved: Sequence[Expr],
    lost: float,
    budget: Budget,
) -> list[TimeStep]:
    """Find time steps and projections that lose at most the probability `lost`, from a distribution
    on some states.

    `moved` is empty, or has a formula for each reaction, which is 0 where no parameter moves its
    propensity.
    """
    expansion = _Expansion(states, distribution, horizon, moved, lost, budget)
    for stretch in stretches:
        expansion.cross(stretch)
    expansion.close_projection()
    return expansion.time_steps
