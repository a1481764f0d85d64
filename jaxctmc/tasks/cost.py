"""The cost model: counted work, by which every choice is made, so that no choice reads the clock.

A job is counted in jumps, and a jump in nanoseconds (`Plan.jump_cost`, a fit to timings). A solver
counts its own operations in nanoseconds, and `JUMPS_A_SECOND` converts between the two.
"""

import dataclasses

from jaxctmc.ssa.process import UNROLLED_JUMPS, Plan
from jaxctmc.ssa.rssa import REJECTION

JUMPS_A_SECOND = 1.5e8  # On a small network.
NANOSECONDS = 1e9  # In a second.
# With more reactions, even setting up a pilot or the rate equations takes longer than most jobs.
MOST_PILOTED_REACTIONS = 400


def by_rejection(plan: Plan) -> Plan:
    return dataclasses.replace(plan, stepper=REJECTION)


def cheaper_stepper(plan: Plan) -> Plan:
    """A plan by the direct method, or the same by the rejection method if its jumps cost less.

    An unrolled kernel runs many paths in one vector, and the rejection method never beats that.
    """
    is_open = plan.stepper != REJECTION and len(plan.system.jumps) > UNROLLED_JUMPS
    if not (is_open and REJECTION.serves(plan)):
        return plan
    return min(plan, by_rejection(plan), key=lambda each: each.jump_cost)
