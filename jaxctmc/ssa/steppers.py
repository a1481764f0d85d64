"""Which algorithm runs a plan."""

import functools

from jaxctmc.ssa.base import Stepper
from jaxctmc.ssa.direct import DIRECT
from jaxctmc.ssa.next_reaction import NEXT_REACTION
from jaxctmc.ssa.pdmp import PDMPProcess
from jaxctmc.ssa.process import Plan, Process, custom_process

STEPPERS: dict[str, Stepper] = {DIRECT.name: DIRECT, NEXT_REACTION.name: NEXT_REACTION}


@functools.lru_cache(maxsize=256)
def process_of(plan: Plan, platform: str) -> Process:
    """The process that runs a plan on a platform."""
    if plan.has_own_process:
        return custom_process(plan, platform)
    if plan.flows and not plan.thinning:
        return PDMPProcess(plan, platform)
    return Process(plan, platform)
