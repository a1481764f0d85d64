"""`tau-leap`: tau-leaping for large counts, with its bias measured or removed.

Means and gradients use multilevel Monte Carlo (MLMC), in `estimator`. Trajectories and
distributions have one level, so a few pairs coupled with halved leaps measure their bias.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxctmc.checks import positive
from jaxctmc.errors import ModelError, SimulationError
from jaxctmc.estimators.forecasts import has_large_counts
from jaxctmc.estimators.multilevel.estimator import MultilevelEstimator
from jaxctmc.estimators.multilevel.levels import LevelSamplings, LevelSize, TauLeap, leaping
from jaxctmc.estimators.sampling import PILOT_STREAM
from jaxctmc.estimators.sampling.histograms import count_unbranched, trunks
from jaxctmc.estimators.sampling.score import has_score_for_all
from jaxctmc.estimators.sampling.trajectories import draw_paths, whole_paths
from jaxctmc.network.observables import Observable
from jaxctmc.run.faults import Runaway
from jaxctmc.run.run import Run
from jaxctmc.run.sampling import Sample
from jaxctmc.ssa.loop import CPU_LANES
from jaxctmc.ssa.tau_leap import Kind
from jaxctmc.ssa.tau_leap.step_size import range_in_window
from jaxctmc.symbolic.expression import TIME_NAME, sym
from jaxctmc.tasks.cost import JUMPS_A_SECOND, NANOSECONDS
from jaxctmc.tasks.method import Answer, Declined, Method, Obstacle, Task
from jaxctmc.tasks.problem import DRAWS, FLOWS, MOVING_STARTS, SPREADS, STARTS

BIAS_PAIRS = CPU_LANES  # One wave.
BIAS_SOUGHT = 1 / 30  # Of a standard deviation: the error of a mean of about 1,000 paths.
LEAST_DEVIATION = 0.5  # That of a species which is on or off.
CLEAR_BIAS_ERRORS = 3.0  # Standard errors. A path has many times and species, so some stray by 2.
MOST_HALVINGS, LEAST_TOLERANCE = 3, 1e-5  # The first is of one trial.

FIRST_TOLERANCE = 0.1  # Of MLMC. Near 0.3, fluctuations would no longer die away.
PATH_TOLERANCE = 0.03  # That of Cao, Gillespie and Petzold.
MOST_TOLERANCE = 0.25
MULTILEVEL_QUESTIONS = ("expectation", "sensitivity")

# What `auto` asks of a job before it spends some seconds on compiling the leaps.
LEAST_JOB = 20 * JUMPS_A_SECOND
LEAST_GAIN = 1.5  # Of the forecast, which is rough.


class LeapBias(NamedTuple):
    """The bias of the mean that is most clearly off, in standard deviations of its species."""

    size: float
    stderr: float

    @property
    def at_least(self) -> float:
        return self.size - CLEAR_BIAS_ERRORS * self.stderr


def _bias_at(size: LevelSize, levels: LevelSamplings, run: Run) -> LeapBias:
    job = levels.sampling(size.halved, size).job(run, PILOT_STREAM)
    pairs = Sample(run, job).extend_to(BIAS_PAIRS).summary
    deviation = np.maximum(np.sqrt(pairs.finer.variance), LEAST_DEVIATION)
    scale = 1 / (1 - 0.5**size.order) / deviation
    gain = pairs.sums.estimate()
    sizes, errors = (scale * np.abs(gain.value)).ravel(), (scale * np.sqrt(gain.variance)).ravel()
    clearest = np.argmax(np.where(errors + sizes > 0, sizes - CLEAR_BIAS_ERRORS * errors, -np.inf))
    return LeapBias(float(sizes[clearest]), float(errors[clearest]))


def _measured(task: Task, run: Run, size: LevelSize, refines: bool) -> tuple[LevelSize, LeapBias]:
    species: Sequence[str] = task.species or task.problem.model.species
    counts = tuple(Observable(name, sym(name)) for name in species)
    levels = LevelSamplings(dataclasses.replace(task.problem, observables=counts), run)
    while True:
        bias = _bias_at(size, levels, run)
        if not refines or bias.at_least <= BIAS_SOUGHT or size.value < LEAST_TOLERANCE:
            return size, bias
        halvings = math.ceil(math.log2(bias.size / BIAS_SOUGHT) / size.order)
        size = size._replace(value=size.value / 2 ** min(halvings, MOST_HALVINGS))


def leap_paths(task: Task, run: Run, size: LevelSize, may_refine: bool) -> Answer:
    size, bias = _measured(task, run, size, may_refine)
    if task.question == "simulate":
        answer: Answer = draw_paths(task, run, leaping(whole_paths(task), size))
    else:
        answer = count_unbranched(task, run, leaping(trunks(task), size))
    details = {
        "approximate": True,
        "unbiased": False,
        "levels": [{"kind": size.kind.value, "size": size.value, "paths": answer.paths}],
        "bias": bias.size,
        "bias_stderr": bias.stderr,
    }
    return answer._replace(method=task.name, details={**answer.details, **details})


def _first_size(task: Task) -> LevelSize:
    settings = task.settings
    if settings.step is not None:
        return LevelSize(Kind.FIXED, settings.step)
    default = FIRST_TOLERANCE if task.question in MULTILEVEL_QUESTIONS else PATH_TOLERANCE
    return LevelSize(Kind.ADAPTIVE, settings.tolerance or default)


class TauLeaping(Method):
    settings = {"tau-leap": TauLeap}
    serves = (FLOWS, DRAWS, SPREADS, STARTS, MOVING_STARTS)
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

    def setup(self, task: Task) -> float:
        return LEAST_JOB

    def attempts(self, task: Task, run: Run) -> Callable[[float], Answer]:
        """With an exact last level, so without bias. The pilot runs once."""
        size = _first_size(task)
        piloted = functools.cache(lambda: MultilevelEstimator(task, run, size, insists=True))

        def attempt(jumps: float) -> Answer:
            if not (has_score_for_all(task.problem) and has_large_counts(task.problem)):
                raise Declined("no less, since counts are small or a derivative has no score")
            try:
                if not (piloted().gains and piloted().may_be_exact):
                    raise Declined("no less, by its pilot")
                work = piloted().least_work_if_exact() / NANOSECONDS * JUMPS_A_SECOND
                if LEAST_GAIN * work > jumps:
                    raise Declined(f"{work:.2g}", retry_at=LEAST_GAIN * work)
                answer = piloted().answer()
            except SimulationError:  # A leap may go wrong where the model itself does not.
                raise Declined("unknown, since a leap failed") from None
            return answer.because("its pilot shows leaps with an exact last level to be faster")

        return attempt

    def answer(self, task: Task, run: Run) -> Answer:
        size = _first_size(task)
        try:
            if task.question in MULTILEVEL_QUESTIONS:
                return MultilevelEstimator(task, run, size).answer()
            return leap_paths(task, run, size, may_refine=task.settings == TauLeap())
        except Runaway:
            raise
        except SimulationError as error:
            advice = "This was in a leap. If exact paths do not meet it, take shorter leaps."
            error.args = (f"{error} {advice}",)
            raise


METHOD = TauLeaping()
