"""The settings of the pathwise methods."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Pathwise:
    """The derivative of each path's jump times, for models in which no rate can be switched off.

    A rate that falls nearly to 0 is floored, and corrected for as in `Hybrid` (Wolf, 2014, 3.2).

    Args:
        name: `pathwise`, which is unbiased by Dynkin's formula, or `rpd`, which differentiates an
            average over a window of time.
        window: Its reach on either side; by default 5% of the time.
        force: Run it with no correction although a rate may be switched off, where it is wrong.

    Example:
        >>> import jaxctmc as jc
        >>> method = jc.methods.Pathwise("rpd", window=2)
        >>> slope = jc.sensitivity(jc.models.birth_death(), "X", 50, "birth", method=method, seed=1)
        >>> round(float(slope.value))
        10
    """

    name: str = "pathwise"
    window: float | None = None
    force: bool = False


@dataclasses.dataclass(frozen=True)
class Hybrid:
    """d E f(X) = d E f(Z), pathwise, plus d E[f(X) - f(Z)] by a likelihood ratio on a coupled pair.

    Z is the network with a floor under each rate that could be switched off (Wolf, 2014, 3.3).

    Args:
        name: `hybrid`, which is unbiased, or `rpd-hybrid`, which averages over a window of time.
        window: Its reach on either side; by default 5% of the time.
        delta: The floor, as a multiple of the rate constant.
        cap: A cap on all rates of Z, likewise; by default 1e12.

    Example:
        >>> import jaxctmc as jc
        >>> method = jc.methods.Hybrid(delta=0.5)
        >>> slope = jc.sensitivity(jc.models.switch(), "C", 2, "theta3", method=method, seed=1)
        >>> round(float(slope.value))
        2
    """

    name: str = "hybrid"
    window: float | None = None
    delta: float = 1.0
    cap: float | None = None
