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

from jaxctmc.estimators.rare.screening import changed_by
from jaxctmc.estimators.sampling.differentiable import namespace
from jaxctmc.estimators.sampling.observables import Observing
from jaxctmc.estimators.sampling.score import (
    Tangents,
    blocked_parameters,
    directions,
    draw_score_terms,
    start_score,
    unseen,
)
from jaxctmc.estimators.sampling.scored_paths import direct_derivatives
from jaxctmc.estimators.sampling.stationary import relevant
from jaxctmc.ssa.recorders import Term
from jaxctmc.symbolic.calculus import differentiate, is_linear, split_constant
from jaxctmc.symbolic.draws import Draw, draws_in, typical
from jaxctmc.symbolic.evaluate import Values, tabulate
from jaxctmc.symbolic.expression import ONE, ZERO, Expr, apply, sym, walk, where
from jaxctmc.system import Jump, System
from jaxctmc.tasks.problem import Problem


class _Count(NamedTuple):
    """A reaction's firings, or the molecules that its bursts add to one species."""

    reaction: int
    size: Expr  # What one firing adds to it.
    rate: Expr  # Its mean growth: the propensity times the mean size.
    change: dict[str, int]  # What one unit of it does to the state.

    @property
    def compensated(self) -> Term:
        """Less the integral of its rate, it has mean 0."""
        return Term(flow=-self.rate, reaction=self.reaction, jump=self.size)


class _RateDerivative(NamedTuple):
    """The derivative of one count's rate by a parameter, up to a constant factor."""

    place: int  # Of the count.
    exposure: Term  # Its integral over time.
    score: Term | Expr  # A start brings its score in a variable.


class _Dependence(NamedTuple):
    term: _RateDerivative
    parameter: int
    factor: Expr


def has_known_mean(burst: Expr) -> bool:
    """True if `typical` gives the exact mean of a count after a burst."""
    draws = draws_in([burst])
    is_rounded = any(node.op == "whole" for node in walk([burst]))
    return not draws or (len(draws) == 1 and not is_rounded and not Draw.of(draws[0]).bounds)


def _counts(jump: Jump, k: int, species: Sequence[str]) -> Iterator[_Count]:
    yield _Count(k, ONE, jump.rate, dict(jump.change))
    for name, burst in jump.moves:
        if name in species and has_known_mean(burst):
            mean = typical(burst) - sym(name)
            yield _Count(k, burst - sym(name), jump.rate * mean, {name: 1})


def _through_rate(
    system: System, place: int, count: _Count, tangents: Tangents
) -> Iterator[tuple[_RateDerivative, Expr]]:
    """Each with its factor. The firings of a reaction carry the score of its propensity."""
    if count.size is not ONE:
        yield _RateDerivative(place, Term(differentiate(count.rate, tangents)), Term(ZERO)), ONE
        return
    constant, rate_law = split_constant(count.rate, system.moving)
    if (derivative := differentiate(constant, tangents)) is not ZERO:
        factor = where(apply("eq", derivative, 0), 0, derivative / constant)
        yield _RateDerivative(place, Term(count.rate), count.compensated), factor
    if (derivative := differentiate(rate_law, tangents)) is not ZERO:
        flow = unseen(rate_law, derivative) - constant * derivative
        score = Term(flow, reaction=count.reaction, jump=derivative / rate_law)
        yield _RateDerivative(place, Term(constant * derivative), score), ONE


def _dependences(
    problem: Problem, system: System, counts: Sequence[_Count], along: Sequence[Tangents]
) -> Iterator[_Dependence]:
    for j, (key, tangents) in enumerate(zip(problem.wrt, along, strict=True)):
        for place, count in enumerate(counts):
            if not count.rate.symbols.isdisjoint(tangents):
                found = _through_rate(system, place, count, tangents)
                yield from (_Dependence(own, j, factor) for own, factor in found)
        # A draw or a stationary start moves no rate, so it has only a score.
        of_start = [sym(start_score(key))] * bool(problem.settling)
        scores: list[Term | Expr] = [*draw_score_terms(system, tangents), *of_start]
        yield from (_Dependence(_RateDerivative(0, Term(ZERO), own), j, ONE) for own in scores)


class Factors(NamedTuple):
    """The constant factors, as a matrix (parameter, rate derivative).

    It is sparse, so that a rate constant of 0 spoils only its own parameters.
    """

    values: np.ndarray
    parameters: np.ndarray
    terms: np.ndarray
    parameter_count: int

    def by_parameter(self, by_term: np.ndarray) -> np.ndarray:
        """From (path, target, rate derivative) to (path, target, parameter)."""
        paths, targets, terms = by_term.shape
        if (xp := namespace(by_term)) is not np:
            sums = xp.zeros((paths, targets, self.parameter_count))
            return sums.at[..., self.parameters].add(by_term[..., self.terms] * self.values)
        places = self.parameters, self.terms
        matrix = sparse.csr_array((self.values, places), (self.parameter_count, terms))
        return (matrix @ by_term.reshape(paths * targets, terms).T).T.reshape(paths, targets, -1)


class GridPaths(NamedTuple):
    """Paths seen at the *nodes* of a grid, which part it into pieces. Paths are the last axis."""

    grid: np.ndarray
    ends: np.ndarray  # (target,): the node of its time.
    counts: np.ndarray  # (node, species, path)
    compensated: np.ndarray  # (piece, reaction, path)
    exposures: np.ndarray  # (rate derivative, piece, path)
    scores: np.ndarray  # (path, node, rate derivative): from the start up to each node.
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
        if problem.settling:
            system = system.with_variables({start_score(key): ZERO for key in problem.wrt})
        self.system = system

        # Only these species, and the reactions that change them, can affect an outcome.
        counted = {o.reaction for o in problem.observables if o.reaction is not None}
        read = [*problem.expressions, *(system.jumps[k].rate for k in counted)]
        reached = set(relevant(system, read))
        self.species = [s for s in problem.model.species if s in reached & problem.model.changing]
        counts = [
            count
            for k, jump in enumerate(system.jumps)
            if k in counted or not reached.isdisjoint(changed_by(jump))
            for count in _counts(jump, k, self.species)
        ]
        self.rates = [count.rate for count in counts]
        changes = [[count.change.get(s, 0) for s in self.species] for count in counts]
        self.changes = np.array(changes, float).reshape(len(counts), len(self.species))

        self._dependences = list(_dependences(problem, system, counts, along))
        terms = self._terms = list(dict.fromkeys(each.term for each in self._dependences))
        self.derivative_counts = np.array([term.place for term in terms], int)

        recording = Observing(problem)

        def column(of: Term | Expr) -> int:
            found = recording.sums([[of]]) if isinstance(of, Term) else recording.instants([of])
            return found.indices[0]

        recording.instants(map(sym, system.variables))
        self._counts = np.array([system.variables.index(s) for s in self.species], int)
        self._outcomes = recording.observe(problem.expressions)
        self._compensated = np.array([column(count.compensated) for count in counts], int)
        self._exposures = np.array([column(term.exposure) for term in terms], int)
        self._scores = np.array([column(term.score) for term in terms], int)
        derivatives = [[differentiate(f, d) for d in along] for f in problem.expressions]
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
        has_resets = bool(self.system.triggers or self.system.flows or self.problem.model.has_draws)
        return not has_resets and all(is_linear(f, self.problem.counts) for f in formulas)

    def factors(self, constants: Values, xp: ModuleType = np) -> Factors:
        place, found = {term: i for i, term in enumerate(self._terms)}, self._dependences
        values = tabulate([each.factor for each in found], constants, (), xp)
        parameters = np.array([each.parameter for each in found], int)
        terms = np.array([place[each.term] for each in found], int)
        return Factors(values, parameters, terms, len(self.problem.wrt))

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
        if derivatives is not None:
            derivatives = derivatives.reshape(paths, self.targets, -1)
        return GridPaths(
            grid=grid,
            ends=np.repeat(np.searchsorted(grid, problem.times), len(problem.observables)),
            counts=by_node[:, self._counts],
            compensated=xp.diff(by_node[:, self._compensated], axis=0),
            exposures=xp.diff(by_node[:, self._exposures], axis=0).swapaxes(0, 1),
            scores=xp.take(rows, self._scores, axis=2),
            outcomes=self._outcomes.take(at_outputs).reshape(paths, -1).T,
            accrued=self._accrued(by_node, grid),
            derivatives=derivatives,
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
