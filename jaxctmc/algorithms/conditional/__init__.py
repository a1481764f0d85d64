"""Conditional Monte Carlo for the law at one time (Anderson and Ehlert)."""

import dataclasses
import functools
from collections.abc import Sequence

import jax

from jaxctmc.algorithms.common.laws import (
    TRUNK_STREAM,
    Branching,
    count_states,
    count_unbranched,
    species_columns,
    trunk_supply,
)
from jaxctmc.algorithms.conditional.pilot import MOST_BRANCHES, plan_branching
from jaxctmc.algorithms.method import Answer, Method, Obstacle, Offer, Task
from jaxctmc.algorithms.problem import STARTS
from jaxctmc.checks import real, whole
from jaxctmc.engine.population import Population
from jaxctmc.engine.streams import derive
from jaxctmc.errors import ModelError
from jaxctmc.execution.blocks import Job
from jaxctmc.execution.histogram import Histogram
from jaxctmc.execution.paths import Paths
from jaxctmc.execution.run import Run
from jaxctmc.execution.workers import Done, Worker

BRANCH_STREAM = "branches"
BRANCHING_CHOICE = "branching"  # Its name in a checkpoint.


@dataclasses.dataclass(frozen=True)
class Conditional:
    """Each path runs to t - h, and ends in m independent branches (Anderson and Ehlert, 3.3).

    What is left out is chosen by a pilot, for the least integrated squared error for the work.

    Args:
        m: The branches of each trunk.
        h: The length of the last stretch, which is branched.

    Example:
        >>> import jaxctmc as jc
        >>> method = jc.methods.Conditional(m=8, h=1.0)
        >>> law = jc.distribution(jc.models.birth_death(), 10, method=method, paths=2000, seed=1)
        >>> law.m, round(law.probability_of("X > 12").value, 1)
        (8, 0.5)
    """

    m: int | None = None
    h: float | None = None
    name: str = dataclasses.field(default="conditional", init=False)


def _branched_ends(
    paths: Paths, columns: Sequence[int], m: int, h: float, first: int, count: int, worker: Worker
) -> Done[Histogram]:
    """Algorithm 3.3, lines 3 to 9. Branches take all a trunk's variables, so events carry over."""
    trunks = dataclasses.replace(paths, grid=paths.grid - h).run(first, count, worker)
    forks = Population(trunks.result[:, 0, 0], time=paths.grid[0] - h, first=first * m)
    on_own_streams = dataclasses.replace(paths, seed=derive(paths.seed, BRANCH_STREAM))
    branches = on_own_streams.follow(forks, worker, copies=m)
    return Done(
        Histogram.of(branches.result[:, :, 0, columns], first), trunks.jumps + branches.jumps
    )


class ConditionalMethod(Method):
    settings = {"conditional": Conditional}
    serves = (STARTS,)

    def obstacle(self, task: Task) -> Obstacle | None:
        return Obstacle("several times") if len(task.problem.times) > 1 else None

    def offers(self, task: Task) -> Sequence[Offer]:
        return [] if self.obstacle(task) else [Offer("conditional", rank=1)]

    def adjusted(self, task: Task) -> Task:
        m, h, t = task.settings.m, task.settings.h, task.problem.times[0]
        m = None if m is None else whole(m, "m", most=MOST_BRANCHES)
        h = None if h is None else real(h, "h")
        if h is not None and not 0 <= h <= t:
            raise ModelError(f"h must be from 0 to the time {t:g}, not {h:g}.")
        return dataclasses.replace(task, settings=Conditional(m, h))

    def identity(self, task: Task) -> tuple:
        return task.settings.m, task.settings.h

    def answer(self, task: Task, run: Run) -> Answer:
        if task.settings.m == 1 or task.settings.h == 0 or task.problem.times[0] == 0:
            return count_unbranched(task, run)
        with jax.enable_x64(True):
            details = run.remember(BRANCHING_CHOICE, lambda: plan_branching(task, run))
        if details == Branching()._asdict():
            return count_unbranched(task, run)
        supply, m = trunk_supply(task, run), details["m"]
        block = functools.partial(_branched_ends, supply, species_columns(task), m, details["h"])
        job = Job(TRUNK_STREAM, block, most=supply.most_members(run.platform, m))
        return count_states("conditional", task, run, job, details)


METHOD = ConditionalMethod()
