"""Gradients and Hessians at fixed times."""

from collections.abc import Collection

import numpy as np

from jaxctmc.algorithms.common.contributions import Contributions, of_contributions
from jaxctmc.algorithms.common.estimator import Estimator
from jaxctmc.algorithms.common.scored import for_gradient, for_hessian
from jaxctmc.algorithms.common.smoothness import blocked_parameters
from jaxctmc.algorithms.likelihood_ratio.summary import ScoreMoments
from jaxctmc.algorithms.problem import Problem
from jaxctmc.engine.system import System
from jaxctmc.execution.readings import Reading
from jaxctmc.execution.sampling import Sampling
from jaxctmc.symbolic.expression import Expr

GRADIENT_STREAM, HESSIAN_STREAM = "score", "score2"


def _summary(parts: Contributions) -> ScoreMoments:
    assert parts.scores is not None
    return ScoreMoments.of(parts.values[..., 0], parts.scores, parts.slopes)


def score_sampling(
    problem: Problem, system: System, expressions: list[Expr], kind: str, blocked: Collection[str]
) -> Sampling:
    """The gradient of the means of some expressions on any system, by `lr`, `clr` or `lr-cv`."""
    system, recording, centred = for_gradient(problem, system, expressions, blocked)

    def contributions(rows: np.ndarray) -> Contributions:
        return centred(rows)._replace(is_centred=kind != "lr")

    reading = ScoreMoments.reading_of_draws if problem.model.has_draws else ScoreMoments.reading
    is_own = expressions == problem.expressions  # And no difference between coupled copies.

    def read(summary: ScoreMoments) -> Reading:
        found = reading(summary, kind)
        return summary.floored(found) if is_own else found

    sampling = problem.sampling(GRADIENT_STREAM, recording.plan_with_states(system), _summary, read)
    return of_contributions(problem, sampling, contributions)


def gradient(problem: Problem, kind: str) -> Estimator:
    system = problem.system()
    blocked = blocked_parameters(problem, system)
    sampling = score_sampling(problem, system, problem.expressions, kind, blocked)
    return Estimator(kind, (sampling,), blocked=blocked)


def hessian(problem: Problem) -> Estimator:
    system = problem.system()
    blocked = blocked_parameters(problem, system, order=2)
    system, recording, contributions = for_hessian(problem, system, blocked)
    plan = recording.plan_with_states(system)
    sampling = problem.sampling(HESSIAN_STREAM, plan, _summary, ScoreMoments.reading)
    return Estimator("lr", (of_contributions(problem, sampling, contributions),), blocked=blocked)
