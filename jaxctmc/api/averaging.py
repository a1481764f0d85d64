"""The two-time-scale process: slow reactions at rates averaged over the equilibrium of the fast ones."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from ..estimators.moments import Reading
from ..estimators.problem import Problem
from ..estimators.state_space import TooManyStates
from ..estimators.subnetworks import Split
from ..execution.fast_classes import REPLICATE, FastClasses
from ..execution.fast_laws import REPLICATES, BatchMeansSolver, solve_exactly
from ..execution.run import Run
from ..execution.settings import positive
from ..network.errors import ModelError, unknown
from ..network.expression import TIME_NAME
from ..network.model import initial
from ..network.network import Network
from .pilot import fast_reactions, mean_rates
from .separation import separation

CHEAP_CLASS = 20_000  # States.


@dataclasses.dataclass(frozen=True)
class Averaged:
    """What `jc.averaged` returns. Entry points take it in place of a network."""

    network: Network
    fast: tuple[int, ...] | str
    solver: str
    rtol: float

    def with_values(self, values: dict[str, float]) -> "Averaged":
        return dataclasses.replace(self, network=self.network.with_values(values))

    def prepare(self, problem: Problem, run: Run, horizon: float | None = None) -> Problem:
        horizon = float(problem.times[-1]) if horizon is None else horizon
        model, expressions = problem.model, [o.expression for o in problem.observables]
        if any(TIME_NAME in f.symbols for f in expressions):
            raise ModelError("An observable of an averaged process cannot depend on time.")
        fast = (
            run.remember("fast", lambda: fast_reactions(mean_rates(run, problem, horizon)))
            if self.fast == "auto"
            else self.fast
        )
        split = Split(model, fast, expressions)  # type: ignore[arg-type]
        exact = self.solver == "exact" or (self.solver == "auto" and _is_cheap(split, problem))
        replicates, given = 1 if exact else REPLICATES, dict(problem.given)
        if not exact:
            given = {key: np.repeat(value, replicates) if np.ndim(value) else value for key, value in given.items()}
            given[REPLICATE] = np.tile(np.arange(replicates, dtype=float), problem.points)
        solver = None if exact else BatchMeansSolver(run.seed, self.rtol, _host)
        classes = FastClasses(split, problem.wrt, run.seed, solver, replicates)
        problem = dataclasses.replace(problem, given=given, points=problem.points * replicates, classes=classes)
        classes.facts = {
            "fast": [model.channels[k].name for k in split.fast],
            "solver": "exact" if exact else "batch-means",
        }
        classes.facts |= separation(run, problem, horizon)
        return problem


def _host() -> jax.Device:
    return jax.local_devices(backend="cpu")[0]


def _is_cheap(split: Split, problem: Problem) -> bool:
    constants = {key: np.ravel(value)[-1] for key, value in problem.constants.items()}
    for part in split.parts:
        chain = split.chain(part, constants)
        try:
            solve_exactly(chain, np.array([constants[initial(s)] for s in part.species], np.int64), [], CHEAP_CLASS)
        except TooManyStates:
            return False
        except ModelError:  # The solver says why.
            return True
    return True


def pool_replicates(reading: Reading, replicates: int) -> Reading:
    """Each replicate has tables of its own, so their spread counts the error that the paths of one table share."""
    if replicates == 1:
        return reading
    value, _, support = (a.reshape(-1, replicates, *a.shape[1:]) for a in np.broadcast_arrays(*reading))
    return Reading(value.mean(1), value.var(1, ddof=1) / replicates, support.sum(1))


def averaged(
    net: Network, fast: Sequence[str | int] | str = "auto", *, solver: str = "auto", rtol: float = 0.01
) -> Averaged:
    """The limit of a stiff network as its `fast` reactions grow infinitely fast (Hashemi et al., 2016).

    `fast` lists names or indices; `"auto"` finds them by a pilot in the call that runs the process.
    `solver` is `exact`, `batch-means` (to the relative tolerance `rtol`) or `auto`. Results are
    approximate, and their `details` give the split and the scale separation.

    >>> import jaxctmc as jc
    >>> slow = jc.averaged(jc.models.isomerisation(eps=1e-6), fast=[0, 1])
    >>> round(float(jc.expectation(slow, "C", 0.5, seed=1).value))
    33
    """
    if not isinstance(net, Network):
        raise ModelError(f"Expected a network, not a {type(net).__name__}.")
    if solver not in ("auto", "exact", "batch-means"):
        raise unknown("solver", solver, ("auto", "exact", "batch-means"))
    if net._model.triggers or net._model.timed:
        raise ModelError(
            "A network with events, or with rates that depend on time, cannot be averaged. Simulate it as it is."
        )
    if isinstance(fast, str) and fast == "auto":
        return Averaged(net, "auto", solver, positive(rtol, "rtol"))
    chosen = tuple(sorted({net._reaction_index(r) for r in ([fast] if isinstance(fast, (str, int)) else fast)}))
    Split(net._model, chosen, ())  # Refuses a split that cannot work.
    return Averaged(net, chosen, solver, positive(rtol, "rtol"))
