"""`jc.averaged`, its preparation for a run, and the check of its time-scale separation.

The separation is measured along pilot paths of the averaged process.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from jaxctmc.checks import one_of, positive
from jaxctmc.errors import ModelError, shorten
from jaxctmc.estimators.averaging.classes import (
    REPLICATE,
    ClassTables,
    FastClasses,
    ScaleSeparation,
)
from jaxctmc.estimators.averaging.equilibria import ExactSolver, FastClassSolver, solve_exactly
from jaxctmc.estimators.averaging.problem import AveragedProblem
from jaxctmc.estimators.averaging.simulated import BatchMeansSolver
from jaxctmc.estimators.averaging.split import Column, Split
from jaxctmc.estimators.sampling.stationary import fast_reactions, mean_rates
from jaxctmc.fsp.states import TooManyStates
from jaxctmc.network.network import Network, definition_of
from jaxctmc.results.selection import spread_out
from jaxctmc.run.chains import Chains
from jaxctmc.run.run import Run
from jaxctmc.ssa.recording import Recording
from jaxctmc.symbolic.evaluate import Values
from jaxctmc.symbolic.expression import ONE, TIME_NAME, ZERO, Expr, add, apply, sym
from jaxctmc.system import TINY
from jaxctmc.tasks.problem import Problem

STREAM = "separation"
POOR_SEPARATION = 20  # The error of averaging is about the inverse.
PILOT_PATHS, PILOT_TIMES = 32, 32
MOST_POINTS = 9  # Of a sweep, spread from its first to its last.
STEADY_JUMPS = 1000  # The length of a pilot path where there is no time.
LEAST_RATE = 1e-100  # Keeps that length finite where nothing fires.

FAST_CHOICE = "fast"  # Its name in a checkpoint.
CHEAP_CLASS = 20_000  # States, up to which `auto` solves a class exactly.


def _turnover(split: Split) -> Expr:
    """The fastest rate at which slow reactions turn a molecule over, against its relaxation."""
    ratios = [ZERO]
    for p, part in enumerate(split.parts):
        for i, species in enumerate(part.species):
            # A fast species is upset by its removal, and a slow one that is read by any change.
            is_own = i < part.own
            changes = {k: int(part.changes[k, i]) for k in split.slow}
            steps = {k: -n if is_own else abs(n) for k, n in changes.items()}
            flux = add(*(split.slow_rate(k) * n for k, n in steps.items() if n > 0))
            count = apply("max", split.average(sym(species)), TINY if is_own else 1)
            ratios.append(flux / (count * split.lookup(Column(p, "relaxation"))))
    return apply("max", *ratios)


def _noise(split: Split, k: int) -> Expr:
    """The variance that fast species add to a slow reaction's firings, over Poisson's."""
    factors = split.separate(split.model.channels[k].propensity).fast
    memories = [split.lookup(Column(p, "memory", factor)) for p, factor in factors.items()]
    return split.slow_rate(k) * add(*memories) * 2


def _cause_in_words(split: Split, cause: int, separation: float) -> str:
    """`cause` is 0 for the turnover, and from 1 on for the noise of each slow reaction."""
    if cause == 0:
        return f"the fast reactions relax only {separation:.2g} times as fast as the slow ones act"
    name = shorten(split.model.channels[split.slow[cause - 1]].name)
    return (
        f"fast species add {1 / separation:.0%} to the variance of the firings of '{name}', "
        "which averaging leaves out"
    )


def _judged(run: Run, problem: AveragedProblem, point: int, horizon: float) -> ScaleSeparation:
    split, system = problem.classes.split, problem.system()
    relaxations = [split.lookup(Column(p, "relaxation")) for p in range(len(split.parts))]
    recording = Recording.of_states(system)
    paces = recording.instants([system.total_rate, ONE / apply("min", *relaxations)])
    causes = recording.instants([_turnover(split), *(_noise(split, k) for k in split.slow)])
    constants = problem.constants_at(point)
    starts = system.start(constants, (PILOT_PATHS,))
    chains = Chains(run, STREAM, recording.plan(system), constants, starts, problem.tables)

    at_start = chains.advance(0.0)
    rate, relaxation_time = np.ascontiguousarray(paces.take(at_start[:, 0])).mean(0)
    span = horizon if np.isfinite(horizon) else STEADY_JUMPS / max(rate, LEAST_RATE)
    rows = np.concatenate(
        [at_start, chains.advance(span / PILOT_TIMES, PILOT_TIMES, run.max_jumps)], 1
    )
    errors = np.nan_to_num(np.ascontiguousarray(causes.take(rows))).mean(0)
    moment, cause = np.unravel_index(np.argmax(errors), errors.shape)
    found = float(1 / max(errors[moment, cause], TINY))

    if found < POOR_SEPARATION:
        return ScaleSeparation(
            found,
            f"The scale separation is poor: near time {moment * span / PILOT_TIMES:.3g} "
            f"{_cause_in_words(split, int(cause), found)}. Check against the network itself.",
        )
    earliest = problem.times[problem.times > 0].min(initial=np.inf)
    if np.isfinite(horizon) and earliest < POOR_SEPARATION * relaxation_time:
        return ScaleSeparation(
            found,
            f"The scale separation is poor at time {earliest:g}: "
            f"the fast reactions need about {relaxation_time:.2g} to relax.",
        )
    return ScaleSeparation(found)


def separation(run: Run, problem: AveragedProblem, horizon: float) -> ScaleSeparation:
    """The least separation over a sweep, and a warning if it is poor anywhere."""
    points = spread_out(problem.points // problem.replicates, MOST_POINTS) * problem.replicates
    verdicts = [_judged(run, problem, point, horizon) for point in points]
    verdicts.sort(key=lambda verdict: verdict.separation)
    warning = next((verdict.warning for verdict in verdicts if verdict.warning), None)
    return ScaleSeparation(verdicts[0].separation, warning)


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
        solver: FastClassSolver = BatchMeansSolver(run.seed, self.rtol)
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
