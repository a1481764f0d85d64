"""The settings of the finite state projection, and the rule by which it is enlarged."""

import dataclasses

DEFAULT_RTOL = 1e-6
MOST_ENLARGEMENTS = 3
# An enlargement aims at a tenth of the allowed error. It cuts the lost probability by a factor of
# at least 100, and at most squares it.
ERROR_AIM, LEAST_CUT, LEAST_LOST = 0.1, 1e-2, 1e-250
NEGLIGIBLE_ERROR = 1e-70  # An error that meets any tolerance, even one relative to a value of 0.


@dataclasses.dataclass(frozen=True)
class Exact:
    """Solve the master equation on a finite set of states, which grows until little lies outside.

    At a fixed time, the set moves with the probability, and what it loses bounds the error of every
    probability. The error of a mean or a derivative is estimated from a smaller set's answer. The
    stationary distribution solves Q'p = 0 within a box that holds every stable point of the rate
    equations, and its gradient Q'dp = -dQ'p (Hashemi et al., 2016, Lemma 3.2).

    Args:
        max_states: The most states to solve for at once. A larger space is refused.
        boundary_mass: The most probability that may be lost by the last time or, at a steady state,
            lie where the box cuts a transition.

    Example:
        >>> import jaxctmc as jc
        >>> net, method = jc.models.birth_death(), jc.methods.Exact(max_states=1000)
        >>> round(float(jc.stationary(net, "X^2", method=method).value), 3)
        420.0
        >>> round(float(jc.expectation(net, "X", 50, method=method).value), 5)
        19.86524
    """

    max_states: int = 500_000
    boundary_mass: float = 1e-9
    name: str = dataclasses.field(default="exact", init=False)


def next_lost_mass(lost: float, excess: float) -> float:
    """The probability that the next set may lose, if the error is `excess` times too large."""
    return max(lost * min(max(ERROR_AIM / excess, lost), LEAST_CUT), LEAST_LOST)
