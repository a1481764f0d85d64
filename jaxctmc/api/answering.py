"""Run a task's method, in one `Run`, and collect the record that every result has.

A `SimulationError` that leaves the run is given the means to replay the path that failed.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxctmc.api.identity import digest_of
from jaxctmc.api.migrations import EarlierFormats
from jaxctmc.api.starts import settled
from jaxctmc.definition.model import Model, unvaried
from jaxctmc.errors import FAILED_PATH, FOR_FAST_REACTIONS, ModelError, SimulationError, shorten
from jaxctmc.estimators.forecasts import LongRunWarning
from jaxctmc.network.network import definition_of
from jaxctmc.results.jump_tables import jump_arrays
from jaxctmc.results.trajectories import Trajectories
from jaxctmc.run.checkpoint import Identity
from jaxctmc.run.faults import REPLAY
from jaxctmc.run.paths import Replay
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Execution
from jaxctmc.run.tracing import replayed
from jaxctmc.symbolic.fingerprint import fingerprint
from jaxctmc.tasks import dispatch, registry
from jaxctmc.tasks.method import Answer, Task
from jaxctmc.tasks.problem import Problem

DEFAULT_MAX_JUMPS = 1e8
DIGEST_CHARACTERS = 16
LEAPABLE = ("simulate", "expectation", "sensitivity", "distribution")


def _plain(variable: str) -> str:
    """A variable's name for display. The copies of a coupling keep their marks, as in `X@0`."""
    name, at, copy = variable.partition("@")
    return unvaried(name) + at + copy


def failed_path(replay: Replay, seed: int) -> Trajectories:
    import xarray as xr

    plan = replay.paths.plan
    with Run(None, seed, replay.paths.max_jumps) as run:
        variables, times, states, jumps = replayed(replay, run.workers.here.on_host())
    is_rule = np.array([_plain(name) != name for name in variables], bool)
    order, species = np.argsort(is_rule, kind="stable"), int((~is_rule).sum())
    names = np.array([_plain(variables[i]) for i in order], str)
    states = states[None, :, order]
    arrays = {
        "counts": (["path", "time", "species"], states[..., :species]),
        "derived": (["path", "time", "quantity"], states[..., species:]),
    }
    labels = {"path": [0], "time": times, "species": names[:species], "quantity": names[species:]}
    data = xr.Dataset(arrays, labels)
    if jumps is not None:
        jumps = jumps._replace(state=jumps.state[:, order])
        data = data.merge(jump_arrays(jumps, plan.system, species, 1))
    count = int(replay.failure.jumps)
    return Trajectories(data, plan.stepper.name, seed, 1, count, run.seconds, {"failed": True})


Record = dict[str, Any]  # The fields that every result has.


class Running(NamedTuple):
    """The arguments of an entry point that set up its run."""

    execution: Execution | None
    seed: int | None
    max_jumps: float = DEFAULT_MAX_JUMPS
    times: np.ndarray | None = None  # As they were asked for, if the tasks may have others.


def _refuse_fast_reactions(model: Model, question: str) -> None:
    """If all reactions are fast, their steady state is still that of the network as written."""
    are_all_fast = len(model.fast) == len(model.reactions)
    if not (are_all_fast and question in registry.STEADY):
        instead = "jc.stationary gives that." if are_all_fast else FOR_FAST_REACTIONS
        raise ModelError(
            f"The reaction '{shorten(model.fast[0])}' is flagged fast=\"true\", so it is always at "
            f"equilibrium. {instead} For the speed of its law, take the flag out of the file."
        )


def identify(task: Task, others: Sequence[Task], times: np.ndarray | None) -> Identity:
    for entry in registry.entries_for(task.question).values():
        entry.load()  # A checkpoint may hold the summaries of any of these methods.
    return Identity(digest_of(task, others), EarlierFormats(task, others, times))


@contextlib.contextmanager
def opened(task: Task, running: Running, others: Sequence[Task] = ()) -> Iterator[Run]:
    model = definition_of(task.network).model
    if model.fast and task.reduction is None:
        _refuse_fast_reactions(model, task.question)
    identity = functools.partial(identify, task, others, running.times)
    with Run(running.execution, running.seed, running.max_jumps, identity) as run:
        run.notes += map(str, model.notes)  # Loading has warned of them.
        try:
            for note in task.notes:
                run.note(note)
            yield run
        except SimulationError as error:
            if replay := vars(error).pop(REPLAY, None):
                vars(error)[FAILED_PATH] = functools.partial(failed_path, replay, run.seed)
            raise


def _watched(task: Task, run: Run) -> Task:
    """Attach the early warning for a simulation that would take hours."""
    if task.question not in LEAPABLE or not dispatch.method_of(task).follows_every_jump:
        return task
    long_run = LongRunWarning(task, run)
    run.scheduler.when_slow = long_run.foresee
    if run.max_jumps > DEFAULT_MAX_JUMPS:  # Even the first block may then take hours.
        long_run.foresee(None)
    return dataclasses.replace(task, foresee=long_run.foresee)


def _apart_from_its_start(problem: Problem, run: Run) -> contextlib.AbstractContextManager:
    """Rename the random streams, since a start may come from a call with the same seed."""
    if not problem.starts:
        return contextlib.nullcontext()
    return run.part(f"after {fingerprint(problem.starts[0].identity())[:DIGEST_CHARACTERS]}")


def _answer(task: Task, run: Run, where: str = "") -> Answer:
    """Answer one task within an open run. `where` prefixes its warnings."""
    problem, details = settled(task, run)
    if task.reduction is not None:
        horizon = math.inf if task.question in registry.STEADY else float(problem.times[-1])
        problem = task.reduction.prepare(problem, run, horizon)
    with _apart_from_its_start(task.problem, run):
        answer = dispatch.perform(_watched(dataclasses.replace(task, problem=problem), run), run)
    for note in answer.notes:
        run.note(where + note)
    return answer._replace(details={**details, **answer.details, **problem.report(run)})


def _record(run: Run, answer: Answer) -> Record:
    return {
        "method": answer.method,
        "seed": run.seed,
        "paths": answer.paths,
        "jumps": run.jumps,
        "seconds": run.seconds,
        "details": answer.details,
        "notes": tuple(run.notes),
    }


def answered(task: Task, running: Running) -> tuple[Answer, Record]:
    with opened(task, running) as run:
        answer = _answer(task, run)
        return answer, _record(run, answer)


def _together(answers: Sequence[Answer], key: str) -> Answer:
    """Merge the answers' details. Shared ones stay, and those of each are listed under `key`."""
    each = [{"method": answer.method, **answer.details} for answer in answers]
    details = {k: v for k, v in answers[0].details.items() if all(d.get(k) == v for d in each)}
    for name, worst in (("degrees_of_freedom", min), ("settled", all), ("unbiased", all)):
        if known := [own[name] for own in each if name in own]:
            details[name] = worst(known)
    if "reason" not in details and "reason" in each[0]:
        details["reason"] = f"For the first of its {key}, {each[0]['reason']}"
    method = " and ".join(dict.fromkeys(answer.method for answer in answers))
    return Answer(method, None, max(a.paths for a in answers), details | {key: each})


def _in_turn(tasks: Iterable[Task], run: Run, kind: str, wheres: Mapping[int, str]) -> list[Answer]:
    """Answer the tasks one after another, each with its share of the seconds."""
    answers = []
    for turn, (task, (i, where)) in enumerate(zip(tasks, wheres.items(), strict=True), 1):
        seconds = task.effort.seconds and task.effort.seconds * turn / len(wheres)
        own = dataclasses.replace(task, effort=dataclasses.replace(task.effort, seconds=seconds))
        with run.part(f"{kind} {i}"), run.progress.within(f"{turn} of {len(wheres)}"):
            answers.append(_answer(own, run, where))
    return answers


def answered_in_parts(tasks: Sequence[Task], running: Running) -> tuple[list[Answer], Record]:
    """Several questions in one run."""
    if len(tasks) == 1:
        answer, record = answered(tasks[0], running)
        return [answer], record
    with opened(tasks[0], running, tasks[1:]) as run:
        answers = _in_turn(tasks, run, "part", dict.fromkeys(range(len(tasks)), ""))
        return answers, _record(run, _together(answers, "parts"))


def answered_by_point(
    task: Task, running: Running, points: Sequence[str]
) -> tuple[list[Answer], Record]:
    """For methods that take one point of a sweep at a time. `points` describe those, if any."""
    if not points:
        return answered_in_parts([task], running)
    with opened(task, running) as run:
        dispatch.check(task)
        found = dispatch.method_of(task).at_all_points(task, run)
        left = [i for i in range(len(points)) if i not in found]
        tasks = (dataclasses.replace(task, problem=task.problem.at_point(i)) for i in left)
        wheres = {i: f"At {points[i]}: " for i in left}
        found |= dict(zip(left, _in_turn(tasks, run, "point", wheres), strict=True))
        answers = [found[i] for i in range(len(points))]
        return answers, _record(run, _together(answers, "points"))
