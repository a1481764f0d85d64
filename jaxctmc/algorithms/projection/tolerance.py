"""How far a projection is enlarged for the sake of its error."""

DEFAULT_RTOL = 1e-6
MOST_ENLARGEMENTS = 3
# An enlargement aims at a tenth of the allowed error. It cuts the lost probability by a factor of
# at least 100, and at most squares it.
AIM, LEAST_CUT, LEAST_LOST = 0.1, 1e-2, 1e-250
NEGLIGIBLE = 1e-70  # An error that meets any tolerance, even one relative to a value of 0.


def smaller(lost: float, excess: float) -> float:
    """The probability that the next set may lose, if the error is `excess` times too large."""
    return max(lost * min(max(AIM / excess, lost), LEAST_CUT), LEAST_LOST)
