"""The control variate estimator at fixed times, from a pilot at each point of a sweep."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxctmc import limits
from jaxctmc.checks import check_size
from jaxctmc.estimators.control_variate import path_statistics
from jaxctmc.estimators.control_variate.pilot import ControlPilot, FittedControl, first_grid
from jaxctmc.estimators.control_variate.sampling import GuidedSampling
from jaxctmc.estimators.fixed_times import SamplingMethod, estimate
from jaxctmc.estimators.sampling import Estimator, Forecast
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort
from jaxctmc.ssa.direct import Direct
from jaxctmc.ssa.loop import CPU_LANES
from jaxctmc.ssa.process import UNROLLED_JUMPS
from jaxctmc.ssa.recorders import TERM_COST
from jaxctmc.tasks import dispatch
from jaxctmc.tasks.method import Answer, Declined, Task
from jaxctmc.tasks.problem import Problem

EFFORT_CHOICE = "guided effort"  # In a checkpoint, so that a resumed run fits the same weights.
PLAIN = {"expectation": "direct", "sensitivity": "clr"}
MOST_SPECIES = 400  # The adjoint's work grows as their cube.
# With so few reactions, its kernel takes about as long to compile as a likelihood ratio's.
FEW_REACTIONS = 32
# The most pieces times targets, by name and under `auto`: the host weighs so many numbers for each
# path.
MOST_WEIGHED, AUTO_WEIGHED = 2**18, 2**13
SMALL_JUMP_COST = 10  # In nanoseconds.
# Work, in such jumps: to compile the kernel, for each of its reactions, and for one pilot.
COMPILING_JUMPS, REACTION_JUMPS, POINT_JUMPS = 6e7, 5e6, 1e7


def is_affordable(
    stats: path_statistics.PathStatistics, pieces: int | None = None, most: int = AUTO_WEIGHED
) -> bool:
    if stats.problem.model.has_delays:  # The counts are then not the whole state.
        return False
    can_change = stats.species and stats.problem.times[-1] > 0
    weighed = len(first_grid(stats, pieces)) * stats.targets
    return bool(can_change and len(stats.species) <= MOST_SPECIES and weighed <= most)


def setup_jumps(problem: Problem) -> float:
    """The work before a first guided path, if nothing has been compiled, in the network's jumps."""
    reactions = len(problem.model.channels)
    compiling = COMPILING_JUMPS + REACTION_JUMPS * min(reactions, UNROLLED_JUMPS)
    small_jumps = compiling + POINT_JUMPS * problem.points
    scores = TERM_COST * reactions if problem.wrt else 0
    return small_jumps * min(SMALL_JUMP_COST / (Direct().cost(reactions) + scores), 1)


def _plain(task: Task, run: Run, forecast: Forecast | None = None) -> Estimator:
    plain = dispatch.assign(dataclasses.replace(task, is_automatic=True), PLAIN[task.question])
    method = dispatch.method_of(plain)
    assert isinstance(method, SamplingMethod)
    return method.build(plain, run)._replace(forecast=forecast)


def _of_all_points(forecasts: Sequence[Forecast]) -> Forecast:
    """Every point gets the paths that the hardest needs."""
    paths = max(forecast.paths for forecast in forecasts)
    return Forecast(paths * sum(each.jumps / each.paths for each in forecasts), paths)


def _with_plain_checks(problem: Problem, design: FittedControl) -> FittedControl:
    """The probability of having passed must come out as exactly 1, so it gets no control."""
    is_asked = np.arange(len(problem.observables))[::-1] >= problem.checks
    weights = design.control_variate.weights * np.tile(is_asked, len(problem.times))[:, None, None]
    return design._replace(control_variate=design.control_variate._replace(weights=weights))


def piloted(task: Task, run: Run) -> Estimator:
    """The estimator after its pilots. Where no control variate helps, it is the plain one."""
    stats, settings = path_statistics.path_statistics_of(task.problem), task.settings
    if not is_affordable(stats, settings.pieces, MOST_WEIGHED):
        return _plain(task, run)
    numbers = (settings.pilot or CPU_LANES) * (settings.pieces or 1) * stats.plan.columns
    check_size(limits.NUMBER_BYTES * numbers, "The pilot", "Ask for fewer pieces or paths.")

    effort = Effort(**run.remember(EFFORT_CHOICE, lambda: dataclasses.asdict(task.effort)))
    points = [path_statistics.SweepPoint.of(stats, index) for index in range(task.problem.points)]
    counts_time = task.is_automatic or not effort.fixed_paths
    results = [ControlPilot(run, point, settings, effort, counts_time).result() for point in points]
    if not any(result.helps for result in results):
        return _plain(task, run, _of_all_points([result.plain for result in results]))
    designs = [_with_plain_checks(task.problem, result.design) for result in results]
    details = {
        "pieces": max(len(design.grid) - 1 for design in designs),
        "degree": max(design.control_variate.basis.degree for design in designs),
    }
    path_jumps = max(sum(result.path_jumps for result in results), 1)
    jump_cost = sum(design.cost for design in designs) / path_jumps
    sampling = GuidedSampling(stats, points, designs, jump_cost)
    # The pilot judges means, and says little of a variance that is made of them.
    forecast = None if task.problem.statistics else _of_all_points([r.guided for r in results])
    return Estimator(task.name, (sampling,), True, stats.blocked, details, forecast)


def attempt(task: Task, run: Run, jumps: float) -> Answer:
    """For `auto`, once plain paths prove to be more work than the set-up."""
    if task.problem.statistics or task.problem.checks:
        raise Declined("unknown for a variance or a passage time")
    if not is_affordable(path_statistics.path_statistics_of(task.problem)):
        raise Declined("no less, with so many species, times and observables")
    estimator = piloted(task, run)
    if estimator.name != task.name or estimator.forecast is None:
        raise Declined("no less, by its pilot")
    task.foresee(estimator.forecast.jumps)
    return estimate(task, run, estimator)
