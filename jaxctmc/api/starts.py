"""What `start=` means: earlier paths, a law, or the steady state."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from jaxctmc.algorithms import dispatch, registry
from jaxctmc.algorithms.common.mixing import relevant
from jaxctmc.algorithms.common.steady import is_settled
from jaxctmc.algorithms.method import Task
from jaxctmc.algorithms.problem import Problem
from jaxctmc.errors import ModelError, shorten, unknown
from jaxctmc.execution.run import Run
from jaxctmc.execution.starts import FromLaw, FromSample
from jaxctmc.network.beginnings import held
from jaxctmc.network.model import Model, initial, unvaried, varying
from jaxctmc.network.observables import Observable
from jaxctmc.results.trajectories import Trajectories
from jaxctmc.symbolic.expression import sym

if TYPE_CHECKING:
    from jaxctmc.results.distribution import Distribution

STATIONARY = "stationary"
Start: TypeAlias = "str | Trajectories | Distribution | None"


def check_one_law(problem: Problem) -> None:
    """Refuse a model whose paths share no steady state that a state could describe."""
    model = problem.model
    advice = "Use jc.expectation with jc.TimeAverage, from a start after it has settled."
    if model.has_delays:
        raise ModelError(f"The search for a steady state does not apply to delays. {advice}")
    kept = model.random_starts.keys() - model.changing - model.moved_otherwise
    if kept and not kept.isdisjoint(relevant(problem.system(), problem.expressions)):
        raise ModelError(
            "Each path draws a value that it then keeps, so each settles somewhere else. " + advice
        )


def _from_paths(model: Model, paths: Trajectories) -> FromSample:
    if "counts" not in paths.data:
        raise ModelError("start= needs the paths themselves, and this result kept only moments.")
    counts, derived = (part.isel(time=-1) for part in (paths.counts, paths.derived))
    if counts.ndim > 2:
        raise ModelError("start= takes the paths of one point, and these are of a sweep.")
    rules = [name for name in derived["quantity"].values if varying(name) in model.dynamic]
    variables = (*map(str, counts["species"].values), *map(varying, rules))
    states = np.hstack([counts.values.round(), derived.sel(quantity=rules).values])
    return FromSample(variables, states, np.arange(len(states))[:, None])


def _from_law(law: Distribution) -> FromLaw | FromSample:
    from jaxctmc.results.distribution import only_table

    table = only_table(law, "start=")
    if table.lost == np.inf:
        raise ModelError("This law is of no steady state, and its error is infinite.")
    states = table.states.astype(float)
    if table.lost is not None:
        return FromLaw(tuple(law.species), states, table.probability, table.lost)
    return FromSample(tuple(law.species), states, table.members())


def _given_starts(model: Model, start: object) -> FromLaw | FromSample:
    from jaxctmc.results.distribution import Distribution

    if not isinstance(start, (Trajectories, Distribution)):
        raise ModelError(
            f"start= takes '{STATIONARY}', the result of jc.simulate or that of jc.distribution, "
            f"not {shorten(repr(start))}. For other initial counts, use net.with_values."
        )
    starts = _from_paths(model, start) if isinstance(start, Trajectories) else _from_law(start)
    for name in (name for name in starts.variables if name not in model.variables):
        raise unknown("species", name, model.species, "start=")
    return starts


def _left_out(model: Model, mattering: list[str], starts: FromLaw | FromSample) -> Iterator[str]:
    changing = model.changing | held(model).dynamic.keys()
    if lacking := [v for v in mattering if v in changing and v not in starts.variables]:
        names = shorten(", ".join(map(unvaried, lacking)))
        yield f"The start says nothing of {names}, which so begins as the model says."
    if model.has_delays:
        yield "The start holds nothing that is delayed and still under way."


def with_start(
    problem: Problem, model: Model, start: Start, swept: list[str], shows_all: bool
) -> tuple[Problem, list[str]]:
    """The problem, and what to warn of. `model` is the network's own, which no passage stops."""
    asked = map(sym, model.variables) if shows_all else problem.expressions
    mattering, notes = relevant(problem.system(), asked), []
    if isinstance(start, str) and start == STATIONARY:
        before = held(model)
        variables = tuple(name for name in mattering if name in before.variables)
        observables = tuple(Observable(name, sym(name)) for name in variables or model.species[:1])
        settling = Problem(
            before, problem.given, observables, np.ones(1), problem.wrt, problem.points
        )
        check_one_law(settling)
        problem = dataclasses.replace(problem, settling=settling)
    else:
        starts = _given_starts(model, start)
        variables, notes = starts.variables, list(_left_out(model, mattering, starts))
        problem = dataclasses.replace(problem, starts=(starts,))
        for name in (s for s in variables if initial(s) in (*swept, *problem.wrt)):
            raise ModelError(f"start= gives the count of '{name}', so that cannot be varied too.")
    return problem.without_own_starts(variables), notes


def settled(task: Task, run: Run) -> tuple[Problem, dict[str, object]]:
    """The problem with its starts at the steady state, and details of how they were found."""
    problem = task.problem
    if problem.settling is None:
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
