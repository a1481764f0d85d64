"""The settings of parallel replica dynamics."""

import dataclasses
from collections.abc import Sequence
from typing import Any


@dataclasses.dataclass(frozen=True)
class ParRep:
    """Parallel replica dynamics, for a steady state with metastable sets.

    Once a path has stayed in a set for long, replicas of it race to leave, and their times add up
    (Wang, Plecháč and Aristoff, doi:10.1137/16M1108716).

    Args:
        name: `parrep`, which races in time, or `embedded-parrep`, which races in steps.
        sets: Formulas or functions of the state, whose level sets are the metastable sets.
        fast: Or reactions, whose conserved sums define them. With neither, a pilot finds these.
        replicas: How many race.
        decorrelation: How long the path stays before they start, as a time or in steps. By
            default it is 30 steps or their time, and is raised until its bias is negligible.
        dephasing: How long they run before the race, likewise.
        resampling: What becomes of one that leaves before that: `fleming-viot` or `rejection`.
        horizon: The time to simulate, if that is to be fixed.
        keep_visits: Whether the result lists the sets visited, as `.visits`.

    Example:
        >>> import jaxctmc as jc
        >>> method = jc.methods.ParRep(fast=[1, 2], replicas=16)
        >>> net = jc.models.metastable_linear()
        >>> round(float(jc.stationary(net, "A + B", method=method, rtol=0.1, seed=1).value), -1)
        20.0
    """

    name: str = "embedded-parrep"
    sets: Any = None
    fast: Sequence[str | int] | None = None
    replicas: int = 128
    decorrelation: float | None = None
    dephasing: float | None = None
    resampling: str = "fleming-viot"
    horizon: float | None = None
    keep_visits: bool = False
