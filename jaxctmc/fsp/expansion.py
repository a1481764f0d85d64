"""Find which states hold a chain's probability as time goes on (Munsky and Khammash, 2006).

Time is cut into *legs*. The set of a leg grows where probability leaks out until little does, and
sheds what the probability has left behind. Legs that can share a set share a `Room`.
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

# Shares of the probability that a leg may lose: by leaks, by the trimming of its room, by the steps
# that are cut off (which a derivative magnifies), and by shedding.
LEAK_SHARE, TRIM_SHARE, TAIL_SHARE, SHED_SHARE = 0.4, 0.4, 1e-3, 0.01
GIVE_UP = 1.0  # A try ends once it has leaked so many times what the leg may lose.
CORE_SHARE = 300  # A room's core may lose so many times more.
LEAST_SHED = 0.2  # Of a set. For less, it is not worth a new room.
GROWTH, LEAST_GROWTH = 0.4, 300  # New states: a share of the set, and so many more.
# The steps of a leg, on average. A short leg wastes steps, and a long one states.
FIRST_STEPS, LEAST_STEPS, MOST_STEPS = 64, 16, 4096
LEG_NUMBERS = 2.5e7  # Steps times states, all of which an adjoint keeps.
EASY_TRIES, HARD_TRIES = 2, 4  # Of a leg. With no more the next is longer, and from these shorter.
# The scout gives each reaction that can fire at least this chance to, for a few rare ones in a row
# may carry a mean. So it does for one that a parameter moves: a derivative sees a rate of 0 too.
RARE_CHANCE = 1e-2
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


class Stretch(NamedTuple):
    """A span of time in which the chain stays the same. An instant has no length."""

    begin: float
    end: float
    chain: Chain
    reset: Callable[[np.ndarray], np.ndarray] | None = None  # What events do to states, at first.


@dataclasses.dataclass(eq=False)
class Room:
    """A set, and a smaller one. The difference between their answers shows the error."""

    states: np.ndarray
    is_core: np.ndarray = dataclasses.field(init=False)  # Known once its last leg is.


class Leg(NamedTuple):
    stretch: Stretch
    length: float
    is_first: bool  # Of its stretch.
    room: Room
    tail: float  # The probability of more steps than it need take.
    steps: int  # That the scout took.


def valid_rates(chain: Chain, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rates (state, reaction), with 0 in the states that are faulty; and which those are."""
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
    """The smallest amounts that add up to no more than a total."""
    ordered = np.sort(amounts)
    count = int(np.searchsorted(ordered.cumsum(), total, "right"))
    return amounts < ordered[min(count, len(ordered) - 1)]


class _Ground:
    """A set under one chain, as the scout sees it."""

    def __init__(
        self, cells: StateSet, chain: Chain, rates: np.ndarray, faulty: np.ndarray
    ) -> None:
        self.cells, self.chain, self.is_faulty = cells, chain, faulty
        targets = cells.targets(chain.changes)
        self.total_rates = rates.sum(1)
        self.leak_rates = np.where(targets < 0, rates, 0)
        self.rate = max(float(self.total_rates.max()), np.finfo(float).tiny)
        self._targets, self._chances = targets, rates / self.rate

    @functools.cached_property
    def step(self) -> sparse.csr_array:
        return transitions(self._targets, self._chances, 1).T.tocsr()

    def crossed(
        self, distribution: np.ndarray, weights: Weights, most_leaked: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The law at the end, and the time spent in each state. It stops once too much leaks."""
        total = self.leak_rates.sum(1)
        return propagated(self.step, distribution, weights, lambda stay: stay @ total > most_leaked)


class _Scout:
    def __init__(
        self,
        states: np.ndarray,
        distribution: np.ndarray,
        horizon: float,
        moved: Sequence[Expr],
        lost: float,
        budget: Budget,
    ) -> None:
        self.legs: list[Leg] = []
        self._horizon, self._moved, self._lost, self._budget = horizon, moved, lost, budget
        self._cells = StateSet(states)
        self._distribution = distribution
        self._ground: _Ground | None = None
        self._steps = FIRST_STEPS
        self._room: Room | None = None  # That of the present set, once a leg has used it,
        self._visits = np.zeros(1)  # with the visits to each state,
        self._allowed = 0.0  # and what its legs may lose.

    def _rates(self, chain: Chain, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rates, is_faulty = valid_rates(chain, states)
        chances = RARE_CHANCE * (rates > 0)
        if self._moved:
            is_moved = (chain.at(self._moved, states) != 0) & ~overdraws(chain, states)
            chances[is_moved & ~is_faulty[:, None]] = RARE_CHANCE
        return np.maximum(rates, chances / (len(chain.rates) * self._horizon)), is_faulty

    def _ground_under(self, chain: Chain) -> _Ground:
        cells, ground = self._cells, self._ground
        if ground is None or ground.cells is not cells or ground.chain is not chain:
            self._budget.spend(SET_COST + TRANSITION_COST * len(cells) * len(chain.rates))
            ground = self._ground = _Ground(cells, chain, *self._rates(chain, cells.states))
        return ground

    def close_room(self) -> None:
        if (room := self._room) is not None:
            is_kept = ~is_among_least(self._visits, TRIM_SHARE * self._allowed)
            is_core = ~is_among_least(self._visits, CORE_SHARE * self._allowed)
            room.states, room.is_core = room.states[is_kept], is_core[is_kept]
            self._room = None

    def _move(self, cells: StateSet, images: np.ndarray) -> None:
        """To another set, in which the present states become some images."""
        if len(cells) > self._budget.states:
            raise TooManyStates(f"more than {self._budget.states:,} states")
        self.close_room()
        self._distribution = carried(self._distribution, cells.find(images), len(cells))
        self._cells = cells

    def _grow(self, chain: Chain, leaks: np.ndarray, allowed: float) -> None:
        """Follow each transition that leaks much, for as many firings as the growth allows."""
        states = self._cells.states
        source, reaction = np.nonzero(leaks)
        matters = ~is_among_least(leaks[source, reaction], allowed * SHED_SHARE)
        source, reaction = source[matters], reaction[matters]
        space_left = self._budget.states - len(states)
        wanted = min(GROWTH * len(states) + LEAST_GROWTH, space_left / 2)
        firings = np.arange(1, max(int(wanted / len(source)), 1) + 1)
        rays = states[source, None] + firings[:, None] * chain.changes[reaction, None]
        goes_on = np.ones(rays.shape[:2], bool)
        if len(firings) > 1:
            before = rays[:, :-1].reshape(-1, states.shape[1])
            rates = self._rates(chain, before)[0].reshape(len(source), len(firings) - 1, -1)
            goes_on[:, 1:] = rates[np.arange(len(source)), :, reaction] > 0
        reached = rays[np.logical_and.accumulate(goes_on, 1)]
        self._move(StateSet.of(np.concatenate([states, reached])), states)

    def _shed(self, allowed: float) -> None:
        """A state at the edge is left again and again, so it counts once for each step."""
        is_shed = is_among_least(self._distribution, SHED_SHARE * allowed / self._steps)
        if is_shed.mean() > LEAST_SHED:
            self._move(StateSet(self._cells.states[~is_shed]), self._cells.states)

    def _visited(self, visits: np.ndarray, allowed: float) -> Room:
        if self._room is None:
            self._room = Room(self._cells.states)
            self._visits, self._allowed = np.zeros_like(visits), 0.0
        self._visits += visits
        self._allowed += allowed
        return self._room

    def _leg(self, stretch: Stretch, left: float, is_first: bool) -> float:
        """Go on by one leg, and give its length."""
        tries = 0
        while True:
            ground = self._ground_under(stretch.chain)
            steps = max(min(self._steps, LEG_NUMBERS / len(self._cells)), LEAST_STEPS)
            length = left / max(math.ceil(left * ground.rate / steps), 1)
            allowed = self._lost * length / self._horizon
            leaks = self._distribution[:, None] * ground.leak_rates * length
            if leaks.sum() <= LEAK_SHARE * allowed:  # Or there is no need to try.
                weights = Weights.of(ground.rate, length, TAIL_SHARE * allowed)
                self._budget.spend(cost_of(weights.steps, ground.step.nnz))
                end, stay = ground.crossed(self._distribution, weights, GIVE_UP * allowed)
                leaks = stay[:, None] * ground.leak_rates
                tries += 1
                if leaks.sum() <= LEAK_SHARE * allowed:
                    break
                if tries % HARD_TRIES == 0:
                    self._steps = max(self._steps // 2, LEAST_STEPS)
            self._grow(stretch.chain, leaks, allowed)

        if end[ground.is_faulty].sum() > allowed:
            worst = self._cells.states[np.argmax(end * ground.is_faulty)][None]
            check_rates(stretch.chain, worst, stretch.chain.at(stretch.chain.rates, worst))
        room = self._visited(end + stay * ground.total_rates, allowed)
        self.legs.append(Leg(stretch, length, is_first, room, TAIL_SHARE * allowed, weights.steps))
        self._distribution = end
        if tries <= EASY_TRIES and length < left:
            self._steps = min(2 * self._steps, MOST_STEPS)
        self._shed(allowed)
        return length

    def _reset(self, stretch: Stretch, reset: Callable[[np.ndarray], np.ndarray]) -> None:
        images = reset(self._cells.states)
        is_faulty = (images < 0).any(1)
        if self._distribution[is_faulty].sum() > SHED_SHARE * self._lost:
            worst = self._cells.states[np.argmax(self._distribution * is_faulty)]
            raise SimulationError(
                f"At time {stretch.begin:g}, an event gives a count that is negative or not whole, "
                f"from the reachable state {stretch.chain.describe(worst)}."
            )
        if (images != self._cells.states).any():
            self._move(StateSet.of(images[~is_faulty]), images)

    def cross(self, stretch: Stretch) -> None:
        if stretch.reset:
            self._reset(stretch, stretch.reset)
        left = stretch.end - stretch.begin
        if not left:
            self.legs.append(
                Leg(stretch, 0.0, True, self._visited(self._distribution, 0.0), 0.0, 0)
            )
        is_first = True
        while left > 0:
            left -= self._leg(stretch, left, is_first)
            is_first = False


def scout(
    stretches: Iterable[Stretch],
    states: np.ndarray,
    distribution: np.ndarray,
    horizon: float,
    moved: Sequence[Expr],
    lost: float,
    budget: Budget,
) -> list[Leg]:
    """Legs that lose at most so much probability in all, from a law on some states.

    `moved` is empty, or has a formula for each reaction: 0 where no parameter moves its rate.
    """
    finder = _Scout(states, distribution, horizon, moved, lost, budget)
    for stretch in stretches:
        finder.cross(stretch)
    finder.close_room()
    return finder.legs
