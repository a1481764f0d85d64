"""Pathwise derivatives, alone and in the hybrid with a likelihood ratio (Wolf, 2014, chapter 3)."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..kernels.couplings import couple, renaming
from ..kernels.path_derivative import PathDerivative
from ..kernels.process import Plan
from ..kernels.system import System
from ..network.calculus import differentiate, split_constant
from ..network.errors import ModelError
from ..network.expression import ONE, TIME_NAME, ZERO, Expr, add, apply, substitute, sym, where
from .falls import Falls
from .interruptions import approximate, extended, frozen, interruptions, is_linear, threshold
from .likelihood_ratio import score_sampling
from .moments import SUPPORT, UNSEEN, Moments, Reading
from .problem import Estimator, Problem, Sampling
from .scores import blocked_parameters, unseen

MOST_CLOCKS = 2000  # Reactions times parameters: a path carries a derivative for each.
DEFAULT_WINDOW = 0.05  # Of the time, on either side.
DEFAULT_CAP = 1e12


class Approximation(NamedTuple):
    """The settings of the process Z."""

    delta: float = 1.0
    cap: float | None = None


def _generator(system: System, f: Expr, counts: frozenset[str]) -> Expr:
    """The sum over reactions of the rate times the change in f."""
    terms, linear = [], is_linear(f, counts)
    for jump in system.jumps:
        change = {name: n for name, n in jump.change if name in f.symbols}
        if linear:
            terms.append(jump.rate * add(*(differentiate(f, {name: ONE}) * n for name, n in change.items())))
        elif change:
            terms.append(jump.rate * (substitute(f, {name: sym(name) + n for name, n in change.items()}) - f))
    return add(*terms)


def _sampling(
    problem: Problem,
    system: System,
    expressions: Sequence[Expr],
    blocked: dict[str, str],
    regularised: bool,
    window: float | None,
    falls: Falls,
) -> Sampling:
    """Every observable becomes an integral: by Dynkin's formula, or as an average over a window."""
    counts, times = frozenset(problem.model.species), problem.times
    at_start = dict(zip(system.variables, system.starts, strict=True))
    half = np.minimum(times, DEFAULT_WINDOW * times if window is None else window)
    ones, integrands, spans, initial = np.ones(len(times)), [], [], []
    for o, f in zip(problem.observables, expressions, strict=True):
        integrands.append(f if o.start is not None or regularised else _generator(system, f, counts))
        initial.append(substitute(f, at_start) if o.start is None else ZERO)
        if o.start is not None:
            spans.append((o.start * ones, times, 1 / (times - o.start) if o.averaged else ones, 0 * ones))
        elif regularised:
            spans.append((times - half, times + half, 0.5 / np.where(half > 0, half, 1), half == 0))
        else:
            spans.append((0 * ones, times, ones, ones))
    begins, ends, scales, from_start = np.transpose(spans, (1, 2, 0))
    grid = np.unique([*ends.flat, *begins[begins > 0]])
    along = [{} if key in blocked else {key: ONE} for key in problem.wrt]
    pieces = [piece for jump in system.jumps for piece in split_constant(jump.rate, counts)]
    doubts = [add(*(unseen(piece, differentiate(piece, tangents)) for piece in pieces)) for tangents in along]
    recorder = PathDerivative(
        tuple(integrands),
        tuple(tuple(differentiate(f, d) + doubt for f in integrands) for d, doubt in zip(along, doubts, strict=True)),
        tuple(tuple(differentiate(jump.rate, d) for jump in system.jumps) for d in along),
    )
    outputs = tuple(differentiate(f, d) for d in along for f in initial)
    moves_at_start = any(e is not ZERO for e in outputs)
    shape, which = (len(along), len(integrands)), np.arange(len(integrands))

    def summarise(rows: np.ndarray) -> Moments:
        parts = np.swapaxes(
            rows.reshape(*rows.shape[:3], -1, *shape), -1, -2
        )  # (path, point, grid, part, observable, parameter)
        slopes = parts[:, :, :, -1]
        change = slopes[:, :, np.searchsorted(grid, ends), which]
        if begins.any():
            change = change - slopes[:, :, np.searchsorted(grid, begins), which] * (begins > 0)[..., None]
        change = change * scales[..., None]
        return Moments.of(change + parts[:, :, :1, 0] * from_start[..., None] if moves_at_start else change)

    def read(summary: Moments) -> Reading:
        value, variance, support = summary.reading()
        firings = summary.n * np.array(falls.firings)[:, None, None]
        support = np.where(
            (variance == 0) & (value != 0), np.inf, support
        )  # It can be one number on every path, and exact.
        return Reading(value, variance, np.where(firings < SUPPORT, UNSEEN, np.minimum(support, firings)))

    plan = Plan(system, outputs if moves_at_start else (), recorder, "next-reaction")
    return Sampling("pathwise", plan, problem.constants, grid, summarise, read, problem.points, common=False)


def check_size(problem: Problem) -> None:
    clocks = len(problem.model.channels) * len(problem.wrt)
    if clocks > MOST_CLOCKS:
        raise ModelError(
            f"Pathwise derivatives carry reactions times parameters, here {clocks:,}, and the "
            f"limit is {MOST_CLOCKS:,}. Name fewer parameters in wrt, or use 'clr'."
        )


def obstacle(problem: Problem, system: System) -> str | None:
    """Why pathwise derivatives alone may be wrong here."""
    if system.triggers or problem.model.timed or any(TIME_NAME in f.symbols for f in problem.expressions):
        return "the model or an observable has events or depends on time"
    for k, other in interruptions(system, frozenset(problem.model.species), problem.constants).items():
        return f"reaction '{system.jumps[other].name}' may switch off reaction '{system.jumps[k].name}'"
    return None


def _is_biased(problem: Problem, regularised: bool) -> bool:
    return regularised and any(o.start is None for o in problem.observables)


def check_applies(problem: Problem, name: str, force: bool) -> None:
    why = obstacle(problem, problem.system())
    if why and (not force or "events" in why):
        raise ModelError(
            f"The method '{name}' does not apply: {why}. Use '{'rpd-hybrid' if name == 'rpd' else 'hybrid'}'."
        )


def _needs_no_correction(problem: Problem, approximation: Approximation, falls: Falls) -> bool:
    """Whether Z is X."""
    return approximation.cap is None and not falls.thresholds and not obstacle(problem, problem.system())


def differentiated(problem: Problem, approximation: Approximation, falls: Falls) -> tuple[System, Mapping[str, Any]]:
    """The process Z, and its constants."""
    if _needs_no_correction(problem, approximation, falls):
        return problem.system(), problem.constants
    thresholds = {threshold(k): np.array(laws) if len(laws) > 1 else laws[0] for k, laws in falls.thresholds}
    counts, cap = frozenset(problem.model.species), approximation.cap or DEFAULT_CAP
    z = approximate(problem.system(), counts, problem.constants, approximation.delta, cap, dict(falls.thresholds))
    return z, problem.constants | thresholds


def pathwise(problem: Problem, falls: Falls, regularised: bool, window: float | None = None) -> Estimator:
    """The derivative of X's own paths, which is marked biased where a rate is switched off, or nearly so."""
    name, system = "rpd" if regularised else "pathwise", problem.system()
    blocked, counts = blocked_parameters(problem, system), frozenset(problem.model.species)
    # Dynkin's formula looks one jump ahead, also by reactions that cannot fire.
    expressions = [
        f if regularised or o.start is not None else _where_defined(f, counts)
        for o, f in zip(problem.observables, problem.expressions, strict=True)
    ]
    sampling = _sampling(problem, system, expressions, blocked, regularised, window, falls)
    is_unbiased = _needs_no_correction(problem, Approximation(), falls) and not _is_biased(problem, regularised)
    return Estimator(name, (sampling,), is_unbiased, blocked)


def _where_defined(f: Expr, counts: frozenset[str]) -> Expr:
    read = sorted(f.symbols & counts)
    return f if is_linear(f, counts) else where(apply("and", ONE, *(apply("geq", sym(s), 0) for s in read)), f, 0)


def hybrid(
    problem: Problem, approximation: Approximation, falls: Falls, regularised: bool, window: float | None = None
) -> Estimator:
    """d E f(X) = d E f(Z), pathwise, plus d E[f(X) - f(Z)], by the likelihood ratio on the coupled pair."""
    name, system = "rpd-hybrid" if regularised else "hybrid", problem.system()
    if _needs_no_correction(problem, approximation, falls):
        return pathwise(problem, falls, regularised, window)._replace(name=name)
    blocked, counts = blocked_parameters(problem, system), frozenset(problem.model.species)
    z, constants = differentiated(problem, approximation, falls)
    of_z = [extended(frozen(f, system, counts), counts) for f in problem.expressions]
    first, second = renaming(system, 0, own_constants=False), renaming(z, 1, own_constants=False)
    gaps = [first(f) - second(g) for f, g in zip(problem.expressions, of_z, strict=True)]
    correction = score_sampling(problem, couple([system, z], own_constants=False), gaps, "clr", blocked)
    terms = _sampling(problem, z, of_z, blocked, regularised, window, falls), correction._replace(name="pair")
    # Other names keep these paths apart from any that a checkpoint holds without the floors.
    prefix = "floored " if falls.thresholds else ""
    samplings = tuple(term._replace(name=prefix + term.name, constants=constants) for term in terms)
    floored = [system.jumps[k].name for k, _ in falls.thresholds]
    details = {"floored": floored} if floored else {}
    return Estimator(name, samplings, not _is_biased(problem, regularised), blocked, details)
