"""The pathwise derivative of a time integral, on the next reaction method (Wolf, 2014, 3.2.1).

Each observable is first written as an integral along the path, by Dynkin's formula or over a
window. The recorder then differentiates the jump times in the random time change representation.
"""

import dataclasses
import itertools
from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxctmc.estimators.likelihood_ratio import plus_start_score
from jaxctmc.estimators.pathwise.floors import Falls
from jaxctmc.estimators.sampling.contributions import Contributions, PathSums, sampling_of
from jaxctmc.estimators.sampling.observables import spans_of
from jaxctmc.estimators.sampling.score import Tangents, start_score, unseen
from jaxctmc.estimators.sampling.scored_paths import with_start_scores
from jaxctmc.network.observables import Observable
from jaxctmc.run.estimates import LEAST_EFFECTIVE_SIZE, UNSEEN, RawEstimate
from jaxctmc.run.sampling import Sampling
from jaxctmc.run.summaries import Moments
from jaxctmc.ssa.base import Move
from jaxctmc.ssa.layouts import Layout
from jaxctmc.ssa.next_reaction import NEXT_REACTION
from jaxctmc.ssa.process import Plan
from jaxctmc.ssa.recording import Columns
from jaxctmc.ssa.scope import Scope
from jaxctmc.symbolic.calculus import differentiate, is_linear, split_constant
from jaxctmc.symbolic.expression import ONE, ZERO, Expr, add, substitute, sym
from jaxctmc.system import System
from jaxctmc.tasks.problem import Problem

Gradients = tuple[tuple[Expr, ...], ...]  # (parameter, expression)

STREAM = "pathwise"
DEFAULT_WINDOW = 0.05  # Of the time, on either side.


class ClockDerivatives(NamedTuple):
    """A path's derivatives by one parameter."""

    time: jax.Array  # Of the last jump.
    clocks: tuple[jax.Array, ...]  # Each reaction's internal time.
    integrals: tuple[jax.Array, ...]


class PathwiseRecord(NamedTuple):
    by_parameter: tuple[ClockDerivatives, ...]
    sums: tuple[jax.Array, ...]


@dataclasses.dataclass(frozen=True)
class PathDerivative:
    """A `Recorder` of the derivatives (parameter, integrand), flattened; then of plain integrals.

    Integrals run from 0. A window is the difference of two of them, which is exact for any window.
    """

    integrands: tuple[Expr, ...]
    integrand_derivatives: Gradients
    rate_derivatives: Gradients
    summed: tuple[Expr, ...] = ()

    @property
    def columns(self) -> int:
        return len(self.integrands) * len(self.rate_derivatives) + len(self.summed)

    def expressions(self) -> Iterable[Expr]:
        yield from self.integrands + self.summed
        for derivatives in self.integrand_derivatives + self.rate_derivatives:
            yield from derivatives

    def cost(self, reactions: int) -> float:
        of_a_parameter = 1.5 + 0.6 * (reactions + len(self.integrands))  # A fit to timings.
        return len(self.rate_derivatives) * of_a_parameter

    def init(self, layout: Layout, like: jax.Array) -> PathwiseRecord:
        zero = jnp.zeros_like(like)
        clocks, integrals = (zero,) * len(layout.system.jumps), (zero,) * len(self.integrands)
        by_parameter = (ClockDerivatives(zero, clocks, integrals),) * len(self.rate_derivatives)
        return PathwiseRecord(by_parameter, (zero,) * len(self.summed))

    def update(
        self, layout: Layout, state: PathwiseRecord, scope: Scope, move: Move
    ) -> PathwiseRecord:
        rates = [scope(jump.rate) for jump in layout.system.jumps]
        values = [scope(integrand) for integrand in self.integrands]
        speed = _of_chosen(rates, move, otherwise=1.0)
        updated = []
        partials = zip(self.rate_derivatives, self.integrand_derivatives, strict=True)
        for before, (of_rates, of_integrands) in zip(state.by_parameter, partials, strict=True):
            clocks = _held(before.clocks, of_rates, scope, move.dt)
            integrals = _held(before.integrals, of_integrands, scope, move.dt)
            # The wait changes so that the reaction that fires reaches the same internal time.
            delay = -_of_chosen(clocks, move, otherwise=0.0) / speed
            time, moved = before.time + delay, _delayed(clocks, rates, delay)
            updated.append(ClockDerivatives(time, moved, _delayed(integrals, values, delay)))
        return PathwiseRecord(tuple(updated), tuple(_held(state.sums, self.summed, scope, move.dt)))

    def read(self, layout: Layout, state: PathwiseRecord, scope: Scope, dt: jax.Array) -> jax.Array:
        columns = []
        for own, partials in zip(state.by_parameter, self.integrand_derivatives, strict=True):
            for i, integrand in enumerate(self.integrands):
                # The last stretch ends at a fixed time, so it loses what the last jump is delayed.
                last_delay = scope(integrand) * own.time
                columns.append(own.integrals[i] + scope(partials[i]) * dt - last_delay)
        return jnp.stack(columns + _held(state.sums, self.summed, scope, dt))


def _of_chosen(options: Sequence[jax.Array], move: Move, otherwise: float) -> jax.Array:
    picked = jnp.full_like(move.dt, otherwise)
    for k, option in enumerate(options):
        picked = jnp.where(move.chosen == k, option, picked)
    return picked


def _held(
    sums: Sequence[jax.Array], derivatives: Sequence[Expr], scope: Scope, dt: jax.Array
) -> list[jax.Array]:
    """Integrals, or their derivatives, after a wait of fixed length."""
    return [
        so_far if derivative is ZERO else so_far + scope(derivative) * dt
        for so_far, derivative in zip(sums, derivatives, strict=True)
    ]


def _delayed(
    sums: Sequence[jax.Array], flows: Sequence[jax.Array], delay: jax.Array
) -> tuple[jax.Array, ...]:
    """The sums, with what a longer wait adds to them."""
    return tuple(so_far + flow * delay for so_far, flow in zip(sums, flows, strict=True))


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
    own_starts = dict(zip(system.variables, system.starts, strict=True))
    at_start = f if problem.starts else substitute(f, own_starts)  # The former is read at time 0.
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
    of_integrands, of_rates = [], []
    for tangents in along:
        unknown = add(*(unseen(factor, differentiate(factor, tangents)) for factor in factors))
        of_integrands.append(tuple(differentiate(f, tangents) + unknown for f in integrands))
        of_rates.append(tuple(differentiate(jump.rate, tangents) for jump in system.jumps))
    return PathDerivative(tuple(integrands), tuple(of_integrands), tuple(of_rates))


def _with_effective_firings(summary: Moments, falls: Falls) -> RawEstimate:
    """The estimate, whose effective size is at most the firings that carry a parameter's effect."""
    estimate = summary.estimate()
    firings = summary.n * np.array(falls.firings)[:, None, None]
    is_exact = (estimate.variance == 0) & (estimate.value != 0)  # It is one number on every path.
    size = np.minimum(np.where(is_exact, np.inf, estimate.effective_size), firings)
    return estimate._replace(effective_size=np.where(firings < LEAST_EFFECTIVE_SIZE, UNSEEN, size))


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
    grid = np.unique([*ends.flat, *begins[begins > 0], *problem.grid, *[0] * bool(problem.starts)])

    along: list[Tangents] = [{} if key in blocked else {key: ONE} for key in problem.wrt]
    recorder = _recorder(system, problem.counts, [i.integrand for i in integrals], along)
    offset_derivatives = tuple(differentiate(i.offset, d) for d in along for i in integrals)
    offsets_move = any(derivative is not ZERO for derivative in offset_derivatives)
    shape, each_observable = (len(along), len(integrals)), np.arange(len(integrals))
    # A row has the observables at an instant, the start's scores, the derivatives, and the
    # observables' integrals.
    of_start = tuple(sym(start_score(key)) for key in problem.wrt if problem.settling)
    is_instant = np.array([kind.start is None for kind in problem.observables])
    instants = tuple(itertools.compress(expressions, is_instant))
    summed = tuple(itertools.compress(expressions, ~is_instant))
    places = np.where(is_instant, is_instant.cumsum(), (~is_instant).cumsum() - len(summed)) - 1
    values = Columns(places, spans_of(problem, problem.observables, grid))
    shown = instants + of_start

    def derivatives(rows: np.ndarray) -> np.ndarray:
        rows = rows[..., len(shown) : rows.shape[-1] - len(summed)]
        # (path, point, grid, offset or integral, observable, parameter)
        parts = np.swapaxes(rows.reshape(*rows.shape[:3], -1, *shape), -1, -2)
        from_zero = parts[:, :, :, -1]

        def at(times: np.ndarray) -> np.ndarray:
            return from_zero[:, :, np.searchsorted(grid, times), each_observable]

        partials = at(ends) - at(begins) * (begins > 0)[..., None] if begins.any() else at(ends)
        partials = partials * scales[..., None]
        if offsets_move:
            partials = partials + parts[:, :, :1, 0] * has_offset[..., None]
        return partials

    def contributions(rows: np.ndarray) -> Contributions:
        scores = rows[:, :, :1, len(instants) : len(shown)] if of_start else None
        return Contributions(values.take(rows)[..., None], derivatives(rows), scores)

    def read(sums: PathSums) -> RawEstimate:
        return plus_start_score(problem, sums, _with_effective_firings(sums.plain, falls))

    outputs = shown + (offset_derivatives if offsets_move else ())
    recorder = dataclasses.replace(recorder, summed=summed)
    plan = Plan(with_start_scores(problem, system), outputs, recorder, NEXT_REACTION)
    return sampling_of(problem, STREAM, plan, contributions, read)._replace(grid=grid)
