"""Gradients and Hessians at fixed times."""

import functools
from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np

from jaxctmc.algorithms.common.arrays import assigned, namespace
from jaxctmc.algorithms.common.contributions import Contributions, accompanied, of_contributions
from jaxctmc.algorithms.common.directions import directions, start_score
from jaxctmc.algorithms.common.estimator import Estimator
from jaxctmc.algorithms.common.observing import Observing
from jaxctmc.algorithms.common.smoothness import blocked_parameters
from jaxctmc.algorithms.common.targets import pairs
from jaxctmc.algorithms.likelihood_ratio.scores import score_terms, second_score_terms
from jaxctmc.algorithms.likelihood_ratio.summary import ScoreMoments
from jaxctmc.algorithms.problem import Problem
from jaxctmc.engine.system import System
from jaxctmc.engine.tallies import Term
from jaxctmc.execution.sampling import Sampling
from jaxctmc.symbolic.calculus import differentiate
from jaxctmc.symbolic.expression import ZERO, Expr, sym

GRADIENT_STREAM, HESSIAN_STREAM = "score", "score2"


def direct_slopes(
    recording: Observing, slopes: Sequence[Sequence[Expr]]
) -> Callable[[np.ndarray], np.ndarray | None]:
    """Record the slopes (observable, entry) that are not 0. The reader gives None if all are."""
    places = [(o, j) for o, row in enumerate(slopes) for j, e in enumerate(row) if e is not ZERO]
    if not places:
        return lambda rows: None
    kinds = [recording.problem.observables[o] for o, _ in places]
    columns = recording.observe([slopes[o][j] for o, j in places], kinds)
    observables, entries = np.transpose(places)
    shape = len(slopes), len(slopes[0])

    def read(rows: np.ndarray) -> np.ndarray:
        taken = columns.take(rows)
        dense = namespace(rows).zeros(taken.shape[:-1] + shape)
        return assigned(dense, (..., observables, entries), taken)

    return read


def _with_starts(problem: Problem, system: System, names: Sequence[str]) -> System:
    """With variables that keep what a start at the steady state has brought along."""
    return system.with_variables(dict.fromkeys(names, ZERO)) if problem.settling else system


def _from_the_start(
    recording: Observing, sums: Sequence[Iterable[Term]], names: Sequence[str]
) -> Callable[[np.ndarray], np.ndarray]:
    """Record derivatives of the log-likelihood, with those of the start under some names."""
    along_the_path = recording.tally(sums)
    if not recording.problem.settling:
        return along_the_path.take
    of_start = recording.instants(map(sym, names))
    return lambda rows: along_the_path.take(rows) + of_start.take(rows[..., :1, :])


def score_sampling(
    problem: Problem, system: System, expressions: list[Expr], kind: str, blocked: Collection[str]
) -> Sampling:
    """The gradient of the means of some expressions on any system, by `lr`, `clr` or `lr-cv`."""
    system, along = directions(problem, system, blocked)
    recording = Observing(problem)
    values = recording.observe(expressions)
    names = list(map(start_score, problem.wrt))
    scores = _from_the_start(recording, score_terms(system, along), names)
    slopes = direct_slopes(recording, [[differentiate(f, d) for d in along] for f in expressions])

    def summarise(rows: np.ndarray) -> ScoreMoments:
        return ScoreMoments.of(values.take(rows), scores(rows), slopes(rows))

    def contributions(rows: np.ndarray) -> Contributions:
        return Contributions(values.take(rows)[..., None], slopes(rows), scores(rows), kind != "lr")

    reading = ScoreMoments.reading_of_draws if problem.model.has_draws else ScoreMoments.reading
    read = functools.partial(reading, kind=kind)
    plan = recording.plan(_with_starts(problem, system, names))
    sampling = problem.sampling(GRADIENT_STREAM, plan, summarise, read)
    return accompanied(problem, sampling, contributions)


def gradient(problem: Problem, kind: str) -> Estimator:
    """d E f = E[df + f W], with W the score (Hashemi et al., 2016, (12) to (15) and (18))."""
    system = problem.system()
    blocked = blocked_parameters(problem, system)
    sampling = score_sampling(problem, system, problem.expressions, kind, blocked)
    return Estimator(kind, (sampling,), blocked=blocked)


def hessian(problem: Problem) -> Estimator:
    """The weight is W_i W_j + W_ij, which has mean 0, so f is centred too (Wolf, 2014, 4.1)."""
    system = problem.system()
    blocked = blocked_parameters(problem, system, order=2)
    system, along = directions(problem, system, blocked, order=2)
    count, entries = len(along), pairs(len(along))
    recording = Observing(problem)
    values = recording.observe(problem.expressions)
    names = list(map(start_score, problem.wrt))
    scores = _from_the_start(recording, score_terms(system, along), names)
    second_names = [start_score(problem.wrt[i], problem.wrt[j]) for i, j in entries]
    second_terms = [second_score_terms(system, along[i], along[j]) for i, j in entries]
    curvatures = _from_the_start(recording, second_terms, second_names)
    derivatives = []
    for f in problem.expressions:
        first = [differentiate(f, tangents) for tangents in along]
        derivatives.append(first + [differentiate(first[i], along[j]) for i, j in entries])
    slopes = direct_slopes(recording, derivatives)
    i, j = np.transpose(entries)

    def contributions(rows: np.ndarray) -> Contributions:
        w, g = scores(rows), slopes(rows)
        if g is not None:
            g[..., count:] += g[..., i] * w[..., None, j] + g[..., j] * w[..., None, i]
        second = w[..., i] * w[..., j] + curvatures(rows)
        return Contributions(values.take(rows)[..., None], g, np.concatenate([w, second], -1))

    def summarise(parts: Contributions) -> ScoreMoments:
        assert parts.scores is not None
        return ScoreMoments.of(parts.values[..., 0], parts.scores, parts.slopes)

    plan = recording.plan(_with_starts(problem, system, names + second_names))
    sampling = problem.sampling(HESSIAN_STREAM, plan, summarise, ScoreMoments.reading)
    return Estimator("lr", (of_contributions(problem, sampling, contributions),), blocked=blocked)
