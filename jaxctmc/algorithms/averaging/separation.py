"""How well averaging holds: the scale separation, along pilot paths of the averaged process."""

import numpy as np

from jaxctmc.algorithms.averaging.classes import Verdict
from jaxctmc.algorithms.averaging.problem import AveragedProblem
from jaxctmc.algorithms.averaging.split import Column, Split
from jaxctmc.engine.recording import Recording
from jaxctmc.engine.system import TINY
from jaxctmc.errors import shorten
from jaxctmc.execution.chains import Chains
from jaxctmc.execution.run import Run
from jaxctmc.symbolic.expression import ONE, ZERO, Expr, add, apply, sym

STREAM = "separation"
POOR_SEPARATION = 20  # The error of averaging is about the inverse.
PATHS, MOMENTS = 32, 32
MOST_POINTS = 9  # Of a sweep, spread from its first to its last.
STEADY_JUMPS = 1000  # The length of a pilot path where there is no time.
LEAST_RATE = 1e-100  # Keeps that length finite where nothing fires.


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


def _judged(run: Run, problem: AveragedProblem, point: int, horizon: float) -> Verdict:
    split, system = problem.classes.split, problem.system()
    relaxations = [split.lookup(Column(p, "relaxation")) for p in range(len(split.parts))]
    recording = Recording.of_states(system)
    paces = recording.instants([system.total_rate, ONE / apply("min", *relaxations)])
    causes = recording.instants([_turnover(split), *(_noise(split, k) for k in split.slow)])
    constants = problem.constants_at(point)
    starts = system.start(constants, (PATHS,))
    chains = Chains(run, STREAM, recording.plan(system), constants, starts, problem.tables)

    at_start = chains.advance(0.0)
    rate, relaxation_time = np.ascontiguousarray(paces.take(at_start[:, 0])).mean(0)
    span = horizon if np.isfinite(horizon) else STEADY_JUMPS / max(rate, LEAST_RATE)
    rows = np.concatenate([at_start, chains.advance(span / MOMENTS, MOMENTS, run.max_jumps)], 1)
    errors = np.nan_to_num(np.ascontiguousarray(causes.take(rows))).mean(0)
    moment, cause = np.unravel_index(np.argmax(errors), errors.shape)
    found = float(1 / max(errors[moment, cause], TINY))

    if found < POOR_SEPARATION:
        return Verdict(
            found,
            f"The scale separation is poor: near time {moment * span / MOMENTS:.3g} "
            f"{_cause_in_words(split, int(cause), found)}. Check against the network itself.",
        )
    earliest = problem.times[problem.times > 0].min(initial=np.inf)
    if np.isfinite(horizon) and earliest < POOR_SEPARATION * relaxation_time:
        return Verdict(
            found,
            f"The scale separation is poor at time {earliest:g}: "
            f"the fast reactions need about {relaxation_time:.2g} to relax.",
        )
    return Verdict(found)


def separation(run: Run, problem: AveragedProblem, horizon: float) -> Verdict:
    """The least separation over a sweep, and a warning if it is poor anywhere."""
    last = problem.points // problem.replicates - 1
    points = np.unique(np.linspace(0, last, MOST_POINTS).round().astype(int)) * problem.replicates
    verdicts = [_judged(run, problem, point, horizon) for point in points]
    verdicts.sort(key=lambda verdict: verdict.separation)
    warning = next((verdict.warning for verdict in verdicts if verdict.warning), None)
    return Verdict(verdicts[0].separation, warning)
