"""The identity of a request, by which a checkpoint knows it. What it hashes must never change."""

import hashlib
from collections.abc import Sequence

import numpy as np

from jaxctmc.definition.reaction import Channel, Trigger
from jaxctmc.network.observables import Observable
from jaxctmc.run.checkpoint import Identity
from jaxctmc.symbolic.calculus import step_symbols
from jaxctmc.symbolic.expression import walk
from jaxctmc.symbolic.fingerprint import fingerprint
from jaxctmc.tasks import dispatch, registry
from jaxctmc.tasks.method import Task
from jaxctmc.tasks.problem import Problem


def identify(task: Task, others: Sequence[Task] = ()) -> Identity:
    """The digests of a task, and of any `others` that are answered after it in the same run."""
    for entry in registry.entries_for(task.question).values():
        entry.load()  # A checkpoint may hold the summaries of any of these methods.
    problem = task.problem
    digest = fingerprint(
        problem.model.fingerprint,
        problem.constants,
        _reduction(task),
        [(o.expression, o.start, o.per_time) for o in problem.observables],
        problem.times,
        problem.wrt,
        _settings(task),
        *_later_parts(problem),
        *(identify(other).digests[2] for other in others),
    )
    return Identity({1: _format_1_digest(task), 2: digest}, _format_1_caveat(task))


def _later_parts(problem: Problem) -> list:
    """What the first release could not ask for. A request without any keeps its digest."""
    parts: list = []
    if statistics := problem.statistics:
        reads = [(o.lag, o.reaction) for o in problem.observables]
        parts += [[s.formula for s in statistics.items], list(map(tuple, statistics.pairs)), reads]
    if settling := problem.settling:
        parts += [settling.model.fingerprint, settling.constants]
    return parts + [starts.identity() for starts in problem.starts]


def _reduction(task: Task) -> tuple | None:
    return None if task.reduction is None else task.reduction.identity()


def _settings(task: Task) -> tuple:
    """The question, with its own arguments and those of its method."""
    of_method = dispatch.method_of(task).identity(task)
    if task.question == "simulate":
        return (task.question, *of_method, task.keep)
    if task.question == "sensitivity":
        return (task.question, *of_method, task.allow_bias)
    if task.question == "distribution":
        return (task.question, list(task.species), *of_method)
    if (data := task.observations) is not None:
        numbers = data.table.times.tolist(), data.table.values.tolist()
        return (task.question, *numbers, task.rows, *of_method, *data.identity, *_sought(task))
    return (task.question, *of_method)


def _sought(task: Task) -> tuple:
    """A fit's or posterior's settings, without `draws`, so that a checkpoint can go on to more."""
    bounds, starts, priors, _, chains = task.sought
    distributions = {
        key: (draw.distribution, draw.arguments, draw.bounds) for key, draw in priors.items()
    }
    return (bounds, starts, distributions, chains) if bounds or starts or priors else ()


class _Format1Observable:
    """Prints as an observable did in format 1."""

    def __init__(self, observable: Observable) -> None:
        self._observable = observable

    def __repr__(self) -> str:
        o = self._observable
        fields = f"label={o.label!r}, expression={o.expression!r}, start={o.start!r}"
        return f"Observable({fields}, averaged={o.per_time!r})"


class _Format1Item:
    """Prints as a reaction or an event did in format 1."""

    def __init__(self, item: Channel | Trigger) -> None:
        self._item = item

    def __repr__(self) -> str:
        fields = self._item._asdict().items()
        listed = (f"{name}={value!r}" for name, value in fields if name not in ("delay", "burst"))
        return f"{type(self._item).__name__}({', '.join(listed)})"


def _format_1_digest(task: Task) -> str:
    """Format 1 hashed this very text, so each `repr` in it must stay as it is."""
    problem, model = task.problem, task.problem.model
    settings = _settings(task)
    if task.question == "stationary":
        settings = task.question, repr(task.settings or task.name)
    parts = (
        model.species,
        tuple(_Format1Item(channel) for channel in model.channels),
        model.changes,
        tuple(_Format1Item(trigger) for trigger in model.triggers),
        dict(model.dynamic),
        {key: np.asarray(value).tolist() for key, value in problem.constants.items()},
        _reduction(task),
        tuple(map(_Format1Observable, problem.observables)),
        problem.times.tolist(),
        problem.wrt,
        settings,
        *([model.fingerprint] if problem.model_features else []),  # Its release had none of those.
    )
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _format_1_caveat(task: Task) -> str | None:
    """What that digest left out, or its release could get wrong."""
    model = task.problem.model
    formulas = [channel.propensity for channel in model.channels]
    formulas += [observable.expression for observable in task.problem.observables]
    operations = {node.op for node in walk(formulas)}
    caveats = []
    if task.question == "simulate" and model.derived:
        caveats.append("a rule has been edited")
    if "call" in operations:
        caveats.append("a constant of a Python function has changed")
    if model.triggers:
        caveats.append("the version that wrote it missed or mistimed an event")
    if step_symbols(formulas) and operations & {"ln", "pow"}:
        caveats.append("the version that wrote it rounded a logarithm or a root wrongly")
    return ", or ".join(caveats) or None
