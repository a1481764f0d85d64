"""Adaptive state space expansion for the finite state projection (Munsky and Khammash, 2006).

Time is cut into *time steps*. In each, the set of states expands where probability leaks out until
little does, and then drops the states that the probability has left behind. Consecutive time steps
that use the same set share one *projection*. The same pass finds how each is to be solved.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.fsp.generator import Generator
from jaxctmc.fsp.jets import VALUES
from jaxctmc.fsp.states import (
    Budget,
    StateSet,
    TooManyStates,
    TooMuchWork,
    is_among_least,
    is_state,
)
from jaxctmc.fsp.stepping import IMPLICIT_ROUNDING, USUAL_SUBSTEPS, Crossing, Propagator, Scheme
from jaxctmc.fsp.timeline import Reset, Stretch, raise_faulty_reset
from jaxctmc.fsp.uniformisation import cost_of
from jaxctmc.symbolic.evaluate import Values, tabulate
from jaxctmc.symbolic.expression import Expr

# Shares of the probability that a time step may lose: by leaks, by trimming its projection, by
# truncating the Poisson series (which a derivative magnifies), and by dropping states.
LEAK_SHARE, TRIM_SHARE, TAIL_SHARE, DROP_SHARE = 0.4, 0.4, 1e-3, 0.01
CORE_LOSS_RATIO = 300  # A projection's core may lose this many times more.
MIN_DROP_FRACTION = 0.2  # To drop a smaller part of a set is not worth a new projection.
EXPANSION_FRACTION, MIN_NEW_STATES = 0.4, 300  # New states: a share of the set, and so many more.
# The mean number of matrix-vector products in a time step. A short time step wastes products, and a
# long one states.
FIRST_PRODUCTS, MIN_PRODUCTS, MAX_PRODUCTS = 64, 16, 4096
# The next time step is longer after at most `EASY_TRIES` attempts, and shorter after every
# `HARD_TRIES`.
EASY_TRIES, HARD_TRIES = 2, 4
# The expansion raises each positive propensity so that the reactions have at least this probability
# to fire, shared among them, since a few rare firings in a row may carry a mean. It also raises a
# propensity of 0 that a parameter moves, since a derivative sees that too.
MIN_FIRING_PROBABILITY = 1e-2
# An implicit time step lasts until the mean would have drifted by so many widths of the set. It
# first takes so many substeps.
DRIFT_WIDTHS, FIRST_SUBSTEPS = 2, 4
OUTGROWN_LEAK = 0.5  # After a try that leaks so much, it is halved.
MOST_FORESEEN_STEPS = 8
FORESEEN_PASSES = 3  # This one with its retries, and the solve.
LEAST_ERROR_SHARE = 1e-2  # Of the error in time, for a time step, however short.
SURPLUS_ACCURACY = 32  # With an error so many times too small, the next substeps are twice as long.
# Fits to timings, in about nanoseconds: to set up a set, and each of its transitions.
SET_COST, TRANSITION_COST = 6e5, 100
COMPILED_WORK = 1e9  # In about nanoseconds. What is foreseen to take more is compiled.


class Tolerances(NamedTuple):
    lost: float  # The probability.
    in_time: float  # The total variation between a solve and one with half its substeps.


@dataclasses.dataclass(eq=False)
class Projection:
    """A set of states, and a smaller core of it. The difference between their answers estimates the
    error.
    """

    states: np.ndarray
    is_core: np.ndarray = dataclasses.field(init=False)  # Set after its last time step.


class TimeStep(NamedTuple):
    """One time step of the FSP, with the projection on which to solve it."""

    stretch: Stretch
    begin: float
    length: float
    projection: Projection
    scheme: Scheme = Scheme()
    tail: float = 0.0  # The Poisson tail that uniformisation may cut off.
    work: float = 0.0  # Of one pass, in about nanoseconds.
    is_compiled: bool = False


class _Search(NamedTuple):
    """A generator whose rare transitions are raised."""

    propagator: Propagator
    is_faulty: np.ndarray
    may_compile: bool


class _Expansion:
    def __init__(
        self,
        cells: StateSet,
        distribution: np.ndarray,
        horizon: float,
        moved: Sequence[Expr],
        tolerances: Tolerances,
        budget: Budget,
    ) -> None:
        self.time_steps: list[TimeStep] = []
        self._horizon, self._moved, self._budget = horizon, moved, budget
        self._lost, self._in_time = tolerances
        self._cells, self._distribution = cells, distribution
        self._search: _Search | None = None
        self._products, self._substep, self._implicit_length = FIRST_PRODUCTS, math.inf, math.inf
        self._substeps = 1  # The most to begin with: a short cell says little of a long one.
        # The projection of the present set, once a time step has used it.
        self._projection: Projection | None = None
        self._visits = np.zeros(1)  # The expected visits to each of its states.
        self._allowed = 0.0  # The probability that its time steps may lose.

    def _floors(self, stretch: Stretch, states: np.ndarray) -> np.ndarray:
        """(reaction, state): the least rate of each reaction that can fire, or that is moved."""
        chain, shape = stretch.chain, (len(states),)
        can_fire = np.zeros((len(chain.rates), len(states)), bool)
        for time in np.linspace(stretch.begin, stretch.end, 3 if stretch.smooth else 1):
            values = chain.values(states, stretch.smooth and stretch.smooth(time))
            can_fire |= VALUES.at(chain.rates, values, shape)[0] > 0
            if self._moved:
                can_fire |= tabulate(self._moved, values, shape).T != 0
        least = MIN_FIRING_PROBABILITY / (max(len(chain.rates), 1) * self._horizon)
        return least * (can_fire & ~chain.overdraws(states))

    def _new_search(self, stretch: Stretch, now: float) -> _Search:
        known = self._search and self._search.propagator.generator
        if known is not None and known.cells is self._cells:
            generator = known.under(stretch.chain)
        else:
            generator = Generator(stretch.chain, self._cells)
        self._budget.spend(SET_COST + TRANSITION_COST * len(generator.source))
        floors, outcomes = self._floors(stretch, generator.states).ravel(), generator.outcomes
        chances = outcomes and outcomes.search_probabilities(stretch.chain.constants)
        is_faulty = np.zeros(len(generator), bool)

        def weights_at(values: Values | None) -> np.ndarray:
            (rates,) = generator.rates(VALUES, values)
            rates = rates + floors * (rates >= 0)
            weights = rates if outcomes is None else rates[generator.firing] * chances
            if (found := generator.faulty(weights)).any():
                is_faulty[found] = True
                weights[found[generator.source]] = 0
            return weights[None]

        (weights,) = weights_at(stretch.smooth and stretch.smooth(now))
        foreseen = cost_of(generator.totals(weights).max() * (self._horizon - now), len(weights))
        may_compile = foreseen > COMPILED_WORK and not stretch.smooth
        spend = self._budget.spend
        propagator = Propagator(
            generator, stretch, weights_at, self._horizon, spend, VALUES, may_compile
        )
        return _Search(propagator, is_faulty, may_compile)

    def _search_for(self, stretch: Stretch, now: float) -> _Search:
        known = self._search and self._search.propagator
        if not (
            known
            and known.generator.cells is self._cells
            and known.stretch.chain is stretch.chain
            and (known.stretch is stretch or not stretch.smooth)
        ):
            self._search = self._new_search(stretch, now)
        assert self._search
        return self._search

    def close_projection(self) -> None:
        if (projection := self._projection) is not None:
            is_kept = ~is_among_least(self._visits, TRIM_SHARE * self._allowed)
            is_core = ~is_among_least(self._visits, CORE_LOSS_RATIO * self._allowed)
            projection.states, projection.is_core = projection.states[is_kept], is_core[is_kept]
            self._projection = None

    def _move(self, cells: StateSet, images: np.ndarray, masses: np.ndarray) -> None:
        """Go to another set, with `masses` in the states `images`."""
        if len(cells) > self._budget.states:
            raise TooManyStates(f"more than {self._budget.states:,} states")
        self.close_projection()
        self._distribution = VALUES.summed(masses[None], cells.find(images), len(cells))[0]
        self._cells = cells

    def _grow(
        self, stretch: Stretch, generator: Generator, leaks: np.ndarray, allowed: float
    ) -> None:
        """Expand the set along each transition that leaks much, for as many firings as the growth
        allows.
        """
        chain, states = stretch.chain, generator.states
        matters = ~is_among_least(leaks, allowed * DROP_SHARE) & (leaks > 0)
        reached, reaction = (
            generator.outside[matters],
            generator.firing[generator.cut[matters]] // len(states),
        )
        space_left = self._budget.states - len(states)
        wanted = min(EXPANSION_FRACTION * len(states) + MIN_NEW_STATES, space_left / 2)
        found = [states, reached]
        if chain.is_plain and (further := int(wanted / len(reached)) - 1) > 0:
            rays = (
                reached[:, None] + np.arange(further + 1)[:, None] * chain.changes[reaction, None]
            )
            floors = self._floors(stretch, rays[:, :-1].reshape(-1, states.shape[1]))
            can_fire = (
                floors.reshape(-1, len(reached), further)[reaction, np.arange(len(reached))] > 0
            )
            found.append(rays[:, 1:][np.logical_and.accumulate(can_fire, 1)])
        cells = StateSet.of(np.concatenate(found))
        if not chain.is_plain:
            cells = self._with_layers(stretch, cells, StateSet.of(reached), len(states) + wanted)
        self._move(cells, states, self._distribution)

    def _with_layers(
        self, stretch: Stretch, cells: StateSet, frontier: StateSet, size: float
    ) -> StateSet:
        """Bursts and events lead along no ray, so the set grows by one likely jump at a time."""
        while len(frontier) and len(cells) < size:
            generator = Generator(stretch.chain, frontier)
            assert generator.outcomes
            self._budget.spend(SET_COST + TRANSITION_COST * len(generator.source))
            can_fire = self._floors(stretch, frontier.states).ravel()[generator.firing] > 0
            chances = generator.outcomes.search_probabilities(stretch.chain.constants)
            after = generator.outcomes.states[can_fire & (chances > MIN_FIRING_PROBABILITY / 10)]
            frontier = StateSet.of(after[is_state(after) & (cells.find(after) < 0)])
            cells = StateSet.of(np.concatenate([cells.states, frontier.states]))
        return cells

    def _drop_states(self, allowed: float, products: float) -> None:
        """Drop the least likely states. A state at the edge is left again and again, so it counts
        once for each product.
        """
        is_dropped = is_among_least(self._distribution, DROP_SHARE * allowed / max(products, 1))
        if is_dropped.mean() > MIN_DROP_FRACTION:
            states = self._cells.states
            self._move(StateSet(states[~is_dropped]), states, self._distribution)

    def _visited(self, visits: np.ndarray, allowed: float) -> Projection:
        if self._projection is None:
            self._projection = Projection(self._cells.states)
            self._visits, self._allowed = np.zeros_like(visits), 0.0
        self._visits += visits
        self._allowed += allowed
        return self._projection

    def _planned(self, propagator: Propagator, now: float, left: float) -> tuple[float, Scheme]:
        """The length of a time step and its first scheme: implicit, if that covers time sooner."""
        generator, varies = propagator.generator, propagator.stretch.smooth is not None
        step, (weights,) = propagator.uniformised, propagator.weights(now)
        implicit = propagator.implicit_cost(USUAL_SUBSTEPS)
        if step.cost(step.rate * left) > implicit:
            inner = np.flatnonzero(generator.target >= 0)
            source, states = generator.source[inner], generator.states
            flows = self._distribution[source] * weights[inner]
            steps = states[generator.target[inner]] - states[source]
            # Fast flows that cancel leave their rounding, which is no drift.
            drift = np.abs(flows @ steps) - IMPLICIT_ROUNDING * flows @ np.abs(steps)
            longest = (DRIFT_WIDTHS * (np.ptp(states, 0) + 1) / drift.clip(0)).min()
            longest = min(longest, max(self._implicit_length, now))
            length = left / max(math.ceil(left / longest), 1)
            if step.cost(step.rate * length) > implicit:
                return length, Scheme(True, FIRST_SUBSTEPS)
        length = left / max(math.ceil(left * step.rate / self._products), 1)
        return length, Scheme(
            False, varies * int(np.clip(np.ceil(length / self._substep), 1, self._substeps))
        )

    def _tried(
        self, propagator: Propagator, now: float, length: float, scheme: Scheme, allowed: float
    ) -> tuple[Crossing, Scheme, float]:
        """Double the substeps until two solves agree, or one leaks. The work is the last's."""
        tolerance = self._in_time * max(length / self._horizon, LEAST_ERROR_SHARE)
        is_real, coarse = is_state(propagator.generator.outside), None
        while True:
            work, start = self._budget.work, self._distribution[None]
            found = propagator.crossed(
                start,
                now,
                length,
                scheme,
                TAIL_SHARE * allowed,
                most_leaked=allowed * (1 if is_real.all() else math.inf),
            )
            found, work = found._replace(leaked=found.leaked * is_real), work - self._budget.work
            if not scheme.substeps or found.leaked.sum() > LEAK_SHARE * allowed:
                return found, scheme, work
            gap = math.inf if coarse is None else np.abs(found.end - coarse.end).sum()
            if gap <= tolerance + 2 * found.rounding:
                if not scheme.is_implicit:
                    self._substeps = scheme.substeps // 2
                    self._substep = (
                        length / scheme.substeps * (4 if SURPLUS_ACCURACY * gap < tolerance else 2)
                    )
                return found, scheme, work
            coarse, scheme = found, scheme.refined(1)

    def _take_time_step(self, stretch: Stretch, now: float, left: float) -> float:
        """Advance by one time step of at most `left`, and return its length."""
        tries, substeps = 0, FIRST_SUBSTEPS
        while True:
            propagator, is_faulty, may_compile = self._search_for(stretch, now)
            generator, (weights,) = propagator.generator, propagator.weights(now)
            length, scheme = self._planned(propagator, now, left)
            self._foresee(propagator, now, length)
            scheme = Scheme(True, substeps) if scheme.is_implicit else scheme
            allowed, cut = self._lost * length / self._horizon, generator.cut
            leaks = self._distribution[generator.source[cut]] * weights[cut] * length
            leaks *= is_state(generator.outside)
            if leaks.sum() <= LEAK_SHARE * allowed:  # Or there is no need to try.
                found, scheme, work = self._tried(propagator, now, length, scheme, allowed)
                leaks, tries = found.leaked, tries + 1
                if leaks.sum() <= LEAK_SHARE * allowed:
                    break
                if scheme.is_implicit and leaks.sum() > OUTGROWN_LEAK:
                    self._implicit_length = length / 2
                elif tries % HARD_TRIES == 0:
                    self._products, substeps = (
                        max(self._products // 2, MIN_PRODUCTS),
                        2 * FIRST_SUBSTEPS,
                    )
            self._grow(stretch, generator, leaks, allowed)

        end = np.abs(found.end[0])
        if end[is_faulty].sum() > allowed:
            worst = int(np.argmax(end * is_faulty))
            for time in np.linspace(now, now + length, 65):
                (own,) = generator.weights(VALUES, stretch.smooth and stretch.smooth(time))
                if generator.faulty(own)[worst]:
                    generator.raise_fault(worst, own)
        totals = generator.totals(propagator.weights(now + length)[0])
        projection = self._visited(
            end + found.occupation * np.maximum(totals, generator.totals(weights)), allowed
        )
        tail = TAIL_SHARE * allowed
        self.time_steps.append(
            TimeStep(stretch, now, length, projection, scheme, tail, work, may_compile)
        )
        self._distribution = end
        if tries <= EASY_TRIES and scheme.is_implicit:
            self._implicit_length *= 2
        if tries <= EASY_TRIES and length < left:
            self._products = min(2 * self._products, MAX_PRODUCTS)
        self._drop_states(allowed, totals.max() * length if scheme.is_implicit else self._products)
        return length

    def _foresee(self, propagator: Propagator, now: float, length: float) -> None:
        """Give up as soon as the rest looks too long. Implicit steps may double in length."""
        left, step = self._horizon - now, propagator.uniformised
        implicit_steps = min(1 + math.log2(max(left / length, 1)), MOST_FORESEEN_STEPS)
        foreseen = min(
            step.cost(step.rate * left), implicit_steps * propagator.implicit_cost(USUAL_SUBSTEPS)
        )
        if FORESEEN_PASSES * foreseen > self._budget.work:
            raise TooMuchWork("too many steps")

    def _reset(self, stretch: Stretch, reset: Reset) -> float:
        """Returns the probability that it may lose."""
        outcomes, states = reset(self._cells.states), self._cells.states
        self._budget.spend(SET_COST + TRANSITION_COST * len(outcomes.origins))
        masses = self._distribution[outcomes.origins] * outcomes.search_probabilities(
            stretch.chain.constants
        )
        is_faulty = (outcomes.states < 0).any(1)
        if masses[is_faulty].sum() > DROP_SHARE * self._lost:
            worst = states[outcomes.origins[np.argmax(masses * is_faulty)]]
            raise_faulty_reset(stretch, worst)
        if np.array_equal(outcomes.states, states):
            return 0.0
        allowed = self._lost / (len(self.time_steps) + 2) ** 2 * bool(outcomes.drawn)
        is_kept = is_state(outcomes.states)
        self._move(StateSet.of(outcomes.states[is_kept]), outcomes.states, masses)
        self._drop_states(allowed, 1)
        return DROP_SHARE * allowed

    def cross(self, stretch: Stretch) -> None:
        left = stretch.end - stretch.begin
        if not left:
            allowed = self._reset(stretch, stretch.reset) if stretch.reset else 0.0
            projection = self._visited(self._distribution, allowed)
            self.time_steps.append(TimeStep(stretch, stretch.begin, 0.0, projection))
        while left > 0:
            left -= self._take_time_step(stretch, stretch.end - left, left)


def expand_state_space(
    stretches: Iterable[Stretch],
    cells: StateSet,
    distribution: np.ndarray,
    horizon: float,
    moved: Sequence[Expr],
    tolerances: Tolerances,
    budget: Budget,
) -> list[TimeStep]:
    """Find time steps and projections that meet the tolerances, from a distribution on some states.

    `moved` is empty, or has a formula for each reaction, which is 0 where no parameter moves its
    propensity.
    """
    expansion = _Expansion(cells, distribution, horizon, moved, tolerances, budget)
    for stretch in stretches:
        expansion.cross(stretch)
    expansion.close_projection()
    return expansion.time_steps
