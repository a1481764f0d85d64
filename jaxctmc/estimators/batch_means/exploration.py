"""Checks for what a steady-state run may never have seen: another mode, a rare start, or a rare
reaction's effect.

Paths are started there and followed until they return. The area between their observables and the
stationary value is what one visit adds to the time integral, which sets a floor on the error.

`steer` and `scatter` reach distant states by the network's own reactions at altered rates, so those
states are sure to be reachable.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxctmc.definition.model import Model, unvaried
from jaxctmc.definition.reaction import Channel
from jaxctmc.errors import SimulationError, shorten
from jaxctmc.estimators.batch_means.batches import RATIOS
from jaxctmc.estimators.sampling import stationary
from jaxctmc.estimators.sampling.far_draws import possible_starts
from jaxctmc.fsp.chain import Chain
from jaxctmc.ode.fixed_points import attractors, escapes_from
from jaxctmc.run.chains import Chains
from jaxctmc.run.faults import Runaway
from jaxctmc.run.run import Run
from jaxctmc.ssa.process import Plan
from jaxctmc.ssa.recording import Recording
from jaxctmc.ssa.rssa import REJECTION
from jaxctmc.ssa.streams import derive
from jaxctmc.symbolic.draws import typical, with_draws
from jaxctmc.symbolic.evaluate import Values, evaluate
from jaxctmc.symbolic.expression import Expr, add, apply, sym, where
from jaxctmc.system import FRESH, Jump, System
from jaxctmc.tasks.cost import by_rejection, cheaper_stepper
from jaxctmc.tasks.method import Task
from jaxctmc.tasks.problem import Problem

STEER_STREAM, SCATTER_STREAM = "steer", "scatter"
DETOUR_RATE = 0.05  # How often, against a step towards its target, a steered path takes any other.
DETOURS_A_ROUND, STEERING_ROUNDS = 10, 20
FIRST_REACH, REACH_GROWTH = 10_000, 8
PACE_SPREAD = 1.5  # Of the logarithms of a scattered path's rates: some reactions must dominate.

STREAM = "excursion"
WALKERS, LEAST_WALKERS = 128, 4
LEAST_BUDGET = 2e8  # Jumps for the walkers to return, or as many as the run has made.
MOST_JUMP_IMBALANCE = 4  # One walker may take this many times its share of them.
LONGEST_WAIT = 1e200  # Walkers that make no jumps would wait for ever.
FAR_DEVIATIONS = 3  # Standard deviations, or standard errors.
FEW_SPECIES = 16
RARE_FIRINGS = 25  # A reaction that a run expects to see less often is followed on its own.
MOST_RARE = 16
LARGE_COUNT = 1000  # Its noise is about 3%, so it follows the rate equations.
UNSEEN_VISITS = 2  # As a standard error: a mode never entered may be entered 3.7 times in as long.
# A path forgets its start in so many mixing times. What it then remembers, and what its score
# misses, is a share exp(-10) of what it began with.
MIXING_TIMES = 10
RETURN_TIMES = 3  # Or in so many times what a rare excursion took to end, if that is longer.


def stepped(task: Task, plan: Plan) -> Plan:
    """A plan for chains, by the stepper that the task names, or else by the cheaper one."""
    if task.name == REJECTION.name:
        return by_rejection(plan)
    is_free = task.is_automatic or task.name in RATIOS
    return cheaper_stepper(plan) if is_free and task.problem.tables is None else plan


def _at_pace(jump: Jump, pace: Expr) -> Jump:
    """The jump at another rate, wherever it can fire at all."""
    return jump._replace(rate=where(apply("gt", jump.rate, 0), pace, 0), checked=False)


def typical_moves(jump: Jump) -> dict[str, Expr]:
    """What a burst sets, at about its mean size."""
    moves = dict(jump.moves)
    sized = with_draws(moves.values(), lambda draw: apply("ceiling", typical(draw.node)))
    return dict(zip(moves, sized, strict=True))


def _slowed_by_size(jump: Jump, pace: Expr) -> Expr:
    """So that bursts take a walk no further than single molecules would."""
    sizes = [value - sym(name) for name, value in typical_moves(jump).items()]
    return pace / apply("max", 1, *sizes) if sizes else pace


def _walkers(run: Run, name: str, system: System, constants: Values, states: np.ndarray) -> Chains:
    return Chains(run, name, Recording.of_states(system).plan(system), constants, states)


def steer(
    run: Run, system: System, constants: Values, target: Mapping[str, float]
) -> dict[str, float]:
    """A state near the target: that of a path from the start which prefers the steps towards it."""
    goals = {name: f"(goal {name})" for name in target}
    jumps = []
    for jump in system.jumps:
        if change := [(name, n) for name, n in jump.change if name in target]:
            # Half the fall in the squared distance.
            gain = add(*((sym(goals[name]) - sym(name) - n / 2) * n for name, n in change))
            jumps.append(_at_pace(jump, where(apply("gt", gain, 0), 1, DETOUR_RATE)))
    steered = dataclasses.replace(system, jumps=tuple(jumps))
    constants = {**constants, **{goals[name]: float(count) for name, count in target.items()}}
    stream = " ".join([STEER_STREAM, *map(str, target.values())])
    walker = _walkers(run, stream, steered, constants, system.start(constants, (1,)))
    columns = [system.variables.index(name) for name in target]

    def distance() -> float:
        return np.abs(walker.states[0, columns] - list(target.values())).sum()

    whole_way = distance()
    for _ in range(STEERING_ROUNDS):
        before = distance()
        # An event may bar the way, so a round goes only a few times as far as those before it.
        reach = min(before, FIRST_REACH + REACH_GROWTH * (whole_way - before))
        walker.advance(reach + DETOURS_A_ROUND / DETOUR_RATE)
        if distance() >= before:
            break
    return dict(zip(system.variables, walker.states[0], strict=True))


def scatter(
    run: Run, label: str, system: System, constants: Values, states: np.ndarray, steps: float
) -> np.ndarray:
    """Walk each state far away, at rates drawn at random.

    A steady state must draw them back. A mode that chains would neither leave nor find on their
    own shows this way.
    """
    paces = [f"(weight {k})" for k in range(len(system.jumps))]
    jumps = tuple(
        _at_pace(jump, _slowed_by_size(jump, sym(pace)))
        for jump, pace in zip(system.jumps, paces, strict=True)
    )
    any_start = system.starts[0]  # The walkers are given their own.
    loose = dataclasses.replace(system, jumps=jumps).with_variables(dict.fromkeys(paces, any_start))
    random = np.random.default_rng(derive(run.seed, SCATTER_STREAM))
    drawn = random.lognormal(0, PACE_SPREAD, (len(states), len(jumps)))
    starts = np.hstack([states, drawn / drawn.max(1, keepdims=True)])
    walkers = _walkers(run, label + SCATTER_STREAM, loose, constants, starts)
    walkers.advance(steps)
    return walkers.states[:, : states.shape[1]]


class Unsettled(Exception):
    """No steady state was found. The message says why."""

    details = stationary.UNSETTLED


class Unbounded(Unsettled):
    details = stationary.UNBOUNDED


class Settled(NamedTuple):
    """The stationary moments that the run has found, to which excursions must return."""

    mean: np.ndarray  # Of each of `watched_species`,
    error: np.ndarray  # with its standard error,
    spread: np.ndarray  # and its standard deviation.
    value: np.ndarray  # Of each observable.


class Excursions(NamedTuple):
    of_modes: np.ndarray  # Areas, by observable and mode.
    longest: float  # The time in which the walkers of each had returned.

    def least_error(self, time: float, problem: Problem, means: np.ndarray) -> np.ndarray:
        """The floor on each output's error, for an average over so much time."""
        moves = np.nan_to_num(stationary.moved_outputs(problem, means, self.of_modes))
        return np.sqrt((moves**2).sum(1)) * UNSEEN_VISITS / time

    def time_to_forget(self, mixing_time: float, times: float = MIXING_TIMES) -> float:
        return max(times * mixing_time, RETURN_TIMES * self.longest)


class _ExcursionStart(NamedTuple):
    states: np.ndarray  # (walker, variable)
    failure: str  # What it means if they do not return.
    # From the walkers' successive states, whether some of them still keep away from the chains.
    has_stragglers: Callable[[list[np.ndarray]], bool] = lambda _: False


class _Return(NamedTuple):
    area: np.ndarray
    states: np.ndarray  # Some that the walkers passed through.
    time: float


def watched_species(problem: Problem) -> dict[str, Expr]:
    """The species that matter to the observables, each in the variables of the problem's system."""
    network = problem.unreduced()
    names = stationary.relevant(network.system(), network.expressions)
    return {name: problem.in_system(sym(name)) for name in names if name in problem.counts}


def _in_single_steps(model: Model) -> Model:
    """The model with the same rate equations, but with each burst made one lot at a time."""
    channels = []
    for k, channel in enumerate(model.channels):
        if channel.burst is None:
            channels.append(channel)
            continue
        consumed, made = model.steps(k)
        used = tuple((species, -n) for species, n in consumed)
        channels.append(Channel(channel.name, used, (), channel.propensity))
        rate = channel.propensity * typical(channel.burst)
        channels.append(Channel(channel.name, (), made, rate))
    return dataclasses.replace(model, channels=tuple(channels)) if model.has_draws else model


def grows_without_bound(problem: Problem, counts: np.ndarray) -> bool:
    """True if the rate equations diverge from these large counts of the `watched_species`.

    It is False with events, flows or delays, which the equations omit and which may bound the
    counts.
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
        self._task, self._run, self._label = task, run, label
        self._settled, self._window = settled, window
        self._species = watched_species(task.problem)
        self._system = task.problem.system()
        self._followed = 0
        self._longest = 0.0
        recording = Recording.of_states(self._system)
        self._counts = recording.instants(self._species.values())
        self._integrals = recording.integrals(task.problem.expressions)
        self._plan = stepped(task, recording.plan(self._system))

    def explore(self, states: np.ndarray | None = None, time: float = np.inf) -> Excursions:
        """Follow the other modes and, from `states`, the reactions that are rare in `time`."""
        for start in self._far_starts(states):
            with contextlib.suppress(SimulationError):  # The rate laws need not be valid there.
                self._returned(start)
        # A start that is forgotten is no part of the steady state, and nor is the way back from it.
        before, self._longest = self._followed, 0.0
        of_modes = [self._returned(start).area for start in self._other_modes()]
        visited = [] if states is None else [(states, time)]
        met = np.zeros(len(self._system.jumps), bool)
        for seen, span in visited:  # A rare reaction may open the way to another.
            for start in self._rare_reactions(seen, span, met):
                if self._followed < before + len(of_modes) + MOST_RARE:
                    back = self._returned(start)
                    visited.append((back.states, back.time * WALKERS))
        return Excursions(np.reshape(of_modes, (-1, len(self._settled.value))).T, self._longest)

    def _far_starts(self, settled: np.ndarray | None) -> Iterator[_ExcursionStart]:
        """Random starts, however rare. Any may lead where the chains, now `settled`, never go."""
        problem, network = self._task.problem, self._task.problem.unreduced()
        if not network.model.random_starts:
            return
        system = network.system()
        mattering = stationary.relevant(system, network.expressions)
        names, starts = possible_starts(network, mattering)
        usual = dict(zip(system.variables, system.start(network.constants), strict=True))
        usual_size = LARGE_COUNT + sum(usual[name] for name in self._species)
        own = set(mattering).intersection(network.model.variables)
        watched = [i for i, name in enumerate(self._system.variables) if name in own]

        def has_stragglers(passed: list[np.ndarray]) -> bool:
            """A mean would hide a few walkers. These were twice beyond all that the chains show."""
            if settled is None:
                return False
            seen, first = settled[:, watched], passed[0][:, watched]
            slack = stationary.ROUNDING * (np.abs(seen).max(0) + np.abs(first))
            last = np.array(passed[1:][-2:])[..., watched]
            return bool(((last < seen.min(0) - slack) | (last > seen.max(0) + slack)).all(0).any())

        for values in np.unique(starts[~np.isnan(starts).any(-1)], axis=0) if names else ():
            drawn = dict(zip(names, values, strict=True))
            state = usual | drawn | {FRESH: 0.0}
            size = 1 + sum(state[name] for name in self._species)  # Large ones take many jumps.
            count = int(np.clip(WALKERS * usual_size / size, LEAST_WALKERS, WALKERS))
            place = shorten(", ".join(f"{unvaried(name)} = {v:g}" for name, v in drawn.items()))
            failure = (
                f"paths from the possible start {place} do not join the others, so take "
                "jc.expectation at a late time"
            )
            states = np.tile(problem.state_of(state), (count, 1))
            yield _ExcursionStart(states, failure, has_stragglers)

    def _other_modes(self) -> Iterator[_ExcursionStart]:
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
            if (np.abs(target - settled.mean) <= FAR_DEVIATIONS * settled.spread + 1).all():
                continue
            try:
                state = steer(self._run, system, constants, dict(zip(names, target, strict=True)))
            except SimulationError:  # The way leads to states in which the rate laws are not valid.
                continue
            place = shorten(", ".join(f"{name} = {state[name]:.0f}" for name in names))
            failure = f"paths started near {place} stay there, so there are other modes"
            yield _ExcursionStart(np.tile(problem.state_of(start | state), (WALKERS, 1)), failure)

    def _rare_reactions(
        self, states: np.ndarray, time: float, met: np.ndarray
    ) -> Iterator[_ExcursionStart]:
        """Starts just after each rare reaction not yet `met`. Marks all that can fire as met."""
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
                yield _ExcursionStart(after, failure)

    def _with_bursts(self, jump: Jump, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        variables = self._system.variables
        values = self._task.problem.constants_at() | dict(zip(variables, before.T, strict=False))
        for name, move in typical_moves(jump).items():
            after[:, variables.index(name)] = evaluate([move], values)[0]
        return after

    def _have_returned(self, counts: np.ndarray) -> bool:
        settled = self._settled
        variance = np.maximum(settled.spread**2, counts.var(0))
        error = np.sqrt(settled.error**2 + variance / len(counts))
        gap = np.abs(counts.mean(0) - settled.mean)
        # Among many species, some would always stray by chance.
        deviations = np.sqrt(FAR_DEVIATIONS**2 + 2 * np.log(max(len(gap) / FEW_SPECIES, 1)))
        return bool((gap <= deviations * error + stationary.ROUNDING * settled.mean).all())

    def _returned(self, start: _ExcursionStart) -> _Return:
        """Follow the walkers for twice as long each time, until they have returned."""
        run, task, problem = self._run, self._task, self._task.problem
        self._followed += 1
        stream = f"{self._label}{STREAM} {self._followed}"
        constants = problem.constants_at()
        walkers = Chains(run, stream, self._plan, constants, start.states, problem.tables)
        jumps_before, budget = run.jumps, max(LEAST_BUDGET, run.jumps)
        most = MOST_JUMP_IMBALANCE * budget / len(start.states)
        area, window = np.zeros_like(self._settled.value), self._window
        passed = [start.states]
        while run.jumps - jumps_before < budget and window < LONGEST_WAIT:
            try:
                ends = walkers.advance(window, max_jumps=most)[:, -1]
            except Runaway:
                break
            area += self._integrals.take(ends).mean(0) - self._settled.value * window
            passed.append(walkers.states)
            if self._have_returned(self._counts.take(ends)) and not start.has_stragglers(passed):
                self._longest = max(self._longest, walkers.time)
                return _Return(np.nan_to_num(area), np.concatenate(passed), walkers.time)
            task.foresee(run.jumps - jumps_before)
            if run.seconds >= task.effort.deadline:
                break
            window = walkers.time
        raise Unsettled(start.failure)
