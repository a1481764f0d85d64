"""One kind of path with the way to summarise it, and a growing sample of such paths."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxctmc.run.blocks import PATH_JUMPS, Job
from jaxctmc.run.checkpoint import Storable
from jaxctmc.run.driver import LookupTables
from jaxctmc.run.estimates import RawEstimate
from jaxctmc.run.paths import Paths
from jaxctmc.run.run import Run
from jaxctmc.run.starts import Starts
from jaxctmc.run.summaries import Moments
from jaxctmc.run.workers import Done, Worker, in_pieces
from jaxctmc.ssa.loop import CPU_LANES
from jaxctmc.ssa.process import Plan
from jaxctmc.ssa.streams import derive
from jaxctmc.symbolic.evaluate import Values


class Sampling(NamedTuple):
    """A plan with its values, and how to reduce its paths to an estimate.

    `summarise` reduces a block's rows (path, point, time, column) to a summary. `read` turns a
    summary into an estimate (point, time, observable, entry). Both functions travel to the workers.
    """

    stream: str  # Names the random numbers, and so is part of what a seed means.
    plan: Plan
    constants: Values
    grid: np.ndarray
    summarise: Callable[..., Storable]
    read: Callable[[Storable], RawEstimate] = Moments.estimate
    points: int = 1
    common: bool = False  # Whether a path has the same random numbers at every point.
    tables: LookupTables | None = None
    numbered: bool = False  # Whether `summarise` also takes the number of the first path.
    starts: tuple[Starts, ...] = ()

    @property
    def jump_cost(self) -> float:
        return self.plan.jump_cost

    @property
    def width(self) -> int:
        """The lanes that a path fills. A path of a single-lane process fills a whole thread."""
        return self.points * (CPU_LANES if self.plan.is_single_lane else 1)

    def supply(self, run: Run) -> Paths:
        return Paths(
            plan=self.plan,
            constants=self.constants,
            grid=self.grid,
            seed=derive(run.seed, self.stream),
            max_jumps=run.max_jumps,
            points=self.points,
            common=self.common,
            tables=self.tables,
            starts=self.starts,
        )

    def job(self, run: Run, purpose: str = "") -> Job:
        """The job that runs and summarises these paths. Each `purpose` has random streams of its
        own.
        """
        stream = f"{purpose} {self.stream}".strip()
        supply = self._replace(stream=stream).supply(run)
        block = functools.partial(_summarised, supply, self.summarise, self.numbered)
        most = supply.most_paths(run.platform)
        return Job(stream, block, most, width=self.width)


def _summarised(
    paths: Paths, summarise: Callable, numbered: bool, first: int, count: int, worker: Worker
) -> Done:
    rows, jumps = paths.run(first, count, worker)
    return Done(summarise(rows, first) if numbered else summarise(rows), jumps)


def _in_pieces(job: Job, first: int, count: int, worker: Worker) -> Done:
    """A block longer than the output buffer, merged where it runs."""
    join = functools.partial(functools.reduce, lambda a, b: a.merge(b))
    return in_pieces(lambda at, paths: job.block(first + at, paths, worker), count, job.most, join)


class Sample:
    """The paths of one job so far, as one `Summary`."""

    def __init__(self, run: Run, job: Job) -> None:
        most = job.most * run.scheduler.stretch
        self.job = job._replace(block=functools.partial(_in_pieces, job), most=most)
        self.summary: Storable = None
        self.paths = 0
        self.jumps = 0
        self._run = run

    def extend_to(self, paths: int) -> Sample:
        if paths <= self.paths:
            return self
        for summary, jumps in self._run.blocks(self.job, self.paths, paths - self.paths):
            so_far = self.summary
            self.summary = summary if so_far is None else so_far.merge(summary)
            self.jumps += jumps
        self.paths = paths
        return self

    @property
    def work(self) -> float:
        """The work so far, in jumps, including that of starting and ending paths."""
        return self.jumps + PATH_JUMPS * self.paths * self.job.width
