"""The methods `exact` and `particle`: build a likelihood, then evaluate, maximise or sample it.

`exact` solves the chemical master equation (CME) by finite state projection. `particle` is the
bootstrap particle filter.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxctmc.checks import whole
from jaxctmc.errors import ModelError
from jaxctmc.estimators.exact.formulas import FSPFormulas
from jaxctmc.estimators.exact.settings import Exact
from jaxctmc.fsp.states import TooManyStates
from jaxctmc.inference.likelihood import Likelihood, LikelihoodSurface
from jaxctmc.inference.master_equation import ROUGH_ERROR, FSPLikelihood, precise
from jaxctmc.inference.master_equation.boxes import Boxes, FSPLimits
from jaxctmc.inference.master_equation.pure import PureLikelihood
from jaxctmc.inference.master_equation.segments import Segments
from jaxctmc.inference.particle_filter import Particle, ParticleLikelihood
from jaxctmc.inference.particle_filter.replicates import ReplicateFilters
from jaxctmc.inference.point_likelihood import estimated, require_few_dropped
from jaxctmc.inference.starts import AUTO_STATES
from jaxctmc.results.parameter_space import ParameterSpace
from jaxctmc.run.run import Run
from jaxctmc.run.settings import Effort
from jaxctmc.run.starts import FromDistribution
from jaxctmc.ssa.loop import CPU_LANES
from jaxctmc.tasks.cost import JUMPS_A_SECOND, NANOSECONDS
from jaxctmc.tasks.method import Answer, Declined, Method, Obstacle, Task
from jaxctmc.tasks.observations import AVERAGES
from jaxctmc.tasks.problem import DRAWS, FLOWS, MOVING_STARTS, STARTS, Problem

MOST_PARTICLES = 2**22

# The entries that one exact evaluation may work through, each in about a nanosecond.
NAMED_ENTRIES = 1e11
BRIEF_ENTRIES, BRIEF_SEGMENTS = 5e7, 2000  # A budget so small means that moments would serve.
DEFAULT_EFFORT = Effort(atol=0.2)
# The variance of a filter that is repeated: the mean of many then errs least.
REPEATED_FILTER_VARIANCE = 0.25
USUAL_MAX_JUMPS, FILTER_JUMPS = 10**8, 10**6  # The first is the default of `fit`, for whole paths.
NO_PARAMETERS = np.zeros(0)


def _obstacle_to_exact(task: Task) -> Obstacle | None:
    assert task.observations is not None
    problem = task.problem
    if problem.model.constraints:
        return Obstacle("constraints, which are checked along paths")
    found = Segments(problem, task.observations).subsystem.obstacle
    return Obstacle(found) if found else None


def _obstacle_in_start(problem: Problem) -> Obstacle | None:
    """Both methods need the start's distribution, solved for."""
    if not all(isinstance(starts, FromDistribution) for starts in problem.starts):
        advice = "Give start='stationary', or a distribution by the method 'exact'."
        return Obstacle("a start that was itself sampled", advice=advice)
    if not problem.settling:
        return None
    settling = FSPFormulas(problem.settling, 0).subsystem
    found = "a continuous draw" if settling.has_quadrature else settling.obstacle
    advice = "Let the model start long before the first row instead, by t0=."
    return Obstacle(f"a steady state with {found}", advice=advice) if found else None


class LikelihoodMethod(Method):
    """Its solvers are imported late: they load slowly."""

    settings = {"exact": Exact, "particle": Particle}
    serves = (FLOWS, DRAWS, STARTS, MOVING_STARTS)

    def obstacle(self, task: Task) -> Obstacle | None:
        assert task.observations is not None
        if task.observations.table.is_summary:
            return Obstacle("a table of means and spreads")
        if task.observations.kind == AVERAGES:
            return Obstacle("averages")
        obstacle = _obstacle_in_start(task.problem)
        return obstacle or (_obstacle_to_exact(task) if task.name == Exact().name else None)

    def default_effort(self, task: Task) -> Effort:
        return Effort()  # It stops by itself.

    def identity(self, task: Task) -> tuple:
        return task.settings, task.is_automatic

    def adjusted(self, task: Task) -> Task:
        if task.name == Exact().name:
            states = whole(task.settings.max_states, "max_states")
            return dataclasses.replace(task, settings=Exact(states))
        particles = task.settings.particles
        particles = None if particles is None else whole(particles, "particles", 2, MOST_PARTICLES)
        return dataclasses.replace(task, settings=Particle(particles, task.settings.sampler))

    def attempts(self, task: Task, run: Run) -> Callable[[float], Answer]:
        """Of `exact`. The budget is for one evaluation of the likelihood."""

        def attempt(jumps: float) -> Answer:
            from jaxctmc.inference.point_likelihood import Impossible

            limits = FSPLimits(AUTO_STATES, round(jumps / JUMPS_A_SECOND * NANOSECONDS))
            try:
                return by_exact(task, run, limits).because("the states are few enough")
            except TooManyStates:
                raise Declined(f"over {jumps:.2g} for each likelihood") from None
            except Impossible:
                if limits.entries > BRIEF_ENTRIES:
                    raise
                # Moments can bear a miscounted cell.
                raise Declined("of no use, since it finds a row impossible") from None

        return attempt

    def answer(self, task: Task, run: Run) -> Answer:
        if task.name == Particle().name:
            return by_particles(task, run)
        try:
            return by_exact(task, run, FSPLimits(task.settings.max_states, NAMED_ENTRIES))
        except TooManyStates as error:
            raise TooManyStates(f"The method 'exact' needs {error} here. Use 'particle'.") from None


METHOD = LikelihoodMethod()


def _of_question(task: Task, run: Run, likelihood: Likelihood) -> Answer:
    if task.question == "fit":
        from jaxctmc.inference.maximum_likelihood import maximise

        return maximise(task, run, likelihood)
    from jaxctmc.inference.posterior import sample

    return sample(task, run, likelihood)


def first_boxes(task: Task, limits: FSPLimits) -> Boxes:
    assert task.observations is not None
    problem, segments = task.problem, Segments(task.problem, task.observations)
    if limits.entries <= BRIEF_ENTRIES and len(segments.all) > BRIEF_SEGMENTS:
        raise TooManyStates("too many boxes")
    values = np.array([problem.constants[key] for key in problem.wrt], float)
    margins = np.ones(len(segments.subsystem.counts) + len(segments.subsystem.levels))
    return Boxes(segments, values, margins, limits, is_repeated=task.question != "loglikelihood")


def as_pure_function(task: Task, headroom: float = 1.0) -> PureLikelihood:
    """The exact likelihood of the problem's `wrt`, on boxes that suit their present values."""
    if obstacle := _obstacle_in_start(task.problem) or _obstacle_to_exact(task):
        raise ModelError(f"A pure likelihood does not apply to {obstacle.what}.")
    with np.errstate(all="ignore"):
        boxes = first_boxes(task, FSPLimits(Exact().max_states, NAMED_ENTRIES))
        return PureLikelihood(precise(boxes, boxes.values, ROUGH_ERROR), headroom)


def by_exact(task: Task, run: Run, limits: FSPLimits) -> Answer:
    likelihood = FSPLikelihood(first_boxes(task, limits))
    if task.question != "loglikelihood":
        return _of_question(task, run, likelihood)
    return estimated(task, run, likelihood, NO_PARAMETERS, Effort())


def particle_likelihood(task: Task, run: Run) -> ParticleLikelihood:
    assert task.observations is not None
    given = task.settings.particles
    is_for_whole_paths = task.question == "fit" and run.max_jumps == USUAL_MAX_JUMPS
    jumps = FILTER_JUMPS if is_for_whole_paths else run.max_jumps
    return ParticleLikelihood(
        task.problem,
        task.observations,
        particles=given or CPU_LANES,
        chooses_particles=not given,
        max_jumps=jumps,
        most_jumps=jumps,
        sampler=task.settings.sampler,
    )


def surface_at(
    task: Task, run: Run, space: ParameterSpace, values: np.ndarray
) -> LikelihoodSurface:
    """The likelihood of the task's method, tuned at some values."""
    likelihood: Likelihood
    if task.name == Particle().name:
        likelihood = particle_likelihood(task, run)
    else:
        boxes = first_boxes(task, FSPLimits(task.settings.max_states, NAMED_ENTRIES))
        likelihood = FSPLikelihood(dataclasses.replace(boxes, values=values))
    surface = LikelihoodSurface(run, likelihood, space, task.effort.deadline)
    surface.tune(space.points(values))
    return surface


def by_particles(task: Task, run: Run) -> Answer:
    likelihood, given = particle_likelihood(task, run), task.settings.particles
    if task.question != "loglikelihood":
        return _of_question(task, run, likelihood)
    if given:
        return estimated(task, run, likelihood, NO_PARAMETERS, task.effort)
    first = ReplicateFilters(run, likelihood, NO_PARAMETERS)
    first.grow_to(1)
    if first.found.runaways < 1:
        require_few_dropped(first, likelihood)  # Before many more are run to their limit.
    likelihood = dataclasses.replace(likelihood, goal=REPEATED_FILTER_VARIANCE)
    surface = LikelihoodSurface(
        run,
        likelihood,
        ParameterSpace(NO_PARAMETERS, NO_PARAMETERS, NO_PARAMETERS),
        task.effort.deadline,
    )
    surface.tune(NO_PARAMETERS)
    effort = DEFAULT_EFFORT if task.effort == Effort() else task.effort
    return estimated(task, run, surface.likelihood, NO_PARAMETERS, effort)
