"""The pilot that tells a pathwise method which rates need a floor."""

from jaxctmc.algorithms.pathwise import integrals
from jaxctmc.algorithms.pathwise.estimators import Approximation, differentiated
from jaxctmc.algorithms.pathwise.falls import Falls, Survey
from jaxctmc.algorithms.problem import Problem
from jaxctmc.execution.run import Run
from jaxctmc.execution.sampling import Sample

STREAM = "falls"
FALLS_CHOICE = "falls"  # Its name in a checkpoint.
PILOT_PATHS, LEAST_PATHS = 128, 16  # In all, and for each point of a sweep.
MOST_ROUNDS = 3  # A floor changes the process, and other rates may then fall further than they did.


def _surveyed(run: Run, problem: Problem, approximation: Approximation) -> Falls:
    falls = Falls([], [])
    for attempt in range(MOST_ROUNDS):
        system, constants = differentiated(problem, approximation, falls)
        survey = Survey(problem, system, constants, f"{STREAM} {attempt}")
        # Nothing is written to a checkpoint that may yet be refused.
        job = survey.sampling.job(run)._replace(stored=False)
        sample = Sample(run, job).extend_to(max(PILOT_PATHS // problem.points, LEAST_PATHS))
        found, known = survey.falls(sample.summary), dict(falls.thresholds)
        new = [(k, threshold) for k, threshold in found.thresholds if k not in known]
        falls = Falls([*falls.thresholds, *new], found.firings)
        if not new:
            break
    return falls


def find_falls(run: Run, problem: Problem, approximation: Approximation) -> Falls:
    falls = Falls(*run.remember(FALLS_CHOICE, lambda: _surveyed(run, problem, approximation)))
    if falls.thresholds and run.checkpoint and run.checkpoint.old_blocks(integrals.STREAM):
        reaction, _ = falls.thresholds[0]
        raise run.checkpoint.refusal(
            "holds wrong numbers: the version that wrote it missed that the rate of "
            f"'{problem.model.channels[reaction].name}' falls nearly to 0, "
            "which biases a pathwise derivative"
        )
    return falls
