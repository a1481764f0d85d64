"""The largest weight that any state could give a row, for bounds on what a method has missed."""

import numpy as np

from jaxctmc.algorithms.observations import Observations
from jaxctmc.algorithms.problem import Problem
from jaxctmc.symbolic.evaluate import Values, at_points, evaluate
from jaxctmc.symbolic.expression import TIME_NAME, symbols_of
from jaxctmc.symbolic.laws import WHOLE_LAWS
from jaxctmc.symbolic.measurement import SEEN

COUNTS = np.unique(np.r_[0, np.geomspace(1, 1e10, 1200).round()])  # They are 2% apart.
ROWS_AT_ONCE = 1024


def log_ceilings(problem: Problem, data: Observations, constants: Values) -> np.ndarray:
    """By row. A probability is at most 1, and normal noise of a fixed size peaks at its mean.

    Any other density is maximised over a grid of counts.
    """
    table, variables = data.table, problem.model.variables
    total, random = np.zeros(len(table.times)), np.random.default_rng(0)
    for column, (_, scale, draw) in enumerate(data.measurements):
        if draw is None or draw.law in WHOLE_LAWS:
            continue
        density, seen = data.log_densities[column], table.values[:, column]
        grid = {name: random.permutation(COUNTS) for name in variables if name in density.symbols}
        is_plain = draw.law == "normal" and symbols_of([scale, draw.arguments[1]]).isdisjoint(grid)
        for first in range(0, len(seen), ROWS_AT_ONCE):
            rows = slice(first, first + ROWS_AT_ONCE)
            values = at_points(constants, data.points[rows, None])
            values |= {TIME_NAME: table.times[rows, None], SEEN: seen[rows, None]}
            if is_plain:
                (sd,) = evaluate([scale * draw.arguments[1]], values)
                logs = -np.log(np.abs(sd) * np.sqrt(2 * np.pi))
            else:
                (logs,) = evaluate([density], values | grid)
            highest = np.atleast_2d(np.where(logs < np.inf, logs, -np.inf)).max(1)
            total[rows] += np.where(np.isnan(seen[rows]), 0, highest)
    return total
