"""How far each rate falls below its usual size, and so where a pathwise derivative hides in a tail.

A reaction's next firing moves by the derivative of its internal time over its rate. That derivative
builds up at the highest rate since its last firing, its *peak*. If another reaction then turns the
rate nearly off, a firing is rare and moves by peak / rate times the usual amount. Such firings carry
a finite share of the mean, however rare they are. The moments of that ratio are integrals over
time, so a pilot measures them without seeing a single one.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..kernels.system import System
from ..kernels.tallies import Term
from ..network.calculus import differentiate, split_constant
from ..network.expression import ONE, ZERO, Expr, add, apply, substitute, sym, where
from .moments import Moments
from .problem import Problem, Sampling
from .recording import Recording

LEAST_SUPPORT = 0.05  # Of a path's firings that carry the variance: the 512 paths of a first look then hold 25.
CLIFF = 1000  # A fall by this factor in one jump counts, even if no path of the pilot makes that jump.
FLOOR_RATIO = 8  # A rate is floored where it is this far below its usual size.
_STEEPEST = 1e30  # Keeps the fourth power of a ratio finite.


class Falls(NamedTuple):
    """What a pilot found. It is JSON, for checkpoints."""

    thresholds: list[tuple[int, list[float]]]  # Reactions, and for each point the law below which they are floored.
    firings: list[list[float]]  # (point, parameter): about how many a path carry the effect of the parameter.


class _Watch(NamedTuple):
    """The integrals over time that are recorded for one reaction."""

    firings: Expr
    size: Expr  # Over `firings`, the law at a typical firing.
    second: Expr  # The moments of peak / law at its firings.
    fourth: Expr
    cliffs: Expr  # Jumps of others that cut it by `CLIFF` or more.


def _peak(k: int) -> str:
    return f"(peak {k})"


def _changers(system: System) -> dict[int, list[int]]:
    """For each reaction whose rate others change, those others."""
    found = {
        k: [
            j for j, other in enumerate(system.jumps) if j != k and any(s in jump.rate.symbols for s, _ in other.change)
        ]
        for k, jump in enumerate(system.jumps)
    }
    return {k: others for k, others in found.items() if others}


def _with_peaks(system: System, laws: Mapping[int, Expr], changers: Mapping[int, list[int]]) -> System:
    moves: list[list[tuple[str, Expr]]] = [[] for _ in system.jumps]
    for k, others in changers.items():
        moves[k].append((_peak(k), ZERO))
        for j in others:
            moves[j].append((_peak(k), apply("max", sym(_peak(k)), laws[k])))
    jumps = tuple(jump._replace(moves=tuple(own)) for jump, own in zip(system.jumps, moves, strict=True))
    return dataclasses.replace(system, jumps=jumps).with_variables(dict.fromkeys(map(_peak, changers), ZERO))


def _watch(system: System, k: int, constant: Expr, law: Expr, others: list[int]) -> _Watch:
    peak = apply("max", sym(_peak(k)), law)
    ratio = where(apply("lt", peak, law * _STEEPEST), peak / law, _STEEPEST)
    cliffs = []
    for other in (system.jumps[j] for j in others):
        after = substitute(law, {name: sym(name) + n for name, n in other.change})
        cliffs.append(where(apply("lt", after * CLIFF, law), other.rate, 0))
    second = constant * peak * ratio
    return _Watch(constant * law, constant * law * law, second, second * ratio * ratio, add(*cliffs))


def _score_moments(system: System, key: str) -> tuple[Expr, Expr]:
    """The rates at which the square and the fourth power of d ln rate / d parameter add up over the firings."""
    second, fourth = [], []
    for jump in system.jumps:
        if (slope := differentiate(jump.rate, {key: ONE})) is not ZERO:
            score = where(apply("gt", jump.rate, 0), slope / jump.rate, 0)
            second.append(slope * score)
            fourth.append(slope * score * score * score)
    return add(*second), add(*fourth)


class Survey:
    """The pilot's sampling of a process that is to be differentiated, and the reading of its summary."""

    def __init__(self, problem: Problem, system: System, constants: Mapping[str, Any], name: str) -> None:
        self.changers = _changers(system)
        parts = {k: split_constant(system.jumps[k].rate, frozenset(system.variables)) for k in self.changers}
        watches = [_watch(system, k, *parts[k], others) for k, others in self.changers.items()]
        moments = [_score_moments(system, key) for key in problem.wrt]
        recording = Recording(problem)
        columns = recording.tally([[Term(0, flow)] for flows in (*watches, *moments) for flow in flows])
        plan = recording.plan(_with_peaks(system, {k: law for k, (_, law) in parts.items()}, self.changers))

        def summarise(rows: np.ndarray) -> Moments:
            return Moments.of(columns.take(rows)[:, :, -1])

        self.sampling = Sampling(name, plan, constants, problem.grid, summarise, Moments.reading, problem.points, False)

    def falls(self, summary: Moments) -> Falls:
        of_reactions, of_parameters = np.split(summary.mean.T, [len(_Watch._fields) * len(self.changers)])
        thresholds = []
        for k, integrals in zip(
            self.changers, of_reactions.reshape(-1, len(_Watch._fields), len(summary.mean)), strict=True
        ):
            firings, size, second, fourth, cliffs = integrals
            is_hidden = second**2 / fourth < LEAST_SUPPORT * np.minimum(firings, 1)
            needs_floor = (is_hidden | (cliffs > 0)) & (firings > 0)
            if needs_floor.any():
                thresholds.append((k, np.where(needs_floor, size / firings / FLOOR_RATIO, 0).tolist()))
        second, fourth = of_parameters[::2], of_parameters[1::2]
        return Falls(thresholds, np.where(fourth > 0, second**2 / fourth, np.inf).T.tolist())
