"""The steppers that a user can name, and what estimators take from `base` and `direct`."""

from jaxctmc.ssa.base import INVALID, RUNAWAY, WAITING, Move, Position, Proposal, Stepper
from jaxctmc.ssa.direct import DIRECT, Direct, Words
from jaxctmc.ssa.next_reaction import NEXT_REACTION

__all__ = ["INVALID", "RUNAWAY", "WAITING", "Direct", "Move", "Position", "Proposal", "Words"]

STEPPERS: dict[str, Stepper] = {DIRECT.name: DIRECT, NEXT_REACTION.name: NEXT_REACTION}
