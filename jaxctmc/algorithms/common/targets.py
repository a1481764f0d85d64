"""The entries of a reading at fixed times, and how their precision is judged."""

import itertools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from jaxctmc.algorithms.common.mixing import relevant
from jaxctmc.algorithms.method import Task
from jaxctmc.algorithms.problem import Problem
from jaxctmc.execution.readings import STOP_SUPPORT, UNSEEN, Z95, Reading
from jaxctmc.execution.settings import Effort
from jaxctmc.execution.stopping import CLEAR_OF_ZERO, Status, need_of
from jaxctmc.network.observables import Observable
from jaxctmc.symbolic.calculus import differentiate, is_linear
from jaxctmc.symbolic.evaluate import evaluate
from jaxctmc.symbolic.expression import ONE, Expr, add


def pairs(count: int) -> list[tuple[int, int]]:
    """The order of a Hessian's distinct entries. In a reading, they follow the gradient's."""
    return list(itertools.combinations_with_replacement(range(count), 2))


def entries_of(task: Task) -> list[tuple[str, ...]]:
    """The parameters by which each entry of a reading is differentiated."""
    wrt = task.problem.wrt
    if task.order == 0:
        return [()]
    second = [(wrt[i], wrt[j]) for i, j in pairs(len(wrt))] if task.order == 2 else []
    return [*((key,) for key in wrt), *second]


def blanked(task: Task, blocked: Collection[str], reading: Reading) -> Reading:
    """With NaN for what is not finite, and for the derivatives by `blocked` parameters."""
    is_blocked = np.array([any(key in blocked for key in entry) for entry in entries_of(task)])
    value = np.where(np.isfinite(reading.value) & ~is_blocked, reading.value, np.nan)
    return Reading(value, reading.variance + 0 * value, reading.support)


def _is_free_of_chance(problem: Problem, formula: Expr) -> bool:
    """Whether only events and flows that no jump and no lot affects can change it."""
    model = problem.model
    if formula.symbols.isdisjoint(model.variables):
        return True
    has_lots = model.has_draws or any(trigger.priority for trigger in model.triggers)
    return not has_lots and model.changing.isdisjoint(relevant(problem.system(), [formula]))


def _is_certain(problem: Problem, observable: Observable) -> bool:
    """Whether no reaction can change an observable."""
    model, f = problem.model, observable.expression
    if observable.reaction is not None:
        return False
    is_changed_otherwise = model.triggers or model.flows or model.has_delays or model.has_draws
    if f.symbols.isdisjoint(model.changing):
        return not is_changed_otherwise or _is_free_of_chance(problem, f)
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
    return np.array(
        [_is_at_its_start(problem, o) | _is_certain(problem, o) for o in problem.observables]
    )


class Target(NamedTuple):
    """How to judge a reading (point, time, observable, entry)."""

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

    def allowed(self, reading: Reading, effort: Effort) -> np.ndarray:
        """The half-width that each entry may have. `rtol` is of the largest in its row."""
        largest = np.nan_to_num(np.abs(reading.value) * self.scales).max(-1, keepdims=True)
        return np.maximum(effort.atol or 0.0, (effort.rtol or 0.0) * largest / self.scales)

    def need(self, reading: Reading, effort: Effort) -> float:
        return need_of(Z95 * np.sqrt(reading.variance), self.allowed(reading, effort))

    def thin(self, reading: Reading, least: float) -> np.ndarray:
        """Where too few samples carry the variance. Having none is fine if others in a row vary."""
        counted = np.isfinite(reading.value * self.scales)
        varies = counted & (reading.variance > 0)
        in_doubt = varies | ~varies.any(-1, keepdims=True) | (reading.support == UNSEEN)
        return counted & ~self.certain & (reading.support < least) & in_doubt

    def weights(self, reading: Reading, effort: Effort) -> np.ndarray:
        """What turns variances into squared errors that can be compared and added."""
        is_known = np.isfinite(reading.value)
        if effort.rtol is None and effort.atol:
            return np.isfinite(self.scales) * 1.0 * is_known
        squares = (reading.value**2 + reading.variance) * self.scales**2
        largest = np.nan_to_num(squares).max(-1, keepdims=True)
        return np.nan_to_num(self.scales**2 / largest, posinf=0) * is_known

    def status(self, reading: Reading, effort: Effort, work: float) -> Status:
        """Under a tolerance."""
        has_no_room = self.allowed(reading, effort) == 0
        matters = (reading.variance > 0) | has_no_room | (reading.support == UNSEEN)
        errors_from_zero = np.abs(reading.value) / np.sqrt(reading.variance) * (self.scales > 0)
        is_near_zero = np.nan_to_num(errors_from_zero).max(-1) < CLEAR_OF_ZERO
        varies = np.nan_to_num(reading.variance + 0 * self.scales).max(-1) > 0
        return Status(
            need=self.need(reading, effort),
            is_thin=bool((self.thin(reading, STOP_SUPPORT) & matters).any()),
            looks_like_zero=bool((is_near_zero & varies).any()),
            work=work,
        )
