"""The stationary law on a finite projection of the state space, by a sparse solve."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from jaxctmc.algorithms.common.directions import start_score
from jaxctmc.algorithms.common.estimation import JUMPS_A_SECOND, NANOSECONDS
from jaxctmc.algorithms.common.laws import Branching, marginal_of
from jaxctmc.algorithms.common.mixing import relevant
from jaxctmc.algorithms.common.steady import (
    UNSETTLED,
    Steady,
    is_settled,
    steady_need,
    without_unknown_slopes,
)
from jaxctmc.algorithms.method import Answer, Rival, Task
from jaxctmc.algorithms.problem import Problem
from jaxctmc.algorithms.projection.covariances import covariances
from jaxctmc.algorithms.projection.settings import Exact
from jaxctmc.algorithms.projection.tolerance import (
    DEFAULT_RTOL,
    MOST_ENLARGEMENTS,
    NEGLIGIBLE,
    smaller,
)
from jaxctmc.checks import positive, whole
from jaxctmc.errors import ModelError, SimulationError, shorten
from jaxctmc.execution.histogram import Law
from jaxctmc.execution.readings import NORMAL_FREEDOM, Z95
from jaxctmc.execution.run import Run
from jaxctmc.execution.settings import Effort
from jaxctmc.execution.starts import FromLaw
from jaxctmc.network.model import initial
from jaxctmc.statespace.equilibrium import Equilibrium, NoUniqueLaw, equilibrium
from jaxctmc.statespace.scouting import TooMuchWork
from jaxctmc.statespace.space import Chain, TooManyStates

STATE_JUMPS = 8000  # Finding a state and solving for it, in widening boxes, takes this many jumps.
# Under `seconds`, a try that fails must leave chains the time to settle. So it takes a share of the
# time left, but any budget allows for the states of a small network.
SECONDS_SHARE, LEAST_SECONDS = 0.25, 0.2


def _law(chain: Chain, start: np.ndarray, settings: Exact) -> Equilibrium:
    limit = whole(settings.max_states, "max_states")
    try:
        return equilibrium(chain, start, limit, positive(settings.boundary_mass, "boundary_mass"))
    except NoUniqueLaw as error:
        raise NoUniqueLaw(
            f"The network has no single steady state: {error}. "
            "Ask for a fixed time with jc.expectation."
        ) from None
    except TooManyStates as error:
        raise TooManyStates(
            f"The method 'exact' needs {error} here, past its limit (max_states): the space is too "
            "large, or the process grows without bound. Use 'batch-means' or 'celr'."
        ) from None


def _averages(problem: Problem, chain: Chain, law: Equilibrium, settings: Exact) -> Steady:
    # Far out, an observable may overflow where the probability has underflowed.
    values = np.where(law.probability[:, None] > 0, chain.at(problem.expressions, law.states), 0)
    mean, slopes = law.probability @ values, list(map(law.slope, problem.wrt))
    columns, deviations = [mean], values - mean
    for key, slope in zip(problem.wrt, slopes, strict=True):
        direct = law.probability @ chain.slopes(problem.expressions, key, law.states)
        columns.append(slope @ deviations + direct)
    value = np.stack(columns, 1)
    statistics = problem.statistics and problem.statistics.by_covariances()
    if statistics:
        work = settings.max_states * STATE_JUMPS / JUMPS_A_SECOND * NANOSECONDS
        try:
            of_pairs = covariances(problem, chain, law, statistics.pairs, work)
        except TooMuchWork as what:
            raise TooManyStates(f"The method 'exact' needs {what}. Use 'batch-means'.") from None
        products = (deviations[:, f] * deviations[:, g] for f, g, _ in statistics.pairs)
        value, deviations = np.vstack([value, of_pairs]), np.column_stack([deviations, *products])
    error = np.stack([law.error(measure, deviations) for measure in (law.probability, *slopes)], 1)
    if statistics:
        value, error = statistics.of_entries(value), statistics.bound(value, error)
    return Steady(value, np.where(np.isnan(value), np.nan, error))


def _refined(
    task: Task, chain: Chain, start: np.ndarray, settings: Exact
) -> tuple[Equilibrium, Steady]:
    """On a larger box, for as long as what is cut off keeps the averages from their tolerance."""
    problem, effort = task.problem, task.effort
    if task.has_default_effort or not effort.tolerant:
        effort = Effort(rtol=DEFAULT_RTOL)
    law = _law(chain, start, settings)
    steady = _averages(problem, chain, law, settings)
    for _ in range(MOST_ENLARGEMENTS):
        excess = math.sqrt(steady_need(problem, steady, effort, Z95))
        if excess <= 1 or law.boundary_mass <= NEGLIGIBLE:
            break
        uncut = _averages(problem, chain, law._replace(tails=0.0), settings)
        if not (steady.stderr > 2 * uncut.stderr).any():
            break
        settings = dataclasses.replace(settings, boundary_mass=smaller(law.boundary_mass, excess))
        try:
            law = _law(chain, start, settings)
            steady = _averages(problem, chain, law, settings)
        except (TooManyStates, SimulationError):
            break
    return law, steady


def _starts(problem: Problem, chain: Chain, law: Equilibrium) -> FromLaw:
    """A parameter that is 0 may open the way to states which are never drawn."""
    scores = [
        law.slope(key) / law.probability * (1 if problem.constants[key] else np.nan)
        for key in problem.wrt
    ]
    is_possible = law.probability > 0
    return FromLaw(
        variables=(*chain.species, *map(start_score, problem.wrt)),
        states=np.column_stack([law.states, *scores])[is_possible],
        probability=law.probability[is_possible],
        lost=law.boundary_mass,
    )


def _doubts(chain: Chain, law: Equilibrium, start: np.ndarray) -> Iterator[str]:
    if len(law.states) == 1 and (law.states[0] != start).any():
        yield (
            f"The steady state is the absorbing state {shorten(chain.describe(law.states[0]))}. "
            "Reaching it may take longer than any time of interest."
        )
    if law.beyond is not None:
        yield (
            "The rate equations show another mode, or growth without bound, near "
            f"{shorten(chain.describe(law.beyond))}, too far away to be weighed. The value is that "
            "of the mode around the start, so its error is given as infinite."
        )


def solve(task: Task, settings: Exact) -> Answer:
    """Any of the questions about a steady state."""
    problem, model = task.problem, task.problem.model
    species = relevant(problem.system(), problem.expressions) or [model.species[0]]
    chain = Chain.on(model, species, problem.constants)
    start = np.array([problem.constants[initial(name)] for name in species], np.int64)
    if task.question == "stationary":
        law, steady = _refined(task, chain, start, settings)
    else:
        law = _law(chain, start, settings)

    details = {"states": len(law.states), "boundary_mass": law.boundary_mass}
    details |= {} if law.beyond is None else UNSETTLED
    notes, doubt = tuple(_doubts(chain, law, start)), 0.0 if law.beyond is None else np.inf
    if task.question == "start":
        return Answer(settings.name, _starts(problem, chain, law), 0, details, notes)
    if task.question == "stationary_law":
        joint = Law(law.states, law.probability, law.boundary_mass + doubt)
        marginal = marginal_of(joint, [species.index(name) for name in task.species])
        return Answer(settings.name, marginal, 0, details | Branching()._asdict(), notes)
    details["degrees_of_freedom"] = NORMAL_FREEDOM
    answer = Answer(settings.name, steady._replace(stderr=steady.stderr + doubt), 0, details, notes)
    return without_unknown_slopes(problem, answer)


class GrowingLimit(Rival):
    """It tries as many states as the jumps would pay for, at least twice the last.

    As a `last_resort`, it waits until the simulation has failed.
    """

    is_solver = True

    def __init__(self, task: Task, run: Run, last_resort: bool = False) -> None:
        self._task = task
        self._run = run
        self._last_resort = last_resort
        self._tried = 0

    def _jumps_in_time(self) -> float:
        left = self._task.effort.deadline - self._run.seconds
        return JUMPS_A_SECOND * max(SECONDS_SHARE * left, LEAST_SECONDS)

    def within(self, jumps: float) -> Answer | None:
        if jumps < np.inf:
            if self._last_resort:
                return None
            jumps = min(jumps, self._jumps_in_time())
        most = Exact().max_states
        limit = int(min(jumps / STATE_JUMPS, most))
        if limit < min(2 * self._tried, most) or limit <= self._tried:
            return None
        self._tried = limit
        try:
            answer = solve(self._task, Exact(limit))
        except TooManyStates:
            return None
        except (ModelError, SimulationError):  # No larger limit would help.
            self._tried = most
            return None
        if is_settled(answer):
            return answer
        return self.within(np.inf) or answer  # More states may reach the other mode; no path would.
