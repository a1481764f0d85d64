"""Gradients and Hessians by the likelihood ratio: every parameter from one set of paths."""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from ..kernels.system import System
from ..network.calculus import differentiate
from ..network.expression import ZERO, Expr
from .moments import ScoreMoments
from .problem import Estimator, Problem, Sampling
from .recording import Recording
from .scores import Tangents, blocked_parameters, score_terms, second_score_terms, with_tangents


def pairs(count: int) -> list[tuple[int, int]]:
    """The order of a Hessian's distinct entries. They follow the gradient's in a reading."""
    return list(itertools.combinations_with_replacement(range(count), 2))


def directions(
    problem: Problem, system: System, blocked: dict[str, str], order: int = 1
) -> tuple[System, list[Tangents]]:
    counts = frozenset(name for name in system.variables if name.partition("@")[0] in problem.model.species)
    found: dict[str, Tangents] = {key: {} for key in problem.wrt}
    for key in [key for key in problem.wrt if key not in blocked] * order:
        system, found[key] = with_tangents(system, key, counts)
    return system, list(found.values())


def sparse_slopes(recording: Recording, slopes: Sequence[Sequence[Expr]]) -> Callable[[np.ndarray], np.ndarray | None]:
    """Record the direct derivatives (observable, entry) that are not 0; the reader gives None if all are."""
    places = [(o, j) for o, row in enumerate(slopes) for j, e in enumerate(row) if e is not ZERO]
    if not places:
        return lambda rows: None
    columns = recording.observe(
        [slopes[o][j] for o, j in places], [recording.problem.observables[o] for o, _ in places]
    )
    shape = len(slopes), len(slopes[0])

    def read(rows: np.ndarray) -> np.ndarray:
        taken = columns.take(rows)
        dense = np.zeros(taken.shape[:-1] + shape)
        dense[(..., *np.transpose(places))] = taken
        return dense

    return read


def score_sampling(
    problem: Problem, system: System, expressions: list[Expr], kind: str, blocked: dict[str, str]
) -> Sampling:
    system, along = directions(problem, system, blocked)
    recording = Recording(problem)
    values, scores = recording.observe(expressions), recording.tally(score_terms(system, along))
    slopes = sparse_slopes(recording, [[differentiate(f, tangents) for tangents in along] for f in expressions])
    return Sampling(
        "score", recording.plan(system), problem.constants, problem.grid,
        lambda rows: ScoreMoments.of(values.take(rows), scores.take(rows), slopes(rows)),
        functools.partial(ScoreMoments.reading, kind=kind), problem.points, common=False,
    )  # fmt: skip


def gradient(problem: Problem, kind: str) -> Estimator:
    """d E f = E[df + f W], with W the score (Hashemi et al., 2016, (12) to (15) and (18))."""
    system = problem.system()
    blocked = blocked_parameters(problem, system)
    return Estimator(kind, (score_sampling(problem, system, problem.expressions, kind, blocked),), blocked=blocked)


def hessian(problem: Problem) -> Estimator:
    """The weight is W_i W_j + W_ij, which has mean 0, so f is centred here too (Wolf, 2014, 4.1)."""
    system = problem.system()
    blocked = blocked_parameters(problem, system)
    system, along = directions(problem, system, blocked, order=2)
    entries = pairs(len(along))
    i, j = np.transpose(entries)
    recording = Recording(problem)
    values, scores = recording.observe(problem.expressions), recording.tally(score_terms(system, along))
    curvatures = recording.tally([second_score_terms(system, along[a], along[b]) for a, b in entries])
    first = [[differentiate(f, tangents) for tangents in along] for f in problem.expressions]
    slopes = sparse_slopes(recording, [row + [differentiate(row[a], along[b]) for a, b in entries] for row in first])

    def summarise(rows: np.ndarray) -> ScoreMoments:
        w, g = scores.take(rows), slopes(rows)
        if g is not None:
            g[..., len(along) :] += g[..., i] * w[..., None, j] + g[..., j] * w[..., None, i]
        return ScoreMoments.of(
            values.take(rows), np.concatenate([w, w[..., i] * w[..., j] + curvatures.take(rows)], -1), g
        )

    plan = recording.plan(system)
    sampling = Sampling(
        "score2", plan, problem.constants, problem.grid, summarise, ScoreMoments.reading, problem.points, False
    )
    return Estimator("lr", (sampling,), blocked=blocked)
