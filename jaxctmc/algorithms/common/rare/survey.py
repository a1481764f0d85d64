"""A few paths seen at many times, from which to tell what a sample would hardly ever show."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jaxctmc.algorithms.common.mixing import relevant
from jaxctmc.algorithms.common.observing import counting_events
from jaxctmc.algorithms.problem import Problem
from jaxctmc.engine.process import Plan
from jaxctmc.engine.recording import Recording
from jaxctmc.engine.system import System
from jaxctmc.execution.run import Run
from jaxctmc.execution.sampling import Sampling
from jaxctmc.symbolic.evaluate import Values, at_points, tabulate
from jaxctmc.symbolic.expression import TIME_NAME, Expr, sym

STREAM = "survey"
# One path for so many of the sample's, within these bounds over all points of a sweep.
FRACTION, LEAST_PATHS, MOST_PATHS = 32, 64, 256
LEAST_AT_A_POINT = 4
# Work of so many jumps goes unnoticed. Beyond it, a least number of paths may fall to a share.
SLIGHT_WORK, LEAST_SHARE = 2e6, 1 / 4
MOST_TIMES, LEAST_TIMES, MOST_NUMBERS = 48, 4, 2**22
EARLIEST = 1e-8  # Of the horizon. Half of the times are spread from here, on a logarithmic scale.

Stepping = Callable[[Sampling], Sampling]  # From a sampling by the direct method to the one to run.


def pilot(run: Run, sampling: Sampling, paths: int, stored: bool = False) -> list:
    """What `summarise` makes of each block."""
    job = sampling.job(run)._replace(least_blocks=1, stored=stored, shown=False)
    return [done.result for done in run.blocks(job, 0, paths)]


def affordable(wanted: int, paths: float, path_work: float) -> int:
    """Of some paths that are wanted, as many as a budget of `paths` or a slight work pays for."""
    return int(np.clip(max(paths, SLIGHT_WORK / max(path_work, 1)), LEAST_SHARE * wanted, wanted))


def mean_without_largest(by_path: np.ndarray) -> np.ndarray:
    """One path that happened on a rare state must not make a rate look common."""
    return (by_path.sum(0) - by_path.max(0)) / max(len(by_path) - 1, 1)


class Survey(NamedTuple):
    problem: Problem
    system: System
    values: Values  # Of all symbols. They broadcast to (path, point, time).
    spans: np.ndarray  # The stretch before each time, for which it stands.
    rates: np.ndarray  # (path, point, time, jump)
    mattering: frozenset[str]  # The variables on which the observables depend.
    path_work: float  # In jumps, for one path at every point.
    is_steady: bool = False  # If so, the method averages over all times.

    @staticmethod
    def of_chains(problem: Problem, states: np.ndarray) -> Survey:
        """From steady states (chain, time, variable), of which the system's come first."""
        system = problem.system()
        count = MOST_NUMBERS // max(len(system.jumps), 1)
        states = states[: max(count // MOST_TIMES, LEAST_PATHS), -MOST_TIMES:]
        values = {name: states[:, None, :, i] for i, name in enumerate(system.variables)}
        values |= at_points(problem.constants, np.s_[:, None])
        shape = len(states), 1, states.shape[1]
        rates = np.nan_to_num(tabulate([j.rate for j in system.jumps], values, shape), posinf=0)
        spans = np.full(shape[-1], problem.times[-1] / shape[-1])
        work = float(rates.sum(-1).mean() * problem.times[-1])
        return Survey(
            problem, system, values, spans, rates, _mattering(problem, system), work, True
        )

    def at(self, formulas: Iterable[Expr]) -> np.ndarray:
        """(path, point, time, formula)"""
        return tabulate(formulas, self.values, self.rates.shape[:-1])

    def integral(self, values: np.ndarray) -> np.ndarray:
        """Over time, from (path, point, time, quantity)."""
        return np.einsum("nptq,t->npq", values, self.spans)

    @property
    def horizon(self) -> float:
        return float(self.spans.sum())

    def matters(self, changed: Iterable[str]) -> bool:
        return not self.mattering.isdisjoint(changed)


def _times(horizon: float, count: int) -> np.ndarray:
    even = np.linspace(0, horizon, count // 2 + 1)
    return np.union1d(even, horizon * np.geomspace(EARLIEST, 1, count // 2))


def _shows(plan: Plan, system: System) -> bool:
    """Whether its paths are the system's, and its rows hold their states."""
    shown = frozenset(plan.outputs)
    return plan.system.jumps == system.jumps and shown.issuperset(map(sym, system.variables))


@functools.lru_cache(maxsize=4)
def _plan_of_states(system: System, with_rates: bool) -> Plan:
    recording = Recording.of_states(system)
    recording.instants(jump.rate for jump in system.jumps if with_rates)
    return recording.plan(system)


def surveyed(
    problem: Problem, run: Run, paths: int, path_work: float, own: Plan | None, stepping: Stepping
) -> Survey:
    """For a sample of so many paths. Its `own` plan serves if it can, which saves a compilation."""
    system = counting_events(problem.system(), problem.counts)
    reads_tables = problem.tables is not None  # Only a kernel can then compute the rates.
    least = affordable(LEAST_PATHS, 0, path_work / problem.points)
    in_all = np.clip(paths * problem.points // FRACTION, least, MOST_PATHS)
    count = int(min(max(in_all // problem.points, LEAST_AT_A_POINT), max(paths, 2)))
    width = count * problem.points * max(len(system.variables), len(system.jumps), 1)
    times = _times(problem.grid[-1], int(np.clip(MOST_NUMBERS // width, LEAST_TIMES, MOST_TIMES)))

    sampling = problem.sampling(
        f"{STREAM} at {len(times)} times", _plan_of_states(system, reads_tables), np.asarray
    )
    if own is not None and not reads_tables and _shows(own, system):
        sampling = sampling._replace(plan=own)
    else:
        sampling = stepping(sampling)
    formulas = [jump.rate for jump in system.jumps]
    column = {output: i for i, output in enumerate(sampling.plan.outputs)}
    kept = [column[f] for f in (*map(sym, system.variables), *(formulas if reads_tables else ()))]
    sampling = sampling._replace(
        grid=times, summarise=functools.partial(np.take, indices=kept, axis=-1)
    )
    rows = np.concatenate(pilot(run, sampling, count, stored=not reads_tables))

    values = {**at_points(problem.constants, np.s_[:, None]), TIME_NAME: times}
    values |= {name: rows[..., i] for i, name in enumerate(system.variables)}
    if reads_tables:
        rates = rows[..., len(system.variables) :]
    else:
        rates = tabulate(formulas, values, rows.shape[:-1])
    rates, spans = np.nan_to_num(rates, posinf=0), np.diff(times, prepend=0)
    if len(times) > 1:  # The start stands for the wait until a first jump.
        spans[0] = min(spans[1], 1 / rates[:, :, 0].sum(-1).mean())
        spans[1] -= spans[0]
    return Survey(
        problem=problem,
        system=system,
        values=values,
        spans=spans,
        rates=rates,
        mattering=_mattering(problem, system),
        path_work=path_work,
    )


def _mattering(problem: Problem, system: System) -> frozenset[str]:
    counted = [system.jumps[o.reaction].rate for o in problem.observables if o.reaction is not None]
    return frozenset(relevant(system, [*problem.expressions, *counted]))
