"""The choice between the direct and the rejection method, by the counted work of a jump."""

import dataclasses

from jaxctmc.estimators.sampling import Estimator
from jaxctmc.run.run import Run
from jaxctmc.run.sampling import Sampling
from jaxctmc.ssa.process import UNROLLED_JUMPS
from jaxctmc.ssa.rssa import REJECTION
from jaxctmc.tasks.problem import Problem

STEPPER_CHOICE = "stepper"  # Its name in a checkpoint.
# Above this, a method that looks at every rate at every jump is too slow for `auto` to try it.
LARGE_REACTIONS = 400


def is_large(problem: Problem) -> bool:
    return len(problem.model.channels) > LARGE_REACTIONS


def by_rejection(sampling: Sampling) -> Sampling:
    """With streams of its own, so that a checkpoint never mixes the blocks of the two methods."""
    plan = dataclasses.replace(sampling.plan, stepper=REJECTION)
    return sampling._replace(plan=plan, stream=f"{sampling.stream} by rejection")


def soonest(sampling: Sampling, run: Run) -> Sampling:
    """A sampling by the direct method, or the same by rejection."""
    direct = sampling.plan
    if len(direct.system.jumps) <= UNROLLED_JUMPS or not REJECTION.serves(direct):
        return sampling
    rejecting = by_rejection(sampling)

    def choose() -> str:
        begun = run.checkpoint.blocks if run.checkpoint else ()
        has_begun = any(job.endswith(sampling.stream) for job in begun)
        wins = not has_begun and rejecting.jump_cost < sampling.jump_cost
        return (rejecting if wins else sampling).plan.stepper.name

    return rejecting if run.remember(STEPPER_CHOICE, choose) == REJECTION.name else sampling


def on_soonest(estimator: Estimator, problem: Problem, run: Run) -> Estimator:
    """For an estimator of one `Sampling`. Its details say if that runs by rejection."""
    if not is_large(problem):  # A named method keeps its numbers where the gain would be small.
        return estimator
    (sampling,) = estimator.samplings
    assert isinstance(sampling, Sampling)
    chosen = soonest(sampling, run)
    if chosen is sampling:
        return estimator
    details = {**estimator.details, "stepper": chosen.plan.stepper.name}
    return estimator._replace(samplings=(chosen,), details=details)
