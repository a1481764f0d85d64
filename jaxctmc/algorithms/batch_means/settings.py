"""The settings of batch means, and its four likelihood ratios."""

import dataclasses
from typing import NamedTuple


class Ratio(NamedTuple):
    is_ergodic: bool  # Whether the score weighs a batch's average, and not its last value.
    is_centred: bool


RATIOS = {
    "lr": Ratio(is_ergodic=False, is_centred=False),
    "clr": Ratio(is_ergodic=False, is_centred=True),
    "elr": Ratio(is_ergodic=True, is_centred=False),
    "celr": Ratio(is_ergodic=True, is_centred=True),
}


@dataclasses.dataclass(frozen=True)
class BatchMeans:
    """A steady state by time averages over batches of independent chains (Hashemi et al., 2016).

    A gradient is the mean of f W, where W is the score over a batch and the one before it.

    Args:
        name: `batch-means`, or for a gradient `lr`, `clr`, `elr` or `celr`. With `c`, f is centred;
            with `e`, it is its mean over the batch. `batch-means` with `wrt` is `celr`.
        chains: How many run side by side.
        batch: The length of a batch in time; by default it follows the mixing time.

    Example:
        >>> import jaxctmc as jc
        >>> method = jc.methods.BatchMeans(chains=64)
        >>> round(float(jc.stationary(jc.models.birth_death(), "X", method=method, seed=1).value))
        20
    """

    name: str = "batch-means"
    chains: int = 256
    batch: float | None = None
