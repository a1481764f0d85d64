"""A problem at large counts, solved for many values of its constants at once."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.algorithms.problem import Problem
from jaxctmc.statespace.limit.equations import Equations, Order
from jaxctmc.statespace.limit.field import Formulas
from jaxctmc.statespace.limit.smoothing import Smoothed
from jaxctmc.statespace.limit.solver import Accuracy, Solution, Solver
from jaxctmc.symbolic.evaluate import Values, at_points
from jaxctmc.symbolic.expression import Expr

JOINT_SIZE = 200  # Of the lanes that are solved together, which share the cost of NumPy's calls.
PAIR = 2  # Lanes that stay together: with the same steps, their errors cancel in a difference.


class Lanes(NamedTuple):
    points: np.ndarray  # Of the sweep.
    shifts: Values = {}  # Of some constants, in each lane.


class Solved(NamedTuple):
    """Some of the lanes."""

    solution: Solution
    constants: Values

    @property
    def lanes(self) -> int:
        return self.solution.inputs.shape[-1]


class Limit:
    """`integrands` gives the formulas to integrate along the way."""

    def __init__(
        self, problem: Problem, order: Order, integrands: Callable[[Equations], Sequence[Expr]]
    ) -> None:
        self._problem = problem
        self._smoothed = Smoothed.of(problem.model)
        given = self._smoothed.constants(problem.given, problem.constants, {})
        system = dataclasses.replace(problem, model=self._smoothed.model).system(given)
        self.equations = Equations(self._smoothed, system, order)
        self._formulas = Formulas(self.equations, integrands(self.equations))

    def _solved(self, lanes: Lanes, grid: np.ndarray, accuracy: Accuracy) -> Solved:
        given = at_points(self._problem.given, lanes.points)
        rounded = at_points(self._problem.constants, lanes.points)

        def constants_of(shocks: Values) -> Values:
            return self._smoothed.constants(given, rounded, {**lanes.shifts, **shocks})

        solver = Solver(self._formulas, constants_of, len(lanes.points), accuracy)
        return Solved(solver.solve(grid), constants_of({}))

    def solve(self, lanes: Lanes, grid: np.ndarray, accuracy: Accuracy) -> Iterator[Solved]:
        """The lanes in order, some at a time."""
        count = max(JOINT_SIZE // self._formulas.size // PAIR, 1) * PAIR
        for at in range(0, len(lanes.points), count):
            some = slice(at, at + count)
            shifts = {key: shift[some] for key, shift in lanes.shifts.items()}
            yield self._solved(Lanes(lanes.points[some], shifts), grid, accuracy)


def sampled_points(problem: Problem, most: int) -> Lanes:
    """Spread over the sweep, with both its ends."""
    return Lanes(np.unique(np.linspace(0, problem.points - 1, most).round().astype(int)))
