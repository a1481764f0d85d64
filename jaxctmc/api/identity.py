"""The identity of a request, by which a checkpoint knows it. What it hashes must never change."""

from collections.abc import Sequence

from jaxctmc.symbolic.fingerprint import fingerprint
from jaxctmc.tasks import dispatch
from jaxctmc.tasks.method import Task
from jaxctmc.tasks.problem import Problem


def digest_of(task: Task, others: Sequence[Task] = ()) -> str:
    """The digest of a task, and of any `others` that are answered after it in the same run."""
    problem = task.problem
    return fingerprint(
        problem.model.fingerprint,
        problem.constants,
        reduction_of(task),
        [(o.expression, o.start, o.per_time) for o in problem.observables],
        problem.times,
        problem.wrt,
        settings_of(task),
        *_optional_parts(problem),
        *map(digest_of, others),
    )


def _optional_parts(problem: Problem) -> list:
    """What only some requests have."""
    parts: list = []
    if statistics := problem.statistics:
        reads = [(o.lag, o.reaction) for o in problem.observables]
        parts += [[s.formula for s in statistics.items], list(map(tuple, statistics.pairs)), reads]
    if settling := problem.settling:
        parts += [settling.model.fingerprint, settling.constants]
    return parts + [starts.identity() for starts in problem.starts]


def reduction_of(task: Task) -> tuple | None:
    return None if task.reduction is None else task.reduction.identity()


def settings_of(task: Task) -> tuple:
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
        more = *data.identity, *_sought(task), *filter(None, [task.digest_of_groups])
        return (task.question, *numbers, task.rows, *of_method, *more)
    return (task.question, *of_method)


def _sought(task: Task) -> tuple:
    """A fit's or posterior's settings, without `draws`, so that a checkpoint can go on to more."""
    bounds, starts, priors, _, chains, _ = task.sought
    distributions = {
        key: (draw.distribution, draw.arguments, draw.bounds) for key, draw in priors.items()
    }
    return (bounds, starts, distributions, chains) if bounds or starts or priors else ()
