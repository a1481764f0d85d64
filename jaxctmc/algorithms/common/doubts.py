"""What a user should doubt in a reading at fixed times."""

from collections.abc import Iterator

import numpy as np

from jaxctmc.algorithms.common.estimator import Estimator
from jaxctmc.algorithms.common.smoothness import ZERO_RATE
from jaxctmc.algorithms.common.targets import Target, entries_of
from jaxctmc.algorithms.method import Task
from jaxctmc.errors import shorten
from jaxctmc.execution.readings import SUPPORT, UNSEEN, Reading

LABEL_CHARACTERS = 40
UNDEFINED = "it divides by a mean or a variance of 0, or reads what is not finite"


def doubts_about(
    task: Task, estimator: Estimator, target: Target, reading: Reading
) -> Iterator[str]:
    yield from lost_entries(task, estimator, reading)
    yield from _thin_intervals(task, target, reading)


def lost_entries(task: Task, estimator: Estimator, reading: Reading) -> Iterator[str]:
    is_lost = np.isnan(reading.value)
    if task.problem.statistics:  # That a ratio is 0 / 0 at a fixed start is no news.
        is_lost &= ~Target.of(task).certain
    return _lost_derivatives(task, estimator, is_lost) if task.order else _lost_means(task, is_lost)


def _lost_derivatives(task: Task, estimator: Estimator, is_lost: np.ndarray) -> Iterator[str]:
    advice = " Finite differences (method='cfd') can serve it." if estimator.unbiased else ""
    otherwise = UNDEFINED if task.problem.statistics else "the observable is not finite"
    for entry, key in enumerate(task.problem.wrt):
        if is_lost[..., entry].any():
            why = estimator.blocked.get(key, f"{ZERO_RATE}; or {otherwise}")
            yield f"The derivative by '{task.problem.name_of(key)}' is NaN: {why}.{advice}"


def _lost_means(task: Task, is_lost: np.ndarray) -> Iterator[str]:
    problem = task.problem
    for i, label in enumerate(map(shorten, problem.labels)):
        if is_lost[:, :, i].any() and len(problem.sources[i]) > 1:
            yield f"'{label}' is NaN: {UNDEFINED}."
        elif is_lost[:, :, i].any():
            yield f"The observable '{label}' is not finite on some path, so its mean is NaN."


def _thin_intervals(task: Task, target: Target, reading: Reading) -> Iterator[str]:
    problem = task.problem
    is_thin = target.thin(reading, SUPPORT)
    if task.order:  # A derivative can be one number on every path, and exact.
        is_thin &= (reading.variance > 0) | (reading.value == 0) | (reading.support == UNSEEN)
    if not is_thin.any():
        return
    _, time, observable, entry = np.argwhere(is_thin)[0]
    label = shorten(problem.labels[observable], LABEL_CHARACTERS)
    where = f"'{label}' at time {problem.times[time]:g}"
    if task.order:
        where += f" by '{problem.name_of(entries_of(task)[entry][0])}'"
    if is_thin.sum() > 1:
        where += f" (and {is_thin.sum() - 1} more)"
    advice = "Run more paths" + ", from a start of more samples" * bool(problem.shared_samples)
    yield (
        f"Too few samples support the interval of {where}: it rests on a rare event or a heavy "
        f"tail, seen a handful of times or never. {advice}."
    )
