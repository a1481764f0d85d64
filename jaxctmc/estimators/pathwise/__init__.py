"""Pathwise derivatives, alone and in the hybrid with a likelihood ratio (Wolf, 2014, chapter 3).

A pathwise derivative is biased where one reaction can switch off another. The hybrid therefore
differentiates an approximate process Z, whose rates have floors, and corrects it by a likelihood
ratio on a coupled pair of Z and the network's own process X. A pilot finds the rates that need a
floor because they fall nearly to 0.
"""

from typing import NamedTuple

import numpy as np

from jaxctmc.checks import positive
from jaxctmc.estimators.fixed_times import SamplingMethod
from jaxctmc.estimators.likelihood_ratio import score_sampling
from jaxctmc.estimators.pathwise.derivative import Smoothing, derivative_sampling
from jaxctmc.estimators.pathwise.floors import Falls, FloorPilot
from jaxctmc.estimators.pathwise.interruptions import (
    approximate,
    extended,
    frozen,
    interruptions,
    threshold,
)
from jaxctmc.estimators.pathwise.settings import Hybrid, Pathwise
from jaxctmc.estimators.sampling import Estimator
from jaxctmc.estimators.sampling.score import blocked_parameters
from jaxctmc.estimators.sampling.scored_paths import start_has_derivatives
from jaxctmc.run.run import Run
from jaxctmc.run.sampling import Sample
from jaxctmc.symbolic.calculus import is_linear
from jaxctmc.symbolic.evaluate import Values
from jaxctmc.symbolic.expression import ONE, TIME_NAME, Expr, apply, sym, where
from jaxctmc.system import System
from jaxctmc.system.couplings import couple, renaming
from jaxctmc.tasks.method import Obstacle, Task
from jaxctmc.tasks.problem import MOVING_STARTS, SPREADS, STARTS, Problem

PAIR_STREAM = "pair"
DEFAULT_CAP = 1e12

STREAM = "falls"
FALLS_CHOICE = "falls"  # Its name in a checkpoint.
PILOT_PATHS, LEAST_PATHS = 128, 16  # In all, and for each point of a sweep.
MOST_ROUNDS = 3  # A floor changes the process, and other rates may then fall further than they did.

# Reactions times parameters: a path carries a derivative for each.
MOST_CLOCKS = 2000


class Approximation(NamedTuple):
    """The settings of the process Z."""

    delta: float = 1.0
    cap: float | None = None


def depends_on_time(problem: Problem) -> bool:
    model = problem.model
    observes_time = any(TIME_NAME in f.symbols for f in problem.expressions)
    return bool(model.triggers) or model.timed or observes_time


def interruption_in(problem: Problem) -> str | None:
    """One of the model's interruptions, in words."""
    system = problem.system()
    for k, other in interruptions(system, problem.counts, problem.constants).items():
        victim, culprit = system.jumps[k].name, system.jumps[other].name
        return f"reaction '{culprit}' may switch off reaction '{victim}'"
    return None


def _needs_no_correction(problem: Problem, approximation: Approximation, falls: Falls) -> bool:
    """Whether Z is X."""
    if approximation.cap is not None or falls.thresholds:
        return False
    return not depends_on_time(problem) and interruption_in(problem) is None


def differentiated(
    problem: Problem, approximation: Approximation, falls: Falls
) -> tuple[System, Values]:
    """The process Z, and its constants."""
    system, constants = problem.system(), problem.constants
    if _needs_no_correction(problem, approximation, falls):
        return system, constants
    raised = dict(falls.thresholds)
    cap = approximation.cap or DEFAULT_CAP
    z = approximate(system, problem.counts, constants, approximation.delta, cap, raised)
    thresholds = {threshold(k): np.array(at) if len(at) > 1 else at[0] for k, at in raised.items()}
    return z, constants | thresholds


def _where_defined(f: Expr, counts: frozenset[str]) -> Expr:
    """Dynkin's formula looks one jump ahead, also by reactions that cannot fire."""
    if is_linear(f, counts):
        return f
    are_counts = (apply("geq", sym(species), 0) for species in sorted(f.symbols & counts))
    return where(apply("and", ONE, *are_counts), f, 0)


def pathwise(name: str, problem: Problem, falls: Falls, smoothing: Smoothing) -> Estimator:
    """The derivative of X's own paths. It is marked biased where a rate falls to 0, or nearly."""
    system = problem.system()
    blocked = blocked_parameters(problem, system)
    expressions = [
        f if smoothing.by_window or kind.start is not None else _where_defined(f, problem.counts)
        for f, kind in zip(problem.expressions, problem.observables, strict=True)
    ]
    sampling = derivative_sampling(problem, system, expressions, blocked, falls, smoothing)
    is_right = _needs_no_correction(problem, Approximation(), falls)
    return Estimator(name, (sampling,), is_right and not smoothing.biases(problem), blocked)


def hybrid(
    name: str, problem: Problem, falls: Falls, smoothing: Smoothing, approximation: Approximation
) -> Estimator:
    """The pathwise derivative on Z, plus the likelihood ratio of f(X) - f(Z) on a coupled pair."""
    if _needs_no_correction(problem, approximation, falls):
        return pathwise(name, problem, falls, smoothing)
    x, counts = problem.system(), problem.counts
    z, constants = differentiated(problem, approximation, falls)
    blocked = blocked_parameters(problem, x)
    of_z = [extended(frozen(f, x, counts), counts) for f in problem.expressions]
    main = derivative_sampling(problem, z, of_z, blocked, falls, smoothing)

    in_x, in_z = renaming(x, 0, own_constants=False), renaming(z, 1, own_constants=False)
    gaps = [in_x(f) - in_z(g) for f, g in zip(problem.expressions, of_z, strict=True)]
    correction = score_sampling(problem, couple([x, z], own_constants=False), gaps, "clr", blocked)

    main = main._replace(constants=constants)
    samplings = main, correction._replace(stream=PAIR_STREAM, constants=constants)
    floored = [x.jumps[k].name for k, _ in falls.thresholds]
    details = {"floored": floored} if floored else {}
    return Estimator(name, samplings, not smoothing.biases(problem), blocked, details)


def _surveyed(run: Run, problem: Problem, approximation: Approximation) -> Falls:
    falls = Falls([], [])
    for attempt in range(MOST_ROUNDS):
        system, constants = differentiated(problem, approximation, falls)
        survey = FloorPilot(problem, system, constants, f"{STREAM} {attempt}")
        job = survey.sampling.job(run)._replace(stored=False)  # Its findings are stored.
        sample = Sample(run, job).extend_to(max(PILOT_PATHS // problem.points, LEAST_PATHS))
        found, known = survey.falls(sample.summary), dict(falls.thresholds)
        new = [(k, threshold) for k, threshold in found.thresholds if k not in known]
        falls = Falls([*falls.thresholds, *new], found.firings)
        if not new:
            break
    return falls


def find_falls(run: Run, problem: Problem, approximation: Approximation) -> Falls:
    return Falls(*run.remember(FALLS_CHOICE, lambda: _surveyed(run, problem, approximation)))


def _clocks(problem: Problem) -> int:
    return len(problem.model.channels) * len(problem.wrt)


class PathwiseMethod(SamplingMethod):
    settings = {"pathwise": Pathwise, "rpd": Pathwise, "hybrid": Hybrid, "rpd-hybrid": Hybrid}
    serves = (SPREADS, STARTS, MOVING_STARTS)
    needs_reference = True

    def obstacle(self, task: Task) -> Obstacle | None:
        problem = task.problem
        if _clocks(problem) > MOST_CLOCKS:
            what = f"{_clocks(problem):,} reactions times parameters: the limit is {MOST_CLOCKS:,}"
            return Obstacle(f"{what}. Name fewer parameters in wrt", instead="clr")
        if problem.statistics and task.name.startswith("rpd"):  # Its bias would be magnified.
            return Obstacle(SPREADS, instead="hybrid")
        if start_has_derivatives(problem):
            return Obstacle(f"{MOVING_STARTS} of a parameter that changes", instead="clr")
        if isinstance(task.settings, Hybrid):
            return None
        instead = "rpd-hybrid" if task.name == "rpd" else "hybrid"
        if depends_on_time(problem):
            return Obstacle("events, or a model or an observable that depends on time", instead)
        if not task.settings.force and (interruption := interruption_in(problem)):
            return Obstacle(f"a model in which {interruption}", instead)
        return None

    def build(self, task: Task, run: Run) -> Estimator:
        settings = task.settings
        window = None if settings.window is None else positive(settings.window, "window")
        smoothing = Smoothing(by_window=task.name.startswith("rpd"), window=window)
        approximation = Approximation()
        if isinstance(settings, Hybrid):
            cap = None if settings.cap is None else positive(settings.cap, "cap")
            approximation = Approximation(positive(settings.delta, "delta"), cap)
        falls = find_falls(run, task.problem, approximation)
        if isinstance(settings, Pathwise) and settings.force:
            return pathwise(task.name, task.problem, falls, smoothing)
        estimator = hybrid(task.name, task.problem, falls, smoothing, approximation)
        is_pathwise = task.is_automatic and len(estimator.samplings) == 1  # It needs no correction.
        return estimator._replace(name="pathwise") if is_pathwise else estimator


METHOD = PathwiseMethod()
