"""The rejection method (Thanh, Priami and Zunino, 2014): a jump's cost hardly grows with a network.

Each count has a bracket, and each rate a bound that holds inside the brackets. A *trial* picks a
reaction by the bounds, and fires it with the probability of its rate over its bound. Only when a
count leaves its bracket are the bounds that read it computed again.
"""

import dataclasses
from typing import ClassVar

from jaxctmc.engine.process import Plan, Walking
from jaxctmc.engine.tallies import Tallies


@dataclasses.dataclass(frozen=True)
class Rejection:
    """A `Driving` scheme. Trial n of a path uses the words 2n and 2n + 1 of its stream."""

    name: str = "rejection"
    walks: ClassVar[bool] = True
    copies: ClassVar[int] = 1

    def serves(self, plan: Plan) -> bool:
        return plan.system.only_steps and isinstance(plan.recorder, Tallies) and not plan.flows

    def process(self, plan: Plan, platform: str) -> Walking:
        from jaxctmc.engine.rejection.process import Rejecting  # A small job does without it.

        return Rejecting(plan, platform)


REJECTION = Rejection()
