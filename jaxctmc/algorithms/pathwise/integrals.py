"""Write each observable as an integral along the path, and sample that integral's derivative."""

import dataclasses
import itertools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.algorithms.common.contributions import Contributions, of_contributions
from jaxctmc.algorithms.common.directions import Tangents
from jaxctmc.algorithms.common.observing import spans_of
from jaxctmc.algorithms.common.scores import unseen
from jaxctmc.algorithms.pathwise.falls import Falls
from jaxctmc.algorithms.pathwise.recorder import PathDerivative
from jaxctmc.algorithms.problem import Problem
from jaxctmc.engine.process import Plan
from jaxctmc.engine.recording import Columns
from jaxctmc.engine.steppers import NEXT_REACTION
from jaxctmc.engine.system import System
from jaxctmc.execution.readings import SUPPORT, UNSEEN, Reading
from jaxctmc.execution.sampling import Sampling
from jaxctmc.execution.summaries import Moments
from jaxctmc.network.observables import Observable
from jaxctmc.symbolic.calculus import differentiate, is_linear, split_constant
from jaxctmc.symbolic.expression import ONE, ZERO, Expr, add, substitute, sym

STREAM = "pathwise"
DEFAULT_WINDOW = 0.05  # Of the time, on either side.


class Smoothing(NamedTuple):
    """How a value at an instant becomes an integral: over a window, or by Dynkin's formula."""

    by_window: bool = False
    window: float | None = None

    def biases(self, problem: Problem) -> bool:
        return self.by_window and any(o.start is None for o in problem.observables)


class _Integral(NamedTuple):
    """An observable by time: `scale` times the integral from `begin` to `end`, plus `offset`."""

    integrand: Expr
    begin: np.ndarray
    end: np.ndarray
    scale: np.ndarray
    offset: Expr  # Its value at the start,
    has_offset: np.ndarray  # and where that counts.


def _drift(system: System, f: Expr, counts: frozenset[str]) -> Expr:
    """The sum over reactions of the rate times the change in f."""
    terms, linear = [], is_linear(f, counts)
    for jump in system.jumps:
        change = {name: n for name, n in jump.change if name in f.symbols}
        if linear:
            step = add(*(differentiate(f, {name: ONE}) * n for name, n in change.items()))
            terms.append(jump.rate * step)
        elif change:
            after = substitute(f, {name: sym(name) + n for name, n in change.items()})
            terms.append(jump.rate * (after - f))
    return add(*terms)


def _as_integral(
    problem: Problem, system: System, f: Expr, kind: Observable, smoothing: Smoothing
) -> _Integral:
    times = problem.times
    zeros, ones = np.zeros(len(times)), np.ones(len(times))
    if kind.start is not None:
        scale = 1 / (times - kind.start) if kind.per_time else ones
        return _Integral(f, kind.start * ones, times, scale, ZERO, zeros)
    at_start = substitute(f, dict(zip(system.variables, system.starts, strict=True)))
    if not smoothing.by_window:
        return _Integral(_drift(system, f, problem.counts), zeros, times, ones, at_start, ones)
    window = DEFAULT_WINDOW * times if smoothing.window is None else smoothing.window
    reach = np.minimum(times, window)
    scale = 0.5 / np.where(reach > 0, reach, 1)
    return _Integral(f, times - reach, times + reach, scale, at_start, ones * (reach == 0))


def _recorder(
    system: System, counts: frozenset[str], integrands: Sequence[Expr], along: Sequence[Tangents]
) -> PathDerivative:
    factors = [factor for jump in system.jumps for factor in split_constant(jump.rate, counts)]
    integrand_slopes, rate_slopes = [], []
    for tangents in along:
        doubt = add(*(unseen(factor, differentiate(factor, tangents)) for factor in factors))
        integrand_slopes.append(tuple(differentiate(f, tangents) + doubt for f in integrands))
        rate_slopes.append(tuple(differentiate(jump.rate, tangents) for jump in system.jumps))
    return PathDerivative(tuple(integrands), tuple(integrand_slopes), tuple(rate_slopes))


def _supported(summary: Moments, falls: Falls) -> Reading:
    """The reading, whose support is at most the firings that carry a parameter's effect."""
    reading = summary.reading()
    firings = summary.n * np.array(falls.firings)[:, None, None]
    is_exact = (reading.variance == 0) & (reading.value != 0)  # It is one number on every path.
    support = np.minimum(np.where(is_exact, np.inf, reading.support), firings)
    return reading._replace(support=np.where(firings < SUPPORT, UNSEEN, support))


def derivative_sampling(
    problem: Problem,
    system: System,
    expressions: Sequence[Expr],
    blocked: Collection[str],
    falls: Falls,
    smoothing: Smoothing,
) -> Sampling:
    integrals = [
        _as_integral(problem, system, f, kind, smoothing)
        for f, kind in zip(expressions, problem.observables, strict=True)
    ]
    # These four are (time, observable).
    begins = np.transpose([integral.begin for integral in integrals])
    ends = np.transpose([integral.end for integral in integrals])
    scales = np.transpose([integral.scale for integral in integrals])
    has_offset = np.transpose([integral.has_offset for integral in integrals])
    grid = np.unique([*ends.flat, *begins[begins > 0], *problem.grid])

    along: list[Tangents] = [{} if key in blocked else {key: ONE} for key in problem.wrt]
    recorder = _recorder(system, problem.counts, [i.integrand for i in integrals], along)
    offset_slopes = tuple(differentiate(i.offset, d) for d in along for i in integrals)
    offsets_move = any(slope is not ZERO for slope in offset_slopes)
    shape, each_observable = (len(along), len(integrals)), np.arange(len(integrals))
    # A row has the observables at an instant, the derivatives, and the observables' integrals.
    is_instant = np.array([kind.start is None for kind in problem.observables])
    instants = tuple(itertools.compress(expressions, is_instant))
    summed = tuple(itertools.compress(expressions, ~is_instant))
    places = np.where(is_instant, is_instant.cumsum(), (~is_instant).cumsum() - len(summed)) - 1
    values = Columns(places, spans_of(problem, problem.observables, grid))

    def derivatives(rows: np.ndarray) -> np.ndarray:
        rows = rows[..., len(instants) : rows.shape[-1] - len(summed)]
        # (path, point, grid, offset or integral, observable, parameter)
        parts = np.swapaxes(rows.reshape(*rows.shape[:3], -1, *shape), -1, -2)
        from_zero = parts[:, :, :, -1]

        def at(times: np.ndarray) -> np.ndarray:
            return from_zero[:, :, np.searchsorted(grid, times), each_observable]

        slopes = at(ends) - at(begins) * (begins > 0)[..., None] if begins.any() else at(ends)
        slopes = slopes * scales[..., None]
        if offsets_move:
            slopes = slopes + parts[:, :, :1, 0] * has_offset[..., None]
        return slopes

    def summarise(parts: Contributions) -> Moments:
        assert parts.slopes is not None
        return Moments.of(parts.slopes)

    def contributions(rows: np.ndarray) -> Contributions:
        return Contributions(values.take(rows)[..., None], derivatives(rows))

    outputs = instants + (offset_slopes if offsets_move else ())
    plan = Plan(system, outputs, dataclasses.replace(recorder, summed=summed), NEXT_REACTION)
    sampling = problem.sampling(STREAM, plan, summarise, lambda summary: _supported(summary, falls))
    return of_contributions(problem, sampling._replace(grid=grid), contributions)
