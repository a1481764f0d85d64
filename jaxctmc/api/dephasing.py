"""How long ParRep must wait in a set, measured on plain paths from the states by which sets were entered."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..estimators.mixing import relevant, slowest_correlation
from ..estimators.problem import Problem
from ..execution.chains import Chains
from ..execution.run import Run
from ..kernels.process import Plan
from ..kernels.system import System
from ..kernels.tallies import Tallies, Term
from ..network.evaluate import tabulate
from ..network.expression import ONE, ZERO, Expr, add, apply, sym, where

ENTRIES, WALKERS = 8, 256  # The walkers are for each entry.
LEAST_BUDGET = 5e7  # Jumps; or as many as ParRep has made.
LEAST_MOVERS = 5  # A variable that fewer walkers have changed shows no correlation but by chance.
SLOW = 0.5  # A correlation above this, and above what chance gives, means that a set has not relaxed.


class Relaxation(NamedTuple):
    """For each entry into a set, in the units of the thresholds."""

    time: np.ndarray  # In which the slowest linear mode falls by a factor of e.
    displacement: np.ndarray  # Of the entry from the set's own law, in standard deviations.
    visit: np.ndarray  # The mean rest of a visit that has lasted long. Many may end at once, at the edge of the set.
    weight: np.ndarray  # The time that its walkers spent in the set.

    def bias(self, thresholds: np.ndarray, replicas: int) -> float:
        """A rough bound on the bias of an average, in standard deviations of its observable.

        A visit is affected if it outlasts decorrelation. What is then left of the displacement acts on each
        replica for one relaxation time, where it would have acted on a single path.
        """
        affected = np.exp(-thresholds[0] / self.visit)
        left = np.minimum(self.displacement * np.exp(-thresholds.sum() / self.time), 1)
        share = np.minimum((replicas - 1) * self.time / self.visit, 1)
        return float(np.average(affected * left * share, weights=self.weight))


def _stopped_at_exit(system: System, labels: Sequence[Expr], embedded: bool) -> tuple[System, Expr]:
    """The process that halts when it leaves its first set, and whether it is still inside. Embedded time counts steps."""
    entered = {f"(label {i})": ZERO for i in range(len(labels))}
    inside = apply("and", ONE, *(apply("eq", label, sym(name)) for label, name in zip(labels, entered, strict=True)))
    total = add(*(jump.rate for jump in system.jumps))
    pace = where(apply("gt", total, 0), total, 1) if embedded else ONE
    jumps = tuple(jump._replace(rate=where(inside, jump.rate / pace, 0)) for jump in system.jumps)
    return dataclasses.replace(system, jumps=jumps).with_variables(entered), inside


def _correlation(before: np.ndarray, after: np.ndarray) -> float | None:
    """Of the survivors, between two ages: 0 if it is not clearly slow, and None if they are too few to tell."""
    moved = (before != np.median(before, 0)).sum(0) >= LEAST_MOVERS if len(before) else np.zeros(0, bool)
    chance = (np.sqrt(moved.sum()) + 3) / np.sqrt(max(len(before), 1))
    if chance > 0.8:
        return None
    correlation = slowest_correlation(np.stack([before, after], 1)[..., moved]) if moved.any() else 0.0
    return min(correlation, 0.999) if correlation > max(SLOW, chance) else 0.0


def measure_relaxation(
    run: Run, problem: Problem, labels: Sequence[Expr], entries: np.ndarray, embedded: bool, name: str
) -> Relaxation:
    """Compare each walker with itself at twice the age, for as long as enough of them stay in the set."""
    system = problem.system()
    entries = entries[np.linspace(0, len(entries) - 1, min(len(entries), ENTRIES)).astype(int)]
    at_entries = problem.constants | dict(zip(system.variables, entries.T, strict=True))
    stopped, inside = _stopped_at_exit(system, labels, embedded)
    plan = Plan(stopped, (*map(sym, stopped.variables), inside), Tallies(1, (Term(0, inside),)))
    starts = np.hstack([entries, tabulate(labels, at_entries, (len(entries),))])
    walkers = Chains(run, plan, problem.constants, np.repeat(starts, WALKERS, 0), name=name)
    columns = [system.variables.index(name) for name in relevant(system, [*problem.expressions, *labels])]
    fastest = tabulate([jump.rate for jump in system.jumps], at_entries, (len(entries),)).sum(1).max()
    window = 1.0 if embedded or not fastest > 0 else 1 / fastest

    def advanced(window: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By entry and walker: the variables, whether it is still inside, and the time that it spent there."""
        rows = walkers.advance(window, 1).reshape(len(entries), WALKERS, -1)
        return rows[..., columns], rows[..., -2] > 0, rows[..., -1]

    began, budget = run.jumps, max(LEAST_BUDGET, run.jumps)
    time, displacement = np.full(len(entries), window), np.zeros(len(entries))
    before, alive, stayed = advanced(window)
    followed, visit = list(range(len(entries))), np.full(len(entries), window)
    while followed and run.jumps - began < budget and walkers.segments < 80:
        age, were_alive = walkers.time, alive.sum(1)
        after, alive, more = advanced(age)
        stayed = stayed + more
        for e in list(followed):
            survivors = after[e, alive[e]]
            visit[e] = max(visit[e], more[e].sum() / max(were_alive[e] - len(survivors), 1))
            correlation = _correlation(before[e, alive[e]], survivors)
            if correlation is None:
                followed.remove(e)
                continue
            distance = np.abs(survivors.mean(0) - entries[e, columns]) / np.maximum(survivors.std(0), 0.5)
            displacement[e] = max(
                distance.max(initial=0), correlation > 0
            )  # A mode that is still slow has further to go.
            if correlation:
                time[e] = age / -np.log(correlation)
        before = after
    return Relaxation(time, displacement, visit, stayed.sum(1))
