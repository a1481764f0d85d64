"""One call's run: its seed, workers, clock and checkpoint, and ranges of paths cut into blocks."""

from __future__ import annotations

import collections
import concurrent.futures as futures
import functools
import math
import secrets
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..estimators.problem import Sampling
from ..kernels.streams import derive
from ..network import limits
from ..network.errors import ModelError, SimulationError
from .checkpoint import Checkpoint, Identity
from .kernel import Worker, compiling
from .paths import Paths
from .progress import Progress
from .settings import Execution, whole
from .workers import Workers

BLOCK_JUMPS = 6e7  # About half a second.
WORKERS_A_CLIENT = 32  # One client feeds this many with such blocks; more workers get longer ones.
PATH_JUMPS = 20  # Starting a path and writing it out cost about as much as this many jumps.


class Job(NamedTuple):
    """`block(first, count, worker)` gives a summary of those paths, and the jumps that they made."""

    name: str
    block: Callable[[int, int, Worker], tuple[Any, int]]
    most: int  # Paths in a block.
    width: int = 1  # Lanes that one path fills.
    least_blocks: int = 2  # Summaries merge with rounding; the same cuts for 1 and 2 workers give the same bits.
    stored: bool = True  # Whether a checkpoint keeps its blocks.


def _summarised(
    paths: Paths, summarise: Callable, numbered: bool, first: int, count: int, worker: Worker
) -> tuple[Any, int]:
    rows, jumps = paths.run(first, count, worker)
    return summarise(rows, first) if numbered else summarise(rows), jumps


def _in_pieces(job: Job, first: int, count: int, worker: Worker) -> tuple[Any, int]:
    """A block longer than the output buffer, merged where it runs."""
    end = first + count
    pieces = [job.block(at, min(job.most, end - at), worker) for at in range(first, end, job.most)]
    return functools.reduce(lambda a, b: a.merge(b), (summary for summary, _ in pieces)), sum(n for _, n in pieces)


class Run:
    """A context manager. `identify` is called only if there is a checkpoint."""

    def __init__(
        self, execution: Execution | None, seed: int | None, max_jumps: float, identify: Callable[[], Identity]
    ) -> None:
        execution = Execution() if execution is None else execution
        if not isinstance(execution, Execution):
            raise ModelError("execution= takes a jc.Execution.")
        self.max_jumps = whole(max_jumps, "max_jumps", most=limits.MAX_JUMPS)
        seed = None if seed is None else whole(seed, "seed", 0, 2**64 - 1)
        self.seed = secrets.randbits(48) if seed is None else seed
        self.workers, self.checkpoint = Workers(execution), None
        if execution.checkpoint is not None:
            self.checkpoint = Checkpoint(execution.checkpoint, identify(), seed, self.seed)
            self.seed = self.checkpoint.seed
        self.progress, self.jumps = Progress(execution.progress), 0
        self._began, self._compiled = time.perf_counter(), compiling.seconds
        self.stretch = max(1, self.workers.count // WORKERS_A_CLIENT)
        self._cost: dict[str, float] = {}
        self._choices: dict[str, Any] = {}

    def __enter__(self) -> Run:
        self._errors = np.seterr(all="ignore")  # NaN is how estimators say that they cannot answer.
        return self

    def __exit__(self, *error: object) -> None:
        np.seterr(**self._errors)
        self.workers.close()
        self.progress.close()
        if self.checkpoint:
            self.checkpoint.close()

    @property
    def seconds(self) -> float:
        """Since the start, compilation excluded."""
        return max(time.perf_counter() - self._began - (compiling.seconds - self._compiled), 1e-6)

    def remember(self, name: str, choose: Callable[[], Any]) -> Any:
        """Make a choice once, unless the checkpoint holds it. It must be JSON."""
        if name not in self._choices:
            if self.checkpoint and name in self.checkpoint.choices:
                self._choices[name], jumps = self.checkpoint.choices[name]
                self.jumps += jumps
            else:
                jumps, self._choices[name] = self.jumps, choose()
                if self.checkpoint:
                    self.checkpoint.choose(name, [self._choices[name], self.jumps - jumps])
        return self._choices[name]

    def job(
        self,
        sampling: Sampling,
        classes: Any = None,
        purpose: str = "",
        paths: int | None = None,
        numbered: bool = False,
    ) -> Job:
        """If `numbered`, the sampling's `summarise` also takes the number of the block's first path."""
        name = f"{purpose} {sampling.name}".strip()
        supply = Paths(
            sampling.plan, sampling.constants, sampling.grid, derive(self.seed, name), self.max_jumps, sampling.points,
            sampling.common, (paths or math.inf) * sampling.points, classes,
        )  # fmt: skip
        most = supply.most_paths(self.workers.here.device.platform)
        return Job(name, functools.partial(_summarised, supply, sampling.summarise, numbered), most, sampling.points)

    def _cuts(self, job: Job, first: int, end: int) -> list[int]:
        """Equal blocks of whole waves of lanes, enough for all workers. Counted work sizes them, never the clock."""
        lanes = 128 if self.workers.here.device.platform == "cpu" else 16384
        wave = min(math.ceil(lanes / job.width), job.most)
        size = max(8 * wave, BLOCK_JUMPS * self.stretch * lanes / 128 / self._cost.get(job.name, math.inf))
        size, team = min(size, job.most) // wave, max(job.least_blocks, self.workers.count)
        waves = math.ceil((end - first) / wave)
        count = min(waves, team * math.ceil(waves / size / team))
        return [first + waves * i // count * wave for i in range(count)] + [end]

    def blocks(self, job: Job, first: int, count: int) -> Iterator[tuple[Any, int]]:
        """The summary and the jumps of each block of a range of paths, in path order."""
        end, probe = (
            first + count,
            max(job.least_blocks, self.workers.count) * min(math.ceil(1024 / job.width), job.most),
        )
        for stop in [first + probe, end] if job.name not in self._cost and count > 2 * probe else [end]:
            spent = 0
            for summary, jumps in self._in_order(job, self._cuts(job, first, stop), end):
                spent, self.jumps = spent + jumps, self.jumps + jumps
                yield summary, jumps
            self._cost[job.name] = spent / (stop - first) + PATH_JUMPS * job.width
            first = stop

    def _outcome(self, future: futures.Future) -> Any:
        try:
            return future.result()
        except futures.CancelledError:
            kept = (
                "The finished ones are in the checkpoint."
                if self.checkpoint
                else "A checkpoint= would keep those that finish."
            )
            raise SimulationError(
                f"The run's blocks were cancelled from outside, or its executor was closed. {kept}"
            ) from None

    def _in_order(self, job: Job, cuts: list[int], total: int) -> Iterator[tuple[Any, int]]:
        stored = {}
        if self.checkpoint:
            self.checkpoint.confirm(job.name, lambda first, count: job.block(first, count, self.workers.here)[0])
            stored = self.checkpoint.blocks.get(job.name, {})
        usable = sorted(first for first, block in stored.items() if cuts[0] <= first <= cuts[-1] - block.paths)
        marks, at = np.unique([*cuts, *usable]), cuts[0]
        waiting: collections.deque = collections.deque()
        unsaved: dict[futures.Future, tuple[int, int]] = {}
        try:
            while waiting or at < cuts[-1]:
                while at < cuts[-1] and len(waiting) < 3 * self.workers.count:
                    if at in stored and at + stored[at].paths <= cuts[-1]:
                        count, future = stored[at].paths, futures.Future()  # type: ignore[var-annotated]
                        future.set_result(((stored[at].summary, stored[at].jumps), 0.0))
                    else:
                        count = int(marks[np.searchsorted(marks, at, "right")]) - at
                        future = self.workers.submit(functools.partial(job.block, at, count))
                        unsaved[future] = at, count
                    waiting.append((at, future))
                    at += count
                first, head = waiting[0]
                if not head.done():
                    futures.wait(unsaved, 0.1, futures.FIRST_COMPLETED)
                ready = head.done()
                for future in [f for f in unsaved if f.done()]:
                    (summary, jumps), compiled = self._outcome(future)
                    self._began += compiled / self.workers.count
                    place = unsaved.pop(future)
                    if self.checkpoint and job.stored:
                        self.checkpoint.store(job.name, *place, jumps, summary)
                self.progress.show("paths", first, total)
                if ready:
                    yield waiting.popleft()[1].result()[0]
        finally:
            for future in unsaved:
                future.cancel()


class Sample:
    """The paths of one job so far, as one summary."""

    def __init__(self, run: Run, job: Job) -> None:
        self.run = run
        self.job = job._replace(block=functools.partial(_in_pieces, job), most=job.most * run.stretch)
        self.summary: Any = None
        self.n = self.jumps = 0
        self.seconds = 0.0

    def extend_to(self, n: int) -> Sample:
        began = self.run.seconds
        for summary, jumps in self.run.blocks(self.job, self.n, n - self.n) if n > self.n else ():
            self.summary = summary if self.summary is None else self.summary.merge(summary)
            self.jumps += jumps
        self.n, self.seconds = max(n, self.n), self.seconds + self.run.seconds - began
        return self

    @property
    def work(self) -> float:
        return self.jumps + PATH_JUMPS * self.n * self.job.width
