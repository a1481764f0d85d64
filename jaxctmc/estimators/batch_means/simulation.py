"""A steady-state simulation: burn in, look for other modes, then average over batches."""

import math
from collections.abc import Callable

import numpy as np

from jaxctmc.checks import positive
from jaxctmc.estimators.batch_means.averages import (
    ERGODIC_MARGIN,
    LAST_VALUE_MARGIN,
    Averages,
    e_foldings,
)
from jaxctmc.estimators.batch_means.batches import ratio_of
from jaxctmc.estimators.batch_means.chains import Ensemble
from jaxctmc.estimators.batch_means.exploration import Excursions, Unsettled
from jaxctmc.estimators.rare import SOLVE_WORK
from jaxctmc.estimators.sampling.stationary import Steady, outputs_from, without_unknown_derivatives
from jaxctmc.run.run import Run
from jaxctmc.run.stopping import GrowthSchedule, Look, looks
from jaxctmc.tasks.method import Answer, Task

FIRST_BATCHES, MOST_GROWTH = 4, 4
AVERAGE_LENGTH, LEAST_GRADIENT_LENGTH = 2, 3  # Of a batch, in mixing times.

NEGLIGIBLE_BIAS = 0.5  # In standard errors. Intervals that ignore less still cover 93% of the time.
BIAS_NOISE = 0.3  # In standard errors: about the most that chance adds to the measured bias.
MOST_LENGTHENINGS = 6
# A longer batch aims at a third of the negligible bias, as if it mixed half again as slowly.
BIAS_MARGIN, MIXING_MARGIN, MOST_EXCESS = 3, 1.5, 1e3
MANY_GROUPS, LEAST_EFFECTIVE_GROUPS = 64, 6  # So few among so many mean a rare event.


def _first_length(ensemble: Ensemble) -> float:
    """A batch is led in by the one before, so its bias falls as exp(-length / mixing time)."""
    task, effort = ensemble.task, ensemble.task.effort
    if task.settings.batch is not None:
        return positive(task.settings.batch, "batch")
    if not task.problem.wrt:
        return AVERAGE_LENGTH * ensemble.mixing_time
    margin = ERGODIC_MARGIN if ratio_of(task.name).is_ergodic else LAST_VALUE_MARGIN
    return ensemble.mixing_time * max(LEAST_GRADIENT_LENGTH, e_foldings(effort) + margin)


def _longer(length: float, mixing_time: float, excess: float) -> float:
    needed = MIXING_MARGIN * mixing_time * math.log(BIAS_MARGIN * min(excess, MOST_EXCESS))
    return length + max(length / 2, needed)


def _excess_bias(averages: Averages, look: Look) -> float:
    """The window's bias over what will be negligible at the end, at its worst."""
    allowed = NEGLIGIBLE_BIAS / math.sqrt(look.growth_to_come)
    if look.end is None:
        allowed += BIAS_NOISE
    negligible = averages.steady().stderr * allowed
    return float(np.nan_to_num(averages.bias() / negligible, posinf=0).max())


def _average(ensemble: Ensemble, excursions: Excursions) -> Answer[Steady]:
    """Start over with longer batches for as long as their window biases the gradient."""
    task, run, effort = ensemble.task, ensemble.run, ensemble.task.effort
    limit = math.ceil(effort.paths / ensemble.count) if effort.paths else math.inf
    pace = GrowthSchedule(first=FIRST_BATCHES, limit=limit, most_growth=MOST_GROWTH)
    length = _first_length(ensemble)
    lengthenings = MOST_LENGTHENINGS if task.settings.batch is None else 0
    while True:
        averages = Averages(ensemble, length, excursions)
        for look in looks(averages, effort, pace, run.clock, run.progress):
            excess = _excess_bias(averages, look)
            if excess > 1 and lengthenings and run.seconds < effort.deadline / 2:
                break
            if look.end:
                return _answer(ensemble, averages, look, is_biased=excess > 1)
            task.foresee(averages.jumps * (look.growth_to_come - 1))
        length = _longer(length, ensemble.mixing_time, excess)
        lengthenings -= 1


def _answer(ensemble: Ensemble, averages: Averages, look: Look, is_biased: bool) -> Answer[Steady]:
    steady, bias = averages.steady(), averages.bias()
    notes = []
    if is_biased and (bias > steady.stderr).any():
        notes.append(
            f"Batches of {averages.length:.3g} are too short for the gradient. Its error includes "
            "the bias that was measured; give a longer batch, or more seconds."
        )
    if is_biased:
        steady = steady._replace(stderr=np.hypot(steady.stderr, bias))
    notes += look.notes
    if averages.rare:
        steady, of_rare = averages.rare.finished(averages.sampled(steady), ensemble.task.effort)
        notes += of_rare
    is_rare = (averages.effective_size()[:, 0] < LEAST_EFFECTIVE_GROUPS).any()
    is_forced = bool(averages.rare and averages.rare.details)
    if is_rare and averages.groups >= MANY_GROUPS and not (ensemble.is_frozen or is_forced):
        ensemble.task.foresee_rare(SOLVE_WORK)
        notes.append(
            "Too few chains support the interval: "
            "it rests on a rare event, seen a handful of times or never."
        )
    details = {
        "degrees_of_freedom": averages.groups - 1,
        "chains": ensemble.count,
        "burn_in": averages.burn_in,
        "batch": averages.length,
        "mixing_time": ensemble.mixing_time,
    }
    details |= averages.rare.details if averages.rare else {}
    if ensemble.task.problem.wrt:
        details["window_bias"] = float(np.nan_to_num(bias / steady.stderr, posinf=0).max())
    paths = averages.size * ensemble.count
    return Answer(ensemble.task.name, steady, paths, details, tuple(dict.fromkeys(notes)))


def _transient(ensemble: Ensemble, why: Unsettled) -> Answer[Steady]:
    problem = ensemble.task.problem
    value = np.full((len(problem.labels), 1 + len(problem.wrt)), np.nan)
    value[:, :1] = outputs_from(problem, ensemble.transient_value()[:, None])
    note = (
        f"No steady state was found: {why}. "
        "The value is that of a transient, so its error is given as infinite."
    )
    steady = Steady(value, np.full_like(value, np.inf))
    return Answer(ensemble.task.name, steady, ensemble.count, why.details, (note,))


def simulate_steady(
    task: Task, run: Run, label: str = "", restate: Callable[[Ensemble], Ensemble] | None = None
) -> Answer[Steady]:
    """`restate` may give the chains observables of less variance, once they have settled."""
    first = ensemble = Ensemble(task, run, label)
    try:
        first.settle()
        ensemble = restate(first) if restate else first
        excursions = ensemble.explore()
        ensemble.probe()
    except Unsettled as why:
        answer = _transient(first, why)
    else:
        answer = _average(ensemble, excursions)._replace(plan=ensemble.plan)
    return without_unknown_derivatives(task.problem, answer)
