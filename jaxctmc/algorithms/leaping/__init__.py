"""`tau-leap`: many firings at a time, for large counts, with the bias measured or removed."""

import dataclasses
import functools
from collections.abc import Sequence

from jaxctmc.algorithms.common.estimation import JUMPS_A_SECOND, NANOSECONDS
from jaxctmc.algorithms.common.forecasts import exact_jumps, outlook_of
from jaxctmc.algorithms.common.smoothness import has_score_for_all
from jaxctmc.algorithms.leaping.ladder import Ladder
from jaxctmc.algorithms.leaping.levels import Size
from jaxctmc.algorithms.leaping.pacing import range_in_window
from jaxctmc.algorithms.leaping.paths import leap_paths
from jaxctmc.algorithms.leaping.process import Kind
from jaxctmc.algorithms.leaping.settings import TauLeap
from jaxctmc.algorithms.method import Answer, Method, Obstacle, Offer, Rival, Task
from jaxctmc.algorithms.problem import DRAWS, FLOWS, SPREADS, STARTS
from jaxctmc.checks import positive
from jaxctmc.errors import ModelError, SimulationError
from jaxctmc.execution.faults import Runaway
from jaxctmc.execution.run import Run
from jaxctmc.symbolic.expression import TIME_NAME

FIRST_TOLERANCE = 0.1  # Of a ladder. Near 0.3, fluctuations would no longer die away.
PATH_TOLERANCE = 0.03  # That of Cao, Gillespie and Petzold.
MOST_TOLERANCE = 0.25
MEANS = ("expectation", "sensitivity")

# What `auto` asks of a job before it spends some seconds on compiling the leaps.
LEAST_JOB = 20 * JUMPS_A_SECOND
LEAST_COUNT, LEAST_PATH_JUMPS = 500, 2e4
LEAST_GAIN = 1.5  # Of the forecast, which is rough.


def _first_size(task: Task) -> Size:
    settings = task.settings
    if settings.step is not None:
        return Size(Kind.FIXED, settings.step)
    default = FIRST_TOLERANCE if task.question in MEANS else PATH_TOLERANCE
    return Size(Kind.ADAPTIVE, settings.tolerance or default)


def _has_large_counts(task: Task) -> bool:
    outlook = outlook_of(task.problem)
    return bool(outlook and outlook.peak >= LEAST_COUNT and outlook.jumps >= LEAST_PATH_JUMPS)


class _Unbiased(Rival):
    """A `Rival` whose last level is exact. It runs its pilot once, when the job proves long."""

    def __init__(self, task: Task, run: Run) -> None:
        self._task = dataclasses.replace(task, name=TauLeap().name, settings=TauLeap())
        self._run = run

    @functools.cached_property
    def _ladder(self) -> Ladder | None:
        if not (has_score_for_all(self._task.problem) and _has_large_counts(self._task)):
            return None
        ladder = Ladder(self._task, self._run, _first_size(self._task), insists=True)
        return ladder if ladder.gains and ladder.may_be_exact else None

    def within(self, jumps: float) -> Answer | None:
        jumps -= self._run.jumps
        try:
            if jumps < LEAST_JOB or self._ladder is None:
                return None
            seconds = self._ladder.least_work_if_exact() / NANOSECONDS
            if LEAST_GAIN * seconds > jumps / JUMPS_A_SECOND:
                return None
            answer = self._ladder.answer()
        except SimulationError:  # A leap may go wrong where the model itself does not.
            self._ladder = None
            return None
        reason = "auto chose tau-leap with an exact last level: its pilot shows it to be sooner."
        return answer._replace(details={**answer.details, "reason": reason})


class TauLeaping(Method):
    settings = {"tau-leap": TauLeap}
    serves = (FLOWS, DRAWS, SPREADS, STARTS)
    follows_every_jump = False

    def obstacle(self, task: Task) -> Obstacle | None:
        problem = task.problem
        model, system = problem.model, problem.system()
        if not model.channels:
            return Obstacle("a model without reactions")
        if model.flows:
            return Obstacle("rate rules")
        if any(channel.burst is not None for channel in model.channels):
            return Obstacle("bursts")
        if any(TIME_NAME in trigger.condition.symbols for trigger in system.triggers):
            return Obstacle("a trigger that varies smoothly with time")
        if FLOWS in problem.features:
            formulas = [*(jump.rate for jump in system.jumps), *problem.integrands]
            if any(range_in_window(formula) is None for formula in formulas):
                return Obstacle("a function of time for which no bound is known")
        return None

    def adjusted(self, task: Task) -> Task:
        step, tolerance = task.settings.step, task.settings.tolerance
        if step is not None and tolerance is not None:
            raise ModelError("Give TauLeap a step or a tolerance, not both.")
        step = None if step is None else positive(step, "step")
        tolerance = None if tolerance is None else positive(tolerance, "tolerance")
        if tolerance and tolerance > MOST_TOLERANCE:
            raise ModelError(
                f"A tolerance of {tolerance:g} would make leaps unstable. "
                f"Give at most {MOST_TOLERANCE}."
            )
        return dataclasses.replace(task, settings=TauLeap(step, tolerance))

    def offers(self, task: Task) -> Sequence[Offer]:
        if not task.allow_bias or task.problem.reduction or self.obstacle(task):
            return ()
        if not has_score_for_all(task.problem):
            return ()
        if not _has_large_counts(task) or exact_jumps(task) < LEAST_JOB:
            return ()
        return [Offer("tau-leap", rank=3, reason="since counts are large, and bias is allowed")]

    def rival(self, task: Task, run: Run) -> Rival | None:
        if task.question not in MEANS or not task.effort.tolerant or task.effort.paths:
            return None
        is_served = not (task.problem.reduction or FLOWS in task.problem.features)
        return _Unbiased(task, run) if is_served and not self.obstacle(task) else None

    def answer(self, task: Task, run: Run) -> Answer:
        size = _first_size(task)
        try:
            if task.question in MEANS:
                return Ladder(task, run, size).answer()
            return leap_paths(task, run, size, may_refine=task.settings == TauLeap())
        except Runaway:
            raise
        except SimulationError as error:
            advice = "This was in a leap. If exact paths do not meet it, take shorter leaps."
            error.args = (f"{error} {advice}",)
            raise


METHOD = TauLeaping()
