"""The default steady state: `exact` wherever counted work says that it is sooner than simulation."""

from collections.abc import Mapping

from .. import methods
from ..estimators.equilibrium import CHEAP_STATES
from ..estimators.problem import Problem
from ..estimators.state_space import TooManyStates
from ..execution.run import Run
from ..execution.settings import Effort
from ..network.errors import ModelError, SimulationError
from .batch_means import simulate_steady
from .steady import Steady, solve_exactly

FIRST_STATES = 2 * CHEAP_STATES  # Solved in about the time that a simulation takes to compile and settle.
STATE_JUMPS = 8000  # Finding a state and solving for it, in the widening boxes, takes as long as this many jumps.
MOST_STATES = methods.Exact().max_states


class _Solved(Exception):
    """Ends a simulation that `exact` has overtaken."""

    def __init__(self, steady: Steady) -> None:
        self.steady = steady


class _Rival:
    """Tries `exact` on as many states as a simulation's work would pay for. Each try at least doubles the limit."""

    def __init__(self, run: Run, problem: Problem) -> None:
        self.run, self.problem, self.tried = run, problem, 0

    def attempt(self, states: float) -> None:
        limit = int(min(states, MOST_STATES))
        if limit < min(2 * self.tried, MOST_STATES) or limit <= self.tried:
            return
        self.tried = limit
        try:
            steady = solve_exactly(self.problem, methods.Exact(limit))
        except TooManyStates:
            return
        except (ModelError, SimulationError):  # No larger limit would help.
            self.tried = MOST_STATES
            return
        if not steady.details.get("settled", True):  # More states may reach the other mode. No simulation would.
            self.attempt(MOST_STATES)
        raise _Solved(steady._replace(method="exact"))

    def foresee(self, jumps: float) -> None:
        self.attempt((self.run.jumps + jumps) / STATE_JUMPS)


def choose_steady(run: Run, problem: Problem, blocked: Mapping[str, str], effort: Effort) -> Steady:
    method, rival = methods.BatchMeans("celr" if problem.wrt else "batch-means"), _Rival(run, problem)
    if run.checkpoint and any(map(run.checkpoint.old_blocks, run.checkpoint.blocks)):
        return simulate_steady(run, problem, method, blocked, effort)._replace(method=method.name)  # As it began.
    try:
        rival.attempt(FIRST_STATES)
        steady = simulate_steady(run, problem, method, blocked, effort, rival.foresee)
        if not steady.details.get("settled", True) and not effort.seconds:
            rival.attempt(MOST_STATES)
    except _Solved as solved:
        return solved.steady
    return steady._replace(method=method.name)
