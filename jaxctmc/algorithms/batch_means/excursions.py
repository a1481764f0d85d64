"""What a steady-state simulation may never have seen: another mode, or a rare reaction's sequel.

Paths are started there and followed until they return. The area between their observables and the
steady value is what one such excursion adds to the time integral, which sets a floor on the error.
"""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxctmc.algorithms.batch_means.walks import steer, typical_moves
from jaxctmc.algorithms.common.mixing import ROUNDING, relevant
from jaxctmc.algorithms.common.steady import moved_outputs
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
from jaxctmc.statespace.rate_equations import attractors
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
UNSEEN_VISITS = 2  # As a standard error: a mode never entered may be entered 3.7 times in as long.


class Unsettled(Exception):
    """No steady state was found. The message says why."""


class Settled(NamedTuple):
    """Where the run has settled."""

    mean: np.ndarray  # Of each of `watched_species`,
    error: np.ndarray  # with its standard error,
    spread: np.ndarray  # and its standard deviation.
    value: np.ndarray  # Of each observable.


class Excursions(NamedTuple):
    """Areas, by observable and excursion."""

    of_modes: np.ndarray
    of_reactions: np.ndarray  # Each times the root of its reaction's rate.
    longest: float  # The time in which the walkers of each had returned.

    def least_error(self, time: float, problem: Problem, means: np.ndarray) -> np.ndarray:
        """Of each output, over so much time. An area varies like an exponential, hence the 2."""
        of_modes, of_reactions = (
            (np.nan_to_num(moved_outputs(problem, means, areas)) ** 2).sum(1)
            for areas in (self.of_modes, self.of_reactions)
        )
        return np.sqrt(of_modes * (UNSEEN_VISITS / time) ** 2 + 2 * of_reactions / time)


class _Start(NamedTuple):
    states: np.ndarray  # (walker, variable)
    failure: str  # What it means if they do not return.
    rate: float = 0.0  # Of the reaction that leads there.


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
        of_modes = [self._area(start) for start in self._other_modes()]
        rare = () if states is None else self._rare_reactions(states, time)
        of_reactions = [np.sqrt(start.rate) * self._area(start) for start in rare]
        shape = -1, len(self._settled.value)
        return Excursions(
            np.reshape(of_modes, shape).T, np.reshape(of_reactions, shape).T, self._longest
        )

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

    def _rare_reactions(self, states: np.ndarray, time: float) -> Iterator[_Start]:
        system = self._system
        rates = system.rates_at(states, self._task.problem.constants_at())
        means = rates.mean(0)
        changed = ({**dict(jump.change), **dict(jump.moves)} for jump in system.jumps)
        matters = [not self._species.keys().isdisjoint(names) for names in changed]
        rare = np.flatnonzero(np.array(matters, bool) & (means > 0) & (means * time < RARE_FIRINGS))
        for k in rare[np.argsort(-means[rare], kind="stable")][:MOST_RARE]:
            jump = system.jumps[k]
            # The states in which it fires, in proportion to its rate there.
            quantiles = (np.arange(WALKERS) + 0.5) / WALKERS * rates[:, k].sum()
            before = states[np.searchsorted(np.cumsum(rates[:, k]), quantiles)]
            change = [dict(jump.change).get(name, 0) for name in system.variables]
            after = before[:, : len(change)] + change
            after = self._with_bursts(jump, before, after)
            if (after[:, np.flatnonzero(change)] >= 0).all():
                failure = f"paths do not return after the rare reaction '{shorten(jump.name)}'"
                yield _Start(after, failure, float(means[k]))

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

    def _area(self, start: _Start) -> np.ndarray:
        """Follow the walkers for twice as long each time, until they have returned."""
        run, task, problem = self._run, self._task, self._task.problem
        self._followed += 1
        stream = f"{self._label}{STREAM} {self._followed}"
        walkers = Chains(
            run, stream, self._plan, problem.constants_at(), start.states, problem.tables
        )
        jumps_before, budget = run.jumps, max(LEAST_BUDGET, run.jumps)
        area, window = np.zeros_like(self._settled.value), self._window
        while run.jumps - jumps_before < budget and window < LONGEST_WAIT:
            try:
                ends = walkers.advance(window, max_jumps=UNEVEN * budget / WALKERS)[:, -1]
            except Runaway:
                break
            area += self._integrals.take(ends).mean(0) - self._settled.value * window
            if self._have_returned(self._counts.take(ends)):
                self._longest = max(self._longest, walkers.time)
                return np.nan_to_num(area)
            task.foresee(run.jumps - jumps_before)
            if run.seconds >= task.effort.deadline:
                break
            window = walkers.time
        raise Unsettled(start.failure)
