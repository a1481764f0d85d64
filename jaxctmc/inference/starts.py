"""The distribution from which the paths behind the data start, at some values of the parameters."""

import math
from typing import NamedTuple, cast

import numpy as np

from jaxctmc.errors import ModelError, SimulationError
from jaxctmc.estimators.exact.formulas import FSPFormulas
from jaxctmc.estimators.exact.settings import LEAST_LOST, Exact
from jaxctmc.estimators.exact.stationary import solved_equilibrium
from jaxctmc.fsp.generator import Generator, reachable
from jaxctmc.fsp.states import Box, TooManyStates
from jaxctmc.fsp.stationary import closed_sets
from jaxctmc.run.starts import FromDistribution
from jaxctmc.symbolic.evaluate import Values
from jaxctmc.symbolic.expression import sym
from jaxctmc.tasks.problem import Problem

AUTO_STATES = 200_000
SOLVE_JUMPS, STATE_JUMPS = 5e5, 2e3  # The work of a steady state: in all, and for each state.
SEVERAL_STEADY_STATES = "A steady start needs one steady state, and there may be another."


class InitialDistribution(NamedTuple):
    """Of one condition. Variables that it does not give start as the model says."""

    variables: dict[str, np.ndarray]
    probability: np.ndarray
    lost: float = 0.0
    generator: Generator | None = None  # On its states, if it is a steady state.

    @staticmethod
    def on(
        problem: Problem, generator: Generator, probability: np.ndarray, lost: float = 0.0
    ) -> "InitialDistribution":
        names = problem.given_variables
        columns = generator.chain.at(list(map(sym, names)), generator.states).T
        variables = dict(zip(names, columns, strict=True))
        return InitialDistribution(variables, probability, lost, generator)

    @property
    def jumps(self) -> int:
        return int(SOLVE_JUMPS + STATE_JUMPS * len(self.probability)) if self.generator else 0


def _settling(problem: Problem, values: np.ndarray, point: int) -> FSPFormulas:
    assert problem.settling
    return FSPFormulas(problem.settling.moved_to(values).at_point(point), 0)


def initial_distributions(
    problem: Problem, values: np.ndarray, depth: float, limit: int
) -> list[InitialDistribution]:
    """By condition. A steady state is cut where it loses about exp(-depth)."""
    if not problem.settling:
        given = [
            InitialDistribution(
                dict(zip(own.variables, own.states.T, strict=True)), own.probability, own.lost
            )
            for own in cast(tuple[FromDistribution], problem.starts)
        ]
        return (given or [InitialDistribution({}, np.ones(1))]) * problem.points
    given, settings = [], Exact(limit, max(math.exp(-depth), LEAST_LOST))
    for point in range(problem.points):
        try:
            found, _ = solved_equilibrium(_settling(problem, values, point), settings)
        except TooManyStates:
            raise TooManyStates(f"more than {limit:,} states for the steady state") from None
        except SimulationError as error:  # A search takes such values for impossible ones.
            raise ModelError(str(error)) from None
        if found.beyond is not None:
            raise ModelError(SEVERAL_STEADY_STATES)
        lost = float(np.sum(found.probability * found.tails)) + found.accuracy.absolute
        given.append(InitialDistribution.on(problem, found.generator, found.probability, lost))
    return given


def recurrent_states(
    problem: Problem, values: np.ndarray, point: int, tops: Values, depth: float, limit: int
) -> InitialDistribution:
    """The states of a steady start whose counts are at most `tops`, with even probabilities."""
    formulas = _settling(problem, values, point)
    timeline = formulas.timeline(0, math.exp(-depth))
    starts = formulas.initial_measure(timeline, 0).settled(timeline, formulas.jets).cells.states
    chain = timeline.at_rest()
    high = np.array([tops.get(name, limit) for name in chain.species], np.int64)
    whole = reachable(chain, starts, Box(0 * high, np.maximum(high, starts.max(0))), limit)
    closed, *others = closed_sets(whole, whole.checked_weights())
    if others:
        raise ModelError(SEVERAL_STEADY_STATES)
    generator = whole.restricted(closed)
    return InitialDistribution.on(problem, generator, np.full(len(generator), 1 / len(generator)))
