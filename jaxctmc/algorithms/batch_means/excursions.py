"""What a steady-state simulation may never have seen: another mode, or a rare reaction's sequel.

Paths are started there and followed until they return. The area between their observables and the
steady value is what a visit to a mode adds to the time integral, which sets a floor on the error.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxctmc.algorithms.batch_means.walks import steer, typical_moves
from jaxctmc.algorithms.common.mixing import ROUNDING, relevant
from jaxctmc.algorithms.common.steady import UNBOUNDED, UNSETTLED, moved_outputs
from jaxctmc.algorithms.method import Task
from jaxctmc.algorithms.problem import Problem
from jaxctmc.engine.recording import Recording
from jaxctmc.engine.system import Jump
from jaxctmc.errors import SimulationError, shorten
from jaxctmc.execution.chains import Chains
from jaxctmc.execution.faults import Runaway
from jaxctmc.execution.run import Run
from jaxctmc.network.model import Model
from jaxctmc.network.reaction import Channel
from jaxctmc.statespace.rate_equations import attractors, escapes_from
from jaxctmc.statespace.space import Chain
from jaxctmc.symbolic.draws import typical
from jaxctmc.symbolic.evaluate import evaluate
from jaxctmc.symbolic.expression import Expr, sym

STREAM = "excursion"
WALKERS = 128
LEAST_BUDGET = 2e8  # Jumps for the walkers to return, or as many as the run has made.
UNEVEN = 4  # One walker may take this many times its share of them.
LONGEST_WAIT = 1e200  # Walkers that make no jumps would wait for ever.
FAR = 3  # Standard deviations, or standard errors.
RARE_FIRINGS = 25  # A reaction that a run expects to see less often is followed on its own.
MOST_RARE = 16
LARGE_COUNT = 1000  # Its noise is about 3%, so it follows the rate equations.
UNSEEN_VISITS = 2  # As a standard error: a mode never entered may be entered 3.7 times in as long.
# A path forgets its start in so many mixing times. What it then remembers, and what its score
# misses, is a share exp(-10) of what it began with.
MIXING_TIMES = 10
RETURN_TIMES = 3  # Or in so many times what a rare excursion took to end, if that is longer.


class Unsettled(Exception):
    """No steady state was found. The message says why."""

    details = UNSETTLED


class Unbounded(Unsettled):
    details = UNBOUNDED


class Settled(NamedTuple):
    """Where the run has settled."""

    mean: np.ndarray  # Of each of `watched_species`,
    error: np.ndarray  # with its standard error,
    spread: np.ndarray  # and its standard deviation.
    value: np.ndarray  # Of each observable.


class Excursions(NamedTuple):
    of_modes: np.ndarray  # Areas, by observable and mode.
    longest: float  # The time in which the walkers of each had returned.

    def least_error(self, time: float, problem: Problem, means: np.ndarray) -> np.ndarray:
        """Of each output, over so much time."""
        moves = np.nan_to_num(moved_outputs(problem, means, self.of_modes))
        return np.sqrt((moves**2).sum(1)) * UNSEEN_VISITS / time

    def time_to_forget(self, mixing_time: float, times: float = MIXING_TIMES) -> float:
        return max(times * mixing_time, RETURN_TIMES * self.longest)


class _Start(NamedTuple):
    states: np.ndarray  # (walker, variable)
    failure: str  # What it means if they do not return.


class _Return(NamedTuple):
    area: np.ndarray
    states: np.ndarray  # Some that the walkers passed through.
    time: float


def watched_species(problem: Problem) -> dict[str, Expr]:
    """The species that matter to the observables, each in the variables of the problem's system."""
    network = problem.unreduced()
    names = relevant(network.system(), network.expressions)
    return {name: problem.in_system(sym(name)) for name in names if name in problem.counts}


def _in_single_steps(model: Model) -> Model:
    """With the same rate equations, but with each burst's molecules made one lot at a time."""
    channels = []
    for k, channel in enumerate(model.channels):
        if channel.burst is None:
            channels.append(channel)
            continue
        consumed, made = model.steps(k)
        used = tuple((species, -n) for species, n in consumed)
        channels.append(Channel(channel.name, used, (), channel.propensity))
        channels.append(
            Channel(channel.name, (), made, channel.propensity * typical(channel.burst))
        )
    return dataclasses.replace(model, channels=tuple(channels)) if model.has_draws else model


def grows_without_bound(problem: Problem, counts: np.ndarray) -> bool:
    """By the rate equations, from counts of the `watched_species` that are large enough for them.

    They know nothing of events, flows or delays, any of which may hold the counts.
    """
    model = problem.model
    is_large = counts.max(initial=0) >= LARGE_COUNT
    if not is_large or problem.reduction or model.triggers or model.flows or model.has_delays:
        return False
    constants, system = problem.constants_at(), problem.system()
    start = dict(zip(system.variables, system.start(constants), strict=True))
    chain = Chain.on(_in_single_steps(model), list(watched_species(problem)), constants | start)
    return escapes_from(chain, counts)


class Explorer:
    """`window` is about the time in which the run forgets its state. `label` names streams."""

    def __init__(
        self, task: Task, run: Run, settled: Settled, window: float, label: str = ""
    ) -> None:
        self._label = label
        self._task = task
        self._run = run
        self._settled = settled
        self._window = window
        self._species = watched_species(task.problem)
        self._system = task.problem.system()
        self._followed = 0
        self._longest = 0.0
        recording = Recording.of_states(self._system)
        self._counts = recording.instants(self._species.values())
        self._integrals = recording.integrals(task.problem.expressions)
        self._plan = recording.plan(self._system)

    def explore(self, states: np.ndarray | None = None, time: float = np.inf) -> Excursions:
        """Follow the other modes and, from `states`, the reactions that are rare in `time`."""
        of_modes = [self._returned(start).area for start in self._other_modes()]
        visited = [] if states is None else [(states, time)]
        met = np.zeros(len(self._system.jumps), bool)
        for seen, span in visited:  # A rare reaction may open the way to another.
            for start in self._rare_reactions(seen, span, met):
                if self._followed < len(of_modes) + MOST_RARE:
                    back = self._returned(start)
                    visited.append((back.states, back.time * WALKERS))
        return Excursions(np.reshape(of_modes, (-1, len(self._settled.value))).T, self._longest)

    def _other_modes(self) -> Iterator[_Start]:
        problem, settled, names = self._task.problem, self._settled, list(self._species)
        network = problem.unreduced()
        constants, whole_system = network.constants, network.system()
        start = dict(zip(whole_system.variables, whole_system.start(constants), strict=True))
        model = _in_single_steps(problem.model)
        system = dataclasses.replace(network, model=model).system()
        chain = Chain.on(model, names, constants | start)
        if not chain.rates:
            return
        for target in attractors(chain, np.array([start[name] for name in names], np.int64)).states:
            if (np.abs(target - settled.mean) <= FAR * settled.spread + 1).all():
                continue
            try:
                state = steer(self._run, system, constants, dict(zip(names, target, strict=True)))
            except SimulationError:  # The way leads outside what the laws were written for.
                continue
            place = shorten(", ".join(f"{name} = {state[name]:.0f}" for name in names))
            yield _Start(
                np.tile(problem.state_of(start | state), (WALKERS, 1)),
                f"paths started near {place} stay there, so there are other modes",
            )

    def _rare_reactions(self, states: np.ndarray, time: float, met: np.ndarray) -> Iterator[_Start]:
        """Of those that have not been `met`. All that can fire here are then marked as met."""
        system = self._system
        rates = system.rates_at(states, self._task.problem.constants_at())
        means = rates.mean(0)
        changed = ({**dict(jump.change), **dict(jump.moves)} for jump in system.jumps)
        matters = [not self._species.keys().isdisjoint(names) for names in changed]
        is_new = np.array(matters, bool) & (means > 0) & ~met
        rare = np.flatnonzero(is_new & (means * time < RARE_FIRINGS))
        met |= is_new
        for k in rare[np.argsort(-means[rare], kind="stable")]:
            jump = system.jumps[k]
            # The states in which it fires, in proportion to its rate there.
            quantiles = (np.arange(WALKERS) + 0.5) / WALKERS * rates[:, k].sum()
            before = states[np.searchsorted(np.cumsum(rates[:, k]), quantiles)]
            change = [dict(jump.change).get(name, 0) for name in system.variables]
            after = before[:, : len(change)] + change
            after = self._with_bursts(jump, before, after)
            if (after[:, np.flatnonzero(change)] >= 0).all():
                failure = f"paths do not return after the rare reaction '{shorten(jump.name)}'"
                yield _Start(after, failure)

    def _with_bursts(self, jump: Jump, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        variables = self._system.variables
        values = self._task.problem.constants_at() | dict(zip(variables, before.T, strict=False))
        for name, move in typical_moves(jump).items():
            after[:, variables.index(name)] = evaluate([move], values)[0]
        return after

    def _have_returned(self, counts: np.ndarray) -> bool:
        settled = self._settled
        error = np.sqrt(settled.error**2 + np.maximum(settled.spread**2, counts.var(0)) / WALKERS)
        gap = np.abs(counts.mean(0) - settled.mean)
        return bool((gap <= FAR * error + ROUNDING * settled.mean).all())

    def _returned(self, start: _Start) -> _Return:
        """Follow the walkers for twice as long each time, until they have returned."""
        run, task, problem = self._run, self._task, self._task.problem
        self._followed += 1
        stream = f"{self._label}{STREAM} {self._followed}"
        walkers = Chains(
            run, stream, self._plan, problem.constants_at(), start.states, problem.tables
        )
        jumps_before, budget = run.jumps, max(LEAST_BUDGET, run.jumps)
        area, window = np.zeros_like(self._settled.value), self._window
        passed = [start.states]
        while run.jumps - jumps_before < budget and window < LONGEST_WAIT:
            try:
                ends = walkers.advance(window, max_jumps=UNEVEN * budget / WALKERS)[:, -1]
            except Runaway:
                break
            area += self._integrals.take(ends).mean(0) - self._settled.value * window
            passed.append(walkers.states)
            if self._have_returned(self._counts.take(ends)):
                self._longest = max(self._longest, walkers.time)
                return _Return(np.nan_to_num(area), np.concatenate(passed), walkers.time)
            task.foresee(run.jumps - jumps_before)
            if run.seconds >= task.effort.deadline:
                break
            window = walkers.time
        raise Unsettled(start.failure)
