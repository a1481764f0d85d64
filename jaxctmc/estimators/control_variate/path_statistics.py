"""The running sums that a path keeps for a control variate, and their increments by piece.

The sums hold no weights, so one kernel serves the pilot and every control variate, observable and
time. A *target* is one observable at one time; targets are ordered by time, then observable.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxctmc.estimators.sampling.differentiable import namespace
from jaxctmc.estimators.sampling.observables import Observing
from jaxctmc.estimators.sampling.score import Tangents, blocked_parameters, directions, unseen
from jaxctmc.estimators.sampling.scored_paths import direct_derivatives
from jaxctmc.estimators.sampling.stationary import relevant
from jaxctmc.ssa.recorders import Term
from jaxctmc.symbolic.calculus import differentiate, is_linear, split_constant
from jaxctmc.symbolic.evaluate import Values, tabulate
from jaxctmc.symbolic.expression import ONE, ZERO, Expr, apply, sym, where
from jaxctmc.system import System
from jaxctmc.tasks.problem import Problem


class _RateDerivative(NamedTuple):
    """The derivative of one propensity by a parameter, up to a constant factor."""

    reaction: int
    exposure: Term  # Its integral over time.
    score: Term


class _Dependence(NamedTuple):
    rate_derivative: _RateDerivative
    parameter: int
    factor: Expr


def _compensated_count(system: System, k: int) -> Term:
    """A reaction's firings less the integral of its rate, which have mean 0."""
    return Term(flow=-system.jumps[k].rate, reaction=k, jump=ONE)


def _dependences(system: System, k: int, along: Sequence[Tangents]) -> Iterator[_Dependence]:
    rate = system.jumps[k].rate
    constant, rate_law = split_constant(rate, system.moving)
    for j, tangents in enumerate(along):
        if rate.symbols.isdisjoint(tangents):
            continue
        if (derivative := differentiate(constant, tangents)) is not ZERO:
            factor = where(apply("eq", derivative, 0), 0, derivative / constant)
            yield _Dependence(
                _RateDerivative(k, Term(rate), _compensated_count(system, k)), j, factor
            )
        if (derivative := differentiate(rate_law, tangents)) is not ZERO:
            score = Term(
                unseen(rate_law, derivative) - constant * derivative,
                reaction=k,
                jump=derivative / rate_law,
            )
            yield _Dependence(_RateDerivative(k, Term(constant * derivative), score), j, ONE)


class Factors(NamedTuple):
    """The constant factors, as a matrix (parameter, rate derivative).

    It is sparse, so that a rate constant of 0 spoils only its own parameters.
    """

    values: np.ndarray
    parameters: np.ndarray
    rate_derivatives: np.ndarray
    parameter_count: int

    def by_parameter(self, by_rate_derivative: np.ndarray) -> np.ndarray:
        """From (path, target, rate derivative) to (path, target, parameter)."""
        paths, targets, rate_derivatives = by_rate_derivative.shape
        if (xp := namespace(by_rate_derivative)) is not np:
            terms = by_rate_derivative[..., self.rate_derivatives] * self.values
            return (
                xp.zeros((paths, targets, self.parameter_count)).at[..., self.parameters].add(terms)
            )
        places = self.parameters, self.rate_derivatives
        matrix = sparse.csr_array((self.values, places), (self.parameter_count, rate_derivatives))
        return (matrix @ by_rate_derivative.reshape(paths * targets, rate_derivatives).T).T.reshape(
            paths, targets, -1
        )


class GridPaths(NamedTuple):
    """Paths seen at the *nodes* of a grid, which part it into pieces. Paths are the last axis."""

    grid: np.ndarray
    ends: np.ndarray  # (target,): the node of its time.
    counts: np.ndarray  # (node, species, path)
    compensated: np.ndarray  # (piece, reaction, path)
    exposures: np.ndarray  # (rate derivative, piece, path)
    scores: np.ndarray  # (path, piece, rate derivative): from time 0 to each piece's end.
    outcomes: np.ndarray  # (target, path)
    accrued: np.ndarray | None  # (node, target, path): the part of an integral that is past.
    derivatives: np.ndarray | None  # (path, target, parameter): the outcomes' direct derivatives.

    @property
    def paths(self) -> int:
        return self.outcomes.shape[-1]

    @property
    def is_open(self) -> np.ndarray:
        """(node, target): whether the outcome is still to come."""
        return np.arange(len(self.grid))[:, None] < self.ends


class PathStatistics:
    """The plan of a problem's paths: counts, compensated counts, and for a gradient, scores."""

    def __init__(self, problem: Problem) -> None:
        system = problem.system()
        self.problem = problem
        self.blocked = blocked_parameters(problem, system)
        system, along = directions(problem, system, self.blocked)
        self.system = system

        # Only these species, and the reactions that change them, can affect an outcome.
        reached = set(relevant(system, problem.expressions))
        self.species = [s for s in problem.model.species if s in reached & problem.model.changing]
        changes = [dict(jump.change) for jump in system.jumps]
        reactions = [k for k, change in enumerate(changes) if not reached.isdisjoint(change)]
        self.rates = [system.jumps[k].rate for k in reactions]
        self.changes = np.array(
            [[changes[k].get(s, 0) for s in self.species] for k in reactions], float
        ).reshape(len(reactions), len(self.species))

        self._dependences = [
            dependence for k in reactions for dependence in _dependences(system, k, along)
        ]
        self._rate_derivatives = list(
            dict.fromkeys(dependence.rate_derivative for dependence in self._dependences)
        )
        place = {k: i for i, k in enumerate(reactions)}
        self.derivative_reactions = np.array(
            [place[rate_derivative.reaction] for rate_derivative in self._rate_derivatives], int
        )

        recording = Observing(problem)
        recording.instants(map(sym, system.variables))
        self._counts = np.array([system.variables.index(s) for s in self.species], int)
        self._outcomes = recording.observe(problem.expressions)
        self._compensated = recording.sums(
            [_compensated_count(system, k)] for k in reactions
        ).indices
        self._exposures = recording.sums(
            [rate_derivative.exposure] for rate_derivative in self._rate_derivatives
        ).indices
        self._scores = recording.sums(
            [rate_derivative.score] for rate_derivative in self._rate_derivatives
        ).indices
        derivatives = [
            [differentiate(f, tangents) for tangents in along] for f in problem.expressions
        ]
        self._derivatives = direct_derivatives(recording, derivatives)
        self.plan = recording.plan(system)

    @property
    def targets(self) -> int:
        return len(self.problem.times) * len(self.problem.observables)

    @functools.cached_property
    def required(self) -> np.ndarray:
        """The nodes that every grid has."""
        return np.union1d(0.0, self.problem.grid)

    @functools.cached_property
    def is_linear(self) -> bool:
        """True if all rates and observables are linear, so the adjoint is exact in every state."""
        formulas = [*self.rates, *self.problem.expressions]
        has_resets = bool(self.system.triggers or self.system.flows)
        return not has_resets and all(is_linear(f, self.problem.counts) for f in formulas)

    def factors(self, constants: Values, xp: ModuleType = np) -> Factors:
        place = {rate_derivative: i for i, rate_derivative in enumerate(self._rate_derivatives)}
        return Factors(
            values=tabulate(
                [dependence.factor for dependence in self._dependences], constants, (), xp
            ),
            parameters=np.array([dependence.parameter for dependence in self._dependences], int),
            rate_derivatives=np.array(
                [place[dependence.rate_derivative] for dependence in self._dependences], int
            ),
            parameter_count=len(self.problem.wrt),
        )

    def spans(self, grid: np.ndarray) -> np.ndarray:
        """(piece, target): the weight with which each piece adds to an integral."""
        times = self.problem.times
        spans = np.zeros((len(grid) - 1, len(times), len(self.problem.observables)))
        for o, observable in enumerate(self.problem.observables):
            if observable.start is not None:
                is_inside = (grid[:-1, None] >= observable.start) & (grid[1:, None] <= times)
                spans[..., o] = is_inside / (times - observable.start if observable.per_time else 1)
        return spans.reshape(len(grid) - 1, self.targets)

    def on_grid(self, rows: np.ndarray, grid: np.ndarray) -> GridPaths:
        """From rows (path, node, column)."""
        paths, problem, xp = len(rows), self.problem, namespace(rows)
        by_node = rows.transpose(1, 2, 0).copy()
        at_outputs = rows[:, np.searchsorted(grid, problem.grid)]
        derivatives = self._derivatives(at_outputs)
        return GridPaths(
            grid=grid,
            ends=np.repeat(np.searchsorted(grid, problem.times), len(problem.observables)),
            counts=by_node[:, self._counts],
            compensated=xp.diff(by_node[:, self._compensated], axis=0),
            exposures=xp.diff(by_node[:, self._exposures], axis=0).swapaxes(0, 1),
            scores=xp.take(rows[:, 1:], self._scores, axis=2),
            outcomes=self._outcomes.take(at_outputs).reshape(paths, -1).T,
            accrued=self._accrued(by_node, grid),
            derivatives=None
            if derivatives is None
            else derivatives.reshape(paths, self.targets, -1),
        )

    def _accrued(self, by_node: np.ndarray, grid: np.ndarray) -> np.ndarray | None:
        if all(observable.start is None for observable in self.problem.observables):
            return None
        spans = self.spans(grid)[..., None]
        columns = np.tile(self._outcomes.indices, len(self.problem.times))
        xp = namespace(by_node)
        gains = xp.where(spans > 0, spans * xp.diff(by_node[:, columns], axis=0), 0)
        return xp.concatenate([np.zeros((1, *gains.shape[1:])), gains.cumsum(0)])


path_statistics_of = functools.lru_cache(maxsize=1)(PathStatistics)  # `auto` asks before it builds.


class SweepPoint(NamedTuple):
    """The path statistics at one point of a sweep."""

    path_stats: PathStatistics
    place: int
    constants: Values
    factors: Factors
    scales: np.ndarray  # (entry,): what puts each on the log scale.

    @staticmethod
    def of(path_stats: PathStatistics, place: int = 0) -> SweepPoint:
        problem = path_stats.problem
        constants = problem.constants_at(place)
        values = np.abs([constants[key] for key in problem.wrt] or [1.0])
        scales = np.where(values > 0, values, 1.0)
        return SweepPoint(path_stats, place, constants, path_stats.factors(constants), scales)

    @staticmethod
    def traced(path_stats: PathStatistics, constants: Values) -> SweepPoint:
        """Inside a JAX function, where nothing is put on the log scale."""
        return SweepPoint(path_stats, 0, constants, path_stats.factors(constants, jnp), np.ones(1))
