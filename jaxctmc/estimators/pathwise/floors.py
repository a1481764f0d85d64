"""A pilot for propensities that fall nearly to 0, which give a pathwise derivative a heavy tail.

A reaction's next firing moves by the derivative of its internal time over its rate. That derivative
builds up at the highest rate since its last firing, its *peak*. If another reaction then turns the
rate nearly off, a firing is rare and moves by peak / rate times the usual amount. Such firings
carry a finite share of the mean, however rare they are. The moments of that ratio are integrals
over time, so a pilot measures them without seeing a single one.

A *rate law* is here a propensity without its rate constant.
"""

import dataclasses
from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from jaxctmc.estimators.sampling.observables import Observing
from jaxctmc.run.summaries import Moments
from jaxctmc.ssa.recorders import Term
from jaxctmc.symbolic.calculus import differentiate, split_constant
from jaxctmc.symbolic.evaluate import Values
from jaxctmc.symbolic.expression import ONE, ZERO, Expr, add, apply, substitute, sym, where
from jaxctmc.system import System
from jaxctmc.tasks.problem import Problem

# Of a path's firings that carry the variance: 25 in a first look's 512 paths.
LEAST_EFFECTIVE_SIZE = 0.05
# A fall by this factor in one jump counts, even if no path of the pilot makes it.
CLIFF_RATIO = 1000
FLOOR_RATIO = 8  # A rate is floored where it is this far below its usual size.
_STEEPEST = 1e30  # Keeps the fourth power of a ratio finite.

Flow = TypeVar("Flow", Expr, np.ndarray)  # What is integrated, or its mean integral at each point.


class Falls(NamedTuple):
    """What a pilot found. It is JSON, for checkpoints."""

    # Reactions, each with the value of its rate law below which it is floored, at each point.
    thresholds: list[tuple[int, list[float]]]
    # (point, parameter): about how many firings of a path carry the parameter's effect.
    firings: list[list[float]]


class _RateIntegrals(NamedTuple, Generic[Flow]):
    """The integrals over time that are recorded for one reaction."""

    firings: Flow
    size: Flow  # Over `firings`, the rate law at a typical firing.
    second: Flow  # The moments of peak / rate law at its firings.
    fourth: Flow
    cliffs: Flow  # Jumps of others that cut it by `CLIFF_RATIO` or more.


def _peak(k: int) -> str:
    return f"(peak {k})"


def _changers(system: System) -> dict[int, list[int]]:
    """For each reaction whose rate others change, those others."""
    changed = [{name for name, _ in jump.change} for jump in system.jumps]
    found = {}
    for k, jump in enumerate(system.jumps):
        if others := [j for j, names in enumerate(changed) if j != k and names & jump.rate.symbols]:
            found[k] = others
    return found


def _with_peaks(
    system: System, rate_laws: Mapping[int, Expr], changers: Mapping[int, list[int]]
) -> System:
    moves: list[list[tuple[str, Expr]]] = [[] for _ in system.jumps]
    for k, others in changers.items():
        moves[k].append((_peak(k), ZERO))
        for j in others:
            moves[j].append((_peak(k), apply("max", sym(_peak(k)), rate_laws[k])))
    jumps = (jump._replace(moves=tuple(own)) for jump, own in zip(system.jumps, moves, strict=True))
    peaks = dict.fromkeys(map(_peak, changers), ZERO)
    return dataclasses.replace(system, jumps=tuple(jumps)).with_variables(peaks)


def _watch(
    system: System, k: int, constant: Expr, rate_law: Expr, others: list[int]
) -> _RateIntegrals[Expr]:
    peak = apply("max", sym(_peak(k)), rate_law)
    ratio = where(apply("lt", peak, rate_law * _STEEPEST), peak / rate_law, _STEEPEST)
    cliffs = []
    for other in (system.jumps[j] for j in others):
        after = substitute(rate_law, {name: sym(name) + n for name, n in other.change})
        cliffs.append(where(apply("lt", after * CLIFF_RATIO, rate_law), other.rate, 0))
    firings, second = constant * rate_law, constant * peak * ratio
    return _RateIntegrals(firings, firings * rate_law, second, second * ratio * ratio, add(*cliffs))


def _score_moments(system: System, key: str) -> tuple[Expr, Expr]:
    """The rates at which the square and the fourth power of d ln rate add up over the firings."""
    second, fourth = [], []
    for jump in system.jumps:
        if (derivative := differentiate(jump.rate, {key: ONE})) is not ZERO:
            score = where(apply("gt", jump.rate, 0), derivative / jump.rate, 0)
            second.append(derivative * score)
            fourth.append(derivative * score * score * score)
    return add(*second), add(*fourth)


class FloorPilot:
    """The pilot's sampling of the process to differentiate, and the floors that it implies."""

    def __init__(self, problem: Problem, system: System, constants: Values, stream: str) -> None:
        self._changers = _changers(system)
        rate_laws: dict[int, Expr] = {}
        flows: list[Expr] = []
        variables = frozenset(system.variables)
        for k, others in self._changers.items():
            constant, rate_laws[k] = split_constant(system.jumps[k].rate, variables)
            flows += _watch(system, k, constant, rate_laws[k], others)
        for key in problem.wrt:
            flows += _score_moments(system, key)
        recording = Observing(problem)
        columns = recording.tally([[Term(flow)] for flow in flows])

        def summarise(rows: np.ndarray) -> Moments:
            return Moments.of(columns.take(rows)[:, :, -1])  # At the last time.

        plan = recording.plan(_with_peaks(system, rate_laws, self._changers))
        self.sampling = problem.sampling(stream, plan, summarise)._replace(constants=constants)

    def falls(self, summary: Moments) -> Falls:
        integrals = iter(summary.mean.T)
        thresholds = []
        for k in self._changers:
            watch = _RateIntegrals(*(next(integrals) for _ in _RateIntegrals._fields))
            effective_size = watch.second**2 / watch.fourth
            is_hidden = effective_size < LEAST_EFFECTIVE_SIZE * np.minimum(watch.firings, 1)
            needs_floor = (is_hidden | (watch.cliffs > 0)) & (watch.firings > 0)
            if needs_floor.any():
                usual = watch.size / watch.firings
                thresholds.append((k, np.where(needs_floor, usual / FLOOR_RATIO, 0).tolist()))
        of_scores = np.array(list(integrals))
        second, fourth = of_scores[::2], of_scores[1::2]
        return Falls(thresholds, np.where(fourth > 0, second**2 / fourth, np.inf).T.tolist())
