"""The pilot that tells a pathwise method which rates need a floor."""

from ..estimators import pathwise
from ..estimators.falls import Falls, Survey
from ..estimators.problem import Problem
from ..execution.run import Run, Sample

PILOT_PATHS, LEAST_PATHS = 128, 16  # In all, and for each point of a sweep.
MOST_ROUNDS = 3  # A floor changes the process, and other rates may then fall further than they did.


def find_falls(run: Run, problem: Problem, approximation: pathwise.Approximation) -> Falls:
    def survey() -> Falls:
        falls = Falls([], [])
        for attempt in range(MOST_ROUNDS):
            system, constants = pathwise.differentiated(problem, approximation, falls)
            pilot = Survey(problem, system, constants, f"falls {attempt}")
            job = run.job(pilot.sampling)._replace(stored=False)  # Nothing is written to a file that may be refused.
            sample = Sample(run, job).extend_to(max(PILOT_PATHS // problem.points, LEAST_PATHS))
            found, known = pilot.falls(sample.summary), dict(falls.thresholds)
            new = [(k, threshold) for k, threshold in found.thresholds if k not in known]
            falls = Falls([*falls.thresholds, *new], found.firings)
            if not new:
                break
        return falls

    falls = Falls(*run.remember("falls", survey))
    if falls.thresholds and run.checkpoint and run.checkpoint.old_blocks("pathwise"):
        name = problem.model.channels[falls.thresholds[0][0]].name
        raise run.checkpoint.refusal(
            f"holds wrong numbers: the version that wrote it missed that the rate of '{name}' falls nearly to 0, "
            "which biases a pathwise derivative"
        )
    return falls
