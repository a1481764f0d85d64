"""How well averaging holds: the scale separation, along pilot paths of the averaged process."""

from typing import Any, NamedTuple

import numpy as np

from ..estimators.problem import Problem
from ..estimators.subnetworks import Column, Split
from ..execution.chains import Chains
from ..execution.run import Run
from ..kernels.process import Plan
from ..network.errors import shorten
from ..network.evaluate import tabulate
from ..network.expression import ONE, ZERO, Expr, add, apply, sym

POOR_SEPARATION = 20  # The error of averaging is about the inverse.
PATHS, MOMENTS = 32, 32
MOST_POINTS = 9  # Of a sweep, spread from its first to its last.
STEADY_JUMPS = 1000  # The length of a pilot path where there is no time.


class _Verdict(NamedTuple):
    separation: float
    warning: str | None


def _turnover(split: Split) -> Expr:
    """The fastest rate at which slow reactions turn a molecule over, against that of its relaxation."""
    ratios = [ZERO]
    for p, part in enumerate(split.parts):
        for i, species in enumerate(part.species):
            is_own = i < part.own
            steps = {k: -n if is_own else abs(n) for k in split.slow if (n := int(part.changes[k, i]))}
            flux = add(*(split.average(split.model.channels[k].propensity) * n for k, n in steps.items() if n > 0))
            count = apply("max", split.average(sym(species)), 1e-300 if is_own else 1)
            ratios.append(flux / (count * split.lookup(Column(p, "relaxation"))))
    return apply("max", *ratios)


def _noise(split: Split, k: int) -> Expr:
    """The variance that fast species add to the firings of a slow reaction, against the Poisson variance that is kept."""
    propensity = split.model.channels[k].propensity
    memories = [split.lookup(Column(p, "memory", factor)) for p, factor in split.separate(propensity)[1].items()]
    return split.average(propensity) * add(*memories) * 2


def _judged(run: Run, problem: Problem, point: int, horizon: float) -> _Verdict:
    split, system = problem.classes.split, problem.system()
    relaxation = ONE / apply("min", *(split.lookup(Column(p, "relaxation")) for p in range(len(split.parts))))
    total = add(*(jump.rate for jump in system.jumps))
    outputs = (
        *map(sym, system.variables),
        total,
        relaxation,
        _turnover(split),
        *(_noise(split, k) for k in split.slow),
    )
    constants = {key: np.broadcast_to(value, problem.points)[point] for key, value in problem.constants.items()}
    starts = tabulate(system.starts, constants, (PATHS,))
    chains = Chains(run, Plan(system, outputs), constants, starts, problem.classes, "separation")
    first = chains.advance(0.0, 1)
    rate, relaxation_time = first[:, 0, len(system.variables) :].mean(0)[:2]
    span = horizon if np.isfinite(horizon) else STEADY_JUMPS / max(rate, 1e-100)
    rows = np.concatenate([first, chains.advance(span / MOMENTS, MOMENTS, run.max_jumps)], 1)
    errors = np.nan_to_num(rows[..., len(system.variables) + 2 :]).mean(0)  # (moment, turnover then each noise)
    moment, cause = np.unravel_index(np.argmax(errors), errors.shape)
    ratio = float(1 / max(errors[moment, cause], 1e-300))
    earliest = problem.times[problem.times > 0].min(initial=np.inf) if np.isfinite(horizon) else np.inf
    if ratio < POOR_SEPARATION:
        if cause:
            name = shorten(split.model.channels[split.slow[cause - 1]].name)
            why = f"fast species add {1 / ratio:.0%} to the variance of the firings of '{name}', which averaging leaves out"
        else:
            why = f"the fast reactions relax only {ratio:.2g} times as fast as the slow ones act"
        return _Verdict(
            ratio,
            f"The scale separation is poor: near time {moment * span / MOMENTS:.3g} {why}. Check against the network itself.",
        )
    if earliest < POOR_SEPARATION * relaxation_time:
        why = f"the fast reactions need about {relaxation_time:.2g} to relax"
        return _Verdict(ratio, f"The scale separation is poor at time {earliest:g}: {why}.")
    return _Verdict(ratio, None)


def separation(run: Run, problem: Problem, horizon: float) -> dict[str, Any]:
    """The least separation, and a warning if it is poor."""
    replicates = problem.classes.replicates
    points = np.unique(np.linspace(0, problem.points // replicates - 1, MOST_POINTS).round().astype(int)) * replicates
    verdicts = sorted((_judged(run, problem, point, horizon) for point in points), key=lambda v: v.separation)
    warnings = [verdict.warning for verdict in verdicts if verdict.warning]
    return {"separation": verdicts[0].separation} | ({"warning": warnings[0]} if warnings else {})
