"""A finite time by which all paths have passed, for a question about passage that has none."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from jaxctmc.errors import FOR_ENDLESS_PASSAGE, SimulationError
from jaxctmc.estimators.rare import SOLVE_WORK
from jaxctmc.estimators.rare.screening import pilot
from jaxctmc.estimators.sampling.scored_paths import for_means
from jaxctmc.estimators.sampling.stepper_choice import soonest
from jaxctmc.run.estimates import RawEstimate
from jaxctmc.run.faults import Runaway
from jaxctmc.run.run import Run
from jaxctmc.tasks.method import Answer, Task

STREAM = "horizon"
PILOT_PATHS, LEAST_AT_A_POINT = 64, 8
PILOT_WORK = 10  # Times the jumps that one path may take.
SHORTEST, LONGEST = 1e-9, 1e100
# From one try to the next: while paths are busy, and while they hardly jump.
GROWTH, IDLE_GROWTH = 4.0, 1e3
MARGIN = 16  # Times the pilot's longest passage. An exponential tail is then far below 1e-12.
MOST_TRIES = 4  # Of the whole job.
ROUNDING = 1e-14  # Of a share of paths, or of a time.

Sampler = Callable[[Task, Run], Answer[RawEstimate]]


def _up_to(task: Task, horizon: float) -> Task:
    problem = dataclasses.replace(task.problem, times=np.array([horizon]))
    return dataclasses.replace(task, problem=problem)


def _refusal(task: Task, cause: str) -> SimulationError:
    task.foresee_rare(SOLVE_WORK)
    return SimulationError(f"{cause} {FOR_ENDLESS_PASSAGE}")


def _longest_passage(task: Task, run: Run) -> float:
    """Of a pilot, whose horizon grows until its paths have all passed."""
    problem = _up_to(task, SHORTEST).problem
    system, recording, contributions = for_means(problem, problem.system())
    is_time = [observable.start is not None for observable in problem.observables]
    sampling = problem.sampling(
        STREAM, recording.plan(system), lambda rows: contributions(rows).values[:, :, -1, is_time]
    )
    sampling, paths = soonest(sampling, run), max(PILOT_PATHS // problem.points, LEAST_AT_A_POINT)
    horizon, jumps = SHORTEST, 0
    while True:
        before = run.jumps
        times = np.concatenate(pilot(run, sampling._replace(grid=np.array([horizon])), paths))
        if not (is_cut := times >= horizon * (1 - ROUNDING)).any():
            return float(times.max()) or horizon
        jumps, earlier = run.jumps - before, jumps
        if horizon > LONGEST or GROWTH * jumps > PILOT_WORK * run.max_jumps:
            how_long = "ever" if horizon > LONGEST else f"by time {horizon:.3g}"
            share = is_cut.any((2, 3)).mean(0).max()
            raise _refusal(task, f"About {share:.0%} of paths do not pass {how_long}.")
        task.foresee(
            jumps / paths * task.effort.most_paths if task.effort.paths else GROWTH * jumps
        )
        horizon *= IDLE_GROWTH if jumps <= earlier else GROWTH


def until_passed(sample: Sampler, task: Task, run: Run) -> Answer[RawEstimate]:
    """If the problem's time is infinite, its `checks` are the chances to have passed."""
    problem = task.problem
    if math.isfinite(problem.times[-1]):
        return sample(task, run)
    has_clock = problem.model.timed or problem.model.is_flowing  # Then idle time is not free.
    try:
        horizon = MARGIN * _longest_passage(task, run)
        for _ in range(MOST_TRIES):
            with run.part(f"up to {horizon!r}"):
                answer = sample(_up_to(task, horizon), run)
            passed = (answer.means or answer.content).value[:, :, -problem.checks :, 0]
            if not (share := 1 - passed.min()) > ROUNDING:
                return answer
            tried, horizon = horizon, horizon * (MARGIN if has_clock else IDLE_GROWTH)
    except Runaway:
        cause = f"Some paths do not pass within max_jumps={run.max_jumps:g}."
        raise _refusal(task, cause) from None
    raise _refusal(task, f"A share {share:.1g} of paths do not pass by time {tried:.3g}.")
