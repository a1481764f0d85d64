"""Answer `distribution` by counting the states in which paths end."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc import limits
from jaxctmc.fsp.states import StateSet
from jaxctmc.run.blocks import Job
from jaxctmc.run.checkpoint import Json
from jaxctmc.run.estimates import Z95
from jaxctmc.run.histogram import Histogram, SolvedDistribution, merged
from jaxctmc.run.paths import Paths
from jaxctmc.run.run import Run
from jaxctmc.run.sampling import Sampling
from jaxctmc.run.settings import Effort
from jaxctmc.run.stopping import GrowthSchedule, Status, need_of, spend
from jaxctmc.run.summaries import Moments
from jaxctmc.run.workers import Done, Worker
from jaxctmc.ssa.recording import Recording
from jaxctmc.ssa.rssa import REJECTION
from jaxctmc.tasks.method import Answer, Task

TRUNK_STREAM = "trunks"
FIRST_TRUNKS = 512
LEAST_MERGED = 200_000  # States. Merging sorts them all, so it waits until that many are new.
MEMORY_SHARE = 8  # Sorting and labelling the states take several times their own size.
STATE_BYTES = 24  # Of a state's key and sums.
SORT_SECONDS, CELLS_A_STATE = 4e-7, 8  # To sort one state for the result; so many cells cost that.


class Branching(NamedTuple):
    """Each trunk has `m` branches over the last stretch `h`, with a predicted `gain`."""

    m: int = 1
    h: float = 0.0
    gain: float = 1.0


def trunks(task: Task) -> Sampling:
    """Paths whose rows are their states."""
    problem = task.problem
    plan = Recording.of_states(system := problem.system()).plan(system)
    return problem.sampling(TRUNK_STREAM, plan, Moments.of)._replace(grid=problem.times)


def species_columns(task: Task) -> list[int]:
    return [task.problem.model.species.index(name) for name in task.species]


def marginal_of(distribution: SolvedDistribution, columns: Sequence[int]) -> SolvedDistribution:
    # SciPy is slow to import.
    states = distribution.states[:, columns]
    distinct = StateSet.of(states[distribution.probability > 0])
    probability = np.bincount(distinct.find(states) + 1, distribution.probability)[1:]
    return SolvedDistribution(distinct.states, probability, distribution.lost)


def after_time(states: np.ndarray, place: np.ndarray | int) -> np.ndarray:
    """States (..., species) with the index of their time put first, as histograms hold them."""
    places = np.broadcast_to(place, states.shape[:-1])
    return np.concatenate([places[..., None].astype(states.dtype), states], -1)


class _Counting:
    """A growing histogram of trunks, as a `Refinable`."""

    def __init__(self, run: Run, job: Job, m: int, times: int) -> None:
        self.size = 0
        self.is_full = False
        self._run, self._job, self._m, self._times = run, job, m, times
        self._parts: list[Histogram] = []

    def histogram(self) -> Histogram:
        self._parts = [merged(self._parts)]
        return self._parts[0]

    def grow_to(self, size: int) -> None:
        for done in self._run.blocks(self._job, self.size, size - self.size):
            self._parts.append(done.result)
            self.size += done.result.trunks
            known, *new = (len(part.states) for part in self._parts)
            if sum(new) > max(known, LEAST_MERGED):
                states = self.histogram().states
                held = states.nbytes + STATE_BYTES * len(states)
                if held > limits.OUTPUT_BYTES / MEMORY_SHARE:
                    self.is_full = True
                    return

    def status(self, effort: Effort) -> Status:
        need = Status().need
        if effort.tolerant:
            counted = self.histogram()
            places = counted.states[:, 0] * (self._times > 1)
            largest = np.zeros(self._times)
            np.maximum.at(largest, places, counted.probability(self._m))
            allowed = np.maximum(effort.atol or 0, (effort.rtol or 0) * largest[places])
            need = need_of(Z95 * counted.stderr(self._m), allowed)
        to_sort = sum(len(part.states) + len(part.cells) / CELLS_A_STATE for part in self._parts)
        jumps, seconds = self._run.jumps, SORT_SECONDS * to_sort
        return Status(need, work=jumps, is_exhausted=self.is_full, seconds_to_finish=seconds)


def count_states(
    name: str, task: Task, run: Run, job: Job, details: dict[str, Json]
) -> Answer[Histogram]:
    """Spend the effort on a job whose blocks are histograms. `details` hold a `Branching`."""
    effort, counting = task.effort, _Counting(run, job, details["m"], len(task.problem.times))
    pace = GrowthSchedule(first=effort.fixed_paths or FIRST_TRUNKS, limit=effort.most_paths)
    notes = spend(counting, effort, pace, run.clock, task.foresee, run.progress).notes
    histogram = counting.histogram()
    if counting.is_full:
        notes += (
            f"The run ended early, at {len(histogram.states):,} states, for the sake of memory. "
            "Name fewer species.",
        )
    if histogram.trunks > (shared := task.problem.shared_samples or histogram.trunks):
        note = (
            f"The paths share a start of {shared:,} samples, whose own error is not among theirs."
        )
        notes += (note,)
    return Answer(name, histogram, histogram.trunks, details, notes)


def _ends(
    paths: Paths, columns: Sequence[int], first: int, count: int, worker: Worker
) -> Done[Histogram]:
    rows, jumps = paths.run(first, count, worker)
    states, times = rows[:, 0][..., columns], len(paths.grid)
    if times > 1:
        states = after_time(states, np.arange(times))
    return Done(Histogram.of(states, first), jumps)


def count_unbranched(task: Task, run: Run, sampling: Sampling) -> Answer[Histogram]:
    """The classical estimate: each path counts once."""
    supply = sampling.supply(run)
    block = functools.partial(_ends, supply, species_columns(task))
    job = Job(sampling.stream, block, supply.most_paths(run.platform))
    name = REJECTION.name if sampling.plan.stepper == REJECTION else "classical"
    return count_states(name, task, run, job, Branching()._asdict())._replace(plan=sampling.plan)
