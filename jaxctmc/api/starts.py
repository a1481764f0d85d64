"""What `start=` means: earlier paths, a distribution, or the steady state.

A result shows only part of the state in which its paths ended. Parameters that events have set, and
pending delayed reactions, are recovered by running the paths again. So a result that never becomes
a start pays nothing for them.
"""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable, Container, Iterable, Mapping, Set
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from jaxctmc.checks import real
from jaxctmc.definition.model import Model, initial, unvaried, varying
from jaxctmc.errors import ModelError, ResultWarning, SimulationError, shorten, unknown
from jaxctmc.estimators.sampling.far_draws import possible_starts
from jaxctmc.estimators.sampling.stationary import is_settled, relevant
from jaxctmc.network.initial_conditions import held, hidden_variables, input_variables, reads_time
from jaxctmc.network.network import Network, definition_of
from jaxctmc.network.observables import Observable
from jaxctmc.network.stoichiometry import widens
from jaxctmc.results.trajectories import Trajectories
from jaxctmc.run.run import Run
from jaxctmc.run.starts import (
    QUEUE_PREFIX,
    FromDistribution,
    FromSample,
    queue_names,
    queue_of,
    variable,
)
from jaxctmc.symbolic.evaluate import evaluate
from jaxctmc.symbolic.expression import sym
from jaxctmc.tasks import dispatch, registry
from jaxctmc.tasks.method import Task
from jaxctmc.tasks.problem import Problem

if TYPE_CHECKING:
    from jaxctmc.results.distribution import Distribution

# Among a result's details: the model's time at its time 0, and what its state lacks.
CLOCK_AT_START, HIDDEN = "start_time", "hidden"
UNDER_WAY = "what is under way"
RERUN = "_rerun"
ROUNDING = 1e-9  # Relative.

State = dict[str, np.ndarray]  # By variable, over the paths.

LastStates = Callable[[np.ndarray, int, str, int], State]  # From times, paths, method and seed.

STATIONARY = "stationary"


def marks(model: Model, time: float | None) -> dict[str, Any]:
    """The details that tell a later call a result's start time and hidden variables."""
    hidden = [*hidden_variables(model), *[UNDER_WAY] * model.has_delays]
    clock = {CLOCK_AT_START: time or 0.0} if time or reads_time(model) else {}
    return clock | ({HIDDEN: hidden} if hidden else {})


def with_rerun(paths: Trajectories, rerun: Callable[[int, str], State]) -> Trajectories:
    """Attach `rerun(paths, method)`, which gives the final states. No file or pickle keeps it."""
    vars(paths)[RERUN] = rerun
    return paths


def _complete_state(
    paths: Trajectories, shown: Mapping[str, np.ndarray], replay: LastStates
) -> State:
    """The complete final state of the paths, by running them again.

    Stored paths can be run again only by `replay`, whose network must then be theirs.
    """

    def by_this_network(count: int, method: str) -> State:
        return replay(paths.data["time"].values, count, method, paths.seed)

    try:
        with warnings.catch_warnings(action="ignore", category=ResultWarning):
            found = vars(paths).get(RERUN, by_this_network)(paths.paths, paths.method)
    except (ModelError, SimulationError):
        found = {}
    if not all(
        name in found and np.allclose(found[name], shown[name], ROUNDING, 0) for name in shown
    ):
        hidden = shorten(", ".join(paths.details[HIDDEN]).replace("(t)", ""))
        raise ModelError(
            f"start= needs {hidden}, which these paths do not hold, and this model does not give "
            "them again. Pass the result of jc.simulate itself, by 'direct', not a stored copy."
        )
    return found


def check_queues(state: State, problem: Problem) -> None:
    """Refuse pending delayed reactions that have no place in the problem's system."""

    system = problem.system()
    queues = dict(zip(queue_names(system), system.delayed, strict=True))
    for queue in {queue_of(name) for name in state if name.startswith(QUEUE_PREFIX)}:
        name = queue.partition(") ")[2].partition(" (under way")[0]
        if queue not in queues:
            raise ModelError(
                f"In start=, '{name}' is still under way, and this model does not have that delay "
                "in the same place. Keep it, with a rate of 0 if it is to stop."
            )
        left = np.array([state[n] for n in state if n.startswith(variable(queue, 0, 0)[:-1])])
        if queues[queue].is_in_order:
            (delay,) = evaluate([queues[queue].delay], problem.constants)
            if left[np.isfinite(left)].max() > np.min(delay) * (1 + ROUNDING):
                raise ModelError(
                    f"In start=, '{name}' is under way for longer than its fixed delay now is. "
                    "Run one model instead, in which an event shortens that delay."
                )


Start: TypeAlias = "str | Trajectories | Distribution | StartAt | None"


@dataclasses.dataclass(frozen=True)
class StartAt:
    """A `start=` that says what time it then is in the model.

    The model's timed events up to that time have run, and its inputs and rates go on from there.
    The times that are asked for still count from the start.

    Args:
        states: `Trajectories`, whose last states are taken, or a `Distribution`.
        time: The model's time. With 0, its schedule begins again.

    Example:
        >>> import jaxctmc as jc
        >>> net = jc.models.birth_death()
        >>> start = jc.StartAt(jc.simulate(net, 5, paths=100, seed=1), time=5)
        >>> start.time
        5.0
    """

    states: Trajectories | Distribution
    time: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "time", real(self.time, "The time of a start"))
        if not 0 <= self.time < np.inf:
            raise ModelError(f"The time of a start must be 0 or more, not {self.time:g}.")


def time_of(start: object) -> float | None:
    """The model's time at a start, if that is given."""
    return start.time if isinstance(start, StartAt) else None


def _remembered(problem: Problem) -> str | None:
    """A drawn variable that matters, if no firings lead from one possible start to another."""
    model = problem.model
    mattering = set(relevant(problem.system(), problem.expressions)) - model.moved_otherwise
    kept = (name for name in model.random_starts if name not in model.changing)
    if name := next(filter(mattering.__contains__, kept), None):
        return name
    names, starts = possible_starts(problem, mattering, singly=True)
    steps = (step for k in range(len(model.channels)) for step in model.steps(k))
    lattice: dict[str, dict[str, int]] = {}
    for step in sorted(steps, key=len):
        widens(lattice, {species: n for species, n in step if species in mattering})
    gaps = np.nan_to_num(np.concatenate(starts - starts[0]))
    changes = ({names[i]: round(gap[i]) for i in np.flatnonzero(gap)} for gap in gaps)
    for change in sorted(changes, key=len):
        if widens(lattice, change):
            return next(iter(change))
    return None


def check_one_distribution(problem: Problem) -> None:
    """Refuse a model whose paths share no steady state that a state could describe."""
    model = problem.model
    if model.has_delays:
        raise ModelError(
            "The search for a steady state does not apply to delays. "
            "Use jc.expectation with jc.TimeAverage, from a start after it has settled."
        )
    if model.random_starts and (name := _remembered(problem)):
        raise ModelError(
            f"Each path draws '{shorten(unvaried(name))}' and then keeps it, or a total or a "
            "remainder that it enters, so each settles somewhere else. Use jc.expectation at a "
            "late time."
        )


def _from_paths(net: Network, paths: Trajectories, kept: Set[str], replay: LastStates) -> State:
    """`kept` are the variables that go on from where they were."""
    if "counts" not in paths.data:
        raise ModelError("start= needs the paths themselves, and this result kept only moments.")
    counts, derived = (part.isel(time=-1) for part in (paths.counts, paths.derived))
    if counts.ndim > 2:
        raise ModelError("start= takes the paths of one point, and these are of a sweep.")
    state = dict(zip(map(str, counts["species"].values), counts.values.round().T, strict=True))
    hidden = kept & set(paths.details.get(HIDDEN, ()))
    if hidden:
        whole = _complete_state(paths, state, replay)
        state |= {v: whole[v] for v in whole if v in hidden or v.startswith(QUEUE_PREFIX)}
    dynamic = definition_of(net).model.dynamic.keys() - paths.details.get(HIDDEN, ())
    rules = (name for name in derived["quantity"].values if varying(name) in dynamic)
    return state | {varying(name): derived.sel(quantity=name).values for name in rules}


def _from_distribution(distribution: Distribution) -> FromDistribution | FromSample:
    from jaxctmc.results.distribution import only_table

    table = only_table(distribution, "start=")
    if UNDER_WAY in distribution.details.get(HIDDEN, ()):
        raise ModelError(
            "A distribution holds nothing of what is delayed and still under way. Start from the "
            "paths of jc.simulate."
        )
    if table.lost == np.inf:
        raise ModelError("This distribution is of no steady state, and its error is infinite.")
    states = table.states.astype(float)
    if table.lost is not None:
        return FromDistribution(tuple(distribution.species), states, table.probability, table.lost)
    return FromSample(tuple(distribution.species), states, table.members())


def _check_clock(model: Model, start: Trajectories | Distribution) -> None:
    """A schedule that has partly run may go on, or begin again."""
    if CLOCK_AT_START not in start.details or not reads_time(model):
        return
    end = start.details[CLOCK_AT_START] + start.data["time"].values.max()
    if 0 < end < np.inf:
        raise ModelError(
            f"The model depends on time, and the start is from time {end:.15g}. To go on from "
            f"then, give start=jc.StartAt(..., {end:.15g}) (--start FILE@{end:.15g}). To begin the "
            "schedule again, with its doses and inputs, give jc.StartAt(..., 0)."
        )


def _given_starts(
    problem: Problem, net: Network, start: object, mattering: list[str], replay: LastStates
) -> tuple[FromDistribution | FromSample, list[str]]:
    """The starts from earlier paths or a distribution, with any warnings."""
    from jaxctmc.results.distribution import Distribution

    model, time = definition_of(net).model, time_of(start)
    start = start.states if isinstance(start, StartAt) else start
    if not isinstance(start, (Trajectories, Distribution)):
        raise ModelError(
            f"start= takes '{STATIONARY}', the result of jc.simulate or that of jc.distribution, "
            f"not {shorten(repr(start))}. For other initial counts, use net.with_values."
        )
    # Where the schedule begins again, so does what only timed events set.
    going_on = model if time else held(model)
    kept = going_on.changing | going_on.moved_otherwise | going_on.random_starts.keys()
    kept |= set(start.details.get(HIDDEN, ())) & model.dynamic.keys() if time else set()
    kept -= input_variables(model)
    starts: FromDistribution | FromSample
    if isinstance(start, Trajectories):
        state = _from_paths(net, start, kept | {UNDER_WAY}, replay)
        check_queues(state, problem)
        states = np.column_stack(list(state.values()))
        starts = FromSample(tuple(state), states, np.arange(len(states))[:, None])
    else:
        starts = _from_distribution(start)
    if time is None:
        _check_clock(model, start)
    for name in (v for v in starts.variables if not v.startswith(QUEUE_PREFIX)):
        if name not in model.variables:
            raise unknown("species", name, model.species, "start=")
    lacking = [name for name in mattering if name in kept and name not in starts.variables]
    names = shorten(", ".join(map(unvaried, lacking)))
    if lacking and isinstance(start, Distribution):
        raise ModelError(
            f"The distribution in start= says nothing of {names}, on which the answer depends. "
            "Give the joint distribution of all species, the paths of jc.simulate, or "
            f"start='{STATIONARY}'."
        )
    # Paths lack only what their own model did not have.
    notes = [f"The start says nothing of {names}, which so begins as the model says."] * bool(
        lacking
    )
    if model.has_delays and UNDER_WAY not in start.details.get(HIDDEN, ()):
        notes.append("The start holds nothing that is delayed and still under way.")
    return starts, notes


def check_unvaried(variables: Iterable[str], varied: Container[str]) -> None:
    """Refuse to vary the initial count of any of a start's variables."""
    for name in (s for s in variables if initial(s) in varied):
        raise ModelError(f"start= gives the count of '{name}', so that cannot be varied too.")


def with_start(
    problem: Problem,
    net: Network,
    start: Start,
    swept: list[str],
    shows_all: bool,
    replay: LastStates,
) -> tuple[Problem, list[str]]:
    """The problem, and what to warn of. The network's own model is stopped by no passage."""
    model = definition_of(net).model.with_counts_given(swept)
    asked = map(sym, model.variables) if shows_all else problem.expressions
    mattering = relevant(problem.system(), asked)
    notes: list[str] = []
    if isinstance(start, str) and start == STATIONARY:
        before = held(model)
        variables = tuple(name for name in mattering if name in before.variables)
        observables = tuple(Observable(name, sym(name)) for name in variables or model.species[:1])
        settling = Problem(
            before, problem.given, observables, np.ones(1), problem.wrt, problem.points
        )
        check_one_distribution(settling)
        problem = dataclasses.replace(problem, settling=settling)
    else:
        starts, notes = _given_starts(problem, net, start, mattering, replay)
        variables = starts.variables
        problem = dataclasses.replace(problem, starts=(starts,))
        check_unvaried(variables, (*swept, *problem.wrt))
    return problem.without_own_starts(variables), notes


def settled(task: Task, run: Run) -> tuple[Problem, dict[str, object]]:
    """The problem with its starts at the steady state, and details of how they were found."""
    problem = task.problem
    if problem.settling is None or task.question in registry.OF_DATA:  # A likelihood has its own.
        return problem, {}
    dispatch.check(task)  # So that a refusal need not wait.
    name = task.name if task.name in registry.entries_for("start") else "auto"
    answers = []
    for point in range(problem.points):
        settling = problem.settling.at_point(point)
        own = Task("start", settling, task.effort, task.network, start_order=max(task.order, 1))
        with run.part(f"start {point}"):
            answers.append(answer := dispatch.perform(dispatch.assign(own, name), run))
        if not is_settled(answer):
            raise ModelError(f"start='{STATIONARY}' needs one steady state. {answer.notes[-1]}")
        for note in answer.notes:
            run.note(note)
    methods = dict.fromkeys(answer.method for answer in answers)
    starts = tuple(answer.content for answer in answers)
    return dataclasses.replace(problem, starts=starts), {"start": " and ".join(methods)}
