"""Long chains, run side by side in segments, each going on from where the last one ended."""

import functools

import numpy as np

from jaxctmc import limits
from jaxctmc.run.blocks import Job
from jaxctmc.run.driver import LookupTables
from jaxctmc.run.paths import Paths
from jaxctmc.run.run import Run
from jaxctmc.run.workers import Done, Worker
from jaxctmc.ssa.population import Population
from jaxctmc.ssa.process import Plan
from jaxctmc.ssa.streams import derive
from jaxctmc.symbolic.evaluate import Values


def _segment(
    paths: Paths, states: np.ndarray, first: int, count: int, worker: Worker
) -> Done[np.ndarray]:
    rows, jumps = paths.follow(Population(states[first : first + count], first=first), worker)
    return Done(rows[:, 0], jumps)


class Chains:
    """Parallel chains of one plan, whose rows must begin with the variables. `stream` names the
    random numbers.
    """

    def __init__(
        self,
        run: Run,
        stream: str,
        plan: Plan,
        constants: Values,
        states: np.ndarray,
        tables: LookupTables | None = None,
    ) -> None:
        self.states = states  # (chain, variable)
        self.segments = 0
        self.time = 0.0
        self._run, self._stream = run, stream
        self._plan, self._constants, self._tables = plan, constants, tables

    def advance(
        self, window: float, windows: int = 1, max_jumps: float = limits.MAX_JUMPS
    ) -> np.ndarray:
        """Run one more segment of `windows` windows. Returns rows (chain, window, column), with
        sums from the segment's start.
        """
        run = self._run
        self.segments += 1
        stream = f"{self._stream} {self.segments}"
        grid = window * np.arange(1, windows + 1)
        seed = derive(run.seed, stream)
        paths = Paths(self._plan, self._constants, grid, seed, int(max_jumps), tables=self._tables)
        segment = functools.partial(_segment, paths, self.states)
        if self._tables is None:
            name = f"{stream} {window!r} {windows}"  # A stored block serves only its own grid.
            job = Job(name, segment, most=paths.most_members(run.platform), shown=False)
            rows = np.concatenate([done.result for done in run.blocks(job, 0, len(self.states))])
        else:  # The states hold numbers of rows, which mean nothing in another process or call.
            rows = run.here(functools.partial(segment, 0, len(self.states)))
        self.states = rows[:, -1, : self.states.shape[1]].copy()
        self.time += grid[-1]
        return rows
