"""Mean first passage times by FSP: the sum of the occupation times before absorption."""

import math

import numpy as np

from jaxctmc.errors import FOR_ENDLESS_PASSAGE, SimulationError
from jaxctmc.estimators.exact.formulas import FSPFormulas
from jaxctmc.estimators.exact.settings import Exact
from jaxctmc.estimators.sampling import Estimator
from jaxctmc.estimators.sampling.precision import blanked, lost_entries
from jaxctmc.fsp.passage import Passage, TooSlow, passage
from jaxctmc.run.estimates import NORMAL_FREEDOM, Means, RawEstimate
from jaxctmc.tasks.method import Answer, Task

# Of the probability that may be lost: one path that is lost takes the whole wait with it.
LOST_SHARE = 1e-3


class EndlessPassage(SimulationError):
    """Some paths never pass, or as good as never. No sample would do better."""


def _at(formulas: FSPFormulas, point: int, settings: Exact) -> tuple[np.ndarray, Passage]:
    """The values and the errors, by entry."""
    problem, jets, allowed = formulas.problem, formulas.jets, LOST_SHARE * settings.boundary_mass
    timeline = formulas.timeline(point, allowed**2)
    start, chain = (
        formulas.initial_measure(timeline, point).settled(timeline, jets),
        timeline.at_rest(),
    )

    def is_goal(states: np.ndarray) -> np.ndarray:
        return chain.at(problem.expressions[-1:], states)[:, 0] != 0

    try:
        found = passage(
            chain, start.cells.states, start.measures[0], is_goal, settings.max_states, allowed
        )
    except TooSlow as cause:
        raise EndlessPassage(
            f"From a state that paths can reach, however seldom, the passage takes {cause}. "
            f"{FOR_ENDLESS_PASSAGE}"
        ) from None
    if found.never > allowed:
        raise EndlessPassage(
            f"With a probability of at least {found.never:.2g} a path never passes, so the mean "
            f"passage time is infinite. {FOR_ENDLESS_PASSAGE}"
        )
    times = found.times(jets, start.cells.states, start.measures)
    scales = [abs(timeline.constants[key]) or 1.0 for key in problem.wrt]
    values, sizes = times.sum(1), np.abs(times).sum(1)
    rounding = found.absorption.rounding if found.absorption else 0.0
    of_mean = (found.lost + start.lost) * 2 * found.longest + rounding * values[0]
    errors = of_mean / np.array([math.prod(scales[i] for i in entry) for entry in jets.entries])
    errors = errors + np.nan_to_num(sizes * of_mean / values[0]) * (np.arange(len(sizes)) > 0)
    return np.array([values, errors]), found


def mean_passage(task: Task, formulas: FSPFormulas, settings: Exact) -> Answer:
    """The last output is the probability of having passed, and all others are the mean time."""
    problem = task.problem
    numbers, found = zip(*(_at(formulas, i, settings) for i in range(problem.points)), strict=True)
    shape = 2, problem.points, 1, len(problem.labels), len(formulas.jets)
    value, error = np.array(np.broadcast_to(np.swapaxes(numbers, 0, 1)[:, :, None, None], shape))
    value[:, :, -1], error[:, :, -1] = np.eye(1, shape[-1]), 0
    asked = np.s_[..., bool(task.order) :]
    estimate = RawEstimate(value[asked], error[asked] ** 2, np.full_like(value[asked], np.inf))
    estimate = blanked(task, formulas.blocked, estimate)
    details = {
        "states": max(len(each.generator) for each in found),
        "boundary_mass": float(max(each.lost for each in found)),
        "unbiased": True,
        "degrees_of_freedom": NORMAL_FREEDOM,
    }
    notes = tuple(
        lost_entries(task, Estimator(settings.name, (), blocked=formulas.blocked), estimate)
    )
    means = Means.known(value[..., :1], error[..., :1]) if task.order else None
    return Answer(settings.name, estimate, 0, details, notes, means=means)
