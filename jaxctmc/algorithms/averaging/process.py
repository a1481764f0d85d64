"""The averaged process as users hold it, and its preparation for a run."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from jaxctmc.algorithms.averaging.classes import REPLICATE, FastClasses
from jaxctmc.algorithms.averaging.laws import ExactSolver, Solver, solve_exactly
from jaxctmc.algorithms.averaging.problem import AveragedProblem
from jaxctmc.algorithms.averaging.separation import separation
from jaxctmc.algorithms.averaging.simulated import BatchMeansSolver
from jaxctmc.algorithms.averaging.split import Split
from jaxctmc.algorithms.averaging.tables import ClassTables
from jaxctmc.algorithms.common.time_scales import fast_reactions, mean_rates
from jaxctmc.algorithms.problem import Problem
from jaxctmc.checks import one_of, positive
from jaxctmc.errors import ModelError
from jaxctmc.execution.run import Run
from jaxctmc.network.network import Network, definition_of
from jaxctmc.statespace.space import TooManyStates
from jaxctmc.symbolic.evaluate import Values
from jaxctmc.symbolic.expression import TIME_NAME

FAST_CHOICE = "fast"  # Its name in a checkpoint.
CHEAP_CLASS = 20_000  # States, up to which `auto` solves a class exactly.


@dataclasses.dataclass(frozen=True)
class Averaged:
    """What `jc.averaged` returns. Entry points take it in place of a network."""

    network: Network
    fast: tuple[int, ...] | str
    solver: str
    rtol: float

    description: ClassVar[str] = AveragedProblem.reduction

    def with_values(self, values: Mapping[str, float]) -> "Averaged":
        """The same, for the network with other parameter values or initial counts."""
        return dataclasses.replace(self, network=self.network.with_values(values))

    def identity(self) -> tuple:
        return self.fast, self.solver, self.rtol

    def prepare(self, problem: Problem, run: Run, horizon: float) -> Problem:
        """Settle the split and the solver, and measure the separation of the time scales."""
        observed = [observable.expression for observable in problem.observables]
        if any(TIME_NAME in f.symbols for f in observed):
            raise ModelError("An observable of an averaged process cannot depend on time.")
        split = Split(problem.model, self._fast_reactions(problem, run, horizon), observed)
        solver: Solver = BatchMeansSolver(run.seed, self.rtol)
        if self.solver == "exact" or (self.solver == "auto" and _is_cheap(split, problem)):
            solver = ExactSolver()
        reduced = AveragedProblem(
            model=problem.model,
            given=_replicated(problem, solver.replicates),
            observables=problem.observables,
            times=problem.times,
            wrt=problem.wrt,
            points=problem.points * solver.replicates,
            statistics=problem.statistics,
            class_tables=ClassTables(FastClasses(split, problem.wrt, solver)),
            seed=run.seed,
        )
        reduced.classes.verdict = separation(run, reduced, horizon)
        return reduced

    def _fast_reactions(self, problem: Problem, run: Run, horizon: float) -> Sequence[int]:
        if not isinstance(self.fast, str):
            return self.fast
        return run.remember(FAST_CHOICE, lambda: fast_reactions(mean_rates(run, problem, horizon)))


def _replicated(problem: Problem, replicates: int) -> Values:
    """The given values, with each point once for each replicate of the tables."""
    if replicates == 1:
        return problem.given
    given = {
        key: np.repeat(value, replicates) if np.ndim(value) else value
        for key, value in problem.given.items()
    }
    return given | {REPLICATE: np.tile(np.arange(replicates, dtype=float), problem.points)}


def _is_cheap(split: Split, problem: Problem) -> bool:
    constants = problem.constants_at(-1)
    for part in split.parts:
        try:
            solve_exactly(split.chain(part, constants), part.start(constants), [], CHEAP_CLASS)
        except TooManyStates:
            return False
        except ModelError:  # The solver will say why.
            return True
    return True


def averaged(
    net: Network,
    fast: Sequence[str | int] | str = "auto",
    *,
    solver: str = "auto",
    rtol: float = 0.01,
) -> Averaged:
    """The limit of a stiff network as its fast reactions grow infinitely fast.

    Only the slow reactions are simulated, each at its rate averaged over the equilibrium of the
    fast ones (Hashemi et al., 2016, (4) to (7)).

    Args:
        net: A network without events, whose rates do not depend on time.
        fast: The names or indices of the fast reactions. With `"auto"`, a pilot finds them in the
            call that runs the process, unless the model's file flags some as fast.
        solver: How each equilibrium is found: `exact`, `batch-means`, or `auto`.
        rtol: The relative tolerance of `batch-means`.

    Returns:
        A process that `simulate`, `expectation`, `sensitivity`, `hessian` and `stationary` take in
        place of a network. Their results are approximate, and their `details` give the split and
        the separation of the time scales.

    Example:
        >>> import jaxctmc as jc
        >>> slow = jc.averaged(jc.models.isomerisation(eps=1e-6), fast=[0, 1])
        >>> round(float(jc.expectation(slow, "C", 0.5, seed=1).value))
        33
    """
    if not isinstance(net, Network):
        raise ModelError(f"Expected a network, not a {type(net).__name__}.")
    one_of(solver, "solver", ("auto", "exact", "batch-means"))
    model = definition_of(net).model
    if model.triggers or model.timed or model.flows or model.has_delays or model.has_draws:
        raise ModelError(
            "A network with events, delays, draws, rate rules or rates that depend on time cannot "
            "be averaged. Simulate it as it is."
        )
    is_auto = isinstance(fast, str) and fast == "auto"
    if is_auto and not model.fast:
        return Averaged(net, "auto", solver, positive(rtol, "rtol"))
    named = model.reaction_indices(() if is_auto else fast)
    chosen = tuple(sorted({*named, *model.reaction_indices(model.fast)}))
    Split(model, chosen, ())  # Refuses a split that cannot work.
    return Averaged(net, chosen, solver, positive(rtol, "rtol"))
