"""Sampled first passage times: find a finite horizon by which every path has passed."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from jaxctmc.errors import FOR_ENDLESS_PASSAGE, SimulationError
from jaxctmc.estimators.rare import SOLVE_WORK
from jaxctmc.estimators.rare.screening import pilot
from jaxctmc.estimators.sampling import on_cheaper_stepper
from jaxctmc.estimators.sampling.scored_paths import for_means
from jaxctmc.run.estimates import RawEstimate
from jaxctmc.run.faults import Runaway
from jaxctmc.run.run import Run
from jaxctmc.tasks.method import Answer, Task

STREAM = "horizon"
PILOT_PATHS, LEAST_AT_A_POINT = 64, 8
PILOT_WORK = 10  # Times the jumps that one path may take.
SHORTEST_HORIZON, LONGEST_HORIZON = 1e-9, 1e100
# The factor from one trial horizon to the next: while paths are busy, and while they hardly jump.
HORIZON_GROWTH, IDLE_GROWTH = 4.0, 1e3
HORIZON_MARGIN = 16  # Times the pilot's longest passage. An exponential tail is then below 1e-12.
MOST_TRIES = 4  # Of the whole job.
ROUNDING = 1e-14  # Of a share of paths, or of a time.

Answering = Callable[[Task, Run], Answer[RawEstimate]]


def _up_to(task: Task, horizon: float) -> Task:
    problem = dataclasses.replace(task.problem, times=np.array([horizon]))
    return dataclasses.replace(task, problem=problem)


def _refusal(task: Task, cause: str) -> SimulationError:
    task.foresee_rare(SOLVE_WORK)
    return SimulationError(f"{cause} {FOR_ENDLESS_PASSAGE}")


def _longest_passage(task: Task, run: Run) -> float:
    """The longest passage time in a pilot, whose horizon grows until all its paths have passed."""
    problem = _up_to(task, SHORTEST_HORIZON).problem
    system, recording, contributions = for_means(problem, problem.system())
    is_time = [observable.start is not None for observable in problem.observables]
    sampling = problem.sampling(
        STREAM, recording.plan(system), lambda rows: contributions(rows).values[:, :, -1, is_time]
    )
    sampling = on_cheaper_stepper(sampling)
    paths = max(PILOT_PATHS // problem.points, LEAST_AT_A_POINT)
    horizon, jumps = SHORTEST_HORIZON, 0
    while True:
        before = run.jumps
        times = np.concatenate(pilot(run, sampling._replace(grid=np.array([horizon])), paths))
        if not (is_cut := times >= horizon * (1 - ROUNDING)).any():
            return float(times.max()) or horizon
        jumps, earlier = run.jumps - before, jumps
        if horizon > LONGEST_HORIZON or HORIZON_GROWTH * jumps > PILOT_WORK * run.max_jumps:
            how_long = "ever" if horizon > LONGEST_HORIZON else f"by time {horizon:.3g}"
            share = is_cut.any((2, 3)).mean(0).max()
            raise _refusal(task, f"About {share:.0%} of paths do not pass {how_long}.")
        effort = task.effort
        task.foresee(jumps / paths * effort.most_paths if effort.paths else HORIZON_GROWTH * jumps)
        horizon *= IDLE_GROWTH if jumps <= earlier else HORIZON_GROWTH


def until_passed(sample: Answering, task: Task, run: Run) -> Answer[RawEstimate]:
    """Answer a task by `sample`, with a finite horizon in place of an infinite time.

    The `checks` of such a problem are the probabilities of having passed, which must come out as 1.
    """
    problem = task.problem
    if math.isfinite(problem.times[-1]):
        return sample(task, run)
    has_clock = problem.model.timed or problem.model.is_flowing  # Then idle time is not free.
    try:
        horizon = HORIZON_MARGIN * _longest_passage(task, run)
        for attempt in range(MOST_TRIES):
            with run.part(f"horizon {attempt}"):
                answer = sample(_up_to(task, horizon), run)
            passed = (answer.means or answer.content).value[:, :, -problem.checks :, 0]
            if not (share := 1 - passed.min()) > ROUNDING:
                return answer
            tried, horizon = horizon, horizon * (HORIZON_MARGIN if has_clock else IDLE_GROWTH)
    except Runaway:
        cause = f"Some paths do not pass within max_jumps={run.max_jumps:g}."
        raise _refusal(task, cause) from None
    raise _refusal(task, f"A share {share:.1g} of paths do not pass by time {tried:.3g}.")
