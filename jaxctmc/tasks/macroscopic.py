"""A problem's macroscopic limit (rate equations and linear noise), solved for many values at once.

A *lane* is one solve: a point of the sweep and, for a derivative, one parameter.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.ode.compiled_expressions import Direction
from jaxctmc.ode.equations import Equations, Order
from jaxctmc.ode.macroscopic import Smoothed
from jaxctmc.ode.solver import (
    CompiledEquations,
    InitialMoments,
    ODEAccuracy,
    ODESolution,
    ODESolver,
)
from jaxctmc.symbolic.evaluate import Values, at_points, evaluate
from jaxctmc.symbolic.expression import Expr, sym
from jaxctmc.tasks.problem import Problem

JOINT_SIZE = 200  # Of the lanes that are solved together, which share the cost of NumPy's calls.
PAIR = 2  # Lanes that stay together: with the same steps, they can be compared closely.


class Lanes(NamedTuple):
    points: np.ndarray  # Of the sweep.
    by: np.ndarray | None = None  # For derivatives, each lane's place among the problem's `wrt`,
    shifts: np.ndarray | None = None  # and what is added to that constant.


class Solved(NamedTuple):
    """The solution for one group of lanes."""

    solution: ODESolution
    constants: Values

    @property
    def lanes(self) -> int:
        return self.solution.inputs.shape[-1]


def _seed(key: str) -> str:
    """The constant that is 1 in the lanes that are differentiated by this one."""
    return f"(seed {key})"


class Limit:
    """A problem's macroscopic equations. `integrands` gives formulas to integrate along the way.

    `initial` has the moments of each of the problem's starts, and then their derivatives by each
    of its parameters. Without it, the equations start as the model says.
    """

    def __init__(
        self,
        problem: Problem,
        order: Order,
        integrands: Callable[[Equations], Sequence[Expr]],
        differentiates: bool = False,
        initial: Sequence[InitialMoments] = (),
    ) -> None:
        self._problem, self._initial = problem, initial
        self._smoothed = smoothed = Smoothed.of(problem.model)
        given = smoothed.constants(problem.given, problem.constants, {})
        system = dataclasses.replace(problem, model=smoothed.model).limit_system(given)
        seeds = {key: sym(_seed(key)) for key in problem.wrt}
        self._tangents = smoothed.with_starts(seeds, problem.given) if differentiates else {}
        self._direction = Direction("derivative", frozenset(self._tangents))
        directions = [self._direction] * differentiates
        drawn = smoothed.drawn_starts.union(*(moments.variables for moments in initial))
        smoothed = smoothed._replace(drawn_starts=drawn)
        self.equations = Equations(smoothed, system, order, problem.integrands, directions)
        self._program = CompiledEquations(self.equations, integrands(self.equations), problem.given)

    def _solved(self, lanes: Lanes, grid: np.ndarray, accuracy: ODEAccuracy) -> Solved:
        problem = self._problem
        given = at_points(problem.given, lanes.points)
        rounded = at_points(problem.constants, lanes.points)
        if lanes.by is None:
            constants = self._smoothed.constants(given, rounded, {})
            sizes = np.ones(len(lanes.points))
        else:
            seeds = {key: 1.0 * (lanes.by == i) for i, key in enumerate(problem.wrt)}
            shifts = {key: seed * lanes.shifts for key, seed in seeds.items()}
            constants = self._smoothed.constants(given, rounded, shifts)
            known = constants | {_seed(key): seed for key, seed in seeds.items()}
            tangents = evaluate(self._tangents.values(), known)
            constants.update(zip(map(self._direction.of, self._tangents), tangents, strict=True))
            sizes = np.abs(problem.wrt_values[lanes.points, lanes.by])
        solver = ODESolver(self._program, constants, sizes, accuracy, list(self._starts(lanes)))
        return Solved(solver.solve(grid), constants)

    def _starts(self, lanes: Lanes) -> Iterator[InitialMoments]:
        for lane, point in enumerate(lanes.points if self._initial else ()):
            variables, means, covariances = self._initial[point % len(self._initial)]
            jet = [0] if lanes.by is None else [0, 1 + lanes.by[lane]]
            yield InitialMoments(variables, means[jet], covariances[jet])

    def solve(self, lanes: Lanes, grid: np.ndarray, accuracy: ODEAccuracy) -> Iterator[Solved]:
        """The lanes in order, some at a time."""
        size = self._program.formulas.size * self.equations.jet
        count = max(JOINT_SIZE // size // PAIR, 1) * PAIR
        for at in range(0, len(lanes.points), count):
            some = lanes.points[at : at + count]
            rest = (None if part is None else part[at : at + count] for part in lanes[1:])
            yield self._solved(Lanes(some, *rest), grid, accuracy)


def sampled_points(problem: Problem, most: int) -> Lanes:
    """At most so many points, spread over the sweep and including both its ends."""
    return Lanes(np.unique(np.linspace(0, problem.points - 1, most).round().astype(int)))
