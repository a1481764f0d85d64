"""What the estimators of steady states share: their result, its precision, and mixing tests."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxctmc.errors import ModelError
from jaxctmc.estimators.sampling.score import BY_TWO_VALUES, ZERO_RATE, blocked_parameters
from jaxctmc.run.chains import Chains
from jaxctmc.run.estimates import Z95
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort
from jaxctmc.run.stopping import CLEAR_OF_ZERO, Status, need_of
from jaxctmc.ssa.recording import Recording
from jaxctmc.symbolic.expression import Expr, symbols_of
from jaxctmc.system import IN_TABLE, OCCASIONS, TINY, System
from jaxctmc.tasks.method import Answer
from jaxctmc.tasks.problem import Problem

if TYPE_CHECKING:
    import xarray as xr

UNSETTLED = {"settled": False}  # Among the details of an answer that found no steady state.
UNBOUNDED = UNSETTLED | {"unbounded": True}  # If no solve would find one either.


class Steady(NamedTuple):
    """Values and errors are (output, 1 + parameter): the average, then its gradient."""

    value: np.ndarray
    stderr: np.ndarray
    arrays: Mapping[str, "xr.DataArray"] = {}  # More for the result to hold.
    covariance: np.ndarray | float = 0.0  # Of each entry's error with that of the average.


def outputs_from(problem: Problem, means: np.ndarray) -> np.ndarray:
    """From (..., observable, 1 + parameter)."""
    return problem.statistics.of_entries(means) if problem.statistics else means


def moved_outputs(problem: Problem, means: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """What some changes (observable, change) of the means do to the outputs."""
    return problem.statistics.moved_by(means, changes) if problem.statistics else changes


def is_settled(answer: Answer[Steady]) -> bool:
    return answer.details.get("settled", True)


def may_settle(answer: Answer[Steady]) -> bool:
    """False if the counts grow without bound, so that no other method would find a steady state."""
    return not answer.details.get("unbounded")


def entry_scales(problem: Problem) -> np.ndarray:
    """What puts the average and each derivative on one scale."""
    return np.append(1.0, problem.scales()[0] if problem.wrt else [])


def steady_need(problem: Problem, steady: Steady, effort: Effort, quantile: float) -> float:
    """How many times more work the tolerance needs. For a gradient, it is of the largest entry."""
    if not effort.tolerant:
        return np.inf
    scales = entry_scales(problem)
    size = np.nan_to_num(np.abs(steady.value) * scales)
    size[:, 1:] = size[:, 1:].max(1, keepdims=True, initial=0)
    allowed = np.maximum(effort.atol or 0, (effort.rtol or 0) * size / scales)
    return need_of(quantile * steady.stderr, allowed)


def steady_status(
    problem: Problem, steady: Steady, effort: Effort, quantile: float = Z95
) -> Status:
    is_clear = np.nan_to_num(np.abs(steady.value) / steady.stderr, nan=np.inf) > CLEAR_OF_ZERO
    has_clear_gradient = not problem.wrt or is_clear[:, 1:].any(1).all()
    looks_like_zero = not (is_clear[:, 0].all() and has_clear_gradient)
    return Status(steady_need(problem, steady, effort, quantile), looks_like_zero=looks_like_zero)


def without_unknown_derivatives(problem: Problem, answer: Answer[Steady]) -> Answer[Steady]:
    """Blank the derivatives that no method within a path can give, and say why."""
    blocked = blocked_parameters(problem, problem.system())
    value, stderr = answer.content.value.copy(), answer.content.stderr.copy()
    has_average = np.isfinite(stderr[:, 0]).all()
    notes = list(answer.notes)
    for entry, key in enumerate(problem.wrt, 1):
        if key in blocked or (has_average and np.isnan(value[:, entry]).any()):
            value[:, entry] = stderr[:, entry] = np.nan
            why = blocked.get(key, ZERO_RATE)
            notes.append(
                f"The derivative by '{problem.name_of(key)}' is NaN: {why}. {BY_TWO_VALUES}"
            )
    content = answer.content._replace(value=value, stderr=stderr)
    return answer._replace(content=content, notes=tuple(notes))


COLLINEAR = 1e-7  # Directions with less of the spread than this are conservation laws.
ROUNDING = 1e-9  # Of the values: a smaller gap between means is no gap.
AT_REST = 1e-11  # Of its size: a flow that has come to rest keeps such differences for ever.
DRIFTING = 4  # Standard errors. Means that differ by more come from different distributions.


def slowest_correlation(states: np.ndarray, has_flows: bool = False) -> float:
    """The lag-one autocorrelation of the slowest linear mode of states (chain, window, variable).

    A trend, or chains that stay apart, show as a correlation near 1.
    """
    flat = states.reshape(-1, states.shape[-1])
    varies = np.ptp(flat, axis=0) > (AT_REST * np.abs(flat).max(0) if has_flows else 0)
    if not varies.any():
        return 0.0
    scaled = (states[..., varies] - flat[:, varies].mean(0)) / flat[:, varies].std(0)
    before = scaled[:, :-1].reshape(-1, varies.sum())
    after = scaled[:, 1:].reshape(-1, varies.sum())
    step = np.linalg.lstsq(before - before.mean(0), after - after.mean(0), rcond=COLLINEAR)[0]
    return float(np.abs(np.linalg.eigvals(step)).max())


def z_score(first: np.ndarray, second: np.ndarray | None = None) -> float:
    """The largest distance of a column's mean from 0, or from a second sample's, in errors."""
    samples = [first] if second is None else [first, second]
    gap = first.mean(0) - (0 if second is None else second.mean(0))
    error = np.sqrt(sum(sample.var(0, ddof=1) / len(sample) for sample in samples))
    rounding = ROUNDING * max(np.abs(sample).max(initial=0) for sample in samples) + TINY
    return float(np.nan_to_num(np.abs(gap) / (error + rounding)).max(initial=0))


def relevant(system: System, expressions: Iterable[Expr]) -> list[str]:
    """The variables that the expressions depend on, directly or through rates, events and flows.

    A product that only piles up is not among them, and does not stand in the way of a steady state.
    """
    links = []  # What each jump or event changes, and what it reads.
    for jump in system.jumps:
        read = symbols_of([jump.rate, *(value for _, value in jump.moves)])
        links.append(({name for name, _ in (*jump.change, *jump.moves)}, read))
    for trigger in system.triggers:
        read = symbols_of(trigger._replace(priority=None).formulas())
        links.append(({name for name, _ in trigger.assignments}, read))
    links += [({name}, flow.symbols) for name, flow in system.flows]
    found = new = symbols_of(expressions)
    while new:
        causes = (read for changed, read in links if not new.isdisjoint(changed))
        new = frozenset().union(*causes) - found
        found |= new
    return [v for v in system.variables if v in found and not v.startswith((OCCASIONS, IN_TABLE))]


RATES_STREAM = "pilot"
RATES_PATHS, RATES_JUMPS = 32, 20_000
FIRST_JUMPS = 16  # In the first window. Each later one is as long as all before.
MOST_WINDOWS = 60  # Enough to span any range of rates, where the process has stopped.
LEAST_GAP = 10


def mean_rates(run: Run, problem: Problem, horizon: float = math.inf) -> np.ndarray:
    """The mean propensity of each reaction, over the horizon or as much as a pilot can afford."""
    system, constants = problem.system(), problem.constants_at()
    recording = Recording.of_states(system)
    firings = recording.integrals(jump.rate for jump in system.jumps)
    states = system.start(constants, (RATES_PATHS,))
    chains = Chains(run, RATES_STREAM, recording.plan(system), constants, states)
    rate = system.rates_at(system.start(constants), constants).sum()
    window = FIRST_JUMPS / rate if 0 < rate < np.inf else 1.0
    fired = np.zeros(len(system.jumps))
    while fired.sum() < RATES_JUMPS and chains.time < horizon and chains.segments < MOST_WINDOWS:
        rows = chains.advance(min(window, horizon - chains.time), max_jumps=run.max_jumps)
        fired += np.ascontiguousarray(firings.take(rows[:, -1])).mean(0)
        window = chains.time
    return fired / max(chains.time, TINY)


def fast_reactions(rates: np.ndarray) -> list[int]:
    """The reactions above the widest gap between mean propensities."""
    ranked = np.sort(rates[rates > 0])[::-1]
    gaps = ranked[:-1] / ranked[1:]
    if not len(gaps) or gaps.max() < LEAST_GAP:
        raise ModelError(
            "A pilot found no fast reactions: no gap between mean propensities reaches a factor "
            f"of {LEAST_GAP}. Name the fast reactions, or use the network as it is."
        )
    return np.flatnonzero(rates >= ranked[np.argmax(gaps)]).tolist()
