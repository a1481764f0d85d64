"""The log-likelihood at one point, with its error, and the reasons for one of minus infinity."""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np

from jaxctmc.errors import SimulationError, shorten
from jaxctmc.inference.likelihood import NO_ROW, Evaluation, Likelihood, LikelihoodSurface
from jaxctmc.inference.master_equation import FSPLikelihood
from jaxctmc.inference.particle_filter import ParticleLikelihood
from jaxctmc.inference.particle_filter.replicates import FIRST_FILTERS, ReplicateFilters
from jaxctmc.inference.populations import Launch
from jaxctmc.run.estimates import Z95, RawEstimate
from jaxctmc.run.faults import Runaway
from jaxctmc.run.paths import Paths
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort
from jaxctmc.run.stopping import GrowthSchedule, spend
from jaxctmc.tasks.method import Answer, Task
from jaxctmc.tasks.observations import PATH

# A log-likelihood that may be too low by more, for a known cause, is refused.
INTOLERABLE_SHORTFALL = 1.0
# From here on, what it may have missed is named if that is most of the error.
NOTABLE_SHORTFALL = 0.2
# Degrees of freedom, for an error that is not estimated from a sample.
KNOWN_ERROR_FREEDOM = 10**6
DIAGNOSTIC_PATHS = 128  # Paths, to see whether the model itself fails.


def _raise_if_paths_fail(task: Task, run: Run, values: np.ndarray) -> None:
    """Simulate from the host, which can explain a failure as a compiled filter cannot."""
    launch, problem = Launch.of(task.problem, values), task.problem
    grid, plan = problem.times[-1:], launch.process.plan
    paths = Paths(plan, launch.constants, grid, run.seed, run.max_jumps, problem.points)
    with contextlib.suppress(Runaway):
        run.here(functools.partial(paths.run, 0, DIAGNOSTIC_PATHS))


class Impossible(SimulationError):
    """No values were found that give the data a chance."""


def _cause(
    task: Task, run: Run, likelihood: Likelihood, values: np.ndarray, found: Evaluation
) -> str:
    """Why the likelihood is 0, for a message."""
    data, row = task.observations, int(found.weakest)
    assert data is not None
    if row == NO_ROW:
        _raise_if_paths_fail(task, run, values)
        return "A rate is negative or not finite, or the rates are too fast for the method."
    where, advice = data.describe(row), ""
    if data.kind == PATH and task.rows == "auto" and task.question == "fit" and not data.is_noisy:
        advice = " If the rows are no time course of exact counts, give rows='averages' or 'cells'."
    if not likelihood.is_noisy:
        if task.problem.settling:
            advice += " Or it needs a steady start whose probability is under 1e-300."
        return f"The model cannot give what is seen at {where}.{advice}"
    if found.runaways == 1:
        return (
            f"The filter collapsed at {where}: every particle ran away before it. If the model "
            "does not explode, raise max_jumps."
        )
    return (
        f"The filter collapsed at {where}: none of {likelihood.details()['particles']:,} particles "
        "matches it. For exact counts use method='exact'; if they are noisy, say how in observed=."
        + advice
    )


def _first(found: Evaluation) -> Evaluation:
    return Evaluation(*(np.ravel(field)[0] for field in found))


def require_possible(task: Task, surface: LikelihoodSurface, point: np.ndarray) -> None:
    likelihood, values = surface.likelihood, surface.space.values(point)
    found = surface.at(np.repeat(point[None], FIRST_FILTERS if likelihood.is_noisy else 1, 0))
    if not np.isfinite(found.value).any():
        cause = _cause(task, surface.run, likelihood, values, _first(found))
        raise Impossible(f"No values were found that give the data a chance. {cause}")


def require_few_dropped(filters: ReplicateFilters, likelihood: ParticleLikelihood) -> None:
    if filters.dropped > INTOLERABLE_SHORTFALL:
        raise SimulationError(
            f"Particles that make over {likelihood.max_jumps:,} jumps between two rows are "
            f"dropped, and could raise the log-likelihood by {filters.dropped:.2g}. Raise "
            "max_jumps, or if the model explodes, bound its growth."
        )


def _warnings(
    task: Task, filters: ReplicateFilters, likelihood: ParticleLikelihood
) -> Iterator[str]:
    """Warnings about the filters. The reported error allows for each of them."""
    assert task.observations is not None
    dropped, unseen, _, row = filters.shortfall
    where, least = task.observations.describe(row), max(NOTABLE_SHORTFALL, Z95 * filters.noise**0.5)
    if dropped > least:
        yield (
            f"Particles that make over {likelihood.max_jumps:,} jumps between two rows were "
            f"dropped, and could add up to {dropped:.2g}. The error allows for that."
        )
    if filters.is_rough:
        yield f"The filter nearly collapses, most of all at {where}, so its error is wide."
    elif unseen > max(least, INTOLERABLE_SHORTFALL) and filters.size > 1:
        yield (
            f"No particle explains the data well, least of all at {where}. Paths too rare to be "
            f"sampled could add up to {unseen:.2g}, and the error allows for that."
        )


def _by_filters(
    task: Task, run: Run, likelihood: ParticleLikelihood, values: np.ndarray, effort: Effort
) -> Answer[RawEstimate]:
    assert task.observations is not None
    filters, is_repeated = ReplicateFilters(run, likelihood, values), effort != Effort()
    filters.grow_to(1 + is_repeated)
    if filters.value > -np.inf:
        require_few_dropped(filters, likelihood)
    pace = GrowthSchedule(first=2, grain=2)
    notes = spend(filters, effort, pace, run.clock).notes if is_repeated else ()
    if filters.value == -np.inf:
        notes = (_cause(task, run, likelihood, values, _first(filters.found)),)
    else:
        require_few_dropped(filters, likelihood)
        _, unseen, _, row = filters.shortfall
        if (
            is_repeated
            and unseen > INTOLERABLE_SHORTFALL
            and unseen**2 > filters.noise
            and filters.rare_jumps
        ):
            raise SimulationError(
                f"The data at {task.observations.describe(row)} may come from "
                f"{shorten(' or '.join(filters.rare_jumps))}, which is too rare for "
                f"{filters.particles:,} particles to show, and could raise the log-likelihood by "
                f"{unseen:.2g}. Use method='exact' if it applies, or start the model after it."
            )
        notes = tuple(_warnings(task, filters, likelihood)) or notes
    details = likelihood.details() | {"degrees_of_freedom": filters.size - 1 or KNOWN_ERROR_FREEDOM}
    return Answer(likelihood.name, filters.estimate(), filters.particles, details, notes)


def _by_projection(
    task: Task, run: Run, likelihood: FSPLikelihood, values: np.ndarray
) -> Answer[RawEstimate]:
    likelihood, found = likelihood.with_error(values)
    run.jumps += int(found.jumps)
    notes = () if found.value > -np.inf else (_cause(task, run, likelihood, values, found),)
    estimate = RawEstimate(np.array(found.value), np.array(found.variance), np.zeros(()))
    details = likelihood.details() | {"degrees_of_freedom": KNOWN_ERROR_FREEDOM}
    return Answer(likelihood.name, estimate, 0, details, notes)


def estimated(
    task: Task, run: Run, likelihood: Likelihood, values: np.ndarray, effort: Effort
) -> Answer[RawEstimate]:
    """The log-likelihood with its error. With an empty `effort`, only one filter is run."""
    if isinstance(likelihood, FSPLikelihood):
        return _by_projection(task, run, likelihood, values)
    assert isinstance(likelihood, ParticleLikelihood)
    return _by_filters(task, run, likelihood.unlimited, values, effort)
