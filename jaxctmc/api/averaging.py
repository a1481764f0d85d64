"""The two-time-scale process: slow reactions at rates averaged over the equilibrium of the fast ones."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from ..estimators.moments import Reading
from ..estimators.problem import Problem
from ..estimators.state_space import TooManyStates
from ..estimators.subnetworks import Column, Split
from ..execution.chains import Chains
from ..execution.fast_classes import REPLICATE, FastClasses
from ..execution.fast_laws import REPLICATES, BatchMeansSolver, solve_exactly
from ..execution.run import Run
from ..execution.settings import positive
from ..kernels.process import Plan
from ..network.errors import ModelError, unknown
from ..network.evaluate import tabulate
from ..network.expression import ONE, TIME_NAME, ZERO, add, apply, sym
from ..network.model import initial
from ..network.network import Network
from .pilot import fast_reactions, mean_rates

POOR_SEPARATION = 20  # The error of averaging is about the inverse.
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
        classes.facts |= _separation(run, problem, horizon)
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


def _separation(run: Run, problem: Problem, horizon: float) -> dict:
    """How much faster the fast reactions relax than the slow ones turn their molecules over, along pilot paths."""
    constants, split = problem.constants, problem.classes.split
    system, ratios, relaxations = problem.system(), [ZERO], []
    for p, part in enumerate(split.parts):
        relaxations.append(split.lookup(Column(p, "relaxation")))
        for i, species in enumerate(part.species):
            steps = {k: -n if i < part.own else abs(n) for k in split.slow if (n := int(part.changes[k, i]))}
            flux = add(*(split.average(problem.model.channels[k].propensity) * n for k, n in steps.items() if n > 0))
            ratios.append(
                flux / (apply("max", split.average(sym(species)), 1e-300 if i < part.own else 1) * relaxations[-1])
            )
    outputs = (
        *map(sym, system.variables),
        add(*(jump.rate for jump in system.jumps)),
        ONE / apply("min", *relaxations),
        apply("max", *ratios),
    )
    starts = np.resize(
        tabulate(system.starts, constants, (problem.points,))[:: max(problem.points // 32, 1)],
        (32, len(system.variables)),
    )
    first = {key: np.ravel(value)[0] for key, value in constants.items()}
    chains = Chains(run, Plan(system, outputs), first, starts, problem.classes, "separation")
    rows = chains.advance(0.0, 1)
    span = horizon if np.isfinite(horizon) else 1000 / max(rows[..., -3].mean(), 1e-100)
    rows = np.concatenate([rows, chains.advance(span / 32, 32, run.max_jumps)], 1)
    slowness = np.nan_to_num(rows[..., -1]).mean(0)
    worst = int(np.argmax(slowness))
    facts: dict = {"separation": float(1 / max(slowness[worst], 1e-300))}
    earliest = problem.times[problem.times > 0].min(initial=np.inf) if np.isfinite(horizon) else np.inf
    if facts["separation"] < POOR_SEPARATION:
        facts["warning"] = (
            f"The scale separation is poor: near time {worst * span / 32:.3g} the fast reactions relax only "
            f"{facts['separation']:.2g} times as fast as the slow ones act. Check against the network itself."
        )
    elif earliest < POOR_SEPARATION * rows[:, 0, -2].mean():
        facts["warning"] = (
            f"The scale separation is poor at time {earliest:g}: the fast reactions need about {rows[:, 0, -2].mean():.2g} to relax."
        )
    return facts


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
