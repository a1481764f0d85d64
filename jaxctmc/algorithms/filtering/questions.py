"""Build a task's likelihood, and put its question to it."""

import dataclasses

import numpy as np

from jaxctmc.algorithms.filtering.boxes import Boxes, Limits
from jaxctmc.algorithms.filtering.estimates import estimated, require_few_dropped
from jaxctmc.algorithms.filtering.exact import Projected
from jaxctmc.algorithms.filtering.particle import Filter
from jaxctmc.algorithms.filtering.repeats import Filters
from jaxctmc.algorithms.filtering.segments import Segments
from jaxctmc.algorithms.filtering.surface import Likelihood, Space, Surface
from jaxctmc.algorithms.method import Answer, Task
from jaxctmc.engine.loop import CPU_LANES
from jaxctmc.execution.run import Run
from jaxctmc.execution.settings import Effort
from jaxctmc.statespace.space import TooManyStates

# Entries that one exact evaluation may work through, each in about a nanosecond: if it is asked
# for by name, and under `auto` by how many evaluations the question takes.
NAMED_ENTRIES = 1e11
AUTO_ENTRIES = {"loglikelihood": 3e9, "fit": 5e8, "posterior": 1e8}
AUTO_STATES = 200_000
BRIEF_ENTRIES, BRIEF_SEGMENTS = 5e7, 2000  # Where `auto` could also match moments.
DEFAULT_EFFORT = Effort(atol=0.2)
REPEATED_GOAL = 0.25  # The variance of a filter that is repeated: the mean of many then errs least.
USUAL_MAX_JUMPS, FILTER_JUMPS = 10**8, 10**6  # The first is the default of `fit`, for whole paths.
NOWHERE = np.zeros(0)


def _of_question(task: Task, run: Run, likelihood: Likelihood) -> Answer:
    if task.question == "fit":
        from jaxctmc.algorithms.filtering.maximum import maximise

        return maximise(task, run, likelihood)
    from jaxctmc.algorithms.filtering.posterior import sample

    return sample(task, run, likelihood)


def by_exact(task: Task, run: Run, has_quick_second: bool) -> Answer:
    assert task.observations is not None
    problem, limits = task.problem, Limits(task.settings.max_states, NAMED_ENTRIES)
    if task.is_automatic:
        limits = Limits(AUTO_STATES, AUTO_ENTRIES[task.question])
    segments = Segments(problem, task.observations)
    if has_quick_second:
        limits = limits._replace(entries=BRIEF_ENTRIES)
        if len(segments.all) > BRIEF_SEGMENTS:
            raise TooManyStates("too many boxes")
    values = np.array([problem.constants[key] for key in problem.wrt], float)
    likelihood = Projected(Boxes(segments, values, np.ones(len(segments.species)), limits))
    if task.question != "loglikelihood":
        return _of_question(task, run, likelihood)
    return estimated(task, run, likelihood, NOWHERE, Effort())


def by_particles(task: Task, run: Run) -> Answer:
    assert task.observations is not None
    given = task.settings.particles
    is_for_whole_paths = task.question == "fit" and run.max_jumps == USUAL_MAX_JUMPS
    jumps = FILTER_JUMPS if is_for_whole_paths else run.max_jumps
    likelihood = Filter(
        task.problem,
        task.observations,
        particles=given or CPU_LANES,
        chooses_particles=not given,
        max_jumps=jumps,
        most_jumps=jumps,
    )
    if task.question != "loglikelihood":
        return _of_question(task, run, likelihood)
    if given:
        return estimated(task, run, likelihood, NOWHERE, task.effort)
    first = Filters(run, likelihood, NOWHERE)
    first.grow_to(1)
    if first.found.runaways < 1:
        require_few_dropped(first, likelihood)  # Before many more are run to their limit.
    likelihood = dataclasses.replace(likelihood, goal=REPEATED_GOAL)
    surface = Surface(run, likelihood, Space(NOWHERE, NOWHERE, NOWHERE), task.effort.deadline)
    surface.tune(NOWHERE)
    effort = DEFAULT_EFFORT if task.effort == Effort() else task.effort
    return estimated(task, run, surface.likelihood, NOWHERE, effort)
