"""The settings of `tau-leap`."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class TauLeap:
    """Many firings at a time (Cao, Gillespie and Petzold, 2006), with the bias measured.

    Means and gradients add up coupled levels of ever shorter leaps (Anderson and Higham, 2012).

    Args:
        step: A fixed length for the leaps. There is then one level, and the result is biased.
        tolerance: The share by which a rate may change in one leap. For means and gradients it is
            that of the first level, by default 0.1. For paths and laws it is by default 0.03, or
            less if that is needed to bring the bias within a thirtieth of a standard deviation.

    Example:
        >>> import jaxctmc as jc
        >>> net = jc.models.birth_death().with_values({"birth": 1e6})
        >>> mean = jc.expectation(net, "X", 10, method=jc.methods.TauLeap(step=0.1), seed=1)
        >>> mean.unbiased, round(float(mean.bias), -3)
        (False, 19000.0)
    """

    step: float | None = None
    tolerance: float | None = None
    name: str = dataclasses.field(default="tau-leap", init=False)
