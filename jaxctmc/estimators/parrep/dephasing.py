"""The time to reach a set's quasi-stationary distribution (QSD), which ParRep's thresholds must
exceed.

It is measured on plain paths from the states by which sets were entered.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.estimators.parrep.stages import DECORRELATION
from jaxctmc.estimators.sampling.stationary import relevant, slowest_correlation
from jaxctmc.run.chains import Chains
from jaxctmc.run.run import Run
from jaxctmc.ssa.recording import Recording
from jaxctmc.symbolic.evaluate import tabulate
from jaxctmc.symbolic.expression import ONE, ZERO, Expr, apply, sym, where
from jaxctmc.system import System
from jaxctmc.tasks.problem import Problem

ENTRIES, WALKERS = 8, 256  # The walkers are for each entry.
LEAST_BUDGET = 5e7  # Jumps; or as many as ParRep has made.
MOST_DOUBLINGS = 80
LEAST_MOVERS = 5  # A variable that fewer walkers have changed shows no correlation but by chance.
CHANCE_ERRORS, MOST_CHANCE = 3, 0.8  # If chance alone gives more, the survivors are too few.
# A correlation above this, and above chance, means that a set has not relaxed.
SLOW_CORRELATION = 0.5
MOST_CORRELATION = 0.999
LEAST_SPREAD = 0.5  # Of a count, in molecules, as the unit of a displacement.


class Relaxation(NamedTuple):
    """For each entry into a set, in the units of the thresholds."""

    time: np.ndarray  # In which the slowest linear mode falls by a factor of e.
    displacement: np.ndarray  # Of the entry from the QSD's mean, in standard deviations.
    visit: np.ndarray  # The mean rest of a visit that has lasted long. Many end at once.
    weight: np.ndarray  # The time that its walkers spent in the set.
    sets: np.ndarray  # (entry, label)
    is_complete: bool  # False if the budget ran out while walkers were still relaxing.

    def covers(self, sets: np.ndarray) -> bool:
        """True if a new measurement, from entries into these sets, would add nothing.

        It would seldom start in sets that have less than one entry in `ENTRIES`.
        """
        is_measured = (sets[:, None] == self.sets).all(2).any(1)
        return self.is_complete and is_measured.mean() > 1 - 1 / ENTRIES

    def bias(self, thresholds: np.ndarray, replicas: int) -> float:
        """A rough bound on the bias of an average, in standard deviations of its observable.

        A visit is affected if it outlasts decorrelation. What is then left of the displacement
        acts on each replica for one relaxation time, where it would have acted on a single path.
        """
        affected = np.exp(-thresholds[DECORRELATION] / self.visit)
        left = np.minimum(self.displacement * np.exp(-thresholds.sum() / self.time), 1)
        share = np.minimum((replicas - 1) * self.time / self.visit, 1)
        return float(np.average(affected * left * share, weights=self.weight))


class _WalkerStates(NamedTuple):
    """By entry and walker."""

    states: np.ndarray  # The variables that matter.
    is_inside: np.ndarray
    stayed: np.ndarray  # For so much of the latest window.


def _stopped_at_exit(system: System, labels: Sequence[Expr], embedded: bool) -> tuple[System, Expr]:
    """The process that halts when it leaves its first set, and whether it is still inside."""
    entered = {f"(label {i})": label for i, label in enumerate(labels)}
    inside = apply("and", ONE, *(apply("eq", label, sym(name)) for name, label in entered.items()))
    total = system.total_rate
    pace = where(apply("gt", total, 0), total, 1) if embedded else ONE  # Time then counts steps.
    jumps = tuple(jump._replace(rate=where(inside, jump.rate / pace, 0)) for jump in system.jumps)
    stopped = dataclasses.replace(system, jumps=jumps)
    return stopped.with_variables(dict.fromkeys(entered, ZERO)), inside


def _correlation(before: np.ndarray, after: np.ndarray) -> float | None:
    """The survivors' autocorrelation between two ages: 0 unless clearly slow; None if too few."""
    if not len(before):
        return None
    moves = (before != np.median(before, 0)).sum(0) >= LEAST_MOVERS
    by_chance = (np.sqrt(moves.sum()) + CHANCE_ERRORS) / np.sqrt(len(before))
    if by_chance > MOST_CHANCE:
        return None
    if not moves.any():
        return 0.0
    correlation = slowest_correlation(np.stack([before, after], 1)[..., moves])
    is_slow = correlation > max(SLOW_CORRELATION, by_chance)
    return min(correlation, MOST_CORRELATION) if is_slow else 0.0


def sets_of(problem: Problem, labels: Sequence[Expr], entries: np.ndarray) -> np.ndarray:
    """The labels of each entry's set."""
    states = dict(zip(problem.system().variables, entries.T, strict=True))
    return tabulate(labels, {**problem.constants, **states}, (len(entries),))


def measure_relaxation(
    run: Run,
    stream: str,
    problem: Problem,
    labels: Sequence[Expr],
    entries: np.ndarray,
    embedded: bool,
) -> Relaxation:
    """Compare each walker with itself at twice the age, for as long as enough stay in the set."""
    system, constants = problem.system(), problem.constants
    entries = entries[np.linspace(0, len(entries) - 1, min(len(entries), ENTRIES)).astype(int)]
    count = len(entries)
    stopped, inside = _stopped_at_exit(system, labels, embedded)
    recording = Recording.of_states(stopped)
    watched = recording.instants(map(sym, relevant(system, [*problem.expressions, *labels])))
    is_inside, time_inside = recording.instants([inside]), recording.integrals([inside])
    sets = sets_of(problem, labels, entries)
    starts = np.hstack([entries, sets])
    walkers = Chains(run, stream, recording.plan(stopped), constants, np.repeat(starts, WALKERS, 0))

    def seen_after(window: float) -> _WalkerStates:
        rows = walkers.advance(window).reshape(count, WALKERS, -1)
        stayed = time_inside.take(rows)[..., 0]
        return _WalkerStates(watched.take(rows), is_inside.take(rows)[..., 0] > 0, stayed)

    fastest = system.rates_at(entries, constants).sum(1).max()
    window = 1.0 if embedded or not fastest > 0 else 1 / fastest
    time, visit, displacement = np.full(count, window), np.full(count, window), np.zeros(count)
    last_jump = run.jumps + max(LEAST_BUDGET, run.jumps)
    before = seen_after(window)
    stayed, followed = before.stayed, list(range(count))
    while followed and run.jumps < last_jump and walkers.segments < MOST_DOUBLINGS:
        age = walkers.time
        after = seen_after(age)
        stayed = stayed + after.stayed
        for e in list(followed):
            survivors = after.states[e, after.is_inside[e]]
            exits = before.is_inside[e].sum() - len(survivors)
            # The latest window counts: an early one may come before any exit is possible.
            visit[e] = max(after.stayed[e].sum() / max(exits, 1), window)
            correlation = _correlation(before.states[e, after.is_inside[e]], survivors)
            if correlation is None:
                followed.remove(e)
                continue
            gaps = np.abs(survivors.mean(0) - watched.take(starts[e]))
            displacement[e] = (gaps / np.maximum(survivors.std(0), LEAST_SPREAD)).max(initial=0)
            if correlation:
                displacement[e] = max(displacement[e], 1)  # A slow mode has further to go.
                time[e] = age / -np.log(correlation)
        before = after
    return Relaxation(time, displacement, visit, stayed.sum(1), sets, is_complete=not followed)
