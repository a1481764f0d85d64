"""How far a rare hit takes an observable, however briefly.

If its effect soon fades, few paths are caught in it at an output time, even among those with a hit.
The ratio of two integrals of high powers shows the peak of every path.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxctmc.algorithms.common.rare.survey import Survey
from jaxctmc.algorithms.problem import Problem
from jaxctmc.engine.recording import Columns, Recording
from jaxctmc.symbolic.expression import TIME_NAME, ZERO, mul

POWER = 4
USUAL = 0.9  # The quantile of the survey's paths that counts as no excursion.


def record_powers(problem: Problem, recording: Recording) -> Columns:
    """Of the observables that are read at an instant, and that only jumps move."""
    flowing = {TIME_NAME, *problem.model.flows}
    products = {pair.product for pair in problem.statistics.pairs} if problem.statistics else ()
    watched = [
        f if o.start is None and i not in products and flowing.isdisjoint(f.symbols) else ZERO
        for i, (o, f) in enumerate(zip(problem.observables, problem.expressions, strict=True))
    ]
    return recording.integrals(mul(*[f] * n) for n in (POWER, 2 * POWER) for f in watched)


class Excursions(NamedTuple):
    sizes: np.ndarray  # (point, 1, observable): the highest peak, above what is usual.
    weight: np.ndarray  # (point, 1, 1, 1): that of a path which has one so high.

    @staticmethod
    def of(survey: Survey, powers: np.ndarray, weights: np.ndarray) -> Excursions:
        """From some paths' `powers` (path, point, column) and `weights` (path, point, 1)."""
        lower, higher = np.split(powers, 2, -1)
        peaks = np.nan_to_num((higher / lower) ** (1 / POWER), posinf=0)
        if survey.problem.tables is None:
            seen = np.nan_to_num(np.abs(survey.at(survey.problem.expressions)))
            usual = np.quantile(seen, USUAL, 0).max(1)
        else:
            usual = peaks.min(0)
        excess = np.maximum(peaks - usual, 0) * (weights > 0)
        weight = np.nan_to_num((weights * excess**2).max(0) / excess.max(0) ** 2).max(-1)
        return Excursions(excess.max(0)[:, None], weight[:, None, None, None])
