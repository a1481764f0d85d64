"""Blocks of guided paths. Each point of a sweep has a guide and a grid of its own."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.algorithms.common.contributions import Contributions, Joint
from jaxctmc.algorithms.guided.guide import Guide, Prediction
from jaxctmc.algorithms.guided.ledger import Ledger, Point
from jaxctmc.algorithms.guided.pilot import STREAM, supply
from jaxctmc.algorithms.guided.stage import Design
from jaxctmc.algorithms.guided.summary import GuidedMoments
from jaxctmc.engine.loop import CPU_LANES
from jaxctmc.engine.process import Plan
from jaxctmc.execution.blocks import Job
from jaxctmc.execution.checkpoint import Storable
from jaxctmc.execution.paths import Paths
from jaxctmc.execution.readings import Reading
from jaxctmc.execution.run import Run
from jaxctmc.execution.summaries import Accompanied, merged_summaries
from jaxctmc.execution.workers import Done, Worker

CHUNK_NUMBERS = 2**18  # Paths are weighed in chunks whose arrays stay in the processor's cache.
LEAST_CHUNK = 8


def predictions(
    ledger: Ledger, guide: Guide, grid: np.ndarray, rows: np.ndarray
) -> Iterator[Prediction]:
    """For each chunk of rows (path, node, column)."""
    _, targets, reactions, functions = guide.weights.shape
    widest = max(rows.shape[-1], guide.basis.size, targets * (reactions if functions > 1 else 1))
    size = max(CHUNK_NUMBERS // (len(grid) * widest), LEAST_CHUNK)
    for chunk in np.array_split(rows, max(len(rows) // size, 1)):
        yield Prediction(guide, ledger.walks(chunk, grid))


def _summary_of(point: Point, prediction: Prediction) -> Storable:
    samples = prediction.samples(point)
    if not point.ledger.problem.wrt:
        return GuidedMoments.of(samples)
    shape = len(samples.guided), len(point.ledger.problem.times), -1
    means = prediction.means.reshape(*shape, 1)
    slopes = samples.guided.reshape(*shape, samples.guided.shape[-1])
    return Accompanied(GuidedMoments.of(samples), Joint.of(Contributions(means, slopes)))


def _of_points(summaries: Sequence[Storable]) -> Storable:
    """The arrays of each, stacked."""
    first = summaries[0]
    if isinstance(first, tuple):
        return type(first)(*map(_of_points, zip(*summaries, strict=True)))
    return np.stack(summaries) if np.ndim(first) else first


class _Source(NamedTuple):
    point: Point
    guide: Guide
    paths: Paths


def _block(sources: Sequence[_Source], first: int, count: int, worker: Worker) -> Done:
    summaries, jumps = [], 0
    for source in sources:
        rows, own_jumps = source.paths.run(first, count, worker)
        chunks = predictions(source.point.ledger, source.guide, source.paths.grid, rows[:, 0])
        of_chunks = (_summary_of(source.point, chunk) for chunk in chunks)
        summaries.append(functools.reduce(merged_summaries, of_chunks))
        jumps += own_jumps
    return Done(_of_points(summaries), jumps)


@dataclasses.dataclass(frozen=True)
class GuidedSampling:
    """A `Sampler`."""

    ledger: Ledger
    guided_points: Sequence[Point]
    designs: Sequence[Design]
    jump_cost: float  # With the pieces and the host's part.
    stream: str = STREAM

    @property
    def plan(self) -> Plan:
        return self.ledger.plan

    @property
    def points(self) -> int:
        return len(self.guided_points)

    def job(self, run: Run, purpose: str = "") -> Job:
        stream = f"{purpose} {self.stream}".strip()
        sources = [
            _Source(point, design.guide, supply(run, point, design.grid, stream))
            for point, design in zip(self.guided_points, self.designs, strict=True)
        ]
        most = min(source.paths.most_paths(run.platform) for source in sources)
        most = max(most // self.points, min(most, CPU_LANES))
        return Job(stream, functools.partial(_block, sources), most)

    def read(self, summary: GuidedMoments) -> Reading:
        problem = self.ledger.problem
        scales = np.array([point.scales for point in self.guided_points])[:, None]
        shape = self.points, len(problem.times), len(problem.observables), -1
        reading = summary.reading(self.ledger.is_linear, scales)
        return Reading(*(part.reshape(shape) for part in reading))
