"""The pathwise estimator, and the hybrid that corrects it where rates can be switched off."""

from typing import NamedTuple

import numpy as np

from jaxctmc.algorithms.common.estimator import Estimator
from jaxctmc.algorithms.common.smoothness import blocked_parameters
from jaxctmc.algorithms.likelihood_ratio.estimators import score_sampling
from jaxctmc.algorithms.pathwise.falls import Falls
from jaxctmc.algorithms.pathwise.integrals import Smoothing, derivative_sampling
from jaxctmc.algorithms.pathwise.interruptions import (
    approximate,
    extended,
    frozen,
    interruptions,
    threshold,
)
from jaxctmc.algorithms.problem import Problem
from jaxctmc.engine.couplings import couple, renaming
from jaxctmc.engine.system import System
from jaxctmc.symbolic.calculus import is_linear
from jaxctmc.symbolic.evaluate import Values
from jaxctmc.symbolic.expression import ONE, TIME_NAME, Expr, apply, sym, where

PAIR_STREAM = "pair"
FLOORED_STREAMS = "floored "  # A prefix, to part these paths from a checkpoint's without floors.
DEFAULT_CAP = 1e12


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
    thresholds = {
        threshold(k): np.array(laws) if len(laws) > 1 else laws[0] for k, laws in raised.items()
    }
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

    prefix = FLOORED_STREAMS if falls.thresholds else ""
    samplings = (
        main._replace(stream=prefix + main.stream, constants=constants),
        correction._replace(stream=prefix + PAIR_STREAM, constants=constants),
    )
    floored = [x.jumps[k].name for k, _ in falls.thresholds]
    details = {"floored": floored} if floored else {}
    return Estimator(name, samplings, not smoothing.biases(problem), blocked, details)
