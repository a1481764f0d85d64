"""One call's run: its seed, workers, clock, checkpoint, count of jumps and notes."""

from __future__ import annotations

import contextlib
import secrets
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from jaxctmc import limits
from jaxctmc.checks import whole
from jaxctmc.errors import ModelError, warn
from jaxctmc.run.blocks import PATH_JUMPS, Job, Scheduler
from jaxctmc.run.checkpoint import Checkpoint, Identity, Json
from jaxctmc.run.progress import PILOT, Clock, Progress
from jaxctmc.run.settings import Execution
from jaxctmc.run.workers import Done, Worker, Workers
from jaxctmc.ssa.streams import derive

FRESH_SEED_BITS = 48  # Short enough to copy, and to pass through a spreadsheet or JSON.
Result = TypeVar("Result")


class Run:
    """A context manager. `identify` is needed only if there is a checkpoint."""

    def __init__(
        self,
        execution: Execution | None,
        seed: int | None,
        max_jumps: float,
        identify: Callable[[], Identity] | None = None,
    ) -> None:
        execution = Execution() if execution is None else execution
        if not isinstance(execution, Execution):
            raise ModelError("execution= takes a jc.Execution.")
        self.max_jumps = whole(max_jumps, "max_jumps", most=limits.MAX_JUMPS)
        given_seed = None if seed is None else whole(seed, "seed", 0, 2**64 - 1)
        self.seed = secrets.randbits(FRESH_SEED_BITS) if given_seed is None else given_seed
        self.workers = Workers(execution)
        self.checkpoint = None
        if execution.checkpoint is not None:
            assert identify is not None
            self.checkpoint = Checkpoint(execution.checkpoint, identify(), given_seed, self.seed)
            self.seed = self.checkpoint.seed
        self.clock = Clock()
        self.progress = Progress(execution.progress, self.clock)
        self.scheduler = Scheduler(self.workers, self.checkpoint, self.progress, self.clock)
        self.jumps = 0
        self.path_work = 0  # The work of starting and ending paths, in jumps.
        self.notes: list[str] = []
        self._choices: dict[str, Json] = {}
        self._part = ""  # What goes before the names of jobs and choices.

    def __enter__(self) -> Run:
        self._errors = np.seterr(all="ignore")  # NaN is how estimators say that they cannot answer.
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, KeyboardInterrupt):
            error.add_note(self._what_was_kept())
        np.seterr(**self._errors)
        self.workers.close()
        self.progress.close()
        if self.checkpoint:
            self.checkpoint.close()

    def _what_was_kept(self) -> str:
        if self.checkpoint is None:
            return (
                "Nothing was kept. With jc.Execution(checkpoint=FILE) (--checkpoint FILE), a run "
                "that is stopped can be resumed."
            )
        path, count = self.checkpoint.path, self.checkpoint.kept_blocks
        if not count:
            return f"No block of work had finished, so the checkpoint '{path}' holds none."
        blocks = f"{count:,} finished block{'s' * (count > 1)}"
        return f"The checkpoint '{path}' keeps {blocks} of work. Repeat the same call to resume."

    @property
    def seconds(self) -> float:
        return self.clock()

    @property
    def platform(self) -> str:
        """The platform for which blocks are sized. A worker on another cuts them to suit itself."""
        return self.workers.here.platform

    @contextlib.contextmanager
    def part(self, name: str) -> Iterator[None]:
        """A context for a sub-problem of the call, with random streams, names and a count of jumps
        of its own.
        """
        seed, jumps, outer = self.seed, self.jumps, self._part
        self.seed, self.jumps, self._part = derive(seed, name), 0, f"{outer}{name}: "
        try:
            yield
        finally:
            self.seed, self.jumps, self._part = seed, jumps + self.jumps, outer

    def note(self, message: str) -> None:
        """Warn now, and keep the warning for the result."""
        self.notes.append(message)
        warn(message)

    def remember(self, name: str, choose: Callable[[], Json]) -> Json:
        """Make a choice once, unless the checkpoint holds it. Checkpoints store its name and its
        form, so neither may change.
        """
        name = self._part + name
        if name in self._choices:
            return self._choices[name]
        if self.checkpoint and name in self.checkpoint.choices:
            choice, jumps = self.checkpoint.choices[name]
            self.jumps += jumps
        else:
            jumps_before = self.jumps
            with self.progress.during(PILOT):
                choice = choose()
            if self.checkpoint:
                self.checkpoint.choose(name, [choice, self.jumps - jumps_before])
        self._choices[name] = choice
        return choice

    def blocks(self, job: Job, first: int, count: int) -> Iterator[Done]:
        """Each block of a range of paths, in path order, from the workers or the checkpoint."""
        for done in self.scheduler.blocks(job._replace(name=self._part + job.name), first, count):
            self.jumps += done.jumps
            yield done
        self.path_work += PATH_JUMPS * count * job.width

    def here(self, work: Callable[[Worker], Done[Result]]) -> Result:
        """Do a small piece of work in this thread, without the checkpoint."""
        done = work(self.workers.here)
        self.jumps += done.jumps
        return done.result
