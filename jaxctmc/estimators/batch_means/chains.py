"""An ensemble of independent chains, and the burn-in after which they forget their start."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from jaxctmc.checks import whole
from jaxctmc.errors import SimulationError, shorten
from jaxctmc.estimators.batch_means.batches import ratio_of
from jaxctmc.estimators.batch_means.exploration import (
    Excursions,
    Explorer,
    Settled,
    Unbounded,
    Unsettled,
    grows_without_bound,
    scatter,
    stepped,
    watched_species,
)
from jaxctmc.estimators.sampling import stationary
from jaxctmc.estimators.sampling.score import blocked_parameters, directions, score_terms
from jaxctmc.run.chains import Chains
from jaxctmc.run.faults import Runaway
from jaxctmc.run.progress import SETTLING
from jaxctmc.run.run import Run
from jaxctmc.ssa.recording import Columns, Recording
from jaxctmc.symbolic.calculus import differentiate
from jaxctmc.tasks.cost import JUMPS_A_SECOND
from jaxctmc.tasks.method import Task
from jaxctmc.tasks.problem import Problem

STREAM = "chains"
LEAST_CHAINS, MOST_CHAINS = 16, 2**20
WINDOWS = 8  # In one look at the mixing.
EARLY, LATE = slice(2, 4), slice(-2, None)  # The windows that are compared for a trend.
# The correlation across a window, below which the window outlasts the mixing time.
MIXED_CORRELATION = 0.5
LEAST_CORRELATION = 0.1  # A smaller one is mostly noise, and would understate the mixing time.
MOST_DOUBLINGS = 300
# In the size of a count from one look to the next, which spans twice the time.
GROWING_COUNT_RATIO = 1.3
SETTLING_CAP, GROWING_CAP = 1e10, 1e9  # Jumps; the second while counts or their spread grow.
CYCLING_CAP = 3e7  # While a flow cycles: by then, one that is damped has mostly come to rest.
CYCLE_TO_SPREAD_RATIO = 100  # A cycle stands so many times above the differences between chains.
# One look may take four times the jumps so far, and more at first; under `seconds`, what fits.
LOOK_GROWTH, LEAST_LOOK = 4, 1e6
MOST_JUMP_IMBALANCE = 8  # One chain may take this many times its share of a look.
SCATTERED_SHARE = 4  # One chain in so many is scattered,
REACH_FACTOR, LEAST_REACH, MOST_REACH = 4, 20, 1e4  # for steps that follow the largest count.

_CYCLING = "a flow keeps cycling, alike on all paths, so take a TimeAverage over whole periods"


class ChainColumns(NamedTuple):
    """The columns of the chains' rows."""

    variables: Columns
    integrals: Columns  # Of the observables.
    factors: Columns  # What the score weighs: the observables, or their integrals.
    derivatives: Columns  # Integrals of direct derivatives, (observable, parameter) flattened.
    scores: Columns
    watched: Columns  # What must mix: the variables that matter, then the observables.
    values: Columns  # The observables.
    counts: Columns  # Of `watched_species`.
    rate: Columns  # The total.


def _keeps_time(states: np.ndarray) -> bool:
    """Whether a quantity of (chain, window, quantity) rises and falls alike in all chains."""
    steps = np.diff(states.mean(0), axis=0)
    spread, size = np.ptp(states, axis=0).max(0), np.abs(states).max((0, 1))
    noise = CYCLE_TO_SPREAD_RATIO * spread + stationary.ROUNDING * size
    return bool(((steps > noise).any(0) & (steps < -noise).any(0)).any())


class Ensemble:
    """The chains of a steady-state run. `label` keeps their streams apart from others in a run."""

    def __init__(self, task: Task, run: Run, label: str = "") -> None:
        self.task = task
        self.run = run
        self.label = label
        # By observable: the area of an excursion that the error allows for, though none was seen.
        self.unexplained: np.ndarray | float = 0.0
        problem = task.problem
        count = whole(task.settings.chains, "chains", LEAST_CHAINS, MOST_CHAINS)
        self.count = math.ceil(count / problem.points) * problem.points
        system = problem.system()
        system, along = directions(problem, system, blocked_parameters(problem, system))
        self._system = system
        self._relevant = stationary.relevant(system, problem.expressions)

        recording, fs = Recording.of_states(system), problem.expressions
        is_ergodic = ratio_of(task.name).is_ergodic
        self.columns = ChainColumns(
            variables=Columns(np.arange(len(system.variables))),
            integrals=recording.integrals(fs),
            factors=recording.integrals(fs) if is_ergodic else recording.instants(fs),
            derivatives=recording.integrals(differentiate(f, d) for f in fs for d in along),
            scores=recording.sums(score_terms(system, along)),
            watched=recording.instants([*problem.stand_ins(self._relevant), *fs]),
            values=recording.instants(fs),
            counts=recording.instants(watched_species(problem).values()),
            rate=recording.instants([system.total_rate]),
        )
        starts = system.start(problem.constants, (problem.points,))
        states = np.resize(starts, (self.count, len(system.variables)))
        self.plan = plan = stepped(task, recording.plan(system))
        constants = problem.constants_at()
        self.chains = Chains(run, label + STREAM, plan, constants, states, problem.tables)
        self.advance(0.0, 1)
        rate = self.last(self.columns.rate)[0, 0]
        self.window = 1 / rate if 0 < rate < np.inf else 1.0
        self._correlation = 1.0

    def restated(self, problem: Problem, unexplained: np.ndarray | float) -> Ensemble:
        """These settled chains, going on under other observables with the same steady means."""
        task = dataclasses.replace(self.task, problem=problem)
        other = Ensemble(task, self.run, f"{self.label}restated ")
        other.chains.states, other.chains.time = self.chains.states, self.chains.time
        other.window, other._correlation = self.window, self._correlation
        other.unexplained = unexplained
        other.advance(self.window / WINDOWS, WINDOWS)
        return other

    def advance(self, window: float, windows: int, **limit: float) -> np.ndarray:
        self.rows = self.chains.advance(window, windows, **limit)
        return self.rows

    def last(self, columns: Columns) -> np.ndarray:
        """(chain, quantity), at the end of the latest window."""
        return columns.take(self.rows[:, -1])

    @property
    def is_frozen(self) -> bool:
        return not self.last(self.columns.rate).any()

    @property
    def _is_still(self) -> bool:
        """True if no reaction can fire and no variable changes continuously."""
        return self.is_frozen and not self._system.flows

    @property
    def mixing_time(self) -> float:
        return self.window / -math.log(max(self._correlation, LEAST_CORRELATION))

    def settle(self, scattered: int = 0) -> None:
        """Double the windows until the chains mix, the last `scattered` ones with the others."""
        with self.run.progress.during(SETTLING):
            self._settle(scattered)

    def _settle(self, scattered: int) -> None:
        run, effort = self.run, self.task.effort
        sizes = np.full(len(self.columns.watched.indices), np.inf)
        for _ in range(MOST_DOUBLINGS):
            jumps_before, seconds_before = run.jumps, run.seconds
            states = self._look()
            if self._has_mixed(states, scattered):
                return
            if self._is_still and (states[:, 0] == states[:, -1]).all():
                raise Unsettled("the chains settle in different absorbing states")
            if run.jumps > CYCLING_CAP and _keeps_time(states):
                raise Unsettled(_CYCLING)
            earlier_sizes, sizes = sizes, np.sqrt((states[:, -1] ** 2).mean(0))
            is_growing = sizes > GROWING_COUNT_RATIO * earlier_sizes
            if is_growing.any():
                self._refuse_unbounded()
            if effort.seconds:
                is_spent = run.seconds + 2 * (run.seconds - seconds_before) > effort.seconds
            else:
                is_spent = run.jumps > (GROWING_CAP if is_growing.any() else SETTLING_CAP)
            if is_spent:
                raise Unsettled(self._why_unmixed(is_growing))
            self.task.foresee(2 * (run.jumps - jumps_before))
            self.window *= 2
        raise Unsettled("the chains never mixed")

    def _refuse_unbounded(self) -> None:
        counts = self.last(self.columns.counts)
        largest = counts[np.argmax(counts.sum(1))]
        if grows_without_bound(self.task.problem, largest):
            name = shorten(list(watched_species(self.task.problem))[np.argmax(largest)])
            raise Unbounded(f"'{name}' grows without bound, on paths and by the rate equations")

    def _look(self) -> np.ndarray:
        """Run more windows, and return the watched quantities as (chain, window, quantity)."""
        run = self.run
        in_time = JUMPS_A_SECOND * (self.task.effort.deadline - run.seconds)
        budget = max(min(GROWING_CAP + LOOK_GROWTH * run.jumps, in_time), LEAST_LOOK)
        most = budget / self.count * MOST_JUMP_IMBALANCE
        try:
            rows = self.advance(self.window, WINDOWS, max_jumps=most)
        except Runaway:
            self._refuse_unbounded()
            raise Unsettled("the process grows without bound, or too fast for the budget") from None
        return np.nan_to_num(self.columns.watched.take(rows), posinf=0, neginf=0)

    def _has_mixed(self, states: np.ndarray, scattered: int) -> bool:
        self._correlation = stationary.slowest_correlation(states, bool(self._system.flows))
        late = states[:, LATE].mean(1)
        trend = stationary.z_score(late - states[:, EARLY].mean(1))
        gap = stationary.z_score(late[:-scattered], late[-scattered:]) if scattered else 0.0
        if not (self._correlation < MIXED_CORRELATION and max(trend, gap) < stationary.DRIFTING):
            return False
        # Until something watched has moved, silence may only mean that its reactions are slow.
        has_moved = (states != states[:1, :1]).any() or self._has_made_brief_moves
        return has_moved or self._is_still or self.run.jumps > GROWING_CAP / 10

    @property
    def _has_made_brief_moves(self) -> bool:
        """Whether, on most chains, every observable has left its value between two looks."""
        still = self.last(self.columns.values) * WINDOWS * self.window
        gained = self.last(self.columns.integrals) - still
        has_moved = np.abs(gained) > stationary.ROUNDING * np.abs(still)
        return bool((has_moved.mean(0) > 1 / 2).all())

    def _why_unmixed(self, is_growing: np.ndarray) -> str:
        if not is_growing.any():
            return (
                "the budget ran out before the chains mixed; "
                "they may sit in different modes or absorbing states"
            )
        problem = self.task.problem
        names = [*self._relevant, *(observable.label for observable in problem.observables)]
        name = "a count" if problem.reduction else shorten(names[np.argmax(is_growing)])
        return f"'{name}' was still growing when the budget ran out, perhaps without bound"

    def explore(self) -> Excursions:
        """Start other chains where these may never go, and see that they return."""
        task, columns = self.task, self.columns
        rows = self.rows[:, WINDOWS // 2 :].reshape(-1, self.rows.shape[-1])
        counts = columns.counts.take(rows)
        spread, value = counts.std(0), np.nan_to_num(columns.values.take(rows).mean(0))
        settled = Settled(counts.mean(0), spread / math.sqrt(self.count), spread, value)
        explorer = Explorer(task, self.run, settled, self.window, self.label)
        if task.problem.tables is not None:  # Only the kernel can read such rates.
            return explorer.explore()
        time = WINDOWS * self.mixing_time * self.count
        return explorer.explore(columns.variables.take(rows), time)

    def probe(self) -> None:
        """Scatter some of the chains, and see that they come back."""
        problem, states = self.task.problem, self.chains.states
        if problem.tables is not None or self.is_frozen:
            return
        scattered, constants = self.count // SCATTERED_SHARE, problem.constants_at()
        counts = states[:, [self._system.variables.index(name) for name in self._relevant]]
        steps = min(REACH_FACTOR * np.abs(counts).max(initial=0) + LEAST_REACH, MOST_REACH)
        try:
            far = scatter(self.run, self.label, self._system, constants, states[-scattered:], steps)
        except SimulationError:  # The rate laws are not valid in the far states.
            return
        states[-scattered:] = far
        self.settle(scattered)

    def transient_value(self) -> np.ndarray:
        """The latest average over the chains that are never scattered."""
        kept = self.count * (SCATTERED_SHARE - 1) // SCATTERED_SHARE
        return self.last(self.columns.values)[:kept].mean(0)
