"""The cost model: counted work, by which every choice is made, so that no choice reads the clock.

A job is counted in jumps, and a jump in nanoseconds (`Plan.jump_cost`, a fit to timings). A solver
counts its own operations in nanoseconds, and `JUMPS_A_SECOND` converts between the two.
"""

import dataclasses

from jaxctmc.ssa.direct import DIRECT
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
    if plan.stepper == REJECTION or not _is_open(plan):
        return plan
    return min(plan, by_rejection(plan), key=lambda each: each.jump_cost)


def _is_open(plan: Plan) -> bool:
    return len(plan.system.jumps) > UNROLLED_JUMPS and REJECTION.serves(plan)


def stepper_costs(plan: Plan) -> str | None:
    """A sentence on what `cheaper_stepper` compared, if it had a choice for this plan."""
    if plan.stepper not in (DIRECT, REJECTION) or not _is_open(plan):
        return None
    direct, rejection = (
        dataclasses.replace(plan, stepper=s).jump_cost for s in (DIRECT, REJECTION)
    )
    return (
        f"Work of one jump, in about nanoseconds: direct {direct:.0f}; rejection {rejection:.0f}."
    )
