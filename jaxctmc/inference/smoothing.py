"""The hidden path of a time course, drawn from its distribution given all of its rows."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import cast

import numpy as np

from jaxctmc.errors import SimulationError
from jaxctmc.fsp.states import TooManyStates
from jaxctmc.inference.likelihood import LikelihoodSurface, collected
from jaxctmc.inference.likelihood_methods import particle_likelihood
from jaxctmc.inference.master_equation import ROUGH_ERROR, precise
from jaxctmc.inference.master_equation.backward import smoothed_paths
from jaxctmc.inference.master_equation.boxes import Boxes, FSPLimits
from jaxctmc.inference.master_equation.segments import Segments
from jaxctmc.inference.particle_filter import Particle, ParticleLikelihood
from jaxctmc.inference.point_likelihood import require_possible
from jaxctmc.inference.populations import Launch
from jaxctmc.inference.starts import AUTO_STATES
from jaxctmc.results.parameter_space import ParameterSpace
from jaxctmc.run.blocks import Job
from jaxctmc.run.run import Run
from jaxctmc.run.workers import Done, Worker
from jaxctmc.ssa.loop import CPU_LANES
from jaxctmc.ssa.streams import derive
from jaxctmc.tasks.method import Task
from jaxctmc.tasks.observations import PATH, Observations

STREAM = "smoothing"
MOST_ENTRIES = 5e9  # Of one forward pass.
# Filters for each path, and the variance of each one's log-likelihood. Few are then drawn twice.
FILTERS_A_PATH, FILTER_VARIANCE = 2, 0.3
LEAST_EFFECTIVE_SHARE = 0.4  # Of the paths, for the effective number of filters.

Paths = dict[str, np.ndarray]  # By variable of the model: (path, row).


def course_alone(task: Task, rows: np.ndarray, point: int, times: np.ndarray) -> Task:
    """The task of some rows as one course in order of time, with empty rows at further times."""
    data = task.observations
    assert data is not None
    more = np.setdiff1d(times, data.table.times[rows])
    is_unseen = np.arange(len(rows) + len(more)) >= len(rows)
    order = np.argsort(all_times := np.append(data.table.times[rows], more))
    taken, is_unseen = np.append(rows, np.zeros(len(more), int))[order], is_unseen[order]
    table = data.table.taken(taken)
    table = table._replace(
        times=all_times[order], values=np.where(is_unseen[:, None], np.nan, table.values)
    )
    covariates, zeros = {name: own[taken] for name, own in data.covariates.items()}, 0 * taken
    alone = Observations(
        table, PATH, data.measurements, zeros, zeros, False, covariates, data.counters, is_unseen
    )
    problem = dataclasses.replace(task.problem.at_point(point), times=table.times)
    return dataclasses.replace(task, problem=problem, observations=alone)


def _solved(task: Task, run: Run, values: np.ndarray, counts: np.ndarray) -> Iterator[Paths]:
    assert task.observations is not None
    variables, rows = task.problem.model.variables, range(len(task.observations.points))
    segments = Segments(task.problem, task.observations, variables)
    if obstacle := segments.subsystem.obstacle:
        raise TooManyStates(obstacle)
    margins = np.ones(len(segments.subsystem.counts) + len(segments.subsystem.levels))
    boxes = Boxes(segments, values[0], margins, FSPLimits(AUTO_STATES, MOST_ENTRIES))
    random = np.random.default_rng(derive(run.seed, STREAM))
    for i in np.unique([0, *values.argmin(0), *values.argmax(0)]):
        boxes = precise(boxes, values[i], ROUGH_ERROR)
    for own, count in zip(values, counts, strict=True):
        found = smoothed_paths(boxes, own, count, random)
        yield {
            v: np.column_stack([np.broadcast_to(found[r][v], count) for r in rows])
            for v in variables
        }


def _filters(
    likelihood: ParticleLikelihood,
    values: np.ndarray,
    seed: int,
    first: int,
    count: int,
    worker: Worker,
) -> Done[np.ndarray]:
    """A row for each: its log-likelihood, and then its path."""
    launch = Launch.of(likelihood.problem, values, likelihood.sampler)
    runs = (likelihood.with_path(launch, derive(seed, i)) for i in range(first, first + count))
    return collected(((np.append(found.value, path), found.jumps) for found, path in runs), worker)


def _filtered(task: Task, run: Run, values: np.ndarray, counts: np.ndarray) -> Iterator[Paths]:
    """A path from each of many filters, resampled by their likelihoods (Andrieu et al., 2010)."""
    task = dataclasses.replace(
        task, settings=Particle(None, getattr(task.settings, "sampler", "auto"))
    )
    likelihood = dataclasses.replace(particle_likelihood(task, run), goal=FILTER_VARIANCE)
    space = ParameterSpace.within(np.ones(values.shape[1]))
    surface = LikelihoodSurface(run, likelihood, space, np.inf)
    surface.tune(space.points(np.median(values, 0)))
    require_possible(task, surface, space.points(values[0]))
    tuned = cast(ParticleLikelihood, surface.likelihood)
    random, effective = np.random.default_rng(derive(run.seed, STREAM)), 0.0
    for i, (own, count) in enumerate(zip(values, counts, strict=True)):
        name, filters = f"{STREAM} {i}", FILTERS_A_PATH * count
        block = functools.partial(_filters, tuned, own, derive(run.seed, name))
        rows = np.concatenate(
            [d.result for d in run.blocks(Job(name, block, 16, CPU_LANES), 0, filters)]
        )
        weights = np.nan_to_num(np.exp(rows[:, 0] - rows[:, 0].max()))
        effective += weights.sum() ** 2 / (weights @ weights) if weights.any() else -np.inf
        if effective < LEAST_EFFECTIVE_SHARE * counts[: i + 1].sum():
            raise SimulationError(
                "The particle filters disagree too much to give the hidden path. If the counts are "
                "noisy, say how in observed=; or leave out a row that the model cannot explain."
            )
        marks = (np.arange(count) + random.random()) / count * weights.sum()
        variables = Launch.of(task.problem, own).process.system.variables
        paths = rows[np.searchsorted(weights.cumsum(), marks), 1:].reshape(
            count, -1, len(variables)
        )
        yield {name: paths[..., variables.index(name)] for name in task.problem.model.variables}


def hidden_paths(
    task: Task, run: Run, values: np.ndarray, counts: np.ndarray
) -> tuple[str, list[Paths]]:
    """The method that served, and so many paths of a `course_alone` at each row of `values`."""
    if task.name != Particle().name:
        try:
            return task.name, list(_solved(task, run, values, counts))
        except TooManyStates:  # It follows more species than the likelihood had to.
            pass
    return Particle().name, list(_filtered(task, run, values, counts))
