"""Cut a range of paths into blocks, hand them to the workers, and take them back in order."""

import collections
import concurrent.futures as futures
import functools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxctmc.errors import SimulationError
from jaxctmc.run.checkpoint import Block, Checkpoint, StoredBlock
from jaxctmc.run.progress import Clock, Progress
from jaxctmc.run.workers import Done, Returned, Workers
from jaxctmc.ssa.loop import CPU_LANES, GPU_WIDTHS

BLOCK_JUMPS = 6e7  # About half a second on a CPU.
PATH_JUMPS = 20  # Starting a path and writing it out cost about as much as this many jumps.
MIN_WAVES = 8  # Paths per lane in a block, at least, since the last wave leaves lanes idle.
PROBE_LANES = 1024  # In each of the first blocks, which measure a job's cost.
WORKERS_A_CLIENT = 32  # One client feeds this many with such blocks; more workers get longer ones.
QUEUED_PER_WORKER = 3  # Blocks, so that none waits while the oldest is taken back.
WAIT_SECONDS = 0.1  # Between two updates of the progress bar.
SLOW_SECONDS = 5.0  # `when_slow` is called after this long, and whenever the time has doubled.


class Job(NamedTuple):
    """Numbered paths to be run in blocks. `block(first, count, worker)` gives a summary of those
    paths, and their count of jumps.
    """

    name: str  # By which a checkpoint knows its blocks.
    block: Block
    most: int  # The most paths in a block.
    width: int = 1  # Lanes that one path fills.
    least_blocks: int = 2  # Merging rounds. With the same cuts, 1 and 2 workers give the same bits.
    stored: bool = True  # Whether a checkpoint keeps its blocks.
    shown: bool = True  # Whether the progress bar counts its paths.


class _SubmittedBlock(NamedTuple):
    first: int
    paths: int
    future: futures.Future[Returned]


class Scheduler:
    def __init__(
        self, workers: Workers, checkpoint: Checkpoint | None, progress: Progress, clock: Clock
    ) -> None:
        self.stretch = max(1, workers.count // WORKERS_A_CLIENT)  # A factor on the size of blocks.
        self._workers = workers
        self._checkpoint = checkpoint
        self._progress = progress
        self._clock = clock
        self._path_jumps: dict[str, float] = {}  # The mean jumps of a path, by job.
        # Called with the jumps that the current paths still need, or with None before the first
        # block.
        self.when_slow: Callable[[float | None], None] | None = None
        self._slow_from = SLOW_SECONDS

    def blocks(self, job: Job, first: int, count: int) -> Iterator[Done]:
        """Each block of a range of paths, in path order."""
        if self._checkpoint:
            resumed = self._checkpoint.resumed(job.name, job.block, self._workers.here)
            job = job._replace(block=resumed)
        end = first + count
        probe = self._blocks_per_round(job) * min(math.ceil(PROBE_LANES / job.width), job.most)
        needs_probe = job.name not in self._path_jumps and count > 2 * probe
        for stop in [first + probe, end] if needs_probe else [end]:
            jumps = 0
            for done in self._results(job, self._cuts(job, first, stop), end):
                jumps += done.jumps
                yield done
            self._path_jumps[job.name] = jumps / (stop - first)
            first = stop

    def _blocks_per_round(self, job: Job) -> int:
        return max(job.least_blocks, self._workers.count)

    def _cuts(self, job: Job, first: int, end: int) -> list[int]:
        """Equal blocks of whole waves of lanes, enough for all workers, sized by counted work."""
        lanes = CPU_LANES if self._workers.here.platform == "cpu" else max(GPU_WIDTHS)
        wave = min(math.ceil(lanes / job.width), job.most)
        jumps = BLOCK_JUMPS * self.stretch * lanes / CPU_LANES
        path_cost = self._path_jumps.get(job.name, math.inf) + PATH_JUMPS * job.width
        paths = max(MIN_WAVES * wave, jumps / path_cost)
        waves_per_block = min(paths, job.most) // wave
        waves = math.ceil((end - first) / wave)
        per_round = self._blocks_per_round(job)
        count = min(waves, per_round * math.ceil(waves / waves_per_block / per_round))
        return [first + waves * i // count * wave for i in range(count)] + [end]

    def _stored(self, job: Job, first: int, end: int) -> dict[int, StoredBlock]:
        """The checkpoint's blocks that lie within a range."""
        if self._checkpoint is None:
            return {}
        blocks = self._checkpoint.blocks.get(job.name, {})
        return {at: block for at, block in blocks.items() if first <= at <= end - block.paths}

    def _results(self, job: Job, cuts: list[int], total: int) -> Iterable[Done]:
        """The blocks' results in order. A lone block runs in this thread, if that is free, since
        another is slow to start.
        """
        is_free = not (self._workers.is_remote or self._checkpoint or self._progress.wanted)
        if is_free and len(cuts) == 2:
            return [job.block(cuts[0], cuts[1] - cuts[0], self._workers.here)]
        return self._in_order(job, cuts, total)

    def _in_order(self, job: Job, cuts: list[int], total: int) -> Iterator[Done]:
        at, end = cuts[0], cuts[-1]
        stored = self._stored(job, at, end)
        edges = np.unique([*cuts, *stored])
        queue: collections.deque[_SubmittedBlock] = collections.deque()
        unsaved: list[_SubmittedBlock] = []
        try:
            while queue or at < end:
                while at < end and len(queue) < QUEUED_PER_WORKER * self._workers.count:
                    if at in stored:
                        queue.append(_from_checkpoint(at, stored[at]))
                    else:
                        paths = int(edges[np.searchsorted(edges, at, "right")]) - at
                        future = self._workers.submit(functools.partial(job.block, at, paths))
                        queue.append(_SubmittedBlock(at, paths, future))
                        unsaved.append(queue[-1])
                    at += queue[-1].paths
                oldest = queue[0]
                if not oldest.future.done():
                    running = [block.future for block in unsaved]
                    futures.wait(running, WAIT_SECONDS, futures.FIRST_COMPLETED)
                is_ready = oldest.future.done()  # Asked first, so that it is saved before it goes.
                for block in [block for block in unsaved if block.future.done()]:
                    self._save(job, block)
                    unsaved.remove(block)
                if job.shown:
                    self._progress.show("paths", oldest.first, total)
                self._report_if_slow(job, total - oldest.first)
                if is_ready:
                    yield queue.popleft().future.result().done
        finally:
            for block in unsaved:
                block.future.cancel()

    def _report_if_slow(self, job: Job, paths_left: int) -> None:
        if self.when_slow and self._clock() > self._slow_from:
            self._slow_from = 2 * self._clock()
            jumps = self._path_jumps.get(job.name)
            self.when_slow(jumps and jumps * paths_left)

    def _save(self, job: Job, block: _SubmittedBlock) -> None:
        try:
            returned = block.future.result()
        except futures.CancelledError:
            if self._checkpoint:
                kept = "The finished ones are in the checkpoint."
            else:
                kept = "A checkpoint= would keep those that finish."
            raise SimulationError(
                f"The run's blocks were cancelled from outside, or its executor was closed. {kept}"
            ) from None
        self._clock.excuse(returned.compile_seconds / self._workers.count)
        if self._checkpoint and job.stored:
            done = returned.done
            self._checkpoint.store(job.name, block.first, block.paths, done.jumps, done.result)


def _from_checkpoint(first: int, stored: StoredBlock) -> _SubmittedBlock:
    future: futures.Future[Returned] = futures.Future()
    future.set_result(Returned(Done(stored.summary, stored.jumps)))
    return _SubmittedBlock(first, stored.paths, future)
