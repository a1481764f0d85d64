"""Ranges of numbered paths as blocks for the kernel."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from ..kernels import loop
from ..kernels.process import Plan, Process, process_of
from ..network.evaluate import tabulate
from .kernel import Worker, drive, lanes_for


def _bucket(size: int, least: int) -> int:
    """Sizes rise in large steps, so that few shapes are ever compiled."""
    while least < size:
        least *= 16
    return least


def _padded(table: np.ndarray, size: int) -> np.ndarray:
    padded = np.zeros((table.shape[0], size))
    padded[:, : table.shape[1]] = table
    return padded


@dataclasses.dataclass(frozen=True, eq=False)
class Paths:
    """An endless supply of paths of one plan. Each path is run at every one of some points.

    A point is a set of values for the constants, which are numbers, or arrays with one entry a point.
    """

    plan: Plan
    constants: Mapping[str, Any]
    grid: np.ndarray
    seed: int
    max_jumps: int = 10**8
    points: int = 1
    common: bool = True  # Whether a path has the same random stream at every point.
    tasks: float = np.inf  # In the whole run, if that is known.
    classes: Any = None  # The solver that fills an averaged process's tables.

    def capacity(self, platform: str = "cpu") -> tuple[int, int]:
        """The padded length of the grid, and the rows of the output buffer."""
        times, columns = _bucket(len(self.grid), 128), max(self.plan.columns, 1)
        wave = 1024 if platform == "cpu" else 32768
        return times, max(
            times, min(max(times * wave, 2**20 // columns), 2**25 // columns), len(self.grid) * self.points
        )

    def most_paths(self, platform: str = "cpu") -> int:
        """How many fit one block."""
        return self.capacity(platform)[1] // (len(self.grid) * self.points)

    def tables(self, process: Process) -> tuple[np.ndarray, np.ndarray]:
        starts = tabulate(self.plan.system.starts, self.constants, (self.points,)).T
        return starts, tabulate(process.symbols.coefficient, self.constants, (self.points,)).T

    def block(self, process: Process, first: int, count: int) -> loop.Block:
        starts, coefficients = self.tables(process)
        size = 1 if self.points == 1 else _bucket(self.points, 256)
        varies = self.points > 1 and any(
            np.ndim(self.constants[s]) for e in process.symbols.coefficient for s in e.symbols
        )
        share = self.points if self.common else 1
        return loop.Block(
            np.uint64(self.seed), np.uint64(first * self.points // share), np.int32(count * self.points), np.int32(share),
            np.int32(1), np.int32(self.points), _padded(starts, size), _padded(coefficients, size) if varies else coefficients[:, :1].copy(),
            (), np.float64(0), _padded(self.grid[None], self.capacity()[0])[0], np.int32(len(self.grid)), np.uint64(self.max_jumps),
        )  # fmt: skip

    def run(self, first: int, count: int, worker: Worker) -> tuple[np.ndarray, int]:
        """Rows of shape (path, point, time, column), and the jumps made."""
        process = process_of(self.plan, worker.device.platform)
        rows, jumps = self.run_block(self.block(process, first, count), worker)
        return rows.reshape(count, self.points, len(self.grid), -1), jumps

    def resume_from(
        self, states: np.ndarray, begin: float, first: int, each: int, worker: Worker
    ) -> tuple[np.ndarray, int]:
        """Run `each` paths from every given state, of shape (state, variable). Rows are (state, path, time, column)."""
        process = process_of(self.plan, worker.device.platform)
        block = self.block(process, first, 1)._replace(
            tasks=np.int32(len(states) * each), run=np.int32(each), points=np.int32(len(states)), begin=np.float64(begin),
            starts=_padded(states.T, _bucket(len(states), 4096)),
        )  # fmt: skip
        rows, jumps = self.run_block(block, worker)
        return rows.reshape(len(states), each, len(self.grid), -1), jumps

    def run_block(self, block: loop.Block, worker: Worker) -> tuple[np.ndarray, int]:
        process = process_of(self.plan, worker.device.platform)
        lanes = lanes_for(process, self.tasks)
        with jax.enable_x64(True):  # It is thread-local, so every worker enters it.
            return drive(process, block, lanes, self.capacity(process.platform)[1], worker, self.classes)
