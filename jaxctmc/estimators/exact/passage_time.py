"""Mean first passage times by FSP: the sum of the occupation times before absorption."""

import math

import numpy as np

from jaxctmc.errors import FOR_ENDLESS_PASSAGE, SimulationError
from jaxctmc.estimators.exact.formulas import Entry, FSPFormulas, InitialMeasure, splits
from jaxctmc.estimators.exact.settings import Exact
from jaxctmc.estimators.exact.timeline import Timeline
from jaxctmc.estimators.sampling import Estimator
from jaxctmc.estimators.sampling.precision import blanked, lost_entries
from jaxctmc.fsp.balance import outflow
from jaxctmc.fsp.passage import Absorption, TooSlow, absorption
from jaxctmc.fsp.states import Chain
from jaxctmc.fsp.uniformisation import StateSet, carried
from jaxctmc.run.estimates import NORMAL_FREEDOM, Means, RawEstimate
from jaxctmc.run.run import Run
from jaxctmc.tasks.method import Answer, Task

# Of the probability that may be lost: one path that is lost takes the whole wait with it.
LOST_SHARE = 1e-3


class EndlessPassage(SimulationError):
    """Some paths never pass, or as good as never. No sample would do better."""


def _times(
    formulas: FSPFormulas, chain: Chain, initial_measure: InitialMeasure, found: Absorption
) -> dict[Entry, np.ndarray]:
    """Occupation times by state, with derivatives; NaN if one would enable a rate that is 0."""
    space = found.space
    if not len(space.states):
        return dict.fromkeys(formulas.entries, np.zeros(0))
    times: dict[Entry, np.ndarray] = {}
    places = StateSet(space.states).find(initial_measure.states)
    starts = carried(initial_measure.measures, places, len(space.states))
    for entry, source in zip(formulas.entries, starts, strict=True):
        for of_rates, of_times in splits(entry):
            if own := formulas.derivatives.get(of_rates):
                derivatives = np.zeros_like(space.rates)
                derivatives[:, own.reactions] = chain.at(own.formulas, space.states)
                derivatives[(space.rates == 0) & (derivatives != 0)] = np.nan
                exits = np.where(space.targets < 0, derivatives, 0).sum(1)
                source = (
                    source - outflow(space, derivatives) @ times[of_times] - exits * times[of_times]
                )
        times[entry] = found.solve(source)
    return times


def _at(
    formulas: FSPFormulas, run: Run, point: int, settings: Exact
) -> tuple[np.ndarray, Absorption]:
    """The values and the errors, by entry."""
    problem = formulas.problem
    constants = problem.constants_at(point)
    initial_measure = InitialMeasure.of(formulas, Timeline(formulas, constants, run).start, point)
    chain, allowed = formulas.chain(constants), LOST_SHARE * settings.boundary_mass

    def is_goal(states: np.ndarray) -> np.ndarray:
        return chain.at(problem.expressions[-1:], states)[:, 0] != 0

    try:
        found = absorption(
            chain,
            initial_measure.states,
            initial_measure.measures[0],
            is_goal,
            settings.max_states,
            allowed,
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
    times = _times(formulas, chain, initial_measure, found)
    scales = [abs(constants[key]) or 1.0 for key in problem.wrt]
    values = [own.sum() for own in times.values()]
    of_mean = (found.lost + initial_measure.lost) * 2 * found.longest + found.rounding * values[0]
    sizes = np.array([np.abs(own).sum() for own in times.values()])
    errors = of_mean / np.array([math.prod(scales[i] for i in entry) for entry in times])
    errors = errors + np.nan_to_num(sizes * of_mean / values[0]) * (np.arange(len(sizes)) > 0)
    return np.array([values, errors]), found


def mean_passage(task: Task, run: Run, formulas: FSPFormulas, settings: Exact) -> Answer:
    """The last output is the probability of having passed, and all others are the mean time."""
    problem = task.problem
    numbers, found = zip(
        *(_at(formulas, run, i, settings) for i in range(problem.points)), strict=True
    )
    shape = 2, problem.points, 1, len(problem.labels), len(formulas.entries)
    value, error = np.array(np.broadcast_to(np.swapaxes(numbers, 0, 1)[:, :, None, None], shape))
    value[:, :, -1], error[:, :, -1] = np.eye(1, shape[-1]), 0
    asked = np.s_[..., bool(task.order) :]
    estimate = RawEstimate(value[asked], error[asked] ** 2, np.full_like(value[asked], np.inf))
    estimate = blanked(task, formulas.blocked, estimate)
    details = {
        "states": max(len(each.space.states) for each in found),
        "boundary_mass": float(max(each.lost for each in found)),
        "unbiased": True,
        "degrees_of_freedom": NORMAL_FREEDOM,
    }
    notes = tuple(
        lost_entries(task, Estimator(settings.name, (), blocked=formulas.blocked), estimate)
    )
    means = Means.known(value[..., :1], error[..., :1]) if task.order else None
    return Answer(settings.name, estimate, 0, details, notes, means=means)
