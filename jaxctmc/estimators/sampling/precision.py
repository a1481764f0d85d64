"""Judge an estimate at fixed times: its distance from a tolerance, and what to warn of."""

import itertools
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from jaxctmc.errors import shorten
from jaxctmc.estimators.sampling import Estimator
from jaxctmc.estimators.sampling.score import BY_TWO_VALUES, ZERO_RATE
from jaxctmc.estimators.sampling.stationary import relevant
from jaxctmc.network.observables import Observable
from jaxctmc.run.estimates import (
    LEAST_EFFECTIVE_SIZE,
    STOP_EFFECTIVE_SIZE,
    UNSEEN,
    Z95,
    RawEstimate,
)
from jaxctmc.run.settings import Effort
from jaxctmc.run.stopping import CLEAR_OF_ZERO, Status, need_of
from jaxctmc.symbolic.calculus import differentiate, is_linear
from jaxctmc.symbolic.evaluate import evaluate
from jaxctmc.symbolic.expression import ONE, Expr, add
from jaxctmc.tasks.method import Task
from jaxctmc.tasks.problem import Problem


def pairs(count: int) -> list[tuple[int, int]]:
    """The order of a Hessian's distinct entries. In an estimate, they follow the gradient's."""
    return list(itertools.combinations_with_replacement(range(count), 2))


def entries_of(task: Task) -> list[tuple[str, ...]]:
    """The parameters by which each entry of an estimate is differentiated."""
    wrt = task.problem.wrt
    if task.order == 0:
        return [()]
    second = [(wrt[i], wrt[j]) for i, j in pairs(len(wrt))] if task.order == 2 else []
    return [*((key,) for key in wrt), *second]


def blanked(task: Task, blocked: Collection[str], estimate: RawEstimate) -> RawEstimate:
    """With NaN for what is not finite, and for the derivatives by `blocked` parameters."""
    is_blocked = np.array([any(key in blocked for key in entry) for entry in entries_of(task)])
    value = np.where(np.isfinite(estimate.value) & ~is_blocked, estimate.value, np.nan)
    return RawEstimate(value, estimate.variance + 0 * value, estimate.effective_size)


def _is_deterministic(problem: Problem, formula: Expr) -> bool:
    """True if it changes only by events and flows that no jump and no random draw affects."""
    model = problem.model
    if formula.symbols.isdisjoint(model.variables):
        return True
    is_random = model.has_draws or any(trigger.priority for trigger in model.triggers)
    return not is_random and model.changing.isdisjoint(relevant(problem.system(), [formula]))


def _is_certain(problem: Problem, observable: Observable) -> bool:
    """Whether no reaction can change an observable."""
    model, f = problem.model, observable.expression
    if observable.reaction is not None:
        return False
    is_changed_otherwise = model.triggers or model.flows or model.has_delays or model.has_draws
    if f.symbols.isdisjoint(model.changing):
        return not is_changed_otherwise or _is_deterministic(problem, f)
    if is_changed_otherwise or not is_linear(f, problem.counts):
        return False
    for change in model.changes:
        step = add(*(differentiate(f, {s: ONE}) * n for s, n in change if s in f.symbols))
        is_constant = step.symbols <= problem.constants.keys()
        if not is_constant or np.any(evaluate([step], problem.constants)[0]):
            return False
    return True


def _is_at_its_start(problem: Problem, observable: Observable) -> np.ndarray:
    """At each time, whether it still has a value that is known beforehand."""
    is_drawn = observable.start is None and bool(problem.model.random_starts or problem.starts)
    return (problem.times + observable.lag == (observable.start or 0)) & (not is_drawn)


def certain_means(problem: Problem) -> np.ndarray:
    """(observable, time): where a variance of 0 is to be believed."""
    certain = [_is_at_its_start(problem, o) | _is_certain(problem, o) for o in problem.observables]
    return np.array(certain)


class Target(NamedTuple):
    """How to judge an estimate of the shape (point, time, observable, entry)."""

    scales: np.ndarray  # They put entries on one scale; NaN for those that the tolerance ignores.
    certain: np.ndarray  # Where a variance of 0 is to be believed.

    @staticmethod
    def of(task: Task) -> "Target":
        problem = task.problem
        scales = problem.scales()[:: problem.replicates] if task.order else np.ones((1, 1))
        if task.order == 2:
            i, j = np.transpose(pairs(len(problem.wrt)))
            scales = np.hstack([scales * np.nan, scales[:, i] * scales[:, j]])
        of_observables = certain_means(problem)
        certain = [of_observables[list(own)].all(0) for own in problem.sources]
        scales = scales[:, None, None]
        if problem.checks:
            is_asked = np.arange(len(certain)) < len(certain) - problem.checks
            scales = np.where(is_asked[:, None], scales, np.nan)
        return Target(scales, np.transpose(certain)[None, :, :, None])

    def allowed(self, estimate: RawEstimate, effort: Effort) -> np.ndarray:
        """The half-width that each entry may have. `rtol` is of the largest in its row."""
        largest = np.nan_to_num(np.abs(estimate.value) * self.scales).max(-1, keepdims=True)
        return np.maximum(effort.atol or 0.0, (effort.rtol or 0.0) * largest / self.scales)

    def need(self, estimate: RawEstimate, effort: Effort) -> float:
        return need_of(Z95 * np.sqrt(estimate.variance), self.allowed(estimate, effort))

    def thin(self, estimate: RawEstimate, least: float) -> np.ndarray:
        """Where the effective sample size is below `least`.

        A derivative that is 0 on every path passes, if others of the same observable vary.
        """
        counted = np.isfinite(estimate.value * self.scales)
        varies = counted & (estimate.variance > 0)
        in_doubt = varies | ~varies.any(-1, keepdims=True) | (estimate.effective_size == UNSEEN)
        return counted & ~self.certain & (estimate.effective_size < least) & in_doubt

    def weights(self, estimate: RawEstimate, effort: Effort) -> np.ndarray:
        """What turns variances into squared errors that can be compared and added."""
        is_known = np.isfinite(estimate.value)
        if effort.rtol is None and effort.atol:
            return np.isfinite(self.scales) * 1.0 * is_known
        squares = (estimate.value**2 + estimate.variance) * self.scales**2
        largest = np.nan_to_num(squares).max(-1, keepdims=True)
        return np.nan_to_num(self.scales**2 / largest, posinf=0) * is_known

    def status(self, estimate: RawEstimate, effort: Effort, work: float) -> Status:
        """How far the estimate is from the effort's tolerance."""
        has_no_room = self.allowed(estimate, effort) == 0
        matters = (estimate.variance > 0) | has_no_room | (estimate.effective_size == UNSEEN)
        errors_from_zero = np.abs(estimate.value) / np.sqrt(estimate.variance) * (self.scales > 0)
        is_near_zero = np.nan_to_num(errors_from_zero).max(-1) < CLEAR_OF_ZERO
        varies = np.nan_to_num(estimate.variance + 0 * self.scales).max(-1) > 0
        return Status(
            need=self.need(estimate, effort),
            is_thin=bool((self.thin(estimate, STOP_EFFECTIVE_SIZE) & matters).any()),
            looks_like_zero=bool((is_near_zero & varies).any()),
            work=work,
        )


LABEL_CHARACTERS = 40
UNDEFINED = "it divides by a mean or a variance of 0, or reads what is not finite"


def warnings_about(
    task: Task, estimator: Estimator, target: Target, estimate: RawEstimate
) -> Iterator[str]:
    yield from lost_entries(task, estimator, estimate)
    yield from _thin_intervals(task, target, estimate)


def lost_entries(task: Task, estimator: Estimator, estimate: RawEstimate) -> Iterator[str]:
    is_lost = np.isnan(estimate.value)
    if task.problem.statistics:  # That a ratio is 0 / 0 at a fixed start is no news.
        is_lost &= ~Target.of(task).certain
    return _lost_derivatives(task, estimator, is_lost) if task.order else _lost_means(task, is_lost)


def _lost_derivatives(task: Task, estimator: Estimator, is_lost: np.ndarray) -> Iterator[str]:
    advice = " Finite differences (method='cfd') can serve it." if estimator.unbiased else ""
    advice = f" {BY_TWO_VALUES}" if task.problem.settling else advice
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


def _thin_intervals(task: Task, target: Target, estimate: RawEstimate) -> Iterator[str]:
    problem = task.problem
    is_thin = target.thin(estimate, LEAST_EFFECTIVE_SIZE)
    if task.order:  # A derivative can be one number on every path, and exact.
        is_unseen = estimate.effective_size == UNSEEN
        is_thin &= (estimate.variance > 0) | (estimate.value == 0) | is_unseen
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
