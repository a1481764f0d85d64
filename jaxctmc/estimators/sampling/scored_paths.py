"""Paths that record observables and, for their derivatives, the scores of a likelihood ratio."""

from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.estimators.sampling import score
from jaxctmc.estimators.sampling.contributions import Contributions
from jaxctmc.estimators.sampling.differentiable import assigned, namespace
from jaxctmc.estimators.sampling.observables import Observing
from jaxctmc.estimators.sampling.precision import pairs
from jaxctmc.ssa.recorders import Term
from jaxctmc.symbolic.calculus import differentiate
from jaxctmc.symbolic.expression import ZERO, Expr, sym
from jaxctmc.system import System
from jaxctmc.tasks.problem import Problem


class Scored(NamedTuple):
    """A system and what its paths record. A caller may add to the recording before its plan."""

    system: System
    recording: Observing
    contributions: Callable[[np.ndarray], Contributions]  # Of a block's rows.


def direct_derivatives(
    recording: Observing, derivatives: Sequence[Sequence[Expr]]
) -> Callable[[np.ndarray], np.ndarray | None]:
    """Record the direct derivatives (observable, entry) that are not 0.

    The reader gives None if all are 0.
    """
    numbered = enumerate(derivatives)
    places = [(o, j) for o, row in numbered for j, e in enumerate(row) if e is not ZERO]
    if not places:
        return lambda rows: None
    kinds = [recording.problem.observables[o] for o, _ in places]
    columns = recording.observe([derivatives[o][j] for o, j in places], kinds)
    observables, entries = np.transpose(places)
    shape = len(derivatives), len(derivatives[0])

    def read(rows: np.ndarray) -> np.ndarray:
        taken = columns.take(rows)
        dense = namespace(rows).zeros(taken.shape[:-1] + shape)
        return assigned(dense, (..., observables, entries), taken)

    return read


def _with_starts(problem: Problem, system: System, names: Sequence[str]) -> System:
    """The system with variables that hold the score of a stationary start."""
    return system.with_variables(dict.fromkeys(names, ZERO)) if problem.settling else system


def _from_the_start(
    recording: Observing, sums: Sequence[Iterable[Term]], names: Sequence[str]
) -> Callable[[np.ndarray], np.ndarray]:
    """Record derivatives of the log-likelihood, plus the start's, which those variables hold."""
    along_the_path = recording.tally(sums)
    if not recording.problem.settling:
        return along_the_path.take
    of_start = recording.instants(map(sym, names))
    return lambda rows: along_the_path.take(rows) + of_start.take(rows[..., :1, :])


def with_start_scores(problem: Problem, system: System) -> System:
    return _with_starts(problem, system, list(map(score.start_score, problem.wrt)))


def start_scores(recording: Observing) -> Callable[[np.ndarray], np.ndarray | None]:
    """Record the scores of a stationary start, as (..., 1, parameter). Other starts have none."""
    if not recording.problem.settling:
        return lambda rows: None
    columns = recording.instants(sym(score.start_score(key)) for key in recording.problem.wrt)
    return lambda rows: columns.take(rows[..., :1, :])


def start_has_derivatives(problem: Problem) -> bool:
    """Whether a parameter moves the values of a stationary start, besides their probabilities."""
    if (settling := problem.settling) is None:
        return False
    system = settling.system()
    return any(score.influence(system, key, settling.counts) != {key} for key in problem.wrt)


def for_means(problem: Problem, system: System) -> Scored:
    recording = Observing(problem)
    values = recording.observe(problem.expressions)
    return Scored(system, recording, lambda rows: Contributions(values.take(rows)[..., None]))


def for_gradient(
    problem: Problem, system: System, expressions: list[Expr], blocked: Collection[str]
) -> Scored:
    """d E f = E[df + f W], with W the score (Hashemi et al., 2016, (12) to (15) and (18))."""
    system, along = score.directions(problem, system, blocked)
    recording = Observing(problem)
    values = recording.observe(expressions)
    names = list(map(score.start_score, problem.wrt))
    scores = _from_the_start(recording, score.score_terms(system, along), names)
    partials = [[differentiate(f, d) for d in along] for f in expressions]
    derivatives = direct_derivatives(recording, partials)

    def contributions(rows: np.ndarray) -> Contributions:
        return Contributions(values.take(rows)[..., None], derivatives(rows), scores(rows))

    return Scored(_with_starts(problem, system, names), recording, contributions)


def for_hessian(problem: Problem, system: System, blocked: Collection[str]) -> Scored:
    """The weight is W_i W_j + W_ij, which has mean 0, so f is centred too (Wolf, 2014, 4.1)."""
    system, along = score.directions(problem, system, blocked, order=2)
    count, entries = len(along), pairs(len(along))
    recording = Observing(problem)
    values = recording.observe(problem.expressions)
    names = list(map(score.start_score, problem.wrt))
    scores = _from_the_start(recording, score.score_terms(system, along), names)
    second_names = [score.start_score(problem.wrt[i], problem.wrt[j]) for i, j in entries]
    second_terms = [score.second_score_terms(system, along[i], along[j]) for i, j in entries]
    curvatures = _from_the_start(recording, second_terms, second_names)
    derivatives = []
    for f in problem.expressions:
        first = [differentiate(f, tangents) for tangents in along]
        derivatives.append(first + [differentiate(first[i], along[j]) for i, j in entries])
    slopes = direct_derivatives(recording, derivatives)
    i, j = np.transpose(entries)

    def contributions(rows: np.ndarray) -> Contributions:
        w, g = scores(rows), slopes(rows)
        if g is not None:
            g[..., count:] += g[..., i] * w[..., None, j] + g[..., j] * w[..., None, i]
        second = w[..., i] * w[..., j] + curvatures(rows)
        return Contributions(values.take(rows)[..., None], g, np.concatenate([w, second], -1))

    return Scored(_with_starts(problem, system, names + second_names), recording, contributions)
